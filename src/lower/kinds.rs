//! Infers the domain of each unknown that a script left without one, from its equation or its draw.
//!
//! Domains only grow, and the statements are read again until none does.

use super::Program;
use super::expression::{Context, Drawn, Lowerer, Phase, Val};
use super::extent::Extent;
use super::repeat::{Sketch, repeat};
use super::system::Leaf;
use crate::base::error::{Error, Result};
use crate::model::{Cell, DomainId, Kind, Model, domain};
use crate::syntax::ast::{DeclarationKind, Expr, ExprKind, Operator};

/// Enough for any chain of statements that is written in the order of its dependencies, or nearly so.
const MOST_PASSES: usize = 200;

/// After this many passes, a family's elements are taken to be alike. A long chain that runs backward,
/// or through two statements, would otherwise settle by one element in each pass.
const PATIENCE: usize = 8;

/// Whether the expression is a number whatever its names stand for.
fn is_plainly_numeric(expr: &Expr, program: &Program) -> bool {
    match &expr.kind {
        ExprKind::Number(_) | ExprKind::Negate(_) => true,
        ExprKind::Chain(_, rest) => !matches!(rest[0].0, Operator::And | Operator::Or),
        // A long sum would be lowered twice.
        ExprKind::Call(name, _) => &*name.name == "sum" && !program.functions.contains_key("sum"),
        _ => false,
    }
}

/// Whether the expression may be a step from one of a table's labels, as `start + 1` is.
fn may_be_step(model: &Model, expr: &Expr) -> bool {
    let ExprKind::Chain(first, rest) = &expr.kind else { return false };
    matches!((&first.kind, &rest[..]), (ExprKind::Name(_) | ExprKind::Text(_), [(Operator::Add | Operator::Sub, _)]))
        && !model.catalogue.tables.is_empty()
}

pub fn infer(model: &mut Model, leaves: &[Leaf], context: Context) -> Result<()> {
    let mut open: Vec<(&Leaf, usize, &Expr, &Expr)> = Vec::new();
    for leaf in leaves {
        let (left, right) = match &leaf.declaration.kind {
            DeclarationKind::Equation(left, right)
                if !is_plainly_numeric(right, context.program) || may_be_step(model, right) =>
            {
                (left, right)
            }
            DeclarationKind::Draw(left, right) => (left, right),
            _ => continue,
        };
        let name = leaf.targets().first().and_then(|target| leaf.name_of(target));
        if let Some(&crate::model::Entity::Family(family)) = name.and_then(|name| model.names.get(&name)) {
            let has_unknowns = || model.families[family].cells().any(|cell| model.is_unknown(cell));
            open.extend((!model.families[family].has_domain && has_unknowns()).then_some((leaf, family, left, right)));
        }
    }
    let mut cells = Vec::new();
    let context = |leaf| Context { scope: scope_of(leaf), phase: Phase::Inferring, ..context };
    // For each family, how many statements declare it and infer nothing.
    let mut others = vec![0isize; model.families.len()];
    for name in leaves.iter().flat_map(|leaf| leaf.targets().into_iter().filter_map(|target| leaf.name_of(target))) {
        if let Some(&crate::model::Entity::Family(family)) = model.names.get(&name) {
            others[family] += 1;
        }
    }
    open.iter().for_each(|entry| others[entry.1] -= 1);
    for &(leaf, family, left, _) in &open {
        if others[family] == 0 {
            let unknowns = model.families[family]
                .cells()
                .filter(|&cell| model.roles[cell as usize] == crate::model::Role::Unknown);
            unknowns.for_each(|cell| model.domain_ids[cell as usize] = domain::PENDING);
            others[family] = -1;
        }
        if others[family] < 0 {
            continue;
        }
        let lower = |lowerer: &mut Lowerer| {
            let (extra, probes) = lowerer.extent_in(left, family)?;
            Ok(Sketch { templates: Vec::new(), probes, extra })
        };
        repeat(model, context(leaf), &leaf.binders, lower, |model, turn| {
            turn.extra.each_cell(model, family, turn.probes, &mut cells)?;
            cells.retain(|&cell| model.is_unknown(cell));
            cells.iter().for_each(|&cell| model.domain_ids[cell as usize] = domain::PENDING);
            Ok(())
        })
        .map_err(|error| error.or_in(&leaf.declaration.place))?;
    }
    let mut doubtful = false;
    for pass in 1.. {
        let mut grown = None;
        for &(leaf, family, left, right) in &open {
            let is_draw = matches!(leaf.declaration.kind, DeclarationKind::Draw(..));
            let lower = |lowerer: &mut Lowerer| {
                let (extent, probes) = lowerer.extent_in(left, family)?;
                // A fault here either comes from a pending kind or will be met again, when it can be reported.
                let domain = match lowerer.domain_from(right, is_draw) {
                    Err(error) if error.stop().is_some() || (is_draw && !lowerer.met_pending) => return Err(error),
                    domain => domain.unwrap_or(domain::PENDING),
                };
                doubtful |= lowerer.met_pending;
                Ok(Sketch { templates: Vec::new(), probes, extra: (extent, domain) })
            };
            repeat(model, context(leaf), &leaf.binders, lower, |model, turn| {
                let (extent, domain): &(Extent, DomainId) = turn.extra;
                extent.each_cell(model, family, turn.probes, &mut cells)?;
                for &cell in &cells {
                    if model.is_unknown(cell) && model.widen(cell, *domain) {
                        grown = Some((cell, leaf));
                    }
                }
                Ok(())
            })
            .map_err(|error| error.or_in(&leaf.declaration.place))?;
            model.take_auxiliary();
        }
        if pass == PATIENCE && grown.is_some() {
            open.iter().for_each(|entry| model.seed_pending(entry.1));
        }
        match grown.filter(|_| doubtful) {
            Some((cell, leaf)) if pass == MOST_PASSES => {
                let error = Error::new(format!("the domain of `{}` cannot be inferred", model.name(cell)));
                return Err(error.with_hint("declare it, as in `var x in 0..100`").or_in(&leaf.declaration.place));
            }
            // Statements that are written in reverse settle on the way back.
            Some(_) => open.reverse(),
            None => break,
        }
    }
    model.domain_ids.iter_mut().filter(|id| **id == domain::PENDING).for_each(|id| *id = domain::REAL);
    Ok(())
}

fn scope_of<'a>(leaf: &'a Leaf) -> &'a super::system::Scope {
    &leaf.scope
}

impl Lowerer<'_> {
    pub fn domain_from(&mut self, right: &Expr, is_draw: bool) -> Result<DomainId> {
        if is_draw {
            let drawn = Drawn { x: self.num(f64::NAN), declared: None, infer: true };
            let error = match self.with_totals(|this| this.law(right, drawn), |_| Vec::new()) {
                Ok(law) => return Ok(law.support),
                Err(error) => error,
            };
            let elements = self.elements_of_law(&Val::Scalar(drawn.x, Kind::Number), right)?.ok_or(error)?;
            return elements.iter().try_fold(domain::PENDING, |all, element| {
                let own = self.law_of_element(right, element, drawn)?.support;
                Ok(self.model.join_domains(all, own).unwrap_or(own))
            });
        }
        let value = self.with_totals(|this| this.lower(right, None), |_| Vec::new())?;
        let kinds = self.flatten(value)?.into_iter().map(|item| match self.as_index(&item)?.1 {
            Kind::Row(axis) => Ok(Kind::Label(axis)),
            kind => Ok(kind),
        });
        let kinds = kinds.collect::<Result<_>>()?;
        Ok(match self.kind_of_all(kinds)? {
            Kind::Pending => domain::PENDING,
            Kind::Bool => domain::BOOL,
            Kind::Label(domain) => domain,
            _ => domain::REAL,
        })
    }
}

impl Model {
    /// Gives a family's pending cells a domain that holds those of the others.
    fn seed_pending(&mut self, family: usize) {
        let (cells, mut all) = (self.families[family].cells(), domain::PENDING);
        for cell in cells.clone() {
            if self.role(cell) != crate::model::Role::Absent {
                all = self.join_domains(all, self.domain_id(cell)).unwrap_or(all);
            }
        }
        let ids = &mut self.domain_ids[cells.start as usize..cells.end as usize];
        ids.iter_mut().filter(|id| **id == domain::PENDING).for_each(|id| *id = all);
    }

    /// Returns whether the cell's domain grew. A clash of kinds is left for the statement to report.
    #[inline]
    fn widen(&mut self, cell: Cell, domain: DomainId) -> bool {
        let old = self.domain_id(cell);
        self.domain_ids[cell as usize] = self.join_domains(old, domain).unwrap_or(old);
        self.domain_id(cell) != old
    }
}
