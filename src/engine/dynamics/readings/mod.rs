//! `x at t`: follows one path for all of a model's readings, as a routine of the model that is left.

mod course;
mod split;

use std::sync::{Arc, Mutex};

use course::{Course, Tracer};
pub use split::Split;

use super::paths::Task;
use super::simulate::{Circuit, Simulator};
use super::system::{Halt, System};
use crate::answer::{Finding, Guarantee};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::model::{Cell, Instance, Model, Question, Reading, Role, Routine, Sloped};
use crate::numeric::random;
use crate::simulate::forward::Fate;

/// The share of a value by which it is moved for a difference.
const NUDGE: f64 = 1e-6;

#[derive(Clone)]
pub struct Reader(Arc<Path>);

struct Path {
    question: Question,
    system: System,
    circuit: Circuit,
    readings: Vec<Reading>,
    /// The inputs of the path's model that it mentions.
    reads: Vec<Cell>,
    /// There is none if the path has events, jumps or simultaneous equations.
    course: Option<Arc<Course>>,
    /// Copies of the question that no thread is using.
    spare: Mutex<Vec<Question>>,
}

impl Reader {
    /// Takes the readings that need no others.
    pub fn new(whole: &Question, split: &Split, settings: &Settings, budget: &Budget) -> Result<Reader> {
        let mut model = split.path(&whole.model)?;
        let formulas = model.instances.iter().copied().chain(model.dynamics.instances());
        let mut reads: Vec<Cell> = formulas.flat_map(|formula| model.cells(formula)).copied().collect();
        reads.retain(|&cell| model.role(cell) == Role::Input);
        reads.sort_unstable();
        reads.dedup();
        let course = Course::new(&model, &reads).map(Arc::new);
        let readings = std::mem::take(&mut model.dynamics.readings);
        let system = System::new(&model, settings, budget)?;
        let circuit = Circuit::new(&system, &model, budget)?;
        let question = Question::new(model, Verb::Solve, &whole.place);
        Ok(Reader(Arc::new(Path { question, system, circuit, readings, reads, course, spare: Mutex::default() })))
    }

    /// Whether the readings follow from the inputs of a model alone.
    pub fn is_certain(&self, whole: &Model) -> bool {
        !self.is_random() && !self.0.reads.iter().any(|&cell| whole.is_unknown(cell))
    }

    pub fn method(&self) -> &'static str {
        if self.0.circuit.flows.is_empty() { "forward simulation" } else { "integration" }
    }

    /// Writes the readings of a certain path. The finding has no data, and says how far they can be trusted.
    pub fn fill(&self, whole: &mut Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let Path { system, circuit, reads, readings, .. } = &*self.0;
        let (values, mut gives) = (&mut whole.model.values, vec![0.0; readings.len()]);
        let read: Vec<f64> = reads.iter().map(|&cell| values[cell as usize]).collect();
        let found = self.0.with_inputs(&read, |question| {
            let task = Task { system, circuit, question, settings, budget };
            let mut simulator = task.simulator().finely();
            let fate = self.0.follow(&mut simulator, 0, &mut gives)?;
            let guarantee = Guarantee::exact_if(circuit.is_still() && simulator.world().is_unique());
            let mut found = task.certain(fate, &[], guarantee, self.method())?;
            if !whole.is_repeated
                && let Some(note) = task.doubt(&mut simulator)?
            {
                found.guarantee = Guarantee::Approximate;
                found.notes.push(note);
            }
            Ok(found)
        });
        readings.iter().zip(gives).for_each(|(reading, x)| values[reading.result as usize] = x);
        match found {
            Ok(found) => Ok(Finding { data: crate::answer::Data::Nothing, ..found }),
            Err(Halt::Stuck(notes)) => Ok(Finding::unknown(Guarantee::Numeric, self.method(), notes)),
            Err(Halt::Error(error)) => Err(error),
        }
    }
}

impl Path {
    fn with_inputs<T>(&self, read: &[f64], work: impl FnOnce(&Question) -> T) -> T {
        let spare = self.spare.lock().ok().and_then(|mut spare| spare.pop());
        let mut question = spare.unwrap_or_else(|| self.question.clone());
        self.reads.iter().zip(read).for_each(|(&cell, &x)| question.model.values[cell as usize] = x);
        let result = work(&question);
        self.spare.lock().iter_mut().zip([question]).for_each(|(spare, question)| spare.push(question));
        result
    }

    /// A reading at a time that the path never has is undefined.
    fn follow(&self, simulator: &mut Simulator, seed: u64, gives: &mut [f64]) -> Result<Fate, Halt> {
        gives.fill(f64::NAN);
        let fate = simulator.start(&mut random::stream(seed, 0))?;
        let times = self.readings.iter().map(|reading| simulator.world().evaluate(reading.time));
        let mut order: Vec<(f64, usize)> = times.zip(0..).filter(|own| is_time(own.0)).collect();
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (time, at) in order.into_iter().filter(|_| matches!(fate, Fate::Kept(_))) {
            simulator.run_to(time)?;
            simulator.observe(&[self.readings[at].of], &mut gives[at..=at])?;
        }
        Ok(fate)
    }

    fn simulate(&self, read: &[f64], seed: u64, is_fine: bool, gives: &mut [f64], budget: &Budget) -> Result<()> {
        let fate = self.with_inputs(read, |question| {
            let simulator = Simulator::new(&self.system, &self.circuit, &question.model, budget);
            self.follow(&mut if is_fine { simulator.finely() } else { simulator }, seed, gives)
        });
        match fate.or_else(Halt::into_fate)? {
            Fate::Stuck(notes) => Err(Error::new("the path of some draw cannot be followed")
                .with_hint(notes.join(" "))
                .or_in(&self.question.model.site(self.readings[0].of).place)),
            _ => Ok(()),
        }
    }
}

fn is_time(time: f64) -> bool {
    (0.0..f64::INFINITY).contains(&time)
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("Reader").field(&self.0.readings).finish()
    }
}

impl Routine for Reader {
    fn reads(&self, _: &Model) -> Vec<Cell> {
        self.0.reads.clone()
    }

    fn gives(&self) -> Vec<Cell> {
        self.0.readings.iter().map(|reading| reading.result).collect()
    }

    fn is_random(&self) -> bool {
        self.0.system.is_random()
    }

    fn run(
        &self,
        _: &Model,
        values: &mut [f64],
        gives: &mut Vec<f64>,
        seed: u64,
        budget: &Budget,
    ) -> Result<Option<Instance>> {
        let read: Vec<f64> = self.0.reads.iter().map(|&cell| values[cell as usize]).collect();
        gives.resize(self.0.readings.len(), 0.0);
        self.0.simulate(&read, seed, false, gives, budget)?;
        self.0.readings.iter().zip(gives).for_each(|(reading, x)| values[reading.result as usize] = *x);
        Ok(None)
    }

    fn sloped(&self, varying: &[Cell], tolerance: f64) -> Option<Box<dyn Sloped>> {
        let varying = varying.iter().map(|cell| self.0.reads.binary_search(cell).ok()).collect::<Option<_>>()?;
        match &self.0.course {
            Some(course) => Some(Box::new(Tracer::new(course.clone(), varying, tolerance))),
            None if self.is_random() => None,
            None => Some(Box::new(Differences { path: self.0.clone(), varying })),
        }
    }
}

/// Slopes from nearby paths, where there is no course to differentiate.
struct Differences {
    path: Arc<Path>,
    /// Places among the reads.
    varying: Vec<usize>,
}

impl Sloped for Differences {
    fn run(&mut self, reads: &[f64], gives: &mut [f64], slopes: &mut [f64], budget: &Budget) -> Result<bool> {
        let follow = |read: &[f64], gives: &mut [f64]| match self.path.simulate(read, 0, true, gives, budget) {
            Err(error) if error.stop().is_some() => Err(error),
            outcome => Ok(outcome.is_ok()),
        };
        if !follow(reads, gives)? {
            return Ok(false);
        }
        let (mut moved, mut other) = (reads.to_vec(), gives.to_vec());
        for (column, &at) in self.varying.iter().enumerate() {
            moved[at] += NUDGE * if reads[at] == 0.0 { NUDGE } else { reads[at] };
            if !follow(&moved, &mut other)? {
                return Ok(false);
            }
            let step = std::mem::replace(&mut moved[at], reads[at]) - reads[at];
            let own = slopes.iter_mut().skip(column).step_by(self.varying.len());
            own.zip(gives.iter().zip(&other)).for_each(|(slope, (here, there))| *slope = (there - here) / step);
        }
        Ok(true)
    }
}
