//! Reads a log: a table with a column of times and a column of tokens.

mod columns;
mod layout;

use rustc_hash::FxHashMap;

use super::body::Body;
use super::moment::{self, Moment};
use super::numbers::is_missing;
use super::records::{self, Records, Row};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{File, Name};
use crate::model::Entry;
use columns::Day;
use layout::{Layout, is_comment, is_named};

/// The entries in order of time, and notes on what was left out. `unit` is the model's unit of time, and
/// `origin` the moment that is its time 0.
pub fn read_log(
    file: &File,
    tokens: &[Name],
    unit: Option<&str>,
    origin: Option<&str>,
) -> Result<(Vec<Entry>, Vec<String>)> {
    let seconds = |name: &str| {
        moment::unit(name).ok_or_else(|| {
            Error::new(format!("`{name}` is not a unit of time"))
                .with_hint("write milliseconds, seconds, minutes, hours, days, weeks or years")
        })
    };
    let (unit, mut records) = (unit.map(seconds).transpose()?, records::read(file)?);
    if records.has_one_column() {
        records = split_at_spaces(&records);
    }
    let numbers: FxHashMap<&str, u32> = tokens.iter().map(|token| &**token).zip(0..).collect();
    let token_at = |row: Row, column: usize| {
        let respelt = || row.number(column).by_point.or(row.number(column).by_comma).map(phrase::number);
        numbers.get(row.text(column)).or_else(|| numbers.get(&*respelt()?)).copied()
    };
    let mut layout = Layout::find(&file.name, &records.rows(), |row, column| token_at(row, column).is_some())?;
    let (mut notes, column) = (Vec::new(), layout.token);
    let is_path = layout.is_path;
    let is_silent = |row: &Row| is_path && token_at(*row, column).is_none() && is_missing(row.text(column));
    let times = times(file, &layout, records.delimiter, unit, origin)?;
    let mut entries = Vec::with_capacity(times.len());
    for (row, time) in std::mem::take(&mut layout.rows).into_iter().zip(times).filter(|pair| !is_silent(&pair.0)) {
        let token = token_at(row, column).ok_or_else(|| {
            let text = row.text(column);
            let known = match tokens.is_empty() {
                true => "give an event a token with `emit`".into(),
                false => format!("the model's tokens are {}", phrase::list(tokens.iter().map(|it| format!("`{it}`")))),
            };
            let hint = phrase::did_you_mean(text, tokens.iter().map(|token| &**token)).unwrap_or(known);
            fault(file, row, column, "is not a token that any event emits").with_hint(hint)
        })?;
        entries.push(Entry { time, token, line: row.line, written: origin.map(|_| row.text(layout.time).into()) });
    }
    // In a log that has its newest row first, equal times are in that order too.
    if entries.is_sorted_by(|a, b| a.time >= b.time) && !entries.is_sorted_by(|a, b| a.time <= b.time) {
        entries.reverse();
    }
    entries.sort_by(|a, b| a.time.total_cmp(&b.time));
    if let Day::Count(_, first) = layout.day {
        notes.push(format!("The origin is taken to be on day {first}."));
    }
    let early = entries.drain(..entries.partition_point(|entry| entry.time < 0.0)).count();
    if early > 0 {
        notes.push(format!("Left out {} from before {}.", phrase::count(early, "row"), origin.unwrap_or("0")));
    }
    Ok((entries, notes))
}

/// The cells of a log that has only spaces between its columns.
fn split_at_spaces(lines: &Records) -> Records {
    let lines = lines.rows();
    let has_date_column =
        lines.iter().take(50).any(|line| line.text(0).split_whitespace().any(|it| is_named(it, "date")));
    let mut records = Records::with_delimiter(b'\t');
    for line in lines.into_iter().filter(|line| !is_comment(line.text(0))) {
        let mut cells: Vec<String> = Vec::new();
        for word in line.text(0).split_whitespace() {
            // A clock time takes its date, its AM or PM and its zone along.
            let is_clock = |cell: &&mut String| cell.contains(':') || (word.contains(':') && !has_date_column);
            let is_part = |cell: &&mut String| moment::read(&format!("{cell} {word}")).is_some();
            match cells.last_mut().filter(is_clock).filter(is_part) {
                Some(cell) => *cell += &format!(" {word}"),
                None => cells.push(word.into()),
            }
        }
        records.start_row(line.line as usize);
        cells.iter().for_each(|cell| records.push(cell));
    }
    records
}

fn fault(file: &File, row: Row, column: usize, what: &str) -> Error {
    let text: String = row.text(column).chars().take(60).collect();
    Error::new(format!("\"{}\", line {}: \"{text}\" {what}", file.name, row.line))
}

/// The time of each row.
fn times(
    file: &File,
    layout: &Layout,
    delimiter: Option<u8>,
    unit: Option<f64>,
    origin: Option<&str>,
) -> Result<Vec<f64>> {
    let (rows, column) = (&layout.rows, layout.time);
    let moment_of = |row: &Row| match layout.day {
        Day::Implied => moment::read(row.text(column)),
        Day::Date(_) | Day::Parts(_) => moment::read(&layout.written(*row)).filter(Moment::has_date),
        Day::Count(day, first) => {
            let (moment, days) = (moment::read(row.text(column))?, row.text(day).parse::<f64>().ok()? - first as f64);
            Some(Moment { seconds: Some(moment.seconds? + 86_400.0 * days), ..moment })
        }
    };
    let moments: Vec<Option<Moment>> = rows.iter().map(moment_of).collect();
    let no_time = |at: usize| {
        let is_date_wrong = moment::read(rows[at].text(column)).is_some();
        let column = match layout.day {
            Day::Date(date) | Day::Parts([.., date]) if is_date_wrong => date,
            _ => column,
        };
        fault(file, rows[at], column, "is not a time like the others")
            .with_hint("times are numbers, times of day such as 08:30:15, or timestamps such as 2024-03-01T08:30")
    };
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    if let Some(first) = moments.iter().flatten().next().filter(|_| 2 * moments.iter().flatten().count() >= rows.len())
    {
        let is_alike = |moment: &Moment| moment.has_date() == first.has_date();
        let moments = moments.iter().enumerate().map(|(at, moment)| moment.filter(is_alike).ok_or_else(|| no_time(at)));
        return elapsed(file, layout, &moments.collect::<Result<Vec<_>>>()?, unit, origin);
    }
    if let Some(at) = rows.iter().position(|row| !row.number(column).is_number()) {
        return Err(no_time(at));
    }
    let width = rows.iter().map(|row| row.len()).max().unwrap_or(0);
    let times = Body::new(file, rows.clone(), delimiter, width)?.numbers(column, &layout.name(column))?;
    if let Some(unit) = unit {
        return since_unix_time(file, layout, &times, unit, origin);
    }
    let start = origin
        .map(|text| text.trim().parse().ok().filter(|x: &f64| x.is_finite()).ok_or_else(|| unlike(text, file, layout)));
    let start = start.transpose()?;
    match times.iter().position(|&time| !time.is_finite() || (time < 0.0 && start.is_none())) {
        Some(at) => Err(fault(file, rows[at], column, "is not a finite time from 0")
            .with_hint("time starts at 0; if the log starts elsewhere, say so, as in `since \"-10\"`")),
        None => Ok(times.iter().map(|&time| start.map_or(time, |start| difference(time, start))).collect()),
    }
}

/// Subtracts two decimals, without the rounding that their leading digits would leave behind.
fn difference(a: f64, b: f64) -> f64 {
    let scale = 10f64.powi(14 - a.abs().max(b.abs()).max(1.0).log10().floor() as i32).max(1.0);
    if b == 0.0 { a } else { ((a - b) * scale).round() / scale }
}

/// How many of a Unix time's ticks make a second. Each size is told by its range, from 1979 to 2096.
fn ticks_per_second(time: f64) -> Option<f64> {
    [1.0, 1e3, 1e6, 1e9].into_iter().find(|ticks| (3e8..4e9).contains(&(time / ticks)))
}

/// The time from the origin to each of some Unix times. An origin with no zone is in UTC, as they are.
fn since_unix_time(file: &File, layout: &Layout, times: &[f64], unit: f64, origin: Option<&str>) -> Result<Vec<f64>> {
    let at_fault = |at: usize, what: &str| fault(file, layout.rows[at], layout.time, what);
    let Some(ticks) = ticks_per_second(times[0]) else {
        return Err(at_fault(0, "is a plain number, so it is in the model's unit already")
            .with_hint("leave `in` out; if it stands for a date or a time of day, save the column as one"));
    };
    if let Some(at) = times.iter().position(|&time| ticks_per_second(time) != Some(ticks)) {
        return Err(at_fault(at, "is not a Unix time like the first").with_hint("give every row in the same unit"));
    }
    let dated = |text: &str| {
        let moment = moment::read(text).filter(|moment| moment.days[0] == moment.days[1])?;
        Some(86_400.0 * moment.days[0]? as f64 + moment.seconds.unwrap_or(0.0) - moment.offset.unwrap_or(0.0))
    };
    let counted = |text: &str| text.trim().parse::<f64>().ok().and_then(|x| Some(x / ticks_per_second(x)?));
    let Some(start) = origin.and_then(|text| dated(text).or(counted(text))) else {
        return Err(at_fault(0, "is a Unix time, so the model's time 0 is needed, with its date")
            .with_hint("put it after the unit, as in `since \"2024-03-01T08:00Z\"`"));
    };
    Ok(times.iter().map(|time| difference(time / ticks, start) / unit).collect())
}

fn unlike(origin: &str, file: &File, layout: &Layout) -> Error {
    Error::new(format!("the origin \"{origin}\" is not a time like those of \"{}\"", file.name))
        .with_hint(format!("write it as they are written, as in `since \"{}\"`", layout.written(layout.rows[0])))
}

/// The time from the origin to each of some moments, which all have dates or all have none.
fn elapsed(
    file: &File,
    layout: &Layout,
    moments: &[Moment],
    unit: Option<f64>,
    origin: Option<&str>,
) -> Result<Vec<f64>> {
    let at_fault = |at: usize, what: &str| fault(file, layout.rows[at], layout.time, what);
    let (Some(unit), Some(origin)) = (unit, origin) else {
        return Err(at_fault(0, "is a clock time, so the model's unit and its time 0 are needed").with_hint(format!(
            "put them after the file's name, as in `in minutes since \"{}\"`",
            layout.written(layout.rows[0])
        )));
    };
    let start = moment::read(origin).filter(|start| start.has_date() || !moments[0].has_date());
    let start = start.ok_or_else(|| unlike(origin, file, layout))?;
    if let Some(at) = moments.iter().position(|moment| moment.offset.is_some() != moments[0].offset.is_some()) {
        return Err(at_fault(at, "and the first time are not both with a time zone, or both without")
            .with_hint("give every row its zone, or none"));
    }
    if let Some(at) = moments.iter().position(|moment| start.offset.is_none() && moment.offset != moments[0].offset) {
        return Err(at_fault(at, "is in another time zone than the first time, and the origin has none")
            .with_hint("give the origin its zone, as in `since \"2024-03-01T08:00+01:00\"`"));
    }
    let in_order = |order: usize| -> Option<Vec<f64>> {
        let since = |moment: &Moment| {
            let days = if moment.has_date() { moment.days[order]? - start.days[order]? } else { 0 };
            let shift = moment.offset.zip(start.offset).map_or(0.0, |(own, start)| own - start);
            let seconds = moment.seconds.unwrap_or(0.0) - start.seconds.unwrap_or(0.0) - shift + 86_400.0 * days as f64;
            // Whole nanoseconds, so that 0.3 s less 0.1 s is 0.2 s.
            Some((seconds * 1e9).round() / 1e9 / unit)
        };
        moments.iter().map(since).collect()
    };
    let times = match (in_order(0), in_order(1)) {
        (Some(a), Some(b)) if a == b => a,
        (Some(only), None) | (None, Some(only)) => only,
        _ => {
            let at = moments.iter().position(|moment| moment.days[0] != moment.days[1]).unwrap_or(0);
            return Err(fault(
                file,
                layout.rows[at],
                if let Day::Date(date) = layout.day { date } else { layout.time },
                "could have its day or its month first",
            )
            .with_hint("write the dates and the origin as 2024-03-01"));
        }
    };
    match times.iter().position(|&time| time < 0.0).filter(|_| !moments[0].has_date()) {
        Some(at) => Err(at_fault(at, "is before the origin, or on the next day")
            .with_hint("give an earlier origin; if the log runs past midnight, add dates or count on as in 25:30")),
        None => Ok(times),
    }
}
