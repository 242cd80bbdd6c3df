//! Aggregates whose terms are fresh draws, such as `sum(lognormal(0, 1) for i in 1..n)`.

use super::effects::Fresh;
use super::law::Mass;
use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::expr::{Binary, Id};
use crate::model::{Compound, Kind, Law, Role, domain};
use crate::syntax::ast::{Argument, Binder, Expr, ExprKind, Ident};

/// Up to this many terms are draws like any others, which every engine can take.
const MOST_WRITTEN: f64 = 2000.0;

impl Lowerer<'_> {
    /// Whether a law stands in an expression where a number is wanted.
    fn has_fresh_draw(&self, expr: &Expr) -> bool {
        let mut waiting = vec![expr];
        while let Some(part) = waiting.pop() {
            match &part.kind {
                ExprKind::Call(..) if self.is_law(part) => return true,
                ExprKind::Call(name, given) if matches!(&*name.name, "cdf" | "quantile") => {
                    waiting.extend(given.iter().skip(1).map(|argument| &argument.value))
                }
                kind => kind.parts(|inner| waiting.push(inner)),
            }
        }
        matches!(expr.kind, ExprKind::Table(_))
    }

    /// The aggregate, if its terms are drawn.
    pub(super) fn compound(&mut self, name: &Ident, op: Binary, arguments: &[Argument]) -> Result<Option<Val>> {
        let [Argument { name: None, value: Expr { kind: ExprKind::Each(body, binders), .. } }] = arguments else {
            return Ok(None);
        };
        if !self.has_fresh_draw(body) {
            return Ok(None);
        }
        if self.fresh.is_some() {
            return self.drawn_terms(name, op, arguments, (body, binders)).map(Some);
        }
        if self.context.phase == Phase::Inferring {
            let cell = self.model.placeholder(op.is_logical());
            return Ok(Some(Val::Scalar(self.node_of(cell), self.model.kind(cell))));
        }
        let site = self.model.auxiliary_site().ok_or_else(|| {
            Error::new("this is drawn, and a known value is needed here").with_hint("define it, as in `loss = sum(..)`")
        })?;
        (self.fresh, self.reusable) = (Some(Fresh::at(site)), false);
        let total = self.drawn_terms(name, op, arguments, (body, binders));
        let statement = self.model.sites[site as usize].place.text();
        let defined = statement.split_once('=').map(|parts| parts.0.trim()).filter(|left| !left.contains(['(', ' ']));
        let title: Name = format!("the terms of {}", defined.unwrap_or(&name.name)).into();
        for draw in self.fresh.take().into_iter().flat_map(|fresh| fresh.draws) {
            let cell = self.model.cells(draw)[0];
            self.model.titles.insert(cell, title.clone());
            self.model.auxiliary.unknowns.push((cell, draw));
        }
        total.map(Some)
    }

    fn drawn_terms(&mut self, name: &Ident, op: Binary, all: &[Argument], each: (&Expr, &[Binder])) -> Result<Val> {
        let (body, [binder @ Binder { filter: None, .. }]) = each else { return self.aggregate(name, op, all) };
        let ends = match self.lower(&binder.over, None)? {
            Val::Range(lo, hi, Kind::Number | Kind::Whole) if binder.others.is_empty() => [lo, hi],
            _ => return self.aggregate(name, op, all),
        };
        let is_known = ends.iter().all(|&end| self.level(end) < Level::Unknown);
        if is_known && self.facts[ends[1] as usize].value - self.facts[ends[0] as usize].value < MOST_WRITTEN {
            return self.aggregate(name, op, all);
        }
        let law = self.repeated(op, ends, binder, body)?;
        // It has no density, so it is drawn and never weighed.
        let (mass, support) = (self.num(f64::NAN), domain::REAL);
        let total = self.fresh_draw(None, |_, _| Ok(Mass { law, mass, logarithm: true, support }))?;
        let (total, zero) = (self.as_number(&total)?.0, self.num(0.0));
        Ok(match op.is_logical() {
            true => Val::Scalar(self.binary(Binary::Lt, zero, total), Kind::Bool),
            false => Val::Scalar(total, Kind::Number),
        })
    }

    /// The loop's variable and each draw of its term get cells, which only stand for them inside the law.
    fn repeated(&mut self, op: Binary, ends: [Id; 2], binder: &Binder, body: &Expr) -> Result<Law> {
        let (counter, outer) = (self.model.add_cell(Role::Unknown, f64::NAN, domain::REAL), self.locals.len());
        let index = self.node_of(counter);
        self.locals.push((binder.variable.name.clone(), Val::Scalar(index, Kind::Number)));
        let fresh = self.fresh.replace(Fresh::inside());
        let term = self.drawn_term(body).and_then(|term| match op.is_logical() {
            true => self.as_condition(&term),
            false => self.as_number(&term).map(|number| number.0),
        });
        let draws = std::mem::replace(&mut self.fresh, fresh).and_then(|own| own.inner).unwrap_or_default();
        self.locals.truncate(outer);
        let cells: Vec<_> = draws.iter().filter_map(|draw| self.cell_of(draw.0)).chain([counter]).collect();
        cells.into_iter().for_each(|cell| self.model.roles[cell as usize] = Role::Constant);
        let term = term.map_err(|error| error.or_at(body.span))?;
        if draws.iter().any(|draw| draw.1.any_branch(&|law| matches!(law, Law::Listed(_) | Law::Compound(_)))) {
            return Err(Error::at(body.span, "this cannot be drawn for each of a random number of terms")
                .with_hint("give weights as in `{10: 0.2, 50: 0.8}`, and work out an inner sum's count first"));
        }
        Ok(Law::Compound(Compound { op, ends, index, draws, term }.into()))
    }

    /// A term of an aggregate, where a table of weights is a draw too.
    pub(super) fn drawn_term(&mut self, body: &Expr) -> Result<Val> {
        match body.kind {
            ExprKind::Table(_) if self.fresh.is_some() => self.fresh_draw(None, |this, drawn| this.law(body, drawn)),
            _ => self.lower(body, None),
        }
    }
}
