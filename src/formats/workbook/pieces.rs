//! Values in pieces: choosing between two by a condition that varies, and working on each type that one may have.

use super::calculator::{Calculator, Halt, Outcome, caught};
use super::graph::{ONE, UNDEFINED, ZERO};
use super::value::{Comparison, order_of_texts, plain_number};
use super::{Fault, Num, Value};
use crate::base::source::Name;
use crate::expr::Binary;

/// The tags of a [`Mixed`]. Each text has one of its own.
const NUMBER: u32 = 0;
const TRUTH: u32 = 1;
const BLANK: u32 = 2;
const FIRST_TEXT: u32 = 3;

/// Joining pieces of text multiplies their number.
const MOST_TEXTS: usize = 2000;

#[derive(Clone, Debug, PartialEq)]
pub struct Mixed {
    /// Which of `tags` the value has.
    tag: Num,
    tags: Vec<u32>,
    /// The number or the truth value. It means nothing under another tag.
    payload: Option<Num>,
}

impl Calculator {
    fn mixed(&mut self, value: &Value) -> Outcome<Mixed> {
        let tag = match value {
            Value::Mixed(mixed) => return Ok(Mixed::clone(mixed)),
            Value::Error(fault) => return Ok(Mixed { tag: self.graph.error(*fault), tags: Vec::new(), payload: None }),
            Value::Number(_) | Value::Term(_) => NUMBER,
            Value::Bool(_) | Value::Test(_) => TRUTH,
            Value::Blank | Value::Omitted => BLANK,
            Value::Text(text) => FIRST_TEXT + self.texts.add(text) as u32,
            _ => return Err(self.untranslated("`&`")),
        };
        Ok(Mixed { tag: Num::Known(tag.into()), tags: vec![tag], payload: value.payload() })
    }

    /// One of some texts, by its number in a list of their numbers.
    pub fn one_of_texts(&mut self, code: Num, texts: &[(f64, Name)]) -> Outcome<Value> {
        let mut value = Value::Error(Fault::Value);
        for (number, text) in texts {
            let is_it = self.graph.binary(Binary::Eq, code, Num::Known(*number));
            value = self.choose(is_it, Value::Text(text.clone()), value)?;
        }
        Ok(value)
    }

    pub(super) fn choose(&mut self, condition: Num, then: Value, otherwise: Value) -> Outcome<Value> {
        let graph = &self.graph;
        match condition {
            Num::Known(x) if x.is_nan() => return Ok(Value::Error(Fault::Number)),
            Num::Known(x) => return Ok(if x == 0.0 { otherwise } else { then }),
            _ if then == otherwise && graph.fails(condition) == ZERO => return Ok(then),
            _ if !then.is_scalar() || !otherwise.is_scalar() => {
                return Ok(Value::Choice((condition, then, otherwise).into()));
            }
            _ => {}
        }
        let plain =
            |value: &Value| if let Value::Error(fault) = value { Some(graph.error(*fault)) } else { value.payload() };
        match (plain(&then).zip(plain(&otherwise)), then.rank().or(otherwise.rank())) {
            (Some(_), rank) if otherwise.rank().is_some_and(|other| Some(other) != rank) => {}
            (Some((a, b)), Some(2)) => return Ok(Value::truth(graph.decide(condition, a, b))),
            (Some((a, b)), _) => return Ok(Value::number(graph.choose(condition, a, b))),
            _ => {}
        }
        let (a, b) = (self.mixed(&then)?, self.mixed(&otherwise)?);
        let mut tags = [a.tags, b.tags].concat();
        tags.sort();
        tags.dedup();
        if tags.len() > MOST_TEXTS {
            return Err(self.untranslated("a choice among thousands of texts"));
        }
        let payload = match (a.payload, b.payload) {
            (Some(a), Some(b)) => Some(self.graph.choose(condition, a, b)),
            (a, b) => a.or(b),
        };
        Ok(Value::Mixed(Mixed { tag: self.graph.choose(condition, a.tag, b.tag), tags, payload }.into()))
    }

    /// Like `choose`, but it evaluates only a branch that can be taken.
    pub(super) fn branch(
        &mut self,
        condition: Num,
        evaluate: &mut dyn FnMut(&mut Self, bool) -> Outcome<Value>,
    ) -> Outcome<Value> {
        match self.graph.settled(condition) {
            Num::Known(x) if x.is_nan() => return Ok(Value::Error(Fault::Number)),
            Num::Known(x) => return caught(evaluate(self, x != 0.0)),
            _ => {}
        }
        let mut under = |truth| {
            self.graph.assumed.push((condition, truth));
            let value = caught(evaluate(self, truth));
            self.graph.assumed.pop();
            value
        };
        let (then, otherwise) = (under(true)?, under(false)?);
        self.choose(condition, then, otherwise)
    }

    /// `result`, or else the error value that x is.
    pub(super) fn unless_failed(&mut self, x: Num, result: Value) -> Outcome<Value> {
        if self.graph.fails(x) == ZERO {
            return Ok(result);
        }
        self.choose(self.graph.unless_failed(x, ONE), result.clone(), result)
    }

    /// Applies a function to each type that a value may have. An error value is passed on, and never reaches it.
    pub fn each(&mut self, value: &Value, apply: &mut dyn FnMut(&mut Self, Value) -> Outcome<Value>) -> Outcome<Value> {
        let mixed = match value {
            Value::Mixed(mixed) => mixed,
            Value::Error(_) => return Ok(value.clone()),
            Value::Criterion(..) => return Err(self.untranslated("`&`")),
            &Value::Term(id) | &Value::Test(id) => {
                let result = caught(apply(self, value.clone()))?;
                // Most results are undefined in just the same places already.
                let fails = |x| self.graph.fails(x);
                let is_kept = result.payload().is_some_and(|own| fails(own) == fails(Num::Node(id)));
                return if is_kept { Ok(result) } else { self.unless_failed(Num::Node(id), result) };
            }
            _ => return caught(apply(self, value.clone())),
        };
        let mut pieces = Vec::new();
        for (turn, &tag) in mixed.tags.iter().enumerate() {
            let condition = match turn + 1 < mixed.tags.len() {
                true => self.graph.settled(self.graph.binary(Binary::Eq, mixed.tag, Num::Known(tag.into()))),
                false if turn == 0 => self.graph.unless_failed(mixed.tag, ONE),
                false => ONE,
            };
            let piece = if condition == ZERO { continue } else { self.piece(mixed, tag) };
            pieces.push((condition, self.each(&piece, apply)?));
            if condition == ONE {
                break;
            }
        }
        let last = pieces.last().map(|piece| piece.1.clone()).unwrap_or_default();
        self.first_of(pieces, last)
    }

    fn piece(&self, mixed: &Mixed, tag: u32) -> Value {
        match (tag, mixed.payload) {
            (NUMBER, Some(x)) => Value::number(x),
            (TRUTH, Some(x)) => Value::truth(x),
            (FIRST_TEXT.., _) => Value::Text(self.texts.names[(tag - FIRST_TEXT) as usize].clone()),
            _ => Value::Blank,
        }
    }

    /// Each type that a value may have, with the condition for it, which is always defined.
    pub fn pieces(&self, value: &Value) -> Vec<(Num, Value)> {
        let Value::Mixed(mixed) = value else { return vec![(ONE, value.clone())] };
        let is = |tag: u32| self.graph.binary(Binary::Eq, mixed.tag, Num::Known(tag.into()));
        let piece =
            |&tag: &u32| (self.graph.surely(self.graph.fails(mixed.tag), ZERO, is(tag)), self.piece(mixed, tag));
        mixed.tags.iter().map(piece).collect()
    }

    /// The value of the first piece whose condition holds.
    pub(super) fn first_of(&mut self, pieces: Vec<(Num, Value)>, otherwise: Value) -> Outcome<Value> {
        pieces.into_iter().rev().try_fold(otherwise, |rest, (condition, value)| self.choose(condition, value, rest))
    }

    /// Whether a value is an error value, or whether it is `#N/A`.
    pub(super) fn is_error(&self, value: &Value, only_missing: bool) -> Num {
        let graph = &self.graph;
        let test = |x| if only_missing { graph.is_missing(x) } else { graph.fails(x) };
        match value {
            Value::Error(fault) => Num::Known((!only_missing || *fault == Fault::Missing).into()),
            &Value::Term(id) | &Value::Test(id) | &Value::Criterion(_, id) => test(Num::Node(id)),
            Value::Mixed(mixed) => {
                let fails = graph.fails(mixed.tag);
                let inner = mixed.payload.map(test).filter(|&own| own != ZERO).map_or(ZERO, |own| {
                    let has_payload = graph.surely(fails, ZERO, graph.binary(Binary::Le, mixed.tag, ONE));
                    graph.surely(has_payload, own, ZERO)
                });
                graph.surely(fails, test(mixed.tag), inner)
            }
            _ => ZERO,
        }
    }

    /// Whether a value passes a test of its type, which an error value never does.
    pub(super) fn passes(
        &mut self,
        value: &Value,
        test: &mut dyn FnMut(&mut Self, Value) -> Outcome<Value>,
    ) -> Outcome<Num> {
        let result = self.each(value, test)?;
        let fails = self.is_error(&result, false);
        Ok(self.graph.surely(fails, ZERO, result.payload().unwrap_or(ZERO)))
    }

    /// A value as arithmetic reads it. A constant error value is `Halt::Fault`.
    #[inline]
    pub(super) fn number(&mut self, value: &Value) -> Outcome<Num> {
        value.payload().map_or_else(|| self.coerce(value), Ok)
    }

    fn coerce(&mut self, value: &Value) -> Outcome<Num> {
        match value {
            Value::Blank | Value::Omitted => Ok(ZERO),
            Value::Error(fault) => Err(Halt::Fault(*fault)),
            Value::Text(text) => self.read_number(text).map(Num::Known).ok_or(Halt::Fault(Fault::Value)),
            Value::Mixed(_) | Value::Criterion(..) => {
                let number = self.each(value, &mut |this, piece| this.number(&piece).map(Value::number))?;
                self.number(&number)
            }
            _ => Err(Halt::Fault(Fault::Value)),
        }
    }

    /// The number that text stands for, which may be a date, a percentage or a sum of money.
    pub(super) fn read_number(&self, text: &Name) -> Option<f64> {
        let has_digit = || text.bytes().any(|byte| byte.is_ascii_digit());
        plain_number(text).or_else(|| has_digit().then(|| super::foreign::read_number(text, self.book.is_1904))?)
    }

    /// A value as a condition reads it.
    pub(super) fn truth(&mut self, value: &Value) -> Outcome<Num> {
        match value {
            Value::Bool(_) | Value::Test(_) => Ok(value.payload().unwrap_or(UNDEFINED)),
            Value::Text(text) if text.eq_ignore_ascii_case("true") => Ok(ONE),
            Value::Text(text) if text.eq_ignore_ascii_case("false") => Ok(ZERO),
            Value::Text(_) => Err(Halt::Fault(Fault::Value)),
            Value::Mixed(_) => {
                let truth = self.each(value, &mut |this, piece| this.truth(&piece).map(Value::truth))?;
                self.number(&truth)
            }
            _ => self.number(value).map(|x| self.graph.binary(Binary::Ne, x, ZERO)),
        }
    }

    pub(super) fn compare(&mut self, op: Comparison, a: &Value, b: &Value) -> Outcome<Value> {
        if let (Some(x), Some(y), true) = (a.payload(), b.payload(), a.rank() == b.rank()) {
            let (op, x, y) = op.arranged(x, y);
            return Ok(Value::truth(self.graph.binary(op, x, y)));
        }
        // A blank takes the type of the other side.
        let like = |other: &Value| match other.rank() {
            Some(1) => Value::Text("".into()),
            Some(2) => Value::Bool(false),
            _ => Value::Number(0.0),
        };
        self.each(a, &mut |this, a| {
            this.each(b, &mut |this, b| match (&a, &b) {
                (Value::Text(a), Value::Text(b)) => Ok(Value::Bool(op.holds(order_of_texts(a, b)))),
                _ if a.is_empty() => this.compare(op, &like(&b), &b),
                _ if b.is_empty() => this.compare(op, &a, &like(&a)),
                _ if a.rank().is_none() || b.rank().is_none() => Err(Halt::Fault(Fault::Value)),
                _ if a.rank() == b.rank() => this.compare(op, &a, &b),
                _ => Ok(Value::Bool(op.holds(a.rank().cmp(&b.rank())))),
            })
        })
    }

    pub(super) fn concatenate(&mut self, a: &Value, b: &Value) -> Outcome<Value> {
        if let (Value::Text(text), &Value::Term(id)) = (a, b)
            && let Some((op, "")) = Comparison::split(text)
        {
            return Ok(Value::Criterion(op, id));
        }
        self.each(a, &mut |this, a| {
            this.each(b, &mut |this, b| match a.spelt() + &b.spelt() {
                _ if a.varies() || b.varies() => Err(this.untranslated("`&`")),
                text if text.chars().count() > 32_767 => Err(Halt::Fault(Fault::Value)),
                text => Ok(Value::Text(text.into())),
            })
        })
    }
}

impl Mixed {
    pub fn may_be_blank(&self) -> bool {
        self.tags.contains(&BLANK)
    }
}
