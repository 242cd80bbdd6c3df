//! Fuses long runs of assignments into one tape each, for a plan that is run again and again with the
//! same inputs changed. Whatever those inputs do not reach is worked out once.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::schedule::{Reach, Step};
use super::simulate::{Outcome, Simulator};
use crate::base::budget::Stop;
use crate::expr::{Builder, Expr, Id, Node};
use crate::model::{Cell, Domain};

/// Shorter runs gain too little.
const SHORTEST: usize = 200;

struct Stage {
    /// Positions in the list of steps.
    range: Range<usize>,
    /// Its slots are cells, and its roots are the values of `cells`.
    expr: Expr,
    cells: Vec<Cell>,
}

pub struct Stages(Vec<Stage>);

impl Stages {
    /// The simulator must hold the values of all that is not in `reach`.
    pub fn new(simulator: &Simulator, reach: &Reach) -> Result<Option<Stages>, Stop> {
        let system = simulator.system;
        let row = |step: u32| match simulator.schedule.steps[step as usize] {
            Step::Assign(row) if *system.model.domain(system.cells(row)[0]) == Domain::EVERY_REAL => Some(row),
            _ => None,
        };
        let nodes = reach.steps.iter().filter_map(|&step| row(step)).map(|row| system.form(row).expr.nodes.len());
        if system.budget.afford(400.0 * nodes.sum::<usize>() as f64).is_err() {
            return Ok(None);
        }
        let (mut stages, mut start, mut tape) = (Vec::new(), 0, Vec::new());
        for run in reach.steps.chunk_by(|&a, &b| row(a).is_some() && row(b).is_some()) {
            start += run.len();
            if run.len() < SHORTEST {
                continue;
            }
            let (mut builder, mut given) = (Builder::default(), FxHashMap::<Cell, Id>::default());
            let mut cells = Vec::with_capacity(run.len());
            for (turn, row) in run.iter().filter_map(|&step| row(step)).enumerate() {
                system.budget.tick(turn)?;
                let (expr, slots) = (&system.run(row, &simulator.values, &mut tape).expr, system.cells(row));
                let (moves, mut ids) = (expr.depends(|slot| reach.has(slots[slot])), Vec::new());
                for (id, &node) in expr.nodes.iter().enumerate() {
                    ids.push(match node.map(|operand| ids[operand as usize]) {
                        _ if !moves[id] => builder.num(tape[id]),
                        Node::Slot(slot) => {
                            let cell = slots[slot as usize];
                            given.get(&cell).copied().unwrap_or_else(|| builder.slot(cell as usize))
                        }
                        Node::Lookup(table, index) => {
                            let table = builder.table(&expr.tables[table as usize]);
                            builder.add(Node::Lookup(table, index))
                        }
                        node => builder.add(node),
                    });
                }
                given.insert(slots[0], expr.root(&ids, 1));
                cells.push(slots[0]);
            }
            let expr = builder.finish(&cells.iter().map(|cell| given[cell]).collect::<Vec<Id>>());
            stages.push(Stage { range: start - run.len()..start, expr, cells });
        }
        Ok((!stages.is_empty()).then_some(Stages(stages)))
    }

    /// Runs the steps that the stages were made from.
    pub fn run(&self, simulator: &mut Simulator, steps: &[u32]) -> Outcome {
        let mut done = 0;
        for Stage { range, expr, cells } in &self.0 {
            if let fault @ Some(_) = simulator.run(&steps[done..range.start])? {
                return Ok(fault);
            }
            simulator.system.budget.check()?;
            let (values, tape) = (&mut simulator.values, &mut simulator.newton.tape.values);
            expr.run(tape, |cell| values[cell]);
            let mut is_finite = true;
            for (&cell, &root) in cells.iter().zip(&expr.roots) {
                values[cell as usize] = tape[root as usize];
                is_finite &= tape[root as usize].is_finite();
            }
            steps[range.clone()].iter().for_each(|&step| simulator.noise.record(step));
            // The steps themselves tell a fault from an infinite value that is meant.
            done = if is_finite { range.end } else { range.start };
        }
        simulator.run(&steps[done..])
    }
}
