//! Solves a relaxation in fractions, from the float solver's proposal if there is one, and has the result checked.

mod lu;
mod simplex;

use dashu_ratio::RBig;
use simplex::{Ending, Simplex};

use super::relaxation::Vertex;
use crate::base::budget::{Budget, Stop};
use crate::judge::certificate::{Level, Problem, fraction, nearest, words};

/// The work of one solve, in operations on short fractions.
pub const MOST_WORK: usize = 12_000_000;
/// Numbers that were rounded may move a bound by this share of the objective's terms, and no more.
const MOST_DOUBT: f64 = 1e-9;

enum Halt {
    Stopped(Stop),
    Spent,
}

struct Meter<'a> {
    budget: &'a Budget,
    work: usize,
    limit: usize,
    next_check: usize,
}

impl Meter<'_> {
    /// Counts the operation that gave a fraction. Reducing one takes time that grows with the square of its length.
    fn spend(&mut self, result: &RBig) -> Result<(), Halt> {
        let words = words(result);
        self.count(if words <= 2 { 1 } else { 2 * words + words * words / 64 })
    }

    fn count(&mut self, work: usize) -> Result<(), Halt> {
        self.work += work;
        if self.work > self.next_check {
            self.next_check = self.work + 10_000;
            self.budget.check().map_err(Halt::Stopped)?;
        }
        if self.work > self.limit { Err(Halt::Spent) } else { Ok(()) }
    }
}

/// The greatest power of ten that is at most about `x`, or 1 if there is none.
pub fn power_of_ten(x: f64) -> RBig {
    RBig::from(10).pow(if x.is_normal() { (x.log10() + 1e-9).floor() as isize } else { 0 })
}

/// Every point from `inside` up to `edge` is a solution. They differ only if `edge` is on the limit of a strict row.
#[derive(Clone)]
pub struct Segment {
    pub edge: Vec<RBig>,
    pub inside: Vec<RBig>,
}

/// What the certificates have shown.
pub enum Proof {
    Empty,
    /// Solutions, and a level that none is below.
    Solved(Segment, Option<Level>),
    /// Solutions, from each of which the objective falls for ever.
    Unbounded(Segment),
    /// The rows conflict, but by no more than the rounding in their numbers.
    Borderline,
    Nothing,
}

/// Solves a problem, or stops at a solution whose objective is at most `enough`. Adds what it does, up to `limit`,
/// to `work`.
pub fn solve(
    problem: Problem,
    start: Option<&Vertex>,
    enough: Option<f64>,
    limit: usize,
    budget: &Budget,
    work: &mut usize,
) -> Result<Proof, Stop> {
    let origin = vec![0.0; problem.ends.len()];
    let (point, multipliers) = (start.map_or(&origin, |start| &start.point), start.map(|start| &start.multipliers[..]));
    let (mut simplex, mut meter) = (Simplex::new(problem, point), Meter { budget, work: 0, limit, next_check: 0 });
    let ending = simplex.run(point, multipliers, enough.map(fraction).as_ref(), &mut meter);
    *work += meter.work;
    let ending = match ending {
        Ok(ending) => ending,
        Err(Halt::Stopped(stop)) => return Err(stop),
        Err(Halt::Spent) => Ending::Early,
    };
    let segment = Segment { edge: simplex.edge(), inside: simplex.inside() };
    let near: Vec<f64> = segment.edge.iter().map(nearest).collect();
    let is_admitted = || {
        problem.admits(&segment.inside, true)
            && (segment.edge == segment.inside || problem.admits(&segment.edge, false))
    };
    Ok(match ending {
        Ending::Infeasible(multipliers) if problem.is_refuted(&multipliers, &near) => Proof::Empty,
        Ending::Infeasible(_) => Proof::Borderline,
        _ if !is_admitted() => Proof::Nothing,
        Ending::Unbounded(ray) if problem.falls_along(&ray) => Proof::Unbounded(segment),
        Ending::Unbounded(_) | Ending::Early => Proof::Solved(segment, None),
        Ending::Optimal(multipliers) => {
            let size =
                problem.objective.floats().map(|(column, by)| by.abs() * near[column].abs().max(1.0)).sum::<f64>();
            match problem.bound(&multipliers, &near) {
                Some((level, doubt)) if doubt <= MOST_DOUBT * size => Proof::Solved(segment, Some(level)),
                _ => Proof::Borderline,
            }
        }
    })
}
