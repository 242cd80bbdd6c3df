//! The inputs and relations that `sensitivity` moves, and the answer at a setting of one of them.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Inquirer, Reading};
use crate::base::error::Result;
use crate::base::source::one_line;
use crate::expr::Binary;
use crate::model::{Cell, Composer, Domain, Instance, Kind, Model, Role, Variant};
use crate::runtime::Job;
use crate::runtime::condition::{Condition, Sense};

/// An input with no two ends goes this share of its value either way.
const SWING: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
pub enum Handle {
    /// An input of the question, of the unchanged model that `base` reads, or of both.
    Input { cell: Cell, is_own: bool, is_base: bool },
    /// An input that went into the model's structure.
    Shape(Cell),
    /// What is added to the right side of a relation, once `>=` is turned round.
    Relation(Instance),
}

impl Handle {
    pub fn cell(self) -> Option<Cell> {
        if let Handle::Input { cell, .. } | Handle::Shape(cell) = self { Some(cell) } else { None }
    }
}

pub struct Lever {
    pub name: String,
    pub handle: Handle,
    pub now: f64,
    pub domain: Domain,
    /// The size of a large change.
    pub size: f64,
    /// The question with its relation loosened by a new input, which is its last cell.
    loosened: Option<Box<Job>>,
}

impl Lever {
    fn new(name: String, handle: Handle, now: f64, domain: Domain) -> Lever {
        let width = domain.hull().1 - domain.hull().0;
        let size = if now == 0.0 { 1.0 } else { now.abs() }.min(width);
        Lever { name, handle, now, domain, size, loosened: None }
    }

    pub fn ends(&self) -> [f64; 2] {
        let (lo, hi) = self.domain.hull();
        if (hi - lo).is_finite() {
            return [lo, hi];
        }
        let swing = SWING * if let Handle::Relation(_) = self.handle { self.size } else { self.now.abs() };
        let swing = if self.domain.is_real() { swing } else { swing.round().max(1.0) };
        [(self.now - swing).max(lo), (self.now + swing).min(hi)]
    }

    /// The answer at a setting. There is none where the model has none, or is not valid.
    pub fn read(&mut self, x: f64, inquirer: &mut Inquirer, job: &mut Job) -> Result<Reading> {
        if !self.domain.contains(x) {
            return Ok(Reading::NONE);
        }
        match self.find(x, inquirer, job) {
            Err(error) if error.stop().is_none() => Ok(Reading::NONE),
            reading => reading,
        }
    }

    fn find(&mut self, x: f64, inquirer: &mut Inquirer, job: &mut Job) -> Result<Reading> {
        let found = match self.handle {
            Handle::Input { cell, is_own, is_base } => {
                job.set_input(cell, x, [is_own, is_base]);
                let found = inquirer.find(job);
                job.set_input(cell, self.now, [is_own, is_base]);
                found
            }
            Handle::Shape(_) => {
                let variant = Variant { input: Some((self.name.clone(), x)), ..Variant::default() };
                inquirer.find(&mut inquirer.reask(&job.question, variant)?)
            }
            Handle::Relation(relation) => {
                let own = match &mut self.loosened {
                    Some(own) => own,
                    none => none.insert(Box::new(loosened(relation, inquirer, job)?)),
                };
                own.vary(own.question.model.values.len() as Cell - 1, x);
                inquirer.find(own)
            }
        };
        Ok(found?.0)
    }

    pub fn release(&mut self) {
        self.loosened = None;
    }
}

impl Job {
    fn set_input(&mut self, cell: Cell, x: f64, [is_own, is_base]: [bool; 2]) {
        let copy = self.question.model.copies.get(&cell).copied().filter(|_| is_base);
        copy.into_iter().chain(is_own.then_some(cell)).for_each(|cell| _ = self.vary(cell, x));
        for prior in self.baselines.iter_mut().filter(|prior| is_base && !prior.optional) {
            if prior.job.question.model.roles.get(cell as usize) == Some(&Role::Input) {
                prior.job.vary(cell, x);
                prior.done = None;
            }
        }
    }
}

fn loosened(relation: Instance, inquirer: &Inquirer, job: &Job) -> Result<Job> {
    let (mut question, mut composer) = (job.question.clone(), Composer::default());
    let model = &mut question.model;
    if let Some(Condition { sense, sides: Some(sides), .. }) = Condition::new(model, relation) {
        let sides = composer.parts(model, relation, &sides);
        let slack = composer.cell(model.new_cell(Role::Input, 0.0, Domain::EVERY_REAL, None));
        let (left, right) = (sides[0], composer.builder.binary(Binary::Add, sides[1], slack));
        let roots = match sense {
            Sense::Equal => vec![left, right],
            Sense::AtMost => vec![composer.builder.binary(Binary::Le, left, right)],
            Sense::Below => vec![composer.builder.binary(Binary::Lt, left, right)],
        };
        let new = composer.finish_as(model, model.template(relation).kind.clone(), &roots, relation);
        model.instances.iter_mut().filter(|own| **own == relation).for_each(|own| *own = new);
    }
    question.shown.clear();
    Job::new(question, &inquirer.settings, inquirer.budget)
}

/// The levers of the inputs among some cells of the question, and some of the unchanged model.
pub fn of_inputs(job: &Job, changed: &FxHashSet<Cell>, own: &[Cell], base: &[Cell]) -> Vec<Lever> {
    let model = &job.question.model;
    let unchanged = job.baselines.iter().find(|prior| !prior.optional).map(|prior| &prior.job.question.model);
    let is_filled = |cell: &Cell| job.baselines.iter().any(|prior| !prior.optional && prior.into.contains(cell));
    let is_input = |model: &Model, cell: Cell| model.role(cell) == Role::Input && model.value(cell).is_finite();
    let mut cells: Vec<(Cell, bool)> = model.shaping.keys().map(|&cell| (cell, false)).collect();
    let own = own.iter().filter(|&cell| is_input(model, *cell) && !is_filled(cell));
    cells.extend(own.map(|&cell| (model.original(cell), model.original(cell) != cell)));
    cells.extend(
        base.iter().filter(|&&cell| unchanged.is_some_and(|own| is_input(own, cell))).map(|&cell| (cell, true)),
    );
    // An input that the query leaves alone is the same in both models.
    cells.iter_mut().for_each(|(cell, is_base)| *is_base &= changed.contains(cell) || model.is_unknown(*cell));
    cells.sort_unstable();
    cells.dedup();
    let lever = |&(cell, is_base): &(Cell, bool)| {
        let copy = model.copies.get(&cell).map(|&copy| model.value(copy));
        let now = if is_base { copy.or(unchanged.map(|own| own.value(cell)))? } else { model.value(cell) };
        let handle = match model.shaping.contains_key(&cell) {
            true => Handle::Shape(cell),
            false => Handle::Input { cell, is_own: !is_base, is_base: is_base || !changed.contains(&cell) },
        };
        let is_number = !matches!(model.kind(cell), Kind::Label(_) | Kind::Row(_)) && now.is_finite();
        let name = model.name(cell);
        let name = if is_base && !model.is_unknown(cell) { format!("base({name})") } else { name };
        let is_free = is_base || !job.question.instruments.contains(&cell);
        (is_number && is_free && model.family_of(cell).is_some())
            .then(|| Lever::new(name, handle, now, model.domain(cell).clone()))
    };
    cells.iter().filter_map(lever).collect()
}

/// The levers of some relations, each named by its text.
pub fn of_relations(model: &Model, relations: &[Instance], values: &[f64]) -> Vec<Lever> {
    // The instances that each text makes, and how many of them read each cell.
    let (mut turns, mut texts, mut readers) = (FxHashMap::default(), FxHashMap::default(), FxHashMap::default());
    for &instance in model.instances.iter().filter(|&&instance| model.defined_by(instance).is_none()) {
        let site = model.site(instance);
        let turn = turns.entry(std::ptr::from_ref(site)).and_modify(|turn| *turn += 1).or_insert(0);
        let text = match &site.conjuncts[..] {
            [] => site.place.text().strip_prefix("relation ").unwrap_or(site.place.text()),
            spans => site.place.source.slice(spans[*turn % spans.len()]),
        };
        let number = readers.entry((text, None)).and_modify(|count| *count += 1).or_insert(1);
        texts.insert(instance, (text, *number));
        model.cells(instance).iter().for_each(|&cell| *readers.entry((text, Some(cell))).or_insert(0) += 1);
    }
    let lever = |&relation: &Instance| {
        let (text, number) = *texts.get(&relation)?;
        let condition = Condition::new(model, relation).filter(|own| own.sides.is_some())?;
        let axes = |cell: Cell| model.family_of(cell).map(|family| family.axes.len()).filter(|&count| count > 0);
        let elements =
            model.cells(relation).iter().filter_map(|&cell| Some((readers[&(text, Some(cell))], axes(cell)?, cell)));
        let name = match elements.min_by_key(|own| (own.0, own.1, model.is_unknown(own.2))) {
            _ if readers[&(text, None)] == 1 => one_line(text),
            Some((1, _, cell)) => format!("{} at {}", one_line(text), model.name(cell)),
            Some((.., cell)) => format!("{} at {} ({number})", one_line(text), model.name(cell)),
            None => format!("{} ({number})", one_line(text)),
        };
        let [left, right] = condition.sides(model, values);
        let size = Some(left.abs().min(right.abs())).filter(|&size| size > 0.0).unwrap_or(1.0);
        Some(Lever { size, ..Lever::new(name, Handle::Relation(relation), 0.0, Domain::EVERY_REAL) })
    };
    relations.iter().filter_map(lever).collect()
}
