//! Optimality-based bound tightening. Once a solution is known, only better ones matter, and over those the
//! linear relaxation bounds each guarded row far more closely than propagation does.

use super::{Branch, Form, Solved, Solver, WORK};
use crate::budget::Stop;

/// A round solves a linear programme for each guarded row. Their number times the extent is at most this.
const MOST_TIGHTENED: f64 = 3e5;
/// The big-M that is guessed for a row that has none, beside the row's size.
const GUESSED_M: f64 = 300.0;

impl Solver<'_> {
    fn guarded(&self) -> Vec<usize> {
        self.rows().filter(|(_, row)| row.guard.is_some()).map(|(at, _)| at).collect()
    }

    pub(super) fn may_tighten(&self) -> bool {
        let count = self.guarded().len();
        count > 0 && count as f64 * self.extent() <= MOST_TIGHTENED && self.objective.value().is_none()
    }

    /// Ever longer searches, each with the big-M values that the best solution so far allows.
    pub(super) fn solve_in_rounds(&mut self) -> Result<Solved, Stop> {
        let mut floor = f64::NEG_INFINITY;
        for share in [0.03, 0.2, 1.0] {
            if let Some(point) = &self.known {
                self.tighten(self.objective.at(point) + 1e-7 * self.objective.size_at(point))?;
            }
            match self.search_for(share * WORK)? {
                Solved::Best { point, bound } => {
                    floor = floor.max(bound);
                    self.offer(point);
                }
                Solved::Failed => {}
                _ if self.known.is_some() => {}
                solved => return Ok(solved),
            }
            if self.known.as_ref().is_some_and(|point| self.objective.at(point) <= floor) {
                break;
            }
            self.guess()?;
        }
        let best = |point: Vec<f64>| Solved::Best { bound: floor.min(self.objective.at(&point)), point };
        Ok(self.known.clone().map_or(Solved::Failed, best))
    }

    fn offer(&mut self, point: Vec<f64>) {
        if self.known.as_ref().is_none_or(|known| self.objective.at(&point) <= self.objective.at(known)) {
            self.known = Some(point);
        }
    }

    /// Seeks a solution with guesses for the big-M values that are missing. A guess can only lose solutions.
    fn guess(&mut self) -> Result<(), Stop> {
        let proved = self.reach.clone();
        for at in self.guarded() {
            if self.big_m(at).is_none() {
                self.reach[at] = GUESSED_M * self.scale(&self.programme.constraints[at].gap);
            }
        }
        if self.reach != proved
            && let Solved::Best { point, .. } = self.search_for(0.03 * WORK)?
        {
            self.offer(point);
        }
        self.reach = proved;
        Ok(())
    }

    /// Bounds each guarded row where the objective is at most `cutoff`. A second pass gains from the first.
    fn tighten(&mut self, cutoff: f64) -> Result<(), Stop> {
        for at in self.guarded().repeat(2) {
            self.budget.check()?;
            let gap = self.gap(&self.programme.constraints[at]);
            if self.reach[at] <= 0.0 || gap.value().is_some() {
                continue;
            }
            let size = self.size(&gap);
            let relaxation = self.pose(&Branch::WHOLE, gap.clone() * (-1.0 / size), Form::Relaxed(cutoff));
            let Some(posed) = relaxation else { continue };
            let Ok(outcome) = self.drive(&posed.problem, Default::default(), 1)? else { continue };
            let Some(solution) = outcome.solution().filter(|_| outcome.is_optimal()) else { break };
            let most = gap.constant - size * solution.objective();
            self.reach[at] = self.reach[at].min(most + 1e-5 * most.abs().max(self.scale(&gap)));
        }
        Ok(())
    }
}
