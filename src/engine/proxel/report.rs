//! Answers and notes that several kinds of query share.

use std::collections::BTreeMap;

use super::Setting;
use super::forward::Halt;
use super::rule::Grid;
use super::stage::Stages;
use super::timeline::around;
use crate::answer::{Finding, Guarantee};
use crate::base::error::Result;
use crate::base::phrase;
use crate::model::Origin;
use crate::simulate::marking::{Marking, Spread};

pub const METHOD: &str = "proxels";

/// The probability of each marking, after some numbers of steps.
pub type Shares = BTreeMap<u64, Vec<(Marking, f64)>>;

/// Some result, or else the answer that says why there is none.
pub type Outcome<T> = Result<T, Box<Finding>>;

pub fn unknown(notes: Vec<String>) -> Finding {
    Finding::unknown(Guarantee::Approximate, METHOD, notes)
}

/// The outputs' distributions, which are linear between steps. There are none if `given` rules everything out.
pub fn spread<'a>(stages: &mut Stages<'a>, times: &[f64], shares: &Shares) -> Result<Option<Spread<'a>>> {
    let grid = stages.grid;
    mixed(stages, times, shares, |time| around(grid, time))
}

/// As [`spread`], from any steps and weights for each time.
pub fn mixed<'a, Steps: Iterator<Item = (u64, f64)>>(
    stages: &mut Stages<'a>,
    times: &[f64],
    shares: &Shares,
    steps: impl Fn(f64) -> Steps,
) -> Result<Option<Spread<'a>>> {
    let mut spread = Spread::new(stages.setting.question);
    for (at, &time) in times.iter().enumerate() {
        for (step, weight) in steps(time) {
            stages.setting.budget.check()?;
            for &(marking, share) in &shares[&step] {
                spread.add(&mut stages.markings, at, time, marking, weight * share)?;
            }
        }
    }
    Ok(spread.normalise().then_some(spread))
}

/// The result of one step, whose error is not known.
pub fn unbounded(spread: &Spread) -> Result<Finding> {
    let mut answer = spread.answer(Guarantee::Approximate, METHOD)?;
    answer.forget_intervals();
    Ok(answer)
}

pub fn pruned(dropped: f64) -> Option<String> {
    (dropped > 0.0).then(|| format!("Pruning dropped a share of {} of the probability.", phrase::digits(dropped, 2)))
}

pub fn no_start(setting: Setting) -> Finding {
    let model = &setting.question.model;
    let is_static = |instance: &&_| !setting.net.conditions().contains(instance);
    let given = model.instances.iter().filter(|&&instance| model.site(instance).origin == Origin::Given);
    let given: Vec<String> = given.filter(is_static).map(|&instance| model.describe(instance)).collect();
    let conditions = if given.is_empty() { "the model's relations".into() } else { phrase::list(given) };
    Finding::none(METHOD, vec![format!("No way to start meets {conditions}.")])
}

pub fn unmet(setting: Setting, grid: Grid) -> Finding {
    let conditions = setting.net.conditions().iter().map(|&condition| setting.question.model.describe(condition));
    let note = format!(
        "With a step of {}, no proxel meets {} at a time asked about. That may be impossible, or need a shorter `step` or a smaller `prune`.",
        grid.text(),
        phrase::list(conditions)
    );
    unknown(vec![note])
}

/// The answer for a pass that ended after so many steps, through no fault of a log.
pub fn halted(setting: Setting, grid: Grid, step: u64, halt: Halt) -> Finding {
    let (time, step) = (phrase::number(grid.time(step)), grid.text());
    let reason = match halt {
        Halt::Dead => {
            let note = format!("Pruning left nothing after time {time}; try a smaller `prune`.");
            return unknown(vec![note]);
        }
        Halt::Crowded(reason) => format!(" {reason}"),
        Halt::Tired => String::new(),
    };
    let sampling = if setting.question.timing.log.is_none() { ", or estimate it with `using forward`" } else { "" };
    let notes = vec![
        format!("With a step of {step}, there are too many proxels by time {time}.{reason}"),
        format!(
            "Each delay that runs beside others multiplies them. Try a longer `step`, a larger `prune` such as 1e-9, \
             or a `rate` for some delays{sampling}."
        ),
    ];
    unknown(notes)
}
