//! Tests the Karush-Kuhn-Tucker conditions at the end of a descent, by measures that depend neither on the
//! objective's units nor on where the descent began.

use super::reduced::{Reduced, Sample};
use crate::base::budget::Stop;
use crate::numeric::dense::dot;
use crate::numeric::project::{Plane, project};
use crate::numeric::random::jitter;

/// A slope is level if, over a change as large as its variable, it moves the objective by this share of
/// its size. With any ordinary curvature, the gain that is left is about the square of this.
const LEVEL: f64 = 1e-4;
/// Points this near, relative to the variables' sizes, are taken for the same point.
const NEAR: f64 = 1e-8;
/// Bounds the work at a kink. It is far below what a projection may take, so one that fails has met a conflict.
const WORK: usize = 100_000_000;

pub enum Finding {
    Stationary,
    /// The Lagrangian is lower at this point.
    Lower(Vec<f64>),
    Unsure,
}

struct Around<'r, 's, 'a> {
    reduced: &'r mut Reduced<'s, 'a>,
    centre: &'r Sample,
    multiples: &'r [(usize, f64)],
    sizes: Vec<f64>,
}

/// `multiples` gives each constraint's multiplier, which is 0 unless it binds.
pub fn examine(reduced: &mut Reduced, centre: &Sample, multiples: &[(usize, f64)]) -> Result<Finding, Stop> {
    let size = |(at, x): (usize, &f64)| {
        let (lo, hi) = reduced.bounds(at);
        x.abs().max(1.0).min(hi - lo)
    };
    let sizes = centre.point.iter().enumerate().map(size).collect();
    let mut around = Around { reduced, centre, multiples, sizes };
    let count = centre.point.len();
    let Some((_, slopes)) = around.read(&vec![0.0; count], 0.0)? else { return Ok(Finding::Unsure) };
    let own = around.reduced.gradient(1.0, []);
    // Beside a pole at an end of its domain, even the last sliver of a variable's way gains much.
    for at in (0..count).filter(|&at| around.is_held(at, -slopes[at])).collect::<Vec<_>>() {
        let ((lo, hi), mut end) = (around.reduced.bounds(at), centre.point.clone());
        end[at] = if slopes[at] > 0.0 { lo } else { hi };
        let gain = slopes[at] * (centre.point[at] - end[at]) / around.sizes[at];
        if gain > LEVEL * centre.value.abs() && around.reduced.evaluate(end)?.is_none() {
            return Ok(Finding::Unsure);
        }
    }
    let allowed = |at: usize| LEVEL * centre.value.abs().max((own[at] * around.sizes[at]).abs());
    let is_steep = |&at: &usize| slopes[at].abs() > allowed(at) && !around.is_held(at, -slopes[at]);
    let mut steep: Vec<usize> = (0..count).filter(is_steep).collect();
    // Where the least value is 0, a slope is level if a tiny move changes it by as much. It must change
    // evenly, so that a kink or a cliff does not pass for curvature.
    for turn in 0..3 {
        if steep.is_empty() {
            break;
        }
        let way: Vec<f64> = (0..count).map(|at| jitter((turn * count + at) as u64)).collect();
        if let (Some((beside, near)), Some((_, far))) = (around.read(&way, NEAR)?, around.read(&way, 2.0 * NEAR)?) {
            // A value that all but vanishes so near is the float next to a pole, and not the foot of a kink.
            if beside.value.abs() < LEVEL * centre.value.abs() {
                return Ok(Finding::Unsure);
            }
            steep.retain(|&at| {
                let (first, second) = (near[at] - slopes[at], far[at] - near[at]);
                slopes[at].abs() > second.abs() || (second - first).abs() > 0.1 * second.abs()
            });
        }
    }
    if steep.is_empty() { around.look_further(&slopes) } else { around.sample_gradients(slopes) }
}

impl Around<'_, '_, '_> {
    /// Whether an end of its domain keeps a variable from moving this way.
    fn is_held(&self, at: usize, way: f64) -> bool {
        let ((lo, hi), x) = (self.reduced.bounds(at), self.centre.point[at]);
        (if way < 0.0 { x - lo } else { hi - x }) <= 1e-3 * NEAR * self.sizes[at]
    }

    fn lagrangian(&self, sample: &Sample) -> f64 {
        sample.value + self.multiples.iter().map(|&(at, multiple)| multiple * sample.gaps[at]).sum::<f64>()
    }

    /// The model some way from the centre, and the Lagrangian's slopes there for changes of the variables' sizes.
    fn read(&mut self, way: &[f64], length: f64) -> Result<Option<(Sample, Vec<f64>)>, Stop> {
        let point = (0..way.len()).map(|at| self.centre.point[at] + length * way[at] * self.sizes[at]).collect();
        let Some(sample) = self.reduced.evaluate(point)? else { return Ok(None) };
        self.reduced.linearize()?;
        let gradient = self.reduced.gradient(1.0, self.multiples.iter().copied());
        Ok(Some((sample, gradient.iter().zip(&self.sizes).map(|(slope, size)| slope * size).collect())))
    }

    /// A slope may seem level only because its variable has far to go, as from 1 to a billion. So the variables
    /// go ever further downhill, and each drops out once its slope has turned.
    fn look_further(&mut self, slopes: &[f64]) -> Result<Finding, Stop> {
        let downhill =
            |(at, &slope): (usize, &f64)| f64::from(slope != 0.0 && !self.is_held(at, -slope)) * -slope.signum();
        let mut way: Vec<f64> = slopes.iter().enumerate().map(downhill).collect();
        let mut lowest: Option<Sample> = None;
        for power in -4..16 {
            let is_moving = way.iter().any(|&by| by != 0.0);
            let Some((sample, there)) = is_moving.then(|| self.read(&way, 10f64.powi(power))).transpose()?.flatten()
            else {
                break;
            };
            way.iter_mut().zip(there).filter(|(by, slope)| **by * slope >= 0.0).for_each(|(by, _)| *by = 0.0);
            let miss = |sample: &Sample, at: usize| match self.reduced.equal[at] {
                true => sample.gaps[at].abs(),
                false => sample.gaps[at].max(0.0),
            };
            let holds = (0..sample.gaps.len()).all(|at| miss(&sample, at) <= miss(self.centre, at));
            let least = lowest.as_ref().unwrap_or(self.centre).value;
            if holds && sample.value < least - LEVEL * least.abs() {
                lowest = Some(sample);
            }
        }
        Ok(lowest.map_or(Finding::Stationary, |lowest| Finding::Lower(lowest.point)))
    }

    /// At a kink, a point is stationary if no direction is downhill for all the gradients around it, as
    /// in Goldstein's test. Each direction that fails gives another gradient.
    fn sample_gradients(&mut self, mut slopes: Vec<f64>) -> Result<Finding, Stop> {
        let (count, budget) = (slopes.len(), self.reduced.simulator.system.budget);
        let ends = (0..count).flat_map(|at| [(at, -1.0), (at, 1.0)]).filter(|&(at, way)| self.is_held(at, way));
        let mut planes: Vec<Plane> = ends.map(|end| Plane { normal: vec![end], limit: 0.0, equal: false }).collect();
        let mut work = 0;
        for _ in 0..4 * count + 4 {
            let length = slopes.iter().fold(0.0, |length: f64, slope| length.hypot(*slope));
            if length == 0.0 {
                return Ok(Finding::Stationary);
            }
            let normal = slopes.iter().map(|slope| slope / length).enumerate().collect();
            planes.push(Plane { normal, limit: -1.0, equal: false });
            work += count * planes.len().pow(2);
            if work > WORK {
                break;
            }
            // The shortest way down is long if the gradients nearly cancel.
            let way = project(&planes, count, budget)?.map(|found| found.0);
            let Some(way) = way.filter(|way| dot(way, way).sqrt() < 1.0 / LEVEL) else {
                return Ok(Finding::Stationary);
            };
            let mut reach = NEAR / way.iter().fold(0.0, |most: f64, by| most.max(by.abs()));
            let Some((mut sample, next)) = self.read(&way, reach)? else { break };
            if dot(&next, &way) < -0.5 * length.min(dot(&next, &next).sqrt()) {
                // It is downhill still, so follow it for as long as it falls.
                let mut lowest = None;
                while self.lagrangian(&sample) < self.lagrangian(lowest.as_ref().unwrap_or(self.centre)) {
                    reach *= 4.0;
                    lowest = Some(sample.clone());
                    let Some((further, _)) = self.read(&way, reach)? else { break };
                    sample = further;
                }
                return Ok(lowest.map_or(Finding::Unsure, |lowest| Finding::Lower(lowest.point)));
            }
            slopes = next;
        }
        Ok(Finding::Unsure)
    }
}
