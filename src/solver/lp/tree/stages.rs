//! The course of a search. A small programme ends in the first few nodes. A larger one goes to HiGHS if that is the back
//! end, and otherwise gets cuts at its root, and a search by microlp near the best point now and then.

use std::rc::Rc;

use super::{Start, Tree};
use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::solver::lp::cuts::Separator;
use crate::solver::lp::relaxation::Relaxation;
use crate::solver::lp::solver::Proposal;
use crate::solver::lp::{Backend, FEW_ROWS, exact, interior};

/// The work of a search, in entries of the relaxations that it solves.
const WORK: usize = 120_000_000;
/// The work before anything more than branching is tried.
const FIRST_WORK: usize = 400_000;
/// The work before the first search near the best point.
const NEAR_WORK: usize = 2_000_000;
const MOST_ROUNDS: usize = 50;
/// The rounds of cuts end with one that gains less than this share of what all have gained.
const TAIL: f64 = 0.002;

impl Tree<'_> {
    pub fn run(&mut self) -> Result<(), Stop> {
        if self.solve_at_once()? || !self.plant()? {
            self.current = None;
            return Ok(());
        }
        let has_highs = self.options.has_highs() && !self.programme.is_convex();
        if !has_highs || self.programme.constraints.len() < 2 * FEW_ROWS {
            self.search(FIRST_WORK)?;
        }
        #[cfg(feature = "highs")]
        if has_highs && !self.is_over() && self.consult()? {
            return Ok(());
        }
        if !self.is_over() {
            self.cut()?;
        }
        let mut limit = self.spent().max(NEAR_WORK);
        while !self.is_over() && self.spent() < WORK {
            self.search(limit.min(WORK))?;
            while !self.is_over() && self.search_near(limit / 5)? {}
            limit = self.spent() + self.spent().min(WORK / 8);
        }
        Ok(())
    }

    /// Tries a large programme with no whole numbers by HiGHS, or else from the inside. Returns whether it is solved.
    fn solve_at_once(&mut self) -> Result<bool, Stop> {
        let is_large = self.programme.constraints.len() >= FEW_ROWS;
        if !self.programme.is_convex() || !self.options.backend.map_or(is_large, |own| own == Backend::Highs) {
            return Ok(false);
        }
        let relaxation = self.relax(&self.programme.ranges());
        let solved = match self.options.has_highs() {
            #[cfg(feature = "highs")]
            true => crate::solver::lp::highs::solve(&relaxation.lp, &self.budget),
            _ => interior::solve(&relaxation.lp, &self.budget)?,
        };
        let Some(vertex) = solved.and_then(|solved| relaxation.vertex(solved)) else { return Ok(false) };
        let proof = match relaxation.rows.len() > super::node::MANY_ROWS {
            true => self.confirm(&relaxation, &vertex)?,
            false => Some(self.prove(&relaxation, Some(&vertex), f64::NEG_INFINITY)?),
        };
        Ok(matches!(proof, Some(exact::Proof::Solved(_, Some(_)))))
    }

    fn solve_root(&mut self) -> Result<Option<Rc<Start>>, Stop> {
        let relaxation = Rc::new(self.relax(&self.ranges.clone()));
        let Proposal::Optimal(vertex) = relaxation.solve(&self.budget)? else { return Ok(None) };
        Ok(Some(Rc::new(Start { relaxation, vertex })))
    }

    /// Adds rounds of cuts to the root. If they raise its bound, the search starts again from there.
    fn cut(&mut self) -> Result<(), Stop> {
        let root = if self.root.is_some() { self.root.clone() } else { self.solve_root()? };
        let Some(mut root) = root.filter(|_| !self.programme.is_convex()) else { return Ok(()) };
        let first = self.objective.at(&root.vertex.point);
        let (mut last, mut binding) = (first, Vec::new());
        // Each round solves the root afresh, in about as many pivots as it has rows.
        let rounds = 2 * WORK / (1 + root.relaxation.entries() * root.relaxation.rows.len());
        for _ in 0..rounds.clamp(1, MOST_ROUNDS) {
            let rows = &root.relaxation.rows[..root.relaxation.origins.len()];
            let mut separator = Separator::new(self.programme, rows, &self.ranges, &self.units, &root.vertex.point);
            let cuts = separator.separate(20 + rows.len() / 2, &self.budget)?;
            self.work += separator.work;
            self.cuts = binding.iter().cloned().chain(cuts.into_iter().map(Rc::new)).collect();
            let next = if self.cuts.len() > binding.len() { self.solve_root()? } else { None };
            let Some(next) = next else { break };
            let value = self.objective.at(&next.vertex.point);
            if value - first <= 1e-6 * value.abs() {
                break;
            }
            let rows = next.relaxation.rows.iter().zip(&next.vertex.multipliers).skip(next.relaxation.origins.len());
            (binding, root) = (rows.filter(|row| *row.1 > 0.0).map(|row| row.0.clone()).collect(), next);
            if value - std::mem::replace(&mut last, value) < TAIL * (value - first) || self.spent() > WORK / 4 {
                break;
            }
        }
        let Relaxation { rows, origins, .. } = &*root.relaxation;
        let has_idle = 20 * (rows.len() - origins.len() - binding.len()) > rows.len();
        self.cuts = binding;
        if !self.cuts.is_empty() {
            self.root = if has_idle { self.solve_root()? } else { Some(root) };
            self.restart();
        }
        Ok(())
    }

    /// Fixes the whole columns on which the best point and the last relaxation agree, and has microlp search the rest
    /// (Danna, Rothberg and Le Pape). Returns whether it found a better point.
    fn search_near(&mut self, work: usize) -> Result<bool, Stop> {
        let (best, before, latest) = (self.best.point(), self.best.value(), std::mem::take(&mut self.latest));
        let is_open = |&column: &usize| self.programme.columns[column].whole && !self.ranges[column].is_point();
        let agreed = |column: usize| {
            let x = best.as_ref().map_or(latest[column].round(), |best| best[column]);
            ((x - latest[column]).abs() < 1e-6).then(|| (column, Interval::point(x)))
        };
        let open = (0..latest.len()).filter(is_open);
        let (mut ranges, fixed): (_, Vec<_>) = (self.ranges.to_vec(), open.clone().filter_map(agreed).collect());
        if fixed.is_empty() || 3 * fixed.len() < open.count() || !self.propagator.restrict(&mut ranges, fixed)? {
            return Ok(false);
        }
        let relaxation = self.relax(&ranges);
        let nodes = (work / relaxation.entries().max(1)).clamp(50, 5000);
        let (point, nodes) = relaxation.lp.clone().search(relaxation.wholes(self.programme), nodes, &self.budget)?;
        self.work += nodes * relaxation.entries();
        if let Some(point) = point.map(|point| relaxation.point(&point)) {
            self.adopt(&point)?;
        }
        self.latest = latest;
        Ok(self.best.value() < before && self.spent() < WORK)
    }

    /// Solves the piece of a back end's point, and the one in which its conditions have their truth there.
    fn adopt(&mut self, point: &[f64]) -> Result<(), Stop> {
        let (root, columns) = (self.ranges.clone(), self.programme.columns.iter().enumerate());
        let wholes = columns.filter(|own| own.1.whole).map(|(at, _)| (at, Interval::point(point[at].round())));
        let mut ranges = root.to_vec();
        if self.propagator.restrict(&mut ranges, wholes.collect())? {
            self.try_piece(point, &ranges, false)?;
        }
        if self.brancher.has_guards() { self.try_piece(point, &root, false) } else { Ok(()) }
    }

    /// Has HiGHS search the whole programme. Its point is solved for again, but its bound has no certificate, and is
    /// taken only where floats are up to the programme. Returns whether the search is over.
    #[cfg(feature = "highs")]
    fn consult(&mut self) -> Result<bool, Stop> {
        let programme = self.programme.without_caps(self.objective);
        let relaxation = Relaxation::new(&programme, self.objective, &self.units, &self.ranges, true, &[]);
        let (lp, wholes, size) = relaxation.for_search(self.programme, self.objective);
        let within = self.options.within / (1.0 + self.options.within);
        let report = |standing: [f64; 2]| self.report(standing.map(|x| x * size));
        let searched = crate::solver::lp::highs::search(&lp, &wholes, within.max(1e-9), &self.budget, report);
        let stopped = self.budget.check();
        let Some(searched) = searched else { return stopped.map(|()| false) };
        if stopped.is_err() {
            self.budget = self.budget.grace();
            self.propagator.budget = self.budget.clone();
        }
        if let Some(point) = &searched.point {
            self.adopt(&relaxation.point(point))?;
        }
        let bound = searched.bound * size;
        let is_sound = relaxation.is_well_scaled() && self.best.allows(bound);
        let is_over = self.best.is_about(bound) || searched.is_cut_short || self.is_near_enough(bound);
        if is_sound && is_over && (self.best.is_about(bound) || bound > self.bound()) {
            self.vouch(bound);
        }
        stopped.map(|()| is_sound && is_over)
    }
}
