//! Writes rows as a linear programme, if they are piecewise linear, and checks its points against the model.

use std::iter::repeat;

use dashu_ratio::RBig;
use rustc_hash::FxHashMap;

use super::scope::Scope;
use crate::base::budget::Stop;
use crate::expr::{Binary, Expr, Id, Node, Number};
use crate::interval::{Contractor, Demand, Enclosure, Interval};
use crate::judge::certificate::{RESIDUAL, Scalar, nearest};
use crate::mcse::simulate::Simulator;
use crate::mcse::system::{Row, System};
use crate::model::{Cell, Domain, Instance, TemplateKind};
use crate::solver::lp::{Affine, Programme, Sign};

/// A definition with more terms than this gets a column, and is not written out where it is used.
const MOST_TERMS: usize = 20;

/// How many of the definitions outside the scope are worked out again in fractions. The rest are read from floats.
const MOST_REWORKED: usize = 20_000;

/// Values outside the scope, by cell.
pub type Constants = FxHashMap<Cell, Scalar>;

/// What a programme is made from.
#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub system: System<'a>,
    pub scope: &'a Scope,
    /// By cell: the values outside the scope.
    pub values: &'a [f64],
    pub objective: Option<Instance>,
    /// Cells that must have a form, even if no row needs them.
    pub wanted: &'a [Cell],
}

pub struct Linearized {
    pub programme: Programme,
    pub objective: Affine,
    pub forms: FxHashMap<Cell, Affine>,
    /// The columns that are cells.
    pub owners: Vec<(usize, Cell)>,
    /// Whether nothing that was left out could rule out a point.
    pub is_whole: bool,
}

impl Draft<'_> {
    pub fn linearize(&self, rows: &[Row]) -> Result<Option<Linearized>, Stop> {
        Ok(self.linearize_with(rows, &self.constants(rows)?)?.map(Linearized::tightened))
    }

    /// Each constraint's origin is its row, or the greatest number for the objective.
    pub fn linearize_with(&self, rows: &[Row], constants: &Constants) -> Result<Option<Linearized>, Stop> {
        let (rows, is_whole) = self.needed(rows);
        let linearized = match self.write(&rows, constants, &FxHashMap::default())? {
            Some(first) if first.programme.has_conditions() => {
                self.write(&rows, constants, &self.ranges(&rows, constants)?)?
            }
            first => first,
        };
        Ok(linearized.map(|linearized| Linearized { is_whole, ..linearized }))
    }

    /// The defined values that the rows read from outside the scope, in fractions. On floats a margin of
    /// `1000.01 - 1000` is wrong in its twelfth digit, and a hundred of them would fall short of 1.
    pub fn constants(&self, rows: &[Row]) -> Result<Constants, Stop> {
        let (system, mut constants) = (self.system, Constants::default());
        let is_outside = |cell: &Cell| !self.scope.has(*cell) && system.source.unknown[*cell as usize];
        let read = rows.iter().map(|&row| system.instance(row)).chain(self.objective);
        let mut waiting: Vec<(Cell, Option<Row>)> = read
            .flat_map(|instance| system.model.cells(instance))
            .copied()
            .filter(is_outside)
            .zip(repeat(None))
            .collect();
        let defining = system.rows().take_while(|_| !waiting.is_empty()).filter(|&row| system.form(row).assigns);
        let mut unvisited: FxHashMap<Cell, Row> = defining.map(|row| (system.cells(row)[0], row)).collect();
        // A cell comes up twice: to call for what it reads, and then with its row.
        while let Some((cell, row)) = waiting.pop().filter(|_| constants.len() < MOST_REWORKED) {
            let Some(row) = row else {
                if let Some(row) = unvisited.remove(&cell) {
                    waiting.push((cell, Some(row)));
                    waiting.extend(system.cells(row)[1..].iter().copied().filter(is_outside).zip(repeat(None)));
                }
                continue;
            };
            system.budget.tick(constants.len())?;
            let (expr, cells) = (&system.model.template(system.instance(row)).expr, system.cells(row));
            // In a loop of definitions, one would be worked out from the float of another.
            let is_ready = |cell: &Cell| !self.scope.has(*cell) && (!is_outside(cell) || constants.contains_key(cell));
            let slots: Vec<Affine> = cells.iter().map(|&cell| self.constant(cell, &constants).into()).collect();
            if cells[1..].iter().all(is_ready)
                && let Some([value]) = Programme::default().translate(expr, &expr.roots[1..], &slots).as_deref()
            {
                constants.insert(cell, value.constant.clone());
            }
        }
        Ok(constants)
    }

    fn constant(&self, cell: Cell, constants: &Constants) -> Scalar {
        constants.get(&cell).cloned().unwrap_or_else(|| Scalar::read(self.values[cell as usize]))
    }

    /// The rows without the definitions that nothing reads, and whether those are defined everywhere.
    fn needed(&self, rows: &[Row]) -> (Vec<Row>, bool) {
        let (system, mut reads, mut is_whole) = (self.system, vec![0u32; self.values.len()], true);
        let read = rows.iter().flat_map(|&row| system.cells(row));
        let asked = self.objective.iter().flat_map(|&objective| system.model.cells(objective));
        read.chain(asked).chain(self.wanted).for_each(|&cell| reads[cell as usize] += 1);
        let is_needed = |row: &Row| {
            let (form, cells) = (system.form(*row), system.cells(*row));
            let is_idle = |&cell: &Cell| {
                self.scope.has(cell) && reads[cell as usize] == 1 && *system.model.domain(cell) == Domain::EVERY_REAL
            };
            if !form.assigns || !is_idle(&cells[0]) {
                return true;
            }
            cells.iter().for_each(|&cell| reads[cell as usize] -= 1);
            is_whole &= !form.partial;
            false
        };
        let mut needed: Vec<Row> = rows.iter().copied().rev().filter(is_needed).collect();
        needed.reverse();
        (needed, is_whole)
    }

    /// Where each unknown lies at every solution, by a few rounds of contraction.
    fn ranges(&self, rows: &[Row], constants: &Constants) -> Result<FxHashMap<Cell, Interval>, Stop> {
        let (model, mut ranges) = (self.system.model, FxHashMap::default());
        let (mut contractor, mut slots) = (Contractor::default(), Vec::new());
        let sweeps = rows.iter().chain(rows.iter().rev()).cycle().take(5 * rows.len());
        for (turn, instance) in sweeps.map(|&row| self.system.instance(row)).enumerate() {
            self.system.budget.tick(turn)?;
            let (template, cells) = (model.template(instance), model.cells(instance));
            slots.clear();
            slots.extend(cells.iter().map(|&cell| match self.scope.has(cell) {
                true => Enclosure::varying(*ranges.entry(cell).or_insert_with(|| hull(model.domain(cell)))),
                false => match self.constant(cell, constants) {
                    known if known.doubt() > 0.0 => Enclosure::varying(known.enclosure()),
                    known => Enclosure::constant(known.float()),
                },
            }));
            let demand = if template.kind == TemplateKind::Relation { Demand::True } else { Demand::Equal };
            if !contractor.narrow(&template.expr, demand, &mut slots) {
                break;
            }
            ranges.extend(cells.iter().zip(&slots).map(|(&cell, slot)| (cell, slot.range)));
        }
        Ok(ranges)
    }

    fn write(
        &self,
        rows: &[Row],
        constants: &Constants,
        ranges: &FxHashMap<Cell, Interval>,
    ) -> Result<Option<Linearized>, Stop> {
        let (model, mut reads) = (self.system.model, vec![0u8; self.values.len()]);
        for &cell in rows.iter().flat_map(|&row| self.system.cells(row)) {
            reads[cell as usize] = reads[cell as usize].saturating_add(1);
        }
        let is_mixed = !ranges.is_empty() || self.scope.variables.iter().any(|&cell| !model.domain(cell).is_real());
        let (programme, forms, owners, known, templates) = Default::default();
        let mut writer =
            Writer { draft: self, constants, ranges, reads, is_mixed, programme, forms, owners, known, templates };
        for (turn, &row) in rows.iter().enumerate() {
            self.system.budget.tick(turn)?;
            if writer.row(row).is_none() {
                return Ok(None);
            }
        }
        writer.programme.origin = Row::MAX;
        let objective = match self.objective {
            Some(formula) => {
                let expr = &model.template(formula).expr;
                writer.forms_of(expr, &expr.roots, model.cells(formula), None)
            }
            None => Some(vec![Affine::constant(0.0)]),
        };
        let objective = objective.and_then(|mut roots| roots.pop()).filter(Affine::is_finite);
        let objective = objective.filter(|_| self.wanted.iter().all(|&cell| writer.form(cell).is_some()));
        let Writer { programme, forms, owners, .. } = writer;
        Ok(objective.map(|objective| Linearized { programme, objective, forms, owners, is_whole: true }))
    }
}

fn hull(domain: &Domain) -> Interval {
    let (lo, hi) = domain.hull();
    Scalar::read(lo).enclosure().hull(Scalar::read(hi).enclosure())
}

struct Writer<'a> {
    draft: &'a Draft<'a>,
    constants: &'a Constants,
    ranges: &'a FxHashMap<Cell, Interval>,
    /// By cell: how many rows it is in, up to a few.
    reads: Vec<u8>,
    /// Whether there are whole numbers or conditions.
    is_mixed: bool,
    programme: Programme,
    forms: FxHashMap<Cell, Affine>,
    owners: Vec<(usize, Cell)>,
    /// The values outside the scope that have been read.
    known: FxHashMap<Cell, Affine>,
    /// That of each definition so far.
    templates: FxHashMap<Cell, u32>,
}

impl Writer<'_> {
    fn range(&self, cell: Cell) -> Interval {
        self.ranges.get(&cell).copied().unwrap_or(Interval::ALL)
    }

    fn column(&mut self, cell: Cell, range: Interval) -> Option<Affine> {
        let (domain, at) = (self.draft.system.model.domain(cell), self.programme.width());
        self.owners.extend((!matches!(domain, Domain::Numbers(_) | Domain::Labels(_))).then_some((at, cell)));
        self.programme.unknown(domain, range)
    }

    fn form(&mut self, cell: Cell) -> Option<Affine> {
        if !self.draft.scope.has(cell) {
            return Some(
                self.known.entry(cell).or_insert_with(|| self.draft.constant(cell, self.constants).into()).clone(),
            );
        }
        if !self.forms.contains_key(&cell) {
            let column = self.column(cell, self.range(cell))?;
            self.forms.insert(cell, column);
        }
        self.forms.get(&cell).cloned()
    }

    /// Some nodes of an expression, with 0 for the cell that is being `defined`.
    fn forms_of(&mut self, expr: &Expr, roots: &[Id], cells: &[Cell], defined: Option<Cell>) -> Option<Vec<Affine>> {
        let slot = |&cell: &Cell| if defined == Some(cell) { Some(Affine::constant(0.0)) } else { self.form(cell) };
        let slots: Vec<Affine> = cells.iter().map(slot).collect::<Option<_>>()?;
        self.programme.translate(expr, roots, &slots)
    }

    /// Writes a row from its template, whose constants have not been folded on floats.
    fn row(&mut self, row: Row) -> Option<()> {
        let system = self.draft.system;
        self.programme.origin = row;
        let (form, cells) = (system.form(row), system.cells(row));
        let is_new = |cell: &Cell| form.assigns && self.draft.scope.has(*cell) && !self.forms.contains_key(cell);
        let defined = cells.first().copied().filter(is_new);
        let template = system.model.template(system.instance(row));
        let (expr, is_relation) = (&template.expr, template.kind == TemplateKind::Relation);
        let (roots, sign) = match expr.node(expr.roots[0]) {
            _ if !is_relation => (&expr.roots[..], Sign::Zero),
            Node::Binary(Binary::Le, a, b) => (&[a, b][..], Sign::AtMostZero),
            Node::Binary(Binary::Lt, a, b) => (&[a, b][..], Sign::Negative),
            _ => (&expr.roots[..], Sign::AtMostZero),
        };
        let mut sides = self.forms_of(expr, roots, cells, defined)?;
        let right = sides.pop()?;
        if let Some(cell) = defined {
            let own = system.instance(row).template;
            let is_step = cells[1..].iter().any(|read| self.templates.get(read) == Some(&own));
            self.templates.insert(cell, own);
            return self.define(cell, right, is_step);
        }
        // A bare condition is at least 1.
        let gap = sides.pop().unwrap_or_else(|| Affine::constant(1.0)) - right;
        gap.is_finite().then(|| self.programme.require(gap, sign))
    }

    /// `is_step` is true of a step of a recurrence.
    fn define(&mut self, cell: Cell, mut value: Affine, is_step: bool) -> Option<()> {
        let domain = Some(self.draft.system.model.domain(cell)).filter(|_| value.is_finite())?;
        value.range = Some(value.range.meet(self.range(cell))).filter(|range| !range.is_empty()).unwrap_or(value.range);
        // Cuts come from sparse rows, such as the balance of a stock. What only the objective reads needs no row.
        let (reads, terms) = (self.reads[cell as usize], value.terms.len());
        let is_stock =
            self.is_mixed && is_step && terms > 1 && (reads > 2 || (reads > 1 && *domain != Domain::EVERY_REAL));
        if !domain.is_real() || (terms > MOST_TERMS && (reads > 1 || *domain != Domain::EVERY_REAL)) || is_stock {
            let column = self.column(cell, value.range)?;
            self.programme.define(&column, value);
            value = column;
        } else {
            for (end, sign) in
                [(domain.hull().0, -1.0), (domain.hull().1, 1.0)].into_iter().filter(|end| end.0.is_finite())
            {
                self.programme.require((value.clone() - Affine::constant(end)) * sign, Sign::AtMostZero);
            }
        }
        self.forms.insert(cell, value);
        Some(())
    }
}

impl Linearized {
    pub fn tightened(mut self) -> Linearized {
        self.programme.tighten();
        self
    }

    pub fn method(&self) -> &'static str {
        if self.programme.is_convex() { "linear programme" } else { "mixed-integer programme" }
    }

    /// Whether a point of the programme is a solution of the model, which is then left in the simulator.
    pub fn settle(&self, scope: &Scope, simulator: &mut Simulator, point: &[RBig]) -> Result<bool, Stop> {
        let (system, schedule) = (simulator.system, simulator.schedule);
        for (&cell, form) in &self.forms {
            simulator.values[cell as usize] = system.nearest(cell, nearest(&form.exactly_at(point)));
        }
        // These values are right to the last digit, and solving the model again from a few of them may lose many.
        let exact = simulator.values.clone();
        let is_left_out = |&step: &u32| {
            let lacks_form = |cell| !self.forms.contains_key(cell);
            !schedule.rows_of(step).is_empty() && schedule.cells_of(system, step).iter().any(lacks_form)
        };
        let tolerance = std::mem::replace(&mut simulator.tolerance, RESIDUAL);
        let mut holds =
            simulator.run(&scope.steps.iter().copied().filter(is_left_out).collect::<Vec<u32>>())?.is_none();
        for (turn, &row) in scope.rows.iter().enumerate() {
            system.budget.tick(turn)?;
            holds = holds && simulator.check(row)?.is_none();
        }
        simulator.tolerance = tolerance;
        if holds {
            return Ok(true);
        }
        simulator.values = exact;
        scope.settle(simulator)
    }
}
