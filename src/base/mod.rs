//! What every layer shares: source text, errors, limits, threads, settings and words.

pub mod budget;
pub mod error;
pub mod parallel;
pub mod phrase;
mod settings;
pub mod simd;
pub mod source;
mod value;
mod verb;

pub use settings::Settings;
pub use value::Value;
pub use verb::{Inquiry, Verb};
