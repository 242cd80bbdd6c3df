//! Draws a finite posterior for a forecast. A rare outcome may carry a mean, so a share of the draws is given to such
//! outcomes, and weights undo that (defensive importance sampling).

use super::inner::Inner;
use crate::answer::Guarantee;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Verb};
use crate::expr::{Binary, Node};
use crate::model::{Cell, Composer, Domain, Kind, Question, Role, TemplateKind};

/// The share of the draws that are given to rare outcomes.
const TILTED: f64 = 0.1;
/// An outcome is rare if fewer plain draws than this would meet it.
const FEWEST_MET: f64 = 30.0;

/// Each item of the posterior that has rare values, and for each of those values the factor on its probability that
/// makes them all as likely, and the others impossible.
pub struct Rare(Vec<(usize, Vec<(f64, f64)>)>);

/// Whether the forecast is of a mean. A probability's interval has room for what was not drawn.
pub fn seeks_rare(forecast: &Question) -> bool {
    matches!(forecast.verb, Verb::Mean | Verb::Summary) && forecast.outputs.iter().any(|item| item.kind() != Kind::Bool)
}

impl Rare {
    /// `posterior` is the `sample` that the forecast carries on from.
    pub fn find(posterior: &Question, settings: &Settings, budget: &Budget) -> Result<Option<Rare>> {
        let question = Question { verb: Verb::Marginal, count: None, seed: Some(0), ..posterior.clone() };
        let marginals = Inner::new(question, settings, budget)?.ask(settings, budget)?;
        let least = (FEWEST_MET / posterior.count.unwrap_or(1) as f64).min(0.01);
        let figures = marginals.estimates().iter().filter(|_| marginals.guarantee == Guarantee::Exact);
        let rare: Vec<_> = figures.filter(|own| 0.0 < own.estimate.value && own.estimate.value < least).collect();
        let items = rare.chunk_by(|a, b| a.item == b.item).map(|values| {
            let factors =
                values.iter().map(|own| (own.state[0].get(), 1.0 / (values.len() as f64 * own.estimate.value)));
            (values[0].item as usize, factors.filter(|pair| pair.1.is_finite()).collect())
        });
        Ok((!rare.is_empty()).then(|| Rare(items.collect())))
    }

    /// The posterior with one more variable, which picks the item that is to be rare, or is 0 for a plain draw.
    pub fn tilted(&self, posterior: &Question) -> Question {
        let (mut question, count) = (posterior.clone(), self.0.len() as f64);
        let pick = question.model.new_cell(Role::Unknown, f64::NAN, Domain::Integers { lo: 0.0, hi: count }, None);
        let mut weigh = |number: usize, cell: Cell, factors: &[(f64, f64)], share: f64| {
            let mut composer = Composer::default();
            let (x, picked, builder) = (composer.cell(cell), composer.cell(pick), &mut composer.builder);
            let [zero, one, number] = [0.0, 1.0, number as f64].map(|x| builder.num(x));
            let factor = factors.iter().fold(zero, |otherwise, &(value, factor)| {
                let [value, factor] = [value, share * factor].map(|x| builder.num(x));
                let is_taken = builder.binary(Binary::Eq, x, value);
                builder.add(Node::If(is_taken, factor, otherwise))
            });
            let is_picked = builder.binary(Binary::Eq, picked, number);
            let root = builder.add(Node::If(is_picked, factor, one));
            let weight = composer.finish(&mut question.model, TemplateKind::Weight, &[root], &posterior.place);
            question.model.instances.push(weight);
        };
        weigh(0, pick, &[(0.0, 1.0)], 1.0 - TILTED);
        for (number, (item, factors)) in (1..).zip(&self.0) {
            weigh(number, posterior.model.cells(posterior.outputs[*item].formula())[0], factors, TILTED / count);
        }
        question
    }

    /// What undoes the tilt of a draw with these values.
    pub fn log_weight(&self, values: &[f64]) -> f64 {
        let factors = self.0.iter().filter_map(|(item, factors)| factors.iter().find(|pair| pair.0 == values[*item]));
        -(1.0 - TILTED + TILTED * factors.map(|pair| pair.1).sum::<f64>() / self.0.len() as f64).ln()
    }
}
