//! The part of a model that a method works on, and the best solution that any method has found.

use crate::base::budget::Stop;
use crate::judge::{self, Verdict};
use crate::mcse::schedule::{Method, Schedule};
use crate::mcse::simulate::Simulator;
use crate::mcse::system::{Row, System};
use crate::model::{Cell, Domain, Instance, Question};

/// How far a point from an optimiser may miss a row, relative to its terms.
const TOLERANCE: f64 = 1e-10;

#[derive(Clone)]
pub struct Scope {
    pub steps: Vec<u32>,
    /// The rows of those steps, in their order.
    pub rows: Vec<Row>,
    /// The unknowns that may be chosen.
    pub variables: Vec<Cell>,
    /// By cell: whether it is a variable, or one of the steps gives it.
    pub open: Vec<bool>,
    /// About how many unknowns a search over boxes would have to branch on.
    pub dimension: usize,
    /// How many nodes a run of the steps evaluates.
    pub cost: usize,
}

impl Scope {
    pub fn new(system: System, schedule: &Schedule, steps: Vec<u32>, variables: Vec<Cell>) -> Scope {
        let mut open = vec![false; system.source.unknown.len()];
        let given = steps.iter().flat_map(|&step| schedule.cells_of(system, step));
        given.chain(&variables).for_each(|&cell| open[cell as usize] = true);
        let rows = schedule.rows_of_all(&steps);
        let blocks = steps.iter().filter_map(|&step| schedule.block_at(step));
        let loops = blocks.filter(|block| block.cells.len() > 1 || matches!(block.method, Method::Newton));
        let dimension = variables.len() + loops.map(|block| block.cells.len().div_ceil(3)).sum::<usize>();
        let cost = 1 + rows.iter().map(|&row| system.form(row).expr.nodes.len()).sum::<usize>();
        Scope { steps, rows, variables, open, dimension, cost }
    }

    /// Every step of a schedule that leaves no real unknown free.
    pub fn whole(system: System, schedule: &Schedule) -> Scope {
        Scope::new(system, schedule, schedule.all(), schedule.choices().collect())
    }

    #[inline]
    pub fn has(&self, cell: Cell) -> bool {
        self.open[cell as usize]
    }

    /// Whether the values that a method has put in the simulator lead to a solution, which is left there.
    pub fn settle(&self, simulator: &mut Simulator) -> Result<bool, Stop> {
        let given = simulator.values.clone();
        let before = (simulator.tolerance, simulator.patient);
        (simulator.tolerance, simulator.patient, simulator.unique) = (TOLERANCE, false, true);
        // The choices are made, so their steps leave nothing open.
        let steps = self.steps.iter().copied().filter(|&step| !simulator.schedule.rows_of(step).is_empty());
        let holds = match simulator.run(&steps.collect::<Vec<u32>>())? {
            None => true,
            Some(fault) if fault.refutes() => false,
            // A singular block cannot be run, but its values can be checked.
            Some(_) => {
                (simulator.values, simulator.unique) = (given, false);
                let is_inside =
                    |cell: Cell| simulator.system.model.domain(cell).contains(simulator.values[cell as usize]);
                let mut holds = (0..self.open.len() as Cell).all(|cell| !self.has(cell) || is_inside(cell));
                for &row in &self.rows {
                    holds = holds && simulator.check(row)?.is_none();
                }
                holds
            }
        };
        (simulator.tolerance, simulator.patient) = before;
        Ok(holds && simulator.verify(&self.steps, &|cell| self.has(cell))? != Verdict::Fails)
    }
}

/// The instruments' current values, from which a goal's distance is measured.
pub struct Anchor {
    pub cells: Vec<Cell>,
    pub centres: Vec<f64>,
}

impl Anchor {
    pub fn new(system: System, question: &Question) -> Anchor {
        let cells = question.instruments.clone();
        Anchor { centres: cells.iter().map(|&cell| system.guess(cell)).collect(), cells }
    }

    pub fn scale(&self, at: usize) -> f64 {
        self.centres[at].abs().max(1.0)
    }

    /// The scaled offset of one instrument. Different labels are 1 apart.
    pub fn offset(&self, system: System, at: usize, x: f64) -> f64 {
        match system.model.domain(self.cells[at]) {
            Domain::Labels(_) => f64::from(x != self.centres[at]),
            _ => (x - self.centres[at]) / self.scale(at),
        }
    }

    /// The square of the distance, where `value` gives the instrument at each position.
    pub fn distance(&self, system: System, value: impl Fn(usize) -> f64) -> f64 {
        (0..self.cells.len()).map(|at| self.offset(system, at, value(at)).powi(2)).sum()
    }
}

/// What is to be made least.
#[derive(Clone, Copy)]
pub enum Aim<'a> {
    /// A formula, times 1 or -1.
    Formula(Instance, f64),
    Near(&'a Anchor),
}

impl Aim<'_> {
    pub fn value(self, system: System, values: &[f64]) -> f64 {
        match self {
            Aim::Formula(formula, sign) => sign * system.model.evaluate(formula, values, &mut Vec::new()),
            Aim::Near(anchor) => anchor.distance(system, |at| values[anchor.cells[at] as usize]),
        }
    }

    /// Like `value`, at a solution that may be kept. It is NaN where floats cannot tell it.
    pub fn judged(self, system: System, values: &[f64]) -> f64 {
        let Aim::Formula(formula, sign) = self else { return self.value(system, values) };
        let System { model, budget, .. } = system;
        let claim = judge::Claim { model, rows: &[formula], is_open: &|cell| model.is_unknown(cell), budget };
        if claim.is_noise(values) { f64::NAN } else { sign * judge::evaluate(model, formula, values, &mut Vec::new()) }
    }
}

/// The checked solution with the least value so far.
#[derive(Default)]
pub struct Best(pub Option<(f64, Vec<f64>)>);

impl Best {
    pub fn value(&self) -> f64 {
        self.0.as_ref().map_or(f64::INFINITY, |best| best.0)
    }

    pub fn values(&self) -> Option<&[f64]> {
        self.0.as_ref().map(|best| &best.1[..])
    }

    /// Returns whether the solution is better.
    pub fn offer(&mut self, value: f64, values: &[f64]) -> bool {
        let is_better = value.is_finite() && value < self.value();
        if is_better {
            self.0 = Some((value, values.to_vec()));
        }
        is_better
    }
}
