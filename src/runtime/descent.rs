//! Sequential quadratic programming for a function that is known only by its values.
//!
//! Gradients are central differences, the inverse Hessian is Powell's damped BFGS, and each step is found by
//! Hildreth's dual method and checked on an exact penalty.

use crate::base::error::Result;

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
    pub slopes: Vec<Vec<f64>>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn times(matrix: &[Vec<f64>], vector: &[f64]) -> Vec<f64> {
    matrix.iter().map(|row| dot(row, vector)).collect()
}

pub fn diagonal(entries: &[f64]) -> Vec<Vec<f64>> {
    (0..entries.len()).map(|i| (0..entries.len()).map(|j| if i == j { entries[i] } else { 0.0 }).collect()).collect()
}

/// A linear condition on a step d: `slope . d + height` is zero, or at most zero.
pub struct Row<'a> {
    pub slope: &'a [f64],
    pub height: f64,
    pub is_equation: bool,
}

/// The step that is best for a quadratic model under some rows, and the rows' multipliers.
pub fn best_step(inverse: &[Vec<f64>], gradient: &[f64], rows: &[Row]) -> (Vec<f64>, Vec<f64>) {
    let (mut step, mut prices): (Vec<f64>, _) =
        (times(inverse, gradient).iter().map(|d| -d).collect(), vec![0.0; rows.len()]);
    let mut pushes: Vec<Option<Vec<f64>>> = vec![None; rows.len()];
    let mut first = None;
    for _ in 0..2000 {
        let mut moved = 0.0;
        for ((row, price), push) in rows.iter().zip(&mut prices).zip(&mut pushes) {
            let excess = dot(row.slope, &step) + row.height;
            if !row.is_equation && *price == 0.0 && excess <= 0.0 {
                continue;
            }
            let push = push.get_or_insert_with(|| times(inverse, row.slope));
            let stiffness = dot(row.slope, push);
            let change = if row.is_equation { excess / stiffness } else { (excess / stiffness).max(-*price) };
            if stiffness > 0.0 && change.is_finite() {
                step.iter_mut().zip(push).for_each(|(d, push)| *d -= change * *push);
                (*price, moved) = (*price + change, moved + change * change * stiffness);
            }
        }
        if moved <= 1e-26 * *first.get_or_insert(moved) {
            break;
        }
    }
    (step, prices)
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
        let Some(mut heights) = f(start)? else { return Ok(None) };
        let size =
            |(&x, bound): (&f64, &(f64, f64))| if x == 0.0 { 1.0 } else { x.abs() }.min(bound.1 - bound.0).max(1e-300);
        let (mut x, sizes): (_, Vec<f64>) = (start.to_vec(), start.iter().zip(self.bounds).map(size).collect());
        let (mut slopes, curvatures) = self.differences(&x, &heights, &sizes, f)?;
        let steepest = slopes[0].iter().zip(&sizes).map(|(slope, size)| (slope * size).abs()).fold(0.0, f64::max);
        let flat = |at: usize| 1e-2 * if steepest > 0.0 { steepest } else { 1.0 } / sizes[at].powi(2);
        let fresh = diagonal(&(0..x.len()).map(|at| 1.0 / curvatures[at].abs().max(flat(at))).collect::<Vec<_>>());
        let (units, mut inverse) = ([1.0, -1.0].map(|sign| diagonal(&vec![sign; x.len()])), fresh.clone());
        let (mut penalties, mut is_fresh, mut has_converged) = (vec![0.0; self.is_equation.len()], true, false);
        let mut stride = 0.0;
        for _ in 0..if self.step > 1e-2 { 30 } else { 100 + 20 * x.len() } {
            let conditions = (0..penalties.len()).map(|at| Row {
                slope: &slopes[at + 1],
                height: heights[at + 1],
                is_equation: self.is_equation[at],
            });
            let walls = (0..x.len()).flat_map(|at| {
                [(&units[0][at], x[at] - self.bounds[at].1), (&units[1][at], self.bounds[at].0 - x[at])]
            });
            let walls = walls.filter(|wall| wall.1.is_finite()).map(|(slope, height)| Row {
                slope,
                height,
                is_equation: false,
            });
            let rows: Vec<Row> = conditions.chain(walls).collect();
            let (step, prices) = best_step(&inverse, &slopes[0], &rows);
            let lagrangian = |slopes: &[Vec<f64>]| -> Vec<f64> {
                (0..step.len())
                    .map(|at| {
                        slopes[0][at]
                            + slopes[1..].iter().zip(&prices).map(|(slope, price)| price * slope[at]).sum::<f64>()
                    })
                    .collect()
            };
            // The Hessian times the step, which the optimality of the step gives for free.
            let bent: Vec<f64> = (0..x.len())
                .map(|at| {
                    -slopes[0][at] - rows.iter().zip(&prices).map(|(row, price)| price * row.slope[at]).sum::<f64>()
                })
                .collect();
            penalties
                .iter_mut()
                .zip(&prices)
                .for_each(|(penalty, price)| *penalty = (2.0 * price.abs()).max(*penalty / 2.0 + price.abs()));
            let length =
                step.iter().zip(&x).zip(&sizes).map(|((d, x), size)| d.abs() / x.abs().max(*size)).fold(0.0, f64::max);
            let (mut share, mut next) = (1f64.min(2.0 / length), None);
            while next.is_none() && share * length > self.step.powi(2) * 1e-2 && share > 1e-12 {
                let trial: Vec<f64> = (0..x.len())
                    .map(|at| (x[at] + share * step[at]).clamp(self.bounds[at].0, self.bounds[at].1))
                    .collect();
                next = f(&trial)?
                    .filter(|new| self.merit(new, &penalties) < self.merit(&heights, &penalties))
                    .map(|new| (trial, new));
                share *= if next.is_some() { 1.0 } else { 0.3 };
            }
            let Some((trial, new)) = next else {
                has_converged = is_fresh || length <= self.step;
                if has_converged {
                    break;
                }
                (inverse, is_fresh) = (fresh.clone(), true);
                continue;
            };
            let new_slopes = self.differences(&trial, &new, &sizes, f)?.0;
            let turned: Vec<f64> =
                lagrangian(&new_slopes).iter().zip(lagrangian(&slopes)).map(|(new, old)| new - old).collect();
            let scaled = |vector: &[f64]| vector.iter().map(|entry| entry * share).collect::<Vec<_>>();
            update(&mut inverse, &scaled(&step), &turned, &scaled(&bent));
            (x, heights, slopes, is_fresh, stride) = (trial, new, new_slopes, false, share * length);
            if x.iter().zip(&sizes).any(|(x, size)| x.abs() > 1e15 * size) {
                break;
            }
        }
        Ok(Some(Stop { point: x, cost: heights[0], has_converged, stride, slopes: slopes.split_off(1) }))
    }

    fn merit(&self, heights: &[f64], penalties: &[f64]) -> f64 {
        let miss = |at: usize| if self.is_equation[at] { heights[at + 1].abs() } else { heights[at + 1].max(0.0) };
        heights[0] + (0..penalties.len()).map(|at| penalties[at] * miss(at)).sum::<f64>()
    }

    /// The gradient of each height, and the cost's curvature along each axis.
    fn differences(
        &self,
        x: &[f64],
        heights: &[f64],
        sizes: &[f64],
        f: &mut dyn FnMut(&[f64]) -> Result<Heights>,
    ) -> Result<(Vec<Vec<f64>>, Vec<f64>)> {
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
                    ends.push(read.map_or((0.0, heights.to_vec()), |read| (point[at] - x[at], read)));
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
            curvatures[at] =
                finite(2.0 * ((above[0] - heights[0]) / right - (below[0] - heights[0]) / left) / (right - left));
        }
        Ok((slopes, curvatures))
    }
}

/// Takes in that the gradient turned by this much over a step, where the model expected `bent`.
fn update(inverse: &mut [Vec<f64>], step: &[f64], turned: &[f64], bent: &[f64]) {
    let (seen, expected) = (dot(step, turned), dot(step, bent));
    let share = if seen >= 0.2 * expected { 1.0 } else { 0.8 * expected / (expected - seen) };
    let turned: Vec<f64> =
        turned.iter().zip(bent).map(|(turned, bent)| share * turned + (1.0 - share) * bent).collect();
    let (curvature, pushed) = (dot(step, &turned), times(inverse, &turned));
    let outer = (1.0 + dot(&turned, &pushed) / curvature) / curvature;
    if curvature > 0.0 && outer.is_finite() {
        for (i, row) in inverse.iter_mut().enumerate() {
            for (j, entry) in row.iter_mut().enumerate() {
                *entry += outer * step[i] * step[j] - (pushed[i] * step[j] + step[i] * pushed[j]) / curvature;
            }
        }
    }
}
