//! The `suppose` program.

mod printer;
mod progress;
mod repl;
mod workbook;

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};
use printer::{Format, Printer};

use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::source::{File, Source};
use crate::formats::Files;
use crate::session::{Session, or_unknown};
use crate::syntax::{self, ast::Statement};

/// Declare a model, then ask what if, how to and how likely.
///
const VERSION: &str =
    if cfg!(feature = "highs") { concat!(env!("CARGO_PKG_VERSION"), " with HiGHS") } else { env!("CARGO_PKG_VERSION") };

/// With no command, starts the REPL, or runs piped input as a script.
#[derive(Parser)]
#[command(name = "suppose", version = VERSION)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    /// Load scripts, then take statements at a prompt
    Repl {
        files: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Run scripts as one model, and print their answers
    #[command(after_help = "Exit status: 0 answered, 1 an error, 2 wrong usage, 3 some query gave up.")]
    Run {
        /// Scripts; `-`, or none and no -e, reads standard input
        files: Vec<String>,
        /// Statements to run after the files
        #[arg(short = 'e', value_name = "TEXT", allow_hyphen_values = true)]
        texts: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Read and check each script, and run no query; or compare a workbook's formulas with its stored values
    Check {
        #[arg(required = true)]
        files: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args, Default)]
struct Options {
    /// How answers are printed [default: text]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Override a constant or an input
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<String>,
    /// The seed of each query that names none
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The most threads to use [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The time limit of each query
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// The memory limit of each query, as in 200MB [default: 4GB, or half of the process's own limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<f64>,
    /// Skip the rewriter's optional rules
    #[arg(long)]
    no_rewrite: bool,
}

impl Options {
    /// Adds the flags that stood before the command. A later flag wins.
    fn after(&mut self, earlier: Options) {
        self.format = self.format.or(earlier.format);
        self.set.splice(..0, earlier.set);
        self.seed = self.seed.or(earlier.seed);
        self.threads = self.threads.or(earlier.threads);
        self.timeout = self.timeout.or(earlier.timeout);
        self.memory = self.memory.or(earlier.memory);
        self.no_rewrite |= earlier.no_rewrite;
    }
}

fn assignment(text: &str) -> Result<String, &'static str> {
    text.contains('=').then(|| text.to_owned()).ok_or("write it as NAME=VALUE")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim_end_matches('s').parse().ok().filter(|&seconds| seconds > 0.0);
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).ok_or("give a number of seconds above 0")
}

fn size(text: &str) -> Result<f64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_uppercase();
    let (base, prefix) =
        unit.strip_suffix("IB").map_or((1000f64, unit.trim_end_matches('B')), |prefix| (1024.0, prefix));
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == prefix);
    let bytes = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * base.powi(power as i32));
    bytes.filter(|&bytes| bytes > 0.0).ok_or("give a size such as 200MB or 2GB")
}

/// A script, and the file that it came from.
type Script = (Arc<Source>, Option<PathBuf>);

fn load(path: &str) -> Result<Script> {
    if path == "-" {
        let mut file = File { name: "stdin".into(), identity: PathBuf::new(), bytes: Vec::new(), sheet: None };
        std::io::stdin()
            .read_to_end(&mut file.bytes)
            .map_err(|error| Error::new(format!("cannot read standard input: {error}")))?;
        return Ok((Source::inline(&file.name, &file.text()?), None));
    }
    let file = Files::Anywhere.read(Path::new(""), path).map_err(|error| match error.cause() {
        Some(Cause::Absent) => error.with_hint("check the path; statements go after `-e`"),
        _ => error,
    })?;
    let source = match file.extension().as_str() {
        "bif" | "uai" | "evid" => Source::inline(&file.name, &format!("import \"{path}\"")),
        _ if crate::formats::workbook::is_workbook(path) => Source::inline(&file.name, &workbook::statements(&file)),
        "csv" | "tsv" | "xlsx" | "xlsm" => Source::inline(&file.name, &format!("data \"{path}\"")),
        _ => return Ok((Source::new(&file.name, &file.text()?, file.folder()), Some(file.identity))),
    };
    Ok((source, None))
}

fn session(options: &Options) -> Result<Session> {
    let mut session = Session::new();
    session.files = Files::Anywhere;
    (session.settings.rewrite, session.settings.seed) = (!options.no_rewrite, options.seed);
    session.settings.threads = options.threads.map_or(session.settings.threads, usize::from);
    (session.limits.time, session.limits.memory) = (options.timeout, options.memory.unwrap_or(session.limits.memory));
    for text in &options.set {
        let (name, value) = text.split_once('=').unwrap_or_default();
        // The shell has taken the quotes off a label or a row, such as 2040Q1.
        let is_word = !value.is_empty()
            && !value.contains(['"', '[', '('])
            && syntax::parse_expression(&Source::inline("", value)).is_err();
        let text = if is_word { format!("set {name} = \"{value}\"") } else { format!("set {name} = {value}") };
        for statement in syntax::parse(&Source::inline("--set", &text))? {
            if let Statement::Declare(declaration) = statement {
                session.program.override_with(declaration);
            }
        }
    }
    Ok(session)
}

/// Checks a script's declarations and queries, and runs nothing.
fn check(session: &mut Session, (source, file): &Script, with_queries: bool) -> Result<()> {
    for statement in session.parse(source)? {
        match statement {
            Statement::Declare(declaration) => session.declare(&declaration, file.as_ref())?,
            Statement::Ask(query) if with_queries => {
                drop(session.question(&query.into(), &Budget::start(&session.limits))?)
            }
            Statement::Ask(_) => {}
        }
    }
    Ok(())
}

fn run(files: &[String], texts: &[String], options: &Options, printer: &mut Printer) -> Result<()> {
    let mut scripts = files.iter().map(|path| load(path)).collect::<Result<Vec<Script>>>()?;
    scripts.extend(texts.iter().map(|text| (Source::inline("-e", text), None)));
    if !options.set.is_empty() {
        // A misspelt override must be caught before any answer is printed without it.
        let mut trial = session(options)?;
        match scripts.iter().try_for_each(|script| check(&mut trial, script, false)) {
            Ok(()) => trial.program.check_overrides()?,
            Err(error) if error.stop().is_some() => return unread(error, printer),
            Err(_) => {}
        }
    }
    let mut session = session(options)?;
    session.scripts = scripts.iter().filter_map(|script| script.1.clone()).collect();
    printer.progress.follow(&session.limits.progress);
    printer.limits = session.limits.clone();
    printer.progress.set(true);
    let mut all = || {
        for (source, file) in &scripts {
            session.execute(source, file.as_ref(), &mut |answer| printer.answer(&answer, true))?;
        }
        // With no query to tell of a limit that the model meets, the run itself does.
        if printer.has_printed() { session.check() } else { session.model(&Budget::start(&session.limits)).map(drop) }
    };
    let result = match all() {
        Err(error) if error.stop().is_some() => unread(error, printer),
        result => result,
    };
    printer.progress.set(false);
    // The process is about to end, and freeing a large model takes time.
    std::mem::forget(session);
    result
}

/// Nothing can be answered after a script or a file that was too much to take in.
fn unread(stop: Error, printer: &mut Printer) -> Result<()> {
    let mut answer = or_unknown(Err(stop))?;
    answer.notes.insert(0, "The model was not loaded.".into());
    printer.answer(&answer, false)
}

/// Runs the program on the process's arguments.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let mut command = arguments.command.unwrap_or(Command::Repl { files: Vec::new(), options: Options::default() });
    let format = match &mut command {
        Command::Repl { options, .. } | Command::Run { options, .. } | Command::Check { options, .. } => {
            options.after(arguments.options);
            options.format
        }
        Command::Completions { .. } => None,
    };
    let mut printer = Printer::new(format.unwrap_or(Format::Text));
    let stdin = || vec!["-".to_owned()];
    let result = match command {
        Command::Repl { files, options } if std::io::stdin().is_terminal() => {
            session(&options).and_then(|session| repl::run(session, &files, &mut printer))
        }
        Command::Repl { files, options } => run(&[files, stdin()].concat(), &[], &options, &mut printer),
        Command::Run { files, texts, options } if files.is_empty() && texts.is_empty() => {
            run(&stdin(), &[], &options, &mut printer)
        }
        Command::Run { files, texts, options } => run(&files, &texts, &options, &mut printer),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "suppose", &mut script);
            printer.say(String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
        Command::Check { files, options } => {
            let one = |path: &String, printer: &Printer| {
                let mut own = session(&options)?;
                check(&mut own, &load(path)?, true)?;
                own.program.check_overrides()?;
                own.check()?;
                if crate::formats::workbook::is_workbook(path) { workbook::check(&own, printer) } else { Ok(()) }
            };
            files.iter().for_each(|path| one(path, &printer).unwrap_or_else(|error| printer.error(&error)));
            Ok(())
        }
    };
    if let Err(error) = result {
        printer.error(&error);
    }
    printer.exit_code()
}
