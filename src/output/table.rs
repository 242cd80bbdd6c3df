//! Aligned tables that fit a terminal.

use unicode_width::UnicodeWidthStr;

use crate::base::Value;
use crate::base::phrase::{self, printable};

/// A longer table keeps its first rows and its last few.
pub const MOST_ROWS: usize = 60;
const LAST_ROWS: usize = 5;
const KEPT_ROWS: usize = 25;
/// A wider table goes on below, for this many bands.
const MOST_BANDS: usize = 4;

pub struct Table<'a> {
    pub header: Vec<String>,
    pub rows: usize,
    pub cell: &'a dyn Fn(usize, usize) -> Value,
    /// How many columns at the left name the row, and are repeated in each band.
    pub keys: usize,
    /// Whether every row is shown, however many there are.
    pub whole: bool,
}

impl Table<'_> {
    /// Appends the table, and says what was left out, if anything.
    pub fn draw(&self, width: usize, out: &mut String) -> Option<String> {
        let is_cut = self.rows > MOST_ROWS && !self.whole;
        let shown: Vec<Option<usize>> = match is_cut {
            true => (0..KEPT_ROWS - LAST_ROWS)
                .map(Some)
                .chain([None])
                .chain((self.rows - LAST_ROWS..self.rows).map(Some))
                .collect(),
            false => (0..self.rows).map(Some).collect(),
        };
        let keys: Vec<Vec<String>> = (0..self.keys).map(|column| self.column(column, &shown)).collect();
        let span = |columns: &[Vec<String>]| columns.iter().map(|column| column[0].width() + 2).sum::<usize>();
        let mut next = self.keys;
        for band in 0..MOST_BANDS {
            let mut columns = keys.clone();
            while next < self.header.len() {
                let column = self.column(next, &shown);
                if columns.len() > self.keys && !self.whole && span(&columns) + column[0].width() > width {
                    break;
                }
                columns.push(column);
                next += 1;
            }
            *out += if band > 0 { "\n" } else { "" };
            for line in usize::from(self.header.iter().all(String::is_empty))..=shown.len() {
                *out += columns.iter().map(|column| column[line].as_str()).collect::<Vec<_>>().join("  ").trim_end();
                out.push('\n');
            }
            if next == self.header.len() {
                break;
            }
        }
        let rows = is_cut.then(|| phrase::count(self.rows - KEPT_ROWS, "row"));
        let columns = (next < self.header.len()).then(|| phrase::count(self.header.len() - next, "column"));
        Some(phrase::list(rows.into_iter().chain(columns).collect::<Vec<_>>())).filter(|text| !text.is_empty())
    }

    /// The header and the cells, padded to one width. Numbers line up on their points.
    fn column(&self, column: usize, shown: &[Option<usize>]) -> Vec<String> {
        let cells: Vec<Option<Value>> = shown.iter().map(|row| row.map(|row| (self.cell)(row, column))).collect();
        let is_numeric = cells.iter().flatten().any(|cell| cell.as_number().is_some());
        let mut texts: Vec<String> =
            cells.iter().map(|cell| cell.as_ref().map_or("..".into(), Value::to_string)).collect();
        if is_numeric {
            let decimals = |text: &str| {
                text.find(['.', 'e']).filter(|_| text.parse::<f64>().is_ok()).map_or(0, |at| text.len() - at)
            };
            let most = texts.iter().map(|text| decimals(text)).max().unwrap_or(0);
            texts.iter_mut().for_each(|text| *text += &" ".repeat(most - decimals(text)));
        }
        texts.insert(0, printable(&self.header[column]).into_owned());
        let width = texts.iter().map(|text| text.width()).max().unwrap_or(0);
        let pad = |text: &String| " ".repeat(width - text.width());
        texts.iter().map(|text| if is_numeric { pad(text) + text } else { text.clone() + &pad(text) }).collect()
    }
}
