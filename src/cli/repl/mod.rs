//! The prompt: `editor` reads an entry, `commands` runs it, and `workbench` holds the model's statements.

mod commands;
mod correction;
mod editor;
mod help;
mod paste;
mod save;
mod workbench;

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};

use super::printer::{Printer, has_colour};
use crate::base::error::{Error, Result};
use crate::session::Session;
use commands::Prompt;
use editor::Assistant;

const WELCOME: &str = "Declare a model, then ask about it. `:help` explains, and `:quit` leaves.";

fn history_file() -> Option<PathBuf> {
    let given = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let state = given("XDG_STATE_HOME")
        .or(given("LOCALAPPDATA"))
        .or(std::env::home_dir().map(|home| home.join(".local/state")))?;
    std::fs::create_dir_all(state.join("suppose")).ok()?;
    Some(state.join("suppose/history"))
}

pub fn run(session: Session, files: &[String], printer: &mut Printer) -> Result<()> {
    let failed = |error: ReadlineError| Error::new(format!("the terminal cannot be read: {error}"));
    let config = Config::builder().completion_type(CompletionType::List).max_history_size(10_000).map_err(failed)?;
    let mut editor: Editor<Assistant, DefaultHistory> = Editor::with_config(config.build()).map_err(failed)?;
    editor.set_helper(Some(Assistant::new(has_colour(&std::io::stdout()))));
    // The prompt works without a history, as on a read-only disk.
    let history = history_file();
    history.iter().for_each(|path| _ = editor.load_history(path));
    let cancelled = session.limits.cancelled.clone();
    printer.progress.follow(&session.limits.progress);
    printer.limits = session.limits.clone();
    let flag = cancelled.clone();
    ctrlc::set_handler(move || flag.store(true, Ordering::Relaxed)).map_err(|error| Error::new(error.to_string()))?;
    printer.say(&format!("Suppose {}. {WELCOME}", env!("CARGO_PKG_VERSION")));
    let mut prompt = Prompt::new(session, printer);
    let mut entries: Vec<String> = files.iter().rev().map(|path| format!(":load \"{path}\"")).collect();
    loop {
        let entry = match entries.pop().map_or_else(|| editor.readline("> "), Ok) {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted | ReadlineError::Signal(_)) => continue,
            Err(ReadlineError::Eof) => break,
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => continue,
            Err(error) => return Err(failed(error)),
        };
        if editor.add_history_entry(entry.trim_end()).unwrap_or(false) {
            history.iter().for_each(|path| _ = editor.append_history(path));
        }
        prompt.printer.style.width = editor.dimensions().map_or(100, |(columns, _)| usize::from(columns).max(40));
        cancelled.store(false, Ordering::Relaxed);
        let mut entries = paste::entries(&entry).into_iter().take_while(|_| !cancelled.load(Ordering::Relaxed));
        if !entries.all(|entry| prompt.enter(&entry)) {
            break;
        }
        if let Some((assistant, words)) = editor.helper_mut().zip(prompt.vocabulary()) {
            assistant.learn(words);
        }
    }
    prompt.printer.forgive();
    Ok(())
}
