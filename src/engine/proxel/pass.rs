//! One pass with no log, to the times asked about.

use super::forward::Walk;
use super::report::{self, Outcome, Shares};
use super::rule::Grid;
use super::timeline::{Timeline, around, before};
use super::{PRUNE, Setting};
use crate::answer::Finding;
use crate::base::error::Result;
use crate::simulate::marking::Spread;

pub struct Pass<'a> {
    pub walk: Walk<'a>,
    pub spread: Spread<'a>,
    shares: Shares,
}

impl<'a> Pass<'a> {
    /// `adjust` may set the walk's limits.
    pub fn run(setting: Setting<'a>, grid: Grid, adjust: impl FnOnce(&mut Walk)) -> Result<Outcome<Pass<'a>>> {
        let (question, times) = (setting.question, setting.times());
        let timeline = Timeline::new(grid, &[], 1, 0.0, times.iter().copied().fold(0.0, f64::max))?;
        let mut walk = Walk::new(setting, grid, timeline, question.timing.prune.unwrap_or(PRUNE))?;
        if walk.frame.tiles.is_empty() {
            return Ok(Err(report::no_start(setting).into()));
        }
        adjust(&mut walk);
        let sides = times.iter().flat_map(|&time| around(grid, time).chain(before(grid, time)));
        let mut shares: Shares = sides.map(|side| (side.0, Vec::new())).collect();
        let mut held = 0;
        for (&step, found) in &mut shares {
            if let Some(halt) = walk.run_to(step)? {
                return Ok(Err(report::halted(setting, grid, walk.step, halt).into()));
            }
            *found = walk.table.by_marking(walk.frame.proxels());
            held += size_of_val(&found[..]);
            setting.budget.afford(held as f64)?;
        }
        Ok(match report::spread(&mut walk.table.stages, times, &shares)? {
            Some(spread) => Ok(Pass { walk, spread, shares }),
            None => Err(report::unmet(setting, grid).into()),
        })
    }

    /// The spread as the steps before each time foresee it. There is none if the conditions cannot hold in it.
    pub fn foreseen(&mut self) -> Result<Option<Spread<'a>>> {
        let stages = &mut self.walk.table.stages;
        let (grid, times) = (stages.grid, stages.setting.times());
        if times.iter().all(|&time| grid.ends_at(time)) {
            return Ok(Some(self.spread.clone()));
        }
        report::mixed(stages, times, &self.shares, |time| before(grid, time))
    }

    /// The share of the probability that pruning may have taken, given the conditions.
    pub fn pruned(&self) -> f64 {
        self.walk.dropped / self.spread.least_total
    }
}

/// The answer for a step that the query gives.
pub fn stepped(setting: Setting, grid: Grid) -> Result<Finding> {
    let pass = match Pass::run(setting, grid, |_| {})? {
        Ok(pass) => pass,
        Err(answer) => return Ok(*answer),
    };
    let mut answer = report::unbounded(&pass.spread)?;
    answer.notes.push(format!(
        "The step is {}, and the error is in proportion to it; leave `step` out to have it extrapolated away.",
        grid.text()
    ));
    answer.notes.extend(report::pruned(pass.walk.dropped));
    Ok(answer)
}
