//! Sweeps a large cluster in blocks that stay in the first cache, with the widest vectors that the processor
//! has. Nothing is fused or reordered, so every processor and thread count gives the same bits.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::Job;
use super::kernel::{Ring, Target, update};
use crate::base::budget::Stop;
use crate::base::simd::vectorised;
use crate::solver::infer::network::{Network, Var};
use crate::solver::infer::table::{Strides, advance, offsets};

/// The least number of cells that a block should have, and a cluster that threads should share.
const BLOCK: usize = 128;
const SHARED: usize = 1 << 22;

/// How a table lies over one block.
enum Access {
    Constant,
    Run,
    Scattered(Vec<usize>),
}

/// A table's entries, with its strides over the blocks and how it lies in one.
type Laid<T> = (T, Strides, Access);

/// A cluster as an outer loop over blocks.
struct Blocks<'a> {
    network: &'a Network,
    outer: SmallVec<[Var; 8]>,
    inner: &'a [Var],
    length: usize,
    count: usize,
}

impl Blocks<'_> {
    fn access(&self, scope: &[Var]) -> Access {
        match self.inner.iter().any(|var| scope.contains(var)) {
            false => Access::Constant,
            true if scope.ends_with(self.inner) => Access::Run,
            true => Access::Scattered(self.network.spread(scope, self.inner)),
        }
    }

    /// A scope in which a small table lies in runs, if a copy in that shape would pay.
    fn widened(&self, scope: &[Var]) -> Option<Vec<Var>> {
        let outer = self.outer.iter().filter(|var| scope.contains(var));
        let wide: Vec<Var> = outer.chain(self.inner).copied().collect();
        let is_scattered = !scope.ends_with(self.inner) && self.inner.iter().any(|var| scope.contains(var));
        let most = (self.length * self.count / 4).min(1 << 16);
        (is_scattered && self.network.cells(&wide) <= most as f64).then_some(wide)
    }

    /// Runs the blocks in a range. A target's first entry is at offset `skipped`.
    #[inline(always)]
    fn run<R: Ring>(
        &self,
        blocks: std::ops::Range<usize>,
        operands: &[Laid<Cow<[f64]>>],
        (targets, skipped): (&mut [Laid<&mut [f64]>], usize),
        job: &Job,
    ) -> Result<(), Stop> {
        let (mut positions, mut rest) = (vec![0; self.outer.len()], blocks.start);
        for (position, &var) in positions.iter_mut().zip(&self.outer).rev() {
            (*position, rest) = (rest % self.network.size(var), rest / self.network.size(var));
        }
        let strides: Vec<Strides> =
            operands.iter().map(|table| &table.1).chain(targets.iter().map(|table| &table.1)).cloned().collect();
        let base = |strides: &Strides| positions.iter().zip(strides).map(|(at, stride)| at * stride).sum::<usize>();
        let mut bases: Vec<usize> = strides.iter().map(base).collect();
        let mut steps = vec![0; bases.len() * self.outer.len()];
        for (table, strides) in strides.iter().enumerate() {
            let mut wound = 0;
            for (axis, stride) in strides.iter().enumerate().rev() {
                steps[axis * bases.len() + table] = stride.wrapping_sub(wound);
                wound += stride * (self.network.size(self.outer[axis]) - 1);
            }
        }
        let (mut block, every) = (vec![0.0; self.length], ((1 << 18) / self.length).next_power_of_two());
        for turn in blocks {
            if multiply::<R>(operands, &bases, &mut block) {
                for ((values, _, access), base) in targets.iter_mut().zip(&bases[operands.len()..]) {
                    let values = &mut values[base - skipped..];
                    match access {
                        Access::Constant => values[0] = R::plus(values[0], total::<R>(&block)),
                        Access::Run => update(&mut values[..block.len()], &block, R::plus),
                        Access::Scattered(offsets) => {
                            offsets.iter().zip(&block).for_each(|(&at, &x)| values[at] = R::plus(values[at], x))
                        }
                    }
                }
            }
            let Some(axis) = advance(&mut positions, |axis| self.network.size(self.outer[axis])) else { break };
            let steps = &steps[axis * bases.len()..];
            bases.iter_mut().zip(steps).for_each(|(base, step)| *base = base.wrapping_add(*step));
            if (turn + 1) & (every - 1) == 0 {
                job.budget.check()?;
            }
        }
        Ok(())
    }
}

/// Fills a block with the operands' product. Returns false if one of them is zero throughout it.
#[inline(always)]
fn multiply<R: Ring>(operands: &[Laid<Cow<[f64]>>], bases: &[usize], block: &mut [f64]) -> bool {
    let mut constant = R::ONE;
    for ((values, _, access), &base) in operands.iter().zip(bases) {
        if let Access::Constant = access {
            constant = R::times(constant, values[base]);
        }
    }
    if constant == R::ZERO {
        return false;
    }
    let mut is_first = true;
    for ((values, _, access), &base) in operands.iter().zip(bases) {
        let values = &values[base..];
        match (access, is_first) {
            (Access::Constant, _) => continue,
            (Access::Run, true) => update(block, values, |_, own| R::times(constant, own)),
            (Access::Run, false) => update(block, values, R::times),
            (Access::Scattered(at), true) => update(block, at, |_, at| R::times(constant, values[at])),
            (Access::Scattered(at), false) => update(block, at, |x, at| R::times(x, values[at])),
        }
        is_first = false;
    }
    if is_first {
        block.fill(constant);
    }
    block.iter_mut().for_each(|x| *x = R::finish(*x));
    true
}

#[inline(always)]
fn total<R: Ring>(values: &[f64]) -> f64 {
    let (mut lanes, (chunks, rest)) = ([R::EMPTY; 8], values.as_chunks::<8>());
    for chunk in chunks {
        lanes = std::array::from_fn(|lane| R::plus(lanes[lane], chunk[lane]));
    }
    lanes.iter().chain(rest).copied().fold(R::EMPTY, R::plus)
}

pub fn by_blocks<R: Ring>(
    network: &Network,
    cluster: &[Var],
    dense: &[(&[f64], &[Var])],
    targets: &mut [Target],
    job: &Job,
) -> Result<(), Stop> {
    let cells = network.cells(cluster) as usize;
    let (mut split, mut length) = (cluster.len(), 1);
    while split > 0 && (length < 16 || (split > 1 && length < BLOCK && length * length < cells)) {
        split -= 1;
        length *= network.size(cluster[split]);
    }
    // The eliminated variable goes round last, so that a message's block is finished in one visit.
    let mut outer: SmallVec<[Var; 8]> = cluster[..split].into();
    outer.rotate_left(split.min(1));
    let blocks = Blocks { network, outer, inner: &cluster[split..], length, count: cells / length };
    let lay = |scope: &[Var]| (network.strides(scope, &blocks.outer), blocks.access(scope));
    let operands = dense.iter().map(|&(values, scope)| {
        let wide = blocks.widened(scope);
        let copy = wide.as_ref().map(|wide| network.spread(scope, wide).into_iter().map(|at| values[at]).collect());
        let (strides, access) = lay(wide.as_deref().unwrap_or(scope));
        (copy.map_or(Cow::Borrowed(values), Cow::Owned), strides, access)
    });
    let operands: Vec<_> = operands.collect();
    if let [(values, scope)] = targets
        && job.threads > 1
        && cells >= SHARED
        && split > 0
        && **scope == cluster[1..]
    {
        let (size, share) = (network.size(cluster[0]), (values.len() / length).div_ceil(job.threads));
        let run = |(at, values): (usize, &mut [f64])| {
            let (range, (strides, access)) =
                (at * share * size..(at * share + values.len() / length) * size, lay(scope));
            let targets = (&mut [(values, strides, access)][..], at * share * length);
            vectorised(
                #[inline(always)]
                || blocks.run::<R>(range, &operands, targets, job),
            )
        };
        return super::each_at_once(values.chunks_mut(share * length).enumerate(), run);
    }
    let widen = |wide: Vec<Var>| (vec![R::EMPTY; network.cells(&wide) as usize], wide);
    let mut copies: Vec<_> = targets.iter().map(|target| blocks.widened(target.1).map(widen)).collect();
    let laid = targets.iter_mut().zip(&mut copies).map(|((values, scope), copy)| {
        let (values, scope) = copy.as_mut().map_or((&mut **values, *scope), |copy| (&mut copy.0[..], &copy.1[..]));
        let (strides, access) = lay(scope);
        (values, strides, access)
    });
    let mut laid: Vec<_> = laid.collect();
    vectorised(
        #[inline(always)]
        || blocks.run::<R>(0..blocks.count, &operands, (&mut laid, 0), job),
    )?;
    drop(laid);
    for ((values, scope), (copy, wide)) in targets.iter_mut().zip(copies).filter_map(|(own, copy)| Some((own, copy?))) {
        let axes = wide.iter().map(|&var| network.size(var)).zip(network.strides(scope, &wide));
        offsets(axes).into_iter().zip(copy).for_each(|(at, x)| values[at] = R::plus(values[at], x));
    }
    Ok(())
}
