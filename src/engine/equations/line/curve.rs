//! The model as a function of one instrument, on floats.

use crate::base::budget::Stop;
use crate::expr::same;
use crate::interval::Interval;
use crate::judge::tolerance::{CANCELLATION, NARROW};
use crate::judge::{Claim, Verdict};
use crate::mcse::schedule::Reach;
use crate::mcse::simulate::{Fault, Simulator};
use crate::mcse::system::{Row, Sense};
use crate::model::{Cell, Domain};

/// A model that runs more nodes than this is sampled thinly.
pub const COSTLY: usize = 3000;
const HUGE: usize = 100_000;

/// A connected set of solutions.
#[derive(Clone, Copy, Debug)]
pub struct Range {
    /// An end that was not established is NaN.
    pub ends: [f64; 2],
    pub open: [bool; 2],
    /// A solution in it.
    pub inside: f64,
}

impl Range {
    pub fn point(x: f64) -> Range {
        Range { ends: [x, x], open: [false; 2], inside: x }
    }

    /// Its point nearest to `x`, counting open ends.
    pub fn nearest(&self, x: f64) -> f64 {
        let [lo, hi] = self.ends.map(|end| if end.is_nan() { self.inside } else { end });
        x.max(lo).min(hi)
    }
}

pub struct Curve<'s, 'a> {
    pub simulator: &'s mut Simulator<'a>,
    pub instrument: Cell,
    pub domain: &'a Domain,
    /// The instrument's current value, which may lie outside its domain.
    pub current: f64,
    reach: &'a Reach,
    /// The steps that lead from the instrument to the checks.
    steps: Vec<u32>,
    /// The other steps that depend on it. They run only where the checks hold.
    rest: Vec<u32>,
    pub checks: Vec<Row>,
    /// The equation whose roots are sought, if there is one.
    pub equation: Option<Row>,
    /// How many nodes one evaluation runs.
    pub cost: usize,
    /// Whether every failure so far was a proof that there is no solution at that point.
    pub refuted: bool,
    /// Whether intervals see to it that each block before the checks has one solution.
    pub is_single: bool,
    /// Stretches from which Newton's method is known to reach these edges.
    pub basins: Vec<(Interval, Vec<(f64, bool)>)>,
}

impl<'s, 'a> Curve<'s, 'a> {
    /// The other steps must have run.
    pub fn new(simulator: &'s mut Simulator<'a>, instrument: Cell, reach: &'a Reach) -> Curve<'s, 'a> {
        let (system, schedule, moving) = (simulator.system, simulator.schedule, &reach.steps);
        let checks: Vec<Row> = moving.iter().filter_map(|&step| schedule.check_at(step)).collect();
        let equations = checks.iter().copied().filter(|&row| system.form(row).sense == Sense::Equal);
        let rows = moving.iter().flat_map(|&step| schedule.rows_of(step));
        let needed = schedule.leading_to_checks(system, moving);
        Curve {
            instrument,
            reach,
            domain: system.model.domain(instrument),
            current: system.guess(instrument),
            rest: moving.iter().copied().filter(|step| needed.binary_search(step).is_err()).collect(),
            steps: needed.into_iter().filter(|&step| schedule.check_at(step).is_none()).collect(),
            equation: equations.into_iter().find(|&row| system.is_asked(row)),
            checks,
            cost: rows.map(|&row| system.form(row).expr.nodes.len()).sum::<usize>().max(1),
            refuted: true,
            is_single: false,
            basins: Vec::new(),
            simulator,
        }
    }

    pub fn keep_checks(&mut self, keep: impl Fn(Row) -> bool) {
        let system = self.simulator.system;
        self.checks.retain(|&row| keep(row));
        let is_equation = |row: &Row| system.form(*row).sense == Sense::Equal;
        self.equation = self.checks.iter().copied().filter(is_equation).find(|&row| system.is_asked(row));
    }

    /// Whether evaluations are to be spared.
    pub fn is_costly(&self) -> bool {
        self.cost > COSTLY
    }

    /// Whether the model is far too large for the judge's many digits, and for any search but this one.
    pub fn is_huge(&self) -> bool {
        self.cost > HUGE
    }

    /// Whether the values are to be tried one by one.
    pub fn is_enumerable(&self) -> bool {
        let is_range = matches!(self.domain, Domain::Integers { .. });
        self.domain.size().is_some_and(|size| !is_range || size <= 32)
    }

    /// The point of the domain nearest to `x`, for reals and whole numbers.
    pub fn snap(&self, x: f64) -> f64 {
        self.simulator.system.clamp(self.instrument, if self.domain.is_real() { x } else { x.round() })
    }

    fn note(&mut self, fault: Option<Fault>) -> bool {
        // After a block with several solutions, a fault rules out only one of them.
        self.refuted &= fault.as_ref().is_none_or(|fault| fault.refutes() && self.simulator.unique);
        fault.is_none()
    }

    /// Solves the model at `x`. Returns whether it has a solution there.
    pub fn move_to(&mut self, x: f64) -> Result<bool, Stop> {
        self.simulator.system.budget.check()?;
        (self.simulator.values[self.instrument as usize], self.simulator.unique) = (x, true);
        let fault = self.simulator.run(&self.steps)?;
        self.simulator.unique |= self.is_single;
        Ok(self.note(fault))
    }

    /// The equation's residual, or else that of the worst inequality. It is NaN where the model has no solution.
    pub fn gap(&mut self, x: f64) -> Result<f64, Stop> {
        if !self.move_to(x)? {
            return Ok(f64::NAN);
        }
        Ok(self.gap_here())
    }

    pub fn gap_here(&mut self) -> f64 {
        if let Some(row) = self.equation {
            return self.simulator.residual(row);
        }
        let mut worst = f64::NEG_INFINITY;
        for &row in &self.checks {
            let residual = self.simulator.residual(row);
            match self.simulator.system.form(row).sense {
                _ if residual.is_nan() => return residual,
                Sense::AtMost | Sense::Below => worst = worst.max(residual),
                Sense::True if residual != 0.0 => worst = worst.max(residual),
                _ => {}
            }
        }
        worst.max(-f64::MAX)
    }

    /// Whether every check holds where the model was last solved.
    pub fn holds_here(&mut self) -> Result<bool, Stop> {
        for at in 0..self.checks.len() {
            let fault = self.simulator.check(self.checks[at])?;
            if !self.note(fault) {
                return Ok(false);
            }
        }
        let fault = self.simulator.run(&self.rest)?;
        Ok(self.note(fault))
    }

    /// Whether each comparison holds, or has sides that agree to twelve digits.
    pub fn holds_plainly(&mut self) -> bool {
        let (system, tape) = (self.simulator.system, &mut self.simulator.newton.tape.values);
        self.checks.iter().all(|&row| {
            let form = system.run(row, &self.simulator.values, tape);
            let miss = if form.sense == Sense::Equal { form.residual(tape).abs() } else { form.residual(tape) };
            miss <= CANCELLATION * form.expr.root(tape, 0).abs()
        })
    }

    pub fn holds(&mut self, x: f64) -> Result<bool, Stop> {
        Ok(self.move_to(x)? && self.holds_here()?)
    }

    fn claim<T>(&mut self, ask: impl FnOnce(&Claim, &mut [f64]) -> T) -> T {
        let schedule = self.simulator.schedule;
        let rows = [schedule.rows_of_all(&self.steps), self.checks.clone(), schedule.rows_of_all(&self.rest)].concat();
        let (system, values) = (self.simulator.system, &mut self.simulator.values);
        system.claim(&rows, &|cell| self.reach.has(cell), |claim| ask(claim, values))
    }

    /// The solution that `x` stands for, if floats find one there and the judge agrees. The model is left solved at it.
    pub fn solution(&mut self, x: f64) -> Result<Option<f64>, Stop> {
        let holds = self.holds(x)? && self.claim(|claim, values| claim.check(values))? != Verdict::Fails;
        Ok(holds.then(|| self.simulator.values[self.instrument as usize]))
    }

    /// Like `solution`, for a point that may lie anywhere in the blur round a multiple root.
    pub fn refined(&mut self, x: f64) -> Result<Option<f64>, Stop> {
        let holds = self.holds(x)? && self.claim(|claim, values| claim.examine(values))? != Verdict::Fails;
        Ok(holds.then(|| self.simulator.values[self.instrument as usize]))
    }

    /// Whether the judge finds `x` to be a solution in many digits, whatever floats find.
    pub fn holds_exactly(&mut self, x: f64) -> Result<bool, Stop> {
        self.holds(x)?;
        let verdict = self.claim(|claim, values| claim.examine(values))?;
        Ok(verdict == Verdict::Holds && same(self.simulator.values[self.instrument as usize], x))
    }

    /// Like `holds_exactly`, for a point that stands for no other.
    pub fn holds_at(&mut self, x: f64) -> Result<bool, Stop> {
        self.holds(x)?;
        self.claim(|claim, values| claim.holds_at(values)).map_or_else(|| self.holds_exactly(x), Ok)
    }

    /// The roots, jumps and holes near `x`, and whether each is a solution. A large model has none to show.
    pub fn edges(&mut self, x: f64) -> Result<Vec<(f64, bool)>, Stop> {
        if let Some((_, edges)) = self.basins.iter().find(|basin| basin.0.contains(x)) {
            return Ok(edges.clone());
        }
        let edges = self.locate_edges(x)?;
        // The fringe of a multiple root breaks into hundreds of blurs, which all lead to it.
        if let Some(&(edge, _)) = edges.first().filter(|edge| (edge.0 - x).abs() > NARROW * x.abs()) {
            let farther = edge + 4.0 * (x - edge);
            let end = if self.locate_edges(farther)? == edges { farther } else { x };
            self.basins.push((Interval::point(edge + 0.01 * (x - edge)).hull(Interval::point(end)), edges.clone()));
        }
        Ok(edges)
    }

    fn locate_edges(&mut self, x: f64) -> Result<Vec<(f64, bool)>, Stop> {
        let instrument = self.instrument;
        self.holds(x)?;
        Ok(self.claim(|claim, values| claim.edges(values, instrument)).unwrap_or_default())
    }

    /// The stretch round a lone solution on which floats cannot tell others from it, unless that is too long to
    /// stand for one point, as far out on an asymptote, or lies round a hole.
    pub fn spread(&mut self, x: f64) -> Result<Option<Interval>, Stop> {
        let (mut ends, size) = ([x; 2], if x == 0.0 { 1.0 } else { x.abs() });
        for (end, direction) in ends.iter_mut().zip([-1.0, 1.0]) {
            let mut step = 1.1e-10 * size;
            while self.domain.is_real() && !self.is_costly() && self.domain.contains(x + direction * step) {
                if !self.holds(x + direction * step)? {
                    break;
                } else if step > 0.02 * size.max(1.0) {
                    return Ok(None);
                }
                step *= 3.7;
                *end = self.snap(x + direction * step);
            }
        }
        let spread = Interval::new(ends[0], ends[1]);
        Ok((spread.is_point() || !self.gap(spread.simplest())?.is_nan()).then_some(spread))
    }

    /// Whether rounding may have moved the gap by this much, where the model was last solved.
    pub fn is_noisier_than(&mut self, size: f64) -> Result<bool, Stop> {
        let Some(row) = self.only_check().filter(|_| !self.is_costly()) else { return Ok(false) };
        Ok(self.simulator.allowance(row)? > size)
    }

    /// The equation, or else the check if there is just one.
    pub fn only_check(&self) -> Option<Row> {
        self.equation.or(self.checks.first().copied().filter(|_| self.checks.len() == 1))
    }

    /// Whether `x` is a solution, unless the model could not be solved there.
    pub fn decide(&mut self, x: f64) -> Result<Option<bool>, Stop> {
        self.refuted = true;
        let holds = self.holds(x)?;
        let on_floats = (holds || self.refuted).then_some(holds);
        if self.domain.is_real() || self.is_costly() || on_floats.is_none() {
            return Ok(on_floats);
        }
        // A whole number may meet a target exactly, where floats fall just short of it or just past it.
        Ok(match self.claim(|claim, values| claim.check(values))? {
            Verdict::Unsettled | Verdict::Vague => on_floats,
            verdict => Some(verdict == Verdict::Holds),
        })
    }

    /// Like `decide`, on the one solution of each block that Newton's method finds.
    pub fn sound(&mut self, x: f64) -> Result<Option<bool>, Stop> {
        if !self.move_to(x)? {
            return self.decide(x);
        }
        // Estimating the rounding would cost as much again as the solve.
        let is_far = self.is_costly() && self.gap_here().abs() > 1e-9 && !self.holds_plainly();
        Ok(Some(!is_far && self.holds_here()?))
    }

    /// Solves the model at a checked point of the range, as near to the current value as can be.
    pub fn enter(&mut self, range: &Range) -> Result<bool, Stop> {
        let x = range.nearest(self.current);
        let is_open = (0..2).any(|end| range.open[end] && range.ends[end] == x);
        let is_inside =
            |found: Option<f64>| found.is_some_and(|x| same(range.nearest(x), x) || range.ends[0] == range.ends[1]);
        if !is_open && (is_inside(self.solution(x)?) || self.holds_exactly(x)?) {
            return Ok(true);
        }
        let (room, size) = (range.inside - x, if x == 0.0 { 1.0 } else { x.abs() });
        for power in -12..0 {
            let step = size * 10f64.powi(power);
            if step < room.abs() && self.domain.is_real() && is_inside(self.solution(x + step.copysign(room))?) {
                return Ok(true);
            }
        }
        Ok(self.solution(range.inside)?.is_some())
    }
}
