//! The e-graph: its terms, what it knows of each class, and the bounded loop that applies the rules.

use egg::{Analysis, DidMerge, EGraph, Id, Language};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Slot, collect, rules};
use crate::expr::{self, Binary, Bits, Builder, Expr, Node, Number, Table, Unary};
use crate::interval::Enclosure;

/// A larger expression is left as it is.
const LARGEST: usize = 3000;
const ROUNDS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Op {
    Num(Bits),
    Slot(u32),
    Unary(Unary),
    Binary(Binary),
    If,
    Lookup(u32),
    Special(expr::Special),
}

/// An operator on classes. The operands that it does not have are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term {
    pub op: Op,
    pub operands: [Id; 3],
}

impl Term {
    pub fn new(op: Op, operands: &[Id]) -> Term {
        Term { op, operands: std::array::from_fn(|at| operands.get(at).copied().unwrap_or(Id::from(0))) }
    }

    fn arity(&self) -> usize {
        match self.op {
            Op::Num(_) | Op::Slot(_) => 0,
            Op::Unary(_) | Op::Lookup(_) => 1,
            Op::Binary(_) => 2,
            Op::If | Op::Special(_) => 3,
        }
    }

    /// The node of an expression, with `id` giving its operands.
    pub fn node(&self, id: impl Fn(Id) -> expr::Id) -> Node {
        let [a, b, c] = self.operands;
        match self.op {
            Op::Num(x) => Node::Num(x),
            Op::Slot(slot) => Node::Slot(slot),
            Op::Unary(op) => Node::Unary(op, id(a)),
            Op::Binary(op) => Node::Binary(op, id(a), id(b)),
            Op::If => Node::If(id(a), id(b), id(c)),
            Op::Special(op) => Node::Special(op, self.operands.map(id)),
            Op::Lookup(table) => Node::Lookup(table, id(a)),
        }
    }
}

impl Language for Term {
    type Discriminant = Op;

    fn discriminant(&self) -> Op {
        self.op
    }

    fn matches(&self, other: &Term) -> bool {
        self.op == other.op
    }

    fn children(&self) -> &[Id] {
        &self.operands[..self.arity()]
    }

    fn children_mut(&mut self) -> &mut [Id] {
        let arity = self.arity();
        &mut self.operands[..arity]
    }
}

/// What is known of a class.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    /// Over the slots' ranges.
    pub value: Enclosure,
    /// The term of least cost. Following these never leads in a circle.
    pub best: Term,
    /// How often varying slots occur in it, and then its size. A power counts a little extra, which
    /// favours Horner's form.
    cost: (f64, f64),
    /// The varying slots, each as one of 64 bits.
    slots: u64,
}

impl Facts {
    pub fn is_known(&self) -> bool {
        self.cost.0 == 0.0
    }

    pub fn is_nonzero(&self) -> bool {
        !self.value.range.contains(0.0)
    }

    /// The number that the class is, if floats hold it exactly.
    pub fn exact(&self) -> Option<f64> {
        (self.value.defined && self.value.range.is_point()).then_some(self.value.range.lo)
    }

    /// Whether some varying slot may occur twice.
    pub fn repeats(&self) -> bool {
        self.cost.0 > f64::from(self.slots.count_ones()) + 0.9
    }
}

#[derive(Debug)]
pub struct Context {
    slots: Vec<Slot>,
    tables: Vec<Table>,
}

impl Analysis<Term> for Context {
    type Data = Facts;

    fn make(graph: &mut EGraph<Term, Context>, term: &Term, _: Id) -> Facts {
        let at = |operand: usize| graph[term.operands[operand]].data.value;
        let (mut cost, mut slots) = ((0.0, 1.0), 0);
        for facts in term.children().iter().map(|&operand| &graph[operand].data) {
            cost = (cost.0 + facts.cost.0, cost.1 + facts.cost.1);
            slots |= facts.slots;
        }
        let value = match term.op {
            Op::Num(x) => Enclosure::constant(x.get()),
            Op::Slot(slot) => {
                let about = graph.analysis.slots[slot as usize];
                if about.varies {
                    (cost.0, slots) = (1.0, 1 << (slot % 64));
                }
                Enclosure::varying(about.range)
            }
            Op::Unary(op) => Enclosure::unary(op, at(0)),
            Op::Binary(op) => {
                if op == Binary::Pow {
                    cost.0 *= 1.0 + at(1).range.magnitude().min(32.0) / 64.0;
                }
                Enclosure::binary(op, at(0), at(1))
            }
            Op::If => Enclosure::choose(at(0), at(1), at(2)),
            Op::Special(op) => Enclosure::special(op, [0, 1, 2].map(at)),
            Op::Lookup(table) => Enclosure::lookup(&graph.analysis.tables[table as usize].0, at(0)),
        };
        Facts { value, best: *term, cost, slots }
    }

    fn merge(&mut self, kept: &mut Facts, other: Facts) -> DidMerge {
        // A narrower range is not passed up to the parents, as round a cycle it could shrink for ever.
        let (kept_was, other_was) = ((kept.cost, kept.value.defined), (other.cost, other.value.defined));
        if other.cost < kept.cost {
            (kept.best, kept.cost, kept.slots) = (other.best, other.cost, other.slots);
        }
        if !kept.value.range.meet(other.value.range).is_empty() {
            kept.value = kept.value.narrowed(other.value.range);
            kept.value.defined |= other.value.defined;
        }
        let now = (kept.cost, kept.value.defined);
        DidMerge(now != kept_was, now != other_was)
    }

    fn modify(graph: &mut EGraph<Term, Context>, class: Id) {
        let facts = &graph[class].data;
        if let Some(x) = facts.exact().filter(|_| !matches!(facts.best.op, Op::Num(_))) {
            let number = graph.add(Term::new(Op::Num(Bits::new(x)), &[]));
            graph.union(class, number);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Enclose,
    /// The form will run on floats, so it must not bring in cancellation.
    Solve,
}

pub struct Graph {
    pub classes: EGraph<Term, Context>,
    pub purpose: Purpose,
    pub roots: Vec<Id>,
    /// No rule starts once there are this many terms.
    limit: usize,
    /// How many more steps the ring rules may take.
    pub fuel: usize,
}

/// egg times this for its log, with a clock that spins for up to 200 ms when it is first read.
pub fn rebuild<L: Language, N: Analysis<L>>(classes: &mut EGraph<L, N>) {
    quanta::with_clock(&quanta::Clock::mock().0, || classes.rebuild());
}

impl Graph {
    /// The cheapest form of an expression that the rules find, unless it is too large to try.
    pub fn best(expr: &Expr, slots: &[Slot], purpose: Purpose) -> Option<Expr> {
        let mut graph = (expr.nodes.len() <= LARGEST).then(|| Graph::new(expr, slots, purpose))?;
        for _ in 0..ROUNDS {
            if !graph.round() {
                break;
            }
        }
        Some(graph.extract(&graph.roots))
    }

    pub fn new(expr: &Expr, slots: &[Slot], purpose: Purpose) -> Graph {
        let mut classes = EGraph::new(Context { slots: slots.to_vec(), tables: expr.tables.clone() });
        let mut ids: Vec<Id> = Vec::with_capacity(expr.nodes.len());
        for &node in &expr.nodes {
            let op = match node {
                Node::Num(x) => Op::Num(x),
                Node::Slot(slot) => Op::Slot(slot),
                Node::Unary(op, _) => Op::Unary(op),
                Node::Binary(op, ..) => Op::Binary(op),
                Node::If(..) => Op::If,
                Node::Special(op, _) => Op::Special(op),
                Node::Lookup(table, _) => Op::Lookup(table),
            };
            let mut term = Term::new(op, &[]);
            term.operands.iter_mut().zip(node.operands()).for_each(|(operand, id)| *operand = ids[id as usize]);
            ids.push(classes.add(term));
        }
        rebuild(&mut classes);
        let roots = expr.roots.iter().map(|&root| ids[root as usize]).collect();
        Graph { classes, purpose, roots, limit: 6 * expr.nodes.len() + 200, fuel: 20 * expr.nodes.len() + 2000 }
    }

    pub fn facts(&self, class: Id) -> &Facts {
        &self.classes[class].data
    }

    pub fn is_full(&self) -> bool {
        self.classes.total_size() > self.limit || self.fuel == 0
    }

    /// The classes that the best forms of `roots` use, each after its operands.
    fn used(&self, roots: &[Id]) -> Vec<Id> {
        let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
        let mut stack: Vec<(Id, bool)> = roots.iter().map(|&root| (root, false)).collect();
        while let Some((class, opened)) = stack.pop() {
            let class = self.classes.find(class);
            if opened {
                order.push(class);
            } else if seen.insert(class) {
                stack.push((class, true));
                stack.extend(self.facts(class).best.children().iter().map(|&operand| (operand, false)));
            }
        }
        order
    }

    /// Applies each rule to the classes of the best form. Returns whether that form got cheaper.
    fn round(&mut self) -> bool {
        let cost = |graph: &Graph| graph.roots.iter().map(|&root| graph.facts(root).cost).collect::<Vec<_>>();
        let (before, used) = (cost(self), self.used(&self.roots));
        let matches = rules::search(self, &used);
        // A sum is collected whole, not once for each of its partial sums.
        let is_sum = |class: Id| matches!(self.facts(class).best.op, Op::Binary(Binary::Add | Binary::Sub));
        let outer = used.iter().filter(|&&class| !is_sum(class)).flat_map(|&class| self.facts(class).best.children());
        let whole: FxHashSet<Id> = outer.chain(&self.roots).map(|&class| self.classes.find(class)).collect();
        let sums: Vec<Id> = used.iter().copied().filter(|class| !is_sum(*class) || whole.contains(class)).collect();

        let mut equal: Vec<(Id, Id)> = Vec::new();
        for class in sums {
            if self.facts(class).repeats() && !self.is_full() {
                equal.extend(collect::forms(self, class).into_iter().map(|form| (class, form)));
            }
        }
        for (class, rule, subst) in matches {
            equal.push((class, self.classes.add_instantiation(&rule.to, &subst)));
        }
        for (class, form) in equal {
            self.classes.union(class, form);
        }
        rebuild(&mut self.classes);
        cost(self) != before && !self.is_full()
    }

    pub fn extract(&self, roots: &[Id]) -> Expr {
        let (mut builder, mut ids) = (Builder::default(), FxHashMap::default());
        for class in self.used(roots) {
            let node = match self.facts(class).best.node(|operand| ids[&self.classes.find(operand)]) {
                Node::Lookup(table, index) => {
                    Node::Lookup(builder.table(&self.classes.analysis.tables[table as usize]), index)
                }
                node => node,
            };
            ids.insert(class, builder.add(node));
        }
        builder.finish(&roots.iter().map(|&root| ids[&self.classes.find(root)]).collect::<Vec<_>>())
    }

    pub fn number(&mut self, x: f64) -> Id {
        self.classes.add(Term::new(Op::Num(Bits::new(x)), &[]))
    }

    pub fn negative(&mut self, a: Id) -> Id {
        match self.facts(a).best {
            Term { op: Op::Unary(Unary::Neg), operands } => operands[0],
            _ => self.classes.add(Term::new(Op::Unary(Unary::Neg), &[a])),
        }
    }

    /// Adds a term, leaving out an operand that changes nothing.
    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        match (op, self.facts(a).exact(), self.facts(b).exact()) {
            (Binary::Add, Some(0.0), _) | (Binary::Mul, Some(1.0), _) => b,
            (Binary::Add | Binary::Sub, _, Some(0.0)) | (Binary::Mul | Binary::Div | Binary::Pow, _, Some(1.0)) => a,
            (Binary::Mul, Some(-1.0), _) => self.negative(b),
            (Binary::Mul, _, Some(-1.0)) => self.negative(a),
            _ => match self.facts(b).best {
                Term { op: Op::Unary(Unary::Neg), operands } if op == Binary::Add => {
                    self.classes.add(Term::new(Op::Binary(Binary::Sub), &[a, operands[0]]))
                }
                _ => self.classes.add(Term::new(Op::Binary(op), &[a, b])),
            },
        }
    }
}
