//! Builds a model from a program: names first, then kinds, then instances, then each `set` in order.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::change::Changes;
use super::expression::{Context, Drawn, Lowerer, Phase, Val};
use super::program::{Entry, Program};
use super::repeat::{Sketch, each_turn, repeat};
use super::system::{Expansion, Leaf, Piece, Scope};
use super::{declare, kinds};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::Place;
use crate::expr::{Bits, Id, Node};
use crate::model::{Cell, Entity, Instance, Model, Numbering, Operation, Origin, Part, Role, TemplateKind};
use crate::syntax::ast::{DeclarationKind, Expr, System};

/// About what an equation takes, in the model and in a plan for it.
const BYTES_PER_INSTANCE: f64 = 150.0;

/// What a model is built again with.
#[derive(Clone, Default)]
pub struct Reshaped {
    /// For shaping inputs, by name.
    pub values: FxHashMap<String, f64>,
    /// The labels that those values count among.
    pub labels: Numbering,
}

/// What a model is made of.
#[derive(Clone, Copy)]
pub enum Root<'a> {
    TopLevel,
    /// These systems alone. With two, each becomes a part of its own, for `equivalent` to take apart.
    Systems(&'a [System]),
}

pub fn build(program: &Program, root: Root, pinned: &Reshaped, budget: &Budget) -> Result<Model> {
    let mut reshaped = pinned.clone();
    loop {
        let mut model = build_once(program, root, &reshaped, budget)?;
        // A `set` may have changed an input that the structure was made from.
        let before = reshaped.values.len();
        for (name, value) in model.moved_shapes() {
            reshaped.values.entry(name).or_insert(value);
        }
        reshaped.labels = model.labels.clone();
        if reshaped.values.len() == before {
            model.touched.clear();
            model.reshaped.clear();
            model.slots.seal();
            return Ok(model);
        }
    }
}

fn build_once(program: &Program, root: Root, reshaped: &Reshaped, budget: &Budget) -> Result<Model> {
    let mut model = Model::with_first_domains();
    model.reshaped = reshaped.values.clone();
    check_functions(program)?;
    let (mut expansion, top) = (Expansion::new(program, budget)?, Rc::<Scope>::default());
    let (mut pieces, mut imported) = (Vec::new(), Vec::new());
    let alone = matches!(root, Root::Systems(_));
    for entry in &program.entries {
        match entry {
            Entry::Declared(declaration) if alone && matches!(declaration.kind, DeclarationKind::Use(..)) => {}
            Entry::Declared(declaration) => expansion.declaration(declaration, &[], &top, &mut pieces)?,
            Entry::Network(..) | Entry::Linear(..) if alone => imported.push(entry),
            _ => {
                imported.push(entry);
                pieces.push(Piece::Network(entry));
            }
        }
    }
    if let Root::Systems(systems) = root {
        use DeclarationKind::*;
        pieces.clear();
        expansion.leaves.retain(|leaf| matches!(leaf.declaration.kind, Const(..) | Input(_) | Var(_) | Set(_)));
        expansion.leaves.iter_mut().for_each(|leaf| leaf.ambient = true);
        for system in systems {
            let mut own = Vec::new();
            expansion.system(system, &top, &mut own)?;
            let (operation, scope, place) = (Operation::Flat, top.clone(), &system.place);
            pieces.extend(if systems.len() == 1 {
                own
            } else {
                vec![Piece::Part { operation, variables: &[], scope, place, pieces: own }]
            });
        }
    }
    let leaves = &expansion.leaves;
    let context = Context { program, budget, scope: &top, phase: Phase::Declaring };
    declare::declare(&mut model, leaves, &imported, reshaped, context)?;
    model.add_clock(leaves, budget)?;
    model.add_monotones(context)?;
    kinds::infer(&mut model, leaves, context)?;
    model.auxiliary.is_open = true;
    let mut builder = Builder { model, leaves, context, hides: false };
    let (instances, parts) = builder.pieces(&pieces)?;
    let Builder { mut model, hides, .. } = builder;
    (model.instances, model.parts) = (instances.into(), parts);
    if let Some(part) =
        model.parts.first().filter(|_| hides && (model.dynamics.clock.is_some() || !model.applications.is_empty()))
    {
        return Err(Error::new("`extract` does not work in a model with time or unknown functions")
            .with_hint("`use S as name` keeps a system's variables apart from the rest")
            .or_in(&part.place));
    }
    model.add_correlations(leaves, context)?;
    model.add_dynamics(leaves, context)?;
    if alone || hides || leaves.iter().any(|leaf| leaf.ambient) {
        model.drop_unmentioned(leaves);
    }
    let is_cell = |name: &str| program.workbook().is_some_and(|own| own.0.book.knows(name));
    for (change, place) in program.overrides().filter(|own| own.0.target.as_name().is_none_or(|name| is_cell(name))) {
        if change.target.as_element().is_some_and(|(name, _)| model.names.contains_key(name)) {
            Changes::lasting(false).all(&mut model, context, &[], std::slice::from_ref(change), place)?;
        }
    }
    for leaf in leaves {
        if let DeclarationKind::Set(changes) = &leaf.declaration.kind {
            Changes::lasting(alone).all(&mut model, context, &leaf.binders, changes, &leaf.declaration.place)?;
        }
    }
    model.join_auxiliary();
    Ok(model)
}

fn check_functions(program: &Program) -> Result<()> {
    let mut functions = FxHashMap::default();
    for declaration in program.declarations() {
        let DeclarationKind::Function(function) = &declaration.kind else { continue };
        let placed =
            |span, message: String, hint| Error::at(span, message).with_hint(hint).within(&function.place.source);
        if let Some(earlier) = functions.insert(&function.name.name, function) {
            let message =
                format!("the function `{}` is already defined, at {}", function.name.name, earlier.place.locator());
            return Err(placed(function.name.span, message, "give this one another name"));
        }
        let parameters = &function.parameters;
        if let Some(at) =
            (1..parameters.len()).find(|&at| parameters[..at].iter().any(|p| p.name == parameters[at].name))
        {
            let message = format!("the parameter `{}` comes twice", parameters[at].name);
            return Err(placed(parameters[at].span, message, "give each its own name"));
        }
    }
    Ok(())
}

struct Builder<'a> {
    model: Model,
    leaves: &'a [Leaf<'a>],
    context: Context<'a>,
    hides: bool,
}

impl Builder<'_> {
    fn pieces(&mut self, pieces: &[Piece]) -> Result<(Vec<Instance>, Vec<Part>)> {
        let (mut instances, mut parts) = (Vec::new(), Vec::new());
        for (turn, piece) in pieces.iter().enumerate() {
            self.context.budget.tick(turn)?;
            match piece {
                Piece::Leaf(leaf) => {
                    let leaf = &self.leaves[*leaf];
                    self.leaf(leaf, &mut instances, &mut parts)
                        .map_err(|error| error.or_in(&leaf.declaration.place))?;
                }
                Piece::Network(Entry::Network(network, place)) => {
                    instances.extend(self.model.network_instances(network, place).map_err(|error| error.or_in(place))?);
                }
                Piece::Network(Entry::Workbook(..)) => instances.append(&mut self.model.instances),
                Piece::Network(Entry::Linear(linear, place)) => {
                    instances.extend(self.model.linear_instances(linear, place, self.context.budget)?);
                }
                Piece::Network(_) => {}
                Piece::Part { operation, variables, scope, place, pieces } => {
                    let inner = stacker::maybe_grow(64 << 10, 1 << 20, || self.pieces(pieces))?;
                    let context = Context { scope, ..self.context };
                    let cells = Lowerer::new(&mut self.model, context, &[]).variables(variables);
                    let (cells, place) = (cells.map_err(|error| error.or_in(place))?, Place::clone(place));
                    let mut part = Part { operation: *operation, cells, instances: inner.0, parts: inner.1, place };
                    if *operation == Operation::Extract {
                        self.hides = true;
                        let mut names = part.cells.iter().map(|&cell| (cell, cell)).collect();
                        self.model.make_private(&mut part, &mut names);
                    }
                    parts.push(part);
                }
            }
        }
        Ok((instances, parts))
    }

    fn leaf(&mut self, leaf: &Leaf, instances: &mut Vec<Instance>, parts: &mut Vec<Part>) -> Result<()> {
        use DeclarationKind::*;
        let (model, place, kind) = (&mut self.model, &leaf.declaration.place, &leaf.declaration.kind);
        let context = Context { scope: &leaf.scope, ..self.context };
        let own_site = model.sites.len();
        let lower = |lowerer: &mut Lowerer| {
            Ok(Sketch::of(match kind {
                Equation(left, right) => lowerer.equations(left, right)?,
                Draw(left, right) => lowerer.draws(left, right)?,
                Relation(conditions) => {
                    let each: Vec<_> = conditions.iter().map(|own| lowerer.conjuncts(own)).collect::<Result<_>>()?;
                    let spans = conditions.iter().zip(&each).flat_map(|(own, made)| made.iter().map(|_| own.span));
                    lowerer.model.sites[own_site].conjuncts = spans.collect();
                    each.concat()
                }
                Potential(value, _) => vec![(TemplateKind::Potential, smallvec![lowerer.number(value)?])],
                Weight(value, _) => vec![(TemplateKind::Weight, smallvec![lowerer.number(value)?])],
                _ => Vec::new(),
            }))
        };
        if !matches!(kind, Equation(..) | Draw(..) | Relation(_) | Potential(..) | Weight(..)) {
            return Ok(());
        }
        let (site, before) = (model.add_site(place.clone(), Origin::Model, false), instances.len());
        if let Potential(_, Some(given)) | Weight(_, Some(given)) = kind {
            model.sites[site as usize].repeated = !leaf.binders.is_empty();
            return each_turn(model, context, &leaf.binders, |model, bound| {
                let mut lowerer = Lowerer::new(model, context, bound);
                let (sketch, cells) = (lower(&mut lowerer)?, lowerer.variables(given)?);
                let mut instances = lowerer.instances(sketch, site);
                instances.extend(model.take_auxiliary());
                parts.push(Part {
                    operation: Operation::Given,
                    cells,
                    instances,
                    parts: Vec::new(),
                    place: place.clone(),
                });
                Ok(())
            });
        }
        let roots = |sketch: &Sketch<()>| sketch.templates.iter().flat_map(|own| own.1.iter().copied()).collect();
        let lower = |lowerer: &mut Lowerer| lowerer.with_totals(lower, roots);
        repeat(model, context, &leaf.binders, lower, |model, turn| {
            if instances.len() == instances.capacity() || instances.len() == before {
                context.budget.afford(BYTES_PER_INSTANCE * (instances.len() + turn.ahead) as f64)?;
                turn.reserve(model, instances);
            }
            turn.instances(model, site, |_, instance| instances.push(instance));
            Ok(())
        })?;
        model.sites[site as usize].repeated = !leaf.binders.is_empty() || instances.len() > before + 1;
        instances.extend(model.take_auxiliary());
        Ok(())
    }
}

type Templates = Vec<(TemplateKind, SmallVec<[Id; 2]>)>;

impl Lowerer<'_> {
    fn equations(&mut self, left: &Expr, right: &Expr) -> Result<Templates> {
        let (a, b) = self.sides(left, right)?;
        if b.is_list()
            && (!a.is_list() || (self.family_in(left).is_some() && self.axes(&b).len() > self.axes(&a).len()))
        {
            let hint = match self.is_labelled(&b) {
                true => "say which elements the left side has, as in `y[keys(x)] = f(x)`",
                false => {
                    "name an array with `const` or `input`, or write an equation for each element, as in `y[1..3] = ..`"
                }
            };
            return Err(Error::at(right.span, format!("one value cannot equal {}", b.noun())).with_hint(hint));
        }
        let (declares, mut templates) = (self.family_in(left).is_some(), Templates::new());
        self.spread(&a, &b, &mut |this, a, b| {
            let [(left, _), (right, _)] = this.comparable(a, b).map_err(|error| error.or_at(right.span))?;
            let defines = declares && matches!(this.nodes.nodes()[left as usize], Node::Slot(_));
            templates.push((TemplateKind::Equation { defines }, smallvec![left, right]));
            Ok(a.clone())
        })?;
        Ok(templates)
    }

    fn draws(&mut self, left: &Expr, right: &Expr) -> Result<Templates> {
        let Some(family) = self.family_in(left) else {
            return Err(Error::at(left.span, "only a name or an element can be drawn")
                .with_hint("draw a variable of its own, as in `z ~ ..`, and use it in an equation"));
        };
        let (drawn, mut templates) = (self.lower(left, None)?, Templates::new());
        let elements = if drawn.is_list() { self.elements_of_law(&drawn, right)? } else { None };
        let items = self.flatten(drawn)?;
        // A parameter with more axes than the family is refused below.
        let elements = elements.filter(|elements| elements.len() == items.len());
        for (at, item) in items.iter().enumerate() {
            let element = elements.as_ref().map(|elements| &elements[at]);
            let &Val::Scalar(x, _) = element.map_or(item, |element| element.value()) else { continue };
            let Node::Slot(slot) = self.nodes.nodes()[x as usize] else { continue };
            let cell = self.bindings[slot as usize].cell();
            let declared = self.model.families[family].has_domain.then(|| self.model.domain_id(cell));
            let drawn = Drawn { x, declared, infer: false };
            let law = match element {
                Some(element) => self.law_of_element(right, element, drawn)?,
                None => self.law(right, drawn)?,
            };
            templates.push(self.draw_template(x, law));
        }
        Ok(templates)
    }

    /// The cells of a list of variables.
    fn variables(&mut self, targets: &[Expr]) -> Result<Vec<Cell>> {
        let (mut cells, mut seen) = (Vec::new(), FxHashSet::default());
        for target in targets {
            cells.extend(self.targets(target, "a variable")?.into_iter().filter(|&cell| seen.insert(cell)));
        }
        Ok(cells)
    }
}

impl Model {
    /// The shaping inputs whose values are no longer those that the structure was made from.
    pub(super) fn moved_shapes(&self) -> FxHashMap<String, f64> {
        let moved = self.shaping.iter().filter(|&(&cell, &used)| Bits::new(self.value(cell)) != Bits::new(used));
        moved.map(|(&cell, _)| (self.name(cell), self.value(cell))).collect()
    }

    /// Gives each unknown of a part a cell of its own, unless `names` has one for it.
    fn make_private(&mut self, part: &mut Part, names: &mut FxHashMap<Cell, Cell>) {
        let mut rename = |model: &mut Model, cell: Cell| match model.is_unknown(cell) {
            true => *names.entry(cell).or_insert_with(|| {
                let private = model.add_cell(Role::Unknown, model.value(cell), model.domain_id(cell));
                model.stand_ins.insert(private, cell);
                private
            }),
            false => cell,
        };
        let mut waiting = vec![part];
        while let Some(part) = waiting.pop() {
            part.cells.iter_mut().for_each(|cell| *cell = rename(self, *cell));
            for instance in &mut part.instances {
                let cells: Vec<Cell> =
                    self.cells(*instance).to_vec().into_iter().map(|cell| rename(self, cell)).collect();
                *instance = self.refilled(*instance, &cells);
            }
            waiting.extend(&mut part.parts);
        }
    }

    /// Removes the variables that belong to no system in use.
    fn drop_unmentioned(&mut self, leaves: &[Leaf]) {
        let mut mentioned = vec![false; self.roles.len()];
        let formulas =
            self.dynamics.instances().chain(self.applications.iter().map(|application| application.argument));
        let moving = self.dynamics.states.iter().map(|state| state.cell).chain(self.dynamics.clock);
        formulas
            .flat_map(|formula| self.cells(formula))
            .copied()
            .chain(moving)
            .for_each(|cell| mentioned[cell as usize] = true);
        let (mut instances, mut parts): (Vec<&Instance>, Vec<&Part>) =
            (self.instances.iter().collect(), self.parts.iter().collect());
        while let Some(part) = parts.pop() {
            part.cells.iter().for_each(|&cell| mentioned[cell as usize] = true);
            instances.extend(&part.instances);
            parts.extend(&part.parts);
        }
        instances
            .into_iter()
            .flat_map(|&instance| self.cells(instance))
            .for_each(|&cell| mentioned[cell as usize] = true);
        for leaf in
            leaves.iter().filter(|leaf| !leaf.ambient && matches!(leaf.declaration.kind, DeclarationKind::Var(_)))
        {
            for name in leaf.targets().into_iter().filter_map(|target| leaf.name_of(target)) {
                if let Some(Entity::Family(family)) = self.names.get(&name) {
                    self.families[*family].cells().for_each(|cell| mentioned[cell as usize] = true);
                }
            }
        }
        for (role, _) in
            self.roles.iter_mut().zip(mentioned).filter(|(role, mentioned)| **role == Role::Unknown && !mentioned)
        {
            *role = Role::Absent;
        }
        self.catalogue.forget_keys();
    }
}
