//! Histograms, scatters and floating bars, in characters.

use unicode_width::UnicodeWidthStr;

use super::{COLOURS, DOTS, padded, ruler, shortened};
use crate::base::phrase;
use crate::output::chart::{Blocks, Histogram, Scatter, Tone, round_step, span, tick_text};

const HISTOGRAM_ROWS: usize = 8;
const SCATTER_ROWS: usize = 16;

/// Round numbers in a range, each with its column.
fn ticks((lo, hi): (f64, f64), columns: usize) -> impl Iterator<Item = (usize, String)> {
    let step = round_step((hi - lo) / (columns as f64 / 10.0).max(2.0));
    let numbers = (lo / step - 1e-9).ceil() as i64..=(hi / step + 1e-9).floor() as i64;
    let column = move |x: f64| (((x - lo) / (hi - lo) * columns as f64 + 1e-9) as usize).min(columns - 1);
    numbers.map(move |tick| (column(tick as f64 * step), tick_text(tick as f64 * step, hi - lo)))
}

pub fn histogram(chart: &Histogram, width: usize) -> String {
    let top = chart.shares.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let label = format!("{}%", phrase::digits(100.0 * top, 2));
    let per_bin = (width.saturating_sub(label.len() + 4).min(80) / chart.shares.len()).clamp(1, 4);
    let (columns, range) = (per_bin * chart.shares.len(), (chart.start, chart.end()));
    let column = |x: f64| (((x - range.0) / (range.1 - range.0) * columns as f64) as usize).min(columns - 1);
    let (mut names, mut out) = (" ".repeat(label.len() + 2), String::new());
    for (name, x) in &chart.marks {
        let start = (label.len() + 2 + column(*x)).saturating_sub(name.len() / 2);
        if start > names.trim_end().len() {
            names = format!("{:start$}{name}", names.trim_end());
        }
    }
    out += &format!("{}\n", names.trim_end());
    for row in (0..HISTOGRAM_ROWS).rev() {
        let square = |at: usize| {
            let share = chart.shares[at / per_bin];
            let height = (8.0 * HISTOGRAM_ROWS as f64 * share / top).round().max(f64::from(share > 0.0));
            match (height as usize).saturating_sub(8 * row).min(8) {
                0 if chart.marks.iter().any(|mark| column(mark.1) == at) => '┊',
                8 if chart.marks.iter().any(|mark| column(mark.1) == at) => '▒',
                eighths => [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][eighths],
            }
        };
        let axis = if row + 1 == HISTOGRAM_ROWS { format!("{label} ┤") } else { padded("│", label.len() + 2) };
        out += &format!("{}\n", (axis + &(0..columns).map(square).collect::<String>()).trim_end());
    }
    let marks: Vec<String> = chart.marks.iter().map(|(name, x)| format!("{name} = {}", phrase::number(*x))).collect();
    out += &ruler(label.len() + 1, columns, ticks(range, columns), &chart.name);
    out + &" ".repeat(label.len() + 2) + &marks.join("   ") + "\n"
}

pub fn scatter(chart: &Scatter, width: usize) -> String {
    let [xs, ys] = [0, 1].map(|axis| span(chart.points.iter().map(|point| point[axis])));
    let mut labels = vec![String::new(); SCATTER_ROWS];
    // A row has room for a label where three columns would.
    ticks(ys, 3 * SCATTER_ROWS).for_each(|(at, text)| labels[SCATTER_ROWS - 1 - at / 3] = text);
    let margin = labels.iter().map(String::len).max().unwrap_or(0);
    let columns = width.saturating_sub(margin + 4).clamp(10, 64);
    let mut canvas = vec![vec![0u8; columns]; SCATTER_ROWS];
    let dot = |x: f64, (lo, hi): (f64, f64), dots: usize| (((x - lo) / (hi - lo) * dots as f64) as usize).min(dots - 1);
    for &[x, y] in &chart.points {
        let (x, y) = (dot(x, xs, 2 * columns), 4 * SCATTER_ROWS - 1 - dot(y, ys, 4 * SCATTER_ROWS));
        canvas[y / 4][x / 2] |= DOTS[x % 2][y % 4];
    }
    let mut out = format!("{}\n", padded(&chart.names[1], margin + 2));
    for (label, squares) in labels.iter().zip(canvas) {
        let text = |dots: u8| char::from_u32(0x2800 + u32::from(dots)).filter(|_| dots != 0).unwrap_or(' ');
        let axis = padded(&format!("{label} {}", if label.is_empty() { '│' } else { '┤' }), margin + 2);
        out += &format!("{}\n", (axis + &squares.into_iter().map(text).collect::<String>()).trim_end());
    }
    out + &ruler(margin + 1, columns, ticks(xs, columns), &chart.names[0])
}

pub fn blocks(chart: &Blocks, width: usize, colour: bool) -> String {
    let margin = chart.rows.iter().map(|row| shortened(&row.label).width()).max().unwrap_or(0);
    let room = chart.rows.iter().map(|row| row.text.len()).max().unwrap_or(0);
    let (columns, (lo, hi)) = (width.saturating_sub(margin + room + 5).clamp(10, 50), chart.range());
    let place = |x: f64| ((x - lo) / (hi - lo) * columns as f64).round() as usize;
    let square = |tone: Tone| match tone {
        Tone::Plain => "◆".to_owned(),
        _ if colour => format!("\x1b[{}m█\x1b[0m", COLOURS[tone as usize]),
        Tone::First => "█".into(),
        Tone::Second => "░".into(),
    };
    let mut out = String::new();
    for row in &chart.rows {
        let mut squares = vec![" ".to_owned(); columns];
        chart.line.into_iter().for_each(|x| squares[place(x).min(columns - 1)] = "┊".into());
        for block in &row.blocks {
            let (from, to) = (place(block.from.min(block.to)), place(block.from.max(block.to)));
            let (from, least) = (from.min(columns - 1), usize::from(block.tone == Tone::Plain));
            squares[from..to.max(from + least)].fill(square(block.tone));
        }
        out += &format!("{} │{} {}\n", padded(&shortened(&row.label), margin), squares.concat(), row.text);
    }
    let keys: Vec<String> = chart.keys.iter().map(|(tone, name)| format!("{} {name}", square(*tone))).collect();
    out += &ruler(margin + 1, columns, ticks((lo, hi), columns), &chart.x_name);
    out + &" ".repeat(margin + 2) + &keys.join("   ") + "\n"
}
