//! Finds a table's header and its rows of data among titles, blank rows, comments, totals and footnotes.

use rustc_hash::FxHashMap;

use super::numbers::{self, is_missing};
use super::records::{self, Records, Row};
use super::totals;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::File;

/// A table's rows by their parts, with a note on each thing that is left out.
pub struct Outline<'a> {
    file: &'a File,
    pub header: Row<'a>,
    /// An empty one is a column that the header does not name.
    pub names: Vec<String>,
    pub rows: Vec<Row<'a>>,
    pub notes: Vec<String>,
}

/// How many rows stand above the header as a title.
pub(super) fn title_rows(rows: &[Row]) -> usize {
    let has_number = |row: &Row| row.filled().any(|column| row.number(column).is_number());
    let width = rows.iter().take(50).map(|row| row.filled().count()).max().unwrap_or(0);
    let left = rows.iter().take(50).filter_map(|row| row.filled().next()).min().unwrap_or(0);
    let is_title = |at: usize| {
        let (row, filled) = (&rows[at], rows[at].filled().count());
        let gap = rows.iter().enumerate().take(at + 10).skip(at + 1).find(|(at, row)| row.line > rows[at - 1].line + 1);
        // A blank row ends a title if a full row of words comes next, and no row before it is as full.
        let set_off = gap.is_some_and(|(below, next)| {
            let narrower = rows[at..below].iter().all(|row| row.filled().count() < next.filled().count());
            let words_then_numbers =
                below == at + 1 && !has_number(next) && rows.get(below + 1).is_some_and(has_number);
            (narrower && next.filled().any(|column| !next.number(column).is_number())) || words_then_numbers
        });
        let is_comment = row.text(0).starts_with("# ")
            && rows.get(at + 1).is_some_and(|next| !has_number(next))
            && rows.get(at + 2..).is_some_and(|rest| rest.iter().take(50).any(has_number));
        set_off || is_comment || (filled == 1 && width > 1 && (width > 2 || row.filled().next() == Some(left)))
    };
    (0..rows.len()).take_while(|&at| is_title(at)).count()
}

/// The file's records. In a single column of numbers, commas are no delimiters.
pub fn records(file: &File) -> Result<Records> {
    let records = records::read(file)?;
    let is_split = records.delimiter == Some(b',') && !records.has_one_column() && is_one_column(&records.rows());
    if is_split { records::read_lines(file) } else { Ok(records) }
}

/// Whether a lone name stands above lines that are each one number, but for a few slips.
fn is_one_column(rows: &[Row]) -> bool {
    let line = |row: &Row| (0..row.len()).map(|column| row.text(column)).collect::<Vec<_>>().join(",");
    let is_number = |row: &Row| numbers::read(&line(row)).is_number();
    let first = rows.iter().take(50).position(is_number).filter(|&first| first > 0 && rows[first - 1].len() == 1);
    let Some(body) = first.map(|first| &rows[first..]) else { return false };
    // A header among them, or a number with a comment beside it, shows that commas do set cells apart.
    let is_stray = |row: &Row| row.len() == 1 || (!row.number(0).is_number() && row.number(row.len() - 1).is_number());
    let others = || body.iter().filter(|row| !is_number(row) && !is_missing(&line(row)));
    others().all(is_stray) && 2 * others().count() < body.len()
}

/// A comment beside a single column of numbers makes its header look like a title.
fn header_row(rows: &[Row]) -> usize {
    let titles = title_rows(rows);
    let is_number = |row: &Row| row.filled().next().is_some_and(|column| row.number(column).is_number());
    let lone = rows.iter().take(50).filter(|row| row.filled().count() == 1 && is_number(row)).count();
    match rows.iter().take(titles + 1).position(is_number) {
        Some(first @ 1..) if 2 * lone >= rows.len().min(50) - first => first - 1,
        _ => titles,
    }
}

fn numbered(lines: &[u32]) -> String {
    let noun = if lines.len() == 1 { "row" } else { "rows" };
    format!("{noun} {}", phrase::list(lines.iter().map(u32::to_string)))
}

impl<'a> Outline<'a> {
    pub fn new(file: &'a File, mut rows: Vec<Row<'a>>) -> Result<Outline<'a>> {
        let start = header_row(&rows);
        let Some(&header) = rows.get(start) else {
            return Err(
                Error::new(format!("\"{}\" is empty", file.name)).with_hint("a table has a header, then its rows")
            );
        };
        rows.drain(..=start);
        let width = header.filled().next_back().map_or(0, |last| last + 1);
        let names = (0..width).map(|at| header.text(at).split_whitespace().collect::<Vec<_>>().join(" ")).collect();
        Ok(Outline { file, header, names, rows, notes: Vec::new() })
    }

    pub fn fault(&self, row: Row, what: String) -> Error {
        Error::new(format!("\"{}\", row {}: {what}", self.file.name, row.line))
    }

    /// Every answer may have the notes, so they leave the folder out.
    fn name(&self) -> &'a str {
        short_name(self.file)
    }

    /// Leaves only the rows of data, and gives those of totals.
    pub fn trim(&mut self, keys: &[usize], is_delimited: bool) -> Result<Vec<Row<'a>>> {
        self.drop_footnotes();
        let (is_total, misnamed) = totals::find(&self.rows, keys, self.names.len());
        let gaps = self.rows.windows(2).zip(is_total.windows(2)).filter(|(_, totals)| !totals.contains(&true));
        let mut blanks: Vec<u32> = gaps.flat_map(|(pair, _)| pair[0].blanks_before(pair[1]).take(1000)).collect();
        let mut is_total = is_total.into_iter();
        let totals: Vec<Row> = self.rows.extract_if(.., |_| is_total.next() == Some(true)).collect();
        self.note_totals(&totals, misnamed, keys);
        let (header, width) = (self.header, self.names.len());
        let headers = self.remove(|row| (0..width).all(|column| row.text(column) == header.text(column)));
        self.leave_out("the header again", &headers);
        if self.check_unnamed(keys, is_delimited)? {
            let names = self.names.clone();
            let is_data = |column: usize| column == 0 || names.get(column).is_some_and(|name| !name.is_empty());
            blanks.extend(self.remove(|row| !row.filled().any(is_data)));
            blanks.sort_unstable();
        }
        self.leave_out("blank", &blanks);
        if is_delimited {
            self.check_lengths()?;
        }
        Ok(totals)
    }

    /// Gives the lines of the rows that go.
    fn remove(&mut self, test: impl Fn(Row) -> bool) -> Vec<u32> {
        self.rows.extract_if(.., |row| test(*row)).map(|row| row.line).collect()
    }

    fn leave_out(&mut self, what: &str, lines: &[u32]) {
        self.notes.extend(left_out(self.file, what, lines));
    }

    /// Lone texts at the end, which a blank row sets off.
    fn drop_footnotes(&mut self) {
        let is_text = |row: &&Row| row.filled().count() == 1 && !row.filled().any(|at| row.number(at).is_number());
        let texts = self.rows.len() - self.rows.iter().rev().take_while(is_text).count();
        let is_set_off = |&at: &usize| at > 0 && !self.rows[at - 1].blanks_before(self.rows[at]).is_empty();
        let first = (texts..self.rows.len()).find(is_set_off).filter(|_| self.header.filled().count() > 1);
        let lines: Vec<u32> = self.rows.drain(first.unwrap_or(self.rows.len())..).map(|row| row.line).collect();
        self.leave_out("a footnote", &lines);
    }

    fn note_totals(&mut self, totals: &[Row], misnamed: Option<Row>, keys: &[usize]) {
        let cite = |row: &Row| match totals::title(*row, keys) {
            Some(title) => format!("\"{title}\" (row {})", row.line),
            None => format!("row {}", row.line),
        };
        if !totals.is_empty() {
            let what = if totals.len() == 1 { "a total" } else { "totals" };
            self.notes.push(format!(
                "Left out of \"{}\", as {what}: {}.",
                self.name(),
                phrase::list(totals.iter().map(cite))
            ));
        }
        if let Some(row) = &misnamed {
            let (file, row) = (self.name(), cite(row));
            self.notes
                .push(format!("In \"{file}\", {row} is not the sum of other rows, so it is read as one of them."));
        }
    }

    /// Whether there are cells under no name. In text, a number there may be the end of one that holds the delimiter.
    fn check_unnamed(&mut self, keys: &[usize], is_delimited: bool) -> Result<bool> {
        let is_unnamed =
            |column: &usize| self.names.get(*column).is_none_or(String::is_empty) && !keys.contains(column);
        let (mut comments, mut holds_comments) = (Vec::new(), FxHashMap::default());
        for &row in &self.rows {
            // An unnamed first column is the index that a data frame writes.
            let Some(column) = (1..row.len()).filter(is_unnamed).find(|&at| !row.text(at).is_empty()) else { continue };
            let is_comment = |column: usize| column < self.header.len() && !self.is_numeric(column);
            if is_delimited
                && row.number(column).is_number()
                && !*holds_comments.entry(column).or_insert_with(|| is_comment(column))
            {
                let what = format!("\"{}\" is in a column that the header does not name", row.text(column));
                return Err(self.fault(row, what).with_hint(
                    "name every column, in one row; a cell that holds the delimiter, such as 1,234, needs quotes",
                ));
            }
            comments.push(row.line);
        }
        if !comments.is_empty() {
            let (file, rows) = (self.name(), numbered(&comments));
            self.notes.push(format!("Left out of \"{file}\", as the header has no name for them: cells in {rows}."));
        }
        Ok(!comments.is_empty())
    }

    fn is_numeric(&self, column: usize) -> bool {
        let filled = self.rows.iter().filter(|row| !row.text(column).is_empty());
        filled.map(|row| if row.number(column).is_number() { 1 } else { -1i64 }).sum::<i64>() > 0
    }

    /// A row may stop before a last column of comments, but not before one of numbers.
    fn check_lengths(&self) -> Result<()> {
        let width = self.names.len();
        if self.rows.iter().all(|row| row.len() >= width) {
            return Ok(());
        }
        let needed = (0..width).rfind(|&column| self.is_numeric(column)).map_or(width, |last| last + 1);
        let Some(&row) = self.rows.iter().find(|row| row.len() < needed) else { return Ok(()) };
        let cells = phrase::count(row.len(), "cell");
        Err(self
            .fault(row, format!("\"{}\" starts a row of {cells}, and the header has {width}", row.text(0)))
            .with_hint("give the row an empty cell for each missing value, or remove it if it is a footnote"))
    }
}

/// The note on some rows of a file that are no data.
pub fn left_out(file: &File, what: &str, lines: &[u32]) -> Option<String> {
    let file = short_name(file);
    (!lines.is_empty()).then(|| format!("Left out of \"{file}\", as {what}: {}.", numbered(lines)))
}

fn short_name(file: &File) -> &str {
    file.name.rsplit(['/', '\\']).next().unwrap_or_default()
}
