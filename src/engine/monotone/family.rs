//! Semi-quantitative simulation: draws over the family of models that the unknown functions allow.
//!
//! Each function becomes a stage of a forward run, so the engines for draws and for time answer the question.

use std::sync::Arc;

use super::calls::{Call, define};
use super::caps::even;
use super::curve::{Curve, Fence, Reading, Table};
use super::polyline;
use super::sampler::Method;
use crate::answer::{Finding, Guarantee, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::expr::{Id, Unary};
use crate::model::{Cell, Domain, Model, Question, Role, Routine, TemplateKind};
use crate::simulate::forward::{Forward, members};

/// A point list whose points cannot be known before it is drawn is drawn over this many even stretches.
const STRETCHES: usize = 20;
/// At how many points in each of those it is held within its envelopes.
const STRIDE: usize = 8;

pub struct Family {
    /// Its model's first routines are the curves.
    pub question: Question,
    curves: Vec<Curve>,
    method: Method,
}

impl Family {
    pub fn new(mut question: Question, calls: &[Call], settings: &Settings, budget: &Budget) -> Result<Family> {
        let method = take_method(&mut question)?;
        let model = &question.model;
        let supplied: Vec<Cell> =
            model.dynamics.states.iter().map(|state| state.cell).chain(model.dynamics.clock).collect();
        let tangled = tangled(model, calls, &supplied, settings, budget)?;
        let mut listed = vec![false; model.monotones.len()];
        for function in (0..listed.len()).filter(|&function| model.monotones[function].grid.is_none()) {
            let mut own = calls.iter().zip(&tangled).filter(|pair| pair.0.function == function);
            listed[function] = own.clone().all(|pair| pair.0.is_fixed(model));
            if !listed[function] && own.all(|pair| !pair.1) {
                // It is exact if all its points can be known before it is drawn.
                listed[function] = true;
                let trial = derive(model, calls, &tangled, &listed, method, budget)?.0;
                listed[function] = Forward::new(&trial, &supplied, settings, budget).is_ok();
            }
        }
        let curves;
        (question.model, curves) = derive(model, calls, &tangled, &listed, method, budget)?;
        Ok(Family { question, curves, method })
    }

    fn method_name(&self) -> String {
        match self.method {
            Method::Uniform => "uniform monotone functions".into(),
            Method::Vertices(count) => format!("monotone functions blended from {count} vertices"),
            Method::Midpoint => "monotone functions by midpoints".into(),
        }
    }
}

/// Takes this engine's method out of the question. Any other is left to the engine for time.
fn take_method(question: &mut Question) -> Result<Method> {
    let Some((word, place)) = &question.using else { return Ok(Method::Uniform) };
    let method = match (&**word, question.using_argument) {
        ("vertices", Some(count)) if (1.0..=1e9).contains(&count) && count.fract() == 0.0 => {
            Method::Vertices(count as usize)
        }
        ("vertices", _) => {
            return Err(Error::new("`vertices` needs a whole number of them, from 1 to a billion")
                .with_hint("write `using vertices(100)`")
                .or_in(place));
        }
        ("midpoint", None) => Method::Midpoint,
        ("forward", None) => return Ok(Method::Uniform),
        (_, None) if !question.model.dynamics.events.is_empty() => return Ok(Method::Uniform),
        (_, argument) => {
            let argument = if argument.is_some() { "(..)" } else { "" };
            return Err(Error::new(format!("there is no method `{word}{argument}` for unknown functions"))
                .with_hint("leave `using` out for exact draws, or compare them with `vertices(k)` or `midpoint`")
                .or_in(place));
        }
    };
    (question.using, question.using_argument) = (None, None);
    Ok(method)
}

/// By call: whether it must be solved for along with its point, as in `demand(price) = 14*price`.
fn tangled(
    model: &Model,
    calls: &[Call],
    supplied: &[Cell],
    settings: &Settings,
    budget: &Budget,
) -> Result<Vec<bool>> {
    if calls.iter().all(|call| call.is_fixed(model)) {
        return Ok(vec![false; calls.len()]);
    }
    let mut outline = model.clone();
    for call in calls {
        if call.is_fixed(model) {
            outline.roles[call.result as usize] = Role::Input;
            continue;
        }
        // Only which cells an equation has matters here, so any function will do.
        define(&mut outline, call.result, &model.site(call.argument).place, |sketch, model| {
            let x = call.point(sketch, model);
            sketch.builder.unary(Unary::Atan, x)
        });
    }
    let forward = Forward::new(&outline, supplied, settings, budget)?;
    Ok(calls.iter().map(|call| forward.is_solved(call.result)).collect())
}

/// The model in which every call has a stage or an equation that gives it.
fn derive(
    original: &Model,
    calls: &[Call],
    tangled: &[bool],
    listed: &[bool],
    method: Method,
    budget: &Budget,
) -> Result<(Model, Vec<Curve>)> {
    let (mut model, mut curves, mut later) = (original.clone(), Vec::new(), Vec::<Arc<dyn Routine>>::new());
    let mut equations = members(original)?;
    equations.retain(|&instance| matches!(original.template(instance).kind, TemplateKind::Equation { .. }));
    for (number, function) in original.monotones.iter().enumerate() {
        let own: Vec<(Call, bool)> =
            calls.iter().copied().zip(tangled.iter().copied()).filter(|pair| pair.0.function == number).collect();
        if own.is_empty() {
            continue;
        }
        let (points, stride): (Option<Arc<[f64]>>, _) = match &function.grid {
            Some(grid) => (Some(grid[..].into()), 1),
            None if listed[number] => (None, 1),
            None => (Some(even(function.from, function.to, STRETCHES * STRIDE).into()), STRIDE),
        };
        let (first, size) = (model.roles.len() as Cell, points.as_ref().map_or(own.len(), |points| points.len()));
        budget.afford(size as f64 * (100.0 + 400.0 * own.iter().filter(|pair| pair.1).count() as f64))?;
        (0..size).for_each(|_| _ = model.new_cell(Role::Unknown, f64::NAN, Domain::EVERY_REAL, None));
        let table = Table { points, stride, cells: first..first + size as Cell };
        let mut direct = Vec::new();
        for (call, is_tangled) in own {
            match table.points.clone().filter(|_| !call.is_fixed(original)) {
                None => direct.push(call),
                Some(points) if !is_tangled => {
                    let bare = original
                        .template(call.argument)
                        .expr
                        .root_slot(0)
                        .map(|slot| original.cells(call.argument)[slot]);
                    later.push(Arc::new(Reading { call, bare, points, table: table.clone() }));
                }
                Some(points) => {
                    budget.check()?;
                    define(&mut model, call.result, &original.site(call.argument).place, |sketch, model| {
                        let ys: Vec<Id> = table.cells.clone().map(|cell| sketch.cell(cell)).collect();
                        let x = call.point(sketch, model);
                        polyline::express(&mut sketch.builder, x, &points, &ys, true)
                    });
                    let readers = equations.iter().filter(|&&equation| original.cells(equation).contains(&call.result));
                    later.push(Arc::new(Fence { call, readers: readers.copied().collect() }));
                }
            }
        }
        let position = |cell: Cell| direct.binary_search_by_key(&cell, |call| call.result).ok();
        let observed = equations.iter().filter_map(|&own| Some((position(original.pinned_by(own)?)?, own))).collect();
        curves.push(Curve { function: number, method, table, calls: direct, observed, turns: None, ready: None });
    }
    model.routines = curves.iter().map(|curve| Arc::new(curve.clone()) as _).chain(later).collect();
    Ok((model, curves))
}

impl Family {
    pub fn steps(&self) -> Vec<Step> {
        let step = |curve: &Curve| {
            let (name, count) = (&self.question.model.monotones[curve.function].name, curve.table.cells.len());
            let points = match (&curve.table.points, curve.table.stride) {
                (None, _) => format!("the points of its {}", phrase::count(count, "call")),
                (_, 1) => format!("its {count} grid points"),
                _ => format!("{} even points, for want of a grid", STRETCHES + 1),
            };
            Step::new("function", format!("{name} at {points}, from {}", self.method_name()))
        };
        self.curves.iter().map(step).collect()
    }

    /// Takes the present inputs and clauses of the question that was asked.
    pub fn follow(&mut self, outer: &Question, budget: &Budget) -> Result<()> {
        let model = &mut self.question.model;
        model.values[..outer.model.values.len()].copy_from_slice(&outer.model.values);
        for (at, curve) in self.curves.iter().enumerate() {
            let mut curve = curve.clone();
            curve.prepare(model, budget)?;
            model.routines[at] = Arc::new(curve);
        }
        (self.question.seed, self.question.draws, self.question.skip) = (outer.seed, outer.draws, outer.skip);
        Ok(())
    }

    /// Says how the functions were drawn, and weakens the answer where that biases it.
    pub fn qualify(&self, mut answer: Finding) -> Finding {
        answer.method = format!("{}, {}", self.method_name(), answer.method);
        let mut doubts = Vec::new();
        doubts.extend(match self.method {
            Method::Uniform => None,
            Method::Vertices(_) => {
                Some("These draws are not uniform: more vertices crowd them onto one function.".into())
            }
            Method::Midpoint => Some("These draws are not uniform: the points drawn first squeeze the rest.".into()),
        });
        if !doubts.is_empty() {
            // The intervals know nothing of the method's bias.
            answer.forget_intervals();
        }
        for curve in self.curves.iter().filter(|curve| self.question.verb == Verb::Loglik && !curve.observed.is_empty())
        {
            let name = &self.question.model.monotones[curve.function].name;
            answer.notes.push(format!("Values at which `{name}` is pinned count as known, and not as evidence."));
        }
        for curve in self.curves.iter().filter(|curve| curve.table.stride > 1) {
            let (name, count) = (&self.question.model.monotones[curve.function].name, STRETCHES + 1);
            doubts.push(format!(
                "The points at which `{name}` is used cannot be known before it is drawn, so it was drawn at {count} \
                 even points. The spread depends on that choice; make it yourself with `grid`, or ask `bounds`."
            ));
        }
        if answer.status == Status::Ok && !doubts.is_empty() {
            answer.guarantee = Guarantee::Approximate;
            answer.notes.splice(..0, doubts);
        }
        answer
    }
}
