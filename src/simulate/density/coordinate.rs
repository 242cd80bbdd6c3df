//! Maps the whole real line onto the values that a continuous draw may take.

use std::f64::consts::TAU;

use crate::expr::columns::{Graph, Op};
use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::model::{Cell, Distribution, Instance, Law};

#[derive(Clone, Copy)]
pub enum Map {
    /// Between a lower and an upper end, where there are any.
    Within([Option<Id>; 2]),
    /// The coordinate is the standard score, which is the non-centred form.
    Scored(Spread),
}

/// A normal law, or with `is_log` a lognormal one.
#[derive(Clone, Copy)]
pub struct Spread {
    pub centre: Id,
    pub scale: Id,
    pub is_log: bool,
}

pub struct Coordinate {
    pub cell: Cell,
    pub draw: Instance,
    pub map: Map,
    /// Its standard score, if it is one of a hierarchy: other draws decide its scale.
    pub score: Option<Id>,
}

impl Spread {
    pub fn score(self, graph: &mut Graph, x: Id) -> Id {
        let x = if self.is_log { graph.add(Op::Log, &[x]) } else { x };
        let gap = graph.add(Op::Sub, &[x, self.centre]);
        graph.add(Op::Div, &[gap, self.scale])
    }
}

impl Map {
    /// The value at a coordinate, and the log of its slope. For a score, that includes the log density.
    pub fn apply(self, graph: &mut Graph, u: Id) -> [Id; 2] {
        let [zero, one] = [0.0, 1.0].map(|x| graph.num(x));
        let mut add = |op: Op, operands: &[Id]| {
            graph.origin[2] += 1;
            graph.add(op, operands)
        };
        match self {
            Map::Within([None, None]) => [u, zero],
            Map::Within([Some(end), None] | [None, Some(end)]) => {
                let (gap, is_lower) = (add(Op::Exp, &[u]), matches!(self, Map::Within([Some(_), _])));
                [add(if is_lower { Op::Add } else { Op::Sub }, &[end, gap]), u]
            }
            Map::Within([Some(lo), Some(hi)]) => {
                let (odds, width) = (add(Op::Exp, &[u]), add(Op::Sub, &[hi, lo]));
                let total = add(Op::Add, &[one, odds]);
                let share = add(Op::Div, &[one, total]);
                let (rest, gap) = (add(Op::Sub, &[one, share]), add(Op::Mul, &[width, share]));
                let logs = [width, share, rest].map(|factor| add(Op::Log, &[factor]));
                [add(Op::Add, &[lo, gap]), logs.into_iter().fold(zero, |sum, log| add(Op::Add, &[sum, log]))]
            }
            Map::Scored(Spread { centre, scale, is_log }) => {
                let gap = add(Op::Mul, &[scale, u]);
                let (x, square) = (add(Op::Add, &[centre, gap]), add(Op::Square, &[u]));
                let x = if is_log { add(Op::Exp, &[x]) } else { x };
                let is_valid = add(Op::Binary(Binary::Lt), &[zero, scale]);
                let [half, constant, undefined] = [-0.5, -TAU.ln() / 2.0, f64::NAN].map(|x| graph.num(x));
                let (own, rest) =
                    (graph.add(Op::Mul, &[half, square]), graph.add(Op::If, &[is_valid, constant, undefined]));
                [x, graph.add(Op::Add, &[own, rest])]
            }
        }
    }

    /// The coordinate of a value, where the graph's nodes have these values. It is not finite if there is none.
    pub fn invert(self, x: f64, nodes: &[f64]) -> f64 {
        let at = |id: Id| nodes[id as usize];
        match self {
            Map::Within([None, None]) => x,
            Map::Within([Some(lo), None]) => (x - at(lo)).ln(),
            Map::Within([None, Some(hi)]) => (at(hi) - x).ln(),
            Map::Within([Some(lo), Some(hi)]) => (at(hi) - x).ln() - (x - at(lo)).ln(),
            Map::Scored(Spread { centre, scale, is_log }) => (if is_log { x.ln() } else { x } - at(centre)) / at(scale),
        }
    }
}

/// The ends of a continuous law's values. `parameter` gives the graph's node for one of the law's, if it has just one.
pub fn support(law: &Law, graph: &mut Graph, parameter: &impl Fn(&mut Graph, Id) -> Option<Id>) -> [Option<Id>; 2] {
    use Distribution::*;
    match law {
        Law::Named(Uniform | Triangular, nodes) => [nodes[0], nodes[nodes.len() - 1]].map(|end| parameter(graph, end)),
        Law::Named(Beta, _) => [0.0, 1.0].map(|end| Some(graph.num(end))),
        Law::Named(Lognormal | ExponentialRate | ExponentialMean | Weibull | Gamma, _) => [Some(graph.num(0.0)), None],
        Law::Pieces(arms, last) => arms.iter().fold(support(last, graph, parameter), |ends, arm| {
            let own = support(&arm.1, graph, parameter);
            let wider = [Binary::Min, Binary::Max].map(Op::Binary);
            [0, 1].map(|side| Some(graph.add(wider[side], &[ends[side]?, own[side]?])))
        }),
        _ => [None, None],
    }
}

/// If a condition is an inequality in which a slot has a known factor: its lesser and greater sides, and the slope of
/// their difference by the slot. `known` gives the slots that are known.
pub fn inequality(expr: &Expr, slot: usize, known: impl Fn(usize) -> Option<f64>) -> Option<([Id; 2], f64)> {
    let Node::Binary(Binary::Lt | Binary::Le, lesser, greater) = expr.node(expr.roots[0]) else { return None };
    let (varies, mut values) = (expr.depends(|slot| known(slot).is_none()), Vec::new());
    expr.run(&mut values, |slot| known(slot).unwrap_or(f64::NAN));
    // A slope is NaN where it is not constant.
    let mut slopes: Vec<f64> = Vec::new();
    for &node in &expr.nodes {
        let (slope, value) = (|id: Id| slopes[id as usize], |id: Id| values[id as usize]);
        slopes.push(match node {
            Node::Slot(own) => f64::from(own as usize == slot),
            _ if node.operands().all(|operand| slope(operand) == 0.0) => 0.0,
            Node::Unary(Unary::Neg, a) => -slope(a),
            Node::Binary(Binary::Add, a, b) => slope(a) + slope(b),
            Node::Binary(Binary::Sub, a, b) => slope(a) - slope(b),
            Node::Binary(Binary::Mul, a, b) if !varies[a as usize] => value(a) * slope(b),
            Node::Binary(Binary::Mul, a, b) if !varies[b as usize] => slope(a) * value(b),
            Node::Binary(Binary::Div, a, b) if !varies[b as usize] => slope(a) / value(b),
            _ => f64::NAN,
        });
    }
    let slope = slopes[lesser as usize] - slopes[greater as usize];
    slope.is_normal().then_some(([lesser, greater], slope))
}
