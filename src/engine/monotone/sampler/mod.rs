//! Draws the values of a monotone function at some points, between their caps.

mod paper;
#[cfg(test)]
mod tests;
mod uniform;

use std::sync::{Arc, Mutex, PoisonError, Weak};

use paper::Marks;
use uniform::Volumes;

use super::caps::Caps;
use crate::base::budget::{Budget, Stop};
use crate::numeric::random::Stream;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Uniform,
    /// The paper's MONTE-CARLO(k).
    Vertices(usize),
    Midpoint,
}

#[derive(Debug)]
pub struct Sampler {
    method: Method,
    /// They rise. Those of a decreasing function are turned round.
    caps: Caps,
    increasing: bool,
    tables: Tables,
}

#[derive(Debug)]
enum Tables {
    Volumes(Volumes),
    Marks(Marks, usize),
    None,
}

/// The samplers that some plan still holds, so that other queries need not set them up again.
static IN_USE: Mutex<Vec<Weak<Sampler>>> = Mutex::new(Vec::new());

impl Sampler {
    /// The caps must be finite and tightened.
    pub fn new(caps: &Caps, increasing: bool, method: Method, budget: &Budget) -> Result<Sampler, Stop> {
        let caps = caps.rising(increasing);
        let tables = match method {
            Method::Uniform => Tables::Volumes(Volumes::new(&caps, budget)?),
            Method::Vertices(count) => Tables::Marks(Marks::new(&caps, budget)?, count),
            Method::Midpoint => Tables::None,
        };
        Ok(Sampler { method, caps, increasing, tables })
    }

    /// Like `new`, but takes an equal sampler if one is in use.
    pub fn shared(caps: &Caps, increasing: bool, method: Method, budget: &Budget) -> Result<Arc<Sampler>, Stop> {
        let (in_use, rising) = (|| IN_USE.lock().unwrap_or_else(PoisonError::into_inner), caps.rising(increasing));
        let is_equal = |old: &Arc<Sampler>| (old.method, old.increasing, &old.caps) == (method, increasing, &rising);
        if let Some(old) = in_use().iter().filter_map(Weak::upgrade).find(is_equal) {
            return Ok(old);
        }
        let (sampler, mut in_use) = (Arc::new(Sampler::new(caps, increasing, method, budget)?), in_use());
        in_use.retain(|old| old.strong_count() > 0);
        in_use.push(Arc::downgrade(&sampler));
        Ok(sampler)
    }

    pub fn points(&self) -> usize {
        self.caps.lo.len()
    }

    pub fn draw(
        &self,
        values: &mut [f64],
        scratch: &mut Vec<f64>,
        stream: &mut Stream,
        budget: &Budget,
    ) -> Result<(), Stop> {
        if values.len() > 10_000 {
            budget.check()?;
        }
        match &self.tables {
            Tables::Volumes(volumes) => volumes.draw(&self.caps, values, scratch, stream),
            Tables::Marks(marks, count) => marks.blend(*count, &self.caps, values, stream, budget)?,
            Tables::None => paper::midpoint(&self.caps, values, stream),
        }
        if !self.increasing {
            values.reverse();
        }
        Ok(())
    }
}
