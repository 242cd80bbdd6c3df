//! What a plan's stages call for: other solutions of their equations, and tidy sums of decimals.

use super::{Forward, Stage, Task};
use crate::expr::decimal::{self, Grain};
use crate::model::{Cell, Domain, Instance, Model, Role, TemplateKind};

/// What is known of the blocks that may have several solutions.
#[derive(Clone, Copy, Default)]
pub struct Forks {
    pub exist: bool,
    /// Whether a condition, or a weight, depends on their solutions.
    pub are_checked: bool,
    pub are_weighed: bool,
    /// Whether each has a first guess, to say which solution is meant.
    pub have_guesses: bool,
}

impl Forks {
    /// `giver` has the place in the order of each cell's stage.
    pub(super) fn new(model: &Model, tasks: &[Task], giver: &[u32], may_branch: impl Fn(u32) -> bool) -> Forks {
        let is_fork = |task: &Task| matches!(task.stage, Stage::Solve(step) if may_branch(step));
        if !tasks.iter().any(is_fork) {
            return Forks::default();
        }
        let mut ordered: Vec<&Task> = tasks.iter().collect();
        ordered.sort_by_key(|task| task.gives.first().map_or(u32::MAX, |&cell| giver[cell as usize]));
        let mut forks = Forks { exist: true, have_guesses: true, ..Forks::default() };
        let mut follows = vec![false; giver.len()];
        for task in ordered {
            if is_fork(task) {
                forks.have_guesses &= task.gives.iter().any(|&cell| !model.value(cell).is_nan());
            } else if !task.reads.iter().any(|&cell| follows[cell as usize]) {
                continue;
            }
            task.gives.iter().for_each(|&cell| follows[cell as usize] = true);
            forks.are_checked |= matches!(task.stage, Stage::Check(..));
            forks.are_weighed |= matches!(task.stage, Stage::Weigh(_));
        }
        forks
    }
}

impl Forward {
    /// Has sums of drawn decimals tidied, if their drift could decide a comparison in the model or in these
    /// formulas, or if their values are to be told apart. Returns whether it has.
    pub fn tidy_sums(&mut self, model: &Model, formulas: &[Instance], lists_values: bool) -> bool {
        let known = |cell: Cell| match model.role(cell) {
            Role::Constant => Grain::of([model.value(cell)]),
            _ if matches!(model.domain(cell), Domain::Bool | Domain::Integers { .. }) => Grain::Whole,
            _ if model.is_unknown(cell) && model.domain(cell).is_real() => Grain::Real,
            _ => Grain::Fraction,
        };
        let mut grains: Vec<Grain> = (0..model.roles.len() as Cell).map(known).collect();
        let survey = |grains: &[Grain], instance: Instance| {
            decimal::grain(&model.template(instance).expr, |slot| grains[model.cells(instance)[slot] as usize])
        };
        let (mut tidied, mut matters) = (vec![false; self.stages.len()], false);
        for (stage, tidied) in self.stages.iter().zip(&mut tidied) {
            let (Stage::Assign(_, instance) | Stage::Check(_, instance)) = *stage else { continue };
            let given = matches!(stage, Stage::Assign(..)).then(|| model.cells(instance)[0] as usize);
            given.into_iter().for_each(|cell| grains[cell] = Grain::Whole);
            let (grain, is_tested) = survey(&grains, instance);
            given.into_iter().for_each(|cell| grains[cell] = grain);
            let is_equation = given.is_none() && model.template(instance).kind != TemplateKind::Relation;
            *tidied = is_tested || grain == Grain::Sum;
            matters |= is_tested || (is_equation && grain == Grain::Sum);
        }
        let mut surveys = formulas.iter().map(|&formula| survey(&grains, formula));
        matters = matters || surveys.any(|(grain, is_tested)| is_tested || (lists_values && grain == Grain::Sum));
        self.tidied = if matters { tidied } else { Vec::new() };
        matters
    }
}
