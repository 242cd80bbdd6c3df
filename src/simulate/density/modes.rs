//! Finds a density's modes from points far apart.

use std::cell::Cell;

use super::Density;
use crate::base::error::Result;
use crate::numeric::frame::Target;
use crate::numeric::peaks::{self, Peak};
use crate::numeric::random::{Stream, scattered};

/// How many points each start may try before one has a density.
const TRIES: usize = 60;
/// Past this many operations, no more starts are added.
const MOST_WORK: f64 = 3e9;

pub struct Modes {
    /// The best first. There are none if no point with a density is found.
    pub peaks: Vec<Peak>,
    /// Whether climbs end at so many modes that the best may not be among them.
    pub is_rugged: bool,
    /// Whether so few starts have a density that some region with one may have had no start.
    pub is_scarce: bool,
}

impl Density<'_> {
    /// The modes of a target over these coordinates. Past the fewest starts, more are added while many find a new mode.
    pub fn modes(&self, target: &mut Target, [fewest, most]: [usize; 2], stream: &mut Stream) -> Result<Modes> {
        let priors: Vec<Vec<f64>> = (0..16).map(|_| self.draw(stream)).collect();
        let spread = |axis: usize| {
            let mut values: Vec<f64> = priors.iter().map(|point| point[axis]).collect();
            values.sort_by(f64::total_cmp);
            Some(values[11] - values[4]).filter(|spread| spread.is_normal()).unwrap_or(1.0)
        };
        let (scales, mut ends, work) = (Vec::from_iter((0..self.size()).map(spread)), Vec::new(), Cell::new(0.0));
        let target = &mut |point: &[f64], gradient: &mut [f64]| {
            work.set(work.get() + self.cost() as f64);
            target(point, gradient)
        };
        for number in 0..most.max(4 * fewest) {
            if ends.len() >= fewest && (number >= most || is_covered(&ends) || work.get() > MOST_WORK) {
                break;
            }
            if let Some(start) = self.start(target, number, stream)? {
                ends.push(peaks::end_of_climb(target, start, &scales)?);
            }
        }
        let heights: Vec<f64> = ends.iter().map(|end| end.height).collect();
        let is_doubtful = most > fewest && !is_covered(&ends);
        let peaks = peaks::distinct(target, ends)?;
        let reached = |best: &Peak| heights.iter().filter(|&&height| height > best.height - 1.0).count();
        let is_rugged =
            is_doubtful && peaks.first().is_some_and(|best| best.is_round && (1..3).contains(&reached(best)));
        Ok(Modes { peaks, is_rugged, is_scarce: heights.len() < fewest })
    }

    fn start(&self, target: &mut Target, number: usize, stream: &mut Stream) -> Result<Option<Vec<f64>>> {
        let mut gradient = vec![0.0; self.size()];
        for turn in 0..TRIES {
            // A draw from a vague law may overflow the rest of the model, so some starts are near 0.
            let point = match (number % 4, turn % 3) {
                (0, 0) | (_, 2) => scattered(self.size(), 2.0 * 0.3f64.powi(turn as i32 / 3), stream),
                _ => self.draw(stream),
            };
            if target(&point, &mut gradient)?.is_finite() {
                return Ok(Some(point));
            }
        }
        Ok(None)
    }
}

/// Whether a large share of the climbs reach the greatest height, or else a fair number of them.
fn is_covered(ends: &[Peak]) -> bool {
    let best = ends.iter().fold(f64::NEG_INFINITY, |best, end| end.height.max(best));
    let reached = ends.iter().filter(|end| end.height > best - 0.1).count();
    reached > 0 && (4 * reached >= 3 * ends.len() || (reached >= 8 && ends.len() >= 100))
}
