//! The steady state of a model without chance: where its one path comes to rest.

use super::paths::Task;
use super::readout::Readout;
use super::simulate::Simulator;
use super::system::Halt;
use crate::answer::{Finding, Guarantee};
use crate::base::{Verb, phrase};
use crate::numeric::random;
use crate::simulate::forward::Fate;

/// The most events and steps on the way.
const MOST_TURNS: usize = 300_000;
/// A state is at rest if it changes by less than this share of its size, which is about the integrator's error,
/// in so many rounds on end. Each round is four times as long as the last.
const STILL: f64 = 1e-10;
const CALM_ROUNDS: usize = 3;

impl Task<'_> {
    /// Runs a path on until its states stop moving. Gives false if they do not.
    pub fn come_to_rest(&self, simulator: &mut Simulator) -> Result<bool, Halt> {
        let states = &self.question.model.dynamics.states;
        let (mut last, mut sizes) = (vec![f64::NAN; states.len()], vec![f64::MIN_POSITIVE; states.len()]);
        let (mut changes, mut calm_rounds) = (vec![0.0; states.len()], 0);
        simulator.allowance = MOST_TURNS;
        for time in (0..40).map(|power| 4f64.powi(power)) {
            if !simulator.run_to(time)? {
                break;
            }
            let mut is_calm = time > 4.0;
            for (at, state) in states.iter().enumerate() {
                let x = simulator.world().values()[state.cell as usize];
                sizes[at] = sizes[at].max(x.abs()).max(simulator.peak(state.cell));
                let change = (x - std::mem::replace(&mut last[at], x)).abs() / sizes[at];
                // A slow drift is small too, but grows with the time.
                let grows = changes[at] > 0.0 && change > 3.0 * changes[at];
                is_calm &= change < STILL && !grows;
                changes[at] = change;
            }
            calm_rounds = if is_calm { calm_rounds + 1 } else { 0 };
            if calm_rounds >= CALM_ROUNDS && !simulator.is_waiting() && (time > 1e12 || !self.system.net.is_timed()) {
                for (at, state) in states.iter().enumerate().filter(|pair| pair.1.flow.is_some()) {
                    // What is left of a decay is the integrator's error.
                    if last[at].abs() < 1e-12 * sizes[at] && self.question.model.domain(state.cell).contains(0.0) {
                        simulator.world().values()[state.cell as usize] = 0.0;
                    }
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For a model without chance.
    pub fn equilibrium(&self) -> Result<Finding, Halt> {
        let (mut simulator, mut values, readout) = (self.simulator(), Vec::new(), Readout::new(*self));
        let mut fate = simulator.start(&mut random::stream(0, 0))?;
        if let Fate::Kept(_) = fate {
            if !self.come_to_rest(&mut simulator)? {
                return Err(Halt::Stuck(vec![
                    format!(
                        "The states are still moving at time {}; they may cycle, or grow.",
                        phrase::number(simulator.time())
                    ),
                    "Ask `at` a time, or for long-run averages ask `mean .. at steady using forward`.".into(),
                ]));
            }
            fate = self.system.fate(0.0, simulator.observe(&[], &mut [])?);
            readout.read(simulator.world(), None, &mut values);
        }
        let question = if self.question.verb == Verb::Sample { &readout.question } else { self.question };
        let mut answer =
            Task { question, ..*self }.certain(fate, &values, Guarantee::Numeric, "integration to rest")?;
        answer.notes.push("This is where the model comes to rest from its initial state.".into());
        Ok(if question.verb == Verb::Sample { readout.finish(answer) } else { answer })
    }
}
