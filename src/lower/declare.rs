//! Gives each name its meaning: a constant's value, or a family's cells, domains and values.
//!
//! Declarations come in any order, so a name is worked out when another first needs it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::expression::{Context, Lowerer};
use super::extent::fill;
use super::network::Imported;
use super::program::Entry;
use super::repeat::{Sketch, repeat};
use super::system::Leaf;
use crate::base::error::{Error, Result};
use crate::base::source::{Name, Place};
use crate::model::family::{Block, block_size, each_index};
use crate::model::{Cell, Entity, Kind, Model, Role};
use crate::syntax::ast::{DeclarationKind, Expr, ExprKind, Variables};

/// How a statement declares cells, in the order in which the ways take effect.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Way {
    None,
    Imported,
    Input,
    Var,
    State,
    Equation,
    Draw,
}

struct Declarer<'a> {
    leaf: &'a Leaf<'a>,
    target: &'a Expr,
    way: Way,
    variables: Option<&'a Variables>,
}

/// Everything that declares one name.
#[derive(Default)]
struct Job<'a> {
    rank: usize,
    constants: Vec<&'a Leaf<'a>>,
    imported: Vec<Imported<'a>>,
    declarers: Vec<Declarer<'a>>,
    /// The family, once it is made.
    made: Option<usize>,
}

pub fn declare(model: &mut Model, leaves: &[Leaf], entries: &[&Entry], context: Context) -> Result<()> {
    let (mut jobs, mut order): (FxHashMap<Name, Job>, Vec<Name>) = Default::default();
    fn job<'j, 'a>(jobs: &'j mut FxHashMap<Name, Job<'a>>, order: &mut Vec<Name>, name: Name) -> &'j mut Job<'a> {
        jobs.entry(name).or_insert_with_key(|name| {
            order.push(name.clone());
            Job { rank: order.len(), ..Job::default() }
        })
    }
    for leaf in leaves {
        let (way, groups) = match &leaf.declaration.kind {
            DeclarationKind::Const(name, _) => {
                let name = leaf.scope.global(&name.name).unwrap_or(name.name.clone());
                job(&mut jobs, &mut order, name).constants.push(leaf);
                continue;
            }
            DeclarationKind::Input(groups) => (Way::Input, &groups[..]),
            DeclarationKind::Var(groups) => (Way::Var, &groups[..]),
            DeclarationKind::State(groups) => (Way::State, &groups[..]),
            DeclarationKind::Equation(..) => (Way::Equation, &[][..]),
            _ => (Way::Draw, &[][..]),
        };
        for target in leaf.targets() {
            let variables = groups.iter().find(|group| group.targets.as_ptr_range().contains(&(target as *const Expr)));
            if let Some(name) = leaf.name_of(target) {
                job(&mut jobs, &mut order, name).declarers.push(Declarer { leaf, target, way, variables });
            }
        }
    }
    for entry in entries {
        for (name, imported) in Imported::all(entry, model) {
            // Two tables may be keyed by columns of one name.
            if !imported.is_key() || !jobs.contains_key(&name) {
                job(&mut jobs, &mut order, name).imported.push(imported);
            }
        }
    }
    for (name, job) in &jobs {
        let known = job.declarers.iter().all(|declarer| declarer.way == Way::Input);
        model.names.insert(name.clone(), Entity::Waiting { known });
    }
    // Labels come from domains, so the names that have them go first.
    let has_domain = |name: &&Name| jobs[*name].has_domain();
    let order: Vec<Name> =
        order.iter().filter(has_domain).chain(order.iter().filter(|name| !has_domain(name))).cloned().collect();
    for name in order {
        let mut waiting = vec![name];
        while let Some(name) = waiting.last() {
            let Some(job) = jobs.get_mut(name) else {
                waiting.pop();
                continue;
            };
            match job.run(name, model, context) {
                Ok(()) => drop(jobs.remove(name)),
                Err(error) => match error.missing() {
                    Some(needed) if jobs.contains_key(needed) && !waiting.contains(needed) => {
                        waiting.push(needed.clone())
                    }
                    Some(needed) => {
                        // In `const T = len(x); for t in 1..T { x[t] ~ .. }`, T is the length of x's data.
                        waiting.push(needed.clone());
                        let has_data = |name: &Name| {
                            jobs.get(name).is_some_and(|job| !job.imported.is_empty() && job.made.is_none())
                        };
                        let sizes = |pair: &[Name]| {
                            jobs.get(&pair[0]).is_some_and(|job| !job.constants.is_empty()) && has_data(&pair[1])
                        };
                        let Some(at) = waiting.windows(2).rposition(sizes) else { return Err(error) };
                        let (constant, name) = (&waiting[at], &waiting[at + 1]);
                        let (mut own, job) = (jobs.remove(constant).unwrap_or_default(), &jobs[name]);
                        job.for_now(name, model, context, &job.imported[0].kinds(), &[], |model| {
                            own.run(constant, model, context)
                        })??;
                        waiting.truncate(at);
                    }
                    None => return Err(error),
                },
            }
        }
    }
    Ok(())
}

impl Job<'_> {
    fn has_domain(&self) -> bool {
        self.declarers.iter().filter_map(|declarer| declarer.variables).any(|variables| variables.domain.is_some())
            || self.imported.iter().any(Imported::has_domain)
    }

    fn run(&mut self, name: &Name, model: &mut Model, context: Context) -> Result<()> {
        let overriding = context.program.overrides().rev().find(|(change, _)| change.target.as_name() == Some(name));
        if let Some(leaf) = self.constants.first() {
            let DeclarationKind::Const(_, value) = &leaf.declaration.kind else { return Ok(()) };
            let others = self.constants[1..].iter().copied().chain(self.declarers.iter().map(|declarer| declarer.leaf));
            if let Some(other) =
                others.map(|other| &other.declaration.place).chain(self.imported.iter().map(Imported::place)).next()
            {
                let hint = "a constant cannot change; declare it with `input`, and change it with `set` or `with`";
                return Err(twice(name, "a constant", &leaf.declaration.place).with_hint(hint).or_in(other));
            }
            let (value, place, scope) = overriding
                .map_or((value, &leaf.declaration.place, &*leaf.scope), |(change, place)| {
                    (&change.value, place, context.scope)
                });
            let mut lowerer = Lowerer::new(model, Context { scope, ..context }, &[]);
            let constant = lowerer.lower(value, None).and_then(|lowered| lowerer.freeze(&lowered));
            let constant = constant.map_err(|error| error.or_at(value.span).within(&place.source))?;
            model.names.insert(name.clone(), Entity::Constant(constant));
            return Ok(());
        }
        let family = match self.made {
            Some(family) => family,
            None => self.make_family(name, model, context)?,
        };
        self.made = Some(family);
        for declarer in &self.declarers {
            let place = &declarer.leaf.declaration.place;
            let Some(variables) = declarer.variables.filter(|v| v.domain.is_some() || v.value.is_some()) else {
                continue;
            };
            let context = Context { scope: &declarer.leaf.scope, ..context };
            // A state's initial value is a formula, and says nothing here unless it is a literal.
            let is_literal = |value: &&Expr| matches!(value.kind, ExprKind::Bool(_) | ExprKind::Text(_));
            let value = variables.value.as_ref().filter(|value| declarer.way != Way::State || is_literal(value));
            let parts = (declarer.target, variables.domain.as_ref(), value);
            fill(
                model,
                context,
                &declarer.leaf.binders,
                family,
                parts,
                matches!(declarer.way, Way::Input | Way::State),
            )
            .map_err(|error| error.or_in(place))?;
        }
        if let Some((change, place)) = overriding {
            fill(model, context, &[], family, (&change.target, None, Some(&change.value)), true)
                .map_err(|error| error.or_in(place))?;
        }
        self.check_values(model, family, context)
    }

    /// Makes the family, and gives each cell its role.
    fn make_family(&mut self, name: &Name, model: &mut Model, context: Context) -> Result<usize> {
        let mut blocks: Vec<Vec<Block>> = Vec::new();
        let mut kinds: Option<SmallVec<[Kind; 2]>> = self.imported.first().map(Imported::kinds);
        let rows = kinds.as_ref().and_then(|kinds| kinds.first().copied()).filter(|kind| matches!(kind, Kind::Row(_)));
        self.declarers.sort_by(|a, b| a.way.partial_cmp(&b.way).unwrap_or(std::cmp::Ordering::Equal));
        for declarer in &self.declarers {
            let mut own = declarer.blocks(model, context, rows, &mut kinds);
            // In `for t in 1..len(x) { x[t] ~ .. }`, x is what the data and earlier declarations make it.
            if own.as_ref().is_err_and(|error| error.missing() == Some(name)) && kinds.is_some() {
                let known = kinds.clone().unwrap_or_default();
                own = self.for_now(name, model, context, &known, &blocks, |model| {
                    declarer.blocks(model, context, rows, &mut kinds)
                })?;
            }
            let place = &declarer.leaf.declaration.place;
            blocks.push(own.map_err(|error| error.or_at(declarer.target.span).or_in(place))?);
        }
        self.lay_out(name, model, context, &kinds.unwrap_or_default(), &blocks)
    }

    /// Does something while the family is what its files and these first declarers' blocks make it.
    fn for_now<T>(
        &self,
        name: &Name,
        model: &mut Model,
        context: Context,
        kinds: &[Kind],
        blocks: &[Vec<Block>],
        action: impl FnOnce(&mut Model) -> T,
    ) -> Result<T> {
        let (cells, waiting) = (model.roles.len(), model.names[name].clone());
        self.lay_out(name, model, context, kinds, blocks)?;
        let result = action(model);
        model.drop_last_family(cells);
        model.names.insert(name.clone(), waiting);
        Ok(result)
    }

    /// Makes the family from its files and from each declarer's blocks.
    fn lay_out(
        &self,
        name: &Name,
        model: &mut Model,
        context: Context,
        kinds: &[Kind],
        blocks: &[Vec<Block>],
    ) -> Result<usize> {
        let imported: Vec<Vec<Block>> = self.imported.iter().map(Imported::blocks).collect();
        let all =
            imported.iter().chain(blocks).flatten().map(|block| &block[..]).filter(|block| block.len() == kinds.len());
        let place =
            self.declarers.first().map(|d| &d.leaf.declaration.place).or(self.imported.first().map(Imported::place));
        let placed = |error: Error| place.map_or(error.clone(), |place| error.or_in(place));
        let size: f64 = all.clone().map(block_size).sum();
        if size <= crate::model::MOST_ELEMENTS {
            context.budget.afford((model.roles.len() as f64 + size) * 20.0)?;
        }
        let family =
            model.add_family((name, self.rank, self.has_domain()), kinds, all, context.budget).map_err(placed)?;
        let shape = Arc::clone(&model.families[family]);
        let first = shape.cells().start;
        // By cell, the last of `ways` that declared it.
        let (mut ways, mut lasts) = (vec![(Way::None, None)], vec![0u32; shape.cells().len()]);
        for imported in &self.imported {
            ways.push((Way::Imported, Some(imported.place())));
            for cell in imported.fill(model, &shape).map_err(|error| error.or_in(imported.place()))? {
                let last = std::mem::replace(&mut lasts[(cell - first) as usize], ways.len() as u32 - 1);
                if let (_, Some(earlier)) = ways[last as usize] {
                    let error =
                        twice(&model.name(cell), "imported", earlier).with_hint("rename it in one of the files");
                    return Err(error.or_in(imported.place()));
                }
            }
        }
        for (declarer, blocks) in self.declarers.iter().zip(blocks) {
            let place = &declarer.leaf.declaration.place;
            ways.push((declarer.way, Some(place)));
            let mut visit = |cells: std::ops::Range<Cell>, is_whole: bool| {
                for cell in cells {
                    context.budget.tick(cell as usize)?;
                    let last = &mut lasts[(cell - first) as usize];
                    if is_whole || *last != 0 {
                        declarer.take(model, cell, ways[*last as usize])?;
                        *last = ways.len() as u32 - 1;
                    }
                }
                Ok(())
            };
            let taken = blocks.iter().try_for_each(|block| match shape.run(block) {
                Some(cells) => visit(cells, true),
                None => each_index(block, |index| visit(shape.under(index), index.len() == kinds.len())),
            });
            taken.map_err(|error| error.or_at(declarer.target.span).or_in(place))?;
        }
        Ok(family)
    }

    fn check_values(&self, model: &Model, family: usize, context: Context) -> Result<()> {
        let Some(declarer) = self.declarers.iter().find(|declarer| declarer.variables.is_some()) else { return Ok(()) };
        let placed = |error: Error| error.or_at(declarer.target.span).or_in(&declarer.leaf.declaration.place);
        for cell in model.families[family].cells().filter(|&cell| model.role(cell) == Role::Input) {
            context.budget.tick(cell as usize)?;
            if !model.value(cell).is_nan() {
                model.check_in_domain(cell, model.value(cell)).map_err(placed)?;
            } else if self.imported.is_empty() {
                return Err(placed(Error::new(format!("the input `{}` has no value", model.name(cell))))
                    .with_hint("give it one, as in `input price = 10`; an unknown is declared with `var`"));
            }
        }
        Ok(())
    }
}

fn twice(name: &str, what: &str, earlier: &Place) -> Error {
    Error::new(format!("`{name}` is already {what}, at {}", earlier.locator()))
}

impl Declarer<'_> {
    /// The blocks that the target covers over all turns. `kinds` gathers what the axes hold.
    fn blocks(
        &self,
        model: &mut Model,
        context: Context,
        rows: Option<Kind>,
        kinds: &mut Option<SmallVec<[Kind; 2]>>,
    ) -> Result<Vec<Block>> {
        let mut blocks: Vec<Block> = Vec::new();
        let array = self.variables.and_then(|v| v.value.as_ref()).filter(|_| self.target.as_name().is_some());
        let lower = |lowerer: &mut Lowerer| {
            let (mut extent, mut probes) = lowerer.extent(self.target, rows)?;
            // `input a = [1, 2, 3]` takes its shape from its value.
            if let Some(value) = array.filter(|value| !lowerer.is_loose(value)) {
                let value = lowerer.lower(value, None)?;
                for length in lowerer.shape(&value)? {
                    extent.kinds.push(Kind::Number);
                    probes.extend([lowerer.num(1.0), lowerer.num(length as f64)]);
                }
            }
            Ok(Sketch { templates: Vec::new(), probes, extra: extent })
        };
        let context = Context { scope: &self.leaf.scope, ..context };
        repeat(model, context, &self.leaf.binders, lower, |model, turn| {
            let own = &turn.extra.kinds;
            // A bare name with no value stands for the whole family, if there is one.
            if (!own.is_empty() || self.variables.is_some_and(|v| v.value.is_some())) && kinds.as_ref() != Some(own) {
                merge_axes(model, kinds.get_or_insert_with(|| own.clone()), own)?;
            }
            turn.extra.each_block(turn.probes, |block| {
                match (blocks.last_mut().and_then(|last| last.split_last_mut()), block.split_last()) {
                    (Some((last, before)), Some((next, same)))
                        if before == same && last.0 <= last.1 && last.1 + 1 == next.0 && next.0 <= next.1 =>
                    {
                        last.1 = next.1;
                    }
                    _ => blocks.push(block.into()),
                }
                Ok(())
            })?;
            // In `x[t]`, the turns ahead only lengthen the block.
            if let (&[.., lo, hi], Some([.., last])) = (turn.probes, blocks.last_mut().map(|block| &mut block[..]))
                && let count = turn.probes.len()
                && count == 2 * own.len()
                && lo == hi
            {
                last.1 += turn.leap(count - 2..count) as i64;
            }
            Ok(())
        })?;
        Ok(blocks)
    }

    /// Gives a cell its role, after an earlier declarer may have given it another.
    #[inline]
    fn take(&self, model: &mut Model, cell: Cell, (earlier, place): (Way, Option<&Place>)) -> Result<()> {
        let own = &self.leaf.declaration.place;
        // A system that is composed with itself repeats its inputs.
        let repeats =
            |place: &Place| self.way == Way::Input && std::ptr::eq(place, own) && self.leaf.binders.is_empty();
        if let (Way::Input, Some(place)) = (earlier, place.filter(|place| !repeats(place))) {
            let name = model.name(cell);
            let hint = match self.way {
                Way::Draw => format!("declare it with `var`, or ask with `with {name} ~ ..`"),
                Way::Var | Way::State => "remove one of the two; `via` frees an input for one query".into(),
                Way::Equation => {
                    format!("to change it, write `set {name} = ..`; to solve for something else, write `.. = {name}`")
                }
                _ => format!("to change it from here on, write `set {name} = ..`; for one query, `with {name} = ..`"),
            };
            return Err(twice(&name, "an input", place).with_hint(hint));
        }
        let at = cell as usize;
        let is_observed = self.way == Way::Draw && model.observed.contains(&cell);
        model.roles[at] = if self.way == Way::Input || is_observed { Role::Input } else { Role::Unknown };
        Ok(())
    }
}

fn merge_axes(model: &mut Model, kinds: &mut SmallVec<[Kind; 2]>, own: &[Kind]) -> Result<()> {
    if kinds.len() != own.len() {
        return Err(Error::new(format!("this has {} indices here, and {} elsewhere", own.len(), kinds.len()))
            .with_hint("a name has the same number of indices everywhere; use another name for this one"));
    }
    for (kind, &own) in kinds.iter_mut().zip(own) {
        *kind = match (*kind, own) {
            (Kind::Label(a), Kind::Label(b)) => Kind::Label(model.join_domains(a, b).unwrap_or(a)),
            (Kind::Label(_), _) | (_, Kind::Label(_)) => {
                return Err(
                    Error::new("this index is a label in one place and a number in another").with_hint("use one kind")
                );
            }
            (Kind::Number, own) => own,
            (kind, _) => kind,
        };
    }
    Ok(())
}
