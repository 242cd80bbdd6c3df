//! Slopes from the answers at nearby settings, for any engine.

use super::levers::Lever;
use super::{Inquirer, Reading};
use crate::answer::Guarantee;
use crate::base::Verb;
use crate::base::error::Result;
use crate::model::Domain;
use crate::runtime::Job;

/// Slopes on the two sides that differ by this share make a kink.
const KINK: f64 = 1e-3;

#[derive(Clone, Copy, Debug)]
pub enum Difference {
    Smooth(f64),
    /// The slopes for a fall and for a rise. One is infinite where the answer jumps, and NaN where there is none.
    Kink([f64; 2]),
}

pub struct Prober<'p, 'a> {
    pub inquirer: &'p mut Inquirer<'a>,
    pub job: &'p mut Job,
    pub centre: Reading,
}

impl Prober<'_, '_> {
    /// How much the answer changes for a step of the lever.
    pub fn change(&mut self, lever: &mut Lever, step: f64) -> Result<f64> {
        Ok(lever.read(lever.now + step, self.inquirer, self.job)?.value - self.centre.value)
    }

    /// The mean slope over a step each way, or over the one that has an answer.
    fn across(&mut self, lever: &mut Lever, step: f64) -> Result<(f64, f64)> {
        let (fall, rise) = (self.change(lever, -step)?, self.change(lever, step)?);
        let slopes = [-fall / step, rise / step];
        let slope = if (fall + rise).is_nan() { slopes[0].max(slopes[1]) } else { (slopes[0] + slopes[1]) / 2.0 };
        Ok((slope, fall.abs().max(rise.abs())))
    }

    /// With `seeks_kink`, it takes four answers or more, and otherwise two.
    pub fn slope(&mut self, lever: &mut Lever, seeks_kink: bool) -> Result<Difference> {
        let is_solved = self.centre.guarantee == Guarantee::Exact || self.job.question.model.dynamics.clock.is_none();
        let step = lever.size * if is_solved { 1e-4 } else { 1e-3 };
        let slope = match lever.domain {
            Domain::Integers { .. } => self.across(lever, 1.0)?.0,
            _ if !lever.domain.is_real() => f64::NAN,
            _ if self.centre.guarantee >= Guarantee::Estimate => self.rough_slope(lever)?,
            _ if !seeks_kink => self.across(lever, step / 10.0)?.0,
            _ => return self.fine_slope(lever, step),
        };
        Ok(Difference::Smooth(slope))
    }

    /// On the same draws, a step must be long enough to turn many of them, and no longer.
    fn rough_slope(&mut self, lever: &mut Lever) -> Result<f64> {
        let error = self.centre.error;
        let mut step = lever.size * if error > 0.0 { 0.1 } else { 0.02 };
        for _ in 0..5 {
            match self.across(lever, step)? {
                (slope, _) if slope.is_nan() => step /= 10.0,
                (_, change) if error > 0.0 && change > 20.0 * error => step *= (12.0 * error / change).max(0.01),
                (slope, _) => return Ok(slope),
            }
        }
        Ok(self.across(lever, step)?.0)
    }

    fn fine_slope(&mut self, lever: &mut Lever, step: f64) -> Result<Difference> {
        let is_optimum = matches!(self.job.question.verb, Verb::Minimize | Verb::Maximize);
        let digits = match self.centre.guarantee {
            Guarantee::Exact if is_optimum => 1e-11,
            Guarantee::Exact => 1e-14,
            _ => 1e-10,
        };
        let mut first = [f64::NAN; 2];
        // A kink that is only near is gone at the shorter step, and a jump grows.
        for step in [step, step / 100.0] {
            let (mut sides, mut near) = ([0.0; 2], [0.0; 2]);
            for (side, step) in [-step, step].into_iter().enumerate() {
                near[side] = self.change(lever, step)? / step;
                sides[side] = 2.0 * near[side] - self.change(lever, 2.0 * step)? / (2.0 * step);
            }
            let noise = 10.0 * digits * self.centre.value.abs() / step;
            let allowed = KINK * near[0].abs().max(near[1].abs()) + noise;
            let clean = |slope: f64| if slope.abs() <= noise { 0.0 } else { slope };
            if (sides[0] - sides[1]).abs() <= allowed {
                return Ok(Difference::Smooth(clean((sides[0] + sides[1]) / 6.0 + (near[0] + near[1]) / 3.0)));
            }
            let is_barred = [-step, step].map(|step| !lever.domain.contains(lever.now + 2.0 * step));
            if let Some(open) = (0..2).find(|&side| is_barred[1 - side] && !sides[side].is_nan()) {
                return Ok(Difference::Smooth(clean(sides[open])));
            }
            let jumps = |side: usize| sides[side].abs() > 5.0 * first[side].abs() + noise;
            first = [0, 1].map(|side| if jumps(side) { f64::INFINITY } else { clean(sides[side]) });
        }
        Ok(Difference::Kink(first))
    }
}
