//! What the rewriter says about rows, asked once for each template and set of unknown slots.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::system::{Row, System};
use crate::expr::{Binary, Expr, Node, Unary};
use crate::model::Cell;

pub fn folded(expr: &Expr, _: usize, _: bool) -> Expr {
    expr.clone()
}

#[derive(Default)]
pub struct Classifier {
    linear: FxHashMap<(u32, SmallVec<[u32; 4]>), bool>,
}

impl Classifier {
    /// Whether the row is linear in the cells that vary.
    pub fn is_linear(&mut self, system: System, row: Row, varies: impl Fn(Cell) -> bool) -> bool {
        let cells = system.cells(row);
        let slots = (0..cells.len() as u32).filter(|&slot| varies(cells[slot as usize])).collect();
        *self.linear.entry((system.instance(row).template, slots)).or_insert_with(|| {
            let expr = &system.form(row).expr;
            let moves = expr.depends(|slot| varies(cells[slot]));
            expr.nodes.iter().zip(&moves).all(|(node, &own)| match *node {
                Node::Slot(_) | Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => true,
                Node::Binary(Binary::Mul, a, b) => !(moves[a as usize] && moves[b as usize]),
                Node::Binary(Binary::Div, _, fixed) | Node::If(fixed, ..) => !moves[fixed as usize],
                _ => !own,
            })
        })
    }

    pub fn closed_form(&mut self, _: System, _: Row, _: Cell) -> Option<Arc<Expr>> {
        None
    }
}
