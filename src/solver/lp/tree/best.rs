//! The best solution so far, and the bounds that it beats.

use dashu_ratio::RBig;

use crate::base::budget::Stop;
use crate::judge::certificate::{Form, Level, enclose, fraction, nearest};
use crate::solver::lp::exact::{Segment, power_of_ten};
use crate::solver::lp::{Judge, Outcome};

/// A solution that is better by less than this share of the value is not sought. It is a tenth of what `exact` allows.
const GAP: f64 = 1e-9;
/// Nor is one that is better by less than this share of the objective's terms, which floats could not show.
const ROUNDING: f64 = 1e-15;
/// How near a point must come to a value that is only approached, relative to it, and where that value is 0.
const APPROACH: f64 = 1e-8;
/// The model's own value at a point is off by rounding in its terms, which may be larger than the objective's.
const AGREEMENT: f64 = 1e-12;

/// A value that is near enough to a bound for a solution there to beat it.
pub fn close_above(bound: f64) -> f64 {
    bound + GAP / 2.0 * bound.abs()
}

struct Solution {
    segment: Segment,
    level: Level,
    /// Whether a certificate shows that it meets the rows.
    is_feasible: bool,
    /// Solutions above this do not matter.
    cutoff: RBig,
}

pub struct Best<'a> {
    objective: &'a Form,
    /// The objective's values differ by multiples of this.
    step: Option<RBig>,
    solution: Option<Solution>,
    /// On floats: the cutoff, the least bound that is beaten, and the estimate below which a node seems better.
    cutoff: f64,
    beaten: f64,
    promising: f64,
}

impl<'a> Best<'a> {
    pub fn new(objective: &'a Form, step: Option<RBig>) -> Best<'a> {
        let none = f64::INFINITY;
        Best { objective, step, solution: None, cutoff: none, beaten: none, promising: none }
    }

    pub fn is_found(&self) -> bool {
        self.solution.is_some()
    }

    pub fn value(&self) -> f64 {
        self.solution.as_ref().map_or(f64::INFINITY, |best| nearest(&best.level.value))
    }

    pub fn point(&self) -> Option<Vec<f64>> {
        self.solution.as_ref().map(|best| best.segment.edge.iter().map(nearest).collect())
    }

    /// A bound, moved up to the next value that the objective can have.
    pub fn raised(&self, bound: f64) -> f64 {
        let Some(step) = self.step.as_ref().filter(|_| bound.is_finite()) else { return bound };
        let constant = self.objective.constant.exact();
        enclose(&(RBig::from(((fraction(bound) - constant) / step).ceil()) * step + constant)).lo.max(bound)
    }

    /// Whether a bound from a solver on floats is not plainly wrong.
    #[cfg(feature = "highs")]
    pub fn allows(&self, bound: f64) -> bool {
        bound.is_finite() && bound <= self.value() + 5.0 * GAP * bound.abs()
    }

    /// Whether such a bound leaves no room for a better solution.
    #[cfg(feature = "highs")]
    pub fn is_about(&self, bound: f64) -> bool {
        let is_attained = self.solution.as_ref().is_some_and(|best| !best.level.is_open);
        is_attained && self.value() - bound <= (5.0 * GAP * bound.abs()).max((self.value() - self.cutoff) / 2.0)
    }

    pub fn cutoff(&self) -> f64 {
        self.cutoff
    }

    pub fn beats(&self, bound: f64) -> bool {
        self.is_found() && (bound >= self.beaten || self.objective.terms.is_empty())
    }

    pub fn beats_level(&self, level: &Level) -> bool {
        self.solution.as_ref().is_some_and(|best| *level >= best.level || level.value > best.cutoff)
    }

    pub fn may_yield_to(&self, estimate: f64) -> bool {
        estimate < self.promising
    }

    /// No solution in a node that was closed is below this.
    pub fn bound(&self) -> f64 {
        let bound = |best: &Solution| enclose(if self.step.is_some() { &best.level.value } else { &best.cutoff }).lo;
        self.solution.as_ref().map_or(f64::INFINITY, bound)
    }

    pub fn offer(&mut self, segment: Segment, is_feasible: bool) {
        let value = self.objective.exactly_at(&segment.edge);
        let is_open = segment.edge != segment.inside && self.objective.exactly_at(&segment.inside) > value;
        let level = Level { value, is_open };
        if self.solution.as_ref().is_some_and(|best| best.level <= level) {
            return;
        }
        let value = nearest(&level.value);
        let size = self.objective.size_at(&segment.edge.iter().map(nearest).collect::<Vec<f64>>());
        let tolerance = fraction((GAP * value.abs()).max(ROUNDING * size));
        self.step.take_if(|step| *step < tolerance && *step < RBig::ONE);
        // That a value is never reached is a claim too, so then no gap is allowed.
        let slack = if is_open { RBig::ZERO } else { self.step.clone().unwrap_or(tolerance) };
        let cutoff = &level.value - &slack;
        self.cutoff = enclose(&cutoff).hi;
        self.beaten = self.cutoff.next_up().min(if is_open { f64::INFINITY } else { enclose(&level.value).hi });
        self.promising = (self.cutoff + nearest(&slack) / 100.0).min(value - AGREEMENT * size);
        self.solution = Some(Solution { segment, level, is_feasible, cutoff });
    }

    /// Offers the solver's own point, where fractions could give none.
    pub fn offer_floats(&mut self, point: &[f64], is_feasible: bool) {
        let edge: Vec<RBig> = point.iter().copied().map(fraction).collect();
        self.offer(Segment { inside: edge.clone(), edge }, is_feasible);
    }

    /// Shows the judge the solution, ever further from the strict rows until floats can tell that it meets them.
    /// Gives the outcome, should nothing be better, if the model bears it out.
    pub fn present(&self, units: &[f64], judge: Judge) -> Result<Option<Outcome>, Stop> {
        let Some(Solution { segment, level, is_feasible, .. }) = &self.solution else { return Ok(None) };
        let (value, edge) = (nearest(&level.value), segment.edge.iter().map(nearest).collect::<Vec<f64>>());
        let terms = self.objective.floats().map(|(at, by)| by.abs() * edge[at].abs().max(units[at].min(1.0)));
        let size = self.objective.constant.float().abs() + terms.sum::<f64>();
        let allowed = APPROACH * if value == 0.0 && level.is_open { size.min(1.0) } else { value.abs() };
        let rise = nearest(&(self.objective.exactly_at(&segment.inside) - &level.value));
        let mut share = if level.is_open { power_of_ten(allowed / 100.0 / rise).min(RBig::ONE) } else { RBig::ONE };
        let evener = decimal_share(segment);
        loop {
            let between = |(edge, inside): (&RBig, &RBig)| edge + (inside - edge) * &share * &evener;
            let point: Vec<RBig> = segment.edge.iter().zip(&segment.inside).map(between).collect();
            let found = judge(&point)?;
            if found.is_some_and(|found| (found - value).abs() <= allowed + AGREEMENT * size) {
                return Ok(is_feasible.then_some(Outcome::Least { value, is_attained: !level.is_open }));
            } else if share >= RBig::ONE {
                return Ok(None);
            }
            share *= RBig::from(10);
        }
    }
}

/// A share of the way inside, above a tenth, that moves each column by a decimal. A point that also lies on the edge
/// of another row then stays on it when it is printed.
fn decimal_share(segment: &Segment) -> RBig {
    const MOST: u32 = 10_000;
    let mut multiple = RBig::ONE;
    for (edge, inside) in segment.edge.iter().zip(&segment.inside) {
        let scaled = (inside - edge) * &multiple * RBig::from(10).pow(20);
        multiple *= RBig::from(scaled.into_parts().1);
        if multiple > RBig::from(MOST) {
            return RBig::ONE;
        }
    }
    &multiple * power_of_ten(1.0 / nearest(&multiple))
}
