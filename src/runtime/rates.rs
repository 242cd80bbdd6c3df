//! The posterior of continuous draws given a log, by importance sampling around its modes.
//!
//! The likelihood is an inner `loglik`, with those draws as inputs. Each takes a pass over the log and has no gradient,
//! so chains would cost too much.

use super::inner::Inner;
use crate::answer::tally::{self, Tally};
use crate::answer::{Data, Finding, Guarantee, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::engine::Engine;
use crate::model::{Cell, Model, Question, Role};
use crate::numeric::frame::Proposal;
use crate::numeric::peaks;
use crate::numeric::random::{self, Stream};
use crate::numeric::weights::{FEWEST_PROPOSED, Weights};
use crate::simulate::density::{Density, Sources};

const METHOD: &str = "importance sampling over proxels";
const DRAWS: usize = 1000;
const STARTS: usize = 6;
/// The step of a difference, in a coordinate of the density.
const NUDGE: f64 = 1e-6;

struct Rates {
    /// The continuous draws, with all that they alone decide.
    prior: Model,
    sources: Sources,
    /// The unknowns of the prior, which are inputs of the two questions.
    cells: Vec<Cell>,
    likelihood: Question,
    /// One draw of the query's items given the log, unless the prior decides them.
    items: Option<Question>,
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let model = &question.model;
    if !question.verb.is_random() || question.verb == Verb::Argmax || question.asks_paths() {
        return Err(Error::new("with a log and continuous draws, a query can ask for statistics, values or `loglik`")
            .with_hint("for paths, make the draws inputs, and `fit` them"));
    }
    let (prior, rest) = parted(model);
    let sources = Sources::new(&prior)?;
    if sources.drawn().next().is_none() {
        return Err(Error::new("with a log, a continuous law cannot depend on a finite draw")
            .with_hint("draw a value for each case, and choose between them with `if`"));
    }
    let cells: Vec<Cell> = (0..model.roles.len() as Cell).filter(|&cell| prior.is_unknown(cell)).collect();
    let inner = Question { draws: None, seed: None, is_repeated: true, ..question.with_model(rest) };
    let mut likelihood = Question { verb: Verb::Loglik, outputs: Vec::new(), shown: Vec::new(), ..inner.clone() };
    likelihood.timing.when = None;
    let is_hidden = question.items().flat_map(|item| model.cells(item)).any(|&cell| inner.model.is_unknown(cell));
    let parts =
        inner.outputs.iter().chain(&inner.shown).flat_map(|item| item.parts.iter().map(move |&part| (item, part)));
    let outputs = parts.map(|(item, part)| crate::model::Output { parts: [part].into(), ..item.clone() }).collect();
    let items = (is_hidden && question.verb != Verb::Loglik).then(|| Question {
        verb: Verb::Sample,
        count: Some(1),
        outputs,
        shown: Vec::new(),
        ..inner
    });
    // What proxels refuse is an error of the query.
    items.iter().chain([&likelihood]).try_for_each(|own| Inner::new(own.clone(), settings, budget).map(drop))?;
    Ok(Box::new(Rates { prior, sources, cells, likelihood, items }))
}

/// The part of a model that no finite draw and nothing that moves reaches, and the rest with that as inputs.
fn parted(model: &Model) -> (Model, Model) {
    let is_finite = |&draw: &_| {
        model.template(draw).is_random() && !model.template(draw).law.as_ref().is_some_and(|law| law.has_density())
    };
    let finite = model.members().filter(is_finite).filter_map(|draw| model.defined_by(draw));
    let is_observed = model.observed();
    let finite = finite.filter(|&cell| model.is_unknown(cell) && !is_observed[cell as usize]);
    let roots = model.dynamics.states.iter().map(|state| state.cell).chain(model.dynamics.clock).chain(finite);
    let later = model.downstream(roots.collect(), |own| model.defined_by(own).filter(|&cell| model.is_unknown(cell)));
    let (mut prior, mut rest) = (model.clone(), model.clone());
    let is_later = |&own: &_| model.cells(own).iter().any(|cell| later.contains(cell));
    prior.instances.retain(|own| !is_later(own));
    prior.retain_unknowns(|cell| !later.contains(&cell));
    prior.dynamics = Default::default();
    rest.instances.retain(is_later);
    for cell in (0..model.roles.len()).filter(|&cell| prior.roles[cell] == Role::Unknown) {
        (rest.roles[cell], rest.values[cell]) = (Role::Input, 1.0);
    }
    (prior, rest)
}

struct Run<'a> {
    rates: &'a Rates,
    density: &'a Density<'a>,
    settings: &'a Settings,
    budget: &'a Budget,
}

impl Run<'_> {
    fn values(&self, point: &[f64]) -> Result<Vec<f64>> {
        self.density.read(&self.rates.cells, [point].into_iter(), &mut random::stream(0, 0))
    }

    fn ask(&self, inner: &mut Inner, point: &[f64]) -> Result<Finding> {
        self.budget.check()?;
        inner.set(&self.rates.cells, &self.values(point)?);
        inner.ask(self.settings, self.budget)
    }

    /// Values at which the log cannot be followed count as impossible.
    fn loglik(&self, inner: &mut Inner, point: &[f64]) -> Result<f64> {
        match self.ask(inner, point) {
            Err(error) if error.stop().is_some() => Err(error),
            outcome => Ok(outcome.ok().and_then(|answer| answer.loglik()).unwrap_or(f64::NEG_INFINITY)),
        }
    }

    /// The modes that some starts lead to, or else those of scattered ones.
    fn modes(&self, inner: &mut Inner, known: Vec<Vec<f64>>, stream: &mut Stream) -> Result<Vec<peaks::Peak>> {
        let mut prior = self.density.evaluator();
        let target = &mut |point: &[f64], gradient: &mut [f64]| {
            let mut total = prior.log_density(point, gradient)?;
            let (own, mut near) = (if total.is_finite() { self.loglik(inner, point)? } else { total }, point.to_vec());
            for axis in (0..point.len()).filter(|_| own.is_finite()) {
                let nudge = NUDGE * point[axis].abs().max(1.0);
                near[axis] += nudge;
                gradient[axis] += (self.loglik(inner, &near)? - own) / nudge;
                near[axis] = point[axis];
            }
            total += own;
            Ok(if gradient.iter().all(|slope| slope.is_finite()) { total } else { f64::NEG_INFINITY })
        };
        if known.is_empty() {
            return Ok(self.density.modes(target, [STARTS; 2], stream)?.peaks);
        }
        let scales = vec![0.1; self.density.size()];
        let ends = known.into_iter().map(|start| peaks::end_of_climb(target, start, &scales)).collect::<Result<_>>()?;
        peaks::distinct(target, ends)
    }
}

impl Engine for Rates {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let names = crate::plan::names(&self.prior, self.sources.drawn());
        let draws = phrase::count(question.draws.unwrap_or(DRAWS), "draw");
        vec![
            Step::new("climb", format!("to the modes of {names}, with a pass of proxels for each likelihood")),
            Step::new("weight", format!("{draws} from around them")),
        ]
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.prior.values.clone_from(&question.model.values);
        let (mut notes, density) = (Vec::new(), Density::new(&self.prior, &self.sources, &|_| true, budget)?);
        let seed = settings.seed(question, &mut notes).wrapping_add(question.skip << 32);
        let settings = &Settings { seed: Some(seed), ..settings.clone() };
        let (run, stream) = (Run { rates: self, density: &density, settings, budget }, &mut random::stream(!seed, 0));
        let fresh = |own: &Question| -> Result<Inner> {
            let mut inner = Inner::new(own.clone(), settings, budget)?;
            inner.follow(question);
            Ok(inner)
        };
        // An inner question keeps the step that suits its first values. So a new one starts from the best mode.
        let rough = run.modes(&mut fresh(&self.likelihood)?, Vec::new(), stream)?;
        let origins: Vec<Vec<f64>> = rough.into_iter().map(|peak| peak.frame.origin).collect();
        let (mut likelihood, mut items) = (fresh(&self.likelihood)?, self.items.as_ref().map(fresh).transpose()?);
        let start = origins.first().cloned().unwrap_or_else(|| density.draw(stream));
        let first = run.ask(items.as_mut().unwrap_or(&mut likelihood), &start)?;
        let modes = if origins.is_empty() { Vec::new() } else { run.modes(&mut likelihood, origins, stream)? };
        if modes.is_empty() {
            let note = "No values of the draws were found at which the model can produce this log.";
            return Ok(Finding::unknown(Guarantee::Approximate, METHOD, vec![note.into()]));
        }
        let proposal = Proposal::new(modes.into_iter().map(|peak| (peak.log_mass(), peak.frame)).collect(), stream);
        let (count, formulas) = (question.draws.unwrap_or(DRAWS), Tally::formulas(question));
        let times = question.timing.each().map_or(1, <[f64]>::len);
        budget.afford(8.0 * count as f64 * (1 + times * formulas.len()) as f64)?;
        let (mut prior, mut cells) = (density.evaluator(), question.model.values.clone());
        let (mut weights, mut log_weights, mut values) = (Weights::default(), Vec::new(), Vec::new());
        for number in 0..count {
            budget.report(number as f64 / count as f64);
            let (point, proposed) = proposal.draw(number);
            let mut log_weight = prior.log_density(&point, &mut point.clone())? - proposed;
            log_weight += if log_weight.is_finite() { run.loglik(&mut likelihood, &point)? } else { 0.0 };
            if !log_weight.is_finite() {
                continue;
            } else if let Some(items) = &mut items {
                items.question.skip = number as u64;
                match run.ask(items, &point)? {
                    Finding { status: Status::Ok, data: Data::Draws(draws), .. } => values.extend(draws.into_values()),
                    _ => continue,
                }
            } else {
                self.cells.iter().zip(run.values(&point)?).for_each(|(&cell, x)| cells[cell as usize] = x);
                let all = formulas.iter().cycle().take(times * formulas.len());
                values.extend(all.map(|&formula| question.model.evaluate(formula, &cells, &mut Vec::new())));
            }
            weights.add(log_weight);
            log_weights.push(log_weight);
        }
        let effective = weights.effective().round();
        notes.splice(..0, first.notes);
        notes.push(format!("After the evidence, the effective sample size is {effective} of {count} draws."));
        if effective < FEWEST_PROPOSED {
            notes.push("That is too few. Raise `draws`, or give narrower laws to what the log says little of.".into());
            return Ok(Finding::unknown(Guarantee::Approximate, METHOD, notes));
        }
        let mut tally = Tally::new(question, budget)?;
        match question.verb {
            Verb::Sample => tally.resample(&values, &log_weights, weights.log_total(), seed, budget)?,
            _ => tally.add_all(&values, &log_weights)?,
        }
        let mut answer = Finding { guarantee: Guarantee::Approximate, ..tally.answer(METHOD) };
        if question.verb == Verb::Loglik {
            notes.push(tally::set_loglik(&mut answer, weights.log_mean(count as f64)));
        }
        answer.notes.extend(notes);
        Ok(answer)
    }
}
