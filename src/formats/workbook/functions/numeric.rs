//! Functions of numbers alone: arithmetic, rounding and annuities.

use std::f64::consts::PI;
use std::ops::{Add, Div, Mul, Neg, Sub};

use smallvec::SmallVec;

use crate::expr::{Binary, LawFunction, Unary};
use crate::formats::workbook::calculator::{Calculator, Outcome};
use crate::formats::workbook::graph::{UNDEFINED, ZERO};
use crate::formats::workbook::{Fault, Graph, Num, Value};

/// A number with its graph, so that formulas can be written with operators.
#[derive(Clone, Copy)]
pub struct X<'g>(pub &'g Graph, pub Num);

macro_rules! operators {
    ($($name:ident $method:ident)*) => {$(
        impl<'g> $name for X<'g> {
            type Output = X<'g>;

            fn $method(self, other: X<'g>) -> X<'g> {
                self.with(Binary::$name, other)
            }
        }

        impl<'g> $name<f64> for X<'g> {
            type Output = X<'g>;

            fn $method(self, other: f64) -> X<'g> {
                self.with(Binary::$name, self.constant(other))
            }
        }
    )*};
}

operators!(Add add Sub sub Mul mul Div div);

impl<'g> Neg for X<'g> {
    type Output = X<'g>;

    fn neg(self) -> X<'g> {
        self.apply(Unary::Neg)
    }
}

impl<'g> X<'g> {
    fn constant(self, x: f64) -> X<'g> {
        X(self.0, Num::Known(x))
    }

    pub fn apply(self, op: Unary) -> X<'g> {
        X(self.0, self.0.unary(op, self.1))
    }

    pub fn with(self, op: Binary, other: X<'g>) -> X<'g> {
        X(self.0, self.0.binary(op, self.1, other.1))
    }

    pub fn pow(self, exponent: X<'g>) -> X<'g> {
        self.with(Binary::Pow, exponent)
    }

    pub fn is(self, op: Binary, x: f64) -> X<'g> {
        self.with(op, self.constant(x))
    }

    /// As a condition, it chooses.
    pub fn then(self, then: X<'g>, otherwise: X<'g>) -> X<'g> {
        X(self.0, self.0.choose(self.1, then.1, otherwise.1))
    }

    /// It is an error value where the condition holds.
    fn unless(self, condition: X<'g>) -> X<'g> {
        condition.then(X(self.0, UNDEFINED), self)
    }

    /// A function of the standard normal law.
    fn normal(self, function: LawFunction) -> X<'g> {
        let value = X(self.0, self.0.normal(function, self.1));
        let is_outside = || self.is(Binary::Le, 0.0).with(Binary::Or, self.constant(1.0).with(Binary::Le, self));
        if function == LawFunction::Quantile { value.unless(is_outside()) } else { value }
    }

    pub fn truncated(self) -> X<'g> {
        self.is(Binary::Lt, 0.0).then(self.apply(Unary::Ceil), self.apply(Unary::Floor))
    }

    fn away_from_zero(self) -> X<'g> {
        self.is(Binary::Lt, 0.0).then(self.apply(Unary::Floor), self.apply(Unary::Ceil))
    }

    /// Rounds to some decimal places. Only whole powers of ten are exact.
    fn to_places(self, places: X<'g>, round: fn(X<'g>) -> X<'g>) -> X<'g> {
        let places = places.truncated();
        let scale = self.constant(10.0).pow(places.apply(Unary::Abs));
        places.is(Binary::Lt, 0.0).then(round(self / scale) * scale, round(self * scale) / scale)
    }

    /// Rounds to a multiple, which for a step of 0 is 0.
    fn to_multiple(self, step: X<'g>, round: Unary) -> X<'g> {
        step.is(Binary::Eq, 0.0).then(self * 0.0, (self / step).apply(round) * step)
    }
}

#[derive(Clone, Copy)]
pub struct Numeric {
    needed: usize,
    /// For the arguments after those.
    defaults: &'static [f64],
    formula: for<'g> fn(&[X<'g>]) -> X<'g>,
}

/// What a payment of 1 in each period has grown to, and what 1 at the start has.
fn growth<'g>(rate: X<'g>, periods: X<'g>, is_early: X<'g>) -> (X<'g>, X<'g>) {
    let grown = (rate + 1.0).pow(periods);
    let timing = is_early.is(Binary::Eq, 0.0).then(rate.constant(1.0), rate + 1.0);
    (rate.is(Binary::Eq, 0.0).then(periods, timing * (grown - 1.0) / rate), grown)
}

fn future_value<'g>(x: &[X<'g>]) -> X<'g> {
    let (annuity, grown) = growth(x[0], x[1], x[4]);
    -(x[3] * grown + x[2] * annuity)
}

fn payment<'g>(x: &[X<'g>]) -> X<'g> {
    let (annuity, grown) = growth(x[0], x[1], x[4]);
    (-(x[2] * grown + x[3]) / annuity).unless(x[0].is(Binary::Le, -1.0))
}

fn interest<'g>(x: &[X<'g>]) -> X<'g> {
    let [rate, period, periods, present, future, is_early] = [0, 1, 2, 3, 4, 5].map(|at| x[at]);
    let paid = payment(&[rate, periods, present, future, is_early]);
    let late = future_value(&[rate, period - 1.0, paid, present, is_early]) * rate;
    let early = period.is(Binary::Eq, 1.0).then(rate * 0.0, late / (rate + 1.0));
    let is_outside = period.is(Binary::Lt, 1.0).with(Binary::Or, (periods + 1.0).with(Binary::Le, period));
    is_early.is(Binary::Eq, 0.0).then(late, early).unless(is_outside)
}

fn periods<'g>(x: &[X<'g>]) -> X<'g> {
    let (rate, present, future) = (x[0], x[2], x[3]);
    let paid = x[4].is(Binary::Eq, 0.0).then(x[1], x[1] * (rate + 1.0));
    let count = ((paid - future * rate) / (paid + present * rate)).apply(Unary::Log) / (rate + 1.0).apply(Unary::Log);
    rate.is(Binary::Eq, 0.0).then(-(present + future) / x[1], count)
}

/// The interest, or else the principal, in the payments from one period to another.
fn repaid<'g>(x: &[X<'g>], is_interest: bool) -> X<'g> {
    let [rate, periods, present, is_early] = [0, 1, 2, 5].map(|at| x[at]);
    let (first, last) = (x[3].apply(Unary::Ceil), x[4].apply(Unary::Floor));
    let paid = payment(&[rate, periods, present, rate.constant(0.0), is_early]);
    let owed_after = |count: X<'g>| {
        let late = -future_value(&[rate, count, paid, present, is_early]);
        is_early.is(Binary::Eq, 0.0).with(Binary::Or, count.is(Binary::Eq, 0.0)).then(late, late / (rate + 1.0))
    };
    let principal = owed_after(last) - owed_after(first - 1.0);
    let faults = [
        rate.is(Binary::Le, 0.0),
        present.is(Binary::Le, 0.0),
        first.is(Binary::Lt, 1.0),
        last.with(Binary::Lt, first),
    ];
    let faults =
        faults.into_iter().chain([periods.with(Binary::Lt, last), (is_early * (is_early - 1.0)).is(Binary::Ne, 0.0)]);
    faults.fold(if is_interest { paid * (last - first + 1.0) - principal } else { principal }, X::unless)
}

/// The last argument asks for the share below, and not the density.
fn normal<'g>(x: &[X<'g>]) -> X<'g> {
    let score = (x[0] - x[1]) / x[2];
    let density = (score.is(Binary::Pow, 2.0) * -0.5).apply(Unary::Exp) / (x[2] * (2.0 * PI).sqrt());
    x[3].is(Binary::Eq, 0.0).then(density, score.normal(LawFunction::Cdf)).unless(x[2].is(Binary::Le, 0.0))
}

fn normal_quantile<'g>(x: &[X<'g>]) -> X<'g> {
    (x[1] + x[2] * x[0].normal(LawFunction::Quantile)).unless(x[2].is(Binary::Le, 0.0))
}

/// `FLOOR.MATH` and `CEILING.MATH`, whose third argument turns the rounding of a negative number round.
fn to_size<'g>(x: &[X<'g>], round: Unary) -> X<'g> {
    let step = x[1].apply(Unary::Abs);
    let is_turned = x[2].is(Binary::Ne, 0.0).with(Binary::And, x[0].is(Binary::Lt, 0.0));
    is_turned.then(-(-x[0]).to_multiple(step, round), x[0].to_multiple(step, round))
}

fn has_wrong_step<'g>(x: &[X<'g>]) -> X<'g> {
    x[1].is(Binary::Lt, 0.0).with(Binary::And, (-x[0]).is(Binary::Lt, 0.0))
}

pub fn find(name: &str) -> Option<Numeric> {
    use Unary::*;
    let of = |needed, defaults, formula| Some(Numeric { needed, defaults, formula });
    match name {
        "ABS" => of(1, &[], |x| x[0].apply(Abs)),
        "SQRT" => of(1, &[], |x| x[0].apply(Sqrt)),
        "EXP" => of(1, &[], |x| x[0].apply(Exp)),
        "LN" => of(1, &[], |x| x[0].apply(Log)),
        "LOG10" => of(1, &[], |x| x[0].apply(Log10)),
        "LOG" => of(1, &[10.0], |x| x[0].apply(Log10) / x[1].apply(Log10)),
        "POWER" => of(2, &[], |x| x[0].pow(x[1])),
        "SIN" => of(1, &[], |x| x[0].apply(Sin)),
        "COS" => of(1, &[], |x| x[0].apply(Cos)),
        "TAN" => of(1, &[], |x| x[0].apply(Tan)),
        "ASIN" => of(1, &[], |x| x[0].apply(Asin)),
        "ACOS" => of(1, &[], |x| x[0].apply(Acos)),
        "ATAN" => of(1, &[], |x| x[0].apply(Atan)),
        "SINH" => of(1, &[], |x| x[0].apply(Sinh)),
        "COSH" => of(1, &[], |x| x[0].apply(Cosh)),
        "TANH" => of(1, &[], |x| x[0].apply(Tanh)),
        "RADIANS" => of(1, &[], |x| x[0] * (PI / 180.0)),
        "DEGREES" => of(1, &[], |x| x[0] * (180.0 / PI)),
        "SIGN" => of(1, &[], |x| (-x[0]).is(Binary::Lt, 0.0) - x[0].is(Binary::Lt, 0.0)),
        "INT" => of(1, &[], |x| x[0].apply(Floor)),
        "MOD" => of(2, &[], |x| x[0].with(Binary::Mod, x[1])),
        "QUOTIENT" => of(2, &[], |x| (x[0] / x[1]).truncated()),
        "ROUND" => of(2, &[], |x| x[0].to_places(x[1], |x| x.apply(Round))),
        "ROUNDUP" => of(2, &[], |x| x[0].to_places(x[1], X::away_from_zero)),
        "ROUNDDOWN" | "TRUNC" => of(1, &[0.0], |x| x[0].to_places(x[1], X::truncated)),
        "MROUND" => of(2, &[], |x| x[0].to_multiple(x[1], Round).unless((x[0] * x[1]).is(Binary::Lt, 0.0))),
        "CEILING" => of(2, &[], |x| x[0].to_multiple(x[1], Ceil).unless(has_wrong_step(x))),
        "FLOOR" => of(2, &[], |x| ((x[0] / x[1]).apply(Floor) * x[1]).unless(has_wrong_step(x))),
        "CEILING.MATH" | "CEILING.PRECISE" | "ISO.CEILING" => of(1, &[1.0, 0.0], |x| to_size(x, Ceil)),
        "FLOOR.MATH" | "FLOOR.PRECISE" => of(1, &[1.0, 0.0], |x| to_size(x, Floor)),
        "EVEN" => of(1, &[], |x| (x[0] / 2.0).away_from_zero() * 2.0),
        "FV" => of(3, &[0.0, 0.0], future_value),
        "PV" => of(3, &[0.0, 0.0], |x| {
            let (annuity, grown) = growth(x[0], x[1], x[4]);
            -(x[3] + x[2] * annuity) / grown
        }),
        "PMT" => of(3, &[0.0, 0.0], payment),
        "IPMT" => of(4, &[0.0, 0.0], interest),
        "PPMT" => of(4, &[0.0, 0.0], |x| payment(&[x[0], x[2], x[3], x[4], x[5]]) - interest(x)),
        "NPER" => of(3, &[0.0, 0.0], periods),
        "CUMIPMT" => of(6, &[], |x| repaid(x, true)),
        "CUMPRINC" => of(6, &[], |x| repaid(x, false)),
        "NORMSDIST" => of(1, &[], |x| x[0].normal(LawFunction::Cdf)),
        "NORM.S.DIST" => of(2, &[], |x| normal(&[x[0], x[0].constant(0.0), x[0].constant(1.0), x[1]])),
        "NORM.DIST" | "NORMDIST" => of(4, &[], normal),
        "NORM.S.INV" | "NORMSINV" => of(1, &[], |x| x[0].normal(LawFunction::Quantile)),
        "NORM.INV" | "NORMINV" => of(3, &[], normal_quantile),
        "LOGNORM.INV" | "LOGINV" => of(3, &[], |x| normal_quantile(x).apply(Exp)),
        "SLN" => of(3, &[], |x| (x[0] - x[1]) / x[2]),
        "EFFECT" => of(2, &[], |x| {
            let count = x[1].apply(Floor);
            let is_wrong = x[0].is(Binary::Le, 0.0).with(Binary::Or, count.is(Binary::Lt, 1.0));
            ((x[0] / count + 1.0).pow(count) - 1.0).unless(is_wrong)
        }),
        _ => None,
    }
}

impl Calculator {
    /// IronCalc has the last word on odd constant arguments, and on which error value a function gives.
    pub(super) fn numeric(&mut self, name: &str, function: Numeric, values: &[Value]) -> Outcome<Value> {
        let Numeric { needed, defaults, formula } = function;
        if matches!(name, "MROUND" | "QUOTIENT" | "EFFECT") && values.contains(&Value::Omitted) {
            return Ok(Value::Error(Fault::Missing));
        }
        let is_odd =
            values.iter().any(|value| matches!(value, Value::Text(_) | Value::Bool(_))) && !name.starts_with("NORM");
        let is_miscounted = !(needed..=needed + defaults.len()).contains(&values.len());
        if is_miscounted || (is_odd && !values.iter().any(Value::varies)) {
            return self.foreign(name, values, &|_| true);
        }
        let mut numbers = SmallVec::<[Num; 6]>::new();
        for at in 0..needed + defaults.len() {
            numbers.push(match super::given(values, at) {
                Some(value) => self.number(value)?,
                None => at.checked_sub(needed).map_or(ZERO, |at| Num::Known(defaults[at])),
            });
        }
        let graph = &self.graph;
        let result = formula(&numbers.iter().map(|&x| X(graph, x)).collect::<SmallVec<[X; 6]>>()).1;
        match result {
            Num::Known(x) if x.is_nan() && !values.iter().any(Value::varies) => self.foreign(name, values, &|_| true),
            _ => Ok(Value::number(result)),
        }
    }
}
