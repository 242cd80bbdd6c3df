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
const MOST_VECTORS: usize = 60;
/// How closely two Krylov spaces must agree, in units of the rough law.
const AGREED: f64 = 1e-10;
/// A share whose error may be more than this part of it is in doubt.
const SOUND: f64 = 1e-7;
/// The least change that a sweep can be asked for, beside its rounding.
const ROUNDING: f64 = 4e-15;
const SWEEPS: usize = 6;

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

impl Implicit<'_> {
    /// There is none if the work runs out, or more than a negligible probability stays in doubt.
    pub fn after(&mut self, start: &[f64], length: f64) -> Result<Option<Vec<f64>>, Stop> {
        if self.budget.afford(start.len() as f64 * (8.0 * (MOST_VECTORS + 10) as f64 + Anderson::BYTES)).is_err() {
            return Ok(None);
        }
        let total: f64 = start.iter().sum();
        'shorter: for steps in [1, 4, 16, 64, 256] {
            if self.allowance < 0.0 {
                break;
            }
            let Some(resolvent) = self.resolvent(SHIFT * f64::from(steps) / length)? else { continue };
            let (mut law, mut doubt) = (start.to_vec(), 0.0);
            for _ in 0..steps {
                let Some(next) = self.step(&resolvent, &law, total)? else { continue 'shorter };
                (law, doubt) = next;
            }
            if doubt <= self.negligible * total {
                return Ok(Some(law));
            }
        }
        Ok(None)
    }

    fn resolvent(&mut self, leak: f64) -> Result<Option<Resolvent>, Stop> {
        let rates = &self.rates;
        let outflow = |from: usize| rates.row(from).iter().map(|entry| entry.1).sum::<f64>();
        let stiffness = 1.0 + (0..rates.rows()).map(outflow).fold(0.0, f64::max) / leak;
        // A sweep that changes little may leave an error that is larger by the stiffness.
        let change = (AGREED / stiffness).max(ROUNDING);
        let can_iterate = change * stiffness < 0.1 * SOUND;
        let most = if can_iterate { 5000.0 * rates.entries() as f64 } else { self.allowance }.min(self.allowance);
        if expected_work(rates) < most {
            let factors = Factors::of(rates, leak, most, self.budget)?;
            self.allowance -= factors.as_ref().map_or(most, |factors| factors.work);
            if let Some(factors) = factors {
                return Ok(Some(Resolvent { leak, solver: Solver::Direct(factors), noise: 1e-13 }));
            }
        }
        let solver = Solver::Iterative(Entering::new(rates, leak, self.budget)?, change);
        Ok(can_iterate.then_some(Resolvent { leak, solver, noise: change * stiffness }))
    }

    /// The law after one step, and the probability that is in doubt.
    fn step(&mut self, resolvent: &Resolvent, law: &[f64], total: f64) -> Result<Option<(Vec<f64>, f64)>, Stop> {
        let floor = 1e3 * self.negligible * total / law.len() as f64;
        let (mut units, mut later): (Vec<f64>, _) = (law.iter().map(|share| share + floor).collect(), law.to_vec());
        for _ in 0..3 {
            let Some(next) = self.solve(resolvent, &later, &units, 1e5)? else { return Ok(None) };
            units.iter_mut().zip(&next).for_each(|(unit, share)| *unit += share.abs());
            later = next;
        }
        let in_units = |law: &[f64]| law.iter().zip(&units).map(|(share, unit)| share / unit).collect::<Vec<_>>();
        let (mut space, mut last) = (Arnoldi::new(in_units(law)), Vec::new());
        for size in 1..=MOST_VECTORS {
            let largest = space.last().iter().fold(0.0, |largest, x| x.abs().max(largest));
            let source: Vec<f64> = space.last().iter().zip(&units).map(|(x, unit)| x / largest * unit).collect();
            let Some(image) = self.solve(resolvent, &source, &units, 1.0)? else { return Ok(None) };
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
                return Ok(is_whole.then(|| (law, doubt.sum())));
            } else if is_complete {
                break;
            }
            last = next;
        }
        Ok(None)
    }

    /// An iterative solution may be `slack` times less accurate than the resolvent's noise.
    fn solve(
        &mut self,
        resolvent: &Resolvent,
        source: &[f64],
        units: &[f64],
        slack: f64,
    ) -> Result<Option<Vec<f64>>, Stop> {
        let (entering, change) = match &resolvent.solver {
            _ if self.allowance < 0.0 => return Ok(None),
            Solver::Iterative(entering, change) => (entering, slack * change),
            Solver::Direct(factors) => {
                self.allowance -= factors.entries() as f64;
                return factors.solve(source, resolvent.leak, self.budget).map(Some);
            }
        };
        let own: Vec<f64> = source.iter().zip(&entering.outflows).map(|(x, out)| x * (resolvent.leak / out)).collect();
        let (mut law, mut anderson) = (own.clone(), Anderson::default());
        while self.allowance > 0.0 {
            self.allowance -= (SWEEPS * self.rates.entries() + 40 * law.len()) as f64;
            let before = law.clone();
            (0..SWEEPS).try_for_each(|_| entering.relax(&mut law, &own, self.budget))?;
            let changes = law.iter().zip(before).zip(units).map(|((x, before), unit)| (x - before) / unit.max(x.abs()));
            let changes: Vec<f32> = changes.map(|change| change as f32).collect();
            if changes.iter().all(|own| f64::from(own.abs()) <= change) {
                return Ok(Some(law));
            }
            for ((x, unit), &correction) in law.iter_mut().zip(units).zip(anderson.correction(changes, 1e3)) {
                *x += f64::from(correction) * unit.max(x.abs());
            }
        }
        Ok(None)
    }
}
