//! Tables that a host hands over from memory.

use rustc_hash::FxHashSet;

use super::{Cells, Column, Key, Sheet};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::base::{Value, phrase};

impl Sheet {
    pub fn of_values(columns: Vec<(Name, Vec<Value>)>, by: &[&str]) -> Result<Sheet> {
        let rows = columns.first().map_or(0, |column| column.1.len());
        let (mut sheet, mut names) = (Sheet { rows, ..Sheet::default() }, FxHashSet::default());
        if rows == 0 || columns.iter().any(|column| column.1.len() != rows || !names.insert(&column.0)) {
            return Err(Error::new("a table's columns need distinct names, and the same number of rows")
                .with_hint("give at least one row; hand columns of other lengths over one at a time"));
        }
        if let Some(by) = by.iter().find(|by| !names.contains(&Name::from(**by))) {
            return Err(Error::new(format!("the table has no column `{by}`"))
                .with_hint(format!("its columns are {}", phrase::list(columns.iter().map(|column| &column.0)))));
        }
        for (name, values) in by.iter().filter_map(|by| columns.iter().find(|column| *column.0 == **by)) {
            sheet.keys.push(key(name, values)?);
        }
        if let Some((first, second)) = sheet.repeated_key() {
            return Err(Error::new(format!("row {} has the index of an earlier row, row {}", second + 1, first + 1))
                .with_hint("`by` needs keys with no repeats; without it, rows count from 1"));
        }
        for (name, values) in columns {
            let (cells, key) = (cells(&name, &values)?, by.iter().position(|by| **by == *name));
            sheet.columns.push(Column { name, cells, key });
        }
        Ok(sheet)
    }
}

fn cells(name: &str, values: &[Value]) -> Result<Cells> {
    let kind = |value: &Value| (matches!(value, Value::Bool(_)), matches!(value, Value::Text(_)));
    let mut filled = values.iter().enumerate().filter(|(_, value)| **value != Value::Null);
    let first = filled.next().map_or((false, false), |(_, value)| kind(value));
    if let Some((row, value)) = filled.find(|(_, value)| kind(value) != first) {
        return Err(Error::new(format!(
            "row {}, column `{name}`: \"{value}\" is of another kind than the cells above it",
            row + 1
        ))
        .with_hint("a column holds numbers, or truth values, or labels"));
    }
    let number = |value: &Value| {
        if let Value::Bool(truth) = value { f64::from(*truth) } else { value.as_number().unwrap_or(f64::NAN) }
    };
    Ok(match first {
        (true, _) => Cells::Truths(values.iter().map(number).collect()),
        (_, true) => Cells::Texts(
            values.iter().map(|value| if let Value::Text(text) = value { Some(text.clone()) } else { None }).collect(),
        ),
        _ => Cells::Numbers(values.iter().map(number).collect()),
    })
}

fn key(name: &str, values: &[Value]) -> Result<Key> {
    let label = |value: &Value| if let Value::Text(text) = value { text.clone() } else { value.exactly().into() };
    if let Some(row) = values.iter().position(|value| *value == Value::Null) {
        return Err(Error::new(format!("row {}, column `{name}`: the index is missing", row + 1))
            .with_hint("`by` needs a full column; without it, rows count from 1"));
    }
    let labels = || Key::Labels(values.iter().map(label).collect());
    let whole = |value: &Value| value.as_number().filter(|x| x.fract() == 0.0 && x.abs() < 9e15).map(|x| x as i64);
    Ok(values.iter().map(whole).collect::<Option<_>>().map_or_else(labels, Key::Numbers))
}
