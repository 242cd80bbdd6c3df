//! A matrix times a vector, which is one step along a chain or a tree.

use super::kernel::{Ring, update};
use crate::base::simd::vectorised;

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
    /// The greatest entry of each row.
    tops: Vec<f64>,
}

/// When maximising over this many rows, those with this share of the greatest weight are taken first. Most of the
/// others can then be seen to change nothing.
const FEWEST_PRUNED: usize = 160;
const STRONG: f64 = 0.35;

/// Floats from 0 up are ordered as their bits, which the compiler may compare in any order.
#[inline(always)]
fn greatest(weights: &[f64]) -> f64 {
    f64::from_bits(weights.iter().fold(0, |most, x| most.max(x.to_bits() as i64)) as u64)
}

#[inline(always)]
fn least_of(weights: &[f64]) -> f64 {
    f64::from_bits(weights.iter().fold(i64::MAX, |least, x| least.min(x.to_bits() as i64)) as u64)
}

/// Lists the positions that pass a test, with no branch for each.
#[inline(always)]
fn sift(count: usize, room: &mut Vec<u32>, passes: impl Fn(usize) -> bool) -> &[u32] {
    room.resize(count, 0);
    let mut length = 0;
    for at in 0..count {
        room[length] = at as u32;
        length += usize::from(passes(at));
    }
    &room[..length]
}

impl Panel {
    #[inline(always)]
    fn add<R: Ring>(&self, rows: impl Iterator<Item = usize>, weights: &[f64], sums: &mut [f64; WIDTH]) {
        for row in rows {
            let weight = weights[row];
            update(sums, &self.rows[row].0, |sum, entry| R::plus(sum, entry * weight));
        }
    }
}

/// Multiplies, and packs the matrices that come again and again.
#[derive(Default)]
pub struct Multiplier {
    seen: Vec<((u32, bool), usize, Vec<Panel>)>,
    /// The panels are taken in turn forward and backward, so that the last ones are still in the cache.
    is_backward: bool,
    lists: [Vec<u32>; 2],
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
            let rows: Vec<Row> = (first..=used.next_back().unwrap_or(first)).map(|at| Row(row(at))).collect();
            Panel { first, tops: rows.iter().map(|row| row.0.into_iter().fold(0.0, f64::max)).collect(), rows }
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
        let (is_backward, [strong, weak]) = (self.is_backward, &mut self.lists);
        vectorised(
            #[inline(always)]
            || {
                if panels.is_empty() {
                    return matrix.product::<R>(vector, out);
                }
                let is_pruned = R::MAX && vector.len() >= FEWEST_PRUNED;
                let least = if is_pruned { STRONG * greatest(vector) } else { 0.0 };
                let strong = sift(if is_pruned { vector.len() } else { 0 }, strong, |row| vector[row] >= least);
                for turn in 0..panels.len() {
                    let at = if is_backward { panels.len() - 1 - turn } else { turn };
                    let (panel, mut sums) = (&panels[at], [0.0; WIDTH]);
                    let weights = &vector[panel.first..][..panel.rows.len()];
                    if is_pruned && weights.len() == vector.len() && 2 * strong.len() < weights.len() {
                        panel.add::<R>(strong.iter().map(|&row| row as usize), weights, &mut sums);
                        let so_far = std::hint::black_box(sums);
                        let floor = least_of(&so_far[..WIDTH.min(out.len() - at * WIDTH)]);
                        let tops = &panel.tops[..weights.len()];
                        let may_matter = |row: usize| (weights[row] < least) & (weights[row] * tops[row] > floor);
                        let weak = sift(weights.len(), weak, may_matter);
                        panel.add::<R>(weak.iter().map(|&row| row as usize), weights, &mut sums);
                    } else {
                        panel.add::<R>(0..weights.len(), weights, &mut sums);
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
