//! Chooses where to split a node, and which of its pieces to try. No proof rests on these choices.

use dashu_ratio::RBig;

use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::judge::certificate::{Form, Sign, nearest};
use crate::solver::lp::propagate::{LARGEST_WHOLE, Propagator};
use crate::solver::lp::{Constraint, Programme};

/// A value this near to a whole number is tried as that number before it is split on.
const NEARLY_WHOLE: f64 = 1e-6;
/// A row that misses by less than this share of its terms seems to hold, unless it is strict.
const NEARLY_MET: f64 = 1e-9;

/// One side of a cut between two whole numbers.
#[derive(Clone, Copy)]
pub struct Split {
    pub column: usize,
    below: f64,
    is_up: bool,
    /// The value that is cut off.
    value: f64,
}

impl Split {
    /// The side that is nearer to a value, of a cut through a range that has several.
    pub fn at(column: usize, value: f64, range: Interval) -> Split {
        let below = value.floor().min(range.hi - 1.0).max(range.lo);
        Split { column, below, is_up: value > below + 0.5, value }
    }

    pub fn other(self) -> Split {
        Split { is_up: !self.is_up, ..self }
    }

    pub fn range(&self) -> Interval {
        match self.is_up {
            true => Interval::new(self.below + 1.0, f64::INFINITY),
            false => Interval::new(f64::NEG_INFINITY, self.below),
        }
    }

    fn distance(&self) -> f64 {
        (self.range().clamp(self.value) - self.value).abs()
    }

    fn is_possible(&self) -> bool {
        self.below.abs() < LARGEST_WHOLE
    }
}

/// A pseudo-cost: the mean rise of the bound for each unit by which a column is pushed.
#[derive(Clone, Copy, Default)]
struct Rate {
    sum: f64,
    count: f64,
}

pub struct Brancher<'a> {
    programme: &'a Programme,
    wholes: Vec<usize>,
    /// By column: the constraints that it guards.
    guarded: Vec<Vec<&'a Constraint>>,
    /// By column: whether it is a term of any row, or of the objective.
    is_read: Vec<bool>,
    /// By column, down and up. The last is over all columns.
    rates: Vec<[Rate; 2]>,
}

impl<'a> Brancher<'a> {
    pub fn new(programme: &'a Programme, objective: &Form) -> Brancher<'a> {
        let count = programme.columns.len();
        let (mut guarded, mut is_read) = (vec![Vec::new(); count], vec![false; count]);
        for constraint in &programme.constraints {
            constraint.guard.inspect(|guard| guarded[guard.column].push(constraint));
        }
        let forms = programme.constraints.iter().map(|constraint| &constraint.row.gap).chain([objective]);
        forms.flat_map(Form::floats).for_each(|(column, _)| is_read[column] = true);
        let wholes = (0..count).filter(|&column| programme.columns[column].whole).collect();
        Brancher { programme, wholes, guarded, is_read, rates: vec![Default::default(); count + 1] }
    }

    fn open(&self, ranges: &[Interval]) -> impl Iterator<Item = usize> {
        self.wholes.iter().copied().filter(|&column| !ranges[column].is_point())
    }

    fn is_guard(&self, column: usize) -> bool {
        !self.guarded[column].is_empty()
    }

    pub fn has_guards(&self) -> bool {
        self.wholes.iter().any(|&column| self.is_guard(column))
    }

    pub fn is_lazy(&self, column: usize) -> bool {
        self.guarded[column].iter().any(|constraint| constraint.is_cap())
    }

    pub fn is_piece(&self, ranges: &[Interval]) -> bool {
        self.open(ranges).next().is_none()
    }

    /// Whether a solution of the relaxation within these ranges is one of the programme.
    pub fn is_solution(&self, point: &[RBig], ranges: &[Interval]) -> bool {
        self.open(ranges).all(|column| !self.is_guard(column) && point[column].is_int())
    }

    /// By how much the rows that a column guards would be missed, if it were 0 and if it were 1.
    fn misses(&self, column: usize, point: &[f64]) -> [f64; 2] {
        let mut misses = [0f64; 2];
        for Constraint { row, guard, .. } in &self.guarded[column] {
            let share = row.gap.at(point) / row.gap.size_at(point).max(f64::MIN_POSITIVE);
            let miss = if row.sign == Sign::Negative { share + NEARLY_MET } else { share - NEARLY_MET };
            let side = usize::from(guard.is_some_and(|guard| guard.truth));
            misses[side] = misses[side].max(miss);
        }
        misses
    }

    pub fn learn(&mut self, split: &Split, rise: f64) {
        if split.distance() > NEARLY_WHOLE && rise.is_finite() {
            for at in [split.column, self.rates.len() - 1] {
                let rate = &mut self.rates[at][usize::from(split.is_up)];
                *rate = Rate { sum: rate.sum + rise.max(0.0) / split.distance(), count: rate.count + 1.0 };
            }
        }
    }

    fn expected_rise(&self, split: Split) -> f64 {
        let [own, all] = [split.column, self.rates.len() - 1].map(|at| self.rates[at][usize::from(split.is_up)]);
        let usual = if all.sum > 0.0 { all.sum / all.count } else { 1.0 };
        split.distance() * if own.count > 0.0 { (own.sum / own.count).max(1e-6 * usual) } else { usual }
    }

    /// The fraction whose two sides promise the greatest rise.
    pub fn fractional(&self, point: &[f64], ranges: &[Interval]) -> Option<Split> {
        let is_fraction = |&column: &usize| (point[column] - point[column].round()).abs() > NEARLY_WHOLE;
        let matters = |&column: &usize| self.is_read[column] || !self.misses(column, point).contains(&0.0);
        let splits = self.open(ranges).filter(is_fraction).filter(matters);
        let splits = splits.map(|column| Split::at(column, point[column], ranges[column])).filter(Split::is_possible);
        let scored = splits.map(|split| (self.expected_rise(split) * self.expected_rise(split.other()), split));
        scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
    }

    /// The condition whose rows are missed by most.
    pub fn broken(&self, point: &[f64], ranges: &[Interval]) -> Option<Split> {
        let scored = self.open(ranges).map(|column| {
            let misses = self.misses(column, point);
            let is_up = if self.is_read[column] { point[column] > 0.5 } else { misses[1] < misses[0] };
            (misses[usize::from(is_up)], Split { column, below: 0.0, is_up, value: f64::from(is_up) })
        });
        scored.filter(|pair| pair.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0)).map(|worst| worst.1)
    }

    /// A column that is not exactly whole.
    pub fn unwhole(&self, point: &[RBig], ranges: &[Interval]) -> Option<Split> {
        let split = |column: usize| {
            let (value, below) = (nearest(&point[column]), nearest(&point[column].floor().into()));
            Split { column, below, is_up: value > below + 0.5, value }
        };
        let splits = self.open(ranges).filter(|&column| !point[column].is_int()).map(split).filter(Split::is_possible);
        splits.max_by(|a, b| a.distance().total_cmp(&b.distance()))
    }

    /// Any column that is not fixed, and a condition if there is one.
    pub fn any(&self, point: &[f64], ranges: &[Interval]) -> Option<Split> {
        let splits = self.open(ranges).map(|column| Split::at(column, point[column].round(), ranges[column]));
        splits.filter(Split::is_possible).min_by_key(|split| !self.is_guard(split.column))
    }

    /// The ranges of a piece near a point. Conditions take their truth there, and the other columns are rounded in turn,
    /// as far as propagation lets them.
    pub fn round(
        &self,
        point: &[f64],
        ranges: &[Interval],
        propagator: &mut Propagator,
    ) -> Result<Option<Vec<Interval>>, Stop> {
        let (mut point, mut ranges) = (point.to_vec(), ranges.to_vec());
        for (column, forms) in &self.programme.derived {
            point[*column] = forms.iter().map(|form| form.at(&point)).fold(f64::NEG_INFINITY, f64::max);
        }
        let mut turns: [Vec<(usize, f64)>; 3] = Default::default();
        for column in self.open(&ranges) {
            let (x, misses) = (point[column], self.misses(column, &point));
            if misses[0] != misses[1] && (misses.contains(&0.0) || !self.is_read[column]) {
                turns[0].push((column, f64::from(misses[1] < misses[0])));
            } else {
                turns[1 + usize::from((x - x.round()).abs() > NEARLY_WHOLE)].push((column, x.round()));
            }
        }
        for batch in [&turns[0][..], &turns[1]].into_iter().chain(turns[2].chunks(1)) {
            let fixed = batch.iter().map(|&(column, x)| (column, Interval::point(ranges[column].clamp(x)))).collect();
            if !propagator.restrict(&mut ranges, fixed)? {
                return Ok(None);
            }
        }
        Ok(self.is_piece(&ranges).then_some(ranges))
    }
}
