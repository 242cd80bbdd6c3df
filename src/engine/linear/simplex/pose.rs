//! Puts one branch to microlp, and runs it in slices so that it can be stopped.

use std::time::Duration;

use microlp::{
    ComparisonOp, OptimizationDirection, Problem, ResumeOptions, Solution, SolveOptions, SolveOutcome,
    TerminationReason, Variable,
};

use super::{Affine, Branch, Sign, Solver};
use crate::budget::Stop;
use crate::interval::Interval;

/// How often the budget is checked.
const SLICE: Duration = Duration::from_millis(100);
/// Pivots, each counted once for every row and column.
const PIVOT_WORK: f64 = 2e10;
/// This many pivots for each row, column and node are taken for a cycle.
const CYCLING: f64 = 50.0;
const WIDEST_WHOLE: f64 = 1e9;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Whole,
    /// The linear relaxation, where the programme's own objective is at most this.
    Relaxed(f64),
    /// The directions, within a unit box, in which the relaxation goes on for ever.
    Rays,
}

pub(super) struct Posed {
    pub problem: Problem,
    /// By column. One with no bounds is the difference of two: microlp would follow it along a ray that costs
    /// nothing, and then cycle or call the problem unbounded.
    variables: Vec<(Variable, Option<Variable>)>,
}

impl Posed {
    pub fn value(&self, solution: &Solution, column: usize) -> f64 {
        let (plus, minus) = self.variables[column];
        solution.var_value_raw(plus) - minus.map_or(0.0, |minus| solution.var_value_raw(minus))
    }

    pub fn start(&self, values: impl Iterator<Item = f64>) -> Vec<(Variable, f64)> {
        let parts = |(&(plus, minus), x): (&(Variable, Option<Variable>), f64)| match minus {
            Some(minus) => vec![(plus, x.max(0.0)), (minus, (-x).max(0.0))],
            None => vec![(plus, x)],
        };
        self.variables.iter().zip(values).flat_map(parts).collect()
    }
}

impl Solver<'_> {
    /// The problem of minimising `aim`, unless it is plainly infeasible.
    pub(super) fn pose(&self, branch: &Branch, aim: Affine, form: Form) -> Option<Posed> {
        let (mut problem, mut costs) = (Problem::new(OptimizationDirection::Minimize), vec![0.0; self.units.len()]);
        aim.terms.iter().for_each(|&(column, by)| costs[column as usize] = by * self.units[column as usize]);
        let mut variables = Vec::with_capacity(costs.len());
        for (at, Interval { lo, hi }) in self.bounds(branch).into_iter().enumerate() {
            let (cost, unit, is_whole) = (costs[at], self.units[at], self.programme.columns[at].whole);
            let direction = |end: f64| if end.is_finite() { 0.0 } else { end.signum() };
            variables.push(match form {
                _ if lo > hi => return None,
                Form::Rays => (problem.add_var(cost, (direction(lo), direction(hi))), None),
                Form::Whole if is_whole && lo < hi && lo.abs().max(hi.abs()) <= WIDEST_WHOLE => {
                    (problem.add_integer_var(cost, (lo as i32, hi as i32)), None)
                }
                _ if lo.is_infinite() && hi.is_infinite() => {
                    (problem.add_var(cost, (0.0, hi)), Some(problem.add_var(-cost, (0.0, hi))))
                }
                _ => (problem.add_var(cost, (lo / unit, hi / unit)), None),
            });
        }
        for (gap, sign) in self.gaps(branch, form) {
            let (size, op) = (self.size(&gap), if sign == Sign::Zero { ComparisonOp::Eq } else { ComparisonOp::Le });
            if gap.terms.is_empty() {
                if gap.constant == 0.0 || (gap.constant < 0.0 && sign != Sign::Zero) {
                    continue;
                }
                return None;
            }
            let mut terms = Vec::with_capacity(gap.terms.len());
            for &(at, by) in &gap.terms {
                let ((plus, minus), by) = (variables[at as usize], by * self.units[at as usize] / size);
                terms.push((plus, by));
                terms.extend(minus.map(|minus| (minus, -by)));
            }
            problem.add_constraint(terms, op, if form == Form::Rays { 0.0 } else { -gap.constant / size });
        }
        Some(Posed { problem, variables })
    }

    /// The rows that microlp is given.
    pub(super) fn gaps(&self, branch: &Branch, form: Form) -> Vec<(Affine, Sign)> {
        let truths = branch.truths.iter().map(|&guard| (self.release(guard), Sign::Zero));
        let cutoff = match form {
            Form::Relaxed(most) if most.is_finite() => {
                Some((self.objective.clone() - Affine::constant(most), Sign::AtMostZero))
            }
            _ => None,
        };
        let rows = self.rows().filter_map(|(at, row)| match row.guard.filter(|guard| !branch.truths.contains(guard)) {
            None => Some((self.gap(row), row.sign)),
            Some(guard) => Some((self.gap(row) - self.release(guard) * self.big_m(at)?, row.sign)),
        });
        truths.chain(cutoff).chain(rows).map(|(gap, sign)| (gap.merged(), sign)).collect()
    }

    /// Runs microlp until it is done, or past a limit. Its simplex method can cycle.
    pub(super) fn drive(
        &self,
        problem: &Problem,
        mut options: SolveOptions,
        nodes: u64,
    ) -> Result<Result<SolveOutcome, microlp::Error>, Stop> {
        (options.time_limit, options.node_limit) = (Some(SLICE), Some(nodes));
        let (mut solving, size) = (problem.solve_with(options), self.extent());
        loop {
            let outcome = match solving {
                Ok(outcome) if outcome.termination_reason() == TerminationReason::TimeLimit => outcome,
                ended => return Ok(ended),
            };
            self.budget.check()?;
            let (stats, mut options) = (outcome.stats(), ResumeOptions::default());
            let most = (PIVOT_WORK / size).min(CYCLING * size * (stats.nodes_solved + 1) as f64);
            if stats.lp_iterations as f64 > most {
                return Ok(Ok(outcome));
            }
            (options.time_limit, options.node_limit) = (Some(SLICE), Some(nodes.saturating_sub(stats.nodes_solved)));
            solving = outcome.resume_with(options);
        }
    }
}
