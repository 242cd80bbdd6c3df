//! Runs a piece of a statement for each assignment of its few variables.

use smallvec::{SmallVec, smallvec};

use super::Compiler;
use super::direct::Recipe;
use super::weights::{Made, Sense};
use crate::expr::decimal::{self, Decimal, Grain};
use crate::expr::extended::{self, Extended};
use crate::expr::{Expr, Number, Table};
use crate::model::Cell;
use crate::solver::infer::Outcome;
use crate::solver::infer::table::{Strides, advance, offsets};

impl Compiler<'_> {
    #[inline(never)]
    pub(super) fn tabulate(&mut self, recipe: &Recipe, cells: &[Cell]) -> Outcome<Made> {
        let (model, last) = (self.model, recipe.slots.last().map(|&slot| cells[slot]));
        let size = |cell: Cell| model.domain(cell).size().unwrap_or(1);
        if let Some(Table(weights)) = &recipe.table {
            let (mut start, mut stride, mut axes) = (0, weights.len(), Vec::new());
            for &cell in cells {
                stride /= size(cell);
                match self.var(cell) {
                    Some(_) => axes.push((size(cell), stride)),
                    None => start += stride * model.domain(cell).position(model.value(cell)).unwrap_or(0),
                }
            }
            let values = match axes.len() == cells.len() {
                true => weights.to_vec(),
                false => offsets(axes.into_iter()).into_iter().map(|at| weights[start + at]).collect(),
            };
            return Ok(self.make_weights(values, Sense::Weight));
        }
        let solved = recipe.solved.as_ref().zip(last.filter(|&cell| self.var(cell).is_some()));
        let read = &recipe.slots[..recipe.slots.len() - usize::from(solved.is_some())];
        let (mut values, sense) =
            self.run(solved.map_or(&recipe.expr, |solved| solved.0), recipe.sense, read, cells)?;
        if let Some(masses) = &recipe.masses {
            let masses = self.run(masses, sense, read, cells)?.0;
            if self.masses_win(&masses, &values) {
                values = masses;
            }
        }
        self.bytes += 150.0 + 8.0 * values.len() as f64;
        match solved {
            Some((_, cell)) => self.make_function(&values, model.domain(cell)),
            None => Ok(self.make_weights(values, sense)),
        }
    }

    /// Whether an observed value is to count by its point masses alone, which outweigh any density.
    /// These are its log weights without the densities, and with them.
    pub(super) fn masses_win(&mut self, masses: &[f64], all: &[f64]) -> bool {
        let count = |logs: &[f64]| logs.iter().filter(|&&log| log != f64::NEG_INFINITY).count();
        let is_contest =
            masses.iter().any(|log| log.is_finite()) && (masses.len(), count(masses)) != (all.len(), count(all));
        self.contests += usize::from(is_contest);
        is_contest && !self.job.keeps_densities
    }

    /// The values of an expression that reads these slots, and what they mean.
    fn run(&self, expr: &Expr, sense: Sense, read: &[usize], cells: &[Cell]) -> Outcome<(Vec<f64>, Sense)> {
        let (model, budget) = (self.model, self.job.budget);
        // Each open slot with its values, and the value in each slot.
        let open: SmallVec<[(usize, &[f64]); 4]> =
            read.iter().filter_map(|&slot| Some((slot, &self.values(self.var(cells[slot])?)[..]))).collect();
        let mut lanes: SmallVec<[[f64; 4]; 8]> = smallvec![[0.0; 4]; read.iter().max().map_or(0, |most| most + 1)];
        read.iter().for_each(|&slot| lanes[slot] = [model.value(cells[slot]); 4]);
        let count: usize = open.iter().map(|(_, values)| values.len()).product();
        budget.afford(self.bytes + 32.0 * count as f64)?;
        let grain = |slot: usize| match self.var(cells[slot]) {
            Some(var) => Grain::of(self.values(var).iter().copied()),
            None => Grain::of([model.value(cells[slot])]),
        };
        let drifts = sense == Sense::Condition && matches!(decimal::grain(expr, grain), (Grain::Sum, _) | (_, true));
        let (mut positions, mut values): (Strides, _) = (smallvec![0; open.len()], Vec::with_capacity(count));
        let (mut tape, mut decimals, mut long, mut precise) = (Vec::<[f64; 4]>::new(), vec![], vec![], vec![]);
        while values.len() < count {
            budget.tick(values.len() / 4)?;
            for lane in 0..4 {
                open.iter().zip(&positions).for_each(|(&(slot, values), &at)| lanes[slot][lane] = values[at]);
                advance(&mut positions, |axis| open[axis].1.len());
            }
            let own = match drifts {
                true => [0, 1, 2, 3].map(|lane| expr.eval(&mut decimals, |slot| Decimal(lanes[slot][lane])).0),
                false => expr.eval(&mut tape, |slot| lanes[slot]),
            };
            for (lane, &x) in own.iter().enumerate().take(count - values.len()) {
                if sense.is_fragile(x) && extended::has_loss(expr, |id| tape[id as usize][lane]) {
                    precise.push((values.len(), expr.eval(&mut long, |slot| Extended::constant(lanes[slot][lane]))));
                    budget.afford(self.bytes + 32.0 * count as f64 + 80.0 * precise.len() as f64)?;
                }
                values.push(x);
            }
        }
        let sense = self.mend(&mut values, precise.into_iter(), sense);
        Ok((values, sense))
    }
}
