//! Coordinates in which a density is nearly a standard normal one.

use super::dense::{self, Matrix, add_to, dot};
use super::random::{self, Stream};
use crate::base::error::Result;

/// A log density, which fills in its gradient. It is -inf where there is no density.
pub type Target<'a> = dyn FnMut(&[f64], &mut [f64]) -> Result<f64> + 'a;

/// The point at `u` is `origin + scales * (u · axes)`.
#[derive(Clone)]
pub struct Frame {
    pub origin: Vec<f64>,
    scales: Vec<f64>,
    /// Both are empty if the axes are the plain ones. Axis i ends with its entry i.
    axes: Matrix,
    inverse: Matrix,
    pub log_volume: f64,
}

impl Frame {
    pub fn new(origin: Vec<f64>, scales: Vec<f64>) -> Frame {
        let log_volume = scales.iter().map(|scale| scale.ln()).sum();
        Frame { origin, scales, axes: Vec::new(), inverse: Vec::new(), log_volume }
    }

    /// Divides the scales of a frame that is not whitened.
    pub fn shrink(&mut self, by: &[f64]) {
        *self = Frame::new(self.origin.clone(), self.scales.iter().zip(by).map(|(scale, by)| scale / by).collect());
    }

    pub fn moved_to(self, origin: Vec<f64>) -> Frame {
        Frame { origin, ..self }
    }

    /// About how many additions a gradient takes to pass through it.
    pub fn cost(&self) -> usize {
        self.axes.len().pow(2)
    }

    /// The greatest length of an axis, in the scales.
    pub fn reach(&self) -> f64 {
        self.axes.iter().map(|axis| dot(axis, axis).sqrt()).fold(1.0, f64::max)
    }

    /// Makes a Hessian in these coordinates the identity, given its lower Cholesky factor.
    pub fn whiten(&mut self, factor: &Matrix) {
        if self.axes.is_empty() {
            self.axes = (0..factor.len()).map(|i| dense::axis(i + 1, i, 1.0)).collect();
            self.inverse = dense::diagonal(&vec![1.0; factor.len()]);
        }
        for (i, row) in factor.iter().enumerate() {
            let (earlier, own) = self.axes.split_at_mut(i);
            earlier.iter().zip(row).for_each(|(axis, by)| add_to(&mut own[0], -by, axis));
            own[0] = dense::scaled(&own[0], row[i].recip());
            let mut sum = vec![0.0; factor.len()];
            (i..factor.len()).for_each(|j| add_to(&mut sum, factor[j][i], &self.inverse[j]));
            self.inverse[i] = sum;
            self.log_volume -= row[i].ln();
        }
    }

    pub fn point(&self, u: &[f64], x: &mut [f64]) {
        if self.axes.is_empty() {
            x.copy_from_slice(u);
        } else {
            x.fill(0.0);
            self.axes.iter().zip(u).for_each(|(axis, &by)| add_to(x, by, axis));
        }
        x.iter_mut().zip(&self.scales).zip(&self.origin).for_each(|((x, scale), origin)| *x = origin + scale * *x);
    }

    /// Turns a gradient by the point, which it overwrites, into one by `u`.
    fn pull(&self, by_point: &mut [f64], by_u: &mut [f64]) {
        by_point.iter_mut().zip(&self.scales).for_each(|(slope, scale)| *slope *= scale);
        by_u.copy_from_slice(by_point);
        by_u.iter_mut().zip(&self.axes).for_each(|(slope, axis)| *slope = quick_dot(axis, by_point));
    }

    /// The target in these coordinates, up to the volume.
    pub fn view<'a>(&'a self, target: &'a mut Target) -> impl FnMut(&[f64], &mut [f64]) -> Result<f64> + 'a {
        let (mut x, mut slopes) = (self.origin.clone(), self.origin.clone());
        move |u, gradient| {
            self.point(u, &mut x);
            let value = target(&x, &mut slopes)?;
            self.pull(&mut slopes, gradient);
            Ok(value)
        }
    }

    /// The inverse of [`Frame::point`].
    fn coordinates(&self, x: &[f64]) -> Vec<f64> {
        let gap =
            x.iter().zip(&self.origin).zip(&self.scales).map(|((x, from), by)| (x - from) / by).collect::<Vec<_>>();
        if self.axes.is_empty() { gap } else { dense::times(&self.inverse, &gap) }
    }

    /// The log density of the frame's normal law at a point, and its gradient. The axes must be whitened.
    fn normal(&self, x: &[f64]) -> (f64, Vec<f64>) {
        let (u, mut gradient) = (self.coordinates(x), vec![0.0; x.len()]);
        self.inverse.iter().zip(&u).for_each(|(row, by)| add_to(&mut gradient, -by, row));
        gradient.iter_mut().zip(&self.scales).for_each(|(slope, scale)| *slope /= scale);
        (-dot(&u, &u) / 2.0 - self.log_volume, gradient)
    }
}

/// [`dot`] in an order that SIMD can follow.
#[inline]
fn quick_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((blocks, rest), (others, other_rest)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let mut sums = [0.0; 8];
    blocks.iter().zip(others).for_each(|(a, b)| (0..8).for_each(|lane| sums[lane] += a[lane] * b[lane]));
    sums.iter().sum::<f64>() + dot(rest, other_rest)
}

/// The log of a sum of some functions, from their logs, and its gradient.
fn log_sum(parts: &[(f64, Vec<f64>)]) -> (f64, Vec<f64>) {
    let most = parts.iter().fold(f64::NEG_INFINITY, |most, part| part.0.max(most));
    let present = || parts.iter().filter(|part| part.0 > f64::NEG_INFINITY);
    let sum = most + present().map(|part| (part.0 - most).exp()).sum::<f64>().ln();
    let mut gradient = vec![0.0; parts[0].1.len()];
    present().for_each(|part| add_to(&mut gradient, (part.0 - sum).exp(), &part.1));
    (sum, gradient)
}

/// Lays the modes of a density on top of each other, so that a chain has no valley to cross (Meng and Wang's Warp-U).
///
/// The modes share each point out by their normal laws. So the draws are right however rough those are.
pub struct Overlay {
    /// Each mode's whitened frame, with the log of its rough mass.
    pub modes: Vec<(Frame, f64)>,
}

impl Overlay {
    /// What each mode adds to the density at `u`, as a log with its gradient.
    fn parts(&self, target: &mut Target, u: &[f64]) -> Result<Vec<(f64, Vec<f64>)>> {
        let (mut parts, mut x, mut slopes) = (Vec::new(), u.to_vec(), u.to_vec());
        for (own, (frame, _)) in self.modes.iter().enumerate() {
            frame.point(u, &mut x);
            let (value, mut gradient) = (target(&x, &mut slopes)?, u.to_vec());
            let mut laws: Vec<_> = self.modes.iter().map(|mode| mode.0.normal(&x)).collect();
            laws.iter_mut().zip(&self.modes).for_each(|(law, mode)| law.0 += mode.1);
            let all = log_sum(&laws);
            add_to(&mut slopes, 1.0, &laws[own].1);
            add_to(&mut slopes, -1.0, &all.1);
            frame.pull(&mut slopes, &mut gradient);
            parts.push((value + frame.log_volume + laws[own].0 - all.0, gradient));
        }
        Ok(parts)
    }

    pub fn log_density(&self, target: &mut Target, u: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let (sum, slopes) = log_sum(&self.parts(target, u)?);
        gradient.copy_from_slice(&slopes);
        Ok(sum)
    }

    /// Draws the mode that `u` belongs to.
    pub fn pick(&self, target: &mut Target, u: &[f64], stream: &mut Stream) -> Result<&Frame> {
        let parts = self.parts(target, u)?;
        let sum = log_sum(&parts).0;
        let shares = parts.iter().enumerate().map(|(mode, part)| (mode as f64, (part.0 - sum).exp()));
        Ok(&self.modes[random::pick(shares, 1.0, stream) as usize].0)
    }
}

/// Evenly spread draws around some modes, for importance sampling. Each coordinate of a mode's frame has Student's law
/// with 4 degrees of freedom.
pub struct Proposal {
    /// Each frame, after its share of the draws.
    modes: Vec<(f64, Frame)>,
    /// For the choice of a mode, and for each coordinate: where its lattice starts, and the step.
    lattice: Vec<[f64; 2]>,
}

impl Proposal {
    /// Each frame comes after the log of its rough mass.
    pub fn new(mut modes: Vec<(f64, Frame)>, stream: &mut Stream) -> Proposal {
        let most = modes.iter().fold(f64::NEG_INFINITY, |most, mode| mode.0.max(most));
        modes.iter_mut().for_each(|mode| mode.0 = (mode.0 - most).exp().max(0.05));
        let total: f64 = modes.iter().map(|mode| mode.0).sum();
        modes.iter_mut().for_each(|mode| mode.0 /= total);
        let size = modes[0].1.origin.len() as i32 + 1;
        // The golden ratio's like in more dimensions.
        let ratio = (0..60).fold(2.0, |x: f64, _| (1.0 + x).powf(1.0 / f64::from(size + 1)));
        Proposal { modes, lattice: (1..=size).map(|axis| [random::uniform(stream), ratio.powi(-axis)]).collect() }
    }

    /// A point, and the log of its density.
    pub fn draw(&self, number: usize) -> (Vec<f64>, f64) {
        let shares: Vec<f64> =
            self.lattice.iter().map(|[start, step]| (start + number as f64 * step).fract()).collect();
        let quantile = |share: &f64| {
            let root = (4.0 * share * (1.0 - share)).sqrt();
            (2.0 * ((root.acos() / 3.0).cos() / root - 1.0).max(0.0).sqrt()).copysign(share - 0.5)
        };
        let (u, mut left): (Vec<f64>, f64) = (shares[1..].iter().map(quantile).collect(), shares[0]);
        let mode = self.modes.iter().find(|mode| {
            left -= mode.0;
            left < 0.0
        });
        let mut point = u.clone();
        mode.unwrap_or(&self.modes[0]).1.point(&u, &mut point);
        let density = |(share, frame): &(f64, Frame)| {
            let each = frame.coordinates(&point).into_iter().map(|t| 0.375f64.ln() - 2.5 * (t * t / 4.0).ln_1p());
            (share.ln() + each.sum::<f64>() - frame.log_volume, Vec::new())
        };
        let log_density = log_sum(&self.modes.iter().map(density).collect::<Vec<_>>()).0;
        (point, log_density)
    }
}
