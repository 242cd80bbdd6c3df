//! The least value of a formula: by a linear programme if the model is piecewise linear, by an interior-point method if
//! it is smooth, by intervals if it is small, and otherwise by a local method.

use super::forward::Space;
use super::local;
use super::programme::{Draft, Linearized};
use super::scope::{Aim, Best, Scope};
use crate::base::budget::Stop;
use crate::mcse::search::{self, Boxes};
use crate::mcse::simulate::Simulator;
use crate::mcse::system::System;
use crate::model::Instance;
use crate::solver::boxes::{self, QUICK, THOROUGH};
use crate::solver::lp::{Affine, Options, Outcome};

/// An optimum is `exact` if no solution is better by more than this share of its value.
pub const GAP: f64 = 1e-8;
/// A brief search that has a bound within this share of the answer is worth a longer one.
const PROMISING: f64 = 0.05;
const TINY: usize = 3;
const CONVEX: &str = "convex programme";

/// The method of an answer whose bound has no certificate.
const BY_HIGHS: &str = "mixed-integer programme, by HiGHS";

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
    /// The limit that cut the proof short.
    pub stop: Option<Stop>,
}

impl Optimum {
    fn is_open(&self) -> bool {
        matches!(self.verdict, Verdict::Open | Verdict::Converged)
    }

    fn open(method: &'static str) -> Optimum {
        Optimum {
            verdict: Verdict::Open,
            bound: f64::NEG_INFINITY,
            best: Best::default(),
            attained: true,
            method,
            stop: None,
        }
    }
}

/// Whether there is anything for a search over boxes to find, and the model is small enough for one.
pub fn is_searched(space: &Space, scope: &Scope) -> bool {
    let is_plain = scope.variables.is_empty() && space.is_sure;
    !is_plain && scope.dimension <= 5 * search::MOST_DIMENSIONS
}

/// Whether the interior-point method runs before the search over boxes, which is the quicker on the smallest models.
pub fn is_smooth_first(space: &Space, scope: &Scope) -> bool {
    let is_real = |&cell| space.simulator.system.model.domain(cell).is_real();
    scope.dimension > TINY && !scope.variables.is_empty() && scope.variables.iter().all(is_real)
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
    pub options: Options,
}

impl<'s, 'a> Optimizer<'s, 'a> {
    pub fn new(space: &'s mut Space<'a>, scope: &'s Scope, formula: Instance, is_local: bool) -> Result<Self, Stop> {
        let draft = Draft { objective: Some(formula), ..space.draft(scope) };
        let linear = if is_local { None } else { draft.linearize(&scope.rows)? };
        Ok(Optimizer { space, scope, formula, linear, is_local, share: 1.0, options: Options::default() })
    }

    /// The least value of the formula times `sign`. The local method also starts from `hint`.
    pub fn least(&mut self, sign: f64, hint: Option<&[f64]>) -> Result<Optimum, Stop> {
        let mut optimum = Optimum::open(local::METHOD);
        if let Some(linear) = &self.linear {
            let value = |own: &Simulator| Aim::Formula(self.formula, sign).judged(own.system, &own.values);
            let objective = linear.objective.clone() * sign;
            optimum = by_programme(self.space, self.scope, linear, &objective, self.options, &value)?;
            let (value, bound) = (optimum.best.value(), optimum.bound);
            let is_near = value - bound <= self.options.within * value.abs().min(bound.abs());
            if optimum.verdict == Verdict::Open && (optimum.stop.is_some() || (is_near && value.is_finite())) {
                return Ok(Optimum { verdict: Verdict::Converged, ..optimum });
            }
        }
        // What branch and bound on the programme has left open, a weaker relaxation will not settle.
        if optimum.verdict == Verdict::Open
            && optimum.best.0.is_some()
            && self.scope.dimension > search::MOST_DIMENSIONS
        {
            optimum.verdict = Verdict::Converged;
        }
        if optimum.verdict == Verdict::Open && is_smooth_first(self.space, self.scope) {
            let found = local::interior(self.space, self.scope, Aim::Formula(self.formula, sign), hint)?;
            self.adopt(found, &mut optimum);
        }
        let has_answer = optimum.method == local::smooth::METHOD;
        if optimum.verdict != Verdict::Open && !(has_answer && optimum.is_open()) {
            return Ok(optimum);
        }
        // A limit that stops the proof does not take the answer with it.
        let answer =
            (optimum.verdict == Verdict::Converged).then(|| Optimum { best: Best(optimum.best.0.clone()), ..optimum });
        match self.prove_or_improve(sign, hint, has_answer, &mut optimum) {
            Ok(()) => Ok(optimum),
            Err(stop) => answer.map(|answer| Optimum { stop: Some(stop), ..answer }).ok_or(stop),
        }
    }

    fn prove_or_improve(
        &mut self,
        sign: f64,
        hint: Option<&[f64]>,
        has_answer: bool,
        optimum: &mut Optimum,
    ) -> Result<(), Stop> {
        let verdict = optimum.verdict;
        if !self.is_local && is_searched(self.space, self.scope) {
            let is_small = self.scope.dimension <= search::FEW_DIMENSIONS;
            // Past a few unknowns, a search that is not soon near the answer never gets there.
            let is_doubtful = optimum.verdict == Verdict::Converged && !is_small;
            if is_doubtful {
                self.search(sign, QUICK / 10.0, optimum)?;
            }
            let value = optimum.best.value();
            if optimum.is_open() && (!is_doubtful || value - optimum.bound <= PROMISING * value.abs()) {
                self.search(sign, if is_small { THOROUGH / 10.0 } else { QUICK }, optimum)?;
            }
        }
        let is_enough = has_answer && local::is_costly(self.scope) && optimum.verdict == verdict;
        if optimum.is_open() && !is_enough {
            let starts: Vec<Vec<f64>> = optimum.best.values().into_iter().chain(hint).map(<[f64]>::to_vec).collect();
            let found = local::minimize(self.space, self.scope, Aim::Formula(self.formula, sign), &starts)?;
            self.adopt(found, optimum);
        }
        Ok(())
    }

    /// Takes what a local method has found, where that is better.
    fn adopt(&self, found: local::Found, optimum: &mut Optimum) {
        let (room, proof) = (GAP * found.best.value().abs(), found.proof);
        // A point below a proved bound owes its value to the tolerance of its check.
        let gains = (optimum.bound - room..optimum.best.value() - room / 10.0).contains(&found.best.value());
        let has_converged = found.has_converged || (!gains && optimum.verdict == Verdict::Converged);
        if gains || found.is_exhaustive {
            (optimum.best, optimum.method) = (found.best, found.method);
        }
        let value = optimum.best.value();
        let is_new =
            !self.is_local && proof.bound > optimum.bound && proof.bound <= value + GAP * value.abs() + proof.rounding;
        let bound = if is_new { proof.bound } else { optimum.bound };
        let is_tight = value - bound <= GAP * value.abs() + if is_new { proof.rounding } else { 0.0 };
        (optimum.verdict, optimum.bound) = match optimum.best.0 {
            None if found.is_exhaustive || bound == f64::INFINITY => (Verdict::Infeasible, value),
            None => (Verdict::Open, bound),
            Some(_) if found.is_exhaustive => (Verdict::Proved, value),
            Some(_) if is_tight => (Verdict::Proved, bound.min(value)),
            Some(_) if has_converged => (Verdict::Converged, bound),
            Some(_) => (Verdict::Open, bound),
        };
        if is_new && matches!(optimum.verdict, Verdict::Proved | Verdict::Infeasible) {
            (optimum.method, optimum.attained) = (CONVEX, proof.is_attained);
        }
    }

    fn search(&mut self, sign: f64, effort: f64, optimum: &mut Optimum) -> Result<(), Stop> {
        let effort = self.share * effort;
        let is_open = &|cell| self.scope.has(cell);
        let found = self.space.boxes(is_open, &[], effort).optimize(&self.scope.rows, self.formula, sign < 0.0)?;
        let before = optimum.best.value();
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
            boxes::Verdict::Open if optimum.best.value() < before - GAP * before.abs() => Verdict::Open,
            boxes::Verdict::Open => optimum.verdict,
        };
        if !optimum.is_open() {
            (optimum.method, optimum.attained) = ("interval branch and bound", found.attained);
        }
        Ok(())
    }

    /// Whether a result of this method came from the programme.
    pub fn is_programme(&self, method: &str) -> bool {
        self.linear.as_ref().is_some_and(|linear| linear.method() == method || method == BY_HIGHS)
    }

    /// Says why there is no solution at which the formula is defined.
    pub fn blame(&self, name: &str, method: &str) -> Result<String, Stop> {
        let (is_open, rows) = (&|cell| self.scope.has(cell), &self.scope.rows);
        let boxes: Boxes = self.space.boxes(is_open, &[], QUICK);
        match &self.linear {
            Some(linear) if self.is_programme(method) || linear.programme.is_infeasible(boxes.system.budget)? => {
                self.space.draft(self.scope).blame()
            }
            _ if method == CONVEX => local::smooth::blame(boxes.system, self.scope, &self.space.start),
            _ if boxes.refutes(rows)? => boxes.blame(rows),
            _ => Ok(format!("The model has no solution at which `{name}` is defined.")),
        }
    }
}

/// Solves a programme for an objective, of which `value` gives the model's own value at a solution. Where the search is
/// shown, a limit leaves the best point.
pub fn by_programme(
    space: &mut Space,
    scope: &Scope,
    linear: &Linearized,
    objective: &Affine,
    options: Options,
    value: &dyn Fn(&Simulator) -> f64,
) -> Result<Optimum, Stop> {
    let (mut optimum, system) = (Optimum::open(linear.method()), space.simulator.system);
    space.reset(scope);
    let ending = linear.programme.search(objective, options, system.budget, &mut |point| {
        let mut judge = |simulator: &mut Simulator| {
            let value = linear.settle(scope, simulator, point)?.then(|| value(simulator));
            Ok(value.inspect(|&value| _ = optimum.best.offer(value, &simulator.values)))
        };
        judge(&mut space.simulator).or_else(|_: Stop| {
            let budget = &system.budget.grace();
            let mut late = Simulator::new(System { budget, ..system }, &space.forward.schedule);
            late.values.clone_from(&space.simulator.values);
            judge(&mut late)
        })
    })?;
    optimum.stop = ending.stop.filter(|_| matches!(ending.outcome, Outcome::Bounded(_)));
    if let Some(stop) = optimum.stop.filter(|_| options.shown.is_none() || optimum.best.0.is_none()) {
        return Err(stop);
    }
    optimum.method = if ending.is_vouched { BY_HIGHS } else { optimum.method };
    match ending.outcome {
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
