//! The least value of a formula: by a linear programme if the model is piecewise linear, by intervals if
//! it is small, and otherwise by a local method.

use super::forward::Space;
use super::local;
use super::programme::{Draft, Linearized};
use super::scope::{Aim, Best, Scope};
use crate::base::budget::Stop;
use crate::mcse::search::{self, Boxes};
use crate::model::Instance;
use crate::solver::boxes::{self, QUICK, THOROUGH};
use crate::solver::lp::{Affine, Outcome};

/// An optimum is `exact` if no solution is better by more than this share of its value.
pub const GAP: f64 = 1e-8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The best solution is the least, within the tolerance.
    Proved,
    Unbounded,
    Infeasible,
    /// The best solution is a local optimum.
    Converged,
    Open,
}

pub struct Optimum {
    pub verdict: Verdict,
    /// No solution has a lower value.
    pub bound: f64,
    pub best: Best,
    /// Whether the bound is a solution's value, and not only a limit of them.
    pub attained: bool,
    pub method: &'static str,
}

impl Optimum {
    fn open(method: &'static str) -> Optimum {
        Optimum { verdict: Verdict::Open, bound: f64::NEG_INFINITY, best: Best::default(), attained: true, method }
    }
}

/// Whether there is anything for a search over boxes to find, and the model is small enough for one.
pub fn is_searched(space: &Space, scope: &Scope) -> bool {
    let is_plain = scope.variables.is_empty() && space.is_sure;
    !is_plain && scope.dimension <= 5 * search::MOST_DIMENSIONS
}

/// Seeks the extremes of one formula.
pub struct Optimizer<'s, 'a> {
    space: &'s mut Space<'a>,
    scope: &'s Scope,
    formula: Instance,
    linear: Option<Linearized>,
    /// Whether only the local method runs.
    is_local: bool,
    /// How much of the usual effort a search gets.
    pub share: f64,
}

impl<'s, 'a> Optimizer<'s, 'a> {
    pub fn new(space: &'s mut Space<'a>, scope: &'s Scope, formula: Instance, is_local: bool) -> Result<Self, Stop> {
        let draft = Draft { objective: Some(formula), ..space.draft(scope) };
        let linear = if is_local { None } else { draft.linearize(&scope.rows)? };
        Ok(Optimizer { space, scope, formula, linear, is_local, share: 1.0 })
    }

    /// The least value of the formula times `sign`. The local method also starts from `hint`.
    pub fn least(&mut self, sign: f64, hint: Option<&[f64]>) -> Result<Optimum, Stop> {
        let mut optimum = Optimum::open(local::METHOD);
        if let Some(linear) = &self.linear {
            optimum = by_programme(self.space, self.scope, linear, &(linear.objective.clone() * sign), &|space| {
                Aim::Formula(self.formula, sign).judged(space.simulator.system, &space.simulator.values)
            })?;
        }
        // What branch and bound on the programme has left open, a weaker relaxation will not settle.
        if optimum.verdict == Verdict::Open
            && optimum.best.0.is_some()
            && self.scope.dimension > search::MOST_DIMENSIONS
        {
            optimum.verdict = Verdict::Converged;
        }
        if optimum.verdict == Verdict::Open && !self.is_local && is_searched(self.space, self.scope) {
            self.search(sign, &mut optimum)?;
        }
        if optimum.verdict != Verdict::Open {
            return Ok(optimum);
        }
        let starts: Vec<Vec<f64>> = optimum.best.values().into_iter().chain(hint).map(<[f64]>::to_vec).collect();
        let found = local::minimize(self.space, self.scope, Aim::Formula(self.formula, sign), &starts)?;
        let room = GAP * found.best.value().abs();
        // A point below a proved bound owes its value to the tolerance of its check.
        let gains = (optimum.bound - room..optimum.best.value() - room / 10.0).contains(&found.best.value());
        if gains || found.is_exhaustive {
            (optimum.best, optimum.method) = (found.best, found.method);
        }
        let value = optimum.best.value();
        (optimum.verdict, optimum.bound) = match optimum.best.0 {
            None if found.is_exhaustive => (Verdict::Infeasible, value),
            None => (Verdict::Open, optimum.bound),
            Some(_) if found.is_exhaustive => (Verdict::Proved, value),
            Some(_) if value - optimum.bound <= GAP * value.abs() => (Verdict::Proved, optimum.bound.min(value)),
            Some(_) if found.has_converged => (Verdict::Converged, optimum.bound),
            Some(_) => (Verdict::Open, optimum.bound),
        };
        Ok(optimum)
    }

    fn search(&mut self, sign: f64, optimum: &mut Optimum) -> Result<(), Stop> {
        let effort = self.share * if self.scope.dimension <= search::FEW_DIMENSIONS { THOROUGH / 10.0 } else { QUICK };
        let is_open = &|cell| self.scope.has(cell);
        let found = self.space.boxes(is_open, &[], effort).optimize(&self.scope.rows, self.formula, sign < 0.0)?;
        optimum.bound = optimum.bound.max(sign * found.bound);
        if let Some((value, solution)) = &found.best {
            optimum.best.offer(sign * value, &self.space.values_at(self.scope, solution));
        }
        optimum.verdict = match found.verdict {
            boxes::Verdict::Proved => Verdict::Proved,
            boxes::Verdict::Unbounded => Verdict::Unbounded,
            boxes::Verdict::Infeasible if optimum.best.0.is_none() => Verdict::Infeasible,
            boxes::Verdict::Infeasible => {
                optimum.bound = f64::NEG_INFINITY;
                Verdict::Open
            }
            boxes::Verdict::Open => Verdict::Open,
        };
        if optimum.verdict != Verdict::Open {
            (optimum.method, optimum.attained) = ("interval branch and bound", found.attained);
        }
        Ok(())
    }

    /// Whether a result of this method came from the programme.
    pub fn is_programme(&self, method: &str) -> bool {
        self.linear.as_ref().is_some_and(|linear| linear.method() == method)
    }

    /// Says why there is no solution at which the formula is defined.
    pub fn blame(&self, name: &str, method: &str) -> Result<String, Stop> {
        let (is_open, rows) = (&|cell| self.scope.has(cell), &self.scope.rows);
        let boxes: Boxes = self.space.boxes(is_open, &[], QUICK);
        match &self.linear {
            Some(linear) if self.is_programme(method) || linear.programme.is_infeasible(boxes.system.budget)? => {
                self.space.draft(self.scope).blame()
            }
            _ if boxes.refutes(rows)? => boxes.blame(rows),
            _ => Ok(format!("The model has no solution at which `{name}` is defined.")),
        }
    }
}

/// Solves a programme for an objective, of which `value` gives the model's own value at a solution.
pub fn by_programme(
    space: &mut Space,
    scope: &Scope,
    linear: &Linearized,
    objective: &Affine,
    value: &dyn Fn(&Space) -> f64,
) -> Result<Optimum, Stop> {
    let mut optimum = Optimum::open(linear.method());
    space.reset(scope);
    let outcome = linear.programme.minimize(objective, space.simulator.system.budget, &mut |point| {
        let value = linear.settle(scope, &mut space.simulator, point)?.then(|| value(space));
        value.inspect(|&value| _ = optimum.best.offer(value, &space.simulator.values));
        Ok(value)
    })?;
    match outcome {
        Outcome::Infeasible => optimum.verdict = Verdict::Infeasible,
        Outcome::Unbounded if linear.is_whole => optimum.verdict = Verdict::Unbounded,
        Outcome::Unbounded => {}
        Outcome::Least { value, is_attained } => {
            (optimum.verdict, optimum.attained) = (Verdict::Proved, is_attained);
            optimum.bound = if is_attained { optimum.best.value() } else { value };
        }
        Outcome::Bounded(bound) => optimum.bound = bound,
    }
    Ok(optimum)
}
