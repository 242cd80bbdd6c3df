//! Linear models with normal draws, exactly. `shape` finds them, `system` makes their rows, and `eliminate` factors
//! those. Each answer is worked out twice, with different rounding, and is `exact` only if the two agree.

mod eliminate;
mod items;
mod posterior;
mod rows;
mod shape;
mod system;
mod verbs;

use eliminate::{Conditionals, Fault, Run, eliminate};
use items::{Form, Items};
use posterior::Normal;
use rows::Affine;
use shape::{Degree, Shape};
use system::System;

use super::Engine;
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee, Step};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Verb, phrase};
use crate::model::{Cell, Definition, Measure, Question};
use crate::numeric::double::{Double, Real};

const METHOD: &str = "Gaussian elimination";
/// How far two runs may differ: for floats to do, for an exact answer, and for any answer.
const FLOATS_DO: f64 = 1e-11;
const EXACT: f64 = 1e-9;
const USABLE: f64 = 1e-3;
/// If draws read no more columns than this, those come last, and the others need not be drawn.
const FEW_READ: usize = 8;

struct Gaussian {
    shape: Shape,
    items: Items,
    /// Whether some item is found by drawing, or by working the model out at its mode.
    is_evaluated: bool,
    /// For that: the definitions that the items need, and the linear cells that all these read.
    needed: Vec<Definition>,
    read: Vec<Cell>,
    /// Each column's place in the order of elimination.
    places: Option<Vec<u32>>,
}

/// What the answer is likely to guarantee, if this engine takes the question.
pub fn suits(question: &Question) -> Option<Guarantee> {
    let own = Gaussian::new(question)?;
    let asks_draws = own.is_evaluated || question.draws.is_some() || question.seed.is_some();
    match question.verb {
        Verb::Argmax => Some(Guarantee::Exact),
        // Without evidence, forward sampling draws as well, and seeks out rare outcomes.
        _ if asks_draws && !own.shape.has_evidence => None,
        verb if own.is_evaluated && verb != Verb::Sample => Some(Guarantee::Estimate),
        _ => Some(Guarantee::Exact),
    }
}

pub fn plan(question: &Question, _: &Settings, _: &Budget) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Gaussian::new(question).expect("the planner has asked whether this engine suits")))
}

impl Gaussian {
    fn new(question: &Question) -> Option<Gaussian> {
        use Verb::*;
        let (model, verb) = (&question.model, question.verb);
        let is_plain = model.dynamics.clock.is_none() && model.applications.is_empty();
        let is_asked =
            matches!(verb, Sample | Prob | Mean | Marginal | Summary | Loglik | Argmax) && question.using.is_none();
        (is_plain
            && is_asked
            && !model.is_evaluated()
            && model.routines.is_empty()
            && question.supplied.cells.is_empty())
        .then_some(())?;
        let shape = Shape::new(model)?;
        // Solving for some cells together would add the determinant of their equations to the weight.
        (!shape.is_simultaneous || verb != Loglik).then_some(())?;
        let items = Items::new(model, &shape, question.outputs.iter().chain(&question.shown));
        let is_closed = |item: usize| match verb {
            Prob | Mean => items.has(item, tally::measure_of(question, item)),
            Summary | Argmax => items.has(item, Measure::Sd),
            _ => false,
        };
        let are_closed = (0..question.outputs.len()).all(is_closed);
        (verb != Argmax || are_closed || !question.listed).then_some(())?;
        let (is_evaluated, mut is_read) =
            (!are_closed || matches!(verb, Sample | Argmax), vec![false; model.roles.len()]);
        let (mut needed, formulas) = (Vec::new(), if is_evaluated { Tally::formulas(question) } else { Vec::new() });
        formulas.iter().flat_map(|&formula| model.cells(formula)).for_each(|&cell| is_read[cell as usize] = true);
        for &definition in shape.following.iter().rev() {
            if is_read[definition.cell as usize] {
                model.cells(definition.equation).iter().for_each(|&cell| is_read[cell as usize] = true);
                needed.push(definition);
            }
        }
        needed.reverse();
        let is_wanted = |&cell: &Cell| is_read[cell as usize] && shape.degrees[cell as usize] == Degree::Linear;
        let read = (0..is_read.len() as Cell).filter(is_wanted).collect();
        Some(Gaussian { shape, items, is_evaluated, needed, read, places: None })
    }
}

/// One run's result.
struct Solved<T> {
    conditionals: Conditionals<T>,
    /// Those of the items, and then of the cells that are read.
    laws: Vec<Normal>,
}

/// What a run is given.
struct Task<'a> {
    plan: &'a Gaussian,
    question: &'a Question,
    system: System<'a>,
    sums: Vec<Affine>,
    places: &'a [u32],
    settings: &'a Settings,
    budget: &'a Budget,
}

impl Engine for Gaussian {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let (hidden, rows) =
            (phrase::count(self.shape.hidden.len(), "variable"), phrase::count(self.shape.rows.len(), "factor"));
        let mut steps = vec![
            Step::new("eliminate", format!("{hidden} from {rows}, by sparse rotations")),
            Step::new("check", "that twice the digits, and other rounding, give the same".into()),
        ];
        if self.is_evaluated && question.verb != Verb::Argmax {
            steps.push(Step::new(
                "draw",
                format!("{} from the exact posterior", phrase::count(tally::numbers(question).count(), "time")),
            ));
        }
        steps
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let (model, places) = (&question.model, self.places.take());
        let mut system = match System::new(model, &self.shape, budget)? {
            Ok(system) => system,
            Err(failed) => return Ok(Finding::none(METHOD, vec![format!("{} cannot hold.", model.describe(failed))])),
        };
        let mut sums = Vec::new();
        for (item, &(instance, _)) in self.items.all.iter().enumerate() {
            budget.tick(item)?;
            sums.push(match self.items.form(item) {
                Some(Form::Linear(expr)) => system.sum(expr, instance)?,
                Some(Form::Condition(condition)) => system.sum(&condition.linear, instance)?,
                None => Affine::default(),
            });
        }
        sums.extend(self.read.iter().map(|&cell| system.of_cell(cell).clone()));
        let mut last: Vec<u32> =
            sums[self.items.all.len()..].iter().flat_map(|sum| &sum.terms).map(|term| term.0).collect();
        last.sort_unstable();
        last.dedup();
        let last = if last.len() <= FEW_READ { &last[..] } else { &[] };
        let places = places.map_or_else(|| system.rows.places(last, budget), Ok)?;
        let task = Task { plan: self, question, system, sums, places: &places, settings, budget };
        let answer = task.checked()?;
        self.places = Some(places);
        let note = "Rounding decides the answer: some equations are all but the same, or leave a variable free. \
                    Remove one that repeats others, or centre the data.";
        Ok(answer.unwrap_or_else(|| Finding::unknown(Guarantee::Numeric, METHOD, vec![note.into()])))
    }
}

impl Task<'_> {
    /// A limit is the outer error, and a fault of the model the inner one.
    fn solve<T: Real>(&self, run: Run) -> Result<Result<Solved<T>, Fault>> {
        let conditionals = match eliminate(&self.system.rows, self.places, run, self.budget) {
            Ok(conditionals) => conditionals,
            Err(Fault::Stopped(stop)) => return Err(stop.into()),
            Err(fault) => return Ok(Err(fault)),
        };
        Ok(Ok(Solved { laws: conditionals.laws(&self.sums, self.places, run, self.budget)?, conditionals }))
    }

    /// The answer, unless rounding decides it. The check has twice the digits, since two runs in floats can lose the same ones.
    fn checked(&self) -> Result<Option<Finding>> {
        let quick = self.solve::<f64>(Run::Plain)?.ok();
        // A fit asks for many likelihoods, and needs none of them proved.
        let is_trusted = self.question.is_repeated && self.question.verb == Verb::Loglik;
        if let Some(solved) = quick.as_ref().filter(|own| is_trusted && own.conditionals.log_total.is_finite()) {
            return Ok(Some(Finding { guarantee: Guarantee::Numeric, ..self.answer(solved)? }));
        }
        let check = self.solve::<Double>(Run::Shaken)?;
        if let Some(solved) =
            quick.filter(|own| check.as_ref().is_ok_and(|check| self.difference(own, check) <= FLOATS_DO))
        {
            return self.answer(&solved).map(Some);
        }
        let (error, solved) = match (self.solve::<Double>(Run::Plain)?, check) {
            (Ok(solved), Ok(check)) => (self.difference(&solved, &check), solved),
            (Err(Fault::Conflict), Err(Fault::Conflict)) => {
                let note = "The equations in the evidence contradict each other.";
                return Ok(Some(Finding::none(METHOD, vec![note.into()])));
            }
            _ => return Ok(None),
        };
        if error > USABLE {
            return Ok(None);
        }
        let mut answer = self.answer(&solved)?;
        if error > EXACT {
            let digits = -error.log10().ceil();
            let note = format!("The model is so sensitive to rounding that only about {digits} digits are right.");
            answer.guarantee = answer.guarantee.max(Guarantee::Numeric);
            answer.notes.push(note);
        }
        Ok(Some(answer))
    }

    /// The largest relative difference between two runs, which is infinite if either has no number.
    fn difference<T>(&self, solved: &Solved<T>, other: &Solved<Double>) -> f64 {
        let share = |a: f64, b: f64, size: f64| if a == b && a.is_finite() { 0.0 } else { (a - b).abs() / size };
        let of_law = |(item, (a, b)): (usize, (&Normal, &Normal))| {
            // A chance depends on the mean in units of the spread.
            let is_chance =
                item < self.plan.items.all.len() && matches!(self.plan.items.form(item), Some(Form::Condition(_)));
            let size = match a.sd {
                0.0 => a.mean.abs() + 1e-5 * a.size,
                sd if is_chance => sd,
                sd => a.mean.abs() + sd,
            };
            [share(a.mean, b.mean, size), share(a.sd, b.sd, a.sd)]
        };
        let [a, b] =
            [solved.conditionals.log_total, other.conditionals.log_total].map(|own| own + self.system.log_weight);
        let total = matches!(self.question.verb, Verb::Loglik | Verb::Argmax).then(|| share(a, b, a.abs().max(1.0)));
        let shares = solved.laws.iter().zip(&other.laws).enumerate().flat_map(of_law).chain(total);
        shares.fold(0.0, |most, share| if share.is_nan() { f64::INFINITY } else { share.max(most) })
    }
}
