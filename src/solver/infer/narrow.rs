//! Applies evidence: cuts a network down to the values that are left, and drops whatever then has no effect.

use rustc_hash::{FxHashMap, FxHashSet};

use super::propagate::{Domains, Propagator};
use crate::base::budget::{Budget, Stop};
use crate::solver::infer::network::{Factor, Lists, NONE, Network, Scope, Var};
use crate::solver::infer::table::{NOWHERE, Table, View};

/// Which of its old values each variable of a narrowed network has.
#[derive(Default)]
pub struct Narrowing {
    /// By variable, a number in `subsets`, or `NONE` for every value. It is empty if nothing was cut.
    numbers: Vec<u32>,
    subsets: Lists,
    /// By subset: how many values there were.
    sizes: Vec<u32>,
}

/// The network after propagation, or nothing if that shows it to have no weight.
pub fn simplify(network: Network, budget: &Budget) -> Result<Option<(Network, Narrowing)>, Stop> {
    if !network.has_zeros() && !network.sizes.contains(&1) && network.scopes.iter().all(|scope| !scope.is_empty()) {
        return Ok((!network.constant.is_zero()).then(|| (network, Narrowing::default())));
    }
    given(&network, &[], budget)
}

/// Like `simplify`, with some variables at given positions.
pub fn given(network: &Network, fixed: &[(Var, u32)], budget: &Budget) -> Result<Option<(Network, Narrowing)>, Stop> {
    let mut propagator = Propagator::new(network);
    fixed.iter().for_each(|&(var, value)| propagator.domains.decide(var, value, true));
    if !propagator.settle(budget)? {
        return Ok(None);
    }
    let mut domains = propagator.domains;
    if unshares(network, &domains, budget) {
        let fixed: Vec<_> = network
            .open()
            .filter(|&var| domains.counts[var as usize] == 1)
            .map(|var| (var, domains.first(var)))
            .collect();
        domains.undo(0);
        fixed.into_iter().for_each(|(var, value)| domains.decide(var, value, true));
    }
    Narrowing::apply(network, &domains, budget).map(Some)
}

/// Whether cutting would turn a few large tables into a great many, as where a chain spreads from its start.
fn unshares(network: &Network, domains: &Domains, budget: &Budget) -> bool {
    let stored = |table: &Table| match table.view() {
        View::Function(to, _) => to.len() as f64 / 2.0,
        view => view.len() as f64,
    };
    let most = network.tables.iter().map(|table| stored(table)).sum::<f64>() + (budget.limits().memory / 80.0).min(1e7);
    if (0..network.factors.len()).map(|factor| stored(network.table(factor))).sum::<f64>() <= most {
        return false;
    }
    let (narrowing, mut seen, mut cells) = (Narrowing::new(network, domains), FxHashSet::default(), 0.0);
    for (factor, scope) in network.scopes.iter().enumerate() {
        let subsets: Scope = scope.iter().map(|&var| narrowing.numbers[var as usize]).collect();
        if seen.insert((network.factors[factor].table, subsets)) {
            let left: f64 = scope.iter().map(|&var| f64::from(domains.counts[var as usize])).product();
            cells += left.min(stored(network.table(factor)));
        }
    }
    cells > most
}

impl Narrowing {
    pub fn new(network: &Network, domains: &Domains) -> Narrowing {
        let (mut this, mut known) = (Narrowing::default(), FxHashMap::<(u32, Scope), u32>::default());
        for (var, (&size, &count)) in (0..).zip(network.sizes.iter().zip(&domains.counts)) {
            let number = (count < size).then(|| {
                *known.entry((size, domains.values(var).collect())).or_insert_with_key(|(_, values)| {
                    this.subsets.push(values);
                    this.sizes.push(size);
                    this.sizes.len() as u32 - 1
                })
            });
            this.numbers.push(number.unwrap_or(NONE));
        }
        this
    }

    pub fn apply(network: &Network, domains: &Domains, budget: &Budget) -> Result<(Network, Narrowing), Stop> {
        let this = Narrowing::new(network, domains);
        let mut narrow = Network { constant: network.constant, ..Network::new(domains.counts.clone()) };
        // Each cut table, with a bit for each axis that it keeps.
        let (mut whole, mut cuts) = (vec![None; network.tables.len()], FxHashMap::<(u32, Scope), _>::default());
        for (at, &Factor { table, source }) in network.factors.iter().enumerate() {
            budget.tick(at)?;
            let scope = network.scope(at);
            let is_whole = scope.iter().all(|&var| this.numbers[var as usize] == NONE);
            let make = || {
                let cut = (!is_whole).then(|| this.cut(network.table(at), scope, &narrow));
                let (essential, axes) = essential(cut.as_ref().unwrap_or(network.table(at)), scope, &narrow);
                narrow
                    .tables
                    .push(essential.or(cut).map_or_else(|| network.tables[table as usize].clone(), Into::into));
                (narrow.tables.len() as u32 - 1, axes)
            };
            let (table, axes): (u32, u128) = match is_whole {
                true => *whole[table as usize].get_or_insert_with(make),
                false => {
                    let subsets = scope.iter().map(|&var| this.numbers[var as usize]);
                    *cuts.entry((table, subsets.collect())).or_insert_with(make)
                }
            };
            match axes {
                0 => narrow.constant = narrow.constant.times(narrow.tables[table as usize].weight(0)),
                _ => narrow.push(Factor { table, source }, &chosen(scope, axes)),
            }
        }
        Ok((narrow, this))
    }

    #[inline]
    fn subset(&self, var: Var) -> Option<(&[u32], usize)> {
        let number = *self.numbers.get(var as usize).filter(|&&number| number != NONE)? as usize;
        Some((self.subsets.at(number), self.sizes[number] as usize))
    }

    /// The old position of a value.
    #[inline]
    pub fn original(&self, var: Var, position: u32) -> u32 {
        self.subset(var).map_or(position, |(values, _)| values[position as usize])
    }

    /// Turns an assignment into one of the old network.
    pub fn restore(&self, world: &mut [u32]) {
        (0..self.numbers.len()).for_each(|var| world[var] = self.original(var as Var, world[var]));
    }

    /// The old offset of each cell that is left of a table over `scope`.
    pub fn offsets(&self, scope: &[Var], narrow: &Network) -> Vec<usize> {
        scope.iter().fold(vec![0], |offsets, &var| {
            let (count, size) = (narrow.size(var), self.subset(var).map_or(narrow.size(var), |subset| subset.1));
            let mut longer = Vec::with_capacity(offsets.len() * count);
            for offset in offsets {
                longer.extend((0..count as u32).map(|at| offset * size + self.original(var, at) as usize));
            }
            longer
        })
    }

    /// What is left of a table.
    pub fn cut(&self, table: &Table, scope: &[Var], narrow: &Network) -> Table {
        let (View::Function(to, _), [given @ .., last]) = (table.view(), scope) else {
            return table.picked(&self.offsets(scope, narrow));
        };
        let place = |row: usize| match self.subset(*last) {
            Some((values, _)) => values.binary_search(&to[row]).map_or(NOWHERE, |at| at as u32),
            None => to[row],
        };
        Table::function(self.offsets(given, narrow).into_iter().map(place).collect(), narrow.size(*last))
    }
}

/// The variables at the axes that have a bit. Only variables with one value can be past the last bit.
pub fn chosen(scope: &[Var], axes: u128) -> Scope {
    scope.iter().take(128).enumerate().filter(|(axis, _)| axes >> axis & 1 == 1).map(|(_, &var)| var).collect()
}

/// A bit for each axis that matters, and the table without the others if its entries differ for that.
fn essential(table: &Table, scope: &[Var], network: &Network) -> (Option<Table>, u128) {
    let strides = network.strides(scope, scope);
    let matters = |&axis: &usize| table.depends_on(network.size(scope[axis]), strides[axis]);
    let axes = (0..scope.len()).filter(matters).fold(0, |axes, axis| axes | 1 << axis);
    let kept = chosen(scope, axes);
    ((network.cells(&kept) < network.cells(scope)).then(|| table.picked(&network.spread(scope, &kept))), axes)
}
