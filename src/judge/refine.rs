//! Finds the solution that a point stands for, by Newton's method in many digits, and tries the rows there.

use rustc_hash::{FxHashMap, FxHashSet};

use super::ball::{Ball, Real, Wide, narrow, wide};
use super::newton::{Tangent, length, shortest_step};
use super::tolerance::{CANCELLATION, REACH};
use super::trial::{Role, Trial};
use super::{Claim, Verdict};
use crate::expr::{Binary, Node, Unary};
use crate::model::{Cell, Instance};

/// How many operations on balls one Jacobian may take, and all of them together.
const STEP_WORK: usize = 30_000;
const WORK: usize = 300_000;
const MOST_STEPS: usize = 40;
/// Relative to an unknown's size: the offset of a finite difference, the last step, and the doubt that this leaves.
const OFFSET: f64 = 1e-48;
const LAST_STEP: f64 = 1e-26;
const DOUBT: f64 = 1e-23;

type Point = Vec<(Cell, Real)>;

/// At a root of order m, Newton's steps shrink by 1 - 1/m each, and m of them at once reach it (Schröder).
#[derive(Default)]
struct Pace(Vec<f64>);

impl Pace {
    /// The order that this step and the two before it agree on, or else 1.
    fn order(&mut self, stride: f64) -> f64 {
        self.0.push(stride);
        let order = |before: f64, after: f64| (before / (before - after)).round();
        match self.0[..] {
            [.., a, b, c] if order(a, b) == order(b, c) && (2.0..=12.0).contains(&order(b, c)) => {
                self.0.clear();
                order(b, c)
            }
            _ => 1.0,
        }
    }
}

/// About how many products of balls a node costs.
fn weight(node: &Node) -> usize {
    match *node {
        Node::Unary(Unary::Neg | Unary::Not | Unary::Abs, _) => 1,
        Node::Unary(op, _) if !op.is_step() => 25,
        Node::Binary(Binary::Pow, ..) => 10,
        _ => 1,
    }
}

/// The rows, each after the definitions that it reads, except where they form a loop.
fn definitions_first(claim: &Claim) -> Vec<Instance> {
    let rows = claim.rows;
    let definitions: FxHashMap<Cell, usize> =
        (0..rows.len()).rev().filter_map(|at| Some((claim.defined_by(rows[at])?, at))).collect();
    let (mut order, mut is_met) = (Vec::new(), vec![false; rows.len()]);
    let mut waiting: Vec<(usize, bool)> = (0..rows.len()).rev().map(|at| (at, false)).collect();
    while let Some((at, is_ready)) = waiting.pop() {
        if is_ready {
            order.push(rows[at]);
        } else if !std::mem::replace(&mut is_met[at], true) {
            waiting.push((at, true));
            waiting
                .extend(claim.model.cells(rows[at]).iter().filter_map(|cell| Some((*definitions.get(cell)?, false))));
        }
    }
    order
}

pub struct Refiner<'a> {
    claim: &'a Claim<'a>,
    rows: Vec<Instance>,
    values: &'a [f64],
    start: Point,
    /// For each real unknown that no row defines, the unit of its steps.
    sizes: Vec<f64>,
    reach: f64,
    cost: usize,
    spent: usize,
}

impl<'a> Refiner<'a> {
    /// There is none if the claim is too large.
    pub fn new(claim: &'a Claim<'a>, values: &'a [f64]) -> Option<Refiner<'a>> {
        Refiner::within(claim, values, STEP_WORK)
    }

    /// For a longer claim, which has work enough for one trial only.
    pub fn patient(claim: &'a Claim<'a>, values: &'a [f64]) -> Option<Refiner<'a>> {
        Refiner::within(claim, values, WORK)
    }

    fn within(claim: &'a Claim<'a>, values: &'a [f64], work: usize) -> Option<Refiner<'a>> {
        let (model, mut cost) = (claim.model, 0);
        for &row in claim.rows {
            cost += model.template(row).expr.nodes.iter().map(weight).sum::<usize>();
            (cost <= work).then_some(())?;
        }
        let (rows, mut seen, mut chosen) = (definitions_first(claim), FxHashSet::default(), Vec::new());
        for &row in &rows {
            seen.extend(claim.defined_by(row));
            let is_chosen = |&&cell: &&Cell| (claim.is_open)(cell) && seen.insert(cell) && model.domain(cell).is_real();
            chosen.extend(model.cells(row).iter().filter(is_chosen));
        }
        (cost * (chosen.len() + 1) + chosen.len().pow(3) <= work).then_some(())?;
        let value = |cell: Cell| values[cell as usize];
        let sizes = chosen.iter().map(|&cell| if value(cell) == 0.0 { 1e-6 } else { value(cell).abs() }).collect();
        let start = chosen.into_iter().map(|cell| (cell, Ball::reading(value(cell)))).collect();
        Some(Refiner { claim, rows, values, start, sizes, reach: REACH, cost, spent: 0 })
    }

    fn trial(&mut self, point: &Point) -> Trial {
        self.spent += self.cost;
        Trial::run(&Claim { rows: &self.rows, ..*self.claim }, self.values, point)
    }

    /// Whether an unknown has been put on an edge. Its radius keeps it there, and it takes no more steps.
    fn is_pinned(&self, point: &Point, at: usize) -> bool {
        point[at].1.as_ref().is_ok_and(|x| x.radius >= DOUBT * self.sizes[at])
    }

    /// The tangent of each gap that has one.
    fn tangents(&mut self, point: &Point, here: &Trial) -> Vec<Option<Tangent>> {
        let tangent = |size: &Ball| Tangent { slopes: Vec::new(), value: size.centre.clone(), radius: size.radius };
        let mut tangents: Vec<_> = here.gaps.iter().map(|gap| gap.size.as_ref().ok().map(tangent)).collect();
        for at in 0..point.len() {
            let (mut moved, offset) = (point.clone(), wide(OFFSET));
            if !self.is_pinned(point, at) {
                let shift = |x: Ball| Ball::new(x.centre + &offset * wide(self.sizes[at]), 0.0, 0.0);
                moved[at].1 = moved[at].1.clone().and_then(shift);
            }
            for (tangent, gap) in tangents.iter_mut().zip(self.trial(&moved).gaps) {
                *tangent = tangent.take().zip(gap.size.ok()).map(|(mut tangent, size)| {
                    tangent.slopes.push((size.centre - &tangent.value) / &offset);
                    tangent
                });
            }
        }
        self.spent += point.len().pow(3);
        tangents
    }

    /// The point near this one at which these gaps are 0. If they must be `independent`, none may imply another.
    fn close(&mut self, mut point: Point, active: &[usize], independent: bool) -> Option<Point> {
        let (mut pace, mut last, mut has_effect) = (Pace::default(), 0.0, vec![false; point.len()]);
        for turn in 0..MOST_STEPS {
            if self.spent > WORK || self.claim.budget.check().is_err() {
                self.spent = WORK + 1;
                return None;
            }
            let here = self.trial(&point);
            let mut tangents = self.tangents(&point, &here);
            let tangents = active.iter().map(|&at| tangents[at].take()).collect::<Option<Vec<_>>>()?;
            let is_met = tangents.iter().all(|tangent| narrow(&tangent.value).abs() <= tangent.radius);
            for (at, has_effect) in has_effect.iter_mut().enumerate() {
                *has_effect |= tangents.iter().any(|tangent| tangent.slopes[at] != Wide::ZERO);
            }
            let (step, rank) = shortest_step(tangents, point.len(), last);
            if independent && turn == 0 && rank != Some(active.len()) {
                return None;
            }
            last = length(&step);
            // Rounded numbers blur a multiple root, and then a long step would gain nothing.
            let is_blurred = is_met && last > CANCELLATION;
            let is_done = is_blurred || last <= LAST_STEP && rank.is_some();
            let share = wide(if is_blurred { 0.0 } else { pace.order(last) });
            for (at, step) in step.into_iter().enumerate().filter(|step| has_effect[step.0]) {
                let ((cell, x), size) = (&mut point[at], self.sizes[at]);
                let centre = x.clone().ok()?.centre + step * wide(size) * &share;
                let moved = Ball::new(centre, if is_done { DOUBT * size } else { 0.0 }, size).ok()?;
                let start = self.values[*cell as usize];
                ((moved.float - start).abs() <= self.reach * start.abs().max(1.0)).then_some(())?;
                *x = Ok(moved);
            }
            if is_done || last == 0.0 {
                return is_done.then_some(point);
            }
        }
        None
    }

    /// The gaps that a short step would close, the nearest first.
    fn near(&mut self, point: &Point, here: &Trial) -> Vec<usize> {
        let tangents = self.tangents(point, here);
        let distance = |tangent: Tangent| {
            let slopes =
                tangent.slopes.iter().zip(&self.sizes).map(|(slope, size)| narrow(slope).abs() / size.min(1.0));
            narrow(&tangent.value).abs() / slopes.fold(0.0, f64::max)
        };
        let distances = tangents.into_iter().enumerate().filter_map(|(at, tangent)| Some((at, distance(tangent?))));
        let mut near: Vec<(usize, f64)> = distances.filter(|gap| gap.1 <= REACH).collect();
        near.sort_by(|a, b| a.1.total_cmp(&b.1));
        near.into_iter().map(|gap| gap.0).collect()
    }

    pub fn holds_at_start(&mut self) -> Option<bool> {
        (self.start.len() <= 1).then(|| self.trial(&self.start.clone()).holds())
    }

    /// The one solution of linear equations, however far it is. Rounded numbers may hide that there are many.
    pub fn only_solution(&mut self) -> Option<Trial> {
        let (start, first) = (self.start.clone(), self.trial(&self.start.clone()));
        let equations = first.equations();
        let is_sharp = |&at: &usize| first.gaps[at].size.as_ref().is_ok_and(|gap| gap.radius <= OFFSET * gap.scale);
        equations.iter().all(is_sharp).then_some(())?;
        let mut tangents = self.tangents(&start, &first);
        let tangents = equations.iter().map(|&at| tangents[at].take()).collect::<Option<Vec<_>>>()?;
        (shortest_step(tangents, start.len(), 0.0).1 == Some(start.len())).then_some(())?;
        self.reach = f64::INFINITY;
        let point = self.close(start, &equations, false)?;
        Some(self.trial(&point)).filter(Trial::holds)
    }

    /// The solution, with every open cell in it, or else why there is none.
    pub fn solution(&mut self) -> Result<Trial, Verdict> {
        let (mut point, mut is_vague) = (self.start.clone(), false);
        let first = self.trial(&point);
        if first.holds() {
            return Ok(first);
        }
        let mut active = first.equations();
        // Each round adds the edges that the last one has crossed.
        for _ in 0..4 {
            let closed = if active.is_empty() { None } else { self.close(self.start.clone(), &active, false) };
            let is_closed = closed.is_some() || active.is_empty();
            point = closed.unwrap_or(point);
            let trial = self.trial(&point);
            if trial.holds() && is_closed {
                return Ok(trial);
            }
            is_vague |= !trial.has_failed;
            let free: Point =
                point.iter().map(|(cell, x)| (*cell, x.clone().map(|x| Ball { radius: 0.0, ..x }))).collect();
            let (near, count) = (self.near(&free, &trial), active.len());
            active.extend(
                near.into_iter()
                    .filter(|&at| trial.gaps[at].role == Role::Wanted && !active.contains(&at))
                    .collect::<Vec<_>>(),
            );
            if active.len() == count {
                break;
            }
        }
        // Newton's method cannot reach the foot of a square root from its equation.
        match self.edges().into_iter().find(Trial::holds) {
            Some(trial) => Ok(trial),
            None if is_vague && !first.has_failed && first.is_vague => Err(Verdict::Vague),
            None if is_vague || self.spent > WORK => Err(Verdict::Unsettled),
            None => Err(Verdict::Fails),
        }
    }

    /// The trials on the few roots, jumps and holes that are nearest to the start.
    pub fn edges(&mut self) -> Vec<Trial> {
        let start = self.start.clone();
        let first = self.trial(&start);
        // The model's own loops stay solved on the way.
        let loops = (0..first.gaps.len()).filter(|&at| first.gaps[at].role == Role::Equation { is_asked: false });
        let loops: Vec<usize> = loops.take(start.len().saturating_sub(1)).collect();
        let mut trials = Vec::new();
        for edge in self.near(&start, &first).into_iter().filter(|at| *at >= first.ends && !loops.contains(at)).take(6)
        {
            // A loop may have other solutions across a jump, so then the edge is reached first.
            let point = self.close(start.clone(), &[&loops[..], &[edge]].concat(), true).or_else(|| {
                let on_edge = self.close(start.clone(), &[edge], true).filter(|_| !loops.is_empty())?;
                self.close(on_edge, &loops, true)
            });
            trials.extend(point.map(|point| self.trial(&point)));
            if trials.len() == 3 {
                break;
            }
        }
        trials
    }
}
