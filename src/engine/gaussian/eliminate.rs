//! Eliminates the columns of a linear-Gaussian model in turn, which leaves each as normal about a sum of later ones.
//!
//! This is a multifrontal QR factorisation by Gentleman's rotations, which need no square roots. A row carries its
//! variance and not its weight, so an equation is a row like any other. On a chain it is a square-root information
//! smoother. The precision matrix is never formed, since that would square the condition.

use std::f64::consts::TAU;

use super::rows::Rows;
use crate::base::budget::{Budget, Stop};
use crate::numeric::double::Real;
use crate::numeric::random::jitter;

/// An entry whose square is this far below its row's variance counts as 0. Far along a chain, it would underflow.
const FADED: f64 = 1e-200;
const LEAST_VARIANCE: f64 = 1e-250;
/// Equations agree if they differ by this share of their terms, and conflict if by more than the second.
const AGREED: f64 = 1e-13;
const CONFLICTING: f64 = 1e-9;

pub enum Fault {
    /// Some equations contradict each other.
    Conflict,
    /// Some column is not determined, or rounding hides whether it is.
    Singular,
    Stopped(Stop),
}

impl From<Stop> for Fault {
    fn from(stop: Stop) -> Fault {
        Fault::Stopped(stop)
    }
}

/// Whether to move every number that may have been rounded by its last digit, and to round differently. What
/// differs between two runs, one with and one without, is what rounding decides.
#[derive(Clone, Copy, PartialEq)]
pub enum Run {
    Plain,
    Shaken,
}

impl Run {
    /// `a - b`, or 0 where that may be only the rounding of the model's own numbers.
    #[inline]
    pub fn difference<T: Real>(self, a: T, b: T) -> T {
        let share = if self == Run::Plain { 4.0 * f64::EPSILON } else { 1e-12 };
        Some(a - b).filter(|rest| rest.size() > share * a.size() || rest.size().is_nan()).unwrap_or_default()
    }

    fn read<T: Real>(self, x: f64, key: u64) -> T {
        match self == Run::Plain || x.to_bits().trailing_zeros() >= 10 {
            true => x.into(),
            false => T::from(x) + T::from(x * f64::EPSILON.copysign(jitter(key))),
        }
    }
}

/// By place: `x + the sum of entries times later columns` is normal about `value`.
pub struct Conditionals<T> {
    starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub entries: Vec<T>,
    pub values: Vec<T>,
    /// Bounds on the terms of each value, for equations.
    pub sizes: Vec<f64>,
    pub variances: Vec<T>,
    /// The log of the integral of all the rows' densities, and the least sum of their squared scores.
    pub log_total: f64,
    pub misfit: f64,
}

impl<T> Conditionals<T> {
    #[inline]
    pub fn span(&self, place: usize) -> std::ops::Range<usize> {
        self.starts[place]..self.starts[place + 1]
    }
}

/// Dense rows over some places. After its entries, each row has its value, its variance, and its value's size.
#[derive(Clone, Default)]
struct Block<T> {
    places: Vec<u32>,
    rows: Vec<T>,
}

/// The rows that mention the next column, kept as a triangle. The first entry of each is 1.
#[derive(Default)]
struct Front<T> {
    block: Block<T>,
    /// By column: where the row that starts there is.
    leads: Vec<Option<usize>>,
    log_total: f64,
    misfit: f64,
}

impl<T: Real> Front<T> {
    fn add(&mut self, row: &mut [T], run: Run) -> Result<(), Fault> {
        let width = self.leads.len();
        for at in 0..width {
            let (entry, variance) = (row[at], row[width + 1]);
            if entry.size() == 0.0 || entry.size().powi(2) < FADED * variance.float() {
                continue;
            }
            let Some(start) = self.leads[at] else {
                let (rows, inverse) = (&mut self.block.rows, T::from(1.0) / entry);
                self.leads[at] = Some(rows.len());
                rows.resize(rows.len() + at, T::default());
                rows.push(1.0.into());
                rows.extend(row[at + 1..=width].iter().map(|&x| x / entry));
                rows.extend([variance * inverse * inverse, (row[width + 2].size() * inverse.size()).into()]);
                self.log_total -= entry.size().ln();
                let is_lost = variance.float() > 0.0 && rows[rows.len() - 2].float() < LEAST_VARIANCE;
                return if is_lost { Err(Fault::Singular) } else { Ok(()) };
            };
            let kept = &mut self.block.rows[start..start + width + 3];
            let total = variance + entry * entry * kept[width + 1];
            let is_equation = total.float() == 0.0;
            let largest = |row: &[T]| row[at + 1..width].iter().fold(0.0, |most, x| x.size().max(most));
            let (old, new) = match is_equation {
                false => (variance / total, entry * kept[width + 1] / total),
                // Of two equations, the one with the better pivot stays.
                true if 2.0 * largest(row) < entry.size() * largest(kept) => (T::default(), T::from(1.0) / entry),
                true => (1.0.into(), T::default()),
            };
            for (column, (own, other)) in row[..=width].iter_mut().zip(&mut *kept).enumerate().skip(at + 1) {
                let taken = entry * *other;
                *other = old * *other + new * *own;
                *own = if is_equation && column < width { run.difference(*own, taken) } else { *own - taken };
            }
            let sizes = [row[width + 2].float(), kept[width + 2].float()];
            row[width + 2] = (sizes[0] + entry.size() * sizes[1]).into();
            kept[width + 2] = (new.size() * sizes[0] + old.size() * sizes[1]).into();
            (row[width + 1], kept[width + 1]) = (total, old * kept[width + 1]);
        }
        let [value, variance, size] = [0, 1, 2].map(|at| row[width + at].float());
        if variance > 0.0 {
            self.log_total -= (TAU * variance).ln() / 2.0;
            self.misfit += value * value / variance;
        } else if value.abs() > AGREED * size {
            return Err(if value.abs() > CONFLICTING * size { Fault::Conflict } else { Fault::Singular });
        }
        Ok(())
    }
}

pub fn eliminate<T: Real>(rows: &Rows, places: &[u32], run: Run, budget: &Budget) -> Result<Conditionals<T>, Fault> {
    let (matrix, size) = (&rows.matrix, places.len());
    let first = |row: usize| matrix.row(row).iter().map(|term| places[term.0 as usize]).min().unwrap_or(0);
    let mut waiting: Vec<(u32, u32)> = (0..matrix.rows()).map(|row| (first(row), row as u32)).collect();
    waiting.sort_unstable();
    let (columns, entries, values, sizes, variances) = Default::default();
    let mut found: Conditionals<T> =
        Conditionals { starts: vec![0], columns, entries, values, sizes, variances, log_total: 0.0, misfit: 0.0 };
    let (mut front, mut children) = (Front::<T>::default(), vec![Vec::<Block<T>>::new(); size]);
    let (mut local, mut row, mut rest) = (vec![usize::MAX; size], Vec::new(), &waiting[..]);
    for place in 0..size {
        budget.tick(place)?;
        let own;
        (own, rest) = rest.split_at(rest.iter().take_while(|row| row.0 as usize == place).count());
        let blocks = std::mem::take(&mut children[place]);
        let read = own.iter().flat_map(|row| matrix.row(row.1 as usize)).map(|term| places[term.0 as usize]);
        let inherited = blocks.iter().flat_map(|block| &block.places).copied();
        front.block.places.clear();
        for other in read.chain(inherited).chain([place as u32]) {
            if std::mem::replace(&mut local[other as usize], 0) == usize::MAX {
                front.block.places.push(other);
            }
        }
        front.block.places.sort_unstable();
        front.block.places.iter().enumerate().for_each(|(at, &other)| local[other as usize] = at);
        let width = front.block.places.len();
        budget.afford(3.0 * size_of::<T>() as f64 * (width * width + found.entries.len()) as f64)?;
        front.leads.clear();
        front.leads.resize(width, None);
        front.block.rows.clear();
        let mut turns = (0..).step_by(width.min(1024)).map(|work: usize| work % 1024 + width >= 1024);
        for block in &blocks {
            for inherited in block.rows.chunks(block.places.len() + 3) {
                turns.next().filter(|&is_due| is_due).map(|_| budget.check()).transpose()?;
                row.clear();
                row.resize(width, T::default());
                block.places.iter().zip(inherited).for_each(|(&other, &x)| row[local[other as usize]] = x);
                row.extend(&inherited[block.places.len()..]);
                front.add(&mut row, run)?;
            }
        }
        for &(_, number) in own {
            turns.next().filter(|&is_due| is_due).map(|_| budget.check()).transpose()?;
            let (end, key) = (rows.ends[number as usize], u64::from(number) << 32);
            let scale = if run == Run::Shaken && end.spread > 0.0 { 1.0 + jitter(!key) / 4.0 } else { 1.0 };
            let read = |x: f64, part: u32| run.read::<T>(x, key + u64::from(part)) * scale.into();
            row.clear();
            row.resize(width, T::default());
            for &(column, x) in matrix.row(number as usize) {
                row[local[places[column as usize] as usize]] = read(x, column);
            }
            let spread = read(end.spread, u32::MAX);
            row.extend([read(end.value, u32::MAX - 1), spread * spread, end.size.into()]);
            front.log_total += scale.ln();
            front.add(&mut row, run)?;
        }
        let Block { places: later, rows: triangle } = &front.block;
        later.iter().for_each(|&other| local[other as usize] = usize::MAX);
        let lead = &triangle[front.leads[0].ok_or(Fault::Singular)?..];
        found.columns.extend(&later[1..]);
        found.entries.extend(&lead[1..width]);
        found.starts.push(found.entries.len());
        found.values.push(lead[width]);
        found.variances.push(lead[width + 1]);
        found.sizes.push(lead[width + 2].float());
        if let Some(&parent) = later.get(1) {
            let others = front.leads[1..].iter().flatten().flat_map(|&start| &triangle[start + 1..start + width + 3]);
            children[parent as usize].push(Block { places: later[1..].to_vec(), rows: others.copied().collect() });
        }
    }
    Ok(Conditionals { log_total: front.log_total - front.misfit / 2.0, misfit: front.misfit, ..found })
}
