//! Models with continuous or countable draws, by forward sampling. Evidence rejects a draw, or weights it.

mod integrate;
mod proposal;
mod tune;
mod unseen;

use std::sync::atomic::{AtomicUsize, Ordering};

use super::Engine;
use crate::answer::tally::Tally;
use crate::answer::{Data, Finding, Guarantee, Status, Step, Topic};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::model::{Instance, Question};
use crate::numeric::mixture::Peak;
use crate::numeric::random::Stream;
use crate::simulate::forward::{Fate, Forward, World};
use crate::simulate::gather::{self, Batch};
use proposal::{Proposal, Source};

const METHOD: &str = "forward sampling";
/// How many stages one draw of `sample` may run while it tries to meet the evidence.
const MOST_TRIES: usize = 20_000_000;
/// With fewer draws, too few would be tilted to measure a tail.
const FEWEST_TILTED: f64 = 300.0;
/// The shares of the draws that go to the tails, and to any peaks.
const TILTED: f64 = 0.1;
const PEAKED: f64 = 0.6;
/// A tuned estimate of a rare event is trusted if its margin is below this share of it.
const TRUSTED: f64 = 0.5;

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    use Verb::*;
    if !matches!(question.verb, Sample | Prob | Mean | Marginal | Summary | Loglik) {
        return Err(Error::new(format!(
            "`{}` needs a finite model, and this one has continuous or countable draws",
            question.verb.word()
        ))
        .with_hint("ask `summary`, `marginal`, `prob` or `sample`, or observe those draws with `given`"));
    }
    if let Some((word, place)) = question.using.as_ref().filter(|using| &*using.0 != "forward") {
        return Err(Error::new(format!("there is no method `{word}` for continuous or countable draws"))
            .with_hint("write `using forward` or `using nuts`, or leave `using` out")
            .or_in(place));
    }
    let (mut forward, formulas) = (Forward::new(&question.model, &[], settings, budget)?, Tally::formulas(question));
    let is_tidied = forward.tidy_sums(&question.model, &formulas, matches!(question.verb, Sample | Marginal));
    let (stages, are_real) = forward.drawing(&question.model);
    let are_discrete: Vec<bool> = are_real.iter().map(|is_real| !is_real).collect();
    let proposal = Proposal::new(&are_discrete, TILTED);
    Ok(Box::new(MonteCarlo { forward, formulas, is_tidied, stages, are_discrete, proposal, kept: None }))
}

struct MonteCarlo {
    forward: Forward,
    formulas: Vec<Instance>,
    is_tidied: bool,
    /// The stages that have scores, and a proposal for those with no peaks.
    stages: Vec<usize>,
    are_discrete: Vec<bool>,
    proposal: Proposal,
    /// The peaks of the evidence, which stay as they are while an outer plan compares answers.
    kept: Option<Vec<Peak>>,
}

impl MonteCarlo {
    /// The model as a function of its one draw, unless the question asks for draws.
    fn integrand(&self, question: &Question) -> Option<crate::expr::Expr> {
        let is_statistic = matches!(question.verb, Verb::Prob | Verb::Mean | Verb::Summary | Verb::Loglik);
        let is_free = question.draws.is_none() && question.using.is_none() && question.supplied.cells.is_empty();
        (is_statistic && is_free).then(|| self.forward.of_score(&question.model, &self.formulas))?
    }
}

impl Engine for MonteCarlo {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let [draws, equations, checks, weights] = self.forward.counts();
        let first = self.integrand(question).map(|_| "over the one draw; failing that, sample it".to_owned());
        let steps = [
            (usize::from(first.is_some()), "integrate", first.unwrap_or_default()),
            (draws, "draw", format!("{}, each after its parameters", phrase::count(draws, "variable"))),
            (equations, "solve", format!("{} for each draw", phrase::count(equations, "block"))),
            (checks, "reject", format!("draws that fail {}", phrase::count(checks, "condition"))),
            (weights, "weight", format!("draws by {}", phrase::count(weights, "likelihood"))),
            (1, "tally", phrase::count(gather::numbers(question, self.forward.is_weighted()).count(), "draw")),
        ];
        steps.into_iter().filter(|step| step.0 > 0).map(|(_, name, detail)| Step::new(name, detail)).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        if let Some(expr) = self.integrand(question)
            && let Some(answer) = integrate::answer(&expr, question, budget)?
        {
            return Ok(answer);
        }
        // A second pass must take the same seed.
        let mut notes = Vec::new();
        let seed = settings.seed(question, &mut notes);
        let (settings, kept) = (&Settings { seed: Some(seed), ..settings.clone() }, self.kept.take());
        let mut run = Run { plan: self, question, settings, seed, budget, tries_others: false };
        let forks = self.forward.forks;
        let is_open = forks.exist && !forks.have_guesses;
        let has_several = (forks.are_checked || is_open) && run.world().finds_several_solutions()?;
        run.tries_others = has_several && forks.are_checked;
        if has_several && is_open && forks.are_weighed {
            let note = "The equations have several solutions, and the evidence weighs them differently. \
                        Give domains or first guesses that pick one.";
            return Ok(Finding::unknown(Guarantee::Estimate, METHOD, vec![note.into()]));
        }
        let peaks = match kept.filter(|_| question.is_repeated) {
            Some(peaks) => peaks,
            None if self.forward.is_weighted() && run.may_tune() => run.evidence_peaks()?,
            None => Vec::new(),
        };
        let mut answer = run.answer(peaks.clone())?;
        self.kept = Some(peaks);
        if has_several {
            let note =
                "Some draws leave the equations several solutions. Each takes the first that meets the conditions.";
            answer.notes.push(note.into());
        }
        answer.notes.extend(notes);
        Ok(answer)
    }
}

struct Run<'a> {
    plan: &'a MonteCarlo,
    question: &'a Question,
    settings: &'a Settings,
    seed: u64,
    budget: &'a Budget,
    /// Whether a draw that is rejected may stand with another solution of the equations.
    tries_others: bool,
}

impl Run<'_> {
    fn world(&self) -> World<'_> {
        self.plan.forward.world(&self.question.model, self.budget)
    }

    /// Adds the formulas' values if the draw is kept.
    #[inline]
    fn draw(&self, number: u64, world: &mut World, stream: &mut Stream, values: &mut Vec<f64>) -> Result<Fate> {
        let supplied = self.question.supplied.write(number.saturating_sub(self.question.skip) as usize, world.values());
        let mut fate = world.draw_any_solution(stream, self.tries_others)?;
        if let Fate::Kept(log_weight) = &mut fate {
            *log_weight += supplied;
            values.extend(self.plan.formulas.iter().map(|&formula| match self.plan.is_tidied {
                true => world.evaluate_tidily(formula, 0),
                false => world.evaluate(formula),
            }));
        }
        Ok(fate)
    }

    /// Like `draw`, for a draw that was sent far out. A fault has no weight: it is a case too rare to be met otherwise.
    fn draw_far(&self, number: u64, world: &mut World, stream: &mut Stream, values: &mut Vec<f64>) -> Result<Fate> {
        let start = values.len();
        let fate = self.draw(number, world, stream, values);
        self.budget.check()?;
        let is_faulty = self.question.verb != Verb::Sample && values[start..].iter().any(|x| !x.is_finite());
        Ok(match fate {
            Ok(fate @ (Fate::Kept(_) | Fate::Rejected(_))) if !is_faulty => fate,
            _ => Fate::Kept(f64::NEG_INFINITY),
        })
    }

    fn count(&self) -> f64 {
        gather::numbers(self.question, self.plan.forward.is_weighted()).count() as f64
    }

    fn may_tune(&self) -> bool {
        !self.plan.stages.is_empty() && self.count() >= FEWEST_TILTED
    }

    /// Likelihoods may favour any rare outcome, so they always get tails, and `peaks` if some do. Other draws are plain,
    /// and are made again if they miss something.
    fn answer(&self, mut peaks: Vec<Peak>) -> Result<Finding> {
        let (question, is_weighted) = (self.question, self.plan.forward.is_weighted());
        let proposal = |peaks: &[Peak]| self.plan.proposal.with(TILTED, peaks, PEAKED);
        let first = (is_weighted && !self.plan.stages.is_empty()).then(|| proposal(&peaks));
        let (mut answer, mut kept) = self.pass(first.as_ref())?;
        if !self.may_tune() || question.verb == Verb::Sample {
            return Ok(answer);
        }
        let seeks_events = question.using.is_none();
        if answer.status != Status::Ok && !is_weighted && seeks_events && kept < self.count() / 100.0 {
            peaks = unseen::normalised(self.tune(tune::SPREADS[0], Vec::new(), self.seed, &|_, _| 1.0)?);
            let again = (!peaks.is_empty()).then(|| self.pass(Some(&proposal(&peaks)))).transpose()?;
            if let Some(again) = again.filter(|again| again.0.status == Status::Ok) {
                (answer, kept) = again;
                answer.notes.push("The evidence is rare, so it was drawn more often, and weighted down.".into());
            }
        }
        if answer.status != Status::Ok {
            return Ok(answer);
        }
        let is_plain = !is_weighted && peaks.is_empty();
        let mut items = if seeks_events { self.rare_events(&answer, kept)? } else { Vec::new() };
        peaks.extend(self.event_peaks(&mut items)?);
        if is_plain {
            let (moved, more) = self.moved_means(&answer, kept, &items)?;
            items.extend(moved);
            peaks.extend(more);
        }
        if !items.is_empty() {
            let again = self.pass(Some(&proposal(&peaks)))?.0;
            self.mend(&mut answer, &again, &items, kept);
        }
        Ok(answer)
    }

    /// Takes some items from the answer that importance sampling gave, where that can be trusted.
    fn mend(&self, answer: &mut Finding, again: &Finding, items: &[unseen::Unseen], kept: f64) {
        let name = |item: usize| format!("`{}`", self.question.outputs[item].name);
        let is_trusted = |own: &&unseen::Unseen| match (own.common, &again.data) {
            (Some(common), Data::Estimates(_)) => {
                let [mean, margin] = unseen::estimate(again, own.item, kept);
                margin < TRUSTED * (mean - common).abs() || (mean == common && common != 0.0)
            }
            _ => again.status == Status::Ok,
        };
        let (trusted, doubtful): (Vec<_>, Vec<_>) = items.iter().partition(is_trusted);
        if !trusted.is_empty() {
            answer.withdraw(Topic::Outliers);
            again.notes_on(Topic::Outliers).for_each(|note| answer.note_on(Topic::Outliers, note.clone()));
        }
        for (list, rest) in [
            (&trusted, "so they were drawn more often, and weighted down."),
            (&doubtful, "and could not be drawn often enough, so it may be far out. Raise `draws`."),
        ] {
            let names = phrase::list(list.iter().map(|own| name(own.item)));
            answer.notes.extend((!list.is_empty()).then(|| format!("Rare outcomes matter to {names}, {rest}")));
        }
        for own in trusted {
            match (&mut answer.data, &again.data) {
                (Data::Summaries(all), Data::Summaries(new)) => {
                    (all[own.item].mean, all[own.item].sd) = (new[own.item].mean, new[own.item].sd)
                }
                (Data::Estimates(all), Data::Estimates(new)) => all[own.item] = new[own.item].clone(),
                _ => {}
            }
            if own.deep.abs() > unseen::estimate(again, own.item, kept)[1].min(own.all.abs() / 10.0) {
                answer.notes.push(format!(
                    "The mean of {} depends on tails beyond the reach of any draw, and may not exist.",
                    name(own.item)
                ));
                if let Some(mean) = answer.estimates_mut().get_mut(own.item) {
                    (mean.estimate.lo, mean.estimate.hi) = (f64::NEG_INFINITY, f64::INFINITY);
                }
            }
        }
    }

    /// The answer from one set of draws, and how many of them were kept.
    fn pass(&self, proposal: Option<&Proposal>) -> Result<(Finding, f64)> {
        let (question, forward, settings, budget) = (self.question, &self.plan.forward, self.settings, self.budget);
        let is_weighted = forward.is_weighted() || !question.supplied.log_weights.is_empty();
        let kept = AtomicUsize::new(0);
        let stages = forward.counts().iter().sum::<usize>().max(1);
        let tries = (question.verb == Verb::Sample && !is_weighted).then_some((MOST_TRIES / stages).max(1000));
        let answer = gather::gather(question, (METHOD, is_weighted), settings, budget, |seed, numbers| {
            let (mut world, mut scores) = (self.world(), vec![0.0; self.plan.stages.len()]);
            let batch = Batch::fill(question, (seed, numbers), tries, budget, |number, stream, values| {
                let Some(proposal) = proposal else { return self.draw(number, &mut world, stream, values) };
                let (log_ratio, source) = proposal.draw(stream, &mut scores);
                world.set_scores(&self.plan.stages, scores.iter().copied());
                let fate = match source {
                    Source::Plain => self.draw(number, &mut world, stream, values)?,
                    _ => self.draw_far(number, &mut world, stream, values)?,
                };
                Ok(if let Fate::Kept(log_weight) = fate { Fate::Kept(log_weight + log_ratio) } else { fate })
            })?;
            kept.fetch_add(batch.log_weights.len(), Ordering::Relaxed);
            Ok(Batch { may_branch: !world.is_unique(), ..batch })
        })?;
        Ok((answer, kept.into_inner() as f64))
    }
}
