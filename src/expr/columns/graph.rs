//! Many instances of some expressions, as one graph. Numbers are folded and equal nodes are stored once, so what no
//! slot reaches is worked out here, and what no datum reaches stands only once.

use rustc_hash::FxHashMap;

use super::op::Op;
use crate::expr::{Binary, Expr, Id, Node, Table, Unary};

/// Where a node came from. Nodes of one origin and one operator make a column.
pub type Origin = [u32; 3];

/// The logarithm is pushed through no more branches than this.
const DEEPEST: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub op: Op,
    /// A number keeps its bits here, a slot its number, and a call's result its position after the call.
    pub operands: [Id; 3],
}

/// A function that the caller runs.
pub(super) struct Call {
    pub arguments: Vec<Id>,
    pub results: usize,
}

#[derive(Default)]
pub struct Graph {
    pub(super) entries: Vec<Entry>,
    /// By node: the number of its origin and operator.
    pub(super) classes: Vec<u32>,
    pub(super) tables: Vec<Table>,
    pub(super) calls: Vec<Call>,
    pub(super) slots: Vec<Id>,
    /// That of the nodes which are added next.
    pub origin: Origin,
    known: FxHashMap<Entry, Id>,
    class_numbers: FxHashMap<(Origin, Op), u32>,
}

impl Graph {
    pub fn size(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn class_count(&self) -> usize {
        self.class_numbers.len()
    }

    fn store(&mut self, op: Op, operands: [Id; 3]) -> Id {
        let entry = Entry { op, operands };
        *self.known.entry(entry).or_insert_with(|| {
            let next = self.class_numbers.len() as u32;
            self.classes.push(*self.class_numbers.entry((self.origin, op)).or_insert(next));
            self.entries.push(entry);
            self.entries.len() as Id - 1
        })
    }

    pub fn num(&mut self, x: f64) -> Id {
        let bits = crate::expr::Bits::new(x).get().to_bits();
        self.store(Op::Num, [bits as Id, (bits >> 32) as Id, 0])
    }

    /// The next slot.
    pub fn slot(&mut self) -> Id {
        let id = self.store(Op::Slot, [self.slots.len() as Id, 0, 0]);
        self.slots.push(id);
        id
    }

    /// The node's value, if it is a number.
    pub fn number(&self, id: Id) -> Option<f64> {
        let Entry { op, operands: [low, high, _] } = self.entries[id as usize];
        (op == Op::Num).then(|| f64::from_bits(u64::from(high) << 32 | u64::from(low)))
    }

    pub(super) fn operands(&self, id: Id) -> &[Id] {
        let entry = &self.entries[id as usize];
        match entry.op {
            Op::Call(call) => &self.calls[call as usize].arguments,
            op => &entry.operands[..op.arity()],
        }
    }

    fn under(&self, op: Op, id: Id) -> Option<[Id; 3]> {
        Some(self.entries[id as usize]).filter(|entry| entry.op == op).map(|entry| entry.operands)
    }

    /// Whether the node is constant between its jumps.
    pub fn is_step(&self, id: Id) -> bool {
        self.entries[id as usize].op.is_step()
    }

    /// The results of the next call.
    pub fn call(&mut self, arguments: Vec<Id>, results: usize) -> Vec<Id> {
        let call = self.store(Op::Call(self.calls.len() as u32), [0; 3]);
        self.calls.push(Call { arguments, results });
        (0..results as Id).map(|at| self.store(Op::Result, [call, at, 0])).collect()
    }

    pub fn add(&mut self, op: Op, operands: &[Id]) -> Id {
        let all = [0, 1, 2].map(|at| operands.get(at).copied().unwrap_or(operands[0]));
        let ([a, b, c], numbers) = (all, all.map(|id| self.number(id)));
        if let [Some(a), Some(b), Some(c)] = numbers {
            return self.num(op.value([a, b, c], &self.tables));
        }
        match (op, numbers[0], numbers[1]) {
            (Op::If, Some(condition), _) if condition.is_nan() => a,
            (Op::If, Some(0.0), _) => c,
            (Op::If, Some(_), _) => b,
            (Op::Add, Some(0.0), _) | (Op::Binary(Binary::And), Some(1.0), _) => b,
            (Op::Add | Op::Sub, _, Some(0.0)) | (Op::Binary(Binary::And), _, Some(1.0)) => a,
            (Op::LogAdd, Some(f64::NEG_INFINITY), _) => b,
            (Op::LogAdd, _, Some(f64::NEG_INFINITY)) => a,
            (Op::Mul, Some(by), _) => self.scaled(by, b),
            (Op::Mul, _, Some(by)) => self.scaled(by, a),
            (Op::Div, _, Some(by)) if by.recip().is_normal() => self.scaled(by.recip(), a),
            (Op::Binary(Binary::Pow), _, Some(2.0)) => match self.under(Op::Sqrt, a) {
                Some([square, ..]) => square,
                None => self.add(Op::Square, &[a]),
            },
            (Op::Binary(Binary::Le), Some(0.0), _) if self.odds_against(b).is_some() => self.num(1.0),
            (Op::Binary(Binary::Le), _, Some(1.0)) if self.odds_against(a).is_some() => self.num(1.0),
            (Op::Log, ..) if let Some(log) = self.stable_log(a) => log,
            _ => self.store(op, all),
        }
    }

    fn scaled(&mut self, by: f64, id: Id) -> Id {
        let inner = self.under(Op::Mul, id).and_then(|[a, b, _]| Some((by * self.number(a)?, b)));
        let (by, id) = inner.filter(|inner| inner.0.is_normal()).unwrap_or((by, id));
        let by = self.num(by);
        self.store(Op::Mul, [by, id, by])
    }

    /// The x of `1 / (1 + exp(x))`.
    fn odds_against(&self, id: Id) -> Option<Id> {
        let [one, sum, _] = self.under(Op::Div, id)?;
        let [other, exp, _] = self.under(Op::Add, sum)?;
        (one == other && self.number(one) == Some(1.0)).then_some(self.under(Op::Exp, exp)?[0])
    }

    /// The logarithm of an exponential, of a sigmoid or of its complement, in a form that never rounds to that of 0.
    fn stable_log(&mut self, id: Id) -> Option<Id> {
        if let Some([power, ..]) = self.under(Op::Exp, id) {
            return Some(power);
        }
        let complement = self.under(Op::Sub, id).filter(|pair| self.number(pair[0]) == Some(1.0));
        let against = self.odds_against(complement.map_or(id, |pair| pair[1]))?;
        let zero = self.num(0.0);
        let total = self.add(Op::LogAdd, &[zero, against]);
        Some(if complement.is_some() { self.add(Op::Sub, &[against, total]) } else { self.scaled(-1.0, total) })
    }

    /// The logarithm of a weight, which is -inf at 0.
    pub fn log_weight(&mut self, id: Id) -> Id {
        self.log_within(id, DEEPEST)
    }

    fn log_within(&mut self, id: Id, depth: usize) -> Id {
        if let Some([condition, then, otherwise]) = self.under(Op::If, id).filter(|_| depth > 0) {
            let [then, otherwise] = [then, otherwise].map(|branch| self.log_within(branch, depth / 2));
            return self.add(Op::If, &[condition, then, otherwise]);
        }
        self.stable_log(id).unwrap_or_else(|| self.add(Op::LogWeight, &[id]))
    }

    /// Copies in what one node of an expression needs. Each copy's origin ends with its own number.
    pub fn inline(&mut self, expr: &Expr, root: Id, slots: &[Id]) -> Id {
        let (mut ids, mut waiting) = (vec![None; expr.nodes.len()], vec![root]);
        while let Some(&own) = waiting.last() {
            let node = expr.node(own);
            // A branch that a number rules out is not copied.
            let taken = match node {
                Node::If(condition, then, otherwise) => match ids[condition as usize].and_then(|id| self.number(id)) {
                    Some(0.0) => Some(otherwise),
                    Some(truth) => Some(if truth.is_nan() { condition } else { then }),
                    None => None,
                },
                _ => None,
            };
            let mut needed = node.operands().filter(|&operand| taken.is_none_or(|taken| taken == operand));
            if let Some(operand) = needed.find(|&operand| ids[operand as usize].is_none()) {
                waiting.push(operand);
                continue;
            }
            self.origin[2] = own;
            ids[own as usize] = match taken {
                Some(taken) => ids[taken as usize],
                None => Some(self.copy(node.map(|operand| ids[operand as usize].unwrap_or(0)), expr, slots)),
            };
            waiting.pop();
        }
        ids[root as usize].unwrap_or(0)
    }

    fn copy(&mut self, node: Node, expr: &Expr, slots: &[Id]) -> Id {
        match node {
            Node::Num(x) => self.num(x.get()),
            Node::Slot(slot) => slots[slot as usize],
            Node::Unary(Unary::Neg, a) => {
                let minus = self.num(-1.0);
                self.add(Op::Mul, &[minus, a])
            }
            Node::Unary(op, a) => self.add(op.into(), &[a]),
            Node::Binary(op, a, b) => self.add(op.into(), &[a, b]),
            Node::If(condition, a, b) => self.add(Op::If, &[condition, a, b]),
            Node::Special(op, operands) => self.add(Op::Special(op), &operands),
            Node::Lookup(table, index) => {
                let table = &expr.tables[table as usize];
                let number = self.tables.iter().position(|known| known == table).unwrap_or_else(|| {
                    self.tables.push(table.clone());
                    self.tables.len() - 1
                });
                self.add(Op::Lookup(number as u32), &[index])
            }
        }
    }

    /// The sum of some nodes, as other nodes with their factors. Sums and multiples are taken apart, and so cost
    /// nothing. A branch that is undefined or -inf becomes a term of its own, which many instances may share.
    pub fn terms(&mut self, nodes: &[Id]) -> Vec<(Id, f64)> {
        let (mut factors, mut terms) = (vec![0.0; self.size()], Vec::new());
        nodes.iter().for_each(|&id| factors[id as usize] += 1.0);
        for id in (0..factors.len()).rev() {
            let (factor, Entry { op, operands: [a, b, c] }) = (factors[id], self.entries[id]);
            let is_void = |id: Id| self.number(id).is_some_and(|x| x.is_nan() || x * factor == f64::NEG_INFINITY);
            match op {
                _ if factor == 0.0 => {}
                Op::Add | Op::Sub => {
                    factors[a as usize] += factor;
                    factors[b as usize] += if op == Op::Add { factor } else { -factor };
                }
                Op::Mul if let Some(by) = self.number(a) => factors[b as usize] += factor * by,
                Op::If if is_void(b) != is_void(c) => {
                    let (is_first, zero) = (is_void(c), self.num(0.0));
                    factors[if is_first { b } else { c } as usize] += factor;
                    self.origin = [Id::MAX, self.classes[id], 0];
                    terms.push((self.store(Op::If, if is_first { [a, zero, c] } else { [a, b, zero] }), factor));
                }
                _ => terms.push((id as Id, factor)),
            }
        }
        terms
    }

    /// Works out the nodes in order, up to the last slot. `slot` gives each slot from the nodes before it.
    /// A call's results are NaN.
    pub fn fill_slots(&self, mut slot: impl FnMut(usize, &[f64]) -> f64) -> Vec<f64> {
        let mut values = Vec::new();
        for (id, &Entry { op, operands }) in (0..self.slots.last().map_or(0, |last| last + 1)).zip(&self.entries) {
            values.push(match op {
                Op::Slot => slot(operands[0] as usize, &values),
                Op::Num | Op::Call(_) | Op::Result => self.number(id).unwrap_or(f64::NAN),
                _ => op.value(operands.map(|operand| values[operand as usize]), &self.tables),
            });
        }
        self.slots.iter().map(|&id| values[id as usize]).collect()
    }
}
