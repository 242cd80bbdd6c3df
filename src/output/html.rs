//! An answer for a notebook. All text is escaped, and is kept from being read as mathematics.

use super::chart::charts;
use super::text::{informative, verdict};
use crate::answer::{Answer, Layout, Status};
use crate::base::Value;
use crate::base::phrase::{self, printable};

const MOST_ROWS: usize = 60;
const MOST_COLUMNS: usize = 20;

fn escaped(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn row(tag: &str, cells: impl Iterator<Item = (String, bool)>) -> String {
    let cell = |(text, is_number): (String, bool)| {
        let side = if is_number { "right" } else { "left" };
        format!("<{tag} style=\"text-align: {side}; white-space: pre-wrap\">{}</{tag}>", escaped(&text))
    };
    format!("<tr>{}</tr>", cells.map(cell).collect::<String>())
}

/// The table, and what it leaves out. One solution is a row for each name.
fn table(answer: &Answer) -> (String, Vec<String>) {
    let (columns, names, all) = (informative(answer), answer.columns(), answer.table());
    let cell = |value: &Value| (value.to_string(), !matches!(value, Value::Text(_)));
    let (head, rows, size): (String, Vec<String>, _) = match (answer.layout, all) {
        (Layout::Solutions | Layout::Goal { .. }, [only]) => {
            let pair = |&at: &usize| row("td", [(names[at].clone(), false), cell(&only[at])].into_iter());
            let head = row("th", [("name".into(), false), ("value".into(), true)].into_iter());
            (head, columns.iter().take(MOST_ROWS).map(pair).collect(), [columns.len(), 2])
        }
        _ => {
            let shown = || columns.iter().take(MOST_COLUMNS);
            let head = row("th", shown().map(|&at| (names[at].clone(), cell(&all[0][at]).1)));
            let rows = all.iter().take(MOST_ROWS).map(|own| row("td", shown().map(|&at| cell(&own[at]))));
            (head, rows.collect(), [all.len(), columns.len()])
        }
    };
    let extra = [(size[0].saturating_sub(MOST_ROWS), "row"), (size[1].saturating_sub(MOST_COLUMNS), "column")];
    let left_out = extra.into_iter().filter(|own| own.0 > 0).map(|(count, noun)| phrase::count(count, noun));
    (format!("<table><thead>{head}</thead><tbody>{}</tbody></table>", rows.concat()), left_out.collect())
}

/// The answer as HTML, and its chart as SVG if it is a plot.
pub fn html(answer: &Answer) -> (String, Option<String>) {
    let (charts, more) = answer.plot.map(|verb| charts(answer, verb)).unwrap_or_default();
    let svg = (!charts.is_empty()).then(|| super::svg::draw(&answer.query, &charts).ok()).flatten();
    let (body, left_out) = match &svg {
        Some(svg) => (svg.clone(), (more > 0).then(|| phrase::count(more, "more chart")).into_iter().collect()),
        None if answer.table().is_empty() => Default::default(),
        None => table(answer),
    };
    let left_out = (!left_out.is_empty()).then(|| format!("Left out here: {}.", phrase::list(left_out)));
    let verdict = Some(verdict(answer).trim_end().to_owned()).filter(|text| !text.is_empty());
    let notes =
        verdict.iter().chain(&answer.notes).chain(&left_out).map(|note| format!("<div>{}</div>", escaped(note)));
    let word = if answer.status == Status::Ok { answer.guarantee.word() } else { answer.status.word() };
    let heading =
        if svg.is_some() { String::new() } else { format!("<div><code>{}</code></div>", escaped(&answer.query)) };
    let footer = format!("{}<div><b>{word}</b>: {}</div>", notes.collect::<String>(), escaped(&answer.method));
    (format!("<div class=\"tex2jax_ignore mathjax_ignore\">{heading}{body}{footer}</div>"), svg)
}
