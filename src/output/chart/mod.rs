//! Picks the chart that fits an answer. `terminal` and `svg` draw it.

mod draws;
mod fitted;
mod insight;
mod series;
mod spread;
mod tables;

use draws::{draws, paths, trajectories};
pub use spread::{Histogram, Scatter};
use tables::{assignment, statistics, swept};

use crate::answer::{Answer, Layout};
use crate::base::{Verb, phrase};

const MOST_CHARTS: usize = 6;
const MOST_LINES: usize = 6;
const MOST_BARS: usize = 40;

pub struct Chart {
    pub title: String,
    pub kind: ChartKind,
}

pub enum ChartKind {
    Lines(Lines),
    Bars(Vec<Bar>),
    Histogram(Histogram),
    Scatter(Scatter),
    Blocks(Blocks),
    /// The state at each step, as a position in `states`. Any other number is a gap.
    Timeline {
        steps: Vec<String>,
        states: Vec<String>,
        path: Vec<usize>,
    },
}

pub struct Lines {
    pub x_name: String,
    pub xs: Vec<f64>,
    /// The text for each x, if they are not numbers or are spaced by ratio. `xs` then counts from 0.
    pub ticks: Option<Vec<String>>,
    pub series: Vec<Series>,
}

/// NaN is a gap.
#[derive(Default)]
pub struct Series {
    pub name: String,
    pub ys: Vec<f64>,
    pub band: Option<[Vec<f64>; 2]>,
}

/// A value, a range, or both.
pub struct Bar {
    pub label: String,
    pub value: Option<f64>,
    pub range: Option<(f64, f64)>,
}

/// Rows of bars that start anywhere, as in a tornado or a waterfall.
pub struct Blocks {
    pub x_name: String,
    /// The value that they are measured from.
    pub line: Option<f64>,
    pub rows: Vec<Row>,
    pub keys: Vec<(Tone, &'static str)>,
}

pub struct Row {
    pub label: String,
    /// A later one covers an earlier one.
    pub blocks: Vec<Block>,
    pub text: String,
}

pub struct Block {
    pub from: f64,
    pub to: f64,
    pub tone: Tone,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tone {
    First,
    Second,
    /// A mark with no length.
    Plain,
}

impl Blocks {
    pub fn range(&self) -> (f64, f64) {
        span(self.rows.iter().flat_map(|row| &row.blocks).flat_map(|block| [block.from, block.to]))
    }
}

/// A tick of an axis of this length, with the digits that tell it from the next.
pub fn tick_text(x: f64, length: f64) -> String {
    match (x / length).abs() {
        ..1e-9 => "0".into(),
        ratio => phrase::digits(x, (ratio.log10().ceil() + 4.0).clamp(3.0, 15.0) as usize),
    }
}

impl Series {
    pub fn is_baseline(&self) -> bool {
        self.name.starts_with("base(")
    }

    /// Whether it has several points, and a gap after each.
    pub fn is_scattered(&self) -> bool {
        self.ys.len() > 4 && self.ys.chunks(2).all(|pair| pair.get(1).is_some_and(|y| y.is_nan()))
    }

    fn values(&self) -> impl Iterator<Item = f64> {
        self.ys.iter().chain(self.band.iter().flatten().flatten()).copied()
    }
}

impl Lines {
    pub fn y_range(&self) -> (f64, f64) {
        span(self.series.iter().flat_map(Series::values))
    }

    pub fn x_text(&self, x: f64) -> String {
        self.ticks
            .as_ref()
            .map_or_else(|| phrase::digits(x, 5), |ticks| ticks.get(x.round() as usize).cloned().unwrap_or_default())
    }
}

/// A range with some width that holds the finite values.
pub fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let finite = values.filter(|x| x.is_finite()).map(|x| x.clamp(-1e300, 1e300));
    match finite.fold((f64::INFINITY, f64::NEG_INFINITY), |(lo, hi), x| (lo.min(x), hi.max(x))) {
        (lo, hi) if lo > hi => (0.0, 1.0),
        (lo, hi) if hi - lo <= 1e-9 * hi.abs() || hi - lo < 1e-290 => {
            (lo - lo.abs().max(1.0) / 2.0, hi + hi.abs().max(1.0) / 2.0)
        }
        range => range,
    }
}

/// The least of 1, 2 and 5 times a power of ten that is no less than `size`.
pub fn round_step(size: f64) -> f64 {
    let power = 10f64.powf(size.log10().floor());
    [1.0, 2.0, 5.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|&step| step >= size * (1.0 - 1e-9))
        .unwrap_or(10.0 * power)
}

pub fn bar_span(bars: &[Bar]) -> (f64, f64) {
    let ends = |bar: &Bar| {
        bar.value.into_iter().flat_map(|x| [0.0, x]).chain(bar.range.into_iter().flat_map(<[f64; 2]>::from))
    };
    span(bars.iter().flat_map(ends))
}

/// The charts, and how many more there would be.
pub fn charts(answer: &Answer, verb: Verb) -> (Vec<Chart>, usize) {
    let column = |name: &str| answer.columns().iter().rposition(|column| column == name);
    let mut charts = match verb {
        _ if answer.table().is_empty() => Vec::new(),
        _ if !answer.curves.is_empty() => answer.curves.iter().map(fitted::chart).collect(),
        _ if let Some(own) = &answer.insight => insight::charts(own),
        Verb::Marginal | Verb::Prob | Verb::Mean | Verb::Bounds => {
            statistics(answer, ["name", "state", "value", "lo", "hi"].map(column))
        }
        Verb::Summary => statistics(answer, ["name", "state", "p50", "p5", "p95"].map(column)),
        _ if answer.layout == Layout::Paths => paths(answer),
        Verb::Sample if answer.swept == 1 => trajectories(answer),
        Verb::Sample if answer.swept == 0 => draws(answer),
        _ if answer.swept > 0 => swept(answer),
        _ => assignment(answer, verb),
    };
    let more = charts.len().saturating_sub(MOST_CHARTS);
    charts.truncate(MOST_CHARTS);
    (charts, more)
}
