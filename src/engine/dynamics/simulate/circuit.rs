//! One tape for all of a model's flows and events, with the parts of it that each change makes stale.
//!
//! A comparison or a `floor` of something that flows is a *switch*. Its node is held through a step of
//! the integrator, so that all else is smooth there. A comparison's node holds the sign of its two sides' gap.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::super::system::System;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::{Binary, Builder, Expr, Id, Node, Unary};
use crate::model::{Cell, Instance, Model, Timing};

/// Where a slot's value comes from while the state flows.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Still,
    Flow(usize),
    Clock,
    /// Only solving equations gives it.
    Solved,
}

/// The flowing nodes that some roots need, in order, and the nodes at rest that those read.
#[derive(Default)]
pub struct Pass {
    pub nodes: Vec<Id>,
    pub resting: Vec<Id>,
    pub solves: bool,
}

/// What depends on some nodes.
#[derive(Default)]
pub struct Cone {
    pub nodes: Vec<Id>,
    /// The events whose guards or rates are among them.
    pub events: Vec<u32>,
}

pub struct Wiring {
    pub guard: Option<Id>,
    pub rate: Option<Id>,
    pub assignments: Vec<Id>,
    pub emissions: Vec<Id>,
    /// Whether its rate flows.
    pub is_thinned: bool,
    /// Whether its delay reads cells that equations give.
    pub settles: bool,
    pub cone: Arc<Cone>,
    /// What reads its draws.
    pub drawn: Cone,
}

pub struct Switch {
    pub node: Id,
    pub operand: Id,
    /// A `floor` has none.
    pub other: Option<Id>,
    pub cone: Cone,
    /// Whether a flow depends on it.
    pub steers: bool,
    /// If it compares a flowing state with something at rest: that flow, and the node of that level.
    pub level: Option<(usize, Id)>,
}

pub struct Circuit {
    pub expr: Expr,
    /// By slot.
    pub cells: Vec<Cell>,
    pub sources: Vec<Source>,
    pub flows: Vec<(Cell, Id)>,
    pub events: Vec<Wiring>,
    /// The condition of `at first`.
    pub target: Option<Id>,
    /// For each `delay`: its event, and the node of what it delays.
    pub lags: Vec<(usize, Id)>,
    pub switches: Vec<Switch>,
    /// By node.
    pub switch_at: Vec<Option<u32>>,
    pub everything: Cone,
    pub flowing: Pass,
    pub for_flows: Pass,
    pub for_switches: Pass,
    pub for_rates: Pass,
    pub for_lags: Pass,
    /// What the flows read that only the clock moves.
    pub forcing: Pass,
    /// Whether a switch may turn many times in a stretch that is smooth to the integrator.
    pub is_wavy: bool,
}

impl Circuit {
    pub fn new(system: &System, model: &Model, budget: &Budget) -> Result<Circuit> {
        let dynamics = &model.dynamics;
        let (flowing, mut formulas): (Vec<Cell>, Vec<Instance>) =
            dynamics.states.iter().filter_map(|state| Some((state.cell, state.flow?))).unzip();
        let mut guards = FxHashSet::default();
        for (event, &rate) in dynamics.events.iter().zip(&system.rates) {
            guards.extend(event.guard.map(|_| formulas.len()));
            let effects = event.assignments.iter().map(|part| part.1).chain(event.emissions.iter().map(|part| part.1));
            formulas.extend(event.guard.into_iter().chain(rate).chain(effects));
        }
        let lags = dynamics.events.iter().enumerate().filter_map(|(number, event)| Some((number, event.lag?.of)));
        formulas.extend(lags.clone().map(|lag| lag.1));
        guards.extend(system.target.map(|_| formulas.len()));
        formulas.extend(system.target);
        let flat = system.flatten(&formulas);
        let source = |cell: &Cell| match flowing.binary_search(cell) {
            Ok(component) => Source::Flow(component),
            _ if dynamics.clock == Some(*cell) => Source::Clock,
            _ if system.is_derived(*cell) => Source::Solved,
            _ => Source::Still,
        };
        let sources: Vec<Source> = flat.cells.iter().map(source).collect();
        let has_drift = !flowing.is_empty()
            || system.net.is_timed()
            || system.target.is_some_and(|target| system.may_read_clock(target));
        let drifts = |slot: usize| sources[slot] != Source::Still && (has_drift || sources[slot] != Source::Solved);
        let expr = Lowering::default().lower(&flat.expr, &drifts, &guards);
        let mut graph = Graph::new(&expr, &drifts, &sources);

        let mut roots = expr.roots.iter().copied();
        let flows: Vec<(Cell, Id)> = flowing.iter().copied().zip(&mut roots).collect();
        let mut events: Vec<Wiring> = Vec::new();
        for (event, rate) in dynamics.events.iter().zip(&system.rates) {
            let (guard, rate) = (event.guard.and_then(|_| roots.next()), rate.and_then(|_| roots.next()));
            let is_thinned = rate.is_some_and(|rate| graph.flows[rate as usize]);
            let watched = guard.into_iter().chain(rate.filter(|_| !is_thinned));
            watched.for_each(|node| graph.watchers[node as usize].push(events.len() as u32));
            let is_derived = |cell: &Cell| system.is_derived(*cell);
            events.push(Wiring {
                guard,
                rate,
                assignments: roots.by_ref().take(event.assignments.len()).collect(),
                emissions: roots.by_ref().take(event.emissions.len()).collect(),
                is_thinned,
                settles: matches!(event.timing, Timing::After(delay) if model.cells(delay).iter().any(is_derived)),
                cone: Arc::default(),
                drawn: Cone::default(),
            });
        }
        let lags: Vec<(usize, Id)> = lags.map(|lag| lag.0).zip(&mut roots).collect();
        let target = roots.next();

        let slots = (0..).zip(&expr.nodes).filter_map(|(id, node)| match *node {
            Node::Slot(slot) => Some((flat.cells[slot as usize], id)),
            _ => None,
        });
        let node_of: FxHashMap<Cell, Id> = slots.clone().collect();
        let solved: Vec<Id> = slots.filter(|slot| system.is_derived(slot.0)).map(|slot| slot.1).collect();
        let mut cones: FxHashMap<Vec<Id>, Arc<Cone>> = FxHashMap::default();
        for (wiring, event) in events.iter_mut().zip(&dynamics.events) {
            let assigned = event.assignments.iter().filter_map(|part| node_of.get(&part.0));
            let changed: Vec<Id> = assigned.chain(&solved).copied().collect();
            if !cones.contains_key(&changed) {
                cones.insert(changed.clone(), Arc::new(graph.cone(changed.clone(), budget)?));
            }
            wiring.cone = cones[&changed].clone();
            let drawn = event.draws.iter().filter_map(|&draw| node_of.get(&model.cells(draw)[0]));
            wiring.drawn = graph.cone(drawn.copied().collect(), budget)?;
        }

        let (mut switches, mut switch_at) = (Vec::new(), vec![None; expr.nodes.len()]);
        let slopes: FxHashSet<Id> = flows.iter().map(|flow| flow.1).collect();
        for (id, node) in (0..).zip(&expr.nodes) {
            let mut sides = node.operands();
            if let Some(operand) = sides.next().filter(|_| graph.is_switch[id as usize]) {
                let cone = graph.cone(vec![id], budget)?;
                let steers = cone.nodes.iter().any(|node| slopes.contains(node));
                switch_at[id as usize] = Some(switches.len() as u32);
                let other = sides.next();
                let level = other.and_then(|other| graph.level(operand, other).or(graph.level(other, operand)));
                switches.push(Switch { node: id, operand, other, cone, steers, level });
            }
        }
        let for_switches = graph.pass(switches.iter().flat_map(|switch| expr.node(switch.node).operands()));
        let is_wave = |id: &Id| matches!(expr.node(*id), Node::Unary(Unary::Sin | Unary::Cos | Unary::Tan, _));
        let all = || 0..expr.nodes.len() as Id;
        let (solves, for_flows) = (!solved.is_empty(), graph.pass(flows.iter().map(|flow| flow.1)));
        Ok(Circuit {
            everything: Cone { nodes: all().collect(), events: (0..events.len() as u32).collect() },
            flowing: Pass { solves, ..graph.pass(all()) },
            forcing: graph.forcing(&for_flows),
            for_flows,
            for_rates: graph.pass(events.iter().filter(|event| event.is_thinned).filter_map(|event| event.rate)),
            for_lags: graph.pass(lags.iter().map(|lag| lag.1)),
            lags,
            is_wavy: for_switches.nodes.iter().any(is_wave),
            for_switches,
            cells: flat.cells,
            expr,
            sources,
            flows,
            events,
            target,
            switches,
            switch_at,
        })
    }

    /// Whether there are only flows, smooth and given by formulas.
    pub fn is_smooth(&self) -> bool {
        !self.flows.is_empty() && self.events.is_empty() && self.switches.is_empty() && !self.for_flows.solves
    }

    /// Times that differ by this share are one instant. A sum of delays is right but for their own rounding,
    /// and a time that was located has the integrator's error too.
    pub fn instant(&self) -> f64 {
        if self.is_still() { 4.0 * f64::EPSILON } else { 1e-12 }
    }

    /// Whether nothing needs watching between one event and the next.
    pub fn is_still(&self) -> bool {
        self.flows.is_empty() && self.switches.is_empty() && self.for_rates.nodes.is_empty() && self.lags.is_empty()
    }
}

/// Spells every jump of a flowing value with the two kinds of switch.
#[derive(Default)]
struct Lowering {
    builder: Builder,
    /// By new node.
    flows: Vec<bool>,
}

impl Lowering {
    fn lower(mut self, expr: &Expr, drifts: &impl Fn(usize) -> bool, guards: &FxHashSet<usize>) -> Expr {
        let mut ids: Vec<Id> = Vec::with_capacity(expr.nodes.len());
        for node in &expr.nodes {
            let id = match node.map(|operand| ids[operand as usize]) {
                Node::Slot(slot) => self.put(*node, drifts(slot as usize)),
                Node::Lookup(table, index) => {
                    let table = self.builder.table(&expr.tables[table as usize]);
                    self.add(Node::Lookup(table, index))
                }
                node => self.add(node),
            };
            ids.push(id);
        }
        let root = |(at, &root): (usize, &Id)| match ids[root as usize] {
            guard if guards.contains(&at) && self.flows[guard as usize] => {
                let half = self.number(0.5);
                self.add(Node::Binary(Binary::Lt, half, guard))
            }
            root => root,
        };
        let roots: Vec<Id> = expr.roots.iter().enumerate().map(root).collect();
        self.builder.finish(&roots)
    }

    fn put(&mut self, node: Node, flows: bool) -> Id {
        let id = self.builder.add(node);
        self.flows.resize(self.builder.nodes().len(), flows);
        id
    }

    fn number(&mut self, x: f64) -> Id {
        self.add(Node::Num(crate::expr::Bits::new(x)))
    }

    fn add(&mut self, node: Node) -> Id {
        if !node.operands().any(|operand| self.flows[operand as usize]) {
            return self.put(node, false);
        }
        let zero = self.number(0.0);
        match node {
            Node::Binary(op, a, b) if op.is_comparison() => {
                let sign = self.put(Node::Binary(Binary::Ne, a.min(b), a.max(b)), false);
                self.add(if a <= b { Node::Binary(op, sign, zero) } else { Node::Binary(op, zero, sign) })
            }
            Node::Unary(Unary::Floor, _) => self.put(node, false),
            Node::Unary(Unary::Ceil, a) => {
                [Unary::Neg, Unary::Floor, Unary::Neg].into_iter().fold(a, |id, op| self.add(Node::Unary(op, id)))
            }
            Node::Unary(Unary::Round, a) => {
                let (half, size) = (self.number(0.5), self.add(Node::Unary(Unary::Abs, a)));
                let raised = self.add(Node::Binary(Binary::Add, size, half));
                let whole = self.add(Node::Unary(Unary::Floor, raised));
                let (is_below, turned) =
                    (self.add(Node::Binary(Binary::Lt, a, zero)), self.add(Node::Unary(Unary::Neg, whole)));
                self.add(Node::If(is_below, turned, whole))
            }
            Node::Binary(Binary::Mod, a, b) => {
                let quotient = self.add(Node::Binary(Binary::Div, a, b));
                let turns = self.add(Node::Unary(Unary::Floor, quotient));
                let taken = self.add(Node::Binary(Binary::Mul, turns, b));
                let (is_whole, rest) = (
                    self.add(Node::Binary(Binary::Eq, quotient, turns)),
                    self.add(Node::Binary(Binary::Sub, a, taken)),
                );
                self.add(Node::If(is_whole, zero, rest))
            }
            _ => self.put(node, true),
        }
    }
}

/// What is known of each node of the lowered tape.
struct Graph<'a> {
    expr: &'a Expr,
    sources: &'a [Source],
    flows: Vec<bool>,
    is_switch: Vec<bool>,
    readers: Vec<Vec<Id>>,
    watchers: Vec<Vec<u32>>,
    /// How many nodes all the cones so far have.
    spent: usize,
}

impl<'a> Graph<'a> {
    fn new(expr: &'a Expr, drifts: &impl Fn(usize) -> bool, sources: &'a [Source]) -> Graph<'a> {
        let (mut flows, mut is_switch) = (Vec::<bool>::new(), Vec::new());
        let mut readers = vec![Vec::new(); expr.nodes.len()];
        for (id, &node) in (0..).zip(&expr.nodes) {
            node.operands().for_each(|operand| readers[operand as usize].push(id));
            let is_fed = node.operands().any(|operand| flows[operand as usize]);
            let holds = is_fed && matches!(node, Node::Binary(Binary::Ne, ..) | Node::Unary(Unary::Floor, _));
            flows.push(if let Node::Slot(slot) = node { drifts(slot as usize) } else { is_fed && !holds });
            is_switch.push(holds);
        }
        Graph { expr, sources, flows, is_switch, readers, watchers: vec![Vec::new(); expr.nodes.len()], spent: 0 }
    }

    fn source(&self, id: Id) -> Option<Source> {
        if let Node::Slot(slot) = self.expr.node(id) { Some(self.sources[slot as usize]) } else { None }
    }

    fn level(&self, state: Id, level: Id) -> Option<(usize, Id)> {
        let Some(Source::Flow(at)) = self.source(state) else { return None };
        (!self.flows[level as usize]).then_some((at, level))
    }

    /// The part of a pass that only the clock moves.
    fn forcing(&self, pass: &Pass) -> Pass {
        let mut is_forcing = vec![false; self.flows.len()];
        for &id in &pass.nodes {
            let mut moving = self.expr.node(id).operands().filter(|&operand| self.flows[operand as usize]);
            let is_fed = moving.all(|operand| is_forcing[operand as usize]);
            is_forcing[id as usize] = self.source(id).map_or(is_fed, |source| source == Source::Clock);
        }
        self.pass(pass.nodes.iter().copied().filter(|&id| is_forcing[id as usize]))
    }

    fn cone(&mut self, mut waiting: Vec<Id>, budget: &Budget) -> Result<Cone> {
        let mut seen = FxHashSet::default();
        while let Some(id) = waiting.pop() {
            if seen.insert(id) {
                waiting.extend(&self.readers[id as usize]);
            }
        }
        let mut nodes: Vec<Id> = seen.into_iter().collect();
        nodes.sort_unstable();
        let mut events: Vec<u32> = nodes.iter().flat_map(|&id| &self.watchers[id as usize]).copied().collect();
        events.sort_unstable();
        events.dedup();
        self.spent += nodes.len() + events.len();
        budget.check()?;
        budget.afford(4.0 * self.spent as f64)?;
        Ok(Cone { nodes, events })
    }

    fn pass(&self, roots: impl Iterator<Item = Id>) -> Pass {
        let (mut needed, mut pass) = (vec![false; self.flows.len()], Pass::default());
        roots.for_each(|root| needed[root as usize] = true);
        for (id, &node) in self.expr.nodes.iter().enumerate().rev() {
            if needed[id] && self.flows[id] {
                node.operands().for_each(|operand| needed[operand as usize] = true);
                pass.solves |= matches!(node, Node::Slot(slot) if self.sources[slot as usize] == Source::Solved);
                pass.nodes.push(id as Id);
            } else if needed[id] {
                pass.resting.push(id as Id);
            }
        }
        pass.nodes.reverse();
        pass
    }
}
