//! Draws charts with characters. A braille character holds two by four dots.

mod risk;

use unicode_width::UnicodeWidthStr;

use super::Style;
use super::chart::{Bar, Chart, ChartKind, Lines, bar_span, round_step, span};
use crate::base::phrase;

const HEIGHT: usize = 13;
const COLOURS: [&str; 6] = ["34", "33", "32", "35", "36", "31"];
/// Where there is no colour, each line after the first is marked with one of these.
const MARKS: [char; 6] = ['⠒', 'o', 'x', '+', '*', '#'];
const POINT: &str = "•";
/// The bit of each dot of a braille character, by column and row.
const DOTS: [[u8; 4]; 2] = [[0x01, 0x02, 0x04, 0x40], [0x08, 0x10, 0x20, 0x80]];

pub fn draw(chart: &Chart, style: Style) -> String {
    let title = if chart.title.is_empty() { String::new() } else { format!("{}\n", chart.title) };
    let width = style.width.min(100);
    title
        + &match &chart.kind {
            ChartKind::Lines(all) => lines(all, width, style.colour),
            ChartKind::Bars(all) => bars(all, width),
            ChartKind::Histogram(own) => risk::histogram(own, width),
            ChartKind::Scatter(own) => risk::scatter(own, width),
            ChartKind::Blocks(own) => risk::blocks(own, width, style.colour),
            ChartKind::Timeline { steps, states, path } => timeline(steps, states, path, width),
        }
}

fn padded(text: &str, width: usize) -> String {
    " ".repeat(width.saturating_sub(text.width())) + text
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(30).map_or(text.to_owned(), |(cut, _)| format!("{}..", &text[..cut]))
}

#[derive(Clone, Copy, Default)]
struct Square {
    dots: u8,
    series: Option<usize>,
    shaded: bool,
    marked: bool,
    point: Option<usize>,
}

fn lines(chart: &Lines, width: usize, colour: bool) -> String {
    // The axis runs between round numbers, and its ticks fall on rows.
    let (lo, hi) = chart.y_range();
    let step = round_step((hi - lo) / 4.0);
    let (first, last) = ((lo / step + 1e-9).floor(), (hi / step - 1e-9).ceil());
    let (ticks, (lo, hi)) = ((last - first).max(1.0) as usize, (first * step, last * step));
    let rows_per_tick = (HEIGHT / ticks).max(1);
    let height = rows_per_tick * ticks + 1;
    let labels: Vec<String> = (0..=ticks).map(|tick| phrase::digits((last - tick as f64) * step, 10)).collect();
    let margin = labels.iter().map(|label| label.len()).max().unwrap_or(0);
    let columns = width.saturating_sub(margin + 4).clamp(10, 72);
    let (left, right) = span(chart.xs.iter().copied());
    let x_dot = |x: f64| (x - left) / (right - left) * (2 * columns - 1) as f64;
    let y_dot = |y: f64| 1.5 + (hi - y.clamp(lo, hi)) / (hi - lo) * (4 * (height - 1)) as f64;
    let mut canvas = vec![vec![Square::default(); columns]; height];
    let mut order: Vec<usize> = (0..chart.xs.len()).collect();
    order.sort_by(|&a, &b| chart.xs[a].total_cmp(&chart.xs[b]));
    let pairs = || order.iter().map(|&at| (at, at)).chain(order.windows(2).map(|pair| (pair[0], pair[1])));
    for (number, series) in chart.series.iter().enumerate().rev() {
        let is_scattered = series.is_scattered();
        for (a, b) in pairs() {
            let (from, to) = (x_dot(chart.xs[a]), x_dot(chart.xs[b]));
            let along = |ys: &[f64], share: f64| y_dot(ys[a]) + share * (y_dot(ys[b]) - y_dot(ys[a]));
            let rise = (y_dot(series.ys[b]) - y_dot(series.ys[a])).abs();
            let steps = (to - from).max(rise).ceil().max(1.0) as usize;
            for share in (0..=steps).map(|at| at as f64 / steps as f64) {
                let (x, y) = ((from + share * (to - from)).round() as usize, along(&series.ys, share));
                if let Some([low, high]) = series
                    .band
                    .as_ref()
                    .map(|band| band.each_ref().map(|end| along(end, share)))
                    .filter(|ends| ends[1] <= ends[0])
                {
                    (high as usize / 4..=low as usize / 4).for_each(|row| canvas[row][x / 2].shaded = true);
                }
                if !y.is_nan() && (a == b || !series.is_baseline() || x % 4 < 2) {
                    let (y, square) = (y.round() as usize, &mut canvas[y.round() as usize / 4][x / 2]);
                    square.dots |= DOTS[x % 2][y % 4];
                    square.series = Some(number);
                    square.point = square.point.or(is_scattered.then_some(number));
                    square.marked = !colour && number > 0 && (x / 2) % 6 == number % 6;
                }
            }
        }
    }
    let painted = |text: String, series: usize| match colour {
        true => format!("\x1b[{}m{text}\x1b[0m", COLOURS[series % COLOURS.len()]),
        false => text,
    };
    let mut out = String::new();
    for (row, squares) in canvas.iter().enumerate() {
        let label =
            if row % rows_per_tick == 0 { format!("{} ┤", labels[row / rows_per_tick]) } else { "│".into() };
        let text = |square: &Square| match square.series {
            _ if let Some(series) = square.point => painted(POINT.into(), series),
            Some(series) if square.marked => MARKS[series % MARKS.len()].to_string(),
            Some(series) => painted(char::from_u32(0x2800 + u32::from(square.dots)).unwrap_or(' ').to_string(), series),
            None => if square.shaded { "░" } else { " " }.into(),
        };
        out += (padded(&label, margin + 2) + &squares.iter().map(text).collect::<String>()).trim_end();
        out.push('\n');
    }
    let step = round_step((right - left) / 5.0);
    let step = if chart.xs.iter().all(|x| x.fract() == 0.0) { step.max(1.0) } else { step };
    let marks =
        ((left / step - 1e-9).ceil() as i64..=(right / step + 1e-9).floor() as i64).map(|tick| tick as f64 * step);
    let marks = marks.map(|x| (x_dot(x).round() as usize / 2, chart.x_text(x)));
    out += &ruler(margin + 1, columns, marks, &chart.x_name);
    let key = |(number, series): (usize, &super::chart::Series)| {
        let line = if series.is_baseline() { "⠒ ⠒" } else { "⠒⠒⠒" };
        let sample = if colour || number == 0 { line.into() } else { format!("⠒{}⠒", MARKS[number % MARKS.len()]) };
        let sample = if series.is_scattered() { POINT.into() } else { sample };
        let has_line = series.ys.iter().any(|y| !y.is_nan());
        format!("{} {}", if has_line { painted(sample, number) } else { "░░░".into() }, series.name)
    };
    let keys: Vec<String> = chart.series.iter().enumerate().map(key).collect();
    let is_long = chart.series.iter().map(|series| series.name.width() + 7).sum::<usize>() > columns;
    let indent = " ".repeat(margin + 2);
    out + &indent + &keys.join(&if is_long { format!("\n{indent}") } else { "   ".into() }) + "\n"
}

/// An x axis and its labels, of which those that would overlap are left out.
fn ruler(margin: usize, columns: usize, marks: impl Iterator<Item = (usize, String)>, name: &str) -> String {
    let (mut line, mut labels) = (vec!['─'; columns], String::new());
    for (column, text) in marks.filter(|mark| mark.0 < columns && !mark.1.is_empty()) {
        let start = (margin + 1 + column).saturating_sub(text.width() / 2);
        if labels.is_empty() || start > labels.width() {
            line[column] = '┬';
            labels += &padded(&text, start - labels.width() + text.width());
        }
    }
    format!(
        "{}└{}\n{}\n",
        " ".repeat(margin),
        line.into_iter().collect::<String>(),
        format!("{labels}  {name}").trim_end()
    )
}

fn bars(bars: &[Bar], width: usize) -> String {
    let figure = |bar: &Bar| {
        let range = bar.range.map(|(lo, hi)| format!("[{}, {}]", phrase::digits(lo, 4), phrase::digits(hi, 4)));
        bar.value.map(|x| phrase::digits(x, 4)).into_iter().chain(range).collect::<Vec<_>>().join(" ")
    };
    let margin = bars.iter().map(|bar| shortened(&bar.label).width()).max().unwrap_or(0);
    let room = bars.iter().map(|bar| figure(bar).len()).max().unwrap_or(0);
    let (columns, (lo, hi)) = (width.saturating_sub(margin + room + 5).clamp(10, 50), bar_span(bars));
    let place = |x: f64| (x.clamp(lo, hi) - lo) / (hi - lo) * columns as f64;
    let mut out = String::new();
    for bar in bars {
        let zero = place(0.0).round();
        let solid = bar.value.map_or((0.0, 0.0), |x| {
            if x < 0.0 { (place(x).round(), zero) } else { (zero, zero + place(x) - place(0.0)) }
        });
        let shaded = bar.range.map_or((0.0, 0.0), |(lo, hi)| {
            (place(lo).floor().min(columns as f64 - 1.0), place(hi).max(place(lo).floor() + 1.0))
        });
        let square = |column: usize| match (column as f64, ((solid.1 - column as f64) * 8.0).round()) {
            (at, eighths) if at >= solid.0 && eighths >= 8.0 => {
                if at >= shaded.0 && at < shaded.1 {
                    '▓'
                } else {
                    '█'
                }
            }
            (at, _) if at >= shaded.0 && at + 0.5 <= shaded.1 => '░',
            (at, eighths) if at >= solid.0 && eighths >= 1.0 => {
                ['▏', '▎', '▍', '▌', '▋', '▊', '▉'][eighths as usize - 1]
            }
            _ => ' ',
        };
        let drawn: String = (0..columns).map(square).collect();
        out += &format!("{} │{} {}\n", padded(&shortened(&bar.label), margin), drawn.trim_end(), figure(bar));
    }
    out
}

fn timeline(steps: &[String], states: &[String], path: &[usize], width: usize) -> String {
    let margin = states.iter().map(|state| shortened(state).width()).max().unwrap_or(0);
    let room = width.saturating_sub(margin + 4).clamp(10, 72);
    let columns = if path.len() <= room { room / path.len() * path.len() } else { room };
    let covered = |column: usize| {
        let start = column * path.len() / columns;
        &path[start..((column + 1) * path.len() / columns).max(start + 1)]
    };
    let mut out = String::new();
    for (number, state) in states.iter().enumerate().take(30) {
        // A column that covers several steps is shaded if only some are in this state.
        let square = |column| match covered(column).iter().filter(|&&own| own == number).count() {
            0 => ' ',
            all if all == covered(column).len() => '█',
            _ => '▒',
        };
        out += &format!(
            "{} │{}\n",
            padded(&shortened(state), margin),
            (0..columns).map(square).collect::<String>().trim_end()
        );
    }
    let every = round_step(path.len() as f64 / 6.0).max(1.0) as usize;
    let marks = (0..path.len()).step_by(every).map(|at| ((2 * at + 1) * columns / (2 * path.len()), steps[at].clone()));
    out + &ruler(margin + 1, columns, marks, "")
}
