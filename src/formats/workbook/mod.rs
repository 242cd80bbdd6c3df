//! Excel workbooks: what a file holds, and what its formulas mean.
//!
//! One [`Calculator`] both evaluates and translates. A cell that a query varies holds a node of a [`Graph`] in place of
//! a number, and so does whatever is worked out from it. Everything else folds to a constant.

mod address;
mod calculator;
mod captions;
mod check;
mod circles;
mod evaluate;
mod foreign;
mod formula;
mod functions;
mod graph;
mod package;
mod pieces;
mod read;
mod solver;
mod spills;
mod value;
mod worksheet;

use std::sync::{Arc, OnceLock};

pub use address::{Address, Area};
pub use calculator::{Calculator, Halt, Mode, Trace};
use formula::Expr;
pub use graph::{Graph, Leaf, Num};
pub use read::{is_workbook, read_workbook};
use rustc_hash::{FxHashMap, FxHashSet};
pub use value::{Fault, Value};

use crate::base::source::Name;

/// A cell's place in [`Book::cells`].
pub type Index = u32;

#[derive(Clone, Default)]
pub struct Book {
    /// The path for messages.
    pub path: String,
    pub sheets: Vec<Sheet>,
    pub cells: Vec<Cell>,
    formulas: Vec<Arc<Formula>>,
    /// By the sheet that a name is local to, and the name in lower case.
    names: FxHashMap<(Option<u32>, String), (Name, Arc<Formula>)>,
    /// The cell outside the grid that formulas read in place of a name.
    stand_ins: FxHashMap<String, Index>,
    tables: Vec<Table>,
    /// Whether day 0 is 1 January 1904.
    is_1904: bool,
    /// How many rows and columns the filled cells of all sheets span.
    extent: (usize, usize),
}

impl std::fmt::Debug for Book {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.path)
    }
}

#[derive(Clone, Default)]
pub struct Sheet {
    pub name: Name,
    /// Whether it is the copy that the file keeps of a sheet of another workbook.
    pub is_linked: bool,
    /// The filled cells of each column, by row.
    columns: Vec<Vec<(u32, Index)>>,
    height: u32,
    hidden_rows: FxHashSet<u32>,
    has_filter: bool,
}

#[derive(Clone)]
pub struct Cell {
    pub at: Address,
    /// A constant, or what a formula gave when the file was saved. It is blank if the file has nothing.
    pub stored: Value,
    pub content: Content,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Constant,
    /// Its number. The cells of a filled range share one.
    Formula(u32),
    /// Part of the result of the array formula in that cell.
    Spilled(Index),
    DataTable,
}

struct Formula {
    text: Box<str>,
    /// The cell that the text was written for.
    origin: Address,
    /// The cells that an array formula fills.
    array: Option<Area>,
    /// Whether the array takes the size of its result.
    is_dynamic: bool,
    tree: OnceLock<Expr>,
}

impl Formula {
    fn new(text: &str, origin: Address) -> Formula {
        Formula { text: text.into(), origin, array: None, is_dynamic: false, tree: OnceLock::new() }
    }

    /// How far a cell is from the origin.
    fn shift(&self, at: Address) -> (i32, i32) {
        (at.row as i32 - self.origin.row as i32, at.column as i32 - self.origin.column as i32)
    }
}

#[derive(Clone)]
struct Table {
    name: String,
    area: Area,
    headers: u32,
    totals: u32,
    columns: Vec<String>,
}

impl Book {
    #[inline]
    pub fn find(&self, at: Address) -> Option<Index> {
        let column = self.sheets[at.sheet as usize].columns.get(at.column as usize)?;
        // Most columns have no gap between a cell and their last one.
        let guess = (column.len() + at.row as usize).wrapping_sub(column.last()?.0 as usize + 1);
        match column.get(guess) {
            Some(&(row, index)) if row == at.row => Some(index),
            _ => column.binary_search_by_key(&at.row, |entry| entry.0).ok().map(|place| column[place].1),
        }
    }

    /// The cell at an address, which is added as a blank if there is none.
    pub fn add(&mut self, at: Address) -> Index {
        let sheet = &mut self.sheets[at.sheet as usize];
        if sheet.columns.len() <= at.column as usize {
            sheet.columns.resize(at.column as usize + 1, Vec::new());
        }
        let column = &mut sheet.columns[at.column as usize];
        let place = match column.last() {
            Some(last) if last.0 >= at.row => column.binary_search_by_key(&at.row, |entry| entry.0),
            _ => Err(column.len()),
        };
        let place = place.unwrap_or_else(|place| {
            column.insert(place, (at.row, self.cells.len() as Index));
            self.cells.push(Cell { at, stored: Value::Blank, content: Content::Constant });
            place
        });
        sheet.height = sheet.height.max(at.row + 1);
        self.extent = (self.extent.0.max(at.row as usize + 1), self.extent.1.max(at.column as usize + 1));
        column[place].1
    }

    /// The filled cells of an area, row by row.
    pub fn filled(&self, area: Area) -> Vec<Index> {
        let columns = self.sheets[area.sheet as usize].columns.iter().skip(area.left as usize).take(area.columns());
        let mut found: Vec<(u32, Index)> = Vec::new();
        for column in columns {
            let rest = &column[column.partition_point(|entry| entry.0 < area.top)..];
            found.extend(&rest[..rest.partition_point(|entry| entry.0 <= area.bottom)]);
        }
        found.sort_by_key(|entry| entry.0);
        found.into_iter().map(|entry| entry.1).collect()
    }

    /// Every formula cell and every cell of an array, in reading order.
    pub fn calculated(&self) -> Vec<Index> {
        let is_calculated = |index: &Index| self.cells[*index as usize].content != Content::Constant;
        let mut all: Vec<Index> = (0..self.cells.len() as Index).filter(is_calculated).collect();
        all.sort_by_key(|&index| self.cells[index as usize].at);
        all
    }

    pub fn has_draws(&self) -> bool {
        self.formulas.iter().any(|formula| formula.text.to_ascii_uppercase().contains("RAND"))
    }

    pub fn sheet(&self, name: &str) -> Option<u32> {
        let is_named = |sheet: &Sheet| *sheet.name == *name || sheet.name.to_lowercase() == name.to_lowercase();
        self.sheets.iter().position(is_named).map(|at| at as u32)
    }

    /// The workbook's own sheets, with their numbers.
    pub fn own_sheets(&self) -> impl Iterator<Item = (u32, &Sheet)> {
        (0..).zip(&self.sheets).filter(|(_, sheet)| !sheet.is_linked)
    }

    /// The defined name that a sheet sees.
    fn defined(&self, name: &str, sheet: Option<u32>) -> Option<&(Name, Arc<Formula>)> {
        let mut key = (sheet, name.to_lowercase());
        self.names.get(&key).or_else(|| {
            key.0 = None;
            self.names.get(&key)
        })
    }

    /// Each name that a user defined, with the sheet that it is local to.
    pub fn defined_names(&self) -> impl Iterator<Item = (Option<u32>, &Name)> {
        let is_own = |name: &str| !name.starts_with("_xl") && !name.starts_with("solver_");
        self.names.iter().filter(move |(key, _)| is_own(&key.1)).map(|(key, defined)| (key.0, &defined.0))
    }

    /// What a script's `Plan!B4`, `Plan!B2:B9` or `Plan!rate` is: an area, or a name with its sheet.
    pub fn locate<'t>(&self, text: &'t str) -> Option<(u32, Result<Area, &'t str>)> {
        let (sheet, rest) = address::split_sheet(text)?;
        let sheet = self.sheet(&sheet)?;
        Some((sheet, Area::parse(sheet, rest).ok_or(rest)))
    }

    pub fn is_defined(&self, name: &str, sheet: u32) -> bool {
        self.defined(name, Some(sheet)).is_some()
    }

    /// Whether a script's name may mean something in the workbook.
    pub fn knows(&self, name: &str) -> bool {
        let is_bare_cell = || !name.contains(char::is_lowercase) && Area::parse(0, name).is_some();
        name.contains('!') || is_bare_cell() || self.defined_names().any(|own| **own.1 == *name)
    }

    /// Adds a cell outside the grid whose formula is a defined name. If it `stands_in`, formulas read it for the name.
    pub fn add_named(&mut self, name: &str, sheet: u32, stands_in: bool) -> Index {
        let at = Address { sheet, row: 0, column: 0 };
        self.stand_ins.extend(stands_in.then(|| (name.to_lowercase(), self.cells.len() as Index)));
        self.formulas.push(Formula { array: Some(at.area()), ..Formula::new(name, at) }.into());
        self.cells.push(Cell { at, stored: Value::Blank, content: Content::Formula(self.formulas.len() as u32 - 1) });
        self.cells.len() as Index - 1
    }
}
