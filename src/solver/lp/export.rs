//! A programme as plain rows on floats, for other solvers, and the rows that conflict in one.

use super::propagate::Propagator;
use super::relaxation::{Relaxation, units};
use super::{Affine, Programme, Sign};
use crate::base::budget::{Budget, Stop};
use crate::base::source::Name;
use crate::interval::Interval;
use crate::model::linear::{Column, Linear, Row};

impl Programme {
    /// Where the columns lie before any search.
    pub(super) fn ranges(&self) -> Vec<Interval> {
        self.columns.iter().map(|column| if column.whole { column.range.whole() } else { column.range }).collect()
    }

    /// Its rows, with a big-M for each condition. `names` are by column, and a column with none is left out unless
    /// something reads it. Fails with the origin of a condition that has no big-M.
    pub fn export(
        &self,
        objective: &Affine,
        names: &[Option<Name>],
        name_row: impl Fn(u32, usize) -> Name,
        budget: &Budget,
    ) -> Result<Result<Linear, u32>, Stop> {
        let (objective, mut linear) = (objective.clone().merged(), Linear::default());
        let (programme, mut ranges) = (self.without_caps(&objective), self.ranges());
        // With no solution, any big-M will do.
        if self.has_conditions() && !Propagator::new(self, budget).restrict(&mut ranges, Vec::new())? {
            ranges = self.ranges();
        }
        let relaxation = Relaxation::new(&programme, &objective, &units(self), &ranges, true, &[]);
        let is_loose = |own: &&super::Constraint| own.guard.is_some_and(|guard| Some(guard.column) == relaxation.loose);
        if let Some(loose) = programme.constraints.iter().find(is_loose) {
            return Ok(Err(loose.origin));
        }
        let mut is_read: Vec<bool> = names.iter().map(Option::is_some).collect();
        let forms = relaxation.rows.iter().map(|row| &row.gap).chain([&objective.form]);
        forms.flat_map(|form| form.floats()).for_each(|term| is_read[term.0] = true);
        let mut places = vec![0; names.len()];
        for (at, ends) in relaxation.ends(self).iter().enumerate().filter(|own| is_read[own.0]) {
            places[at] = linear.columns.len();
            let name = names[at].clone().unwrap_or_else(|| format!("aux{}", linear.columns.len() + 1).into());
            let (lo, hi, is_whole) = (ends[0].float(), ends[1].float(), self.columns[at].whole);
            linear.columns.push(Column { lo, hi, is_whole, ..Column::new(name) });
        }
        objective.floats().for_each(|(column, cost)| linear.columns[places[column]].cost = cost);
        linear.constant = objective.constant.float();
        for (number, (row, &origin)) in relaxation.rows.iter().zip(&relaxation.origins).enumerate() {
            let (name, hi) = (name_row(origin, number + 1), -row.gap.constant.float());
            let terms = row.gap.floats().map(|(column, by)| (places[column], by)).collect();
            linear.rows.push(Row { name, terms, lo: if row.sign == Sign::Zero { hi } else { f64::NEG_INFINITY }, hi });
        }
        if programme.constraints.iter().any(|own| own.row.sign == Sign::Negative) {
            let note = "Such a file has no `<`, so a strict inequality or a condition may also hold at its very edge.";
            linear.notes.push(note.into());
        }
        Ok(Ok(linear))
    }

    /// The origins of some rows that seem to conflict even in the relaxation, and whether each of them seems needed.
    pub fn conflict(&self, budget: &Budget) -> Result<Option<(Vec<u32>, bool)>, Stop> {
        let relaxation = Relaxation::new(self, &Affine::constant(0.0), &units(self), &self.ranges(), true, &[]);
        let origins = |rows: Vec<usize>| rows.into_iter().map(|row| relaxation.origins[row]).collect();
        Ok(relaxation
            .lp
            .clone()
            .conflict(budget)?
            .map(|(rows, is_least)| (origins(rows), is_least && self.is_convex())))
    }
}
