//! Matches equations to unknowns, orders them into steps, and solves those on floats.

pub mod classify;
pub mod conflict;
mod fused;
pub mod incremental;
pub mod matching;
mod moving;
pub mod newton;
mod noise;
pub mod schedule;
pub mod search;
pub mod simulate;
pub mod stepper;
pub mod system;
mod verify;
pub mod wording;
