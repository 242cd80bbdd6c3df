//! Algorithms on floats that know no model.

pub mod anderson;
pub mod arnoldi;
pub mod bracket;
pub mod chains;
pub mod components;
pub mod dense;
pub mod double;
pub mod frame;
pub mod importance;
pub mod mixture;
pub mod moments;
pub mod nuts;
pub mod ode;
pub mod peaks;
pub mod project;
pub mod quadratic;
pub mod quantiles;
pub mod random;
pub mod sparse;
pub mod special;
pub mod sqp;
pub mod standard;
pub mod symmetric;
pub mod triangle;
pub mod weights;
