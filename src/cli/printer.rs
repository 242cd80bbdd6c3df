//! Answers go to standard output, and diagnostics to standard error.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::atomic::Ordering;

use super::progress::Progress;
use crate::answer::{Answer, Status};
use crate::base::Value;
use crate::base::budget::{Budget, Limits};
use crate::base::error::{Error, Result};
use crate::base::phrase::printable;
use crate::output::{self, Style};
use crate::session::unwritten;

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
    /// Writing an answer counts toward the limits of its query.
    pub limits: Limits,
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
        Printer {
            format,
            style,
            progress,
            limits: Limits::default(),
            printed: false,
            gave_up: false,
            failed: false,
            closed: false,
        }
    }

    /// `echo` puts the query above a text answer.
    pub fn answer(&mut self, answer: &Answer, echo: bool) -> Result<()> {
        let budget = Budget::start(&self.limits).after(answer.seconds);
        // Half a table would mislead, so under a time limit it is printed only once it is whole.
        let is_timed = self.limits.time.is_some() || io::stdout().is_terminal();
        let whole = match self.format {
            Format::Json if is_timed => budget.gather(|out| output::json(answer, out)).map(Some),
            Format::Csv if is_timed => budget.gather(|out| output::csv(answer, out)).map(Some),
            _ => Ok(None),
        };
        let whole = match whole {
            Err(error) if error.stop().is_some() => return self.answer(&unwritten(answer, &error), echo),
            whole => whole?,
        };
        let running = self.progress.set(false);
        self.gave_up |= answer.status == Status::Unknown;
        let gap = if std::mem::replace(&mut self.printed, true) && echo { "\n" } else { "" };
        let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let cancelled = &self.limits.cancelled;
        let print = |out: &mut BufWriter<_>, whole: &[u8]| {
            let is_wanted = |&(at, _): &(usize, _)| at == 0 || !cancelled.load(Ordering::Relaxed);
            whole.chunks(1 << 16).enumerate().take_while(is_wanted).try_for_each(|(_, chunk)| out.write_all(chunk))
        };
        let written = match self.format {
            Format::Json => match whole {
                Some(whole) => print(&mut out, &whole),
                None => output::json(answer, &mut out),
            },
            Format::Csv => {
                let status = (answer.status != Status::Ok).then(|| format!("The status is {}.", answer.status.word()));
                for note in status.iter().chain(&answer.notes) {
                    let _ = writeln!(io::stderr(), "{}: {}", printable(&answer.query), printable(note));
                }
                write!(out, "{gap}").and_then(|()| match whole {
                    Some(whole) => print(&mut out, &whole),
                    None => output::csv(answer, &mut out),
                })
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

    pub fn has_printed(&self) -> bool {
        self.printed
    }

    /// Prints known values.
    pub fn values(&mut self, columns: Vec<String>, row: Vec<Value>, notes: &[String]) -> Result<()> {
        let mut answer = Answer::of_values(columns, row);
        answer.notes = notes.to_vec();
        if self.format != Format::Text {
            return self.answer(&answer, false);
        }
        self.say(output::values(&answer, self.style.width).trim_end());
        notes.iter().for_each(|note| self.remark(note));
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
