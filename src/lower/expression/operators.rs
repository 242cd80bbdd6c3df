//! Arithmetic, comparisons and `if`. Operators spread over arrays and families, element by element.

use smallvec::{SmallVec, smallvec};

use super::{Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, Node, Unary};
use crate::model::{Cell, DomainId, Kind, Role, TemplateKind};
use crate::syntax::ast::{Comparison, Expr, ExprKind, Operator};

impl Lowerer<'_> {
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
            if (a.is_label() || b.is_label())
                && let Some(value) = this.step_rows(op, a, b)?
            {
                return Ok(value);
            }
            let (a, b) = (this.as_number(a)?.0, this.as_number(b)?.0);
            Ok(Val::Scalar(this.binary(op, a, b), Kind::Number))
        })
    }

    pub(super) fn chain(&mut self, first: &Expr, rest: &[(Operator, Expr)], like: Option<Kind>) -> Result<Val> {
        // In `cost["2024-03" - 1]`, the step is along the rows of `cost`.
        let is_step = |kind: &Kind| matches!((kind, rest[0].0), (Kind::Row(_), Operator::Add | Operator::Sub));
        let value = self.lower(first, like.filter(is_step))?;
        let mut value = self.row_like(value, like.filter(is_step))?;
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
            Val::Indexed(indexed) => self.likeness(&indexed.list),
            Val::Grid { grid, .. } if matches!(grid.kind, Kind::Label(_) | Kind::Row(_)) => Some(grid.kind),
            Val::Keys(keys) => Some(keys.kinds[0]),
            Val::View { family, .. } => self.model.families[*family]
                .cells()
                .find(|&cell| self.model.role(cell) != Role::Absent)
                .map(|cell| self.model.kind(cell)),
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
        if [a, b].iter().any(|value| matches!(value, Val::Scalar(_, Kind::Row(_)))) {
            return self.comparable_rows(a, b);
        }
        let pair = [self.as_scalar(a, like[1])?, self.as_scalar(b, like[0])?];
        match (pair[0].1, pair[1].1) {
            (Kind::Pending, _) | (_, Kind::Pending) | (Kind::Label(_), Kind::Label(_)) => Ok(pair),
            (Kind::Label(domain), _) | (_, Kind::Label(domain)) => Err(self.mismatch(a, b, domain)),
            _ => Ok(pair),
        }
    }

    pub(super) fn compare(&mut self, first: &Expr, rest: &[(Comparison, Expr)]) -> Result<Val> {
        let (mut left, mut all) = (first, None);
        for (comparison, right) in rest {
            let holds = if *comparison == Comparison::In {
                self.is_in(left, right)?
            } else {
                // A date to compare with need not be among the other side's labels.
                let has_text = [left, right].iter().any(|side| matches!(side.kind, ExprKind::Text(_)));
                let (a, b) = match has_text && !matches!(comparison, Comparison::Eq | Comparison::Ne) {
                    true => (self.lower(left, None)?, self.lower(right, None)?),
                    false => self.sides(left, right)?,
                };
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
        let [a, b] = match comparison {
            Comparison::Eq | Comparison::Ne => self.comparable(a, b)?.map(|side| side.0),
            _ => self.ordered(a, b)?,
        };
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

    pub(super) fn pieces(&mut self, arms: &[(Expr, Expr)], last: &Expr, like: Option<Kind>) -> Result<Val> {
        let (open, last) = match self.open_arms(arms, last) {
            Err(error) => return self.pieces_by_element(arms, last, like)?.ok_or(error),
            Ok(found) => found,
        };
        let (values, mut value) = self.arms(&open, last, |this, arm| this.lower(arm, like))?;
        for ((condition, _), then) in open.iter().zip(&values).rev() {
            value = self.choose(*condition, then, &value)?;
        }
        Ok(value)
    }

    /// An `if` that chooses for each element, if some condition is a list.
    fn pieces_by_element(&mut self, arms: &[(Expr, Expr)], last: &Expr, like: Option<Kind>) -> Result<Option<Val>> {
        let tests: Result<Vec<Val>> = arms.iter().map(|(test, _)| self.lower(test, None)).collect();
        let Some(tests) = tests.ok().filter(|tests| tests.iter().any(Val::is_list)) else { return Ok(None) };
        let mut value = self.lower(last, like)?;
        for (test, (written, then)) in tests.iter().zip(arms).rev() {
            let then = self.lower(then, like)?;
            let pair = |_: &mut Self, test: &Val, then: &Val| Ok(Val::Tuple(vec![test.clone(), then.clone()]));
            let pairs = self.spread(test, &then, &mut { pair })?;
            value = self.spread(&pairs, &value, &mut |this, pair, otherwise| {
                let condition = this.as_condition(&pair.parts()[0]).map_err(|error| error.or_at(written.span))?;
                this.choose(condition, &pair.parts()[1], otherwise)
            })?;
        }
        Ok(Some(value))
    }

    /// Lowers each open arm under its condition, and then what stands after them.
    pub(super) fn arms<T>(
        &mut self,
        open: &[(Id, &Expr)],
        last: &Expr,
        lower: impl Fn(&mut Self, &Expr) -> Result<T>,
    ) -> Result<(Vec<T>, T)> {
        // One earlier condition stands for all: the first that the inputs make true, which rules out what follows.
        let (mut earlier, mut values) = (None, Vec::with_capacity(open.len()));
        for &(test, arm) in open {
            values.push(self.under(earlier, Some(test), |this| lower(this, arm))?);
            earlier = earlier.filter(|&earlier| self.now(earlier) == 1.0).or(Some(test));
        }
        Ok((values, self.under(earlier, None, |this| lower(this, last))?))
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
            let ((a, left), (b, right)) = match (this.as_index(a)?, this.as_index(b)?) {
                (a, b) if a.1 == b.1 || a.1 == Kind::Pending || b.1 == Kind::Pending => (a, b),
                _ => (this.as_scalar(a, None)?, this.as_scalar(b, None)?),
            };
            let kind = this.common_kind(left, right)?;
            Ok(Val::Scalar(this.add(Node::If(condition, a, b)), kind))
        })
    }

    /// The kind of something that may be either.
    pub fn common_kind(&mut self, a: Kind, b: Kind) -> Result<Kind> {
        match (a, b) {
            (Kind::Pending, only) | (only, Kind::Pending) => Ok(only),
            _ if a == b => Ok(a),
            (Kind::Label(a), Kind::Label(b)) if self.is_within(a, b) => Ok(Kind::Label(b)),
            (Kind::Label(a), Kind::Label(b)) => Ok(Kind::Label(self.model.join_domains(a, b).unwrap_or(a))),
            (Kind::Label(_), _) | (_, Kind::Label(_)) => Err(Error::new("this mixes labels with numbers")
                .with_hint("make every choice a label, or every choice a number")),
            _ => Ok(Kind::Number),
        }
    }

    /// Whether a written domain has all the labels of a smaller one, and so should lend them its order.
    fn is_within(&self, own: DomainId, written: DomainId) -> bool {
        let (own, other) = (self.model.domain_at(own), self.model.domain_at(written));
        self.model.catalogue.written.get(&written) == Some(&true)
            && own.size() < other.size()
            && own.values().all(|label| other.contains(label))
    }

    /// The `common_kind` of many, in time that is linear in their labels.
    pub fn kind_of_all(&mut self, kinds: Vec<Kind>) -> Result<Kind> {
        let mut seen = rustc_hash::FxHashSet::default();
        let label = |kind: &Kind| if let Kind::Label(domain) = *kind { Some(domain) } else { None };
        let domains: Vec<DomainId> = kinds.iter().filter_map(label).filter(|&domain| seen.insert(domain)).collect();
        let labels = match domains[..] {
            [] => Kind::Pending,
            [only] => Kind::Label(only),
            _ => {
                let labels: Vec<f64> =
                    domains.iter().flat_map(|&domain| self.model.domain_at(domain).values()).collect();
                Kind::Label(self.model.label_domain(labels))
            }
        };
        kinds.into_iter().filter(|kind| label(kind).is_none()).try_fold(labels, |all, own| self.common_kind(all, own))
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
                // A table may say which rows are observed exactly, and which are censored.
                Node::If(test, then, otherwise) if self.is_from_data(test) && self.has_equation(id) => {
                    waiting.push(if self.fixed(test, "this condition")? != 0.0 { then } else { otherwise })
                }
                _ => templates.push((TemplateKind::Relation, smallvec![id])),
            }
        }
        Ok(templates)
    }

    /// Whether a node is defined, and reads the cells of tables but no other input or unknown.
    fn is_from_data(&self, id: Id) -> bool {
        let is_datum = |slot: usize| {
            let cell = self.bindings[slot].cell();
            cell == Cell::MAX || self.model.observed.contains(&cell)
        };
        self.level(id) == Level::Input
            && !self.facts[id as usize].value.is_nan()
            && self.nodes.finish(&[id]).slots().all(is_datum)
    }

    /// Whether some branch or conjunct of a condition is an equation in an unknown.
    fn has_equation(&self, id: Id) -> bool {
        let mut waiting = vec![id];
        while let Some(id) = waiting.pop() {
            match self.nodes.nodes()[id as usize] {
                Node::Binary(Binary::Eq, ..) if self.level(id) == Level::Unknown => return true,
                Node::Binary(Binary::And, a, b) | Node::If(_, a, b) => waiting.extend([a, b]),
                _ => {}
            }
        }
        false
    }
}
