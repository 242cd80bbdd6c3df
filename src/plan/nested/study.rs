//! Splits a question into what follows directly from the instruments, and what inner plans must give.

use rustc_hash::FxHashMap;

use super::probe::Probe;
use super::reading::Sense;
use crate::budget::Budget;
use crate::engine::{Settings, Step};
use crate::error::{Error, Result};
use crate::expr::{Binary, Id, Node};
use crate::model::{Cell, Instance, Model, Origin, Question, Role, TemplateKind};
use crate::plan::inner;

pub struct Condition {
    pub instance: Instance,
    pub sense: Sense,
    /// The nodes of its two sides, unless it is a bare condition.
    pub sides: Option<[Id; 2]>,
}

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
        let (mut conditions, mut inner) = (Vec::new(), Vec::new());
        for &instance in &model.instances {
            let (cells, site, kind) = (model.cells(instance), model.site(instance), &model.template(instance).kind);
            let has_statistic = cells.iter().any(|&cell| is_statistic[cell as usize]);
            let is_condition = matches!(kind, TemplateKind::Relation | TemplateKind::Equation { defines: false });
            if has_statistic && !is_condition {
                return Err(Error::new("a statistic cannot change the model that it is about")
                    .with_hint("use it in the query's target, or in a condition after `given`")
                    .or_in(&site.place));
            }
            let is_direct =
                || cells.iter().all(|&cell| direct[cell as usize]) && cells.iter().any(|&cell| model.is_unknown(cell));
            match is_condition && (has_statistic || site.origin == Origin::Target || is_direct()) {
                true => conditions.push(condition(model, instance)),
                false => inner.push(instance),
            }
        }
        (base.model.instances, base.model.statistics) = (inner, Vec::new());
        let items = question.outputs.iter().chain(&question.shown).map(|output| output.formula());
        let read = items
            .chain(conditions.iter().map(|condition| condition.instance))
            .flat_map(|instance| model.cells(instance));
        let solved: Vec<Cell> =
            read.copied().filter(|&cell| !std::mem::replace(&mut direct[cell as usize], true)).collect();
        let mut probes = Vec::new();
        if !solved.is_empty() {
            probes
                .push(Probe::of_values(&base, solved, settings, budget).map_err(|error| error.or_in(&question.place))?);
        }
        if !model.statistics.is_empty() {
            probes.push(Probe::of_statistics(&base, &model.statistics, settings, budget)?);
        }
        Ok(Study { definitions, conditions, probes })
    }

    pub fn steps(&self) -> Vec<Step> {
        self.probes.iter().flat_map(Probe::steps).collect()
    }
}

fn condition(model: &Model, instance: Instance) -> Condition {
    let expr = &model.template(instance).expr;
    let (sense, sides) = match (&expr.roots[..], expr.node(expr.roots[0])) {
        (&[a, b], _) | (_, Node::Binary(Binary::Eq, a, b)) => (Sense::Equal, Some([a, b])),
        (_, Node::Binary(Binary::Le, a, b)) => (Sense::AtMost, Some([a, b])),
        (_, Node::Binary(Binary::Lt, a, b)) => (Sense::Below, Some([a, b])),
        _ => (Sense::AtMost, None),
    };
    Condition { instance, sense, sides }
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
