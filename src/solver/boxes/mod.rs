//! Branch and prune over boxes: every solution of a small system, and global optima, with proof.
//!
//! `space` inlines the definitions, which leaves a `system` in few variables. `prune` shrinks a box by
//! propagation, shaving and a linear relaxation, and `branch` splits it at a variable or a condition.
//! `roots` drives these to find every solution, and `bound` to find the best. `newton` proves that a
//! solution exists, and `descent` finds good ones on floats.

mod best;
mod bound;
mod branch;
mod convex;
mod descent;
mod draft;
mod gather;
mod hole;
mod limit;
mod narrow;
mod newton;
mod optimum;
mod prune;
mod roots;
mod separate;
mod simplex;
mod space;
mod survey;
mod system;
#[cfg(test)]
mod tests;
mod verify;
mod witness;

use space::{Aim, Space};
use verify::Verifier;

use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::model::{Cell, Instance, Model};

/// Efforts, in units of about one operation on intervals.
pub const QUICK: f64 = 1.5e7;
pub const THOROUGH: f64 = 1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Known,
    /// If there are instruments, solutions that agree on them count as one.
    Instrument,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub model: &'a Model,
    /// Equations and relations.
    pub instances: &'a [Instance],
    /// By cell: a known value, an instrument's current value, or a guess, which may be NaN.
    pub values: &'a [f64],
    pub role: &'a dyn Fn(Cell) -> Role,
    pub rewrite: bool,
    /// How much work may be done. It is counted, not timed, so that answers repeat.
    pub effort: f64,
    pub budget: &'a Budget,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    All,
    /// The one whose instruments are nearest to their current values.
    Nearest,
    Any,
}

/// The values that a variable takes on a connected set of solutions.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub cell: Cell,
    /// NaN where an end was not established.
    pub ends: [f64; 2],
    pub open: [bool; 2],
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// Every unknown and instrument that the problem mentions.
    pub values: Vec<(Cell, f64)>,
    /// The variables in which it is not known to be isolated.
    pub extents: Vec<Extent>,
    /// At a multiple root, the distance within which rounding cannot tell solutions apart. Otherwise 0.
    pub blur: f64,
}

impl Solution {
    pub fn write(&self, values: &mut [f64]) {
        self.values.iter().for_each(|&(cell, x)| values[cell as usize] = x);
    }

    /// The least and greatest value of an instrument on the connected set of solutions round this one.
    pub fn ends(&self, cell: Cell) -> [f64; 2] {
        let value = || self.values.iter().find(|value| value.0 == cell).map_or(f64::NAN, |value| value.1);
        self.extents.iter().find(|extent| extent.cell == cell).map_or_else(|| [value(); 2], |extent| extent.ends)
    }
}

#[derive(Debug, Default)]
pub struct Solutions {
    pub found: Vec<Solution>,
    /// Boxes that may hold other solutions, or nearer ones.
    pub undecided: Vec<Vec<(Cell, Interval)>>,
    /// Whether the effort ran out.
    pub exhausted: bool,
    pub stop: Option<Stop>,
}

impl Solutions {
    /// Whether what was wanted is proved. If nothing was found, there is then no solution.
    pub fn is_complete(&self) -> bool {
        self.undecided.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The best value is as near to the bound as the language promises.
    Proved,
    Unbounded,
    Infeasible,
    Open,
}

#[derive(Debug)]
pub struct Optimum {
    pub verdict: Verdict,
    /// No solution is better than this, whatever the verdict.
    pub bound: f64,
    pub best: Option<(f64, Solution)>,
    /// False if the optimum is only approached, at an open end or at infinity.
    pub attained: bool,
    pub stop: Option<Stop>,
}

pub fn solve(problem: &Problem, wanted: Wanted) -> Solutions {
    let space = Space::new(problem, if wanted == Wanted::Nearest { Aim::Nearest } else { Aim::None });
    let mut solutions =
        if wanted == Wanted::All { roots::all(&space, problem) } else { optimum::nearest(&space, problem) };
    Verifier::new(&space, problem).sift(&space, &mut solutions);
    solutions
}

/// The objective is a formula. A point where it is undefined is no solution.
pub fn optimize(problem: &Problem, objective: Instance, maximize: bool) -> Optimum {
    let sign = if maximize { -1.0 } else { 1.0 };
    let space = Space::new(problem, Aim::Least(objective, sign));
    let mut optimum = optimum::least(&space, problem);
    if optimum.best.take_if(|best| !Verifier::new(&space, problem).accepts(&mut best.1)).is_some() {
        optimum.verdict = Verdict::Open;
    }
    optimum.bound = sign * optimum.bound + 0.0;
    optimum.best.iter_mut().for_each(|best| best.0 = sign * best.0 + 0.0);
    optimum
}
