//! Joins the leaves of a search into isolated solutions, ranges, and what stays undecided.

use std::rc::Rc;

use petgraph::unionfind::UnionFind;

use super::prune::{Region, Search};
use super::roots::joins;
use super::space::Space;
use super::witness::{points, tidy};
use super::{Extent, Solution};
use crate::interval::Interval;
use crate::judge::tolerance::{CANCELLATION, FEW_FLOATS, NARROW};

/// Of the undecided boxes, this many are searched for a solution, and this many are listed.
const MOST_SAMPLES: usize = 200;
const MOST_UNDECIDED: usize = 1000;

pub enum Kind {
    /// Every point is a solution.
    Solved,
    /// Its live variables have one solution, in these ranges.
    Root(Vec<Interval>),
    /// Its live variables are too narrow for more to be told.
    Speck,
    Fog,
}

pub struct Leaf {
    pub kind: Kind,
    pub region: Region,
    pub live: Vec<usize>,
}

/// Part of a connected set of solutions, or of its edge.
struct Patch {
    region: Region,
    /// The variables in which it stands for one value.
    thin: Vec<usize>,
    point: Vec<f64>,
    /// Whether it is at an open end of its piece of the system, and so is no solution of that.
    is_edge: bool,
    /// Whether no other piece closes that end.
    is_gap: bool,
    blur: f64,
}

/// Sorts boxes into the sets that touch, where `may_join` allows. It sweeps along a slanted line.
fn groups(search: &mut Search, boxes: &[Vec<Interval>], may_join: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
    let slant = |(at, &range): (usize, &Interval)| range * Interval::point(1.0 / (at as f64 + 1.618).sqrt());
    let shadow = |ranges: &Vec<Interval>| ranges.iter().enumerate().map(slant).fold(Interval::ZERO, |sum, x| sum + x);
    let shadows: Vec<Interval> = boxes.iter().map(shadow).collect();
    let mut order: Vec<usize> = (0..boxes.len()).collect();
    order.sort_by(|&a, &b| shadows[a].lo.total_cmp(&shadows[b].lo));
    let (mut sets, mut open) = (UnionFind::<usize>::new(boxes.len()), Vec::<usize>::new());
    for &next in &order {
        open.retain(|&other| shadows[other].hi >= shadows[next].lo);
        search.meter.spend(open.len() / 2);
        if search.meter.is_overdrawn() {
            open.drain(..open.len().saturating_sub(20));
        }
        for &other in &open {
            if boxes[next].iter().zip(&boxes[other]).all(|(a, &b)| !a.meet(b).is_empty()) && may_join(next, other) {
                sets.union(next, other);
            }
        }
        open.push(next);
    }
    let labels = sets.into_labeling();
    order.sort_by_key(|&at| labels[at]);
    order.chunk_by(|&a, &b| labels[a] == labels[b]).map(<[usize]>::to_vec).collect()
}

fn hull<'a>(mut boxes: impl Iterator<Item = &'a Vec<Interval>>) -> Vec<Interval> {
    let first = boxes.next().cloned().unwrap_or_default();
    boxes.fold(first, |hull, ranges| hull.iter().zip(ranges).map(|(a, &b)| a.hull(b)).collect())
}

/// A box as far as it tells solutions apart, grown so that it meets its neighbours.
fn reach(space: &Space, ranges: &[Interval]) -> Vec<Interval> {
    let grown = |at: usize| {
        let margin = if space.variables[at].is_real() { FEW_FLOATS * ranges[at].mignitude() } else { 0.5 };
        if joins(space, at) { ranges[at] + Interval::new(-margin, margin) } else { ranges[at] }
    };
    (0..ranges.len()).filter(|&at| space.tells_apart(at)).map(grown).collect()
}

/// The solutions, and the boxes that may hold others.
pub fn solutions(search: &mut Search, leaves: Vec<Leaf>) -> (Vec<Solution>, Vec<Vec<Interval>>) {
    let space = search.space;
    let (mut patches, mut specks, mut fog) = (Vec::new(), Vec::new(), Vec::new());
    for Leaf { kind, mut region, live } in leaves {
        match kind {
            Kind::Solved => {}
            Kind::Root(ranges) => region.ranges = ranges,
            Kind::Speck => {
                specks.push((region, live));
                continue;
            }
            Kind::Fog => {
                fog.push(region);
                continue;
            }
        }
        let point = central(search, &region.ranges, &live);
        patches.push(Patch { region, thin: live, point, is_edge: false, is_gap: false, blur: 0.0 });
    }
    // The specks round a multiple root need not quite touch.
    let halo = |(region, live): &(Region, Vec<usize>)| {
        let mut ranges = region.ranges.clone();
        let is_blurred = |at: usize| !search.is_tiny(at, region.ranges[at]);
        let spread = |at: usize| Interval::new(-2.0, 2.0) * Interval::point(region.ranges[at].width());
        live.iter().filter(|&&at| is_blurred(at)).for_each(|&at| ranges[at] = ranges[at] + spread(at));
        ranges
    };
    let is_alike =
        |a: usize, b: usize| Rc::ptr_eq(&specks[a].0.system, &specks[b].0.system) && specks[a].1 == specks[b].1;
    let halos: Vec<Vec<Interval>> = specks.iter().map(halo).collect();
    for group in groups(search, &halos, is_alike) {
        let (mut region, thin) = specks[group[0]].clone();
        region.ranges = hull(group.iter().map(|&at| &specks[at].0.ranges));
        let is_small = thin.iter().all(|&at| space.is_small(at, region.ranges[at]));
        let is_gap = search.is_gap(&region.system, &region.ranges);
        let point = match () {
            _ if !is_small || search.meter.is_overdrawn() => None,
            _ if is_gap => Some(central(search, &region.ranges, &thin)),
            _ => search.blurred_root(&region.system, &region.ranges, &thin),
        };
        let widths = thin
            .iter()
            .map(|&at| region.ranges[at])
            .filter(|range| range.width() > CANCELLATION * range.magnitude().max(space.unit));
        let blur = widths.fold(0.0, |blur, range| range.width().max(blur));
        match point {
            Some(point) => patches.push(Patch { region, thin, point, is_edge: is_gap, is_gap, blur }),
            None => fog.push(region),
        }
    }
    join(search, patches, fog)
}

/// The simplest point of a box in its thin variables, and the nearest to the start in the others.
fn central(search: &Search, ranges: &[Interval], thin: &[usize]) -> Vec<f64> {
    search.member(ranges, |at, range| {
        let start = range.clamp(search.space.variables[at].start);
        if thin.contains(&at) { tidy(range.mid(), range.ball().1) } else { tidy(start, 1e-15 * start.abs()) }
    })
}

fn join(search: &mut Search, mut patches: Vec<Patch>, mut fog: Vec<Region>) -> (Vec<Solution>, Vec<Vec<Interval>>) {
    let space = search.space;
    let boxes: Vec<Vec<Interval>> = patches.iter().map(|patch| reach(space, &patch.region.ranges)).collect();
    let touch = |a: &[Interval], b: &[Interval]| a.iter().zip(b).all(|(a, &b)| !a.meet(b).is_empty());
    // An end that is open in one piece of the system may be closed by the next, and then it is no gap.
    let mut neighbours: Vec<Vec<usize>> = vec![Vec::new(); patches.len()];
    for group in groups(search, &boxes, |_, _| true) {
        let gaps: Vec<usize> = group.iter().copied().filter(|&at| patches[at].is_gap).collect();
        for &gap in &gaps {
            search.meter.spend(group.len() / 2);
            if search.meter.is_overdrawn() {
                break;
            }

            let near = group.iter().copied().filter(|&at| !patches[at].is_edge && touch(&boxes[gap], &boxes[at]));
            let near: Vec<usize> = near.collect();
            let is_closed = near.iter().any(|&at| !Rc::ptr_eq(&patches[at].region.system, &patches[gap].region.system));
            patches[gap].is_gap = !is_closed;
            if near.is_empty() && (patches[gap].blur > 0.0 || search.may_underflow(&patches[gap].region)) {
                fog.push(patches[gap].region.clone());
            }
            near.iter().for_each(|&at| neighbours[at].push(gap));
        }
    }

    fog.sort_by(|a, b| a.remoteness().total_cmp(&b.remoteness()));
    let mut clouds = clouds(search, &fog);
    clouds.iter_mut().for_each(|cloud| cloud.1.sort_unstable());
    clouds.sort_by_key(|cloud| cloud.1[0]);
    let reaches: Vec<Vec<Interval>> = clouds.iter().map(|cloud| reach(space, &cloud.0)).collect();
    let (mut found, mut is_sampled) = (Vec::new(), vec![false; clouds.len()]);
    for group in groups(search, &boxes, |a, b| !patches[a].is_gap && !patches[b].is_gap) {
        if patches[group[0]].is_gap {
            continue;
        }
        let members: Vec<&Patch> = group.iter().map(|&at| &patches[at]).collect();
        let gaps: Vec<&Patch> = group.iter().flat_map(|&at| &neighbours[at]).map(|&at| &patches[at]).collect();
        let mut solution = connected(space, &members, &gaps);
        let whole = hull(group.iter().map(|&at| &boxes[at]));
        let is_range = !solution.extents.is_empty();
        for cloud in (0..clouds.len()).filter(|&cloud| is_range && touch(&reaches[cloud], &whole)) {
            solution.extents.iter_mut().for_each(|extent| (extent.ends, extent.open) = ([f64::NAN; 2], [false; 2]));
            if std::mem::replace(&mut is_sampled[cloud], true) {
                solution.values.clear();
            }
        }
        found.extend((!solution.values.is_empty()).then_some(solution));
    }
    let mut known: Vec<Vec<Interval>> = boxes;
    let share = MOST_SAMPLES.div_ceil(clouds.len().max(1));
    for (cloud, _) in clouds.iter().zip(is_sampled).filter(|pair| !pair.1).take(MOST_SAMPLES) {
        for &at in cloud.1.iter().step_by(cloud.1.len().div_ceil(share)) {
            let is_range = sample(search, &fog[at], &mut known).map(|solution| {
                found.push(solution);
                !found[found.len() - 1].extents.is_empty()
            });
            if is_range == Some(true) {
                break;
            }
        }
    }
    (found, clouds.into_iter().map(|cloud| cloud.0).collect())
}

/// The hulls of the undecided boxes that touch, each with its members.
fn clouds(search: &mut Search, fog: &[Region]) -> Vec<(Vec<Interval>, Vec<usize>)> {
    let grown = |region: &Region| {
        let margin = |range: &Interval| Some(range.width() / 2.0).filter(|x| x.is_finite()).unwrap_or(0.0);
        region.ranges.iter().map(|range| *range + Interval::new(-margin(range), margin(range))).collect()
    };
    let mut sets = match fog.len() {
        0..=10_000 => groups(search, &fog.iter().map(grown).collect::<Vec<_>>(), |_, _| true),
        count => {
            // Too many to join by touch, so they are sorted by the side that their largest variable is on.
            let side = |&at: &usize| {
                let ranges = fog[at].ranges.iter().enumerate();
                ranges
                    .max_by(|a, b| a.1.mignitude().total_cmp(&b.1.mignitude()))
                    .map(|(at, range)| (at, range.lo < 0.0))
            };
            let mut order: Vec<usize> = (0..count).collect();
            order.sort_by_cached_key(side);
            order.chunk_by(|a, b| side(a) == side(b)).map(<[usize]>::to_vec).collect()
        }
    };
    if sets.len() > MOST_UNDECIDED {
        let rest = sets.split_off(MOST_UNDECIDED - 1).concat();
        sets.push(rest);
    }
    sets.into_iter().map(|set| (hull(set.iter().map(|&at| &fog[at].ranges)), set)).collect()
}

/// A solution that the local method finds from an undecided box, unless it is `known`.
fn sample(search: &mut Search, region: &Region, known: &mut Vec<Vec<Interval>>) -> Option<Solution> {
    let space = search.space;
    if search.meter.is_overdrawn() {
        return None;
    }
    let start = search.member(&region.ranges, |at, _| space.variables[at].start);
    let point = match search.value(&region.system, &start) {
        Some(_) if search.is_root(&region.system, &start) => start,
        _ => search.descend(&region.system, start, &space.domain, &region.ranges)?.1,
    };
    let near =
        |range: &Interval| *range + Interval::new(-NARROW, NARROW) * Interval::point(range.magnitude().max(space.unit));
    let about: Vec<Interval> = reach(space, &points(&point)).iter().map(near).collect();
    if known.iter().any(|other| other.iter().zip(&about).all(|(a, &b)| !a.meet(b).is_empty())) {
        return None;
    }
    known.push(about);
    Some(space.solution(&point, search.loose(&point), 0.0))
}

/// One solution for a connected set: its member nearest to the start, and its ends.
fn connected(space: &Space, members: &[&Patch], gaps: &[&Patch]) -> Solution {
    let mut extents = Vec::new();
    for (at, variable) in space.variables.iter().enumerate() {
        let span = |patch: &&Patch| {
            if patch.thin.contains(&at) { Interval::point(patch.point[at]) } else { patch.region.ranges[at] }
        };
        let is_wide = |patch: &&Patch| span(patch).width() > FEW_FLOATS * span(patch).mignitude();
        let closed = members.iter().map(span).fold(Interval::EMPTY, Interval::hull);
        if !members.iter().any(is_wide) && (variable.is_real() || closed.is_point()) {
            continue;
        }
        let edges = || gaps.iter().filter(|gap| gap.is_gap && gap.thin.contains(&at));
        let whole = edges().map(span).fold(closed, Interval::hull);
        let ends = [whole.lo, whole.hi];
        let open = ends.map(|end| edges().any(|gap| gap.point[at] == end));
        extents.push(Extent {
            cell: variable.cell,
            ends: ends.map(|x| variable.nearest(tidy(x, FEW_FLOATS * x.abs()))),
            open,
        });
    }
    let distance = |patch: &&&Patch| {
        let gaps =
            space.variables.iter().zip(&patch.point).map(|(about, x)| (x - about.start) / about.start.abs().max(1.0));
        let length: f64 = gaps.map(|gap| gap * gap).sum();
        (patch.is_edge, if extents.is_empty() { patch.blur } else { length })
    };
    let best = members.iter().min_by(|a, b| distance(a).partial_cmp(&distance(b)).unwrap_or(std::cmp::Ordering::Equal));
    let blur = members.iter().fold(0.0, |blur, patch| patch.blur.max(blur));
    space.solution(&best.unwrap_or(&members[0]).point, extents, blur)
}
