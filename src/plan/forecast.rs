//! Draws what the evidence bears on from its exact posterior, where that part is finite, and the rest forward from it.

use super::Offer;
use super::method::Method;
use super::prune::{Ancestry, may_cut, without};
use crate::base::Verb;
use crate::base::error::Result;
use crate::engine::posterior::Halves;
use crate::model::{Cell, Question, Role};

/// The most values that are handed from one part to the next.
const MOST_VALUES: usize = 5_000_000;

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let (model, count) = (&question.model, crate::answer::tally::numbers(question).count());
    let is_plain =
        may_cut(question) && question.using.is_none() && model.parts.is_empty() && question.verb != Verb::Loglik;
    if !is_plain || !Method::of(question).is_sampling() || model.conditions().next().is_none() {
        return Ok(None);
    }
    let Halves { mut posterior, ahead, handed } = halves(question);
    if posterior.needs_sampling() || handed.is_empty() || handed.len().saturating_mul(count) > MOST_VALUES {
        return Ok(None);
    }
    let outputs = posterior.outputs_of(&handed, &question.place);
    let first = Question { outputs, count: Some(count), ..Question::new(posterior, Verb::Sample, &question.place) };
    let mut next = question.with_model(ahead);
    next.supplied.cells = handed;
    Ok(Some(Offer::Then(first, next.into())))
}

/// Parts what the evidence bears on from what only follows. Routines go with the evidence.
pub fn halves(question: &Question) -> Halves {
    let model = &question.model;
    let routed = model.routines.iter().flat_map(|routine| routine.reads(model).into_iter().chain(routine.gives()));
    let is_posterior = Ancestry::new(question).needed(routed.collect());
    let (posterior, mut ahead) = (without(model, &is_posterior), model.clone());
    ahead.instances.retain(|&instance| {
        model.defined_by(instance).is_some_and(|cell| model.is_unknown(cell) && !is_posterior[cell as usize])
    });
    (ahead.parts, ahead.routines) = Default::default();
    let read = ahead.instances.iter().copied().chain(question.items()).flat_map(|instance| model.cells(instance));
    let mut handed: Vec<Cell> = read.copied().filter(|&cell| is_posterior[cell as usize]).collect();
    handed.sort_unstable();
    handed.dedup();
    ahead.retain_unknowns(|cell| !is_posterior[cell as usize]);
    handed.iter().for_each(|&cell| ahead.roles[cell as usize] = Role::Input);
    Halves { posterior, ahead, handed }
}
