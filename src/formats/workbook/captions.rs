//! How cells are named to people: by address, by the text beside them, and by formula.

use super::formula::Expr;
use super::{Address, Area, Book, Content, Index, Value};
use crate::base::phrase;
use crate::base::source::Name;

const MOST_SEARCHED: usize = 5000;
const LONGEST_CAPTION: usize = 40;
const LONGEST_FORMULA: usize = 70;

fn cut(text: &str, longest: usize) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let text = text.char_indices().nth(longest).map_or(text.clone(), |(end, _)| format!("{}...", &text[..end]));
    phrase::printable(&text).into_owned()
}

impl Book {
    /// As in `My pay!B4`, which is how a column of an answer is named.
    pub fn address(&self, at: Address) -> String {
        format!("{}!{}", self.sheets[at.sheet as usize].name, at.a1())
    }

    /// A sheet's name as a script must write it.
    pub fn quoted(&self, sheet: u32) -> String {
        let name = &self.sheets[sheet as usize].name;
        let is_word = name.starts_with(|c| c == '_' || unicode_ident::is_xid_start(c))
            && name.chars().all(unicode_ident::is_xid_continue);
        if is_word { name.to_string() } else { format!("'{}'", name.replace('\'', "''")) }
    }

    pub fn reference(&self, area: Area) -> String {
        format!("{}!{}", self.quoted(area.sheet), area.a1())
    }

    /// The nearest text to the left of a cell, or else the nearest above it.
    pub fn caption(&self, at: Address) -> Option<String> {
        let text = |index: Index| match &self.cells[index as usize].stored {
            Value::Text(text) if text.chars().filter(|c| c.is_alphanumeric()).count() > 1 => Some(text),
            _ => None,
        };
        let is_typed = |index: &Index| self.cells[*index as usize].content == Content::Constant;
        let left = || (0..at.column).rev().filter_map(|column| self.find(Address { column, ..at }));
        let above = || {
            let column = self.sheets[at.sheet as usize].columns.get(at.column as usize)?;
            let above = column[..column.partition_point(|entry| entry.0 < at.row)].iter().rev();
            above.map(|entry| entry.1).take(5000).filter(is_typed).find_map(text)
        };
        let found = left().filter(is_typed).find_map(text).or_else(|| left().find_map(text)).or_else(above)?;
        Some(cut(found.trim().trim_end_matches([':', '=', ' ']), LONGEST_CAPTION))
    }

    /// As in `Plan!B1, Price`.
    pub fn title(&self, index: Index) -> String {
        let at = self.cells[index as usize].at;
        match (self.formula_of(index), self.caption(at)) {
            (Some(formula), _) if self.find(at) != Some(index) => formula.text.to_string(),
            (_, Some(caption)) => format!("{}, {caption}", self.address(at)),
            _ => self.address(at),
        }
    }

    /// A cell's formula as Excel shows it.
    pub fn formula_text(&self, index: Index) -> Option<String> {
        let formula = self.formula_of(index)?;
        let shift = if formula.array.is_some() { (0, 0) } else { formula.shift(self.cells[index as usize].at) };
        let text = super::address::shifted(formula.text.trim_start_matches('='), shift);
        Some(["_xlfn.", "_xlws.", "_xlpm."].iter().fold(format!("={text}"), |text, prefix| text.replace(prefix, "")))
    }

    /// The formula on one short line.
    pub fn excerpt(&self, index: Index) -> String {
        self.formula_text(index).map_or(String::new(), |text| cut(&text, LONGEST_FORMULA))
    }

    /// The cells of a defined name, if it is a plain reference.
    pub fn named_area(&self, name: &str, sheet: Option<u32>) -> Option<Area> {
        let Expr::Reference(area, is_fixed) = self.defined(name, sheet)?.1.tree(self) else { return None };
        Some(super::formula::moved(*area, *is_fixed, (0, 0)))
    }

    /// The texts that are typed in the formulas and the cells that a cell may read, which it may well show.
    pub fn texts_behind(&self, index: Index) -> Vec<Name> {
        let (mut texts, mut waiting, mut seen) = (Vec::new(), vec![index], rustc_hash::FxHashSet::default());
        while let Some(index) = waiting.pop().filter(|_| seen.len() < MOST_SEARCHED) {
            let mut parts = Vec::from_iter(self.formula_of(index).map(|formula| formula.tree(self)));
            let mut values = vec![&self.cells[index as usize].stored];
            while let Some(part) = parts.pop() {
                values.extend(if let Expr::Literal(value) = part { Some(value) } else { None });
                parts.extend(part.parts());
            }
            texts.extend(
                values
                    .into_iter()
                    .filter_map(|value| if let Value::Text(text) = value { Some(text.clone()) } else { None }),
            );
            waiting.extend(
                self.reads(index).into_iter().flat_map(|area| self.filled(area)).filter(|&own| seen.insert(own)),
            );
        }
        texts
    }

    /// The areas that a cell's formula mentions, directly or through names.
    pub fn reads(&self, index: Index) -> Vec<Area> {
        let (at, mut areas, mut names) = (self.cells[index as usize].at, Vec::new(), Vec::new());
        let start = |formula: &'_ super::Formula| if formula.array.is_some() { (0, 0) } else { formula.shift(at) };
        let mut waiting = Vec::from_iter(self.formula_of(index).map(|formula| (formula.tree(self), start(formula))));
        while let Some((expr, shift)) = waiting.pop() {
            match expr {
                Expr::Reference(area, is_fixed) => areas.push(super::formula::moved(*area, *is_fixed, shift)),
                Expr::ThisRow(area) => areas.push(Area { top: at.row, bottom: at.row, ..*area }),
                Expr::Name(name, sheet) if !names.contains(&name) => {
                    names.push(name);
                    let defined = self.defined(name, sheet.or(Some(at.sheet)));
                    waiting.extend(defined.map(|(_, formula)| (formula.tree(self), start(formula))));
                }
                _ => waiting.extend(expr.parts().into_iter().rev().map(|part| (part, shift))),
            }
        }
        let mut seen = rustc_hash::FxHashSet::default();
        areas.retain(|area| seen.insert(*area));
        areas
    }
}

impl crate::model::Legend for Book {
    fn address_of(&self, index: Index) -> String {
        self.address(self.cells[index as usize].at)
    }

    fn caption_of(&self, index: Index) -> Option<String> {
        self.caption(Some(self.cells[index as usize].at).filter(|&at| self.find(at) == Some(index))?)
    }

    fn formula_of(&self, index: Index) -> String {
        self.excerpt(index)
    }
}
