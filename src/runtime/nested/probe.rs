//! Inner questions whose answers give cells: statistics, and the values of a solution.

use smallvec::smallvec;

use crate::answer::{Finding, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::engine::Engine;
use crate::model::{Cell, Kind, Measure, Output, Question, Statistic};
use crate::numeric::moments::Estimate;
use crate::runtime::inner::Inner;

pub struct Probe {
    inner: Inner,
    pub cells: Vec<Cell>,
}

impl Probe {
    /// `base` is a question with no list, in which the instruments are inputs.
    pub fn of_statistics(
        base: &Question,
        statistics: &[Statistic],
        settings: &Settings,
        budget: &Budget,
    ) -> Result<Probe> {
        let output = |statistic: &Statistic| Output {
            name: base.model.name(statistic.result),
            parts: smallvec![(
                statistic.of,
                if statistic.measure == Measure::Prob { Kind::Bool } else { Kind::Number }
            )],
        };
        let measures: Vec<Measure> = statistics.iter().map(|statistic| statistic.measure).collect();
        let verb = if measures.iter().all(|&measure| measure == Measure::Prob) { Verb::Prob } else { Verb::Mean };
        let question = Question { verb, measures, outputs: statistics.iter().map(output).collect(), ..base.clone() };
        let cells = statistics.iter().map(|statistic| statistic.result).collect();
        Ok(Probe { inner: Inner::new(question, settings, budget)?, cells })
    }

    pub fn of_values(base: &Question, cells: Vec<Cell>, settings: &Settings, budget: &Budget) -> Result<Probe> {
        let mut question = Question { verb: Verb::Solve, draws: None, ..base.clone() };
        question.using = question.using.filter(|_| question.model.dynamics.clock.is_some());
        question.outputs = question.model.outputs_of(&cells, &base.place);
        Ok(Probe { inner: Inner::new(question, settings, budget)?, cells })
    }

    /// The cells where the objective of `base` is best.
    pub fn of_optimum(
        base: &Question,
        objective: &Output,
        cells: Vec<Cell>,
        settings: &Settings,
        budget: &Budget,
    ) -> Result<Probe> {
        let mut question = Question { outputs: vec![objective.clone()], ..base.clone() };
        question.shown = question.model.outputs_of(&cells, &base.place);
        Ok(Probe { inner: Inner::new(question, settings, budget)?, cells })
    }

    pub fn is_optimum(&self) -> bool {
        matches!(self.inner.question.verb, Verb::Minimize | Verb::Maximize)
    }

    pub fn steps(&self) -> Vec<Step> {
        let question = &self.inner.question;
        let detail = crate::base::phrase::list(question.outputs.iter().map(|output| &output.name));
        [Step::new("ask", detail)]
            .into_iter()
            .chain(self.inner.steps(question).into_iter().map(Step::indented))
            .collect()
    }

    /// Gives the inner answer, and if that is `ok`, each cell's value. `prepare` sets an inner question's inputs.
    pub fn read(
        &mut self,
        prepare: impl Fn(&mut Inner),
        settings: &Settings,
        budget: &Budget,
    ) -> Result<(Finding, Vec<Estimate>)> {
        prepare(&mut self.inner);
        let answer = self.inner.ask(settings, budget)?;
        let question = &self.inner.question;
        if answer.status != Status::Ok {
            return Ok((answer, Vec::new()));
        }
        if !question.verb.is_random() {
            let values = answer.solutions()[0].items.iter().map(|&x| Estimate::around(x, 0.0)).collect();
            return Ok((answer, values));
        }
        let mut values = Vec::new();
        for (own, output) in answer.estimates().iter().zip(&question.outputs) {
            if own.estimate.value.is_nan() {
                return Err(Error::new(format!(
                    "`{}` has no one value, because it depends on a free choice",
                    output.name
                ))
                .with_hint("give the free variables distributions, or fix them with `with`"));
            }
            values.push(if answer.is_drawn() { own.estimate } else { Estimate::around(own.estimate.value, 0.0) });
        }
        Ok((answer, values))
    }
}
