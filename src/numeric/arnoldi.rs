//! A matrix exponential times a vector, from a Krylov space of the matrix's resolvent, after van den Eshof and
//! Hochbruck. The size of that space does not grow with stiffness.

use super::anderson::dot;

/// The small exponential is a short step, doubled so many times. With more, rounding in stiff modes would show.
const DOUBLINGS: i32 = 18;
/// The terms of the series that corrects that step.
const TERMS: usize = 10;

/// An orthonormal basis, which grows by the resolvent's image of its last vector.
pub struct Arnoldi {
    length: f64,
    basis: Vec<Vec<f64>>,
    /// The columns of the resolvent in that basis, which is a Hessenberg matrix.
    columns: Vec<Vec<f64>>,
}

impl Arnoldi {
    pub fn new(mut start: Vec<f64>) -> Arnoldi {
        let length = normalise(&mut start);
        Arnoldi { length, basis: vec![start], columns: Vec::new() }
    }

    pub fn last(&self) -> &[f64] {
        &self.basis[self.basis.len() - 1]
    }

    /// Takes the image of the last vector. Gives false if the space already held it, and so is complete.
    pub fn extend(&mut self, mut image: Vec<f64>) -> bool {
        let mut column = vec![0.0; self.basis.len()];
        // A second pass removes what rounding left.
        for _ in 0..2 {
            for (entry, vector) in column.iter_mut().zip(&self.basis) {
                let part = dot(vector, &image);
                image.iter_mut().zip(vector).for_each(|(x, own)| *x -= part * own);
                *entry += part;
            }
        }
        let (held, rest) = (dot(&column, &column).sqrt(), normalise(&mut image));
        column.push(rest);
        self.columns.push(column);
        self.basis.push(image);
        rest > 1e-15 * held
    }

    /// `exp(steps * A)` times the start, where the resolvent is the inverse of `I - A`. It may not be finite.
    pub fn exponential(&self, steps: f64) -> Vec<f64> {
        let (size, step) = (self.columns.len(), steps * 0.5f64.powi(DOUBLINGS));
        // With H for the resolvent, an implicit Euler step less the identity solves (H + step (I - H)) E = step (H - I).
        let row = |at: usize| -> Vec<f64> {
            let own = self.columns.iter().enumerate().map(|(column, entries)| {
                let entry = entries.get(at).copied().unwrap_or(0.0);
                (entry, step * (entry - f64::from(column == at)))
            });
            own.clone().map(|(entry, gap)| entry - gap).chain(own.map(|pair| pair.1)).collect()
        };
        let mut change = corrected(&solved((0..size).map(row).collect()));
        // Leaving the identity out keeps the digits of the slow modes.
        for _ in 0..DOUBLINGS {
            let doubled = |row: &Vec<f64>| combined(row.iter().map(|x| 2.0 * x).collect(), row, &change);
            change = change.iter().map(doubled).collect();
        }
        let factors: Vec<f64> = (0..size).map(|at| self.length * (change[at][0] + f64::from(at == 0))).collect();
        combined(vec![0.0; self.last().len()], &factors, &self.basis)
    }
}

/// The exact step less the identity, from Euler's, E. The exact step is (I + E) times the sum of L(k) (-E)^k, where
/// L(k) is the value at 1 of Laguerre's polynomial.
fn corrected(euler: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let (mut sum, mut power, mut laguerre) = (euler.to_vec(), euler.to_vec(), [1.0, 0.0]);
    for term in 2..=TERMS {
        let k = term as f64;
        laguerre = [laguerre[1], ((2.0 * k - 2.0) * laguerre[1] - (k - 1.0) * laguerre[0]) / k];
        power = power.iter().map(|row| combined(vec![0.0; row.len()], row, euler)).collect();
        let factor = (laguerre[1] - laguerre[0]) * if term % 2 == 0 { 1.0 } else { -1.0 };
        sum.iter_mut().flatten().zip(power.iter().flatten()).for_each(|(sum, x)| *sum += factor * x);
    }
    // The last term of the product, without which stiff modes would not vanish.
    let factor = laguerre[1] * if TERMS.is_multiple_of(2) { 1.0 } else { -1.0 };
    let scaled = |row: &Vec<f64>| row.iter().map(|x| factor * x).collect::<Vec<_>>();
    sum.into_iter().zip(&power).map(|(sum, row)| combined(sum, &scaled(row), euler)).collect()
}

fn normalise(vector: &mut [f64]) -> f64 {
    let length = dot(vector, vector).sqrt();
    vector.iter_mut().for_each(|x| *x /= length);
    length
}

fn combined(mut sum: Vec<f64>, factors: &[f64], vectors: &[Vec<f64>]) -> Vec<f64> {
    for (factor, vector) in factors.iter().zip(vectors) {
        sum.iter_mut().zip(vector).for_each(|(sum, x)| *sum += factor * x);
    }
    sum
}

/// Gauss-Jordan elimination, on the rows of a square matrix with its right-hand sides beside it.
fn solved(mut rows: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let size = rows.len();
    for at in 0..size {
        let best = (at..size).max_by(|&a, &b| rows[a][at].abs().total_cmp(&rows[b][at].abs())).unwrap_or(at);
        rows.swap(at, best);
        let pivot: Vec<f64> = rows[at].iter().map(|x| x / rows[at][at]).collect();
        for row in &mut rows {
            let factor = row[at];
            row.iter_mut().zip(&pivot).for_each(|(x, own)| *x -= factor * own);
        }
        rows[at] = pivot;
    }
    rows.into_iter().map(|row| row[size..].to_vec()).collect()
}
