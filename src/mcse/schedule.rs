//! Orders the rows into steps, each of which needs only what came before it.
//!
//! After Page, Gensel and Boudis: the matched equations that no unmatched unknown reaches are the
//! maximum constrained subset (MCSE) of their Theorem 2. Its strongly connected components are the
//! blocks. A condition is settled by the steps before its block, or else is part of that block.

use std::sync::{Arc, OnceLock};

use super::classify::Classifier;
use super::matching::{Matching, NONE};
use super::system::{Row, System};
use crate::base::budget::Stop;
use crate::expr::Expr;
use crate::model::Cell;
use crate::numeric::components::components;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The row's right side gives its first cell.
    Assign(Row),
    Block(u32),
    /// A finite unknown that no equation gives. Each of its values is tried.
    Choose(Cell),
    /// A relation, or an equation that is left over.
    Check(Row),
}

#[derive(Clone)]
pub enum Method {
    Linear,
    /// One equation, with the formula for its unknown over the same slots.
    Closed(Arc<Expr>),
    Newton,
}

struct Span {
    start: u32,
    len: u32,
    method: Method,
    order: OnceLock<Box<[u32]>>,
}

/// Equations that are solved together. Each cell is matched to the row at its own position, and any
/// further rows are redundant.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub rows: &'a [Row],
    pub cells: &'a [Cell],
    pub method: &'a Method,
    /// The order in which to eliminate the rows, found when it is first needed.
    pub order: &'a OnceLock<Box<[u32]>>,
}

#[derive(Default)]
pub struct Schedule {
    pub steps: Vec<Step>,
    /// Unknowns that no step gives. The steps take them as known.
    pub free: Vec<Cell>,
    spans: Vec<Span>,
    rows: Vec<Row>,
    cells: Vec<Cell>,
}

impl Schedule {
    /// Schedules the system with the `held` unknowns taken as known.
    pub fn new(system: System, held: &[Cell], classifier: &mut Classifier) -> Result<Schedule, Stop> {
        let mut open = system.source.unknown.clone();
        held.iter().for_each(|&cell| open[cell as usize] = false);
        let matching = Matching::new(system, &open, held.is_empty())?;
        let mut builder = Builder { system, classifier, schedule: Schedule::default(), level: vec![0; open.len()] };
        for cell in (0..open.len() as Cell).filter(|&cell| open[cell as usize]) {
            match (matching.row_of[cell as usize], system.model.domain(cell).size()) {
                (NONE, None) => builder.schedule.free.push(cell),
                _ => builder.level[cell as usize] = NONE,
            }
        }
        builder.order(&matching)?;
        for cell in 0..open.len() as Cell {
            builder.choose(cell);
        }
        Ok(builder.with_checks(&matching))
    }

    pub fn block(&self, number: u32) -> Block<'_> {
        let Span { start, len, method, order } = &self.spans[number as usize];
        let range = *start as usize..(start + len) as usize;
        Block { rows: &self.rows[range.clone()], cells: &self.cells[range], method, order }
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        (0..self.spans.len() as u32).map(|number| self.block(number))
    }

    pub fn all(&self) -> Vec<u32> {
        (0..self.steps.len() as u32).collect()
    }

    pub fn rows_of(&self, step: u32) -> &[Row] {
        match &self.steps[step as usize] {
            Step::Assign(row) | Step::Check(row) => std::slice::from_ref(row),
            Step::Block(number) => self.block(*number).rows,
            Step::Choose(_) => &[],
        }
    }

    pub fn rows_of_all(&self, steps: &[u32]) -> Vec<Row> {
        steps.iter().flat_map(|&step| self.rows_of(step)).copied().collect()
    }

    /// The cells that a step gives values to.
    pub fn cells_of<'a>(&'a self, system: System<'a>, step: u32) -> &'a [Cell] {
        match &self.steps[step as usize] {
            Step::Assign(row) => &system.cells(*row)[..1],
            Step::Block(number) => self.block(*number).cells,
            Step::Choose(cell) => std::slice::from_ref(cell),
            Step::Check(_) => &[],
        }
    }

    pub fn check_at(&self, step: u32) -> Option<Row> {
        if let Step::Check(row) = self.steps[step as usize] { Some(row) } else { None }
    }

    pub fn block_at(&self, step: u32) -> Option<Block<'_>> {
        if let Step::Block(number) = self.steps[step as usize] { Some(self.block(number)) } else { None }
    }

    /// Whether the step's form leaves room for several solutions.
    pub fn may_branch(&self, step: u32) -> bool {
        matches!(self.steps[step as usize], Step::Choose(_))
            || self.block_at(step).is_some_and(|block| matches!(block.method, Method::Newton))
    }

    pub fn may_branch_somewhere(&self) -> bool {
        (0..self.steps.len() as u32).any(|step| self.may_branch(step))
    }

    /// The finite unknowns that no equation gives.
    pub fn choices(&self) -> impl Iterator<Item = Cell> {
        self.steps.iter().filter_map(|step| if let Step::Choose(cell) = *step { Some(cell) } else { None })
    }

    /// What depends on these cells, or on a step that `also` accepts.
    pub fn downstream(&self, system: System, cells: &[Cell], also: impl Fn(u32) -> bool) -> Reach {
        let mut reach = Reach::of(system, cells);
        for step in 0..self.steps.len() as u32 {
            let reads = |&row: &Row| system.cells(row).iter().any(|&cell| reach.has(cell));
            if also(step) || self.rows_of(step).iter().any(reads) {
                self.cells_of(system, step).iter().for_each(|&cell| reach.cells[cell as usize] = true);
                reach.steps.push(step);
            }
        }
        reach
    }

    /// What these cells, and the steps that `also` accepts, depend on. Only steps `among` are followed.
    pub fn upstream(&self, system: System, among: &[u32], cells: &[Cell], also: impl Fn(u32) -> bool) -> Reach {
        let mut reach = Reach::of(system, cells);
        for &step in among.iter().rev() {
            if also(step) || self.cells_of(system, step).iter().any(|&cell| reach.has(cell)) {
                let read = self.rows_of(step).iter().flat_map(|&row| system.cells(row));
                read.for_each(|&cell| reach.cells[cell as usize] = true);
                reach.steps.push(step);
            }
        }
        reach.steps.reverse();
        reach
    }

    /// The checks among some steps, with the steps that they need.
    pub fn leading_to_checks(&self, system: System, among: &[u32]) -> Vec<u32> {
        self.upstream(system, among, &[], |step| self.check_at(step).is_some()).steps
    }

    /// The steps that are not in a sorted list.
    pub fn without(&self, steps: &[u32]) -> Vec<u32> {
        let mut left_out = steps.iter().peekable();
        (0..self.steps.len() as u32).filter(|step| left_out.next_if_eq(&step).is_none()).collect()
    }
}

/// Steps in order, with the cells that they touch.
#[derive(Default)]
pub struct Reach {
    pub steps: Vec<u32>,
    cells: Vec<bool>,
}

impl Reach {
    fn of(system: System, cells: &[Cell]) -> Reach {
        let mut reach = Reach { steps: Vec::new(), cells: vec![false; system.source.unknown.len()] };
        cells.iter().for_each(|&cell| reach.cells[cell as usize] = true);
        reach
    }

    #[inline]
    pub fn has(&self, cell: Cell) -> bool {
        self.cells[cell as usize]
    }
}

struct Builder<'a> {
    system: System<'a>,
    classifier: &'a mut Classifier,
    schedule: Schedule,
    /// By cell: after how many steps it is known, or `NONE` if no step gives it yet.
    level: Vec<u32>,
}

impl Builder<'_> {
    fn order(&mut self, matching: &Matching) -> Result<(), Stop> {
        let system = self.system;
        // Rows that are written after all that they need, as long recurrences are, stay out of the graph.
        let (mut tangled, mut node_of) = (Vec::new(), vec![NONE; matching.cell_of.len()]);
        for row in system.rows().filter(|&row| matching.cell_of[row as usize] != NONE) {
            system.budget.tick(row as usize)?;
            let own = matching.cell_of[row as usize];
            if system.cells(row).iter().all(|&cell| cell == own || self.level[cell as usize] != NONE) {
                self.push(&[row], matching);
            } else {
                node_of[row as usize] = tangled.len() as u32;
                tangled.push(row);
            }
        }
        system.budget.afford(300.0 * tangled.len() as f64)?;
        let needs = |node: usize| {
            let givers = system.cells(tangled[node]).iter().map(|&cell| matching.row_of[cell as usize]);
            givers
                .filter_map(|giver| node_of.get(giver as usize))
                .filter(|&&node| node != NONE)
                .map(|&node| node as usize)
        };
        let (members, ends) = components(tangled.len(), needs);
        let mut rows = Vec::new();
        for (turn, ends) in ends.windows(2).enumerate() {
            system.budget.tick(turn)?;
            rows.clear();
            rows.extend(members[ends[0]..ends[1]].iter().map(|&node| tangled[node]));
            rows.sort_unstable();
            for &cell in rows.iter().flat_map(|&row| system.cells(row)) {
                if self.level[cell as usize] == NONE && matching.row_of[cell as usize] == NONE {
                    self.choose(cell);
                }
            }
            self.push(&rows, matching);
        }
        Ok(())
    }

    fn choose(&mut self, cell: Cell) {
        if self.level[cell as usize] == NONE {
            self.schedule.steps.push(Step::Choose(cell));
            self.level[cell as usize] = self.schedule.steps.len() as u32;
        }
    }

    fn push(&mut self, rows: &[Row], matching: &Matching) {
        let Builder { system, classifier, schedule, level } = self;
        let own = schedule.steps.len() as u32 + 1;
        let cell_of = |&row: &Row| matching.cell_of[row as usize];
        rows.iter().for_each(|row| level[cell_of(row) as usize] = own);
        if let [row] = *rows
            && system.form(row).assigns
            && system.cells(row)[0] == cell_of(&row)
        {
            return schedule.steps.push(Step::Assign(row));
        }
        let method = match *rows {
            _ if classifier.are_linear(*system, rows, |cell| level[cell as usize] == own) => Method::Linear,
            [row] => classifier.closed_form(*system, row, cell_of(&row)).map_or(Method::Newton, Method::Closed),
            _ => Method::Newton,
        };
        schedule.steps.push(Step::Block(schedule.spans.len() as u32));
        let (start, len) = (schedule.rows.len() as u32, rows.len() as u32);
        schedule.spans.push(Span { start, len, method, order: OnceLock::new() });
        schedule.rows.extend(rows);
        schedule.cells.extend(rows.iter().map(cell_of));
    }

    /// Puts each check straight after the last step that it needs, so that a bad choice fails early.
    fn with_checks(self, matching: &Matching) -> Schedule {
        let Builder { system, mut schedule, level, .. } = self;
        let unmatched = system.rows().filter(|&row| matching.cell_of[row as usize] == NONE);
        let ready = |row: Row| system.cells(row).iter().map(|&cell| level[cell as usize]).max().unwrap_or(0);
        let mut checks: Vec<(u32, Row)> = unmatched.map(|row| (ready(row), row)).collect();
        checks.sort_unstable();
        let mut steps = Vec::with_capacity(schedule.steps.len() + checks.len());
        let mut done = 0;
        for (ready, row) in checks {
            steps.extend(&schedule.steps[done..ready as usize]);
            steps.push(Step::Check(row));
            done = ready as usize;
        }
        steps.extend(&schedule.steps[done..]);
        schedule.steps = steps;
        schedule
    }
}
