//! What the program says about a workbook: `check`, `:info`, and the words that Tab completes.

use std::collections::BTreeMap;

use super::printer::Printer;
use crate::base::budget::{Budget, Limits};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{File, Name};
use crate::formats::read_sheet;
use crate::formats::workbook::{Area, Book, Calculator, Content, Index, Trace, Value, read_workbook};
use crate::session::Session;

const MOST_DIFFERENCES: usize = 100;
const MOST_LISTED: usize = 12;

/// A workbook on the command line is imported. One that is a plain table also gives its columns, as `data` does.
pub fn statements(file: &File) -> String {
    let is_table = |book: Book| {
        let Some(first) = book.cells.first().map(|cell| cell.at) else { return false };
        let mut header = book.cells.iter().take_while(|cell| cell.at.row == first.row);
        let is_headed = header.all(|cell| matches!(&cell.stored, Value::Text(text) if !book.knows(text)));
        let is_plain = |notes: &[String]| book.calculated().is_empty() || (is_headed && notes.is_empty());
        read_sheet(file, &[]).is_ok_and(|sheet| is_plain(&sheet.notes))
    };
    let has_columns = read_workbook(file, &Budget::start(&Limits::default())).is_ok_and(is_table);
    format!("import \"{}\"{}", file.name, if has_columns { format!("\ndata \"{}\"", file.name) } else { String::new() })
}

fn listed(mut items: Vec<String>) -> String {
    if items.len() > MOST_LISTED {
        let more = items.split_off(MOST_LISTED - 1).len();
        items.push(format!("{more} more"));
    }
    items.join("; ")
}

/// Works every formula out. It is an error if one differs from its stored value, or is not supported.
pub fn check(session: &Session, printer: &Printer) -> Result<()> {
    let Some((workbook, _)) = session.program.workbook() else { return Ok(()) };
    let mut calculator = Calculator::spilled(workbook.book.clone(), &[], &Budget::start(&session.limits))?;
    let (book, cells) = (calculator.book.clone(), calculator.book.calculated());
    let unsolved = calculator.calculate(&cells)?;
    let (different, same): (Vec<Index>, Vec<Index>) =
        calculator.comparable().partition(|&cell| calculator.differs(cell));
    let counted = phrase::count(cells.len(), "formula");
    let (path, others) = (&book.path, cells.len() - same.len() - different.len());
    printer.remark(&format!(
        "\"{path}\" has {counted}. Agreeing with the stored value: {}. Differing: {}. Not compared: {others}.",
        same.len(),
        different.len()
    ));
    different.iter().take(MOST_DIFFERENCES).for_each(|&cell| printer.remark(&calculator.difference(cell)));
    let mut groups: BTreeMap<String, Vec<Index>> = BTreeMap::new();
    for &cell in &cells {
        let (own, trace) = (&book.cells[cell as usize], calculator.trace(cell));
        let heading = match trace.lacks {
            Some(culprit) if culprit == cell => format!("Not supported, {}", calculator.lacking[&cell]),
            Some(_) => "Behind what is not supported".into(),
            _ if own.content == Content::DataTable => "Stored values of data tables".into(),
            _ if trace.has(Trace::DRAW | Trace::VOLATILE) => "Random, or different each time".into(),
            _ if trace.has(Trace::LINK) => "Behind stored values of links to other workbooks".into(),
            _ if Some(cell) == unsolved => "In a circle for which no solution was found".into(),
            _ => continue,
        };
        groups.entry(heading).or_default().push(cell);
    }
    for (heading, cells) in groups.iter().rev() {
        printer.remark(&format!("{heading}: {}.", listed(cells.iter().map(|&cell| book.title(cell)).collect())));
    }
    let unsupported = cells.iter().filter(|&&cell| calculator.trace(cell).lacks == Some(cell)).count();
    if different.is_empty() && unsupported == 0 {
        return Ok(());
    }
    let faults = [(different.len(), "difference"), (unsupported, "unsupported formula")];
    let faults: Vec<String> = faults.iter().filter(|own| own.0 > 0).map(|own| phrase::count(own.0, own.1)).collect();
    Err(Error::new(format!("\"{path}\" has {}", phrase::list(faults)))
        .with_hint("queries that do not need those cells are sound; if Excel calculates manually, press F9 and save"))
}

pub fn summary(session: &Session) -> Option<String> {
    let book = &session.program.workbook()?.0.book;
    let sheets: Vec<String> = book.own_sheets().map(|own| book.quoted(own.0)).collect();
    let formulas = phrase::count(book.calculated().len(), "formula");
    Some(format!("Opened \"{}\", with {formulas} on {}. `:help workbooks` explains.", book.path, phrase::list(sheets)))
}

/// Each sheet with its `!`, and each defined name.
pub fn words(session: &Session) -> Vec<Name> {
    let Some((workbook, _)) = session.program.workbook() else { return Vec::new() };
    let sheet = |sheet| format!("{}!", workbook.book.quoted(sheet));
    let names = workbook.book.defined_names().map(|(local, name)| local.map_or(String::new(), sheet) + name);
    workbook.book.own_sheets().map(|own| sheet(own.0)).chain(names).map(Name::from).collect()
}

/// The lines of `:info`, if the name is the workbook's.
pub fn about(session: &mut Session, name: &str) -> Option<Result<Vec<String>>> {
    let book = session.program.workbook().filter(|own| own.0.book.knows(name))?.0.book.clone();
    let (sheet, area) = book.locate(name).unwrap_or((0, Area::parse(0, name).ok_or(name)));
    let local = || book.defined_names().find(|own| **own.1 == *name)?.0;
    let area =
        area.ok().or_else(|| book.named_area(area.err()?, Some(sheet)).or_else(|| book.named_area(name, local())));
    if let Some(range) = area.filter(|area| area.single().is_none()) {
        let filled = phrase::count(book.filled(range).len(), "filled cell");
        return Some(Ok(vec![format!("{} is a range with {filled}.", book.reference(range))]));
    }
    let value = match session.query(&format!("solve {name}")) {
        Ok(answer) => answer.rows().next().map_or(answer.notes.join(" "), |row| match &row[0] {
            crate::Value::Null => "Its value is an error value.".into(),
            value => format!("Its value is {value}."),
        }),
        Err(error) if area.is_none() || (book.own_sheets().count() > 1 && Area::parse(0, name).is_some()) => {
            return Some(Err(error));
        }
        Err(error) => format!("It has no one value: {}.", error.message()),
    };
    let Some(at) = area.and_then(Area::single) else {
        return Some(Ok(vec![format!("{name} is a defined name."), value]));
    };
    let title = |area: Area| match area.single().and_then(|at| book.find(at)) {
        Some(cell) => book.title(cell),
        None => book.reference(area),
    };
    let mut lines = vec![match book.find(at).map(|cell| book.formula_text(cell)) {
        Some(Some(formula)) => format!("{}: {formula}", title(at.area())),
        Some(None) => format!("{}: an input", title(at.area())),
        None => format!("{}: blank", title(at.area())),
    }];
    let reads: Vec<String> = book.find(at).iter().flat_map(|&cell| book.reads(cell)).map(title).collect();
    let readers: Vec<String> = book.readers(at).into_iter().map(|cell| book.title(cell)).collect();
    lines.push(value);
    lines.extend((!reads.is_empty()).then(|| format!("It reads {}.", listed(reads))));
    lines.push(if readers.is_empty() {
        "No formula reads it.".into()
    } else {
        format!("It is read by {}.", listed(readers))
    });
    Some(Ok(lines))
}
