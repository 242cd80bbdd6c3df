//! Branch and bound for the least value of the objective. The box with the lowest bound is taken first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::Rc;

use super::prune::{Region, Search};
use super::space::Space;
use super::system::{OBJECTIVE, System};
use super::witness::{points, tidy};
use super::{Problem, Verdict};
use crate::budget::Stop;
use crate::interval::Interval;

/// The relative gap that is aimed at, and the one that is promised.
const AIM: f64 = 1e-9;
pub const PROMISE: f64 = 1e-8;
/// At an optimum of 0 no gap is relatively small. This share of the objective's size will do.
pub const NEGLIGIBLE: f64 = 1e-11;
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

struct Best {
    value: f64,
    point: Vec<f64>,
    system: Rc<System>,
    /// The rounding error of the value.
    noise: f64,
    /// At a multiple root, how far the solution may lie from the point.
    blur: f64,
    is_cleared: bool,
}

struct Descender<'a> {
    search: Search<'a>,
    best: Option<Best>,
    waiting: BinaryHeap<Waiting>,
    /// The boxes that could be neither closed nor split.
    stuck: Vec<Region>,
    /// The least bound of the boxes that were closed.
    floor: f64,
    /// The greatest size that the objective was seen to have, up to 1.
    scale: f64,
    local_work: f64,
    is_unbounded: bool,
    /// A box in which a system is proved to have no solution below a bound.
    cleared: Option<Region>,
    /// Whether a box was left out because the model overflows there.
    overflowed: bool,
}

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

pub fn least(space: &Space, problem: &Problem) -> Outcome {
    let descender = Descender::run(space, problem);
    let (verdict, bound) = descender.verdict();
    let Descender { mut search, best, waiting, stuck, .. } = descender;
    let exhausted = verdict == Verdict::Open && !search.meter.spend(0);
    let open = waiting.into_iter().map(|waiting| waiting.0).chain(stuck).map(|region| region.ranges);
    let open =
        open.reduce(|a, b| a.iter().zip(b).map(|(a, b)| a.hull(b)).collect()).unwrap_or_else(|| space.domain.clone());
    let attained = best.as_ref().is_some_and(|best| !search.is_approach(&best.system, &best.point));
    let (blur, best) = (best.as_ref().map_or(0.0, |best| best.blur), best.map(|best| (best.value, best.point)));
    Outcome {
        verdict,
        bound,
        best,
        attained,
        blur,
        open,
        exhausted,
        spent: search.meter.spent,
        stop: search.meter.stop,
    }
}

impl<'a> Descender<'a> {
    fn run(space: &'a Space, problem: &Problem<'a>) -> Descender<'a> {
        let mut search = Search::new(space, problem);
        search.is_optimizing = true;
        let whole = search.whole();
        let (best, waiting, stuck, scale, local_work, is_unbounded, cleared, overflowed) = Default::default();
        let floor = f64::INFINITY;
        let mut this =
            Descender { search, best, waiting, stuck, floor, scale, local_work, is_unbounded, cleared, overflowed };
        let start: Vec<f64> = space.variables.iter().map(|variable| variable.start).collect();
        this.offer(&whole.system, start.clone());
        if this.search.meter.spend(0) {
            this.descend(&whole, start);
        }
        this.waiting.push(Waiting(whole));
        this.explore();
        this.polish();
        this
    }

    fn explore(&mut self) {
        let (mut bytes, mut boxes, mut enough, mut dive): (usize, usize, usize, Option<(Region, usize)>) =
            (0, 0, usize::MAX, None);
        while !self.is_unbounded && boxes < enough && self.search.meter.afford(bytes) {
            let Some((mut region, dived)) = dive.take().or_else(|| Some((self.waiting.pop()?.0, 0))) else { break };
            bytes = bytes.saturating_sub(region.bytes());
            if self.closes(&region) {
                continue;
            }
            boxes += 1;
            if boxes.is_power_of_two() && boxes > 2 {
                self.clear();
            }
            // Once the gap is small, or cannot be closed, a little more work will do.
            let is_stuck = self.best.is_some() && self.stuck.last().is_some_and(|stuck| stuck.bound <= region.bound);
            if is_stuck || dived == 0 && self.is_within(region.bound, PROMISE, NEGLIGIBLE * self.scale) {
                enough = enough.min(2 * boxes + 1000);
            }
            if region.bound == f64::NEG_INFINITY && self.has_run_away() {
                self.is_unbounded = true;
            }
            if !self.search.prune(&mut region) || self.closes(&region) {
                continue;
            }
            let mut parts = self.examine(region);
            bytes += parts.iter().map(Region::bytes).sum::<usize>();
            // Until there is a solution to prune by, the part nearest to the start is followed down.
            if self.best.is_none() && dived < LONGEST_DIVE {
                let variables = &self.search.space.variables;
                let is_near = |part: &Region| {
                    variables.iter().zip(&part.ranges).filter(|(x, range)| range.contains(x.start)).count()
                };
                let next = (0..parts.len()).rev().max_by_key(|&at| is_near(&parts[at]));
                dive = next.map(|at| (parts.swap_remove(at), dived + 1));
            }
            self.waiting.extend(parts.into_iter().map(Waiting));
        }
        self.waiting.extend(dive.map(|dive| Waiting(dive.0)));
    }

    fn is_within(&self, bound: f64, relative: f64, absolute: f64) -> bool {
        self.best.as_ref().is_some_and(|best| best.value - bound <= relative * best.value.abs() + best.noise + absolute)
    }

    /// Closes a region if it can hold nothing much better than the best.
    fn closes(&mut self, region: &Region) -> bool {
        let covers = |cleared: &&Region| {
            let applies =
                [&self.search.space.system, &region.system].iter().any(|system| Rc::ptr_eq(system, &cleared.system));
            applies && region.ranges.iter().zip(&cleared.ranges).all(|(range, &other)| range.within(other))
        };
        let cleared = self.cleared.as_ref().filter(covers).map(|cleared| cleared.bound.max(region.bound));
        let closes = cleared.is_some() || self.is_within(region.bound, AIM, 0.0);
        if closes {
            self.floor = self.floor.min(cleared.unwrap_or(region.bound));
        }
        closes
    }

    /// Tries convexity round the best solution, unless that has been done.
    fn clear(&mut self) {
        let Some(best) = self.best.as_mut().filter(|best| !best.is_cleared) else { return };
        best.is_cleared = true;
        let enough = best.value - AIM * best.value.abs() - best.noise - 0.9 * NEGLIGIBLE * self.scale;
        let whole = &self.search.space.system;
        for system in [whole, &best.system].into_iter().take(if Rc::ptr_eq(whole, &best.system) { 1 } else { 2 }) {
            if let Some((ranges, bound)) = self.search.clear_round(system, &best.point, enough) {
                self.cleared = Some(Region { system: system.clone(), ranges, depth: 0, bound });
                return;
            }
        }
    }

    /// Looks for a better solution in a region that was just pruned, and returns what is left of it.
    fn examine(&mut self, region: Region) -> Vec<Region> {
        let (search, Region { system, ranges, .. }) = (&mut self.search, &region);
        let (space, survey) = (search.space, &search.survey);
        let (live, relevant) = (survey.live.clone(), survey.relevant.clone());
        let is_feasible = survey.pending().is_empty() && survey.sides(system, OBJECTIVE)[0].defined;
        if is_feasible && search.diverges(system, false) {
            self.is_unbounded = true;
            return Vec::new();
        }
        let is_small = !live.is_empty() && live.iter().all(|&at| space.is_small(at, ranges[at]));
        let is_square = survey.equations(system).len() >= live.len() && live.len() == relevant.len();
        let is_speck = is_small && is_square && survey.is_flat(system, ranges.len());
        let (is_beyond, has_pole) = (search.is_beyond_floats(ranges), search.diverges(system, true));
        let parts = if is_speck || is_beyond { Vec::new() } else { search.branch(&region) };

        let pick =
            |at: usize, range: Interval| if relevant.contains(&at) { inner(range) } else { space.variables[at].start };
        let middle = search.member(ranges, pick);
        let relaxed = search.relaxed.take().map(|point| {
            search.member(ranges, |at, range| {
                if relevant.contains(&at) && range.is_bounded() { point[at] } else { pick(at, range) }
            })
        });
        let improved = relaxed
            .into_iter()
            .chain([middle.clone()])
            .fold(false, |improved, point| self.offer(system, point) || improved);
        let is_due = self.local_work <= LOCAL_SHARE * self.search.meter.spent + 3e4;
        if is_due
            || improved && self.local_work <= 0.5 * self.search.meter.spent
            || parts.is_empty() && !is_beyond && self.stuck.len() < 100
        {
            let start = self.best.as_ref().filter(|_| improved).map_or(middle, |best| best.point.clone());
            self.descend(&region, start);
        }
        if !parts.is_empty() || self.closes(&region) {
            return parts;
        }
        if is_beyond && self.is_within(region.bound, PROMISE, NEGLIGIBLE * self.scale) {
            self.floor = self.floor.min(region.bound);
        } else if is_beyond {
            self.overflowed = true;
        } else if has_pole && self.is_beside_best(ranges, &relevant) {
            self.is_unbounded = true;
        } else {
            self.settle(region, &live, &relevant);
        }
        Vec::new()
    }

    fn is_beside_best(&self, ranges: &[Interval], variables: &[usize]) -> bool {
        let space = self.search.space;
        self.best.as_ref().is_some_and(|best| {
            let reach = |at: usize| ranges[at].hull(Interval::point(best.point[at]));
            variables.iter().all(|&at| reach(at).is_point() || space.is_small(at, reach(at)))
        })
    }

    /// Deals with a region that cannot be split. It may be part of the blur round a multiple root.
    fn settle(&mut self, region: Region, live: &[usize], relevant: &[usize]) {
        let Region { system, ranges, .. } = &region;
        let is_blurred = |this: &Self| {
            this.best.as_ref().is_some_and(|best| best.blur > 0.0) && this.is_beside_best(ranges, relevant)
        };
        let is_gap = self.search.is_gap(system, ranges);
        let has_equations = !self.search.survey.equations(system).is_empty();
        if !is_blurred(self)
            && !is_gap
            && let Some(point) = self.search.blurred_root(system, ranges, live)
        {
            let mut values = Vec::new();
            system.tape.run(&point, &mut values);
            let value = system.sides(&values, OBJECTIVE)[0];
            if value < self.search.ceiling {
                self.accept(system, value, point);
            }
            let is_beside = has_equations && self.is_beside_best(ranges, relevant);
            self.best.iter_mut().filter(|_| is_beside).for_each(|best| best.blur = f64::MIN_POSITIVE);
        }
        if !self.closes(&region) {
            let is_blurred = is_blurred(self) && region.bound.is_finite();
            match &mut self.best {
                Some(best) if is_blurred => {
                    let reach = |&at: &usize| ranges[at].hull(Interval::point(best.point[at])).width();
                    best.blur = relevant.iter().map(reach).fold(best.blur, f64::max);
                    self.floor = self.floor.min(region.bound);
                }
                _ => self.stuck.push(region),
            }
        }
    }

    /// Takes a point as the best if it is a solution, and better.
    fn offer(&mut self, system: &Rc<System>, point: Vec<f64>) -> bool {
        let Some(value) = self.search.value(system, &point) else { return false };
        self.scale = self.scale.max(value.abs()).min(1.0);
        let is_better = value.is_finite() && self.best.as_ref().is_none_or(|best| value < best.value - best.noise);
        is_better && self.search.is_root(system, &point) && self.accept(system, value, point)
    }

    fn descend(&mut self, region: &Region, start: Vec<f64>) {
        let (before, space) = (self.search.meter.spent, self.search.space);
        if let Some((value, point)) = self.search.descend(&region.system, start, &space.domain, &region.ranges)
            && self.best.as_ref().is_none_or(|best| value < best.value - best.noise)
        {
            self.accept(&region.system, value, point);
        }
        self.local_work += self.search.meter.spent - before;
    }

    /// Makes a solution of a piece the best, unless floats put it in another piece with another value.
    fn accept(&mut self, system: &Rc<System>, value: f64, point: Vec<f64>) -> bool {
        let (search, mut ranges) = (&mut self.search, points(&point));
        for at in (0..point.len()).filter(|&at| search.space.variables[at].is_real()) {
            ranges[at] = ranges[at] * Interval::new(1.0 - 4e-16, 1.0 + 4e-16);
        }
        search.look(system, &ranges);
        let noise = Some(
            4.0 * search
                .survey
                .residuals
                .first()
                .map_or(0.0, |form| form.radius.min(2.0 * search.survey.affine.noise(form))),
        )
        .filter(|x| x.is_finite())
        .unwrap_or(0.0);
        let (whole, mut values) = (&search.space.system, Vec::new());
        whole.tape.run(&point, &mut values);
        let agrees = (whole.sides(&values, OBJECTIVE)[0] - value).abs() <= AIM * value.abs() + noise;
        if agrees {
            search.ceiling = value + noise;
            self.best = Some(Best { value, point, system: system.clone(), noise, blur: 0.0, is_cleared: false });
        }
        agrees
    }

    /// Runs the local method once more, and then gives the point fewer digits if it is no worse for that.
    fn polish(&mut self) {
        let Some(Best { system, point, blur, .. }) = self.best.as_ref().filter(|_| self.search.meter.stop.is_none())
        else {
            return;
        };
        let (space, system, start, blur) = (self.search.space, system.clone(), point.clone(), *blur);
        let take = |this: &mut Self, system: &Rc<System>, point: Vec<f64>, allowance: f64| {
            let limit = this.best.as_ref().map_or(0.0, |best| best.value + best.noise + allowance * best.value.abs());
            let value = this.search.value(system, &point).filter(|&value| value <= limit);
            value.is_some_and(|value| this.search.is_root(system, &point) && this.accept(system, value, point))
        };
        if let Some((_, point)) = self.search.descend(&system, start.clone(), &space.domain, &points(&start)) {
            take(self, &system, point, 0.0);
        }
        let start = self.best.as_ref().map_or(start, |best| best.point.clone());
        for reach in [1e-7, 1e-10, 1e-14] {
            let point = self
                .search
                .member(&space.domain, |at, _| tidy(start[at], reach * start[at].abs().max(space.unit) + blur));
            // The whole system comes first, as it closes the open ends of its pieces.
            if point != start && take(self, &space.system, point, if reach < 1e-8 { 1e-10 } else { 0.0 }) {
                break;
            }
        }
        self.best.iter_mut().for_each(|best| best.blur = blur);
    }

    /// Whether a solution is known that is beyond all measure, both in its place and in its value.
    fn has_run_away(&self) -> bool {
        let far = 1e100 * self.search.space.largest;
        self.best.as_ref().is_some_and(|best| best.value < -far && best.point.iter().any(|x| x.abs() > far))
    }

    fn verdict(&self) -> (Verdict, f64) {
        let open = self.waiting.peek().map(|waiting| &waiting.0).into_iter().chain(&self.stuck);
        let lowest = open.clone().fold(f64::INFINITY, |lowest, region| lowest.min(region.bound));
        let Some(best) = &self.best else {
            let verdict = if self.is_unbounded {
                Verdict::Unbounded
            } else if open.count() == 0 {
                Verdict::Infeasible
            } else {
                Verdict::Open
            };
            return (verdict, if self.is_unbounded { f64::NEG_INFINITY } else { lowest });
        };
        let is_far = self.overflowed && best.point.iter().any(|x| x.abs() > 1e15 * self.search.space.largest);
        match () {
            _ if self.is_unbounded || is_far && self.has_run_away() => (Verdict::Unbounded, f64::NEG_INFINITY),
            _ if is_far => (Verdict::Open, f64::NEG_INFINITY),
            _ => {
                let is_proved = self.is_within(lowest, PROMISE, NEGLIGIBLE * self.scale);
                (if is_proved { Verdict::Proved } else { Verdict::Open }, lowest.min(self.floor).min(best.value))
            }
        }
    }
}

/// A point well inside a range.
fn inner(range: Interval) -> f64 {
    if range.is_bounded() { range.mid() } else { range.cut() }
}
