//! What a draw of the steady state gives, when its continuous states are known only between two envelopes.
//!
//! A sample shows the envelopes. A statistic is tallied at the middle, and at the least and the greatest that
//! the envelopes allow, so that its confidence interval takes in their gap (the paper's section 4.6.2).

use smallvec::smallvec;

use super::chain::is_continuous;
use super::paths::Task;
use crate::answer::tally::Tally;
use crate::answer::{Data, Draws, Figure, Finding};
use crate::base::Verb;
use crate::interval::Interval;
use crate::model::{Cell, Instance, Kind, Output, Question};
use crate::numeric::moments::Estimate;
use crate::simulate::forward::{Flat, World};

pub struct Readout {
    /// The question with those further outputs.
    pub question: Question,
    formulas: Vec<Instance>,
    flat: Flat,
    continuous: Vec<Cell>,
    /// How many outputs were asked for.
    count: usize,
}

impl Readout {
    pub fn new(task: Task) -> Readout {
        let (mut question, model) = (task.question.clone(), &task.question.model);
        let (formulas, count) = (Tally::formulas(&question), question.outputs.len());
        let states: Vec<_> = model.dynamics.states.iter().filter(|state| is_continuous(model, state)).collect();
        // A tally reads only the kind of each part.
        let extra = |formula: Instance, kind: Kind| Output { name: String::new(), parts: smallvec![(formula, kind)] };
        match (question.verb, states.first()) {
            (Verb::Sample, _) => {
                question.shown.extend(states.iter().flat_map(|state| vec![extra(state.initial, Kind::Number); 2]))
            }
            (Verb::Prob | Verb::Mean, Some(_)) => {
                question.outputs = [&question.outputs[..]; 3].concat();
                question.measures = question.measures.repeat(3);
            }
            (Verb::Marginal, Some(state)) => question.outputs.push(extra(state.initial, Kind::Bool)),
            _ => {}
        }
        let continuous = states.iter().map(|state| state.cell).collect();
        Readout { flat: task.system.flatten(&formulas), question, formulas, continuous, count }
    }

    /// Adds a draw's values to a list. The world is settled at the middle of the envelopes, if there are any.
    pub fn read(&self, world: &mut World, envelopes: Option<&dyn Fn(Cell) -> Interval>, values: &mut Vec<f64>) {
        let start = values.len();
        values.extend(self.formulas.iter().map(|&formula| world.evaluate(formula)));
        let (cells, mut tape) = (&*world.values(), Vec::new());
        let range = |cell: Cell| match envelopes {
            Some(envelopes) if self.continuous.binary_search(&cell).is_ok() => envelopes(cell),
            _ => Interval::point(cells[cell as usize]),
        };
        if self.question.verb == Verb::Sample {
            return values.extend(self.continuous.iter().flat_map(|&cell| [range(cell).lo, range(cell).hi]));
        } else if self.question.outputs.len() == self.count {
            return;
        }
        self.flat.expr.run(&mut tape, |slot| range(self.flat.cells[slot]));
        let middles = values[start..].iter().enumerate();
        let ranges: Vec<Interval> =
            middles.map(|(at, &x)| self.flat.expr.root(&tape, at).hull(Interval::point(x))).collect();
        match self.question.verb {
            Verb::Marginal => {
                values.push(f64::from(ranges.iter().any(|range| range.width() > 1e-12 * range.magnitude())))
            }
            _ => values.extend(ranges.iter().map(|range| range.lo).chain(ranges.iter().map(|range| range.hi))),
        }
    }

    /// Names the envelopes of a sample, or folds the further outputs into the confidence intervals.
    pub fn finish(&self, mut answer: Finding) -> Finding {
        if self.question.verb == Verb::Sample && matches!(answer.data, Data::Nothing) {
            answer.data = Data::Draws(Draws::default());
        }
        match &mut answer.data {
            Data::Draws(draws) => {
                draws.envelopes = self.continuous.iter().map(|&cell| self.question.model.name(cell)).collect()
            }
            Data::Estimates(estimates) if self.question.outputs.len() > self.count => self.widen(estimates),
            _ => {}
        }
        answer
    }

    fn widen(&self, estimates: &mut Vec<Figure>) {
        let further = estimates.split_off(estimates.partition_point(|own| (own.item as usize) < self.count));
        let is_true = |own: &&Figure| own.state.iter().any(|x| x.get() != 0.0);
        let in_doubt: f64 = further.iter().filter(is_true).map(|own| own.estimate.value).sum();
        for (at, Figure { estimate: Estimate { lo, hi, .. }, .. }) in estimates.iter_mut().enumerate() {
            (*lo, *hi) = match self.question.verb {
                Verb::Marginal => ((*lo - in_doubt).max(0.0), (*hi + in_doubt).min(1.0)),
                _ => (lo.min(further[at].estimate.lo), hi.max(further[self.count + at].estimate.hi)),
            };
        }
    }
}
