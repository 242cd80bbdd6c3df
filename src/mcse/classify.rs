//! What the rewriter says about rows, asked once for each template and set of unknown slots.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::system::{Row, System};
use crate::expr::{Expr, Node, Unary};
use crate::model::{Cell, DomainId};
use crate::rewrite::{Degree, Rewriter, Slot};

const MOST_REWRITTEN: usize = 12;

/// A template, and the slots that vary.
pub type Key = (u32, SmallVec<[u32; 4]>);

#[derive(Default)]
pub struct Classifier {
    linear: FxHashMap<Key, bool>,
    tight: FxHashMap<Key, Option<Arc<Expr>>>,
    closed: FxHashMap<(u32, usize, DomainId), Option<Arc<Expr>>>,
}

pub fn key(system: System, row: Row, varies: impl Fn(Cell) -> bool) -> Key {
    let cells = system.cells(row);
    (system.instance(row).template, (0..cells.len() as u32).filter(|&slot| varies(cells[slot as usize])).collect())
}

fn rewriter(system: System, row: Row, slot: impl Fn(Cell) -> Slot) -> Rewriter {
    let slots: Vec<Slot> = system.cells(row).iter().map(|&cell| slot(cell)).collect();
    Rewriter::new(&system.form(row).expr, &slots, system.source.rewrite)
}

impl Classifier {
    /// Whether the rows are linear in the cells that vary.
    pub fn are_linear(&mut self, system: System, rows: &[Row], varies: impl Fn(Cell) -> bool) -> bool {
        // In a large block that is not linear as written, the rewriter will hardly find that it is.
        let is_plain = |&row: &Row| {
            let slots: Vec<Slot> =
                system.cells(row).iter().map(|&cell| Slot { varies: varies(cell), ..Slot::KNOWN }).collect();
            Rewriter::new(&system.form(row).expr, &slots, false).degree() <= Degree::Linear
        };
        (rows.len() <= MOST_REWRITTEN || rows.iter().all(is_plain))
            && rows.iter().all(|&row| self.is_linear(system, row, &varies))
    }

    fn is_linear(&mut self, system: System, row: Row, varies: impl Fn(Cell) -> bool) -> bool {
        *self.linear.entry(key(system, row, &varies)).or_insert_with(|| {
            let (expr, cells) = (&system.form(row).expr, system.cells(row));
            // Derivatives take `not` for a step, so elimination cannot pass it.
            let moves = expr.depends(|slot| varies(cells[slot]));
            !expr.nodes.iter().zip(moves).any(|(node, moves)| moves && matches!(node, Node::Unary(Unary::Not, _)))
                && rewriter(system, row, |cell| Slot { varies: varies(cell), ..Slot::KNOWN }).degree() <= Degree::Linear
        })
    }

    /// A form of the row that intervals enclose better, if there is one.
    pub fn tight(&mut self, system: System, row: Row, varies: impl Fn(Cell) -> bool) -> Option<Arc<Expr>> {
        let slot = |cell| Slot { varies: varies(cell), ..Slot::KNOWN };
        let tight = || Some(rewriter(system, row, slot).tight()).filter(|tight| *tight != system.form(row).expr);
        self.tight.entry(key(system, row, &varies)).or_insert_with(|| tight().map(Arc::new)).clone()
    }

    /// The row solved for one cell. Where that gives a number in the cell's domain, it is the only solution.
    pub fn closed_form(&mut self, system: System, row: Row, cell: Cell) -> Option<Arc<Expr>> {
        let own = system.cells(row).iter().position(|&other| other == cell)?;
        let slot = |other| if other == cell { Slot::unknown(system.model.domain(cell).hull()) } else { Slot::KNOWN };
        let entry = self.closed.entry((system.instance(row).template, own, system.model.domain_id(cell)));
        entry.or_insert_with(|| rewriter(system, row, slot).closed_form(own).map(Arc::new)).clone()
    }
}
