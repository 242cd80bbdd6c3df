//! Reads dates and times of day.

/// A date, a time of day, or both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    /// Days since 1970, if the day comes before the month and if it comes after. They differ only for
    /// a date such as 01/02/2024. Both are `None` if there is no date.
    pub days: [Option<i64>; 2],
    /// Since midnight.
    pub seconds: Option<f64>,
    /// In seconds east of Greenwich.
    pub offset: Option<f64>,
}

impl Moment {
    pub fn has_date(&self) -> bool {
        self.days != [None; 2]
    }
}

/// The seconds in a unit of time.
pub fn unit(name: &str) -> Option<f64> {
    let name = name.to_lowercase();
    Some(match name.strip_suffix('s').filter(|_| name.len() > 2).unwrap_or(&name) {
        "ms" | "millisecond" => 1e-3,
        "s" | "sec" | "second" => 1.0,
        "min" | "minute" => 60.0,
        "h" | "hr" | "hour" => 3600.0,
        "d" | "day" => 86_400.0,
        "week" => 7.0 * 86_400.0,
        "year" => 365.25 * 86_400.0,
        _ => return None,
    })
}

pub fn read(text: &str) -> Option<Moment> {
    let text = text.trim();
    let Some(colon) = text.find(':') else {
        return Some(Moment { days: date(text)?, seconds: None, offset: None });
    };
    let start = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    let days = match text[..start].trim_end_matches(|c: char| c.is_whitespace() || matches!(c, 'T' | 't' | ',')) {
        "" if start == 0 => [None; 2],
        day => date(day)?,
    };
    let (seconds, offset) = time_of_day(&text[start..].to_ascii_uppercase())?;
    // With no date, hours past 24 are a time since the start.
    (days == [None; 2] || seconds <= 86_400.0).then_some(Moment { days, seconds: Some(seconds), offset })
}

fn whole(text: &str) -> Option<i64> {
    (text.len() <= 6 && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

fn time_of_day(text: &str) -> Option<(f64, Option<f64>)> {
    let (clock, rest) =
        text.split_at(text.find(|c: char| !matches!(c, '0'..='9' | ':' | '.' | ',')).unwrap_or(text.len()));
    let (mut hours, minutes, seconds): (i64, i64, f64) = match clock.split(':').collect::<Vec<_>>()[..] {
        [hours, minutes] if minutes.len() == 2 => (whole(hours)?, whole(minutes)?, 0.0),
        [hours, minutes, seconds] => (whole(hours)?, whole(minutes)?, seconds.replace(',', ".").parse().ok()?),
        _ => return None,
    };
    let mut rest = rest.trim();
    for (half, start) in [("AM", 0), ("A.M.", 0), ("PM", 12), ("P.M.", 12)] {
        if let Some(after) = rest.strip_prefix(half) {
            (hours, rest) = ((1..=12).contains(&hours).then_some(hours % 12 + start)?, after.trim());
        }
    }
    let zone = ["Z", "UTC", "GMT"].into_iter().find_map(|name| rest.strip_prefix(name));
    let offset = match zone.unwrap_or(rest).split_at_checked(1) {
        None if zone.unwrap_or(rest).is_empty() => zone.map(|_| 0.0),
        Some((sign @ ("+" | "-"), size)) => {
            let (hours, minutes) = size.split_once(':').or(size.split_at_checked(2)).unwrap_or((size, ""));
            let minutes = if minutes.is_empty() { 0 } else { whole(minutes).filter(|&minutes| minutes < 60)? };
            let size = 60 * (60 * whole(hours).filter(|&hours| hours <= 14)? + minutes);
            Some(if sign == "+" { size } else { -size } as f64)
        }
        _ => return None,
    };
    (minutes < 60 && seconds < 61.0).then_some(((3600 * hours + 60 * minutes) as f64 + seconds, offset))
}

/// The number of a month, from three or more letters of its name.
pub fn month(word: &str) -> Option<i64> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let word = word.to_lowercase();
    (1..).zip(MONTHS).find(|month| word.len() >= 3 && month.1.starts_with(&word)).map(|month| month.0)
}

fn date(text: &str) -> Option<[Option<i64>; 2]> {
    let parts = text.split(|c: char| matches!(c, '-' | '/' | '.' | ',') || c.is_whitespace());
    let [a, b, c] = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>()[..] else { return None };
    // As in POSIX, a short year is from 1969 to 2068. With dashes alone, as in 24-03-01, it could be first or last.
    let is_last = text.contains(['/', '.']) && !text.contains(',') || month(a).or(month(b)).is_some();
    let year = match c.len() {
        4 => whole(c),
        2 if is_last => whole(c).map(|year| year + if year < 69 { 2000 } else { 1900 }),
        _ => None,
    };
    let days = match (month(a), month(b)) {
        (None, month) if a.len() == 4 => [days(whole(a)?, month.or(whole(b))?, whole(c)?); 2],
        (Some(month), _) => [days(year?, month, whole(b)?); 2],
        (_, Some(month)) => [days(year?, month, whole(a)?); 2],
        _ if text.contains('.') => [days(year?, whole(b)?, whole(a)?); 2],
        _ => [days(year?, whole(b)?, whole(a)?), days(year?, whole(a)?, whole(b)?)],
    };
    (days != [None; 2]).then_some(days)
}

/// Days from 1 January 1970 to a date of the Gregorian calendar.
fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    let first = |year: i64, month: i64| {
        // A year that starts in March has its leap day last.
        let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
        365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
    };
    let length = first(year, month + 1) - first(year, month);
    (year > 0 && (1..=12).contains(&month) && (1..=length).contains(&day)).then(|| first(year, month) + day - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_and_times_are_read_or_refused() {
        let parts = |text| read(text).map(|moment| (moment.days, moment.seconds, moment.offset));
        assert_eq!(parts("1970-01-01"), Some(([Some(0); 2], None, None)));
        assert_eq!(parts("2024-02-29T23:59:30.5-05:30"), Some(([Some(19782); 2], Some(86370.5), Some(-19800.0))));
        assert_eq!(parts("Dec 31, 2024 12:05 AM"), Some(([Some(20088); 2], Some(300.0), None)));
        assert_eq!(parts("1.3.2024 8:00Z"), Some(([Some(19783); 2], Some(28800.0), Some(0.0))));
        assert_eq!(parts("01/02/2024"), Some(([Some(19754), Some(19724)], None, None)));
        assert_eq!(parts("26:30"), Some(([None; 2], Some(95400.0), None)));
        for word in ["2023-02-29", "8:60", "13:00 PM", "5.5", "1,234,567", "8:00 CET", "a:b", ":", "-1:00", "8:00é"] {
            assert_eq!(read(word), None, "{word}");
        }
    }
}
