//! Local methods, for models too large to prove anything about. A smooth programme goes to an interior-point
//! method. The others work on the variables alone, and solve the model at each point.

mod approach;
mod kkt;
mod lagrangian;
mod reduced;
pub mod smooth;

use reduced::Reduced;
use smooth::Smooth;

use super::forward::Space;
use super::optimum::{GAP, is_smooth_first};
use super::scope::{Aim, Best, Scope};
use crate::base::budget::Stop;
use crate::model::{Cell, Domain};
use crate::numeric::random::jitter;
use crate::solver::smooth::Outcome;

pub const METHOD: &str = "local descent";

/// How many nodes may be evaluated to try finite values in turn.
const WORK: f64 = 5e7;
/// If a model's cost times its variables is more than this, one start that finds a solution is enough.
const COSTLY: usize = 20_000;
const MOST_STARTS: usize = 8;

pub struct Found {
    pub best: Best,
    pub method: &'static str,
    pub has_converged: bool,
    /// Whether the best is where a projection converged, which on a linear model is the nearest solution.
    pub is_projection: bool,
    /// Whether every point was tried.
    pub is_exhaustive: bool,
    pub proof: Proof,
}

/// What the interior-point method has proved.
#[derive(Clone, Copy)]
pub struct Proof {
    /// No solution has a lower value. It is infinite if there is no solution.
    pub bound: f64,
    /// A difference of values that is only rounding, even where they are 0.
    pub rounding: f64,
    pub is_attained: bool,
}

struct Descent<'s, 'a> {
    space: &'s mut Space<'a>,
    scope: &'s Scope,
    aim: Aim<'s>,
    reals: Vec<Cell>,
    /// Whether the interior-point method is still worth a try.
    is_smooth: bool,
    found: Found,
}

/// Descends from the current values and from each of `starts`, which are given by cell.
pub fn minimize(space: &mut Space, scope: &Scope, aim: Aim, starts: &[Vec<f64>]) -> Result<Found, Stop> {
    let mut descent = Descent::new(space, scope, aim);
    // On a large model the interior-point method has had its turn, unless finite variables kept it back.
    descent.is_smooth = !is_costly(scope) || !is_smooth_first(descent.space, scope) || !starts.is_empty();
    let model = descent.space.simulator.system.model;
    let finite: Vec<Cell> = scope.variables.iter().copied().filter(|&cell| !model.domain(cell).is_real()).collect();
    let choices: f64 =
        finite.iter().map(|&cell| model.domain(cell).size().map_or(f64::INFINITY, |size| size as f64)).product();
    let each = (scope.cost + scope.open.len() / 8) as f64 * if descent.reals.is_empty() { 1.0 } else { 2000.0 };
    for start in starts {
        descent.start_at(start);
        descent.descend()?;
    }
    if !finite.is_empty() && choices > (WORK / each).max(8.0) {
        descent.round(&finite)?;
    } else if !finite.is_empty() || descent.reals.is_empty() {
        descent.enumerate(&finite, choices as usize)?;
    } else if descent.found.best.0.is_none() || !descent.is_costly() {
        descent.scatter()?;
    }
    Ok(descent.found)
}

/// One descent of the interior-point method, from the current values or from `start`.
pub fn interior(space: &mut Space, scope: &Scope, aim: Aim, start: Option<&[f64]>) -> Result<Found, Stop> {
    let mut descent = Descent::new(space, scope, aim);
    descent.space.reset(scope);
    start.into_iter().for_each(|start| descent.start_at(start));
    descent.descend_smoothly()?;
    Ok(descent.found)
}

/// Whether a model is so large that one start is enough.
pub fn is_costly(scope: &Scope) -> bool {
    scope.cost * scope.variables.len() > COSTLY
}

/// Meets the constraints by Newton steps from the point at hand, which are not checked against the rest
/// of the model. Returns whether they converged.
pub fn restore(space: &mut Space, scope: &Scope, aim: Aim) -> Result<bool, Stop> {
    approach::approach(&mut Reduced::new(&mut space.simulator, scope, aim, &scope.variables), None, 0.0)
}

/// Descends from one solution, and keeps its finite values.
pub fn polish(space: &mut Space, scope: &Scope, aim: Aim, start: &[f64]) -> Result<Best, Stop> {
    let mut descent = Descent::new(space, scope, aim);
    descent.start_at(start);
    descent.descend()?;
    Ok(descent.found.best)
}

impl<'s, 'a> Descent<'s, 'a> {
    fn new(space: &'s mut Space<'a>, scope: &'s Scope, aim: Aim<'s>) -> Descent<'s, 'a> {
        let model = space.simulator.system.model;
        let reals = scope.variables.iter().copied().filter(|&cell| model.domain(cell).is_real()).collect();
        let found = Found {
            best: Best::default(),
            method: METHOD,
            has_converged: false,
            is_projection: false,
            is_exhaustive: false,
            proof: Proof { bound: f64::NEG_INFINITY, rounding: 0.0, is_attained: true },
        };
        Descent { space, scope, aim, reals, is_smooth: true, found }
    }

    fn is_costly(&self) -> bool {
        self.scope.cost * self.reals.len() > COSTLY
    }

    fn start_at(&mut self, start: &[f64]) {
        let values = self.space.simulator.values.iter_mut().zip(start);
        values.zip(&self.scope.open).filter(|pair| *pair.1).for_each(|((value, &x), _)| *value = x);
    }

    /// Checks the point at hand, and keeps it if it is the best. Returns whether it is a solution.
    fn offer(&mut self, has_converged: bool, is_projection: bool) -> Result<bool, Stop> {
        let simulator = &mut self.space.simulator;
        let holds = self.scope.settle(simulator)?;
        if holds {
            let value = self.aim.judged(simulator.system, &simulator.values);
            self.keep(value, METHOD, has_converged, is_projection);
        }
        Ok(holds)
    }

    /// Keeps the solution at hand if it is the best.
    fn keep(&mut self, value: f64, method: &'static str, has_converged: bool, is_projection: bool) {
        let (found, values) = (&mut self.found, &self.space.simulator.values);
        let is_level = (value - found.best.value()).abs() <= 1e-9 * value.abs();
        if !(is_level && found.has_converged) && (found.best.offer(value, values) || is_level) {
            (found.method, found.has_converged, found.is_projection) = (method, has_converged, is_projection);
        }
    }

    /// Moves the real variables by the interior-point method. Returns whether that leaves nothing for the others to do.
    fn descend_smoothly(&mut self) -> Result<bool, Stop> {
        let (Aim::Formula(formula, sign), true) = (self.aim, self.is_smooth) else { return Ok(false) };
        let (scope, simulator) = (self.scope, &mut self.space.simulator);
        let (system, before) = (simulator.system, simulator.values.clone());
        let smooth = Smooth::new(system, scope, &scope.rows, &before, Some((formula, sign)))?;
        self.is_smooth = false;
        let Some(smooth) = smooth else { return Ok(false) };
        // A bound for one choice of the finite variables is none for the model.
        let is_whole = self.reals.len() == scope.variables.len();
        let (point, optimum) = match smooth.programme.minimize(system.budget)? {
            Outcome::Optimum(optimum) => (optimum.point.clone(), Some(optimum)),
            Outcome::Diverged(point) if !smooth.programme.is_relaxed() => (point, None),
            Outcome::Infeasible => {
                self.is_smooth = true;
                self.found.proof.bound = if is_whole { f64::INFINITY } else { f64::NEG_INFINITY };
                return Ok(true);
            }
            _ => return Ok(false),
        };
        if let Some(own) = optimum.as_ref().filter(|own| is_whole && own.bound > self.found.proof.bound) {
            self.found.proof = Proof { bound: own.bound, rounding: own.rounding, is_attained: own.is_attained };
        }
        let holds = smooth.holds(scope, simulator, &point)? || {
            smooth.write(&point, &mut simulator.values);
            scope.settle(simulator)?
        };
        let value = self.aim.judged(system, &simulator.values);
        // Where a kink was relaxed, the model's own value may be higher.
        let has_converged = optimum.as_ref().is_some_and(|own| value <= own.value + GAP * value.abs() + own.rounding);
        if holds {
            self.keep(value, smooth::METHOD, has_converged, false);
        }
        self.is_smooth = holds && (has_converged || (optimum.is_none() && self.is_costly()));
        if !self.is_smooth {
            self.space.simulator.values = before;
        }
        Ok(self.is_smooth)
    }

    /// Moves the real variables from the point at hand.
    fn descend(&mut self) -> Result<(), Stop> {
        if self.reals.is_empty() {
            return self.offer(true, false).map(drop);
        }
        if self.descend_smoothly()? {
            return Ok(());
        }
        let (has_converged, is_projection) = self.slide(&self.reals.clone())?;
        // A strict inequality needs a margin, and so may one that rounding upsets.
        for margin in [0.0, 1e-14, 1e-12, 1e-10, 1e-8] {
            if !is_projection || margin > 0.0 {
                let mut reduced = Reduced::new(&mut self.space.simulator, self.scope, self.aim, &self.reals);
                approach::approach(&mut reduced, None, margin)?;
            }
            if self.offer(has_converged, is_projection)? {
                break;
            }
        }
        Ok(())
    }

    /// Moves some variables as if they were real. Returns whether that converged, and whether by projection.
    fn slide(&mut self, cells: &[Cell]) -> Result<(bool, bool), Stop> {
        let mut reduced = Reduced::new(&mut self.space.simulator, self.scope, self.aim, cells);
        match self.aim {
            Aim::Near(anchor) if approach::approach(&mut reduced, Some(anchor), 0.0)? => Ok((true, true)),
            _ => Ok((lagrangian::minimize(&mut reduced)?, false)),
        }
    }

    /// Descends from the current values, and then from points ever further off.
    fn scatter(&mut self) -> Result<(), Stop> {
        let system = self.space.simulator.system;
        for attempt in 0..MOST_STARTS {
            self.space.reset(self.scope);
            for (at, &cell) in self.reals.iter().enumerate().filter(|_| attempt > 0) {
                let (x, (lo, hi)) = (&mut self.space.simulator.values[cell as usize], system.model.domain(cell).hull());
                let chance = jitter((attempt * self.reals.len() + at) as u64);
                let spread = (0.1 * 3f64.powi(attempt as i32 - 1) * x.abs().max(1.0)).min((hi - lo) / 2.0);
                let moved = *x + chance * spread;
                *x = system.clamp(cell, if lo < moved && moved < hi { moved } else { *x - chance * spread });
            }
            let before = self.found.best.value();
            self.descend()?;
            // A start that does not move may be a peak.
            let has_moved = self.found.best.values().is_some_and(|best| {
                self.reals.iter().any(|&cell| best[cell as usize] != self.space.start[cell as usize])
            });
            let is_enough = self.found.is_projection || (self.is_costly() && (has_moved || before.is_finite()));
            if is_enough || (self.is_costly() && attempt == 2) {
                break;
            }
        }
        Ok(())
    }

    /// Tries every choice of the finite variables.
    fn enumerate(&mut self, finite: &[Cell], choices: usize) -> Result<(), Stop> {
        let (system, schedule) = (self.space.simulator.system, self.space.simulator.schedule);
        let branches =
            self.scope.steps.iter().any(|&step| schedule.block_at(step).is_some() && schedule.may_branch(step));
        let mut is_exhaustive = self.reals.is_empty() && !branches;
        for choice in 0..choices {
            system.budget.check()?;
            self.space.reset(self.scope);
            let mut rest = choice;
            for &cell in finite {
                let domain = system.model.domain(cell);
                self.space.simulator.values[cell as usize] = domain.at(rest % domain.values().len());
                rest /= domain.values().len();
            }
            self.descend()?;
            is_exhaustive &= self.space.simulator.unique && !self.space.simulator.shaky;
        }
        self.found.is_exhaustive = is_exhaustive;
        if self.reals.is_empty() {
            self.found.method = "trying each value";
        }
        self.found.is_projection = false;
        Ok(())
    }

    /// Takes whole numbers for reals and rounds them, and then changes one or exchanges two while that gains.
    fn round(&mut self, finite: &[Cell]) -> Result<(), Stop> {
        let system = self.space.simulator.system;
        let is_range = |cell: &Cell| matches!(system.model.domain(*cell), Domain::Integers { .. } | Domain::Bool);
        let wholes: Vec<Cell> = finite.iter().copied().filter(is_range).collect();
        self.space.reset(self.scope);
        self.descend()?;
        self.space.reset(self.scope);
        self.slide(&[&self.reals[..], &wholes].concat())?;
        let relaxed = self.space.simulator.values.clone();
        for round in [f64::round, f64::floor, f64::ceil] {
            self.start_at(&relaxed);
            wholes.iter().for_each(|&cell| self.space.simulator.values[cell as usize] = round(relaxed[cell as usize]));
            self.descend()?;
        }
        let (mut tries, mut idle) = ((WORK / (self.scope.cost + self.scope.open.len()) as f64) as usize, 0);
        for &cell in finite.iter().cycle() {
            let Some(best) = self.found.best.values().filter(|_| idle < finite.len() && tries > 0).map(<[f64]>::to_vec)
            else {
                break;
            };
            let (domain, x, before) = (system.model.domain(cell), best[cell as usize], self.found.best.value());
            let others = if is_range(&cell) { vec![x - 1.0, x + 1.0] } else { domain.values().collect() };
            // An exchange keeps a permutation or a count, which a single change would break.
            let partners = finite.iter().filter(|&&partner| system.model.domain(partner) == domain);
            let exchanges = partners.map(|&partner| (best[partner as usize], partner));
            let moves = others.into_iter().map(|other| (other, cell)).chain(exchanges);
            for (other, partner) in moves.filter(|&(other, _)| other != x && domain.contains(other)) {
                system.budget.check()?;
                self.start_at(&best);
                self.space.simulator.set(&[partner, cell], &[x, other]);
                self.offer(self.reals.is_empty(), false)?;
                tries = tries.saturating_sub(1);
            }
            (tries, idle) = (tries.saturating_sub(1), if self.found.best.value() < before { 0 } else { idle + 1 });
        }
        if let Some(best) = self.found.best.values().map(<[f64]>::to_vec) {
            self.start_at(&best);
            self.descend()?;
        }
        self.found.is_projection = false;
        Ok(())
    }
}
