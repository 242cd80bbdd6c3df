//! How a delay's law becomes a probability for each step.

use super::delay::Delay;
use crate::base::phrase;

/// Under [`Rule::Loose`], the probability that an event comes one step earlier or later than its law allows.
const SLIP: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// A clock of age a survives a step with probability S((a + 1)D) / S(aD).
    Step,
    /// The paper's: an event fires with probability hazard(aD)·D.
    Hazard,
    /// A clock starts anywhere in its step. A fixed delay then keeps its mean, whatever the step.
    Centred,
    /// Centred, and an event may slip by a step, as it must when two fall in one.
    Loose,
}

/// A rule with its step.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    pub step: f64,
    pub rule: Rule,
}

impl Grid {
    /// The time at which a step starts. Three steps of 0.1 make 0.3.
    pub fn time(self, steps: u64) -> f64 {
        let per_unit = 1.0 / self.step;
        if per_unit.fract() == 0.0 { steps as f64 / per_unit } else { steps as f64 * self.step }
    }

    /// How many steps make a time, which is a whole number if only rounding says otherwise.
    pub fn steps(self, time: f64) -> f64 {
        let steps = time / self.step;
        if (steps - steps.round()).abs() <= 1e-9 + 4.0 * f64::EPSILON * steps { steps.round() } else { steps }
    }

    /// Whether a step ends at this time.
    pub fn ends_at(self, time: f64) -> bool {
        self.steps(time).fract() == 0.0
    }

    /// The step, with enough digits to type it again.
    pub fn text(self) -> String {
        phrase::digits(self.step, 12)
    }

    /// A clock's hazard over its next step. One that `is_first` has run since time 0.
    pub fn hazard(self, delay: &Delay, is_first: bool, age: u32) -> f64 {
        let (now, age) = (f64::from(age) * self.step, f64::from(age));
        let slack = (1e-6 * self.step).min(1e-9) + 4.0 * f64::EPSILON * (now + self.step);
        let alive = |age: f64| match self.rule {
            _ if age == 0.0 && delay.has_atoms() => 0.0,
            Rule::Loose if is_first && delay.has_atoms() => delay.log_survival(age * self.step, -slack),
            Rule::Centred | Rule::Loose if age > 0.0 && !is_first && !delay.is_exponential() => {
                delay.log_mean_survival(age * self.step, (age + 1.0) * self.step, slack)
            }
            _ => delay.log_survival(age * self.step, slack),
        };
        let over = |age: f64| match alive(age + 1.0) {
            f64::NEG_INFINITY => f64::INFINITY,
            after => (alive(age) - after).max(0.0),
        };
        match (self.rule, over(age)) {
            (Rule::Hazard, own) if delay.has_atoms() => -(-own).exp_m1(),
            (Rule::Hazard, _) if alive(age).is_infinite() => 1.0,
            (Rule::Hazard, _) => ((delay.log_density(now) - alive(age)).exp() * self.step).min(1.0),
            (Rule::Loose, f64::INFINITY) => -SLIP.ln(),
            (Rule::Loose, 0.0) => SLIP * over(age + 1.0).min(1.0),
            (_, own) => own,
        }
    }

    pub fn hazard_of_rate(self, rate: f64) -> f64 {
        (rate * self.step).min(if self.rule == Rule::Hazard { 1.0 } else { 1e300 })
    }

    /// Turns the enabled events' hazards into their probabilities, and gives that of no event.
    pub fn share_out(self, hazards: &mut [f64]) -> f64 {
        let total: f64 = hazards.iter().sum();
        if total.is_infinite() {
            let due = hazards.iter().filter(|hazard| hazard.is_infinite()).count() as f64;
            hazards.iter_mut().for_each(|hazard| *hazard = if hazard.is_infinite() { 1.0 / due } else { 0.0 });
            return 0.0;
        }
        let (some, none) = match self.rule {
            Rule::Hazard if total > 1.0 - 1e-12 => (1.0, 0.0),
            Rule::Hazard => (total, 1.0 - total),
            // What is too unlikely for a float must not pass for impossible.
            _ => (-(-total).exp_m1(), (-total).exp().max(1e-305)),
        };
        hazards.iter_mut().filter(|hazard| **hazard > 0.0).for_each(|hazard| *hazard = some * (*hazard / total));
        none
    }
}
