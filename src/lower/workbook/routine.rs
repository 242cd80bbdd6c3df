//! Calculates a workbook inside a run of the model, where some formula has no equation.

use std::sync::{Arc, Mutex, PoisonError};

use super::cells::{decoded, encoded};
use super::mentions::Target;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::formats::workbook::{Book, Calculator, Index, Mode, Value};
use crate::model::{Cell, Instance, Model, Routine};

pub struct Recalculation {
    /// The cells that keep one value, and those that take the model's, with a value of their type.
    pub pins: Vec<(Index, Value)>,
    pub reads: Vec<(Index, Cell, Value)>,
    pub gives: Vec<(Index, Cell)>,
    pub is_random: bool,
    book: Arc<Book>,
    roots: Vec<(Index, u8)>,
    /// Each thread takes one, which remembers the cells that never change.
    idle: Mutex<Vec<Calculator>>,
}

impl std::fmt::Debug for Recalculation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.book.fmt(f)
    }
}

impl Recalculation {
    pub fn new(calculator: &Calculator, key: &[(Target, u8)], cells: &[Index]) -> Recalculation {
        let (pins, reads, gives, idle) = Default::default();
        let roots = super::roots(key, cells);
        Recalculation { pins, reads, gives, is_random: false, book: calculator.book.clone(), roots, idle }
    }
}

impl Routine for Recalculation {
    fn reads(&self, _: &Model) -> Vec<Cell> {
        self.reads.iter().map(|own| own.1).collect()
    }

    fn gives(&self) -> Vec<Cell> {
        self.gives.iter().map(|own| own.1).collect()
    }

    fn is_random(&self) -> bool {
        self.is_random
    }

    fn run(
        &self,
        model: &Model,
        values: &mut [f64],
        _: &mut Vec<f64>,
        seed: u64,
        budget: &Budget,
    ) -> Result<Option<Instance>> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = idle().pop();
        let mut calculator = kept.unwrap_or_else(|| Calculator::new(self.book.clone(), &self.roots, budget));
        calculator.restart(Mode { translates: false, seed: Some(seed) }, budget);
        self.pins.iter().for_each(|(index, value)| calculator.pin(*index, value.clone()));
        for (index, cell, like) in &self.reads {
            calculator.pin(*index, decoded(values[*cell as usize], like, &model.labels.names));
        }
        calculator.calculate(&self.gives.iter().map(|own| own.0).collect::<Vec<_>>())?;
        for &(index, cell) in &self.gives {
            let is_sound = calculator.trace(index).lacks.is_none();
            values[cell as usize] =
                if is_sound { encoded(calculator.value(index), model.kind(cell), model) } else { f64::NAN };
        }
        idle().push(calculator);
        Ok(None)
    }
}
