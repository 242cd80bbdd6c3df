//! The way to the back ends, through good_lp. They work on floats, and whatever they say is only a proposal.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use good_lp::{
    Constraint, DualValues, Expression, ProblemVariables, ResolutionError, Solution, SolutionWithDual, Solver,
    SolverModel, WithTimeLimit, variable,
};
use microlp::{ComparisonOp, OptimizationDirection, SolveOptions};

use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;

/// A programme with fewer entries than this is solved in milliseconds, so nothing need be able to stop it.
const SMALL: usize = 1500;
/// From a basis, so is one that is this many times larger.
const WARM: usize = 40;
/// How often the budget is checked while a large one is solved.
const POLL: Duration = Duration::from_millis(20);
/// The entries of all the programmes that are solved to cut a conflict down.
const CONFLICT_WORK: usize = 100_000_000;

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
    pub basis: Option<Basis>,
}

/// microlp's state, from which a programme with narrower bounds takes a few pivots.
#[derive(Clone)]
pub struct Basis {
    solution: microlp::Solution,
    entries: usize,
}

/// The solver's own limit falls after the budget's, so it never shapes an answer.
fn seconds_left(budget: &Budget) -> Option<f64> {
    budget.limits().time.map(|limit| (limit.saturating_sub(budget.elapsed()).as_secs_f64() + 1.0).min(1e9))
}

impl Lp {
    pub fn entries(&self) -> usize {
        self.costs.len() + self.rows.iter().map(|row| 1 + row.terms.len()).sum::<usize>()
    }

    /// A back end's model, with its columns and rows. `wholes` are by column, if there are any.
    pub fn model<S: Solver>(
        &self,
        backend: S,
        wholes: &[bool],
    ) -> (S::Model, Vec<good_lp::Variable>, Vec<good_lp::constraint::ConstraintReference>) {
        let mut variables = ProblemVariables::new();
        let column = |(at, ends): (usize, &Interval)| {
            let real = variable().clamp(ends.lo, ends.hi);
            variables.add(if wholes.get(at) == Some(&true) { real.integer() } else { real })
        };
        let columns: Vec<_> = self.bounds.iter().enumerate().map(column).collect();
        let sum = |terms: &mut dyn Iterator<Item = (usize, f64)>| {
            let mut sum = Expression::with_capacity(terms.size_hint().0);
            terms.for_each(|(column, by)| sum.add_mul(by, columns[column]));
            sum
        };
        let mut model = variables.minimise(sum(&mut self.costs.iter().copied().enumerate())).using(backend);
        let constraint = |row: &Line| -> Constraint {
            let terms = sum(&mut row.terms.iter().copied());
            if row.is_equation { terms.eq(row.limit) } else { terms.leq(row.limit) }
        };
        let rows = self.rows.iter().map(|row| model.add_constraint(constraint(row))).collect();
        (model, columns, rows)
    }

    pub fn solve(self, budget: &Budget) -> Result<Proposal<Solved>, Stop> {
        let left = seconds_left(budget);
        Ok(watched(self.entries(), budget, move || self.run(left))?.unwrap_or(Proposal::Nothing))
    }

    fn run(self, seconds: Option<f64>) -> Proposal<Solved> {
        let (model, columns, rows) = self.model(good_lp::microlp, &[]);
        // Presolve would move the multipliers of some rows onto bounds that no certificate knows.
        let model = seconds.into_iter().fold(model.set_presolve(false), WithTimeLimit::with_time_limit);
        match model.solve() {
            Ok(mut solution) => {
                let point = columns.iter().map(|&column| solution.value(column)).collect();
                let duals = solution.compute_dual();
                let multipliers = rows.into_iter().map(|row| -duals.dual(row)).collect();
                let basis = Some(Basis { solution: solution.into_inner(), entries: self.entries() });
                Proposal::Optimal(Solved { point, multipliers, basis })
            }
            Err(ResolutionError::Infeasible) => Proposal::Infeasible,
            Err(_) => Proposal::Nothing,
        }
    }

    /// The best point that microlp's branch and bound finds within some nodes, and how many it took.
    pub fn search(self, wholes: Vec<bool>, nodes: usize, budget: &Budget) -> Result<(Option<Vec<f64>>, usize), Stop> {
        let mut options = SolveOptions::default();
        (options.node_limit, options.mip_gap) = (Some(nodes as u64), 1e-4);
        options.time_limit = seconds_left(budget).map(Duration::from_secs_f64);
        let found = watched(self.entries() * nodes, budget, move || {
            let outcome = self.model(good_lp::microlp, &wholes).0.as_inner().solve_with(options).ok()?;
            let nodes = outcome.stats().nodes_solved as usize;
            Some((outcome.into_solution().ok().map(|found| found.iter().map(|own| own.1).collect()), nodes))
        })?;
        Ok(found.flatten().unwrap_or((None, nodes / 2)))
    }

    /// Some rows that cannot all hold, and whether each of them was found to be needed.
    pub fn conflict(self, budget: &Budget) -> Result<Option<(Vec<usize>, bool)>, Stop> {
        let own = budget.clone();
        Ok(watched(usize::MAX, budget, move || self.filter(&own))?.flatten())
    }

    /// Lowers the greatest miss of any row. The rows with multipliers conflict, and each of them is then dropped if
    /// the rest still miss.
    fn filter(&self, budget: &Budget) -> Option<(Vec<usize>, bool)> {
        let solve = |rows: &[usize]| {
            let mut problem = microlp::Problem::new(OptimizationDirection::Minimize);
            let columns: Vec<_> = self.bounds.iter().map(|ends| problem.add_var(0.0, (ends.lo, ends.hi))).collect();
            let miss = problem.add_var(1.0, (0.0, f64::INFINITY));
            let mut sides = |row: &Line| -> Vec<microlp::Constraint> {
                let side = |sign: &f64| {
                    let terms = row.terms.iter().map(|&(column, by)| (columns[column], sign * by));
                    problem.add_constraint(terms.chain([(miss, -1.0)]), ComparisonOp::Le, sign * row.limit)
                };
                [1.0, -1.0][..=usize::from(row.is_equation)].iter().map(side).collect()
            };
            let sides: Vec<_> = rows.iter().map(|&row| (row, sides(&self.rows[row]))).collect();
            Some((problem.solve().ok()?.into_solution().ok().filter(|own| own.objective() > 0.0)?, sides))
        };
        let (solution, sides) = solve(&(0..self.rows.len()).collect::<Vec<_>>())?;
        let is_priced = |sides: &[_]| sides.iter().any(|&side| solution.dual(side).is_some_and(|y| y.abs() > 1e-12));
        let priced: Vec<usize> = sides.iter().filter(|own| is_priced(&own.1)).map(|own| own.0).collect();
        if priced.len() * self.entries() > CONFLICT_WORK {
            return Some((priced, false));
        }
        let ((mut solution, sides), mut needed) = (solve(&priced)?, Vec::new());
        let least = 1e-6 * solution.objective();
        for (row, sides) in sides {
            budget.check().ok()?;
            let drop = |own: microlp::Solution, side| own.set_rhs(side, f64::INFINITY).ok()?.into_solution().ok();
            match sides.into_iter().try_fold(solution.clone(), drop) {
                Some(rest) if rest.objective() > least => solution = rest,
                _ => needed.push(row),
            }
        }
        Some((needed, true))
    }
}

impl Basis {
    /// Solves again, with a column kept to a range that its value has left.
    pub fn narrowed(self, column: usize, range: Interval, budget: &Budget) -> Result<Proposal<Solved>, Stop> {
        let Basis { solution, entries } = self;
        let proposal = watched(entries / WARM, budget, move || {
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
                    basis: Some(Basis { solution, entries }),
                }),
                Err(microlp::Error::Infeasible) => Proposal::Infeasible,
                _ => Proposal::Nothing,
            }
        })?;
        Ok(proposal.unwrap_or(Proposal::Nothing))
    }
}

/// Runs microlp, and gives up waiting when the budget says so. It cannot be run in slices of time, because one that
/// is resumed may end at another vertex. So a large programme gets a thread, which is left to finish by itself.
fn watched<T: Send + 'static>(
    entries: usize,
    budget: &Budget,
    solve: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>, Stop> {
    budget.check()?;
    if entries < SMALL {
        let result = solve();
        return budget.check().map(|()| Some(result));
    }
    let (sender, receiver) = mpsc::channel();
    // If no thread starts, the sender is dropped and there is no result.
    drop(std::thread::Builder::new().spawn(move || drop(sender.send(solve()))));
    loop {
        let received = receiver.recv_timeout(POLL);
        budget.check()?;
        if !matches!(received, Err(RecvTimeoutError::Timeout)) {
            return Ok(received.ok());
        }
    }
}
