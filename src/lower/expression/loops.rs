//! What a loop runs over, and the loops inside an expression.

use std::sync::Arc;

use smallvec::smallvec;

use super::index::whole;
use super::sets::range_end;
use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id};
use crate::model::{Keys, Kind, Kinds, MOST_ELEMENTS, too_many};
use crate::syntax::ast::{Binder, Comparison, Expr, ExprKind, Operator};

/// A loop with no more members than this tests its condition on each.
const MOST_TESTED: usize = 32;

/// What a loop runs over. Each member has a value for each of the loop's variables.
pub struct Members {
    values: Values,
    count: usize,
    pub kinds: Kinds,
}

enum Values {
    /// Whole numbers, from this one.
    Range(f64),
    Listed(Vec<f64>),
    Keys(Arc<Keys>),
}

impl Members {
    fn listed(values: Vec<f64>, kinds: Kinds) -> Members {
        Members { count: values.len() / kinds.len(), values: Values::Listed(values), kinds }
    }

    fn of_keys(keys: Arc<Keys>) -> Members {
        let (count, kinds) = (keys.len(), keys.kinds.clone());
        Members { values: keys.start().map_or(Values::Keys(keys), |start| Values::Range(start as f64)), count, kinds }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_range(&self) -> bool {
        matches!(self.values, Values::Range(_))
    }

    pub fn kind(&self) -> Kind {
        self.kinds[0]
    }

    pub fn at(&self, position: usize) -> f64 {
        self.part(position, 0)
    }

    #[inline]
    pub fn part(&self, position: usize, part: usize) -> f64 {
        match &self.values {
            Values::Range(first) => first + position as f64,
            Values::Listed(values) => values[position * self.kinds.len() + part],
            Values::Keys(keys) => keys.at(position)[part] as f64,
        }
    }

    /// The positions of the members that have this value in one of their parts.
    fn with(&self, part: usize, value: i64, positions: &mut Vec<usize>) {
        match &self.values {
            Values::Range(first) => {
                positions.extend(usize::try_from(value - *first as i64).ok().filter(|&at| at < self.count))
            }
            Values::Keys(keys) => positions.extend(keys.with(part, value)),
            Values::Listed(_) => positions.extend((0..self.count).filter(|&at| self.part(at, part) == value as f64)),
        }
    }
}

/// A turn of a loop inside an expression, with the condition under which it counts, if that is open.
pub type Visit<'f, 'a> = &'f mut dyn FnMut(&mut Lowerer<'a>, Option<Id>) -> Result<()>;

impl<'a> Lowerer<'a> {
    /// What a `for` statement runs over. It sizes the model, so it must be constant.
    pub fn loop_members(&mut self, binder: &Binder) -> Result<Members> {
        let (value, span) = (self.lower(&binder.over, None)?, binder.over.span);
        if let (Val::Range(lo, hi, _), false) = (&value, self.context.phase == Phase::Asking) {
            self.sizing(*lo, "the start of a loop", span)?;
            self.sizing(*hi, "the end of a loop", span)?;
        }
        let members = self.members(&value).map_err(|error| error.or_at(span))?;
        if members.len() == 0 {
            return Ok(Members::listed(Vec::new(), binder.variables().map(|_| Kind::Number).collect()));
        }
        check_width(binder, members.kinds.len())?;
        Ok(self.narrowed(members, binder))
    }

    pub fn members(&mut self, value: &Val) -> Result<Members> {
        if let &Val::Range(lo, hi, kind) = value {
            let (lo, hi) = (self.fixed(lo, "the start of a range")?, self.fixed(hi, "the end of a range")?);
            if hi - lo >= MOST_ELEMENTS {
                return Err(too_many("this range"));
            }
            let (first, last) = (range_end(lo)?, range_end(hi)?);
            let count = (last - first + 1.0).max(0.0) as usize;
            return Ok(Members { values: Values::Range(first), count, kinds: smallvec![kind] });
        }
        if let Some(keys) = self.as_keys(value) {
            return Ok(Members::of_keys(keys));
        }
        let items = self.items(value)?;
        let width = items.first().map_or(1, Val::width);
        let parts: Vec<&[Val]> = items.iter().map(Val::parts).collect();
        if parts.iter().any(|parts| parts.len() != width) {
            return Err(Error::new("these tuples differ in length").with_hint("give each as many parts as the first"));
        }
        let (mut values, mut kinds) = (vec![0.0; items.len() * width], Kinds::new());
        for part in 0..width {
            let (ids, kind) = self.alike(&parts.iter().map(|parts| &parts[part]).collect::<Vec<_>>())?;
            for (position, id) in ids.into_iter().enumerate() {
                values[position * width + part] = self.fixed(id, "a member of this set")?;
            }
            if let (Kind::Label(domain), Val::Set(_) | Val::List(_) | Val::Grid { .. }) = (kind, value) {
                self.model.mark_written(domain, false);
            }
            kinds.push(if kind == Kind::Pending { Kind::Number } else { kind });
        }
        Ok(Members::listed(values, kinds))
    }

    /// Some scalars, as nodes of one kind.
    fn alike(&mut self, items: &[&Val]) -> Result<(Vec<Id>, Kind)> {
        let mut scalars = items.iter().map(|item| self.as_index(item)).collect::<Result<Vec<_>>>()?;
        if scalars.windows(2).any(|pair| pair[0].1 != pair[1].1) {
            scalars = items.iter().map(|item| self.as_scalar(item, None)).collect::<Result<_>>()?;
        }
        let (ids, kinds): (Vec<Id>, Vec<Kind>) = scalars.into_iter().unzip();
        Ok((ids, self.kind_of_all(kinds)?))
    }

    /// The members as values that a cell may hold. A column of labels gives each once.
    pub fn values(&mut self, value: &Val) -> Result<Members> {
        let members = match self.as_set(value) {
            Some(keys) => Members::of_keys(keys),
            None => self.members(value)?,
        };
        match members.kinds[..] {
            [Kind::Row(axis)] => {
                let label = |at| {
                    let place = self.num(members.at(at));
                    self.label_of(place, axis).map(|label| self.now(label))
                };
                let labels = (0..members.len()).map(label).collect::<Result<Vec<f64>>>()?;
                let domain = self.model.label_domain(labels.iter().copied());
                Ok(Members::listed(labels, smallvec![Kind::Label(domain)]))
            }
            [_] => Ok(members),
            _ => Err(Error::new("single values are needed here, but these are tuples")
                .with_hint("take one axis, as in `keys(cost, 1)`")),
        }
    }

    /// The members that the loop's condition can hold for, where an index finds them without testing each.
    fn narrowed(&mut self, members: Members, binder: &Binder) -> Members {
        let may_narrow = members.len() > MOST_TESTED && members.kinds.len() == 1 + binder.others.len();
        let test = binder.filter.as_ref().filter(|_| may_narrow).map(first_conjunct);
        let Some((part, kind, values)) = test.and_then(|test| self.candidates(&members, binder, test)) else {
            return members;
        };
        let (own, mut positions) = (members.kinds[part], Vec::new());
        let is_label = |kind| matches!(kind, Kind::Row(_) | Kind::Label(_));
        if matches!(members.values, Values::Listed(_)) || is_label(kind) != is_label(own) {
            return members;
        }
        for value in values {
            self.model.moved(value, kind, own).into_iter().for_each(|own| members.with(part, own, &mut positions));
        }
        positions.sort_unstable();
        let parts = positions.iter().flat_map(|&at| (0..members.kinds.len()).map(move |part| (at, part)));
        Members::listed(parts.map(|(at, part)| members.part(at, part)).collect(), members.kinds.clone())
    }

    /// For `v == e`, `column[v] == e` and `(e, v) in keys(..)`: which variable v is, and the values that it can have.
    fn candidates(&mut self, members: &Members, binder: &Binder, test: &Expr) -> Option<(usize, Kind, Vec<i64>)> {
        let ExprKind::Compare(left, rest) = &test.kind else { return None };
        let variable = |expr: &Expr| binder.variables().position(|own| Some(&own.name) == expr.as_name());
        let (own, other) = match (&left.kind, &rest[..]) {
            (ExprKind::Tuple(pair), [(Comparison::In, keys)]) if pair.len() == 2 && !mentions(keys, binder) => {
                let side = pair.iter().position(|part| variable(part).is_some())?;
                let (value, kind) = self.outer_value(&pair[1 - side], binder)?;
                let Ok(Val::Keys(keys)) = self.lower(keys, None) else { return None };
                let place =
                    self.model.moved(value, kind, *keys.kinds.get(1 - side).filter(|_| keys.kinds.len() == 2)?)?;
                let values = keys.with(1 - side, place).iter().map(|&position| keys.at(position)[side]);
                return Some((variable(&pair[side])?, keys.kinds[side], values.collect()));
            }
            (_, [(Comparison::Eq, right)]) if mentions(left, binder) => (&**left, right),
            (_, [(Comparison::Eq, right)]) => (right, &**left),
            _ => return None,
        };
        // A literal is met once, and is better tested, in case it is misspelt.
        let (value, kind) = (!self.is_loose(other)).then(|| self.outer_value(other, binder))??;
        if let Some(part) = variable(own) {
            return Some((part, kind, vec![value]));
        }
        let ([index], family) = (own.as_element()?.1, self.family_in(own)?) else { return None };
        let (part, rows) = (variable(index)?, self.model.family_keys(family, None));
        let is_over_column = match &members.values {
            Values::Range(first) => rows.start() == Some(*first as i64) && rows.len() == members.len(),
            Values::Keys(keys) => keys.is_same(&rows),
            Values::Listed(_) => false,
        };
        let groups = (is_over_column && rows.is_data).then(|| self.groups(family))??;
        let is_full = groups.is_full;
        (is_full && groups.values.is_labelled() == matches!(kind, Kind::Row(_) | Kind::Label(_))).then_some(())?;
        let group = self.model.moved(value, kind, groups.values.kinds[0]).and_then(|at| groups.values.position(&[at]));
        Some((part, members.kinds[part], group.map_or(Vec::new(), |group| groups.rows[group].clone())))
    }

    /// The whole value of an expression that is the same on every turn of a loop.
    fn outer_value(&mut self, expr: &Expr, binder: &Binder) -> Option<(i64, Kind)> {
        let value = (!mentions(expr, binder) && expr.depth < 8).then(|| self.lower(expr, None).ok())??;
        let (id, kind) = self.as_index(&value).ok().filter(|&(id, _)| self.is_static(id))?;
        let value = whole(self.fixed(id, "this key").ok()?).ok()?;
        // A place past the ends of its axis has no label to look for.
        (!matches!(kind, Kind::Row(axis) if self.model.label_at(axis, value).is_none())).then_some((value, kind))
    }

    pub(super) fn each(&mut self, binders: &[Binder], open: Option<Id>, visit: Visit<'_, 'a>) -> Result<()> {
        let Some((binder, inner)) = binders.split_first() else { return visit(self, open) };
        let over = self.lower(&binder.over, None)?;
        let placed = |error: Error| error.or_at(binder.over.span);
        if matches!(over, Val::Range(..)) || self.as_keys(&over).is_some() {
            let members = self.members(&over).map_err(placed)?;
            let members = self.narrowed(members, binder);
            for at in 0..members.len() {
                let mut part = |part: usize| Val::Scalar(self.num(members.part(at, part)), members.kinds[part]);
                let item = if let [_] = members.kinds[..] {
                    part(0)
                } else {
                    Val::Tuple((0..members.kinds.len()).map(part).collect())
                };
                self.turn(binder, item, inner, open, visit)?;
            }
            return Ok(());
        }
        let mut items = self.items(&over).map_err(placed)?;
        // Each label gets the whole set as its domain, so that it can be compared with the others.
        if let Val::Set(_) = over
            && let Ok(&[kind @ Kind::Label(_)]) = self.members(&over).map(|members| members.kinds).as_deref()
        {
            for item in &mut items {
                *item = Val::Scalar(self.as_scalar(item, Some(kind))?.0, kind);
            }
        }
        items.into_iter().try_for_each(|item| self.turn(binder, item, inner, open, visit))
    }

    fn turn(
        &mut self,
        binder: &Binder,
        item: Val,
        inner: &[Binder],
        open: Option<Id>,
        visit: Visit<'_, 'a>,
    ) -> Result<()> {
        self.step()?;
        let outer = self.locals.len();
        if binder.others.is_empty() {
            self.locals.push((binder.variable.name.clone(), item));
        } else {
            check_width(binder, item.width())?;
            self.locals.extend(binder.variables().map(|variable| variable.name.clone()).zip(item.parts().to_vec()));
        }
        let turn =
            binder.filter.as_ref().map(|filter| self.condition(filter)).transpose().and_then(|test| match test {
                Some(test) if self.level(test) > Level::Loop => {
                    let both = open.map_or(test, |outer| self.binary(Binary::And, outer, test));
                    self.under(None, Some(test), |this| this.each(inner, Some(both), visit))
                }
                Some(test) if self.fixed(test, "this condition")? == 0.0 => Ok(()),
                _ => self.each(inner, open, visit),
            });
        self.locals.truncate(outer);
        turn
    }

    pub(super) fn comprehension(&mut self, body: &Expr, binders: &[Binder], like: Option<Kind>) -> Result<Val> {
        let (mut items, mut places) = (Vec::new(), Vec::new());
        self.each(binders, None, &mut |this, open| {
            if open.map_or(Ok(1.0), |test| this.fixed(test, "the condition that sizes an array"))? != 0.0 {
                places.extend(this.local(&binders[0].variable.name).cloned().filter(|_| binders.len() == 1));
                items.push(this.lower(body, like)?);
            }
            Ok(())
        })?;
        // A list with an item for each of a family's labels has those labels too.
        let over_keys = matches!(binders, [Binder { others, over, .. }] if others.is_empty() && !matches!(over.kind, ExprKind::Range(..)));
        let frame = match places.first() {
            Some(&Val::Scalar(_, axis @ Kind::Row(_))) => {
                let place = |own: &Val| match *own {
                    Val::Scalar(id, kind) if kind == axis && self.level(id) == Level::Constant => {
                        Some(self.now(id) as i64)
                    }
                    _ => None,
                };
                let places = places.iter().map(place).collect::<Option<Vec<i64>>>();
                let places = places.filter(|places| places.is_sorted_by(|a, b| a < b));
                places.map(|places| super::pair::Frame {
                    keys: Arc::new(Keys::along(axis, places)),
                    is_slice: !over_keys,
                })
            }
            _ => None,
        };
        Ok(Val::framed(frame, items))
    }
}

fn check_width(binder: &Binder, width: usize) -> Result<()> {
    let given = 1 + binder.others.len();
    if given == width {
        return Ok(());
    }
    let (given, width) = (phrase::count(given, "variable"), phrase::count(width, "part"));
    Err(Error::at(
        binder.variable.span.to(binder.over.span),
        format!("this loop has {given}, and each member has {width}"),
    )
    .with_hint("write `for p, m in keys(cost)` for pairs, or `for p in keys(cost, 1)` for one axis"))
}

fn first_conjunct(test: &Expr) -> &Expr {
    match &test.kind {
        ExprKind::Chain(first, rest) if rest[0].0 == Operator::And => first,
        _ => test,
    }
}

/// Whether an expression has the name of one of a loop's variables in it.
fn mentions(expr: &Expr, binder: &Binder) -> bool {
    let mut waiting = vec![expr];
    while let Some(part) = waiting.pop() {
        if binder.variables().any(|variable| Some(&variable.name) == part.as_name()) {
            return true;
        }
        part.kind.parts(|inner| waiting.push(inner));
    }
    false
}
