//! Models with continuous or countable draws, by forward sampling. Evidence rejects a draw, or weights it.

mod integrate;
mod mend;
mod unseen;

use std::sync::atomic::{AtomicUsize, Ordering};

use super::Engine;
use crate::answer::tally::Tally;
use crate::answer::{Finding, Guarantee, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::model::{Instance, Question};
use crate::numeric::importance::{Proposal, Source};
use crate::numeric::mixture::Peak;
use crate::numeric::random::Stream;
use crate::simulate::forward::{Fate, Forward, World};
use crate::simulate::gather::{self, Batch};

const METHOD: &str = "forward sampling";
/// How many stages one draw of `sample` may run while it tries to meet the evidence.
const MOST_TRIES: usize = 20_000_000;
/// With fewer draws, too few would be tilted to measure a tail.
const FEWEST_TILTED: f64 = 300.0;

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
    let proposal = Proposal::new(&are_discrete);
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

#[derive(Clone, Copy)]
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
