//! Sparse symmetric matrices of a fixed pattern, factored as `L D Lᵀ` without pivoting, by QDLDL.

use clarabel::algebra::CscMatrix;
use clarabel::qdldl::{QDLDLFactorisation, QDLDLSettings};

use super::dense::{add_to, dot};
use crate::base::budget::{Budget, Stop};

pub struct Symmetric {
    /// The row and column of each entry of the upper triangle. The whole diagonal comes first.
    pairs: Vec<[u32; 2]>,
    pub entries: Vec<f64>,
    /// Where the factorisation keeps each entry.
    places: Vec<usize>,
    factors: QDLDLFactorisation,
}

impl Symmetric {
    /// There is none of size 0.
    pub fn new(size: usize, pairs: Vec<[u32; 2]>, budget: &Budget) -> Result<Option<Symmetric>, Stop> {
        budget.afford(100.0 * pairs.len() as f64)?;
        let mut order: Vec<usize> = (0..pairs.len()).collect();
        order.sort_unstable_by_key(|&at| u64::from(pairs[at][1]) << 32 | u64::from(pairs[at][0]));
        let (mut places, mut starts) = (vec![0; pairs.len()], vec![0; size + 1]);
        for (place, &at) in order.iter().enumerate() {
            places[at] = place;
            starts[pairs[at][1] as usize + 1] = place + 1;
        }
        let (rows, entries) = (order.iter().map(|&at| pairs[at][0] as usize).collect(), vec![0.0; pairs.len()]);
        let matrix = CscMatrix::new(size, size, starts, rows, entries.clone());
        let settings = QDLDLSettings { logical: true, regularize_enable: false, ..QDLDLSettings::default() };
        let factors = (size > 0).then(|| QDLDLFactorisation::new(&matrix, Some(settings)).ok()).flatten();
        Ok(factors.map(|factors| Symmetric { pairs, entries, places, factors }))
    }

    /// About how many operations a factorisation takes.
    pub fn cost(&self) -> usize {
        self.factors.L.colptr.windows(2).map(|ends| (ends[1] - ends[0] + 4).pow(2) / 2).sum()
    }

    /// Factors the matrix plus a diagonal. Returns how many eigenvalues of the sum are positive, unless a pivot fails.
    pub fn factor(&mut self, diagonal: &[f64]) -> Option<usize> {
        let shifted: Vec<f64> = diagonal.iter().zip(&self.entries).map(|(shift, entry)| shift + entry).collect();
        let size = shifted.len();
        self.factors.update_values(&self.places[..size], &shifted);
        self.factors.update_values(&self.places[size..], &self.entries[size..]);
        self.factors.refactor().ok()?;
        self.factors.D.iter().all(|pivot| pivot.is_finite()).then(|| self.factors.positive_inertia())
    }

    fn times(&self, vector: &[f64]) -> Vec<f64> {
        let mut product: Vec<f64> = vector.iter().zip(&self.entries).map(|(x, entry)| x * entry).collect();
        for (&[i, j], entry) in self.pairs.iter().zip(&self.entries).skip(vector.len()) {
            product[i as usize] += entry * vector[j as usize];
            product[j as usize] += entry * vector[i as usize];
        }
        product
    }

    /// Solves with the factors, and then takes the added diagonal out again by conjugate residuals, as far as that
    /// gains. `weights` make the equations' residuals comparable.
    pub fn solve(&mut self, right: &[f64], weights: &[f64]) -> Vec<f64> {
        const MOST_CORRECTIONS: usize = 8;
        let weighed = |vector: Vec<f64>| -> Vec<f64> { vector.iter().zip(weights).map(|(x, by)| x * by).collect() };
        let (mut solution, mut residual) = (right.to_vec(), weighed(right.to_vec()));
        let enough = 1e-20 * dot(&residual, &residual);
        self.factors.solve(&mut solution);
        add_to(&mut residual, -1.0, &weighed(self.times(&solution)));
        let mut earlier: Vec<[Vec<f64>; 2]> = Vec::new();
        while earlier.len() < MOST_CORRECTIONS && dot(&residual, &residual) > enough {
            let mut change: Vec<f64> = residual.iter().zip(weights).map(|(x, by)| x / by).collect();
            self.factors.solve(&mut change);
            let mut effect = weighed(self.times(&change));
            for [old_change, old_effect] in &earlier {
                let share = dot(&effect, old_effect) / dot(old_effect, old_effect);
                add_to(&mut change, -share, old_change);
                add_to(&mut effect, -share, old_effect);
            }
            let along = dot(&residual, &effect);
            let share = along / dot(&effect, &effect);
            // Along a direction in which the matrix is singular, a correction would be huge and gain nothing.
            if !(share.abs() < 1e6 && share * along > 0.05 * dot(&residual, &residual)) {
                break;
            }
            add_to(&mut solution, share, &change);
            add_to(&mut residual, -share, &effect);
            earlier.push([change, effect]);
        }
        solution
    }
}
