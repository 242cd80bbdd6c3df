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
    /// Both are empty if the axes are the plain ones.
    axes: Matrix,
    inverse: Matrix,
    pub log_volume: f64,
}

impl Frame {
    pub fn new(origin: Vec<f64>, scales: Vec<f64>) -> Frame {
        let log_volume = scales.iter().map(|scale| scale.ln()).sum();
        Frame { origin, scales, axes: Vec::new(), inverse: Vec::new(), log_volume }
    }

    /// Makes a Hessian in these coordinates the identity, given its lower Cholesky factor.
    pub fn whiten(&mut self, factor: &Matrix) {
        if self.axes.is_empty() {
            self.axes = dense::diagonal(&vec![1.0; factor.len()]);
            self.inverse = self.axes.clone();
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
        by_u.iter_mut().zip(&self.axes).for_each(|(slope, axis)| *slope = dot(axis, by_point));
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

    /// The log density of the frame's normal law at a point, and its gradient. The axes must be whitened.
    fn normal(&self, x: &[f64]) -> (f64, Vec<f64>) {
        let gap: Vec<f64> =
            x.iter().zip(&self.origin).zip(&self.scales).map(|((x, from), by)| (x - from) / by).collect();
        let (u, mut gradient) = (dense::times(&self.inverse, &gap), vec![0.0; x.len()]);
        self.inverse.iter().zip(&u).for_each(|(row, by)| add_to(&mut gradient, -by, row));
        gradient.iter_mut().zip(&self.scales).for_each(|(slope, scale)| *slope /= scale);
        (-dot(&u, &u) / 2.0 - self.log_volume, gradient)
    }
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
