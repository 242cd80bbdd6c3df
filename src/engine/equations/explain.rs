//! Describes a schedule for `explain`.

use super::report;
use super::schedule::{Method, Schedule, Step};
use super::system::{Sense, System};
use crate::engine;
use crate::phrase::{self, count};

/// A schedule with more steps than this is summed up.
const MOST_LISTED: usize = 12;

pub fn line(name: &'static str, detail: impl Into<String>) -> engine::Step {
    engine::Step { name, detail: detail.into() }
}

pub fn rewriting(system: System) -> engine::Step {
    let mut templates: Vec<u32> = system.source.instances.iter().map(|instance| instance.template).collect();
    templates.sort_unstable();
    templates.dedup();
    let what = if system.source.rewrite { "fold, and look for linear and closed forms" } else { "fold only" };
    line("rewrite", format!("{} for {}: {what}", count(templates.len(), "template"), count(system.rows().len(), "row")))
}

/// The matching, and then these steps.
pub fn schedule(system: System, schedule: &Schedule, steps: &[u32]) -> Vec<engine::Step> {
    let open = schedule.downstream(system, &schedule.free, |_| false);
    let size = |step: u32| if schedule.check_at(step).is_some() { 0 } else { schedule.rows_of(step).len() };
    let matched: usize = (0..schedule.steps.len() as u32).map(size).sum();
    let constrained = matched - open.steps.iter().map(|&step| size(step)).sum::<usize>();
    let equations = system.rows().filter(|&row| system.form(row).sense == Sense::Equal).count();
    let mut detail = format!(
        "{matched} of {} matched, {constrained} in the maximum constrained subset",
        count(equations, "equation")
    );
    if !schedule.free.is_empty() {
        detail += &format!("; {} left free", report::names(system.model, &schedule.free));
    }
    let mut lines = vec![line("mcse", detail)];
    if steps.len() <= MOST_LISTED {
        lines.extend(steps.iter().map(|&step| line(kind(schedule, step), text(system, schedule, step))));
        return lines;
    }
    for name in ["choose", "assign", "closed form", "linear", "newton", "check"] {
        let own: Vec<u32> = steps.iter().copied().filter(|&step| kind(schedule, step) == name).collect();
        let Some(&largest) = own.iter().rev().max_by_key(|&&step| size(step)) else { continue };
        let example = match schedule.cells_of(system, largest) {
            cells @ [first, _, ..] => {
                format!("the largest with {} unknowns, {} among them", cells.len(), system.model.name(*first))
            }
            _ => format!("such as {}", text(system, schedule, largest)),
        };
        lines.push(line(name, format!("{}, {example}", count(own.len(), "step"))));
    }
    lines
}

fn kind(schedule: &Schedule, step: u32) -> &'static str {
    match schedule.steps[step as usize] {
        Step::Assign(_) => "assign",
        Step::Choose(_) => "choose",
        Step::Check(_) => "check",
        Step::Block(number) => match schedule.block(number).method {
            Method::Linear => "linear",
            Method::Closed(_) => "closed form",
            Method::Newton => "newton",
        },
    }
}

fn text(system: System, schedule: &Schedule, step: u32) -> String {
    let (model, cells) = (system.model, schedule.cells_of(system, step));
    let names = phrase::list(cells.iter().map(|&cell| model.name(cell)));
    match (schedule.rows_of(step), schedule.block_at(step).map(|block| block.method)) {
        (&[row], Some(Method::Closed(formula))) => {
            format!("{names} = {}", formula.text(formula.roots[0], &|slot| model.name(system.cells(row)[slot])))
        }
        ([], _) => format!("{names} in {}", model.domain_text(model.domain_id(cells[0]))),
        (&[row], None) => system.describe(row),
        (&[row], _) => format!("{names} from {}", system.describe(row)),
        (rows, _) => format!("{names} from {}", count(rows.len(), "equation")),
    }
}
