//! Maps the whole real line onto the values that a continuous draw may take.

use std::f64::consts::TAU;

use crate::expr::columns::{Graph, Op};
use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::model::{Cell, Distribution, End, Instance, Law};

#[derive(Clone, Copy)]
pub enum Map {
    /// Between a lower and an upper end, where there are any.
    Within([Option<Id>; 2]),
    /// The coordinate is the standard score, which is the non-centred form.
    Scored(Spread),
}

/// A normal, lognormal or Student's law.
#[derive(Clone, Copy)]
pub struct Spread {
    pub centre: Id,
    pub scale: Id,
    pub law: Distribution,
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
        let x = if self.law == Distribution::Lognormal { graph.add(Op::Log, &[x]) } else { x };
        let gap = graph.add(Op::Sub, &[x, self.centre]);
        graph.add(Op::Div, &[gap, self.scale])
    }
}

impl Map {
    pub fn includes_density(self) -> bool {
        matches!(self, Map::Scored(spread) if spread.law != Distribution::Student)
    }

    /// The value at a coordinate, and the log of its slope. For a normal score, that includes the log density.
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
            Map::Scored(Spread { centre, scale, law: Distribution::Student }) => {
                let gap = add(Op::Mul, &[scale, u]);
                [add(Op::Add, &[centre, gap]), add(Op::Log, &[scale])]
            }
            Map::Scored(Spread { centre, scale, law }) => {
                let gap = add(Op::Mul, &[scale, u]);
                let (x, square) = (add(Op::Add, &[centre, gap]), add(Op::Square, &[u]));
                let x = if law == Distribution::Lognormal { add(Op::Exp, &[x]) } else { x };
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
            Map::Scored(Spread { centre, scale, law }) => {
                (if law == Distribution::Lognormal { x.ln() } else { x } - at(centre)) / at(scale)
            }
        }
    }
}

/// The ends of a continuous law's values. `parameter` gives the graph's node for one of the law's, if it has just one.
pub fn support(law: &Law, graph: &mut Graph, parameter: &impl Fn(&mut Graph, Id) -> Option<Id>) -> [Option<Id>; 2] {
    match law {
        Law::Named(named, nodes) => named.support().map(|end| match end {
            End::Number(x) => x.is_finite().then(|| graph.num(x)),
            End::Parameter(at) => parameter(graph, nodes[at]),
        }),
        Law::Pieces(arms, last) => arms.iter().fold(support(last, graph, parameter), |ends, arm| {
            let own = support(&arm.1, graph, parameter);
            let wider = [Binary::Min, Binary::Max].map(Op::Binary);
            [0, 1].map(|side| Some(graph.add(wider[side], &[ends[side]?, own[side]?])))
        }),
        _ => [None, None],
    }
}

/// If a condition is an inequality in which each open slot has a known factor: its lesser and greater sides, and by
/// slot the slope of their difference. `known` gives the slots that are numbers.
pub fn inequality(expr: &Expr, is_open: &[bool], known: &[Option<f64>]) -> Option<([Id; 2], Vec<f64>)> {
    let Node::Binary(Binary::Lt | Binary::Le, lesser, greater) = expr.node(expr.roots[0]) else { return None };
    let sides = expr.part(&[lesser, greater]);
    let (opens, varies) = (sides.depends(|slot| is_open[slot]), sides.depends(|slot| known[slot].is_none()));
    let is_affine = sides.nodes.iter().zip(&opens).all(|(&node, &opens)| match node {
        Node::Slot(_) | Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => true,
        Node::Binary(Binary::Mul, a, b) if !varies[a as usize] || !varies[b as usize] => true,
        Node::Binary(Binary::Div, _, b) if !varies[b as usize] => true,
        _ => !opens,
    });
    let (mut values, mut slopes) = (Vec::new(), vec![0.0; known.len()]);
    sides.run(&mut values, |slot| known[slot].unwrap_or(0.0));
    sides.differentiate(&values, &mut Vec::new(), |slot, slope| slopes[slot] += slope);
    is_affine.then_some(([lesser, greater], slopes))
}
