//! Turns a problem into a system in as few variables as its definitions allow.
//!
//! A defined unknown is replaced by its right side. Where definitions form a loop, the unknown at
//! which the loop closes stays a variable.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::draft::Draft;
use super::system::{Sense, System, Tape};
use super::{Extent, Problem, Role, Solution};
use crate::expr::{Binary, Id, Node, Unary};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Domain, Instance, TemplateKind};

/// The greatest relative width of the blur round one multiple root.
pub const SMALL: f64 = 1e-2;

pub const LOWEST_FLOOR: f64 = 1e-305;

pub enum Aim {
    None,
    Nearest,
    /// A formula times a sign.
    Least(Instance, f64),
}

#[derive(Clone)]
pub struct Variable {
    pub cell: Cell,
    pub domain: Domain,
    /// A member of the domain: the current value or the guess, if it is one.
    pub start: f64,
    pub is_instrument: bool,
}

impl Variable {
    pub fn is_real(&self) -> bool {
        self.domain.is_real()
    }

    /// The hull of the members in a range.
    pub fn fit(&self, range: Interval) -> Interval {
        match &self.domain {
            Domain::Real { .. } => range,
            Domain::Bool | Domain::Integers { .. } => range.whole(),
            Domain::Numbers(values) | Domain::Labels(values) => {
                let inside = values.iter().filter(|&&x| range.contains(x));
                inside.fold(Interval::EMPTY, |hull, &x| hull.hull(Interval::point(x)))
            }
        }
    }

    /// The member nearest to `x`.
    pub fn nearest(&self, x: f64) -> f64 {
        self.domain.nearest(if x.is_nan() { self.domain.hull().0 } else { x })
    }
}

pub struct Space {
    pub variables: Vec<Variable>,
    /// The hull of each domain. A real end that was rounded when it was read is widened.
    pub domain: Vec<Interval>,
    pub system: Rc<System>,
    /// The size of the least number in the system, or 1 if that is less. It sets the scale about 0.
    pub unit: f64,
    /// The size of the greatest finite number in the system, or 1 if that is more.
    pub largest: f64,
    /// The formula that is to be made least.
    pub objective: Option<Instance>,
    cells: Vec<Cell>,
    /// A root for each of `cells`.
    outputs: Tape,
}

struct Compiler<'a> {
    problem: &'a Problem<'a>,
    draft: Draft,
    variables: Vec<Variable>,
    domain: Vec<Interval>,
    definitions: FxHashMap<Cell, Instance>,
    nodes: FxHashMap<Cell, Id>,
    /// By node: whether it takes whole values only.
    whole: Vec<bool>,
}

impl Space {
    pub fn new(problem: &Problem, aim: Aim) -> Space {
        let (model, role) = (problem.model, problem.role);
        let (draft, definitions, nodes, whole) = Default::default();
        let mut compiler = Compiler { problem, draft, variables: vec![], domain: vec![], definitions, nodes, whole };
        let mut others = Vec::new();
        for &instance in problem.instances {
            match model.defined_by(instance).filter(|&cell| role(cell) == Role::Unknown) {
                Some(cell) if *compiler.definitions.entry(cell).or_insert(instance) == instance => {}
                _ => others.push(instance),
            }
        }
        let formula = if let Aim::Least(formula, _) = aim { Some(formula) } else { None };
        let mentioned = problem.instances.iter().chain(&formula).flat_map(|&instance| model.cells(instance));
        let mut cells: Vec<Cell> = mentioned.copied().filter(|&cell| role(cell) != Role::Known).collect();
        cells.sort_unstable();
        cells.dedup();
        cells.iter().for_each(|&cell| compiler.resolve(cell));
        for instance in others {
            match (compiler.inline(instance).as_slice(), &model.template(instance).kind) {
                (&[left, right], TemplateKind::Equation { .. }) => compiler.draft.row(Sense::Equal, left, right),
                (roots, _) => compiler.draft.require(roots[0], true),
            }
        }
        let objective = match aim {
            Aim::None => compiler.draft.num(0.0),
            Aim::Nearest => compiler.distance(),
            Aim::Least(formula, sign) => match compiler.inline(formula)[0] {
                root if sign < 0.0 => compiler.draft.add(Node::Unary(Unary::Neg, root)),
                root => root,
            },
        };
        let Compiler { mut draft, variables, domain, nodes, .. } = compiler;
        let outputs = draft.tape(&cells.iter().map(|cell| nodes[cell]).collect::<Vec<Id>>(), variables.len());
        let system = Rc::new(draft.finish(objective, variables.len()));
        let written = system.tape.expr.nodes.iter().filter_map(|node| match node {
            Node::Num(x) => Some(x.get()),
            _ => None,
        });
        let numbers = written.chain(system.tape.known.iter().filter_map(|known| known.value()));
        let numbers = numbers.chain(domain.iter().flat_map(|range| [range.lo, range.hi]));
        let sizes = numbers.map(f64::abs).filter(|size| size.is_normal());
        let (unit, largest) = sizes.fold((1.0, 1.0), |(least, most), size| (size.min(least), size.max(most)));
        Space { variables, domain, system, unit, largest, objective: formula, cells, outputs }
    }

    /// A system in some of the variables. It has no solutions to show.
    pub fn within(&self, places: &[usize], system: Rc<System>) -> Space {
        let (variables, domain) = places.iter().map(|&at| (self.variables[at].clone(), self.domain[at])).unzip();
        Space { variables, domain, system, cells: Vec::new(), outputs: Tape::default(), ..*self }
    }

    /// Whether it has all the variables, so that its points are solutions of the problem.
    pub fn is_whole(&self) -> bool {
        !self.cells.is_empty()
    }

    /// Whether solutions that differ in this variable alone are different solutions.
    pub fn tells_apart(&self, variable: usize) -> bool {
        self.variables[variable].is_instrument || !self.variables.iter().any(|other| other.is_instrument)
    }

    /// A width about 0 within which a function with bounded slopes has nothing to hide.
    pub fn floor(&self) -> f64 {
        (1e-18 * (self.unit / self.largest).powi(2)).max(LOWEST_FLOOR)
    }

    /// Whether a range is narrow enough to be the blur round one multiple root.
    pub fn is_small(&self, variable: usize, range: Interval) -> bool {
        range.width() <= SMALL * range.mignitude().max(self.unit) && self.variables[variable].is_real()
    }

    pub fn solution(&self, point: &[f64], extents: Vec<Extent>, blur: f64) -> Solution {
        let mut values = Vec::new();
        self.outputs.run(point, &mut values);
        let value = |(at, &cell): (usize, &Cell)| (cell, self.outputs.expr.root(&values, at) + 0.0);
        Solution { values: self.cells.iter().enumerate().map(value).collect(), extents, blur }
    }

    pub fn named(&self, ranges: &[Interval]) -> Vec<(Cell, Interval)> {
        self.variables.iter().map(|variable| variable.cell).zip(ranges.iter().copied()).collect()
    }
}

impl Compiler<'_> {
    /// Gives a node to an unknown, after those that its definition uses.
    fn resolve(&mut self, cell: Cell) {
        let (mut waiting, mut open) = (vec![(cell, false)], FxHashSet::default());
        while let Some((cell, ready)) = waiting.pop() {
            match self.definitions.get(&cell).copied() {
                Some(definition) if ready => self.define(cell, definition),
                _ if self.nodes.contains_key(&cell) || (self.problem.role)(cell) == Role::Known => {}
                Some(definition) if open.insert(cell) => {
                    let expr = &self.problem.model.template(definition).expr;
                    let is_used = |root| expr.nodes.iter().any(|node| node.operands().any(|id| id == root));
                    let recurs = expr.roots[0] == expr.roots[1] || is_used(expr.roots[0]);
                    let operands = &self.problem.model.cells(definition)[usize::from(!recurs)..];
                    waiting.push((cell, true));
                    waiting.extend(operands.iter().map(|&operand| (operand, false)));
                }
                _ => drop(self.variable(cell)),
            }
        }
    }

    fn variable(&mut self, cell: Cell) -> Id {
        let domain = self.problem.model.domain(cell).clone();
        let (lo, hi) = domain.hull();
        let range =
            if domain.is_real() { Interval::around(lo).hull(Interval::around(hi)) } else { Interval::new(lo, hi) };
        let mut id = self.draft.slot(self.variables.len(), Enclosure::varying(range));
        if matches!(&domain, Domain::Numbers(values) if values.iter().any(|&x| !Interval::around(x).is_point())) {
            // Its members were rounded when they were read. This factor is 1 on floats, and holds that error.
            let tenth = self.draft.num(0.1);
            let one = self.draft.binary(Binary::Div, tenth, tenth);
            id = self.draft.binary(Binary::Mul, id, one);
        }
        let is_instrument = (self.problem.role)(cell) == Role::Instrument;
        let mut variable = Variable { cell, domain, start: self.problem.values[cell as usize], is_instrument };
        variable.start = variable.nearest(if variable.start.is_finite() { variable.start } else { range.mid() });
        self.variables.push(variable);
        self.domain.push(range);
        self.nodes.insert(cell, id);
        id
    }

    /// The roots of an instance. The left side of a definition that has no node yet is not used.
    fn inline(&mut self, instance: Instance) -> Vec<Id> {
        let Problem { model, values, .. } = *self.problem;
        let cells = model.cells(instance);
        self.draft.inline(&model.template(instance).expr, |draft, _, node| {
            let Node::Slot(slot) = node else { return None };
            let cell = cells[slot as usize];
            Some(self.nodes.get(&cell).copied().unwrap_or_else(|| draft.num(values[cell as usize])))
        })
    }

    fn define(&mut self, cell: Cell, definition: Instance) {
        let (right, domain) = (self.inline(definition)[1], self.problem.model.domain(cell));
        let left = match self.nodes.get(&cell).copied() {
            Some(left) => left,
            None if !self.is_of_kind(right, domain) => self.variable(cell),
            None => {
                self.nodes.insert(cell, right);
                let [lo, hi] = <[f64; 2]>::from(domain.hull()).map(|end| end.is_finite().then(|| self.draft.num(end)));
                lo.into_iter().for_each(|lo| self.draft.row(Sense::AtMost, lo, right));
                hi.into_iter().for_each(|hi| self.draft.row(Sense::AtMost, right, hi));
                right
            }
        };
        self.draft.row(Sense::Equal, left, right);
    }

    /// Whether each value of a node that lies between the ends of a domain is a member.
    fn is_of_kind(&mut self, id: Id, domain: &Domain) -> bool {
        if let Domain::Numbers(_) | Domain::Labels(_) = domain {
            let (mut waiting, mut seen) = (vec![id], FxHashSet::default());
            while let Some(id) = waiting.pop() {
                match self.draft.node(id) {
                    _ if !seen.insert(id) => {}
                    Node::If(_, a, b) => waiting.extend([a, b]),
                    _ if self.draft.value(id).value().is_some_and(|x| domain.contains(x)) => {}
                    _ => return false,
                }
            }
            return true;
        }
        domain.is_real() || self.is_whole(id)
    }

    fn is_whole(&mut self, id: Id) -> bool {
        use Binary::*;
        let (nodes, tables) = (self.draft.nodes().nodes(), self.draft.nodes().tables());
        for &node in &nodes[self.whole.len()..] {
            let at = |id: Id| self.whole[id as usize];
            self.whole.push(match node {
                Node::Num(x) => x.get().fract() == 0.0,
                Node::Slot(slot) => {
                    matches!(self.variables[slot as usize].domain, Domain::Bool | Domain::Integers { .. })
                }
                Node::Unary(op, a) => op.is_step() || matches!(op, Unary::Neg | Unary::Abs) && at(a),
                Node::Binary(Add | Sub | Mul | Mod | Min | Max, a, b) | Node::If(_, a, b) => at(a) && at(b),
                Node::Binary(Pow, a, b) => at(a) && at(b) && self.draft.value(b).range.lo >= 0.0,
                Node::Binary(op, ..) => op.is_logical(),
                Node::Special(..) => false,
                Node::Lookup(table, _) => tables[table as usize].0.iter().all(|x| x.fract() == 0.0),
            });
        }
        self.whole[id as usize]
    }

    /// The square of the distance from the instruments' current values. Labels are all 1 apart.
    fn distance(&mut self) -> Id {
        let draft = &mut self.draft;
        let (mut sum, two) = (draft.num(0.0), draft.num(2.0));
        for variable in self.variables.iter().filter(|variable| variable.is_instrument) {
            let now = Some(self.problem.values[variable.cell as usize]).filter(|x| x.is_finite());
            let now = now.unwrap_or(variable.start);
            let (x, from, scale) = (self.nodes[&variable.cell], draft.num(now), draft.num(now.abs().max(1.0)));
            let term = if let Domain::Labels(_) = variable.domain {
                draft.binary(Binary::Ne, x, from)
            } else {
                let gap = draft.binary(Binary::Sub, x, from);
                let scaled = draft.binary(Binary::Div, gap, scale);
                draft.binary(Binary::Pow, scaled, two)
            };
            sum = draft.binary(Binary::Add, sum, term);
        }
        sum
    }
}
