//! Bounds a long recurrence one equation at a time, where there are too many calls to search over.

use std::collections::BTreeSet;

use super::super::calls::Call;
use super::frame::Frame;
use super::program::{Op, Program};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::interval::Interval;
use crate::model::{Cell, Question};

/// How many earlier equations are looked through for a cell that one equation reads twice.
const WINDOW: usize = 8;

/// Each item's range, or none if the equations cannot be put in order.
pub fn ranges(
    question: &Question,
    calls: &[Call],
    knots: &[Vec<f64>],
    settings: &Settings,
    budget: &Budget,
) -> Result<Vec<Interval>> {
    let program = match Program::new(question, calls, settings, budget) {
        Err(error) if error.stop().is_none() => return Ok(Vec::new()),
        program => program?,
    };
    let mut frame = Frame::new(&program, knots, budget);
    let mut is_feasible = frame.settle(&program.whole_box(), None)?;
    for (at, op) in program.ops.iter().enumerate() {
        budget.check()?;
        is_feasible = is_feasible && frame.run(&[at])?;
        if let (true, Op::Assign(cell, _), Some((ops, over))) = (is_feasible, op, window(&program, at)) {
            let range = frame.sharpen(&ops, &over, *cell)?;
            frame.set(*cell, range);
        }
    }
    Ok(program.outputs.iter().map(|goal| if is_feasible { frame.range(goal.cell) } else { Interval::EMPTY }).collect())
}

/// The operations back to where two paths into this one part, and the cells that they start from.
fn window(program: &Program, last: usize) -> Option<(Vec<usize>, Vec<Cell>)> {
    let keyed = |&cell: &Cell| (program.giver(cell), cell);
    let (mut ops, mut front): (_, BTreeSet<_>) = (vec![last], program.reads[last].iter().map(keyed).collect());
    for _ in 0..WINDOW {
        let at = front.pop_last()?.0.filter(|&at| !matches!(program.ops[at], Op::Block(_)))?;
        ops.insert(0, at);
        if program.reads[at].iter().filter(|cell| !front.insert(keyed(cell))).count() > 0 {
            return Some((ops, front.into_iter().map(|pair| pair.1).collect()));
        }
    }
    None
}
