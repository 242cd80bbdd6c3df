//! What the query reads where a path ends: its items, and the weight that `given` puts on them.

use super::super::system::System;
use crate::answer::tally::Tally;
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, Node, same};
use crate::interval::Interval;
use crate::model::{Cell, Model, Question, TemplateKind};
use crate::simulate::forward::Flat;

pub struct Ending<'a> {
    system: &'a System,
    question: &'a Question,
    /// The items' roots, and then those of the conditions.
    pub flat: Flat,
    /// How many values the items have.
    pub width: usize,
}

impl<'a> Ending<'a> {
    pub fn new(system: &'a System, question: &'a Question) -> Ending<'a> {
        let items = Tally::formulas(question);
        Ending {
            system,
            question,
            flat: system.flatten(&[&items, system.net.conditions()].concat()),
            width: items.len(),
        }
    }

    fn model(&self) -> &'a Model {
        &self.question.model
    }

    pub fn is_clock(&self, id: Id) -> bool {
        matches!(self.flat.expr.node(id), Node::Slot(slot) if self.model().dynamics.clock == Some(self.flat.cells[slot as usize]))
    }

    /// For each comparison of `time` with something that stays as it is: its node, and that side's.
    pub fn deadlines(&self) -> Vec<(Id, Id)> {
        let moves = self.flat.expr.depends(|slot| self.system.moves(self.flat.cells[slot]));
        let deadline = |(id, node): (Id, &Node)| match *node {
            Node::Binary(op, a, b) if op.is_comparison() => [(a, b), (b, a)]
                .into_iter()
                .find(|&(a, b)| self.is_clock(a) && !moves[b as usize])
                .map(|pair| (id, pair.1)),
            _ => None,
        };
        (0..).zip(&self.flat.expr.nodes).filter_map(deadline).collect()
    }

    /// Fills the tape. What is false or true on one side of `and` or `or` does not need the other.
    pub fn run(&self, tape: &mut Vec<f64>, value: impl Fn(Cell) -> f64) {
        tape.clear();
        for &node in &self.flat.expr.nodes {
            let is_either = |a: Id, b: Id, x: f64| tape[a as usize] == x || tape[b as usize] == x;
            let x = match node {
                Node::Binary(Binary::And, a, b) if is_either(a, b, 0.0) => 0.0,
                Node::Binary(Binary::Or, a, b) if is_either(a, b, 1.0) => 1.0,
                _ => node.evaluate(&self.flat.expr.tables, tape, |slot| value(self.flat.cells[slot])),
            };
            tape.push(x);
        }
    }

    /// Fills the tape for a path on which the condition never holds. `values` has its draws and the inputs.
    pub fn run_never(&self, tape: &mut Vec<f64>, values: &[f64]) {
        self.run(tape, |cell| match self.model().dynamics.clock == Some(cell) {
            true => f64::INFINITY,
            false if self.system.moves(cell) => f64::NAN,
            false => values[cell as usize],
        });
    }

    pub fn items<'t>(&'t self, tape: &'t [f64]) -> impl Iterator<Item = f64> + 't {
        (0..self.width).map(move |at| self.flat.expr.root(tape, at))
    }

    /// It is NaN if it is undefined, unless some condition gives 0.
    pub fn weight(&self, tape: &[f64]) -> f64 {
        let (mut roots, mut weight) = (self.flat.expr.roots[self.width..].iter().map(|&id| tape[id as usize]), 1.0);
        for &condition in self.system.net.conditions() {
            let mut own = roots.next().unwrap_or(f64::NAN);
            if let TemplateKind::Equation { .. } = self.model().template(condition).kind {
                let other = roots.next().unwrap_or(f64::NAN);
                own = if own.is_nan() || other.is_nan() { f64::NAN } else { f64::from(same(own, other)) };
            }
            if own == 0.0 {
                return 0.0;
            }
            weight *= if own > 0.0 && own.is_finite() { own } else { f64::NAN };
        }
        weight
    }

    /// The weight of a tape from [`Ending::run_never`]. It is an error if that path needs the value of a state.
    pub fn weight_of_never(&self, tape: &[f64]) -> Result<f64> {
        let (weight, outputs) = (self.weight(tape), self.question.outputs.iter().chain(&self.question.shown));
        let names = outputs.flat_map(|output| output.parts.iter().map(move |_| &output.name));
        let lost = names.zip(self.items(tape)).find(|item| item.1.is_nan()).map(|item| format!("`{}`", item.0));
        let what = match lost {
            _ if weight == 0.0 => return Ok(weight),
            _ if weight.is_nan() => "`given`".into(),
            Some(name) => name,
            None => return Ok(weight),
        };
        Err(Error::new(format!("the condition of `at first` may never hold, and {what} then has no value"))
            .with_hint("add `given time < inf`, or ask `prob time < inf`"))
    }

    /// Whether an end at any time after this one, in any state, gives what the tape of [`Ending::run_never`] has.
    pub fn is_settled(&self, time: f64, never: &[f64], values: &[f64]) -> bool {
        let mut ranges = Vec::new();
        self.flat.expr.run(&mut ranges, |slot| match self.flat.cells[slot] {
            cell if self.model().dynamics.clock == Some(cell) => Interval::new(time, f64::INFINITY),
            cell if self.system.moves(cell) => Interval::new(f64::NEG_INFINITY, f64::INFINITY),
            cell => Interval::point(values[cell as usize]),
        });
        let is_known = |&id: &Id| {
            let (range, x) = (ranges[id as usize], never[id as usize]);
            x.is_finite() && range.contains(x) && range.width() <= 1e-13 * x.abs() + 1e-100
        };
        let (items, conditions) = self.flat.expr.roots.split_at(self.width);
        // What is unknown is undefined here, so a weight of 0 rests on known conditions alone.
        let mut known = vec![f64::NAN; never.len()];
        conditions.iter().filter(|id| is_known(id)).for_each(|&id| known[id as usize] = never[id as usize]);
        let weight = self.weight(&known);
        weight == 0.0 || (weight > 0.0 && items.iter().all(is_known))
    }
}
