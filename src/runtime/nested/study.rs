//! Splits a question into what follows directly from the instruments, and what inner plans must give.

use rustc_hash::FxHashMap;

use super::finite;
use super::probe::Probe;
use crate::answer::Step;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::model::{Cell, Instance, Model, Origin, Question, Role, Statistic, TemplateKind};
use crate::runtime::condition::Condition;
use crate::runtime::inner;

pub struct Study {
    /// The equations that define a cell from inputs and instruments alone, in order.
    pub definitions: Vec<Instance>,
    pub conditions: Vec<Condition>,
    pub probes: Vec<Probe>,
}

impl Study {
    pub fn new(question: &Question, settings: &Settings, budget: &Budget) -> Result<Study> {
        let (model, mut base) = (&question.model, inner::holding_instruments(question));
        let (definitions, mut direct) = definitions(&base.model);
        let mut is_statistic = vec![false; direct.len()];
        for statistic in &model.statistics {
            (is_statistic[statistic.result as usize], direct[statistic.result as usize]) = (true, true);
            (base.model.roles[statistic.result as usize], base.model.values[statistic.result as usize]) =
                (Role::Input, 0.0);
        }
        let (is_certain, is_run) =
            (model.statistics.is_empty(), model.dynamics.clock.is_some() || model.is_evaluated());
        // Plain equations may have several solutions at one setting, and only their own engine can choose among those.
        let delegates = is_certain && !is_run && finite::suits(question);
        let (mut conditions, mut inner, mut constrained) = (Vec::new(), Vec::new(), Vec::new());
        for &instance in &model.instances {
            let (cells, site) = (model.cells(instance), model.site(instance));
            let has_statistic = cells.iter().any(|&cell| is_statistic[cell as usize]);
            let Some(condition) = Condition::new(model, instance) else {
                if has_statistic {
                    return Err(Error::new("a statistic cannot change the model that it is about")
                        .with_hint("use it in the query's target, or in a condition after `given`")
                        .or_in(&site.place));
                }
                inner.push(instance);
                continue;
            };
            let is_direct =
                cells.iter().all(|&cell| direct[cell as usize]) && cells.iter().any(|&cell| model.is_unknown(cell));
            // Without chance, `given` has nothing to condition.
            let is_asked = site.origin == Origin::Target || (site.origin == Origin::Given && is_certain && is_run);
            if has_statistic || is_direct || (is_asked && !delegates) {
                conditions.push(condition);
            } else {
                inner.push(instance);
                constrained.extend(cells.iter().filter(|_| is_certain));
            }
        }
        (base.model.instances, base.model.statistics) = (inner.into(), Vec::new());
        let is_solved = |formula: Instance| model.cells(formula).iter().any(|&cell| !direct[cell as usize]);
        let objective = question.outputs.first().filter(|own| delegates && is_solved(own.formula()));
        let items = question.outputs.iter().chain(&question.shown).map(|output| output.formula());
        let read = items
            .chain(conditions.iter().map(|condition| condition.instance))
            .flat_map(|instance| model.cells(instance))
            .chain(&constrained);
        let solved: Vec<Cell> =
            read.copied().filter(|&cell| !std::mem::replace(&mut direct[cell as usize], true)).collect();
        let mut probes = Vec::new();
        if !solved.is_empty() {
            let verb = if question.is_assertion { Verb::Assert } else { question.verb };
            let refusal = |error| inner::on_behalf_of(verb, error).or_in(&question.place);
            probes.push(Probe::of_values(&base, solved.clone(), settings, budget).map_err(refusal)?);
            if let Some(objective) = objective {
                probes.push(Probe::of_optimum(&base, objective, solved, settings, budget)?);
            }
        }
        // A correlation reads other statistics, so it is asked after them.
        let reads_others = |own: &Statistic| model.cells(own.of).iter().any(|&cell| is_statistic[cell as usize]);
        let (later, first): (Vec<Statistic>, Vec<Statistic>) = model.statistics.iter().copied().partition(reads_others);
        for statistics in [first, later].iter().filter(|statistics| !statistics.is_empty()) {
            probes.push(Probe::of_statistics(&base, statistics, settings, budget)?);
        }
        Ok(Study { definitions, conditions, probes })
    }

    pub fn steps(&self) -> Vec<Step> {
        self.probes.iter().flat_map(Probe::steps).collect()
    }
}

/// The definitions that need only inputs, in order, and for each cell whether it is then known.
fn definitions(model: &Model) -> (Vec<Instance>, Vec<bool>) {
    let mut known: Vec<bool> = model.roles.iter().map(|&role| role != Role::Unknown).collect();
    let defines = |instance: &&Instance| {
        let template = model.template(**instance);
        let expr = &template.expr;
        template.kind == TemplateKind::Equation { defines: true }
            && !expr.depends(|slot| slot == 0)[expr.roots[1] as usize]
    };
    let (mut order, mut waiting) = (Vec::new(), FxHashMap::<Cell, Vec<Instance>>::default());
    let mut ready: Vec<Instance> = model.instances.iter().filter(defines).rev().copied().collect();
    while let Some(instance) = ready.pop() {
        let cells = model.cells(instance);
        match cells[1..].iter().find(|&&cell| !known[cell as usize]) {
            Some(&cell) => waiting.entry(cell).or_default().push(instance),
            None if !std::mem::replace(&mut known[cells[0] as usize], true) => {
                order.push(instance);
                ready.extend(waiting.remove(&cells[0]).unwrap_or_default());
            }
            None => {}
        }
    }
    (order, known)
}
