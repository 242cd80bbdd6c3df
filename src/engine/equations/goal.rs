//! `goal`: solves for the instruments directly where it can, and otherwise turns to `attempts`.

use super::attempts::{Attempts, Proof};
use super::forward::{Forward, Space};
use super::line::Program;
use super::nearest::is_chain;
use super::programme::Draft;
use super::scope::{Aim, Anchor, Scope};
use super::{Task, explain, local, report, shortfall, skips_proofs};
use crate::answer::{Finding, Status, Step};
use crate::base::budget::Stop;
use crate::base::error::Result;
use crate::mcse::classify::Classifier;
use crate::mcse::incremental::Memory;
use crate::mcse::schedule::{Block, Method, Schedule};
use crate::mcse::search::MOST_DIMENSIONS;
use crate::mcse::simulate::Simulator;
use crate::mcse::system::System;
use crate::mcse::{conflict, wording};
use crate::model::Question;
use crate::solver::boxes::QUICK;

/// With more rows than this, a model that the search along a line can take is not scheduled a second time.
const MOST_SWAPPED: usize = 2000;

/// A nonlinear block this large is avoided, if few instruments joined it from a chain of smaller ones.
const LARGEST_SWAPPED: usize = 500;

pub struct GoalSeek {
    /// The targets as equations, and the instruments as unknowns.
    swapped: Option<Schedule>,
    memory: Memory,
    /// Made when it is first needed.
    forward: Option<Forward>,
    program: Option<Program>,
    /// The last solution along a chain of blocks, by cell, from which the next run starts.
    last: Option<Vec<f64>>,
}

/// What the swapped schedule came to, short of an answer.
#[derive(Default)]
struct Lead {
    solution: Option<Vec<f64>>,
    is_refuted: bool,
    notes: Vec<String>,
}

impl GoalSeek {
    pub fn new(system: System, question: &Question) -> Result<GoalSeek> {
        let mut classifier = Classifier::default();
        let mut plan = GoalSeek { swapped: None, memory: Memory::default(), forward: None, program: None, last: None };
        if question.instruments.len() == 1 {
            let forward = plan.forward.insert(Forward::new(system, question, &mut classifier)?);
            plan.program = if skips_proofs(question) { None } else { Program::new(system, forward, &mut classifier)? };
        }
        let is_chain = plan.forward.as_ref().is_some_and(|forward| forward.is_chain() && forward.variables.len() == 1);
        if (plan.program.is_none() && !is_chain) || system.rows().len() <= MOST_SWAPPED {
            let swapped = Schedule::new(system, &[], &mut classifier)?;
            let is_direct = swapped.free.is_empty() && !swapped.may_branch_somewhere();
            let is_huge = |block: Block| matches!(block.method, Method::Newton) && block.cells.len() > LARGEST_SWAPPED;
            if (2..=MOST_DIMENSIONS).contains(&question.instruments.len())
                && swapped.free.is_empty()
                && swapped.blocks().any(is_huge)
            {
                let forward = plan.forward.insert(Forward::new(system, question, &mut classifier)?);
                if forward.is_chain() && forward.variables == question.instruments {
                    return Ok(plan);
                }
            }
            plan.swapped = (is_direct || plan.program.is_none()).then_some(swapped);
        }
        Ok(plan)
    }

    fn swap(&mut self, system: System, question: &Question) -> Result<Result<Finding, Lead>, Stop> {
        let Some(swapped) = &self.swapped else { return Ok(Err(Lead::default())) };
        let (mut simulator, fault) = if swapped.free.is_empty() {
            self.memory.run(system, swapped)?
        } else {
            // The maximum constrained subset may have a conflict of its own.
            let loose = swapped.downstream(system, &swapped.free, |step| swapped.may_branch(step));
            let mut simulator = Simulator::new(system, swapped);
            let fault = simulator.run_verified(&swapped.without(&loose.steps))?;
            (simulator, fault)
        };
        let is_sure = simulator.unique && !simulator.shaky;
        if let Some(fault) = fault {
            let is_refuted = is_sure && fault.refutes();
            let notes = if is_refuted || !fault.refutes() { conflict::notes(&simulator, &fault) } else { Vec::new() };
            return Ok(Err(Lead { solution: None, is_refuted, notes }));
        }
        if !swapped.free.is_empty() {
            return Ok(Err(Lead::default()));
        }
        let is_last = || {
            let is_large = swapped.blocks().any(|block| block.cells.len() > MOST_DIMENSIONS);
            let is_plain = question.instruments.len() > 1 && !question.all && swapped.choices().next().is_none();
            is_plain && (is_large || skips_proofs(question))
        };
        let outcome = if simulator.unique || is_last() {
            simulator.sharpen_for(question.shown.iter().map(|item| item.formula()))?;
            let is_sure = is_sure && !simulator.shaky;
            let row = report::setting(question, &simulator.values, |_, x| [x, x]);
            let mut answer = report::ok(is_sure, if simulator.unique { "blocks" } else { "newton" }, vec![row]);
            answer.notes.extend(simulator.shaky.then(|| report::SHAKY.into()));
            Ok(answer)
        } else {
            Err(Lead { solution: Some(simulator.values.clone()), ..Lead::default() })
        };
        self.memory.keep(simulator);
        Ok(outcome)
    }
}

impl Task for GoalSeek {
    fn schedule(&self) -> &Schedule {
        let forward = self.forward.as_ref().map(|forward| &forward.schedule);
        self.swapped.as_ref().or(forward).expect("a plan has one of the two schedules")
    }

    fn methods(&self, system: System, question: &Question) -> Result<Vec<Step>> {
        let forward = Forward::new(system, question, &mut Classifier::default())?;
        let space = forward.start(system, question, None)?;
        let (scope, names) = (space.scope(), wording::names(system.model, &question.instruments));
        let mut steps = Vec::new();
        if self.program.is_some() {
            steps
                .push(explain::line("line", format!("branch and prune along {names}, outward from its current value")));
        }
        if !skips_proofs(question) {
            let linear = explain::linearized(Draft { wanted: &question.instruments, ..space.draft(&scope) })?;
            let is_chain = self.swapped.as_ref().is_some_and(|swapped| is_chain(system, swapped, QUICK));
            steps.extend(Proof::cascade(&scope, question).into_iter().filter_map(|proof| match (proof, &linear) {
                (Proof::Blocks, _) if is_chain => Some(explain::line("blocks", "list each block's solutions in turn")),
                (Proof::Projection, Some(linear)) if linear.programme.is_convex() => {
                    Some(explain::line("projection", "find the nearest point of the polyhedron of solutions"))
                }
                (Proof::Boxes, _) => Some(explain::line("search", "branch and prune with intervals")),
                (Proof::Programme, Some(_)) => {
                    Some(explain::line("programme", "find the nearest solution by tangents"))
                }
                _ => None,
            }));
        }
        steps.push(match forward.variables.len() {
            1 => explain::line("bracket", format!("sample {names} and close in on each change of sign")),
            _ => explain::line("local", format!("project the current values of {names} onto the solutions")),
        });
        let mut steps = explain::in_turn(steps);
        if self.swapped.as_ref().is_some_and(|swapped| swapped.free.is_empty() && !swapped.may_branch_somewhere()) {
            steps[0].detail.insert_str(0, "if that leaves the goal open, ");
        }
        Ok(steps)
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Finding> {
        let mut lead = match self.swap(system, question)? {
            Ok(answer) => return Ok(answer),
            Err(lead) => lead,
        };
        let forward = match &mut self.forward {
            Some(forward) => forward,
            none => none.insert(Forward::new(system, question, &mut Classifier::default())?),
        };
        let mut space = forward.start(system, question, lead.solution.as_deref().or(self.last.as_deref()))?;
        if let Some(notes) = space.refutation() {
            return Ok(Finding::none("blocks", [notes, shortfall::idle(&space, question)].concat()));
        }
        let mut attempts = Attempts::new(system, question);
        if !attempts.follow_line(&mut space, self.program.as_ref())? {
            let scope = space.scope();
            if self.swapped.is_none() && self.program.is_none() {
                lead.solution = shoot(&mut space, &scope, &attempts.anchor, self.last.as_deref())?;
                self.last.clone_from(&lead.solution);
            }
            if lead.is_refuted && attempts.best.as_ref().is_none_or(|best| best.solutions().is_empty()) {
                attempts.best = Some(Finding::none("blocks", lead.notes.clone()));
            } else if skips_proofs(question) || !attempts.prove(&mut space, &scope, self.swapped.as_ref())? {
                attempts.sample(&mut space, &scope, lead.solution.as_deref())?;
            }
            attempts.find_ends(&mut space, &scope)?;
            if let Some(answer) = attempts.best.as_mut().filter(|answer| answer.status == Status::None) {
                answer.notes.extend(shortfall::idle(&space, question));
                answer.notes.extend(shortfall::closest(forward, system, question)?);
            }
        }
        Ok(attempts.best.unwrap_or_else(|| {
            let notes = [vec![report::NOT_FOUND.into()], lead.notes, shortfall::idle(&space, question)];
            report::unknown("newton", notes.concat())
        }))
    }
}

/// Newton's method on the instruments alone, which solves the model at each step.
fn shoot(space: &mut Space, scope: &Scope, anchor: &Anchor, last: Option<&[f64]>) -> Result<Option<Vec<f64>>, Stop> {
    let model = space.simulator.system.model;
    if space.fault.is_some() || !anchor.cells.iter().all(|&cell| model.domain(cell).is_real()) {
        return Ok(None);
    }
    space.reset(scope);
    for (&cell, last) in anchor.cells.iter().filter_map(|cell| Some((cell, last?))) {
        space.simulator.values[cell as usize] = last[cell as usize];
    }
    // The search for one instrument's range checks the point anyway.
    if !local::restore(space, scope, Aim::Near(anchor))?
        || (anchor.cells.len() > 1 && !scope.settle(&mut space.simulator)?)
    {
        return Ok(None);
    }
    space.start.clone_from(&space.simulator.values);
    anchor.cells.iter().zip(&anchor.centres).for_each(|(&cell, &x)| space.start[cell as usize] = x);
    Ok(Some(space.simulator.values.clone()))
}
