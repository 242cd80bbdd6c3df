//! Answers as text and pictures for people, and as JSON and CSV for programs.

mod chart;
mod data;
#[cfg(feature = "python")]
mod html;
#[cfg(feature = "plot")]
mod svg;
mod table;
mod terminal;
mod text;
mod xlsx;

pub use data::{csv, json};
#[cfg(feature = "python")]
pub use html::html;
#[cfg(feature = "cli")]
pub use text::{text, values, wrapped};

use crate::answer::{Answer, Graph, Shape, Status};
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase::{self, printable};
use crate::formats;
use crate::syntax::ast::{Ident, Query};

#[derive(Clone, Copy)]
pub struct Style {
    pub width: usize,
    pub colour: bool,
}

impl Style {
    pub const PLAIN: Style = Style { width: 100, colour: false };
}

/// What `into` can write.
#[derive(Clone, Copy, PartialEq)]
pub enum FileFormat {
    Csv,
    Json,
    Xlsx,
    Svg,
    Dot,
    Mps,
    Lp,
}

pub fn file_format(path: &Ident, query: &Query) -> Result<FileFormat> {
    let is_programme =
        query.explain && query.sweeps.is_empty() && matches!(query.verb, Verb::Minimize | Verb::Maximize);
    let hint = match path.name.rsplit_once('.').map(|(_, extension)| extension.to_lowercase()).as_deref() {
        Some("csv") => return Ok(FileFormat::Csv),
        Some("json") => return Ok(FileFormat::Json),
        Some("xlsx") => return Ok(FileFormat::Xlsx),
        Some("svg") if query.plot && !query.explain => return Ok(FileFormat::Svg),
        Some("dot") if query.explain => return Ok(FileFormat::Dot),
        Some("mps") if is_programme => return Ok(FileFormat::Mps),
        Some("lp") if is_programme => return Ok(FileFormat::Lp),
        Some("mps" | "lp") => {
            "this file holds one programme; start the query with `explain minimize` or `explain maximize`"
        }
        Some("svg") => "an SVG file holds a chart; start the query with `plot`",
        Some("dot") => "a DOT file holds a plan; start the query with `explain`",
        _ => "end the name in `.csv`, `.json`, `.xlsx`, `.svg`, `.dot`, `.mps` or `.lp`",
    };
    Err(Error::at(path.span, format!("`into` cannot write \"{}\"", path.name)).with_hint(hint))
}

/// Moves an answer into a file. One that has nothing to put there leaves the file alone.
pub fn save(
    answer: &mut Answer,
    format: FileFormat,
    name: &str,
    budget: &Budget,
    write: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<()> {
    let charts =
        answer.plot.filter(|_| format == FileFormat::Svg).map(|verb| chart::charts(answer, verb)).unwrap_or_default();
    if (answer.status == Status::Unknown && answer.table().is_empty())
        || (format == FileFormat::Svg && charts.0.is_empty())
    {
        answer.notes.push(format!("There is nothing to put in \"{name}\", so it was not written."));
        return Ok(());
    }
    let programme = answer.programme.take().unwrap_or_default();
    let mut content = match format {
        FileFormat::Csv => budget.gather(|out| csv(answer, out))?,
        FileFormat::Json => budget.gather(|out| json(answer, out))?,
        FileFormat::Mps => budget.gather(|out| formats::write_mps(&programme, out))?,
        FileFormat::Lp => budget.gather(|out| formats::write_lp(&programme, out))?,
        FileFormat::Xlsx => xlsx::workbook(answer, name, budget)?,
        FileFormat::Svg | FileFormat::Dot => Vec::new(),
    };
    let what: std::io::Result<String> = match format {
        FileFormat::Csv | FileFormat::Json | FileFormat::Xlsx => Ok(phrase::count(answer.rows().len(), "row")),
        #[cfg(not(feature = "plot"))]
        FileFormat::Svg => Err(std::io::Error::other("this build lacks the feature `plot`")),
        #[cfg(feature = "plot")]
        FileFormat::Svg => svg::draw(&answer.query.replace(&format!(" into \"{name}\""), ""), &charts.0).map(|text| {
            content = text.into_bytes();
            let all = if charts.1 > 0 { format!(" of {}", charts.0.len() + charts.1) } else { String::new() };
            phrase::count(charts.0.len(), "chart") + &all
        }),
        FileFormat::Mps | FileFormat::Lp => {
            let [columns, rows] = [programme.columns.len(), programme.rows.len()];
            answer.notes.extend(programme.notes);
            Ok(format!("{} and {}", phrase::count(columns, "column"), phrase::count(rows, "row")))
        }
        FileFormat::Dot => {
            content = dot(&answer.graph.take().unwrap_or_default()).into_bytes();
            Ok("the plan's graph".into())
        }
    };
    let what = what.map_err(|error| Error::new(format!("cannot write \"{name}\": {error}")))?;
    write(&content)?;
    answer.notes.push(format!("Wrote {what} to \"{name}\"."));
    answer.drop_rows();
    answer.plot = None;
    Ok(())
}

fn dot(graph: &Graph) -> String {
    let (kind, edge) = if graph.directed { ("digraph", "->") } else { ("graph", "--") };
    let mut text = format!("{kind} plan {{\n  node [fontname=\"sans-serif\"];\n");
    for (number, (label, shape)) in graph.nodes.iter().enumerate() {
        // Graphviz reads backslashes and entities inside quotes too.
        let line = |line| printable(line).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
        let (label, shape) = (
            label.lines().map(line).collect::<Vec<_>>().join("\\n"),
            if *shape == Shape::Box { "box" } else { "oval" },
        );
        text += &format!("  n{number} [label=\"{label}\", shape={shape}];\n");
    }
    text.extend(graph.edges.iter().map(|(from, to)| format!("  n{from} {edge} n{to};\n")));
    text + "}\n"
}
