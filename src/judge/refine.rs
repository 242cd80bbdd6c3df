//! Finds the solution that a point stands for, by Newton's method in many digits, and tries the rows there.

use rustc_hash::{FxHashMap, FxHashSet};

use super::ball::{Ball, Real, Wide, narrow, wide};
use super::tolerance::REACH;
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
/// A row of which less than this is left after elimination repeats the others, as far as the differences show.
const DEPENDENT: f64 = 1e-42;

type Point = Vec<(Cell, Real)>;

/// A gap's slopes by the scaled unknowns, and its value.
struct Tangent {
    slopes: Vec<Wide>,
    value: Wide,
    radius: f64,
}

fn dot(a: &[Wide], b: &[Wide]) -> Wide {
    a.iter().zip(b).fold(wide(0.0), |sum, (a, b)| sum + a * b)
}

fn length(vector: &[Wide]) -> f64 {
    vector.iter().fold(0.0, |most, x| narrow(x).abs().max(most))
}

/// The shortest step that brings every tangent to 0, by Gram-Schmidt with pivoting, and whether the tangents that
/// repeat others agree with it.
fn shortest_step(tangents: Vec<Tangent>, unknowns: usize) -> (Vec<Wide>, bool) {
    let mut rows: Vec<(Tangent, f64)> =
        tangents.into_iter().map(|row| (length(&row.slopes), row)).map(|(a, b)| (b, a)).collect();
    let mut step = vec![wide(0.0); unknowns];
    let left = |row: &(Tangent, f64)| if row.1 > 0.0 { length(&row.0.slopes) / row.1 } else { 0.0 };
    while let Some(at) = (0..rows.len())
        .filter(|&at| left(&rows[at]) > DEPENDENT)
        .max_by(|&a, &b| left(&rows[a]).total_cmp(&left(&rows[b])))
    {
        let pivot = rows.swap_remove(at).0;
        let square = dot(&pivot.slopes, &pivot.slopes);
        let share = &pivot.value / &square;
        step.iter_mut().zip(&pivot.slopes).for_each(|(step, slope)| *step -= &share * slope);
        for (row, _) in &mut rows {
            let weight = dot(&row.slopes, &pivot.slopes) / &square;
            row.slopes.iter_mut().zip(&pivot.slopes).for_each(|(own, slope)| *own -= &weight * slope);
            row.value -= &weight * &pivot.value;
            row.radius += narrow(&weight).abs() * pivot.radius;
        }
    }
    // What curvature leaves is far smaller than the step.
    let agrees = |(row, size): &(Tangent, f64)| narrow(&row.value).abs() <= row.radius + 1e-6 * size * length(&step);
    let is_consistent = rows.iter().all(agrees);
    (step, is_consistent)
}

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
    cost: usize,
    spent: usize,
}

impl<'a> Refiner<'a> {
    /// There is none if the claim is too large.
    pub fn new(claim: &'a Claim<'a>, values: &'a [f64]) -> Option<Refiner<'a>> {
        let (model, mut cost) = (claim.model, 0);
        for &row in claim.rows {
            cost += model.template(row).expr.nodes.iter().map(weight).sum::<usize>();
            (cost <= STEP_WORK).then_some(())?;
        }
        let (rows, mut seen, mut chosen) = (definitions_first(claim), FxHashSet::default(), Vec::new());
        for &row in &rows {
            seen.extend(claim.defined_by(row));
            let is_chosen = |&&cell: &&Cell| (claim.is_open)(cell) && seen.insert(cell) && model.domain(cell).is_real();
            chosen.extend(model.cells(row).iter().filter(is_chosen));
        }
        (cost * (chosen.len() + 1) + chosen.len().pow(3) <= STEP_WORK).then_some(())?;
        let value = |cell: Cell| values[cell as usize];
        let sizes = chosen.iter().map(|&cell| if value(cell) == 0.0 { 1e-6 } else { value(cell).abs() }).collect();
        let start = chosen.into_iter().map(|cell| (cell, Ball::reading(value(cell)))).collect();
        Some(Refiner { claim, rows, values, start, sizes, cost, spent: 0 })
    }

    fn trial(&mut self, point: &Point) -> Trial {
        self.spent += self.cost;
        Trial::run(&Claim { rows: &self.rows, ..*self.claim }, self.values, point)
    }

    /// The tangent of each gap that has one.
    fn tangents(&mut self, point: &Point, here: &Trial) -> Vec<Option<Tangent>> {
        let tangent = |size: &Ball| Tangent { slopes: Vec::new(), value: size.centre.clone(), radius: size.radius };
        let mut tangents: Vec<Option<Tangent>> =
            here.gaps.iter().map(|gap| gap.size.as_ref().ok().map(tangent)).collect();
        for at in 0..point.len() {
            let (mut moved, offset) = (point.clone(), wide(OFFSET));
            moved[at].1 =
                moved[at].1.clone().and_then(|x| Ball::new(x.centre + &offset * wide(self.sizes[at]), 0.0, 0.0));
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

    /// The point near the start at which these gaps are 0.
    fn close(&mut self, active: &[usize]) -> Option<Point> {
        let (mut point, mut pace) = (self.start.clone(), Pace::default());
        for _ in 0..MOST_STEPS {
            if self.spent > WORK || self.claim.budget.check().is_err() {
                self.spent = usize::MAX / 2;
                return None;
            }
            let here = self.trial(&point);
            let mut tangents = self.tangents(&point, &here);
            let tangents = active.iter().map(|&at| tangents[at].take()).collect::<Option<Vec<_>>>()?;
            let is_met = tangents.iter().all(|tangent| narrow(&tangent.value).abs() <= tangent.radius);
            let (step, is_consistent) = shortest_step(tangents, point.len());
            let stride = length(&step);
            let order = pace.order(stride);
            let is_done = stride <= LAST_STEP && is_consistent || is_met && stride > 1e-12;
            let share = if is_met && is_done { 0.0 } else { order };
            for (((cell, x), step), &size) in point.iter_mut().zip(step).zip(&self.sizes) {
                let centre = x.clone().ok()?.centre + step * wide(size) * wide(share);
                let moved = Ball::new(centre, if is_done { DOUBT * size } else { 0.0 }, size).ok()?;
                let start = self.values[*cell as usize];
                ((moved.float - start).abs() <= REACH * start.abs().max(1.0)).then_some(())?;
                *x = Ok(moved);
            }
            if is_done || stride == 0.0 {
                return is_done.then_some(point);
            }
        }
        None
    }

    /// The gaps that a short step would close, the nearest first.
    fn near(&mut self, point: &Point, here: &Trial) -> Vec<usize> {
        let tangents = self.tangents(point, here);
        let distance = |tangent: Tangent| narrow(&tangent.value).abs() / length(&tangent.slopes);
        let distances = tangents.into_iter().enumerate().filter_map(|(at, tangent)| Some((at, distance(tangent?))));
        // From a trace beside 0, the way to 0 is one whole unit.
        let mut near: Vec<(usize, f64)> =
            distances.filter(|gap| gap.1 <= REACH || self.is_trace() && gap.1 < 10.0).collect();
        near.sort_by(|a, b| a.1.total_cmp(&b.1));
        near.into_iter().map(|gap| gap.0).collect()
    }

    fn is_trace(&self) -> bool {
        self.sizes.iter().any(|&size| size < 1e-12)
    }

    /// The solution, with every open cell in it, or else why there is none.
    pub fn solution(&mut self) -> Result<Trial, Verdict> {
        let (mut point, mut is_vague) = (self.start.clone(), false);
        let first = self.trial(&point);
        if first.holds() {
            return Ok(first);
        }
        let equations = (0..first.gaps.len()).filter(|&at| matches!(first.gaps[at].role, Role::Equation { .. }));
        let mut active: Vec<usize> = equations.collect();
        // Each round adds the edges that the last one has crossed.
        for _ in 0..4 {
            let closed = if active.is_empty() { None } else { self.close(&active) };
            let is_closed = closed.is_some() || active.is_empty();
            point = closed.unwrap_or(point);
            let trial = self.trial(&point);
            if trial.holds() && is_closed {
                return Ok(trial);
            }
            is_vague |= !trial.has_failed;
            let (near, count) = (self.near(&point, &trial), active.len());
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
            None if is_vague || self.spent > WORK => Err(Verdict::Unsettled),
            None => Err(Verdict::Fails),
        }
    }

    /// The trials on the few roots, jumps, holes and ends that are nearest to the start.
    pub fn edges(&mut self) -> Vec<Trial> {
        let start = self.start.clone();
        let first = self.trial(&start);
        // The model's own loops stay solved on the way.
        let loops = (0..first.gaps.len()).filter(|&at| first.gaps[at].role == Role::Equation { is_asked: false });
        let loops: Vec<usize> = loops.take(start.len().saturating_sub(1)).collect();
        let near = self.near(&start, &first).into_iter().filter(|at| !loops.contains(at));
        let points: Vec<Point> = near.take(3).filter_map(|at| self.close(&[&loops[..], &[at]].concat())).collect();
        points.iter().map(|point| self.trial(point)).collect()
    }
}
