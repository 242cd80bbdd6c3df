//! Reads the values of a statement as weights, and notes where it is undefined.

use super::Compiler;
use crate::model::{Domain, TemplateKind};
use crate::solver::infer::Outcome;
use crate::solver::infer::table::{NOWHERE, Table};

/// What a statement's value means.
#[derive(Clone, Copy, PartialEq)]
pub enum Sense {
    Condition,
    Weight,
    Potential,
    Logarithm,
}

impl Sense {
    pub fn of(kind: &TemplateKind) -> Sense {
        match kind {
            TemplateKind::Potential => Sense::Potential,
            TemplateKind::Draw { logarithm: true } => Sense::Logarithm,
            TemplateKind::Weight | TemplateKind::Draw { .. } | TemplateKind::Table { .. } => Sense::Weight,
            _ => Sense::Condition,
        }
    }

    /// Whether a value gives a weight, which is finite and not negative.
    #[inline]
    pub fn is_valid(self, x: f64) -> bool {
        match self {
            Sense::Condition | Sense::Weight => (0.0..f64::INFINITY).contains(&x),
            Sense::Potential => x > f64::NEG_INFINITY,
            Sense::Logarithm => x < f64::INFINITY,
        }
    }

    pub fn log(self, x: f64) -> f64 {
        match self {
            Sense::Condition | Sense::Weight => x.ln(),
            Sense::Potential => -x,
            Sense::Logarithm => x,
        }
    }
}

/// The numbers of a statement's tables.
#[derive(Clone, Copy)]
pub struct Made {
    pub table: u32,
    /// As in a `Hazard`: the mask, and the lenient table.
    pub hazard: Option<(u32, Option<u32>)>,
}

impl Compiler<'_> {
    pub(super) fn make_weights(&mut self, mut values: Vec<f64>, sense: Sense) -> Made {
        let mut hazard = None;
        if !values.iter().all(|&x| sense.is_valid(x)) {
            let mask = self.network.keep(Table::allowing(values.iter().map(|&x| !sense.is_valid(x))));
            let lenient = || self.network.keep(Table::allowing(values.iter().map(|&x| x != 0.0)));
            hazard = Some((mask, (sense == Sense::Condition).then(lenient)));
            let stand_in = f64::from(sense == Sense::Weight);
            values.iter_mut().filter(|x| !sense.is_valid(**x)).for_each(|x| *x = stand_in);
        }
        let table = match sense {
            Sense::Condition => Table::allowing(values.into_iter().map(|x| x != 0.0)),
            Sense::Weight => Table::plain(values.into_iter().map(|x| x + 0.0).collect()),
            _ => Table::of_logs(values.into_iter().map(|x| sense.log(x)).collect()),
        };
        Made { table: self.network.keep(table), hazard }
    }

    /// For an equation that gives a variable these values. One outside its domain is ruled out.
    pub(super) fn make_function(&mut self, values: &[f64], domain: &Domain) -> Outcome<Made> {
        let range = domain.size().unwrap_or(0);
        let to: Vec<u32> = values.iter().map(|&x| domain.position(x).map_or(NOWHERE, |at| at as u32)).collect();
        let mut hazard = None;
        if values.iter().any(|x| x.is_nan()) {
            self.job.budget.afford(16.0 * values.len() as f64 * range as f64)?;
            let cells =
                || values.iter().zip(&to).flat_map(|(x, &to)| (0..range as u32).map(move |at| (x.is_nan(), at == to)));
            let mask = self.network.keep(Table::allowing(cells().map(|cell| cell.0)));
            hazard = Some((mask, Some(self.network.keep(Table::allowing(cells().map(|cell| cell.0 || cell.1))))));
        }
        Ok(Made { table: self.network.keep(Table::function(to, range)), hazard })
    }
}
