//! Checks estimated means against outcomes too rare for plain draws to meet, which their intervals know nothing of.

use super::tails::Tails;
use super::{Fate, Run};
use crate::answer::{Data, Finding, Topic};
use crate::base::Verb;
use crate::base::error::Result;
use crate::interval::Interval;
use crate::judge::tolerance::CANCELLATION;
use crate::model::{Kind, Measure, Question};
use crate::numeric::random;

/// How many tilted draws the check takes.
const DRAWS: u64 = 400;
/// Plain draws miss an outcome if fewer than about this many of them would meet it.
const FEWEST_MET: f64 = 30.0;
/// A value within this many standard deviations of the mean is no surprise.
const ORDINARY: f64 = 5.0;

/// What the outcomes that plain draws miss add to one item's mean.
pub struct Unseen {
    pub item: usize,
    /// The sum over them all, and over those at the end of the tilted draws' reach.
    pub all: f64,
    pub deep: f64,
}

/// The items whose means are asked for. A probability's interval has room for what was not drawn.
pub fn means(question: &Question) -> Vec<usize> {
    let is_mean = |&item: &usize| {
        question.outputs[item].kind() != Kind::Bool
            && question.measures.get(item).is_none_or(|own| *own == Measure::Mean)
    };
    let count = if matches!(question.verb, Verb::Mean | Verb::Summary) { question.outputs.len() } else { 0 };
    (0..count).filter(is_mean).collect()
}

/// An item's mean and the margin of its interval, in an answer from this many draws.
pub fn estimate(answer: &Finding, item: usize, kept: f64) -> [f64; 2] {
    if let Data::Summaries(summaries) = &answer.data {
        return [summaries[item].mean, 2.0 * summaries[item].sd / kept.sqrt()];
    }
    let mean = answer.estimates()[item].estimate;
    [mean.value, mean.hi - mean.value]
}

impl Run<'_> {
    /// What rounding in these values may hide of an item, as in a difference of two that are far out in a tail.
    fn blurred(&self, item: usize, values: &[f64]) -> Interval {
        let (model, formula) = (&self.question.model, self.question.outputs[item].formula());
        let blur = Interval::new(1.0 - CANCELLATION, 1.0 + CANCELLATION);
        let value = |slot: usize| {
            let cell = model.cells(formula)[slot];
            let x = Interval::point(values[cell as usize]);
            if model.is_unknown(cell) && model.domain(cell).is_real() { x * blur } else { x }
        };
        model.template(formula).expr.eval(&mut Vec::new(), value)
    }

    /// The items to which those outcomes add a quarter of a margin or more. `kept` of the `count` plain draws were kept.
    pub(super) fn unseen(&self, tails: &Tails, plain: &Finding, [kept, count]: [f64; 2]) -> Result<Vec<Unseen>> {
        let mut items: Vec<Unseen> =
            means(self.question).into_iter().map(|item| Unseen { item, all: 0.0, deep: 0.0 }).collect();
        let (mut world, mut values, draws) = (self.world(), Vec::new(), DRAWS.min(count as u64));
        for number in 0..draws {
            self.budget.check()?;
            values.clear();
            let stream = &mut random::stream(0, number);
            let drawn = tails
                .draw_with(1.0, &mut world, stream, |world, stream| self.draw(number, world, stream, &mut values))?;
            let (Fate::Kept(log_weight), Some(tilt)) = (drawn.fate, drawn.tilt) else { continue };
            if tilt.ratio < count / FEWEST_MET || !log_weight.is_finite() {
                continue;
            }
            for unseen in &mut items {
                let [mean, margin] = estimate(plain, unseen.item, kept);
                let gap = values[unseen.item] - mean;
                let is_far = gap.is_finite() && gap.abs() > ORDINARY * margin * kept.sqrt() / 2.0;
                if is_far && !self.blurred(unseen.item, world.values()).contains(mean) {
                    let part = gap * log_weight.exp() * count / kept / draws as f64;
                    unseen.all += part;
                    unseen.deep += if tilt.is_deep() { part } else { 0.0 };
                }
            }
        }
        // A margin that a few outliers decide is no measure.
        let share = if plain.notes_on(Topic::Outliers).next().is_some() { 0.0 } else { 0.25 };
        items.retain(|unseen| unseen.all.abs() > share * estimate(plain, unseen.item, kept)[1]);
        Ok(items)
    }
}
