//! The functions that become equations. Each is written once, for values that vary and for those that do not.

mod conditional;
mod logic;
mod lookup;
mod numeric;
mod references;
mod totals;

use smallvec::SmallVec;

use super::calculator::{Calculator, Outcome};
use super::formula::Expr;
use super::{Fault, Value, foreign};
use crate::base::source::Name;

#[derive(Clone, Copy)]
pub enum Function {
    /// It evaluates its own arguments, of which it needs this many.
    Lazy(usize, fn(&mut Calculator, &[Expr]) -> Outcome<Value>),
    /// With how many arguments it needs, and a letter for each: `s` is one value, `r` may be a range, and `a` may be an
    /// array even outside an array formula. The letters after a `|` repeat.
    Plain(usize, &'static str, fn(&mut Calculator, &[Value]) -> Outcome<Value>),
    Numeric(numeric::Numeric),
}

pub fn find(name: &str) -> Option<Function> {
    let tables = [logic::find, totals::find, conditional::find, lookup::find, references::find];
    numeric::find(name).map(Function::Numeric).or_else(|| tables.iter().find_map(|find| find(name)))
}

fn letter(signature: &str, at: usize) -> u8 {
    let (head, tail) = signature.split_once('|').unwrap_or((signature, "s"));
    head.as_bytes().get(at).copied().unwrap_or_else(|| tail.as_bytes()[(at - head.len()) % tail.len()])
}

/// An argument that may be left out.
fn given(values: &[Value], at: usize) -> Option<&Value> {
    values.get(at).filter(|value| **value != Value::Omitted)
}

impl Calculator {
    pub(super) fn call(&mut self, name: &Name, function: Option<Function>, arguments: &[Expr]) -> Outcome<Value> {
        match function {
            Some(Function::Lazy(least, _) | Function::Plain(least, ..)) if arguments.len() < least => {
                Ok(Value::Error(Fault::Value))
            }
            Some(Function::Lazy(_, apply)) => apply(self, arguments),
            Some(Function::Plain(_, signature, apply)) => self.apply(signature, arguments, &mut { apply }),
            _ if let [Expr::Call(inner, ..), rest @ ..] = arguments
                && &**inner == "RAND"
                && matches!(&**name, "NORM.INV" | "NORMINV" | "NORM.S.INV" | "NORMSINV") =>
            {
                self.normal_draw(rest)
            }
            Some(Function::Numeric(own)) => {
                self.apply("", arguments, &mut |this, values| this.numeric(name, own, values))
            }
            None if let Some(result) = self.call_lambda(name, arguments) => result,
            None => match foreign::signature(name, arguments.len()) {
                Some(signature) => self.apply(&signature, arguments, &mut |this, values| {
                    this.foreign(name, values, &|at| letter(&signature, at) == b's')
                }),
                None => Ok(self.unsupported(&format!("the function {name}"))),
            },
        }
    }

    /// Evaluates arguments by their signature, and applies a function to each entry of those that should be single.
    fn apply(
        &mut self,
        signature: &str,
        arguments: &[Expr],
        function: &mut dyn FnMut(&mut Self, &[Value]) -> Outcome<Value>,
    ) -> Outcome<Value> {
        let (mut values, mut spread) = (SmallVec::<[Value; 4]>::new(), Vec::new());
        for (at, argument) in arguments.iter().enumerate() {
            values.push(match letter(signature, at) {
                b's' => self.operand(argument)?,
                b'r' => self.evaluate(argument)?,
                _ => self.in_context(true, |this| this.evaluate(argument))?,
            });
            spread.extend((!values[at].is_scalar() && letter(signature, at) == b's').then_some(at));
        }
        if spread.is_empty() {
            return self.distribute(&values, function);
        }
        let arrays: Vec<Value> = spread.iter().map(|&at| values[at].clone()).collect();
        self.map(&arrays, &mut |this, entries| {
            spread.iter().zip(entries).for_each(|(&at, entry)| values[at] = entry.clone());
            this.distribute(&values, function)
        })
    }
}
