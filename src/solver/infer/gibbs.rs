//! Gibbs sampling (Geman and Geman). Zeros can trap a chain, so the variables that have any are first
//! summed out where that is cheap, and drawn exactly after each sweep.

use super::importance::Proposal;
use super::messages::Messages;
use super::tree::Tree;
use super::walk::{Walk, choose, greatest};
use super::{Halt, Job, Op, Outcome, order};
use crate::base::budget::Stop;
use crate::numeric::chains::Chains;
use crate::numeric::random::{self, Stream};
use crate::solver::infer::network::{Lists, Network, Scope, Var, union};

/// The most cells of one variable's conditional that are worked out in advance, and of all of them.
const MOST_CELLS: [f64; 2] = [1024.0, 4e6];

/// A variable with its neighbours, and where its conditional's running sums start, if they are stored.
struct Site {
    var: Var,
    near: Scope,
    start: Option<usize>,
}

pub struct Gibbs<'a> {
    whole: &'a Network,
    tree: Tree,
    messages: Messages,
    /// What the chains run on.
    rest: Network,
    mentions: Lists,
    sites: Vec<Site>,
    sums: Vec<f64>,
    /// Where zeros remain, a way to find assignments to start from.
    starts: Option<Proposal>,
}

impl<'a> Gibbs<'a> {
    pub fn new(whole: &'a Network, job: &Job) -> Outcome<Gibbs<'a>> {
        let (mut ops, none) = (vec![Op::Keep; whole.sizes.len()], Lists::default());
        whole.strict().flat_map(|factor| whole.scope(factor)).for_each(|&var| ops[var as usize] = Op::Sum);
        let order = order::find(whole, &ops, &none, job)?;
        let mut tree = Tree::new(whole, if order.widest < 1e5 { &order.vars } else { &[] }, &ops, &none, job)?;
        if tree.cells > MOST_CELLS[1] {
            tree = Tree::new(whole, &[], &ops, &none, job)?;
        }
        let (messages, weight) = Messages::ascend(whole, &tree, tree.len(), true, job)?;
        if weight.is_zero() {
            return Err(Halt::Impossible);
        }
        let rest = messages.remainder(whole, &tree, weight);
        let starts = rest.has_zeros().then(|| Proposal::new(&rest, job)).transpose()?;
        let (mentions, sites, sums) = (rest.mentions(0..rest.factors.len()), Vec::new(), Vec::new());
        let mut this = Gibbs { whole, tree, messages, rest, mentions, sites, sums, starts };
        let (mut world, mut weights) = (vec![0; ops.len()], Vec::new());
        for var in this.rest.open() {
            job.budget.tick(var as usize)?;
            let mut near = union(this.mentions.at(var as usize).iter().map(|&factor| this.rest.scope(factor as usize)));
            let cells = this.rest.cells(&near);
            near.retain(|other| *other != var);
            let start = (cells <= MOST_CELLS[0] && this.sums.len() as f64 <= MOST_CELLS[1]).then_some(this.sums.len());
            for row in 0..start.map_or(0, |_| this.rest.cells(&near) as usize) {
                this.rest.assign(&near, row, &mut world);
                if this.weigh(var, &world, &mut weights) {
                    let top = weights[greatest(&weights)];
                    weights.iter_mut().for_each(|log| *log = (*log - top).exp());
                }
                let (total, mut sum) = (weights.iter().sum::<f64>(), 0.0);
                this.sums.extend(weights.iter().map(|weight| {
                    sum += weight;
                    sum / total
                }));
            }
            this.sites.push(Site { var, near, start });
        }
        Ok(this)
    }

    /// Whether zeros remain, so that a chain may not reach every assignment.
    pub fn may_be_trapped(&self) -> bool {
        self.starts.is_some()
    }

    fn weigh(&self, var: Var, world: &[u32], weights: &mut Vec<f64>) -> bool {
        let operands = self.mentions.at(var as usize).iter().map(|&factor| self.rest.operand(factor as usize));
        self.rest.weigh(var, operands, world, weights)
    }

    /// A random assignment with positive weight.
    pub fn start(&self, stream: &mut Stream, job: &Job) -> Outcome<Vec<u32>> {
        let mut world: Vec<u32> =
            self.rest.sizes.iter().map(|&size| (random::uniform(stream) * f64::from(size)) as u32).collect();
        let Some(starts) = &self.starts else { return Ok(world) };
        for _ in 0..10_000 {
            job.budget.check()?;
            if starts.draw(&self.rest, &mut world, stream).is_finite() {
                return Ok(world);
            }
        }
        Err(Halt::Wide("Gibbs sampling found no assignment with positive weight to start from.".into()))
    }

    pub fn sweep(&self, count: usize, world: &mut [u32], stream: &mut Stream, job: &Job) -> Result<(), Stop> {
        let mut weights = Vec::new();
        for _ in 0..count {
            job.budget.check()?;
            for Site { var, near, start } in &self.sites {
                world[*var as usize] = match start {
                    Some(start) => {
                        let (size, mark) = (self.rest.size(*var), random::uniform(stream));
                        let sums = &self.sums[start + size * self.rest.offset(near, world)..][..size - 1];
                        sums.iter().map(|&sum| u32::from(sum < mark)).sum()
                    }
                    None => {
                        let are_logs = self.weigh(*var, world, &mut weights);
                        choose(&mut weights, are_logs, stream).0
                    }
                };
            }
        }
        Ok(())
    }

    /// Draws the variables that were summed out.
    pub fn complete(&self, world: &mut [u32], stream: &mut Stream) {
        Walk { network: self.whole, tree: &self.tree, messages: &self.messages }.draw(world, stream, &mut Vec::new());
    }

    /// How many sweeps it takes for chains from scattered starts to agree on the log weight, and to stop
    /// drifting in it (after Gelman and Rubin). There is no number if they do not, with reasonable work.
    pub fn burn_in(&self, seed: u64, job: &Job) -> Outcome<Option<usize>> {
        const CHAINS: usize = 8;
        const READINGS: usize = 16;
        let mut streams: Vec<Stream> = (0..CHAINS).map(|chain| random::stream(!seed, chain as u64)).collect();
        let mut worlds = streams.iter_mut().map(|stream| self.start(stream, job)).collect::<Outcome<Vec<_>>>()?;
        let (mut between, mut done, mut before) = (2, 0, f64::NAN);
        while done < 200 || (done * self.sites.len() < 30_000_000 && done < 1 << 16) {
            let mut chains = Chains::default();
            for (world, stream) in worlds.iter_mut().zip(&mut streams) {
                let mut logs = [0.0; READINGS];
                for log in &mut logs {
                    self.sweep(between, world, stream, job)?;
                    *log = self.rest.weight(world).ln();
                }
                chains.add(&logs);
            }
            done += between * READINGS;
            // Where all assignments weigh the same, only rounding is left to compare.
            let agree = chains.r_hat() <= 1.09 || chains.between() <= 5e-7;
            if agree && (chains.mean().value - before).abs() <= 0.3 * (chains.within() + 1e-6) {
                return Ok(Some(done));
            }
            (between, before) = (2 * between, chains.mean().value);
        }
        Ok(None)
    }
}
