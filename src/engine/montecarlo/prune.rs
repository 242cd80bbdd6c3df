//! Finds the draws that keep a model from being finite, and drops those that a question does not need.

use crate::engine::forward::pinned;
use crate::model::{Cell, Distribution, Domain, Instance, Law, Model, Part, Question, Role, TemplateKind, Verb};

/// Whether some continuous or countable draw is not observed.
pub fn needs_sampling(model: &Model) -> bool {
    let is_endless = |cell: Cell| model.is_unknown(cell) && model.domain(cell).size().is_none();
    if model.templates.iter().all(|template| template.law.is_none()) || !(0..model.roles.len() as Cell).any(is_endless)
    {
        return false;
    }
    let (mut members, mut waiting): (Vec<&[Instance]>, Vec<&Part>) =
        (vec![&model.instances], model.parts.iter().collect());
    while let Some(part) = waiting.pop() {
        members.push(&part.instances);
        waiting.extend(&part.parts);
    }
    let members = || members.iter().copied().flatten().copied();
    let drawn = members().filter(|&instance| model.template(instance).law.is_some()).map(|draw| model.cells(draw)[0]);
    let mut endless: Vec<Cell> = drawn.filter(|&cell| is_endless(cell)).collect();
    if !endless.is_empty() {
        let mut observed = vec![false; model.roles.len()];
        members().filter_map(|instance| pinned(model, instance)).for_each(|cell| observed[cell as usize] = true);
        endless.retain(|&cell| !observed[cell as usize]);
    }
    !endless.is_empty()
}

/// The question without the draws and definitions that nothing reads, if that makes its model finite.
pub fn without_idle_draws(question: &Question) -> Option<Question> {
    let model = &question.model;
    if !model.parts.is_empty() || question.using.is_some() || question.verb == Verb::Count {
        return None;
    }
    let items =
        question.outputs.iter().chain(&question.shown).flat_map(|output| output.parts.iter().map(|part| part.0));
    let (mut mentions, mut definer) = (vec![0u32; model.roles.len()], vec![None; model.roles.len()]);
    for instance in model.instances.iter().copied().chain(items) {
        model.cells(instance).iter().for_each(|&cell| mentions[cell as usize] += 1);
    }
    for (at, &instance) in model.instances.iter().enumerate() {
        model.defined_by(instance).into_iter().for_each(|cell| definer[cell as usize] = Some(at));
    }
    let (mut dropped, mut idle) = (vec![false; model.instances.len()], Vec::new());
    let mut waiting: Vec<Cell> = (0..mentions.len() as Cell).collect();
    while let Some(cell) = waiting.pop() {
        let Some(at) = definer[cell as usize].filter(|&at| mentions[cell as usize] == 1 && !dropped[at]) else {
            continue;
        };
        let cells = model.cells(model.instances[at]);
        // A parent with no law of its own is random only because of this draw.
        let has_laws = cells.iter().all(|&read| !model.is_unknown(read) || definer[read as usize].is_some());
        if has_laws && model.is_unknown(cell) && is_total(model, model.instances[at], cell) {
            dropped[at] = true;
            idle.push(cell);
            cells.iter().for_each(|&read| mentions[read as usize] -= 1);
            waiting.extend(cells);
        }
    }
    let mut pruned = question.clone();
    let mut dropped = dropped.into_iter();
    pruned.model.instances.retain(|_| dropped.next() == Some(false));
    idle.iter().for_each(|&cell| pruned.model.roles[cell as usize] = Role::Absent);
    (!needs_sampling(&pruned.model)).then_some(pruned)
}

/// Whether a draw or a definition gives its cell a value in its domain, whatever it reads.
fn is_total(model: &Model, instance: Instance, cell: Cell) -> bool {
    let (template, domain) = (model.template(instance), model.domain(cell));
    let is_open = *domain == Domain::EVERY_REAL;
    match (&template.kind, &template.law) {
        (TemplateKind::Equation { .. }, _) => {
            let right = template.expr.part(&template.expr.roots[1..]);
            let is_logical = matches!(right.node(right.roots[0]), crate::expr::Node::Binary(op, ..) if op.is_logical());
            right.slots().all(|slot| slot != 0) && (is_open || (is_logical && *domain == Domain::Bool))
        }
        (_, Some(Law::Named(Distribution::Poisson, _))) => domain.hull() == (0.0, f64::INFINITY),
        (_, Some(Law::Named(Distribution::Bernoulli, _))) => *domain == Domain::Bool,
        (_, Some(_)) => is_open,
        _ => false,
    }
}
