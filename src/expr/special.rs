//! The tails and quantiles of the standard laws, as operators on two shapes and a value.

use crate::numeric::standard::{Share, Standard};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum LawFunction {
    /// P(X ≤ x)
    Cdf,
    /// P(X > x)
    Survival,
    LogCdf,
    LogSurvival,
    Quantile,
    /// The quantile at the share of a standard normal that lies below x.
    AtScore,
}

use LawFunction::*;

impl LawFunction {
    pub const ALL: [LawFunction; 6] = [Cdf, Survival, LogCdf, LogSurvival, Quantile, AtScore];

    pub fn is_inverse(self) -> bool {
        matches!(self, Quantile | AtScore)
    }

    pub fn is_upper(self) -> bool {
        matches!(self, Survival | LogSurvival)
    }

    pub fn is_log(self) -> bool {
        matches!(self, LogCdf | LogSurvival)
    }

    /// The same for the other tail.
    pub fn mirrored(self) -> LawFunction {
        match self {
            Cdf => Survival,
            Survival => Cdf,
            LogCdf => LogSurvival,
            LogSurvival => LogCdf,
            inverse => inverse,
        }
    }
}

/// Of a count, only the inverses are used, and they stand inside a `round`, which tells every method that they jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Special(pub LawFunction, pub Standard);

impl Special {
    /// The least and the greatest value of each operand.
    pub fn domain(self) -> [[f64; 2]; 3] {
        let (shape, any) = ([5e-324, f64::INFINITY], [f64::NEG_INFINITY, f64::INFINITY]);
        let x = if self.0 == Quantile { [0.0, 1.0] } else { any };
        if self.1.is_count() { [[0.0, f64::INFINITY], [0.0, 1.0], x] } else { [shape, shape, x] }
    }

    /// A quantile that would be infinite is undefined.
    #[inline(never)]
    pub fn value(self, operands: [f64; 3]) -> f64 {
        let is_valid = operands.iter().zip(self.domain()).all(|(x, [lo, hi])| (lo..=hi).contains(x));
        let value = if is_valid { self.limit(operands) } else { f64::NAN };
        if self.0.is_inverse() && value.is_infinite() { f64::NAN } else { value }
    }

    /// The value, or its limit, for operands in the domain.
    pub fn limit(self, [a, b, x]: [f64; 3]) -> f64 {
        let tails = || self.1.tails([a, b], x);
        match self.0 {
            Cdf => tails().below.exp(),
            Survival => tails().above.exp(),
            LogCdf => tails().below,
            LogSurvival => tails().above,
            Quantile => self.1.quantile([a, b], Share::Plain(x)),
            AtScore => self.1.quantile([a, b], Share::Score(x)),
        }
    }

    /// By operand: 1 if the value rises with it, -1 if it falls, and 0 if it is not read. `x` is the last.
    pub fn trends(self, x: f64) -> [f64; 3] {
        let middle = if self.0 == Quantile { 0.5 } else { 0.0 };
        // How the law's values move with each shape.
        let [a, b] = match self.1 {
            Standard::Normal => [0.0, 0.0],
            Standard::Student => [if x > middle { -1.0 } else { 1.0 }, 0.0],
            Standard::Gamma | Standard::Poisson => [1.0, 0.0],
            Standard::Beta => [1.0, -1.0],
            Standard::Binomial | Standard::NegativeBinomial => [1.0, 1.0],
        };
        match self.0 {
            Cdf | LogCdf => [-a, -b, 1.0],
            Survival | LogSurvival => [a, b, -1.0],
            Quantile | AtScore => [a, b, 1.0],
        }
    }

    /// The partial derivatives. Those by the shapes are differences of the smaller tail, and have about ten digits.
    #[inline(never)]
    pub fn slopes(self, [a, b, operand]: [f64; 3], result: f64) -> [f64; 3] {
        let (Special(function, law), x) = (self, if self.0.is_inverse() { result } else { operand });
        if law.is_count() || result.is_nan() {
            return [0.0; 3];
        }
        let (tails, log_density) = (law.tails([a, b], x), law.log_density([a, b], x));
        let is_low = tails.below < tails.above;
        // Each slope is one of the lower tail, times `sign`, over the exponential of `unit`.
        let (sign, unit) = match function {
            Cdf => (1.0, 0.0),
            Survival => (-1.0, 0.0),
            LogCdf => (1.0, tails.below),
            LogSurvival => (-1.0, tails.above),
            Quantile | AtScore => (-1.0, log_density),
        };
        let by_shape = |at: usize| {
            let (shape, smaller) = ([a, b][at], tails.below.min(tails.above));
            if self.trends(operand)[at] == 0.0 || smaller == f64::NEG_INFINITY {
                return 0.0;
            }
            let step = 2e-3 * if law == Standard::Student { shape } else { shape.min(shape.sqrt()) };
            let tail = |steps: f64| {
                let mut shapes = [a, b];
                shapes[at] += steps * step;
                if is_low { law.tails(shapes, x).below } else { -law.tails(shapes, x).above }
            };
            let slope = (8.0 * (tail(1.0) - tail(-1.0)) - (tail(2.0) - tail(-2.0))) / (12.0 * step);
            sign * slope * (smaller - unit).exp()
        };
        let by_operand = match function {
            Quantile => (-log_density).exp(),
            AtScore => (Standard::Normal.log_density([a, b], operand) - log_density).exp(),
            _ if log_density == f64::NEG_INFINITY => 0.0,
            _ => sign * (log_density - unit).exp(),
        };
        [by_shape(0), by_shape(1), by_operand]
    }

    /// The call, as a script would write it.
    pub fn text(self, [a, b, x]: [String; 3]) -> String {
        let law = match self.1 {
            Standard::Normal => "normal(0, 1)".into(),
            Standard::Student => format!("student({a}, 0, 1)"),
            Standard::Gamma => format!("gamma(shape: {a}, scale: 1)"),
            Standard::Beta => format!("beta({a}, {b})"),
            Standard::Poisson => format!("poisson({a})"),
            Standard::Binomial => format!("binomial({a}, {b})"),
            Standard::NegativeBinomial => format!("negative_binomial(.., size: {a})"),
        };
        match self.0 {
            Cdf => format!("cdf({law}, {x})"),
            Survival => format!("(1 - cdf({law}, {x}))"),
            LogCdf => format!("log(cdf({law}, {x}))"),
            LogSurvival => format!("log(1 - cdf({law}, {x}))"),
            Quantile => format!("quantile({law}, {x})"),
            AtScore => format!("quantile({law}, cdf(normal(0, 1), {x}))"),
        }
    }
}
