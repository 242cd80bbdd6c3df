//! Says what keeps a goal with any number of instruments out of reach.

use super::forward::{Forward, Space};
use super::optimum::{Optimizer, Verdict};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::mcse::system::{Row, Sense, System};
use crate::mcse::wording;
use crate::model::{Cell, Kind, Origin, Question, TemplateKind};

fn targets(system: System) -> Vec<Row> {
    system.rows().filter(|&row| system.model.site(system.instance(row)).origin == Origin::Target).collect()
}

/// Names the instruments that no target depends on.
pub fn idle(space: &Space, question: &Question) -> Vec<String> {
    let (system, schedule) = (space.simulator.system, &space.forward.schedule);
    let (model, targets) = (system.model, targets(system));
    let mut cells: Vec<Cell> = targets.iter().flat_map(|&row| system.cells(row)).copied().collect();
    let reach = schedule.upstream(system, &schedule.all(), &cells, |_| false);
    let idle: Vec<String> =
        question.instruments.iter().filter(|&&cell| !reach.has(cell)).map(|&cell| model.name(cell)).collect();
    cells.retain(|&cell| model.is_unknown(cell));
    cells.sort_unstable();
    cells.dedup();
    let verb = if idle.len() == 1 { "has" } else { "have" };
    let what =
        if cells.is_empty() { "the goal".into() } else { phrase::list(cells.iter().map(|&cell| model.name(cell))) };
    Vec::from_iter((!idle.is_empty()).then(|| format!("{} {verb} no effect on {what}.", phrase::list(&idle))))
}

/// How close a single target can come, with everything else kept.
pub fn closest(forward: &Forward, system: System, question: &Question) -> Result<Option<String>, Stop> {
    let &[row] = &targets(system)[..] else { return Ok(None) };
    let (form, cells, mut model) = (system.form(row), system.cells(row), system.model.clone());
    let moves = form.expr.depends(|slot| forward.moving.has(cells[slot]));
    let is_number = |&cell: &Cell| matches!(model.kind(cell), Kind::Number | Kind::Whole) || cells.len() > 2;
    let (side, other) = match form.expr.roots[..] {
        _ if form.sense == Sense::True || !cells.iter().all(is_number) => return Ok(None),
        [a, b] if !moves[b as usize] => (a, b),
        [a, b] if !moves[a as usize] => (b, a),
        _ => return Ok(None),
    };
    let name = wording::side(system, row, side);
    let formula =
        model.new_instance(TemplateKind::Formula, form.expr.part(&[side]), cells, &question.place, Origin::Target);
    let mut space = forward.start(System { model: &model, ..system }, question, None)?;
    let target = form.expr.part(&[other]).eval(&mut Vec::new(), |slot| space.simulator.values[cells[slot] as usize]);
    let mut scope = space.scope();
    scope.rows.retain(|&other| other != row);
    scope.steps.retain(|&step| forward.schedule.check_at(step) != Some(row));
    let mut optimizer = Optimizer::new(&mut space, &scope, formula, false)?;
    optimizer.share = 0.05;
    for (sign, word) in [(-1.0, "most"), (1.0, "least")] {
        let optimum = optimizer.least(sign, None)?;
        let is_short = optimum.best.value() >= sign * target && optimum.verdict != Verdict::Unbounded;
        let Some(values) = optimum.best.values().filter(|_| is_short) else { continue };
        let (value, at) =
            (phrase::number(sign * optimum.best.value()), wording::assignment(&model, &question.instruments, values));
        if !optimum.attained || question.instruments.iter().any(|&cell| values[cell as usize].abs() > 1e100) {
            let limit = if optimum.best.value().abs() < 1e-12 { 0.0 } else { sign * optimum.best.value() };
            return Ok(Some(format!("{name} approaches {}, and comes no closer.", phrase::number(limit))));
        }
        let reach = if optimum.verdict == Verdict::Proved { "can be" } else { "was found to be" };
        return Ok(Some(format!("The {word} that {name} {reach} is {value}, at {at}.")));
    }
    Ok(None)
}
