//! Bounds through equations that call unknown functions.

use rustc_hash::{FxHashMap, FxHashSet};

use super::super::calls::Call;
use super::band::{enclose, knots};
use super::relax::{MOST_PAIRED, Place, relax};
use super::{End, SIGNS, TOLERANCE, answer, chain};
use crate::answer::{Data, Finding, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, phrase};
use crate::engine::{Engine, Prepare};
use crate::model::{Cell, Instance, Model, Question, TemplateKind};
use crate::solver::boxes::{self, Optimum, Problem, QUICK, Role, Verdict};

const METHOD: &str = "branch and bound over the envelopes";
/// With more calls at unknown points, a search over boxes gets nowhere.
const MOST_SEARCHED: usize = 8;
/// How many ways of placing the calls on the grid are tried for one end.
const MOST_CASES: usize = 200;

pub struct EquationBounds {
    pub question: Question,
    pub calls: Vec<Call>,
    pub relaxed: Prepare,
}

impl Engine for EquationBounds {
    fn steps(&self, _: &Question) -> Vec<Step> {
        let calls = phrase::count(self.calls.len(), "call");
        vec![
            Step::new("relax", format!("put unknowns that are in order and within the caps in place of {calls}")),
            Step::new("search", "bound each item over those, by a linear programme or by intervals".into()),
        ]
    }

    fn run(&mut self, outer: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.question.model.values.copy_from_slice(&outer.model.values);
        let (question, calls, model) = (&self.question, &self.calls[..], &self.question.model);
        let knots = knots(model, calls)?;
        let usual = |call: &Call| {
            let value = |slot: usize| enclose(model, model.cells(call.argument)[slot]);
            match model.template(call.argument).expr.eval(&mut Vec::new(), value) {
                _ if call.is_sure => Place::InDomain,
                point if point.defined => Place::Anywhere,
                _ => Place::Undefined,
            }
        };
        let search = Search { model, calls, knots, places: calls.iter().map(usual).collect(), settings, budget };
        let relaxed = search.relax(&search.places)?;
        let by_planner = || {
            let inner = Question { model: relaxed.clone(), instruments: Vec::new(), ..question.clone() };
            (self.relaxed)(&inner, settings, budget)?.run(&inner, settings, budget)
        };
        let free = calls.iter().filter(|call| !call.is_fixed(model)).count();
        if free == 0 {
            return by_planner();
        }
        let open = End { bound: f64::INFINITY, reached: f64::NEG_INFINITY, is_tight: false };
        let mut ends = vec![[open; 2]; question.outputs.len()];
        if free <= MOST_SEARCHED {
            search.check_domains()?;
            for (output, pair) in question.outputs.iter().zip(&mut ends) {
                *pair = [search.end(&relaxed, output.formula(), 0)?, search.end(&relaxed, output.formula(), 1)?];
            }
        }
        if ends.iter().flatten().any(|end| !end.is_tight) {
            let ranges = chain::ranges(question, calls, &search.knots, settings, budget)?;
            ends.iter_mut().zip(ranges).for_each(|(pair, range)| narrow(pair, [range.lo, range.hi]));
        }
        if ends.iter().flatten().any(|end| !end.is_tight && end.bound == f64::INFINITY) {
            let other = by_planner()?;
            if other.status == Status::None {
                return Ok(other);
            }
            if let Data::Bounds(ranges) = other.data {
                // An end that is NaN narrows nothing.
                ends.iter_mut().zip(ranges).for_each(|(pair, range)| narrow(pair, range));
            }
        }
        Ok(answer(question, METHOD, &ends, ""))
    }
}

fn narrow(ends: &mut [End; 2], range: [f64; 2]) {
    for (side, end) in ends.iter_mut().enumerate().filter(|pair| !pair.1.is_tight) {
        end.bound = end.bound.min(SIGNS[side] * range[side]);
        end.is_tight = end.reached.is_finite() && is_near(end.bound, end.reached);
    }
}

fn is_near(bound: f64, reached: f64) -> bool {
    bound - reached <= 0.5 * TOLERANCE * reached.abs() + 1e-9
}

struct Search<'a> {
    model: &'a Model,
    calls: &'a [Call],
    knots: Vec<Vec<f64>>,
    /// By call: what holds in any case.
    places: Vec<Place>,
    settings: &'a Settings,
    budget: &'a Budget,
}

impl Search<'_> {
    fn relax(&self, places: &[Place]) -> Result<Model> {
        relax(self.model, self.calls, &self.knots, places)
    }

    fn optimize(&self, model: &Model, formula: Instance, side: usize, effort: f64) -> Result<Optimum> {
        let role = &|cell| if model.is_unknown(cell) { Role::Unknown } else { Role::Known };
        let (instances, values, rewrite) = (&model.instances[..], &model.values[..], self.settings.rewrite);
        let problem = Problem { model, instances, values, role, rewrite, effort, budget: self.budget };
        let optimum = boxes::optimize(&problem, formula, side == 1);
        optimum.stop.map_or(Ok(optimum), |stop| Err(stop.into()))
    }

    fn extreme(&self, model: &Model, formula: Instance, side: usize, effort: f64) -> Result<End> {
        let optimum = self.optimize(model, formula, side, effort)?;
        let reached = optimum.best.map_or(f64::NEG_INFINITY, |best| SIGNS[side] * best.0);
        let bound = match optimum.verdict {
            Verdict::Infeasible => f64::NEG_INFINITY,
            Verdict::Unbounded => f64::INFINITY,
            _ => (SIGNS[side] * optimum.bound).max(reached),
        };
        let is_tight = optimum.verdict != Verdict::Open || (reached.is_finite() && is_near(bound, reached));
        Ok(End { bound, reached, is_tight })
    }

    /// It is an error if a call can fall outside its domain, unless equations are solved for its point.
    fn check_domains(&self) -> Result<()> {
        let model = self.model;
        let mut sources: FxHashMap<Cell, Instance> =
            self.calls.iter().map(|call| (call.result, call.argument)).collect();
        let mut solved = FxHashSet::<Cell>::default();
        for &instance in &model.instances {
            let is_first = model.defined_by(instance).is_some_and(|cell| sources.insert(cell, instance).is_none());
            if !is_first && matches!(model.template(instance).kind, TemplateKind::Equation { .. }) {
                solved.extend(model.cells(instance).iter().filter(|&&cell| model.is_unknown(cell)));
            }
        }
        for (at, call) in self.calls.iter().enumerate().filter(|pair| pair.1.is_sure && !pair.1.is_fixed(model)) {
            let seen = model.upstream(model.cells(call.argument).to_vec(), |cell| sources.get(&cell).copied());
            if seen.contains(&call.result) || !seen.is_disjoint(&solved) {
                continue;
            }
            let (mut places, function) = (self.places.clone(), &model.monotones[call.function]);
            places[at] = Place::Anywhere;
            let relaxed = self.relax(&places)?;
            for side in 0..2 {
                let best = self.optimize(&relaxed, call.argument, side, QUICK)?.best;
                if let Some((x, _)) = best.filter(|best| function.admit(best.0).is_nan()) {
                    return Err(function.outside(x).or_in(&model.site(call.argument).place));
                }
            }
        }
        Ok(())
    }

    /// One end of an item's range. Where calls share a grid, it branches on the stretch that each falls in.
    fn end(&self, relaxed: &Model, formula: Instance, side: usize) -> Result<End> {
        let first = self.extreme(relaxed, formula, side, 5.0 * QUICK)?;
        let (mut places, mut is_faithful) = (self.places.clone(), true);
        for (call, place) in self.calls.iter().zip(&mut places).filter(|pair| !pair.0.is_fixed(self.model)) {
            let others =
                self.calls.iter().filter(|other| other.function == call.function && other.result != call.result);
            match &self.model.monotones[call.function].grid {
                _ if *place == Place::Undefined => is_faithful = false,
                _ if others.clone().next().is_none() => {}
                Some(grid) if call.is_sure => *place = Place::Among(0..grid.len() - 1),
                Some(_) => is_faithful = false,
                None => is_faithful &= others.filter(|other| !other.is_fixed(self.model)).count() < MOST_PAIRED,
            }
        }
        let nothing = End { bound: f64::NEG_INFINITY, reached: f64::NEG_INFINITY, is_tight: true };
        let mut end = if places == self.places || !first.bound.is_finite() { first } else { nothing };
        let mut waiting =
            Vec::from_iter((places != self.places && first.bound.is_finite()).then_some((first.bound, places)));
        let mut cases = 0;
        while let Some((bound, places)) = waiting.pop() {
            if cases >= MOST_CASES || (end.reached.is_finite() && is_near(bound, end.reached)) {
                end.bound = end.bound.max(bound);
                continue;
            }
            let start = waiting.len();
            for places in halves(places) {
                let is_final = places.iter().all(|place| !matches!(place, Place::Among(among) if among.len() > 1));
                let own =
                    self.extreme(&self.relax(&places)?, formula, side, QUICK / if is_final { 4.0 } else { 20.0 })?;
                cases += 1;
                if is_final {
                    (end.bound, end.reached) = (end.bound.max(own.bound.min(bound)), end.reached.max(own.reached));
                } else if own.bound > f64::NEG_INFINITY {
                    waiting.push((own.bound.min(bound), places));
                }
            }
            waiting[start..].sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        if cases > 0 {
            end.is_tight = end.reached.is_finite() && is_near(end.bound, end.reached);
        }
        Ok(if is_faithful { end } else { End { reached: f64::NEG_INFINITY, is_tight: false, ..end } })
    }
}

/// Cuts the longest run of stretches in two, if any has more than one.
fn halves(places: Vec<Place>) -> Vec<Vec<Place>> {
    let run = |place: &Place| if let Place::Among(stretches) = place { stretches.clone() } else { 0..0 };
    let longest = places.iter().map(run).enumerate().max_by_key(|pair| pair.1.len());
    let Some((at, stretches)) = longest.filter(|pair| pair.1.len() > 1) else { return vec![places] };
    let middle = stretches.start.midpoint(stretches.end);
    let half = |half| {
        let mut places = places.clone();
        places[at] = Place::Among(half);
        places
    };
    vec![half(stretches.start..middle), half(middle..stretches.end)]
}
