//! Branch and prune along the instrument, outward from its current value, so that the first solution
//! found is the nearest. Open stretches and the points between them are judged apart, which is what
//! settles open ends, jumps and poles.

use std::collections::VecDeque;

use super::bound::Bound;
use super::curve::{Curve, Range};
use super::enclose::{Encloser, Verdict};
use super::germ::Germ;
use super::jet::Jet;
use super::program::Program;
use super::resolve::{Kind, Segment, resolve};
use super::scan::Scan;
use crate::base::budget::Stop;
use crate::expr::Binary;
use crate::interval::Interval;
use crate::interval::decimal::{cut, floats_between};
use crate::judge::tolerance::NARROW;
use crate::mcse::system::Row;

/// How many operations a search may take, and the fewest and the most stretches that it may judge.
const WORK: usize = 40_000_000;
const FEWEST_LOOKS: usize = 600;
const MOST_LOOKS: usize = 150_000;
/// Beyond this, floats skip whole numbers.
const LAST_WHOLE: f64 = 9e15;

#[derive(Default)]
pub struct Findings {
    /// In order along the line.
    pub ranges: Vec<Range>,
    pub undecided: Vec<Interval>,
    /// Whether the search stopped at its limit.
    pub exhausted: bool,
}

#[derive(Clone, Copy)]
enum Piece {
    Open(f64, f64),
    Point(f64),
    Outside(f64, f64),
}

pub struct Prover<'c, 's, 'a> {
    curve: &'c mut Curve<'s, 'a>,
    jets: Encloser<'c, Jet>,
    germs: Encloser<'c, Germ>,
    start: f64,
    /// The pieces still to judge on the left and on the right, with the nearest last.
    waiting: [Vec<Piece>; 2],
    /// What has been judged and not yet resolved, from left to right.
    judged: VecDeque<Segment>,
    /// On each side, the far end of the last stretch that had no solution even at its ends.
    cleared: [f64; 2],
    /// Where floats find that solutions start or end, once they have been asked.
    hints: Option<Vec<f64>>,
    looks: usize,
    is_rewritten: bool,
    findings: Findings,
}

impl<'c, 's, 'a> Prover<'c, 's, 'a> {
    pub fn new(curve: &'c mut Curve<'s, 'a>, program: &'c Program, ignored: &[Row]) -> Prover<'c, 's, 'a> {
        let (system, schedule) = (curve.simulator.system, curve.simulator.schedule);
        // The checks may have changed.
        curve.basins.clear();
        let (mut jets, mut germs) =
            (Encloser::new(system, schedule, program), Encloser::new(system, schedule, program));
        (jets.ignored, germs.ignored) = (ignored.to_vec(), ignored.to_vec());
        let (start, (lo, hi)) = (curve.snap(curve.current), curve.domain.hull());
        let side = |end: f64, open: Piece| match end {
            _ if end == start => vec![],
            _ if end.is_finite() => vec![Piece::Point(end), open],
            _ => vec![open],
        };
        let mut waiting = [side(lo, Piece::Open(lo, start)), side(hi, Piece::Open(start, hi))];
        waiting[1].push(Piece::Point(start));
        let looks = (WORK / program.cost).clamp(FEWEST_LOOKS, MOST_LOOKS);
        Prover {
            curve,
            jets,
            germs,
            start,
            waiting,
            judged: VecDeque::new(),
            cleared: [f64::NAN; 2],
            hints: None,
            is_rewritten: program.is_rewritten,
            looks,
            findings: Findings::default(),
        }
    }

    /// Finds the `wanted` nearest ranges of solutions.
    pub fn run(mut self, wanted: usize) -> Result<Findings, Stop> {
        // The current value itself goes first, so that each side starts from it.
        let mut side = Some(1);
        while let Some(next) = side {
            self.curve.simulator.system.budget.check()?;
            if self.looks == 0 {
                self.give_up();
            } else if let Some(piece) = self.waiting[next].pop() {
                self.judge(piece, next)?;
            }
            self.harvest()?;
            side = self.next_side(wanted);
        }
        self.findings.ranges.sort_by(|a, b| a.inside.total_cmp(&b.inside));
        self.findings.undecided.sort_by(|a, b| a.lo.total_cmp(&b.lo));
        Ok(self.findings)
    }

    /// The side whose unfinished part comes nearest, unless enough has been found nearer than that.
    fn next_side(&self, wanted: usize) -> Option<usize> {
        let (first, last) = (self.judged.front(), self.judged.back());
        let frontiers = [first.map_or(self.start, |first| first.lo), last.map_or(self.start, |last| last.hi)];
        let is_outside = |segment: &&Segment| segment.kind == Kind::Outside;
        let cleared = [
            self.judged.iter().find(is_outside).map_or(self.start, |segment| segment.lo),
            self.judged.iter().rfind(is_outside).map_or(self.start, |segment| segment.hi),
        ];
        let key = |side: usize| {
            let near = if side == 0 { self.start - cleared[0] } else { cleared[1] - self.start };
            (near.max(0.0), (frontiers[side] - self.start).abs())
        };
        let open = [1, 0].into_iter().filter(|&side| !self.waiting[side].is_empty());
        let side = open.min_by(|&a, &b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal))?;
        let is_nearer = |range: &&Range| (range.nearest(self.start) - self.start).abs() <= key(side).0;
        let ranges = &self.findings.ranges;
        (ranges.len() < wanted || ranges.iter().filter(is_nearer).count() < wanted).then_some(side)
    }

    fn give_up(&mut self) {
        self.findings.exhausted = true;
        for side in 0..2 {
            while let Some(piece) = self.waiting[side].pop() {
                match piece {
                    Piece::Open(lo, hi) | Piece::Outside(lo, hi) => self.record(side, lo, hi, Kind::Unseen),
                    Piece::Point(x) => self.record(side, x, x, Kind::Unseen),
                }
            }
        }
    }

    fn record(&mut self, side: usize, lo: f64, hi: f64, kind: Kind) {
        let neighbour = if side == 0 { self.judged.front_mut() } else { self.judged.back_mut() };
        match neighbour.and_then(|neighbour| Some((neighbour.kind.joined(kind)?, neighbour))) {
            Some((kind, neighbour)) => {
                *neighbour = Segment { lo: lo.min(neighbour.lo), hi: hi.max(neighbour.hi), kind }
            }
            None if side == 0 => self.judged.push_front(Segment { lo, hi, kind }),
            None => self.judged.push_back(Segment { lo, hi, kind }),
        }
    }

    /// Resolves each run of segments that has no solution on either side of it.
    fn harvest(&mut self) -> Result<(), Stop> {
        let segments = self.judged.make_contiguous();
        let is_outside = |segment: &Segment| segment.kind == Kind::Outside;
        let from = if self.waiting[0].is_empty() { Some(0) } else { segments.iter().position(is_outside) };
        let to = if self.waiting[1].is_empty() {
            segments.len().checked_sub(1)
        } else {
            segments.iter().rposition(is_outside)
        };
        let Some((from, to)) = from.zip(to).filter(|(from, to)| from <= to) else { return Ok(()) };
        let mut has_hole = |curve: &Curve, range: Interval| {
            let (instrument, offsets) = (Jet::instrument(range, range.mid()), range - Interval::point(range.mid()));
            self.jets.is_tight = false;
            self.jets.run(instrument, offsets, &curve.simulator.values)?;
            Ok(self.jets.doubts.iter().any(|doubt| !doubt.gap.enclosure().defined && !doubt.gap.range().is_bounded()))
        };
        for run in segments[from..=to].split(is_outside).filter(|run| !run.is_empty()) {
            resolve(self.curve, run, &mut has_hole, &mut self.findings)?;
        }
        segments[from] = Segment { lo: segments[from].lo, hi: segments[to].hi, kind: Kind::Outside };
        self.judged.drain(from + 1..=to);
        Ok(())
    }

    fn judge(&mut self, piece: Piece, side: usize) -> Result<(), Stop> {
        let (lo, hi, kind) = match piece {
            Piece::Outside(lo, hi) => (lo, hi, Kind::Outside),
            Piece::Point(x) if x == self.cleared[side] && self.meant(x).is_point() => (x, x, Kind::Outside),
            Piece::Point(x) => (x, x, self.point(x)?),
            Piece::Open(lo, hi) => {
                let (first, last) = if self.curve.domain.is_real() { (lo, hi) } else { (lo + 1.0, hi - 1.0) };
                if first > last {
                    return Ok(());
                }
                let Some(kind) = self.stretch(lo, hi, Interval::new(first, last), side)? else { return Ok(()) };
                (first, last, kind)
            }
        };
        self.record(side, lo, hi, kind);
        Ok(())
    }

    fn look(&mut self, range: Interval) -> Result<Verdict, Stop> {
        self.looks = self.looks.saturating_sub(1);
        let (instrument, offsets) = (Jet::instrument(range, range.mid()), range - Interval::point(range.mid()));
        let (values, is_costly) = (&self.curve.simulator.values, self.curve.is_costly());
        if self.is_rewritten && !range.is_point() {
            self.jets.is_tight = true;
            let verdict = self.jets.run(instrument, offsets, values)?;
            if verdict != Verdict::Undecided || (is_costly && !self.jets.is_rough) {
                return Ok(verdict);
            }
        }
        self.jets.is_tight = false;
        self.jets.run(instrument, offsets, values)
    }

    /// Judges an open stretch by how the model behaves at one end of it.
    fn beside(&mut self, end: f64, other: f64) -> Result<Verdict, Stop> {
        let (instrument, values) = (Germ::instrument(end, other), &self.curve.simulator.values);
        let mut verdict = self.germs.run(instrument, (), values)?;
        if verdict == Verdict::Undecided && self.is_rewritten && end.is_infinite() {
            self.germs.is_tight = true;
            verdict = self.germs.run(instrument, (), values)?;
            self.germs.is_tight = false;
        }
        Ok(verdict)
    }

    /// Whether all that the last look left undecided is continuous.
    fn is_smooth(&self) -> bool {
        !self.jets.is_rough && self.jets.doubts.iter().all(|doubt| doubt.gap.enclosure().continuous)
    }

    /// An end of the domain may have been rounded, and stands for its true value.
    fn meant(&self, x: f64) -> Interval {
        let is_end = self.curve.domain.is_real() && <[f64; 2]>::from(self.curve.domain.hull()).contains(&x);
        if is_end { Interval::around(x) } else { Interval::point(x) }
    }

    fn point(&mut self, x: f64) -> Result<Kind, Stop> {
        let mut verdict = self.look(self.meant(x))?;
        if verdict == Verdict::Undecided && self.jets.is_ambiguous {
            self.looks = 0;
            return Ok(Kind::Unseen);
        }
        let smooth = self.is_smooth();
        if verdict == Verdict::Undecided && smooth {
            // Far along an asymptote, floats find an equality that is not there.
            let fades = self.germs.run(Germ::point(x), (), &self.curve.simulator.values)? == Verdict::Outside;
            verdict = if fades { Verdict::Outside } else { verdict };
        }
        Ok(match verdict {
            Verdict::Inside => Kind::Inside,
            Verdict::Outside => Kind::Outside,
            Verdict::Undecided if self.curve.domain.is_real() => Kind::Blurred { smooth },
            Verdict::Undecided => match self.curve.decide(x)? {
                Some(true) => Kind::Inside,
                Some(false) => Kind::Outside,
                None => Kind::Unseen,
            },
        })
    }

    /// Judges the open stretch from `lo` to `hi`, which `range` holds, or else splits it.
    fn stretch(&mut self, lo: f64, hi: f64, range: Interval, side: usize) -> Result<Option<Kind>, Stop> {
        let is_real = self.curve.domain.is_real();
        let mut verdict = self.look(range)?;
        if verdict == Verdict::Outside && is_real {
            self.cleared[side] = [lo, hi][side];
        }
        let smooth = self.is_smooth();
        let is_blurred = smooth && self.jets.doubts.iter().all(|doubt| doubt.gap.is_blurred());
        let is_wide = hi - lo > NARROW * lo.abs().min(hi.abs());
        // In a large model, some condition is undecided on almost any stretch.
        let has_pole = self.jets.is_rough || self.jets.doubts.iter().any(|doubt| !doubt.gap.range().is_bounded());
        let has_edge = has_pole || is_blurred || !range.is_bounded() || lo == 0.0 || hi == 0.0;
        if is_wide && (has_edge || !self.curve.is_costly()) && (range.is_bounded() || !range.contains(0.0)) {
            for (end, other) in [(lo, hi), (hi, lo)] {
                if verdict == Verdict::Undecided && other.is_finite() && (end.is_finite() || end * other > 0.0) {
                    verdict = self.beside(end, other)?;
                }
            }
        }
        let is_least = floats_between(lo, hi) <= 4 || range.magnitude() < 1e-300;
        let pieces = match verdict {
            Verdict::Inside => return Ok(Some(Kind::Inside)),
            Verdict::Outside => return Ok(Some(Kind::Outside)),
            _ if !is_real && (lo >= LAST_WHOLE || hi <= -LAST_WHOLE) => return Ok(Some(Kind::Unseen)),
            _ if lo >= 1e300 || hi <= -1e300 => return Ok(Some(Kind::Unseen)),
            _ if is_real && (is_least || is_blurred || self.is_lost_in_blur(lo, hi, side)) => {
                return Ok(Some(Kind::Blurred { smooth }));
            }
            _ => match (self.hint_between(lo, hi)?, self.contracted(lo, hi, range)) {
                (None, Some(pieces)) => pieces,
                (hint, _) => {
                    let x = hint.unwrap_or(if is_real { cut(lo, hi) } else { range.clamp(cut(lo, hi).round()) });
                    vec![Piece::Open(lo, x), Piece::Point(x), Piece::Open(x, hi)]
                }
            },
        };
        if side == 0 {
            self.waiting[0].extend(pieces)
        } else {
            self.waiting[1].extend(pieces.into_iter().rev())
        }
        Ok(None)
    }

    /// Floats are far cheaper than intervals. So on a large model they find a solution first, and cuts
    /// close on each side of it leave little to bisect.
    fn hint_between(&mut self, lo: f64, hi: f64) -> Result<Option<f64>, Stop> {
        if self.hints.is_none() && self.curve.is_costly() && self.curve.domain.is_real() {
            let mut scan = Scan::new(self.curve);
            scan.run(false)?;
            let ends = scan.found.iter().flat_map(|range| range.ends);
            self.hints = Some(ends.flat_map(|end| [end * (1.0 - NARROW), end * (1.0 + NARROW)]).collect());
        }
        Ok(self.hints.iter().flatten().copied().find(|&x| lo < x && x < hi))
    }

    /// Whether the stretch is small beside the blur that it adjoins, as where rounding hides a threshold.
    fn is_lost_in_blur(&self, lo: f64, hi: f64, side: usize) -> bool {
        let neighbour = if side == 0 { self.judged.front() } else { self.judged.back() };
        neighbour.is_some_and(|blur| matches!(blur.kind, Kind::Blurred { .. }) && 8.0 * (hi - lo) < blur.hi - blur.lo)
    }

    /// The pieces that an interval Newton step leaves, if it gains more than a cut would.
    fn contracted(&self, lo: f64, hi: f64, range: Interval) -> Option<Vec<Piece>> {
        let (doubt, roots) = self.jets.doubts.iter().find_map(|doubt| {
            let roots = (doubt.gap.newton()? + Interval::point(range.mid())).meet(range);
            (!roots.is_empty() && roots.width() < 0.3 * range.width()).then_some((doubt, roots))
        })?;
        // The margin keeps what is within the tolerance of floats.
        let margin = 2.0 * f64::EPSILON * roots.magnitude() + f64::MIN_POSITIVE;
        let (from, to) = match self.curve.domain.is_real() {
            true => (roots.lo - margin, roots.hi + margin),
            false => ((roots.lo - margin).floor() - 1.0, (roots.hi + margin).ceil() + 1.0),
        };
        let (from, to, rises) = (from.max(lo), to.min(hi), doubt.gap.slope.lo > 0.0);
        if to - from >= 0.5 * (hi - lo) || roots.contains(0.0) && lo < 0.0 && 0.0 < hi {
            return None;
        }
        let mut pieces = match from > lo {
            true if doubt.op == Binary::Eq || !rises => vec![Piece::Outside(lo, from)],
            true => vec![Piece::Open(lo, from), Piece::Point(from)],
            false => vec![],
        };
        pieces.push(Piece::Open(from, to));
        match to < hi {
            true if doubt.op == Binary::Eq || rises => pieces.push(Piece::Outside(to, hi)),
            true => pieces.extend([Piece::Point(to), Piece::Open(to, hi)]),
            false => {}
        }
        Some(pieces)
    }
}
