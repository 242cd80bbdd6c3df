//! The steps of a plan, for `explain`.

use super::{Route, Simulation};
use crate::answer::{Step, tally};
use crate::base::Verb;
use crate::base::phrase::count;
use crate::model::Question;

pub fn steps(plan: &Simulation, question: &Question) -> Vec<Step> {
    let (circuit, mut steps) = (&plan.circuit, Vec::new());
    let mut add = |name: &'static str, detail: String| steps.push(Step::new(name, detail));
    let (flows, events) = (count(circuit.flows.len(), "flow"), count(circuit.events.len(), "event"));
    let draws = count(tally::numbers(question).count(), "draw");
    let is_perfect = matches!(plan.route, Route::Perfect(_));
    if let Some(rewards) = &plan.rewards {
        add("list", format!("the states as a Markov chain, with {}", count(rewards.totals().len(), "reward")));
        match plan.system.target {
            Some(_) => add("absorb", "the chain where the condition holds, for exact chances and means".into()),
            None => add("integrate", "each reward under the chain's exact law".into()),
        }
        add("fall back", "on what follows only if that cannot answer".into());
    }
    if plan.is_listed || (is_perfect && plan.is_driven()) || matches!(plan.route, Route::Asymptote) {
        let what = if plan.part.is_some() { "the discrete states, which move by themselves," } else { "the states" };
        add("list", format!("{what} as a Markov chain"));
        match plan.route {
            Route::Draws => add("uniformise", "the chain, for its exact law at each time".into()),
            _ => add("balance", "the chain, for its exact long-run law".into()),
        }
    }
    if plan.is_listed {
        add("fall back", "on what follows only if the chain is too large".into());
    }
    if let draws @ 1.. = plan.system.net.forward().counts()[0] {
        add("draw", format!("{} before time starts", count(draws, "variable")));
    }
    match &plan.route {
        Route::Asymptote => add("rest", format!("{flows} in each discrete state")),
        Route::Perfect(forms) if plan.runs_long(forms, &question.model, plan.is_driven()) => {
            add("batch", "long runs, each after a warm-up, since envelopes cannot serve".into())
        }
        Route::Perfect(forms) => {
            if let Some(reason) = forms.obstacle(&plan.system, &question.model, plan.is_driven()) {
                add("give up", reason);
                return steps;
            } else if plan.is_driven() {
                add("reverse", "the chain from time 0, or if it is too large, couple it first".into());
            } else {
                add("uniformise", format!("{events}, under bounds that intervals give"));
            }
            add(
                "couple",
                format!(
                    "envelopes of {} from the past, with doubling",
                    count(question.model.dynamics.states.len(), "state")
                ),
            );
        }
        route => {
            if !circuit.flows.is_empty() {
                add("integrate", format!("{flows} with error control, implicitly while stiff"));
            }
            if !circuit.switches.is_empty() {
                add("locate", format!("where {} may turn", count(circuit.switches.len(), "condition")));
            }
            match circuit.events.iter().filter(|event| event.is_thinned).count() {
                0 if circuit.events.is_empty() => {}
                0 => add("fire", format!("{events}, each when it is due")),
                thinned => add("fire", format!("{events}, {thinned} of them by thinning")),
            }
            match route {
                Route::Rest => add("rest", "run on until the states stop moving".into()),
                _ if plan.system.target.is_some() => add("stop", "each path where the condition first holds".into()),
                Route::LongRuns => add("batch", "long runs, each after a warm-up".into()),
                _ => {}
            }
        }
    }
    match plan.route {
        Route::Path | Route::Rest => add("read", count(question.outputs.len() + question.shown.len(), "value")),
        Route::Asymptote if question.verb != Verb::Sample => add("sum", "over the discrete states".into()),
        _ => add("tally", draws),
    }
    steps
}
