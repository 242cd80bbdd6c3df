//! Dynamic arrays, whose size a file need not have right.

use std::sync::Arc;

use super::address::{COLUMNS, ROWS};
use super::calculator::{Calculator, Mode, Outcome};
use super::{Book, Content, Formula, Index, Value};
use crate::base::budget::Budget;

/// How long a chain of arrays may be, each of whose sizes depends on the one before.
const MOST_ROUNDS: usize = 20;

impl Calculator {
    /// A calculator for a workbook in which each dynamic array has all the cells that it needs.
    pub fn spilled(mut book: Arc<Book>, roots: &[(Index, u8)], budget: &Budget) -> Outcome<Calculator> {
        for _ in 0..MOST_ROUNDS {
            // Excel stores the right size, along with the value.
            let is_unsized = |index: &Index| {
                let cell = &book.cells[*index as usize];
                matches!(cell.content, Content::Formula(number) if book.formulas[number as usize].is_dynamic)
                    && cell.stored == Value::Blank
            };
            let anchors: Vec<Index> = (0..book.cells.len() as Index).filter(is_unsized).collect();
            if anchors.is_empty() {
                break;
            }
            let mut calculator = Calculator::evaluating(book.clone(), &[], budget);
            calculator.calculate(&anchors)?;
            let shapes: Vec<_> =
                anchors.iter().map(|anchor| calculator.arrays.get(anchor).map(|own| calculator.shape(own))).collect();
            if calculator.outgrown.is_none() {
                break;
            }
            drop(calculator);
            let own = Arc::make_mut(&mut book);
            anchors.into_iter().zip(shapes).for_each(|(anchor, shape)| own.spill(anchor, shape.unwrap_or((1, 1))));
        }
        Ok(Calculator::evaluating(book, roots, budget))
    }

    fn evaluating(book: Arc<Book>, roots: &[(Index, u8)], budget: &Budget) -> Calculator {
        let mut calculator = Calculator::new(book, roots, budget);
        calculator.mode = Mode { translates: false, seed: Some(0) };
        calculator
    }

    /// Whether a cell that stands for a defined name has several values.
    pub fn is_named_range(&self, index: Index) -> bool {
        self.arrays.get(&index).is_some_and(|whole| !whole.is_scalar())
            && self.book.find(self.book.cells[index as usize].at) != Some(index)
    }
}

impl Book {
    /// Gives an array room for this many rows and columns. One that finds a cell in its way is `#SPILL!`.
    fn spill(&mut self, anchor: Index, (rows, columns): (usize, usize)) {
        let (at, Content::Formula(number)) = (self.cells[anchor as usize].at, self.cells[anchor as usize].content)
        else {
            return;
        };
        let old = self.formulas[number as usize].clone();
        let area = old.array.unwrap_or(at.area()).hull(at.area().at(rows - 1, columns - 1).area());
        let is_free = |index: Index| match self.cells[index as usize].content {
            Content::Constant => self.cells[index as usize].stored == Value::Blank,
            content => index == anchor || content == Content::Spilled(anchor),
        };
        if area.bottom >= ROWS || area.right >= COLUMNS || !self.filled(area).into_iter().all(is_free) {
            self.formulas[number as usize] = Formula::new("#SPILL!", at).into();
            return;
        }
        self.formulas[number as usize] =
            Formula { array: Some(area), is_dynamic: true, ..Formula::new(&old.text, at) }.into();
        for at in area.addresses().skip(1) {
            let index = self.add(at);
            self.cells[index as usize].content = Content::Spilled(anchor);
        }
    }
}
