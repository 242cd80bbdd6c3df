//! Lays out answers, and words the notes that several verbs share.

use crate::answer::{Answer, Guarantee, Layout, Status};
use crate::base::{Value, Verb, phrase};
use crate::judge;
use crate::model::{Model, Output, Question};

/// An answer with the verb's columns, and no rows yet.
pub fn answer(question: &Question, status: Status, guarantee: Guarantee, method: &str) -> Answer {
    let mut answer = Answer::new(status, guarantee, method);
    let instruments = question.instruments.iter().map(|&cell| question.model.name(cell));
    let names = |outputs: &[Output]| outputs.iter().map(|output| output.name.clone()).collect::<Vec<_>>();
    (answer.columns, answer.layout) = match question.verb {
        Verb::Goal => (
            instruments.flat_map(|name| ["", ".lo", ".hi"].map(|end| format!("{name}{end}"))).collect(),
            Layout::Goal { instruments: question.instruments.len() },
        ),
        Verb::Minimize | Verb::Maximize => {
            (["value".into()].into_iter().chain(instruments).collect(), Layout::Solutions)
        }
        Verb::Bounds => (["name", "lo", "hi"].map(String::from).into(), Layout::Table),
        _ => (names(&question.outputs), Layout::Solutions),
    };
    answer.columns.extend(names(&question.shown));
    answer
}

pub fn ok(question: &Question, proved: bool, method: &str, rows: Vec<Vec<Value>>) -> Answer {
    Answer { rows, ..answer(question, Status::Ok, Guarantee::exact_if(proved), method) }
}

pub fn none(question: &Question, method: &str, notes: Vec<String>) -> Answer {
    Answer { notes, ..answer(question, Status::None, Guarantee::Exact, method) }
}

pub fn unknown(question: &Question, method: &str, notes: Vec<String>) -> Answer {
    Answer { notes, ..answer(question, Status::Unknown, Guarantee::Numeric, method) }
}

/// How many solutions the query asks for.
pub fn wanted(question: &Question) -> usize {
    question.top.unwrap_or(if question.all { usize::MAX } else { 1 })
}

/// The cells of some items.
pub fn items(model: &Model, outputs: &[Output], values: &[f64]) -> Vec<Value> {
    let mut scratch = Vec::new();
    let item =
        |output: &Output| model.present(judge::evaluate(model, output.formula(), values, &mut scratch), output.kind());
    outputs.iter().map(item).collect()
}

/// The row of `solve`.
pub fn solution(question: &Question, values: &[f64]) -> Vec<Value> {
    let mut row = items(&question.model, &question.outputs, values);
    row.extend(items(&question.model, &question.shown, values));
    row
}

/// The row of `goal`. `ends` gives the range of the instrument at a position, with NaN where it is not known.
pub fn setting(question: &Question, values: &[f64], ends: impl Fn(usize, f64) -> [f64; 2]) -> Vec<Value> {
    let (model, mut row) = (&question.model, Vec::new());
    for (at, &cell) in question.instruments.iter().enumerate() {
        let x = values[cell as usize];
        row.extend([x].into_iter().chain(ends(at, x)).map(|x| model.present(x, model.kind(cell))));
    }
    row.extend(items(model, &question.shown, values));
    row
}

/// Orders rows by their first column, then by the next.
pub fn sort(model: &Model, rows: &mut [Vec<Value>]) {
    rows.sort_by(|a, b| {
        let orders = a.iter().zip(b).map(|(a, b)| model.number_for(a).total_cmp(&model.number_for(b)));
        orders.into_iter().find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    });
}

/// The note on the ends of ranges that are no solutions themselves.
pub fn open_ends(name: &str, ends: &[f64]) -> Option<String> {
    let list = phrase::list(ends.iter().map(|&end| phrase::number(end)));
    match ends.len() {
        0 => None,
        1 => Some(format!("The end at {name} = {list} is open: that value itself is no solution.")),
        _ => Some(format!("The ends at {name} = {list} are open: those values themselves are no solutions.")),
    }
}

pub const NOT_FOUND: &str = "No solution was found. Other current values, or narrower domains, may help.";
pub const INCOMPLETE: &str = "There may be solutions that were not found.";
pub const SHAKY: &str = "Rounding may have changed this: the equations are nearly singular or unstable, or a condition is too close to call.";
