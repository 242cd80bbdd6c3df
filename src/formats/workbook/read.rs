//! Reads a workbook's sheets, names, tables and links. Nothing else in the file is opened, so no macro is either.

use super::formula::{MOST_LEVELS, levels};
use super::package::{Package, Xml, damaged};
use super::{Address, Area, Book, Content, Formula, Sheet, Table, Value};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::{File, Name};

/// Whether a path has the ending of a workbook, of a kind that can be read or not.
pub fn is_workbook(path: &str) -> bool {
    let ending = path.rsplit_once('.').map(|parts| parts.1.to_ascii_lowercase());
    matches!(ending.as_deref(), Some("xlsx" | "xlsm" | "xltx" | "xltm" | "xls" | "xlsb" | "ods"))
}

pub fn read_workbook(file: &File, budget: &Budget) -> Result<Book> {
    let mut package = Package::open(file, budget)?;
    let main = package.links("")?.into_iter().find(|link| link.kind == "officeDocument");
    let main = main.map_or("xl/workbook.xml".into(), |link| link.part);
    let (text, links) = (package.required(&main)?, package.links(&main)?);
    let mut book = Book { path: file.name.clone(), ..Book::default() };
    let (mut xml, mut parts, mut linked, mut is_uncalculated) =
        (Xml::new(&text, &package), Vec::new(), Vec::new(), false);
    while let Some(tag) = xml.next()? {
        let link = || tag.get("id").and_then(|id| links.iter().find(|link| link.id == id));
        match tag.name() {
            "workbookPr" => book.is_1904 |= tag.is_set("date1904"),
            "calcPr" => is_uncalculated = tag.is_set("fullCalcOnLoad"),
            "sheet" => {
                let (name, link) = tag.get("name").zip(link()).ok_or_else(|| damaged(&file.name))?;
                book.sheets.push(Sheet { name: name.into(), ..Sheet::default() });
                parts.push(link);
            }
            "externalReference" => linked.push(link()),
            "definedName" => {
                let name: Name = tag.get("name").ok_or_else(|| damaged(&file.name))?.into();
                let sheet = tag.get("localSheetId").and_then(|number| number.parse::<u32>().ok());
                let text = xml.text(&tag)?;
                check_levels(&text, || format!("the name `{name}`"))?;
                if sheet.is_none_or(|sheet| (sheet as usize) < book.sheets.len()) {
                    let formula = Formula::new(&text, Address { sheet: sheet.unwrap_or(0), row: 0, column: 0 });
                    book.names.insert((sheet, name.to_lowercase()), (name, formula.into()));
                }
            }
            _ => {}
        }
    }
    if parts.is_empty() {
        return Err(damaged(&file.name));
    }
    let mut strings: Vec<Name> = Vec::new();
    if let Some(link) = links.iter().find(|link| link.kind == "sharedStrings") {
        let text = package.part(&link.part)?.unwrap_or_default();
        let mut xml = Xml::new(&text, &package);
        while let Some(tag) = xml.next()? {
            if tag.name() == "si" {
                strings.push(xml.string(&tag)?.into());
            }
        }
    }
    for (sheet, link) in (0..).zip(parts).filter(|(_, link)| link.kind == "worksheet") {
        let text = package.required(&link.part)?;
        book.read_cells(Xml::new(&text, &package), sheet, &strings, budget)?;
        for table in package.links(&link.part)?.iter().filter(|link| link.kind == "table") {
            let text = package.required(&table.part)?;
            book.sheets[sheet as usize].has_filter |= text.contains("filterColumn");
            book.tables.extend(read_table(Xml::new(&text, &package), sheet)?);
        }
    }
    for (number, link) in (1..).zip(linked) {
        let Some(text) = link.map(|link| package.part(&link.part)).transpose()?.flatten() else { continue };
        let (mut xml, first) = (Xml::new(&text, &package), book.sheets.len() as u32);
        while let Some(tag) = xml.next()? {
            if let ("sheetName", Some(name)) = (tag.name(), tag.get("val")) {
                book.sheets.push(Sheet {
                    name: format!("[{number}]{name}").into(),
                    is_linked: true,
                    ..Sheet::default()
                });
            }
        }
        book.read_cells(Xml::new(&text, &package), first, &[], budget)?;
    }
    // Programs that write workbooks give every formula the value 0, and ask Excel to calculate them.
    let calculated = || book.cells.iter().filter(|cell| cell.content != Content::Constant);
    if is_uncalculated && calculated().all(|cell| matches!(cell.stored, Value::Blank | Value::Number(0.0))) {
        book.cells
            .iter_mut()
            .filter(|cell| cell.content != Content::Constant)
            .for_each(|cell| cell.stored = Value::Blank);
    }
    Ok(book)
}

pub fn check_levels(formula: &str, place: impl Fn() -> String) -> Result<()> {
    if formula.len() > MOST_LEVELS && levels(formula) > MOST_LEVELS {
        return Err(Error::new(format!("the formula of {} is nested past the limit of {MOST_LEVELS} levels", place()))
            .with_hint("move its inner parts to cells of their own"));
    }
    Ok(())
}

fn read_table(mut xml: Xml, sheet: u32) -> Result<Option<Table>> {
    let mut table = None;
    while let Some(tag) = xml.next()? {
        let count = |name, default: u32| tag.get(name).and_then(|text| text.parse().ok()).unwrap_or(default).min(1);
        match (tag.name(), &mut table) {
            ("table", None) => {
                let name = tag.get("displayName").or(tag.get("name")).unwrap_or_default().into_owned();
                let area =
                    tag.get("ref").and_then(|text| Area::parse(sheet, &text)).ok_or_else(|| damaged(xml.path))?;
                let (headers, totals) = (count("headerRowCount", 1), count("totalsRowCount", 0));
                table = Some(Table { name, area, headers, totals, columns: Vec::new() });
            }
            ("tableColumn", Some(table)) => table.columns.push(tag.get("name").unwrap_or_default().into_owned()),
            _ => {}
        }
    }
    Ok(table)
}
