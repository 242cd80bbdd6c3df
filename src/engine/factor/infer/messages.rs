//! Passes messages up a bucket tree for the total or the greatest weight, and down it for marginals.

use std::f64::consts::LN_2;

use pulp::Arch;
use smallvec::SmallVec;

use super::kernel::{Max, MaxOfLogs, Operand, Sum, SumOfLogs, Target, sweep};
use super::tree::Tree;
use super::{Job, Marginals, matrix};
use crate::budget::Stop;
use crate::engine::factor::network::{NONE, Network, Var};
use crate::engine::factor::table::{MOST_REACH, Scaling, Table, View, Weight, two_to};

/// A message of more cells has an allocation of its own, which is freed when it has been used.
const LARGE: usize = 4096;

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

#[derive(Default)]
pub struct Messages {
    slots: Vec<Slot>,
    small: Vec<f64>,
    large: Vec<Vec<f64>>,
}

/// The one matrix of a bucket whose other operands are vectors, and whether the bucket's variable picks its row.
type Link<'a> = (&'a [f64], bool);

impl Messages {
    #[inline]
    fn values(&self, bucket: usize) -> &[f64] {
        let Slot { at, cells, .. } = self.slots[bucket];
        if cells as usize > LARGE { &self.large[at] } else { &self.small[at..at + cells as usize] }
    }

    #[inline]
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

    /// If a bucket is a plain step along a chain, gives its matrix, and leaves the product of its
    /// vectors in `vector`. Also gives the reach of all of them.
    #[inline(always)]
    fn link<'a>(
        &'a self,
        network: &'a Network,
        tree: &'a Tree,
        bucket: usize,
        vector: &mut Vec<f64>,
    ) -> Option<(Link<'a>, u32)> {
        let &[var, _] = tree.clusters.at(bucket) else { return None };
        vector.resize(network.size(var), 1.0);
        let (mut link, mut total, mut is_first) = (None, 0, true);
        let mut take = |view: View<'a>, scope: &[Var]| {
            let View::Plain(values, reach) = view else { return None };
            total += reach;
            match scope {
                [_] if std::mem::take(&mut is_first) => vector.iter_mut().zip(values).for_each(|(x, own)| *x = *own),
                [_] => vector.iter_mut().zip(values).for_each(|(x, own)| *x *= own),
                _ if link.replace((values, scope[0] == var)).is_some() => return None,
                _ => {}
            }
            (total <= MOST_REACH).then_some(())
        };
        for &factor in tree.factors.at(bucket) {
            take(network.table(factor as usize).view(), network.scope(factor as usize))?;
        }
        for child in tree.children(bucket) {
            take(self.view(child), tree.separator(child))?;
        }
        if is_first {
            vector.fill(1.0);
        }
        Some((link?, total))
    }

    /// The way up. Unless `keeps`, only the messages that no bucket takes are left. The weight is that
    /// of everything that was eliminated whole, and of every scale.
    pub fn ascend(network: &Network, tree: &Tree, keeps: bool, job: &Job) -> Result<(Messages, Weight), Stop> {
        let mut this = Messages { slots: Vec::with_capacity(tree.len()), ..Messages::default() };
        this.small.reserve(if keeps { (tree.cells as usize).min(tree.len() * LARGE) } else { 0 });
        let (mut vector, mut out, arch) = (Vec::new(), Vec::new(), Arch::new());
        let mut twos: f64 = network.factors.iter().map(|factor| network.tables[factor.table as usize].twos()).sum();
        let mut unchecked = 0;
        for bucket in 0..tree.len() {
            let (cells, is_max) = (network.cells(tree.separator(bucket)) as usize, bucket >= tree.first_max);
            let (scaling, reach) = match this.link(network, tree, bucket, &mut vector) {
                Some(((matrix, by_rows), reach)) => {
                    out.resize(cells, 0.0);
                    match is_max {
                        true => matrix::product::<Max>(matrix, by_rows, &vector, &mut out, arch),
                        false => matrix::product::<Sum>(matrix, by_rows, &vector, &mut out, arch),
                    }
                    (Scaling::of_plain(&mut out), reach)
                }
                None => {
                    let operands: SmallVec<[Operand; 8]> = this.operands(network, tree, bucket).collect();
                    eliminate(network, tree.clusters.at(bucket), &operands, is_max, &mut out, job)?
                }
            };
            for child in tree.children(bucket).filter(|_| !keeps) {
                match this.slots[child] {
                    Slot { at, cells, .. } if cells as usize > LARGE => this.large[at] = Vec::new(),
                    Slot { at, cells, .. } if at + cells as usize == this.small.len() => this.small.truncate(at),
                    _ => {}
                }
            }
            let at = if cells > LARGE { this.large.len() } else { this.small.len() };
            if cells > LARGE {
                this.large.push(std::mem::take(&mut out))
            } else {
                this.small.extend_from_slice(&out)
            }
            let (cells, is_deep) = (cells as u32, reach > MOST_REACH / 2);
            this.slots.push(Slot { at, twos: scaling.twos, cells, reach: scaling.reach as u16, is_deep });
            twos += scaling.twos;
            unchecked += 256 + cells as usize * vector.len().max(4);
            if unchecked > 1 << 20 {
                unchecked = 0;
                job.budget.check()?;
            }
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
        let values =
            if cells as usize > LARGE { &mut self.large[at][..] } else { &mut self.small[at..][..cells as usize] };
        let (pairs, is_logs) = (values.iter_mut().zip(marginal), u32::from(slot.reach) > MOST_REACH);
        if slot.is_deep {
            let log = |x: f64| if is_logs { x } else { x.ln() } + twos * LN_2;
            pairs.for_each(|(x, &p)| *x = if p > 0.0 { p.ln() - log(*x) } else { f64::NEG_INFINITY });
        } else if is_logs {
            pairs.for_each(|(x, &p)| *x = if p > 0.0 { p * (-*x - twos * LN_2).exp() } else { 0.0 });
        } else {
            // Shares too small to matter would be slow to work with.
            pairs.for_each(|(x, &p)| *x = if p > 1e-300 { p * two_to(-twos as i32) / *x } else { 0.0 });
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
        let (mut vector, mut out, arch) = (Vec::new(), Vec::new(), Arch::new());
        let (scopes, mut unchecked) = (marginals.scopes, 0);
        for bucket in (0..tree.len()).rev().filter(|&bucket| wanted[bucket]) {
            let (cluster, targets) = (tree.clusters.at(bucket), tree.targets.at(bucket));
            let children = || tree.children(bucket).filter(|&child| wanted[child]);
            let own = || {
                let targets = targets.iter().map(|&target| scopes.at(target as usize));
                children().map(|child| tree.separator(child)).chain(targets)
            };
            unchecked += 256 + self.slots[bucket].cells as usize * vector.len().max(4);
            if unchecked > 1 << 20 {
                unchecked = 0;
                job.budget.check()?;
            }
            if !self.slots[bucket].is_deep
                && own().all(|scope| scope.len() == 1)
                && let Some(((matrix, by_rows), _)) = self.link(network, tree, bucket, &mut vector)
            {
                out.resize(vector.len(), 0.0);
                matrix::product::<Sum>(matrix, !by_rows, self.values(bucket), &mut out, arch);
                out.iter_mut().zip(&vector).for_each(|(x, own)| *x *= own);
                targets.iter().for_each(|&target| marginals.set(target as usize, &out));
                children().for_each(|child| self.divide(child, &out));
                continue;
            }
            // Many targets and children may share one scope.
            let mut shapes: SmallVec<[&[Var]; 4]> = own().collect();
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
            if self.slots[bucket].cells as usize > LARGE {
                self.large[self.slots[bucket].at] = Vec::new();
            }
            for child in children() {
                arch.dispatch(
                    #[inline(always)]
                    || self.divide(child, sum(tree.separator(child))),
                );
            }
        }
        Ok(())
    }
}

/// Eliminates a cluster's first variable from a product, into `out`. Also gives the operands' reach.
pub fn eliminate(
    network: &Network,
    cluster: &[Var],
    operands: &[Operand],
    is_max: bool,
    out: &mut Vec<f64>,
    job: &Job,
) -> Result<(Scaling, u32), Stop> {
    let reach = operands.iter().fold(0, |reach: u32, operand| reach.saturating_add(operand.0.reach()));
    let (rest, cells) = (&cluster[1..], network.cells(&cluster[1..]) as usize);
    if reach <= MOST_REACH {
        out.clear();
        if cells > LARGE {
            *out = vec![0.0; cells]
        } else {
            out.resize(cells, 0.0)
        }
        match is_max {
            true => sweep::<Max>(network, cluster, operands, &mut [(out, rest)], job)?,
            false => sweep::<Sum>(network, cluster, operands, &mut [(out, rest)], job)?,
        }
        let scaling = Arch::new().dispatch(
            #[inline(always)]
            || Scaling::of_plain(out),
        );
        return Ok((scaling, reach));
    }
    *out = vec![f64::NEG_INFINITY; cells];
    sweep::<MaxOfLogs>(network, cluster, operands, &mut [(out, rest)], job)?;
    if !is_max {
        out.iter_mut().filter(|top| top.is_finite()).for_each(|top| *top = -*top);
        let (mut sums, mut shifted) = (vec![0.0; cells], operands.to_vec());
        shifted.push((View::Logs(out), rest));
        sweep::<SumOfLogs>(network, cluster, &shifted, &mut [(&mut sums, rest)], job)?;
        out.iter_mut().zip(sums).filter(|(top, _)| top.is_finite()).for_each(|(top, sum)| *top = sum.ln() - *top);
    }
    Ok((Scaling::of_logs(out), reach))
}
