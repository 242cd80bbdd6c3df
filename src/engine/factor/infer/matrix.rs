//! A matrix times a vector, which is one step along a chain or a tree.

use super::kernel::{Ring, update, vectorised};

/// The columns of a panel. Their sums stay in registers.
const WIDTH: usize = 32;
/// How many matrices are remembered, and the most cells of one that is packed.
const MOST_SEEN: usize = 8;
const MOST_CELLS: usize = 1 << 23;

#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    pub entries: &'a [f64],
    /// Whether the vector has an entry for each row, and not for each column.
    pub by_rows: bool,
    /// Its table's number, if it is a factor.
    pub table: Option<u32>,
}

#[repr(align(64))]
struct Row([f64; WIDTH]);

/// Some columns of a matrix, from the first row that is not all zero there to the last. So a band costs
/// only its width.
struct Panel {
    first: usize,
    rows: Vec<Row>,
}

/// Multiplies, and packs the matrices that come again and again.
#[derive(Default)]
pub struct Multiplier {
    seen: Vec<((u32, bool), usize, Vec<Panel>)>,
    /// The panels are taken in turn forward and backward, so that the last ones are still in the cache.
    is_backward: bool,
}

/// Calls `step` with a vector of ones and a second vector. It is compiled anew for the commonest lengths.
#[inline(always)]
pub fn with_vectors<T>(lengths: [usize; 2], room: &mut Vec<f64>, step: impl FnOnce(&mut [f64], &mut [f64]) -> T) -> T {
    match lengths {
        [2, 2] => step(&mut [1.0; 2], &mut [0.0; 2]),
        [3, 3] => step(&mut [1.0; 3], &mut [0.0; 3]),
        [4, 4] => step(&mut [1.0; 4], &mut [0.0; 4]),
        [first, second] => {
            room.clear();
            room.resize(first + second, 1.0);
            let (first, second) = room.split_at_mut(first);
            vectorised(
                #[inline(always)]
                || step(first, second),
            )
        }
    }
}

impl Matrix<'_> {
    #[inline(always)]
    pub fn product<R: Ring>(self, vector: &[f64], out: &mut [f64]) {
        let (height, width) = (vector.len(), out.len());
        let entries = &self.entries[..height * width];
        out.fill(0.0);
        for row in (0..height).filter(|_| self.by_rows) {
            for column in 0..width {
                out[column] = R::plus(out[column], entries[row * width + column] * vector[row]);
            }
        }
        for column in (0..width).filter(|_| !self.by_rows) {
            for row in 0..height {
                out[column] = R::plus(out[column], entries[column * height + row] * vector[row]);
            }
        }
    }

    fn panels(self, height: usize, width: usize) -> Vec<Panel> {
        let entry = |row: usize, column: usize| match self.by_rows {
            _ if column >= width => 0.0,
            true => self.entries[row * width + column],
            false => self.entries[column * height + row],
        };
        let panel = |start: usize| {
            let row = |row: usize| std::array::from_fn(|lane| entry(row, start + lane));
            let mut used = (0..height).filter(|&at| row(at) != [0.0; WIDTH]);
            let first = used.next().unwrap_or(0);
            Panel { first, rows: (first..=used.next_back().unwrap_or(first)).map(|at| Row(row(at))).collect() }
        };
        (0..width).step_by(WIDTH).map(panel).collect()
    }
}

impl Multiplier {
    #[inline(always)]
    pub fn product<R: Ring>(&mut self, matrix: Matrix, vector: &[f64], out: &mut [f64]) {
        if out.len() <= 4 { matrix.product::<R>(vector, out) } else { self.wide::<R>(matrix, vector, out) }
    }

    fn wide<R: Ring>(&mut self, matrix: Matrix, vector: &[f64], out: &mut [f64]) {
        let mut panels: &[Panel] = &[];
        if let Some(key) =
            matrix.table.map(|table| (table, matrix.by_rows)).filter(|_| matrix.entries.len() <= MOST_CELLS)
        {
            let at = self.seen.iter().position(|seen| seen.0 == key).unwrap_or_else(|| {
                if self.seen.len() == MOST_SEEN {
                    self.seen.remove(0);
                }
                self.seen.push((key, 0, Vec::new()));
                self.seen.len() - 1
            });
            let (_, uses, own) = &mut self.seen[at];
            *uses += 1;
            if *uses == 4 && WIDTH * vector.len() <= MOST_CELLS {
                *own = matrix.panels(vector.len(), out.len());
            }
            panels = own;
        }
        self.is_backward = !self.is_backward;
        let is_backward = self.is_backward;
        vectorised(
            #[inline(always)]
            || {
                if panels.is_empty() {
                    return matrix.product::<R>(vector, out);
                }
                for turn in 0..panels.len() {
                    let at = if is_backward { panels.len() - 1 - turn } else { turn };
                    let (Panel { first, rows }, mut sums) = (&panels[at], [0.0; WIDTH]);
                    let weights = &vector[*first..][..rows.len()];
                    for row in 0..rows.len() {
                        update(&mut sums, &rows[row].0, |sum, entry| R::plus(sum, entry * weights[row]));
                    }
                    match out[at * WIDTH..].first_chunk_mut() {
                        Some(whole) => *whole = sums,
                        None => {
                            let (rest, sums) = (&mut out[at * WIDTH..], std::hint::black_box(sums));
                            rest.copy_from_slice(&sums[..rest.len()]);
                        }
                    }
                }
            },
        )
    }
}
