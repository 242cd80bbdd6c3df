//! Tables as people save them. Whatever could be read in two ways is an error that says so.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::body::Body;
use super::outline::{self, Outline};
use super::records::{self, Row};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{File, Name};

/// NaN and `None` are empty cells.
#[derive(Clone, Debug)]
pub enum Cells {
    Numbers(Vec<f64>),
    Truths(Vec<f64>),
    Texts(Vec<Option<Name>>),
    /// The fault is for whoever uses the column.
    Unreadable(Error),
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: Name,
    pub cells: Cells,
    /// Which of the table's keys it is.
    pub key: Option<usize>,
}

/// A key column, as `by` names it.
#[derive(Clone, Debug)]
pub enum By {
    Name(Name),
    /// Counted from 1.
    Place(usize),
}

/// Each row's entry in one key column.
#[derive(Clone, Debug, PartialEq)]
pub enum Key {
    Numbers(Vec<i64>),
    Labels(Vec<Name>),
}

/// A row of totals or subtotals, which is not among the table's rows.
#[derive(Clone, Debug)]
pub struct Total {
    /// Its text in each key column.
    pub labels: Vec<Name>,
    /// Its numbers, each with the name of its column.
    pub values: Vec<(Name, f64)>,
}

#[derive(Clone, Debug, Default)]
pub struct Sheet {
    pub columns: Vec<Column>,
    pub rows: usize,
    /// Together they tell the rows apart. With none, rows count from 1.
    pub keys: Vec<Key>,
    pub totals: Vec<Total>,
    /// For every answer that the table goes into.
    pub notes: Vec<String>,
}

impl Sheet {
    /// The first row whose keys are those of an earlier row, after that earlier one.
    pub(super) fn repeated_key(&self) -> Option<(usize, usize)> {
        let mut seen = FxHashMap::with_capacity_and_hasher(self.rows, Default::default());
        let entries = |row: usize| -> SmallVec<[(i64, &str); 2]> {
            let entries = self.keys.iter().map(|key| match key {
                Key::Numbers(numbers) => (numbers[row], ""),
                Key::Labels(labels) => (0, &*labels[row]),
            });
            entries.collect()
        };
        (0..self.rows).filter(|_| !self.keys.is_empty()).find_map(|row| Some((seen.insert(entries(row), row)?, row)))
    }
}

pub fn read_sheet(file: &File, by: &[By]) -> Result<Sheet> {
    let records = outline::records(file)?;
    let mut outline = Outline::new(file, records.rows())?;
    let header = outline.header;
    // A grid may have years over its columns, and nothing over its keys.
    let is_grid = matches!(by, [By::Place(1)]) && header.text(0).is_empty();
    if !is_grid && header.filled().all(|column| header.number(column).is_number()) {
        return Err(outline
            .fault(header, "there are numbers where the names of the columns should be".into())
            .with_hint("add a header that names every column, or read bare numbers with `matrix(..)`"));
    }
    let keys = key_columns(file, &outline.names, by)?;
    let totals = outline.trim(&keys, records.delimiter.is_some())?;
    let body = Body::new(file, std::mem::take(&mut outline.rows), records.delimiter, outline.names.len())?;
    let (names, notes) = (&outline.names, outline.notes.clone());
    let mut sheet = Sheet { rows: body.rows.len(), notes, ..Sheet::default() };
    let title = |at: usize| if names[at].is_empty() { (at + 1).to_string() } else { format!("`{}`", names[at]) };
    let mut key_cells = Vec::new();
    for &at in &keys {
        let (key, cells) = body.key(at, &title(at))?;
        sheet.keys.push(key);
        key_cells.push(cells);
    }
    if let Some(rows) = sheet.repeated_key() {
        return Err(body.repeat(rows, &keys));
    }
    // By name, the first column that has it, and its place among those that are read.
    let mut seen: FxHashMap<&str, (usize, usize)> = FxHashMap::default();
    for (at, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        let (first, place) = *seen.entry(name).or_insert((at, sheet.columns.len()));
        if first < at {
            let error = outline.fault(header, format!("columns {} and {} are both named `{name}`", first + 1, at + 1));
            let error = error.with_hint("rename one of them");
            if keys.contains(&first) || keys.contains(&at) {
                return Err(error);
            }
            sheet.columns[place].cells = Cells::Unreadable(error);
            continue;
        }
        let key = keys.iter().position(|&key| key == at);
        let cells = match key {
            Some(key) => std::mem::replace(&mut key_cells[key], Cells::Numbers(Vec::new())),
            None => body.cells(at, &title(at)).unwrap_or_else(Cells::Unreadable),
        };
        sheet.columns.push(Column { name: name.as_str().into(), cells, key });
    }
    sheet.totals = totals.into_iter().map(|row| body.total(row, &keys, names)).collect();
    Ok(sheet)
}

fn key_columns(file: &File, names: &[String], by: &[By]) -> Result<Vec<usize>> {
    let width = names.len();
    let place = |by: &By| match by {
        By::Place(place) if (1..=width).contains(place) => Ok(place - 1),
        By::Place(place) => Err(Error::new(format!("\"{}\" has no column {place}", file.name))
            .with_hint(format!("columns count from 1, and it has {width}"))),
        By::Name(by) => names.iter().position(|name| **name == **by).ok_or_else(|| {
            let hint = phrase::did_you_mean(by, names.iter().map(String::as_str));
            Error::new(format!("\"{}\" has no column `{by}`", file.name))
                .with_hint(hint.unwrap_or_else(|| format!("its columns are {}", phrase::list(names))))
        }),
    };
    let keys = by.iter().map(place).collect::<Result<Vec<usize>>>()?;
    if let Some(at) = (1..keys.len()).find(|&at| keys[..at].contains(&keys[at])) {
        return Err(Error::new(format!("`by` names column {} twice", keys[at] + 1)).with_hint("name each key once"));
    }
    Ok(keys)
}

/// The entries row by row, how many are in a row, and a note on any blank rows between them.
pub fn read_matrix(file: &File) -> Result<(Vec<f64>, usize, Option<String>)> {
    let records = records::read(file)?;
    let (rows, delimiter) = (records.rows(), records.delimiter);
    let is_title = |row: &&Row| row.filled().count() == 1 && !row.filled().any(|column| row.number(column).is_number());
    let rows: Vec<Row> = rows.iter().skip_while(is_title).copied().collect();
    let left = rows.iter().filter_map(|row| row.filled().next()).min().filter(|_| delimiter.is_none()).unwrap_or(0);
    let Some(last) = rows.iter().filter_map(|row| row.filled().next_back()).max() else {
        return Err(Error::new(format!("\"{}\" holds no numbers", file.name)).with_hint("a matrix is rows of numbers"));
    };
    let blanks: Vec<u32> = rows.windows(2).flat_map(|pair| pair[0].blanks_before(pair[1]).take(1000)).collect();
    let note = super::outline::left_out(file, "blank", &blanks);
    let body = Body::new(file, rows, delimiter, last + 1)?;
    let column = |at: usize| {
        let name = (at + 1).to_string();
        let values = body.numbers(at, &name).map_err(|error| match body.starts_with_words() {
            true => error.with_hint("a matrix has no header; read a table with `data`"),
            false => error,
        })?;
        match values.iter().position(|x| x.is_nan()) {
            Some(row) => {
                Err(body.fault(row, at, &name, "is no value").with_hint("a matrix has a number in every cell"))
            }
            None => Ok(values),
        }
    };
    let columns = (left..=last).map(column).collect::<Result<Vec<_>>>()?;
    Ok((
        (0..body.rows.len()).flat_map(|row| columns.iter().map(move |column| column[row])).collect(),
        columns.len(),
        note,
    ))
}
