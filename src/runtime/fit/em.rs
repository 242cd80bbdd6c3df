//! Expectation-maximisation, which for a hidden Markov model is Baum-Welch. Varadhan and Roland's
//! SQUAREM extrapolates its steps.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Likelihood;
use super::terms::{Parameter, Term, Terms};
use crate::answer::{Guarantee, State, Status};
use crate::base::Verb;
use crate::base::error::Result;
use crate::expr::Bits;
use crate::model::{DomainId, Output, Question};
use crate::runtime::inner::Inner;

const MOST_CYCLES: usize = 2000;

pub struct Em<'a> {
    terms: &'a Terms,
    /// Asks for the joint marginal of each draw's unknowns, unless all are observed.
    marginals: Option<Inner>,
    /// For each output: its draw, and which case each state of its marginal is.
    cases: Vec<(usize, Arc<FxHashMap<State, usize>>)>,
}

impl<'a> Em<'a> {
    pub fn new(terms: &'a Terms, likelihood: &Likelihood) -> Result<Em<'a>> {
        let mut question = Question { verb: Verb::Marginal, ..likelihood.inner.question.clone() };
        let (mut cases, mut known) = (Vec::new(), FxHashMap::<Vec<DomainId>, Arc<_>>::default());
        for (at, draw) in terms.draws.iter().enumerate().filter(|(_, draw)| !draw.unknowns.is_empty()) {
            let parts = question
                .model
                .outputs_of(&draw.unknowns, &question.place)
                .iter()
                .map(|output| output.parts[0])
                .collect();
            let (model, output) = (&question.model, Output { name: at.to_string(), parts });
            let states =
                known.entry(draw.unknowns.iter().map(|&cell| model.domain_id(cell)).collect()).or_insert_with(|| {
                    let joint = draw.unknowns.iter().fold(vec![Vec::new()], |joint, &cell| {
                        joint
                            .iter()
                            .flat_map(|start| model.domain(cell).values().map(move |x| [&start[..], &[x]].concat()))
                            .collect()
                    });
                    Arc::new(
                        joint
                            .iter()
                            .map(|values| values.iter().map(|&x| Bits::new(x)).collect::<State>())
                            .zip(0..)
                            .collect(),
                    )
                });
            cases.push((at, Arc::clone(states)));
            question.outputs.push(output);
        }
        let marginals =
            (!cases.is_empty()).then(|| Inner::new(question, likelihood.settings, likelihood.budget)).transpose()?;
        Ok(Em { terms, marginals, cases })
    }

    /// Gives the last point, and whether the likelihood had stopped rising there.
    pub fn run(&mut self, likelihood: &mut Likelihood, mut point: Vec<f64>) -> Result<(Vec<f64>, bool)> {
        let (mut height, mut longest) = (f64::NEG_INFINITY, 4.0f64);
        for _ in 0..MOST_CYCLES {
            let Some(once) = self.step(likelihood, &point)? else { break };
            let Some(twice) = self.step(likelihood, &once)? else { break };
            let Some(plain) = likelihood.at(&twice)? else { break };
            let (first, bend): (Vec<f64>, Vec<f64>) =
                (0..point.len()).map(|at| (once[at] - point[at], twice[at] - 2.0 * once[at] + point[at])).unzip();
            let norm = |vector: &[f64]| vector.iter().map(|x| x * x).sum::<f64>().sqrt();
            let length = (norm(&first) / norm(&bend)).min(longest);
            // No input may go most of the way to a bound in one leap, since EM never leaves a zero.
            let mut leap: Vec<f64> = (0..point.len())
                .map(|at| {
                    let ((lo, hi), x) =
                        (self.terms.bounds[at], point[at] + 2.0 * length * first[at] + length * length * bend[at]);
                    x.max(lo + 0.1 * (twice[at] - lo)).min(hi - 0.1 * (hi - twice[at]))
                })
                .collect();
            self.terms.normalise(&mut leap);
            let landed = if length > 1.0 { self.step(likelihood, &leap)? } else { None };
            let leapt = landed
                .as_ref()
                .map(|landed| likelihood.at(landed))
                .transpose()?
                .flatten()
                .filter(|&leapt| leapt >= plain);
            longest = if leapt.is_some() { longest.max(4.0 * length) } else { (length / 2.0).max(2.0) };
            let before = height;
            (point, height) = landed.zip(leapt).unwrap_or((twice, plain));
            if height - before <= 1e-12 * height.abs().max(1.0) {
                return Ok((point, true));
            }
        }
        Ok((point, false))
    }

    /// One step of EM, unless the model has no exact answer at this point.
    fn step(&mut self, likelihood: &Likelihood, point: &[f64]) -> Result<Option<Vec<f64>>> {
        likelihood.budget.check()?;
        let observed = self.terms.draws.iter().filter(|draw| draw.unknowns.is_empty());
        let mut weighted: Vec<(Term, f64)> = observed.map(|draw| (draw.terms[0], 1.0)).collect();
        if let Some(marginals) = &mut self.marginals {
            marginals.set(&likelihood.question.instruments, point);
            let answer = match marginals.ask(likelihood.settings, likelihood.budget) {
                Ok(answer) if answer.status == Status::Ok && answer.guarantee == Guarantee::Exact => answer,
                Err(error) if error.stop().is_some() => return Err(error),
                _ => return Ok(None),
            };
            for marginal in answer.estimates() {
                let ((draw, states), weight) = (&self.cases[marginal.item as usize], marginal.estimate.value);
                let Some(&case) = states.get(&marginal.state).filter(|_| !weight.is_nan()) else { return Ok(None) };
                weighted.extend((weight > 0.0).then_some((self.terms.draws[*draw].terms[case], weight)));
            }
        }
        Ok(Some(self.maximise(&weighted, point)))
    }

    /// The means come first, and the spreads are taken about the new means.
    fn maximise(&self, weighted: &[(Term, f64)], point: &[f64]) -> Vec<f64> {
        let mut point = point.to_vec();
        let value = |parameter, point: &[f64]| match parameter {
            Parameter::Fitted(at) => point[at],
            Parameter::Fixed(x) => x,
        };
        for is_spread in [false, true] {
            let mut sums = vec![[0.0; 2]; point.len()];
            for &(term, weight) in weighted {
                let (at, x, weight) = match (term, is_spread) {
                    (Term::Entry(at), false) => (at, 1.0, weight),
                    (Term::Average(at, x), false) => (at, x, weight),
                    (Term::Normal { x, mean: Parameter::Fitted(at), sd }, false) => {
                        (at, x, weight / value(sd, &point).powi(2))
                    }
                    (Term::Normal { x, mean, sd: Parameter::Fitted(at) }, true) => {
                        (at, (x - value(mean, &point)).powi(2), weight)
                    }
                    _ => continue,
                };
                sums[at] = [sums[at][0] + weight * x, sums[at][1] + weight];
            }
            for row in &self.terms.rows {
                let total: f64 = row.iter().map(|&at| sums[at][1]).sum();
                row.iter().for_each(|&at| sums[at][1] = total);
            }
            for (at, [sum, weight]) in sums.into_iter().enumerate().filter(|(_, sums)| sums[1] > 0.0) {
                let (lo, hi) = self.terms.bounds[at];
                point[at] = if is_spread { (sum / weight).sqrt() } else { sum / weight }.clamp(lo, hi);
            }
        }
        point
    }
}
