//! One instrument: closes in wherever a condition changes between two readings, and picks the solutions.

use super::oracle::inside;
use super::reading::Gap;
use super::{Found, Oracle, Reading, Solution, scan};
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::numeric::bracket::Bracket;
use crate::runtime::condition::Sense;

pub struct Sample {
    pub x: f64,
    pub reading: Option<Reading>,
    /// Whether the leading condition has a root here, as nearly as can be told.
    is_root: bool,
}

pub struct Line<'o, 'a> {
    pub oracle: &'o mut Oracle<'a>,
    /// In order.
    pub samples: Vec<Sample>,
    /// On each side, the points that the scan has yet to read, with the nearest last.
    pub ahead: [Vec<f64>; 2],
}

/// The condition whose sign the search follows: the first equation, or else the worst inequality.
fn leading(reading: &Reading) -> Option<&Gap> {
    let worst = || reading.gaps.iter().max_by(|a, b| a.signed().total_cmp(&b.signed()));
    reading.gaps.iter().find(|gap| gap.sense == Sense::Equal).or_else(worst)
}

pub fn signed(reading: &Reading) -> f64 {
    leading(reading).map_or(0.0, Gap::signed)
}

impl Sample {
    pub fn solution(&self) -> Option<&Reading> {
        let reading = self.reading.as_ref()?;
        let lead = leading(reading).filter(|gap| gap.sense == Sense::Equal);
        let holds = |gap: &Gap| match lead {
            Some(lead) if std::ptr::eq(lead, gap) => self.is_root || (gap.margin() == 0.0 && gap.holds()),
            Some(_) => gap.holds() || gap.miss() <= 1e-8 * gap.sides[1].abs(),
            None => gap.miss() == 0.0,
        };
        reading.gaps.iter().all(holds).then_some(reading)
    }
}

pub fn search(oracle: &mut Oracle) -> Result<Found> {
    let mut line = Line { ahead: [0, 1].map(|side| scan::grid(oracle, side)), oracle, samples: Vec::new() };
    line.scan()?;
    if line.oracle.question.verb == Verb::Goal { line.solutions() } else { line.optimum() }
}

impl Line<'_, '_> {
    pub fn edge(&self, side: usize) -> &Sample {
        &self.samples[side * (self.samples.len() - 1)]
    }

    pub fn position(&self, x: f64) -> usize {
        self.samples.partition_point(|sample| sample.x < x)
    }

    pub fn read(&mut self, x: f64) -> Result<Option<&Reading>> {
        let at = self.position(x);
        if self.samples.get(at).is_none_or(|sample| sample.x != x) {
            let reading = self.oracle.read(&[x])?;
            let is_root = reading.as_ref().is_some_and(|reading| signed(reading) == 0.0);
            self.samples.insert(at, Sample { x, reading, is_root });
        }
        Ok(self.samples[at].reading.as_ref())
    }

    /// A point strictly between two others, near a wanted one, if the domain has one.
    pub fn between(&self, a: f64, b: f64, wanted: f64) -> Option<f64> {
        let options = [wanted, a / 2.0 + b / 2.0].map(|x| inside(self.oracle.domain(0), x));
        options.into_iter().find(|&x| a.min(b) < x && x < a.max(b))
    }

    /// Looks between two readings for a root, or for the end of what is defined.
    pub fn examine(&mut self, a: f64, b: f64, halvings: u32) -> Result<()> {
        let is_equation = self.read(a)?.and_then(leading).is_some_and(|gap| gap.sense == Sense::Equal);
        match (self.read(a)?.map(signed), self.read(b)?.map(signed)) {
            (Some(0.0), Some(0.0)) | (None, None) => Ok(()),
            (Some(p), Some(q)) if is_equation && p * q == 0.0 && (p == 0.0 || q == 0.0) => {
                let (zero, other) = if p == 0.0 { (a, b) } else { (b, a) };
                let beside =
                    self.between(a, b, zero + 1e-6 * (other - zero)).filter(|_| !self.oracle.record.is_sampled);
                match beside {
                    Some(x) if self.read(x)?.is_some_and(|reading| signed(reading) == 0.0) => {
                        self.close(x, other, |reading| if signed(reading) == 0.0 { -1.0 } else { 1.0 }).map(drop)
                    }
                    _ => Ok(()),
                }
            }
            (Some(p), Some(q)) if (p > 0.0) == (q > 0.0) => Ok(()),
            (Some(p), Some(q)) => {
                let Some(x) = self.close(a, b, signed)? else { return Ok(()) };
                // A sign change at a jump or a pole is no root.
                let allowed = if self.oracle.domain(0).is_real() {
                    1e3 * self.oracle.noise() * p.abs().min(q.abs())
                } else {
                    0.0
                };
                let is_root = self.read(x)?.and_then(leading).is_some_and(|gap| gap.holds() || gap.miss() <= allowed);
                let at = self.position(x);
                self.samples[at].is_root |= is_root;
                Ok(())
            }
            _ => match self.between(a, b, a).filter(|_| halvings > 0) {
                Some(middle) => {
                    self.examine(a, middle, halvings - 1).and_then(|_| self.examine(middle, b, halvings - 1))
                }
                None => Ok(()),
            },
        }
    }

    /// Closes in on where `f` stops being positive.
    /// Gives the point at which it is nearest to 0, unless it is undefined on the way.
    fn close(&mut self, a: f64, b: f64, f: impl Fn(&Reading) -> f64) -> Result<Option<f64>> {
        let (Some(p), Some(q)) = (self.read(a)?.map(&f), self.read(b)?.map(&f)) else { return Ok(None) };
        let mut bracket = Bracket::new((a, p), (b, q));
        for _ in 0..200 {
            let ([below, above], (lo, hi)) = (bracket.ends(), bracket.hull());
            let margin = self.read(below.x)?.and_then(leading).map_or(0.0, Gap::margin);
            let precision = if self.oracle.record.is_sampled { 1e-7 } else { self.oracle.noise().max(1e-12) / 100.0 };
            // A shorter step would read only noise.
            let least = precision * lo.abs().min(hi.abs()).max(1e-3 * (b - a).abs());
            let is_blind = self.read(below.x)?.is_some_and(|reading| reading.is_blind);
            let is_close = margin.is_finite() && !is_blind && -below.value <= 0.02 * margin && above.value <= margin;
            let wanted = bracket.proposal().max(lo + least).min(hi - least);
            let Some(x) = self.between(lo, hi, wanted).filter(|_| hi - lo > 2.0 * least && !is_close) else { break };
            let Some(value) = self.read(x)?.map(&f) else { return Ok(None) };
            bracket.narrow(x, value);
        }
        Ok(Some(bracket.best().x))
    }

    fn optimum(&mut self) -> Result<Found> {
        let cost = |sample: &Sample| sample.solution().map(|reading| reading.cost.value);
        let leads = self.samples.iter().filter_map(|sample| sample.reading.as_ref().and_then(leading));
        if leads.clone().all(|gap| gap.sense != Sense::Equal) {
            let count = if self.oracle.record.is_sampled { 1 } else { 3 };
            self.dips(cost).into_iter().take(count).try_for_each(|x| self.descend(x, cost))?;
        }
        let (start, hull) = (self.oracle.start[0], self.oracle.domain(0).hull());
        let best = self.samples.iter().filter_map(Sample::solution).min_by(|a, b| {
            let distance = |reading: &Reading| (reading.point[0] - start).abs();
            a.cost.value.total_cmp(&b.cost.value).then(distance(a).total_cmp(&distance(b)))
        });
        let Some(best) = best else { return Ok(Found::default()) };
        // Rounding must not move an optimum off the end of its domain.
        let is_as_good = |end: &&Reading| {
            (end.point[0] - best.point[0]).abs() <= 1e-9 * (end.point[0] - start).abs()
                && end.cost.value - best.cost.value <= self.oracle.noise() * best.cost.value.abs()
        };
        let reading = (0..2).filter_map(|side| self.edge(side).solution()).find(is_as_good).unwrap_or(best).clone();
        let x = reading.point[0];
        let doubt = if self.oracle.record.is_sampled && reading.is_blind && self.is_flat() {
            Some("The draws all go the same way at each setting tried. Start nearer, or give the instrument a domain.")
        } else {
            ((x == self.edge(0).x && x > hull.0) || (x == self.edge(1).x && x < hull.1))
                .then_some("The objective still improves at the furthest value tried; give the instrument a domain.")
        };
        let ends = if leading(&reading).is_some_and(Gap::is_borderline) { self.confidence(x)? } else { [f64::NAN; 2] };
        let solutions = vec![Solution { reading, ends: vec![ends] }];
        Ok(Found { solutions, doubt: doubt.map(Into::into), ..Found::default() })
    }

    fn solutions(&mut self) -> Result<Found> {
        let mut seeds: Vec<Reading> = self.samples.iter().filter_map(Sample::solution).cloned().collect();
        seeds.sort_by(|a, b| a.cost.value.total_cmp(&b.cost.value));
        let (mut found, mut covered, mut has_limit) = (Found::default(), Vec::<[f64; 2]>::new(), false);
        for mut reading in seeds {
            let x = reading.point[0];
            let is_done = !self.oracle.question.all && !found.solutions.is_empty();
            if is_done || covered.iter().any(|&[lo, hi]| !(x < lo || x > hi)) {
                continue;
            }
            let is_estimate = leading(&reading).is_some_and(Gap::is_borderline);
            let is_equation = leading(&reading).is_some_and(|gap| gap.sense == Sense::Equal);
            let mut ends = if is_estimate { self.confidence(x)? } else { self.range(x)? };
            covered.push(if is_estimate && !is_equation && self.oracle.question.all { self.range(x)? } else { ends });
            if self.is_limit(x, ends)? {
                has_limit = true;
                continue;
            }
            // Where a curve touches its target, rounding makes a short range of the one root.
            let blur = if is_equation && !self.oracle.record.is_sampled { 1e-5 } else { 1e-9 };
            if self.oracle.domain(0).is_real() && ends[1] - ends[0] <= blur * x.abs().max(1e-3) {
                let within = self.samples[self.position(ends[0])..=self.position(ends[1])].iter();
                let miss = |reading: &&Reading| leading(reading).map_or(0.0, |gap| gap.gap.value.abs());
                let closest = within.filter_map(Sample::solution).min_by(|a, b| miss(a).total_cmp(&miss(b)));
                reading = closest.filter(|own| miss(own) < miss(&&reading)).cloned().unwrap_or(reading);
                ends = [reading.point[0]; 2];
            } else if !is_estimate && self.oracle.domain(0).is_real() {
                found.notes.extend(self.open_ends(ends)?);
            }
            found.solutions.push(Solution { reading, ends: vec![ends] });
        }
        if has_limit && found.solutions.is_empty() {
            let name = self.oracle.question.model.name(self.oracle.question.instruments[0]);
            found.doubt = Some(format!("The goal is only approached, as {name} goes on without bound."));
        }
        found.solutions.sort_by(|a, b| a.reading.point[0].total_cmp(&b.reading.point[0]));
        Ok(found)
    }

    fn range(&mut self, x: f64) -> Result<[f64; 2]> {
        Ok(self.reach(x, |sample| sample.solution().is_some())?.map(|end| end.0))
    }

    /// Whether an endless range of solutions is only an asymptote, which has come within rounding of the target.
    fn is_limit(&mut self, x: f64, ends: [f64; 2]) -> Result<bool> {
        let start = self.oracle.start[0];
        let side = usize::from(x > start);
        let is_level = |gap: &Gap| gap.signed() == 0.0 || (gap.sense == Sense::Equal && gap.holds());
        let is_level = self.edge(side).reading.as_ref().and_then(leading).is_some_and(is_level);
        if !ends[side].is_nan() || !is_level || self.oracle.record.is_sampled || !self.oracle.domain(0).is_real() {
            return Ok(false);
        }
        let first = self.read(start)?.map(Reading::miss);
        let before = self.read(x - 0.1 * (x - start))?.map(Reading::miss);
        Ok(first.zip(before).is_some_and(|(first, before)| before < 1e-6 * first))
    }

    /// The note for the ends of a range that a strict inequality sets.
    fn open_ends(&mut self, ends: [f64; 2]) -> Result<Option<String>> {
        let mut open = Vec::new();
        for end in ends.into_iter().filter(|end| !end.is_nan()) {
            let is_met = |gap: &Gap| gap.sense == Sense::Below && gap.gap.value.abs() <= 1e-9 * gap.sides[0].abs();
            open.extend(self.read(end)?.and_then(leading).is_some_and(is_met).then(|| phrase::number(end)));
        }
        Ok((!open.is_empty()).then(|| format!("The range is open at {}.", phrase::list(open))))
    }

    /// On each side of x, the last reading of the run that a test accepts, and the first beyond it. The
    /// last is NaN if the scan ends before the run or the domain does.
    fn reach(&mut self, x: f64, accepts: impl Fn(&Sample) -> bool) -> Result<[(f64, Option<f64>); 2]> {
        let mut ends = [(x, None); 2];
        for (side, end) in ends.iter_mut().enumerate() {
            *end = loop {
                let at = self.position(x);
                let outward: Vec<&Sample> = if side == 0 {
                    self.samples[..at].iter().rev().collect()
                } else {
                    self.samples[at + 1..].iter().collect()
                };
                let run = outward.iter().take_while(|sample| accepts(sample)).count();
                let (last, beyond) =
                    (outward[..run].last().map_or(x, |sample| sample.x), outward.get(run).map(|sample| sample.x));
                let is_unsure =
                    outward.get(run).is_some_and(|sample| sample.reading.is_none()) && self.oracle.record.has_given_up;
                if beyond.is_some() || !self.advance(side)? {
                    let is_end = beyond.is_some() || last == <[f64; 2]>::from(self.oracle.domain(0).hull())[side];
                    break (if is_end && !is_unsure { last } else { f64::NAN }, beyond);
                }
            };
        }
        Ok(ends)
    }

    /// The values around a root at which the statistic's interval holds the target.
    fn confidence(&mut self, x: f64) -> Result<[f64; 2]> {
        let excess = |reading: &Reading| leading(reading).map_or(1.0, |gap| gap.gap.lo.max(-gap.gap.hi));
        let ends = self.reach(x, |sample| sample.reading.as_ref().is_some_and(|reading| excess(reading) <= 0.0))?;
        let mut closed = [f64::NAN; 2];
        for (closed, (last, beyond)) in closed.iter_mut().zip(ends).filter(|(_, end)| !end.0.is_nan()) {
            *closed = beyond.map(|beyond| self.close(last, beyond, excess)).transpose()?.flatten().unwrap_or(last);
        }
        Ok(closed)
    }
}
