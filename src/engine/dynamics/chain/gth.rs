//! The elimination of Grassmann, Taksar and Heyman. It never subtracts, and so keeps tiny probabilities right.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::scaled::Scaled;
use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::Matrix;

/// With more states than this, finding an order may take a noticeable time.
const QUICKLY_ORDERED: usize = 5000;

/// The search for an order cannot be interrupted, so a long one has a thread that can be left to finish alone.
fn ordering(rates: &Arc<Matrix>, budget: &Budget) -> Result<Box<[u32]>, Stop> {
    let ((sender, receiver), shared) = (mpsc::channel(), rates.clone());
    let work = move || _ = sender.send(shared.ordering());
    if rates.rows() > QUICKLY_ORDERED && std::thread::Builder::new().spawn(work).is_ok() {
        loop {
            match receiver.recv_timeout(Duration::from_millis(50)) {
                Ok(order) => return Ok(order),
                Err(mpsc::RecvTimeoutError::Timeout) => budget.check()?,
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
            }
        }
    }
    Ok(rates.ordering())
}

/// A rough count of elimination's multiplications. The states that are equally many jumps from the first cut the
/// chain in two, and the widest such level ends up as a dense block.
pub fn expected_work(rates: &Matrix) -> f64 {
    let (mut is_seen, mut level, mut widest) = (vec![false; rates.rows()], vec![0], 1);
    is_seen[0] = true;
    while !level.is_empty() {
        let next = level.iter().flat_map(|&from| rates.row(from)).map(|entry| entry.0 as usize);
        level = next.filter(|&to| !std::mem::replace(&mut is_seen[to], true)).collect();
        widest = widest.max(level.len());
    }
    (widest as f64).powi(3) / 3.0 + rates.rows() as f64 * widest as f64 * 10.0
}

/// A chain with its states eliminated in turn.
pub struct Factors {
    turn_of: Vec<u32>,
    /// By turn: the rates to earlier states over their rates out, the rates to later ones, and the rate out.
    lower: Matrix,
    upper: Matrix,
    outflows: Vec<f64>,
    /// The multiplications that it took.
    pub work: f64,
}

/// The long-run weights of an irreducible chain, unless they take too much work or memory.
pub fn eliminated(rates: &Arc<Matrix>, most_work: f64, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
    Factors::of(rates, 0.0, most_work, budget)?.map_or(Ok(None), |factors| factors.weights(budget))
}

impl Factors {
    /// Every state is also left for good at the rate `leak`.
    pub fn of(rates: &Arc<Matrix>, leak: f64, most_work: f64, budget: &Budget) -> Result<Option<Factors>, Stop> {
        let (size, order) = (rates.rows(), ordering(rates, budget)?);
        let mut turn_of = vec![0u32; size];
        (0..).zip(&order).for_each(|(turn, &row)| turn_of[row as usize] = turn);
        let (mut lower, mut upper, mut outflows) = (Matrix::default(), Matrix::default(), Vec::<f64>::new());
        let (mut row, mut earlier, mut later) = (vec![0.0; size], BinaryHeap::new(), Vec::new());
        let (mut work, mut entries, mut leaks) = (0, 0, vec![leak; size]);
        for turn in 0..size as u32 {
            let mut source = (1.0, rates.row(order[turn as usize] as usize), Some(&turn_of));
            loop {
                let (factor, added, renumbered) = source;
                for &(column, rate) in added {
                    let column = renumbered.map_or(column, |turn_of| turn_of[column as usize]);
                    let entry = &mut row[column as usize];
                    if *entry == 0.0 {
                        *entry = f64::MIN_POSITIVE;
                        if column < turn { earlier.push(Reverse(column)) } else { later.push(column) }
                    }
                    *entry += factor * rate;
                }
                (work, entries) = (work + added.len() + 16, entries + 1);
                let Some(Reverse(column)) = earlier.pop() else { break };
                let factor = std::mem::take(&mut row[column as usize]) / outflows[column as usize];
                lower.push(column, factor);
                leaks[turn as usize] += factor * leaks[column as usize];
                source = (factor, upper.row(column as usize), None);
            }
            entries += later.len();
            for column in later.drain(..) {
                let rate = std::mem::take(&mut row[column as usize]);
                if column != turn {
                    upper.push(column, rate);
                }
            }
            lower.end_row();
            upper.end_row();
            outflows.push(upper.row(turn as usize).iter().map(|entry| entry.1).sum::<f64>() + leaks[turn as usize]);
            if work as f64 > most_work || budget.afford(32.0 * entries as f64).is_err() {
                return Ok(None);
            } else if turn % 32 == 0 {
                budget.check()?;
            }
        }
        Ok(Some(Factors { turn_of, lower, upper, outflows, work: work as f64 }))
    }

    pub fn entries(&self) -> usize {
        self.lower.entries() + self.upper.entries() + 4 * self.outflows.len()
    }

    /// The time spent in each state before the chain leaks, from this start, and times `scale`.
    pub fn solve(&self, start: &[f64], scale: f64, budget: &Budget) -> Result<Vec<f64>, Stop> {
        let mut times = vec![0.0; start.len()];
        self.turn_of.iter().zip(start).for_each(|(&turn, share)| times[turn as usize] = scale * share);
        for turn in 0..times.len() {
            budget.tick(turn)?;
            let own = times[turn] / self.outflows[turn];
            times[turn] = own;
            self.upper.row(turn).iter().for_each(|&(column, rate)| times[column as usize] += own * rate);
        }
        for turn in (0..times.len()).rev() {
            let own = times[turn];
            self.lower.row(turn).iter().for_each(|&(column, factor)| times[column as usize] += own * factor);
        }
        budget.check()?;
        Ok(self.turn_of.iter().map(|&turn| times[turn as usize]).collect())
    }

    fn weights(&self, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
        let (Factors { turn_of, lower, .. }, size) = (self, self.outflows.len());
        let mut weights: Vec<Option<Scaled>> = vec![None; size];
        weights[size - 1] = Some(Scaled::ONE);
        for turn in (0..size).rev() {
            budget.tick(turn)?;
            let Some(own) = weights[turn] else { return Ok(None) };
            for &(column, factor) in lower.row(turn) {
                let (weight, term) = (&mut weights[column as usize], own.times(factor.max(f64::MIN_POSITIVE)));
                *weight = Some(weight.map_or(term, |sum| sum.plus(term)));
            }
        }
        Ok(turn_of.iter().map(|&turn| weights[turn as usize].filter(|weight| weight.is_sound())).collect())
    }
}
