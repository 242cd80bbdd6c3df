//! Equations as single steps, for engines that supply some cells themselves and need the rest for each draw.

use super::classify::Classifier;
use super::schedule::{Schedule, Step};
use super::search::{Boxes, FEW_DIMENSIONS};
use super::simulate::{Fault, Simulator};
use super::system::{Source, System};
use super::{conflict, wording};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::Node;
use crate::model::{Cell, Instance, Model, Role, TemplateKind};
use crate::solver::boxes::{QUICK, Wanted};

pub struct Stepper {
    source: Source,
    schedule: Schedule,
}

/// What a step does.
pub enum Duty<'a> {
    /// The equation's right side gives its first cell.
    Assign(Instance),
    /// Equations that give these cells together.
    Solve(Vec<Instance>, &'a [Cell]),
    /// A finite unknown that no equation gives.
    Choose(Cell),
    Check(Instance),
}

/// Why a step failed.
pub enum Failure {
    /// The values so far have no solution, because of this instance.
    Refuted(Instance),
    Undefined(Instance),
    /// No solution was found, and none was ruled out.
    Stuck(Vec<String>),
}

pub struct Stepping<'a>(Simulator<'a>);

impl Stepper {
    /// Schedules some equations and relations, with the `known` cells taken as inputs. If there are any, the
    /// query's equations are checks on them, unless nothing else gives their unknowns.
    pub fn new(
        model: &Model,
        mut instances: Vec<Instance>,
        known: &[Cell],
        settings: &Settings,
        budget: &Budget,
    ) -> Result<Stepper> {
        // Of redundant equations the last become checks, and one such as `round(x) = 1` cannot give its unknown.
        let is_step = |node: &Node| match *node {
            Node::Unary(op, _) => op.is_step(),
            Node::Binary(op, ..) => op.is_logical(),
            _ => false,
        };
        instances.sort_by_cached_key(|&own| {
            let template = model.template(own);
            template.kind == TemplateKind::Equation { defines: false } && template.expr.nodes.iter().any(is_step)
        });
        let mut view = model.clone();
        (view.instances, view.parts) = (instances.into(), Vec::new());
        known.iter().for_each(|&cell| view.roles[cell as usize] = Role::Input);
        let source = Source::new(&view, &[], settings.rewrite);
        let system = System { model: &view, source: &source, budget };
        let schedule = Schedule::new(system, known, &mut Classifier::default())?;
        if !schedule.free.is_empty() {
            return Err(wording::underdetermined(system, &schedule));
        }
        Ok(Stepper { source, schedule })
    }

    /// Each step needs only those before it.
    pub fn duties(&self) -> impl Iterator<Item = Duty<'_>> {
        let instance = |row: &u32| self.source.instances[*row as usize];
        self.schedule.steps.iter().map(move |step| match step {
            Step::Assign(row) => Duty::Assign(instance(row)),
            Step::Block(number) => {
                let block = self.schedule.block(*number);
                Duty::Solve(block.rows.iter().map(instance).collect(), block.cells)
            }
            Step::Choose(cell) => Duty::Choose(*cell),
            Step::Check(row) => Duty::Check(instance(row)),
        })
    }

    /// Whether the step's form leaves room for several solutions.
    pub fn may_branch(&self, step: u32) -> bool {
        self.schedule.may_branch(step)
    }

    pub fn start<'a>(&'a self, model: &'a Model, budget: &'a Budget) -> Stepping<'a> {
        Stepping(Simulator::new(System { model, source: &self.source, budget }, &self.schedule))
    }
}

impl Stepping<'_> {
    /// By cell.
    #[inline]
    pub fn values(&mut self) -> &mut [f64] {
        &mut self.0.values
    }

    /// Whether each step so far had only one solution.
    pub fn is_unique(&self) -> bool {
        self.0.unique && !self.0.shaky
    }

    /// Runs a step. If it fails, its cells are left undefined.
    #[inline]
    pub fn step(&mut self, step: u32) -> Result<Option<Failure>> {
        self.0.step(step)?.map(|fault| self.failure(step, fault)).transpose()
    }

    /// Like `step`, where each step before it has taken a solution from a complete list. So a fault refutes.
    pub fn step_surely(&mut self, step: u32) -> Result<Option<Failure>> {
        let unique = std::mem::replace(&mut self.0.unique, true);
        let failure = self.step(step);
        self.0.unique &= unique;
        failure
    }

    /// The solutions of a block that a brief search finds, and whether those are all.
    pub fn solutions(&mut self, step: u32) -> Result<(Vec<Vec<f64>>, bool)> {
        let (system, schedule) = (self.0.system, self.0.schedule);
        let (rows, cells) = (schedule.rows_of(step), schedule.cells_of(system, step));
        let reads_fault = |cell: &Cell| self.0.values[*cell as usize].is_nan() && !cells.contains(cell);
        if cells.len() > FEW_DIMENSIONS || rows.iter().flat_map(|&row| system.cells(row)).any(reads_fault) {
            return Ok((Vec::new(), false));
        }
        let is_open = &|cell| cells.contains(&cell);
        let boxes = Boxes { system, values: &self.0.values, is_open, instruments: &[], effort: QUICK / 10.0 };
        let solutions = boxes.solve(rows, Wanted::All)?;
        let is_complete = solutions.is_complete() && solutions.found.iter().all(|own| own.extents.is_empty());
        let points = solutions.found.iter().map(|solution| {
            solution.write(&mut self.0.values);
            self.0.get(cells)
        });
        Ok((points.collect(), is_complete))
    }

    /// Takes one of a block's `solutions`, if it has any, in place of running the step.
    pub fn adopt(&mut self, step: u32, solution: Option<&Vec<f64>>, is_complete: bool) -> Option<Failure> {
        let (system, schedule) = (self.0.system, self.0.schedule);
        self.0.unique = false;
        match solution.filter(|_| is_complete) {
            Some(point) => {
                self.0.adopt(step, point);
                None
            }
            None if is_complete => Some(Failure::Refuted(system.instance(schedule.rows_of(step)[0]))),
            None => {
                schedule.cells_of(system, step).iter().for_each(|&cell| self.0.values[cell as usize] = f64::NAN);
                Some(Failure::Stuck(Vec::new()))
            }
        }
    }

    fn failure(&mut self, step: u32, fault: Fault) -> Result<Failure> {
        let (system, schedule) = (self.0.system, self.0.schedule);
        let failure = match fault {
            Fault::Loose(cells) => return Err(wording::undetermined(system.model, &cells)),
            Fault::Undefined(row) if !schedule.may_branch(step) => Failure::Undefined(system.instance(row)),
            _ if fault.refutes() && self.0.unique => Failure::Refuted(system.instance(schedule.rows_of(step)[0])),
            Fault::Violated(row) if system.is_asked(row) => Failure::Refuted(system.instance(row)),
            _ => Failure::Stuck(conflict::notes(&self.0, &fault)),
        };
        schedule.cells_of(system, step).iter().for_each(|&cell| self.0.values[cell as usize] = f64::NAN);
        Ok(failure)
    }
}
