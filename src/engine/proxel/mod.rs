//! Models with delays of any law, with or without a log of what they emitted, by proxels.
//!
//! Time moves in steps. A *proxel* is a marking with the age of each running clock, which makes the model a
//! Markov chain, so the Forward and Viterbi algorithms apply. The method is that of the paper on
//! proxel-based simulation with hidden Markov models, except that equal proxels merge.

mod backward;
mod clock;
mod delay;
mod dominance;
mod follow;
mod forward;
mod pass;
mod posterior;
mod reach;
mod report;
mod resolve;
mod rule;
mod stage;
mod step;
mod table;
mod tile;
mod timeline;
mod transient;
mod viterbi;
mod zones;

use std::sync::Arc;

use crate::answer::Step;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::base::{Settings, Verb, phrase};
use crate::model::{Event, Law, Model, Question, Record, Timing, When};
use crate::simulate::marking::{self, Net};
use follow::{Choices, Follower};
use rule::{Grid, Rule};
use transient::Refinement;

/// The share of the probability below which a proxel is dropped, unless `prune` says.
const PRUNE: f64 = 1e-15;
/// With more combinations of drawn values, sampling suits a question better.
const MOST_STARTS: usize = 1000;
/// In place of a number: there is none.
const NONE: u32 = u32::MAX;

pub fn suits(question: &Question) -> bool {
    let (model, timing) = (&question.model, &question.timing);
    if timing.log.is_some()
        || (model.dynamics.clock.is_some() && matches!(method(question), Some("hazard" | "proxels")))
    {
        return true;
    }
    if !matches!(timing.when, Some(When::At(_) | When::Each(_))) || question.using.is_some() {
        return false;
    }
    let is_asked = timing.step.is_some() || timing.prune.is_some();
    let drawn = model.instances.iter().filter(|&&instance| model.template(instance).law.is_some());
    let mut drawn = drawn.filter_map(|&draw| model.defined_by(draw)).filter(|&cell| model.is_unknown(cell));
    let starts = drawn.try_fold(1usize, |all, cell| all.checked_mul(model.domain(cell).size()?));
    let is_natural = question.draws.is_none()
        && !model.dynamics.events.iter().all(|event| marking::is_memoryless(model, event))
        && model.dynamics.events.iter().all(Event::is_plain)
        && model.dynamics.states.iter().all(|state| !model.domain(state.cell).is_real())
        && starts.is_some_and(|starts| starts <= MOST_STARTS)
        && (starts != Some(1) || model.dynamics.events.iter().any(|event| has_chance(model, event)));
    match question.verb {
        Verb::Prob | Verb::Mean | Verb::Marginal => is_asked || is_natural,
        verb => verb == Verb::Summary && is_asked,
    }
}

/// Whether the query leaves the method open, so that proxels may give way to draws.
pub fn may_sample(question: &Question) -> bool {
    let timing = &question.timing;
    question.using.is_none() && timing.log.is_none() && timing.step.is_none() && timing.prune.is_none()
}

/// Whether the event's time is left to chance.
fn has_chance(model: &Model, event: &Event) -> bool {
    match event.timing {
        Timing::After(delay) => !matches!(&model.template(delay).law, Some(Law::Weighted(values)) if values.len() == 1),
        timing => matches!(timing, Timing::Rate(_)),
    }
}

fn method(question: &Question) -> Option<&str> {
    question.using.as_ref().map(|using| &*using.0)
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Proxels> {
    check(question)?;
    let model = &question.model;
    let net = Net::new(model, settings, budget)?;
    if let Some(error) = net.obstacle(model) {
        return Err(error);
    }
    if let (Some(&condition), Verb::Loglik | Verb::Argmax | Verb::Sample) = (net.conditions().first(), question.verb) {
        return Err(Error::new(format!("with a log, `{}` takes no condition on a state", question.verb.word()))
            .with_hint("such a condition goes with `prob`, `mean` and `marginal`; for the start, set the initial value")
            .or_in(&model.site(condition).place));
    }
    let record = question.timing.log.as_ref().and_then(|log| log.record.clone());
    Ok(Proxels { net, tokens: model.dynamics.tokens(), record, choices: Choices::default(), refinement: None })
}

/// Checks that the verb and the clauses go together.
fn check(question: &Question) -> Result<()> {
    use Verb::*;
    let (timing, verb) = (&question.timing, question.verb);
    let has_log = timing.log.is_some();
    if let Some((name, place)) = &question.using
        && (!matches!(&**name, "hazard" | "proxels") || question.using_argument.is_some())
    {
        let error = Error::new(format!("`{name}` is not a method for proxels"));
        return Err(error.with_hint("leave `using` out, or write `using hazard`").or_in(place));
    }
    let is_statistic =
        matches!(verb, Prob | Mean | Marginal) || (verb == Summary && (has_log || timing.step.is_some()));
    if has_log && !is_statistic && !matches!(verb, Loglik | Argmax | Sample) {
        return Err(Error::refusing("", verb, " takes no log")
            .with_hint("ask `loglik`, `argmax`, `prob`, `mean`, `marginal`, `summary`, `sample` or `fit`"));
    }
    if !has_log && (!is_statistic || timing.when.is_none()) {
        return Err(Error::new("without a log, proxels give `prob`, `mean` and `marginal` at some time")
            .with_hint("ask one of those with `at`, or add `given trace`"));
    }
    let unwanted = match timing.when {
        Some(When::Steady { .. }) => Some("at steady"),
        Some(When::First(_)) => Some("at first"),
        Some(_) if verb == Loglik || timing.of_trace => Some("at"),
        Some(When::Each(_)) if verb == Argmax => Some("at SET"),
        _ if verb == Argmax && !question.asks_paths() && !question.shown.is_empty() => Some("show"),
        _ if !has_log && timing.until.is_some() => Some("until"),
        _ if question.draws.is_some() => Some("draws"),
        _ => None,
    };
    if let Some(clause) = unwanted {
        return Err(Error::refusing("", verb, &format!(" by proxels takes no `{clause}` here"))
            .with_hint("leave it out; `until` says where a log ends, and `at` which times a state is asked about"));
    }
    if timing.prune.is_some_and(|share| share >= 1.0) {
        return Err(Error::new("`prune` is a share of the probability, so it must be below 1")
            .with_hint("write one such as 1e-12"));
    }
    Ok(())
}

pub struct Proxels {
    net: Net,
    /// All that the events emit, sorted.
    tokens: Vec<Name>,
    record: Option<Arc<Record>>,
    choices: Choices,
    refinement: Option<Refinement>,
}

/// What every part of one run reads.
#[derive(Clone, Copy)]
struct Setting<'a> {
    question: &'a Question,
    net: &'a Net,
    tokens: &'a [Name],
    budget: &'a Budget,
}

impl<'a> Setting<'a> {
    /// The times of `at`.
    fn times(self) -> &'a [f64] {
        match &self.question.timing.when {
            Some(When::At(time)) => std::slice::from_ref(time),
            Some(When::Each(times)) => times,
            _ => &[],
        }
    }
}

impl Proxels {
    pub fn steps(&self, question: &Question) -> Vec<Step> {
        let (model, timing, mut steps) = (&question.model, &question.timing, Vec::new());
        let mut add = |name: &'static str, detail: String| steps.push(Step::new(name, detail));
        if let Some(record) = &self.record {
            add("log", format!("{} of a time and a token", phrase::count(record.entries.len(), "row")));
        }
        let step = match (timing.step, &self.record) {
            (Some(step), _) => phrase::number(step),
            (None, Some(_)) => "chosen from the delays and the log".into(),
            (None, None) => "halved until the extrapolated values agree to 1e-5".into(),
        };
        add("step", step + if method(question) == Some("hazard") { ", by the hazard at its start" } else { "" });
        let aged = model.dynamics.events.iter().filter(|event| !marking::is_memoryless(model, event));
        let ages = phrase::list(aged.map(|event| &event.name).collect::<Vec<_>>());
        let ages = if ages.is_empty() { ages } else { format!(", with ages for {ages}") };
        add("proxels", format!("{}{ages}", phrase::count(model.dynamics.states.len(), "state")));
        let prune = phrase::number(timing.prune.unwrap_or(PRUNE));
        add("forward", format!("merge equal proxels, and drop those below {prune}"));
        match question.verb {
            Verb::Argmax if question.asks_paths() => add(
                "viterbi",
                format!("keep {} to each proxel, the likeliest", phrase::count(question.top.unwrap_or(1), "path")),
            ),
            Verb::Sample => add("sample", "paths backward, from checkpoints".into()),
            _ if self.record.is_some() && timing.when.is_some() => add("smooth", "backward, from checkpoints".into()),
            _ => {}
        }
        steps
    }

    /// The answer, or else why draws would do better. That is only where [`may_sample`] holds.
    pub fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<transient::Verdict> {
        let setting = Setting { question, net: &self.net, tokens: &self.tokens, budget };
        let rule = |usual: Rule| if method(question) == Some("hazard") { Rule::Hazard } else { usual };
        match (&self.record, question.timing.step) {
            (None, Some(step)) => pass::stepped(setting, Grid { step, rule: rule(Rule::Step) }).map(Ok),
            (None, None) => {
                transient::refined(setting, rule(Rule::Centred), &mut self.refinement, may_sample(question))
            }
            (Some(record), _) => {
                let follower = Follower { setting, record, replay_from: posterior::replay_from(setting) };
                match follower.follow(rule(Rule::Step), &mut self.choices)? {
                    Ok((walk, notes)) => posterior::answer(walk, notes, settings).map(Ok),
                    Err(answer) => Ok(Ok(*answer)),
                }
            }
        }
    }
}
