//! Enclosures of the standard laws' tails and quantiles. Each is monotone in every operand, so two corners bound it.

use std::f64::consts::{PI, TAU};

use super::{INF, Interval};
use crate::expr::{LawFunction, Smooth, Special};
use crate::numeric::standard::{Share, Standard};

/// The error of a tail's log is below this, and `PER_LOG` of that log. Both are measured, with room to spare.
const TAIL_ERROR: f64 = 1e-13;
const PER_LOG: f64 = 4e-15;
/// The same for the normal law, which has no series or fraction to sum.
const NORMAL_ERROR: f64 = 2e-15;
/// Outside these shapes, a corner bounds nothing.
const SHAPES: std::ops::Range<f64> = 1e-100..1e100;

impl Special {
    fn valid(self, operands: [Interval; 3]) -> [Interval; 3] {
        let domain = self.domain();
        [0, 1, 2].map(|at| operands[at].meet(Interval::new(domain[at][0], domain[at][1])))
    }

    /// Whether it has a value at every point, where its values are in `result`.
    pub fn is_defined(self, operands: [Interval; 3], result: Interval) -> bool {
        self.valid(operands) == operands
            && (self.0 != LawFunction::Quantile || result.is_bounded() || {
                operands[2].lo > 0.0 && operands[2].hi < 1.0
            })
    }

    fn range(self) -> Interval {
        match self.1 {
            _ if self.0.is_log() => Interval::NEGATIVE,
            _ if !self.0.is_inverse() => Interval::EITHER,
            Standard::Normal | Standard::Student => Interval::ALL,
            Standard::Beta => Interval::EITHER,
            _ => Interval::POSITIVE,
        }
    }

    pub(super) fn enclose(self, operands: [Interval; 3]) -> Interval {
        let [a, b, x] = self.valid(operands);
        if a.is_empty() || b.is_empty() || x.is_empty() {
            return Interval::EMPTY;
        }
        let corner = |side: f64| {
            let end = |range: Interval, trend: f64| if side * trend > 0.0 { range.hi } else { range.lo };
            let x = end(x, self.trends(0.0)[2]);
            let trends = self.trends(x);
            self.at_point([end(a, trends[0]), end(b, trends[1]), x])
        };
        let lowest = corner(-1.0);
        let highest = if a.is_point() && b.is_point() && x.is_point() { lowest } else { corner(1.0) };
        Interval::new(lowest.lo, highest.hi).meet(self.range())
    }

    fn at_point(self, [a, b, x]: [f64; 3]) -> Interval {
        let Special(function, law) = self;
        let a = if law == Standard::Student { a.min(1e99) } else { a };
        if !(law.is_count() || [a, b].iter().all(|shape| SHAPES.contains(shape))) {
            return Interval::ALL;
        }
        let value = self.limit([a, b, x]);
        if value.is_nan() || law.is_count() || value.is_infinite() {
            return if value.is_nan() { Interval::ALL } else { Interval::point(value) };
        }
        let tails = match function {
            LawFunction::Quantile => Share::Plain(x).tails(),
            LawFunction::AtScore => Share::Score(x).tails(),
            _ => law.tails([a, b], x),
        };
        let smaller = tails.below.min(tails.above);
        if smaller == -INF {
            // The value is exact outside the support, but far inside it even the log of a tail may overflow.
            let is_exact = function.is_inverse() || x.abs() < 1e150;
            return if is_exact { Interval::point(value) } else { Interval::new(value.next_down(), value.next_up()) };
        }
        // With a small shape, the smaller tail may be what is left of the larger.
        let error = if law == Standard::Normal { NORMAL_ERROR } else { TAIL_ERROR / a.min(b).min(1.0) };
        let error = error - PER_LOG * smaller;
        let radius = match (function, law) {
            (LawFunction::Cdf | LawFunction::Survival, _) => (smaller + error).exp() * error,
            (LawFunction::LogCdf | LawFunction::LogSurvival, _) => error * value.abs().min(1.0) * 2.0,
            (_, Standard::Normal) => NORMAL_ERROR * value.abs(),
            (_, Standard::Student) if value == 0.0 => return Interval::ZERO,
            // A quantile is found by its logarithm, in which its tail changes by at least about the least shape.
            (_, Standard::Student) => {
                value.abs() * (error / a.min(1.0) + PER_LOG * (a.ln().abs() + value.abs().ln().abs()))
            }
            _ => {
                let inside = if law == Standard::Beta { value.min(1f64.next_down()) } else { value };
                let moved =
                    (error * (smaller - law.log_density([a, b], inside)).exp()).min(error * value / a.min(b).min(1.0));
                2.0 * moved + PER_LOG * value * (1.0 + value.max(1e-300).ln().abs()) + 1e-300
            }
        };
        if radius.is_nan() {
            return Interval::ALL;
        }
        Interval::new((value - radius).next_down().next_down(), (value + radius).next_up().next_up())
    }

    /// Of those by the shapes, only the signs are known.
    pub(super) fn enclose_slopes(self, operands: [Interval; 3], result: Interval) -> [Interval; 3] {
        let (Special(function, law), [a, b, x]) = (self, self.valid(operands));
        if law.is_count() {
            return [Interval::ALL; 3];
        }
        let signed = |trend: f64| Interval::POSITIVE.times(Interval::point(trend));
        let by_shape = |at: usize| signed(self.trends(x.lo)[at]).hull(signed(self.trends(x.hi)[at]));
        let size = match function {
            LawFunction::Cdf | LawFunction::Survival => density(law, a, b, x),
            LawFunction::LogCdf | LawFunction::LogSurvival => density(law, a, b, x) / result.exp(),
            LawFunction::Quantile => Interval::ONE / density(law, a, b, result),
            LawFunction::AtScore => density(Standard::Normal, a, b, x) / density(law, a, b, result),
        };
        let size = if size.is_empty() { Interval::POSITIVE } else { size.meet(Interval::POSITIVE) };
        [by_shape(0), by_shape(1), if function.is_upper() { -size } else { size }]
    }
}

fn density(law: Standard, a: Interval, b: Interval, x: Interval) -> Interval {
    let (one, half) = (Interval::ONE, Interval::point(0.5));
    let support = Special(LawFunction::Quantile, law).range();
    let inside = x.meet(support);
    let log_power = |x: Interval, shape: Interval| (shape - one).times(x.log());
    let log = match law {
        Standard::Gamma => log_power(inside, a) - inside - a.log_gamma(),
        Standard::Beta => {
            log_power(inside, a) + log_power(one - inside, b) + (a + b).log_gamma() - a.log_gamma() - b.log_gamma()
        }
        Standard::Student => {
            let front = (half * (a + one)).log_gamma() - (half * a).log_gamma();
            front - half * ((a * Interval::around(PI)).log() + (a + one) * (one + x.square() / a).log())
        }
        _ => -half * (x.square() + Interval::around(TAU).log()),
    };
    if x.within(support) { log.exp() } else { log.exp().hull(Interval::ZERO) }
}
