//! The shortest vector that meets linear constraints, by the dual active-set method of Goldfarb and Idnani.

use super::dense::{add_to, dot};
use crate::base::budget::{Budget, Stop};

/// How many multiplications it may take.
const WORK: usize = 2_000_000_000;

/// `normal . y <= limit`, or `=`. The normal is sparse, and has length 1.
pub struct Plane {
    pub normal: Vec<(usize, f64)>,
    pub limit: f64,
    pub equal: bool,
}

impl Plane {
    /// How far a point lies beyond it, and the size of the terms in that.
    fn excess(&self, point: &[f64]) -> (f64, f64) {
        let terms = self.normal.iter().map(|&(at, by)| by * point[at]);
        terms.fold((-self.limit, self.limit.abs()), |(sum, size), term| (sum + term, size + term.abs()))
    }
}

/// The planes that the point is held on, with a QR factorisation of their normals.
#[derive(Default)]
struct Active {
    planes: Vec<usize>,
    multipliers: Vec<f64>,
    basis: Vec<Vec<f64>>,
    /// The columns of the triangle.
    columns: Vec<Vec<f64>>,
}

impl Active {
    /// A normal's coordinates in the basis, and what is left of it.
    fn split(&self, plane: &Plane, sign: f64, size: usize) -> (Vec<f64>, Vec<f64>) {
        let (mut inside, mut rest) = (vec![0.0; self.basis.len()], vec![0.0; size]);
        plane.normal.iter().for_each(|&(at, by)| rest[at] = sign * by);
        // A second pass removes what rounding left of the first.
        for _ in 0..2 {
            for (vector, coordinate) in self.basis.iter().zip(&mut inside) {
                let along = dot(vector, &rest);
                *coordinate += along;
                add_to(&mut rest, -along, vector);
            }
        }
        (inside, rest)
    }

    /// The multiples of the active normals that have these coordinates.
    fn multiples(&self, mut coordinates: Vec<f64>) -> Vec<f64> {
        for (at, column) in self.columns.iter().enumerate().rev() {
            let multiple = coordinates[at] / column[at];
            add_to(&mut coordinates[..at], -multiple, column);
            coordinates[at] = multiple;
        }
        coordinates
    }

    /// Drops a plane, and rotates the triangle back into shape.
    fn release(&mut self, place: usize) {
        self.planes.remove(place);
        self.multipliers.remove(place);
        self.columns.remove(place);
        for at in place..self.columns.len() {
            let (a, b) = (self.columns[at][at], self.columns[at][at + 1]);
            let (cos, sin) = (a / a.hypot(b), b / a.hypot(b));
            let rotated = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
            self.columns[at..]
                .iter_mut()
                .for_each(|column| (column[at], column[at + 1]) = rotated(column[at], column[at + 1]));
            self.columns[at].pop();
            let (first, second) = self.basis.split_at_mut(at + 1);
            first[at].iter_mut().zip(&mut second[0]).for_each(|(x, y)| (*x, *y) = rotated(*x, *y));
        }
        self.basis.pop();
    }
}

/// The point and its largest multiplier. `None` means that the planes conflict, or that the work ran out.
pub fn project(planes: &[Plane], size: usize, budget: &Budget) -> Result<Option<(Vec<f64>, f64)>, Stop> {
    let (mut point, mut active, mut is_held) = (vec![0.0; size], Active::default(), vec![false; planes.len()]);
    let (entries, mut work) = (planes.iter().map(|plane| plane.normal.len() + 20).sum::<usize>(), 0);
    loop {
        let broken = planes.iter().enumerate().filter(|&(at, _)| !is_held[at]).filter_map(|(at, plane)| {
            let (excess, terms) = plane.excess(&point);
            let miss = if plane.equal { excess.abs() } else { excess };
            (miss > 1e-15 * terms).then_some((plane.equal, miss, at, excess.signum(), terms))
        });
        let Some((_, mut miss, entering, sign, terms)) = broken.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
        else {
            return Ok(Some((
                point,
                active.multipliers.iter().fold(0.0, |most, multiplier| multiplier.abs().max(most)),
            )));
        };
        let mut own = 0.0;
        loop {
            budget.check()?;
            budget.afford(12.0 * (size * active.basis.len()) as f64)?;
            work += entries + 5 * size * (active.basis.len() + 1);
            if work > WORK {
                return Ok(None);
            }
            let (mut inside, rest) = active.split(&planes[entering], sign, size);
            let (multiples, length) = (active.multiples(inside.clone()), dot(&rest, &rest).sqrt());
            let is_dependent = length < 1e-10;
            if is_dependent && own == 0.0 && miss <= 1e-9 * (terms + dot(&point, &point).sqrt()) + 1e-13 {
                // It follows from the others, but for rounding.
                break;
            }
            let full = if is_dependent { f64::INFINITY } else { miss / (length * length) };
            let releasable =
                (0..multiples.len()).filter(|&at| multiples[at] > 1e-13 && !planes[active.planes[at]].equal);
            let leaving =
                releasable.map(|at| (active.multipliers[at] / multiples[at], at)).min_by(|a, b| a.0.total_cmp(&b.0));
            let step = leaving.map_or(full, |leaving| leaving.0.min(full));
            if !step.is_finite() {
                return Ok(None);
            }
            add_to(&mut active.multipliers, -step, &multiples);
            own += step;
            if !is_dependent {
                add_to(&mut point, -step, &rest);
                miss -= step * length * length;
            }
            if let Some((_, place)) = leaving.filter(|_| step < full) {
                active.release(place);
                is_held.fill(false);
                active.planes.iter().for_each(|&plane| is_held[plane] = true);
                continue;
            }
            inside.push(length);
            active.columns.push(inside);
            active.basis.push(rest.iter().map(|x| x / length).collect());
            active.planes.push(entering);
            active.multipliers.push(own);
            break;
        }
        is_held[entering] = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::jitter;

    /// Dykstra's alternating projections reach the same point, slowly.
    #[test]
    fn it_agrees_with_alternating_projections() {
        for seed in (0..60).map(|seed| seed * 1000) {
            let inside: Vec<f64> = (0..4).map(|at| 3.0 * jitter(seed + 900 + at)).collect();
            let plane = |number: u64| {
                let normal: Vec<f64> = (0..4).map(|at| jitter(seed + 10 * number + at)).collect();
                let (length, equal) = (dot(&normal, &normal).sqrt(), number == 0);
                let limit = dot(&normal, &inside) / length + if equal { 0.0 } else { 0.3 };
                Plane { normal: normal.iter().map(|x| x / length).enumerate().collect(), limit, equal }
            };
            let planes: Vec<Plane> = (0..9).map(plane).collect();
            let (mut slow, mut pushes) = (vec![0.0; 4], vec![0.0; planes.len()]);
            for _ in 0..4000 {
                for (plane, push) in planes.iter().zip(&mut pushes) {
                    let change = plane.excess(&slow).0.max(if plane.equal { f64::MIN } else { -*push });
                    plane.normal.iter().for_each(|&(at, by)| slow[at] -= change * by);
                    *push += change;
                }
            }
            let (point, _) = project(&planes, 4, &Budget::start(&Default::default())).unwrap().unwrap();
            assert!(point.iter().zip(&slow).all(|(a, b)| (a - b).abs() < 1e-6), "{point:?} {slow:?}");
        }
    }
}
