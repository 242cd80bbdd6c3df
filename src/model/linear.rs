//! A linear programme on floats, with names, as solvers exchange it in files.

use crate::base::source::Name;

/// The name that an imported programme's objective has.
pub const OBJECTIVE: &str = "objective";

#[derive(Clone, Debug, Default)]
pub struct Linear {
    pub is_maximum: bool,
    /// Of the objective.
    pub constant: f64,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// What a user should know of how it was read or made.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: Name,
    pub cost: f64,
    pub lo: f64,
    pub hi: f64,
    pub is_whole: bool,
    /// Whether it may also be 0, as a semi-continuous column may.
    pub may_be_zero: bool,
}

/// The sum of the terms, in which no column comes twice, lies between the ends.
#[derive(Clone, Debug)]
pub struct Row {
    pub name: Name,
    pub terms: Vec<(usize, f64)>,
    pub lo: f64,
    pub hi: f64,
}

impl Column {
    /// A real column that is not negative, and costs nothing.
    pub fn new(name: Name) -> Column {
        Column { name, cost: 0.0, lo: 0.0, hi: f64::INFINITY, is_whole: false, may_be_zero: false }
    }
}
