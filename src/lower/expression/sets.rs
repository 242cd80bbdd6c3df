//! Ranges, sets and domains.

use super::labels::Along;
use super::{Lowerer, Val, index::whole};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id, Unary};
use crate::model::family::Source;
use crate::model::{Domain, DomainId, Entity, Kind, domain};
use crate::syntax::ast::{Expr, ExprKind};

impl Lowerer<'_> {
    /// Labels are counted along the axis that the range meets, or else along the first table that has both.
    pub(super) fn range(&mut self, lo: &Expr, hi: &Expr, like: Option<Kind>) -> Result<Val> {
        let like = like.filter(|kind| matches!(kind, Kind::Row(_)));
        let ends = [self.lower(lo, like)?, self.lower(hi, like)?];
        let is_row = |end: &Val| matches!(end, Val::Scalar(_, Kind::Row(_)));
        let axis = match like {
            _ if !ends.iter().any(Val::is_label) => None,
            Some(Kind::Row(axis)) if !ends.iter().any(is_row) => Some(axis),
            _ => self.axis_for(&[&ends[1], &ends[0]])?.or_else(|| {
                let is_text = ends.iter().any(|end| matches!(end, Val::Text(_)));
                self.model.catalogue.tables.first().copied().filter(|_| is_text)
            }),
        };
        let mut end = |value: &Val, expr: &Expr| {
            let end = match axis {
                Some(axis) => self.place(value, Along::rows(axis)),
                None => self.as_number(value).map(|number| number.0),
            };
            end.map_err(|error| error.or_at(expr.span))
        };
        Ok(Val::Range(end(&ends[0], lo)?, end(&ends[1], hi)?, axis.map_or(Kind::Number, Kind::Row)))
    }

    /// The members of a set, or the keys of a table. Bare names are labels, unless they all have values.
    pub(super) fn set_members(&mut self, keys: &[&Expr], like: Option<Kind>) -> Result<Vec<Val>> {
        let is_new = |key: &&Expr| match &key.kind {
            ExprKind::Name(name) => {
                (!self.is_declared(name) && !matches!(&**name, "pi" | "inf")) || self.is_namesake(key)
            }
            kind => matches!(kind, ExprKind::Text(_)),
        };
        let all_variables = keys.iter().all(|key| key.as_name().is_some_and(|name| self.is_variable(name)));
        let open = matches!(like, None | Some(Kind::Pending | Kind::Row(_)));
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
        let keys = self.set_members(&entries.iter().map(|entry| &entry.0).collect::<Vec<_>>(), like)?;
        let weights = entries.iter().map(|entry| self.lower(&entry.1, None)).collect::<Result<Vec<_>>>()?;
        Ok(Val::Table(keys.into_iter().zip(weights).collect()))
    }

    /// Whether a name is both a label and a whole family, which no set can hold.
    fn is_namesake(&self, key: &Expr) -> bool {
        let is_list =
            |entity: &Entity| matches!(*entity, Entity::Family(family) if !self.model.families[family].axes.is_empty());
        self.entity_in(key).is_some_and(is_list)
            && key.as_name().is_some_and(|name| self.model.labels.find(name).is_some())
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

    pub fn domain_of(&mut self, value: &Val) -> Result<DomainId> {
        const END: &str = "the end of a domain";
        let domain = match *value {
            Val::Range(lo, hi, kind) if !matches!(kind, Kind::Row(_)) => {
                Domain::Integers { lo: range_end(self.fixed(lo, END)?)?, hi: range_end(self.fixed(hi, END)?)? }
            }
            _ if let Some(keys) = self.as_set(value).filter(|keys| keys.kinds.len() == 1 && keys.len() > 0) => {
                let domain = self.model.keys_domain(&keys);
                self.model.mark_written(domain, true);
                return Ok(domain);
            }
            _ if self.is_listed(value) => {
                let members = self.values(value)?;
                let mut seen = rustc_hash::FxHashSet::default();
                let values = (0..members.len()).map(|at| members.at(at));
                let values = values.filter(|&x| seen.insert(crate::expr::Bits::new(x))).collect();
                match members.kind() {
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
        let domain = self.model.add_domain(domain);
        self.model.mark_written(domain, true);
        Ok(domain)
    }

    /// Whether a domain is given by its members, and not by its two ends.
    pub(super) fn is_listed(&mut self, value: &Val) -> bool {
        match *value {
            Val::Set(_) | Val::Keys(_) | Val::Range(_, _, Kind::Row(_)) => true,
            Val::View { family, .. } if self.model.families[family].source == Source::Key => true,
            Val::List(ref items) if items.first().is_some_and(Val::is_label) => true,
            _ => value.is_list() && matches!(self.likeness(value), Some(Kind::Label(_) | Kind::Row(_))),
        }
    }

    /// `left in right`, for one value or for each of a list.
    pub(super) fn is_in(&mut self, left: &Expr, right: &Expr) -> Result<Val> {
        let value = self.lower(left, None)?;
        self.spread(&value, &value, &mut |this, value, _| this.membership(value, right))
    }

    /// `value in DOMAIN`
    fn membership(&mut self, value: &Val, domain: &Expr) -> Result<Val> {
        let holds = match self.named_domain(domain) {
            Some(domain::BOOL) => self.as_scalar(value, None).map(|(x, _)| self.lies_in(x, 0.0, 1.0))?,
            Some(_) => self.as_scalar(value, None).map(|(x, _)| self.binary(Binary::Eq, x, x))?,
            None => {
                // The name of a family is that family here, even if it is a label too.
                let like = if self.is_namesake(domain) { None } else { self.likeness(value) };
                let set = self.lower(domain, like)?;
                self.is_member(value, &set).map_err(|error| match set {
                    Val::Set(_) | Val::Range(..) => error,
                    _ => error.or_at(domain.span),
                })?
            }
        };
        Ok(Val::Scalar(holds, Kind::Bool))
    }

    fn is_member(&mut self, value: &Val, set: &Val) -> Result<Id> {
        if let Some(keys) = self.as_set(set) {
            return self.has_key(value, &keys);
        }
        if let Val::Range(lo, hi, axis) = *set {
            let (x, kind) = if axis == Kind::Number { self.as_number(value)? } else { self.as_index(value)? };
            let Kind::Row(axis) = axis else {
                let between = self.between(x, lo, hi);
                return Ok(if matches!(kind, Kind::Whole | Kind::Bool) { between } else { self.and_whole(between, x) });
            };
            if kind == Kind::Row(axis) {
                return Ok(self.between(x, lo, hi));
            }
        }
        if !self.is_listed(set) && !matches!(value, Val::Tuple(_)) {
            let [lo, hi] = self.interval(set)?;
            let x = self.as_number(value)?.0;
            return Ok(self.between(x, lo, hi));
        }
        let mut holds = None;
        for member in self.items(set)? {
            super::library::same_length(value.parts().len(), member.parts().len())?;
            let mut all = None;
            for (own, other) in value.parts().iter().zip(member.parts()) {
                let [(own, _), (other, _)] = self.comparable(own, other)?;
                let equal = self.binary(Binary::Eq, own, other);
                all = Some(all.map_or(equal, |before| self.binary(Binary::And, before, equal)));
            }
            holds = holds.zip(all).map(|(before, all)| self.binary(Binary::Or, before, all)).or(all);
        }
        Ok(holds.unwrap_or_else(|| self.num(0.0)))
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
}

pub(super) fn range_end(x: f64) -> Result<f64> {
    if x.is_infinite() {
        return Ok(x);
    }
    whole(x).map(|x| x as f64).map_err(|_| {
        Error::new(format!("a range runs over whole numbers, but this one ends at {}", phrase::number(x)))
            .with_hint("write `[a, b]` for the real numbers from a to b, or round the end with `floor`")
    })
}
