//! Finds the edges of a Markov chain from one tape of all its events, run on several markings at once.
//!
//! The tape serves the ordinary case. A marking in which anything is amiss is left the slow way, which has the errors.

use super::rows::{Field, Rows};
use super::rules::{member, tidied};
use super::{Marking, Markings, Pace, rate_formulas};
use crate::base::error::Result;
use crate::base::simd::vectorised;
use crate::expr::{Expr, Id};
use crate::model::{Cell, Instance, Timing};

const LANES: usize = 16;

#[derive(Clone, Copy)]
pub struct Edge {
    pub to: Marking,
    pub event: u32,
    pub rate: f64,
}

/// An event's nodes on the tape.
struct Move<'a> {
    event: u32,
    guard: Option<Id>,
    rate: Id,
    assignments: Vec<(Field<'a>, Id)>,
    emissions: Vec<Id>,
}

pub struct Compiled<'a> {
    expr: Expr,
    /// By slot: its cell, its field if it has one, and its values in the present markings.
    cells: Vec<(Cell, Option<Field<'a>>)>,
    slots: Vec<[f64; LANES]>,
    tape: Vec<[f64; LANES]>,
    /// The markings that the tape holds.
    held: std::ops::Range<Marking>,
    moves: Vec<Move<'a>>,
    stop: Option<Id>,
    /// The cells that follow the states, which must stay in their domains.
    derived: Vec<(Cell, Id)>,
    /// Whether only the world can give some slot, or check some condition.
    must_visit: bool,
    /// With `now` events: the rows that lasted for no time, and the marking that each led to.
    vanishing: Option<(Rows, Vec<Marking>)>,
    row: Vec<u64>,
}

impl<'a> Markings<'a> {
    /// The net must be untimed, and its events without memory. Markings in which `stop` holds get no edges.
    pub fn compile(&self, stop: Option<Instance>) -> Compiled<'a> {
        let (model, forward) = (self.model, self.net.forward());
        let ((shape, rates), definitions) = (rate_formulas(model), forward.moving_definitions());
        let timed = || (0..).zip(&model.dynamics.events).zip(&rates).filter_map(|(pair, &rate)| Some((pair, rate?)));
        let mut formulas = Vec::from_iter(stop);
        for ((_, event), rate) in timed() {
            let effects = event.assignments.iter().map(|part| part.1).chain(event.emissions.iter().map(|part| part.1));
            formulas.extend(event.guard.into_iter().chain([rate]).chain(effects));
        }
        formulas.extend(definitions.iter().flatten());
        let flat = forward.flatten(&shape, &formulas);
        let mut at = 0;
        let mut roots = formulas.iter().map(|&formula| {
            let first = flat.expr.roots[at];
            at += shape.template(formula).expr.roots.len();
            first
        });
        let mut next = || roots.next().unwrap_or_default();
        let fields: rustc_hash::FxHashMap<Cell, Field> = self.fields.iter().map(|field| (field.cell, *field)).collect();
        let stop = stop.map(|_| next());
        let moves = timed().map(|((number, event), _)| Move {
            event: number,
            guard: event.guard.map(|_| next()),
            rate: next(),
            assignments: event.assignments.iter().map(|part| (fields[&part.0], next())).collect(),
            emissions: event.emissions.iter().map(|_| next()).collect(),
        });
        let moves = moves.collect();
        let derived = definitions.iter().flatten().map(|&equation| (model.cells(equation)[0], next())).collect();
        let cells: Vec<_> = flat.cells.iter().map(|cell| (*cell, fields.get(cell).copied())).collect();
        let is_drawn = |cell: Cell| !self.net.drawn.is_empty() && model.is_unknown(cell);
        let has_now = model.dynamics.events.iter().any(|event| matches!(event.timing, Timing::Now));
        Compiled {
            must_visit: definitions.is_none() || cells.iter().any(|slot| slot.1.is_none() && is_drawn(slot.0)),
            slots: vec![[0.0; LANES]; cells.len()],
            vanishing: has_now.then(|| (Rows::new(self.rows.width), Vec::new())),
            row: vec![0; self.rows.width],
            tape: Vec::new(),
            held: 0..0,
            expr: flat.expr,
            cells,
            moves,
            stop,
            derived,
        }
    }

    /// Adds a marking's edges, unless `stop` holds in it, and says whether it does.
    pub fn leave(&mut self, from: Marking, stop: Option<Instance>, edges: &mut Vec<Edge>) -> Result<bool> {
        self.visit(from, None)?;
        if stop.map_or(Ok(false), |stop| self.holds(from, stop))? {
            return Ok(true);
        }
        for (event, pace) in self.enabled(from)? {
            if let Pace::Rate(rate) = pace {
                edges.push(Edge { to: self.fire(from, Some(event), 0.0)?.to, event, rate });
            }
        }
        Ok(false)
    }
}

impl<'a> Compiled<'a> {
    /// Like [`Markings::leave`]. It gives nothing where that must be asked instead, and may have added some edges.
    pub fn leave(&mut self, markings: &mut Markings<'a>, from: Marking, edges: &mut Vec<Edge>) -> Option<bool> {
        if !self.held.contains(&from) {
            self.load(markings, from)?;
        }
        let (model, lane) = (markings.model, (from - self.held.start) as usize % LANES);
        let value = |node: Id| Some(self.tape[node as usize][lane]).filter(|x| !x.is_nan());
        for &(cell, node) in &self.derived {
            let (x, (lo, hi)) = (value(node).filter(|x| x.is_finite())?, model.domain(cell).hull());
            let is_plain = lo == f64::NEG_INFINITY && hi == f64::INFINITY && model.domain(cell).is_real();
            (is_plain || ((x == lo || x == hi) && x == x as i64 as f64) || model.domain(cell).contains(x))
                .then_some(())?;
        }
        if self.stop.map_or(Some(0.0), value)? != 0.0 {
            return Some(true);
        }
        for own in &self.moves {
            if own.guard.map_or(Some(1.0), value)? == 0.0 {
                continue;
            }
            let rate = value(own.rate).filter(|rate| (0.0..f64::INFINITY).contains(rate))?;
            if rate == 0.0 {
                continue;
            }
            own.emissions.iter().try_for_each(|&node| value(node).map(drop))?;
            let before = markings.rows.row(from);
            self.row.iter_mut().zip(before).for_each(|(word, before)| *word = *before);
            for (field, node) in &own.assignments {
                let mut x = value(*node)?;
                if !field.plainly_holds(x) {
                    x = member(model, field.cell, tidied(x, field.read(&self.row)))?;
                }
                field.write(&mut self.row, x);
            }
            let to = match &mut self.vanishing {
                None => markings.rows.number(&self.row),
                Some(_) if let Some(known) = markings.rows.find(&self.row) => known,
                Some((rows, ends)) if let Some(known) = rows.find(&self.row) => ends[known as usize],
                Some((rows, ends)) => {
                    let to = markings.fire(from, Some(own.event), 0.0).ok()?.to;
                    if markings.rows.row(to) != self.row {
                        rows.number(&self.row);
                        ends.push(to);
                    }
                    to
                }
            };
            edges.push(Edge { to, event: own.event, rate });
        }
        Some(false)
    }

    /// Runs the tape on this marking and those after it.
    fn load(&mut self, markings: &mut Markings<'a>, first: Marking) -> Option<()> {
        let held = first..(first + LANES as Marking).min(markings.len() as Marking);
        self.held = 0..0;
        for (slot, (cell, field)) in self.slots.iter_mut().zip(&self.cells) {
            match field {
                Some(field) => {
                    slot.iter_mut().zip(held.clone()).for_each(|(x, at)| *x = field.read(markings.rows.row(at)))
                }
                None => slot.fill(markings.world.values()[*cell as usize]),
            }
        }
        for (lane, marking) in held.clone().enumerate().filter(|_| self.must_visit) {
            let values = markings.visit(marking, None).ok()?.values();
            self.slots.iter_mut().zip(&self.cells).for_each(|(slot, own)| slot[lane] = values[own.0 as usize]);
        }
        let (expr, tape, slots) = (&self.expr, &mut self.tape, &self.slots);
        tape.resize(expr.nodes.len(), [0.0; LANES]);
        vectorised(
            #[inline(always)]
            || {
                for (at, node) in expr.nodes.iter().enumerate() {
                    tape[at] = node.evaluate(&expr.tables, tape, |slot| slots[slot]);
                }
            },
        );
        self.held = held;
        Some(())
    }
}
