//! Sequential quadratic programming for a function that is known only by its values, with central differences.

use crate::base::error::Result;
use crate::numeric::dense::{Matrix, diagonal, largest};
use crate::numeric::sqp::{Iterate, Sqp};

const MOST_RESTARTS: usize = 8;

/// The cost, then each condition's left side less its right. It is `None` where they are undefined.
pub type Heights = Option<Vec<f64>>;

pub struct Descent<'a> {
    pub bounds: &'a [(f64, f64)],
    /// For each condition, whether it must be zero, and not just zero or less.
    pub is_equation: &'a [bool],
    /// The step of a difference, relative to the variable's size.
    pub step: f64,
}

pub struct Stop {
    pub point: Vec<f64>,
    cost: f64,
    pub has_converged: bool,
    /// How far its last step went, relative to the variables' sizes.
    pub stride: f64,
    /// The gradient of each condition.
    pub slopes: Matrix,
}

impl Descent<'_> {
    /// Sizes and curvatures are judged at the start, and may be far off at the end. So a descent has converged
    /// only if another, from its end, stays there.
    pub fn settle(&self, start: &[f64], f: &mut dyn FnMut(&[f64]) -> Result<Heights>) -> Result<Option<Stop>> {
        let Some(mut stop) = self.run(start, f)? else { return Ok(None) };
        for _ in 0..MOST_RESTARTS {
            let is_astray = stop.point.iter().zip(start).any(|(x, first)| x.abs() > 1e15 * first.abs().max(1.0));
            if is_astray {
                break;
            }
            let Some(next) = self.run(&stop.point, f)? else { break };
            let stays = |(new, old): (&f64, &f64)| (new - old).abs() <= self.step * old.abs();
            let is_level = (next.cost - stop.cost).abs() <= self.step.powi(2) * stop.cost.abs();
            if is_level || next.point.iter().zip(&stop.point).all(stays) {
                return Ok(Some(if stop.has_converged { stop } else { next }));
            }
            stop = next;
        }
        Ok(Some(Stop { has_converged: false, ..stop }))
    }

    /// The heights must be defined at the start.
    pub fn run(&self, start: &[f64], f: &mut dyn FnMut(&[f64]) -> Result<Heights>) -> Result<Option<Stop>> {
        let Some(heights) = f(start)? else { return Ok(None) };
        let size =
            |(&x, bound): (&f64, &(f64, f64))| if x == 0.0 { 1.0 } else { x.abs() }.min(bound.1 - bound.0).max(1e-300);
        let sizes: Vec<f64> = start.iter().zip(self.bounds).map(size).collect();
        let (mut at, curvatures) = self.linearise(start.to_vec(), heights, &sizes, f)?;
        let mut sqp = Sqp::new(self.bounds, &sizes, self.is_equation);
        sqp.weight = 1.0 / Some(largest(&at.gradients[0])).filter(|steepest| steepest.is_normal()).unwrap_or(1.0);
        // Along an axis without curvature, the first step is 100 sizes at most.
        let inverse = |curvature: &f64| 1.0 / (sqp.weight * curvature).abs().max(1e-2);
        let fresh = diagonal(&curvatures.iter().map(inverse).collect::<Vec<f64>>());
        sqp.inverse_hessian = fresh.clone();
        let (mut is_fresh, mut has_converged, mut stride) = (true, false, 0.0);
        for _ in 0..if self.step > 1e-2 { 30 } else { 100 + 20 * start.len() } {
            let step = sqp.step(&at);
            let relative = |column: usize| step.direction[column] / (at.x[column].abs() / sizes[column]).max(1.0);
            let length = largest(&(0..start.len()).map(relative).collect::<Vec<f64>>());
            let shares = std::iter::successors(Some(1f64.min(2.0 / length)), |share| Some(0.3 * share))
                .take_while(|share| share * length > self.step.powi(2) * 1e-2 && *share > 1e-12);
            let Some(trial) = sqp.search((&at, &step), shares, 0.0, &mut *f)? else {
                has_converged = is_fresh || length <= self.step;
                if has_converged {
                    break;
                }
                (sqp.inverse_hessian, is_fresh) = (fresh.clone(), true);
                continue;
            };
            let next = self.linearise(trial.x, trial.values, &sizes, f)?.0;
            sqp.update(&step, trial.share, [&at, &next], false);
            (at, is_fresh, stride) = (next, false, trial.share * length);
            if at.x.iter().zip(&sizes).any(|(x, size)| x.abs() > 1e15 * size) {
                break;
            }
        }
        let unscaled = |gradient: &Vec<f64>| gradient.iter().zip(&sizes).map(|(slope, size)| slope / size).collect();
        let slopes = at.gradients[1..].iter().map(unscaled).collect();
        Ok(Some(Stop { point: at.x, cost: at.values[0], has_converged, stride, slopes }))
    }

    /// The gradient of each height, and the cost's curvature along each axis, in units of the sizes.
    fn linearise(
        &self,
        x: Vec<f64>,
        heights: Vec<f64>,
        sizes: &[f64],
        f: &mut dyn FnMut(&[f64]) -> Result<Heights>,
    ) -> Result<(Iterate, Vec<f64>)> {
        let (mut slopes, mut curvatures, mut point) =
            (vec![vec![0.0; x.len()]; heights.len()], vec![0.0; x.len()], x.to_vec());
        for at in 0..x.len() {
            let (mut ends, mut step) = (Vec::new(), self.step * x[at].abs().max(sizes[at] * self.step.sqrt()));
            // An estimate is flat on a small scale, so its step grows until something moves.
            for _ in 0..if self.step > 1e-2 { 6 } else { 1 } {
                ends.clear();
                for side in [-step, step] {
                    point[at] = (x[at] + side).clamp(self.bounds[at].0, self.bounds[at].1);
                    let read = if point[at] == x[at] { None } else { f(&point)? };
                    ends.push(read.map_or((0.0, heights.to_vec()), |read| ((point[at] - x[at]) / sizes[at], read)));
                }
                if ends[0].1[1..] != ends[1].1[1..] || (heights.len() == 1 && ends[0].1 != ends[1].1) {
                    break;
                }
                step *= 3.0;
            }
            point[at] = x[at];
            let [(left, below), (right, above)] = [&ends[0], &ends[1]];
            let finite = |x: f64| if x.is_finite() { x } else { 0.0 };
            (0..heights.len()).for_each(|row| slopes[row][at] = finite((above[row] - below[row]) / (right - left)));
            // Twice the second divided difference, since a bound may make the two steps unequal.
            curvatures[at] =
                finite(2.0 * ((above[0] - heights[0]) / right - (below[0] - heights[0]) / left) / (right - left));
        }
        Ok((Iterate { x, values: heights, gradients: slopes }, curvatures))
    }
}
