//! Finds the rows and columns of totals and subtotals: those that are called so, and hold the sum of those next to them.

use super::records::Row;
use super::sheet::{Cells, Column};
use super::xlsx::UNCALCULATED;

const WORDS: [&str; 14] = [
    "total",
    "totals",
    "subtotal",
    "subtotals",
    "sum",
    "totale",
    "subtotale",
    "totaal",
    "summe",
    "zwischensumme",
    "gesamtsumme",
    "gesamt",
    "somme",
    "suma",
];

/// The cells may have been rounded for show.
const ROUNDING: f64 = 0.005;

/// How many earlier subtotals a total may span, unless it spans every row.
const MOST_GROUPS: usize = 400;

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty())
}

fn is_total(word: &str) -> bool {
    WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// A quick test for every row: each of the words has a `t` or an `m`.
fn may_say_total(text: &str) -> bool {
    text.bytes().any(|byte| matches!(byte, b't' | b'T' | b'm' | b'M'))
}

/// Whether a title says nothing else, unlike "Total revenue" or "Total Energies".
fn is_plain(title: &str) -> bool {
    words(title).all(|word| is_total(word) || ["grand", "sub"].iter().any(|known| known.eq_ignore_ascii_case(word)))
}

/// The cell that calls the row a total: its first, a key, or one of the next two that says nothing else.
pub fn title<'a>(row: Row<'a>, keys: &[usize]) -> Option<&'a str> {
    let first = row.filled().next()?;
    let says = |column: usize| Some(row.text(column)).filter(|text| may_say_total(text) && words(text).any(is_total));
    let named = [first].into_iter().chain(keys.iter().copied().filter(|&key| key != first)).find_map(says);
    named.or_else(|| (first + 1..first + 3).filter_map(says).find(|title| is_plain(title)))
}

/// Which rows are totals, of the rows above them or below them, and the first that is only called one.
pub fn find<'a>(rows: &[Row<'a>], keys: &[usize], width: usize) -> (Vec<bool>, Option<Row<'a>>) {
    let mut is_called: Vec<bool> = rows.iter().map(|&row| title(row, keys).is_some()).collect();
    // People often give the last line of sums no name at all.
    if let [above @ .., last] = rows
        && let Some(column) = above.first().and_then(|first| first.filled().next())
        && last.text(column).is_empty()
        && (above.len() > 3 || !above[0].number(column).is_number())
        && above.iter().all(|row| !row.text(column).is_empty())
    {
        is_called[above.len()] = true;
    }
    let (mut found, count) = (vec![false; rows.len()], is_called.iter().filter(|&&is| is).count());
    if count == 0 || count == rows.len() {
        return (found, None);
    }
    let search = Search { rows, keys, width, is_called };
    search.pass(0..rows.len(), &mut found);
    search.pass((0..rows.len()).rev(), &mut found);
    let mut others = (0..rows.len()).filter(|&at| search.is_called[at] && !found[at]).map(|at| rows[at]);
    let misnamed = others.find(|&row| title(row, keys).is_some_and(is_plain));
    (found, misnamed)
}

/// Which columns hold, in every row, the sum of a run of others beside them. Empty cells count as 0.
pub fn total_columns(columns: &[&Column]) -> Vec<bool> {
    let is_called = |column: &Column| words(&column.name).any(is_total);
    let numbers = |column: &Column| match &column.cells {
        Cells::Numbers(values) => Some(values.iter().map(|x| if x.is_nan() { 0.0 } else { *x }).collect::<Vec<f64>>()),
        _ => None,
    };
    let adds_up = |total: &[f64], others: &mut dyn Iterator<Item = &&Column>| {
        let mut sums = vec![0.0; total.len()];
        others.filter(|other| !is_called(other)).filter_map(|other| numbers(other)).enumerate().any(|(at, values)| {
            sums.iter_mut().zip(values).for_each(|(sum, x)| *sum += x);
            at > 0 && sums.iter().zip(total).all(|(sum, x)| (sum - x).abs() <= ROUNDING * x.abs())
        })
    };
    let is_sum = |at: usize, total: Vec<f64>| {
        adds_up(&total, &mut columns[..at].iter().rev()) || adds_up(&total, &mut columns[at + 1..].iter())
    };
    let found =
        |(at, column): (usize, &&Column)| is_called(column) && numbers(column).is_some_and(|own| is_sum(at, own));
    columns.iter().enumerate().map(found).collect()
}

struct Search<'a> {
    rows: &'a [Row<'a>],
    keys: &'a [usize],
    width: usize,
    is_called: Vec<bool>,
}

/// How many rows of data have passed, and the sums of their columns under each decimal mark.
#[derive(Clone)]
struct Sums(usize, Vec<f64>);

impl Search<'_> {
    fn values(&self, row: Row) -> Vec<f64> {
        let read = |column: usize| {
            let cell = Some(row.number(column)).filter(|_| !self.keys.contains(&column)).unwrap_or_default();
            [cell.by_point, cell.by_comma].map(|x| x.unwrap_or(0.0))
        };
        (0..self.width).flat_map(read).collect()
    }

    fn pass(&self, order: impl Iterator<Item = usize>, found: &mut [bool]) {
        let mut sums = Sums(0, vec![0.0; 2 * self.width]);
        // Where a group may start: at the first row, and after each total that no later one has spanned.
        let mut starts = vec![sums.clone()];
        let mut has_groups = false;
        for at in order {
            let (row, values) = (self.rows[at], self.values(self.rows[at]));
            if self.is_called[at] && !found[at] {
                let title = title(row, self.keys);
                // One row that equals its neighbour may be chance.
                let fewest = if has_groups || title.is_some_and(|title| title.to_lowercase().contains("subtotal")) {
                    1
                } else {
                    2
                };
                let adds_up = |&start: &usize| {
                    let Sums(count, before) = &starts[start];
                    let is_sum =
                        |at: usize| (values[at] - (sums.1[at] - before[at])).abs() < ROUNDING * values[at].abs();
                    let is_zero = |at: usize| values[at] == 0.0 && (sums.1[at] - before[at]).abs() < ROUNDING;
                    let is_nil = || title.is_some_and(is_plain) && (0..values.len()).all(is_zero);
                    sums.0 - count >= fewest && ((0..values.len()).any(is_sum) || is_nil())
                };
                let start = (1..starts.len()).rev().take(MOST_GROUPS).chain([0]).find(adds_up);
                starts.truncate(start.map_or(starts.len(), |start| start + 1));
                found[at] = start.is_some() || (title.is_some() && row.filled().any(|at| row.text(at) == UNCALCULATED));
            }
            has_groups |= found[at];
            if !found[at] {
                sums.0 += 1;
                sums.1.iter_mut().zip(values).for_each(|(sum, x)| *sum += x);
            }
            if self.is_called[at] {
                starts.push(sums.clone());
            }
        }
    }
}
