//! Histograms, scatters and floating bars, as SVG.

use std::ops::Range;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, COLOURS, Drawn, FONT, Plot, WIDTH, margin, rows, widened};
use crate::base::phrase;
use crate::output::chart::{Blocks, Histogram, Scatter, Tone, span, tick_text};

const GREY: RGBColor = RGBColor(70, 70, 70);

/// A chart with two named axes of numbers.
fn frame<'a, 'b>(area: &'a Area<'b>, title: &str, names: [&str; 2], [xs, ys]: [Range<f64>; 2]) -> Drawn<Plot<'a, 'b>> {
    let (width, height) = (xs.end - xs.start, ys.end - ys.start);
    let room = margin([ys.start, ys.end].map(|y| tick_text(y, height)).iter()) + 24;
    let mut builder = ChartBuilder::on(area);
    builder.caption(title, FONT).margin(14).margin_right(30).x_label_area_size(44).y_label_area_size(room);
    let mut plot = builder.build_cartesian_2d(xs, ys)?;
    let (x_text, y_text) = (|x: &f64| tick_text(*x, width), |y: &f64| tick_text(*y, height));
    let mut mesh = plot.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.08)).label_style(FONT).x_labels(8).y_labels(6);
    mesh.x_desc(names[0]).y_desc(names[1]).x_label_formatter(&x_text).y_label_formatter(&y_text).draw()?;
    Ok(plot)
}

pub fn histogram(area: &Area, title: &str, chart: &Histogram) -> Drawn {
    let top = 125.0 * chart.shares.iter().copied().fold(1e-6, f64::max);
    let mut plot = frame(area, title, [&chart.name, "% of draws"], [chart.start..chart.end(), 0.0..top])?;
    let edge = |bin: f64| chart.start + chart.step * bin;
    let bar = |(bin, share): (u8, &f64)| {
        let corners = [(edge(f64::from(bin) + 0.04), 0.0), (edge(f64::from(bin) + 0.96), 100.0 * share)];
        Rectangle::new(corners, COLOURS[0].filled())
    };
    plot.draw_series((0..).zip(&chart.shares).map(bar))?;
    // Each name has its own height, since two may lie close together.
    for (row, (name, x)) in (0..).zip(&chart.marks) {
        let height = top * (1.0 - 0.065 * f64::from(row));
        plot.draw_series(DashedLineSeries::new([(*x, 0.0), (*x, height)], 6, 4, COLOURS[5].stroke_width(2)))?;
        let is_right = *x > chart.start + 0.85 * (chart.end() - chart.start);
        let (side, gap) = if is_right { (HPos::Right, -5) } else { (HPos::Left, 5) };
        let style = TextStyle::from(FONT).pos(Pos::new(side, VPos::Top));
        let text = Text::new(format!("{name} = {}", phrase::number(*x)), (gap, 0), style);
        plot.draw_series([EmptyElement::at((*x, height)) + text])?;
    }
    Ok(())
}

pub fn scatter(area: &Area, title: &str, chart: &Scatter) -> Drawn {
    let ranges = [0, 1].map(|axis| widened(span(chart.points.iter().map(|point| point[axis]))));
    let mut plot = frame(area, title, [&chart.names[0], &chart.names[1]], ranges)?;
    let style = COLOURS[0].mix(if chart.points.len() > 300 { 0.35 } else { 0.7 }).filled();
    plot.draw_series(chart.points.iter().map(|&[x, y]| Circle::new((x, y), 2, style))).map(drop)
}

pub fn blocks(area: &Area, title: &str, chart: &Blocks) -> Drawn {
    let (area, legend) = area.split_vertically(area.dim_in_pixel().1 - 30);
    let (own, _) = area.split_horizontally(WIDTH + 20 - margin(chart.rows.iter().map(|row| &row.text)));
    let (xs, labels) = (widened(chart.range()), chart.rows.iter().map(|row| &row.label).collect::<Vec<_>>());
    let mut plot = rows(&own, [title, &chart.x_name], &labels, xs.clone(), &|x| tick_text(*x, xs.end - xs.start))?;
    let colour = |tone: Tone| if tone == Tone::Plain { GREY } else { COLOURS[tone as usize] };
    let (origin, style) = (area.get_base_pixel(), TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center)));
    for (at, row) in chart.rows.iter().enumerate() {
        for block in &row.blocks {
            let pad = if block.tone == Tone::Plain { (xs.end - xs.start) / 200.0 } else { 0.0 };
            let corners = [(block.from - pad, -0.12 - at as f64), (block.to + pad, -0.88 - at as f64)];
            plot.draw_series([Rectangle::new(corners, colour(block.tone).filled())])?;
        }
        let (x, y) = plot.backend_coord(&(xs.end, -0.5 - at as f64));
        area.draw(&Text::new(row.text.clone(), (x - origin.0 + 8, y - origin.1), &style))?;
    }
    plot.draw_series(chart.line.map(|x| PathElement::new([(x, 0.0), (x, -(labels.len() as f64))], GREY)))?;
    let mut left = plot.backend_coord(&(xs.start, 0.0)).0;
    for (tone, name) in &chart.keys {
        legend.draw(&Rectangle::new([(left, 0), (left + 14, 14)], colour(*tone).filled()))?;
        legend.draw(&Text::new(*name, (left + 20, 7), &style))?;
        left += 44 + 8 * name.len() as i32;
    }
    Ok(())
}
