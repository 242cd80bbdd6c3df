//! Looks for proof that a model whose events read `time` cannot produce a log.
//!
//! It follows every state that the model might be in. Delays are ignored, and an event may fire wherever
//! intervals allow its guard and its rate. That only adds paths, so a log with no path is impossible.

use rustc_hash::FxHashSet;

use super::Setting;
use crate::base::error::Result;
use crate::expr::Bits;
use crate::interval::Interval;
use crate::model::{Cell, Entry, Event, Instance, Timing};
use crate::simulate::forward::Flat;
use crate::simulate::marking::{assigned, tidied};

/// The most events to try.
const MOST_WORK: usize = 2_000_000;
/// The times of a log may be out by this share, from rounding.
const SLACK: f64 = 1e-9;

/// A value for each cell that the search follows.
type Row = Vec<Bits>;

/// An event's formulas: those that must be above 0, the chances of its tokens, and what it assigns.
struct Formulas<'a> {
    event: &'a Event,
    needs: Flat,
    chances: Flat,
    effects: Flat,
}

struct Search<'a> {
    setting: Setting<'a>,
    /// In order: the states, and what the formulas read that only the draws can change.
    cells: Vec<Cell>,
    work: usize,
}

/// The number of an entry that no path gets past, if one is found.
pub fn blocked(setting: Setting, entries: &[Entry]) -> Result<Option<usize>> {
    let model = &setting.question.model;
    let events: Vec<Formulas> = model.dynamics.events.iter().map(|event| Formulas::of(setting, event)).collect();
    let mut search = Search::new(setting, &events);
    let Some(mut rows) = search.starts()? else { return Ok(None) };
    let mut since = 0.0;
    for (number, entry) in entries.iter().enumerate() {
        let [stretch, instant] =
            [since, entry.time].map(|from| Interval::new(from * (1.0 - SLACK), entry.time * (1.0 + SLACK)));
        let (mut waiting, mut next): (Vec<Row>, _) = (rows.iter().cloned().collect(), FxHashSet::default());
        while let Some(row) = waiting.pop() {
            for formulas in &events {
                search.work += 1;
                setting.budget.tick(search.work)?;
                let is_silent = formulas.event.emissions.is_empty();
                let times = if is_silent { stretch } else { instant };
                let is_own =
                    |(emission, may): (&(_, _), bool)| may && emission.0 == setting.tokens[entry.token as usize];
                let may_emit =
                    || formulas.event.emissions.iter().zip(search.may(&formulas.chances, &row, times)).any(is_own);
                if search.work > MOST_WORK {
                    return Ok(None);
                } else if !search.may(&formulas.needs, &row, times).all(|may| may) || !(is_silent || may_emit()) {
                    continue;
                }
                let Some(after) = search.after(formulas, &row) else { return Ok(None) };
                if !is_silent {
                    next.insert(after);
                } else if rows.insert(after.clone()) {
                    waiting.push(after);
                }
            }
            setting.budget.afford((48 + 16 * row.len()) as f64 * (rows.len() + next.len()) as f64)?;
        }
        if next.is_empty() {
            return Ok(Some(number));
        }
        (rows, since) = (next, entry.time);
    }
    Ok(None)
}

impl<'a> Formulas<'a> {
    fn of(setting: Setting, event: &'a Event) -> Formulas<'a> {
        let flat = |formulas: Vec<Instance>| setting.net.forward().flatten(&setting.question.model, &formulas);
        let rate = if let Timing::Rate(rate) = event.timing { Some(rate) } else { None };
        Formulas {
            event,
            needs: flat(event.guard.into_iter().chain(rate).collect()),
            chances: flat(event.emissions.iter().map(|part| part.1).collect()),
            effects: flat(event.assignments.iter().map(|part| part.1).collect()),
        }
    }
}

impl<'a> Search<'a> {
    fn new(setting: Setting<'a>, events: &[Formulas]) -> Search<'a> {
        let dynamics = &setting.question.model.dynamics;
        let flats = events.iter().flat_map(|formulas| [&formulas.needs, &formulas.chances, &formulas.effects]);
        let is_still = |&cell: &Cell| dynamics.clock != Some(cell) && !setting.net.forward().is_moving(cell);
        let read = flats.flat_map(|flat| flat.cells.iter().copied()).filter(is_still);
        let mut cells: Vec<Cell> = read.chain(dynamics.states.iter().map(|state| state.cell)).collect();
        cells.sort_unstable();
        cells.dedup();
        Search { setting, cells, work: 0 }
    }

    /// There are none if tokens come at the very start.
    fn starts(&self) -> Result<Option<FxHashSet<Row>>> {
        let Setting { net, question, budget, .. } = self.setting;
        let (mut markings, mut rows) = (net.markings(&question.model, budget), FxHashSet::default());
        for (jump, _) in markings.starts()? {
            if !jump.emissions.is_empty() {
                return Ok(None);
            }
            let values = markings.visit(jump.to, None)?.values();
            rows.insert(self.cells.iter().map(|&cell| Bits::new(values[cell as usize])).collect());
        }
        Ok(Some(rows))
    }

    fn value(&self, row: &Row, cell: Cell) -> Option<f64> {
        self.cells.binary_search(&cell).ok().map(|at| row[at].get())
    }

    /// Whether each formula may be above 0 at one of these times.
    fn may(&self, flat: &Flat, row: &Row, times: Interval) -> impl Iterator<Item = bool> + use<> {
        let (clock, mut ranges) = (self.setting.question.model.dynamics.clock, Vec::new());
        flat.expr.run(&mut ranges, |slot| match self.value(row, flat.cells[slot]) {
            Some(x) => Interval::point(x),
            None if clock == Some(flat.cells[slot]) => times,
            None => Interval::new(f64::NEG_INFINITY, f64::INFINITY),
        });
        let roots = flat.expr.roots.clone().into_iter().map(move |root| ranges[root as usize]);
        roots.map(|range| range.is_empty() || range.hi > 0.0)
    }

    /// There is none if the event assigns what depends on the time, or what no state can hold.
    fn after(&self, Formulas { event, effects, .. }: &Formulas, row: &Row) -> Option<Row> {
        let (mut values, mut after) = (Vec::new(), row.clone());
        effects.expr.run(&mut values, |slot| self.value(row, effects.cells[slot]).unwrap_or(f64::NAN));
        for (root, &(cell, _)) in event.assignments.iter().enumerate() {
            let at = self.cells.binary_search(&cell).ok()?;
            let x = Some(effects.expr.root(&values, root)).filter(|x| !x.is_nan())?;
            after[at] = Bits::new(assigned(&self.setting.question.model, event, cell, tidied(x, row[at].get())).ok()?);
        }
        Some(after)
    }
}
