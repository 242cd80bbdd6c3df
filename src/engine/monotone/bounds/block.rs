//! Encloses the solutions of simultaneous equations: by contraction, then interval Newton, then shaving.

use super::band::range_of;
use super::frame::{Frame, halves};
use super::program::Block;
use crate::base::budget::Stop;
use crate::interval::{Demand, Enclosure, Interval};
use crate::model::Cell;
use crate::numeric::dense;

/// The largest block that Newton's method takes.
const MOST_ELIMINATED: usize = 40;
/// How many of a block's cells are shaved. Contraction carries that to the others.
const MOST_SHAVED: usize = 3;

impl Frame<'_> {
    /// False proves that the block has no solution.
    pub(super) fn solve(&mut self, block: &Block) -> Result<bool, Stop> {
        if !block.gives {
            return Ok(self.contract(block));
        }
        block.cells.iter().for_each(|&cell| self.set(cell, range_of(&self.program.model, cell)));
        if !self.contract(block) {
            return Ok(false);
        }
        if let Some(stands) = self.newton(block) {
            return Ok(stands);
        }
        let is_own = |cell: &&Cell| block.calls.iter().all(|(call, point)| ![call.result, *point].contains(cell));
        for &cell in block.cells.iter().filter(is_own).take(MOST_SHAVED) {
            self.budget.check()?;
            if !(self.shave(block, cell, 0) && self.shave(block, cell, 1) && self.contract(block)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn spread(&self, block: &Block) -> f64 {
        block.cells.iter().map(|&cell| self.range(cell).width().min(1e300)).sum()
    }

    fn narrow(&mut self, block: &Block, cell: Cell, range: Interval) -> bool {
        let range = range.meet(self.range(cell));
        if block.cells.contains(&cell) {
            self.values[cell as usize] = self.values[cell as usize].narrowed(range);
        }
        !range.is_empty()
    }

    fn contract(&mut self, block: &Block) -> bool {
        let mut slots = Vec::new();
        for _ in 0..20 {
            let before = self.spread(block);
            for formula in &block.conditions {
                slots.clear();
                slots.extend(formula.cells.iter().map(|&cell| self.values[cell as usize]));
                let demand = if formula.expr.roots.len() == 2 { Demand::Equal } else { Demand::True };
                self.work += 3 * formula.expr.nodes.len();
                if !self.contractor.narrow(&formula.expr, demand, &mut slots) {
                    return false;
                }
                formula.cells.iter().zip(&slots).for_each(|(&cell, slot)| _ = self.narrow(block, cell, slot.range));
            }
            for (point, formula) in &block.points {
                let value = formula.expr.eval(&mut slots, |slot| self.values[formula.cells[slot] as usize]);
                self.values[*point as usize] = value;
            }
            for &(call, point) in &block.calls {
                let x = self.range(point);
                let (inside, y) = (self.band(call.function).admit(x), self.call(call, x));
                if call.is_sure && !x.meet(inside).is_empty() {
                    self.narrow(block, point, inside);
                }
                // Where it is undefined, a call in a branch that is not taken may stand for any value.
                let y = if call.is_sure || !y.is_empty() { y } else { Interval::ALL };
                if !self.narrow(block, call.result, y) {
                    return false;
                }
            }
            if self.spread(block) >= 0.9 * before && (before < 1e300 || self.spread(block) == before) {
                break;
            }
        }
        true
    }

    /// Cuts slices that hold no solution from one end of a cell's range.
    fn shave(&mut self, block: &Block, cell: Cell, side: usize) -> bool {
        let saved: Vec<Enclosure> = block.cells.iter().map(|&cell| self.values[cell as usize]).collect();
        // A path that is followed on floats needs the finer answer.
        let precision = if self.sides.is_some() { 1e-10 } else { 1e-5 };
        let (mut slices, mut end) = (vec![self.range(cell)], None);
        for turn in 0..200 {
            let Some(slice) = slices.pop() else { break };
            self.set(cell, slice);
            let left = self.contract(block).then(|| self.range(cell));
            block.cells.iter().zip(&saved).for_each(|(&cell, &value)| self.values[cell as usize] = value);
            let Some(left) = left else { continue };
            if turn > 150 || (left.is_bounded() && left.width() <= precision * left.magnitude()) {
                end = Some(left);
                break;
            }
            slices.extend([halves(left)[1 - side], halves(left)[side]]);
        }
        let Some(end) = end.or(slices.pop()) else { return false };
        let kept =
            if side == 0 { Interval::new(end.lo, f64::INFINITY) } else { Interval::new(f64::NEG_INFINITY, end.hi) };
        self.narrow(block, cell, kept)
    }

    /// Whether the block may have a solution, if its slopes show that it has one at most.
    fn newton(&mut self, block: &Block) -> Option<bool> {
        let size = block.cells.len();
        if !block.calls.is_empty() || size > MOST_ELIMINATED || block.conditions.len() != size {
            return None;
        }
        let (mut tape, mut adjoints) = (Vec::new(), Vec::new());
        for _ in 0..12 {
            let middle: Vec<Interval> =
                block.cells.iter().map(|&cell| Interval::point(self.range(cell).mid())).collect();
            let mut rows = vec![vec![Interval::ZERO; size + 1]; size];
            for (formula, row) in block.conditions.iter().zip(&mut rows) {
                let (expr, value) = (&formula.expr, |slot: usize| self.values[formula.cells[slot] as usize]);
                let column = |slot: usize| block.cells.iter().position(|&cell| cell == formula.cells[slot]);
                expr.run(&mut tape, value);
                (0..2).all(|root| expr.root(&tape, root).continuous).then_some(())?;
                expr.differentiate(&tape, &mut adjoints, |slot, slope| {
                    column(slot).into_iter().for_each(|at| row[at] = row[at] + slope.range)
                });
                expr.run(&mut tape, |slot| column(slot).map_or(value(slot), |at| Enclosure::varying(middle[at])));
                row[size] = expr.root(&tape, 1).range - expr.root(&tape, 0).range;
                self.work += 4 * expr.nodes.len() + size * size;
            }
            let before = self.spread(block);
            for (at, step) in dense::solve(rows, Interval::mignitude)?.into_iter().enumerate() {
                if !self.narrow(block, block.cells[at], middle[at] + step) {
                    return Some(false);
                }
            }
            if self.spread(block) >= 0.9 * before {
                break;
            }
        }
        block.cells.iter().all(|&cell| self.range(cell).is_bounded()).then_some(true)
    }
}
