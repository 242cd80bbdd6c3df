//! A look on floats at a claim that is too large for many digits. It passes rows that hold with no hole near them.

use super::Claim;
use super::tolerance::{NOISE, RESIDUAL};
use crate::expr::{Binary, Node, Unary};
use crate::model::TemplateKind;

/// A divisor that is smaller than this beside the other numbers of its row could magnify rounding to `NOISE`.
const STEEP: f64 = 1e-8;

/// Whether each row holds, and no operator in it can have made noise of the last digits of its operands.
pub fn holds_plainly(claim: &Claim, values: &[f64]) -> bool {
    let (model, mut tape) = (claim.model, Vec::new());
    claim.rows.iter().all(|&row| {
        let (template, cells) = (model.template(row), model.cells(row));
        let expr = &template.expr;
        expr.run(&mut tape, |slot| values[cells[slot] as usize]);
        let scale = tape.iter().fold(0.0, |scale: f64, x| if x.abs() > scale { x.abs() } else { scale });
        let is_steep = |node: &Node| match *node {
            Node::Binary(Binary::Div, _, b) => tape[b as usize].abs() < STEEP * scale,
            Node::Binary(Binary::Pow, a, b) => tape[b as usize] < 0.0 && tape[a as usize].abs() < STEEP * scale,
            Node::Unary(Unary::Sin | Unary::Cos | Unary::Tan, a) => tape[a as usize].abs() > 1.0 / NOISE,
            _ => false,
        };
        let [left, right] = [0, expr.roots.len() - 1].map(|root| expr.root(&tape, root));
        let holds = match template.kind {
            TemplateKind::Equation { .. } => (left - right).abs() <= RESIDUAL * scale,
            TemplateKind::Relation => left == 1.0,
            _ => false,
        };
        holds && scale.is_finite() && !expr.nodes.iter().any(is_steep)
    })
}
