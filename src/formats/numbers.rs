//! Reads a number as a spreadsheet shows it: with separators, a currency, a percent sign or brackets.

const CURRENCIES: [char; 7] = ['$', '€', '£', '¥', '₹', '₩', '¤'];

/// A cell's value if a point marks the decimals, and if a comma does.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    pub by_point: Option<f64>,
    pub by_comma: Option<f64>,
    pub currency: Option<char>,
}

impl Reading {
    pub fn exactly(x: f64) -> Reading {
        Reading { by_point: Some(x), by_comma: Some(x), currency: None }
    }

    pub fn is_number(&self) -> bool {
        self.by_point.is_some() || self.by_comma.is_some()
    }
}

pub fn is_missing(text: &str) -> bool {
    matches!(text, "" | "NA" | "N/A" | "n/a" | "#N/A" | "NaN" | "nan")
}

pub fn read(text: &str) -> Reading {
    if let Some(plain) = plain(text) {
        return plain;
    }
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    let (mut rest, mut signs, mut negative) =
        (bracketed.unwrap_or(text), bracketed.iter().count(), bracketed.is_some());
    let (mut currency, mut percent) = (None, false);
    loop {
        rest = rest.trim();
        let (first, last) = (rest.chars().next().unwrap_or('0'), rest.chars().next_back().unwrap_or('0'));
        rest = if matches!(first, '-' | '−' | '–' | '+') {
            (signs, negative) = (signs + 1, first != '+');
            &rest[first.len_utf8()..]
        } else if currency.is_none() && CURRENCIES.contains(&first) {
            currency = Some(first);
            &rest[first.len_utf8()..]
        } else if currency.is_none() && CURRENCIES.contains(&last) {
            currency = Some(last);
            &rest[..rest.len() - last.len_utf8()]
        } else if !percent && last == '%' {
            percent = true;
            &rest[..rest.len() - 1]
        } else {
            break;
        };
    }
    let value = |decimal, group| {
        let x = magnitude(rest, decimal, group, if percent { -2 } else { 0 }).filter(|_| signs < 2)?;
        Some(if negative { -x } else { x })
    };
    Reading { by_point: value('.', ','), by_comma: value(',', '.'), currency }
}

/// The quick way, for the cells that programs write.
fn plain(text: &str) -> Option<Reading> {
    if let Ok(whole) = text.parse::<i32>() {
        return Some(Reading::exactly(f64::from(whole)));
    }
    let digits = text.strip_prefix('-').unwrap_or(text);
    let x: f64 = text.parse().ok().filter(|x: &f64| x.is_finite() || digits.eq_ignore_ascii_case("inf"))?;
    match digits.bytes().position(|byte| byte == b'.').map(|at| &digits[at + 1..]) {
        None => Some(Reading::exactly(x)),
        Some(decimals) => (decimals.len() != 3).then_some(Reading { by_point: Some(x), ..Reading::default() }),
    }
}

fn magnitude(text: &str, decimal: char, group: char, shift: i32) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, decimals) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
    let groups: Vec<&str> = whole.split([group, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = match &groups[..] {
        // The middle groups have two digits in India.
        [first, middle @ .., last] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && last.len() == 3
                && [3, 2].iter().any(|&size| middle.iter().all(|group| group.len() == size))
        }
        _ => true,
    };
    if !is_grouped || !groups.iter().all(|group| is_digits(group)) || !is_digits(decimals) {
        return None;
    }
    let text = format!("{}.{decimals}e{}", groups.concat(), exponent.parse::<i32>().ok()?.checked_add(shift)?);
    text.parse().ok().filter(|x: &f64| x.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_convention_is_read_or_refused() {
        let both = |text| (read(text).by_point, read(text).by_comma);
        assert_eq!(both("1,234"), (Some(1234.0), Some(1.234)));
        assert_eq!(both("0,234"), (None, Some(0.234)));
        assert_eq!(both("-$1,234.50"), (Some(-1234.5), None));
        assert_eq!(both("(1.234,5 €)"), (None, Some(-1234.5)));
        assert_eq!(both("12,34,567"), (Some(1234567.0), None));
        assert_eq!(both("0.1 %"), (Some(0.001), None));
        for word in ["2.2x5", "1,2,3", "--1", "$", ".", "e5", "1e999", "infinity", "2024-01-05", "1 2"] {
            assert!(!read(word).is_number(), "{word}");
        }
    }
}
