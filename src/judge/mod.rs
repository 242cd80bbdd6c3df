//! The one check on answers: points and certificates are tested against the model as it was typed, in
//! arithmetic that sees rounding.

pub mod certificate;
mod typed;

pub use typed::typed;
