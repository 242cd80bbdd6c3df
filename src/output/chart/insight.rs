//! Charts of `sensitivity` and `why`: a tornado, shares of the variance, and a waterfall.

use super::{Block, Blocks, Chart, ChartKind, MOST_BARS, Row, Tone};
use crate::answer::Insight;
use crate::answer::insight::{Effect, Rows, Share, Slope};
use crate::base::phrase::{self, printable};

const MOST_INPUTS: usize = 20;

pub fn charts(Insight { of, rows }: &Insight) -> Vec<Chart> {
    let of = printable(of);
    match rows {
        Rows::Slopes { value, slopes } => tornado(&of, *value, slopes).into_iter().collect(),
        Rows::Shares(all) if all.is_empty() => Vec::new(),
        Rows::Shares(all) => vec![shares(&of, all)],
        Rows::Effects { before, after, effects } => vec![waterfall(&of, [*before, *after], effects)],
    }
}

/// Enough digits to tell a swing from the value that it is about.
fn spelling(size: f64, swing: f64) -> impl Fn(f64) -> String {
    let whole = size.abs().log10().floor() + 1.0;
    let count = (whole - swing.abs().log10().floor() + 2.0).max(whole.min(9.0)).clamp(4.0, 12.0);
    move |x| phrase::digits(x, if swing == 0.0 { 6 } else { count as usize })
}

fn part_of(shown: usize, count: usize) -> String {
    if shown < count { format!(" (the first {shown} of {count})") } else { String::new() }
}

fn tornado(of: &str, value: f64, slopes: &[Slope]) -> Option<Chart> {
    let known = slopes.iter().filter(|own| own.answers.iter().any(|x| x.is_finite())).take(MOST_INPUTS);
    let swing = known.clone().flat_map(|own| own.answers).filter(|x| x.is_finite()).map(|x| (x - value).abs());
    let spell = spelling(value, swing.fold(0.0, f64::max));
    let row = |Slope { name, caption, ends, answers, .. }: &Slope| {
        let sides = [Tone::First, Tone::Second].into_iter().zip(*answers).filter(|side| side.1.is_finite());
        let mut blocks: Vec<Block> = sides.map(|(tone, to)| Block { from: value, to, tone }).collect();
        // Where both lie on one side, the shorter is drawn over the longer.
        blocks.sort_by(|a, b| (b.to - value).abs().total_cmp(&(a.to - value).abs()));
        let [low, high] = answers.map(|x| if x.is_finite() { spell(x) } else { "-".into() });
        let [from, to] = ends.map(|end| phrase::digits(end, 6));
        let range = if ends.iter().all(|end| end.is_finite()) { format!(" ({from} to {to})") } else { String::new() };
        let name = caption.as_ref().map_or(name.clone(), |caption| format!("{name}, {caption}"));
        Row { label: format!("{}{range}", printable(&name)), blocks, text: format!("{low} to {high}") }
    };
    let rows: Vec<Row> = known.map(row).collect();
    let title = format!("{of} = {}, as each input moves{}", spell(value), part_of(rows.len(), slopes.len()));
    let keys = vec![(Tone::First, "at its low end"), (Tone::Second, "at its high end")];
    let is_drawn = value.is_finite() && !rows.is_empty();
    is_drawn
        .then(|| Chart { title, kind: ChartKind::Blocks(Blocks { x_name: of.into(), line: Some(value), rows, keys }) })
}

fn shares(of: &str, all: &[Share]) -> Chart {
    let row = |Share { name, alone, total }: &Share| {
        let block = |to: f64, tone| Block { from: 0.0, to: to.clamp(0.0, 1.0), tone };
        let blocks = vec![block(total.value, Tone::Second), block(alone.value, Tone::First)];
        let [alone, total] = [alone, total].map(|share| 100.0 * share.value.max(0.0));
        Row { label: printable(name).into(), blocks, text: format!("{alone:.1}% alone, {total:.1}% in all") }
    };
    let rows: Vec<Row> = all.iter().take(MOST_INPUTS).map(row).collect();
    let title = format!("what the variance of {of} comes from{}", part_of(rows.len(), all.len()));
    let keys = vec![(Tone::First, "alone"), (Tone::Second, "with others")];
    Chart { title, kind: ChartKind::Blocks(Blocks { x_name: "share".into(), line: Some(0.0), rows, keys }) }
}

/// The two totals are marks, not bars from 0, which would dwarf the steps between them.
fn waterfall(of: &str, [before, after]: [f64; 2], effects: &[Effect]) -> Chart {
    let mut sizes: Vec<f64> = effects.iter().map(|own| own.effect.value.abs()).collect();
    sizes.sort_by(|a, b| b.total_cmp(a));
    let (spell, least) = (spelling(before, sizes.first().copied().unwrap_or(0.0)), sizes.get(MOST_BARS / 2).copied());
    let (large, small): (Vec<&Effect>, Vec<&Effect>) =
        effects.iter().partition(|own| least.is_none_or(|least| own.effect.value.abs() > least));
    let rest = (!small.is_empty())
        .then(|| (phrase::count(small.len(), "other"), small.iter().map(|own| own.effect.value).sum()));
    let total = |label: &str, x: f64| Row {
        label: label.into(),
        blocks: vec![Block { from: x, to: x, tone: Tone::Plain }],
        text: spell(x),
    };
    let (mut rows, mut level) = (vec![total("before", before)], before);
    for (label, change) in large.iter().map(|own| (printable(&own.name).into_owned(), own.effect.value)).chain(rest) {
        let (tone, sign) = if change < 0.0 { (Tone::Second, "") } else { (Tone::First, "+") };
        let blocks = vec![Block { from: level, to: level + change, tone }];
        rows.push(Row { label, blocks, text: format!("{sign}{}", spelling(change, change)(change)) });
        level += change;
    }
    rows.push(total("after", after));
    let (title, keys) = (
        format!("why {of} went from {} to {}", spell(before), spell(after)),
        vec![(Tone::First, "up"), (Tone::Second, "down")],
    );
    Chart { title, kind: ChartKind::Blocks(Blocks { x_name: of.into(), line: Some(before), rows, keys }) }
}
