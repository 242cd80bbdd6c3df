//! The means, spreads and draws of sums of columns, once they have been eliminated.

use std::collections::BTreeMap;

use rand_distr::{Distribution as _, StandardNormal};

use super::eliminate::{Conditionals, Run};
use super::rows::Affine;
use crate::base::budget::{Budget, Stop};
use crate::numeric::double::Real;
use crate::numeric::random::Stream;

/// With more sums than this, the covariances within each conditional are worked out first.
const FEW: usize = 8;

/// The law of one sum. `size` is that of the terms of its mean.
#[derive(Clone, Copy, Default)]
pub struct Normal {
    pub mean: f64,
    pub sd: f64,
    pub size: f64,
}

/// The variance of each column, and its covariance with those in its conditional.
struct Covariances<T> {
    own: Vec<T>,
    shared: Vec<T>,
}

/// A variance, or NaN if its terms have cancelled all but a few of its digits.
fn cancelled<T: Real>(variance: T, size: f64) -> T {
    if variance.float() < 1e11 * T::EPSILON * size { f64::NAN.into() } else { variance }
}

/// Whether a variance that has cancelled is worked out the long way. With floats, more digits are the quicker cure.
fn is_redone<T: Real>(variance: T) -> bool {
    variance.float().is_nan() && T::EPSILON < f64::EPSILON
}

impl<T: Real> Conditionals<T> {
    fn row(&self, place: usize) -> impl Iterator<Item = (u32, T)> + Clone {
        self.span(place).map(|at| (self.columns[at], self.entries[at]))
    }

    /// By place: the mean, and the size of its terms.
    fn means(&self) -> Vec<(T, f64)> {
        let mut means: Vec<(T, f64)> = self.values.iter().copied().zip(self.sizes.iter().copied()).collect();
        for place in (0..means.len()).rev() {
            let terms = self.row(place).map(|(other, entry)| entry * means[other as usize].0);
            means[place] = terms.fold(means[place], |(mean, size), x| (mean - x, size + x.size()));
        }
        means
    }

    /// `a` is not after `b`.
    fn covariance(&self, known: &Covariances<T>, a: u32, b: u32) -> Option<T> {
        let span = self.span(a as usize);
        let shared = || self.columns[span.clone()].binary_search(&b).ok().map(|at| known.shared[span.start + at]);
        if a == b { Some(known.own[a as usize]) } else { shared() }
    }

    /// Takahashi's recurrence, which on a chain is the backward pass of a smoother.
    fn covariances(&self, run: Run, budget: &Budget) -> Result<Covariances<T>, Stop> {
        let mut known = Covariances { own: self.variances.clone(), shared: vec![T::default(); self.entries.len()] };
        for place in (0..self.variances.len()).rev() {
            let (mut variance, mut size) = (self.variances[place], 0.0);
            for (at, (a, by)) in self.span(place).zip(self.row(place)) {
                budget.tick(at)?;
                let mut shared = T::default();
                for (b, entry) in self.row(place) {
                    let term = entry * self.covariance(&known, a.min(b), a.max(b)).unwrap_or(f64::NAN.into());
                    (shared, size) = (shared - term, size + by.size() * term.size());
                }
                (known.shared[at], variance) = (shared, variance - by * shared);
            }
            known.own[place] = cancelled(variance, size);
            if is_redone(known.own[place]) {
                known.own[place] = self.variance([(place as u32, 1.0.into())].into(), Some(&known), run, budget)?;
            }
        }
        Ok(known)
    }

    /// Replaces the first column of a sum by its conditional, until the rest have known covariances or none is left.
    fn variance(
        &self,
        mut sum: BTreeMap<u32, T>,
        known: Option<&Covariances<T>>,
        run: Run,
        budget: &Budget,
    ) -> Result<T, Stop> {
        let mut variance = T::default();
        for turn in 0.. {
            budget.tick(turn)?;
            let Some((&place, &by)) = sum.first_key_value() else { break };
            let span = self.span(place as usize);
            let is_inside = |other: &u32| self.columns[span.clone()].binary_search(other).is_ok();
            if let Some(known) = known.filter(|_| sum.len() <= span.len() + 1 && sum.keys().skip(1).all(is_inside)) {
                let (mut whole, mut size) = (variance, 0.0);
                for ((&a, &first), (&b, &second)) in sum.iter().flat_map(|a| sum.iter().map(move |b| (a, b))) {
                    let term = first * second * self.covariance(known, a.min(b), a.max(b)).unwrap_or(f64::NAN.into());
                    (whole, size) = (whole + term, size + term.size());
                }
                if !is_redone(cancelled(whole, size)) {
                    return Ok(cancelled(whole, size));
                }
            }
            sum.pop_first();
            variance = variance + by * by * self.variances[place as usize];
            // While only equations have been used, what cancels shows a sum that they determine.
            for (other, entry) in self.row(place as usize).filter(|_| by.size() > 0.0) {
                let own = sum.entry(other).or_default();
                *own = if variance.float() == 0.0 { run.difference(*own, by * entry) } else { *own - by * entry };
            }
        }
        Ok(variance)
    }

    pub fn laws(&self, sums: &[Affine], places: &[u32], run: Run, budget: &Budget) -> Result<Vec<Normal>, Stop> {
        let means = if sums.is_empty() { Vec::new() } else { self.means() };
        let known = (sums.len() > FEW).then(|| self.covariances(run, budget)).transpose()?;
        let law = |(turn, sum): (usize, &Affine)| {
            budget.tick(turn)?;
            let terms = sum.terms.iter().map(|&(column, by)| (places[column as usize], T::from(by)));
            let (mut mean, mut size) = (T::from(sum.constant), sum.size);
            for (place, by) in terms.clone() {
                let own = means[place as usize];
                (mean, size) = (mean + by * own.0, size + by.size() * own.1);
            }
            let sd = self.variance(terms.collect(), known.as_ref(), run, budget)?.float().sqrt();
            let is_zero = sd == 0.0 && mean.size() <= 4.0 * f64::EPSILON * size;
            Ok(Normal { mean: if is_zero { 0.0 } else { mean.float() }, sd, size })
        };
        sums.iter().enumerate().map(law).collect()
    }

    /// Draws how far the columns from `first` on are from their means.
    pub fn draw(&self, first: usize, stream: &mut Stream, offsets: &mut Vec<T>) {
        offsets.resize(self.variances.len() - first, T::default());
        for place in (first..self.variances.len()).rev() {
            let score: f64 = StandardNormal.sample(stream);
            let own = T::from(score * self.variances[place].float().sqrt());
            offsets[place - first] =
                self.row(place).fold(own, |sum, (other, by)| sum - by * offsets[other as usize - first]);
        }
    }
}
