//! Answers a question with `x at t` in it. If the inputs settle the path, its readings become inputs of an inner
//! question. Otherwise that question has no time, and a routine gives the readings in each draw.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::inner::Inner;
use crate::answer::{Data, Finding, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::engine::Engine;
use crate::engine::dynamics::readings::{Reader, Split};
use crate::model::{Cell, Question, Role, Routine};

pub fn plan(whole: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let mut question = in_use(whole);
    if question.model.dynamics.readings.is_empty() {
        return Ok(Box::new(Inner::new(question, settings, budget)?));
    } else if question.verb == Verb::Bounds || !question.model.applications.is_empty() {
        return Err(Error::new("`at` inside brackets does not work with `bounds` or an unknown function")
            .with_hint("ask about one time, as in `bounds x at 3`"));
    }
    let split = Split::new(&question.model);
    let reader = Reader::new(&question, &split, settings, budget)?;
    if !reader.is_certain(&question.model) {
        if !question.verb.is_random() {
            let error = Error::refusing("the path depends on chance, so there is no one answer to ", question.verb, "");
            return Err(error.with_hint("ask `mean`, `summary` or `sample`"));
        }
        let (question, reader) = with_routine(&split.untimed(&question)?, settings, budget)?;
        return Ok(Box::new(Readings { inner: Inner::new(question, settings, budget)?, reader }));
    }
    let model = &mut question.model;
    for cell in reader.gives() {
        (model.roles[cell as usize], model.values[cell as usize]) = (Role::Input, 0.0);
    }
    model.dynamics.readings.retain(|reading| model.roles[reading.result as usize] == Role::Unknown);
    if question.model.dynamics.readings.is_empty() && split.is_still(&question) {
        split.stop(&mut question.model);
    }
    Ok(Box::new(Readings { inner: Inner::new(question, settings, budget)?, reader }))
}

/// The question without the readings that nothing mentions, such as those of an equation that `with` set aside.
pub fn in_use(whole: &Question) -> Question {
    let (mut question, model) = (whole.clone(), &whole.model);
    let readings = std::mem::take(&mut question.model.dynamics.readings);
    let formulas = model.members().chain(whole.items()).chain(question.model.dynamics.instances());
    let mut read: FxHashSet<Cell> = formulas.flat_map(|formula| model.cells(formula)).copied().collect();
    for reading in readings.into_iter().rev() {
        if read.contains(&reading.result) {
            read.extend(model.cells(reading.of).iter().chain(model.cells(reading.time)));
            question.model.dynamics.readings.push(reading);
        } else {
            question.model.roles[reading.result as usize] = Role::Absent;
        }
    }
    question.model.dynamics.readings.reverse();
    question
}

/// Puts a routine in place of all that moves, in a question that reads it only through readings.
pub fn with_routine(whole: &Question, settings: &Settings, budget: &Budget) -> Result<(Question, Reader)> {
    let (mut question, model) = (whole.clone(), &whole.model);
    let split = Split::new(model);
    if let Some(nested) = model.dynamics.readings.iter().find(|reading| !split.is_first(model, reading)) {
        return Err(Error::new("with chance, one value `at` a time cannot depend on another")
            .with_hint("combine them outside, as in `(x at 3) / (x at 0)`")
            .or_in(&model.site(nested.of).place));
    }
    let reader = Reader::new(whole, &split, settings, budget)?;
    split.stop(&mut question.model);
    question.model.routines.push(Arc::new(reader.clone()));
    Ok((question, reader))
}

struct Readings {
    reader: Reader,
    inner: Inner,
}

impl Readings {
    fn is_certain(&self) -> bool {
        self.inner.question.model.routines.is_empty()
    }
}

impl Engine for Readings {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let values = phrase::count(self.reader.gives().len(), "value");
        let when = if self.is_certain() { "once" } else { "in each draw" };
        let step = Step::new("read", format!("{values} along the path, {when}, by {}", self.reader.method()));
        [step].into_iter().chain(self.inner.steps(question)).collect()
    }

    fn run(&mut self, whole: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.inner.follow(whole);
        self.inner.question.skip = whole.skip;
        if !self.is_certain() {
            let mut answer = self.inner.ask(settings, budget)?;
            if whole.timing.each().is_some() {
                spread_over_time(&mut answer.data, whole.outputs.len() + whole.shown.len());
            }
            return Ok(answer);
        }
        self.inner.question.timing.tracks.clone_from(&whole.timing.tracks);
        let path = self.reader.fill(&mut self.inner.question, settings, budget)?;
        if path.status != Status::Ok {
            return Ok(path);
        }
        let mut answer = self.inner.ask(settings, budget)?;
        if path.guarantee >= answer.guarantee {
            (answer.guarantee, answer.method) = (path.guarantee, path.method.clone());
        }
        answer.adopt_notes(&path);
        Ok(answer)
    }
}

/// The inner list has `width` items for each time.
fn spread_over_time(data: &mut Data, width: usize) {
    match data {
        Data::Estimates(figures) => {
            figures.iter_mut().for_each(|own| (own.time, own.item) = (own.item / width as u32, own.item % width as u32))
        }
        Data::Draws(draws) => {
            let values: Vec<f64> = std::mem::take(draws).into_values().collect();
            values.chunks(width).for_each(|own| draws.push(own));
        }
        _ => {}
    }
}
