//! Sparse elimination. It picks a basis from a list of columns, and solves with it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::field::Field;
use super::{Halt, Meter};

/// Where numbers are rounded, a pivot is at least this share of the largest entry in its column.
const THRESHOLD: f64 = 1e-3;

/// Entries that are not 0, in the order of their places.
pub type Sparse<N> = Vec<(usize, N)>;

/// A column that may join the basis. Those of lower rank are taken first.
pub struct Candidate<N> {
    pub variable: usize,
    pub rank: u8,
    pub entries: Sparse<N>,
}

/// One column of the basis: what elimination left of it, plus multiples of what it left of earlier ones.
struct Step<N> {
    row: usize,
    pivot: N,
    rest: Sparse<N>,
    multiples: Sparse<N>,
}

/// A column that has taken a place in the basis, in terms of the basis before.
struct Exchange<N> {
    place: usize,
    pivot: N,
    rest: Sparse<N>,
}

pub struct Factors<N> {
    steps: Vec<Step<N>>,
    exchanges: Vec<Exchange<N>>,
}

fn take<N>(entries: &mut Sparse<N>, place: usize) -> Option<N> {
    entries.binary_search_by_key(&place, |entry| entry.0).ok().map(|at| entries.remove(at).1)
}

fn subtract<N: Field>(vector: &mut [N], times: &N, entries: &Sparse<N>, meter: &mut Meter) -> Result<(), Halt> {
    if times.is_zero() {
        return Ok(());
    }
    for (place, entry) in entries {
        vector[*place] = vector[*place].minus(&times.times(entry));
        meter.spend(&vector[*place])?;
    }
    Ok(())
}

/// What is left of a number after the product of a vector and a column.
fn less_product<N: Field>(mut rest: N, vector: &[N], entries: &Sparse<N>, meter: &mut Meter) -> Result<N, Halt> {
    for (place, entry) in entries.iter().filter(|entry| !vector[entry.0].is_zero()) {
        rest = rest.minus(&vector[*place].times(entry));
        meter.spend(&rest)?;
    }
    Ok(rest)
}

/// The entry in the shortest row, of those that are large enough.
fn pivot_in<N: Field>(column: &Sparse<N>, lengths: &[usize]) -> Option<usize> {
    let size = |at: usize| if N::IS_EXACT { 1.0 } else { column[at].1.float().abs() };
    let least = THRESHOLD * (0..column.len()).map(size).fold(0.0, f64::max);
    (0..column.len()).filter(|&at| size(at) >= least).min_by_key(|&at| lengths[column[at].0])
}

impl<N: Field> Factors<N> {
    /// The factors and the variables of a basis. To keep fill low, each pivot is in the shortest column that is left.
    /// A row that the candidates do not span gets its own variable, whose number follows `width`.
    pub fn new(
        [rows, width]: [usize; 2],
        mut columns: Vec<Candidate<N>>,
        meter: &mut Meter,
    ) -> Result<(Factors<N>, Vec<usize>), Halt> {
        let (mut holders, mut multiples) = (vec![Vec::new(); rows], vec![Sparse::new(); columns.len()]);
        let (mut lengths, mut is_spanned) = (vec![0usize; rows], vec![false; rows]);
        let key = |column: &Candidate<N>, at: usize| Reverse((column.rank, column.entries.len(), at));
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
            let Some(chosen) = pivot_in(&rest, &lengths) else { continue };
            let (row, pivot) = rest.remove(chosen);
            rest.iter().for_each(|entry| lengths[entry.0] -= 1);
            for other in std::mem::take(&mut holders[row]) {
                let entries = &mut columns[other].entries;
                let Some(times) = take(entries, row).map(|entry| entry.over(&pivot)) else { continue };
                meter.spend(&times)?;
                for (below, entry) in &rest {
                    let change = times.times(entry);
                    meter.spend(&change)?;
                    match entries.binary_search_by_key(below, |entry| entry.0) {
                        Ok(found) => {
                            entries[found].1 = entries[found].1.minus(&change);
                            if entries[found].1.is_zero() {
                                entries.remove(found);
                                lengths[*below] -= 1;
                            }
                        }
                        Err(gap) => {
                            entries.insert(gap, (*below, change.negated()));
                            holders[*below].push(other);
                            lengths[*below] += 1;
                        }
                    }
                }
                multiples[other].push((steps.len(), times));
                waiting.push(key(&columns[other], other));
            }
            is_spanned[row] = true;
            steps.push(Step { row, pivot, rest, multiples: std::mem::take(&mut multiples[at]) });
            basis.push(columns[at].variable);
        }
        for row in (0..rows).filter(|&row| !is_spanned[row]) {
            steps.push(Step { row, pivot: N::of_float(-1.0), rest: Vec::new(), multiples: Vec::new() });
            basis.push(width + row);
        }
        Ok((Factors { steps, exchanges: Vec::new() }, basis))
    }

    pub fn exchange_count(&self) -> usize {
        self.exchanges.len()
    }

    /// Puts a column in a place of the basis. `solved` is what `solve` gives for it.
    pub fn exchange(&mut self, place: usize, mut solved: Vec<N>) {
        let pivot = std::mem::take(&mut solved[place]);
        let rest = solved.into_iter().enumerate().filter(|entry| !entry.1.is_zero()).collect();
        self.exchanges.push(Exchange { place, pivot, rest });
    }

    /// By place: the multiples of the basis that sum to a column.
    pub fn solve(&self, mut column: Vec<N>, meter: &mut Meter) -> Result<Vec<N>, Halt> {
        let mut solved = vec![N::default(); column.len()];
        meter.count(column.len() / 8)?;
        for (step, x) in self.steps.iter().zip(&mut solved) {
            if !column[step.row].is_zero() {
                *x = column[step.row].over(&step.pivot);
                meter.spend(x)?;
                subtract(&mut column, x, &step.rest, meter)?;
            }
        }
        for (place, step) in self.steps.iter().enumerate().rev() {
            let (earlier, own) = solved.split_at_mut(place);
            subtract(earlier, &own[0], &step.multiples, meter)?;
        }
        for exchange in &self.exchanges {
            let x = solved[exchange.place].over(&exchange.pivot);
            subtract(&mut solved, &x, &exchange.rest, meter)?;
            solved[exchange.place] = x;
        }
        Ok(solved)
    }

    /// By row: the prices at which each column of the basis is worth its cost.
    pub fn prices(&self, mut costs: Vec<N>, meter: &mut Meter) -> Result<Vec<N>, Halt> {
        for Exchange { place, pivot, rest } in self.exchanges.iter().rev() {
            costs[*place] = less_product(costs[*place].clone(), &costs, rest, meter)?.over(pivot);
        }
        for (place, step) in self.steps.iter().enumerate() {
            costs[place] = less_product(std::mem::take(&mut costs[place]), &costs, &step.multiples, meter)?;
        }
        let mut prices = vec![N::default(); costs.len()];
        for (step, cost) in self.steps.iter().zip(costs).rev() {
            prices[step.row] = less_product(cost, &prices, &step.rest, meter)?.over(&step.pivot);
            meter.spend(&prices[step.row])?;
        }
        Ok(prices)
    }
}
