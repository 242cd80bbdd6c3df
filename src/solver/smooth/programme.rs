//! A smooth programme in normal form: linear forms of atoms, each a variable, a curve or a product.
//!
//! An atom has its derivatives in closed form, and shows whether it is convex. Every row is an equation: an
//! inequality is an end of a variable that a row defines.

use std::ops::{Add, Mul, Neg, Sub};

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use crate::expr::{Number, Smooth, Unary};
use crate::interval::{Curve, Interval};

/// How far inside a strict inequality a point is kept, relative to its terms.
const MARGIN: f64 = 1e-12;

/// A constant, plus multiples of atoms.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Form {
    pub(super) constant: f64,
    pub(super) terms: SmallVec<[(u32, f64); 1]>,
}

#[derive(Clone)]
pub(super) enum Atom {
    Variable(usize),
    Curve(Curve, Form),
    Product([Form; 2]),
}

/// Where a variable's first value comes from.
#[derive(Clone)]
pub(super) enum Source {
    Guess,
    /// This row is its definition, less the variable itself.
    Row(usize),
    /// It stands for the greater of two forms, and is only required to be at least both.
    Greater(Box<[Form; 2]>),
}

#[derive(Clone)]
pub(super) struct Variable {
    pub atom: u32,
    pub ends: [f64; 2],
    pub is_strict: [bool; 2],
    /// An end at which a log or a root of it has no slope.
    pub pole: Option<f64>,
    pub guess: f64,
    pub source: Source,
}

/// The least `objective` at which every row is 0. An atom reads only those before it.
#[derive(Clone, Default)]
pub struct Programme {
    pub(super) atoms: Vec<Atom>,
    /// By atom: at most how many variables it reads.
    pub(super) widths: Vec<usize>,
    /// The atom that is the product of two others.
    pub(super) products: FxHashMap<[u32; 2], u32>,
    pub(super) variables: Vec<Variable>,
    pub(super) rows: Vec<Form>,
    pub objective: Form,
}

impl Form {
    pub fn constant(constant: f64) -> Form {
        Form { constant, terms: SmallVec::new() }
    }

    pub(super) fn of_atom(atom: u32) -> Form {
        Form { constant: 0.0, terms: smallvec![(atom, 1.0)] }
    }

    pub fn as_constant(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant)
    }

    /// The same form, with each atom at most once.
    pub(super) fn merged(mut self) -> Form {
        self.terms.sort_unstable_by_key(|term| term.0);
        self.terms.dedup_by(|next, kept| {
            if next.0 == kept.0 {
                kept.1 += next.1;
            }
            next.0 == kept.0
        });
        self.terms.retain(|term| term.1 != 0.0);
        self
    }

    /// `values` is by atom.
    #[inline]
    pub(super) fn at(&self, values: &[f64]) -> f64 {
        self.terms.iter().fold(self.constant, |sum, &(atom, by)| sum + by * values[atom as usize])
    }

    /// The sum of its terms' sizes, without the constant.
    pub(super) fn size_at(&self, values: &[f64]) -> f64 {
        self.terms.iter().map(|&(atom, by)| (by * values[atom as usize]).abs()).sum()
    }
}

impl Add for Form {
    type Output = Form;

    fn add(self, other: Form) -> Form {
        let (mut long, short) = if self.terms.len() < other.terms.len() { (other, self) } else { (self, other) };
        long.constant += short.constant;
        long.terms.extend_from_slice(&short.terms);
        long
    }
}

impl Mul<f64> for Form {
    type Output = Form;

    fn mul(mut self, by: f64) -> Form {
        self.constant *= by;
        self.terms.iter_mut().for_each(|term| term.1 *= by);
        self
    }
}

impl Neg for Form {
    type Output = Form;

    fn neg(self) -> Form {
        self * -1.0
    }
}

impl Sub for Form {
    type Output = Form;

    fn sub(self, other: Form) -> Form {
        self + -other
    }
}

pub(super) fn power(exponent: f64) -> Curve {
    Curve::Power(Interval::point(exponent))
}

/// A curve's value and its first two derivatives.
#[inline]
pub(super) fn jet(curve: Curve, x: f64) -> [f64; 3] {
    match curve {
        Curve::Power(Interval { lo: 2.0, .. }) => [x * x, 2.0 * x, 2.0],
        Curve::Power(Interval { lo: p, .. }) if x == 0.0 => {
            [x.powf(p), p * x.powf(p - 1.0), p * (p - 1.0) * x.powf(p - 2.0)]
        }
        Curve::Power(Interval { lo: p, .. }) => {
            let y = x.powf(p);
            [y, p * y / x, p * (p - 1.0) * y / x / x]
        }
        Curve::Entropy => [x * x.ln(), 1.0 + x.ln(), 1.0 / x],
        Curve::Unary(op) => {
            let y = f64::unary(op, x);
            let slope = f64::slope(op, x, y);
            let bend = match op {
                Unary::Exp | Unary::Sinh | Unary::Cosh => y,
                Unary::Sin | Unary::Cos => -y,
                Unary::Log => -slope / x,
                Unary::Tan => 2.0 * y * slope,
                Unary::Tanh => -2.0 * y * slope,
                Unary::Atan => -2.0 * x * slope * slope,
                Unary::Asin | Unary::Acos => x * slope.powi(3),
                _ => f64::NAN,
            };
            [y, slope, bend]
        }
    }
}

impl Atom {
    #[inline]
    pub fn operands(&self) -> &[Form] {
        match self {
            Atom::Variable(_) => &[],
            Atom::Curve(_, operand) => std::slice::from_ref(operand),
            Atom::Product(factors) => factors,
        }
    }
}

/// The variables at their first values, with the ends that they must keep to.
pub(super) struct Start {
    pub point: Vec<f64>,
    pub ends: Vec<[f64; 2]>,
}

impl Programme {
    pub(super) fn add(&mut self, atom: Atom) -> Form {
        let width: usize = atom.operands().iter().map(|form| self.width(form)).sum();
        self.widths.push(width.max(1));
        self.atoms.push(atom);
        Form::of_atom(self.atoms.len() as u32 - 1)
    }

    pub(super) fn width(&self, form: &Form) -> usize {
        form.terms.iter().map(|term| self.widths[term.0 as usize]).sum()
    }

    pub(super) fn add_variable(&mut self, guess: f64, source: Source) -> Form {
        let (atom, ends) = (self.atoms.len() as u32, [f64::NEG_INFINITY, f64::INFINITY]);
        self.variables.push(Variable { atom, ends, is_strict: [false; 2], pole: None, guess, source });
        self.add(Atom::Variable(self.variables.len() - 1))
    }

    /// The variable and its multiple, if the form has no other term.
    pub(super) fn lone_variable(&self, form: &Form) -> Option<(usize, f64)> {
        let [(atom, by)] = form.terms[..] else { return None };
        if let Atom::Variable(at) = self.atoms[atom as usize] { Some((at, by)) } else { None }
    }

    /// The value at a point of a form that is a variable.
    pub fn read(&self, form: &Form, point: &[f64]) -> Option<f64> {
        self.lone_variable(form).map(|(at, by)| form.constant + by * point[at])
    }

    /// Whether `abs`, `min` or `max` was replaced by inequalities, so that a solution may not be the model's.
    pub fn is_relaxed(&self) -> bool {
        self.variables.iter().any(|variable| matches!(variable.source, Source::Greater(_)))
    }

    /// Starts strictly between the ends. Definitions are followed only if `simulates`, since a recurrence may explode.
    pub(super) fn start(&self, guess: impl Fn(usize) -> f64, simulates: bool) -> Start {
        let mut start = Start { point: Vec::new(), ends: Vec::new() };
        let mut values = vec![0.0; self.atoms.len()];
        for (id, atom) in self.atoms.iter().enumerate() {
            values[id] = match atom {
                Atom::Curve(curve, operand) => jet(*curve, operand.at(&values))[0],
                Atom::Product([a, b]) => a.at(&values) * b.at(&values),
                &Atom::Variable(at) => {
                    let (variable, guess) = (&self.variables[at], guess(at));
                    let (x, terms) = match &variable.source {
                        Source::Row(row) if simulates || guess.is_nan() => {
                            (self.rows[*row].at(&values), self.rows[*row].size_at(&values))
                        }
                        Source::Greater(sides) => (sides[0].at(&values).max(sides[1].at(&values)), 0.0),
                        _ => (guess, 0.0),
                    };
                    let is_sane = x.abs() < 1e50 && terms < 1e50;
                    let (x, ends) = if is_sane { variable.inside(x, terms) } else { variable.inside(1.0, 0.0) };
                    start.point.push(x);
                    start.ends.push(ends);
                    x
                }
            };
        }
        start
    }
}

impl Variable {
    /// A value that is well away from the ends, and those ends with a margin where they are strict.
    fn inside(&self, mut x: f64, terms: f64) -> (f64, [f64; 2]) {
        let mut ends = self.ends;
        for (side, sign) in [(0, 1.0), (1, -1.0)].into_iter().filter(|end| self.ends[end.0].is_finite()) {
            let unit = ends[side].abs().max(terms).max(1.0).min(self.ends[1] - self.ends[0]);
            if self.is_strict[side] {
                ends[side] += sign * MARGIN * unit;
            }
            if sign * (x - ends[side]) < 1e-4 * unit {
                x = ends[side] + sign * 1e-2 * unit;
            }
        }
        (x, ends)
    }
}
