//! Instruments with few settings, which are tried in turn.

use super::{Found, Oracle, Reading, Solution};
use crate::base::Verb;
use crate::base::error::Result;
use crate::model::{Domain, Question};

const MOST_SETTINGS: f64 = 5000.0;

pub fn suits(question: &Question) -> bool {
    question.instruments.iter().map(|&cell| size(question.model.domain(cell))).product::<f64>() <= MOST_SETTINGS
}

pub fn size(domain: &Domain) -> f64 {
    domain.size().map_or(f64::INFINITY, |size| size as f64)
}

/// Every setting of some instruments, with the last changing fastest. The others stay as they are in `base`.
pub fn settings(oracle: &Oracle, instruments: &[usize], base: &[f64]) -> Vec<Vec<f64>> {
    instruments.iter().fold(vec![base.to_vec()], |points, &at| {
        let mut values: Vec<f64> = oracle.domain(at).values().collect();
        if let Domain::Numbers(_) = oracle.domain(at) {
            values.sort_by(f64::total_cmp);
        }
        let with = |point: &Vec<f64>, x: f64| [&point[..at], &[x], &point[at + 1..]].concat();
        points.iter().flat_map(|point| values.iter().map(move |&x| with(point, x))).collect()
    })
}

pub fn search(oracle: &mut Oracle) -> Result<Found> {
    let (question, count) = (oracle.question, oracle.start.len());
    let points = settings(oracle, &(0..count).collect::<Vec<_>>(), &oracle.start);
    // Where the cost takes no inner plan, the cheapest setting that meets the conditions ends the search.
    let costs: Vec<f64> = points
        .iter()
        .map(|point| oracle.direct_cost(point))
        .map(|cost| if cost.is_nan() { f64::NEG_INFINITY } else { cost })
        .collect();
    let mut order: Vec<usize> = (0..points.len()).collect();
    order.sort_by(|&a, &b| costs[a].total_cmp(&costs[b]));
    let (mut met, mut best): (Vec<Option<Reading>>, Option<(usize, f64)>) = (vec![None; points.len()], None);
    for (turn, &at) in order.iter().enumerate() {
        if !question.all && best.is_some_and(|best| best.1 <= costs[at]) {
            break;
        }
        met[at] = oracle.read(&points[at])?.filter(Reading::holds);
        if let Some(reading) = met[at].as_ref().filter(|reading| best.is_none_or(|best| reading.cost.value < best.1)) {
            best = Some((at, reading.cost.value));
        }
        oracle.budget.report(turn as f64 / points.len() as f64);
    }
    let has_ranges = question.verb == Verb::Goal && count == 1 && matches!(oracle.domain(0), Domain::Integers { .. });
    let (mut solutions, mut next) = (Vec::new(), 0);
    for at in (0..points.len()).filter(|&at| question.all || best.is_some_and(|best| best.0 == at)) {
        let Some(mut reading) = met[at].clone().filter(|_| at >= next) else { continue };
        let mut ends = [at, at];
        for (end, step) in ends.iter_mut().zip([-1, 1]).filter(|_| has_ranges) {
            while let Some(beyond) = end.checked_add_signed(step).filter(|&beyond| beyond < points.len()) {
                let other = if question.all { met[beyond].clone() } else { oracle.read(&points[beyond])? };
                let Some(other) = other.filter(Reading::holds) else { break };
                (*end, reading) = (beyond, if other.cost.value < reading.cost.value { other } else { reading });
            }
        }
        next = ends[1] + 1;
        solutions.push(Solution {
            reading,
            ends: (0..count).map(|instrument| ends.map(|end| points[end][instrument])).collect(),
        });
    }
    Ok(Found { solutions, is_complete: true, ..Found::default() })
}
