//! The linear relaxation of a part of a programme, and its scaled copy on floats.

use std::rc::Rc;

use super::solver::{Basis, Line, Lp, Proposal, Solved};
use super::{Constraint, Guard, Programme, Purpose};
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::certificate::{Ends, Form, Lagrangian, Row, Scalar, Sign};

/// A big-M beyond this multiple of its row's size would drown the row in rounding.
const LARGEST_M: f64 = 1e7;
/// How many times the solver is sent on from a parent's basis before it starts afresh, and once more for 30 rows.
const MOST_EDITS: usize = 12;

/// Rows that hold at every solution within some ranges.
pub struct Relaxation {
    /// The cuts come last.
    pub rows: Vec<Rc<Row>>,
    /// By row that is no cut.
    pub origins: Vec<u32>,
    /// By column. A real column keeps its declared bounds, so that vertices stay exact.
    pub bounds: Vec<Interval>,
    /// A condition that is open, and lacks a row for want of a big-M.
    pub loose: Option<usize>,
    /// The columns that are not fixed, each with the unit in which the solver sees it.
    moving: Vec<(usize, f64)>,
    /// By row: what it is divided by for the solver.
    pub sizes: Vec<f64>,
    objective_size: f64,
    pub lp: Lp,
}

/// What the solver proposes for a relaxation, in the programme's own units.
pub struct Vertex {
    pub point: Vec<f64>,
    pub multipliers: Vec<f64>,
    pub basis: Option<Basis>,
    /// If not, it only misses the rows by least.
    pub is_optimal: bool,
}

/// Units that bring the coefficients, the constants and the bounds near 1, by rounds of geometric means.
pub fn units(programme: &Programme) -> Vec<f64> {
    let mut logs = vec![0.0; programme.columns.len()];
    for _ in 0..if programme.columns.iter().all(|column| column.whole) { 0 } else { 6 } {
        let mut sums = vec![(0.0, 0.0); logs.len()];
        for (sum, column) in sums.iter_mut().zip(&programme.columns) {
            for end in column.ends.iter().map(Scalar::float).filter(|end| end.is_normal()) {
                *sum = (sum.0 + end.abs().log2(), sum.1 + 1.0);
            }
        }
        for gap in programme.constraints.iter().map(|constraint| &constraint.row.gap) {
            let sizes = gap.floats().map(|(column, by)| by.abs().log2() + logs[column]);
            let (mean, constant) = (sizes.sum::<f64>() / gap.terms.len() as f64, gap.constant.float());
            let level = if constant == 0.0 { mean } else { (mean + constant.abs().log2()) / 2.0 };
            for (column, by) in gap.floats() {
                sums[column] = (sums[column].0 + level - by.abs().log2(), sums[column].1 + 1.0);
            }
        }
        for ((log, (sum, count)), column) in logs.iter_mut().zip(sums).zip(&programme.columns) {
            *log = if column.whole || column.is_stepped || !(sum / count).is_finite() { 0.0 } else { sum / count };
        }
    }
    logs.into_iter().map(|log| log.round().exp2()).collect()
}

/// The largest coefficient, in the columns' units.
pub fn largest(form: &Form, units: &[f64]) -> f64 {
    form.floats().map(|(column, by)| by.abs() * units[column]).fold(0.0, f64::max)
}

/// A guarded row that is let go, by a big-M, where its guard fails.
fn released(constraint: &Constraint, guard: Guard, ranges: &[Interval], units: &[f64]) -> Option<Row> {
    let gap = &constraint.row.gap;
    let most = constraint.reach.min(gap.over(ranges).hi).max(0.0);
    if most > LARGEST_M * largest(gap, units).max(gap.constant.float().abs()) {
        return None;
    }
    let (mut gap, most) = (gap.clone(), Scalar::binary(most));
    if guard.truth {
        gap.constant = &gap.constant - &most;
    }
    let by = if guard.truth { most } else { -&most };
    match gap.terms.iter_mut().find(|term| term.0 as usize == guard.column) {
        Some(term) => term.1 = &term.1 + &by,
        None => gap.terms.push((guard.column as u32, by)),
    }
    gap.terms.retain(|term| !term.1.is_zero());
    Some(Row { gap, sign: Sign::AtMostZero })
}

impl Relaxation {
    pub fn new(
        programme: &Programme,
        objective: &Form,
        units: &[f64],
        ranges: &[Interval],
        has_lazy: bool,
        cuts: &[Rc<Row>],
    ) -> Self {
        let bounds: Vec<Interval> = (programme.columns.iter().zip(ranges))
            .map(|(column, &range)| match column.whole {
                true => range,
                false => column.ends[0].enclosure().hull(column.ends[1].enclosure()),
            })
            .collect();
        let (mut rows, mut origins, mut loose) = (Vec::new(), Vec::new(), None);
        for constraint in &programme.constraints {
            let row = match constraint.guard.map(|guard| (guard, guard.within(ranges))) {
                None | Some((_, Some(true))) => Some(constraint.row.clone()),
                _ if constraint.purpose == Purpose::Implied => None,
                Some((guard, None)) if has_lazy || !constraint.is_cap() => {
                    let row = released(constraint, guard, ranges, units);
                    loose = loose.or(row.is_none().then_some(guard.column));
                    row.map(Rc::new)
                }
                _ => None,
            };
            rows.extend(row.filter(|row| !is_idle(row, &bounds)));
            origins.resize(rows.len(), constraint.origin);
        }
        rows.extend(cuts.iter().filter(|cut| !is_idle(cut, &bounds)).cloned());
        let moving = (0..bounds.len()).filter(|&at| !bounds[at].is_point()).map(|at| (at, units[at])).collect();
        let (sizes, lp) = Default::default();
        let mut relaxation = Relaxation { rows, origins, bounds, loose, moving, sizes, objective_size: 1.0, lp };
        relaxation.scale(objective);
        relaxation
    }

    /// Writes the solver's copy, in which fixed columns are constants and the largest entry of each row is near 1.
    fn scale(&mut self, objective: &Form) {
        let mut places = vec![None; self.bounds.len()];
        for (place, &(column, unit)) in self.moving.iter().enumerate() {
            places[column] = Some((place, unit));
            self.lp.bounds.push(Interval { lo: self.bounds[column].lo / unit, hi: self.bounds[column].hi / unit });
        }
        let scaled = |form: &Form, is_equation: bool| {
            let mut line = Line { terms: Vec::new(), limit: -form.constant.float(), is_equation };
            for (column, by) in form.floats() {
                match places[column] {
                    Some((place, unit)) => line.terms.push((place, by * unit)),
                    None => line.limit -= by * self.bounds[column].lo,
                }
            }
            let largest = line.terms.iter().map(|term| term.1.abs()).fold(0.0, f64::max);
            let size = if largest.is_normal() { largest.log2().round().exp2() } else { 1.0 };
            line.terms.iter_mut().for_each(|term| term.1 /= size);
            (Line { limit: line.limit / size, ..line }, size)
        };
        (self.lp.rows, self.sizes) = self.rows.iter().map(|row| scaled(&row.gap, row.sign == Sign::Zero)).unzip();
        let (costs, size) = scaled(objective, false);
        (self.lp.costs, self.objective_size) = (vec![0.0; self.moving.len()], size);
        costs.terms.into_iter().for_each(|(place, cost)| self.lp.costs[place] = cost);
    }

    pub fn entries(&self) -> usize {
        self.lp.entries()
    }

    /// Whether solving it afresh takes longer than going on from a distant basis.
    pub fn is_slow(&self) -> bool {
        self.rows.len() > 200 && self.loose.is_none()
    }

    /// How many columns are not fixed.
    pub fn width(&self) -> usize {
        self.moving.len()
    }

    /// The bounds, as they were typed.
    pub fn ends(&self, programme: &Programme) -> Vec<Ends> {
        (programme.columns.iter().zip(&self.bounds))
            .map(|(column, own)| if column.whole { [own.lo, own.hi].map(Scalar::binary) } else { column.ends.clone() })
            .collect()
    }

    pub fn lagrangian(&self, objective: &Form, vertex: &Vertex) -> Lagrangian {
        let rows = self.rows.iter().map(|row| &**row).zip(vertex.multipliers.iter().copied());
        Lagrangian::new(objective, rows, self.bounds.len())
    }

    pub fn solve(&self, budget: &Budget) -> Result<Proposal<Vertex>, Stop> {
        Ok(self.unscaled(self.lp.clone().solve(budget)?, self.objective_size))
    }

    /// Solves from the basis of a vertex, until the whole columns are within narrower ranges.
    pub fn solve_within(
        &self,
        start: &Vertex,
        ranges: &[Interval],
        programme: &Programme,
        budget: &Budget,
        work: &mut usize,
    ) -> Result<Proposal<Vertex>, Stop> {
        let miss = |point: &[f64], at: usize| (point[at] - ranges[at].clamp(point[at])).abs();
        let (point, multipliers) = (start.point.clone(), start.multipliers.clone());
        let mut vertex = Vertex { point, multipliers, basis: start.basis.clone(), is_optimal: true };
        for _ in 0..MOST_EDITS + self.rows.len() / 30 {
            let wholes = self.moving.iter().enumerate().filter(|(_, column)| programme.columns[column.0].whole);
            let misses = wholes.map(|(place, &(column, _))| (miss(&vertex.point, column), place, column));
            let Some((_, place, column)) = misses.filter(|miss| miss.0 > 1e-7).max_by(|a, b| a.0.total_cmp(&b.0))
            else {
                return Ok(Proposal::Optimal(vertex));
            };
            *work += self.entries();
            let Some(basis) = vertex.basis else { break };
            vertex = match self.unscaled(basis.narrowed(place, ranges[column], budget)?, self.objective_size) {
                Proposal::Optimal(vertex) => vertex,
                other => return Ok(other),
            };
        }
        Ok(Proposal::Nothing)
    }

    /// The point that misses the rows by least. If it misses any, its multipliers are a Farkas ray.
    pub fn solve_elastic(&self, budget: &Budget) -> Result<Option<Vertex>, Stop> {
        let mut lp = self.lp.clone();
        lp.costs.fill(0.0);
        for row in &mut lp.rows {
            for side in [-1.0, 1.0].into_iter().take(1 + usize::from(row.is_equation)) {
                row.terms.push((lp.costs.len(), side));
                lp.costs.push(1.0);
                lp.bounds.push(Interval::POSITIVE);
            }
        }
        let Proposal::Optimal(vertex) = self.unscaled(lp.solve(budget)?, 1.0) else { return Ok(None) };
        Ok(Some(Vertex { is_optimal: false, ..vertex }))
    }

    /// By column of the solver's copy.
    pub fn wholes(&self, programme: &Programme) -> Vec<bool> {
        self.moving.iter().map(|own| programme.columns[own.0].whole).collect()
    }

    /// A point of the solver's copy, in the programme's own units.
    pub fn point(&self, scaled: &[f64]) -> Vec<f64> {
        let mut point: Vec<f64> = self.bounds.iter().map(|bounds| bounds.lo).collect();
        self.moving.iter().zip(scaled).for_each(|(&(column, unit), x)| point[column] = x * unit);
        point
    }

    pub fn vertex(&self, solved: Solved) -> Option<Vertex> {
        if let Proposal::Optimal(own) = self.unscaled(Proposal::Optimal(solved), self.objective_size) {
            Some(own)
        } else {
            None
        }
    }

    fn unscaled(&self, proposal: Proposal<Solved>, objective_size: f64) -> Proposal<Vertex> {
        let solved = match proposal {
            Proposal::Optimal(solved) => solved,
            Proposal::Infeasible => return Proposal::Infeasible,
            Proposal::Nothing => return Proposal::Nothing,
        };
        let point = self.point(&solved.point);
        let multipliers: Vec<f64> =
            solved.multipliers.iter().zip(&self.sizes).map(|(y, size)| y * objective_size / size).collect();
        if multipliers.len() < self.rows.len() || !point.iter().chain(&multipliers).all(|x| x.is_finite()) {
            return Proposal::Nothing;
        }
        Proposal::Optimal(Vertex { point, multipliers, basis: solved.basis, is_optimal: true })
    }
}

#[cfg(feature = "highs")]
impl Relaxation {
    /// The copy for a search whose bound matters, its whole columns, and the unit of its cost. Its least cost is about
    /// 1, so that none is lost in a tolerance, and a last column holds the objective's constant.
    pub fn for_search(&self, programme: &Programme, objective: &Form) -> (Lp, Vec<bool>, f64) {
        let (mut lp, mut wholes) = (self.lp.clone(), self.wholes(programme));
        let least = lp.costs.iter().filter(|cost| **cost != 0.0).fold(1.0, |least, cost| cost.abs().min(least));
        let least = least.log2().floor().exp2();
        lp.costs.push(objective.at(&self.point(&vec![0.0; self.width()])) / self.objective_size);
        lp.costs.iter_mut().for_each(|cost| *cost /= least);
        lp.bounds.push(Interval::ONE);
        // HiGHS then sees the steps of the objective.
        for (place, &(column, unit)) in self.moving.iter().enumerate() {
            wholes[place] |= programme.columns[column].is_stepped && unit == 1.0 && lp.costs[place] != 0.0;
        }
        (lp, wholes, self.objective_size * least)
    }

    /// Whether a solver's tolerances are small beside every coefficient, and its digits enough for every limit.
    pub fn is_well_scaled(&self) -> bool {
        let limits =
            self.lp.rows.iter().map(|row| row.limit).chain(self.lp.bounds.iter().flat_map(|own| [own.lo, own.hi]));
        self.lp.rows.iter().flat_map(|row| &row.terms).all(|term| term.1.abs() >= 1e-6)
            && self.lp.costs.iter().all(|&cost| cost == 0.0 || cost.abs() >= 1e-9)
            && limits.filter(|limit| limit.is_finite()).all(|limit| limit.abs() <= 1e9)
    }
}

/// Whether the bounds alone make a row hold.
fn is_idle(row: &Row, bounds: &[Interval]) -> bool {
    let gap = row.gap.over(bounds);
    match row.sign {
        Sign::Zero => gap == Interval::ZERO,
        Sign::AtMostZero => gap.hi <= 0.0,
        Sign::Negative => gap.hi < 0.0,
    }
}
