use super::classify::Classifier;
use super::curve::Curve;
use super::scan::Scan;
use super::schedule::Schedule;
use super::simulate::Simulator;
use super::system::System;
use super::{conflict, explain, report};
use crate::answer::Answer;
use crate::engine::Step;
use crate::error::Result;
use crate::model::Question;

pub struct Plan {
    swapped: Schedule,
    forward: Schedule,
}

impl Plan {
    pub fn new(system: System, question: &Question) -> Result<Plan> {
        let mut classifier = Classifier::default();
        let swapped = Schedule::new(system, &[], &mut classifier)?;
        Ok(Plan { swapped, forward: Schedule::new(system, &question.instruments, &mut classifier)? })
    }

    pub fn steps(&self, system: System, _: &Question) -> Vec<Step> {
        explain::schedule(system, &self.swapped, &self.swapped.all())
    }

    pub fn run(&mut self, system: System, question: &Question) -> Result<Answer> {
        let mut notes = vec!["No solution was found.".to_owned()];
        let is_small = system.rows().len() < 1000 && question.instruments.len() == 1;
        let is_linear = !self.swapped.all().iter().any(|&step| self.swapped.may_branch(step));
        if self.swapped.free.is_empty() && (!is_small || is_linear) {
            let mut simulator = Simulator::new(system, &self.swapped);
            match simulator.run(&self.swapped.all())? {
                None => {
                    let row = report::setting(question, &simulator.values, |_, x| [x, x]);
                    return Ok(report::ok(question, simulator.unique && !simulator.shaky, "blocks", vec![row]));
                }
                Some(fault) => notes = conflict::notes(&simulator, &fault),
            }
        }
        if let ([instrument], []) = (&question.instruments[..], &self.forward.free[..]) {
            let moving = self.forward.downstream(system, &[*instrument], |_| false).steps;
            let mut simulator = Simulator::new(system, &self.forward);
            if simulator.run(&self.forward.without(&moving))?.is_none() {
                let mut curve = Curve::new(&mut simulator, *instrument, &moving);
                let mut scan = Scan::new(&mut curve);
                scan.run(question.all)?;
                let (mut found, x) = (scan.found, curve.current);
                found.sort_by(|a, b| (a.nearest(x) - x).abs().total_cmp(&(b.nearest(x) - x).abs()));
                let mut rows = Vec::new();
                for range in found.iter().take(if question.all { usize::MAX } else { 1 }) {
                    if curve.enter(range)? {
                        rows.push(report::setting(question, &curve.simulator.values, |_, _| range.ends));
                    }
                }
                report::sort(system.model, &mut rows);
                if !rows.is_empty() {
                    return Ok(report::ok(question, false, "scan", rows));
                }
            }
        }
        Ok(report::unknown(question, "newton", notes))
    }
}
