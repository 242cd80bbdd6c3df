//! The cells that an expression names, and the values that go to them.

use rustc_hash::FxHashMap;

use super::index::Reach;
use super::view::Prefix;
use super::{Level, Lowerer, Val, miscounted};
use crate::base::error::Result;
use crate::expr::Id;
use crate::model::{Cell, Entity, Kind, Role};
use crate::syntax::ast::Expr;

impl Lowerer<'_> {
    /// The cells of a name, an element or a slice at known indices, whether or not they have values.
    /// Any other expression gives `None`, and so does an element that a label's value picks.
    pub fn cells(&mut self, expr: &Expr) -> Result<Option<Vec<Cell>>> {
        self.views(expr, false)?.map(|views| self.cells_in(views).map_err(|error| error.or_at(expr.span))).transpose()
    }

    /// Like `cells`, for what is to be changed.
    pub fn target_cells(&mut self, expr: &Expr) -> Result<Option<Vec<Cell>>> {
        self.views(expr, true)?.map(|views| self.cells_in(views).map_err(|error| error.or_at(expr.span))).transpose()
    }

    /// What an expression names, as views that are not read.
    fn views(&mut self, expr: &Expr, is_target: bool) -> Result<Option<Val>> {
        let value = match self.entity_in(expr).cloned() {
            Some(Entity::Family(family)) => Val::View { family, prefix: Prefix::new() },
            Some(Entity::Range(families)) if is_target || expr.as_name().is_some() => {
                Val::List(families.iter().map(|&family| Val::View { family, prefix: Prefix::new() }).collect())
            }
            Some(Entity::Table(table)) if is_target => self.sheet(&table)?,
            _ => return Ok(None),
        };
        let exprs = expr.as_element().map_or(&[][..], |element| element.1);
        let views = self.indices(&value, exprs).and_then(|indices| {
            for index in self.flatten(Val::List(indices.as_slice().into()))? {
                let Val::Scalar(id, kind) = index else { continue };
                let is_picked = matches!(kind, Kind::Label(_))
                    && !is_target
                    && (self.is_choice(id, &value) || !self.is_labelled(&value));
                if self.level(id) == Level::Unknown || is_picked {
                    return Ok(None);
                }
            }
            self.subscript(&value, &indices, Reach::Cells).map(Some)
        });
        match views {
            Err(_) if self.total(&value, exprs)?.is_some() => Ok(None),
            views => views.map_err(|error| error.or_at(expr.span)),
        }
    }

    /// Whether a node is an input that takes one of several labels, so that what it picks is better named as written.
    fn is_choice(&self, id: Id, among: &Val) -> bool {
        let cell = self.cell_of(id);
        let family = cell.and_then(|cell| self.model.family_of(cell));
        let picks_row = self.measure(among).0 && family.is_none_or(|family| family.has_domain || family.is_data());
        self.level(id) == Level::Input
            && (picks_row || cell.is_some_and(|cell| self.model.catalogue.swept.contains(&cell)))
    }

    fn cells_in(&mut self, views: Val) -> Result<Vec<Cell>> {
        let (mut cells, mut waiting) = (Vec::new(), vec![views]);
        while let Some(value) = waiting.pop() {
            match value {
                Val::View { family, prefix } => {
                    let (before, prefix, own) =
                        (cells.len(), self.known_prefix(&prefix)?, &self.model.families[family]);
                    cells.extend(own.under(&prefix).filter(|&cell| self.model.role(cell) != Role::Absent));
                    if cells.len() == before && (!prefix.is_empty() || own.axes.is_empty()) {
                        return Err(self.no_element(family, &prefix));
                    }
                }
                Val::Sheet { .. } => waiting.extend(self.children(&value, Reach::Cells)?.into_iter().rev()),
                _ => waiting.extend(self.items(&value)?.into_iter().rev()),
            }
        }
        Ok(cells)
    }

    /// The views as nested lists, with a cell in place of each element.
    fn cell_tree(&mut self, value: &Val) -> Result<Val> {
        let children = match value {
            Val::View { family, prefix } if prefix.len() == self.model.families[*family].axes.len() => {
                return Ok(Val::Cell(self.cells_in(value.clone())?[0]));
            }
            Val::View { .. } | Val::Sheet { .. } => self.children(value, Reach::Cells)?,
            _ => self.items(value)?,
        };
        let children = children.iter().map(|child| self.cell_tree(child)).collect::<Result<_>>()?;
        Ok(Val::framed(self.frame_of(value)?, children))
    }

    /// A value for each cell of a target: by label, or the members of a list in order, or one value for all.
    pub fn one_each(&mut self, target: &Expr, cells: &[Cell], value: Val) -> Result<Vec<Val>> {
        self.context.budget.afford((cells.len() * size_of::<Val>()) as f64)?;
        let views = if self.is_labelled(&value) { self.views(target, true)? } else { None };
        if let Some(views) = views.filter(|views| self.is_labelled(views)) {
            let (tree, mut given) = (self.cell_tree(&views)?, FxHashMap::default());
            let mut count = 0;
            self.spread(&tree, &value, &mut |_, cell, item| {
                if let Val::Cell(cell) = *cell {
                    given.insert(cell, item.clone());
                    count += 1;
                }
                Ok(item.clone())
            })?;
            let values = cells.iter().map(|cell| given.get(cell).cloned()).collect::<Option<_>>();
            return values.filter(|_| count == cells.len()).ok_or_else(|| miscounted(count, cells.len()));
        }
        let values = if value.is_list() { self.flatten(value)? } else { vec![value; cells.len()] };
        if values.len() != cells.len() {
            return Err(miscounted(values.len(), cells.len()));
        }
        Ok(values)
    }
}
