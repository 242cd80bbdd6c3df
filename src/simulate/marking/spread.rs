//! Turns probabilities of markings into the results of `prob`, `mean`, `marginal` and `summary`.

use std::collections::BTreeMap;

use super::{Marking, Markings};
use crate::answer::{Data, Figure, Finding, Guarantee, State, measured, tally};
use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::expr::Bits;
use crate::model::{Measure, Output, Question};
use crate::numeric::moments::Estimate;
use crate::simulate::forward::World;

/// The distribution of each output at each time of the question.
#[derive(Clone)]
pub struct Spread<'a> {
    question: &'a Question,
    /// By time, and then by output.
    columns: Vec<BTreeMap<State, f64>>,
    /// The least total that [`Spread::normalise`] found, which is the chance of the conditions.
    pub least_total: f64,
}

impl<'a> Spread<'a> {
    pub fn new(question: &'a Question) -> Spread<'a> {
        let times = question.timing.each().map_or(1, <[f64]>::len);
        Spread { question, columns: vec![BTreeMap::new(); times * question.outputs.len()], least_total: 1.0 }
    }

    /// Adds a marking's probability at `time`, which is the question's time number `at`.
    pub fn add(&mut self, markings: &mut Markings, at: usize, time: f64, marking: Marking, share: f64) -> Result<()> {
        let share = if share == 0.0 { share } else { share * markings.weight(marking, time)? };
        if share == 0.0 {
            return Ok(());
        }
        self.add_world(markings.visit(marking, Some(time))?, at, share)
    }

    /// Adds the probability of a settled world, which the conditions have already weighted.
    pub fn add_world(&mut self, world: &mut World, at: usize, share: f64) -> Result<()> {
        let outputs = &self.question.outputs;
        for (output, column) in outputs.iter().zip(&mut self.columns[at * outputs.len()..]) {
            let state: State = output.parts.iter().map(|part| Bits::new(world.evaluate(part.0))).collect();
            if state.iter().any(|x| x.get().is_nan()) {
                return Err(world.undefined(output.formula()));
            }
            *column.entry(state).or_default() += share;
        }
        Ok(())
    }

    /// Adds the probability of these values of the outputs' parts.
    pub fn add_values(&mut self, at: usize, mut values: impl Iterator<Item = f64>, share: f64) -> Result<()> {
        let outputs = &self.question.outputs;
        for (output, column) in outputs.iter().zip(&mut self.columns[at * outputs.len()..]) {
            let state: State = values.by_ref().take(output.parts.len()).map(Bits::new).collect();
            if state.iter().any(|x| x.get().is_nan()) {
                return Err(Error::new(format!("`{}` is undefined in a state that can be reached", output.name))
                    .with_hint("guard it with `if`, or rule those cases out with `given`"));
            }
            *column.entry(state).or_default() += share;
        }
        Ok(())
    }

    /// The values and their shares, by time and then by output.
    pub fn laws(&self) -> impl Iterator<Item = impl Iterator<Item = (f64, f64)> + Clone> {
        self.columns.iter().map(|column| column.iter().map(|(state, &share)| (state[0].get(), share)))
    }

    /// Makes each distribution sum to 1. Gives false if the conditions of `given` left one with nothing.
    pub fn normalise(&mut self) -> bool {
        self.columns.iter_mut().all(|column| {
            let total: f64 = column.values().sum();
            column.values_mut().for_each(|share| *share /= total);
            self.least_total = self.least_total.min(total);
            total > 0.0
        })
    }

    /// `self + factor * (self - other)`
    pub fn extrapolated(&self, other: &Spread, factor: f64) -> Spread<'a> {
        let mut result = self.clone();
        for (own, other) in result.columns.iter_mut().zip(&other.columns) {
            own.values_mut().for_each(|share| *share *= 1.0 + factor);
            other.iter().for_each(|(state, share)| *own.entry(state.clone()).or_default() -= factor * share);
        }
        result
    }

    /// Each interval is its value alone.
    pub fn answer(&self, guarantee: Guarantee, method: &str) -> Result<Finding> {
        let question = self.question;
        let (mut estimates, mut summaries) = (Vec::new(), Vec::new());
        for (at, column) in self.columns.iter().enumerate() {
            let (time, item) = (at / question.outputs.len(), at % question.outputs.len());
            let output = &question.outputs[item];
            let exactly = |x: f64| Figure::new(time, item, Estimate::around(x, 0.0));
            let states = self.in_order(output, column);
            let law: Vec<(f64, f64)> = states.iter().map(|(state, share)| (state[0].get(), *share)).collect();
            let measure = |measure: Measure| match measured(&law, measure) {
                x if x.is_nan() => {
                    Err(Error::new(format!("`{}` can be infinite, and has no such statistic", output.name))
                        .with_hint("guard it with `if`, or ask its `marginal`"))
                }
                x => Ok(x),
            };
            match question.verb {
                Verb::Marginal => estimates.extend(
                    states.into_iter().map(|(state, share)| Figure { state, ..exactly(share.clamp(0.0, 1.0)) }),
                ),
                Verb::Summary => {
                    let [mean, sd, p5, p50, p95] = Measure::SUMMARY.map(measure);
                    summaries.push([mean?, sd?, p5?, p50?, p95?].into())
                }
                _ => estimates.push(exactly(measure(tally::measure_of(question, item))?)),
            }
        }
        let data = if question.verb == Verb::Summary { Data::Summaries(summaries) } else { Data::Estimates(estimates) };
        Ok(Finding::ok(guarantee, method, data))
    }

    /// The states in their domains' order. A marginal lists all those of a small domain.
    fn in_order(&self, output: &Output, column: &BTreeMap<State, f64>) -> Vec<(State, f64)> {
        let (model, mut column) = (&self.question.model, column.clone());
        let domain = output.cell(model).map(|cell| model.domain(cell));
        if let Some(domain) = domain.filter(|domain| self.question.verb == Verb::Marginal && domain.size() <= Some(100))
        {
            domain.values().for_each(|x| _ = column.entry([Bits::new(x)].into_iter().collect()).or_default());
        }
        let mut states = Vec::from_iter(column);
        states.sort_by(|a, b| model.order_of(output, &a.0, &b.0));
        states
    }
}
