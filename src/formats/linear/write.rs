//! Writes a programme for other solvers. Each of its rows is an equation, or has one end.

use std::io::{Result, Write};

use rustc_hash::FxHashSet;

use super::{mps, tokens};
use crate::model::linear::{Column, Linear, OBJECTIVE, Row};

/// Readers cut longer names.
const LONGEST_NAME: usize = 200;
/// How many terms go on a line of an LP file.
const TERMS_ON_LINE: usize = 6;

/// Distinct names, of the characters that every reader of either format takes. `x[1, 2]` becomes `x(1,2)`.
fn legal<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut taken = FxHashSet::from_iter([OBJECTIVE.to_owned()]);
    let spell = |c: char| match c {
        '[' => '(',
        ']' => ')',
        _ if c.is_alphanumeric() || "(),.#".contains(c) => c,
        _ => '_',
    };
    let distinct = |(at, name): (usize, &str)| {
        let mut name: String = name.replace(", ", ",").chars().take(LONGEST_NAME).map(spell).collect();
        // Some readers take `inflow` for infinity, and then `low`.
        let is_number = name.get(..3).is_some_and(|head| matches!(&*head.to_lowercase(), "inf" | "nan"));
        let is_word = name.starts_with(|c: char| c.is_alphabetic() || c == '_');
        if is_number || !is_word || mps::is_keyword(&name) || tokens::is_keyword(&name) {
            name.insert(0, '_');
        }
        while !taken.insert(name.clone()) {
            name += &format!("_{}", at + 1);
        }
        name
    };
    names.enumerate().map(distinct).collect()
}

/// Those of the columns, and those of the rows.
fn names(linear: &Linear) -> [Vec<String>; 2] {
    [legal(linear.columns.iter().map(|column| &*column.name)), legal(linear.rows.iter().map(|row| &*row.name))]
}

/// The shortest text that reads back as the same float.
fn number(x: f64) -> String {
    if x == 0.0 || (1e-4..1e15).contains(&x.abs()) { (x + 0.0).to_string() } else { format!("{x:e}") }
}

/// Its type in MPS, its comparison and its right side.
fn side(row: &Row) -> (char, &'static str, f64) {
    match (row.lo == row.hi, row.hi.is_finite()) {
        (true, _) => ('E', "=", row.hi),
        (_, true) => ('L', "<=", row.hi),
        _ => ('G', ">=", row.lo),
    }
}

pub fn write_mps(linear: &Linear, out: &mut dyn Write) -> Result<()> {
    let [columns, rows] = names(linear);
    writeln!(out, "NAME model{}", if linear.is_maximum { "\nOBJSENSE\n    MAX" } else { "" })?;
    writeln!(out, "ROWS\n N  {OBJECTIVE}")?;
    let mut entries = vec![Vec::new(); columns.len()];
    for (row, name) in linear.rows.iter().zip(&rows) {
        writeln!(out, " {}  {name}", side(row).0)?;
        row.terms.iter().for_each(|&(column, by)| entries[column].push((&**name, by)));
    }
    writeln!(out, "COLUMNS")?;
    let marker = |is_whole| format!("    MARKER    'MARKER'    '{}'", if is_whole { "INTORG" } else { "INTEND" });
    let mut is_whole = false;
    for ((column, name), entries) in linear.columns.iter().zip(&columns).zip(&entries) {
        if std::mem::replace(&mut is_whole, column.is_whole) != column.is_whole {
            writeln!(out, "{}", marker(is_whole))?;
        }
        let cost = (column.cost != 0.0 || entries.is_empty()).then_some((OBJECTIVE, column.cost));
        for (row, by) in cost.iter().chain(entries) {
            writeln!(out, "    {name:8}  {row:8}  {}", number(*by))?;
        }
    }
    if is_whole {
        writeln!(out, "{}", marker(false))?;
    }
    // A reader tells a set from a row or a column by its name, and none of theirs has a colon.
    writeln!(out, "RHS")?;
    let sides = linear.rows.iter().zip(&rows).map(|(row, name)| (&**name, side(row).2));
    for (name, x) in sides.chain([(OBJECTIVE, -linear.constant)]).filter(|side| side.1 != 0.0) {
        writeln!(out, "    RHS:1     {name:8}  {}", number(x))?;
    }
    writeln!(out, "BOUNDS")?;
    for (&Column { lo, hi, is_whole, .. }, name) in linear.columns.iter().zip(&columns) {
        let kinds = match (lo.is_finite(), hi.is_finite()) {
            _ if lo == hi => [Some(("FX", lo)), None],
            (false, false) => [Some(("FR", lo)), None],
            (false, true) => [Some(("MI", lo)), Some(("UP", hi))],
            (true, false) => [(lo != 0.0).then_some(("LO", lo)), is_whole.then_some(("PL", hi))],
            (true, true) => [(lo != 0.0 || hi < 0.0).then_some(("LO", lo)), Some(("UP", hi))],
        };
        for (kind, x) in kinds.into_iter().flatten() {
            match x.is_finite() {
                true => writeln!(out, " {kind} BND:1     {name:8}  {}", number(x))?,
                false => writeln!(out, " {kind} BND:1     {name}")?,
            }
        }
    }
    writeln!(out, "ENDATA")
}

fn write_sum(terms: impl Iterator<Item = (usize, f64)>, names: &[String], out: &mut dyn Write) -> Result<()> {
    for (at, (column, by)) in terms.enumerate() {
        let wrap = if at > 0 && at % TERMS_ON_LINE == 0 { "\n   " } else { "" };
        write!(out, "{wrap} {} {}", signed(by), names[column])?;
    }
    Ok(())
}

fn signed(x: f64) -> String {
    format!("{} {}", if x < 0.0 { '-' } else { '+' }, number(x.abs()))
}

pub fn write_lp(linear: &Linear, out: &mut dyn Write) -> Result<()> {
    let [columns, rows] = names(linear);
    write!(out, "{}\n {OBJECTIVE}:", if linear.is_maximum { "Maximize" } else { "Minimize" })?;
    // Every column is listed, so that a reader numbers them in this order.
    write_sum(linear.columns.iter().map(|column| column.cost).enumerate(), &columns, out)?;
    if linear.constant != 0.0 {
        write!(out, " {}", signed(linear.constant))?;
    }
    writeln!(out, "\nSubject To")?;
    for (row, name) in linear.rows.iter().zip(&rows) {
        let nothing = (row.terms.is_empty() && !columns.is_empty()).then_some((0, 0.0));
        write!(out, " {name}:")?;
        write_sum(row.terms.iter().copied().chain(nothing), &columns, out)?;
        writeln!(out, " {} {}", side(row).1, number(side(row).2))?;
    }
    writeln!(out, "Bounds")?;
    for (&Column { lo, hi, .. }, name) in linear.columns.iter().zip(&columns) {
        match (lo.is_finite(), hi.is_finite()) {
            _ if lo == hi => writeln!(out, " {name} = {}", number(lo))?,
            (false, false) => writeln!(out, " {name} free")?,
            (true, false) if lo == 0.0 => {}
            (true, false) => writeln!(out, " {name} >= {}", number(lo))?,
            (_, true) => writeln!(out, " {} <= {name} <= {}", number(lo), number(hi))?,
        }
    }
    if linear.columns.iter().any(|column| column.is_whole) {
        writeln!(out, "General")?;
    }
    for (_, name) in linear.columns.iter().zip(&columns).filter(|pair| pair.0.is_whole) {
        writeln!(out, " {name}")?;
    }
    writeln!(out, "End")
}
