//! One chain of the No-U-Turn Sampler, by nuts-rs.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt;

use nuts_rs::{
    Chain, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims, LogpError, LowRankNutsSettings, Settings,
};

use super::frame::Target;
use super::random::{Stream, scattered};
use crate::base::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct Tuning {
    /// How many draws adapt the step and the metric, and are then dropped.
    pub warm_up: u64,
    /// The mean chance of acceptance that the step is set for.
    pub acceptance: f64,
    /// A path has at most 2 to this power of steps.
    pub depth: u64,
    /// Whether the metric learns correlations, as a correction of low rank, or only scales.
    pub is_low_rank: bool,
}

pub struct Transition<'a> {
    pub position: &'a [f64],
    /// Whether the path's energy blew up. One that only left the density's support is not counted.
    pub diverged: bool,
    pub is_warm_up: bool,
    pub gradients: u64,
}

/// What the sampler cannot hand back itself.
#[derive(Default)]
struct Report {
    error: RefCell<Option<Error>>,
    is_outside: Cell<bool>,
}

struct Adapter<'a> {
    target: &'a mut Target<'a>,
    size: usize,
    report: &'a Report,
}

#[derive(Debug, PartialEq)]
enum Fault {
    Outside,
    Stopped,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("no density")
    }
}

impl std::error::Error for Fault {}

impl LogpError for Fault {
    fn is_recoverable(&self) -> bool {
        *self == Fault::Outside
    }
}

impl HasDims for Adapter<'_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        [("unconstrained_parameter".to_owned(), self.size as u64)].into()
    }
}

impl CpuLogpFunc for Adapter<'_> {
    type LogpError = Fault;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.size
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, Fault> {
        let value = (self.target)(position, gradient).map_err(|error| {
            self.report.error.replace(Some(error));
            Fault::Stopped
        })?;
        self.report.is_outside.set(!value.is_finite());
        if value.is_finite() { Ok(value) } else { Err(Fault::Outside) }
    }

    fn expand_vector<R: rand::Rng + ?Sized>(&mut self, _: &mut R, _: &[f64]) -> Result<Vec<f64>, CpuMathError> {
        Ok(Vec::new())
    }
}

/// A point about the origin, further out than a standard normal draw if the density allows.
pub fn near_origin(target: &mut Target, size: usize, stream: &mut Stream) -> Result<Vec<f64>> {
    let (mut point, mut gradient) = (scattered(size, 3.0, stream), vec![0.0; size]);
    let least = target(&vec![0.0; size], &mut gradient)? - 10.0 - 5.0 * size as f64;
    for _ in 0..60 {
        if target(&point, &mut gradient)? > least {
            break;
        }
        point = super::dense::scaled(&point, -0.7);
    }
    Ok(point)
}

/// Hands each transition to `take`, until that gives false. Gives false if the sampler could not go on.
pub fn chain(
    target: &mut Target,
    start: &[f64],
    tuning: Tuning,
    stream: &mut Stream,
    take: &mut dyn FnMut(Transition) -> bool,
) -> Result<bool> {
    let report = Report::default();
    let mut target = |x: &[f64], gradient: &mut [f64]| target(x, gradient);
    let math = CpuMath::new(Adapter { target: &mut target, size: start.len(), report: &report });
    macro_rules! run {
        ($settings:expr) => {{
            let mut settings = $settings;
            (settings.num_tune, settings.maxdepth) = (tuning.warm_up, tuning.depth);
            settings.adapt_options.step_size_settings.target_accept = tuning.acceptance;
            settings.new_chain(0, math, stream).ok().and_then(|chain| follow(chain, start, &report, take))
        }};
    }
    let ended = match tuning.is_low_rank {
        true => run!(LowRankNutsSettings::default()),
        false => run!(DiagNutsSettings::default()),
    };
    report.error.take().map_or(Ok(ended.is_some()), Err)
}

fn follow<'a>(
    mut chain: impl Chain<CpuMath<Adapter<'a>>>,
    start: &[f64],
    report: &Report,
    take: &mut dyn FnMut(Transition) -> bool,
) -> Option<()> {
    chain.set_position(start).ok()?;
    loop {
        let (position, progress) = chain.draw().ok()?;
        let diverged = progress.diverging && !report.is_outside.get();
        let gradients = progress.num_gradients;
        if !take(Transition { position: &position, diverged, is_warm_up: progress.tuning, gradients }) {
            return Some(());
        }
    }
}
