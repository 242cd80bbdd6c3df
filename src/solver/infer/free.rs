//! Free variables, which have no distribution. They are eliminated by *exists* before anything is summed.

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;

use super::search::{Ended, Search};
use super::{Demand, Halt, Job, Outcome, Solver, marginalise, narrow};
use crate::numeric::random::Stream;
use crate::solver::infer::network::{Lists, NONE, Network, Scope, Var, union};
use crate::solver::infer::table::Table;

/// The most cells of a table that says what is possible.
const MOST_CELLS: f64 = 2e7;

#[derive(Default)]
pub struct Free {
    /// By variable: its group, or `NONE` if it is not free. No factor has free variables of two groups.
    groups: Vec<u32>,
    members: Lists,
    factors: Lists,
}

/// What the first `kept` variables can be together, as factors of 0 and 1 over those.
fn exists(network: &Network, kept: usize, job: &Job) -> Outcome<Network> {
    let vars: Vec<Var> = (0..kept as Var).collect();
    match marginalise(network, kept, 1e8, job) {
        Err(Halt::Wide(_)) => {}
        rest => return Ok(rest?.flat()),
    }
    if network.cells(&vars) <= MOST_CELLS {
        let mut found = vec![false; network.cells(&vars) as usize];
        let ended = Search { network, distinct: Some(&vars), limit: 3e9, whole: false }.run(job.budget, |world| {
            found[network.offset(&vars, world)] = true;
            Ok(true)
        })?;
        if ended == Ended::Complete {
            let mut rest = Network::new(network.sizes.clone());
            rest.add(Table::allowing(found.into_iter()), &vars, NONE);
            return Ok(rest);
        }
    }
    Ok(marginalise(network, kept, Demand::ONLY_CHOICE.most_work, job)?.flat())
}

/// Whether any assignment has weight.
pub fn is_possible(network: &Network, job: &Job) -> Outcome<bool> {
    let Some((narrow, _)) = narrow::simplify(network.flat(), job.budget)? else { return Ok(false) };
    Ok(exists(&narrow, 0, job)?.logs(&[])[0].is_finite())
}

impl Free {
    /// Of the marked variables, those are free that are no function of the others.
    pub fn new(network: &Network, mut marked: Vec<bool>) -> Free {
        network.unmark_functions(&mut marked);
        if !marked.contains(&true) {
            return Free::default();
        }
        let (mut sets, is_marked) = (UnionFind::new(marked.len()), |var: &&Var| marked[**var as usize]);
        for scope in network.scopes.iter() {
            let mut own = scope.iter().filter(is_marked);
            own.next().into_iter().for_each(|&first| own.by_ref().for_each(|&other| _ = sets.union(first, other)));
        }
        let (mut groups, mut numbers) = (vec![NONE; marked.len()], FxHashMap::default());
        let vars = (0..marked.len() as Var).filter(|&var| marked[var as usize]);
        for var in vars.clone() {
            let next = numbers.len() as u32;
            groups[var as usize] = *numbers.entry(sets.find_mut(var)).or_insert(next);
        }
        let group = |(scope, factor): (&[Var], u32)| Some((groups[*scope.iter().find(is_marked)? as usize], factor));
        Free {
            members: Lists::grouped(numbers.len(), vars.map(|var| (groups[var as usize], var))),
            factors: Lists::grouped(numbers.len(), network.scopes.iter().zip(0..).filter_map(group)),
            groups,
        }
    }

    #[inline]
    pub fn has(&self, var: Var) -> bool {
        self.groups.get(var as usize).is_some_and(|&group| group != NONE)
    }

    pub fn vars(&self) -> &[Var] {
        self.members.items()
    }

    fn factors_of(&self, scope: &[Var]) -> Vec<usize> {
        let groups: Scope = scope.iter().filter(|&&var| self.has(var)).map(|&var| self.groups[var as usize]).collect();
        union([&groups[..]]).iter().flat_map(|&group| self.factors.at(group as usize)).map(|&at| at as usize).collect()
    }

    /// The random variables of `scope`, and those that bear on its free ones.
    pub fn causes(&self, network: &Network, scope: &[Var]) -> Scope {
        let mut all = union(self.factors_of(scope).into_iter().map(|factor| network.scope(factor)).chain([scope]));
        all.retain(|var| !self.has(*var));
        all
    }

    /// The network over the random variables alone.
    pub fn project(&self, network: &Network, job: &Job) -> Outcome<Network> {
        let is_random = |&factor: &usize| !network.scope(factor).iter().any(|&var| self.has(var));
        let mut random = network.only((0..network.factors.len()).filter(is_random));
        for (members, factors) in self.members.iter().zip(self.factors.iter()).filter(|group| !group.1.is_empty()) {
            job.budget.check()?;
            let causes = self.causes(network, &members[..1]);
            let (part, vars) = network.part(factors.iter().map(|&factor| factor as usize), &causes);
            random.absorb(&exists(&part, causes.len(), job)?, &vars, network.factors[factors[0] as usize].source);
        }
        self.vars().iter().for_each(|&var| random.sizes[var as usize] = 1);
        Ok(random)
    }

    /// For each value of `causes`, and then of the free variables `choices`, whether they can go together.
    pub fn possible(&self, network: &Network, causes: &[Var], choices: &[Var], job: &Job) -> Outcome<Vec<bool>> {
        let kept = [causes, choices].concat();
        if network.cells(&kept) > MOST_CELLS {
            return Err(Halt::Wide("The free variables depend on too many random ones to be worked out.".into()));
        }
        job.budget.afford(24.0 * network.cells(&kept))?;
        let (part, _) = network.part(self.factors_of(choices).into_iter(), &kept);
        let logs = exists(&part, kept.len(), job)?.logs(&(0..kept.len() as Var).collect::<Scope>());
        Ok(logs.into_iter().map(f64::is_finite).collect())
    }

    /// Completes each assignment of the random variables, uniformly among the ways to do so.
    pub fn fill(&self, network: &Network, worlds: &mut [Vec<u32>], streams: &mut [Stream], job: &Job) -> Outcome<()> {
        for (members, factors) in self.members.iter().zip(self.factors.iter()) {
            let causes = self.causes(network, &members[..1]);
            let (part, vars) = network.part(factors.iter().map(|&at| at as usize), &[&causes, members].concat());
            let mut draws: Vec<usize> = (0..worlds.len()).collect();
            let keys: Vec<Scope> =
                worlds.iter().map(|world| causes.iter().map(|&var| world[var as usize]).collect()).collect();
            draws.sort_by_key(|&draw| &keys[draw]);
            for alike in draws.chunk_by(|&a, &b| keys[a] == keys[b]) {
                job.budget.check()?;
                let fixed: Vec<(Var, u32)> = (0..).zip(keys[alike[0]].iter().copied()).collect();
                let (rest, narrowing) = narrow::given(&part, &fixed, job.budget)?.ok_or(Halt::Impossible)?;
                let none = Lists::default();
                let solver = Solver::summing(&rest, &none, Demand::ONLY_CHOICE, job)?;
                let mut own: Vec<Stream> = alike.iter().map(|&draw| streams[draw].clone()).collect();
                let mut fills = vec![vec![0; vars.len()]; alike.len()];
                solver.draw(&solver.sampler(job)?.0, &mut fills, &mut own, job)?;
                for ((&draw, mut fill), stream) in alike.iter().zip(fills).zip(own) {
                    narrowing.restore(&mut fill);
                    vars.iter().zip(fill).for_each(|(&var, position)| worlds[draw][var as usize] = position);
                    streams[draw] = stream;
                }
            }
        }
        Ok(())
    }
}
