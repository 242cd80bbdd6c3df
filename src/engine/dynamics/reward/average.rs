//! In the long run, a total over `time` is the mean of the total's rate of growth.

use super::super::system::System;
use super::shape::{Shape, shapes};
use super::{Reduced, is_mean};
use crate::answer::tally::Tally;
use crate::expr::{Binary, Id, Node};
use crate::model::{Composer, Question, TemplateKind};

/// The question with those rates in place of such ratios, if it has some and reads the totals in no other way.
pub fn averages(system: &System, question: &Question) -> Option<Question> {
    let (mut flat, clock) = (system.flatten(&Tally::formulas(question)), question.model.dynamics.clock?);
    (flat.cells.contains(&clock) && system.net.conditions().is_empty()).then_some(())?;
    let reduced = Reduced::of(system, question, true).filter(|reduced| !reduced.totals.is_empty())?;
    let cell = |node: Node| if let Node::Slot(slot) = node { Some(flat.cells[slot as usize]) } else { None };
    let leaf = |node: Node, time: Shape| cell(node).map(|cell| reduced.shape_of(system, cell, time));
    let [growing, timeless] = [Shape::Linear, Shape::Fixed].map(|time| shapes(&flat.expr, |_, node| leaf(node, time)));
    let ratio = |node: Node| match node {
        Node::Binary(Binary::Div, a, b) => {
            let is_time = growing[b as usize] == Shape::Linear && timeless[b as usize] == Shape::Fixed;
            (is_time && growing[a as usize] == Shape::Linear).then_some([a, b])
        }
        _ => None,
    };
    let limits = shapes(&flat.expr, |_, node| match leaf(node, Shape::Other) {
        Some(Shape::Linear) => Some(Shape::Other),
        own => own.or(ratio(node).map(|_| Shape::Linear)),
    });
    let roots = std::mem::replace(&mut flat.expr.roots, (0..limits.len() as Id).collect());
    let suits = |(item, &root): (usize, &Id)| match limits[root as usize] {
        Shape::Linear => is_mean(question, item),
        shape => shape <= Shape::Present,
    };
    (roots.len() == question.outputs.len() && roots.iter().enumerate().all(suits)).then_some(())?;

    // Each node with the totals and the clock at 0, and with what they gain in a unit of time.
    let (mut composer, mut model) = (Composer::default(), reduced.model);
    let [zero, one] = [0.0, 1.0].map(|x| composer.builder.num(x));
    let mut gains = vec![(clock, one)];
    for total in &reduced.totals {
        let own = total.gains.iter().fold(zero, |sum, gain| {
            let gain = composer.inline(&model, gain.1, None);
            composer.builder.binary(Binary::Add, sum, gain)
        });
        gains.push((total.cell, own));
    }
    let gain = |cell| gains.iter().find(|gain| gain.0 == cell).map(|gain| gain.1);
    let before = composer.substitute(&flat.expr, &flat.cells, |cell| gain(cell).map(|_| zero));
    let after = composer.substitute(&flat.expr, &flat.cells, gain);
    let mut nodes: Vec<Id> = Vec::new();
    for (id, &node) in flat.expr.nodes.iter().enumerate() {
        let own = match ratio(node) {
            Some(sides) => {
                let [a, b] =
                    sides.map(|id| composer.builder.binary(Binary::Sub, after[id as usize], before[id as usize]));
                composer.builder.binary(Binary::Div, a, b)
            }
            None if limits[id] == Shape::Linear => composer.builder.add(node.map(|operand| nodes[operand as usize])),
            None => after[id],
        };
        nodes.push(own);
    }
    let mut outputs = question.outputs.clone();
    for (output, &root) in outputs.iter_mut().zip(&roots) {
        output.parts[0].0 =
            composer.finish(&mut model, TemplateKind::Formula, &[nodes[root as usize]], &question.place);
    }
    Some(Question { outputs, ..question.with_model(model) })
}
