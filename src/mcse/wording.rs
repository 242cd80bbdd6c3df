//! Words the rows, cells and ranges that errors and notes about equations name.

use super::schedule::Schedule;
use super::system::{Row, System};
use crate::base::error::Error;
use crate::base::phrase;
use crate::expr::Id;
use crate::interval::Interval;
use crate::model::{Cell, Model};

pub fn names(model: &Model, cells: &[Cell]) -> String {
    phrase::list(cells.iter().map(|&cell| format!("`{}`", model.name(cell))))
}

/// "[1, 2]", with digits enough to tell the ends apart.
pub fn interval(range: Interval) -> String {
    let digits = (6..17).find(|&digits| phrase::digits(range.lo, digits) != phrase::digits(range.hi, digits));
    let [lo, hi] = [range.lo, range.hi].map(|end| phrase::digits(end, digits.unwrap_or(6)));
    format!("[{lo}, {hi}]")
}

/// One side of a row, as a note names it. A function's body would only confuse.
pub fn side(system: System, row: Row, root: Id) -> String {
    let text = system.form(row).expr.text(root, &|slot| system.model.name(system.cells(row)[slot]));
    if text.chars().count() <= 36 { text } else { "the target".into() }
}

/// "x = 1 and y = 2"
pub fn assignment(model: &Model, cells: &[Cell], values: &[f64]) -> String {
    let one = |&cell: &Cell| format!("{} = {}", model.name(cell), model.spell(values[cell as usize], model.kind(cell)));
    phrase::list(cells.iter().map(one))
}

/// The error for unknowns that the matching leaves over, with all that can move when they do.
pub fn underdetermined(system: System, schedule: &Schedule) -> Error {
    let reach = schedule.downstream(system, &schedule.free, |_| false);
    let mut cells = schedule.free.clone();
    cells.extend(reach.steps.iter().flat_map(|&step| schedule.cells_of(system, step)));
    let givers = reach.steps.iter().filter(|&&step| schedule.check_at(step).is_none());
    let rows: Vec<_> = givers.flat_map(|&step| schedule.rows_of(step)).collect();
    let found = match rows.len() {
        0 => "no equation gives a value".into(),
        count => format!(
            "there {} for {}: {}",
            if count == 1 { "is 1 equation".into() } else { format!("are {count} equations") },
            phrase::count(cells.len(), "unknown"),
            phrase::list(rows.iter().map(|&&row| system.describe(row)))
        ),
    };
    let wanted = phrase::count(schedule.free.len(), "more equation");
    undetermined(system.model, &cells)
        .with_hint(format!("{found}; add {wanted}, fix a value with `with`, or ask for a range with `bounds`"))
}

pub fn undetermined(model: &Model, cells: &[Cell]) -> Error {
    Error::new(format!("the model does not determine {}", names(model, cells)))
        .with_hint("some equations say the same thing, or have no effect here; add one, or fix a value with `with`")
}
