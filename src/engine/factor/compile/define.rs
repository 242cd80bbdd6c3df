//! Finds what gives each real unknown its value: a definition, or a block of simultaneous equations.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Compiler, Sense};
use crate::base::error::Error;
use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Instance, Model, Origin, TemplateKind};
use crate::solver::infer::network::Lists;
use crate::solver::infer::{Halt, Outcome};

/// The most values that a variable may have.
const MOST_VALUES: usize = 2_000_000;

pub fn is_finite(model: &Model, cell: Cell) -> bool {
    model.domain(cell).size().is_some_and(|size| size <= MOST_VALUES)
}

#[derive(Default)]
pub struct Definitions {
    pub(super) nodes: FxHashMap<Cell, Id>,
    /// The instances that are used up by them.
    pub(super) used: FxHashSet<Instance>,
    /// Each defined cell with its equation.
    order: Vec<(Cell, Instance)>,
    /// For a cell that could not be defined, the one that it waits for.
    blame: FxHashMap<Cell, Cell>,
}

impl Definitions {
    #[inline]
    pub fn has(&self, instance: Instance) -> bool {
        !self.used.is_empty() && self.used.contains(&instance)
    }

    pub fn node(&self, cell: Cell) -> Option<Id> {
        self.nodes.get(&cell).copied()
    }
}

impl Compiler<'_> {
    pub(super) fn define(&mut self, endless: &[Cell]) -> Outcome<()> {
        if endless.is_empty() {
            return Ok(());
        }
        let model = self.model;
        let mut is_open = vec![false; model.values.len()];
        endless.iter().for_each(|&cell| is_open[cell as usize] = true);
        let all = model.members();
        let is_draw = |instance: &Instance| matches!(model.template(*instance).kind, TemplateKind::Draw { .. });
        let drawn: FxHashSet<Cell> = all
            .clone()
            .filter(is_draw)
            .map(|draw| model.cells(draw)[0])
            .filter(|&cell| is_open[cell as usize])
            .collect();
        let equations: Vec<Instance> = all
            .filter(|&instance| matches!(model.template(instance).kind, TemplateKind::Equation { .. }))
            .filter(|&instance| model.cells(instance).iter().any(|&cell| is_open[cell as usize]))
            .collect();
        let reads = (0..).zip(&equations).flat_map(|(at, &own)| model.cells(own).iter().map(move |&cell| (cell, at)));
        let readers = Lists::grouped(is_open.len(), reads.filter(|read| is_open[read.0 as usize]));
        let mut sides: FxHashMap<(u32, usize), Option<Expr>> = FxHashMap::default();
        // The cell that an equation can define, and its formula. Any equation may pin a drawn cell, to observe it.
        let mut solved = |equation: Instance, is_open: &[bool]| {
            let expr = &model.template(equation).expr;
            (0..2).find_map(|side| {
                let slot = expr.root_slot(side)?;
                let cell = model.cells(equation)[slot];
                let is_own = side == 0 && model.defined_by(equation) == Some(cell);
                (is_open[cell as usize] && (is_own || drawn.contains(&cell))).then_some(())?;
                let other =
                    || Some(expr.part(&[expr.roots[1 - side]])).filter(|rest| rest.slots().all(|read| read != slot));
                Some((cell, sides.entry((equation.template, side)).or_insert_with(other).clone()?))
            })
        };
        let open_in =
            |equation: &Instance| model.cells(*equation).iter().filter(|&&cell| is_open[cell as usize]).count();
        let mut counts: Vec<usize> = equations.iter().map(open_in).collect();
        let mut waiting: Vec<usize> = (0..equations.len()).rev().filter(|&at| counts[at] == 1).collect();
        while let Some(at) = waiting.pop() {
            self.job.budget.tick(self.definitions.order.len())?;
            let Some((cell, formula)) = solved(equations[at], &is_open) else { continue };
            self.add_definition(cell, &formula, equations[at])?;
            is_open[cell as usize] = false;
            for &reader in readers.at(cell as usize) {
                counts[reader as usize] -= 1;
                waiting.extend((counts[reader as usize] == 1).then_some(reader as usize));
            }
        }
        // Of the rest, what only follows from a block is set aside, so that blocks stay small.
        let mut is_left: Vec<bool> = (0..equations.len())
            .map(|at| counts[at] > 0 && model.site(equations[at]).origin != Origin::Given)
            .collect();
        let (mut waiting, mut later) = (endless.to_vec(), Vec::new());
        while let Some(cell) = waiting.pop() {
            let mut own = readers.at(cell as usize).iter().map(|&at| at as usize).filter(|&at| is_left[at]);
            let (Some(at), None) = (own.next(), own.next()) else { continue };
            if let Some((_, formula)) = solved(equations[at], &is_open).filter(|solved| solved.0 == cell) {
                is_left[at] = false;
                later.push((cell, formula, equations[at]));
                waiting.extend(model.cells(equations[at]).iter().filter(|&&read| is_open[read as usize]));
            }
        }
        let left: Vec<Instance> = equations.iter().zip(is_left).filter(|pair| pair.1).map(|pair| *pair.0).collect();
        self.solve_blocks(&left, &is_open)?;
        for (cell, formula, equation) in later.into_iter().rev() {
            let definitions = &mut self.definitions;
            let is_missing =
                |&&read: &&Cell| read != cell && is_open[read as usize] && definitions.node(read).is_none();
            match model.cells(equation).iter().find(is_missing) {
                Some(read) => {
                    definitions.blame.insert(cell, *definitions.blame.get(read).unwrap_or(read));
                    definitions.used.insert(equation);
                }
                None => self.add_definition(cell, &formula, equation)?,
            }
        }
        Ok(())
    }

    fn add_definition(&mut self, cell: Cell, formula: &Expr, equation: Instance) -> Outcome<()> {
        let node = self.inline(formula, 0, self.model.cells(equation))?;
        self.definitions.nodes.insert(cell, node);
        self.definitions.used.insert(equation);
        self.definitions.order.push((cell, equation));
        Ok(())
    }

    pub(super) fn undetermined(&self, cell: Cell) -> Halt {
        let cell = *self.definitions.blame.get(&cell).unwrap_or(&cell);
        let name = self.model.name(cell);
        if let Some(size) = self.model.domain(cell).size() {
            return Halt::Wide(format!("`{name}` has {size} values, and a table can take {MOST_VALUES}."));
        }
        Error::new(format!("`{name}` has no value: it is not finite, and no equation or draw gives it one"))
            .with_hint(format!("give it a finite domain, as in `var {name} in 0..10`, an equation, or a draw with `~`"))
            .into()
    }

    /// Sees to it that each definition is defined and lies in its cell's domain, unless intervals prove that.
    pub(super) fn watch_definitions(&mut self) -> Outcome<()> {
        if self.definitions.order.is_empty() {
            return Ok(());
        }
        let hull = |values: &[f64]| values.iter().fold(Interval::EMPTY, |hull, &x| hull.hull(Interval::point(x)));
        let hulls: Vec<Interval> = self.lists.iter().map(|list| hull(list)).collect();
        let (nodes, tables, mut ranges) = (self.graph.nodes().to_vec(), self.graph.tables().to_vec(), Vec::new());
        let range = |var: usize| Enclosure::varying(hulls[self.about[var].list as usize]);
        Expr { nodes, tables, roots: Default::default() }.run(&mut ranges, range);
        let (mut unchecked, mut seen) = (Vec::new(), FxHashSet::default());
        for (cell, equation) in std::mem::take(&mut self.definitions.order) {
            let (node, domain) = (self.definitions.nodes[&cell], self.model.domain(cell));
            let ((lo, hi), source) = (domain.hull(), self.add_source(equation));
            if !domain.is_real() || !ranges[node as usize].range.within(Interval::new(lo, hi)) {
                let [lo, hi] = [lo, hi].map(|end| self.graph.num(end));
                let mut tests = vec![(Binary::Le, lo, node), (Binary::Le, node, hi)];
                tests.extend(
                    (!domain.is_real()).then(|| (Binary::Eq, node, self.fold(Node::Unary(Unary::Round, node)))),
                );
                tests.retain(|test| self.number(test.1).or(self.number(test.2)).is_none_or(f64::is_finite));
                for (op, a, b) in tests {
                    let holds = self.fold(Node::Binary(op, a, b));
                    self.constrain(holds, Sense::Condition, source)?;
                }
            }
            // A sum is defined where its terms are, and they are far smaller.
            let (mut waiting, late) = (vec![node], self.late.len());
            while let Some(id) = waiting.pop() {
                match self.node(id) {
                    _ if ranges[id as usize].defined || !seen.insert(id) => {}
                    Node::Binary(Binary::Add | Binary::Sub | Binary::Mul | Binary::Min | Binary::Max, a, b) => {
                        waiting.extend([a, b])
                    }
                    _ => {
                        let holds = self.fold(Node::Binary(Binary::Eq, id, id));
                        self.constrain(holds, Sense::Condition, source)?;
                    }
                }
            }
            if self.model.is_random() && self.late.drain(late..).next().is_some() {
                unchecked.push(format!("`{}`", self.model.name(cell)));
            }
        }
        if !unchecked.is_empty() {
            let names = crate::base::phrase::list(unchecked);
            self.notes.push(format!("There are too many cases to check that {names} is defined in every one."));
        }
        Ok(())
    }
}
