//! Scales a programme and solves it with microlp.
//!
//! A guarded constraint with no usable big-M, and a whole number too wide for microlp, are left out at
//! first. They are branched on here, where a solution breaks them. If a short search does not finish, `tighten`
//! finds smaller big-M values.

mod pose;
mod tighten;
mod verify;

use microlp::SolveOptions;

use self::pose::Form;
use super::{Affine, Constraint, Programme, Sign};
use crate::budget::{Budget, Stop};
use crate::interval::Interval;

/// Nodes of branch and bound, each counted once for every row and column.
const WORK: f64 = 1e7;
/// How many programmes are solved for the branches that are made here.
const MOST_BRANCHES: f64 = 3000.0;
/// A big-M beyond this multiple of its row's size would drown the row in rounding.
const LARGEST_M: f64 = 1e7;

pub enum Solved {
    /// `bound` is below the objective at `point` only if the search stopped at its limit.
    Best {
        point: Vec<f64>,
        bound: f64,
    },
    Infeasible,
    Unbounded,
    Failed,
}

/// A part of the programme, with a lower bound on its objective.
#[derive(Clone)]
struct Branch {
    truths: Vec<(usize, bool)>,
    narrowed: Vec<(usize, Interval)>,
    bound: f64,
}

impl Branch {
    const WHOLE: Branch = Branch { truths: Vec::new(), narrowed: Vec::new(), bound: f64::NEG_INFINITY };
}

pub struct Solver<'a> {
    programme: &'a Programme,
    objective: Affine,
    budget: &'a Budget,
    /// By column: the unit in which microlp sees it.
    units: Vec<f64>,
    /// By constraint: the most that its gap can be at a solution that matters.
    reach: Vec<f64>,
    /// The best solution that is known, from which microlp starts.
    known: Option<Vec<f64>>,
    work: f64,
    /// The work that the search at hand may do.
    limit: f64,
    pub skips_lazy: bool,
    pub margin: f64,
}

/// Units that bring the coefficients, the constants and the bounds near 1, by rounds of geometric means.
fn units(programme: &Programme) -> Vec<f64> {
    let mut logs = vec![0.0; programme.columns.len()];
    for _ in 0..6 {
        let ends = |bounds: Interval| [bounds.lo, bounds.hi].into_iter().filter(|end| end.is_normal());
        let mut sums: Vec<(f64, f64)> = (programme.columns.iter())
            .map(|column| ends(column.bounds).fold((0.0, 0.0), |(sum, n), end| (sum + end.abs().log2(), n + 1.0)))
            .collect();
        for Constraint { gap, .. } in programme.constraints.iter().filter(|row| !row.gap.terms.is_empty()) {
            let sizes = gap.terms.iter().map(|&(column, by)| by.abs().log2() + logs[column as usize]);
            let mean = sizes.sum::<f64>() / gap.terms.len() as f64;
            let level = if gap.constant == 0.0 { mean } else { (mean + gap.constant.abs().log2()) / 2.0 };
            for &(column, by) in &gap.terms {
                sums[column as usize].0 += level - by.abs().log2();
                sums[column as usize].1 += 1.0;
            }
        }
        for ((log, (sum, count)), column) in logs.iter_mut().zip(sums).zip(&programme.columns) {
            *log = if column.whole || count == 0.0 { 0.0 } else { sum / count };
        }
    }
    logs.into_iter().map(|log| log.round().exp2()).collect()
}

impl<'a> Solver<'a> {
    pub fn new(programme: &'a Programme, objective: &Affine, budget: &'a Budget) -> Result<Solver<'a>, Stop> {
        let entries: usize = programme.constraints.iter().map(|row| row.gap.terms.len() + 2).sum();
        budget.afford(200.0 * (entries + programme.columns.len()) as f64)?;
        let (objective, units) = (objective.clone().merged(), units(programme));
        let (reach, known, work, limit) = (Vec::new(), None, 0.0, WORK);
        Ok(Solver { programme, objective, budget, units, reach, known, work, limit, skips_lazy: false, margin: 0.0 })
    }

    /// The largest coefficient, in the columns' units.
    fn size(&self, form: &Affine) -> f64 {
        form.terms.iter().map(|&(column, by)| by.abs() * self.units[column as usize]).fold(0.0, f64::max)
    }

    /// What must be at most 0.
    fn gap(&self, row: &Constraint) -> Affine {
        let size = self.size(&row.gap).max(1e-3 * row.gap.constant.abs());
        row.gap.clone() + Affine::constant(if row.sign == Sign::Negative { self.margin * size } else { 0.0 })
    }

    /// The size of a row, beside which its big-M is large or small.
    fn scale(&self, gap: &Affine) -> f64 {
        self.size(gap).max(gap.constant.abs())
    }

    fn big_m(&self, at: usize) -> Option<f64> {
        let most = self.reach[at].max(0.0);
        (most <= LARGEST_M * self.scale(&self.programme.constraints[at].gap)).then_some(most)
    }

    fn rows(&self) -> impl Iterator<Item = (usize, &'a Constraint)> + use<'a> {
        let skips_lazy = self.skips_lazy;
        self.programme.constraints.iter().enumerate().filter(move |(_, row)| !(row.lazy && skips_lazy))
    }

    /// 0 where a guard applies, and 1 where it does not.
    fn release(&self, (condition, truth): (usize, bool)) -> Affine {
        let value = self.programme.conditions[condition].clone();
        if truth { Affine::constant(1.0) - value } else { value }
    }

    fn bounds(&self, branch: &Branch) -> Vec<Interval> {
        let mut bounds: Vec<Interval> = self.programme.columns.iter().map(|column| column.bounds).collect();
        branch.narrowed.iter().for_each(|&(column, range)| bounds[column] = bounds[column].meet(range));
        bounds
    }

    /// The work that a node counts for.
    fn extent(&self) -> f64 {
        (self.programme.columns.len() + self.programme.constraints.len()) as f64 + 20.0
    }

    /// Solves a branch without what is left out. A `weight` of 0 asks for any solution.
    fn relax(&mut self, branch: &Branch, weight: f64) -> Result<Solved, Stop> {
        self.budget.check()?;
        let weight = weight / self.size(&self.objective).max(1e-300);
        let Some(posed) = self.pose(branch, self.objective.clone() * weight, Form::Whole) else {
            return Ok(Solved::Infeasible);
        };
        let size = self.extent();
        let nodes = ((self.limit - self.work) / size).max(50.0) as u64;
        let mut options = SolveOptions::default();
        let start = |point: &Vec<f64>| posed.start(point.iter().zip(&self.units).map(|(x, unit)| x / unit));
        options.warm_start = self.known.as_ref().map(start);
        (options.int_tol, options.tolerances.feasibility) = (1e-9, 1e-9);
        let outcome = match self.drive(&posed.problem, options, nodes)? {
            Ok(outcome) => outcome,
            Err(microlp::Error::Infeasible) if self.is_empty(branch)? => return Ok(Solved::Infeasible),
            Err(microlp::Error::Unbounded) if self.has_ray(branch, self.objective.clone() * weight)? => {
                return Ok(Solved::Unbounded);
            }
            Err(_) => return Ok(Solved::Failed),
        };
        self.work += size * (outcome.stats().nodes_solved + 10) as f64;
        let Some(solution) = outcome.solution() else { return Ok(Solved::Failed) };
        let values = self.programme.columns.iter().enumerate().zip(&self.units);
        let tidy =
            |x: f64, whole: bool| if (x - x.round()).abs() <= if whole { 1e-7 } else { 1e-13 } { x.round() } else { x };
        let point: Vec<f64> =
            values.map(|((at, column), unit)| tidy(posed.value(solution, at), column.whole) * unit).collect();
        let bound = match outcome.stats().best_bound {
            _ if !point.iter().all(|x| x.is_finite()) => return Ok(Solved::Failed),
            _ if outcome.is_optimal() => self.objective.at(&point),
            bound => bound.map_or(f64::NEG_INFINITY, |bound| bound / weight + self.objective.constant),
        };
        Ok(Solved::Best { point, bound })
    }

    /// The two halves of a branch, split on something left out that the point breaks. With no point, any
    /// condition that is left out will do.
    fn split(&self, branch: &Branch, point: Option<&[f64]>) -> Option<[Branch; 2]> {
        let mut halves = [branch.clone(), branch.clone()];
        for (at, row) in self.rows() {
            let is_open = |guard: &(usize, bool)| branch.truths.iter().all(|known| known.0 != guard.0);
            let (Some(guard), gap) = (row.guard.filter(is_open), self.gap(row)) else { continue };
            let is_broken =
                |point: &[f64]| self.release(guard).at(point) < 0.5 && gap.at(point) > 1e-9 * self.size(&gap);
            if self.big_m(at).is_none() && point.is_none_or(is_broken) {
                halves.iter_mut().zip([false, true]).for_each(|(half, truth)| half.truths.push((guard.0, truth)));
                return Some(halves);
            }
        }
        let mut columns = point?.iter().zip(&self.programme.columns).enumerate();
        let (column, (x, _)) = columns.find(|(_, (x, column))| column.whole && x.fract() != 0.0)?;
        halves[0].narrowed.push((column, Interval::new(f64::NEG_INFINITY, x.floor())));
        halves[1].narrowed.push((column, Interval::new(x.ceil(), f64::INFINITY)));
        Some(halves)
    }

    pub fn solve(&mut self) -> Result<Solved, Stop> {
        self.reach = self.programme.constraints.iter().map(|row| self.gap(row).range.hi).collect();
        let solved = if self.may_tighten() { self.solve_in_rounds() } else { self.search_for(WORK) };
        (self.known, self.work, self.limit) = (None, 0.0, WORK);
        Ok(match solved? {
            Solved::Best { point, bound } => Solved::Best { bound: bound - self.unseen_gain(&point)?, point },
            other => other,
        })
    }

    fn search_for(&mut self, limit: f64) -> Result<Solved, Stop> {
        (self.work, self.limit) = (0.0, limit);
        self.search(Branch::WHOLE, 1.0)
    }

    /// Branch and bound, lowest bound first.
    fn search(&mut self, root: Branch, weight: f64) -> Result<Solved, Stop> {
        let (mut open, mut best, mut floor) = (vec![root], None::<(f64, Vec<f64>)>, f64::INFINITY);
        for turn in 0.. {
            let Some(next) = (0..open.len()).rev().min_by(|&a, &b| open[a].bound.total_cmp(&open[b].bound)) else {
                break;
            };
            let mut branch = open.remove(next);
            let is_beaten = |bound: f64| best.as_ref().is_some_and(|best| weight == 0.0 || bound >= best.0);
            if is_beaten(branch.bound) {
                break;
            }
            if turn as f64 >= MOST_BRANCHES * self.limit / WORK || self.work > self.limit {
                floor = floor.min(branch.bound);
                break;
            }
            match self.relax(&branch, weight)? {
                Solved::Infeasible => {}
                Solved::Failed => floor = floor.min(branch.bound),
                Solved::Unbounded => match self.split(&branch, None) {
                    Some(halves) => open.extend(halves),
                    // With rational coefficients, one whole solution is enough to follow the ray from.
                    None => match if weight == 0.0 { Solved::Failed } else { self.search(branch, 0.0)? } {
                        Solved::Best { .. } => return Ok(Solved::Unbounded),
                        Solved::Infeasible => {}
                        _ => floor = f64::NEG_INFINITY,
                    },
                },
                Solved::Best { bound, .. } if is_beaten(bound) => {}
                Solved::Best { point, bound } => {
                    branch.bound = bound;
                    if let Some(halves) = self.split(&branch, Some(&point)) {
                        open.extend(halves);
                        continue;
                    }
                    let value = self.objective.at(&point);
                    floor = floor.min(bound);
                    best = best.filter(|best| best.0 <= value).or(Some((value, point)));
                }
            }
        }
        Ok(match best {
            Some((_, point)) => Solved::Best { point, bound: floor },
            None if floor == f64::INFINITY => Solved::Infeasible,
            None => Solved::Failed,
        })
    }

    /// The best point of the piece that holds `inside`, with no margin.
    pub fn edge_beside(&mut self, inside: &[f64]) -> Result<Option<Vec<f64>>, Stop> {
        let truths = self.programme.conditions.iter().map(|truth| truth.at(inside) > 0.5).enumerate().collect();
        let wholes = (0..inside.len()).filter(|&column| self.programme.columns[column].whole);
        let narrowed = wholes.map(|column| (column, Interval::point(inside[column]))).collect();
        self.margin = 0.0;
        let solved = self.relax(&Branch { truths, narrowed, bound: f64::NEG_INFINITY }, 1.0)?;
        Ok(if let Solved::Best { point, .. } = solved { Some(point) } else { None })
    }
}
