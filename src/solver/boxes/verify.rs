//! Puts the points that the search finds on floats before the judge.

use super::space::Space;
use super::{Problem, Role, Solution, Solutions};
use crate::interval::Interval;
use crate::judge::tolerance::DIGITS;
use crate::judge::{Claim, Verdict};
use crate::model::Instance;

const MOST_REFINED: usize = 100;

pub struct Verifier<'a> {
    problem: Problem<'a>,
    /// The problem's, and its objective.
    rows: Vec<Instance>,
    /// By cell. It is filled when it is first needed.
    values: Vec<f64>,
    refined: usize,
}

impl<'a> Verifier<'a> {
    pub fn new(space: &Space, problem: &Problem<'a>) -> Verifier<'a> {
        Verifier {
            problem: *problem,
            rows: problem.instances.iter().chain(&space.objective).copied().collect(),
            values: Vec::new(),
            refined: 0,
        }
    }

    fn claim<T>(&mut self, solution: &mut Solution, ask: impl FnOnce(&Claim, &mut [f64]) -> T) -> T {
        let Problem { model, values, role, budget, .. } = self.problem;
        if self.values.is_empty() {
            self.values.extend_from_slice(values);
        }
        solution.write(&mut self.values);
        let claim = Claim { model, rows: &self.rows, is_open: &|cell| role(cell) != Role::Known, budget };
        let reply = ask(&claim, &mut self.values);
        solution.values.iter_mut().for_each(|(cell, x)| *x = self.values[*cell as usize]);
        reply
    }

    /// Whether it stands for a true solution, to which it is then moved. A limit that ends the check rejects it.
    pub fn accepts(&mut self, solution: &mut Solution) -> bool {
        let is_blurred = solution.blur > 0.0;
        let verdict =
            self.claim(solution, |claim, values| if is_blurred { claim.examine(values) } else { claim.check(values) });
        verdict.is_ok_and(|verdict| verdict != Verdict::Fails)
    }

    /// Like `accepts`, for the many points that a search comes by. Only the first few may take many digits.
    pub fn accepts_in_passing(&mut self, mut solution: Solution) -> bool {
        self.claim(&mut solution, |claim, values| claim.is_clear(values)) == Ok(true) || {
            self.refined += 1;
            self.refined <= MOST_REFINED && self.accepts(&mut solution)
        }
    }

    /// Whether the model is undefined somewhere beside a point, or is too large for that to be told.
    pub fn confirms_pole(&mut self, mut solution: Solution) -> bool {
        let cell = solution.values[0].0;
        let edges = self.claim(&mut solution, |claim, values| claim.edges(values, cell));
        edges.is_none_or(|edges| edges.iter().any(|edge| !edge.1))
    }

    /// Keeps the true solutions, each once. The place of any other is undecided.
    pub fn sift(&mut self, space: &Space, solutions: &mut Solutions) {
        for mut solution in std::mem::take(&mut solutions.found) {
            let reach = solution.blur;
            let about = |&(cell, x): &(_, f64)| (cell, Interval::new(x - reach, x + reach));
            let is_variable = |value: &&(_, f64)| space.variables.iter().any(|variable| variable.cell == value.0);
            if !self.accepts(&mut solution) {
                solutions.undecided.push(solution.values.iter().filter(is_variable).map(about).collect());
                continue;
            }
            let is_twin = |other: &Solution| {
                let is_same =
                    |(a, b): (&(_, f64), &(_, f64))| !is_variable(&a) || (a.1 - b.1).abs() <= DIGITS * a.1.abs();
                other.blur > 0.0 && other.values.iter().zip(&solution.values).all(is_same)
            };
            if solution.blur == 0.0 || !solutions.found.iter().any(is_twin) {
                solutions.found.push(solution);
            }
        }
    }
}
