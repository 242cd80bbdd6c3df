//! A local method on floats: sequential quadratic programming, with exact gradients.
//!
//! It proves nothing. It supplies the good solutions by which branch and bound prunes.

use std::convert::Infallible;

use super::prune::Search;
use super::system::{OBJECTIVE, Sense, System};
use crate::interval::Interval;
use crate::numeric::dense::{diagonal, largest};
use crate::numeric::sqp::{Iterate, Sqp, norm};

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
    bounds: Vec<(f64, f64)>,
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
        let inside = |&at: &usize| (variables[at].nearest(bounds[at].lo), variables[at].nearest(bounds[at].hi));
        let bounds = columns.iter().map(inside).collect();
        let restricts = |sense: Sense| sense == Sense::Equal || sense.is_inequality();
        let rows: Vec<usize> = system.rows().filter(|&row| row == OBJECTIVE || restricts(system.senses[row])).collect();
        let (margins, values) = (vec![0.0; rows.len()], Vec::new());
        let fits = (1..=MOST_COLUMNS).contains(&columns.len()) && rows.len() <= system.most_differentiated();
        fits.then_some(Descent { search, system, rows, columns, scales, bounds, margins, values, point })
    }

    fn is_equation(&self) -> Vec<bool> {
        self.rows[1..].iter().map(|&row| self.system.senses[row] == Sense::Equal).collect()
    }

    /// The whole point, with the columns at `x`.
    fn placed(&self, x: &[f64]) -> Vec<f64> {
        let mut point = self.point.clone();
        self.columns.iter().zip(x).for_each(|(&at, &x)| point[at] = x);
        point
    }

    /// Each row's residual plus its margin, at the point last evaluated.
    fn residuals(&self) -> Vec<f64> {
        let sides = self.rows.iter().map(|&row| self.system.sides(&self.values, row));
        sides.zip(&self.margins).map(|([left, right], margin)| left - right + margin).collect()
    }

    /// The residuals, if all are defined.
    fn evaluate(&mut self, x: &[f64]) -> Option<Vec<f64>> {
        self.search.meter.spend(10 + self.system.size() / 2);
        self.system.tape.run(&self.placed(x), &mut self.values);
        Some(self.residuals()).filter(|residuals| residuals.iter().all(|x| x.is_finite()))
    }

    /// Moves to the point last evaluated, which must be `x`, and sets the margins.
    fn linearise(&mut self, x: Vec<f64>, margin: f64) -> Iterate {
        self.point = self.placed(&x);
        let (mut slopes, mut gradients, width) = (Vec::new(), Vec::new(), self.point.len());
        self.search.meter.spend(self.system.size() * (4 + self.rows.len()) / 8);
        self.system.slopes(&self.values, &self.rows, width, &mut slopes);
        let tame = |slope: f64| match slope {
            _ if slope.is_infinite() => 1e8f64.copysign(slope),
            _ if slope.is_nan() => 0.0,
            _ => slope,
        };
        for (place, slopes) in slopes.chunks(width).enumerate() {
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
        Iterate { x, values: self.residuals(), gradients }
    }

    fn start(&mut self, margin: f64) -> Option<Iterate> {
        let x: Vec<f64> = self.columns.iter().map(|&at| self.point[at]).collect();
        self.evaluate(&x)?;
        Some(self.linearise(x, margin))
    }

    /// Each row's multiplier, if the point is a local minimum.
    pub fn multipliers(&mut self) -> Option<Vec<(usize, f64)>> {
        let at = self.start(0.0)?;
        let multipliers = Sqp::new(&self.bounds, &self.scales, &self.is_equation()).multipliers(&at);
        Some(self.rows[1..].iter().copied().zip(multipliers).collect())
    }

    /// Lowers the objective if it `counts`, and otherwise only moves onto the rows. The inequalities are
    /// met with this relative margin.
    pub fn run(&mut self, counts: bool, margin: f64) -> Option<()> {
        let (bounds, scales, is_equation) = (self.bounds.clone(), self.scales.clone(), self.is_equation());
        let (mut sqp, mut at) = (Sqp::new(&bounds, &scales, &is_equation), self.start(margin)?);
        sqp.weight = if counts { 1.0 / norm(&at.gradients[OBJECTIVE]) } else { 0.0 };
        sqp.inverse_hessian = diagonal(&vec![0.25; scales.len()]);
        let (mut last, allowed) = (f64::INFINITY, self.search.meter.spent + 0.3 * self.search.meter.effort);
        for turn in 0..if counts { 60 + 6 * scales.len() } else { 60 } {
            let step = sqp.step(&at);
            let size = largest(&step.direction);
            self.search.meter.spend(step.work);
            // Near the end, rounding hides the gain of a step, so only its length can tell of progress.
            let is_last = size < 1e-7 && size < 0.9 * last;
            let is_over = size == 0.0 || size < 1e-13 && !is_last || self.search.meter.is_overdrawn();
            if is_over || !step.direction.iter().all(|x| x.is_finite()) {
                break;
            }
            let shares = (0..24).map(|cuts| (100.0 / size).min(1.0) * 0.4f64.powi(cuts));
            let evaluate = |x: &[f64]| Ok::<_, Infallible>(self.evaluate(x));
            let allowance = if is_last { 1e-12 } else { 0.0 };
            let Ok(Some(trial)) = sqp.search((&at, &step), shares, allowance, evaluate) else { break };
            let next = self.linearise(trial.x, margin);
            if size < 1e-16 || self.search.meter.spent > allowed {
                break;
            } else if counts {
                sqp.update(&step, trial.share, [&at, &next], turn == 0);
            }
            (at, last) = (next, size);
        }
        Some(())
    }
}
