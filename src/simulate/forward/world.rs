//! One assignment of values to a model's cells, made by running its stages.

use std::ops::Range;

use rand::{Rng, SeedableRng};

use super::roots::Choices;
use super::{Forward, Stage};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::decimal::Decimal;
use crate::expr::extended::{self, Extended};
use crate::expr::{Binary, Id, Number};
use crate::mcse::stepper::{Failure, Stepping};
use crate::model::{Cell, Instance, Law, Model, TemplateKind};
use crate::numeric::random::{self, Stream};
use crate::simulate::law;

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
    pub(super) forward: &'a Forward,
    model: &'a Model,
    pub(super) budget: &'a Budget,
    stepping: Stepping<'a>,
    tape: Vec<f64>,
    decimals: Vec<Decimal>,
    /// By stage. It is empty unless the caller says where each draw falls in its law.
    scores: Vec<[f64; 2]>,
    pub(super) choices: Option<Choices>,
}

impl Forward {
    pub fn world<'a>(&'a self, model: &'a Model, budget: &'a Budget) -> World<'a> {
        let (stepping, (tape, decimals, scores)) = (self.stepper.start(model, budget), Default::default());
        World { forward: self, model, budget, stepping, tape, decimals, scores, choices: None }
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

    /// Like `evaluate`, for any root, with sums of decimals tidied.
    pub fn evaluate_tidily(&mut self, instance: Instance, root: usize) -> f64 {
        let (expr, cells, values) =
            (&self.model.template(instance).expr, self.model.cells(instance), self.stepping.values());
        expr.run(&mut self.decimals, |slot| Decimal(values[cells[slot] as usize]));
        expr.root(&self.decimals, root).0
    }

    /// From now on, each draw takes the value at its normal score. The places are those of [`Forward::drawing`].
    pub fn set_scores(&mut self, places: &[usize], scores: impl Iterator<Item = f64>) {
        self.scores.resize(self.forward.stages.len(), [0.0; 2]);
        places.iter().zip(scores).for_each(|(&place, score)| self.scores[place / 2][place % 2] = score);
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

    /// Like `draw`, with a seed for each of the [`Forward::drawn`] cells, and the last for routines that draw.
    /// A value outside its domain is drawn again.
    pub fn draw_apart(&mut self, seeds: &[u64]) -> Result<Fate> {
        const MOST_TRIES: usize = 10_000;
        let (values, last, mut seeds) = (self.stepping.values(), seeds.last(), seeds.iter());
        self.forward.solved.iter().for_each(|&cell| values[cell as usize] = self.model.value(cell));
        for at in 0..self.forward.moving {
            let is_drawn = matches!(self.forward.stages[at], Stage::Draw(_) | Stage::Flat(_));
            let seed = if is_drawn {
                seeds.next()
            } else {
                last.filter(|_| matches!(self.forward.stages[at], Stage::Run(..)))
            };
            let mut stream = seed.map(|&seed| Stream::seed_from_u64(seed));
            let mut fate = self.run(at..at + 1, stream.as_mut())?;
            for _ in 0..if is_drawn { MOST_TRIES } else { 0 } {
                let Fate::Rejected(_) = fate else { break };
                fate = self.run(at..at + 1, stream.as_mut())?;
            }
            if !matches!(fate, Fate::Kept(_)) {
                return Ok(fate);
            }
        }
        Ok(Fate::Kept(0.0))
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
        let is_plain = self.choices.is_none() && self.forward.tidied.is_empty();
        for at in stages {
            self.budget.tick(at)?;
            let failure = match (self.forward.stages[at], stream.as_deref_mut()) {
                (Stage::Assign(step, _) | Stage::Solve(step) | Stage::Check(step, _), _) => match is_plain {
                    true => self.stepping.step(step)?,
                    false => self.step(at, step)?,
                },
                (Stage::Draw(draw), Some(stream)) => self.sample(at, draw, stream, &mut log_weight),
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

    /// Runs a step of the equations, where solutions are listed or sums are tidied.
    fn step(&mut self, at: usize, step: u32) -> Result<Option<Failure>> {
        let (stage, is_tidied) = (self.forward.stages[at], self.forward.tidied.get(at) == Some(&true));
        if let Stage::Check(_, check) = stage
            && is_tidied
        {
            let mut truth = self.evaluate_tidily(check, 0);
            if self.model.template(check).kind != TemplateKind::Relation {
                truth = f64::binary(Binary::Eq, truth, self.evaluate_tidily(check, 1));
            }
            if truth == 1.0 {
                return Ok(None);
            } else if truth == 0.0 && (!self.forward.forks.are_checked || self.choices.is_some()) {
                return Ok(Some(Failure::Refuted(check)));
            }
        }
        let failure = match &mut self.choices {
            Some(choices) if self.forward.stepper.may_branch(step) => choices.step(&mut self.stepping, step)?,
            Some(_) => self.stepping.step_surely(step)?,
            None => self.stepping.step(step)?,
        };
        if let (Stage::Assign(_, equation), None, true) = (stage, &failure, is_tidied) {
            let (x, cell) = (self.evaluate_tidily(equation, 1), self.model.cells(equation)[0]);
            if x.is_finite() && self.model.domain(cell).contains(x) {
                self.values()[cell as usize] = x;
            }
        }
        Ok(failure)
    }

    fn sample(&mut self, at: usize, draw: Instance, stream: &mut Stream, log_weight: &mut f64) -> Option<Failure> {
        let (model, cell) = (self.model, self.model.defined_by(draw)?);
        let (template, cells, domain) = (model.template(draw), model.cells(draw), model.domain(cell));
        let x = match &template.law {
            Some(law) => {
                let values = self.stepping.values();
                let slot = |slot: usize| values[cells[slot] as usize];
                law::draw_at(law, &template.expr, domain, slot, &mut self.tape, stream, self.scores.get(at).copied())
            }
            None => {
                let row = self.entry(draw, &cells[..cells.len() - 1], domain.values().len());
                let (entries, total) = (domain.values().zip(row.iter().copied()), row.iter().sum::<f64>());
                if self.forward.has_uneven_rows && !row.is_empty() {
                    if total == 0.0 {
                        return Some(Failure::Refuted(draw));
                    }
                    *log_weight += total.ln();
                }
                law::pick_at(entries, total, stream, self.scores.get(at).map(|own| own[0]))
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
        let (root, is_log, sign) = match template.kind {
            TemplateKind::Table { .. } => {
                return self.entry(instance, cells, 1).first().map_or(f64::NAN, |own| own.ln());
            }
            TemplateKind::Potential => (0, true, -1.0),
            TemplateKind::Draw { logarithm } => (1, logarithm, 1.0),
            _ => (0, false, 1.0),
        };
        self.evaluate(instance);
        if template.law.as_ref().is_some_and(|law| law.is_mixed() && self.is_outweighed(law, instance)) {
            return f64::NEG_INFINITY;
        }
        let (expr, x) = (&template.expr, template.expr.root(&self.tape, root));
        let is_fragile = !x.is_finite() || (!is_log && x < extended::APART);
        if is_fragile && extended::has_loss(expr, |id| self.tape[id as usize]) {
            let (values, mut tape) = (self.stepping.values(), Vec::new());
            expr.run(&mut tape, |slot| Extended::constant(values[cells[slot] as usize]));
            let precise = if is_log { expr.root(&tape, root).float() } else { expr.root(&tape, root).ln() };
            if !precise.is_nan() {
                return sign * precise;
            }
        }
        if is_log { sign * x } else { x.ln() }
    }

    /// Whether an observed value, whose draw has just been run, has a density here and may be a point mass in
    /// another world. That outweighs this one, however rare it is.
    fn is_outweighed(&mut self, law: &Law, draw: Instance) -> bool {
        let (model, cells) = (self.model, self.model.cells(draw));
        if !law.branch(&self.tape).is_some_and(Law::has_density) {
            return false;
        }
        let varies = model.template(draw).expr.depends(|slot| model.is_unknown(cells[slot]));
        let known = |id: Id| (!varies[id as usize]).then(|| self.tape[id as usize]);
        law::may_be_mass(law, self.stepping.values()[cells[0] as usize], known)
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
