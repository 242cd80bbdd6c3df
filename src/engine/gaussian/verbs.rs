//! Each verb's answer, from an eliminated model.

use super::items::Form;
use super::{METHOD, Solved, Task};
use crate::answer::tally::{self, Tally};
use crate::answer::{Data, Figure, Finding, Guarantee, Rank, Summary};
use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::model::{Instance, Measure};
use crate::numeric::double::Real;
use crate::numeric::moments::Estimate;
use crate::simulate::forward::Fate;
use crate::simulate::gather::{Batch, gather};

impl Task<'_> {
    pub(super) fn answer<T: Real>(&self, solved: &Solved<T>) -> Result<Finding> {
        let (question, count) = (self.question, self.question.outputs.len());
        let data = match question.verb {
            Verb::Loglik => Data::Loglik(self.system.log_weight + solved.conditionals.log_total),
            Verb::Argmax => self.mode(solved),
            Verb::Summary if !self.plan.is_evaluated => Data::Summaries(vec![[f64::NAN; 5].into(); count]),
            _ if !self.plan.is_evaluated => {
                Data::Estimates((0..count).map(|item| Figure::new(0, item, Estimate::around(f64::NAN, 0.0))).collect())
            }
            _ => Data::Nothing,
        };
        let mut answer =
            if let Data::Nothing = data { self.draws(solved)? } else { Finding::ok(Guarantee::Exact, METHOD, data) };
        // Beside items that need draws, the others are still exact.
        for item in 0..count {
            let (law, items) = (solved.laws[item], &self.plan.items);
            match (&mut answer.data, question.verb) {
                (Data::Summaries(all), _) if items.has(item, Measure::Sd) => {
                    all[item] = Summary::from(Measure::SUMMARY.map(|measure| law.measure(measure)))
                }
                (Data::Estimates(all), Verb::Prob | Verb::Mean)
                    if items.has(item, tally::measure_of(question, item)) =>
                {
                    all[item].estimate = Estimate::around(self.measure(solved, item)?, 0.0)
                }
                _ => {}
            }
        }
        Ok(answer)
    }

    fn measure<T>(&self, solved: &Solved<T>, item: usize) -> Result<f64> {
        let (question, law) = (self.question, solved.laws[item]);
        let Some(Form::Condition(condition)) = self.plan.items.form(item) else {
            return Ok(law.measure(tally::measure_of(question, item)));
        };
        let cells = question.model.cells(self.plan.items.all[item].0);
        Some(condition.chance(law, |slot| self.system.values[cells[slot] as usize])).filter(|x| !x.is_nan()).ok_or_else(
            || Error::new(format!("`{}` is undefined", question.outputs[item].name)).with_hint("guard it with `if`"),
        )
    }

    /// Adds the values of some formulas, where each cell that is read lies `offset` from its mean.
    fn evaluate<T>(
        &self,
        solved: &Solved<T>,
        formulas: &[Instance],
        offset: impl Fn(&[(u32, f64)]) -> f64,
        [values, tape]: &mut [Vec<f64>; 2],
        found: &mut Vec<f64>,
    ) {
        let (model, first) = (&self.question.model, self.plan.items.all.len());
        for ((&cell, law), sum) in self.plan.read.iter().zip(&solved.laws[first..]).zip(&self.sums[first..]) {
            values[cell as usize] = law.mean + if law.sd > 0.0 { offset(&sum.terms) } else { 0.0 };
        }
        for &definition in &self.plan.needed {
            values[definition.cell as usize] = model.defined(definition, values, tape);
        }
        found.extend(formulas.iter().map(|&formula| model.evaluate(formula, values, tape)));
    }

    /// The mean is the mode, of the whole and of every marginal. The weight is the density of the whole.
    fn mode<T>(&self, solved: &Solved<T>) -> Data {
        let formulas: Vec<Instance> = self.question.ranked().iter().map(|output| output.formula()).collect();
        let (mut values, system) = (Vec::new(), &self.system);
        self.evaluate(solved, &formulas, |_| 0.0, &mut [system.values.clone(), Vec::new()], &mut values);
        let log_weight = system.log_weight + system.log_height - solved.conditionals.misfit / 2.0;
        Data::Likeliest(vec![(values, Rank { log_weight, prob: f64::NAN })])
    }

    fn draws<T: Real>(&self, solved: &Solved<T>) -> Result<Finding> {
        let (question, budget, formulas) = (self.question, self.budget, Tally::formulas(self.question));
        let read = self.sums[self.plan.items.all.len()..].iter().flat_map(|sum| &sum.terms);
        let first = read.map(|term| self.places[term.0 as usize] as usize).min().unwrap_or(self.places.len());
        let method = if question.verb == Verb::Sample { METHOD.to_owned() } else { format!("draws after {METHOD}") };
        gather(question, (&method, false), self.settings, budget, |seed, numbers| {
            let (mut scratch, mut offsets) = ([self.system.values.clone(), Vec::new()], Vec::new());
            Batch::fill(question, (seed, numbers), None, budget, |_, stream, found| {
                budget.check()?;
                solved.conditionals.draw(first, stream, &mut offsets);
                let part =
                    |&(column, by): &(u32, f64)| offsets[self.places[column as usize] as usize - first] * by.into();
                let offset = |terms: &[(u32, f64)]| terms.iter().map(part).fold(T::default(), |sum, x| sum + x).float();
                self.evaluate(solved, &formulas, offset, &mut scratch, found);
                Ok(Fate::Kept(0.0))
            })
        })
    }
}
