//! `fit`: maximises an inner `loglik` over some inputs, by EM where the model allows and else directly.

mod em;
mod information;
mod peak;
mod surface;
mod terms;

use em::Em;
use peak::{Summit, Verdict};
use terms::Terms;

use super::descent::Descent;
use super::inner::{self, Inner};
use crate::answer::{Data, Finding, Guarantee, Setting, Solution, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::engine::Engine;
use crate::model::Question;

/// Direct maximisation keeps a dense matrix over the inputs.
const MOST_DIRECT: usize = 300;
/// The curvature takes about this number squared of runs. With more inputs, EM's own fixed point stands.
const MOST_CURVED: usize = 40;

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let model = &question.model;
    if let Some(&cell) =
        question.instruments.iter().find(|&&cell| !model.domain(cell).is_real() || model.value(cell).is_nan())
    {
        return Err(Error::new(format!("`{}` is not a real input with a value to start from", model.name(cell)))
            .with_hint("declare it as `input x = 1`; for whole numbers, compare values with `sweep x in ..: loglik`"));
    }
    if !model.is_random() && question.timing.log.is_none() {
        return Err(Error::new("`fit` needs observations, and the model has none")
            .with_hint("draw the data, as in `y[t] ~ normal(mu, sigma)`, or add `given trace \"log.csv\"`"));
    }
    let base = Question { verb: Verb::Loglik, ..inner::holding_instruments(question) };
    // A gap in the data says nothing about the inputs.
    let base = crate::plan::pruned(&base).unwrap_or(base);
    Ok(Box::new(MaximumLikelihood {
        uses_em: Terms::new(question, &base.model.instances, budget)?.are_closed,
        likelihood: Inner::new(base, settings, budget)?,
    }))
}

struct MaximumLikelihood {
    likelihood: Inner,
    uses_em: bool,
}

/// The log-likelihood as a function of the inputs.
struct Likelihood<'a> {
    question: &'a Question,
    inner: &'a mut Inner,
    settings: &'a Settings,
    budget: &'a Budget,
}

impl Likelihood<'_> {
    fn ask(&mut self, point: &[f64]) -> Result<Finding> {
        self.budget.check()?;
        let Some(remade) = self.question.remade(point, self.budget)? else {
            self.inner.set(&self.question.instruments, point);
            return self.inner.ask(self.settings, self.budget);
        };
        let own = Question { verb: Verb::Loglik, ..inner::holding_instruments(&remade) };
        Inner::new(own, self.settings, self.budget)?.ask(self.settings, self.budget)
    }

    /// There is none where the inputs are not valid, or make the data impossible.
    fn at(&mut self, point: &[f64]) -> Result<Option<f64>> {
        match self.ask(point) {
            Err(error) if error.stop().is_none() => Ok(None),
            answer => Ok(Some(answer?)
                .filter(|answer| answer.status == Status::Ok)
                .and_then(|answer| answer.loglik())
                .filter(|x| x.is_finite())),
        }
    }
}

impl Engine for MaximumLikelihood {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let inputs = phrase::count(question.instruments.len(), "input");
        let step = match self.uses_em {
            true => Step::new("em", format!("re-estimate {inputs} from the marginals of what follows")),
            false => Step::new("ascent", format!("maximise the log-likelihood that follows over {inputs}")),
        };
        [step].into_iter().chain(self.likelihood.steps(question)).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let (model, terms, mut seed_notes) =
            (&question.model, Terms::new(question, &self.likelihood.question.model.instances, budget)?, Vec::new());
        self.likelihood.follow(question);
        let settings = &Settings { seed: Some(settings.seed(question, &mut seed_notes)), ..settings.clone() };
        let mut likelihood = Likelihood { question, inner: &mut self.likelihood, settings, budget };
        let mut start: Vec<f64> = question.instruments.iter().map(|&cell| model.value(cell)).collect();
        terms.normalise(&mut start);
        start.iter_mut().zip(&terms.bounds).for_each(|(x, bound)| *x = x.clamp(bound.0, bound.1));
        let first = likelihood.ask(&start)?;
        let mut answer = Finding::new(Status::Unknown, first.guarantee.max(Guarantee::Numeric), &first.method);
        if first.status != Status::Ok {
            answer.notes =
                [vec!["The starting values give the data no likelihood; start from others.".into()], first.notes]
                    .concat();
            return Ok(answer);
        }
        let uses_em = terms.are_closed && first.guarantee == Guarantee::Exact;
        let is_small = start.len() - terms.rows.len() <= MOST_CURVED;
        let (method, (point, has_converged)) = if uses_em {
            ("EM", Em::new(&terms, &likelihood)?.run(&mut likelihood, start.clone())?)
        } else if start.len() <= MOST_DIRECT {
            ("direct maximisation", directly(&terms, &mut likelihood, start.clone())?)
        } else {
            answer
                .notes
                .push(format!("EM does not apply, and direct maximisation takes at most {MOST_DIRECT} inputs."));
            return Ok(answer);
        };
        let Summit { point, verdict, frame, .. } = if uses_em && !is_small {
            Summit::unmeasured(point, f64::NAN, if has_converged { Verdict::Peak } else { Verdict::Rising })
        } else {
            let read = &mut |point: &[f64]| likelihood.at(point);
            let mut summit = peak::climb(&terms, read, point)?;
            // The first long steps may have led onto a plateau, which another way from the start would pass by.
            for sizes_first in [false, true].into_iter().filter(|_| is_small && !uses_em) {
                if !summit.is_smooth_peak() {
                    let start = if sizes_first { peak::size_up(&terms, read, start.clone())? } else { start.clone() };
                    summit = summit.or_higher(peak::climb(&terms, read, start)?);
                }
            }
            summit
        };
        let last = likelihood.ask(&point)?;
        let (objective, settings) =
            (last.loglik().or(Some(f64::NAN)), point.iter().map(|&x| Setting::point(x)).collect());
        answer.data = Data::Solutions(vec![Solution { objective, settings, items: Vec::new() }]);
        (answer.method, answer.guarantee) =
            (format!("{method}, over {}", last.method), answer.guarantee.max(last.guarantee));
        if verdict == Verdict::Peak && last.status == Status::Ok {
            (answer.status, answer.notes) = (Status::Ok, information::notes(question, &frame, is_small));
            if !is_small {
                answer.notes.push(format!("Standard errors are worked out only for up to {MOST_CURVED} free inputs."));
            }
        } else if verdict == Verdict::Endless {
            let loose: Vec<usize> = (0..point.len()).filter(|&at| frame.is_loose(at)).collect();
            let names = phrase::list(loose.iter().map(|&at| model.name(question.instruments[at])));
            answer.notes.push(format!(
                "The likelihood only levels off, far out in {names}, and may have no maximum. Bound the inputs, or \
                 start from others."
            ));
        } else {
            answer.notes.push(
                "The likelihood was still rising, and may have no maximum. Bound the inputs, or start from others."
                    .into(),
            );
        }
        answer.notes.extend(last.notes);
        answer.notes.extend(seed_notes.into_iter().filter(|_| last.guarantee == Guarantee::Estimate));
        Ok(answer)
    }
}

fn directly(terms: &Terms, likelihood: &mut Likelihood, start: Vec<f64>) -> Result<(Vec<f64>, bool)> {
    let descent = Descent { bounds: &terms.bounds, is_equation: &vec![true; terms.rows.len()], step: 1e-5 };
    let stop = descent.run(&start, &mut |point| {
        let sums = terms.rows.iter().map(|row| row.iter().map(|&at| point[at]).sum::<f64>() - 1.0);
        Ok(likelihood.at(point)?.map(|value| [-value].into_iter().chain(sums).collect()))
    })?;
    let (mut point, has_converged) = stop.map_or((start, false), |stop| (stop.point, stop.has_converged));
    terms.normalise(&mut point);
    Ok((point, has_converged))
}
