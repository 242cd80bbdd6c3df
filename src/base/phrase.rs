//! Pieces of the sentences in notes, hints and text output.

use std::borrow::Cow;

/// A number for people: six significant digits, and at least the cents, as far as a float has them.
pub fn number(x: f64) -> String {
    let to_cents = (x.abs().log10().floor() + 3.0) as usize;
    digits(x, if x.abs() < 1e15 { to_cents.clamp(6, 15) } else { 6 })
}

/// A number rounded to `count` significant digits, without trailing zeros.
pub fn digits(x: f64, count: usize) -> String {
    if x == 0.0 || !x.is_finite() {
        return if x.is_nan() { "undefined".into() } else { (x + 0.0).to_string() };
    }
    let trim = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let exponent = x.abs().log10().floor() as i32;
    if (-5..15).contains(&exponent) {
        return trim(&format!("{x:.*}", (count as i32 - 1 - exponent).max(0) as usize));
    }
    let text = format!("{x:.*e}", count - 1);
    text.split_once('e').map_or(text.clone(), |(mantissa, power)| format!("{}e{power}", trim(mantissa)))
}

/// "a, b and c", cut after a few items.
pub fn list<T: AsRef<str>>(items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) -> String {
    const SHOWN: usize = 12;
    let items = items.into_iter();
    let total = items.len();
    let mut shown: Vec<String> = items.take(SHOWN).map(|item| item.as_ref().to_owned()).collect();
    if total > SHOWN {
        shown.push(format!("{} more", total - SHOWN));
    }
    match shown.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => shown.concat(),
    }
}

/// "1 equation", "2 equations".
pub fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// A size in bytes, such as "1.5 GB".
pub fn bytes(n: f64) -> String {
    let (unit, size) = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6)].into_iter().find(|u| n >= u.1).unwrap_or(("kB", 1e3));
    format!("{} {unit}", digits(n / size, 3))
}

/// "did you mean ..?" for the candidate that `word` is most likely a misspelling of.
pub fn did_you_mean<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let (lower, most) = (word.to_lowercase(), word.chars().count() / 3);
    let distance = |other: &str| strsim::damerau_levenshtein(&lower, &other.to_lowercase());
    let close = candidates.into_iter().filter(|other| *other != word && other.len().abs_diff(word.len()) <= 4);
    let (_, best) = close.map(|other| (distance(other), other)).filter(|(d, _)| *d <= most).min()?;
    Some(format!("did you mean `{best}`?"))
}

/// The text with control codes escaped, so that it cannot drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_six_digits_and_their_cents() {
        let shown = [20.085536923, 1234567.8, 0.000012345678, 1e-9, -0.0, 2.5e20, 0.9999999].map(number);
        assert_eq!(shown, ["20.0855", "1234567.8", "0.0000123457", "1e-9", "0", "2.5e20", "1"]);
        assert_eq!([99999.99, -12345.678, 99999.999].map(number), ["99999.99", "-12345.68", "100000"]);
    }

    #[test]
    fn only_close_names_are_suggested() {
        assert_eq!(did_you_mean("intrest", ["cost", "interest"]).unwrap(), "did you mean `interest`?");
        assert_eq!(did_you_mean("x", ["y", "cost"]), None);
    }
}
