//! Finds what plain draws miss, and their intervals know nothing of: an event that too few of them meet, and outcomes
//! too rare to be met that still move a mean or explain the evidence.

use super::{Fate, Run};
use crate::answer::tally::measure_of;
use crate::answer::{Data, Finding, Topic};
use crate::base::error::Result;
use crate::base::{Verb, parallel};
use crate::interval::Interval;
use crate::judge::tolerance::CANCELLATION;
use crate::model::{Kind, Measure, Question};
use crate::numeric::importance::{DRAWS, Proposal, TAIL};
use crate::numeric::mixture::{self, Peak, Point};
use crate::numeric::random;
use crate::numeric::standard::Share;

/// How many draws look for the value that an item nearly always has.
const TRIAL_DRAWS: u64 = 100;
/// Plain draws miss a tail, or a discrete outcome, if fewer than about this many of them would meet it.
const FEWEST_MET: [f64; 2] = [1.0, 30.0];
/// A value within this many standard deviations of the mean is no surprise.
const ORDINARY: f64 = 5.0;
/// An event with a smaller chance is rare, if its margin is also above this share of it.
const RARE: f64 = 0.01;
const VAGUE: f64 = 0.2;
/// A score past this lies within two decades of the end of the tails.
const DEEP: f64 = TAIL[1] - 0.7;
/// More items than this are sought in so many groups.
const MOST_SEARCHES: usize = 8;
/// Scores that are spread out stop here, at a chance of 1e-19, which keeps most models in the range of floats.
const FURTHEST: f64 = 9.0;

/// How much a draw that is kept matters, from the values of the items and of the cells.
type Importance<'a> = &'a (dyn Fn(&[f64], &[f64]) -> f64 + Sync);

/// An item that needs other draws than plain ones.
pub struct Unseen {
    pub item: usize,
    /// The value that it nearly always has, if the rest is a rare event.
    pub common: Option<f64>,
    /// What rare outcomes add to its mean: all of them, and those at the end of the tails' reach.
    pub all: f64,
    pub deep: f64,
}

/// The items whose means or probabilities are asked for.
fn means(question: &Question) -> impl Iterator<Item = usize> {
    let count =
        if matches!(question.verb, Verb::Prob | Verb::Mean | Verb::Summary) { question.outputs.len() } else { 0 };
    (0..count).filter(|&item| matches!(measure_of(question, item), Measure::Mean | Measure::Prob))
}

/// An item's mean and the margin of its interval, in an answer from this many draws.
pub fn estimate(answer: &Finding, item: usize, kept: f64) -> [f64; 2] {
    if let Data::Summaries(summaries) = &answer.data {
        return [summaries[item].mean, 2.0 * summaries[item].sd / kept.sqrt()];
    }
    let mean = answer.estimates()[item].estimate;
    [mean.value, (mean.hi - mean.lo) / 2.0]
}

impl Run<'_> {
    /// The draws of a proposal that matter, in units of the spread.
    fn points(&self, proposal: &Proposal, spread: f64, seed: u64, of: Importance) -> Result<Vec<Point>> {
        self.budget.afford(64.0 * DRAWS as f64 * proposal.width() as f64)?;
        let (mut all, far) = (Vec::new(), if spread > 1.0 { FURTHEST } else { f64::INFINITY });
        let work = |numbers: std::ops::Range<u64>| {
            let (mut world, mut values, mut points) = (self.world(), Vec::new(), Vec::new());
            for number in numbers {
                let (stream, mut place) = (&mut random::stream(seed, number), vec![0.0; proposal.width()]);
                let log_ratio = proposal.draw(stream, &mut place).0;
                world.set_scores(&self.plan.stages, place.iter().map(|z| (spread * z).clamp(-far, far)));
                values.clear();
                if let Fate::Kept(own) = self.draw_far(number, &mut world, stream, &mut values)?
                    && own.is_finite()
                {
                    let log_weight = own + log_ratio + of(&values, world.values()).ln();
                    points.extend(log_weight.is_finite().then_some(Point { place, log_weight }));
                }
            }
            Ok(points)
        };
        parallel::in_runs_of(DRAWS / 5, 0..DRAWS, self.settings, self.budget, work, |points| {
            all.extend(points);
            Ok(true)
        })?;
        Ok(all)
    }

    pub(super) fn search(&self, seed: u64, of: Importance) -> Result<Vec<Peak>> {
        self.plan.proposal.search(seed, &|proposal, spread, seed| self.points(proposal, spread, seed, of))
    }

    /// Peaks that start from some points.
    fn refine(&self, points: &[Point], seed: u64, of: Importance) -> Result<Vec<Peak>> {
        let peaks = mixture::fit(Vec::new(), points, &mut random::stream(0, 0));
        self.plan.proposal.refine(peaks, seed, &|proposal, spread, seed| self.points(proposal, spread, seed, of))
    }

    /// What rounding in these values may hide of an item, as in a difference of two that are far out in a tail.
    fn blurred(&self, item: usize, values: &[f64]) -> Interval {
        let (model, formula) = (&self.question.model, self.question.outputs[item].formula());
        let blur = Interval::new(1.0 - CANCELLATION, 1.0 + CANCELLATION);
        let value = |slot: usize| {
            let cell = model.cells(formula)[slot];
            let x = Interval::point(values[cell as usize]);
            if model.is_unknown(cell) && model.domain(cell).is_real() { x * blur } else { x }
        };
        model.template(formula).expr.eval(&mut Vec::new(), value)
    }

    /// The chance of a tail that plain draws miss, for a score whose draw is discrete or not.
    fn missed(&self, is_discrete: bool) -> f64 {
        (FEWEST_MET[usize::from(is_discrete)] / self.count()).min(RARE)
    }

    /// Tells whether some of a draw's scores lie where plain draws are too few.
    fn is_far(&self) -> impl Fn(&[f64]) -> bool {
        let edges = [false, true].map(|is_discrete| -Share::Plain(self.missed(is_discrete)).score());
        move |scores| scores.iter().zip(&self.plan.are_discrete).any(|(z, &own)| z.abs() > edges[usize::from(own)])
    }

    /// The items that nearly always have one value, and whose means are vague for want of others.
    pub(super) fn rare_events(&self, plain: &Finding, kept: f64) -> Result<Vec<Unseen>> {
        let (question, mut world, mut trial) = (self.question, self.world(), None::<Vec<f64>>);
        let (width, mut items) = (self.plan.formulas.len(), Vec::new());
        // A search changes its method less often, since each change is a jump in what it reads.
        let vague = if question.is_repeated { 2.0 * VAGUE } else { VAGUE };
        for item in means(question) {
            let [mean, margin] = estimate(plain, item, kept);
            let common = if question.outputs[item].kind() == Kind::Bool {
                (mean.min(1.0 - mean) < RARE).then(|| mean.round())
            } else {
                if trial.is_none() {
                    let values = trial.insert(Vec::new());
                    for number in 0..TRIAL_DRAWS {
                        let length = values.len();
                        let fate = self.draw_far(number, &mut world, &mut random::stream(0, number), values)?;
                        values.truncate(if let Fate::Kept(0.0) = fate { length + width } else { length });
                    }
                }
                let mut own: Vec<f64> = trial.iter().flatten().skip(item).step_by(width).copied().collect();
                own.sort_by(f64::total_cmp);
                (own.len() > 10 && own[2] == own[own.len() - 3]).then(|| own[2])
            };
            let common = common.filter(|common| margin >= vague * (mean - common).abs());
            items.extend(common.map(|_| Unseen { item, common, all: 0.0, deep: 0.0 }));
        }
        Ok(items)
    }

    /// Peaks for the rare values of some items. Those that no draw can be found to have get none, and are dropped.
    pub(super) fn event_peaks(&self, items: &mut Vec<Unseen>) -> Result<Vec<Peak>> {
        let (mut peaks, mut found) = (Vec::new(), Vec::new());
        for (number, group) in (0..).zip(items.chunks(items.len().div_ceil(MOST_SEARCHES).max(1))) {
            let importance = |values: &[f64], cells: &[f64]| {
                let gap = |own: &Unseen| {
                    let (x, common) = (values[own.item], own.common?);
                    let is_share = self.question.outputs[own.item].kind() == Kind::Bool;
                    (x != common && (is_share || !self.blurred(own.item, cells).contains(common))).then_some(x - common)
                };
                group.iter().filter_map(gap).map(f64::abs).sum()
            };
            let own = self.search(self.seed.wrapping_add(number << 52), &importance)?;
            found.extend(group.iter().map(|unseen| unseen.item).filter(|_| !own.is_empty()));
            peaks.extend(own);
        }
        items.retain(|own| found.contains(&own.item));
        Ok(peaks)
    }

    /// Peaks for the rare outcomes that explain the evidence, if those hold a share of its weight.
    pub(super) fn evidence_peaks(&self) -> Result<Vec<Peak>> {
        let (all, is_far) = (self.points(&self.plan.proposal.with(0.7, &[], 0.0), 1.0, 0, &|_, _| 1.0)?, self.is_far());
        let weights = mixture::effective(&all, 1.0).1;
        let far: f64 = all.iter().zip(&weights).filter(|own| is_far(&own.0.place)).map(|own| own.1).sum();
        let by_chance: f64 = self.plan.are_discrete.iter().map(|&own| 2.0 * self.missed(own)).sum();
        if far <= (RARE + 2.0 * by_chance).min(0.9) * weights.iter().sum::<f64>() {
            return Ok(Vec::new());
        }
        self.refine(&all, 0, &|_, _| 1.0)
    }

    /// The items to which outcomes in the tails add a quarter of a margin or more, with peaks for those outcomes.
    pub(super) fn moved_means(&self, plain: &Finding, kept: f64, done: &[Unseen]) -> Result<(Vec<Unseen>, Vec<Peak>)> {
        let is_open =
            |&item: &usize| self.question.outputs[item].kind() != Kind::Bool && done.iter().all(|own| own.item != item);
        let open: Vec<(usize, [f64; 2])> =
            means(self.question).filter(is_open).map(|item| (item, estimate(plain, item, kept))).collect();
        let gap = |&(item, [mean, margin]): &(usize, [f64; 2]), values: &[f64], cells: &[f64]| {
            let gap = values[item] - mean;
            let is_far = gap.is_finite() && gap.abs() > ORDINARY * margin * kept.sqrt() / 2.0;
            if is_far && !self.blurred(item, cells).contains(mean) { gap } else { 0.0 }
        };
        let (mut items, mut parts) = (Vec::new(), vec![[0.0; 2]; open.len()]);
        let proposal = self.plan.proposal.with(1.0, &[], 0.0);
        let (mut world, mut values, mut scores) = (self.world(), Vec::new(), vec![0.0; proposal.width()]);
        let (is_far, draws) = (self.is_far(), if open.is_empty() { 0 } else { 4 * TRIAL_DRAWS });
        for number in 0..draws {
            let stream = &mut random::stream(0, number);
            let (log_ratio, super::Source::Tail(at)) = proposal.draw(stream, &mut scores) else { continue };
            world.set_scores(&self.plan.stages, scores.iter().copied());
            values.clear();
            let Fate::Kept(log_weight) = self.draw_far(number, &mut world, stream, &mut values)? else { continue };
            let weight = (log_weight + log_ratio).exp() * self.count() / kept / draws as f64;
            let is_deep = scores[at].abs() > DEEP && !self.plan.are_discrete[at];
            for (own, part) in open.iter().zip(&mut parts).filter(|_| is_far(&scores) && weight > 0.0) {
                let moved = weight * gap(own, &values, world.values());
                *part = [part[0] + moved, part[1] + if is_deep { moved } else { 0.0 }];
            }
        }
        // A margin that a few outliers decide is no measure.
        let share = if plain.notes_on(Topic::Outliers).next().is_some() { 0.0 } else { 0.25 };
        let moved: Vec<_> = open.iter().zip(parts).filter(|(own, part)| part[0].abs() > share * own.1[1]).collect();
        items.extend(moved.iter().map(|(own, [all, deep])| Unseen {
            item: own.0,
            common: None,
            all: *all,
            deep: *deep,
        }));
        // A mean that the furthest tails still move is beyond any peak.
        let importance = |values: &[f64], cells: &[f64]| {
            let bounded = moved.iter().filter(|(_, [all, deep])| deep.abs() < all.abs() / 10.0);
            bounded.map(|(own, part)| (gap(own, values, cells) / part[0]).abs()).sum::<f64>()
        };
        let mut points = if items.is_empty() { Vec::new() } else { self.points(&proposal, 1.0, 0, &importance)? };
        points.retain(|point| is_far(&point.place));
        Ok((items, if points.is_empty() { Vec::new() } else { self.refine(&points, self.seed, &importance)? }))
    }
}
