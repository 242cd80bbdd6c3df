//! A goal with one instrument, which makes the model a function on a line.
//!
//! `prove` searches the line with intervals, and `scan` with floats where intervals cannot pass.

mod bound;
mod curve;
mod enclose;
mod germ;
mod jet;
mod obstacle;
mod program;
mod prove;
mod resolve;
mod scan;

pub use curve::Curve;
use curve::Range;
pub use program::Program;
use prove::Prover;
use scan::Scan;

use super::report;
use crate::answer::{Finding, Guarantee, Status, Topic};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::interval::Interval;
use crate::mcse::system::Row;
use crate::mcse::{conflict, wording};
use crate::model::{Cell, Domain, Question};

const PROVE: &str = "interval branch and prune";
const UNENDED: &str = "The solutions may go on from there: an end of their range was not found.";
const UNCHECKED: &str = "A solution that was found did not pass the check against the model.";
const SCAN: &str = "bracketing";
/// With more checks than this, a conflict is not cut down.
const MOST_FILTERED: usize = 12;

/// Finds the nearest solution, or all of them, with proof.
pub fn prove(curve: &mut Curve, program: &Program, question: &Question) -> Result<Finding, Stop> {
    curve.is_single = true;
    let findings = Prover::new(curve, program, &[]).run(report::wanted(question))?;
    if findings.ranges.is_empty() && findings.undecided.is_empty() {
        let mut notes = vec![refutation(curve, program)?];
        notes.extend(obstacle::notes(curve)?);
        return Ok(Finding::none(PROVE, notes));
    }
    let ranges = nearest(curve, findings.ranges, question);
    let distance = |x: f64| (x - curve.current).abs();
    let farthest = match ranges.len() == report::wanted(question) {
        true => ranges.iter().fold(0.0, |most, range| distance(range.nearest(curve.current)).max(most)),
        false => f64::INFINITY,
    };
    let mut undecided = findings.undecided;
    undecided.retain(|part| distance(part.clamp(curve.current)) < farthest);
    let (mut answer, is_checked) = present(curve, &ranges, question, PROVE)?;
    if undecided.is_empty() && is_checked {
        let are_points = ranges.iter().all(|range| range.ends[0] == range.ends[1]);
        answer.guarantee = Guarantee::exact_if(program.is_whole || are_points);
        return Ok(answer);
    }
    if question.all || answer.solutions().is_empty() {
        answer.status = Status::Unknown;
    }
    match undecided.is_empty() {
        true => answer.notes.push(UNCHECKED.into()),
        false => answer.note_on(Topic::Undecided, open_question(curve, &undecided, findings.exhausted)),
    }
    Ok(answer)
}

fn open_question(curve: &Curve, undecided: &[Interval], exhausted: bool) -> String {
    let name = curve.simulator.system.model.name(curve.instrument);
    let boxes = phrase::list(undecided.iter().map(|part| wording::interval(*part)));
    match exhausted {
        true => format!(
            "The search reached its limit, with {name} in {boxes} undecided. Narrow it, as in `via {name} in [a, b]`."
        ),
        false => format!("Rounding leaves it undecided whether there is a solution with {name} in {boxes}."),
    }
}

/// Says which checks no value meets, after dropping each that the proof can do without.
fn refutation(curve: &mut Curve, program: &Program) -> Result<String, Stop> {
    let (system, checks) = (curve.simulator.system, curve.checks.clone());
    let mut ignored: Vec<Row> = Vec::new();
    for &row in checks.iter().filter(|_| (2..=MOST_FILTERED).contains(&checks.len())) {
        ignored.push(row);
        curve.checks.retain(|row| !ignored.contains(row));
        let findings = Prover::new(curve, program, &ignored).run(1)?;
        if !findings.ranges.is_empty() || !findings.undecided.is_empty() {
            ignored.pop();
        }
        curve.checks.clone_from(&checks);
    }
    curve.keep_checks(|row| !ignored.contains(&row));
    let (model, schedule) = (system.model, curve.simulator.schedule);
    let is_kept = |step| schedule.check_at(step).is_some_and(|row| !ignored.contains(&row));
    // A definition that no check reads still rules out the values at which it is undefined, or outside its domain.
    let may_fail = |step| {
        let is_bounded = |&cell: &Cell| *model.domain(cell) != Domain::EVERY_REAL && !model.has_inferred_domain(cell);
        let is_partial = |&row: &Row| system.form(row).expr.is_partial();
        let cells = schedule.cells_of(system, step);
        cells.iter().any(is_bounded) || !cells.is_empty() && schedule.rows_of(step).iter().any(is_partial)
    };
    let is_blamed = |step| curve.checks.is_empty() || is_kept(step) || may_fail(step);
    let steps = schedule.upstream(system, &program.steps, &[], is_blamed).steps;
    let rows: Vec<Row> = steps.iter().rev().flat_map(|&step| schedule.rows_of(step)).copied().collect();
    let place = match model.domain_text(model.domain_id(curve.instrument)) {
        text if text == "real" => String::new(),
        text => format!(" in {text}"),
    };
    let what = if rows.len() == 1 { "satisfies" } else { "satisfies all of" };
    Ok(format!("No value of {}{place} {what} {}.", model.name(curve.instrument), conflict::describe(system, &rows)))
}

/// Finds solutions by sampling.
pub fn scan(curve: &mut Curve, question: &Question) -> Result<Finding, Stop> {
    let mut scan = Scan::new(curve);
    scan.run(report::wanted(question) > 1)?;
    let ranges = std::mem::take(&mut scan.found);
    if ranges.is_empty() {
        let mut notes = vec!["No solution was found among the values that were tried.".to_owned()];
        notes.extend(obstacle::from_scan(&mut scan)?);
        return Ok(report::unknown(SCAN, notes));
    }
    unproved(curve, ranges, question, SCAN)
}

/// The answer for a solution that was found in another way, with the range around it.
pub fn around(curve: &mut Curve, x: f64, question: &Question, method: &str) -> Result<Finding, Stop> {
    let mut scan = Scan::new(curve);
    scan.add(x)?;
    let ranges = scan.found;
    unproved(curve, ranges, question, method)
}

/// Whether a solution that was found in another way is one by rounding alone.
pub fn is_mirage(curve: &mut Curve, x: f64) -> Result<bool, Stop> {
    let mut scan = Scan::new(curve);
    scan.sample(scan.curve.snap(scan.curve.current))?;
    scan.add(x)?;
    Ok(scan.found.is_empty())
}

fn unproved(curve: &mut Curve, ranges: Vec<Range>, question: &Question, method: &str) -> Result<Finding, Stop> {
    let ranges = nearest(curve, ranges, question);
    let mut answer = present(curve, &ranges, question, method)?.0;
    if question.all || answer.solutions().is_empty() {
        answer.status = Status::Unknown;
        answer.notes.push(report::INCOMPLETE.into());
    }
    Ok(answer)
}

/// Tries each value of a finite instrument.
pub fn enumerate(curve: &mut Curve, question: &Question) -> Result<Finding, Stop> {
    const METHOD: &str = "trying each value";
    let joins = matches!(curve.domain, Domain::Integers { .. });
    let (mut ranges, mut is_proved): (Vec<Range>, _) = (Vec::new(), true);
    for x in curve.domain.values() {
        match (curve.decide(x)?, ranges.last_mut()) {
            (Some(true), Some(last)) if joins && last.ends[1] + 1.0 == x => last.ends[1] = x,
            (Some(true), _) => ranges.push(Range::point(x)),
            (verdict, _) => is_proved &= verdict.is_some(),
        }
    }
    if ranges.is_empty() {
        let (system, name) = (curve.simulator.system, curve.simulator.system.model.name(curve.instrument));
        let verb = if is_proved { "satisfies" } else { "was found to satisfy" };
        let mut notes = vec![format!("No value of {name} {verb} {}.", conflict::describe(system, &curve.checks))];
        notes.extend(obstacle::notes(curve)?);
        return Ok(if is_proved { Finding::none(METHOD, notes) } else { report::unknown(METHOD, notes) });
    }
    if !is_proved {
        return unproved(curve, ranges, question, METHOD);
    }
    let ranges = nearest(curve, ranges, question);
    let (answer, is_checked) = present(curve, &ranges, question, METHOD)?;
    Ok(match is_checked {
        true => Finding { guarantee: Guarantee::Exact, ..answer },
        false => Finding { data: answer.data, ..report::unknown(METHOD, vec![UNCHECKED.into()]) },
    })
}

/// As many ranges as the query wants, nearest first, or all in order.
fn nearest(curve: &Curve, mut ranges: Vec<Range>, question: &Question) -> Vec<Range> {
    let distance = |range: &Range| (range.nearest(curve.current) - curve.current).abs();
    ranges.sort_by(|a, b| distance(a).total_cmp(&distance(b)).then(b.inside.total_cmp(&a.inside)));
    ranges.truncate(report::wanted(question));
    if question.all {
        ranges.sort_by(|a, b| a.inside.total_cmp(&b.inside));
    }
    ranges
}

/// A `numeric` answer with a checked point of each range, and whether every range gave one.
fn present(curve: &mut Curve, ranges: &[Range], question: &Question, method: &str) -> Result<(Finding, bool), Stop> {
    let (mut solutions, mut open) = (Vec::new(), Vec::new());
    for range in ranges {
        if curve.enter(range)? {
            solutions.push(report::setting(question, &curve.simulator.values, |_, _| range.ends));
            open.extend((0..2).filter(|&end| range.open[end]).map(|end| range.ends[end]));
        }
    }
    let is_checked = solutions.len() == ranges.len();
    let mut answer = report::ok(false, method, solutions);
    open.dedup();
    answer.notes.extend(report::open_ends(&question.model.name(curve.instrument), &open));
    if !question.all && ranges.iter().any(|range| range.ends.iter().any(|end| end.is_nan())) {
        answer.note_on(Topic::Unended, UNENDED.into());
    }
    Ok((answer, is_checked))
}
