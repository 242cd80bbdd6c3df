//! Affine arithmetic, after Comba and Stolfi: a mean-value form for every node of an expression.
//!
//! A node is a linear function of symbols that each lie in [-1, 1], give or take an error. The first
//! symbols are the slots. The error of a node that is used twice becomes a symbol too, so it can cancel.
//! The excess of such a form falls with the square of a box's width.

use super::chord::Curve;
use super::{Enclosure, INF, Interval};
use crate::expr::{Binary, Expr, Id, Node, Unary};

const EPSILON: f64 = f64::EPSILON;
/// With more symbols for errors than this in one form, the smaller half are given up.
const MOST_SYMBOLS: usize = 24;
/// Past this many terms in all, nodes get plain intervals.
const MOST_TERMS: usize = 1 << 21;

/// It holds at the points where its node is defined.
#[derive(Clone, Copy, Debug)]
pub struct Form {
    pub centre: f64,
    pub error: f64,
    /// The error and the sizes of the terms.
    pub radius: f64,
    /// About how much of the error is due to rounding.
    noise: f64,
    terms: (u32, u32),
}

impl Form {
    const ZERO: Form = Form { centre: 0.0, error: 0.0, radius: 0.0, noise: 0.0, terms: (0, 0) };
    const ANY: Form = Form { error: INF, radius: INF, ..Form::ZERO };

    fn plain(range: Interval) -> Form {
        if range.is_empty() || !range.is_bounded() {
            return Form::ANY;
        }
        let (centre, error) = range.ball();
        Form { centre, error, radius: error, noise: error.min(8.0 * EPSILON * centre.abs()), terms: (0, 0) }
    }

    pub fn range(&self) -> Interval {
        Interval::new((self.centre - self.radius).next_down(), (self.centre + self.radius).next_up())
    }
}

#[derive(Debug, Default)]
pub struct Affine {
    /// By node: its enclosure, narrowed by its form.
    pub values: Vec<Enclosure>,
    forms: Vec<Form>,
    terms: Vec<(u32, f64)>,
    uses: Vec<u8>,
    /// By symbol: the share of it that is due to rounding.
    shares: Vec<f64>,
}

impl Affine {
    /// Slot `i` of the first `varying` is the centre of its range's ball, plus the radius times symbol `i`.
    pub fn run(&mut self, expr: &Expr, varying: usize, slot: impl Fn(usize) -> Enclosure) {
        self.values.clear();
        self.forms.clear();
        self.terms.clear();
        self.shares.clear();
        self.shares.resize(varying, 0.0);
        self.uses.clear();
        self.uses.resize(expr.nodes.len(), 0);
        for id in expr.nodes.iter().flat_map(|node| node.operands()).chain(expr.roots.iter().copied()) {
            self.uses[id as usize] = self.uses[id as usize].saturating_add(1);
        }
        for (id, &node) in expr.nodes.iter().enumerate() {
            let mut value = node.evaluate(&expr.tables, &self.values, &slot);
            let varies = !value.is_fixed() && !value.range.is_empty() && self.terms.len() < MOST_TERMS;
            let form = if varies { self.form(expr, node, &mut value) } else { None };
            let mut form = match form.filter(|form| form.error < INF) {
                Some(form) => {
                    value = value.narrowed(form.range());
                    let plain = Form::plain(value.range);
                    if form.error > 2.0 * plain.error {
                        Form { noise: form.noise.min(plain.error), ..plain }
                    } else {
                        form
                    }
                }
                None => Form::plain(value.range),
            };
            match node {
                _ if !varies || form.error == INF => {}
                Node::Slot(slot) if (slot as usize) < varying => form = self.named(form, slot),
                _ if self.uses[id] > 1 && form.error > 1e-14 * (form.centre.abs() + form.radius) => {
                    form = self.condensed(form, varying as u32);
                    self.shares.push(form.noise / form.error);
                    form = self.named(form, self.shares.len() as u32 - 1);
                }
                _ => {}
            }
            self.values.push(value);
            self.forms.push(form);
        }
    }

    /// The symbols of a form, in order, with their coefficients.
    pub fn terms(&self, form: &Form) -> &[(u32, f64)] {
        &self.terms[form.terms.0 as usize..form.terms.1 as usize]
    }

    pub fn symbols(&self) -> usize {
        self.shares.len()
    }

    /// About how much of a form's radius is due to rounding.
    pub fn noise(&self, form: &Form) -> f64 {
        self.terms(form).iter().fold(form.noise, |noise, term| noise + term.1.abs() * self.shares[term.0 as usize])
    }

    /// The number of terms that the last run made, which is about its cost.
    pub fn size(&self) -> usize {
        self.terms.len()
    }

    pub fn difference(&mut self, a: Id, b: Id) -> Form {
        self.combine((1.0, self.forms[a as usize]), (-1.0, self.forms[b as usize]), (0.0, 0.0))
    }

    /// The form with its error as the coefficient of a symbol that comes after all of its own.
    fn named(&mut self, form: Form, symbol: u32) -> Form {
        let (mut start, end) = form.terms;
        if end as usize != self.terms.len() {
            start = self.terms.len() as u32;
            self.terms.extend_from_within(form.terms.0 as usize..end as usize);
        }
        self.terms.push((symbol, form.error));
        Form { error: 0.0, noise: 0.0, terms: (start, self.terms.len() as u32), ..form }
    }

    fn condensed(&mut self, form: Form, varying: u32) -> Form {
        let errors = &self.terms(&form)[self.terms(&form).partition_point(|term| term.0 < varying)..];
        if errors.len() < MOST_SYMBOLS {
            return form;
        }
        let mut sizes: Vec<f64> = errors.iter().map(|term| term.1.abs()).collect();
        let median = *sizes.select_nth_unstable_by(errors.len() - MOST_SYMBOLS / 2, f64::total_cmp).1;
        let (start, mut error, mut noise) = (self.terms.len() as u32, form.error, form.noise);
        for at in form.terms.0..form.terms.1 {
            match self.terms[at as usize] {
                (symbol, size) if symbol >= varying && size.abs() <= median => {
                    (error, noise) = ((error + size.abs()).next_up(), noise + size.abs() * self.shares[symbol as usize])
                }
                term => self.terms.push(term),
            }
        }
        Form { error, noise, terms: (start, self.terms.len() as u32), ..form }
    }

    /// `p a + q b`, plus a number in a ball.
    fn combine(&mut self, (p, a): (f64, Form), (q, b): (f64, Form), (shift, slack): (f64, f64)) -> Form {
        let (start, mut sum) = (self.terms.len(), 0.0);
        let ((mut i, i_end), (mut j, j_end)) = (a.terms, b.terms);
        self.terms.reserve((i_end - i + j_end - j) as usize);
        while i < i_end || j < j_end {
            let first = if i < i_end { self.terms[i as usize] } else { (u32::MAX, 0.0) };
            let second = if j < j_end { self.terms[j as usize] } else { (u32::MAX, 0.0) };
            let symbol = first.0.min(second.0);
            let (in_first, in_second) = (first.0 == symbol, second.0 == symbol);
            let size = if in_first { p * first.1 } else { 0.0 } + if in_second { q * second.1 } else { 0.0 };
            (i, j, sum) = (i + u32::from(in_first), j + u32::from(in_second), sum + size.abs());
            self.terms.push((symbol, size));
        }
        let size = p.abs() * (a.centre.abs() + a.radius) + q.abs() * (b.centre.abs() + b.radius) + shift.abs();
        let rounding = 2.0 * EPSILON * size + 1e-300;
        let error = (p.abs() * a.error + q.abs() * b.error + slack + rounding) * (1.0 + 4.0 * EPSILON);
        let radius = (sum + error) * (1.0 + (self.terms.len() - start + 2) as f64 * EPSILON);
        if !(size + radius).is_finite() {
            return Form::ANY;
        }
        let (centre, noise) = (p * a.centre + q * b.centre + shift, p.abs() * a.noise + q.abs() * b.noise + rounding);
        Form { centre, error, radius, noise, terms: (start as u32, self.terms.len() as u32) }
    }

    /// `ab = n a + m b - mn + (a - m)(b - n)`, about the middles of the ranges.
    fn product(&mut self, (a, x): (Form, Interval), (b, y): (Form, Interval)) -> Form {
        let ((m, r), (n, s)) = (x.ball(), y.ball());
        self.combine((n, a), (m, b), (-m * n, r * s + EPSILON * (m * n).abs()))
    }

    /// A function of one operand, with the range that its form gives.
    fn along(&mut self, curve: Curve, (a, x): (Form, Interval)) -> Option<(Form, Interval)> {
        let (slope, offset) = curve.chord(x)?;
        let mut form = self.combine((slope, a), (0.0, Form::ZERO), offset.ball());
        form.noise = form.error.min(form.noise + 4.0 * EPSILON * form.centre.abs());
        Some((form, form.range()))
    }

    fn form(&mut self, expr: &Expr, node: Node, value: &mut Enclosure) -> Option<Form> {
        let at = |id: Id| (self.forms[id as usize], self.values[id as usize].range);
        let (op, ids, (a, x), (b, y)) = match node {
            Node::Unary(Unary::Neg, a) => return Some(self.combine((-1.0, at(a).0), (0.0, Form::ZERO), (0.0, 0.0))),
            Node::Unary(op, a) => return Some(self.along(Curve::Unary(op), at(a))?.0),
            Node::If(c, a, _) if at(c).1 == Interval::ONE => return Some(at(a).0),
            Node::If(c, _, b) if at(c).1 == Interval::ZERO => return Some(at(b).0),
            Node::Binary(op, a, b) => (op, (a, b), at(a), at(b)),
            _ => return None,
        };
        Some(match op {
            Binary::Add => self.combine((1.0, a), (1.0, b), (0.0, 0.0)),
            Binary::Sub => self.combine((1.0, a), (-1.0, b), (0.0, 0.0)),
            Binary::Mul if expr.node(ids.1) == Node::Unary(Unary::Log, ids.0) => {
                *value = value.narrowed(Curve::Entropy.value(x));
                self.along(Curve::Entropy, (a, x))?.0
            }
            Binary::Mul => self.product((a, x), (b, y)),
            Binary::Div => {
                let (inverse, _) = self.along(Curve::Power(-Interval::ONE), (b, y))?;
                self.product((a, x), (inverse, Interval::ONE / y))
            }
            Binary::Pow if y == Interval::point(2.0) => {
                let (m, r) = x.ball();
                let half = (0.5 * r * r) * (1.0 + 2.0 * EPSILON);
                self.combine((2.0 * m, a), (0.0, Form::ZERO), (half - m * m, half + 2.0 * EPSILON * (m * m + half)))
            }
            Binary::Pow if self.values[ids.1 as usize].is_fixed() => self.along(Curve::Power(y), (a, x))?.0,
            Binary::Pow if x.lo > 0.0 => {
                let (logarithm, _) = self.along(Curve::Unary(Unary::Log), (a, x))?;
                let exponent = self.product((logarithm, x.log()), (b, y));
                self.along(Curve::Unary(Unary::Exp), (exponent, exponent.range().meet(x.log() * y)))?.0
            }
            Binary::Min | Binary::Max if x.hi <= y.lo || y.hi <= x.lo => {
                if (x.hi <= y.lo) == (op == Binary::Min) {
                    a
                } else {
                    b
                }
            }
            Binary::Min | Binary::Max => {
                // The mean of the two, and half of their distance.
                let gap = self.combine((1.0, a), (-1.0, b), (0.0, 0.0));
                let (slope, offset) = Curve::Unary(Unary::Abs).chord(gap.range().meet(x - y))?;
                let half = if op == Binary::Max { 0.5 } else { -0.5 };
                let (shift, slack) = (offset * Interval::point(half)).ball();
                let slack = slack + EPSILON * (x.magnitude() + y.magnitude());
                self.combine((0.5 + half * slope, a), (0.5 - half * slope, b), (shift, slack))
            }
            Binary::Mod => {
                let turns = x.turns(y).as_whole()?;
                self.combine((1.0, a), (-turns, b), (0.0, 8.0 * EPSILON * x.magnitude()))
            }
            _ => return None,
        })
    }
}
