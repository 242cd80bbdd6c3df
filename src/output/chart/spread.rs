//! Charts of how drawn numbers spread: a histogram, a cumulative curve, and a scatter of two.

use super::{Chart, ChartKind, Lines, Series, round_step, span};
use crate::base::phrase;

const BINS: f64 = 40.0;
const MOST_POINTS: usize = 2000;
const MARKED: [usize; 3] = [5, 50, 95];

pub struct Histogram {
    pub name: String,
    /// The left edge of the first bin, and the width of each.
    pub start: f64,
    pub step: f64,
    pub shares: Vec<f64>,
    /// Percentiles, with their names.
    pub marks: Vec<(String, f64)>,
}

pub struct Scatter {
    pub names: [String; 2],
    pub points: Vec<[f64; 2]>,
}

impl Histogram {
    pub fn end(&self) -> f64 {
        self.start + self.step * self.shares.len() as f64
    }
}

fn percentile(sorted: &[f64], percent: f64) -> f64 {
    sorted[((percent / 100.0 * sorted.len() as f64).ceil() as usize).clamp(1, sorted.len()) - 1]
}

/// A range that leaves a long tail out, so that it does not squeeze the rest together.
fn body(sorted: &[f64]) -> (f64, f64) {
    let [least, low, high, most] = [0.0, 5.0, 95.0, 100.0].map(|percent| percentile(sorted, percent));
    let reach = if high > low { high - low } else { f64::INFINITY };
    span([least.max(low - reach), most.min(high + reach)].into_iter())
}

pub fn histogram(name: &str, sorted: &[f64]) -> Chart {
    let (lo, hi) = body(sorted);
    let step = round_step((hi - lo) / BINS.min(2.0 * (sorted.len() as f64).sqrt()));
    // A whole number stands in the middle of its bin, if that has no other.
    let is_whole = sorted.iter().all(|x| x.fract() == 0.0);
    let (step, shift) = if is_whole && step <= 1.0 { (1.0, 0.5) } else { (step, 0.0) };
    let start = (lo / step).floor() * step - shift;
    let below = |bin: usize| sorted.partition_point(|&x| x < start + step * (bin as f64 - 1e-9));
    let count = ((hi - start) / step + 1e-9) as usize + 1;
    let shares = (0..count).map(|bin| (below(bin + 1) - below(bin)) as f64 / sorted.len() as f64).collect();
    let mut title = format!("{name}: share of {}", phrase::count(sorted.len(), "draw"));
    let outside = below(0) + sorted.len() - below(count);
    if outside > 0 {
        title += &format!(", with {outside} beyond the axis");
    }
    let marks = MARKED.map(|percent| (format!("p{percent}"), percentile(sorted, percent as f64))).into();
    Chart { title, kind: ChartKind::Histogram(Histogram { name: name.into(), start, step, shares, marks }) }
}

pub fn cumulative(name: &str, sorted: &[f64]) -> Chart {
    let (lo, hi) = body(sorted);
    let xs: Vec<f64> = (0..=200).map(|at| lo + (hi - lo) * f64::from(at) / 200.0).collect();
    let ys = xs.iter().map(|&x| sorted.partition_point(|&own| own <= x) as f64 / sorted.len() as f64).collect();
    let series = vec![Series { name: "share at or below".into(), ys, band: None }];
    let lines = Lines { x_name: name.into(), xs, ticks: None, series };
    Chart { title: format!("{name}: cumulative"), kind: ChartKind::Lines(lines) }
}

pub fn scatter(names: [String; 2], mut points: Vec<[f64; 2]>) -> Chart {
    points.retain(|point| point.iter().all(|x| x.abs() < 1e300));
    let count = points.len();
    points.truncate(MOST_POINTS);
    let part = if count > MOST_POINTS { format!("{MOST_POINTS} of ") } else { String::new() };
    let title = format!("{} against {}: {part}{}", names[1], names[0], phrase::count(count, "draw"));
    Chart { title, kind: ChartKind::Scatter(Scatter { names, points }) }
}
