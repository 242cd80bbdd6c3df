//! The expected time in each state before a chain is absorbed.
//!
//! Restarting it whenever it is absorbed makes it irreducible, and the times are in proportion to that chain's law.

use std::sync::Arc;

use super::classes::components;
use super::scaled::Scaled;
use super::{Chain, Law};
use crate::answer::Guarantee;
use crate::base::budget::Stop;
use crate::numeric::sparse::Matrix;
use crate::simulate::marking::Marking;

/// Both lists are by marking, and in the unit of the start's weights.
pub struct Sojourns {
    /// The expected time before absorption. It is 0 where the chain is absorbed.
    pub times: Vec<f64>,
    /// The chance of being absorbed there.
    pub ends: Vec<f64>,
    /// How much of the total time may be misplaced, as a share of it, besides a small part of each time.
    pub missed: f64,
    pub guarantee: Guarantee,
    pub method: &'static str,
}

impl Chain<'_> {
    /// The chain is absorbed in the markings that `absorbs` picks, and on entering a closed class of the others.
    /// A marking that has not been left is such a class. There are none if the chain is too large to solve.
    pub fn sojourns(
        &self,
        start: &[(Marking, f64)],
        absorbs: impl Fn(Marking) -> bool,
    ) -> Result<Option<Sojourns>, Stop> {
        let is_final = self.finals(absorbs)?;
        // Place 0 stands for absorption, and the chain restarts from it.
        let (mut members, mut place) = (Vec::new(), vec![0u32; is_final.len()]);
        let (mut rates, mut row) = (Matrix::default(), start.to_vec());
        loop {
            self.budget.tick(rates.rows())?;
            row.retain(|entry| entry.1 > 0.0);
            for (to, _) in &mut row {
                if !is_final[*to as usize] && place[*to as usize] == 0 {
                    members.push(*to);
                    place[*to as usize] = members.len() as u32;
                }
                *to = place[*to as usize];
            }
            super::stationary::add_row(&mut rates, &mut row);
            let Some(&next) = members.get(rates.rows() - 1) else { break };
            row.extend(self.edges(next as usize).iter().map(|edge| (edge.to, edge.rate)));
        }
        rates.columns = rates.rows();
        let mut law = Law::empty();
        let Some(weights) = law.solve(Arc::new(rates), self.budget)? else { return Ok(None) };
        let (mut times, mut ends) = (vec![0.0; place.len()], vec![0.0; place.len()]);
        start.iter().filter(|entry| is_final[entry.0 as usize]).for_each(|&(to, weight)| ends[to as usize] += weight);
        for (&member, weight) in members.iter().zip(&weights[1..]) {
            times[member as usize] = weight.over(weights[0]);
            for edge in self.edges(member as usize).iter().filter(|edge| is_final[edge.to as usize]) {
                ends[edge.to as usize] += Scaled::times(*weight, edge.rate).over(weights[0]);
            }
        }
        Ok(Some(Sojourns { times, ends, missed: law.missed, guarantee: law.guarantee, method: law.method }))
    }

    /// By marking: whether it absorbs, or is in a closed class.
    fn finals(&self, absorbs: impl Fn(Marking) -> bool) -> Result<Vec<bool>, Stop> {
        let edges = |from: usize| if absorbs(from as Marking) { &[] } else { self.edges(from) };
        let (mut is_final, mut is_done) = (vec![false; self.markings.len()], vec![false; self.markings.len()]);
        let visit = |component: &[u32]| {
            let is_left = component.iter().flat_map(|&from| edges(from as usize)).any(|edge| is_done[edge.to as usize]);
            for &member in component {
                (is_final[member as usize], is_done[member as usize]) = (!is_left, true);
            }
        };
        components(self.markings.len(), edges, |_, edge| Some(edge.to), self.budget, visit)?;
        Ok(is_final)
    }
}
