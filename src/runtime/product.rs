//! Combines the means of independent parts.

use crate::answer::{Answer, Guarantee, Status};
use crate::base::{Value, Verb, phrase};
use crate::interval::Interval;
use crate::judge::tolerance::{NOISE, ROOM};
use crate::model::{Question, When};
use crate::plan::Combination;

pub fn combined(question: &Question, combination: &Combination, mut parts: Vec<Answer>) -> Answer {
    let failed = [Status::None, Status::Unknown]
        .into_iter()
        .find_map(|status| parts.iter().position(|part| part.status == status));
    if let Some(at) = failed {
        return Answer { columns: question.columns(), rows: Vec::new(), ..parts.swap_remove(at) };
    }
    let guarantee = parts.iter().fold(Guarantee::Exact, |weakest, part| weakest.max(part.guarantee));
    let mut methods: Vec<&str> = parts.iter().map(|part| &*part.method).collect();
    methods.sort_unstable();
    methods.dedup();
    let mut answer = Answer::new(Status::Ok, guarantee, &format!("independent parts, by {}", methods.join(" and ")));
    let times = if let Some(When::Each(times)) = &question.timing.when { &times[..] } else { &[] };
    (answer.columns, answer.swept) = (question.columns(), usize::from(!times.is_empty()));
    let (expr, mut values, mut ranges) = (&combination.expr, Vec::new(), Vec::new());
    for turn in 0..times.len().max(1) {
        let read = |slot: usize, column: &str| {
            let (part, item) = combination.means[slot];
            parts[part].number_at(turn * parts[part].rows.len() / times.len().max(1) + item, column).unwrap_or(f64::NAN)
        };
        let is_exact = |slot: usize| parts[combination.means[slot].0].guarantee == Guarantee::Exact;
        let range = |slot: usize| match read(slot, "value") {
            value if is_exact(slot) && !value.is_nan() => {
                Interval::point(value) * Interval::new(1.0 - ROOM, 1.0 + ROOM)
            }
            _ => Interval::new(read(slot, "lo"), read(slot, "hi")),
        };
        expr.run(&mut values, |slot| read(slot, "value"));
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
            let ends = match guarantee {
                _ if range.is_empty() => [f64::NAN; 2],
                Guarantee::Exact => [value; 2],
                _ => [range.lo, range.hi],
            };
            let cells = [Value::text(&output.name), Value::real(value), Value::real(ends[0]), Value::real(ends[1])];
            answer.rows.push(times.get(turn).map(|&time| Value::real(time)).into_iter().chain(cells).collect());
        }
    }
    for note in parts.iter().flat_map(|part| &part.notes) {
        answer.notes.extend((!answer.notes.contains(note)).then(|| note.clone()));
    }
    answer
}
