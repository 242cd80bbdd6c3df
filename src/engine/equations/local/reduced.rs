//! The objective and the constraints as functions of some variables, with their gradients by adjoints:
//! one backward pass over the steps gives a derivative by every variable.

use crate::base::budget::Stop;
use crate::engine::equations::scope::{Aim, Scope};
use crate::mcse::simulate::Simulator;
use crate::mcse::system::{Row, Sense, Tape};
use crate::model::{Cell, Domain};
use crate::numeric::sparse::{Factors, Matrix};

/// A constraint, whose gap must be 0 or at most 0.
#[derive(Clone, Copy)]
enum Limit {
    Check(Row),
    /// An end of the domain of a cell that a step gives.
    End {
        cell: Cell,
        end: f64,
        sign: f64,
    },
}

#[derive(Clone)]
pub struct Sample {
    pub point: Vec<f64>,
    pub value: f64,
    pub gaps: Vec<f64>,
}

pub struct Reduced<'s, 'a> {
    pub simulator: &'s mut Simulator<'a>,
    aim: Aim<'s>,
    pub cells: &'s [Cell],
    /// By variable: the size of a large change.
    pub scales: Vec<f64>,
    /// By constraint: whether it is an equation.
    pub equal: Vec<bool>,
    /// About how many nodes an evaluation runs.
    pub cost: usize,
    limits: Vec<Limit>,
    /// The steps that the objective and the constraints need.
    steps: Vec<u32>,
    /// For each row of those steps in turn, its derivative by each cell.
    partials: Matrix,
    factors: Vec<Factors>,
    adjoints: Vec<f64>,
    tape: Tape,
}

/// An infinite slope is taken as steep, so that a step can leave it.
fn finite(slope: f64) -> f64 {
    if slope.is_nan() {
        0.0
    } else if slope.is_finite() {
        slope
    } else {
        1e8f64.copysign(slope)
    }
}

impl<'s, 'a> Reduced<'s, 'a> {
    pub fn new(simulator: &'s mut Simulator<'a>, scope: &Scope, aim: Aim<'s>, cells: &'s [Cell]) -> Reduced<'s, 'a> {
        let (system, schedule) = (simulator.system, simulator.schedule);
        let mut limits: Vec<Limit> =
            scope.steps.iter().filter_map(|&step| schedule.check_at(step)).map(Limit::Check).collect();
        let mut read =
            if let Aim::Formula(formula, _) = aim { system.model.cells(formula).to_vec() } else { Vec::new() };
        let givers = scope.steps.iter().filter(|&&step| !schedule.rows_of(step).is_empty());
        for &cell in givers.flat_map(|&step| schedule.cells_of(system, step)) {
            if let Domain::Real { lo, hi } | Domain::Integers { lo, hi } = *system.model.domain(cell) {
                for (end, sign) in [(lo, -1.0), (hi, 1.0)].into_iter().filter(|end| end.0.is_finite()) {
                    limits.push(Limit::End { cell, end, sign });
                    read.push(cell);
                }
            }
        }
        let mut steps = schedule.upstream(system, &scope.steps, &read, |step| schedule.check_at(step).is_some()).steps;
        steps.retain(|&step| schedule.check_at(step).is_none() && !schedule.rows_of(step).is_empty());
        let scale = |&cell: &Cell| {
            let (lo, hi) = system.model.domain(cell).hull();
            simulator.values[cell as usize].abs().max(1.0).min(hi - lo).max(f64::MIN_POSITIVE)
        };
        let is_equation = |limit: &Limit| matches!(*limit, Limit::Check(row) if system.form(row).sense == Sense::Equal);
        let (partials, factors, adjoints, tape) = Default::default();
        let (scales, equal) = (cells.iter().map(scale).collect(), limits.iter().map(is_equation).collect());
        let cost = scope.cost + cells.len() + scope.open.len() / 16;
        Reduced { simulator, aim, cells, scales, equal, cost, limits, steps, partials, factors, adjoints, tape }
    }

    pub fn bounds(&self, at: usize) -> (f64, f64) {
        self.simulator.system.model.domain(self.cells[at]).hull()
    }

    /// Takes the variables' present sizes for their scales, where they are not near 0.
    pub fn rescale(&mut self) {
        for at in 0..self.cells.len() {
            let ((lo, hi), x) = (self.bounds(at), self.simulator.values[self.cells[at] as usize].abs());
            let size = if x < 1e-3 * self.scales[at].min(1.0) { self.scales[at].min(1.0) } else { x };
            self.scales[at] = size.min(hi - lo).max(f64::MIN_POSITIVE);
        }
    }

    pub fn here(&mut self) -> Result<Option<Sample>, Stop> {
        self.evaluate(self.simulator.get(self.cells))
    }

    /// Solves the model at a point, after moving it between the variables' ends.
    pub fn evaluate(&mut self, mut point: Vec<f64>) -> Result<Option<Sample>, Stop> {
        let simulator = &mut *self.simulator;
        simulator.system.budget.check()?;
        point.iter_mut().zip(self.cells).for_each(|(x, &cell)| *x = simulator.system.clamp(cell, *x));
        simulator.set(self.cells, &point);
        // Only the first solve has no solution nearby to start from.
        (simulator.lenient, simulator.patient) = (true, self.adjoints.is_empty());
        let fault = simulator.run(&self.steps);
        (simulator.lenient, simulator.patient) = (false, true);
        if fault?.is_some() {
            return Ok(None);
        }
        let gap = |limit: &Limit| match *limit {
            Limit::Check(row) => simulator.residual(row),
            Limit::End { cell, end, sign } => sign * (simulator.values[cell as usize] - end),
        };
        let gaps: Vec<f64> = self.limits.iter().map(gap).map(|gap| gap.clamp(-1e300, f64::INFINITY)).collect();
        let value = self.aim.value(simulator.system, &simulator.values);
        Ok((value.is_finite() && gaps.iter().all(|gap| gap.is_finite())).then_some(Sample { point, value, gaps }))
    }

    /// Whether an equation holds, and its scaled gradient, of this length, is no more than rounding.
    pub fn is_identity(&mut self, at: usize, length: f64) -> Result<bool, Stop> {
        let Limit::Check(row) = self.limits[at] else { return Ok(false) };
        let is_possible = length == 0.0 || !self.simulator.system.is_asked(row);
        Ok(is_possible && self.simulator.check(row)?.is_none() && length <= 100.0 * self.simulator.allowance(row)?)
    }

    /// Differentiates the steps where the model was last solved.
    pub fn linearize(&mut self) -> Result<(), Stop> {
        let Reduced { simulator, partials, factors, tape, .. } = self;
        let (system, schedule) = (simulator.system, simulator.schedule);
        partials.clear(0);
        factors.clear();
        for (turn, &step) in self.steps.iter().enumerate() {
            system.budget.tick(turn)?;
            for &row in schedule.rows_of(step) {
                tape.linearize(system, row, &simulator.values, |cell, slope| {
                    if system.source.unknown[cell as usize] {
                        partials.push(cell, finite(slope));
                    }
                });
                partials.end_row();
            }
            if let Some(block) = schedule.block_at(step) {
                simulator.newton.factor_at(system, block, &simulator.values)?;
                factors.push(simulator.newton.factors.clone());
            }
        }
        Ok(())
    }

    /// After `linearize`, the gradient of the objective times `weight`, plus these multiples of gaps.
    pub fn gradient(&mut self, weight: f64, multiples: impl IntoIterator<Item = (usize, f64)>) -> Vec<f64> {
        let Reduced { simulator, adjoints, tape, .. } = self;
        let (system, schedule, values) = (simulator.system, simulator.schedule, &simulator.values);
        adjoints.clear();
        adjoints.resize(values.len(), 0.0);
        let mut seed = |cell: Cell, slope: f64| adjoints[cell as usize] += slope;
        match self.aim {
            _ if weight == 0.0 => {}
            Aim::Formula(formula, sign) => {
                let (expr, cells) = (&system.model.template(formula).expr, system.model.cells(formula));
                expr.run(&mut tape.values, |slot| values[cells[slot] as usize]);
                expr.differentiate(&tape.values, &mut tape.adjoints, |slot, slope| {
                    seed(cells[slot], weight * sign * finite(slope))
                });
            }
            Aim::Near(anchor) => {
                for (at, &cell) in anchor.cells.iter().enumerate() {
                    seed(cell, 2.0 * weight * anchor.offset(system, at, values[cell as usize]) / anchor.scale(at));
                }
            }
        }
        for (at, by) in multiples.into_iter().filter(|multiple| multiple.1 != 0.0) {
            match self.limits[at] {
                Limit::Check(row) => {
                    _ = tape.linearize(system, row, values, |cell, slope| seed(cell, by * finite(slope)))
                }
                Limit::End { cell, sign, .. } => seed(cell, by * sign),
            }
        }
        let (mut row, mut factors) = (self.partials.rows(), self.factors.iter().rev());
        for &step in self.steps.iter().rev() {
            let (cells, factors) =
                (schedule.cells_of(system, step), schedule.block_at(step).and_then(|_| factors.next()));
            row -= cells.len();
            if cells.iter().all(|&cell| adjoints[cell as usize] == 0.0) {
                continue;
            }
            let pass = |adjoints: &mut [f64], at: usize, weight: f64| {
                self.partials.row(row + at).iter().for_each(|&(cell, slope)| adjoints[cell as usize] -= weight * slope);
            };
            match factors {
                None => {
                    let weight = adjoints[cells[0] as usize];
                    pass(adjoints, 0, weight);
                }
                Some(factors) => {
                    let weights = factors.solve_transposed(cells.iter().map(|&cell| adjoints[cell as usize]).collect());
                    weights.into_iter().enumerate().for_each(|(at, weight)| pass(adjoints, at, weight));
                }
            }
        }
        self.cells.iter().map(|&cell| finite(adjoints[cell as usize])).collect()
    }
}
