//! An answer as a workbook. Text is written as text, so Excel never runs it as a formula.

use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use crate::answer::Answer;
use crate::base::Value;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};

const MOST_COLUMNS: usize = 1 << 14;
const BYTES_PER_CELL: f64 = 150.0;

pub fn workbook(answer: &Answer, name: &str, budget: &Budget) -> Result<Vec<u8>> {
    let failed = |error: XlsxError| {
        Error::new(format!("cannot write \"{name}\": {error}")).with_hint("a `.csv` file has no limits of size")
    };
    budget.afford(BYTES_PER_CELL * (answer.columns().len() * (answer.rows().len() + 1)) as f64)?;
    let (mut book, bold) = (Workbook::new(), Format::new().set_bold());
    let sheet = book.add_worksheet().set_name("Answer").map_err(failed)?;
    // A table that is too wide for a sheet goes down it instead.
    let is_turned = answer.columns().len() > MOST_COLUMNS;
    let place = |row: usize, column: usize| {
        let (row, column) = if is_turned { (column, row) } else { (row, column) };
        (u32::try_from(row).unwrap_or(u32::MAX), u16::try_from(column).unwrap_or(u16::MAX))
    };
    for (column, header) in answer.columns().iter().enumerate() {
        let (row, column) = place(0, column);
        sheet.write_string_with_format(row, column, header, &bold).map_err(failed)?;
    }
    for (row, cells) in answer.rows().enumerate() {
        budget.tick(row)?;
        for (column, cell) in cells.iter().enumerate() {
            write(sheet, place(row + 1, column), cell).map_err(failed)?;
        }
    }
    sheet.set_autofit_max_row(200).autofit();
    book.save_to_buffer().map_err(failed)
}

fn write(sheet: &mut Worksheet, (row, column): (u32, u16), cell: &Value) -> Result<(), XlsxError> {
    match cell {
        Value::Null => return Ok(()),
        Value::Bool(truth) => sheet.write_boolean(row, column, *truth),
        Value::Text(text) => sheet.write_string(row, column, &**text),
        _ if let Some(x) = cell.as_number().filter(|x| x.is_finite()) => sheet.write_number(row, column, x),
        _ => sheet.write_string(row, column, cell.exactly()),
    }
    .map(drop)
}
