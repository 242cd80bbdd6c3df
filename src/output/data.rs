//! JSON and CSV. Numbers keep every digit.

use std::io::{self, Write};

use crate::answer::Answer;
use crate::base::Value;
use crate::base::phrase::printable;

fn quoted(out: &mut impl Write, text: &str) -> io::Result<()> {
    // JSON allows the C1 codes bare, but a terminal would act on them.
    if !text.contains(|c: char| c.is_control() && c >= '\u{7f}') {
        return Ok(serde_json::to_writer(out, text)?);
    }
    let escaped = |c: char| if c.is_control() { format!("\\u{:04x}", c as u32) } else { c.to_string() };
    out.write_all(serde_json::to_string(text)?.chars().map(escaped).collect::<String>().as_bytes())
}

fn list<W: Write, T>(
    out: &mut W,
    items: impl IntoIterator<Item = T>,
    mut item: impl FnMut(&mut W, T) -> io::Result<()>,
) -> io::Result<()> {
    for (at, each) in items.into_iter().enumerate() {
        if at > 0 {
            out.write_all(b", ")?;
        }
        item(out, each)?;
    }
    Ok(())
}

/// One object on one line.
pub fn json(answer: &Answer, out: &mut impl Write) -> io::Result<()> {
    out.write_all(b"{\"query\": ")?;
    quoted(out, &answer.query)?;
    write!(
        out,
        ", \"status\": \"{}\", \"guarantee\": \"{}\", \"method\": ",
        answer.status.word(),
        answer.guarantee.word()
    )?;
    quoted(out, &answer.method)?;
    out.write_all(b", \"columns\": [")?;
    list(out, answer.columns(), |out, name| quoted(out, name))?;
    out.write_all(b"], \"rows\": [")?;
    list(out, answer.table(), |out, row| {
        out.write_all(b"{")?;
        list(out, answer.columns().iter().zip(row), |out, (name, cell)| {
            quoted(out, name)?;
            out.write_all(b": ")?;
            match cell {
                Value::Null => out.write_all(b"null"),
                Value::Bool(truth) => write!(out, "{truth}"),
                Value::Integer(n) => Ok(serde_json::to_writer(out, n)?),
                Value::Number(x) if x.is_finite() => Ok(serde_json::to_writer(out, x)?),
                Value::Number(x) => write!(out, "\"{x}\""),
                Value::Text(text) => quoted(out, text),
            }
        })?;
        out.write_all(b"}")
    })?;
    out.write_all(b"], \"notes\": [")?;
    list(out, &answer.notes, |out, note| quoted(out, note))?;
    writeln!(out, "], \"seconds\": {:?}}}", answer.seconds)
}

/// Text that a spreadsheet will not run as a formula.
fn inert(text: &str) -> String {
    let text = printable(text);
    if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{text}")
    } else {
        text.into_owned()
    }
}

pub fn csv(answer: &Answer, out: &mut impl Write) -> io::Result<()> {
    if answer.columns().is_empty() {
        return Ok(());
    }
    let io_error = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        _ => io::ErrorKind::InvalidData.into(),
    };
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(answer.columns().iter().map(|name| inert(name))).map_err(io_error)?;
    for row in answer.table() {
        let cell = |cell: &Value| match cell {
            Value::Null => String::new(),
            Value::Text(text) => inert(text),
            other => other.exactly(),
        };
        writer.write_record(row.iter().map(cell)).map_err(io_error)?;
    }
    writer.flush()
}
