//! The interval Newton method, which proves that a box holds exactly one root.
//!
//! The preconditioned slopes must form an H-matrix. Then each matrix in them is regular, so there is at
//! most one root, and there is one if the step lands inside the box (Neumaier, "Interval methods for
//! systems of equations").

use super::prune::Search;
use super::system::{Sense, System};
use crate::interval::Interval;
use crate::judge::tolerance::{CANCELLATION, ROOM};
use crate::numeric::dense;

const MOST_COLUMNS: usize = 200;

/// Encloses the solutions of `matrix d = right`, if the matrix is an H-matrix.
fn solve(matrix: &[Vec<Interval>], right: &[Interval]) -> Option<Vec<Interval>> {
    let count = right.len();
    let others = |at: usize, sizes: &[Interval]| {
        (0..count).filter(|&other| other != at).fold(right[at], |rest, other| rest - matrix[at][other] * sizes[other])
    };
    // A box that one Jacobi sweep maps into its own interior proves both claims.
    let mut step = vec![Interval::new(-1e-300, 1e-300); count];
    for _ in 0..12 {
        let image: Vec<Interval> = (0..count).map(|at| others(at, &step) / matrix[at][at]).collect();
        if (0..count).any(|at| !image[at].is_bounded() || image[at].is_empty() || matrix[at][at].contains(0.0)) {
            return None;
        }
        if image.iter().zip(&step).all(|(image, step)| image.magnitude() < step.hi) {
            step = image;
            for at in (0..count).chain(0..count) {
                step[at] = step[at].meet(others(at, &step) / matrix[at][at]);
            }
            return Some(step);
        }
        step = image.iter().map(|x| Interval::new(-1.0, 1.0) * Interval::point(1.2 * x.magnitude() + 1e-300)).collect();
    }
    None
}

pub struct Proof {
    /// It holds a root of the equations.
    pub ranges: Vec<Interval>,
    /// The variables that were solved for.
    pub solved: Vec<usize>,
    /// Whether the other rows hold there. Sides that the enclosure cannot tell apart count as equal.
    pub holds: bool,
}

impl Search<'_> {
    /// One step on the surveyed box, for as many of the `columns` as its equations determine. Gives each
    /// of those with a range that holds its value at every root whose other variables lie in `others`.
    fn step(&mut self, system: &System, others: &[Interval], columns: &[usize]) -> Option<Vec<(usize, Interval)>> {
        self.differentiate(system);
        let survey = &self.survey;
        let mut places = survey.equations(system);
        places.retain(|&place| {
            survey.is_continuous(system, place) && columns.iter().all(|&at| survey.slopes(place)[at].is_bounded())
        });
        places.truncate(4 * MOST_COLUMNS);
        self.meter.spend(2 * places.len().pow(2) * columns.len() + system.size());
        if places.len().min(columns.len()) > MOST_COLUMNS {
            return None;
        }
        let middle = |&place: &usize| columns.iter().map(|&at| survey.slopes(place)[at].mid()).collect();
        let pivots = dense::invert(places.iter().map(middle).collect(), columns.len()).pivots;
        let solved: Vec<usize> = pivots.iter().map(|pivot| columns[pivot.0]).collect();
        let (mut centre, mut values) = (others.to_vec(), Vec::new());
        solved.iter().for_each(|&at| centre[at] = Interval::point(centre[at].mid()));
        system.tape.expr.run(&mut values, |slot| system.tape.range(&centre, slot));
        let combined = |weights: &[f64], entry: &dyn Fn(usize) -> Interval| {
            let used = weights.iter().zip(&places).filter(|pair| *pair.0 != 0.0);
            used.fold(Interval::ZERO, |sum, (&weight, &place)| sum + Interval::point(weight) * entry(place))
        };
        let shortfall = |place: usize| {
            let [left, right] = system.sides(&values, survey.rows[place]);
            right - left
        };
        let row =
            |weights: &[f64]| solved.iter().map(|&at| combined(weights, &|place| survey.slopes(place)[at])).collect();
        let matrix: Vec<Vec<Interval>> = pivots.iter().map(|pivot| row(&pivot.1)).collect();
        let right: Vec<Interval> = pivots.iter().map(|pivot| combined(&pivot.1, &shortfall)).collect();
        Some(solved.iter().zip(solve(&matrix, &right)?).map(|(&at, step)| (at, centre[at] + step)).collect())
    }

    /// Bounds the variables whose ranges are infinite, where the equations are regular in them.
    pub fn close_in(&mut self, system: &System, ranges: &mut [Interval]) -> bool {
        let mut columns = self.survey.live.clone();
        columns.retain(|&at| !ranges[at].is_bounded());
        if columns.is_empty() || self.survey.equations(system).is_empty() {
            return true;
        }
        !self.is_contradictory(system, ranges)
            && self.step(system, ranges, &columns).into_iter().flatten().all(|(at, range)| {
                ranges[at] = self.space.variables[at].fit(ranges[at].meet(range));
                !ranges[at].is_empty()
            })
    }

    /// Whether linear equations add up to `0 = 1` on the surveyed box. Propagation would only push their solutions ever
    /// farther out, to where rounding hides the 1.
    fn is_contradictory(&mut self, system: &System, ranges: &[Interval]) -> bool {
        self.differentiate(system);
        let (survey, columns) = (&self.survey, &self.survey.live);
        let is_linear = |&place: &usize| {
            let is_level = |&at: &usize| {
                survey.slopes(place)[at].is_bounded()
                    && survey.slopes(place)[at].width() <= CANCELLATION * survey.slopes(place)[at].magnitude()
            };
            survey.is_continuous(system, place) && columns.iter().all(is_level)
        };
        let places: Vec<usize> = survey.equations(system).into_iter().filter(is_linear).take(MOST_COLUMNS).collect();
        if places.is_empty() {
            return false;
        }
        self.meter.spend(2 * places.len().pow(2) * columns.len() + system.size());
        let (nearest, mut values) =
            (Vec::from_iter(ranges.iter().map(|range| Interval::point(range.clamp(0.0)))), Vec::new());
        system.tape.expr.run(&mut values, |slot| system.tape.range(&nearest, slot));
        let middle = |&place: &usize| columns.iter().map(|&at| survey.slopes(place)[at].mid()).collect();
        dense::invert(places.iter().map(middle).collect(), columns.len()).dependent.iter().any(|weights| {
            // Each sum comes with the size of its terms.
            let combined = |entry: &dyn Fn(usize) -> Interval| {
                let terms = weights.iter().zip(&places).map(|(&weight, &place)| Interval::point(weight) * entry(place));
                terms.fold((Interval::ZERO, 0.0), |(sum, size), term| (sum + term, size + term.magnitude()))
            };
            let (gap, size) = combined(&|place| {
                let [left, right] = system.sides(&values, survey.rows[place]);
                left - right
            });
            let cancels = |&at: &usize| {
                let (slope, size) = combined(&|place| survey.slopes(place)[at]);
                slope.magnitude() <= ROOM * size
            };
            gap.mignitude() > CANCELLATION * size && !gap.is_empty() && columns.iter().all(cancels)
        })
    }

    /// The one root that a box may hold in these variables, enclosed as narrowly as rounding allows.
    pub fn isolate(&mut self, system: &System, ranges: &[Interval], columns: &[usize]) -> Option<Proof> {
        let mut ranges = ranges.to_vec();
        for _ in 0..10 {
            let proof = self.prove(system, &ranges, columns).filter(|proof| proof.solved.len() == columns.len())?;
            if !columns.iter().any(|&at| self.has_shrunk(at, ranges[at], proof.ranges[at], 0.9)) {
                // A step that gains little must have done so for rounding alone.
                return (!self.look(system, &proof.ranges) || self.survey.is_flat(system, ranges.len()))
                    .then_some(proof);
            }
            ranges = proof.ranges;
        }
        None
    }

    /// Proves that there is a root in or beside a narrow box, by moving some of the `columns`. If it moves
    /// all of them, the box holds no other. An equation that repeats others need only hold up to rounding.
    pub fn prove(&mut self, system: &System, ranges: &[Interval], columns: &[usize]) -> Option<Proof> {
        let (mut trial, mut others) = (ranges.to_vec(), ranges.to_vec());
        for _ in 0..5 {
            for &at in columns {
                let margin = 0.5 * trial[at].width() + 1e-14 * trial[at].magnitude() + 1e-290;
                trial[at] = trial[at] + Interval::new(-margin, margin);
                others[at] = Interval::point(ranges[at].mid());
            }
            // A box that misses the root by a little must still lead to it.
            self.survey.is_lenient = true;
            let possible = self.look(system, &trial);
            self.survey.is_lenient = false;
            let image = possible.then(|| self.step(system, &others, columns))??;
            if image.iter().all(|&(at, range)| range.within(trial[at])) {
                let survey = &self.survey;
                // An equation with no slope may hold merely because a term has vanished in rounding.
                let is_sharp = |&place: &usize| {
                    let [left, right] = survey.sides(system, place);
                    let has_slope = columns.iter().any(|&at| survey.slopes(place)[at].mignitude() > 1e-290);
                    left.continuous && right.continuous && has_slope
                };
                survey.equations(system).iter().all(is_sharp).then_some(())?;
                image.iter().for_each(|&(at, range)| others[at] = range);
                let holds = self.look(system, &others) && {
                    let survey = &self.survey;
                    let is_closed = |place| matches!(survey.sense(system, place), Sense::Equal | Sense::AtMost);
                    let is_sure = |place| survey.is_continuous(system, place);
                    survey.pending().all(is_sure).then_some(survey.pending().all(is_closed))?
                };
                return Some(Proof { ranges: others, solved: image.iter().map(|pair| pair.0).collect(), holds });
            }
            image.iter().for_each(|&(at, range)| trial[at] = range.hull(ranges[at]));
        }
        None
    }
}
