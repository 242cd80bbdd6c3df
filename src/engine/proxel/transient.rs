//! The state at some times, with no log and no `step`. Halves the step and extrapolates, as Romberg does.

use super::forward::{Halt, LEAST_SHARE};
use super::pass::Pass;
use super::report::{self, METHOD, Outcome};
use super::resolve::{Blur, Resolver};
use super::rule::{Grid, Rule};
use super::table::MOST_ALIVE;
use super::timeline::MOST_STEPS;
use super::{PRUNE, Setting};
use crate::answer::{Figure, Finding, Guarantee, Status};
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::model::Kind;
use crate::numeric::moments::Estimate;
use crate::simulate::marking::Spread;

/// The error that refinement aims for, as a share of the larger of 1 and the value.
const TOLERANCE: f64 = 1e-5;
/// An error this close to that is not worth a long pass.
const CLOSE: f64 = 10.0 * TOLERANCE;
/// With a larger error, sampling does better, and with a much larger one there is no answer.
const WORSE_THAN_DRAWS: f64 = 0.01;
const USELESS: f64 = 0.05;
/// The relative error that one long step may bring. It also covers the rounding of many short ones.
const DRIFT: f64 = TOLERANCE / 100.0;
/// The work of the finest pass, in tiles times steps, and how much dearer a tile is if no move can be reused.
const MOST_WORK: f64 = 1.5e8;
const TIMED_COST: f64 = 100.0;
/// While a pass takes less work than this, a small value is refined until it has this relative error.
const CHEAP: f64 = 2e6;
const ROUGH: f64 = 1e-3;
/// With more events in one path, sampling would take too long.
const MOST_EVENTS: f64 = 20_000.0;
/// The highest power of the step that extrapolation removes.
const ORDER: usize = 3;
/// Passes seldom converge as regularly as the estimate takes them to, so it is widened by this factor.
const MARGIN: f64 = 1.5;
/// The passes that an error is estimated from.
const COMPARED: usize = 3;

/// How the first run refined, which later runs of a search repeat.
#[derive(Clone, Copy)]
pub struct Refinement {
    longest: f64,
    passes: usize,
    order: usize,
    prune: f64,
}

/// An answer, or the reason to leave the question to sampling.
pub type Verdict = Result<Finding, &'static str>;

struct Refined {
    answer: Finding,
    error: f64,
    blur: Option<Blur>,
    how: Refinement,
    dropped: f64,
}

pub fn refined(setting: Setting, rule: Rule, kept: &mut Option<Refinement>, may_sample: bool) -> Result<Verdict> {
    let (resolver, is_searched) = (Resolver::new(setting), setting.question.is_repeated);
    let mut refiner = Refiner { setting, rule, resolver: &resolver, kept: *kept, may_sample: false };
    let outcome = match *kept {
        Some(kept) => refiner.run(kept.longest, kept.prune)?,
        None => {
            let (starts, prune) = (resolver.starts()?, setting.question.timing.prune.unwrap_or(PRUNE));
            refiner.may_sample = may_sample && starts.events <= MOST_EVENTS;
            // A search moves the corners of the delays, so no step fits them for long.
            let first = if is_searched && !setting.net.is_timed() { starts.natural } else { starts.fitted };
            match refiner.run(first, prune)? {
                Err(_) if first != starts.natural && !refiner.may_sample => refiner.run(starts.natural, prune)?,
                outcome => outcome,
            }
        }
    };
    let Refined { mut answer, error, blur, how, dropped } = match outcome {
        Ok(refined) => refined,
        Err(answer) if answer.status == Status::Unknown && refiner.may_sample => {
            return Ok(Err("Proxels found no answer with the steps that they can afford"));
        }
        Err(answer) => return Ok(Ok(*answer)),
    };
    match blur {
        Some(blur) if refiner.hands_over(blur) => return Ok(Err(blur.reason())),
        None if refiner.may_sample && error > if is_searched { USELESS } else { WORSE_THAN_DRAWS } => {
            return Ok(Err("Proxels would need steps that are too short"));
        }
        _ => *kept = is_searched.then_some(how),
    }
    let [from, to] = [1, how.passes].map(|passes| refiner.grid(how.longest, passes).text());
    let steps = format!("Extrapolated from steps of {from} down to {to}");
    answer.is_extrapolated = true;
    if let Some(blur) = blur {
        answer.forget_intervals();
        answer.notes.push(format!("{steps}. {}, so the error is not known.", blur.reason()));
        answer.notes.push("`using forward` gives an estimate to compare.".into());
    } else {
        answer.notes.push(format!("{steps}; the estimated error is {}.", phrase::digits(error, 2)));
        if error > TOLERANCE {
            answer
                .notes
                .push("Shorter steps would take too long; `using forward` gives an estimate to compare.".into());
        }
    }
    answer.status = if error > USELESS { Status::Unknown } else { Status::Ok };
    answer.notes.extend(report::pruned(dropped));
    Ok(Ok(answer))
}

struct Refiner<'a> {
    setting: Setting<'a>,
    rule: Rule,
    resolver: &'a Resolver<'a>,
    kept: Option<Refinement>,
    may_sample: bool,
}

impl Refiner<'_> {
    fn grid(&self, longest: f64, passes: usize) -> Grid {
        Grid { step: longest / f64::from(1 << (passes - 1)), rule: self.rule }
    }

    /// Whether sampling is to answer instead. A search needs smooth values more than it needs their errors.
    fn hands_over(&self, blur: Blur) -> bool {
        self.may_sample && (!self.setting.question.is_repeated || matches!(blur, Blur::Switch | Blur::Pulse))
    }

    fn run(&self, longest: f64, prune: f64) -> Result<Outcome<Refined>> {
        let Refiner { setting, kept, .. } = *self;
        let is_searched = setting.question.is_repeated;
        let most_work = if setting.net.is_timed() { MOST_WORK / TIMED_COST } else { MOST_WORK };
        // The last two rows of Romberg's table, and the answer from the best entry.
        let (mut row, mut above, mut best) = (Vec::<Spread>::new(), Vec::new(), None::<Refined>);
        let (mut blurs, mut last) = (Vec::<Option<Blur>>::new(), [f64::INFINITY; 2]);
        for passes in 1.. {
            let share = if kept.is_some() { f64::INFINITY } else { 2.0 / f64::from(64 >> (3 * (passes - 1)).min(6)) };
            let outcome = Pass::run(setting, self.grid(longest, passes), |walk| {
                (walk.most_work, walk.drift, walk.prune) = (share * most_work, DRIFT, prune.max(LEAST_SHARE));
            })?;
            let may_keep_more = kept.is_none() && setting.question.timing.prune.is_none() && prune > LEAST_SHARE;
            let may_be_pruned = passes == 1 && !setting.net.conditions().is_empty();
            if may_keep_more && outcome.as_ref().map_or(may_be_pruned, is_cut_short) {
                return self.run(longest, prune.powi(3));
            }
            let mut pass = match outcome {
                Ok(pass) => pass,
                Err(answer) if passes <= COMPARED => return Ok(Err(answer)),
                Err(_) => break,
            };
            let is_settled = blurs.iter().any(|blur| matches!(blur, None | Some(Blur::Fast)));
            blurs.push(self.resolver.blur(&mut pass.walk.table.stages, is_settled && passes > COMPARED)?);
            let earlier = blurs.iter().rev().take(COMPARED).flatten().find(|&&blur| blur != Blur::Fast);
            let blur = blurs[passes - 1].or(earlier.copied());

            let top = std::mem::replace(&mut above, std::mem::replace(&mut row, vec![pass.spread.clone()]));
            for (order, coarser) in above.iter().enumerate().take(ORDER) {
                row.push(row[order].extrapolated(coarser, 1.0 / f64::from((2 << order) - 1)));
            }
            let unseen = Unseen::of(&mut pass, self.resolver)?;
            best = None;
            for order in (0..above.len()).filter(|&order| kept.is_none_or(|kept| kept.order == order)) {
                let earlier = order.min(top.len().saturating_sub(1));
                let before = [&above[earlier], top.get(earlier).unwrap_or(&above[earlier])];
                let (answer, error) = with_errors(setting, [&row[order], &above[order]], before, &unseen)?;
                if best.as_ref().is_none_or(|best| error < best.error) {
                    let how = Refinement { longest, passes, order, prune };
                    best = Some(Refined { answer, error, blur, how, dropped: pass.walk.dropped });
                }
            }

            let size = [pass.walk.work, pass.walk.table.most_alive as f64];
            let next = [0, 1].map(|at| size[at] * size[at] / last[at]);
            last = size;
            // A search goes on to other values, where the same passes may do less well.
            let is_enough = best.as_ref().is_some_and(|best| best.error <= TOLERANCE)
                && blur.is_none_or(Blur::lasts)
                && (!is_searched || next[0] > 5e5 || passes > 6)
                && (next[0] > CHEAP || !best.as_ref().is_some_and(|best| is_rough(setting, &best.answer)));
            let is_close = blur.is_none() && best.as_ref().is_some_and(|best| best.error <= CLOSE);
            let is_dear = next[0] > if is_searched || is_close { most_work / 10.0 } else { most_work }
                || next[1] > MOST_ALIVE as f64 / 2.0
                || setting.times().iter().any(|&time| self.grid(longest, passes + 1).steps(time) > MOST_STEPS);
            let is_futile = best.is_some() && blur.is_some_and(|blur| blur.lasts() && self.hands_over(blur));
            let is_done = is_futile || (passes >= COMPARED && (is_enough || is_dear || passes == 14));
            if kept.map_or(is_done, |kept| passes == kept.passes) {
                break;
            }
        }
        Ok(best.ok_or_else(|| report::halted(setting, self.grid(longest, blurs.len() + 1), 0, Halt::Tired).into()))
    }
}

/// Whether a value that was asked for is so small that [`TOLERANCE`] leaves it few digits.
fn is_rough(setting: Setting, answer: &Finding) -> bool {
    let is_rough = |Estimate { value, hi, .. }| value != 0.0 && hi - value > ROUGH * value.abs();
    setting.question.verb != Verb::Marginal
        && !setting.net.is_timed()
        && answer.estimates().iter().any(|own| is_rough(own.estimate))
}

/// The largest size among some values with their shares.
fn largest(law: impl Iterator<Item = (f64, f64)>) -> f64 {
    law.fold(0.0, |largest, point| largest.max(point.0.abs()))
}

/// Whether the tail that was pruned may matter, because the conditions are rare or an item is huge in it.
fn is_cut_short(pass: &Pass) -> bool {
    let mut laws = pass.spread.laws();
    laws.any(|law| {
        let usual: f64 = law.clone().map(|(x, share)| x.abs() * share).sum();
        pass.pruned() * largest(law).max(1.0) > TOLERANCE / 10.0 * usual.max(1.0)
    })
}

/// The errors of the finest pass that its changes from the others do not show.
struct Unseen<'a> {
    /// Where a time is between two steps, their gap is the error of interpolating.
    spreads: [Spread<'a>; 2],
    /// The probability that may be in the wrong state.
    misplaced: f64,
}

impl<'a> Unseen<'a> {
    fn of(pass: &mut Pass<'a>, resolver: &Resolver) -> Result<Unseen<'a>> {
        let (foreseen, own) = (pass.foreseen()?, pass.spread.clone());
        let bent = resolver.misplaced(&pass.walk.table.stages) / own.least_total;
        let misplaced = if foreseen.is_some() { pass.pruned() + bent } else { 1.0 };
        Ok(Unseen { spreads: [foreseen.unwrap_or_else(|| own.clone()), own], misplaced })
    }
}

/// The answer from the first of two entries in a column, with its error in `lo` and `hi`, and the largest
/// error. `before` is such a pair from one pass earlier.
fn with_errors(setting: Setting, last: [&Spread; 2], before: [&Spread; 2], unseen: &Unseen) -> Result<(Finding, f64)> {
    let others = [last[1], before[0], before[1], &unseen.spreads[0], &unseen.spreads[1]];
    // Extrapolating by 0 keeps the values, and by -1 takes the other's, so all get the same states.
    let all = others.into_iter().fold(last[0].clone(), |all, other| all.extrapolated(other, 0.0));
    let aligned = |spread: &Spread| {
        setting.budget.check()?;
        all.extrapolated(spread, -1.0).answer(Guarantee::Approximate, METHOD)
    };
    let others: Vec<Finding> = others.into_iter().map(aligned).collect::<Result<_>>()?;
    let (mut answer, sizes) =
        (all.answer(Guarantee::Approximate, METHOD)?, all.laws().map(largest).collect::<Vec<_>>());
    let (question, mut worst) = (setting.question, 0f64);
    let gap = |a: f64, b: f64| if a == b { 0.0 } else { (a - b).abs() };
    for (at, Figure { item, estimate, .. }) in answer.estimates_mut().iter_mut().enumerate() {
        let (value, [coarser, a, b, foreseen, own]) =
            (estimate.value, std::array::from_fn(|n| others[n].estimates()[at].estimate.value));
        let (change, earlier, unit) = (gap(value, coarser), gap(a, b), value.abs().max(1.0));
        let is_share = question.verb != Verb::Mean || question.outputs[*item as usize].kind() == Kind::Bool;
        // Changes that shrink fast leave less to come, but one may also be small by luck.
        let to_come = if change > 0.0 { change / ((earlier / change - 1.0) / 2.0).clamp(0.25, 2.0) } else { 0.0 };
        let seen = to_come.max((earlier / 8.0).min(TOLERANCE * unit)).max(earlier / 64.0);
        let misplaced =
            if is_share || unseen.misplaced == 0.0 { unseen.misplaced } else { unseen.misplaced * sizes[at] };
        let error = if value.is_finite() {
            MARGIN * (seen + gap(foreseen, own)) + misplaced + DRIFT * value.abs()
        } else {
            0.0
        };
        worst = worst.max(error / unit);
        [estimate.lo, estimate.hi] =
            [value - error, value + error].map(|end| if is_share { end.clamp(0.0, 1.0) } else { end });
    }
    Ok((answer, worst))
}
