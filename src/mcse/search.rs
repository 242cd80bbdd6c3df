//! Puts rows to the search over boxes, and words what it leaves undecided.

use rustc_hash::FxHashSet;

use super::system::{Row, System};
use super::{conflict, wording};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::model::{Cell, Instance};
use crate::solver::boxes::{self, Optimum, Problem, QUICK, Role, Solutions, Wanted};

pub const METHOD: &str = "interval branch and prune";
/// With more unknowns to branch on than this, a search is not tried unless every solution is asked for.
pub const MOST_DIMENSIONS: usize = 40;
/// Up to this many, it is likely to finish.
pub const FEW_DIMENSIONS: usize = 10;

#[derive(Clone, Copy)]
pub struct Boxes<'a> {
    pub system: System<'a>,
    /// By cell: the known values, and guesses for the others.
    pub values: &'a [f64],
    pub is_open: &'a dyn Fn(Cell) -> bool,
    pub instruments: &'a [Cell],
    pub effort: f64,
}

impl Boxes<'_> {
    fn pose<T>(&self, rows: &[Row], ask: impl FnOnce(&Problem) -> T) -> T {
        let System { model, source, budget } = self.system;
        let instances: Vec<Instance> = rows.iter().map(|&row| self.system.instance(row)).collect();
        let instruments: FxHashSet<Cell> = self.instruments.iter().copied().collect();
        let role = &|cell: Cell| match (self.is_open)(cell) {
            false => Role::Known,
            true if instruments.contains(&cell) => Role::Instrument,
            true => Role::Unknown,
        };
        let (values, rewrite, effort) = (self.values, source.rewrite, self.effort);
        ask(&Problem { model, instances: &instances, values, role, rewrite, effort, budget })
    }

    /// A search that is stopped keeps the solutions that it has, if it has any.
    pub fn solve(&self, rows: &[Row], wanted: Wanted) -> Result<Solutions, Stop> {
        let solutions = self.pose(rows, |problem| boxes::solve(problem, wanted));
        solutions.stop.filter(|_| solutions.found.is_empty()).map_or(Ok(solutions), Err)
    }

    pub fn optimize(&self, rows: &[Row], objective: Instance, maximize: bool) -> Result<Optimum, Stop> {
        let optimum = self.pose(rows, |problem| boxes::optimize(problem, objective, maximize));
        optimum.stop.map_or(Ok(optimum), Err)
    }

    pub fn refutes(&self, rows: &[Row]) -> Result<bool, Stop> {
        let solutions = self.solve(rows, Wanted::Any)?;
        Ok(solutions.found.is_empty() && solutions.is_complete())
    }

    /// Names a least set of these rows, which have no solution, that still has none.
    pub fn blame(&self, rows: &[Row]) -> Result<String, Stop> {
        let brief = Boxes { effort: QUICK / 30.0, ..*self };
        conflict::blame(self.system, rows, self.is_open, |rows| brief.refutes(rows))
    }
}

/// Notes on what a search has not settled.
pub fn doubts(system: System, solutions: &Solutions) -> Vec<String> {
    let mut notes: Vec<String> = solutions.stop.iter().map(|stop| stop.note()).collect();
    let blur = solutions.found.iter().fold(0.0, |most, solution| solution.blur.max(most));
    if blur > 0.0 {
        notes.push(format!(
            "At a multiple root, rounding cannot tell solutions apart within {}.",
            phrase::digits(blur, 1)
        ));
    }
    if let Some(note) = undecided(system, solutions) {
        notes.push(note);
        notes.extend(
            solutions.exhausted.then(|| "The search reached its limit; narrower domains would shorten it.".into()),
        );
    }
    notes
}

/// The note on the boxes that a search left undecided.
pub fn undecided(system: System, solutions: &Solutions) -> Option<String> {
    const SHOWN: usize = 3;

    let side = |&(cell, range): &(Cell, _)| format!("{} in {}", system.model.name(cell), wording::interval(range));
    let shown: Vec<String> =
        solutions.undecided.iter().take(SHOWN).map(|sides| phrase::list(sides.iter().map(side))).collect();
    let count = match solutions.undecided.len() {
        0 => return None,
        1 => "1 box is undecided".into(),
        count if count <= SHOWN => format!("{count} boxes are undecided"),
        count => format!("{count} boxes are undecided, among them"),
    };
    Some(format!("{count}: {}.", shown.join("; ")))
}
