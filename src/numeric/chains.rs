//! Whether independent Markov chains agree on a quantity, and what their draws are worth (Gelman and Rubin).
//!
//! The chains should be of one length. To see drift too, add each half of a chain as a chain of its own.

use super::moments::{Estimate, Moments};

#[derive(Clone, Default)]
pub struct Chains {
    means: Moments,
    /// Sums over the chains: of their variances, and of the mean squares about their means.
    variances: f64,
    squares: f64,
}

impl Chains {
    pub fn add(&mut self, chain: &[f64]) {
        let mut own = Moments::default();
        chain.iter().for_each(|&x| own.add(x, 1.0));
        let variance = own.sd().value.powi(2);
        self.means.add(own.mean().value, 1.0);
        self.variances += variance;
        self.squares += variance * (1.0 - 1.0 / chain.len() as f64);
    }

    /// Its interval comes from the spread of the chains' means, so it allows for any dependence within a chain.
    pub fn mean(&self) -> Estimate {
        self.means.mean()
    }

    /// The standard deviation of the chains' means.
    pub fn between(&self) -> f64 {
        self.means.sd().value
    }

    /// The standard deviation within a chain.
    pub fn within(&self) -> f64 {
        (self.variances / self.means.total()).sqrt()
    }

    /// The standard deviation of one draw, from both of those.
    pub fn sd(&self) -> f64 {
        (self.squares / self.means.total()).sqrt().hypot(self.between())
    }

    /// The potential scale reduction, which falls to 1 as the chains mix. It is NaN if all draws are equal.
    pub fn r_hat(&self) -> f64 {
        self.sd() / self.within()
    }

    /// How many independent draws would give as good a mean. It is NaN if all draws are equal.
    pub fn effective(&self) -> f64 {
        self.means.total() * (self.sd() / self.between()).powi(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::{stream, uniform};

    #[test]
    fn it_matches_the_formulas_on_two_short_chains() {
        let mut chains = Chains::default();
        chains.add(&[1.0, 2.0, 3.0]);
        chains.add(&[3.0, 5.0, 7.0]);
        let pooled = 2.5 * 2.0 / 3.0 + 4.5;
        assert_eq!(chains.mean().value, 3.5);
        assert!((chains.r_hat().powi(2) - pooled / 2.5).abs() < 1e-12);
        assert!((chains.effective() - 2.0 * pooled / 4.5).abs() < 1e-12);
    }

    /// With a correlation of r from one draw to the next, a draw is worth (1 - r) / (1 + r).
    #[test]
    fn an_autoregression_has_its_known_effective_size() {
        let mut chains = Chains::default();
        for number in 0..400 {
            let (mut stream, mut x) = (stream(1, number), 0.0);
            let next = |_| {
                x = 0.6 * x + uniform(&mut stream) - 0.5;
                x
            };
            chains.add(&(0..200).map(next).collect::<Vec<f64>>());
        }
        assert!((chains.effective() / 20_000.0 - 1.0).abs() < 0.25, "{}", chains.effective());
        assert!(chains.r_hat() < 1.02);
    }
}
