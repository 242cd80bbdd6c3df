//! Splits a table's file into rows of cells, whether it is delimited text or a workbook.

use std::borrow::Cow;
use std::ops::Range;

use csv::StringRecord;

use super::numbers::{self, Reading};
use crate::base::error::{Error, Result};
use crate::base::source::File;

/// How many rows are looked at to find the delimiter.
const SAMPLE: usize = 200;

/// A table's cells, trimmed and laid end to end. Blank rows are left out.
#[derive(Default)]
pub struct Records {
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<u32>,
    /// For a workbook, which cells are numbers and not text.
    typed: Vec<bool>,
    /// Each row's number in the file, and its first cell.
    starts: Vec<(u32, u32)>,
    /// A workbook has none.
    pub delimiter: Option<u8>,
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    records: &'a Records,
    first: u32,
    count: u32,
    /// Its number in the file, from 1.
    pub line: u32,
}

impl Records {
    pub fn rows(&self) -> Vec<Row<'_>> {
        let next = self.starts.iter().skip(1).map(|start| start.1).chain([self.ends.len() as u32]);
        self.starts
            .iter()
            .zip(next)
            .map(|(&(line, first), next)| Row { records: self, first, count: next - first, line })
            .collect()
    }

    pub fn with_delimiter(delimiter: u8) -> Records {
        Records { delimiter: Some(delimiter), ..Records::default() }
    }

    /// Whether it is text in which no row has a delimiter.
    pub fn has_one_column(&self) -> bool {
        self.delimiter.is_some() && self.ends.len() == self.starts.len()
    }

    pub fn start_row(&mut self, line: usize) {
        self.starts.push((line as u32, self.ends.len() as u32));
    }

    /// Adds a cell of a workbook, after those before it.
    pub fn put(&mut self, (line, column): (usize, usize), text: &str, is_number: bool) {
        if self.starts.last().is_none_or(|start| start.0 as usize != line) {
            self.start_row(line);
        }
        let at = self.starts.last().map_or(0, |start| start.1 as usize) + column;
        (self.ends.len()..at).for_each(|_| self.push(""));
        self.typed.resize(self.ends.len(), false);
        self.typed.push(is_number);
        self.push(text);
    }

    /// About how much memory the cells take.
    pub fn bytes(&self) -> usize {
        8 * self.ends.len() + self.text.len()
    }

    #[inline]
    pub fn push(&mut self, cell: &str) {
        self.text += trimmed(cell);
        self.ends.push(self.text.len() as u32);
    }
}

#[inline]
fn trimmed(text: &str) -> &str {
    match (text.as_bytes().first(), text.as_bytes().last()) {
        (Some(b'!'..=b'~'), Some(b'!'..=b'~')) => text,
        _ => text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'),
    }
}

impl<'a> Row<'a> {
    #[inline]
    pub fn text(self, column: usize) -> &'a str {
        let (at, ends) = (self.first as usize + column, &self.records.ends);
        if column >= self.len() {
            ""
        } else {
            &self.records.text[at.checked_sub(1).map_or(0, |at| ends[at] as usize)..ends[at] as usize]
        }
    }

    pub fn number(self, column: usize) -> Reading {
        let (text, is_typed) = (self.text(column), self.records.typed.get(self.first as usize + column) == Some(&true));
        is_typed.then(|| text.parse().ok()).flatten().map_or_else(|| numbers::read(text), Reading::exactly)
    }

    /// The columns that are not empty.
    pub fn filled(self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.len()).filter(move |&column| !self.text(column).is_empty())
    }

    /// The numbers of the blank rows between this one and the next.
    pub fn blanks_before(self, next: Row) -> Range<u32> {
        let may_wrap = self.records.delimiter.is_some() && next.line > self.line + 1;
        let columns = (0..self.len()).take_while(|_| may_wrap);
        self.line + 1 + columns.map(|column| self.text(column).matches('\n').count() as u32).sum::<u32>()..next.line
    }

    /// How many cells there are, empty ones included.
    pub fn len(self) -> usize {
        self.count as usize
    }
}

pub fn read(file: &File) -> Result<Records> {
    if file.bytes.starts_with(b"PK\x03\x04") {
        return super::xlsx::read(file);
    }
    if file.bytes.starts_with(&[0xd0, 0xcf, 0x11, 0xe0]) {
        return Err(Error::new(format!("\"{}\" is an old or a locked workbook", file.name))
            .with_hint("save it as .xlsx with no password, or as CSV"));
    }
    let text = lines(file)?;
    let text = spaces_to_tabs(&text, &file.name)?.map_or(text, Into::into);
    // Excel's own way of naming the delimiter.
    let (named, body) = match text.as_bytes() {
        [b's', b'e', b'p', b'=', delimiter, b'\n', ..] => (Some(*delimiter), &text[5..]),
        _ => (None, &text[..]),
    };
    let delimiter = named.unwrap_or_else(|| guess_delimiter(body));
    let (records, runs_on) = delimited(body, delimiter);
    if let Some((line, _)) = records.starts.last().filter(|_| runs_on && body.matches('"').count() % 2 == 1) {
        return Err(Error::new(format!("a quote in row {line} of \"{}\" is never closed", file.name))
            .with_hint("close it, or double it if it is part of the text"));
    }
    Ok(records)
}

/// Text with one cell on each line.
pub fn read_lines(file: &File) -> Result<Records> {
    Ok(delimited(&lines(file)?, b'\t').0)
}

fn lines(file: &File) -> Result<Cow<'_, str>> {
    let text = file.text()?;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text })
}

/// The records, and whether the last cell runs on over lines.
fn delimited(text: &str, delimiter: u8) -> (Records, bool) {
    if delimiter.is_ascii() && !text.contains('"') {
        return (unquoted(text, delimiter), false);
    }
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    let (mut records, mut cells) = (Records::with_delimiter(delimiter), StringRecord::new());
    let mut runs_on = false;
    while reader.read_record(&mut cells).unwrap_or(false) {
        // The reader's position is from before any empty lines that it passed over.
        let (start, line) = cells.position().map_or((0, 0), |at| (at.byte() as usize, at.line() as usize));
        let line = line + text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        runs_on = cells.iter().next_back().is_some_and(|cell| cell.contains('\n'));
        if cells.as_slice().contains(" \"") {
            cells = unquote_padded(&cells, delimiter);
        }
        // In a table of one column, programs write an empty cell as `""`, which is no blank row.
        let is_empty_cell = || text[start..].trim_start_matches('\n').lines().next() == Some("\"\"");
        if cells.iter().any(|cell| !trimmed(cell).is_empty()) || is_empty_cell() {
            records.start_row(line);
            cells.iter().for_each(|cell| records.push(cell));
        }
    }
    (records, runs_on)
}

/// With no quotes, every delimiter ends a cell and every line is a row.
fn unquoted(text: &str, delimiter: u8) -> Records {
    let mut records = Records::with_delimiter(delimiter);
    records.text.reserve(text.len());
    let (mut start, mut line, mut first, mut filled) = (0, 1, 0, 0);
    let ends = text.bytes().chain(*b"\n").enumerate().filter(|&(_, byte)| byte == delimiter || byte == b'\n');
    for (end, byte) in ends {
        records.push(&text[start..end]);
        start = end + 1;
        if byte == b'\n' {
            match records.text.len() > filled {
                true => records.starts.push((line, first as u32)),
                false => records.ends.truncate(first),
            }
            (line, first, filled) = (line + 1, records.ends.len(), records.text.len());
        }
    }
    records
}

/// Mends cells whose quotes the reader missed because a space came first, as in `1, "a, b"`.
fn unquote_padded(cells: &StringRecord, delimiter: u8) -> StringRecord {
    let (mut mended, mut parts) = (StringRecord::new(), cells.iter());
    while let Some(cell) = parts.next() {
        let Some(open) = cell.trim_start().strip_prefix('"').filter(|_| cell.starts_with(' ')) else {
            mended.push_field(cell);
            continue;
        };
        let mut text = open.to_owned();
        while text.matches('"').count() % 2 == 0
            && let Some(next) = parts.next()
        {
            text.extend([char::from(delimiter)].into_iter().chain(next.chars()));
        }
        mended.push_field(&text.trim_end().strip_suffix('"').unwrap_or(&text).replace("\"\"", "\""));
    }
    mended
}

/// The text with tabs between its cells, if it is a table of numbers that only spaces set apart.
fn spaces_to_tabs(text: &str, name: &str) -> Result<Option<String>> {
    let is_row = |line: &str| !line.trim().is_empty() && !line.starts_with('#');
    let rows: Vec<&str> = text.lines().filter(|line| is_row(line)).take(SAMPLE).collect();
    let width = |row: &str| row.split_ascii_whitespace().count();
    let is_number = |text: &str| numbers::read(text.trim()).is_number();
    let numeric: Vec<&&str> = rows.iter().filter(|row| row.split_ascii_whitespace().all(is_number)).collect();
    let fits = |row: &&str| !row.contains([',', ';', '\t', '|', '"']) && width(row) > 1 && width(row) == width(rows[0]);
    if numeric.is_empty() || !rows.iter().all(fits) {
        return Ok(None);
    }
    if numeric.iter().all(|row| is_number(row)) {
        let row = numeric[0].trim();
        return Err(Error::new(format!("\"{name}\": \"{row}\" may be one number, or several with spaces between"))
            .with_hint("put commas between cells, and no spaces inside numbers"));
    }
    let tabbed = |line: &str| match is_row(line) {
        true => line.split_ascii_whitespace().collect::<Vec<_>>().join("\t") + "\n",
        false => format!("{line}\n"),
    };
    Ok(Some(text.lines().map(tabbed).collect()))
}

/// The delimiter that splits the most rows into one number of cells. A comma loses a tie, since it
/// may be a decimal one.
fn guess_delimiter(text: &str) -> u8 {
    let lines = text.split_inclusive('\n').take(SAMPLE).scan(0, |end, line| {
        *end += line.len();
        Some(*end)
    });
    let text = &text[..lines.last().unwrap_or(0)];
    let present: Vec<u8> = [b',', b'|', b';', b'\t'].into_iter().filter(|d| text.as_bytes().contains(d)).collect();
    if let [only @ (b',' | b'\t')] = present[..] {
        return only;
    }
    let agreement = |delimiter: &u8| {
        let mut widths: Vec<usize> =
            delimited(text, *delimiter).0.rows().iter().map(|row| row.len()).filter(|&n| n > 1).collect();
        widths.sort_unstable();
        widths.chunk_by(|a, b| a == b).map(<[usize]>::len).max().unwrap_or(0)
    };
    present.into_iter().map(|d| (agreement(&d), d)).filter(|d| d.0 > 0).max_by_key(|d| d.0).map_or(b',', |d| d.1)
}
