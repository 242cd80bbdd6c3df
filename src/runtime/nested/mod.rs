//! Plans inside plans: goals, optima and assertions about the answers to other questions.
//!
//! The `oracle` reads the query's conditions at one setting of the instruments, by asking inner plans.
//! The searches know it only as a function, so they serve every engine.

mod finite;
mod line;
mod oracle;
mod probe;
mod reading;
mod report;
mod scan;
mod space;
mod study;

use oracle::Oracle;
use reading::Reading;
use study::Study;

use crate::answer::{Finding, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, phrase};
use crate::engine::Engine;
use crate::model::{Question, When};

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    if let Some(When::Each(_)) = question.timing.when {
        return Err(Error::new("a goal, an optimum or a statistic in a formula is about one time")
            .with_hint("give one time after `at`, or put `sweep t in ..:` first and use an input `t`"));
    }
    let search = match question.instruments[..] {
        [] => Search::None,
        _ if finite::suits(question) => Search::Finite,
        [_] => Search::Line,
        _ if question.all => {
            return Err(Error::new("`goal all` on a statistic takes one instrument, or a few finite ones")
                .with_hint("leave `all` out for the nearest solution"));
        }
        _ => Search::Space,
    };
    Ok(Box::new(NestedSearch { study: Study::new(question, settings, budget)?, search }))
}

#[derive(Clone, Copy)]
enum Search {
    None,
    Finite,
    Line,
    Space,
}

impl Search {
    fn name(self) -> &'static str {
        match self {
            Search::None => "evaluation",
            Search::Finite => "trying each setting",
            Search::Line => "scan and bracket",
            Search::Space => "local search",
        }
    }
}

struct NestedSearch {
    study: Study,
    search: Search,
}

/// A solution, with each instrument's `lo` and `hi`. An end that was not established is NaN.
struct Solution {
    reading: Reading,
    ends: Vec<[f64; 2]>,
}

#[derive(Default)]
struct Found {
    solutions: Vec<Solution>,
    /// Whether every setting that could matter was read.
    is_complete: bool,
    /// Why the solutions cannot be relied on.
    doubt: Option<String>,
    notes: Vec<String>,
}

impl Engine for NestedSearch {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let names = phrase::list(question.instruments.iter().map(|&cell| question.model.name(cell)));
        let inner = if question.remake.is_some() { "rebuild the model and plan" } else { "run" };
        let detail = format!("{} over {names}; at each, {inner} what follows with the same seed", self.search.name());
        let search = (!question.instruments.is_empty()).then_some(Step::new("search", detail));
        search.into_iter().chain(self.study.steps()).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let mut oracle = Oracle::new(&mut self.study, question, settings, budget);
        let found = match self.search {
            Search::None => return report::values(oracle),
            Search::Finite => finite::search(&mut oracle)?,
            Search::Line => line::search(&mut oracle)?,
            Search::Space => space::search(&mut oracle)?,
        };
        report::answer(oracle, found, self.search.name())
    }
}
