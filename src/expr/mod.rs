//! Expressions over numbered slots. An [`Expr`] lists each node after its operands, so the arena is
//! also the tape that every evaluator runs.
//!
//! A boolean is 0 or 1, a label is its number in the model, and NaN means undefined.

mod builder;
pub mod columns;
pub mod decimal;
pub mod dual;
pub mod extended;
mod float;
mod lanes;
mod print;
mod special;
mod tape;
pub mod wide;

use std::sync::Arc;

pub use builder::{Builder, extract};
pub use float::same;
use smallvec::SmallVec;
pub use special::{LawFunction, Special};
pub use tape::{Number, Smooth};

/// A node's position in its expression.
pub type Id = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Unary {
    Neg,
    Not,
    Abs,
    Sqrt,
    Exp,
    Log,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Floor,
    Ceil,
    Round,
    /// The log of the gamma function, on positive numbers. Only distributions use it.
    LogGamma,
}

impl Unary {
    /// The functions that a script may call.
    pub const NAMED: [(&'static str, Unary); 17] = [
        ("abs", Unary::Abs),
        ("sqrt", Unary::Sqrt),
        ("exp", Unary::Exp),
        ("log", Unary::Log),
        ("log10", Unary::Log10),
        ("sin", Unary::Sin),
        ("cos", Unary::Cos),
        ("tan", Unary::Tan),
        ("asin", Unary::Asin),
        ("acos", Unary::Acos),
        ("atan", Unary::Atan),
        ("sinh", Unary::Sinh),
        ("cosh", Unary::Cosh),
        ("tanh", Unary::Tanh),
        ("floor", Unary::Floor),
        ("ceil", Unary::Ceil),
        ("round", Unary::Round),
    ];

    /// Whether the function is constant between its jumps.
    pub fn is_step(self) -> bool {
        matches!(self, Unary::Not | Unary::Floor | Unary::Ceil | Unary::Round)
    }
}

/// `>` and `>=` are stored as `<` and `<=`, turned round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    Mod,
    Min,
    Max,
    Eq,
    Ne,
    Lt,
    Le,
    And,
    Or,
}

impl Binary {
    pub fn is_comparison(self) -> bool {
        matches!(self, Binary::Eq | Binary::Ne | Binary::Lt | Binary::Le)
    }

    /// Whether the result is a boolean.
    pub fn is_logical(self) -> bool {
        self.is_comparison() || matches!(self, Binary::And | Binary::Or)
    }
}

/// A float that can be hashed and ordered, by its bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bits(u64);

/// Small whole numbers differ in their top bits only, which a multiplicative hash would lose.
impl std::hash::Hash for Bits {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(self.0 ^ self.0 >> 32 ^ self.0 >> 52);
    }
}

impl Bits {
    pub fn new(x: f64) -> Bits {
        Bits(if x.is_nan() { f64::NAN } else { x + 0.0 }.to_bits())
    }

    #[inline]
    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Num(Bits),
    Slot(u32),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    /// Only the branch taken must be defined.
    If(Id, Id, Id),
    /// An entry of one of the expression's tables, counted from 0. It is undefined outside the table.
    Lookup(u32, Id),
    /// A function of a standard law, at two shapes and a value.
    Special(Special, [Id; 3]),
}

impl Node {
    #[inline]
    pub fn operands(self) -> impl DoubleEndedIterator<Item = Id> {
        let (ids, count) = match self {
            Node::Num(_) | Node::Slot(_) => ([0; 3], 0),
            Node::Unary(_, a) | Node::Lookup(_, a) => ([a, 0, 0], 1),
            Node::Binary(_, a, b) => ([a, b, 0], 2),
            Node::If(c, a, b) => ([c, a, b], 3),
            Node::Special(_, ids) => (ids, 3),
        };
        ids.into_iter().take(count)
    }

    /// Whether it is undefined for some operands. `nodes` are those that it stands among.
    pub fn is_partial(self, nodes: &[Node]) -> bool {
        use Unary::*;
        let number = |id: Id| if let Node::Num(x) = nodes[id as usize] { Some(x.get()) } else { None };
        match self {
            Node::Unary(op, _) => matches!(op, Sqrt | Log | Log10 | Tan | Asin | Acos | LogGamma),
            Node::Binary(Binary::Div | Binary::Mod, _, b) => number(b).is_none_or(|b| b == 0.0),
            Node::Binary(Binary::Pow, _, b) => number(b).is_none_or(|b| b < 0.0 || b.fract() != 0.0),
            Node::Num(x) => x.get().is_nan(),
            Node::Lookup(..) | Node::Special(..) => true,
            _ => false,
        }
    }

    pub fn map(self, mut new: impl FnMut(Id) -> Id) -> Node {
        match self {
            Node::Num(_) | Node::Slot(_) => self,
            Node::Unary(op, a) => Node::Unary(op, new(a)),
            Node::Binary(op, a, b) => Node::Binary(op, new(a), new(b)),
            Node::If(c, a, b) => Node::If(new(c), new(a), new(b)),
            Node::Lookup(table, a) => Node::Lookup(table, new(a)),
            Node::Special(op, [a, b, x]) => Node::Special(op, [new(a), new(b), new(x)]),
        }
    }
}

/// A constant table. Two are equal when they are the same allocation, so comparing is cheap.
#[derive(Clone, Debug)]
pub struct Table(pub Arc<[f64]>);

impl PartialEq for Table {
    fn eq(&self, other: &Table) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Table {}

impl std::hash::Hash for Table {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.len().hash(state);
    }
}

/// One or more expressions that share their nodes. Every node is reachable from a root.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Expr {
    pub nodes: Vec<Node>,
    pub roots: SmallVec<[Id; 2]>,
    pub tables: Vec<Table>,
}

impl Expr {
    #[inline]
    pub fn node(&self, id: Id) -> Node {
        self.nodes[id as usize]
    }

    /// The slot that a root is, if it is a bare one.
    pub fn root_slot(&self, root: usize) -> Option<usize> {
        if let Node::Slot(slot) = self.node(self.roots[root]) { Some(slot as usize) } else { None }
    }

    /// The slots that occur.
    pub fn slots(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().filter_map(|node| if let Node::Slot(slot) = node { Some(*slot as usize) } else { None })
    }

    /// For each node, whether it depends on a slot that `chosen` accepts.
    pub fn depends(&self, chosen: impl Fn(usize) -> bool) -> Vec<bool> {
        let mut depends = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            depends.push(match *node {
                Node::Slot(slot) => chosen(slot as usize),
                node => node.operands().any(|operand| depends[operand as usize]),
            });
        }
        depends
    }

    /// Whether some operator is undefined somewhere.
    pub fn is_partial(&self) -> bool {
        self.nodes.iter().any(|node| node.is_partial(&self.nodes))
    }

    /// The expression whose roots are these nodes.
    pub fn part(&self, roots: &[Id]) -> Expr {
        extract(&self.nodes, &self.tables, roots, |_| None)
    }
}
