//! Equations that define a whole family, as `revenue = price * units` does.
//!
//! Such a name takes its indices from the families on the right. They are found from the syntax, since the kinds
//! of the names there are not known until every family is made.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::expression::{Lowerer, Val, spread_arguments};
use super::program::Program;
use super::system::Leaf;
use crate::base::error::Result;
use crate::base::source::Name;
use crate::model::Keys;
use crate::syntax::ast::{Comparison, DeclarationKind, Expr, ExprKind};

/// A part of an expression that would give it its elements, if it were a family.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    expr: &'a Expr,
    /// The name whose indices it would have: its own, or that of a column which it is joined by.
    source: &'a Expr,
    /// Whether a label could stand there, as in `material == wood`.
    may_be_label: bool,
}

fn operands<'a>(expr: &'a Expr, program: &Program) -> Vec<Operand<'a>> {
    let (mut found, mut waiting) = (Vec::new(), vec![Operand { expr, source: expr, may_be_label: true }]);
    while let Some(part) = waiting.pop() {
        let kind = &part.expr.kind;
        let may_be_label = matches!(kind, ExprKind::Compare(..) | ExprKind::If(..));
        let mut add = |expr| waiting.push(Operand { expr, source: expr, may_be_label });
        match kind {
            ExprKind::Name(_) => found.push(part),
            ExprKind::Index(_, indices) => {
                let names = indices.iter().filter(|index| index.as_name().is_some());
                found.extend(names.map(|source| Operand { source, ..part }));
            }
            ExprKind::Negate(_) | ExprKind::Not(_) | ExprKind::Chain(..) | ExprKind::At(..) => kind.parts(add),
            ExprKind::Compare(first, rest) => {
                add(first);
                rest.iter().filter(|side| side.0 != Comparison::In).for_each(|side| add(&side.1));
            }
            ExprKind::If(..) => kind.parts(add),
            ExprKind::Call(name, arguments) if !program.functions.contains_key(&name.name) => {
                spread_arguments(&name.name, arguments).for_each(add);
            }
            _ => {}
        }
    }
    found
}

/// By name, the operands that may give a family its indices.
type Definitions<'a> = FxHashMap<Name, Vec<Operand<'a>>>;

/// The names that an equation defines as a whole family. `shaped` are those that are declared with indices.
pub fn definitions<'a>(leaves: &'a [Leaf], shaped: FxHashSet<Name>, program: &Program) -> Definitions<'a> {
    let mut readers: FxHashMap<Name, Vec<(Name, Operand)>> = FxHashMap::default();
    let mut seen = FxHashSet::default();
    for leaf in leaves.iter().filter(|_| !shaped.is_empty()) {
        let (DeclarationKind::Equation(left, right) | DeclarationKind::Draw(left, right)) = &leaf.declaration.kind
        else {
            continue;
        };
        let Some(name) = left.as_name().and(leaf.name_of(left)).filter(|name| !shaped.contains(name)) else { continue };
        // Only a name's first equation gives it indices.
        if !seen.insert(name.clone()) || !leaf.binders.is_empty() {
            continue;
        }
        for operand in operands(right, program) {
            if let Some(read) = leaf.name_of(operand.source) {
                readers.entry(read).or_default().push((name.clone(), operand));
            }
        }
    }
    // A search in depth, which passes over any operand that would make a name wait for itself.
    let (mut whole, mut open) = (Definitions::default(), FxHashSet::default());
    let mut path: Vec<Name> = shaped.into_iter().collect();
    path.sort();
    while let Some(read) = path.last().cloned() {
        open.insert(read.clone());
        match readers.get_mut(&read).and_then(Vec::pop) {
            Some((name, _)) if open.contains(&name) => {}
            Some((name, operand)) => {
                whole.entry(name.clone()).or_default().push(operand);
                path.push(name);
            }
            None => {
                open.remove(&read);
                path.pop();
            }
        }
    }
    whole.values_mut().for_each(|own| own.sort_by_key(|operand| operand.expr.span.start));
    whole
}

impl Lowerer<'_> {
    /// The indices of the first operand with the most axes, for choice with labels. There are none if all are single.
    pub fn widest(&mut self, operands: &[Operand]) -> Result<Option<Arc<Keys>>> {
        let mut all = Vec::new();
        for &Operand { expr, may_be_label, .. } in operands {
            let value = match &expr.kind {
                ExprKind::Name(name) if may_be_label && self.model.labels.find(name).is_some() => continue,
                ExprKind::Index(base, indices) => {
                    let indices = self.lower(base, None).and_then(|base| self.indices(&base, indices))?;
                    let Some(column) = indices.into_iter().find(Val::is_list) else { continue };
                    column
                }
                _ => self.lower(expr, None)?,
            };
            if value.is_list() {
                all.push(self.element_keys(&value)?);
            }
        }
        Ok(all.into_iter().rev().max_by_key(|keys| (keys.kinds.len(), keys.is_labelled())))
    }
}
