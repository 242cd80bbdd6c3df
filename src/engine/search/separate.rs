//! Splits a problem into parts that share no variable, whose least values add up.

use std::rc::Rc;

use petgraph::unionfind::UnionFind;

use super::draft::Draft;
use super::space::Space;
use super::system::OBJECTIVE;
use crate::expr::{Binary, Expr, Id, Node};
use crate::rewrite::{self, Join};

/// A part, and the place in the whole of each of its variables.
pub struct Part {
    pub space: Space,
    pub places: Vec<usize>,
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
pub fn parts(space: &Space, rewrite: bool) -> Option<Vec<Part>> {
    let (system, count) = (&space.system, space.variables.len());
    let (expr, mut sets) = (&system.tape.expr, UnionFind::new(count));
    // Splitting copies what the terms share, which for a long recurrence is too much.
    (count > 1 && system.size() < 20_000).then_some(())?;
    let sides = link(&expr.part(&expr.roots[2..]), &mut sets);
    let mut row_owners = Vec::new();
    for pair in sides.chunks(2) {
        row_owners.push(pair.iter().flatten().copied().reduce(|a, b| (sets.union(a, b), a).1).unwrap_or(0));
    }
    let objective = expr.part(&system.roots(OBJECTIVE)[..1]);
    let terms = rewrite::split(&objective, Join::Sum, |slot| slot < count, rewrite);
    let term_owners: Vec<usize> = terms.iter().map(|term| link(term, &mut sets)[0].unwrap_or(0)).collect();
    let labels = sets.into_labeling();
    let leaders: Vec<usize> = (0..count).filter(|&at| labels[at] == at).collect();
    let part = |&leader: &usize| {
        let places: Vec<usize> = (0..count).filter(|&at| labels[at] == leader).collect();
        let mut draft = Draft::default();
        let inline = |draft: &mut Draft, expr: &Expr| {
            draft.inline(expr, |draft, _, node| {
                let Node::Slot(slot) = node else { return None };
                let slot = slot as usize;
                Some(
                    draft.slot(places.binary_search(&slot).unwrap_or(slot), system.tape.enclosure(&space.domain, slot)),
                )
            })
        };
        let rows: Vec<usize> = system.rows().skip(1).filter(|&row| labels[row_owners[row - 1]] == leader).collect();
        let roots =
            inline(&mut draft, &expr.part(&rows.iter().flat_map(|&row| system.roots(row)).collect::<Vec<Id>>()));
        rows.iter().zip(roots.chunks(2)).for_each(|(&row, sides)| draft.row(system.senses[row], sides[0], sides[1]));
        let mut sum = draft.num(0.0);
        for (term, _) in terms.iter().zip(&term_owners).filter(|pair| labels[*pair.1] == leader) {
            let term = inline(&mut draft, term)[0];
            sum = draft.binary(Binary::Add, sum, term);
        }
        Part { space: space.within(&places, Rc::new(draft.finish(sum, places.len()))), places }
    };
    (leaders.len() > 1).then(|| leaders.iter().map(part).collect())
}
