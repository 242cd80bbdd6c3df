//! The cells that a declaration's target covers, and the domain and values that it gives them.

use smallvec::SmallVec;

use super::expression::{Binding, Context, Lowerer, Val, whole};
use super::repeat::{Sketch, repeat};
use crate::base::error::{Error, Result};
use crate::expr::Id;
use crate::model::family::{Block, block_size, each_index};
use crate::model::{Cell, DomainId, Kind, Model, Role, domain};
use crate::syntax::ast::{Binder, Expr};

/// The indices of a target. Each block has two probes for each axis.
pub struct Extent {
    blocks: usize,
    pub kinds: SmallVec<[Kind; 2]>,
}

impl Extent {
    pub fn probes(&self) -> usize {
        2 * self.blocks * self.kinds.len()
    }

    #[inline]
    pub fn each_block(&self, probes: &[f64], mut visit: impl FnMut(&[(i64, i64)]) -> Result<()>) -> Result<()> {
        let width = 2 * self.kinds.len();
        if (self.blocks, width) == (1, 2) {
            return visit(&[(whole(probes[0])?, whole(probes[1])?)]);
        }
        (0..self.blocks).try_for_each(|block| {
            let ends = probes[block * width..][..width].chunks(2);
            visit(&ends.map(|ends| Ok((whole(ends[0])?, whole(ends[1])?))).collect::<Result<Block>>()?)
        })
    }

    /// Visits the target's cells. A bare name stands for its whole family.
    #[inline]
    pub fn each_cell(&self, model: &Model, family: usize, probes: &[f64], cells: &mut Vec<Cell>) -> Result<()> {
        cells.clear();
        let family = &model.families[family];
        let mut add = |cell: Cell| cells.extend((model.role(cell) != Role::Absent).then_some(cell));
        if let (&[lo, hi, ..], 2) = (probes, self.probes())
            && lo == hi
            && let Some(run) = family.run(&[(whole(lo)?, whole(lo)?)])
        {
            add(run.start);
            return Ok(());
        }
        self.each_block(probes, |block| {
            each_index(block, |index| {
                family.under(index).for_each(&mut add);
                Ok(())
            })
        })
    }
}

impl Lowerer<'_> {
    /// The extent of a name, an element or a slice. `rows` is the table that labels its first axis.
    pub fn extent(&mut self, target: &Expr, rows: Option<Kind>) -> Result<(Extent, Vec<Id>)> {
        let (mut kinds, mut axes): (SmallVec<[Kind; 2]>, Vec<Vec<[Id; 2]>>) = Default::default();
        let indices = target.as_element().map_or(&[][..], |element| element.1);
        let values = indices.iter().zip([rows].into_iter().chain(std::iter::repeat(None)));
        let values = values.map(|(index, like)| self.lower(index, like)).collect::<Result<Vec<Val>>>()?;
        let listed = values.iter().any(|value| value.is_list() || matches!(value, Val::Set(_)));
        for (value, index) in values.iter().zip(indices) {
            let like = rows.filter(|_| axes.is_empty());
            let (mut kind, mut ends) = match *value {
                Val::Range(lo, hi, kind) if !listed => (kind, vec![[lo, hi]]),
                Val::Scalar(..) | Val::Text(_) => {
                    self.as_scalar(value, like).map(|(at, kind)| (kind, vec![[at, at]]))?
                }
                _ => {
                    let members = self.members(value).map_err(|error| error.or_at(index.span))?;
                    (members.kind, (0..members.len()).map(|at| [self.num(members.at(at)); 2]).collect())
                }
            };
            for end in ends.iter_mut().flatten() {
                self.sizing(*end, "an index that declares", index.span)?;
                if let (Kind::Row(from), Some(Kind::Row(to))) = (kind, like) {
                    *end = if from == to { *end } else { self.same_row(*end, from, to)? };
                }
            }
            if !matches!(kind, Kind::Row(_) | Kind::Label(_)) {
                kind = Kind::Number;
            }
            kinds.push(like.unwrap_or(kind));
            axes.push(ends);
        }
        let choices: Block = axes.iter().map(|ends| (0, ends.len() as i64 - 1)).collect();
        if block_size(&choices) > crate::model::MOST_ELEMENTS {
            return Err(crate::model::too_many("this family").or_at(target.span));
        }
        let mut probes = Vec::new();
        each_index(&choices, |choice| {
            probes.extend(choice.iter().zip(&axes).flat_map(|(&at, ends)| ends[at as usize]));
            Ok(())
        })?;
        Ok((Extent { blocks: block_size(&choices) as usize, kinds }, probes))
    }
}

/// Gives a target's cells their domain and their values.
pub fn fill(
    model: &mut Model,
    context: Context,
    binders: &[&Binder],
    family: usize,
    (target, domain, value): (&Expr, Option<&Expr>, Option<&Expr>),
    is_input: bool,
) -> Result<()> {
    let lower = |lowerer: &mut Lowerer| {
        let (extent, mut probes) = lowerer.extent(target, lowerer.model.families[family].rows())?;
        let domain: Option<DomainId> = domain.map(|domain| lowerer.domain(domain, None)).transpose()?;
        let mut kind = Kind::Pending;
        let (mut is_list, mut sources) = (false, Vec::new());
        if let Some(expr) = value {
            let first = lowerer.model.families[family].cells().next().map(|cell| lowerer.model.domain_id(cell));
            let like = domain.or(first.filter(|_| lowerer.model.families[family].has_domain));
            let like = like.map(|domain| lowerer.model.domain_at(domain).kind(domain));
            let value = lowerer.lower(expr, like)?;
            is_list = value.is_list();
            let items = if is_list { lowerer.flatten(value)? } else { vec![value] };
            for item in items {
                let mut read = || {
                    let (id, own) = lowerer.as_scalar(&item, like)?;
                    kind = lowerer.common_kind(kind, own)?;
                    lowerer.common_kind(like.unwrap_or(own), own)?;
                    if lowerer.is_static(id) {
                        return Ok(id);
                    }
                    if is_input && sources.is_empty() {
                        sources.extend(lowerer.bindings.iter().map(Binding::cell).filter(|&cell| cell != Cell::MAX));
                    }
                    lowerer.current(id, "this value").map(|x| lowerer.num(x))
                };
                probes.push(read().map_err(|error: Error| error.or_at(expr.span))?);
            }
        }
        Ok(Sketch { templates: Vec::new(), probes, extra: (extent, domain, kind, is_list, sources) })
    };
    let mut cells = Vec::new();
    repeat(model, context, binders, lower, |model, turn| {
        let (extent, domain, kind, is_list, sources) = turn.extra;
        let (indices, values) = turn.probes.split_at(extent.probes());
        extent.each_cell(model, family, indices, &mut cells)?;
        let span = value.map_or(target.span, |value| value.span);
        if *is_list && values.len() != cells.len() {
            return Err(super::expression::miscounted(values.len(), cells.len()).or_at(span));
        }
        if values.iter().any(|x| x.is_nan()) {
            return Err(Error::at(span, "this value is undefined")
                .with_hint("look for a division by zero, or the log or root of a negative number"));
        }
        for (at, &cell) in cells.iter().enumerate() {
            context.budget.tick(at)?;
            let old = model.domain_id(cell);
            model.domain_ids[cell as usize] = match (*domain, *kind) {
                (Some(new), _) if old != new && old != domain::REAL && !model.observed.contains(&cell) => {
                    let (name, old) = (model.name(cell), model.domain_text(old));
                    return Err(Error::at(target.span, format!("`{name}` already has the domain {old}"))
                        .with_hint("declare each domain once; `relation` can narrow it"));
                }
                (Some(new), _) => new,
                (None, Kind::Bool) if old == domain::REAL && is_input => domain::BOOL,
                (None, Kind::Label(new)) if old == domain::REAL => new,
                (None, Kind::Label(new)) if !model.families[family].has_domain => {
                    model.join_domains(old, new).unwrap_or(old)
                }
                _ => old,
            };
            if let Some(&x) = values.get(if *is_list { at } else { 0 }) {
                model.values[cell as usize] = x;
            }
        }
        for (&source, &cell) in sources.iter().zip(cells.first().into_iter().cycle()) {
            model.derived.push([cell, source].map(|cell| (cell, model.value(cell))));
        }
        Ok(())
    })
}
