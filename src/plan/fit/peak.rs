//! Newton's method on the log-likelihood, which ends every fit and is the test of its convergence.
//!
//! Each round makes the inputs' directions conjugate, and measures the likelihood anew along each. So inputs
//! that nearly undo each other, such as an intercept and a slope over years, lose no digits. A point is a peak
//! if neither those steps, nor Newton's, nor a walk along a flat direction or off a bound, finds a gain.

use super::surface::{Height, Section, Shape, Surface, plus, scaled, wanted_fall};
use super::terms::Terms;
use crate::error::Result;

/// How many times the likelihood may be read, roughly, and the fewest and the most rounds.
const WORK: usize = 50_000;
const FEWEST_ROUNDS: usize = 10;
const MOST_ROUNDS: usize = 400;
/// A direction is flat if it needs a step this many times as long as its input needs alone. Rounding in so
/// long a step is still far too small to pass for curvature.
const LONGEST: f64 = 1e10;
/// A fall this large within the rounding of an input is a spike, as when a spread shrinks onto the data.
const SPIKE: f64 = 1e-2;

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Peak,
    Rising,
    /// The likelihood comes within rounding of a limit, as some inputs go on without bound.
    Endless,
}

/// The shape of the likelihood at a point.
#[derive(Default)]
pub struct Frame {
    /// Conjugate directions.
    pub bent: Vec<Section>,
    /// Steps that change the likelihood little or not at all.
    pub flat: Vec<Vec<f64>>,
    /// The inputs that a bound or the end of the valid inputs holds.
    pub at_edge: Vec<usize>,
    has_spike: bool,
}

pub struct Summit {
    pub point: Vec<f64>,
    height: f64,
    pub verdict: Verdict,
    pub frame: Frame,
}

impl Summit {
    pub fn unmeasured(point: Vec<f64>, height: f64, verdict: Verdict) -> Summit {
        Summit { point, height, verdict, frame: Frame::default() }
    }

    /// The other, if it is clearly higher, or as high and a peak where this is not.
    pub fn or_higher(self, other: Summit) -> Summit {
        let is_surer = self.verdict == Verdict::Rising && other.verdict == Verdict::Peak;
        let margin = wanted_fall(self.height) * if is_surer { -1.0 } else { 1.0 };
        if other.height > self.height + margin { other } else { self }
    }
}

pub fn climb(terms: &Terms, read: Height, start: Vec<f64>) -> Result<Summit> {
    let Some(height) = read(&start)? else {
        return Ok(Summit::unmeasured(start, f64::NEG_INFINITY, Verdict::Rising));
    };
    let rounds = (WORK / (start.len() * (start.len() + 20))).clamp(FEWEST_ROUNDS, MOST_ROUNDS);
    let mut surface = Surface::new(read, &terms.bounds, start, height);
    for _ in 0..rounds {
        let frame = Frame::measure(&mut surface, terms)?;
        surface.search(&frame.newton_step(surface.point.len()))?;
        // A gain within rounding may lie anywhere along a flat direction.
        let polished = if frame.flat.is_empty() { surface.best.1.clone() } else { surface.point.clone() };
        let is_slow = surface.best.0 - surface.height < 1e3 * surface.wanted_fall();
        let is_endless = is_slow && frame.explore(&mut surface)?;
        if !surface.has_gained() {
            let verdict = match is_endless {
                _ if frame.has_spike => Verdict::Rising,
                true => Verdict::Endless,
                false => Verdict::Peak,
            };
            return Ok(Summit { point: polished, height: surface.height, verdict, frame });
        }
        (surface.height, surface.point) = surface.best.clone();
    }
    Ok(Summit::unmeasured(surface.point, surface.height, Verdict::Rising))
}

/// A first step for each input that is free to move. In a row, the largest entry falls by as much.
fn axes(terms: &Terms, point: &[f64]) -> Vec<(usize, Vec<f64>)> {
    let mut down = vec![None; point.len()];
    for row in &terms.rows {
        let largest = row.iter().copied().max_by(|&a, &b| point[a].total_cmp(&point[b]));
        row.iter().for_each(|&at| down[at] = largest);
    }
    let axis = |at: usize| {
        let mut step = vec![0.0; point.len()];
        step[at] = 1e-4 * point[at].abs().max(1e-6);
        down[at].iter().for_each(|&down| step[down] = -step[at]);
        (at, step)
    };
    (0..point.len()).filter(|&at| down[at] != Some(at)).map(axis).collect()
}

impl Frame {
    fn measure(surface: &mut Surface, terms: &Terms) -> Result<Frame> {
        let mut frame = Frame::default();
        for (at, axis) in axes(terms, &surface.point) {
            let (section, x) = (surface.section(&axis, 1e24)?, surface.point[at].abs());
            if section.step[at] < 64.0 * f64::EPSILON * x && section.shape != Shape::Blocked {
                let fall = surface.both_ways(&axis, 64.0 * f64::EPSILON * x / axis[at])?;
                frame.has_spike |= fall.is_some_and(|(fall, _)| fall > SPIKE);
            }
            match section.shape {
                Shape::Curved | Shape::Rough => frame.add(surface, section, at)?,
                Shape::Flat => frame.flat.push(scaled(&axis, 1e4)),
                Shape::Blocked => match [surface.walk(&axis)?, surface.walk(&scaled(&axis, -1.0))?] {
                    [false, false] => frame.flat.push(scaled(&axis, 1e4)),
                    _ => frame.at_edge.push(at),
                },
            }
            frame.has_spike |= x < 1e-300 && surface.rise(&axis, 1e-280)?.is_some_and(|rise| rise < -1.0) && x > 0.0;
        }
        Ok(frame)
    }

    /// Takes out of a direction what the earlier ones can undo, and keeps the rest.
    fn add(&mut self, surface: &mut Surface, mut section: Section, input: usize) -> Result<()> {
        let longest = LONGEST * section.step[input];
        for _ in 0..6 {
            let mut step = section.step.clone();
            for earlier in self.bent.iter().filter(|earlier| earlier.shape == Shape::Curved) {
                if let Some((both, _)) = surface.both_ways(&plus(&section.step, 1.0, &earlier.step), 1.0)? {
                    let shared = (both - section.fall - earlier.fall) / 2.0;
                    step = plus(&step, -shared / earlier.fall, &earlier.step);
                }
            }
            if step == section.step {
                break;
            }
            let rest = surface.section(&step, longest / step[input])?;
            if rest.shape == Shape::Blocked || (rest.shape == Shape::Flat && rest.fall.abs() < surface.negligible()) {
                self.flat.push(if rest.step[input] > step[input] { rest.step } else { step });
                return Ok(());
            }
            // Where most was undone, the error of that may be most of what is left.
            let is_settled = rest.step[input] < 10.0 * step[input];
            section = rest;
            if is_settled {
                break;
            }
        }
        match section.shape {
            Shape::Flat => self.flat.push(section.step),
            _ => self.bent.push(section),
        }
        Ok(())
    }

    /// Where the likelihood curves upward, the step still goes uphill.
    fn newton_step(&self, size: usize) -> Vec<f64> {
        let add = |sum: Vec<f64>, own: &Section| plus(&sum, own.slope / own.curvature.abs(), &own.step);
        self.bent.iter().fold(vec![0.0; size], add)
    }

    /// Looks for a gain where there is no curvature to lead to one. Returns whether some direction
    /// stays level for ever one way, and falls the other.
    fn explore(&self, surface: &mut Surface) -> Result<bool> {
        let mut is_endless = false;
        for step in &self.flat {
            let sides = [scaled(step, 1.0), scaled(step, -1.0)];
            let fell = [surface.walk(&scaled(&sides[0], 1e-6))?, surface.walk(&scaled(&sides[1], 1e-6))?];
            for side in (0..2).filter(|&side| fell[1 - side] && !fell[side]) {
                is_endless |= surface.rise(&sides[side], 1e6)?.is_some();
            }
            // On a plateau, as of exp(-b * x) for a large b, the way out is often toward 0.
            let inward: Vec<f64> =
                step.iter().zip(&surface.point).map(|(&by, x)| if by == 0.0 { 0.0 } else { -x }).collect();
            for power in 1..40 {
                surface.rise(&inward, 1.0 - 0.5f64.powi(power))?;
            }
        }
        // At a saddle, as of a * b at 0, only a joint move gains.
        for pair in self.flat.windows(2) {
            for (first, second) in [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)] {
                surface.walk(&plus(&scaled(&pair[0], 1e-6 * first), 1e-6 * second, &pair[1]))?;
            }
        }
        Ok(is_endless)
    }
}
