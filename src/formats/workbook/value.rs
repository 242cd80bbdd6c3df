//! What a formula can give.

use std::sync::Arc;

use super::pieces::Mixed;
use super::{Area, Num};
use crate::base::source::Name;
use crate::expr::{Binary, Id};

/// An error value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Null,
    Division,
    Value,
    Reference,
    Name,
    Number,
    Missing,
    Spill,
    Calculation,
}

impl Fault {
    const SPELLINGS: [(Fault, &str); 9] = [
        (Fault::Null, "#NULL!"),
        (Fault::Division, "#DIV/0!"),
        (Fault::Value, "#VALUE!"),
        (Fault::Reference, "#REF!"),
        (Fault::Name, "#NAME?"),
        (Fault::Number, "#NUM!"),
        (Fault::Missing, "#N/A"),
        (Fault::Spill, "#SPILL!"),
        (Fault::Calculation, "#CALC!"),
    ];

    pub fn read(text: &str) -> Option<Fault> {
        Fault::SPELLINGS.iter().find(|known| known.1.eq_ignore_ascii_case(text)).map(|known| known.0)
    }

    pub fn text(self) -> &'static str {
        Fault::SPELLINGS[self as usize].1
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Blank,
    /// An argument that was left out.
    Omitted,
    Number(f64),
    Bool(bool),
    Text(Name),
    Error(Fault),
    /// A number that varies. Like the next two, it is an error value wherever its node is undefined.
    Term(Id),
    /// A truth value that varies.
    Test(Id),
    /// Text that varies, or a value whose type does.
    Mixed(Arc<Mixed>),
    /// Text such as `">" & B1`, which only a criterion can use.
    Criterion(Comparison, Id),
    Area(Area),
    Union(Arc<[Area]>),
    Array(Arc<Array>),
    /// The first or the second reference, by a condition that varies.
    Choice(Arc<(Num, Value, Value)>),
}

#[derive(Debug, PartialEq)]
pub struct Array {
    pub width: usize,
    /// Row by row.
    pub values: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    /// The comparison that a criterion starts with, and the rest of it.
    pub fn split(text: &str) -> Option<(Comparison, &str)> {
        use Comparison::*;
        let marks = [("<>", Ne), ("<=", Le), (">=", Ge), ("<", Lt), (">", Gt), ("=", Eq)];
        marks.into_iter().find_map(|(mark, op)| Some((op, text.strip_prefix(mark)?)))
    }

    /// The operator, with its operands in the order that it takes.
    pub fn arranged<T>(self, a: T, b: T) -> (Binary, T, T) {
        match self {
            Comparison::Eq => (Binary::Eq, a, b),
            Comparison::Ne => (Binary::Ne, a, b),
            Comparison::Lt => (Binary::Lt, a, b),
            Comparison::Le => (Binary::Le, a, b),
            Comparison::Gt => (Binary::Lt, b, a),
            Comparison::Ge => (Binary::Le, b, a),
        }
    }

    pub fn holds(self, order: std::cmp::Ordering) -> bool {
        match self {
            Comparison::Eq => order.is_eq(),
            Comparison::Ne => order.is_ne(),
            Comparison::Lt => order.is_lt(),
            Comparison::Le => order.is_le(),
            Comparison::Gt => order.is_gt(),
            Comparison::Ge => order.is_ge(),
        }
    }
}

impl Value {
    pub fn number(x: Num) -> Value {
        match x {
            Num::Known(x) if x.is_finite() => Value::Number(x),
            Num::Known(_) => Value::Error(Fault::Number),
            Num::Node(id) => Value::Term(id),
        }
    }

    pub fn truth(x: Num) -> Value {
        match x {
            Num::Known(x) if x.is_nan() => Value::Error(Fault::Number),
            Num::Known(x) => Value::Bool(x != 0.0),
            Num::Node(id) => Value::Test(id),
        }
    }

    pub fn array(width: usize, mut values: Vec<Value>) -> Value {
        if values.len() == 1 { values.remove(0) } else { Value::Array(Array { width, values }.into()) }
    }

    /// The number, or 0 or 1 for a truth value.
    pub fn payload(&self) -> Option<Num> {
        match *self {
            Value::Number(x) => Some(Num::Known(x)),
            Value::Bool(truth) => Some(Num::Known(truth.into())),
            Value::Term(id) | Value::Test(id) => Some(Num::Node(id)),
            _ => None,
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Value::Number(_) | Value::Term(_))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Value::Blank | Value::Omitted)
    }

    pub fn is_scalar(&self) -> bool {
        !matches!(self, Value::Area(_) | Value::Union(_) | Value::Array(_) | Value::Choice(_))
    }

    pub fn varies(&self) -> bool {
        matches!(self, Value::Term(_) | Value::Test(_) | Value::Mixed(_) | Value::Criterion(..) | Value::Choice(_))
    }

    /// Numbers come before text, and text before truth values.
    pub fn rank(&self) -> Option<u8> {
        match self {
            Value::Number(_) | Value::Term(_) => Some(0),
            Value::Text(_) => Some(1),
            Value::Bool(_) | Value::Test(_) => Some(2),
            _ => None,
        }
    }

    /// A constant as Excel shows it in a cell of no format.
    pub fn spelt(&self) -> String {
        match self {
            Value::Number(x) => general(*x),
            Value::Bool(truth) => if *truth { "TRUE" } else { "FALSE" }.into(),
            Value::Text(text) => text.to_string(),
            Value::Error(fault) => fault.text().into(),
            _ => String::new(),
        }
    }
}

/// The number to the 15 digits that Excel compares and shows.
pub fn fifteen_digits(x: f64) -> f64 {
    format!("{x:.14e}").parse().unwrap_or(x)
}

fn general(x: f64) -> String {
    let x = fifteen_digits(x) + 0.0;
    let plain = x.to_string();
    if plain.trim_start_matches('-').len() <= 20 {
        return plain;
    }
    let scientific = format!("{x:e}");
    let (digits, power) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    format!("{digits}E{:+03}", power.parse::<i32>().unwrap_or(0))
}

pub fn plain_number(text: &str) -> Option<f64> {
    text.trim_matches(' ').parse().ok().filter(|x: &f64| x.is_finite())
}

/// Excel ignores case, and puts marks before digits and letters.
pub fn order_of_texts(a: &str, b: &str) -> std::cmp::Ordering {
    let key = |c: char| (c.is_alphanumeric(), c);
    a.chars().flat_map(char::to_lowercase).map(key).cmp(b.chars().flat_map(char::to_lowercase).map(key))
}

/// Whether text fits a pattern, in which `*` is any run, `?` is any character, and `~` makes the next one plain.
pub fn fits(pattern: &str, text: &str) -> bool {
    if !pattern.bytes().any(|byte| matches!(byte, b'*' | b'?' | b'~')) {
        let is_ascii = pattern.is_ascii() && text.is_ascii();
        return if is_ascii { pattern.eq_ignore_ascii_case(text) } else { order_of_texts(pattern, text).is_eq() };
    }
    let [pattern, text] = [pattern, text].map(|own| own.to_lowercase().chars().collect::<Vec<char>>());
    let (mut at, mut read, mut star) = (0, 0, None);
    while read < text.len() {
        let is_escaped = pattern.get(at) == Some(&'~') && matches!(pattern.get(at + 1), Some('*' | '?' | '~'));
        let next = at + 1 + usize::from(is_escaped);
        match (pattern.get(next - 1), star) {
            (Some('*'), _) if !is_escaped => (at, star) = (next, Some((next, read))),
            (Some(&c), _) if c == text[read] || (c == '?' && !is_escaped) => (at, read) = (next, read + 1),
            (_, Some((after, from))) => (at, read, star) = (after, from + 1, Some((after, from + 1))),
            _ => return false,
        }
    }
    pattern[at..].iter().all(|&c| c == '*')
}
