//! Puts a fault into words, naming the equations that cause it.

use rustc_hash::FxHashMap;

use super::simulate::{Fault, Simulator};
use super::system::{Row, Sense, System};
use super::wording;
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::expr::{Expr, Id, Node};
use crate::model::{Cell, Domain};

/// How many rows may be tested in all, to cut a conflict down.
const BLAME_WORK: usize = 60_000;

/// Notes on a fault of the run that has just ended.
pub fn notes(simulator: &Simulator, fault: &Fault) -> Vec<String> {
    let (system, values) = (simulator.system, &simulator.values);
    let model = system.model;
    let (rows, detail) = match *fault {
        Fault::Violated(row) => (vec![row], sides(system, row, values)),
        Fault::Undefined(row) => (vec![row], Some(undefined(system, row, values))),
        Fault::Conflict(ref rows) => (rows.clone(), None),
        Fault::Outside(cell) => {
            let (name, domain) = (model.name(cell), model.domain_text(model.domain_id(cell)));
            let [x, member] = [values[cell as usize], model.domain(cell).nearest(values[cell as usize])];
            let spell = |x: f64| model.spell(x, model.kind(cell));
            let x = if spell(x) == spell(member) { x.to_string() } else { spell(x) };
            let reach = simulator.schedule.upstream(system, &simulator.schedule.all(), &[cell], |_| false);
            let own = reach.steps.last().map_or(&[][..], |&step| simulator.schedule.rows_of(step));
            let rows = describe(system, &causes(simulator, own.to_vec()));
            return vec![format!("By {rows}, `{name}` would be {x}, which is outside its domain {domain}.")];
        }
        Fault::Loose(ref cells) => {
            return vec![format!("The equations do not determine {}.", wording::names(model, cells))];
        }
        Fault::Overflow(row) => {
            return vec![format!("A value in {} is too large or too small for a float.", system.describe(row))];
        }
        Fault::Rejected => {
            return vec!["The values that were found pass only by rounding, and are no solution.".into()];
        }
        Fault::Diverged(step) => {
            let cells = wording::names(model, simulator.schedule.cells_of(system, step));
            let rows = describe(system, simulator.schedule.rows_of(step));
            return vec![
                format!("No method converged for {cells}, in {rows}."),
                "Try a first guess, as in `var x = 10`, or a domain, as in `var x in [0, 100]`.".into(),
            ];
        }
    };
    let rows = causes(simulator, rows);
    let is_alone = rows.len() == 1 && matches!(fault, Fault::Undefined(_));
    (!is_alone).then(|| clash(system, &rows)).into_iter().chain(detail).collect()
}

/// Notes on a fault that rules out only the one solution at hand of the steps before it.
pub fn unproved(simulator: &Simulator, fault: &Fault) -> Vec<String> {
    let detail = match *fault {
        Fault::Violated(row) => sides(simulator.system, row, &simulator.values),
        _ => notes(simulator, fault).pop(),
    };
    ["The first values that were found failed a later step.".into()].into_iter().chain(detail).collect()
}

/// Cuts rows that have no solution down to a set that still has none, by dropping ever shorter runs of
/// them, and names that set.
pub fn blame(
    system: System,
    rows: &[Row],
    is_open: &dyn Fn(Cell) -> bool,
    mut is_refuted: impl FnMut(&[Row]) -> Result<bool, Stop>,
) -> Result<String, Stop> {
    let (mut kept, mut run, mut spent) = (rows.to_vec(), rows.len(), 0);
    while run > 1 {
        run = run.div_ceil(2);
        let mut at = 0;
        while at < kept.len() && kept.len() > 1 && spent < BLAME_WORK {
            let fewer = [&kept[..at], &kept[kept.len().min(at + run)..]].concat();
            spent += fewer.len() + BLAME_WORK / 150;
            if !fewer.is_empty() && is_refuted(&fewer)? { kept = fewer } else { at += run }
        }
    }
    // A long list is cut, so it starts with the query's own rows.
    kept.sort_by_key(|&row| (rows.len() > 12 && !system.is_asked(row), row));
    let model = system.model;
    let mut bounded: Vec<Cell> = kept.iter().flat_map(|&row| system.cells(row)).copied().collect();
    bounded.retain(|&cell| {
        is_open(cell) && !matches!(*model.domain(cell), Domain::Bool) && *model.domain(cell) != Domain::EVERY_REAL
    });
    bounded.sort_unstable();
    bounded.dedup();
    let domain = |&cell: &Cell| format!("{} in {}", model.name(cell), model.domain_text(model.domain_id(cell)));
    let within =
        if bounded.is_empty() { String::new() } else { format!(", with {}", phrase::list(bounded.iter().map(domain))) };
    Ok(format!("{}{within}.", clash(system, &kept).trim_end_matches('.')))
}

/// In a long list, one row stands for all that a loop made from the same text.
pub fn describe(system: System, rows: &[Row]) -> String {
    let (mut groups, mut places) = (Vec::new(), FxHashMap::default());
    for (at, &row) in rows.iter().enumerate() {
        let site = std::ptr::from_ref(system.model.site(system.instance(row)));
        let place = *places.entry((site, if rows.len() > 8 { 0 } else { at })).or_insert(groups.len());
        groups.extend((place == groups.len()).then_some((row, 0)));
        groups[place].1 += 1;
    }
    let text = |&(row, count): &(Row, usize)| match count {
        1 => system.describe(row),
        _ => format!("{} with {} more like it", system.describe(row), count - 1),
    };
    let mut texts: Vec<String> = groups.iter().map(text).collect();
    // One formula of a workbook may be several rows.
    if system.model.workbook.is_some() {
        texts.dedup();
    }
    phrase::list(texts)
}

fn clash(system: System, rows: &[Row]) -> String {
    match rows {
        [row] => format!("{} cannot hold.", system.describe(*row)),
        _ => format!("These cannot all hold: {}.", describe(system, rows)),
    }
}

fn sides(system: System, row: Row, values: &[f64]) -> Option<String> {
    let mut tape = Vec::new();
    let form = Some(system.run(row, values, &mut tape)).filter(|form| form.sense != Sense::True)?;
    let [left, right] = [0, 1].map(|root| form.expr.root(&tape, root));
    let digits = (6..17).find(|&digits| phrase::digits(left, digits) != phrase::digits(right, digits)).unwrap_or(6);
    let sign = match form.sense {
        Sense::AtMost => "<=",
        Sense::Below => "<",
        _ => "=",
    };
    let is_numeric = |&cell: &u32| !matches!(system.model.kind(cell), crate::model::Kind::Label(_));
    let (left, right) = (phrase::digits(left, digits), phrase::digits(right, digits));
    system
        .cells(row)
        .iter()
        .all(is_numeric)
        .then(|| format!("{} comes to {left} {sign} {right}.", system.describe(row)))
}

/// By node: whether it counts in this run, which a branch not taken does not.
fn active(expr: &Expr, tape: &[f64]) -> Vec<bool> {
    let mut active = vec![false; expr.nodes.len()];
    expr.roots.iter().for_each(|&root| active[root as usize] = true);
    for (id, &node) in expr.nodes.iter().enumerate().rev() {
        match node {
            _ if !active[id] => {}
            Node::If(test, then, otherwise) => {
                active[test as usize] = true;
                active[if tape[test as usize] == 0.0 { otherwise } else { then } as usize] = true;
            }
            _ => node.operands().for_each(|operand| active[operand as usize] = true),
        }
    }
    active
}

fn undefined(system: System, row: Row, values: &[f64]) -> String {
    let mut tape = Vec::new();
    let expr = &system.run(row, values, &mut tape).expr;
    let counts = active(expr, &tape);
    let culprit = (0..tape.len()).find(|&id| counts[id] && tape[id].is_nan()).unwrap_or(0);
    let cells = system.cells(row);
    let text = expr.text(culprit as Id, &|slot| system.model.name(cells[slot]));
    let read: Vec<u32> = expr.part(&[culprit as Id]).slots().map(|slot| cells[slot]).collect();
    let named: Vec<u32> =
        read.into_iter().filter(|&cell| system.model.role(cell) != crate::model::Role::Constant).collect();
    let place = match named.is_empty() {
        true => String::new(),
        false => format!(" at {}", wording::assignment(system.model, &named, values)),
    };
    format!("{} is undefined, because `{text}` has no value{place}.", system.describe(row))
}

/// These rows, and those that give the values which they use.
fn causes(simulator: &Simulator, mut rows: Vec<Row>) -> Vec<Row> {
    let (system, schedule) = (simulator.system, simulator.schedule);
    let (mut used, mut tape) = (vec![false; simulator.values.len()], Vec::new());
    let mut mark = |row: Row, used: &mut [bool]| {
        let expr = &system.run(row, &simulator.values, &mut tape).expr;
        for (node, counts) in expr.nodes.iter().zip(active(expr, &tape)) {
            if let (&Node::Slot(slot), true) = (node, counts) {
                used[system.cells(row)[slot as usize] as usize] = true;
            }
        }
    };
    rows.iter().for_each(|&row| mark(row, &mut used));
    rows.sort_unstable();
    let own = rows.clone();
    for step in (0..schedule.steps.len() as u32).rev() {
        let is_own = schedule.rows_of(step).iter().any(|row| own.binary_search(row).is_ok());
        if !is_own && schedule.cells_of(system, step).iter().any(|&cell| used[cell as usize]) {
            schedule.rows_of(step).iter().for_each(|&row| mark(row, &mut used));
            rows.extend(schedule.rows_of(step));
        }
    }
    // A long list is cut, so it starts with the rows nearest the fault.
    if rows.len() <= 12 {
        rows.sort_unstable();
    }
    rows
}
