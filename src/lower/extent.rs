//! The cells that a declaration's target covers, and the domain and values that it gives them.

use super::expression::{Along, Binding, Context, Lowerer, Val, whole};
use super::repeat::{Sketch, repeat};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::expr::Id;
use crate::model::family::{Block, block_size, each_index};
use crate::model::{Cell, DomainId, Keys, Kind, Kinds, Model, Role, domain};
use crate::syntax::ast::{Binder, Expr, ExprKind};

/// The indices of a target. Each block has two probes for each axis.
pub struct Extent {
    blocks: usize,
    pub kinds: Kinds,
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

/// The family that a declaration is about. It has no axes until they are known.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub name: &'a Name,
    pub axes: &'a [Kind],
    pub is_data: bool,
}

/// What one index of a target runs over: for each choice, the two ends on each of its axes.
struct Choices {
    kinds: Kinds,
    ends: Vec<[Id; 2]>,
}

impl Lowerer<'_> {
    /// The extent of a name, an element or a slice of a family that has been made.
    pub fn extent_in(&mut self, target: &Expr, family: usize) -> Result<(Extent, Vec<Id>)> {
        let family = self.model.families[family].clone();
        self.extent(target, Target { name: &family.name, axes: &family.kinds(), is_data: family.is_data() })
    }

    /// The extent of a name, an element or a slice.
    pub fn extent(&mut self, expr: &Expr, target: Target) -> Result<(Extent, Vec<Id>)> {
        let (indices, mut values, mut axis) = (expr.as_element().map_or(&[][..], |element| element.1), Vec::new(), 0);
        for index in indices {
            // Only a file's axes are known from the start, and an index must mean the same in every pass.
            let like = target.axes.get(axis).copied().filter(|&kind| target.is_data && kind != Kind::Number);
            let value = self.lower(index, like)?;
            let value = self.as_set(&value).map_or(value, Val::Keys);
            axis += value.width();
            values.push(value);
        }
        let is_run = |value: &Val| match value {
            Val::Keys(keys) => keys.start().is_some(),
            _ => !value.is_list() && !matches!(value, Val::Set(_)),
        };
        // Values go to cells in the order of the indices, so a run stays whole only among other runs.
        let (are_runs, mut all, mut kinds) = (values.iter().all(is_run), Vec::new(), Kinds::new());
        for (value, index) in values.iter().zip(indices) {
            let own = self.choices(value, are_runs, target, kinds.len()).map_err(|error| error.or_at(index.span))?;
            for &end in own.ends.iter().flatten() {
                self.sizing(end, "an index that declares", index.span)?;
            }
            kinds.extend_from_slice(&own.kinds);
            all.push(own);
        }
        let choices: Block = all.iter().map(|own| (0, (own.ends.len() / own.kinds.len()) as i64 - 1)).collect();
        if block_size(&choices) > crate::model::MOST_ELEMENTS {
            return Err(crate::model::too_many("this family").or_at(expr.span));
        }
        self.context.budget.afford(50.0 * block_size(&choices))?;
        let mut probes = Vec::new();
        each_index(&choices, |choice| {
            for (&at, own) in choice.iter().zip(&all) {
                probes.extend(own.ends[at as usize * own.kinds.len()..][..own.kinds.len()].iter().flatten());
            }
            Ok(())
        })?;
        Ok((Extent { blocks: block_size(&choices) as usize, kinds }, probes))
    }

    /// `first` is the axis of the target at which this index starts.
    fn choices(&mut self, value: &Val, keeps_runs: bool, target: Target, first: usize) -> Result<Choices> {
        let suits = |kind: Kind| kind == Kind::Number || target.axes.get(first).is_none_or(|&axis| axis == kind);
        let mut own = match value {
            &Val::Range(lo, hi, kind) if keeps_runs && suits(kind) => {
                Choices { kinds: [kind][..].into(), ends: vec![[lo, hi]] }
            }
            Val::Keys(keys) if let Some(start) = keys.start().filter(|_| keeps_runs && suits(keys.kinds[0])) => {
                let ends = [start, start + keys.len() as i64 - 1].map(|end| self.num(end as f64));
                Choices { kinds: keys.kinds.clone(), ends: vec![ends] }
            }
            Val::Scalar(..) | Val::Text(_) | Val::Tuple(_) => {
                let parts = value.parts().iter().map(|part| self.as_index(part)).collect::<Result<Vec<_>>>()?;
                Choices {
                    kinds: parts.iter().map(|part| part.1).collect(),
                    ends: parts.iter().map(|part| [part.0; 2]).collect(),
                }
            }
            _ => {
                let members = self.members(value)?;
                let parts = (0..members.len()).flat_map(|at| (0..members.kinds.len()).map(move |part| (at, part)));
                let ends = parts.map(|(at, part)| [self.num(members.part(at, part)); 2]).collect();
                Choices { kinds: members.kinds.clone(), ends }
            }
        };
        let width = own.kinds.len();
        for (part, kind) in own.kinds.iter_mut().enumerate() {
            let is_label = matches!(kind, Kind::Row(_) | Kind::Label(_));
            let Some(&axis) = target.axes.get(first + part) else {
                *kind = if is_label { *kind } else { Kind::Number };
                continue;
            };
            if is_label && axis == Kind::Number {
                return Err(Error::new(format!("`{}` is numbered, and this index is a label", target.name))
                    .with_hint("label its rows by naming their column after `by`"));
            }
            let along = Along { kind: axis, name: Some(target.name), is_data: target.is_data, length: 0 };
            for end in own.ends.iter_mut().skip(part).step_by(width).flatten().filter(|_| *kind != axis) {
                *end = self.place(&Val::Scalar(*end, *kind), along)?;
            }
            *kind = axis;
        }
        Ok(own)
    }

    /// The domain of a target's cells, or one for each if an end is a list, as in `[0, capacity]`.
    fn domains(&mut self, target: &Expr, domain: &Expr) -> Result<Vec<DomainId>> {
        let ExprKind::Array(ends) = &domain.kind else { return Ok(vec![self.domain(domain, None)?]) };
        let ends = ends.iter().map(|end| self.lower(end, None)).collect::<Result<Vec<Val>>>()?;
        let mut intervals = vec![ends.clone()];
        if let [lo, hi] = &ends[..]
            && (lo.is_list() || hi.is_list())
        {
            let cells = self.targets(target, "an input or a variable")?;
            let mut each =
                |end: &Val| self.one_each(target, &cells, end.clone()).map_err(|error| error.or_at(domain.span));
            intervals = each(lo)?.into_iter().zip(each(hi)?).map(|(lo, hi)| vec![lo, hi]).collect();
            self.reusable = false;
        }
        let one = |ends: Vec<Val>| self.domain_of(&Val::List(ends.into())).map_err(|error| error.or_at(domain.span));
        intervals.into_iter().map(one).collect()
    }

    pub fn extent_of_keys(&mut self, keys: &Keys) -> (Extent, Vec<Id>) {
        let probes = keys.iter().flatten().flat_map(|&at| [self.num(at as f64); 2]).collect();
        (Extent { blocks: keys.len(), kinds: keys.kinds.clone() }, probes)
    }

    /// The extent of a family that takes its shape, and any labels, from its value.
    pub fn extent_of_value(&mut self, value: &Expr) -> Result<(Extent, Vec<Id>)> {
        let value = self.lower(value, None)?;
        if self.is_labelled(&value) {
            return self.element_keys(&value).map(|keys| self.extent_of_keys(&keys));
        }
        let shape = self.shape(&value)?;
        let probes = shape.iter().flat_map(|&length| [self.num(1.0), self.num(length as f64)]).collect();
        Ok((Extent { blocks: 1, kinds: shape.iter().map(|_| Kind::Number).collect() }, probes))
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
        let (extent, mut probes) = lowerer.extent_in(target, family)?;
        let (mut kinds, mut paired) = (Vec::new(), None);
        let domains = domain.map(|domain| lowerer.domains(target, domain)).transpose()?.unwrap_or_default();
        let domain = domains.first().copied();
        let (mut is_list, mut sources) = (false, Vec::new());
        if let Some(expr) = value {
            let first = lowerer.model.families[family].cells().next().map(|cell| lowerer.model.domain_id(cell));
            let like = domain.or(first.filter(|_| lowerer.model.families[family].has_domain));
            let like = like.map(|domain| lowerer.model.domain_at(domain).kind(domain));
            let value = lowerer.lower(expr, like)?;
            is_list = value.is_list();
            let items = if lowerer.is_labelled(&value) {
                // The cells are then those of this turn alone.
                let cells = lowerer.targets(target, "an input or a variable")?;
                lowerer.reusable = false;
                lowerer.one_each(target, paired.insert(cells), value).map_err(|error| error.or_at(expr.span))?
            } else if is_list {
                lowerer.flatten(value)?
            } else {
                vec![value]
            };
            for item in items {
                let mut read = || {
                    let (id, own) = lowerer.as_scalar(&item, like)?;
                    kinds.push(own);
                    if !matches!((like, own), (Some(Kind::Label(_)), Kind::Label(_))) {
                        lowerer.common_kind(like.unwrap_or(own), own)?;
                    }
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
        let kind = match lowerer.kind_of_all(kinds).map_err(|error| error.or_at(value.unwrap_or(target).span))? {
            // An input that holds a row's label may be moved to the other rows.
            Kind::Label(own) if is_input => Kind::Label(lowerer.model.home_of(own).unwrap_or(own)),
            kind => kind,
        };
        Ok(Sketch { templates: Vec::new(), probes, extra: (extent, paired, domains, kind, is_list, sources) })
    };
    let mut cells = Vec::new();
    repeat(model, context, binders, lower, |model, turn| {
        let (extent, paired, domains, kind, is_list, sources) = turn.extra;
        let (indices, values) = turn.probes.split_at(extent.probes());
        match paired {
            Some(paired) => cells.clone_from(paired),
            None => extent.each_cell(model, family, indices, &mut cells)?,
        }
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
            model.domain_ids[cell as usize] = match (domains.get(at).or(domains.first()).copied(), *kind) {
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
