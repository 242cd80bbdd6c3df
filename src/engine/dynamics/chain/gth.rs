//! The elimination of Grassmann, Taksar and Heyman. It never subtracts, and so keeps tiny probabilities right.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::scaled::Scaled;
use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::Matrix;

/// The most multiplications.
const MOST_WORK: usize = 1_500_000_000;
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

/// The long-run weights of an irreducible chain, unless they take too much work or memory.
pub fn eliminated(rates: &Arc<Matrix>, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
    let (size, order) = (rates.rows(), ordering(rates, budget)?);
    let mut turn_of = vec![0u32; size];
    (0..).zip(&order).for_each(|(turn, &row)| turn_of[row as usize] = turn);
    // For each state in turn: its rates to earlier ones over their rates out, and its rates to later ones.
    let (mut lower, mut upper, mut outflows) = (Matrix::default(), Matrix::default(), Vec::<f64>::new());
    let (mut row, mut earlier, mut later) = (vec![0.0; size], BinaryHeap::new(), Vec::new());
    let (mut work, mut entries) = (0, 0);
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
        outflows.push(upper.row(turn as usize).iter().map(|entry| entry.1).sum());
        if work > MOST_WORK || budget.afford(32.0 * entries as f64).is_err() {
            return Ok(None);
        } else if turn % 32 == 0 {
            budget.check()?;
        }
    }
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
