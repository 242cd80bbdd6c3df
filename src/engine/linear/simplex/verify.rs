//! Checks microlp's word. It takes any coefficient below its tolerance for 0, however large the column may get.

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution, SolveOptions};

use super::{Affine, Branch, Form, Sign, Solver};
use crate::budget::Stop;

/// A cost below this share of the largest may go unseen.
const FAINT: f64 = 1e-9;

/// The share of its terms by which a sum may miss 0, after elimination among this many numbers.
fn rounding(numbers: &[f64]) -> f64 {
    let count = numbers.iter().filter(|&&x| x != 0.0).count() as f64;
    (16.0 * f64::EPSILON * count * count).min(1e-9)
}

/// A number within [-1, 1] that microlp gave, without what rounding left of a 0.
fn cleaned(x: f64) -> f64 {
    if x.abs() < 1e-13 { 0.0 } else { x }
}

impl Solver<'_> {
    fn optimum(&self, problem: &Problem) -> Result<Option<Solution>, Stop> {
        let outcome = self.drive(problem, SolveOptions::default(), 1)?.ok().filter(|outcome| outcome.is_optimal());
        Ok(outcome.and_then(|outcome| outcome.solution().cloned()))
    }

    /// Whether some direction keeps every row and makes `aim` fall for ever.
    pub(super) fn has_ray(&self, branch: &Branch, aim: Affine) -> Result<bool, Stop> {
        let Some(rays) = self.pose(branch, aim, Form::Rays) else { return Ok(false) };
        let Some(ray) = self.optimum(&rays.problem)?.filter(|ray| ray.objective() < -1e-9) else { return Ok(false) };
        let ray: Vec<f64> =
            self.units.iter().enumerate().map(|(at, unit)| cleaned(rays.value(&ray, at)) * unit).collect();
        let rounding = rounding(&ray);
        Ok(self.gaps(branch, Form::Rays).into_iter().all(|(mut gap, sign)| {
            gap.constant = 0.0;
            let slope = if sign == Sign::Zero { gap.at(&ray).abs() } else { gap.at(&ray) };
            slope <= rounding * gap.size_at(&ray)
        }))
    }

    /// Whether a branch that microlp found no point of has none. By Farkas's lemma, some sum of its rows and bounds
    /// then reads as a positive number that is at most 0, unless only the whole numbers are at fault.
    pub(super) fn is_empty(&self, branch: &Branch) -> Result<bool, Stop> {
        let mut rows = self.gaps(branch, Form::Whole);
        for (at, bounds) in self.bounds(branch).into_iter().enumerate() {
            let ends = [(bounds.lo, -1.0), (bounds.hi, 1.0)].into_iter().filter(|end| end.0.is_finite());
            let column = Affine::column(at as u32, bounds);
            rows.extend(ends.map(|(end, side)| ((column.clone() - Affine::constant(end)) * side, Sign::AtMostZero)));
        }
        rows.retain(|row| !row.0.terms.is_empty());
        let (mut problem, mut columns) =
            (Problem::new(OptimizationDirection::Maximize), vec![Vec::new(); self.units.len()]);
        let mut shares = Vec::with_capacity(rows.len());
        for (gap, sign) in &rows {
            let size = self.size(gap);
            let share = problem.add_var(gap.constant / size, (if *sign == Sign::Zero { -1.0 } else { 0.0 }, 1.0));
            for &(at, by) in &gap.terms {
                columns[at as usize].push((share, by * self.units[at as usize] / size));
            }
            shares.push(share);
        }
        columns
            .iter()
            .filter(|terms| !terms.is_empty())
            .for_each(|terms| problem.add_constraint(terms, ComparisonOp::Eq, 0.0));
        let Some(sum) = self.optimum(&problem)? else { return Ok(false) };
        if sum.objective() <= 1e-12 {
            return Ok(self.programme.columns.iter().any(|column| column.whole));
        }
        let share = |share| cleaned(sum.var_value_raw(share));
        let rounding = rounding(&shares.into_iter().map(share).collect::<Vec<_>>());
        Ok(columns.iter().all(|terms| {
            let terms = terms.iter().map(|&(row, by)| share(row) * by);
            terms.clone().sum::<f64>().abs() <= rounding * terms.map(f64::abs).sum::<f64>()
        }))
    }

    /// The most that the objective's faint terms could still gain, at points that are no worse than this one.
    pub(super) fn unseen_gain(&self, point: &[f64]) -> Result<f64, Stop> {
        let cutoff = self.objective.at(point) + FAINT * self.objective.size_at(point);
        let (mut faint, mut gain) = (self.objective.clone(), 0.0);
        faint.constant = 0.0;
        loop {
            let visible = FAINT * self.size(&faint);
            faint.terms.retain(|&(at, by)| by.abs() * self.units[at as usize] < visible);
            if faint.terms.is_empty() {
                return Ok(gain);
            }
            // The cutoff's row is badly scaled and can defeat microlp. Without it the bound is only looser.
            let least = match self.least(&faint, cutoff)? {
                None => self.least(&faint, f64::INFINITY)?,
                least => least,
            };
            gain += least.map_or(f64::INFINITY, |least| (faint.at(point) - least).max(0.0));
        }
    }

    /// The least value of these terms in the relaxation, where the objective is at most `cutoff`.
    fn least(&self, terms: &Affine, cutoff: f64) -> Result<Option<f64>, Stop> {
        let size = self.size(terms);
        let Some(posed) = self.pose(&Branch::WHOLE, terms.clone() * (1.0 / size), Form::Relaxed(cutoff)) else {
            return Ok(None);
        };
        Ok(self.optimum(&posed.problem)?.map(|best| size * best.objective()))
    }
}
