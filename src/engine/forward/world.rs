//! One assignment of values to a model's cells, made by running its stages.

use std::ops::Range;

use rand::Rng;

use super::{Forward, Stage};
use crate::budget::Budget;
use crate::engine::equations::{Failure, Stepping};
use crate::error::{Error, Result};
use crate::model::{Cell, Instance, Model, TemplateKind};
use crate::phrase;
use crate::random::{self, Stream};

/// What became of a world. One that is undefined, and is not ruled out, is an error.
#[derive(Debug)]
pub enum Fate {
    /// It stands, with the log of its weight.
    Kept(f64),
    /// This instance rules it out.
    Rejected(Instance),
    /// Some equations could not be solved. These are notes for an `unknown` answer.
    Stuck(Vec<String>),
}

pub struct World<'a> {
    forward: &'a Forward,
    model: &'a Model,
    budget: &'a Budget,
    stepping: Stepping<'a>,
    tape: Vec<f64>,
}

impl Forward {
    pub fn world<'a>(&'a self, model: &'a Model, budget: &'a Budget) -> World<'a> {
        World { forward: self, model, budget, stepping: self.stepper.start(model, budget), tape: Vec::new() }
    }
}

impl<'a> World<'a> {
    /// By cell. The caller writes the supplied ones.
    #[inline]
    pub fn values(&mut self) -> &mut [f64] {
        self.stepping.values()
    }

    #[inline]
    pub fn evaluate(&mut self, formula: Instance) -> f64 {
        self.model.evaluate(formula, self.stepping.values(), &mut self.tape)
    }

    /// Whether no equations so far left room for another solution.
    pub fn is_unique(&self) -> bool {
        self.stepping.is_unique()
    }

    /// Makes the draws, and works out all that does not move.
    pub fn draw(&mut self, stream: &mut Stream) -> Result<Fate> {
        // Starting from the last draw's solution would let one draw affect the next.
        let values = self.stepping.values();
        self.forward.solved.iter().for_each(|&cell| values[cell as usize] = self.model.value(cell));
        self.run(0..self.forward.moving, Some(stream))
    }

    /// Like `draw`, where the caller has written the [`Forward::drawn`] cells. The weight includes their probability.
    pub fn assume(&mut self) -> Result<Fate> {
        self.run(0..self.forward.moving, None)
    }

    /// Works out what depends on the supplied cells.
    pub fn settle(&mut self) -> Result<Fate> {
        self.run(self.forward.moving..self.forward.stages.len(), None)
    }

    fn run(&mut self, stages: Range<usize>, mut stream: Option<&mut Stream>) -> Result<Fate> {
        // A fault stands only if nothing later rules the world out.
        let (model, mut log_weight, mut fault) = (self.model, 0.0, None);
        for at in stages {
            self.budget.tick(at)?;
            let failure = match (self.forward.stages[at], stream.as_deref_mut()) {
                (Stage::Assign(step, _) | Stage::Solve(step) | Stage::Check(step), _) => self.stepping.step(step)?,
                (Stage::Draw(draw), Some(stream)) => self.sample(draw, stream),
                (Stage::Flat(cell), Some(stream)) => {
                    let size = model.domain(cell).size().unwrap_or(1) as f64;
                    self.values()[cell as usize] = model.domain(cell).at((random::uniform(stream) * size) as usize);
                    log_weight += size.ln();
                    None
                }
                (Stage::Weigh(weight), _) | (Stage::Draw(weight), None) => match self.log_weight(weight) {
                    f64::NEG_INFINITY => Some(Failure::Refuted(weight)),
                    own if own.is_finite() => {
                        log_weight += own;
                        None
                    }
                    _ => Some(Failure::Undefined(weight)),
                },
                (Stage::Flat(_), None) => None,
                (Stage::Run(number, draws), stream) => {
                    let seed = stream.filter(|_| draws).map_or(0, Rng::next_u64);
                    let (routine, values) = (&model.routines[number as usize], self.stepping.values());
                    routine.run(model, values, &mut self.tape, seed, self.budget)?.map(Failure::Undefined)
                }
            };
            match failure {
                Some(Failure::Refuted(instance)) => return Ok(Fate::Rejected(instance)),
                failure => fault = fault.or(failure),
            }
        }
        match fault {
            Some(Failure::Undefined(instance)) => Err(self.undefined(instance)),
            Some(Failure::Stuck(notes)) => Ok(Fate::Stuck(notes)),
            _ => Ok(Fate::Kept(log_weight)),
        }
    }

    fn sample(&mut self, draw: Instance, stream: &mut Stream) -> Option<Failure> {
        let (model, cell) = (self.model, self.model.defined_by(draw)?);
        let (template, cells, domain) = (model.template(draw), model.cells(draw), model.domain(cell));
        let x = match &template.law {
            Some(law) => {
                let values = self.stepping.values();
                random::draw(law, &template.expr, domain, |slot| values[cells[slot] as usize], &mut self.tape, stream)
            }
            None => {
                let row = self.entry(draw, &cells[..cells.len() - 1], domain.values().len());
                random::pick(domain.values().zip(row.iter().copied()), row.iter().sum(), stream)
            }
        };
        self.values()[cell as usize] = x;
        match x.is_nan() {
            true => Some(Failure::Undefined(draw)),
            false => (!domain.contains(x)).then_some(Failure::Refuted(draw)),
        }
    }

    fn log_weight(&mut self, instance: Instance) -> f64 {
        let (template, cells) = (self.model.template(instance), self.model.cells(instance));
        match template.kind {
            TemplateKind::Potential => -self.evaluate(instance),
            TemplateKind::Table { .. } => self.entry(instance, cells, 1).first().map_or(f64::NAN, |weight| weight.ln()),
            TemplateKind::Draw { logarithm } => {
                self.evaluate(instance);
                let mass = template.expr.root(&self.tape, 1);
                if logarithm { mass } else { mass.ln() }
            }
            _ => self.evaluate(instance).ln(),
        }
    }

    /// The weights of a table where its first cells have their values. There are none if one is undefined.
    fn entry(&mut self, table: Instance, cells: &[Cell], length: usize) -> &'a [f64] {
        let (model, values) = (self.model, self.stepping.values());
        let TemplateKind::Table { weights, .. } = &model.template(table).kind else { return &[] };
        let row = cells.iter().try_fold(0, |row, &cell| {
            let domain = model.domain(cell);
            Some(row * domain.size()? + domain.position(values[cell as usize])?)
        });
        row.and_then(|row| weights.0.chunks(length).nth(row)).unwrap_or(&[])
    }

    /// The error for an instance that is undefined at the present values.
    pub fn undefined(&mut self, instance: Instance) -> Error {
        let (model, values) = (self.model, self.stepping.values());
        if let Some(error) = model.misapplied(instance, values) {
            return error;
        }
        let read =
            model.cells(instance).iter().filter(|&&cell| model.is_unknown(cell) && !values[cell as usize].is_nan());
        let read: Vec<String> = read
            .map(|&cell| format!("{} = {}", model.name(cell), model.spell(values[cell as usize], model.kind(cell))))
            .collect();
        let place = if read.is_empty() { String::new() } else { format!(" where {}", phrase::list(read)) };
        Error::new(format!("this is undefined{place}, which can happen"))
            .with_hint("guard it with `if`, or rule that case out with `given` or a domain")
            .or_in(&model.site(instance).place)
    }
}
