//! Works weights out again where floats underflow, overflow or lose a small term. A weight that is wrongly 0
//! would rule its case out.

use std::sync::atomic::Ordering;

use rustc_hash::FxHashSet;

use super::{Compiler, Sense};
use crate::expr::extended::{Extended, Loss};
use crate::expr::{Id, Number};
use crate::solver::infer::Outcome;
use crate::solver::infer::network::{Scope, Var};
use crate::solver::infer::table::advance;

/// The most operations that one table may take in extended arithmetic.
const MOST_WORK: f64 = 5e7;

impl Compiler<'_> {
    /// Puts precise values in their places. If a weight does not fit a float, all become logs.
    pub(super) fn mend(
        &self,
        values: &mut [f64],
        precise: impl Iterator<Item = (usize, Extended)> + Clone,
        sense: Sense,
    ) -> Sense {
        // Even the log of a weight can overflow.
        if sense != Sense::Weight && precise.clone().any(|(_, x)| !x.fits() && x.float().is_infinite()) {
            self.may_lack_cases.store(true, Ordering::Relaxed);
        }
        let needs_logs = sense == Sense::Weight && precise.clone().any(|(_, x)| !x.fits());
        if needs_logs {
            values.iter_mut().for_each(|x| *x = x.ln());
        }
        let sense = if needs_logs { Sense::Logarithm } else { sense };
        for (at, x) in precise {
            let x = if needs_logs { x.ln() } else { x.float() };
            // A chance of 1 + 1e-18 is valid but for rounding.
            if sense.is_valid(x) || !sense.is_valid(values[at]) {
                values[at] = x;
            }
        }
        sense
    }
}

impl Sense {
    /// Whether a loss on the way to this value could change the weight by more than rounding.
    #[inline]
    pub fn is_fragile(self, x: f64) -> bool {
        self == Sense::Weight || (self != Sense::Condition && !x.is_finite())
    }
}

impl Compiler<'_> {
    /// Whether some of a formula's values left the range of floats. Its terms must have been made.
    pub fn leaves_range(&self, node: Id) -> bool {
        let (mut waiting, mut seen) = (vec![node], FxHashSet::default());
        while let Some(id) = waiting.pop() {
            match self.memory.terms.contains_key(&id) {
                true if self.memory.loss(id) == Loss::Range => return true,
                false if seen.insert(id) => waiting.extend(self.node(id).operands()),
                _ => {}
            }
        }
        false
    }

    /// A node's value for each assignment of the variables below it, unless they are too many.
    pub fn precisely(&self, node: Id) -> Outcome<Option<(Scope, Vec<Extended>)>> {
        self.job.budget.check()?;
        let expr = self.graph.finish(&[node]);
        let mut scope: Scope = expr.slots().map(|slot| slot as Var).collect();
        scope.sort_unstable();
        let cells = self.network.cells(&scope);
        if cells * expr.nodes.len() as f64 > MOST_WORK {
            return Ok(None);
        }
        self.job.budget.afford(self.bytes + 48.0 * cells)?;
        let (mut values, mut positions, mut tape) = (Vec::new(), vec![0; scope.len()], Vec::new());
        for _ in 0..cells as usize {
            self.job.budget.check()?;
            values.push(expr.eval(&mut tape, |slot| {
                let axis = scope.partition_point(|&var| var < slot as Var);
                Extended::constant(self.values(slot as Var)[positions[axis]])
            }));
            advance(&mut positions, |axis| self.network.size(scope[axis]));
        }
        Ok(Some((scope, values)))
    }
}
