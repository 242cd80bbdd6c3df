//! A linear-Gaussian model as numbers: each row says that a sum of columns is normal about a value, or equal to it.

use smallvec::{SmallVec, smallvec};

use crate::base::budget::{Budget, Stop};
use crate::expr::same;
use crate::numeric::sparse::Matrix;

/// A sum with more terms gets a column of its own, so that no row grows with the length of a chain.
pub const SHORT: usize = 4;
/// A row with more terms may be cut into running totals.
const LONG: usize = 16;

/// A constant, and multiples of columns.
#[derive(Clone, Default)]
pub struct Affine {
    pub terms: SmallVec<[(u32, f64); 2]>,
    pub constant: f64,
    /// The size of what went into the constant, which bounds its rounding.
    pub size: f64,
}

impl Affine {
    pub fn column(column: u32) -> Affine {
        Affine { terms: smallvec![(column, 1.0)], ..Affine::default() }
    }

    pub fn add(&mut self, by: f64, other: &Affine) {
        self.terms.extend(other.terms.iter().map(|&(column, x)| (column, by * x)));
        self.constant += by * other.constant;
        self.size += by.abs() * other.size;
    }

    /// Puts each column once, in order. One that cancels stays as a 0, so that the pattern does not depend on values.
    pub fn merge(&mut self) {
        self.terms.sort_by_key(|term| term.0);
        self.terms.dedup_by(|next, kept| {
            (next.0 == kept.0).then(|| kept.1 = if same(kept.1, -next.1) { 0.0 } else { kept.1 + next.1 }).is_some()
        });
    }
}

/// What follows the terms of a row.
#[derive(Clone, Copy)]
pub struct End {
    pub value: f64,
    pub size: f64,
    /// It is 0 in an equation.
    pub spread: f64,
}

#[derive(Default)]
pub struct Rows {
    pub matrix: Matrix,
    pub ends: Vec<End>,
    /// Rows that wait to be cut.
    long: Vec<(Affine, f64)>,
}

impl Rows {
    pub fn new_column(&mut self) -> Affine {
        self.matrix.columns += 1;
        Affine::column(self.matrix.columns as u32 - 1)
    }

    /// Says that a merged sum is normal about 0.
    pub fn add(&mut self, sum: Affine, spread: f64) {
        if sum.terms.len() > LONG { self.long.push((sum, spread)) } else { self.push(&sum, spread) }
    }

    fn push(&mut self, sum: &Affine, spread: f64) {
        sum.terms.iter().for_each(|&(column, x)| self.matrix.push(column, x));
        self.matrix.end_row();
        self.ends.push(End { value: -sum.constant, size: sum.size, spread });
    }

    /// A column that equals a merged sum.
    pub fn name(&mut self, mut sum: Affine) -> Affine {
        let column = self.new_column();
        sum.add(-1.0, &column);
        self.add(sum, 0.0);
        column
    }

    /// A long row ties all its columns together. That costs nothing where as many other rows do so too, as in a
    /// regression. Otherwise, as for the total of a chain, running totals keep the factor sparse.
    pub fn finish(&mut self) {
        let (long, mut counts) = (std::mem::take(&mut self.long), vec![0usize; self.matrix.columns]);
        long.iter().flat_map(|row| &row.0.terms).for_each(|term| counts[term.0 as usize] += 1);
        for (mut sum, spread) in long {
            let shared: usize = sum.terms.iter().map(|term| counts[term.0 as usize]).sum();
            if SHORT * shared < sum.terms.len().pow(2) {
                let mut total = Affine::default();
                for terms in sum.terms.chunks(SHORT) {
                    if !total.terms.is_empty() {
                        total = self.name(total);
                    }
                    total.terms.insert_from_slice(0, terms);
                }
                sum.terms = total.terms;
            }
            self.push(&sum, spread);
        }
    }

    /// Each column's place in an order of elimination that makes little fill, and ends with `last`.
    pub fn places(&self, last: &[u32], budget: &Budget) -> Result<Vec<u32>, Stop> {
        let (matrix, size) = (&self.matrix, self.matrix.columns);
        let mut readers = vec![SmallVec::<[u32; 4]>::new(); size];
        let pattern = |row: usize| matrix.row(row).iter().map(|term| term.0);
        for row in (0..matrix.rows()).filter(|&row| row == 0 || !pattern(row).eq(pattern(row - 1))) {
            pattern(row).for_each(|column| readers[column as usize].push(row as u32));
        }
        let (mut neighbours, mut seen) = (Matrix::default(), vec![usize::MAX; size]);
        neighbours.clear(size);
        for (column, rows) in readers.into_iter().enumerate() {
            budget.tick(column)?;
            budget.afford(60.0 * neighbours.entries() as f64)?;
            for other in rows.into_iter().flat_map(|row| pattern(row as usize)) {
                if std::mem::replace(&mut seen[other as usize], column) != column {
                    neighbours.push(other, 1.0);
                }
            }
            neighbours.end_row();
        }
        let (order, mut places) = (neighbours.ordering(), vec![0; size]);
        let order = order.iter().filter(|column| !last.contains(column)).chain(last);
        order.zip(0..).for_each(|(&column, place)| places[column as usize] = place);
        Ok(places)
    }
}
