//! Estimates how far rounding has moved each value, so that a check can tell a conflict from noise.
//!
//! Each row is disturbed by its own rounding error with a scrambled sign, and the disturbances are
//! carried through the derivatives. A bound on absolute values would grow without need on a long chain.

use super::newton::Newton;
use super::schedule::{Schedule, Step};
use super::system::{Row, System, Tape};
use crate::base::budget::Stop;
use crate::model::Cell;
use crate::numeric::random::jitter;

/// In the first sample every sign is the same, as where each step of a recurrence rounds `1 + rate`.
const SAMPLES: usize = 3;
/// An error stops growing here, since one that overflowed would be dropped.
const HUGE: f64 = 1e290;

#[derive(Default)]
pub struct Noise {
    /// By cell.
    errors: Vec<[f64; SAMPLES]>,
    /// By step: whether it has run since its errors were worked out.
    is_stale: Vec<bool>,
    stale: Vec<u32>,
    tape: Tape,
}

impl Noise {
    #[inline]
    pub fn record(&mut self, step: u32) {
        if self.is_stale.len() <= step as usize {
            self.is_stale.resize(2 * step as usize + 8, false);
        }
        if !std::mem::replace(&mut self.is_stale[step as usize], true) {
            self.stale.push(step);
        }
    }

    /// The likely rounding error of a row's residual.
    pub fn of(
        &mut self,
        system: System,
        schedule: &Schedule,
        row: Row,
        values: &[f64],
        newton: &mut Newton,
    ) -> Result<f64, Stop> {
        self.update(system, schedule, values, newton)?;
        Ok(largest(self.disturbance(system, row, values)))
    }

    /// The likely rounding error of a cell's value, as of the last update.
    pub fn of_cell(&self, cell: Cell) -> f64 {
        largest(self.errors[cell as usize])
    }

    pub fn update(
        &mut self,
        system: System,
        schedule: &Schedule,
        values: &[f64],
        newton: &mut Newton,
    ) -> Result<(), Stop> {
        self.errors.resize(values.len(), [0.0; SAMPLES]);
        let mut solution = Vec::new();
        self.stale.sort_unstable();
        for (turn, step) in std::mem::take(&mut self.stale).into_iter().enumerate() {
            self.is_stale[step as usize] = false;
            system.budget.tick(turn)?;
            let cells = schedule.cells_of(system, step);
            cells.iter().for_each(|&cell| self.errors[cell as usize] = [0.0; SAMPLES]);
            match schedule.steps[step as usize] {
                Step::Assign(row) => self.errors[cells[0] as usize] = self.disturbance(system, row, values).map(|e| -e),
                Step::Block(number) => {
                    let block = schedule.block(number);
                    let disturbed: Vec<_> =
                        block.rows.iter().map(|&row| self.disturbance(system, row, values)).collect();
                    newton.factor_at(system, block, values)?;
                    for sample in 0..SAMPLES {
                        newton.factors.solve(&disturbed.iter().map(|e| -e[sample]).collect::<Vec<_>>(), &mut solution);
                        // At a tangent root the first order overstates: the error is the root of the rounding.
                        for (&cell, error) in cells.iter().zip(&solution) {
                            let most = 1e-8 * values[cell as usize].abs().max(1.0);
                            self.errors[cell as usize][sample] = error.min(most).max(-most);
                        }
                    }
                }
                Step::Choose(_) | Step::Check(_) => {}
            }
        }
        Ok(())
    }

    fn disturbance(&mut self, system: System, row: Row, values: &[f64]) -> [f64; SAMPLES] {
        let mut sums = [0.0; SAMPLES];
        self.tape.linearize(system, row, values, |cell, slope| {
            let carried = self.errors[cell as usize].map(|error| slope * error);
            sums.iter_mut().zip(carried).filter(|pair| pair.1.is_finite()).for_each(|(sum, error)| *sum += error);
        });
        // Arithmetic on whole numbers has no rounding.
        let is_exact = system.form(row).assigns && self.tape.values.iter().all(|&x| is_whole(x));
        let own = if is_exact { 0.0 } else { f64::EPSILON * self.tape.terms() };
        let share = |sample: usize| if sample == 0 { 0.1 } else { jitter((row as usize * SAMPLES + sample) as u64) };
        std::array::from_fn(|sample| (sums[sample] + own * share(sample)).clamp(-HUGE, HUGE))
    }
}

/// Whether a float is a whole number that is held exactly.
pub fn is_whole(x: f64) -> bool {
    x.fract() == 0.0 && x.abs() < 9e15
}

fn largest(errors: [f64; SAMPLES]) -> f64 {
    errors.iter().fold(0.0, |most, error| error.abs().max(most))
}
