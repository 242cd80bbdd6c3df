//! Lists the assignments with positive weight, by backtracking with propagation. It branches on the
//! variable with the fewest values for its failures (Boussemart and others, "Boosting systematic search").

use super::propagate::Propagator;
use crate::base::budget::{Budget, Stop};
use crate::solver::infer::network::{Network, Var};

/// How many open variables are compared at a branching.
const COMPARED: usize = 1000;

pub struct Search<'a> {
    pub network: &'a Network,
    /// If there are any, one assignment is listed for each of theirs.
    pub distinct: Option<&'a [Var]>,
    /// The most work, as the propagator counts it.
    pub limit: f64,
    /// Whether only the whole list is of use, so that it may give up once that is plainly out of reach.
    pub whole: bool,
}

#[derive(PartialEq)]
pub enum Ended {
    Complete,
    /// The visitor had enough.
    Early,
    OutOfWork,
}

struct Choice {
    var: Var,
    value: u32,
    mark: usize,
    /// Where the first open variable was in the order.
    from: usize,
    /// The share of the search that lies in its other branch.
    share: f64,
}

impl Search<'_> {
    /// `visit` returns whether to go on.
    pub fn run(&self, budget: &Budget, mut visit: impl FnMut(&[u32]) -> Result<bool, Stop>) -> Result<Ended, Stop> {
        let (network, mut propagator) = (self.network, Propagator::new(self.network));
        let mut is_first = vec![self.distinct.is_none(); network.sizes.len()];
        self.distinct.into_iter().flatten().for_each(|&var| is_first[var as usize] = true);
        let mut order: Vec<Var> = network.open().collect();
        order.sort_by_key(|&var| !is_first[var as usize]);
        let firsts = order.partition_point(|&var| is_first[var as usize]);
        let (mut world, mut choices) = (vec![0; network.sizes.len()], Vec::<Choice>::new());
        let (mut from, mut share, mut done) = (0, 1.0, 0.0);
        for turn in 0usize.. {
            budget.tick(turn)?;
            let work = propagator.work as f64 / self.limit;
            if work > 1.0 || (self.whole && work > 0.003 && done < work * 1e-5) {
                return Ok(Ended::OutOfWork);
            }
            if propagator.settle(budget)? {
                let Propagator { domains, failures, work, .. } = &mut propagator;
                let is_open = |var: &Var| domains.counts[*var as usize] > 1;
                from += order[from..].iter().position(is_open).unwrap_or(order.len() - from);
                let rivals = &order[from..if from < firsts { firsts } else { order.len() }.min(from + COMPARED)];
                let odds = |a: Var, b: Var| u64::from(domains.counts[a as usize]) * u64::from(failures[b as usize]);
                *work += 20 + rivals.len() as u64;
                if let Some(var) = rivals.iter().copied().filter(is_open).min_by(|&a, &b| odds(a, b).cmp(&odds(b, a))) {
                    let (value, own) = (domains.first(var), share / f64::from(domains.counts[var as usize]));
                    choices.push(Choice { var, value, mark: domains.mark(), from, share: share - own });
                    share = own;
                    domains.decide(var, value, true);
                    propagator.wake(var);
                    continue;
                }
                order.iter().for_each(|&var| world[var as usize] = domains.first(var));
                *work += (2 * order.len() + 4 * network.factors.len()) as u64;
                if !visit(&world)? {
                    return Ok(Ended::Early);
                }
                while let Some(choice) = choices.pop_if(|choice| choice.from >= firsts) {
                    share += choice.share;
                }
            }
            done += share;
            let Some(choice) = choices.pop() else { break };
            (from, share) = (choice.from, choice.share);
            propagator.domains.undo(choice.mark);
            propagator.domains.decide(choice.var, choice.value, false);
            propagator.wake(choice.var);
        }
        Ok(Ended::Complete)
    }
}
