//! Models with functions that are known only to be monotone between two envelopes.
//!
//! `family` draws such functions and runs the model on each. `bounds` encloses what any of them could give,
//! and also takes `bounds` through flows that call none.

pub mod bounds;
mod calls;
mod caps;
mod curve;
mod family;
mod polyline;
mod sampler;

use rustc_hash::FxHashMap;

use crate::answer::tally::Tally;
use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::model::{Cell, Composer, Instance, Origin, Question, TemplateKind};
use crate::simulate::forward::members;
use calls::Call;
pub use calls::in_use;
pub use family::Family;

/// Whether this engine takes the question.
pub fn suits(question: &Question) -> bool {
    let model = &question.model;
    let is_bounded_flow = question.verb == Verb::Bounds && model.dynamics.clock.is_some();
    is_bounded_flow || (!model.applications.is_empty() && model.routines.is_empty())
}

/// For a verb that wants one answer: the question without the calls, unless it depends on one.
pub fn apart_from(mut question: Question, calls: &[Call]) -> Result<Question> {
    let model = &question.model;
    let (mut definers, mut readers) =
        (FxHashMap::<Cell, Vec<Instance>>::default(), FxHashMap::<Cell, Vec<_>>::default());
    let mut asked = Tally::formulas(&question);
    for instance in members(model)? {
        model.defined_by(instance).into_iter().for_each(|cell| definers.entry(cell).or_default().push(instance));
        if model.defined_by(instance).is_none() {
            model.cells(instance).iter().for_each(|&cell| readers.entry(cell).or_default().push(instance));
        }
        asked.extend(matches!(model.site(instance).origin, Origin::Target | Origin::Given).then_some(instance));
    }
    let read = asked.iter().flat_map(|&instance| model.cells(instance)).copied().collect();
    let sources = |cell: Cell| definers.get(&cell).or(readers.get(&cell)).filter(|_| model.is_unknown(cell));
    let needed = model.upstream(read, |cell| sources(cell).into_iter().flatten().copied());
    let needs_all = model.dynamics.clock.is_some() || question.verb.is_random();
    if let Some(call) = calls.iter().find(|call| needs_all || needed.contains(&call.result)) {
        let cause = format!("`{}` is an unknown function, so ", model.monotones[call.function].name);
        return Err(Error::refusing(&cause, question.verb, " has no one answer").with_hint(
            "ask `bounds` for what it allows, or `sample`, `summary`, `prob` or `mean` for what is likely",
        ));
    }
    // A weight makes a cell random, and what depends on such a cell is left out.
    for call in calls {
        let mut composer = Composer::default();
        let root = composer.cell(call.result);
        let weight = composer.finish(&mut question.model, TemplateKind::Weight, &[root], &question.place);
        question.model.instances.push(weight);
    }
    question.model.applications.clear();
    Ok(question)
}
