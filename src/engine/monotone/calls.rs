//! Which calls of unknown functions a question depends on, and how.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::answer::tally::Tally;
use crate::base::error::Result;
use crate::base::source::Place;
use crate::expr::{Expr, Id, Node};
use crate::model::Composer;
use crate::model::{Application, Cell, Instance, Model, Question, Role, TemplateKind};
use crate::simulate::forward::members;

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub function: usize,
    pub argument: Instance,
    pub result: Cell,
    /// Whether some use of it is under no `if`, so that it must always be defined.
    pub is_sure: bool,
}

impl Call {
    /// Whether its point is known before anything is drawn or solved.
    pub fn is_fixed(&self, model: &Model) -> bool {
        !model.cells(self.argument).iter().any(|&cell| model.is_unknown(cell))
    }

    /// Its argument, as a node.
    pub fn point(&self, composer: &mut Composer, model: &Model) -> Id {
        composer.inline(model, self.argument, None)
    }
}

/// The question without the calls that nothing reads, such as those in an equation that `with` set aside,
/// and the calls that are left.
pub fn in_use(question: &Question) -> Result<(Question, Vec<Call>)> {
    let model = &question.model;
    let (mut read, mut sure) = (FxHashSet::<Cell>::default(), FxHashSet::<Cell>::default());
    let mut active: FxHashMap<u32, Vec<usize>> = FxHashMap::default();
    let mut note = |instance: Instance, is_sure: bool, read: &mut FxHashSet<Cell>, sure: &mut FxHashSet<Cell>| {
        let cells = model.cells(instance);
        read.extend(cells);
        if is_sure {
            let slots = active.entry(instance.template).or_insert_with(|| active_slots(&model.template(instance).expr));
            sure.extend(slots.iter().map(|&slot| cells[slot]));
        }
    };
    let flows = model.dynamics.states.iter().flat_map(|state| state.flow.into_iter().chain([state.initial]));
    for instance in members(model)?.into_iter().chain(Tally::formulas(question)).chain(flows) {
        note(instance, true, &mut read, &mut sure);
    }
    model.dynamics.instances().for_each(|instance| note(instance, false, &mut read, &mut sure));
    let (mut trimmed, mut calls) = (question.clone(), Vec::new());
    for &Application { function, argument, result } in model.applications.iter().rev() {
        if read.contains(&result) {
            calls.push(Call { function, argument, result, is_sure: sure.contains(&result) });
            note(argument, sure.contains(&result), &mut read, &mut sure);
        } else {
            trimmed.model.roles[result as usize] = Role::Absent;
        }
    }
    calls.reverse();
    trimmed.model.applications.retain(|application| read.contains(&application.result));
    Ok((trimmed, calls))
}

/// The slots that are read whichever branches are taken.
fn active_slots(expr: &Expr) -> Vec<usize> {
    let (mut active, mut slots) = (vec![false; expr.nodes.len()], Vec::new());
    expr.roots.iter().for_each(|&root| active[root as usize] = true);
    for (id, &node) in expr.nodes.iter().enumerate().rev() {
        match node {
            _ if !active[id] => {}
            Node::Slot(slot) => slots.push(slot as usize),
            Node::If(condition, ..) => active[condition as usize] = true,
            _ => node.operands().for_each(|operand| active[operand as usize] = true),
        }
    }
    slots
}

/// Adds an equation that defines a cell.
pub fn define(model: &mut Model, cell: Cell, place: &Place, value: impl FnOnce(&mut Composer, &Model) -> Id) {
    let mut composer = Composer::default();
    let roots = [composer.cell(cell), value(&mut composer, model)];
    let equation = composer.finish(model, TemplateKind::Equation { defines: true }, &roots, place);
    model.instances.push(equation);
}

/// Adds a relation, if there is one to add.
pub fn relate(model: &mut Model, place: &Place, condition: impl FnOnce(&mut Composer, &Model) -> Option<Id>) {
    let mut composer = Composer::default();
    if let Some(root) = condition(&mut composer, model) {
        let relation = composer.finish(model, TemplateKind::Relation, &[root], place);
        model.instances.push(relation);
    }
}
