//! `sensitivity`: a slope for every input, and the answers at the ends of the leading ones.

use rustc_hash::FxHashSet;

use super::adjoint::{self, Gradient};
use super::differences::{Difference, Prober};
use super::levers::{self, Handle, Lever};
use super::sources::Sources;
use super::{Inquirer, Outcome};
use crate::answer::insight::{Rows, Slope};
use crate::answer::{Finding, Guarantee};
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::model::{Cell, Domain};
use crate::runtime::Job;

/// How many rows get their ends: this over the model's size, within limits.
const WORK: usize = 200_000;
const FEWEST_LEADING: usize = 10;
const MOST_LEADING: usize = 200;
const MOST_KINKS: usize = 5;

struct Entry {
    lever: Lever,
    /// There is none until it has been worked out.
    slope: Option<f64>,
    /// Whether the adjoint's slope must be checked on both sides.
    is_doubtful: bool,
    is_differenced: bool,
    kink: Option<[f64; 2]>,
    answers: Option<[f64; 2]>,
}

impl Entry {
    fn new(lever: Lever, slope: Option<f64>, is_doubtful: bool) -> Entry {
        let own = Entry {
            lever,
            slope: slope.filter(|slope| slope.is_finite()),
            is_doubtful,
            is_differenced: false,
            kink: None,
            answers: None,
        };
        if own.is_sloped() { own } else { Entry { slope: Some(f64::NAN), is_doubtful: false, ..own } }
    }

    fn is_sloped(&self) -> bool {
        matches!(self.lever.domain, Domain::Real { .. } | Domain::Integers { .. })
    }

    /// How far the answer moves between the ends, or would on a straight line.
    fn swing(&self, value: f64) -> f64 {
        match (self.answers, self.lever.ends()) {
            (Some([low, high]), _) => value.max(low).max(high) - value.min(low).min(high),
            (None, [lo, hi]) => self.slope.unwrap_or(0.0).abs() * (hi - lo),
        }
    }
}

/// The adjoint's slopes in the question, and in the unchanged model that it reads.
fn gradients(inquirer: &mut Inquirer, job: &Job, values: &[f64]) -> Result<Option<[Gradient; 2]>> {
    let (question, budget) = (&job.question, inquirer.budget);
    let own = match question.verb {
        Verb::Goal => adjoint::gradient(question, values, (None, &[(question.instruments[0], 1.0)]), budget)?,
        _ => adjoint::gradient(question, values, (Some(question.outputs[0].formula()), &[]), budget)?,
    };
    let Some(prior) = job.baselines.iter().find(|prior| !prior.optional) else {
        return Ok(Some([own, Gradient::default()]));
    };
    let mut unchanged = prior.job.question.clone();
    adjoint::ask_for_point(&mut unchanged);
    let mut unchanged = Job::new(unchanged, &inquirer.settings, budget)?;
    let (finding, unchanged) = (inquirer.find(&mut unchanged)?.1, &unchanged.question);
    let Some(solution) = finding.solutions().first().filter(|_| !unchanged.shown.is_empty()) else { return Ok(None) };
    let read = unchanged.outputs.iter().zip(&prior.into);
    let weights: Vec<(Cell, f64)> =
        read.filter_map(|(item, into)| Some((item.cell(&unchanged.model)?, *own.slopes.get(into)?))).collect();
    let mut base = adjoint::gradient(unchanged, &adjoint::point(unchanged, &solution.items), (None, &weights), budget)?;
    base.is_degenerate |= prior.into.iter().any(|cell| own.doubtful.contains(cell));
    Ok(Some([own, base]))
}

/// Every lever, with the adjoint's slope where there is one.
fn entries(inquirer: &mut Inquirer, job: &Job, finding: &Finding) -> Result<(Vec<Entry>, Option<Gradient>)> {
    let (question, model) = (&job.question, &job.question.model);
    let changed: FxHashSet<Cell> = inquirer.studied.study.changes.iter().flat_map(|own| &own.1).copied().collect();
    let solution = finding.solutions().first().filter(|_| !question.shown.is_empty());
    let values = solution.map(|own| adjoint::point(question, &own.items));
    let found = values.as_ref().map(|values| gradients(inquirer, job, values)).transpose()?.flatten();
    let (Some([own, base]), Some(values)) = (found, values) else {
        let priors = job.baselines.iter().filter(|prior| !prior.optional && !model.is_rebuilt);
        let base: Vec<Cell> = priors.flat_map(|prior| Sources::new(&prior.job.question).cells).collect();
        let levers = levers::of_inputs(job, &changed, &Sources::new(question).cells, &base);
        return Ok((levers.into_iter().map(|lever| Entry::new(lever, None, false)).collect(), None));
    };
    let cells = |gradient: &Gradient| Vec::from_iter(gradient.slopes.keys().copied());
    let base_cells = if model.is_rebuilt { Vec::new() } else { cells(&base) };
    let is_fit = !own.is_unfit && !base.is_unfit;
    let is_shaky = own.is_degenerate || own.has_choices || base.is_degenerate || base.has_choices;
    let entry = |lever: Lever| {
        let Handle::Input { cell, is_own, is_base } = lever.handle else { return Entry::new(lever, None, false) };
        let copy = model.copies.get(&cell).copied().filter(|_| is_base);
        let parts = [(&own, is_own.then_some(cell)), (&own, copy), (&base, is_base.then_some(cell))];
        let parts = parts.into_iter().filter_map(|(gradient, cell)| Some((gradient, cell?)));
        let slope = parts.clone().filter_map(|(gradient, cell)| gradient.slopes.get(&cell)).sum();
        let is_doubtful = is_shaky || parts.into_iter().any(|(gradient, cell)| gradient.doubtful.contains(&cell));
        Entry::new(lever, is_fit.then_some(slope), is_doubtful)
    };
    let mut entries: Vec<Entry> =
        levers::of_inputs(job, &changed, &cells(&own), &base_cells).into_iter().map(entry).collect();
    let (relations, multiples) = (Vec::from_iter(own.binding.iter().map(|own| own.0)), own.binding.iter().copied());
    let multiples = rustc_hash::FxHashMap::from_iter(multiples);
    for lever in levers::of_relations(model, &relations, &values) {
        let Handle::Relation(relation) = lever.handle else { continue };
        entries.push(Entry::new(lever, is_fit.then_some(multiples[&relation]), is_shaky));
    }
    Ok((entries, Some(own)))
}

impl Prober<'_, '_> {
    fn differentiate(&mut self, entry: &mut Entry, seeks_kink: bool, has_choices: bool) -> Result<()> {
        let lever = &mut entry.lever;
        let difference = match lever.handle {
            // A whole number of units may need the whole unit.
            Handle::Relation(_) if has_choices => Difference::Smooth(self.change(lever, 1.0)?),
            _ => self.slope(lever, seeks_kink)?,
        };
        let before = entry.slope;
        (entry.slope, entry.is_doubtful) = match difference {
            Difference::Kink([fall, rise]) if fall.is_nan() && rise.is_nan() && lever.now.fract() == 0.0 => {
                // Only whole numbers have an answer, as for a size.
                lever.domain = Domain::Integers { lo: lever.domain.hull().0.ceil(), hi: lever.domain.hull().1.floor() };
                return self.differentiate(entry, seeks_kink, has_choices);
            }
            Difference::Kink(sides) => {
                entry.kink = Some(sides);
                (Some(if sides[1].is_finite() { sides[1] } else { f64::NAN }), false)
            }
            Difference::Smooth(slope) => {
                let agrees = |own: &f64| (own - slope).abs() <= 1e-6 * slope.abs();
                (entry.slope.filter(agrees).or(Some(slope)), false)
            }
        };
        entry.is_differenced |= entry.slope != before;
        Ok(())
    }

    fn work(&mut self, entries: &mut [Entry], leading: usize, has_choices: bool) -> Result<()> {
        let (value, budget) = (self.centre.value, self.inquirer.budget);
        let lacking = entries.iter().filter(|entry| entry.slope.is_none()).count();
        for (turn, entry) in entries.iter_mut().filter(|entry| entry.slope.is_none()).enumerate() {
            budget.report(turn as f64 / (lacking + leading) as f64);
            self.differentiate(entry, lacking <= leading, has_choices)?;
            entry.is_doubtful = lacking > leading && self.centre.guarantee < Guarantee::Estimate;
            entry.lever.release();
        }
        // A condition comes first, since only its ends can tell.
        let rank = |own: &Entry| if own.is_sloped() { own.swing(value).max(0.0) } else { f64::INFINITY };
        entries.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        for (turn, entry) in entries.iter_mut().take(leading).enumerate() {
            budget.report((lacking + turn) as f64 / (lacking + leading) as f64);
            if entry.is_doubtful {
                self.differentiate(entry, true, has_choices)?;
            }
            let mut answers = [value; 2];
            for (answer, end) in answers.iter_mut().zip(entry.lever.ends()) {
                if end != entry.lever.now {
                    *answer = entry.lever.read(end, self.inquirer, self.job)?.value;
                }
            }
            entry.answers = Some(answers);
            entry.lever.release();
        }
        Ok(())
    }
}

pub fn slopes(inquirer: &mut Inquirer, job: &mut Job) -> Result<Outcome> {
    let ((centre, finding), studied) = (inquirer.find(job)?, inquirer.studied);
    if centre.value.is_nan() {
        return Ok(Outcome::lacking(finding, &studied.of));
    }
    let (mut entries, gradient) = entries(inquirer, job, &finding)?;
    let (model, verb, value) = (&job.question.model, job.question.verb, centre.value);
    let size: usize = model.members().map(|member| model.cells(member).len()).sum();
    let effort = if verb == Verb::Solve && gradient.is_some() { 1 } else { 20 };
    let leading = (WORK / (effort * size + 1)).clamp(FEWEST_LEADING, MOST_LEADING).max(studied.top.unwrap_or(0));
    let has_choices = gradient.as_ref().is_some_and(|own| own.has_choices);
    let outcome = Prober { inquirer, job, centre }.work(&mut entries, leading, has_choices);
    inquirer.notes.push(format!("As things stand, {} is {}.", studied.of, phrase::number(value)));
    inquirer.notes.extend(finding.notes.iter().cloned());
    inquirer.unless_stopped(outcome)?;
    // Nothing tells beforehand which parts of the structure bear on the answer.
    let read = Sources::new(&job.question).cells;
    let is_idle = |entry: &Entry| entry.swing(value) == 0.0 && entry.slope.is_none_or(|slope| slope == 0.0);
    entries.retain(
        |own| !matches!(own.lever.handle, Handle::Shape(cell) if is_idle(own) && read.binary_search(&cell).is_err()),
    );
    let key = |entry: &Entry| {
        (entry.swing(value).max(0.0), entry.answers.is_some(), entry.slope.unwrap_or(0.0).abs().max(0.0))
    };
    entries.sort_by(|a, b| key(b).partial_cmp(&key(a)).unwrap_or(std::cmp::Ordering::Equal));
    entries.truncate(studied.top.unwrap_or(usize::MAX));
    if entries.iter().any(|own| own.is_differenced) {
        inquirer.guarantee = inquirer.guarantee.max(Guarantee::Numeric);
    }
    let is_optimum = matches!(verb, Verb::Minimize | Verb::Maximize);
    // A relation's slope is a gain, and a minimum gains by falling.
    for entry in
        entries.iter_mut().filter(|own| verb == Verb::Minimize && matches!(own.lever.handle, Handle::Relation(_)))
    {
        (entry.slope, entry.kink) = (entry.slope.map(|slope| -slope), entry.kink.map(|sides| sides.map(|side| -side)));
    }
    inquirer.notes.extend(notes(&entries, gradient.as_ref().filter(|_| is_optimum), centre.guarantee));
    let method = match gradient.filter(|own| !own.is_unfit) {
        Some(_) if is_optimum => "duals",
        Some(_) => "adjoint",
        None => "differences",
    };
    let slope = |Entry { lever, slope, answers, .. }: Entry| Slope {
        caption: lever.handle.cell().and_then(|cell| job.question.model.caption(cell)),
        ends: lever.ends(),
        name: lever.name,
        slope: slope.unwrap_or(f64::NAN),
        answers: answers.unwrap_or([f64::NAN; 2]),
    };
    let rows = Rows::Slopes { value, slopes: entries.into_iter().map(slope).collect() };
    Ok(Outcome::Rows(rows, format!("{method} of {}", finding.method)))
}

fn notes(entries: &[Entry], optimum: Option<&Gradient>, guarantee: Guarantee) -> Vec<String> {
    let names = |test: &dyn Fn(&Entry) -> bool| {
        let names: Vec<String> =
            entries.iter().filter(|own| test(own)).map(|own| format!("`{}`", own.lever.name)).collect();
        (!names.is_empty()).then(|| phrase::list(names))
    };
    let mut notes = Vec::from_iter(entries.is_empty().then(|| "It depends on no input that is a number.".to_owned()));
    if entries.iter().any(|own| matches!(own.lever.handle, Handle::Relation(_))) {
        notes.push(
            "A relation's slope is the gain from loosening it by one, or from adding one to an equation's right side."
                .into(),
        );
    }
    if optimum.is_some_and(|own| own.has_choices) {
        notes.push("With whole numbers the optimum moves in steps, so a slope may not reach far.".into());
    } else if optimum.is_some_and(|own| own.is_degenerate) {
        notes.push("The optimum is degenerate, so a slope for a rise may differ from that for a fall.".into());
    }
    for (entry, sides) in entries.iter().filter_map(|own| Some((own, own.kink?))).take(MOST_KINKS) {
        let [fall, rise] = sides.map(|slope| match slope {
            _ if slope.is_nan() => "there is no answer".to_owned(),
            _ if slope.is_infinite() => "the slope is infinite, as at a jump".to_owned(),
            _ => format!("the slope is {}", phrase::digits(slope, 5)),
        });
        let ways =
            if let Handle::Relation(_) = entry.lever.handle { ["Tighter", "looser"] } else { ["Below", "above"] };
        notes.push(format!("`{}` is at a kink. {}, {fall}; {}, {rise}.", entry.lever.name, ways[0], ways[1]));
    }
    let kinks = entries.iter().filter(|own| own.kink.is_some()).count();
    notes.extend(
        (kinks > MOST_KINKS)
            .then(|| format!("{} more are at kinks, and have the slope for a rise.", kinks - MOST_KINKS)),
    );
    let unchecked = entries.iter().filter(|own| own.is_doubtful).count();
    notes.extend(
        (unchecked > 0).then(|| {
            format!("{} further down may be at a kink, which was not checked.", phrase::count(unchecked, "row"))
        }),
    );
    let failed = names(&|own| own.answers.is_some_and(|answers| answers.iter().any(|x| x.is_nan())));
    notes.extend(failed.map(|names| format!("No answer was found at an end of {names}.")));
    let worked = entries.iter().filter(|own| own.answers.is_some()).count();
    if worked < entries.len() {
        notes.push(format!(
            "`low` and `high` were worked out for {} of {}; `top` sets how many.",
            worked,
            phrase::count(entries.len(), "row")
        ));
    }
    if guarantee == Guarantee::Estimate {
        notes.push(
            "The slopes are differences on the same draws, and have sampling errors. More `draws` make them smaller."
                .into(),
        );
    }
    notes
}
