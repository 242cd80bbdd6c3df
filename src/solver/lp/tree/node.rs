//! What is done at one node: floats and intervals first, and fractions where those leave it undecided.

use std::rc::Rc;

use super::{Node, Split, Start, Tree};
use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::judge::certificate::{Ends, Form, Lagrangian, Problem, RESIDUAL, Row, Scalar, Sign, enclose, nearest};
use crate::solver::lp::exact::{self, Proof};
use crate::solver::lp::relaxation::{Relaxation, Vertex};
use crate::solver::lp::solver::Proposal;

/// A relaxation with fewer entries than this is made afresh at each node, for its smaller big-M values.
const SMALL: usize = 400;
/// With more rows than this, 32 digits are tried before fractions, and those stop within the tolerance of the bound.
pub const MANY_ROWS: usize = 60;

/// A node that is being worked on.
struct Visit {
    ranges: Vec<Interval>,
    bound: f64,
    estimate: f64,
}

/// The nodes that replace one. The first is visited next.
type Children = Result<Vec<Node>, Stop>;

/// A point of the solver's, with values that only its rounding parts from a bound put at that bound.
fn tidied(point: &[f64], ends: &[Ends], units: &[f64]) -> Vec<f64> {
    let tidy = |((&x, [lo, hi]), unit): ((&f64, &Ends), &f64)| match RESIDUAL * unit {
        room if x - lo.float() <= room => lo.float(),
        room if hi.float() - x <= room => hi.float(),
        _ => x,
    };
    point.iter().zip(ends).zip(units).map(tidy).collect()
}

impl Tree<'_> {
    pub(super) fn visit(&mut self, node: Node) -> Children {
        let mut visit = Visit { ranges: node.ranges.to_vec(), bound: node.bound, estimate: node.estimate };
        let mut found: Vec<_> = node.split.iter().map(|split| (split.column, split.range())).collect();
        self.work += 200 + 2 * visit.ranges.len();
        if self.best.is_found() {
            self.bare.narrow(self.best.cutoff(), &visit.ranges, &mut found);
        }
        if !self.propagator.restrict(&mut visit.ranges, found)? {
            return Ok(Vec::new());
        }
        visit.bound = visit.bound.max(self.bare.least(&visit.ranges));
        if self.best.beats(visit.bound) {
            return Ok(Vec::new());
        }
        let (mut split, mut seems_empty) = (node.split, false);
        let width = visit.ranges.iter().filter(|range| !range.is_point()).count();
        if let Some(start) = node.start.filter(|start| 2 * width > start.relaxation.width()) {
            let Start { relaxation, vertex } = &*start;
            match relaxation.solve_within(vertex, &visit.ranges, self.programme, &self.budget, &mut self.work)? {
                Proposal::Optimal(vertex) => {
                    let start = Rc::new(Start { relaxation: relaxation.clone(), vertex });
                    if let Some(children) = self.follow(&mut visit, &start, split.take())? {
                        return Ok(children);
                    }
                }
                Proposal::Infeasible => seems_empty = true,
                Proposal::Nothing => {}
            }
        }
        let relaxation = Rc::new(self.relax(&visit.ranges));
        match if seems_empty { Proposal::Infeasible } else { relaxation.solve(&self.budget)? } {
            Proposal::Optimal(vertex) => {
                let start = Rc::new(Start { relaxation, vertex });
                match self.follow(&mut visit, &start, split)? {
                    Some(children) => Ok(children),
                    None => self.decide(visit, &start.relaxation, Some(&start.vertex)),
                }
            }
            proposal => {
                let vertex = relaxation.solve_elastic(&self.budget)?;
                let nothing = Form::constant(Scalar::binary(0.0));
                let refutes = |vertex: &Vertex| relaxation.lagrangian(&nothing, vertex).least(&visit.ranges) > 0.0;
                if matches!(proposal, Proposal::Infeasible) && vertex.as_ref().is_some_and(refutes) {
                    return Ok(Vec::new());
                }
                self.decide(visit, &relaxation, vertex.as_ref())
            }
        }
    }

    pub(super) fn relax(&mut self, ranges: &[Interval]) -> Relaxation {
        // A piece gains nothing from cuts, whose long fractions would be in its vertex.
        let cuts = if self.brancher.is_piece(ranges) { &[][..] } else { &self.cuts };
        let relaxation = Relaxation::new(self.programme, self.objective, &self.units, ranges, self.has_lazy, cuts);
        let size = self.programme.constraints.len() + ranges.len();
        self.work += 500 + 4 * size + relaxation.entries() * (4 + relaxation.rows.len().isqrt());
        relaxation
    }

    /// The rounding in a reduced cost spoils a bound if its column has no end, or a far one. The objective often supplies
    /// a nearer end, since solutions well above the estimate are bounded already.
    fn safe_bound(&mut self, lagrangian: &Lagrangian, ranges: &[Interval], estimate: f64) -> Result<f64, Stop> {
        let least = lagrangian.least(ranges);
        if estimate - least <= RESIDUAL * estimate.abs() || !estimate.is_finite() {
            return Ok(least);
        }
        let (most, mut ranges, mut found) = (estimate + estimate.abs().max(1.0), ranges.to_vec(), Vec::new());
        self.bare.narrow(most, &ranges, &mut found);
        let below = if self.propagator.restrict(&mut ranges, found)? { lagrangian.least(&ranges) } else { most };
        Ok(least.max(below.min(most)))
    }

    /// Closes or splits a node on the strength of a vertex, if that is enough. `origin` is the split that made the node.
    fn follow(
        &mut self,
        visit: &mut Visit,
        start: &Rc<Start>,
        origin: Option<Split>,
    ) -> Result<Option<Vec<Node>>, Stop> {
        let Start { relaxation, vertex } = &**start;
        let (lagrangian, estimate) = (relaxation.lagrangian(self.objective, vertex), self.objective.at(&vertex.point));
        origin.inspect(|split| self.brancher.learn(split, estimate - visit.estimate));
        visit.bound = visit.bound.max(self.safe_bound(&lagrangian, &visit.ranges, estimate)?);
        visit.estimate = estimate;
        self.current = Some(visit.bound);
        self.latest.clone_from(&vertex.point);
        if self.visits == 1 {
            self.root = Some(start.clone());
        }
        let is_piece = self.brancher.is_piece(&visit.ranges);
        let mut split = self.brancher.fractional(&vertex.point, &visit.ranges);
        let is_due = split.is_none() || self.visits.is_power_of_two() || self.visits.is_multiple_of(100);
        if is_due && !is_piece && self.best.may_yield_to(estimate) && !self.best.beats(visit.bound) {
            self.try_piece(&vertex.point, &visit.ranges, false)?;
        }
        if self.is_unbounded || self.best.beats(visit.bound) {
            return Ok(Some(Vec::new()));
        }
        let lacks_bound = self.visits == 1 && visit.bound == f64::NEG_INFINITY;
        if is_piece || lacks_bound || !self.best.may_yield_to(estimate) {
            return Ok(None);
        }
        let is_large = relaxation.entries() >= SMALL || !self.brancher.has_guards();
        let start = (split.is_some() && is_large && relaxation.loose.is_none()).then(|| start.clone());
        split = split.or_else(|| self.brancher.broken(&vertex.point, &visit.ranges));
        let Some(split) = split else { return Ok(None) };
        if self.best.is_found() {
            let mut found = Vec::new();
            lagrangian.narrow(self.best.cutoff(), &visit.ranges, &mut found);
            if !self.propagator.restrict(&mut visit.ranges, found)? {
                return Ok(Some(Vec::new()));
            }
        }
        Ok(Some(self.children(visit, split, start)))
    }

    /// Closes or splits a node by solving its relaxation in fractions.
    fn decide(&mut self, mut visit: Visit, relaxation: &Relaxation, vertex: Option<&Vertex>) -> Children {
        let proof = self.prove(relaxation, vertex, visit.bound)?;
        let (segment, level) = match &proof {
            Proof::Empty => return Ok(Vec::new()),
            Proof::Solved(segment, level) => (Some(segment), level.as_ref()),
            Proof::Unbounded(segment) => (Some(segment), None),
            Proof::Borderline | Proof::Nothing => (None, None),
        };
        if let Some(level) = level {
            visit.estimate = nearest(&level.value);
            visit.bound = visit.bound.max(enclose(&level.value).lo);
        }
        let point: Option<Vec<f64>> = match segment {
            Some(segment) => Some(segment.inside.iter().map(nearest).collect()),
            None => vertex.map(|vertex| vertex.point.clone()),
        };
        let is_closed = |tree: &Tree| {
            tree.is_unbounded || tree.best.beats(visit.bound) || level.is_some_and(|level| tree.best.beats_level(level))
        };
        if let Some(point) = point.as_ref().filter(|_| !is_closed(self) && !self.brancher.is_piece(&visit.ranges)) {
            self.try_piece(point, &visit.ranges, true)?;
        }
        if is_closed(self) {
            return Ok(Vec::new());
        }
        let (brancher, ranges) = (&self.brancher, &visit.ranges);
        let point = point.unwrap_or_else(|| ranges.iter().map(|range| range.mid()).collect());
        let loose = relaxation.loose.filter(|_| matches!(proof, Proof::Unbounded(_)));
        let split = (loose.map(|column| Split::at(column, point[column], ranges[column])))
            .or_else(|| brancher.unwhole(&segment?.inside, ranges))
            .or_else(|| brancher.broken(&point, ranges))
            .or_else(|| brancher.any(&point, ranges));
        let Some(split) = split else {
            self.leave(visit.bound);
            return Ok(Vec::new());
        };
        Ok(self.children(&visit, split, None))
    }

    /// Solves a relaxation in 32 digits, if it has an optimum, and keeps the solution of a piece.
    pub(super) fn confirm(&mut self, relaxation: &Relaxation, vertex: &Vertex) -> Result<Option<Proof>, Stop> {
        let (rows, ends): (Vec<&Row>, _) =
            (relaxation.rows.iter().map(|row| &**row).collect(), relaxation.ends(self.programme));
        self.work += 1000 + 5 * (relaxation.entries() + ends.len());
        let problem = Problem { objective: self.objective, rows: &rows, ends: &ends };
        let proof = exact::confirm(problem, vertex, &self.budget, &mut self.work)?;
        if let Some(Proof::Solved(segment, _)) = proof.as_ref().filter(|_| self.brancher.is_piece(&relaxation.bounds)) {
            self.best.offer(segment.clone(), true);
        }
        Ok(proof)
    }

    /// Solves a relaxation in fractions, or a large one in 32 digits, and keeps the solution of a piece.
    pub(super) fn prove(
        &mut self,
        relaxation: &Relaxation,
        vertex: Option<&Vertex>,
        bound: f64,
    ) -> Result<Proof, Stop> {
        if let Some(vertex) = vertex.filter(|vertex| vertex.is_optimal && relaxation.rows.len() > MANY_ROWS)
            && let Some(proof) = self.confirm(relaxation, vertex)?
        {
            return Ok(proof);
        }
        let (rows, ends): (Vec<&Row>, _) =
            (relaxation.rows.iter().map(|row| &**row).collect(), relaxation.ends(self.programme));
        let is_piece = self.brancher.is_piece(&relaxation.bounds);
        let may_stop = is_piece && rows.len() > MANY_ROWS && rows.iter().all(|row| row.sign != Sign::Negative);
        let enough = (may_stop && bound.is_finite()).then(|| super::best::close_above(bound));
        self.work += 1000 + 20 * (relaxation.entries() + ends.len());
        let problem = Problem { objective: self.objective, rows: &rows, ends: &ends };
        if let Some(vertex) = vertex.filter(|vertex| !vertex.is_optimal && rows.len() > MANY_ROWS)
            && exact::refutes(problem, vertex, &relaxation.sizes, &self.budget, &mut self.work)?
        {
            return Ok(Proof::Empty);
        }
        let point = vertex.filter(|_| is_piece).map(|vertex| tidied(&vertex.point, &ends, &self.units));
        let is_near = point.as_ref().is_some_and(|point| problem.nearly_admits(point));
        // A dense basis has fractions of thousands of digits. They are not worth much work if floats close the gap.
        let value = point.as_ref().map_or(f64::NAN, |point| self.objective.at(point));
        let is_tight = is_near && enough.is_some_and(|enough| (value - bound).abs() <= enough - bound);
        let (limit, mut work) = (if is_tight { 100_000 + 10 * relaxation.entries() } else { exact::MOST_WORK }, 0);
        let proof = exact::solve(problem, vertex, enough, limit, &self.budget, &mut work)?;
        self.work += 4 * work;
        match &proof {
            // Some multiple of the ray keeps the whole columns whole.
            Proof::Unbounded(segment) => {
                self.is_unbounded |= self.brancher.is_solution(&segment.inside, &relaxation.bounds);
            }
            Proof::Solved(segment, _) if is_piece => self.best.offer(segment.clone(), true),
            _ => {}
        }
        match (&proof, point.filter(|_| !self.best.beats(bound))) {
            (Proof::Borderline, Some(point)) => self.best.offer_floats(&point, is_near),
            // A rough point could cut off sound ones, unless there is no other piece.
            (Proof::Nothing | Proof::Solved(_, None), Some(point)) if is_near || self.programme.is_convex() => {
                self.best.offer_floats(&point, is_tight);
            }
            _ => {}
        }
        Ok(proof)
    }

    /// Seeks a solution in the piece that a point suggests. If it `insists`, the solver's word does not put it off.
    pub(super) fn try_piece(&mut self, point: &[f64], ranges: &[Interval], insists: bool) -> Result<(), Stop> {
        let Some(ranges) = self.brancher.round(point, ranges, &mut self.propagator)? else { return Ok(()) };
        if self.best.beats(self.bare.least(&ranges)) {
            return Ok(());
        }
        let relaxation = self.relax(&ranges);
        match relaxation.solve(&self.budget)? {
            Proposal::Optimal(vertex) if insists || self.best.may_yield_to(self.objective.at(&vertex.point)) => {
                let lagrangian = relaxation.lagrangian(self.objective, &vertex);
                let bound = self.safe_bound(&lagrangian, &ranges, self.objective.at(&vertex.point))?;
                self.prove(&relaxation, Some(&vertex), bound).map(drop)
            }
            Proposal::Nothing | Proposal::Infeasible if insists => {
                let vertex = relaxation.solve_elastic(&self.budget)?;
                self.prove(&relaxation, vertex.as_ref(), f64::NEG_INFINITY).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn children(&mut self, visit: &Visit, split: Split, start: Option<Rc<Start>>) -> Vec<Node> {
        let ranges: Rc<[Interval]> = visit.ranges[..].into();
        let (bound, estimate, number) = (visit.bound, visit.estimate, self.visits);
        if !self.has_lazy && self.brancher.is_lazy(split.column) {
            (self.has_lazy, self.root) = (true, None);
            return vec![Node { ranges, split: None, start: None, bound, estimate, number }];
        }
        let child =
            |split| Node { ranges: ranges.clone(), split: Some(split), start: start.clone(), bound, estimate, number };
        vec![child(split), child(split.other())]
    }
}
