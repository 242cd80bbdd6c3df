//! Draws charts as SVG, one below the other. The back end escapes all text.

mod risk;

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::chart::{Bar, Chart, ChartKind, Lines, bar_span, span};
use crate::base::phrase::{self, printable};

const WIDTH: u32 = 820;
const FONT: (&str, u32) = ("sans-serif", 16);
/// Colours that readers with colour blindness can tell apart, after Okabe and Ito.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

fn height(chart: &Chart) -> u32 {
    match &chart.kind {
        ChartKind::Lines(_) | ChartKind::Histogram(_) => 380,
        ChartKind::Scatter(_) => 480,
        ChartKind::Blocks(own) => 130 + 28 * own.rows.len() as u32,
        ChartKind::Bars(bars) => 90 + 24 * bars.len() as u32,
        ChartKind::Timeline { states, .. } => 90 + 30 * states.len().min(30) as u32,
    }
}

pub fn draw(title: &str, charts: &[Chart]) -> std::io::Result<String> {
    let mut text = String::new();
    let mut draw = || -> Drawn {
        let page = SVGBackend::with_string(&mut text, (WIDTH, 40 + charts.iter().map(height).sum::<u32>()))
            .into_drawing_area();
        page.fill(&WHITE)?;
        let title: String = printable(title).chars().take(100).collect();
        page.draw(&Text::new(title, (16, 12), (FONT.0, 18)))?;
        let mut rest = page.split_vertically(40).1;
        for chart in charts {
            let (own, below) = rest.split_vertically(height(chart));
            match &chart.kind {
                ChartKind::Lines(all) => lines(&own, all)?,
                ChartKind::Bars(all) => bars(&own, &chart.title, all)?,
                ChartKind::Histogram(all) => risk::histogram(&own, &chart.title, all)?,
                ChartKind::Scatter(all) => risk::scatter(&own, &chart.title, all)?,
                ChartKind::Blocks(all) => risk::blocks(&own, &chart.title, all)?,
                ChartKind::Timeline { steps, states, path } => timeline(&own, &chart.title, steps, states, path)?,
            }
            rest = below;
        }
        page.present()
    };
    draw().map_err(|error| std::io::Error::other(error.to_string()))?;
    // These two are not characters in XML.
    Ok(text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
}

fn widened((lo, hi): (f64, f64)) -> std::ops::Range<f64> {
    lo - (hi - lo) * 0.04..hi + (hi - lo) * 0.04
}

fn margin<'a>(labels: impl Iterator<Item = &'a String>) -> u32 {
    20 + 8 * labels.map(|label| label.chars().count()).max().unwrap_or(0).min(40) as u32
}

fn lines(area: &Area, chart: &Lines) -> Drawn {
    let ((left, right), ys) = (span(chart.xs.iter().copied()), widened(chart.y_range()));
    let (area, legend) = area.split_horizontally(WIDTH - margin(chart.series.iter().map(|series| &series.name)) - 30);
    let mut plot = ChartBuilder::on(&area)
        .margin(14)
        .x_label_area_size(44)
        .y_label_area_size(70)
        .build_cartesian_2d(left..right, ys.clone())?;
    let is_whole = chart.xs.iter().all(|x| x.fract() == 0.0);
    let x_text = |x: &f64| if is_whole && (x - x.round()).abs() > 1e-6 { String::new() } else { chart.x_text(*x) };
    let y_text = |y: &f64| phrase::digits(if y.abs() < 1e-9 * (ys.end - ys.start) { 0.0 } else { *y }, 8);
    let mut mesh = plot.configure_mesh();
    mesh.max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style(FONT)
        .x_labels(8)
        .y_labels(8)
        .x_desc(&chart.x_name);
    mesh.x_label_formatter(&x_text).y_label_formatter(&y_text).draw()?;
    let mut order: Vec<usize> = (0..chart.xs.len()).collect();
    order.sort_by(|&a, &b| chart.xs[a].total_cmp(&chart.xs[b]));
    for (number, series) in chart.series.iter().enumerate() {
        let twin = chart.series.iter().position(|other| series.name == format!("base({})", other.name));
        let colour = COLOURS[twin.unwrap_or(number) % COLOURS.len()];
        let point = |values: &[f64], at: usize| (chart.xs[at], values[at].clamp(ys.start, ys.end));
        if let Some([low, high]) = &series.band {
            for run in order.split(|&at| low[at].is_nan() || high[at].is_nan()) {
                let outline: Vec<_> =
                    run.iter().map(|&at| point(low, at)).chain(run.iter().rev().map(|&at| point(high, at))).collect();
                plot.draw_series([Polygon::new(outline, colour.mix(0.2))])?;
            }
        }
        let stroke = if series.is_baseline() { colour.mix(0.45).stroke_width(2) } else { colour.stroke_width(2) };
        for run in order.split(|&at| series.ys[at].is_nan()) {
            let points = run.iter().map(|&at| point(&series.ys, at));
            if series.is_baseline() && run.len() < 2000 {
                plot.draw_series(DashedLineSeries::new(points, 6, 4, stroke))?;
            } else {
                plot.draw_series(LineSeries::new(points, stroke.filled()).point_size(if run.len() <= 25 {
                    3
                } else {
                    0
                }))?;
            }
        }
        let y = 24 + 22 * number as i32;
        legend.draw(&PathElement::new([(0, y), (20, y)], stroke))?;
        legend.draw(&Text::new(series.name.clone(), (26, y - 7), FONT))?;
    }
    Ok(())
}

/// A chart with one named row for each label, the first at the top.
fn rows<'a, 'b>(
    area: &'a Area<'b>,
    [title, x_name]: [&str; 2],
    labels: &[&String],
    xs: std::ops::Range<f64>,
    x_text: &dyn Fn(&f64) -> String,
) -> Drawn<Plot<'a, 'b>> {
    use plotters::style::text_anchor::{HPos, Pos, VPos};
    let mut builder = ChartBuilder::on(area);
    builder
        .caption(title, FONT)
        .margin(14)
        .margin_right(30)
        .x_label_area_size(if x_name.is_empty() { 30 } else { 44 })
        .y_label_area_size(margin(labels.iter().copied()));
    let mut plot = builder.build_cartesian_2d(xs.clone(), -(labels.len() as f64)..0.0)?;
    let mut mesh = plot.configure_mesh();
    mesh.disable_y_mesh().y_labels(0).max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(FONT).x_labels(8);
    mesh.x_desc(x_name).x_label_formatter(x_text).draw()?;
    let (origin, style) = (area.get_base_pixel(), TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center)));
    for (row, label) in labels.iter().enumerate() {
        let (x, y) = plot.backend_coord(&(xs.start, -(row as f64) - 0.5));
        area.draw(&Text::new(label.chars().take(40).collect::<String>(), (x - origin.0 - 8, y - origin.1), &style))?;
    }
    Ok(plot)
}

fn bars(area: &Area, title: &str, bars: &[Bar]) -> Drawn {
    let ((lo, hi), labels) = (bar_span(bars), bars.iter().map(|bar| &bar.label).collect::<Vec<_>>());
    let xs = if lo == 0.0 { 0.0..widened((lo, hi)).end } else { widened((lo, hi)) };
    let x_text = |x: &f64| phrase::digits(if x.abs() < 1e-9 * (hi - lo) { 0.0 } else { *x }, 6);
    let mut plot = rows(area, [title, ""], &labels, xs.clone(), &x_text)?;
    for (row, bar) in bars.iter().enumerate() {
        let block = |(from, to): (f64, f64), inset: f64, style: ShapeStyle| {
            let corners = [(from, -inset), (to, inset - 1.0)].map(|(x, y)| (x.clamp(xs.start, xs.end), y - row as f64));
            Rectangle::new(corners, style)
        };
        plot.draw_series(bar.value.map(|x| block((0.0, x), 0.12, COLOURS[0].filled())))?;
        let (inset, colour) = if bar.value.is_some() { (0.42, COLOURS[1]) } else { (0.2, COLOURS[4]) };
        plot.draw_series(bar.range.filter(|(lo, hi)| lo <= hi).map(|range| block(range, inset, colour.filled())))?;
    }
    Ok(())
}

fn timeline(area: &Area, title: &str, steps: &[String], states: &[String], path: &[usize]) -> Drawn {
    let step =
        |x: &f64| steps.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 1e-6).cloned().unwrap_or_default();
    let mut plot =
        rows(area, [title, ""], &states.iter().take(30).collect::<Vec<_>>(), -0.5..path.len() as f64 - 0.5, &step)?;
    let mut start = -0.5;
    for run in path.chunk_by(|a, b| a == b) {
        let (row, end) = (run[0] as f64, start + run.len() as f64);
        let block = Rectangle::new(
            [(start, -row - 0.12), (end.max(start + path.len() as f64 / 300.0), -row - 0.88)],
            COLOURS[run[0] % COLOURS.len()].filled(),
        );
        plot.draw_series((run[0] < 30).then_some(block))?;
        start = end;
    }
    Ok(())
}
