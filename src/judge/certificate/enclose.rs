//! Bounds from multipliers that are floats, worked out in intervals as Neumaier and Shcherbina do. They are safe
//! whatever the multipliers are, and tight if those are good.

use super::{Form, Row, Sign};
use crate::interval::Interval;

/// An objective plus multiples of rows. At a solution it is at most the objective.
pub struct Lagrangian {
    /// By column.
    costs: Vec<Interval>,
    constant: Interval,
}

impl Lagrangian {
    pub fn new<'a>(objective: &Form, rows: impl Iterator<Item = (&'a Row, f64)>, columns: usize) -> Lagrangian {
        let mut sum = Lagrangian { costs: vec![Interval::ZERO; columns], constant: Interval::ZERO };
        sum.add(objective, 1.0);
        for (row, multiplier) in rows {
            if multiplier.is_finite() && (multiplier > 0.0 || (multiplier < 0.0 && row.sign == Sign::Zero)) {
                sum.add(&row.gap, multiplier);
            }
        }
        sum
    }

    fn add(&mut self, form: &Form, times: f64) {
        let times = Interval::point(times);
        self.constant = self.constant + form.constant.enclosure() * times;
        for (column, by) in &form.terms {
            let cost = &mut self.costs[*column as usize];
            *cost = *cost + by.enclosure() * times;
        }
    }

    fn terms(&self) -> impl Iterator<Item = (usize, Interval)> + Clone {
        self.costs.iter().copied().enumerate().filter(|term| term.1 != Interval::ZERO)
    }

    /// No solution within the ranges has a lower objective.
    pub fn least(&self, ranges: &[Interval]) -> f64 {
        self.terms().fold(self.constant, |sum, (column, by)| sum + by * ranges[column]).lo
    }

    /// Where columns lie at the solutions within the ranges whose objective is at most `most`.
    pub fn narrow(&self, most: f64, ranges: &[Interval], found: &mut Vec<(usize, Interval)>) {
        imply(self.terms(), self.constant - Interval::point(most), ranges, found);
    }
}

/// Adds to `found` where columns lie at a row's solutions within the ranges. Returns whether there may be any.
pub fn narrow(row: &Row, ranges: &[Interval], found: &mut Vec<(usize, Interval)>) -> bool {
    let terms = row.gap.terms.iter().map(|(column, by)| (*column as usize, by.enclosure()));
    let constant = row.gap.constant.enclosure();
    let least = imply(terms.clone(), constant, ranges, found);
    match row.sign {
        Sign::Negative => least < 0.0,
        Sign::AtMostZero => least <= 0.0,
        Sign::Zero => least <= 0.0 && imply(terms.map(|(column, by)| (column, -by)), -constant, ranges, found) <= 0.0,
    }
}

/// Finds the ranges that follow from a sum being at most 0, and returns its least value.
fn imply(
    terms: impl Iterator<Item = (usize, Interval)> + Clone,
    constant: Interval,
    ranges: &[Interval],
    found: &mut Vec<(usize, Interval)>,
) -> f64 {
    // The sum leaves out the terms that have no least value.
    let (mut sum, mut endless, mut widest) = (Interval::point(constant.lo), 0, 0f64);
    for (column, by) in terms.clone() {
        let term = by * ranges[column];
        widest = widest.max(term.hi - term.lo);
        if term.lo == f64::NEG_INFINITY {
            endless += 1;
        } else {
            sum = sum + Interval::point(term.lo);
        }
    }
    let least = if endless == 0 { sum.lo } else { f64::NEG_INFINITY };
    if endless > 1 || least > 0.0 || widest <= -least && endless == 0 {
        return least;
    }
    for (column, by) in terms.filter(|term| !term.1.contains(0.0)) {
        let term = by * ranges[column];
        let others = match endless {
            0 if term.hi - term.lo > -least => Interval::point(least) - Interval::point(term.lo),
            1 if term.lo == f64::NEG_INFINITY => sum,
            _ => continue,
        };
        found.push((column, Interval::new(f64::NEG_INFINITY, -others.lo) / by));
    }
    least
}
