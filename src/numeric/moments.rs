//! Running sums of weighted values, and the confidence intervals that they give.

/// The normal quantile for 95% confidence.
pub const Z: f64 = 1.959_963_984_540_054;

/// Distances from the pivot that need no change of units.
const ORDINARY: std::ops::Range<f64> = 1e-30..1e30;

/// A statistic with its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub lo: f64,
    pub hi: f64,
}

impl Estimate {
    pub fn around(value: f64, margin: f64) -> Estimate {
        Estimate { value, lo: value - margin, hi: value + margin }
    }

    /// Widened to a margin on each side at least, but not out of a range.
    pub fn widened(self, margin: f64, [least, most]: [f64; 2]) -> Estimate {
        let Estimate { value, lo, hi } = self;
        Estimate { value, lo: lo.min(value - margin).max(least), hi: hi.max(value + margin).min(most) }
    }

    /// Wilson's interval for as many equal draws as give a share this variance, or else for `draws` of them.
    pub fn share_with(value: f64, variance: f64, draws: f64) -> Estimate {
        let matching = value * (1.0 - value) / variance;
        Estimate::share(value, if matching > 0.0 && matching.is_finite() { matching } else { draws })
    }

    /// Wilson's interval for a share of some draws. It keeps a width where the share is 0 or 1.
    pub fn share(value: f64, draws: f64) -> Estimate {
        let (value, pull) = (value.clamp(0.0, 1.0), Z * Z / draws);
        let middle = (value + pull / 2.0) / (1.0 + pull);
        let margin = (pull * (value * (1.0 - value) + pull / 4.0)).sqrt() / (1.0 + pull);
        Estimate { value, lo: (middle - margin).clamp(0.0, value), hi: (middle + margin).clamp(value, 1.0) }
    }
}

/// Sums of powers of the distance from a pivot, which keeps a large mean from swamping the spread.
#[derive(Clone, Debug, Default)]
pub struct Moments {
    pivot: f64,
    /// Distances are in units of 2 to this power, so that their fourth powers stay within the range of floats.
    twos: i32,
    /// Weighted by w, by its square, and by its fourth power.
    plain: [f64; 3],
    squared: [f64; 5],
    fourth: [f64; 5],
}

impl Moments {
    #[inline]
    pub fn add(&mut self, x: f64, weight: f64) {
        if weight > 30.0 * self.plain[0] && x.is_finite() {
            let by = self.gap(x);
            (self.plain, self.squared, self.fourth) =
                (moved(self.plain, by), moved(self.squared, by), moved(self.fourth, by));
            self.pivot = x;
        }
        let (gap, twice) = (self.gap(x), weight * weight);
        let square = gap * gap;
        let powers = [1.0, gap, square, square * gap, square * square];
        self.plain.iter_mut().zip(powers).for_each(|(sum, power)| *sum += weight * power);
        self.squared.iter_mut().zip(powers).for_each(|(sum, power)| *sum += twice * power);
        self.fourth.iter_mut().zip(powers).for_each(|(sum, power)| *sum += twice * twice * power);
    }

    #[inline]
    fn gap(&mut self, x: f64) -> f64 {
        let gap = x - self.pivot;
        if self.twos == 0 && (gap == 0.0 || ORDINARY.contains(&gap.abs())) { gap } else { self.far_gap(gap) }
    }

    /// Changes the units for a distance that is too large for them, or too small and the first.
    #[cold]
    fn far_gap(&mut self, gap: f64) -> f64 {
        let size = gap.abs() / self.unit();
        if gap.is_normal() && (size >= ORDINARY.end || (size < ORDINARY.start && self.plain[2] == 0.0)) {
            let twos = gap.abs().log2() as i32;
            let factor = 2f64.powi(self.twos - twos);
            for sums in [&mut self.plain[..], &mut self.squared, &mut self.fourth] {
                let powers = (0..).zip(sums).filter(|sum| *sum.1 != 0.0);
                powers.for_each(|(power, sum)| *sum *= factor.powi(power));
            }
            self.twos = twos;
        }
        gap / self.unit()
    }

    fn unit(&self) -> f64 {
        2f64.powi(self.twos)
    }

    /// Multiplies every weight so far.
    pub fn scale(&mut self, factor: f64) {
        self.plain.iter_mut().for_each(|sum| *sum *= factor);
        self.squared.iter_mut().for_each(|sum| *sum *= factor * factor);
        self.fourth.iter_mut().for_each(|sum| *sum *= factor.powi(4));
    }

    pub fn total(&self) -> f64 {
        self.plain[0]
    }

    /// How many unweighted draws these are worth, by Kish's formula.
    pub fn effective(&self) -> f64 {
        if self.total() > 0.0 { self.total().powi(2) / self.squared[0] } else { 0.0 }
    }

    fn offset(&self) -> f64 {
        self.plain[1] / self.total()
    }

    /// The variance of the mean.
    fn uncertainty(&self) -> f64 {
        moved(self.squared, self.offset())[2].max(0.0) / self.total().powi(2)
    }

    pub fn mean(&self) -> Estimate {
        if self.offset().is_infinite() {
            return Estimate::around(self.offset(), 0.0);
        }
        Estimate::around(self.pivot + self.unit() * self.offset(), self.unit() * self.margin(self.uncertainty()))
    }

    /// The mean of values that are 0 or 1.
    pub fn share(&self) -> Estimate {
        let value = self.pivot + self.offset();
        // Wilson's interval is made for equal weights. With others, a few draws may carry the variance.
        let is_even = self.squared[0].powi(2) / self.fourth[0] > 0.99 * self.effective();
        let variance = if is_even { self.uncertainty() } else { (self.margin(self.uncertainty()) / Z).powi(2) };
        Estimate::share_with(value, variance, self.effective())
    }

    pub fn sd(&self) -> Estimate {
        let variance = moved(self.plain, self.offset())[2].max(0.0) / self.total();
        let central = moved(self.squared, self.offset());
        // The variance is the mean of the squared distances, so its error comes from how those spread.
        let spread = central[4] - 2.0 * variance * central[2] + variance * variance * central[0];
        let margin = self.margin(spread.max(0.0) / self.total().powi(2));
        // Bessel's correction, for the effective number of draws.
        let variance = variance / (1.0 - 1.0 / self.effective().max(2.0));
        let [value, lo, hi] = [0.0, -margin, margin].map(|step| self.unit() * (variance + step).max(0.0).sqrt());
        Estimate { value, lo, hi }
    }

    /// How many draws carry the variance of the mean, by Kish's formula.
    fn carriers(&self) -> f64 {
        let [second, fourth] = [moved(self.squared, self.offset())[2], moved(self.fourth, self.offset())[4]];
        if second > 0.0 && fourth > 0.0 { (second / fourth * second).max(1.0) } else { f64::INFINITY }
    }

    /// Whether a handful of outliers make up most of the variance, which the intervals then cannot rely on.
    pub fn rests_on_outliers(&self) -> bool {
        self.carriers() < 20.0 && self.effective() > 50.0 * self.carriers()
    }

    /// Student's margin, by the Cornish-Fisher expansion of his quantile. The degrees of freedom are
    /// Satterthwaite's where those are fewer.
    fn margin(&self, variance: f64) -> f64 {
        let (draws, carriers) = (self.effective(), self.carriers());
        let freedom = (draws - 1.0).min(2.0 * carriers / (1.0 - carriers / draws).max(0.0));
        if freedom < 0.5 {
            return f64::INFINITY;
        }
        let quantile =
            Z + [2.372_27, 2.822_5, 2.555_85, 1.589_53, 1.4].iter().rev().fold(0.0, |sum, term| (sum + term) / freedom);
        quantile * (variance * draws / (draws - 1.0)).sqrt()
    }
}

/// Sums of powers about a pivot that has moved by this much.
fn moved<const N: usize>(mut sums: [f64; N], by: f64) -> [f64; N] {
    for lowest in 1..N {
        for power in (lowest..N).rev() {
            sums[power] -= by * sums[power - 1];
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_the_textbook() {
        let mut moments = Moments::default();
        [2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0].iter().for_each(|x| moments.add(1e9 + x, 1.0));
        let (mean, sd) = (moments.mean(), (32.0f64 / 7.0).sqrt());
        assert_eq!(mean.value, 1e9 + 5.0);
        assert!((moments.sd().value - sd).abs() < 1e-12);
        assert!((mean.hi - mean.value - 2.364_624 * sd / 8f64.sqrt()).abs() < 1e-3);
        assert!((Estimate::share(0.0, 100.0).hi - 0.036_993).abs() < 1e-6);
    }
}
