//! Finds the part that each fitted input plays in each draw, for each value of the draw's unknowns.

use rustc_hash::FxHashMap;

use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::{Expr, Id, Node, same};
use crate::model::{Cell, Distribution, Instance, Law, Model, Question};

/// The most joint values that the unknowns of one draw may have.
const MOST_CASES: usize = 1 << 16;

/// A parameter of a distribution: a fitted input, by its place in the list, or a number.
#[derive(Clone, Copy)]
pub enum Parameter {
    Fitted(usize),
    Fixed(f64),
}

/// What one case of a draw says about the inputs.
#[derive(Clone, Copy)]
pub enum Term {
    Nothing,
    /// This entry of a row was drawn.
    Entry(usize),
    /// This value was drawn, and the input is the mean of its distribution.
    Average(usize, f64),
    Normal {
        x: f64,
        mean: Parameter,
        sd: Parameter,
    },
}

#[derive(Clone, PartialEq)]
enum Part {
    Row(Vec<usize>),
    Of(Distribution, usize),
}

/// A draw that mentions a fitted input.
pub struct Draw {
    pub unknowns: Vec<Cell>,
    /// One for each joint value of the unknowns, with the last changing fastest.
    pub terms: Vec<Term>,
}

pub struct Terms {
    pub draws: Vec<Draw>,
    /// The inputs that make up each row of probabilities. No two rows share one.
    pub rows: Vec<Vec<usize>>,
    pub bounds: Vec<(f64, f64)>,
    /// Whether the terms tell all that the inputs do, so that EM's maximisation has a closed form.
    pub are_closed: bool,
    parts: Vec<Option<Part>>,
}

/// One run of a draw's tape.
struct Case<'a> {
    expr: &'a Expr,
    tape: &'a [f64],
    /// By slot, and by node.
    fitted: &'a [Option<usize>],
    depends: &'a [bool],
}

impl Case<'_> {
    fn parameter(&self, mut id: Id) -> Option<Parameter> {
        loop {
            id = match self.expr.node(id) {
                _ if !self.depends[id as usize] => return Some(Parameter::Fixed(self.tape[id as usize])),
                Node::Slot(slot) => return self.fitted[slot as usize].map(Parameter::Fitted),
                Node::If(condition, a, b) => {
                    if self.truth(condition)? {
                        a
                    } else {
                        b
                    }
                }
                _ => return None,
            }
        }
    }

    fn truth(&self, id: Id) -> Option<bool> {
        (!self.depends[id as usize]).then_some(self.tape[id as usize] != 0.0)
    }
}

impl Terms {
    pub fn new(question: &Question, instances: &[Instance], budget: &Budget) -> Result<Terms> {
        let model = &question.model;
        let places: FxHashMap<Cell, usize> = question.instruments.iter().copied().zip(0..).collect();
        let is_plain = model.parts.is_empty()
            && model.dynamics.clock.is_none()
            && model.applications.is_empty()
            && question.remake.is_none();
        let bounds = question.instruments.iter().map(|&cell| model.domain(cell).hull()).collect();
        let mut terms = Terms {
            draws: Vec::new(),
            rows: Vec::new(),
            bounds,
            are_closed: is_plain,
            parts: vec![None; places.len()],
        };
        let mut count = 0;
        for (turn, &instance) in instances.iter().enumerate() {
            budget.tick(turn)?;
            if model.cells(instance).iter().any(|cell| places.contains_key(cell)) {
                terms.are_closed &= terms.add(model, instance, &places).is_some();
                count += terms.draws.last().map_or(0, |draw| draw.terms.len());
                budget.afford(200.0 * count as f64)?;
            }
        }
        for &at in terms.rows.iter().flatten() {
            let (lo, hi) = terms.bounds[at];
            terms.are_closed &= lo <= 0.0 && hi >= 1.0;
            terms.bounds[at] = (lo.clamp(0.0, 1.0), hi.clamp(0.0, 1.0));
        }
        Ok(terms)
    }

    pub fn normalise(&self, point: &mut [f64]) {
        for row in &self.rows {
            let total: f64 = row.iter().map(|&at| point[at]).sum();
            row.iter().filter(|_| total > 0.0).for_each(|&at| point[at] /= total);
        }
    }

    fn add(&mut self, model: &Model, instance: Instance, places: &FxHashMap<Cell, usize>) -> Option<()> {
        let (template, cells) = (model.template(instance), model.cells(instance));
        let fitted: Vec<Option<usize>> = cells.iter().map(|cell| places.get(cell).copied()).collect();
        let (law, depends) = (
            template.law.as_ref().filter(|_| fitted[0].is_none())?,
            template.expr.depends(|slot| fitted[slot].is_some()),
        );
        let open: Vec<usize> =
            (0..cells.len()).filter(|&slot| fitted[slot].is_none() && model.is_unknown(cells[slot])).collect();
        let count = open
            .iter()
            .try_fold(1usize, |count, &slot| count.checked_mul(model.domain(cells[slot]).size()?))
            .filter(|&count| count <= MOST_CASES)?;
        let (mut values, mut tape): (Vec<f64>, _) = (cells.iter().map(|&cell| model.value(cell)).collect(), Vec::new());
        let mut terms = Vec::with_capacity(count);
        for mut case in 0..count {
            for &slot in open.iter().rev() {
                let domain = model.domain(cells[slot]);
                (values[slot], case) = (domain.at(case % domain.values().len()), case / domain.values().len());
            }
            template.expr.run(&mut tape, |slot| values[slot]);
            terms.push(self.term(
                law,
                values[0],
                &Case { expr: &template.expr, tape: &tape, fitted: &fitted, depends: &depends },
            ));
        }
        let terms = terms.into_iter().collect::<Option<_>>()?;
        self.draws.push(Draw { unknowns: open.iter().map(|&slot| cells[slot]).collect(), terms });
        Some(())
    }

    fn term(&mut self, law: &Law, x: f64, case: &Case) -> Option<Term> {
        use Distribution::*;
        let parameters =
            |ids: &mut dyn Iterator<Item = Id>| ids.map(|id| case.parameter(id)).collect::<Option<Vec<_>>>();
        let fitted = |parameter: &Parameter| if let Parameter::Fitted(at) = *parameter { Some(at) } else { None };
        match law {
            Law::Compound(_) => None,
            Law::Listed(mass) => case.truth(*mass).map(|_| Term::Nothing),
            Law::Pieces(arms, last) => {
                let taken = arms
                    .iter()
                    .map(|arm| case.truth(arm.0))
                    .collect::<Option<Vec<bool>>>()?
                    .iter()
                    .position(|&holds| holds);
                self.term(taken.map_or(last, |at| &arms[at].1), x, case)
            }
            Law::Weighted(entries) => {
                let row: Vec<usize> =
                    parameters(&mut entries.iter().map(|entry| entry.1))?.iter().filter_map(fitted).collect();
                let mut drawn = (0..entries.len()).filter(|&at| same(case.tape[entries[at].0 as usize], x));
                if entries.iter().any(|entry| case.truth(entry.0).is_none())
                    || (!row.is_empty() && row.len() < entries.len())
                {
                    return None;
                }
                self.add_row(&row)?;
                let first = drawn.next().and_then(|at| row.get(at));
                drawn.next().is_none().then_some(first.map_or(Term::Nothing, |&at| Term::Entry(at)))
            }
            Law::Named(distribution, ids) => {
                let parameters = parameters(&mut ids.iter().copied())?;
                for (place, at) in
                    parameters.iter().enumerate().filter_map(|(place, parameter)| Some((place, fitted(parameter)?)))
                {
                    let part = Part::Of(*distribution, place);
                    (*self.parts[at].get_or_insert(part.clone()) == part).then_some(())?;
                }
                match (distribution, &parameters[..]) {
                    _ if parameters.iter().all(|parameter| fitted(parameter).is_none()) => Some(Term::Nothing),
                    (Bernoulli | Poisson | ExponentialMean, &[Parameter::Fitted(at)]) => Some(Term::Average(at, x)),
                    (Normal, &[mean, sd]) => Some(Term::Normal { x, mean, sd }),
                    _ => None,
                }
            }
        }
    }

    fn add_row(&mut self, row: &[usize]) -> Option<()> {
        let mut sorted = row.to_vec();
        sorted.sort_unstable();
        sorted.dedup();
        let part = Some(Part::Row(sorted.clone()));
        if sorted.len() == row.len() && !row.is_empty() && row.iter().all(|&at| self.parts[at].is_none()) {
            row.iter().for_each(|&at| self.parts[at] = part.clone());
            self.rows.push(sorted.clone());
        }
        (sorted.len() == row.len() && row.first().is_none_or(|&at| self.parts[at] == part)).then_some(())
    }
}
