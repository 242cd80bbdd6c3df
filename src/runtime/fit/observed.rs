//! The likelihood of a model in which nothing is hidden, with its derivatives. Each observation gives the rows of
//! a least-squares problem whose solution is the step of Fisher's scoring. For a normal law that is Gauss-Newton.

use std::f64::consts::TAU;

use super::forward::Forward;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::{Expr, Id};
use crate::model::{Cell, Distribution, Instance, Law, Question, Template, TemplateKind};
use crate::numeric::dense::add_to;

/// A spread is as small as it can be at this many roundings of the data.
const EXACT: f64 = 16.0;

/// How a template gives its rows.
struct Form {
    /// The template's nodes, with its mass or weight as the root.
    mass: Expr,
    is_log: bool,
    sign: f64,
    /// The law, with those nodes once for each parameter.
    law: Option<(Distribution, Vec<Expr>)>,
}

impl Form {
    fn new(template: &Template) -> Option<Form> {
        let rooted = |root: Id| Expr { roots: [root].into_iter().collect(), ..template.expr.clone() };
        let (root, is_log, sign) = match template.kind {
            _ if template.law.as_ref().is_some_and(Law::is_mixed) => return None,
            TemplateKind::Draw { logarithm } => (1, logarithm, 1.0),
            TemplateKind::Potential => (0, true, -1.0),
            TemplateKind::Weight => (0, false, 1.0),
            _ => return None,
        };
        let law = match &template.law {
            Some(Law::Named(law, parameters)) => Some((*law, parameters.iter().map(|&id| rooted(id)).collect())),
            _ => None,
        };
        Some(Form { mass: rooted(template.expr.roots[root]), is_log, sign, law })
    }

    /// For a normal or a lognormal law: the value on its normal scale, the residual, and the spread.
    fn residual(&self, tape: &[f64], x: f64) -> Option<[f64; 3]> {
        let (x, parameters) = match &self.law {
            Some((Distribution::Normal, parameters)) => (x, parameters),
            Some((Distribution::Lognormal, parameters)) => (x.ln(), parameters),
            _ => return None,
        };
        Some([x, x - parameters[0].root(tape, 0), parameters[1].root(tape, 0)])
    }

    /// For a law with a mean: the parameter that moves it, its slope by that, the mean and the variance.
    fn moments(&self, tape: &[f64]) -> Option<(&Expr, [f64; 3])> {
        let (law, parameters) = self.law.as_ref()?;
        let [a, b] = [0, parameters.len() - 1].map(|at| parameters[at].root(tape, 0));
        Some(match law {
            Distribution::Poisson => (&parameters[0], [1.0, a, a]),
            Distribution::NegativeBinomial => (&parameters[0], [1.0, a, a + a * a / b]),
            Distribution::Bernoulli => (&parameters[0], [1.0, a, a * (1.0 - a)]),
            Distribution::Binomial => (&parameters[1], [a, a * b, a * b * (1.0 - b)]),
            Distribution::ExponentialMean => (&parameters[0], [1.0, a, a * a]),
            Distribution::ExponentialRate => (&parameters[0], [-1.0 / (a * a), 1.0 / a, 1.0 / (a * a)]),
            _ => return None,
        })
    }

    fn log_mass(&self, tape: &[f64]) -> f64 {
        let mass = self.mass.root(tape, 0);
        if self.is_log { self.sign * mass } else { mass.ln() }
    }
}

/// An input that does nothing but scale the spreads of some normal laws, so that its best value has a closed form.
#[derive(Clone, Copy)]
pub struct Scale {
    pub input: usize,
    /// The spreads go as this power of it.
    power: f64,
    count: f64,
    /// At the last point: the sum of the squared scores, and what rounding the data would make of that.
    squares: f64,
    rounding: f64,
}

impl Scale {
    /// Whether nothing but rounding is left for it to measure.
    pub fn is_spent(&self) -> bool {
        self.squares <= EXACT * EXACT * self.rounding
    }
}

pub struct Observed {
    forward: Forward,
    /// By template.
    forms: Vec<Option<Form>>,
    /// Each with the number of its scale.
    terms: Vec<(Instance, Option<u32>)>,
    pub scales: Vec<Scale>,
    /// How many terms have been worked out so far.
    pub work: usize,
}

impl Observed {
    /// `question` is the `loglik`, and there is none if that must sum or solve for anything.
    pub fn new(question: &Question, inputs: &[Cell], settings: &Settings, budget: &Budget) -> Result<Option<Observed>> {
        let Some(forward) = Forward::new(question, inputs, settings, budget)? else { return Ok(None) };
        let model = &forward.model;
        let forms: Vec<Option<Form>> = model.templates.iter().map(|template| Form::new(template)).collect();
        let terms = model.instances.iter().filter(|&&instance| model.template(instance).is_random());
        let terms: Vec<_> = terms.map(|&instance| (instance, None)).collect();
        let is_known = terms.iter().all(|term| forms[term.0.template as usize].is_some());
        Ok(is_known.then_some(Observed { forward, forms, terms, scales: Vec::new(), work: 0 }))
    }

    /// Takes the values of the other inputs, and forgets the scales.
    pub fn follow(&mut self, outer: &Question) {
        self.forward.follow(outer);
        self.terms.iter_mut().for_each(|term| term.1 = None);
        (self.scales, self.work) = (Vec::new(), 0);
    }

    /// Calls `visit` with each term and its form, once its tape has been run. Gives false if the point is not valid.
    fn each(
        &mut self,
        point: &[f64],
        with_slopes: bool,
        budget: &Budget,
        mut visit: impl FnMut(&mut Forward, (Instance, Option<u32>), &Form, f64),
    ) -> Result<bool> {
        self.work += self.terms.len() + self.forward.work();
        if !self.forward.run(point, with_slopes, budget)? {
            return Ok(false);
        }
        for (turn, &term) in self.terms.iter().enumerate() {
            budget.tick(turn)?;
            let Some(form) = &self.forms[term.0.template as usize] else { continue };
            let x = self.forward.evaluate(term.0);
            visit(&mut self.forward, term, form, x);
        }
        Ok(true)
    }

    /// Finds the scales, by doubling each input in turn.
    pub fn find_scales(&mut self, point: &[f64], budget: &Budget) -> Result<()> {
        let read = |this: &mut Observed, point: &[f64]| -> Result<Vec<[f64; 2]>> {
            let mut all = Vec::new();
            this.each(point, false, budget, |forward, _, form, x| {
                let normal = form.residual(&forward.tape, x).map(|[_, residual, spread]| [residual, spread]);
                all.push(normal.unwrap_or_else(|| [form.log_mass(&forward.tape), 1.0]));
            })?;
            Ok(all)
        };
        let here = read(self, point)?;
        for input in 0..point.len() {
            let mut doubled = point.to_vec();
            doubled[input] *= 2.0;
            let there = read(self, &doubled)?;
            let moved: Vec<usize> = (0..there.len().min(here.len())).filter(|&at| here[at] != there[at]).collect();
            let power = |at: usize| (there[at][1] / here[at][1]).log2();
            let Some(power_of_all) = moved.first().map(|&at| power(at)) else { continue };
            let is_scaled = |&at: &usize| {
                here[at][0] == there[at][0] && self.terms[at].1.is_none() && (power(at) - power_of_all).abs() < 1e-12
            };
            if moved.iter().all(is_scaled)
                && [1.0, 0.5, -0.5, -1.0].iter().any(|own| (own - power_of_all).abs() < 1e-12)
            {
                moved.iter().for_each(|&at| self.terms[at].1 = Some(self.scales.len() as u32));
                let count = moved.len() as f64;
                self.scales.push(Scale { input, power: power_of_all, count, squares: 0.0, rounding: 0.0 });
            }
        }
        Ok(())
    }

    /// The log-likelihood. With `bounds`, each scale is first moved to its best value within them.
    pub fn height(&mut self, point: &mut [f64], bounds: Option<&[(f64, f64)]>, budget: &Budget) -> Result<Option<f64>> {
        // The squares are kept apart, since far from the peak they would drown the rest.
        let (mut height, mut sums) = (0.0, vec![[0.0; 2]; self.scales.len()]);
        let is_valid = self.each(point, false, budget, |forward, (_, scale), form, x| {
            match (form.residual(&forward.tape, x), scale) {
                (Some([value, residual, spread]), Some(scale)) => {
                    let stretch = if value == x { 1.0 } else { x };
                    height -= (spread * stretch).ln() + TAU.ln() / 2.0;
                    sums[scale as usize][0] += (residual / spread).powi(2);
                    sums[scale as usize][1] += (f64::EPSILON * value / spread).powi(2);
                }
                _ => height += form.log_mass(&forward.tape),
            }
        })?;
        for (scale, [squares, rounding]) in self.scales.iter_mut().zip(sums) {
            (scale.squares, scale.rounding) = (squares, rounding);
            let mut factor = 1.0;
            if let Some((lo, hi)) = bounds.map(|bounds| bounds[scale.input]) {
                let (old, variance) = (point[scale.input], squares.max(rounding).max(1e-100) / scale.count);
                point[scale.input] = (old * variance.powf(0.5 / scale.power)).clamp(lo, hi);
                factor = (point[scale.input] / old).powf(scale.power);
            }
            height -= squares / (factor * factor) / 2.0 + scale.count * factor.ln();
        }
        Ok(Some(height).filter(|height| is_valid && height.is_finite()))
    }

    /// Gives `take` each row, which ends with its residual. The gradient is the sum of the rows times their residuals.
    /// Returns false if some derivative is undefined.
    pub fn rows(&mut self, point: &[f64], budget: &Budget, mut take: impl FnMut(&mut [f64])) -> Result<bool> {
        let (size, mut is_finite) = (point.len(), true);
        let mut row = vec![0.0; size + 1];
        let is_valid = self.each(point, true, budget, |forward, (instance, _), form, x| {
            let mut give = |row: &mut [f64], residual: f64| {
                row[size] = residual;
                is_finite &= row.iter().all(|x| x.is_finite());
                take(row);
                row.fill(0.0);
            };
            let drawn = forward.slopes_of_drawn(instance);
            if let Some(([value, residual, spread], (_, law))) = form.residual(&forward.tape, x).zip(form.law.as_ref())
                && (value == x || drawn.is_none())
            {
                let score = residual / spread;
                add_to(&mut row, -1.0 / spread, drawn.unwrap_or_default());
                forward.add_slopes(instance, &law[0], 1.0 / spread, &mut row);
                give(&mut row, score);
                forward.add_slopes(instance, &law[1], 2f64.sqrt() / spread, &mut row);
                give(&mut row, (score * score - 1.0) / 2f64.sqrt());
            } else if let Some((parameter, [slope, mean, variance])) = form.moments(&forward.tape)
                && variance > 0.0
                && drawn.is_none()
            {
                forward.add_slopes(instance, parameter, slope / variance.sqrt(), &mut row);
                give(&mut row, (x - mean) / variance.sqrt());
                if matches!(form.law, Some((Distribution::NegativeBinomial, _))) {
                    // The rest of the score is that of the size.
                    forward.add_slopes(instance, &form.mass, 1.0, &mut row);
                    forward.add_slopes(instance, parameter, (mean - x) / variance, &mut row);
                    give(&mut row, 1.0);
                }
            } else {
                // The outer product of the scores stands in for the information.
                let weight = if form.is_log { form.sign } else { 1.0 / form.mass.root(&forward.tape, 0) };
                forward.add_slopes(instance, &form.mass, weight, &mut row);
                give(&mut row, 1.0);
            }
        })?;
        Ok(is_valid && is_finite)
    }

    /// How far rounding may have moved the last height, where the residuals are not much larger than it.
    pub fn noise(&self) -> f64 {
        let noise = |scale: &Scale| (scale.count * scale.rounding / scale.squares.max(scale.rounding)).sqrt();
        EXACT * self.scales.iter().map(noise).filter(|own| !own.is_nan()).sum::<f64>()
    }

    pub fn gradient(&mut self, point: &[f64], budget: &Budget) -> Result<Option<Vec<f64>>> {
        let mut gradient = vec![0.0; point.len()];
        let is_valid = self.rows(point, budget, |row| add_to(&mut gradient, row[point.len()], row))?;
        Ok(is_valid.then_some(gradient))
    }
}
