//! Circular references. A translation makes equations of them, and an evaluation solves them on floats.

use super::calculator::{Calculator, Outcome};
use super::{Fault, Index, Leaf, Trace, Value};

/// As many plain rounds as Excel makes, and then rounds of Broyden's method, which also solves circles that diverge.
const PLAIN_ROUNDS: usize = 100;
const MOST_ROUNDS: usize = 300;
const SETTLED: f64 = 1e-14;
/// A step this many times the miss leads to where rounding hides that `x = x + 1` has no solution.
const LONGEST_STEP: f64 = 1e6;

impl Calculator {
    /// What a cell stands for while its own formula is under way.
    pub(super) fn close_circle(&mut self, index: Index) -> Value {
        self.frame.trace.mark(Trace::CIRCLE);
        if self.circles.last() != Some(&index) {
            self.circles.push(index);
        }
        match self.mode.translates {
            true => Value::number(self.graph.leaf(Leaf::Circle(index))),
            false => self.guesses.get(&index).cloned().unwrap_or(Value::Number(0.0)),
        }
    }

    pub fn last_solution(&self, index: Index) -> f64 {
        if let Some(Value::Number(x)) = self.solutions.get(&index) { *x } else { 0.0 }
    }

    /// Works these cells out. Gives a cell of a circle that has no solution to be found, which is then an error value.
    pub fn calculate(&mut self, cells: &[Index]) -> Outcome<Option<Index>> {
        let mut broyden = Broyden::default();
        for round in 0.. {
            self.sweep(cells)?;
            self.circles.sort_unstable();
            self.circles.dedup();
            let guess = |index: &Index| self.guesses.get(index).unwrap_or(&Value::Number(0.0));
            let is_open = |index: &Index| match (guess(index), self.value(*index)) {
                (Value::Number(a), Value::Number(b)) => (a - b).abs() > SETTLED * (1 + round) as f64 * a.abs(),
                (a, b) => a != b,
            };
            let open: Vec<Index> = self.circles.iter().copied().filter(is_open).collect();
            if open.is_empty() || self.mode.translates {
                break;
            }
            let mut next: Vec<(Index, Value)> =
                self.circles.iter().map(|&own| (own, self.value(own).clone())).collect();
            if round == MOST_ROUNDS {
                self.guesses.extend(open.iter().map(|&index| (index, Value::Error(Fault::Number))));
                self.forget_moved();
                return self.sweep(cells).map(|()| Some(open[0]));
            }
            let number = |value: &Value| if let Value::Number(x) = value { *x } else { 0.0 };
            if round == PLAIN_ROUNDS {
                next.iter_mut().for_each(|own| own.1 = Value::Number(1.0));
            } else if round > PLAIN_ROUNDS {
                let point: Vec<f64> = self.circles.iter().map(|index| number(guess(index))).collect();
                let residual: Vec<f64> = next.iter().zip(&point).map(|(own, x)| number(&own.1) - x).collect();
                let longest = LONGEST_STEP * residual.iter().fold(0.0, |most, x| x.abs().max(most));
                for ((own, x), step) in next.iter_mut().zip(point).zip(broyden.step(residual)) {
                    if own.1.is_number() && step.abs() <= longest {
                        own.1 = Value::Number(x + step);
                    }
                }
            }
            self.guesses.extend(next);
            self.forget_moved();
        }
        Ok(None)
    }
}

/// Broyden's second method, kept as its updates of rank one.
#[derive(Default)]
struct Broyden {
    /// The last residual, and the step from it.
    last: Option<(Vec<f64>, Vec<f64>)>,
    updates: Vec<(Vec<f64>, Vec<f64>)>,
}

impl Broyden {
    fn step(&mut self, residual: Vec<f64>) -> Vec<f64> {
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let apply = |updates: &[(Vec<f64>, Vec<f64>)], to: &[f64]| {
            let mut image = to.to_vec();
            for (column, row) in updates {
                let weight = dot(row, to);
                image.iter_mut().zip(column).for_each(|(own, x)| *own += weight * x);
            }
            image
        };
        if let Some((old, step)) = self.last.take() {
            let fall: Vec<f64> = old.iter().zip(&residual).map(|(old, new)| old - new).collect();
            let size = dot(&fall, &fall);
            if size > 0.0 {
                let column = step.iter().zip(apply(&self.updates, &fall)).map(|(a, b)| (a - b) / size).collect();
                self.updates.push((column, fall));
            }
        }
        let step = apply(&self.updates, &residual);
        self.last = Some((residual, step.clone()));
        step
    }
}
