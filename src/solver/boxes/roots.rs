//! Branch and prune for every solution. Boxes are taken breadth first, and those far from 0 last.

use std::collections::VecDeque;

use super::gather::{self, Kind, Leaf};
use super::prune::{Region, Search};
use super::space::Space;
use super::{Problem, Solutions};
use crate::interval::Interval;
use crate::model::Domain;

const MOST_LEAVES: usize = 100_000;
/// After this many boxes, and each time that their number doubles, a continuum is looked for.
const FIRST_PROBE: usize = 2000;

/// Whether neighbouring values of a variable make one range, and not a solution each.
pub fn joins(space: &Space, variable: usize) -> bool {
    let about = &space.variables[variable];
    let is_alone = about.is_instrument && space.variables.iter().filter(|other| other.is_instrument).count() == 1;
    about.is_real() || is_alone && matches!(about.domain, Domain::Integers { .. })
}

pub fn all(space: &Space, problem: &Problem) -> Solutions {
    let mut search = Search::new(space, problem);
    let mut queues: [VecDeque<Region>; 3] = [[search.whole()].into(), VecDeque::new(), VecDeque::new()];
    let (mut leaves, mut boxes, mut bytes, mut is_continuum) = (Vec::new(), 0, 0, false);
    let mut near_work = None;
    while !is_continuum && leaves.len() < MOST_LEAVES && search.meter.afford(bytes) {
        if queues[0].is_empty() {
            // Rounding may hide whether far boxes hold solutions, so they get a part of the effort only.
            search.meter.effort =
                search.meter.effort.min(0.05 * problem.effort + 10.0 * *near_work.get_or_insert(search.meter.spent));
        }
        let Some(mut region) = queues.iter_mut().find_map(VecDeque::pop_front) else { break };
        bytes = bytes.saturating_sub(region.bytes());
        if !search.prune(&mut region) {
            continue;
        }
        boxes += 1;
        let (live, parts) = (search.survey.live.clone(), search.parts(&region));
        match parts {
            Ok(parts) => {
                for part in parts {
                    let size = part.remoteness();
                    bytes += part.bytes();
                    queues[usize::from(size > 1e4 * space.largest) + usize::from(size > 1e12 * space.largest)]
                        .push_back(part);
                }
                let is_due = boxes % FIRST_PROBE == 0 && (boxes / FIRST_PROBE).is_power_of_two();
                is_continuum = is_due && near_work.is_none() && live.len() > 1 && search.has_continuum(&region, &live);
            }
            Err(Some(kind)) => leaves.push(Leaf { kind, region, live }),
            Err(None) => {}
        }
    }
    let exhausted = !is_continuum && queues.iter().any(|queue| !queue.is_empty());
    leaves.extend(queues.into_iter().flatten().map(|region| Leaf { kind: Kind::Fog, region, live: Vec::new() }));
    search.meter.effort = search.meter.spent + problem.effort / 4.0;
    let (found, mut undecided) = gather::solutions(&mut search, leaves);
    if undecided.is_empty() && search.meter.is_overdrawn() {
        undecided.push(space.domain.clone());
    }
    let undecided = undecided.iter().map(|ranges| space.named(ranges)).collect();
    Solutions { found, undecided, exhausted, stop: search.meter.stop }
}

impl Search<'_> {
    /// The parts of a region that was just pruned, or else what kind of leaf it is, if it is not empty.
    fn parts(&mut self, region: &Region) -> Result<Vec<Region>, Option<Kind>> {
        let (space, Region { system, ranges, .. }) = (self.space, region);
        let live = self.survey.live.clone();
        if self.is_beyond_floats(ranges) {
            return Err(self.survey.equations(system).is_empty().then_some(Kind::Fog));
        }
        let is_small = live.iter().all(|&at| space.is_small(at, ranges[at]));
        let is_flat = live.iter().all(|&at| space.variables[at].is_real()) && self.survey.is_flat(system, ranges.len());
        let is_square = is_small && self.survey.equations(system).len() >= live.len();
        let is_listed = |&at: &usize| space.tells_apart(at) && !joins(space, at) && !self.is_tiny(at, ranges[at]);
        let listed = (0..ranges.len()).find(is_listed);
        if self.survey.pending().is_empty() {
            return listed.map(|variable| self.cut(region, variable)).ok_or(Some(Kind::Solved));
        }
        let parts = if is_flat { Vec::new() } else { self.branch(region) };
        if is_square && let Some(proof) = self.isolate(system, ranges, &live) {
            let is_inside = live.iter().all(|&at| !proof.ranges[at].meet(ranges[at]).is_empty());
            return match listed {
                _ if !proof.holds || !is_inside => Err(None),
                Some(variable) => Ok(self.cut(region, variable)),
                None => Err(Some(Kind::Root(proof.ranges))),
            };
        }
        match listed {
            _ if !parts.is_empty() => Ok(parts),
            Some(variable) => Ok(self.cut(region, variable)),
            None => Err(Some(if is_small { Kind::Speck } else { Kind::Fog })),
        }
    }

    /// Whether the model overflows throughout the surveyed box, at values that no model means.
    pub fn is_beyond_floats(&self, ranges: &[Interval]) -> bool {
        self.survey.overflows
            && self.survey.relevant.iter().any(|&at| ranges[at].mignitude() >= 1e20 * self.space.largest)
    }

    /// Whether a solution in the region can be moved a good way and still be one.
    fn has_continuum(&mut self, region: &Region, live: &[usize]) -> bool {
        let (system, space) = (&region.system, self.space);
        let middle = self.member(&region.ranges, |_, range| range.mid());
        let starts = [self.member(&space.domain, |at, _| space.variables[at].start), middle];
        let found: Vec<_> =
            starts.into_iter().filter_map(|start| self.descend(system, start, &space.domain, &region.ranges)).collect();
        found.iter().any(|(_, point)| self.slides(region, live, point))
    }

    fn slides(&mut self, region: &Region, live: &[usize], first: &[f64]) -> bool {
        let (system, space) = (&region.system, self.space);
        let reach = |at: usize| 0.03 * first[at].abs().max(space.unit);
        live.iter().filter(|&&at| space.variables[at].is_real()).flat_map(|&at| [(at, 1.0), (at, -1.0)]).any(
            |(at, sign)| {
                [0.37, 1.0].iter().all(|share| {
                    let (mut start, mut bounds) = (first.to_vec(), space.domain.clone());
                    start[at] += sign * share * reach(at);
                    bounds[at] = Interval::point(start[at]);
                    let is_member = space.domain[at].contains(start[at]);
                    is_member && self.descend(system, start, &bounds, &region.ranges).is_some()
                })
            },
        )
    }
}
