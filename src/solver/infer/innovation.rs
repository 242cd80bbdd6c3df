//! Finds the innovations (Definition 3.1 of the paper): factors that have no bearing on the rest, because
//! their sum over the variables that they alone mention is the same whatever the others are. They need
//! no inference, and are drawn last, forward.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::narrow::chosen;
use crate::base::budget::{Budget, Stop};
use crate::numeric::random::{self, Stream};
use crate::solver::infer::network::{Network, Scope, Var};
use crate::solver::infer::table::{NOWHERE, View, Weight};

/// How far, relatively, the sums may differ: by the rounding of arithmetic, or of a printed table.
pub const ROUNDING: f64 = 1e-11;
pub const PRINTING: f64 = 1e-6;

/// A table as a law of some of its axes.
struct Conditional {
    axes: u128,
    /// The offset of each of their cells.
    cells: Vec<usize>,
    sum: f64,
}

#[derive(Default)]
pub struct Innovations {
    /// Each factor with its conditional, from the last to be drawn to the first.
    peeled: Vec<(u32, u32)>,
    conditionals: Vec<Conditional>,
    /// A bound on the relative error of treating them as innovations.
    pub error: f64,
}

impl Innovations {
    /// The innovations that bring no `needed` variable, and the network that is left.
    pub fn peel<'a>(
        network: &'a Network,
        needed: &[bool],
        tolerance: f64,
        budget: &Budget,
    ) -> Result<(Innovations, Cow<'a, Network>), Stop> {
        // A variable's degree, and the exclusive or of its factors, which names the last one left.
        let mut ties = vec![(0u32, 0u32); needed.len()];
        for (factor, scope) in (0..).zip(network.scopes.iter()) {
            for &var in scope {
                let tie = &mut ties[var as usize];
                *tie = (tie.0 + 1, tie.1 ^ factor);
            }
        }
        let is_private = |ties: &[(u32, u32)], var: Var| ties[var as usize].0 == 1 && !needed[var as usize];
        let mut waiting: Vec<Var> = network.open().filter(|&var| is_private(&ties, var)).collect();
        let (mut this, mut known, mut constant) = (Innovations::default(), FxHashMap::default(), network.constant);
        while let Some(var) = waiting.pop() {
            if !is_private(&ties, var) {
                continue;
            }
            budget.tick(this.peeled.len())?;
            let factor = ties[var as usize].1;
            let (scope, table) = (network.scope(factor as usize), network.factors[factor as usize].table);
            let axes = (0..scope.len()).filter(|&axis| is_private(&ties, scope[axis])).map(|axis| 1 << axis).sum();
            let found = *known.entry((table, axes)).or_insert_with(|| {
                let (conditional, error) = Conditional::of(network, factor as usize, axes, tolerance)?;
                this.conditionals.push(conditional);
                Some((this.conditionals.len() - 1, error))
            });
            let Some((conditional, error)) = found else { continue };
            let sum = Weight::new(this.conditionals[conditional].sum, network.table(factor as usize).twos());
            (constant, this.error) = (constant.times(sum), this.error + error);
            this.peeled.push((factor, conditional as u32));
            for &var in scope {
                let tie = &mut ties[var as usize];
                *tie = (tie.0 - 1, tie.1 ^ factor);
                waiting.extend(is_private(&ties, var).then_some(var));
            }
        }
        if this.peeled.is_empty() {
            return Ok((this, Cow::Borrowed(network)));
        }
        let mut is_left = vec![true; network.factors.len()];
        this.peeled.iter().for_each(|&(factor, _)| is_left[factor as usize] = false);
        let mut core = Network { constant, ..network.only((0..is_left.len()).filter(|&factor| is_left[factor])) };
        this.each(network).flat_map(|(_, own)| own).for_each(|var| core.sizes[var as usize] = 1);
        Ok((this, Cow::Owned(core)))
    }

    /// Each factor with the variables that it brings, in the order in which they are drawn.
    pub fn each(&self, network: &Network) -> impl ExactSizeIterator<Item = (usize, Scope)> {
        self.peeled.iter().rev().map(|&(factor, conditional)| {
            (factor as usize, chosen(network.scope(factor as usize), self.conditionals[conditional as usize].axes))
        })
    }

    pub fn note(&self) -> Option<String> {
        let error = crate::base::phrase::digits(self.error, 1);
        let note = format!(
            "Rows that sum to 1 but for their last digits were taken to do so; the relative error is under {error}."
        );
        (self.error > 1e-8).then_some(note)
    }

    /// Draws their variables, given those of the network that was left.
    pub fn draw(&self, network: &Network, world: &mut [u32], stream: &mut Stream) {
        for &(factor, conditional) in self.peeled.iter().rev() {
            let ((view, scope), law) = (network.operand(factor as usize), &self.conditionals[conditional as usize]);
            let own = |(axis, &var): (usize, &Var)| if law.axes >> axis & 1 == 1 { 0 } else { world[var as usize] };
            let positions = scope.iter().enumerate().map(own).zip(scope);
            let start = positions.fold(0, |offset, (at, &var)| offset * network.size(var) + at as usize);
            if let View::Function(to, range) = view {
                world[scope[scope.len() - 1] as usize] = to[start / range];
                continue;
            }
            let weights = law.cells.iter().enumerate().map(|(at, offset)| (at as f64, view.value(start + offset)));
            let cell = random::pick(weights, law.sum, stream) as usize;
            match law.axes.is_power_of_two() {
                true => world[scope[law.axes.trailing_zeros() as usize] as usize] = cell as u32,
                false => network.assign(&chosen(scope, law.axes), cell, world),
            }
        }
    }
}

impl Conditional {
    /// With the relative spread of its sums, if that is small enough.
    fn of(network: &Network, factor: usize, axes: u128, tolerance: f64) -> Option<(Conditional, f64)> {
        let (view, scope) = network.operand(factor);
        if let View::Function(to, _) = view {
            let axes = axes & 1 << (scope.len() - 1);
            return (axes != 0 && !to.contains(&NOWHERE))
                .then(|| (Conditional { axes, cells: Vec::new(), sum: 1.0 }, 0.0));
        }
        let cells = network.spread(scope, &chosen(scope, axes));
        let (rows, mut least, mut most, mut total) = (network.spread(scope, &chosen(scope, !axes)), f64::MAX, 0.0, 0.0);
        for start in &rows {
            let sum: f64 = cells.iter().map(|offset| view.value(start + offset)).sum();
            (least, most, total) = (least.min(sum), sum.max(most), total + sum);
            if least == 0.0 || most - least > tolerance * most {
                return None;
            }
        }
        let sum = if least == most { most } else { total / rows.len() as f64 };
        Some((Conditional { axes, cells, sum }, most / least - 1.0))
    }
}
