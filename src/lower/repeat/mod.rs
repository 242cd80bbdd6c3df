//! Runs a statement once for each turn of its loops, while lowering it as seldom as possible.
//!
//! The body is lowered with its loop variables symbolic. That leaves a [`Trace`]: the templates, the
//! way to find each slot's cell, and guards on whatever decided the shape. Later turns only evaluate
//! the indices and the guards, and are lowered afresh only if a guard fails.

mod stride;

use smallvec::SmallVec;
use stride::Stride;

use super::expression::{Binding, Context, Lowerer, Members};
use crate::base::error::Result;
use crate::base::source::Name;
use crate::expr::{Bits, Expr, Id, Node};
use crate::model::family::Index;
use crate::model::{Cell, DomainId, Kind, MOST_ELEMENTS, Model, Role, Template, TemplateKind, too_many};
use crate::syntax::ast::Binder;

/// How many traces of one statement are kept.
const KEPT: usize = 4;

/// What lowering a body gives.
pub struct Sketch<T> {
    pub templates: Vec<(TemplateKind, SmallVec<[Id; 2]>)>,
    /// Nodes that depend on constants and loop variables only, whose values each turn wants.
    pub probes: Vec<Id>,
    pub extra: T,
}

impl Sketch<()> {
    pub fn of(templates: Vec<(TemplateKind, SmallVec<[Id; 2]>)>) -> Sketch<()> {
        Sketch { templates, probes: Vec::new(), extra: () }
    }
}

/// One turn of the loops.
pub struct Turn<'a, T> {
    pub extra: &'a T,
    pub probes: &'a [f64],
    /// How many turns are expected to follow it evenly, and what each adds to the probes.
    pub ahead: usize,
    slopes: &'a [f64],
    has_leapt: &'a mut bool,
    trace: &'a Trace<T>,
}

impl<T> Turn<'_, T> {
    /// Takes over the turns ahead, if they differ only by adding 1 to these probes. Gives their number.
    pub fn leap(self, rising: std::ops::Range<usize>) -> usize {
        let is_even = |at: usize| self.slopes[at] == f64::from(rising.contains(&at));
        *self.has_leapt = self.ahead > 0 && self.trace.moving.is_empty() && (0..self.probes.len()).all(is_even);
        if *self.has_leapt { self.ahead } else { 0 }
    }

    pub fn reserve(&self, model: &mut Model, instances: &mut Vec<crate::model::Instance>) {
        let (turns, templates) = ((self.ahead + 1).min(1 << 22), &self.trace.templates);
        instances.reserve((turns * templates.len()).min(1 << 24));
        model.slots.added.reserve((turns * templates.iter().map(|own| own.1.len()).sum::<usize>()).min(1 << 24));
    }

    /// Makes an instance of each of the sketch's templates.
    #[inline]
    pub fn instances(&self, model: &mut Model, site: u32, mut take: impl FnMut(&mut Model, crate::model::Instance)) {
        for (template, sources) in &self.trace.templates {
            let instance = model.instantiate(*template, &[], site);
            for source in sources {
                let cell = match *source {
                    Source::Cell(cell) => cell,
                    Source::Binding(number) => self.trace.cells[number],
                    Source::Value(number) => model.constant_cell(self.trace.values[number]),
                };
                model.slots.added.push(cell);
            }
            take(model, instance);
        }
    }
}

/// Where a slot's cell comes from.
enum Source {
    Cell(Cell),
    Binding(usize),
    /// A constant cell for one of the trace's values.
    Value(usize),
}

/// An element whose index depends on a loop variable.
struct Moving {
    binding: usize,
    family: usize,
    /// Where its index starts among the trace's values.
    index: usize,
    domain: DomainId,
    role: Role,
    /// Whether it met the cell of an earlier binding, and must go on doing so.
    is_alias: bool,
}

impl Moving {
    /// Whether the body would be lowered in the same way for this cell.
    #[inline]
    fn suits(&self, model: &Model, cell: Cell) -> bool {
        (model.domain_id(cell), model.role(cell)) == (self.domain, self.role)
            && (self.role != Role::Input || !model.value(cell).is_nan())
    }
}

struct Trace<T> {
    templates: Vec<(u32, Vec<Source>)>,
    extra: T,
    /// Computes `values` from the loop variables. It is `None` if the trace serves for one turn only.
    tape: Option<Expr>,
    /// The probes, then the guards, then indices and constants.
    values: Vec<f64>,
    probes: usize,
    guards: Vec<f64>,
    loop_kinds: Vec<Kind>,
    moving: Vec<Moving>,
    /// By binding.
    cells: Vec<Cell>,
    /// Whether two bindings of one family might meet.
    may_collide: bool,
    /// Whether it is still worth looking for a [`Stride`].
    may_stride: bool,
}

impl<T> Trace<T> {
    fn record(lowerer: &mut Lowerer, sketch: Sketch<T>, bound: &[(Name, f64, Kind)]) -> Trace<T> {
        let Lowerer { model, nodes, facts, bindings, aliases, guards, reusable, laws, .. } = lowerer;
        let mut wanted = sketch.probes;
        let guards = if bound.is_empty() { &[][..] } else { guards };
        let probes = wanted.len();
        wanted.extend(guards.iter());
        let mut templates = Vec::with_capacity(sketch.templates.len());
        for (kind, mut roots) in sketch.templates {
            // A law's nodes ride along as roots, to learn their numbers in the template.
            let mut law = if let TemplateKind::Draw { .. } = kind { laws.get(&roots[1]).cloned() } else { None };
            law.iter_mut().for_each(|law| law.each_node(&mut |id| roots.push(*id)));
            let mut sources = Vec::new();
            let mut expr = nodes.finish_with(&roots, |id| {
                let node = nodes.nodes()[id as usize];
                sources.push(match node {
                    _ if facts[id as usize].is_looping() && is_exact(node) => {
                        wanted.push(id);
                        Source::Value(wanted.len() - 1)
                    }
                    Node::Slot(binding) if bound.is_empty() => Source::Cell(bindings[binding as usize].cell()),
                    Node::Slot(binding) => Source::Binding(binding as usize),
                    _ => return None,
                });
                Some(Node::Slot(sources.len() as u32 - 1))
            });
            if let Some(law) = &mut law {
                let mut numbers = expr.roots.drain(2..);
                law.each_node(&mut |id| *id = numbers.next().unwrap_or_default());
            }
            templates.push((model.add_template(Template { kind, expr, slots: sources.len(), law }), sources));
        }
        let mut moving = Vec::new();
        let own = bindings.iter().enumerate().map(|(number, binding)| (number, binding, false));
        let all = own.chain(aliases.iter().map(|(number, binding)| (*number, binding, true)));
        for (number, binding, is_alias) in all.take(if bound.is_empty() { 0 } else { usize::MAX }) {
            if let Binding::Element { cell, family, index } = binding {
                let (domain, role) = (model.domain_id(*cell), model.role(*cell));
                moving.push(Moving { binding: number, family: *family, index: wanted.len(), domain, role, is_alias });
                wanted.extend(index);
            }
        }
        let cells: Vec<Cell> =
            bindings.iter().map(Binding::cell).take(if bound.is_empty() { 0 } else { usize::MAX }).collect();
        let reusable = *reusable && !bound.is_empty();
        let may_collide = reusable && {
            let mut families: Vec<_> = cells.iter().filter_map(|&cell| model.family_of(cell)).map(|f| f.rank).collect();
            families.sort_unstable();
            families.windows(2).any(|pair| pair[0] == pair[1])
        };
        let value = |id: &Id| facts[*id as usize].value;
        Trace {
            templates,
            extra: sketch.extra,
            tape: reusable.then(|| nodes.finish(&wanted)),
            values: wanted.iter().map(value).collect(),
            probes,
            guards: guards.iter().map(value).collect(),
            loop_kinds: bound.iter().map(|variable| variable.2).collect(),
            moving,
            cells,
            may_collide,
            may_stride: reusable,
        }
    }

    /// Moves the trace to another turn. Returns false if it does not fit there.
    fn replay(&mut self, model: &Model, bound: &[(Name, f64, Kind)], scratch: &mut Vec<f64>) -> bool {
        let Some(tape) = &self.tape else { return false };
        tape.run(scratch, |slot| bound[slot].1);
        self.values.iter_mut().zip(&tape.roots).for_each(|(value, &root)| *value = scratch[root as usize]);
        let mut guarded = self.guards.iter().zip(&self.values[self.probes..]);
        if guarded.any(|(&old, &new)| Bits::new(old) != Bits::new(new))
            || self.loop_kinds.iter().zip(bound).any(|(kind, variable)| *kind != variable.2)
        {
            return false;
        }
        let mut index = Index::new();
        for moving in &self.moving {
            let values = &self.values[moving.index..][..model.families[moving.family].axes.len()];
            index.clear();
            values.iter().for_each(|&x| index.push(x as i64));
            let is_whole = values.iter().zip(&index).all(|(&x, &at)| at as f64 == x);
            let cell = model.element(moving.family, &index).filter(|&cell| is_whole && moving.suits(model, cell));
            match cell {
                Some(cell) if !moving.is_alias => self.cells[moving.binding] = cell,
                Some(cell) if self.cells[moving.binding] == cell => {}
                _ => return false,
            }
        }
        !self.may_collide || {
            let cells = &self.cells[bound.len()..];
            if cells.len() <= 8 {
                return (1..cells.len()).all(|at| !cells[..at].contains(&cells[at]));
            }
            let mut cells: SmallVec<[Cell; 32]> = SmallVec::from_slice(cells);
            cells.sort_unstable();
            cells.windows(2).all(|pair| pair[0] != pair[1])
        }
    }
}

/// Whether a node's value can stand in for it without hiding a rounding from the interval solver.
fn is_exact(node: Node) -> bool {
    match node {
        Node::Slot(_) | Node::Lookup(..) => true,
        Node::Unary(op, _) => op.is_step(),
        Node::Binary(op, ..) => op.is_logical(),
        _ => false,
    }
}

/// Calls `visit` with the loop variables of each turn.
pub fn each_turn(
    model: &mut Model,
    context: Context,
    binders: &[&Binder],
    mut visit: impl FnMut(&mut Model, &[(Name, f64, Kind)]) -> Result<()>,
) -> Result<()> {
    each_run(model, context, binders, &mut |model, bound, _| visit(model, bound).map(|()| 0))
}

/// It is told in how many of the next turns only the innermost variable goes up, by 1, and says how many it did too.
type Run<'a> = &'a mut dyn FnMut(&mut Model, &[(Name, f64, Kind)], usize) -> Result<usize>;

fn each_run(model: &mut Model, context: Context, binders: &[&Binder], visit: Run) -> Result<()> {
    let mut bound: Vec<(Name, f64, Kind)> = Vec::new();
    // For each open loop, its members and how many are done.
    let mut open: Vec<(Members, usize)> = Vec::new();
    let mut turns = 0;
    'turns: loop {
        if let Some(binder) = binders.get(open.len()) {
            let members = Lowerer::new(model, context, &bound).loop_members(binder)?;
            let size = open.iter().fold(members.len() as f64, |size, outer| size * outer.0.len() as f64);
            if size > MOST_ELEMENTS {
                return Err(too_many("this loop").or_at(binder.over.span));
            }
            bound.extend(binder.variables().zip(&members.kinds).map(|(own, &kind)| (own.name.clone(), f64::NAN, kind)));
            open.push((members, 0));
        } else if let Some((members, done)) = open.last_mut() {
            let is_plain = members.is_range() && binders[binders.len() - 1].filter.is_none();
            *done += visit(model, &bound, if is_plain { members.len() - *done } else { 0 })?;
        } else {
            visit(model, &bound, 0)?;
        }
        while let Some((members, done)) = open.last_mut() {
            let first = bound.len() - members.kinds.len();
            if *done == members.len() {
                open.pop();
                bound.truncate(first);
                continue;
            }
            context.budget.tick(turns)?;
            bound[first..].iter_mut().enumerate().for_each(|(part, variable)| variable.1 = members.part(*done, part));
            (*done, turns) = (*done + 1, turns + 1);
            match &binders[open.len() - 1].filter {
                Some(filter) if !Lowerer::new(model, context, &bound).holds_now(filter)? => {}
                _ => continue 'turns,
            }
        }
        return Ok(());
    }
}

/// Lowers a body for each turn of the loops, and hands each turn to `emit`.
pub fn repeat<T>(
    model: &mut Model,
    context: Context,
    binders: &[&Binder],
    mut lower: impl FnMut(&mut Lowerer) -> Result<Sketch<T>>,
    mut emit: impl FnMut(&mut Model, Turn<T>) -> Result<()>,
) -> Result<()> {
    let mut traces: Vec<Trace<T>> = Vec::new();
    let (mut scratch, mut stride) = (Vec::new(), Stride::default());
    each_run(model, context, binders, &mut |model, bound, ahead| {
        match traces.iter_mut().position(|trace| trace.replay(model, bound, &mut scratch)) {
            Some(0) => {}
            Some(found) => traces[..=found].rotate_right(1),
            None => {
                let mut lowerer = Lowerer::new(model, context, bound);
                let sketch = lower(&mut lowerer)?;
                traces.truncate(KEPT - 1);
                traces.insert(0, Trace::record(&mut lowerer, sketch, bound));
            }
        }
        let (trace, mut done) = (&mut traces[0], 0);
        let ahead = stride.fit(trace, model, bound, ahead, &mut scratch);
        loop {
            if model.slots.len() > 10 * MOST_ELEMENTS as usize {
                return Err(too_many("the model"));
            }
            let (probes, slopes, has_leapt) = (&trace.values[..trace.probes], &stride.values[..], &mut false);
            emit(model, Turn { extra: &trace.extra, probes, ahead: ahead - done, slopes, has_leapt, trace })?;
            if *has_leapt {
                return Ok(ahead);
            } else if done == ahead || !stride.take(trace, model) {
                return Ok(done);
            }
            context.budget.tick(done)?;
            done += 1;
        }
    })
}

impl Lowerer<'_> {
    /// Makes instances of templates that were lowered outside [`repeat`].
    pub fn instances(&mut self, sketch: Sketch<()>, site: u32) -> Vec<crate::model::Instance> {
        let (trace, mut instances) = (Trace::record(self, sketch, &[]), Vec::new());
        Turn { extra: &(), probes: &[], ahead: 0, slopes: &[], has_leapt: &mut false, trace: &trace }.instances(
            self.model,
            site,
            |_, new| instances.push(new),
        );
        instances
    }
}
