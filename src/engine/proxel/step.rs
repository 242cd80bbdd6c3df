//! Chooses the step, from the delays and the log.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::forward::Walk;
use super::rule::{Grid, Rule};
use super::stage::Stages;
use super::timeline::Timeline;
use super::{PRUNE, Setting};
use crate::base::error::Result;
use crate::model::Entry;

/// The work, in tiles times steps, that a pass over a log may take for the sake of a shorter step.
const WORK: f64 = 2e7;

/// What the likelier stages near the start say of the model's pace.
pub struct Survey {
    /// The most events that a stage has in a unit of time, roughly.
    pub speed: f64,
    /// The times at which some delay's law jumps or bends.
    pub corners: Vec<f64>,
    /// Whether some delay can take one value with a probability above 0.
    pub has_atoms: bool,
}

pub fn survey(setting: Setting) -> Result<Survey> {
    let mut stages = Stages::new(setting, Grid { step: f64::MIN_POSITIVE, rule: Rule::Step });
    let mut waiting: VecDeque<(u32, u32, f64)> = stages.starts()?.iter().map(|start| (start.0, 0, 1.0)).collect();
    let (mut seen, mut scales, mut speed) = (FxHashSet::default(), Vec::new(), 0f64);
    while let Some((stage, depth, reach)) = waiting.pop_front().filter(|_| seen.len() < 200) {
        if !seen.insert(stage) {
            continue;
        }
        setting.budget.check()?;
        scales.extend(stages.laws[scales.len()..].iter().map(|law| law.delay.scale()));
        let own = &stages.list[stage as usize];
        let clocks = own.clocks.iter().map(|clock| 1.0 / scales[clock.law as usize]);
        let paces: Vec<f64> = clocks.chain(own.rates.iter().map(|rate| rate.1)).collect();
        let total: f64 = paces.iter().sum();
        // An empty sum is -0, and dividing by that would give the shortest step and not the longest.
        speed = speed.max(total.abs());
        for (choice, pace) in paces.into_iter().enumerate() {
            let reach = if pace > 0.0 { reach * pace / total } else { reach };
            // A fault counts only if the walk itself meets it.
            if let Some(Ok(edge)) = (depth < 4 || reach > 1e-4).then(|| stages.edge(stage, choice)) {
                waiting.push_back((stages.edges[edge as usize].to, depth + 1, reach));
            }
        }
    }
    let corners = stages.laws.iter().flat_map(|law| law.delay.corners()).collect();
    Ok(Survey { speed, corners, has_atoms: stages.laws.iter().any(|law| law.delay.has_atoms()) })
}

/// A step of at most `longest`, and at least a quarter of that. It divides the first of the sets of times
/// that it can, and is a round number if it can be.
pub fn aligned(longest: f64, sets: &[&[f64]]) -> f64 {
    let power = longest.log10().floor() as i32;
    let round = [power, power - 1].into_iter().flat_map(|power| {
        [5.0, 2.5, 2.0, 1.0].map(|x| if power < 0 { x / 10f64.powi(-power) } else { x * 10f64.powi(power) })
    });
    let round: Vec<f64> = round.filter(|step| (longest / 4.0..=longest).contains(step)).collect();
    let dividing = |times: &&[f64]| {
        let least = times.iter().copied().filter(|&time| time > 0.0).fold(f64::INFINITY, f64::min);
        let parts = (least / longest).ceil();
        let shares = (0..64).map(|more| least / (parts + f64::from(more))).filter(|&step| step >= longest / 4.0);
        let divides = |&step: &f64| times.iter().all(|&time| Grid { step, rule: Rule::Step }.ends_at(time));
        round.iter().copied().chain(shares).find(divides)
    };
    sets.iter().find_map(dividing).or(round.first().copied()).unwrap_or(longest)
}

/// A step in which two events are rare, and so are two entries. It is shorter still while that is cheap.
pub fn for_log(setting: Setting, entries: &[Entry], until: f64, times: &[f64]) -> Result<f64> {
    let Survey { speed, corners, .. } = survey(setting)?;
    let mut gaps: Vec<f64> =
        entries.windows(2).map(|pair| pair[1].time - pair[0].time).filter(|&gap| gap > 0.0).collect();
    gaps.sort_by(f64::total_cmp);
    let span = until.max(entries.last().map_or(0.0, |last| last.time));
    let span = Some(span.max(times.iter().copied().fold(0.0, f64::max))).filter(|&span| span > 0.0).unwrap_or(1.0);
    let natural = (0.5 / speed).max(span / 1e7).min(span / (2 * entries.len()).max(16) as f64);
    // Bursts in the log shorten the step, within reason.
    let longest = gaps.get(gaps.len() / 10).map_or(natural, |gap| gap.clamp(natural / 4.0, natural));
    let ends = [&corners[..], &[until]].concat();
    let sets = [&[&ends, times].concat()[..], &ends, &corners];
    let grid = Grid { step: aligned(longest, &sets), rule: Rule::Loose };
    let mut trial = Walk::new(setting, grid, Timeline::new(grid, entries, 1, until, span)?, PRUNE)?;
    trial.most_work = WORK / 16.0;
    trial.run_to(trial.timeline.steps.min(2000))?;
    let work = trial.work * trial.timeline.steps as f64 / trial.step.max(1) as f64;
    let clocks = trial.table.stages.list.iter().map(|stage| stage.clocks.len()).max().unwrap_or(0);
    // A search makes many passes.
    let allowed = if setting.question.is_repeated { WORK / 30.0 } else { WORK };
    let mut step = grid.step;
    loop {
        let shorter = aligned(step / 2.0, &sets);
        let factor = grid.step / shorter;
        let allowed = if factor > 16.0 { allowed / 30.0 } else { allowed };
        if factor > 64.0 || work * factor.powi(clocks as i32 + 1) > allowed {
            return Ok(step);
        }
        step = shorter;
    }
}
