//! Runs the steps that depend on the instrument over a stretch of its values, and judges the checks.

mod blocks;

use super::bound::Bound;
use super::program::Program;
use crate::base::budget::Stop;
use crate::expr::{Binary, Expr};
use crate::interval::Interval;
use crate::mcse::matching::NONE;
use crate::mcse::schedule::{Schedule, Step};
use crate::mcse::system::{Row, Sense, System};
use crate::model::{Cell, Domain};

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
    /// Whether the last run met a block that has several solutions, which no shorter stretch would mend.
    pub is_ambiguous: bool,
}

impl<'a, B: Bound> Encloser<'a, B> {
    pub fn new(system: System<'a>, schedule: &'a Schedule, program: &'a Program) -> Encloser<'a, B> {
        let (cells, tape, ignored, doubts) = Default::default();
        Encloser {
            system,
            schedule,
            program,
            cells,
            tape,
            ignored,
            doubts,
            is_tight: false,
            is_rough: false,
            is_ambiguous: false,
        }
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
        (self.cells[0], self.is_rough, self.is_ambiguous) = (instrument, false, false);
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
}
