//! Reads a query's conditions and objective at one setting of its instruments.

use super::reading::{Gap, Reading};
use super::study::Study;
use crate::answer::{Finding, Guarantee, Status};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Domain, Instance, Measure, Model, Question, Statistic};
use crate::numeric::moments::Estimate;
use crate::runtime::inner::Inner;

pub struct Oracle<'a> {
    pub question: &'a Question,
    pub study: &'a mut Study,
    /// With a seed: every setting takes the same draws, so an estimate is a fixed function of the instruments.
    settings: Settings,
    pub budget: &'a Budget,
    pub seed_notes: Vec<String>,
    /// The instruments' current values, moved into their domains.
    pub start: Vec<f64>,
    pub record: Record,
}

/// What the readings so far have shown.
pub struct Record {
    pub guarantee: Guarantee,
    pub is_sampled: bool,
    pub method: String,
    /// The reading that came nearest to meeting the conditions.
    pub closest: Option<Reading>,
    /// The first setting that gave an error, and the first at which an inner plan gave no answer.
    pub error: Option<Error>,
    pub failure: Option<Finding>,
    pub has_given_up: bool,
}

impl<'a> Oracle<'a> {
    pub fn new(study: &'a mut Study, question: &'a Question, settings: &'a Settings, budget: &'a Budget) -> Oracle<'a> {
        let mut seed_notes = Vec::new();
        let settings = Settings { seed: Some(settings.seed(question, &mut seed_notes)), ..settings.clone() };
        let start = question
            .instruments
            .iter()
            .map(|&cell| inside(question.model.domain(cell), question.model.value(cell)))
            .collect();
        let record = Record {
            guarantee: Guarantee::Exact,
            is_sampled: false,
            method: String::new(),
            closest: None,
            error: None,
            failure: None,
            has_given_up: false,
        };
        Oracle { question, study, settings, budget, seed_notes, start, record }
    }

    pub fn domain(&self, instrument: usize) -> &'a Domain {
        self.question.model.domain(self.question.instruments[instrument])
    }

    /// The relative error of a reading, apart from sampling.
    pub fn noise(&self) -> f64 {
        match self.record.guarantee {
            Guarantee::Exact => 1e-13,
            Guarantee::Numeric => 1e-9,
            _ => 1e-7,
        }
    }

    /// Whether the readings are good to many digits, which also tells that they are not simulated or stepped.
    pub fn is_precise(&self) -> bool {
        self.record.guarantee <= Guarantee::Numeric
    }

    /// The cost at a setting, or NaN if that takes an inner plan.
    pub fn direct_cost(&self, point: &[f64]) -> f64 {
        if self.question.verb == Verb::Goal {
            return self.distance(point);
        }
        let values = direct_values(self.study, self.question, point).filter(|_| self.question.remake.is_none());
        values.map_or(f64::NAN, |values| cost(self.question, &values))
    }

    fn distance(&self, point: &[f64]) -> f64 {
        let term =
            |(&cell, &x): (&Cell, &f64)| match (self.question.model.domain(cell), self.question.model.value(cell)) {
                (_, now) if now.is_nan() => 0.0,
                (Domain::Labels(_), now) => f64::from(x != now),
                (_, now) => ((x - now) / now.abs().max(1.0)).powi(2),
            };
        self.question.instruments.iter().zip(point).map(term).sum()
    }

    /// There is no reading where the model is undefined, or has no answer.
    pub fn read(&mut self, point: &[f64]) -> Result<Option<Reading>> {
        self.budget.check()?;
        let mut reading = match self.try_read(point) {
            Err(error) if error.stop().is_none() => {
                // What went wrong first is nearest to the start, and says most.
                if self.record.closest.is_some() || self.record.failure.is_none() {
                    self.record.error.get_or_insert(error);
                }
                None
            }
            reading => reading?,
        };
        if let Some(reading) = &mut reading {
            if self.question.verb == Verb::Goal {
                reading.cost = Estimate::around(self.distance(point), 0.0);
            }
            if self.record.closest.as_ref().is_none_or(|closest| reading.miss() < closest.miss()) {
                self.record.closest = Some(reading.clone());
            }
        }
        Ok(reading)
    }

    fn try_read(&mut self, point: &[f64]) -> Result<Option<Reading>> {
        let (settings, budget, record) = (&self.settings, self.budget, &mut self.record);
        let remade = self.question.remade(point, budget)?;
        let mut own = remade.as_ref().map(|question| Study::new(question, settings, budget)).transpose()?;
        let (question, study) = (remade.as_ref().unwrap_or(self.question), own.as_mut().unwrap_or(self.study));
        let Some(mut values) = direct_values(study, question, point) else { return Ok(None) };
        let (mut estimates, mut notes) = (Vec::new(), Vec::new());
        for probe in &mut study.probes {
            let prepare = |inner: &mut Inner| {
                inner.follow(question);
                inner.set(&question.instruments, point);
                let known = question.model.statistics.iter().map(|own| (own.result, values[own.result as usize]));
                known.filter(|own| !own.1.is_nan()).for_each(|(cell, x)| inner.set(&[cell], &[x]));
            };
            let (answer, read) = probe.read(prepare, settings, budget)?;
            record.guarantee = record.guarantee.max(if answer.status == Status::Unknown {
                Guarantee::Exact
            } else {
                answer.guarantee
            });
            if answer.status != Status::Ok {
                // An optimum is asked only where there are solutions, so one that is missing rules nothing out.
                record.has_given_up |= answer.status == Status::Unknown || probe.is_optimum();
                record.failure.get_or_insert(answer);
                return Ok(None);
            }
            record.is_sampled |= answer.is_drawn();
            record.method = answer.method;
            notes.retain(|_| !probe.is_optimum());
            let new: Vec<String> = answer.notes.into_iter().filter(|note| !notes.contains(note)).collect();
            notes.extend(new);
            probe.cells.iter().zip(&read).for_each(|(&cell, estimate)| values[cell as usize] = estimate.value);
            estimates.extend(probe.cells.iter().copied().zip(read).filter(|(_, estimate)| estimate.lo < estimate.hi));
        }
        let (model, values) = (&question.model, &mut values);
        let mut gaps = Vec::new();
        for condition in &study.conditions {
            let difference =
                |values: &[f64]| condition.sides(model, values).into_iter().reduce(|a, b| a - b).unwrap_or(0.0);
            gaps.push(Gap {
                sense: condition.sense,
                sides: condition.sides(model, values),
                gap: spread(values, &estimates, difference),
            });
        }
        let cost = spread(values, &estimates, |values| cost(question, values));
        let is_undefined = gaps.iter().any(|gap| gap.gap.value.is_nan()) || (cost.value.is_nan() && !point.is_empty());
        let listed = question.outputs.iter().chain(&question.shown).filter(|_| point.is_empty());
        let value = |formula: Instance| move |values: &[f64]| model.evaluate(formula, values, &mut Vec::new());
        let ranges = listed.map(|item| spread(values, &estimates, value(item.formula()))).collect();
        let asserted = question.outputs.iter().filter(|_| question.is_assertion);
        let in_doubt = asserted.map(|output| may_vary(model, output.formula(), values, &estimates)).collect();
        let is_blind = |own: &Statistic| {
            let is_extreme = |(cell, share): &(Cell, Estimate)| *cell == own.result && share.value.fract() == 0.0;
            own.measure == Measure::Prob && estimates.iter().any(is_extreme)
        };
        let is_blind = model.statistics.iter().any(is_blind);
        let items = question.outputs.iter().chain(&question.shown).map(|item| {
            let x = model.evaluate(item.formula(), values, &mut Vec::new());
            self.question.model.renumbered(model, x, item.kind())
        });
        Ok((!is_undefined).then(|| Reading {
            point: point.to_vec(),
            cost,
            gaps,
            items: items.collect(),
            ranges,
            in_doubt,
            is_blind,
            notes,
        }))
    }
}

/// The nearest value to x in a domain.
pub fn inside(domain: &Domain, x: f64) -> f64 {
    let (lo, hi) = domain.hull();
    let x = if x.is_finite() {
        x
    } else if (hi - lo).is_finite() {
        lo / 2.0 + hi / 2.0
    } else {
        1.0
    };
    domain.nearest(x)
}

/// The cells' values before any inner plan runs, unless a definition is undefined or leaves its domain.
fn direct_values(study: &Study, question: &Question, point: &[f64]) -> Option<Vec<f64>> {
    let (model, mut values, tape) = (&question.model, question.model.values.clone(), &mut Vec::new());
    study.probes.iter().flat_map(|probe| &probe.cells).for_each(|&cell| values[cell as usize] = f64::NAN);
    question.instruments.iter().zip(point).for_each(|(&cell, &x)| values[cell as usize] = x);
    for &definition in &study.definitions {
        model.evaluate(definition, &values, tape);
        let (cell, x) = (model.cells(definition)[0], model.template(definition).expr.root(tape, 1));
        values[cell as usize] = model.domain(cell).contains(x).then_some(x)?;
    }
    Some(values)
}

fn cost(question: &Question, values: &[f64]) -> f64 {
    let objective = || question.model.evaluate(question.outputs[0].formula(), values, &mut Vec::new());
    match question.verb {
        Verb::Minimize => objective(),
        Verb::Maximize => -objective(),
        _ => 0.0,
    }
}

/// Whether a condition is neither true nor false all over the estimates' intervals.
fn may_vary(model: &Model, formula: Instance, values: &[f64], estimates: &[(Cell, Estimate)]) -> bool {
    let (cells, expr) = (model.cells(formula), &model.template(formula).expr);
    let estimate = |cell: Cell| estimates.iter().find(|own| own.0 == cell).map(|own| Interval::new(own.1.lo, own.1.hi));
    let range = |cell: Cell| estimate(cell).unwrap_or(Interval::point(values[cell as usize]));
    cells.iter().any(|&cell| estimate(cell).is_some())
        && expr.eval(&mut Vec::new(), |slot| Enclosure::varying(range(cells[slot]))).truth().is_none()
}

/// A formula's value, with how far it moves over the estimates' intervals. They come from the same
/// draws, so their effects are added in full, which holds for any correlation.
fn spread(values: &mut [f64], estimates: &[(Cell, Estimate)], formula: impl Fn(&[f64]) -> f64) -> Estimate {
    let mut result = Estimate::around(formula(values), 0.0);
    for &(cell, estimate) in estimates {
        let [a, b] = [estimate.lo, estimate.hi].map(|end| {
            values[cell as usize] = end;
            formula(values) - result.value
        });
        values[cell as usize] = estimate.value;
        let (down, up) =
            if a.is_nan() || b.is_nan() { (f64::NEG_INFINITY, f64::INFINITY) } else { (a.min(b), a.max(b)) };
        (result.lo, result.hi) = (result.lo + down.min(0.0), result.hi + up.max(0.0));
    }
    result
}
