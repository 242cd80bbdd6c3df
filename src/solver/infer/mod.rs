//! Inference on a [`Network`], which knows nothing of the model that it came from.

mod blocks;
pub mod bound;
mod chain;
mod exact;
pub mod free;
pub mod gibbs;
pub mod importance;
pub mod innovation;
mod kernel;
mod matrix;
mod messages;
pub mod narrow;
pub mod network;
mod order;
mod propagate;
pub mod search;
pub mod table;
#[cfg(test)]
mod tests;
pub mod tree;
mod walk;

use std::sync::Mutex;

pub use exact::{Demand, Method, Sampler, Solver, marginalise};
use rustc_hash::FxHashMap;

use crate::base::budget::{Budget, Stop};
use crate::base::error::Error;
use network::{Lists, Network};

/// What becomes of a variable. Those that are summed go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Op {
    Sum,
    /// A function of the maximised ones. It is maximised with them, unless it is an innovation.
    Follow,
    Max,
    Keep,
}

/// Why there is no result.
pub enum Halt {
    Error(Error),
    /// It is proved that nothing has any weight.
    Impossible,
    /// Exact inference is out of reach, for this reason.
    Wide(String),
}

pub type Outcome<T> = Result<T, Halt>;

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Halt {
        Halt::Error(error.into())
    }
}

/// What one run works with.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub budget: &'a Budget,
    pub threads: usize,
    pub orders: &'a Orders,
    /// Whether a density counts at an observed value that is also a point mass.
    pub keeps_densities: bool,
}

/// The orders that were found for a plan, by the hash of their graph. A later run need not search again.
#[derive(Default)]
pub struct Orders(Mutex<FxHashMap<u64, order::Order>>);

impl Orders {
    const MOST: usize = 64;

    fn recall(&self, key: u64) -> Option<order::Order> {
        self.0.lock().ok()?.get(&key).cloned()
    }

    fn keep(&self, key: u64, order: &order::Order) {
        let Ok(mut orders) = self.0.lock() else { return };
        if orders.len() == Orders::MOST {
            orders.clear();
        }
        orders.insert(key, order.clone());
    }
}

/// The distribution of each of some scopes.
pub struct Marginals<'a> {
    scopes: &'a Lists,
    starts: Vec<usize>,
    values: Vec<f64>,
}

impl<'a> Marginals<'a> {
    fn new(network: &Network, scopes: &'a Lists) -> Marginals<'a> {
        let mut starts = Vec::with_capacity(scopes.len() + 1);
        starts.push(0);
        scopes.iter().for_each(|scope| starts.push(starts[starts.len() - 1] + network.cells(scope) as usize));
        Marginals { scopes, values: vec![0.0; starts[scopes.len()]], starts }
    }

    pub fn at(&self, target: usize) -> &[f64] {
        if self.scopes.at(target).is_empty() {
            &[1.0]
        } else {
            &self.values[self.starts[target]..self.starts[target + 1]]
        }
    }

    #[inline]
    fn set(&mut self, target: usize, shares: &[f64]) {
        let total: f64 = shares.iter().sum();
        self.values[self.starts[target]..].iter_mut().zip(shares).for_each(|(own, share)| *own = share / total);
    }
}

/// Does each piece of work on a thread of its own.
fn each_at_once<T: Send>(
    pieces: impl Iterator<Item = T>,
    work: impl Fn(T) -> Result<(), Stop> + Sync,
) -> Result<(), Stop> {
    let (pieces, stop) = (Mutex::new(pieces.collect::<Vec<T>>()), Mutex::new(Ok(())));
    let drain = || {
        while let Some(piece) = pieces.lock().ok().and_then(|mut pieces| pieces.pop()) {
            if let (Err(own), Ok(mut stop)) = (work(piece), stop.lock()) {
                *stop = Err(own);
            }
        }
    };
    std::thread::scope(|scope| {
        // If the system has no thread to give, this one does the work.
        let helpers = pieces.lock().map_or(0, |pieces| pieces.len().saturating_sub(1));
        (0..helpers).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, drain)));
        drain();
    });
    stop.into_inner().unwrap_or(Ok(()))
}
