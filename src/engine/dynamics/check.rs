//! Turns away the verbs, clauses and methods that do not fit a model with time.

use super::chain::is_continuous;
use super::system::System;
use crate::answer::tally::Tally;
use crate::base::error::{Error, Result};
use crate::base::{Verb, phrase};
use crate::model::{Model, Question, When};

/// The method of `using`.
#[derive(Clone, Copy, PartialEq)]
pub enum Using {
    Planner,
    Forward,
    Envelopes,
    Asymptote,
}

const METHODS: [(&str, Using); 3] =
    [("forward", Using::Forward), ("envelopes", Using::Envelopes), ("asymptote", Using::Asymptote)];

fn refuse<T>(message: impl Into<String>, hint: impl Into<String>) -> Result<T> {
    Err(Error::new(message).with_hint(hint))
}

pub fn verb(question: &Question) -> Result<()> {
    use Verb::*;
    let word = question.verb.word();
    match question.verb {
        Solve if question.all || question.top.is_some() => refuse(
            "a model with time has one path, so there are no more solutions to list",
            "leave `all` and `top` out",
        ),
        Solve | Sample | Prob | Mean | Marginal | Summary => Ok(()),
        Argmax | Loglik => refuse(
            format!("with states and events, `{word}` is about a log"),
            "add `given trace \"log.csv\" until T`, or ask `marginal .. at T`",
        ),
        _ => refuse(
            format!("`{word}` is not for a model with states and events"),
            "ask `solve`, `sample`, `prob`, `mean`, `marginal` or `summary`, with `at`",
        ),
    }
}

pub fn method(question: &Question) -> Result<Using> {
    let Some((word, place)) = &question.using else { return Ok(Using::Planner) };
    let is_steady = matches!(question.timing.when, Some(When::Steady { .. }));
    let found = match METHODS.iter().find(|method| method.0 == &**word) {
        None => refuse(
            format!("there is no method `{word}` for this query"),
            phrase::did_you_mean(word, METHODS.map(|method| method.0))
                .unwrap_or_else(|| "there is `forward`, and for `at steady` also `envelopes` and `asymptote`".into()),
        ),
        Some(_) if question.using_argument.is_some() => refuse(format!("`{word}` takes no argument"), "leave it out"),
        Some(&(_, using)) if using != Using::Forward && !is_steady => {
            refuse(format!("`{word}` is a method for the long run"), "ask `at steady`, or leave `using` out")
        }
        Some(_) if question.verb == Verb::Solve && is_steady => {
            refuse(format!("`{word}` is a method for draws and their statistics"), "ask `mean`, or leave `using` out")
        }
        Some(method) => Ok(method.1),
    };
    found.map_err(|error| error.or_in(place))
}

pub fn clauses(question: &Question, system: &System, using: Using) -> Result<()> {
    let (timing, model) = (&question.timing, &question.model);
    let is_steady = matches!(timing.when, Some(When::Steady { .. }));
    if timing.step.is_some() || timing.prune.is_some() {
        return refuse(
            "`step` and `prune` are for proxels, and this query runs in continuous time",
            "leave them out; proxels answer `prob`, `mean` and `marginal` at a time, where no state flows",
        );
    }
    match (timing.of_trace, timing.until, &timing.when) {
        (true, None, _) | (true, _, Some(_)) => {
            return refuse("a trace runs from time 0 `until` its end", "write `sample 1 of trace until 100`");
        }
        (true, ..) if !question.shown.is_empty() || system.is_weighted() => {
            return refuse(
                "a trace has only its events, from draws that are kept or rejected",
                "leave out `show` and evidence that weights; for values along a path, ask `sample .. at linspace(0, T, 101)`",
            );
        }
        (false, Some(_), _) if !(is_steady && using == Using::Forward) => {
            return refuse(
                "`until` is the end of a trace or of a long run",
                "for one time write `at T`, and for several `at linspace(0, T, 101)`",
            );
        }
        (false, _, None) => {
            let read = system.reads(&[&Tally::formulas(question), system.net.conditions()].concat());
            if let Some(&cell) = read.iter().find(|&&cell| system.moves(cell)) {
                return refuse(
                    format!("`{}` changes over time, so the query must say when", model.name(cell)),
                    "add `at 10`, `at {1, 2, 5}` or `at steady`",
                );
            }
        }
        _ => {}
    }
    if is_steady && using == Using::Forward && question.verb == Verb::Sample && system.is_weighted() {
        return refuse("a long run cannot `sample` under evidence that weights", "ask `summary` or `marginal`");
    } else if matches!(timing.when, Some(When::Steady { within: Some(_) }))
        && matches!(using, Using::Forward | Using::Asymptote)
    {
        return refuse("`within` is the gap between the envelopes, and this method has none", "leave it out");
    }
    let event = system.random_event().filter(|_| timing.when.is_some()).map(|event| &model.dynamics.events[event].name);
    if question.verb == Verb::Solve && (event.is_some() || system.net.forward().is_random()) {
        let cause = event.map_or("the model has draws".into(), |name| format!("`{name}` happens by chance"));
        let error = Error::refusing(&format!("{cause}, so there is no one answer to "), Verb::Solve, "");
        return Err(error.with_hint("ask `mean`, `summary` or `sample`"));
    }
    Ok(())
}

/// `has_part` says whether the discrete states are a chain of their own.
pub fn asymptote(model: &Model, system: &System, has_part: bool) -> Result<()> {
    let mut continuous = model.dynamics.states.iter().filter(|state| is_continuous(model, state));
    if has_part && !system.net.forward().is_random() && continuous.all(|state| state.flow.is_some()) {
        return Ok(());
    }
    refuse(
        "`asymptote` needs states that flow, no draws, and discrete states whose rates do not depend on the flows",
        "leave `using` out",
    )
}
