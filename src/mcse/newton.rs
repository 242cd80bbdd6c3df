//! Solves one block on floats: elimination if it is linear, and otherwise damped Newton, then
//! Levenberg-Marquardt, then other starts. Every tolerance is relative to the terms of its equation.

use std::hash::{BuildHasher, Hasher};

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::matching::NONE;
use super::moving::Moving;
use super::schedule::{Block, Method};
use super::system::{Row, System, Tape};
use crate::base::budget::Stop;
use crate::judge::tolerance::RESIDUAL;
use crate::model::Cell;
use crate::numeric::random::jitter;
use crate::numeric::sparse::{Factors, Matrix};

/// A residual this small beside its terms is rounding.
const CONVERGED: f64 = 2.0 * f64::EPSILON;
/// An iteration that can get no further is accepted at this residual.
const ACCEPTED: f64 = 1e-12;
const MOST_ITERATIONS: usize = 150;
/// From this many rows on, it pays to keep what a block's iterations, and blocks of one shape, have in common.
const LARGE: usize = 12;
/// Up to this size, every solution is looked at from beside it.
const SMALL_BLOCK: usize = 20;

pub enum Solved {
    Yes,
    /// There is a solution, and these unknowns can move away from it.
    Loose(Vec<Cell>),
    /// These linear rows contradict one another.
    Conflict(Vec<Row>),
    /// A linear row has no value.
    Undefined(Row),
    /// Nothing is proved.
    No,
}

#[derive(Default)]
pub struct Newton {
    pub factors: Factors,
    pub tape: Tape,
    /// How many rows have been evaluated.
    pub work: usize,
    jacobian: Matrix,
    residuals: Vec<f64>,
    terms: Vec<f64>,
    /// By cell: its column in the block at hand.
    column_of: Vec<u32>,
    step: Vec<f64>,
    moving: Moving,
    /// Whether `moving` stands for the block at hand.
    is_started: bool,
    /// Orders of elimination, by the number of rows and the hash of their templates.
    orders: FxHashMap<(usize, u64), Box<[u32]>>,
    /// Whether the last iteration met a singular matrix.
    singular: bool,
}

fn gather(block: Block, values: &[f64]) -> Vec<f64> {
    block.cells.iter().map(|&cell| values[cell as usize]).collect()
}

fn scatter(block: Block, point: &[f64], values: &mut [f64]) {
    block.cells.iter().zip(point).for_each(|(&cell, &x)| values[cell as usize] = x);
}

fn scaled_square(vector: &[f64], scales: &[f64]) -> f64 {
    vector.iter().zip(scales).map(|(x, scale)| (x / scale).powi(2)).sum()
}

impl Newton {
    fn within<T>(&mut self, block: Block, cells: usize, action: impl FnOnce(&mut Newton) -> T) -> T {
        self.column_of.resize(cells, NONE);
        (0..).zip(block.cells).for_each(|(column, &cell)| self.column_of[cell as usize] = column);
        let result = action(self);
        block.cells.iter().for_each(|&cell| self.column_of[cell as usize] = NONE);
        result
    }

    /// Solves from the values at hand. Only a `patient` solve tries further methods and starts.
    pub fn solve(&mut self, system: System, block: Block, values: &mut [f64], patient: bool) -> Result<Solved, Stop> {
        self.within(block, values.len(), |this| match block.method {
            Method::Linear => this.eliminate(system, block, values),
            _ => this.iterate(system, block, values, patient),
        })
    }

    /// Factors the block's Jacobian where the cells have these values.
    pub fn factor_at(&mut self, system: System, block: Block, values: &[f64]) -> Result<(), Stop> {
        self.within(block, values.len(), |this| {
            this.evaluate(system, block, values);
            this.factor(system, block)
        })
    }

    /// Fills in the residuals and the Jacobian. Returns whether every residual is a number.
    fn evaluate(&mut self, system: System, block: Block, values: &[f64]) -> bool {
        let Newton { tape, jacobian, residuals, terms, column_of, moving, is_started, .. } = self;
        jacobian.clear(block.cells.len());
        residuals.clear();
        terms.clear();
        for (at, &row) in block.rows.iter().enumerate() {
            let partial = |cell: Cell, slope: f64| {
                // An infinite slope, as of `sqrt` at 0, is taken as steep so that a step can leave it.
                if column_of[cell as usize] != NONE && !slope.is_nan() {
                    let slope = if slope.is_finite() { slope } else { 1e8f64.copysign(slope) };
                    jacobian.push(column_of[cell as usize], slope);
                }
            };
            let [residual, own] = match is_started {
                true => moving.linearize(system, (at, row), values, &mut tape.adjoints, partial),
                false => [tape.linearize(system, row, values, partial), tape.terms()],
            };
            jacobian.end_row();
            residuals.push(residual);
            terms.push(own);
        }
        self.work += block.rows.len();
        self.residuals.iter().all(|residual| residual.is_finite())
    }

    fn factor(&mut self, system: System, block: Block) -> Result<(), Stop> {
        let order = match block.rows {
            [_] => &[0][..],
            rows if rows.len() < LARGE => block.order.get_or_init(|| self.jacobian.ordering()),
            rows => block.order.get_or_init(|| {
                let mut shape = FxBuildHasher.build_hasher();
                rows.iter().for_each(|&row| shape.write_u32(system.instance(row).template));
                self.orders.entry((rows.len(), shape.finish())).or_insert_with(|| self.jacobian.ordering()).clone()
            }),
        };
        self.factors.factor(&self.jacobian, order, system.budget)
    }

    fn is_within(&self, tolerance: f64) -> bool {
        self.residuals.iter().zip(&self.terms).all(|(residual, terms)| residual.abs() <= tolerance * terms)
    }

    fn eliminate(&mut self, system: System, block: Block, values: &mut [f64]) -> Result<Solved, Stop> {
        block.cells.iter().for_each(|&cell| values[cell as usize] = 0.0);
        if !self.evaluate(system, block, values) {
            let at = self.residuals.iter().position(|residual| !residual.is_finite());
            return Ok(Solved::Undefined(block.rows[at.unwrap_or(0)]));
        }
        self.factor(system, block)?;
        // The later rounds are iterative refinement.
        let mut finite = true;
        for _ in 0..4 {
            self.factors.solve(&self.residuals, &mut self.step);
            block.cells.iter().zip(&self.step).for_each(|(&cell, step)| values[cell as usize] -= step);
            finite = self.evaluate(system, block, values);
            if !finite || self.is_within(CONVERGED / 8.0) {
                break;
            }
        }
        if !finite {
            return Ok(Solved::No);
        }
        let suspects = self.factors.dependent_rows().filter(|&at| self.residuals[at].abs() > ACCEPTED * self.terms[at]);
        for (turn, at) in suspects.enumerate() {
            system.budget.tick(turn)?;
            let mut weights = self.factors.combination(at);
            weights[at] = 1.0;
            let terms: f64 = weights.iter().zip(&self.terms).map(|(weight, terms)| weight.abs() * terms).sum();
            if self.residuals[at].abs() > ACCEPTED * terms {
                let rows = block.rows.iter().zip(&weights).filter(|pair| *pair.1 != 0.0).map(|pair| *pair.0);
                let is_sure = !self.factors.doubtful && !self.factors.shaky;
                return Ok(if is_sure { Solved::Conflict(rows.collect()) } else { Solved::No });
            }
        }
        if !self.factors.is_regular() {
            return Ok(Solved::Loose(moved(block, &self.factors.null_direction())));
        }
        // An unknown that should be 0 is left with rounding from the others, and is no sign of trouble.
        let largest = self.terms.iter().fold(0.0, |most: f64, &terms| most.max(terms));
        let is_poor = |(residual, terms): (&f64, &f64)| residual.abs() > RESIDUAL * terms + f64::EPSILON * largest;
        Ok(if self.residuals.iter().zip(&self.terms).any(is_poor) { Solved::No } else { Solved::Yes })
    }

    fn iterate(&mut self, system: System, block: Block, values: &mut [f64], patient: bool) -> Result<Solved, Stop> {
        let before = gather(block, values);
        let known = |(&cell, &x): (&Cell, &f64)| system.clamp(cell, if x.is_finite() { x } else { system.guess(cell) });
        let start: Vec<f64> = block.cells.iter().zip(&before).map(known).collect();
        let tries = if patient { (4000 / block.cells.len()).clamp(3, 40) } else { 1 };
        for attempt in 0..tries {
            scatter(block, &start, values);
            match attempt {
                0 => {}
                1 => self.relax(system, block, values, 2),
                2 => self.relax(system, block, values, 40),
                _ => scatter(block, &scattered(system, block, &start, attempt), values),
            }
            let found = self.descend(system, block, values, true)?
                || (patient && self.marquardt(system, block, values)?)
                || (patient && attempt == 0 && {
                    // Full steps can cross a jump that no damped step will.
                    scatter(block, &start, values);
                    self.descend(system, block, values, false)?
                });
            if found && !self.has_faded(system, block, values, attempt > 2)? {
                return self.isolate(system, block, values);
            }
        }
        scatter(block, &before, values);
        Ok(Solved::No)
    }

    /// Gauss-Seidel rounds over the defining equations, which bring a poor start to the right scale.
    fn relax(&mut self, system: System, block: Block, values: &mut [f64], rounds: usize) {
        for _ in 0..rounds {
            for (&row, &cell) in block.rows.iter().zip(block.cells) {
                if system.model.defined_by(system.instance(row)) == Some(cell) {
                    let x = system.run(row, values, &mut self.tape.values).expr.root(&self.tape.values, 1);
                    if x.is_finite() {
                        values[cell as usize] = system.clamp(cell, x);
                    }
                }
            }
        }
    }

    fn move_by(&self, system: System, block: Block, from: &[f64], share: f64, values: &mut [f64]) {
        for ((&cell, x), step) in block.cells.iter().zip(from).zip(&self.step) {
            values[cell as usize] = system.clamp(cell, x - share * step);
        }
    }

    /// The size of each row, for weighing one residual against another.
    fn row_scales(&self, sizes: &[f64]) -> Vec<f64> {
        let reach = |at| self.jacobian.row(at).iter().map(|&(j, slope)| (slope * sizes[j as usize]).abs()).sum::<f64>();
        self.terms.iter().enumerate().map(|(at, terms)| (terms + reach(at)).max(f64::MIN_POSITIVE)).collect()
    }

    /// Newton's method. It leaves the values at its last good point.
    fn descend(&mut self, system: System, block: Block, values: &mut [f64], damped: bool) -> Result<bool, Stop> {
        self.is_started = block.rows.len() >= LARGE;
        if self.is_started {
            self.moving.start(system, block.rows, values, &mut self.tape, |cell| self.column_of[cell as usize] != NONE);
        }
        let has_converged = self.take_steps(system, block, values, damped);
        self.is_started = false;
        has_converged
    }

    fn take_steps(&mut self, system: System, block: Block, values: &mut [f64], damped: bool) -> Result<bool, Stop> {
        self.singular = false;
        if !self.evaluate(system, block, values) {
            return Ok(false);
        }
        let mut point = gather(block, values);
        let (mut largest, mut correction): (Vec<f64>, _) = (point.iter().map(|x| x.abs()).collect(), Vec::new());
        let (mut crawling, mut drifting, mut last_length) = (0, 0, f64::INFINITY);
        // Costly factors are kept for as long as their steps gain a digit each.
        let mut is_chord = false;
        for _ in 0..MOST_ITERATIONS {
            if self.is_within(CONVERGED) {
                // A residual that fades while the steps stay long is an asymptote.
                return Ok(drifting < 8);
            }
            system.budget.check()?;
            if !is_chord {
                self.factor(system, block)?;
            }
            self.singular = !self.factors.is_regular();
            self.factors.solve(&self.residuals, &mut self.step);
            let sizes: Vec<f64> =
                point.iter().zip(&self.step).map(|(x, step)| x.abs().max(step.abs()).max(1e-150)).collect();
            let scales = self.row_scales(&sizes);
            let (merit, length) = (scaled_square(&self.residuals, &scales), scaled_square(&self.step, &sizes));
            let is_close = self.is_within(ACCEPTED);
            let mut share = 1.0;
            let accepted = loop {
                self.move_by(system, block, &point, share, values);
                if self.evaluate(system, block, values) {
                    let wanted = if is_close { 0.25 } else { 1.0 - 1e-4 * share };
                    if !damped || scaled_square(&self.residuals, &scales) < wanted * merit {
                        break true;
                    }
                    // Deuflhard's test, which does not depend on how the rows are scaled.
                    self.factors.solve(&self.residuals, &mut correction);
                    if !is_close && !self.singular && scaled_square(&correction, &sizes) < (1.0 - share / 2.0) * length
                    {
                        break true;
                    }
                }
                share *= if share > 0.01 { 0.5 } else { 0.1 };
                if is_close || is_chord || share < 1e-12 || length == 0.0 {
                    break false;
                }
            };
            if !accepted {
                scatter(block, &point, values);
                if std::mem::take(&mut is_chord) && !is_close && self.evaluate(system, block, values) {
                    continue;
                }
                break;
            }
            is_chord = share == 1.0
                && self.factors.is_costly(&self.jacobian)
                && scaled_square(&self.residuals, &scales) < 0.01 * merit;
            point = gather(block, values);
            largest.iter_mut().zip(&point).for_each(|(most, x)| *most = most.max(x.abs()));
            let stride: f64 = self.step.iter().map(|step| step.abs()).sum();
            drifting = if length > 1e-8 && stride > 0.97 * last_length { drifting + 1 } else { 0 };
            (crawling, last_length) = (if share < 0.01 { crawling + 1 } else { 0 }, stride);
            if crawling == 6 {
                break;
            }
        }
        // Rows that repeat one another can agree only up to the rounding of all their terms.
        self.is_started = false;
        Ok(drifting < 8 && self.accept(system, block, values, &largest))
    }

    /// Whether a point at which the iteration stalled will do. Unknowns on their way to 0 are put there.
    fn accept(&mut self, system: System, block: Block, values: &mut [f64], largest: &[f64]) -> bool {
        let point = gather(block, values);
        let faded = |(&x, &most): (&f64, &f64)| if x.abs() < 1e-13 * most || x.abs() < 1e-100 { 0.0 } else { x };
        [point.iter().zip(largest).map(faded).collect(), point].iter().any(|point| {
            scatter(block, point, values);
            self.evaluate(system, block, values) && self.is_within(ACCEPTED)
        })
    }

    /// Levenberg-Marquardt on the augmented system, which stays as sparse as the Jacobian.
    fn marquardt(&mut self, system: System, block: Block, values: &mut [f64]) -> Result<bool, Stop> {
        if !self.evaluate(system, block, values) {
            return Ok(false);
        }
        let (rows, columns) = (block.rows.len(), block.cells.len());
        let mut point = gather(block, values);
        let sizes: Vec<f64> = point.iter().map(|x| if x.abs() < 1e-8 { 1.0 } else { x.abs() }).collect();
        let scales = self.row_scales(&sizes);
        let (mut damping, mut merit, mut slow) = (0.03, scaled_square(&self.residuals, &scales), 0);
        let (mut matrix, mut order) = (Matrix::default(), None);
        for _ in 0..MOST_ITERATIONS / 2 {
            system.budget.check()?;
            if self.is_within(1e-9) || damping > 1e4 || slow == 5 {
                break;
            }
            let mut transposed = vec![Vec::new(); columns];
            matrix.clear(rows + columns);
            for (at, scale) in scales.iter().enumerate() {
                matrix.push(at as u32, damping);
                for &(column, slope) in self.jacobian.row(at) {
                    let entry = slope * sizes[column as usize] / scale;
                    matrix.push(rows as u32 + column, entry);
                    transposed[column as usize].push((at as u32, entry));
                }
                matrix.end_row();
            }
            for (column, entries) in (rows as u32..).zip(transposed) {
                entries.into_iter().chain([(column, -damping)]).for_each(|(at, entry)| matrix.push(at, entry));
                matrix.end_row();
            }
            self.factors.factor(&matrix, order.get_or_insert_with(|| matrix.ordering()), system.budget)?;
            let mut right: Vec<f64> = self.residuals.iter().zip(&scales).map(|(r, scale)| r / scale).collect();
            right.resize(rows + columns, 0.0);
            self.factors.solve(&right, &mut self.step);
            self.step = self.step[rows..].iter().zip(&sizes).map(|(step, size)| step * size).collect();
            self.move_by(system, block, &point, 1.0, values);
            let is_defined = self.evaluate(system, block, values);
            let reached = scaled_square(&self.residuals, &scales);
            if is_defined && reached < merit {
                slow = if reached > 0.999 * merit { slow + 1 } else { 0 };
                (point, merit, damping) = (gather(block, values), reached, (damping / 2.5).max(1e-9));
            } else {
                scatter(block, &point, values);
                self.evaluate(system, block, values);
                damping *= 4.0;
            }
        }
        // A point that Newton's method has nothing to add to may lie far out on an asymptote.
        let is_far = point.iter().zip(&sizes).any(|(x, size)| x.abs() > 1e12 * size);
        Ok(!is_far && !self.is_flat(system, block, values) && self.descend(system, block, values, true)?)
    }

    /// Whether some row is nearly met while no unknown of the block has any effect on it.
    fn is_flat(&mut self, system: System, block: Block, values: &[f64]) -> bool {
        self.evaluate(system, block, values);
        (0..block.rows.len()).any(|at| {
            let size = |column: u32| values[block.cells[column as usize] as usize].abs().max(1.0);
            let reach: f64 = self.jacobian.row(at).iter().map(|&(column, slope)| slope.abs() * size(column)).sum();
            reach > 0.0 && reach < 1e-6 * self.terms[at] && self.residuals[at].abs() < 1e-6 * self.terms[at]
        })
    }

    /// Whether a point only lies so far along an asymptote that the residuals are as small a good way off. A
    /// start that `was_scattered` may have been where even the slopes have faded.
    fn has_faded(
        &mut self,
        system: System,
        block: Block,
        values: &mut [f64],
        was_scattered: bool,
    ) -> Result<bool, Stop> {
        if block.cells.len() > SMALL_BLOCK {
            return Ok(false);
        }
        self.evaluate(system, block, values);
        self.factor(system, block)?;
        let point = gather(block, values);
        if self.factors.is_regular() {
            let doubt = |(at, terms): (u64, &f64)| ACCEPTED * terms * (1.5 + jitter(at));
            self.factors.solve(&(0..).zip(&self.terms).map(doubt).collect::<Vec<_>>(), &mut self.step);
        } else if was_scattered && block.cells.len() == 1 {
            self.step = point.iter().map(|x| x.abs().max(1.0)).collect();
        } else {
            return Ok(false);
        }
        let reach = self.step.iter().zip(&point).fold(0.0, |most: f64, (d, x)| most.max(d.abs() / x.abs().max(1.0)));
        let has_faded = reach > 1e-3
            && [0.1, -0.1].iter().any(|share| {
                self.move_by(system, block, &point, share / reach, values);
                gather(block, values) != point && self.evaluate(system, block, values) && self.is_within(ACCEPTED)
            });
        scatter(block, &point, values);
        Ok(has_faded)
    }

    /// Tells a tangent root from a family of solutions, by stepping aside and solving again.
    fn isolate(&mut self, system: System, block: Block, values: &mut [f64]) -> Result<Solved, Stop> {
        if !self.singular && block.cells.len() > SMALL_BLOCK {
            return Ok(Solved::Yes);
        }
        self.evaluate(system, block, values);
        self.factor(system, block)?;
        if self.factors.is_regular() {
            return Ok(Solved::Yes);
        }
        let (point, direction) = (gather(block, values), self.factors.null_direction());
        let reach = direction.iter().zip(&point).fold(0.0, |most: f64, (d, x)| most.max(d.abs() / x.abs().max(1.0)));
        for share in [0.01 / reach, -0.01 / reach] {
            self.step.clone_from(&direction);
            self.move_by(system, block, &point, share, values);
            let has_moved = |values: &[f64]| {
                gather(block, values).iter().zip(&point).any(|(x, old)| (x - old).abs() > 1e-3 * old.abs().max(1.0))
            };
            let is_loose = self.descend(system, block, values, true)? && has_moved(values);
            scatter(block, &point, values);
            if is_loose {
                return Ok(Solved::Loose(moved(block, &direction)));
            }
        }
        Ok(Solved::Yes)
    }
}

fn moved(block: Block, direction: &[f64]) -> Vec<Cell> {
    block.cells.iter().zip(direction).filter(|pair| *pair.1 != 0.0).map(|pair| *pair.0).collect()
}

/// Another start: ever further from the first, and across the domain where that is bounded.
fn scattered(system: System, block: Block, start: &[f64], attempt: usize) -> Vec<f64> {
    let spread = 10f64.powf((attempt as f64 - 4.0) / 4.0);
    let one = |(at, (&cell, &x)): (usize, (&Cell, &f64))| {
        let (chance, (lo, hi)) = (jitter((attempt * start.len() + at) as u64), system.model.domain(cell).hull());
        match attempt % 3 {
            0 if (hi - lo).is_finite() => lo + (hi - lo) * (chance + 1.0) / 2.0,
            1 if x != 0.0 => system.clamp(cell, x * (1.0 + spread).powf(chance)),
            _ => system.clamp(cell, x + chance * spread * x.abs().max(1.0)),
        }
    };
    block.cells.iter().zip(start).enumerate().map(one).collect()
}
