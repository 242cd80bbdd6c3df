//! A condition that a search must meet, as two sides whose difference shows how far off a setting is.

use crate::expr::{Binary, Id, Node, Unary};
use crate::model::{Instance, Model, TemplateKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sense {
    Equal,
    AtMost,
    Below,
}

pub struct Condition {
    pub instance: Instance,
    pub sense: Sense,
    /// The nodes of its two sides, if it is one comparison.
    pub sides: Option<[Id; 2]>,
}

impl Condition {
    /// There is none for an instance that defines, draws or weights.
    pub fn new(model: &Model, instance: Instance) -> Option<Condition> {
        let template = model.template(instance);
        if !matches!(template.kind, TemplateKind::Relation | TemplateKind::Equation { defines: false }) {
            return None;
        }
        let (sense, sides) = match (&template.expr.roots[..], template.expr.node(template.expr.roots[0])) {
            (&[a, b], _) | (_, Node::Binary(Binary::Eq, a, b)) => (Sense::Equal, Some([a, b])),
            (_, Node::Binary(Binary::Le, a, b)) => (Sense::AtMost, Some([a, b])),
            (_, Node::Binary(Binary::Lt, a, b)) => (Sense::Below, Some([a, b])),
            _ => (Sense::AtMost, None),
        };
        Some(Condition { instance, sense, sides })
    }

    /// A compound condition has 0 on the right, and on the left how far its comparisons are from making it true.
    pub fn sides(&self, model: &Model, values: &[f64]) -> [f64; 2] {
        let (expr, mut tape) = (&model.template(self.instance).expr, Vec::new());
        model.evaluate(self.instance, values, &mut tape);
        if let Some(sides) = self.sides {
            return sides.map(|side| tape[side as usize]);
        }
        let mut misses: Vec<f64> = Vec::with_capacity(expr.nodes.len());
        for (&node, &truth) in expr.nodes.iter().zip(&tape) {
            let (value, miss) = (|id: Id| tape[id as usize], |id: Id| misses[id as usize]);
            let size = match node {
                Node::Binary(op, a, b) if op.is_comparison() => value(a) - value(b),
                Node::Binary(Binary::And, a, b) => miss(a).max(miss(b)),
                Node::Binary(Binary::Or, a, b) => miss(a).min(miss(b)),
                Node::Unary(Unary::Not, a) => miss(a),
                _ => 1.0,
            };
            let size = size.abs().max(f64::MIN_POSITIVE);
            misses.push(match truth {
                0.0 => size,
                _ if truth.is_nan() => truth,
                _ => -size,
            });
        }
        [misses[expr.roots[0] as usize], 0.0]
    }
}
