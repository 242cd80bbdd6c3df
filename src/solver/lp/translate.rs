//! Writes piecewise-linear expressions as affine forms, with columns and constraints for their pieces.

use super::tighten::Test;
use super::{Affine, Guard, Programme, Purpose, Sign};
use crate::expr::{Binary, Expr, Id, Node, Number, Unary};
use crate::interval::Interval;
use crate::judge::certificate::Scalar;
use crate::model::Domain;

/// A set or a table with more values than this is not spelt out.
const MOST_LISTED: usize = 1000;
/// A kink in a form with more terms than this gets a column of its own, so that a long `max` stays sparse.
const MOST_HINGED: usize = 6;

fn not(truth: Affine) -> Affine {
    Affine::constant(1.0) - truth
}

impl Programme {
    /// An unknown of this domain, which lies in `range` at every solution.
    pub fn unknown(&mut self, domain: &Domain, range: Interval) -> Option<Affine> {
        let (lo, hi) = domain.hull();
        let bounds = Interval::new(lo, hi);
        match domain {
            Domain::Real { .. } => Some(self.column(bounds, range, false)),
            Domain::Bool | Domain::Integers { .. } => Some(self.column(bounds, range, true)),
            Domain::Numbers(values) | Domain::Labels(values) => {
                (values.len() <= MOST_LISTED).then(|| weighed(&self.one_of(values.len()), values))
            }
        }
    }

    fn binary(&mut self) -> Affine {
        self.column(Interval::EITHER, Interval::EITHER, true)
    }

    /// Binary columns of which one is 1.
    fn one_of(&mut self, count: usize) -> Vec<Affine> {
        let picks: Vec<Affine> = (0..count).map(|_| self.binary()).collect();
        self.require(picks.iter().cloned().fold(Affine::constant(-1.0), |sum, pick| sum + pick), Sign::Zero);
        picks
    }

    /// The column that is 1 where a truth is, or that is 0 there.
    fn plain_guard(&self, truth: &Affine) -> Option<Guard> {
        let [(column, by)] = &truth.terms[..] else { return None };
        let (column, truth) = match (by.float(), truth.constant.float()) {
            (1.0, 0.0) => (*column as usize, true),
            (-1.0, 1.0) => (*column as usize, false),
            _ => return None,
        };
        let own = &self.columns[column];
        (own.whole && own.range.whole().within(Interval::EITHER)).then_some(Guard { column, truth })
    }

    fn new_guard(&mut self) -> (Affine, Guard) {
        (self.binary(), Guard { column: self.columns.len() - 1, truth: true })
    }

    fn guard(&mut self, truth: Affine) -> Guard {
        self.plain_guard(&truth).unwrap_or_else(|| {
            let (column, guard) = self.new_guard();
            self.require(column - truth, Sign::Zero);
            guard
        })
    }

    /// Some nodes of an expression, unless one of them is not piecewise linear or not defined everywhere.
    pub fn translate(&mut self, expr: &Expr, roots: &[Id], slots: &[Affine]) -> Option<Vec<Affine>> {
        let (mut uses, known) = needs(expr, roots, slots);
        let is_used: Vec<bool> = uses.iter().map(|&count| count > 0).collect();
        let mut forms: Vec<Option<Affine>> = Vec::with_capacity(expr.nodes.len());
        // The last use moves a form, which keeps a long sum linear in time.
        let mut take = |forms: &mut [Option<Affine>], id: Id| {
            uses[id as usize] -= 1;
            let form = forms[id as usize].take()?;
            if uses[id as usize] == 0 {
                return Some(form);
            }
            Some(forms[id as usize].insert(form.merged()).clone())
        };
        for (&node, is_used) in expr.nodes.iter().zip(is_used) {
            let mut take = |id: Id| take(&mut forms, id);
            let form = match node {
                _ if !is_used => None,
                Node::Num(x) => Some(Affine::constant(x.get())),
                Node::Slot(slot) => Some(slots[slot as usize].clone()),
                Node::Unary(op, a) => take(a).and_then(|a| self.unary(op, a)),
                Node::Binary(op, a, b) => take(a).zip(take(b)).and_then(|(a, b)| self.operate(op, a, b)),
                Node::If(c, a, b) if !known[c as usize].is_nan() => take(if known[c as usize] == 0.0 { b } else { a }),
                Node::If(c, a, b) => match (take(c).map(Affine::merged), take(a), take(b)) {
                    (Some(c), _, otherwise) if c.value() == Some(0.0) => otherwise,
                    (Some(c), then, _) if c.value().is_some() => then,
                    (Some(c), Some(a), Some(b)) => self.choose(c, a, b),
                    _ => None,
                },
                Node::Special(op, ids) => match ids.map(|id| take(id).and_then(|own| own.merged().value())) {
                    [Some(a), Some(b), Some(x)] => Some(Affine::constant(op.value([a, b, x]))),
                    _ => None,
                },
                Node::Lookup(table, at) => take(at).and_then(|at| self.lookup(&expr.tables[table as usize].0, at)),
            };
            forms.push(form.filter(|form| !form.constant.float().is_nan()));
        }
        roots.iter().map(|&root| take(&mut forms, root).map(Affine::merged)).collect()
    }

    fn unary(&mut self, op: Unary, a: Affine) -> Option<Affine> {
        let half = Affine::constant(0.5);
        Some(match (op, a.value()) {
            (Unary::Neg, _) => -a,
            (_, Some(x)) => Affine::constant(f64::unary(op, x)),
            (Unary::Not, _) => not(a),
            _ if !a.is_finite() => return None,
            (Unary::Abs, _) => {
                let range = a.range.abs();
                self.greater(a.clone(), -a)?.within(range)
            }
            (Unary::Floor, _) => self.floor(a),
            (Unary::Ceil, _) => -self.floor(-a),
            (Unary::Round, _) if a.range.lo >= 0.0 => self.floor(a + half),
            (Unary::Round, _) => {
                let is_negative = self.compare(a.clone(), Sign::Negative);
                let (down, up) = (-self.floor(half.clone() - a.clone()), self.floor(a + half));
                self.choose(is_negative, down, up)?
            }
            _ => return None,
        })
    }

    fn operate(&mut self, op: Binary, a: Affine, b: Affine) -> Option<Affine> {
        Some(match (op, a.value(), b.value()) {
            (Binary::Add, ..) => a + b,
            (Binary::Sub, ..) => a - b,
            (Binary::Mul, Some(_), _) => b.times(&a.constant),
            (Binary::Mul, _, Some(_)) => a.times(&b.constant),
            (Binary::Div, _, Some(_)) if !b.constant.is_zero() => a.divided(&b.constant),
            (Binary::Pow, Some(_), Some(y)) if let Some(power) = a.constant.power(y) => power.into(),
            (Binary::Max, Some(x), Some(y)) => {
                if x < y {
                    b
                } else {
                    a
                }
            }
            (Binary::Min, Some(x), Some(y)) => {
                if x < y {
                    a
                } else {
                    b
                }
            }
            (_, Some(x), Some(y)) => Affine::constant(f64::binary(op, x, y)),
            (Binary::Mul, ..) if self.is_binary(&a) => self.choose(a, b, Affine::constant(0.0))?,
            (Binary::Mul, ..) if self.is_binary(&b) => self.choose(b, a, Affine::constant(0.0))?,
            (Binary::Pow, _, Some(y)) if y > 0.0 && self.is_binary(&a) => a,
            (Binary::Mod, _, Some(y)) if y != 0.0 && y.is_finite() => {
                let turns = self.unary(Unary::Floor, a.clone().divided(&b.constant))?;
                (a - turns.times(&b.constant)).within(b.constant.enclosure().hull(Interval::ZERO))
            }
            (Binary::Max, ..) => self.greater(a, b)?,
            (Binary::Min, ..) => -self.greater(-a, -b)?,
            (Binary::Le, ..) => self.compare(a - b, Sign::AtMostZero),
            (Binary::Lt, ..) => self.compare(a - b, Sign::Negative),
            (Binary::Eq, ..) => self.equal(a, b),
            (Binary::Ne, ..) => not(self.equal(a, b)),
            (Binary::And, ..) => self.both(a, b),
            (Binary::Or, ..) => not(self.both(not(a), not(b))),
            _ => return None,
        })
    }

    fn is_whole(&self, form: &Affine) -> bool {
        let is_whole = |(column, by): &(u32, Scalar)| self.columns[*column as usize].whole && by.is_whole();
        form.constant.is_whole() && form.terms.iter().all(is_whole)
    }

    fn is_binary(&self, form: &Affine) -> bool {
        form.range.lo > -0.5 && form.range.hi < 1.5 && self.is_whole(form)
    }

    /// Whether `gap` has the sign, which is not `Zero`.
    fn compare(&mut self, gap: Affine, sign: Sign) -> Affine {
        let gap = gap.merged();
        let opposite = if sign == Sign::Negative { Sign::AtMostZero } else { Sign::Negative };
        match gap.terms.first() {
            Some(_) if !gap.constant.is_finite() => return Affine::constant(f64::from(gap.constant.is_negative())),
            Some(first) if first.1.is_negative() => return not(self.compare(-gap, opposite)),
            None if gap.constant.is_zero() => return Affine::constant(f64::from(sign == Sign::AtMostZero)),
            None => return Affine::constant(f64::from(gap.constant.is_negative())),
            Some(_) => {}
        }
        let key = (gap.key(), sign);
        if let Some(truth) = self.compared.get(&key) {
            return truth.clone();
        }
        let (truth, guard) = self.new_guard();
        self.tested.insert(guard.column, Test { gap: gap.clone(), sign, constraint: self.constraints.len() });
        self.require_if(Some(guard), gap.clone(), sign, Purpose::Plain);
        self.require_if(Some(guard.opposite()), -gap, opposite, Purpose::Plain);
        self.compared.insert(key, truth.clone());
        truth
    }

    pub fn equal(&mut self, a: Affine, b: Affine) -> Affine {
        let gap = a - b;
        let truth = self.compare(gap.clone(), Sign::AtMostZero) - self.compare(gap, Sign::Negative);
        self.require(-truth.clone(), Sign::AtMostZero);
        truth.within(Interval::EITHER).merged()
    }

    fn both(&mut self, a: Affine, b: Affine) -> Affine {
        match (a.value(), b.value()) {
            (Some(x), _) => return (b * x).merged(),
            (_, Some(y)) => return (a * y).merged(),
            _ => {}
        }
        let guards = self.plain_guard(&a).zip(self.plain_guard(&b));
        if let Some(truth) = guards.and_then(|(a, b)| self.both_in_order(a, b)) {
            return truth;
        }
        let truth = self.binary();
        self.require(truth.clone() - a.clone(), Sign::AtMostZero);
        self.require(truth.clone() - b.clone(), Sign::AtMostZero);
        self.require(a - not(b) - truth.clone(), Sign::AtMostZero);
        truth
    }

    fn choose(&mut self, truth: Affine, then: Affine, otherwise: Affine) -> Option<Affine> {
        let range = then.range.hull(otherwise.range);
        if !then.is_finite() || !otherwise.is_finite() {
            return None;
        }
        let (change, is_whole) =
            ((then.clone() - otherwise.clone()).merged(), self.is_whole(&then) && self.is_whole(&otherwise));
        if change.value().is_some() {
            return Some((otherwise + truth.times(&change.constant)).within(range));
        }
        if !is_whole && let Some(change) = self.bend(&truth, &change) {
            return Some((otherwise + change).within(range));
        }
        let value = self.column(Interval::ALL, range, is_whole);
        let guard = self.guard(truth);
        for (branch, guard) in [(then, guard), (otherwise, guard.opposite())] {
            let gap = value.clone() - branch;
            self.require_if(Some(guard), gap.clone(), Sign::AtMostZero, Purpose::Plain);
            self.require_if(Some(guard), -gap, Sign::AtMostZero, Purpose::Plain);
        }
        Some(value)
    }

    /// A truth times a form, if the truth is a comparison and the form a line in what is compared.
    fn bend(&mut self, truth: &Affine, form: &Affine) -> Option<Affine> {
        let Guard { column, truth: holds } = self.plain_guard(truth)?;
        let gap = self.tested.get(&column).map(|test| test.gap.clone()).filter(Affine::is_finite)?;
        let slope = form.ratio_to(&gap)?;
        let jump = &form.constant - &(&slope * &gap.constant);
        let above = self.hinge(gap.clone(), Some(Guard { column, truth: true }));
        Some(if holds { gap - above } else { above }.times(&slope) + truth.clone().times(&jump))
    }

    /// The greater of a merged form and 0. Where a `guard` holds the form is not positive, and elsewhere not
    /// negative; one is given only if the first coefficient is positive.
    fn hinge(&mut self, form: Affine, guard: Option<Guard>) -> Affine {
        let (lead, zero) = (form.terms[0].1.clone(), Affine::constant(0.0));
        let unit = form.clone().divided(&lead);
        let part = match self.hinges.get(&unit.key()).cloned() {
            Some(part) => {
                guard.into_iter().for_each(|guard| self.cap(&part, &zero, &unit, guard));
                part
            }
            None => {
                let part = self.upper(zero, unit.clone(), guard);
                self.hinges.entry(unit.key()).or_insert(part).clone()
            }
        };
        if lead.is_negative() { form - part.times(&lead) } else { part.times(&lead) }
    }

    fn greater(&mut self, a: Affine, b: Affine) -> Option<Affine> {
        match (a.value(), b.value()) {
            (Some(f64::NEG_INFINITY), _) => return Some(b),
            (_, Some(f64::NEG_INFINITY)) => return Some(a),
            _ if !a.is_finite() || !b.is_finite() => return None,
            _ => {}
        }
        let (range, lead) = (Interval::binary(Binary::Max, a.range, b.range), (a.clone() - b.clone()).merged());
        Some(match lead.value() {
            Some(lead) => if lead > 0.0 { a } else { b }.within(range),
            // In a hinge, an inner maximum would be subtracted, and would seem to gain from being too high.
            None if lead.floats().any(|term| self.is_maximum(term.0)) => {
                let (a, b) = (a.merged(), b.merged());
                let key = [a.key(), b.key()];
                let value = self.maxima.get(&key).cloned().unwrap_or_else(|| self.upper(a, b, None));
                self.maxima.entry(key).or_insert(value).clone()
            }
            None if lead.terms.len() <= MOST_HINGED => (b + self.hinge(lead, None)).within(range).merged(),
            None => self.upper(a, b, None),
        })
    }

    fn is_maximum(&self, column: usize) -> bool {
        self.derived.binary_search_by_key(&column, |own| own.0).is_ok_and(|at| self.derived[at].1.len() > 1)
    }

    /// A column for the greater of two forms, which is the first where the `guard` holds.
    fn upper(&mut self, a: Affine, b: Affine, guard: Option<Guard>) -> Affine {
        let value = self.column(Interval::ALL, Interval::binary(Binary::Max, a.range, b.range), false);
        self.derive(self.columns.len() - 1, vec![a.form.clone(), b.form.clone()]);
        let guard = guard.unwrap_or_else(|| self.new_guard().1);
        self.cap(&value, &a, &b, guard);
        for operand in [a, b] {
            self.require_if(None, operand - value.clone(), Sign::AtMostZero, Purpose::Floor);
        }
        value
    }

    /// Keeps a value that is at least `a` and `b` down to `a` where a guard holds, and to `b` elsewhere.
    fn cap(&mut self, value: &Affine, a: &Affine, b: &Affine, guard: Guard) {
        let lead = a.range - b.range;
        for (operand, guard, behind) in [(a, guard, -lead), (b, guard.opposite(), lead)] {
            let excess = (value.clone() - operand.clone()).within(Interval::new(0.0, behind.hi.max(0.0)));
            self.require_if(Some(guard), excess, Sign::AtMostZero, Purpose::Cap);
        }
    }

    fn floor(&mut self, a: Affine) -> Affine {
        if self.is_whole(&a) {
            return a;
        }
        let range = Interval::unary(Unary::Floor, a.range);
        let whole = self.column(range, range, true);
        self.require(whole.clone() - a.clone(), Sign::AtMostZero);
        self.require(a - whole.clone() - Affine::constant(1.0), Sign::Negative);
        whole
    }

    fn lookup(&mut self, table: &[f64], index: Affine) -> Option<Affine> {
        if let Some(at) = index.value() {
            return Some(Affine::constant(f64::lookup(table, at)));
        }
        let places = Some(index.range.whole()).filter(|places| self.is_whole(&index) && places.lo >= 0.0)?;
        let entries = table.get(places.lo as usize..=places.hi.min(table.len() as f64) as usize)?;
        if entries.is_empty() || entries.len() > MOST_LISTED || !entries.iter().all(|entry| entry.is_finite()) {
            return None;
        }
        let picks = self.one_of(entries.len());
        let positions: Vec<f64> = (0..entries.len()).map(|at| places.lo + at as f64).collect();
        self.require(weighed(&picks, &positions) - index, Sign::Zero);
        Some(weighed(&picks, entries))
    }
}

/// By node: how many times the roots need it, and its value if it is constant, or else NaN. A branch that a constant
/// rules out is not needed.
fn needs(expr: &Expr, roots: &[Id], slots: &[Affine]) -> (Vec<u32>, Vec<f64>) {
    let (mut uses, mut known) = (vec![0u32; expr.nodes.len()], Vec::with_capacity(expr.nodes.len()));
    for &node in &expr.nodes {
        known.push(node.evaluate(&expr.tables, &known, |slot| slots[slot].value().unwrap_or(f64::NAN)));
    }
    roots.iter().for_each(|&root| uses[root as usize] += 1);
    for (at, &node) in expr.nodes.iter().enumerate().rev() {
        match node {
            _ if uses[at] == 0 => {}
            Node::If(c, a, b) if !known[c as usize].is_nan() => {
                uses[if known[c as usize] == 0.0 { b } else { a } as usize] += 1;
            }
            _ => node.operands().for_each(|operand| uses[operand as usize] += 1),
        }
    }
    (uses, known)
}

/// The value that is picked.
fn weighed(picks: &[Affine], values: &[f64]) -> Affine {
    let sum = picks.iter().zip(values).fold(Affine::constant(0.0), |sum, (pick, &x)| sum + pick.clone() * x);
    let range = values.iter().fold(Interval::EMPTY, |hull, &x| hull.hull(Scalar::read(x).enclosure()));
    sum.within(range).merged()
}
