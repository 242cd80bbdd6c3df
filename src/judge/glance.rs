//! A look on floats at a claim that is too large for many digits. It passes rows that hold with no hole near them.

use super::Claim;
use super::tolerance::{NOISE, RESIDUAL};
use crate::expr::{Binary, Expr, Node, Unary};
use crate::model::TemplateKind;

/// A divisor that is smaller than this beside the other numbers of its row could magnify rounding to `NOISE`.
const STEEP: f64 = 1e-8;

/// Whether each row holds, and no operator in it can have made noise of the last digits of its operands.
pub fn holds_plainly(claim: &Claim, values: &[f64]) -> bool {
    let (model, mut tape) = (claim.model, Vec::new());
    // By template: the operators that can magnify rounding. Most rows have none, and need no scale.
    let mut magnifiers: Vec<Option<Vec<Node>>> = vec![None; model.templates.len()];
    claim.rows.iter().all(|&row| {
        let (template, cells) = (model.template(row), model.cells(row));
        let expr = &template.expr;
        expr.run(&mut tape, |slot| values[cells[slot] as usize]);
        let magnifiers = magnifiers[row.template as usize].get_or_insert_with(|| magnifiers_in(expr));
        let [left, right] = [0, expr.roots.len() - 1].map(|root| expr.root(&tape, root));
        let miss = match template.kind {
            TemplateKind::Equation { .. } => (left - right).abs(),
            TemplateKind::Relation if left == 1.0 => 0.0,
            _ => return false,
        };
        if magnifiers.is_empty() && miss < RESIDUAL * left.abs() {
            return true;
        }
        let scale = tape.iter().fold(0.0, |scale: f64, x| if x.abs() > scale { x.abs() } else { scale });
        let is_steep = |node: &Node| match *node {
            Node::Binary(Binary::Pow, a, b) => tape[b as usize] < 0.0 && tape[a as usize].abs() < STEEP * scale,
            Node::Binary(_, _, divisor) => tape[divisor as usize].abs() < STEEP * scale,
            wave => wave.operands().any(|angle| tape[angle as usize].abs() > 1.0 / NOISE),
        };
        miss <= RESIDUAL * scale && scale.is_finite() && !magnifiers.iter().any(is_steep)
    })
}

fn magnifiers_in(expr: &Expr) -> Vec<Node> {
    let may_magnify = |node: &Node| match *node {
        Node::Binary(Binary::Div, _, divisor) => !matches!(expr.node(divisor), Node::Num(_)),
        Node::Binary(Binary::Pow, ..) | Node::Unary(Unary::Sin | Unary::Cos | Unary::Tan, _) => true,
        _ => false,
    };
    expr.nodes.iter().copied().filter(may_magnify).collect()
}
