//! Round numbers. Thresholds in models are round, so cutting there lands on them exactly.

use crate::interval::Interval;

/// `x` to this many significant digits.
pub fn rounded(x: f64, digits: usize) -> f64 {
    format!("{x:.*e}", digits - 1).parse().unwrap_or(x)
}

/// Where to cut the open stretch between two floats that are not neighbours. Wide ones are cut by the exponent.
pub fn cut(lo: f64, hi: f64) -> f64 {
    if lo < 0.0 {
        return if hi > 0.0 { 0.0 } else { -cut(-hi, -lo) };
    }
    let x = match (lo, hi) {
        _ if hi <= 100.0 * lo => return Interval::new(lo.next_up(), hi.next_down()).simplest(),
        _ if lo < 1.0 && hi > 1.0 => 1.0,
        (_, f64::INFINITY) => (lo * (lo / 1e4).max(10.0)).min(1e308),
        (0.0, _) => (hi * (hi * 1e4).min(0.1)).max(1e-323),
        _ => lo.sqrt() * hi.sqrt(),
    };
    rounded(x, 1).clamp(lo.next_up(), hi.next_down())
}

/// How many floats lie from one to another.
pub fn floats_between(lo: f64, hi: f64) -> u64 {
    let rank = |x: f64| (x.abs().to_bits() as i64) * if x < 0.0 { -1 } else { 1 };
    rank(hi).abs_diff(rank(lo))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cutting_lands_on_any_round_number() {
        for threshold in [0.0, 0.1, -37.25, 50_270.0, 1e-9, 2.5e12] {
            let (mut lo, mut hi, mut cuts) = (f64::NEG_INFINITY, f64::INFINITY, 0);
            while lo != threshold && hi != threshold {
                let x = cut(lo, hi);
                *if x < threshold { &mut lo } else { &mut hi } = x;
                cuts += 1;
                assert!(cuts < 40, "{threshold}");
            }
        }
    }
}
