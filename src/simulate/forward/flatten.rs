//! Joins formulas and the definitions that they read into one tape, for an engine's inner loop.

use rustc_hash::FxHashMap;

use super::{Forward, Stage};
use crate::expr::{Builder, Expr, Id};
use crate::model::{Cell, Instance, Model, Role};

pub struct Flat {
    /// It has the roots of each formula in turn.
    pub expr: Expr,
    /// The cell in each slot: a supplied cell, or one that stays as it is after [`super::World::draw`], or
    /// one that [`Forward::is_moving`], which only [`super::World::settle`] can give.
    pub cells: Vec<Cell>,
}

impl Forward {
    /// The equations that give the moving cells, unless some moving stage does more than copy a formula.
    pub fn moving_definitions(&self) -> Option<Vec<Instance>> {
        let equation = |stage: &Stage| if let Stage::Assign(_, equation) = *stage { Some(equation) } else { None };
        self.stages[self.moving..].iter().map(equation).collect()
    }

    /// Constants become numbers, and moving cells become their definitions where those are formulas.
    pub fn flatten(&self, model: &Model, formulas: &[Instance]) -> Flat {
        let definition = |cell: Cell| match self.stages.get(self.giver[cell as usize] as usize) {
            Some(&Stage::Assign(_, equation)) if self.is_moving(cell) => Some(equation),
            _ => None,
        };
        let read = formulas.iter().flat_map(|&formula| model.cells(formula)).copied().collect();
        let defined = model.upstream(read, definition).into_iter().filter_map(|cell| Some((cell, definition(cell)?)));
        let mut equations: Vec<(Cell, Instance)> = defined.collect();
        equations.sort_unstable_by_key(|pair| self.giver[pair.0 as usize]);
        let (mut builder, mut cells, mut nodes) = (Builder::default(), Vec::new(), FxHashMap::<Cell, Id>::default());
        let mut inline = |nodes: &mut FxHashMap<Cell, Id>, expr: &Expr, slots: &[Cell]| {
            builder.inline(expr, |builder, slot| {
                *nodes.entry(slots[slot]).or_insert_with_key(|&cell| {
                    if model.role(cell) == Role::Constant && !model.value(cell).is_nan() {
                        return builder.num(model.value(cell));
                    }
                    cells.push(cell);
                    builder.slot(cells.len() - 1)
                })
            })
        };
        for (cell, equation) in equations {
            let expr = &model.template(equation).expr;
            let value = inline(&mut nodes, &expr.part(&expr.roots[1..]), model.cells(equation))[0];
            nodes.insert(cell, value);
        }
        let roots: Vec<Id> = formulas
            .iter()
            .flat_map(|&formula| inline(&mut nodes, &model.template(formula).expr, model.cells(formula)))
            .collect();
        Flat { expr: builder.finish(&roots), cells }
    }
}
