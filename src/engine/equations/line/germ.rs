//! How a function behaves beside one end of an open stretch: `base + t^power * scale`, where t runs
//! over (0, 1] and is 0 at that end.
//!
//! Plain intervals are closed, so they cannot tell that `x > 0` beside 0, which of two poles wins, or
//! that an asymptote is never reached. The leading term can.

use std::f64::consts::E;

use super::bound::{Bound, Signs};
use crate::expr::{Binary, Number, Smooth, Unary};
use crate::interval::{Enclosure, Interval};

/// An exponential is bounded by a power of this order.
const ORDER: f64 = 12.0;
/// How many times the tolerance of a comparison the rounding of a few constants may come to, where they cancel.
const ROUNDINGS: f64 = 1000.0;

/// `t^power * scale`
#[derive(Clone, Copy, Debug)]
struct Term {
    power: f64,
    scale: Interval,
    /// Whether it is never 0, although `scale` may end there.
    strict: bool,
}

impl Term {
    const ZERO: Term = Term { power: 1.0, scale: Interval::ZERO, strict: false };

    fn new(power: f64, scale: Interval) -> Term {
        Term { power, scale, strict: !scale.contains(0.0) }
    }

    fn is_zero(self) -> bool {
        self.scale == Interval::ZERO
    }

    /// Whether it is positive, if it has one sign and is never 0.
    fn sign(self) -> Option<bool> {
        let is_one_sided = self.scale.lo >= 0.0 || self.scale.hi <= 0.0;
        (self.strict && is_one_sided && !self.is_zero()).then_some(self.scale.lo >= 0.0)
    }

    fn range(self) -> Interval {
        match self.power {
            0.0 => self.scale,
            power if power > 0.0 => self.scale.hull(Interval::ZERO),
            _ => self.scale * Interval::new(1.0, f64::INFINITY),
        }
    }

    fn plus(self, other: Term) -> Term {
        if self.is_zero() || other.is_zero() {
            return if self.is_zero() { other } else { self };
        }
        let (lead, rest) = if self.power <= other.power { (self, other) } else { (other, self) };
        let added = if lead.power == rest.power { rest.scale } else { rest.scale.hull(Interval::ZERO) };
        let agrees =
            |a: Term, b: Term| a.sign().is_some_and(|up| if up { b.scale.lo >= 0.0 } else { b.scale.hi <= 0.0 });
        let sum = Term::new(lead.power, lead.scale + added);
        Term { strict: sum.strict || agrees(lead, rest) || agrees(rest, lead), ..sum }
    }

    fn times(self, other: Term) -> Term {
        Term { power: self.power + other.power, scale: self.scale * other.scale, strict: self.strict && other.strict }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Germ {
    value: Enclosure,
    /// It is 0 unless the term vanishes at the end.
    base: Interval,
    term: Term,
}

impl Germ {
    /// The instrument between `end` and `other`, with neither included. If `end` is infinite, `other` has its sign.
    pub fn instrument(end: f64, other: f64) -> Germ {
        let value = Enclosure::varying(Interval::new(end.min(other), end.max(other)));
        let (end_point, other_point) = (Interval::point(end), Interval::point(other));
        match end.is_finite() {
            true => Germ { value, base: end_point, term: Term::new(1.0, other_point - end_point) },
            false => Germ { value, base: Interval::ZERO, term: Term::new(-1.0, other_point) },
        }
    }

    /// The instrument at one point. It does not count as flat, so that tiny exponentials keep their terms.
    pub fn point(x: f64) -> Germ {
        let range = Interval::new(x.next_down(), x.next_up());
        Germ { value: Enclosure::varying(range), base: Interval::ZERO, term: Term::new(0.0, range) }
    }

    fn new(mut value: Enclosure, base: Interval, term: Term) -> Germ {
        let (base, term) = match term.power > 0.0 || term.is_zero() {
            true => (base, term),
            false => (Interval::ZERO, term.plus(Term::new(0.0, base))),
        };
        let range = value.range.meet(base + term.range());
        if range.is_empty() || !term.power.is_finite() {
            return Germ::within(value);
        }
        value.range = range;
        Germ { value, base, term }
    }

    /// The whole function as one term.
    fn leading(&self) -> Term {
        match self.base {
            Interval::ZERO if self.term.power != 0.0 || self.term.strict => self.term,
            _ => Term::new(0.0, self.range()),
        }
    }

    fn is_unbounded(&self) -> bool {
        self.term.power < 0.0 && !self.term.scale.contains(0.0)
    }

    /// The value of an operator that the signs show to be defined wherever its operands are.
    fn defined(mut value: Enclosure, operands: &[&Germ]) -> Enclosure {
        value.defined = !value.range.is_empty() && operands.iter().all(|operand| operand.value.defined);
        value
    }

    /// A smooth function by the mean-value theorem, from its value at the base and its slopes on the way.
    fn through(&self, value: Enclosure, at_base: Interval, slope: impl FnOnce(Interval) -> Interval) -> Germ {
        if self.term.power <= 0.0 || !value.defined || at_base.is_empty() {
            return Germ::within(value);
        }
        let slope = slope(self.range().hull(self.base));
        Germ::new(value, at_base, self.term.times(Term::new(0.0, if slope.is_empty() { Interval::ALL } else { slope })))
    }

    fn raised(&self, exponent: f64, value: Enclosure) -> Germ {
        let (lead, k) = (self.leading(), Interval::point(exponent));
        let is_whole = exponent.fract() == 0.0;
        match lead.sign() {
            Some(false) if !is_whole => Germ::constant(f64::NAN),
            Some(_) if self.base == Interval::ZERO => {
                let term = Term { power: lead.power * exponent, scale: lead.scale.power(k), strict: true };
                Germ::new(Germ::defined(value, &[self]), Interval::ZERO, term)
            }
            _ if self.range().hull(self.base).contains(0.0) && !(is_whole && exponent > 0.0) => Germ::within(value),
            _ => self.through(value, self.base.power(k), |x| k * x.power(k - Interval::ONE)),
        }
    }

    fn exponential(&self, value: Enclosure) -> Germ {
        let Term { power, scale, .. } = self.term;
        // exp(u) is at least (e u / n)^n for positive u.
        let least = |size: f64| (Interval::point(size) * Interval::point(E / ORDER * 0.999)).whole_power(ORDER);
        let (power, scale) = match self.is_unbounded() {
            true if scale.lo > 0.0 => (power * ORDER, Interval::new(least(scale.lo).lo, f64::INFINITY)),
            true => (-power * ORDER, Interval::new(0.0, (Interval::ONE / least(-scale.hi)).hi)),
            // Kept apart from the base, a tiny value survives being added to 1.
            false if self.range().hi < -15.0 => (1.0, Interval::POSITIVE),
            false if power > 0.0 && self.range().lo < 15.0 => {
                return self.through(value, self.base.exp(), Interval::exp);
            }
            false => (0.0, value.range.meet(self.range().exp())),
        };
        Germ::new(value, Interval::ZERO, Term { power, scale, strict: true })
    }

    fn logarithm(&self, op: Unary, value: Enclosure) -> Germ {
        let lead = self.leading();
        match lead.sign() {
            Some(false) => Germ::constant(f64::NAN),
            Some(true) if lead.power != 0.0 => {
                // The log of t lies between -3 t^(-1/8) and 0, and `log10` is less than half of it.
                let growth = Term::new(-0.125, Interval::new(-3.0, 0.0) * Interval::point(lead.power));
                Germ::new(Germ::defined(value, &[self]), Interval::unary(op, lead.scale), growth)
            }
            Some(true) => self.general(op, Germ::defined(value, &[self])),
            None => self.general(op, value),
        }
    }

    fn general(&self, op: Unary, value: Enclosure) -> Germ {
        let slope = |x: Interval| Interval::slope(op, x, Interval::unary(op, x));
        match Enclosure::unary(op, Enclosure::varying(self.range().hull(self.base))).continuous {
            true => self.through(value, Interval::unary(op, self.base), slope),
            false => Germ::within(value),
        }
    }

    fn product(&self, other: &Germ, value: Enclosure) -> Germ {
        let (first, second) = (Term::new(0.0, self.base), Term::new(0.0, other.base));
        let term = match (self.base, other.base) {
            (Interval::ZERO, _) | (_, Interval::ZERO) => self.leading().times(other.leading()),
            _ => self.term.times(second).plus(other.term.times(first)).plus(self.term.times(other.term)),
        };
        Germ::new(value, self.base * other.base, term)
    }
}

impl Bound for Germ {
    type Stretch = ();

    fn within(value: Enclosure) -> Germ {
        match value.is_fixed() {
            true => Germ { value, base: value.range, term: Term::ZERO },
            false => Germ { value, base: Interval::ZERO, term: Term::new(0.0, value.range) },
        }
    }

    /// A constant stands as it is written, so that `x - 0.1` vanishes at 0.1.
    fn constant(x: f64) -> Germ {
        Germ { value: Enclosure::constant(x), base: Interval::point(x), term: Term::ZERO }
    }

    fn enclosure(&self) -> Enclosure {
        self.value
    }

    fn enclosure_mut(&mut self) -> &mut Enclosure {
        &mut self.value
    }

    fn is_flat(&self) -> bool {
        self.term.is_zero() && self.value.is_fixed()
    }

    fn smooth_unary(op: Unary, a: &Germ, _: ()) -> Germ {
        let value = Enclosure::unary(op, a.value);
        let apply = |op, a: &Germ, b: f64| Germ::smooth_binary(op, a, &Germ::constant(b), ());
        match op {
            Unary::Neg => Germ::new(value, -a.base, Term { scale: -a.term.scale, ..a.term }),
            Unary::Sqrt => a.raised(0.5, value),
            Unary::Exp => a.exponential(value),
            Unary::Log | Unary::Log10 => a.logarithm(op, value),
            Unary::Tanh if a.is_unbounded() || !a.range().contains(0.0) => {
                let sign = if a.range().hi > 0.0 { 1.0 } else { -1.0 };
                let fading = Germ::smooth_unary(Unary::Exp, &apply(Binary::Mul, a, -2.0 * sign), ());
                let share = apply(Binary::Pow, &apply(Binary::Add, &fading, 1.0), -1.0);
                let Germ { base, term, .. } = apply(Binary::Sub, &apply(Binary::Mul, &share, 2.0 * sign), sign);
                Germ::new(value, base, term)
            }
            Unary::Sinh | Unary::Cosh if a.is_unbounded() => {
                let [up, down] =
                    [1.0, -1.0].map(|sign| Germ::smooth_unary(Unary::Exp, &apply(Binary::Mul, a, sign), ()));
                let both =
                    Germ::smooth_binary(if op == Unary::Sinh { Binary::Sub } else { Binary::Add }, &up, &down, ());
                apply(Binary::Mul, &both, 0.5)
            }
            _ => a.general(op, value),
        }
    }

    fn smooth_binary(op: Binary, a: &Germ, b: &Germ, _: ()) -> Germ {
        let value = Enclosure::binary(op, a.value, b.value);
        match (op, b.value.value().filter(|_| b.is_flat())) {
            _ if value.range.is_empty() || (a.is_flat() && b.is_flat()) => Germ::within(value),
            (Binary::Add, _) => Germ::new(value, a.base + b.base, a.term.plus(b.term)),
            (Binary::Sub, _) => Germ::new(value, a.base - b.base, a.term.plus(Term { scale: -b.term.scale, ..b.term })),
            (Binary::Mul, _) => a.product(b, value),
            (Binary::Div, Some(_)) => {
                Germ::new(value, a.base / b.base, Term { scale: a.term.scale / b.base, ..a.term })
            }
            (Binary::Div, None) => {
                let inverse = b.raised(-1.0, Enclosure::binary(Binary::Div, Enclosure::constant(1.0), b.value));
                a.product(&inverse, Germ::defined(value, &[a, &inverse]))
            }
            (_, Some(exponent)) => a.raised(exponent, value),
            _ if a.leading().sign() == Some(true) => {
                let exponent = Germ::smooth_binary(Binary::Mul, &Germ::unary(Unary::Log, a, ()), b, ());
                exponent.exponential(Germ::defined(value, &[a, b]))
            }
            _ => Germ::within(value),
        }
    }

    fn crossing(op: Binary, a: &Germ, b: &Germ) -> Germ {
        Germ::within(Enclosure::binary(op, a.value, b.value))
    }

    fn signs(&self, tolerance: f64, _: ()) -> Signs {
        match self.term.sign() {
            // On a plateau only the base is left, and constants that stand as written have put their rounding in it.
            None if self.term.is_zero() && self.range().magnitude() <= tolerance.min(0.5) => Signs::ZERO,
            None if self.term.is_zero() && self.range().mignitude() <= ROUNDINGS * tolerance => {
                Signs::of(Interval::ALL)
            }
            Some(true) if self.base.lo >= 0.0 => Signs::strictly(true),
            Some(false) if self.base.hi <= 0.0 => Signs::strictly(false),
            _ => Signs::of(self.range()),
        }
    }

    fn steps(&self, op: Unary, _: ()) -> Interval {
        let plain = Interval::unary(op, self.range());
        if plain.width() != 1.0 {
            return plain;
        }
        let edge = match op {
            Unary::Floor => plain.hi,
            Unary::Ceil => plain.lo,
            _ => plain.mid(),
        };
        let signs = Germ::compare(self, &Germ::constant(edge), ()).0;
        match (signs.decide(Binary::Lt), signs.zero) {
            (Some(below), false) => Interval::point(if below { plain.lo } else { plain.hi }),
            _ => plain,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::equations::line::jet::Jet;
    use crate::expr::{Builder, Expr};
    use crate::numeric::random::jitter;

    fn random_function(seed: u64) -> Expr {
        use {Binary::*, Unary::*};
        let mut count = seed * 100;
        let mut pick = |among: usize| {
            count += 1;
            ((jitter(count) + 1.0) / 2.0 * among as f64) as usize
        };
        let mut nodes = Builder::default();
        let mut ids = vec![nodes.slot(0), nodes.num([-1.0, 0.5, 2.0, 3.0][pick(4)]), nodes.slot(0)];
        for _ in 0..5 {
            let (a, b) = (ids[ids.len() - 1 - pick(2)], ids[pick(ids.len())]);
            ids.push(match pick(3) {
                0 => nodes.unary([Neg, Abs, Sqrt, Exp, Log, Log10, Sin, Atan, Tanh, Cosh, Floor, Ceil][pick(12)], a),
                _ => nodes.binary([Add, Sub, Sub, Mul, Div, Div, Pow, Max, Min, Lt, Mod][pick(11)], a, b),
            });
        }
        nodes.finish(&ids[ids.len() - 1..])
    }

    fn assert_encloses<B: Bound + std::fmt::Debug>(expr: &Expr, instrument: B, stretch: B::Stretch, x: f64) {
        let (mut tape, mut floats) = (Vec::new(), Vec::new());
        B::run(expr, &mut tape, stretch, |_| instrument);
        let (bound, y) = (expr.root(&tape, 0), expr.eval(&mut floats, |_| x));
        // Floats themselves go astray at these sizes, and this near to a jump.
        if floats.iter().any(|y| y.abs() > 1e7 || ((y - y.round()).abs() < 1e-7 && *y != y.round())) {
            return;
        }
        let (signs, text) = (bound.signs(0.0, stretch), expr.text(expr.roots[0], &|_| "x".into()));
        let is_held = match y {
            _ if y.is_nan() => !bound.enclosure().defined,
            _ if (bound.range().clamp(y) - y).abs() > 1e-6 * y.abs().max(1.0) => false,
            _ => y.abs() < 1e-6 || if y > 0.0 { signs.positive } else { signs.negative },
        };
        assert!(is_held, "{text} is {y} at {x}, against {bound:?} from {instrument:?}");
    }

    #[test]
    fn germs_and_jets_hold_the_values_of_random_functions() {
        let stretches = [(0.0, 1.0), (1.0, 0.0), (0.0, -0.5), (1.0, 3.0), (-1.0, -2.0), (2.0, 1.9), (0.5, 0.51)];
        for expr in (0..4000).map(random_function) {
            for share in [0.0123, 0.377, 0.931] {
                for (end, other) in stretches {
                    let (x, range) = (end + share * (other - end), Interval::point(end).hull(Interval::point(other)));
                    assert_encloses(&expr, Germ::instrument(end, other), (), x);
                    assert_encloses(
                        &expr,
                        Jet::instrument(range, range.mid()),
                        range - Interval::point(range.mid()),
                        x,
                    );
                }
                for other in [0.7, -2.0] {
                    assert_encloses(&expr, Germ::instrument(other * f64::INFINITY, other), (), other / share.sqrt());
                }
            }
        }
    }
}
