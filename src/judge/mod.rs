//! The one check on answers: points and certificates are tested against the model as it was typed, in
//! arithmetic that sees rounding.
//!
//! A point of floats is seldom a solution itself. It is accepted if a true solution lies beside it. `screen` passes
//! most points on intervals. For the others, `refine` seeks that solution in many digits.

mod ball;
pub mod certificate;
mod glance;
mod newton;
mod refine;
mod screen;
pub mod tolerance;
mod trial;
mod typed;

use ball::{Ball, Lack};
use refine::Refiner;
use screen::Finding;
use trial::{Term, Trial};
pub use typed::typed;

use crate::base::budget::{Budget, Stop};
use crate::expr::{Binary, Node};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Instance, Model, TemplateKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    Fails,
    /// Each row holds up to rounding, and the model is too large for more to be told.
    Unsettled,
    /// Nothing is seen to fail, and some number is too large, too small or too unstable to be followed.
    Vague,
}

/// The claim that some values solve some rows.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub model: &'a Model,
    /// Equations, relations, and formulas whose values on floats must be right. The screen sees most where each
    /// definition comes before the uses of its cell.
    pub rows: &'a [Instance],
    /// The cells that the rows are to give.
    pub is_open: &'a dyn Fn(Cell) -> bool,
    pub budget: &'a Budget,
}

impl Claim<'_> {
    /// Where more digits were needed, the open cells are left with the floats nearest to the solution.
    pub fn check(&self, values: &mut [f64]) -> Result<Verdict, Stop> {
        if self.is_plain_and_large(values) {
            return Ok(Verdict::Unsettled);
        }
        match screen::screen(self, values)? {
            Finding::Clear => Ok(Verdict::Holds),
            finding => self.decide(values, |_| Ok(finding)),
        }
    }

    /// Like `check`, but always in many digits. This is for a point that may lie in the blur round a multiple root.
    pub fn examine(&self, values: &mut [f64]) -> Result<Verdict, Stop> {
        if self.is_plain_and_large(values) {
            return Ok(Verdict::Unsettled);
        }
        self.decide(values, |values| screen::screen(self, values))
    }

    /// Intervals cost ten times what floats do, and what they found delicate could not be settled anyway.
    fn is_plain_and_large(&self, values: &[f64]) -> bool {
        const MANY_ROWS: usize = 200;
        self.rows.len() > MANY_ROWS && Refiner::new(self, values).is_none() && glance::holds_plainly(self, values)
    }

    /// Whether the rows hold at this very point, in many digits. That can be told only if it has one real unknown.
    pub fn holds_at(&self, values: &[f64]) -> Option<bool> {
        Refiner::new(self, values)?.holds_at_start()
    }

    /// The verdict of many digits alone. If it holds, the open cells are left with the floats nearest to the solution.
    pub fn refine(&self, values: &mut [f64]) -> Verdict {
        let solution = Refiner::new(self, values).map(|mut refiner| refiner.solution());
        self.adopt(solution, values)
    }

    /// Like `refine`, for a claim up to ten times as long, where rounding is known to matter.
    pub fn refine_patiently(&self, values: &mut [f64]) -> Verdict {
        let solution = Refiner::patient(self, values).map(|mut refiner| refiner.solution());
        self.adopt(solution, values)
    }

    fn adopt(&self, solution: Option<Result<Trial, Verdict>>, values: &mut [f64]) -> Verdict {
        match solution.unwrap_or(Err(Verdict::Unsettled)) {
            Ok(trial) => {
                self.write(&trial, values);
                Verdict::Holds
            }
            Err(verdict) => verdict,
        }
    }

    /// Whether intervals cannot tell on which side of a jump some value lies.
    pub fn is_at_jump(&self, values: &[f64]) -> Result<bool, Stop> {
        Ok(screen::screen(self, values)? == Finding::AtJump)
    }

    /// Whether intervals alone show that it holds.
    pub fn is_clear(&self, values: &[f64]) -> Result<bool, Stop> {
        Ok(screen::screen(self, values)? == Finding::Clear)
    }

    /// Solves linear equations that floats find singular, or nearly so. Returns whether they have one solution.
    pub fn solve_linear(&self, values: &mut [f64]) -> bool {
        let solution = Refiner::new(self, values).and_then(|mut refiner| refiner.only_solution());
        solution.inspect(|trial| self.write(trial, values)).is_some()
    }

    fn decide(&self, values: &mut [f64], finding: impl Fn(&[f64]) -> Result<Finding, Stop>) -> Result<Verdict, Stop> {
        let verdict = self.refine(values);
        self.budget.check()?;
        let is_open = matches!(verdict, Verdict::Unsettled | Verdict::Vague);
        Ok(if is_open && finding(values)? == Finding::Missed { Verdict::Fails } else { verdict })
    }

    /// Whether a formula's value depends on digits that the open cells do not have, as a wave's does far from 0.
    pub fn is_noise(&self, values: &[f64]) -> bool {
        self.rows.iter().any(|&formula| screen::is_noise(self, formula, values))
    }

    /// The roots, jumps and holes nearest to a point: one cell's value at each, and whether the rows hold there.
    /// There is no list if the claim is too large.
    pub fn edges(&self, values: &[f64], cell: Cell) -> Option<Vec<(f64, bool)>> {
        let edge = |trial: &Trial| Some((float(trial.cells.get(&cell)?)?, !trial.has_failed));
        Some(Refiner::new(self, values)?.edges().iter().filter_map(edge).collect())
    }

    fn write(&self, trial: &Trial, values: &mut [f64]) {
        for (&cell, term) in &trial.cells {
            float(term).into_iter().for_each(|x| values[cell as usize] = self.model.domain(cell).nearest(x));
        }
    }

    /// The open cell that a row gives from other cells.
    fn defined_by(&self, row: Instance) -> Option<Cell> {
        let template = self.model.template(row);
        let defines = template.kind == TemplateKind::Equation { defines: true };
        defines.then(|| self.model.cells(row)[0]).filter(|&cell| (self.is_open)(cell) && template.is_explicit())
    }
}

/// A value that these digits cannot tell from 0 is 0.
fn float(term: &Term) -> Option<f64> {
    let ball = term.value.as_ref().ok()?;
    Some(if ball.sign().is_ok_and(|sign| sign.is_eq()) { 0.0 } else { ball.float })
}

/// Whether a row or a formula may lie on either side of a jump, if each cell may be off by its `error`.
pub fn is_near_jump(model: &Model, formula: Instance, values: &[f64], error: impl Fn(Cell) -> f64) -> bool {
    let (expr, cells) = (&model.template(formula).expr, model.cells(formula));
    let jumps = |node: &Node| match *node {
        Node::Unary(op, _) => op.is_step(),
        Node::Binary(op, ..) => op.is_comparison() || op == Binary::Mod,
        _ => false,
    };
    let blurred = |slot: usize| {
        let (x, error) = (values[cells[slot] as usize], error(cells[slot]));
        Enclosure::varying(if error > 0.0 { Interval::new(x - error, x + error) } else { Interval::point(x) })
    };
    expr.nodes.iter().any(jumps) && cells.iter().any(|&cell| error(cell) > 0.0) && {
        let mut tape = Vec::new();
        expr.run(&mut tape, blurred);
        let is_torn =
            |value: Enclosure| !value.continuous && value.range.width() > tolerance::NOISE * value.range.magnitude();
        expr.roots.iter().any(|&root| is_torn(tape[root as usize]))
    }
}

/// A formula's value where the cells have these values, in more digits if floats would lose theirs.
pub fn evaluate(model: &Model, formula: Instance, values: &[f64], scratch: &mut Vec<f64>) -> f64 {
    const MOST_NODES: usize = 10_000;
    let (expr, cells) = (&model.template(formula).expr, model.cells(formula));
    let (slot, rough) = (|slot: usize| values[cells[slot] as usize], model.evaluate(formula, values, scratch));
    if expr.nodes.len() == 1 || expr.nodes.len() > MOST_NODES || !screen::is_vague(expr, slot) {
        return rough;
    }
    let constant = |_: &mut Trial, at: usize| Term { value: Ball::constant(slot(at)), is_sought: false };
    let root = Trial::new(std::iter::empty()).roots(expr, constant).swap_remove(0);
    if matches!(root.value, Err(Lack::Undefined)) { f64::NAN } else { float(&root).unwrap_or(rough) }
}
