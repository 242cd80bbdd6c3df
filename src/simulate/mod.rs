//! Runs a model forward, draw by draw or event by event, for any engine that needs to.

pub mod law;
pub mod tilt;
