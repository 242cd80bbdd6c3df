//! Ranges, sets and domains, and the loops that run over them inside an expression.

use super::{Level, Lowerer, Val, index::whole};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id, Unary};
use crate::model::{Domain, DomainId, Kind, MOST_ELEMENTS, domain, too_many};
use crate::syntax::ast::{Binder, Expr, ExprKind};

/// What a loop runs over.
pub struct Members {
    /// The values, unless they are `count` whole numbers from `first`.
    listed: Option<Vec<f64>>,
    first: f64,
    count: usize,
    pub kind: Kind,
}

impl Members {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_range(&self) -> bool {
        self.listed.is_none()
    }

    pub fn at(&self, position: usize) -> f64 {
        self.listed.as_ref().map_or(self.first + position as f64, |values| values[position])
    }
}

/// A turn of a loop inside an expression, with the condition under which it counts, if that is open.
pub type Visit<'f, 'a> = &'f mut dyn FnMut(&mut Lowerer<'a>, Option<Id>) -> Result<()>;

impl<'a> Lowerer<'a> {
    pub(super) fn range(&mut self, lo: &Expr, hi: &Expr) -> Result<Val> {
        let ends = [self.lower(lo, None)?, self.lower(hi, None)?];
        // Two strings are read in one table: the first that has both.
        let has_all = |table: &usize| {
            ends.iter().all(|end| !matches!(end, Val::Text(text) if self.model.rows[*table].find(text).is_none()))
        };
        let texts = ends.iter().any(|end| matches!(end, Val::Text(_)));
        let table = (0..self.model.rows.len()).find(has_all).or((!self.model.rows.is_empty()).then_some(0));
        let row = ends.iter().filter_map(|end| self.likeness(end)).find(|kind| matches!(kind, Kind::Row(_)));
        let like = row.or(table.filter(|_| texts).map(|table| Kind::Row(table as u32)));
        let mut end = |value: &Val, expr: &Expr| {
            let scalar = self.as_scalar(value, like).map(|(id, kind)| Val::Scalar(id, kind));
            scalar.and_then(|scalar| self.as_number(&scalar)).map_err(|error| error.or_at(expr.span))
        };
        Ok(Val::Range(end(&ends[0], lo)?.0, end(&ends[1], hi)?.0, like.unwrap_or(Kind::Number)))
    }

    /// The members of a set, or the keys of a table. Bare names are labels, unless they all have values.
    pub(super) fn keys(&mut self, keys: &[&Expr], like: Option<Kind>) -> Result<Vec<Val>> {
        let is_new = |key: &&Expr| match &key.kind {
            ExprKind::Name(name) => !self.is_declared(name) && !matches!(&**name, "pi" | "inf"),
            kind => matches!(kind, ExprKind::Text(_)),
        };
        let all_variables = keys.iter().all(|key| key.as_name().is_some_and(|name| self.is_variable(name)));
        let open = matches!(like, None | Some(Kind::Pending));
        let are_labels = open && (all_variables || keys.iter().any(is_new));
        let mut values = Vec::with_capacity(keys.len());
        for key in keys {
            let is_own = |name: &crate::base::source::Name| {
                self.local(name).is_some() || self.context.scope.global(name).is_none()
            };
            values.push(match &key.kind {
                ExprKind::Name(name) if are_labels && !is_own(name) => self.new_label(name),
                _ => self.lower(key, like)?,
            });
        }
        Ok(values)
    }

    pub(super) fn table(&mut self, entries: &[(Expr, Expr)], like: Option<Kind>) -> Result<Val> {
        let keys = self.keys(&entries.iter().map(|entry| &entry.0).collect::<Vec<_>>(), like)?;
        let weights = entries.iter().map(|entry| self.lower(&entry.1, None)).collect::<Result<Vec<_>>>()?;
        Ok(Val::Table(keys.into_iter().zip(weights).collect()))
    }

    /// What a `for` statement runs over. It sizes the model, so it must be constant.
    pub fn loop_members(&mut self, over: &Expr) -> Result<Members> {
        let value = self.lower(over, None)?;
        if let (Val::Range(lo, hi, _), false) = (&value, self.context.phase == super::Phase::Asking) {
            self.sizing(*lo, "the start of a loop", over.span)?;
            self.sizing(*hi, "the end of a loop", over.span)?;
        }
        self.members(&value).map_err(|error| error.or_at(over.span))
    }

    pub fn members(&mut self, value: &Val) -> Result<Members> {
        if let &Val::Range(lo, hi, kind) = value {
            let (lo, hi) = (self.fixed(lo, "the start of a range")?, self.fixed(hi, "the end of a range")?);
            if hi - lo >= MOST_ELEMENTS {
                return Err(too_many("this range"));
            }
            let (first, last) = (range_end(lo)?, range_end(hi)?);
            return Ok(Members { listed: None, first, count: (last - first + 1.0).max(0.0) as usize, kind });
        }
        let (mut values, mut kind) = (Vec::new(), Kind::Pending);
        for item in self.items(value)? {
            let (id, own) = self.as_scalar(&item, None)?;
            values.push(self.fixed(id, "a member of this set")?);
            kind = self.common_kind(kind, own)?;
        }
        let kind = if kind == Kind::Pending { Kind::Number } else { kind };
        Ok(Members { first: 0.0, count: values.len(), listed: Some(values), kind })
    }

    /// `bool` or `real`, unless the script has its own meaning for the word.
    fn named_domain(&self, expr: &Expr) -> Option<DomainId> {
        match &**expr.as_name().filter(|name| !self.is_declared(name))? {
            "bool" => Some(domain::BOOL),
            "real" => Some(domain::REAL),
            _ => None,
        }
    }

    /// The two ends of `[a, b]`.
    pub fn interval(&mut self, value: &Val) -> Result<[Id; 2]> {
        match if value.is_list() { self.items(value)? } else { Vec::new() }.as_slice() {
            [lo, hi] => Ok([self.as_number(lo)?.0, self.as_number(hi)?.0]),
            _ => Err(Error::new(format!("a domain is needed here, but this is {}", value.noun()))
                .with_hint("write `[0, 1]` for real numbers, `0..9` for whole ones, `{a, b, c}`, `bool` or `real`")),
        }
    }

    pub fn domain(&mut self, expr: &Expr, like: Option<Kind>) -> Result<DomainId> {
        if let Some(domain) = self.named_domain(expr) {
            return Ok(domain);
        }
        let value = self.lower(expr, like.filter(|kind| matches!(kind, Kind::Label(_))))?;
        self.domain_of(&value).map_err(|error| error.or_at(expr.span))
    }

    pub(super) fn domain_of(&mut self, value: &Val) -> Result<DomainId> {
        const END: &str = "the end of a domain";
        let domain = match *value {
            Val::Range(lo, hi, _) => {
                Domain::Integers { lo: range_end(self.fixed(lo, END)?)?, hi: range_end(self.fixed(hi, END)?)? }
            }
            Val::Set(_) => {
                let members = self.members(value)?;
                let mut seen = rustc_hash::FxHashSet::default();
                let values = (0..members.len()).map(|at| members.at(at));
                let values = values.filter(|&x| seen.insert(crate::expr::Bits::new(x))).collect();
                match members.kind {
                    Kind::Label(_) => Domain::Labels(values),
                    Kind::Bool if seen.len() == 2 => Domain::Bool,
                    _ => Domain::Numbers(values),
                }
            }
            _ => {
                let [lo, hi] = self.interval(value)?;
                Domain::Real { lo: self.fixed(lo, END)?, hi: self.fixed(hi, END)? }
            }
        };
        let (lo, hi) = domain.hull();
        if lo > hi || lo == f64::INFINITY || hi == f64::NEG_INFINITY {
            return Err(Error::new("this domain is empty").with_hint("give it a value; the smaller end comes first"));
        }
        Ok(self.model.add_domain(domain))
    }

    /// `value in DOMAIN`
    pub(super) fn membership(&mut self, value: &Val, domain: &Expr) -> Result<Val> {
        let (x, kind) = self.as_scalar(value, None)?;
        let holds = match self.named_domain(domain) {
            Some(domain::BOOL) => self.lies_in(x, 0.0, 1.0),
            Some(_) => self.binary(Binary::Eq, x, x),
            None => match self.lower(domain, Some(kind))? {
                Val::Range(lo, hi, _) => {
                    let between = self.between(x, lo, hi);
                    if matches!(kind, Kind::Whole | Kind::Bool) { between } else { self.and_whole(between, x) }
                }
                Val::Set(members) => {
                    let mut holds = None;
                    for member in &members {
                        let [(x, _), (member, _)] = self.comparable(value, member)?;
                        let equal = self.binary(Binary::Eq, x, member);
                        holds = Some(holds.map_or(equal, |before| self.binary(Binary::Or, before, equal)));
                    }
                    holds.unwrap_or_else(|| self.num(0.0))
                }
                other => {
                    let [lo, hi] = self.interval(&other).map_err(|error| error.or_at(domain.span))?;
                    let x = self.as_number(value)?.0;
                    self.between(x, lo, hi)
                }
            },
        };
        Ok(Val::Scalar(holds, Kind::Bool))
    }

    pub(super) fn between(&mut self, x: Id, lo: Id, hi: Id) -> Id {
        let (above, below) = (self.binary(Binary::Le, lo, x), self.binary(Binary::Le, x, hi));
        self.binary(Binary::And, above, below)
    }

    pub(super) fn and_whole(&mut self, condition: Id, x: Id) -> Id {
        let floor = self.unary(Unary::Floor, x);
        let is_whole = self.binary(Binary::Eq, x, floor);
        self.binary(Binary::And, condition, is_whole)
    }

    /// Whether `x` is a whole number between two others.
    pub(super) fn lies_in(&mut self, x: Id, lo: f64, hi: f64) -> Id {
        let (lo, hi) = (self.num(lo), self.num(hi));
        let between = self.between(x, lo, hi);
        self.and_whole(between, x)
    }

    pub(super) fn each(&mut self, binders: &[Binder], open: Option<Id>, visit: Visit<'_, 'a>) -> Result<()> {
        let Some((binder, inner)) = binders.split_first() else { return visit(self, open) };
        let over = self.lower(&binder.over, None)?;
        let listed = matches!(over, Val::Range(..)).then(|| self.members(&over)).transpose();
        let members = listed.map_err(|error| error.or_at(binder.over.span))?;
        let items = if members.is_some() { Ok(Vec::new()) } else { self.items(&over) };
        let mut items = items.map_err(|error| error.or_at(binder.over.span))?;
        if let Val::Set(_) = over {
            // Each label gets the whole set as its domain, so that it can be compared with the others.
            let kind = self.members(&over).map_or(Kind::Number, |members| members.kind);
            for item in items.iter_mut().filter(|_| matches!(kind, Kind::Label(_))) {
                *item = Val::Scalar(self.as_scalar(item, Some(kind))?.0, kind);
            }
        }
        let count = members.as_ref().map_or(items.len(), Members::len);
        let mut items = items.into_iter();
        for at in 0..count {
            self.step()?;
            let member = members.as_ref().map(|members| Val::Scalar(self.num(members.at(at)), members.kind));
            let Some(item) = member.or_else(|| items.next()) else { break };
            self.locals.push((binder.variable.name.clone(), item));
            let turn = match binder.filter.as_ref().map(|filter| self.condition(filter)).transpose()? {
                Some(test) if self.level(test) > Level::Loop => {
                    let both = open.map_or(test, |outer| self.binary(Binary::And, outer, test));
                    self.each(inner, Some(both), visit)
                }
                Some(test) if self.fixed(test, "this condition")? == 0.0 => Ok(()),
                _ => self.each(inner, open, visit),
            };
            self.locals.pop();
            turn?;
        }
        Ok(())
    }

    pub(super) fn comprehension(&mut self, body: &Expr, binders: &[Binder], like: Option<Kind>) -> Result<Val> {
        let mut items = Vec::new();
        self.each(binders, None, &mut |this, open| {
            if open.map_or(Ok(1.0), |test| this.fixed(test, "the condition that sizes an array"))? != 0.0 {
                items.push(this.lower(body, like)?);
            }
            Ok(())
        })?;
        Ok(Val::List(items.into()))
    }
}

fn range_end(x: f64) -> Result<f64> {
    if x.is_infinite() {
        return Ok(x);
    }
    whole(x).map(|x| x as f64).map_err(|_| {
        Error::new(format!("a range runs over whole numbers, but this one ends at {}", phrase::number(x)))
            .with_hint("write `[a, b]` for the real numbers from a to b, or round the end with `floor`")
    })
}
