//! A chain's law after a long time, at a cost that does not grow with rate times time.
//!
//! Each step works in a Krylov space of the resolvent. Every state is measured in units of a rough law near that
//! time, so a rare state is as accurate as a common one. A law that falls far below the rough one needs more steps.

use std::sync::Arc;

use super::gauss_seidel::Entering;
use super::gth::{Factors, expected_work};
use crate::base::budget::{Budget, Stop};
use crate::numeric::anderson::Anderson;
use crate::numeric::arnoldi::Arnoldi;
use crate::numeric::sparse::Matrix;

/// The length of a step, over that of the resolvent.
const SHIFT: f64 = 12.0;
const MOST_STEPS: u32 = 256;
const MOST_VECTORS: usize = 60;
/// How closely two Krylov spaces must agree, in units of the rough law.
const AGREED: f64 = 1e-10;
/// A share whose error may be more than this part of it is in doubt.
const SOUND: f64 = 1e-7;
/// The least change that a sweep can be asked for, beside its rounding.
const ROUNDING: f64 = 4e-15;
/// The sweeps in a round of iteration, and the most rounds.
const SWEEPS: usize = 6;
const MOST_ROUNDS: usize = 400;
/// About how many times iteration passes over each edge in a step.
const PASSES: f64 = 5000.0;
/// Past this many jumps in the resolvent's time, iteration may be far slower.
const STIFF: f64 = 1e5;

pub struct Implicit<'a> {
    pub rates: Arc<Matrix>,
    pub negligible: f64,
    /// The multiplications that are left.
    pub allowance: f64,
    pub budget: &'a Budget,
}

/// Gives the law at a random time, which is exponential with the rate `leak`.
struct Resolvent {
    leak: f64,
    solver: Solver,
    /// The error that a solution may have.
    noise: f64,
}

enum Solver {
    Direct(Factors),
    /// With the change in a sweep at which to stop.
    Iterative(Entering, f64),
}

/// Why a step gave no law.
enum Setback {
    /// Its Krylov spaces did not come to agree.
    TooLong,
    /// Iteration stalled, or the work ran out.
    Unsolved,
    Stop(Stop),
}

impl From<Stop> for Setback {
    fn from(stop: Stop) -> Setback {
        Setback::Stop(stop)
    }
}

impl Implicit<'_> {
    /// There is none if the work runs out, or more than a negligible probability stays in doubt.
    pub fn after(&mut self, start: &[f64], length: f64) -> Result<Option<Vec<f64>>, Stop> {
        if self.budget.afford(start.len() as f64 * (8.0 * (MOST_VECTORS + 10) as f64 + Anderson::BYTES)).is_err() {
            return Ok(None);
        }
        let total: f64 = start.iter().sum();
        let (mut steps, mut may_iterate) = (1, true);
        while steps <= MOST_STEPS && self.allowance > 0.0 {
            let Some(resolvent) = self.resolvent(SHIFT * f64::from(steps) / length, may_iterate)? else { break };
            let mut reached = Ok((start.to_vec(), 0.0));
            for _ in 0..steps {
                let Ok((law, _)) = &reached else { break };
                reached = self.step(&resolvent, law, total);
            }
            match reached {
                Ok((law, doubt)) if doubt <= self.negligible * total => return Ok(Some(law)),
                Ok(_) | Err(Setback::TooLong) => steps *= 4,
                Err(Setback::Unsolved) => may_iterate = false,
                Err(Setback::Stop(stop)) => return Err(stop),
            }
        }
        Ok(None)
    }

    fn resolvent(&mut self, leak: f64, may_iterate: bool) -> Result<Option<Resolvent>, Stop> {
        let rates = &self.rates;
        let outflow = |from: usize| rates.row(from).iter().map(|entry| entry.1).sum::<f64>();
        let stiffness = 1.0 + (0..rates.rows()).map(outflow).fold(0.0, f64::max) / leak;
        // A sweep that changes little may leave an error that is larger by the stiffness.
        let change = (AGREED / stiffness).max(ROUNDING);
        let can_iterate = may_iterate && change * stiffness < 0.1 * SOUND;
        let iterating = PASSES * rates.entries() as f64 * if stiffness > STIFF { 10.0 } else { 1.0 };
        let most = if can_iterate { iterating.min(self.allowance / 2.0) } else { self.allowance };
        if !can_iterate || stiffness > STIFF || expected_work(rates) < most {
            let factors = Factors::of(rates, leak, most, self.budget)?;
            self.allowance -= factors.as_ref().map_or(most, Factors::work);
            if let Some(factors) = factors {
                return Ok(Some(Resolvent { leak, solver: Solver::Direct(factors), noise: 1e-12 }));
            }
        }
        let solver = Solver::Iterative(Entering::new(rates, leak, self.budget)?, change);
        Ok(can_iterate.then_some(Resolvent { leak, solver, noise: change * stiffness }))
    }

    /// The law after one step, and the probability that is in doubt.
    fn step(&mut self, resolvent: &Resolvent, law: &[f64], total: f64) -> Result<(Vec<f64>, f64), Setback> {
        let floor = 1e3 * self.negligible * total / law.len() as f64;
        let (mut units, mut later): (Vec<f64>, _) = (law.iter().map(|share| share + floor).collect(), law.to_vec());
        for _ in 0..3 {
            let next = self.solve(resolvent, &later, &units, 1e5)?;
            units.iter_mut().zip(&next).for_each(|(unit, share)| *unit += share.abs());
            later = next;
        }
        let in_units = |law: &[f64]| law.iter().zip(&units).map(|(share, unit)| share / unit).collect::<Vec<_>>();
        let (mut space, mut last) = (Arnoldi::new(in_units(law)), Vec::new());
        for size in 1..=MOST_VECTORS {
            let largest = space.last().iter().fold(0.0, |largest, x| x.abs().max(largest));
            let source: Vec<f64> = space.last().iter().zip(&units).map(|(x, unit)| x / largest * unit).collect();
            let image = self.solve(resolvent, &source, &units, 1.0)?;
            let is_complete = !space.extend(in_units(&image).into_iter().map(|x| x * largest).collect());
            self.allowance -= (2 * size * law.len() + 4 * size.pow(3)) as f64;
            if size % 3 != 0 && !is_complete {
                continue;
            }
            let next = space.exponential(SHIFT);
            let gaps = next.iter().zip(if is_complete { &next } else { &last }).map(|(a, b): (_, &f64)| (a - b).abs());
            let gaps: Vec<f64> = gaps.collect();
            let agree = |(gap, x): (&f64, &f64)| *gap <= AGREED.max(resolvent.noise) * x.max(1.0) && x.is_finite();
            if !gaps.is_empty() && gaps.iter().zip(&next).all(agree) {
                let errors = gaps.iter().map(|gap| gap + resolvent.noise).zip(&next).zip(&units);
                let doubt =
                    errors.filter(|((error, x), _)| *error > SOUND * **x).map(|((error, _), unit)| error * unit);
                let law: Vec<f64> = next.iter().zip(&units).map(|(x, unit)| x.max(0.0) * unit).collect();
                let is_whole = (law.iter().sum::<f64>() / total - 1.0).abs() < SOUND;
                return if is_whole { Ok((law, doubt.sum())) } else { Err(Setback::TooLong) };
            } else if is_complete {
                break;
            }
            last = next;
        }
        Err(Setback::TooLong)
    }

    /// An iterative solution may be `slack` times less accurate than the resolvent's noise.
    fn solve(&mut self, resolvent: &Resolvent, source: &[f64], units: &[f64], slack: f64) -> Result<Vec<f64>, Setback> {
        let (entering, change) = match &resolvent.solver {
            _ if self.allowance < 0.0 => return Err(Setback::Unsolved),
            Solver::Iterative(entering, change) => (entering, slack * change),
            Solver::Direct(factors) => {
                self.allowance -= factors.entries() as f64;
                return Ok(factors.solve(source, resolvent.leak, self.budget)?);
            }
        };
        let own: Vec<f64> = source.iter().zip(&entering.outflows).map(|(x, out)| x * (resolvent.leak / out)).collect();
        let (mut law, mut anderson) = (own.clone(), Anderson::default());
        for _ in 0..MOST_ROUNDS {
            self.allowance -= (SWEEPS * self.rates.entries() + 40 * law.len()) as f64;
            let before = law.clone();
            (0..SWEEPS).try_for_each(|_| entering.relax(&mut law, &own, self.budget))?;
            let changes = law.iter().zip(before).zip(units).map(|((x, before), unit)| (x - before) / unit.max(x.abs()));
            let changes: Vec<f32> = changes.map(|change| change as f32).collect();
            if changes.iter().all(|own| f64::from(own.abs()) <= change) {
                return Ok(law);
            } else if self.allowance < 0.0 {
                break;
            }
            for ((x, unit), &correction) in law.iter_mut().zip(units).zip(anderson.correction(changes, 1e3)) {
                *x += f64::from(correction) * unit.max(x.abs());
            }
        }
        Err(Setback::Unsolved)
    }
}
