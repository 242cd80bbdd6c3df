//! `solve` on a relational model: by search, or by elimination where search loses its way.

use std::collections::BTreeSet;

use super::Task;
use crate::answer::tally::Tally;
use crate::answer::{Data, Finding, Guarantee, Solution, Status};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::expr::Bits;
use crate::numeric::random;
use crate::solver::infer::network::{Lists, union};
use crate::solver::infer::search::{Ended, Search};
use crate::solver::infer::{Demand, Halt, Method, Op, Outcome, Solver};

/// The work of the first search and of the last.
const LIMITS: [f64; 2] = [5e7, 3e10];
const MOST_ROWS: usize = 1_000_000;

pub fn run(task: &mut Task) -> Outcome<Finding> {
    task.problem.tabulated()?;
    let question = task.question;
    let reader = task.reader(&Tally::formulas(question))?;
    let (problem, job, network) = (&task.problem, &task.job, &task.problem.network);
    let wanted = question.top.unwrap_or(if question.all { MOST_ROWS } else { 1 }).min(MOST_ROWS);
    let distinct = problem.open(&union([&reader.vars().collect::<Vec<_>>()[..]]));
    // One more than is wanted shows that there are others.
    let (mut seen, mut rows, mut scratch) = (BTreeSet::new(), Vec::<Vec<f64>>::new(), Vec::new());
    let mut visit = |world: &[u32]| -> Result<bool, Stop> {
        let mut values = Vec::new();
        reader.read(problem, world, &mut scratch, &mut values);
        job.budget.afford(rows.len() as f64 * (150.0 + 40.0 * values.len() as f64))?;
        if seen.insert(values.iter().map(|&x| Bits::new(x)).collect::<Vec<Bits>>()) {
            rows.push(values);
        }
        Ok(rows.len() <= wanted)
    };
    let search = |limit| Search { network, distinct: Some(&distinct), limit, whole: false };
    let (mut ended, mut method) = (search(LIMITS[0]).run(job.budget, &mut visit)?, "search");
    if ended == Ended::OutOfWork {
        let (mut ops, none) = (vec![Op::Sum; network.sizes.len()], Lists::default());
        distinct.iter().for_each(|&var| ops[var as usize] = Op::Max);
        let demand = Demand { most_work: 3e9, lists: false, ..Demand::FIRST_CHOICE };
        match Solver::new(network, &ops, &none, demand, job) {
            Ok(solver @ Solver { method: Method::Eliminate { .. }, .. }) => {
                let (mut best, mut is_wanted) = (solver.best(wanted + 1, job)?, true);
                for (world, _) in &mut best {
                    solver.innovations.draw(network, world, &mut random::stream(0, 0));
                    is_wanted = is_wanted && visit(world)?;
                }
                if !is_wanted || best.len() <= wanted {
                    (ended, method) = (Ended::Complete, solver.method.name());
                }
            }
            Ok(_) | Err(Halt::Wide(_)) => {}
            Err(halt) => return Err(halt),
        }
    }
    if ended == Ended::OutOfWork {
        let limit = if question.all || question.top.is_some() { LIMITS[1] } else { LIMITS[1] / 3.0 };
        ended = search(limit).run(job.budget, &mut visit)?;
    }
    if rows.is_empty() && ended == Ended::Complete {
        return Err(Halt::Impossible);
    }
    let (mut result, has_more) = (Finding::new(Status::Ok, Guarantee::Exact, method), rows.len() > wanted);
    rows.truncate(wanted);
    rows.sort_by(|a, b| {
        a.iter().zip(b).map(|(a, b)| a.total_cmp(b)).find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    });
    if (ended == Ended::OutOfWork && rows.len() < wanted) || (has_more && wanted == MOST_ROWS) {
        result.status = Status::Unknown;
        let found = phrase::count(rows.len(), "solution");
        result.notes.push(format!(
            "The search stopped after {found}, and there may be more. Narrow the model, or ask `count`."
        ));
    } else if has_more {
        result.notes.push("There are other solutions: `solve all` lists them, and `count` counts them.".into());
    } else if ended == Ended::OutOfWork {
        result.notes.push("There may be other solutions.".into());
    }
    result.data = Data::Solutions(rows.into_iter().map(Solution::of_items).collect());
    Ok(result)
}
