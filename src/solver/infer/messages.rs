//! Passes messages up a bucket tree for the total or the greatest weight, and down it for marginals.

use std::borrow::Cow;
use std::f64::consts::LN_2;

use smallvec::SmallVec;

use super::kernel::{Max, Operand, Ring, Sum, SumOfLogs, Target, eliminate, sweep, update};
use super::matrix::{Matrix, Multiplier, with_vectors};
use super::tree::Tree;
use super::{Job, Marginals};
use crate::base::budget::Stop;
use crate::base::simd::vectorised;
use crate::solver::infer::network::{NONE, Network, Var};
use crate::solver::infer::table::{MOST_REACH, Scaling, Table, View, Weight, two_to};

/// A message of more cells has an allocation of its own: if it is to be freed after use, and if it is kept.
const LARGE: [usize; 2] = [16, 4096];

#[derive(Clone, Copy)]
struct Slot {
    /// An offset into `small`, or a position in `large`.
    at: usize,
    twos: f64,
    cells: u32,
    reach: u16,
    /// Whether the way down needs logs in this bucket.
    is_deep: bool,
}

pub struct Messages {
    slots: Vec<Slot>,
    small: Vec<f64>,
    large: Vec<Vec<f64>>,
    /// The first bucket whose children's messages are kept.
    keeps_from: usize,
}

/// Checks the budget now and then, by the cells that a bucket may have.
#[inline]
fn pace(unchecked: &mut usize, cells: usize, job: &Job) -> Result<(), Stop> {
    *unchecked += 256 + cells;
    if *unchecked < 1 << 20 {
        return Ok(());
    }
    *unchecked = 0;
    job.budget.check()
}

impl Messages {
    #[inline(always)]
    fn is_large(&self, cells: usize) -> bool {
        cells > LARGE[usize::from(self.keeps_from == 0)]
    }

    #[inline(always)]
    fn values(&self, bucket: usize) -> &[f64] {
        let Slot { at, cells, .. } = self.slots[bucket];
        if self.is_large(cells as usize) { &self.large[at] } else { &self.small[at..at + cells as usize] }
    }

    #[inline(always)]
    fn view(&self, bucket: usize) -> View<'_> {
        Scaling { twos: 0.0, reach: self.slots[bucket].reach.into() }.view(self.values(bucket))
    }

    #[inline]
    pub fn operands<'a>(
        &'a self,
        network: &'a Network,
        tree: &'a Tree,
        bucket: usize,
    ) -> impl Iterator<Item = Operand<'a>> + Clone {
        let own = tree.factors.at(bucket).iter().map(|&factor| network.operand(factor as usize));
        own.chain(tree.children(bucket).map(|child| (self.view(child), tree.separator(child))))
    }

    /// If a bucket is a plain step along a chain, gives its one matrix, and multiplies its vectors into
    /// `vector`. Also gives the reach of all of them.
    #[inline(always)]
    fn link<'a>(
        &'a self,
        network: &'a Network,
        tree: &'a Tree,
        bucket: usize,
        vector: &mut [f64],
    ) -> Option<(Matrix<'a>, u32)> {
        let (var, mut matrix, mut total) = (tree.clusters.at(bucket)[0], None, 0);
        let (mut factors, mut children) = (tree.factors.at(bucket).iter(), tree.children(bucket));
        loop {
            let (view, scope, table) = if let Some(&factor) = factors.next() {
                let (view, scope) = network.operand(factor as usize);
                (view, scope, Some(network.factors[factor as usize].table))
            } else if let Some(child) = children.next() {
                (self.view(child), tree.separator(child), None)
            } else {
                return Some((matrix?, total));
            };
            let View::Plain(entries, reach) = view else { return None };
            total += reach;
            if total > MOST_REACH {
                return None;
            } else if scope.len() == 1 {
                update(vector, entries, Sum::times);
            } else if matrix.replace(Matrix { entries, by_rows: scope[0] == var, table }).is_some() {
                return None;
            }
        }
    }

    /// Stores the next bucket's message, and drops its children's unless they are to be kept.
    #[inline(always)]
    fn store(&mut self, tree: &Tree, message: Cow<[f64]>, scaling: Scaling, reach: u32) {
        if self.slots.len() < self.keeps_from {
            for child in tree.children(self.slots.len()) {
                match self.slots[child] {
                    Slot { at, cells, .. } if self.is_large(cells as usize) => self.large[at] = Vec::new(),
                    Slot { at, cells, .. } if at + cells as usize == self.small.len() => self.small.truncate(at),
                    _ => {}
                }
            }
        }
        let (cells, mut at) = (message.len() as u32, self.small.len());
        if self.is_large(message.len()) {
            at = self.large.len();
            self.large.push(message.into_owned());
        } else {
            self.small.extend_from_slice(&message);
        }
        let is_deep = reach > MOST_REACH / 2;
        self.slots.push(Slot { at, twos: scaling.twos, cells, reach: scaling.reach as u16, is_deep });
    }

    /// The way up, on which the buckets from `first_max` on maximise. It `keeps` what the way down needs, or
    /// else only the messages that no bucket takes. The weight is that of everything that was eliminated whole, and of every scale.
    pub fn ascend(
        network: &Network,
        tree: &Tree,
        first_max: usize,
        keeps: bool,
        job: &Job,
    ) -> Result<(Messages, Weight), Stop> {
        let keeps_from = if keeps { tree.keeps_from } else { usize::MAX };
        let mut this =
            Messages { slots: Vec::with_capacity(tree.len()), small: Vec::new(), large: Vec::new(), keeps_from };
        this.small.reserve(if keeps_from == 0 { (tree.cells as usize).min(tree.len() * LARGE[1]) } else { 0 });
        let (mut room, mut multiplier, mut unchecked) = (Vec::new(), Multiplier::default(), 0);
        let mut twos: f64 = network.factors.iter().map(|factor| network.tables[factor.table as usize].twos()).sum();
        for bucket in 0..tree.len() {
            let (cluster, is_max) = (tree.clusters.at(bucket), bucket >= first_max);
            let mut scale = None;
            if let &[var, next] = cluster {
                pace(&mut unchecked, network.size(var) * network.size(next), job)?;
                scale = with_vectors(
                    [network.size(var), network.size(next)],
                    &mut room,
                    #[inline(always)]
                    |vector, out| {
                        let (matrix, reach) = this.link(network, tree, bucket, vector)?;
                        match is_max {
                            true => multiplier.product::<Max>(matrix, vector, out),
                            false => multiplier.product::<Sum>(matrix, vector, out),
                        }
                        let scaling = Scaling::of_plain(out);
                        this.store(tree, Cow::Borrowed(out), scaling, reach);
                        Some(scaling.twos)
                    },
                );
            }
            if scale.is_none() {
                pace(&mut unchecked, network.cells(cluster) as usize, job)?;
                let operands: SmallVec<[Operand; 8]> = this.operands(network, tree, bucket).collect();
                let (message, scaling, reach) = eliminate(network, cluster, &operands, is_max, job)?;
                drop(operands);
                this.store(tree, Cow::Owned(message), scaling, reach);
                scale = Some(scaling.twos);
            }
            twos += scale.unwrap_or(0.0);
        }
        let scalars = this.operands(network, tree, tree.len()).filter(|(_, scope)| scope.is_empty());
        let weight = scalars.map(|(view, _)| Weight::new(view.value(0), 0.0));
        let weight = weight.fold(network.constant.times(Weight::new(1.0, twos)), Weight::times);
        Ok((this, weight))
    }

    /// What is left over the kept variables, given the weight that `ascend` returned.
    pub fn remainder(&self, network: &Network, tree: &Tree, weight: Weight) -> Network {
        let own = tree.factors.at(tree.len()).iter().map(|&factor| factor as usize);
        let mut rest = network.only(own.filter(|&factor| !network.scope(factor).is_empty()));
        let twos: f64 = (0..rest.factors.len()).map(|factor| rest.table(factor).twos()).sum();
        rest.constant = weight.times(Weight::new(1.0, -twos));
        tree.clusters.iter().for_each(|cluster| rest.sizes[cluster[0] as usize] = 1);
        for child in tree.children(tree.len()).filter(|&child| !tree.separator(child).is_empty()) {
            let scaling = Scaling { twos: 0.0, reach: self.slots[child].reach.into() };
            rest.add(Table::scaled(self.values(child).to_vec(), scaling), tree.separator(child), NONE);
        }
        rest
    }

    /// Replaces a bucket's message by its separator's marginal over that message as it was before scaling.
    #[inline(always)]
    fn divide(&mut self, bucket: usize, marginal: &[f64]) {
        let slot @ Slot { at, cells, twos, .. } = self.slots[bucket];
        let values = if self.is_large(cells as usize) { &mut self.large[at][..] } else { &mut self.small[at..] };
        let (values, is_logs) = (&mut values[..marginal.len()], u32::from(slot.reach) > MOST_REACH);
        if slot.is_deep || is_logs {
            for (x, p) in values.iter_mut().zip(marginal) {
                let log =
                    if *p > 0.0 { p.ln() - twos * LN_2 - if is_logs { *x } else { x.ln() } } else { f64::NEG_INFINITY };
                *x = if slot.is_deep { log } else { log.exp() };
            }
        } else {
            // Shares too small to matter would be slow to work with.
            let factor = two_to(-twos as i32);
            update(values, marginal, |x, p| if p > 1e-300 { p / x * factor } else { 0.0 });
        }
        self.slots[bucket].reach = if slot.is_deep { MOST_REACH as u16 + 1 } else { 0 };
    }

    /// The way down, as far as the tree's targets, whose marginals it fills in. The total must be positive.
    pub fn descend(mut self, network: &Network, tree: &Tree, marginals: &mut Marginals, job: &Job) -> Result<(), Stop> {
        let mut wanted = Vec::with_capacity(tree.len());
        for bucket in 0..tree.len() {
            wanted.push(!tree.targets.at(bucket).is_empty() || tree.children(bucket).any(|child| wanted[child]));
        }
        tree.children(tree.len()).for_each(|root| self.divide(root, &[1.0]));
        let (mut room, mut multiplier, mut unchecked) = (Vec::new(), Multiplier::default(), 0);
        let scopes = marginals.scopes;
        for bucket in (0..tree.len()).rev().filter(|&bucket| wanted[bucket]) {
            let (cluster, targets) = (tree.clusters.at(bucket), tree.targets.at(bucket));
            let (children, size) = (|| tree.children(bucket).filter(|&child| wanted[child]), network.size(cluster[0]));
            pace(&mut unchecked, size * self.slots[bucket].cells as usize, job)?;
            let is_done = cluster.len() == 2
                && !self.slots[bucket].is_deep
                && targets.iter().all(|&target| scopes.at(target as usize).len() == 1)
                && children().all(|child| tree.separator(child).len() == 1)
                && with_vectors(
                    [size; 2],
                    &mut room,
                    #[inline(always)]
                    |vector, out| {
                        let Some((matrix, _)) = self.link(network, tree, bucket, vector) else { return false };
                        multiplier.product::<Sum>(
                            Matrix { by_rows: !matrix.by_rows, ..matrix },
                            self.values(bucket),
                            out,
                        );
                        update(out, vector, Sum::times);
                        targets.iter().for_each(|&target| marginals.set(target as usize, out));
                        for child in children() {
                            self.divide(child, out);
                        }
                        true
                    },
                );
            if is_done {
                continue;
            }
            // Many targets and children may share one scope.
            let own = targets.iter().map(|&target| scopes.at(target as usize));
            let mut shapes: SmallVec<[&[Var]; 4]> = children().map(|child| tree.separator(child)).chain(own).collect();
            shapes.sort_unstable();
            shapes.dedup();
            let mut sums: Vec<Vec<f64>> = shapes.iter().map(|scope| vec![0.0; network.cells(scope) as usize]).collect();
            {
                let operands = self.operands(network, tree, bucket).chain([(self.view(bucket), &cluster[1..])]);
                let operands: SmallVec<[Operand; 8]> = operands.collect();
                let mut into: SmallVec<[Target; 4]> =
                    sums.iter_mut().map(|sum| &mut sum[..]).zip(shapes.iter().copied()).collect();
                match self.slots[bucket].is_deep {
                    true => sweep::<SumOfLogs>(network, cluster, &operands, &mut into, job)?,
                    false => sweep::<Sum>(network, cluster, &operands, &mut into, job)?,
                }
            }
            let sum = |scope: &[Var]| &sums[shapes.partition_point(|shape| *shape < scope)];
            targets.iter().for_each(|&target| marginals.set(target as usize, sum(scopes.at(target as usize))));
            if self.is_large(self.slots[bucket].cells as usize) {
                self.large[self.slots[bucket].at] = Vec::new();
            }
            for child in children() {
                vectorised(
                    #[inline(always)]
                    || self.divide(child, sum(tree.separator(child))),
                );
            }
        }
        Ok(())
    }
}
