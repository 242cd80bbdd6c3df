//! What depends on what in a model: the instance that gives each cell, what lies upstream and downstream of a cell, and
//! the groups that share no unknown.

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Cell, DomainId, Event, Instance, Law, Model, Part, Question, Role, TemplateKind, Timing};

/// These parts and those inside them, at any depth.
fn nested(parts: &[Part]) -> Vec<&Part> {
    let (mut all, mut waiting) = (Vec::new(), Vec::from_iter(parts));
    while let Some(part) = waiting.pop() {
        all.push(part);
        waiting.extend(&part.parts);
    }
    all
}

/// The roots, and all that `next` leads to from them. It is asked once about each.
fn reach<I: IntoIterator<Item = Cell>>(mut waiting: Vec<Cell>, mut next: impl FnMut(Cell) -> I) -> FxHashSet<Cell> {
    let mut seen = FxHashSet::default();
    while let Some(cell) = waiting.pop() {
        if seen.insert(cell) {
            waiting.extend(next(cell));
        }
    }
    seen
}

impl Part {
    /// Its instances, and those of its inner parts at any depth.
    pub fn members(&self) -> impl Iterator<Item = Instance> {
        nested(std::slice::from_ref(self)).into_iter().flat_map(|part| &part.instances).copied()
    }
}

impl Event {
    /// What decides when it happens, its draws, and what it delays.
    pub fn causes(&self) -> impl Iterator<Item = Instance> {
        let pace = if let Timing::Rate(pace) | Timing::After(pace) = self.timing { Some(pace) } else { None };
        self.guard
            .into_iter()
            .chain(pace)
            .chain(self.draws.iter().copied())
            .chain(self.lag.iter().flat_map(|lag| [lag.of, lag.by]))
    }

    /// Whether chance decides when it happens, or what it does.
    pub fn is_random(&self, model: &Model) -> bool {
        fn is_fixed(law: &Law) -> bool {
            match law {
                Law::Weighted(values) => values.len() == 1,
                Law::Pieces(arms, last) => arms.iter().all(|arm| is_fixed(&arm.1)) && is_fixed(last),
                _ => false,
            }
        }
        match self.timing {
            _ if !self.draws.is_empty() => true,
            Timing::Rate(_) => true,
            Timing::After(delay) => !model.template(delay).law.as_ref().is_some_and(is_fixed),
            Timing::Now => false,
        }
    }

    /// The states that it changes, and the cells that it reads.
    pub fn cells<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = Cell> + 'a {
        let effects = self.assignments.iter().map(|part| part.1).chain(self.emissions.iter().map(|part| part.1));
        let read = self.causes().chain(effects).flat_map(|instance| model.cells(instance)).copied();
        self.assignments.iter().map(|part| part.0).chain(read)
    }
}

impl Question {
    /// The formulas of its list, of `show` and of `at first`.
    pub fn items(&self) -> impl Iterator<Item = Instance> {
        self.outputs
            .iter()
            .chain(&self.shown)
            .flat_map(|output| &output.parts)
            .map(|part| part.0)
            .chain(self.timing.first())
    }
}

impl Model {
    /// Its parts at any depth.
    pub fn all_parts(&self) -> Vec<&Part> {
        nested(&self.parts)
    }

    /// Its own instances, and those of its parts.
    pub fn members(&self) -> impl Iterator<Item = Instance> + Clone {
        self.instances.iter().chain(self.all_parts().into_iter().flat_map(|part| &part.instances)).copied()
    }

    /// The roots, and all that they follow from. `sources` gives the instances that a cell is worked out from.
    pub fn upstream<I>(&self, roots: Vec<Cell>, mut sources: impl FnMut(Cell) -> I) -> FxHashSet<Cell>
    where
        I: IntoIterator<Item = Instance>,
    {
        reach(roots, |cell| sources(cell).into_iter().flat_map(|source| self.cells(source)).copied())
    }

    /// The roots, and all that follows from them. `effects` gives the cells to which a member passes a change on.
    pub fn downstream<I>(&self, roots: Vec<Cell>, effects: impl Fn(Instance) -> I) -> FxHashSet<Cell>
    where
        I: IntoIterator<Item = Cell>,
    {
        let mut readers = FxHashMap::<Cell, SmallVec<[Instance; 2]>>::default();
        for member in self.members() {
            self.cells(member).iter().for_each(|&cell| readers.entry(cell).or_default().push(member));
        }
        reach(roots, |cell| readers.remove(&cell).into_iter().flatten().flat_map(&effects))
    }

    pub fn is_draw(&self, instance: Instance) -> bool {
        self.template(instance).law.is_some()
    }

    /// The unknown that an equation sets equal to a known value, or defines.
    pub fn pinned_by(&self, instance: Instance) -> Option<Cell> {
        let (template, cells) = (self.template(instance), self.cells(instance));
        let TemplateKind::Equation { defines } = template.kind else { return None };
        let mut unknowns = (0..cells.len()).filter(|&slot| self.is_unknown(cells[slot]));
        let (first, is_alone) = (unknowns.next()?, unknowns.next().is_none());
        let is_bare = (0..2).any(|root| template.expr.root_slot(root) == Some(first));
        (is_bare && (is_alone || (defines && first == 0))).then_some(cells[first])
    }

    /// By cell: the position of the one instance that draws it, or that works it out from other cells.
    pub fn givers(&self) -> Vec<Option<u32>> {
        let (mut givers, mut is_shared) = (vec![None; self.roles.len()], Vec::new());
        let is_explicit: Vec<bool> = self.templates.iter().map(|template| template.is_explicit()).collect();
        for (at, &instance) in (0..).zip(self.instances.iter()) {
            let Some(cell) = self.defined_by(instance).filter(|&cell| self.is_unknown(cell)) else { continue };
            if givers[cell as usize].replace(at).is_some() || !is_explicit[instance.template as usize] {
                is_shared.push(cell);
            }
        }
        let supplied = self.dynamics.states.iter().map(|state| state.cell);
        is_shared.into_iter().chain(supplied).for_each(|cell| givers[cell as usize] = None);
        givers
    }

    /// The instances that give no cell, such as relations, weights and observations.
    pub fn conditions(&self) -> impl Iterator<Item = Instance> {
        let givers = self.givers();
        let gives =
            move |at: u32, instance| self.defined_by(instance).is_some_and(|cell| givers[cell as usize] == Some(at));
        (0..).zip(self.instances.iter()).filter(move |&(at, &instance)| !gives(at, instance)).map(|pair| *pair.1)
    }

    /// Whether some continuous or countable draw is not observed.
    pub fn needs_sampling(&self) -> bool {
        if self.templates.iter().all(|template| template.law.is_none()) {
            return false;
        }
        // A look at the cells alone is much the quicker, and settles a long finite chain.
        let is_endless: Vec<bool> = self.domains.iter().map(|domain| domain.size().is_none()).collect();
        let has_endless = |(roles, domains): (&[Role], &[DomainId])| {
            let is_even = domains.iter().fold(true, |is_even, &domain| is_even & (domain == domains[0]));
            let is_sought = |(&role, &domain): (&Role, &DomainId)| role == Role::Unknown && is_endless[domain as usize];
            (!is_even || is_endless[domains[0] as usize]) && roles.iter().zip(domains).any(is_sought)
        };
        if !self.roles.chunks(1024).zip(self.domain_ids.chunks(1024)).any(has_endless) {
            return false;
        }
        let drawn = self.members().filter(|&instance| self.is_draw(instance)).map(|draw| self.cells(draw)[0]);
        let endless: Vec<Cell> =
            drawn.filter(|&cell| self.is_unknown(cell) && self.domain(cell).size().is_none()).collect();
        !endless.is_empty() && {
            let is_observed = self.observed();
            endless.iter().any(|&cell| !is_observed[cell as usize])
        }
    }

    /// By cell: whether some equation pins it.
    pub fn observed(&self) -> Vec<bool> {
        let mut is_observed = vec![false; self.roles.len()];
        let pinned = self.members().filter_map(|instance| self.pinned_by(instance));
        pinned.for_each(|cell| is_observed[cell as usize] = true);
        is_observed
    }

    /// Takes out the unknowns that `keeps` refuses, with their states, events and calls. The caller sees to the instances.
    pub fn retain_unknowns(&mut self, keeps: impl Fn(Cell) -> bool) {
        for (cell, role) in (0..).zip(&mut self.roles).filter(|(_, role)| **role == Role::Unknown) {
            *role = if keeps(cell) { Role::Unknown } else { Role::Absent };
        }
        self.dynamics.states.retain(|state| keeps(state.cell));
        self.dynamics.clock = self.dynamics.clock.filter(|&clock| keeps(clock));
        self.dynamics.readings.retain(|reading| keeps(reading.result));
        self.applications.retain(|application| keeps(application.result));
    }
}

/// The connected components of a model's unknowns. The clock joins none, and nor does an input.
pub struct Components<'a> {
    model: &'a Model,
    /// By cell. Each is named by one of its cells.
    names: Vec<Cell>,
}

impl<'a> Components<'a> {
    pub fn new(model: &'a Model) -> Components<'a> {
        let mut sets = UnionFind::<Cell>::new(model.roles.len());
        let mut join = |cells: &mut dyn Iterator<Item = Cell>| {
            let mut unknowns = cells.filter(|&cell| model.is_unknown(cell) && model.dynamics.clock != Some(cell));
            let Some(first) = unknowns.next() else { return };
            unknowns.for_each(|cell| _ = sets.union(first, cell));
        };
        let read = |instance: Instance| model.cells(instance).iter().copied();
        model.instances.iter().for_each(|&instance| join(&mut read(instance)));
        model.parts.iter().for_each(|part| join(&mut part.members().flat_map(read).chain(part.cells.clone())));
        model.dynamics.events.iter().for_each(|event| join(&mut event.cells(model)));
        for state in &model.dynamics.states {
            join(&mut state.flow.into_iter().chain([state.initial]).flat_map(read).chain([state.cell]));
        }
        for reading in &model.dynamics.readings {
            join(&mut [reading.of, reading.time].into_iter().flat_map(read).chain([reading.result]));
        }
        let mut firsts = FxHashMap::<usize, Cell>::default();
        for call in &model.applications {
            let (function, first) =
                (&model.monotones[call.function], firsts.entry(call.function).or_insert(call.result));
            join(
                &mut [call.argument, function.lower, function.upper]
                    .into_iter()
                    .flat_map(read)
                    .chain([call.result, *first]),
            );
        }
        // Fixed delays that end together fire in random order if there is chance anywhere, so they stay with some.
        let changed = |event: &Event| event.assignments.first().map(|part| part.0);
        let (random, certain): (Vec<&Event>, _) =
            model.dynamics.events.iter().partition(|event| event.is_random(model));
        let delays = certain.into_iter().filter(|event| matches!(event.timing, Timing::After(_))).filter_map(changed);
        let mut seen: FxHashSet<Cell> = FxHashSet::default();
        let mut tied: Vec<Cell> = delays.map(|cell| sets.find(cell)).filter(|&name| !seen.insert(name)).collect();
        let random: Vec<Cell> = random.into_iter().filter_map(changed).map(|cell| sets.find(cell)).collect();
        let has_chance = FxHashSet::from_iter(&random);
        tied.retain(|name| !has_chance.contains(name));
        for (&chance, &name) in random.first().into_iter().cycle().zip(&tied) {
            sets.union(chance, name);
        }
        Components { model, names: sets.into_labeling() }
    }

    /// The component of an unknown.
    pub fn of(&self, cell: Cell) -> Option<Cell> {
        (self.model.is_unknown(cell) && self.model.dynamics.clock != Some(cell)).then(|| self.names[cell as usize])
    }

    /// The component of a member of the model, unless it mentions no unknown.
    pub fn of_instance(&self, instance: Instance) -> Option<Cell> {
        self.model.cells(instance).iter().find_map(|&cell| self.of(cell))
    }

    pub fn of_event(&self, event: &Event) -> Option<Cell> {
        event.cells(self.model).find_map(|cell| self.of(cell))
    }

    /// The model with only some components. `keeps(None)` says whether what mentions no unknown stays too.
    pub fn restricted(&self, keeps: impl Fn(Option<Cell>) -> bool, keeps_clock: bool) -> Model {
        let mut own = self.model.clone();
        own.instances.retain(|&instance| keeps(self.of_instance(instance)));
        own.parts.retain(|part| keeps(part.members().find_map(|instance| self.of_instance(instance))));
        own.dynamics.events.retain(|event| keeps_clock && keeps(self.of_event(event)));
        own.retain_unknowns(|cell| self.of(cell).map_or(keeps_clock, |component| keeps(Some(component))));
        own
    }

    /// The components in which something moves with time.
    pub fn moving(&self) -> FxHashSet<Cell> {
        let (model, clock) = (self.model, self.model.dynamics.clock);
        let states = model.dynamics.states.iter().map(|state| self.of(state.cell));
        let events = model.dynamics.events.iter().map(|event| self.of_event(event));
        let is_timed = |instance: &Instance| clock.is_some_and(|clock| model.cells(*instance).contains(&clock));
        let timed = model.members().filter(is_timed).map(|instance| self.of_instance(instance));
        let calls = model.applications.iter().filter(|call| is_timed(&call.argument)).map(|call| self.of(call.result));
        let readings = model.dynamics.readings.iter().map(|reading| self.of(reading.result));
        states.chain(events).chain(timed).chain(calls).chain(readings).flatten().collect()
    }
}
