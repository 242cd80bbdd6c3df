//! Integrates out a draw of which only a bound is known, such as a life that has not ended. Its law's tail takes its place.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Offer;
use super::prune::{is_total, names};
use crate::base::Verb;
use crate::base::error::Result;
use crate::expr::{Binary, Builder, Id, LawFunction, Node, Unary};
use crate::model::{Cell, Composer, Instance, Law, Model, Question, TemplateKind};

/// Fewer bounds than this are left to rejection, unless the draws are weighted anyway.
const FEWEST: usize = 4;

/// A relation, the node of the limit that it sets, and whether the limit itself is ruled out.
#[derive(Clone, Copy)]
struct Bound {
    relation: Instance,
    limit: Id,
    is_strict: bool,
}

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let (model, verb) = (&question.model, question.verb);
    let is_plain = model.statistics.is_empty() && model.parts.is_empty() && model.applications.is_empty();
    let has_relations = model.templates.iter().any(|template| template.kind == TemplateKind::Relation);
    let is_forward = question.using.as_ref().is_some_and(|using| &*using.0 == "forward");
    if !(verb.is_random() || verb == Verb::Fit) || !is_plain || !has_relations || is_forward || !model.needs_sampling()
    {
        return Ok(None);
    }
    let censored = censored(question);
    let is_observed = model.observed();
    let is_weight = |&instance: &Instance| {
        let is_seen = |cell: Cell| !model.is_unknown(cell) || is_observed[cell as usize];
        model.template(instance).law.as_ref().is_some_and(Law::has_density) && is_seen(model.cells(instance)[0])
    };
    let gains = matches!(verb, Verb::Fit | Verb::Loglik)
        || (censored.len() >= FEWEST && verb != Verb::Sample)
        || model.instances.iter().any(is_weight);
    if censored.is_empty() || !gains {
        return Ok(None);
    }
    let (mut own, mut replaced) = (model.clone(), FxHashSet::default());
    for &(draw, bounds) in &censored {
        replaced.extend(bounds.iter().flatten().map(|bound| bound.relation).chain([draw]));
        let potential = potential(&mut own, draw, bounds);
        own.instances.extend(potential);
    }
    let cells = censored.iter().map(|pair| model.cells(pair.0)[0]);
    let gone: FxHashSet<Cell> = cells.clone().collect();
    own.instances.retain(|instance| !replaced.contains(instance));
    own.retain_unknowns(|cell| !gone.contains(&cell));
    let text = format!("integrate out {}, of which only bounds are known", names(model, cells));
    Ok(Some(Offer::Rewritten(text, question.with_model(own))))
}

/// The draws that nothing reads but a lower bound, an upper bound, or one of each.
fn censored(question: &Question) -> Vec<(Instance, [Option<Bound>; 2])> {
    let model = &question.model;
    let is_open = |&draw: &Instance| {
        let (cell, law) = (model.cells(draw).first(), model.template(draw).law.as_ref());
        let is_named = law.is_some_and(|law| !law.is_mixed() && !law.any_branch(&|own| !matches!(own, Law::Named(..))));
        is_named
            && cell.is_some_and(|&cell| {
                model.is_unknown(cell) && model.domain(cell).size().is_none() && is_total(model, draw, cell)
            })
    };
    let draws: Vec<Instance> = model.instances.iter().copied().filter(is_open).collect();
    let mut found: FxHashMap<Cell, (Instance, [Option<Bound>; 2])> =
        draws.iter().map(|&draw| (model.cells(draw)[0], (draw, [None; 2]))).collect();
    let routed = model.routines.iter().flat_map(|routine| routine.reads(model));
    let read = question.items().chain(model.dynamics.instances()).flat_map(|own| model.cells(own)).copied();
    read.chain(routed).for_each(|cell| _ = found.remove(&cell));
    for &instance in &model.instances {
        for (slot, cell) in model.cells(instance).iter().enumerate() {
            let Some((draw, bounds)) = found.get_mut(cell) else { continue };
            match bound(model, instance, slot) {
                _ if *draw == instance => {}
                Some((side, bound)) if bounds[side].is_none() => bounds[side] = Some(bound),
                _ => _ = found.remove(cell),
            }
        }
    }
    // Of two draws that bound each other, neither goes.
    let is_alone =
        |bound: &Bound| model.cells(bound.relation).iter().filter(|cell| found.contains_key(cell)).count() == 1;
    let own = draws.iter().filter_map(|&draw| found.get(&model.cells(draw)[0]).filter(|own| own.0 == draw));
    own.filter(|own| own.1.iter().any(Option::is_some) && own.1.iter().flatten().all(is_alone)).copied().collect()
}

/// If an instance is a bound on a bare slot: 0 for a lower one or 1 for an upper one, and the bound.
fn bound(model: &Model, relation: Instance, slot: usize) -> Option<(usize, Bound)> {
    let template = Some(model.template(relation)).filter(|template| template.kind == TemplateKind::Relation)?;
    let expr = &template.expr;
    let Node::Binary(op @ (Binary::Lt | Binary::Le), lesser, greater) = expr.node(expr.roots[0]) else { return None };
    let side = [greater, lesser].iter().position(|&id| expr.node(id) == Node::Slot(slot as u32))?;
    let limit = [lesser, greater][side];
    (!expr.depends(|own| own == slot)[limit as usize])
        .then_some((side, Bound { relation, limit, is_strict: op == Binary::Lt }))
}

/// Minus the log of the chance that the draw meets its bounds.
fn potential(model: &mut Model, draw: Instance, bounds: [Option<Bound>; 2]) -> Option<Instance> {
    let (mut composer, template) = (Composer::default(), model.template(draw));
    let law = template.law.as_ref()?;
    let every = crate::expr::Expr { roots: (0..template.expr.nodes.len() as Id).collect(), ..template.expr.clone() };
    let nodes = composer.substitute(&every, model.cells(draw), |_| None);
    let limits = [0, 1].map(|side| {
        let Bound { relation, limit, is_strict } = bounds[side]?;
        let limit = composer.parts(model, relation, &[limit])[0];
        // The tails part the values up to a limit from those above it.
        if law.has_density() || is_strict == (side == 0) {
            return Some(limit);
        }
        let (whole, one) = (composer.builder.unary(Unary::Ceil, limit), composer.builder.num(1.0));
        Some(composer.builder.binary(Binary::Sub, whole, one))
    });
    let builder = &mut composer.builder;
    let mut tail = |function: LawFunction, x: Id| law.function(function, builder, x, &nodes);
    let log = match limits {
        [Some(lo), None] => tail(LawFunction::LogSurvival, lo)?,
        [None, Some(hi)] => tail(LawFunction::LogCdf, hi)?,
        [lo, hi] => {
            let upper = [tail(LawFunction::LogSurvival, lo?)?, tail(LawFunction::LogSurvival, hi?)?];
            let lower = [tail(LawFunction::LogCdf, hi?)?, tail(LawFunction::LogCdf, lo?)?];
            // The difference of the smaller tails is the more precise.
            let is_upper = builder.binary(Binary::Lt, upper[0], lower[0]);
            let [whole, part] = [0, 1].map(|at| builder.add(Node::If(is_upper, upper[at], lower[at])));
            log_difference(builder, whole, part)
        }
    };
    let root = builder.unary(Unary::Neg, log);
    Some(composer.finish_as(model, TemplateKind::Potential, &[root], bounds.iter().flatten().next()?.relation))
}

/// `log(exp(whole) - exp(part))`, or -inf where that is not positive.
fn log_difference(builder: &mut Builder, whole: Id, part: Id) -> Id {
    let [one, never] = [1.0, f64::NEG_INFINITY].map(|x| builder.num(x));
    let (gap, is_less) = (builder.binary(Binary::Sub, part, whole), builder.binary(Binary::Lt, part, whole));
    let share = builder.unary(Unary::Exp, gap);
    let rest = builder.binary(Binary::Sub, one, share);
    let log = builder.unary(Unary::Log, rest);
    let sum = builder.binary(Binary::Add, whole, log);
    builder.add(Node::If(is_less, sum, never))
}
