//! Equations with several solutions. A draw stands if the conditions hold for one of them.

use super::{Fate, World};
use crate::base::error::Result;
use crate::mcse::stepper::{Failure, Stepping};
use crate::numeric::random::{self, Stream};

/// How many combinations of solutions one draw may try.
const MOST_TRIED: usize = 256;
/// The trial that looks for a second solution stops after this many searches, or this many draws.
const TRIAL_SEARCHES: usize = 24;
const TRIAL_DRAWS: u64 = 1000;

/// Which solution each block takes, in a run that lists them.
#[derive(Default)]
pub(super) struct Choices {
    /// For each block so far: the solution that it takes, and how many it has.
    taken: Vec<(usize, usize)>,
    next: usize,
}

impl Choices {
    /// Runs a step that may have several solutions.
    pub fn step(&mut self, stepping: &mut Stepping, step: u32) -> Result<Option<Failure>> {
        let (solutions, is_complete) = stepping.solutions(step)?;
        if self.next == self.taken.len() {
            self.taken.push((0, solutions.len()));
        }
        self.next += 1;
        Ok(stepping.adopt(step, solutions.get(self.taken[self.next - 1].0), is_complete))
    }

    /// Moves to the next combination, if there is one.
    fn advance(&mut self) -> bool {
        while self.taken.pop_if(|last| last.0 + 1 >= last.1).is_some() {}
        self.next = 0;
        self.taken.last_mut().map(|last| last.0 += 1).is_some()
    }
}

impl World<'_> {
    /// Whether some draws of a short trial leave the equations several solutions.
    pub fn finds_several_solutions(&mut self) -> Result<bool> {
        let mut searches = 0;
        for number in 0..TRIAL_DRAWS {
            self.choices = Some(Choices::default());
            let fate = self.draw(&mut random::stream(0, number));
            self.budget.check()?;
            let taken = self.choices.take().unwrap_or_default().taken;
            searches += taken.len();
            if taken.iter().any(|block| block.1 > 1) {
                return Ok(true);
            } else if searches >= TRIAL_SEARCHES || matches!(fate, Ok(Fate::Stuck(_))) {
                break;
            }
        }
        Ok(false)
    }

    /// Like `draw`, but other solutions are tried if the first leads nowhere. A solution that is rejected is
    /// taken for the only one unless there `are_several`.
    pub fn draw_any_solution(&mut self, stream: &mut Stream, are_several: bool) -> Result<Fate> {
        if !self.forward.forks.exist {
            return self.draw(stream);
        }
        let start = stream.clone();
        let first = match self.draw(stream)? {
            Fate::Stuck(notes) => notes,
            Fate::Rejected(_) if are_several => {
                vec![
                    "The equations have more solutions than can be tried against the evidence. Narrow the domains."
                        .into(),
                ]
            }
            fate => return Ok(fate),
        };
        let mut choices = Choices::default();
        for _ in 0..MOST_TRIED {
            (self.choices, *stream) = (Some(choices), start.clone());
            let fate = self.draw(stream);
            choices = self.choices.take().unwrap_or_default();
            match fate? {
                Fate::Stuck(_) => break,
                Fate::Rejected(_) if choices.advance() => {}
                fate => return Ok(fate),
            }
        }
        Ok(Fate::Stuck(first))
    }
}
