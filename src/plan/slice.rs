//! Answers a question from the components of the model that it reads. The others are only checked for a solution.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Offer;
use super::method::Method;
use super::prune::{MOST_FACTORS, about, is_total, may_cut, needs_clock, suits_clauses};
use crate::base::Verb;
use crate::base::error::Result;
use crate::expr::{Binary, Id};
use crate::model::{
    Cell, Components, Composer, Distribution, Instance, Kind, Law, Model, Origin, Output, Question, TemplateKind,
};

/// What a component is, from the plainest. Those of one sort that are left out are checked together.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Sort {
    #[default]
    Certain,
    Finite,
    Continuous,
    Moving,
}

#[derive(Clone, Copy, Default)]
struct Component {
    sort: Sort,
    has_conditions: bool,
}

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let model = &question.model;
    let is_long = model.instances.len() > MOST_FACTORS && Method::of(question) == Method::Factors;
    // The likelihood is of all the evidence.
    if !may_cut(question) || question.verb == Verb::Loglik || is_long {
        return Ok(None);
    }
    let components = Components::new(model);
    let targets = model.instances.iter().copied().filter(|&instance| model.site(instance).origin == Origin::Target);
    let read: Vec<Cell> = question
        .items()
        .chain(targets)
        .flat_map(|item| model.cells(item))
        .chain(&question.instruments)
        .copied()
        .collect();
    let mut kept: FxHashSet<Cell> = read.iter().filter_map(|&cell| components.of(cell)).collect();
    if (0..model.roles.len() as Cell).filter_map(|cell| components.of(cell)).all(|component| kept.contains(&component))
    {
        return Ok(None);
    }
    let all = survey(model, &components);
    let timing = &question.timing;
    // A log and a trace are of every event, and the weight of an assignment counts all the finite evidence. What is
    // given at the first instant is evidence on its time.
    let stays = |own: &Component| match own.sort {
        Sort::Moving => timing.log.is_some() || timing.of_trace || (timing.first().is_some() && own.has_conditions),
        Sort::Finite | Sort::Certain => question.verb == Verb::Argmax,
        Sort::Continuous => question.verb == Verb::Argmax && own.has_conditions,
    };
    kept.extend(all.iter().filter(|(_, own)| stays(own)).map(|pair| *pair.0));
    let reads_clock = model.dynamics.clock.is_some_and(|clock| {
        let is_timed =
            |&instance: &Instance| components.of_instance(instance).is_none() && model.cells(instance).contains(&clock);
        read.contains(&clock) || model.instances.iter().any(is_timed)
    });
    let moves = reads_clock || needs_clock(question) || kept.iter().any(|name| all[name].sort == Sort::Moving);
    let then = about(question, components.restricted(|name| name.is_none_or(|name| kept.contains(&name)), moves));
    if kept.len() == all.len() || !suits_clauses(question, &then) {
        return Ok(None);
    }
    let check = |sort: Sort| {
        let is_checked = |name: Cell| {
            let own = all[&name];
            own.sort == sort && !kept.contains(&name) && (own.has_conditions || sort == Sort::Certain)
        };
        all.keys().any(|&name| is_checked(name)).then_some(())?;
        let model = components.restricted(|name| name.is_some_and(is_checked), sort == Sort::Moving);
        Some(checks(question, model, sort))
            .filter(|checks| !checks[0].model.instances.is_empty() || sort != Sort::Certain)
    };
    let checks = [Sort::Certain, Sort::Finite, Sort::Continuous, Sort::Moving].into_iter().filter_map(check).collect();
    Ok(Some(Offer::Require { checks, then }))
}

fn survey(model: &Model, components: &Components) -> FxHashMap<Cell, Component> {
    let names = (0..model.roles.len() as Cell).filter_map(|cell| components.of(cell));
    let mut all: FxHashMap<Cell, Component> = names.map(|name| (name, Component::default())).collect();
    let mut mark = |name: Option<Cell>, sort: Sort, is_condition: bool| {
        if let Some(own) = name.and_then(|name| all.get_mut(&name)) {
            *own = Component { sort: own.sort.max(sort), has_conditions: own.has_conditions || is_condition };
        }
    };
    let observed = model.observed();
    for instance in model.members().filter(|&instance| model.template(instance).is_random()) {
        let is_endless =
            |cell: Cell| model.is_unknown(cell) && model.domain(cell).size().is_none() && !observed[cell as usize];
        let is_continuous = model.is_draw(instance) && is_endless(model.cells(instance)[0]);
        mark(
            components.of_instance(instance),
            if is_continuous { Sort::Continuous } else { Sort::Finite },
            !is_continuous,
        );
    }
    model.conditions().for_each(|instance| mark(components.of_instance(instance), Sort::Certain, true));
    // So is a declared domain, which a draw or a definition may miss.
    for instance in model.members() {
        let is_confined = |cell: Cell| model.is_unknown(cell) && !is_total(model, instance, cell);
        mark(components.of_instance(instance), Sort::Certain, model.defined_by(instance).is_some_and(is_confined));
    }
    model.applications.iter().for_each(|call| mark(components.of(call.result), Sort::Continuous, false));
    components.moving().into_iter().for_each(|name| mark(Some(name), Sort::Moving, false));
    for own in all.values_mut().filter(|own| own.sort == Sort::Moving) {
        own.has_conditions = false;
    }
    // Draws alone make no condition on what moves.
    for name in model.conditions().filter_map(|instance| components.of_instance(instance)) {
        all.entry(name).and_modify(|own| own.has_conditions = true);
    }
    all
}

/// Questions whose answers are `ok` if a model has a solution, and `none` if it has not.
fn checks(whole: &Question, model: Model, sort: Sort) -> Vec<Question> {
    let asking = |mut model: Model, verb: Verb| {
        let mut zero = Composer::default();
        let root = zero.builder.num(0.0);
        let formula = zero.finish(&mut model, TemplateKind::Formula, &[root], &whole.place);
        let outputs = vec![Output { name: "0".into(), parts: [(formula, Kind::Number)].into() }];
        Question { outputs, seed: verb.is_random().then_some(1), ..Question::new(model, verb, &whole.place) }
    };
    // `solve` names a conflict best, but refuses what is undetermined.
    let feasible = |model: Model| [asking(model.clone(), Verb::Solve), asking(model, Verb::Minimize)];
    match sort {
        Sort::Certain => feasible(model).into(),
        Sort::Finite => vec![asking(model, Verb::Sample)],
        Sort::Continuous => {
            let draw = asking(model, Verb::Sample);
            let relaxed = if Method::of(&draw) == Method::Gaussian { None } else { supports(&draw.model) };
            relaxed.into_iter().flat_map(feasible).chain([draw]).collect()
        }
        // One path settles it soonest, but only a mean can be exact where the evidence is rare.
        Sort::Moving => [Verb::Sample, Verb::Mean]
            .map(|verb| Question { timing: whole.timing.clone(), ..asking(model.clone(), verb) })
            .into(),
    }
}

/// The model with each draw only held to the values that it can take, and each weight only to be above 0. However
/// rare some evidence is, this can meet it.
fn supports(model: &Model) -> Option<Model> {
    use Binary::{Le, Lt};
    use Distribution::*;
    (model.parts.is_empty() && model.applications.is_empty()).then_some(())?;
    let observed = model.observed();
    let (mut own, mut relations) = (model.clone(), Vec::new());
    for &instance in model.instances.iter().filter(|&&instance| model.template(instance).is_random()) {
        let (mut composer, template) = (Composer::default(), model.template(instance));
        let [zero, one, most] = [0.0, 1.0, f64::MAX].map(|x| composer.builder.num(x));
        let roots = composer.parts(model, instance, &template.expr.roots);
        let (x, is_whole) = (roots[0], || !model.domain(model.cells(instance)[0]).is_real());
        let ordered: Vec<(Binary, Id, Id)> = match (&template.kind, &template.law) {
            (TemplateKind::Weight, _) => vec![(Lt, zero, roots[0])],
            (TemplateKind::Potential, _) => vec![(Lt, roots[0], most)],
            (TemplateKind::Draw { logarithm: false }, _) if is_whole() => vec![(Lt, zero, roots[1])],
            (_, Some(Law::Named(law, parameters))) => {
                let ends = composer.parts(model, instance, parameters);
                // An end has no probability, though it may be observed.
                let within = if observed[model.cells(instance)[0] as usize] { Le } else { Lt };
                match law {
                    Normal => vec![(Lt, zero, ends[1])],
                    Student => vec![(Lt, zero, ends[0]), (Lt, zero, ends[2])],
                    Lognormal => vec![(Lt, zero, x), (Lt, zero, ends[1])],
                    Uniform | Triangular | Pert => vec![(within, ends[0], x), (within, x, ends[ends.len() - 1])],
                    Beta => vec![(within, zero, x), (within, x, one)],
                    ExponentialRate | ExponentialMean | Weibull | Gamma => vec![(within, zero, x)],
                    // A mean of 0 allows only 0.
                    Poisson | NegativeBinomial if is_whole() => {
                        let is_zero = composer.builder.binary(Binary::Eq, x, zero);
                        vec![
                            (Le, zero, x),
                            (Le, zero, ends[0]),
                            (Lt, zero, composer.builder.binary(Binary::Add, ends[0], is_zero)),
                        ]
                    }
                    Bernoulli | Whole | Binomial | Poisson | NegativeBinomial => return None,
                }
            }
            _ => return None,
        };
        for (op, a, b) in ordered {
            let root = composer.builder.binary(op, a, b);
            relations.push(composer.finish_as(&mut own, TemplateKind::Relation, &[root], instance));
        }
    }
    own.instances.retain(|&instance| !model.template(instance).is_random());
    own.instances.extend(relations);
    Some(own)
}
