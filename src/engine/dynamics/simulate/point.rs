//! The values of a circuit at one point of a path, and the derivatives that the integrator asks for there.

use super::super::system::System;
use super::circuit::{Circuit, Cone, Pass, Source, Switch};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Node, Number, Smooth, Unary, same};
use crate::model::Model;
use crate::simulate::forward::World;
use crate::simulate::marking;

/// How much a formula may magnify the rounding of a gap, as `2 * g * (a - b)` does.
const MAGNIFIED: f64 = 1e6;

/// A switch that the flow pushes back from both sides. The state moves along it, by Filippov's rule.
pub struct Slide {
    pub switch: usize,
    /// The node's value below the surface, on it, and above it.
    pub values: [f64; 3],
    /// The share of the time that is spent above.
    pub share: f64,
}

pub struct Point<'a> {
    pub system: &'a System,
    pub circuit: &'a Circuit,
    pub model: &'a Model,
    /// It holds the states and the clock.
    pub world: World<'a>,
    /// By node.
    pub values: Vec<f64>,
    /// By switch: the gap that rounding left where it last turned.
    pub origins: Vec<f64>,
    pub slides: Vec<Slide>,
    /// Why the equations failed at the last trial point.
    pub failure: Option<Error>,
    tangents: Vec<f64>,
}

impl<'a> Point<'a> {
    pub fn new(system: &'a System, circuit: &'a Circuit, model: &'a Model, world: World<'a>) -> Point<'a> {
        let (values, origins) = (vec![0.0; circuit.expr.nodes.len()], vec![0.0; circuit.switches.len()]);
        Point {
            system,
            circuit,
            model,
            world,
            tangents: values.clone(),
            values,
            origins,
            slides: Vec::new(),
            failure: None,
        }
    }

    pub fn settle(&mut self) -> Result<()> {
        marking::settle(self.model, &mut self.world)
    }

    #[inline]
    pub fn place(&mut self, time: f64, state: impl Fn(usize) -> f64) {
        let values = self.world.values();
        self.circuit.flows.iter().enumerate().for_each(|(at, flow)| values[flow.0 as usize] = state(at));
        self.model.dynamics.clock.iter().for_each(|&clock| values[clock as usize] = time);
    }

    /// Moves each flowing state into its domain. Gives whether any was outside.
    pub fn confine(&mut self) -> bool {
        let values = self.world.values();
        self.circuit.flows.iter().fold(false, |moved, &(cell, _)| {
            let ((lo, hi), x) = (self.model.domain(cell).hull(), values[cell as usize]);
            values[cell as usize] = x.clamp(lo, hi);
            moved || x < lo || x > hi
        })
    }

    /// Runs a pass at a trial point. If that is past the edge of what is defined, the edge stands in for it.
    #[inline]
    pub fn run(&mut self, pass: &Pass) {
        for is_last in [false, true] {
            let failure = if pass.solves { self.settle().err() } else { None };
            let (cells, values, is_lost) = (&self.circuit.cells, &*self.world.values(), failure.is_some());
            let slot = |slot: usize| if is_lost { f64::NAN } else { values[cells[slot] as usize] };
            self.circuit.expr.rerun(&mut self.values, &pass.nodes, slot);
            if is_lost {
                self.failure = failure;
            }
            if is_last || !pass.nodes.iter().any(|&id| self.values[id as usize].is_nan()) || !self.confine() {
                return;
            }
        }
    }

    /// Works a cone out again. Its switches are read afresh from their operands, but for the first `kept` nodes.
    #[inline]
    pub fn refresh(&mut self, cone: &Cone, kept: usize) {
        let (circuit, values) = (self.circuit, &*self.world.values());
        let slot = |slot: usize| values[circuit.cells[slot] as usize];
        if circuit.switches.is_empty() {
            return circuit.expr.rerun(&mut self.values, &cone.nodes, slot);
        }
        for &id in &cone.nodes[kept..] {
            let Some(switch) = circuit.switch_at[id as usize].map(|switch| switch as usize) else {
                circuit.expr.rerun(&mut self.values, &[id], slot);
                continue;
            };
            (self.values[id as usize], self.origins[switch]) = (reading(&circuit.switches[switch], &self.values), 0.0);
            self.slides.retain(|slide| slide.switch != switch);
        }
    }

    /// Gives a switch a value for a moment, and leaves the other switches as they are.
    fn suppose(&mut self, switch: usize, value: f64) {
        let (circuit, values) = (self.circuit, &*self.world.values());
        self.values[circuit.switches[switch].node as usize] = value;
        for &id in circuit.switches[switch].cone.nodes.iter().filter(|&&id| circuit.switch_at[id as usize].is_none()) {
            circuit.expr.rerun(&mut self.values, &[id], |slot| values[circuit.cells[slot] as usize]);
        }
    }

    #[inline]
    pub fn slopes(&mut self, time: f64, state: &[[f64; 1]], slopes: &mut [[f64; 1]]) {
        self.place(time, |at| state[at][0]);
        self.run(&self.circuit.for_flows);
        if !self.circuit.switches.is_empty() && self.is_undefined() {
            self.extend();
        }
        slopes.iter_mut().zip(&self.circuit.flows).for_each(|(slope, flow)| *slope = [self.values[flow.1 as usize]]);
        if !self.slides.is_empty() {
            self.slide(slopes.as_flattened_mut());
        }
    }

    fn is_undefined(&self) -> bool {
        self.circuit.flows.iter().any(|flow| self.values[flow.1 as usize].is_nan())
    }

    /// A step holds its switches, so `if x > 0 then sqrt(x) else 0` is tried where x is below 0. Past a switch, a
    /// function therefore keeps the value at its domain's end. The step is then cut back to the switch.
    #[cold]
    fn extend(&mut self) {
        let circuit = self.circuit;
        self.run(&circuit.for_switches);
        // How far outside its domain an argument may be. On a switch, only rounding can have put it there.
        let leeway = |switch: usize| match self.margin(switch) {
            (margin, _) if margin < 0.0 => f64::INFINITY,
            (margin, band) if margin <= band => MAGNIFIED * band,
            _ => 0.0,
        };
        let leeway = (0..circuit.switches.len()).map(leeway).fold(0.0, f64::max);
        let is_near = |excess: f64| 0.0 < excess && excess <= leeway;
        for &id in &circuit.for_flows.nodes {
            let at = |id: u32| self.values[id as usize];
            match circuit.expr.node(id) {
                Node::Slot(_) => {}
                Node::Unary(Unary::Sqrt, a) if is_near(-at(a)) => self.values[id as usize] = 0.0,
                Node::Unary(op @ (Unary::Asin | Unary::Acos), a) if is_near(at(a).abs() - 1.0) => {
                    self.values[id as usize] = f64::unary(op, at(a).clamp(-1.0, 1.0))
                }
                Node::Binary(Binary::Pow, a, b) if is_near(-at(a)) && at(b) > 0.0 && at(b).fract() != 0.0 => {
                    self.values[id as usize] = 0.0
                }
                _ => circuit.expr.rerun(&mut self.values, &[id], |_| f64::NAN),
            }
        }
    }

    /// Mixes the flows from the two sides of each slide, so that the state stays on all of them if it can.
    #[cold]
    fn slide(&mut self, slopes: &mut [f64]) {
        let circuit = self.circuit;
        self.run(&circuit.for_switches);
        let slides: Vec<(usize, [f64; 3])> = self.slides.iter().map(|slide| (slide.switch, slide.values)).collect();
        // The flows, and how fast they take the state off each surface.
        let motion = |this: &mut Self| {
            if this.is_undefined() {
                this.extend();
            }
            let flows: Vec<f64> = circuit.flows.iter().map(|flow| this.values[flow.1 as usize]).collect();
            let seed =
                |source, _| if let Source::Flow(at) = source { flows[at] } else { f64::from(source == Source::Clock) };
            this.spread(&circuit.for_switches, seed, |slope, tangent| slope * tangent);
            let drift = |&(switch, _): &(usize, _)| {
                let Switch { operand, other, .. } = circuit.switches[switch];
                this.tangents[operand as usize] - other.map_or(0.0, |other| this.tangents[other as usize])
            };
            (slides.iter().map(drift).collect::<Vec<f64>>(), flows)
        };
        slides.iter().for_each(|&(switch, values)| self.suppose(switch, values[0]));
        let (below, mut above) = (motion(self), Vec::new());
        for &(switch, values) in &slides {
            self.suppose(switch, values[2]);
            above.push(motion(self));
            self.suppose(switch, values[0]);
        }
        slides.iter().for_each(|&(switch, values)| self.suppose(switch, values[1]));
        let (mut drifts, mut shares) = (below.0.clone(), vec![0.0; slides.len()]);
        for _ in 0..100 {
            let mut largest = 0.0f64;
            for (at, (share, above)) in shares.iter_mut().zip(&above).enumerate() {
                let pull = below.0[at] - above.0[at];
                let next =
                    if pull > 0.0 { (*share + drifts[at] / pull).clamp(0.0, 1.0) } else { f64::from(drifts[at] > 0.0) };
                (0..drifts.len())
                    .for_each(|other| drifts[other] += (next - *share) * (above.0[other] - below.0[other]));
                (largest, *share) = (largest.max((next - *share).abs()), next);
            }
            if largest < 1e-15 {
                break;
            }
        }
        for (at, slope) in slopes.iter_mut().enumerate() {
            let gains = shares.iter().zip(&above).map(|(share, above)| share * (above.1[at] - below.1[at]));
            *slope = below.1[at] + gains.sum::<f64>();
        }
        for (slide, share) in self.slides.iter_mut().zip(shares) {
            slide.share = share;
            if let Some((flow, _)) = circuit.switches[slide.switch].level.filter(|_| 0.0 < share && share < 1.0) {
                slopes[flow] = 0.0;
            }
        }
    }

    /// For each flow, about how far rounding can put its derivative out.
    pub fn noise(&mut self) -> impl Iterator<Item = f64> {
        let pass = &self.circuit.for_flows;
        pass.resting.iter().for_each(|&id| self.tangents[id as usize] = self.values[id as usize].abs());
        self.spread(pass, |_, value| value.abs(), |slope, size| slope.abs() * size);
        pass.resting.iter().for_each(|&id| self.tangents[id as usize] = 0.0);
        self.circuit.flows.iter().map(|flow| f64::EPSILON * self.tangents[flow.1 as usize])
    }

    /// Carries changes of the slots through a pass, by the chain rule.
    fn spread(&mut self, pass: &Pass, seed: impl Fn(Source, f64) -> f64, term: impl Fn(f64, f64) -> f64) {
        for &id in &pass.nodes {
            let at = |id: u32| self.values[id as usize];
            let by = |slope: f64, id: u32| Some(term(slope, self.tangents[id as usize])).filter(|x| x.is_finite());
            let terms = match self.circuit.expr.node(id) {
                Node::Slot(slot) => [Some(seed(self.circuit.sources[slot as usize], at(id))), None],
                Node::Unary(op, a) => [by(f64::slope(op, at(a), at(id)), a), None],
                Node::Binary(op, a, b) => {
                    let slopes = match op {
                        Binary::Add => (1.0, 1.0),
                        Binary::Sub => (1.0, -1.0),
                        Binary::Mul => (at(b), at(a)),
                        _ => f64::slopes(op, at(a), at(b), at(id)),
                    };
                    [by(slopes.0, a), by(slopes.1, b)]
                }
                Node::If(c, a, b) => [by(1.0, if at(c) != 0.0 { a } else { b }), None],
                Node::Special(op, ids) => {
                    let slopes = op.slopes(ids.map(at), at(id));
                    [Some(slopes.into_iter().zip(ids).filter_map(|(slope, id)| by(slope, id)).sum()), None]
                }
                Node::Num(_) | Node::Lookup(..) => [None; 2],
            };
            self.tangents[id as usize] = terms.into_iter().flatten().sum();
        }
    }
}

/// What a switch's operands say that its node should be.
pub fn reading(switch: &Switch, values: &[f64]) -> f64 {
    let a = values[switch.operand as usize];
    match switch.other.map(|other| values[other as usize]) {
        Some(b) if same(a, b) => 0.0,
        Some(b) => (a - b).signum(),
        None => f64::unary(Unary::Floor, a),
    }
}
