//! The marginal, the conditional and the flat system (sections 3.1 and 3.2 of the paper).
//!
//! A system is a weighted family of sets of worlds: one set for each value of its random variables,
//! made of the ways to choose its free ones. Compression merges the sets that are equal.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Compiler;
use crate::base::error::Error;
use crate::model::{Cell, Operation, Part};
use crate::solver::infer::free::Free;
use crate::solver::infer::network::{NONE, Network, Scope, Var, union};
use crate::solver::infer::table::{Table, View, Weight};
use crate::solver::infer::{Demand, Halt, Job, Outcome, marginalise, narrow};

/// The most cells of a table that spells a system's sets out.
const MOST_CELLS: f64 = 2e7;

/// The compressed form of a system's marginal on some variables.
pub struct Compressed {
    /// Each distinct set, as offsets in a table over those variables, with its weight.
    pub sets: BTreeMap<Vec<usize>, Weight>,
    /// The random variables that decide the set, and the weight of the set at each of their values.
    causes: Scope,
    weights: Vec<Weight>,
}

/// The factors over some random variables, which are numbered anew in order, the others being summed out.
pub fn marginal(network: &Network, free: &Free, vars: &[Var], job: &Job) -> Outcome<Network> {
    let random = free.project(network, job)?;
    let all: Vec<Var> = vars.iter().copied().chain(random.open()).collect();
    let (mut part, _) = random.part(0..random.factors.len(), &all);
    part.constant = random.constant;
    marginalise(&part, vars.len(), Demand::ONLY_CHOICE.most_work, job)
}

pub fn compress(network: &Network, free: &Free, vars: &[Var], job: &Job) -> Outcome<Compressed> {
    let (causes, choices) =
        (free.causes(network, vars), vars.iter().copied().filter(|&var| free.has(var)).collect::<Scope>());
    if network.cells(&causes) * network.cells(&choices) > MOST_CELLS {
        return Err(Halt::Wide("The system has too many cases to be compressed.".into()));
    }
    let possible = free.possible(network, &causes, &choices, job)?;
    let logs = marginal(network, free, &causes, job)?.logs(&(0..causes.len() as Var).collect::<Scope>());
    let (starts, steps) = (network.spread(vars, &causes), network.spread(vars, &choices));
    job.budget.afford(100.0 * logs.len() as f64 + 8.0 * possible.len() as f64)?;
    let set = |case: usize| -> Vec<usize> {
        let own = steps.iter().zip(&possible[case * steps.len()..]);
        own.filter(|choice| *choice.1).map(|choice| starts[case] + choice.0).collect()
    };
    let mut sets = BTreeMap::new();
    for case in (0..logs.len()).filter(|&case| logs[case].is_finite()) {
        job.budget.tick(case)?;
        let weight = sets.entry(set(case)).or_insert(Weight::ZERO);
        *weight = weight.plus(Weight::from_log(logs[case]));
    }
    let weight = |case: usize| if logs[case].is_finite() { sets[&set(case)] } else { Weight::ZERO };
    let weights = (0..logs.len()).map(weight).collect();
    Ok(Compressed { sets, causes, weights })
}

pub fn reciprocal(logs: impl Iterator<Item = f64>) -> Table {
    Table::of_logs(logs.map(|log| if log.is_finite() { -log } else { log }).collect())
}

impl Compiler<'_> {
    pub(super) fn part(&mut self, part: &Part) -> Outcome<()> {
        self.job.budget.tick(self.inner.len())?;
        let done = stacker::maybe_grow(64 << 10, 1 << 20, || match part.operation {
            Operation::Extract => self.extract(part),
            _ => {
                // The part must define its own auxiliary variables, to be a system by itself.
                let (memory, outer) = (std::mem::take(&mut self.memory), self.drawn.replace(Vec::new()));
                let mark = self.mark();
                self.members(part)?;
                if let Some(late) = self.late.get(mark[2]) {
                    return Err(Halt::Wide(late.reason.clone()));
                }
                if part.operation == Operation::Given {
                    self.condition(part, mark[0])
                } else {
                    self.flatten(part, mark)
                }?;
                let drawn = std::mem::replace(&mut self.drawn, outer);
                self.drawn.iter_mut().for_each(|outer| outer.extend(drawn.iter().flatten()));
                self.memory = memory;
                Ok(())
            }
        });
        done.map_err(|halt| if let Halt::Error(error) = halt { Halt::Error(error.or_in(&part.place)) } else { halt })
    }

    fn members(&mut self, part: &Part) -> Outcome<()> {
        for &instance in &part.instances {
            self.job.budget.tick(self.inner.len())?;
            let source = self.add_source(instance);
            self.statements(&[instance], source)?;
        }
        part.parts.iter().try_for_each(|inner| self.part(inner))
    }

    /// The unknowns that a part mentions.
    fn mentioned(&self, part: &Part) -> Scope {
        let mut cells = union(part.members().map(|instance| self.model.cells(instance)));
        cells.retain(|cell| self.model.is_unknown(*cell));
        cells
    }

    /// The private variables have cells of their own, so it is enough to mark them.
    fn extract(&mut self, part: &Part) -> Outcome<()> {
        self.members(part)?;
        let shown: FxHashSet<Cell> = part.cells.iter().copied().collect();
        for cell in self.mentioned(part).into_iter().filter(|cell| !shown.contains(cell)) {
            self.hidden.insert(cell);
            self.var(cell).into_iter().for_each(|var| self.about[var as usize].is_hidden = true);
        }
        Ok(())
    }

    /// A variable for each of these unknowns. A real one gets an auxiliary variable.
    pub fn vars_for(&mut self, cells: impl IntoIterator<Item = Cell>) -> Outcome<Vec<Var>> {
        let one = |cell| match self.var(cell) {
            Some(var) => Ok(var),
            None => self.node_of(cell).and_then(|node| self.term(node)).map(|term| self.name_term(&term)),
        };
        cells.into_iter().map(one).collect()
    }

    /// The factors from `start` on as a system by itself, whose first variables are these.
    fn apart(&self, start: usize, first: &[Var]) -> (Network, Vec<Var>, Free) {
        let drawn = self.drawn.as_deref().unwrap_or_default();
        let (system, vars) = self.network.part(start..self.network.factors.len(), &[first, drawn].concat());
        let drawn: FxHashSet<Var> = drawn.iter().copied().collect();
        let free = Free::new(&system, vars.iter().map(|var| !drawn.contains(var)).collect());
        (system, vars, free)
    }

    fn condition(&mut self, part: &Part, start: usize) -> Outcome<()> {
        if self.network.factors.len() == start + 1 && self.normalise(start, &part.cells) {
            return Ok(());
        }
        let mentioned = self.mentioned(part);
        let given = self.vars_for(part.cells.iter().copied().filter(|cell| mentioned.binary_search(cell).is_ok()))?;
        let given = union([&given[..]]);
        let ((system, vars, free), own) = (self.apart(start, &given), (0..given.len() as Var).collect::<Scope>());
        if !own.iter().any(|&var| free.has(var)) {
            let marginal = marginal(&system, &free, &own, &self.job)?;
            let mut inverse = Network::new(marginal.sizes.clone());
            inverse.add(reciprocal([marginal.constant.ln()].into_iter()), &[], NONE);
            for (factor, scope) in marginal.scopes.iter().enumerate() {
                self.job.budget.afford(16.0 * marginal.cells(scope))?;
                inverse.add(reciprocal(marginal.table(factor).logs().into_iter()), scope, NONE);
            }
            self.network.absorb(&inverse, &vars, NONE);
            given.iter().for_each(|&var| self.make_random(var, true));
            return Ok(());
        }
        let Compressed { sets, causes, weights } = compress(&system, &free, &own, &self.job)?;
        let mut seen = FxHashSet::default();
        if let Some(&shared) = sets.keys().flatten().find(|&&cell| !seen.insert(cell)) {
            let mut world = vec![0; vars.len()];
            system.assign(&own, shared, &mut world);
            let at = given.iter().copied().zip(world).filter_map(|(var, position)| self.spell(var, position));
            let at = crate::base::phrase::list(at.collect::<Vec<_>>());
            return Err(Error::new(format!(
                "this conditional does not exist: two random cases leave different sets of values open, and both allow {at}"
            ))
            .with_hint("the sets must be equal or disjoint; condition on variables that are wholly random or wholly free")
            .into());
        }
        let causes: Scope = causes.iter().map(|&var| vars[var as usize]).collect();
        causes.iter().for_each(|&var| self.make_random(var, true));
        self.network.add(reciprocal(weights.iter().map(|weight| weight.ln())), &causes, NONE);
        Ok(())
    }

    /// "x = 3", unless the variable is auxiliary.
    pub fn spell(&self, var: Var, position: u32) -> Option<String> {
        let cell = Some(self.about[var as usize].cell).filter(|&cell| cell != NONE)?;
        let value = self.model.spell(self.values(var)[position as usize], self.model.kind(cell));
        Some(format!("{} = {value}", self.model.name(cell)))
    }

    /// Conditions a system of one table of weights, as a loop may ask a million times.
    fn normalise(&mut self, factor: usize, given: &[Cell]) -> bool {
        let (network, drawn) = (&self.network, self.drawn.as_deref().unwrap_or_default());
        let (scope, table) = (Scope::from(network.scope(factor)), network.factors[factor].table);
        let is_plain = |&cell: &Cell| self.var(cell).is_some() || !self.model.is_unknown(cell);
        if scope.len() > 64 || !scope.iter().all(|var| drawn.contains(var)) || !given.iter().all(is_plain) {
            return false;
        }
        if drawn.iter().any(|var| !scope.contains(var)) || matches!(network.operand(factor).0, View::Function(..)) {
            return false;
        }
        let is_given = |&axis: &usize| given.contains(&self.about[scope[axis] as usize].cell);
        let axes: u128 = (0..scope.len()).filter(is_given).map(|axis| 1 << axis).sum();
        let known: &mut FxHashMap<_, _> = &mut self.conditionals;
        let network = &mut self.network;
        network.factors[factor].table = *known.entry((table, axes)).or_insert_with(|| {
            let (mut logs, given) = (network.table(factor).logs(), narrow::chosen(&scope, axes));
            let (rows, mut sums) = (network.spread(&given, &scope), vec![Weight::ZERO; network.cells(&given) as usize]);
            logs.iter().zip(&rows).for_each(|(&log, &row)| sums[row] = sums[row].plus(Weight::from_log(log)));
            logs.iter_mut().zip(rows).filter(|(log, _)| log.is_finite()).for_each(|(log, row)| *log -= sums[row].ln());
            network.keep(Table::of_logs(logs))
        });
        true
    }

    /// Sets every positive weight to 1, in the factors from `start` on.
    pub fn level(&mut self, start: usize) {
        let (network, mut flats) = (&mut self.network, FxHashMap::default());
        for factor in start..network.factors.len() {
            let table = flats
                .entry(network.factors[factor].table)
                .or_insert_with(|| network.keep(network.table(factor).flat()));
            network.factors[factor].table = *table;
        }
    }

    fn flatten(&mut self, part: &Part, [start, hazards, _]: [usize; 3]) -> Outcome<()> {
        self.level(start);
        let is_private = |this: &Self, var: Var| this.about[var as usize].is_hidden;
        if !self.drawn.iter().flatten().any(|&var| is_private(self, var)) {
            return Ok(());
        }
        // Private random variables may give one set many times, and it must count once.
        let shown: Vec<Cell> = self.mentioned(part).into_iter().filter(|cell| !self.hidden.contains(cell)).collect();
        let shown = union([&self.vars_for(shown)?[..]]);
        let ((system, _, free), own) = (self.apart(start, &shown), (0..shown.len() as Var).collect::<Scope>());
        let private: Vec<Var> =
            self.drawn.replace(Vec::new()).into_iter().flatten().filter(|&var| is_private(self, var)).collect();
        private.iter().for_each(|&var| self.about[var as usize].is_random = false);
        own.iter().filter(|&&var| !free.has(var)).for_each(|&var| self.make_random(shown[var as usize], true));
        if own.iter().any(|&var| free.has(var)) {
            let (sets, cells) = (compress(&system, &free, &own, &self.job)?.sets, system.cells(&own) as usize);
            self.job.budget.afford(16.0 * sets.len() as f64 * cells as f64)?;
            let mut allowed = vec![false; sets.len().max(1) * cells];
            sets.keys().enumerate().for_each(|(at, set)| set.iter().for_each(|cell| allowed[at * cells + cell] = true));
            let list = self.add_list((0..sets.len().max(1)).map(|at| at as f64).collect());
            let set = self.add_var(NONE, list);
            self.make_random(set, true);
            self.hazards.truncate(hazards);
            self.network.truncate(start);
            self.network.add(Table::allowing(allowed.into_iter()), &[&[set], &shown[..]].concat(), NONE);
        }
        Ok(())
    }
}
