//! Removes the values that some factor gives no weight, until none is left (generalised arc consistency).

use std::collections::VecDeque;

use smallvec::{SmallVec, smallvec};

use crate::base::budget::{Budget, Stop};
use crate::solver::infer::network::{Lists, NONE, Network, Var};
use crate::solver::infer::table::{Strides, View, advance};

/// The values that each variable may still take, with a trail for going back.
pub struct Domains {
    starts: Vec<u32>,
    words: Vec<u64>,
    pub counts: Vec<u32>,
    trail: Vec<(Var, u32, u64)>,
}

impl Domains {
    pub fn new(sizes: &[u32]) -> Domains {
        let (mut starts, mut words) = (Vec::with_capacity(sizes.len() + 1), Vec::with_capacity(sizes.len()));
        for &size in sizes {
            starts.push(words.len() as u32);
            words.extend((0..size).step_by(64).map(|first| u64::MAX >> (64 - (size - first).min(64))));
        }
        starts.push(words.len() as u32);
        Domains { starts, words, counts: sizes.to_vec(), trail: Vec::new() }
    }

    #[inline]
    fn words(&self, var: Var) -> std::ops::Range<usize> {
        self.starts[var as usize] as usize..self.starts[var as usize + 1] as usize
    }

    #[inline]
    pub fn has(&self, var: Var, value: u32) -> bool {
        self.words[(self.starts[var as usize] + value / 64) as usize] >> (value % 64) & 1 == 1
    }

    #[inline]
    pub fn values(&self, var: Var) -> impl Iterator<Item = u32> {
        (0..)
            .step_by(64)
            .zip(&self.words[self.words(var)])
            .flat_map(|(first, &word)| bits(word).map(move |at| first + at))
    }

    #[inline]
    pub fn first(&self, var: Var) -> u32 {
        self.values(var).next().unwrap_or(0)
    }

    /// Keeps the values of a variable that are in a mask for each of its words. Returns whether any went.
    #[inline]
    pub fn retain(&mut self, var: Var, mask: impl Fn(usize) -> u64) -> bool {
        let before = self.counts[var as usize];
        for (own, at) in self.words(var).enumerate() {
            let (word, gone) = (self.words[at], self.words[at] & !mask(own));
            if gone != 0 {
                self.trail.push((var, at as u32, word));
                self.words[at] ^= gone;
                self.counts[var as usize] -= gone.count_ones();
            }
        }
        self.counts[var as usize] < before
    }

    /// Keeps this value alone, or all but this value.
    pub fn decide(&mut self, var: Var, value: u32, alone: bool) {
        let only = |word: usize| if word == value as usize / 64 { 1 << (value % 64) } else { 0 };
        self.retain(var, |word| if alone { only(word) } else { !only(word) });
    }

    pub fn mark(&self) -> usize {
        self.trail.len()
    }

    pub fn undo(&mut self, mark: usize) {
        for (var, at, word) in self.trail.drain(mark..).rev() {
            self.counts[var as usize] += (word ^ self.words[at as usize]).count_ones();
            self.words[at as usize] = word;
        }
    }
}

#[inline]
fn bits(mut word: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let at = (word != 0).then(|| word.trailing_zeros());
        word &= word.wrapping_sub(1);
        at
    })
}

pub struct Propagator<'a> {
    network: &'a Network,
    pub domains: Domains,
    mentions: Lists,
    queue: VecDeque<u32>,
    queued: Vec<bool>,
    /// For a table over two small variables: where its rows start in `rows`, each a mask of the values allowed.
    first_row: Vec<u32>,
    rows: Vec<u64>,
    /// By table: whether it is known to allow every value of whole domains. A chain asks that at each step.
    is_lax: Vec<bool>,
    /// By variable: 1, and its factors, and how often they failed.
    pub failures: Vec<u32>,
    /// Roughly the entries looked at so far.
    pub work: u64,
    live: Vec<u32>,
    supported: Vec<u64>,
}

impl<'a> Propagator<'a> {
    pub fn new(network: &'a Network) -> Propagator<'a> {
        let mentions = network.mentions(network.strict());
        let (mut first_row, mut rows) = (vec![NONE; network.tables.len()], Vec::new());
        let mut queued = vec![false; network.factors.len()];
        for factor in network.strict() {
            queued[factor] = true;
            let (table, (view, scope)) = (network.factors[factor].table as usize, network.operand(factor));
            if let (&[a, b], NONE) = (scope, first_row[table])
                && let (height @ ..=64, width @ ..=64) = (network.size(a), network.size(b))
            {
                first_row[table] = rows.len() as u32;
                let mask = |row| (0..width).map(|at| u64::from(view.allows(row * width + at)) << at).sum::<u64>();
                rows.extend((0..height).map(mask));
            }
        }
        // Evidence first, so that the large tables are smaller when their turn comes.
        let (unary, others) =
            network.strict().map(|at| at as u32).partition(|&at| network.scope(at as usize).len() < 2);
        let queue = Vec::into_iter(unary).chain::<Vec<u32>>(others).collect();
        let failures = mentions.iter().map(|own| own.len() as u32 + 1).collect();
        let (domains, live, supported) = (Domains::new(&network.sizes), Vec::new(), Vec::new());
        Propagator {
            network,
            domains,
            mentions,
            queue,
            queued,
            first_row,
            rows,
            is_lax: vec![false; network.tables.len()],
            failures,
            work: 0,
            live,
            supported,
        }
    }

    /// Says that a variable has lost values.
    #[inline]
    pub fn wake(&mut self, var: Var) {
        for &factor in self.mentions.at(var as usize) {
            if !std::mem::replace(&mut self.queued[factor as usize], true) {
                self.queue.push_back(factor);
            }
        }
    }

    /// Returns false if a factor is left with no weight.
    pub fn settle(&mut self, budget: &Budget) -> Result<bool, Stop> {
        while let Some(factor) = self.queue.pop_front() {
            let (factor, before) = (factor as usize, self.work);
            let holds = self.revise(factor);
            self.queued[factor] = false;
            if before >> 20 != self.work >> 20 {
                budget.check()?;
            }
            if !holds {
                self.network.scope(factor).iter().for_each(|&var| self.failures[var as usize] += 1);
                self.queue.drain(..).for_each(|factor| self.queued[factor as usize] = false);
                return Ok(false);
            }
        }
        Ok(!self.network.constant.is_zero())
    }

    #[inline]
    fn revise(&mut self, factor: usize) -> bool {
        let (first, scope) = (self.first_row[self.network.factors[factor].table as usize], self.network.scope(factor));
        let (&[a, b], true) = (scope, first != NONE) else { return self.revise_cells(factor) };
        let [own, other] = [a, b].map(|var| self.domains.words[self.domains.starts[var as usize] as usize]);
        let (mut rows, mut columns) = (0, 0);
        for row in bits(own) {
            let allowed = self.rows[(first + row) as usize] & other;
            (rows, columns) = (rows | u64::from(allowed != 0) << row, columns | allowed);
        }
        self.work += 8 + u64::from(self.domains.counts[a as usize]);
        for (var, mask, old) in [(a, rows, own), (b, columns, other)] {
            if rows != 0 && mask != old && self.domains.retain(var, |_| mask) {
                self.wake(var);
            }
        }
        rows != 0
    }

    fn revise_cells(&mut self, factor: usize) -> bool {
        let (network, (view, scope)) = (self.network, self.network.operand(factor));
        let Some((&last, given)) = scope.split_last() else { return view.allows(0) };
        let is_whole = scope.iter().all(|&var| self.domains.counts[var as usize] == network.sizes[var as usize]);
        let is_lax = &mut self.is_lax[network.factors[factor].table as usize];
        if is_whole && *is_lax {
            return true;
        }
        let (domains, live, supported) = (&self.domains, &mut self.live, &mut self.supported);
        live.clear();
        supported.clear();
        // Where each axis starts in `live` and in `supported`.
        let mut starts: SmallVec<[(usize, usize); 8]> = SmallVec::new();
        for &var in scope {
            starts.push((live.len(), supported.len()));
            live.extend(domains.values(var));
            supported.resize(supported.len() + domains.words(var).len(), 0);
        }
        let (mut positions, mut missing): (Strides, _) = (smallvec![0; given.len()], live.len());
        let (ends, width) = (&live[starts[given.len()].0..], network.size(last));
        let mut support = |axis: usize, value: u32| {
            let (word, bit) = (&mut supported[starts[axis].1 + value as usize / 64], 1 << (value % 64));
            usize::from(std::mem::replace(word, *word | bit) & bit == 0)
        };
        self.work += 30 + live.len() as u64;
        loop {
            let value = |axis: usize| live[starts[axis].0 + positions[axis]];
            let row = (0..given.len()).fold(0, |row, axis| row * network.size(given[axis]) + value(axis) as usize);
            let mut is_allowed = false;
            let mut allow = |end: u32| (missing, is_allowed) = (missing - support(given.len(), end), true);
            match view {
                View::Function(to, _) if (to[row] as usize) < width && domains.has(last, to[row]) => allow(to[row]),
                View::Function(..) => {}
                _ => {
                    ends.iter().filter(|&&end| view.allows(row * width + end as usize)).for_each(|&end| allow(end));
                    self.work += ends.len() as u64;
                }
            }
            self.work += 2 * scope.len() as u64;
            if is_allowed {
                missing -= (0..given.len()).map(|axis| support(axis, value(axis))).sum::<usize>();
            }
            if missing == 0 {
                *is_lax |= is_whole;
                return true;
            }
            if advance(&mut positions, |axis| starts[axis + 1].0 - starts[axis].0).is_none() {
                break;
            }
        }
        if missing == live.len() {
            return false;
        }
        for (&var, (_, start)) in scope.iter().zip(starts) {
            if self.domains.retain(var, |word| self.supported[start + word]) {
                self.wake(var);
            }
        }
        true
    }
}
