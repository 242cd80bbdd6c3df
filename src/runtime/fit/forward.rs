//! Works out every unknown of a model from the fitted inputs, with its slopes by each of them.

use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::engine::dynamics::readings::Split;
use crate::expr::{Expr, same};
use crate::model::{Cell, Definition, Instance, Model, Question, Role, Sloped, TemplateKind};
use crate::numeric::dense::add_to;
use crate::runtime::readings;

/// The relative error of a flow's step.
const TOLERANCE: f64 = 1e-11;
/// About how many terms cost as much as a flow does.
const FLOW_WORK: usize = 5000;
const FIXED: u32 = u32::MAX;

#[derive(Clone, Copy)]
enum Stage {
    Define(Definition),
    Flow,
}

struct Flow {
    reads: Vec<Cell>,
    gives: Vec<Cell>,
    varying: Vec<Cell>,
    /// Without slopes, and with them.
    functions: [Box<dyn Sloped>; 2],
}

pub struct Forward {
    pub model: Model,
    inputs: Vec<Cell>,
    stages: Vec<Stage>,
    /// The relations and the other equations.
    checks: Vec<Instance>,
    flow: Option<Flow>,
    /// By cell: its row among the slopes, unless it is `FIXED`.
    places: Vec<u32>,
    slopes: Vec<f64>,
    pub tape: Vec<f64>,
    adjoints: Vec<f64>,
}

/// The question with a routine in place of its flows.
fn timeless(question: &Question, settings: &Settings, budget: &Budget) -> Result<Option<Question>> {
    let mut own = readings::in_use(question);
    if own.model.dynamics.clock.is_some() {
        if own.model.dynamics.readings.is_empty() || !Split::new(&own.model).is_still(&own) {
            return Ok(None);
        }
        own = match readings::with_routine(&own, settings, budget) {
            Err(error) if error.stop().is_none() => return Ok(None),
            found => found?.0,
        };
    }
    Ok(Some(own))
}

impl Forward {
    /// There is none if some unknown is given by no formula.
    pub fn new(question: &Question, inputs: &[Cell], settings: &Settings, budget: &Budget) -> Result<Option<Forward>> {
        let Some(Question { model, .. }) = timeless(question, settings, budget)? else { return Ok(None) };
        let Some(mut forward) = Forward::of(model, inputs) else { return Ok(None) };
        let size = (forward.places.iter().filter(|&&place| place != FIXED).count() * inputs.len()) as f64;
        if budget.afford(16.0 * size).is_err() {
            return Ok(None);
        }
        forward.slopes = vec![0.0; size as usize];
        (0..inputs.len()).for_each(|at| forward.slopes[at * inputs.len() + at] = 1.0);
        Ok(Some(forward))
    }

    fn of(model: Model, inputs: &[Cell]) -> Option<Forward> {
        (model.parts.is_empty() && model.applications.is_empty() && !model.is_evaluated()).then_some(())?;
        let (reads, gives) = model.routines.first().map(|own| (own.reads(&model), own.gives())).unwrap_or_default();
        let mut is_known: Vec<bool> = model.roles.iter().map(|&role| role != Role::Unknown).collect();
        let mut checks: Vec<Instance> =
            model.instances.iter().copied().filter(|&own| !model.template(own).is_random()).collect();
        let mut stages: Vec<Stage> = model.settle(&mut checks, &mut is_known).into_iter().map(Stage::Define).collect();
        reads.iter().all(|&cell| is_known[cell as usize]).then_some(())?;
        gives.iter().for_each(|&cell| is_known[cell as usize] = true);
        stages.extend(model.routines.first().map(|_| Stage::Flow));
        stages.extend(model.settle(&mut checks, &mut is_known).into_iter().map(Stage::Define));
        is_known.iter().all(|&is_known| is_known).then_some(())?;
        let (mut places, mut count) = (vec![FIXED; is_known.len()], inputs.len() as u32);
        inputs.iter().zip(0..).for_each(|(&cell, place)| places[cell as usize] = place);
        for stage in &stages {
            let (read, given) = match stage {
                Stage::Define(own) => (model.cells(own.equation), std::slice::from_ref(&own.cell)),
                Stage::Flow => (&reads[..], &gives[..]),
            };
            if read.iter().any(|&cell| places[cell as usize] != FIXED) {
                given.iter().zip(count..).for_each(|(&cell, place)| places[cell as usize] = place);
                count += given.len() as u32;
            }
        }
        let varying: Vec<Cell> = reads.iter().copied().filter(|&cell| places[cell as usize] != FIXED).collect();
        let flow = match model.routines.first() {
            Some(own) => {
                let functions = [own.sloped(&[], TOLERANCE)?, own.sloped(&varying, TOLERANCE)?];
                Some(Flow { reads, gives, varying, functions })
            }
            None => None,
        };
        let (slopes, tape, adjoints) = Default::default();
        Some(Forward { model, inputs: inputs.to_vec(), stages, checks, flow, places, slopes, tape, adjoints })
    }

    pub fn follow(&mut self, outer: &Question) {
        let known = outer.model.roles.iter().zip(&outer.model.values);
        for (own, (_, &value)) in self.model.values.iter_mut().zip(known).filter(|pair| *pair.1.0 == Role::Input) {
            *own = value;
        }
    }

    pub fn work(&self) -> usize {
        self.stages.len() + if self.flow.is_some() { FLOW_WORK } else { 0 }
    }

    /// Runs an instance's tape, and gives its first root.
    pub fn evaluate(&mut self, instance: Instance) -> f64 {
        self.model.evaluate(instance, &self.model.values, &mut self.tape)
    }

    /// Returns false if a value is undefined or outside its domain, or a condition fails.
    pub fn run(&mut self, point: &[f64], with_slopes: bool, budget: &Budget) -> Result<bool> {
        budget.check()?;
        self.inputs.iter().zip(point).for_each(|(&cell, &x)| self.model.values[cell as usize] = x);
        let mut row = vec![0.0; point.len()];
        for turn in 0..self.stages.len() {
            budget.tick(turn)?;
            let Stage::Define(definition @ Definition { cell, equation, root }) = self.stages[turn] else {
                if self.follow_flow(with_slopes, budget)? {
                    continue;
                }
                return Ok(false);
            };
            let x = self.model.defined(definition, &self.model.values, &mut self.tape);
            if x.is_nan() || !self.model.domain(cell).contains(x) {
                return Ok(false);
            }
            self.model.values[cell as usize] = x;
            if with_slopes && self.places[cell as usize] != FIXED {
                // An equation is differentiated as its left side less its right.
                let (template, start) = (self.model.templates[equation.template as usize].clone(), self.start(cell));
                self.slopes[start..][..row.len()].fill(0.0);
                row.fill(0.0);
                self.add_slopes(equation, &template.expr, if root == 0 { 1.0 } else { -1.0 }, &mut row);
                self.slopes[start..][..row.len()].copy_from_slice(&row);
            }
        }
        Ok((0..self.checks.len()).all(|at| {
            let (first, template) = (self.evaluate(self.checks[at]), self.model.template(self.checks[at]));
            if template.kind == TemplateKind::Relation {
                first == 1.0
            } else {
                same(first, template.expr.root(&self.tape, 1))
            }
        }))
    }

    fn start(&self, cell: Cell) -> usize {
        self.places[cell as usize] as usize * self.inputs.len()
    }

    fn follow_flow(&mut self, with_slopes: bool, budget: &Budget) -> Result<bool> {
        let Some(Flow { reads, gives, varying, functions }) = &mut self.flow else { return Ok(false) };
        let (size, width) = (self.inputs.len(), if with_slopes { varying.len() } else { 0 });
        let read: Vec<f64> = reads.iter().map(|&cell| self.model.value(cell)).collect();
        let (mut values, mut slopes) = (vec![0.0; gives.len()], vec![0.0; gives.len() * width]);
        if !functions[usize::from(with_slopes)].run(&read, &mut values, &mut slopes, budget)? {
            return Ok(false);
        }
        gives.iter().zip(values).for_each(|(&cell, x)| self.model.values[cell as usize] = x);
        for (&cell, own) in gives.iter().zip(slopes.chunks(width.max(1))) {
            let (earlier, row) = self.slopes.split_at_mut(self.places[cell as usize] as usize * size);
            row[..size].fill(0.0);
            for (&read, &slope) in varying.iter().zip(own) {
                add_to(&mut row[..size], slope, &earlier[self.places[read as usize] as usize * size..]);
            }
        }
        Ok(true)
    }

    /// After `evaluate`, adds a multiple of the slopes of an expression that has the instance's nodes.
    pub fn add_slopes(&mut self, instance: Instance, expr: &Expr, weight: f64, row: &mut [f64]) {
        let (cells, size) = (self.model.cells(instance), self.inputs.len());
        expr.differentiate(&self.tape, &mut self.adjoints, |slot, slope| match self.places[cells[slot] as usize] {
            FIXED => {}
            input if (input as usize) < size => row[input as usize] += weight * slope,
            place => add_to(&mut row[..size], weight * slope, &self.slopes[place as usize * size..]),
        });
    }

    pub fn slopes_of_drawn(&self, draw: Instance) -> Option<&[f64]> {
        let cell = self.model.cells(draw)[0];
        (self.places[cell as usize] != FIXED).then(|| &self.slopes[self.start(cell)..][..self.inputs.len()])
    }
}
