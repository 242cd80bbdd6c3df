//! The rate of an exponential delay, as a formula.

use super::is_memoryless;
use crate::expr::{Binary, Builder, Id, Node};
use crate::model::{Distribution, Instance, Law, Model, Origin, TemplateKind, Timing};

/// The model with those formulas added, and each event's rate, if it has no memory and takes time.
pub fn rate_formulas(model: &Model) -> (Model, Vec<Option<Instance>>) {
    let mut shape = model.clone();
    let rates = model.dynamics.events.iter().map(|event| match event.timing {
        Timing::Rate(rate) => Some(rate),
        Timing::After(delay) if is_memoryless(model, event) => {
            let template = model.template(delay);
            let mut expr = template.expr.clone();
            expr.roots = (0..expr.nodes.len() as Id).collect();
            let mut builder = Builder::default();
            let nodes = builder.inline(&expr, Builder::slot);
            let rate = rate_of(template.law.as_ref()?, &nodes, &mut builder);
            let (expr, cells) = (builder.finish(&[rate]), model.cells(delay));
            Some(shape.new_instance(TemplateKind::Formula, expr, cells, &event.place, Origin::Model))
        }
        _ => None,
    });
    let rates = rates.collect();
    (shape, rates)
}

fn rate_of(law: &Law, nodes: &[Id], builder: &mut Builder) -> Id {
    match law {
        Law::Named(Distribution::ExponentialRate, rate) => nodes[rate[0] as usize],
        Law::Named(_, mean) => {
            let one = builder.num(1.0);
            builder.binary(Binary::Div, one, nodes[mean[0] as usize])
        }
        Law::Pieces(arms, last) => {
            let last = rate_of(last, nodes, builder);
            arms.iter().rev().fold(last, |otherwise, (condition, law)| {
                let then = rate_of(law, nodes, builder);
                builder.add(Node::If(nodes[*condition as usize], then, otherwise))
            })
        }
        Law::Weighted(_) | Law::Listed(_) | Law::Compound(_) => builder.num(f64::NAN),
    }
}
