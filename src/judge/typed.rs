//! The number that a float stands for.

use dashu_ratio::RBig;

/// Every decimal with this many digits survives the trip through a float.
const FAITHFUL_DIGITS: usize = 15;
/// A random float rounds from a fraction with a denominator below this about once in a million.
const LARGEST_DENOMINATOR: u32 = 100_000;

/// What the user wrote: a whole number, a decimal such as 0.1, or a fraction such as 1/3. There is none for a
/// float that was rounded from something else, such as `pi`, or that is not finite.
pub fn typed(x: f64) -> Option<RBig> {
    if x.fract() == 0.0 && x.abs() <= 9e15 {
        return Some(RBig::from(x as i64));
    }
    // Most decimals have few places, and trying those is much quicker than printing.
    let scaled = [10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000u32];
    let scaled = scaled.into_iter().map(|unit| ((x * f64::from(unit)).round(), unit));
    if let Some((whole, unit)) = scaled.take_while(|own| own.0.abs() < 1e15).find(|own| own.0 / f64::from(own.1) == x) {
        return Some(RBig::from_parts((whole as i64).into(), unit.into()));
    }
    let shortest = format!("{x:e}");
    let (mantissa, exponent) = shortest.split_once('e')?;
    let digits = mantissa.replace('.', "");
    let count = digits.trim_start_matches('-').len();
    if count > FAITHFUL_DIGITS {
        let is_short = |fraction: &RBig| x.abs() < 1e5 && *fraction.denominator() < LARGEST_DENOMINATOR.into();
        return RBig::simplest_from_f64(x).filter(is_short);
    }
    let (whole, shift) =
        (RBig::from(digits.parse::<i64>().ok()?), exponent.parse::<isize>().ok()? + 1 - count as isize);
    Some(whole * RBig::from(10).pow(shift))
}

/// Whether a float has so few digits that it was hardly rounded from another number. One in a thousand that were has.
pub fn is_short(x: f64) -> bool {
    x.fract() == 0.0 && x.abs() <= 9e15 || format!("{x:.11e}").parse() == Ok(x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_is_read_as_it_was_written() {
        let fraction = |top: i64, bottom: i64| Some(RBig::from(top) / RBig::from(bottom));
        assert_eq!(typed(0.1), fraction(1, 10));
        assert_eq!(typed(-10.5162), fraction(-105_162, 10_000));
        assert_eq!(typed(1e18), fraction(1_000_000_000_000_000_000, 1));
        assert_eq!(typed(-2.0 / 3.0), fraction(-2, 3));
        assert_eq!([std::f64::consts::PI, f64::INFINITY, f64::NAN].map(typed), [None, None, None]);
    }
}
