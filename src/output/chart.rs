//! Picks the chart that fits an answer. `terminal` and `svg` draw it.

use super::text::{Panel, panels, series_of};
use crate::answer::{Answer, Value};
use crate::model::Verb;
use crate::phrase::{self, printable};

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
    /// The state at each step, as a position in `states`.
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

impl Series {
    pub fn is_baseline(&self) -> bool {
        self.name.starts_with("base(")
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

fn number(value: &Value) -> f64 {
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

/// Series of like size share a chart, and each baseline stays with its what-if.
fn lines(x_name: &str, keys: &[String], all: Vec<Series>) -> Vec<Chart> {
    let mut groups: Vec<Lines> = Vec::new();
    for series in all.into_iter().filter(|series| series.values().any(f64::is_finite)) {
        let (lo, hi) = span(series.values());
        let twin = |group: &Lines| group.series.iter().any(|other| series.name == format!("base({})", other.name));
        let alike = |group: &Lines| {
            let (a, b) = group.y_range();
            group.series.len() < MOST_LINES
                && series.band.is_none()
                && (hi.max(b) - lo.min(a)) <= 5.0 * (hi - lo).min(b - a)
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

/// The charts, and how many more there would be.
pub fn charts(answer: &Answer, verb: Verb) -> (Vec<Chart>, usize) {
    let column = |name: &str| answer.columns.iter().rposition(|column| column == name);
    let mut charts = match verb {
        _ if answer.rows.is_empty() => Vec::new(),
        Verb::Marginal | Verb::Prob | Verb::Mean | Verb::Bounds => {
            statistics(answer, ["name", "state", "value", "lo", "hi"].map(column))
        }
        Verb::Summary => statistics(answer, ["name", "state", "p50", "p5", "p95"].map(column)),
        Verb::Sample if answer.swept == 0 => draws(answer),
        _ if answer.swept > 0 => swept(answer),
        _ => assignment(answer, verb),
    };
    let more = charts.len().saturating_sub(MOST_CHARTS);
    charts.truncate(MOST_CHARTS);
    (charts, more)
}

/// Points that are gathered into series, each at its key along the x axis.
#[derive(Default)]
struct Gathered {
    keys: Vec<String>,
    places: rustc_hash::FxHashMap<String, usize>,
    series: Vec<(String, Vec<[f64; 3]>)>,
}

impl Gathered {
    fn put(&mut self, name: String, key: String, point: [f64; 3]) {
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

    fn charts(self, x_name: &str) -> Vec<Chart> {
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

/// The values of the sweeps outside the innermost, which tell its lines apart.
fn outer_sweeps(answer: &Answer, row: &[Value]) -> String {
    (0..answer.swept - 1).map(|at| format!(", {} = {}", answer.columns[at], row[at])).collect()
}

fn statistics(answer: &Answer, [name, state, value, lo, hi]: [Option<usize>; 5]) -> Vec<Chart> {
    let (mut along, mut bars) = (Gathered::default(), Vec::<Chart>::new());
    let indexed = |row: &Vec<Value>| name.is_some_and(|name| series_of(&row[name].to_string()).is_some());
    let is_series = answer.rows.len() > 8 && answer.rows.iter().all(indexed);
    for row in &answer.rows {
        let point = [value, lo, hi].map(|column| column.map_or(f64::NAN, |column| number(&row[column])));
        let [name, state] = [name, state].map(|column| column.map(|column| row[column].to_string()));
        let (name, is) =
            (name.unwrap_or_default(), state.as_ref().map_or(String::new(), |state| format!(" = {state}")));
        if answer.swept > 0 {
            along.put(format!("{name}{is}{}", outer_sweeps(answer, row)), row[answer.swept - 1].exactly(), point);
        } else if let Some((series, index)) = series_of(&name).filter(|_| is_series) {
            along.put(series + &is, index.to_owned(), point);
        } else {
            let (title, label) = state.map_or((String::new(), name.clone()), |state| (name, state));
            let bar = Bar {
                label,
                value: Some(point[0]).filter(|x| !x.is_nan()),
                range: (point[1] < point[2] || point[0].is_nan()).then_some((point[1], point[2])),
            };
            match bars.last_mut() {
                Some(Chart { title: last, kind: ChartKind::Bars(all) }) if *last == title && all.len() < MOST_BARS => {
                    all.push(bar)
                }
                _ => bars.push(Chart { title, kind: ChartKind::Bars(vec![bar]) }),
            }
        }
    }
    bars.extend(along.charts(if answer.swept > 0 { &answer.columns[answer.swept - 1] } else { "" }));
    bars
}

fn is_range_end(answer: &Answer, name: &str) -> bool {
    name.strip_suffix(".lo")
        .or(name.strip_suffix(".hi"))
        .is_some_and(|stem| answer.columns.iter().any(|column| column == stem))
}

fn swept(answer: &Answer) -> Vec<Chart> {
    let (mut along, inner) = (Gathered::default(), answer.swept - 1);
    let columns: Vec<usize> =
        (answer.swept..answer.columns.len()).filter(|&at| !is_range_end(answer, &answer.columns[at])).collect();
    let (lone, panels) = panels(answer, &columns);
    if let (true, Some(panel)) =
        (lone.is_empty(), panels.first().filter(|panel| panel.indices.len() > answer.rows.len()))
    {
        for ((name, columns), row) in
            panel.series.iter().flat_map(|series| answer.rows.iter().map(move |row| (series, row)))
        {
            let name = format!("{name}{}, {} = {}", outer_sweeps(answer, row), answer.columns[inner], row[inner]);
            for (index, column) in panel.indices.iter().zip(columns) {
                along.put(name.clone(), index.to_string(), [column.map_or(f64::NAN, |column| number(&row[column])); 3]);
            }
        }
        return along.charts("");
    }
    for (&column, row) in columns.iter().flat_map(|column| answer.rows.iter().map(move |row| (column, row))) {
        let has_ends =
            answer.columns.get(column + 2).is_some_and(|name| *name == format!("{}.hi", answer.columns[column]));
        let point = [0, 1, 2].map(|offset| number(&row[column + if has_ends { offset } else { 0 }]));
        along.put(format!("{}{}", answer.columns[column], outer_sweeps(answer, row)), row[inner].exactly(), point);
    }
    along.charts(&answer.columns[inner])
}

fn keys(panel: &Panel) -> Vec<String> {
    panel.indices.iter().map(|index| index.to_string()).collect()
}

/// One row: its time series, or else its values.
fn assignment(answer: &Answer, verb: Verb) -> Vec<Chart> {
    let is_extra = |name: &str| {
        (verb == Verb::Argmax && matches!(name, "log_weight" | "prob"))
            || (verb == Verb::Goal && is_range_end(answer, name))
    };
    let columns: Vec<usize> = (0..answer.columns.len()).filter(|&at| !is_extra(&answer.columns[at])).collect();
    let ((lone, panels), row, mut charts) = (panels(answer, &columns), &answer.rows[0], Vec::new());
    for panel in &panels {
        let mut numeric = Vec::new();
        for (name, columns) in &panel.series {
            let cells: Vec<&Value> =
                columns.iter().map(|column| column.map_or(&Value::Null, |column| &row[column])).collect();
            if cells.iter().any(|cell| matches!(cell, Value::Text(_) | Value::Bool(_))) {
                let (mut states, texts): (Vec<String>, _) = (Vec::new(), cells.iter().map(|cell| cell.to_string()));
                let path = texts
                    .map(|text| {
                        states
                            .iter()
                            .position(|state| *state == text)
                            .unwrap_or_else(|| (states.len(), states.push(text)).0)
                    })
                    .collect();
                let steps = keys(panel).iter().map(|key| printable(key).into_owned()).collect();
                charts.push(Chart { title: printable(name).into(), kind: ChartKind::Timeline { steps, states, path } });
            } else {
                numeric.push(Series { name: name.clone(), ys: cells.into_iter().map(number).collect(), band: None });
            }
        }
        charts.extend(lines("", &keys(panel), numeric));
    }
    let bar = |(row, at): (&Vec<Value>, usize)| Bar {
        label: printable(&answer.columns[at]).into(),
        value: Some(number(&row[at])),
        range: None,
    };
    let cells = answer.rows.iter().flat_map(|row| lone.iter().map(move |&at| (row, at)));
    let bars: Vec<Bar> = cells.map(bar).filter(|bar| bar.value.is_some_and(f64::is_finite)).take(MOST_BARS).collect();
    if charts.is_empty() && !bars.is_empty() {
        charts.push(Chart { title: String::new(), kind: ChartKind::Bars(bars) });
    }
    charts
}

/// A histogram of each value, and for a time series, its median within the middle 90% of the draws.
fn draws(answer: &Answer) -> Vec<Chart> {
    if answer.rows.len() == 1 {
        return assignment(answer, Verb::Sample);
    }
    let (lone, panels) = panels(answer, &(0..answer.columns.len()).collect::<Vec<_>>());
    let sorted = |column: usize| {
        let mut values: Vec<f64> =
            answer.rows.iter().map(|row| number(&row[column])).filter(|x| x.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let mut charts = Vec::new();
    for panel in &panels {
        let mut along = Gathered::default();
        for ((name, columns), at) in
            panel.series.iter().flat_map(|series| (0..panel.indices.len()).map(move |at| (series, at)))
        {
            let (Some(column), index) = (columns[at], panel.indices[at].to_owned()) else { continue };
            if answer.rows[0][column].as_number().is_some() {
                let values = sorted(column);
                let quantile =
                    |share: f64| values.get((share * values.len() as f64) as usize).copied().unwrap_or(f64::NAN);
                along.put(format!("{name}: median, and 5% to 95%"), index, [0.5, 0.05, 0.95].map(quantile));
            } else {
                for bar in shares(answer, column).into_iter().filter(|bar| bar.label != "false") {
                    along.put(
                        format!("share with {name} = {}", bar.label),
                        index.clone(),
                        [bar.value.unwrap_or(0.0); 3],
                    );
                }
            }
        }
        along.series.iter_mut().filter(|series| series.0.starts_with("share")).for_each(|series| {
            series.1.iter_mut().filter(|point| point[0].is_nan()).for_each(|point| *point = [0.0; 3]);
        });
        charts.extend(along.charts(""));
    }
    for column in lone {
        let mut distinct = sorted(column);
        distinct.dedup();
        let bars = if distinct.len() <= 24 { shares(answer, column) } else { histogram(&sorted(column)) };
        let title =
            format!("{}: share of {}", printable(&answer.columns[column]), phrase::count(answer.rows.len(), "draw"));
        charts.push(Chart { title, kind: ChartKind::Bars(bars) });
    }
    charts
}

fn shares(answer: &Answer, column: usize) -> Vec<Bar> {
    let mut cells: Vec<(f64, String)> =
        answer.rows.iter().map(|row| (number(&row[column]), row[column].to_string())).collect();
    cells.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let bar = |same: &[(f64, String)]| Bar {
        label: same[0].1.clone(),
        value: Some(same.len() as f64 / cells.len() as f64),
        range: None,
    };
    cells.chunk_by(|a, b| a.1 == b.1).map(bar).collect()
}

fn histogram(sorted: &[f64]) -> Vec<Bar> {
    let (lo, hi) = span(sorted.iter().copied());
    let step = round_step((hi - lo) / 20.0);
    let below = |edge: f64| sorted.partition_point(|&x| x < edge - 1e-9 * step);
    let bar = |bin: i64| {
        let (from, to) = (bin as f64 * step, (bin + 1) as f64 * step);
        let share = (below(to) - below(from)) as f64 / sorted.len() as f64;
        Bar { label: format!("[{}, {})", phrase::number(from), phrase::number(to)), value: Some(share), range: None }
    };
    ((lo / step).floor() as i64..=(hi / step + 1e-9).floor() as i64).map(bar).collect()
}
