//! One run of a claim's rows on balls. It says whether they hold, and how far each equation and each edge is off.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

use super::Claim;
use super::ball::{Ball, Lack, Real};
use super::tolerance::{CANCELLATION, RESIDUAL};
use crate::expr::{Binary, Bits, Expr, Node, Number, Unary, same};
use crate::model::{Cell, Domain, Instance, Origin, TemplateKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Equation {
        is_asked: bool,
    },
    /// The point would be treated otherwise if it lay on this edge, and floats may have taken it to.
    Wanted,
    Edge,
}

/// A quantity that is 0 at a root, a jump, a hole or a domain's end.
pub struct Gap {
    pub role: Role,
    pub size: Real,
}

/// A value, and whether it depends on a real number that a method chose.
#[derive(Clone)]
pub struct Term {
    pub value: Real,
    pub is_sought: bool,
}

pub struct Trial {
    pub cells: FxHashMap<Cell, Term>,
    /// Every run of one claim has the same ones in the same order.
    pub gaps: Vec<Gap>,
    /// How many of them, at the start, are the ends of the chosen unknowns' domains.
    pub ends: usize,
    pub has_failed: bool,
    pub is_vague: bool,
    constants: FxHashMap<Bits, Real>,
}

impl Trial {
    pub fn new(chosen: impl Iterator<Item = (Cell, Real)>) -> Trial {
        let cells = chosen.map(|(cell, value)| (cell, Term { value, is_sought: true })).collect();
        Trial { cells, gaps: Vec::new(), ends: 0, has_failed: false, is_vague: false, constants: FxHashMap::default() }
    }

    /// `chosen` gives the real unknowns that no row defines, and `values` the rest.
    pub fn run(claim: &Claim, values: &[f64], chosen: &[(Cell, Real)]) -> Trial {
        let mut trial = Trial::new(chosen.iter().cloned());
        chosen.iter().for_each(|&(cell, _)| trial.admit(claim.model.domain(cell), trial.cells[&cell].clone()));
        trial.ends = trial.gaps.len();
        claim.rows.iter().for_each(|&row| trial.row(claim, row, values));
        trial
    }

    /// The places of the equations among the gaps.
    pub fn equations(&self) -> Vec<usize> {
        (0..self.gaps.len()).filter(|&at| matches!(self.gaps[at].role, Role::Equation { .. })).collect()
    }

    pub fn holds(&self) -> bool {
        !self.has_failed && !self.is_vague
    }

    fn constant(&mut self, x: f64) -> Term {
        Term {
            value: self.constants.entry(Bits::new(x)).or_insert_with(|| Ball::constant(x)).clone(),
            is_sought: false,
        }
    }

    fn require(&mut self, truth: Result<bool, Lack>) {
        self.has_failed |= matches!(truth, Ok(false) | Err(Lack::Undefined));
        self.is_vague |= truth == Err(Lack::Unknown);
    }

    fn row(&mut self, claim: &Claim, row: Instance, values: &[f64]) {
        let (template, cells) = (claim.model.template(row), claim.model.cells(row));
        let defined = claim.defined_by(row).filter(|cell| !self.cells.contains_key(cell));
        for &cell in cells.iter().filter(|&&cell| (claim.is_open)(cell) && Some(cell) != defined) {
            if !self.cells.contains_key(&cell) {
                let choice = self.constant(values[cell as usize]);
                self.admit(claim.model.domain(cell), choice.clone());
                self.cells.insert(cell, choice);
            }
        }
        let slot = |trial: &mut Trial, slot: usize| match trial.cells.get(&cells[slot]) {
            Some(term) => term.clone(),
            None => trial.constant(values[cells[slot] as usize]),
        };
        let mut roots = self.roots(&template.expr, slot);
        let last = roots.pop().expect("a row has a root");
        match (&template.kind, defined) {
            (_, Some(cell)) => {
                self.admit(claim.model.domain(cell), last.clone());
                self.cells.insert(cell, last);
            }
            (TemplateKind::Equation { .. }, _) => {
                let truth = self.compare(Binary::Eq, &roots[0], &last);
                self.gaps.last_mut().expect("a comparison has a gap").role =
                    Role::Equation { is_asked: claim.model.site(row).origin != Origin::Model };
                self.require(truth);
            }
            (TemplateKind::Relation, _) => self.require(last.value.map(|truth| truth.float != 0.0)),
            _ => {
                let claimed = claim.model.evaluate(row, values, &mut Vec::new());
                let allowed = |ball: &Ball| RESIDUAL * claimed.abs() + CANCELLATION * ball.scale;
                self.require(last.value.map(|ball| (ball.float - claimed).abs() + ball.radius <= allowed(&ball)));
            }
        }
    }

    fn admit(&mut self, domain: &Domain, term: Term) {
        self.require(term.value.as_ref().map(|_| true).map_err(|lack| *lack));
        let (lo, hi) = domain.hull();
        for (end, is_low) in [(lo, true), (hi, false)].into_iter().filter(|end| end.0.is_finite()) {
            let end = self.constant(end);
            let truth =
                if is_low { self.compare(Binary::Le, &end, &term) } else { self.compare(Binary::Le, &term, &end) };
            self.require(truth);
        }
        if !domain.is_real() {
            let x = term.value.as_ref().map_or(f64::NAN, |ball| ball.float);
            let member = self.constant(domain.nearest(x));
            let truth = self.compare(Binary::Eq, &term, &member);
            self.require(truth);
        }
    }

    pub fn roots(&mut self, expr: &Expr, slot: impl Fn(&mut Trial, usize) -> Term) -> Vec<Term> {
        let mut tape: Vec<Term> = Vec::with_capacity(expr.nodes.len());
        for &node in &expr.nodes {
            let at = |id: u32| &tape[id as usize];
            let is_sought = node.operands().any(|id| at(id).is_sought);
            tape.push(match node {
                Node::Num(x) => self.constant(x.get()),
                Node::Slot(number) => slot(self, number as usize),
                Node::Unary(op, a) => Term { value: self.unary(op, at(a)), is_sought },
                Node::Binary(op, a, b) => Term { value: self.binary(op, at(a), at(b)), is_sought },
                Node::If(c, a, b) => match &at(c).value {
                    Ok(truth) => at(if truth.float == 0.0 { b } else { a }).clone(),
                    Err(_) => at(c).clone(),
                },
                Node::Special(op, [a, b, x]) => {
                    let value = both(at(a), at(b)).and_then(|(a, b)| Ball::special(op, [a, b, both(at(x), at(x))?.0]));
                    Term { value, is_sought }
                }
                Node::Lookup(table, index) => match &at(index).value {
                    Ok(index) => self.constant(f64::lookup(&expr.tables[table as usize].0, index.float)),
                    Err(_) => at(index).clone(),
                },
            });
        }
        expr.roots.iter().map(|&root| tape[root as usize].clone()).collect()
    }

    /// The order of two values, whose difference is recorded as a gap. `wants` is told that order, and whether floats
    /// take the values for the same.
    fn order(&mut self, a: &Term, b: &Term, wants: impl Fn(Ordering, bool) -> bool) -> Result<Ordering, Lack> {
        let size = both(a, b).and_then(|(a, b)| a.minus(b));
        let look_alike = both(a, b).is_ok_and(|(a, b)| same(a.float, b.float));
        let order = match &size {
            _ if look_alike && !a.is_sought && !b.is_sought => Ok(Ordering::Equal),
            Ok(size) => size.sign(),
            Err(lack) => Err(*lack),
        };
        let is_wanted = order.is_ok_and(|order| order.is_ne() && wants(order, look_alike));
        let size =
            if order == Ok(Ordering::Equal) && !a.is_sought && !b.is_sought { Ok(Ball::whole(0.0)) } else { size };
        self.gaps.push(Gap { role: if is_wanted { Role::Wanted } else { Role::Edge }, size });
        order
    }

    fn compare(&mut self, op: Binary, a: &Term, b: &Term) -> Result<bool, Lack> {
        let truth = |order: Ordering| f64::binary(op, order as i8 as f64, 0.0) == 1.0;
        let on_edge = truth(Ordering::Equal);
        self.order(a, b, |order, look_alike| truth(order) != on_edge && (on_edge || look_alike)).map(truth)
    }

    /// Records the edge of an operator's domain, where `margin` is 0.
    fn edge(&mut self, margin: Real, is_closed: bool) {
        let is_wanted = is_closed && margin.as_ref().is_ok_and(|margin| margin.sign() == Ok(Ordering::Less));
        self.gaps.push(Gap { role: if is_wanted { Role::Wanted } else { Role::Edge }, size: margin });
    }

    fn step(&mut self, op: Unary, a: &Term) -> Real {
        let (half, one) = (Ball::whole(0.5), Ball::whole(1.0));
        let nearest_edge =
            |a: &Ball| if op == Unary::Round { a.minus(&half)?.rounded().plus(&half) } else { Ok(a.rounded()) };
        let edge = Term { value: a.value.clone().and_then(|a| nearest_edge(&a)), is_sought: false };
        let joins_above =
            op == Unary::Floor || op == Unary::Round && edge.value.as_ref().is_ok_and(|edge| edge.float > 0.0);
        let order = self.order(a, &edge, |order, look_alike| look_alike && order.is_lt() == joins_above)?;
        let (edge, is_above) = (edge.value?, order.is_gt() || order.is_eq() && joins_above);
        let value = match (op, is_above) {
            (Unary::Round, true) => edge.plus(&half),
            (Unary::Round, false) => edge.minus(&half),
            (Unary::Floor, false) => edge.minus(&one),
            (Unary::Ceil, true) => edge.plus(&one),
            _ => Ok(edge),
        };
        value.map(|value| value.rounded())
    }

    fn unary(&mut self, op: Unary, a: &Term) -> Real {
        if matches!(op, Unary::Floor | Unary::Ceil | Unary::Round) {
            return self.step(op, a);
        }
        let margin = a.value.clone().and_then(|a| match op {
            Unary::Tan => a.function(Unary::Cos),
            _ => a.margin(op).unwrap_or(Err(Lack::Undefined)),
        });
        self.edge(margin, matches!(op, Unary::Sqrt | Unary::Asin | Unary::Acos));
        let a = a.value.as_ref().map_err(|lack| *lack)?;
        match op {
            Unary::Not => Ok(Ball::whole(1.0 - a.float)),
            Unary::Abs if a.float >= 0.0 => Ok(a.clone()),
            Unary::Neg | Unary::Abs => Ok(a.negated()),
            _ => a.function(op),
        }
    }

    fn binary(&mut self, op: Binary, a: &Term, b: &Term) -> Real {
        match op {
            _ if op.is_comparison() => return self.compare(op, a, b).map(|truth| Ball::whole(truth.into())),
            Binary::Mod => {
                let quotient = Term { value: self.binary(Binary::Div, a, b), is_sought: a.is_sought || b.is_sought };
                let (turns, (a, b)) = (self.step(Unary::Floor, &quotient)?, both(a, b)?);
                let rest = a.minus(&turns.times(b)?)?;
                // A quotient that the user's rounding alone keeps from being whole leaves nothing.
                return Ok(if (rest.float < 0.0) == (b.float < 0.0) {
                    rest
                } else {
                    Ball { scale: rest.scale, ..Ball::whole(0.0) }
                });
            }
            Binary::Div => self.edge(b.value.clone(), false),
            Binary::Pow => self.edge(a.value.clone(), b.value.as_ref().is_ok_and(|b| b.float.fract() > 0.0)),
            _ => {}
        }
        let (a, b) = both(a, b)?;
        match op {
            Binary::Add => a.plus(b),
            Binary::Sub => a.minus(b),
            Binary::Mul => a.times(b),
            Binary::Div => a.over(b),
            Binary::Pow => a.power(b),
            _ => {
                let taken = if (a.centre < b.centre) == matches!(op, Binary::Min | Binary::And) { a } else { b };
                let may_cross = (a.float - b.float).abs() <= a.radius + b.radius;
                Ok(Ball { radius: if may_cross { a.radius.max(b.radius) } else { taken.radius }, ..taken.clone() })
            }
        }
    }
}

/// What is undefined outweighs what is not known.
fn both<'a>(a: &'a Term, b: &'a Term) -> Result<(&'a Ball, &'a Ball), Lack> {
    match (&a.value, &b.value) {
        (Ok(a), Ok(b)) => Ok((a, b)),
        (Err(Lack::Undefined), _) | (_, Err(Lack::Undefined)) => Err(Lack::Undefined),
        _ => Err(Lack::Unknown),
    }
}
