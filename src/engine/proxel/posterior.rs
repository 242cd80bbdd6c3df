//! The rows of each query that is given a log.

use rustc_hash::FxHashMap;

use super::backward::{self, Path};
use super::forward::Walk;
use super::report::{self, METHOD, bare};
use super::stage::Stages;
use super::timeline::{Seen, Timeline, around};
use super::viterbi::Viterbi;
use super::{NONE, Setting, asks_paths};
use crate::answer::tally::{self, Tally};
use crate::answer::{Answer, Guarantee, Status};
use crate::base::error::Result;
use crate::base::{Settings, Value, Verb, phrase};
use crate::expr::Bits;
use crate::model::Question;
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
pub fn answer(mut walk: Walk, mut notes: Vec<String>, settings: &Settings) -> Result<Answer> {
    let (setting, grid) = (walk.table.stages.setting, walk.table.stages.grid);
    let (question, end) = (setting.question, [grid.time(walk.timeline.covered)]);
    let times = if setting.times().is_empty() { &end[..] } else { setting.times() };
    if setting.times().is_empty() && question.verb != Verb::Loglik && !asks_paths(question) {
        notes.push(format!("With no `at`, this is about the end of the log, at {}.", phrase::number(end[0])));
    }
    let mut answer = match question.verb {
        Verb::Loglik => with_rows(setting, vec![vec![Value::real(walk.loglik)]]),
        Verb::Sample => {
            let seed = settings.seed(question, &mut notes);
            sample(&mut walk, times, seed)?
        }
        Verb::Argmax if asks_paths(question) => best_paths(walk)?,
        Verb::Argmax => best_values(&mut walk, times[0])?,
        _ => {
            let shares = backward::smooth(&mut walk, times.iter().flat_map(|&time| around(grid, time)).map(|at| at.0))?;
            match report::spread(&mut walk.table.stages, times, &shares)? {
                Some(spread) => report::unbounded(&spread, question)?,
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

fn with_rows(setting: Setting, rows: Vec<Vec<Value>>) -> Answer {
    Answer { rows, ..bare(setting, Status::Ok, Vec::new()) }
}

/// The cells of `show` in a marking.
fn shown(stages: &mut Stages, marking: Marking, time: f64) -> Result<Vec<Value>> {
    let Question { model, shown, .. } = stages.setting.question;
    if shown.is_empty() {
        return Ok(Vec::new());
    }
    let world = stages.markings.visit(marking, Some(time))?;
    Ok(shown.iter().map(|output| model.present(world.evaluate(output.formula()), output.kind())).collect())
}

/// Adds a row for each step of a path: its number, time and event, what `more` gives, and the cells of `show`.
fn add_path(
    rows: &mut Vec<Vec<Value>>,
    stages: &mut Stages,
    number: u64,
    path: &Path,
    more: impl Fn(u64) -> Vec<Value>,
) -> Result<()> {
    let Setting { question, budget, .. } = stages.setting;
    budget.check()?;
    budget.afford((rows.len() + path.len()) as f64 * (200.0 + 24.0 * question.shown.len() as f64))?;
    for &(step, edge) in path {
        let event = question.model.dynamics.events.get(stages.edges[edge as usize].event as usize);
        let (time, name) = (stages.grid.time(step), event.map_or(Value::Null, |event| Value::text(&event.name)));
        let start = [Value::Integer(number as i64), Value::real(time), name];
        rows.push(
            start.into_iter().chain(more(step)).chain(shown(stages, stages.marking_after(edge), time)?).collect(),
        );
    }
    Ok(())
}

fn best_paths(walk: Walk) -> Result<Answer> {
    let (setting, grid, loglik) = (walk.table.stages.setting, walk.table.stages.grid, walk.loglik);
    let (question, beam) = (setting.question, setting.question.timing.prune.unwrap_or(1e-5 * walk.prune));
    let timeline: Timeline = { walk }.timeline;
    let mut viterbi = Viterbi::new(setting, grid, question.top.unwrap_or(1))?;
    if let Some(halt) = viterbi.run(&timeline, beam)? {
        return Ok(report::halted(setting, grid, viterbi.step, halt));
    }
    let (paths, mut rows): (Vec<_>, _) = (viterbi.paths().collect(), Vec::new());
    let stages = &mut viterbi.table.stages;
    for (rank, (log_weight, mut path, last)) in (1..).zip(paths) {
        let weights = [log_weight, (log_weight - loglik).exp().min(1.0)].map(Value::real);
        path.retain(|step| stages.edges[step.1 as usize].event != NONE);
        add_path(&mut rows, stages, rank, &path, |_| weights.to_vec())?;
        if path.is_empty() {
            let start = [Value::Integer(rank as i64), Value::Null, Value::Null].into_iter().chain(weights);
            rows.push(start.chain(shown(stages, last, grid.time(timeline.covered))?).collect());
        }
    }
    let mut answer = with_rows(setting, rows);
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
fn best_values(walk: &mut Walk, time: f64) -> Result<Answer> {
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
    let row = |(values, share): (Vec<Bits>, f64)| {
        let values = question.outputs.iter().zip(values).map(|(item, x)| question.model.present(x.get(), item.kind()));
        values.chain([loglik + share.ln(), share.min(1.0)].map(Value::real)).collect()
    };
    Ok(with_rows(setting, totals.into_iter().take(question.top.unwrap_or(1)).map(row).collect()))
}

fn sample(walk: &mut Walk, times: &[f64], seed: u64) -> Result<Answer> {
    let (setting, grid) = (walk.table.stages.setting, walk.table.stages.grid);
    let (question, numbers) = (setting.question, tally::numbers(setting.question));
    setting.budget.afford((numbers.end - numbers.start) as f64 * (150.0 + 4.0 * times.len() as f64))?;
    let streams = numbers.clone().map(|number| random::stream(seed, number));
    if question.timing.of_trace {
        let mut rows = Vec::new();
        for (number, draw) in numbers.zip(backward::sample(walk, streams, &[])?) {
            let token = |step: u64| match walk.timeline.seen(step).0 {
                Seen::Token(token) => vec![Value::Text(setting.tokens[token as usize].clone())],
                _ => vec![Value::Null],
            };
            add_path(&mut rows, &mut walk.table.stages, number + 1, &draw.path, token)?;
        }
        return Ok(with_rows(setting, rows));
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
    Ok(Answer { guarantee: Guarantee::Approximate, ..tally.answer(METHOD) })
}
