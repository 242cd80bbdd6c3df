//! Importance sampling from a relaxed elimination, in which a bucket that is too large is split
//! (Dechter and Rish, "Mini-buckets"). The proposal allows whatever the network does.

use super::kernel::{Operand, eliminate};
use super::walk::choose;
use super::{Job, Op, order};
use crate::base::budget::Stop;
use crate::numeric::random::Stream;
use crate::solver::infer::network::{Lists, NONE, Network, Scope, Var, union};
use crate::solver::infer::table::Table;

pub struct Proposal {
    /// The network with the messages as further factors.
    relaxed: Network,
    order: Vec<Var>,
    buckets: Vec<Vec<usize>>,
}

impl Proposal {
    pub fn new(network: &Network, job: &Job) -> Result<Proposal, Stop> {
        let order = order::find(network, &vec![Op::Sum; network.sizes.len()], &Lists::default(), job)?.vars;
        let most = ((job.budget.limits().memory / 80.0).min(1e7) / order.len() as f64).min(1e6);
        let mut ranks = vec![order.len(); network.sizes.len()];
        order.iter().enumerate().for_each(|(rank, &var)| ranks[var as usize] = rank);
        let bucket = |scope: &[Var]| scope.iter().fold(order.len(), |least, &var| least.min(ranks[var as usize]));
        let (mut relaxed, mut buckets) = (network.clone(), vec![Vec::new(); order.len() + 1]);
        network.scopes.iter().enumerate().for_each(|(factor, scope)| buckets[bucket(scope)].push(factor));
        for rank in 0..order.len() {
            job.budget.check()?;
            buckets[rank].sort_by_key(|&factor| std::cmp::Reverse(relaxed.scope(factor).len()));
            let mut groups: Vec<(Scope, Vec<usize>)> = Vec::new();
            for &factor in &buckets[rank] {
                let joined = |scope: &[Var]| union([scope, relaxed.scope(factor)]);
                match groups
                    .iter_mut()
                    .find(|group| relaxed.cells(&joined(&group.0)) <= most.max(relaxed.cells(&group.0)))
                {
                    Some((scope, members)) => {
                        *scope = joined(scope);
                        members.push(factor);
                    }
                    None => groups.push((joined(&[]), vec![factor])),
                }
            }
            for (mut cluster, members) in groups {
                cluster.sort_by_key(|&var| ranks[var as usize]);
                job.budget.afford(16.0 * relaxed.cells(&cluster[1..]))?;
                let operands: Vec<Operand> = members.iter().map(|&factor| relaxed.operand(factor)).collect();
                let (values, scaling, _) = eliminate(&relaxed, &cluster, &operands, false, job)?;
                buckets[bucket(&cluster[1..])].push(relaxed.factors.len());
                relaxed.add(Table::scaled(values, scaling), &cluster[1..], NONE);
            }
        }
        Ok(Proposal { relaxed, order, buckets })
    }

    /// Draws an assignment, and gives the log of its weight in `network` over its chance.
    pub fn draw(&self, network: &Network, world: &mut [u32], stream: &mut Stream) -> f64 {
        let (mut weights, mut log_chance) = (Vec::new(), 0.0);
        for (&var, bucket) in self.order.iter().zip(&self.buckets).rev() {
            let operands = bucket.iter().map(|&factor| self.relaxed.operand(factor));
            let are_logs = self.relaxed.weigh(var, operands, world, &mut weights);
            let (position, chance) = choose(&mut weights, are_logs, stream);
            if chance.is_nan() {
                return f64::NEG_INFINITY;
            }
            (world[var as usize], log_chance) = (position, log_chance + chance.ln());
        }
        network.weight(world).ln() - log_chance
    }
}
