//! Numbers the proxels, so that equal ones merge, and works out each one's moves once.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::rule::Grid;
use super::stage::{Stage, Stages};
use super::timeline::Seen;
use super::{NONE, Setting};
use crate::engine::marking::Marking;
use crate::error::Result;

/// A stage, and then the age in steps of each of its clocks.
pub type Key = SmallVec<[u32; 4]>;

/// The most proxels that may be alive at once.
const MOST_ALIVE: usize = 2_000_000;

#[derive(Clone, Copy)]
pub struct Move {
    pub to: u32,
    pub edge: u32,
    pub probability: f64,
}

/// Some proxels, with a number for each.
#[derive(Clone, Default)]
pub struct Frame {
    pub proxels: Vec<u32>,
    pub masses: Vec<f64>,
}

impl Frame {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (u32, f64)> {
        self.proxels.iter().copied().zip(self.masses.iter().copied())
    }

    pub fn bytes(&self) -> usize {
        12 * self.proxels.capacity() + 100
    }

    /// Whether it would stay as it is for this many more steps, if the last step led to it from `before`.
    pub fn is_settled(&self, before: &Frame, steps: u64) -> bool {
        let tolerance = (1e-11 / steps as f64).max(8.0 * f64::EPSILON);
        self.proxels == before.proxels
            && self.masses.iter().zip(&before.masses).all(|(a, b)| (a - b).abs() <= tolerance * a)
    }
}

pub struct Table<'a> {
    pub stages: Stages<'a>,
    keys: Vec<Key>,
    numbers: FxHashMap<Key, u32>,
    /// By proxel: where its silent moves start, where those with a token start, and where they end.
    spans: Vec<[u32; 3]>,
    moves: Vec<Move>,
    /// How many proxels the last clearing left, and the most that were alive.
    kept: usize,
    pub most_alive: usize,
}

impl<'a> Table<'a> {
    pub fn new(setting: Setting<'a>, grid: Grid) -> Table<'a> {
        Table {
            stages: Stages::new(setting, grid),
            keys: Vec::new(),
            numbers: FxHashMap::default(),
            spans: Vec::new(),
            moves: Vec::new(),
            kept: 0,
            most_alive: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn key(&self, proxel: u32) -> &Key {
        &self.keys[proxel as usize]
    }

    pub fn stage(&self, proxel: u32) -> &Stage {
        &self.stages.list[self.key(proxel)[0] as usize]
    }

    /// The proxels at time 0, with weights that are not normalised.
    pub fn start(&mut self) -> Result<Frame> {
        let mut frame = Frame::default();
        for (stage, weight) in self.stages.starts()?.into_iter().filter(|start| start.1 > 0.0) {
            let ages = std::iter::repeat_n(0, self.stages.list[stage as usize].clocks.len());
            frame.proxels.push(self.number([stage].into_iter().chain(ages).collect()));
            frame.masses.push(weight);
        }
        Ok(frame)
    }

    /// The total mass of each marking, in their order.
    pub fn by_marking(&self, masses: impl Iterator<Item = (u32, f64)>) -> Vec<(Marking, f64)> {
        let mut totals: FxHashMap<Marking, f64> = FxHashMap::default();
        masses.for_each(|(proxel, mass)| *totals.entry(self.stage(proxel).marking).or_default() += mass);
        let mut totals: Vec<_> = totals.into_iter().collect();
        totals.sort_unstable_by_key(|total| total.0);
        totals
    }

    /// Works out the moves of these proxels. If there is no room, with `held` bytes in use elsewhere, gives the reason.
    pub fn prepare(&mut self, alive: &[u32], held: usize) -> Result<Option<String>> {
        let budget = self.stages.setting.budget;
        self.most_alive = self.most_alive.max(alive.len());
        if alive.len() > MOST_ALIVE {
            return Ok(Some("More than 2 million proxels are alive.".into()));
        }
        let mut made = 0;
        for &proxel in alive {
            if self.spans[proxel as usize][0] != NONE {
                continue;
            }
            self.expand(proxel)?;
            made += 1;
            budget.tick(made)?;
            if made % 1024 == 1
                && let Err(stop) = budget.afford(self.bytes() + held as f64)
            {
                return Ok(Some(stop.note()));
            }
        }
        Ok(None)
    }

    /// Visits the moves of a prepared proxel that agree with the log, each with its probability and the token's.
    #[inline(always)]
    pub fn each_move(&self, proxel: u32, seen: Seen, mut visit: impl FnMut(&Move, f64)) {
        let [silent, loud, end] = self.spans[proxel as usize].map(|at| at as usize);
        match seen {
            Seen::Token(token) => {
                for step in &self.moves[loud..end] {
                    let chance = self.stages.chance(step.edge, token);
                    if chance > 0.0 {
                        visit(step, step.probability * chance);
                    }
                }
            }
            _ => {
                let end = if seen == Seen::Silence { loud } else { end };
                self.moves[silent..end].iter().for_each(|step| visit(step, step.probability));
            }
        }
    }

    /// Whether so many proxels are dead that it pays to [`Table::clear`] them.
    pub fn is_wasteful(&self) -> bool {
        let (fresh, alive) = (self.len() - self.kept, self.most_alive);
        let is_tight = || self.stages.setting.budget.afford(4.0 * self.bytes()).is_err();
        fresh > self.kept + 8 * alive
            && (fresh > (32 * alive).clamp(1 << 16, 1 << 22) || (fresh > 1 << 12 && is_tight()))
    }

    /// Forgets every proxel but those in the lists, which get new numbers in the same order, and every move.
    pub fn clear(&mut self, mut lists: Vec<&mut Vec<u32>>) {
        let mut renumbered = vec![NONE; self.len()];
        lists.iter().flat_map(|list| list.iter()).for_each(|&proxel| renumbered[proxel as usize] = 0);
        self.numbers.clear();
        self.spans.clear();
        self.moves.clear();
        for (key, new) in std::mem::take(&mut self.keys).into_iter().zip(&mut renumbered) {
            if *new != NONE {
                *new = self.number(key);
            }
        }
        lists.iter_mut().flat_map(|list| list.iter_mut()).for_each(|proxel| *proxel = renumbered[*proxel as usize]);
        self.kept = self.len();
    }

    fn bytes(&self) -> f64 {
        let spilled = self.keys.last().filter(|key| key.spilled()).map_or(0, |key| 32 + 8 * key.capacity());
        self.stages.bytes() + ((140 + spilled) * self.len() + 24 * self.moves.len()) as f64
    }

    fn number(&mut self, key: Key) -> u32 {
        *self.numbers.entry(key).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.spans.push([NONE; 3]);
            self.keys.len() as u32 - 1
        })
    }

    fn expand(&mut self, proxel: u32) -> Result<()> {
        let (key, grid) = (self.key(proxel).clone(), self.stages.grid);
        let (stage, ages) = (key[0], &key[1..]);
        let mut shares: SmallVec<[f64; 16]> = SmallVec::new();
        for (at, &age) in ages.iter().enumerate() {
            shares.push(self.stages.hazard(self.stages.list[stage as usize].clocks[at].law, age));
        }
        shares.extend(self.stages.list[stage as usize].rates.iter().map(|rate| grid.hazard_of_rate(rate.1)));
        let none = grid.share_out(&mut shares);
        shares.push(none);
        let (start, mut loud) = (self.moves.len() as u32, SmallVec::<[Move; 8]>::new());
        for (choice, &probability) in shares.iter().enumerate().filter(|share| *share.1 > 0.0) {
            let edge = self.stages.edge(stage, choice)?;
            let taken = &self.stages.edges[edge as usize];
            let aged = taken.carried.iter().map(|&from| ages.get(from as usize).map_or(0, |age| age + 1));
            let (key, is_silent) = ([taken.to].into_iter().chain(aged).collect(), taken.voice == NONE);
            let step = Move { to: self.number(key), edge, probability };
            if is_silent { self.moves.push(step) } else { loud.push(step) }
        }
        let middle = self.moves.len() as u32;
        self.moves.extend(loud);
        self.spans[proxel as usize] = [start, middle, self.moves.len() as u32];
        Ok(())
    }
}
