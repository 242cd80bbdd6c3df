//! Checks that a query's clauses suit its verb and its model.

use rustc_hash::FxHashSet;

use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::model::Model;
use crate::syntax::ast::{Clause, Query};

pub fn check_clauses(query: &Query) -> Result<()> {
    use Verb::*;
    let (verb, mut seen) = (query.verb, FxHashSet::default());
    for (word, clause) in &query.clauses {
        let fitting: &[Verb] = match clause {
            Clause::Via(_) => &[Goal, Minimize, Maximize],
            Clause::Show(_) => &[Solve, Goal, Minimize, Maximize, Sample, Argmax, Fit],
            Clause::By(_) => {
                &[Solve, Goal, Minimize, Maximize, Bounds, Sample, Argmax, Marginal, Prob, Mean, Summary, Fit]
            }
            Clause::Top(_) if query.inquiry == Some(crate::base::Inquiry::Sensitivity) => &[verb],
            Clause::Top(_) => &[Argmax, Solve, Goal],
            Clause::Within(_) => &[Minimize, Maximize],
            Clause::Skip(_) => &[Sample],
            Clause::From(_) if verb == Equivalent => &[Solve, Sample, Argmax, Marginal, Prob, Mean],
            _ => &[verb],
        };
        if !fitting.contains(&verb) {
            let verbs = crate::base::phrase::list(fitting.iter().map(|verb| format!("`{}`", verb.word())));
            return Err(Error::at(word.span, format!("`{}` takes no `{}`", verb.word(), word.name))
                .with_hint(format!("`{}` goes with {verbs}", word.name)));
        }
        let may_repeat = matches!(clause, Clause::With(_) | Clause::Given(_) | Clause::Via(_) | Clause::Show(_));
        let key = if let Clause::Trace { .. } = clause { "trace" } else { &*word.name };
        if !seen.insert(key) && !may_repeat {
            return Err(Error::at(word.span, format!("`{key}` comes twice")).with_hint("keep one"));
        }
    }
    let has_via = query.clauses.iter().any(|(_, clause)| matches!(clause, Clause::Via(_)));
    if query.adopt && !query.sweeps.is_empty() {
        return Err(Error::new("`adopt` takes one answer, and a sweep has many").with_hint("leave one of the two out"));
    } else if query.adopt && (query.inquiry.is_some() || (verb != Fit && verb != Goal && !has_via)) {
        return Err(Error::new("this query finds no inputs for `adopt` to set")
            .with_hint("adopt a `fit`, or a `goal`, `minimize` or `maximize` with `via`"));
    }
    if verb == Goal && !has_via {
        return Err(Error::new("`goal` needs something to change")
            .with_hint("name it with `via`, as in `goal profit = 100 via price`"));
    }
    Ok(())
}

/// Checks that the clauses about time and the statistics suit the model and the verb.
pub fn check_fit(query: &Query, model: &Model) -> Result<()> {
    use Clause::*;
    let verb = query.verb;
    let timed = query.clauses.iter().find(|(_, clause)| {
        matches!(clause, At(_) | Steady(_) | First(_) | Until(_) | Step(_) | Prune(_) | Trace { .. })
    });
    if let Some((word, _)) = timed.filter(|_| model.dynamics.clock.is_none()) {
        return Err(Error::at(word.span, "this is about time, and the model has no `state` or `event`")
            .with_hint("for steps in discrete time, ask about an element, as in `x[10]`"));
    }
    match model.statistics.first() {
        Some(statistic)
            if !matches!(
                verb,
                Verb::Solve | Verb::Goal | Verb::Minimize | Verb::Maximize | Verb::Assert | Verb::Fit
            ) =>
        {
            Err(Error::new(format!(
                "`{}` stands only in `solve`, `goal`, `minimize`, `maximize` and `assert`",
                model.name(statistic.result)
            ))
            .with_hint("ask it with `solve`; the mean of a list is `average(x)`"))
        }
        _ => Ok(()),
    }
}
