//! Linear, whole-number and piecewise-linear programmes.
//!
//! `translate` turns expressions into columns and constraints, with a binary column for each condition.
//! `simplex` hands them to microlp, with big-M values from the columns' ranges. The caller checks every
//! point against its model, so rounding in the solver can weaken an answer but not falsify it.

mod affine;
mod simplex;
mod translate;

pub use affine::Affine;
use affine::Key;
use rustc_hash::FxHashMap;
use simplex::{Solved, Solver};

use crate::budget::{Budget, Stop};
use crate::interval::Interval;

/// How far, relative to its size, a strict inequality is kept from equality.
const MARGIN: f64 = 1e-6;

#[derive(Clone)]
struct Column {
    bounds: Interval,
    whole: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Sign {
    Zero,
    AtMostZero,
    Negative,
}

#[derive(Clone)]
struct Constraint {
    gap: Affine,
    sign: Sign,
    /// The constraint applies only where this condition has this truth.
    guard: Option<(usize, bool)>,
    /// Whether it only stops a maximum from exceeding both its operands, which an optimum often does by itself.
    lazy: bool,
}

#[derive(Clone, Default)]
pub struct Programme {
    columns: Vec<Column>,
    constraints: Vec<Constraint>,
    /// Each is 0 or 1.
    conditions: Vec<Affine>,
    /// The truth of each comparison with 0.
    compared: FxHashMap<(Key, Sign), Affine>,
    /// By the column of a comparison: its condition, and the form that is not positive where it holds.
    tested: FxHashMap<u32, (usize, Affine)>,
    /// The positive part of each form. Kinks at one place share it, which keeps the relaxation tight.
    hinges: FxHashMap<Key, Affine>,
}

pub enum Outcome {
    /// No point has a lower objective than this.
    Bounded(f64),
    Infeasible,
    Unbounded,
    /// Nothing is proved.
    Failed,
}

/// Takes a point, by column, and gives the objective there if the point is a solution of the model.
pub type Judge<'a> = &'a mut dyn FnMut(&[f64]) -> Result<Option<f64>, Stop>;

impl Programme {
    /// A new column, which lies in `range` at every solution.
    pub fn column(&mut self, bounds: Interval, range: Interval, whole: bool) -> Affine {
        self.columns.push(Column { bounds, whole });
        Affine::column(self.columns.len() as u32 - 1, range.meet(bounds))
    }

    pub fn require(&mut self, gap: Affine, sign: Sign) {
        self.require_if(None, gap, sign, false);
    }

    fn require_if(&mut self, guard: Option<(usize, bool)>, gap: Affine, sign: Sign, lazy: bool) {
        let (mut gap, mut sign) = (gap.merged(), sign);
        if let Some(step) = self.lattice(&gap) {
            let steps = gap.constant / step;
            let miss = (steps - steps.round()).abs();
            if sign != Sign::Zero {
                // On a lattice, a strict inequality is a plain one a step further in.
                let is_on = miss <= 1e-12 * steps.abs();
                let tight = if is_on { steps.round() + f64::from(sign == Sign::Negative) } else { steps.ceil() };
                let shift = tight * step - gap.constant;
                (gap, sign) = (gap + Affine::constant(shift), Sign::AtMostZero);
            } else if miss > 1e-9 * steps.abs().max(1.0) {
                gap = Affine::constant(1.0);
            }
        }
        self.constraints.push(Constraint { gap, sign, guard, lazy });
    }

    /// A step of which the terms' sum is always a multiple.
    fn lattice(&self, form: &Affine) -> Option<f64> {
        let least = form.terms.iter().map(|term| term.1.abs()).min_by(f64::total_cmp)?;
        let divides = |step: &f64| {
            let is_multiple = |times: f64| times < 1e9 && (times - times.round()).abs() <= 1e-14 * times;
            form.terms.iter().all(|&(at, by)| self.columns[at as usize].whole && is_multiple(by.abs() / step))
        };
        let step = [least, 1.0, 0.5, 0.1, 0.01].into_iter().find(divides)?;
        let euclid = |mut a: f64, mut b: f64| {
            while b != 0.0 {
                (a, b) = (b, a % b);
            }
            a
        };
        Some(step * form.terms.iter().map(|term| (term.1.abs() / step).round()).fold(0.0, euclid))
    }

    /// Whether the solutions form a convex set.
    pub fn is_convex(&self) -> bool {
        self.conditions.is_empty() && self.columns.iter().all(|column| !column.whole)
    }

    /// Whether tighter ranges would make the programme easier.
    pub fn has_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    pub fn has_strict(&self) -> bool {
        self.constraints.iter().any(|constraint| constraint.sign == Sign::Negative)
    }

    /// Shows `judge` the best points that it finds. Strict inequalities are first taken as plain ones,
    /// which gives the bound, and then kept clear of equality if the point needs that.
    pub fn minimize(&self, objective: &Affine, budget: &Budget, judge: Judge) -> Result<Outcome, Stop> {
        let mut solver = Solver::new(self, objective, budget)?;
        let mut attains = |point: &[f64], bound: f64| {
            let value = judge(point)?;
            Ok::<_, Stop>(value.is_some_and(|value| value - bound <= 1e-9 * objective.size_at(point)))
        };
        if self.constraints.iter().any(|constraint| constraint.lazy) {
            solver.skips_lazy = true;
            match solver.solve()? {
                Solved::Infeasible => return Ok(Outcome::Infeasible),
                Solved::Best { point, bound } if attains(&point, bound)? => return Ok(Outcome::Bounded(bound)),
                _ => solver.skips_lazy = false,
            }
        }
        let closed = solver.solve()?;
        let outcome = match closed {
            Solved::Best { ref point, bound } if attains(point, bound)? => return Ok(Outcome::Bounded(bound)),
            Solved::Best { bound, .. } => Outcome::Bounded(bound),
            Solved::Infeasible => return Ok(Outcome::Infeasible),
            Solved::Unbounded => Outcome::Unbounded,
            Solved::Failed => return Ok(Outcome::Failed),
        };
        if !self.has_strict() {
            return Ok(outcome);
        }
        solver.margin = MARGIN;
        match (solver.solve()?, outcome) {
            (Solved::Unbounded, _) => Ok(Outcome::Unbounded),
            (_, Outcome::Unbounded) => Ok(Outcome::Failed),
            (Solved::Best { point: inside, .. }, outcome) => {
                let edge = solver.edge_beside(&inside)?.unwrap_or_else(|| inside.clone());
                for share in [0.0, 1e-6, 1e-4, 1e-2, 1.0] {
                    let point: Vec<f64> = edge.iter().zip(&inside).map(|(a, b)| a + share * (b - a)).collect();
                    if attains(&point, objective.at(&point))? {
                        break;
                    }
                }
                Ok(outcome)
            }
            (_, outcome) => Ok(outcome),
        }
    }

    /// Whether it is proved that there is no solution.
    pub fn is_infeasible(&self, budget: &Budget) -> Result<bool, Stop> {
        Ok(matches!(Solver::new(self, &Affine::constant(0.0), budget)?.solve()?, Solved::Infeasible))
    }
}
