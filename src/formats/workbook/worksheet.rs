//! Reads the cells of a sheet.

use rustc_hash::FxHashMap;

use super::address::{COLUMNS, ROWS, corner};
use super::package::{Tag, Xml, damaged, decoded};
use super::read::check_levels;
use super::{Address, Area, Book, Content, Fault, Formula, Index, Value};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::source::Name;

/// About what a cell takes, in the book and in a calculator.
const BYTES_PER_CELL: f64 = 120.0;

/// What is known of a sheet while it is read.
#[derive(Default)]
struct Reading {
    /// The formula of each filled range, by its number in the file.
    shared: FxHashMap<u32, u32>,
    /// The cells that came before their range's formula, with that number.
    early: Vec<(Address, u32)>,
    /// The cells of arrays and of data tables.
    regions: Vec<(Area, Content)>,
}

impl Book {
    /// The copy of a linked workbook has several sheets in one part, which are numbered from `first`.
    pub(super) fn read_cells(&mut self, mut xml: Xml, first: u32, strings: &[Name], budget: &Budget) -> Result<()> {
        let (mut at, mut next_row) = (Address { sheet: first, row: 0, column: 0 }, 0);
        let (mut reading, path) = (Reading::default(), xml.path);
        while let Some(tag) = xml.next()? {
            match tag.name() {
                "c" | "cell" => {
                    let (mut kind, mut is_dynamic) = ("".into(), false);
                    for (name, value) in tag.attributes() {
                        match (name, if name == "r" { corner(&value) } else { None }) {
                            ("r", Some((Some(row), Some(column)))) => (at.row, at.column) = (row, column),
                            ("r", _) => return Err(damaged(path)),
                            ("t", _) => kind = value,
                            ("cm", _) => is_dynamic = true,
                            _ => {}
                        }
                    }
                    if at.row >= ROWS || at.column >= COLUMNS || at.sheet as usize >= self.sheets.len() {
                        return Err(damaged(path));
                    }
                    let (depth, mut stored, mut content) = (xml.inside(&tag), Value::Blank, Content::Constant);
                    while let Some(inner) = xml.next_from(depth)? {
                        match inner.name() {
                            "v" => {
                                stored = self.stored(&kind, &xml.text(&inner)?, strings).ok_or_else(|| damaged(path))?
                            }
                            "is" => stored = Value::Text(xml.string(&inner)?.into()),
                            "f" => {
                                content =
                                    self.read_formula(&inner, &xml.text(&inner)?, (at, is_dynamic), &mut reading)?
                            }
                            _ => {}
                        }
                    }
                    if stored != Value::Blank || content != Content::Constant {
                        let index = self.add(at) as usize;
                        (self.cells[index].stored, self.cells[index].content) = (stored, content);
                    }
                    at.column += 1;
                }
                "row" => {
                    let number = tag.get("r").and_then(|text| text.parse::<u32>().ok()?.checked_sub(1));
                    (at.row, at.column) = (number.unwrap_or(next_row), 0);
                    next_row = at.row.saturating_add(1);
                    if let Some(sheet) = self.sheets.get_mut(at.sheet as usize).filter(|_| tag.is_set("hidden")) {
                        sheet.hidden_rows.insert(at.row);
                    }
                    budget.afford(BYTES_PER_CELL * self.cells.len() as f64)?;
                }
                "sheetData" => {
                    at.sheet = first.saturating_add(tag.get("sheetId").and_then(|text| text.parse().ok()).unwrap_or(0));
                }
                "filterColumn" => {
                    self.sheets.get_mut(first as usize).into_iter().for_each(|sheet| sheet.has_filter = true);
                }
                _ => {}
            }
        }
        for (at, group) in reading.early {
            let index = self.add(at);
            self.cells[index as usize].content =
                Content::Formula(*reading.shared.get(&group).ok_or_else(|| damaged(path))?);
        }
        for (area, content) in reading.regions {
            budget.afford(BYTES_PER_CELL * (self.cells.len() as f64 + area.size() as f64))?;
            for (turn, at) in area.addresses().enumerate() {
                budget.tick(turn)?;
                let index = self.add(at);
                if content != Content::Spilled(index) {
                    self.cells[index as usize].content = content;
                }
            }
        }
        Ok(())
    }

    fn stored(&self, kind: &str, text: &str, strings: &[Name]) -> Option<Value> {
        Some(match kind {
            _ if text.is_empty() && kind != "str" => Value::Blank,
            "s" => Value::Text(strings.get(text.trim().parse::<usize>().ok()?)?.clone()),
            "str" | "inlineStr" => Value::Text(decoded(text).into()),
            "b" => Value::Bool(matches!(text.trim(), "1" | "true")),
            "e" => Value::Error(Fault::read(text).unwrap_or(Fault::Value)),
            "d" => {
                let day = crate::formats::read_dates(&[text]).ok()?[0];
                Value::Number(Some(day - self.first_day()).filter(|day| day.is_finite())?)
            }
            _ => Value::Number(super::value::plain_number(text.trim())?),
        })
    }

    /// The number that the usual calendar gives to this workbook's day 0.
    pub(super) fn first_day(&self) -> f64 {
        if self.is_1904 { 1462.0 } else { 0.0 }
    }

    fn read_formula(
        &mut self,
        tag: &Tag,
        text: &str,
        (at, is_dynamic): (Address, bool),
        reading: &mut Reading,
    ) -> Result<Content> {
        let (mut kind, mut group, mut area) = ("".into(), None, None);
        for (name, value) in tag.attributes() {
            match name {
                "t" => kind = value,
                "si" => group = value.parse::<u32>().ok(),
                "ref" => area = Area::parse(at.sheet, &value),
                _ => {}
            }
        }
        let area = area.filter(|area| area.at(0, 0) == at).unwrap_or(at.area());
        match (&*kind, group) {
            ("dataTable", _) => {
                reading.regions.push((area, Content::DataTable));
                return Ok(Content::DataTable);
            }
            ("shared", Some(group)) if text.is_empty() => {
                let known = reading.shared.get(&group).map(|&number| Content::Formula(number));
                reading.early.extend(known.is_none().then_some((at, group)));
                return Ok(known.unwrap_or(Content::Constant));
            }
            _ if text.trim().is_empty() => return Ok(Content::Constant),
            _ => check_levels(text, || self.address(at))?,
        }
        let (number, mut formula) = (self.formulas.len() as u32, Formula::new(text, at));
        if kind == "array" {
            (formula.array, formula.is_dynamic) = (Some(area), is_dynamic);
            reading.regions.push((area, Content::Spilled(self.add(at))));
        }
        reading.shared.extend(group.map(|group| (group, number)));
        self.formulas.push(formula.into());
        Ok(Content::Formula(number))
    }

    /// A cell's formula, or that of the array which it is part of.
    pub(super) fn formula_of(&self, mut index: Index) -> Option<&Formula> {
        if let Content::Spilled(anchor) = self.cells[index as usize].content {
            index = anchor;
        }
        let Content::Formula(number) = self.cells[index as usize].content else { return None };
        Some(&self.formulas[number as usize])
    }
}
