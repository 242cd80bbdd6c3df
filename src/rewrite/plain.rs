//! What one pass over an expression can tell, with no search among its forms.

use crate::expr::{Binary, Builder, Expr, Id, Node, Number, Unary};
use crate::interval::Interval;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Degree {
    Constant,
    Linear,
    /// Linear between kinks and jumps whose places are themselves piecewise linear.
    PiecewiseLinear,
    Nonlinear,
}

pub fn degree(expr: &Expr, varies: impl Fn(usize) -> bool) -> Degree {
    use Degree::*;
    let mut degrees: Vec<Degree> = Vec::with_capacity(expr.nodes.len());
    for &node in &expr.nodes {
        let known = |id: Id| degrees[id as usize] == Constant;
        let highest = node.operands().map(|id| degrees[id as usize]).max().unwrap_or(Constant);
        degrees.push(highest.max(match node {
            Node::Slot(slot) if varies(slot as usize) => Linear,
            _ if highest == Constant => Constant,
            Node::Unary(Unary::Neg | Unary::Not, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => Linear,
            Node::Binary(Binary::Mul, a, b) if known(a) || known(b) => Linear,
            Node::Binary(Binary::Div, _, b) | Node::If(b, ..) if known(b) => Linear,
            Node::Binary(Binary::Mod, _, b) if known(b) => PiecewiseLinear,
            Node::Unary(op, _) if op == Unary::Abs || op.is_step() => PiecewiseLinear,
            Node::Binary(op, ..) if op.is_logical() => PiecewiseLinear,
            Node::Binary(Binary::Min | Binary::Max, ..) | Node::If(..) => PiecewiseLinear,
            _ => Nonlinear,
        }));
    }
    expr.roots.iter().map(|&root| degrees[root as usize]).max().unwrap_or(Constant)
}

/// Whether a chosen slot is used twice, directly or through a shared node.
pub fn repeats(expr: &Expr, chosen: impl Fn(usize) -> bool) -> bool {
    let (depends, mut used) = (expr.depends(chosen), vec![false; expr.nodes.len()]);
    let mut operands = expr.nodes.iter().flat_map(|node| node.operands()).map(|id| id as usize);
    operands.any(|id| depends[id] && std::mem::replace(&mut used[id], true))
}

/// Copies an expression. `replace` is given each node, with its new operands, and adds what stands for it.
fn rebuilt(expr: &Expr, mut replace: impl FnMut(&mut Builder, usize, Node) -> Id) -> Expr {
    let (mut builder, mut ids) = (Builder::default(), Vec::with_capacity(expr.nodes.len()));
    for (id, node) in expr.nodes.iter().enumerate() {
        let node = match node.map(|operand| ids[operand as usize]) {
            Node::Lookup(table, index) => Node::Lookup(builder.table(&expr.tables[table as usize]), index),
            node => node,
        };
        ids.push(replace(&mut builder, id, node));
    }
    builder.finish(&expr.roots.iter().map(|&root| ids[root as usize]).collect::<Vec<Id>>())
}

fn cancels(op: Binary, x: f64, y: f64) -> bool {
    let is_rounded = !Interval::around(x).is_point() || !Interval::around(y).is_point();
    is_rounded && f64::binary(op, x, y).abs() < 0.5 * x.abs().max(y.abs())
}

pub fn fold(expr: &Expr) -> Expr {
    rebuilt(expr, |builder, _, node| {
        let at = |id: Id| builder.nodes()[id as usize];
        let number = |id: Id| if let Node::Num(x) = at(id) { Some(x.get()) } else { None };
        let value = match node {
            Node::Unary(op, a) => match at(a) {
                Node::Unary(Unary::Neg, inner) if op == Unary::Neg => return inner,
                _ => number(a).map(|x| f64::unary(op, x)),
            },
            Node::Binary(op, a, b) => match (op, number(a), number(b)) {
                // Where digits cancel, intervals must still see the rounding of each side.
                (Binary::Add | Binary::Sub, Some(x), Some(y)) if cancels(op, x, y) => None,
                (_, Some(x), Some(y)) => Some(f64::binary(op, x, y)),
                (Binary::Add, Some(0.0), _) | (Binary::Mul, Some(1.0), _) => return b,
                (Binary::Add | Binary::Sub, _, Some(0.0)) => return a,
                (Binary::Mul | Binary::Div | Binary::Pow, _, Some(1.0)) => return a,
                (Binary::Sub, Some(0.0), _) => match at(b) {
                    Node::Unary(Unary::Neg, inner) => return inner,
                    _ => return builder.unary(Unary::Neg, b),
                },
                _ => None,
            },
            Node::If(c, a, b) => match number(c) {
                Some(x) if !x.is_nan() => return if x == 0.0 { b } else { a },
                undefined => undefined,
            },
            Node::Lookup(table, index) => number(index).map(|x| f64::lookup(&builder.tables()[table as usize].0, x)),
            // It is not correctly rounded, so intervals must see it.
            Node::Num(_) | Node::Slot(_) | Node::Special(..) => None,
        };
        match value {
            Some(x) => builder.num(x),
            None => builder.add(node),
        }
    })
}

/// Writes `abs`, `min` and `max` of varying operands with `if`, so that every kink is a condition.
pub fn pieces(expr: &Expr, varies: impl Fn(usize) -> bool) -> Expr {
    let depends = expr.depends(varies);
    rebuilt(expr, |builder, id, node| {
        let ((low, high), (then, otherwise)) = match node {
            Node::Unary(Unary::Abs, a) if depends[id] => ((builder.num(0.0), a), (a, builder.unary(Unary::Neg, a))),
            Node::Binary(Binary::Min, a, b) if depends[id] => ((a, b), (a, b)),
            Node::Binary(Binary::Max, a, b) if depends[id] => ((a, b), (b, a)),
            _ => return builder.add(node),
        };
        let condition = builder.binary(Binary::Le, low, high);
        builder.add(Node::If(condition, then, otherwise))
    })
}
