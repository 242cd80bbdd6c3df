//! The long-run law of a chain: by detailed balance where that holds, else by elimination or by iteration.

use std::sync::Arc;

use super::super::system::Halt;
use super::Chain;
use super::classes::Classes;
use super::gauss_seidel::iterated;
use super::gth::{eliminated, expected_work};
use super::scaled::Scaled;
use crate::answer::Guarantee;
use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::Matrix;
use crate::simulate::marking::Marking;

/// Elimination is exact, and goes first if it should take no more multiplications than this, or than iteration.
const CHEAP: f64 = 2e8;
/// It also goes first with fewer states than this.
const SMALL: usize = 5000;
/// About how many times iteration passes over each edge.
const PASSES: f64 = 2000.0;
/// The most multiplications for either, unless the chain is so large that its passes come to more.
const MOST_WORK: f64 = 1e10;

pub struct Law {
    /// By marking.
    pub shares: Vec<f64>,
    /// The markings whose shares are above 0, with those shares, even if too small for a float.
    pub support: Vec<(Marking, Scaled)>,
    /// How much of the probability may be misplaced, besides a small part of each share.
    pub missed: f64,
    /// In a cut chain: the share of the markings at the cut, and the chance of crossing it outside a closed class.
    pub rim: f64,
    pub escaped: f64,
    pub guarantee: Guarantee,
    pub method: &'static str,
}

impl Chain<'_> {
    /// There is none if the chain is too large.
    pub fn stationary(&mut self) -> Result<Option<Law>, Halt> {
        Ok(if self.list()? { self.law(0.0)? } else { None })
    }

    /// The law of the markings listed so far, from the starts. Iteration may leave a probability of `doubt` in doubt.
    pub(super) fn law(&self, doubt: f64) -> Result<Option<Law>, Stop> {
        let (size, classes) = (self.markings.len(), self.classes()?);
        let mut law = Law { shares: vec![0.0; size], ..Law::empty() };
        let Some(totals) = self.class_weights(&classes, &mut law)? else { return Ok(None) };
        let mut place = vec![u32::MAX; size];
        for (members, total) in classes.closed.into_iter().zip(totals) {
            (0..).zip(&members).for_each(|(at, &member)| place[member as usize] = at);
            let weights = law.solve_within(Arc::new(self.rates(&members, &place)?), doubt, self.budget)?;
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
        if !self.is_complete() {
            let crosses = |&from: &usize| self.edges(from).iter().any(|edge| classes.is_beyond[edge.to as usize]);
            law.rim = (0..size).filter(crosses).map(|from| law.shares[from]).sum();
        }
        Ok(Some(law))
    }

    /// The chance of ending in each closed class. It takes note of the method, and of what escapes.
    fn class_weights(&self, classes: &Classes, law: &mut Law) -> Result<Option<Vec<f64>>, Stop> {
        if classes.closed.len() == 1 && self.is_complete() {
            return Ok(Some(vec![self.starts.iter().map(|start| start.1).sum()]));
        }
        let mut absorbs = classes.is_beyond.clone();
        classes.closed.iter().flatten().for_each(|&member| absorbs[member as usize] = true);
        let Some(fates) = self.sojourns(&self.starts, |marking| absorbs[marking as usize])? else { return Ok(None) };
        (law.guarantee, law.method, law.missed) = (fates.guarantee, fates.method, fates.missed);
        law.escaped = fates.ends.iter().zip(&classes.is_beyond).filter(|pair| *pair.1).map(|pair| pair.0).sum();
        let total = |members: &Vec<Marking>| members.iter().map(|&member| fates.ends[member as usize]).sum();
        Ok(Some(classes.closed.iter().map(total).collect()))
    }

    /// The total rate from each member to each other, in the order of their places. Other markings have none.
    pub(super) fn rates(&self, members: &[Marking], place: &[u32]) -> Result<Matrix, Stop> {
        let (mut rates, mut row) = (Matrix::default(), Vec::new());
        rates.clear(members.len());
        for &member in members {
            self.budget.tick(rates.rows())?;
            let away = self.edges(member as usize).iter().filter(|edge| place[edge.to as usize] != u32::MAX);
            row.extend(away.map(|edge| (place[edge.to as usize], edge.rate)));
            add_row(&mut rates, &mut row);
        }
        Ok(rates)
    }
}

/// Moves rates into a new row, in order and with one entry for each state. A state's rate to itself is dropped.
pub fn add_row(rates: &mut Matrix, row: &mut Vec<(u32, f64)>) {
    let own = rates.rows() as u32;
    row.sort_unstable_by_key(|entry| entry.0);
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
            rim: 0.0,
            escaped: 0.0,
            guarantee: Guarantee::Exact,
            method: "detailed balance",
        }
    }

    /// The weights within one class. It takes note of the method.
    pub(super) fn solve(&mut self, rates: Arc<Matrix>, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
        self.solve_within(rates, 0.0, budget)
    }

    fn solve_within(&mut self, rates: Arc<Matrix>, doubt: f64, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
        if let Some(weights) = balanced(&rates, budget)? {
            return Ok(Some(weights));
        }
        let (expected, passes) = (expected_work(&rates), PASSES * (rates.entries() + 4 * rates.rows()) as f64);
        let most = MOST_WORK.max(5.0 * passes);
        // Each method gets about the work that the other is expected to take, before that has its turn.
        let turns = match expected < CHEAP.max(passes) || rates.rows() < SMALL {
            true => [(false, 5.0 * CHEAP.max(passes)), (true, most), (false, most)],
            false if expected < most => [(true, expected), (false, most), (true, most)],
            false => [(true, most), (false, MOST_WORK / 5.0), (true, 0.0)],
        };
        for (iterates, work) in turns {
            if iterates && let Some((shares, missed)) = iterated(&rates, doubt, work, budget)? {
                (self.guarantee, self.method) = (Guarantee::Numeric, "Gauss-Seidel iteration");
                self.missed += missed;
                return Ok(Some(shares.into_iter().map(|share| Scaled::ONE.times(share)).collect()));
            } else if !iterates && let Some(weights) = eliminated(&rates, work, budget)? {
                if self.guarantee == Guarantee::Exact {
                    self.method = "sparse elimination";
                }
                return Ok(Some(weights));
            }
        }
        Ok(None)
    }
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
