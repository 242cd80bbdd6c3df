//! How cells are named to people: by address, by the text beside them, and by formula.

use rustc_hash::FxHashSet;

use super::formula::Expr;
use super::{Address, Area, Book, Content, Index, Sheet, Value};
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
        let beside = || (0..at.column).rev().map_while(|column| self.find(Address { column, ..at })).find_map(text);
        // Text beyond a gap in the row is about another block, if the cell's own block has a header.
        let is_in_block = at.column > 0 && self.find(Address { column: at.column - 1, ..at }).is_some();
        let header = || {
            let rows = (0..at.row).rev().take(5000).map_while(|row| self.find(Address { row, ..at }));
            rows.filter(is_typed).find_map(text).filter(|_| is_in_block && beside().is_none())
        };
        let typed = || left().filter(is_typed).find_map(text);
        let found = header().or_else(typed).or_else(|| left().find_map(text)).or_else(above)?;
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

    /// The formula cells that mention a cell.
    #[cfg(feature = "cli")]
    pub fn readers(&self, at: Address) -> Vec<Index> {
        let mut all = self.calculated();
        all.retain(|&index| self.reads(index).iter().any(|area| area.contains(at)));
        all
    }

    /// The cells of a defined name, if it is a plain reference.
    pub fn named_area(&self, name: &str, sheet: Option<u32>) -> Option<Area> {
        let Expr::Reference(area, is_fixed) = self.defined(name, sheet)?.1.tree(self) else { return None };
        Some(super::formula::moved(*area, *is_fixed, (0, 0)))
    }

    /// A cell and those that it may read, directly or not. The search stops at about `most`.
    pub fn behind(&self, index: Index, most: usize) -> FxHashSet<Index> {
        let (mut waiting, mut seen, mut areas) = (vec![index], FxHashSet::from_iter([index]), FxHashSet::default());
        while let Some(index) = waiting.pop().filter(|_| seen.len() < most) {
            let fresh = self.reads(index).into_iter().filter(|&area| areas.insert(area));
            waiting.extend(fresh.flat_map(|area| self.filled(area)).filter(|&own| seen.insert(own)));
        }
        seen
    }

    /// The texts in the formulas and the cells behind a cell, which it may well show.
    pub fn texts_behind(&self, index: Index) -> Vec<Name> {
        let cells = self.behind(index, MOST_SEARCHED);
        let typed = cells.iter().map(|&own| &self.cells[own as usize]).filter(|cell| cell.content == Content::Constant);
        let mut values: Vec<&Value> = typed.map(|cell| &cell.stored).collect();
        let mut parts: Vec<&Expr> = cells.iter().filter_map(|&own| Some(self.formula_of(own)?.tree(self))).collect();
        while let Some(part) = parts.pop() {
            values.extend(if let Expr::Literal(value) = part { Some(value) } else { None });
            parts.extend(part.parts());
        }
        values
            .into_iter()
            .filter_map(|value| if let Value::Text(text) = value { Some(text.clone()) } else { None })
            .collect()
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
        let mut seen = FxHashSet::default();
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

    fn captioned(&self, text: &str) -> String {
        let (mut out, mut done, mut seen) = (String::new(), 0, Vec::new());
        for (bang, _) in text.match_indices('!') {
            let is_before = |own: &(u32, &Sheet)| text[..bang].ends_with(&*own.1.name);
            let Some((sheet, own)) = self.own_sheets().filter(is_before).max_by_key(|own| own.1.name.len()) else {
                continue;
            };
            let mut end =
                text[bang + 1..].find(|c: char| !c.is_ascii_alphanumeric()).map_or(text.len(), |at| bang + 1 + at);
            let Some(at) = Area::parse(sheet, &text[bang + 1..end]).and_then(Area::single) else { continue };
            // Code is left as it is, unless it is only the cell.
            if text[..bang].matches('`').count() % 2 == 1 {
                if !text[..bang - own.name.len()].ends_with('`') || !text[end..].starts_with('`') {
                    continue;
                }
                end += 1;
            }
            let rest = &text[end..];
            let is_part = rest.starts_with([':', '.']) && rest[1..].starts_with(char::is_alphanumeric);
            let Some(caption) = self.caption(at).filter(|_| !is_part && !seen.contains(&at)) else { continue };
            seen.push(at);
            if !rest.strip_prefix(", ").is_some_and(|rest| rest.starts_with(&caption)) {
                let goes_on = rest.strip_prefix(' ').is_some_and(|rest| rest.starts_with(char::is_alphabetic));
                out += &format!("{}, {caption}{}", &text[done..end], if goes_on { "," } else { "" });
                done = end;
            }
        }
        out + &text[done..]
    }

    fn formula_of(&self, index: Index) -> String {
        self.excerpt(index)
    }
}
