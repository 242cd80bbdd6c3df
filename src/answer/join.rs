//! Puts the tables of several answers into one: the runs of a sweep, or a what-if and its baseline.

use rustc_hash::FxHashMap;

use super::Answer;
use crate::base::Value;

impl Answer {
    /// Starts the table of a sweep over these inputs.
    pub(crate) fn sweeping(self, names: Vec<String>) -> Answer {
        Answer { swept: names.len(), columns: names, ..self }
    }

    /// Adds the rows of one run of a sweep, each after the values that were swept.
    pub(crate) fn add_run(&mut self, values: &[Value], run: Answer) {
        self.swept = self.swept.max(values.len() + run.swept);
        // A value that shapes the model may bring other columns.
        let (width, mut places) = (self.columns.len(), Vec::new());
        for (usual, name) in (values.len()..).zip(run.columns) {
            let known = match self.columns.get(usual) == Some(&name) {
                true => Some(usual),
                false => self.columns.iter().position(|own| *own == name),
            };
            places.push(known.unwrap_or(self.columns.len()));
            self.columns.extend(known.is_none().then_some(name));
        }
        if self.columns.len() > width {
            self.rows.iter_mut().for_each(|row| row.resize(self.columns.len(), Value::Null));
        }
        for row in run.rows {
            let mut joined = values.to_vec();
            joined.resize(self.columns.len(), Value::Null);
            places.iter().zip(row).for_each(|(&place, cell)| joined[place] = cell);
            self.rows.push(joined);
        }
    }

    /// Adds a column `base(x)` for each item x that the unchanged model has too, row for row.
    pub(crate) fn add_base_columns(&mut self, base: Answer) {
        let places: FxHashMap<&String, usize> = base.columns.iter().zip(0..).collect();
        let shared: Vec<usize> =
            self.columns[self.swept..].iter().filter_map(|name| places.get(name).copied()).collect();
        self.columns.extend(shared.iter().map(|&at| format!("base({})", base.columns[at])));
        for (row, old) in self.rows.iter_mut().zip(&base.rows) {
            row.extend(shared.iter().map(|&at| old[at].clone()));
        }
        self.guarantee = self.guarantee.max(base.guarantee);
    }

    /// Adds a row `base(x)` for each statistic x of the unchanged model.
    pub(crate) fn add_base_rows(&mut self, base: Answer) {
        let Some(column) = base.column("name") else { return };
        for mut row in base.rows {
            if let Value::Text(name) = &row[column] {
                row[column] = Value::text(&format!("base({name})"));
            }
            self.rows.push(row);
        }
        self.guarantee = self.guarantee.max(base.guarantee);
    }
}
