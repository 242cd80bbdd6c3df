//! Runs the steps that depend on the instrument over a stretch of its values, and judges the checks.

use std::sync::Arc;

use super::bound::Bound;
use crate::budget::Stop;
use crate::engine::equations::classify::Classifier;
use crate::engine::equations::forward::Forward;
use crate::engine::equations::matching::NONE;
use crate::engine::equations::schedule::{Block, Method, Schedule, Step};
use crate::engine::equations::system::{Row, Sense, System};
use crate::expr::{Binary, Expr, Node, Unary};
use crate::interval::{Contractor, Demand, Enclosure, Interval};
use crate::model::{Cell, Domain};

/// Linear blocks are eliminated densely, up to this size.
const LARGEST_BLOCK: usize = 40;

/// The steps that depend on one instrument, in the forms that suit intervals.
pub struct Program {
    pub steps: Vec<u32>,
    /// Whether no step is left out. One that is could end a range early.
    pub is_whole: bool,
    /// By cell: its place among the cells that move. The instrument is first.
    places: Vec<u32>,
    count: usize,
    /// By row: the tight form of an assignment or a check, if it is not the row's own.
    forms: Vec<Option<Arc<Expr>>>,
    pub is_rewritten: bool,
    /// About how many operations a run takes.
    pub cost: usize,
}

impl Program {
    /// `None` unless there is one variable, and intervals can be carried from it to the checks.
    pub fn new(system: System, forward: &Forward, classifier: &mut Classifier) -> Result<Option<Program>, Stop> {
        let (Forward { schedule, moving, .. }, &[instrument]) = (forward, &forward.variables[..]) else {
            return Ok(None);
        };
        let fits = |step: &u32| schedule.block_at(*step).is_none_or(|block| block.cells.len() <= LARGEST_BLOCK);
        let suits = |step: &u32| !schedule.may_branch(*step) && fits(step);
        let is_whole = moving.steps.iter().all(suits);
        let steps = if is_whole { moving.steps.clone() } else { schedule.leading_to_checks(system, &moving.steps) };
        if !steps.iter().all(suits) {
            return Ok(None);
        }
        let (mut places, mut count) = (vec![NONE; system.source.unknown.len()], 0);
        let (mut forms, mut cost) = (vec![None; system.rows().len()], 1);
        for cell in [&instrument].into_iter().chain(steps.iter().flat_map(|&step| schedule.cells_of(system, step))) {
            (places[*cell as usize], count) = (count as u32, count + 1);
        }
        for (turn, &step) in steps.iter().enumerate() {
            system.budget.tick(turn)?;
            let rows = schedule.rows_of(step);
            cost += rows.iter().map(|&row| system.form(row).expr.nodes.len() * rows.len()).sum::<usize>();
            if let Step::Assign(row) | Step::Check(row) = schedule.steps[step as usize] {
                forms[row as usize] = classifier.tight(system, row, |cell| moving.has(cell));
            }
        }
        system.budget.afford(200.0 * count as f64)?;
        Ok(Some(Program {
            is_rewritten: forms.iter().any(Option::is_some),
            steps,
            is_whole,
            places,
            count,
            forms,
            cost,
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Every point is a solution.
    Inside,
    Outside,
    Undecided,
}

/// A comparison that a run left undecided: `gap` stands in the relation `op` to 0 at a solution.
pub struct Doubt<B> {
    pub op: Binary,
    pub gap: B,
}

pub struct Encloser<'a, B> {
    system: System<'a>,
    schedule: &'a Schedule,
    program: &'a Program,
    cells: Vec<B>,
    tape: Vec<B>,
    /// Whether rows run in their tight forms, which enclose better but may round worse.
    pub is_tight: bool,
    /// Checks that are passed over.
    pub ignored: Vec<Row>,
    pub doubts: Vec<Doubt<B>>,
    /// Whether the last run left something undecided that is not among the doubts.
    pub is_rough: bool,
}

impl<'a, B: Bound> Encloser<'a, B> {
    pub fn new(system: System<'a>, schedule: &'a Schedule, program: &'a Program) -> Encloser<'a, B> {
        let (cells, tape, ignored, doubts) = Default::default();
        Encloser { system, schedule, program, cells, tape, ignored, doubts, is_tight: false, is_rough: false }
    }

    fn place(&self, cell: Cell) -> usize {
        self.program.places[cell as usize] as usize
    }

    /// Runs an expression over these cells. `values` gives those that do not move.
    pub fn evaluate(&mut self, expr: &Expr, cells: &[Cell], values: &[f64], stretch: B::Stretch) -> &[B] {
        B::run(expr, &mut self.tape, stretch, |slot| match self.program.places[cells[slot] as usize] {
            NONE => B::constant(values[cells[slot] as usize]),
            place => self.cells[place as usize],
        });
        &self.tape
    }

    pub fn run(&mut self, instrument: B, stretch: B::Stretch, values: &[f64]) -> Result<Verdict, Stop> {
        let (system, program, is_tight) = (self.system, self.program, self.is_tight);
        self.cells.resize(program.count, instrument);
        (self.cells[0], self.is_rough) = (instrument, false);
        self.doubts.clear();
        for (turn, &step) in program.steps.iter().enumerate() {
            system.budget.tick(turn)?;
            let form = |row: Row| {
                program.forms[row as usize].as_deref().filter(|_| is_tight).unwrap_or(&system.form(row).expr)
            };
            let is_possible = match self.schedule.steps[step as usize] {
                Step::Assign(row) => {
                    let value = form(row).root(self.evaluate(form(row), system.cells(row), values, stretch), 1);
                    self.admit(system.cells(row)[0], value, stretch)
                }
                Step::Block(number) => self.block(self.schedule.block(number), values, stretch),
                Step::Check(row) if !self.ignored.contains(&row) => {
                    let tape = self.evaluate(form(row), system.cells(row), values, stretch);
                    let (left, right) = (form(row).root(tape, 0), form(row).root(tape, form(row).roots.len() - 1));
                    match system.form(row).sense {
                        Sense::Equal => self.require(Binary::Eq, &left, &right, stretch),
                        Sense::AtMost => self.require(Binary::Le, &left, &right, stretch),
                        Sense::Below => self.require(Binary::Lt, &left, &right, stretch),
                        Sense::True => self.require(Binary::Eq, &left, &B::constant(1.0), stretch),
                    }
                }
                Step::Check(_) | Step::Choose(_) => true,
            };
            if !is_possible {
                return Ok(Verdict::Outside);
            }
        }
        Ok(if self.is_rough || !self.doubts.is_empty() { Verdict::Undecided } else { Verdict::Inside })
    }

    /// Returns false if the comparison holds nowhere.
    fn require(&mut self, op: Binary, left: &B, right: &B, stretch: B::Stretch) -> bool {
        if left.range().is_empty() || right.range().is_empty() {
            return false;
        }
        let (signs, gap) = B::compare(left, right, stretch);
        self.is_rough |= !gap.enclosure().defined;
        signs.decide(op).unwrap_or_else(|| {
            self.doubts.push(Doubt { op, gap });
            true
        })
    }

    /// Gives a cell its value. Returns false if that lies outside its domain.
    fn admit(&mut self, cell: Cell, value: B, stretch: B::Stretch) -> bool {
        let (domain, range, place) = (self.system.model.domain(cell), value.range(), self.place(cell));
        self.cells[place] = value;
        self.is_rough |= !value.enclosure().defined;
        let (lo, hi) = domain.hull();
        let is_between = !range.is_empty()
            && (lo <= range.lo || self.require(Binary::Le, &B::constant(lo), &value, stretch))
            && (range.hi <= hi || self.require(Binary::Le, &value, &B::constant(hi), stretch));
        if !is_between || matches!(domain, Domain::Real { .. } | Domain::Bool) {
            return is_between;
        }
        if value.is_flat() && value.enclosure().value().is_some_and(|x| domain.contains(x)) {
            return true;
        }
        self.is_rough = true;
        let range = range * Interval::new(1.0 - 4.0 * f64::EPSILON, 1.0 + 4.0 * f64::EPSILON);
        match domain {
            Domain::Integers { .. } => !range.whole().is_empty(),
            _ => domain.values().any(|x| range.contains(x)),
        }
    }

    fn block(&mut self, block: Block, values: &[f64], stretch: B::Stretch) -> bool {
        let solution = match block.method {
            Method::Closed(formula) => self.invert(formula, block, values, stretch).map(|x| vec![x]),
            _ => self.eliminate(block, values, stretch),
        };
        solution.is_some_and(|solution| block.cells.iter().zip(solution).all(|(&cell, x)| self.admit(cell, x, stretch)))
    }

    /// A value that may or may not exist.
    fn perhaps(range: Interval) -> B {
        let mut enclosure = Enclosure::varying(range);
        (enclosure.defined, enclosure.continuous) = (false, false);
        B::within(enclosure)
    }

    /// A closed form says nothing where it is undefined, so there the equation itself is contracted.
    fn invert(&mut self, formula: &Expr, block: Block, values: &[f64], stretch: B::Stretch) -> Option<B> {
        let (system, row) = (self.system, block.rows[0]);
        let (cells, place) = (system.cells(row), self.place(block.cells[0]));
        let x = formula.root(self.evaluate(formula, cells, values, stretch), 0);
        if x.enclosure().defined {
            // The equation's other terms must be defined too.
            self.cells[place] = x;
            let expr = &system.form(row).expr;
            let tape = self.evaluate(expr, cells, values, stretch);
            return Some(x.needing(&expr.root(tape, 0)).needing(&expr.root(tape, 1)));
        }
        self.cells[place] = B::jumping(Interval::ALL);
        let slot = |&cell: &Cell| match self.program.places[cell as usize] {
            NONE => B::constant(values[cell as usize]).enclosure(),
            place => self.cells[place as usize].enclosure(),
        };
        let mut slots: Vec<Enclosure> = cells.iter().map(slot).collect();
        let own = cells.iter().position(|&cell| cell == block.cells[0])?;
        let is_possible = Contractor::default().narrow(&system.form(row).expr, Demand::Equal, &mut slots);
        is_possible.then(|| Self::perhaps(slots[own].range))
    }

    /// After a run with the block's unknowns at 0, the coefficient of one slot in a linear row.
    fn coefficient(&self, expr: &Expr, slot: usize, stretch: B::Stretch) -> B {
        let zero = B::constant(0.0);
        let mut slopes: Vec<Option<B>> = Vec::with_capacity(expr.nodes.len());
        for &node in &expr.nodes {
            let (slope, value) = (|id: u32| slopes[id as usize], |id: u32| &self.tape[id as usize]);
            let or_zero = |id: u32| slope(id).unwrap_or(zero);
            slopes.push(match node {
                Node::Slot(own) => (own as usize == slot).then(|| B::constant(1.0)),
                _ if node.operands().all(|id| slope(id).is_none()) => None,
                Node::Unary(Unary::Neg, a) => Some(B::unary(Unary::Neg, &or_zero(a), stretch)),
                Node::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
                    Some(B::binary(op, &or_zero(a), &or_zero(b), stretch))
                }
                Node::Binary(op @ (Binary::Mul | Binary::Div), a, b) if slope(b).is_none() => {
                    Some(B::binary(op, &or_zero(a), value(b), stretch))
                }
                Node::Binary(Binary::Mul, a, b) if slope(a).is_none() => {
                    Some(B::binary(Binary::Mul, value(a), &or_zero(b), stretch))
                }
                Node::If(c, a, b) if slope(c).is_none() => Some(B::choose(value(c), &or_zero(a), &or_zero(b))),
                _ => Some(Self::perhaps(Interval::ALL)),
            });
        }
        let [left, right] = [0, 1].map(|root| expr.root(&slopes, root).unwrap_or(zero));
        B::binary(Binary::Sub, &left, &right, stretch)
    }

    /// Gauss-Jordan elimination. Gives `None` if the block has no solution anywhere on the stretch.
    fn eliminate(&mut self, block: Block, values: &[f64], stretch: B::Stretch) -> Option<Vec<B>> {
        let (system, size, zero) = (self.system, block.cells.len(), B::constant(0.0));
        let first = self.place(block.cells[0]);
        self.cells[first..first + size].fill(zero);
        let mut rows = Vec::with_capacity(size);
        for &row in block.rows {
            let (expr, cells) = (&system.form(row).expr, system.cells(row));
            let tape = self.evaluate(expr, cells, values, stretch);
            let mut entries = vec![zero; size + 1];
            entries[size] = B::binary(Binary::Sub, &expr.root(tape, 1), &expr.root(tape, 0), stretch);
            if entries[size].range().is_empty() {
                return None;
            }
            self.is_rough |= !entries[size].enclosure().defined;
            for (slot, &cell) in cells.iter().enumerate() {
                if let Some(column) = self.place(cell).checked_sub(first).filter(|&column| column < size) {
                    entries[column] = self.coefficient(expr, slot, stretch);
                }
            }
            rows.push(entries);
        }
        let is_zero = |entry: &B| entry.range() == Interval::ZERO;
        let is_nonzero = |entry: &B| !entry.signs(0.0, stretch).zero;
        for column in 0..size {
            let strength = |row: &usize| rows[*row][column].range().mignitude();
            let candidates = (column..size).filter(|&row| is_nonzero(&rows[row][column]));
            let Some(best) = candidates.max_by(|a, b| strength(a).total_cmp(&strength(b))) else {
                let is_absurd = |row: &Vec<B>| row[column..size].iter().all(is_zero) && is_nonzero(&row[size]);
                return (!rows[column..].iter().any(is_absurd)).then(|| vec![Self::perhaps(Interval::ALL); size]);
            };
            rows.swap(column, best);
            let mut pivot = std::mem::take(&mut rows[column]);
            for at in column + 1..=size {
                pivot[at] = B::binary(Binary::Div, &pivot[at], &pivot[column], stretch);
            }
            for row in rows.iter_mut().filter(|row| row.get(column).is_some_and(|entry| !is_zero(entry))) {
                for at in (column + 1..=size).filter(|&at| !is_zero(&pivot[at])) {
                    let taken = B::binary(Binary::Mul, &row[column], &pivot[at], stretch);
                    row[at] = B::binary(Binary::Sub, &row[at], &taken, stretch);
                }
            }
            rows[column] = pivot;
        }
        Some(rows.iter().map(|row| row[size]).collect())
    }
}
