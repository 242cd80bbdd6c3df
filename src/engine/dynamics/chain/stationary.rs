//! The long-run law of a chain: by detailed balance where that holds, else by elimination or by iteration.

use std::sync::Arc;

use super::super::system::Halt;
use super::Chain;
use super::gauss_seidel::iterated;
use super::gth::eliminated;
use super::scaled::Scaled;
use crate::answer::Guarantee;
use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::Matrix;
use crate::simulate::marking::Marking;

/// Where so many states are equally far from the first, elimination is unlikely to fit, and iteration goes first.
const WIDE: usize = 4000;

pub struct Law {
    /// By marking.
    pub shares: Vec<f64>,
    /// The markings whose shares are above 0, with those shares, even if too small for a float.
    pub support: Vec<(Marking, Scaled)>,
    /// How much of the probability may be misplaced, besides a small part of each share.
    pub missed: f64,
    pub guarantee: Guarantee,
    pub method: &'static str,
}

impl Chain<'_> {
    /// There is none if the chain is too large.
    pub fn stationary(&mut self) -> Result<Option<Law>, Halt> {
        if !self.list()? {
            return Ok(None);
        }
        let size = self.markings.len();
        let mut law = Law { shares: vec![0.0; size], ..Law::empty() };
        let mut place = vec![0; size];
        for (members, total) in self.classes()? {
            (0..).zip(&members).for_each(|(at, &member)| place[member as usize] = at);
            let weights = law.solve(Arc::new(self.rates(&members, &place)?), self.budget)?;
            let Some(weights) = weights.and_then(|weights| Scaled::with_total(weights, total.max(f64::MIN_POSITIVE)))
            else {
                return Ok(None);
            };
            if total < f64::MIN_POSITIVE {
                law.missed += f64::MIN_POSITIVE;
            }
            law.support.extend(members.into_iter().zip(weights));
        }
        law.support.iter().for_each(|&(marking, share)| law.shares[marking as usize] = share.over(Scaled::ONE));
        Ok(Some(law))
    }

    /// The total rate from each member of a closed class to each other, in the order of their places.
    fn rates(&self, members: &[Marking], place: &[u32]) -> Result<Matrix, Stop> {
        let (mut rates, mut row) = (Matrix::default(), Vec::new());
        rates.clear(members.len());
        for &member in members {
            self.budget.tick(rates.rows())?;
            let away = self.edges(member as usize).iter().filter(|edge| edge.to != member);
            row.extend(away.map(|edge| (place[edge.to as usize], edge.rate)));
            add_row(&mut rates, &mut row);
        }
        Ok(rates)
    }
}

/// Moves rates into a new row, in order and with one entry for each state. A state's rate to itself is dropped.
pub fn add_row(rates: &mut Matrix, row: &mut Vec<(u32, f64)>) {
    let own = rates.rows() as u32;
    row.sort_by_key(|entry| entry.0);
    for run in row.chunk_by(|a, b| a.0 == b.0).filter(|run| run[0].0 != own) {
        rates.push(run[0].0, run.iter().map(|entry| entry.1).sum());
    }
    rates.end_row();
    row.clear();
}

impl Law {
    pub(super) fn empty() -> Law {
        Law {
            shares: Vec::new(),
            support: Vec::new(),
            missed: 0.0,
            guarantee: Guarantee::Exact,
            method: "detailed balance",
        }
    }

    /// The weights within one class. It takes note of the method.
    pub(super) fn solve(&mut self, rates: Arc<Matrix>, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
        if let Some(weights) = balanced(&rates, budget)? {
            return Ok(Some(weights));
        }
        let is_wide = width(&rates) > WIDE;
        for iterates in [is_wide, !is_wide] {
            if iterates && let Some((shares, missed)) = iterated(&rates, budget)? {
                (self.guarantee, self.method) = (Guarantee::Numeric, "Gauss-Seidel iteration");
                self.missed += missed;
                return Ok(Some(shares.into_iter().map(|share| Scaled::ONE.times(share)).collect()));
            } else if !iterates && let Some(weights) = eliminated(&rates, budget)? {
                if self.guarantee == Guarantee::Exact {
                    self.method = "sparse elimination";
                }
                return Ok(Some(weights));
            }
        }
        Ok(None)
    }
}

/// The most states that are equally many jumps from the first.
fn width(rates: &Matrix) -> usize {
    let (mut is_seen, mut level, mut widest) = (vec![false; rates.rows()], vec![0], 1);
    is_seen[0] = true;
    while !level.is_empty() {
        let next = level.iter().flat_map(|&from| rates.row(from)).map(|entry| entry.0 as usize);
        level = next.filter(|&to| !std::mem::replace(&mut is_seen[to], true)).collect();
        widest = widest.max(level.len());
    }
    widest
}

/// The weights of a reversible chain: along every edge, as much flows one way as the other.
fn balanced(rates: &Matrix, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
    let (mut weights, mut reached) = (vec![None; rates.rows()], vec![(0, Scaled::ONE)]);
    weights[0] = Some(Scaled::ONE);
    for turn in 0..rates.rows() {
        budget.tick(turn)?;
        let (from, own) = reached[turn];
        for &(to, rate) in rates.row(from as usize) {
            let row = rates.row(to as usize);
            let Ok(back) = row.binary_search_by_key(&from, |entry| entry.0) else { return Ok(None) };
            let weight = own.times(rate).times(1.0 / row[back].1);
            match weights[to as usize] {
                Some(known) if (weight.over(known) - 1.0).abs() < 1e-13 => {}
                Some(_) => return Ok(None),
                None => {
                    weights[to as usize] = Some(weight);
                    reached.push((to, weight));
                }
            }
        }
    }
    Ok(weights.into_iter().collect())
}
