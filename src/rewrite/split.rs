//! Splits a potential, a weight or a relation into factors that each mention few variables.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::expr::{Binary, Builder, Expr, Id, Node, Unary};

/// How the parts make up the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Join {
    Sum,
    Product,
    All,
}

/// An operator that was distributed over the parts of one of its operands.
#[derive(Clone, Copy)]
enum Wrap {
    Unary(Unary),
    /// The part is the first operand, and this the second.
    Binary(Binary, Id),
    Reciprocal,
    /// The part is the branch taken when the condition has this value. The other branch is neutral.
    If(Id, bool, Id),
}

const MOST_WRAPS: usize = 8;

/// A node still to split at the operator `at`, and what is to be put round its parts, outermost first.
#[derive(Clone)]
struct Piece {
    id: Id,
    at: Binary,
    wraps: SmallVec<[Wrap; 2]>,
}

impl Piece {
    fn inner(&self, id: Id, at: Binary, wrap: Option<Wrap>) -> Piece {
        Piece { id, at, wraps: self.wraps.iter().copied().chain(wrap).collect() }
    }

    /// The smaller pieces that this one is made of. `weights` counts the varying slots below each node.
    fn opened(&self, nodes: &[Node], weights: &[f32], optional: bool) -> Option<SmallVec<[Piece; 2]>> {
        use Binary::*;
        let (at, node) = (self.at, nodes[self.id as usize]);
        let both = |a, b, wrap| Some([self.inner(b, at, wrap), self.inner(a, at, None)].into());
        let one = |id, at, wrap| Some([self.inner(id, at, Some(wrap))].into_iter().collect());
        let neutral =
            |id: Id| matches!(nodes[id as usize], Node::Num(x) if x.get() == f64::from(at == Mul || at == And));
        match (at, node) {
            _ if weights[self.id as usize] <= 1.0 => None,
            (_, Node::Binary(op, a, b)) if op == at => both(a, b, None),
            _ if self.wraps.len() == MOST_WRAPS => None,
            (Add, Node::Binary(Sub, a, b)) => both(a, b, Some(Wrap::Unary(Unary::Neg))),
            (Mul, Node::Binary(Div, a, b)) => both(a, b, Some(Wrap::Reciprocal)),
            _ if !optional => None,
            (Add, Node::Unary(op @ Unary::Neg, a)) | (Mul, Node::Unary(op @ Unary::Exp, a)) => {
                one(a, Add, Wrap::Unary(op))
            }
            (And, Node::Unary(op @ Unary::Not, a)) => one(a, Or, Wrap::Unary(op)),
            (Or, Node::Unary(op @ Unary::Not, a)) => one(a, And, Wrap::Unary(op)),
            (Add, Node::Binary(Div, a, b)) => one(a, at, Wrap::Binary(Div, b)),
            (Add, Node::Binary(op @ Mul, a, b))
            | (And, Node::Binary(op @ Or, a, b))
            | (Or, Node::Binary(op @ And, a, b)) => {
                let (heavy, light) = if weights[a as usize] > weights[b as usize] { (a, b) } else { (b, a) };
                one(heavy, at, Wrap::Binary(op, light))
            }
            (_, Node::If(c, a, b)) if neutral(b) => one(a, at, Wrap::If(c, true, b)),
            (_, Node::If(c, a, b)) if neutral(a) => one(b, at, Wrap::If(c, false, a)),
            _ => None,
        }
    }

    fn wrapped(&self, builder: &mut Builder) -> Id {
        self.wraps.iter().rev().fold(self.id, |part, wrap| {
            let node = match *wrap {
                Wrap::Unary(op) => Node::Unary(op, part),
                Wrap::Binary(op, other) => Node::Binary(op, part, other),
                Wrap::Reciprocal => Node::Binary(Binary::Div, builder.num(1.0), part),
                Wrap::If(condition, true, neutral) => Node::If(condition, part, neutral),
                Wrap::If(condition, false, neutral) => Node::If(condition, neutral, part),
            };
            builder.add(node)
        })
    }
}

/// The parts of the first root, one for each set of varying slots. The whole is defined where all of
/// them are. Unless `optional`, nothing is distributed.
///
/// The parts of a product may be negative or infinite where the whole is not.
pub fn split(expr: &Expr, join: Join, varies: impl Fn(usize) -> bool, optional: bool) -> Vec<Expr> {
    let mut builder = Builder::default();
    let root = builder.inline(expr, |builder, slot| builder.slot(slot))[0];
    let mut weights: Vec<f32> = Vec::with_capacity(builder.nodes().len());
    for node in builder.nodes() {
        weights.push(match *node {
            Node::Slot(slot) => f32::from(varies(slot as usize)),
            node => node.operands().map(|operand| weights[operand as usize]).sum(),
        });
    }
    let at = match join {
        Join::Sum => Binary::Add,
        Join::Product => Binary::Mul,
        Join::All => Binary::And,
    };
    let (mut parts, mut by_scope): (Vec<Id>, FxHashMap<Vec<usize>, usize>) = Default::default();
    let mut waiting = vec![Piece { id: root, at, wraps: SmallVec::new() }];
    // Shared nodes could otherwise be opened exponentially often.
    let mut openings = 4 * weights.len();
    while let Some(piece) = waiting.pop() {
        if let Some(pieces) = piece.opened(builder.nodes(), &weights, optional).filter(|_| openings > 0) {
            openings -= 1;
            waiting.extend(pieces);
            continue;
        }
        let part = piece.wrapped(&mut builder);
        let mut scope: Vec<usize> = builder.finish(&[part]).slots().filter(|&slot| varies(slot)).collect();
        scope.sort_unstable();
        let number = *by_scope.entry(scope).or_insert(parts.len());
        match parts.get_mut(number) {
            Some(others) => *others = builder.binary(at, *others, part),
            None => parts.push(part),
        }
    }
    if parts.len() == 1 {
        parts[0] = root;
    }
    parts.iter().map(|&part| builder.finish(&[part])).collect()
}
