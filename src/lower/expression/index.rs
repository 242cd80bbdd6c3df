//! Elements and slices of families and arrays, at indices that are known or variable.

use smallvec::SmallVec;

use super::{Binding, Level, Lowerer, Val};
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id, Node, Table};
use crate::model::family::Index;
use crate::model::{Cell, Entity, Kind, Role};
use crate::syntax::ast::Expr;

/// An input that indexes a longer family is read once, rather than choosing among all its elements.
const MOST_CHOICES: i64 = 64;

impl Lowerer<'_> {
    pub(super) fn index(&mut self, base: &Expr, indices: &[Expr]) -> Result<Val> {
        let value = self.lower(base, None)?;
        if let Val::View { family, prefix } = &value {
            let (name, wanted) = (&self.model.families[*family].name, self.model.families[*family].axes.len());
            if prefix.len() + indices.len() > wanted {
                let given = prefix.len() + indices.len();
                return Err(Error::new(format!("`{name}` takes {}, and this gives {given}", indices_text(wanted)))
                    .with_hint("remove the extra index"));
            }
        }
        self.subscript(&value, indices).map_err(|error| match (base.as_name(), error.cause()) {
            (Some(name), Some(Cause::NoElement(at))) => {
                error.reworded(format!("`{name}[{}]` does not exist", phrase::number(at)))
            }
            // An index that encloses this one must not claim the element.
            (None, Some(Cause::NoElement(_))) => error.caused_by(None),
            _ => error,
        })
    }

    fn subscript(&mut self, value: &Val, indices: &[Expr]) -> Result<Val> {
        let Some((first, rest)) = indices.split_first() else { return Ok(value.clone()) };
        let like = match value {
            Val::View { family, prefix } => Some(self.model.families[*family].axes[prefix.len()].kind),
            Val::Table(entries) => entries.first().and_then(|entry| self.likeness(&entry.0)),
            _ => None,
        };
        let index = self.lower(first, like)?;
        let one = |this: &mut Self, index: &Val| {
            let (at, kind) = this.as_scalar(index, like)?;
            let picked = this.pick(value, at, kind)?;
            this.subscript(&picked, rest)
        };
        if matches!(index, Val::Scalar(..) | Val::Text(_)) {
            return one(self, &index);
        }
        self.items(&index)?.iter().map(|index| one(self, index)).collect::<Result<_>>().map(Val::List)
    }

    /// One step down into a list.
    pub(super) fn pick(&mut self, value: &Val, mut at: Id, kind: Kind) -> Result<Val> {
        if let (Kind::Label(domain), Val::List(_) | Val::Grid { .. }) = (kind, value) {
            at = self.position_in(at, domain);
        }
        match value {
            Val::View { family, prefix } => self.pick_in_family(*family, prefix, at, kind),
            Val::Grid { grid, offset, depth } => {
                let length = grid.shape[*depth];
                let stride: usize = grid.shape[depth + 1..].iter().product();
                let one = self.num(1.0);
                let mut skipped = self.binary(Binary::Sub, at, one);
                if self.is_static(at) {
                    // The guard sends any turn that leaves the array back here for its error.
                    let inside = self.lies_in(at, 1.0, length as f64);
                    if self.fixed(inside, "this index")? == 0.0 {
                        return Err(outside(self.facts[at as usize].value, length));
                    }
                } else if grid.shape.len() > 1 {
                    // An index past the end must be undefined, not run on into the next row.
                    skipped = self.lookup(&Table((0..length).map(|at| at as f64).collect()), skipped);
                }
                let stride = self.num(stride as f64);
                let skipped =
                    if depth + 1 == grid.shape.len() { skipped } else { self.binary(Binary::Mul, skipped, stride) };
                let offset = if *depth == 0 { skipped } else { self.binary(Binary::Add, *offset, skipped) };
                Ok(match depth + 1 == grid.shape.len() {
                    true => Val::Scalar(self.lookup(&grid.entries, offset), grid.kind),
                    false => Val::Grid { grid: grid.clone(), offset, depth: depth + 1 },
                })
            }
            Val::List(items) if self.is_static(at) => {
                let x = self.fixed(at, "this index")?;
                let item = items.get((x as usize).wrapping_sub(1)).filter(|_| x.fract() == 0.0);
                item.cloned().ok_or_else(|| outside(x, items.len()))
            }
            Val::List(items) => {
                let keyed = items.iter().enumerate().map(|(at, item)| (self.num(at as f64 + 1.0), item.clone()));
                let keyed = keyed.collect();
                self.select(at, keyed)
            }
            Val::Table(entries) => {
                let keyed = entries.iter().map(|(key, item)| Ok((self.as_scalar(key, None)?.0, item.clone())));
                let keyed = keyed.collect::<Result<_>>()?;
                self.select(at, keyed)
            }
            other => Err(Error::new(format!("{} has no elements", other.noun()))
                .with_hint("only a family or an array takes an index; declare one as in `var x[1..N]`")),
        }
    }

    pub(super) fn lookup(&mut self, table: &Table, at: Id) -> Id {
        if self.level(at) == Level::Constant {
            return self.num(<f64 as crate::expr::Number>::lookup(&table.0, self.facts[at as usize].value));
        }
        let table = self.nodes.table(table);
        self.add(Node::Lookup(table, at))
    }

    /// The item whose key equals `at`. It is undefined if there is none.
    fn select(&mut self, at: Id, keyed: Vec<(Id, Val)>) -> Result<Val> {
        let mut value = Val::Scalar(self.num(f64::NAN), Kind::Pending);
        for (key, item) in keyed.iter().rev() {
            let matches = self.binary(Binary::Eq, at, *key);
            value = self.choose(matches, item, &value)?;
        }
        Ok(value)
    }

    fn pick_in_family(&mut self, family: usize, prefix: &[Id], mut at: Id, kind: Kind) -> Result<Val> {
        let axis = self.model.families[family].axes[prefix.len()];
        match (kind, axis.kind) {
            (Kind::Row(from), Kind::Row(to)) if from != to => at = self.same_row(at, from, to)?,
            (Kind::Label(_), Kind::Label(_)) | (Kind::Pending, _) => {}
            (Kind::Label(domain), Kind::Row(table)) => {
                let label = self.fixed(at, "this row")?;
                let text = self.model.spell(label, Kind::Label(domain));
                at = self.read_text(&text.into(), Some(Kind::Row(table)))?.0;
            }
            (Kind::Label(domain), _) => at = self.position_in(at, domain),
            (_, Kind::Label(domain)) => {
                return Err(Error::new(format!("`{}` is indexed by labels", self.model.families[family].name))
                    .with_hint(format!("use one of {}", self.model.domain_text(domain))));
            }
            _ => {}
        }
        if self.level(at) == Level::Input && axis.hi - axis.lo >= MOST_CHOICES {
            let x = self.fixed(at, "this index")?;
            at = self.num(x);
        }
        if self.is_static(at) {
            return self.view_at(family, prefix, at);
        }
        let indices = self.view_indices(family, prefix)?;
        let keyed = indices.into_iter().map(|key| Ok((key, self.view_at(family, prefix, key)?)));
        let keyed = keyed.collect::<Result<_>>()?;
        self.select(at, keyed)
    }

    /// The row of one table that has the label of a row of another.
    pub fn same_row(&mut self, row: Id, from: u32, to: u32) -> Result<Id> {
        let row = self.fixed(row, "a row that is looked up in another table")?;
        let text = self.model.spell(row, Kind::Row(from));
        Ok(self.read_text(&text.into(), Some(Kind::Row(to)))?.0)
    }

    /// The next indices at which a view has elements.
    pub(super) fn view_indices(&mut self, family: usize, prefix: &[Id]) -> Result<Vec<Id>> {
        Ok(self.view_range(family, prefix)?.into_iter().map(|at| self.num(at as f64)).collect())
    }

    pub(super) fn view_range(&mut self, family: usize, prefix: &[Id]) -> Result<Vec<i64>> {
        let known = prefix.iter().map(|&at| self.fixed(at, "this index").and_then(whole)).collect::<Result<Index>>()?;
        let indices = self.model.next_indices(family, &known);
        if indices.is_empty() && !known.is_empty() {
            return Err(self.no_element(family, &known));
        }
        Ok(indices)
    }

    pub(super) fn view_at(&mut self, family: usize, prefix: &[Id], at: Id) -> Result<Val> {
        let index: SmallVec<[Id; 2]> = prefix.iter().copied().chain([at]).collect();
        if index.len() < self.model.families[family].axes.len() {
            return Ok(Val::View { family, prefix: index });
        }
        let known = index.iter().map(|&at| whole(self.facts[at as usize].value)).collect::<Result<Index>>()?;
        let cell = self.model.element(family, &known).ok_or_else(|| self.no_element(family, &known))?;
        let moves = index.iter().any(|&at| self.level(at) == Level::Loop);
        self.read(if moves { Binding::Element { cell, family, index } } else { Binding::Cell(cell) })
    }

    pub fn no_element(&self, family: usize, index: &[i64]) -> Error {
        let (model, family) = (&*self.model, &self.model.families[family]);
        let name = model.element_name(family, index);
        if family.axes.is_empty() {
            return Error::new(format!("`{name}` is not a variable here")).with_hint("no system in use mentions it");
        }
        let span = |axis: &crate::model::family::Axis| match axis.kind {
            Kind::Label(domain) => model.domain_text(domain),
            _ => format!("{}..{}", model.index_text(axis.lo, axis), model.index_text(axis.hi, axis)),
        };
        let spans: Vec<String> = family.axes.iter().map(span).collect();
        let inside = index.iter().zip(&family.axes).all(|(at, axis)| (axis.lo..=axis.hi).contains(at));
        let hint = match inside {
            true => format!("nothing declares this element; give it an equation or a value, as in `{name} = 0`"),
            false => format!(
                "`{}` runs over [{}]; declare this element too, or narrow the loop",
                family.name,
                spans.join(", ")
            ),
        };
        Error::new(format!("`{name}` does not exist")).with_hint(hint).for_want_of(&family.name)
    }

    /// The family that a bare name, an element or a slice belongs to.
    pub fn family_in(&self, expr: &Expr) -> Option<usize> {
        let (name, _) = expr.as_element().filter(|(name, _)| self.local(name).is_none())?;
        match self.model.names.get(&self.context.scope.global(name)?)? {
            Entity::Family(family) => Some(*family),
            _ => None,
        }
    }

    /// The cells of a name, an element or a slice at known indices, whether or not they have values.
    /// Any other expression gives `None`.
    pub fn cells(&mut self, expr: &Expr) -> Result<Option<Vec<Cell>>> {
        let (Some(family), Some((_, indices))) = (self.family_in(expr), expr.as_element()) else { return Ok(None) };
        let axes = self.model.families[family].axes.clone();
        if indices.len() > axes.len() {
            return self.lower(expr, None).map(|_| None);
        }
        let mut prefixes: Vec<Index> = vec![Index::new()];
        for (index, axis) in indices.iter().zip(&axes) {
            let value = self.lower(index, Some(axis.kind))?;
            let mut choices = Vec::new();
            for item in self.flatten(value).map_err(|error| error.or_at(index.span))? {
                let (mut at, kind) = self.as_scalar(&item, Some(axis.kind))?;
                if self.level(at) == Level::Unknown
                    || matches!(kind, Kind::Label(_)) != matches!(axis.kind, Kind::Label(_))
                {
                    return Ok(None);
                }
                if let (Kind::Row(from), Kind::Row(to)) = (kind, axis.kind) {
                    at = if from == to { at } else { self.same_row(at, from, to)? };
                }
                choices.push(self.fixed(at, "this index").and_then(whole).map_err(|error| error.or_at(index.span))?);
            }
            let longer = |prefix: &Index| {
                choices.iter().map(|&at| prefix.iter().copied().chain([at]).collect()).collect::<Vec<_>>()
            };
            prefixes = prefixes.iter().flat_map(longer).collect();
        }
        let mut cells = Vec::new();
        for prefix in &prefixes {
            let before = cells.len();
            let under = self.model.families[family].under(prefix);
            cells.extend(under.filter(|&cell| self.model.role(cell) != Role::Absent));
            if cells.len() == before && (!prefix.is_empty() || axes.is_empty()) {
                return Err(self.no_element(family, prefix).or_at(expr.span));
            }
        }
        Ok(Some(cells))
    }
}

fn indices_text(count: usize) -> String {
    if count == 1 { "1 index".into() } else { format!("{count} indices") }
}

/// If the array has a name, `index` puts it in the message.
fn outside(at: f64, length: usize) -> Error {
    Error::new(format!("the element `[{}]` does not exist", phrase::number(at)))
        .caused_by(Cause::NoElement(at))
        .with_hint(format!("an array counts from 1, and this one has {}", phrase::count(length, "element")))
}

#[inline]
pub fn whole(x: f64) -> Result<i64> {
    if x as i32 as f64 == x { Ok(x as i64) } else { nearly_whole(x) }
}

fn nearly_whole(x: f64) -> Result<i64> {
    if crate::expr::same(x, x.round()) && x.abs() < 9e15 {
        return Ok(x.round() as i64);
    }
    Err(Error::new(format!("an index must be a whole number, but this is {}", phrase::number(x)))
        .with_hint("round it with `floor`, `ceil` or `round`"))
}
