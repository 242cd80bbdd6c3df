//! Finds the kinks and jumps at which an expression stands.

use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::judge::tolerance::NARROW;

/// For each, the one or two nodes whose difference decides it. `tape` has the expression's values.
pub fn ties(expr: &Expr, tape: &[f64]) -> Vec<Vec<Id>> {
    let at = |id: Id| tape[id as usize];
    let meet = |a: f64, b: f64| (a - b).abs() <= NARROW * a.abs().max(b.abs());
    let is_zero = |id: Id| at(id).abs() <= NARROW * expr.node(id).operands().map(|own| at(own).abs()).sum::<f64>();
    let tie = |&node: &Node| match node {
        Node::Unary(Unary::Abs | Unary::Sqrt, a) if is_zero(a) => Some(vec![a]),
        Node::Unary(Unary::Floor | Unary::Ceil, a) if meet(at(a), at(a).round()) => Some(vec![a]),
        Node::Unary(Unary::Round, a) if meet(at(a), at(a).floor() + 0.5) => Some(vec![a]),
        Node::Binary(Binary::Mod, a, b) if meet(at(a) / at(b), (at(a) / at(b)).round()) => Some(vec![a, b]),
        Node::Binary(op, a, b) if op.is_comparison() || matches!(op, Binary::Min | Binary::Max) => {
            let is_tied = meet(at(a), at(b)) || (at(a) == 0.0 && is_zero(b)) || (at(b) == 0.0 && is_zero(a));
            is_tied.then(|| vec![a, b])
        }
        Node::Lookup(_, a) => Some(vec![a]),
        _ => None,
    };
    expr.nodes.iter().filter_map(tie).collect()
}
