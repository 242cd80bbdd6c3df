//! Mehrotra's predictor and corrector, on the normal equations.

use clarabel::algebra::CscMatrix;
use clarabel::qdldl::{QDLDLFactorisation, QDLDLSettings};

use crate::base::budget::{Budget, Stop};
use crate::numeric::dense::dot;
use crate::solver::lp::solver::{Lp, Solved};

const MOST_STEPS: usize = 100;
/// With more products than this for each entry, the normal equations are too dense to be worth forming.
const MOST_PRODUCTS: usize = 100;
/// Keeps the weight of a column finite, even if it has no bounds.
const PROXIMAL: f64 = 1e-12;
/// A pivot of the normal equations that has lost this much belongs to a row that depends on others.
const DEPENDENT: f64 = 1e-15;

/// A bound, as `sign * (x - end) = slack`, with its multiplier.
#[derive(Clone, Copy)]
struct Side {
    column: usize,
    sign: f64,
    end: f64,
    slack: f64,
    dual: f64,
}

/// The columns of the rows as equations, after a slack column for each inequality.
struct Matrix {
    rows: usize,
    starts: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl Matrix {
    fn new(lp: &Lp) -> Matrix {
        let mut columns = vec![Vec::new(); lp.costs.len()];
        for (at, row) in lp.rows.iter().enumerate() {
            row.terms.iter().for_each(|&(column, by)| columns[column].push((at, by)));
            columns.extend((!row.is_equation).then(|| vec![(at, 1.0)]));
        }
        let ends = columns.iter().scan(0, |end, column| Some(*end + column.len()).inspect(|next| *end = *next));
        Matrix { rows: lp.rows.len(), starts: [0].into_iter().chain(ends).collect(), entries: columns.concat() }
    }

    fn columns(&self) -> impl Iterator<Item = &[(usize, f64)]> {
        self.starts.windows(2).map(|ends| &self.entries[ends[0]..ends[1]])
    }

    /// Adds its product with `x` to `sums`.
    fn add_to(&self, sums: &mut [f64], x: impl Iterator<Item = f64>) {
        for (column, x) in self.columns().zip(x) {
            column.iter().for_each(|&(row, by)| sums[row] += by * x);
        }
    }

    fn transposed(&self, y: &[f64]) -> impl Iterator<Item = f64> {
        self.columns().map(move |column| column.iter().map(|&(row, by)| by * y[row]).sum())
    }
}

/// The matrix times weights times its transpose, scaled to a unit diagonal, and factored.
struct Normal {
    pattern: CscMatrix<f64>,
    /// For each pair of entries in each column: where its product goes.
    targets: Vec<u32>,
    places: Vec<usize>,
    scales: Vec<f64>,
    factors: QDLDLFactorisation<f64>,
}

impl Normal {
    fn new(matrix: &Matrix, budget: &Budget) -> Result<Option<Normal>, Stop> {
        let products: usize = matrix.columns().map(|column| column.len() * (column.len() + 1) / 2).sum();
        if products > MOST_PRODUCTS * matrix.entries.len() || budget.afford(60.0 * products as f64).is_err() {
            return Ok(None);
        }
        // By row: each column that it is in, as its entries up to that row and the number of their first product.
        let (mut uses, mut count) = (vec![Vec::new(); matrix.rows], 0);
        for head in matrix.columns().flat_map(|column| (1..=column.len()).map(|length| &column[..length])) {
            uses[head[head.len() - 1].0].push((head, count));
            count += head.len();
        }
        let (mut starts, mut rows, mut targets) = (vec![0], Vec::new(), vec![0; products]);
        let mut places = vec![None; matrix.rows];
        for (row, uses) in uses.iter().enumerate() {
            let start = rows.len();
            for other in uses.iter().flat_map(|own| own.0).map(|entry| entry.0).chain([row]) {
                if places[other].is_none_or(|place| place < start) {
                    places[other] = Some(start);
                    rows.push(other);
                }
            }
            rows[start..].sort_unstable();
            (start..rows.len()).for_each(|place| places[rows[place]] = Some(place));
            for &(head, first) in uses {
                (first..).zip(head).for_each(|(at, entry)| targets[at] = places[entry.0].unwrap_or(0) as u32);
            }
            starts.push(rows.len());
        }
        let (size, entries) = (matrix.rows, rows.len());
        let pattern = CscMatrix::new(size, size, starts, rows, vec![1.0; entries]);
        let settings =
            QDLDLSettings { logical: true, regularize_eps: DEPENDENT, regularize_delta: 1e100, ..Default::default() };
        let Ok(factors) = QDLDLFactorisation::new(&pattern, Some(settings)) else { return Ok(None) };
        budget.check()?;
        // A factorisation cannot be interrupted, and one with this much fill takes seconds.
        let is_sparse = factors.nnzL() < 3_000_000;
        Ok(is_sparse.then(|| Normal {
            pattern,
            targets,
            places: (0..entries).collect(),
            scales: vec![1.0; size],
            factors,
        }))
    }

    /// About how many operations a factorisation takes.
    fn cost(&self) -> usize {
        self.factors.L.colptr.windows(2).map(|ends| (ends[1] - ends[0]).pow(2) / 2).sum()
    }

    fn factor(&mut self, matrix: &Matrix, weights: &[f64]) -> Option<()> {
        let CscMatrix { colptr, rowval, nzval, .. } = &mut self.pattern;
        nzval.fill(0.0);
        let mut targets = self.targets.iter();
        for (column, weight) in matrix.columns().zip(weights) {
            for (at, entry) in column.iter().enumerate() {
                let by = weight * entry.1;
                column[..=at].iter().zip(&mut targets).for_each(|(other, &to)| nzval[to as usize] += by * other.1);
            }
        }
        for (row, ends) in colptr.windows(2).enumerate() {
            let diagonal = nzval[ends[1] - 1];
            let scale = if diagonal > 0.0 { diagonal.sqrt().recip() } else { 0.0 };
            self.scales[row] = scale;
            (ends[0]..ends[1]).for_each(|at| nzval[at] *= scale * self.scales[rowval[at]]);
        }
        self.factors.update_values(&self.places, nzval);
        self.factors.refactor().ok()
    }

    fn solve(&mut self, right: &mut [f64]) {
        right.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x *= scale);
        self.factors.solve(right);
        right.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x *= scale);
    }
}

struct Direction {
    x: Vec<f64>,
    y: Vec<f64>,
    /// By side: of its slack, and of its multiplier.
    sides: Vec<[f64; 2]>,
}

struct Path {
    matrix: Matrix,
    normal: Normal,
    costs: Vec<f64>,
    limits: Vec<f64>,
    x: Vec<f64>,
    y: Vec<f64>,
    sides: Vec<Side>,
    weights: Vec<f64>,
    /// What the point lacks of each row, and the multipliers of each cost.
    misses: [Vec<f64>; 2],
}

fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, x| if x.abs() > most { x.abs() } else { most })
}

impl Path {
    fn new(lp: &Lp, matrix: Matrix, normal: Normal) -> Path {
        let width = matrix.starts.len() - 1;
        let (mut costs, mut x, mut weights) = (lp.costs.clone(), vec![0.0; width], vec![1.0; width]);
        costs.resize(width, 0.0);
        let mut sides = Vec::new();
        for column in 0..width {
            let (lo, hi) = lp.bounds.get(column).map_or((0.0, f64::INFINITY), |own| (own.lo, own.hi));
            x[column] = 0f64.max(lo).min(hi);
            if hi - lo <= 1e-14 * lo.abs() && lo.is_finite() {
                weights[column] = 0.0;
                continue;
            }
            let ends = [(1.0, lo), (-1.0, hi)].into_iter().filter(|end| end.1.is_finite());
            sides.extend(ends.map(|(sign, end)| Side { column, sign, end, slack: 1.0, dual: 0.0 }));
        }
        let (limits, y) = (lp.rows.iter().map(|row| row.limit).collect(), vec![0.0; matrix.rows]);
        Path { matrix, normal, costs, limits, x, y, sides, weights, misses: Default::default() }
    }

    /// Mehrotra's start: least squares, shifted well inside the bounds.
    fn start(&mut self) -> Option<()> {
        self.normal.factor(&self.matrix, &self.weights)?;
        self.measure();
        let mut step = self.misses[0].clone();
        self.normal.solve(&mut step);
        let moves = self.matrix.transposed(&step).zip(&self.weights);
        self.x.iter_mut().zip(moves).for_each(|(x, (by, weight))| *x += by * weight);
        self.matrix.add_to(&mut self.y, self.costs.iter().zip(&self.weights).map(|(cost, weight)| cost * weight));
        self.normal.solve(&mut self.y);
        self.measure();
        for side in &mut self.sides {
            side.slack = side.sign * (self.x[side.column] - side.end);
            side.dual = side.sign * self.misses[1][side.column];
        }
        let shift = |of: fn(&Side) -> f64| 1e-3 - 1.5 * self.sides.iter().map(of).fold(0.0, f64::min);
        let shifts = [shift(|side| side.slack), shift(|side| side.dual)];
        let shifted = || self.sides.iter().map(|side| [side.slack + shifts[0], side.dual + shifts[1]]);
        let product: f64 = shifted().map(|pair| pair[0] * pair[1]).sum();
        let shifts = [0, 1].map(|at| shifts[at] + 0.5 * product / shifted().map(|pair| pair[1 - at]).sum::<f64>());
        self.sides.iter_mut().for_each(|own| (own.slack, own.dual) = (own.slack + shifts[0], own.dual + shifts[1]));
        Some(())
    }

    fn measure(&mut self) {
        let [rows, costs] = &mut self.misses;
        rows.clone_from(&self.limits);
        self.matrix.add_to(rows, self.x.iter().map(|x| -x));
        let reduced = self.costs.iter().zip(self.matrix.transposed(&self.y)).map(|(cost, worth)| cost - worth);
        *costs = reduced.zip(&self.weights).map(|(cost, &weight)| if weight == 0.0 { 0.0 } else { cost }).collect();
        self.sides.iter().for_each(|side| costs[side.column] -= side.sign * side.dual);
    }

    /// Newton's step to where everything is met, and each side's slack times its multiplier is at its target.
    fn direction(&mut self, targets: &[f64]) -> Direction {
        let lack = |side: &Side| side.sign * (self.x[side.column] - side.end) - side.slack;
        let mut pulls = self.misses[1].clone();
        for (side, target) in self.sides.iter().zip(targets) {
            pulls[side.column] -= side.sign * ((target - side.dual * lack(side)) / side.slack - side.dual);
        }
        let mut x: Vec<f64> = pulls.iter().zip(&self.weights).map(|(pull, weight)| -pull * weight).collect();
        let mut y = vec![0.0; self.y.len()];
        // A second round mends what rounding has left of the rows, where that is more than the step removes.
        for round in 0..3 {
            let mut rest = self.misses[0].clone();
            self.matrix.add_to(&mut rest, x.iter().map(|x| -x));
            if round > 0 && largest(&rest) <= (0.01 * largest(&self.misses[0])).max(1e-12) {
                break;
            }
            self.normal.solve(&mut rest);
            let moves = self.matrix.transposed(&rest).zip(&self.weights);
            x.iter_mut().zip(moves).for_each(|(x, (by, weight))| *x += by * weight);
            y.iter_mut().zip(&rest).for_each(|(y, by)| *y += by);
        }
        let change = |(side, target): (&Side, &f64)| {
            let slack = side.sign * x[side.column] + lack(side);
            [slack, (target - side.dual * slack) / side.slack - side.dual]
        };
        Direction { sides: self.sides.iter().zip(targets).map(change).collect(), x, y }
    }

    /// How far the slacks, and the multipliers, can go before one of them is 0.
    fn reach(&self, direction: &Direction) -> [f64; 2] {
        let steepest = self.sides.iter().zip(&direction.sides).fold([1e-9f64; 2], |most, (side, change)| {
            [most[0].max(-change[0] / side.slack), most[1].max(-change[1] / side.dual)]
        });
        steepest.map(f64::recip)
    }

    /// The sum of each slack times its multiplier.
    fn gap(&self) -> f64 {
        self.sides.iter().map(|side| side.slack * side.dual).sum()
    }

    /// Predicts, corrects and moves. Gives the shares of their sizes that each slack and multiplier has kept.
    fn advance(&mut self) -> Option<Vec<[f64; 2]>> {
        let mut stiffness = vec![PROXIMAL; self.x.len()];
        self.sides.iter().for_each(|side| stiffness[side.column] += side.dual / side.slack);
        let moving = self.weights.iter_mut().zip(stiffness).filter(|pair| *pair.0 != 0.0);
        moving.for_each(|(weight, stiffness)| *weight = stiffness.recip());
        self.normal.factor(&self.matrix, &self.weights)?;
        let guess = self.direction(&vec![0.0; self.sides.len()]);
        let ([primal, dual], gap) = (self.reach(&guess).map(|reach| reach.min(1.0)), self.gap());
        let changes = self.sides.iter().zip(&guess.sides);
        let next: f64 = changes.map(|(own, by)| (own.slack + primal * by[0]) * (own.dual + dual * by[1])).sum();
        let centre = (next / gap).powi(3) * gap / self.sides.len() as f64;
        let direction = self.direction(&guess.sides.iter().map(|by| centre - by[0] * by[1]).collect::<Vec<_>>());
        let [primal, dual] = self.reach(&direction).map(|reach| (0.9995 * reach).min(1.0));
        self.x.iter_mut().zip(&direction.x).for_each(|(x, by)| *x += primal * by);
        self.y.iter_mut().zip(&direction.y).for_each(|(y, by)| *y += dual * by);
        let kept = |(own, by): (&Side, &[f64; 2])| [1.0 + by[0] / own.slack, 1.0 + by[1] / own.dual].map(f64::abs);
        let kept = self.sides.iter().zip(&guess.sides).map(kept).collect();
        for (side, by) in self.sides.iter_mut().zip(&direction.sides) {
            (side.slack, side.dual) = (side.slack + primal * by[0], side.dual + dual * by[1]);
        }
        Some(kept)
    }

    /// The point with each column at the bound that it is heading for, and no multiplier for a row that is slack.
    fn proposal(&self, width: usize, kept: &[[f64; 2]]) -> Solved {
        let (mut point, mut multipliers) = (self.x[..width].to_vec(), self.y.iter().map(|y| -y).collect::<Vec<f64>>());
        for (side, kept) in self.sides.iter().zip(kept) {
            let is_tight = kept[0] < kept[1];
            if side.column >= width {
                multipliers[self.matrix.entries[self.matrix.starts[side.column]].0] =
                    if is_tight { side.dual } else { 0.0 };
            } else if is_tight || side.sign * (point[side.column] - side.end) < 0.0 {
                point[side.column] = side.end;
            }
        }
        Solved { point, multipliers, basis: None }
    }

    fn follow(&mut self, width: usize, budget: &Budget) -> Result<Option<Solved>, Stop> {
        let (mut best, mut least, mut stalls) = (None, f64::INFINITY, 0);
        self.measure();
        for _ in 0..MOST_STEPS {
            budget.check()?;
            let Some(kept) = self.advance() else { break };
            self.measure();
            let gap = self.gap() / (1e-6 + dot(&self.costs, &self.x).abs());
            let misses = [largest(&self.misses[0]) / (1.0 + largest(&self.x)), largest(&self.misses[1])];
            let error = gap.max(misses[0]).max(misses[1] / (1.0 + largest(&self.y)));
            // Tapia's indicators: near the end, a Newton step takes away nearly all of a slack or of its multiplier.
            let unsure = kept.iter().filter(|kept| kept[0].min(kept[1]) > 0.1 * kept[0].max(kept[1])).count();
            stalls = if error < least { 0 } else { stalls + 1 };
            if error < least && gap.is_finite() {
                (least, best) = (error, (error < 1e-6).then(|| self.proposal(width, &kept)));
            }
            let patience = if best.is_some() { 2 } else { 20 };
            if (error < 1e-9 && unsure == 0) || gap < 1e-15 || stalls > patience || !gap.is_finite() {
                break;
            }
        }
        Ok(best)
    }
}

pub fn solve(lp: &Lp, budget: &Budget) -> Result<Option<Solved>, Stop> {
    let matrix = Matrix::new(lp);
    let Some(normal) = Normal::new(&matrix, budget)? else { return Ok(None) };
    // Beyond this, twenty factorisations take longer than the pivots of microlp.
    if normal.cost() > lp.entries() * lp.rows.len().min(lp.costs.len()) {
        return Ok(None);
    }
    let mut path = Path::new(lp, matrix, normal);
    if path.sides.is_empty() || path.start().is_none() { Ok(None) } else { path.follow(lp.costs.len(), budget) }
}
