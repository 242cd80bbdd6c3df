//! The best solution that branch and bound knows, and the tolerance by which it closes boxes.

use std::rc::Rc;

use super::prune::{Region, Search};
use super::system::{OBJECTIVE, System};
use super::witness::{points, tidy};
use crate::interval::Interval;

/// The relative gap that is aimed at, and the one that is promised.
const AIM: f64 = 1e-9;
pub const PROMISE: f64 = 1e-8;
/// At an optimum of 0 no gap is relatively small. This share of the objective's size will do.
pub const NEGLIGIBLE: f64 = 1e-11;

pub struct Best {
    pub value: f64,
    pub point: Vec<f64>,
    pub system: Rc<System>,
    /// At a multiple root, how far the solution may lie from the point.
    pub blur: f64,
    /// The rounding error of the value, and whether that is small enough for the value to count as right.
    noise: f64,
    is_sharp: bool,
    is_cleared: bool,
}

#[derive(Default)]
pub struct Incumbent {
    pub best: Option<Best>,
    /// The greatest size that the objective was seen to have, up to 1.
    scale: f64,
    /// A box in which convexity has proved a bound.
    cleared: Option<Region>,
    /// What the local method has cost.
    pub local_work: f64,
}

impl Incumbent {
    fn is_within(&self, bound: f64, relative: f64, absolute: f64) -> bool {
        let allowed = |best: &Best| relative * best.value.abs() + best.noise + absolute;
        self.best.as_ref().is_some_and(|best| best.is_sharp && best.value - bound <= allowed(best))
    }

    /// Whether a bound is as near to the best value as is promised.
    pub fn is_near(&self, bound: f64) -> bool {
        self.is_within(bound, PROMISE, NEGLIGIBLE * self.scale)
    }

    /// A region's bound, if the region can hold nothing much better than the best.
    pub fn closes(&self, search: &Search, region: &Region) -> Option<f64> {
        let covers = |cleared: &&Region| {
            let applies = |system| Rc::ptr_eq(system, &cleared.system);
            let is_inside = region.ranges.iter().zip(&cleared.ranges).all(|(range, &other)| range.within(other));
            is_inside && (applies(&search.space.system) || applies(&region.system))
        };
        let cleared = self.cleared.as_ref().filter(covers).map(|cleared| cleared.bound.max(region.bound));
        cleared.or_else(|| self.is_within(region.bound, AIM, 0.0).then_some(region.bound))
    }

    /// Tries convexity round the best solution, unless that has been done.
    pub fn clear(&mut self, search: &mut Search) {
        let Some(best) = self.best.as_mut().filter(|best| best.is_sharp && !best.is_cleared) else { return };
        best.is_cleared = true;
        let enough = best.value - AIM * best.value.abs() - best.noise - 0.9 * NEGLIGIBLE * self.scale;
        let whole = &search.space.system;
        for system in [whole, &best.system].into_iter().take(if Rc::ptr_eq(whole, &best.system) { 1 } else { 2 }) {
            if let Some((ranges, bound)) = search.clear_round(system, &best.point, enough) {
                self.cleared = Some(Region { system: system.clone(), ranges, depth: 0, bound });
                return;
            }
        }
    }

    fn is_gain(&self, value: f64) -> bool {
        let limit = |best: &Best| best.value + if best.is_sharp { -best.noise } else { best.noise };
        value.is_finite() && self.best.as_ref().is_none_or(|best| value < limit(best))
    }

    /// Takes a point as the best if it is a solution, and better.
    pub fn offer(&mut self, search: &mut Search, system: &Rc<System>, point: Vec<f64>) -> bool {
        let Some(value) = search.value(system, &point) else { return false };
        self.scale = self.scale.max(value.abs()).min(1.0);
        self.is_gain(value) && search.is_root(system, &point) && self.accept(search, system, point, 0.0)
    }

    /// Runs the local method from a point of a region.
    pub fn descend(&mut self, search: &mut Search, region: &Region, start: Vec<f64>) {
        let (before, domain) = (search.meter.spent, &search.space.domain);
        let found = search.descend(&region.system, start, domain, &region.ranges);
        if let Some((_, point)) = found.filter(|found| self.is_gain(found.0)) {
            self.accept(search, &region.system, point, 0.0);
        }
        self.local_work += search.meter.spent - before;
    }

    /// Makes a solution of a piece the best, unless it is worse by more than this share, rounding included, or
    /// floats put it in another piece with another value.
    pub fn accept(&mut self, search: &mut Search, system: &Rc<System>, point: Vec<f64>, allowance: f64) -> bool {
        let space = search.space;
        let [value, in_whole] = [system, &space.system].map(|system| system.objective(&point));
        let allowed = AIM * (value.abs() + space.largest);
        // The error at the very point, and what the last digits of the point are worth.
        search.look(system, &points(&point));
        let error = system.sides(&search.survey.affine.values, OBJECTIVE)[0].range.width();
        search.look(system, &search.about(&point, 4e-16));
        let noise = search.survey.noise(OBJECTIVE).min(allowed);
        let is_sharp = error <= allowed || noise < allowed && noise > 0.0;
        let noise = if is_sharp { noise } else { error };
        let limit = |best: &Best| best.value + best.noise + allowance * (best.value.abs() + best.noise);
        let is_good = self.best.as_ref().is_none_or(|best| value + noise.min(1e300) <= limit(best) + best.noise);
        if !(is_good && (in_whole - value).abs() <= AIM * value.abs() + noise) {
            return false;
        }
        if space.is_whole() && !search.verifier.accepts_in_passing(space.solution(&point, Vec::new(), 0.0)) {
            return false;
        }
        search.ceiling = value + noise;
        self.best = Some(Best { value, point, system: system.clone(), blur: 0.0, noise, is_sharp, is_cleared: false });
        true
    }

    /// Runs the local method once more, and then gives the point fewer digits if it is no worse for that.
    pub fn polish(&mut self, search: &mut Search) {
        let Some(best) = self.best.as_ref().filter(|_| search.meter.stop.is_none()) else { return };
        let (space, system, mut start, blur) = (search.space, best.system.clone(), best.point.clone(), best.blur);
        if let Some((_, point)) = search.descend(&system, start.clone(), &space.domain, &points(&start))
            && self.accept(search, &system, point.clone(), 0.0)
        {
            start = point;
        }
        for (reach, allowance) in [(1e-7, 0.0), (1e-10, 1e-10), (1e-14, 1e-10)] {
            let tidied = |at: usize, _| tidy(start[at], reach * start[at].abs().max(space.unit) + blur);
            let point = search.member(&space.domain, tidied);
            // The whole system is asked, as it closes the open ends of its pieces.
            let is_solution = search.value(&space.system, &point).is_some() && search.is_root(&space.system, &point);
            if point != start && is_solution && self.accept(search, &space.system, point, allowance) {
                break;
            }
        }
        let size = start.iter().fold(space.unit, |size, x| size.max(x.abs()));
        self.best.iter_mut().for_each(|best| best.blur = if blur > 1e-12 * size { blur } else { 0.0 });
    }

    /// How far the best point is from the far side of a box, in the variable where that is most: as a length,
    /// and relative to the variable's size.
    pub fn distance(&self, search: &Search, ranges: &[Interval], variables: &[usize]) -> (f64, f64) {
        let Some(best) = &self.best else { return (f64::INFINITY, f64::INFINITY) };
        variables.iter().fold((0.0, 0.0), |(length, share), &at| {
            let width = ranges[at].hull(Interval::point(best.point[at])).width();
            let size = if search.space.variables[at].is_real() { best.point[at].abs() } else { 0.0 };
            (width.max(length), (width / size.max(search.space.unit)).max(share))
        })
    }
}
