//! A maximum matching of equations to unknowns, grown one equation at a time.
//!
//! An equation that is matched stays matched, so the order of insertion decides which of several
//! redundant equations are left over as checks.

use super::system::{Row, Sense, System};
use crate::base::budget::Stop;
use crate::model::{Cell, Domain};

pub const NONE: u32 = u32::MAX;

/// A finite unknown with more values than this is solved for, and not tried value by value.
const MOST_TRIED: usize = 64;

pub struct Matching<'a> {
    system: System<'a>,
    /// By cell: whether it is to be solved for.
    open: &'a [bool],
    /// By cell.
    pub row_of: Vec<Row>,
    /// By row.
    pub cell_of: Vec<Cell>,
    /// By cell: the row from which a search reached it. A failed search leaves its marks, because no
    /// later path can get through those cells.
    reached: Vec<Row>,
    work: usize,
}

impl<'a> Matching<'a> {
    /// Defining equations come first. The query's own come next if `asked_first`, and otherwise last.
    pub fn new(system: System<'a>, open: &'a [bool], asked_first: bool) -> Result<Matching<'a>, Stop> {
        let (row_of, cell_of) = (vec![NONE; open.len()], vec![NONE; system.rows().len()]);
        let mut matching = Matching { system, open, row_of, cell_of, reached: Vec::new(), work: 0 };
        let mut rest = Vec::new();
        for row in system.rows().filter(|&row| system.form(row).sense == Sense::Equal) {
            match system.model.defined_by(system.instance(row)) {
                Some(cell) if open[cell as usize] && matching.row_of[cell as usize] == NONE => matching.pair(row, cell),
                _ => rest.push(row),
            }
        }
        rest.sort_by_key(|&row| system.is_asked(row) != asked_first);
        let is_wide = |domain: &Domain| domain.size().is_none_or(|size| size > MOST_TRIED);
        for may_end in [&Domain::is_real as &dyn Fn(&Domain) -> bool, &is_wide] {
            if !rest.is_empty() {
                matching.reached = vec![NONE; open.len()];
            }
            for &row in &rest {
                matching.augment(row, may_end)?;
            }
            rest.retain(|&row| matching.cell_of[row as usize] == NONE);
        }
        Ok(matching)
    }

    fn pair(&mut self, row: Row, cell: Cell) {
        (self.row_of[cell as usize], self.cell_of[row as usize]) = (row, cell);
    }

    /// Searches breadth first for an alternating path to an unmatched unknown, and flips it.
    fn augment(&mut self, start: Row, may_end: &dyn Fn(&Domain) -> bool) -> Result<(), Stop> {
        let (mut seen, mut next, mut row) = (smallvec::SmallVec::<[Cell; 16]>::new(), 0, start);
        loop {
            self.work += 1;
            self.system.budget.tick(self.work)?;
            for &cell in self.system.cells(row) {
                if !self.open[cell as usize] || self.reached[cell as usize] != NONE {
                    continue;
                }
                if self.row_of[cell as usize] != NONE {
                    self.reached[cell as usize] = row;
                    seen.push(cell);
                } else if may_end(self.system.model.domain(cell)) {
                    self.flip(row, cell);
                    seen.iter().for_each(|&cell| self.reached[cell as usize] = NONE);
                    return Ok(());
                }
            }
            let Some(&cell) = seen.get(next) else { return Ok(()) };
            (row, next) = (self.row_of[cell as usize], next + 1);
        }
    }

    fn flip(&mut self, mut row: Row, mut cell: Cell) {
        loop {
            let freed = self.cell_of[row as usize];
            self.pair(row, cell);
            if freed == NONE {
                return;
            }
            (row, cell) = (self.reached[freed as usize], freed);
        }
    }
}
