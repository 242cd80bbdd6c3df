//! The least and greatest values that a monotone function may take, given its envelopes.
//!
//! An increasing function is no lower than its lower envelope was anywhere to the left, and no higher
//! than its upper envelope is anywhere to the right. So the caps are monotone even if the envelopes are not.

use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::model::{Model, Monotone};

/// At how many even points the envelopes of a point list are searched for their turns.
const SCAN: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Caps {
    pub lo: Vec<f64>,
    pub hi: Vec<f64>,
}

impl Caps {
    /// The caps in the order in which they rise.
    pub fn rising(&self, increasing: bool) -> Caps {
        let mut caps = self.clone();
        if !increasing {
            caps.lo.reverse();
            caps.hi.reverse();
        }
        caps
    }

    pub fn tighten(&mut self, increasing: bool) {
        let last = self.lo.len() - 1;
        for step in 0..last {
            let (up, down) = ((step, step + 1), (last - step, last - step - 1));
            let ((from, to), (back_from, back_to)) = if increasing { (up, down) } else { (down, up) };
            self.lo[to] = self.lo[to].max(self.lo[from]);
            self.hi[back_to] = self.hi[back_to].min(self.hi[back_from]);
        }
    }

    pub fn only(&self, kept: impl Iterator<Item = usize>) -> Caps {
        let (lo, hi) = kept.map(|at| (self.lo[at], self.hi[at])).unzip();
        Caps { lo, hi }
    }
}

/// A function's envelopes, where the cells that they read have some values.
#[derive(Clone, Copy)]
pub struct Envelopes<'a> {
    pub model: &'a Model,
    pub function: &'a Monotone,
    pub values: &'a [f64],
}

impl Envelopes<'_> {
    fn at(self, x: f64, tape: &mut Vec<f64>) -> [f64; 2] {
        self.function.envelopes(self.model, x, |cell| self.values[cell as usize], tape)
    }

    /// The points whose envelopes cap the function elsewhere: its grid, or else the ends of its domain,
    /// the peaks of the lower envelope and the troughs of the upper one.
    pub fn turns(self) -> Vec<f64> {
        let Monotone { from, to, .. } = *self.function;
        if let Some(grid) = &self.function.grid {
            return grid.clone();
        }
        let (xs, tape) = (even(from, to, SCAN), &mut Vec::new());
        let seen: Vec<[f64; 2]> = xs.iter().map(|&x| self.at(x, tape)).collect();
        let mut turns = vec![from, to];
        // A point where they cross or are undefined is kept, so that `caps` reports it.
        turns.extend(seen.iter().position(|[lo, hi]| lo.partial_cmp(hi).is_none_or(|o| o.is_gt())).map(|at| xs[at]));
        for (side, sign) in [(0, 1.0), (1, -1.0)] {
            for at in 1..SCAN {
                let [before, here, after] = [at - 1, at, at + 1].map(|at| sign * seen[at][side]);
                if here >= before.max(after) && here > before.min(after) {
                    turns.extend([xs[at], summit(xs[at - 1], xs[at + 1], |x| sign * self.at(x, tape)[side])]);
                }
            }
        }
        sorted(turns)
    }

    /// The tightened caps at some points in order, which take in the envelopes at the `turns` too.
    pub fn caps(self, points: &[f64], turns: &[f64]) -> Result<Caps> {
        let (function, tape) = (self.function, &mut Vec::new());
        let (xs, name) = (sorted([points, turns].concat()), &function.name);
        let (lo, hi) = xs.iter().map(|&x| self.at(x, tape).into()).unzip();
        let given = Caps { lo, hi };
        if let Some(at) = (0..xs.len()).find(|&at| given.lo[at].is_nan() || given.hi[at].is_nan()) {
            return Err(Error::new(format!("an envelope of `{name}` is undefined at {}", phrase::number(xs[at])))
                .with_hint("narrow the function's domain, or guard the envelope with `if`")
                .or_in(&function.place));
        }
        let mut caps = given.clone();
        caps.tighten(function.increasing);
        // Envelopes that are meant to touch may cross by rounding.
        let sizes = caps.lo.iter().chain(&caps.hi).map(|cap| cap.abs()).filter(|size| size.is_finite());
        let slack = 16.0 * f64::EPSILON * sizes.fold(0.0, f64::max);
        if let Some(at) = (0..xs.len()).find(|&at| caps.lo[at] > caps.hi[at] + slack) {
            let source = |given: &[f64], cap: f64| {
                let nearest = (0..xs.len()).filter(|&other| given[other] == cap).min_by_key(|other| other.abs_diff(at));
                format!("{} at {}", phrase::number(cap), phrase::number(xs[nearest.unwrap_or(at)]))
            };
            let (lower, upper) = (source(&given.lo, caps.lo[at]), source(&given.hi, caps.hi[at]));
            let way = function.direction();
            return Err(Error::new(format!("no {way} function fits between the envelopes of `{name}`"))
                .with_hint(format!("the lower one is {lower}, and the upper one is only {upper}"))
                .or_in(&function.place));
        }
        caps.lo.iter_mut().zip(&caps.hi).for_each(|(lo, hi)| *lo = lo.min(*hi));
        Ok(caps.only(points.iter().map(|point| xs.partition_point(|x| x < point))))
    }
}

/// The ends of some equal steps.
pub fn even(from: f64, to: f64, steps: usize) -> Vec<f64> {
    (0..steps).map(|at| from + (to - from) * at as f64 / steps as f64).chain([to]).collect()
}

pub fn sorted(mut points: Vec<f64>) -> Vec<f64> {
    points.sort_by(f64::total_cmp);
    points.dedup();
    points
}

/// Where a function with one peak is highest, by ternary search.
fn summit(mut left: f64, mut right: f64, mut height: impl FnMut(f64) -> f64) -> f64 {
    for _ in 0..80 {
        let third = (right - left) / 3.0;
        if height(left + third) < height(right - third) { left += third } else { right -= third }
    }
    if height(left) < height(right) { right } else { left }
}
