//! What a session does for a workbook's sake.

use std::sync::Arc;

use super::Session;
use crate::answer::Answer;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::Source;
use crate::model::Legend;
use crate::syntax::ast::{Clause, Query, Statement};

impl Session {
    /// The query, with the workbook's saved model in place of the word `solver`.
    pub(super) fn written_out(&self, query: &Arc<Query>, budget: &Budget) -> Result<Arc<Query>> {
        let Some((word, Clause::Solver(sheet))) = query.clauses.first() else { return Ok(query.clone()) };
        let absent = || {
            Error::new("`solver` runs a model that is saved in a workbook, and there is none")
                .with_hint("start with `import \"book.xlsx\"`")
        };
        let book = self.program.workbook().map(|own| &own.0.book).ok_or_else(absent);
        let saved = book.and_then(|book| book.solver_query(sheet.as_ref().map(|sheet| &*sheet.name), budget));
        let saved = saved.map_err(|error| error.or_at(word.span).or_in(&query.place))?;
        let (source, whole, own) = (&query.place.source, query.place.span.range(), word.span.range());
        let text = [&source.text[whole.start..own.start], &saved, &source.text[own.end..whole.end]].concat();
        match self.parse(&Source::new("solver", &text, source.folder.clone()))?.pop() {
            Some(Statement::Ask(query)) => Ok(query.into()),
            _ => Err(absent()),
        }
    }

    /// Puts a caption beside each cell that an answer or an error names.
    pub(super) fn captioned(&self, answer: Result<Answer>) -> Result<Answer> {
        let Some((workbook, _)) = self.program.workbook() else { return answer };
        let mut answer = answer.map_err(|error| error.clone().reworded(workbook.book.captioned(error.message())))?;
        answer.notes.iter_mut().for_each(|note| *note = workbook.book.captioned(note));
        answer.legend = Some(workbook.book.clone());
        Ok(answer)
    }

    /// `set` for a cell, whose model is made anew for each query.
    pub(super) fn set_cell(&mut self, name: &str, value: f64) -> Result<()> {
        self.write_values()?;
        let before = self.program.clone();
        for statement in self.parse(&Source::inline("set", &super::assignment(name, value)))? {
            if let Statement::Declare(declaration) = statement {
                self.program.add_value(declaration);
            }
        }
        self.forget();
        // If it only took the place of an earlier one, it has been checked.
        let is_new = self.program.mark() != before.mark();
        if is_new { self.check().inspect_err(|_| self.program = before) } else { Ok(()) }
    }
}
