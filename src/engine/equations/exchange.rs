//! What a programme is used for besides its optimum: a file for other solvers, and the rows to blame if it has no solution.

use rustc_hash::FxHashSet;

use super::forward::Forward;
use super::programme::{Constants, Draft};
use super::scope::Scope;
use crate::base::budget::{Budget, Stop};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::base::{Settings, Verb};
use crate::mcse::classify::Classifier;
use crate::mcse::conflict;
use crate::mcse::system::{Row, System};
use crate::model::Question;
use crate::model::linear::Linear;

/// Among no more rows than this, a conflict is found by leaving each out in turn.
const FEW_ROWS: usize = 40;

/// The programme of a `minimize` or a `maximize`.
pub fn export(question: &Question, settings: &Settings, budget: &Budget) -> Result<Linear> {
    let (model, source) = (&question.model, super::source(question, settings, budget)?);
    let system = System { model, source: &source, budget };
    let forward = Forward::new(system, question, &mut Classifier::default())?;
    let space = forward.start(system, question, None)?;
    let linearize = |scope: &Scope| {
        let objective = Some(question.outputs[0].formula());
        Draft { objective, wanted: &scope.variables, ..space.draft(scope) }.linearize(&scope.rows)
    };
    // What no choice moves keeps its columns too, unless it is not linear.
    let whole = Scope::new(system, &forward.schedule, forward.schedule.all(), forward.variables.clone());
    let Some(own) = linearize(&whole)?.map_or_else(|| linearize(&space.scope()), |own| Ok(Some(own)))? else {
        return Err(Error::new("this is no linear or mixed-integer programme, so it cannot be written as one")
            .with_hint("sums and multiples can be written, with `if`, `min`, `max`, `abs` and `floor`"));
    };
    let mut names: Vec<Option<Name>> = vec![None; own.programme.width()];
    own.owners.iter().for_each(|&(column, cell)| names[column] = Some(model.name(cell).into()));
    let name_row = |row: Row, number: usize| {
        let text = (row != Row::MAX).then(|| model.site(system.instance(row)).text.as_deref()).flatten();
        text.map_or_else(|| format!("r{number}").into(), Name::from)
    };
    let sign = if question.verb == Verb::Maximize { -1.0 } else { 1.0 };
    let mut linear = own.programme.export(&(own.objective * sign), &names, name_row, budget)?.map_err(|row| {
        let place = if row == Row::MAX { "the objective".into() } else { system.describe(row) };
        Error::new(format!("a condition in {place} needs a big-M, and the model gives none of a fair size"))
            .with_hint("give its variables domains, as in `var x in [0, 1000]`")
    })?;
    (linear.is_maximum, linear.constant) = (sign < 0.0, sign * linear.constant);
    linear.columns.iter_mut().for_each(|column| column.cost *= sign);
    Ok(linear)
}

impl Draft<'_> {
    /// Names a least set of the scope's rows that has no solution.
    pub fn blame(&self) -> Result<String, Stop> {
        let bare = Draft { objective: None, wanted: &[], ..*self };
        let constants = bare.constants(&self.scope.rows)?;
        let is_refuted = |rows: &[Row]| match bare.linearize_with(rows, &constants)? {
            Some(linear) => linear.tightened().programme.is_infeasible(self.system.budget),
            None => Ok(false),
        };
        let (rows, is_least) = match bare.suspects(&constants)? {
            Some((rows, is_least)) if is_refuted(&rows)? => (rows, is_least),
            _ => (self.scope.rows.clone(), false),
        };
        let is_settled = is_least && rows.len() > FEW_ROWS;
        conflict::blame(self.system, &rows, &|cell| self.scope.has(cell), |rows| Ok(!is_settled && is_refuted(rows)?))
    }

    /// In a large programme: the rows that conflict on floats, with the definitions that they read, and whether none
    /// of them seems spare.
    fn suspects(&self, constants: &Constants) -> Result<Option<(Vec<Row>, bool)>, Stop> {
        let (system, rows) = (self.system, &self.scope.rows);
        let Some(linear) = (if rows.len() > FEW_ROWS { self.linearize_with(rows, constants)? } else { None }) else {
            return Ok(None);
        };
        let Some((origins, is_least)) = linear.programme.conflict(system.budget)? else { return Ok(None) };
        let (origins, mut read) = (FxHashSet::from_iter(origins), FxHashSet::default());
        let is_needed = |row: &Row| {
            let cells = system.cells(*row);
            let is_needed = origins.contains(row) || (system.form(*row).assigns && read.contains(&cells[0]));
            read.extend(cells.iter().copied().filter(|_| is_needed));
            is_needed
        };
        let mut needed: Vec<Row> = rows.iter().copied().rev().filter(is_needed).collect();
        needed.reverse();
        Ok(Some((needed, is_least)))
    }
}
