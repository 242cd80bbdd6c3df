//! What the first number of a question may follow from.

use rustc_hash::FxHashSet;

use crate::base::Verb;
use crate::model::{Cell, Components, Domain, Instance, Origin, Question, TemplateKind};

pub struct Sources {
    /// In order.
    pub cells: Vec<Cell>,
    /// The members of the model that bear on it.
    pub members: Vec<Instance>,
    /// Whether it follows from equations and relations alone.
    pub is_plain: bool,
}

impl Sources {
    pub fn new(question: &Question) -> Sources {
        let (model, dynamics) = (&question.model, &question.model.dynamics);
        let (components, givers) = (Components::new(model), model.givers());
        let is_asked = |instance: &Instance| matches!(model.site(*instance).origin, Origin::Target | Origin::Given);
        let items = question.outputs.iter().map(|item| item.formula()).chain(question.timing.first());
        let statistics = model.statistics.iter().map(|statistic| statistic.of);
        let mut read: Vec<Instance> = items.chain(statistics).collect();
        let cells = |instances: &[Instance]| -> Vec<Cell> {
            instances.iter().flat_map(|&instance| model.cells(instance)).copied().collect()
        };
        let targets: Vec<Instance> = model.instances.iter().copied().filter(is_asked).collect();
        let of_routines = model.routines.iter().flat_map(|routine| [routine.reads(model), routine.gives()]).flatten();
        let roots = [cells(&read), cells(&targets), question.instruments.clone(), of_routines.collect()].concat();
        let joined: FxHashSet<Cell> = roots.iter().filter_map(|&cell| components.of(cell)).collect();
        let is_whole = matches!(question.verb, Verb::Loglik | Verb::Count | Verb::Fit);
        let is_in = |component: Option<Cell>| is_whole || component.is_some_and(|own| joined.contains(&own));
        // With nothing to choose, an inequality only checks a solution.
        let is_check = |instance: &Instance| {
            let is_relation = model.template(*instance).kind == TemplateKind::Relation;
            is_relation && question.verb == Verb::Solve && model.statistics.is_empty() && {
                model.cells(*instance).iter().all(|&cell| !model.is_unknown(cell) || givers[cell as usize].is_some())
            }
        };
        // A domain is a condition too, wherever the query chooses.
        let is_bounded = |instance: &Instance| {
            let is_bounded = |cell: Cell| *model.domain(cell) != Domain::EVERY_REAL && !model.has_inferred_domain(cell);
            question.verb != Verb::Solve && model.defined_by(*instance).is_some_and(is_bounded)
        };
        let of_parts = model.all_parts().into_iter().flat_map(|part| part.instances.iter().copied());
        let conditions = model.conditions().chain(of_parts).chain(model.instances.iter().copied().filter(is_bounded));
        let mut members: Vec<Instance> =
            conditions.filter(|own| is_in(components.of_instance(*own)) && !is_check(own)).collect();
        let moving = components.moving();
        let is_timed = dynamics.clock.is_some_and(|clock| roots.contains(&clock)) || !moving.is_disjoint(&joined);
        let events =
            dynamics.events.iter().filter(|event| question.timing.log.is_some() || is_in(components.of_event(event)));
        let mut roots: Vec<Cell> = events.flat_map(|event| event.cells(model)).chain(roots).collect();
        let states = dynamics.states.iter().filter(|state| is_in(components.of(state.cell)));
        read.extend(states.flat_map(|state| state.flow.into_iter().chain([state.initial])));
        let readings = dynamics.readings.iter().filter(|reading| is_in(components.of(reading.result)));
        read.extend(readings.flat_map(|reading| [reading.of, reading.time]));
        let calls: Vec<_> = model.applications.iter().filter(|call| is_in(components.of(call.result))).collect();
        for call in &calls {
            read.extend([call.argument, model.monotones[call.function].lower, model.monotones[call.function].upper]);
        }
        roots.extend(cells(&read).into_iter().chain(cells(&members)));
        let giver = |cell: Cell| givers[cell as usize].map(|at| model.instances[at as usize]);
        let mut cells: Vec<Cell> = model.upstream(roots, giver).into_iter().collect();
        cells.sort_unstable();
        let mut seen: FxHashSet<Instance> = members.iter().copied().collect();
        members.extend(cells.iter().filter_map(|&cell| giver(cell)).filter(|&own| seen.insert(own)));
        let is_opaque = is_timed || !calls.is_empty() || !model.statistics.is_empty() || !model.routines.is_empty();
        let is_plain = !is_opaque && !members.iter().any(|&member| model.template(member).is_random());
        Sources { cells, members, is_plain }
    }
}
