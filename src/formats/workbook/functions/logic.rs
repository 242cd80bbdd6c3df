//! Conditions, tests of type, local names and draws.

use super::Function::{self, Lazy, Plain};
use super::numeric::X;
use crate::expr::{Binary, Unary};
use crate::formats::workbook::calculator::{Calculator, Halt, Outcome};
use crate::formats::workbook::formula::Expr;
use crate::formats::workbook::graph::{ONE, ZERO};
use crate::formats::workbook::value::Comparison;
use crate::formats::workbook::{Fault, Leaf, Num, Trace, Value};
use crate::numeric::random;

pub fn find(name: &str) -> Option<Function> {
    Some(match name {
        "IF" => Lazy(2, |this, x| this.first_true(x, Value::Bool(false))),
        "IFS" => Lazy(2, |this, x| this.first_true(x, Value::Error(Fault::Missing))),
        "IFERROR" => Lazy(2, |this, x| this.if_error(x, false)),
        "IFNA" => Lazy(2, |this, x| this.if_error(x, true)),
        "SWITCH" => Lazy(3, Calculator::switch),
        "CHOOSE" => Lazy(2, Calculator::choose_argument),
        "LET" => Lazy(3, Calculator::bind),
        "AND" => Plain(1, "|r", |this, x| this.combine(x, Binary::And)),
        "OR" => Plain(1, "|r", |this, x| this.combine(x, Binary::Or)),
        "XOR" => Plain(1, "|r", |this, x| this.combine(x, Binary::Ne)),
        "NOT" => Plain(1, "", |this, x| this.truth(&x[0]).map(|x| Value::truth(this.graph.unary(Unary::Not, x)))),
        "TRUE" => Plain(0, "", |_, _| Ok(Value::Bool(true))),
        "FALSE" => Plain(0, "", |_, _| Ok(Value::Bool(false))),
        "NA" => Plain(0, "", |_, _| Ok(Value::Error(Fault::Missing))),
        "PI" => Plain(0, "", |_, _| Ok(Value::Number(std::f64::consts::PI))),
        "ISERROR" => Plain(1, "", |this, x| Ok(Value::truth(this.is_error(&x[0], false)))),
        "ISNA" => Plain(1, "", |this, x| Ok(Value::truth(this.is_error(&x[0], true)))),
        "ISERR" => Plain(1, "", |this, x| {
            Ok(Value::truth(this.graph.surely(this.is_error(&x[0], true), ZERO, this.is_error(&x[0], false))))
        }),
        "ISNUMBER" => Plain(1, "", |this, x| this.is_of(&x[0], Some(0)).map(Value::truth)),
        "ISTEXT" => Plain(1, "", |this, x| this.is_of(&x[0], Some(1)).map(Value::truth)),
        "ISLOGICAL" => Plain(1, "", |this, x| this.is_of(&x[0], Some(2)).map(Value::truth)),
        "ISBLANK" => Plain(1, "", |this, x| this.is_of(&x[0], None).map(Value::truth)),
        "N" => Plain(1, "", |this, x| this.each(&x[0], &mut |_, own| Ok(Value::number(own.payload().unwrap_or(ZERO))))),
        "CONCATENATE" => {
            Plain(1, "", |this, x| x.iter().try_fold(Value::Blank, |all, own| this.concatenate(&all, own)))
        }
        "CONCAT" => Plain(1, "|r", |this, x| {
            let entries = x.iter().map(|own| this.contents(own)).collect::<Outcome<Vec<_>>>()?.concat();
            entries.iter().try_fold(Value::Text("".into()), |all, own| this.concatenate(&all, own))
        }),
        "RAND" => Plain(0, "", |this, _| Ok(Value::number(this.draw(false)))),
        "RANDBETWEEN" => Plain(2, "", |this, x| {
            let (ends, draw) = ([this.number(&x[0])?, this.number(&x[1])?], this.draw(false));
            let [lo, hi] = [(ends[0], Unary::Ceil), (ends[1], Unary::Floor)].map(|(x, op)| X(&this.graph, x).apply(op));
            let value = lo + ((hi - lo + 1.0) * X(&this.graph, draw)).apply(Unary::Floor);
            this.choose(hi.with(Binary::Lt, lo).1, Value::Error(Fault::Number), Value::number(value.1))
        }),
        "RANDARRAY" => Lazy(0, |this, _| Ok(this.unsupported("the function RANDARRAY"))),
        _ => return None,
    })
}

impl Calculator {
    pub(super) fn is_of(&mut self, value: &Value, rank: Option<u8>) -> Outcome<Num> {
        self.passes(value, &mut |_, piece| Ok(Value::Bool(piece.rank() == rank)))
    }

    /// An argument that is left out counts as 0 where it is the result.
    fn result(&mut self, expr: &Expr) -> Outcome<Value> {
        self.evaluate(expr).map(|value| if value == Value::Omitted { Value::Number(0.0) } else { value })
    }

    /// Chooses by a value, entry by entry if it is an array.
    fn fork(&mut self, test: &Value, side: &mut dyn FnMut(&mut Self, bool) -> Outcome<Value>) -> Outcome<Value> {
        if test.is_scalar() {
            let condition = self.truth(test)?;
            return self.branch(condition, side);
        }
        let mut whole = |truth| self.in_context(true, |this| side(this, truth).and_then(|own| this.dereference(own)));
        let operands = [test.clone(), whole(true)?, whole(false)?];
        self.map(&operands, &mut |this, own| {
            let condition = this.truth(&own[0])?;
            this.choose(condition, own[1].clone(), own[2].clone())
        })
    }

    /// The arguments are pairs of a condition and a value, and then perhaps a value for all else.
    fn first_true(&mut self, arguments: &[Expr], otherwise: Value) -> Outcome<Value> {
        let [test, then, rest @ ..] = arguments else {
            return arguments.first().map_or(Ok(otherwise), |last| self.result(last));
        };
        let test = self.operand(test)?;
        self.fork(&test, &mut |this, truth| match truth {
            true => this.result(then),
            false => stacker::maybe_grow(128 << 10, 4 << 20, || this.first_true(rest, otherwise.clone())),
        })
    }

    fn if_error(&mut self, arguments: &[Expr], only_missing: bool) -> Outcome<Value> {
        let value = self.operand(&arguments[0])?;
        let fails = self.map(std::slice::from_ref(&value), &mut |this, own| {
            Ok(Value::truth(this.is_error(&own[0], only_missing)))
        })?;
        self.fork(&fails, &mut |this, fails| if fails { this.result(&arguments[1]) } else { Ok(value.clone()) })
    }

    fn switch(&mut self, arguments: &[Expr]) -> Outcome<Value> {
        let subject = self.operand(&arguments[0])?;
        self.first_equal(&subject, &arguments[1..])
    }

    fn first_equal(&mut self, subject: &Value, arguments: &[Expr]) -> Outcome<Value> {
        let [case, then, rest @ ..] = arguments else {
            return arguments.first().map_or(Ok(Value::Error(Fault::Missing)), |last| self.result(last));
        };
        let sides = [subject.clone(), self.operand(case)?];
        let test = self.map(&sides, &mut |this, own| this.compare(Comparison::Eq, &own[0], &own[1]))?;
        self.fork(&test, &mut |this, truth| match truth {
            true => this.result(then),
            false => stacker::maybe_grow(128 << 10, 4 << 20, || this.first_equal(subject, rest)),
        })
    }

    fn choose_argument(&mut self, arguments: &[Expr]) -> Outcome<Value> {
        let (index, count) = (self.operand(&arguments[0])?, arguments.len() as i64 - 1);
        let mut operands = vec![index];
        if !operands[0].is_scalar() {
            for argument in &arguments[1..] {
                operands.push(self.in_context(true, |this| this.operand(argument))?);
            }
        }
        self.map(&operands, &mut |this, own| {
            this.pick(&own[0], (0, count + 1), &mut |this, at| match own.get(at.max(1) as usize) {
                _ if at < 1 || at > count => Err(Halt::Fault(Fault::Value)),
                Some(entry) => Ok(entry.clone()),
                None => this.result(&arguments[at as usize]),
            })
        })
    }

    fn bind(&mut self, arguments: &[Expr]) -> Outcome<Value> {
        let [Expr::Name(name, _), value, rest @ ..] = arguments else {
            return arguments.first().map_or(Ok(Value::Error(Fault::Value)), |body| self.evaluate(body));
        };
        let value = self.evaluate(value)?;
        self.frame.locals.push((name.clone(), value));
        let result = stacker::maybe_grow(128 << 10, 4 << 20, || self.bind(rest));
        self.frame.locals.pop();
        result
    }

    /// Calls a defined name, if it is a `LAMBDA`.
    pub(super) fn call_lambda(&mut self, name: &str, arguments: &[Expr]) -> Option<Outcome<Value>> {
        let book = self.book.clone();
        let Expr::Call(word, _, parts) = book.defined(name, Some(self.frame.at.sheet))?.1.tree(&book) else {
            return None;
        };
        let (body, parameters) =
            parts.split_last().filter(|own| &**word == "LAMBDA" && own.1.len() == arguments.len())?;
        let mut locals = Vec::new();
        for (parameter, argument) in parameters.iter().zip(arguments) {
            let Expr::Name(parameter, _) = parameter else { return None };
            match self.evaluate(argument) {
                Ok(value) => locals.push((parameter.clone(), value)),
                halt => return Some(halt),
            }
        }
        let outer = std::mem::replace(&mut self.frame.locals, locals);
        let result = self.expand(body);
        self.frame.locals = outer;
        Some(result)
    }

    /// `AND`, `OR` and `XOR` pass over text and blanks, and need at least one value that is neither.
    fn combine(&mut self, arguments: &[Value], op: Binary) -> Outcome<Value> {
        let neutral = Value::Bool(op == Binary::And);
        let (mut all, mut has_any) = (Num::Known((op == Binary::And).into()), ZERO);
        for argument in arguments {
            let counts = |piece: &Value| match piece {
                Value::Text(text) => {
                    argument.is_scalar() && ["true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word))
                }
                piece => *piece != Value::Blank,
            };
            for entry in self.contents(argument)? {
                let truth = self.each(&entry, &mut |this, piece| {
                    if counts(&piece) { this.truth(&piece).map(Value::truth) } else { Ok(neutral.clone()) }
                })?;
                let truth = self.number(&truth)?;
                all = self.graph.binary(op, all, truth);
                let is_plain = entry.payload().is_some() || has_any == ONE;
                let own =
                    if is_plain { ONE } else { self.passes(&entry, &mut |_, piece| Ok(Value::Bool(counts(&piece))))? };
                has_any = self.graph.binary(Binary::Or, has_any, own);
            }
        }
        self.choose(has_any, Value::truth(all), Value::Error(Fault::Value))
    }

    /// A draw from the standard uniform or normal law.
    fn draw(&mut self, is_normal: bool) -> Num {
        let (index, turn) = (self.frame.index, self.frame.draws);
        self.frame.draws += 1;
        self.frame.trace.mark(Trace::DRAW);
        let Some(seed) = self.mode.seed else {
            return self.graph.leaf(if is_normal { Leaf::Normal(index, turn) } else { Leaf::Uniform(index, turn) });
        };
        let mut stream = random::stream(seed, u64::from(index) << 32 | u64::from(turn));
        Num::Known(match is_normal {
            true => rand_distr::Distribution::sample(&rand_distr::StandardNormal, &mut stream),
            false => random::uniform(&mut stream),
        })
    }

    /// `NORM.INV(RAND(), ..)`, with the arguments after the first.
    pub(super) fn normal_draw(&mut self, arguments: &[Expr]) -> Outcome<Value> {
        let draw = self.draw(true);
        self.apply("", arguments, &mut |this, values| {
            let [mean, sd] = values else { return Ok(Value::number(draw)) };
            let [mean, sd, draw] = [this.number(mean)?, this.number(sd)?, draw].map(|x| X(&this.graph, x));
            this.choose(sd.is(Binary::Le, 0.0).1, Value::Error(Fault::Number), Value::number((mean + sd * draw).1))
        })
    }
}
