//! Exact inference. Innovations are set aside, and the rest is eliminated; or eliminated once for each
//! value of a cutset, where the tables would not fit; or listed by search, where few assignments have weight.

use std::borrow::Cow;

use super::chain::Chain;
use super::innovation::{self, Innovations};
use super::messages::Messages;
use super::narrow::Narrowing;
use super::propagate::Domains;
use super::search::{Ended, Search};
use super::tree::Tree;
use super::walk::Walk;
use super::{Halt, Job, Marginals, Op, Outcome, order};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::numeric::random::{self, Stream};
use crate::solver::infer::network::{Lists, Network, Var};
use crate::solver::infer::table::{Weight, advance};

/// Work that is over in a moment, counted in multiplications.
const QUICK: f64 = 1e8;

#[derive(Clone, Copy)]
pub struct Demand {
    /// Whether the messages are needed after the way up.
    pub keeps: bool,
    /// The most multiplications that may be spent.
    pub most_work: f64,
    /// Whether listing the assignments is worth a try.
    pub lists: bool,
    /// Whether a chain needs no tree. It gives a total, marginals of single variables, or one best assignment.
    pub chains: bool,
    /// How nearly a factor's sums must agree for it to be an innovation.
    pub tolerance: f64,
}

impl Demand {
    /// For a query that has an estimate to fall back on.
    pub const FIRST_CHOICE: Demand =
        Demand { keeps: true, most_work: 3e10, lists: true, chains: false, tolerance: innovation::ROUNDING };
    pub const ONLY_CHOICE: Demand = Demand { most_work: 3e11, ..Demand::FIRST_CHOICE };
    pub const TOTAL: Demand = Demand { keeps: false, ..Demand::ONLY_CHOICE };
}

pub enum Method {
    Eliminate { tree: Box<Tree>, cutset: Vec<Var> },
    List { total: Weight },
    Chain(Chain),
}

pub struct Solver<'a> {
    pub network: &'a Network,
    pub innovations: Innovations,
    pub core: Cow<'a, Network>,
    pub method: Method,
    ops: Vec<Op>,
    targets: &'a Lists,
    demand: Demand,
}

pub enum Sampler {
    Walk(Messages),
    /// Each batch of draws runs through every case.
    Cases(Weight),
}

fn bytes(tree: &Tree, keeps: bool) -> f64 {
    let passing = if keeps && tree.keeps_from == 0 { tree.widest } else { tree.peak };
    8.0 * (if keeps { tree.cells } else { 0.0 } + passing + tree.widest) + 50.0 * tree.len() as f64
}

fn fits(tree: &Tree, keeps: bool, job: &Job) -> bool {
    tree.widest < 4e9 && bytes(tree, keeps) <= 0.85 * job.budget.limits().memory
}

fn too_wide(bytes: f64, work: Option<f64>, job: &Job) -> Halt {
    let size = if bytes < 1e15 { phrase::bytes(bytes) } else { format!("{} bytes", phrase::digits(bytes, 1)) };
    let limit = phrase::bytes(job.budget.limits().memory);
    Halt::Wide(match work.map(|work| phrase::digits(work / 1e9, 2)) {
        Some(work) => format!(
            "Exact inference would need {size} of memory and {work} billion operations; the memory limit is {limit}."
        ),
        None => format!("Exact inference would need more than {size} of memory, and the limit is {limit}."),
    })
}

fn plant(network: &Network, ops: &[Op], targets: &Lists, job: &Job) -> Outcome<(Vec<Var>, Tree)> {
    let order = order::find(network, ops, targets, job)?;
    if order.widest > 1e15 {
        return Err(too_wide(8.0 * order.widest, None, job));
    }
    let tree = Tree::new(network, &order.vars, ops, targets, job)?;
    Ok((order.vars, tree))
}

fn first_op(network: &Network, ops: &[Op]) -> Op {
    network.open().next().map_or(Op::Sum, |var| ops[var as usize])
}

/// Sums out every variable but the first `kept`.
pub fn marginalise(network: &Network, kept: usize, most_work: f64, job: &Job) -> Outcome<Network> {
    let ops: Vec<Op> = (0..network.sizes.len()).map(|var| if var < kept { Op::Keep } else { Op::Sum }).collect();
    let (_, tree) = plant(network, &ops, &Lists::default(), job)?;
    if tree.work > most_work || !fits(&tree, false, job) {
        return Err(too_wide(bytes(&tree, false), Some(tree.work), job));
    }
    let (messages, weight) = Messages::ascend(network, &tree, tree.len(), false, job)?;
    Ok(messages.remainder(network, &tree, weight))
}

impl Method {
    fn choose(core: &Network, ops: &[Op], targets: &Lists, demand: Demand, job: &Job) -> Outcome<Method> {
        let first = first_op(core, ops);
        let is_mixed = core.open().any(|var| ops[var as usize] != first);
        if demand.chains && !is_mixed && targets.iter().all(|scope| scope.len() <= 1) {
            let kept = if first == Op::Sum { 0.0 } else { core.sizes.iter().map(|&size| 8.0 * f64::from(size)).sum() };
            let fits = |chain: &Chain| chain.work <= demand.most_work && kept <= 0.85 * job.budget.limits().memory;
            if let Some(chain) = Chain::of(core).filter(fits) {
                return Ok(Method::Chain(chain));
            }
        }
        let elimination = plant(core, ops, targets, job).and_then(|(order, tree)| {
            let wide = too_wide(bytes(&tree, demand.keeps), Some(tree.work), job);
            Method::condition(core, (&order, tree), ops, targets, demand, job)?.ok_or(wide)
        });
        let limit = match &elimination {
            Ok(method) => Some(method.work(core)).filter(|&work| work > QUICK).map(|work| work / 20.0),
            Err(Halt::Wide(_)) => Some(demand.most_work / 10.0),
            Err(_) => None,
        };
        if let Some(limit) = limit.filter(|_| demand.lists && !is_mixed && core.has_zeros()) {
            let (search, mut total) = (Search { network: core, distinct: None, limit, whole: true }, Weight::ZERO);
            let ended = search.run(job.budget, |world| {
                total = total.plus(core.weight(world));
                Ok(true)
            })?;
            if ended == Ended::Complete {
                return if total.is_zero() { Err(Halt::Impossible) } else { Ok(Method::List { total }) };
            }
        }
        elimination
    }

    /// Fixes the variables that weigh most on the large messages, one by one, until those fit.
    fn condition(
        core: &Network,
        (order, mut tree): (&[Var], Tree),
        ops: &[Op],
        targets: &Lists,
        demand: Demand,
        job: &Job,
    ) -> Result<Option<Method>, Stop> {
        let (mut cutset, mut case) = (Vec::new(), Cow::Borrowed(core));
        // The best of several cases is the best of all only if the cutset is maximised too.
        let last = core.open().map(|var| ops[var as usize]).max().filter(|_| targets.len() == 0);
        while core.cells(&cutset) * (tree.work + 200.0 * tree.len() as f64) <= demand.most_work {
            if fits(&tree, demand.keeps, job) {
                return Ok(Some(Method::Eliminate { tree: tree.into(), cutset }));
            }
            let mut loads = vec![0.0; ops.len()];
            for separator in (0..tree.len()).map(|bucket| tree.separator(bucket)) {
                separator.iter().for_each(|&var| loads[var as usize] += case.cells(separator));
            }
            let open = case
                .open()
                .filter(|&var| last.is_none_or(|last| ops[var as usize] == last) && loads[var as usize] > 0.0);
            let Some(var) = open.max_by(|&a, &b| loads[a as usize].total_cmp(&loads[b as usize])) else { break };
            cutset.push(var);
            case.to_mut().sizes[var as usize] = 1;
            tree = Tree::new(&case, order, ops, targets, job)?;
        }
        Ok(None)
    }

    pub fn work(&self, core: &Network) -> f64 {
        match self {
            Method::Eliminate { tree, cutset } => tree.work * core.cells(cutset),
            Method::List { .. } => f64::INFINITY,
            Method::Chain(chain) => chain.work,
        }
    }

    pub fn bytes(&self, keeps: bool) -> f64 {
        if let Method::Eliminate { tree, .. } = self { bytes(tree, keeps) } else { 0.0 }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Method::Eliminate { tree, .. } if tree.len() == 0 => "innovations",
            Method::Eliminate { cutset, .. } if cutset.is_empty() => "junction tree",
            Method::Eliminate { .. } => "cutset conditioning",
            Method::List { .. } => "search",
            Method::Chain(chain) if chain.work == 0.0 => "innovations",
            Method::Chain(_) => "junction tree",
        }
    }
}

/// The core with its cutset at one value, after the way up.
struct Case<'a> {
    network: &'a Network,
    narrowing: &'a Narrowing,
    messages: Messages,
    weight: Weight,
}

impl<'a> Solver<'a> {
    /// If there are `targets`, everything is summed, and `Op::Max` only says what is eliminated last.
    pub fn new(network: &'a Network, ops: &[Op], targets: &'a Lists, demand: Demand, job: &Job) -> Outcome<Solver<'a>> {
        let mut needed: Vec<bool> = ops.iter().map(|&op| op == Op::Max).collect();
        targets.items().iter().for_each(|&var| needed[var as usize] = true);
        job.budget.afford(8.0 * targets.iter().map(|scope| network.cells(scope)).sum::<f64>())?;
        let ops: Vec<Op> = ops.iter().map(|&op| if op == Op::Follow { Op::Max } else { op }).collect();
        let (mut innovations, mut core) = Innovations::peel(network, &needed, demand.tolerance, job.budget)?;
        let mut method = Method::choose(&core, &ops, targets, demand, job);
        if let Err(Halt::Wide(_)) = method {
            let (more, less) = Innovations::peel(network, &needed, innovation::PRINTING, job.budget)?;
            if less.factors.len() < core.factors.len() {
                (method, innovations, core) = (Method::choose(&less, &ops, targets, demand, job), more, less);
            }
        }
        Ok(Solver { network, innovations, core, method: method?, ops, targets, demand })
    }

    /// A solver of the core that does not take it as a chain.
    fn by_tree(&self, job: &Job) -> Outcome<Solver<'a>> {
        let method = Method::choose(&self.core, &self.ops, self.targets, Demand { chains: false, ..self.demand }, job)?;
        Ok(Solver { method, core: self.core.clone(), innovations: Innovations::default(), ops: Vec::new(), ..*self })
    }

    pub fn summing(network: &'a Network, targets: &'a Lists, demand: Demand, job: &Job) -> Outcome<Solver<'a>> {
        Solver::new(network, &vec![Op::Sum; network.sizes.len()], targets, demand, job)
    }

    /// Visits the cases that have weight, and gives their total.
    fn each_case(
        &self,
        (tree, cutset): (&Tree, &[Var]),
        keeps: bool,
        job: &Job,
        mut visit: impl FnMut(Case) -> Result<(), Stop>,
    ) -> Outcome<Weight> {
        let maximises = keeps && self.targets.len() == 0;
        let (core, mut positions, mut total) = (&*self.core, vec![0; cutset.len()], Weight::ZERO);
        loop {
            let (mut network, mut narrowing) = (Cow::Borrowed(core), Narrowing::default());
            if !cutset.is_empty() {
                job.budget.check()?;
                let mut domains = Domains::new(&core.sizes);
                cutset.iter().zip(&positions).for_each(|(&var, &at)| domains.decide(var, at as u32, true));
                narrowing = Narrowing::new(core, &domains);
                let case = network.to_mut();
                case.sizes = domains.counts;
                for (factor, scope) in core.scopes.iter().enumerate() {
                    if scope.iter().any(|var| cutset.contains(var)) {
                        case.factors[factor].table = case.keep(narrowing.cut(core.table(factor), scope, case));
                    }
                }
            }
            let (messages, weight) =
                Messages::ascend(&network, tree, if maximises { tree.first_max } else { tree.len() }, keeps, job)?;
            if !weight.is_zero() {
                total = total.plus(weight);
                visit(Case { network: &network, narrowing: &narrowing, messages, weight })?;
            }
            if advance(&mut positions, |axis| core.size(cutset[axis])).is_none() {
                return if total.is_zero() { Err(Halt::Impossible) } else { Ok(total) };
            }
        }
    }

    fn each_world(&self, job: &Job, mut visit: impl FnMut(&[u32], Weight)) -> Result<(), Stop> {
        let search = Search { network: &self.core, distinct: None, limit: f64::INFINITY, whole: false };
        let visit = |world: &[u32]| {
            visit(world, self.core.weight(world));
            Ok(true)
        };
        search.run(job.budget, visit).map(drop)
    }

    /// The total weight, whatever is to be maximised.
    pub fn total(&self, job: &Job) -> Outcome<Weight> {
        match &self.method {
            Method::Eliminate { tree, cutset } => self.each_case((tree, cutset), false, job, |_| Ok(())),
            Method::List { total } => Ok(*total),
            Method::Chain(chain) => chain.total(&self.core, job)?.map_or_else(|| self.by_tree(job)?.total(job), Ok),
        }
    }

    pub fn marginals(&self, job: &Job) -> Outcome<Marginals<'a>> {
        let (mut all, mut total) = (Marginals::new(&self.core, self.targets), Weight::ZERO);
        match &self.method {
            Method::Chain(chain) if chain.marginals(&self.core, &mut all, job)? => {}
            Method::Chain(_) => return self.by_tree(job)?.marginals(job),
            Method::Eliminate { tree, cutset } => {
                _ = self.each_case((tree, cutset), true, job, |case| {
                    if cutset.is_empty() {
                        return case.messages.descend(case.network, tree, &mut all, job);
                    }
                    let (mut own, sum) = (Marginals::new(case.network, self.targets), total.plus(case.weight));
                    case.messages.descend(case.network, tree, &mut own, job)?;
                    let (before, share) = (std::mem::replace(&mut total, sum).over(sum), case.weight.over(sum));
                    all.values.iter_mut().for_each(|value| *value *= before);
                    for (target, scope) in self.targets.iter().enumerate() {
                        let cells = case.narrowing.offsets(scope, case.network).into_iter().zip(own.at(target));
                        cells.for_each(|(at, p)| all.values[all.starts[target] + at] += share * p);
                    }
                    Ok(())
                })?
            }
            Method::List { total } => self.each_world(job, |world, weight| {
                for (target, scope) in self.targets.iter().enumerate() {
                    all.values[all.starts[target] + self.core.offset(scope, world)] += weight.over(*total);
                }
            })?,
        }
        Ok(all)
    }

    /// The best assignments of the maximised variables, with their log weights. The others are at 0.
    pub fn best(&self, count: usize, job: &Job) -> Outcome<Vec<(Vec<u32>, f64)>> {
        let mut found = Vec::new();
        let trim = |found: &mut Vec<(Vec<u32>, f64)>| {
            found.sort_by(|a, b| b.1.total_cmp(&a.1));
            found.truncate(count);
        };
        job.budget.afford(count.min(1 << 10) as f64 * 8.0 * self.core.sizes.len() as f64)?;
        match &self.method {
            Method::Chain(chain) => {
                let is_plain = count == 1 && first_op(&self.core, &self.ops) == Op::Max;
                match is_plain.then(|| chain.best(&self.core, job)).transpose()?.flatten() {
                    Some((world, weight)) => found.push((world, weight.ln())),
                    None => return self.by_tree(job)?.best(count, job),
                }
            }
            Method::Eliminate { tree, cutset } => {
                _ = self.each_case((tree, cutset), true, job, |case| {
                    for (mut world, loss) in
                        (Walk { network: case.network, tree, messages: &case.messages }).best(count, job)?
                    {
                        case.narrowing.restore(&mut world);
                        found.push((world, case.weight.ln() - loss));
                    }
                    trim(&mut found);
                    Ok(())
                })?
            }
            Method::List { .. } => self.each_world(job, |world, weight| {
                found.push((world.to_vec(), weight.ln()));
                if found.len() / 2 > count {
                    trim(&mut found);
                }
            })?,
        }
        trim(&mut found);
        Ok(found)
    }

    pub fn sampler(&self, job: &Job) -> Outcome<(Sampler, Weight)> {
        match &self.method {
            Method::Eliminate { tree, cutset } if cutset.is_empty() => {
                let (messages, weight) = Messages::ascend(&self.core, tree, tree.len(), true, job)?;
                if weight.is_zero() { Err(Halt::Impossible) } else { Ok((Sampler::Walk(messages), weight)) }
            }
            _ => self.total(job).map(|total| (Sampler::Cases(total), total)),
        }
    }

    /// Draws an assignment of the whole network from each stream.
    pub fn draw(&self, sampler: &Sampler, worlds: &mut [Vec<u32>], streams: &mut [Stream], job: &Job) -> Outcome<()> {
        let (mut weights, mut marks, mut share) = (Vec::new(), Vec::new(), 0.0);
        if let Sampler::Cases(_) = sampler {
            // The shares may add up to a little under 1.
            marks.extend(streams.iter_mut().map(|stream| random::uniform(stream) * (1.0 - 1e-9)).zip(0..));
            marks.sort_by(|a: &(f64, usize), b| b.0.total_cmp(&a.0));
        }
        match (&self.method, sampler) {
            (Method::Eliminate { tree, .. }, Sampler::Walk(messages)) => {
                for (world, stream) in worlds.iter_mut().zip(&mut *streams) {
                    Walk { network: &self.core, tree, messages }.draw(world, stream, &mut weights);
                    if tree.len() > 1000 {
                        job.budget.check()?;
                    }
                }
            }
            (Method::Eliminate { tree, cutset }, Sampler::Cases(total)) => {
                _ = self.each_case((tree, cutset), true, job, |case| {
                    share += case.weight.over(*total);
                    while let Some((_, at)) = marks.pop_if(|mark| mark.0 < share) {
                        job.budget.check()?;
                        let walk = Walk { network: case.network, tree, messages: &case.messages };
                        walk.draw(&mut worlds[at], &mut streams[at], &mut weights);
                        case.narrowing.restore(&mut worlds[at]);
                    }
                    Ok(())
                })?
            }
            (Method::Chain(_), _) => self.by_tree(job)?.draw(sampler, worlds, streams, job)?,
            (Method::List { total }, _) => self.each_world(job, |world, weight| {
                share += weight.over(*total);
                while let Some((_, at)) = marks.pop_if(|mark| mark.0 < share) {
                    worlds[at].copy_from_slice(world);
                }
            })?,
        }
        for (world, stream) in worlds.iter_mut().zip(streams) {
            self.innovations.draw(self.network, world, stream);
            if world.len() > 1000 {
                job.budget.check()?;
            }
        }
        Ok(())
    }
}
