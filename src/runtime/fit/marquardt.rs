//! Levenberg and Marquardt's method on an [`Observed`] likelihood, from several starts, and the test of its end.

use super::observed::Observed;
use super::peak::{Frame, Summit, Verdict};
use super::surface::{Section, Shape, wanted_fall};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::numeric::dense::{self, Matrix, add_to, dot, plus};
use crate::numeric::random::jitter;
use crate::numeric::triangle::Triangle;

const MOST_STEPS: usize = 1000;
/// How many starts are tried at most, and how many terms they may cost: once there is a peak, and until then.
const ONCE_FOUND: (u64, usize) = (10, 400_000);
const UNTIL_FOUND: (u64, usize) = (60, 30_000_000);
/// A gain in log-likelihood that moves no input by a thousandth of its standard error.
const SETTLED: f64 = 1e-7;
/// A column that differs from a blend of the others by less than this share repeats them.
const REPEATED: f64 = 1e-11;

/// What makes a step costly.
#[derive(Clone, Copy, PartialEq)]
enum Damping {
    /// Its effect on the residuals, as Moré has it. An input with little effect may then run off to a plateau.
    Effect,
    /// Its share of each input's size.
    Share,
}

pub struct Search<'a> {
    pub observed: &'a mut Observed,
    pub bounds: &'a [(f64, f64)],
    pub budget: &'a Budget,
}

impl Search<'_> {
    /// The highest point that was found. It is a peak only if it is a smooth one, with no flat direction.
    pub fn run(&mut self, start: &[f64]) -> Result<Option<Summit>> {
        let (mut best, mut has_scales): (Option<Summit>, _) = (None, false);
        for turn in 0.. {
            let is_found = best.as_ref().is_some_and(|best| best.verdict != Verdict::Rising);
            let (most, work) = if is_found { ONCE_FOUND } else { UNTIL_FOUND };
            if turn >= most || self.observed.work > work && turn > 0 {
                break;
            }
            let mut point = self.scattered(start, turn / 2);
            if self.observed.height(&mut point, None, self.budget)?.is_none() {
                continue;
            } else if !std::mem::replace(&mut has_scales, true) {
                self.observed.find_scales(&point, self.budget)?;
            }
            let Some(height) = self.ascend(&mut point, [Damping::Effect, Damping::Share][turn as usize % 2])? else {
                continue;
            };
            let margin = wanted_fall(height) + self.observed.noise();
            // Of equal peaks, as when two signs cancel, the one with the start's signs is meant.
            let flips = |point: &[f64]| point.iter().zip(start).filter(|(x, first)| *x * *first < 0.0).count();
            let is_wanted = best.as_ref().is_none_or(|best| match (height - best.height) / margin {
                _ if best.verdict == Verdict::Exact => false,
                ..-1.0 => false,
                1.0.. => true,
                _ => !is_found || flips(&point) < flips(&best.point),
            });
            if is_wanted {
                let own = self.finish(point, height)?;
                let is_level = best.as_ref().is_some_and(|best| height < best.height + margin);
                best = if is_level && own.verdict == Verdict::Rising { best } else { Some(own) };
            }
        }
        Ok(best)
    }

    /// The start itself, and then points around it that are ever further off.
    fn scattered(&self, start: &[f64], turn: u64) -> Vec<f64> {
        let reach = (turn as f64).sqrt();
        let moved = |(at, (&x, &(lo, hi))): (u64, (&f64, &(f64, f64)))| {
            let [size, side] = [0, 1].map(|part| jitter(turn << 32 | at << 1 | part));
            let sign = if x == 0.0 || turn.is_multiple_of(4) { side.signum() } else { x.signum() };
            let moved = sign * if x == 0.0 { 0.1 } else { x.abs() } * (2.0 * reach * size).exp();
            match moved {
                _ if turn == 0 => x,
                _ if lo < moved && moved < hi => moved,
                _ if lo < -moved && -moved < hi => -moved,
                _ => x + size.abs() * (moved.clamp(lo, hi) - x),
            }
        };
        (0..).zip(start.iter().zip(self.bounds)).map(moved).collect()
    }

    fn clamped(&self, mut point: Vec<f64>) -> Vec<f64> {
        point.iter_mut().zip(self.bounds).for_each(|(x, &(lo, hi))| *x = x.clamp(lo, hi));
        point
    }

    /// The least-squares problem at a point, and the inputs that no bound holds there.
    fn linearise(&mut self, point: &[f64]) -> Result<Option<(Triangle, Vec<usize>)>> {
        let mut triangle = Triangle::new(point.len());
        if !self.observed.rows(point, self.budget, |row| triangle.add(row))? {
            return Ok(None);
        }
        let gradient = triangle.gradient();
        let is_held = |at: usize| {
            let (lo, hi) = self.bounds[at];
            (point[at] <= lo && gradient[at] < 0.0) || (point[at] >= hi && gradient[at] > 0.0)
        };
        Ok(Some((triangle, (0..point.len()).filter(|&at| !is_held(at)).collect())))
    }

    /// A point some steps away, with its scales at their best, and its height.
    fn tried(&mut self, point: &[f64], times: f64, step: &[f64]) -> Result<(Vec<f64>, f64)> {
        let mut trial = self.clamped(plus(point, times, step));
        let height = self.observed.height(&mut trial, Some(self.bounds), self.budget)?;
        Ok((trial, height.unwrap_or(f64::NEG_INFINITY)))
    }

    fn ascend(&mut self, point: &mut Vec<f64>, damping: Damping) -> Result<Option<f64>> {
        let Some(mut height) = self.observed.height(point, Some(self.bounds), self.budget)? else { return Ok(None) };
        let (mut weights, mut strength, first_work) = (vec![0.0f64; point.len()], f64::NAN, self.observed.work);
        let mut sizes: Vec<f64> = point.iter().map(|x| if *x == 0.0 { 1.0 } else { x.abs() }).collect();
        for turn in 0..MOST_STEPS {
            let Some((whole, mut free)) = self.linearise(point)? else { break };
            free.retain(|&at| self.observed.scales.iter().all(|scale| scale.input != at));
            let mut triangle = whole.restricted(&free);
            // Along an input that only repeats others, rounding would lead anywhere.
            if (0..free.len()).any(|at| repeats(&triangle, at)) {
                free = (0..free.len()).filter(|&at| !repeats(&triangle, at)).map(|at| free[at]).collect();
                triangle = whole.restricted(&free);
            }
            for &at in &free {
                sizes[at] = point[at].abs().max(sizes[at] / 2.0);
                weights[at] =
                    if damping == Damping::Share { 1.0 / sizes[at] } else { whole.length(at).max(weights[at] / 2.0) };
            }
            if turn == 0 {
                let effects = free.iter().map(|&at| whole.length(at) / weights[at]);
                strength = 0.1 * effects.fold(f64::MIN_POSITIVE, f64::max);
            }
            let (least, mut growth) = (1e-12f64.max(1e-15 * height.abs()), 1.0);
            loop {
                let (own, gain) = triangle.damped(free.iter().map(|&at| strength * weights[at]));
                if gain.is_nan() || gain < least {
                    if growth > 1.0 || strength < 1e-30 {
                        return Ok(Some(height));
                    }
                    strength /= 100.0;
                    continue;
                }
                let step = spread(&own, &free, point.len());
                let mut trial = self.tried(point, 1.0, &step)?;
                let ratio = (trial.1 - height) / gain;
                if ratio <= 0.0 {
                    growth *= 1.5;
                    strength *= growth;
                    continue;
                }
                // Far from the peak, a step of scoring can fall short by any factor.
                let is_short = ratio > 1.5 && self.observed.scales.is_empty();
                for power in (1..30).take_while(|_| is_short) {
                    match self.tried(point, 2f64.powi(power), &step)? {
                        further if further.1 > trial.1 => trial = further,
                        _ => break,
                    }
                }
                strength *= (1.0 - (2.0 * ratio - 1.0).powi(3)).max(0.2).sqrt();
                (*point, height) = trial;
                break;
            }
            if turn > 50 && self.observed.work - first_work > UNTIL_FOUND.1 {
                break;
            }
        }
        Ok(Some(height))
    }

    /// Newton's method, with the curvature from the gradients along conjugate directions.
    fn finish(&mut self, mut point: Vec<f64>, mut height: f64) -> Result<Summit> {
        self.observed.height(&mut point, None, self.budget)?;
        let is_free = |at: usize| self.bounds[at].0 < point[at] && point[at] < self.bounds[at].1;
        if self.observed.scales.iter().any(|scale| scale.is_spent() && is_free(scale.input)) {
            return Ok(Summit::unmeasured(point, height, Verdict::Exact));
        }
        for _ in 0..20 {
            let Some((whole, free)) = self.linearise(&point)? else { break };
            let Some(directions) = self.conjugate(&point, height, &whole.restricted(&free), &free)? else { break };
            let (gradient, mut step) = (whole.gradient(), vec![0.0; point.len()]);
            directions.iter().for_each(|own| add_to(&mut step, dot(own, &gradient), own));
            let (gain, before) = (dot(&step, &gradient) / 2.0, height);
            for share in [1.0, 0.5, 0.1, 0.01] {
                let mut trial = self.clamped(plus(&point, share, &step));
                let own = self.observed.height(&mut trial, None, self.budget)?;
                if let Some(own) = own.filter(|&own| own > height || gain < SETTLED) {
                    (point, height) = (trial, own);
                    break;
                }
            }
            // Where rounding hides so small a gain, the point is within a few hundredths of an error.
            if gain < SETTLED || (height == before && gain < 1e-3) {
                let section = |step| Section { step, shape: Shape::Curved, fall: 1.0, slope: 0.0, curvature: 1.0 };
                let at_edge = (0..point.len()).filter(|at| !free.contains(at)).collect();
                let frame = Frame { bent: directions.into_iter().map(section).collect(), at_edge, ..Frame::default() };
                return Ok(Summit { point, height, verdict: Verdict::Peak, frame });
            } else if height == before {
                break;
            }
        }
        Ok(Summit::unmeasured(point, height, Verdict::Rising))
    }

    /// Conjugate directions along which the curvature is 1, if the likelihood is a cap around the point.
    fn conjugate(&mut self, point: &[f64], height: f64, triangle: &Triangle, free: &[usize]) -> Result<Option<Matrix>> {
        let size = free.len();
        if (0..size).any(|at| repeats(triangle, at)) {
            return Ok(None);
        }
        let axis = |at: usize| spread(&triangle.divide(dense::axis(size, at, 1.0)), free, point.len());
        let axes: Matrix = (0..size).map(axis).collect();
        let mut curvature = Matrix::new();
        for at in 0..size {
            let Some(row) = self.curvature(point, height, &axes, at)? else { return Ok(None) };
            curvature.push(row);
        }
        let factor = dense::cholesky(size, |a, b| (curvature[a][b] + curvature[b][a]) / 2.0);
        let Some(factor) = factor.filter(|factor| (0..size).all(|at| factor[at][at] > 0.03)) else { return Ok(None) };
        let mut directions = Matrix::new();
        for (mut axis, row) in axes.into_iter().zip(&factor) {
            directions.iter().zip(row).for_each(|(earlier, share)| add_to(&mut axis, -share, earlier));
            directions.push(dense::scaled(&axis, 1.0 / row[directions.len()]));
        }
        Ok(Some(directions))
    }

    /// One row of the curvature among some axes. The heights must bear it out, which they do not at a kink or on a
    /// slope that levels off. Longer steps rise above more rounding.
    fn curvature(&mut self, point: &[f64], height: f64, axes: &Matrix, at: usize) -> Result<Option<Vec<f64>>> {
        'lengths: for (length, allowed) in [(1e-3, 0.02), (3e-2, 0.02), (1.0, 0.2)] {
            let (mut change, mut fall) = (vec![0.0; point.len()], 0.0);
            for side in [-1.0, 1.0] {
                let mut moved = plus(point, side * length, &axes[at]);
                let own = self.observed.height(&mut moved, None, self.budget)?;
                let Some((own, gradient)) = own.zip(self.observed.gradient(&moved, self.budget)?) else {
                    break 'lengths;
                };
                add_to(&mut change, -side / (2.0 * length), &gradient);
                fall += (height - own) / (length * length);
            }
            let row = dense::times(axes, &change);
            if (fall - row[at]).abs() < allowed * row[at] {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }
}

fn repeats(triangle: &Triangle, column: usize) -> bool {
    triangle.pivot(column).abs() <= REPEATED * triangle.length(column)
}

/// A vector over all the inputs, from one over some.
fn spread(values: &[f64], places: &[usize], size: usize) -> Vec<f64> {
    let mut all = vec![0.0; size];
    places.iter().zip(values).for_each(|(&at, &x)| all[at] = x);
    all
}
