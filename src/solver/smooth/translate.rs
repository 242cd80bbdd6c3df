//! Writes expressions in the normal form, unless they jump.

use std::f64::consts::LOG10_E;

use rustc_hash::FxHashMap;

use super::programme::{Atom, Form, Programme, Source, jet, power};
use crate::expr::{Binary, Expr, Id, Node, Number, Unary};
use crate::interval::Curve;

/// An operand that reads more variables than this becomes a variable itself, which keeps the Hessian sparse.
const MOST_READ: usize = 12;

impl Programme {
    pub fn unknown(&mut self, guess: f64) -> Form {
        self.add_variable(guess, Source::Guess)
    }

    /// A variable that equals a form.
    pub fn define(&mut self, value: Form, guess: f64) -> Form {
        let variable = self.add_variable(guess, Source::Row(self.rows.len()));
        self.rows.push((value - variable.clone()).merged());
        variable
    }

    /// Whether a form is cheap to write out wherever it is used.
    pub fn is_short(&self, form: &Form) -> bool {
        self.width(form) <= MOST_READ
    }

    fn shortened(&mut self, form: Form) -> Form {
        if self.is_short(&form) { form } else { self.define(form, f64::NAN) }
    }

    /// A row with no variable in it is left for the check of the solution.
    pub fn require_zero(&mut self, gap: Form) {
        self.rows.extend(Some(gap.merged()).filter(|gap| !gap.terms.is_empty()));
    }

    pub fn require_at_most_zero(&mut self, gap: Form, is_strict: bool) {
        let gap = gap.merged();
        if gap.terms.is_empty() || gap.constant == f64::NEG_INFINITY {
            return;
        }
        if let Some((at, by)) = self.lone_variable(&gap) {
            let (variable, side, end) = (&mut self.variables[at], usize::from(by > 0.0), -gap.constant / by + 0.0);
            if by * (end - variable.ends[side]) >= 0.0 {
                variable.is_strict[side] |= is_strict && end == variable.ends[side];
                return;
            }
            if by * (end - variable.ends[1 - side]) > 0.0 {
                (variable.ends[side], variable.is_strict[side]) = (end, is_strict);
                return;
            }
            // There is no room between ends that meet.
            if end == variable.ends[1 - side] {
                variable.ends = [f64::NEG_INFINITY, f64::INFINITY];
                return self.require_zero(gap);
            }
        }
        let slack = self.define(gap, f64::NAN);
        self.require_at_most_zero(slack, is_strict);
    }

    /// The forms of some nodes, where `slot` gives each slot's.
    pub fn translate(&mut self, expr: &Expr, roots: &[Id], slot: impl Fn(usize) -> Form) -> Option<Vec<Form>> {
        let mut values = Vec::new();
        expr.run(&mut values, |at| slot(at).as_constant().unwrap_or(f64::NAN));
        // What varies is NaN here. So is what is undefined, and that fails below if it is needed.
        let branch = |c: Id, a: Id, b: Id| {
            let condition = values[c as usize];
            (!condition.is_nan()).then_some(if condition == 0.0 { b } else { a })
        };
        let mut uses = vec![0u32; expr.nodes.len()];
        roots.iter().for_each(|&root| uses[root as usize] += 1);
        for (id, &node) in expr.nodes.iter().enumerate().rev() {
            match node {
                _ if uses[id] == 0 || !values[id].is_nan() => {}
                Node::If(c, a, b) => uses[branch(c, a, b)? as usize] += 1,
                _ => node.operands().for_each(|operand| uses[operand as usize] += 1),
            }
        }
        let mut forms = FxHashMap::<Id, Form>::default();
        // The last use moves a form, which keeps a long sum linear in time.
        let take = |forms: &mut FxHashMap<Id, Form>, uses: &mut [u32], id: Id| {
            uses[id as usize] -= 1;
            match values[id as usize] {
                x if !x.is_nan() => Form::constant(x),
                _ if uses[id as usize] == 0 => forms.remove(&id).unwrap_or_default(),
                _ => forms[&id].clone(),
            }
        };
        for (id, &node) in expr.nodes.iter().enumerate() {
            let count = uses[id];
            let mut take = |id: Id| take(&mut forms, &mut uses, id);
            let form = match node {
                _ if count == 0 || !values[id].is_nan() => continue,
                Node::Slot(at) => slot(at as usize),
                Node::Unary(op, a) => self.unary(op, take(a))?,
                Node::Binary(op, a, b) => self.binary(op, take(a), take(b))?,
                Node::If(c, a, b) => take(branch(c, a, b)?),
                _ => return None,
            };
            (!form.constant.is_nan()).then_some(())?;
            forms.insert(id as Id, if count > 1 { self.shortened(form.merged()) } else { form });
        }
        Some(roots.iter().map(|&root| take(&mut forms, &mut uses, root).merged()).collect())
    }

    fn unary(&mut self, op: Unary, a: Form) -> Option<Form> {
        let a = if op == Unary::Neg { a } else { a.merged() };
        Some(match (op, a.as_constant()) {
            (_, Some(x)) => Form::constant(f64::unary(op, x)),
            (Unary::Neg, _) => -a,
            (Unary::Abs, _) => {
                let a = self.shortened(a);
                self.greater(a.clone(), -a)
            }
            (Unary::Sqrt, _) => self.on_positives(power(0.5), a),
            (Unary::Log, _) => self.on_positives(Curve::Unary(op), a),
            (Unary::Log10, _) => self.on_positives(Curve::Unary(Unary::Log), a) * LOG10_E,
            _ if op.is_step() || op == Unary::LogGamma => return None,
            _ => self.curve(Curve::Unary(op), a),
        })
    }

    fn binary(&mut self, op: Binary, a: Form, b: Form) -> Option<Form> {
        match op {
            Binary::Add => return Some(a + b),
            Binary::Sub => return Some(a - b),
            _ => {}
        }
        let (a, b) = (a.merged(), b.merged());
        Some(match (op, a.as_constant(), b.as_constant()) {
            (_, Some(x), Some(y)) => Form::constant(f64::binary(op, x, y)),
            (Binary::Mul, ..) => self.product(a, b),
            (Binary::Div, _, Some(y)) => a * f64::binary(op, 1.0, y),
            (Binary::Div, ..) => {
                let inverse = self.curve(power(-1.0), b);
                self.product(a, inverse)
            }
            (Binary::Pow, _, Some(0.0)) => Form::constant(1.0),
            (Binary::Pow, _, Some(1.0)) => a,
            (Binary::Pow, _, Some(y)) if y.fract() == 0.0 => self.curve(power(y), a),
            (Binary::Pow, _, Some(y)) if y.is_finite() => self.on_positives(power(y), a),
            (Binary::Pow, Some(x), _) if x > 0.0 => self.curve(Curve::Unary(Unary::Exp), b * x.ln()),
            (Binary::Pow, None, None) if self.is_positive(&a) => {
                let log = self.unary(Unary::Log, a)?;
                let exponent = self.product(b, log);
                self.curve(Curve::Unary(Unary::Exp), exponent)
            }
            (Binary::Max, ..) => self.greater(a, b),
            (Binary::Min, ..) => -self.greater(-a, -b),
            _ => return None,
        })
    }

    fn is_positive(&self, form: &Form) -> bool {
        let least = |(at, by): (usize, f64)| form.constant + by * self.variables[at].ends[usize::from(by < 0.0)];
        self.lone_variable(form).is_some_and(|own| least(own) > 0.0)
    }

    fn curve(&mut self, curve: Curve, operand: Form) -> Form {
        let operand = self.shortened(operand);
        self.add(Atom::Curve(curve, operand))
    }

    /// The operand becomes a variable with an end, so that no step leaves the curve's domain.
    fn on_positives(&mut self, curve: Curve, operand: Form) -> Form {
        let operand = if self.lone_variable(&operand).is_some() { operand } else { self.define(operand, f64::NAN) };
        self.require_at_most_zero(-operand.clone(), false);
        if let Some((at, by)) = self.lone_variable(&operand).filter(|_| !jet(curve, 0.0)[1].is_finite()) {
            self.variables[at].pole = Some(-operand.constant / by);
        }
        self.add(Atom::Curve(curve, operand))
    }

    fn product(&mut self, a: Form, b: Form) -> Form {
        match (a.as_constant(), b.as_constant()) {
            (Some(x), _) => return b * x,
            (_, Some(y)) => return a * y,
            _ if a == b => return self.curve(power(2.0), a),
            _ => {}
        }
        if let Some(entropy) = self.entropy(&a, &b).or_else(|| self.entropy(&b, &a)) {
            return entropy;
        }
        // A quadratic form has each product twice.
        if let (&[(x, p)], &[(y, q)], 0.0, 0.0) = (&a.terms[..], &b.terms[..], a.constant, b.constant) {
            let (pair, next) = ([x.min(y), x.max(y)], self.atoms.len() as u32);
            let atom = *self.products.entry(pair).or_insert(next);
            if atom == next {
                self.add(if x == y {
                    Atom::Curve(power(2.0), Form::of_atom(x))
                } else {
                    Atom::Product(pair.map(Form::of_atom))
                });
            }
            return Form::of_atom(atom) * (p * q);
        }
        // A long factor beside a single variable adds only one row to the Hessian.
        let is_thin = self.width(&a).min(self.width(&b)) == 1;
        let factors = if is_thin { [a, b] } else { [self.shortened(a), self.shortened(b)] };
        self.add(Atom::Product(factors))
    }

    /// `x log(x)` is convex, which its factors do not show.
    fn entropy(&mut self, a: &Form, b: &Form) -> Option<Form> {
        let ([(x, by)], [(log, times)]) = (&a.terms[..], &b.terms[..]) else { return None };
        let Atom::Curve(Curve::Unary(Unary::Log), operand) = &self.atoms[*log as usize] else { return None };
        let (inner, scale) = operand.terms[0];
        (inner == *x && a.constant * scale == operand.constant * by).then_some(())?;
        Some(self.add(Atom::Curve(Curve::Entropy, operand.clone())) * (times * by / scale) + a.clone() * b.constant)
    }

    fn greater(&mut self, a: Form, b: Form) -> Form {
        if a.constant == f64::NEG_INFINITY || b.constant == f64::NEG_INFINITY {
            return if a.constant < b.constant { b } else { a };
        }
        let greater = self.add_variable(f64::NAN, Source::Greater(Box::new([a.clone(), b.clone()])));
        self.require_at_most_zero(a - greater.clone(), false);
        self.require_at_most_zero(b - greater.clone(), false);
        greater
    }
}
