//! What one evaluation over a box tells: the rows still in doubt, and the variables and conditions behind them.

use super::system::{OBJECTIVE, Sense, System};
use crate::expr::{Binary, Id, Node, Unary};
use crate::interval::{Affine, Enclosure, Form, Interval};
use crate::judge::tolerance::FEW_FLOATS;

/// What is asked of a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Nothing,
    Defined,
    Value,
}

#[derive(Default)]
pub struct Survey {
    pub affine: Affine,
    /// The objective, and then each row that may hold in part of the box only.
    pub rows: Vec<usize>,
    /// For each of `rows`, its left side less its right.
    pub residuals: Vec<Form>,
    /// The variables on which it depends whether the rows hold.
    pub live: Vec<usize>,
    /// Those, and the ones on which the objective depends.
    pub relevant: Vec<usize>,
    /// The active nodes that have a kink or a jump in the box, each with the range of its case.
    pub switches: Vec<(Id, Interval)>,
    /// Whether a node that matters is beyond the greatest float throughout.
    pub overflows: bool,
    /// Whether a row that fails is to be listed in `rows`, like one that is in doubt.
    pub is_lenient: bool,
    /// For each of `rows`, a slope for each variable. It is empty until asked for.
    slopes: Vec<Interval>,
    /// By node: whether it varies over the box.
    moves: Vec<bool>,
    needs: Vec<(Need, bool)>,
}

/// The operands that a node's value depends on in the box.
fn operands(node: Node, values: &[Enclosure]) -> impl Iterator<Item = Id> {
    let at = |id: Id| values[id as usize];
    let unused = match node {
        Node::If(c, a, b) if a != b && at(c).range.is_point() => Some(if at(c).range.lo == 0.0 { a } else { b }),
        Node::Binary(op @ (Binary::Min | Binary::Max), a, b) if a != b && at(a).defined && at(b).defined => {
            let (low, high) = if at(a).range.hi <= at(b).range.lo { (a, b) } else { (b, a) };
            (at(low).range.hi <= at(high).range.lo).then_some(if op == Binary::Min { high } else { low })
        }
        _ => None,
    };
    let kept = usize::from(matches!(node, Node::If(..)));
    node.operands().enumerate().filter(move |&(place, id)| place < kept || Some(id) != unused).map(|operand| operand.1)
}

/// The cases that a node with a kink or a jump may be in, by the numbers that `branch` gives them.
fn cases(node: Node, value: Enclosure, values: &[Enclosure]) -> Option<Interval> {
    let at = |id: Id| values[id as usize].range;
    let overlap = |a: Interval, b: Interval| (a.lo < b.hi && b.lo < a.hi).then_some(Interval::EITHER);
    match node {
        Node::Unary(Unary::Abs, a) => overlap(at(a), Interval::ZERO),
        Node::Unary(Unary::Floor | Unary::Ceil | Unary::Round, _) => Some(value.range),
        Node::Binary(Binary::Min | Binary::Max, a, b) => overlap(at(a), at(b)),
        Node::Binary(Binary::Mod, a, b) => Some(at(a).turns(at(b))),
        Node::Binary(op, ..) if op.is_comparison() => Some(value.range),
        _ => None,
    }
    .filter(|cases| cases.lo < cases.hi)
}

impl Survey {
    /// False if some row fails throughout the box.
    pub fn run(&mut self, system: &System, ranges: &[Interval]) -> bool {
        let expr = &system.tape.expr;
        self.affine.run(expr, ranges.len(), |slot| system.tape.enclosure(ranges, slot));
        self.moves.clear();
        for (&node, value) in expr.nodes.iter().zip(&self.affine.values) {
            let moves = |id: Id| self.moves[id as usize];
            let is_open = value.value().is_none();
            self.moves
                .push(is_open && (matches!(node, Node::Slot(_)) || operands(node, &self.affine.values).any(moves)));
        }
        self.rows.clear();
        self.residuals.clear();
        self.slopes.clear();
        self.needs.clear();
        self.needs.resize(system.size(), (Need::Nothing, false));
        for (row, &sense) in system.senses.iter().enumerate() {
            let ([left, right], [a, b]) = (system.sides(&self.affine.values, row), system.roots(row));
            let truth = sense.truth(left.range, right.range);
            let form = self.affine.difference(a, b);
            let (gap, is_still) = (form.range(), !self.moves[a as usize] && !self.moves[b as usize]);
            // Sides that do not vary, and that rounding cannot tell apart, are equal.
            let (fails, is_met) = match sense {
                _ if left.range.is_empty() || right.range.is_empty() => return false,
                Sense::Defined => (false, true),
                _ if is_still => (truth.hi == 0.0 || sense.is_strict() && truth.lo == 0.0, true),
                Sense::Equal => (!self.is_lenient && (truth.hi == 0.0 || !gap.contains(0.0)), false),
                Sense::Differs => (truth.hi == 0.0, truth.lo == 1.0 || !gap.contains(0.0)),
                _ => {
                    // Propagation has no tolerance, so a row that needs it is not met: an end of the box might fail.
                    let most = if self.moves[a as usize] { left.range.hi } else { left.range.lo };
                    let least = if self.moves[b as usize] { right.range.lo } else { right.range.hi };
                    let margin = if sense.is_strict() { FEW_FLOATS * left.range.magnitude() } else { 0.0 };
                    let fails = !self.is_lenient && (truth.hi == 0.0 || gap.lo > 0.0);
                    (fails, truth.lo == 1.0 && most <= least || gap.hi < -margin)
                }
            };
            if fails {
                return false;
            }
            if row == OBJECTIVE || !is_met || !left.defined || !right.defined {
                self.rows.push(row);
                self.residuals.push(form);
                for need in [a, b].map(|root| root as usize) {
                    self.needs[need].0 = self.needs[need].0.max(if is_met { Need::Defined } else { Need::Value });
                }
            }
        }
        self.switches.clear();
        self.overflows = false;
        self.live = self.reach(system);
        self.relevant.clone_from(&self.live);
        let objective = system.roots(OBJECTIVE)[0] as usize;
        if self.moves[objective] {
            self.needs[objective].0 = Need::Value;
            self.switches.clear();
            self.relevant = self.reach(system);
        }
        true
    }

    /// Passes the roots' needs down, and lists the variables that they reach.
    fn reach(&mut self, system: &System) -> Vec<usize> {
        use Binary::{Add, Mul, Sub};
        let mut reached = Vec::new();
        let (expr, values) = (&system.tape.expr, &self.affine.values);
        expr.roots.iter().for_each(|&root| self.needs[root as usize].1 = true);
        for (id, &node) in expr.nodes.iter().enumerate().rev() {
            let ((need, active), value) = (self.needs[id], values[id]);
            if need == Need::Nothing || !self.moves[id] || need == Need::Defined && value.defined {
                continue;
            }
            self.overflows |= value.range.mignitude() >= 1e300;
            let (need, open) = match node {
                Node::Slot(slot) => {
                    reached.push(slot as usize);
                    continue;
                }
                Node::Unary(Unary::Neg, _) | Node::Binary(Add | Sub | Mul, ..) => (need, None),
                Node::If(c, ..) => (Need::Value, Some(c).filter(|&c| !values[c as usize].range.is_point())),
                _ => (Need::Value, None),
            };
            if active && let Some(cases) = cases(node, value, values) {
                self.switches.push((id as Id, cases));
            }
            for operand in operands(node, values) {
                let entry = &mut self.needs[operand as usize];
                *entry = (entry.0.max(need), entry.1 || active && open.is_none_or(|c| c == operand));
            }
        }
        reached
    }

    /// The rows that are in doubt, by their places in `rows`.
    pub fn pending(&self) -> std::ops::Range<usize> {
        1..self.rows.len()
    }

    pub fn sense(&self, system: &System, place: usize) -> Sense {
        system.senses[self.rows[place]]
    }

    pub fn sides(&self, system: &System, place: usize) -> [Enclosure; 2] {
        system.sides(&self.affine.values, self.rows[place])
    }

    pub fn equations(&self, system: &System) -> Vec<usize> {
        self.pending().filter(|&place| self.sense(system, place) == Sense::Equal).collect()
    }

    pub fn is_continuous(&self, system: &System, place: usize) -> bool {
        self.sides(system, place).iter().all(|side| side.continuous)
    }

    /// A generous estimate of a row's rounding error, on a box a few floats wide.
    pub fn noise(&self, place: usize) -> f64 {
        let form = self.residuals.get(place).filter(|form| form.radius.is_finite());
        form.map_or(0.0, |form| 4.0 * form.radius.min(2.0 * self.affine.noise(form)))
    }

    /// Whether a row changes over the box by little more than rounding.
    pub fn is_faint(&self, place: usize) -> bool {
        self.residuals[place].radius <= 1e3 * self.affine.noise(&self.residuals[place])
    }

    /// Whether a smaller box would show no more: the equations are linear but for rounding, and rounding
    /// hides the sign of the other rows.
    pub fn is_flat(&self, system: &System, variables: usize) -> bool {
        self.pending().all(|place| {
            let form = &self.residuals[place];
            let slopes = self.affine.terms(form).iter().filter(|term| (term.0 as usize) < variables);
            let is_equation = self.sense(system, place) == Sense::Equal;
            let linear: f64 = if is_equation { slopes.map(|term| term.1.abs()).sum() } else { 0.0 };
            self.is_continuous(system, place) && form.radius - linear <= 6.0 * self.affine.noise(form)
        })
    }

    /// Makes `slopes` ready, and returns what that cost.
    pub fn differentiate(&mut self, system: &System, variables: usize) -> usize {
        if !self.slopes.is_empty() {
            return 0;
        }
        let ranges: Vec<Interval> = self.affine.values.iter().map(|value| value.range).collect();
        let rows = &self.rows[..self.rows.len().min(system.most_differentiated())];
        system.slopes(&ranges, rows, variables, &mut self.slopes);
        self.slopes.resize(self.rows.len() * variables, Interval::ALL);
        system.size() * (8 + rows.len()) / 4 + self.slopes.len() / 4
    }

    /// A row's slope for each variable. They mean nothing unless it is continuous.
    pub fn slopes(&self, place: usize) -> &[Interval] {
        let width = self.slopes.len() / self.rows.len();
        &self.slopes[place * width..][..width]
    }
}
