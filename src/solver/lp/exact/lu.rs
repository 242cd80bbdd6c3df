//! Sparse elimination in fractions. It picks a basis from a list of columns, and solves with it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use dashu_ratio::RBig;

use super::{Halt, Meter};

/// Entries that are not 0, in the order of their places.
pub type Sparse = Vec<(usize, RBig)>;

/// A column that may join the basis. Those of lower rank are taken first.
pub struct Candidate {
    pub variable: usize,
    pub rank: u8,
    pub entries: Sparse,
}

/// One column of the basis: what elimination left of it, plus multiples of what it left of earlier ones.
struct Step {
    row: usize,
    pivot: RBig,
    rest: Sparse,
    multiples: Sparse,
}

/// A column that has taken a place in the basis, in terms of the basis before.
struct Exchange {
    place: usize,
    pivot: RBig,
    rest: Sparse,
}

pub struct Factors {
    steps: Vec<Step>,
    exchanges: Vec<Exchange>,
}

fn take(entries: &mut Sparse, place: usize) -> Option<RBig> {
    entries.binary_search_by_key(&place, |entry| entry.0).ok().map(|at| entries.remove(at).1)
}

fn subtract(vector: &mut [RBig], times: &RBig, entries: &Sparse, meter: &mut Meter) -> Result<(), Halt> {
    for (place, entry) in entries.iter().filter(|_| !times.is_zero()) {
        vector[*place] -= times * entry;
        meter.spend(&vector[*place])?;
    }
    Ok(())
}

fn dot(vector: &[RBig], entries: &Sparse, meter: &mut Meter) -> Result<RBig, Halt> {
    let mut sum = RBig::ZERO;
    for (place, entry) in entries.iter().filter(|entry| !vector[entry.0].is_zero()) {
        sum += &vector[*place] * entry;
        meter.spend(&sum)?;
    }
    Ok(sum)
}

impl Factors {
    /// The factors and the variables of a basis. The candidates must span all the rows. To keep fill low, each pivot is
    /// in the shortest column that is left, and in its shortest row.
    pub fn new(rows: usize, mut columns: Vec<Candidate>, meter: &mut Meter) -> Result<(Factors, Vec<usize>), Halt> {
        let (mut holders, mut multiples) = (vec![Vec::new(); rows], vec![Sparse::new(); columns.len()]);
        let mut lengths = vec![0usize; rows];
        let key = |column: &Candidate, at: usize| Reverse((column.rank, column.entries.len(), at));
        for (at, column) in columns.iter().enumerate() {
            for &(row, _) in &column.entries {
                holders[row].push(at);
                lengths[row] += 1;
            }
        }
        let mut waiting: BinaryHeap<_> = columns.iter().enumerate().map(|(at, column)| key(column, at)).collect();
        let (mut steps, mut basis) = (Vec::with_capacity(rows), Vec::with_capacity(rows));
        while let Some(Reverse((_, length, at))) = waiting.pop() {
            if length != columns[at].entries.len() {
                continue;
            }
            let mut rest = std::mem::take(&mut columns[at].entries);
            let Some(shortest) = (0..rest.len()).min_by_key(|&entry| lengths[rest[entry].0]) else { continue };
            let (row, pivot) = rest.remove(shortest);
            rest.iter().for_each(|entry| lengths[entry.0] -= 1);
            for other in std::mem::take(&mut holders[row]) {
                let entries = &mut columns[other].entries;
                let Some(times) = take(entries, row).map(|entry| entry / &pivot) else { continue };
                meter.spend(&times)?;
                for (below, entry) in &rest {
                    let change = &times * entry;
                    meter.spend(&change)?;
                    match entries.binary_search_by_key(below, |entry| entry.0) {
                        Ok(found) if entries[found].1 == change => {
                            entries.remove(found);
                            lengths[*below] -= 1;
                        }
                        Ok(found) => entries[found].1 -= change,
                        Err(gap) => {
                            entries.insert(gap, (*below, -change));
                            holders[*below].push(other);
                            lengths[*below] += 1;
                        }
                    }
                }
                multiples[other].push((steps.len(), times));
                waiting.push(key(&columns[other], other));
            }
            steps.push(Step { row, pivot, rest, multiples: std::mem::take(&mut multiples[at]) });
            basis.push(columns[at].variable);
        }
        Ok((Factors { steps, exchanges: Vec::new() }, basis))
    }

    pub fn exchange_count(&self) -> usize {
        self.exchanges.len()
    }

    /// Puts a column in a place of the basis. `solved` is what `solve` gives for it.
    pub fn exchange(&mut self, place: usize, mut solved: Vec<RBig>) {
        let pivot = std::mem::take(&mut solved[place]);
        let rest = solved.into_iter().enumerate().filter(|entry| !entry.1.is_zero()).collect();
        self.exchanges.push(Exchange { place, pivot, rest });
    }

    /// By place: the multiples of the basis that sum to a column.
    pub fn solve(&self, mut column: Vec<RBig>, meter: &mut Meter) -> Result<Vec<RBig>, Halt> {
        let mut solved = Vec::with_capacity(column.len());
        for step in &self.steps {
            let x = &column[step.row] / &step.pivot;
            meter.spend(&x)?;
            subtract(&mut column, &x, &step.rest, meter)?;
            solved.push(x);
        }
        for (place, step) in self.steps.iter().enumerate().rev() {
            let (earlier, own) = solved.split_at_mut(place);
            subtract(earlier, &own[0], &step.multiples, meter)?;
        }
        for exchange in &self.exchanges {
            let x = &solved[exchange.place] / &exchange.pivot;
            subtract(&mut solved, &x, &exchange.rest, meter)?;
            solved[exchange.place] = x;
        }
        Ok(solved)
    }

    /// By row: the prices at which each column of the basis is worth its cost.
    pub fn prices(&self, mut costs: Vec<RBig>, meter: &mut Meter) -> Result<Vec<RBig>, Halt> {
        for exchange in self.exchanges.iter().rev() {
            costs[exchange.place] = (&costs[exchange.place] - dot(&costs, &exchange.rest, meter)?) / &exchange.pivot;
        }
        for (place, step) in self.steps.iter().enumerate() {
            let earlier = dot(&costs, &step.multiples, meter)?;
            costs[place] -= earlier;
        }
        let mut prices = vec![RBig::ZERO; costs.len()];
        for (step, cost) in self.steps.iter().zip(costs).rev() {
            prices[step.row] = (cost - dot(&prices, &step.rest, meter)?) / &step.pivot;
            meter.spend(&prices[step.row])?;
        }
        Ok(prices)
    }
}
