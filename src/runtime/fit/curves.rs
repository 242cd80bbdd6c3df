//! What `plot fit` draws: each observed family beside the mean of its law, against what that mean depends on.

use rustc_hash::FxHashMap;
use smallvec::smallvec;

use crate::answer::{Curve, Status};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::source::Name;
use crate::base::{Settings, Value, Verb};
use crate::expr::{Binary, Expr, Id, LawFunction};
use crate::model::{Cell, Composer, Distribution, Instance, Kind, Law, Model, Output, Question, Role, TemplateKind};
use crate::runtime::inner::Inner;

const MOST_CURVES: usize = 6;
/// A curve is worked out at about this many places, if its data are fewer.
const SMOOTH: usize = 100;
/// How many cells are searched for what one datum depends on.
const MOST_SEARCHED: usize = 300;

pub fn curves(question: &Question, point: &[f64], settings: &Settings, budget: &Budget) -> Result<Vec<Curve>> {
    let remade = question.remade(point, budget)?;
    let question = remade.as_ref().unwrap_or(question);
    let mut base = Question { seed: Some(1), ..super::asking(question, Verb::Mean) };
    question.instruments.iter().zip(point).for_each(|(&cell, &x)| base.model.values[cell as usize] = x);
    let (model, is_observed) = (&base.model, base.model.observed());
    let mut families: Vec<(Name, Vec<Instance>)> = Vec::new();
    for &draw in model.instances.iter().filter(|&&draw| matches!(model.template(draw).law, Some(Law::Named(..)))) {
        let cell = model.cells(draw)[0];
        let is_known = !model.is_unknown(cell) || is_observed[cell as usize];
        let Some(family) = model.family_of(cell).filter(|family| is_known && !family.axes.is_empty()) else { continue };
        match families.iter_mut().rfind(|own| own.0 == family.name) {
            Some(own) => own.1.push(draw),
            None => families.push((family.name.clone(), vec![draw])),
        }
    }
    let mut curves = Vec::new();
    for (name, draws) in families.iter().take(MOST_CURVES) {
        match curve(base.clone(), name, draws, settings, budget) {
            Err(error) if error.stop().is_none() => {}
            found => curves.extend(found?),
        }
    }
    Ok(curves)
}

fn curve(
    mut question: Question,
    name: &str,
    draws: &[Instance],
    settings: &Settings,
    budget: &Budget,
) -> Result<Option<Curve>> {
    let model = &mut question.model;
    let causes = causes(model, draws);
    let along = causes.as_ref().and_then(|causes| only_varying(causes));
    for &draw in draws {
        let formulas = formulas(model, draw, causes.is_some());
        let output = |formula| Output { name: name.into(), parts: smallvec![(formula, Kind::Number)] };
        question.outputs.extend(formulas.into_iter().map(output));
    }
    let mut curve = Curve { name: name.into(), x_name: String::new(), labels: None, points: Vec::new() };
    let keys: Vec<Vec<Value>> = draws.iter().map(|&draw| model.key_of(model.cells(draw)[0])).collect();
    let xs: Vec<f64> = match &along {
        Some(cells) => cells.iter().map(|&cell| model.value(cell)).collect(),
        None if keys.iter().all(|key| matches!(key[..], [Value::Integer(_)])) => {
            keys.iter().filter_map(|key| key[0].as_number()).collect()
        }
        None => {
            let label = |key: &Vec<Value>| key.iter().map(Value::to_string).collect::<Vec<_>>().join(", ");
            curve.labels = Some(keys.iter().map(label).collect());
            (0..draws.len()).map(|at| at as f64).collect()
        }
    };
    let family = along.as_ref().and_then(|cells| model.family_of(cells[0]));
    curve.x_name = family.map_or(String::new(), |family| family.name.to_string());
    let is_free =
        |&cell: &Cell| model.role(cell) == Role::Input && model.kind(cell) == Kind::Number && !model.is_shaped_by(cell);
    let is_apart = |cells: &[Cell]| cells.iter().collect::<rustc_hash::FxHashSet<_>>().len() == cells.len();
    let movable = along.filter(|cells| cells.iter().all(is_free) && is_apart(cells)).unwrap_or_default();
    let mut inner = Inner::new(question, settings, budget)?;
    let mut read = |xs: &[f64], has_data: bool| -> Result<()> {
        inner.set(&movable, xs);
        let found = inner.ask(settings, budget)?;
        for (own, &x) in found.estimates().chunks(4).zip(xs).filter(|_| found.status == Status::Ok) {
            let [datum, fitted, lo, hi] = [0, 1, 2, 3].map(|at| own[at].estimate.value);
            let (lo, hi) = if lo < hi { (lo, hi) } else { (f64::NAN, f64::NAN) };
            curve.points.push([x, if has_data { datum } else { f64::NAN }, fitted, lo, hi]);
        }
        Ok(())
    };
    read(&xs, true)?;
    // The same model gives the curve between the data, with other values in the column.
    let (lo, hi) = xs.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(lo, hi), &x| (lo.min(x), hi.max(x)));
    let count = if movable.is_empty() { 0 } else { SMOOTH / xs.len() * xs.len() };
    let between: Vec<f64> = (0..count).map(|at| lo + (hi - lo) * (at as f64 + 0.5) / count as f64).collect();
    for xs in between.chunks(xs.len()) {
        read(xs, false).or_else(|error| if error.stop().is_some() { Err(error) } else { Ok(()) })?;
    }
    Ok(curve.points.iter().any(|point| !point[1].is_nan()).then_some(curve))
}

/// The drawn value, its mean or else its median, and the ends of its 90% range. Those are the mean if none is wanted.
fn formulas(model: &mut Model, draw: Instance, has_range: bool) -> Vec<Instance> {
    let (template, mut composer) = (model.template(draw), Composer::default());
    let Some(law @ Law::Named(named, parameters)) = &template.law else { return Vec::new() };
    let whole = Expr { roots: (0..template.expr.nodes.len() as Id).collect(), ..template.expr.clone() };
    let nodes = composer.substitute(&whole, model.cells(draw), |_| None);
    let (builder, parameter) = (&mut composer.builder, |at: usize| nodes[parameters[at] as usize]);
    let [lo, median, hi] = [0.05, 0.5, 0.95].map(|share| {
        let share = builder.num(share);
        law.function(LawFunction::Quantile, builder, share, &nodes).unwrap_or(share)
    });
    let centre = match named {
        Distribution::Normal | Distribution::Poisson | Distribution::Bernoulli | Distribution::NegativeBinomial => {
            parameter(0)
        }
        Distribution::Binomial => builder.binary(Binary::Mul, parameter(0), parameter(1)),
        _ => median,
    };
    let [lo, hi] = if has_range && *named != Distribution::Bernoulli { [lo, hi] } else { [centre; 2] };
    let roots = [nodes[template.expr.roots[0] as usize], centre, lo, hi];
    roots.iter().map(|&root| composer.finish_as(model, TemplateKind::Formula, &[root], draw)).collect()
}

/// The known cells that each draw's law is worked out from. There are none if some law reads a draw, or a long chain.
fn causes(model: &Model, draws: &[Instance]) -> Option<Vec<Vec<Cell>>> {
    let givers = model.givers();
    let times: FxHashMap<Cell, Instance> = model.dynamics.readings.iter().map(|own| (own.result, own.time)).collect();
    let causes = |&draw: &Instance| {
        let (mut found, mut waiting) = (Vec::new(), model.cells(draw)[1..].to_vec());
        for _ in 0..MOST_SEARCHED {
            let Some(cell) = waiting.pop() else { return Some(found) };
            match (times.get(&cell), givers[cell as usize].map(|at| model.instances[at as usize])) {
                _ if !model.is_unknown(cell) => found.push(cell),
                (Some(&time), _) => waiting.extend(model.cells(time)),
                (_, Some(giver)) if !model.template(giver).is_random() => waiting.extend(&model.cells(giver)[1..]),
                _ => return None,
            }
        }
        None
    };
    draws.iter().map(causes).collect()
}

/// The one cause that differs from draw to draw.
fn only_varying(causes: &[Vec<Cell>]) -> Option<Vec<Cell>> {
    let width = causes.iter().all(|own| own.len() == causes[0].len()).then_some(causes[0].len())?;
    let columns = (0..width).map(|at| causes.iter().map(|own| own[at]).collect::<Vec<Cell>>());
    let mut varying = columns.filter(|cells| cells.iter().any(|&cell| cell != cells[0]));
    varying.next().filter(|first| varying.all(|other| other == *first))
}
