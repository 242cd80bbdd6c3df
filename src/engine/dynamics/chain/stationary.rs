//! The long-run law of a chain: by detailed balance where that holds, else by the elimination of Grassmann,
//! Taksar and Heyman, which never subtracts and so keeps tiny probabilities right, else by Gauss-Seidel.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::super::system::Halt;
use super::Chain;
use crate::answer::Guarantee;
use crate::budget::{Budget, Stop};
use crate::engine::equations::sparse::Matrix;
use crate::engine::marking::Marking;

/// The most multiplications for elimination, and for iteration.
const MOST_WORK: usize = 1_500_000_000;

pub struct Law {
    /// By marking.
    pub shares: Vec<f64>,
    /// The markings whose shares are above 0, even if too small for a float.
    pub support: Vec<Marking>,
    pub guarantee: Guarantee,
    pub method: &'static str,
}

impl Chain<'_> {
    /// There is none if the chain is too large.
    pub fn stationary(&mut self) -> Result<Option<Law>, Halt> {
        self.explore(self.limit())?;
        if !self.is_complete() {
            return Ok(None);
        }
        let (size, budget) = (self.markings.len(), self.budget);
        let mut law = Law {
            shares: vec![0.0; size],
            support: Vec::new(),
            guarantee: Guarantee::Exact,
            method: "detailed balance",
        };
        let mut place = vec![0; size];
        for (members, weight) in self.classes()? {
            (0..).zip(&members).for_each(|(at, &member)| place[member as usize] = at);
            let rates = self.rates(&members, &place);
            let shares = if let Some(shares) = balanced(&rates) {
                shares
            } else if let Some(shares) = eliminated(&rates, budget)? {
                law.method = "sparse elimination";
                shares
            } else {
                let Some(shares) = iterated(&rates, budget)? else { return Ok(None) };
                (law.guarantee, law.method) = (Guarantee::Numeric, "Gauss-Seidel iteration");
                shares
            };
            let total: f64 = shares.iter().sum();
            members
                .iter()
                .zip(shares)
                .for_each(|(&member, share)| law.shares[member as usize] = weight * share / total);
            law.support.extend(members);
        }
        Ok(Some(law))
    }

    /// The closed classes that the starts lead to, with their weights. No start may lead to two.
    fn classes(&mut self) -> Result<Vec<(Vec<Marking>, f64)>, Halt> {
        let size = self.markings.len();
        let mut graph = DiGraph::<(), ()>::with_capacity(size, self.edges.len());
        (0..size).for_each(|_| _ = graph.add_node(()));
        for from in 0..size {
            self.edges(from).iter().for_each(|edge| _ = graph.add_edge(NodeIndex::new(from), edge.to.into(), ()));
        }
        self.budget.check()?;
        // By marking: the first and the last class that it may end in.
        let (mut fates, mut classes) = (vec![(usize::MAX, 0); size], Vec::new());
        for component in kosaraju_scc(&graph) {
            let next =
                component.iter().flat_map(|member| self.edges(member.index())).map(|edge| fates[edge.to as usize]);
            let mut fate = next.fold((usize::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
            if fate.0 == usize::MAX {
                let mut members: Vec<Marking> = component.iter().map(|member| member.index() as Marking).collect();
                members.sort_unstable();
                fate = (classes.len(), classes.len());
                classes.push((members, 0.0));
            }
            component.iter().for_each(|member| fates[member.index()] = fate);
        }
        for (start, weight) in self.starts.clone() {
            let (first, last) = fates[start as usize];
            if first != last {
                let (one, other) = (self.describe(classes[first].0[0])?, self.describe(classes[last].0[0])?);
                return Err(Halt::Stuck(vec![format!(
                    "There is no unique steady state: the model can reach {one}, or else {other}, and neither leads to the other."
                )]));
            }
            classes[first].1 += weight;
        }
        Ok(classes)
    }

    /// The total rate from each member of a closed class to each other, in the order of their places.
    fn rates(&self, members: &[Marking], place: &[u32]) -> Matrix {
        let (mut rates, mut row) = (Matrix::default(), Vec::new());
        rates.clear(members.len());
        for &member in members {
            let away = self.edges(member as usize).iter().filter(|edge| edge.to != member);
            row.clear();
            row.extend(away.map(|edge| (place[edge.to as usize], edge.rate)));
            row.sort_by_key(|entry| entry.0);
            for run in row.chunk_by(|a, b| a.0 == b.0) {
                rates.push(run[0].0, run.iter().map(|entry| entry.1).sum());
            }
            rates.end_row();
        }
        rates
    }
}

/// A positive number, as a float near 1 and a power of 2^256.
#[derive(Clone, Copy)]
struct Scaled(f64, i64);

impl Scaled {
    const STEP: f64 = 1.157_920_892_373_162e77;

    fn times(self, factor: f64) -> Scaled {
        let Scaled(mut near, mut power) = Scaled(self.0 * factor, self.1);
        while near.is_normal() && !(1.0 / Scaled::STEP..Scaled::STEP).contains(&near) {
            (near, power) =
                if near > 1.0 { (near / Scaled::STEP, power + 1) } else { (near * Scaled::STEP, power - 1) };
        }
        Scaled(near, power)
    }

    fn over(self, other: Scaled) -> f64 {
        let half = Scaled::STEP.sqrt().powi((self.1 - other.1).clamp(-7, 7) as i32);
        self.0 / other.0 * half * half
    }

    fn plus(self, other: Scaled) -> Scaled {
        let (large, small) = if self.over(other) >= 1.0 { (self, other) } else { (other, self) };
        large.times(1.0 + small.over(large))
    }

    /// As shares of the largest.
    fn floats(all: &[Scaled]) -> Option<Vec<f64>> {
        let largest = all.iter().copied().reduce(|a, b| if b.over(a) > 1.0 { b } else { a })?;
        all.iter().map(|x| Some(x.over(largest)).filter(|x| x.is_finite())).collect()
    }
}

/// The law of a reversible chain: along every edge, as much flows one way as the other.
fn balanced(rates: &Matrix) -> Option<Vec<f64>> {
    let (mut weights, mut reached) = (vec![None; rates.rows()], vec![0]);
    weights[0] = Some(Scaled(1.0, 0));
    for turn in 0..rates.rows() {
        let from = reached[turn];
        for &(to, rate) in rates.row(from) {
            let row = rates.row(to as usize);
            let back = row[row.binary_search_by_key(&(from as u32), |entry| entry.0).ok()?].1;
            let weight = weights[from]?.times(rate / back);
            match weights[to as usize] {
                Some(known) if (weight.over(known) - 1.0).abs() < 1e-13 => {}
                Some(_) => return None,
                None => {
                    weights[to as usize] = Some(weight);
                    reached.push(to as usize);
                }
            }
        }
    }
    Scaled::floats(&weights.into_iter().collect::<Option<Vec<_>>>()?)
}

fn eliminated(rates: &Matrix, budget: &Budget) -> Result<Option<Vec<f64>>, Stop> {
    let (size, order) = (rates.rows(), rates.ordering());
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
    weights[size - 1] = Some(Scaled(1.0, 0));
    for turn in (0..size).rev() {
        budget.tick(turn)?;
        let Some(own) = weights[turn] else { return Ok(None) };
        for &(column, factor) in lower.row(turn) {
            let (weight, term) = (&mut weights[column as usize], own.times(factor.max(1e-230)));
            *weight = Some(weight.map_or(term, |sum| sum.plus(term)));
        }
    }
    let weights: Option<Vec<Scaled>> = turn_of.iter().map(|&turn| weights[turn as usize]).collect();
    Ok(weights.and_then(|weights| Scaled::floats(&weights)))
}

fn iterated(rates: &Matrix, budget: &Budget) -> Result<Option<Vec<f64>>, Stop> {
    let size = rates.rows();
    let outflows: Vec<f64> = (0..size).map(|from| rates.row(from).iter().map(|entry| entry.1).sum()).collect();
    let (mut shares, mut inflows) = (vec![1.0 / size as f64; size], vec![0.0; size]);
    let cost = (0..size).map(|from| rates.row(from).len()).sum::<usize>();
    let mut last = f64::NAN;
    for sweep in 0..MOST_WORK / cost {
        budget.check()?;
        if sweep % 16 == 0 {
            inflows.fill(0.0);
            for (from, share) in shares.iter().enumerate() {
                rates.row(from).iter().for_each(|&(to, rate)| inflows[to as usize] += share * rate);
            }
        }
        let mut change = 0.0;
        for (from, share) in shares.iter_mut().enumerate() {
            // A full step could go round a cycle for ever.
            let step = 0.9 * ((inflows[from] / outflows[from]).max(0.0) - *share);
            rates.row(from).iter().for_each(|&(to, rate)| inflows[to as usize] += step * rate);
            (*share, change) = (*share + step, change + step.abs());
        }
        if sweep % 16 == 0 {
            // What is left to change, if it goes on shrinking as it has.
            let change = change / shares.iter().sum::<f64>();
            if change < 1e-15 || (change < 1e-12 && change < last && 16.0 * change / (1.0 - change / last) < 1e-11) {
                return Ok(Some(shares));
            }
            last = change;
        }
    }
    Ok(None)
}
