//! `minimize`, `maximize` and `bounds`.

use super::forward::{Forward, Space};
use super::local::smooth;
use super::optimum::{Optimizer, Optimum, Verdict, is_searched};
use super::programme::Draft;
use super::scope::Scope;
use super::{Task, explain, report, skips_proofs};
use crate::answer::{Data, Finding, Guarantee, Status, Step};
use crate::base::budget::Stop;
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::mcse::classify::Classifier;
use crate::mcse::schedule::Schedule;
use crate::mcse::system::System;
use crate::mcse::wording;
use crate::model::Question;

pub struct Optimisation {
    forward: Forward,
    /// The last optimum, by cell, from which the local method starts again.
    last: Option<Vec<f64>>,
}

impl Optimisation {
    pub fn new(system: System, question: &Question) -> Result<Optimisation> {
        Ok(Optimisation { forward: Forward::new(system, question, &mut Classifier::default())?, last: None })
    }

    fn optimize(&self, space: &mut Space, scope: &Scope, question: &Question) -> Result<(Finding, Optimum)> {
        let objective = &question.outputs[0];
        let (sign, way, better) =
            if question.verb == Verb::Minimize { (1.0, "fall", "lower") } else { (-1.0, "rise", "higher") };
        let mut optimizer = Optimizer::new(space, scope, objective.formula(), skips_proofs(question))?;
        optimizer.options = super::options(question);
        let optimum = optimizer.least(sign, self.last.as_deref())?;
        let (name, method, bound) = (&objective.name, optimum.method, phrase::number(sign * optimum.bound));
        let mut answer = match (optimum.verdict, optimum.best.values()) {
            (Verdict::Infeasible, _) => Finding::none(method, vec![optimizer.blame(name, method)?]),
            (Verdict::Unbounded, _) => {
                let note = format!(
                    "`{name}` is unbounded: it can {way} without limit. A domain or a condition may be missing."
                );
                Finding::none(method, vec![note])
            }
            (_, None) => report::unknown(method, vec![report::NOT_FOUND.into()]),
            (verdict, Some(values)) => {
                report::ok(verdict == Verdict::Proved, method, vec![report::optimum(question, values)])
            }
        };
        match optimum.verdict {
            Verdict::Proved if !optimum.attained => {
                answer.notes.push(format!("`{name}` comes as close to {bound} as you like, but never reaches it."));
            }
            Verdict::Converged if optimum.bound.is_finite() => {
                // A bound that was rounded towards the solutions would not be one.
                let is_safe = bound.parse().is_ok_and(|shown: f64| sign * shown <= optimum.bound);
                let lowered = optimum.bound - 5e-6 * optimum.bound.abs();
                let bound = if is_safe { bound } else { phrase::number(sign * lowered) };
                let what = if method == smooth::METHOD { "a local optimum" } else { "the best that was found" };
                answer.notes.push(format!("This is {what}. It is proved that none is {better} than {bound}."));
            }
            Verdict::Converged if optimizer.is_programme(method) => {
                answer.notes.push(format!("This is the best that was found; a {better} one is not ruled out."))
            }
            Verdict::Converged => {
                answer.notes.push(format!("This is a local optimum; a {better} one is not ruled out."))
            }
            Verdict::Open if answer.status == Status::Ok => {
                answer.status = Status::Unknown;
                answer.notes.push(format!("The search stopped while `{name}` could still {way}; it may be unbounded."));
            }
            _ => {}
        }
        if optimum.verdict == Verdict::Converged && optimizer.is_programme(method) {
            note_gap(&mut answer, &optimum, question);
        }
        answer.notes.extend(optimum.stop.map(|stop| stop.note()));
        Ok((answer, optimum))
    }
}

/// Says how far a programme's best point may be from its optimum, and what would close the gap.
fn note_gap(answer: &mut Finding, optimum: &Optimum, question: &Question) {
    let (value, options) = (optimum.best.value(), super::options(question));
    let gap = (value - optimum.bound) / value.abs().min(optimum.bound.abs());
    if gap < 1.0 && value * optimum.bound > 0.0 {
        // Two digits, rounded up.
        let unit = 10f64.powf((100.0 * gap).max(1e-7).log10().floor() - 1.0);
        answer
            .notes
            .push(format!("So it is within {}% of the optimum.", phrase::number((100.0 * gap / unit).ceil() * unit)));
    }
    if optimum.stop.is_some() {
        answer.status = Status::Unknown;
    }
    if gap > options.within && !options.has_highs() && optimum.stop != Some(Stop::Cancelled) {
        let how = if cfg!(feature = "highs") { "`using highs`" } else { "a build with `--features highs`" };
        answer.notes.push(format!("HiGHS may finish the search: try {how}."));
    }
}

fn bounds(space: &mut Space, scope: &Scope, question: &Question) -> Result<Finding> {
    let (mut answer, mut ranges, mut blamed) = (Finding::new(Status::Ok, Guarantee::Exact, ""), Vec::new(), Vec::new());
    for item in &question.outputs {
        let mut optimizer = Optimizer::new(space, scope, item.formula(), skips_proofs(question))?;
        optimizer.options = super::options(question);
        optimizer.share = (4.0 / question.outputs.len() as f64).clamp(0.02, 1.0);
        let ends = [optimizer.least(1.0, None)?, optimizer.least(-1.0, None)?];
        answer.method = ends[0].method.into();
        let (name, mut range) = (&item.name, [f64::NAN; 2]);
        if ends[0].verdict == Verdict::Infeasible {
            blamed.push(optimizer.blame(name, ends[0].method)?);
        }
        for (side, end) in ends.iter().enumerate().filter(|_| ends[0].verdict != Verdict::Infeasible) {
            let (sign, word) = [(1.0, "least"), (-1.0, "greatest")][side];
            let bound =
                if end.verdict == Verdict::Unbounded { f64::NEG_INFINITY } else { end.bound.min(end.best.value()) };
            range[side] = sign * bound;
            if matches!(end.verdict, Verdict::Proved | Verdict::Unbounded) {
                continue;
            }
            answer.status = if bound.is_finite() { answer.status } else { Status::Unknown };
            let state = if bound.is_finite() { "holds, but may not be tight" } else { "was not bounded" };
            let reached = end.best.0.as_ref().map_or("no solution was found".into(), |best| {
                format!("the {word} that was found is {}", phrase::number(sign * best.0))
            });
            answer.notes.push(format!("The {} end of `{name}` {state}: {reached}.", ["lower", "upper"][side]));
        }
        ranges.push(range);
    }
    let is_empty = !blamed.is_empty() && blamed.len() == question.outputs.len();
    blamed.dedup();
    if is_empty {
        return Ok(Finding::none(&answer.method, blamed));
    }
    answer.notes.extend(blamed);
    answer.guarantee = Guarantee::exact_if(answer.status == Status::Ok);
    Ok(Finding { data: Data::Bounds(ranges), ..answer })
}

impl Task for Optimisation {
    fn schedule(&self) -> &Schedule {
        &self.forward.schedule
    }

    fn methods(&self, system: System, question: &Question) -> Result<Vec<Step>> {
        let (space, mut steps) = (self.forward.start(system, question, None)?, Vec::new());
        let (scope, over) = (space.scope(), wording::names(system.model, &self.forward.variables));
        let mut interior = explain::smooth(&space, &scope, question)?;
        if !skips_proofs(question) {
            for item in question.outputs.iter().take(explain::MOST_LISTED) {
                let draft = Draft { objective: Some(item.formula()), ..space.draft(&scope) };
                if let Some(linear) = explain::linearized(draft)? {
                    steps.push(explain::line("programme", format!("solve a {}", linear.method())));
                    break;
                }
            }
            steps.extend(interior.take());
            steps.extend(
                is_searched(&space, &scope).then(|| explain::line("search", "branch and bound with intervals")),
            );
        }
        steps.extend(interior);
        steps.extend((!over.is_empty()).then(|| explain::line("local", format!("descend over {over}"))));
        Ok(explain::in_turn(steps))
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Finding> {
        let mut space = self.forward.start(system, question, None)?;
        if let Some(notes) = space.refutation() {
            return Ok(Finding::none("blocks", notes));
        }
        let scope = space.scope();
        if question.verb == Verb::Bounds {
            return bounds(&mut space, &scope, question);
        }
        let (answer, optimum) = self.optimize(&mut space, &scope, question)?;
        self.last = optimum.best.0.filter(|_| optimum.verdict == Verdict::Converged).map(|best| best.1);
        Ok(answer)
    }
}
