//! The part of a block's rows that its unknowns reach. In a model with lags, that is a small part, and an
//! iteration need not work out the rest again.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::system::{Row, System, Tape, terms};
use crate::expr::Id;
use crate::model::Cell;

#[derive(Default)]
pub struct Moving {
    /// By template and the set of its slots that move: a stretch of `nodes`.
    known: FxHashMap<(u32, u128), Range<usize>>,
    nodes: Vec<Id>,
    /// For each row of the block, its stretches of `nodes` and of `values`.
    rows: Vec<[Range<usize>; 2]>,
    values: Vec<f64>,
}

impl Moving {
    /// Runs each row in full, and notes what depends on the cells that move.
    pub fn start(
        &mut self,
        system: System,
        rows: &[Row],
        values: &[f64],
        tape: &mut Tape,
        moves: impl Fn(Cell) -> bool,
    ) {
        self.rows.clear();
        self.values.clear();
        for &row in rows {
            let (form, cells) = (system.run(row, values, &mut tape.values), system.cells(row));
            let slots = cells.iter().take(128).rev().fold(0, |slots, &cell| slots << 1 | u128::from(moves(cell)));
            let nodes = self.known.entry((system.instance(row).template, slots)).or_insert_with(|| {
                let (start, depends) =
                    (self.nodes.len(), form.expr.depends(|slot| slot >= 128 || slots >> slot & 1 == 1));
                self.nodes.extend((0..).zip(depends).filter(|node| node.1).map(|node| node.0));
                start..self.nodes.len()
            });
            self.rows.push([nodes.clone(), self.values.len()..self.values.len() + tape.values.len()]);
            self.values.extend(&tape.values);
        }
    }

    /// Like [`Tape::linearize`] for the row at a position, and gives its terms too. Those leave out the inside of
    /// what is constant, whose rounding is the same at every point.
    #[inline]
    pub fn linearize(
        &mut self,
        system: System,
        (at, row): (usize, Row),
        values: &[f64],
        adjoints: &mut Vec<f64>,
        mut partial: impl FnMut(Cell, f64),
    ) -> [f64; 2] {
        let (form, cells, [nodes, own]) = (system.form(row), system.cells(row), self.rows[at].clone());
        let (nodes, own) = (&self.nodes[nodes], &mut self.values[own]);
        form.expr.rerun(own, nodes, |slot| values[cells[slot] as usize]);
        let nodes = nodes.iter().map(|&id| id as usize);
        form.expr.differentiate_through(nodes, own, adjoints, |slot, slope| partial(cells[slot], slope));
        [form.residual(own), terms(own, adjoints)]
    }
}
