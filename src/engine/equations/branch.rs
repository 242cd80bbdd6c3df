//! Finds every solution of a schedule, depth first. Each block is searched alone, given one solution
//! of the steps before it, so a long chain of small blocks costs no more than the sum of them.

use crate::base::budget::Stop;
use crate::judge::Verdict;
use crate::mcse::schedule::{Method, Schedule, Step};
use crate::mcse::search::{Boxes, MOST_DIMENSIONS};
use crate::mcse::simulate::Simulator;
use crate::mcse::system::{Row, Sense, System};
use crate::solver::boxes::{QUICK, Wanted};

pub const METHOD: &str = "interval search, block by block";

/// How many searches, and how many runs of a step, a quick effort pays for.
const SEARCHES: f64 = 600.0;
const STEPS: f64 = 1e6;

/// Whether the steps have few enough forks for this effort.
pub fn suits(system: System, schedule: &Schedule, steps: &[u32], effort: f64) -> bool {
    let (mut choices, mut searches) = (1.0, 0.0);
    for &step in steps.iter().filter(|&&step| schedule.may_branch(step)) {
        let cells = schedule.cells_of(system, step);
        match schedule.steps[step as usize] {
            Step::Choose(cell) => choices *= system.model.domain(cell).size().unwrap_or(usize::MAX) as f64,
            _ if cells.len() > MOST_DIMENSIONS => return false,
            _ => searches += 1.0,
        }
    }
    choices <= 4096.0 && choices * searches <= SEARCHES * effort / QUICK
}

/// Shows `visit` each solution until it returns false. Returns whether it has seen them all.
pub fn explore(
    simulator: &mut Simulator,
    steps: &[u32],
    effort: f64,
    visit: &mut dyn FnMut(&[f64]) -> bool,
) -> Result<bool, Stop> {
    let (schedule, unknown) = (simulator.schedule, &simulator.system.source.unknown);
    let is_fork = |step: &u32| {
        schedule.may_branch(*step)
            || schedule.block_at(*step).is_some_and(|block| !matches!(block.method, Method::Linear))
    };
    let mut forks: Vec<(usize, Vec<Vec<f64>>)> = Vec::new();
    let (mut at, mut spent) = (0, 0.0);
    while spent <= effort / QUICK {
        simulator.system.budget.check()?;
        let fork = at + steps[at..].iter().take_while(|step| !is_fork(step)).count();
        spent += (fork + 1 - at) as f64 / STEPS;
        match simulator.run(&steps[at..fork])? {
            _ if simulator.shaky => return Ok(false),
            Some(fault) if fault.refutes() && !simulator.may_be_drift(&fault)? => {}
            Some(_) => return Ok(false),
            None if fork < steps.len() => match ways(simulator, &steps[fork..], effort, &mut spent)? {
                Some(ways) => forks.push((fork, ways)),
                None => return Ok(false),
            },
            None if simulator.verify(steps, &|cell| unknown[cell as usize])? == Verdict::Fails => return Ok(false),
            None if visit(&simulator.values) => {}
            None => return Ok(false),
        }
        while forks.pop_if(|fork| fork.1.is_empty()).is_some() {}
        let Some((fork, way)) = forks.last_mut().and_then(|(fork, ways)| Some((*fork, ways.pop()?))) else {
            return Ok(true);
        };
        simulator.adopt(steps[fork], &way);
        at = fork + 1;
    }
    Ok(false)
}

/// Every solution of the first step, with the first to try last, if they can be listed.
fn ways(simulator: &mut Simulator, steps: &[u32], effort: f64, spent: &mut f64) -> Result<Option<Vec<Vec<f64>>>, Stop> {
    let (system, schedule, step) = (simulator.system, simulator.schedule, steps[0]);
    let cells = schedule.cells_of(system, step);
    if let Step::Choose(cell) = schedule.steps[step as usize] {
        let domain = system.model.domain(cell);
        return Ok(Some((0..domain.values().len()).rev().map(|at| vec![domain.at(at)]).collect()));
    }
    if !schedule.may_branch(step) {
        simulator.unique = true;
        match simulator.step(step)? {
            _ if !simulator.unique => {}
            None => return Ok(Some(vec![simulator.get(cells)])),
            Some(fault) => return Ok(fault.refutes().then(Vec::new)),
        }
    }
    // The conditions that follow at once may be all that bounds the block.
    let checks = steps[1..].iter().map_while(|&step| schedule.check_at(step));
    let mut rows: Vec<Row> = schedule.rows_of(step).to_vec();
    rows.extend(checks.filter(|&row| system.form(row).sense != Sense::Equal));
    let is_open = &|cell| cells.contains(&cell);
    let solutions =
        Boxes { system, values: &simulator.values, is_open, instruments: &[], effort }.solve(&rows, Wanted::All)?;
    *spent += 1.0 / SEARCHES;
    if !solutions.is_complete() || solutions.found.iter().any(|solution| !solution.extents.is_empty()) {
        return Ok(None);
    }
    let points = solutions.found.iter().rev().map(|solution| {
        solution.write(&mut simulator.values);
        simulator.get(cells)
    });
    Ok(Some(points.collect()))
}
