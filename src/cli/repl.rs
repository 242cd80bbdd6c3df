//! The prompt.

use super::printer::Printer;
use crate::error::{Error, Result};
use crate::session::Session;
use crate::source::Source;

pub fn run(mut session: Session, files: &[String], printer: &mut Printer) -> Result<()> {
    let mut editor = rustyline::DefaultEditor::new().map_err(|error| Error::new(error.to_string()))?;
    for path in files {
        let (source, file) = super::load(path)?;
        session.execute(&source, file.as_ref(), &mut |answer| printer.answer(&answer, true))?;
    }
    while let Ok(line) = editor.readline("> ") {
        let source = Source::inline("prompt", &line);
        let result = session.atomically(|session| {
            session.execute(&source, None, &mut |answer| printer.answer(&answer, false))?;
            session.check()
        });
        result.unwrap_or_else(|error| printer.error(&error));
    }
    printer.forgive();
    Ok(())
}
