//! The result of each query that is given a log.

use rustc_hash::FxHashMap;

use super::backward;
use super::forward::Walk;
use super::report::{self, METHOD};
use super::stage::Stages;
use super::timeline::{Seen, Timeline, around};
use super::viterbi::Viterbi;
use super::{NONE, Setting};
use crate::answer::tally::{self, Tally};
use crate::answer::{Data, Finding, Firing, Guarantee, Path, Rank};
use crate::base::error::Result;
use crate::base::source::Name;
use crate::base::{Settings, Verb, phrase};
use crate::expr::Bits;
use crate::numeric::random;
use crate::simulate::marking::Marking;

/// The earliest time whose frame the answer needs, unless the last frame is enough.
pub fn replay_from(setting: Setting) -> Option<f64> {
    match setting.question.timing.of_trace {
        true => Some(0.0),
        false => setting.times().iter().copied().reduce(f64::min),
    }
}

/// The answer from a walk that reached the end. The notes on that walk come first.
pub fn answer(mut walk: Walk, mut notes: Vec<String>, settings: &Settings) -> Result<Finding> {
    let (setting, grid) = (walk.table.stages.setting, walk.table.stages.grid);
    let (question, end) = (setting.question, [grid.time(walk.timeline.covered)]);
    let times = if setting.times().is_empty() { &end[..] } else { setting.times() };
    if setting.times().is_empty() && question.verb != Verb::Loglik && !question.asks_paths() {
        notes.push(format!("With no `at`, this is about the end of the log, at {}.", phrase::number(end[0])));
    }
    let mut answer = match question.verb {
        Verb::Loglik => approximate(Data::Loglik(walk.loglik)),
        Verb::Sample => {
            let seed = settings.seed(question, &mut notes);
            sample(&mut walk, times, seed)?
        }
        Verb::Argmax if question.asks_paths() => best_paths(walk)?,
        Verb::Argmax => best_values(&mut walk, times[0])?,
        _ => {
            let shares = backward::smooth(&mut walk, times.iter().flat_map(|&time| around(grid, time)).map(|at| at.0))?;
            match report::spread(&mut walk.table.stages, times, &shares)? {
                Some(spread) => report::unbounded(&spread)?,
                None => report::unmet(setting, grid),
            }
        }
    };
    if question.verb == Verb::Loglik
        && question.timing.step.is_none()
        && question.sweeps.is_empty()
        && !question.is_repeated
    {
        notes.push("A log-likelihood depends on the step, so give the same `step` to compare two.".into());
    }
    answer.notes.splice(..0, notes);
    Ok(answer)
}

fn approximate(data: Data) -> Finding {
    Finding::ok(Guarantee::Approximate, METHOD, data)
}

/// The items of `show` in a marking.
fn shown(stages: &mut Stages, marking: Marking, time: f64) -> Result<Vec<f64>> {
    let shown = &stages.setting.question.shown;
    if shown.is_empty() {
        return Ok(Vec::new());
    }
    let world = stages.markings.visit(marking, Some(time))?;
    Ok(shown.iter().map(|output| world.evaluate(output.formula())).collect())
}

/// The steps of a path, each with the token of its time. `held` counts the steps of all the paths so far.
fn firings(
    stages: &mut Stages,
    path: &backward::Path,
    held: &mut usize,
    token: impl Fn(u64) -> Option<Name>,
) -> Result<Vec<Firing>> {
    let Setting { question, budget, .. } = stages.setting;
    *held += path.len();
    budget.check()?;
    budget.afford(*held as f64 * (200.0 + 24.0 * question.shown.len() as f64))?;
    let firing = |&(step, edge): &(u64, u32)| {
        let event = question.model.dynamics.events.get(stages.edges[edge as usize].event as usize);
        let (time, event) = (stages.grid.time(step), event.map(|event| event.name.as_str().into()));
        Ok(Firing { time, event, token: token(step), shown: shown(stages, stages.marking_after(edge), time)? })
    };
    path.iter().map(firing).collect()
}

fn best_paths(walk: Walk) -> Result<Finding> {
    let (setting, grid, loglik) = (walk.table.stages.setting, walk.table.stages.grid, walk.loglik);
    let (question, beam) = (setting.question, setting.question.timing.prune.unwrap_or(1e-5 * walk.prune));
    let timeline: Timeline = { walk }.timeline;
    let mut viterbi = Viterbi::new(setting, grid, question.top.unwrap_or(1))?;
    if let Some(halt) = viterbi.run(&timeline, beam)? {
        return Ok(report::halted(setting, grid, viterbi.step, halt));
    }
    let (best, mut paths, mut held): (Vec<_>, _, _) = (viterbi.paths().collect(), Vec::new(), 0);
    let stages = &mut viterbi.table.stages;
    for (number, (log_weight, mut path, last)) in (1..).zip(best) {
        let rank = Some(Rank { log_weight, prob: (log_weight - loglik).exp().min(1.0) });
        path.retain(|step| stages.edges[step.1 as usize].event != NONE);
        let mut firings = firings(stages, &path, &mut held, |_| None)?;
        if path.is_empty() {
            let shown = shown(stages, last, grid.time(timeline.covered))?;
            firings.push(Firing { time: f64::NAN, event: None, token: None, shown });
        }
        paths.push(Path { number, rank, firings });
    }
    let mut answer = approximate(Data::Paths(paths));
    answer.notes.push(match viterbi.is_guess {
        false => "No path with this step is likelier: the search dropped only paths that provably lose.".into(),
        true => format!(
            "The search dropped paths that fell below {} of the best so far, so a likelier one may exist; `prune 0` keeps them.",
            phrase::digits(beam, 2)
        ),
    });
    Ok(answer)
}

/// The likeliest values of the outputs at one time, with all else summed out.
fn best_values(walk: &mut Walk, time: f64) -> Result<Finding> {
    let (setting, grid, loglik) = (walk.table.stages.setting, walk.table.stages.grid, walk.loglik);
    let (question, mut totals) = (setting.question, FxHashMap::<Vec<Bits>, f64>::default());
    let shares = backward::smooth(walk, around(grid, time).map(|side| side.0))?;
    for (step, weight) in around(grid, time) {
        for &(marking, share) in shares[&step].iter().filter(|share| share.1 > 0.0) {
            let world = walk.table.stages.markings.visit(marking, Some(time))?;
            let values = question.outputs.iter().map(|output| Bits::new(world.evaluate(output.formula())));
            *totals.entry(values.collect()).or_default() += weight * share;
        }
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_by(|a, b| b.1.total_cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    let ranked = |(values, share): (Vec<Bits>, f64)| {
        (values.iter().map(|x| x.get()).collect(), Rank { log_weight: loglik + share.ln(), prob: share.min(1.0) })
    };
    Ok(approximate(Data::Likeliest(totals.into_iter().take(question.top.unwrap_or(1)).map(ranked).collect())))
}

fn sample(walk: &mut Walk, times: &[f64], seed: u64) -> Result<Finding> {
    let (setting, grid) = (walk.table.stages.setting, walk.table.stages.grid);
    let (question, numbers) = (setting.question, tally::numbers(setting.question));
    setting.budget.afford((numbers.end - numbers.start) as f64 * (150.0 + 4.0 * times.len() as f64))?;
    let streams = numbers.clone().map(|number| random::stream(seed, number));
    if question.timing.of_trace {
        let (mut paths, mut held) = (Vec::new(), 0);
        for (number, draw) in numbers.zip(backward::sample(walk, streams, &[])?) {
            let token = |step: u64| match walk.timeline.seen(step).0 {
                Seen::Token(token) => Some(setting.tokens[token as usize].clone()),
                _ => None,
            };
            let firings = firings(&mut walk.table.stages, &draw.path, &mut held, token)?;
            paths.push(Path { number: number + 1, rank: None, firings });
        }
        return Ok(approximate(Data::Paths(paths)));
    }
    let (mut tally, formulas) = (Tally::new(question, setting.budget)?, Tally::formulas(question));
    let steps: Vec<u64> = times.iter().map(|&time| grid.steps(time).round() as u64).collect();
    for (turn, draw) in backward::sample(walk, streams, &steps)?.into_iter().enumerate() {
        setting.budget.tick(turn)?;
        let mut values = Vec::new();
        for (&marking, &time) in draw.markings.iter().zip(times) {
            let world = walk.table.stages.markings.visit(marking, Some(time))?;
            values.extend(formulas.iter().map(|&formula| world.evaluate(formula)));
        }
        tally.add(&values, 0.0)?;
    }
    Ok(Finding { guarantee: Guarantee::Approximate, ..tally.answer(METHOD) })
}
