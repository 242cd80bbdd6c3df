//! Builds a system. What the variables' domains decide is folded, and rows that always hold are left out.

use rustc_hash::FxHashSet;

use super::system::{OBJECTIVE, Sense, System, Tape};
use crate::expr::{Binary, Bits, Builder, Expr, Id, Node, Unary};
use crate::interval::{Enclosure, Interval};

#[derive(Default)]
pub struct Draft {
    builder: Builder,
    /// By node, over the domains.
    values: Vec<Enclosure>,
    rows: Vec<(Sense, Id, Id)>,
}

impl Draft {
    pub fn node(&self, id: Id) -> Node {
        self.builder.nodes()[id as usize]
    }

    pub fn value(&self, id: Id) -> Enclosure {
        self.values[id as usize]
    }

    pub fn nodes(&self) -> &Builder {
        &self.builder
    }

    pub fn slot(&mut self, slot: usize, value: Enclosure) -> Id {
        let id = self.builder.slot(slot);
        self.values.resize(self.builder.nodes().len(), value);
        id
    }

    pub fn num(&mut self, x: f64) -> Id {
        self.add(Node::Num(Bits::new(x)))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.add(Node::Binary(op, a, b))
    }

    pub fn add(&mut self, node: Node) -> Id {
        let node = match node {
            Node::If(c, a, b) if let Some(truth) = self.value(c).value() => return if truth == 0.0 { b } else { a },
            Node::Binary(Binary::Add | Binary::Sub, a, b) if self.is(b, Interval::ZERO) => return a,
            Node::Binary(Binary::Mul | Binary::Div | Binary::Pow, a, b) if self.is(b, Interval::ONE) => return a,
            Node::Binary(Binary::Add, a, b) if self.is(a, Interval::ZERO) => return b,
            Node::Binary(Binary::Mul, a, b) if self.is(a, Interval::ONE) => return b,
            Node::Binary(Binary::Mul, a, b) if a == b => Node::Binary(Binary::Pow, a, self.num(2.0)),
            Node::Binary(Binary::Mul, a, b) if let Some(id) = self.entropy(a, b).or_else(|| self.entropy(b, a)) => {
                return id;
            }
            Node::Binary(Binary::Pow, a, b) if let Some(n) = self.value(b).value().filter(|n| n.fract() == 0.0) => {
                Node::Binary(Binary::Pow, a, self.num(n))
            }
            node => node,
        };
        self.push(node)
    }

    fn is(&self, id: Id, point: Interval) -> bool {
        self.value(id).defined && self.value(id).range == point
    }

    fn push(&mut self, node: Node) -> Id {
        let id = self.builder.add(node);
        if id as usize == self.values.len() {
            let no_slot = |_| unreachable!("`slot` adds the slots");
            self.values.push(node.evaluate(self.builder.tables(), &self.values, no_slot));
        }
        id
    }

    /// `c x log(x)` as `c (x log(x))`, which affine forms know.
    fn entropy(&mut self, factor: Id, logarithm: Id) -> Option<Id> {
        let Node::Unary(Unary::Log, x) = self.node(logarithm) else { return None };
        let scale = match self.node(factor) {
            _ if factor == x => None,
            Node::Unary(Unary::Neg, a) if a == x => Some(self.num(-1.0)),
            Node::Binary(Binary::Mul, a, b) if a == x || b == x => Some(a + b - x),
            _ => return None,
        };
        let product = self.push(Node::Binary(Binary::Mul, x, logarithm));
        Some(scale.map_or(product, |scale| self.push(Node::Binary(Binary::Mul, scale, product))))
    }

    /// Copies an expression in, and returns its roots. `replace` is given each node's place, and the node
    /// with its new operands. It must say what stands for a slot.
    pub fn inline(&mut self, expr: &Expr, mut replace: impl FnMut(&mut Draft, Id, Node) -> Option<Id>) -> Vec<Id> {
        let mut ids: Vec<Id> = Vec::with_capacity(expr.nodes.len());
        for (place, node) in (0..).zip(&expr.nodes) {
            let node = match node.map(|operand| ids[operand as usize]) {
                Node::Lookup(table, index) => Node::Lookup(self.builder.table(&expr.tables[table as usize]), index),
                node => node,
            };
            ids.push(replace(self, place, node).unwrap_or_else(|| self.add(node)));
        }
        expr.roots.iter().map(|&root| ids[root as usize]).collect()
    }

    pub fn row(&mut self, sense: Sense, left: Id, right: Id) {
        let (a, b) = (self.value(left), self.value(right));
        match (sense, self.node(left), b.value()) {
            (Sense::Equal, node, Some(truth @ (0.0 | 1.0))) if is_condition(node) => self.require(left, truth == 1.0),
            (Sense::Equal, ..) if left == right => self.define(left),
            // Sides that do not vary are equal if rounding can explain their difference.
            (Sense::Equal, _, Some(_)) if a.value().is_some() && !a.range.meet(b.range).is_empty() => {}
            _ if a.defined && b.defined && sense.truth(a, b).truth() == Some(true) => {}
            _ => self.rows.push((sense, left, right)),
        }
    }

    pub fn define(&mut self, id: Id) {
        let zero = self.num(0.0);
        self.row(Sense::Defined, id, zero);
    }

    /// Adds the rows that give a condition this truth.
    pub fn require(&mut self, condition: Id, truth: bool) {
        let (mut waiting, mut seen) = (vec![(condition, truth)], FxHashSet::default());
        while let Some((id, truth)) = waiting.pop() {
            match (self.node(id), truth) {
                _ if !seen.insert((id, truth)) => {}
                (Node::Unary(Unary::Not, a), _) => waiting.push((a, !truth)),
                (Node::Binary(Binary::And, a, b), true) | (Node::Binary(Binary::Or, a, b), false) => {
                    waiting.extend([(b, truth), (a, truth)]);
                }
                (Node::Binary(op, a, b), _) if op.is_comparison() => self.compare(op, a, b, truth),
                _ => {
                    let half = self.num(0.5);
                    self.compare(Binary::Le, half, id, truth);
                }
            }
        }
    }

    pub fn compare(&mut self, op: Binary, a: Id, b: Id, truth: bool) {
        match (op, truth) {
            (Binary::Le, true) => self.row(Sense::AtMost, a, b),
            (Binary::Le, false) => self.row(Sense::Below, b, a),
            (Binary::Lt, true) => self.row(Sense::Below, a, b),
            (Binary::Lt, false) => self.row(Sense::AtMost, b, a),
            _ => self.row(if truth == (op == Binary::Eq) { Sense::Equal } else { Sense::Differs }, a, b),
        }
    }

    /// States the domains of the active functions as rows, so that the linear methods see them too.
    fn require_domains(&mut self, objective: Id) {
        let mut active = vec![false; self.values.len()];
        self.rows.iter().flat_map(|row| [row.1, row.2]).chain([objective]).for_each(|id| active[id as usize] = true);
        for id in (0..active.len()).rev() {
            if !active[id] || self.values[id].defined {
                continue;
            }
            let node = self.node(id as Id);
            let certain = if matches!(node, Node::If(..)) { 1 } else { 2 };
            node.operands().take(certain).for_each(|operand| active[operand as usize] = true);
            let is_fraction = |b: Id| self.value(b).range.whole().is_empty();
            let (sense, operand) = match node {
                Node::Unary(Unary::Sqrt, a) => (Sense::AtMost, a),
                Node::Unary(Unary::Log | Unary::Log10, a) => (Sense::Below, a),
                Node::Binary(Binary::Pow, a, b) if is_fraction(b) => (Sense::AtMost, a),
                _ => continue,
            };
            let zero = self.num(0.0);
            self.row(sense, zero, operand);
        }
    }

    pub fn tape(&self, roots: &[Id], variables: usize) -> Tape {
        let mut known = Vec::new();
        let expr = self.builder.finish_with(roots, |id| match (self.node(id), self.value(id)) {
            (Node::Num(_), _) => None,
            (_, value) if value.range.is_empty() => Some(Node::Num(Bits::new(f64::NAN))),
            (_, value) if Interval::around(value.value()?) == value.range => Some(Node::Num(Bits::new(value.value()?))),
            (_, value) => {
                known.push(value);
                Some(Node::Slot((variables + known.len() - 1) as u32))
            }
        });
        Tape { expr, known }
    }

    pub fn finish(&mut self, objective: Id, variables: usize) -> System {
        self.require_domains(objective);
        let zero = self.num(0.0);
        self.rows.insert(OBJECTIVE, (Sense::Defined, objective, zero));
        let mut seen = FxHashSet::default();
        self.rows.retain(|&row| seen.insert(row));
        let roots: Vec<Id> = self.rows.iter().flat_map(|row| [row.1, row.2]).collect();
        System::new(self.tape(&roots, variables), self.rows.iter().map(|row| row.0).collect())
    }
}

/// Whether a node is a condition that `require` takes apart.
fn is_condition(node: Node) -> bool {
    matches!(node, Node::Unary(Unary::Not, _)) || matches!(node, Node::Binary(op, ..) if op.is_logical())
}
