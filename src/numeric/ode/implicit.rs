//! One step of the Radau IIA method of order 5, in one lane. Its Jacobian is by differences, is kept
//! sparse, and lasts for as long as Newton's method converges quickly.

use std::array::from_fn;

use super::{Field, Integrator};
use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::{Factors, Matrix};

const ROOT: f64 = 2.449_489_742_783_178;
const NODES: [f64; 3] = [(4.0 - ROOT) / 10.0, (4.0 + ROOT) / 10.0, 1.0];

const WEIGHTS: [[f64; 3]; 3] = [
    [(88.0 - 7.0 * ROOT) / 360.0, (296.0 - 169.0 * ROOT) / 1800.0, (-2.0 + 3.0 * ROOT) / 225.0],
    [(296.0 + 169.0 * ROOT) / 1800.0, (88.0 + 7.0 * ROOT) / 360.0, (-2.0 - 3.0 * ROOT) / 225.0],
    [(16.0 - ROOT) / 36.0, (16.0 + ROOT) / 36.0, 1.0 / 9.0],
];

const ERROR: [f64; 3] = [(-13.0 - 7.0 * ROOT) / 3.0, (-13.0 + 7.0 * ROOT) / 3.0, -1.0 / 3.0];
/// The real eigenvalue of the weights.
const GAMMA: f64 = 1.0 / 3.637_834_252_744_496;

/// From the stages' rises to the coefficients of the cubic through them.
const CUBIC: [[f64; 3]; 3] = [
    [13.0 / 3.0 + 7.0 * ROOT / 3.0, 13.0 / 3.0 - 7.0 * ROOT / 3.0, 1.0 / 3.0],
    [-23.0 / 3.0 - 22.0 * ROOT / 3.0, -23.0 / 3.0 + 22.0 * ROOT / 3.0, -8.0 / 3.0],
    [10.0 / 3.0 + 5.0 * ROOT, 10.0 / 3.0 - 5.0 * ROOT, 10.0 / 3.0],
];

fn dot(a: &[f64; 3], b: &[f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[derive(Default)]
pub(super) struct Radau {
    /// Its rows, each with its diagonal. There are none when it is due to be made again.
    jacobian: Vec<Vec<(usize, f64)>>,
    /// Whether it was made at the present state.
    is_fresh: bool,
    order: Box<[u32]>,
    /// The step for which the two matrices are factored.
    factored: f64,
    whole: Factors,
    real: Factors,
    /// By component: how far each stage is from the start.
    rises: Vec<[f64; 3]>,
}

impl Radau {
    /// There is none before the first step.
    pub(super) fn path(&self, component: usize, end: f64) -> Option<[f64; 5]> {
        let rises = self.rises.get(component)?;
        Some([end - rises[2], dot(&CUBIC[0], rises), dot(&CUBIC[1], rises), dot(&CUBIC[2], rises), 0.0])
    }

    /// Does for one lane what `try_explicit` does.
    pub(super) fn attempt<const N: usize>(
        &mut self,
        on: &mut Integrator<N>,
        field: &mut impl Field<N>,
        lane: usize,
        end: f64,
        budget: &Budget,
    ) -> Result<(f64, f64), Stop> {
        let (size, start, length) = (on.state.len(), on.time[lane], on.tried[lane]);
        let column = |values: &[[f64; N]]| values.iter().map(|value| value[lane]).collect::<Vec<f64>>();
        let (state, slope, absolute) = (column(&on.state), column(&on.slope), column(&on.absolute));
        let (mut point, mut out) = (on.state.clone(), on.scratch.clone());
        let mut slopes_at = |time: f64, offset: &dyn Fn(usize) -> f64| {
            (0..size).for_each(|at| point[at][lane] = state[at] + offset(at));
            field(&from_fn(|other| if other == lane { time } else { on.time[other] }), &point, &mut out);
            column(&out)
        };
        let scale = |at: usize, rise: f64| absolute[at] + on.relative * state[at].abs().max((state[at] + rise).abs());
        let (mut solution, mut right) = (Vec::new(), vec![0.0; 3 * size]);
        let turns = 'fresh: loop {
            if self.jacobian.is_empty() {
                (self.jacobian, self.is_fresh, self.factored) = (vec![Vec::new(); size], true, 0.0);
                for moved in 0..size {
                    budget.check()?;
                    let nudge = (1.5e-8 * state[moved].abs().max((length * slope[moved]).abs())).max(absolute[moved]);
                    let nudge = nudge.copysign(slope[moved]);
                    let nudged = slopes_at(start, &|at| if at == moved { nudge } else { 0.0 });
                    for (at, row) in self.jacobian.iter_mut().enumerate() {
                        let entry = Some((nudged[at] - slope[at]) / nudge).filter(|x| x.is_finite()).unwrap_or(0.0);
                        row.extend((entry != 0.0 || at == moved).then_some((moved, entry)));
                    }
                }
                budget.afford(400.0 * self.jacobian.iter().map(Vec::len).sum::<usize>() as f64)?;
            }
            self.factor(length, budget)?;
            self.rises = vec![[0.0; 3]; size];
            let mut last = f64::INFINITY;
            for turn in 0..8 {
                let slopes =
                    [0, 1, 2].map(|stage| slopes_at(start + NODES[stage] * length, &|at| self.rises[at][stage]));
                for (at, right) in right.iter_mut().enumerate() {
                    let own = from_fn(|stage| slopes[stage][at / 3]);
                    *right = length * dot(&WEIGHTS[at % 3], &own) - self.rises[at / 3][at % 3];
                }
                self.whole.solve(&right, &mut solution);
                self.rises.as_flattened_mut().iter_mut().zip(&solution).for_each(|(rise, by)| *rise += by);
                let change = worst((0..3 * size).map(|at| solution[at].abs() / scale(at / 3, self.rises[at / 3][2])));
                // Corrections that have stopped shrinking well inside the tolerance are rounding.
                let left = if change < last { change * change / (last - change) } else { change / 10.0 };
                if self.whole.is_regular() && (change < 1e-4 || (turn > 0 && left < 0.01)) {
                    break 'fresh turn;
                } else if change >= last {
                    break;
                }
                last = change;
            }
            if self.is_fresh {
                return Ok((100.0, 0.0));
            }
            self.jacobian.clear();
        };
        let mut estimate = |slope: &[f64]| {
            (0..size).for_each(|at| right[at] = GAMMA * (length * slope[at] + dot(&ERROR, &self.rises[at])));
            self.real.solve(&right[..size], &mut solution);
            (worst((0..size).map(|at| solution[at].abs() / scale(at, self.rises[at][2]))), solution.clone())
        };
        let (mut excess, mut error) = estimate(&slope);
        if excess > 1.0 {
            // A second pass damps the estimate for the stiffest components.
            (excess, error) = estimate(&slopes_at(start, &|at| error[at]));
        }
        let last = slopes_at(end, &|at| self.rises[at][2]);
        excess = worst(last.iter().map(|slope| 0.0 * slope).chain([excess]));
        for at in 0..size {
            on.trial[at][lane] = state[at] + self.rises[at][2];
            (on.error[at][lane], on.stages[at][6][lane]) = (error[at].abs(), last[at]);
        }
        let largest = worst(self.jacobian.iter().map(|row| row.iter().map(|entry| entry.1.abs()).sum()));
        if excess <= 1.0 {
            self.is_fresh = false;
            if turns > 2 {
                self.jacobian.clear();
            }
        }
        // An error near the tolerance keeps the step as it is, and so keeps the factors.
        let steady = if (0.15..=1.0).contains(&excess) { 0.9f64.powf(16.0 / 3.0) } else { excess };
        Ok((steady, 2.0 * on.stride[lane] * largest))
    }

    fn factor(&mut self, length: f64, budget: &Budget) -> Result<(), Stop> {
        if (length - self.factored).abs() < 1e-6 * length {
            return Ok(());
        }
        let (mut real, mut whole) = (Matrix::default(), Matrix::default());
        real.clear(self.jacobian.len());
        whole.clear(3 * self.jacobian.len());
        for (at, row) in self.jacobian.iter().enumerate() {
            row.iter().for_each(|&(other, by)| real.push(other as u32, f64::from(at == other) - GAMMA * length * by));
            real.end_row();
            for (stage, weights) in WEIGHTS.iter().enumerate() {
                for (&(other, by), from) in row.iter().flat_map(|entry| (0..3).map(move |from| (entry, from))) {
                    let unit = f64::from(at == other && stage == from);
                    whole.push((3 * other + from) as u32, unit - length * weights[from] * by);
                }
                whole.end_row();
            }
        }
        if std::mem::replace(&mut self.factored, length) == 0.0 {
            self.order = real.ordering();
        }
        let order: Vec<u32> = self.order.iter().flat_map(|&at| 3 * at..3 * at + 3).collect();
        self.real.factor(&real, &self.order, budget)?;
        self.whole.factor(&whole, &order, budget)
    }
}

/// The greatest of some sizes, which is infinite if one is NaN.
fn worst(sizes: impl Iterator<Item = f64>) -> f64 {
    sizes.fold(0.0, |worst, size| if size.is_nan() { f64::INFINITY } else { size.max(worst) })
}
