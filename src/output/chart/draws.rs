//! Charts of samples, and of paths through time.

use rustc_hash::FxHashMap;

use super::series::{Gathered, number};
use super::spread::{cumulative, histogram, scatter};
use super::tables::{assignment, is_range_end, swept};
use super::{Bar, Chart, ChartKind, round_step};
use crate::answer::Answer;
use crate::base::phrase::{self, printable};
use crate::base::{Value, Verb};
use crate::output::text::panels;

const BAND: &str = ": median, and 5% to 95%";
/// So many draws of a series are lines of their own.
const FEW: usize = 5;
/// With no more values than this, each has a bar of its own.
const MOST_VALUES: usize = 24;

fn band(sorted: &[f64]) -> [f64; 3] {
    [0.5, 0.05, 0.95].map(|share| sorted.get((share * sorted.len() as f64) as usize).copied().unwrap_or(f64::NAN))
}

fn own_columns(answer: &Answer) -> Vec<usize> {
    (answer.swept..answer.columns().len()).filter(|&at| !is_range_end(answer, &answer.columns()[at])).collect()
}

/// Draws at each of some times. A few are lines of their own, and more are a band.
pub fn trajectories(answer: &Answer) -> Vec<Chart> {
    let inner = answer.swept - 1;
    let (mut times, mut rows): (Vec<String>, FxHashMap<String, Vec<&Vec<Value>>>) = Default::default();
    for row in answer.table() {
        rows.entry(row[inner].exactly()).or_insert_with_key(|time| (times.push(time.clone()), Vec::new()).1).push(row);
    }
    if answer.rows().len() <= FEW * times.len() {
        return swept(answer);
    }
    let mut along = Gathered::default();
    for (column, time) in
        own_columns(answer).into_iter().flat_map(|column| times.iter().map(move |time| (column, time)))
    {
        let mut values: Vec<f64> =
            rows[time].iter().map(|row| number(&row[column])).filter(|x| x.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        along.put(format!("{}{BAND}", answer.columns()[column]), time.clone(), band(&values));
    }
    along.charts(&answer.columns()[inner])
}

/// A timeline for each path, with a line of marks for each event.
pub fn paths(answer: &Answer) -> Vec<Chart> {
    let counter = answer.column("draw").into_iter().chain(answer.column("rank")).min();
    let [Some(counter), Some(time), Some(event)] = [counter, answer.column("time"), answer.column("event")] else {
        return Vec::new();
    };
    let end = answer.table().iter().map(|row| number(&row[time])).fold(1e-9, f64::max);
    let step = round_step(end / 1000.0);
    let chart = |rows: &[Vec<Value>]| {
        let (mut states, mut path) = (Vec::new(), vec![usize::MAX; (end / step) as usize + 2]);
        for row in rows.iter().filter(|row| row[event] != Value::Null) {
            let name = row[event].to_string();
            let state =
                states.iter().position(|state| *state == name).unwrap_or_else(|| (states.len(), states.push(name)).0);
            // An event that shares its step with another takes the next free one.
            let at = (number(&row[time]) / step).round() as usize;
            path.iter_mut().skip(at).take(3).find(|own| **own == usize::MAX).into_iter().for_each(|own| *own = state);
        }
        let steps = (0..path.len()).map(|at| phrase::number(at as f64 * step)).collect();
        Chart {
            title: format!("{} {}", answer.columns()[counter], rows[0][counter]),
            kind: ChartKind::Timeline { steps, states, path },
        }
    };
    answer.table().chunk_by(|a, b| a[counter] == b[counter]).map(chart).collect()
}

/// A histogram of each value, and for a time series, its median within the middle 90% of the draws.
pub fn draws(answer: &Answer) -> Vec<Chart> {
    if answer.rows().len() == 1 {
        return assignment(answer, Verb::Sample);
    }
    let (mut lone, panels) = panels(answer, &own_columns(answer));
    let sorted = |column: usize| {
        let mut values: Vec<f64> =
            answer.table().iter().map(|row| number(&row[column])).filter(|x| x.is_finite()).collect();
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
            let is_number = answer.table()[0][column].as_number().is_some();
            if is_number && answer.rows().len() <= FEW {
                for (draw, row) in answer.table().iter().enumerate() {
                    along.put(format!("{name}, draw {}", draw + 1), index.clone(), [number(&row[column]); 3]);
                }
            } else if is_number {
                along.put(format!("{name}{BAND}"), index, band(&sorted(column)));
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
    let name = |column: usize| printable(&answer.columns()[column]).into_owned();
    let is_spread = |&column: &usize| sorted(column).chunk_by(|a, b| a == b).nth(MOST_VALUES).is_some();
    let is_numeric = |&column: &usize| answer.table()[0][column].as_number().is_some();
    let all = own_columns(answer);
    // Two elements of a family are a pair, and no series.
    if all.len() <= 2 && answer.rows().len() > FEW {
        (charts, lone) = (Vec::new(), all);
    }
    if let [a, b] = lone[..]
        && lone.iter().all(is_numeric)
        && lone.iter().any(is_spread)
    {
        let points = answer.table().iter().map(|row| [number(&row[a]), number(&row[b])]).collect();
        charts.push(scatter([name(a), name(b)], points));
    }
    for &column in &lone {
        if is_spread(&column) {
            charts.push(histogram(&name(column), &sorted(column)));
            charts.extend((lone.len() == 1).then(|| cumulative(&name(column), &sorted(column))));
        } else {
            let title = format!("{}: share of {}", name(column), phrase::count(answer.rows().len(), "draw"));
            charts.push(Chart { title, kind: ChartKind::Bars(shares(answer, column)) });
        }
    }
    charts
}

fn shares(answer: &Answer, column: usize) -> Vec<Bar> {
    let mut cells: Vec<(f64, String)> =
        answer.table().iter().map(|row| (number(&row[column]), row[column].to_string())).collect();
    cells.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let bar = |same: &[(f64, String)]| Bar {
        label: same[0].1.clone(),
        value: Some(same.len() as f64 / cells.len() as f64),
        range: None,
    };
    cells.chunk_by(|a, b| a.1 == b.1).map(bar).collect()
}
