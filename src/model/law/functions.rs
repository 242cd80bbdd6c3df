//! The tails and quantiles of each law, as expressions.

use std::sync::LazyLock;

use smallvec::SmallVec;

use super::{Distribution, Law};
use crate::expr::Binary::{self, *};
use crate::expr::{Builder, Expr, Id, LawFunction, Node, Number, Special, Unary};
use crate::numeric::standard::Standard;

impl Distribution {
    /// Slot 0 is the function's operand, and the rest are the parameters. It is undefined where one is not valid.
    pub fn formula(self, function: LawFunction) -> &'static Expr {
        static FORMULAS: LazyLock<[[Expr; 6]; Distribution::ALL.len()]> = LazyLock::new(|| {
            Distribution::ALL.map(|law| {
                LawFunction::ALL.map(|function| {
                    let mut builder = Builder::default();
                    let [x, a, b, c] = [0, 1, 2, 3].map(|slot| builder.slot(slot));
                    let root = Writer { builder: &mut builder, function }.named(law, x, [a, b, c]);
                    builder.finish(&[root])
                })
            })
        });
        &FORMULAS[self as usize][function as usize]
    }

    /// The formula's value.
    pub fn at(self, function: LawFunction, x: f64, parameters: [f64; 3]) -> f64 {
        let (expr, mut values) = (self.formula(function), SmallVec::<[f64; 64]>::new());
        for node in &expr.nodes {
            values.push(node.evaluate(&[], &values, |slot| if slot == 0 { x } else { parameters[slot - 1] }));
        }
        expr.root(&values, 0)
    }
}

impl Law {
    /// Adds a function of the law at `x`. `nodes` gives the builder's node for each that the law names.
    /// There is none for a law that is only listed, or compound.
    pub fn function(&self, function: LawFunction, builder: &mut Builder, x: Id, nodes: &[Id]) -> Option<Id> {
        let node = |id: Id| nodes[id as usize];
        match self {
            Law::Named(law, ids) => {
                let parameters = [0, 1, 2].map(|at| node(ids[at.min(ids.len() - 1)]));
                Some(Writer { builder, function }.named(*law, x, parameters))
            }
            Law::Weighted(entries) => {
                let entries: Vec<(Id, Id)> = entries.iter().map(|entry| (node(entry.0), node(entry.1))).collect();
                Some(Writer { builder, function }.weighted(&entries, x))
            }
            Law::Pieces(arms, last) => {
                arms.iter().rev().try_fold(last.function(function, builder, x, nodes)?, |otherwise, arm| {
                    let then = arm.1.function(function, builder, x, nodes)?;
                    Some(builder.add(Node::If(node(arm.0), then, otherwise)))
                })
            }
            Law::Listed(_) | Law::Compound(_) => None,
        }
    }
}

struct Writer<'a> {
    builder: &'a mut Builder,
    function: LawFunction,
}

impl Writer<'_> {
    fn op(&mut self, a: Id, op: Binary, b: Id) -> Id {
        self.builder.binary(op, a, b)
    }

    fn choose(&mut self, (a, op, b): (Id, Binary, Id), then: Id, otherwise: Id) -> Id {
        // Where the parameters are numbers, what is left is plain enough for other methods to invert.
        if let [Node::Num(a), Node::Num(b)] = [a, b].map(|id| self.builder.nodes()[id as usize])
            && f64::binary(op, a.get(), b.get()) == 1.0
        {
            return then;
        }
        let condition = self.op(a, op, b);
        self.builder.add(Node::If(condition, then, otherwise))
    }

    fn require(&mut self, value: Id, conditions: &[(Id, Binary, Id)]) -> Id {
        let undefined = self.builder.num(f64::NAN);
        conditions.iter().fold(value, |value, &condition| self.choose(condition, value, undefined))
    }

    fn special(&mut self, function: LawFunction, law: Standard, operands: [Id; 3]) -> Id {
        let value = self.builder.add(Node::Special(Special(function, law), operands));
        if law.is_count() { self.builder.unary(Unary::Round, value) } else { value }
    }

    /// The function, of `origin + scale * Z`.
    fn stretched(&mut self, law: Standard, [a, b]: [Id; 2], [origin, scale]: [Id; 2], x: Id) -> Id {
        let zero = self.builder.num(0.0);
        let value = if self.function.is_inverse() {
            let is_plain = (self.function, law) == (LawFunction::AtScore, Standard::Normal);
            let z = if is_plain { x } else { self.special(self.function, law, [a, b, x]) };
            let offset = self.op(scale, Mul, z);
            self.op(origin, Add, offset)
        } else {
            let offset = self.op(x, Sub, origin);
            let z = self.op(offset, Div, scale);
            self.special(self.function, law, [a, b, z])
        };
        self.require(value, &[(zero, Lt, scale)])
    }

    /// The function, from the two tails.
    fn tail(&mut self, [below, above]: [Id; 2]) -> Id {
        let share = if self.function.is_upper() { above } else { below };
        if !self.function.is_log() {
            return share;
        }
        let (zero, never) = (self.builder.num(0.0), self.builder.num(f64::NEG_INFINITY));
        let log = self.builder.unary(Unary::Log, share);
        self.choose((zero, Lt, share), log, never)
    }

    /// The function below every value, and above them all.
    fn ends(&mut self) -> [Id; 2] {
        let ends = if self.function.is_log() { [f64::NEG_INFINITY, 0.0] } else { [0.0, 1.0] };
        let [none, all] = ends.map(|end| self.builder.num(end));
        if self.function.is_upper() { [all, none] } else { [none, all] }
    }

    /// The two tails that an inverse is asked for.
    fn shares(&mut self, x: Id) -> [Id; 2] {
        let [zero, one] = [0.0, 1.0].map(|x| self.builder.num(x));
        if self.function == LawFunction::AtScore {
            return [LawFunction::Cdf, LawFunction::Survival]
                .map(|tail| self.special(tail, Standard::Normal, [one, one, x]));
        }
        let share = self.require(x, &[(zero, Le, x), (x, Le, one)]);
        [share, self.op(one, Sub, share)]
    }

    fn clamped(&mut self, x: Id, lo: Id, hi: Id) -> Id {
        let raised = self.op(x, Max, lo);
        self.op(raised, Min, hi)
    }

    fn named(&mut self, law: Distribution, x: Id, [a, b, c]: [Id; 3]) -> Id {
        let [zero, one] = [0.0, 1.0].map(|x| self.builder.num(x));
        let is_inverse = self.function.is_inverse();
        match law {
            Distribution::Normal => self.stretched(Standard::Normal, [one, one], [a, b], x),
            Distribution::Student => self.stretched(Standard::Student, [a, one], [b, c], x),
            Distribution::Gamma => self.stretched(Standard::Gamma, [a, one], [zero, b], x),
            Distribution::Beta => self.special(self.function, Standard::Beta, [a, b, x]),
            Distribution::Lognormal if is_inverse => {
                let log = self.named(Distribution::Normal, x, [a, b, c]);
                let value = self.builder.unary(Unary::Exp, log);
                if self.function == LawFunction::Quantile { self.choose((x, Eq, zero), zero, value) } else { value }
            }
            Distribution::Lognormal => {
                let log = self.builder.unary(Unary::Log, x);
                let (inside, below) = (self.named(Distribution::Normal, log, [a, b, c]), self.ends()[0]);
                let value = self.choose((zero, Lt, x), inside, below);
                self.require(value, &[(zero, Lt, b)])
            }
            Distribution::Pert => {
                let (width, four) = (self.op(c, Sub, a), self.builder.num(4.0));
                let shapes = [(b, a), (c, b)].map(|(high, low)| {
                    let side = self.op(high, Sub, low);
                    let share = self.op(side, Div, width);
                    let excess = self.op(four, Mul, share);
                    self.op(one, Add, excess)
                });
                let value = self.stretched(Standard::Beta, shapes, [a, width], x);
                self.require(value, &[(a, Le, b), (b, Le, c)])
            }
            Distribution::ExponentialRate => {
                let mean = self.op(one, Div, a);
                self.weibull(x, mean, None)
            }
            Distribution::ExponentialMean => self.weibull(x, a, None),
            Distribution::Weibull => self.weibull(x, a, Some(b)),
            Distribution::Uniform => self.uniform(x, a, b),
            Distribution::Triangular => self.triangular(x, [a, b, c]),
            Distribution::Bernoulli => {
                let rest = self.op(one, Sub, a);
                let value = self.weighted(&[(zero, rest), (one, a)], x);
                self.require(value, &[(zero, Le, a), (a, Le, one)])
            }
            Distribution::Whole => {
                let (first, last) = (self.builder.unary(Unary::Ceil, a), self.builder.unary(Unary::Floor, b));
                let (start, count) = (self.op(first, Sub, one), self.builder.unary(Unary::Floor, x));
                let value = self.uniform(if is_inverse { x } else { count }, start, last);
                let whole = self.builder.unary(Unary::Ceil, value);
                if is_inverse { self.op(whole, Max, first) } else { value }
            }
            Distribution::Poisson => {
                let value = self.count(Standard::Poisson, [a, zero], x);
                self.require(value, &[(zero, Le, a)])
            }
            Distribution::Binomial => {
                let (value, whole) = (self.count(Standard::Binomial, [a, b], x), self.builder.unary(Unary::Round, a));
                self.require(value, &[(zero, Le, a), (a, Eq, whole), (zero, Le, b), (b, Le, one)])
            }
            Distribution::NegativeBinomial => {
                let total = self.op(a, Add, b);
                let share = self.op(a, Div, total);
                let value = self.count(Standard::NegativeBinomial, [b, share], x);
                self.require(value, &[(zero, Le, a), (zero, Lt, b)])
            }
        }
    }

    /// A count's tails are those of a gamma or a beta law, which have slopes in its parameter.
    fn count(&mut self, law: Standard, [a, b]: [Id; 2], x: Id) -> Id {
        if self.function.is_inverse() {
            return self.special(self.function, law, [a, b, x]);
        }
        let ([zero, one], [below, above]) = ([0.0, 1.0].map(|x| self.builder.num(x)), self.ends());
        let (count, other) = (self.builder.unary(Unary::Floor, x), self.function.mirrored());
        let next = self.op(count, Add, one);
        let value = match law {
            Standard::Poisson => self.special(other, Standard::Gamma, [next, one, a]),
            Standard::Binomial => {
                let rest = self.op(a, Sub, count);
                let inside = self.special(other, Standard::Beta, [next, rest, b]);
                self.choose((count, Lt, a), inside, above)
            }
            _ => self.special(other, Standard::Beta, [next, a, b]),
        };
        self.choose((zero, Le, count), value, below)
    }

    /// An exponential law has no shape.
    fn weibull(&mut self, x: Id, scale: Id, shape: Option<Id>) -> Id {
        let [zero, one] = [0.0, 1.0].map(|x| self.builder.num(x));
        let value = if self.function.is_inverse() {
            let hazard = self.special(self.function, Standard::Gamma, [one, one, x]);
            let power = shape.map(|shape| self.op(one, Div, shape));
            let ratio = power.map_or(hazard, |power| self.op(hazard, Pow, power));
            self.op(scale, Mul, ratio)
        } else {
            let age = self.op(x, Max, zero);
            let ratio = self.op(age, Div, scale);
            let hazard = shape.map_or(ratio, |shape| self.op(ratio, Pow, shape));
            match self.function {
                LawFunction::LogSurvival => self.builder.unary(Unary::Neg, hazard),
                function => self.special(function, Standard::Gamma, [one, one, hazard]),
            }
        };
        self.require(value, &[(zero, Lt, scale), (zero, Lt, shape.unwrap_or(scale))])
    }

    fn uniform(&mut self, x: Id, lo: Id, hi: Id) -> Id {
        let width = self.op(hi, Sub, lo);
        let value = if self.function.is_inverse() {
            let share = self.shares(x)[0];
            let offset = self.op(share, Mul, width);
            self.op(lo, Add, offset)
        } else {
            let x = self.clamped(x, lo, hi);
            let tails = [self.op(x, Sub, lo), self.op(hi, Sub, x)].map(|side| self.op(side, Div, width));
            self.tail(tails)
        };
        self.require(value, &[(lo, Lt, hi)])
    }

    fn triangular(&mut self, x: Id, [lo, mode, hi]: [Id; 3]) -> Id {
        let ([zero, one], width) = ([0.0, 1.0].map(|x| self.builder.num(x)), self.op(hi, Sub, lo));
        let sides = [self.op(mode, Sub, lo), self.op(hi, Sub, mode)];
        let areas = sides.map(|side| self.op(side, Mul, width));
        // Each side adds its own part, so that nothing switches at the mode.
        let value = if self.function.is_inverse() {
            let shares = self.shares(x);
            let [rise, fall] = [0, 1].map(|side| {
                let square = self.op(shares[side], Mul, areas[side]);
                let root = self.builder.unary(Unary::Sqrt, square);
                let reach = self.op(root, Min, sides[side]);
                self.choose((zero, Lt, sides[side]), reach, zero)
            });
            let (first, second) = (self.op(lo, Add, rise), self.op(sides[1], Sub, fall));
            self.op(first, Add, second)
        } else {
            let (left, right) = (self.clamped(x, lo, mode), self.clamped(x, mode, hi));
            let reaches = [self.op(left, Sub, lo), self.op(hi, Sub, right)];
            let part = |this: &mut Self, side: usize, reach: Id| {
                let two = this.op(one, Add, one);
                let square = this.op(reach, Pow, two);
                let share = this.op(square, Div, areas[side]);
                this.choose((zero, Lt, sides[side]), share, zero)
            };
            let tails = [0, 1].map(|side| {
                let [own, whole, unmet] =
                    [(side, reaches[side]), (1 - side, sides[1 - side]), (1 - side, reaches[1 - side])]
                        .map(|(side, reach)| part(self, side, reach));
                let met = self.op(whole, Sub, unmet);
                self.op(own, Add, met)
            });
            self.tail(tails)
        };
        self.require(value, &[(lo, Le, mode), (mode, Le, hi), (lo, Lt, hi)])
    }

    /// Values, in any order, with their weights.
    fn weighted(&mut self, entries: &[(Id, Id)], x: Id) -> Id {
        let [zero, never] = [0.0, f64::INFINITY].map(|x| self.builder.num(x));
        let total = entries.iter().fold(zero, |total, entry| self.op(total, Add, entry.1));
        let share = |this: &mut Self, x: Id, is_upper: bool| {
            let sum = entries.iter().fold(zero, |sum, &(value, weight)| {
                let part = this.choose(if is_upper { (x, Lt, value) } else { (value, Le, x) }, weight, zero);
                this.op(sum, Add, part)
            });
            this.op(sum, Div, total)
        };
        if !self.function.is_inverse() {
            let tail = share(self, x, self.function.is_upper());
            return self.tail([tail, tail]);
        }
        let wanted = self.shares(x)[0];
        entries.iter().fold(never, |least, &(value, weight)| {
            let below = share(self, value, false);
            let reaching = self.choose((wanted, Le, below), value, never);
            let possible = self.choose((zero, Lt, weight), reaching, never);
            self.op(least, Min, possible)
        })
    }
}
