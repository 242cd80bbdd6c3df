//! Finds a log's header, and its columns of times and of tokens.

use super::columns::Day;
use crate::base::error::{Error, Result};
use crate::formats::moment;
use crate::formats::outline::title_rows;
use crate::formats::records::Row;

/// The best name first.
const TIME_NAMES: [&str; 7] = ["time", "timestamp", "datetime", "t", "ts", "when", "date"];
/// How many rows are looked at to tell what a column holds.
const SAMPLE: usize = 200;

pub struct Layout<'a> {
    pub header: Option<Row<'a>>,
    pub rows: Vec<Row<'a>>,
    pub time: usize,
    pub day: Day,
    pub token: usize,
    /// Whether it lists every event of a path, with or without a token, as `sample of trace` does.
    pub is_path: bool,
}

fn is_time(row: Row, column: usize) -> bool {
    row.number(column).is_number() || moment::read(row.text(column)).is_some()
}

/// A spreadsheet's errors, such as `#REF!`, are no comments.
pub fn is_comment(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| rest.is_empty() || rest.starts_with(' '))
}

/// Whether a heading is this name, apart from case and from a unit, as in `Time (min)` or `time_s`.
pub fn is_named(heading: &str, name: &str) -> bool {
    let is_unit = |word: &String| word == "in" || word == "utc" || moment::unit(word).is_some();
    words(heading).split_first().is_some_and(|(first, rest)| first == name && rest.iter().all(is_unit))
}

pub fn words(heading: &str) -> Vec<String> {
    heading.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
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
        let mut layout = Layout { header, rows, time: 0, day: Day::Implied, token: 1, is_path: false };
        layout.find_columns(file, is_token)?;
        Ok(layout)
    }

    pub(super) fn sample(&self) -> &[Row<'a>] {
        &self.rows[..self.rows.len().min(SAMPLE)]
    }

    fn count(&self, holds: impl Fn(Row) -> bool) -> usize {
        self.sample().iter().filter(|row| holds(**row)).count()
    }

    pub(super) fn mostly(&self, holds: impl Fn(Row) -> bool) -> bool {
        2 * self.count(holds) > self.sample().len()
    }

    fn find_columns(&mut self, file: &str, is_token: impl Fn(Row, usize) -> bool) -> Result<()> {
        let header = self.header;
        let last = header.iter().chain(self.sample()).filter_map(|row| row.filled().next_back()).max();
        let width = last.map_or(0, |at| at + 1);
        let too_few = || {
            Error::new(format!("\"{file}\" does not have a column of times and a column of tokens"))
                .with_hint("write a row such as `5.2,sale` for each entry, or just the header `time,token` for none")
        };
        if width < 2 {
            return Err(too_few());
        }
        let called = |name: &str| (0..width).find(|&at| header.is_some_and(|header| is_named(header.text(at), name)));
        let moments = |holds: fn(moment::Moment) -> bool| -> Vec<usize> {
            (0..width).filter(|&at| self.mostly(|row| moment::read(row.text(at)).is_some_and(holds))).collect()
        };
        let (dates, clocks) = (moments(|it| it.seconds.is_none()), moments(|it| it.seconds.is_some()));
        let named = TIME_NAMES.into_iter().find_map(called);
        let first = named.or((0..width).find(|&at| self.count(|row| is_time(row, at)) > 0)).unwrap_or(0);
        // The column with the most tokens, and of those the nearest after the times.
        let others = (first + 1..width).chain(0..first).rev();
        self.token = called("token").or(others.max_by_key(|&at| self.count(|row| is_token(row, at)))).unwrap_or(1);
        let is_number = |&at: &usize| at != self.token && self.mostly(|row| row.number(at).is_number());
        let numbers: Vec<usize> = (0..width).filter(is_number).filter(|&at| !self.is_key(at)).collect();
        let is_date = |at: &usize| dates.contains(at) || called("date") == Some(*at) && !clocks.contains(at);
        let named = named.filter(|at| !is_date(at) || clocks.is_empty());
        self.time = match (named, if clocks.is_empty() { &dates[..] } else { &clocks }) {
            (Some(only), _) | (_, &[only]) => only,
            (_, &[first, second, ..]) if first > 0 || second < self.token => {
                return Err(self.both_could_be_the_time(file, first, second));
            }
            (_, &[first, ..]) => first,
            _ => match self.likeliest(file, &numbers)? {
                None if self.is_key(first) && !self.rows.is_empty() => return Err(too_few()),
                time => time.unwrap_or(first),
            },
        };
        self.day = self.find_day(file, width)?;
        self.is_path = called("event").is_some() && called("token").is_some();
        let rows = &self.rows;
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
        Ok(())
    }

    /// A row's time as it is written, with its date.
    pub fn written(&self, row: Row) -> String {
        match self.day {
            Day::Implied | Day::Count(..) => row.text(self.time).into(),
            Day::Date(date) => format!("{} {}", row.text(date), row.text(self.time)),
            Day::Parts(parts) => format!("{} {}", parts.map(|at| row.text(at)).join("-"), row.text(self.time)),
        }
    }

    /// A column's name for a message.
    pub fn name(&self, column: usize) -> String {
        let heading = self.header.map(|header| header.text(column)).filter(|text| !text.is_empty());
        heading.map_or((column + 1).to_string(), |text| format!("`{text}`"))
    }
}
