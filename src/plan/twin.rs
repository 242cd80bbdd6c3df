//! Gives `base(..)` its meaning in a random model, by a twin of all that the query's changes reach (Balke and Pearl).
//!
//! The twin shares the draws of the changed model. Where a draw's parameters differ, its twin is at the same quantile.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Offer;
use super::prune::names;
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, LawFunction, Node, Unary};
use crate::model::{Cell, Composer, Distribution, Instance, Law, Model, Question, Role, TemplateKind};

/// The twin of a finite draw has a term for each pair of values.
const MOST_VALUES: usize = 256;

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let Some(unchanged) = &question.unchanged else { return Ok(None) };
    let (base, mut own) = (&unchanged.model, question.clone());
    own.unchanged = None;
    let changed = changed(question, base, &unchanged.copies);
    let mut twins: FxHashMap<Cell, Cell> = FxHashMap::default();
    for &cell in &changed.cells {
        let twin = own.model.new_cell(base.role(cell), base.value(cell), base.domain(cell).clone(), Some(cell));
        twins.insert(cell, twin);
    }
    let drawn = question.model.instances.iter().filter(|&&instance| question.model.is_draw(instance));
    let draws: FxHashMap<Cell, Instance> =
        drawn.map(|&draw| (question.model.original(question.model.cells(draw)[0]), draw)).collect();
    for &instance in &changed.instances {
        let cells: Vec<Cell> = base.cells(instance).iter().map(|cell| *twins.get(cell).unwrap_or(cell)).collect();
        let twin = own.model.refilled(instance, &cells);
        let drawn = base.defined_by(instance).filter(|&cell| base.is_unknown(cell) && base.is_draw(instance));
        let twin = match drawn.map(|cell| (cell, draws.get(&cell))) {
            Some((cell, Some(&draw))) => couple(&mut own.model, twin, draw).ok_or_else(|| uncoupled(base, cell))?,
            None if base.template(instance).is_random() => return Err(reweighted(base, instance)),
            _ => twin,
        };
        own.model.instances.push(twin);
    }
    for &(cell, copy) in &unchanged.copies {
        let mut composer = Composer::default();
        let roots = [composer.cell(copy), composer.cell(*twins.get(&cell).unwrap_or(&cell))];
        let definition =
            composer.finish(&mut own.model, TemplateKind::Equation { defines: true }, &roots, &question.place);
        own.model.instances.push(definition);
        own.model.roles[copy as usize] = Role::Unknown;
        own.model.set_domain(copy, base.domain(cell).clone());
    }
    let names = names(base, unchanged.copies.iter().map(|pair| pair.0));
    Ok(Some(Offer::Rewritten(format!("add the unchanged model's {names}, on the same draws"), own)))
}

fn uncoupled(base: &Model, cell: Cell) -> Error {
    Error::new(format!("`base` needs the same draw of `{}` under two different distributions", base.name(cell)))
        .with_hint("write it as a formula of a draw that the changes leave alone, or ask the two queries apart")
}

fn reweighted(base: &Model, instance: Instance) -> Error {
    Error::new(format!("the changes reach {}, so the two models do not share their draws", base.describe(instance)))
        .with_hint("state evidence about the unchanged model with `given base(..)`, or ask the two queries apart")
}

/// The part of the unchanged model that is wanted, and that differs in the changed one.
struct Changed {
    cells: Vec<Cell>,
    instances: Vec<Instance>,
}

fn changed(question: &Question, base: &Model, copies: &[(Cell, Cell)]) -> Changed {
    let (model, givers) = (&question.model, base.givers());
    // An instance passes a change on to the cell that it gives, or else to the unknowns that nothing gives.
    let effects = |instance: Instance| -> Vec<Cell> {
        let is_open = |&cell: &Cell| base.is_unknown(cell) && givers[cell as usize].is_none();
        match base.defined_by(instance).filter(|&cell| givers[cell as usize].is_some()) {
            Some(cell) => vec![cell],
            None => base.cells(instance).iter().copied().filter(is_open).collect(),
        }
    };
    let is_set = |&cell: &Cell| {
        model.role(cell) != base.role(cell)
            || base.role(cell) == Role::Input && model.value(cell).to_bits() != base.value(cell).to_bits()
    };
    let varied = question.sweeps.iter().map(|sweep| sweep.cell).chain(question.instruments.iter().copied());
    let kept: FxHashSet<Instance> = model.instances.iter().copied().collect();
    let replaced = base.members().filter(|instance| !kept.contains(instance)).flat_map(effects);
    let set = (0..base.roles.len() as Cell).filter(is_set).chain(varied).chain(replaced);
    let differing = base.downstream(set.collect(), effects);

    let mut sources = FxHashMap::<Cell, Vec<Instance>>::default();
    let mut conditions = FxHashSet::default();
    for instance in base.members() {
        let own = effects(instance);
        // The unchanged model's own conditions hold in it, whether or not the query reads their cells.
        if own.is_empty() && base.cells(instance).iter().any(|cell| differing.contains(cell)) {
            conditions.insert(instance);
        }
        own.iter()
            .filter(|cell| differing.contains(cell))
            .for_each(|&cell| sources.entry(cell).or_default().push(instance));
    }
    let constrained = conditions.iter().flat_map(|&condition| base.cells(condition)).copied();
    let wanted = copies.iter().map(|pair| pair.0).chain(constrained).collect();
    let needed = &base.upstream(wanted, |cell| sources.remove(&cell).unwrap_or_default()) & &differing;
    let is_copied = |own: &Instance| conditions.contains(own) || effects(*own).iter().any(|cell| needed.contains(cell));
    let instances = base.members().filter(is_copied).collect();
    Changed { cells: (0..base.roles.len() as Cell).filter(|cell| needed.contains(cell)).collect(), instances }
}

/// What gives the cell of `twin` the quantile in its law that the cell of `draw` has in its own.
fn couple(model: &mut Model, twin: Instance, draw: Instance) -> Option<Instance> {
    let [own, other] = [twin, draw].map(|instance| model.cells(instance)[0]);
    let is_small = |cell: Cell| model.domain(cell).size().is_some_and(|size| size <= MOST_VALUES);
    let mut composer = Composer::default();
    let (drawn, x) = (composer.cell(own), composer.cell(other));
    let value = if twin.template == draw.template && model.cells(twin)[1..] == model.cells(draw)[1..] {
        x
    } else if is_small(own) && is_small(other) {
        let mass = overlap(&mut composer, model, twin, draw);
        return Some(composer.finish_draw(model, [drawn, mass], twin));
    } else {
        let (Some(Law::Named(law, to)), Some(Law::Named(other_law, from))) =
            (&model.template(twin).law, &model.template(draw).law)
        else {
            return None;
        };
        let (to, from) = (composer.parts(model, twin, to), composer.parts(model, draw, from));
        (law == other_law).then(|| rescale(&mut composer, *law, x, &from, &to))??
    };
    Some(composer.finish_as(model, TemplateKind::Equation { defines: true }, &[drawn, value], twin))
}

/// The value at the same quantile under other parameters. Most laws only move and stretch with them.
fn rescale(composer: &mut Composer, law: Distribution, x: Id, from: &[Id], to: &[Id]) -> Option<Id> {
    use Distribution::*;
    let builder = &mut composer.builder;
    let zero = builder.num(0.0);
    let x = if law == Lognormal { builder.unary(Unary::Log, x) } else { x };
    let [(centre, scale), (new_centre, new_scale)] = match law {
        Normal | Lognormal => [from, to].map(|own| (own[0], own[1])),
        Uniform => [from, to].map(|own| (own[0], builder.binary(Binary::Sub, own[1], own[0]))),
        Student if from[0] == to[0] => [from, to].map(|own| (own[1], own[2])),
        ExponentialMean => [from, to].map(|own| (zero, own[0])),
        ExponentialRate => [to, from].map(|own| (zero, own[0])),
        Weibull if from[1] == to[1] => [from, to].map(|own| (zero, own[0])),
        Gamma if from[0] == to[0] => [from, to].map(|own| (zero, own[1])),
        _ if law.is_continuous() => {
            let mut apply = |function, x: Id, parameters: &[Id]| {
                builder.inline(law.formula(function), |_, slot| if slot == 0 { x } else { parameters[slot - 1] })[0]
            };
            let share = apply(LawFunction::Cdf, x, from);
            return Some(apply(LawFunction::Quantile, share, to));
        }
        _ => return None,
    };
    let (offset, ratio) = (builder.binary(Binary::Sub, x, centre), builder.binary(Binary::Div, new_scale, scale));
    let stretched = builder.binary(Binary::Mul, offset, ratio);
    let value = builder.binary(Binary::Add, new_centre, stretched);
    Some(if law == Lognormal { builder.unary(Unary::Exp, value) } else { value })
}

/// The chance of the twin's value given the draw's: the share of the draw's stretch of quantiles that the twin's covers.
fn overlap(composer: &mut Composer, model: &Model, twin: Instance, draw: Instance) -> Id {
    let zero = composer.builder.num(0.0);
    let [own, other] = [twin, draw].map(|instance| {
        let (template, cell) = (model.template(instance), model.cells(instance)[0]);
        let (x, mut total, mut ends) = (composer.cell(cell), zero, [zero; 2]);
        for value in model.domain(cell).values() {
            let value = composer.builder.num(value);
            let mass = composer.copy(
                &template.expr.part(&template.expr.roots[1..]),
                model.cells(instance),
                Some((cell, value)),
            );
            let builder = &mut composer.builder;
            let mass = if template.kind == (TemplateKind::Draw { logarithm: true }) {
                builder.unary(Unary::Exp, mass)
            } else {
                mass
            };
            let (is_taken, next) = (builder.binary(Binary::Eq, x, value), builder.binary(Binary::Add, total, mass));
            ends = [builder.add(Node::If(is_taken, total, ends[0])), builder.add(Node::If(is_taken, next, ends[1]))];
            total = next;
        }
        ends.map(|end| composer.builder.binary(Binary::Div, end, total))
    });
    let builder = &mut composer.builder;
    let (lo, hi) = (builder.binary(Binary::Max, own[0], other[0]), builder.binary(Binary::Min, own[1], other[1]));
    let (shared, width) = (builder.binary(Binary::Sub, hi, lo), builder.binary(Binary::Sub, other[1], other[0]));
    let (meets, share) = (builder.binary(Binary::Lt, lo, hi), builder.binary(Binary::Div, shared, width));
    let given = builder.add(Node::If(meets, share, zero));
    // A value of the draw that has no chance, or less than rounding, leaves the twin to its own law.
    let (is_possible, alone) =
        (builder.binary(Binary::Lt, other[0], other[1]), builder.binary(Binary::Sub, own[1], own[0]));
    builder.add(Node::If(is_possible, given, alone))
}
