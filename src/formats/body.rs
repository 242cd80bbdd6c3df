//! Reads the columns of a table as numbers, truth values or labels.

use super::numbers::{Reading, is_dash, is_missing};
use super::records::Row;
use super::sheet::{Cells, Key, Total};
use super::xlsx::UNCALCULATED;
use crate::base::error::{Error, Result};
use crate::base::source::{File, Name};

/// The rows of a table that hold its data.
pub(super) struct Body<'a> {
    file: &'a str,
    pub rows: Vec<Row<'a>>,
    delimiter: Option<u8>,
    columns: Vec<Survey>,
    marks: Marks,
}

/// Whether some cell can only be read with a decimal point, and some only with a decimal comma.
type Marks = (bool, bool);

/// What one look at a column finds.
struct Survey {
    /// Its values, if every cell is empty or a number as programs write them.
    plain: Option<Vec<f64>>,
    marks: Marks,
    /// Whether at least half of the filled cells are numbers, so that the others are strays.
    is_numeric: bool,
}

/// An empty cell has none.
fn readings<'a>(rows: &'a [Row], column: usize) -> impl Iterator<Item = Option<Reading>> + 'a {
    rows.iter().map(move |row| (!is_missing(row.text(column))).then(|| row.number(column)))
}

impl Survey {
    fn of(rows: &[Row], column: usize) -> Survey {
        let (mut is_plain, mut marks, mut lead, mut has_numbers) = (true, (false, false), 0, false);
        let value = |cell: Option<Reading>| {
            let Some(Reading { by_point, by_comma, currency }) = cell else { return f64::NAN };
            marks.0 |= by_point.is_some() && by_comma.is_none();
            marks.1 |= by_point.is_none() && by_comma.is_some();
            has_numbers |= by_point.or(by_comma).is_some();
            lead += if by_point.or(by_comma).is_some() { 1 } else { -1i64 };
            is_plain &= by_point.is_some() && by_comma.or(by_point) == by_point && currency.is_none();
            by_point.unwrap_or(f64::NAN)
        };
        let values = readings(rows, column).map(value).collect();
        if is_plain {
            return Survey { plain: Some(values), marks, is_numeric: true };
        }
        let texts = || rows.iter().map(|row| row.text(column));
        // Dashes count for neither side.
        let dashes = || texts().filter(|text| is_dash(text)).count() as i64;
        Survey {
            plain: None,
            marks,
            is_numeric: has_numbers && (lead >= 0 || lead + dashes() >= 0) && !are_codes(texts()),
        }
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn truth(text: &str) -> Option<f64> {
    ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text)).map(|at| at as f64)
}

/// Whether the cells are part numbers, such as 1001, 1002 and 1003-B, rather than amounts with a slip among them.
fn are_codes<'a>(texts: impl Iterator<Item = &'a str>) -> bool {
    let is_code = |text: &str| {
        let parts: Vec<&str> = text.split(['-', '_']).collect();
        parts.iter().all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric()))
            && parts.iter().any(|part| is_digits(part))
            && parts.iter().any(|part| part.bytes().all(|byte| byte.is_ascii_alphabetic()))
    };
    let mut others = texts.filter(|text| !is_missing(text) && !is_digits(text)).peekable();
    others.peek().is_some() && others.all(is_code)
}

impl<'a> Body<'a> {
    pub fn new(file: &'a File, rows: Vec<Row<'a>>, delimiter: Option<u8>, width: usize) -> Result<Body<'a>> {
        if (rows.len() * width) as f64 > 1e8 {
            return Err(Error::new(format!("\"{}\" is past the limit of 100 million elements", file.name))
                .with_hint("split it"));
        }
        let columns: Vec<Survey> = (0..width).map(|column| Survey::of(&rows, column)).collect();
        let numeric = columns.iter().filter(|column| column.is_numeric);
        let marks = numeric.fold((false, false), |all, own| (all.0 || own.marks.0, all.1 || own.marks.1));
        Ok(Body { file: &file.name, rows, delimiter, columns, marks })
    }

    pub fn starts_with_words(&self) -> bool {
        let first = self.rows[0];
        self.rows.len() > 1 && first.filled().count() > 1 && !first.filled().any(|at| first.number(at).is_number())
    }

    pub fn fault(&self, row: usize, column: usize, name: &str, what: &str) -> Error {
        let (text, row) = (self.rows[row].text(column), self.rows[row].line);
        let text: String = text.chars().take(60).collect();
        Error::new(format!("\"{}\", row {row}, column {name}: \"{text}\" {what}", self.file))
    }

    /// Whether a point marks a column's decimals, if its cells, those of the file or the delimiter tell.
    fn has_points(&self, column: usize) -> Option<bool> {
        let is_marked = |cell: &Reading| cell.by_point.is_some() != cell.by_comma.is_some();
        match (self.columns[column].marks, self.marks, self.delimiter) {
            ((true, true), ..) => {
                readings(&self.rows, column).flatten().find(is_marked).map(|cell| cell.by_point.is_some())
            }
            ((point, comma), ..) if point != comma => Some(point),
            (_, (point, comma), _) if point != comma => Some(point),
            (_, (false, false), Some(b',')) => Some(true),
            _ => None,
        }
    }

    fn check_calculated(&self, column: usize, name: &str) -> Result<()> {
        let mut rows = self.rows.iter().take_while(|_| self.delimiter.is_none());
        let Some(row) = rows.find(|row| row.text(column) == UNCALCULATED) else { return Ok(()) };
        Err(Error::new(format!("\"{}\", row {}, column {name}: the formula has no stored value", self.file, row.line))
            .with_hint("open the workbook in a spreadsheet and save it, so that its formulas are calculated"))
    }

    pub fn numbers(&self, column: usize, name: &str) -> Result<Vec<f64>> {
        if let Some(values) = &self.columns[column].plain {
            return Ok(values.clone());
        }
        self.check_calculated(column, name)?;
        let (readings, by_point) = (readings(&self.rows, column).collect::<Vec<_>>(), self.has_points(column));
        let currency = readings.iter().flatten().find_map(|cell| cell.currency);
        // Accountants write zero as a dash.
        let is_accounting = currency.is_some() || self.rows.iter().any(|row| row.text(column).starts_with('('));
        let value = |(row, cell): (usize, &Option<Reading>)| {
            let Some(cell) = cell else { return Ok(f64::NAN) };
            if let (Some(x), None) = (cell.by_point.filter(|_| cell.by_point == cell.by_comma), cell.currency) {
                return Ok(x);
            }
            let fault = |what, hint| Err(self.fault(row, column, name, what).with_hint(hint));
            if is_dash(self.rows[row].text(column)) {
                return if is_accounting {
                    Ok(0.0)
                } else {
                    fault("may be zero or no value", "write 0, or leave it empty")
                };
            }
            // With nothing else to go by, the usual decimal mark of such a file is taken as one.
            let has_comma = self.rows[row].text(column).contains(',');
            let usual =
                (self.marks == (false, false) && has_comma == (self.delimiter == Some(b';'))).then_some(!has_comma);
            match (cell.by_point, cell.by_comma, by_point.or(usual)) {
                (None, None, _) if row == 0 && self.starts_with_words() => {
                    fault("is not a number", "the header is one row; remove a row of units or of further names")
                }
                (None, None, _) => fault("is not a number", "correct it; a cell with no value is empty or `NA`"),
                _ if cell.currency.is_some() && cell.currency != currency => {
                    fault("is in another currency than the cells above it", "convert the column to one currency")
                }
                (Some(x), _, Some(true)) | (_, Some(x), Some(false)) => Ok(x),
                (Some(a), Some(b), _) if a == b => Ok(a),
                (Some(_), Some(_), _) => fault(
                    "is ambiguous: its mark may set off thousands or decimals",
                    "save the table without thousands separators, or with more or fewer than three decimals",
                ),
                _ => fault("has another decimal mark than the cells above it", "use points or commas throughout"),
            }
        };
        readings.iter().enumerate().map(value).collect()
    }

    pub fn cells(&self, column: usize, name: &str) -> Result<Cells> {
        if self.columns[column].is_numeric {
            return self.numbers(column, name).map(Cells::Numbers);
        }
        self.check_calculated(column, name)?;
        let texts = || self.rows.iter().map(|row| Some(row.text(column)).filter(|text| !is_missing(text)));
        let truths = texts().map(|text| text.map_or(Some(f64::NAN), truth)).collect::<Option<Vec<f64>>>();
        Ok(truths.map_or_else(|| Cells::Texts(texts().map(|text| text.map(Name::from)).collect()), Cells::Truths))
    }

    /// A key column, as the index and as a column. Its cells are labels unless all of them are numbers.
    pub fn key(&self, column: usize, name: &str) -> Result<(Key, Cells)> {
        self.check_calculated(column, name)?;
        let is_number = |row: &Row| is_missing(row.text(column)) || row.number(column).is_number();
        // A part number such as 12E3 is not 12,000.
        let is_code = |row: &Row| row.text(column).split_once('E').is_some_and(|(a, b)| is_digits(a) && is_digits(b));
        let is_numeric = self.columns[column].plain.is_some() || self.rows.iter().all(is_number);
        let is_numeric = is_numeric && !self.rows.iter().any(is_code);
        let is_empty = |row: &Row| row.text(column).is_empty() || (is_numeric && is_missing(row.text(column)));
        if let Some(at) = self.rows.iter().position(is_empty) {
            return Err(self
                .fault(at, column, name, "gives its row no index")
                .with_hint("fill it in, or remove the row"));
        }
        let labels = || -> Vec<Name> { self.rows.iter().map(|row| row.text(column).into()).collect() };
        let is_truth = |row: &Row| truth(row.text(column)).is_some();
        if !is_numeric && !self.rows.iter().all(is_truth) {
            let labels = labels();
            let cells = Cells::Texts(labels.iter().cloned().map(Some).collect());
            return Ok((Key::Labels(labels), cells));
        }
        let cells = self.cells(column, name)?;
        let key = match &cells {
            Cells::Numbers(values) if values.iter().all(|x| x.fract() == 0.0 && x.abs() < 9e15) => {
                Key::Numbers(values.iter().map(|&x| x as i64).collect())
            }
            _ => Key::Labels(labels()),
        };
        Ok((key, cells))
    }

    pub fn repeat(&self, (first, second): (usize, usize), keys: &[usize]) -> Error {
        let (first, second) = (self.rows[first], self.rows[second]);
        let key: Vec<String> = keys.iter().map(|&column| format!("\"{}\"", second.text(column))).collect();
        let (file, key) = (self.file, key.join(", "));
        Error::new(format!("\"{file}\", row {}: {key} is also the index of row {}", second.line, first.line))
            .with_hint("name more columns after `by`, so that no two rows agree; without it, rows count from 1")
    }

    pub fn total(&self, row: Row, keys: &[usize], names: &[String]) -> Total {
        let value = |column: usize| {
            let Reading { by_point, by_comma, .. } = row.number(column);
            // Where nothing else tells, the rows are whole numbers or have the usual mark.
            let is_whole = || self.columns[column].plain.is_some();
            let usual =
                || if is_whole() { by_comma.is_none_or(|x| x.fract() != 0.0) } else { self.delimiter != Some(b';') };
            let x = if self.has_points(column).unwrap_or_else(usual) {
                by_point.or(by_comma)
            } else {
                by_comma.or(by_point)
            };
            Some((names[column].as_str().into(), x?))
        };
        let values = (0..names.len()).filter(|column| !keys.contains(column)).filter_map(value).collect();
        Total { labels: keys.iter().map(|&column| row.text(column).into()).collect(), values }
    }
}
