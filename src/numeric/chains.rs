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

/// How many independent draws one chain is worth, from its autocorrelations (Geyer's initial monotone sequence).
/// It is at most the chain's length.
pub fn effective_length(chain: &[f64]) -> f64 {
    const LONGEST_LAG: usize = 400;
    let length = chain.len() as f64;
    let mean = chain.iter().sum::<f64>() / length;
    let gaps: Vec<f64> = chain.iter().map(|x| x - mean).collect();
    let covariance = |lag: usize| super::dense::dot(&gaps, &gaps[lag..]);
    let (variance, mut time, mut pair) = (covariance(0), -1.0, f64::INFINITY);
    for lag in (0..LONGEST_LAG.min(chain.len() / 2)).step_by(2) {
        pair = pair.min((covariance(lag) + covariance(lag + 1)) / variance);
        if pair <= 0.0 || variance == 0.0 {
            break;
        }
        time += 2.0 * pair;
    }
    length / time.max(1.0)
}

/// How well some chains of one length have mixed. It goes by ranks, so heavy tails do no harm (Vehtari and others).
pub struct Mixing {
    /// The greater of those of the halves' centres and of their spreads.
    pub r_hat: f64,
    pub effective: f64,
}

impl Mixing {
    /// The chains stand one after another.
    pub fn new(draws: &[f64], chains: usize) -> Mixing {
        let (length, mut order) = (draws.len() / chains, Vec::from_iter(0..draws.len()));
        order.sort_unstable_by(|&a, &b| draws[a].total_cmp(&draws[b]));
        let (mut ranks, mut below) = (vec![0.0; draws.len()], 0.0);
        for ties in order.chunk_by(|&a, &b| draws[a] == draws[b]) {
            ties.iter().for_each(|&at| ranks[at] = (below + ties.len() as f64 / 2.0) / draws.len() as f64 - 0.5);
            below += ties.len() as f64;
        }
        let r_hat = |values: &[f64]| {
            let mut halves = Chains::default();
            values.chunks(length).flat_map(|chain| chain.chunks_exact(length / 2)).for_each(|half| halves.add(half));
            halves.r_hat()
        };
        let folded: Vec<f64> = ranks.iter().map(|rank| rank.abs()).collect();
        let effective = |values: &[f64]| values.chunks(length).map(effective_length).sum::<f64>();
        Mixing {
            r_hat: r_hat(&ranks).max(r_hat(&folded)).max(1.0),
            effective: effective(&ranks).min(effective(&folded)),
        }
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
