//! `why`: splits a change among its causes. Each gets its effect on average over the orders in which they could come.

use rand::seq::SliceRandom;
use rustc_hash::FxHashSet;

use super::{Inquirer, Outcome};
use crate::answer::insight::{Effect, Rows};
use crate::answer::{Finding, Guarantee, Status};
use crate::base::error::Result;
use crate::base::phrase;
use crate::model::{Cell, Question, Variant};
use crate::numeric::moments::{Estimate, Z};
use crate::numeric::random;
use crate::runtime::Job;

pub const MOST_EXACT: usize = 12;
/// Orders are drawn in pairs, one the reverse of the other, which is exact for effects that meet two at a time.
const FEWEST_PAIRS: usize = 16;
const MOST_PAIRS: usize = 500;
/// Sampling stops once each margin is within this share of all the effects' sizes together.
const PRECISION: f64 = 0.002;

/// A change that only gives inputs new values: each cell, with its value before and after.
type Values = Vec<(Cell, [f64; 2])>;

struct Game<'g, 'a> {
    inquirer: &'g mut Inquirer<'a>,
    changed: &'g Question,
    names: Vec<String>,
    /// The unchanged question, if one plan serves every subset.
    plain: Option<(Job, Vec<Values>)>,
    /// What a subset with no answer came to.
    failure: Option<Finding>,
}

/// The changes as values for the inputs of the unchanged question, if that is all they are.
fn as_values(changes: &[(String, Vec<Cell>)], changed: &Question, unchanged: &Question) -> Option<Vec<Values>> {
    let (new, old) = (&changed.model, &unchanged.model);
    let targets: FxHashSet<Cell> = changes.iter().flat_map(|change| &change.1).copied().collect();
    let is_apart = targets.len() == changes.iter().map(|change| change.1.len()).sum::<usize>();
    (is_apart && !new.is_rebuilt && changed.unchanged.is_none()).then_some(())?;
    let givers = new.givers();
    let values = |&cell: &Cell| {
        (!old.is_unknown(cell) && !old.is_shaped_by(cell)).then_some(())?;
        if !new.is_unknown(cell) {
            return Some((cell, [old.value(cell), new.value(cell)]));
        }
        let definition = new.instances[givers[cell as usize]? as usize];
        let (template, cells) = (new.template(definition), new.cells(definition));
        let is_known = |other: &Cell| {
            let is_copy = new.original(*other) != *other;
            !(new.is_unknown(*other) || targets.contains(other) || (is_copy && old.is_unknown(new.original(*other))))
        };
        (!template.is_random() && cells[1..].iter().all(is_known)).then_some(())?;
        let mut tape = Vec::new();
        new.evaluate(definition, &new.values, &mut tape);
        Some((cell, [old.value(cell), template.expr.root(&tape, 1)]))
    };
    changes.iter().map(|change| change.1.iter().map(values).collect()).collect()
}

impl Game<'_, '_> {
    /// The answer with some of the changes made. If there is none, it is NaN from then on.
    fn value(&mut self, is_made: &[bool]) -> Result<f64> {
        if self.failure.is_some() {
            return Ok(f64::NAN);
        }
        let found = match &mut self.plain {
            Some((job, changes)) => {
                for (change, &is_made) in changes.iter().zip(is_made) {
                    change.iter().for_each(|&(cell, values)| _ = job.vary(cell, values[usize::from(is_made)]));
                }
                self.inquirer.find(job)
            }
            None => {
                let left_out = (0..is_made.len()).filter(|&at| !is_made[at]).collect();
                let job = self.inquirer.reask(self.changed, Variant { left_out, input: None });
                job.and_then(|mut job| self.inquirer.find(&mut job))
            }
        };
        let notes = match found {
            Ok((reading, _)) if !reading.value.is_nan() => return Ok(reading.value),
            Ok((_, finding)) => finding.notes,
            Err(error) if error.stop().is_some() => return Err(error),
            Err(error) => vec![format!("It fails: {}.", error.message())],
        };
        let made: Vec<String> =
            self.names.iter().zip(is_made).filter(|own| *own.1).map(|own| format!("`{}`", own.0)).collect();
        let which = if made.is_empty() { "nothing".into() } else { format!("only {}", phrase::list(made)) };
        let note =
            format!("With {which} changed, {} has no value, so the change cannot be split.", self.inquirer.studied.of);
        self.failure = Some(Finding::unknown(Guarantee::Numeric, "Shapley values", [vec![note], notes].concat()));
        Ok(f64::NAN)
    }

    /// Goes through the subsets so that each differs from the last by one change, which an engine is quick to follow.
    fn exactly(&mut self) -> Result<Vec<Estimate>> {
        let count = self.names.len();
        let mut values = vec![0.0; 1 << count];
        for turn in 0..values.len() {
            let subset = turn ^ turn >> 1;
            values[subset] = self.value(&Vec::from_iter((0..count).map(|at| subset >> at & 1 == 1)))?;
            self.inquirer.budget.report(turn as f64 / values.len() as f64);
        }
        // By size: the mean effect of a change on the subsets of the others.
        let effect = |at: usize| {
            let mut sums = vec![[0.0; 2]; count];
            for subset in (0..values.len()).filter(|subset| subset >> at & 1 == 0) {
                let sum = &mut sums[subset.count_ones() as usize];
                *sum = [sum[0] + (values[subset | 1 << at] - values[subset]), sum[1] + 1.0];
            }
            Estimate::around(sums.iter().map(|sum| sum[0] / sum[1]).sum::<f64>() / count as f64, 0.0)
        };
        Ok((0..count).map(effect).collect())
    }

    /// Each change's mean effect in an order and its reverse.
    fn along(&mut self, order: &[usize], [before, after]: [f64; 2]) -> Result<Vec<f64>> {
        let mut effects = vec![0.0; order.len()];
        for order in [order.to_vec(), order.iter().rev().copied().collect()] {
            let (mut is_made, mut last) = (vec![false; order.len()], before);
            for (turn, &at) in order.iter().enumerate() {
                is_made[at] = true;
                let value = if turn + 1 == order.len() { after } else { self.value(&is_made)? };
                effects[at] += (value - std::mem::replace(&mut last, value)) / 2.0;
            }
        }
        Ok(effects)
    }

    fn by_sampling(&mut self, ends: [f64; 2]) -> Result<Vec<Estimate>> {
        let wanted = self.inquirer.studied.orders.and_then(|own| own.0).map(|orders| orders.div_ceil(2).max(2));
        let (mut order, mut pairs) = (Vec::from_iter(0..self.names.len()), Vec::new());
        let mut stream = random::stream(self.inquirer.settings.seed.unwrap_or(0), 0);
        while pairs.len() < wanted.unwrap_or(MOST_PAIRS) && self.failure.is_none() {
            order.shuffle(&mut stream);
            match self.along(&order, ends) {
                Ok(effects) => pairs.push(effects),
                Err(error) if pairs.len() < 2 => return Err(error),
                Err(error) => {
                    self.inquirer.unless_stopped(Err(error))?;
                    break;
                }
            }
            if wanted.is_none() && pairs.len() % FEWEST_PAIRS == 0 {
                let effects = means(&pairs);
                let allowed = PRECISION * effects.iter().map(|own| own.value.abs()).sum::<f64>();
                if effects.iter().all(|own| own.hi - own.value <= allowed) {
                    break;
                }
            }
        }
        self.inquirer.guarantee = self.inquirer.guarantee.max(Guarantee::Estimate);
        self.inquirer
            .notes
            .push(format!("With more than {MOST_EXACT} changes, {} of their orders were drawn.", 2 * pairs.len()));
        Ok(means(&pairs))
    }
}

fn means(pairs: &[Vec<f64>]) -> Vec<Estimate> {
    let count = pairs.len() as f64;
    let mean = |at: usize| {
        let mean = pairs.iter().map(|own| own[at]).sum::<f64>() / count;
        let variance = pairs.iter().map(|own| (own[at] - mean).powi(2)).sum::<f64>() / (count - 1.0);
        // Student's quantile, to its first correction.
        Estimate::around(mean, (Z + 2.4 / (count - 1.0)) * (variance / count).sqrt())
    };
    (0..pairs.first().map_or(0, Vec::len)).map(mean).collect()
}

pub fn effects(inquirer: &mut Inquirer, job: &mut Job) -> Result<Outcome> {
    let ((after, finding), studied) = (inquirer.find(job)?, inquirer.studied);
    if after.value.is_nan() {
        return Ok(Outcome::lacking(finding, &studied.of));
    }
    let (changed, changes) = (&job.question, &studied.study.changes);
    let mut names: Vec<String> = changes.iter().map(|change| change.0.clone()).collect();
    let unchanged = match inquirer.reask(changed, Variant { left_out: (0..changes.len()).collect(), input: None }) {
        Err(error) if error.stop().is_none() => None,
        unchanged => Some(unchanged?),
    };
    let mut plain = unchanged.and_then(|job| as_values(changes, changed, &job.question).map(|values| (job, values)));
    // One change to many elements is split among them.
    if let Some((_, values)) = plain.as_mut().filter(|plain| matches!(&plain.1[..], [only] if only.len() > 1)) {
        *values = values[0].iter().map(|&own| vec![own]).collect();
        names = values.iter().map(|own| changed.model.name(own[0].0)).collect();
    }
    let mut game = Game { inquirer, changed, names, plain, failure: None };
    let (before, after) = (game.value(&vec![false; game.names.len()])?, after.value);
    game.inquirer.notes.push(format!(
        "In all, {} goes from {} to {}.",
        studied.of,
        phrase::number(before),
        phrase::number(after)
    ));
    game.inquirer.notes.extend(finding.notes.iter().cloned());
    let effects = if game.names.len() <= MOST_EXACT { game.exactly()? } else { game.by_sampling([before, after])? };
    if let Some(failure) = game.failure {
        return Ok(Outcome::Failed(failure));
    }
    if finding.guarantee == Guarantee::Estimate && game.inquirer.status == Status::Ok {
        game.inquirer.notes.push("Every answer is on the same draws. Their own error is not in the table.".into());
    }
    let effects = game.names.into_iter().zip(effects).map(|(name, effect)| Effect { name, effect }).collect();
    Ok(Outcome::Rows(Rows::Effects { before, after, effects }, format!("Shapley values of {}", finding.method)))
}
