//! Sparse LU, one row at a time, that reveals rank.
//!
//! A row that cancels to nothing is redundant or in conflict, and a column that gets no pivot is
//! undetermined. Cancellation is judged against the terms that met in an entry, so the verdict does
//! not depend on units.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::random::jitter;
use crate::base::budget::{Budget, Stop};

const NONE: u32 = u32::MAX;

/// An entry that is this small beside its terms counts as zero.
const CANCELLED: f64 = 1e-13;
/// The diagonal is the pivot, which keeps the factors sparse, unless it is this much below the largest entry.
const THRESHOLD: f64 = 0.005;

/// Rows of (column, value). No column comes twice in a row.
#[derive(Default)]
pub struct Matrix {
    pub columns: usize,
    ends: Vec<usize>,
    entries: Vec<(u32, f64)>,
}

impl Matrix {
    pub fn clear(&mut self, columns: usize) {
        self.columns = columns;
        self.ends.clear();
        self.entries.clear();
    }

    #[inline]
    pub fn push(&mut self, column: u32, value: f64) {
        self.entries.push((column, value));
    }

    pub fn end_row(&mut self) {
        self.ends.push(self.entries.len());
    }

    pub fn rows(&self) -> usize {
        self.ends.len()
    }

    pub fn entries(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[(u32, f64)] {
        &self.entries[if row == 0 { 0 } else { self.ends[row - 1] }..self.ends[row]]
    }

    /// An order of the rows that makes little fill, by approximate minimum degree.
    pub fn ordering(&self) -> Box<[u32]> {
        let size = self.rows();
        let natural = || (0..size as u32).collect();
        if size <= 4 || size != self.columns {
            return natural();
        }
        // The crate wants each row sorted, and its diagonal present.
        let (mut starts, mut indices, mut own) = (vec![0], Vec::new(), Vec::new());
        for row in 0..size {
            own.extend(self.row(row).iter().map(|entry| entry.0 as usize).chain([row]));
            own.sort_unstable();
            own.dedup();
            indices.append(&mut own);
            starts.push(indices.len());
        }
        let found = amd::order(size, &starts, &indices, &amd::Control::default());
        found.map_or_else(|_| natural(), |found| found.0.into_iter().map(|row| row as u32).collect())
    }
}

#[derive(Clone)]
struct Pivot {
    row: u32,
    column: u32,
    value: f64,
    lower: Range<usize>,
    upper: Range<usize>,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    value: f64,
    /// The sum of the sizes of what was added into it. It is zero while the entry is not in the row.
    terms: f64,
}

#[derive(Clone, Default)]
pub struct Factors {
    pivots: Vec<Pivot>,
    /// Multipliers, by the number of the pivot.
    lower: Vec<(u32, f64)>,
    upper: Vec<(u32, f64)>,
    /// The rows that cancelled, with their multipliers.
    dependent: Vec<(u32, Range<usize>)>,
    /// By column: the number of its pivot.
    pivot_of: Vec<u32>,
    /// Whether a pivot lost most of its digits to cancellation.
    pub shaky: bool,
    /// Whether an entry was taken for zero that rounding alone does not explain.
    pub doubtful: bool,
    weights: Vec<f64>,
    work: Vec<Entry>,
    pending: BinaryHeap<Reverse<u32>>,
    fresh: Vec<u32>,
}

impl Factors {
    pub fn factor(&mut self, matrix: &Matrix, order: &[u32], budget: &Budget) -> Result<(), Stop> {
        self.reset(matrix);
        for (turn, &row) in order.iter().enumerate() {
            if turn % 256 == 255 {
                budget.check()?;
                budget.afford(32.0 * (self.lower.len() + self.upper.len()) as f64)?;
            }
            let lower = self.reduce(matrix.row(row as usize));
            self.pivot(row, lower);
        }
        Ok(())
    }

    fn reset(&mut self, matrix: &Matrix) {
        self.pivots.clear();
        self.lower.clear();
        self.upper.clear();
        self.dependent.clear();
        (self.shaky, self.doubtful) = (false, false);
        self.pivot_of.clear();
        self.pivot_of.resize(matrix.columns, NONE);
        self.work.resize(matrix.columns, Entry::default());
        // Columns are weighed so that a choice of units does not choose the pivots.
        self.weights.clear();
        self.weights.resize(matrix.columns, f64::MIN_POSITIVE);
        for row in (0..matrix.rows()).map(|row| matrix.row(row)) {
            let scale = 1.0 / row.iter().fold(f64::MIN_POSITIVE, |most, entry| most.max(entry.1.abs()));
            for &(column, value) in row {
                self.weights[column as usize] = self.weights[column as usize].max(value.abs() * scale);
            }
        }
        self.weights.iter_mut().for_each(|weight| *weight = 1.0 / *weight);
    }

    #[inline]
    fn add(&mut self, column: u32, value: f64) {
        let entry = &mut self.work[column as usize];
        if entry.terms == 0.0 {
            entry.terms = f64::MIN_POSITIVE;
            match self.pivot_of[column as usize] {
                NONE => self.fresh.push(column),
                pivot => self.pending.push(Reverse(pivot)),
            }
        }
        entry.value += value;
        entry.terms += value.abs();
    }

    /// Takes an entry out of the row, unless it has cancelled.
    #[inline]
    fn take(&mut self, column: u32) -> Option<Entry> {
        let entry = std::mem::take(&mut self.work[column as usize]);
        if entry.value.abs() > CANCELLED * entry.terms {
            return Some(entry);
        }
        self.doubtful |= entry.value.abs() > 8.0 * f64::EPSILON * entry.terms;
        None
    }

    /// Clears the row's entries in the columns that have pivots. Gives the place of its multipliers.
    fn reduce(&mut self, row: &[(u32, f64)]) -> Range<usize> {
        let start = self.lower.len();
        self.fresh.clear();
        row.iter().for_each(|&(column, value)| self.add(column, value));
        while let Some(Reverse(number)) = self.pending.pop() {
            let Pivot { column, value, upper, .. } = self.pivots[number as usize].clone();
            let Some(entry) = self.take(column) else { continue };
            let multiplier = entry.value / value;
            self.lower.push((number, multiplier));
            for at in upper {
                let (column, value) = self.upper[at];
                self.add(column, -multiplier * value);
            }
        }
        start..self.lower.len()
    }

    fn pivot(&mut self, row: u32, lower: Range<usize>) {
        let start = self.upper.len();
        let (mut best, mut best_score, mut kept) = (start, -1.0, 1.0);
        for at in 0..self.fresh.len() {
            let column = self.fresh[at];
            let Some(Entry { value, terms }) = self.take(column) else { continue };
            let score = value.abs() * self.weights[column as usize] * if column == row { 1.0 } else { THRESHOLD };
            if score > best_score {
                (best, best_score, kept) = (self.upper.len(), score, value.abs() / terms);
            }
            self.upper.push((column, value));
        }
        if self.upper.len() == start {
            return self.dependent.push((row, lower));
        }
        self.shaky |= kept < 1e-7;
        let (column, value) = self.upper.swap_remove(best);
        self.pivot_of[column as usize] = self.pivots.len() as u32;
        self.pivots.push(Pivot { row, column, value, lower, upper: start..self.upper.len() });
    }

    /// Whether the factors hold so many more entries than the matrix that they are worth using again.
    pub fn is_costly(&self, matrix: &Matrix) -> bool {
        self.lower.len() + self.upper.len() > 2000 + 3 * matrix.entries.len()
    }

    /// Whether every column has a pivot.
    pub fn is_regular(&self) -> bool {
        self.pivots.len() == self.pivot_of.len()
    }

    /// Solves the independent rows, with 0 in each column that has no pivot.
    pub fn solve(&self, right: &[f64], solution: &mut Vec<f64>) {
        solution.clear();
        solution.resize(self.pivot_of.len(), 0.0);
        for pivot in &self.pivots {
            let earlier = self.lower[pivot.lower.clone()].iter();
            let sum: f64 = earlier.map(|&(at, by)| by * solution[self.pivots[at as usize].column as usize]).sum();
            solution[pivot.column as usize] = right[pivot.row as usize] - sum;
        }
        self.substitute_back(solution, 0.0);
    }

    fn substitute_back(&self, solution: &mut [f64], cancelled: f64) {
        for pivot in self.pivots.iter().rev() {
            let (mut sum, mut terms) = (solution[pivot.column as usize], 0.0);
            for &(column, value) in &self.upper[pivot.upper.clone()] {
                let term = value * solution[column as usize];
                (sum, terms) = (sum - term, terms + term.abs());
            }
            solution[pivot.column as usize] = if sum.abs() < cancelled * terms { 0.0 } else { sum / pivot.value };
        }
    }

    /// The weights of the rows whose sum is `right`, which is given by column.
    pub fn solve_transposed(&self, mut right: Vec<f64>) -> Vec<f64> {
        let mut weights = Vec::with_capacity(self.pivots.len());
        for pivot in &self.pivots {
            let weight = right[pivot.column as usize] / pivot.value;
            self.upper[pivot.upper.clone()].iter().for_each(|&(at, value)| right[at as usize] -= value * weight);
            weights.push(weight);
        }
        self.expand(weights)
    }

    /// Turns weights of the reduced rows into weights of the matrix's own.
    fn expand(&self, mut weights: Vec<f64>) -> Vec<f64> {
        let mut by_row = vec![0.0; self.pivots.len() + self.dependent.len()];
        for (number, pivot) in self.pivots.iter().enumerate().rev() {
            let weight = weights[number];
            by_row[pivot.row as usize] = weight;
            for &(at, by) in &self.lower[pivot.lower.clone()] {
                let (old, term) = (weights[at as usize], by * weight);
                weights[at as usize] = if (old - term).abs() < CANCELLED * term.abs() { 0.0 } else { old - term };
            }
        }
        by_row
    }

    pub fn dependent_rows(&self) -> impl Iterator<Item = usize> {
        self.dependent.iter().map(|dependent| dependent.0 as usize)
    }

    /// For a row that cancelled, the weights of the others whose sum it is.
    pub fn combination(&self, row: usize) -> Vec<f64> {
        let mut weights = vec![0.0; self.pivots.len()];
        let own = self.dependent.iter().filter(|dependent| dependent.0 as usize == row);
        own.flat_map(|own| &self.lower[own.1.clone()]).for_each(|&(at, by)| weights[at as usize] = by);
        self.expand(weights)
    }

    /// A direction in which no row changes. It moves every column that is undetermined.
    pub fn null_direction(&self) -> Vec<f64> {
        let start = |(column, &pivot)| if pivot == NONE { 1.0 + 0.5 * jitter(column as u64) } else { 0.0 };
        let mut direction: Vec<f64> = self.pivot_of.iter().enumerate().map(start).collect();
        self.substitute_back(&mut direction, 1e-10);
        direction
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::budget::Limits;

    fn factored(rows: &[Vec<f64>]) -> Factors {
        let (mut matrix, mut factors) = (Matrix::default(), Factors::default());
        matrix.clear(rows[0].len());
        for row in rows {
            (0..).zip(row).filter(|entry| *entry.1 != 0.0).for_each(|(column, &value)| matrix.push(column, value));
            matrix.end_row();
        }
        factors.factor(&matrix, &matrix.ordering(), &Budget::start(&Limits::default())).unwrap();
        factors
    }

    #[test]
    fn both_solves_invert_a_sparse_matrix() {
        let entry =
            |i: u64, j: u64| if (i + 1) % 30 == j || jitter(i * 31 + j) > 0.7 { jitter(i + 99 * j) } else { 0.0 };
        let rows: Vec<Vec<f64>> = (0..30).map(|i| (0..30).map(|j| entry(i, j)).collect()).collect();
        let (factors, right, mut x) = (factored(&rows), (0..30).map(jitter).collect::<Vec<_>>(), Vec::new());
        factors.solve(&right, &mut x);
        let y = factors.solve_transposed(right.clone());
        for i in 0..30 {
            assert!(((0..30).map(|j| rows[i][j] * x[j]).sum::<f64>() - right[i]).abs() < 1e-9);
            assert!(((0..30).map(|j| rows[j][i] * y[j]).sum::<f64>() - right[i]).abs() < 1e-9);
        }
    }

    #[test]
    fn rank_does_not_depend_on_units() {
        assert!(factored(&[vec![1e-20, 1e10], vec![2e-30, 1.0]]).is_regular());
        let factors = factored(&[vec![1e-21, 3e9, 0.0], vec![0.0, 0.0, 5.0], vec![1e-30, 3.0, 0.0]]);
        assert_eq!(factors.dependent_rows().collect::<Vec<_>>(), [2]);
        assert_eq!(
            factors.combination(2).iter().map(|&weight| weight != 0.0).collect::<Vec<_>>(),
            [true, false, false]
        );
        assert_eq!(factors.null_direction().iter().map(|&x| x != 0.0).collect::<Vec<_>>(), [true, true, false]);
    }
}
