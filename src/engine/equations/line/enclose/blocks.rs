//! Encloses the solution of a block: by its closed form, by elimination, or regime by regime.

use super::Encloser;
use crate::engine::equations::line::bound::Bound;
use crate::engine::equations::line::program::Regimes;
use crate::expr::{Binary, Expr, Node, Unary};
use crate::interval::{Contractor, Demand, Enclosure, Interval};
use crate::mcse::matching::NONE;
use crate::mcse::schedule::{Block, Method};
use crate::mcse::system::Row;
use crate::model::Cell;

impl<B: Bound> Encloser<'_, B> {
    /// Returns false if the block has no solution anywhere on the stretch.
    pub(super) fn block(&mut self, block: Block, values: &[f64], stretch: B::Stretch) -> bool {
        let system = self.system;
        let solution = match block.method {
            Method::Closed(formula) => self.invert(formula, block, values, stretch).map(|x| vec![x]),
            Method::Linear => self.eliminate(block, &|at| &system.form(block.rows[at]).expr, values, stretch),
            Method::Newton => self.branch(block, values, stretch),
        };
        solution.is_some_and(|solution| block.cells.iter().zip(solution).all(|(&cell, x)| self.admit(cell, x, stretch)))
    }

    /// A value that may or may not exist.
    fn perhaps(range: Interval) -> B {
        let mut enclosure = Enclosure::varying(range);
        (enclosure.defined, enclosure.continuous) = (false, false);
        B::within(enclosure)
    }

    /// A closed form says nothing where it is undefined, so there the equation itself is contracted.
    fn invert(&mut self, formula: &Expr, block: Block, values: &[f64], stretch: B::Stretch) -> Option<B> {
        let (system, row) = (self.system, block.rows[0]);
        let (cells, place) = (system.cells(row), self.place(block.cells[0]));
        let x = formula.root(self.evaluate(formula, cells, values, stretch), 0);
        if x.enclosure().defined {
            // The equation's other terms must be defined too.
            self.cells[place] = x;
            let expr = &system.form(row).expr;
            let tape = self.evaluate(expr, cells, values, stretch);
            return Some(x.needing(&expr.root(tape, 0)).needing(&expr.root(tape, 1)));
        }
        self.cells[place] = B::jumping(Interval::ALL);
        let slot = |&cell: &Cell| match self.program.places[cell as usize] {
            NONE => B::constant(values[cell as usize]).enclosure(),
            place => self.cells[place as usize].enclosure(),
        };
        let mut slots: Vec<Enclosure> = cells.iter().map(slot).collect();
        let own = cells.iter().position(|&cell| cell == block.cells[0])?;
        let is_possible = Contractor::default().narrow(&system.form(row).expr, Demand::Equal, &mut slots);
        is_possible.then(|| Self::perhaps(slots[own].range))
    }

    /// Solves a block once for each way that its conditions may fall, and keeps the ways that agree with
    /// their own solutions.
    fn branch(&mut self, block: Block, values: &[f64], stretch: B::Stretch) -> Option<Vec<B>> {
        let (program, was_rough) = (self.program, self.is_rough);
        let rows: Vec<&Regimes> = block.rows.iter().map(|row| &*program.regimes[row]).collect();
        let (mut possible, mut sure) = (Vec::new(), 0);
        for regime in 0..rows.iter().map(|row| row.forms.len()).product() {
            let own = |at: usize| {
                regime / rows[..at].iter().map(|row| row.forms.len()).product::<usize>() % rows[at].forms.len()
            };
            self.is_rough = false;
            let Some(solution) = self.eliminate(block, &|at| &rows[at].forms[own(at)], values, stretch) else {
                continue;
            };
            let first = self.place(block.cells[0]);
            self.cells[first..first + solution.len()].copy_from_slice(&solution);
            let mut agrees = (!self.is_rough && solution.iter().all(|x| x.enclosure().defined)).then_some(true);
            for (at, &row) in block.rows.iter().enumerate() {
                if agrees != Some(false) {
                    agrees = self
                        .agrees(row, rows[at], own(at), values, stretch)
                        .and_then(|own| if own { agrees } else { Some(false) });
                }
            }
            sure += usize::from(agrees == Some(true));
            possible.extend((agrees != Some(false)).then_some(solution));
        }
        self.is_rough = was_rough;
        if possible.is_empty() || (possible.len(), sure) == (1, 1) {
            return possible.pop();
        }
        let hull = |at: usize| possible.iter().fold(Interval::EMPTY, |hull, solution| hull.hull(solution[at].range()));
        self.is_ambiguous |= sure > 1 || hull(0) == Interval::ALL;
        Some((0..block.cells.len()).map(hull).map(if sure > 0 { B::jumping } else { Self::perhaps }).collect())
    }

    /// Whether a row's conditions fall as a regime takes them to, if that is the same all along the stretch.
    fn agrees(
        &mut self,
        row: Row,
        regimes: &Regimes,
        regime: usize,
        values: &[f64],
        stretch: B::Stretch,
    ) -> Option<bool> {
        let (expr, mut agrees) = (&regimes.forms[regime], Some(true));
        let tape = self.evaluate(expr, self.system.cells(row), values, stretch);
        for (at, &op) in regimes.comparisons.iter().enumerate() {
            let (a, b) = (expr.root(tape, 2 + 2 * at), expr.root(tape, 3 + 2 * at));
            // An undefined comparison may lie in a branch that is not taken, so it decides nothing.
            let is_defined = a.enclosure().defined && b.enclosure().defined;
            match is_defined.then(|| B::binary(op, &a, &b, stretch).enclosure().truth()).flatten() {
                Some(truth) if truth != (regime >> at & 1 == 1) => return Some(false),
                Some(_) => {}
                None => agrees = None,
            }
        }
        agrees
    }

    /// After a run with the block's unknowns at 0, the coefficient of one slot in a linear row.
    fn coefficient(&self, expr: &Expr, slot: usize, stretch: B::Stretch) -> B {
        let zero = B::constant(0.0);
        let mut slopes: Vec<Option<B>> = Vec::with_capacity(expr.nodes.len());
        for &node in &expr.nodes {
            let (slope, value) = (|id: u32| slopes[id as usize], |id: u32| &self.tape[id as usize]);
            let or_zero = |id: u32| slope(id).unwrap_or(zero);
            slopes.push(match node {
                Node::Slot(own) => (own as usize == slot).then(|| B::constant(1.0)),
                _ if node.operands().all(|id| slope(id).is_none()) => None,
                Node::Unary(Unary::Neg, a) => Some(B::unary(Unary::Neg, &or_zero(a), stretch)),
                Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
                    Some(B::binary(op, &or_zero(a), &or_zero(b), stretch))
                }
                Node::Binary(op @ (Binary::Mul | Binary::Div), a, b) if slope(b).is_none() => {
                    Some(B::binary(op, &or_zero(a), value(b), stretch))
                }
                Node::Binary(Binary::Mul, a, b) if slope(a).is_none() => {
                    Some(B::binary(Binary::Mul, value(a), &or_zero(b), stretch))
                }
                Node::If(c, a, b) if slope(c).is_none() => Some(B::choose(value(c), &or_zero(a), &or_zero(b))),
                _ => Some(Self::perhaps(Interval::ALL)),
            });
        }
        let [left, right] = [0, 1].map(|root| expr.root(&slopes, root).unwrap_or(zero));
        B::binary(Binary::Sub, &left, &right, stretch)
    }

    /// Gauss-Jordan elimination. Gives `None` if the block has no solution anywhere on the stretch.
    fn eliminate<'e>(
        &mut self,
        block: Block,
        form: &dyn Fn(usize) -> &'e Expr,
        values: &[f64],
        stretch: B::Stretch,
    ) -> Option<Vec<B>> {
        let (system, size, zero) = (self.system, block.cells.len(), B::constant(0.0));
        let first = self.place(block.cells[0]);
        self.cells[first..first + size].fill(zero);
        let mut rows = Vec::with_capacity(size);
        for (at, &row) in block.rows.iter().enumerate() {
            let (expr, cells) = (form(at), system.cells(row));
            let tape = self.evaluate(expr, cells, values, stretch);
            let mut entries = vec![zero; size + 1];
            entries[size] = B::binary(Binary::Sub, &expr.root(tape, 1), &expr.root(tape, 0), stretch);
            if entries[size].range().is_empty() {
                return None;
            }
            self.is_rough |= !entries[size].enclosure().defined;
            for (slot, &cell) in cells.iter().enumerate() {
                if let Some(column) = self.place(cell).checked_sub(first).filter(|&column| column < size) {
                    entries[column] = self.coefficient(expr, slot, stretch);
                }
            }
            rows.push(entries);
        }
        let is_zero = |entry: &B| entry.range() == Interval::ZERO;
        let is_nonzero = |entry: &B| !entry.signs(0.0, stretch).zero;
        for column in 0..size {
            let strength = |row: &usize| rows[*row][column].range().mignitude();
            let candidates = (column..size).filter(|&row| is_nonzero(&rows[row][column]));
            let Some(best) = candidates.max_by(|a, b| strength(a).total_cmp(&strength(b))) else {
                let is_absurd = |row: &Vec<B>| row[column..size].iter().all(is_zero) && is_nonzero(&row[size]);
                return (!rows[column..].iter().any(is_absurd)).then(|| vec![Self::perhaps(Interval::ALL); size]);
            };
            rows.swap(column, best);
            let mut pivot = std::mem::take(&mut rows[column]);
            for at in column + 1..=size {
                pivot[at] = B::binary(Binary::Div, &pivot[at], &pivot[column], stretch);
            }
            for row in rows.iter_mut().filter(|row| row.get(column).is_some_and(|entry| !is_zero(entry))) {
                for at in (column + 1..=size).filter(|&at| !is_zero(&pivot[at])) {
                    let taken = B::binary(Binary::Mul, &row[column], &pivot[at], stretch);
                    row[at] = B::binary(Binary::Sub, &row[at], &taken, stretch);
                }
            }
            rows[column] = pivot;
        }
        Some(rows.iter().map(|row| row[size]).collect())
    }
}
