//! The items of a query whose laws have closed forms: linear ones, and conditions on one linear value.

use rustc_hash::FxHashMap;

use super::posterior::Normal;
use super::shape::{Degree, Shape, degrees};
use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::model::{Instance, Kind, Measure, Model, Output};
use crate::numeric::special::normal_tails;
use crate::numeric::standard::Share;

pub enum Form {
    /// The one root is linear.
    Linear(Expr),
    Condition(Condition),
}

/// A condition that reads the hidden cells only by comparing one linear value with known ones.
pub struct Condition {
    /// The first root less the second, if there is one, is that value.
    pub linear: Expr,
    whole: Expr,
    /// The nodes of those roots in the whole.
    value: Id,
    subtracted: Option<Id>,
    /// What it is compared with, and whether its size is.
    limits: Vec<(Id, bool)>,
}

pub struct Items {
    /// By output: an instance whose cells it reads, and its place among the forms if it has one.
    pub all: Vec<(Instance, Option<usize>)>,
    pub forms: Vec<Form>,
}

impl Items {
    pub fn new<'a>(model: &Model, shape: &Shape, outputs: impl Iterator<Item = &'a Output>) -> Items {
        let following: FxHashMap<_, _> = shape.following.iter().map(|own| (own.cell, own)).collect();
        let (mut forms, mut known) = (Vec::new(), FxHashMap::default());
        let item = |output: &Output| {
            let named = output.cell(model).and_then(|cell| following.get(&cell));
            let (instance, root) = named.map_or((output.formula(), 0), |own| (own.equation, own.root));
            let slots: Vec<Degree> = model.cells(instance).iter().map(|&cell| shape.degrees[cell as usize]).collect();
            let number = known.entry((instance.template, root, slots)).or_insert_with_key(|(.., slots)| {
                let expr = &model.template(instance).expr;
                forms.push(form(expr.part(&[expr.roots[root]]), slots, output.kind())?);
                Some(forms.len() - 1)
            });
            (instance, number.filter(|_| output.parts.len() == 1))
        };
        Items { all: outputs.map(item).collect(), forms }
    }

    pub fn form(&self, item: usize) -> Option<&Form> {
        self.all[item].1.map(|number| &self.forms[number])
    }

    /// Whether a measure of an item has a closed form.
    pub fn has(&self, item: usize, measure: Measure) -> bool {
        match self.form(item) {
            Some(Form::Linear(_)) => {
                matches!(measure, Measure::Prob | Measure::Mean | Measure::Sd | Measure::Quantile(_))
            }
            Some(Form::Condition(_)) => matches!(measure, Measure::Prob | Measure::Mean),
            None => false,
        }
    }
}

fn form(whole: Expr, slots: &[Degree], kind: Kind) -> Option<Form> {
    let all = degrees(&whole, |slot| slots[slot]);
    let degree = |id: Id| all[id as usize];
    if degree(whole.roots[0]) <= Degree::Linear {
        return Some(Form::Linear(whole));
    }
    let (mut compared, mut limits, mut waiting) = (None, Vec::new(), vec![whole.roots[0]]);
    for _ in 0..if kind == Kind::Bool { 1000 } else { 0 } {
        let Some(id) = waiting.pop() else {
            let (value, subtracted) = compared?;
            let linear = whole.part(&[value].into_iter().chain(subtracted).collect::<Vec<Id>>());
            return Some(Form::Condition(Condition { linear, whole, value, subtracted, limits }));
        };
        let own = match whole.node(id) {
            _ if degree(id) == Degree::Known => continue,
            node @ (Node::Unary(Unary::Not, _) | Node::Binary(Binary::And | Binary::Or, ..) | Node::If(..)) => {
                waiting.extend(node.operands());
                continue;
            }
            Node::Binary(op, a, b) if op.is_comparison() => {
                match if degree(a) == Degree::Known { (b, a) } else { (a, b) } {
                    (a, b) if degree(a) == Degree::Linear && degree(b) == Degree::Linear => (a, Some(b)),
                    (a, limit) if degree(limit) == Degree::Known => {
                        let inner = if let Node::Unary(Unary::Abs, inner) = whole.node(a) { inner } else { a };
                        limits.push((limit, inner != a));
                        (degree(inner) == Degree::Linear).then_some((inner, None))?
                    }
                    _ => return None,
                }
            }
            _ => return None,
        };
        (*compared.get_or_insert(own) == own).then_some(())?;
    }
    None
}

impl Condition {
    /// The probability that it holds, where its value has this law. It is NaN if the condition may be undefined.
    pub fn chance(&self, law: Normal, slot: impl Fn(usize) -> f64) -> f64 {
        let mut tape = Vec::new();
        self.whole.run(&mut tape, slot);
        let sides =
            |&(id, is_size): &(Id, bool)| [tape[id as usize], if is_size { -1.0 } else { 1.0 } * tape[id as usize]];
        let mut limits: Vec<f64> = self.limits.iter().flat_map(sides).chain(self.subtracted.map(|_| 0.0)).collect();
        limits.retain(|limit| limit.is_finite());
        limits.sort_by(f64::total_cmp);
        limits.dedup();
        let is_set = |id: &Id| *id == self.value || Some(*id) == self.subtracted;
        let is_operator = |id: &Id| !matches!(self.whole.node(*id), Node::Slot(_));
        let others: Vec<Id> = (0..tape.len() as Id).filter(|id| is_operator(id) && !is_set(id)).collect();
        let mut truth = |x: f64| {
            tape[self.value as usize] = x;
            self.subtracted.iter().for_each(|&id| tape[id as usize] = 0.0);
            self.whole.rerun(&mut tape, &others, |_| f64::NAN);
            self.whole.root(&tape, 0)
        };
        if law.sd == 0.0 {
            let is_met = |limit: &&f64| (law.mean - **limit).abs() <= 1e-13 * law.size;
            return truth(*limits.iter().find(is_met).unwrap_or(&law.mean));
        }
        let ends: Vec<f64> = [f64::NEG_INFINITY].into_iter().chain(limits).chain([f64::INFINITY]).collect();
        let share = |pair: &[f64]| {
            let [lo, hi] = [pair[0], pair[1]].map(|end| (end - law.mean) / law.sd);
            let above = |z: f64| if z.is_finite() { normal_tails(z).above.exp() } else { f64::from(z < 0.0) };
            let inside = pair[0].max(-f64::MAX) / 2.0 + pair[1].min(f64::MAX) / 2.0;
            truth(inside) * if lo > 0.0 { above(lo) - above(hi) } else { above(-hi) - above(-lo) }
        };
        ends.windows(2).map(share).sum::<f64>().clamp(0.0, 1.0)
    }
}

impl Normal {
    pub fn measure(self, measure: Measure) -> f64 {
        match measure {
            Measure::Prob => f64::from(self.sd > 0.0 || self.mean != 0.0),
            Measure::Sd => self.sd,
            Measure::Quantile(share) if self.sd > 0.0 => self.mean + self.sd * Share::Plain(share).score(),
            _ => self.mean,
        }
    }
}
