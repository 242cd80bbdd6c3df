//! The law of a delay, by its survival function S(t) = P(delay > t).

use std::sync::Arc;

use crate::expr::{Bits, Id, LawFunction};
use crate::model::{Distribution, End, Instance, Law, Model, Template, TemplateKind};
use crate::numeric::special::{gamma_tails, normal_tails};
use crate::simulate::marking::branch;

/// The most values that a discrete delay may have.
const MOST_ATOMS: f64 = 1e6;

/// A delay's law with the values of its parameters, which is cheap to compare.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Parameters(Option<Distribution>, Vec<Bits>);

pub struct Delay {
    shape: Shape,
    template: Arc<Template>,
    slots: Vec<f64>,
}

enum Shape {
    Smooth(Distribution, [f64; 3]),
    Atoms {
        /// In increasing order.
        values: Vec<f64>,
        /// The probability of each value or a later one, and then 0.
        tails: Vec<f64>,
        /// Whether values of no weight that a float can hold were left out.
        is_cut: bool,
    },
}

impl Parameters {
    /// Where the cells have these values.
    pub fn of(model: &Model, delay: Instance, values: &[f64], tape: &mut Vec<f64>) -> Option<Parameters> {
        model.evaluate(delay, values, tape);
        let at = |id: &Id| Bits::new(tape[*id as usize]);
        match branch(model.template(delay).law.as_ref()?, tape)? {
            Law::Named(distribution, ids) => Some(Parameters(Some(*distribution), ids.iter().map(at).collect())),
            Law::Weighted(pairs) => Some(Parameters(None, pairs.iter().flat_map(|(x, p)| [at(x), at(p)]).collect())),
            Law::Listed(_) | Law::Pieces(..) | Law::Compound(_) => None,
        }
    }
}

impl Delay {
    /// There is none if the parameters are not valid, or the delay can never be positive.
    pub fn new(model: &Model, delay: Instance, values: &[f64], parameters: &Parameters) -> Option<Delay> {
        use Distribution::*;
        let numbers: Vec<f64> = parameters.1.iter().map(|x| x.get()).collect();
        let [a, b, c] = [0, 1, 2].map(|at| numbers.get(at).copied().unwrap_or(0.0));
        let law = Delay {
            shape: Shape::Smooth(parameters.0.unwrap_or(Uniform), [a, b, c]),
            template: model.templates[delay.template as usize].clone(),
            slots: model.cells(delay).iter().map(|&cell| values[cell as usize]).collect(),
        };
        if numbers.iter().any(|x| !x.is_finite()) || law.log_density(0.5).is_nan() {
            return None;
        }
        let around = |mean: f64| [(mean - 40.0 * mean.sqrt()).max(0.0), mean + 40.0 * mean.sqrt() + 200.0];
        let [lo, hi] = match parameters.0 {
            None => return law.with_atoms(numbers.chunks(2).map(|pair| (pair[0], pair[1])).collect(), false),
            Some(Bernoulli) => [0.0, 1.0],
            Some(Whole) => [a, b],
            Some(Binomial) => [0.0, a],
            Some(Poisson) => around(a),
            Some(NegativeBinomial) => [0.0, NegativeBinomial.at(LawFunction::AtScore, 37.0, [a, b, c])],
            Some(_) => return law.log_survival(0.0, 0.0).is_finite().then_some(law),
        };
        let count = Some(hi.ceil() - lo.floor()).filter(|&count| count < MOST_ATOMS)?;
        let atoms = (0..=count as usize).map(|at| lo.floor() + at as f64).map(|x| (x, law.log_density(x).exp()));
        let (atoms, is_cut) = (atoms.collect(), matches!(parameters.0, Some(Poisson | Binomial | NegativeBinomial)));
        law.with_atoms(atoms, is_cut)
    }

    fn with_atoms(self, mut atoms: Vec<(f64, f64)>, is_cut: bool) -> Option<Delay> {
        atoms.retain(|atom| atom.1 != 0.0);
        atoms.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut tails = vec![0.0; atoms.len() + 1];
        (0..atoms.len()).rev().for_each(|at| tails[at] = tails[at + 1] + atoms[at].1);
        let tails = tails.iter().map(|tail| tail / tails[0]).collect();
        let values = atoms.iter().map(|atom| atom.0).collect();
        (atoms.first()?.0 >= 0.0).then_some(Delay { shape: Shape::Atoms { values, tails, is_cut }, ..self })
    }

    pub fn has_atoms(&self) -> bool {
        matches!(self.shape, Shape::Atoms { .. })
    }

    /// Whether its age does not matter. This is one branch of an `if`, since otherwise it would be a rate.
    pub fn is_exponential(&self) -> bool {
        matches!(self.shape, Shape::Smooth(Distribution::ExponentialRate | Distribution::ExponentialMean, _))
    }

    /// Whether the hazard never falls, is finite, and has a concave logarithm.
    pub fn wears_out(&self) -> bool {
        match self.shape {
            Shape::Smooth(Distribution::Weibull, [_, shape, _]) | Shape::Smooth(Distribution::Gamma, [shape, ..]) => {
                shape >= 1.0
            }
            Shape::Smooth(distribution, _) => distribution == Distribution::Normal,
            Shape::Atoms { .. } => false,
        }
    }

    /// The log of the density, or of the probability of a value.
    pub fn log_density(&self, t: f64) -> f64 {
        let mut tape = Vec::new();
        self.template.expr.run(&mut tape, |slot| if slot == 0 { t } else { self.slots[slot] });
        let mass = self.template.expr.root(&tape, 1);
        if self.template.kind == (TemplateKind::Draw { logarithm: true }) { mass } else { mass.ln() }
    }

    /// ln S(t), where a time within `slack` of an end or of an atom is taken to be at it.
    pub fn log_survival(&self, t: f64, slack: f64) -> f64 {
        use Distribution::*;
        let (distribution, [a, b, c]) = match &self.shape {
            Shape::Atoms { values, tails, .. } => return tails[values.partition_point(|&x| x <= t + slack)].ln(),
            Shape::Smooth(distribution, parameters) => (*distribution, *parameters),
        };
        let [lo, hi] = self.ends();
        // Each tail is worked out where it is the smaller, so that neither loses its digits.
        let from_tails = |below: f64, above: f64| if below < 0.5 { (-below).ln_1p() } else { above.ln() };
        match distribution {
            _ if t + slack >= hi => f64::NEG_INFINITY,
            _ if t <= lo || (lo > 0.0 && t <= lo + slack) => 0.0,
            Uniform => from_tails((t - a) / (b - a), (b - t) / (b - a)),
            Triangular if t < b => (-(t - a).powi(2) / ((c - a) * (b - a))).ln_1p(),
            Triangular => ((c - t).powi(2) / ((c - a) * (c - b))).ln(),
            Normal => normal_tails((t - a) / b).above,
            Lognormal => normal_tails((t.ln() - a) / b).above,
            ExponentialRate => -t * a,
            ExponentialMean => -t / a,
            Weibull => -(t / a).powf(b),
            Gamma => gamma_tails(a, t / b).above,
            _ => distribution.at(LawFunction::LogSurvival, t, [a, b, c]),
        }
    }

    /// The log of the mean of S over `[from, to]`. For a smooth law, by Simpson's rule.
    pub fn log_mean_survival(&self, from: f64, to: f64, slack: f64) -> f64 {
        let Shape::Atoms { values, tails, .. } = &self.shape else {
            let [first, middle, last] = [from, (from + to) / 2.0, to].map(|t| self.log_survival(t, slack));
            let rest = 4.0 * (middle - first).exp_m1() + (last - first).exp_m1();
            return if first.is_finite() { first + (rest / 6.0).ln_1p() } else { first };
        };
        let [first, last] = [from + slack, to - slack].map(|t| values.partition_point(|&x| x <= t));
        let within = (first..last).map(|at| (tails[at] - tails[at + 1]) * (values[at] - from) / (to - from));
        (tails[last] + within.sum::<f64>()).ln()
    }

    /// The least and the greatest value.
    pub fn ends(&self) -> [f64; 2] {
        match &self.shape {
            Shape::Smooth(law, parameters) => law.support().map(|end| match end {
                End::Number(x) => x,
                End::Parameter(at) => parameters[at],
            }),
            Shape::Atoms { is_cut: true, .. } => [0.0, f64::INFINITY],
            Shape::Atoms { values, .. } => [values[0], values[values.len() - 1]],
        }
    }

    /// Closed ranges that hold every value.
    pub fn support(&self) -> Vec<[f64; 2]> {
        match &self.shape {
            Shape::Atoms { values, is_cut: false, .. } if values.len() <= 64 => {
                values.iter().map(|&x| [x; 2]).collect()
            }
            _ => vec![self.ends()],
        }
    }

    /// The times at which the law jumps or bends. Steps should end there.
    pub fn corners(&self) -> Vec<f64> {
        match &self.shape {
            Shape::Atoms { values, .. } => values.iter().take(64).copied().collect(),
            Shape::Smooth(Distribution::Triangular, corners) => corners.to_vec(),
            Shape::Smooth(..) => self.ends().into_iter().filter(|end| end.is_finite()).collect(),
        }
    }

    /// The time that this share of the positive delays outlast.
    pub fn outlasted_by(&self, share: f64) -> f64 {
        let (level, mut lo, mut hi) = (self.log_survival(0.0, 0.0) + share.ln(), -700.0, 700.0);
        for _ in 0..50 {
            let middle: f64 = (lo + hi) / 2.0;
            *(if self.log_survival(middle.exp(), 0.0) > level { &mut lo } else { &mut hi }) = middle;
        }
        f64::exp(hi)
    }

    /// A time that steps must be short against: the median, or the width of a narrow law. It is infinite
    /// if the delay is always 0.
    pub fn scale(&self) -> f64 {
        let median = self.outlasted_by(0.5);
        match self.has_atoms() {
            true if self.log_survival(0.0, 0.0).is_infinite() => f64::INFINITY,
            true => median,
            false => (self.outlasted_by(0.05) - self.outlasted_by(0.95)).max(median / 100.0).min(median),
        }
    }
}
