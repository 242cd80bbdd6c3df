//! Multiplies tables over a cluster of variables, and adds or maximises the product into other tables.
//!
//! A large cluster is swept in blocks that stay in the first cache, with the widest vectors that the
//! processor has. Nothing is fused or reordered, so every processor and thread count gives the same bits.

use std::borrow::Cow;

use pulp::Arch;
use smallvec::{SmallVec, smallvec};

use super::Job;
use crate::budget::Stop;
use crate::engine::factor::network::{Network, Var};
use crate::engine::factor::table::{NOWHERE, Strides, View, advance, offsets};

pub type Operand<'a> = (View<'a>, &'a [Var]);
pub type Target<'a> = (&'a mut [f64], &'a [Var]);

/// The arithmetic of a sweep.
pub trait Ring {
    /// Whether the operands are logs.
    const LOGS: bool;
    const MAX: bool;
    const ONE: f64 = if Self::LOGS { 0.0 } else { 1.0 };
    const ZERO: f64 = if Self::LOGS { f64::NEG_INFINITY } else { 0.0 };
    /// A target's entries before anything is added.
    const EMPTY: f64 = if Self::MAX { Self::ZERO } else { 0.0 };

    #[inline(always)]
    fn times(a: f64, b: f64) -> f64 {
        if Self::LOGS { a + b } else { a * b }
    }

    /// What a whole product adds to a target.
    #[inline(always)]
    fn finish(product: f64) -> f64 {
        if Self::LOGS && !Self::MAX { product.exp() } else { product }
    }

    #[inline(always)]
    fn plus(a: f64, b: f64) -> f64 {
        match Self::MAX {
            true if a > b => a,
            true => b,
            false => a + b,
        }
    }
}

pub struct Arithmetic<const LOGS: bool, const MAX: bool>;

impl<const LOGS: bool, const MAX: bool> Ring for Arithmetic<LOGS, MAX> {
    const LOGS: bool = LOGS;
    const MAX: bool = MAX;
}

pub type Sum = Arithmetic<false, false>;
pub type Max = Arithmetic<false, true>;
/// Adds up the exponentials of sums of logs.
pub type SumOfLogs = Arithmetic<true, false>;
pub type MaxOfLogs = Arithmetic<true, true>;

/// The least number of cells that a block should have, and a cluster that threads should share.
const BLOCK: usize = 128;
const SHARED: usize = 1 << 22;

/// Sweeps `cluster`, whose first variable is the one being eliminated.
pub fn sweep<R: Ring>(
    network: &Network,
    cluster: &[Var],
    operands: &[Operand],
    targets: &mut [Target],
    job: &Job,
) -> Result<(), Stop> {
    let to_logs = |view: View| match view {
        View::Plain(values, _) if R::LOGS => (0..values.len()).map(|at| view.log(at)).collect(),
        _ => Vec::new(),
    };
    let logs: Vec<Vec<f64>> =
        if R::LOGS { operands.iter().map(|operand| to_logs(operand.0)).collect() } else { vec![] };
    let (mut dense, mut functions) = (SmallVec::<[_; 8]>::new(), SmallVec::<[Operand; 2]>::new());
    for (at, &(view, scope)) in operands.iter().enumerate() {
        match view {
            View::Plain(..) if R::LOGS => dense.push((&logs[at][..], scope)),
            View::Plain(values, _) | View::Logs(values) => dense.push((values, scope)),
            View::Function(..) => functions.push((view, scope)),
        }
    }
    if functions.is_empty() && network.cells(cluster) > 48.0 {
        by_blocks::<R>(network, cluster, &dense, targets, job)
    } else {
        by_cells::<R>(network, cluster, &dense, &mut functions, targets, job)
    }
}

/// The function with the most values. A sweep visits only the cells that it allows.
pub fn driver(operands: &[Operand]) -> Option<(usize, usize)> {
    let range = |(at, operand): (usize, &Operand)| match operand.0 {
        View::Function(_, range) => Some((at, range)),
        _ => None,
    };
    operands.iter().enumerate().filter_map(range).max_by_key(|found| found.1)
}

fn by_cells<R: Ring>(
    network: &Network,
    cluster: &[Var],
    dense: &[(&[f64], &[Var])],
    functions: &mut SmallVec<[Operand; 2]>,
    targets: &mut [Target],
    job: &Job,
) -> Result<(), Stop> {
    let (to, given, result): (&[u32], &[Var], _) = match driver(functions).map(|(at, _)| functions.remove(at)) {
        Some((View::Function(to, _), [given @ .., result])) => (to, given, Some(*result)),
        _ => (&[0], &[], None),
    };
    let vars: SmallVec<[Var; 8]> = cluster.iter().copied().filter(|&var| Some(var) != result).collect();
    let scopes = dense.iter().map(|operand| operand.1).chain(functions.iter().map(|operand| operand.1));
    let scopes = scopes.chain(targets.iter().map(|target| target.1)).chain([given]);
    let (count, first_target) = (dense.len() + functions.len() + targets.len() + 1, dense.len() + functions.len());
    // For each table: what its offset gains when an axis goes up, and then its stride in the result.
    let mut steps: SmallVec<[usize; 48]> = smallvec![0; count * (vars.len() + 1)];
    for (table, scope) in scopes.enumerate() {
        let mut wound = 0;
        for (axis, stride) in network.strides(scope, &vars).into_iter().enumerate().rev() {
            steps[axis * count + table] = stride.wrapping_sub(wound);
            wound += stride * (network.size(vars[axis]) - 1);
        }
        steps[vars.len() * count + table] = result.map_or(0, |result| network.strides(scope, &[result])[0]);
    }
    let (steps, by_result) = steps.split_at(vars.len() * count);
    let (mut positions, mut bases): (Strides, Strides) = (smallvec![0; vars.len()], smallvec![0; count]);
    let (positions, bases) = (&mut positions[..], &mut bases[..]);
    for turn in 1usize.. {
        let value = to[bases[count - 1]];
        let at = |table: usize| bases[table] + by_result[table] * value as usize;
        if value != NOWHERE && (dense.len()..).zip(&*functions).all(|(table, function)| function.0.allows(at(table))) {
            let entries = dense.iter().enumerate().map(|(table, operand)| operand.0[at(table)]);
            let product = R::finish(entries.fold(R::ONE, R::times));
            for (table, target) in (first_target..).zip(&mut *targets) {
                target.0[at(table)] = R::plus(target.0[at(table)], product);
            }
        }
        let Some(axis) = advance(positions, |axis| network.size(vars[axis])) else { break };
        bases.iter_mut().zip(&steps[axis * count..]).for_each(|(base, step)| *base = base.wrapping_add(*step));
        if turn % 65536 == 0 {
            job.budget.check()?;
        }
    }
    Ok(())
}

/// How a table lies over one block.
enum Access {
    Constant,
    Run,
    Scattered(Vec<usize>),
}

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
        operands: &[(Cow<[f64]>, Strides, Access)],
        (targets, skipped): (&mut [(&mut [f64], Strides, Access)], usize),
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
                        Access::Run => values.iter_mut().zip(&block).for_each(|(sum, &x)| *sum = R::plus(*sum, x)),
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
fn multiply<R: Ring>(operands: &[(Cow<[f64]>, Strides, Access)], bases: &[usize], block: &mut [f64]) -> bool {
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
        let (values, cells) = (&values[base..], block.iter_mut());
        match (access, is_first) {
            (Access::Constant, _) => continue,
            (Access::Run, true) => cells.zip(values).for_each(|(x, &own)| *x = R::times(constant, own)),
            (Access::Run, false) => cells.zip(values).for_each(|(x, &own)| *x = R::times(*x, own)),
            (Access::Scattered(at), true) => cells.zip(at).for_each(|(x, &at)| *x = R::times(constant, values[at])),
            (Access::Scattered(at), false) => cells.zip(at).for_each(|(x, &at)| *x = R::times(*x, values[at])),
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

fn by_blocks<R: Ring>(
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
            Arch::new().dispatch(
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
    Arch::new().dispatch(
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
