//! Multiplies tables over a cluster of variables, and adds or maximises the product into other tables.

use smallvec::{SmallVec, smallvec};

use super::Job;
use super::blocks::by_blocks;
use crate::base::budget::Stop;
use crate::base::simd::vectorised;
use crate::solver::infer::network::{Network, Var};
use crate::solver::infer::table::{MOST_REACH, NOWHERE, Scaling, Strides, View, advance};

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
type MaxOfLogs = Arithmetic<true, true>;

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

/// Eliminates a cluster's first variable from a product. Also gives the operands' reach.
pub fn eliminate(
    network: &Network,
    cluster: &[Var],
    operands: &[Operand],
    is_max: bool,
    job: &Job,
) -> Result<(Vec<f64>, Scaling, u32), Stop> {
    let reach = operands.iter().fold(0, |reach: u32, operand| reach.saturating_add(operand.0.reach()));
    let (rest, cells) = (&cluster[1..], network.cells(&cluster[1..]) as usize);
    let mut sums = vec![0.0; cells];
    if reach <= MOST_REACH {
        match is_max {
            true => sweep::<Max>(network, cluster, operands, &mut [(&mut sums, rest)], job)?,
            false => sweep::<Sum>(network, cluster, operands, &mut [(&mut sums, rest)], job)?,
        }
        let scaling = rescale(&mut sums);
        return Ok((sums, scaling, reach));
    }
    let mut logs = vec![f64::NEG_INFINITY; cells];
    sweep::<MaxOfLogs>(network, cluster, operands, &mut [(&mut logs, rest)], job)?;
    if !is_max {
        // Each sum is taken relative to its greatest term.
        logs.iter_mut().filter(|top| top.is_finite()).for_each(|top| *top = -*top);
        let shifted = [operands, &[(View::Logs(&logs), rest)]].concat();
        sweep::<SumOfLogs>(network, cluster, &shifted, &mut [(&mut sums, rest)], job)?;
        logs.iter_mut().zip(sums).filter(|(top, _)| top.is_finite()).for_each(|(top, sum)| *top = sum.ln() - *top);
    }
    let scaling = Scaling::of_logs(&mut logs);
    Ok((logs, scaling, reach))
}

/// Combines each entry with the one beside it in `others`. A plain loop is vectorised in every kind of build.
#[inline(always)]
pub fn update<T: Copy>(entries: &mut [f64], others: &[T], combine: impl Fn(f64, T) -> f64) {
    let others = &others[..entries.len()];
    for at in 0..entries.len() {
        entries[at] = combine(entries[at], others[at]);
    }
}

pub fn rescale(values: &mut [f64]) -> Scaling {
    vectorised(
        #[inline(always)]
        || Scaling::of_plain(values),
    )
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
