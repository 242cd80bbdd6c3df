//! A point with its multipliers, the sizes by which it is measured, and Newton's equations there.
//!
//! Nothing is scaled beforehand. Each test and each regularisation is in the units of the terms at the point, so
//! money in millions and a discount of a billionth need no care.

use super::derivatives::Derivatives;
use super::programme::{Programme, Source};
use crate::base::budget::{Budget, Stop};
use crate::judge::tolerance::{CANCELLATION, DIGITS, NOISE};
use crate::numeric::symmetric::Symmetric;

/// The share of its natural size that is added to each pivot, so that no order of elimination meets a 0.
const REGULARISATION: f64 = 2e-8;
/// At a stationary point, no variable alone could gain more than this share of the objective.
const GAIN: f64 = 1e-8;

#[derive(Clone, Default)]
pub struct Point {
    pub x: Vec<f64>,
    /// By row.
    pub multipliers: Vec<f64>,
}

pub struct State<'a> {
    pub at: Derivatives<'a>,
    pub point: Point,
    /// By variable.
    pub ends: Vec<[f64; 2]>,
    /// By variable: the size of a large change, the Lagrangian's slope, and the size of the terms in that slope.
    pub sizes: Vec<f64>,
    pub slopes: Vec<f64>,
    pub slope_terms: Vec<f64>,
    /// By row: the size of its terms, and how far large changes would move it.
    pub row_terms: Vec<f64>,
    pub row_sizes: Vec<f64>,
    /// The size of the objective's terms, or a tiny one if they vanish.
    pub scale: f64,
    /// The most that a large change of one variable might move the Lagrangian.
    pub unit: f64,
    least_scale: f64,
    matrix: Symmetric,
    weights: Vec<f64>,
    pub budget: &'a Budget,
    /// About how many operations have been spent.
    pub work: f64,
    factoring: f64,
}

impl<'a> State<'a> {
    pub fn new(programme: &'a Programme, budget: &'a Budget) -> Result<Option<State<'a>>, Stop> {
        let (at, count, rows) = (Derivatives::new(programme, budget)?, programme.variables.len(), programme.rows.len());
        let mut pairs: Vec<[u32; 2]> = (0..(count + rows) as u32).map(|at| [at, at]).collect();
        pairs.extend(&at.pairs[count..]);
        (0..rows).for_each(|row| pairs.extend(at.row(row).map(|(column, _)| [column as u32, (count + row) as u32])));
        Ok(Symmetric::new(count + rows, pairs, budget)?.map(|matrix| State {
            at,
            point: Point::default(),
            ends: Vec::new(),
            sizes: vec![1.0; count],
            slopes: vec![0.0; count],
            slope_terms: vec![0.0; count],
            row_terms: vec![0.0; rows],
            row_sizes: vec![1.0; rows],
            scale: 1.0,
            unit: 1.0,
            least_scale: 0.0,
            factoring: matrix.cost() as f64,
            matrix,
            weights: vec![1.0; count + rows],
            budget,
            work: 0.0,
        }))
    }

    /// How many operations one factorisation takes.
    pub fn factoring(&self) -> f64 {
        self.factoring
    }

    /// Returns whether the programme is defined there.
    pub fn begin(&mut self, x: Vec<f64>, ends: Vec<[f64; 2]>) -> bool {
        (self.ends, self.least_scale) = (ends, 0.0);
        let is_defined = self.move_to(Point { x, multipliers: vec![0.0; self.row_terms.len()] });
        self.least_scale = 1e-14 * self.unit.min(1.0);
        self.scale = self.scale.max(self.least_scale);
        is_defined
    }

    pub fn move_to(&mut self, point: Point) -> bool {
        self.point = point;
        self.at.evaluate(&self.point.x) && self.measure()
    }

    /// Differentiates where the programme was last evaluated. Returns whether the slopes are finite.
    pub fn measure(&mut self) -> bool {
        let State { at, point: Point { x, multipliers }, sizes, slopes, slope_terms, .. } = self;
        at.differentiate(multipliers);
        self.work += 2.0 * at.cost() as f64;
        for (j, &slope) in at.gradient.iter().enumerate() {
            (slopes[j], slope_terms[j]) = (slope, slope.abs());
        }
        for (i, &multiplier) in multipliers.iter().enumerate() {
            self.row_terms[i] = at.programme.rows[i].constant.abs();
            for (j, slope) in at.row(i) {
                slopes[j] += multiplier * slope;
                slope_terms[j] += (multiplier * slope).abs();
                self.row_terms[i] += (slope * x[j]).abs();
            }
        }
        // The rounding of a point moves its slopes. Beside a pole that is no excuse, and there the curve is concave.
        let mut add_bend = |i: usize, j: usize, bend: f64| {
            if at.hessian[i] > 0.0 && bend.is_finite() {
                slope_terms[i] += (bend * x[j]).abs();
            }
        };
        (0..x.len()).for_each(|j| add_bend(j, j, at.hessian[j]));
        for (i, j, bend) in at.off_diagonal() {
            add_bend(i, j, bend);
            add_bend(j, i, bend);
        }
        self.unit = 0.0;
        for (j, variable) in at.programme.variables.iter().enumerate() {
            let terms = if let Source::Row(row) = variable.source { self.row_terms[row] } else { 0.0 };
            let [lo, hi] = self.ends[j];
            sizes[j] = x[j].abs().max(terms).max(1.0).min(hi - lo);
            let reach = sizes[j].min(x[j] - lo).min(hi - x[j]);
            self.unit = self.unit.max(slope_terms[j] * x[j].abs().max(reach) + at.hessian[j].abs() * reach * reach);
        }
        if self.unit == 0.0 {
            self.unit = 1.0;
        }
        for (i, size) in self.row_sizes.iter_mut().enumerate() {
            *size = at.row(i).map(|(j, slope)| slope.abs() * sizes[j]).sum::<f64>().max(self.row_terms[i]).max(1e-100);
        }
        self.scale = at.programme.objective.size_at(&at.values).max(self.least_scale);
        slopes.iter().all(|slope| slope.is_finite())
    }

    /// The most by which a row misses, relative to what large changes would do.
    pub fn miss(&self) -> f64 {
        self.at.rows.iter().zip(&self.row_sizes).fold(0.0, |most, (row, size)| most.max(row.abs() / size))
    }

    pub fn is_feasible(&self) -> bool {
        let allowed = |i: usize| 0.1 * DIGITS * self.row_terms[i] + 1e-3 * CANCELLATION * self.row_sizes[i];
        self.at.rows.iter().enumerate().all(|(i, row)| row.abs() <= allowed(i))
    }

    /// How far a variable may go down its slope.
    pub fn room(&self, j: usize) -> f64 {
        if self.slopes[j] > 0.0 { self.point.x[j] - self.ends[j][0] } else { self.ends[j][1] - self.point.x[j] }
    }

    /// The Karush-Kuhn-Tucker conditions: the rows hold, and each slope is rounding, or has no room to gain.
    pub fn meets_kkt(&self) -> bool {
        let is_level = |j: usize| {
            let slope = self.slopes[j].abs();
            slope <= DIGITS * self.slope_terms[j] || slope * self.room(j).min(self.sizes[j]) <= GAIN * self.scale
        };
        self.is_feasible() && (0..self.sizes.len()).all(is_level)
    }

    /// Factors Newton's equations, with `diagonal` added to the Hessian. A variable whose entry is infinite is held.
    /// Returns whether the Hessian is positive definite along the rows. `least` is a negligible part of the objective.
    pub fn factor(&mut self, diagonal: &[f64], least: f64) -> Result<bool, Stop> {
        self.budget.check()?;
        self.work += self.factoring;
        let State { at, matrix, sizes, weights, slope_terms, row_sizes, unit, .. } = self;
        let (count, is_held) = (diagonal.len(), |j: usize| diagonal[j] == f64::INFINITY);
        let (mut shifts, mut stiffness) = (Vec::with_capacity(weights.len()), Vec::with_capacity(count));
        matrix.entries.clear();
        for j in 0..count {
            let natural = (slope_terms[j] * sizes[j]).max(least) / (sizes[j] * sizes[j]);
            matrix.entries.push(if is_held(j) { 1.0 } else { at.hessian[j] + diagonal[j] });
            shifts.push(REGULARISATION * natural);
            stiffness.push(natural.max(at.hessian[j].abs() + diagonal[j]));
            weights[j] = 1.0 / (stiffness[j].min(1e300) * *unit).sqrt();
        }
        for (i, size) in row_sizes.iter().enumerate() {
            let pivot: f64 = at.row(i).map(|(j, slope)| slope * slope / stiffness[j]).sum();
            // A row of which every variable is held has nothing to move.
            matrix.entries.push(if pivot > 0.0 { 0.0 } else { -size * size / least });
            shifts.push(-REGULARISATION * pivot);
            weights[count + i] = 1.0 / size;
        }
        matrix.entries.extend(at.off_diagonal().map(|(i, j, bend)| if is_held(i) || is_held(j) { 0.0 } else { bend }));
        for i in 0..row_sizes.len() {
            matrix.entries.extend(at.row(i).map(|(j, slope)| if is_held(j) { 0.0 } else { slope }));
        }
        Ok(matrix.factor(&shifts).is_some_and(|positive| positive == count))
    }

    /// After `factor`, the changes of the variables and then of the multipliers that would cancel these slopes and rows.
    pub fn newton(&mut self, slopes: &[f64], rows: &[f64]) -> Vec<f64> {
        let right: Vec<f64> = slopes.iter().chain(rows).map(|x| -x).collect();
        self.matrix.solve(&right, &self.weights)
    }

    /// An interior point only comes near its ends. This puts the `held` variables on theirs, and solves for the rest by
    /// Newton's method. With a `barrier`, the rest are still kept from their ends. Returns whether it met the conditions.
    pub fn polish(&mut self, mut held: Vec<Option<f64>>, barrier: f64) -> Result<bool, Stop> {
        const MOST_STEPS: usize = 10;
        let (mut point, count) = (self.point.clone(), held.len());
        let (mut is_met, mut last) = (false, f64::INFINITY);
        let least = (1e-20 * self.unit).max(barrier);
        for turn in 0..MOST_STEPS {
            point.x.iter_mut().zip(&held).for_each(|(x, end)| *x = end.unwrap_or(*x));
            if !self.move_to(point.clone()) {
                return Ok(false);
            }
            let (mut diagonal, mut slopes) = (vec![0.0; count], self.slopes.clone());
            for j in 0..count {
                let is_pulled = self.room(j) > NOISE * self.sizes[j] && slopes[j].abs() > DIGITS * self.slope_terms[j];
                held[j].take_if(|_| turn > 0 && barrier == 0.0 && is_pulled);
                if held[j].is_some() {
                    (diagonal[j], slopes[j]) = (f64::INFINITY, 0.0);
                } else if barrier > 0.0 {
                    let offsets = self.ends[j].map(|end| point.x[j] - end);
                    slopes[j] -= offsets.iter().map(|offset| barrier / offset).sum::<f64>();
                    diagonal[j] = offsets.iter().map(|offset| barrier / (offset * offset)).sum();
                }
            }
            // Steps go on past the conditions, to the last digit, since a bound needs that.
            let steepness = |j: usize| (slopes[j].abs() / self.slope_terms[j]).max(0.0);
            let error = (0..count).map(steepness).fold(self.miss(), f64::max);
            is_met = turn > 0 && self.meets_kkt();
            if (is_met && (error < 1e-14 || error > 0.7 * last)) || turn + 1 == MOST_STEPS {
                break;
            }
            last = if is_met { error } else { f64::INFINITY };
            self.factor(&diagonal, least)?;
            let step = self.newton(&slopes, &self.at.rows.clone());
            for (j, x) in point.x.iter_mut().enumerate() {
                let (moved, [lo, hi]) = (*x + step[j], self.ends[j]);
                let is_noise = moved.abs() < (1e-6 * step[j].abs()).clamp(1e-26 * self.sizes[j], 1e-16 * self.sizes[j]);
                *x = if is_noise { 0.0 } else { moved }.clamp(lo, hi);
                held[j] = held[j].or((*x == lo || *x == hi).then_some(*x));
            }
            point.multipliers.iter_mut().zip(&step[count..]).for_each(|(own, change)| *own += change);
        }
        Ok(is_met)
    }
}
