//! Turns a model into a [`Network`].
//!
//! Each finite unknown is a variable. An instance over a few of those is tabulated `direct`ly, once for
//! all that are alike. Every other unknown has a definition, which is written out in one graph of
//! expressions; `terms` tabulates that node by node, with auxiliary variables where a table would grow.

mod blocks;
mod causes;
mod define;
mod direct;
mod parts;
mod precise;
mod sums;
mod tabulate;
mod terms;
mod weights;

use std::sync::Arc;

use define::is_finite;
pub use parts::{compress, marginal, reciprocal};
use rustc_hash::{FxHashMap, FxHashSet};
pub use terms::Term;
pub use weights::Sense;

use crate::base::{Settings, Verb};
use crate::engine::Prepare;
use crate::expr::{Builder, Id};
use crate::model::{Cell, DomainId, Instance, Model, Role};
use crate::solver::infer::network::{Factor, NONE, Network, Var};
use crate::solver::infer::{Job, Outcome};

/// What is known of a variable.
#[derive(Clone, Copy)]
pub struct About {
    /// Its cell, or `NONE` if it is auxiliary.
    pub cell: Cell,
    /// Its values, as a number in `lists`.
    list: u32,
    /// Whether a draw or a weight mentions it, and whether one does so other than as a parent.
    pub is_random: bool,
    pub has_law: bool,
    /// Whether it is auxiliary, or private to an `extract`.
    pub is_hidden: bool,
}

/// The cells of a factor at which its statement is undefined.
pub struct Hazard {
    pub factor: usize,
    pub mask: u32,
    /// For a condition, which rules those cells out: the table that lets them be.
    lenient: Option<u32>,
    /// Whether it is rather that some equations could not be solved there.
    pub is_unsolved: bool,
}

/// A statement with too many cases to tabulate. It can still weight a draw.
pub struct Late {
    pub node: Id,
    pub sense: Sense,
    pub source: u32,
    pub reason: String,
}

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub settings: &'a Settings,
    pub blocks: Prepare,
}

pub struct Compiler<'a> {
    pub model: &'a Model,
    pub settings: &'a Settings,
    blocks: Prepare,
    pub job: Job<'a>,
    pub network: Network,
    pub about: Vec<About>,
    pub hazards: Vec<Hazard>,
    pub late: Vec<Late>,
    pub notes: Vec<String>,
    /// Whether every simultaneous block is proved to have no other solution.
    pub is_proved: bool,
    /// Whether a case may have been ruled out by rounding alone.
    pub may_lack_cases: std::sync::atomic::AtomicBool,
    /// How many observed values have a point mass in some cases, and a density in others.
    pub contests: usize,
    /// Expressions whose slots are variables.
    pub graph: Builder,
    /// Whether auxiliary variables may be random. They must then be summed, and not maximised or counted.
    may_add_coins: bool,
    /// Whether the verb can answer for what depends on a free choice.
    allows_choice: bool,
    /// Roughly what the model and its tables take so far.
    bytes: f64,
    /// By cell.
    vars: Vec<Var>,
    lists: Vec<Arc<[f64]>>,
    /// The statements that are not among the model's own instances. They are numbered after those.
    inner: Vec<Instance>,
    definitions: define::Definitions,
    recipes: Vec<Vec<direct::Recipe>>,
    memory: terms::Memory,
    /// Inside a `given` or a `flat`: the variables that were made random there.
    drawn: Option<Vec<Var>>,
    conditionals: FxHashMap<(u32, u128), u32>,
    /// The cells that are private to an `extract`.
    pub hidden: FxHashSet<Cell>,
}

impl<'a> Compiler<'a> {
    pub fn new(model: &'a Model, verb: Verb, options: Options<'a>, job: Job<'a>) -> Outcome<Compiler<'a>> {
        let bytes = 60.0 * model.instances.len() as f64 + 40.0 * model.values.len() as f64;
        job.budget.afford(bytes)?;
        let mut this = Compiler {
            model,
            settings: options.settings,
            blocks: options.blocks,
            job,
            network: Network::new(Vec::new()),
            about: Vec::new(),
            hazards: Vec::new(),
            late: Vec::new(),
            notes: Vec::new(),
            is_proved: true,
            may_lack_cases: false.into(),
            contests: 0,
            bytes,
            may_add_coins: !matches!(verb, Verb::Argmax | Verb::Count),
            allows_choice: !matches!(verb, Verb::Argmax | Verb::Summary),
            graph: Builder::default(),
            vars: vec![NONE; model.values.len()],
            lists: Vec::new(),
            inner: Vec::new(),
            definitions: Default::default(),
            recipes: model.templates.iter().map(|_| Vec::new()).collect(),
            memory: Default::default(),
            drawn: None,
            conditionals: Default::default(),
            hidden: Default::default(),
        };
        let (mut lists, mut endless) = (FxHashMap::<DomainId, u32>::default(), Vec::new());
        let unknowns = model.roles.iter().filter(|&&role| role == Role::Unknown).count();
        this.about.reserve(unknowns);
        this.network.sizes.reserve(unknowns);
        let (mut domain, mut list) = (None, NONE);
        for cell in (0..model.values.len() as Cell).filter(|&cell| model.is_unknown(cell)) {
            if domain.replace(model.domain_id(cell)) != domain {
                list = *lists.entry(model.domain_id(cell)).or_insert_with(|| match is_finite(model, cell) {
                    true => this.add_list(model.domain(cell).values().collect()),
                    false => NONE,
                });
            }
            if list == NONE { endless.push(cell) } else { this.vars[cell as usize] = this.add_var(cell, list) }
        }
        this.define(&endless)?;
        this.network.reserve(model.instances.len());
        let mut first = 0;
        for alike in model.instances.chunk_by(|a, b| a.template == b.template) {
            this.statements(alike, first)?;
            first += alike.len() as u32;
        }
        model.parts.iter().try_for_each(|part| this.part(part))?;
        this.watch_definitions()?;
        Ok(this)
    }

    fn add_list(&mut self, values: Arc<[f64]>) -> u32 {
        self.lists.push(values);
        self.lists.len() as u32 - 1
    }

    #[inline]
    fn add_var(&mut self, cell: Cell, list: u32) -> Var {
        self.about.push(About { cell, list, is_random: false, has_law: false, is_hidden: cell == NONE });
        self.network.sizes.push(self.lists[list as usize].len() as u32);
        self.about.len() as Var - 1
    }

    /// The variable of a finite unknown.
    #[inline]
    pub fn var(&self, cell: Cell) -> Option<Var> {
        Some(self.vars[cell as usize]).filter(|&var| var != NONE)
    }

    #[inline]
    pub fn values(&self, var: Var) -> &Arc<[f64]> {
        &self.lists[self.about[var as usize].list as usize]
    }

    pub fn name(&self, var: Var) -> String {
        match self.about[var as usize].cell {
            NONE => format!("#{var}"),
            cell => self.model.name(cell),
        }
    }

    pub fn source(&self, source: u32) -> Option<Instance> {
        let own = &self.model.instances;
        own.get(source as usize).or_else(|| self.inner.get(source as usize - own.len())).copied()
    }

    fn add_source(&mut self, instance: Instance) -> u32 {
        self.inner.push(instance);
        (self.model.instances.len() + self.inner.len()) as u32 - 1
    }

    #[inline]
    fn make_random(&mut self, var: Var, has_law: bool) {
        let about = &mut self.about[var as usize];
        (about.is_random, about.has_law) = (true, about.has_law | has_law);
        if let Some(drawn) = &mut self.drawn {
            drawn.push(var);
        }
    }

    #[inline(always)]
    fn add_factor(&mut self, made: weights::Made, scope: &[Var], source: u32) {
        if let Some((mask, lenient)) = made.hazard {
            self.hazards.push(Hazard { factor: self.network.factors.len(), mask, lenient, is_unsolved: false });
        }
        self.network.push(Factor { table: made.table, source }, scope);
    }

    pub fn unrandom(&self) -> Vec<bool> {
        self.about.iter().map(|about| !about.is_random).collect()
    }

    /// Decides what each undefined case means, and marks the variables that may be free. A free choice
    /// that is undefined is no solution. A random case must not be ruled out so, and is left as a hazard.
    pub fn settle(&mut self) -> Vec<bool> {
        let mut free = self.unrandom();
        if !self.hazards.is_empty() {
            self.network.unmark_functions(&mut free);
            let (network, is_random) = (&mut self.network, self.model.is_random());
            self.hazards.retain(|hazard| {
                (is_random || hazard.is_unsolved) && !network.scope(hazard.factor).iter().any(|&var| free[var as usize])
            });
            for hazard in &self.hazards {
                let table = &mut network.factors[hazard.factor].table;
                *table = hazard.lenient.unwrap_or(*table);
            }
        }
        free
    }
}
