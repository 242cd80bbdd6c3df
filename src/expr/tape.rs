//! Runs an expression forward for its values, and backward for its derivatives, on any kind of number.

use super::{Binary, Expr, Id, Node, Special, Table, Unary};

/// What an expression can be evaluated on.
pub trait Number: Copy {
    fn constant(x: f64) -> Self;
    fn unary(op: Unary, a: Self) -> Self;
    fn binary(op: Binary, a: Self, b: Self) -> Self;
    fn choose(condition: Self, then: Self, otherwise: Self) -> Self;
    fn lookup(table: &[f64], index: Self) -> Self;
    fn special(op: Special, operands: [Self; 3]) -> Self;
}

/// Numbers on which derivatives can be taken.
pub trait Smooth: Number {
    fn is_zero(self) -> bool;
    fn plus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
    /// The weights of an `if`'s two branches: 1 and 0 if the first is taken.
    fn branches(condition: Self) -> (Self, Self);
    /// The derivative of `op` at `a`, where its value is `result`.
    fn slope(op: Unary, a: Self, result: Self) -> Self;
    /// The two partial derivatives of `op`, which is not logical and not `+`, `-` or `*`.
    fn slopes(op: Binary, a: Self, b: Self, result: Self) -> (Self, Self);
    fn special_slopes(op: Special, operands: [Self; 3], result: Self) -> [Self; 3];
}

impl Node {
    /// One step of a tape. `values` holds the earlier nodes.
    #[inline(always)]
    pub fn evaluate<N: Number>(self, tables: &[Table], values: &[N], mut slot: impl FnMut(usize) -> N) -> N {
        let at = |id: Id| values[id as usize];
        match self {
            Node::Num(x) => N::constant(x.get()),
            Node::Slot(number) => slot(number as usize),
            Node::Unary(op, a) => N::unary(op, at(a)),
            Node::Binary(op, a, b) => N::binary(op, at(a), at(b)),
            Node::If(c, a, b) => N::choose(at(c), at(a), at(b)),
            Node::Lookup(table, index) => N::lookup(&tables[table as usize].0, at(index)),
            Node::Special(op, [a, b, x]) => N::special(op, [at(a), at(b), at(x)]),
        }
    }
}

impl Expr {
    /// Fills `values` with the value of every node.
    #[inline]
    pub fn run<N: Number>(&self, values: &mut Vec<N>, mut slot: impl FnMut(usize) -> N) {
        values.clear();
        values.reserve(self.nodes.len());
        for &node in &self.nodes {
            let value = node.evaluate(&self.tables, values, &mut slot);
            values.push(value);
        }
    }

    /// Works out these nodes again, in the order given. The others keep their values.
    #[inline(always)]
    pub fn rerun<N: Number>(&self, values: &mut [N], nodes: &[Id], mut slot: impl FnMut(usize) -> N) {
        for &id in nodes {
            values[id as usize] = self.node(id).evaluate(&self.tables, values, &mut slot);
        }
    }

    /// A root's value, after `run`.
    #[inline]
    pub fn root<N: Copy>(&self, values: &[N], root: usize) -> N {
        values[self.roots[root] as usize]
    }

    /// The first root's value. `values` is scratch space.
    #[inline]
    pub fn eval<N: Number>(&self, values: &mut Vec<N>, slot: impl FnMut(usize) -> N) -> N {
        self.run(values, slot);
        self.root(values, 0)
    }

    /// After `run`, differentiates the first root, less the second if there is one. `adjoints` is left
    /// holding the derivative by each node, and `slot` is told of each slot that has an effect.
    #[inline]
    pub fn differentiate<N: Smooth>(&self, values: &[N], adjoints: &mut Vec<N>, slot: impl FnMut(usize, N)) {
        self.differentiate_through(0..self.nodes.len(), values, adjoints, slot)
    }

    /// Like `differentiate`, but takes all other nodes than these, which are in order, as constants.
    #[inline]
    pub fn differentiate_through<N: Smooth>(
        &self,
        nodes: impl DoubleEndedIterator<Item = usize>,
        values: &[N],
        adjoints: &mut Vec<N>,
        mut slot: impl FnMut(usize, N),
    ) {
        adjoints.clear();
        adjoints.resize(self.nodes.len(), N::constant(0.0));
        for (&root, seed) in self.roots.iter().zip([1.0, -1.0]) {
            adjoints[root as usize] = adjoints[root as usize].plus(N::constant(seed));
        }
        for id in nodes.rev() {
            let (node, adjoint) = (self.nodes[id], adjoints[id]);
            // This also keeps an undefined branch that is not taken out of the result.
            if adjoint.is_zero() {
                continue;
            }
            let at = |id: Id| values[id as usize];
            let mut give = |id: Id, share: N| adjoints[id as usize] = adjoints[id as usize].plus(share);
            let mut give_times = |id: Id, slope: N| {
                if !slope.is_zero() {
                    give(id, adjoint.times(slope));
                }
            };
            match node {
                Node::Num(_) | Node::Lookup(..) => {}
                Node::Slot(number) => slot(number as usize, adjoint),
                Node::Unary(op, a) => give_times(a, N::slope(op, at(a), values[id])),
                Node::Binary(op, ..) if op.is_logical() => {}
                Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
                    give(a, adjoint);
                    give(b, if op == Binary::Add { adjoint } else { N::unary(Unary::Neg, adjoint) });
                }
                Node::Binary(op, a, b) => {
                    let slopes =
                        if op == Binary::Mul { (at(b), at(a)) } else { N::slopes(op, at(a), at(b), values[id]) };
                    give_times(a, slopes.0);
                    give_times(b, slopes.1);
                }
                Node::If(c, a, b) => {
                    let weights = N::branches(at(c));
                    give_times(a, weights.0);
                    give_times(b, weights.1);
                }
                Node::Special(op, ids) => {
                    let slopes = N::special_slopes(op, ids.map(at), values[id]);
                    ids.into_iter().zip(slopes).for_each(|(id, slope)| give_times(id, slope));
                }
            }
        }
    }
}
