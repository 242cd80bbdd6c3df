//! How each node of a formula depends on the totals, which says what their means tell of it.

use crate::expr::{Binary, Expr, Id, Node, Unary};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Shape {
    Fixed,
    /// It depends on the present state, and on no total.
    Present,
    /// It adds fixed multiples of totals to such a value.
    Linear,
    /// The multiples depend on the present state.
    Bilinear,
    Other,
}

/// By node. `given` has the shape of each slot, and may set that of other nodes.
pub fn shapes(expr: &Expr, given: impl Fn(Id, Node) -> Option<Shape>) -> Vec<Shape> {
    use Shape::*;
    let mut shapes: Vec<Shape> = Vec::with_capacity(expr.nodes.len());
    let larger = |a: Shape, b: Shape| if a > b { a } else { b };
    for (id, &node) in (0..).zip(&expr.nodes) {
        let of = |id: Id| shapes[id as usize];
        let largest = node.operands().map(of).fold(Fixed, larger);
        let scaled = |factor: Id| match of(factor) {
            Fixed => largest,
            Present => larger(largest, Bilinear),
            _ => Other,
        };
        let shape = match node {
            _ if let Some(shape) = given(id, node) => shape,
            _ if largest <= Present => largest,
            Node::Binary(Binary::Add | Binary::Sub, ..) | Node::Unary(Unary::Neg, _) => largest,
            Node::Binary(Binary::Mul, a, b) => scaled(if of(a) < of(b) { a } else { b }),
            Node::Binary(Binary::Div, _, factor) | Node::If(factor, ..) => scaled(factor),
            _ => Other,
        };
        shapes.push(shape);
    }
    shapes
}

/// Whether the root is the value in a slot, plus something that does not read that.
pub fn adds_to(expr: &Expr, slot: usize) -> bool {
    let (reads, mut adds) = (expr.depends(|own| own == slot), Vec::<bool>::new());
    for &node in &expr.nodes {
        let (is_sum, is_apart) = (|id: Id| adds[id as usize], |id: Id| !reads[id as usize]);
        let own = match node {
            Node::Slot(own) => own as usize == slot,
            Node::Binary(Binary::Add, a, b) => (is_sum(a) && is_apart(b)) || (is_apart(a) && is_sum(b)),
            Node::Binary(Binary::Sub, a, b) => is_sum(a) && is_apart(b),
            Node::If(condition, a, b) => is_apart(condition) && is_sum(a) && is_sum(b),
            _ => false,
        };
        adds.push(own);
    }
    adds[expr.roots[0] as usize]
}
