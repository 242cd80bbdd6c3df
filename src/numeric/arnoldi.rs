//! A matrix exponential times a vector, from a Krylov space of the matrix's resolvent, after van den Eshof and
//! Hochbruck. The size of that space does not grow with stiffness.

use super::anderson::dot;

/// The exponential is the limit of many implicit Euler steps. This is the log of how many are taken.
const DOUBLINGS: i32 = 46;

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
        // With H for the resolvent, a step less the identity solves (H + step (I - H)) E = step (H - I).
        let row = |at: usize| -> Vec<f64> {
            let own = self.columns.iter().enumerate().map(|(column, entries)| {
                let entry = entries.get(at).copied().unwrap_or(0.0);
                (entry, step * (entry - f64::from(column == at)))
            });
            own.clone().map(|(entry, gap)| entry - gap).chain(own.map(|pair| pair.1)).collect()
        };
        let mut change = solved((0..size).map(row).collect());
        // Leaving the identity out keeps the digits of the slow modes.
        for _ in 0..DOUBLINGS {
            let doubled = |row: &Vec<f64>| combined(row.iter().map(|x| 2.0 * x).collect(), row, &change);
            change = change.iter().map(doubled).collect();
        }
        let factors: Vec<f64> = (0..size).map(|at| self.length * (change[at][0] + f64::from(at == 0))).collect();
        combined(vec![0.0; self.last().len()], &factors, &self.basis)
    }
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
