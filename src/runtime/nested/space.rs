//! Several instruments: descent over the real ones, inside a search of neighbours over the others.

use rustc_hash::FxHashSet;

use super::oracle::inside;
use super::reading::Gap;
use super::{Found, Oracle, Reading, Solution, finite};
use crate::base::Verb;
use crate::base::error::Result;
use crate::expr::Bits;
use crate::model::Domain;
use crate::numeric::dense::diagonal;
use crate::numeric::quadratic::{self, Limit};
use crate::numeric::random;
use crate::runtime::condition::Sense;
use crate::runtime::descent::Descent;

/// Up to this many settings of the discrete instruments are all tried.
const FEW: f64 = 32.0;
/// How many scattered starts follow one that meets no conditions.
const STARTS: u64 = 8;
const MOST_MOVES: usize = 1000;

struct Candidate {
    solution: Solution,
    holds: bool,
    has_converged: bool,
}

impl Candidate {
    fn beats(&self, other: &Option<Candidate>) -> bool {
        let key = |one: &Candidate| {
            (!one.holds, if one.holds { one.solution.reading.cost.value } else { one.solution.reading.miss() })
        };
        other.as_ref().is_none_or(|other| key(self) < key(other))
    }
}

pub fn search(oracle: &mut Oracle) -> Result<Found> {
    let start = oracle.start.clone();
    let (real, discrete): (Vec<usize>, Vec<usize>) = (0..start.len()).partition(|&at| oracle.domain(at).is_real());
    let is_few = discrete.iter().map(|&at| finite::size(oracle.domain(at))).product::<f64>() <= FEW;
    let (mut best, mut is_settled): (Option<Candidate>, _) = (None, true);
    for attempt in 0..=STARTS {
        let stream = &mut random::stream(0, attempt);
        let scattered = |at: usize| {
            let ((lo, hi), share) = (oracle.domain(at).hull(), random::uniform(stream));
            let wild = if start[at] == 0.0 { 1.0 } else { start[at] } * (2.0 * attempt as f64 * (share - 0.3)).exp();
            inside(oracle.domain(at), if (hi - lo).is_finite() { lo + share * (hi - lo) } else { wild })
        };
        let from: Vec<f64> = if attempt == 0 { start.clone() } else { (0..start.len()).map(scattered).collect() };
        let (mut points, mut seen) =
            (if is_few { finite::settings(oracle, &discrete, &from) } else { vec![from] }, FxHashSet::default());
        let mut own: Option<Candidate> = None;
        for turn in 0..=MOST_MOVES {
            let mut has_moved = false;
            for point in points
                .iter()
                .filter(|point| seen.insert(discrete.iter().map(|&at| Bits::new(point[at])).collect::<Vec<_>>()))
            {
                if let Some(candidate) = settle(oracle, &real, point)?.filter(|candidate| candidate.beats(&own)) {
                    (own, has_moved) = (Some(candidate), true);
                }
            }
            let Some(own) = own.as_ref().filter(|_| has_moved && !is_few) else { break };
            (points, is_settled) = (neighbours(oracle, &discrete, &own.solution.reading.point), turn < MOST_MOVES);
        }
        best = own.filter(|own| own.beats(&best)).or(best);
        if best.as_ref().is_some_and(|best| best.holds) {
            break;
        }
    }
    if oracle.question.verb != Verb::Goal && !real.is_empty() && !oracle.record.is_sampled {
        best = best.map(|best| nudge(oracle, &real, best)).transpose()?;
    }
    // A descent may have passed through a solution, and lost it.
    let passed = oracle.record.closest.clone().filter(Reading::holds).map(|reading| Candidate {
        solution: Solution { reading, ends: vec![[f64::NAN; 2]; start.len()] },
        holds: true,
        has_converged: oracle.question.verb == Verb::Goal,
    });
    let Some(best) = best.filter(|best| best.holds).or(passed) else { return Ok(Found::default()) };
    let doubt = (!best.has_converged || !is_settled)
        .then(|| "The search was still moving when it stopped; give the instruments domains, or start nearer.".into());
    Ok(Found { solutions: vec![best.solution], doubt, ..Found::default() })
}

/// Differences see no slope at a saddle, or on the ridge of a kink. A descent from a little way off does.
fn nudge(oracle: &mut Oracle, real: &[usize], mut best: Candidate) -> Result<Candidate> {
    let stream = &mut random::stream(1, 0);
    for _ in 0..STARTS {
        if !best.holds || !best.has_converged {
            return Ok(best);
        }
        let (mut point, cost) = (best.solution.reading.point.clone(), best.solution.reading.cost.value);
        for &at in real {
            let size = if point[at].abs() < 1e-6 * oracle.start[at].abs() { oracle.start[at] } else { point[at] };
            let step = (random::uniform(stream) - 0.5) * 0.1 * if size == 0.0 { 1.0 } else { size };
            point[at] = inside(oracle.domain(at), point[at] + step);
        }
        let margin = (1e4 * oracle.noise()).max(1e-7) * cost.abs() + 1e-15;
        match settle(oracle, real, &point)? {
            Some(next) if next.holds && next.solution.reading.cost.value < cost - margin => best = next,
            _ => return Ok(best),
        }
    }
    Ok(Candidate { has_converged: false, ..best })
}

/// Settings that move one instrument, or trade a step of one against steps of another.
fn neighbours(oracle: &Oracle, discrete: &[usize], point: &[f64]) -> Vec<Vec<f64>> {
    let moved =
        |point: &[f64], at: usize, x: f64| [&point[..at], &[inside(oracle.domain(at), x)], &point[at + 1..]].concat();
    let mut points = Vec::new();
    for &at in discrete {
        let values: Vec<f64> = match oracle.domain(at) {
            Domain::Integers { .. } => {
                [1.0, 2.0, 8.0, 64.0].iter().flat_map(|step| [point[at] - step, point[at] + step]).collect()
            }
            domain => domain.values().collect(),
        };
        points.extend(values.iter().map(|&x| moved(point, at, x)));
        for &other in discrete.iter().filter(|&&other| other != at) {
            for (down, up) in [(1.0, 1.0), (1.0, 2.0), (2.0, 1.0)] {
                points.push(moved(&moved(point, at, point[at] - down), other, point[other] + up));
            }
        }
    }
    points
}

/// The best that the real instruments can do from a setting.
fn settle(oracle: &mut Oracle, real: &[usize], point: &[f64]) -> Result<Option<Candidate>> {
    let Some(first) = oracle.read(point)? else { return Ok(None) };
    let mut ends = vec![[f64::NAN; 2]; point.len()];
    if real.is_empty() {
        return Ok(Some(Candidate {
            holds: first.holds(),
            solution: Solution { reading: first, ends },
            has_converged: true,
        }));
    }
    let is_sampled = oracle.record.is_sampled;
    let bounds: Vec<(f64, f64)> = real.iter().map(|&at| oracle.domain(at).hull()).collect();
    let is_equation: Vec<bool> = first.gaps.iter().map(|gap| gap.sense == Sense::Equal).collect();
    let descent = Descent {
        bounds: &bounds,
        is_equation: &is_equation,
        step: if is_sampled { 3e-2 } else { oracle.noise().cbrt() / 4.0 },
    };
    let spread = |own: &[f64]| {
        let mut point = point.to_vec();
        real.iter().zip(own).for_each(|(&at, &x)| point[at] = x);
        point
    };
    // Aiming just inside an inequality leaves room for the search's own error.
    let height = |gap: &Gap| {
        let size = if gap.sides[1] == 0.0 { 1e-2 } else { gap.sides[1].abs().max(gap.sides[0].abs()) };
        gap.gap.value + if gap.sense == Sense::Equal { 0.0 } else { 1e-10 * size }
    };
    let heights = |reading: Reading| [reading.cost.value].into_iter().chain(reading.gaps.iter().map(height)).collect();
    let start: Vec<f64> = real.iter().map(|&at| point[at]).collect();
    let read = &mut |own: &[f64]| Ok(oracle.read(&spread(own))?.map(heights));
    let stop = if is_sampled { descent.run(&start, read)? } else { descent.settle(&start, read)? };
    let Some(stop) = stop else { return Ok(None) };
    let Some(reading) = oracle.read(&spread(&stop.point))? else { return Ok(None) };
    let terms = |slope: &[f64]| slope.iter().zip(&stop.point).map(|(slope, x)| (slope * x).abs()).sum::<f64>();
    let is_near = |(gap, slope): (&Gap, &Vec<f64>)| {
        gap.holds() || gap.miss() <= (1e3 * oracle.noise() * terms(slope)).max(gap.margin() / 4.0).min(f64::MAX)
    };
    let holds = reading.gaps.iter().zip(&stop.slopes).all(is_near);
    // Each instrument's interval is its share of the least move that takes up each binding estimate's error.
    let is_binding = |&at: &usize| is_equation[at] || reading.gaps[at].gap.hi > -1e-6 * terms(&stop.slopes[at]);
    let binding: Vec<usize> = (0..is_equation.len()).filter(is_binding).collect();
    let freedom = |own: usize| match bounds[own] {
        (lo, hi) if stop.point[own] == lo || stop.point[own] == hi => 0.0,
        _ => start[own].abs().max(1.0).powi(2),
    };
    let (metric, mut margins) = (diagonal(&(0..real.len()).map(freedom).collect::<Vec<_>>()), vec![0.0; real.len()]);
    for &moved in binding.iter().filter(|_| is_sampled) {
        let row = |&at: &usize| Limit {
            normal: stop.slopes[at].clone(),
            value: if at == moved { reading.gaps[at].margin() } else { 0.0 },
            is_equation: true,
        };
        let step =
            quadratic::minimize(&metric, &vec![0.0; real.len()], &binding.iter().map(row).collect::<Vec<_>>()).step;
        margins.iter_mut().zip(step).for_each(|(margin, step)| *margin += step.abs());
    }
    for (own, &at) in real.iter().enumerate().filter(|&(own, _)| margins[own] > 1e-9 * stop.point[own].abs()) {
        ends[at] = [-1.0, 1.0].map(|side| (stop.point[own] + side * margins[own]).clamp(bounds[own].0, bounds[own].1));
    }
    // An estimate is too rough for a descent to end cleanly, but its steps must have shrunk.
    let has_converged = stop.has_converged || (is_sampled && stop.stride < 0.5);
    Ok(Some(Candidate { solution: Solution { reading, ends }, holds, has_converged }))
}
