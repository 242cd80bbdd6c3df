//! Keeps steps short enough to see what the clock does to the flows.
//!
//! A flow can lie still until a pulse, which a long step would pass over with no sign of error. So intervals cut
//! time into windows, in each of which no formula of the clock covers more than half of its whole range.

use super::point::Point;
use crate::interval::Interval;

/// The fewest steps to the time asked about.
const FEWEST_STEPS: f64 = 256.0;
/// The shortest window, as a share of that time.
const SHORTEST: f64 = 1e-9;

#[derive(Default)]
pub struct Window {
    /// Set it to 0 when a value at rest has changed.
    pub end: f64,
    /// By node: over all the time, and over the window.
    whole: Vec<Interval>,
    own: Vec<Interval>,
}

impl Window {
    /// Where a step from `time` must end, on the way to `horizon`.
    #[inline]
    pub fn longest_step(&mut self, point: &Point, time: f64, horizon: f64) -> f64 {
        match point.circuit.forcing.nodes.len() {
            0 => return f64::INFINITY,
            2.. if time >= self.end => self.open(point, time, horizon),
            2.. => {}
            1 => self.end = horizon,
        }
        self.end.min(time + horizon / FEWEST_STEPS)
    }

    fn open(&mut self, point: &Point, time: f64, horizon: f64) {
        let (expr, pass) = (&point.circuit.expr, &point.circuit.forcing);
        for ranges in [&mut self.whole, &mut self.own] {
            ranges.resize(point.values.len(), Interval::EMPTY);
            pass.resting.iter().for_each(|&id| ranges[id as usize] = Interval::point(point.values[id as usize]));
        }
        expr.rerun(&mut self.whole, &pass.nodes, |_| Interval::new(0.0, horizon));
        self.end = horizon;
        while self.end - time > SHORTEST * horizon {
            expr.rerun(&mut self.own, &pass.nodes, |_| Interval::new(time, self.end));
            let is_brisk = |&id: &u32| {
                let whole = self.whole[id as usize];
                self.own[id as usize].width() > 0.51 * whole.width() + 1e-12 * whole.magnitude()
            };
            if !pass.nodes.iter().any(is_brisk) {
                return;
            }
            self.end = 0.5 * (time + self.end);
        }
        // This is a jump, which the integrator sees for itself.
        self.end = horizon.min(time + 1000.0 * SHORTEST * horizon);
    }
}
