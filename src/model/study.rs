//! `sensitivity` and `why`, which put a question many times over, each time a little changed.

use std::sync::Arc;

use super::{Cell, Question};
use crate::base::Inquiry;
use crate::base::budget::Budget;
use crate::base::error::Result;

#[derive(Clone, Debug)]
pub struct Study {
    pub inquiry: Inquiry,
    /// Each item of `with`, by the text of its target, with the cells that it changes.
    pub changes: Vec<(String, Vec<Cell>)>,
    pub recipe: Arc<dyn Reask>,
}

/// How a query differs from the one that was typed.
#[derive(Clone, Debug, Default)]
pub struct Variant {
    /// The places of the items of `with` that are left out.
    pub left_out: Vec<usize>,
    /// An input, by its name, with another value.
    pub input: Option<(String, f64)>,
}

/// Lowers a query again, where a new value in a cell is not enough.
pub trait Reask: std::fmt::Debug + Send + Sync {
    fn reasked(&self, old: &Question, variant: Variant, budget: &Budget) -> Result<Question>;
}
