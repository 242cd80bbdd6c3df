//! `argmax`: the likeliest values of some variables, the rest being summed out.

use super::statistics::free_choice;
use super::{Task, answer};
use crate::answer::{Answer, Value};
use crate::engine::factor::compile::Compiler;
use crate::engine::factor::infer::{Demand, Halt, Op, Outcome, Solver, innovation, narrow};
use crate::engine::factor::network::{Lists, Var};
use crate::engine::factor::problem::Problem;
use crate::model::{Instance, Output, Question};
use crate::{phrase, random};

pub fn columns(question: &Question) -> &[Output] {
    if question.shown.is_empty() { &question.outputs } else { &question.shown }
}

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

pub fn run(task: &mut Task) -> Outcome<Answer> {
    let question = task.question;
    let formulas: Vec<Instance> = columns(question).iter().map(Output::formula).collect();
    let reader = task.reader(&formulas)?;
    let (problem, job, none) = (&task.problem, &task.job, Lists::default());
    let solver = task.solver()?;
    let mut best = solver.best(question.top.unwrap_or(1), job)?;
    for (world, _) in &mut best {
        solver.innovations.draw(solver.network, world, &mut random::stream(0, 0));
    }
    let (mut result, work) = (answer(question, solver.method.name(), Vec::new()), solver.method.work(&solver.core));
    drop(solver);
    let tolerance = if work > 3e7 { innovation::PRINTING } else { innovation::ROUNDING };
    let demand = Demand { keeps: false, tolerance, ..Demand::FIRST_CHOICE };
    let total = match Solver::summing(problem.random(), &none, demand, job) {
        Err(Halt::Wide(reason)) => {
            result.notes.push(format!("`prob` is missing, because it needs the total weight. {reason}"));
            f64::NAN
        }
        solver => solver
            .and_then(|solver| {
                result.notes.extend(solver.innovations.note());
                solver.total(job)
            })?
            .ln(),
    };
    let is_open = |&var: &Var| problem.free.has(var) || task.ops[var as usize] == Op::Sum;
    let mut open: Vec<Var> = reader.vars().filter(is_open).collect();
    open.sort_unstable();
    open.dedup();
    job.budget.afford(32.0 * best.len() as f64 * formulas.len() as f64)?;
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
        let cells =
            values.into_iter().zip(columns(question)).map(|(x, output)| question.model.present(x, output.kind()));
        let prob = (log_weight - total).exp();
        result.rows.push(cells.chain([log_weight, if prob > 1.0 { 1.0 } else { prob }].map(Value::real)).collect());
    }
    if !open.is_empty() {
        let names = phrase::list(open.iter().map(|&var| format!("`{}`", problem.compiler.name(var))));
        result.notes.push(format!(
            "The ranking does not cover {names}: what is shown is one likeliest way to fill in the rest."
        ));
    }
    Ok(result)
}
