//! Writes piecewise-linear expressions as affine forms, with columns and constraints for their pieces.

use super::{Affine, Programme, Sign};
use crate::expr::{Binary, Expr, Id, Node, Number, Unary, same};
use crate::interval::Interval;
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

    fn condition(&mut self, truth: Affine) -> usize {
        self.conditions.push(truth);
        self.conditions.len() - 1
    }

    /// The roots of an expression, unless one of them is not piecewise linear or not defined everywhere.
    pub fn translate(&mut self, expr: &Expr, slots: &[Affine]) -> Option<Vec<Affine>> {
        let mut uses = vec![0u32; expr.nodes.len()];
        let operands = expr.nodes.iter().flat_map(|node| node.operands());
        operands.chain(expr.roots.iter().copied()).for_each(|id| uses[id as usize] += 1);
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
        for &node in &expr.nodes {
            let mut take = |id: Id| take(&mut forms, id);
            let form = match node {
                Node::Num(x) => Some(Affine::constant(x.get())),
                Node::Slot(slot) => Some(slots[slot as usize].clone()),
                Node::Unary(op, a) => take(a).and_then(|a| self.unary(op, a)),
                Node::Binary(op, a, b) => take(a).zip(take(b)).and_then(|(a, b)| self.operate(op, a, b)),
                Node::If(c, a, b) => match (take(c).map(Affine::merged), take(a), take(b)) {
                    (Some(c), _, otherwise) if c.value() == Some(0.0) => otherwise,
                    (Some(c), then, _) if c.value().is_some() => then,
                    (Some(c), Some(a), Some(b)) => self.choose(c, a, b),
                    _ => None,
                },
                Node::Lookup(table, at) => take(at).and_then(|at| self.lookup(&expr.tables[table as usize].0, at)),
            };
            forms.push(form.filter(|form| !form.constant.is_nan()));
        }
        expr.roots.iter().map(|&root| take(&mut forms, root).map(Affine::merged)).collect()
    }

    fn unary(&mut self, op: Unary, a: Affine) -> Option<Affine> {
        let half = Affine::constant(0.5);
        Some(match (op, a.value()) {
            (_, Some(x)) => Affine::constant(f64::unary(op, x)),
            (Unary::Neg, _) => -a,
            (Unary::Not, _) => not(a),
            _ if !a.is_finite() => return None,
            (Unary::Abs, _) => {
                let range = a.range.abs();
                Affine { range, ..self.greater(a.clone(), -a)? }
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
            (_, Some(x), Some(y)) => Affine::constant(f64::binary(op, x, y)),
            (Binary::Add, ..) => a + b,
            (Binary::Sub, ..) => a - b,
            (Binary::Mul, Some(x), _) => b * x,
            (Binary::Mul, _, Some(y)) => a * y,
            (Binary::Mul, ..) if self.is_binary(&a) => self.choose(a, b, Affine::constant(0.0))?,
            (Binary::Mul, ..) if self.is_binary(&b) => self.choose(b, a, Affine::constant(0.0))?,
            (Binary::Div, _, Some(y)) if y != 0.0 => a.mapped(|x| x / y, |range| range / Interval::point(y)),
            (Binary::Pow, _, Some(y)) if y > 0.0 && self.is_binary(&a) => a,
            (Binary::Mod, _, Some(y)) if y != 0.0 && y.is_finite() => {
                let turns =
                    self.operate(Binary::Div, a.clone(), b).and_then(|turns| self.unary(Unary::Floor, turns))?;
                Affine { range: Interval::point(y).hull(Interval::ZERO), ..a - turns * y }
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
        let is_whole = |&(column, by): &(u32, f64)| self.columns[column as usize].whole && by.fract() == 0.0;
        form.constant.fract() == 0.0 && form.terms.iter().all(is_whole)
    }

    fn is_binary(&self, form: &Affine) -> bool {
        form.range.lo > -0.5 && form.range.hi < 1.5 && self.is_whole(form)
    }

    /// Whether `gap` has the sign, which is not `Zero`.
    fn compare(&mut self, gap: Affine, sign: Sign) -> Affine {
        let gap = gap.merged();
        let opposite = if sign == Sign::Negative { Sign::AtMostZero } else { Sign::Negative };
        match gap.terms.first() {
            Some(_) if gap.constant.is_infinite() => return Affine::constant(f64::from(gap.constant < 0.0)),
            Some(first) if first.1 < 0.0 => return not(self.compare(-gap, opposite)),
            None if same(gap.constant, 0.0) => return Affine::constant(f64::from(sign == Sign::AtMostZero)),
            None => return Affine::constant(f64::from(gap.constant < 0.0)),
            Some(_) => {}
        }
        let key = (gap.key(), sign);
        if let Some(truth) = self.compared.get(&key) {
            return truth.clone();
        }
        let truth = self.binary();
        let condition = self.condition(truth.clone());
        self.tested.insert(truth.terms[0].0, (condition, gap.clone()));
        self.require_if(Some((condition, true)), gap.clone(), sign, false);
        self.require_if(Some((condition, false)), -gap, opposite, false);
        self.compared.insert(key, truth.clone());
        truth
    }

    pub fn equal(&mut self, a: Affine, b: Affine) -> Affine {
        let gap = a - b;
        let truth = self.compare(gap.clone(), Sign::AtMostZero) - self.compare(gap, Sign::Negative);
        self.require(-truth.clone(), Sign::AtMostZero);
        Affine { range: Interval::EITHER, ..truth }.merged()
    }

    fn both(&mut self, a: Affine, b: Affine) -> Affine {
        match (a.value(), b.value()) {
            (Some(x), _) => return (b * x).merged(),
            (_, Some(y)) => return (a * y).merged(),
            _ => {}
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
        if let Some(step) = change.value() {
            return Some(Affine { range, ..otherwise + truth * step });
        }
        if !is_whole && let Some(change) = self.bend(&truth, &change) {
            return Some(Affine { range, ..otherwise + change });
        }
        let value = self.column(Interval::ALL, range, is_whole);
        let condition = self.condition(truth);
        for (branch, taken) in [(then, true), (otherwise, false)] {
            let gap = value.clone() - branch;
            self.require_if(Some((condition, taken)), gap.clone(), Sign::AtMostZero, false);
            self.require_if(Some((condition, taken)), -gap, Sign::AtMostZero, false);
        }
        Some(value)
    }

    /// A truth times a form, if the truth is a comparison and the form a line in what is compared.
    fn bend(&mut self, truth: &Affine, form: &Affine) -> Option<Affine> {
        let (column, holds) = match (&truth.terms[..], truth.constant) {
            (&[(column, 1.0)], 0.0) => (column, true),
            (&[(column, -1.0)], 1.0) => (column, false),
            _ => return None,
        };
        let (condition, gap) = self.tested.get(&column).cloned().filter(|tested| tested.1.is_finite())?;
        let slope = form.ratio_to(&gap)?;
        let jump = (Affine::constant(form.constant) - Affine::constant(slope * gap.constant)).constant;
        let above = self.hinge(gap.clone(), Some(condition));
        Some(if holds { gap - above } else { above } * slope + truth.clone() * jump)
    }

    /// The greater of a merged form and 0. Where a `condition` holds the form is not positive, and elsewhere not
    /// negative; one is given only if the first coefficient is positive.
    fn hinge(&mut self, form: Affine, condition: Option<usize>) -> Affine {
        let (lead, zero) = (form.terms[0].1, Affine::constant(0.0));
        let unit = form.clone().mapped(|x| x / lead, |range| range / Interval::point(lead));
        let part = match self.hinges.get(&unit.key()).cloned() {
            Some(part) => {
                condition.into_iter().for_each(|condition| self.cap(&part, &zero, &unit, condition));
                part
            }
            None => {
                let part = self.upper(zero, unit.clone(), condition);
                self.hinges.entry(unit.key()).or_insert(part).clone()
            }
        };
        if lead > 0.0 { part * lead } else { form - part * lead }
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
            Some(lead) => Affine { range, ..if lead > 0.0 { a } else { b } },
            None if lead.term_count() <= MOST_HINGED => Affine { range, ..b + self.hinge(lead, None) }.merged(),
            None => self.upper(a, b, None),
        })
    }

    /// A column for the greater of two forms, which is the first where the `condition` holds.
    fn upper(&mut self, a: Affine, b: Affine, condition: Option<usize>) -> Affine {
        let value = self.column(Interval::ALL, Interval::binary(Binary::Max, a.range, b.range), false);
        let condition = condition.unwrap_or_else(|| {
            let first = self.binary();
            self.condition(first)
        });
        self.cap(&value, &a, &b, condition);
        for operand in [a, b] {
            self.require(operand - value.clone(), Sign::AtMostZero);
        }
        value
    }

    /// Keeps a value that is at least `a` and `b` down to `a` where a condition holds, and to `b` elsewhere.
    fn cap(&mut self, value: &Affine, a: &Affine, b: &Affine, condition: usize) {
        let lead = a.range - b.range;
        for (operand, taken, behind) in [(a, true, -lead), (b, false, lead)] {
            let excess = Affine { range: Interval::new(0.0, behind.hi.max(0.0)), ..value.clone() - operand.clone() };
            self.require_if(Some((condition, taken)), excess, Sign::AtMostZero, true);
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

/// The value that is picked.
fn weighed(picks: &[Affine], values: &[f64]) -> Affine {
    let sum = picks.iter().zip(values).fold(Affine::constant(0.0), |sum, (pick, &x)| sum + pick.clone() * x);
    let range = values.iter().fold(Interval::EMPTY, |hull, &x| hull.hull(Interval::point(x)));
    Affine { range, ..sum }.merged()
}
