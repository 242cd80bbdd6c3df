//! A local method on floats: sequential quadratic programming with Powell's damped BFGS update.
//!
//! It proves nothing. It supplies the good solutions by which branch and bound prunes.

use super::prune::Search;
use super::system::{OBJECTIVE, Sense, System};
use crate::interval::Interval;
use crate::numeric::quadratic::{self, Limit, add_to, dot, times};

const MOST_COLUMNS: usize = 250;
/// How far inside a strict inequality a point is put, relative to its terms.
const INSIDE: f64 = 1e-12;

/// The system as a function of some of its variables, each in units of its scale.
pub struct Descent<'s, 'a> {
    search: &'s mut Search<'a>,
    system: &'s System,
    /// The objective, and then the equations and inequalities.
    rows: Vec<usize>,
    columns: Vec<usize>,
    scales: Vec<f64>,
    bounds: Vec<Interval>,
    /// By row: how far inside it is aimed at.
    margins: Vec<f64>,
    values: Vec<f64>,
    pub point: Vec<f64>,
}

impl<'s, 'a> Descent<'s, 'a> {
    /// Moves the real variables from `point`, within `bounds`. The box `near` suggests their scales.
    pub fn new(
        search: &'s mut Search<'a>,
        system: &'s System,
        point: Vec<f64>,
        bounds: &[Interval],
        near: &[Interval],
    ) -> Option<Self> {
        let variables = &search.space.variables;
        let columns: Vec<usize> =
            (0..point.len()).filter(|&at| variables[at].is_real() && !bounds[at].is_point()).collect();
        let scale = |&at: &usize| {
            let width = Some(near[at].width()).filter(|width| width.is_finite()).unwrap_or(1.0);
            point[at].abs().max(width.min(1.0)).max(search.space.unit).min(bounds[at].width())
        };
        let scales = columns.iter().map(scale).collect();
        let inside =
            |&at: &usize| Interval::new(variables[at].nearest(bounds[at].lo), variables[at].nearest(bounds[at].hi));
        let bounds = columns.iter().map(inside).collect();
        let restricts = |sense: Sense| sense == Sense::Equal || sense.is_inequality();
        let rows: Vec<usize> = system.rows().filter(|&row| row == OBJECTIVE || restricts(system.senses[row])).collect();
        let (margins, values) = (vec![0.0; rows.len()], Vec::new());
        let fits = (1..=MOST_COLUMNS).contains(&columns.len()) && rows.len() <= system.most_differentiated();
        fits.then_some(Descent { search, system, rows, columns, scales, bounds, margins, values, point })
    }

    /// Each row's residual, if all are defined.
    fn residuals(&mut self, point: &[f64]) -> Option<Vec<f64>> {
        self.search.meter.spend(10 + self.system.size() / 2);
        self.system.tape.run(point, &mut self.values);
        let sides = self.rows.iter().map(|&row| self.system.sides(&self.values, row));
        let residuals: Vec<f64> = sides.map(|[left, right]| left - right).collect();
        residuals.iter().all(|x| x.is_finite()).then_some(residuals)
    }

    /// Each row's gradient at the point last evaluated, which must be `self.point`. Sets the margins.
    fn gradients(&mut self, margin: f64) -> Vec<Vec<f64>> {
        let (mut slopes, width) = (Vec::new(), self.point.len());
        self.search.meter.spend(self.system.size() * (4 + self.rows.len()) / 8);
        self.system.slopes(&self.values, &self.rows, width, &mut slopes);
        let mut gradients = Vec::new();
        for (place, slopes) in slopes.chunks(width).enumerate() {
            let tame = |slope: f64| {
                if slope.is_infinite() {
                    1e8f64.copysign(slope)
                } else if slope.is_nan() {
                    0.0
                } else {
                    slope
                }
            };
            let scaled = self.columns.iter().zip(&self.scales).map(|(&at, scale)| tame(slopes[at] * scale));
            gradients.push(scaled.collect::<Vec<f64>>());
            let size = self.system.sides(&self.values, self.rows[place])[0].abs();
            let terms = size + gradients[place].iter().map(|slope| slope.abs()).sum::<f64>();
            self.margins[place] = match self.system.senses[self.rows[place]] {
                Sense::Below => terms * margin.max(INSIDE),
                Sense::AtMost => terms * margin,
                _ => 0.0,
            };
        }
        gradients
    }

    fn is_equation(&self, place: usize) -> bool {
        self.system.senses[self.rows[place]] == Sense::Equal
    }

    fn violation(&self, place: usize, residuals: &[f64]) -> f64 {
        if self.is_equation(place) { residuals[place].abs() } else { (residuals[place] + self.margins[place]).max(0.0) }
    }

    /// The linearised rows with normals of length 1, and then the bounds.
    fn limits(&self, residuals: &[f64], gradients: &[Vec<f64>], lengths: &[f64]) -> Vec<Limit> {
        let row = |place: usize| Limit {
            normal: gradients[place].iter().map(|slope| slope / lengths[place]).collect(),
            value: (residuals[place] + self.margins[place]) / lengths[place],
            is_equation: self.is_equation(place),
        };
        let mut limits: Vec<Limit> = (1..self.rows.len()).map(row).collect();
        for (column, (&at, range)) in self.columns.iter().zip(&self.bounds).enumerate() {
            for (sign, end) in [(-1.0, range.lo), (1.0, range.hi)].into_iter().filter(|pair| pair.1.is_finite()) {
                let normal = (0..self.columns.len()).map(|other| if other == column { sign } else { 0.0 }).collect();
                let value = sign * (self.point[at] - end) / self.scales[column];
                limits.push(Limit { normal, value, is_equation: false });
            }
        }
        limits
    }

    fn moved(&self, step: &[f64], length: f64) -> Vec<f64> {
        let mut point = self.point.clone();
        for (column, (&at, range)) in self.columns.iter().zip(&self.bounds).enumerate() {
            let change = length * step[column] * self.scales[column];
            let x = range.clamp(point[at] + change);
            point[at] =
                [range.lo, range.hi].into_iter().find(|end| (x - end).abs() <= 1e-13 * change.abs()).unwrap_or(x);
        }
        point
    }

    /// Each row's multiplier, if the point is a local minimum.
    pub fn multipliers(&mut self) -> Option<Vec<(usize, f64)>> {
        let (residuals, gradients) = (self.residuals(&self.point.clone())?, self.gradients(0.0));
        let lengths: Vec<f64> = gradients.iter().map(|gradient| norm(gradient)).collect();
        let mut limits = self.limits(&residuals, &gradients, &lengths);
        limits.iter_mut().for_each(|limit| limit.value = if limit.value > -1e-9 { 0.0 } else { f64::MIN });
        let step = quadratic::minimize(&diagonal(self.columns.len(), 1.0), &gradients[OBJECTIVE], &limits);
        let signed = |place: usize, x: f64| if self.is_equation(place) { x } else { x.max(0.0) };
        let multiplier = |place: usize| (self.rows[place], signed(place, step.multipliers[place - 1]) / lengths[place]);
        Some((1..self.rows.len()).map(multiplier).collect())
    }

    /// Lowers the objective if it `counts`, and otherwise only moves onto the rows. The inequalities are
    /// met with this relative margin.
    pub fn run(&mut self, counts: bool, margin: f64) -> Option<()> {
        let (width, places) = (self.columns.len(), 1..self.rows.len());
        let mut residuals = self.residuals(&self.point.clone())?;
        let mut gradients = self.gradients(margin);
        let weight = if counts { 1.0 / norm(&gradients[OBJECTIVE]) } else { 0.0 };
        let (mut inverse, mut penalties): (Vec<Vec<f64>>, _) = (diagonal(width, 0.25), vec![0.0_f64; self.rows.len()]);
        let (mut last, allowed) = (f64::INFINITY, self.search.meter.spent + 0.3 * self.search.meter.effort);
        for turn in 0..if counts { 60 + 6 * width } else { 60 } {
            let lengths: Vec<f64> = gradients.iter().map(|gradient| norm(gradient)).collect();
            let limits = self.limits(&residuals, &gradients, &lengths);
            let mut pull: Vec<f64> = gradients[OBJECTIVE].iter().map(|slope| weight * slope).collect();
            let quadratic::Step { step, multipliers, work } = quadratic::minimize(&inverse, &pull, &limits);
            let size = step.iter().fold(0.0, |size: f64, x| size.max(x.abs()));
            self.search.meter.spend(work);
            // Near the end, rounding hides the gain of a step, so only its length can tell of progress.
            let is_last = size < 1e-7 && size < 0.9 * last;
            if !step.iter().all(|x| x.is_finite())
                || size == 0.0
                || size < 1e-13 && !is_last
                || self.search.meter.is_overdrawn()
            {
                break;
            }
            limits.iter().zip(&multipliers).for_each(|(limit, &weight)| add_to(&mut pull, weight, &limit.normal));
            for place in places.clone() {
                let needed = if counts { 1.5 * multipliers[place - 1].abs() + 1e-6 } else { 1.0 } / lengths[place];
                penalties[place] = needed.max(0.5 * (penalties[place] + needed));
            }
            let merit = |this: &Self, residuals: &[f64]| {
                let violations = places.clone().map(|place| penalties[place] * this.violation(place, residuals));
                weight * residuals[OBJECTIVE] + violations.sum::<f64>()
            };
            let before = merit(self, &residuals);
            let mut lengths_to_try = (0..24).map(|halvings| (100.0 / size).min(1.0) * 0.4f64.powi(halvings));
            let found = lengths_to_try.find_map(|length| {
                let point = self.moved(&step, length);
                let residuals = self.residuals(&point)?;
                let allowance = if is_last { 1e-12 * (1.0 + before.abs()) } else { 0.0 };
                (merit(self, &residuals) < before + allowance).then_some((length, point, residuals))
            });
            let Some((length, point, reached)) = found else { break };
            (self.point, residuals, last) = (point, reached, size);
            let old = std::mem::replace(&mut gradients, self.gradients(margin));
            if size < 1e-16 || self.search.meter.spent > allowed {
                break;
            } else if counts {
                let mut change = vec![0.0; width];
                for place in 0..self.rows.len() {
                    let share = if place == OBJECTIVE { weight } else { multipliers[place - 1] / lengths[place] };
                    add_to(&mut change, share, &gradients[place]);
                    add_to(&mut change, -share, &old[place]);
                }
                let [step, expected] =
                    [(step, length), (pull, -length)].map(|(x, by)| x.iter().map(|x| by * x).collect::<Vec<f64>>());
                if turn == 0 && dot(&step, &change) > 0.2 * dot(&step, &expected) {
                    inverse = diagonal(width, dot(&step, &step) / dot(&step, &change));
                }
                update(&mut inverse, &step, change, &expected);
            }
        }
        Some(())
    }
}

fn diagonal(width: usize, size: f64) -> Vec<Vec<f64>> {
    (0..width).map(|i| (0..width).map(|j| if i == j { size } else { 0.0 }).collect()).collect()
}

/// A vector's length, or 1 if that cannot be divided by.
fn norm(x: &[f64]) -> f64 {
    Some(dot(x, x).sqrt()).filter(|norm| norm.is_normal()).unwrap_or(1.0)
}

/// Takes in the `change` of the gradient over a step, where the old Hessian `expected` another.
fn update(inverse: &mut [Vec<f64>], step: &[f64], mut change: Vec<f64>, expected: &[f64]) {
    let (seen, hoped) = (dot(step, &change), dot(step, expected));
    if seen < 0.2 * hoped {
        let share = 0.8 * hoped / (hoped - seen);
        change.iter_mut().zip(expected).for_each(|(x, expected)| *x = share * *x + (1.0 - share) * expected);
    }
    let (curvature, image) = (dot(step, &change), times(inverse, &change));
    if curvature > 1e-300 {
        let stretch = 1.0 + dot(&change, &image) / curvature;
        for (at, row) in inverse.iter_mut().enumerate() {
            add_to(row, (stretch * step[at] - image[at]) / curvature, step);
            add_to(row, -step[at] / curvature, &image);
        }
    }
}
