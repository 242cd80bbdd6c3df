//! Runs a schedule's steps on floats.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::classify::Classifier;
use super::newton::{Newton, Solved};
use super::noise::{Noise, is_whole};
use super::schedule::{Block, Method, Schedule, Step};
use super::system::{Row, Sense, System};
use crate::base::budget::Stop;
use crate::expr::{Binary, Expr, Node, Unary, same};
use crate::judge::tolerance::{DIGITS, NOISE};
use crate::model::{Cell, Domain};

/// Why a step failed.
#[derive(Clone, Debug)]
pub enum Fault {
    Undefined(Row),
    Violated(Row),
    /// The step gave this cell a value outside its domain.
    Outside(Cell),
    /// Linear rows that contradict one another.
    Conflict(Vec<Row>),
    /// Unknowns that the equations leave room to move.
    Loose(Vec<Cell>),
    /// A value is beyond the range of floats.
    Overflow(Row),
    /// The block at this step did not converge.
    Diverged(u32),
    /// The values pass on floats by rounding alone.
    Rejected,
}

impl Fault {
    /// Whether it rules out every solution that has the values of the steps before it.
    pub fn refutes(&self) -> bool {
        !matches!(self, Fault::Loose(_) | Fault::Overflow(_) | Fault::Diverged(_) | Fault::Rejected)
    }
}

pub type Outcome = Result<Option<Fault>, Stop>;

pub struct Simulator<'a> {
    pub system: System<'a>,
    pub schedule: &'a Schedule,
    pub values: Vec<f64>,
    /// Whether each step that has run had only one solution.
    pub unique: bool,
    /// Whether the digits are in doubt, as after a nearly singular block or an unstable recurrence.
    pub shaky: bool,
    /// Whether a block that does not converge is tried in other ways.
    pub patient: bool,
    /// Whether values may leave their domains.
    pub lenient: bool,
    /// How far a check may miss, relative to its terms and to those of the steps before it.
    pub tolerance: f64,
    pub newton: Newton,
    pub noise: Noise,
    /// The step at which the last run ended.
    pub last_step: u32,
    /// The last block solved of each shape. It is the start for the next, in a model with periods.
    latest: FxHashMap<(u32, usize), &'a [Cell]>,
}

/// What a simulator keeps from one run of a plan to the next.
pub struct State {
    values: Vec<f64>,
    unique: bool,
    newton: Newton,
    noise: Noise,
}

impl<'a> Simulator<'a> {
    pub fn new(system: System<'a>, schedule: &'a Schedule) -> Simulator<'a> {
        let (newton, noise) = Default::default();
        Simulator::resume(system, schedule, State { values: system.model.values.clone(), unique: true, newton, noise })
    }

    pub fn resume(system: System<'a>, schedule: &'a Schedule, state: State) -> Simulator<'a> {
        let State { values, unique, newton, noise } = state;
        Simulator {
            system,
            schedule,
            values,
            unique,
            shaky: false,
            patient: true,
            lenient: false,
            tolerance: 16.0 * f64::EPSILON,
            newton,
            noise,
            last_step: 0,
            latest: FxHashMap::default(),
        }
    }

    pub fn suspend(self) -> State {
        State { values: self.values, unique: self.unique, newton: self.newton, noise: self.noise }
    }

    pub fn set(&mut self, cells: &[Cell], point: &[f64]) {
        cells.iter().zip(point).for_each(|(&cell, &x)| self.values[cell as usize] = x);
    }

    /// Takes a step's solution from another method.
    pub fn adopt(&mut self, step: u32, point: &[f64]) {
        self.noise.record(step);
        self.set(self.schedule.cells_of(self.system, step), point);
    }

    pub fn get(&self, cells: &[Cell]) -> Vec<f64> {
        cells.iter().map(|&cell| self.values[cell as usize]).collect()
    }

    /// Runs steps in order, up to the first fault.
    pub fn run(&mut self, steps: &[u32]) -> Outcome {
        for (turn, &step) in steps.iter().enumerate() {
            self.system.budget.tick(turn)?;
            self.last_step = step;
            match self.step(step)? {
                None => {}
                Some(fault @ (Fault::Loose(_) | Fault::Diverged(_))) => return self.rescue(&steps[turn..], fault),
                fault => return Ok(fault),
            }
        }
        Ok(None)
    }

    /// Runs one step. A choice keeps the value that its cell has.
    pub fn step(&mut self, step: u32) -> Outcome {
        let system = self.system;
        match self.schedule.steps[step as usize] {
            Step::Assign(row) => {
                self.noise.record(step);
                self.newton.work += 1;
                let tape = &mut self.newton.tape.values;
                let (x, cell) = (system.run(row, &self.values, tape).expr.root(tape, 1), system.cells(row)[0]);
                if !x.is_finite() && (x.is_nan() || is_out_of_range(&system.form(row).expr, tape)) {
                    return Ok(Some(self.undefined(row)));
                }
                self.values[cell as usize] = x;
                self.admit(cell, row)
            }
            Step::Block(number) => {
                self.noise.record(step);
                self.block(self.schedule.block(number), step)
            }
            Step::Choose(cell) => {
                self.unique = false;
                if !system.model.domain(cell).contains(self.values[cell as usize]) {
                    self.values[cell as usize] = system.model.domain(cell).at(0);
                }
                Ok(None)
            }
            Step::Check(row) => self.check(row),
        }
    }

    fn undefined(&mut self, row: Row) -> Fault {
        let tape = &mut self.newton.tape.values;
        let form = self.system.run(row, &self.values, tape);
        if is_out_of_range(&form.expr, tape) { Fault::Overflow(row) } else { Fault::Undefined(row) }
    }

    /// Holds a new value to its domain, moving it in if it misses by rounding.
    #[inline]
    fn admit(&mut self, cell: Cell, row: Row) -> Outcome {
        let (domain, x) = (self.system.model.domain(cell), self.values[cell as usize]);
        let nearest = match *domain {
            Domain::Real { lo, hi } if lo <= x && x <= hi => return Ok(None),
            _ if self.lenient => return Ok(None),
            _ => self.system.nearest(cell, x),
        };
        if !same(nearest, x) {
            self.noise.update(self.system, self.schedule, &self.values, &mut self.newton)?;
            let error = self.noise.of_cell(cell);
            if (nearest - x).abs()
                > (self.tolerance / f64::EPSILON * error).min(NOISE * x.abs().max(1.0)) + self.play(cell, row)
            {
                return Ok(Some(Fault::Outside(cell)));
            }
        }
        self.values[cell as usize] = nearest;
        Ok(None)
    }

    fn block(&mut self, block: Block<'a>, step: u32) -> Outcome {
        let system = self.system;
        let solved = match block.method {
            Method::Closed(formula) if self.apply(formula, block) => Solved::Yes,
            Method::Linear => {
                let solved = self.newton.solve(system, block, &mut self.values, false)?;
                self.shaky |= self.newton.factors.shaky;
                solved
            }
            _ => {
                self.unique = false;
                if block.cells.iter().any(|&cell| self.values[cell as usize].is_nan()) {
                    self.borrow_start(block);
                }
                self.newton.solve(system, block, &mut self.values, self.patient)?
            }
        };
        match solved {
            Solved::Yes => {}
            Solved::Loose(cells) => return Ok(Some(Fault::Loose(cells))),
            Solved::Conflict(rows) => return Ok(Some(Fault::Conflict(rows))),
            Solved::Undefined(row) => return Ok(Some(self.undefined(row))),
            Solved::No => return Ok(Some(Fault::Diverged(step))),
        }
        for (&cell, &row) in block.cells.iter().zip(block.rows) {
            if let fault @ Some(_) = self.admit(cell, row)? {
                return Ok(fault);
            }
        }
        Ok(None)
    }

    /// Uses a closed form. Returns whether it gave a solution.
    fn apply(&mut self, formula: &Expr, block: Block) -> bool {
        let (row, cell) = (block.rows[0], block.cells[0] as usize);
        let (cells, tape) = (self.system.cells(row), &mut self.newton.tape);
        let x = formula.eval(&mut tape.values, |slot| self.values[cells[slot] as usize]);
        let before = std::mem::replace(&mut self.values[cell], x);
        let form = self.system.run(row, &self.values, &mut tape.values);
        let holds = x.is_finite()
            && (form.residual(&tape.values).abs() <= DIGITS * form.expr.root(&tape.values, 0).abs()
                || tape.linearize(self.system, row, &self.values, |_, _| {}).abs() <= DIGITS * tape.terms());
        self.newton.work += 1;
        if !holds {
            self.values[cell] = before;
        }
        holds
    }

    fn borrow_start(&mut self, block: Block<'a>) {
        let shape = (self.system.instance(block.rows[0]).template, block.cells.len());
        for (&cell, &earlier) in block.cells.iter().zip(self.latest.insert(shape, block.cells).unwrap_or(&[])) {
            if self.values[cell as usize].is_nan() {
                self.values[cell as usize] = self.values[earlier as usize];
            }
        }
    }

    pub fn residual(&mut self, row: Row) -> f64 {
        self.system.run(row, &self.values, &mut self.newton.tape.values).residual(&self.newton.tape.values)
    }

    fn slack(&mut self, row: Row) -> f64 {
        self.newton.tape.linearize(self.system, row, &self.values, |_, _| {});
        self.tolerance * self.newton.tape.terms()
    }

    /// How far a cell can move within the slack of its row.
    fn play(&mut self, cell: Cell, row: Row) -> f64 {
        let mut slope = 0.0;
        self.newton
            .tape
            .linearize(self.system, row, &self.values, |other, own| slope += if other == cell { own } else { 0.0 });
        if slope == 0.0 { 0.0 } else { self.tolerance * self.newton.tape.terms() / slope.abs() }
    }

    /// How far from zero rounding alone could put a row's residual.
    pub fn allowance(&mut self, row: Row) -> Result<f64, Stop> {
        let noise = self.noise.of(self.system, self.schedule, row, &self.values, &mut self.newton)?;
        Ok(self.slack(row) + self.tolerance / f64::EPSILON * noise)
    }

    /// Whether a row holds, but for rounding.
    pub fn check(&mut self, row: Row) -> Outcome {
        let (residual, form) = (self.residual(row), self.system.form(row));
        if residual.is_nan() {
            return Ok(Some(self.undefined(row)));
        }
        let [left, right] = [0, form.expr.roots.len() - 1].map(|root| form.expr.root(&self.newton.tape.values, root));
        // Arithmetic on whole numbers has no rounding to allow for.
        let model = self.system.model;
        let is_finite = |&cell: &Cell| !model.is_unknown(cell) || !model.domain(cell).is_real();
        let holds = match form.sense {
            Sense::True => residual == 0.0,
            Sense::Below => residual < 0.0 && !same(left, right),
            Sense::AtMost if residual <= 0.0 => true,
            _ if same(left, right) => true,
            _ if residual.is_infinite() => false,
            _ if self.newton.tape.values.iter().copied().all(is_whole)
                && self.system.cells(row).iter().all(is_finite) =>
            {
                false
            }
            _ => residual.abs() <= self.slack(row) || residual.abs() <= self.allowance(row)?,
        };
        Ok((!holds).then_some(Fault::Violated(row)))
    }

    /// A valid matching can pick equations that say the same thing, and leave the one that is needed as a
    /// check. So a singular block, which is the first step, is solved again with all that leads to a check.
    fn rescue(&mut self, steps: &[u32], fault: Fault) -> Outcome {
        let (system, schedule) = (self.system, self.schedule);
        let equation = |step: u32| schedule.check_at(step).filter(|&row| system.form(row).sense == Sense::Equal);
        let joined = schedule.upstream(system, steps, &[], |step| equation(step).is_some());
        let is_joined = |step: &u32| !matches!(schedule.steps[*step as usize], Step::Choose(_));
        if joined.steps.first() != steps.first() || !joined.steps.iter().all(is_joined) {
            return Ok(Some(fault));
        }
        self.last_step = joined.steps[joined.steps.len() - 1];
        let (mut rows, mut cells, mut extra, mut order) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let count: usize = joined.steps.iter().map(|&step| schedule.cells_of(system, step).len()).sum();
        let patient = std::mem::replace(&mut self.patient, false);
        for (turn, &step) in joined.steps.iter().enumerate() {
            system.budget.tick(turn)?;
            if let Some(row) = equation(step) {
                order.push((count + extra.len()) as u32);
                extra.push(row);
                continue;
            }
            // This only makes a start, so a fault does not matter.
            self.step(step)?;
            let start = rows.len() as u32;
            match schedule.block_at(step).and_then(|block| block.order.get()) {
                Some(own) => order.extend(own.iter().map(|at| start + at)),
                None => order.extend((start..).take(schedule.rows_of(step).len())),
            }
            rows.extend(schedule.rows_of(step));
            cells.extend(schedule.cells_of(system, step));
        }
        self.patient = patient;
        rows.extend(extra);
        let (mut inside, mut classifier) = (vec![false; self.values.len()], Classifier::default());
        cells.iter().for_each(|&cell: &Cell| inside[cell as usize] = true);
        let is_linear = classifier.are_linear(system, &rows, |cell| inside[cell as usize]);
        let (method, order) =
            (if is_linear { Method::Linear } else { Method::Newton }, OnceLock::from(Box::from(order)));
        let block = Block { rows: &rows, cells: &cells, method: &method, order: &order };
        self.unique &= is_linear;
        match self.newton.solve(system, block, &mut self.values, patient)? {
            Solved::Yes => self.shaky |= is_linear && self.newton.factors.shaky,
            Solved::Loose(cells) => return Ok(Some(Fault::Loose(cells))),
            Solved::Conflict(rows) => return Ok(Some(Fault::Conflict(rows))),
            Solved::Undefined(_) | Solved::No => return Ok(Some(Fault::Diverged(steps[0]))),
        }
        for (&cell, &row) in cells.iter().zip(&rows) {
            if let fault @ Some(_) = self.admit(cell, row)? {
                return Ok(fault);
            }
        }
        // No equation is left to check, so this does not come back here.
        self.run(&steps.iter().copied().filter(|step| joined.steps.binary_search(step).is_err()).collect::<Vec<_>>())
    }
}

/// Whether some operator overflowed or underflowed in this run.
fn is_out_of_range(expr: &Expr, tape: &[f64]) -> bool {
    expr.nodes.iter().zip(tape).any(|(&node, &x)| {
        let is_ordinary = |id| tape[id as usize] != 0.0 && tape[id as usize].is_finite();
        let may_vanish =
            matches!(node, Node::Unary(Unary::Exp, _) | Node::Binary(Binary::Mul | Binary::Div | Binary::Pow, ..));
        (x.is_infinite() || (x == 0.0 && may_vanish))
            && node.operands().next().is_some()
            && node.operands().all(is_ordinary)
    })
}
