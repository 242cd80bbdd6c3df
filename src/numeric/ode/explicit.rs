//! One step of Dormand and Prince's pair of orders 5 and 4, in every lane.

use super::{Field, Integrator};
use crate::base::simd::each;

const NODES: [f64; 4] = [0.2, 0.3, 0.8, 8.0 / 9.0];

const WEIGHTS: [[f64; 6]; 6] = [
    [0.2, 0.0, 0.0, 0.0, 0.0, 0.0],
    [3.0 / 40.0, 9.0 / 40.0, 0.0, 0.0, 0.0, 0.0],
    [44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0, 0.0, 0.0, 0.0],
    [19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0, 0.0, 0.0],
    [9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0, 0.0],
    [35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];

const ERROR: [f64; 7] =
    [71.0 / 57600.0, 0.0, -71.0 / 16695.0, 71.0 / 1920.0, -17253.0 / 339200.0, 22.0 / 525.0, -1.0 / 40.0];

/// The quartic term of the path through a step.
const BULGE: [f64; 7] = [
    -12715105075.0 / 11282082432.0,
    0.0,
    87487479700.0 / 32700410799.0,
    -10690763975.0 / 1880347072.0,
    701980252875.0 / 199316789632.0,
    -1453857185.0 / 822651844.0,
    69997945.0 / 29380423.0,
];

#[inline(always)]
fn blend<const N: usize>(weights: &[f64], stages: &[[f64; N]; 7]) -> [f64; N] {
    let mut sum = [0.0; N];
    for (weight, stage) in weights.iter().zip(stages) {
        for lane in 0..N {
            sum[lane] += weight * stage[lane];
        }
    }
    sum
}

impl<const N: usize> Integrator<N> {
    /// Gives the error as a multiple of the tolerance, and the step times the largest eigenvalue.
    #[inline(always)]
    pub(super) fn try_explicit(&mut self, field: &mut impl Field<N>, ends: &[f64; N]) -> ([f64; N], [f64; N]) {
        let length = self.tried;
        self.stages.iter_mut().zip(&self.slope).for_each(|(stages, slope)| stages[0] = *slope);
        for (stage, weights) in WEIGHTS.iter().enumerate() {
            // `error` keeps the last point but one, which shows how stiff the problem is.
            std::mem::swap(&mut self.trial, &mut self.error);
            for ((trial, state), stages) in self.trial.iter_mut().zip(&self.state).zip(&self.stages) {
                let slope = blend(&weights[..=stage], stages);
                *trial = each(|lane| state[lane] + length[lane] * slope[lane]);
            }
            let time = NODES.get(stage).map_or(*ends, |node| each(|lane| self.time[lane] + node * length[lane]));
            field(&time, &self.trial, &mut self.scratch);
            self.stages.iter_mut().zip(&self.scratch).for_each(|(stages, slope)| stages[stage + 1] = *slope);
        }
        let (mut excess, mut rise, mut run) = ([0.0; N], [0.0; N], [0.0; N]);
        for (at, stages) in self.stages.iter().enumerate() {
            let (slope, error) = (blend(&ERROR, stages), &mut self.error[at]);
            let (state, trial, absolute) = (&self.state[at], &self.trial[at], &self.absolute[at]);
            for lane in 0..N {
                let scale = 1.0 / (absolute[lane] + self.relative * state[lane].abs().max(trial[lane].abs()));
                rise[lane] += ((stages[6][lane] - stages[5][lane]) * scale).powi(2);
                run[lane] += ((trial[lane] - error[lane]) * scale).powi(2);
                error[lane] = (length[lane] * slope[lane]).abs();
                let own = error[lane] * scale + 0.0 * trial[lane];
                excess[lane] = if own.is_nan() { f64::INFINITY } else { own.max(excess[lane]) };
            }
        }
        (excess, each(|lane| length[lane] * (rise[lane] / run[lane]).sqrt()))
    }
}

/// Shampine's interpolant of order 4, for a step that came to `end`.
pub(super) fn path(stages: [f64; 7], length: f64, end: f64) -> [f64; 5] {
    let sum = |weights: &[f64]| length * weights.iter().zip(stages).map(|(weight, slope)| weight * slope).sum::<f64>();
    let (rise, bulge, first, last) = (sum(&WEIGHTS[5]), sum(&BULGE), length * stages[0], length * stages[6]);
    [end - rise, first, 3.0 * rise - 2.0 * first - last + bulge, first + last - 2.0 * rise - 2.0 * bulge, bulge]
}
