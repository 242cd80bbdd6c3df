//! Writes a model that has one continuous draw as an expression of that draw's normal score.

use rustc_hash::FxHashMap;

use super::{Forward, Stage};
use crate::expr::{Binary, Builder, Expr, Id, LawFunction, Node, Unary};
use crate::mcse::stepper::Duty;
use crate::model::{Cell, Domain, Instance, Law, Model, TemplateKind};

/// A larger model is sampled sooner than it is enclosed.
const MOST_NODES: usize = 50_000;

impl Forward {
    /// The roots are the log weight, the formulas, and each definition. Inputs have their present values.
    pub fn of_score(&self, model: &Model, formulas: &[Instance]) -> Option<Expr> {
        (self.counts()[0] == 1).then_some(())?;
        let (mut builder, mut nodes) = (Builder::default(), FxHashMap::<Cell, Id>::default());
        let [zero, never] = [0.0, f64::NEG_INFINITY].map(|x| builder.num(x));
        let (mut log_weight, mut conditions, mut defined) = (zero, Vec::new(), Vec::new());
        let inline = |builder: &mut Builder, nodes: &FxHashMap<Cell, Id>, instance: Instance| {
            let (expr, cells) = (&model.template(instance).expr, model.cells(instance));
            let every = Expr { roots: (0..expr.nodes.len() as Id).collect(), ..expr.clone() };
            let ids = builder.inline(&every, |builder, slot| {
                nodes.get(&cells[slot]).copied().unwrap_or_else(|| builder.num(model.value(cells[slot])))
            });
            (expr.roots.iter().map(|&root| ids[root as usize]).collect::<Vec<Id>>(), ids)
        };
        for stage in &self.stages {
            let (instance, cell) = match *stage {
                Stage::Assign(_, own) | Stage::Draw(own) => (own, Some(model.cells(own)[0])),
                Stage::Check(_, own) | Stage::Weigh(own) => (own, None),
                // An observed value is one.
                Stage::Solve(step) => match self.stepper.duties().nth(step as usize)? {
                    Duty::Solve(rows, &[cell]) if model.pinned_by(rows[0]) == Some(cell) => (rows[0], Some(cell)),
                    _ => return None,
                },
                Stage::Flat(_) | Stage::Run(..) => return None,
            };
            let (template, (roots, ids)) = (model.template(instance), inline(&mut builder, &nodes, instance));
            (builder.nodes().len() < MOST_NODES && !template.law.as_ref().is_some_and(Law::is_mixed)).then_some(())?;
            let value = match (stage, &template.kind) {
                (Stage::Draw(_), _) => {
                    let (law, score) = (template.law.as_ref().filter(|law| law.has_density())?, builder.slot(0));
                    law.function(LawFunction::AtScore, &mut builder, score, &ids)?
                }
                (Stage::Assign(..), _) => roots[1],
                (Stage::Solve(_), _) => {
                    let is_cell = |slot: usize| Some(model.cells(instance)[slot]) == cell;
                    let depends = template.expr.depends(is_cell);
                    roots[(0..2).find(|&side| !depends[template.expr.roots[side] as usize])?]
                }
                (Stage::Check(..), kind) => {
                    let is_relation = *kind == TemplateKind::Relation;
                    conditions.push(if is_relation {
                        roots[0]
                    } else {
                        builder.binary(Binary::Eq, roots[0], roots[1])
                    });
                    continue;
                }
                (_, kind) => {
                    let own = match kind {
                        TemplateKind::Potential => builder.unary(Unary::Neg, roots[0]),
                        TemplateKind::Draw { logarithm: true } => roots[1],
                        _ => {
                            let weight = *roots.last()?;
                            let (is_zero, log) =
                                (builder.binary(Binary::Eq, weight, zero), builder.unary(Unary::Log, weight));
                            builder.add(Node::If(is_zero, never, log))
                        }
                    };
                    log_weight = builder.binary(Binary::Add, log_weight, own);
                    continue;
                }
            };
            let cell = cell?;
            match *model.domain(cell) {
                Domain::Real { lo, hi } => {
                    let [low, high] = [lo, hi].map(|end| builder.num(end));
                    conditions.extend(lo.is_finite().then(|| builder.binary(Binary::Le, low, value)));
                    conditions.extend(hi.is_finite().then(|| builder.binary(Binary::Le, value, high)));
                }
                _ if matches!(stage, Stage::Assign(..)) && model.has_inferred_domain(cell) => {}
                ref domain if matches!(builder.nodes()[value as usize], Node::Num(x) if domain.contains(x.get())) => {}
                _ => return None,
            }
            nodes.insert(cell, value);
            defined.push(value);
        }
        let weight = conditions.iter().rev().fold(log_weight, |rest, &holds| builder.add(Node::If(holds, rest, never)));
        let items: Vec<Id> = formulas.iter().map(|&formula| inline(&mut builder, &nodes, formula).0[0]).collect();
        Some(builder.finish(&[&[weight][..], &items, &defined].concat()))
    }
}
