//! Integrates flows with error control, for `N` independent problems at once.
//!
//! Each lane has its own time and step, so what it gives does not depend on the other lanes. A lane starts
//! with Dormand and Prince's explicit method, and changes to Radau IIA while it is stiff. Both are as in
//! Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations*, volumes I and II.

mod explicit;
mod implicit;
#[cfg(test)]
mod tests;

use std::array::from_fn;

use implicit::Radau;

use crate::base::budget::{Budget, Stop};
use crate::base::simd::each;

/// The most steps that one call of [`Integrator::advance`] takes.
pub const MOST_STEPS: usize = 5_000_000;

/// Why a lane cannot go on. It stays at its last good state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The derivative of this component is undefined there, or just ahead.
    Undefined(usize),
    /// The step shrank to nothing, as it does at a pole, or there were too many steps.
    Stalled,
}

/// A right-hand side: from the time and the state, it writes each derivative. NaN makes a step shrink.
pub trait Field<const N: usize>: FnMut(&[f64; N], &[[f64; N]], &mut [[f64; N]]) {}

impl<const N: usize, F: FnMut(&[f64; N], &[[f64; N]], &mut [[f64; N]])> Field<N> for F {}

pub struct Integrator<const N: usize> {
    /// A step may err by `absolute + relative * |y|` in each component.
    pub absolute: Vec<[f64; N]>,
    pub relative: f64,
    time: [f64; N],
    state: Vec<[f64; N]>,
    /// The derivative at `state`, unless that is `stale`.
    slope: Vec<[f64; N]>,
    stale: bool,
    /// The next step to try, or 0 at the start.
    stride: [f64; N],
    /// The last step tried: its length, its stages, its end, and its estimated error.
    tried: [f64; N],
    stages: Vec<[[f64; N]; 7]>,
    trial: Vec<[f64; N]>,
    error: Vec<[f64; N]>,
    scratch: Vec<[f64; N]>,
    /// How many recent steps were held back by stability. At 0, a lane goes back to the explicit method.
    strain: [u32; N],
    stiff: [Option<Box<Radau>>; N],
    faults: [Option<Fault>; N],
}

impl<const N: usize> Integrator<N> {
    /// Every lane starts at time 0, with a state of zeros.
    pub fn new(size: usize, relative: f64, absolute: f64) -> Integrator<N> {
        let zeros = || vec![[0.0; N]; size];
        Integrator {
            absolute: vec![[absolute; N]; size],
            relative,
            time: [0.0; N],
            state: zeros(),
            slope: zeros(),
            stale: true,
            stride: [0.0; N],
            tried: [0.0; N],
            stages: vec![[[0.0; N]; 7]; size],
            trial: zeros(),
            error: zeros(),
            scratch: zeros(),
            strain: [0; N],
            stiff: from_fn(|_| None),
            faults: [None; N],
        }
    }

    /// Starts a new problem in a lane, with no memory of the last. Then give it a state.
    pub fn restart(&mut self, lane: usize, time: f64) {
        (self.time[lane], self.stride[lane], self.strain[lane]) = (time, 0.0, 0);
        (self.stiff[lane], self.faults[lane], self.stale) = (None, None, true);
    }

    #[inline]
    pub fn time(&self) -> &[f64; N] {
        &self.time
    }

    #[inline]
    pub fn state(&self) -> &[[f64; N]] {
        &self.state
    }

    /// The derivative at the end of the last step that moved.
    #[inline]
    pub fn slope(&self) -> &[[f64; N]] {
        &self.slope
    }

    /// For a start or a jump. Call it too when the right-hand side has changed.
    #[inline]
    pub fn state_mut(&mut self) -> &mut [[f64; N]] {
        self.stale = true;
        &mut self.state
    }

    #[inline]
    pub fn set_time(&mut self, lane: usize, time: f64) {
        (self.time[lane], self.stale) = (time, true);
    }

    #[inline]
    pub fn fault(&self, lane: usize) -> Option<Fault> {
        self.faults[lane]
    }

    /// The size of each component's estimated error in the last step tried.
    #[inline]
    pub fn error(&self) -> &[[f64; N]] {
        &self.error
    }

    /// After a step that moved, a component's path over it: the coefficients of a polynomial in the
    /// share of the step, from the constant up. The state must not have been changed since.
    pub fn path(&self, lane: usize, component: usize) -> [f64; 5] {
        let end = self.state[component][lane];
        match self.stiff[lane].as_ref().and_then(|radau| radau.path(component, end)) {
            Some(path) => path,
            None => explicit::path(each(|stage| self.stages[component][stage][lane]), self.tried[lane], end),
        }
    }

    /// Takes each lane to its time, or to its [`Integrator::fault`].
    #[inline(always)]
    pub fn advance(&mut self, field: &mut impl Field<N>, until: &[f64; N], budget: &Budget) -> Result<(), Stop> {
        for turn in 0..MOST_STEPS {
            if !(0..N).any(|lane| self.is_due(lane, until)) {
                return Ok(());
            }
            if turn % 16 == 15 {
                budget.check()?;
            }
            self.step(field, until, budget)?;
        }
        self.faults = each(|lane| self.faults[lane].or(self.is_due(lane, until).then_some(Fault::Stalled)));
        Ok(())
    }

    #[inline(always)]
    fn is_due(&self, lane: usize, until: &[f64; N]) -> bool {
        self.time[lane] < until[lane] && self.faults[lane].is_none()
    }

    /// Tries one step in each lane that is before its time, which is finite. Gives the lanes that moved.
    #[inline(always)]
    pub fn step(&mut self, field: &mut impl Field<N>, until: &[f64; N], budget: &Budget) -> Result<[bool; N], Stop> {
        if std::mem::take(&mut self.stale) {
            field(&self.time, &self.state, &mut self.slope);
        }
        let due: [bool; N] = each(|lane| self.is_due(lane, until));
        let mut ends = self.time;
        for lane in 0..N {
            let (time, left) = (self.time[lane], until[lane] - self.time[lane]);
            let first = (left / 128.0).max(64.0 * f64::EPSILON * time.abs());
            let stride = if self.stride[lane] == 0.0 { first } else { self.stride[lane] };
            let end = if stride * 1.01 >= left { until[lane] } else { time + stride };
            ends[lane] = if due[lane] { end } else { time };
            self.tried[lane] = ends[lane] - time;
            self.stride[lane] = if due[lane] { stride } else { self.stride[lane] };
        }
        let (mut excess, mut stiffness) = ([0.0; N], [0.0; N]);
        if (0..N).any(|lane| due[lane] && (self.strain[lane] == 0 || self.stiff[lane].is_none())) {
            (excess, stiffness) = self.try_explicit(field, &ends);
        }
        for lane in 0..N {
            if let Some(mut radau) = self.stiff[lane].take_if(|_| due[lane]).filter(|_| self.strain[lane] > 0) {
                (excess[lane], stiffness[lane]) = radau.attempt(self, field, lane, ends[lane], budget)?;
                self.stiff[lane] = Some(radau);
            }
        }
        let moved: [bool; N] = each(|lane| due[lane] && excess[lane] <= 1.0);
        for (component, stages) in self.stages.iter().enumerate() {
            let (state, slope, trial) =
                (&mut self.state[component], &mut self.slope[component], &self.trial[component]);
            *state = each(|lane| if moved[lane] { trial[lane] } else { state[lane] });
            *slope = each(|lane| if moved[lane] { stages[6][lane] } else { slope[lane] });
        }
        // The power 3/16 is near the usual 1/5, and needs only square roots.
        let factors: [f64; N] = each(|lane| {
            let eighth = excess[lane].sqrt().sqrt().sqrt();
            (0.9 / (eighth * eighth.sqrt())).clamp(0.1, 8.0)
        });
        // A step that was cut short says little about the next.
        let next: [f64; N] = each(|lane| self.tried[lane] * factors[lane]);
        let kept: [f64; N] =
            each(|lane| if factors[lane] >= 1.0 { next[lane].max(self.stride[lane]) } else { next[lane] });
        self.stride = each(|lane| if moved[lane] { kept[lane] } else { self.stride[lane] });
        self.time = each(|lane| if moved[lane] { ends[lane] } else { self.time[lane] });
        for lane in 0..N {
            if moved[lane] && (stiffness[lane] > 1.0 || self.strain[lane] > 0) {
                self.weigh_stiffness(lane, stiffness[lane], until[lane]);
            } else if due[lane] && !moved[lane] {
                self.shrink(lane, next[lane]);
            }
        }
        Ok(moved)
    }

    /// `stiffness` is about the step times the largest eigenvalue.
    fn weigh_stiffness(&mut self, lane: usize, stiffness: f64, until: f64) {
        let is_far = until - self.time[lane] > 50.0 * self.stride[lane];
        let strain = &mut self.strain[lane];
        *strain = if stiffness > 1.0 { (*strain + 2).min(30) } else { *strain - 1 };
        if *strain == 30 && is_far {
            self.stiff[lane].get_or_insert_default();
        }
    }

    fn shrink(&mut self, lane: usize, next: f64) {
        self.stride[lane] = next;
        if next > 4.0 * f64::EPSILON * self.time[lane].abs() && next > 1e-100 {
            return;
        }
        let undefined = (0..self.state.len()).find(|&at| self.slope[at][lane].is_nan());
        let ahead = (1..7).find_map(|stage| self.stages.iter().position(|stages| stages[stage][lane].is_nan()));
        self.faults[lane] = Some(undefined.or(ahead).map_or(Fault::Stalled, Fault::Undefined));
    }
}
