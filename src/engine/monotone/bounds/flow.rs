//! Bounds through flows.

use super::super::calls::Call;
use super::super::caps::sorted;
use super::band::knots;
use super::frame::Frame;
use super::program::Program;
use super::refine::Refiner;
use super::{End, answer, zonotope};
use crate::answer::{Finding, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, phrase};
use crate::engine::Engine;
use crate::model::{Question, When};

pub struct FlowBounds {
    program: Program,
    calls: Vec<Call>,
}

impl FlowBounds {
    pub fn new(question: Question, calls: &[Call], settings: &Settings, budget: &Budget) -> Result<FlowBounds> {
        Ok(FlowBounds { program: Program::new(&question, calls, settings, budget)?, calls: calls.to_vec() })
    }
}

impl Engine for FlowBounds {
    fn steps(&self, _: &Question) -> Vec<Step> {
        let program = &self.program;
        let states = phrase::count(program.states.len(), "state");
        let names = phrase::list(program.parameters.iter().map(|&cell| program.model.name(cell)));
        let steps = [
            (true, "try", "follow extreme cases on floats, to see what can be reached".to_owned()),
            (true, "barriers", format!("enclose {states} by differential inequalities")),
            (zonotope::suits(program), "zonotope", "enclose them by their mean-value form too".into()),
            (!names.is_empty(), "split", format!("bisect the ranges of {names} where they matter")),
            (true, "refine", "shorten the steps until the bounds meet what was reached, or stop gaining".into()),
        ];
        steps.into_iter().filter(|step| step.0).map(|(_, name, detail)| Step::new(name, detail)).collect()
    }

    fn run(&mut self, question: &Question, _: &Settings, budget: &Budget) -> Result<Finding> {
        self.program.model.values[..question.model.values.len()].copy_from_slice(&question.model.values);
        let asked = match &question.timing.when {
            Some(When::Each(times)) => &times[..],
            Some(When::At(time)) => std::slice::from_ref(time),
            _ => &[0.0],
        };
        let (program, times) = (&self.program, sorted(asked.to_vec()));
        let knots = knots(&program.model, &self.calls)?;
        let mut refiner = Refiner::new(Frame::new(program, &knots, budget), &self.calls, &times)?;
        let stop = match refiner.refine() {
            Err(error) if error.stop().is_none() => return Err(error),
            refined => refined.err().and_then(|error| error.stop()),
        };
        let (ends, count) = (refiner.ends(), question.outputs.len());
        let at = |time: &f64| &ends[count * times.partition_point(|other| other < time)..][..count];
        let ends: Vec<[End; 2]> = asked.iter().flat_map(at).copied().collect();
        let advice = match refiner.is_spent() {
            true => "The work ran out. Narrower ranges or a nearer time would give closer bounds.",
            false if self.calls.is_empty() => "",
            false => {
                "They let a function take any value between its caps at each instant and in each call; `summary` shows what is likely."
            }
        };
        let mut answer = answer(question, refiner.method(), &ends, if stop.is_some() { "" } else { advice });
        if let Some(stop) = stop {
            answer.status = Status::Unknown;
            answer.notes.insert(0, stop.note());
        }
        Ok(answer)
    }
}
