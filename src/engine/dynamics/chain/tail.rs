//! Whether the probability that a method leaves out could change an answer.
//!
//! However little that is, a condition may be rarer still, and an item may be huge just there.

use super::Chain;
use crate::base::Verb;
use crate::base::error::Result;
use crate::model::{Measure, Question};
use crate::simulate::marking::{Marking, Spread};

/// What is left out may change an answer by this share, which is below the digits that are promised.
const HARMLESS: f64 = 1e-12;
/// An answer that is out by less than this is 0 or next to it, as a float would have it.
const UNDERFLOW: f64 = 1e-200;

/// The largest weight that the conditions give some markings, and the largest size of each item in them.
pub struct Extremes {
    weight: f64,
    sizes: Vec<f64>,
}

impl Chain<'_> {
    /// Where the model is undefined, a marking counts for nothing: that is an error only once it is reached.
    pub(super) fn extremes(
        &mut self,
        question: &Question,
        markings: impl Iterator<Item = Marking>,
        time: f64,
    ) -> Result<Extremes> {
        let mut extremes = Extremes { weight: 0.0, sizes: vec![0.0; question.outputs.len()] };
        for (turn, marking) in markings.enumerate() {
            self.budget.tick(turn)?;
            match self.markings.weight(marking, time) {
                Err(error) if error.stop().is_some() => return Err(error),
                Err(_) | Ok(0.0) => continue,
                Ok(weight) => extremes.weight = extremes.weight.max(weight),
            }
            let world = self.markings.visit(marking, Some(time))?;
            for (size, output) in extremes.sizes.iter_mut().zip(&question.outputs) {
                *size = size.max(world.evaluate(output.parts[0].0).abs());
            }
        }
        Ok(extremes)
    }
}

impl Extremes {
    /// Whether a probability of `missed`, in markings like these, is harmless to a spread that is not normalised.
    pub fn spares(&self, question: &Question, spread: &Spread, missed: f64) -> bool {
        spread.laws().enumerate().all(|(at, law)| {
            let at = at % self.sizes.len();
            let total: f64 = law.clone().map(|point| point.1).sum();
            let missed = missed * (self.weight / total);
            if missed == 0.0 || missed > HARMLESS || question.verb == Verb::Marginal {
                return missed <= HARMLESS;
            }
            let largest = law.clone().fold(self.sizes[at], |largest, point| largest.max(point.0.abs()));
            let usual: f64 = law.clone().map(|(x, share)| x.abs() * (share / total)).sum();
            if usual.is_infinite() {
                // In a far tail, that may be a finite value that overflowed.
                return law.filter(|point| point.0.is_infinite()).any(|point| point.1 > HARMLESS * total);
            }
            let squares = question.verb == Verb::Summary || question.measures.get(at) == Some(&Measure::Sd);
            let error = largest * if squares { missed.sqrt() } else { missed };
            error <= HARMLESS * usual || error < UNDERFLOW || (usual == 0.0 && error < UNDERFLOW.sqrt())
        })
    }
}
