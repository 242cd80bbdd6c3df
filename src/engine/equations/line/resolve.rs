//! Turns judged segments into ranges of solutions. Intervals leave a blur of rounding at each root and
//! each end of a range, and there the judge has the last word.

use super::curve::{Curve, Range};
use super::prove::Findings;
use crate::base::budget::Stop;
use crate::expr::same;
use crate::interval::Interval;
use crate::interval::decimal::{floats_between, rounded};
use crate::judge::tolerance::{CANCELLATION, DIGITS, NARROW, REACH, ROOM};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Inside,
    Outside,
    /// Rounding hides the verdict. It is `smooth` if the model has no jump, pole or edge there.
    Blurred {
        smooth: bool,
    },
    Unseen,
}

impl Kind {
    /// The kind of two neighbours taken as one, if they can be.
    pub fn joined(self, other: Kind) -> Option<Kind> {
        match (self, other) {
            (Kind::Blurred { smooth }, Kind::Blurred { smooth: too }) => Some(Kind::Blurred { smooth: smooth && too }),
            _ => (self == other).then_some(self),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub lo: f64,
    pub hi: f64,
    pub kind: Kind,
}

impl Segment {
    /// Whether it is short enough to stand for one point. A root of order n blurs the nth root of the epsilon.
    fn is_point(&self) -> bool {
        let size = self.lo.abs().min(self.hi.abs()).max(1.0);
        matches!(self.kind, Kind::Blurred { smooth } if self.hi - self.lo <= size * if smooth { REACH } else { NARROW })
    }

    /// The point that it stands for: a round number if it holds one, and otherwise its middle.
    fn point(&self) -> f64 {
        let x = Interval::new(self.lo, self.hi).simplest();
        let size = self.lo.abs().max(self.hi.abs());
        let digits = ((size / (self.hi - self.lo)).log10() - 2.0).clamp(1.0, 13.0) as usize;
        if x == 0.0 || rounded(x, digits) == x { x } else { self.lo + (self.hi - self.lo) / 2.0 }
    }

    /// Whether it holds a number, or one that rounds to it.
    fn holds(&self, x: f64) -> bool {
        let near = x.clamp(self.lo, self.hi);
        (near - x).abs() <= ROOM * x.abs()
    }

    /// The current value, or else a member that is nearly as near to it as the end, which may be open.
    fn nearest_member(&self, curve: &Curve) -> f64 {
        let x = curve.current.clamp(self.lo, self.hi);
        curve.snap(if self.lo < x && x < self.hi { x } else { x + NARROW * (self.member() - x) })
    }

    fn member(&self) -> f64 {
        match (self.lo.is_finite(), self.hi.is_finite()) {
            (true, true) => self.lo / 2.0 + self.hi / 2.0,
            (true, false) => self.lo + self.lo.abs().max(1.0),
            (false, true) => self.hi - self.hi.abs().max(1.0),
            (false, false) => 0.0,
        }
    }
}

/// Says whether the model may be undefined somewhere on a stretch.
pub type HasHole<'a> = &'a mut dyn FnMut(&Curve, Interval) -> Result<bool, Stop>;

/// Takes a run of segments, none of which is outside.
pub fn resolve(curve: &mut Curve, run: &[Segment], has_hole: HasHole, findings: &mut Findings) -> Result<(), Stop> {
    let mut growing: Option<Range> = None;
    // Where the next range starts, and whether it is open there.
    let mut start: Option<(f64, bool)> = None;
    for (at, segment) in run.iter().enumerate() {
        let leads_inside = run.get(at + 1).is_some_and(|next| next.kind == Kind::Inside);
        if segment.kind == Kind::Inside {
            let is_open = |curve: &mut Curve, x: f64| Ok(x.is_finite() && curve.decide(x)? == Some(false));
            let mut range = match (growing, start.take()) {
                (Some(range), _) => range,
                (None, start) => {
                    let (end, open) =
                        start.map_or_else(|| is_open(curve, segment.lo).map(|open| (segment.lo, open)), Ok)?;
                    Range { ends: [end; 2], open: [open; 2], inside: curve.snap(segment.member()) }
                }
            };
            (range.ends[1], range.open[1]) = (segment.hi, at + 1 == run.len() && is_open(curve, segment.hi)?);
            // With an end that is not known, the range is only as near as this point.
            let is_unended = |at: usize| run.get(at).is_some_and(|next| next.kind != Kind::Inside && !next.is_point());
            if range.ends[0].is_nan() || (at + 1..run.len()).any(is_unended) {
                let x = segment.nearest_member(curve);
                range.inside =
                    if (x - curve.current).abs() < (range.inside - curve.current).abs() { x } else { range.inside };
            }
            growing = Some(range);
        } else if !segment.is_point() {
            let part = Interval::new(segment.lo, segment.hi);
            match findings.undecided.last_mut() {
                Some(last) if !last.meet(part).is_empty() => *last = last.hull(part),
                _ => findings.undecided.push(part),
            }
            if let Some(range) = growing.take() {
                keep(curve, Range { ends: [range.ends[0], f64::NAN], ..range }, findings)?;
            }
            start = Some((f64::NAN, false));
        } else if growing.is_some() || leads_inside {
            let (x, is_open) = end(curve, segment)?;
            if let Some(range) = &mut growing {
                (range.ends[1], range.open[1]) = (x, is_open);
            }
            if let Some(range) = growing.take_if(|_| is_open) {
                keep(curve, range, findings)?;
            }
            // A range that goes on into what is undecided has no known end there.
            start = start.filter(|start| start.0.is_nan() && !is_open).or(Some((x, is_open)));
        } else {
            // On the very edge of a jump, floats may give a value that neither side has.
            let is_unsure = segment.kind == (Kind::Blurred { smooth: false }) && curve.is_huge();
            let Some(found) = solutions(curve, segment)?.filter(|found| found.is_empty() || !is_unsure) else {
                findings.undecided.push(Interval::new(segment.lo, segment.hi));
                continue;
            };
            for x in found {
                // The fringe of a wider blur, along an asymptote or round a hole, breaks up into small ones.
                let is_lone = segment.kind != (Kind::Blurred { smooth: true })
                    || match curve.spread(x)? {
                        Some(spread) => spread.is_point() || !has_hole(curve, spread)?,
                        None => false,
                    };
                if is_lone {
                    let ends = [at > 0, at + 1 < run.len()].map(|is_unknown| if is_unknown { f64::NAN } else { x });
                    keep(curve, Range { ends, ..Range::point(x) }, findings)?;
                } else {
                    findings.undecided.push(Interval::new(segment.lo, segment.hi));
                }
            }
        }
    }
    growing.map_or(Ok(()), |range| keep(curve, range, findings))
}

/// Where a range ends in a blur, and whether it is open there.
fn end(curve: &mut Curve, blur: &Segment) -> Result<(f64, bool), Stop> {
    let x = blur.point();
    // Across a jump, the unknowns of a loop may be far from their values on the edge.
    let mut start = x;
    for side in [blur.lo, blur.hi] {
        start = if !curve.holds(start)? && curve.holds(side)? { side } else { start };
    }
    let edges = if curve.domain.is_real() { curve.edges(start)? } else { Vec::new() };
    match edges.into_iter().find(|edge| blur.holds(edge.0)) {
        Some((x, holds)) => Ok((curve.snap(x), !holds)),
        None => Ok((x, !(is_solution(curve, blur, x)? && curve.solution(x)?.is_some() || curve.holds_at(x)?))),
    }
}

/// The solutions in a blur that stands alone, if that can be decided.
fn solutions(curve: &mut Curve, blur: &Segment) -> Result<Option<Vec<f64>>, Stop> {
    let on_floats = isolated(curve, blur)?;
    let is_plain = blur.kind == (Kind::Blurred { smooth: true }) && blur.hi - blur.lo <= DIGITS * blur.lo.abs();
    match on_floats {
        Some(None) if is_plain || blur.kind == (Kind::Blurred { smooth: false }) => return Ok(Some(Vec::new())),
        // A narrow blur may yet be a fringe of a wide one.
        Some(Some(x)) if is_plain && curve.spread(x)?.is_some_and(Interval::is_point) => {
            if let Some(x) = curve.solution(x)? {
                return Ok(Some(vec![x]));
            }
        }
        _ => {}
    }
    let [inner, low, high] = [blur.point(), blur.lo, blur.hi].map(|x| curve.edges(x));
    let (inner, low, high) = (inner?, low?, high?);
    // In a smooth blur, Newton's method from each side reaches the outermost roots, or passes them by.
    let is_surveyed = blur.kind == (Kind::Blurred { smooth: false }) || !low.is_empty() && !high.is_empty();
    let mut edges = [inner, low, high].concat();
    if edges.is_empty() {
        return Ok(match on_floats {
            Some(Some(x)) => curve.refined(x)?.map(|x| vec![x]),
            undecided => undecided.map(|_| Vec::new()),
        });
    }
    edges.retain(|edge| blur.holds(edge.0));
    edges.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut found: Vec<f64> = edges.iter().filter(|edge| edge.1).map(|edge| curve.snap(edge.0)).collect();
    // Between the edges, a condition is true throughout or nowhere.
    let marks: Vec<f64> = [blur.lo].into_iter().chain(edges.iter().map(|edge| edge.0)).chain([blur.hi]).collect();
    for x in marks.windows(2).map(|pair| pair[0].midpoint(pair[1])).chain(on_floats.flatten()).chain([blur.lo, blur.hi])
    {
        if found.is_empty() && curve.holds_at(x)? {
            found.push(x);
        }
    }
    found.dedup();
    Ok((is_surveyed || !found.is_empty()).then_some(found))
}

/// Adds a range, unless it is the fringe of the blur around one that is known.
fn keep(curve: &mut Curve, range: Range, findings: &mut Findings) -> Result<(), Stop> {
    let width = |range: &Range| range.ends[1] - range.ends[0];
    let ends = |known: &Range| (known.nearest(range.inside), range.nearest(known.inside));
    let gap = |known: &Range| (ends(known).0 - ends(known).1).abs();
    let recent = findings.ranges.iter_mut().rev().take(4);
    if let Some(known) = recent.min_by(|a, b| gap(a).total_cmp(&gap(b))) {
        let (near, far) = ends(known);
        let is_close = gap(known) <= REACH * near.abs().max(REACH) && (width(known) == 0.0 || width(&range) == 0.0);
        // Rounding can cut the blur of one simple root in two.
        let is_one = same(near, far) || width(known) == width(&range) && gap(known) <= CANCELLATION * near.abs();
        let mut is_joined = is_close;
        for share in [0.05, 0.382, 0.95].into_iter().filter(|_| !is_one) {
            let between = near + share * (far - near);
            is_joined = is_joined && curve.refined(between)?.is_some_and(|x| same(x, between));
        }
        if is_joined {
            if width(&range) != 0.0 {
                *known = range;
            }
            return Ok(());
        }
    }
    findings.ranges.push(range);
    Ok(())
}

/// Whether floats find a solution at `x`. At a pole they would excuse any residual as rounding, so
/// unless the blur is smooth, the residual must be far smaller there than it is nearby.
fn is_solution(curve: &mut Curve, blur: &Segment, x: f64) -> Result<bool, Stop> {
    if !curve.holds(x)? {
        return Ok(false);
    }
    let (gap, step) = (curve.gap_here(), 1e-7 * if x == 0.0 { 1.0 } else { x.abs() });
    let gap = if curve.equation.is_some() { gap.abs() } else { gap };
    if gap <= 0.0 || blur.kind == (Kind::Blurred { smooth: true }) || curve.holds_plainly() {
        return Ok(true);
    }
    let beside = curve.gap(x - step)?.abs().max(curve.gap(x + step)?.abs());
    Ok(gap <= if beside.is_nan() { 1e-6 } else { 0.01 * beside })
}

/// What floats find in a blur that stands alone, if they can decide.
fn isolated(curve: &mut Curve, blur: &Segment) -> Result<Option<Option<f64>>, Stop> {
    let smooth = blur.kind == Kind::Blurred { smooth: true };
    let (x, crossing) = (blur.point(), if smooth { crossing(curve, blur)? } else { None });
    curve.refuted = true;
    for x in crossing.into_iter().chain([x]) {
        if is_solution(curve, blur, x)? {
            return polished(curve, x).map(|x| Some(Some(x)));
        }
    }
    // Where a round number is a hole, the floats beside it pass by rounding alone.
    let is_hole = rounded(x, 12) == x && blur.lo < blur.hi && curve.gap(x)?.is_nan();
    let count = floats_between(blur.lo, blur.hi) + 1;
    let is_countable = count <= (20_000_000 / curve.cost as u64).clamp(64, 20_000);
    let floats = std::iter::successors(Some(blur.lo), |x| Some(x.next_up()));
    for x in floats.take(if is_countable { count as usize } else { 0 }) {
        if is_solution(curve, blur, x)? {
            return Ok((!is_hole).then_some(Some(x)));
        }
    }
    let is_refuted =
        if smooth { crossing.is_none() && (is_countable || curve.equation.is_none()) } else { is_countable };
    Ok((curve.refuted && is_refuted).then_some(None))
}

/// Where the equation's residual changes sign in a blur.
fn crossing(curve: &mut Curve, blur: &Segment) -> Result<Option<f64>, Stop> {
    let (mut lo, mut hi) = ((blur.lo, curve.gap(blur.lo)?), (blur.hi, curve.gap(blur.hi)?));
    if curve.equation.is_none() || (lo.1 * hi.1.signum()).partial_cmp(&0.0) != Some(std::cmp::Ordering::Less) {
        return Ok(None);
    }
    for _ in 0..if curve.is_costly() { 4 } else { 64 } {
        let x = lo.0 + (hi.0 - lo.0) / 2.0;
        if x == lo.0 || x == hi.0 {
            break;
        }
        let gap = curve.gap(x)?;
        *if (gap < 0.0) == (lo.1 < 0.0) { &mut lo } else { &mut hi } = (x, gap);
    }
    Ok(Some(if lo.1.abs() < hi.1.abs() { lo.0 } else { hi.0 }))
}

/// A root moved to the vertex, if it is a tangent, and then to a round number that does as well.
fn polished(curve: &mut Curve, mut x: f64) -> Result<f64, Stop> {
    let step = 1e-5 * x.abs();
    let [before, after, gap] = [curve.gap(x - step)?, curve.gap(x + step)?, curve.gap(x)?];
    let shift = step * (before - after) / (2.0 * (before - 2.0 * gap + after));
    let is_tangent = before * after > 0.0 && shift.abs() < step / 10.0;
    if is_tangent && curve.snap(x + shift) == x + shift && curve.holds(x + shift)? {
        x += shift;
    }
    let reach = if is_tangent || !curve.is_costly() { 1e-5 } else { 1e-12 } * x.abs();
    let mut rounds: Vec<f64> = (1..=10).map(|digits| rounded(x, digits)).collect();
    rounds.retain(|&round| round != x && (round - x).abs() <= reach && curve.snap(round) == round);
    rounds.dedup();
    for round in rounds {
        // Few digits are no accident, but many must fit better than what was found.
        let is_short = rounded(round, 6) == round;
        if curve.holds(round)?
            && (is_short || curve.gap_here().abs() <= gap.abs())
            && curve.holds(x / 2.0 + round / 2.0)?
        {
            return Ok(round);
        }
    }
    Ok(x)
}
