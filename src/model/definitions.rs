//! Finds the unknowns that plain formulas give, in an order in which they can be worked out.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Cell, Instance, Model, TemplateKind};

/// An equation with a cell alone on one side. `root` is the other side, which does not read that cell.
#[derive(Clone, Copy)]
pub struct Definition {
    pub cell: Cell,
    pub equation: Instance,
    pub root: usize,
}

impl Model {
    /// Takes out of a list each equation that gives a cell from those that are known by then, and marks that cell.
    pub fn settle(&self, instances: &mut Vec<Instance>, is_known: &mut [bool]) -> Vec<Definition> {
        let (mut readers, mut ready) = (FxHashMap::<Cell, SmallVec<[u32; 2]>>::default(), VecDeque::new());
        let mut counts = vec![0u32; instances.len()];
        for (at, &instance) in (0..).zip(instances.iter()) {
            if let TemplateKind::Equation { .. } = self.template(instance).kind {
                let open = self.cells(instance).iter().filter(|&&cell| !is_known[cell as usize]);
                counts[at as usize] = open.clone().count() as u32;
                match counts[at as usize] {
                    1 => ready.push_back(at),
                    _ => open.for_each(|&cell| readers.entry(cell).or_default().push(at)),
                }
            }
        }
        let (mut found, mut is_used) = (Vec::new(), vec![false; instances.len()]);
        while let Some(at) = ready.pop_front() {
            let equation = instances[at as usize];
            let (expr, cells) = (&self.template(equation).expr, self.cells(equation));
            let is_open = |side: &usize| expr.root_slot(*side).is_some_and(|slot| !is_known[cells[slot] as usize]);
            let Some((side, slot)) = (0..2).find(is_open).and_then(|side| Some((side, expr.root_slot(side)?))) else {
                continue;
            };
            let bare = expr.roots[side];
            if bare == expr.roots[1 - side] || expr.nodes.iter().any(|node| node.operands().any(|id| id == bare)) {
                continue;
            }
            (is_known[cells[slot] as usize], is_used[at as usize]) = (true, true);
            found.push(Definition { cell: cells[slot], equation, root: 1 - side });
            for reader in readers.remove(&cells[slot]).unwrap_or_default() {
                counts[reader as usize] -= 1;
                ready.extend((counts[reader as usize] == 1).then_some(reader));
            }
        }
        let mut is_used = is_used.into_iter();
        instances.retain(|_| is_used.next() == Some(false));
        found
    }

    /// A definition's value, where the cells have these.
    pub fn defined(&self, definition: Definition, values: &[f64], tape: &mut Vec<f64>) -> f64 {
        self.evaluate(definition.equation, values, tape);
        self.template(definition.equation).expr.root(tape, definition.root)
    }
}
