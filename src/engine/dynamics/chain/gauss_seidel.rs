//! Gauss-Seidel iteration with Anderson's acceleration, for a chain that is too dense to eliminate.
//!
//! Small changes do not show convergence: a part of the chain that is seldom left keeps the share that it started
//! with. So two iterates run from unrelated starts, and must come to agree in every state. Where they are slow
//! to, the small chain between such parts is solved exactly, as in Takahashi's aggregation.
//!
//! The parts come from the rates alone. Parts chosen from the iterates would make them agree, right or wrong.

use std::sync::Arc;

use super::classes::components;
use super::gth::eliminated;
use super::scaled::Scaled;
use crate::base::budget::{Budget, Stop};
use crate::numeric::anderson::Anderson;
use crate::numeric::random::{stream, uniform};
use crate::numeric::sparse::Matrix;

/// How closely the iterates must agree. Over a million states, they start about 1e-3 apart in each slow mode,
/// so this leaves an error of about 1e-9.
const AGREED: f64 = 1e-12;
/// Shares are kept above this, since arithmetic near underflow is slow.
const LEAST: f64 = 1e-290;
/// If the work runs out, states with this much of the probability may be left in doubt.
const MOST_IN_DOUBT: f64 = 1e-20;
/// The sweeps between two comparisons, and the most parts.
const ROUND: usize = 8;
const MOST_PARTS: usize = 1000;
/// An edge is weak if its rate is below one of these shares of its state's fastest. They are tried in turn.
const WEAK: [f64; 5] = [0.05, 5e-3, 5e-4, 1e-5, 1e-8];
/// Parts are sought once a round leaves this much of the gap between the iterates.
const SLOW: f64 = 0.8;

/// A state's share in each iterate.
type Pair = [f64; 2];

/// The long-run shares of an irreducible chain, and how much of the probability may be misplaced. It stops once
/// that is below `doubt`, or after passing over `most_work` edges.
pub fn iterated(rates: &Matrix, doubt: f64, most_work: f64, budget: &Budget) -> Result<Option<(Vec<f64>, f64)>, Stop> {
    let (entering, mut stream) = (Entering::new(rates, 0.0, budget)?, stream(0, 0));
    let mut shares: Vec<Pair> = (0..rates.rows()).map(|_| [(); 2].map(|()| uniform(&mut stream).powi(4))).collect();
    let (mut last_gap, mut in_doubt, mut histories) = (f64::INFINITY, 1.0, <[Anderson; 2]>::default());
    let (mut parts, mut work, sweep) = (None::<Parts>, 0, entering.sources.len() + 4 * shares.len());
    let mut before = Vec::new();
    while (work as f64) < most_work {
        if work > 0 {
            accelerate(&mut histories, &before, &mut shares);
        }
        before.clone_from(&shares);
        if let Some(parts) = parts.as_ref().filter(|parts| parts.count > 1) {
            aggregate(rates, parts, &mut shares, budget)?;
            work += 4 * sweep + parts.count.pow(3) / 8;
        }
        work += (ROUND + 4) * sweep;
        // Full steps alone could go round a cycle for ever.
        (1..=ROUND).try_for_each(|turn| entering.sweep(&mut shares, if turn < ROUND { 1.0 } else { 0.8 }, budget))?;
        let scales = [0, 1].map(|side| total(&shares, side).recip());
        shares.iter_mut().for_each(|pair| *pair = [pair[0] * scales[0], pair[1] * scales[1]]);
        let gap;
        (in_doubt, gap) = disagreement(&shares, &before);
        if in_doubt < doubt.max(LEAST / MOST_IN_DOUBT) {
            break;
        }
        if gap > SLOW * last_gap && parts.is_none() && parts.insert(Parts::of(rates, budget)?).count > 1 {
            histories = Default::default();
        }
        last_gap = gap;
    }
    let mean = shares.iter().map(|[a, b]| (a + b) / 2.0).collect();
    Ok((in_doubt < MOST_IN_DOUBT).then_some((mean, in_doubt + LEAST / MOST_IN_DOUBT)))
}

/// The probability in doubt where the iterates are apart, and the sum of their relative gaps there.
fn disagreement(shares: &[Pair], before: &[Pair]) -> (f64, f64) {
    let (mut in_doubt, mut gaps) = (0.0, 0.0);
    for (&[a, b], before) in shares.iter().zip(before) {
        // Aggregation can bring the iterates together before they have stopped moving.
        let gap = (a - b).abs().max((a - before[0]).abs());
        if gap > AGREED * a || gap.is_nan() {
            in_doubt += (a + gap).min(1e3 * gap);
            gaps += gap / (a + gap);
        }
    }
    (in_doubt, gaps)
}

/// Each iterate is extrapolated by itself. Changes are relative, so shares stay positive and small ones count.
fn accelerate(histories: &mut [Anderson; 2], before: &[Pair], shares: &mut [Pair]) {
    for (side, history) in histories.iter_mut().enumerate() {
        let change = |(now, before): (&Pair, &Pair)| 2.0 * (now[side] - before[side]) / (now[side] + before[side]);
        let changes = shares.iter().zip(before).map(|pairs| change(pairs) as f32).collect();
        for (pair, &correction) in shares.iter_mut().zip(history.correction(changes, 0.5)) {
            pair[side] *= (2.0 + f64::from(correction)) / (2.0 - f64::from(correction));
        }
    }
}

/// A sum by halves, whose rounding stays far below [`AGREED`].
fn total(shares: &[Pair], side: usize) -> f64 {
    match shares.split_at(shares.len() / 2) {
        (first, second) if shares.len() > 64 => total(first, side) + total(second, side),
        _ => shares.iter().map(|pair| pair[side]).sum(),
    }
}

/// The edges into each state, with their rates over that state's rate out.
pub struct Entering {
    pub outflows: Vec<f64>,
    starts: Vec<usize>,
    sources: Vec<u32>,
    factors: Vec<f64>,
}

impl Entering {
    /// Every state is also left for good at the rate `leak`.
    pub fn new(rates: &Matrix, leak: f64, budget: &Budget) -> Result<Entering, Stop> {
        let size = rates.rows();
        let outflow = |from: usize| leak + rates.row(from).iter().map(|entry| entry.1).sum::<f64>();
        let outflows: Vec<f64> = (0..size).map(outflow).collect();
        let mut starts = vec![0; size + 1];
        (0..size).flat_map(|from| rates.row(from)).for_each(|entry| starts[entry.0 as usize + 1] += 1);
        (0..size).for_each(|to| starts[to + 1] += starts[to]);
        let (mut sources, mut factors, mut next) = (vec![0; starts[size]], vec![0.0; starts[size]], starts.clone());
        for from in 0..size {
            budget.tick(from)?;
            for &(to, rate) in rates.row(from) {
                let at = &mut next[to as usize];
                (sources[*at], factors[*at]) = (from as u32, rate / outflows[to as usize]);
                *at += 1;
            }
        }
        Ok(Entering { outflows, starts, sources, factors })
    }

    /// A sweep for a chain that leaks, where each state also gains its `own`.
    pub fn relax(&self, shares: &mut [f64], own: &[f64], budget: &Budget) -> Result<(), Stop> {
        for (to, ends) in self.starts.windows(2).enumerate() {
            let edges = self.sources[ends[0]..ends[1]].iter().zip(&self.factors[ends[0]..ends[1]]);
            let sum = edges.fold(own[to], |sum, (&from, factor)| sum + factor * shares[from as usize]);
            shares[to] = if sum.abs() < 1e-304 { 0.0 } else { sum };
        }
        budget.check()
    }

    /// Nothing is subtracted, so the smallest share is as right as the largest.
    fn sweep(&self, shares: &mut [Pair], step: f64, budget: &Budget) -> Result<(), Stop> {
        for (to, ends) in self.starts.windows(2).enumerate() {
            budget.tick(to)?;
            let mut sum = [0.0; 2];
            for (&from, factor) in self.sources[ends[0]..ends[1]].iter().zip(&self.factors[ends[0]..ends[1]]) {
                let share = shares[from as usize];
                sum = [sum[0] + factor * share[0], sum[1] + factor * share[1]];
            }
            let mixed = |side: usize| (step * sum[side] + (1.0 - step) * shares[to][side]).max(LEAST);
            shares[to] = [mixed(0), mixed(1)];
        }
        budget.check()
    }
}

/// The sets of states that only weak edges leave, each with some of the states that lead to it.
struct Parts {
    count: usize,
    /// By state.
    numbers: Vec<usize>,
}

impl Parts {
    fn of(rates: &Matrix, budget: &Budget) -> Result<Parts, Stop> {
        let size = rates.rows();
        let fastest = |from: usize| rates.row(from).iter().fold(0.0, |most, edge| edge.1.max(most));
        let fastest: Vec<f64> = (0..size).map(fastest).collect();
        for weak in WEAK {
            let target = |from: usize, edge: &(u32, f64)| (edge.1 >= weak * fastest[from]).then_some(edge.0);
            let (mut count, mut numbers) = (0, vec![usize::MAX; size]);
            let number = |component: &[u32]| {
                let ends =
                    |&from: &u32| rates.row(from as usize).iter().filter_map(move |edge| target(from as usize, edge));
                let known = component.iter().flat_map(ends).map(|to| numbers[to as usize]).find(|&part| part < count);
                component.iter().for_each(|&member| numbers[member as usize] = known.unwrap_or(count));
                count += usize::from(known.is_none());
            };
            components(size, |from| rates.row(from), target, budget, number)?;
            if count <= MOST_PARTS {
                return Ok(Parts { count, numbers });
            }
        }
        Ok(Parts { count: 1, numbers: Vec::new() })
    }
}

/// Gives each part its share in the chain between the parts.
fn aggregate(rates: &Matrix, parts: &Parts, shares: &mut [Pair], budget: &Budget) -> Result<(), Stop> {
    let (count, parts) = (parts.count, &parts.numbers);
    for side in 0..2 {
        let (mut masses, mut flows) = (vec![0.0; count], vec![vec![0.0; count]; count]);
        parts.iter().zip(&*shares).for_each(|(&part, pair)| masses[part] += pair[side]);
        for (from, &part) in parts.iter().enumerate() {
            budget.tick(from)?;
            let share = shares[from][side] / masses[part];
            rates.row(from).iter().for_each(|&(to, rate)| flows[part][parts[to as usize]] += share * rate);
        }
        let mut between = Matrix::default();
        between.clear(count);
        for (from, row) in (0..).zip(flows) {
            let away = (0..).zip(row).filter(|&(to, rate)| to != from && rate > 0.0);
            away.for_each(|(to, rate)| between.push(to, rate));
            between.end_row();
        }
        let weights = eliminated(&Arc::new(between), f64::INFINITY, budget)?;
        let Some(weights) = weights.and_then(|weights| Scaled::with_total(weights, 1.0)) else { continue };
        let gains: Vec<f64> =
            weights.iter().zip(masses).map(|(weight, mass)| weight.over(Scaled::ONE) / mass).collect();
        parts.iter().zip(&mut *shares).for_each(|(&part, pair)| pair[side] = (pair[side] * gains[part]).max(LEAST));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::budget::Limits;

    /// Rings with chords, each joined to the next by one rate that may be tiny.
    fn rings(seed: u64) -> Matrix {
        let (mut stream, mut rates) = (stream(seed, 1), Matrix::default());
        let (count, length) = (1 + seed as u32 % 7, 5 + seed as u32 % 23);
        rates.clear((count * length) as usize);
        for state in 0..count * length {
            let (first, place) = (state - state % length, state % length);
            rates.push(first + (place + 1) % length, 0.1 + uniform(&mut stream));
            rates.push(first + (place + 3) % length, 10f64.powf(-3.0 * uniform(&mut stream)));
            if place == 0 && count > 1 {
                rates.push((first + length) % (count * length), 10f64.powf(-20.0 * uniform(&mut stream)));
            }
            rates.end_row();
        }
        rates
    }

    #[test]
    fn many_modes_of_several_speeds_are_all_found() {
        // Independent dials of three positions, each of which turns on at a rate of its position times its pace.
        let (paces, mut rates) = ([1e-9, 1e-9, 1e-9, 1e-4, 1e-4, 1.0, 1.0], Matrix::default());
        let position = |state: u32, dial: u32| state / 3u32.pow(dial) % 3;
        rates.clear(2187);
        for state in 0..2187 {
            for (dial, pace) in (0..).zip(paces) {
                let (own, unit) = (position(state, dial), 3u32.pow(dial));
                rates.push(state - own * unit + (own + 1) % 3 * unit, pace * f64::from(own + 1));
            }
            rates.end_row();
        }
        let (shares, _) = iterated(&rates, 0.0, 3e9, &Budget::start(&Limits::default())).unwrap().unwrap();
        for (state, share) in (0..).zip(shares) {
            let want: f64 = (0..7).map(|dial| 6.0 / 11.0 / f64::from(position(state, dial) + 1)).product();
            assert!((share / want - 1.0).abs() < 1e-8, "state {state}");
        }
    }

    #[test]
    fn slow_modes_get_the_shares_that_elimination_gives() {
        let budget = Budget::start(&Limits::default());
        for seed in 0..100 {
            let rates = Arc::new(rings(seed));
            let want = Scaled::with_total(eliminated(&rates, 3e9, &budget).unwrap().unwrap(), 1.0).unwrap();
            let (shares, _) = iterated(&rates, 0.0, 3e9, &budget).unwrap().unwrap();
            for (got, want) in shares.into_iter().zip(want) {
                assert!((got / want.over(Scaled::ONE) - 1.0).abs() < 1e-8, "seed {seed}");
            }
        }
    }
}
