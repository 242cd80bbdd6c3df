//! The K likeliest paths, by the list Viterbi algorithm.
//!
//! Paths share their past in a tree that has a node for each event. Dead branches are cut from time to
//! time, so one pass needs little memory.

use smallvec::{SmallVec, smallvec};

use super::backward::Path;
use super::dominance::Dominance;
use super::forward::Halt;
use super::rule::Grid;
use super::table::Table;
use super::tile::LANES;
use super::timeline::Timeline;
use super::{NONE, Setting};
use crate::base::error::Result;
use crate::simulate::marking::Marking;

/// With more proxels alive, unlikely ones are dropped without proof.
const MOST_PROVED: usize = 30_000;

/// One way to reach a proxel.
#[derive(Clone, Copy)]
struct Way {
    log_weight: f64,
    /// Its last event in the tree, or `NONE`.
    node: u32,
    /// The edge of this step, until it is in the tree.
    edge: u32,
}

/// The best first.
type Ways = SmallVec<[Way; 1]>;

#[derive(Clone, Copy)]
struct Node {
    parent: u32,
    edge: u32,
    step: u32,
}

pub struct Viterbi<'a> {
    pub table: Table<'a>,
    /// Whether some proxel was dropped that might have led to a better path.
    pub is_guess: bool,
    pub step: u64,
    top: usize,
    proxels: Vec<u32>,
    ways: Vec<Ways>,
    tree: Vec<Node>,
}

impl<'a> Viterbi<'a> {
    pub fn new(setting: Setting<'a>, grid: Grid, top: usize) -> Result<Viterbi<'a>> {
        let mut table = Table::new(setting, grid);
        let start = table.start()?;
        let log_unit = table.stages.markings.log_unit;
        let way = |(_, mass): (u32, f64)| smallvec![Way { log_weight: mass.ln() + log_unit, node: NONE, edge: NONE }];
        let ways = start.proxels().map(way).collect();
        Ok(Viterbi { table, is_guess: false, step: 0, top, proxels: start.tiles, ways, tree: Vec::new() })
    }

    /// A proxel whose best path is below `beam` times the best of all is dropped: always if the query has
    /// `prune`, and otherwise only while there are too many.
    pub fn run(&mut self, timeline: &Timeline, beam: f64) -> Result<Option<Halt>> {
        let Setting { question, budget, .. } = self.table.stages.setting;
        let most = if question.timing.prune.is_some() { 0 } else { MOST_PROVED };
        let (mut dominance, mut places, mut spare, mut last_cut) = (Dominance::default(), Vec::new(), Ways::new(), 0);
        while self.step < timeline.covered {
            budget.report(self.step as f64 / timeline.covered as f64);
            if self.table.is_wasteful() {
                self.table.clear(vec![&mut self.proxels]);
                dominance = Dominance::default();
            }
            let count: usize = self.ways.iter().map(|ways| ways.len()).sum();
            if count > 64 || self.step.is_multiple_of(64) {
                budget.check()?;
            }
            let held = 24 * self.tree.len() + 100 * count + 50 * self.table.len();
            budget.afford(held as f64)?;
            if let Some(reason) = self.table.prepare(&self.proxels, held)? {
                return Ok(Some(Halt::Crowded(reason)));
            }
            places.resize(self.table.len(), NONE);
            let (mut proxels, mut ways) = (Vec::new(), Vec::<Ways>::with_capacity(2 * self.ways.len()));
            let seen = timeline.seen(self.step).0;
            for (turn, (&proxel, own)) in self.proxels.iter().zip(&self.ways).enumerate() {
                budget.tick(turn)?;
                self.table.each_move(proxel, seen, |step, chance| {
                    let lane = proxel as usize % LANES;
                    let (to, probability) = (step.target(lane), step.probability[lane] * chance);
                    if probability == 0.0 {
                        return;
                    }
                    let place = &mut places[to as usize];
                    if *place == NONE {
                        *place = proxels.len() as u32;
                        proxels.push(to);
                        ways.push(Ways::new());
                    }
                    let gain = probability.ln();
                    let longer =
                        own.iter().map(|way| Way { log_weight: way.log_weight + gain, edge: step.edge, ..*way });
                    merge(&mut ways[*place as usize], longer, self.top, &mut spare);
                });
            }
            proxels.iter().for_each(|&proxel| places[proxel as usize] = NONE);
            (self.proxels, self.ways) = (proxels, ways);
            self.prune(&mut dominance, most, beam);
            if self.proxels.is_empty() {
                return Ok(Some(Halt::Dead));
            }
            self.grow_tree();
            if self.tree.len() > 2 * last_cut + (1 << 17) {
                self.cut_tree();
                last_cut = self.tree.len();
            }
            self.step += 1;
        }
        Ok(None)
    }

    /// The best first: each path's log weight, its events, and its last marking.
    pub fn paths(&self) -> impl Iterator<Item = (f64, Path, Marking)> {
        let ends = self.proxels.iter().zip(&self.ways);
        let mut ends: Vec<(u32, Way)> = ends.flat_map(|(&end, ways)| ways.iter().map(move |&way| (end, way))).collect();
        ends.sort_by(|a, b| b.1.log_weight.total_cmp(&a.1.log_weight));
        ends.into_iter().take(self.top).map(|(proxel, way)| {
            let node = |number: u32| self.tree.get(number as usize);
            let nodes = std::iter::successors(node(way.node), |last| node(last.parent));
            let mut path: Path = nodes.map(|node| (u64::from(node.step), node.edge)).collect();
            path.reverse();
            (way.log_weight, path, self.table.stage(proxel).marking)
        })
    }

    fn prune(&mut self, dominance: &mut Dominance, most: usize, beam: f64) {
        for (&proxel, ways) in self.proxels.iter().zip(&self.ways) {
            let worst = ways.get(self.top - 1).map_or(f64::NEG_INFINITY, |way| way.log_weight);
            dominance.offer(&mut self.table, proxel, worst, self.step);
        }
        self.retain(|proxel, best| best.is_finite() && !dominance.beats(proxel, best));
        let count = self.proxels.len();
        if count > most {
            let least = self.ways.iter().map(|ways| ways[0].log_weight).fold(f64::NEG_INFINITY, f64::max) + beam.ln();
            self.retain(|_, best| best >= least);
            self.is_guess |= self.proxels.len() < count;
        }
    }

    fn retain(&mut self, keeps: impl Fn(u32, f64) -> bool) {
        let mut kept = 0;
        for at in 0..self.proxels.len() {
            if keeps(self.proxels[at], self.ways[at][0].log_weight) {
                self.proxels[kept] = self.proxels[at];
                self.ways.swap(kept, at);
                kept += 1;
            }
        }
        self.proxels.truncate(kept);
        self.ways.truncate(kept);
    }

    fn grow_tree(&mut self) {
        for way in self.ways.iter_mut().flatten() {
            if self.table.stages.edges[way.edge as usize].is_notable() {
                self.tree.push(Node { parent: way.node, edge: way.edge, step: self.step as u32 });
                way.node = self.tree.len() as u32 - 1;
            }
        }
    }

    fn cut_tree(&mut self) {
        let mut numbers = vec![NONE; self.tree.len()];
        for way in self.ways.iter().flatten() {
            let mut node = way.node as usize;
            while numbers.get(node) == Some(&NONE) {
                (numbers[node], node) = (0, self.tree[node].parent as usize);
            }
        }
        let renumbered = |numbers: &[u32], node: u32| numbers.get(node as usize).copied().unwrap_or(NONE);
        let mut kept = 0;
        for at in 0..self.tree.len() {
            if numbers[at] != NONE {
                self.tree[kept] = Node { parent: renumbered(&numbers, self.tree[at].parent), ..self.tree[at] };
                (numbers[at], kept) = (kept as u32, kept + 1);
            }
        }
        self.tree.truncate(kept);
        self.ways.iter_mut().flatten().for_each(|way| way.node = renumbered(&numbers, way.node));
    }
}

/// Keeps the `top` best of two sorted lists.
#[inline]
fn merge(ways: &mut Ways, more: impl Iterator<Item = Way>, top: usize, spare: &mut Ways) {
    let mut more = more.peekable();
    match (ways.get(top - 1), more.peek()) {
        (Some(worst), Some(best)) if worst.log_weight >= best.log_weight => {}
        (Some(_), Some(best)) if top == 1 => ways[0] = *best,
        _ if ways.is_empty() => ways.extend(more),
        _ => {
            spare.clear();
            for way in ways.iter() {
                spare.extend(std::iter::from_fn(|| more.next_if(|other| other.log_weight > way.log_weight)));
                spare.push(*way);
                if spare.len() >= top {
                    break;
                }
            }
            spare.extend(more.take(top.saturating_sub(spare.len())));
            spare.truncate(top);
            std::mem::swap(ways, spare);
        }
    }
}
