//! Branch and bound for the least value of the objective. The box with the lowest bound is taken first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::best::Incumbent;
use super::prune::{Region, Search};
use super::space::{SMALL, Space};
use super::system::OBJECTIVE;
use super::{Problem, Verdict};
use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::judge::tolerance::{CANCELLATION, DIGITS, FEW_FLOATS};

/// The share of the work that the local method may take.
const LOCAL_SHARE: f64 = 0.15;
const LONGEST_DIVE: usize = 80;

struct Waiting(Region);

impl Ord for Waiting {
    fn cmp(&self, other: &Waiting) -> Ordering {
        other.0.bound.total_cmp(&self.0.bound).then(other.0.depth.cmp(&self.0.depth))
    }
}

impl PartialOrd for Waiting {
    fn partial_cmp(&self, other: &Waiting) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Waiting {
    fn eq(&self, other: &Waiting) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Waiting {}

/// What a search for the least value came to.
pub struct Outcome {
    pub verdict: Verdict,
    pub bound: f64,
    /// The best solution and its value.
    pub best: Option<(f64, Vec<f64>)>,
    pub attained: bool,
    pub blur: f64,
    /// The hull of the boxes that may hold a better one.
    pub open: Vec<Interval>,
    pub exhausted: bool,
    pub spent: f64,
    pub stop: Option<Stop>,
}

struct Tree<'a> {
    search: Search<'a>,
    incumbent: Incumbent,
    waiting: BinaryHeap<Waiting>,
    /// The boxes that could be neither closed nor split.
    stuck: Vec<Region>,
    /// The least bound of the boxes that were closed.
    floor: f64,
    is_unbounded: bool,
    /// Whether a box was left out because the model overflows there.
    overflowed: bool,
}

pub fn least(space: &Space, problem: &Problem) -> Outcome {
    let mut search = Search::new(space, problem);
    search.is_optimizing = true;
    let (waiting, mut incumbent) = ([Waiting(search.whole())].into(), Incumbent::default());
    if search.meter.spend(0) {
        incumbent.offer(&mut search, &space.system, space.variables.iter().map(|variable| variable.start).collect());
    }
    let (stuck, floor) = (Vec::new(), f64::INFINITY);
    let mut tree = Tree { search, incumbent, waiting, stuck, floor, is_unbounded: false, overflowed: false };
    tree.explore();
    tree.incumbent.polish(&mut tree.search);
    let (verdict, bound) = tree.verdict();
    let Tree { mut search, incumbent: Incumbent { best, .. }, waiting, stuck, .. } = tree;
    let exhausted = verdict == Verdict::Open && !search.meter.spend(0);
    let open = waiting.into_iter().map(|waiting| waiting.0).chain(stuck).map(|region| region.ranges);
    let open = open.reduce(|a, b| a.iter().zip(b).map(|(a, b)| a.hull(b)).collect());
    Outcome {
        verdict,
        bound,
        attained: best.as_ref().is_some_and(|best| !search.is_approach(&best.system, &best.point)),
        blur: best.as_ref().map_or(0.0, |best| best.blur),
        best: best.map(|best| (best.value, best.point)),
        open: open.unwrap_or_else(|| space.domain.clone()),
        exhausted,
        spent: search.meter.spent,
        stop: search.meter.stop,
    }
}

impl Tree<'_> {
    fn explore(&mut self) {
        let (mut bytes, mut boxes, mut enough) = (0_usize, 0_usize, usize::MAX);
        let mut dive: Option<(Region, usize)> = None;
        while !self.is_unbounded && boxes < enough && self.search.meter.afford(bytes) {
            let Some((mut region, dived)) = dive.take().or_else(|| Some((self.waiting.pop()?.0, 0))) else { break };
            bytes = bytes.saturating_sub(region.bytes());
            if self.closes(&region) {
                continue;
            }
            boxes += 1;
            if boxes.is_power_of_two() && boxes > 2 {
                self.incumbent.clear(&mut self.search);
            }
            // Once the gap is small, or cannot be closed, a little more work will do.
            let is_stuck = self.stuck.last().is_some_and(|stuck| stuck.bound <= region.bound);
            if is_stuck && self.incumbent.best.is_some() || dived == 0 && self.incumbent.is_near(region.bound) {
                enough = enough.min(2 * boxes + 1000);
            }
            self.is_unbounded = region.bound == f64::NEG_INFINITY && self.has_run_away();
            if !self.search.prune(&mut region) || self.closes(&region) {
                continue;
            }
            let mut parts = self.examine(region);
            bytes += parts.iter().map(Region::bytes).sum::<usize>();
            dive = self.next_part(&parts, dived).map(|at| (parts.swap_remove(at), dived + 1));
            self.waiting.extend(parts.into_iter().map(Waiting));
        }
        self.waiting.extend(dive.map(|dive| Waiting(dive.0)));
    }

    /// The part to follow down at once: one with a pole, or until there is a solution to prune by, the one
    /// nearest to the start.
    fn next_part(&mut self, parts: &[Region], dived: usize) -> Option<usize> {
        let search = &mut self.search;
        let may_fall = dived < 2 * LONGEST_DIVE * search.space.variables.len();
        let pole = parts.iter().position(|Region { system, ranges, bound, .. }| {
            may_fall && *bound == f64::NEG_INFINITY && search.look(system, ranges) && search.diverges(system, true)
        });
        let starts = || search.space.variables.iter().map(|variable| variable.start);
        let held = |part: &Region| starts().zip(&part.ranges).filter(|(x, range)| range.contains(*x)).count();
        let nearest = (0..parts.len()).rev().max_by_key(|&at| held(&parts[at]));
        pole.or(nearest.filter(|_| self.incumbent.best.is_none() && dived < LONGEST_DIVE))
    }

    fn closes(&mut self, region: &Region) -> bool {
        self.incumbent.closes(&self.search, region).inspect(|&bound| self.floor = self.floor.min(bound)).is_some()
    }

    /// Looks for a better solution in a region that was just pruned, and returns what is left of it.
    fn examine(&mut self, region: Region) -> Vec<Region> {
        let (search, Region { system, ranges, .. }) = (&mut self.search, &region);
        let (space, survey) = (search.space, &search.survey);
        let (live, relevant) = (survey.live.clone(), survey.relevant.clone());
        if survey.pending().is_empty() && survey.sides(system, OBJECTIVE)[0].defined && search.diverges(system, false) {
            self.is_unbounded = true;
            return Vec::new();
        }
        let is_small = !live.is_empty() && live.iter().all(|&at| space.is_small(at, ranges[at]));
        let is_square = is_small && survey.equations(system).len() >= live.len();
        let is_speck = is_square && live.len() == relevant.len() && survey.is_flat(system, ranges.len());
        let (is_beyond, has_pole) = (search.is_beyond_floats(ranges), search.diverges(system, true));
        let is_narrow = |&at: &usize| ranges[at].width() <= space.floor().max(FEW_FLOATS * ranges[at].mignitude());
        if has_pole && relevant.iter().all(is_narrow) && self.falls_in(&region, &relevant) {
            self.is_unbounded = true;
            return Vec::new();
        }
        let search = &mut self.search;
        let parts = if is_speck || is_beyond { Vec::new() } else { search.branch(&region) };
        self.try_points(&region, &relevant, parts.is_empty() && !is_beyond);
        if self.closes(&region) {
            return Vec::new();
        } else if !parts.is_empty() {
            return parts;
        }
        if is_beyond && self.incumbent.is_near(region.bound) {
            self.floor = self.floor.min(region.bound);
        } else if is_beyond {
            self.overflowed = true;
        } else if !(has_pole && self.is_past_pole(&region, &relevant) || is_square && self.is_excluded(&region, &live))
        {
            self.settle(region, &live, &relevant);
        }
        Vec::new()
    }

    /// Offers some points of a region, and runs the local method if that is due. It is if the region is a leaf.
    fn try_points(&mut self, region: &Region, relevant: &[usize], is_leaf: bool) {
        let Tree { search, incumbent, .. } = self;
        let (space, relaxed) = (search.space, search.relaxed.take());
        let point = |pick: &dyn Fn(usize, Interval) -> f64| {
            let mut point = search.member(&region.ranges, |at, _| space.variables[at].start);
            for &at in relevant {
                let range = region.ranges[at];
                let x = if range.is_bounded() { pick(at, range) } else { range.cut() };
                point[at] = space.variables[at].nearest(x);
            }
            point
        };
        let middle = point(&|_, range| range.mid());
        let mut points = vec![middle.clone()];
        points.extend(relaxed.map(|relaxed| point(&|at, range| range.clamp(relaxed[at]))));
        if is_leaf {
            points.extend([point(&|_, range| range.lo), point(&|_, range| range.hi)]);
        }
        let gains = points.into_iter().map(|point| incumbent.offer(search, &region.system, point));
        let improved = gains.filter(|&gained| gained).count() > 0;
        if region.depth == 0 && incumbent.closes(search, region).is_none() {
            let start = search.member(&region.ranges, |at, _| space.variables[at].start);
            incumbent.descend(search, region, start);
        }
        let allowed = 3e4 + search.meter.spent * if improved { 0.5 } else { LOCAL_SHARE };
        let is_due = incumbent.local_work <= allowed || is_leaf && self.stuck.len() < 100;
        if is_due && incumbent.closes(search, region).is_none() {
            let start = incumbent.best.as_ref().filter(|_| improved).map_or(middle, |best| best.point.clone());
            incumbent.descend(search, region, start);
        }
    }

    /// Whether a narrow box with a pole has a solution on the falling side. The survey is left as it was.
    fn falls_in(&mut self, region: &Region, relevant: &[usize]) -> bool {
        let (search, Region { system, ranges, .. }) = (&mut self.search, region);
        let low = search.ceiling.min(0.0).max(-1e6 * search.space.largest);
        let picks: [fn(Interval) -> f64; 3] = [|range| range.lo, |range| range.hi, Interval::mid];
        let is_beside = self.incumbent.distance(search, ranges, relevant).1 < 1e-13;
        let falls = is_beside
            || picks.iter().any(|pick| {
                let point = search.member(ranges, |_, range| pick(range));
                search.value(system, &point).is_some_and(|value| value < low) && search.is_root(system, &point)
            });
        let middle = search.member(ranges, |_, range| range.mid());
        let is_pole = |search: &mut Search| {
            !search.space.is_whole() || {
                let ends = [search.member(ranges, |_, x| x.lo), middle, search.member(ranges, |_, x| x.hi)];
                ends.iter().any(|point| search.verifier.confirms_pole(search.space.solution(point, Vec::new(), 0.0)))
            }
        };
        search.look(system, ranges);
        falls && is_pole(search)
    }

    /// Whether a box of a few floats only seems to hold the falling side of a pole, as rounding has widened
    /// an end that lies on the pole.
    fn is_past_pole(&mut self, region: &Region, relevant: &[usize]) -> bool {
        let is_few = matches!(*relevant, [only] if !region.ranges[only].contains(0.0));
        let ends = [self.search.member(&region.ranges, |_, x| x.lo), self.search.member(&region.ranges, |_, x| x.hi)];
        let values = ends.map(|point| self.search.value(&region.system, &point));
        is_few && values.iter().flatten().all(|&value| value > self.search.ceiling.max(0.0))
    }

    /// Whether the one root in a region lies on the edge of a strict inequality.
    fn is_excluded(&mut self, region: &Region, live: &[usize]) -> bool {
        self.search.isolate(&region.system, &region.ranges, live).is_some_and(|proof| !proof.holds)
    }

    /// Deals with a region that cannot be split. It may be part of the blur round a multiple root.
    fn settle(&mut self, region: Region, live: &[usize], relevant: &[usize]) {
        let (search, incumbent, Region { system, ranges, .. }) = (&mut self.search, &mut self.incumbent, &region);
        let is_beside =
            |incumbent: &Incumbent, search: &Search| incumbent.distance(search, ranges, relevant).1 <= SMALL;
        let mut is_blurred =
            incumbent.best.as_ref().is_some_and(|best| best.blur > 0.0) && is_beside(incumbent, search);
        if !is_blurred && !search.is_gap(system, ranges) {
            let has_equations = !search.survey.equations(system).is_empty();
            if let Some(point) = search.blurred_root(system, ranges, live) {
                incumbent.accept(search, system, point, 0.0);
                is_blurred = has_equations && is_beside(incumbent, search);
            }
        }
        let length = incumbent.distance(search, ranges, relevant).0;
        if let Some(best) = incumbent.best.as_mut().filter(|_| is_blurred && region.bound.is_finite()) {
            (best.blur, self.floor) = (best.blur.max(length), self.floor.min(region.bound));
        } else if !self.closes(&region) && !self.is_pinched(&region, relevant) {
            self.stuck.push(region);
        }
    }

    /// Whether a box of a few floats, with a level objective, lies on the edge of a strict inequality. A solution in it
    /// would have like ones beside it, unless a closed row meets that very edge, and then there is none.
    fn is_pinched(&mut self, region: &Region, relevant: &[usize]) -> bool {
        let (search, Region { system, ranges, .. }) = (&mut self.search, region);
        let is_few =
            |&at: &usize| ranges[at].width() <= search.space.floor().max(CANCELLATION * ranges[at].mignitude());
        relevant.iter().all(is_few) && search.look(system, ranges) && {
            let (survey, objective) = (&search.survey, search.survey.sides(system, OBJECTIVE)[0]);
            objective.continuous
                && objective.range.width() <= DIGITS * objective.range.mignitude()
                && survey.pending().all(|place| survey.is_continuous(system, place))
                && survey.pending().any(|place| survey.sense(system, place).is_strict())
        }
    }

    /// Whether a solution is known that is beyond all measure, both in its place and in its value.
    fn has_run_away(&self) -> bool {
        let (largest, best) = (self.search.space.largest, self.incumbent.best.as_ref());
        // A high power overflows long before its base is as large.
        let far = if self.search.ceiling < -1e150 * largest { 1e20 } else { 1e100 } * largest;
        self.search.ceiling < -1e100 * largest && best.is_some_and(|best| best.point.iter().any(|x| x.abs() > far))
    }

    fn verdict(&self) -> (Verdict, f64) {
        let open = self.waiting.peek().map(|waiting| &waiting.0).into_iter().chain(&self.stuck);
        let lowest = open.map(|region| region.bound).reduce(f64::min);
        let is_far = |x: &f64| self.overflowed && x.abs() > 1e15 * self.search.space.largest;
        match (&self.incumbent.best, lowest) {
            _ if self.is_unbounded || self.overflowed && self.has_run_away() => (Verdict::Unbounded, f64::NEG_INFINITY),
            (None, None) => (Verdict::Infeasible, f64::INFINITY),
            (None, Some(lowest)) => (Verdict::Open, lowest),
            (Some(best), _) if best.point.iter().any(is_far) => (Verdict::Open, f64::NEG_INFINITY),
            (Some(best), _) => {
                let lowest = lowest.unwrap_or(f64::INFINITY).min(best.value);
                let verdict = if self.incumbent.is_near(lowest) { Verdict::Proved } else { Verdict::Open };
                (verdict, lowest.min(self.floor))
            }
        }
    }
}
