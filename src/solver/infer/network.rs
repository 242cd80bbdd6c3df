//! A product of tables over numbered variables. It is flat, so that a long chain costs a few words a step.

use std::sync::Arc;

use petgraph::unionfind::UnionFind;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::table::{NOWHERE, Strides, Table, View, Weight, offsets};

pub type Var = u32;
pub type Scope = SmallVec<[Var; 4]>;

/// The number of no variable, factor or statement.
pub const NONE: u32 = u32::MAX;

/// Many short lists in one allocation.
#[derive(Clone, Default, Hash)]
pub struct Lists {
    ends: Vec<u32>,
    items: Vec<u32>,
}

impl Lists {
    /// `count` lists from pairs of a list's number and an item.
    pub fn grouped(count: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Lists {
        let (mut ends, mut total) = (vec![0; count], 0);
        for (list, _) in pairs.clone() {
            ends[list as usize] += 1;
        }
        ends.iter_mut().for_each(|end| (*end, total) = (total, total + *end));
        let mut items = vec![0; total as usize];
        for (list, item) in pairs {
            items[ends[list as usize] as usize] = item;
            ends[list as usize] += 1;
        }
        Lists { ends, items }
    }

    pub fn reserve(&mut self, lists: usize, items: usize) {
        self.ends.reserve(lists);
        self.items.reserve(items);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline(always)]
    pub fn push(&mut self, list: &[u32]) {
        list.iter().for_each(|&item| self.items.push(item));
        self.ends.push(self.items.len() as u32);
    }

    #[inline(always)]
    pub fn at(&self, list: usize) -> &[u32] {
        &self.items[if list == 0 { 0 } else { self.ends[list - 1] as usize }..self.ends[list] as usize]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u32]> + Clone {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.items[std::mem::replace(&mut start, end as usize)..end as usize])
    }

    pub fn items(&self) -> &[u32] {
        &self.items
    }

    fn truncate(&mut self, count: usize) {
        self.ends.truncate(count);
        self.items.truncate(self.ends.last().map_or(0, |&end| end as usize));
    }
}

#[derive(Clone, Copy)]
pub struct Factor {
    pub table: u32,
    /// The number of the statement that it came from, or `NONE` if it only defines an auxiliary variable.
    pub source: u32,
}

#[derive(Clone)]
pub struct Network {
    /// How many values each variable has. An assignment gives each one a position below that.
    pub sizes: Vec<u32>,
    /// The factors that share a table have scopes of one shape.
    pub tables: Vec<Arc<Table>>,
    pub factors: Vec<Factor>,
    pub scopes: Lists,
    pub constant: Weight,
}

impl Network {
    pub fn new(sizes: Vec<u32>) -> Network {
        Network { sizes, tables: Vec::new(), factors: Vec::new(), scopes: Lists::default(), constant: Weight::ONE }
    }

    #[inline]
    pub fn size(&self, var: Var) -> usize {
        self.sizes[var as usize] as usize
    }

    /// The variables that have a choice of values.
    pub fn open(&self) -> impl Iterator<Item = Var> + Clone {
        (0..self.sizes.len() as Var).filter(|&var| self.size(var) > 1)
    }

    #[inline]
    pub fn cells(&self, scope: &[Var]) -> f64 {
        scope.iter().map(|&var| f64::from(self.sizes[var as usize])).product()
    }

    #[inline]
    pub fn scope(&self, factor: usize) -> &[Var] {
        self.scopes.at(factor)
    }

    #[inline]
    pub fn table(&self, factor: usize) -> &Table {
        &self.tables[self.factors[factor].table as usize]
    }

    #[inline(always)]
    pub fn operand(&self, factor: usize) -> (View<'_>, &[Var]) {
        (self.table(factor).view(), self.scope(factor))
    }

    pub fn has_zeros(&self) -> bool {
        self.tables.iter().any(|table| table.has_zero) && self.strict().next().is_some()
    }

    /// The factors that rule something out.
    pub fn strict(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.factors.len()).filter(|&factor| self.table(factor).has_zero)
    }

    pub fn keep(&mut self, table: Table) -> u32 {
        self.tables.push(Arc::new(table));
        self.tables.len() as u32 - 1
    }

    pub fn reserve(&mut self, factors: usize) {
        self.factors.reserve(factors);
        self.scopes.reserve(factors, 2 * factors);
    }

    #[inline(always)]
    pub fn push(&mut self, factor: Factor, scope: &[Var]) {
        self.factors.push(factor);
        self.scopes.push(scope);
    }

    pub fn add(&mut self, table: Table, scope: &[Var], source: u32) {
        let table = self.keep(table);
        self.push(Factor { table, source }, scope);
    }

    pub fn truncate(&mut self, factors: usize) {
        self.factors.truncate(factors);
        self.scopes.truncate(factors);
    }

    /// The same variables, with these factors only.
    pub fn only(&self, factors: impl Iterator<Item = usize>) -> Network {
        let mut network =
            Network { tables: self.tables.clone(), constant: self.constant, ..Network::new(self.sizes.clone()) };
        factors.for_each(|factor| network.push(self.factors[factor], self.scope(factor)));
        network
    }

    /// Without the connected parts that have none of these variables, and no zero that could make them impossible.
    pub fn bearing_on(&self, vars: &[Var]) -> Network {
        let (mut parts, mut matters) = (UnionFind::new(self.sizes.len()), vec![false; self.sizes.len()]);
        self.scopes.iter().flat_map(|scope| scope.windows(2)).for_each(|pair| _ = parts.union(pair[0], pair[1]));
        let strict = self.strict().flat_map(|factor| self.scope(factor));
        strict.chain(vars).for_each(|&var| matters[parts.find(var) as usize] = true);
        let is_kept = |&factor: &usize| self.scope(factor).iter().all(|&var| matters[parts.find(var) as usize]);
        self.only((0..self.factors.len()).filter(is_kept))
    }

    /// These factors over variables of their own, and what each of those is here. `first` come first.
    pub fn part(&self, factors: impl Iterator<Item = usize>, first: &[Var]) -> (Network, Vec<Var>) {
        let (mut part, mut vars) = (Network::new(Vec::new()), Vec::new());
        let (mut numbers, mut tables) = (FxHashMap::default(), FxHashMap::default());
        let mut number = |&var: &Var| {
            *numbers.entry(var).or_insert_with(|| {
                vars.push(var);
                vars.len() as Var - 1
            })
        };
        first.iter().for_each(|var| _ = number(var));
        for factor in factors {
            let Factor { table, source } = self.factors[factor];
            let table = *tables.entry(table).or_insert_with(|| {
                part.tables.push(self.tables[table as usize].clone());
                part.tables.len() as u32 - 1
            });
            part.push(Factor { table, source }, &self.scope(factor).iter().map(&mut number).collect::<Scope>());
        }
        part.sizes = vars.iter().map(|&var| self.sizes[var as usize]).collect();
        (part, vars)
    }

    /// The network that gives weight 1 to whatever this one allows.
    pub fn flat(&self) -> Network {
        let (mut flat, mut tables) = (Network::new(self.sizes.clone()), vec![NONE; self.tables.len()]);
        for factor in self.strict() {
            let Factor { table, source } = self.factors[factor];
            if tables[table as usize] == NONE {
                tables[table as usize] = flat.keep(self.table(factor).flat());
            }
            flat.push(Factor { table: tables[table as usize], source }, self.scope(factor));
        }
        flat.constant = if self.constant.is_zero() { Weight::ZERO } else { Weight::ONE };
        flat
    }

    /// For each variable, those of these factors that mention it.
    pub fn mentions(&self, factors: impl Iterator<Item = usize> + Clone) -> Lists {
        let pairs = factors.flat_map(|factor| self.scope(factor).iter().map(move |&var| (var, factor as u32)));
        Lists::grouped(self.sizes.len(), pairs)
    }

    /// Where an assignment is in a table over `scope`.
    #[inline]
    pub fn offset(&self, scope: &[Var], world: &[u32]) -> usize {
        scope.iter().fold(0, |offset, &var| offset * self.size(var) + world[var as usize] as usize)
    }

    /// Assigns the variables of `scope` as they are at an offset.
    #[inline]
    pub fn assign(&self, scope: &[Var], mut offset: usize, world: &mut [u32]) {
        for &var in scope.iter().rev() {
            (world[var as usize], offset) = ((offset % self.size(var)) as u32, offset / self.size(var));
        }
    }

    /// The offset of an assignment with `var` at its first value, and the stride of `var`.
    #[inline]
    pub fn line(&self, scope: &[Var], var: Var, world: &[u32]) -> (usize, usize) {
        scope.iter().fold((0, 0), |(offset, stride), &other| match self.size(other) {
            size if other == var => (offset * size, 1),
            size => (offset * size + world[other as usize] as usize, stride * size),
        })
    }

    /// The stride of each of `vars` in a table over `scope`. It is 0 for those that are not there.
    pub fn strides(&self, scope: &[Var], vars: &[Var]) -> Strides {
        let after = |at: usize| scope[at + 1..].iter().map(|&var| self.size(var)).product();
        vars.iter().map(|var| scope.iter().position(|other| other == var).map_or(0, after)).collect()
    }

    /// For each cell of a table over `vars`, its offset in one over `scope`.
    pub fn spread(&self, scope: &[Var], vars: &[Var]) -> Vec<usize> {
        offsets(vars.iter().map(|&var| self.size(var)).zip(self.strides(scope, vars)))
    }

    /// The log of the weight of each cell of `vars`, which hold every scope.
    pub fn logs(&self, vars: &[Var]) -> Vec<f64> {
        let mut logs = vec![self.constant.ln(); self.cells(vars) as usize];
        for factor in 0..self.factors.len() {
            let own = self.table(factor).logs();
            logs.iter_mut().zip(self.spread(self.scope(factor), vars)).for_each(|(log, at)| *log += own[at]);
        }
        logs
    }

    /// Adds the factors of a network whose variables are `vars` here.
    pub fn absorb(&mut self, part: &Network, vars: &[Var], source: u32) {
        self.constant = self.constant.times(part.constant);
        for (factor, scope) in part.factors.iter().zip(part.scopes.iter()) {
            self.tables.push(part.tables[factor.table as usize].clone());
            let scope: Scope = scope.iter().map(|&var| vars[var as usize]).collect();
            self.push(Factor { table: self.tables.len() as u32 - 1, source }, &scope);
        }
    }

    pub fn weight(&self, world: &[u32]) -> Weight {
        let own = |factor| self.table(factor).weight(self.offset(self.scope(factor), world));
        (0..self.factors.len()).map(own).fold(self.constant, Weight::times)
    }

    /// The product of some tables at each value of `var`, the others being fixed, up to a factor. Where that
    /// might underflow it gives logs, and returns true.
    #[inline]
    pub fn weigh<'a>(
        &self,
        var: Var,
        operands: impl Iterator<Item = (View<'a>, &'a [Var])> + Clone,
        world: &[u32],
        weights: &mut Vec<f64>,
    ) -> bool {
        weights.clear();
        weights.resize(self.size(var), 1.0);
        let mut reach = 0;
        for (view, scope) in operands.clone() {
            reach += view.reach();
            if reach > super::table::MOST_REACH {
                weights.fill(0.0);
                for (view, scope) in operands {
                    let (offset, stride) = self.line(scope, var, world);
                    weights.iter_mut().enumerate().for_each(|(at, log)| *log += view.log(offset + at * stride));
                }
                return true;
            }
            let (offset, stride) = self.line(scope, var, world);
            let own = weights.iter_mut().enumerate();
            match view {
                View::Plain(values, _) if stride == 1 => {
                    own.zip(&values[offset..]).for_each(|((_, weight), x)| *weight *= x)
                }
                View::Plain(values, _) => own.for_each(|(at, weight)| *weight *= values[offset + at * stride]),
                _ => own.for_each(|(at, weight)| *weight *= view.value(offset + at * stride)),
            }
        }
        false
    }

    /// Clears the mark of each variable that one factor makes a function of unmarked ones.
    pub fn unmark_functions(&self, marked: &mut [bool]) {
        if !self.open().any(|var| marked[var as usize]) {
            return marked.fill(false);
        }
        (0..).zip(&mut *marked).for_each(|(var, marked)| *marked &= self.size(var) > 1);
        let (mentions, mut known) = (self.mentions(self.strict()), FxHashMap::default());
        let mut waiting: Vec<usize> = self.strict().collect();
        while let Some(factor) = waiting.pop() {
            let (view, scope) = self.operand(factor);
            let mut open = scope.iter().enumerate().filter(|(_, var)| marked[**var as usize]);
            let (Some((axis, &var)), None) = (open.next(), open.next()) else { continue };
            let is_function = *known.entry((self.factors[factor].table, axis)).or_insert_with(|| {
                let (size, stride) = (self.size(var), self.cells(&scope[axis + 1..]) as usize);
                let is_single = |start| (0..size).filter(|at| view.allows(start + at * stride)).nth(1).is_none();
                match view {
                    View::Function(..) if axis + 1 == scope.len() => true,
                    View::Function(to, range) => {
                        let (stride, mut seen) = (stride / range, FxHashSet::default());
                        let line = |row: usize| (row / (size * stride), row % stride, to[row]);
                        (0..to.len()).all(|row| to[row] == NOWHERE || seen.insert(line(row)))
                    }
                    _ => (0..view.len()).step_by(size * stride).all(|block| (block..block + stride).all(is_single)),
                }
            });
            if is_function {
                marked[var as usize] = false;
                waiting.extend(mentions.at(var as usize).iter().map(|&factor| factor as usize));
            }
        }
    }
}

/// The variables of all these scopes, in order.
pub fn union<'a>(scopes: impl IntoIterator<Item = &'a [Var]>) -> Scope {
    let mut all: Scope = scopes.into_iter().flatten().copied().collect();
    all.sort_unstable();
    all.dedup();
    all
}
