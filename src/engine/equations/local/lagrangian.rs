//! The augmented Lagrangian of Powell, Hestenes and Rockafellar, minimised between the variables' ends by
//! limited-memory BFGS. An iteration takes one solve of the model and one backward pass, however many
//! variables and constraints there are. It is for goals, and for models that jump.

use std::collections::VecDeque;

use super::kkt::{self, Finding};
use super::reduced::{Reduced, Sample};
use crate::base::budget::Stop;
use crate::numeric::dense::{add_to, dot};

/// How many nodes may be evaluated, and the fewest and the most evaluations.
const WORK: usize = 300_000_000;
const FEWEST_EVALUATIONS: usize = 400;
const MOST_EVALUATIONS: usize = 20_000;
/// How many steps the curvature is remembered from.
const MEMORY: usize = 20;
/// With more constraints than this, they are not scaled one by one.
const MOST_SCALED: usize = 3000;
/// How many times a descent that stopped short is scaled afresh.
const MOST_RESTARTS: usize = 30;

struct Lagrangian<'r, 's, 'a> {
    reduced: &'r mut Reduced<'s, 'a>,
    /// The objective and the gaps are multiplied by these, which give their first gradients length 1.
    weight: f64,
    weights: Vec<f64>,
    multipliers: Vec<f64>,
    penalty: f64,
    evaluations: &'r mut usize,
    /// By constraint: the weight of its logarithmic barrier, or 0 if it has a penalty.
    barriers: Vec<f64>,
    /// Whether the last line search met a point where the model is undefined.
    is_walled: bool,
}

/// Leaves the model solved at the best point. Returns whether that is stationary and meets the constraints.
pub fn minimize(reduced: &mut Reduced) -> Result<bool, Stop> {
    let mut evaluations = (WORK / reduced.cost).clamp(FEWEST_EVALUATIONS, MOST_EVALUATIONS);
    let (start, scales) = (reduced.simulator.get(reduced.cells), reduced.scales.clone());
    let first = persist(reduced, &mut evaluations, false)?;
    if first.is_stationary || evaluations == 0 || reduced.equal.iter().all(|&equal| equal) {
        return Ok(first.is_stationary);
    }
    // A penalty feels nothing of a constraint until it is broken, which in a long recurrence may be at a cliff.
    reduced.scales = scales;
    reduced.evaluate(start)?;
    let second = persist(reduced, &mut evaluations, true)?;
    let is_better = second.value < first.value || (second.is_stationary && is_level(second.value, first.value));
    let end = if is_better { second } else { first };
    reduced.evaluate(end.point).map(|_| end.is_stationary)
}

struct End {
    point: Vec<f64>,
    /// It is infinite if the constraints were not met.
    value: f64,
    is_stationary: bool,
}

/// Whether two values differ by no more than the constraints' tolerance can make them.
fn is_level(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-8 * a.abs()
}

/// Descends, and scales afresh and descends again, until the end is stationary or no better.
fn persist(reduced: &mut Reduced, evaluations: &mut usize, from_inside: bool) -> Result<End, Stop> {
    let mut best: Option<End> = None;
    for turn in 0..MOST_RESTARTS {
        let Some((sample, multiples)) = solve(reduced, evaluations, from_inside && turn == 0)? else { break };
        let finding = kkt::examine(reduced, &sample, &multiples)?;
        let (is_stationary, value) = (matches!(finding, Finding::Stationary), sample.value);
        if best.as_ref().is_some_and(|best| value >= best.value && !(is_stationary && is_level(value, best.value))) {
            break;
        }
        best = Some(End { point: sample.point.clone(), value, is_stationary });
        if is_stationary || *evaluations == 0 {
            break;
        }
        reduced.evaluate(if let Finding::Lower(point) = finding { point } else { sample.point })?;
        reduced.rescale();
    }
    let point = reduced.simulator.get(reduced.cells);
    let end = best.unwrap_or(End { point, value: f64::INFINITY, is_stationary: false });
    reduced.evaluate(end.point.clone()).map(|_| end)
}

/// A point that meets the constraints and from which no step gained, with the multiple of each gap in the Lagrangian.
type Solved = (Sample, Vec<(usize, f64)>);

/// Its tolerances are relative to the slopes at the start, so they only tell when to stop.
fn solve(reduced: &mut Reduced, evaluations: &mut usize, from_inside: bool) -> Result<Option<Solved>, Stop> {
    let Some(mut sample) = reduced.here()? else { return Ok(None) };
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
    let (multipliers, barriers) = (vec![0.0; weights.len()], vec![0.0; weights.len()]);
    let mut this =
        Lagrangian { reduced, weight, multipliers, weights, penalty: 10.0, evaluations, barriers, is_walled: false };
    for (at, weight) in this.weights.iter_mut().enumerate().filter(|_| sample.gaps.len() <= MOST_SCALED) {
        if this.reduced.equal[at] && this.reduced.is_identity(at, 1.0 / *weight)? {
            *weight = 0.0;
        }
    }
    if from_inside {
        this.follow_barriers(&mut sample)?;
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
        if has_converged || *this.evaluations == 0 || this.penalty > 1e12 || (is_astray(&sample) && miss <= 1e-9) {
            this.reduced.evaluate(sample.point.clone())?;
            let multiples = moved.iter().zip(&this.weights).map(|(multiplier, own)| multiplier * own / weight);
            return Ok((miss <= 1e-6 && !is_astray(&sample)).then(|| (sample, multiples.enumerate().collect())));
        }
        // The objective outran the penalty, to infinity or to where the model ends.
        if is_astray(&sample) || (this.is_walled && this.breach(&sample) > 2.0 * this.breach(&start) + 1e-9) {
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
        if self.barriers[at] > 0.0 {
            return self.barriers[at] / (-self.weights[at] * sample.gaps[at]);
        }
        let pressure = self.multipliers[at] + self.penalty * self.weights[at] * sample.gaps[at];
        if self.reduced.equal[at] { pressure } else { pressure.max(0.0) }
    }

    /// Descends inside the inequalities that hold, behind barriers that fade, and keeps their multipliers.
    fn follow_barriers(&mut self, sample: &mut Sample) -> Result<(), Stop> {
        let holds = |&at: &usize| !self.reduced.equal[at] && sample.gaps[at] < 0.0;
        let inside: Vec<usize> = (0..sample.gaps.len()).filter(holds).collect();
        for size in [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5] {
            inside.iter().for_each(|&at| self.barriers[at] = size / inside.len() as f64);
            self.descend(sample, 1e-2 * size)?;
        }
        inside.iter().for_each(|&at| self.multipliers[at] = self.pressure(sample, at));
        self.barriers.fill(0.0);
        Ok(())
    }

    /// The most by which a constraint is broken, scaled.
    fn breach(&self, sample: &Sample) -> f64 {
        let own = |at: usize| if self.reduced.equal[at] { sample.gaps[at].abs() } else { sample.gaps[at] };
        (0..sample.gaps.len()).map(|at| self.weights[at] * own(at)).fold(0.0, f64::max)
    }

    fn value(&self, sample: &Sample) -> f64 {
        let term = |at: usize| match self.barriers[at] {
            0.0 => (self.pressure(sample, at).powi(2) - self.multipliers[at].powi(2)) / (2.0 * self.penalty),
            barrier => -barrier * (-self.weights[at] * sample.gaps[at]).max(0.0).ln(),
        };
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
        *self.evaluations = self.evaluations.saturating_sub(1);
        self.reduced.evaluate(sample.point.clone())?;
        let (mut gradient, mut history) = (self.gradient(sample)?, VecDeque::<[Vec<f64>; 2]>::new());
        let (size, mut reach, mut level) = (gradient.len(), 1.0, 0);
        while *self.evaluations > 0 && !is_astray(sample) {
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
                    return Ok(*self.evaluations > 0);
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
        self.is_walled = false;
        while *self.evaluations > 0 && share > 1e-18 {
            *self.evaluations -= 1;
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
            } else {
                self.is_walled = true;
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
