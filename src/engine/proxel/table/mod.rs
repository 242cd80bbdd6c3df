//! Numbers the proxels, so that equal ones merge, and works out each tile's moves once.

mod moves;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::rule::Grid;
use super::stage::{Stage, Stages};
use super::tile::{Frame, LANES, Move, each_lane};
use super::timeline::Seen;
use super::{NONE, Setting};
use crate::base::error::{Error, Result};
use crate::simulate::marking::Marking;

/// A stage, and then the age in steps of each of its clocks.
pub type Key = SmallVec<[u32; 4]>;

/// The most tiles that may be alive at once.
pub const MOST_ALIVE: usize = 400_000;

pub struct Table<'a> {
    pub stages: Stages<'a>,
    /// By tile: the key of its first proxel.
    keys: Vec<Key>,
    numbers: FxHashMap<Key, u32>,
    /// By tile: where its silent moves start, where those with a token start, and where they end.
    spans: Vec<[u32; 3]>,
    moves: Vec<Move>,
    /// The proxels from which an event can fire that is at fault. That counts only if they come alive.
    faults: FxHashMap<u32, Error>,
    /// How many tiles the last clearing left, and the most that were alive.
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
            faults: FxHashMap::default(),
            kept: 0,
            most_alive: 0,
        }
    }

    /// How many proxels have numbers.
    pub fn len(&self) -> usize {
        LANES * self.keys.len()
    }

    pub fn key(&self, proxel: u32) -> Key {
        let mut key = self.keys[proxel as usize / LANES].clone();
        self.stage(proxel).axis.into_iter().for_each(|axis| key[1 + axis] += proxel % LANES as u32);
        key
    }

    pub fn stage(&self, proxel: u32) -> &Stage {
        &self.stages.list[self.keys[proxel as usize / LANES][0] as usize]
    }

    /// The proxels at time 0, with weights that are not normalised.
    pub fn start(&mut self) -> Result<Frame> {
        let mut frame = Frame::default();
        for (stage, weight) in self.stages.starts()?.into_iter().filter(|start| start.1 > 0.0) {
            let ages = std::iter::repeat_n(0, self.stages.list[stage as usize].clocks.len());
            frame.tiles.push(self.number([stage].into_iter().chain(ages).collect()));
            frame.masses.push(each_lane(|lane| if lane == 0 { weight } else { 0.0 }));
        }
        Ok(frame)
    }

    /// The total of some proxels' masses for each marking, in their order.
    pub fn by_marking(&self, masses: impl Iterator<Item = (u32, f64)>) -> Vec<(Marking, f64)> {
        let mut totals: FxHashMap<Marking, f64> = FxHashMap::default();
        masses.for_each(|(proxel, mass)| *totals.entry(self.stage(proxel).marking).or_default() += mass);
        let mut totals: Vec<_> = totals.into_iter().collect();
        totals.sort_unstable_by_key(|total| total.0);
        totals
    }

    /// Works out the moves of these proxels' tiles. If there is no room, with `held` bytes in use elsewhere,
    /// gives the reason.
    pub fn prepare(&mut self, alive: &[u32], held: usize) -> Result<Option<String>> {
        let (budget, mut made) = (self.stages.setting.budget, 0);
        self.most_alive = self.most_alive.max(alive.len());
        for &proxel in alive {
            if self.spans[proxel as usize / LANES][0] != NONE {
                continue;
            }
            self.expand(proxel as usize / LANES)?;
            made += 1;
            if made % 256 == 1 {
                budget.check()?;
                if let Err(stop) = budget.afford(self.bytes() + held as f64) {
                    return Ok(Some(stop.note()));
                }
            }
        }
        Ok(None)
    }

    /// Fails if an event that is at fault can fire in a prepared frame.
    pub fn check(&self, frame: &Frame) -> Result<()> {
        let mut alive = frame.proxels().take_while(|_| !self.faults.is_empty());
        alive.find_map(|proxel| self.faults.get(&proxel.0)).map_or(Ok(()), |fault| Err(fault.clone()))
    }

    /// Visits the moves of a prepared proxel's tile that agree with the log, each with the token's probability.
    #[inline(always)]
    pub fn each_move(&self, proxel: u32, seen: Seen, mut visit: impl FnMut(&Move, f64)) {
        let [silent, loud, end] = self.spans[proxel as usize / LANES];
        let (start, end) = match seen {
            Seen::Token(_) => (loud, end),
            Seen::Silence => (silent, loud),
            Seen::Nothing => (silent, end),
        };
        for step in &self.moves[start as usize..end as usize] {
            let chance = if let Seen::Token(token) = seen { self.stages.chance(step.edge, token) } else { 1.0 };
            if chance > 0.0 {
                visit(step, chance);
            }
        }
    }

    /// Whether so many tiles are dead that it pays to [`Table::clear`] them.
    pub fn is_wasteful(&self) -> bool {
        let (fresh, alive) = (self.keys.len() - self.kept, self.most_alive);
        let is_tight = || self.stages.setting.budget.afford(4.0 * self.bytes()).is_err();
        fresh > self.kept + 8 * alive
            && (fresh > (32 * alive).clamp(1 << 14, 1 << 20) || (fresh > 1 << 10 && is_tight()))
    }

    /// Forgets every move, and every tile but those of the proxels in the lists, which get new numbers in
    /// the same order.
    pub fn clear(&mut self, mut lists: Vec<&mut Vec<u32>>) {
        let mut renumbered = vec![NONE; self.keys.len()];
        lists.iter().flat_map(|list| list.iter()).for_each(|&proxel| renumbered[proxel as usize / LANES] = 0);
        self.numbers.clear();
        self.spans.clear();
        self.moves.clear();
        self.faults.clear();
        for (key, new) in std::mem::take(&mut self.keys).into_iter().zip(&mut renumbered) {
            if *new != NONE {
                *new = self.number(key);
            }
        }
        for proxel in lists.iter_mut().flat_map(|list| list.iter_mut()) {
            *proxel = renumbered[*proxel as usize / LANES] + *proxel % LANES as u32;
        }
        self.kept = self.keys.len();
    }

    fn bytes(&self) -> f64 {
        let spilled = self.keys.last().filter(|key| key.spilled()).map_or(0, |key| 32 + 8 * key.capacity());
        self.stages.bytes() + ((250 + spilled) * self.keys.len() + size_of::<Move>() * self.moves.len()) as f64
    }

    fn number(&mut self, mut key: Key) -> u32 {
        let mut lane = 0;
        if let Some(axis) = self.stages.list[key[0] as usize].axis {
            lane = key[1 + axis] % LANES as u32;
            key[1 + axis] -= lane;
        }
        let first = self.numbers.entry(key).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.spans.push([NONE; 3]);
            (LANES * (self.keys.len() - 1)) as u32
        });
        *first + lane
    }
}
