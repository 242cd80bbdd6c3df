//! Tables that a host hands over from memory.

use rustc_hash::FxHashSet;

use super::{Cells, Column, Key, Sheet};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::base::{Value, phrase};

impl Sheet {
    pub fn of_values(columns: Vec<(Name, Vec<Value>)>, by: Option<&str>) -> Result<Sheet> {
        let rows = columns.first().map_or(0, |column| column.1.len());
        let (mut sheet, mut names) = (Sheet { columns: Vec::new(), rows, key: Key::Position }, FxHashSet::default());
        if rows == 0 || columns.iter().any(|column| column.1.len() != rows || !names.insert(&column.0)) {
            return Err(Error::new("a table's columns need distinct names, and the same number of rows")
                .with_hint("give at least one row; hand columns of other lengths over one at a time"));
        }
        if let Some(by) = by.filter(|by| !names.contains(&Name::from(*by))) {
            return Err(Error::new(format!("the table has no column `{by}`"))
                .with_hint(format!("its columns are {}", phrase::list(columns.iter().map(|column| &column.0)))));
        }
        for (name, values) in columns {
            let (cells, is_key) = (cells(&name, &values)?, by == Some(&name));
            if is_key {
                sheet.key = key(&name, &values)?;
            }
            sheet.columns.push(Column { name, cells, is_key });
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
    let (labels, mut seen): (Vec<Name>, _) = (values.iter().map(label).collect(), FxHashSet::default());
    if let Some(row) = (0..values.len()).find(|&row| values[row] == Value::Null || !seen.insert(&labels[row])) {
        return Err(Error::new(format!(
            "row {}, column `{name}`: the index is missing, or is that of an earlier row",
            row + 1
        ))
        .with_hint("`by` needs a full column with no repeats; without it, rows count from 1"));
    }
    let whole = |value: &Value| value.as_number().filter(|x| x.fract() == 0.0 && x.abs() < 9e15).map(|x| x as i64);
    Ok(values.iter().map(whole).collect::<Option<_>>().map_or(Key::Labels(labels), Key::Numbers))
}
