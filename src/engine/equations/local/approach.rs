//! Meets the constraints by projecting onto their tangent planes again and again. From an anchor, this
//! is sequential quadratic programming for the nearest solution.

use super::reduced::{Reduced, Sample};
use crate::base::budget::Stop;
use crate::engine::equations::scope::Anchor;
use crate::numeric::dense::dot;
use crate::numeric::project::{Plane, project};

const MOST_ITERATIONS: usize = 40;
/// How many nodes one Jacobian may take.
const WORK: usize = 300_000_000;
/// How much more freely an unknown moves that is no instrument, and so adds nothing to the distance.
const FREEDOM: f64 = 1e4;

/// Moves to the solution nearest the anchor, or else nearest the point at hand, with inequalities met by
/// `margin`. Returns whether that converged.
pub fn approach(reduced: &mut Reduced, anchor: Option<&Anchor>, margin: f64) -> Result<bool, Stop> {
    let Some(mut sample) = reduced.here()? else { return Ok(false) };
    let (mut scales, mut centres) = (reduced.scales.clone(), vec![None; reduced.cells.len()]);
    if let Some(anchor) = anchor {
        let places: rustc_hash::FxHashMap<_, _> = anchor.cells.iter().zip(0..).collect();
        for (at, cell) in reduced.cells.iter().enumerate() {
            centres[at] = places.get(cell).map(|&place| anchor.centres[place]);
            scales[at] = places.get(cell).map_or(FREEDOM * scales[at], |&place| anchor.scale(place));
        }
    }
    if sample.gaps.len() * (reduced.cost / 8 + 1) > WORK {
        return Ok(false);
    }
    let mut last = f64::INFINITY;
    for _ in 0..MOST_ITERATIONS {
        let centre: Vec<f64> = centres.iter().zip(&sample.point).map(|(centre, &x)| centre.unwrap_or(x)).collect();
        let scaled =
            |point: &[f64]| -> Vec<f64> { (0..point.len()).map(|at| (point[at] - centre[at]) / scales[at]).collect() };
        let Some((planes, lengths)) = tangents(reduced, &sample, &centre, &scales, margin)? else { return Ok(false) };
        let budget = reduced.simulator.system.budget;
        let Some((target, multiplier)) = project(&planes, centre.len(), budget)? else { return Ok(false) };
        let noise = 1e-14 * dot(&target, &target).sqrt();
        let place = |at: usize| {
            let (x, (lo, hi)) = (centre[at] + target[at] * scales[at], reduced.bounds(at));
            // A variable that misses an end of its domain by rounding is on it.
            [lo, hi].into_iter().find(|end| (x - end).abs() <= noise * scales[at]).unwrap_or(x)
        };
        let goal: Vec<f64> = (0..centre.len()).map(place).collect();
        let change = |at: usize| (goal[at] - sample.point[at]).abs() / reduced.scales[at].max(goal[at].abs());
        let stride = (0..goal.len()).map(change).fold(0.0, f64::max);
        let equal = reduced.equal.clone();
        let merit = |sample: &Sample| {
            let miss =
                |at: usize| (if equal[at] { sample.gaps[at].abs() } else { sample.gaps[at].max(0.0) }) / lengths[at];
            let offsets = scaled(&sample.point);
            dot(&offsets, &offsets) / 2.0 + 2.0 * multiplier * (0..equal.len()).map(miss).sum::<f64>()
        };
        let mut share = 1.0;
        sample = loop {
            let point = goal.iter().zip(&sample.point).map(|(goal, x)| goal + (1.0 - share) * (x - goal)).collect();
            match reduced.evaluate(point)? {
                Some(next) if stride < 1e-6 || merit(&next) < merit(&sample) => break next,
                _ if share < 1e-4 => return reduced.evaluate(sample.point).map(|_| false),
                _ => share *= 0.4,
            }
        };
        if stride < 1e-14 || (stride < 1e-9 && stride > last / 2.0) || (anchor.is_none() && stride < 1e-8) {
            return Ok(true);
        }
        last = stride;
    }
    Ok(false)
}

/// The planes, and the length of each constraint's gradient.
type Tangents = (Vec<Plane>, Vec<f64>);

/// The constraints and the domains as planes in the scaled offsets from a centre.
/// `None` means that a broken constraint is flat.
fn tangents(
    reduced: &mut Reduced,
    sample: &Sample,
    centre: &[f64],
    scales: &[f64],
    margin: f64,
) -> Result<Option<Tangents>, Stop> {
    let (mut planes, mut lengths, mut entries) = (Vec::new(), Vec::new(), 0);
    let back: Vec<f64> = centre.iter().zip(&sample.point).map(|(centre, x)| centre - x).collect();
    reduced.linearize()?;
    for (at, &gap) in sample.gaps.iter().enumerate() {
        let (gradient, equal, budget) =
            (reduced.gradient(0.0, [(at, 1.0)]), reduced.equal[at], reduced.simulator.system.budget);
        let slopes = gradient.iter().zip(scales).map(|(slope, scale)| slope * scale).enumerate();
        let mut normal: Vec<(usize, f64)> = slopes.filter(|slope| slope.1 != 0.0).collect();
        let length = normal.iter().fold(0.0, |length: f64, slope| length.hypot(slope.1));
        entries += normal.len();
        budget.check()?;
        budget.afford(16.0 * entries as f64)?;
        // An equation that follows from the model has only rounding for its gradient.
        if length == 0.0 || (equal && reduced.is_identity(at, length)?) {
            lengths.push(f64::INFINITY);
            if gap > 0.0 && !equal || equal && !reduced.is_identity(at, 0.0)? {
                return Ok(None);
            }
            continue;
        }
        let room = if equal {
            0.0
        } else {
            margin * gradient.iter().zip(&reduced.scales).map(|(slope, scale)| (slope * scale).abs()).sum::<f64>()
        };
        normal.iter_mut().for_each(|slope| slope.1 /= length);
        planes.push(Plane { normal, limit: -(gap + room + dot(&gradient, &back)) / length, equal });
        lengths.push(length);
    }
    for at in 0..centre.len() {
        let (lo, hi) = reduced.bounds(at);
        for (end, sign) in [(lo, -1.0), (hi, 1.0)].into_iter().filter(|end| end.0.is_finite()) {
            planes.push(Plane {
                normal: vec![(at, sign)],
                limit: sign * (end - centre[at]) / scales[at],
                equal: false,
            });
        }
    }
    Ok(Some((planes, lengths)))
}
