//! The one way to the float solver. It solves linear programmes, and whatever it says is only a proposal.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use good_lp::{
    DualValues, Expression, ProblemVariables, ResolutionError, Solution, SolutionWithDual, SolverModel, WithTimeLimit,
    variable,
};
use microlp::ComparisonOp;

use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;

/// A programme with fewer entries than this is solved in milliseconds, so nothing need be able to stop it.
const SMALL: usize = 1500;
/// How often the budget is checked while a large one is solved.
const POLL: Duration = Duration::from_millis(20);

/// Asks for the least cost.
#[derive(Clone, Default)]
pub struct Lp {
    pub costs: Vec<f64>,
    pub bounds: Vec<Interval>,
    pub rows: Vec<Line>,
}

/// The terms sum to `limit`, or to at most that.
#[derive(Clone)]
pub struct Line {
    pub terms: Vec<(usize, f64)>,
    pub limit: f64,
    pub is_equation: bool,
}

pub enum Proposal<T> {
    Optimal(T),
    Infeasible,
    /// The programme is unbounded, or the solver failed.
    Nothing,
}

pub struct Solved {
    pub point: Vec<f64>,
    /// By row: how fast the cost falls as its limit rises.
    pub multipliers: Vec<f64>,
    pub basis: Basis,
}

/// The solver's state, from which a programme with narrower bounds takes a few pivots.
#[derive(Clone)]
pub struct Basis {
    solution: microlp::Solution,
    entries: usize,
}

impl Lp {
    pub fn entries(&self) -> usize {
        self.costs.len() + self.rows.iter().map(|row| 1 + row.terms.len()).sum::<usize>()
    }

    pub fn solve(self, budget: &Budget) -> Result<Proposal<Solved>, Stop> {
        // The solver's own limit falls after the budget's, so it never shapes an answer.
        let left = budget.limits().time.map(|limit| limit.saturating_sub(budget.elapsed()).as_secs_f64() + 1.0);
        watched(self.entries(), budget, move || self.run(left))
    }

    fn run(self, seconds: Option<f64>) -> Proposal<Solved> {
        let mut variables = ProblemVariables::new();
        let columns: Vec<_> =
            self.bounds.iter().map(|ends| variables.add(variable().clamp(ends.lo, ends.hi))).collect();
        let sum = |terms: &mut dyn Iterator<Item = (usize, f64)>| {
            let mut sum = Expression::with_capacity(terms.size_hint().0);
            terms.for_each(|(column, by)| sum.add_mul(by, columns[column]));
            sum
        };
        let cost = sum(&mut self.costs.iter().copied().enumerate());
        // Presolve would move the multipliers of some rows onto bounds that no certificate knows.
        let mut model = variables.minimise(cost).using(good_lp::microlp).set_presolve(false);
        let mut rows = Vec::with_capacity(self.rows.len());
        for row in &self.rows {
            let terms = sum(&mut row.terms.iter().copied());
            rows.push(model.add_constraint(if row.is_equation { terms.eq(row.limit) } else { terms.leq(row.limit) }));
        }
        if let Some(seconds) = seconds {
            model = model.with_time_limit(seconds.min(1e9));
        }
        match model.solve() {
            Ok(mut solution) => {
                let point = columns.iter().map(|&column| solution.value(column)).collect();
                let duals = solution.compute_dual();
                let multipliers = rows.into_iter().map(|row| -duals.dual(row)).collect();
                let basis = Basis { solution: solution.into_inner(), entries: self.entries() };
                Proposal::Optimal(Solved { point, multipliers, basis })
            }
            Err(ResolutionError::Infeasible) => Proposal::Infeasible,
            Err(_) => Proposal::Nothing,
        }
    }
}

impl Basis {
    /// Solves again, with a column kept to a range that its value has left.
    pub fn narrowed(self, column: usize, range: Interval, budget: &Budget) -> Result<Proposal<Solved>, Stop> {
        let Basis { solution, entries } = self;
        watched(entries, budget, move || {
            let Some((variable, x)) = solution.iter().nth(column) else { return Proposal::Nothing };
            let (side, end) = if x < range.lo { (ComparisonOp::Ge, range.lo) } else { (ComparisonOp::Le, range.hi) };
            let outcome = match range.is_point() {
                true => solution.fix_var(variable, end),
                false => solution.add_constraint([(variable, 1.0)], side, end).map(|added| added.0),
            };
            match outcome.map(|outcome| outcome.into_solution()) {
                Ok(Ok(solution)) => Proposal::Optimal(Solved {
                    point: solution.iter().map(|column| column.1).collect(),
                    multipliers: solution.duals().unwrap_or_default().iter().map(|dual| -dual).collect(),
                    basis: Basis { solution, entries },
                }),
                Err(microlp::Error::Infeasible) => Proposal::Infeasible,
                _ => Proposal::Nothing,
            }
        })
    }
}

/// Runs the solver, and gives up waiting when the budget says so. It cannot be run in slices of time, because one that
/// is resumed may end at another vertex. So a large programme gets a thread, which is left to finish by itself.
fn watched(
    entries: usize,
    budget: &Budget,
    solve: impl FnOnce() -> Proposal<Solved> + Send + 'static,
) -> Result<Proposal<Solved>, Stop> {
    budget.check()?;
    if entries < SMALL {
        let proposal = solve();
        return budget.check().map(|()| proposal);
    }
    let (sender, receiver) = mpsc::channel();
    // If no thread starts, the sender is dropped and there is no proposal.
    drop(std::thread::Builder::new().spawn(move || drop(sender.send(solve()))));
    loop {
        let received = receiver.recv_timeout(POLL);
        budget.check()?;
        match received {
            Ok(proposal) => return Ok(proposal),
            Err(RecvTimeoutError::Disconnected) => return Ok(Proposal::Nothing),
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}
