//! Dates as counts of days. They count as in a spreadsheet, where 1 January 1970 is day 25,569.

use super::moment;
use crate::base::error::{Error, Result};

const EPOCH: f64 = 25_569.0;

/// The day of each text, or NaN where it is no date. The texts are one column, so any of them may settle whether
/// 01/02/2024 has its day first.
pub fn read_dates(texts: &[&str]) -> Result<Vec<f64>> {
    let readings: Vec<[f64; 2]> = texts.iter().map(|text| readings(text)).collect();
    let only = |order: usize| readings.iter().position(|days| !days[order].is_nan() && days[1 - order].is_nan());
    let unsettled = readings.iter().position(|days| (days[0] - days[1]).abs() > 0.0);
    let order = match (only(0), only(1), unsettled) {
        (Some(a), Some(b), _) => {
            return Err(Error::new(format!("\"{}\" has its day first, and \"{}\" its month", texts[a], texts[b]))
                .with_hint("write every date as in 2024-03-31"));
        }
        (None, None, Some(at)) => {
            return Err(Error::new(format!("\"{}\" is ambiguous: its day or its month may come first", texts[at]))
                .with_hint("write dates as in 2024-03-31, or name the month, as in 31 Mar 2024"));
        }
        (_, month_first, _) => usize::from(month_first.is_some()),
    };
    Ok(readings.iter().map(|days| days[order]).collect())
}

/// The day if it comes before the month, and if it comes after. A time of day is a fraction.
fn readings(text: &str) -> [f64; 2] {
    let Some(moment) = moment::read(text).or_else(|| moment::read(&first_day(text)?)) else { return [f64::NAN; 2] };
    let time = moment.seconds.unwrap_or(0.0) / 86_400.0;
    moment.days.map(|days| days.map_or(f64::NAN, |days| days as f64 + EPOCH + time))
}

/// The date on which a month such as 2024-03 or Mar 2024 starts, or a quarter such as 2024Q1 or Q1 2024.
fn first_day(text: &str) -> Option<String> {
    let text = text.trim().to_ascii_uppercase();
    let is_year = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let first = text.split_at_checked(4).filter(|parts| is_year(parts.0));
    let last = || text.split_at_checked(text.len().checked_sub(4)?).map(|(rest, year)| (year, rest));
    let (year, rest) = first.or_else(last).filter(|parts| is_year(parts.0))?;
    let part = rest.trim_matches([' ', '-', '/', '.']);
    let month = match part.strip_prefix('Q') {
        Some(quarter) => 3 * i64::from(quarter.parse::<u8>().ok()?) - 2,
        // With nothing between its parts, 202403 is only a number.
        None => moment::month(part).or(part.parse().ok().filter(|_| part != rest))?,
    };
    Some(format!("{year}-{month}-1"))
}

#[cfg(test)]
mod tests {
    use super::read_dates;

    #[test]
    fn a_column_settles_its_own_order() {
        let march = ["2024-03-01", "2024-03", "Mar 2024", "1 March 2024", "1.3.2024", "03/2024"];
        assert_eq!(read_dates(&march).unwrap(), [45352.0; 6]);
        assert_eq!(read_dates(&["2024Q2", "Q2 2024", "2024-04-01 12:00"]).unwrap(), [45383.0, 45383.0, 45383.5]);
        assert_eq!(read_dates(&["01/03/2024", "13/03/2024"]).unwrap(), [45352.0, 45364.0]);
        assert_eq!(read_dates(&["03/01/2024", "03/13/2024"]).unwrap(), [45352.0, 45364.0]);
        assert!(read_dates(&["01/03/2024"]).is_err() && read_dates(&["13/03/2024", "03/13/2024"]).is_err());
        let words = ["soon", "2024", "202403", "2024Q5", "2023-02-29", "12:30", "é2024é", ""];
        assert!(read_dates(&words).unwrap().iter().all(|day| day.is_nan()));
    }
}
