//! What the weights of some draws are worth, however large or small they are.

use super::moments::{Estimate, Moments, Z};

/// With fewer effective draws, a confidence interval cannot be trusted.
pub const FEWEST_EFFECTIVE: f64 = 30.0;
/// Draws from a proposal other than the prior need more, since a weight that no draw has met may be of any size.
pub const FEWEST_PROPOSED: f64 = 100.0;

pub struct Weights {
    /// The weights are multiples of `exp(unit)`, which is the greatest so far.
    moments: Moments,
    unit: f64,
}

impl Default for Weights {
    fn default() -> Weights {
        Weights { moments: Moments::default(), unit: f64::NEG_INFINITY }
    }
}

impl Weights {
    /// The log must be finite.
    #[inline]
    pub fn add(&mut self, log_weight: f64) {
        if log_weight > self.unit {
            self.moments.scale((self.unit - log_weight).exp());
            self.unit = log_weight;
        }
        self.moments.add(0.0, (log_weight - self.unit).exp());
    }

    /// How many unweighted draws these are worth.
    pub fn effective(&self) -> f64 {
        self.moments.effective()
    }

    pub fn log_total(&self) -> f64 {
        self.unit + self.moments.total().ln()
    }

    /// The log of the mean weight of `count` draws. Those that were not added weigh nothing.
    pub fn log_mean(&self, count: f64) -> Estimate {
        // The mean's relative variance, which is its log's variance by the delta method.
        let variance = (1.0 / self.effective() - 1.0 / count).max(0.0);
        Estimate::around(self.unit + (self.moments.total() / count).ln(), Z * variance.sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_factor_beyond_floats_only_shifts_the_logs() {
        for shift in [0.0, -5000.0, 5000.0] {
            let mut weights = Weights::default();
            [2.0f64, 1.0, 4.0, 3.0].iter().for_each(|weight| weights.add(weight.ln() + shift));
            assert!((weights.effective() - 100.0 / 30.0).abs() < 1e-9);
            assert!((weights.log_total() - shift - 10f64.ln()).abs() < 1e-9);
            // With a fifth weight of 0, the mean is 2 and the variance is 2.
            let mean = weights.log_mean(5.0);
            assert!((mean.value - shift - 2f64.ln()).abs() < 1e-9);
            assert!((mean.hi - mean.value - Z * (2.0f64 / 5.0).sqrt() / 2.0).abs() < 1e-9);
        }
        assert_eq!(Weights::default().effective(), 0.0);
    }
}
