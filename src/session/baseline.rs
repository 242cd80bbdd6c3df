//! Puts the unchanged model beside the chart of a what-if.

use std::sync::Arc;

use super::Session;
use crate::answer::{Answer, Status};
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::source::Source;
use crate::runtime::Job;
use crate::syntax::ast::{Clause, Query, Statement};

fn is_change(clause: &Clause) -> bool {
    matches!(clause, Clause::With(_))
}

impl Session {
    /// Adds `base(x)` for each item x of a `plot` that has `with`, unless the query speaks of `base` itself.
    pub(super) fn add_baseline(&mut self, answer: &mut Answer, query: &Query, budget: &Budget) {
        let is_wanted = matches!(query.verb, Verb::Solve | Verb::Mean | Verb::Prob | Verb::Summary)
            && query.clauses.iter().any(|(_, clause)| is_change(clause))
            && query.sweeps.is_empty()
            && query.inquiry.is_none()
            && answer.status == Status::Ok
            && !query.place.text().contains("base(");
        if !is_wanted {
            return;
        }
        let base = self.unchanged(query, budget).filter(|base| base.status == Status::Ok);
        match base {
            Some(base) if query.verb != Verb::Solve => answer.add_base_rows(base),
            Some(base) if base.rows().len() == answer.rows().len() && !query.all => answer.add_base_columns(base),
            _ => answer.notes.push("The unchanged model gave no baseline to draw.".into()),
        }
    }

    fn unchanged(&mut self, query: &Query, budget: &Budget) -> Option<Answer> {
        let source = &query.place.source;
        let source = Source::new(&source.name, query.place.text(), source.folder.clone());
        let Statement::Ask(mut query) = crate::syntax::parse(&source).ok()?.pop()? else { return None };
        query.clauses.retain(|(_, clause)| !is_change(clause));
        let question = self.question(&Arc::from(query), budget).ok()?;
        Job::new(question, &self.settings, budget).ok()?.run(&self.settings, budget).ok()
    }
}
