//! The expressions of all the cells that vary, in one arena. Constants fold as they do in Excel.
//!
//! An error value is an undefined node. Each node also has a condition, which is always defined, for where that happens.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::value::fifteen_digits;
use super::{Fault, Index};
use crate::expr::{Binary, Bits, Id, LawFunction, Node, Number, Special, Unary, same};
use crate::numeric::standard::Standard;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Num {
    Known(f64),
    Node(Id),
}

pub const ZERO: Num = Num::Known(0.0);
pub const ONE: Num = Num::Known(1.0);
pub const UNDEFINED: Num = Num::Known(f64::NAN);

/// What a slot stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Leaf {
    /// A cell that the query varies.
    Root(Index),
    /// A cell that is read in the course of its own formula.
    Circle(Index),
    /// A cell's first, second, .. `RAND()`.
    Uniform(Index, u32),
    Normal(Index, u32),
    /// `#N/A`, which is the one error value that formulas often tell from the others.
    Missing,
}

#[derive(Clone, Copy)]
struct Facts {
    fails: Num,
    is_missing: Num,
}

const SOUND: Facts = Facts { fails: ZERO, is_missing: ZERO };

#[derive(Default)]
struct Arena {
    nodes: Vec<(Node, Facts)>,
    known: FxHashMap<Node, Id>,
    leaves: Vec<Leaf>,
    slots: FxHashMap<Leaf, u32>,
}

#[derive(Default)]
pub struct Graph {
    arena: RefCell<Arena>,
    /// The conditions of the branches that are being evaluated, with their truth there.
    pub(super) assumed: Vec<(Num, bool)>,
}

impl Graph {
    pub fn size(&self) -> usize {
        self.arena.borrow().nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.arena.borrow().nodes[id as usize].0
    }

    pub fn leaf_at(&self, slot: u32) -> Leaf {
        self.arena.borrow().leaves[slot as usize]
    }

    pub fn leaf(&self, leaf: Leaf) -> Num {
        let slot = {
            let Arena { leaves, slots, .. } = &mut *self.arena.borrow_mut();
            *slots.entry(leaf).or_insert_with(|| {
                leaves.push(leaf);
                leaves.len() as u32 - 1
            })
        };
        self.add(Node::Slot(slot), || if leaf == Leaf::Missing { Facts { fails: ONE, is_missing: ONE } } else { SOUND })
    }

    pub fn error(&self, fault: Fault) -> Num {
        if fault == Fault::Missing { self.leaf(Leaf::Missing) } else { UNDEFINED }
    }

    /// The nodes of the facts come before the node itself.
    fn add(&self, node: Node, facts: impl FnOnce() -> Facts) -> Num {
        if let Some(&id) = self.arena.borrow().known.get(&node) {
            return Num::Node(id);
        }
        let facts = facts();
        let Arena { nodes, known, .. } = &mut *self.arena.borrow_mut();
        known.insert(node, nodes.len() as Id);
        nodes.push((node, facts));
        Num::Node(nodes.len() as Id - 1)
    }

    pub fn id(&self, x: Num) -> Id {
        match x {
            Num::Node(id) => id,
            Num::Known(known) => self.id(self.add(Node::Num(Bits::new(known)), || self.facts(x))),
        }
    }

    fn num(&self, id: Id) -> Num {
        if let Node::Num(x) = self.node(id) { Num::Known(x.get()) } else { Num::Node(id) }
    }

    fn facts(&self, x: Num) -> Facts {
        match x {
            Num::Known(x) => Facts { fails: Num::Known(x.is_nan().into()), ..SOUND },
            Num::Node(id) => self.arena.borrow().nodes[id as usize].1,
        }
    }

    /// Whether x is an error value.
    pub fn fails(&self, x: Num) -> Num {
        self.facts(x).fails
    }

    /// Whether x is `#N/A`.
    pub fn is_missing(&self, x: Num) -> Num {
        self.facts(x).is_missing
    }

    /// `result`, or else the error value that x is.
    pub fn unless_failed(&self, x: Num, result: Num) -> Num {
        match self.facts(x) {
            Facts { fails: ZERO, .. } => result,
            Facts { fails, is_missing: ZERO } => self.choose(fails, UNDEFINED, result),
            Facts { fails, is_missing } => {
                self.choose(fails, self.choose(is_missing, self.leaf(Leaf::Missing), UNDEFINED), result)
            }
        }
    }

    /// `choose` between conditions, where the caller knows that the result is always defined.
    pub fn surely(&self, condition: Num, then: Num, otherwise: Num) -> Num {
        let (then, otherwise) =
            (if then == condition { ONE } else { then }, if otherwise == condition { ZERO } else { otherwise });
        match (condition, then, otherwise) {
            (ZERO, ..) => otherwise,
            (Num::Known(_), ..) => then,
            (_, ONE, ZERO) => condition,
            _ if then == otherwise => then,
            _ => self.add(Node::If(self.id(condition), self.id(then), self.id(otherwise)), || SOUND),
        }
    }

    pub fn unary(&self, op: Unary, a: Num) -> Num {
        let id = match a {
            Num::Known(x) => return finite(f64::unary(op, x)),
            Num::Node(id) => id,
        };
        if let (Unary::Neg | Unary::Not, Node::Unary(inner, operand)) = (op, self.node(id))
            && inner == op
        {
            return Num::Node(operand);
        }
        self.add(Node::Unary(op, id), || {
            let own = match op {
                Unary::Sqrt => self.binary(Binary::Lt, a, ZERO),
                Unary::Log | Unary::Log10 => self.binary(Binary::Le, a, ZERO),
                Unary::Asin | Unary::Acos => self.binary(Binary::Lt, ONE, self.unary(Unary::Abs, a)),
                _ => ZERO,
            };
            Facts { fails: self.surely(self.fails(a), ONE, own), ..self.facts(a) }
        })
    }

    #[inline]
    pub fn binary(&self, op: Binary, a: Num, b: Num) -> Num {
        if let (Num::Known(a), Num::Known(b)) = (a, b) { finite(fold(op, a, b)) } else { self.build(op, a, b) }
    }

    fn build(&self, op: Binary, a: Num, b: Num) -> Num {
        use Binary::*;
        match (op, a, b) {
            (Add | Sub | Or, x, ZERO) | (Add | Or, ZERO, x) | (Mul | Div | Pow | And, x, ONE) | (Mul | And, ONE, x) => {
                return x;
            }
            (Mul | And, x, ZERO) | (Mul | And, ZERO, x) => return self.unless_failed(x, ZERO),
            (Or, x, ONE) | (Or, ONE, x) => return self.unless_failed(x, ONE),
            (Pow, x, ZERO) => return self.choose(self.binary(Eq, x, ZERO), UNDEFINED, ONE),
            (Ne, ..) => return self.unary(Unary::Not, self.build(Eq, a, b)),
            (Eq, Num::Known(_), _) => return self.build(Eq, b, a),
            (Eq, Num::Node(id), Num::Known(_))
                if let Node::If(condition, then, otherwise) = self.node(id)
                    && let ends @ [Num::Known(_), Num::Known(_)] = [self.num(then), self.num(otherwise)] =>
            {
                let [then, otherwise] = ends.map(|end| self.binary(Eq, end, b));
                return self.decide(Num::Node(condition), then, otherwise);
            }
            _ => {}
        }
        self.add(Node::Binary(op, self.id(a), self.id(b)), || {
            let own = match op {
                Div | Mod => self.binary(Eq, b, ZERO),
                Pow => self.power_fails(a, b),
                _ => ZERO,
            };
            let (a, b) = (self.facts(a), self.facts(b));
            let fails = self.surely(a.fails, ONE, self.surely(b.fails, ONE, own));
            Facts { fails, is_missing: self.surely(a.fails, a.is_missing, b.is_missing) }
        })
    }

    /// The caller must rule out where it is undefined.
    pub fn normal(&self, function: LawFunction, x: Num) -> Num {
        let special = Special(function, Standard::Normal);
        match x {
            Num::Known(x) => finite(f64::special(special, [1.0, 1.0, x])),
            Num::Node(id) => self.add(Node::Special(special, [self.id(ONE), self.id(ONE), id]), || self.facts(x)),
        }
    }

    fn power_fails(&self, base: Num, exponent: Num) -> Num {
        use Binary::*;
        let both =
            |first: Num, op, a, b| if first == ZERO { ZERO } else { self.binary(And, first, self.binary(op, a, b)) };
        let is_fraction = self.binary(Ne, self.unary(Unary::Floor, exponent), exponent);
        self.binary(Or, both(is_fraction, Lt, base, ZERO), both(self.binary(Lt, exponent, ZERO), Eq, base, ZERO))
    }

    /// The condition, or its truth in the branch that is being evaluated.
    pub fn settled(&self, condition: Num) -> Num {
        let Num::Node(id) = condition else { return condition };
        let opposite = |id| if let Node::Unary(Unary::Not, inner) = self.node(id) { Some(inner) } else { None };
        let truth = self.assumed.iter().find_map(|&(other, truth)| match other {
            Num::Node(other) if other == id => Some(truth),
            Num::Node(other) if opposite(other) == Some(id) || opposite(id) == Some(other) => Some(!truth),
            _ => None,
        });
        truth.map_or(condition, |truth| Num::Known(truth.into()))
    }

    pub fn choose(&self, condition: Num, then: Num, otherwise: Num) -> Num {
        let id = match condition {
            ZERO => return otherwise,
            Num::Known(x) => return if x.is_nan() { UNDEFINED } else { then },
            _ if then == otherwise && self.fails(condition) == ZERO => return then,
            Num::Node(id) => id,
        };
        self.add(Node::If(id, self.id(then), self.id(otherwise)), || {
            let [own, then, otherwise] = [condition, then, otherwise].map(|x| self.facts(x));
            // Under a condition that may fail, `surely` would be wrong of the inner choice alone.
            let inner = |a, b| match own.fails {
                ZERO => self.surely(condition, a, b),
                _ if a == b => a,
                _ => self.surely(self.surely(own.fails, ZERO, condition), a, b),
            };
            Facts {
                fails: self.surely(own.fails, ONE, inner(then.fails, otherwise.fails)),
                is_missing: self.surely(own.fails, own.is_missing, inner(then.is_missing, otherwise.is_missing)),
            }
        })
    }

    /// `choose` between truth values.
    pub fn decide(&self, condition: Num, then: Num, otherwise: Num) -> Num {
        match (then, otherwise) {
            (ONE, ZERO) => condition,
            (ZERO, ONE) => self.unary(Unary::Not, condition),
            _ => self.choose(condition, then, otherwise),
        }
    }
}

#[inline]
fn finite(x: f64) -> Num {
    Num::Known(if x.is_finite() { x } else { f64::NAN })
}

/// Excel compares 15 digits, and gives 0 for a difference that is only rounding.
#[inline]
fn fold(op: Binary, a: f64, b: f64) -> f64 {
    match op {
        Binary::Add if same(a, -b) => 0.0,
        Binary::Sub if same(a, b) => 0.0,
        Binary::Pow if a == 0.0 && b == 0.0 => f64::NAN,
        _ if op.is_comparison() && a != b && (a - b).abs() < 1e-14 * a.abs() => {
            f64::binary(op, fifteen_digits(a), fifteen_digits(b))
        }
        _ => f64::binary(op, a, b),
    }
}
