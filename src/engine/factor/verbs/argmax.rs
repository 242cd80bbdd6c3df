//! `argmax`: the likeliest values of some variables, the rest being summed out.

use super::Task;
use super::statistics::free_choice;
use crate::answer::{Data, Finding, Guarantee, Rank, Status};
use crate::base::error::Error;
use crate::base::phrase;
use crate::engine::factor::compile::Compiler;
use crate::engine::factor::problem::Problem;
use crate::model::{Instance, Output, Question};
use crate::numeric::random;
use crate::solver::infer::bound::{self, Found};
use crate::solver::infer::innovation::{self, Innovations};
use crate::solver::infer::network::{Lists, Var};
use crate::solver::infer::table::Weight;
use crate::solver::infer::{Demand, Halt, Method, Op, Outcome, Solver, narrow};

/// The variables whose values are compared.
pub fn chosen(question: &Question, compiler: &mut Compiler) -> Outcome<Vec<Var>> {
    let model = &question.model;
    if question.listed {
        let var = |output: &Output| compiler.term_of(output.formula()).map(|term| compiler.name_term(&term));
        return question.outputs.iter().map(var).collect();
    }
    if compiler.hidden.is_empty() {
        return Ok((0..).zip(&compiler.about).filter(|own| own.1.is_random).map(|own| own.0).collect());
    }
    compiler.vars_for(model.named().filter(|&cell| model.is_unknown(cell)))
}

pub fn ops(question: &Question, problem: &Problem, chosen: &[Var]) -> Outcome<Vec<Op>> {
    if let Some(at) = chosen.iter().position(|&var| problem.free.has(var)).filter(|_| question.listed) {
        return Err(free_choice(&question.outputs[at].name).into());
    }
    let mut is_summed = vec![true; problem.network.sizes.len()];
    chosen.iter().for_each(|&var| is_summed[var as usize] = false);
    problem.random().unmark_functions(&mut is_summed);
    let mut ops: Vec<Op> =
        is_summed.into_iter().map(|is_summed| if is_summed { Op::Sum } else { Op::Follow }).collect();
    chosen.iter().for_each(|&var| ops[var as usize] = Op::Max);
    Ok(ops)
}

/// Elimination that costs less is not worth a search.
const CHEAP: f64 = 1e8;

/// The best assignments by branch and bound, if the query is one that it can answer.
fn search(task: &Task, limit: f64) -> Outcome<Option<Found>> {
    let (network, job) = (task.problem.random(), &task.job);
    let needed: Vec<bool> = task.ops.iter().map(|&op| op == Op::Max).collect();
    let (innovations, core) = Innovations::peel(network, &needed, innovation::ROUNDING, job.budget)?;
    if core.open().any(|var| task.ops[var as usize] == Op::Sum) {
        return Ok(None);
    }
    let mut found = bound::search(&core, task.question.top.unwrap_or(1), limit, job)?;
    found.best.iter_mut().for_each(|(world, _)| innovations.draw(network, world, &mut random::stream(0, 0)));
    Ok(Some(found))
}

/// The best assignments, and the log of the total weight if that came with them.
fn rank(task: &Task, result: &mut Finding) -> Outcome<(Found, Option<f64>)> {
    task.problem.tabulated()?;
    let (most, job) = (task.demand().most_work, &task.job);
    result.method = "branch and bound".into();
    let solver = match task.using().is_none().then(|| task.solver()) {
        Some(Ok(solver)) => solver,
        Some(Err(Halt::Wide(reason))) => return Ok((search(task, most)?.ok_or(Halt::Wide(reason))?, None)),
        Some(Err(halt)) => return Err(halt),
        None => {
            let error = Error::new("`using search` cannot sum over the variables that are not listed");
            let error = error.with_hint("ask `argmax` with no list, or leave `using` out");
            return Ok((search(task, most)?.ok_or(error)?, None));
        }
    };
    // The tables themselves must be read, whatever the method.
    let (work, cells) =
        (solver.method.work(&solver.core), solver.core.scopes.iter().map(|scope| solver.core.cells(scope)));
    let is_cheap = work <= CHEAP || work.is_infinite() || work <= 1000.0 * cells.sum::<f64>();
    if !is_cheap && let Some(found) = search(task, work / 8.0)?.filter(|found| found.ceiling.is_none()) {
        return Ok((found, None));
    }
    let mut best = solver.best(task.question.top.unwrap_or(1), job)?;
    best.iter_mut().for_each(|(world, _)| solver.innovations.draw(solver.network, world, &mut random::stream(0, 0)));
    result.method = solver.method.name().into();
    // The same tree gives the total, but one without the innovations may be much smaller.
    let is_narrow = !matches!(&solver.method, Method::Eliminate { tree, .. } if tree.widest > 1e4);
    Ok((Found { best, ceiling: None }, is_narrow.then(|| solver.total(job)).transpose()?.map(Weight::ln)))
}

fn log_total(task: &Task, notes: &mut Vec<String>) -> Outcome<f64> {
    let (network, job, none) = (task.problem.random(), &task.job, Lists::default());
    let demand = Demand { keeps: false, ..Demand::FIRST_CHOICE };
    let solver = match Solver::summing(network, &none, demand, job) {
        Ok(solver) if solver.method.work(&solver.core) > CHEAP => {
            Solver::summing(network, &none, Demand { tolerance: innovation::PRINTING, ..demand }, job).unwrap_or(solver)
        }
        Err(Halt::Wide(reason)) => {
            notes.push(format!("`prob` is missing, because it needs the total weight. {reason}"));
            return Ok(f64::NAN);
        }
        solver => solver?,
    };
    notes.extend(solver.innovations.note());
    Ok(solver.total(job)?.ln())
}

pub fn run(task: &mut Task) -> Outcome<Finding> {
    let question = task.question;
    let formulas: Vec<Instance> = question.ranked().iter().map(Output::formula).collect();
    let (reader, mut result) = (task.reader(&formulas)?, Finding::new(Status::Ok, Guarantee::Exact, ""));
    let (problem, job, none) = (&task.problem, &task.job, Lists::default());
    let (Found { best, ceiling }, total) = rank(task, &mut result)?;
    if let Some(ceiling) = ceiling {
        (result.status, result.guarantee) = (Status::Unknown, Guarantee::Numeric);
        result
            .notes
            .push("The model is too wide to eliminate, and the search stopped before it could prove the best.".into());
        result.notes.extend(
            ceiling
                .is_finite()
                .then(|| format!("No other assignment has a log weight above {}.", phrase::number(ceiling))),
        );
    }
    let total = total.map_or_else(|| log_total(task, &mut result.notes), Ok)?;
    let is_open = |&var: &Var| problem.free.has(var) || task.ops[var as usize] == Op::Sum;
    let mut open: Vec<Var> = reader.vars().filter(is_open).collect();
    open.sort_unstable();
    open.dedup();
    job.budget.afford(32.0 * best.len() as f64 * formulas.len() as f64)?;
    let mut likeliest = Vec::new();
    for (mut world, log_weight) in best {
        job.budget.check()?;
        if !open.is_empty() {
            let fixed = problem.network.open().filter(|var| !is_open(var)).map(|var| (var, world[var as usize]));
            let (rest, narrowing) =
                narrow::given(&problem.network, &fixed.collect::<Vec<_>>(), job.budget)?.ok_or(Halt::Impossible)?;
            let solver = Solver::new(&rest, &vec![Op::Max; world.len()], &none, Demand::ONLY_CHOICE, job)?;
            world = solver.best(1, job)?.swap_remove(0).0;
            narrowing.restore(&mut world);
        }
        let mut values = Vec::new();
        reader.read(problem, &world, &mut Vec::new(), &mut values);
        let prob = (log_weight - total).exp();
        likeliest.push((values, Rank { log_weight, prob: if prob > 1.0 { 1.0 } else { prob } }));
    }
    if !open.is_empty() {
        let names = phrase::list(open.iter().map(|&var| format!("`{}`", problem.compiler.name(var))));
        result.notes.push(format!(
            "The ranking does not cover {names}: what is shown is one likeliest way to fill in the rest."
        ));
    }
    Ok(Finding { data: Data::Likeliest(likeliest), ..result })
}
