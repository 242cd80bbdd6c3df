//! Small dense vectors and matrices, and their eliminations. A matrix is a list of rows.

use std::ops::{Div, Mul, Sub};

use crate::base::simd::{each, vectorised};

pub type Matrix = Vec<Vec<f64>>;

#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[inline]
pub fn add_to(sum: &mut [f64], by: f64, other: &[f64]) {
    sum.iter_mut().zip(other).for_each(|(sum, x)| *sum += by * x);
}

pub fn plus(vector: &[f64], by: f64, other: &[f64]) -> Vec<f64> {
    vector.iter().zip(other).map(|(x, y)| x + by * y).collect()
}

pub fn scaled(vector: &[f64], by: f64) -> Vec<f64> {
    vector.iter().map(|x| x * by).collect()
}

/// The greatest size of an entry.
pub fn largest(vector: &[f64]) -> f64 {
    vector.iter().fold(0.0, |size, x| x.abs().max(size))
}

pub fn times(matrix: &[Vec<f64>], vector: &[f64]) -> Vec<f64> {
    matrix.iter().map(|row| dot(row, vector)).collect()
}

pub fn axis(size: usize, at: usize, length: f64) -> Vec<f64> {
    (0..size).map(|other| if other == at { length } else { 0.0 }).collect()
}

pub fn diagonal(entries: &[f64]) -> Matrix {
    entries.iter().enumerate().map(|(at, &entry)| axis(entries.len(), at, entry)).collect()
}

/// Combinations of a matrix's rows, each as a weight for every row.
pub struct Inverse {
    /// Each pivot's column, and the combination that is 1 there and 0 at the other pivots.
    pub pivots: Vec<(usize, Vec<f64>)>,
    /// The combinations that cancel.
    pub dependent: Matrix,
}

/// Gauss-Jordan elimination with complete pivoting, on rows of `width` entries. An infinite row is left out.
pub fn invert(mut rows: Matrix, width: usize) -> Inverse {
    let count = rows.len();
    for (at, row) in rows.iter_mut().enumerate() {
        let size = largest(row);
        row.extend(axis(count, at, 1.0));
        if !size.is_finite() {
            row.fill(0.0);
        } else if size > 0.0 {
            row.iter_mut().for_each(|x| *x /= size);
        }
    }
    let (mut pivots, mut waiting): (Vec<(usize, usize)>, Vec<usize>) = (Vec::new(), (0..count).collect());
    loop {
        let entries = waiting.iter().flat_map(|&at| (0..width).map(move |column| (at, column)));
        let size = |&(at, column): &(usize, usize)| rows[at][column].abs();
        let Some((at, column)) = entries.filter(|entry| size(entry) > 0.0).max_by(|a, b| size(a).total_cmp(&size(b)))
        else {
            let pivots = pivots.into_iter().map(|(at, column)| (column, rows[at].split_off(width))).collect();
            return Inverse { pivots, dependent: waiting.into_iter().map(|at| rows[at].split_off(width)).collect() };
        };
        let pivot: Vec<f64> = rows[at].iter().map(|x| x / rows[at][column]).collect();
        for row in &mut rows {
            let weight = row[column];
            for (x, taken) in row.iter_mut().zip(&pivot).filter(|_| weight != 0.0) {
                // What cancels but for rounding is 0, which shows the rows that repeat others.
                *x = Some(*x - weight * taken).filter(|left| left.abs() > 1e-13 * x.abs()).unwrap_or(0.0);
            }
        }
        rows[at] = pivot;
        waiting.retain(|&other| other != at);
        pivots.push((at, column));
    }
}

/// Gaussian elimination on rows that end with their right sides, in any arithmetic. Each pivot is the entry of its
/// column with the greatest `strength`, and there is no solution if that is 0.
pub fn solve<T>(mut rows: Vec<Vec<T>>, strength: impl Fn(T) -> f64) -> Option<Vec<T>>
where
    T: Copy + Sub<Output = T> + Mul<Output = T> + Div<Output = T>,
{
    let size = rows.len();
    for at in 0..size {
        let own = |row: usize| strength(rows[row][at]);
        let pivot = (at..size).max_by(|&a, &b| own(a).total_cmp(&own(b))).filter(|&row| own(row) > 0.0)?;
        rows.swap(at, pivot);
        let (done, rest) = rows.split_at_mut(at + 1);
        for row in rest {
            let factor = row[at] / done[at][at];
            (at + 1..=size).for_each(|column| row[column] = row[column] - factor * done[at][column]);
        }
    }
    let mut solution: Vec<T> = rows.iter().map(|row| row[size]).collect();
    for (at, row) in rows.iter().enumerate().rev() {
        solution[at] = (at + 1..size).fold(row[size], |rest, later| rest - row[later] * solution[later]) / row[at];
    }
    Some(solution)
}

/// The lower Cholesky factor of a symmetric matrix, if every pivot is positive. It reads only the lower triangle.
pub fn cholesky(size: usize, entry: impl Fn(usize, usize) -> f64) -> Option<Matrix> {
    let mut factor = Matrix::new();
    for i in 0..size {
        let mut row = Vec::new();
        for (j, earlier) in factor.iter().enumerate() {
            row.push((entry(i, j) - dot(&row, earlier)) / earlier[j]);
        }
        let pivot = Some(entry(i, i) - dot(&row, &row)).filter(|pivot| *pivot > 0.0 && pivot.is_finite())?;
        row.push(pivot.sqrt());
        factor.push(row);
    }
    Some(factor)
}

/// Adds the outer product of each row of `left` with that of `right`, from entry `skipped` on. Every row has this width,
/// and `sum` lacks the rows that are skipped.
pub fn add_product(sum: &mut [f64], left: &[f64], right: &[f64], width: usize, skipped: usize) {
    /// Rows side by side, a few entries at a time, so that a tile of the sum stays in registers.
    fn packed<const N: usize>(rows: &[f64], width: usize, skipped: usize) -> Vec<[f64; N]> {
        let tile =
            |at: usize| rows.chunks_exact(width).map(move |row| each(|lane| *row.get(at + lane).unwrap_or(&0.0)));
        (skipped..width).step_by(N).flat_map(tile).collect()
    }
    let rank = left.len() / width;
    if rank < 4 {
        for (left, right) in left.chunks_exact(width).zip(right.chunks_exact(width)) {
            let rows = sum.chunks_exact_mut(width).zip(&left[skipped..]).filter(|pair| *pair.1 != 0.0);
            rows.for_each(|(row, &by)| add_to(&mut row[skipped..], by, &right[skipped..]));
        }
        return;
    }
    let (left, right) = (packed::<4>(left, width, skipped), packed::<8>(right, width, skipped));
    vectorised(
        #[inline(always)]
        || {
            for (rows, left) in sum.chunks_mut(4 * width).zip(left.chunks_exact(rank)) {
                for (at, right) in (skipped..width).step_by(8).zip(right.chunks_exact(rank)) {
                    let mut tile = [[0.0; 8]; 4];
                    for (a, b) in left.iter().zip(right) {
                        tile = each(|row| each(|lane| tile[row][lane] + a[row] * b[lane]));
                    }
                    for (row, own) in rows.chunks_exact_mut(width).zip(&tile) {
                        match row[at..].first_chunk_mut::<8>() {
                            Some(whole) => *whole = each(|lane| whole[lane] + own[lane]),
                            None => add_to(&mut row[at..], 1.0, own),
                        }
                    }
                }
            }
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::jitter;

    fn random(seed: u64) -> Matrix {
        (0..4).map(|i| (0..4).map(|j| jitter(100 * seed + 10 * i + j)).collect()).collect()
    }

    #[test]
    fn eliminations_recover_a_known_solution() {
        for matrix in (0..20).map(random) {
            let known = [1.0, -2.0, 3.0, 0.5];
            let right = times(&matrix, &known);
            let rows = matrix.iter().zip(&right).map(|(row, &right)| [&row[..], &[right]].concat()).collect();
            assert!(largest(&plus(&solve(rows, f64::abs).unwrap(), -1.0, &known)) < 1e-9);
            let pivots = invert(matrix, 4).pivots;
            assert_eq!(pivots.len(), 4);
            assert!(pivots.iter().all(|(column, weights)| (dot(weights, &right) - known[*column]).abs() < 1e-9));
        }
    }

    #[test]
    fn a_repeated_row_gets_no_pivot() {
        let mut matrix = random(1);
        matrix[3] = plus(&matrix[0], 0.1, &matrix[1]);
        let [weights] = &invert(matrix, 4).dependent[..] else { panic!("one combination cancels") };
        assert!(largest(&plus(weights, weights[3], &[1.0, 0.1, 0.0, -1.0])) < 1e-12);
        assert!(solve(vec![vec![1.0, 2.0, 1.0], vec![2.0, 4.0, 1.0]], f64::abs).is_none());
    }

    #[test]
    fn only_a_definite_matrix_has_a_cholesky_factor() {
        let rows = random(2);
        let entry = |i: usize, j: usize| dot(&rows[i], &rows[j]);
        let factor = cholesky(4, entry).unwrap();
        assert!((0..16).all(|at| (dot(&factor[at / 4], &factor[at % 4]) - entry(at / 4, at % 4)).abs() < 1e-12));
        assert!(cholesky(2, |i, j| if i == j { 1.0 } else { 1.001 }).is_none());
    }
}
