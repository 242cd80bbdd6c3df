//! `at first COND`: the first instant at which a condition holds.

mod ending;
mod follow;
mod trap;

pub use ending::Ending;
