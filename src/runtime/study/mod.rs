//! `sensitivity` and `why`. They know a query only as a function that gives one number, so they serve every engine.

mod adjoint;
mod differences;
mod kinks;
mod levers;
mod shapley;
mod slopes;
mod sobol;
mod sources;

use super::Job;
use crate::answer::insight::Rows;
use crate::answer::{Data, Finding, Guarantee, Insight, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Inquiry, Settings, Verb};
use crate::model::{Kind, Question, Study, Variant};

/// Leaves only what bears on the first number that a question gives.
fn focus(question: &mut Question) {
    question.outputs.truncate(1);
    question.shown.clear();
    (question.pivot, question.top, question.study) = (None, None, None);
    question.is_repeated = true;
}

/// Refuses a question that has no first number, and makes the rest ready for a study.
pub(super) fn prepare(question: &mut Question) -> Result<Option<Studied>> {
    let Some(study) = question.study.take() else { return Ok(None) };
    let (word, verb) = (study.inquiry.word(), question.verb);
    if matches!(verb, Verb::Assert | Verb::Sample | Verb::Argmax | Verb::Marginal | Verb::Equivalent) {
        return Err(Error::new(format!("`{word}` needs a number, and `{}` gives none", verb.word()))
            .with_hint("it goes with `solve`, `goal`, `minimize`, `maximize`, `prob`, `mean` and `summary`"));
    }
    let (of, kind) = match (question.instruments.first(), question.outputs.first()) {
        (Some(&cell), _) if verb == Verb::Goal => (question.model.name(cell), question.model.kind(cell)),
        (_, Some(item)) if matches!(verb, Verb::Prob | Verb::Mean) => {
            (format!("{}({})", verb.word(), item.name), Kind::Number)
        }
        (_, Some(item)) => (item.name.clone(), item.kind()),
        _ if matches!(verb, Verb::Fit | Verb::Loglik) => ("loglik".into(), Kind::Number),
        _ if verb == Verb::Count => ("count".into(), Kind::Number),
        _ => return Err(Error::new(format!("`{word}` needs a number")).with_hint("name one, as in `solve profit`")),
    };
    if matches!(kind, Kind::Label(_) | Kind::Row(_)) {
        return Err(Error::new(format!("`{word}` needs a number, and `{of}` is a label"))
            .with_hint("ask about a number that follows from it"));
    }
    if study.inquiry == Inquiry::Why && study.changes.is_empty() {
        return Err(Error::new("`why` needs changes to explain")
            .with_hint("name them with `with`, as in `why solve profit with price = 12, units = 90`"));
    }
    let is_certain = !verb.is_random() && question.model.statistics.is_empty();
    // Where the query draws nothing, `draws` and `seed` are for the orders that `why` samples.
    let takes_draws = study.inquiry == Inquiry::Why && is_certain;
    let orders = takes_draws.then(|| (question.draws.take(), question.seed.take()));
    let (top, has_more) = (question.top, question.outputs.len() > 1 || question.timing.each().is_some());
    focus(question);
    if study.inquiry == Inquiry::Sensitivity {
        adjoint::ask_for_point(question);
    }
    Ok(Some(Studied { study, of, top, orders, has_more }))
}

/// What a study keeps of the query.
#[derive(Clone)]
pub(super) struct Studied {
    study: Study,
    of: String,
    top: Option<usize>,
    /// The `draws` and `seed` that were taken from the question.
    orders: Option<(Option<usize>, Option<u64>)>,
    /// Whether the query gives other numbers, which are passed over.
    has_more: bool,
}

/// The first number of an answer. It is NaN if there is none.
#[derive(Clone, Copy)]
struct Reading {
    value: f64,
    /// Its standard error, if it was drawn and that is known.
    error: f64,
    guarantee: Guarantee,
}

impl Reading {
    const NONE: Reading = Reading { value: f64::NAN, error: 0.0, guarantee: Guarantee::Exact };

    fn of(finding: &Finding, verb: Verb) -> Reading {
        let mut error = 0.0;
        let value = match &finding.data {
            _ if finding.status != Status::Ok => None,
            Data::Solutions(all) if verb == Verb::Goal => all.first().map(|own| own.settings[0].value),
            Data::Solutions(all) => all.first().and_then(|own| own.objective.or(own.items.first().copied())),
            Data::Estimates(all) => all.first().map(|own| {
                error = if finding.is_drawn() { (own.estimate.hi - own.estimate.lo) / 4.0 } else { 0.0 };
                own.estimate.value
            }),
            Data::Summaries(all) => all.first().map(|own| own.mean),
            Data::Bounds(all) => all.first().map(|own| own[0]),
            &Data::Loglik(x) | &Data::Count(x) => Some(x),
            _ => None,
        };
        let guarantee = finding.guarantee;
        value.filter(|x| x.is_finite()).map_or(Reading::NONE, |value| Reading { value, error, guarantee })
    }
}

/// One run of a study.
struct Inquirer<'a> {
    studied: &'a Studied,
    /// They have a seed, so that the differences between answers are not noise.
    settings: Settings,
    budget: &'a Budget,
    /// The weakest of all the answers that were used.
    guarantee: Guarantee,
    status: Status,
    notes: Vec<String>,
}

impl Inquirer<'_> {
    fn find(&mut self, job: &mut Job) -> Result<(Reading, Finding)> {
        self.budget.check()?;
        let finding = job.find(&self.settings, self.budget)?.unwrap_or_else(|failed| *failed);
        // An engine may answer `unknown` for a limit, which must not pass for a setting with no answer.
        if finding.status == Status::Unknown {
            self.budget.check()?;
        }
        let reading = Reading::of(&finding, job.question.verb);
        self.guarantee = self.guarantee.max(reading.guarantee);
        Ok((reading, finding))
    }

    fn reask(&self, old: &Question, variant: Variant) -> Result<Job> {
        let mut question = self.studied.study.recipe.reasked(old, variant, self.budget)?;
        focus(&mut question);
        (question.draws, question.seed) = (old.draws, old.seed);
        Job::new(question, &self.settings, self.budget)
    }

    /// Where a limit has stopped the work, what is done so far stands.
    fn unless_stopped(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.stop().is_some() => {
                self.status = Status::Unknown;
                self.notes.push(error.message().to_owned());
                Ok(())
            }
            outcome => outcome,
        }
    }
}

/// Rows with their method, or else the answer that says why there are none.
enum Outcome {
    Rows(Rows, String),
    Failed(Finding),
}

impl Outcome {
    /// For a query that has no first number as it stands.
    fn lacking(mut finding: Finding, of: &str) -> Outcome {
        if finding.status == Status::Ok {
            finding.status = Status::Unknown;
            finding.notes.push(format!("`{of}` has no one finite value."));
        }
        Outcome::Failed(finding)
    }
}

impl Studied {
    pub fn step(&self, question: &Question) -> Step {
        let (of, count) = (&self.of, self.study.changes.len());
        let detail = match self.study.inquiry {
            Inquiry::Why if count <= shapley::MOST_EXACT => format!("find {of} for each subset of the changes"),
            Inquiry::Why => format!("find {of} along sampled orders of the changes"),
            _ if question.verb == Verb::Summary => format!("redraw each draw in turn, for its share in {of}"),
            _ if question.shown.is_empty() => format!("differences of {of}, by each input in turn"),
            _ => format!("slopes of {of} from one adjoint pass, then the leading inputs at their ends"),
        };
        Step::new(self.study.inquiry.word(), detail)
    }

    pub fn run(&self, job: &mut Job, settings: &Settings, budget: &Budget) -> Result<(Finding, Option<Insight>)> {
        let mut seed_note = Vec::new();
        let seed = self.orders.and_then(|own| own.1).unwrap_or_else(|| settings.seed(&job.question, &mut seed_note));
        let settings = Settings { seed: Some(seed), ..settings.clone() };
        let (guarantee, status) = (Guarantee::Exact, Status::Ok);
        let mut inquirer = Inquirer { studied: self, settings, budget, guarantee, status, notes: Vec::new() };
        let outcome = match self.study.inquiry {
            Inquiry::Why => shapley::effects(&mut inquirer, job),
            Inquiry::Sensitivity if job.question.verb == Verb::Summary => sobol::shares(&mut inquirer, &job.question),
            Inquiry::Sensitivity => slopes::slopes(&mut inquirer, job),
        };
        let (rows, method) = match outcome.map_err(|error| error.or_in(&job.question.place))? {
            Outcome::Rows(rows, method) => (rows, method),
            Outcome::Failed(finding) => return Ok((finding, None)),
        };
        let Inquirer { status, guarantee, mut notes, .. } = inquirer;
        notes.extend(self.has_more.then(|| "Only the first number that the query gives is followed.".into()));
        notes.extend(seed_note.into_iter().filter(|_| guarantee >= Guarantee::Estimate));
        let finding = Finding { notes, ..Finding::new(status, guarantee, &method) };
        Ok((finding, Some(Insight { of: self.of.clone(), rows })))
    }
}
