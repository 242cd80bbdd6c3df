//! What a draw of the steady state gives, when its continuous states are known only between two envelopes.
//!
//! A sample shows the envelopes. A statistic is tallied at the middle, and at the least and the greatest that
//! the envelopes allow, so that its confidence interval takes in their gap (the paper's section 4.6.2).

use smallvec::smallvec;

use super::chain::is_continuous;
use super::paths::Task;
use crate::answer::Answer;
use crate::answer::tally::Tally;
use crate::base::{Value, Verb};
use crate::interval::Interval;
use crate::model::{Cell, Instance, Kind, Output, Question};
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
        let extra = |name: String, formula: Instance, kind: Kind| Output { name, parts: smallvec![(formula, kind)] };
        match (question.verb, states.first()) {
            (Verb::Sample, _) => question.shown.extend(states.iter().flat_map(|state| {
                ["lo", "hi"].map(|end| extra(format!("{}.{end}", model.name(state.cell)), state.initial, Kind::Number))
            })),
            (Verb::Prob | Verb::Mean, Some(_)) => {
                question.outputs = [&question.outputs[..]; 3].concat();
                question.measures = question.measures.repeat(3);
            }
            (Verb::Marginal, Some(state)) => question.outputs.push(extra(String::new(), state.initial, Kind::Bool)),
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

    /// Folds the further outputs into the confidence intervals.
    pub fn finish(&self, mut answer: Answer) -> Answer {
        if self.question.outputs.len() == self.count || answer.rows.is_empty() {
            return answer;
        }
        let cell = |row: &[Value], back: usize| row[row.len() - back].as_number().unwrap_or(f64::NAN);
        let is_marginal = self.question.verb == Verb::Marginal;
        let own = if is_marginal { answer.rows.partition_point(|row| row[0] != Value::text("")) } else { self.count };
        let further = answer.rows.split_off(own);
        let in_doubt: f64 = further.iter().filter(|row| row[1] == Value::Bool(true)).map(|row| cell(row, 3)).sum();
        for (at, row) in answer.rows.iter_mut().enumerate() {
            let (lo, hi) = (cell(row, 2), cell(row, 1));
            let ends = match is_marginal {
                true => [(lo - in_doubt).max(0.0), (hi + in_doubt).min(1.0)],
                false => [lo.min(cell(&further[at], 2)), hi.max(cell(&further[self.count + at], 1))],
            };
            row.splice(row.len() - 2.., ends.map(Value::real));
        }
        answer
    }
}
