//! The state at some times, with no log. Without `step`, halves the step and extrapolates, as Romberg does.

use super::report::{self, METHOD, Outcome, Shares};
use super::rule::{Grid, Rule};
use super::step::{Survey, aligned, survey};
use super::table::MOST_ALIVE;
use super::timeline::{MOST_STEPS, Timeline, around};
use super::walk::{Halt, Walk};
use super::{PRUNE, Setting};
use crate::answer::{Answer, Guarantee, Status, Value};
use crate::engine::marking::Spread;
use crate::error::Result;
use crate::model::{Kind, Verb};
use crate::phrase;

/// The error that refinement aims for, as a share of the larger of 1 and the value.
const TOLERANCE: f64 = 1e-5;
/// The work of the finest pass, in tiles times steps.
const MOST_WORK: f64 = 1.5e8;
/// The highest power of the step that extrapolation removes.
const ORDER: usize = 3;

/// How the first run refined, which later runs of a search repeat.
#[derive(Clone, Copy)]
pub struct Refinement {
    longest: f64,
    passes: usize,
    order: usize,
}

struct Pass<'a> {
    spread: Spread<'a>,
    dropped: f64,
    work: f64,
    alive: f64,
}

fn pass<'a>(setting: Setting<'a>, grid: Grid, most_work: f64) -> Result<Outcome<Pass<'a>>> {
    let (question, times) = (setting.question, setting.times());
    let timeline = Timeline::new(grid, &[], 1, 0.0, times.iter().copied().fold(0.0, f64::max))?;
    let mut walk = Walk::new(setting, grid, timeline, question.timing.prune.unwrap_or(PRUNE))?;
    if walk.frame.tiles.is_empty() {
        return Ok(Err(report::no_start(setting).into()));
    }
    walk.most_work = most_work;
    if question.timing.step.is_none() {
        walk.drift = TOLERANCE / 100.0;
    }
    let mut shares: Shares =
        times.iter().flat_map(|&time| around(grid, time)).map(|side| (side.0, Vec::new())).collect();
    for (&step, found) in &mut shares {
        if let Some(halt) = walk.run_to(step)? {
            return Ok(Err(report::halted(setting, grid, walk.step, halt).into()));
        }
        *found = walk.table.by_marking(walk.frame.proxels());
    }
    let (dropped, work, alive) = (walk.dropped, walk.work, walk.table.most_alive as f64);
    Ok(report::spread(&mut walk.table.stages, times, &shares)?
        .map(|spread| Pass { spread, dropped, work, alive })
        .ok_or_else(|| report::unmet(setting, grid).into()))
}

pub fn stepped(setting: Setting, grid: Grid) -> Result<Answer> {
    let pass = match pass(setting, grid, f64::INFINITY)? {
        Ok(pass) => pass,
        Err(answer) => return Ok(*answer),
    };
    let mut answer = report::unbounded(&pass.spread, setting.question)?;
    answer.notes.push(format!(
        "The step is {}, and the error is in proportion to it; leave `step` out to have it extrapolated away.",
        grid.text()
    ));
    answer.notes.extend(report::pruned(pass.dropped));
    Ok(answer)
}

pub fn refined(setting: Setting, rule: Rule, kept: &mut Option<Refinement>) -> Result<Answer> {
    let is_searched = setting.question.is_repeated;
    let longest = kept.map_or_else(|| longest_step(setting), |kept| Ok(kept.longest))?;
    let grid = |passes: usize| Grid { step: longest / f64::from(1 << (passes - 1)), rule };
    // The last two rows of Romberg's table, and the answer from the best entry, with its order and error.
    let (mut row, mut above, mut best) = (Vec::<Spread>::new(), Vec::new(), None::<(Answer, usize, f64)>);
    let (mut passes, mut dropped, mut last) = (0, 0.0, [f64::INFINITY; 2]);
    loop {
        let most_work =
            if kept.is_some() { f64::INFINITY } else { 2.0 * MOST_WORK / f64::from(64 >> (3 * passes).min(6)) };
        let pass = match pass(setting, grid(passes + 1), most_work)? {
            Ok(pass) => pass,
            Err(answer) if passes < 3 => return Ok(*answer),
            Err(_) => break,
        };
        let top = std::mem::replace(&mut above, std::mem::replace(&mut row, vec![pass.spread]));
        for (order, coarser) in above.iter().enumerate().take(ORDER) {
            row.push(row[order].extrapolated(coarser, 1.0 / f64::from((2 << order) - 1)));
        }
        (passes, dropped, best) = (passes + 1, pass.dropped, None);
        for order in (0..above.len()).filter(|&order| kept.is_none_or(|kept| kept.order == order)) {
            let earlier = order.min(top.len().saturating_sub(1));
            let before = [&above[earlier], top.get(earlier).unwrap_or(&above[earlier])];
            let (answer, error) = with_errors(setting, [&row[order], &above[order]], before)?;
            if best.as_ref().is_none_or(|best| error < best.2) {
                best = Some((answer, order, error));
            }
        }
        let next = [pass.work * pass.work / last[0], pass.alive * pass.alive / last[1]];
        last = [pass.work, pass.alive];
        // A search goes on to other values, where the same passes may do less well.
        let is_enough =
            best.as_ref().is_some_and(|best| best.2 <= TOLERANCE) && (!is_searched || next[0] > 5e5 || passes > 6);
        let is_dear = next[0] > if is_searched { MOST_WORK / 10.0 } else { MOST_WORK }
            || next[1] > MOST_ALIVE as f64 / 2.0
            || setting.times().iter().any(|&time| grid(passes + 1).steps(time) > MOST_STEPS);
        if kept.map_or(passes >= 3 && (is_enough || is_dear || passes == 14), |kept| passes == kept.passes) {
            break;
        }
    }
    let Some((mut answer, order, error)) = best else {
        return Ok(report::halted(setting, grid(passes + 1), 0, Halt::Tired));
    };
    if is_searched && kept.is_none() {
        *kept = Some(Refinement { longest, passes, order });
    }
    let (from, to, size) = (grid(1).text(), grid(passes).text(), phrase::digits(error, 2));
    answer.notes.push(format!("Extrapolated from steps of {from} down to {to}; the estimated error is {size}."));
    answer.is_extrapolated = true;
    if error > TOLERANCE {
        answer.notes.push("Shorter steps would take too long; `using forward` gives an estimate to compare.".into());
        answer.status = if error > 0.05 { Status::Unknown } else { Status::Ok };
    }
    answer.notes.extend(report::pruned(dropped));
    Ok(answer)
}

fn longest_step(setting: Setting) -> Result<f64> {
    let (Survey { speed, corners }, times) = (survey(setting)?, setting.times());
    let end = Some(times.iter().copied().fold(0.0, f64::max)).filter(|&end| end > 0.0).unwrap_or(1.0);
    let longest = (0.7 / speed).max(end / 1e8).min(end / if setting.net.is_timed() { 32.0 } else { 4.0 });
    Ok(aligned(longest, &[&[&corners, times].concat(), &corners, times]))
}

/// The answer from the first of two entries in a column, with its error in `lo` and `hi`, and the largest
/// error. `before` is such a pair from one pass earlier.
fn with_errors(setting: Setting, last: [&Spread; 2], before: [&Spread; 2]) -> Result<(Answer, f64)> {
    // Extrapolating by 0 keeps the values, and by -1 takes the other's, so all four get the same rows.
    let all =
        [last[1], before[0], before[1]].into_iter().fold(last[0].clone(), |all, other| all.extrapolated(other, 0.0));
    let rows = |spread: &Spread| all.extrapolated(spread, -1.0).answer(Guarantee::Approximate, METHOD);
    let (mut answer, others) =
        (all.answer(Guarantee::Approximate, METHOD)?, [rows(last[1])?, rows(before[0])?, rows(before[1])?]);
    let (question, mut largest) = (setting.question, 0f64);
    let figure = |row: &[Value]| row[row.len() - 3].as_number().unwrap_or(0.0);
    let gap = |a: f64, b: f64| if a == b { 0.0 } else { (a - b).abs() };
    for (at, row) in answer.rows.iter_mut().enumerate() {
        let (value, [coarser, a, b]) = (figure(row), others.each_ref().map(|other| figure(&other.rows[at])));
        let (change, earlier, unit) = (gap(value, coarser), gap(a, b), value.abs().max(1.0));
        // Changes that shrink fast leave less to come, but one may also be small by luck.
        let to_come = if change > 0.0 { change / ((earlier / change - 1.0) / 2.0).clamp(1.0, 4.0) } else { 0.0 };
        let error = to_come.max((earlier / 16.0).min(TOLERANCE * unit)).max(earlier / 256.0);
        largest = largest.max(error / unit);
        let is_share =
            question.verb != Verb::Mean || question.outputs[at % question.outputs.len()].kind() == Kind::Bool;
        let ends = [value - error, value + error].map(|end| if is_share { end.clamp(0.0, 1.0) } else { end });
        row.splice(row.len() - 2.., ends.map(Value::real));
    }
    Ok((answer, largest))
}
