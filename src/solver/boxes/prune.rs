//! Shrinks a box without losing a solution that is better than the ceiling.

use std::rc::Rc;

use super::Problem;
use super::narrow::{Narrower, Patience};
use super::simplex::Simplex;
use super::space::{LOWEST_FLOOR, Space};
use super::survey::Survey;
use super::system::{OBJECTIVE, Sense, System};
use super::verify::Verifier;
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::tolerance::FEW_FLOATS;

const MOST_ROUNDS: usize = 40;
const MOST_SHAVED: usize = 3;
/// The relaxation takes no more rows than this, and bounds no more variables.
const MOST_ROWS: usize = 120;
const MOST_BOUNDED: usize = 60;
/// A piece of the system is rewritten once it has been searched in this many boxes.
const WORTH_REWRITING: usize = 8;
/// The most entries in a dense matrix of slopes.
const MOST_SLOPES: usize = 4_000_000;

/// Counts work, and reads the budget now and then.
pub struct Meter<'a> {
    pub budget: &'a Budget,
    pub spent: f64,
    pub effort: f64,
    next_check: f64,
    pub stop: Option<Stop>,
}

impl Meter<'_> {
    /// Returns whether the search may go on.
    pub fn spend(&mut self, work: usize) -> bool {
        self.spent += work as f64;
        if self.spent >= self.next_check {
            self.next_check = self.spent + 1e5;
            self.stop = self.stop.or(self.budget.check().err());
        }
        self.stop.is_none() && self.spent < self.effort
    }

    /// Whether even the work that rounds a search off must end.
    pub fn is_overdrawn(&self) -> bool {
        self.stop.is_some() || self.spent > 1.3 * self.effort
    }

    pub fn afford(&mut self, bytes: usize) -> bool {
        self.stop = self.stop.or(self.budget.afford(bytes as f64).err());
        self.spend(0)
    }
}

/// A box, and the piece of the system that holds on the part of it that is meant.
#[derive(Clone)]
pub struct Region {
    pub system: Rc<System>,
    pub ranges: Vec<Interval>,
    pub depth: u32,
    /// No solution in it has a lower objective.
    pub bound: f64,
}

impl Region {
    /// A region for each of these ranges of a variable.
    pub fn divided(&self, variable: usize, ranges: &[Interval]) -> Vec<Region> {
        let part = |&range: &Interval| {
            let mut part = Region { depth: self.depth + 1, ..self.clone() };
            part.ranges[variable] = range;
            part
        };
        ranges.iter().map(part).collect()
    }

    /// How far it lies from 0, in the variable where that is most.
    pub fn remoteness(&self) -> f64 {
        self.ranges.iter().fold(0.0, |size, range| range.mignitude().max(size))
    }

    /// About how much memory it holds, with its share of the system.
    pub fn bytes(&self) -> usize {
        100 + 16 * self.ranges.len() + if self.system.boxes.get() == 0 { 40 * self.system.size() } else { 0 }
    }
}

pub struct Search<'a> {
    pub space: &'a Space,
    pub meter: Meter<'a>,
    /// Solutions with a higher objective may be lost.
    pub ceiling: f64,
    /// Whether it is enough to keep one of the best solutions.
    pub is_optimizing: bool,
    pub narrower: Narrower,
    pub survey: Survey,
    pub verifier: Verifier<'a>,
    /// Where the last relaxation had its least objective.
    pub relaxed: Option<Vec<f64>>,
    /// No real range is cut below this width.
    floor: f64,
    rewrite: bool,
    simplex: Simplex,
    shaving: Patience,
}

impl<'a> Search<'a> {
    pub fn new(space: &'a Space, problem: &Problem<'a>) -> Search<'a> {
        let fits = space.variables.len() * space.system.senses.len() <= MOST_SLOPES;
        let effort = if fits { problem.effort } else { 0.0 };
        let mut meter = Meter { budget: problem.budget, spent: 0.0, effort, next_check: 0.0, stop: None };
        meter.afford(200 * space.system.size());
        let (narrower, survey, simplex, shaving) = Default::default();
        let (ceiling, rewrite) = (f64::INFINITY, problem.rewrite);
        Search {
            space,
            meter,
            ceiling,
            is_optimizing: false,
            narrower,
            survey,
            verifier: Verifier::new(space, problem),
            relaxed: None,
            floor: space.floor(),
            rewrite,
            simplex,
            shaving,
        }
    }

    pub fn whole(&self) -> Region {
        Region {
            system: self.space.system.clone(),
            ranges: self.space.domain.clone(),
            depth: 0,
            bound: f64::NEG_INFINITY,
        }
    }

    /// Whether a variable's range is too narrow to be worth cutting.
    pub fn is_tiny(&self, variable: usize, range: Interval) -> bool {
        let floor = if self.space.variables[variable].is_real() { self.floor } else { 0.0 };
        range.lo == f64::MAX || range.hi == f64::MIN || range.width() <= floor.max(FEW_FLOATS * range.mignitude())
    }

    /// Beside a pole, or the foot of a root or a logarithm, much may happen very near to 0.
    fn set_floor(&mut self, system: &System, ranges: &[Interval]) {
        self.floor = self.space.floor();
        let mut low = self.survey.relevant.clone();
        low.retain(|&at| ranges[at].width() <= self.floor && ranges[at].width() > FEW_FLOATS * ranges[at].mignitude());
        if !low.is_empty() {
            self.differentiate(system);
            let is_steep = |place| low.iter().any(|&at| self.survey.slopes(place)[at].magnitude() * self.floor > 1e-15);
            self.floor = if (0..self.survey.rows.len()).any(is_steep) { LOWEST_FLOOR } else { self.floor };
        }
    }

    /// Runs the survey. False if the box holds no solution.
    pub fn look(&mut self, system: &System, ranges: &[Interval]) -> bool {
        let possible = self.survey.run(system, ranges);
        self.meter.spend(30 + 4 * system.size() + self.survey.affine.size() / 2);
        possible
    }

    pub fn differentiate(&mut self, system: &System) {
        let work = self.survey.differentiate(system, self.space.variables.len());
        self.meter.spend(work);
    }

    /// False if nothing is left. Otherwise the survey is of a box that holds the region.
    pub fn prune(&mut self, region: &mut Region) -> bool {
        let Region { system, ranges, bound, .. } = region;
        system.boxes.set(system.boxes.get() + 1);
        if self.rewrite && system.boxes.get() >= WORTH_REWRITING {
            system.tighten(&self.space.domain);
        }
        self.meter.spend(100);
        if system.boxes.get() >= WORTH_REWRITING && !self.bridge_holes(system, ranges, bound) {
            return false;
        }
        self.narrower.forget();
        let (mut before, mut shaved) = (ranges.clone(), false);
        for _ in 0..MOST_ROUNDS {
            if !self.narrow(system, ranges) || !self.look(system, ranges) {
                return false;
            }
            *bound = bound.max(self.survey.sides(system, OBJECTIVE)[0].range.lo).max(self.narrower.least(system));
            before.copy_from_slice(ranges);
            if *bound > self.ceiling || !self.relax(system, ranges, bound) || !self.close_in(system, ranges) {
                return false;
            }
            self.set_floor(system, ranges);
            self.follow_slopes(system, ranges);
            let shrunk = |search: &Search, ranges: &[Interval]| {
                (0..ranges.len()).any(|at| search.has_shrunk(at, before[at], ranges[at], 0.4))
            };
            if !shrunk(self, ranges) && !shaved && self.shaving.is_due() {
                shaved = true;
                let mut variables = self.candidates(system, ranges);
                variables.truncate(MOST_SHAVED);
                let possible = self.shave(system, ranges, &variables);
                self.shaving.record(!possible || shrunk(self, ranges));
                if !possible {
                    return false;
                }
            }
            if !shrunk(self, ranges) || !self.meter.spend(0) {
                break;
            }
        }
        true
    }

    /// Bounds the objective and each variable by a linear programme over the rows' affine forms.
    fn relax(&mut self, system: &System, ranges: &mut [Interval], bound: &mut f64) -> bool {
        let Search { survey, simplex, .. } = self;
        self.relaxed = None;
        let is_useful = |&place: &usize| {
            let (form, sense) = (&survey.residuals[place], survey.sense(system, place));
            let restricts = place == OBJECTIVE || sense == Sense::Equal || sense.is_inequality();
            restricts && form.error < 0.999 * form.radius && (1e-290..1e290).contains(&form.radius)
        };
        let places: Vec<usize> = (0..survey.rows.len()).filter(is_useful).take(MOST_ROWS).collect();
        if places.is_empty() {
            return true;
        }
        // A symbol for an error needs a column only if two rows share it.
        let (mut columns, mut symbols) = (vec![0; survey.affine.symbols()], Vec::new());
        for &(symbol, _) in places.iter().flat_map(|&place| survey.affine.terms(&survey.residuals[place])) {
            columns[symbol as usize] += 1;
        }
        for (symbol, column) in columns.iter_mut().enumerate() {
            let is_kept = *column > usize::from(symbol >= ranges.len());
            *column = if is_kept { symbols.len() } else { usize::MAX };
            symbols.extend(is_kept.then_some(symbol));
        }
        if symbols.is_empty() {
            return true;
        }
        simplex.reset(symbols.len());
        let mut objective = None;
        for &place in &places {
            let form = &survey.residuals[place];
            let terms = survey.affine.terms(form).iter().map(|term| (columns[term.0 as usize], term.1));
            let private = terms.clone().filter(|term| term.0 == usize::MAX);
            let error = private.fold(form.error, |error, term| (error + term.1.abs()).next_up());
            let offset = Interval::point(form.centre) + Interval::new(-error, error);
            let target = match survey.sense(system, place) {
                Sense::Equal => Interval::ZERO,
                _ => Interval::new(f64::NEG_INFINITY, if place == OBJECTIVE { self.ceiling } else { 0.0 }),
            };
            // A power of two, so that scaling is exact.
            let size = 2.0 * f64::from_bits(form.radius.to_bits() & (0x7ff << 52));
            let range = ((target - offset) * Interval::point(1.0 / size)).meet(Interval::new(-1.0, 1.0));
            if range.is_empty() {
                return false;
            }
            let shared = terms.filter(|term| term.0 != usize::MAX).map(|term| (term.0, term.1 / size));
            let row = simplex.add_row(shared, range);
            objective = objective.or((place == OBJECTIVE).then_some((row, size, offset)));
        }
        let variables = &symbols[..symbols.partition_point(|&symbol| symbol < ranges.len())];
        let at = |range: Interval, symbol: Interval| {
            Interval::point(range.ball().0) + Interval::point(range.ball().1) * symbol
        };
        // An end that some feasible point has reached cannot be moved.
        let mut settled = vec![[variables.len() > MOST_BOUNDED; 2]; variables.len()];
        let mut least = |simplex: &mut Simplex, variable: usize, end: usize| {
            if settled.get(variable).is_some_and(|ends| ends[end]) {
                return Some(f64::NEG_INFINITY);
            }
            let least = simplex.least(variable, [1.0, -1.0][end]);
            for (ends, &x) in settled.iter_mut().zip(&simplex.point).filter(|_| simplex.is_feasible) {
                *ends = [ends[0] || x < -0.95, ends[1] || x > 0.95];
            }
            self.meter.spend(std::mem::take(&mut simplex.work));
            least
        };
        if let Some((row, size, offset)) = objective {
            let Some(least) = least(simplex, row, 0) else { return false };
            *bound = bound.max((Interval::new(least, 1.0) * Interval::point(size) + offset).lo);
            let mut point: Vec<f64> = ranges.iter().map(|range| range.mid()).collect();
            for (&variable, &x) in variables.iter().zip(&simplex.point).filter(|pair| pair.1.is_finite()) {
                point[variable] = ranges[variable].clamp(at(ranges[variable], Interval::point(x)).mid());
            }
            self.relaxed = Some(point);
        }
        for (column, end) in (0..2).flat_map(|end| (0..variables.len()).map(move |column| (column, end))) {
            let Some(least) = least(simplex, column, end) else { return false };
            let allowed = Interval::new(least, f64::INFINITY);
            simplex.bounds[column] = simplex.bounds[column].meet(if end == 0 { allowed } else { -allowed });
            if simplex.bounds[column].is_empty() {
                return false;
            }
        }
        variables.iter().zip(&simplex.bounds).all(|(&variable, &symbol)| {
            ranges[variable] = self.space.variables[variable].fit(ranges[variable].meet(at(ranges[variable], symbol)));
            !ranges[variable].is_empty()
        })
    }

    /// Moves a variable to an end of its range, if that harms neither the objective nor any row.
    fn follow_slopes(&mut self, system: &System, ranges: &mut [Interval]) {
        let survey = &self.survey;
        let is_smooth = (0..survey.rows.len()).all(|place| survey.is_continuous(system, place));
        if !self.is_optimizing || !survey.is_continuous(system, OBJECTIVE) {
            return;
        }
        self.differentiate(system);
        let survey = &self.survey;
        let mut is_live = vec![false; ranges.len()];
        survey.live.iter().for_each(|&variable| is_live[variable] = true);
        for &variable in survey.relevant.iter().filter(|&&variable| is_smooth || !is_live[variable]) {
            let mut slopes = survey.slopes(OBJECTIVE)[variable];
            for place in survey.pending().filter(|_| is_live[variable]) {
                let slope = survey.slopes(place)[variable];
                slopes =
                    slopes.hull(if survey.sense(system, place).is_inequality() { slope } else { slope.hull(-slope) });
            }
            let end = if slopes.lo >= 0.0 { ranges[variable].lo } else { ranges[variable].hi };
            if (slopes.lo >= 0.0 || slopes.hi <= 0.0) && end.is_finite() {
                ranges[variable] = Interval::point(end);
            }
        }
    }
}
