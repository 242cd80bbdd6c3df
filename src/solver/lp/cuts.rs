//! Mixed-integer rounding cuts from sums of a few rows, as Marchand and Wolsey separate them. They include the covers
//! of knapsacks and flows, and the inequalities of lot sizing. Each is worked out in intervals, so it is safe.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Programme;
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::certificate::{Form, Row, Scalar, Sign};

/// How many rows may be summed.
const MOST_SUMMED: usize = 7;
/// How many divisors are tried for one sum.
const MOST_DIVISORS: usize = 8;
/// A cut must lie this far from the point, in the columns' units.
const LEAST_DEPTH: f64 = 1e-3;
/// A coefficient that is smaller beside the largest would trouble the solver.
const LEAST_SHARE: f64 = 1e-6;
/// A value this near to a bound, in its unit, is at it.
const NEAR: f64 = 1e-6;

/// A quantity that is not negative at any solution.
#[derive(Clone, Copy)]
enum Room {
    /// Between a column and its lower bound, or its upper one.
    Column(usize, bool),
    /// What a row lacks of its limit.
    Row(usize),
}

/// A multiple of a room, which has this value at the point.
struct Term {
    room: Room,
    by: Interval,
    value: f64,
    is_whole: bool,
}

/// Multiples of columns and of the rooms of rows, and a constant.
#[derive(Clone)]
struct Sum {
    columns: FxHashMap<usize, Interval>,
    rows: Vec<(usize, Interval)>,
    constant: Interval,
}

impl Sum {
    fn new() -> Sum {
        Sum { columns: FxHashMap::default(), rows: Vec::new(), constant: Interval::ZERO }
    }

    fn add_column(&mut self, column: usize, by: Interval) {
        let own = self.columns.entry(column).or_insert(Interval::ZERO);
        *own = *own + by;
    }

    fn add_gap(&mut self, gap: &Form, times: Interval) {
        gap.terms.iter().for_each(|(column, by)| self.add_column(*column as usize, by.enclosure() * times));
        self.constant = self.constant + gap.constant.enclosure() * times;
    }

    /// Adds a row with its room, which together are 0.
    fn add_row(&mut self, at: usize, row: &Row, times: f64) {
        self.add_gap(&row.gap, Interval::point(times));
        self.rows.extend((row.sign != Sign::Zero).then_some((at, Interval::point(times))));
    }

    /// Adds the multiple of a row that takes a column out.
    fn eliminate(&mut self, column: usize, at: usize, row: &Row) {
        let by = row.gap.floats().find(|term| term.0 == column).map_or(f64::NAN, |term| term.1);
        self.add_row(at, row, -self.columns[&column].mid() / by);
    }
}

pub struct Separator<'a> {
    programme: &'a Programme,
    rows: &'a [Rc<Row>],
    ranges: &'a [Interval],
    units: &'a [f64],
    point: &'a [f64],
    /// By row: its room at the point, and the largest of its coefficients.
    rooms: Vec<[f64; 2]>,
    /// By real column: the rows that it is in.
    readers: Vec<Vec<usize>>,
    /// By real column: how far it is from its nearest bound, and the row if that bound moves with a whole column.
    nearest: Vec<(f64, Option<usize>)>,
    /// By real column: a row that bounds it from above by a whole column, where that has a fraction.
    switches: Vec<Option<usize>>,
    /// How many terms have been read.
    pub work: usize,
}

impl<'a> Separator<'a> {
    pub fn new(
        programme: &'a Programme,
        rows: &'a [Rc<Row>],
        ranges: &'a [Interval],
        units: &'a [f64],
        point: &'a [f64],
    ) -> Separator<'a> {
        let room = |row: &Rc<Row>| [(-row.gap.at(point)).max(0.0), super::relaxation::largest(&row.gap, units)];
        let rooms: Vec<[f64; 2]> = rows.iter().map(room).collect();
        let distance = |(range, x): (&Interval, &f64)| ((x - range.lo).min(range.hi - x).max(0.0), None);
        let mut nearest: Vec<(f64, Option<usize>)> = ranges.iter().zip(point).map(distance).collect();
        let (mut readers, mut switches) = (vec![Vec::new(); point.len()], vec![None; point.len()]);
        for (at, row) in rows.iter().enumerate() {
            let is_real = |term: &(usize, f64)| !programme.columns[term.0].whole;
            let is_bound = row.gap.terms.len() == 2 && row.gap.floats().filter(is_real).count() == 1;
            for (column, by) in row.gap.floats().filter(is_real) {
                let distance = rooms[at][0] / by.abs();
                let has_fraction =
                    |own: (usize, f64)| own.0 != column && (point[own.0] - point[own.0].round()).abs() > NEAR;
                if is_bound && by > 0.0 && row.gap.floats().any(has_fraction) {
                    switches[column] = Some(at);
                }
                if !is_bound {
                    readers[column].push(at);
                } else if distance <= nearest[column].0 + NEAR * units[column] {
                    nearest[column] = (distance, Some(at));
                }
            }
        }
        Separator { programme, rows, ranges, units, point, rooms, readers, nearest, switches, work: 0 }
    }

    /// The deepest cuts, at most this many.
    pub fn separate(&mut self, most: usize, budget: &Budget) -> Result<Vec<Row>, Stop> {
        let mut cuts = Vec::new();
        for at in 0..self.rows.len() {
            budget.tick(at)?;
            cuts.extend(self.starting_at(at, None));
            for sign in [1.0, -1.0].into_iter().take(1 + usize::from(self.rows[at].sign == Sign::Zero)) {
                if self.rows[at].gap.floats().any(|(column, by)| sign * by > 0.0 && self.switches[column].is_some()) {
                    cuts.extend(self.starting_at(at, Some(sign)));
                }
            }
        }
        cuts.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut seen = FxHashSet::default();
        cuts.retain(|(depth, row)| seen.insert(((*depth as f32).to_bits(), row.gap.terms[0].0, row.gap.terms.len())));
        Ok(cuts.into_iter().take(most).map(|cut| cut.1).collect())
    }

    /// Starts from a row, and takes out the real columns that are furthest from their bounds until there is a cut.
    /// With the sign of a `flow`, what is switched on is measured from its switch, and only what flows out is followed.
    fn starting_at(&mut self, first: usize, flow: Option<f64>) -> Option<(f64, Row)> {
        let is_tight = |at: usize| self.rooms[at][0] <= 0.1 * self.rooms[at][1];
        let (mut sum, mut used) = (Sum::new(), vec![first]);
        sum.add_row(first, self.rows.get(first).filter(|_| is_tight(first))?, 1.0);
        loop {
            self.work += 10 * sum.columns.len();
            let signs = if sum.rows.is_empty() || used.len() > 1 { &[1.0, -1.0][..] } else { &[1.0] };
            let signs = if flow.is_some() { flow.as_slice() } else { signs };
            let (terms, constant) = self.in_rooms(&sum, flow.is_some())?;
            let cuts = signs.iter().filter_map(|&sign| self.round(&terms, constant, sign));
            if let Some(cut) = cuts.max_by(|a, b| a.0.total_cmp(&b.0)) {
                return Some(cut);
            } else if used.len() == MOST_SUMMED || sum.columns.len() > 500 {
                return None;
            }
            let choice = |(&column, by): (&usize, &Interval)| {
                let is_inside = self.nearest[column].0 > NEAR * self.units[column] && by.mignitude() > 1e-9;
                let is_inside = is_inside && flow.is_none_or(|sign| sign * by.mid() < 0.0);
                let rows = self.readers[column].iter().filter(|&at| is_inside && !used.contains(at) && is_tight(*at));
                let row = rows.min_by_key(|&&at| (self.rooms[at][0] > NEAR, self.rows[at].gap.terms.len()))?;
                Some((self.nearest[column].0 * by.magnitude(), column, *row))
            };
            let (_, column, row) = sum.columns.iter().filter_map(choice).max_by(|a, b| a.0.total_cmp(&b.0))?;
            sum.eliminate(column, row, &self.rows[row]);
            used.push(row);
        }
    }

    /// A sum as multiples of rooms and a constant. Each column is measured from its nearest bound.
    fn in_rooms(&self, sum: &Sum, is_flow: bool) -> Option<(Vec<Term>, Interval)> {
        let mut own = sum.clone();
        for (&column, _) in sum.columns.iter().filter(|pair| !pair.1.contains(0.0)) {
            let row = self.switches[column].filter(|_| is_flow).or(self.nearest[column].1);
            row.inspect(|&at| own.eliminate(column, at, &self.rows[at]));
        }
        let term =
            |&(at, by): &(usize, Interval)| Term { room: Room::Row(at), by, value: self.rooms[at][0], is_whole: false };
        let (mut terms, mut constant): (Vec<Term>, _) = (own.rows.iter().map(term).collect(), own.constant);
        for (&column, &by) in own.columns.iter().filter(|pair| *pair.1 != Interval::ZERO) {
            let (range, x) = (self.ranges[column], self.point[column]);
            if range.is_point() || (by.contains(0.0) && range.is_bounded()) {
                constant = constant + by * range;
                continue;
            }
            let is_upper = range.hi - x < x - range.lo;
            let end = Some(if is_upper { range.hi } else { range.lo }).filter(|end| end.is_finite())?;
            constant = constant + by * Interval::point(end);
            let (room, is_whole) = (Room::Column(column, is_upper), self.programme.columns[column].whole);
            terms.push(Term { room, by: if is_upper { -by } else { by }, value: (x - end).abs(), is_whole });
        }
        Some((terms, constant))
    }

    /// The deepest rounding of a sum that is 0, times `sign`, and its depth.
    fn round(&self, terms: &[Term], constant: Interval, sign: f64) -> Option<(f64, Row)> {
        let inside = terms.iter().filter(|term| term.is_whole && term.value > NEAR && term.by.mignitude() > 0.0);
        let mut divisors: Vec<f64> = inside.map(|term| term.by.mid().abs()).collect();
        divisors.sort_by(|a, b| b.total_cmp(a));
        divisors.dedup();
        divisors.truncate(MOST_DIVISORS);
        let deepest = |divisors: &[f64]| {
            let depths = divisors.iter().filter_map(|&own| Some((self.depth(terms, constant, sign / own)?, own)));
            depths.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > 0.0).map(|best| best.1)
        };
        let first = deepest(&divisors)?;
        let divisor = deepest(&[8.0, 4.0, 2.0, 1.0].map(|share| first / share))?;
        self.cut(terms, constant, Interval::point(sign / divisor))
    }

    /// How far the rounding of a multiple of a sum is from the point, among the rooms and on floats.
    fn depth(&self, terms: &[Term], constant: Interval, times: f64) -> Option<f64> {
        let limit = -constant.mid() * times;
        let part = Some(limit - limit.floor()).filter(|part| (0.005..0.995).contains(part) && limit.abs() < 1e9)?;
        let (mut excess, mut norm) = (-limit.floor(), 0.0);
        for term in terms {
            let by = term.by.mid() * times;
            let (by, unit) = match term.room {
                _ if term.is_whole => (by.floor() + (by - by.floor() - part).max(0.0) / (1.0 - part), 1.0),
                Room::Column(column, _) => (by.min(0.0) / (1.0 - part), self.units[column]),
                Room::Row(at) => (by.min(0.0) / (1.0 - part), self.rooms[at][1]),
            };
            (excess, norm) = (excess + by * term.value, norm + (by * unit).powi(2));
        }
        Some(excess / norm.sqrt()).filter(|depth| depth.is_finite())
    }

    /// The rounding of a multiple of a sum, in the columns. Rooms are not negative, so a lower coefficient is safe.
    fn cut(&self, terms: &[Term], constant: Interval, times: Interval) -> Option<(f64, Row)> {
        let split = |x: f64| (Interval::point(x.floor()), Interval::point(x) - Interval::point(x.floor()));
        let (floor, part) = split(Some((-constant * times).hi).filter(|limit| limit.is_finite())?);
        let rest = Some(Interval::ONE - part).filter(|rest| rest.lo > 0.0)?;
        let mut sum = Sum { constant: -floor, ..Sum::new() };
        for term in terms {
            let by = Some((term.by * times).lo).filter(|by| by.is_finite())?;
            let by = match split(by) {
                (whole, own) if term.is_whole => whole + Interval::point((own - part).lo.max(0.0)) / rest,
                _ => Interval::point(by.min(0.0)) / rest,
            };
            match (term.room, Interval::point(by.lo)) {
                (_, by) if by == Interval::ZERO => {}
                (Room::Row(at), by) => sum.add_gap(&self.rows[at].gap, -by),
                (Room::Column(column, is_upper), by) => {
                    let (by, end) = if is_upper { (-by, self.ranges[column].hi) } else { (by, self.ranges[column].lo) };
                    sum.add_column(column, by);
                    sum.constant = sum.constant - by * Interval::point(end);
                }
            }
        }
        self.on_floats(sum)
    }

    /// A row for a sum that is at most 0. What its coefficients lose to rounding goes into its constant.
    fn on_floats(&self, sum: Sum) -> Option<(f64, Row)> {
        let size = |column: usize, by: Interval| by.magnitude() * self.units[column];
        let largest = sum.columns.iter().map(|(&column, &by)| size(column, by)).fold(0.0, f64::max);
        let (mut terms, mut constant, mut norm) = (Vec::new(), sum.constant, 0.0);
        for (&column, &by) in &sum.columns {
            let (range, is_small) = (self.ranges[column], size(column, by) < LEAST_SHARE * largest);
            let kept = if is_small {
                0.0
            } else if range.lo.is_finite() {
                by.lo
            } else {
                by.hi
            };
            constant = constant + (by - Interval::point(kept)) * range;
            norm += (kept * self.units[column]).powi(2);
            terms.extend((kept != 0.0).then(|| (column as u32, Scalar::binary(kept))));
        }
        terms.sort_by_key(|term| term.0);
        let gap = Form { terms, constant: Scalar::binary(Some(constant.lo).filter(|own| own.is_finite())?) };
        let depth = gap.at(self.point) / norm.sqrt();
        (depth > LEAST_DEPTH && depth.is_finite()).then_some((depth, Row { gap, sign: Sign::AtMostZero }))
    }
}
