//! The elimination of Grassmann, Taksar and Heyman. It never subtracts, and so keeps tiny probabilities right.

use std::sync::Arc;

use super::fronts::{DENSE, Front, Fronts};
use super::scaled::Scaled;
use crate::base::budget::{Budget, Stop};
use crate::numeric::dense::{add_product, add_to};
use crate::numeric::sparse::Matrix;

/// How many states are eliminated before the rest of their front is brought up to date.
const PANEL: usize = 32;
/// A smaller rate may have lost terms to underflow.
const TINY: f64 = 1e-280;

/// A rough count of elimination's work. The states that are equally many jumps from the first cut the
/// chain in two, and the widest such level ends up as a dense block.
pub fn expected_work(rates: &Matrix) -> f64 {
    let (mut is_seen, mut level, mut widest) = (vec![false; rates.rows()], vec![0], 1);
    is_seen[0] = true;
    while !level.is_empty() {
        let next = level.iter().flat_map(|&from| rates.row(from)).map(|entry| entry.0 as usize);
        level = next.filter(|&to| !std::mem::replace(&mut is_seen[to], true)).collect();
        widest = widest.max(level.len());
    }
    (widest as f64).powi(3) / DENSE + rates.rows() as f64 * widest as f64 * 3.0
}

/// A chain with its states eliminated in turn.
pub struct Factors {
    fronts: Fronts,
    /// For each state, over the later members of its front: their rates into it, and its chances of going to them.
    inflows: Vec<f64>,
    chances: Vec<f64>,
    /// By turn.
    outflows: Vec<f64>,
    leaks: Vec<f64>,
}

/// The long-run weights of an irreducible chain, unless they take too much work or memory.
pub fn eliminated(rates: &Arc<Matrix>, most_work: f64, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
    Factors::of(rates, 0.0, most_work, budget)?.map_or(Ok(None), |factors| factors.weights(budget))
}

impl Factors {
    /// Every state is also left for good at the rate `leak`.
    pub fn of(rates: &Arc<Matrix>, leak: f64, most_work: f64, budget: &Budget) -> Result<Option<Factors>, Stop> {
        let Some(fronts) = Fronts::of(rates, most_work, budget)? else { return Ok(None) };
        // Only a chain that leaks is solved forward.
        let (size, forward) = (rates.rows(), if leak > 0.0 { fronts.entries } else { 0 });
        if budget.afford(8.0 * (fronts.entries + forward + 3 * fronts.widest.pow(2)) as f64).is_err() {
            return Ok(None);
        }
        let (inflows, chances) = (Vec::with_capacity(fronts.entries), Vec::with_capacity(forward));
        let mut factors = Factors { fronts, inflows, chances, outflows: Vec::new(), leaks: vec![leak; size] };
        let (mut remainders, mut place, mut block) = (Vec::new(), vec![0; size], Vec::new());
        for number in 0..factors.fronts.all.len() {
            let front = &factors.fronts.all[number];
            let (width, pivots) = (factors.fronts.members(front).len(), front.pivots.len());
            factors.assemble(front, &mut block, &mut remainders, &mut place);
            for first in (0..pivots).step_by(PANEL) {
                if width > PANEL { budget.check() } else { budget.tick(number) }?;
                factors.eliminate(number, &mut block, first..pivots.min(first + PANEL));
            }
            let mut remainder = Vec::with_capacity((width - pivots).pow(2));
            block.chunks_exact(width).skip(pivots).for_each(|row| remainder.extend_from_slice(&row[pivots..]));
            remainders.push(remainder);
        }
        Ok(Some(factors))
    }

    /// Fills a block with the rates between a front's members.
    fn assemble(&self, front: &Front, block: &mut Vec<f64>, remainders: &mut [Vec<f64>], place: &mut [usize]) {
        let members = self.fronts.members(front);
        members.iter().enumerate().for_each(|(at, &member)| place[member as usize] = at);
        block.clear();
        block.resize(members.len().pow(2), 0.0);
        for &(from, to, rate) in self.fronts.edges(front.pivots.clone()) {
            block[place[from as usize] * members.len() + place[to as usize]] += rate;
        }
        for &child in &front.children {
            let own = self.fronts.remainder(&self.fronts.all[child as usize]);
            let places: Vec<usize> = own.iter().map(|&member| place[member as usize]).collect();
            for (&from, rates) in places.iter().zip(std::mem::take(&mut remainders[child as usize]).chunks(own.len())) {
                let row = &mut block[from * members.len()..];
                places.iter().zip(rates).for_each(|(&to, rate)| row[to] += rate);
            }
        }
    }

    /// Eliminates some of a front's pivots from its block. The diagonal is never read.
    fn eliminate(&mut self, front: usize, block: &mut [f64], panel: std::ops::Range<usize>) {
        let members = self.fronts.members(&self.fronts.all[front]);
        let width = members.len();
        let mut columns = vec![0.0; panel.len() * width];
        for (from, row) in block.chunks_exact(width).enumerate().skip(panel.start) {
            row[panel.clone()].iter().enumerate().for_each(|(at, &rate)| columns[at * width + from] = rate);
        }
        let (rows, rest) = block[panel.start * width..].split_at_mut(panel.len() * width);
        for (at, pivot) in panel.clone().enumerate() {
            let (earlier_rows, row) = rows.split_at_mut(at * width);
            let (earlier_columns, column) = columns.split_at_mut(at * width);
            let (row, column) = (&mut row[pivot + 1..width], &mut column[pivot + 1..width]);
            for (chances, inflows) in earlier_rows.chunks_exact(width).zip(earlier_columns.chunks_exact(width)) {
                add_to(row, inflows[pivot], &chances[pivot + 1..]);
                add_to(column, chances[pivot], &inflows[pivot + 1..]);
            }
            let leak = self.leaks[members[pivot] as usize];
            let outflow = (row.iter().sum::<f64>() + leak).max(f64::MIN_POSITIVE);
            row.iter_mut().for_each(|rate| *rate /= outflow);
            if leak > 0.0 {
                let later = members[pivot + 1..].iter().zip(&*column);
                later.for_each(|(&from, rate)| self.leaks[from as usize] += rate * (leak / outflow));
                self.chances.extend_from_slice(row);
            }
            self.inflows.extend_from_slice(column);
            self.outflows.push(outflow);
        }
        add_product(rest, &columns, rows, width, panel.end);
    }

    pub fn work(&self) -> f64 {
        self.fronts.work
    }

    pub fn entries(&self) -> usize {
        2 * self.fronts.entries + 4 * self.outflows.len()
    }

    /// The time spent in each state before the chain leaks, from this start, and times `scale`.
    pub fn solve(&self, start: &[f64], scale: f64, budget: &Budget) -> Result<Vec<f64>, Stop> {
        let (fronts, mut times) = (&self.fronts, vec![0.0; start.len()]);
        fronts.turn_of.iter().zip(start).for_each(|(&turn, share)| times[turn as usize] = scale * share);
        let later = |front| (1..).map(move |at| &fronts.members(front)[at..]);
        let mut chances = &self.chances[..];
        for (turn, later) in fronts.all.iter().flat_map(|front| front.pivots.clone().zip(later(front))) {
            budget.tick(turn)?;
            let own = times[turn];
            later.iter().zip(chances).for_each(|(&to, chance)| times[to as usize] += own * chance);
            chances = &chances[later.len()..];
        }
        let mut end = self.inflows.len();
        for front in fronts.all.iter().rev() {
            for (at, turn) in front.pivots.clone().enumerate().rev() {
                let later = &fronts.members(front)[at + 1..];
                end -= later.len();
                let inflow = later.iter().zip(&self.inflows[end..]).map(|(&from, rate)| times[from as usize] * rate);
                times[turn] = (times[turn] + inflow.sum::<f64>()) / self.outflows[turn];
            }
        }
        budget.check()?;
        Ok(fronts.turn_of.iter().map(|&turn| times[turn as usize]).collect())
    }

    /// There are none if underflow has cut the chain in two.
    fn weights(&self, budget: &Budget) -> Result<Option<Vec<Scaled>>, Stop> {
        let (fronts, size) = (&self.fronts, self.outflows.len());
        let (mut weights, mut end, mut heaviest) = (vec![Scaled::ONE; size], self.inflows.len(), Scaled::ONE);
        for front in fronts.all.iter().rev() {
            for (at, turn) in front.pivots.clone().enumerate().rev().filter(|pivot| pivot.1 + 1 < size) {
                budget.tick(turn)?;
                let later = &fronts.members(front)[at + 1..];
                end -= later.len();
                let terms = later.iter().zip(&self.inflows[end..]).map(|(&from, &rate)| (weights[from as usize], rate));
                let Some(inflow) = Scaled::dot(terms) else { return Ok(None) };
                let weight = inflow.times(self.outflows[turn].recip());
                // Its weight is then only known to be at least this, which will do if the others are nothing beside it.
                if !weight.is_sound() || (self.outflows[turn] < TINY && weight.over(heaviest) < 1e100) {
                    return Ok(None);
                }
                (weights[turn], heaviest) = (weight, if weight.over(heaviest) > 1.0 { weight } else { heaviest });
            }
        }
        Ok(Some(fronts.turn_of.iter().map(|&turn| weights[turn as usize]).collect()))
    }
}
