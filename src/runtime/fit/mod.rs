//! `fit`: maximises an inner `loglik` over some inputs, by Levenberg-Marquardt where nothing is hidden,
//! by EM where the model allows, and else directly.

mod curves;
mod em;
mod forward;
mod information;
mod marquardt;
mod observed;
mod peak;
mod surface;
mod terms;

pub use curves::curves;
use em::Em;
use marquardt::Search;
use observed::Observed;
use peak::{Summit, Verdict};
use terms::Terms;

use super::descent::Descent;
use super::inner::{self, Inner};
use crate::answer::{Data, Finding, Guarantee, Setting, Solution, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::engine::Engine;
use crate::model::{Question, Role, When};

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
    if question.timing.each().is_some() {
        return Err(Error::new("a `fit` has one row, so it takes one time")
            .with_hint("write `show (x at 1), (x at 2)`, or `adopt` the fit and then `solve`"));
    }
    let base = asking(question, Verb::Loglik);
    // A gap in the data says nothing about the inputs.
    let base = crate::plan::pruned(&base).unwrap_or(base);
    let terms = Terms::new(question, &base.model.instances, budget)?;
    let is_plain = terms.rows.is_empty() && question.instruments.len() <= MOST_DIRECT && question.remake.is_none();
    let observed = if is_plain { Observed::new(&base, &question.instruments, settings, budget)? } else { None };
    Ok(Box::new(MaximumLikelihood {
        likelihood: Inner::new(base, settings, budget)?,
        shown: showing(question).map(|own| Inner::new(own, settings, budget)).transpose().map_err(in_fit)?,
        uses_em: terms.are_closed && observed.is_none(),
        observed,
    }))
}

/// A question about the whole of the evidence, with the fitted inputs held.
fn asking(question: &Question, verb: Verb) -> Question {
    let mut own = Question { verb, ..inner::holding_instruments(question) };
    for statistic in std::mem::take(&mut own.model.statistics) {
        own.model.roles[statistic.result as usize] = Role::Absent;
    }
    // The time is that of `show`.
    own.timing.when.take_if(|when| matches!(when, When::At(_) | When::Steady { .. }));
    own
}

/// The `solve` for the items of `show`, unless they are formulas of inputs.
fn showing(question: &Question) -> Option<Question> {
    let mut own =
        Question { verb: Verb::Solve, outputs: question.shown.clone(), ..inner::holding_instruments(question) };
    if own.model.statistics.is_empty() {
        own.timing = crate::model::Times { when: own.timing.when.take(), ..Default::default() };
        (own.using, own.draws) = (None, None);
    }
    let reads_unknown = own.items().flat_map(|item| own.model.cells(item)).any(|&cell| own.model.is_unknown(cell));
    reads_unknown.then_some(own)
}

fn in_fit(error: Error) -> Error {
    inner::on_behalf_of(Verb::Fit, error)
}

struct MaximumLikelihood {
    likelihood: Inner,
    observed: Option<Observed>,
    shown: Option<Inner>,
    uses_em: bool,
}

/// The log-likelihood as a function of the inputs.
struct Likelihood<'a> {
    question: &'a Question,
    inner: &'a mut Inner,
    observed: Option<&'a mut Observed>,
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
        Inner::new(asking(&remade, Verb::Loglik), self.settings, self.budget)?.ask(self.settings, self.budget)
    }

    /// There is none where the inputs are not valid, or make the data impossible.
    fn at(&mut self, point: &[f64]) -> Result<Option<f64>> {
        if let Some(observed) = &mut self.observed {
            return observed.height(&mut point.to_vec(), None, self.budget);
        }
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
            _ if self.observed.is_some() => {
                Step::new("ascent", format!("Levenberg-Marquardt over {inputs} from several starts, with exact slopes"))
            }
            true => Step::new("em", format!("re-estimate {inputs} from the marginals of what follows")),
            false => Step::new("ascent", format!("maximise the log-likelihood that follows over {inputs}")),
        };
        [step].into_iter().chain(self.likelihood.steps(question)).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let (model, terms, mut seed_notes) =
            (&question.model, Terms::new(question, &self.likelihood.question.model.instances, budget)?, Vec::new());
        self.likelihood.follow(question);
        self.observed.iter_mut().for_each(|observed| observed.follow(question));
        let settings = &Settings { seed: Some(settings.seed(question, &mut seed_notes)), ..settings.clone() };
        let (inner, observed) = (&mut self.likelihood, self.observed.as_mut());
        let mut likelihood = Likelihood { question, inner, observed, settings, budget };
        let mut start: Vec<f64> = question.instruments.iter().map(|&cell| model.value(cell)).collect();
        terms.normalise(&mut start);
        start.iter_mut().zip(&terms.bounds).for_each(|(x, bound)| *x = x.clamp(bound.0, bound.1));
        let (method, Summit { point, verdict, frame, .. }) = match likelihood.maximise(&terms, start)? {
            Ok(found) => found,
            Err(failed) => return Ok(*failed),
        };
        let last = likelihood.ask(&point)?;
        let method =
            if likelihood.observed.is_some() { method.into() } else { format!("{method}, over {}", last.method) };
        let mut answer = Finding::new(Status::Unknown, last.guarantee.max(Guarantee::Numeric), &method);
        let mut errors = vec![f64::NAN; point.len()];
        if verdict == Verdict::Peak && last.status == Status::Ok {
            (answer.status, (errors, answer.notes)) = (Status::Ok, information::errors(question, &frame));
            if frame.bent.is_empty() && answer.notes.is_empty() {
                answer
                    .notes
                    .push(format!("With EM, standard errors are worked out for up to {MOST_CURVED} free inputs."));
            }
        } else {
            let loose = (0..point.len()).filter(|&at| frame.is_loose(at));
            let names = phrase::list(loose.map(|at| model.name(question.instruments[at])).collect::<Vec<_>>());
            let advice = "and may have no maximum. Bound the inputs, or start from others.";
            answer.notes.push(match verdict {
                Verdict::Endless => format!("The likelihood only levels off, far out in {names}, {advice}"),
                Verdict::Exact => "These values meet the data exactly, so the likelihood rises without end as the \
                                   spread shrinks. Fix the spread, or give its domain a lower end."
                    .into(),
                _ => format!("The likelihood was still rising, {advice}"),
            });
        }
        let (objective, fitted) =
            (last.loglik().or(Some(f64::NAN)), point.iter().map(|&x| Setting::point(x)).collect());
        let items = [self.show(question, &point, &mut answer, settings, budget)?, errors].concat();
        answer.data = Data::Solutions(vec![Solution { objective, settings: fitted, items }]);
        answer.adopt_notes(&last);
        answer.notes.extend(seed_notes.into_iter().filter(|_| answer.guarantee == Guarantee::Estimate));
        Ok(answer)
    }
}

impl MaximumLikelihood {
    /// The items of `show` at a point. The answer takes on their guarantee and their notes.
    fn show(
        &mut self,
        question: &Question,
        point: &[f64],
        answer: &mut Finding,
        settings: &Settings,
        budget: &Budget,
    ) -> Result<Vec<f64>> {
        let mut remade = None;
        if let Some(own) = question.remade(point, budget)?.and_then(|own| showing(&own)) {
            remade = Some(Inner::new(own, settings, budget)?);
        }
        let Some(inner) = remade.as_mut().or(self.shown.as_mut()) else {
            let mut values = question.model.values.clone();
            question.instruments.iter().zip(point).for_each(|(&cell, &x)| values[cell as usize] = x);
            return Ok(question.items().map(|item| question.model.evaluate(item, &values, &mut Vec::new())).collect());
        };
        if question.remake.is_none() {
            inner.follow(question);
            inner.set(&question.instruments, point);
        }
        let found = inner.ask(settings, budget).map_err(in_fit)?;
        answer.guarantee = answer.guarantee.max(found.guarantee);
        answer.adopt_notes(&found);
        let mut items = found.solutions().first().map_or(Vec::new(), |own| own.items.clone());
        items.resize(question.shown.len(), f64::NAN);
        Ok(items)
    }
}

impl Likelihood<'_> {
    /// The highest point that was found and the method's name, or else the answer that says why there is none.
    fn maximise(&mut self, terms: &Terms, start: Vec<f64>) -> Result<Result<(&'static str, Summit), Box<Finding>>> {
        let (bounds, budget, is_small) =
            (&terms.bounds[..], self.budget, start.len() - terms.rows.len() <= MOST_CURVED);
        let search = self.observed.as_deref_mut().map(|observed| Search { observed, bounds, budget });
        if let Some(mut summit) = search.map(|mut search| search.run(&start)).transpose()?.flatten() {
            if summit.verdict == Verdict::Rising {
                summit = peak::climb(terms, &mut |point| self.at(point), summit.point)?;
                let is_start_valid = self.at(&start)?.is_some();
                summit = if is_small && is_start_valid { self.or_another_way(terms, summit, &start)? } else { summit };
            }
            return Ok(Ok(("Levenberg-Marquardt", summit)));
        }
        self.observed = None;
        let first = self.ask(&start)?;
        let failed = |note: String, more: &[String]| {
            let notes = [&[note], more].concat();
            Ok(Err(Box::new(Finding::unknown(first.guarantee.max(Guarantee::Numeric), &first.method, notes))))
        };
        if first.status != Status::Ok {
            failed("The starting values give the data no likelihood; start from others.".into(), &first.notes)
        } else if terms.are_closed && first.guarantee == Guarantee::Exact {
            let (point, has_converged) = Em::new(terms, self)?.run(self, start)?;
            let summit = match is_small {
                true => peak::climb(terms, &mut |point| self.at(point), point)?,
                false => {
                    Summit::unmeasured(point, f64::NAN, if has_converged { Verdict::Peak } else { Verdict::Rising })
                }
            };
            Ok(Ok(("EM", summit)))
        } else if start.len() <= MOST_DIRECT {
            let point = directly(terms, self, start.clone())?;
            let summit = peak::climb(terms, &mut |point| self.at(point), point)?;
            Ok(Ok(("direct maximisation", if is_small { self.or_another_way(terms, summit, &start)? } else { summit })))
        } else {
            failed(format!("EM does not apply, and direct maximisation takes at most {MOST_DIRECT} inputs."), &[])
        }
    }

    /// The first long steps may have led onto a plateau, which another way from the start would pass by.
    fn or_another_way(&mut self, terms: &Terms, mut summit: Summit, start: &[f64]) -> Result<Summit> {
        let read = &mut |point: &[f64]| self.at(point);
        for sizes_first in [false, true] {
            if !summit.is_smooth_peak() {
                let start = if sizes_first { peak::size_up(terms, read, start.to_vec())? } else { start.to_vec() };
                summit = summit.or_higher(peak::climb(terms, read, start)?);
            }
        }
        Ok(summit)
    }
}

fn directly(terms: &Terms, likelihood: &mut Likelihood, start: Vec<f64>) -> Result<Vec<f64>> {
    let descent = Descent { bounds: &terms.bounds, is_equation: &vec![true; terms.rows.len()], step: 1e-5 };
    let stop = descent.run(&start, &mut |point| {
        let sums = terms.rows.iter().map(|row| row.iter().map(|&at| point[at]).sum::<f64>() - 1.0);
        Ok(likelihood.at(point)?.map(|value| [-value].into_iter().chain(sums).collect()))
    })?;
    let mut point = stop.map_or(start, |stop| stop.point);
    terms.normalise(&mut point);
    Ok(point)
}
