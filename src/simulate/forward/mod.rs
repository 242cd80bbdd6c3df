//! Works a model out from its causes: each draw after its parameters, and each equation after what it reads.
//!
//! An engine may supply some cells itself, such as the states and the clock. What depends on those is
//! *moving*, and is worked out again whenever they change.

mod flatten;
mod roots;
mod single;
mod survey;
mod world;

pub use flatten::Flat;
use survey::Forks;
pub use world::{Fate, World};

use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::mcse::stepper::{Duty, Stepper};
use crate::model::{Cell, Instance, Law, Model, Operation, TemplateKind};

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// A step that copies a formula, with its equation.
    Assign(u32, Instance),
    Solve(u32),
    Check(u32, Instance),
    /// A draw, or a table of a network, gives its cell.
    Draw(Instance),
    /// A finite variable with no law of its own is drawn uniformly.
    Flat(Cell),
    /// A weight, a potential, or the law of a value that is already settled.
    Weigh(Instance),
    /// One of the model's routines, and whether it draws.
    Run(u32, bool),
}

const NONE: u32 = u32::MAX;
/// A row that sums to 1 within this is a distribution that was rounded when it was written.
const ROUNDED_ROW: f64 = 1e-6;

pub struct Forward {
    stepper: Stepper,
    /// In order. Those from `moving` on depend on the supplied cells.
    stages: Vec<Stage>,
    moving: usize,
    /// By cell: the stage that gives it, or `NONE`.
    giver: Vec<u32>,
    /// The cells that Newton's method gives.
    solved: Vec<Cell>,
    pub forks: Forks,
    /// Whether some row of a network's table does not sum to 1, so that drawing from it weights the draw.
    has_uneven_rows: bool,
    /// By stage: whether its sums of decimals are tidied. It is empty if none are.
    tidied: Vec<bool>,
}

/// A stage before its place in the order is known.
struct Task {
    stage: Stage,
    reads: Vec<Cell>,
    gives: Vec<Cell>,
}

impl Forward {
    pub fn new(model: &Model, supplied: &[Cell], settings: &Settings, budget: &Budget) -> Result<Forward> {
        budget.afford(250.0 * model.instances.len() as f64 + 50.0 * model.values.len() as f64)?;
        let (certain, random): (Vec<Instance>, Vec<Instance>) = members(model)?.into_iter().partition(|&instance| {
            matches!(model.template(instance).kind, TemplateKind::Equation { .. } | TemplateKind::Relation)
        });
        let mut settled = vec![false; model.roles.len()];
        supplied.iter().for_each(|&cell| settled[cell as usize] = true);
        for cell in certain.iter().filter_map(|&instance| model.pinned_by(instance)) {
            settled[cell as usize] |= model.domain(cell).is_real();
        }
        let is_formula =
            |&&instance: &&Instance| model.cells(instance).iter().skip(1).any(|&cell| model.is_unknown(cell));
        let follows_others =
            |cell: Cell| certain.iter().filter(is_formula).any(|&own| model.defined_by(own) == Some(cell));
        let (mut tasks, mut known, mut weighted) = (Vec::new(), supplied.to_vec(), vec![false; settled.len()]);
        for &instance in &random {
            let (reads, law) = (model.cells(instance).to_vec(), model.template(instance).law.as_ref());
            reads.iter().for_each(|&cell| weighted[cell as usize] = true);
            let has_density = law.is_some_and(Law::has_density);
            let is_open = |cell: &Cell| !(settled[*cell as usize] && (has_density || !model.domain(*cell).is_real()));
            tasks.push(match model.defined_by(instance).filter(|&cell| model.is_unknown(cell)).filter(is_open) {
                Some(cell) => {
                    settled[cell as usize] = true;
                    known.push(cell);
                    Task { stage: Stage::Draw(instance), reads, gives: vec![cell] }
                }
                None if law.is_some_and(Law::is_mixed) && model.is_unknown(reads[0]) && follows_others(reads[0]) => {
                    return Err(Error::new(
                        "this is set by a formula, and its distribution has a density in some branches only",
                    )
                    .with_hint("a probability and a density cannot be compared; observe which branch was taken")
                    .or_in(&model.site(instance).place));
                }
                None => Task { stage: Stage::Weigh(instance), reads, gives: Vec::new() },
            });
        }
        for (number, routine) in (0..).zip(&model.routines) {
            let (stage, gives) = (Stage::Run(number, routine.is_random()), routine.gives());
            known.extend(&gives);
            tasks.push(Task { stage, reads: routine.reads(model), gives });
        }
        let (stepper, mut solved) = (Stepper::new(model, certain, &known, settings, budget)?, Vec::new());
        for (step, duty) in (0..).zip(stepper.duties()) {
            let (stage, reads, gives) = match duty {
                Duty::Assign(equation) => {
                    let cells = model.cells(equation);
                    (Stage::Assign(step, equation), cells.to_vec(), vec![cells[0]])
                }
                Duty::Solve(equations, cells) => {
                    solved.extend(cells);
                    let reads = equations.iter().flat_map(|&equation| model.cells(equation)).copied().collect();
                    (Stage::Solve(step), reads, cells.to_vec())
                }
                Duty::Check(relation) => (Stage::Check(step, relation), model.cells(relation).to_vec(), Vec::new()),
                Duty::Choose(cell) if weighted[cell as usize] => (Stage::Flat(cell), Vec::new(), vec![cell]),
                Duty::Choose(cell) => {
                    return Err(Error::new(format!("`{}` is free: no equation or draw gives it", model.name(cell)))
                        .with_hint(
                            "with continuous draws or time, fix it with `with`, or give it a distribution with `~`",
                        ));
                }
            };
            tasks.push(Task { stage, reads, gives });
        }
        let (stages, moving, giver) = order(model, &tasks, supplied)?;
        let forks = Forks::new(model, &tasks, &giver, |step| stepper.may_branch(step));
        let has_uneven_rows = stages.iter().any(|stage| matches!(*stage, Stage::Draw(draw) if is_uneven(model, draw)));
        Ok(Forward { stepper, stages, moving, giver, solved, forks, has_uneven_rows, tidied: Vec::new() })
    }

    /// Whether anything is drawn.
    pub fn is_random(&self) -> bool {
        self.stages.iter().any(|stage| matches!(stage, Stage::Draw(_) | Stage::Flat(_) | Stage::Run(_, true)))
    }

    /// The cells that are drawn.
    pub fn drawn(&self, model: &Model) -> Vec<Cell> {
        let cell = |stage: &Stage| match *stage {
            Stage::Draw(draw) => model.defined_by(draw),
            Stage::Flat(cell) => Some(cell),
            _ => None,
        };
        self.stages.iter().filter_map(cell).collect()
    }

    /// Whether draws have unequal weights. Otherwise each is kept or rejected.
    pub fn is_weighted(&self) -> bool {
        self.has_uneven_rows || self.stages.iter().any(|stage| matches!(stage, Stage::Weigh(_)))
    }

    /// The places of the scores for [`World::set_scores`], and whether each draws a real number. A stage has two places,
    /// of which only a compound law takes the second.
    pub fn drawing(&self, model: &Model) -> (Vec<usize>, Vec<bool>) {
        let scores = |at: usize| {
            let law = if let Stage::Draw(draw) = self.stages[at] { Some(&model.template(draw).law) } else { None };
            let is_compound = matches!(law, Some(Some(Law::Compound(_))));
            let is_real = is_compound || law.is_some_and(|law| law.as_ref().is_some_and(Law::has_density));
            (2 * at..).take(usize::from(law.is_some()) + usize::from(is_compound)).map(move |place| (place, is_real))
        };
        (0..self.moving).flat_map(scores).unzip()
    }

    /// Whether the cell's value depends on the supplied cells, and is not one of them.
    pub fn is_moving(&self, cell: Cell) -> bool {
        self.giver[cell as usize] != NONE && self.giver[cell as usize] as usize >= self.moving
    }

    /// Whether the cell is solved for, and not given by a formula or a draw.
    pub fn is_solved(&self, cell: Cell) -> bool {
        matches!(self.stages.get(self.giver[cell as usize] as usize), Some(Stage::Solve(_)))
    }

    /// Whether some moving stage is a relation or a weight, which a [`Flat`] knows nothing of.
    pub fn has_moving_conditions(&self) -> bool {
        self.stages[self.moving..].iter().any(|stage| matches!(stage, Stage::Check(..) | Stage::Weigh(_)))
    }

    /// How many draws, equations or blocks, checks and weights there are.
    pub fn counts(&self) -> [usize; 4] {
        let mut counts = [0; 4];
        for stage in &self.stages {
            counts[match stage {
                Stage::Draw(_) | Stage::Flat(_) | Stage::Run(_, true) => 0,
                Stage::Assign(..) | Stage::Solve(_) | Stage::Run(_, false) => 1,
                Stage::Check(..) => 2,
                Stage::Weigh(_) => 3,
            }] += 1;
        }
        counts
    }
}

/// The model's instances. Private variables are drawn like any others, which sums them out.
pub fn members(model: &Model) -> Result<Vec<Instance>> {
    match model.all_parts().into_iter().find(|part| part.operation != Operation::Extract) {
        Some(part) => Err(Error::new("`given` and `flat` on systems need a finite model")
            .with_hint("this model has continuous or countable draws, or time; state the distribution with `~`")
            .or_in(&part.place)),
        None => Ok(model.members().collect()),
    }
}

fn is_uneven(model: &Model, draw: Instance) -> bool {
    let TemplateKind::Table { weights, .. } = &model.template(draw).kind else { return false };
    let width = model.defined_by(draw).and_then(|cell| model.domain(cell).size()).unwrap_or(1);
    weights.0.chunks(width).any(|row| (row.iter().sum::<f64>() - 1.0).abs() > ROUNDED_ROW)
}

/// Sorts the stages, with the moving ones last. Gives them, where those start, and each cell's giver.
fn order(model: &Model, tasks: &[Task], supplied: &[Cell]) -> Result<(Vec<Stage>, usize, Vec<u32>)> {
    let mut giver = vec![NONE; model.roles.len()];
    (0..).zip(tasks).for_each(|(at, task)| task.gives.iter().for_each(|&cell| giver[cell as usize] = at));
    let mut moves = vec![false; giver.len()];
    supplied.iter().for_each(|&cell| moves[cell as usize] = true);
    let (mut fixed, mut moving, mut visits) = (Vec::new(), Vec::new(), vec![0u8; tasks.len()]);
    // Checks come as early as they can, so that a draw that fails is dropped soon.
    let (checks, rest): (Vec<usize>, Vec<usize>) =
        (0..tasks.len()).partition(|&at| matches!(tasks[at].stage, Stage::Check(..)));
    let mut stack: Vec<(usize, bool)> = checks.into_iter().chain(rest).rev().map(|at| (at, false)).collect();
    while let Some((at, opened)) = stack.pop() {
        let task = &tasks[at];
        if opened {
            let is_moving = task.reads.iter().any(|&cell| moves[cell as usize]);
            if is_moving && matches!(task.stage, Stage::Draw(_) | Stage::Run(_, true)) {
                let error =
                    Error::new(format!("the distribution of `{}` changes over time", model.name(task.gives[0])))
                        .with_hint(
                            "a `~` is drawn once, before time starts; chance along the way comes from an `event`",
                        );
                return Err(match task.stage {
                    Stage::Draw(draw) => error.or_in(&model.site(draw).place),
                    _ => error,
                });
            }
            task.gives.iter().for_each(|&cell| moves[cell as usize] = is_moving);
            if is_moving { &mut moving } else { &mut fixed }.push(at);
            visits[at] = 2;
        } else if visits[at] == 0 {
            visits[at] = 1;
            stack.push((at, true));
            let needed = task.reads.iter().rev().map(|&cell| giver[cell as usize]);
            // An instance lists the cell that it gives, but a routine that reads its own result is a loop.
            let is_own = |other: u32| other as usize == at && !matches!(task.stage, Stage::Run(..));
            stack.extend(needed.filter(|&other| other != NONE && !is_own(other)).map(|other| (other as usize, false)));
        } else if visits[at] == 1 {
            return Err(Error::new(format!("`{}` depends on itself through a draw", model.name(task.gives[0])))
                .with_hint("a continuous or countable draw must come after its parameters; break the loop"));
        }
    }
    let start = fixed.len();
    fixed.extend(moving);
    (0..).zip(&fixed).for_each(|(place, &at)| tasks[at].gives.iter().for_each(|&cell| giver[cell as usize] = place));
    Ok((fixed.iter().map(|&at| tasks[at].stage).collect(), start, giver))
}
