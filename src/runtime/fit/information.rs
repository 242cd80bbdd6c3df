//! Standard errors from the observed information, which is the curvature of the log-likelihood at its peak.

use super::peak::Frame;
use super::surface::{Section, Shape};
use crate::base::phrase;
use crate::model::Question;

/// A direction counts for an input if it moves it by this share of what the curved directions do.
const SHARE: f64 = 0.5;

impl Frame {
    fn curved(&self) -> impl Iterator<Item = &Section> {
        self.bent.iter().filter(|section| section.shape == Shape::Curved && section.curvature > 0.0)
    }

    /// Whether a step moves an input by more than the error of its direction could.
    fn moves(&self, step: &[f64], input: usize) -> bool {
        step[input].abs() > SHARE * self.curved().fold(0.0, |length: f64, own| length.hypot(own.step[input]))
    }

    pub fn is_loose(&self, input: usize) -> bool {
        self.flat.iter().any(|step| self.moves(step, input))
    }

    fn is_rough(&self, input: usize) -> bool {
        self.bent.iter().any(|section| section.shape == Shape::Rough && self.moves(&section.step, input))
    }

    /// The directions are conjugate, so their variances add.
    fn standard_error(&self, input: usize) -> f64 {
        self.curved().fold(0.0, |error: f64, own| error.hypot(own.step[input] / own.curvature.sqrt()))
    }
}

/// Each input's standard error, and notes on those that are NaN.
pub fn errors(question: &Question, frame: &Frame) -> (Vec<f64>, Vec<String>) {
    let [mut loose, mut rough, mut at_edge] = [const { Vec::new() }; 3];
    let mut errors = vec![f64::NAN; question.instruments.len()];
    for (at, &cell) in question.instruments.iter().enumerate() {
        let (name, error) = (question.model.name(cell), frame.standard_error(at));
        if frame.at_edge.contains(&at) {
            at_edge.push(name);
        } else if frame.is_loose(at) {
            loose.push(name);
        } else if frame.is_rough(at) {
            rough.push(name);
        } else if error > 0.0 {
            errors[at] = error;
        }
    }
    let mut notes = Vec::new();
    if !loose.is_empty() {
        let names = phrase::list(loose);
        notes.push(format!("The data leave {names} not identified: other values fit as well, or better."));
    }
    if !rough.is_empty() {
        let names = phrase::list(rough);
        notes.push(format!(
            "The likelihood has a kink or a jump in {names}, so there is no standard error, and a better fit may lie \
             along it."
        ));
    }
    if !at_edge.is_empty() {
        let names = phrase::list(at_edge);
        notes.push(format!("There is no standard error for {names}, at the edge of what is allowed."));
    }
    (errors, notes)
}
