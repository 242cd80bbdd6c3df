//! `solve`: runs the steps on floats, and looks for every solution where their form leaves room for several.

use super::programme::Draft;
use super::scope::Scope;
use super::{Task, branch, explain, report, skips_proofs};
use crate::answer::{Data, Finding, Guarantee, Status, Step};
use crate::base::error::Result;
use crate::expr::Bits;
use crate::mcse::classify::Classifier;
use crate::mcse::incremental::Memory;
use crate::mcse::schedule::Schedule;
use crate::mcse::search::{self, Boxes};
use crate::mcse::simulate::{Fault, Simulator};
use crate::mcse::system::System;
use crate::mcse::{conflict, wording};
use crate::model::Question;
use crate::solver::boxes::{QUICK, THOROUGH, Wanted};
use crate::solver::lp::Outcome;

pub struct Solve {
    schedule: Schedule,
    memory: Memory,
    /// Whether a brief search has failed to prove a solution the only one, so that later runs need not try.
    is_unprovable: bool,
}

impl Solve {
    pub fn new(system: System) -> Result<Solve> {
        let schedule = Schedule::new(system, &[], &mut Classifier::default())?;
        if !schedule.free.is_empty() {
            return Err(wording::underdetermined(system, &schedule));
        }
        Ok(Solve { schedule, memory: Memory::default(), is_unprovable: false })
    }
}

impl Task for Solve {
    fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    fn methods(&self, _: System, question: &Question) -> Result<Vec<Step>> {
        let branches = !skips_proofs(question) && self.schedule.may_branch_somewhere();
        let detail = match question.all {
            true => "find every solution with intervals",
            false => "if the blocks are small, show with intervals that there is no other solution, or none",
        };
        Ok(Vec::from_iter(branches.then(|| explain::line("search", detail))))
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Finding> {
        let (mut simulator, mut fault) = self.memory.run(system, &self.schedule)?;
        // Far out, rounding can make a contradiction look like room to move.
        if matches!(fault, Some(Fault::Loose(_))) && !simulator.unique && !simulator.has_solved_last_step()? {
            fault = Some(Fault::Rejected);
        }
        if fault.is_none() {
            simulator.sharpen_for(question.items())?;
        }
        let loose = if let Some(Fault::Loose(cells)) = &fault { Some(cells.clone()) } else { None };
        let (is_sure, wants_one) =
            (simulator.unique && !simulator.shaky, report::wanted(question) == 1 && !question.all);
        let mut first = match &fault {
            None => {
                let method = if simulator.unique { "blocks" } else { "newton" };
                report::ok(is_sure, method, vec![report::solution(question, &simulator.values)])
            }
            Some(Fault::Loose(cells)) if simulator.unique => return Err(wording::undetermined(system.model, cells)),
            Some(fault) if is_sure && fault.refutes() => {
                return Ok(Finding::none("blocks", conflict::notes(&simulator, fault)));
            }
            Some(fault) if fault.refutes() && !simulator.unique => {
                report::unknown("newton", conflict::unproved(&simulator, fault))
            }
            Some(fault) => report::unknown("newton", conflict::notes(&simulator, fault)),
        };
        first.notes.extend(simulator.shaky.then(|| report::SHAKY.into()));
        let is_done =
            simulator.unique || skips_proofs(question) || (fault.is_none() && wants_one && self.is_unprovable);
        if !is_done {
            let effort = match fault {
                _ if !wants_one => THOROUGH,
                None => QUICK / 10.0,
                Some(_) => 3.0 * QUICK,
            };
            let mut other = Simulator::new(system, &self.schedule);
            let found = census(&mut other, question, effort, fault.is_none() && wants_one)?;
            self.is_unprovable |= found.as_ref().is_none_or(|found| found.status == Status::Unknown);
            first = found.into_iter().fold(first, |first, found| joined(first, found, question));
        }
        if let Some(cells) = loose.filter(|_| first.status == Status::Unknown) {
            return Err(wording::undetermined(system.model, &cells));
        }
        if question.all && first.status == Status::Ok && first.guarantee != Guarantee::Exact && !simulator.unique {
            first.status = Status::Unknown;
            first.notes.push(report::INCOMPLETE.into());
        }
        if fault.is_none() {
            self.memory.keep(simulator);
        }
        Ok(first)
    }
}

/// What to say, given the run from the first guesses and a search for every solution.
fn joined(mut first: Finding, mut found: Finding, question: &Question) -> Finding {
    let (wanted, count) = (report::wanted(question), found.solutions().len());
    if count == 0 && (found.status != Status::None || first.status == Status::Ok) {
        if question.all || first.solutions().is_empty() {
            first.notes.extend(found.notes);
        }
        return first;
    }
    if question.all || wanted > 1 || count == 0 {
        found.truncate_solutions(wanted);
        return found;
    }
    let is_only = count == 1 && found.status == Status::Ok;
    if is_only {
        // Newton's method has the last digits of a simple root, and the search does better at a multiple one.
        let agrees = |(a, b): (f64, f64)| Bits::new(a) == Bits::new(b) || (a - b).abs() <= 1e-11 * b.abs();
        if first.status == Status::Ok && first.solutions()[0].numbers().zip(found.solutions()[0].numbers()).all(agrees)
        {
            found.data = first.data;
        }
        return found;
    }
    if first.status != Status::Ok {
        found.truncate_solutions(1);
        first = Finding::ok(Guarantee::Numeric, &found.method, found.data);
    }
    first.guarantee = Guarantee::Numeric;
    first.notes.extend((count > 1).then(|| "There are other solutions, which `solve all` lists.".into()));
    first
}

/// Looks for every solution. The answer is `unknown` unless it has them all. If one `is_known`, a second is enough.
fn census(simulator: &mut Simulator, question: &Question, effort: f64, is_known: bool) -> Result<Option<Finding>> {
    let (system, schedule) = (simulator.system, simulator.schedule);
    let scope = Scope::whole(system, schedule);
    let boxes =
        Boxes { system, values: &system.model.values, is_open: &|cell| scope.has(cell), instruments: &[], effort };
    let finish = |mut listed: Vec<_>, is_complete: bool, method: &str, notes| -> Result<Option<Finding>> {
        report::sort(&mut listed);
        Ok(Some(match is_complete {
            true if listed.is_empty() => Finding::none(method, vec![boxes.blame(&scope.rows)?]),
            true => Finding { notes, ..report::ok(true, method, listed) },
            false => Finding { data: Data::Solutions(listed), ..report::unknown(method, notes) },
        }))
    };
    let (mut listed, forks) = (Vec::new(), scope.steps.iter().filter(|&&step| schedule.may_branch(step)).count());
    let is_small = scope.dimension <= search::MOST_DIMENSIONS * if question.all || !is_known { 5 } else { 1 };
    if (forks != 1 || scope.rows.len() > 100) && branch::suits(system, schedule, &scope.steps, effort) {
        let is_complete = branch::explore(simulator, &scope.steps, effort, &mut |values| {
            listed.push(report::solution(question, values));
            (!is_known || listed.len() < 2)
                && system.budget.afford(50.0 * (listed.len() * listed[0].items.len()) as f64).is_ok()
        })?;
        if is_complete || (is_known && listed.len() > 1) || (!is_small && !listed.is_empty()) {
            return finish(
                listed,
                is_complete,
                branch::METHOD,
                Vec::from_iter((!is_complete).then(|| report::INCOMPLETE.into())),
            );
        }
    }
    let mut undecided = None;
    if is_small {
        let solutions = boxes.solve(&scope.rows, Wanted::All)?;
        listed.clear();
        for solution in &solutions.found {
            let cells: Vec<_> = solution.extents.iter().map(|extent| extent.cell).collect();
            if cells.iter().any(|&cell| system.model.domain(cell).is_real()) && !is_known {
                return Err(wording::undetermined(system.model, &cells));
            }
            solution.write(&mut simulator.values);
            listed.push(report::solution(question, &simulator.values));
        }
        let is_complete = solutions.is_complete() && solutions.found.iter().all(|solution| solution.extents.is_empty());
        undecided = finish(listed, is_complete, search::METHOD, search::doubts(system, &solutions))?;
        if is_complete || !solutions.found.is_empty() {
            return Ok(undecided);
        }
    }
    let draft = Draft { system, scope: &scope, values: &system.model.values, objective: None, wanted: &[] };
    let Some(linear) = (if is_known { None } else { draft.linearize(&scope.rows)? }) else { return Ok(undecided) };
    let mut listed = Vec::new();
    scope.variables.iter().for_each(|&cell| simulator.values[cell as usize] = system.nearest(cell, system.guess(cell)));
    let outcome = linear.programme.minimize(&linear.objective, system.budget, &mut |point| {
        let holds = linear.settle(&scope, simulator, point)?;
        listed.extend(holds.then(|| report::solution(question, &simulator.values)));
        Ok(holds.then_some(0.0))
    })?;
    match outcome {
        Outcome::Infeasible => Ok(Some(Finding::none(linear.method(), vec![draft.blame()?]))),
        _ if listed.is_empty() => Ok(undecided),
        _ => finish(listed, false, linear.method(), vec![report::INCOMPLETE.into()]),
    }
}
