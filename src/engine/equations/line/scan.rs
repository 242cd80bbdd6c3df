//! Seeks a goal over one instrument without proof: samples outward from its current value, and closes
//! in on each change of sign. A change at a jump or a pole is no root.

use super::curve::{Curve, Range};
use crate::base::budget::Stop;
use crate::interval::decimal::rounded;
use crate::judge::tolerance::{CANCELLATION, DIGITS, NARROW, NOISE};
use crate::numeric::bracket::Bracket;

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub x: f64,
    pub gap: f64,
}

pub struct Scan<'c, 's, 'a> {
    pub curve: &'c mut Curve<'s, 'a>,
    pub found: Vec<Range>,
    /// The sample with the smallest gap.
    pub closest: Option<Sample>,
    /// The two sides of the first place where the gap changes sign without passing through 0.
    pub jump: Option<[Sample; 2]>,
    /// Whether any two samples differed.
    pub varies: bool,
    /// The sizes of the first gap that was not 0, and of the widest.
    first: f64,
    widest: f64,
    /// Whether it is known that there is no solution.
    is_survey: bool,
}

impl<'c, 's, 'a> Scan<'c, 's, 'a> {
    pub fn new(curve: &'c mut Curve<'s, 'a>) -> Scan<'c, 's, 'a> {
        let (found, closest, jump) = Default::default();
        Scan { curve, found, closest, jump, varies: false, first: 0.0, widest: 0.0, is_survey: false }
    }

    fn is_costly(&self) -> bool {
        self.curve.is_costly()
    }

    pub fn sample(&mut self, x: f64) -> Result<Sample, Stop> {
        let sample = Sample { x, gap: self.curve.gap(x)? };
        if sample.gap.is_finite() {
            self.varies |= self.closest.is_some_and(|closest| closest.gap != sample.gap);
            self.widest = self.widest.max(sample.gap.abs());
            self.first = if self.first > 0.0 { self.first } else { self.widest };
            if self.closest.is_none_or(|closest| sample.gap.abs() < closest.gap.abs())
                && !(self.varies && self.is_noise()?)
            {
                self.closest = Some(sample);
            }
        }
        Ok(sample)
    }

    /// Whether rounding has spoilt the last sample, beside the gaps that the model ordinarily has.
    fn is_noise(&mut self) -> Result<bool, Stop> {
        let Some(row) = self.curve.only_check().filter(|_| self.first > 0.0) else { return Ok(false) };
        let (simulator, mut tape) = (&self.curve.simulator, Vec::new());
        let side = simulator.system.run(row, &simulator.values, &mut tape).expr.root(&tape, 0);
        self.curve.is_noisier_than(NOISE * self.first.max(side.abs()))
    }

    /// Where to sample, nearest first.
    fn grid(&self, start: f64) -> Vec<f64> {
        let (ratio, even, reach) = if self.is_costly() { (2.0, 16, 1e6) } else { (1.1, 256, 1e15) };
        let (lo, hi) = self.curve.domain.hull();
        let mut offset =
            if start == 0.0 { 1.0 } else { start.abs() }.min(hi - lo) * if self.is_costly() { 0.05 } else { 1e-4 };
        let mut grid = vec![0.0, lo, hi];
        while offset > 0.0 && offset < reach * start.abs().max(1.0) {
            grid.extend([start - offset, start + offset]);
            offset *= if grid.len() < 2000 { ratio } else { 1e3 };
        }
        grid.extend((1..even).map(|at| lo + (hi - lo) * at as f64 / even as f64));
        if !self.is_costly() {
            grid.extend((-12..12).flat_map(|power| [10f64.powi(power), -(10f64.powi(power))]));
        }
        grid.retain(|&x| lo <= x && x <= hi && x.is_finite());
        grid.iter_mut().for_each(|x| *x = self.curve.snap(*x));
        grid.sort_by(|a, b| (a - start).abs().total_cmp(&(b - start).abs()).then(b.total_cmp(a)));
        grid.dedup();
        grid.retain(|&x| x != start);
        grid
    }

    /// Samples until it has the nearest solution that it can find, or `all` of them.
    pub fn run(&mut self, all: bool) -> Result<(), Stop> {
        let start = self.curve.snap(self.curve.current);
        let first = self.sample(start)?;
        if self.is_solution(first)? {
            self.add(start)?;
        }
        let mut trails = [[first; 2]; 2];
        for x in self.grid(start) {
            let side = usize::from(x > start);
            let [before, last] = trails[side];
            let is_nearer = |range: &Range| (range.nearest(start) - start).abs() <= (last.x - start).abs();
            if !all && self.found.iter().any(is_nearer) {
                continue;
            }
            let next = self.sample(x)?;
            if !self.is_known(x) && self.is_solution(next)? {
                self.add(x)?;
            }
            self.between(last, next)?;
            if before.x != last.x {
                self.dip(before, last, next)?;
            } else if trails[1 - side][1].x != start {
                self.dip(
                    if trails[1 - side][0].x == start { trails[1 - side][1] } else { trails[1 - side][0] },
                    last,
                    next,
                )?;
            }
            trails[side] = [last, next];
        }
        self.found.sort_by(|a, b| a.inside.total_cmp(&b.inside));
        Ok(())
    }

    /// Samples a goal that is out of reach, for what is in its way.
    pub fn survey(&mut self) -> Result<(), Stop> {
        self.is_survey = true;
        self.run(true)
    }

    fn is_known(&self, x: f64) -> bool {
        let reaches = |range: &Range| {
            let slack = NARROW * x.abs();
            // An end that is not established goes on as far as the samples do.
            range.ends[0].max(f64::MIN) - slack <= x && x <= range.ends[1].min(f64::MAX) + slack
        };
        self.found.iter().any(reaches)
    }

    /// Whether the sample that was just taken meets the goal.
    fn is_solution(&mut self, sample: Sample) -> Result<bool, Stop> {
        let may_hold = match self.curve.equation {
            Some(_) => !self.is_costly() || sample.gap.abs() <= NOISE * self.widest || !self.varies,
            None => sample.gap <= NOISE * self.widest,
        };
        Ok(may_hold && !self.is_survey && !sample.gap.is_nan() && self.curve.holds_here()?)
    }

    fn between(&mut self, mut a: Sample, mut b: Sample) -> Result<(), Stop> {
        if a.gap.is_nan() {
            std::mem::swap(&mut a, &mut b);
        }
        // A root may lie just inside the edge of where the model is defined.
        for _ in 0..if self.is_costly() { 4 } else { 60 } {
            let x = self.curve.snap(a.x / 2.0 + b.x / 2.0);
            if a.gap.is_nan() || !b.gap.is_nan() || x == a.x || x == b.x {
                break;
            }
            let middle = self.sample(x)?;
            *if middle.gap * a.gap > 0.0 { &mut a } else { &mut b } = middle;
        }
        if (a.gap < 0.0 && b.gap >= 0.0 || a.gap > 0.0 && b.gap <= 0.0) && !self.is_known(a.x) && !self.is_known(b.x) {
            self.close_in(a, b)?;
        }
        Ok(())
    }

    fn close_in(&mut self, a: Sample, b: Sample) -> Result<(), Stop> {
        // The gaps are negated, so that one end always meets even a strict inequality.
        let (outer, mut bracket) = (a.gap.abs().max(b.gap.abs()), Bracket::new((a.x, -a.gap), (b.x, -b.gap)));
        for _ in 0..250 {
            let ((lo, hi), middle) = (bracket.hull(), bracket.middle());
            let tries = [bracket.proposal(), middle].map(|x| self.curve.snap(x));
            let Some(x) = tries.into_iter().find(|&x| lo < x && x < hi) else { break };
            if bracket.best().value == 0.0 || hi - lo <= 2.0 * f64::EPSILON * middle.abs() {
                break;
            }
            let gap = self.sample(x)?.gap;
            if gap.is_nan() {
                return Ok(());
            }
            bracket.narrow(x, -gap);
            if self.is_costly() && gap.abs() <= CANCELLATION * outer && self.curve.holds_here()? {
                break;
            }
        }
        let [a, b] = bracket.ends().map(|end| Sample { x: end.x, gap: -end.value });
        for end in if a.gap.abs() < b.gap.abs() { [a, b] } else { [b, a] } {
            let has_shrunk = self.curve.equation.is_none() || end.gap.abs() <= 1e-3 * outer;
            if has_shrunk && self.curve.holds(end.x)? {
                return self.add(end.x);
            }
        }
        let is_pole = a.gap.abs().min(b.gap.abs()) > 1e13;
        let is_abrupt = !self.curve.domain.is_real() || (a.x - b.x).abs() <= DIGITS * a.x.abs().max(1e-30);
        if is_abrupt && (a.gap - b.gap).abs() > NARROW * outer && (is_pole || !self.is_noise()?) {
            self.jump.get_or_insert(if a.x < b.x { [a, b] } else { [b, a] });
        }
        Ok(())
    }

    /// Where the middle sample is the closest of three, follows the dip down by golden sections.
    fn dip(&mut self, mut a: Sample, mut best: Sample, mut b: Sample) -> Result<(), Stop> {
        let sign = best.gap.signum();
        let is_dip = sign * a.gap > sign * best.gap * (1.0 + NARROW) && sign * b.gap >= sign * best.gap;
        if !is_dip || b.gap == best.gap || self.is_known(best.x) || (self.curve.equation.is_none() && sign < 0.0) {
            return Ok(());
        }
        for _ in 0..if self.is_costly() { 16 } else { 70 } {
            if (b.x - best.x).abs() < (a.x - best.x).abs() {
                std::mem::swap(&mut a, &mut b);
            }
            let next = self.sample(self.curve.snap(best.x + 0.382 * (b.x - best.x)))?;
            if sign * next.gap < 0.0 {
                self.between(best, next)?;
                return self.between(next, b);
            }
            if sign * next.gap < sign * best.gap { (a, best) = (best, next) } else { b = next }
        }
        if self.curve.holds(best.x)? { self.add(best.x) } else { Ok(()) }
    }

    /// Takes a solution, with the range around it.
    pub fn add(&mut self, x: f64) -> Result<(), Stop> {
        if self.is_survey || self.is_known(x) || self.curve.move_to(x)? && self.is_noise()? {
            return Ok(());
        }
        let Some(x) = self.curve.refined(x)?.filter(|&x| !self.is_known(x)) else { return Ok(()) };
        let mut range = Range::point(x);
        for (side, direction) in [-1.0, 1.0].into_iter().enumerate() {
            (range.ends[side], range.open[side]) = self.end(x, direction)?;
        }
        let is_point = range.ends[0] == range.ends[1];
        if if is_point { self.curve.spread(x)?.is_some() } else { !self.fades(&range)? } {
            self.found.push(range);
        }
        Ok(())
    }

    /// How far the solutions go on from `x`, and whether that end is open.
    fn end(&mut self, x: f64, direction: f64) -> Result<(f64, bool), Stop> {
        let size = if x.abs() < NARROW { 1.0 } else { x.abs() };
        let (mut inside, mut step) = (x, if self.curve.domain.is_real() { 1e-5 * size } else { 1.0 });
        let mut outside = loop {
            let next = self.curve.snap(x + direction * step);
            if next == inside {
                return Ok((inside, false));
            }
            if step > if self.is_costly() { 1e4 } else { 1e15 } * size.max(1.0) {
                return Ok((f64::NAN, false));
            }
            // Where the model does not converge, the range may well go on.
            match self.curve.sound(next)? {
                None if inside != x => return Ok((f64::NAN, false)),
                None | Some(false) => break next,
                Some(true) => (inside, step) = (next, step * if self.is_costly() { 4.0 } else { 2.0 }),
            }
        };
        if inside == x && self.curve.equation.is_some() {
            return Ok((x, false));
        }
        while (inside - outside).abs() > 1e-14 * inside.abs().max(NOISE * size) {
            let middle = self.curve.snap(inside / 2.0 + outside / 2.0);
            if middle == inside || middle == outside {
                break;
            }
            *if self.curve.holds(middle)? { &mut inside } else { &mut outside } = middle;
        }
        // An end that is a round number but for the search's own error is taken to be that number.
        let round: f64 = if inside.abs() < 1e-18 * size { 0.0 } else { rounded(inside, 9) };
        match (round - inside).abs() <= CANCELLATION * inside.abs().max(NOISE * size) && self.curve.snap(round) == round
        {
            true => Ok((round, !self.curve.holds(round)?)),
            false => Ok((inside, false)),
        }
    }

    /// Whether the range is only where the residual has faded below rounding, as on an asymptote.
    fn fades(&mut self, range: &Range) -> Result<bool, Stop> {
        let Some(row) = self.curve.only_check() else { return Ok(false) };
        for (end, direction) in range.ends.into_iter().zip([-1.0, 1.0]).filter(|end| !end.0.is_nan()) {
            for share in [1e-3, 1e-2, 0.1] {
                let beyond = self.curve.snap(end + direction * share * end.abs().max(1.0));
                let gap = self.curve.gap(beyond)?.abs();
                if beyond == end || gap.is_nan() || gap >= 1e-200 + 10.0 * self.curve.simulator.allowance(row)? {
                    break;
                } else if gap > 0.0 && !self.curve.holds(beyond)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
