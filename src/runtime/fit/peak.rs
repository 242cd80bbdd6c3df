//! Newton's method on the log-likelihood, which ends every fit and is the test of its convergence.
//!
//! Each round makes the inputs' directions conjugate, and measures the likelihood anew along each. So inputs
//! that nearly undo each other, such as an intercept and a slope over years, lose no digits. A point is a peak
//! if neither those steps, nor Newton's, nor a walk along a flat direction or off a bound, finds a gain.

use super::surface::{Height, Section, Shape, Surface, wanted_fall};
use super::terms::Terms;
use crate::base::error::Result;
use crate::numeric::dense::{plus, scaled};

/// How many times the likelihood may be read, roughly, and the fewest and the most rounds.
const WORK: usize = 50_000;
const FEWEST_ROUNDS: usize = 10;
const MOST_ROUNDS: usize = 400;
/// A direction is flat if it needs a step this many times as long as its input needs alone. In a longer
/// step, rounding would pass for curvature.
const LONGEST: f64 = 1e8;
/// How many times a walk doubles its step: along one input, and along several, where rounding soon tells.
const FAR: i32 = 100;
const NEAR: i32 = 24;
/// A fall this large within the rounding of an input is a spike, as when a spread shrinks onto the data.
const SPIKE: f64 = 1e-2;

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Peak,
    Rising,
    /// The likelihood comes within rounding of a limit, as some inputs go on without bound.
    Endless,
    /// The model meets the data exactly, so a spread shrinks to 0.
    Exact,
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
    pub has_spike: bool,
}

pub struct Summit {
    pub point: Vec<f64>,
    pub height: f64,
    pub verdict: Verdict,
    pub frame: Frame,
}

impl Summit {
    pub fn unmeasured(point: Vec<f64>, height: f64, verdict: Verdict) -> Summit {
        Summit { point, height, verdict, frame: Frame::default() }
    }

    pub fn is_smooth_peak(&self) -> bool {
        let Frame { bent, flat, .. } = &self.frame;
        self.verdict == Verdict::Peak && flat.is_empty() && bent.iter().all(|section| section.shape == Shape::Curved)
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
        surface.move_to_best();
    }
    Ok(Summit::unmeasured(surface.point, surface.height, Verdict::Rising))
}

/// Brings each input in turn to about its best size, with the others held.
pub fn size_up(terms: &Terms, read: Height, start: Vec<f64>) -> Result<Vec<f64>> {
    let Some(height) = read(&start)? else { return Ok(start) };
    let mut surface = Surface::new(read, &terms.bounds, start, height);
    for (_, axis) in axes(terms, &surface.point) {
        surface.walk(&axis, FAR)?;
        surface.walk(&scaled(&axis, -1.0), FAR)?;
        surface.move_to_best();
    }
    Ok(surface.point)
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
                Shape::Curved => frame.add(surface, section, at)?,
                Shape::Rough => frame.bent.push(section),
                Shape::Flat => frame.flat.push(scaled(&axis, 1e4)),
                Shape::Blocked => match [surface.walk(&axis, FAR)?, surface.walk(&scaled(&axis, -1.0), FAR)?] {
                    [false, false] => frame.flat.push(scaled(&axis, 1e4)),
                    _ => frame.at_edge.push(at),
                },
            }
            surface.is_wary = false;
            // A spread may also shrink until it underflows.
            frame.has_spike |= 0.0 < x && x < 1e-300 && surface.rise(&axis, 1e-280)?.is_some_and(|rise| rise < -1.0);
        }
        Ok(frame)
    }

    /// Takes out of a direction what the earlier ones can undo, and keeps the rest.
    fn add(&mut self, surface: &mut Surface, mut section: Section, input: usize) -> Result<()> {
        let alone = section.step[input];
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
            surface.is_wary = true;
            let rest = surface.section(&step, LONGEST * alone / step[input])?;
            let is_flat = match rest.shape {
                Shape::Curved => rest.step[input] > 1e3 * alone && !self.holds_along(surface, &rest)?,
                Shape::Flat => rest.fall.abs() < surface.negligible() || !self.holds_along(surface, &rest)?,
                // So far out, roughness is rounding.
                Shape::Rough => rest.step[input] > alone * LONGEST.sqrt(),
                Shape::Blocked => true,
            };
            if is_flat {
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

    /// Whether the earlier curvatures are the same a step away. If not, that step is too long for its own
    /// fall to be curvature at this point.
    fn holds_along(&self, surface: &mut Surface, section: &Section) -> Result<bool> {
        for earlier in self.bent.iter().filter(|earlier| earlier.shape == Shape::Curved) {
            let mut sum = 0.0;
            for side in [-1.0, 1.0] {
                let both = surface.both_ways(&plus(&section.step, side, &earlier.step), 1.0)?;
                sum += both.map_or(f64::INFINITY, |(fall, _)| fall - section.fall - earlier.fall);
            }
            if sum.abs() > 0.2 * earlier.fall.abs().max(section.fall.abs()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Where the likelihood curves upward, the step still goes uphill.
    fn newton_step(&self, size: usize) -> Vec<f64> {
        let add = |sum: Vec<f64>, own: &Section| plus(&sum, own.slope / own.curvature.abs(), &own.step);
        self.bent.iter().fold(vec![0.0; size], add)
    }

    /// Looks for a gain where there is no curvature to lead to one. Returns whether some direction
    /// stays level for ever one way, and falls the other.
    fn explore(&self, surface: &mut Surface) -> Result<bool> {
        self.follow_edges(surface)?;
        surface.is_wary = true;
        let mut is_endless = false;
        for step in &self.flat {
            let doublings = if is_axis(step) { FAR } else { NEAR };
            let sides = [scaled(step, 1e-6), scaled(step, -1e-6)];
            let fell = [surface.walk(&sides[0], doublings)?, surface.walk(&sides[1], doublings)?];
            for side in (0..2).filter(|&side| fell[1 - side] && !fell[side]) {
                is_endless |= surface.room(&sides[side]).is_infinite() && surface.rise(&sides[side], 1e7)?.is_some();
            }
            shrink(surface, step)?;
        }
        // At a saddle, as of a * b at 0, only a joint move gains.
        let axes: Vec<&Vec<f64>> = self.flat.iter().filter(|step| is_axis(step)).collect();
        for pair in axes.windows(2) {
            for (first, second) in [(1e-6, 1e-6), (1e-6, -1e-6), (-1e-6, 1e-6), (-1e-6, -1e-6)] {
                surface.walk(&plus(&scaled(pair[0], first), second, pair[1]), 2 * NEAR)?;
            }
        }
        // Inputs that are flat each alone may have grown together, as where a threshold splits the data.
        if axes.len() > 1 {
            let all = axes.iter().fold(vec![0.0; surface.point.len()], |sum, axis| plus(&sum, 1.0, axis));
            let outward = scaled(&inward(surface, &all), -1.0);
            let is_open = surface.room(&outward).is_infinite() && !surface.walk(&outward, NEAR)?;
            is_endless |= shrink(surface, &all)? && is_open;
        }
        surface.is_wary = false;
        Ok(is_endless)
    }

    /// Inputs that hold each other at an edge, as a triangle's mode and its end, may still move together.
    fn follow_edges(&self, surface: &mut Surface) -> Result<()> {
        let mut held = Vec::new();
        for &at in &self.at_edge {
            let mut axis = vec![0.0; surface.point.len()];
            axis[at] = 1.0;
            held.extend((surface.room(&axis).min(surface.room(&scaled(&axis, -1.0))) > 0.0).then_some((at, axis)));
        }
        for pair in held.windows(2) {
            let size = 1e-9 * surface.point[pair[0].0].abs();
            for (first, second) in [(size, size), (size, -size), (-size, size), (-size, -size)] {
                surface.walk(&plus(&scaled(&pair[0].1, first), second, &pair[1].1), 2 * NEAR)?;
            }
        }
        Ok(())
    }
}

fn is_axis(step: &[f64]) -> bool {
    step.iter().filter(|&&by| by != 0.0).count() == 1
}

/// The step to 0 of the inputs that another step moves.
fn inward(surface: &Surface, step: &[f64]) -> Vec<f64> {
    step.iter().zip(&surface.point).map(|(&by, x)| if by == 0.0 { 0.0 } else { -x }).collect()
}

/// On a plateau, as of exp(-b * x) for a large b, the way out is often toward 0. Returns whether the likelihood fell.
fn shrink(surface: &mut Surface, step: &[f64]) -> Result<bool> {
    let (step, mut has_fallen) = (inward(surface, step), false);
    for power in 1..40 {
        has_fallen |= surface.rise(&step, 1.0 - 0.5f64.powi(power))?.is_some_and(|rise| rise < -surface.wanted_fall());
    }
    Ok(has_fallen)
}
