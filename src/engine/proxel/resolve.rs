//! Whether a grid resolves a model.
//!
//! Extrapolation can measure only the error that changes with the step. What happens within every step tried, as
//! a close race or a short pulse does, leaves the same error in each pass.

use super::Setting;
use super::clock::{Change, Schedule};
use super::rule::{Grid, Rule};
use super::stage::{Law, Stages};
use super::step::{Survey, aligned, survey};
use crate::base::error::Result;

/// How much shorter than its natural length a first step may be, so as to end at every corner.
const MOST_SHORTENING: f64 = 1000.0;

/// Why a pass may have an error that the others do not show.
#[derive(Clone, Copy, PartialEq)]
pub enum Blur {
    Corner,
    Tie,
    Switch,
    Pulse,
    Fast,
}

impl Blur {
    /// Whether halving the step is no cure.
    pub fn lasts(self) -> bool {
        matches!(self, Blur::Corner | Blur::Tie | Blur::Switch)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Blur::Corner => "No step that is long enough divides all the delays",
            Blur::Tie => "Events at one instant would take a step each",
            Blur::Switch => "A condition on `time` would turn within a step",
            Blur::Pulse => "A formula of `time` changes too fast for the steps",
            Blur::Fast => "Some delay is too short or too narrow for the steps",
        }
    }
}

pub struct Resolver<'a> {
    setting: Setting<'a>,
    schedule: Option<Schedule>,
    end: f64,
}

/// The steps that a refinement may start from.
pub struct Starts {
    /// One that suits the model's pace, and one that also ends at every corner, if that is needed and can be had.
    pub natural: f64,
    pub fitted: f64,
    /// About the most events that one path has.
    pub events: f64,
}

impl<'a> Resolver<'a> {
    pub fn new(setting: Setting<'a>) -> Resolver<'a> {
        let end = Some(setting.times().iter().copied().fold(0.0, f64::max)).filter(|&end| end > 0.0).unwrap_or(1.0);
        Resolver { setting, schedule: Schedule::of(setting), end }
    }

    fn has_switches(&self) -> bool {
        self.schedule.as_ref().is_some_and(Schedule::has_switches)
    }

    /// Whether a corner is near enough to bear on the times asked about.
    fn is_near(&self, corner: f64) -> bool {
        corner > 0.0 && corner < 2.0 * self.end
    }

    pub fn starts(&self) -> Result<Starts> {
        let (Survey { speed, mut corners, has_atoms }, times) = (survey(self.setting)?, self.setting.times());
        let longest =
            (0.7 / speed).max(self.end / 1e8).min(self.end / if self.schedule.is_some() { 32.0 } else { 4.0 });
        corners.extend(self.schedule.iter().flat_map(|schedule| schedule.corners(self.setting)));
        corners.retain(|&corner| self.is_near(corner));
        let sets = [&[&corners, times].concat()[..], &corners, times];
        let natural = aligned(longest, &sets);
        let fits = |&step: &f64| corners.iter().all(|&corner| Grid { step, rule: Rule::Step }.ends_at(corner));
        let divisor = common_divisor(&corners, longest / MOST_SHORTENING).filter(|_| has_atoms || self.has_switches());
        let shorter =
            |divisor: f64| [aligned(longest.min(divisor * 1.001), &sets), divisor / (divisor / longest).ceil()];
        let fitted = [natural].into_iter().chain(divisor.into_iter().flat_map(shorter)).find(fits);
        Ok(Starts { natural, fitted: fitted.unwrap_or(natural), events: speed * self.end })
    }

    /// What the grid of a finished pass blurs. The clock need not be looked at again once it is `settled`.
    pub fn blur(&self, stages: &mut Stages, is_settled: bool) -> Result<Option<Blur>> {
        let (grid, delays) = (stages.grid, || stages.laws.iter().map(|law| &law.delay));
        let has_atoms = delays().any(|delay| delay.has_atoms());
        let mut corners = delays().flat_map(|delay| delay.corners()).filter(|&corner| self.is_near(corner));
        let may_be_zero = delays().any(|delay| delay.has_atoms() && delay.log_survival(0.0, 0.0) < 0.0);
        if stages.splits_ties || may_be_zero || (has_atoms && self.has_switches()) {
            return Ok(Some(Blur::Tie));
        } else if (has_atoms || self.has_switches()) && !corners.all(|corner| grid.ends_at(corner)) {
            return Ok(Some(Blur::Corner));
        }
        let mut is_fast = stages.list.iter().flat_map(|stage| &stage.rates).any(|rate| rate.1 * grid.step > 1.0);
        for delay in delays().filter(|delay| !delay.has_atoms()) {
            self.setting.budget.check()?;
            let [early, median, late] = [0.95, 0.5, 0.05].map(|share| delay.outlasted_by(share));
            is_fast |= self.is_near(early) && grid.step > median.min((late - early) / 2.0);
        }
        let schedule = self.schedule.as_ref().filter(|_| !is_settled);
        Ok(match schedule.map(|schedule| schedule.change(stages, self.end)).transpose()? {
            Some(Change::Jump) => Some(Blur::Switch),
            Some(Change::Brisk) => Some(Blur::Pulse),
            _ => is_fast.then_some(Blur::Fast),
        })
    }

    /// The probability that corners within steps may misplace. It is that of two delays ending in one such step.
    pub fn misplaced(&self, stages: &Stages) -> f64 {
        let is_within = |&corner: &f64| self.is_near(corner) && !stages.grid.ends_at(corner);
        let bent = stages.laws.iter().filter(|law| law.delay.corners().iter().any(is_within));
        let share = |law: &Law| stages.grid.step / law.delay.scale();
        let own = bent.map(share).fold(0.0, f64::max);
        if own > 0.0 { own * stages.laws.iter().map(share).fold(0.0, f64::max) / 2.0 } else { 0.0 }
    }
}

/// The longest time that all these are multiples of, by Euclid's rule, unless it is below `least`.
fn common_divisor(times: &[f64], least: f64) -> Option<f64> {
    times.iter().try_fold(*times.first()?, |divisor, &time| {
        let (mut a, mut b) = (time, divisor);
        while b >= least {
            (a, b) = (b, (a - b * (a / b).round()).abs());
        }
        // Dividing again sheds the rounding of the remainders.
        (a >= least).then(|| time / (time / a).round())
    })
}
