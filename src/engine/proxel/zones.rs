//! Decides in continuous time, with no step, whether the model can produce a log.
//!
//! Only the ends of the delays matter, so the model is a timed automaton. The ages that its bounded clocks
//! can have are kept as zones, which are bounds on their differences. Each bound is widened a little, so
//! rounding never makes a log impossible.

use rustc_hash::FxHashMap;

use super::rule::{Grid, Rule};
use super::stage::Stages;
use super::{NONE, Setting, reach};
use crate::base::error::Result;
use crate::model::Entry;

/// The most stages to find, and the most work for one entry, in bounds compared or updated.
const MOST_STAGES: usize = 100_000;
const MOST_WORK: usize = 50_000_000;

pub enum Verdict {
    Possible,
    /// This entry, or the end of the log, cannot be reached. If that is because a token is overdue, the
    /// latest time for it.
    Impossible {
        entry: usize,
        due: Option<f64>,
    },
    /// This entry cannot be reached, and perhaps nor can an earlier one.
    Blocked(usize),
    Undecided,
}

/// Bounds on x[i] - x[j], all tight. x[0] is 0, x[1] the time since the last entry, and the rest are ages.
#[derive(Clone)]
struct Zone {
    size: usize,
    bounds: Vec<f64>,
}

impl Zone {
    fn at(&self, i: usize, j: usize) -> f64 {
        self.bounds[i * self.size + j]
    }

    /// The part where x[i] - x[j] is at most `most`.
    fn within(mut self, i: usize, j: usize, most: f64, slack: f64) -> Option<Zone> {
        if most + self.at(j, i) < -slack {
            return None;
        }
        let most = most.max(-self.at(j, i));
        for at in 0..self.bounds.len() {
            self.bounds[at] = self.bounds[at].min(self.at(at / self.size, i) + most + self.at(j, at % self.size));
        }
        Some(self)
    }

    /// The zone whose variables are these of this one. Variable 0 stands for one that starts anew.
    fn select(&self, sources: &[usize]) -> Zone {
        let bounds = sources.iter().flat_map(|&i| sources.iter().map(move |&j| self.at(i, j))).collect();
        Zone { size: sources.len(), bounds }
    }

    fn holds(&self, other: &Zone, slack: f64) -> bool {
        self.bounds.iter().zip(&other.bounds).all(|(own, other)| own + slack >= *other)
    }
}

pub fn verdict(setting: Setting, entries: &[Entry], until: f64) -> Result<Verdict> {
    if setting.net.is_timed() {
        return Ok(reach::blocked(setting, entries)?.map_or(Verdict::Undecided, Verdict::Blocked));
    }
    match search(&mut Stages::new(setting, Grid { step: 1.0, rule: Rule::Step }), entries, until) {
        // The fault may be in a state that only the widened bounds reach.
        Err(error) if error.stop().is_none() => Ok(Verdict::Undecided),
        verdict => verdict,
    }
}

/// The positions of a stage's clocks that must fire within some time.
fn bounded(stages: &Stages, stage: u32) -> Vec<usize> {
    let clocks = &stages.list[stage as usize].clocks;
    (0..clocks.len()).filter(|&at| stages.laws[clocks[at].law as usize].delay.ends()[1].is_finite()).collect()
}

fn search(stages: &mut Stages, entries: &[Entry], until: f64) -> Result<Verdict> {
    let until = until.max(entries.last().map_or(0.0, |last| last.time));
    let (slack, mut since) = (1e-9 * until, 0.0);
    let mut waiting: Vec<(u32, Zone)> = Vec::new();
    for (stage, _) in stages.starts()? {
        let size = 2 + bounded(stages, stage).len();
        waiting.push((stage, Zone { size, bounds: vec![0.0; size * size] }));
    }
    for number in 0..=entries.len() {
        let (entry, mut work) = (entries.get(number), 0);
        let gap = entry.map_or(until, |entry| entry.time) - since;
        let (mut visited, mut next, mut longest) = (FxHashMap::<u32, Vec<Zone>>::default(), Vec::new(), 0f64);
        while let Some((stage, zone)) = waiting.pop() {
            stages.setting.budget.check()?;
            let Some(zone) = aged(stages, stage, zone, gap, slack) else { continue };
            let known = visited.entry(stage).or_default();
            work += (known.len() + 50) * zone.bounds.len();
            if work > MOST_WORK || stages.list.len() > MOST_STAGES {
                return Ok(Verdict::Undecided);
            }
            if known.iter().any(|other| other.holds(&zone, 1e-6 * slack)) {
                continue;
            }
            known.retain(|other| !zone.holds(other, 0.0));
            known.push(zone.clone());
            longest = longest.max(zone.at(1, 0));
            for (edge, zone) in firings(stages, stage, &zone, slack)? {
                let to = stages.edges[edge as usize].to;
                if stages.edges[edge as usize].voice == NONE {
                    waiting.push((to, zone));
                } else if entry.is_some_and(|entry| stages.chance(edge, entry.token) > 0.0) {
                    let restarted: Vec<usize> = (0..zone.size).map(|at| if at == 1 { 0 } else { at }).collect();
                    next.extend(zone.within(0, 1, slack - gap, slack).map(|zone| (to, zone.select(&restarted))));
                }
            }
        }
        let due = (longest < gap - 2.0 * slack).then_some(since + longest);
        if if entry.is_some() { next.is_empty() } else { due.is_some() } {
            return Ok(Verdict::Impossible { entry: number, due });
        }
        (waiting, since) = (next, since + gap);
    }
    Ok(Verdict::Possible)
}

/// The zone after any time for which no clock is overdue, up to the next entry.
fn aged(stages: &Stages, stage: u32, mut zone: Zone, gap: f64, slack: f64) -> Option<Zone> {
    let own = &stages.list[stage as usize];
    if own.backlog.is_empty() {
        (1..zone.size).for_each(|at| zone.bounds[at * zone.size] = f64::INFINITY);
    }
    let ends = bounded(stages, stage).into_iter().map(|at| stages.laws[own.clocks[at].law as usize].delay.ends()[1]);
    (1..).zip([gap].into_iter().chain(ends)).try_fold(zone, |zone, (at, end)| zone.within(at, 0, end + slack, slack))
}

/// Each edge that can be taken from a zone, with a zone that it leads to.
fn firings(stages: &mut Stages, stage: u32, zone: &Zone, slack: f64) -> Result<Vec<(u32, Zone)>> {
    let (own, tracked, mut firings) = (&stages.list[stage as usize], bounded(stages, stage), Vec::new());
    let events = own.clocks.len() + own.rates.len();
    let variable = |clock: usize| tracked.iter().position(|&at| at == clock).map(|at| at + 2);
    // Tokens that wait come first, at the same instant.
    for choice in if own.backlog.is_empty() { 0..events } else { events..events + 1 } {
        let mut ready = vec![zone.clone()];
        if let Some(x) = variable(choice) {
            let support = stages.laws[stages.list[stage as usize].clocks[choice].law as usize].delay.support();
            let part =
                |[lo, hi]: [f64; 2]| zone.clone().within(0, x, slack - lo, slack)?.within(x, 0, hi + slack, slack);
            ready = support.into_iter().filter_map(part).collect();
        }
        for zone in ready {
            let edge = stages.edge(stage, choice)?;
            let taken = &stages.edges[edge as usize];
            let ages =
                bounded(stages, taken.to).into_iter().map(|at| variable(taken.carried[at] as usize).unwrap_or(0));
            firings.push((edge, zone.select(&[0, 1].into_iter().chain(ages).collect::<Vec<_>>())));
        }
    }
    Ok(firings)
}
