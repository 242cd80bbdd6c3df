//! Sequential quadratic programming, with Powell's damped BFGS update and a line search on an exact penalty.
//!
//! Row 0 is the objective, and each other row is to be 0, or at most 0. Gradients and steps are in units of the
//! variables' scales. The caller supplies the derivatives, and says when to stop.

use super::dense::{Matrix, add_to, axis, diagonal, dot, scaled, times};
use super::quadratic::{self, Limit};

/// A point, with each row's value and gradient there.
pub struct Iterate {
    pub x: Vec<f64>,
    pub values: Vec<f64>,
    pub gradients: Matrix,
}

/// The solution of one quadratic subproblem.
pub struct Step {
    pub direction: Vec<f64>,
    /// By row. The objective's is its weight.
    multipliers: Vec<f64>,
    /// The model's Hessian times the direction.
    hs: Vec<f64>,
    pub work: usize,
}

/// A point that the line search accepted, at this share of the step.
pub struct Trial {
    pub share: f64,
    pub x: Vec<f64>,
    pub values: Vec<f64>,
}

pub struct Sqp<'a> {
    bounds: &'a [(f64, f64)],
    scales: &'a [f64],
    /// By row after the objective.
    is_equation: &'a [bool],
    penalties: Vec<f64>,
    /// What the objective is multiplied by, to bring its gradient near 1. With 0, steps only move onto the rows.
    pub weight: f64,
    /// Of the Lagrangian.
    pub inverse_hessian: Matrix,
}

/// A vector's length, or 1 if that cannot be divided by.
pub fn norm(x: &[f64]) -> f64 {
    Some(dot(x, x).sqrt()).filter(|norm| norm.is_normal()).unwrap_or(1.0)
}

impl<'a> Sqp<'a> {
    pub fn new(bounds: &'a [(f64, f64)], scales: &'a [f64], is_equation: &'a [bool]) -> Sqp<'a> {
        let (penalties, inverse_hessian) = (vec![0.0; is_equation.len()], diagonal(&vec![1.0; scales.len()]));
        Sqp { bounds, scales, is_equation, penalties, weight: 1.0, inverse_hessian }
    }

    /// The linearised rows with normals of length 1, and then the bounds.
    fn limits(&self, at: &Iterate) -> Vec<Limit> {
        let mut limits = Vec::new();
        for (row, &is_equation) in (1..).zip(self.is_equation) {
            let length = norm(&at.gradients[row]);
            let normal = at.gradients[row].iter().map(|slope| slope / length).collect();
            limits.push(Limit { normal, value: at.values[row] / length, is_equation });
        }
        for (column, &(lo, hi)) in self.bounds.iter().enumerate() {
            for (sign, end) in [(-1.0, lo), (1.0, hi)].into_iter().filter(|pair| pair.1.is_finite()) {
                let value = sign * (at.x[column] - end) / self.scales[column];
                limits.push(Limit { normal: axis(at.x.len(), column, sign), value, is_equation: false });
            }
        }
        limits
    }

    /// Solves the subproblem, and raises the penalties until its step lowers the merit.
    pub fn step(&mut self, at: &Iterate) -> Step {
        let (limits, gradient) = (self.limits(at), scaled(&at.gradients[0], self.weight));
        let solved = quadratic::minimize(&self.inverse_hessian, &gradient, &limits);
        // The step is stationary, so Hs + gradient + Σ multiplier * normal = 0.
        let mut hs = scaled(&gradient, -1.0);
        limits.iter().zip(&solved.multipliers).for_each(|(limit, by)| add_to(&mut hs, -by, &limit.normal));
        let mut multipliers = vec![self.weight];
        for ((penalty, multiplier), gradient) in
            self.penalties.iter_mut().zip(solved.multipliers).zip(&at.gradients[1..])
        {
            // A penalty above the multiplier is exact. It falls only halfway at a time, which keeps steps from cycling.
            let needed = if self.weight == 0.0 { 1.0 } else { 1.5 * multiplier.abs() + 1e-6 } / norm(gradient);
            *penalty = needed.max(0.5 * (*penalty + needed));
            multipliers.push(multiplier / norm(gradient));
        }
        Step { direction: solved.step, multipliers, hs, work: solved.work }
    }

    /// The multiplier of each row after the objective, if the point is a local minimum.
    pub fn multipliers(&self, at: &Iterate) -> Vec<f64> {
        let mut limits = self.limits(at);
        limits.iter_mut().for_each(|limit| limit.value = if limit.value > -1e-9 { 0.0 } else { f64::MIN });
        let solved = quadratic::minimize(&self.inverse_hessian, &at.gradients[0], &limits);
        let rows = solved.multipliers.into_iter().zip(self.is_equation).zip(&at.gradients[1..]);
        rows.map(|((x, &is_equation), gradient)| if is_equation { x } else { x.max(0.0) } / norm(gradient)).collect()
    }

    fn merit(&self, values: &[f64]) -> f64 {
        let violation = |(&x, &is_equation): (&f64, &bool)| if is_equation { x.abs() } else { x.max(0.0) };
        let violations: Vec<f64> = values[1..].iter().zip(self.is_equation).map(violation).collect();
        self.weight * values[0] + dot(&self.penalties, &violations)
    }

    /// The first of some shares of a step that lowers the merit, or raises it by less than a relative `allowance`.
    /// `f` gives the rows' values where they are defined.
    pub fn search<E>(
        &self,
        (at, step): (&Iterate, &Step),
        shares: impl Iterator<Item = f64>,
        allowance: f64,
        mut f: impl FnMut(&[f64]) -> Result<Option<Vec<f64>>, E>,
    ) -> Result<Option<Trial>, E> {
        let before = self.merit(&at.values);
        let limit = if allowance > 0.0 { before + allowance * (1.0 + before.abs()) } else { before };
        for share in shares {
            let moved = |(column, &(lo, hi)): (usize, &(f64, f64))| {
                let change = share * step.direction[column] * self.scales[column];
                let x = (at.x[column] + change).max(lo).min(hi);
                // A step onto a bound must not stop a rounding error short of it.
                [lo, hi].into_iter().find(|end| (x - end).abs() <= 1e-13 * change.abs()).unwrap_or(x)
            };
            let x: Vec<f64> = self.bounds.iter().enumerate().map(moved).collect();
            if let Some(values) = f(&x)?.filter(|values| self.merit(values) < limit) {
                return Ok(Some(Trial { share, x, values }));
            }
        }
        Ok(None)
    }

    /// Takes in how the gradients changed over a share of a step. If it `resizes`, the model's curvature is first set
    /// to what the step met, which suits a first Hessian that was a mere guess.
    pub fn update(&mut self, step: &Step, share: f64, [old, new]: [&Iterate; 2], resizes: bool) {
        let (s, hs) = (scaled(&step.direction, share), scaled(&step.hs, share));
        // The change in the Lagrangian's gradient.
        let mut y = vec![0.0; s.len()];
        for (row, &multiplier) in step.multipliers.iter().enumerate() {
            add_to(&mut y, multiplier, &new.gradients[row]);
            add_to(&mut y, -multiplier, &old.gradients[row]);
        }
        let (sy, shs) = (dot(&s, &y), dot(&s, &hs));
        if sy < 0.2 * shs {
            // Powell's damping blends in Hs until s·y = 0.2 s·Hs, so the matrix stays positive definite.
            let theta = 0.8 * shs / (shs - sy);
            y.iter_mut().zip(&hs).for_each(|(y, hs)| *y = theta * *y + (1.0 - theta) * hs);
        } else if resizes && sy > 0.0 {
            self.inverse_hessian = diagonal(&vec![dot(&s, &s) / sy; s.len()]);
        }
        // The inverse B becomes (I - s y'/s·y) B (I - y s'/s·y) + s s'/s·y, which maps y to s.
        let (sy, by) = (dot(&s, &y), times(&self.inverse_hessian, &y));
        let stretch = 1.0 + dot(&y, &by) / sy;
        if sy > 1e-300 && (stretch / sy).is_finite() {
            for (at, row) in self.inverse_hessian.iter_mut().enumerate() {
                add_to(row, (stretch * s[at] - by[at]) / sy, &s);
                add_to(row, -s[at] / sy, &by);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::dense::{largest, plus};

    /// The point at which it stops, and the multipliers there.
    fn minimize(f: fn(&[f64]) -> Vec<f64>, x: &[f64], bound: (f64, f64), is_equation: &[bool]) -> [Vec<f64>; 2] {
        let linearise = |x: Vec<f64>| {
            let beside = |row: usize, column: usize, by: f64| f(&plus(&x, by, &axis(x.len(), column, 1.0)))[row];
            let slope = |row, column| (beside(row, column, 1e-6) - beside(row, column, -1e-6)) / 2e-6;
            let gradients = (0..=is_equation.len()).map(|row| (0..x.len()).map(|at| slope(row, at)).collect());
            Iterate { values: f(&x), gradients: gradients.collect(), x }
        };
        let (bounds, scales) = (vec![bound; x.len()], vec![1.0; x.len()]);
        let (mut sqp, mut at) = (Sqp::new(&bounds, &scales, is_equation), linearise(x.to_vec()));
        for _ in 0..100 {
            let (step, shares) = (sqp.step(&at), (0..30).map(|cuts| 0.5f64.powi(cuts)));
            let Ok(Some(trial)) = sqp.search((&at, &step), shares, 0.0, |x| Ok::<_, ()>(Some(f(x)))) else { break };
            let next = linearise(trial.x);
            sqp.update(&step, trial.share, [&at, &next], false);
            at = next;
        }
        [at.x.clone(), Sqp::new(&bounds, &scales, is_equation).multipliers(&at)]
    }

    fn assert_near(found: &[f64], known: &[f64]) {
        assert!(largest(&plus(found, -1.0, known)) < 1e-5, "{found:?} is not {known:?}");
    }

    #[test]
    fn it_follows_rosenbrocks_valley_to_the_minimum_or_to_a_bound() {
        let f = |x: &[f64]| vec![100.0 * (x[1] - x[0] * x[0]).powi(2) + (1.0 - x[0]).powi(2)];
        assert_near(&minimize(f, &[-1.2, 1.0], (f64::NEG_INFINITY, f64::INFINITY), &[])[0], &[1.0, 1.0]);
        let [x, _] = minimize(f, &[0.0, 0.3], (-2.0, 0.5), &[]);
        assert_eq!(x[0], 0.5);
        assert_near(&x, &[0.5, 0.25]);
    }

    /// Problem 71 of Hock and Schittkowski.
    #[test]
    fn it_meets_an_equation_an_inequality_and_a_bound() {
        let f = |x: &[f64]| {
            vec![x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], 25.0 - x.iter().product::<f64>(), dot(x, x) - 40.0]
        };
        let [x, multipliers] = minimize(f, &[1.0, 5.0, 5.0, 1.0], (1.0, 5.0), &[false, true]);
        assert_near(&x, &[1.0, 4.742_999_6, 3.821_150_0, 1.379_408_3]);
        assert_near(&multipliers, &[0.552_293_7, 0.161_468_6]);
    }
}
