//! Reads the stored values of one sheet of a workbook.

use std::io::Cursor;

use calamine::{Data, Reader, Xlsx};

use super::records::Records;
use crate::base::error::{Error, Result};
use crate::base::source::File;

/// Stands for a formula with no stored value, as programs write them. XML cannot hold its first character.
pub const UNCALCULATED: &str = "\0formula";

/// The one sheet that holds anything.
pub fn read(file: &File) -> Result<Records> {
    let damaged = |_| {
        Error::new(format!("\"{}\" cannot be read as a workbook", file.name)).with_hint("save it again as .xlsx or CSV")
    };
    let mut book = Xlsx::new(Cursor::new(&file.bytes[..])).map_err(damaged)?;
    let shown = |sheet: &&calamine::Sheet| {
        sheet.visible == calamine::SheetVisible::Visible && sheet.typ == calamine::SheetType::WorkSheet
    };
    let names: Vec<String> = book.sheets_metadata().iter().filter(shown).map(|sheet| sheet.name.clone()).collect();
    let mut sheets: Vec<(&String, Records)> = Vec::new();
    for name in names.iter().filter(|name| file.sheet.as_ref().is_none_or(|wanted| wanted == *name)) {
        let (mut cells, mut records) = (book.worksheet_cells_reader(name).map_err(damaged)?, Records::default());
        while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
            let (line, column) = (cell.pos.0 as usize + 1, cell.pos.1 as usize);
            let value = Data::from(cell.value);
            let text =
                if value == Data::Empty && cell.formula.is_some() { UNCALCULATED.into() } else { cell_text(&value) };
            if text.trim().is_empty() {
                continue;
            }
            if (records.bytes() + 8 * column + text.len()) as u64 > super::files::MOST_BYTES {
                return Err(super::files::too_large(&file.name));
            }
            records.put((line, column), &text, matches!(value, Data::Float(_) | Data::Int(_)));
        }
        sheets.extend((records.bytes() > 0).then_some((name, records)));
    }
    let listed = crate::base::phrase::list(names.iter().map(|name| format!("\"{name}\"")));
    match (&sheets[..], &file.sheet) {
        ([(first, _), _, ..], _) => Err(Error::new(format!("\"{}\" has the sheets {listed}", file.name))
            .with_hint(format!("name one after a `#`, as in \"book.xlsx#{first}\""))),
        ([], Some(wanted)) if !names.contains(wanted) => {
            Err(Error::new(format!("\"{}\" has no sheet \"{wanted}\"", file.name))
                .with_hint(format!("it has {listed}")))
        }
        _ => Ok(sheets.pop().map(|sheet| sheet.1).unwrap_or_default()),
    }
}

fn cell_text(value: &Data) -> String {
    let Data::DateTime(moment) = value else { return value.to_string() };
    let clock = |hour: u64, minute: u64, second: u64, milli: u64| match milli {
        0 => format!("{hour:02}:{minute:02}:{second:02}"),
        _ => format!("{hour:02}:{minute:02}:{second:02}.{milli:03}"),
    };
    // A time of day has no date, and a duration may pass 24 hours.
    if moment.as_f64() >= 0.0 && (moment.is_duration() || moment.as_f64() < 1.0) {
        let milli = (moment.as_f64() * 86_400_000.0).round() as u64;
        return clock(milli / 3_600_000, milli / 60_000 % 60, milli / 1000 % 60, milli % 1000);
    }
    match moment.to_ymd_hms_milli() {
        _ if moment.is_duration() => value.to_string(),
        (year, month, day, 0, 0, 0, 0) => format!("{year:04}-{month:02}-{day:02}"),
        (year, month, day, hour, minute, second, milli) => {
            format!("{year:04}-{month:02}-{day:02} {}", clock(hour.into(), minute.into(), second.into(), milli.into()))
        }
    }
}
