//! What an event does to a box of states: it splits the box into where it fires and where it does not, moves the
//! first part, and takes the hull. This is the paper's section 4.5, for any model.

use super::rules::Rules;
use crate::base::error::Result;
use crate::expr::{Expr, same};
use crate::interval::Interval;
use crate::model::Domain;
use crate::simulate::marking;

/// The values of a state, in increasing order.
pub struct Scale {
    pub range: Interval,
    is_real: bool,
    /// There are none for reals and for whole numbers.
    listed: Vec<f64>,
}

impl Scale {
    pub fn of(domain: &Domain) -> Scale {
        let mut listed =
            if let Domain::Numbers(values) | Domain::Labels(values) = domain { values.to_vec() } else { Vec::new() };
        listed.sort_by(f64::total_cmp);
        Scale { range: Interval::new(domain.hull().0, domain.hull().1), is_real: domain.is_real(), listed }
    }

    /// The least and the greatest of its values between two ends, which may be NaN.
    #[inline]
    fn inside(&self, lo: f64, hi: f64) -> Option<[f64; 2]> {
        let (lo, hi) = (lo.max(self.range.lo), hi.min(self.range.hi));
        let ends = match &self.listed[..] {
            _ if self.is_real => {
                return (lo <= hi + 1e-12 * self.range.magnitude())
                    .then(|| [lo.min(hi), lo.max(hi)].map(|end| self.range.clamp(end)));
            }
            [] if lo as i64 as f64 == lo && hi as i64 as f64 == hi => [lo, hi],
            [] => [(lo - 1e-9).ceil(), (hi + 1e-9).floor()],
            listed => [
                *listed.iter().find(|&&x| x >= lo || same(x, lo))?,
                *listed.iter().rfind(|&&x| x <= hi || same(x, hi))?,
            ],
        };
        (ends[0] <= ends[1]).then_some(ends)
    }

    /// Where the lower half of a range ends, and where the upper half starts.
    #[inline]
    fn halve(&self, lo: f64, hi: f64) -> [f64; 2] {
        let middle = Interval { lo, hi }.mid();
        match &self.listed[..] {
            _ if self.is_real => [middle; 2],
            [] => [middle.floor(), middle.floor() + 1.0],
            listed => {
                let upper = listed.partition_point(|&x| x <= middle).clamp(1, listed.len() - 1);
                [listed[upper - 1], listed[upper]]
            }
        }
    }
}

#[derive(Default)]
pub struct Jump {
    pub event: usize,
    /// Whether the event fires everywhere in a box, and whether it may fire somewhere.
    pub condition: Expr,
    /// The states that those read, and the part of their domains in which it may ever fire.
    pub reads: Vec<usize>,
    pub region: Vec<(usize, Interval)>,
    pub is_possible: bool,
    /// The two ends of each target.
    pub effects: Expr,
    pub targets: Vec<usize>,
}

/// Space for [`Rules::apply`].
#[derive(Default)]
pub struct Scratch {
    tape: Vec<f64>,
    fired: Vec<f64>,
}

impl Jump {
    /// Whether the box may have a state in which the event does not fire, and one in which it does.
    #[inline]
    fn outcomes(&self, ends: &[f64], tape: &mut Vec<f64>) -> [bool; 2] {
        self.condition.run(tape, |slot| ends[slot]);
        [self.condition.root(tape, 0) != 1.0, self.condition.root(tape, 1) != 0.0]
    }

    /// Cuts off the slabs of a box in which the outcome is not the one wanted. Gives false if nothing is left.
    pub fn shave(&self, scales: &[Scale], ends: &mut [f64], fires: bool, tape: &mut Vec<f64>) -> bool {
        let mut may_hold = |ends: &[f64]| self.outcomes(ends, tape)[usize::from(fires)];
        for (&state, side) in self.reads.iter().flat_map(|state| [(state, 0), (state, 1)]) {
            let (scale, own, other) = (&scales[state], 2 * state + side, 2 * state + 1 - side);
            let (mut far, kept) = (ends[other], ends[other]);
            if ends[own] == kept || !(ends[own] - kept).is_finite() {
                continue;
            }
            ends[other] = ends[own];
            let mut turns = if may_hold(ends) {
                0
            } else if scale.is_real {
                12
            } else {
                64
            };
            // The first value that may hold lies between `ends[own]` and `far`.
            while turns > 0 && ends[own] != far {
                let halves = scale.halve(ends[own].min(far), ends[own].max(far));
                ends[other] = halves[side];
                if may_hold(ends) {
                    far = halves[side];
                } else {
                    ends[own] = halves[1 - side];
                }
                turns -= 1;
            }
            ends[other] = kept;
        }
        may_hold(ends)
    }
}

/// Widens the first box to hold the second.
fn join(ends: &mut [f64], other: &[f64], states: usize) {
    for (own, other) in ends.as_chunks_mut::<2>().0.iter_mut().zip(other.as_chunks::<2>().0).take(states) {
        *own = [own[0].min(other[0]), own[1].max(other[1])];
    }
}

impl Rules<'_> {
    /// Makes the assignments in a box where the event fires. It is an error if that leaves a domain altogether.
    #[inline]
    pub fn assign(&self, event: usize, ends: &mut [f64], scratch: &mut Scratch) -> Result<()> {
        let (jump, model) = (&self.jumps[event], &self.task.question.model);
        jump.effects.run(&mut scratch.tape, |slot| ends[slot]);
        for (at, &state) in jump.targets.iter().enumerate() {
            let [lo, hi] = [0, 1].map(|side| jump.effects.root(&scratch.tape, 2 * at + side));
            let inside = match self.scales[state].inside(lo, hi) {
                Some(inside) => inside,
                None => {
                    let x = if hi < self.scales[state].range.lo { hi } else { lo };
                    let (event, cell) = (&model.dynamics.events[jump.event], model.dynamics.states[state].cell);
                    [marking::assigned(model, event, cell, x)?; 2]
                }
            };
            ends[2 * state..][..2].copy_from_slice(&inside);
        }
        Ok(())
    }

    /// Leaves in `ends` the part of a box where an event does not fire, and in `scratch.fired` what becomes of the
    /// rest. Gives whether each has any state.
    fn split(&self, event: usize, ends: &mut [f64], scratch: &mut Scratch) -> Result<[bool; 2]> {
        let (jump, mut fired) = (&self.jumps[event], std::mem::take(&mut scratch.fired));
        fired.clear();
        fired.extend_from_slice(ends);
        let stays = jump.shave(&self.scales, ends, false, &mut scratch.tape);
        let mut fires = jump.is_possible && jump.shave(&self.scales, &mut fired, true, &mut scratch.tape);
        for &(state, range) in &jump.region {
            [2 * state, 2 * state + 1].into_iter().for_each(|end| fired[end] = range.clamp(fired[end]));
        }
        // States that it would take out of their domains may be ones that are never reached.
        match fires.then(|| self.assign(event, &mut fired, scratch)) {
            Some(Err(error)) if !stays => return Err(error),
            Some(Err(_)) => fires = false,
            _ => {}
        }
        scratch.fired = fired;
        Ok([stays || !fires, fires])
    }

    /// An event of the uniformised process. The box's last number is its mark, which the rate must pass.
    #[inline]
    pub fn apply(&self, event: usize, ends: &mut [f64], scratch: &mut Scratch) -> Result<()> {
        match self.jumps[event].outcomes(ends, &mut scratch.tape) {
            [_, false] => return Ok(()),
            [false, true] => self.assign(event, ends, scratch)?,
            [true, true] => match self.split(event, ends, scratch)? {
                [true, true] => join(ends, &scratch.fired, self.scales.len()),
                [false, _] => ends.copy_from_slice(&scratch.fired),
                _ => {}
            },
        }
        if self.instant.is_empty() { Ok(()) } else { self.finish_instant(ends, scratch) }
    }

    /// Fires the `now` events, in every state of a box at once.
    fn finish_instant(&self, ends: &mut [f64], scratch: &mut Scratch) -> Result<()> {
        if !self.instant.iter().any(|&event| self.jumps[event].outcomes(ends, &mut scratch.tape)[1]) {
            return Ok(());
        }
        let states = self.scales.len();
        let gather =
            |all: &mut Option<Vec<f64>>, part: &[f64]| join(all.get_or_insert_with(|| part.to_vec()), part, states);
        let (mut pending, mut done) = (ends.to_vec(), None);
        for round in 0.. {
            self.task.budget.tick(round)?;
            let (mut rest, mut next, mut is_left) = (pending.clone(), None, true);
            for &event in &self.instant {
                let [stays, fires] = self.split(event, &mut rest, scratch)?;
                if fires {
                    gather(&mut next, &scratch.fired);
                }
                is_left = stays;
                if !stays {
                    break;
                }
            }
            if is_left {
                gather(&mut done, &rest);
            }
            let Some(mut next) = next else { break };
            let mut both = next.clone();
            join(&mut both, &pending, states);
            // Going on from inside this round's box could find nothing new, and a box that only grows ends the search.
            if both == pending {
                break;
            } else if round > 10_000 {
                next[..2 * states].copy_from_slice(&self.everything()[..2 * states]);
            } else if round > 1000 {
                next = both;
            }
            pending = next;
        }
        let fired = || self.instant.iter().map(|&jump| self.jumps[jump].event as u32).collect();
        ends.copy_from_slice(&done.ok_or_else(|| marking::endless(&self.task.question.model, fired()))?);
        Ok(())
    }
}
