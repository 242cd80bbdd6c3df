//! Defensive importance sampling (Hesterberg, 1995). Some draws send one variable to a rare outcome or into a
//! tail, and weights undo that. No weight grows by more than a ninth, so little is lost where tails do not matter.

use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::{Fate, World};
use crate::simulate::tilt::Tilt;

/// The share of the draws that are tilted.
const TILTED: f64 = 0.1;
/// How many draws look for the variables that have rare outcomes.
const TRIAL_DRAWS: u64 = 16;

pub struct Tails {
    /// Each stage that draws, with its chance of being the one that is tilted.
    shares: Vec<(usize, f64)>,
}

/// A draw with its tilt undone.
pub struct Weighed {
    pub fate: Fate,
    /// The variable that was tilted, if one was.
    pub tilt: Option<Tilt>,
}

impl Tails {
    /// Variables with rare outcomes get half of the tilted draws, however many others there are.
    pub fn new(mut world: World, stages: Vec<usize>, budget: &Budget) -> Result<Tails> {
        let mut has_rare = vec![false; stages.len()];
        for number in 0..TRIAL_DRAWS {
            world.tilts().fill(Tilt::default());
            // A fault is for the real draws to report.
            _ = world.draw(&mut random::stream(0, number));
            budget.check()?;
            has_rare.iter_mut().zip(&stages).for_each(|(own, &stage)| *own |= world.tilts()[stage].has_rare);
        }
        let rare = has_rare.iter().filter(|&&own| own).count() as f64;
        let weight = |own: bool| 1.0 / stages.len() as f64 + if own { 1.0 / rare } else { 0.0 };
        let total = if rare > 0.0 { 2.0 } else { 1.0 };
        Ok(Tails { shares: stages.iter().zip(has_rare).map(|(&stage, own)| (stage, weight(own) / total)).collect() })
    }

    pub fn draw(
        &self,
        world: &mut World,
        stream: &mut Stream,
        draw: impl FnOnce(&mut World, &mut Stream) -> Result<Fate>,
    ) -> Result<Weighed> {
        self.draw_with(TILTED, world, stream, draw)
    }

    /// `tilted` is the chance of a tilt. A tilted draw with a fault has no weight: it is a case too rare to
    /// be met otherwise.
    pub fn draw_with(
        &self,
        tilted: f64,
        world: &mut World,
        stream: &mut Stream,
        draw: impl FnOnce(&mut World, &mut Stream) -> Result<Fate>,
    ) -> Result<Weighed> {
        let mut left = random::uniform(stream) / tilted;
        let is_chosen = |share: &&(usize, f64)| {
            left -= share.1;
            left < 0.0
        };
        let stage = self.shares.iter().find(is_chosen).map(|share| share.0);
        let tilts = world.tilts();
        stage.into_iter().for_each(|stage| tilts[stage].is_on = true);
        let fate = draw(world, stream);
        let tilts = world.tilts();
        stage.into_iter().for_each(|stage| tilts[stage].is_on = false);
        let fate = match fate {
            Ok(Fate::Kept(log_weight)) => {
                let ratio: f64 = self.shares.iter().map(|&(stage, share)| share * tilts[stage].ratio).sum();
                Fate::Kept(log_weight - (1.0 - tilted + tilted * ratio).ln())
            }
            Err(_) | Ok(Fate::Stuck(_)) if stage.is_some() => Fate::Kept(f64::NEG_INFINITY),
            fate => fate?,
        };
        Ok(Weighed { fate, tilt: stage.map(|stage| world.tilts()[stage]) })
    }
}
