//! Follows several draws at once in SIMD lanes, where a model has random parameters and only smooth flows.
//!
//! A draw that meets any difficulty is left to the simulator, which knows what to say about it.

use std::ops::Range;

use super::super::paths::Task;
use super::Simulator;
use super::circuit::Source;
use crate::answer::tally::Tally;
use crate::base::error::Result;
use crate::base::simd::{each, vectorised};
use crate::expr::wide::{self, LANES, Lanes, Wide};
use crate::expr::{Id, Node, Number};
use crate::numeric::ode::Integrator;
use crate::numeric::random;
use crate::simulate::forward::Fate;
use crate::simulate::gather::Batch;

/// The most steps from one of the question's times to the next.
const MOST_STEPS: usize = 20_000;

pub struct LaneBatch<'a> {
    task: Task<'a>,
    members: Vec<Simulator<'a>>,
    integrator: Integrator<LANES>,
    values: Vec<Wide>,
    /// The nodes of the flows that are slots, and the others.
    slots: Vec<(Id, Source)>,
    nodes: Vec<Id>,
}

impl<'a> LaneBatch<'a> {
    pub fn new(task: Task<'a>) -> Option<LaneBatch<'a>> {
        let (circuit, net) = (task.circuit, &task.system.net);
        let is_small = task.question.model.values.len() < 10_000;
        if !(circuit.is_smooth() && is_small && net.conditions().is_empty()) || net.forward().has_moving_conditions() {
            return None;
        }
        let (mut slots, mut nodes) = (Vec::new(), Vec::new());
        for &id in &circuit.for_flows.nodes {
            match circuit.expr.node(id) {
                Node::Slot(slot) => slots.push((id, circuit.sources[slot as usize])),
                _ => nodes.push(id),
            }
        }
        let members: Vec<Simulator> = (0..LANES).map(|_| task.simulator()).collect();
        let integrator = Integrator::new(circuit.flows.len(), members[0].integrator.relative, 1.0);
        Some(LaneBatch {
            task,
            members,
            integrator,
            values: vec![Wide::constant(0.0); circuit.expr.nodes.len()],
            slots,
            nodes,
        })
    }

    /// A batch of one for each draw that went well. There are no more numbers than lanes.
    pub fn follow(&mut self, seed: u64, numbers: Range<u64>) -> Result<Vec<Option<Batch>>> {
        let (times, formulas) = (self.task.times(), Tally::formulas(self.task.question));
        let mut draws: Vec<Option<Batch>> = Vec::new();
        for (lane, (number, member)) in numbers.zip(&mut self.members).enumerate() {
            let Ok(Fate::Kept(log_weight)) = member.start(&mut random::stream(seed, number)) else {
                draws.push(None);
                continue;
            };
            let values = vec![0.0; times.len() * formulas.len()];
            draws.push(Some(Batch { values, log_weights: vec![log_weight], ..Batch::default() }));
            self.integrator.restart(lane, 0.0);
            for (at, flow) in self.task.circuit.flows.iter().enumerate() {
                self.integrator.state_mut()[at][lane] = member.point.world.values()[flow.0 as usize];
                self.integrator.absolute[at][lane] = 1e-12 * member.sizes[at];
            }
            for &id in &self.task.circuit.for_flows.resting {
                self.values[id as usize].0[lane] = member.point.values[id as usize];
            }
        }
        for at in self.task.order() {
            let is_live = each(|lane| draws.get(lane).is_some_and(Option::is_some));
            let arrived = vectorised(
                #[inline(always)]
                || self.advance(times[at], is_live),
            )?;
            for (lane, (draw, member)) in draws.iter_mut().zip(&mut self.members).enumerate() {
                *draw = draw.take().filter(|_| arrived[lane]).and_then(|mut draw| {
                    member.point.place(times[at], |flow| self.integrator.state()[flow][lane]);
                    member.point.confine();
                    member.observe(&formulas, &mut draw.values[at * formulas.len()..]).ok()?;
                    Some(Batch { may_branch: !member.world().is_unique(), ..draw })
                });
            }
        }
        Ok(draws)
    }

    /// Gives the lanes that got there without leaving a domain.
    #[inline(always)]
    fn advance(&mut self, target: f64, mut is_live: [bool; LANES]) -> Result<[bool; LANES]> {
        let LaneBatch { task, members, integrator, values, slots, nodes, .. } = self;
        let circuit = task.circuit;
        let mut field = |time: &Lanes, state: &[Lanes], slopes: &mut [Lanes]| {
            for &(id, source) in slots.iter() {
                values[id as usize].0 = if let Source::Flow(at) = source { state[at] } else { *time };
            }
            wide::rerun(&circuit.expr, values, nodes);
            for (at, flow) in circuit.flows.iter().enumerate() {
                slopes[at] = values[flow.1 as usize].0;
            }
        };
        for turn in 0..MOST_STEPS {
            let time = *integrator.time();
            is_live = each(|lane| is_live[lane] && integrator.fault(lane).is_none());
            if !(0..LANES).any(|lane| is_live[lane] && time[lane] < target) {
                break;
            } else if turn % 16 == 15 {
                task.budget.check()?;
            }
            let mut until = [0.0; LANES];
            for (lane, member) in members.iter_mut().enumerate().filter(|pair| is_live[pair.0]) {
                until[lane] = target.min(member.window.longest_step(&member.point, time[lane], target));
            }
            integrator.step(&mut field, &until, task.budget)?;
            for (state, flow) in integrator.state().iter().zip(&circuit.flows) {
                let (lo, hi) = task.question.model.domain(flow.0).hull();
                let (lo, hi) = (lo - 1e-8 * lo.abs(), hi + 1e-8 * hi.abs());
                is_live = each(|lane| is_live[lane] & (state[lane] >= lo) & (state[lane] <= hi));
            }
        }
        Ok(each(|lane| is_live[lane] && integrator.time()[lane] >= target))
    }
}
