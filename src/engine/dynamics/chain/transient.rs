//! A chain's law at given times, by Jensen's uniformisation. A small stiff chain squares a short step instead,
//! and a large one takes implicit steps.
//!
//! Markings are listed only as far as the chain can get in the time, so their domains may be unbounded.

use std::sync::Arc;

use super::Chain;
use super::answer::UNIFORMISATION;
use super::implicit::Implicit;
use crate::answer::Guarantee;
use crate::base::budget::{Budget, Stop};
use crate::base::error::Result;
use crate::simulate::marking::Marking;

/// The most multiplications, unless the chain is so large that so many passes over its edges come to more.
const MOST_WORK: f64 = 1e10;
const MOST_PASSES: f64 = 3e4;
/// Implicit steps are tried where an exact method takes more multiplications than this, and more jumps.
const CHEAP: f64 = 2e8;
const MANY_JUMPS: f64 = 2000.0;
/// So many jumps are enough to see that most chains outgrow their list.
const GLANCE: f64 = 100.0;
/// The least work for which implicit steps may pay.
const ONE_STEP: f64 = 2e7;

/// One jump of the uniformised chain.
struct Jumps {
    rate: f64,
    /// By marking: the chance of staying.
    stays: Vec<f64>,
    moves: Vec<(u32, u32, f64)>,
    /// Poisson weights below this are dropped.
    negligible: f64,
}

impl Chain<'_> {
    /// Gives `take` the law at each of these increasing times, unless the chain is too large. What is left out
    /// has a probability below `negligible`. The laws sum to the weight of the starts, which is 1 or more.
    pub fn transient<T>(
        &mut self,
        times: &[f64],
        negligible: f64,
        start: impl Fn() -> T,
        take: impl Fn(&mut Self, &mut T, usize, &[f64]) -> Result<()>,
    ) -> Result<Option<T>> {
        let lengths: Vec<f64> =
            times.iter().scan(0.0, |last, &time| Some(time - std::mem::replace(last, time))).collect();
        let (mut limit, horizon) = (self.markings.len().max(200), times.last().copied().unwrap_or(0.0));
        'wider: loop {
            self.explore(limit)?;
            let can_widen = self.markings.len() > limit && self.may_grow();
            limit = 4 * self.markings.len();
            if self.is_abandoned {
                return Ok(None);
            }
            let (jumps, mut law) = (self.jumps(negligible), vec![0.0; self.markings.len()]);
            self.starts.iter().for_each(|&(marking, weight)| law[marking as usize] += weight);
            let (total, left, mut taken) = (law.iter().sum::<f64>(), self.ends.len(), start());
            let escapes = |law: &[f64]| law[left..].iter().sum::<f64>() > negligible * total;
            let is_costly = lengths.iter().map(|&length| jumps.cost(length).0).sum::<f64>() > CHEAP;
            // Listing is far cheaper than a long solve that has to be made again.
            if can_widen && is_costly && self.room() < 20.0 * law.len() as f64 {
                continue;
            }
            let is_long = jumps.rate * horizon > 4.0 * GLANCE;
            if !self.is_complete() && is_long && escapes(&jumps.after(law.clone(), GLANCE / jumps.rate, self.budget)?) {
                if can_widen {
                    continue;
                }
                return Ok(None);
            }
            let mut allowance = MOST_WORK.max(MOST_PASSES * jumps.moves.len() as f64);
            for (at, &length) in lengths.iter().enumerate() {
                let Some(next) = self.advance(&jumps, law, length, is_costly, &mut allowance)? else { return Ok(None) };
                law = next;
                match escapes(&law) {
                    true if !can_widen => return Ok(None),
                    true => continue 'wider,
                    false => take(self, &mut taken, at, &law[..left])?,
                }
            }
            return Ok(Some(taken));
        }
    }

    /// How [`Chain::transient`] found its laws.
    pub fn transient_method(&self) -> (Guarantee, &'static str) {
        if self.has_stepped {
            (Guarantee::Numeric, "implicit Krylov steps")
        } else {
            (Guarantee::Exact, UNIFORMISATION)
        }
    }

    /// The law after a length of time, by the cheapest way. The work is taken from the allowance.
    fn advance(
        &mut self,
        jumps: &Jumps,
        law: Vec<f64>,
        length: f64,
        is_costly: bool,
        allowance: &mut f64,
    ) -> Result<Option<Vec<f64>>, Stop> {
        let (cost, squares) = jumps.cost(length);
        if is_costly && cost > ONE_STEP && jumps.rate * length > MANY_JUMPS {
            let all: Vec<Marking> = (0..law.len() as Marking).collect();
            let granted = if cost < *allowance { cost.min(*allowance - cost) } else { *allowance };
            let rates = Arc::new(self.rates(&all, &all)?);
            let mut implicit =
                Implicit { rates, negligible: jumps.negligible, allowance: granted, budget: self.budget };
            let stepped = implicit.after(&law, length)?;
            *allowance -= granted - implicit.allowance.max(0.0);
            if stepped.is_some() {
                self.has_stepped = true;
                return Ok(stepped);
            }
        }
        *allowance -= cost;
        match squares {
            _ if *allowance < -1.0 => Ok(None),
            true => jumps.squared(&law, length, self.budget).map(Some),
            false => jumps.after(law, length, self.budget).map(Some),
        }
    }

    fn jumps(&self, negligible: f64) -> Jumps {
        let size = self.markings.len();
        let away = |from: usize| self.edges(from).iter().filter(move |edge| edge.to as usize != from);
        let outflows: Vec<f64> = (0..size).map(|from| away(from).map(|edge| edge.rate).sum()).collect();
        let rate = outflows.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let moves = (0..size).flat_map(|from| away(from).map(move |edge| (from as u32, edge.to, edge.rate / rate)));
        Jumps {
            rate,
            stays: outflows.iter().map(|out| (rate - out) / rate).collect(),
            moves: moves.collect(),
            negligible,
        }
    }
}

impl Jumps {
    /// The work for a length of time, and whether squaring is the cheaper way.
    fn cost(&self, length: f64) -> (f64, bool) {
        let (size, mean) = (self.stays.len() as f64, self.rate * length);
        let one = size + self.moves.len() as f64;
        let direct = one * (mean + (-1.5 * self.negligible.ln() * mean).sqrt() + 30.0);
        let squaring = size * (40.0 * one + size * size * mean.max(1.0).log2() / 4.0);
        (direct.min(squaring), squaring < direct && mean > 1e3)
    }

    fn after(&self, mut law: Vec<f64>, length: f64, budget: &Budget) -> Result<Vec<f64>, Stop> {
        let (first, weights) = poisson(self.rate * length, 1e-3 * self.negligible);
        let (mut sum, mut next) = (vec![0.0; law.len()], law.clone());
        for count in 0..first + weights.len() {
            if count % (1 + 100_000 / law.len().max(1)) == 0 {
                budget.check()?;
            }
            if let Some(weight) = count.checked_sub(first).map(|at| weights[at]) {
                sum.iter_mut().zip(&law).for_each(|(sum, share)| *sum += weight * share);
            }
            for ((next, share), stay) in next.iter_mut().zip(&mut law).zip(&self.stays) {
                // Arithmetic near underflow is slow.
                *share = if *share < 1e-290 { 0.0 } else { *share };
                *next = *share * stay;
            }
            self.moves.iter().for_each(|&(from, to, chance)| next[to as usize] += law[from as usize] * chance);
            std::mem::swap(&mut law, &mut next);
        }
        Ok(sum)
    }

    fn squared(&self, law: &[f64], length: f64, budget: &Budget) -> Result<Vec<f64>, Stop> {
        let (size, halvings) = (law.len(), (self.rate * length).log2().ceil() as i32);
        budget.afford(16.0 * (size * size) as f64)?;
        let unit = |at: usize| (0..size).map(|other| f64::from(other == at)).collect();
        let rows = (0..size).map(|at| self.after(unit(at), length * 0.5f64.powi(halvings), budget));
        let mut rows: Vec<Vec<f64>> = rows.collect::<Result<_, _>>()?;
        let times = |law: &[f64], rows: &[Vec<f64>]| {
            let mut sum = vec![0.0; size];
            for (share, row) in law.iter().zip(rows).filter(|pair| *pair.0 > 1e-290) {
                sum.iter_mut().zip(row).for_each(|(sum, chance)| *sum += share * chance);
            }
            sum
        };
        for _ in 0..halvings {
            // Each row is made to sum to 1, or its rounding would double with every squaring.
            let square = |row: &Vec<f64>| {
                let row = times(row, &rows);
                let total: f64 = row.iter().sum();
                budget.check().map(|()| row.into_iter().map(|chance| chance / total).collect())
            };
            rows = rows.iter().map(square).collect::<Result<_, _>>()?;
        }
        Ok(times(law, &rows))
    }
}

/// The first count that is not negligible, and the probabilities from there, worked outward from the mode.
fn poisson(mean: f64, negligible: f64) -> (usize, Vec<f64>) {
    let (mode, mut weights) = (mean as usize, vec![1.0]);
    while weights.len() <= mode && weights[weights.len() - 1] > negligible {
        weights.push(weights[weights.len() - 1] * (mode + 1 - weights.len()) as f64 / mean);
    }
    let first = mode + 1 - weights.len();
    weights.reverse();
    while weights[weights.len() - 1] > negligible {
        weights.push(weights[weights.len() - 1] * mean / (first + weights.len()) as f64);
    }
    let total: f64 = weights.iter().sum();
    (first, weights.into_iter().map(|weight| weight / total).collect())
}
