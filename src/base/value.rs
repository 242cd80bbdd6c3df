//! The cells of tables, as files supply them and answers hold them.

use std::sync::Arc;

use super::phrase;

/// One cell of an answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value, such as the end of a range that was not established.
    Null,
    /// A condition's value.
    Bool(bool),
    /// A value from a domain of whole numbers.
    Integer(i64),
    /// A real number. It may be infinite, and is never NaN.
    Number(f64),
    /// A label, or a name.
    Text(Arc<str>),
}

impl Value {
    pub(crate) fn real(x: f64) -> Value {
        if x.is_nan() { Value::Null } else { Value::Number(x + 0.0) }
    }

    pub(crate) fn text(text: &str) -> Value {
        Value::Text(text.into())
    }

    /// The cell with every digit.
    pub(crate) fn exactly(&self) -> String {
        match *self {
            Value::Number(x) if x != 0.0 && !(1e-5..1e16).contains(&x.abs()) => format!("{x:e}"),
            Value::Number(x) => x.to_string(),
            _ => self.to_string(),
        }
    }

    /// The cell as a number, if it is one.
    pub fn as_number(&self) -> Option<f64> {
        match *self {
            Value::Number(x) => Some(x),
            Value::Integer(n) => Some(n as f64),
            _ => None,
        }
    }
}

/// A NaN becomes [`Value::Null`].
impl From<f64> for Value {
    fn from(x: f64) -> Value {
        Value::real(x)
    }
}

impl From<bool> for Value {
    fn from(truth: bool) -> Value {
        Value::Bool(truth)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::text(text)
    }
}

/// Numbers are rounded to six significant digits, but keep two decimals.
impl std::fmt::Display for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Value::Null => f.write_str("-"),
            Value::Bool(truth) => truth.fmt(f),
            Value::Integer(n) => n.fmt(f),
            Value::Number(x) => f.write_str(&phrase::number(*x)),
            Value::Text(text) => f.write_str(&phrase::printable(text)),
        }
    }
}
