//! The slopes of a solution, a goal or an optimum by every input at once, from one transposed linear solve.
//!
//! The rows that hold with equality fix the point. Their multipliers are those that cancel the target's slopes by the
//! unknowns, and then an input's slope is that of the target less the weighted rows. At an optimum these are the duals.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::kinks::ties;
use super::sources::Sources;
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::Expr;
use crate::judge::tolerance::{NARROW, NOISE};
use crate::mcse::classify::Classifier;
use crate::mcse::schedule::Schedule;
use crate::mcse::system::{Row, Sense, Source, System, Tape};
use crate::model::{Cell, Instance, Question, TemplateKind};
use crate::numeric::random::jitter;
use crate::numeric::sparse::{Factors, Matrix};

/// With more variables than this, rows are eliminated from the last, so that a recurrence does not fill in.
const MOST_SPIKES: usize = 20;
/// A row binds if it misses equality by less than this share of its terms.
const BINDING: f64 = 1e-8;

/// Makes the answer carry the whole point, if slopes can be had from it.
pub fn ask_for_point(question: &mut Question) {
    let sources = Sources::new(question);
    let is_suited = matches!(question.verb, Verb::Solve | Verb::Goal | Verb::Minimize | Verb::Maximize);
    if is_suited && sources.is_plain && question.remake.is_none() && question.timing.when.is_none() {
        let unknowns: Vec<Cell> = sources.cells.into_iter().filter(|&cell| question.model.is_unknown(cell)).collect();
        question.shown = question.model.outputs_of(&unknowns, &question.place);
        if unknowns.is_empty() {
            question.shown = question.outputs.clone();
        }
    }
}

/// The values by cell, from the items of the first solution.
pub fn point(question: &Question, items: &[f64]) -> Vec<f64> {
    let mut values = question.model.values.clone();
    for (item, &x) in question.shown.iter().rev().zip(items.iter().rev()) {
        item.cell(&question.model).into_iter().for_each(|cell| values[cell as usize] = x);
    }
    values
}

#[derive(Default)]
pub struct Gradient {
    /// By each known cell that bears on the target.
    pub slopes: FxHashMap<Cell, f64>,
    /// Those of them that move something which is at a kink.
    pub doubtful: FxHashSet<Cell>,
    /// Each relation that binds, with the target's slope as its right side rises against its left.
    pub binding: Vec<(Instance, f64)>,
    /// Whether the multipliers, or the point, are not the only ones.
    pub is_degenerate: bool,
    /// Whether the slopes are not even those of one side. Then only `binding` and the cells have a meaning.
    pub is_unfit: bool,
    /// Whether some finite unknowns were held where the optimum has them.
    pub has_choices: bool,
}

/// A sum of slopes by cell, with the size of the terms in each.
struct Sum(Vec<[f64; 2]>);

impl Sum {
    fn add(&mut self, cell: Cell, slope: f64) {
        let own = &mut self.0[cell as usize];
        *own = [own[0] + slope, own[1] + slope.abs()];
    }

    /// What has cancelled but for rounding is 0.
    fn of(&self, cell: Cell, rounding: f64) -> f64 {
        let [sum, terms] = self.0[cell as usize];
        if sum.abs() <= rounding * terms && terms.is_finite() { 0.0 } else { sum }
    }
}

/// The slopes of `formula`, if there is one, plus those of some cells times their weights.
pub fn gradient(
    question: &Question,
    values: &[f64],
    (formula, weights): (Option<Instance>, &[(Cell, f64)]),
    budget: &Budget,
) -> Result<Gradient> {
    let (model, sources) = (&question.model, Sources::new(question));
    let (members, mut source) =
        (FxHashSet::from_iter(&sources.members), Source::new(model, &question.instruments, false));
    source.instances.retain(|instance| members.contains(instance));
    (0..).zip(&mut source.unknown).for_each(|(cell, own)| *own &= sources.cells.binary_search(&cell).is_ok());
    let system = System { model, source: &source, budget };
    let schedule = Schedule::new(system, &question.instruments, &mut Classifier::default())?;
    let read = formula.into_iter().flat_map(|formula| model.cells(formula)).copied();
    let read: Vec<Cell> = read.chain(weights.iter().map(|own| own.0)).collect();
    let sense = match question.verb {
        Verb::Maximize => 1.0,
        Verb::Minimize => -1.0,
        _ => 0.0,
    };
    let is_condition = |step: u32| match schedule.check_at(step) {
        Some(row) => question.verb != Verb::Solve || system.form(row).sense == Sense::Equal,
        None => sense != 0.0,
    };
    let steps = schedule.upstream(system, &schedule.all(), &read, is_condition).steps;
    let (rows, columns, factors, tape, gradient) = Default::default();
    let mut pass = Pass { system, values, sense, rows, columns, factors, tape, gradient };
    pass.factor(&schedule, &steps, &[&question.instruments[..], &schedule.free].concat())?;
    let rows = schedule.rows_of_all(&steps);
    let known =
        rows.iter().flat_map(|&row| system.cells(row)).chain(&read).filter(|&&cell| !source.unknown[cell as usize]);
    pass.gradient.slopes = known.map(|&cell| (cell, 0.0)).collect();
    let instances: Vec<Instance> = rows.iter().map(|&row| system.instance(row)).chain(formula).collect();
    pass.differentiate(formula, weights);
    pass.find_kinks(&instances);
    Ok(pass.gradient)
}

struct Pass<'a> {
    system: System<'a>,
    values: &'a [f64],
    /// 1 for a maximum, -1 for a minimum, and otherwise 0.
    sense: f64,
    /// The rows that bind, and the unknowns that may move.
    rows: Vec<Row>,
    columns: Vec<Cell>,
    factors: Factors,
    tape: Tape,
    gradient: Gradient,
}

impl Pass<'_> {
    /// The way out of its domain, if an optimum has put an unknown at an end.
    fn outward(&self, cell: Cell) -> Option<f64> {
        let (domain, x) = (self.system.model.domain(cell), self.values[cell as usize]);
        let is_near = |end: &(f64, f64)| end.0.is_finite() && (x - end.0).abs() <= BINDING * end.0.abs().max(1e-3);
        let end = [(domain.hull().0, -1.0), (domain.hull().1, 1.0)].into_iter().find(is_near);
        end.filter(|_| self.sense != 0.0 && domain.is_real()).map(|end| end.1)
    }

    fn binds(&mut self, row: Row) -> bool {
        let (gap, form) = (self.tape.linearize(self.system, row, self.values, |_, _| {}), self.system.form(row));
        form.sense == Sense::Equal || (form.sense != Sense::True && gap.abs() <= BINDING * self.tape.terms())
    }

    /// A row stands at the place of the column that it was matched with, which makes that its first choice of pivot.
    fn factor(&mut self, schedule: &Schedule, steps: &[u32], variables: &[Cell]) -> Result<()> {
        let (system, is_real) = (self.system, |cell: Cell| self.system.model.domain(cell).is_real());
        self.gradient.has_choices = !schedule.choices().chain(variables.iter().copied()).all(is_real);
        let (mut spare, mut blocks) = (Vec::new(), Vec::new());
        for &step in steps {
            let start = self.rows.len();
            for (&row, &cell) in schedule.rows_of(step).iter().zip(schedule.cells_of(system, step)) {
                if self.outward(cell).is_some() {
                    spare.push(row);
                } else {
                    self.rows.push(row);
                    self.columns.push(cell);
                }
            }
            blocks.push(start..self.rows.len());
            spare.extend(schedule.check_at(step).filter(|&row| self.binds(row)));
        }
        let moves = |cell: &&Cell| system.model.domain(**cell).is_real() && self.outward(**cell).is_none();
        let (matched, moving) = (self.rows.len(), Vec::from_iter(variables.iter().filter(moves)));
        self.rows.extend(spare);
        self.columns.extend(moving);
        let matrix = self.jacobian();
        if variables.len() > MOST_SPIKES {
            blocks.reverse();
        }
        let mut order: Vec<u32> = blocks.into_iter().flat_map(|block| block_order(&matrix, block)).collect();
        order.extend(matched as u32..self.rows.len() as u32);
        order[matched..].sort_by_key(|&row| matrix.row(row as usize).len());
        self.factors.factor(&matrix, &order, system.budget)?;
        self.gradient.is_degenerate = self.factors.dependent_rows().next().is_some();
        Ok(())
    }

    fn jacobian(&mut self) -> Matrix {
        let places: FxHashMap<Cell, u32> = self.columns.iter().copied().zip(0..).collect();
        let mut matrix = Matrix::default();
        matrix.clear(places.len());
        for &row in &self.rows {
            self.tape.linearize(self.system, row, self.values, |cell, slope| match places.get(&cell) {
                Some(&place) if slope.is_finite() => matrix.push(place, slope),
                Some(_) => self.gradient.is_unfit = true,
                None => {}
            });
            matrix.end_row();
        }
        matrix
    }

    /// Takes from a sum the multiples of the rows that cancel its slopes by the columns, and gives those multiples.
    fn cancel(&mut self, sum: &mut Sum) -> Vec<f64> {
        let multiples = self.factors.solve_transposed(self.columns.iter().map(|&cell| sum.of(cell, 0.0)).collect());
        for (&row, &multiple) in self.rows.iter().zip(&multiples).filter(|pair| *pair.1 != 0.0) {
            self.tape.linearize(self.system, row, self.values, |cell, slope| sum.add(cell, -multiple * slope));
        }
        multiples
    }

    /// Adds a multiple of an expression's slopes to a sum, and gives the size of its terms.
    fn add_slopes(&mut self, sum: &mut Sum, expr: &Expr, cells: &[Cell], weight: f64) -> f64 {
        let Tape { values, adjoints } = &mut self.tape;
        expr.run(values, |slot| self.values[cells[slot] as usize]);
        expr.differentiate(values, adjoints, |slot, slope| sum.add(cells[slot], weight * slope));
        self.tape.terms()
    }

    fn differentiate(&mut self, formula: Option<Instance>, weights: &[(Cell, f64)]) {
        let (model, mut sum) = (self.system.model, Sum(vec![[0.0; 2]; self.values.len()]));
        weights.iter().for_each(|&(cell, weight)| sum.add(cell, weight));
        let add = |formula| self.add_slopes(&mut sum, &model.template(formula).expr, model.cells(formula), 1.0);
        let scale = formula.map_or(0.0, add);
        let multiples = self.cancel(&mut sum);
        self.gradient.slopes.iter_mut().for_each(|(&cell, slope)| *slope = sum.of(cell, 1e-13));
        // At a free optimum the slopes vanish without any row, as nearly as it was found.
        let effect = |cell: Cell| sum.of(cell, NOISE).abs() * self.values[cell as usize].abs().max(1.0);
        self.gradient.is_unfit |= !self.columns.iter().all(|&cell| effect(cell) <= self.sense.abs() * NOISE * scale);
        if self.sense == 0.0 {
            return;
        }
        // What the objective would gain if each inequality or end gave way. Where that is 0, others do as well.
        let mut gains = Vec::new();
        for (&row, &multiple) in self.rows.iter().zip(&multiples) {
            let instance = self.system.instance(row);
            self.gradient.binding.extend(model.defined_by(instance).is_none().then_some((instance, multiple)));
            gains.extend((self.system.form(row).sense != Sense::Equal).then_some(self.sense * multiple));
        }
        let has_room = |&cell: &Cell| {
            self.system.source.unknown[cell as usize] && model.domain(cell).hull().0 < model.domain(cell).hull().1
        };
        let unknowns = (0..self.values.len() as Cell).filter(has_room);
        gains.extend(unknowns.filter_map(|cell| Some(self.sense * self.outward(cell)? * sum.of(cell, NARROW))));
        self.gradient.is_degenerate |= gains.contains(&0.0);
        self.gradient.is_unfit |= gains.iter().any(|&gain| gain < 0.0);
    }

    /// One more pass tells which inputs move something that is at a kink.
    fn find_kinks(&mut self, instances: &[Instance]) {
        let (model, mut sum, mut count) = (self.system.model, Sum(vec![[0.0; 2]; self.values.len()]), 0);
        for &instance in instances {
            let (expr, cells) = (&model.template(instance).expr, model.cells(instance));
            model.evaluate(instance, self.values, &mut self.tape.values);
            let is_relation = model.template(instance).kind == TemplateKind::Relation;
            for sides in ties(expr, &self.tape.values) {
                // A plain inequality that binds is among the rows.
                if !(is_relation && expr.node(expr.roots[0]).operands().eq(sides.iter().copied())) {
                    // Each kink has a weight of its own, so that two do not cancel.
                    self.add_slopes(&mut sum, &expr.part(&sides), cells, 2.0 + jitter(count));
                    count += 1;
                }
            }
        }
        let is_moved = |cell: usize| self.system.source.unknown[cell] && sum.0[cell][1] != 0.0;
        self.gradient.is_degenerate |= self.sense != 0.0 && (0..self.values.len()).any(is_moved);
        if count > 0 {
            self.cancel(&mut sum);
            let inputs = self.gradient.slopes.keys().copied();
            self.gradient.doubtful = inputs.filter(|&cell| sum.of(cell, NARROW) != 0.0).collect();
        }
    }
}

/// An order of the rows of a diagonal block that makes little fill.
fn block_order(matrix: &Matrix, block: Range<usize>) -> Vec<u32> {
    let (mut own, start) = (Matrix::default(), block.start as u32);
    own.clear(block.len());
    for row in block.clone() {
        let inside = matrix.row(row).iter().filter(|entry| block.contains(&(entry.0 as usize)));
        inside.for_each(|&(column, slope)| own.push(column - start, slope));
        own.end_row();
    }
    own.ordering().iter().map(|row| start + row).collect()
}
