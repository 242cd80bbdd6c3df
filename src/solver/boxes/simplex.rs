//! Bounds from a small dense linear relaxation, by the dual simplex method.
//!
//! Every variable is boxed, so any basis can start any objective. The method only proposes multipliers:
//! the bound is then worked out from the original rows, as Neumaier and Shcherbina do, so it is safe.

use crate::interval::Interval;
use crate::numeric::dense::{add_to, dot};

const FEASIBLE: f64 = 1e-11;
const LEAST_PIVOT: f64 = 1e-11;

/// The first variables are the columns, and each row's sum is one more.
#[derive(Default)]
pub struct Simplex {
    columns: usize,
    matrix: Vec<f64>,
    pub bounds: Vec<Interval>,
    /// Gives the basic variables from the others.
    tableau: Vec<f64>,
    basic: Vec<usize>,
    nonbasic: Vec<usize>,
    costs: Vec<f64>,
    /// The values of the variables in `nonbasic`.
    corner: Vec<f64>,
    /// By variable, at the last basis.
    pub point: Vec<f64>,
    /// Whether `point` meets every row.
    pub is_feasible: bool,
    ratios: Vec<(f64, usize)>,
    scratch: Vec<f64>,
    pub work: usize,
}

impl Simplex {
    /// Starts again, with columns that lie in [-1, 1].
    pub fn reset(&mut self, columns: usize) {
        self.columns = columns;
        self.matrix.clear();
        self.tableau.clear();
        self.basic.clear();
        self.bounds.clear();
        self.bounds.resize(columns, Interval::new(-1.0, 1.0));
        self.nonbasic.clear();
        self.nonbasic.extend(0..columns);
        self.corner.clear();
        self.corner.resize(columns, -1.0);
    }

    /// The sizes of the terms must come to 1 at most. Returns the row's variable.
    pub fn add_row(&mut self, terms: impl Iterator<Item = (usize, f64)>, range: Interval) -> usize {
        let start = self.matrix.len();
        self.matrix.resize(start + self.columns, 0.0);
        terms.for_each(|(column, size)| self.matrix[start + column] = size);
        self.tableau.extend_from_slice(&self.matrix[start..]);
        self.basic.push(self.bounds.len());
        self.bounds.push(range);
        self.bounds.len() - 1
    }

    fn row(&self, at: usize) -> &[f64] {
        &self.tableau[at * self.columns..][..self.columns]
    }

    /// A lower bound on `sign` times a variable, given about how that depends on the nonbasic ones.
    fn certified(&mut self, variable: usize, sign: f64) -> f64 {
        let (columns, rest) = (self.columns, &mut self.scratch);
        rest.clear();
        rest.resize(columns, 0.0);
        let least = |weight: f64, range: Interval| weight * if weight > 0.0 { range.lo } else { range.hi };
        let (mut bound, mut size) = (0.0, 1.0);
        let mut take = |row: usize, weight: f64| {
            let entries = &self.matrix[(row - columns) * columns..][..columns];
            add_to(rest, weight, entries);
        };
        for (&row, &weight) in self.nonbasic.iter().zip(&self.costs).filter(|pair| *pair.0 >= columns && *pair.1 != 0.0)
        {
            take(row, -weight);
            bound += least(weight, self.bounds[row]);
            size += weight.abs();
        }
        if variable >= columns {
            take(variable, sign);
        } else {
            rest[variable] += sign;
        }
        bound += rest.iter().zip(&self.bounds).map(|(&weight, &range)| least(weight, range)).sum::<f64>();
        let bound = bound - 2.0 * (self.bounds.len() + 2) as f64 * f64::EPSILON * size;
        if bound.is_finite() { bound } else { f64::NEG_INFINITY }
    }

    /// Sets the costs to those of `sign` times a variable.
    fn price(&mut self, variable: usize, sign: f64) {
        self.costs.clear();
        match self.basic.iter().position(|&basic| basic == variable) {
            Some(at) => self.costs.extend(self.tableau[at * self.columns..][..self.columns].iter().map(|x| sign * x)),
            None => self.costs.extend(self.nonbasic.iter().map(|&other| if other == variable { sign } else { 0.0 })),
        }
    }

    /// A lower bound on `sign` times a variable, or `None` if the rows cannot all be met.
    pub fn least(&mut self, variable: usize, sign: f64) -> Option<f64> {
        self.price(variable, sign);
        for ((x, &cost), &variable) in self.corner.iter_mut().zip(&self.costs).zip(&self.nonbasic) {
            let range = self.bounds[variable];
            *x = if cost > 0.0 || cost == 0.0 && *x <= range.lo { range.lo } else { range.hi };
        }
        self.point.resize(self.bounds.len(), 0.0);
        self.is_feasible = false;
        for _ in 0..3 * self.basic.len() + 10 {
            self.work += 10 + self.tableau.len() / 6;
            let mut worst = (FEASIBLE, None);
            for at in 0..self.basic.len() {
                let (x, range) = (dot(self.row(at), &self.corner), self.bounds[self.basic[at]]);
                self.point[self.basic[at]] = x;
                if (range.clamp(x) - x).abs() > worst.0 {
                    worst = ((range.clamp(x) - x).abs(), Some((at, range.clamp(x), (range.clamp(x) - x).signum())));
                }
            }
            let (excess, Some((at, end, direction))) = worst else {
                self.is_feasible = true;
                break;
            };
            let Some(entering) = self.entering(at, direction, excess) else {
                let leaving = self.basic[at];
                self.price(leaving, -direction);
                if self.certified(leaving, -direction) > -direction * end {
                    return None;
                }
                self.price(variable, sign);
                break;
            };
            self.pivot(at, entering);
            self.corner[entering] = end;
        }
        self.nonbasic.iter().zip(&self.corner).for_each(|(&variable, &x)| self.point[variable] = x);
        Some(self.certified(variable, sign))
    }

    /// The ratio test. A variable that cannot make up the excess alone is moved to its other end.
    fn entering(&mut self, at: usize, direction: f64, mut excess: f64) -> Option<usize> {
        self.ratios.clear();
        let row = &self.tableau[at * self.columns..][..self.columns];
        for (column, &entry) in row.iter().enumerate() {
            let range = self.bounds[self.nonbasic[column]];
            let helps =
                if entry * direction > 0.0 { self.corner[column] < range.hi } else { self.corner[column] > range.lo };
            if helps && entry.abs() > LEAST_PIVOT {
                // Among ties, the largest pivot comes first.
                self.ratios.push(((self.costs[column].abs() + 1e-14) / entry.abs(), column));
            }
        }
        loop {
            let first = (0..self.ratios.len()).min_by(|&a, &b| self.ratios[a].0.total_cmp(&self.ratios[b].0))?;
            let column = self.ratios.swap_remove(first).1;
            let range = self.bounds[self.nonbasic[column]];
            excess -= row[column].abs() * range.width();
            if excess <= FEASIBLE / 2.0 {
                return Some(column);
            }
            self.corner[column] = if self.corner[column] > range.lo { range.lo } else { range.hi };
        }
    }

    fn pivot(&mut self, at: usize, column: usize) {
        let (row, inverse) = (&mut self.scratch, 1.0 / self.tableau[at * self.columns + column]);
        row.clear();
        row.extend(self.tableau[at * self.columns..][..self.columns].iter().map(|entry| -entry * inverse));
        row[column] = inverse;
        for other in self.tableau.chunks_exact_mut(self.columns).chain([&mut self.costs[..]]) {
            let weight = std::mem::take(&mut other[column]);
            if weight != 0.0 {
                add_to(other, weight, row);
            }
        }
        self.tableau[at * self.columns..][..self.columns].copy_from_slice(row);
        std::mem::swap(&mut self.basic[at], &mut self.nonbasic[column]);
    }
}
