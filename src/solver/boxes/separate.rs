//! Splits a problem into parts that share no variable, whose least values add up.

use std::rc::Rc;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::draft::Draft;
use super::space::Space;
use super::system::OBJECTIVE;
use crate::expr::{Binary, Expr, Id, Node, Number, Unary};
use crate::interval::Enclosure;

/// A part, and the place in the whole of each of its variables.
pub struct Part {
    pub space: Space,
    pub places: Vec<usize>,
}

#[derive(Default)]
struct Share {
    places: Vec<usize>,
    rows: Vec<usize>,
    terms: Vec<(Id, Enclosure)>,
}

/// The objective as a weighted sum of nodes that are no sums themselves.
fn terms(space: &Space) -> Vec<(Id, Enclosure)> {
    let (tape, mut values) = (&space.system.tape, Vec::new());
    tape.expr.run(&mut values, |slot| tape.enclosure(&space.domain, slot));
    let (mut weights, mut terms) = (vec![None; values.len()], Vec::new());
    weights[space.system.roots(OBJECTIVE)[0] as usize] = Some(Enclosure::constant(1.0));
    for (id, &node) in tape.expr.nodes.iter().enumerate().rev() {
        let Some(weight) = weights[id] else { continue };
        let is_known = |id: Id| values[id as usize].value().is_some();
        let scaled = |op, by: Id| Enclosure::binary(op, weight, values[by as usize]);
        let shares = match node {
            Node::Unary(Unary::Neg, a) => vec![(a, Enclosure::unary(Unary::Neg, weight))],
            Node::Binary(Binary::Add, a, b) => vec![(a, weight), (b, weight)],
            Node::Binary(Binary::Sub, a, b) => vec![(a, weight), (b, Enclosure::unary(Unary::Neg, weight))],
            Node::Binary(op @ (Binary::Mul | Binary::Div), a, b) if is_known(b) => vec![(a, scaled(op, b))],
            Node::Binary(Binary::Mul, a, b) if is_known(a) => vec![(b, scaled(Binary::Mul, a))],
            _ => Vec::new(),
        };
        terms.extend(shares.is_empty().then_some((id as Id, weight)));
        for (operand, share) in shares {
            let sum = &mut weights[operand as usize];
            *sum = Some(sum.map_or(share, |sum| Enclosure::binary(Binary::Add, sum, share)));
        }
    }
    terms
}

/// Joins the variables that share a node. Gives a variable under each root, if there is one.
fn link(expr: &Expr, sets: &mut UnionFind<usize>) -> Vec<Option<usize>> {
    let mut under: Vec<Option<usize>> = Vec::with_capacity(expr.nodes.len());
    for &node in &expr.nodes {
        under.push(match node {
            Node::Slot(slot) => Some(slot as usize).filter(|&slot| slot < sets.len()),
            _ => node.operands().filter_map(|id| under[id as usize]).reduce(|a, b| (sets.union(a, b), a).1),
        });
    }
    expr.roots.iter().map(|&root| under[root as usize]).collect()
}

/// The parts, if there are several.
pub fn parts(space: &Space) -> Option<Vec<Part>> {
    let (system, count) = (&space.system, space.variables.len());
    let (terms, mut sets) = ((count > 1).then(|| terms(space))?, UnionFind::new(count));
    let sides = system.rows().skip(1).flat_map(|row| system.roots(row));
    let roots: Vec<Id> = terms.iter().map(|term| term.0).chain(sides).collect();
    let under = link(&system.tape.expr.part(&roots), &mut sets);
    let (under_terms, under_sides) = under.split_at(terms.len());
    let mut owner = |pair: &[Option<usize>]| pair.iter().flatten().copied().reduce(|a, b| (sets.union(a, b), a).1);
    let under_rows: Vec<Option<usize>> = under_sides.chunks(2).map(&mut owner).collect();
    let (labels, mut shares) = (sets.into_labeling(), FxHashMap::<usize, Share>::default());
    let label = |variable: Option<usize>| labels[variable.unwrap_or(0)];
    (0..count).for_each(|at| shares.entry(labels[at]).or_default().places.push(at));
    (1..).zip(under_rows).for_each(|(row, under)| shares.entry(label(under)).or_default().rows.push(row));
    for (term, &under) in terms.into_iter().zip(under_terms) {
        shares.entry(label(under)).or_default().terms.push(term);
    }
    (shares.len() > 1).then(|| shares.into_values().map(|share| part(space, share)).collect())
}

fn part(space: &Space, Share { places, rows, terms }: Share) -> Part {
    let (system, mut draft) = (&space.system, Draft::default());
    let roots: Vec<Id> =
        terms.iter().map(|term| term.0).chain(rows.iter().flat_map(|&row| system.roots(row))).collect();
    let roots = draft.inline(&system.tape.expr.part(&roots), |draft, _, node| {
        let Node::Slot(slot) = node else { return None };
        let slot = slot as usize;
        Some(draft.slot(places.binary_search(&slot).unwrap_or(slot), system.tape.enclosure(&space.domain, slot)))
    });
    for (&row, sides) in rows.iter().zip(roots[terms.len()..].chunks(2)) {
        draft.row(system.senses[row], sides[0], sides[1]);
    }
    let (mut sum, spare) = (draft.num(0.0), space.domain.len() + system.tape.known.len());
    for (slot, (term, root)) in (spare..).zip(terms.iter().zip(roots)) {
        let weight = draft.slot(slot, term.1);
        let term = draft.binary(Binary::Mul, weight, root);
        sum = draft.binary(Binary::Add, sum, term);
    }
    Part { space: space.within(&places, Rc::new(draft.finish(sum, places.len()))), places }
}
