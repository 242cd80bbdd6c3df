//! Puts a search's result into an answer that claims no more than the inner plans did.

use super::reading::Gap;
use super::{Found, Oracle, Reading, Solution};
use crate::answer::{self, Data, Finding, Guarantee, Setting, Status};
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::runtime::condition::Sense;

fn range(lo: f64, hi: f64) -> String {
    format!("[{}, {}]", phrase::number(lo), phrase::number(hi))
}

/// The answer to a `solve` or an assertion, which has no instruments.
pub fn values(mut oracle: Oracle) -> Result<Finding> {
    let reading = oracle.read(&[])?;
    let mut answer = Finding::new(Status::Ok, oracle.record.guarantee, &oracle.record.method);
    match (reading, oracle.record.error) {
        (None, Some(error)) => return Err(error),
        (None, None) => {
            let failure = oracle.record.failure.unwrap_or(Finding { status: Status::None, ..answer });
            return Ok(Finding { data: Data::Nothing, ..failure });
        }
        (Some(Reading { items, ranges, gaps, notes, .. }), _) if !oracle.question.is_assertion => {
            let question = oracle.question;
            let unsure = question.outputs.iter().chain(&question.shown).zip(ranges).filter(|(_, own)| own.lo < own.hi);
            let ranges: Vec<String> =
                unsure.map(|(item, own)| format!("{} for {}", range(own.lo, own.hi), item.name)).collect();
            let list = phrase::list(&ranges);
            answer.notes.extend((!ranges.is_empty()).then(|| format!("The 95% confidence interval is {list}.")));
            answer.notes.extend(notes);
            answer.notes.extend(oracle.seed_notes.into_iter().filter(|_| oracle.record.is_sampled));
            if gaps.iter().all(Gap::holds) {
                answer.data = Data::Solutions(vec![answer::Solution::of_items(items)]);
            } else {
                answer.status = if answer.guarantee == Guarantee::Exact { Status::None } else { Status::Unknown };
                answer.notes.insert(0, "A condition on a statistic does not hold.".into());
            }
        }
        (Some(Reading { mut items, in_doubt, .. }), _) => {
            items.iter_mut().zip(&in_doubt).filter(|pair| *pair.1).for_each(|pair| *pair.0 = 1.0);
            if in_doubt.contains(&true) {
                answer.status = Status::Unknown;
                answer.notes.push(
                    "Within the 95% confidence intervals, the assertion may be true or false. Raise `draws`, or allow \
                     it a margin."
                        .into(),
                );
                answer.notes.extend(oracle.seed_notes);
            }
            answer.data = Data::Solutions(vec![answer::Solution::of_items(items)]);
        }
    }
    Ok(answer)
}

pub fn answer(mut oracle: Oracle, mut found: Found, search: &str) -> Result<Finding> {
    if let (None, Some(error)) = (&oracle.record.closest, oracle.record.error.clone()) {
        return Err(error);
    }
    let (question, record) = (oracle.question, &oracle.record);
    let is_proved = found.is_complete && !record.has_given_up && record.error.is_none();
    let method = if record.method.is_empty() { search.to_owned() } else { format!("{search}, over {}", record.method) };
    let mut answer = Finding::new(Status::Ok, record.guarantee.max(Guarantee::exact_if(is_proved)), &method);
    found.solutions.truncate(question.top.unwrap_or(usize::MAX));
    answer.data = Data::Solutions(found.solutions.iter().map(|own| solution(&oracle, own)).collect());
    if let Some(first) = found.solutions.first() {
        answer.notes = uncertainty(&oracle, first);
        answer.notes.extend(first.reading.notes.iter().cloned());
        if first.reading.is_blind && first.reading.gaps.iter().any(|gap| gap.is_borderline() && gap.signed() != 0.0) {
            let doubt = "The draws all go the same way here, and are too few to resolve the target. Raise `draws`.";
            found.doubt = Some(doubt.into());
        }
    } else {
        answer.status = if answer.guarantee == Guarantee::Exact { Status::None } else { Status::Unknown };
        answer
            .notes
            .extend(record.closest.iter().filter(|_| found.doubt.is_none()).map(|closest| nearest(&oracle, closest)));
    }
    answer.notes.append(&mut found.notes);
    if let Some(doubt) = found.doubt {
        answer.status = Status::Unknown;
        answer.notes.push(doubt);
    }
    let is_wanted = found.solutions.is_empty() || found.is_complete;
    if let Some(failure) =
        record.failure.as_ref().filter(|_| is_wanted && (record.has_given_up || record.closest.is_none()))
    {
        answer.notes.push(format!("At some settings the inner question has no answer. {}", failure.notes.join(" ")));
    }
    if let Some(error) = record.error.as_ref().filter(|_| is_wanted) {
        answer.notes.push(format!("Some settings were left out: {}.", error.message()));
    }
    if record.is_sampled {
        answer.notes.append(&mut oracle.seed_notes);
    }
    Ok(answer)
}

fn solution(oracle: &Oracle, Solution { reading, ends }: &Solution) -> answer::Solution {
    let (objective, shown) = reading.items.split_at(oracle.question.outputs.len());
    let settings = reading.point.iter().zip(ends).map(|(&value, &ends)| Setting { value, ends }).collect();
    answer::Solution { objective: objective.first().copied(), settings, items: shown.to_vec() }
}

fn setting(oracle: &Oracle, point: &[f64]) -> String {
    let model = &oracle.question.model;
    let one = |(&cell, &x)| format!("{} = {}", model.name(cell), model.spell(x, model.kind(cell)));
    phrase::list(oracle.question.instruments.iter().zip(point).map(one))
}

/// What sampling error leaves open.
fn uncertainty(oracle: &Oracle, Solution { reading, ends }: &Solution) -> Vec<String> {
    let (question, mut notes) = (oracle.question, Vec::new());
    if question.verb != Verb::Goal && oracle.record.is_sampled {
        let (cost, is_least) = (reading.cost, question.verb == Verb::Minimize);
        let value = (cost.lo < cost.hi).then(|| {
            format!("{} for the value", if is_least { range(cost.lo, cost.hi) } else { range(-cost.hi, -cost.lo) })
        });
        let known = question.instruments.iter().zip(ends).filter(|(_, ends)| ends[0] < ends[1]);
        let ranges: Vec<String> = value
            .into_iter()
            .chain(known.map(|(&cell, ends)| format!("{} for {}", range(ends[0], ends[1]), question.model.name(cell))))
            .collect();
        notes.extend((!ranges.is_empty()).then(|| format!("The 95% confidence interval is {}.", phrase::list(ranges))));
    }
    let is_discrete = (0..ends.len()).all(|at| !oracle.domain(at).is_real());
    let is_close = |gap: &Gap| gap.sense != Sense::Equal && gap.gap.hi > 0.0 && gap.margin() > 0.0;
    if is_discrete && reading.gaps.iter().any(is_close) {
        notes.push("A condition holds here by less than its sampling error. Raise `draws` to be sure of it.".into());
    }
    notes
}

fn nearest(oracle: &Oracle, closest: &Reading) -> String {
    let missed = oracle.study.conditions.iter().zip(&closest.gaps).filter(|(_, gap)| gap.miss() > 0.0);
    let missed: Vec<String> = missed
        .map(|(condition, gap)| {
            let (model, [left, right]) = (&oracle.question.model, gap.sides.map(phrase::number));
            let (text, cells) = (model.describe(condition.instance), model.cells(condition.instance));
            let moves = model.template(condition.instance).expr.depends(|slot| model.is_unknown(cells[slot]));
            match condition.sides {
                Some([side, _]) if moves[side as usize] => format!("{text} has {left} against {right}"),
                Some(_) => format!("{text} has {right} against {left}"),
                None => format!("{text} is false"),
            }
        })
        .collect();
    format!("The closest setting is {}, where {}.", setting(oracle, &closest.point), phrase::list(missed))
}
