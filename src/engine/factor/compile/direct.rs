//! Splits each template into pieces, and tabulates a piece once for all its instances that have the same
//! domains and known values. So a chain of any length has a few tables.

use std::hash::Hasher;

use rustc_hash::{FxHashMap, FxHasher};
use smallvec::{SmallVec, smallvec};

use super::Compiler;
use super::weights::{Made, Sense};
use crate::expr::{Binary, Builder, Expr, Node, Table};
use crate::model::{Cell, Distribution, Domain, Instance, Law, TemplateKind};
use crate::rewrite::{self, Join};
use crate::solver::infer::network::{NONE, Scope, Var};
use crate::solver::infer::{Halt, Outcome};

/// How many tables of one piece are remembered. Observed real numbers would make each one different.
const MOST_KNOWN: usize = 1 << 14;

/// The most cells that are tabulated directly, by the number of variables that are read.
const MOST_CELLS: [f64; 5] = [f64::MAX, f64::MAX, 2e7, 3e4, 256.0];

/// In a key, this with a domain's number stands for an unknown. It is a NaN, so no known value is like it.
const UNKNOWN: u64 = 0x7ff9 << 48;

/// How many tables of a long loop are kept at hand.
const RECENT: usize = 128;

#[inline(always)]
fn hash_of(key: &[u64]) -> u64 {
    let mut hash = FxHasher::default();
    // Round numbers differ in their high bits alone.
    key.iter().for_each(|word| hash.write_u64(word ^ word >> 32));
    hash.finish()
}

pub struct Recipe {
    pub expr: Expr,
    pub sense: Sense,
    /// The slots that it reads. One that is drawn or defined is last.
    pub slots: Vec<usize>,
    /// If it is an equation with its last slot alone on one side, the other side.
    pub solved: Option<Expr>,
    is_draw: bool,
    /// The chance of a `bernoulli`.
    chance: Option<Expr>,
    /// For a law that has a density in some branches only, the log probability in the others.
    pub masses: Option<Expr>,
    /// A network's weights, in place of the expression.
    pub table: Option<Table>,
    /// By the hash of their keys.
    known: FxHashMap<u64, (Box<[u64]>, Made)>,
}

impl Recipe {
    fn new(expr: Expr, sense: Sense, last: Option<usize>) -> Recipe {
        let mut slots: Vec<usize> = expr.slots().filter(|&slot| Some(slot) != last).collect();
        slots.sort_unstable();
        slots.dedup();
        slots.extend(last);
        Recipe {
            expr,
            sense,
            slots,
            solved: None,
            is_draw: false,
            chance: None,
            masses: None,
            table: None,
            known: Default::default(),
        }
    }
}

impl Compiler<'_> {
    /// The parts of a statement, or the whole if it has one.
    pub(super) fn split(&self, expr: &Expr, sense: Sense, varies: impl Fn(usize) -> bool) -> Vec<Expr> {
        let join = match sense {
            Sense::Condition => Join::All,
            Sense::Weight => Join::Product,
            Sense::Potential | Sense::Logarithm => Join::Sum,
        };
        rewrite::split(expr, join, varies, self.settings.rewrite)
    }

    /// The whole of a template, and then its pieces if it has several.
    fn recipes(&self, instance: Instance) -> Vec<Recipe> {
        let (template, cells) = (self.model.template(instance), self.model.cells(instance));
        let (expr, sense) = (&template.expr, Sense::of(&template.kind));
        match &template.kind {
            TemplateKind::Table { weights, defines } => {
                let (slots, table) = ((0..template.slots).collect(), Some(weights.clone()));
                vec![Recipe { slots, table, is_draw: *defines, ..Recipe::new(Expr::default(), sense, None) }]
            }
            TemplateKind::Draw { .. } => {
                let chance = match &template.law {
                    Some(Law::Named(Distribution::Bernoulli, chance)) => Some(expr.part(chance)),
                    _ => None,
                };
                let masses = template.law.as_ref().filter(|law| law.is_mixed()).map(|law| law.masses(expr));
                vec![Recipe {
                    is_draw: true,
                    chance,
                    masses,
                    ..Recipe::new(expr.part(&expr.roots[1..]), sense, Some(0))
                }]
            }
            TemplateKind::Equation { .. } => {
                let solved = (0..2).find_map(|side| {
                    let (slot, other) = (expr.root_slot(side)?, expr.part(&[expr.roots[1 - side]]));
                    let is_alone = self.var(cells[slot]).is_some() && other.slots().all(|read| read != slot);
                    is_alone.then_some((slot, other))
                });
                let mut whole = expr.clone();
                whole.nodes.push(Node::Binary(Binary::Eq, expr.roots[0], expr.roots[1]));
                whole.roots = smallvec![expr.nodes.len() as u32];
                let (last, solved) = solved.unzip();
                vec![Recipe { solved, ..Recipe::new(whole, sense, last) }]
            }
            _ => {
                let varies = |slot: usize| self.model.is_unknown(cells[slot]);
                let cells: f64 =
                    cells.iter().filter_map(|&cell| self.var(cell)).map(|var| self.network.size(var) as f64).product();
                // A small conditional is best left whole, where it shows as an innovation.
                let is_whole = self.drawn.is_some() && cells <= 4096.0;
                let pieces = Some(self.split(expr, sense, varies)).filter(|pieces| pieces.len() > 1 && !is_whole);
                let all = std::iter::once(expr.clone()).chain(pieces.into_iter().flatten());
                all.map(|expr| Recipe::new(expr, sense, None)).collect()
            }
        }
    }

    /// Adds the factors of some instances of one template. Their sources are numbered from `first`.
    pub(super) fn statements(&mut self, instances: &[Instance], first: u32) -> Outcome<()> {
        let (model, template) = (self.model, instances[0].template as usize);
        let mut recipes = std::mem::take(&mut self.recipes[template]);
        let (mut at, mut recent) = (0, Vec::new());
        while let Some(&instance) = instances.get(at) {
            let source = first + at as u32;
            self.job.budget.tick(source as usize)?;
            at += 1;
            if self.definitions.has(instance) {
                continue;
            } else if recipes.is_empty() {
                recipes = self.recipes(instance);
            }
            let done = match &mut recipes[..] {
                [whole] => self.piece(whole, model.cells(instance), source),
                all => self.pieces(all, model.cells(instance), source),
            };
            done.map_err(|halt| match halt {
                Halt::Error(error) => Halt::Error(error.or_in(&model.site(instance).place)),
                halt => halt,
            })?;
            if let [whole] = &recipes[..]
                && whole.slots.len() == 2
                && instances.len() > 4 * RECENT
            {
                let until = instances.len().min(at + (1 << 16));
                at += self.pairs(whole, &instances[at..until], source + 1, &mut recent);
                if at == until {
                    self.job.budget.check()?;
                }
            }
        }
        self.recipes[template] = recipes;
        Ok(())
    }

    /// The inner loop of a long chain. It adds factors on two slots for as long as their tables are known, and
    /// gives how many it added.
    #[inline(never)]
    fn pairs(
        &mut self,
        recipe: &Recipe,
        instances: &[Instance],
        first: u32,
        recent: &mut Vec<([u64; 2], u32)>,
    ) -> usize {
        recent.resize(RECENT, ([u64::MAX; 2], NONE));
        let (model, slots, recent) = (self.model, [recipe.slots[0], recipe.slots[1]], &mut recent[..RECENT]);
        for (done, &instance) in instances.iter().enumerate() {
            let cells = model.cells(instance);
            let cells = slots.map(|slot| cells[slot]);
            let vars = cells.map(|cell| self.vars[cell as usize]);
            let (Some(a), Some(b)) = (self.word(cells[0], vars[0]), self.word(cells[1], vars[1])) else { return done };
            let hash = hash_of(&[a, b]);
            let (key, table) = &mut recent[hash as usize % RECENT];
            if *key != [a, b] {
                match recipe.known.get(&hash) {
                    Some((known, Made { table: own, hazard: None })) if **known == [a, b] => {
                        (*key, *table) = ([a, b], *own)
                    }
                    _ => return done,
                }
            }
            if self.definitions.has(instance) {
                return done;
            }
            let (made, source) = (Made { table: *table, hazard: None }, first + done as u32);
            match vars {
                [NONE, NONE] => return done,
                [var, NONE] | [NONE, var] => self.add_piece(recipe, made, &[var], vars[1], source),
                _ => self.add_piece(recipe, made, &vars, vars[1], source),
            }
        }
        instances.len()
    }

    /// What a cell adds to a key. An unknown that is no variable has nothing to add.
    #[inline(always)]
    fn word(&self, cell: Cell, var: Var) -> Option<u64> {
        match var {
            NONE => (!self.model.is_unknown(cell)).then(|| self.model.value(cell).to_bits()),
            _ => Some(UNKNOWN | u64::from(self.model.domain_id(cell))),
        }
    }

    /// `last` is the variable of the recipe's last slot.
    #[inline(always)]
    fn add_piece(&mut self, recipe: &Recipe, made: Made, scope: &[Var], last: Var, source: u32) {
        if recipe.sense != Sense::Condition {
            scope.iter().for_each(|&var| self.make_random(var, !recipe.is_draw || var == last));
        }
        self.add_factor(made, scope, source);
    }

    #[inline(never)]
    fn pieces(&mut self, recipes: &mut [Recipe], cells: &[Cell], source: u32) -> Outcome<()> {
        let (mark, [whole, pieces @ ..]) = (self.mark(), recipes) else { return Ok(()) };
        pieces.iter_mut().try_for_each(|piece| self.piece(piece, cells, source))?;
        if self.undo_signed(mark, whole.sense) { self.piece(whole, cells, source) } else { Ok(()) }
    }

    pub(super) fn mark(&self) -> [usize; 3] {
        [self.network.factors.len(), self.hazards.len(), self.late.len()]
    }

    /// The parts of a product may be negative or infinite where the whole is not. Then they are taken back.
    pub(super) fn undo_signed(&mut self, [factors, hazards, late]: [usize; 3], sense: Sense) -> bool {
        let is_signed = sense == Sense::Weight && (self.hazards.len() > hazards || self.late.len() > late);
        if is_signed {
            self.network.truncate(factors);
            self.hazards.truncate(hazards);
            self.late.truncate(late);
            self.memory.forget();
        }
        is_signed
    }

    fn piece(&mut self, recipe: &mut Recipe, cells: &[Cell], source: u32) -> Outcome<()> {
        let (mut key, mut scope, mut last) = (SmallVec::<[u64; 4]>::new(), Scope::new(), NONE);
        for &slot in &recipe.slots {
            last = self.vars[cells[slot] as usize];
            let Some(word) = self.word(cells[slot], last) else { return self.indirect(recipe, cells, source) };
            key.push(word);
            if last != NONE {
                scope.push(last);
            }
        }
        let (hash, count) = (hash_of(&key), scope.len());
        let made = match recipe.known.get(&hash) {
            Some((known, made)) if key.iter().zip(&**known).all(|(a, b)| a == b) => *made,
            _ => {
                let read = &scope[..count - usize::from(recipe.solved.is_some() && last != NONE)];
                let most = MOST_CELLS[read.len().min(4)].max(if recipe.is_draw { 4096.0 } else { 0.0 });
                if self.network.cells(read) > most && recipe.table.is_none() {
                    return self.indirect(recipe, cells, source);
                }
                let contests = self.contests;
                let made = self.tabulate(recipe, cells)?;
                if recipe.known.len() < MOST_KNOWN && self.contests == contests {
                    recipe.known.insert(hash, ((&*key).into(), made));
                }
                made
            }
        };
        self.add_piece(recipe, made, &scope, last, source);
        Ok(())
    }

    /// Adds a piece that is large, or reads a defined value, by way of the graph.
    #[inline(never)]
    fn indirect(&mut self, recipe: &Recipe, cells: &[Cell], source: u32) -> Outcome<()> {
        let last = recipe.slots.last().and_then(|&slot| self.var(cells[slot]));
        let node = self.inline(&recipe.expr, 0, cells)?;
        if recipe.sense != Sense::Condition {
            last.filter(|_| recipe.is_draw).into_iter().for_each(|var| self.make_random(var, true));
            self.make_random_below(node, !recipe.is_draw);
        }
        if let Some(masses) = &recipe.masses {
            let masses = self.inline(masses, 0, cells)?;
            let (own, all) = (self.term(masses)?, self.term(node)?);
            if self.masses_win(&own.values, &all.values) {
                return self.constrain(masses, recipe.sense, source);
            }
        }
        let is_truth = |cell: Cell| {
            *self.model.domain(cell) == Domain::Bool || [0.0, 1.0].contains(&self.model.value(cell)) && last.is_none()
        };
        if let Some(chance) = recipe.chance.as_ref().filter(|_| self.may_add_coins && is_truth(cells[0])) {
            let (drawn, chance) = (self.node_of(cells[0])?, self.inline(chance, 0, cells)?);
            if self.add_causes(drawn, chance, source)? {
                return Ok(());
            }
        }
        if let (Some(other), Some(var)) = (&recipe.solved, last) {
            let other = self.inline(other, 0, cells)?;
            match self.term(other) {
                Ok(term) if !term.scope.contains(&var) => {
                    let made = self.make_function(&term.values, self.model.domain(self.about[var as usize].cell))?;
                    self.add_factor(made, &[&term.scope[..], &[var]].concat(), source);
                    return Ok(());
                }
                Err(Halt::Error(error)) => return Err(error.into()),
                _ => {}
            }
        }
        let reads_definition = recipe.slots.iter().any(|&slot| self.definitions.node(cells[slot]).is_some());
        if reads_definition && !recipe.is_draw {
            let (mark, whole) = (self.mark(), self.spell_out(node));
            let pieces = whole.map_or(Vec::new(), |whole| self.split(&whole, recipe.sense, |_| true));
            if pieces.len() > 1 {
                for piece in pieces {
                    let node = self.graph.inline(&piece, Builder::slot)[0];
                    self.constrain(node, recipe.sense, source)?;
                }
                if !self.undo_signed(mark, recipe.sense) {
                    return Ok(());
                }
            }
        }
        self.constrain(node, recipe.sense, source)
    }
}
