//! Makes a programme's relaxation tighter without changing its solutions.

use dashu_ratio::RBig;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Affine, Column, FEW_ROWS, Guard, Programme, Purpose, Sign};
use crate::interval::Interval;
use crate::judge::certificate::{Form, Scalar};

/// A range that is wider than this, in steps of the first coefficient, would drown its row in rounding.
const WIDEST: f64 = 1e6;

/// A comparison of a form with 0.
#[derive(Clone)]
pub struct Test {
    /// It has the sign where the comparison holds.
    pub gap: Affine,
    pub sign: Sign,
    /// The first of its two constraints: for where it holds, and for where it does not.
    pub constraint: usize,
}

impl Test {
    fn is_exact(&self) -> bool {
        let numbers = self.gap.terms.iter().map(|term| &term.1).chain([&self.gap.constant]);
        self.gap.is_finite() && numbers.into_iter().all(|number| number.doubt() == 0.0)
    }

    /// Among tests of the same terms, one implies all that come later in this order.
    fn place(&self) -> impl Ord + use<> {
        (-self.gap.constant.exact(), self.sign != Sign::Negative)
    }
}

impl Programme {
    /// The truth of both of two comparisons, if they are of the same terms. It then needs no column of its own.
    pub(super) fn both_in_order(&self, a: Guard, b: Guard) -> Option<Affine> {
        let [first, second] = [a, b].map(|guard| self.tested.get(&guard.column).filter(|test| test.is_exact()));
        let (first, second) = first.zip(second).filter(|(a, b)| a.gap.key().0 == b.gap.key().0)?;
        let (narrow, wide) = if first.place() <= second.place() { (a, b) } else { (b, a) };
        let truth = match (narrow.truth, wide.truth) {
            (true, true) => self.truth(narrow.column),
            (true, false) => Affine::constant(0.0),
            (false, true) => self.truth(wide.column) - self.truth(narrow.column),
            (false, false) => Affine::constant(1.0) - self.truth(wide.column),
        };
        Some(truth.within(Interval::EITHER).merged())
    }

    fn truth(&self, column: usize) -> Affine {
        Affine::column(column as u32, self.columns[column].range)
    }

    /// For when every row is written.
    pub fn tighten(&mut self) {
        if self.is_convex() {
            return;
        }
        let mut ladders = FxHashMap::<_, Vec<(usize, Test)>>::default();
        for (&column, test) in self.tested.iter().filter(|own| own.1.is_exact()) {
            ladders.entry(test.gap.key().0).or_default().push((column, test.clone()));
        }
        let mut ladders: Vec<_> = ladders.into_values().filter(|rungs| rungs.len() > 1).collect();
        ladders.iter_mut().for_each(|rungs| rungs.sort_by_cached_key(|rung| rung.1.place()));
        ladders.sort_by_key(|rungs| rungs[0].0);
        ladders.iter().for_each(|rungs| self.order(rungs));
        self.take_bounds();
    }

    /// Says that each comparison of some terms implies the next, and that the terms lie in the band between the last
    /// that fails and the first that holds. That is the convex hull, where a big-M for each comparison is far from it.
    fn order(&mut self, rungs: &[(usize, Test)]) {
        let gap = &rungs[0].1.gap;
        let terms = (gap.clone() - gap.constant.clone().into()).merged();
        self.origin = self.constraints[rungs[0].1.constraint].origin;
        let mut truths = vec![Affine::constant(0.0)];
        truths.extend(rungs.iter().map(|rung| self.truth(rung.0)).chain([Affine::constant(1.0)]));
        let bands: Vec<Affine> = truths.windows(2).map(|pair| pair[1].clone() - pair[0].clone()).collect();
        bands[1..rungs.len()].iter().for_each(|band| self.require(-band.clone(), Sign::AtMostZero));
        let ends = |side: usize| rungs.iter().map(move |rung| rung.1.constraint + side);
        for (side, sign, far) in [(0, 1.0, terms.range.hi), (1, -1.0, -terms.range.lo)] {
            if far.abs() > WIDEST * terms.terms[0].1.float().abs() {
                continue;
            }
            let mut limits: Vec<Scalar> = ends(side).map(|at| -&self.constraints[at].row.gap.constant).collect();
            limits.insert(if side == 0 { rungs.len() } else { 0 }, Scalar::binary(far));
            let within = bands.iter().zip(&limits).map(|(band, limit)| band.clone().times(limit));
            self.require(within.fold(terms.clone() * sign, |gap, limit| gap - limit), Sign::AtMostZero);
            ends(side).for_each(|at| self.constraints[at].purpose = Purpose::Implied);
        }
    }

    /// Turns each row that only bounds a real column into that bound.
    fn take_bounds(&mut self) {
        let mut is_kept: Vec<bool> = self.columns.iter().map(|column| column.whole).collect();
        self.constraints.iter().filter_map(|own| own.maximum()).for_each(|column| is_kept[column] = true);
        self.tested.clear();
        self.constraints.retain(|constraint| {
            let (row, is_plain) = (&constraint.row, constraint.guard.is_none());
            let ([(column, by)], Sign::AtMostZero) = (&row.gap.terms[..], row.sign) else { return true };
            let (end, side) = (-&(&row.gap.constant / by), usize::from(!by.is_negative()));
            let ends = &mut self.columns[*column as usize].ends;
            let is_beyond = |at: usize| ends[at].is_finite() && (end.exact() < ends[at].exact()) == (at == 0);
            if !is_plain || is_kept[*column as usize] || end.doubt() > 0.0 || !end.is_finite() || is_beyond(1 - side) {
                return true;
            } else if !is_beyond(side) {
                ends[side] = end;
            }
            false
        });
        for column in &mut self.columns {
            let range = column.range.meet(column.ends[0].enclosure().hull(column.ends[1].enclosure()));
            column.range = if range.is_empty() { column.range } else { range };
        }
    }

    /// The same without the rows that keep a maximum down, where nothing gains from its being higher. The least value
    /// is the same, and a convex model needs no whole numbers.
    pub(super) fn without_caps(&self, objective: &Form) -> Programme {
        let mut is_pulled = vec![false; self.columns.len()];
        objective.floats().for_each(|(column, by)| is_pulled[column] |= by < 0.0);
        let (mut caps, others): (Vec<_>, Vec<_>) = self.constraints.iter().partition(|own| own.is_cap());
        // A maximum comes after its operands, so its own fate is known before it pulls on them.
        caps.sort_by_key(|cap| std::cmp::Reverse(cap.maximum()));
        for own in others.into_iter().chain(caps) {
            let maximum = own.maximum();
            if !own.is_cap() || maximum.is_some_and(|column| is_pulled[column]) {
                let terms = own.row.gap.floats().filter(|term| Some(term.0) != maximum);
                terms.for_each(|(column, by)| is_pulled[column] |= by < 0.0 || own.row.sign == Sign::Zero);
            }
        }
        let mut programme = self.clone();
        programme.constraints.retain(|own| !own.is_cap() || own.maximum().is_some_and(|column| is_pulled[column]));
        programme
    }

    /// The plain linear programme with the same least value, for a large one whose only whole columns choose between
    /// the operands of maxima that nothing pulls up, as in a sum of absolute errors.
    pub(super) fn convex_core(&self, objective: &Form) -> Option<Programme> {
        let caps = self.constraints.iter().filter(|own| own.is_cap());
        let guards: FxHashSet<usize> = caps.filter_map(|own| Some(own.guard?.column)).collect();
        let wholes = self.columns.iter().filter(|column| column.whole).count();
        if self.constraints.len() < FEW_ROWS || wholes == 0 || wholes > guards.len() {
            return None;
        }
        let mut core = Some(self.without_caps(objective)).filter(|core| !core.has_conditions())?;
        let forms = core.constraints.iter().map(|own| &own.row.gap).chain([objective]);
        if forms.flat_map(Form::floats).any(|term| guards.contains(&term.0)) {
            return None;
        }
        let fixed =
            Column { ends: [0.0; 2].map(Scalar::binary), range: Interval::ZERO, whole: false, is_stepped: false };
        guards.into_iter().for_each(|column| core.columns[column] = fixed.clone());
        Some(core)
    }

    /// A point of the core, with each maximum down at the greater of its operands.
    pub(super) fn with_maxima(&self, point: &[RBig]) -> Vec<RBig> {
        let mut point = point.to_vec();
        for (column, forms) in self.derived.iter().filter(|own| own.1.len() > 1) {
            point[*column] = forms.iter().map(|form| form.exactly_at(&point)).max().unwrap_or_default();
        }
        point
    }
}
