//! Combines the means of independent parts.

use crate::answer::{Data, Figure, Finding, Guarantee, Status};
use crate::base::{Verb, phrase};
use crate::interval::Interval;
use crate::judge::tolerance::{NOISE, ROOM};
use crate::model::Question;
use crate::numeric::moments::Estimate;
use crate::plan::Combination;

pub fn combined(question: &Question, combination: &Combination, mut parts: Vec<Finding>) -> Finding {
    let failed = [Status::None, Status::Unknown]
        .into_iter()
        .find_map(|status| parts.iter().position(|part| part.status == status));
    if let Some(at) = failed {
        return Finding { data: Data::Nothing, ..parts.swap_remove(at) };
    }
    let guarantee = parts.iter().fold(Guarantee::Exact, |weakest, part| weakest.max(part.guarantee));
    let mut methods: Vec<&str> = parts.iter().map(|part| &*part.method).collect();
    methods.sort_unstable();
    methods.dedup();
    let mut answer = Finding::new(Status::Ok, guarantee, &format!("independent parts, by {}", methods.join(" and ")));
    let (times, mut estimates) = (question.timing.each().map_or(1, <[f64]>::len), Vec::new());
    let (expr, mut values, mut ranges) = (&combination.expr, Vec::new(), Vec::new());
    for time in 0..times {
        let read = |slot: usize| {
            let (part, item) = combination.means[slot];
            let means = parts[part].estimates();
            means[time * means.len() / times + item].estimate
        };
        let is_exact = |slot: usize| parts[combination.means[slot].0].guarantee == Guarantee::Exact;
        let range = |slot: usize| match read(slot) {
            Estimate { value, .. } if is_exact(slot) && !value.is_nan() => {
                Interval::point(value) * Interval::new(1.0 - ROOM, 1.0 + ROOM)
            }
            Estimate { lo, hi, .. } => Interval::new(lo, hi),
        };
        expr.run(&mut values, |slot| read(slot).value);
        expr.run(&mut ranges, range);
        for (root, output) in question.outputs.iter().enumerate() {
            let allowed = if question.verb == Verb::Prob { Interval::EITHER } else { Interval::ALL };
            let (value, range) = (expr.root(&values, root), expr.root(&ranges, root).meet(allowed));
            let value = if value.is_nan() { value } else { allowed.clamp(value) };
            if guarantee == Guarantee::Exact && range.width() > NOISE * value.abs() {
                let doubt = phrase::digits(range.width(), 1);
                answer
                    .notes
                    .push(format!("The parts of `{}` cancel, so it is right only to within {doubt}.", output.name));
            }
            let [lo, hi] = match guarantee {
                _ if range.is_empty() => [f64::NAN; 2],
                Guarantee::Exact => [value; 2],
                _ => [range.lo, range.hi],
            };
            estimates.push(Figure::new(time, root, Estimate { value, lo, hi }));
        }
    }
    parts.iter().for_each(|part| answer.adopt_notes(part));
    Finding { data: Data::Estimates(estimates), ..answer }
}
