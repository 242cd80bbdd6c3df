//! Solves a relaxation in fractions or in 32 digits, from a proposal if there is one, and has the result checked.

mod field;
mod lu;
mod simplex;

use dashu_ratio::RBig;
use field::Field;
use simplex::{Ending, Simplex};

use super::relaxation::Vertex;
use crate::base::budget::{Budget, Stop};
use crate::judge::certificate::{Double, Form, Level, Problem, Row, Scalar, Sign, fraction, nearest};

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
    /// Counts the operation that gave a number.
    #[inline]
    fn spend(&mut self, result: &impl Field) -> Result<(), Halt> {
        self.count(result.work())
    }

    #[inline]
    fn count(&mut self, work: usize) -> Result<(), Halt> {
        self.work += work;
        if self.work > self.next_check { self.check() } else { Ok(()) }
    }

    #[cold]
    fn check(&mut self) -> Result<(), Halt> {
        self.next_check = self.limit.min(self.work + 10_000);
        self.budget.check().map_err(Halt::Stopped)?;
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
    let (mut simplex, mut meter) =
        (Simplex::<RBig>::new(problem, point), Meter { budget, work: 0, limit, next_check: 0 });
    let is_enough =
        |own: &Simplex<RBig>| enough.is_some_and(|most| problem.objective.exactly_at(&own.edge()) <= fraction(most));
    let ending = simplex.run(point, multipliers, is_enough, &mut meter);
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
        Ending::Optimal(multipliers) => match problem.bound(&multipliers, &near) {
            Some((level, doubt)) if is_slight(doubt, problem, &near) => Proof::Solved(segment, Some(level)),
            _ => Proof::Borderline,
        },
    })
}

fn is_slight(doubt: f64, problem: Problem, near: &[f64]) -> bool {
    let terms = problem.objective.floats().map(|(column, by)| by.abs() * near[column].abs().max(1.0));
    doubt <= MOST_DOUBT * terms.sum::<f64>()
}

/// Like `solve`, in 32 digits, which only ever show an optimum. Its point is the floats nearest to a vertex.
pub fn confirm(problem: Problem, start: &Vertex, budget: &Budget, work: &mut usize) -> Result<Option<Proof>, Stop> {
    if problem.rows.iter().any(|row| row.sign == Sign::Negative) {
        return Ok(None);
    }
    let mut simplex = Simplex::<Double>::new(problem, &start.point);
    let limit = MOST_WORK.max(start.point.len() * problem.rows.len());
    let mut meter = Meter { budget, work: 0, limit, next_check: 0 };
    let ending = simplex.run(&start.point, Some(&start.multipliers), |_| false, &mut meter);
    *work += meter.work;
    let multipliers = match ending {
        Ok(Ending::Optimal(multipliers)) => multipliers,
        Err(Halt::Stopped(stop)) => return Err(stop),
        _ => return Ok(None),
    };
    let point = simplex.edge();
    let near: Vec<f64> = point.iter().map(Field::float).collect();
    if !problem.confirms(&point, &multipliers).is_some_and(|doubt| is_slight(doubt, problem, &near)) {
        return Ok(None);
    }
    let edge: Vec<RBig> = near.iter().copied().map(fraction).collect();
    let value = problem.objective.exactly_at(&edge) - fraction(f64::EPSILON * problem.objective.size_at(&near));
    Ok(Some(Proof::Solved(Segment { inside: edge.clone(), edge }, Some(Level { value, is_open: false }))))
}

/// Whether 32 digits show that the least sum by which a point misses the rows is plainly above 0. `start` is the
/// proposal for that, and `sizes` are the units of the misses.
pub fn refutes(
    problem: Problem,
    start: &Vertex,
    sizes: &[f64],
    budget: &Budget,
    work: &mut usize,
) -> Result<bool, Stop> {
    let (mut point, mut ends) = (start.point.clone(), problem.ends.to_vec());
    let (mut objective, mut rows) = (Form::constant(Scalar::binary(0.0)), Vec::new());
    for (&row, size) in problem.rows.iter().zip(sizes) {
        let (mut gap, is_equation) = (row.gap.clone(), row.sign == Sign::Zero);
        for by in [-size, *size].into_iter().take(1 + usize::from(is_equation)) {
            gap.terms.push((point.len() as u32, Scalar::binary(by)));
            objective.terms.push((point.len() as u32, Scalar::binary(1.0)));
            ends.push([0.0, f64::INFINITY].map(Scalar::binary));
            point.push(Some(-row.gap.at(&start.point) / by).filter(|&miss| miss > MOST_DOUBT).unwrap_or(0.0));
        }
        rows.push(Row { gap, sign: if is_equation { Sign::Zero } else { Sign::AtMostZero } });
    }
    // This is more than rounded numbers may account for.
    let plain = 2.0 * MOST_DOUBT * objective.terms.len() as f64;
    if objective.at(&point) <= plain {
        return Ok(false);
    }
    let elastic = Problem { objective: &objective, rows: &rows.iter().collect::<Vec<_>>(), ends: &ends };
    let start = Vertex { point, multipliers: start.multipliers.clone(), basis: None, is_optimal: true };
    let proof = confirm(elastic, &start, budget, work)?;
    Ok(matches!(proof, Some(Proof::Solved(_, Some(level))) if level.value > fraction(plain)))
}
