//! The rows of a statistic, kept compact until the network that they came from is freed.

use crate::base::Value;
use crate::model::Question;

#[derive(Default)]
pub struct Sheet {
    /// By row: its item and, in a marginal, its state.
    pub items: Vec<u32>,
    pub states: Vec<Value>,
    /// As many for each row. NaN is null.
    numbers: Vec<f64>,
}

impl Sheet {
    pub fn push(&mut self, item: usize, numbers: impl IntoIterator<Item = f64>) {
        self.items.push(item as u32);
        self.numbers.extend(numbers);
    }

    pub fn lines(&self) -> std::slice::Chunks<'_, f64> {
        self.numbers.chunks((self.numbers.len() / self.items.len().max(1)).max(1))
    }

    pub fn rows(&self, question: &Question) -> Vec<Vec<Value>> {
        let (mut rows, mut lines) = (Vec::with_capacity(self.items.len()), self.lines());
        for run in self.items.chunk_by(|a, b| a == b) {
            let name = Value::text(&question.outputs[run[0] as usize].name);
            for line in lines.by_ref().take(run.len()) {
                let head = [name.clone()].into_iter().chain(self.states.get(rows.len()).cloned());
                rows.push(head.chain(line.iter().map(|&x| Value::real(x))).collect());
            }
        }
        rows
    }
}
