//! Reads a number as a spreadsheet shows it: with separators, a currency, a percent sign or brackets.

const CURRENCIES: [char; 7] = ['$', '€', '£', '¥', '₹', '₩', '¤'];
const CODES: [(&str, char); 5] = [("USD", '$'), ("EUR", '€'), ("GBP", '£'), ("JPY", '¥'), ("CHF", '₣')];
const MINUSES: [char; 3] = ['-', '−', '–'];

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

/// A dash alone, which is zero to an accountant and no value to others.
pub fn is_dash(text: &str) -> bool {
    matches!(text, "-" | "−" | "–" | "—")
}

pub fn read(text: &str) -> Reading {
    if let Some(plain) = plain(text) {
        return plain;
    }
    if text.starts_with(char::is_alphabetic) && !CODES.iter().any(|code| text.starts_with(code.0)) {
        return Reading::default();
    }
    let (mut rest, mut signs, mut negative) = (text, 0, false);
    let (mut currency, mut percent) = (None, false);
    loop {
        rest = rest.trim();
        rest = if is_dash(rest) {
            let is_zero = currency.is_some() && signs == 0;
            return if is_zero { Reading { currency, ..Reading::exactly(0.0) } } else { Reading::default() };
        } else if let Some((own, rest)) = currency.is_none().then(|| without_currency(rest)).flatten() {
            currency = Some(own);
            rest
        } else if let Some(whole) = rest.strip_suffix(MINUSES).filter(|rest| rest.ends_with(['.', ','])) {
            // In 12,- the dash stands for no cents.
            whole
        } else if let Some(inner) = negated(rest) {
            (signs, negative) = (signs + 1, true);
            inner
        } else if let Some(rest) = rest.strip_prefix('+') {
            signs += 1;
            rest
        } else if let Some(rest) = rest.strip_suffix('%').filter(|_| !percent) {
            percent = true;
            rest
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

/// What is inside brackets, or beside a minus sign. Ledgers put that last.
fn negated(text: &str) -> Option<&str> {
    let bracketed = text.strip_prefix('(').and_then(|text| text.strip_suffix(')'));
    bracketed.or_else(|| text.strip_prefix(MINUSES)).or_else(|| text.strip_suffix(MINUSES))
}

fn without_currency(text: &str) -> Option<(char, &str)> {
    let sign = |own: Option<char>| own.filter(|own| CURRENCIES.contains(own));
    if let Some(own) = sign(text.chars().next()).or(sign(text.chars().next_back())) {
        return Some((own, text.strip_prefix(own).or(text.strip_suffix(own))?));
    }
    // With no space, as in EUR12, it may be a name.
    let (first, last) = (text.split_once(char::is_whitespace)?, text.rsplit_once(char::is_whitespace)?);
    let code = |word: &str| CODES.iter().find(|code| code.0 == word).map(|code| code.1);
    code(first.0).zip(Some(first.1)).or(code(last.1).zip(Some(last.0)))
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
        for debt in ["$ (1,200.00)", "($1,200.00)", "1,200.00-", "(1,200.00) €", "USD -1,200.00"] {
            assert_eq!(both(debt), (Some(-1200.0), None), "{debt}");
        }
        assert_eq!([both("$ -"), both("- €")], [(Some(0.0), Some(0.0)); 2]);
        assert_eq!(both("1.234,- €"), (None, Some(1234.0)));
        for word in
            ["-", "(-1)", "EUR12", "2.2x5", "1,2,3", "--1", "$", ".", "e5", "1e999", "infinity", "2024-01-05", "1 2"]
        {
            assert!(!read(word).is_number(), "{word}");
        }
    }
}
