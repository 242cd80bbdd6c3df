//! Anderson's acceleration of a fixed-point iteration. On a linear one it is a Krylov method, close to GMRES.

use std::collections::VecDeque;

/// How many rounds are remembered.
const DEPTH: usize = 10;

/// From one round to the next: the change in the residual, and in the image. Both are divided by the length of
/// the first. They only steer, so single precision is enough.
struct Change {
    residual: Vec<f32>,
    image: Vec<f32>,
    /// Its residual's products with those of the earlier changes, and with itself.
    products: VecDeque<f64>,
}

#[derive(Default)]
pub struct Anderson {
    changes: VecDeque<Change>,
    /// Of the last round.
    residual: Vec<f32>,
    correction: Vec<f32>,
}

impl Anderson {
    /// The memory that it takes for each unknown.
    pub const BYTES: f64 = 8.0 * (DEPTH + 2) as f64;

    /// The residual is the image of the last point less that point. The next point must be the image plus this
    /// correction, which is at most `limit` in each entry.
    pub fn correction(&mut self, residual: Vec<f32>, limit: f32) -> &[f32] {
        if !self.residual.is_empty() {
            self.remember(&residual);
        }
        self.correction.clear();
        self.correction.resize(residual.len(), 0.0);
        for (change, factor) in self.changes.iter().zip(self.fit(&residual)) {
            self.correction.iter_mut().zip(&change.image).for_each(|(sum, x)| *sum -= factor as f32 * x);
        }
        self.correction.iter_mut().for_each(|x| *x = if x.is_nan() { 0.0 } else { x.clamp(-limit, limit) });
        self.residual = residual;
        &self.correction
    }

    fn remember(&mut self, now: &[f32]) {
        let mut residual: Vec<f32> = now.iter().zip(&self.residual).map(|(now, last)| now - last).collect();
        let scale = dot(&residual, &residual).sqrt().recip() as f32;
        if !scale.is_normal() {
            return self.changes.clear();
        }
        residual.iter_mut().for_each(|x| *x *= scale);
        let image = now.iter().zip(&self.correction).map(|(now, correction)| (now + correction) * scale).collect();
        if self.changes.len() == DEPTH {
            self.changes.pop_front();
            self.changes.iter_mut().for_each(|change| _ = change.products.pop_front());
        }
        let others = self.changes.iter().map(|change| &change.residual).chain([&residual]);
        let products = others.map(|other| dot(other, &residual)).collect();
        self.changes.push_back(Change { residual, image, products });
    }

    /// The factors of the changes that best cancel a residual, by Cholesky's method with a small ridge.
    fn fit(&self, residual: &[f32]) -> Vec<f64> {
        let (mut lower, mut factors) = (Vec::<Vec<f64>>::new(), Vec::new());
        let inner = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        for (at, change) in self.changes.iter().enumerate() {
            let mut row = Vec::new();
            for (column, earlier) in lower.iter().enumerate() {
                row.push((change.products[column] - inner(&row, earlier)) / earlier[column]);
            }
            let pivot = ((change.products[at] - inner(&row, &row)).max(0.0) + 1e-11).sqrt();
            factors.push((dot(&change.residual, residual) - inner(&row, &factors)) / pivot);
            row.push(pivot);
            lower.push(row);
        }
        for (at, row) in lower.iter().enumerate().rev() {
            factors[at] /= row[at];
            (0..at).for_each(|column| factors[column] -= row[column] * factors[at]);
        }
        factors
    }
}

/// It keeps several sums, which the processor adds at once.
pub fn dot<T: Copy + Into<f64>>(a: &[T], b: &[T]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += a[lane].into() * b[lane].into();
        }
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(&a, &b)| a.into() * b.into())).sum()
}
