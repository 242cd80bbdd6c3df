//! Turns syntax trees into a model and a question. `program` gathers declarations, `build` makes a model of them,
//! and `ask` applies one query to a copy of that.

mod ask;
mod axes;
mod baseline;
mod build;
mod change;
mod clauses;
mod correlate;
mod declare;
mod declarer;
mod dynamics;
mod expression;
mod extent;
mod kinds;
mod linear;
mod log;
mod network;
mod opaque;
mod outputs;
mod pivot;
pub mod prelude;
mod program;
mod repeat;
mod system;
mod table;
#[cfg(test)]
pub mod testing;
mod whole;
mod workbook;

pub use ask::ask;
pub use build::{Reshaped, Root, build};
#[cfg(feature = "cli")]
pub use expression::built_in;
pub use log::read_log;
pub use program::{Mark, Program};
