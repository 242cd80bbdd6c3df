//! Answers `prob` and `mean` from independent parts: the mean of a sum is the sum of the means, and for independent
//! factors the same holds of a product.

use rustc_hash::FxHashMap;

use super::Offer;
use super::method::Method;
use super::prune::{Ancestry, about, may_cut, without};
use crate::base::Verb;
use crate::base::error::Result;
use crate::expr::{Binary, Builder, Expr, Id, Node, Unary};
use crate::model::{Cell, Components, Composer, Kind, Measure, Model, Output, Question, TemplateKind, When};
use crate::simulate::marking::is_memoryless;

/// A set of parts. With more components than it has bits, several share a part.
type Parts = u128;

/// Each part has a copy of the model's cells, so a large model is cut into fewer.
const MOST_CELLS: usize = 20_000_000;

#[derive(Debug)]
pub struct Combination {
    /// It has a root for each item, and a slot for each mean.
    pub expr: Expr,
    /// By slot: the part, and the item of that part's question.
    pub means: Vec<(usize, usize)>,
}

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let is_mean = question.measures.iter().all(|measure| matches!(measure, Measure::Prob | Measure::Mean));
    let suits = matches!(question.verb, Verb::Prob | Verb::Mean)
        && is_mean
        && may_cut(question)
        && question.timing.log.is_none()
        && question.timing.first().is_none()
        && question.timing.tracks.is_empty()
        && question.using.is_none()
        && match Method::of(question) {
            Method::Dynamics => question.model.dynamics.states.len() > 1,
            Method::Sampling | Method::Posterior => question.model.conditions().nth(1).is_some(),
            _ => false,
        };
    Ok(suits.then(|| split(question)).flatten())
}

/// The items with the definitions that only they read written out, and the model without those definitions.
fn written_out(question: &Question) -> (Composer, Vec<Id>, Model) {
    let (model, ancestry) = (&question.model, Ancestry::new(question));
    let is_defined = |cell: Cell| ancestry.givers[cell as usize].is_some_and(|own| !model.is_draw(own));
    let sources = (0..model.roles.len() as Cell).filter(|&cell| model.is_unknown(cell) && !is_defined(cell));
    let needed = ancestry.needed(sources.collect());
    let (mut composer, mut nodes) = (Composer::default(), FxHashMap::<Cell, Id>::default());
    let mut waiting: Vec<(Cell, bool)> =
        question.items().flat_map(|item| model.cells(item)).map(|&cell| (cell, false)).collect();
    while let Some((cell, is_ready)) = waiting.pop() {
        let own = ancestry.givers[cell as usize].filter(|_| !needed[cell as usize] && !nodes.contains_key(&cell));
        let Some((expr, cells)) = own.map(|own| (&model.template(own).expr, model.cells(own))) else { continue };
        if is_ready {
            let value = composer.substitute(&expr.part(&expr.roots[1..]), cells, |read| nodes.get(&read).copied());
            nodes.insert(cell, value[0]);
        } else {
            waiting.push((cell, true));
            waiting.extend(cells[1..].iter().map(|&read| (read, false)));
        }
    }
    let root =
        |item| composer.substitute(&model.template(item).expr, model.cells(item), |read| nodes.get(&read).copied())[0];
    let roots = question.items().map(root).collect();
    (composer, roots, without(model, &needed))
}

fn split(question: &Question) -> Option<Offer> {
    let (mut composer, roots, model) = written_out(question);
    let (components, most) = (Components::new(&model), (MOST_CELLS / model.roles.len()).min(Parts::BITS as usize));
    let mut numbers: FxHashMap<Cell, usize> = FxHashMap::default();
    for name in (0..model.roles.len() as Cell).filter_map(|cell| components.of(cell)) {
        let next = numbers.len() % most.max(1);
        numbers.entry(name).or_insert(next);
    }
    let count = numbers.len().min(most);
    // Two timers that repeat exactly keep in step, so in the long run only chains are sure to be independent.
    let is_steady = matches!(question.timing.when, Some(When::Steady { .. }));
    let are_chains = model.dynamics.events.iter().all(|event| is_memoryless(&model, event))
        && model.dynamics.states.iter().all(|state| state.flow.is_none());
    let is_timed = model.dynamics.clock.is_some_and(|clock| composer.cells().contains(&clock));
    (count > 1 && !is_timed && (!is_steady || are_chains)).then_some(())?;
    let parts: Vec<_> = composer.cells().iter().map(|&cell| components.of(cell).map(|name| numbers[&name])).collect();
    let (expr, atoms) = factorised(&mut composer.builder, &roots, &parts)?;
    let (moving, mut means) = (components.moving(), vec![(0, 0); atoms.len()]);
    let mut questions = Vec::new();
    for part in 0..count {
        let keeps = |name: Option<Cell>| name.map_or(0, |name| numbers[&name]) == part;
        let moves = part == 0
            || matches!(question.timing.when, Some(When::Each(_)))
            || moving.iter().any(|&name| keeps(Some(name)));
        let (mut model, mut outputs) = (components.restricted(keeps, moves), Vec::new());
        for (slot, &(node, _)) in atoms.iter().enumerate().filter(|(_, atom)| atom.1 == part) {
            let formula = composer.finish(&mut model, TemplateKind::Formula, &[node], &question.place);
            let name = model
                .template(formula)
                .expr
                .text(model.template(formula).expr.roots[0], &|slot| model.name(model.cells(formula)[slot]));
            means[slot] = (part, outputs.len());
            outputs.push(Output { name, parts: [(formula, Kind::Number)].into() });
        }
        (!outputs.is_empty()).then_some(())?;
        questions.push(Question { verb: Verb::Mean, outputs, measures: Vec::new(), ..about(question, model) });
    }
    Some(Offer::Product(Combination { expr, means }, questions))
}

/// The means of the roots, as an expression in the means of nodes that each lie in one part. Gives those nodes too,
/// with their parts. There is none unless the parts are only added, or are multiplied where they are independent.
fn factorised(source: &mut Builder, roots: &[Id], part_of: &[Option<usize>]) -> Option<(Expr, Vec<(Id, usize)>)> {
    let nodes = source.nodes().to_vec();
    let mut parts: Vec<Parts> = Vec::with_capacity(nodes.len());
    for node in &nodes {
        let own = if let Node::Slot(slot) = *node { part_of[slot as usize].map_or(0, |part| 1 << part) } else { 0 };
        parts.push(node.operands().fold(own, |all, operand| all | parts[operand as usize]));
    }
    let mut is_wanted = vec![false; nodes.len()];
    roots.iter().for_each(|&root| is_wanted[root as usize] = true);
    for id in (0..nodes.len()).rev().filter(|&id| parts[id].count_ones() > 1) {
        let is_read = is_wanted[id];
        nodes[id].operands().for_each(|operand| is_wanted[operand as usize] |= is_read);
    }
    let (mut builder, mut means, mut atoms) = (Builder::default(), vec![0; nodes.len()], Vec::new());
    // The chance that a condition fails is worked out apart, since 1 less its chance would lose a small one.
    let mut complements: FxHashMap<Id, Id> = FxHashMap::default();
    for id in (0..nodes.len()).filter(|&id| is_wanted[id]) {
        let (mean, of) = (|id: Id| means[id as usize], |id: Id| parts[id as usize]);
        let mut atom = |builder: &mut Builder, node: Id, parts: Parts| {
            atoms.push((node, if parts == 0 { 0 } else { parts.trailing_zeros() as usize }));
            builder.slot(atoms.len() - 1)
        };
        let mut chances = |builder: &mut Builder, id: Id| {
            let complement =
                complements.entry(id).or_insert_with(|| atom(builder, source.unary(Unary::Not, id), of(id)));
            (mean(id), *complement)
        };
        let (own, complement) = match nodes[id] {
            Node::Num(x) => (builder.num(x.get()), None),
            _ if parts[id].count_ones() <= 1 => (atom(&mut builder, id as Id, parts[id]), None),
            Node::Unary(Unary::Neg, a) => (builder.unary(Unary::Neg, mean(a)), None),
            Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => (builder.binary(op, mean(a), mean(b)), None),
            Node::Binary(Binary::Div, a, b) if of(b) == 0 => (builder.binary(Binary::Div, mean(a), mean(b)), None),
            Node::Binary(Binary::Mul, a, b) if of(a) & of(b) == 0 => {
                (builder.binary(Binary::Mul, mean(a), mean(b)), None)
            }
            Node::Unary(Unary::Not, a) => {
                let (holds, fails) = chances(&mut builder, a);
                (fails, Some(holds))
            }
            Node::Binary(op @ (Binary::And | Binary::Or), a, b) if of(a) & of(b) == 0 => {
                // `or` is `and` with holding and failing exchanged.
                let turn =
                    |(first, second): (Id, Id)| if op == Binary::And { (first, second) } else { (second, first) };
                let [(a, not_a), (b, not_b)] = [a, b].map(|operand| turn(chances(&mut builder, operand)));
                let (both, only_a) = (builder.binary(Binary::Mul, a, b), builder.binary(Binary::Mul, a, not_b));
                let (holds, fails) = turn((both, builder.binary(Binary::Add, not_a, only_a)));
                (holds, Some(fails))
            }
            _ => return None,
        };
        means[id] = own;
        complements.extend(complement.map(|complement| (id as Id, complement)));
    }
    Some((builder.finish(&roots.iter().map(|&root| means[root as usize]).collect::<Vec<Id>>()), atoms))
}
