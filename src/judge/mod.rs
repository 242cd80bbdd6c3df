//! The one check on answers: points and certificates are tested against the model as it was typed, in
//! arithmetic that sees rounding.

mod typed;

#[expect(unused_imports)]
pub use typed::typed;
