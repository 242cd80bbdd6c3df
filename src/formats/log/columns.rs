//! Tells a log's times from its other numbers, and finds the columns that give the day.

use super::layout::{Layout, is_named, words};
use crate::base::error::{Error, Result};
use crate::formats::moment;
use crate::formats::records::Row;

/// Words that end the heading of a counter or a key.
const KEYS: [&str; 12] = ["id", "row", "index", "idx", "no", "nr", "n", "num", "number", "seq", "line", "entry"];
/// Words that mark a time, in a heading that is none of the usual names.
const TIMES: [&str; 7] = ["time", "timestamp", "elapsed", "epoch", "unix", "clock", "at"];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// What tells the day of a time of day.
#[derive(Clone, Copy, PartialEq)]
pub enum Day {
    /// The time itself does, or the log has only one.
    Implied,
    Date(usize),
    /// The columns of the year, the month and the day.
    Parts([usize; 3]),
    /// A count of days, and its value on the first.
    Count(usize, i64),
}

impl Layout<'_> {
    fn heading(&self, column: usize) -> &str {
        self.header.map_or("", |header| header.text(column))
    }

    fn values(&self, column: usize) -> Vec<f64> {
        self.sample().iter().filter_map(|row| row.number(column).by_point.or(row.number(column).by_comma)).collect()
    }

    fn varies(&self, column: usize) -> bool {
        self.rows.iter().any(|row| row.text(column) != self.rows[0].text(column))
    }

    pub(super) fn is_key(&self, column: usize) -> bool {
        let heading = self.heading(column);
        // An unnamed first column is the index that a data frame writes.
        let is_unnamed = column == 0 && self.header.is_some() && words(heading).is_empty();
        let is_run_on = heading.ends_with("Id") || heading.ends_with("ID");
        is_unnamed || is_run_on || words(heading).last().is_some_and(|word| KEYS.contains(&&**word))
    }

    pub(super) fn both_could_be_the_time(&self, file: &str, first: usize, second: usize) -> Error {
        Error::new(format!("columns {} and {} of \"{file}\" could both be the time", first + 1, second + 1))
            .with_hint("call the right one `time` in a header")
    }

    /// The time among some columns of numbers, none of which has one of the usual names.
    pub(super) fn likeliest(&self, file: &str, numbers: &[usize]) -> Result<Option<usize>> {
        let is_hinted = |&at: &usize| {
            let words = words(self.heading(at));
            let is_unit = matches!(&words[..], [word] if moment::unit(word).is_some());
            is_unit || words.iter().any(|word| TIMES.contains(&&**word))
        };
        let hinted: Vec<usize> = numbers.iter().copied().filter(is_hinted).collect();
        let columns = if hinted.is_empty() { numbers } else { &hinted };
        let [first, others @ ..] = columns else { return Ok(None) };
        // A first column before the tokens is the time, unless it may be a key and another is in order.
        let own = self.values(*first);
        let may_be_key = own.iter().all(|x| x.fract() == 0.0) || !is_ordered(&own);
        let is_rival = |&&at: &&usize| {
            let is_first = hinted.is_empty() && *first < self.token && at > self.token;
            !is_first || (may_be_key && is_ordered(&self.values(at)) && (own.len() == 1 || self.varies(at)))
        };
        match others.iter().find(is_rival) {
            Some(&second) => Err(self.both_could_be_the_time(file, *first, second)),
            None => Ok(Some(*first)),
        }
    }

    /// A column that moves the times must be used, or else refused.
    pub(super) fn find_day(&self, file: &str, width: usize) -> Result<Day> {
        let others = || (0..width).filter(|&at| at != self.time && at != self.token);
        let called = |names: &[&str]| others().find(|&at| names.iter().any(|name| is_named(self.heading(at), name)));
        let refuse = |column: usize, hint: &str| {
            let (name, time) = (self.name(column), self.name(self.time));
            Err(Error::new(format!("column {name} of \"{file}\" seems to be a part of the time in column {time}"))
                .with_hint(hint))
        };
        let mentions =
            |at: usize| words(self.heading(at)).iter().any(|word| matches!(&**word, "date" | "day" | "weekday"));
        let holds_days = |at: usize| self.mostly(|row| looks_like_a_day(row.text(at)));
        let day =
            called(&["date", "day"]).or(others().find(|&at| holds_days(at))).or(others().find(|&at| mentions(at)));
        if self.mostly(|row| moment::read(row.text(self.time)).is_some_and(|moment| moment.has_date())) {
            let is_bare = self.mostly(|row| moment::read(row.text(self.time)).is_some_and(|it| it.seconds.is_none()));
            return match called(&["hour", "minute", "second"]).filter(|_| is_bare) {
                Some(column) => refuse(column, "write it as a time of day, such as 08:30, or rename it"),
                None => Ok(Day::Implied),
            };
        }
        if self.mostly(|row| row.number(self.time).is_number()) {
            // Numbers that fall back have started again on another day.
            let has_fallen = |_: &usize| !is_ordered(&self.values(self.time));
            return match day.filter(|&at| self.varies(at)).filter(has_fallen) {
                Some(column) => refuse(column, "count the times on from one start, or write them as 08:30"),
                None => Ok(Day::Implied),
            };
        }
        let is_dated =
            |&at: &usize| self.mostly(|row| moment::read(row.text(at)).is_some_and(|it| it.seconds.is_none()));
        if let Some(column) = called(&["date"]).filter(is_dated).or(others().find(is_dated)) {
            return Ok(Day::Date(column));
        }
        if let [Some(year), Some(month), Some(day)] = ["year", "month", "day"].map(|name| called(&[name])) {
            return Ok(Day::Parts([year, month, day]));
        }
        let day = day.or(others().find(|&at| self.counts_days(at)));
        let Some(column) = [called(&["year", "month", "week"]), day].into_iter().flatten().find(|&at| self.varies(at))
        else {
            return Ok(Day::Implied);
        };
        // Days of the month would start anywhere, and fall back at its end.
        let counts: Option<Vec<i64>> = self.rows.iter().map(|row| row.text(column).parse().ok()).collect();
        let counts = counts.filter(|counts| is_named(self.heading(column), "day") && !wraps(counts));
        match counts.and_then(|counts| counts.into_iter().min()) {
            Some(first @ (0 | 1)) => Ok(Day::Count(column, first)),
            _ => refuse(column, "write dates such as 2024-03-01, or count the days from 1 under the heading `day`"),
        }
    }

    /// Whether a column of numbers repeats within a day, and rises each time that the clock falls back.
    fn counts_days(&self, column: usize) -> bool {
        let clock = |row: &Row| moment::read(row.text(self.time))?.seconds;
        let (days, clocks): (_, Vec<f64>) = (self.values(column), self.sample().iter().filter_map(clock).collect());
        let moments: Vec<(f64, f64)> = days.iter().copied().zip(clocks.iter().copied()).collect();
        days.len() == clocks.len()
            && moments.is_sorted()
            && !is_ordered(&clocks)
            && days.windows(2).any(|pair| pair[0] == pair[1])
    }
}

fn is_ordered(values: &[f64]) -> bool {
    values.is_sorted() || values.iter().rev().is_sorted()
}

/// Whether days go on from the end of a month to its start, in either order of rows.
fn wraps(days: &[i64]) -> bool {
    days.windows(2).any(|pair| pair[0].min(pair[1]) < 10 && (20..=31).contains(&pair[0].abs_diff(pair[1])))
}

/// A day of the week, or a date in some form that may not be readable.
fn looks_like_a_day(text: &str) -> bool {
    let text = text.to_lowercase();
    let parts: Vec<&str> = text.split(['-', '/', '.', ' ']).collect();
    let is_short = |part: &&str| (1..=2).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_month = |part: &&str| moment::month(part).is_some();
    match parts[..] {
        [word] => word.len() >= 3 && WEEKDAYS.iter().any(|day| day.starts_with(word)),
        [_, _] if !text.contains('/') && !parts.iter().any(is_month) => false,
        _ => parts.len() <= 3 && parts.iter().all(|part| is_short(part) || is_month(part)),
    }
}
