//! Suppose is a declarative modelling language. Declare a model, then ask what if, how to and how
//! likely. Every answer says what it guarantees.

#![deny(missing_docs)]

mod answer;
mod budget;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod engine;
mod error;
mod expr;
mod formats;
mod interval;
mod model;
mod output;
mod phrase;
mod plan;
mod random;
mod rewrite;
mod session;
mod source;
mod syntax;

pub use answer::{Answer, Guarantee, Status, Value};
pub use error::{Error, Result};
pub use session::Session;
