//! A lower bound from convexity.
//!
//! At every solution the objective equals the Lagrangian. If that is convex between the variables' ends, it lies above
//! its tangent plane, whose least value is then a bound. So a row may curve either way, if its multiplier has the
//! sign that suits: a concave law of motion is convex where more of the stock is worth having.

use rustc_hash::FxHashMap;

use super::programme::{Atom, Form, Programme, Source, jet, power};
use super::state::State;
use crate::base::budget::{Budget, Stop};
use crate::expr::{Smooth, Unary};
use crate::interval::{Curve, Interval};
use crate::judge::tolerance::{CANCELLATION, DIGITS, ROOM};
use crate::numeric::dense::dot;
use crate::numeric::symmetric::Symmetric;

/// What is known of an atom or a form between the variables' ends.
#[derive(Clone, Copy)]
struct Shape {
    range: Interval,
    is_convex: bool,
    is_concave: bool,
}

impl Shape {
    fn is_affine(self) -> bool {
        self.is_convex && self.is_concave
    }

    fn times(self, by: f64) -> Shape {
        let (is_convex, is_concave) =
            if by < 0.0 { (self.is_concave, self.is_convex) } else { (self.is_convex, self.is_concave) };
        Shape { range: self.range * Interval::around(by), is_convex, is_concave }
    }

    /// By the rule for a composition.
    fn through(self, curve: Curve) -> Shape {
        let (x, range) = (self.range, curve.value(self.range));
        let slope = match curve {
            Curve::Unary(Unary::Tan | Unary::Asin | Unary::Acos) => None,
            Curve::Power(exponent) if exponent.lo < 0.0 && x.lo < 0.0 && x.hi > 0.0 => None,
            Curve::Power(exponent) => Some(exponent * x.power(exponent - Interval::ONE)),
            Curve::Unary(op) => Some(Interval::slope(op, x, range)),
            Curve::Entropy => Some(Interval::ONE + x.log()),
        };
        let Some((slope, bend)) = slope.zip(curve.bend(x)).filter(|pair| !pair.0.is_empty() && !pair.1.is_empty())
        else {
            return Shape { range, is_convex: false, is_concave: false };
        };
        let keeps = |same: bool, other: bool| (same && (other || slope.lo >= 0.0)) || (other && slope.hi <= 0.0);
        let is_convex = bend.lo >= 0.0 && keeps(self.is_convex, self.is_concave);
        Shape { range, is_convex, is_concave: bend.hi <= 0.0 && keeps(self.is_concave, self.is_convex) }
    }
}

struct Shapes<'a> {
    programme: &'a Programme,
    budget: &'a Budget,
    by_atom: Vec<Shape>,
}

impl<'a> Shapes<'a> {
    /// The variables' ranges hold every solution, and the point.
    fn new(programme: &'a Programme, point: &[f64], budget: &'a Budget) -> Shapes<'a> {
        let mut this = Shapes { programme, budget, by_atom: Vec::with_capacity(programme.atoms.len()) };
        for atom in &programme.atoms {
            let shape = match atom {
                &Atom::Variable(at) => {
                    let variable = &programme.variables[at];
                    let mut range = Interval::new(variable.ends[0], variable.ends[1]);
                    if let Source::Row(row) = variable.source {
                        range = range.meet(this.of_earlier(&programme.rows[row]).range);
                    }
                    Shape { range: range.hull(Interval::point(point[at])), is_convex: true, is_concave: true }
                }
                Atom::Curve(curve, operand) => this.of_earlier(operand).through(*curve),
                Atom::Product([a, b]) => this.of_product(a, b),
            };
            this.by_atom.push(shape);
        }
        this
    }

    /// Of the terms whose atoms have a shape so far. That leaves a variable out of the row that defines it.
    fn of_earlier(&self, form: &Form) -> Shape {
        let constant = Shape { range: Interval::around(form.constant), is_convex: true, is_concave: true };
        let terms = form.terms.iter().filter_map(|&(atom, by)| Some(self.by_atom.get(atom as usize)?.times(by)));
        terms.fold(constant, |sum, term| Shape {
            range: sum.range + term.range,
            is_convex: sum.is_convex && term.is_convex,
            is_concave: sum.is_concave && term.is_concave,
        })
    }

    /// Only `x^a * y^b` has a rule: it is concave if the exponents are positive, and add up to 1 at most.
    fn of_product(&self, a: &Form, b: &Form) -> Shape {
        let root = |form: &Form| match (&form.terms[..], form.constant) {
            (&[(atom, by)], 0.0) => match self.programme.atoms[atom as usize] {
                Atom::Curve(Curve::Power(exponent), _) if exponent.lo > 0.0 => Some((exponent.lo, by)),
                _ => None,
            },
            _ => None,
        };
        let sign = root(a).zip(root(b)).filter(|(a, b)| a.0 + b.0 <= 1.0 + ROOM).map_or(0.0, |(a, b)| a.1 * b.1);
        Shape {
            range: self.of_earlier(a).range * self.of_earlier(b).range,
            is_convex: sign < 0.0,
            is_concave: sign > 0.0,
        }
    }

    /// The two affine factors of a product or a square.
    fn factors(&self, atom: u32) -> Option<[&'a Form; 2]> {
        let factors = match &self.programme.atoms[atom as usize] {
            Atom::Product([a, b]) => [a, b],
            Atom::Curve(curve, a) if *curve == power(2.0) => [a, a],
            _ => return None,
        };
        let is_affine = |form: &&Form| form.terms.iter().all(|term| self.by_atom[term.0 as usize].is_affine());
        factors.iter().all(is_affine).then_some(factors)
    }

    /// Whether a sum of atoms is convex: each by its own shape, or else the quadratic ones together.
    fn is_convex(&self, terms: &[(u32, f64)]) -> Result<bool, Stop> {
        let mut doubtful =
            terms.iter().filter(|&&(atom, by)| !self.by_atom[atom as usize].times(by).is_convex).peekable();
        if doubtful.peek().is_none() {
            return Ok(true);
        }
        Ok(doubtful.all(|term| self.factors(term.0).is_some()) && self.is_semidefinite(terms, None)?)
    }

    /// Whether the quadratic terms make a positive semidefinite form, by a factorisation that allows for rounding.
    /// With `rest`, the form includes the constant and linear terms, as multiples of a variable that is 1.
    fn is_semidefinite(&self, terms: &[(u32, f64)], rest: Option<f64>) -> Result<bool, Stop> {
        const ONE: u32 = u32::MAX;
        let mut entries: FxHashMap<[u32; 2], f64> = FxHashMap::default();
        let mut add = |i: u32, j: u32, entry: f64| {
            *entries.entry([i.min(j), i.max(j)]).or_default() += if i == j { entry } else { entry / 2.0 };
        };
        let parts = |form: &'a Form| form.terms.iter().copied().chain(rest.map(|_| (ONE, form.constant)));
        add(ONE, ONE, rest.unwrap_or(0.0));
        for &(atom, by) in terms {
            match self.factors(atom) {
                Some([a, b]) => parts(a).for_each(|(i, p)| parts(b).for_each(|(j, q)| add(i, j, by * p * q))),
                None if rest.is_none() => {}
                None if self.by_atom[atom as usize].is_affine() => add(atom, ONE, by),
                None => return Ok(false),
            }
        }
        entries.retain(|_, entry| *entry != 0.0);
        let (diagonal, others): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.0[0] == entry.0[1]);
        let places: FxHashMap<u32, u32> = diagonal.iter().map(|entry| entry.0[0]).zip(0..).collect();
        let place = |&([i, j], _): &([u32; 2], f64)| {
            let (i, j) = (*places.get(&i)?, *places.get(&j)?);
            Some([i.min(j), i.max(j)])
        };
        let Some(pairs) = diagonal.iter().chain(&others).map(place).collect() else { return Ok(false) };
        let Some(mut matrix) = Symmetric::new(diagonal.len(), pairs, self.budget)? else {
            return Ok(diagonal.is_empty());
        };
        matrix.entries = diagonal.iter().chain(&others).map(|entry| entry.1).collect();
        let shifts: Vec<f64> = diagonal.iter().map(|entry| CANCELLATION * entry.1).collect();
        Ok(matrix.factor(&shifts) == Some(diagonal.len()))
    }

    /// The row that defines a concave curve's operand, if the two together are convex: a norm, or the log of a sum
    /// of exponentials.
    fn convex_whole(&self, atom: &Atom) -> Result<Option<usize>, Stop> {
        let Atom::Curve(curve, operand) = atom else { return Ok(None) };
        let lone = self.programme.lone_variable(operand).filter(|own| own.1 > 0.0 && operand.constant >= 0.0);
        let Some(&Source::Row(row)) = lone.map(|own| &self.programme.variables[own.0].source) else { return Ok(None) };
        let Form { constant, terms } = &self.programme.rows[row];
        let terms = &terms[..terms.len() - 1];
        let is_exponential = |&(atom, by): &(u32, f64)| match &self.programme.atoms[atom as usize] {
            Atom::Curve(Curve::Unary(Unary::Exp), exponent) => by > 0.0 && self.of_earlier(exponent).is_convex,
            _ => false,
        };
        let is_convex = match *curve {
            Curve::Unary(Unary::Log) => *constant >= 0.0 && terms.iter().all(is_exponential),
            _ => *curve == power(0.5) && self.is_semidefinite(terms, Some(*constant))?,
        };
        Ok(is_convex.then_some(row))
    }

    fn is_lagrangian_convex(&self, state: &State) -> Result<bool, Stop> {
        let (programme, multipliers) = (self.programme, &state.point.multipliers);
        let weigh = |multipliers: &[f64]| {
            let mut weights = vec![0.0; programme.atoms.len()];
            for (form, weight) in programme.rows.iter().zip(multipliers).chain([(&programme.objective, &1.0)]) {
                form.terms.iter().for_each(|&(atom, by)| weights[atom as usize] += weight * by);
            }
            weights
        };
        // A convex whole takes its share of its row's multiplier with it.
        let (mut left, mut wholes) = (multipliers.clone(), Vec::new());
        for (id, weight) in weigh(multipliers).into_iter().enumerate().filter(|own| own.1 > 0.0) {
            if let atom @ Atom::Curve(curve, operand) = &programme.atoms[id]
                && let Some(row) = self.convex_whole(atom)?
            {
                left[row] -= weight * jet(*curve, operand.at(&state.at.values))[1] * operand.terms[0].1;
                left[row] *= f64::from(left[row].abs() > DIGITS * multipliers[row].abs());
                wholes.push(id);
            }
        }
        let mut weights = weigh(&left);
        wholes.into_iter().for_each(|id| weights[id] = weights[id].min(0.0));
        self.is_convex(&(0..).zip(weights).filter(|term| term.1 != 0.0).collect::<Vec<_>>())
    }
}

/// A number that the objective is at least, at every solution. The state is at a stationary point.
pub fn bound(state: &mut State) -> Result<f64, Stop> {
    let programme = state.at.programme;
    let shapes = Shapes::new(programme, &state.point.x, state.budget);
    let by_ranges = shapes.of_earlier(&programme.objective).range.lo;
    // Any multipliers give a bound, and those that should be 0 must not be noise of the wrong sign.
    let noise = f64::EPSILON * f64::EPSILON.sqrt() * state.unit;
    for (multiplier, size) in state.point.multipliers.iter_mut().zip(&state.row_sizes) {
        *multiplier *= f64::from(multiplier.abs() * size > noise);
    }
    if !state.measure() || !shapes.is_lagrangian_convex(state)? {
        return Ok(by_ranges);
    }
    let mut bound = state.at.objective + dot(&state.point.multipliers, &state.at.rows);
    for (j, variable) in programme.variables.iter().enumerate() {
        let (slope, range, x) = (state.slopes[j], shapes.by_atom[variable.atom as usize].range, state.point.x[j]);
        let room = if slope > 0.0 { x - range.lo } else { range.hi - x };
        // A slope that is only rounding would be 0 if the coefficients were off in their last digits.
        let is_rounding = slope.abs() <= CANCELLATION * state.slope_terms[j]
            || (slope.abs() * state.sizes[j] <= 100.0 * noise && state.at.gradient[j] == 0.0);
        bound -= slope.abs() * if is_rounding { room.min(state.sizes[j]) } else { room };
    }
    Ok((bound - ROOM * (state.scale + bound.abs())).max(by_ranges))
}
