//! Charts of solutions, sweeps and statistics.

use super::series::{Gathered, lines, number};
use super::{Bar, Chart, ChartKind, MOST_BARS, Series};
use crate::answer::Answer;
use crate::base::phrase::printable;
use crate::base::{Value, Verb};
use crate::output::text::{Panel, panels, series_of};

/// The values of the sweeps outside the innermost, which tell its lines apart.
fn outer_sweeps(answer: &Answer, row: &[Value]) -> String {
    (0..answer.swept - 1).map(|at| format!(", {} = {}", answer.columns()[at], row[at])).collect()
}

pub fn statistics(answer: &Answer, [name, state, value, lo, hi]: [Option<usize>; 5]) -> Vec<Chart> {
    let (mut along, mut bars) = (Gathered::default(), Vec::<Chart>::new());
    let indexed = |row: &Vec<Value>| name.is_some_and(|name| series_of(&row[name].to_string()).is_some());
    let is_series = answer.rows().len() > 8 && answer.table().iter().all(indexed);
    for row in answer.table() {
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
                Some(Chart { title: last, kind: ChartKind::Bars(all) }) if *last == title => all.push(bar),
                _ => bars.push(Chart { title, kind: ChartKind::Bars(vec![bar]) }),
            }
        }
    }
    let mut bars: Vec<Chart> = bars.into_iter().flat_map(fitted).collect();
    bars.extend(along.charts(if answer.swept > 0 { &answer.columns()[answer.swept - 1] } else { "" }));
    bars
}

/// Too many bars become a curve if their labels are numbers. Otherwise the longest are kept.
pub fn fitted(chart: Chart) -> Vec<Chart> {
    let ChartKind::Bars(mut bars) = chart.kind else { return vec![chart] };
    let (title, count) = (chart.title, bars.len());
    let size = |bar: &Bar| bar.value.or(bar.range.map(|range| range.1)).unwrap_or(0.0).abs();
    if count <= MOST_BARS {
        return vec![Chart { title, kind: ChartKind::Bars(bars) }];
    }
    if bars.iter().all(|bar| bar.label.parse::<f64>().is_ok()) {
        let least = 1e-4 * bars.iter().map(size).fold(0.0, f64::max);
        let shows = |bar: &Bar| size(bar) >= least;
        let (first, last) = (bars.iter().position(shows).unwrap_or(0), bars.iter().rposition(shows).unwrap_or(0));
        let mut along = Gathered::default();
        for bar in &bars[first.saturating_sub(1)..count.min(last + 2)] {
            let value = bar.value.unwrap_or(f64::NAN);
            let (lo, hi) = bar.range.unwrap_or((value, value));
            along.put("probability".into(), bar.label.clone(), [value, lo, hi]);
        }
        return along.charts(&title);
    }
    bars.sort_by(|a, b| size(b).total_cmp(&size(a)));
    bars.truncate(MOST_BARS);
    let title = format!("{title}{}the {MOST_BARS} largest of {count}", if title.is_empty() { "" } else { ": " });
    vec![Chart { title, kind: ChartKind::Bars(bars) }]
}

pub fn is_range_end(answer: &Answer, name: &str) -> bool {
    name.strip_suffix(".lo")
        .or(name.strip_suffix(".hi"))
        .is_some_and(|stem| answer.columns().iter().any(|column| column == stem))
}

pub fn swept(answer: &Answer) -> Vec<Chart> {
    let (mut along, inner) = (Gathered::default(), answer.swept - 1);
    let columns: Vec<usize> =
        (answer.swept..answer.columns().len()).filter(|&at| !is_range_end(answer, &answer.columns()[at])).collect();
    let (lone, panels) = panels(answer, &columns);
    if let (true, Some(panel)) =
        (lone.is_empty(), panels.first().filter(|panel| panel.indices.len() > answer.rows().len()))
    {
        for ((name, columns), row) in
            panel.series.iter().flat_map(|series| answer.table().iter().map(move |row| (series, row)))
        {
            let name = format!("{name}{}, {} = {}", outer_sweeps(answer, row), answer.columns()[inner], row[inner]);
            for (index, column) in panel.indices.iter().zip(columns) {
                along.put(name.clone(), index.to_string(), [column.map_or(f64::NAN, |column| number(&row[column])); 3]);
            }
        }
        return along.charts("");
    }
    for (&column, row) in columns.iter().flat_map(|column| answer.table().iter().map(move |row| (column, row))) {
        let point = answer.with_ends(column).map(|column| number(&row[column]));
        along.put(format!("{}{}", answer.columns()[column], outer_sweeps(answer, row)), row[inner].exactly(), point);
    }
    along.charts(&answer.columns()[inner])
}

fn keys(panel: &Panel) -> Vec<String> {
    panel.indices.iter().map(|index| index.to_string()).collect()
}

/// One row: its time series, or else its values.
pub fn assignment(answer: &Answer, verb: Verb) -> Vec<Chart> {
    let is_extra = |name: &str| {
        (verb == Verb::Argmax && matches!(name, "log_weight" | "prob"))
            || (verb == Verb::Goal && is_range_end(answer, name))
    };
    let columns: Vec<usize> = (0..answer.columns().len()).filter(|&at| !is_extra(&answer.columns()[at])).collect();
    let ((lone, panels), row, mut charts) = (panels(answer, &columns), &answer.table()[0], Vec::new());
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
        label: printable(&answer.columns()[at]).into(),
        value: Some(number(&row[at])),
        range: None,
    };
    let cells = answer.table().iter().flat_map(|row| lone.iter().map(move |&at| (row, at)));
    let bars: Vec<Bar> = cells.map(bar).filter(|bar| bar.value.is_some_and(f64::is_finite)).collect();
    if charts.is_empty() && !bars.is_empty() {
        return fitted(Chart { title: String::new(), kind: ChartKind::Bars(bars) });
    }
    charts
}
