//! Answers as text for people, and as JSON and CSV for programs.

mod data;
mod table;
mod text;

pub use data::{csv, json};
pub use text::text;

use crate::answer::{Answer, Status};
use crate::error::{Error, Result};
use crate::phrase;
use crate::syntax::ast::{Ident, Query};

/// What `into` can write.
#[derive(Clone, Copy)]
pub enum FileFormat {
    Csv,
    Json,
}

pub fn file_format(path: &Ident, _query: &Query) -> Result<FileFormat> {
    match path.name.rsplit_once('.').map(|(_, extension)| extension.to_lowercase()).as_deref() {
        Some("csv") => Ok(FileFormat::Csv),
        Some("json") => Ok(FileFormat::Json),
        _ => Err(Error::at(path.span, format!("`into` cannot write \"{}\"", path.name))
            .with_hint("end the name in `.csv` or `.json`")),
    }
}

/// Moves an answer's rows into a file. An answer that gave up with no rows leaves the file alone.
pub fn save(
    answer: &mut Answer,
    format: FileFormat,
    name: &str,
    write: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<()> {
    if answer.status == Status::Unknown && answer.rows.is_empty() {
        answer.notes.push(format!("\"{name}\" was not written."));
        return Ok(());
    }
    let mut content = Vec::new();
    let written = match format {
        FileFormat::Csv => csv(answer, &mut content),
        FileFormat::Json => json(answer, &mut content),
    };
    written.map_err(|error| Error::new(format!("cannot write \"{name}\": {error}")))?;
    write(&content)?;
    answer.notes.push(format!("Wrote {} to \"{name}\".", phrase::count(answer.rows.len(), "row")));
    answer.rows.clear();
    Ok(())
}
