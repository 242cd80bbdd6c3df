//! A model as a list of operations on intervals, each after those that it reads.

use rustc_hash::{FxHashMap, FxHashSet};

use super::super::calls::{Call, define};
use super::band::range_of;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Expr, Unary};
use crate::interval::Interval;
use crate::mcse::stepper::{Duty, Stepper};
use crate::model::{Cell, Domain, Instance, Model, Origin, Question, Role, TemplateKind};
use crate::rewrite::{Rewriter, Slot};

pub struct Formula {
    pub expr: Expr,
    /// The cell in each slot.
    pub cells: Vec<Cell>,
}

/// Conditions that are met together. They give some cells, or else they only narrow them.
#[derive(Default)]
pub struct Block {
    /// An equation has two roots, and a relation has one.
    pub conditions: Vec<Formula>,
    pub calls: Vec<(Call, Cell)>,
    /// The points of calls that may not be needed, and so may be undefined.
    pub points: Vec<(Cell, Formula)>,
    pub cells: Vec<Cell>,
    pub gives: bool,
}

pub enum Op {
    Assign(Cell, Formula),
    /// With the cell that holds its point.
    Call(Call, Cell),
    Block(Block),
}

/// A cell that is wanted.
pub struct Goal {
    pub cell: Cell,
    /// What must run again when the states or the time change.
    pub ops: Vec<usize>,
    /// The assignments that give it from the [`Program::variables`], if assignments are enough.
    pub lineage: Option<Vec<usize>>,
}

#[derive(Default)]
pub struct Program {
    pub model: Model,
    pub ops: Vec<Op>,
    /// By operation: the unknowns that it reads, and whether it depends on a state or the time.
    pub reads: Vec<Vec<Cell>>,
    pub moves: Vec<bool>,
    givers: FxHashMap<Cell, usize>,
    /// The unknowns that nothing gives. Each keeps one value of its domain for all time.
    pub parameters: Vec<Cell>,
    pub states: Vec<Cell>,
    /// The states, then the constants that no assignment gives, and then the time.
    pub variables: Vec<Cell>,
    pub starts: Vec<Goal>,
    pub rates: Vec<Goal>,
    pub outputs: Vec<Goal>,
    /// The cells that may be undefined in a solution: items, and the points of calls that may not be needed.
    pub optional: FxHashSet<Cell>,
}

/// Gives a formula, or else 0, a cell and an equation of its own.
fn name(model: &mut Model, formula: Option<Instance>, question: &Question) -> Cell {
    let cell = model.new_cell(Role::Unknown, f64::NAN, Domain::EVERY_REAL, None);
    define(model, cell, &question.place, |sketch, model| match formula {
        Some(formula) => sketch.inline(model, formula, None),
        None => sketch.builder.num(0.0),
    });
    cell
}

impl Program {
    pub fn new(question: &Question, calls: &[Call], settings: &Settings, budget: &Budget) -> Result<Program> {
        let (mut model, mut stand_ins) = (question.model.clone(), FxHashMap::default());
        for &call in calls {
            let point = name(&mut model, Some(call.argument), question);
            // Only which cells this equation has matters.
            define(&mut model, call.result, &question.model.site(call.argument).place, |sketch, model| {
                let (function, x) = (&model.monotones[call.function], sketch.cell(point));
                let ends = [function.lower, function.upper].map(|end| sketch.inline(model, end, Some((function.x, x))));
                let sum = ends.into_iter().fold(x, |sum, end| sketch.builder.binary(Binary::Add, sum, end));
                sketch.builder.unary(Unary::Sin, sum)
            });
            stand_ins.extend(model.instances.last().map(|&equation| (equation, (call, point))));
        }
        let dynamics = &question.model.dynamics;
        let states: Vec<Cell> = dynamics.states.iter().map(|state| state.cell).collect();
        let supplied: Vec<Cell> = states.iter().copied().chain(dynamics.clock).collect();
        let optional = stand_ins.values().filter(|pair| !pair.0.is_sure).map(|pair| pair.1).collect();
        // Evidence is about the time that is asked, so nothing may be solved from it.
        let (given, instances): (Vec<Instance>, _) =
            model.instances.iter().partition(|&&own| model.site(own).origin == Origin::Given);
        model.instances = instances.into();
        let mut program = Program { model, states, optional, ..Program::default() };
        let stepper = program.schedule(&supplied, &question.instruments, settings, budget)?;
        let mut moving: FxHashSet<Cell> = supplied.iter().copied().collect();
        let mut compiler = Compiler { rewrite: settings.rewrite, forms: FxHashMap::default() };
        for (turn, duty) in stepper.duties().chain(given.into_iter().map(Duty::Check)).enumerate() {
            budget.tick(turn)?;
            let model = &program.model;
            let (instances, given) = match &duty {
                Duty::Assign(equation) => (std::slice::from_ref(equation), &model.cells(*equation)[..1]),
                Duty::Solve(equations, cells) => (&equations[..], *cells),
                Duty::Check(relation) => (std::slice::from_ref(relation), &[][..]),
                Duty::Choose(cell) => {
                    program.parameters.push(*cell);
                    continue;
                }
            };
            let mut reads: Vec<Cell> = instances.iter().flat_map(|&instance| model.cells(instance)).copied().collect();
            reads.retain(|cell| model.is_unknown(*cell) && !given.contains(cell));
            let moves = reads.iter().any(|cell| moving.contains(cell));
            let op = match (&duty, stand_ins.get(&instances[0])) {
                (Duty::Assign(_), Some(&(call, point))) => Op::Call(call, point),
                (Duty::Assign(equation), None) => Op::Assign(given[0], compiler.formula(model, *equation, 1)),
                _ => {
                    let own = &model.template(instances[0]).kind;
                    let binds = *own != TemplateKind::Relation && model.site(instances[0]).origin != Origin::Given;
                    if moves && given.is_empty() && binds {
                        return Err(Error::new("this equation binds the states, which their flows already give")
                            .with_hint("remove it, or declare the unknown that it is to be solved for")
                            .or_in(&model.site(instances[0]).place));
                    }
                    let narrowed = reads.iter().copied().filter(|cell| !moves || moving.contains(cell));
                    let optional =
                        |&own: &Instance| model.defined_by(own).filter(|cell| program.optional.contains(cell));
                    let plain = instances.iter().filter(|own| !stand_ins.contains_key(own) && optional(own).is_none());
                    let points =
                        instances.iter().filter_map(|own| Some((optional(own)?, compiler.formula(model, *own, 1))));
                    Op::Block(Block {
                        points: points.collect(),
                        conditions: plain.map(|&instance| compiler.formula(model, instance, 0)).collect(),
                        calls: instances.iter().filter_map(|instance| stand_ins.get(instance)).copied().collect(),
                        cells: if given.is_empty() { narrowed.collect() } else { given.to_vec() },
                        gives: !given.is_empty(),
                    })
                }
            };
            let given = given.to_vec();
            moving.extend(given.iter().filter(|_| moves));
            program.push(op, reads, &given, moves);
        }
        for function in calls.iter().map(|call| &program.model.monotones[call.function]) {
            if [function.lower, function.upper]
                .iter()
                .flat_map(|&end| program.model.cells(end))
                .any(|c| moving.contains(c))
            {
                return Err(Error::new(format!("the envelopes of `{}` change over time", function.name))
                    .with_hint("keep them to inputs that do not follow a state"));
            }
        }
        program.aim(question, &mut moving, &mut compiler, budget)?;
        Ok(program)
    }

    /// Picks the parameters, and orders the equations.
    fn schedule(&mut self, supplied: &[Cell], drawn: &[Cell], settings: &Settings, budget: &Budget) -> Result<Stepper> {
        let model = &self.model;
        let (mut defined, mut tied) =
            (FxHashSet::<Cell>::from_iter(supplied.iter().copied()), FxHashSet::<Cell>::default());
        for &instance in &model.instances {
            let is_first = model.defined_by(instance).is_some_and(|cell| defined.insert(cell));
            let is_equation = matches!(model.template(instance).kind, TemplateKind::Equation { .. });
            if is_equation && !is_first {
                tied.extend(model.cells(instance));
            }
        }
        let open = (0..model.roles.len() as Cell).filter(|cell| model.is_unknown(*cell) && !defined.contains(cell));
        let (tied, mut parameters): (Vec<Cell>, Vec<Cell>) = open.partition(|cell| tied.contains(cell));
        // Equations are solved for the unknowns in them, unless too few are left without the inputs and draws.
        let mut spare = Some(tied.into_iter().filter(|&cell| model.is_shaped_by(cell) || drawn.contains(&cell)));
        let stepper = loop {
            let known = [supplied, &parameters].concat();
            match (Stepper::new(model, model.instances.to_vec(), &known, settings, budget), spare.take()) {
                (Err(_), Some(spare)) => parameters.extend(spare),
                (stepper, _) => break stepper?,
            }
        };
        self.parameters = parameters;
        Ok(stepper)
    }

    fn push(&mut self, op: Op, mut reads: Vec<Cell>, given: &[Cell], moves: bool) {
        reads.sort_unstable();
        reads.dedup();
        self.givers.extend(given.iter().map(|&cell| (cell, self.ops.len())));
        self.ops.push(op);
        self.reads.push(reads);
        self.moves.push(moves);
    }

    /// Adds the initial values, the flows and the items.
    fn aim(
        &mut self,
        question: &Question,
        moving: &mut FxHashSet<Cell>,
        compiler: &mut Compiler,
        budget: &Budget,
    ) -> Result<()> {
        let is_check = |at: &usize| self.moves[*at] && matches!(&self.ops[*at], Op::Block(block) if !block.gives);
        let checks: Vec<usize> = (0..self.ops.len()).filter(is_check).collect();
        let mut size = 0;
        let mut goal = |formula: Option<Instance>, checks: &[usize]| -> Result<Goal> {
            let cell = name(&mut self.model, formula, question);
            let formula = compiler.formula(&self.model, self.model.instances[self.model.instances.len() - 1], 1);
            let reads: Vec<Cell> =
                formula.cells[1..].iter().copied().filter(|&read| self.model.is_unknown(read)).collect();
            let (moves, own) = (reads.iter().any(|read| moving.contains(read)), self.ops.len());
            self.push(Op::Assign(cell, formula), reads, &[cell], moves);
            let is_assignment = |at: usize| matches!(self.ops[at], Op::Assign(..));
            let lineage = self.upstream(&[own], |at| self.moves[at] || is_assignment(at));
            let ops = self.upstream(&[checks, &[own]].concat(), |at| self.moves[at]);
            size += ops.len() + lineage.len();
            budget.check()?;
            budget.afford(8.0 * size as f64)?;
            Ok(Goal { cell, ops, lineage: lineage.iter().all(|&at| is_assignment(at)).then_some(lineage) })
        };
        let states = &question.model.dynamics.states;
        let starts = states.iter().map(|state| goal(Some(state.initial), &[])).collect::<Result<Vec<_>>>()?;
        let rates = states.iter().map(|state| goal(state.flow, &[])).collect::<Result<_>>()?;
        let outputs = question.outputs.iter().map(|item| goal(Some(item.formula()), &checks)).collect::<Result<_>>()?;
        if let Some((_, state)) = starts.iter().zip(states).find(|pair| !pair.0.ops.is_empty()) {
            return Err(Error::new(format!(
                "the initial value of `{}` depends on a state",
                self.model.name(state.cell)
            ))
            .with_hint("work both out from an input")
            .or_in(&self.model.site(state.initial).place));
        }
        (self.starts, self.rates, self.outputs) = (starts, rates, outputs);
        self.optional.extend(self.outputs.iter().map(|goal| goal.cell));
        let read: FxHashSet<Cell> = self.reads.iter().flatten().copied().collect();
        self.parameters.retain(|cell| read.contains(cell));
        let is_constant = |cell: &Cell| {
            self.giver(*cell).is_some_and(|at| !self.moves[at] && !matches!(self.ops[at], Op::Assign(..)))
        };
        let constants = (0..self.model.roles.len() as Cell).filter(is_constant);
        let known = self.states.iter().chain(&self.parameters).copied();
        self.variables = known.chain(constants).chain(self.model.dynamics.clock).collect();
        Ok(())
    }

    pub fn giver(&self, cell: Cell) -> Option<usize> {
        self.givers.get(&cell).copied()
    }

    /// Some operations and all that they read, in order, as far back as `is_followed` allows.
    fn upstream(&self, last: &[usize], is_followed: impl Fn(usize) -> bool) -> Vec<usize> {
        let (mut waiting, mut seen) = (last.to_vec(), FxHashSet::default());
        while let Some(at) = waiting.pop() {
            if is_followed(at) && seen.insert(at) {
                waiting.extend(self.reads[at].iter().filter_map(|&cell| self.giver(cell)));
            }
        }
        let mut ops = Vec::from_iter(seen);
        ops.sort_unstable();
        ops
    }

    /// Whether a goal is a bare cell or a constant.
    pub fn is_copy(&self, goal: &Goal) -> bool {
        let is_bare = |at: usize| matches!(&self.ops[at], Op::Assign(_, formula) if formula.expr.nodes.len() == 1);
        goal.ops.iter().copied().all(is_bare)
    }

    /// Each parameter's domain.
    pub fn whole_box(&self) -> Vec<Interval> {
        self.parameters.iter().map(|&cell| range_of(&self.model, cell)).collect()
    }
}

/// Rewrites a template for intervals once for each choice of unknown slots.
struct Compiler {
    rewrite: bool,
    forms: FxHashMap<(u32, usize, Vec<bool>), Expr>,
}

impl Compiler {
    /// The instance's roots from `first` on.
    fn formula(&mut self, model: &Model, instance: Instance, first: usize) -> Formula {
        let (expr, cells) = (&model.template(instance).expr, model.cells(instance).to_vec());
        let key = (instance.template, first, cells.iter().map(|&cell| model.is_unknown(cell)).collect());
        let form = self.forms.entry(key).or_insert_with_key(|key| {
            let slots: Vec<Slot> = key.2.iter().map(|&varies| Slot { varies, ..Slot::KNOWN }).collect();
            Rewriter::new(&expr.part(&expr.roots[first..]), &slots, self.rewrite).tight()
        });
        Formula { expr: form.clone(), cells }
    }
}
