//! The bucket tree of an order (Dechter, "Bucket elimination"). It is the paper's execution graph after
//! aggregation: each bucket is a subsystem, and hands its marginal to its parent by Rules 1 and 2.

use smallvec::SmallVec;

use super::kernel::{self, Operand};
use super::{Job, Op};
use crate::base::budget::Stop;
use crate::solver::infer::network::{Lists, NONE, Network, Var};

#[derive(Default)]
pub struct Tree {
    /// For each bucket, its own variable and then those of its message, in the order of elimination.
    pub clusters: Lists,
    /// By bucket. One more list holds what no bucket takes.
    pub factors: Lists,
    pub targets: Lists,
    /// By bucket, and one more for the messages that no bucket takes: the last child.
    last_child: Vec<u32>,
    earlier_sibling: Vec<u32>,
    /// The buckets from here on maximise.
    pub first_max: usize,
    /// Roughly the multiplications of one pass.
    pub work: f64,
    /// The way down stops at this bucket.
    pub keeps_from: usize,
    /// The cells of the messages that it needs, of the largest message, and of the most that are needed at once.
    pub cells: f64,
    pub widest: f64,
    pub peak: f64,
}

impl Tree {
    pub fn new(network: &Network, order: &[Var], ops: &[Op], targets: &Lists, job: &Job) -> Result<Tree, Stop> {
        let count = order.len();
        let mut ranks = vec![count as u32; network.sizes.len()];
        (0..).zip(order).for_each(|(rank, &var)| ranks[var as usize] = rank);
        let bucket = |scope: &[Var]| scope.iter().fold(count as u32, |least, &var| least.min(ranks[var as usize]));
        let sorted = |scopes: &Lists| {
            let buckets: Vec<u32> = scopes.iter().map(bucket).collect();
            Lists::grouped(count + 1, (0..buckets.len()).map(|at| (buckets[at], at as u32)))
        };
        let mut tree = Tree {
            factors: sorted(&network.scopes),
            targets: sorted(targets),
            last_child: vec![NONE; count + 1],
            earlier_sibling: Vec::with_capacity(count),
            first_max: order.iter().rposition(|&var| ops[var as usize] == Op::Sum).map_or(0, |last| last + 1),
            ..Tree::default()
        };
        tree.keeps_from = if tree.first_max < count { tree.first_max } else { 0 };
        tree.clusters.reserve(count, 2 * count);
        let (mut cluster, mut live) = (Vec::new(), 0.0);
        for (at, &var) in order.iter().enumerate() {
            job.budget.tick(at)?;
            cluster.clear();
            cluster.push(var);
            let (mut operands, mut freed) = (tree.factors.at(at).len(), 0.0);
            tree.factors.at(at).iter().for_each(|&factor| join(&mut cluster, network.scope(factor as usize)));
            tree.targets.at(at).iter().for_each(|&target| join(&mut cluster, targets.at(target as usize)));
            for child in tree.children(at) {
                join(&mut cluster, tree.separator(child));
                (operands, freed) = (operands + 1, freed + network.cells(tree.separator(child)));
            }
            let cells = network.cells(&cluster[1..]);
            let mut work = cells * network.size(var) as f64 * operands.max(1) as f64;
            if cluster.len() > 2 {
                cluster[1..].sort_unstable_by_key(|&var| (ranks[var as usize], var));
                let own: SmallVec<[Operand; 4]> =
                    tree.factors.at(at).iter().map(|&factor| network.operand(factor as usize)).collect();
                work *= kernel::driver(&own).map_or(1.0, |(_, range)| 8.0 / range as f64);
            }
            let parent = cluster.get(1).map_or(count, |&next| ranks[next as usize] as usize);
            tree.earlier_sibling.push(std::mem::replace(&mut tree.last_child[parent], at as u32));
            tree.clusters.push(&cluster);
            tree.work += work + cells;
            tree.cells += if parent >= tree.keeps_from { cells } else { 0.0 };
            if cells > tree.widest {
                tree.widest = cells;
            }
            if live + cells > tree.peak {
                tree.peak = live + cells;
            }
            live += cells - freed;
        }
        Ok(tree)
    }

    pub fn len(&self) -> usize {
        self.clusters.len()
    }

    /// The scope of a bucket's message.
    #[inline]
    pub fn separator(&self, bucket: usize) -> &[Var] {
        &self.clusters.at(bucket)[1..]
    }

    #[inline]
    pub fn children(&self, bucket: usize) -> impl Iterator<Item = usize> + Clone {
        let some = |child: u32| (child != NONE).then_some(child as usize);
        std::iter::successors(some(self.last_child[bucket]), move |&child| some(self.earlier_sibling[child]))
    }
}

#[inline(always)]
fn join(cluster: &mut Vec<Var>, scope: &[Var]) {
    for var in scope {
        if cluster.iter().all(|own| own != var) {
            cluster.push(*var);
        }
    }
}
