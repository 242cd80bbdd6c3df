//! Smooth programmes of any size: a local optimum by an interior-point method with exact second derivatives, and a
//! bound where the programme is convex.

mod convex;
mod derivatives;
mod interior;
mod programme;
mod state;
mod translate;

use interior::{Ending, descend};
pub use programme::{Form, Programme};
use programme::{Source, Start};
use state::State;

use crate::base::budget::{Budget, Stop};
use crate::judge::tolerance::NOISE;
use crate::numeric::random::jitter;

/// A programme whose factors are so dense that one factorisation takes more operations is left to other methods.
const MOST_FACTORING: f64 = 2e10;
const MOST_DESCENTS: u64 = 5;

pub enum Outcome {
    Optimum(Optimum),
    /// The objective fell ever further, as far as this point.
    Diverged(Vec<f64>),
    /// It is proved that the rows have no solution.
    Infeasible,
    Failed,
}

/// A point at which the Karush-Kuhn-Tucker conditions were checked.
pub struct Optimum {
    pub point: Vec<f64>,
    pub value: f64,
    /// No solution has a lower value.
    pub bound: f64,
    /// A difference of values that is only rounding, even where they are 0.
    pub rounding: f64,
    /// False if a strict inequality binds.
    pub is_attained: bool,
}

impl Programme {
    pub fn minimize(&self, budget: &Budget) -> Result<Outcome, Stop> {
        let state = State::new(self, budget)?.filter(|state| state.factoring() <= MOST_FACTORING);
        let Some(mut state) = state else { return Ok(Outcome::Failed) };
        let guess = |at: usize| self.variables[at].guess;
        let (mut start, mut stalls) = (self.start(guess, true), 0);
        for turn in 0..MOST_DESCENTS {
            let is_defined = state.begin(start.point, start.ends);
            let ending = if is_defined { descend(&mut state, f64::NEG_INFINITY)? } else { Ending::Saddle };
            let x = state.point.x.clone();
            start = match ending {
                Ending::Optimum => return self.optimum(&mut state).map(Outcome::Optimum),
                Ending::Diverged if self.is_relaxed() || state.miss() < NOISE => return Ok(Outcome::Diverged(x)),
                Ending::Saddle => {
                    let shake = |at: usize| 0.03 * state.sizes[at] * jitter(turn << 32 | at as u64);
                    // A start with no value may be one at which an exponential overflows.
                    let share = if is_defined { 1.0 } else { 0.02 };
                    self.start(|at| share * (x[at] + shake(at)), !is_defined)
                }
                _ if stalls == 2 => break,
                _ if stalls == 1 => self.start(guess, false),
                _ if state.miss() < NOISE => self.start(|at| x[at], false),
                _ => match self.restore(if ending == Ending::Stalled { Some(&x) } else { None }, budget)? {
                    Some(x) => self.start(|at| x[at], false),
                    None => return Ok(Outcome::Infeasible),
                },
            };
            stalls += usize::from(ending != Ending::Saddle);
        }
        Ok(Outcome::Failed)
    }

    /// Whether it is proved that the rows have no solution.
    pub fn is_infeasible(&self, budget: &Budget) -> Result<bool, Stop> {
        Ok(self.restore(None, budget)?.is_none())
    }

    fn optimum(&self, state: &mut State) -> Result<Optimum, Stop> {
        let binds = |j: usize| {
            let is_strict = self.variables[j].is_strict[usize::from(state.slopes[j] < 0.0)];
            is_strict && state.room(j) <= NOISE * state.sizes[j] && state.slopes[j] != 0.0
        };
        let is_attained = !(0..self.variables.len()).any(binds);
        let (point, value) = (state.point.x.clone(), state.at.objective);
        let rounding = 1e-13 * state.scale + 1e-26 * state.unit;
        Ok(Optimum { point, value, bound: convex::bound(state)?, rounding, is_attained })
    }

    /// A point that misses the rows by as little as can be found. There is none if a miss is proved to remain.
    fn restore(&self, from: Option<&[f64]>, budget: &Budget) -> Result<Option<Vec<f64>>, Stop> {
        let guess = |at: usize| from.map_or(self.variables[at].guess, |x| x[at]);
        let Start { point, ends } = self.start(guess, from.is_none());
        let Some(mut plain) = State::new(self, budget)?.filter(|_| !self.rows.is_empty()) else {
            return Ok(Some(point));
        };
        if !plain.begin(point.clone(), ends) {
            return Ok(Some(point));
        }
        // Each row may be stretched either way, at a cost.
        let mut elastic = Programme { objective: Form::default(), ..self.clone() };
        let mut is_kept = vec![false; self.rows.len()];
        for (variable, &x) in elastic.variables.iter_mut().zip(&point) {
            // The operand of a root or a log keeps its definition, by which a norm is known.
            match variable.source {
                Source::Row(row) if variable.guess.is_nan() && variable.ends[0] == 0.0 => is_kept[row] = true,
                _ => variable.source = Source::Guess,
            }
            variable.guess = x;
        }
        let misses = plain.at.rows.iter().zip(&plain.row_sizes).enumerate();
        for (row, (miss, &size)) in misses.filter(|own| !is_kept[own.0]) {
            for sign in [1.0, -1.0] {
                let stretch = elastic.unknown((sign * miss / size).max(0.0) + 1e-3);
                elastic.require_at_most_zero(-stretch.clone(), false);
                elastic.rows[row].terms.extend((stretch.clone() * (-sign * size)).terms);
                elastic.objective.terms.extend(stretch.terms);
            }
        }
        let Some(mut state) = State::new(&elastic, budget)? else { return Ok(Some(point)) };
        let start = elastic.start(|at| elastic.variables[at].guess, false);
        if !state.begin(start.point, start.ends) {
            return Ok(Some(point));
        }
        let is_least = descend(&mut state, 0.1 * NOISE)? == Ending::Optimum && state.at.objective > NOISE;
        let is_refuted = is_least && convex::bound(&mut state)? > NOISE;
        Ok((!is_refuted).then(|| state.point.x[..point.len()].to_vec()))
    }
}
