//! What is known at one setting of the instruments.

use crate::expr::same;
use crate::numeric::moments::Estimate;
use crate::runtime::condition::Sense;

#[derive(Clone, Copy, Debug)]
pub struct Gap {
    pub sense: Sense,
    pub sides: [f64; 2],
    /// The left less the right. Without sampling error, its interval is one point.
    pub gap: Estimate,
}

impl Gap {
    /// Zero or less where an inequality holds, and zero where an equation does.
    pub fn signed(&self) -> f64 {
        match same(self.sides[0], self.sides[1]) {
            true if self.sense == Sense::Below => f64::MIN_POSITIVE,
            true => 0.0,
            false => self.gap.value,
        }
    }

    pub fn miss(&self) -> f64 {
        if self.sense == Sense::Equal { self.signed().abs() } else { self.signed().max(0.0) }
    }

    pub fn margin(&self) -> f64 {
        (self.gap.hi - self.gap.lo) / 2.0
    }

    /// Whether sampling error leaves its sign in doubt.
    pub fn is_borderline(&self) -> bool {
        self.gap.lo < 0.0 && 0.0 < self.gap.hi
    }

    /// Whether it holds but for rounding. An estimate equals whatever its interval holds.
    pub fn holds(&self) -> bool {
        let rounding = 1e-12 * self.sides[0].abs().max(self.sides[1].abs());
        match self.sense {
            Sense::Equal => self.miss() <= rounding || (self.is_borderline() && self.margin().is_finite()),
            Sense::AtMost => self.miss() <= rounding,
            Sense::Below => self.gap.value < -rounding,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Reading {
    pub point: Vec<f64>,
    /// What is to be least: the objective or its negative, or for a goal the squared distance from the start.
    pub cost: Estimate,
    pub gaps: Vec<Gap>,
    /// The query's list, then its `show`.
    pub items: Vec<f64>,
    /// The same with their intervals, where there are no instruments.
    pub ranges: Vec<Estimate>,
    /// For each condition of an assertion, whether the confidence intervals allow it to go either way.
    pub in_doubt: Vec<bool>,
    /// Whether a probability was estimated from draws that all went the same way.
    pub is_blind: bool,
    /// What the inner plans said.
    pub notes: Vec<String>,
}

impl Reading {
    pub fn holds(&self) -> bool {
        self.gaps.iter().all(Gap::holds)
    }

    /// How far it is from meeting the conditions. Each counts relative to its target, unless that is 0.
    pub fn miss(&self) -> f64 {
        let target = |gap: &Gap| gap.sides[0].abs().min(gap.sides[1].abs());
        match &self.gaps[..] {
            [only] => only.miss(),
            gaps => gaps.iter().map(|gap| gap.miss() / if target(gap) > 0.0 { target(gap) } else { 1.0 }).sum(),
        }
    }
}
