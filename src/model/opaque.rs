//! Calls whose values no formula gives: an unknown function at a point, and a statistic in a query.
//! Each stands in its expression as an unknown cell that nothing defines.

use super::{Cell, Instance, Model};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{Name, Place};
use crate::expr::Number;

/// `unknown f(x in [from, to]) in [lower, upper] increasing grid ..`
#[derive(Clone, Debug)]
pub struct Monotone {
    pub name: Name,
    pub from: f64,
    pub to: f64,
    pub increasing: bool,
    /// Distinct points in order, from `from` to `to`. A point list has none.
    pub grid: Option<Vec<f64>>,
    /// The constant cell that stands for x in the envelopes. Give it a value to evaluate them.
    pub x: Cell,
    /// Formulas of x and of inputs.
    pub lower: Instance,
    pub upper: Instance,
    pub place: Place,
}

impl Monotone {
    pub fn direction(&self) -> &'static str {
        if self.increasing { "increasing" } else { "decreasing" }
    }

    /// Whether the envelopes read no unknown. A query's `with` can make one of an input.
    pub fn is_fixed(&self, model: &Model) -> bool {
        !model.cells(self.lower).iter().chain(model.cells(self.upper)).any(|&cell| model.is_unknown(cell))
    }

    /// The lower and the upper envelope at `x`.
    pub fn envelopes<N: Number>(&self, model: &Model, x: N, value: impl Fn(Cell) -> N, tape: &mut Vec<N>) -> [N; 2] {
        [self.lower, self.upper].map(|envelope| {
            let cells = model.cells(envelope);
            model.template(envelope).expr.eval(tape, |slot| if cells[slot] == self.x { x } else { value(cells[slot]) })
        })
    }

    /// The point, moved into the domain if it misses by a solver's error at most, or else NaN.
    #[inline]
    pub fn admit(&self, x: f64) -> f64 {
        let slack = 1e-9 * (self.to - self.from);
        if self.from - slack <= x && x <= self.to + slack { x.clamp(self.from, self.to) } else { f64::NAN }
    }

    /// The error for a call at a point that `admit` refuses.
    pub fn outside(&self, x: f64) -> Error {
        let [from, to] = [self.from, self.to].map(phrase::number);
        let point = match phrase::number(x) {
            near if near == from || near == to => {
                format!("just {} {near}", if x < self.from { "below" } else { "above" })
            }
            point => format!("at {point}"),
        };
        Error::new(format!("`{}` is used {point}, outside its domain [{from}, {to}]", self.name)).with_hint(
            "widen the domain in its `unknown` declaration, or keep the argument inside with `clamp` or `if`",
        )
    }
}

/// Code of an engine's own, which gives some cells from others as one stage of a forward run.
pub trait Routine: std::fmt::Debug + Send + Sync {
    fn reads(&self, model: &Model) -> Vec<Cell>;
    fn gives(&self) -> Vec<Cell>;

    /// Whether it draws. If so it runs before time starts, with a seed from the draw's stream.
    fn is_random(&self) -> bool {
        false
    }

    /// Gives the instance that is undefined, if there is one.
    fn run(
        &self,
        model: &Model,
        values: &mut [f64],
        scratch: &mut Vec<f64>,
        seed: u64,
        budget: &Budget,
    ) -> Result<Option<Instance>>;

    /// The routine as a function with slopes by some of the cells that it reads, if it is one.
    /// `tolerance` is about the relative error that it may make.
    fn sloped(&self, _varying: &[Cell], _tolerance: f64) -> Option<Box<dyn Sloped>> {
        None
    }
}

/// See [`Routine::sloped`]. It keeps its own scratch space, so each thread needs one.
pub trait Sloped: Send {
    /// `reads` and `gives` are in the routine's order. `slopes` has a row for each of `gives`, and a column for each
    /// varying cell. Returns false where the function is undefined.
    fn run(&mut self, reads: &[f64], gives: &mut [f64], slopes: &mut [f64], budget: &Budget) -> Result<bool>;
}

/// `result` is the unknown function at `argument`, and is undefined outside the function's domain.
/// An argument only mentions the results of earlier applications.
#[derive(Clone, Copy, Debug)]
pub struct Application {
    pub function: usize,
    pub argument: Instance,
    pub result: Cell,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Prob,
    Mean,
    Sd,
    Quantile(f64),
}

impl Measure {
    /// The columns of `summary`.
    pub const SUMMARY: [Measure; 5] =
        [Measure::Mean, Measure::Sd, Measure::Quantile(0.05), Measure::Quantile(0.5), Measure::Quantile(0.95)];

    pub fn is_quantile(&self) -> bool {
        matches!(self, Measure::Quantile(_))
    }
}

/// `result` is a measure of a formula, under the query's clauses.
#[derive(Clone, Copy, Debug)]
pub struct Statistic {
    pub measure: Measure,
    pub of: Instance,
    pub result: Cell,
}

impl Model {
    /// If an instance is undefined because it calls an unknown function outside its domain, the error for that.
    pub fn misapplied(&self, instance: Instance, values: &[f64]) -> Option<Error> {
        let is_read = |call: &&Application| call.argument == instance || self.cells(instance).contains(&call.result);
        self.applications.iter().filter(is_read).find_map(|call| {
            let (function, x) = (&self.monotones[call.function], self.evaluate(call.argument, values, &mut Vec::new()));
            let is_outside = !x.is_nan() && function.admit(x).is_nan();
            is_outside.then(|| function.outside(x).or_in(&self.site(instance).place))
        })
    }
}
