//! Arithmetic, comparisons and `if`. Operators spread over arrays and families, element by element.

use smallvec::{SmallVec, smallvec};

use super::library::same_length;
use super::{Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, Node, Table, Unary};
use crate::model::{DomainId, Kind, TemplateKind};
use crate::syntax::ast::{Comparison, Expr, Operator};

type Combine<'f, 'a> = &'f mut dyn FnMut(&mut Lowerer<'a>, &Val, &Val) -> Result<Val>;

impl<'a> Lowerer<'a> {
    /// Combines two values, pairing the members of lists and repeating a scalar.
    pub fn spread(&mut self, a: &Val, b: &Val, combine: Combine<'_, 'a>) -> Result<Val> {
        let mut side = |value: &Val| value.is_list().then(|| self.items(value)).transpose();
        let (left, right) = (side(a)?, side(b)?);
        let count = match (&left, &right) {
            (None, None) => return combine(self, a, b),
            (Some(left), Some(right)) => same_length(left.len(), right.len()).map(|()| left.len())?,
            (Some(items), _) | (_, Some(items)) => items.len(),
        };
        let pair = |at| (left.as_ref().map_or(a, |items| &items[at]), right.as_ref().map_or(b, |items| &items[at]));
        let mut one = |(a, b)| stacker::maybe_grow(64 << 10, 1 << 20, || self.spread(a, b, combine));
        (0..count).map(|at| one(pair(at))).collect::<Result<_>>().map(Val::List)
    }

    pub(super) fn map_operand(&mut self, op: Unary, operand: &Expr) -> Result<Val> {
        let value = self.lower(operand, None)?;
        let mapped = self.spread(&value, &value, &mut |this, value, _| {
            let (id, kind) = match op {
                Unary::Not => (this.as_condition(value)?, Kind::Bool),
                _ => (this.as_number(value)?.0, Kind::Number),
            };
            Ok(match (op, this.nodes.nodes()[id as usize]) {
                (Unary::Neg, Node::Num(x)) => Val::Scalar(this.num(-x.get()), kind),
                _ => Val::Scalar(this.unary(op, id), kind),
            })
        });
        mapped.map_err(|error| error.or_at(operand.span))
    }

    pub(super) fn arithmetic(&mut self, op: Binary, a: &Val, b: &Val) -> Result<Val> {
        self.spread(a, b, &mut |this, a, b| {
            if op.is_logical() {
                let (a, b) = (this.as_condition(a)?, this.as_condition(b)?);
                return Ok(Val::Scalar(this.binary(op, a, b), Kind::Bool));
            }
            let ((a, left), (b, right)) = (this.as_number(a)?, this.as_number(b)?);
            let kind = match (op, left, right) {
                (Binary::Sub, Kind::Row(_), Kind::Row(_)) => Kind::Number,
                (Binary::Add | Binary::Sub | Binary::Min | Binary::Max, Kind::Row(_), _) => left,
                (Binary::Add | Binary::Min | Binary::Max, _, Kind::Row(_)) => right,
                _ => Kind::Number,
            };
            Ok(Val::Scalar(this.binary(op, a, b), kind))
        })
    }

    pub(super) fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)]) -> Result<Val> {
        let mut value = self.lower(first, None)?;
        for (operator, operand) in rest {
            let op = match operator {
                Operator::Add => Binary::Add,
                Operator::Sub => Binary::Sub,
                Operator::Mul => Binary::Mul,
                Operator::Div => Binary::Div,
                Operator::Pow => Binary::Pow,
                Operator::And => Binary::And,
                Operator::Or => Binary::Or,
            };
            // `t > 1 and x[t-1] > 0` must not look for an element that is not there.
            if let (true, &Val::Scalar(id, Kind::Bool)) = (op.is_logical(), &value)
                && self.is_static(id)
                && !self.facts[id as usize].value.is_nan()
                && (self.fixed(id, "this condition")? != 0.0) == (op == Binary::Or)
            {
                break;
            }
            let next = self.lower(operand, None)?;
            value = self.arithmetic(op, &value, &next).map_err(|error| error.or_at(first.span.to(operand.span)))?;
        }
        Ok(value)
    }

    /// The kind of a value's scalars, for reading labels against it.
    pub fn likeness(&mut self, value: &Val) -> Option<Kind> {
        match value {
            Val::Scalar(_, kind) => Some(*kind),
            Val::List(items) => self.likeness(items.first()?),
            Val::View { family, .. } => self.model.families[*family].cells().next().map(|cell| self.model.kind(cell)),
            _ => None,
        }
    }

    /// Lowers the two sides of a comparison or an equation, reading labels against the other side.
    pub fn sides(&mut self, left: &Expr, right: &Expr) -> Result<(Val, Val)> {
        let turned = self.is_loose(left) && !self.is_loose(right);
        let (first, second) = if turned { (right, left) } else { (left, right) };
        let first = self.lower(first, None)?;
        let like = self.likeness(&first);
        let second = self.lower(second, like)?;
        Ok(if turned { (second, first) } else { (first, second) })
    }

    /// Two scalars that can be compared.
    pub fn comparable(&mut self, a: &Val, b: &Val) -> Result<[(Id, Kind); 2]> {
        let like = [a, b].map(|value| self.likeness(value));
        let pair = [self.as_scalar(a, like[1])?, self.as_scalar(b, like[0])?];
        match (pair[0].1, pair[1].1) {
            (Kind::Pending, _) | (_, Kind::Pending) | (Kind::Label(_), Kind::Label(_)) => Ok(pair),
            (Kind::Label(domain), _) | (_, Kind::Label(domain)) => {
                Err(Error::new(format!("{} cannot be matched with {}", a.noun(), b.noun()))
                    .with_hint(format!("the labels here are {}", self.model.domain_text(domain))))
            }
            (Kind::Row(from), Kind::Row(to)) if from != to => {
                Ok([(self.same_row(pair[0].0, from, to)?, pair[1].1), pair[1]])
            }
            _ => Ok(pair),
        }
    }

    pub(super) fn compare(&mut self, first: &Expr, rest: &[(Comparison, Expr)]) -> Result<Val> {
        let (mut left, mut all) = (first, None);
        for (comparison, right) in rest {
            let holds = if *comparison == Comparison::In {
                let value = self.lower(left, None)?;
                self.spread(&value, &value, &mut |this, value, _| this.membership(value, right))?
            } else {
                let (a, b) = self.sides(left, right)?;
                self.spread(&a, &b, &mut |this, a, b| this.compare_scalars(*comparison, a, b))?
            };
            all = Some(match all {
                Some(all) => self.arithmetic(Binary::And, &all, &holds)?,
                None => holds,
            });
            left = right;
        }
        all.map_or_else(|| self.lower(first, None), Ok)
    }

    fn compare_scalars(&mut self, comparison: Comparison, a: &Val, b: &Val) -> Result<Val> {
        let [(mut a, left), (mut b, right)] = self.comparable(a, b)?;
        let ordered = !matches!(comparison, Comparison::Eq | Comparison::Ne);
        if let (true, Kind::Label(left), Kind::Label(right)) = (ordered, left, right) {
            let size = |domain| self.model.domain_at(domain).size();
            let domain = if size(left) >= size(right) { left } else { right };
            (a, b) = (self.position_in(a, domain), self.position_in(b, domain));
        }
        let (op, a, b) = match comparison {
            Comparison::Eq | Comparison::In => (Binary::Eq, a, b),
            Comparison::Ne => (Binary::Ne, a, b),
            Comparison::Lt => (Binary::Lt, a, b),
            Comparison::Le => (Binary::Le, a, b),
            Comparison::Gt => (Binary::Lt, b, a),
            Comparison::Ge => (Binary::Le, b, a),
        };
        Ok(Val::Scalar(self.binary(op, a, b), Kind::Bool))
    }

    /// A label's place in a domain, counted from 1.
    pub(super) fn position_in(&mut self, label: Id, domain: DomainId) -> Id {
        let domain = self.model.domain_at(domain);
        let mut positions = vec![f64::NAN; domain.hull().1 as usize + 1];
        domain.values().enumerate().for_each(|(at, label)| positions[label as usize] = at as f64 + 1.0);
        self.lookup(&Table(positions.into()), label)
    }

    pub(super) fn pieces(&mut self, arms: &[(Expr, Expr)], last: &Expr, like: Option<Kind>) -> Result<Val> {
        let (open, last) = self.open_arms(arms, last)?;
        let values: Vec<Val> = open.iter().map(|arm| self.lower(arm.1, like)).collect::<Result<_>>()?;
        let mut value = self.lower(last, like)?;
        for ((condition, _), then) in open.iter().zip(&values).rev() {
            value = self.choose(*condition, then, &value)?;
        }
        Ok(value)
    }

    /// The arms that constants and loop variables leave undecided, and what stands after them.
    pub fn open_arms<'e>(
        &mut self,
        arms: &'e [(Expr, Expr)],
        last: &'e Expr,
    ) -> Result<(Vec<(Id, &'e Expr)>, &'e Expr)> {
        let mut open = Vec::new();
        for (test, then) in arms {
            let condition = self.condition(test)?;
            if !self.is_static(condition) || self.facts[condition as usize].value.is_nan() {
                open.push((condition, then));
            } else if self.fixed(condition, "this condition")? != 0.0 {
                return Ok((open, then));
            }
        }
        Ok((open, last))
    }

    pub(super) fn choose(&mut self, condition: Id, then: &Val, otherwise: &Val) -> Result<Val> {
        self.spread(then, otherwise, &mut |this, a, b| {
            let ((a, left), (b, right)) = (this.as_scalar(a, None)?, this.as_scalar(b, None)?);
            let kind = this.common_kind(left, right)?;
            Ok(Val::Scalar(this.add(Node::If(condition, a, b)), kind))
        })
    }

    /// The kind of something that may be either.
    pub fn common_kind(&mut self, a: Kind, b: Kind) -> Result<Kind> {
        match (a, b) {
            (Kind::Pending, only) | (only, Kind::Pending) => Ok(only),
            _ if a == b => Ok(a),
            (Kind::Label(a), Kind::Label(b)) => Ok(Kind::Label(self.model.join_domains(a, b).unwrap_or(a))),
            (Kind::Label(_), _) | (_, Kind::Label(_)) => Err(Error::new("this mixes labels with numbers")
                .with_hint("make every choice a label, or every choice a number")),
            _ => Ok(Kind::Number),
        }
    }

    /// One template for each conjunct of a condition, or of a list of conditions.
    pub fn conjuncts(&mut self, expr: &Expr) -> Result<Vec<(TemplateKind, SmallVec<[Id; 2]>)>> {
        let value = self.lower(expr, None)?;
        let conditions = self.flatten(value)?;
        let conditions = conditions.iter().rev().map(|condition| self.as_condition(condition));
        let mut waiting: Vec<Id> = conditions.collect::<Result<_>>().map_err(|error| error.or_at(expr.span))?;
        let mut templates = Vec::new();
        while let Some(id) = waiting.pop() {
            match self.nodes.nodes()[id as usize] {
                Node::Binary(Binary::And, a, b) => waiting.extend([b, a]),
                Node::Binary(Binary::Eq, a, b) => {
                    templates.push((TemplateKind::Equation { defines: false }, smallvec![a, b]))
                }
                _ => templates.push((TemplateKind::Relation, smallvec![id])),
            }
        }
        Ok(templates)
    }
}
