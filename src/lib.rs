//! Suppose is a declarative modelling language. Declare a model, then ask what if, how to and how
//! likely. Every answer says what it guarantees.
//!
//! A [`Session`] holds a model. Scripts add to it, and each query gives an [`Answer`], which is a table.
//!
//! ```
//! use suppose::{Guarantee, Session, Status};
//!
//! let mut session = Session::new();
//! session.run("input price = 10; input cost = 4; profit = (price - cost) * (100 - 5 * price)")?;
//! assert_eq!(session.query("solve profit with price = 8")?.number("profit"), Some(240.0));
//!
//! let both = session.query("goal all profit = 240 via price")?;
//! assert_eq!((both.guarantee(), both.rows().len()), (Guarantee::Exact, 2));
//!
//! // The same query again only runs its plan.
//! session.set("cost", 9.0)?;
//! assert_eq!(session.query("goal all profit = 240 via price")?.status(), Status::None);
//! # Ok::<(), suppose::Error>(())
//! ```
//!
//! The default features are the program, `cli`, and SVG charts, `plot`. A host can leave both out.

#![deny(missing_docs)]

mod answer;
mod base;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod engine;
mod expr;
mod formats;
mod interval;
mod judge;
mod lower;
mod mcse;
mod model;
mod numeric;
mod output;
mod plan;
#[cfg(feature = "python")]
mod python;
mod rewrite;
mod runtime;
mod session;
mod simulate;
mod solver;
mod syntax;

pub use answer::{Answer, Guarantee, Status};
pub use base::Value;
pub use base::error::{Error, Result};
pub use session::{Canceller, Session};
