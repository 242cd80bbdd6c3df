//! Linear least squares, one row at a time, by Givens rotations. Unlike the normal equations, they do not square
//! the problem's condition.

use super::dense::{Matrix, dot};

/// The factor R of the rows so far, with the rotated right side as its last column.
#[derive(Clone)]
pub struct Triangle {
    rows: Matrix,
}

/// The cosine and the sine that turn `b` into `a`.
#[inline]
pub fn rotation(a: f64, b: f64) -> (f64, f64) {
    let length = Some((a * a + b * b).sqrt()).filter(|&x| 1e-140 < x && x < 1e140).unwrap_or_else(|| a.hypot(b));
    (a / length, b / length)
}

impl Triangle {
    pub fn new(size: usize) -> Triangle {
        Triangle { rows: vec![vec![0.0; size + 1]; size] }
    }

    /// The row ends with its right side, and is used up.
    pub fn add(&mut self, row: &mut [f64]) {
        for (at, own) in self.rows.iter_mut().enumerate() {
            if row[at] != 0.0 {
                let (cos, sin) = rotation(own[at], row[at]);
                for (a, b) in own[at..].iter_mut().zip(&mut row[at..]) {
                    (*a, *b) = (cos * *a + sin * *b, cos * *b - sin * *a);
                }
            }
        }
    }

    /// The problem in these columns alone.
    pub fn restricted(&self, columns: &[usize]) -> Triangle {
        let mut own = Triangle::new(columns.len());
        for row in &self.rows {
            own.add(&mut columns.iter().chain([&self.rows.len()]).map(|&at| row[at]).collect::<Vec<f64>>());
        }
        own
    }

    pub fn pivot(&self, column: usize) -> f64 {
        self.rows[column][column]
    }

    pub fn length(&self, column: usize) -> f64 {
        self.rows.iter().fold(0.0, |length: f64, row| length.hypot(row[column]))
    }

    /// The sum of the rows, each times its right side.
    pub fn gradient(&self) -> Vec<f64> {
        let size = self.rows.len();
        (0..size).map(|at| self.rows.iter().map(|row| row[at] * row[size]).sum()).collect()
    }

    /// Solves R x = right. An entry with no pivot is 0.
    pub fn divide(&self, mut right: Vec<f64>) -> Vec<f64> {
        for (at, row) in self.rows.iter().enumerate().rev() {
            let rest = right[at] - dot(&row[at + 1..], &right[at + 1..]);
            right[at] = if row[at] == 0.0 { 0.0 } else { rest / row[at] };
        }
        right
    }

    /// The best solution where each entry also costs its square times that of its weight, and half of what it takes
    /// off the sum of squares.
    pub fn damped(&self, weights: impl Iterator<Item = f64>) -> (Vec<f64>, f64) {
        let (mut own, size) = (self.clone(), self.rows.len());
        weights.enumerate().for_each(|(at, weight)| own.add(&mut super::dense::axis(size + 1, at, weight)));
        let solution = own.divide(own.rows.iter().map(|row| row[size]).collect());
        let gains = self.rows.iter().map(|row| (dot(row, &solution), row[size]));
        let gain = gains.map(|(change, right)| change * (right - change / 2.0)).sum();
        (solution, gain)
    }
}
