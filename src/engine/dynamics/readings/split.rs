//! Parts a model with readings into its path, and what is left when that is taken out.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::base::error::{Error, Result};
use crate::model::{Cell, Composer, Instance, Model, Origin, Question, Reading, Role, TemplateKind, When};

/// What follows from what.
pub struct Split {
    /// The cells that each member gives. An equation that defines none gives all that nothing else does.
    gives: FxHashMap<Instance, SmallVec<[Cell; 1]>>,
    /// The cells that follow the states or the clock, those that follow draws, and those that follow readings.
    moving: FxHashSet<Cell>,
    chance: FxHashSet<Cell>,
    later: FxHashSet<Cell>,
}

fn reads_any(model: &Model, instance: Instance, cells: &FxHashSet<Cell>) -> bool {
    model.cells(instance).iter().any(|cell| cells.contains(cell))
}

impl Split {
    pub fn new(model: &Model) -> Split {
        let (givers, dynamics) = (model.givers(), &model.dynamics);
        let results: Vec<Cell> = dynamics.readings.iter().map(|reading| reading.result).collect();
        let states: Vec<Cell> = dynamics.states.iter().map(|state| state.cell).chain(dynamics.clock).collect();
        let supplied: FxHashSet<Cell> = results.iter().chain(&states).copied().collect();
        let is_open =
            |cell: &Cell| model.is_unknown(*cell) && givers[*cell as usize].is_none() && !supplied.contains(cell);
        let (mut gives, mut drawn) = (FxHashMap::default(), Vec::new());
        for member in model.members() {
            let (template, cells) = (model.template(member), model.cells(member));
            let own: SmallVec<[Cell; 1]> = match model.defined_by(member).filter(|&cell| model.is_unknown(cell)) {
                Some(cell) if template.is_random() || givers[cell as usize].is_some() => [cell].into(),
                _ if template.law.is_some() || template.kind == TemplateKind::Relation => SmallVec::new(),
                _ => cells.iter().copied().filter(is_open).collect(),
            };
            drawn.extend(own.iter().filter(|_| template.is_random()));
            gives.insert(member, own);
        }
        let [moving, chance, later] =
            [states, drawn, results].map(|roots| model.downstream(roots, |member| gives[&member].clone()));
        Split { gives, moving, chance, later }
    }

    pub fn moves(&self, model: &Model, instance: Instance) -> bool {
        reads_any(model, instance, &self.moving)
    }

    /// Whether a member is evidence about the instant that the query asks for.
    fn is_evidence(&self, model: &Model, member: Instance) -> bool {
        let is_asked = matches!(model.site(member).origin, Origin::Given | Origin::Target);
        self.moves(model, member) && (is_asked || model.template(member).is_random())
    }

    /// Whether the question reads what moves only through its readings.
    pub fn is_still(&self, question: &Question) -> bool {
        let (model, timing) = (&question.model, &question.timing);
        (timing.when.is_none() && timing.log.is_none() && timing.until.is_none() && !timing.of_trace)
            && !question.items().any(|item| self.moves(model, item))
            && !model.members().any(|member| self.is_evidence(model, member))
    }

    /// Whether a reading needs no other.
    pub fn is_first(&self, model: &Model, reading: &Reading) -> bool {
        !reads_any(model, reading.of, &self.later) && !reads_any(model, reading.time, &self.later)
    }

    /// The model of the path alone, with the readings that need no others. What it reads of the draws become inputs.
    pub fn path(&self, whole: &Model) -> Result<Model> {
        let mut model = whole.clone();
        model.dynamics.readings.retain(|reading| self.is_first(whole, reading));
        if let Some(steered) = model.dynamics.instances().find(|&own| reads_any(whole, own, &self.later)) {
            return Err(Error::new("a flow or an event cannot depend on a value `at` a time")
                .with_hint("for the past write `delay(x, d)`, and for the start an input")
                .or_in(&whole.site(steered).place));
        } else if let Some(reading) = model.dynamics.readings.iter().find(|own| self.moves(whole, own.time)) {
            return Err(Error::new("the time after `at` must not change over time")
                .with_hint("for the value a while ago, write `delay(x, d)`")
                .or_in(&whole.site(reading.time).place));
        }
        let is_given = |cell: &Cell| self.chance.contains(cell) && !self.moving.contains(cell);
        let (mut sources, mut kept) = (FxHashMap::<Cell, Vec<Instance>>::default(), FxHashSet::default());
        for member in whole.members().filter(|&member| !self.is_evidence(whole, member)) {
            let gives = &self.gives[&member];
            gives.iter().filter(|cell| !is_given(cell)).for_each(|&cell| sources.entry(cell).or_default().push(member));
            if gives.is_empty() && self.moves(whole, member) && !reads_any(whole, member, &self.later) {
                kept.insert(member);
            }
        }
        let formulas = model.dynamics.instances().chain(kept.iter().copied());
        let mut roots: Vec<Cell> = formulas.flat_map(|formula| whole.cells(formula)).copied().collect();
        roots.extend(model.dynamics.states.iter().map(|state| state.cell).chain(model.dynamics.clock));
        let needed = whole.upstream(roots, |cell| {
            let own = sources.remove(&cell).unwrap_or_default();
            kept.extend(&own);
            own
        });
        model.instances = whole.members().filter(|member| kept.contains(member)).collect::<Vec<_>>().into();
        model.parts.clear();
        for (cell, role) in (0..).zip(&mut model.roles).filter(|(_, role)| **role == Role::Unknown) {
            if !needed.contains(&cell) {
                *role = Role::Absent;
            } else if is_given(&cell) {
                *role = Role::Input;
            }
        }
        Ok(model)
    }

    /// Takes out all that moves.
    pub fn stop(&self, model: &mut Model) {
        let whole = model.clone();
        model.instances.retain(|&member| !self.moves(&whole, member));
        model.retain_unknowns(|cell| !self.moving.contains(&cell));
        model.dynamics = Default::default();
    }

    /// The question with readings in place of its clause `at`. Its list is the old one, once for each time.
    pub fn untimed(&self, whole: &Question) -> Result<Question> {
        let (mut question, model, timing) = (whole.clone(), &whole.model, &whole.timing);
        let times = match &timing.when {
            _ if timing.log.is_some() || timing.until.is_some() || timing.of_trace => None,
            None => Some(&[][..]),
            Some(When::At(time)) => Some(std::slice::from_ref(time)),
            Some(When::Each(times)) => Some(&times[..]),
            Some(_) => None,
        };
        let Some(times) = times else {
            return Err(Error::new("with chance, a value `at` a time in brackets goes only with `at T` or `at SET`")
                .with_hint("ask about a late time, or `adopt` a `fit` in place of the draws"));
        };
        let evidence: Vec<Instance> = model.members().filter(|&member| self.is_evidence(model, member)).collect();
        let mut read = whole.items().chain(evidence.iter().copied()).flat_map(|instance| model.cells(instance));
        if let Some(&cell) = read.find(|cell| self.moving.contains(cell)).filter(|_| times.is_empty()) {
            return Err(Error::new(format!("`{}` changes over time, so the query must say when", model.name(cell)))
                .with_hint("add `at 10` or `at {1, 2, 5}`"));
        } else if let Some(&own) = evidence.first().filter(|_| times.len() > 1) {
            return Err(Error::new("this evidence does not say what time it is about")
                .with_hint("write `given (x at 3) > 5`")
                .or_in(&model.site(own).place));
        }
        question.timing = Default::default();
        if timing.each().is_some() {
            question.outputs.append(&mut question.shown);
            question.outputs = times.iter().flat_map(|_| question.outputs.clone()).collect();
        }
        let mut items: Vec<_> = question.outputs.iter_mut().chain(&mut question.shown).collect();
        let width = items.len() / times.len().max(1);
        for (at, &time) in times.iter().enumerate() {
            let mut results = FxHashMap::default();
            for part in items[at * width..][..width].iter_mut().flat_map(|item| &mut item.parts) {
                part.0 = self.at(&mut question.model, part.0, time, &mut results);
            }
            for &member in &evidence {
                let timed = self.at(&mut question.model, member, time, &mut results);
                question.model.instances.push(timed);
            }
        }
        let evidence = FxHashSet::from_iter(evidence);
        question.model.instances.retain(|member| !evidence.contains(member));
        Ok(question)
    }

    /// An instance with a reading in place of each cell that moves. `results` has those made for this time.
    fn at(&self, model: &mut Model, instance: Instance, time: f64, results: &mut FxHashMap<Cell, Cell>) -> Instance {
        let mut cells = model.cells(instance).to_vec();
        for cell in cells.iter_mut().filter(|cell| self.moving.contains(cell)) {
            *cell = *results.entry(*cell).or_insert_with_key(|&cell| {
                let mut composer = Composer::default();
                let roots = [composer.cell(cell), composer.builder.num(time)];
                let [of, when] = roots.map(|root| composer.finish_as(model, TemplateKind::Formula, &[root], instance));
                let result = model.new_cell(Role::Unknown, f64::NAN, model.domain(cell).clone(), None);
                model.add_reading(Reading { of, time: when, result }, time);
                result
            });
        }
        model.refilled(instance, &cells)
    }
}
