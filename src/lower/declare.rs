//! Gives each name its meaning: a constant's value, or a family's cells, domains and values.
//!
//! Declarations come in any order, so a name is worked out when another first needs it.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::axes::{self, Patch};
use super::declarer::{Declarer, Way, twice};
use super::expression::{Context, Lowerer};
use super::extent::fill;
use super::network::{Claim, Imported, TWICE};
use super::program::Entry;
use super::system::Leaf;
use super::whole;
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::model::family::{Block, Source, block_size, each_index};
use crate::model::{Cell, Entity, Kinds, Model, Role};
use crate::syntax::ast::{DeclarationKind, Expr, ExprKind};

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

pub fn declare(
    model: &mut Model,
    leaves: &[Leaf],
    entries: &[&Entry],
    reshaped: &super::Reshaped,
    context: Context,
) -> Result<()> {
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
                job(&mut jobs, &mut order, name).declarers.push(Declarer {
                    leaf,
                    target,
                    way,
                    variables,
                    operands: Vec::new(),
                });
            }
        }
    }
    let imported: Vec<(Name, Imported)> = entries.iter().flat_map(|entry| Imported::all(entry, model)).collect();
    model.catalogue.data_labels = model.labels.names.len();
    // Tables may share a key. It gives way to anything else of its name, and one of several keys to a table's only one.
    let mut claims: FxHashMap<Name, Claim> = FxHashMap::default();
    for (name, own) in &imported {
        claims.entry(name.clone()).and_modify(|best| *best = own.claim().max(*best)).or_insert(own.claim());
    }
    for (name, own) in imported {
        if own.claim() == Claim::Full || (own.claim() == claims[&name] && !jobs.contains_key(&name)) {
            job(&mut jobs, &mut order, name).imported.push(own);
        }
    }
    for entry in entries {
        let Entry::Data(sheet, Some(name), place) = entry else { continue };
        let table = Entity::Table(Arc::new(super::table::grid(sheet, name, model)));
        if jobs.contains_key(name) || model.names.insert(name.clone(), table).is_some() {
            let error = Error::new(format!("`{name}` names this table and something else too"));
            return Err(error.with_hint("give the table another name after `as`").or_in(place));
        }
    }
    // A model that is built again numbers its labels as before.
    reshaped.labels.names.iter().skip(model.labels.names.len()).for_each(|name| _ = model.labels.add(name));
    let shaped = jobs.iter().filter(|(_, job)| job.has_indices()).map(|(name, _)| name).chain(model.names.keys());
    for (name, operands) in whole::definitions(leaves, shaped.cloned().collect(), context.program) {
        let mut declarers = jobs.get_mut(&name).into_iter().flat_map(|job| &mut job.declarers);
        if let Some(first) = declarers.find(|declarer| matches!(declarer.way, Way::Equation | Way::Draw)) {
            first.operands = operands;
        }
    }
    if let Some((workbook, place)) = context.program.workbook() {
        workbook.declare(model, context, (reshaped, place), &|name| jobs.contains_key(name))?;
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
                        job.for_now(name, model, context, &[], |model| own.run(constant, model, context))??;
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

    fn has_indices(&self) -> bool {
        let is_array = |value: &Expr| matches!(value.kind, ExprKind::Array(_) | ExprKind::Each(..));
        let has_array = |declarer: &Declarer| declarer.variables.and_then(|v| v.value.as_ref()).is_some_and(is_array);
        self.imported.iter().any(|imported| !imported.kinds().is_empty())
            || self.declarers.iter().any(|declarer| declarer.target.as_name().is_none() || has_array(declarer))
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
        if let ([only], [], None) = (&self.imported[..], &self.declarers[..], overriding)
            && let Some(fault) = only.fault()
        {
            model.names.insert(name.clone(), Entity::Unreadable(fault.clone()));
            return Ok(());
        }
        let family = match self.made {
            Some(family) => family,
            None => self.make_family(name, model, context)?,
        };
        let is_imported = matches!(self.imported[..], [Imported::Linear { column: Some(_), .. }]);
        if self.made.is_none() && (is_imported || self.declarers.iter().any(|declarer| declarer.way == Way::Var)) {
            model.catalogue.variables.push((family, is_imported));
        }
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
        let known: Kinds = self.imported.first().map(Imported::kinds).unwrap_or_default();
        let mut rank = self.imported.first().map(|_| known.len());
        let mut patches: Vec<Vec<Patch>> = Vec::new();
        self.declarers.sort_by(|a, b| a.way.partial_cmp(&b.way).unwrap_or(std::cmp::Ordering::Equal));
        for declarer in &self.declarers {
            let mut own = declarer.patches(model, context, (name, &known), &mut rank);
            // In `for t in 1..len(x) { x[t] ~ .. }`, x is what the data and earlier declarations make it.
            if own.as_ref().is_err_and(|error| error.missing() == Some(name)) && rank.is_some() {
                own = self.for_now(name, model, context, &patches, |model| {
                    declarer.patches(model, context, (name, &known), &mut rank)
                })?;
            }
            patches.push(own.map_err(|error| declarer.placed(error))?);
        }
        self.lay_out(name, model, context, &patches)
    }

    /// What the family's axes hold: what its file says, or else all that its declarers give.
    fn axes(&self, model: &mut Model, patches: &[Vec<Patch>]) -> Result<Kinds> {
        if let Some(imported) = self.imported.first() {
            return Ok(imported.kinds());
        }
        let all: Vec<&Patch> = patches.iter().flatten().filter(|patch| !patch.kinds.is_empty()).collect();
        let rank = all.first().map_or(0, |patch| patch.kinds.len());
        (0..rank).map(|axis| axes::axis_for(model, &all, axis)).collect()
    }

    /// Does something while the family is what its files and these first declarers' patches make it.
    fn for_now<T>(
        &self,
        name: &Name,
        model: &mut Model,
        context: Context,
        patches: &[Vec<Patch>],
        action: impl FnOnce(&mut Model) -> T,
    ) -> Result<T> {
        let (cells, waiting) = (model.roles.len(), model.names[name].clone());
        self.lay_out(name, model, context, patches)?;
        let result = action(model);
        model.drop_last_family(cells);
        model.names.insert(name.clone(), waiting);
        Ok(result)
    }

    /// Makes the family from its files and from each declarer's patches.
    fn lay_out(&self, name: &Name, model: &mut Model, context: Context, patches: &[Vec<Patch>]) -> Result<usize> {
        let last = self.declarers[..patches.len()].last();
        let kinds = &self
            .axes(model, patches)
            .map_err(|error| last.into_iter().fold(error, |error, last| last.placed(error)))?;
        let placed = self
            .declarers
            .iter()
            .zip(patches)
            .map(|(declarer, own)| axes::placed(model, own, kinds).map_err(|error| declarer.placed(error)));
        let blocks = &placed.collect::<Result<Vec<_>>>()?;
        let source = self.imported.first().map_or(Source::Script, Imported::source);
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
        let family = model
            .add_family((name, self.rank, self.has_domain(), source), kinds, all, context.budget)
            .map_err(placed)?;
        let shape = Arc::clone(&model.families[family]);
        let first = shape.cells().start;
        // By cell, the last of `ways` that declared it.
        let (mut ways, mut lasts) = (vec![(Way::None, None)], vec![0u32; shape.cells().len()]);
        for imported in &self.imported {
            ways.push((Way::Imported, Some(imported.place())));
            for cell in imported.fill(model, &shape).map_err(|error| error.or_in(imported.place()))? {
                let last = std::mem::replace(&mut lasts[(cell - first) as usize], ways.len() as u32 - 1);
                if let (_, Some(earlier)) = ways[last as usize] {
                    let error = twice(&model.name(cell), "imported", earlier).with_hint(TWICE);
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
            taken.map_err(|error| declarer.placed(error))?;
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
