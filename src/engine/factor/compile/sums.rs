//! Takes sums apart. A mean is then the sum of its terms' means, and a sum that is compared with a
//! threshold need not tell apart the partial sums that have already decided the matter.

use std::collections::BTreeMap;

use super::{Compiler, Term};
use crate::expr::{Binary, Id, Node, Unary, decimal, same};
use crate::model::Instance;
use crate::solver::infer::Outcome;

pub struct Sum {
    /// Each node with its coefficient.
    pub leaves: Vec<(Id, f64)>,
    /// How the sum is compared with 0.
    test: Binary,
}

impl Compiler<'_> {
    /// The leaves of a linear combination of nodes, in the order in which they were written.
    fn leaves(&self, roots: &[(Id, f64)], mut opens: impl FnMut(Id) -> bool) -> Vec<(Id, f64)> {
        let (mut waiting, mut leaves) = (BTreeMap::<Id, f64>::new(), Vec::new());
        roots.iter().for_each(|&(id, share)| *waiting.entry(id).or_default() += share);
        while let Some((id, share)) = waiting.pop_last() {
            let scale = |id: Id| self.number(id).filter(|x| x.is_finite());
            let parts = match self.node(id) {
                Node::Unary(Unary::Neg, a) => [Some((a, -share)), None],
                Node::Binary(Binary::Add, a, b) => [Some((a, share)), Some((b, share))],
                Node::Binary(Binary::Sub, a, b) => [Some((a, share)), Some((b, -share))],
                Node::Binary(Binary::Mul, a, b) => {
                    [scale(a).map(|x| (b, share * x)).or(scale(b).map(|x| (a, share * x))), None]
                }
                Node::Binary(Binary::Div, a, b) => [scale(b).filter(|&x| x != 0.0).map(|x| (a, share / x)), None],
                _ => [None, None],
            };
            match parts[0].is_some() && opens(id) {
                true => parts.into_iter().flatten().for_each(|(id, share)| *waiting.entry(id).or_default() += share),
                false => leaves.push((id, share)),
            }
        }
        leaves.reverse();
        leaves
    }

    /// Terms with coefficients, whose sum is a formula.
    pub fn summands(&mut self, formula: Instance) -> Outcome<Vec<(Term, f64)>> {
        if self.bare(formula).is_some() {
            return Ok(vec![(self.term_of(formula)?, 1.0)]);
        }
        let node = self.formula(formula)?;
        self.leaves(&[(node, 1.0)], |_| true).into_iter().map(|(id, share)| Ok((self.term(id)?, share))).collect()
    }

    /// Lets a sum be taken apart again, for an item that may be asked on its own.
    pub fn reopen_sums(&mut self) {
        self.memory.opened.clear();
    }

    /// The sum that a node compares with a threshold, if it is long. A partial sum that was met before is
    /// left whole, so that a condition on each step of a running total shares one chain.
    pub(super) fn threshold(&mut self, id: Id) -> Option<Sum> {
        let Node::Binary(test, a, b) = self.node(id) else { return None };
        if !test.is_comparison() {
            return None;
        }
        let mut opened = std::mem::take(&mut self.memory.opened);
        let leaves =
            self.leaves(&[(a, 1.0), (b, -1.0)], |id| !self.memory.terms.contains_key(&id) && opened.insert(id));
        self.memory.opened = opened;
        let is_finite = leaves.iter().all(|leaf| leaf.1.is_finite() && self.number(leaf.0).is_none_or(f64::is_finite));
        let count = leaves.iter().filter(|leaf| self.number(leaf.0).is_none()).count();
        (count >= 4 && is_finite).then_some(Sum { leaves, test })
    }

    pub(super) fn compare(&mut self, sum: &Sum) -> Outcome<Term> {
        let mut leaves: Vec<(Term, f64)> =
            sum.leaves.iter().map(|&(id, share)| (self.memory.terms[&id].clone(), share)).collect();
        leaves.sort_by_key(|leaf| !leaf.0.scope.is_empty());
        let hull = |(term, share): &(Term, f64)| {
            let values = term.values.iter().map(|x| x * share);
            values.fold((f64::INFINITY, f64::NEG_INFINITY), |(lo, hi), x| (lo.min(x), hi.max(x)))
        };
        // What the leaves after each one can still add.
        let mut rests = vec![(0.0, 0.0); leaves.len()];
        for at in (1..leaves.len()).rev() {
            let (lo, hi) = hull(&leaves[at]);
            rests[at - 1] = (rests[at].0 + lo, rests[at].1 + hi);
        }
        let values = || leaves.iter().flat_map(|(term, share)| term.values.iter().map(move |x| x * share));
        let sizes = leaves.iter().map(hull).map(|(lo, hi)| lo.abs().max(hi.abs()));
        let size: f64 = sizes.filter(|size| size.is_finite()).sum();
        let is_whole = size < 9e15 && values().all(|x| !x.is_finite() || x.fract() == 0.0);
        // Sums of decimals are tidied. Any other may gather rounding at each term.
        let is_decimal = values().all(|x| !x.is_finite() || same(x * 1e6, (x * 1e6).round()));
        let roundings = if is_decimal { 4.0 } else { 4.0 * leaves.len() as f64 };
        let (decides, noise) =
            (values().all(|x| !x.is_infinite()), if is_whole { 0.0 } else { roundings * f64::EPSILON * size });
        let below = if matches!(sum.test, Binary::Eq | Binary::Ne) { f64::INFINITY } else { f64::NEG_INFINITY };
        let mut total = Term::constant(0.0);
        for ((term, share), (lo, hi)) in leaves.into_iter().zip(rests) {
            total = self.combine(&mut [total, term], |x| match decimal::sum(x[0], share * x[1]) {
                partial if decides && partial + lo > 2.0 * noise => f64::INFINITY,
                partial if decides && partial + hi < -2.0 * noise => below,
                partial => partial,
            })?;
        }
        self.combine(&mut [total], |[x, ..]| match sum.test {
            _ if x.is_nan() => x,
            Binary::Eq => f64::from(x.abs() <= noise),
            Binary::Ne => f64::from(x.abs() > noise),
            Binary::Lt => f64::from(x < -noise),
            _ => f64::from(x <= noise),
        })
    }
}
