//! Reads solutions off the cells, and words the notes that several verbs share.

use crate::answer::{Data, Finding, Guarantee, Setting, Solution};
use crate::base::phrase;
use crate::expr::Bits;
use crate::judge;
use crate::model::{Model, Output, Question};

pub fn ok(proved: bool, method: &str, solutions: Vec<Solution>) -> Finding {
    Finding::ok(Guarantee::exact_if(proved), method, Data::Solutions(solutions))
}

pub fn unknown(method: &str, notes: Vec<String>) -> Finding {
    Finding::unknown(Guarantee::Numeric, method, notes)
}

/// How many solutions the query asks for.
pub fn wanted(question: &Question) -> usize {
    question.top.unwrap_or(if question.all { usize::MAX } else { 1 })
}

fn items<'a>(model: &Model, items: impl IntoIterator<Item = &'a Output>, values: &[f64]) -> Vec<f64> {
    let mut scratch = Vec::new();
    items.into_iter().map(|item| judge::evaluate(model, item.formula(), values, &mut scratch)).collect()
}

/// A solution of `solve`.
pub fn solution(question: &Question, values: &[f64]) -> Solution {
    Solution::of_items(items(&question.model, question.outputs.iter().chain(&question.shown), values))
}

/// A solution of `goal`. `ends` gives the range of the instrument at a position, with NaN where it is not known.
pub fn setting(question: &Question, values: &[f64], ends: impl Fn(usize, f64) -> [f64; 2]) -> Solution {
    let instruments = question.instruments.iter().map(|&cell| values[cell as usize]);
    let settings = instruments.enumerate().map(|(at, value)| Setting { value, ends: ends(at, value) }).collect();
    Solution { objective: None, settings, items: items(&question.model, &question.shown, values) }
}

/// A solution of `minimize` or `maximize`.
pub fn optimum(question: &Question, values: &[f64]) -> Solution {
    let objective = items(&question.model, &question.outputs, values).pop();
    Solution { objective, ..setting(question, values, |_, x| [x, x]) }
}

/// Orders solutions by their first value, then by the next. What is undefined comes last.
pub fn sort(solutions: &mut [Solution]) {
    let plain = |x: f64| Bits::new(x).get();
    solutions.sort_by(|a, b| {
        let mut orders = a.numbers().zip(b.numbers()).map(|(a, b)| plain(a).total_cmp(&plain(b)));
        orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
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
