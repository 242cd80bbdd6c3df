//! One instrument: reads outward from its current value, and closes in wherever a condition changes.

use super::oracle::inside;
use super::reading::{Gap, Sense};
use super::{Found, Oracle, Reading, Solution};
use crate::error::Result;
use crate::model::Verb;

struct Sample {
    x: f64,
    reading: Option<Reading>,
    /// Whether the leading condition has a root here, as nearly as can be told.
    is_root: bool,
}

pub struct Line<'o, 'a> {
    oracle: &'o mut Oracle<'a>,
    /// In order.
    samples: Vec<Sample>,
    /// On each side, the points that the scan has yet to read, with the nearest last.
    ahead: [Vec<f64>; 2],
}

/// The condition whose sign the search follows: the first equation, or else the worst inequality.
fn leading(reading: &Reading) -> Option<&Gap> {
    let worst = || reading.gaps.iter().max_by(|a, b| a.signed().total_cmp(&b.signed()));
    reading.gaps.iter().find(|gap| gap.sense == Sense::Equal).or_else(worst)
}

fn signed(reading: &Reading) -> f64 {
    leading(reading).map_or(0.0, Gap::signed)
}

impl Sample {
    fn solution(&self) -> Option<&Reading> {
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
    let (start, is_goal) = (oracle.start[0], oracle.question.verb == Verb::Goal);
    let mut line = Line { ahead: [-1.0, 1.0].map(|side| grid(oracle, side)), oracle, samples: Vec::new() };
    line.read(start)?;
    let is_wanted = |line: &Line, reached: f64| {
        let nearer =
            |sample: &Sample| sample.solution().is_some() && (sample.x - start).abs() <= (reached - start).abs();
        !is_goal || line.oracle.question.all || !line.samples.iter().any(nearer)
    };
    loop {
        let open = (0..2).filter(|&side| !line.ahead[side].is_empty() && is_wanted(&line, line.edge(side).x));
        let distance = |side: &usize| line.ahead[*side].last().map_or(0.0, |x| (x - start).abs());
        let Some(side) = open.min_by(|a, b| distance(a).total_cmp(&distance(b))) else { break };
        line.advance(side)?;
    }
    if line.samples.iter().all(|sample| sample.solution().is_none()) {
        // The conditions may hold in a dip between two readings.
        line.descend(|sample| sample.reading.as_ref().map(Reading::miss))?;
        let points: Vec<f64> = line.samples.iter().map(|sample| sample.x).collect();
        points.windows(2).try_for_each(|pair| line.examine(pair[0], pair[1], 0))?;
    }
    if is_goal { line.solutions() } else { line.optimum() }
}

/// Steps that double, from a quarter of the start's size, and even steps that slow down near a domain's end.
fn grid(oracle: &Oracle, side: f64) -> Vec<f64> {
    let (start, domain) = (oracle.start[0], oracle.domain(0));
    let room = if side < 0.0 { start - domain.hull().0 } else { domain.hull().1 - start };
    let first = if start == 0.0 { 0.25 } else { start.abs() / 4.0 };
    // The work of a simulation grows with its rates, so those are not tried at any size.
    let is_costly = oracle.question.model.dynamics.clock.is_some() || oracle.question.remake.is_some();
    let powers = (0..10).chain((10..50).step_by(2).filter(|_| !is_costly || room.is_finite()));
    let mut steps: Vec<f64> = powers.map(|power| first * 2f64.powi(power)).filter(|&step| step < room / 10.0).collect();
    if room.is_finite() {
        steps.extend((1..8).map(|eighth| f64::from(eighth) / 8.0).chain([0.95, 0.99, 0.999]).map(|share| share * room));
    }
    let end = room.is_finite().then_some(if side < 0.0 { domain.hull().0 } else { domain.hull().1 });
    let mut points: Vec<f64> = steps.iter().map(|step| inside(domain, start + side * step)).chain(end).rev().collect();
    points.dedup();
    points.retain(|&x| x != start);
    points
}

impl Line<'_, '_> {
    fn edge(&self, side: usize) -> &Sample {
        &self.samples[side * (self.samples.len() - 1)]
    }

    fn position(&self, x: f64) -> usize {
        self.samples.partition_point(|sample| sample.x < x)
    }

    fn read(&mut self, x: f64) -> Result<Option<&Reading>> {
        let at = self.position(x);
        if self.samples.get(at).is_none_or(|sample| sample.x != x) {
            let reading = self.oracle.read(&[x])?;
            let is_root = reading.as_ref().is_some_and(|reading| signed(reading) == 0.0);
            self.samples.insert(at, Sample { x, reading, is_root });
        }
        Ok(self.samples[at].reading.as_ref())
    }

    /// Reads the next point on one side. Returns whether there was one.
    fn advance(&mut self, side: usize) -> Result<bool> {
        let (last, was_defined) = (self.edge(side).x, self.edge(side).reading.is_some());
        let Some(x) = self.ahead[side].pop() else { return Ok(false) };
        let is_lost = self.read(x)?.is_none() && !was_defined;
        // An inner plan that gives up is slow to do so, and is likely to do so further out too.
        if is_lost
            && self.oracle.record.has_given_up
            && (self.oracle.record.closest.is_some() || self.samples.len() > 6)
        {
            self.ahead[side].clear();
        }
        let halvings = match &self.oracle.record {
            record if record.has_given_up => 3,
            record if record.is_sampled => 10,
            _ => 44,
        };
        self.examine(last, x, halvings).map(|_| true)
    }

    /// A point strictly between two others, near a wanted one, if the domain has one.
    fn between(&self, a: f64, b: f64, wanted: f64) -> Option<f64> {
        let options = [wanted, a / 2.0 + b / 2.0].map(|x| inside(self.oracle.domain(0), x));
        options.into_iter().find(|&x| a.min(b) < x && x < a.max(b))
    }

    /// Looks between two readings for a root, or for the end of what is defined.
    fn examine(&mut self, a: f64, b: f64, halvings: u32) -> Result<()> {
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

    /// Closes in on where `f` stops being positive, by the Illinois method with bisection as a safeguard.
    /// Gives the point at which it is nearest to 0, unless it is undefined on the way.
    fn close(&mut self, a: f64, b: f64, f: impl Fn(&Reading) -> f64) -> Result<Option<f64>> {
        let (Some(p), Some(q)) = (self.read(a)?.map(&f), self.read(b)?.map(&f)) else { return Ok(None) };
        let mut ends = if p > 0.0 { [(b, q), (a, p)] } else { [(a, p), (b, q)] };
        let (mut weights, mut last, mut widths) = ([1.0; 2], 2, [f64::INFINITY; 3]);
        for _ in 0..200 {
            let [(low, p), (high, q)] = ends;
            let (width, margin) = ((high - low).abs(), self.read(low)?.and_then(leading).map_or(0.0, Gap::margin));
            let precision = if self.oracle.record.is_sampled { 1e-7 } else { self.oracle.noise().max(1e-12) / 100.0 };
            let least = precision * low.abs().min(high.abs()).max(1e-3 * (b - a).abs());
            let is_close = margin.is_finite() && -p <= 0.02 * margin && q <= margin;
            let share = p * weights[0] / (p * weights[0] - q * weights[1]);
            let share = if width > widths[0] / 2.0 || share.is_nan() { 0.5 } else { share };
            let wanted = low + (high - low) * share.max(least / width).min(1.0 - least / width);
            let Some(x) = self.between(low, high, wanted).filter(|_| width > 2.0 * least && !is_close) else { break };
            let Some(value) = self.read(x)?.map(&f) else { return Ok(None) };
            let side = usize::from(value > 0.0);
            weights[1 - side] *= if last == side { 0.5 } else { 1.0 };
            (ends[side], weights[side], last, widths) = ((x, value), 1.0, side, [widths[1], widths[2], width]);
        }
        Ok(Some(ends[usize::from(ends[1].1 < -ends[0].1)].0))
    }

    /// Golden-section search around the few lowest local minima of a key.
    fn descend(&mut self, key: impl Fn(&Sample) -> Option<f64>) -> Result<()> {
        let height = |sample: Option<&Sample>| sample.and_then(&key).unwrap_or(f64::INFINITY);
        let around = |samples: &[Sample], at: usize| [at.wrapping_sub(1), at, at + 1].map(|at| height(samples.get(at)));
        let dips = (0..self.samples.len()).map(|at| (around(&self.samples, at), self.samples[at].x));
        let mut dips: Vec<_> = dips.filter(|([left, own, right], _)| own < left && own <= right).collect();
        dips.sort_by(|a, b| a.0[1].total_cmp(&b.0[1]));
        let is_sampled = self.oracle.record.is_sampled;
        for &(_, mut best) in dips.iter().take(if is_sampled { 1 } else { 3 }) {
            for _ in 0..if is_sampled { 12 } else { 45 } {
                let at = self.position(best);
                let [left, right] =
                    [at.saturating_sub(1), (at + 1).min(self.samples.len() - 1)].map(|at| self.samples[at].x);
                let far = if best - left > right - best { left } else { right };
                let Some(x) = self.between(best, far, best + 0.381_966 * (far - best)) else { break };
                let lowest = height(self.samples.get(at));
                self.read(x)?;
                if height(self.samples.get(self.position(x))) < lowest - self.oracle.noise() * 0.01 * lowest.abs() {
                    best = x;
                }
            }
        }
        Ok(())
    }

    fn optimum(&mut self) -> Result<Found> {
        let cost = |sample: &Sample| sample.solution().map(|reading| reading.cost.value);
        if !self
            .samples
            .iter()
            .filter_map(|sample| sample.reading.as_ref().and_then(leading))
            .any(|gap| gap.sense == Sense::Equal)
        {
            self.descend(cost)?;
        }
        let start = self.oracle.start[0];
        let best = self.samples.iter().filter_map(Sample::solution).min_by(|a, b| {
            a.cost
                .value
                .total_cmp(&b.cost.value)
                .then((a.point[0] - start).abs().total_cmp(&(b.point[0] - start).abs()))
        });
        let Some(reading) = best.cloned() else { return Ok(Found::default()) };
        let (x, hull) = (reading.point[0], self.oracle.domain(0).hull());
        let is_outermost = (x == self.edge(0).x && x > hull.0) || (x == self.edge(1).x && x < hull.1);
        let doubt = is_outermost
            .then(|| "The objective still improves at the furthest value tried; give the instrument a domain.".into());
        let is_binding = leading(&reading).is_some_and(|gap| gap.gap.lo < 0.0 && 0.0 < gap.gap.hi);
        let ends = if is_binding { self.confidence(x)? } else { [f64::NAN; 2] };
        Ok(Found { solutions: vec![Solution { reading, ends: vec![ends] }], is_complete: false, doubt })
    }

    fn solutions(&mut self) -> Result<Found> {
        let mut seeds: Vec<Reading> = self.samples.iter().filter_map(Sample::solution).cloned().collect();
        seeds.sort_by(|a, b| a.cost.value.total_cmp(&b.cost.value));
        let (mut solutions, mut covered) = (Vec::new(), Vec::<[f64; 2]>::new());
        for reading in seeds {
            let x = reading.point[0];
            if covered.iter().any(|&[lo, hi]| !(x < lo || x > hi)) || (!self.oracle.question.all && !covered.is_empty())
            {
                continue;
            }
            let gap = leading(&reading).copied();
            let is_root = gap.is_some_and(|gap| gap.gap.lo < 0.0 && 0.0 < gap.gap.hi);
            let ends = if is_root {
                self.confidence(x)?
            } else {
                self.reach(x, |sample| sample.solution().is_some())?.map(|end| end.0)
            };
            let is_point = ends[1] - ends[0] <= 1e-9 * x.abs().max(1e-3);
            let is_equation = gap.is_some_and(|gap| gap.sense == Sense::Equal);
            covered.push(if is_root && !is_equation && self.oracle.question.all {
                self.reach(x, |sample| sample.solution().is_some())?.map(|end| end.0)
            } else {
                ends
            });
            solutions.push(Solution { reading, ends: vec![if is_point { [x, x] } else { ends }] });
        }
        solutions.sort_by(|a, b| a.reading.point[0].total_cmp(&b.reading.point[0]));
        Ok(Found { solutions, ..Found::default() })
    }

    /// On each side of x, the last reading of the run that a test accepts, and the first beyond it. The
    /// last is NaN if the scan ends before the run or the domain does.
    fn reach(&mut self, x: f64, accepts: impl Fn(&Sample) -> bool) -> Result<[(f64, Option<f64>); 2]> {
        let mut ends = [(x, None); 2];
        for side in 0..2 {
            ends[side] = loop {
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
