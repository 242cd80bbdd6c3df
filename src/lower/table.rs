//! Brings the columns of a table into the model.

use std::borrow::Cow;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::smallvec;

use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::formats::{Cells, Column, Key, Sheet, total_columns};
use crate::model::family::{Block, Index, Source};
use crate::model::{DomainId, Keys, Kind, Kinds, Model, NamedTable, domain};

/// Where a table's rows lie.
struct Rows {
    count: usize,
    kinds: Kinds,
    /// For each key, each row's place on its axis.
    places: Vec<Vec<i64>>,
}

/// A column, as the family that it becomes.
pub struct TableColumn<'a> {
    column: &'a Column,
    rows: Rc<Rows>,
}

impl Rows {
    fn of(sheet: &Sheet, model: &mut Model) -> Rows {
        let mut rows = Rows { count: sheet.rows, kinds: Kinds::new(), places: Vec::new() };
        for key in &sheet.keys {
            let (kind, places) = match key {
                Key::Numbers(numbers) => (Kind::Number, numbers.clone()),
                Key::Labels(names) => {
                    let labels: Vec<f64> = names.iter().map(|name| model.labels.add(name) as f64).collect();
                    let axis = model.label_domain(labels.iter().copied());
                    model.catalogue.tables.push(axis);
                    (Kind::Row(axis), labels.iter().filter_map(|&label| model.place_of(axis, label)).collect())
                }
            };
            rows.kinds.push(kind);
            rows.places.push(places);
        }
        if sheet.keys.is_empty() {
            (rows.kinds, rows.places) = (smallvec![Kind::Number], vec![(1..=sheet.rows as i64).collect()]);
        }
        rows
    }
}

/// Each column with the name of its family. `table` is the name that `as` gave.
pub fn columns<'a>(sheet: &'a Sheet, table: Option<&Name>, model: &mut Model) -> Vec<(Name, TableColumn<'a>)> {
    sheet.notes.iter().for_each(|note| model.note(note.clone()));
    let (rows, mut columns) = (Rc::new(Rows::of(sheet, model)), Vec::new());
    for column in &sheet.columns {
        if let (Cells::Texts(texts), None) = (&column.cells, column.key) {
            texts.iter().flatten().for_each(|text| _ = model.labels.add(text));
        }
        let name = family_name(table, column);
        let totals = sheet.totals.iter().filter_map(|total| {
            let (_, value) = total.values.iter().find(|(own, _)| *own == column.name)?;
            Some((total.labels.clone(), *value))
        });
        if !sheet.totals.is_empty() && column.key.is_none() {
            model.catalogue.totals.insert(name.clone(), totals.collect());
        }
        columns.push((name, TableColumn { column, rows: rows.clone() }));
    }
    columns
}

pub fn family_name(table: Option<&Name>, column: &Column) -> Name {
    table.map_or(column.name.clone(), |table| format!("{table}.{}", column.name).into())
}

/// The table as a grid. Headers that are all whole numbers, such as years, number its last axis.
pub fn grid(sheet: &Sheet, name: &Name, model: &mut Model) -> NamedTable {
    let mut columns: Vec<&Column> = sheet.columns.iter().filter(|column| column.key.is_none()).collect();
    let mut is_total = total_columns(&columns).into_iter();
    let totals: Vec<&Column> = columns.extract_if(.., |_| is_total.next() == Some(true)).collect();
    let number = |column: &&Column| column.name.parse::<i32>().ok().filter(|n| n.to_string() == *column.name);
    let keys = if columns.iter().all(|column| number(column).is_some()) {
        columns.sort_by_key(number);
        Keys::along(Kind::Number, columns.iter().filter_map(number).map(i64::from).collect())
    } else {
        let axis = model.named_labels(columns.iter().map(|column| &column.name));
        model.catalogue.tables.push(axis);
        Keys::along(Kind::Row(axis), (1..=columns.len() as i64).collect())
    };
    let families = columns.iter().map(|column| family_name(Some(name), column)).collect();
    let totals = totals.iter().map(|column| column.name.clone()).collect();
    NamedTable { columns: Arc::new(keys.named(name, true).keyed(true)), families, totals, keys: Default::default() }
}

impl TableColumn<'_> {
    pub fn source(&self) -> Source {
        if self.column.key.is_some() { Source::Key } else { Source::Column }
    }

    pub fn is_among_keys(&self) -> bool {
        self.column.key.is_some() && self.rows.kinds.len() > 1
    }

    pub fn fault(&self) -> Option<&Error> {
        if let Cells::Unreadable(error) = &self.column.cells { Some(error) } else { None }
    }

    /// A key runs over its own axis alone, and so holds each of its values once.
    fn axes(&self) -> std::ops::Range<usize> {
        self.column.key.map_or(0..self.rows.kinds.len(), |key| key..key + 1)
    }

    pub fn kinds(&self) -> Kinds {
        self.rows.kinds[self.axes()].into()
    }

    pub fn index(&self, row: usize) -> Index {
        match &self.rows.places[self.axes()] {
            [only] => smallvec![only[row]],
            axes => axes.iter().map(|places| places[row]).collect(),
        }
    }

    pub fn blocks(&self) -> Vec<Block> {
        let mut blocks = Vec::new();
        if let [only] = &self.rows.places[self.axes()] {
            let runs = only.chunk_by(|a, b| a + 1 == *b);
            return runs.map(|run| [(run[0], run[run.len() - 1])][..].into()).collect();
        }
        for row in 0..self.rows.count {
            let block: Block = self.index(row).iter().map(|&at| (at, at)).collect();
            super::axes::add_block(&mut blocks, &block);
        }
        blocks
    }

    /// Each row's value, and their domain.
    pub fn values(&self, model: &mut Model) -> Result<(Cow<'_, [f64]>, DomainId)> {
        Ok(match (&self.column.cells, self.column.key.map(|key| (key, self.rows.kinds[key]))) {
            (Cells::Numbers(values), _) => (values.into(), domain::REAL),
            (Cells::Truths(values), _) => (values.into(), domain::BOOL),
            (_, Some((key, Kind::Row(axis)))) => {
                (self.rows.places[key].iter().filter_map(|&place| model.label_at(axis, place)).collect(), axis)
            }
            (Cells::Texts(texts), _) => {
                let label = |text: &Option<Name>| text.as_ref().map_or(f64::NAN, |text| model.labels.add(text) as f64);
                let labels: Vec<f64> = texts.iter().map(label).collect();
                let domain = model.label_domain(labels.iter().copied().filter(|label| !label.is_nan()));
                (labels.into(), domain)
            }
            (Cells::Unreadable(error), _) => return Err(error.clone()),
        })
    }
}
