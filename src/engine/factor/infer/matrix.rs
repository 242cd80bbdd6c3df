//! A matrix times a vector, which is one step along a chain or a tree.

use pulp::Arch;

use super::kernel::Ring;

/// Fills `out` with the product. If `by_rows`, the vector has an entry for each row of the matrix, and
/// otherwise one for each column.
#[inline]
pub fn product<R: Ring>(matrix: &[f64], by_rows: bool, vector: &[f64], out: &mut [f64], arch: Arch) {
    match (vector.len(), out.len()) {
        (2, 2) => square::<R, 2>(matrix, by_rows, vector, out),
        (3, 3) => square::<R, 3>(matrix, by_rows, vector, out),
        (4, 4) => square::<R, 4>(matrix, by_rows, vector, out),
        _ if by_rows => arch.dispatch(
            #[inline(always)]
            || add_rows::<R>(matrix, vector, out),
        ),
        _ => arch.dispatch(
            #[inline(always)]
            || dot_rows::<R>(matrix, vector, out),
        ),
    }
}

#[inline(always)]
fn square<R: Ring, const N: usize>(matrix: &[f64], by_rows: bool, vector: &[f64], out: &mut [f64]) {
    let (matrix, vector) = (&matrix[..N * N], &vector[..N]);
    for (own, out) in out[..N].iter_mut().enumerate() {
        let entry = |other: usize| if by_rows { matrix[other * N + own] } else { matrix[own * N + other] };
        *out = (1..N).fold(entry(0) * vector[0], |sum, other| R::plus(sum, entry(other) * vector[other]));
    }
}

#[inline(always)]
fn add_rows<R: Ring>(matrix: &[f64], vector: &[f64], out: &mut [f64]) {
    let length = out.len();
    out.fill(0.0);
    let (fours, rest) = vector.as_chunks::<4>();
    for (rows, weights) in matrix.chunks_exact(4 * length).zip(fours).filter(|(_, weights)| **weights != [0.0; 4]) {
        let [a, b, c, d] = std::array::from_fn(|row| &rows[row * length..][..length]);
        for at in 0..length {
            let [first, second] =
                [R::plus(a[at] * weights[0], b[at] * weights[1]), R::plus(c[at] * weights[2], d[at] * weights[3])];
            out[at] = R::plus(out[at], R::plus(first, second));
        }
    }
    for (row, weight) in matrix[4 * fours.len() * length..].chunks_exact(length).zip(rest) {
        out.iter_mut().zip(row).for_each(|(sum, entry)| *sum = R::plus(*sum, entry * weight));
    }
}

#[inline(always)]
fn dot_rows<R: Ring>(matrix: &[f64], vector: &[f64], out: &mut [f64]) {
    let (chunks, rest) = vector.as_chunks::<16>();
    for (row, out) in matrix.chunks_exact(vector.len()).zip(out) {
        let (mut lanes, (own, own_rest)) = ([0.0; 16], row.as_chunks::<16>());
        for (entries, weights) in own.iter().zip(chunks) {
            for lane in 0..16 {
                lanes[lane] = R::plus(lanes[lane], entries[lane] * weights[lane]);
            }
        }
        let four: [f64; 4] = std::array::from_fn(|lane| {
            R::plus(R::plus(lanes[lane], lanes[lane + 4]), R::plus(lanes[lane + 8], lanes[lane + 12]))
        });
        let sum = R::plus(R::plus(four[0], four[2]), R::plus(four[1], four[3]));
        *out = own_rest.iter().zip(rest).fold(sum, |sum, (entry, weight)| R::plus(sum, entry * weight));
    }
}
