//! Linear, whole-number and piecewise-linear programmes.
//!
//! `translate` turns expressions into columns and constraints, with a binary column for each condition. `tree` is
//! branch and bound over those. At each node `solver` proposes a vertex on floats, and `exact` repairs a proposal that
//! does not do. Nothing counts until `judge::certificate` has accepted it.

mod affine;
mod exact;
mod propagate;
mod relaxation;
mod solver;
#[cfg(test)]
mod tests;
mod translate;
mod tree;

use std::rc::Rc;

pub use affine::Affine;
use affine::Key;
use dashu_ratio::RBig;
use rustc_hash::FxHashMap;
use tree::Tree;

use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
pub use crate::judge::certificate::Sign;
use crate::judge::certificate::{Ends, Form, Row, Scalar, fraction};

#[derive(Clone)]
struct Column {
    ends: Ends,
    /// Where it lies at every solution.
    range: Interval,
    whole: bool,
}

/// A column that is 0 or 1, and one of those values.
#[derive(Clone, Copy)]
struct Guard {
    column: usize,
    truth: bool,
}

impl Guard {
    fn opposite(self) -> Guard {
        Guard { truth: !self.truth, ..self }
    }

    /// Whether it holds throughout these ranges, or nowhere in them.
    fn within(self, ranges: &[Interval]) -> Option<bool> {
        let range = ranges[self.column];
        range.is_point().then_some(range.lo == f64::from(self.truth))
    }
}

#[derive(Clone)]
struct Constraint {
    row: Rc<Row>,
    /// The most that its gap can be at a solution.
    reach: f64,
    /// The constraint applies only where this holds.
    guard: Option<Guard>,
    /// Whether it only stops a maximum from exceeding both its operands, which an optimum often does by itself.
    lazy: bool,
}

#[derive(Clone, Default)]
pub struct Programme {
    columns: Vec<Column>,
    constraints: Vec<Constraint>,
    /// Real columns that equal the greatest of some forms in earlier columns, in order.
    derived: Vec<(usize, Vec<Form>)>,
    /// The truth of each comparison with 0.
    compared: FxHashMap<(Key, Sign), Affine>,
    /// By the column of a comparison: the form that is not positive where it holds.
    tested: FxHashMap<usize, Affine>,
    /// The positive part of each form. Kinks at one place share it, which keeps the relaxation tight.
    hinges: FxHashMap<Key, Affine>,
}

/// What is proved.
#[derive(Debug)]
pub enum Outcome {
    /// The least value, at or beside which the judge accepted a point.
    Least {
        value: f64,
        is_attained: bool,
    },
    /// No point has a lower objective than this, which may be minus infinity.
    Bounded(f64),
    Infeasible,
    Unbounded,
}

/// Takes a point, by column, and gives the objective there if the point is a solution of the model.
pub type Judge<'a> = &'a mut dyn FnMut(&[RBig]) -> Result<Option<f64>, Stop>;

impl Programme {
    /// A new column, which lies in `range` at every solution.
    pub fn column(&mut self, bounds: Interval, range: Interval, whole: bool) -> Affine {
        let ends = [bounds.lo, bounds.hi].map(Scalar::read);
        let hull = ends[0].enclosure().hull(ends[1].enclosure());
        let range = Some(range.meet(hull)).filter(|range| !range.is_empty()).unwrap_or(hull);
        self.columns.push(Column { ends, range, whole });
        Affine::column(self.columns.len() as u32 - 1, range)
    }

    pub fn require(&mut self, gap: Affine, sign: Sign) {
        self.require_if(None, gap, sign, false);
    }

    /// Requires a new column to equal a form.
    pub fn define(&mut self, column: &Affine, value: Affine) {
        if let [(at, _)] = column.terms[..]
            && !self.columns[at as usize].whole
        {
            self.derived.push((at as usize, vec![value.form.clone()]));
        }
        self.require(column.clone() - value, Sign::Zero);
    }

    fn require_if(&mut self, guard: Option<Guard>, gap: Affine, sign: Sign, lazy: bool) {
        let (mut gap, mut sign) = (gap.merged(), sign);
        if let Some(step) = self.lattice(&gap).filter(|_| gap.constant.is_finite()) {
            let steps = gap.constant.exact() / &step;
            let nearest = RBig::from(steps.round());
            let doubt = fraction(gap.constant.doubt()) / &step;
            let is_on = &steps - &doubt <= nearest && nearest <= &steps + &doubt;
            // On a lattice, a strict inequality is a plain one a step further in.
            let tight =
                if is_on { nearest + RBig::from(u8::from(sign == Sign::Negative)) } else { steps.ceil().into() };
            if sign == Sign::Zero && !is_on {
                gap = Affine::constant(1.0);
            } else if doubt < RBig::ONE {
                let tight = Scalar::from(tight * step);
                gap.range = gap.range + (tight.enclosure() - gap.constant.enclosure());
                gap.form.constant = tight;
                sign = if sign == Sign::Zero { sign } else { Sign::AtMostZero };
            }
        }
        let reach = if gap.range.is_empty() { f64::INFINITY } else { gap.range.hi };
        self.constraints.push(Constraint { row: Rc::new(Row { gap: gap.form, sign }), reach, guard, lazy });
    }

    /// The greatest step of which the terms' sum is always a multiple.
    fn lattice(&self, form: &Form) -> Option<RBig> {
        let is_stepped = |(column, by): &(u32, Scalar)| self.columns[*column as usize].whole && by.doubt() == 0.0;
        let first = form.terms.first().filter(|_| form.terms.iter().all(is_stepped))?.1.exact();
        let first = Some(first * first.signum()).filter(|first| !first.is_zero())?;
        Some(form.terms.iter().fold(first, |step, (_, by)| {
            let parts = (by.exact() / &step).into_parts().1;
            step / RBig::from(parts)
        }))
    }

    /// Whether the solutions form a convex set.
    pub fn is_convex(&self) -> bool {
        self.columns.iter().all(|column| !column.whole)
    }

    /// Whether tighter ranges would make the programme easier.
    pub fn has_conditions(&self) -> bool {
        self.constraints.iter().any(|constraint| constraint.guard.is_some())
    }

    /// Seeks the least value, and shows `judge` the best point.
    pub fn minimize(&self, objective: &Affine, budget: &Budget, judge: Judge) -> Result<Outcome, Stop> {
        let objective = objective.clone().merged();
        let mut tree = Tree::new(self, &objective, budget)?;
        tree.search()?;
        tree.conclude(judge)
    }

    /// Whether it is proved that there is no solution.
    pub fn is_infeasible(&self, budget: &Budget) -> Result<bool, Stop> {
        let nothing = Affine::constant(0.0);
        let mut tree = Tree::new(self, &nothing, budget)?;
        tree.search()?;
        Ok(tree.is_empty())
    }
}
