//! Turns a question into a [`Plan`].
//!
//! Each rule offers another way to answer a question, from the answers to smaller or simpler ones. `search` keeps those
//! ways in an e-graph, and extracts the best. The last rule offers the engines that suit.
//! Its terms hold only the numbers of the
//! questions, so it stays small whatever the model's size.

mod censor;
mod evidence;
mod finite;
mod forecast;
mod method;
mod product;
mod prune;
mod search;
mod slice;
#[cfg(test)]
mod tests;
mod twin;

use std::sync::Arc;

pub use forecast::halves;
pub use method::Method;
pub use product::Combination;
pub use prune::{names, pruned};
pub use search::plan;

use crate::model::Question;

/// The number of a question. The one that was asked is 0. The others number their cells alike, and may have more.
pub type Part = usize;

pub const WHOLE: Part = 0;

#[derive(Clone, Debug)]
pub enum Plan {
    /// One engine, on one part.
    Run(Method, Part),
    /// The first answer that is not `unknown` stands.
    FirstProved(Vec<Plan>),
    /// Another question with the same answer. The text says how it differs.
    Rewritten(Arc<str>, Box<Plan>),
    /// What is left out must still have a solution.
    Require { checks: Vec<Plan>, then: Box<Plan> },
    /// Means of independent parts, combined.
    Product(Part, Arc<Combination>, Vec<Plan>),
    /// Draws from one part, which the next carries on from.
    Then(Box<Plan>, Part),
}

/// A plan, with the questions that it puts besides the one that was asked.
pub struct Planned {
    pub plan: Plan,
    /// By part. There is none for the whole, or for a part that the plan has no use for.
    pub parts: Vec<Option<Question>>,
}

/// What a rule offers in place of a question.
enum Offer {
    /// The question as it is, put to these in turn.
    Engines(&'static [Method]),
    Rewritten(String, Question),
    /// Each check has some questions, any of which can settle it.
    Require {
        checks: Vec<Vec<Question>>,
        then: Question,
    },
    Product(Combination, Vec<Question>),
    Then(Question, Box<Question>),
}
