//! Answers go to standard output, and diagnostics to standard error.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::process::ExitCode;

use super::progress::Progress;
use crate::answer::{Answer, Guarantee, Status, Value};
use crate::error::{Error, Result};
use crate::output::{self, Style};
use crate::phrase::printable;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
    Csv,
}

pub struct Printer {
    format: Format,
    pub style: Style,
    pub progress: Progress,
    printed: bool,
    gave_up: bool,
    failed: bool,
    /// Whether the reader of standard output has gone, which is no fault.
    closed: bool,
}

pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none() && std::env::var("TERM").as_deref() != Ok("dumb")
}

impl Printer {
    pub fn new(format: Format) -> Printer {
        let (style, progress) = (Style { colour: has_colour(&io::stdout()), ..Style::PLAIN }, Progress::new());
        Printer { format, style, progress, printed: false, gave_up: false, failed: false, closed: false }
    }

    /// `echo` puts the query above a text answer.
    pub fn answer(&mut self, answer: &Answer, echo: bool) -> Result<()> {
        let running = self.progress.set(false);
        self.gave_up |= answer.status == Status::Unknown;
        let gap = if std::mem::replace(&mut self.printed, true) && echo { "\n" } else { "" };
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let written = match self.format {
            Format::Json => output::json(answer, &mut out),
            Format::Csv => {
                let status = (answer.status != Status::Ok).then(|| format!("The status is {}.", answer.status.word()));
                for note in status.iter().chain(&answer.notes) {
                    let _ = writeln!(io::stderr(), "{}: {}", printable(&answer.query), printable(note));
                }
                write!(out, "{gap}").and_then(|()| output::csv(answer, &mut out))
            }
            Format::Text if echo => {
                write!(out, "{gap}> {}\n{}", printable(&answer.query), output::text(answer, self.style))
            }
            Format::Text => write!(out, "{}", output::text(answer, self.style)),
        };
        let written = written.and_then(|()| out.flush());
        self.progress.set(running);
        written.map_err(|error| {
            self.closed = error.kind() == io::ErrorKind::BrokenPipe;
            Error::new(format!("cannot write the answer: {error}"))
        })
    }

    /// Prints known values.
    pub fn values(&mut self, columns: Vec<String>, row: Vec<Value>) -> Result<()> {
        let answer = Answer { columns, rows: vec![row], ..Answer::new(Status::Ok, Guarantee::Exact, "evaluation") };
        if self.format != Format::Text {
            return self.answer(&answer, false);
        }
        self.say(output::values(&answer, self.style.width).trim_end());
        Ok(())
    }

    /// Prints the prompt's own words.
    pub fn say(&self, text: &str) {
        let running = self.progress.set(false);
        text.split('\n').for_each(|line| _ = writeln!(io::stdout(), "{}", printable(line)));
        self.progress.set(running);
    }

    /// Says a sentence, wrapped to the terminal's width.
    pub fn remark(&self, text: &str) {
        self.say(output::wrapped(text, self.style.width).trim_end());
    }

    pub fn error(&mut self, error: &Error) {
        self.progress.set(false);
        if !self.closed {
            self.failed = true;
            let _ = write!(io::stderr(), "{}", error.render(has_colour(&io::stderr())));
        }
    }

    /// Forgets what went wrong, as a prompt does.
    pub fn forgive(&mut self) {
        (self.failed, self.gave_up) = (false, false);
    }

    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(if self.failed { 1 } else { 3 * u8::from(self.gave_up) })
    }
}
