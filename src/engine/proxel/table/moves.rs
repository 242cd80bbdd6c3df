//! Works out the moves of a tile.

use smallvec::SmallVec;

use super::{Key, Table};
use crate::base::error::Result;
use crate::engine::proxel::NONE;
use crate::engine::proxel::rule::Rule;
use crate::engine::proxel::tile::{LANES, Lanes, Move};

/// The most events that are fired together, in every order, when they fall due in one step.
const MOST_TIED: usize = 5;

type Moves = SmallVec<[Move; 8]>;

/// Clocks that fall due together.
struct Tie {
    lane: usize,
    due: Vec<bool>,
    probability: f64,
}

impl Table<'_> {
    pub(super) fn expand(&mut self, tile: usize) -> Result<()> {
        let (first, mut moves) = ((LANES * tile) as u32, Moves::new());
        let (shares, tied) = self.shares(tile);
        for (choice, probability) in shares.into_iter().enumerate().filter(|share| share.1 != [0.0; LANES]) {
            let outcome = self.add_choice(first, choice, probability, &mut moves);
            self.defer(outcome, (first..).zip(probability).filter(|lane| lane.1 > 0.0).map(|lane| lane.0))?;
        }
        for Tie { lane, due, probability } in tied {
            let outcome = self.add_tied(first + lane as u32, due, probability, &mut moves);
            self.defer(outcome, [first + lane as u32].into_iter())?;
        }
        let is_loud = |step: &Move| self.stages.edges[step.edge as usize].voice != NONE;
        moves.sort_by_key(is_loud);
        let (start, silent) = (self.moves.len() as u32, moves.partition_point(|step| !is_loud(step)) as u32);
        self.moves.extend(moves);
        self.spans[tile] = [start, start + silent, self.moves.len() as u32];
        Ok(())
    }

    /// Keeps a fault for when one of these proxels comes alive.
    fn defer(&mut self, outcome: Result<()>, proxels: impl Iterator<Item = u32>) -> Result<()> {
        match outcome {
            Err(error) if error.stop().is_none() => self.faults.extend(proxels.map(|proxel| (proxel, error.clone()))),
            outcome => outcome?,
        }
        Ok(())
    }

    /// The probability of each clock of the tile's stage, of each rate, and of no event. Clocks that may
    /// fall due together are given apart.
    fn shares(&mut self, tile: usize) -> (Vec<Lanes>, Vec<Tie>) {
        let (key, grid) = (&self.keys[tile], self.stages.grid);
        let stage = &self.stages.list[key[0] as usize];
        let (axis, mut all, mut tied) = (stage.axis, vec![[0.0; LANES]; key.len() + stage.rates.len()], Vec::new());
        // Otherwise the loser of a tie would be late however short the step, which no extrapolation mends.
        let joins_ties = grid.rule == Rule::Centred && !self.stages.setting.net.is_timed();
        for lane in 0..if axis.is_some() { LANES } else { 1 } {
            let mut shares: SmallVec<[f64; 16]> = SmallVec::new();
            for (at, &age) in key[1..].iter().enumerate() {
                let law = self.stages.list[key[0] as usize].clocks[at].law;
                shares.push(self.stages.hazard(law, if axis == Some(at) { age + lane as u32 } else { age }));
            }
            let stage = &self.stages.list[key[0] as usize];
            let has_atoms = |at: &&usize| self.stages.laws[stage.clocks[**at].law as usize].delay.has_atoms();
            let is_sudden = |at: &usize| shares[*at].is_infinite() || (shares[*at] > 0.0 && has_atoms(&at));
            let sudden: SmallVec<[usize; 8]> = (0..shares.len()).filter(is_sudden).collect();
            let mut untied = 1.0;
            if !joins_ties || sudden.len() > MOST_TIED {
                self.stages.splits_ties |= sudden.iter().filter(has_atoms).count() > 1;
            } else if sudden.len() > 1 {
                for subset in 1..1 << sudden.len() {
                    let (mut due, mut probability) = (vec![false; shares.len()], 1.0);
                    for (bit, &at) in sudden.iter().enumerate() {
                        due[at] = subset >> bit & 1 == 1;
                        probability *= if due[at] { -(-shares[at]).exp_m1() } else { (-shares[at]).exp() };
                    }
                    tied.extend((probability > 0.0).then_some(Tie { lane, due, probability }));
                }
                untied = sudden.iter().map(|&at| (-std::mem::take(&mut shares[at])).exp()).product();
            }
            shares.extend(stage.rates.iter().map(|rate| grid.hazard_of_rate(rate.1)));
            let none = grid.share_out(&mut shares);
            shares.push(none);
            all.iter_mut().zip(shares).for_each(|(lanes, share)| lanes[lane] = untied * share);
        }
        (all, tied)
    }

    /// The key that an edge leads to, where the clocks that run on get this much older.
    fn follow(&self, key: &Key, edge: u32, older: u32) -> Key {
        let edge = &self.stages.edges[edge as usize];
        let ages = edge.carried.iter().map(|&from| key[1..].get(from as usize).map_or(0, |age| age + older));
        [edge.to].into_iter().chain(ages).collect()
    }

    fn add_choice(&mut self, first: u32, choice: usize, probability: Lanes, moves: &mut Moves) -> Result<()> {
        let edge = self.stages.edge(self.keys[first as usize / LANES][0], choice)?;
        let (taken, axis) = (&self.stages.edges[edge as usize], self.stage(first).axis);
        let runs_on_as = taken.carried.iter().position(|&from| Some(from as usize) == axis);
        let is_regular = runs_on_as.is_none() || runs_on_as == self.stages.list[taken.to as usize].axis;
        let mut target = |lane: usize| self.number(self.follow(&self.key(first + lane as u32), edge, 1));
        if is_regular {
            moves.push(Move { first: target(0), last: target(LANES - 1), edge, probability });
        } else {
            // Another clock takes over as the axis, so each lane goes to a tile of its own.
            let lanes = probability.into_iter().enumerate().filter(|lane| lane.1 > 0.0);
            moves.extend(lanes.map(|(lane, probability)| Move::single(lane, target(lane), edge, probability)));
        }
        Ok(())
    }

    /// Fires the clocks that are due one after another in one step. Each is as likely to be next.
    fn add_tied(&mut self, proxel: u32, due: Vec<bool>, probability: f64, moves: &mut Moves) -> Result<()> {
        let mut waiting = vec![(self.key(proxel), due, NONE, probability)];
        while let Some((key, due, last, probability)) = waiting.pop() {
            let count = due.iter().filter(|&&is_due| is_due).count();
            for choice in (0..due.len()).filter(|&at| due[at]) {
                let edge = self.stages.edge(key[0], choice)?;
                let carried = &self.stages.edges[edge as usize].carried;
                let still = carried.iter().map(|&from| due.get(from as usize) == Some(&true)).collect();
                waiting.push((
                    self.follow(&key, edge, u32::from(last == NONE)),
                    still,
                    edge,
                    probability / count as f64,
                ));
            }
            if count == 0 {
                moves.push(Move::single(proxel as usize % LANES, self.number(key), last, probability));
            }
        }
        Ok(())
    }
}
