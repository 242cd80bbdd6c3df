//! Tabulates the graph node by node. Where a table would grow, an operand with few distinct values is
//! named by an auxiliary variable, so that a long `sum`, `any` or `all` becomes a chain of small factors.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Compiler, Late, Sense};
use crate::expr::extended::{self, Loss};
use crate::expr::{Bits, Expr, Id, Node, Number, decimal, same};
use crate::model::{Cell, Instance};
use crate::solver::infer::network::{NONE, Scope, Var, union};
use crate::solver::infer::table::Table;
use crate::solver::infer::{Halt, Outcome};

/// A table of at most this many cells is left as it is.
const SMALL: f64 = 32.0;
/// The most cells that a table may grow to, from many small ones and from two.
const MOST_CELLS: [f64; 2] = [2.1e6, 2e7];

/// A value for each assignment of a few variables, which are in order.
#[derive(Clone)]
pub struct Term {
    pub scope: Scope,
    pub values: Arc<[f64]>,
}

impl Term {
    pub fn constant(x: f64) -> Term {
        Term { scope: Scope::new(), values: [x].into() }
    }

    /// The values in order, those that differ by rounding as one, and where each of its own is among them.
    fn distinct(&self) -> (Vec<f64>, Vec<u32>) {
        // Whole numbers that lie close need no sorting.
        let least = self.values.iter().copied().fold(f64::INFINITY, f64::min);
        let step = |x: f64| (x - least) as usize;
        if self.values.iter().all(|&x| x.abs() < 1e15 && x as i64 as f64 == x && step(x) < 4 * self.values.len()) {
            let mut places = vec![NONE; 4 * self.values.len()];
            self.values.iter().for_each(|&x| places[step(x)] = 0);
            let mut values = Vec::new();
            for (step, place) in places.iter_mut().enumerate().filter(|own| *own.1 == 0) {
                *place = values.len() as u32;
                values.push(least + step as f64);
            }
            return (values, self.values.iter().map(|&x| places[step(x)]).collect());
        }
        let mut sorted: Vec<(f64, usize)> = self.values.iter().map(|&x| Bits::new(x).get()).zip(0..).collect();
        sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (mut values, mut places) = (Vec::<f64>::new(), vec![0; sorted.len()]);
        for (x, at) in sorted {
            if !values.last().is_some_and(|&last| same(last, x) || last.is_nan()) {
                values.push(x);
            }
            places[at] = values.len() as u32 - 1;
        }
        (values, places)
    }
}

/// What has been done with the graph's nodes.
#[derive(Default)]
pub struct Memory {
    pub(super) terms: FxHashMap<Id, Term>,
    /// The nodes that are too wide, with the reason.
    wide: FxHashMap<Id, String>,
    /// The nodes whose variables were all made random, with a law or without.
    random: FxHashSet<(Id, bool)>,
    /// The sums that were taken apart, and the nodes that were searched for pieces.
    pub(super) opened: FxHashSet<Id>,
    searched: FxHashSet<Id>,
    /// What floats lost at or below a node, if anything.
    losses: FxHashMap<Id, Loss>,
    cells: f64,
}

impl Memory {
    pub fn forget(&mut self) {
        self.terms.clear();
    }

    pub fn loss(&self, id: Id) -> Loss {
        self.losses.get(&id).copied().unwrap_or(Loss::None)
    }
}

impl Compiler<'_> {
    pub(super) fn node(&self, id: Id) -> Node {
        self.graph.nodes()[id as usize]
    }

    pub(super) fn number(&self, id: Id) -> Option<f64> {
        if let Node::Num(x) = self.node(id) { Some(x.get()) } else { None }
    }

    /// Adds a node to the graph, or its value if that is known and a float holds it.
    pub(super) fn fold(&mut self, node: Node) -> Id {
        let at = |id: Id| self.number(id);
        let held = |a: f64, b: f64, x: f64| (extended::loss(node, a, b, x) == Loss::None).then_some(x);
        let value = match node {
            Node::Unary(op, a) => at(a).and_then(|a| held(a, a, f64::unary(op, a))),
            Node::Binary(op, a, b) => at(a).zip(at(b)).and_then(|(a, b)| held(a, b, decimal::binary(op, a, b))),
            Node::Lookup(table, a) => at(a).map(|a| f64::lookup(&self.graph.tables()[table as usize].0, a)),
            Node::If(condition, a, b) => match at(condition) {
                Some(truth) if !truth.is_nan() => return if truth == 0.0 { b } else { a },
                undefined => undefined,
            },
            Node::Special(op, [a, b, x]) => at(a).zip(at(b)).zip(at(x)).map(|((a, b), x)| op.value([a, b, x])),
            Node::Num(_) | Node::Slot(_) => None,
        };
        self.graph.add(value.map_or(node, |x| Node::Num(Bits::new(x))))
    }

    pub fn node_of(&mut self, cell: Cell) -> Outcome<Id> {
        match self.var(cell) {
            Some(var) => Ok(self.graph.slot(var as usize)),
            None if !self.model.is_unknown(cell) => Ok(self.graph.num(self.model.value(cell))),
            None => self.definitions.node(cell).ok_or_else(|| self.undetermined(cell)),
        }
    }

    /// Copies a root of an expression into the graph, with these cells in its slots.
    pub(super) fn inline(&mut self, expr: &Expr, root: usize, cells: &[Cell]) -> Outcome<Id> {
        let mut ids: SmallVec<[Id; 32]> = SmallVec::with_capacity(expr.nodes.len());
        for node in &expr.nodes {
            let id = match node.map(|operand| ids[operand as usize]) {
                Node::Slot(slot) => self.node_of(cells[slot as usize])?,
                Node::Lookup(table, index) => {
                    let table = self.graph.table(&expr.tables[table as usize]);
                    self.fold(Node::Lookup(table, index))
                }
                node => self.fold(node),
            };
            ids.push(id);
        }
        Ok(ids[expr.roots[root] as usize])
    }

    pub fn formula(&mut self, formula: Instance) -> Outcome<Id> {
        self.inline(&self.model.template(formula).expr, 0, self.model.cells(formula))
    }

    /// A node as an expression of its own, unless much of it was seen before. A recurrence that is
    /// weighted at each step would else be written out once for each.
    pub(super) fn spell_out(&mut self, root: Id) -> Option<Expr> {
        let (mut waiting, mut seen, mut old) = (vec![root], FxHashSet::default(), 0);
        while let Some(id) = waiting.pop().filter(|_| old <= 200) {
            if seen.insert(id) {
                old += usize::from(self.node(id).operands().next().is_some() && !self.memory.searched.insert(id));
                waiting.extend(self.node(id).operands());
            }
        }
        (old <= 200).then(|| self.graph.finish(&[root]))
    }

    pub(super) fn make_random_below(&mut self, root: Id, has_law: bool) {
        let mut waiting = vec![root];
        while let Some(id) = waiting.pop() {
            match self.node(id) {
                _ if !self.memory.random.insert((id, has_law)) => {}
                Node::Slot(var) => self.make_random(var, has_law),
                node => waiting.extend(node.operands()),
            }
        }
    }

    /// Adds the factor that a node gives. If it is too wide for that, it is kept for weighting draws.
    pub(super) fn constrain(&mut self, node: Id, sense: Sense, source: u32) -> Outcome<()> {
        match self.weights_of(node, sense) {
            Ok((scope, values, sense)) => {
                self.bytes += 8.0 * values.len() as f64;
                self.job.budget.afford(self.bytes)?;
                let made = self.make_weights(values, sense);
                self.add_factor(made, &scope, source);
            }
            Err(Halt::Wide(reason)) => self.late.push(Late { node, sense, source, reason }),
            Err(halt) => return Err(halt),
        }
        Ok(())
    }

    fn weights_of(&mut self, node: Id, sense: Sense) -> Outcome<(Scope, Vec<f64>, Sense)> {
        let (term, loss) = (self.term(node)?, self.memory.loss(node));
        // Lost digits matter only to a weight that is small.
        let is_fragile =
            |&x: &f64| sense.is_fragile(x) && (loss == Loss::Range || !(extended::APART..f64::INFINITY).contains(&x));
        if loss != Loss::None && term.values.iter().any(is_fragile) {
            if let Some((scope, precise)) = self.precisely(node)? {
                let mut values = vec![f64::NAN; precise.len()];
                let sense = self.mend(&mut values, precise.into_iter().enumerate(), sense);
                return Ok((scope, values, sense));
            } else if sense == Sense::Weight && term.values.iter().all(|x| !(1e-290..f64::INFINITY).contains(x)) {
                return Err(Halt::Wide("A weight is too small or too large for a number in some cases.".into()));
            }
            *self.may_lack_cases.get_mut() = true;
        }
        Ok((term.scope, term.values.to_vec(), sense))
    }

    /// The term of a formula. A bare variable, of which there may be millions, does not enter the graph.
    pub fn term_of(&mut self, formula: Instance) -> Outcome<Term> {
        match self.bare(formula) {
            Some(var) => Ok(self.term_of_var(var)),
            None => self.formula(formula).and_then(|node| self.term(node)),
        }
    }

    #[inline]
    pub fn bare(&self, formula: Instance) -> Option<Var> {
        self.var(self.model.cells(formula)[self.model.template(formula).expr.root_slot(0)?])
    }

    fn term_of_var(&self, var: Var) -> Term {
        Term { scope: [var].into_iter().collect(), values: self.values(var).clone() }
    }

    pub fn term(&mut self, root: Id) -> Outcome<Term> {
        // Each node waits with the sum that it compares, if it is such a node, until what it reads is done.
        let mut waiting = vec![(root, None)];
        for turn in 0.. {
            self.job.budget.tick(turn)?;
            let Some((id, opened)) = waiting.pop() else { break };
            let done = match (self.memory.wide.get(&id), opened) {
                _ if self.memory.terms.contains_key(&id) => continue,
                (Some(reason), _) => Err(Halt::Wide(reason.clone())),
                (None, None) => {
                    let sum = self.threshold(id);
                    let reads: Vec<Id> = match &sum {
                        Some(sum) => sum.leaves.iter().map(|leaf| leaf.0).collect(),
                        None => self.node(id).operands().collect(),
                    };
                    waiting.push((id, Some(sum)));
                    waiting.extend(reads.into_iter().rev().map(|read| (read, None)));
                    continue;
                }
                (None, Some(Some(sum))) => self.compare(&sum),
                (None, Some(None)) => self.apply(id),
            };
            match done {
                Ok(term) => drop(self.memory.terms.insert(id, term)),
                Err(Halt::Wide(reason)) => {
                    let above = waiting.iter().filter(|entry| entry.1.is_some()).map(|entry| entry.0);
                    self.memory.wide.extend(above.chain([id]).map(|id| (id, reason.clone())));
                    return Err(Halt::Wide(reason));
                }
                Err(halt) => return Err(halt),
            }
        }
        Ok(self.memory.terms[&root].clone())
    }

    fn apply(&mut self, id: Id) -> Outcome<Term> {
        let node = self.node(id);
        let mut terms: SmallVec<[Term; 3]> = node.operands().map(|read| self.memory.terms[&read].clone()).collect();
        let loss = std::cell::Cell::new(node.operands().map(|read| self.memory.loss(read)).fold(Loss::None, Loss::max));
        let watch = |a: f64, b: f64, x: f64| {
            loss.set(loss.get().max(extended::loss(node, a, b, x)));
            x
        };
        let term = match node {
            Node::Num(x) => Term::constant(x.get()),
            Node::Slot(var) => self.term_of_var(var),
            Node::Unary(op, _) => self.combine(&mut terms, |[a, ..]| watch(a, a, f64::unary(op, a)))?,
            Node::Binary(op, ..) => self.combine(&mut terms, |[a, b, _]| watch(a, b, decimal::binary(op, a, b)))?,
            Node::If(..) => self.combine(&mut terms, |x| f64::choose(x[0], x[1], x[2]))?,
            Node::Special(op, _) => self.combine(&mut terms, |x| op.value(x))?,
            Node::Lookup(table, _) => {
                let table = self.graph.tables()[table as usize].0.clone();
                self.combine(&mut terms, |x| f64::lookup(&table, x[0]))?
            }
        };
        if loss.get() != Loss::None {
            self.memory.losses.insert(id, loss.get());
        }
        // An operand may have got a name, which its other readers should share.
        self.memory.terms.extend(node.operands().zip(terms));
        Ok(term)
    }

    /// A function of up to three terms. Those that it is worth naming are replaced by their names.
    pub(super) fn combine(&mut self, terms: &mut [Term], function: impl Fn([f64; 3]) -> f64) -> Outcome<Term> {
        let largest = terms.iter().map(|term| term.values.len()).max().unwrap_or(1) as f64;
        let mut scope = union(terms.iter().map(|term| &term.scope[..]));
        if self.network.cells(&scope) > SMALL.max(largest) {
            let sets: SmallVec<[_; 3]> =
                terms.iter().map(|term| (term.values.len() > 2).then(|| term.distinct())).collect();
            let cells = |named: usize| {
                let is_named = |at: &usize| named >> at & 1 == 1;
                let rest = (0..terms.len()).filter(|at| !is_named(at)).map(|at| &terms[at].scope[..]);
                let size = |at: usize| sets[at].as_ref().map_or(f64::INFINITY, |set| set.0.len() as f64);
                // A name must earn its place.
                let names = (0..terms.len()).filter(is_named).map(|at| 1.9 * size(at));
                self.network.cells(&union(rest)) * names.product::<f64>()
            };
            let named = (0..1 << terms.len()).min_by(|&a, &b| cells(a).total_cmp(&cells(b))).unwrap_or(0);
            for (at, set) in sets.into_iter().enumerate().filter(|(at, _)| named >> at & 1 == 1) {
                if let Some(var) = set.map(|set| self.name_as(&terms[at].scope, set)) {
                    terms[at] = self.term_of_var(var);
                }
            }
            scope = union(terms.iter().map(|term| &term.scope[..]));
        }
        let cells = self.network.cells(&scope);
        self.memory.cells += cells;
        let is_lookup = terms.iter().all(|term| term.values.len() as f64 <= cells / 8.0);
        let room = (self.job.budget.limits().memory / 32.0).min(2e8);
        if cells > MOST_CELLS[usize::from(is_lookup)].max(largest) || (self.memory.cells > room && cells > SMALL) {
            self.memory.cells -= cells;
            return Err(Halt::Wide("A formula takes too many different values to be tabulated.".into()));
        }
        if cells > 1e4 {
            self.job.budget.check()?;
        }
        let mut values = vec![[0.0; 3]; cells as usize];
        for (at, term) in terms.iter().enumerate() {
            let cells = values.iter_mut().map(|operands| &mut operands[at]);
            match &term.values[..] {
                [only] => cells.for_each(|x| *x = *only),
                own if term.scope == scope => cells.zip(own).for_each(|(x, own)| *x = *own),
                own => cells.zip(self.network.spread(&term.scope, &scope)).for_each(|(x, at)| *x = own[at]),
            }
        }
        Ok(Term { scope, values: values.into_iter().map(function).collect() })
    }

    /// A variable whose value is the term's.
    pub fn name_term(&mut self, term: &Term) -> Var {
        match term.scope[..] {
            [var] if Arc::ptr_eq(self.values(var), &term.values) => var,
            _ => self.name_as(&term.scope, term.distinct()),
        }
    }

    pub fn name_as(&mut self, scope: &[Var], (values, places): (Vec<f64>, Vec<u32>)) -> Var {
        let (range, list) = (values.len(), self.add_list(values.into()));
        let var = self.add_var(NONE, list);
        self.network.add(Table::function(places, range), &[scope, &[var]].concat(), NONE);
        var
    }
}
