//! The Solver model that Excel saves as hidden names on a sheet, written out as a query.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::calculator::Calculator;
use super::{Address, Area, Book, Value};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase;

/// Excel's own Solver takes 200 variables, and its largest add-ins some millions.
const MOST_CELLS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Kind {
    Real,
    Whole,
    Binary,
    /// From 1 to this.
    Different(usize),
}

struct Variable {
    at: Address,
    kind: Kind,
    has_floor: bool,
}

struct Saved<'a> {
    book: &'a Arc<Book>,
    sheet: u32,
    calculator: Calculator,
}

/// The sheet whose model is meant.
fn sheet_for(book: &Book, wanted: Option<&str>) -> Result<u32> {
    let has_model = |sheet: &u32| book.names.contains_key(&(Some(*sheet), "solver_adj".into()));
    let sheets: Vec<u32> = book.own_sheets().map(|own| own.0).filter(has_model).collect();
    let names = phrase::list(sheets.iter().map(|&sheet| format!("\"{}\"", book.sheets[sheet as usize].name)));
    match (&sheets[..], wanted) {
        ([], _) => Err(Error::new(format!("\"{}\" has no saved Solver model", book.path))
            .with_hint("ask directly, as in `maximize Plan!B4 via Plan!B1 in [0, 6]`")),
        (_, Some(name)) => book.sheet(name).filter(has_model).ok_or_else(|| {
            Error::new(format!("there is no Solver model on a sheet \"{name}\""))
                .with_hint(format!("there is one on {names}"))
        }),
        ([only], None) => Ok(*only),
        ([first, ..], None) => Err(Error::new(format!("there are Solver models on {names}"))
            .with_hint(format!("name one, as in `solver \"{}\"`", book.sheets[*first as usize].name))),
    }
}

impl Book {
    /// The text of the query that a sheet's Solver model stands for.
    pub fn solver_query(self: &Arc<Book>, sheet: Option<&str>, budget: &Budget) -> Result<String> {
        let sheet = sheet_for(self, sheet)?;
        let mut saved = Saved { book: self, sheet, calculator: Calculator::new(self.clone(), &[], budget) };
        let variable = |at| Variable { at, kind: Kind::Real, has_floor: false };
        let mut variables: Vec<Variable> = saved.cells("adj")?.into_iter().map(variable).collect();
        let mut conditions = Vec::new();
        // Constraints that were deleted keep their names, beyond this count.
        for number in 1..=saved.number("num").unwrap_or(0.0) as usize {
            let left = saved.cells(&format!("lhs{number}"))?;
            let relation = saved.number(&format!("rel{number}")).unwrap_or(0.0) as usize;
            let is_floor = relation == 3 && saved.is_constant(&format!("rhs{number}"));
            let constrained: FxHashSet<&Address> = left.iter().collect();
            for own in variables.iter_mut().filter(|own| constrained.contains(&own.at)) {
                let kind =
                    [Kind::Whole, Kind::Binary, Kind::Different(left.len())].get(relation.wrapping_sub(4)).copied();
                own.kind = kind.filter(|kind| *kind > own.kind).unwrap_or(own.kind);
                own.has_floor |= is_floor;
            }
            let left: Vec<String> = left.iter().map(|at| self.reference(at.area())).collect();
            match relation {
                1..=3 => {
                    let (right, mark) =
                        (saved.sides(&format!("rhs{number}"), left.len())?, ["<=", "==", ">="][relation - 1]);
                    conditions.extend(left.iter().zip(right.iter().cycle()).map(|(a, b)| format!("{a} {mark} {b}")));
                }
                4 | 5 => {}
                6 => (1..left.len())
                    .for_each(|at| conditions.extend(left[..at].iter().map(|a| format!("{a} != {}", left[at])))),
                _ => return Err(saved.broken(&format!("rel{number}"))),
            }
        }
        let is_positive = saved.number("neg") == Some(1.0);
        let instruments = variables.iter().map(|own| {
            let domain = match (own.kind, is_positive && !own.has_floor) {
                (Kind::Real, true) => " in [0, inf]".into(),
                (Kind::Real, false) => String::new(),
                (Kind::Whole, true) => " in 0..inf".into(),
                (Kind::Whole, false) => " in -inf..inf".into(),
                (Kind::Binary, _) => " in 0..1".into(),
                (Kind::Different(count), _) => format!(" in 1..{count}"),
            };
            self.reference(own.at.area()) + &domain
        });
        let instruments = instruments.collect::<Vec<_>>().join(", ");
        let objective = if saved.value("opt").is_some() { saved.sides("opt", 1)?.pop() } else { None };
        let head = match (objective, saved.number("typ").unwrap_or(1.0) as usize) {
            (Some(objective), 1) => format!("maximize {objective}"),
            (Some(objective), 2) => format!("minimize {objective}"),
            (Some(objective), _) => format!("goal {objective} == {:?}", saved.number("val").unwrap_or(0.0)),
            (None, _) if conditions.is_empty() => return Err(saved.broken("opt")),
            (None, _) => format!("goal {}", std::mem::take(&mut conditions).join(", ")),
        };
        let given = if conditions.is_empty() { String::new() } else { format!("\n  given {}", conditions.join(", ")) };
        Ok(format!("{head}\n  via {instruments}{given}"))
    }
}

impl Saved<'_> {
    fn value(&mut self, name: &str) -> Option<Value> {
        let (_, formula) = self.book.names.get(&(Some(self.sheet), format!("solver_{name}")))?;
        self.calculator.frame.at.sheet = self.sheet;
        Some(self.calculator.expand(formula.tree(self.book)).unwrap_or_default())
    }

    fn number(&mut self, name: &str) -> Option<f64> {
        if let Value::Number(x) = self.value(name)? { Some(x) } else { None }
    }

    /// Whether a side reads no variable.
    fn is_constant(&mut self, name: &str) -> bool {
        let variables = self.cells("adj").unwrap_or_default();
        let mut waiting: Vec<Area> = self.cells(name).unwrap_or_default().into_iter().map(Address::area).collect();
        let mut seen = FxHashSet::default();
        while let Some(area) = waiting.pop() {
            if variables.iter().any(|&at| area.contains(at)) {
                return false;
            }
            let fresh = self.book.filled(area).into_iter().filter(|&index| seen.insert(index));
            waiting.extend(fresh.flat_map(|index| self.book.reads(index)));
        }
        true
    }

    fn broken(&self, name: &str) -> Error {
        let sheet = &self.book.sheets[self.sheet as usize].name;
        Error::new(format!("the Solver model on \"{sheet}\" cannot be read: `solver_{name}` is missing or broken"))
            .with_hint("open Solver in Excel, correct the model, and save the workbook")
    }

    fn cells(&mut self, name: &str) -> Result<Vec<Address>> {
        let areas = match self.value(name) {
            Some(Value::Area(area)) => vec![area],
            Some(Value::Union(areas)) => areas.to_vec(),
            _ => Vec::new(),
        };
        if areas.is_empty() || areas.iter().any(|area| area.size() > MOST_CELLS) {
            return Err(self.broken(name));
        }
        Ok(areas.into_iter().flat_map(Area::addresses).collect())
    }

    /// One side for all of some cells, or one for each.
    fn sides(&mut self, name: &str, count: usize) -> Result<Vec<String>> {
        if self.number(name).is_some() {
            return Ok(vec![format!("{}!solver_{name}", self.book.quoted(self.sheet))]);
        }
        let cells = self.cells(name).ok().filter(|cells| cells.len() == 1 || cells.len() == count);
        Ok(cells.ok_or_else(|| self.broken(name))?.iter().map(|at| self.book.reference(at.area())).collect())
    }
}
