//! Linear, whole-number and piecewise-linear programmes.
//!
//! `translate` turns expressions into columns and constraints, with a binary column for each condition, and `tighten`
//! and `cuts` bring the relaxation near to their hull. Vertices and plans are proposed on floats: by the back ends in
//! `solver` and `highs`, or by `interior`. `exact` makes a certificate of a proposal, and `tree` a proof of many
//! certificates. Nothing counts until `judge::certificate` has accepted it, but for the bound of a search by HiGHS.

mod affine;
mod cuts;
mod exact;
mod export;
#[cfg(feature = "highs")]
mod highs;
mod interior;
mod propagate;
mod relaxation;
mod solver;
#[cfg(test)]
mod tests;
mod tighten;
mod translate;
mod tree;

use std::rc::Rc;

pub use affine::Affine;
use affine::Key;
use dashu_ratio::RBig;
use rustc_hash::FxHashMap;
use tighten::Test;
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
    /// Whether it is real, and yet whole at every solution.
    is_stepped: bool,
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
    purpose: Purpose,
    origin: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Plain,
    /// It keeps a maximum up to an operand.
    Floor,
    /// It only stops a maximum from exceeding both its operands, which an optimum often does by itself.
    Cap,
    /// Another row stands in for its big-M.
    Implied,
}

impl Constraint {
    fn is_cap(&self) -> bool {
        self.purpose == Purpose::Cap
    }

    /// The column of the maximum that it is about, which was made after those of the operands.
    fn maximum(&self) -> Option<usize> {
        self.row.gap.floats().last().filter(|_| matches!(self.purpose, Purpose::Floor | Purpose::Cap)).map(|own| own.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Microlp,
    Highs,
}

/// What a query asks of a search.
#[derive(Clone, Copy, Default)]
pub struct Options {
    pub backend: Option<Backend>,
    /// It may stop once the best value is within this share of the bound.
    pub within: f64,
    /// What the objective is multiplied by, if the best value and the bound are to be shown as it goes.
    pub shown: Option<f64>,
}

impl Options {
    pub fn has_highs(&self) -> bool {
        cfg!(feature = "highs") && self.backend != Some(Backend::Microlp)
    }
}

#[derive(Clone, Default)]
pub struct Programme {
    columns: Vec<Column>,
    constraints: Vec<Constraint>,
    /// Real columns that equal the greatest of some forms in earlier columns, in order.
    derived: Vec<(usize, Vec<Form>)>,
    /// The truth of each comparison with 0.
    compared: FxHashMap<(Key, Sign), Affine>,
    /// By the column of its truth.
    tested: FxHashMap<usize, Test>,
    /// The positive part of each form. Kinks at one place share it, which keeps the relaxation tight.
    hinges: FxHashMap<Key, Affine>,
    /// The greater of two forms that have maxima in them.
    maxima: FxHashMap<[Key; 2], Affine>,
    /// The caller's number for what it is writing, which each new constraint keeps.
    pub origin: u32,
}

/// With fewer rows than this, microlp is as quick as an interior-point method.
const FEW_ROWS: usize = 100;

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

/// How a search ended.
pub struct Ending {
    pub outcome: Outcome,
    /// The limit that cut it short.
    pub stop: Option<Stop>,
    /// Whether the bound rests on the word of HiGHS.
    pub is_vouched: bool,
}

/// Takes a point, by column, and gives the objective there if the point is a solution of the model.
pub type Judge<'a> = &'a mut dyn FnMut(&[RBig]) -> Result<Option<f64>, Stop>;

impl Programme {
    /// A new column, which lies in `range` at every solution.
    pub fn column(&mut self, bounds: Interval, range: Interval, whole: bool) -> Affine {
        let ends = [bounds.lo, bounds.hi].map(Scalar::read);
        let hull = ends[0].enclosure().hull(ends[1].enclosure());
        let range = Some(range.meet(hull)).filter(|range| !range.is_empty()).unwrap_or(hull);
        self.columns.push(Column { ends, range, whole, is_stepped: false });
        Affine::column(self.columns.len() as u32 - 1, range)
    }

    pub fn require(&mut self, gap: Affine, sign: Sign) {
        self.require_if(None, gap, sign, Purpose::Plain);
    }

    /// Requires a new column to equal a form.
    pub fn define(&mut self, column: &Affine, value: Affine) {
        if let [(at, _)] = column.terms[..]
            && !self.columns[at as usize].whole
        {
            self.derive(at as usize, vec![value.form.clone()]);
        }
        self.require(column.clone() - value, Sign::Zero);
    }

    /// Notes that a real column is the greatest of some forms.
    fn derive(&mut self, column: usize, forms: Vec<Form>) {
        let is_whole = |x: &Scalar| x.is_whole() && x.doubt() == 0.0;
        let is_stepped = |(column, by): &(u32, Scalar)| self.is_stepped(*column) && is_whole(by);
        let is_stepped = forms.iter().all(|form| is_whole(&form.constant) && form.terms.iter().all(is_stepped));
        self.columns[column].is_stepped = is_stepped;
        self.derived.push((column, forms));
    }

    fn is_stepped(&self, column: u32) -> bool {
        self.columns[column as usize].whole || self.columns[column as usize].is_stepped
    }

    fn require_if(&mut self, guard: Option<Guard>, gap: Affine, sign: Sign, purpose: Purpose) {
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
        let row = Rc::new(Row { gap: gap.form, sign });
        self.constraints.push(Constraint { row, reach, guard, purpose, origin: self.origin });
    }

    /// The greatest step of which the terms' sum is always a multiple.
    fn lattice(&self, form: &Form) -> Option<RBig> {
        let is_stepped = |(column, by): &(u32, Scalar)| self.is_stepped(*column) && by.doubt() == 0.0;
        let first = form.terms.first().filter(|_| form.terms.iter().all(is_stepped))?.1.exact();
        let first = Some(first * first.signum()).filter(|first| !first.is_zero())?;
        Some(form.terms.iter().fold(first, |step, (_, by)| {
            let parts = (by.exact() / &step).into_parts().1;
            step / RBig::from(parts)
        }))
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// Whether the solutions form a convex set.
    pub fn is_convex(&self) -> bool {
        self.columns.iter().all(|column| !column.whole)
    }

    /// Whether tighter ranges would make the programme easier.
    pub fn has_conditions(&self) -> bool {
        self.constraints.iter().any(|constraint| constraint.guard.is_some())
    }

    /// Seeks the least value, and shows `judge` the best point, even after a limit.
    pub fn search(&self, objective: &Affine, options: Options, budget: &Budget, judge: Judge) -> Result<Ending, Stop> {
        let objective = objective.clone().merged();
        if let Some(core) = self.convex_core(&objective) {
            return core.search(&objective, options, budget, &mut |point| judge(&self.with_maxima(point)));
        }
        let mut tree = Tree::new(self, &objective, options, budget)?;
        let stop = tree.run().err();
        Ok(Ending { outcome: tree.conclude(judge)?, stop, is_vouched: tree.is_vouched })
    }

    /// Like `search`, for a caller that has no use for a search that was cut short.
    pub fn minimize(&self, objective: &Affine, budget: &Budget, judge: Judge) -> Result<Outcome, Stop> {
        let ending = self.search(objective, Options::default(), budget, judge)?;
        ending.stop.map_or(Ok(ending.outcome), Err)
    }

    /// Whether it is proved that there is no solution.
    pub fn is_infeasible(&self, budget: &Budget) -> Result<bool, Stop> {
        Ok(matches!(self.minimize(&Affine::constant(0.0), budget, &mut |_| Ok(Some(0.0)))?, Outcome::Infeasible))
    }
}
