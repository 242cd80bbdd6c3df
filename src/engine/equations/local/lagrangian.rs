//! The augmented Lagrangian of Powell, Hestenes and Rockafellar, minimised between the variables' ends by
//! limited-memory BFGS. An iteration takes one solve of the model and one backward pass, however many
//! variables and constraints there are.

use std::collections::VecDeque;

use super::project::{add_to, dot};
use super::reduced::{Reduced, Sample};
use crate::budget::Stop;

/// How many nodes may be evaluated, and the fewest and the most evaluations.
const WORK: usize = 300_000_000;
const FEWEST_EVALUATIONS: usize = 400;
const MOST_EVALUATIONS: usize = 20_000;
/// How many steps the curvature is remembered from.
const MEMORY: usize = 20;
/// With more constraints than this, they are not scaled one by one.
const MOST_SCALED: usize = 3000;

struct Lagrangian<'r, 's, 'a> {
    reduced: &'r mut Reduced<'s, 'a>,
    /// The objective and the gaps are multiplied by these, which give their first gradients length 1.
    weight: f64,
    weights: Vec<f64>,
    multipliers: Vec<f64>,
    penalty: f64,
    evaluations: usize,
}

/// Leaves the model solved at the best point. Returns whether that is stationary and meets the constraints.
pub fn minimize(reduced: &mut Reduced) -> Result<bool, Stop> {
    let Some(mut sample) = reduced.here()? else { return Ok(false) };
    reduced.linearize()?;
    let mut inverse_length = |weight: f64, multiple: Option<(usize, f64)>, size: f64| {
        let gradient = reduced.gradient(weight, multiple);
        let length =
            gradient.iter().zip(&reduced.scales).fold(0.0, |length: f64, (slope, scale)| length.hypot(slope * scale));
        1.0 / Some(length.max(0.01 * size.abs())).filter(|length| *length > 1e-100).unwrap_or(1.0)
    };
    let weight = inverse_length(1.0, None, 0.0);
    let scaled = |(at, &gap): (usize, &f64)| match sample.gaps.len() {
        ..=MOST_SCALED => inverse_length(0.0, Some((at, 1.0)), gap),
        _ => 1.0 / gap.abs().max(1.0),
    };
    let weights: Vec<f64> = sample.gaps.iter().enumerate().map(scaled).collect();
    let evaluations = (WORK / reduced.cost).clamp(FEWEST_EVALUATIONS, MOST_EVALUATIONS);
    let mut this =
        Lagrangian { reduced, weight, multipliers: vec![0.0; weights.len()], weights, penalty: 10.0, evaluations };
    for (at, weight) in this.weights.iter_mut().enumerate().filter(|_| sample.gaps.len() <= MOST_SCALED) {
        if this.reduced.equal[at] && this.reduced.is_identity(at, 1.0 / *weight)? {
            *weight = 0.0;
        }
    }
    let (mut last, mut tolerance) = (f64::INFINITY, if this.weights.is_empty() { 1e-10 } else { 1e-3 });
    loop {
        let start = sample.clone();
        let is_stationary = this.descend(&mut sample, tolerance)?;
        let moved: Vec<f64> = (0..sample.gaps.len()).map(|at| this.pressure(&sample, at)).collect();
        let miss = moved
            .iter()
            .zip(&this.multipliers)
            .fold(0.0, |most, (new, old)| ((new - old) / this.penalty).abs().max(most));
        let has_converged = is_stationary && miss <= 1e-9 && tolerance <= 1e-8;
        if has_converged || this.evaluations == 0 || this.penalty > 1e12 || (is_astray(&sample) && miss <= 1e-9) {
            this.reduced.evaluate(sample.point.clone())?;
            return Ok(has_converged || (is_stationary && miss <= 1e-6));
        }
        // The objective outran the penalty.
        if is_astray(&sample) {
            (sample, this.penalty) = (start, 100.0 * this.penalty);
            continue;
        }
        this.multipliers = moved;
        this.penalty *= if miss > 0.25 * last && miss > 1e-9 { 8.0 } else { 1.0 };
        (last, tolerance) = (miss, (0.1 * tolerance).min(miss).max(1e-10));
    }
}

fn is_astray(sample: &Sample) -> bool {
    sample.value.abs() > 1e100 || sample.point.iter().any(|x| x.abs() > 1e30)
}

impl Lagrangian<'_, '_, '_> {
    /// The derivative of the Lagrangian by a scaled gap, which is the next multiplier.
    fn pressure(&self, sample: &Sample, at: usize) -> f64 {
        let pressure = self.multipliers[at] + self.penalty * self.weights[at] * sample.gaps[at];
        if self.reduced.equal[at] { pressure } else { pressure.max(0.0) }
    }

    fn value(&self, sample: &Sample) -> f64 {
        let term =
            |at: usize| (self.pressure(sample, at).powi(2) - self.multipliers[at].powi(2)) / (2.0 * self.penalty);
        self.weight * sample.value + (0..sample.gaps.len()).map(term).sum::<f64>()
    }

    /// By the scaled variables, at the sample that was evaluated last.
    fn gradient(&mut self, sample: &Sample) -> Result<Vec<f64>, Stop> {
        let multiples: Vec<_> =
            (0..sample.gaps.len()).map(|at| (at, self.weights[at] * self.pressure(sample, at))).collect();
        self.reduced.linearize()?;
        let gradient = self.reduced.gradient(self.weight, multiples);
        Ok(gradient.iter().zip(&self.reduced.scales).map(|(slope, scale)| slope * scale).collect())
    }

    /// Returns whether it ended where no step gains.
    fn descend(&mut self, sample: &mut Sample, tolerance: f64) -> Result<bool, Stop> {
        self.evaluations = self.evaluations.saturating_sub(1);
        self.reduced.evaluate(sample.point.clone())?;
        let (mut gradient, mut history) = (self.gradient(sample)?, VecDeque::<[Vec<f64>; 2]>::new());
        let (size, mut reach, mut level) = (gradient.len(), 1.0, 0);
        while self.evaluations > 0 && !is_astray(sample) {
            let is_free = |at: usize| {
                let (lo, hi) = self.reduced.bounds(at);
                !(sample.point[at] <= lo && gradient[at] > 0.0 || sample.point[at] >= hi && gradient[at] < 0.0)
            };
            let free: Vec<bool> = (0..size).map(is_free).collect();
            let masked = |vector: &Vec<f64>| -> Vec<f64> {
                (0..size).map(|at| if free[at] { vector[at] } else { 0.0 }).collect()
            };
            let slopes = masked(&gradient);
            // The slope is judged for a change as large as the variable has become.
            let steepness = |at: usize| slopes[at].abs() * (sample.point[at].abs() / self.reduced.scales[at]).max(1.0);
            if (0..size).all(|at| steepness(at) <= tolerance) || level == 10 {
                return Ok(true);
            }
            let pairs: Vec<[Vec<f64>; 2]> = history.iter().map(|pair| [masked(&pair[0]), masked(&pair[1])]).collect();
            let direction = direction(&pairs, slopes, reach);
            let Some((next, share)) = self.step(sample, &gradient, &direction)? else {
                if history.is_empty() {
                    return Ok(self.evaluations > 0);
                }
                history.clear();
                continue;
            };
            let mut change = self.gradient(&next)?;
            std::mem::swap(&mut change, &mut gradient);
            change.iter_mut().zip(&gradient).for_each(|(old, new)| *old = new - *old);
            let step: Vec<f64> =
                (0..size).map(|at| (next.point[at] - sample.point[at]) / self.reduced.scales[at]).collect();
            reach = dot(&step, &step).sqrt() * if share == 1.0 { 4.0 } else { 1.0 };
            if dot(&step, &change) > 0.0 {
                history.truncate(MEMORY - 1);
                history.push_front([step, change]);
            } else {
                history.clear();
            }
            let (before, after) = (self.value(sample), self.value(&next));
            level = if before - after <= 4.0 * f64::EPSILON * after.abs() { level + 1 } else { 0 };
            *sample = next;
        }
        Ok(false)
    }

    /// Backtracks along a direction that is bent at the variables' ends, until the Lagrangian falls enough.
    fn step(&mut self, from: &Sample, gradient: &[f64], direction: &[f64]) -> Result<Option<(Sample, f64)>, Stop> {
        let (value, mut share) = (self.value(from), 1.0);
        while self.evaluations > 0 && share > 1e-18 {
            self.evaluations -= 1;
            let scales = &self.reduced.scales;
            let point = (0..direction.len()).map(|at| from.point[at] + share * direction[at] * scales[at]).collect();
            if let Some(next) = self.reduced.evaluate(point)? {
                let scales = &self.reduced.scales;
                let expected: f64 =
                    (0..direction.len()).map(|at| gradient[at] * (next.point[at] - from.point[at]) / scales[at]).sum();
                if next.point == from.point {
                    break;
                }
                // Near the optimum the gain is lost in rounding, and the gradient alone leads on.
                if expected < 0.0 && self.value(&next) <= value + 1e-4 * expected + 2.0 * f64::EPSILON * value.abs() {
                    return Ok(Some((next, share)));
                }
            }
            share *= if share > 0.01 { 0.3 } else { 0.1 };
        }
        Ok(None)
    }
}

/// Nocedal's two loops, over steps and changes of gradient with the newest first. With none that has
/// curvature, it is steepest descent of length `reach`.
fn direction(pairs: &[[Vec<f64>; 2]], mut vector: Vec<f64>, reach: f64) -> Vec<f64> {
    let is_curved =
        |[step, change]: &&[Vec<f64>; 2]| dot(step, change) > 1e-10 * (dot(step, step) * dot(change, change)).sqrt();
    let pairs: Vec<&[Vec<f64>; 2]> = pairs.iter().filter(is_curved).collect();
    let scale = pairs
        .first()
        .map_or(reach / dot(&vector, &vector).sqrt(), |[step, change]| dot(step, change) / dot(change, change));
    let mut shares = Vec::new();
    for [step, change] in &pairs {
        shares.push(dot(step, &vector) / dot(step, change));
        add_to(&mut vector, -shares[shares.len() - 1], change);
    }
    vector.iter_mut().for_each(|x| *x *= scale);
    for ([step, change], share) in pairs.iter().zip(shares).rev() {
        let back = dot(change, &vector) / dot(step, change);
        add_to(&mut vector, share - back, step);
    }
    vector.iter().map(|x| -x).collect()
}
