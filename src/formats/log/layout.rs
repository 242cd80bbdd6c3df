//! Finds a log's header, and its columns of times and of tokens.

use super::moment;
use crate::error::{Error, Result};
use crate::formats::records::Row;
use crate::formats::sheet::title_rows;

/// The best name first.
const TIME_NAMES: [&str; 7] = ["time", "timestamp", "datetime", "t", "ts", "when", "date"];
/// How many rows are looked at to tell what a column holds.
const SAMPLE: usize = 200;

pub struct Layout<'a> {
    pub header: Option<Row<'a>>,
    pub rows: Vec<Row<'a>>,
    pub time: usize,
    /// A column of dates that goes with times of day.
    pub date: Option<usize>,
    pub token: usize,
    /// Whether it lists every event of a path, with or without a token, as `sample of trace` does.
    pub is_path: bool,
}

fn is_time(row: Row, column: usize) -> bool {
    row.number(column).is_number() || moment::read(row.text(column)).is_some()
}

/// A spreadsheet's errors, such as `#REF!`, are no comments.
fn is_comment(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| rest.is_empty() || rest.starts_with(' '))
}

/// Whether a heading is this name, apart from case and from a unit, as in `Time (min)` or `time_s`.
fn is_named(heading: &str, name: &str) -> bool {
    let heading = heading.to_lowercase();
    let mut words = heading.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.next() == Some(name) && words.all(|word| word == "in" || word == "utc" || moment::unit(word).is_some())
}

impl<'a> Layout<'a> {
    pub fn find(file: &str, all: &[Row<'a>], is_token: impl Fn(Row, usize) -> bool) -> Result<Layout<'a>> {
        let is_entry =
            |row: &Row| row.filled().any(|at| is_time(*row, at)) && row.filled().any(|at| is_token(*row, at));
        let is_words = |row: &Row| row.filled().count() > 1 && !row.filled().any(|at| is_time(*row, at));
        let has_time_name =
            |row: &Row| row.filled().any(|at| TIME_NAMES.iter().any(|name| is_named(row.text(at), name)));
        let above = all.iter().take(50).take_while(|row| !is_entry(row)).count();
        let named = all[..above].iter().position(|row| is_words(row) && has_time_name(row));
        // Half an entry is no title.
        let is_title = |row: &&Row| !is_token(**row, 1) && !is_token(**row, 0) && !row.number(0).is_number();
        let mut start = named.unwrap_or_else(|| all[..title_rows(all).min(above)].iter().take_while(is_title).count());
        // A first row with a token in it is an entry whose time is wrong.
        let is_header = |row: &Row| named.is_some() || is_words(row) && !row.filled().any(|at| is_token(*row, at));
        let header = all.get(start).copied().filter(is_header);
        start += usize::from(header.is_some());
        let is_idle = |row: &Row| {
            let repeats = |header: Row| (0..header.len()).all(|at| row.text(at) == header.text(at));
            header.is_some_and(repeats) || (is_comment(row.text(0)) && !is_entry(row))
        };
        let rows: Vec<Row> = all[start..].iter().copied().filter(|row| !is_idle(row)).collect();
        let sample = &rows[..rows.len().min(SAMPLE)];
        let width = header.iter().chain(sample).filter_map(|row| row.filled().next_back()).max().map_or(0, |at| at + 1);
        if width < 2 {
            return Err(Error::new(format!("\"{file}\" does not have a column of times and a column of tokens"))
                .with_hint("write a row such as `5.2,sale` for each entry, or just the header `time,token` for none"));
        }
        let called = |name: &str| (0..width).find(|&at| header.is_some_and(|header| is_named(header.text(at), name)));
        let count = |holds: &dyn Fn(Row) -> bool| sample.iter().filter(|row| holds(**row)).count();
        let mostly = |holds: &dyn Fn(Row) -> bool| 2 * count(holds) > sample.len();
        let moments = |holds: fn(moment::Moment) -> bool| -> Vec<usize> {
            (0..width).filter(|&at| mostly(&|row| moment::read(row.text(at)).is_some_and(holds))).collect()
        };
        let (dates, clocks) = (moments(|it| it.seconds.is_none()), moments(|it| it.seconds.is_some()));
        let named_time = TIME_NAMES.into_iter().find_map(called);
        let first = named_time.or((0..width).find(|&at| count(&|row| is_time(row, at)) > 0)).unwrap_or(0);
        // The column with the most tokens, and of those the nearest after the times.
        let others = (first + 1..width).chain(0..first).rev();
        let token = called("token").or(others.max_by_key(|&at| count(&|row| is_token(row, at)))).unwrap_or(1);
        let numbers = |columns: std::ops::Range<usize>| -> Vec<usize> {
            // An unnamed first column is the index that a data frame writes.
            let is_index = |at: usize| at == 0 && header.is_some_and(|header| header.text(0).is_empty());
            columns.filter(|&at| !is_index(at) && mostly(&|row| row.number(at).is_number())).collect()
        };
        let named_time = named_time.filter(|at| !dates.contains(at) || clocks.is_empty());
        let (before, after) = (numbers(0..token), numbers(token + 1..width));
        let candidates = [named_time.into_iter().collect(), clocks, dates.clone(), before, after];
        let time = match candidates.iter().find(|columns| !columns.is_empty()).map(Vec::as_slice) {
            Some(&[first, second, ..]) if first > 0 || second < token => {
                return Err(Error::new(format!(
                    "columns {} and {} of \"{file}\" could both be the time",
                    first + 1,
                    second + 1
                ))
                .with_hint("call the right one `time` in a header"));
            }
            Some(&[only, ..]) => only,
            _ => first,
        };
        let is_undated = mostly(&|row| moment::read(row.text(time)).is_some_and(|moment| !moment.has_date()));
        let date = called("date").filter(|at| dates.contains(at)).or(dates.first().copied()).filter(|_| is_undated);
        if let Some((at, row)) =
            called("draw").and_then(|at| Some((at, rows.iter().find(|row| row.text(at) != rows[0].text(at))?)))
        {
            return Err(Error::new(format!(
                "\"{file}\", line {}: draw {} starts a second path",
                row.line,
                row.text(at)
            ))
            .with_hint("a log is one path; write it with `sample 1 of trace`"));
        }
        Ok(Layout { header, rows, time, date, token, is_path: called("event").is_some() && called("token").is_some() })
    }

    /// A column's name for a message.
    pub fn name(&self, column: usize) -> String {
        let heading = self.header.map(|header| header.text(column)).filter(|text| !text.is_empty());
        heading.map_or((column + 1).to_string(), |text| format!("`{text}`"))
    }
}
