//! Turns a linear-Gaussian model into rows, at the inputs' present values.

use std::f64::consts::TAU;

use rustc_hash::FxHashMap;

use super::rows::{Affine, Rows, SHORT};
use super::shape::{Degree, Shape, is_lognormal, parameters};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::expr::{Expr, Node, same};
use crate::model::{Cell, Instance, Model, TemplateKind};

pub struct System<'a> {
    model: &'a Model,
    shape: &'a Shape,
    /// By cell. What is not known is 0.
    pub values: Vec<f64>,
    /// By cell, for the linear ones: its place among the sums.
    numbers: Vec<u32>,
    sums: Vec<Affine>,
    pub rows: Rows,
    /// The log of all that the rows leave out of the model's weight, and of the heights of the rows' densities.
    pub log_weight: f64,
    pub log_height: f64,
    tape: Vec<f64>,
    adjoints: Vec<f64>,
}

pub fn undefined(model: &Model, instance: Instance) -> Error {
    let hint = match model.is_draw(instance) {
        true => "check the law's parameters: a spread must be above 0",
        false => "look for a division by zero, or the log or root of a negative number",
    };
    Error::new("this is undefined").with_hint(hint).or_in(&model.site(instance).place)
}

impl<'a> System<'a> {
    /// The system, or else an instance that cannot hold.
    pub fn new(model: &'a Model, shape: &'a Shape, budget: &Budget) -> Result<Result<System<'a>, Instance>> {
        budget.afford(150.0 * shape.rows.len() as f64 + 200.0 * shape.hidden.len() as f64)?;
        let known = |(&x, &degree): (&f64, &Degree)| if degree == Degree::Known { x } else { 0.0 };
        let values: Vec<f64> = model.values.iter().zip(&shape.degrees).map(known).collect();
        let (numbers, (sums, rows, tape, adjoints)) = (vec![0; values.len()], Default::default());
        let mut system =
            System { model, shape, values, numbers, sums, rows, log_weight: 0.0, log_height: 0.0, tape, adjoints };
        match system.weigh_known(budget)? {
            Some(failed) => Ok(Err(failed)),
            None => Ok(system.add_rows(budget)?.map_or(Ok(system), Err)),
        }
    }

    fn weigh_known(&mut self, budget: &Budget) -> Result<Option<Instance>> {
        let model = self.model;
        for (turn, &definition) in self.shape.known.iter().enumerate() {
            budget.tick(turn)?;
            let x = model.defined(definition, &self.values, &mut self.tape);
            if x.is_nan() || !model.domain(definition.cell).contains(x) {
                return Ok(Some(definition.equation));
            }
            self.values[definition.cell as usize] = x;
        }
        for (turn, &instance) in self.shape.constant.iter().enumerate() {
            budget.tick(turn)?;
            let (first, template) = (model.evaluate(instance, &self.values, &mut self.tape), model.template(instance));
            let second = || template.expr.root(&self.tape, 1);
            self.log_weight += match template.kind {
                TemplateKind::Draw { logarithm: true } => second(),
                TemplateKind::Draw { logarithm: false } => second().ln(),
                TemplateKind::Potential => -first,
                TemplateKind::Equation { .. } => f64::from(same(first, second())).ln(),
                TemplateKind::Relation => f64::from(first == 1.0).ln(),
                _ => first.ln(),
            };
            match self.log_weight {
                f64::NEG_INFINITY => return Ok(Some(instance)),
                own if !own.is_finite() => return Err(undefined(model, instance)),
                _ => {}
            }
        }
        Ok(None)
    }

    fn add_rows(&mut self, budget: &Budget) -> Result<Option<Instance>> {
        let (model, shape) = (self.model, self.shape);
        for &cell in &shape.hidden {
            let column = self.rows.new_column();
            self.keep(cell, column);
        }
        let mut parts = FxHashMap::<(u32, usize), Expr>::default();
        for (turn, definition) in shape.linear.iter().enumerate() {
            budget.tick(turn)?;
            let (equation, whole) = (definition.equation, &model.template(definition.equation).expr);
            let side = || whole.part(&[whole.roots[definition.root]]);
            let sum = self.sum(parts.entry((equation.template, definition.root)).or_insert_with(side), equation)?;
            let sum = if sum.terms.len() > SHORT { self.rows.name(sum) } else { sum };
            self.keep(definition.cell, sum);
        }
        let mut laws = FxHashMap::default();
        for (turn, &instance) in shape.rows.iter().enumerate() {
            budget.tick(turn)?;
            let template = model.template(instance);
            let Some(expr) = laws.entry(instance.template).or_insert_with(|| parameters(template)) else {
                let sum = self.sum(&template.expr, instance)?;
                self.rows.add(sum, 0.0);
                continue;
            };
            let mut sum = self.sum(expr, instance)?;
            let [x, mean, spread] = [0, 1, 2].map(|root| expr.root(&self.tape, root));
            if !(spread > 0.0 && spread.is_finite()) {
                return Err(undefined(model, instance));
            } else if is_lognormal(template) {
                if x <= 0.0 {
                    return Ok(Some(instance));
                }
                sum.constant = (sum.constant - (x - mean)) + (x.ln() - mean);
                self.log_weight -= x.ln();
            }
            self.log_height -= spread.ln() + TAU.ln() / 2.0;
            self.rows.add(sum, spread);
        }
        self.rows.finish();
        Ok(None)
    }

    fn keep(&mut self, cell: Cell, sum: Affine) {
        self.numbers[cell as usize] = self.sums.len() as u32;
        self.sums.push(sum);
    }

    pub fn of_cell(&self, cell: Cell) -> &Affine {
        &self.sums[self.numbers[cell as usize] as usize]
    }

    /// The first root of a linear expression over an instance's cells, less the second if there is one.
    pub fn sum(&mut self, expr: &Expr, instance: Instance) -> Result<Affine> {
        let cells = self.model.cells(instance);
        let first = expr.eval(&mut self.tape, |slot| self.values[cells[slot] as usize]);
        let constant = if expr.roots.len() > 1 { first - expr.root(&self.tape, 1) } else { first };
        let mut sum = Affine { constant, ..Affine::default() };
        let mut adjoints = std::mem::take(&mut self.adjoints);
        expr.differentiate(&self.tape, &mut adjoints, |_, _| {});
        for (id, (&node, &slope)) in expr.nodes.iter().zip(&adjoints).enumerate() {
            match node {
                Node::Slot(slot) if self.shape.degrees[cells[slot as usize] as usize] == Degree::Linear => {
                    sum.add(slope, self.of_cell(cells[slot as usize]))
                }
                // Its rounding moves the constant by its share of this.
                _ => sum.size = sum.size.max((slope * self.tape[id]).abs()),
            }
        }
        self.adjoints = adjoints;
        sum.merge();
        let is_finite = sum.constant.is_finite() && sum.terms.iter().all(|term| term.1.is_finite());
        if is_finite { Ok(sum) } else { Err(undefined(self.model, instance)) }
    }
}
