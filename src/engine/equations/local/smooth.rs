//! Writes rows as a smooth programme, and checks its optimum against the model.

use rustc_hash::FxHashMap;

use crate::base::budget::Stop;
use crate::engine::equations::scope::Scope;
use crate::expr::{Binary, Expr, Id, Node};
use crate::judge::Verdict;
use crate::judge::tolerance::DIGITS;
use crate::mcse::conflict;
use crate::mcse::simulate::Simulator;
use crate::mcse::system::{Row, Sense, System};
use crate::model::{Cell, Domain, Instance};
use crate::solver::smooth::{Form, Programme};

pub const METHOD: &str = "interior point";

/// A definition that reads a longer chain of others becomes a variable. So does each step of a recurrence.
const MOST_NESTED: usize = 8;

pub struct Smooth {
    pub programme: Programme,
    /// The cells that are variables of the programme. Other definitions are written out where they are read.
    variables: Vec<(Cell, Form)>,
}

struct Written {
    form: Form,
    /// The templates of the definitions that were written out in it.
    templates: Vec<u32>,
}

struct Writer<'a> {
    system: System<'a>,
    scope: &'a Scope,
    /// By cell: the known values, the finite variables' values, and guesses.
    values: &'a [f64],
    reads: Vec<u32>,
    written: FxHashMap<Cell, Written>,
    smooth: Smooth,
}

impl Smooth {
    /// There is none if something jumps as the real variables move. Finite variables keep their values.
    pub fn new(
        system: System,
        scope: &Scope,
        rows: &[Row],
        values: &[f64],
        objective: Option<(Instance, f64)>,
    ) -> Result<Option<Smooth>, Stop> {
        let model = system.model;
        system.budget.afford(200.0 * scope.cost as f64)?;
        let mut reads = vec![0; values.len()];
        let read = rows.iter().map(|&row| system.instance(row)).chain(objective.map(|own| own.0));
        read.flat_map(|instance| model.cells(instance)).for_each(|&cell| reads[cell as usize] += 1);
        // A definition that only `show` reads may be anything.
        let mut is_needed = |row: &Row| {
            let cells = system.cells(*row);
            let is_idle = system.form(*row).assigns
                && scope.has(cells[0])
                && reads[cells[0] as usize] == 1
                && *model.domain(cells[0]) == Domain::EVERY_REAL;
            cells.iter().for_each(|&cell| reads[cell as usize] -= u32::from(is_idle));
            !is_idle
        };
        let needed: Vec<Row> = rows.iter().copied().rev().filter(|row| is_needed(row)).collect();
        let smooth = Smooth { programme: Programme::default(), variables: Vec::new() };
        let mut writer = Writer { system, scope, values, reads, written: FxHashMap::default(), smooth };
        for &cell in scope.variables.iter().filter(|&&cell| !model.domain(cell).is_real()) {
            writer.written.insert(cell, Written { form: Form::constant(values[cell as usize]), templates: Vec::new() });
        }
        for (turn, &row) in needed.iter().rev().enumerate() {
            system.budget.tick(turn)?;
            if writer.row(row).is_none() {
                return Ok(None);
            }
        }
        if let Some((formula, sign)) = objective {
            let expr = &model.template(formula).expr;
            let Some(mut forms) = writer.forms(expr, &expr.roots, model.cells(formula)) else { return Ok(None) };
            writer.smooth.programme.objective = forms.remove(0) * sign;
        }
        let is_real = |own: &(Cell, Form)| model.domain(own.0).is_real();
        Ok(Some(writer.smooth).filter(|smooth| smooth.variables.iter().all(is_real)))
    }

    pub fn write(&self, point: &[f64], values: &mut [f64]) {
        for (cell, form) in &self.variables {
            self.programme.read(form, point).into_iter().for_each(|x| values[*cell as usize] = x);
        }
    }

    /// Whether a point of the programme is a solution of the model, which is then left in the simulator. Running a
    /// recurrence again from its first step could lose every digit, so its values are checked as they stand.
    pub fn holds(&self, scope: &Scope, simulator: &mut Simulator, point: &[f64]) -> Result<bool, Stop> {
        let (system, schedule) = (simulator.system, simulator.schedule);
        self.write(point, &mut simulator.values);
        let mut is_given = vec![false; simulator.values.len()];
        self.variables.iter().for_each(|own| is_given[own.0 as usize] = true);
        let is_left_out = |step: &u32| {
            let cells = schedule.cells_of(system, *step);
            !schedule.rows_of(*step).is_empty() && cells.iter().any(|&cell| !is_given[cell as usize])
        };
        let tolerance = std::mem::replace(&mut simulator.tolerance, DIGITS);
        let mut holds = simulator.run(&scope.steps.iter().copied().filter(is_left_out).collect::<Vec<_>>())?.is_none();
        for (turn, &row) in scope.rows.iter().enumerate() {
            system.budget.tick(turn)?;
            holds = holds && simulator.check(row)?.is_none();
        }
        simulator.tolerance = tolerance;
        Ok(holds && simulator.verify(&scope.steps, &|cell| scope.has(cell))? != Verdict::Fails)
    }
}

/// Names statements that have no solution together, and of which none can be spared.
pub fn blame(system: System, scope: &Scope, values: &[f64]) -> Result<String, Stop> {
    const MOST_TRIED: usize = 20;
    let is_refuted = |rows: &[Row]| match Smooth::new(system, scope, rows, values, None)? {
        Some(smooth) => smooth.programme.is_infeasible(system.budget),
        None => Ok(false),
    };
    let template = |row: &Row| system.instance(*row).template;
    let (mut kept, mut templates) = (scope.rows.clone(), scope.rows.iter().map(template).collect::<Vec<_>>());
    templates.sort_unstable();
    templates.dedup();
    for left_out in templates.into_iter().rev().take(MOST_TRIED) {
        let fewer: Vec<Row> = kept.iter().copied().filter(|row| template(row) != left_out).collect();
        if is_refuted(&fewer)? {
            kept = fewer;
        }
    }
    conflict::blame(system, &kept, &|cell| scope.has(cell), |rows| Ok(kept.len() <= MOST_TRIED && is_refuted(rows)?))
}

impl Writer<'_> {
    fn add_variable(&mut self, cell: Cell, form: &Form) {
        let (lo, hi) = self.system.model.domain(cell).hull();
        self.smooth.programme.require_at_most_zero(Form::constant(lo) - form.clone(), false);
        self.smooth.programme.require_at_most_zero(form.clone() - Form::constant(hi), false);
        self.smooth.variables.push((cell, form.clone()));
    }

    fn guess(&self, cell: Cell) -> f64 {
        Some(self.values[cell as usize]).filter(|x| x.is_finite()).unwrap_or_else(|| self.system.guess(cell))
    }

    /// `skipped` is a cell that the roots do not read.
    fn forms_without(&mut self, expr: &Expr, roots: &[Id], cells: &[Cell], skipped: Option<Cell>) -> Option<Vec<Form>> {
        for &cell in cells {
            if self.scope.has(cell) && Some(cell) != skipped && !self.written.contains_key(&cell) {
                let guess = self.guess(cell);
                let form = self.smooth.programme.unknown(guess);
                self.add_variable(cell, &form);
                self.written.insert(cell, Written { form, templates: Vec::new() });
            }
        }
        let form = |slot: usize| match self.scope.has(cells[slot]) {
            true => self.written.get(&cells[slot]).map_or(Form::constant(f64::NAN), |own| own.form.clone()),
            false => Form::constant(self.values[cells[slot] as usize]),
        };
        self.smooth.programme.translate(expr, roots, form)
    }

    fn forms(&mut self, expr: &Expr, roots: &[Id], cells: &[Cell]) -> Option<Vec<Form>> {
        self.forms_without(expr, roots, cells, None)
    }

    fn row(&mut self, row: Row) -> Option<()> {
        let (form, cells) = (self.system.form(row), self.system.cells(row));
        let (expr, roots) = (&form.expr, &form.expr.roots);
        if form.assigns && self.scope.has(cells[0]) && !self.written.contains_key(&cells[0]) {
            return self.define(row);
        }
        let mut waiting = match form.sense {
            Sense::Equal => vec![Node::Binary(Binary::Eq, roots[0], roots[1])],
            Sense::AtMost => vec![Node::Binary(Binary::Le, roots[0], roots[1])],
            Sense::Below => vec![Node::Binary(Binary::Lt, roots[0], roots[1])],
            Sense::True if self.forms(expr, roots, cells).is_some() => return Some(()),
            Sense::True => vec![expr.node(roots[0])],
        };
        while let Some(node) = waiting.pop() {
            match node {
                Node::Binary(Binary::And, a, b) => waiting.extend([expr.node(a), expr.node(b)]),
                Node::Binary(op @ (Binary::Eq | Binary::Le | Binary::Lt), a, b) => {
                    let [left, right] = self.forms(expr, &[a, b], cells)?.try_into().ok()?;
                    match op {
                        Binary::Eq => self.smooth.programme.require_zero(left - right),
                        _ => self.smooth.programme.require_at_most_zero(left - right, op == Binary::Lt),
                    }
                }
                _ => return None,
            }
        }
        Some(())
    }

    fn define(&mut self, row: Row) -> Option<()> {
        let system = self.system;
        let (expr, cells, template) = (&system.form(row).expr, system.cells(row), system.instance(row).template);
        let (cell, mut form) = (cells[0], self.forms_without(expr, &expr.roots[1..], cells, Some(cells[0]))?.remove(0));
        let read = cells[1..].iter().filter(|&&cell| self.scope.has(cell)).filter_map(|cell| self.written.get(cell));
        let mut templates = read.map(|own| &own.templates).max_by_key(|own| own.len()).cloned().unwrap_or_default();
        let is_cheap = self.reads[cell as usize] <= 2 || self.smooth.programme.is_short(&form);
        let is_free = *system.model.domain(cell) == Domain::EVERY_REAL;
        let family = |cell: Cell| system.model.family_of(cell).map(std::ptr::from_ref);
        let repeats = cells[1..].iter().any(|&other| self.scope.has(other) && family(other) == family(cell));
        if form.as_constant().is_some() {
            templates.clear();
        } else if is_free && is_cheap && !repeats && templates.len() < MOST_NESTED && !templates.contains(&template) {
            templates.push(template);
        } else {
            let guess = self.guess(cell);
            form = self.smooth.programme.define(form, guess);
            self.add_variable(cell, &form);
            templates.clear();
        }
        self.written.insert(cell, Written { form, templates });
        Some(())
    }
}
