//! Gathers points into series, and series into line charts.

use super::tables::fitted;
use super::{Bar, Chart, ChartKind, Lines, MOST_CHARTS, MOST_LINES, Series, span};
use crate::base::Value;
use crate::base::phrase::{self, printable};
use crate::formats::month;

pub fn number(value: &Value) -> f64 {
    let x = if let Value::Bool(truth) = value { Some(f64::from(*truth)) } else { value.as_number() };
    x.unwrap_or(f64::NAN)
}

fn axis(x_name: &str, keys: &[String]) -> Lines {
    let numbers: Option<Vec<f64>> = keys.iter().map(|key| key.parse().ok().filter(|x: &f64| x.is_finite())).collect();
    let by_ratio = |xs: &Vec<f64>| {
        xs.len() > 2
            && xs[0] > 0.0
            && xs[xs.len() - 1] / xs[0] >= 50.0
            && xs.windows(3).all(|w| (w[0] * w[2] / (w[1] * w[1]) - 1.0).abs() < 1e-6)
    };
    let short = |key: &String| key.parse().map_or(printable(key).into_owned(), |x| phrase::digits(x, 3));
    let (xs, ticks) = match numbers.filter(|xs| !by_ratio(xs)) {
        Some(xs) => (xs, None),
        None => ((0..keys.len()).map(|at| at as f64).collect(), Some(keys.iter().map(short).collect())),
    };
    Lines { x_name: printable(x_name).into(), xs, ticks, series: Vec::new() }
}

/// What stands before the state or the swept value that tells a series from its kin.
fn stem(name: &str) -> Option<&str> {
    name.rsplit_once(" = ").map(|parts| parts.0)
}

/// Whether a key names a thing, such as `wood` or `Plant 2`, and no number or time such as `2024Q1` or `Mar-24`.
fn is_label(key: &str) -> bool {
    const PERIODS: [&str; 14] =
        ["q", "h", "m", "w", "y", "t", "z", "fy", "wk", "day", "week", "month", "quarter", "year"];
    let mut words = key.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let is_period = |word: &str| month(word).is_some() || PERIODS.contains(&&*word.to_lowercase());
    key.parse::<f64>().is_err() && !words.all(is_period)
}

/// A chart for each series, with a bar for each label. A baseline's bar stands under that of its what-if.
fn bars(x_name: &str, keys: &[String], all: &[Series]) -> Vec<Chart> {
    let chart = |series: &Series| {
        let base = all.iter().find(|other| other.name == format!("base({})", series.name));
        let mut bars = Vec::new();
        for (at, key) in keys.iter().enumerate() {
            let own = [(printable(key).into_owned(), series)];
            for (label, series) in own.into_iter().chain(base.map(|base| (format!("base({})", printable(key)), base))) {
                let range = series.band.as_ref().map(|[lo, hi]| (lo[at], hi[at])).filter(|(lo, hi)| lo < hi);
                let value = Some(series.ys[at]).filter(|x| x.is_finite());
                bars.extend((value.is_some() || range.is_some()).then_some(Bar { label, value, range }));
            }
        }
        let title = if x_name.is_empty() { series.name.clone() } else { format!("{} by {x_name}", series.name) };
        (!bars.is_empty()).then(|| Chart { title: printable(&title).into(), kind: ChartKind::Bars(bars) })
    };
    let is_twin = |series: &Series| all.iter().any(|other| series.name == format!("base({})", other.name));
    all.iter().filter(|series| !is_twin(series)).filter_map(chart).flat_map(fitted).collect()
}

/// Labels get bars, since a line between them would mean nothing.
/// Kin, and series of like size, share a chart, and each baseline stays with its what-if.
pub fn lines(x_name: &str, keys: &[String], all: Vec<Series>) -> Vec<Chart> {
    if keys.iter().any(|key| is_label(key)) {
        return bars(x_name, keys, &all);
    }
    let mut groups: Vec<Lines> = Vec::new();
    for series in all.into_iter().filter(|series| series.values().any(f64::is_finite)) {
        let (lo, hi) = span(series.values());
        let twin = |group: &Lines| group.series.iter().any(|other| series.name == format!("base({})", other.name));
        let alike = |group: &Lines| {
            let (a, b) = group.y_range();
            let is_kin = stem(&series.name).is_some() && stem(&series.name) == stem(&group.series[0].name);
            group.series.len() < MOST_LINES
                && (is_kin || (series.band.is_none() && (hi.max(b) - lo.min(a)) <= 5.0 * (hi - lo).min(b - a)))
        };
        let home =
            groups.iter().position(twin).or(groups.iter().take(MOST_CHARTS).position(alike)).unwrap_or_else(|| {
                groups.push(axis(x_name, keys));
                groups.len() - 1
            });
        groups[home].series.push(Series { name: printable(&series.name).into(), ..series });
    }
    groups.into_iter().map(|group| Chart { title: String::new(), kind: ChartKind::Lines(group) }).collect()
}

/// Points that are gathered into series, each at its key along the x axis.
#[derive(Default)]
pub struct Gathered {
    keys: Vec<String>,
    places: rustc_hash::FxHashMap<String, usize>,
    pub series: Vec<(String, Vec<[f64; 3]>)>,
}

impl Gathered {
    pub fn put(&mut self, name: String, key: String, point: [f64; 3]) {
        let place = *self.places.entry(key).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.keys.len() - 1
        });
        // A second point at one key, as `goal all` gives, starts another branch.
        let is_free = |series: &(String, Vec<[f64; 3]>)| {
            series.0 == name && series.1.get(place).is_none_or(|old| old[0].is_nan())
        };
        let Some(at) = self.series.iter().position(is_free).or_else(|| {
            (self.series.len() < 100).then(|| self.series.push((name, Vec::new()))).map(|()| self.series.len() - 1)
        }) else {
            return;
        };
        let points = &mut self.series[at].1;
        points.resize(points.len().max(place + 1), [f64::NAN; 3]);
        points[place] = point;
    }

    pub fn charts(self, x_name: &str) -> Vec<Chart> {
        let series = |(name, mut points): (String, Vec<[f64; 3]>)| {
            points.resize(self.keys.len(), [f64::NAN; 3]);
            let part = |at: usize| points.iter().map(|point| point[at]).collect();
            Series {
                name,
                ys: part(0),
                band: points.iter().any(|point| point[1] < point[2]).then(|| [part(1), part(2)]),
            }
        };
        lines(x_name, &self.keys, self.series.into_iter().map(series).collect())
    }
}
