//! The rules of a commutative ring, applied in one step. Searching associativity and distributivity
//! pattern by pattern would swamp the e-graph.
//!
//! A class is read as a polynomial, with negative powers, in its atoms: the varying classes that are
//! no sum, product or whole power. Like terms are joined, and the result is written in Horner's form.

use egg::Id;
use smallvec::SmallVec;

use super::graph::{Graph, Op, Purpose};
use crate::expr::{Binary, Unary};

const MOST_TERMS: usize = 64;
const DEEPEST: usize = 24;
/// Completing a square or dividing out a fraction cancels terms of about this relative size, at most.
const GREATEST_SHIFT: f64 = 1e4;

#[derive(Clone)]
struct Monomial {
    /// A class that does not vary.
    coefficient: Id,
    /// Atoms in order, with exponents other than 0.
    powers: SmallVec<[(Id, i32); 3]>,
}

impl Monomial {
    fn exponent(&self, atom: Id) -> i32 {
        self.powers.iter().find(|power| power.0 == atom).map_or(0, |power| power.1)
    }

    fn raise(&mut self, atom: Id, by: i32) {
        match self.powers.binary_search_by_key(&atom, |power| power.0) {
            Ok(at) if self.powers[at].1 + by == 0 => drop(self.powers.remove(at)),
            Ok(at) => self.powers[at].1 += by,
            Err(at) => self.powers.insert(at, (atom, by)),
        }
    }
}

type Polynomial = Vec<Monomial>;

struct Collector<'a> {
    graph: &'a mut Graph,
    /// Whether products of sums are multiplied out. If not, each sum is an atom.
    expand: bool,
    /// Whether some product had a sum in it.
    expandable: bool,
    /// The atoms that may be undefined, and those that may be 0 in a divisor. The result must keep them so.
    partial: Vec<Id>,
    divisors: Vec<Id>,
    /// How many more classes may be read.
    fuel: usize,
}

/// Other forms of a class.
pub fn forms(graph: &mut Graph, class: Id) -> Vec<Id> {
    let mut forms = Vec::new();
    for expand in [false, true] {
        let mut collector =
            Collector { graph, expand, expandable: false, partial: vec![], divisors: vec![], fuel: 600 };
        if let Some(polynomial) = collector.read(class, 0).filter(|terms| collector.keeps_domain(terms)) {
            forms.push(collector.horner(polynomial));
        }
        if expand || !collector.expandable {
            forms.extend(collector.divided_out(class));
            break;
        }
    }
    forms
}

impl Collector<'_> {
    fn constant(&mut self, x: f64) -> Monomial {
        Monomial { coefficient: self.graph.number(x), powers: SmallVec::new() }
    }

    fn atom(&mut self, class: Id) -> Polynomial {
        let (class, mut term) = (self.graph.classes.find(class), self.constant(1.0));
        if !self.graph.facts(class).value.defined {
            self.partial.push(class);
        }
        term.raise(class, 1);
        vec![term]
    }

    fn add(&mut self, sum: &mut Polynomial, term: Monomial) {
        self.graph.fuel = self.graph.fuel.saturating_sub(1 + sum.len() / 16);
        let Some(at) = sum.iter().position(|other| other.powers == term.powers) else {
            return sum.push(term);
        };
        sum[at].coefficient = self.graph.binary(Binary::Add, sum[at].coefficient, term.coefficient);
        if self.graph.facts(sum[at].coefficient).exact() == Some(0.0) {
            sum.remove(at);
        }
    }

    fn multiply(&mut self, left: &Polynomial, right: &Polynomial) -> Option<Polynomial> {
        // A coefficient that may be undefined must not be lost with a factor that came to nothing.
        if left.len() * right.len() > MOST_TERMS || left.is_empty() || right.is_empty() || self.graph.is_full() {
            return None;
        }
        let mut product = Vec::new();
        for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (a, b))) {
            let mut term = a.clone();
            term.coefficient = self.graph.binary(Binary::Mul, a.coefficient, b.coefficient);
            b.powers.iter().for_each(|&(atom, exponent)| term.raise(atom, exponent));
            if term.powers.iter().any(|power| power.1.abs() > 1000) {
                return None;
            }
            self.add(&mut product, term);
        }
        Some(product)
    }

    /// A varying operand of a product. A sum is kept whole unless it is to be multiplied out.
    fn factor(&mut self, class: Id, depth: usize, whole: bool) -> Option<Polynomial> {
        if matches!(self.graph.facts(class).best.op, Op::Binary(Binary::Add | Binary::Sub)) {
            self.expandable |= !whole;
            if whole || !self.expand {
                return Some(self.atom(class));
            }
        }
        let terms = self.read(class, depth + 1)?;
        Some(if whole && terms.len() != 1 { self.atom(class) } else { terms })
    }

    fn reciprocal(&mut self, class: Id, depth: usize) -> Option<Polynomial> {
        let mut term = self.factor(class, depth, true)?.pop()?;
        let one = self.graph.number(1.0);
        term.coefficient = self.graph.binary(Binary::Div, one, term.coefficient);
        for (atom, exponent) in &mut term.powers {
            *exponent = -*exponent;
            if !self.graph.facts(*atom).is_nonzero() {
                self.divisors.push(*atom);
            }
        }
        Some(vec![term])
    }

    fn read(&mut self, class: Id, depth: usize) -> Option<Polynomial> {
        let (mut sum, mut waiting) = (Vec::new(), vec![(class, false)]);
        while let Some((class, negated)) = waiting.pop() {
            self.fuel = self.fuel.checked_sub(1).filter(|_| sum.len() < MOST_TERMS && depth < DEEPEST)?;
            let facts = *self.graph.facts(class);
            let [a, b, _] = facts.best.operands;
            let terms = match facts.best.op {
                _ if facts.is_known() => vec![Monomial { coefficient: class, powers: SmallVec::new() }],
                Op::Unary(Unary::Neg) => {
                    waiting.push((a, !negated));
                    continue;
                }
                Op::Binary(op @ (Binary::Add | Binary::Sub)) => {
                    waiting.extend([(b, negated != (op == Binary::Sub)), (a, negated)]);
                    continue;
                }
                Op::Binary(op @ (Binary::Mul | Binary::Div | Binary::Pow)) => self.product(class, op, a, b, depth)?,
                _ => self.atom(class),
            };
            for mut term in terms {
                if negated {
                    term.coefficient = self.graph.negative(term.coefficient);
                }
                self.add(&mut sum, term);
            }
        }
        Some(sum)
    }

    fn product(&mut self, class: Id, op: Binary, a: Id, b: Id, depth: usize) -> Option<Polynomial> {
        let [first, second] = [a, b].map(|operand| *self.graph.facts(operand));
        if op == Binary::Pow {
            let Some(n) = second.exact().filter(|n| n.fract() == 0.0 && (1.0..=32.0).contains(&n.abs())) else {
                return Some(self.atom(class));
            };
            let base = if n < 0.0 { self.reciprocal(a, depth)? } else { self.factor(a, depth, n > 4.0)? };
            return (1..n.abs() as usize).try_fold(base.clone(), |power, _| self.multiply(&power, &base));
        }
        if op == Binary::Div && second.is_known() {
            let mut terms = self.read(a, depth + 1).filter(|terms| !terms.is_empty())?;
            terms.iter_mut().for_each(|term| term.coefficient = self.graph.binary(Binary::Div, term.coefficient, b));
            return Some(terms);
        }
        let scaled = first.is_known() || second.is_known();
        let mut side = |class| if scaled { self.read(class, depth + 1) } else { self.factor(class, depth, false) };
        let left = side(a)?;
        let right = if op == Binary::Mul { side(b)? } else { self.reciprocal(b, depth)? };
        self.multiply(&left, &right)
    }

    fn keeps_domain(&self, terms: &Polynomial) -> bool {
        self.partial.iter().all(|&atom| terms.iter().any(|term| term.exponent(atom) != 0))
            && self.divisors.iter().all(|&atom| terms.iter().any(|term| term.exponent(atom) < 0))
    }

    /// `value` times a power of an atom.
    fn scaled(&mut self, value: Id, atom: Id, exponent: i32) -> Id {
        let size = self.graph.number(f64::from(exponent.abs()));
        let power = self.graph.binary(Binary::Pow, atom, size);
        self.graph.binary(if exponent < 0 { Binary::Div } else { Binary::Mul }, value, power)
    }

    /// Takes out the atom that most terms share, again and again. Each call has fewer terms or atoms.
    fn horner(&mut self, mut terms: Polynomial) -> Id {
        let mut sum = self.graph.number(0.0);
        loop {
            let shares = |term: &Monomial, (atom, exponent): (Id, i32)| term.exponent(atom) * exponent > 0;
            let count = |power: (Id, i32)| terms.iter().filter(|term| shares(term, power)).count();
            let powers = terms.iter().flat_map(|term| &term.powers).rev();
            let Some(&power) = powers.max_by_key(|&&power| count(power)) else { break };
            let (mut inner, rest): (Polynomial, Polynomial) = terms.into_iter().partition(|term| shares(term, power));
            let atom = power.0;
            let least = inner.iter().map(|term| term.exponent(atom)).min_by_key(|n| n.abs()).unwrap_or(power.1);
            inner.iter_mut().for_each(|term| term.raise(atom, -least));
            let part = self.completed_square(&inner, atom, least).unwrap_or_else(|| {
                let inner = self.horner(inner);
                self.scaled(inner, atom, least)
            });
            (sum, terms) = (self.graph.binary(Binary::Add, sum, part), rest);
        }
        terms.iter().fold(sum, |sum, term| self.graph.binary(Binary::Add, sum, term.coefficient))
    }

    /// The coefficients of `a u + b`, where u is a power of an atom.
    fn line(&mut self, terms: &Polynomial, power: (Id, i32)) -> Option<(Id, Id)> {
        let (mut a, mut b) = (None, self.graph.number(0.0));
        for term in terms {
            match term.powers[..] {
                [] => b = term.coefficient,
                [only] if only == power => a = Some(term.coefficient),
                _ => return None,
            }
        }
        Some((a?, b))
    }

    /// `b / a`, if that is defined and of modest size.
    fn shift(&mut self, a: Id, b: Id) -> Option<Id> {
        let [first, second] = [a, b].map(|class| self.graph.facts(class).value.range);
        let modest = !first.contains(0.0) && (second / first).magnitude() <= GREATEST_SHIFT;
        (modest && self.graph.purpose == Purpose::Enclose).then(|| self.graph.binary(Binary::Div, b, a))
    }

    /// `u (a u + b)` as `a ((u + s)^2 - s^2)`, where `s = b / 2a`.
    fn completed_square(&mut self, inner: &Polynomial, atom: Id, exponent: i32) -> Option<Id> {
        let (a, b) = self.line(inner, (atom, exponent))?;
        let [one, two] = [1.0, 2.0].map(|x| self.graph.number(x));
        let shift = self.shift(a, b)?;
        let (u, shift) = (self.scaled(one, atom, exponent), self.graph.binary(Binary::Div, shift, two));
        let moved = self.graph.binary(Binary::Add, u, shift);
        let [moved, shift] = [moved, shift].map(|base| self.graph.binary(Binary::Pow, base, two));
        let difference = self.graph.binary(Binary::Sub, moved, shift);
        Some(self.graph.binary(Binary::Mul, a, difference))
    }

    /// `(a u + b) / (c u + d)` as `a / c + (b - a d / c) / (c u + d)`. Other factors above stay outside.
    fn divided_out(&mut self, class: Id) -> Option<Id> {
        let quotient = self.graph.facts(class).best;
        let [above, below, _] = (quotient.op == Op::Binary(Binary::Div)).then_some(quotient.operands)?;
        (self.partial, self.divisors) = (vec![], vec![]);
        let (mut numerator, denominator) = (self.read(above, 0)?, self.read(below, 0)?);
        let power = *denominator.iter().find_map(|term| term.powers.first())?;
        let mut others = numerator.first()?.powers.clone();
        others.retain(|other| other.0 != power.0);
        for term in &mut numerator {
            others.iter().for_each(|&(atom, exponent)| term.raise(atom, -exponent));
        }
        let ((a, b), (c, d)) = (self.line(&numerator, power)?, self.line(&denominator, power)?);
        let shift = self.shift(c, d).filter(|_| self.keeps_domain(&denominator))?;
        let (whole, taken) = (self.graph.binary(Binary::Div, a, c), self.graph.binary(Binary::Mul, a, shift));
        let rest = self.graph.binary(Binary::Sub, b, taken);
        let fraction = self.graph.binary(Binary::Div, rest, below);
        let sum = self.graph.binary(Binary::Add, whole, fraction);
        Some(others.into_iter().fold(sum, |value, (atom, exponent)| self.scaled(value, atom, exponent)))
    }
}
