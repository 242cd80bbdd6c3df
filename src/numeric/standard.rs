//! The laws that all others are shifted and stretched from, with their tails, densities and quantiles.

use std::f64::consts::{LN_2, SQRT_2, TAU};

use super::special::{Tails, beta_front, beta_tails, gamma_front, gamma_tails, log_gamma, normal_tails};

/// Beyond these log odds, a beta law's tail is a plain power.
const FAR_ODDS: f64 = 600.0;
/// With more degrees of freedom, no float tells Student's law from the normal one.
const NORMAL_DF: f64 = 1e30;
/// A count's quantile takes a share that is this near, relatively, to be reached.
const REACHED: f64 = 1e-12;

/// Each takes two shapes, and ignores those that it does not need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Standard {
    Normal,
    /// Degrees of freedom.
    Student,
    /// Shape.
    Gamma,
    Beta,
    /// Mean.
    Poisson,
    /// Trials, and the chance of each.
    Binomial,
    /// Size, and `mean / (mean + size)`.
    NegativeBinomial,
}

/// A law at one point of a variable in which its log density is concave.
struct Point {
    tails: Tails,
    log_density: f64,
    /// The slope of the log density.
    bend: f64,
}

impl Standard {
    pub fn is_count(self) -> bool {
        matches!(self, Standard::Poisson | Standard::Binomial | Standard::NegativeBinomial)
    }

    /// A count's `x` is a whole number that it can take.
    pub fn tails(self, [a, b]: [f64; 2], x: f64) -> Tails {
        match self {
            Standard::Normal => normal_tails(x),
            Standard::Student if a > NORMAL_DF => normal_tails(x),
            Standard::Student => {
                let tails = Tails::from_above(student_size(a, x).tails.above - LN_2);
                if x < 0.0 { tails.mirrored() } else { tails }
            }
            Standard::Gamma if a == 1.0 => Tails::from_above(-x),
            Standard::Gamma => gamma_tails(a, x),
            Standard::Beta => beta_tails(a, b, [x, 1.0 - x]),
            Standard::Poisson => gamma_tails(x + 1.0, a).mirrored(),
            Standard::Binomial if x >= a.round() => Tails::from_below(0.0),
            Standard::Binomial => beta_tails(x + 1.0, a.round() - x, [b, 1.0 - b]).mirrored(),
            Standard::NegativeBinomial => beta_tails(x + 1.0, a, [b, 1.0 - b]).mirrored(),
        }
    }

    /// At an end of the support, it is the limit from inside. A count has none.
    pub fn log_density(self, [a, b]: [f64; 2], x: f64) -> f64 {
        let inside = x.max(f64::MIN_POSITIVE);
        match self {
            Standard::Student if a <= NORMAL_DF => {
                let size = x.abs().max(1e-100);
                student_size(a, size).log_density - size.ln()
            }
            Standard::Normal | Standard::Student => -(x * x + TAU.ln()) / 2.0,
            Standard::Gamma if (0.0..f64::INFINITY).contains(&x) => gamma_front(a, inside) + a.ln() - inside.ln(),
            Standard::Beta if (0.0..=1.0).contains(&x) => {
                let rest = (1.0 - x).max(f64::MIN_POSITIVE);
                beta_front(a, b, [inside, rest]) - inside.ln() - rest.ln()
            }
            _ => f64::NEG_INFINITY,
        }
    }

    /// The least value whose lower tail reaches the share. It is infinite at an end that the law lacks.
    pub fn quantile(self, [a, b]: [f64; 2], share: Share) -> f64 {
        let tails = share.tails();
        match self {
            Standard::Student if a <= NORMAL_DF => {
                // The size of the value has twice its outer tail. Near the middle, the rest keeps more digits.
                let (inner, is_low) = match share {
                    Share::Plain(q) => ((2.0 * q - 1.0).abs(), q < 0.5),
                    Share::Score(z) => (pxfm::f_erf(z.abs() / SQRT_2), z < 0.0),
                };
                let size = match inner < 0.5 {
                    true => Tails::from_below(inner.ln()),
                    false => Tails::from_above(tails.below.min(tails.above) + LN_2),
                };
                let size = a.sqrt() * (beta_log_odds(0.5, a / 2.0, size) / 2.0).exp();
                if is_low { -size } else { size }
            }
            Standard::Normal | Standard::Student => share.score(),
            Standard::Gamma if a == 1.0 => -tails.above,
            Standard::Gamma => gamma_quantile(a, tails, share.score()),
            Standard::Beta => shares(beta_log_odds(a, b, tails).exp())[0],
            _ => self.count([a, b], share),
        }
    }

    fn count(self, [a, b]: [f64; 2], share: Share) -> f64 {
        let (mean, variance, most) = match self {
            Standard::Poisson => (a, a, f64::INFINITY),
            Standard::Binomial => (a * b, a * b * (1.0 - b), a.round()),
            _ => (a * b / (1.0 - b), a * b / (1.0 - b).powi(2), f64::INFINITY),
        };
        let wanted = share.tails();
        if mean == 0.0 || wanted.below == f64::NEG_INFINITY {
            return 0.0;
        } else if wanted.above == f64::NEG_INFINITY || !variance.is_finite() {
            return most;
        }
        // A share near 1 has lost the last digits of its upper tail.
        let lost = if let Share::Plain(q) = share { f64::EPSILON / (1.0 - q) } else { 0.0 };
        let reaches = |count: f64| {
            let own = self.tails([a, b], count);
            match wanted.below < wanted.above {
                true => own.below >= wanted.below - REACHED,
                false => own.above <= wanted.above + REACHED + lost,
            }
        };
        let guess = (mean + share.score() * variance.sqrt()).round().clamp(0.0, most);
        let (mut short, mut enough, mut stride) = (guess - 1.0, guess, 1.0);
        while enough < most && !reaches(enough) {
            (short, enough, stride) = (enough, (enough + stride).min(most), 2.0 * stride);
        }
        while short >= 0.0 && enough <= guess && reaches(short) {
            (short, enough, stride) = ((short - stride).max(-1.0), short, 2.0 * stride);
        }
        loop {
            let middle = (short / 2.0 + enough / 2.0).floor();
            if middle <= short || middle >= enough {
                return enough;
            }
            *(if reaches(middle) { &mut enough } else { &mut short }) = middle;
        }
    }
}

/// A probability, or the value of a standard normal that has it below. The second keeps its digits in both tails.
#[derive(Clone, Copy)]
pub enum Share {
    Plain(f64),
    Score(f64),
}

impl Share {
    pub fn tails(self) -> Tails {
        match self {
            Share::Plain(q) => Tails { below: q.ln(), above: (-q).ln_1p() },
            Share::Score(z) => normal_tails(z),
        }
    }

    pub fn score(self) -> f64 {
        match self {
            Share::Plain(0.5) => 0.0,
            Share::Plain(q) if q <= 0.0 || q >= 1.0 => f64::INFINITY.copysign(q - 0.5),
            Share::Plain(q) => (SQRT_2 * pxfm::f_erfcinv(2.0 * q.min(1.0 - q))).copysign(q - 0.5),
            Share::Score(z) => z,
        }
    }
}

/// x and 1 - x, from their ratio.
fn shares(odds: f64) -> [f64; 2] {
    [1.0 / (1.0 + 1.0 / odds), 1.0 / (1.0 + odds)]
}

/// A beta law, in its log odds. The odds themselves have more digits, but less range.
fn beta_point(a: f64, b: f64, odds: f64, log_odds: f64) -> Point {
    let beyond = log_odds - log_odds.clamp(-FAR_ODDS, FAR_ODDS);
    let [x, y] = shares(if beyond == 0.0 { odds } else { FAR_ODDS.copysign(beyond).exp() });
    let (tails, front) = (beta_tails(a, b, [x, y]), beta_front(a, b, [x, y]));
    let (tails, fall) = match beyond {
        0.0 => (tails, 0.0),
        ..0.0 => (Tails::from_below(tails.below + a * beyond), a * beyond),
        _ => (Tails::from_above(tails.above - b * beyond), -b * beyond),
    };
    Point { tails, log_density: front + fall, bend: a * y - b * x }
}

/// The law of t² / (df + t²).
fn student_size(df: f64, t: f64) -> Point {
    beta_point(0.5, df / 2.0, (t / df.sqrt()).powi(2), 2.0 * t.abs().ln() - df.ln())
}

fn beta_log_odds(a: f64, b: f64, wanted: Tails) -> f64 {
    let score = Share::Plain(wanted.below.min(wanted.above).exp().max(1e-300)).score();
    let score = if wanted.below < wanted.above { score } else { -score };
    let guess = a.ln() - b.ln() + (score * (1.0 / a + 1.0 / b).sqrt()).clamp(-4.0, 4.0);
    invert(wanted, guess, 1500.0, |u| beta_point(a, b, u.exp(), u))
}

fn gamma_quantile(shape: f64, wanted: Tails, score: f64) -> f64 {
    // Wilson and Hilferty's cube, or else the first term of the series.
    let root = 1.0 - 1.0 / (9.0 * shape) + score / (3.0 * shape.sqrt());
    let guess = (shape.ln() + 3.0 * root.ln()).max((wanted.below + log_gamma(shape + 1.0)) / shape);
    let point = |u: f64| {
        let x = u.exp();
        Point { tails: gamma_tails(shape, x), log_density: gamma_front(shape, x) + shape.ln(), bend: shape - x }
    };
    invert(wanted, guess, 750.0, point).exp()
}

/// Where a law has these tails, within `reach` of 0. Halley's method runs on the log of the smaller, inside a bracket.
fn invert(wanted: Tails, guess: f64, reach: f64, point: impl Fn(f64) -> Point) -> f64 {
    let is_low = wanted.below < wanted.above;
    let (side, goal) = if is_low { (1.0, wanted.below) } else { (-1.0, wanted.above) };
    if goal == f64::NEG_INFINITY {
        return side * goal;
    }
    let (mut lo, mut hi, mut u) = (-reach, reach, guess.clamp(-reach, reach));
    for turn in 0..200 {
        let Point { tails, log_density, bend } = point(u);
        let tail = if is_low { tails.below } else { tails.above };
        let (miss, slope) = (tail - goal, side * (log_density - tail).exp());
        if miss.is_nan() {
            break;
        }
        *(if side * miss > 0.0 { &mut hi } else { &mut lo }) = u;
        let newton = -miss / slope;
        let curve = newton * (bend - slope) / 2.0;
        let step = if curve.abs() < 0.5 { newton / (1.0 + curve) } else { newton };
        if miss.abs().max(curve.abs()).max(newton.abs()) < 3e-6 {
            return u + step;
        } else if hi - lo <= f64::EPSILON * u.abs().max(1.0) || (u + step == u && turn > 1) {
            return u;
        }
        let next = u + step.clamp(-2.0 - u.abs(), 2.0 + u.abs());
        u = if lo < next && next < hi && turn < 40 { next } else { lo / 2.0 + hi / 2.0 };
    }
    f64::NAN
}
