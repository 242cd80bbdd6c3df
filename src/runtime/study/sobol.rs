//! `sensitivity summary`: Sobol's shares of the variance, by drawing each draw again while the others stay.
//!
//! What is varied is a draw's own chance, so a draw whose parameters are random keeps following them.
//! The estimators are Saltelli's for the share alone and Jansen's for the total, with errors by the delta method.

use std::ops::Range;

use rand::Rng;

use super::sources::Sources;
use super::{Inquirer, Outcome};
use crate::answer::insight::{Rows, Share};
use crate::answer::{Data, Finding, Guarantee, Status, tally};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, parallel, phrase};
use crate::model::{Cell, Model, Question, Role};
use crate::numeric::moments::{Estimate, Z};
use crate::numeric::random;
use crate::runtime::inner::Inner;
use crate::simulate::forward::{Fate, Forward, World};

const METHOD: &str = "Sobol's indices";
/// Without `draws`, about how many instances may be run.
const WORK: usize = 30_000_000;
const FEWEST_DRAWS: usize = 500;
/// How many instances a run of an inner plan counts for.
const INNER_COST: usize = 2000;

struct Sampler<'a> {
    question: &'a Question,
    /// The draws that bear on the answer, and the formulas between them.
    model: Model,
    forward: Forward,
    drawn: Vec<Cell>,
    /// In a model with time or unknown functions: the question for one setting of the draws.
    inner: Option<Question>,
    settings: &'a Settings,
    budget: &'a Budget,
}

fn tied() -> Error {
    Error::new("evidence ties the draws together, so the variance cannot be shared among them")
        .with_hint("leave the evidence out, or ask `sensitivity mean` for slopes by the inputs")
}

impl<'a> Sampler<'a> {
    fn new(question: &'a Question, settings: &'a Settings, budget: &'a Budget) -> Result<Sampler<'a>> {
        let (whole, sources) = (&question.model, Sources::new(question));
        let is_draw = |member: &_| whole.template(*member).is_random();
        let is_direct = whole.dynamics.clock.is_none() && whole.applications.is_empty();
        let mut model = whole.clone();
        let (cells, members) = if is_direct {
            (sources.cells, sources.members)
        } else {
            let drawn: Vec<Cell> =
                sources.members.iter().copied().filter(is_draw).filter_map(|own| whole.defined_by(own)).collect();
            let mut draws = Question::solving(whole.clone(), &drawn, &question.place);
            (draws.model.dynamics, draws.model.applications) = Default::default();
            let Sources { cells, members, .. } = Sources::new(&draws);
            (cells, members)
        };
        (*model.instances, model.parts) = (members, Vec::new());
        model.retain_unknowns(|cell| cells.binary_search(&cell).is_ok());
        let forward = Forward::new(&model, &[], settings, budget)?;
        if forward.is_weighted() || question.timing.log.is_some() {
            return Err(tied());
        }
        let drawn = forward.drawn(&model);
        let inner = (!is_direct).then(|| {
            let mut own = Question { verb: Verb::Solve, draws: None, seed: None, ..question.clone() };
            own.model.instances.retain(|&member| whole.defined_by(member).is_none_or(|cell| !drawn.contains(&cell)));
            drawn.iter().for_each(|&cell| own.model.roles[cell as usize] = Role::Input);
            if has_other_chance(whole) {
                (own.verb, own.count) = (Verb::Sample, Some(1));
            }
            own
        });
        Ok(Sampler { question, model, forward, drawn, inner, settings, budget })
    }

    /// One for each draw, and perhaps a last one for all the chance that comes after them.
    fn sources(&self) -> usize {
        self.drawn.len() + usize::from(has_other_chance(&self.question.model))
    }

    /// The answer where each source has this seed.
    fn value(&self, seeds: &[u64], world: &mut World, inner: &mut Option<Inner>) -> Result<f64> {
        match world.draw_apart(seeds)? {
            Fate::Kept(_) => {}
            Fate::Rejected(_) => return Err(tied()),
            Fate::Stuck(_) => return Ok(f64::NAN),
        }
        let Some(own) = &self.inner else { return Ok(world.evaluate(self.question.outputs[0].formula())) };
        let values: Vec<f64> = self.drawn.iter().map(|&cell| world.values()[cell as usize]).collect();
        let settings = Settings { threads: 1, seed: seeds.last().copied(), ..self.settings.clone() };
        let inner = match inner {
            Some(inner) => inner,
            none => {
                let mut own = own.clone();
                self.drawn.iter().zip(&values).for_each(|(&cell, &x)| own.model.values[cell as usize] = x);
                none.insert(Inner::new(own, &settings, self.budget)?)
            }
        };
        inner.set(&self.drawn, &values);
        let finding = inner.ask(&settings, self.budget)?;
        let value = match finding.data {
            Data::Draws(draws) => draws.into_values().next(),
            _ => finding.solutions().first().map(|own| own.items[0]),
        };
        Ok(value.filter(|_| finding.status == Status::Ok).unwrap_or(f64::NAN))
    }

    /// For each number: the answers on two sets of seeds, and on the first with each seed in turn from the second.
    fn run(&self, seed: u64, numbers: Range<u64>) -> Result<Vec<f64>> {
        let (mut world, mut inner, mut values) = (self.forward.world(&self.model, self.budget), None, Vec::new());
        for number in numbers {
            let mut stream = random::stream(seed, number);
            let [mut first, second] = [(); 2].map(|()| Vec::from_iter((0..self.sources()).map(|_| stream.next_u64())));
            values.push(self.value(&first, &mut world, &mut inner)?);
            values.push(self.value(&second, &mut world, &mut inner)?);
            for (at, &other) in second.iter().enumerate() {
                let own = std::mem::replace(&mut first[at], other);
                values.push(self.value(&first, &mut world, &mut inner)?);
                first[at] = own;
            }
        }
        Ok(values)
    }
}

fn has_other_chance(model: &Model) -> bool {
    model.routines.iter().any(|routine| routine.is_random())
        || !model.applications.is_empty()
        || model.dynamics.events.iter().any(|event| event.is_random(model))
}

/// The ratio of the means of two terms, which is a share.
fn ratio(terms: impl Iterator<Item = [f64; 2]> + Clone) -> Estimate {
    let [above, below] = terms.clone().fold([0.0; 2], |sums, term| [sums[0] + term[0], sums[1] + term[1]]);
    let margin = Z * terms.map(|term| (term[0] - above / below * term[1]).powi(2)).sum::<f64>().sqrt() / below;
    let [value, lo, hi] = [0.0, -margin, margin].map(|shift| (above / below + shift).clamp(0.0, 1.0));
    Estimate { value, lo, hi }
}

pub fn shares(inquirer: &mut Inquirer, question: &Question) -> Result<Outcome> {
    let (settings, budget, of) = (&inquirer.settings, inquirer.budget, &inquirer.studied.of);
    let sampler = Sampler::new(question, settings, budget)?;
    if sampler.sources() == 0 {
        return Err(Error::new(format!("`{of}` depends on no draw, so it has no variance to share"))
            .with_hint("ask `sensitivity solve` for its slopes by the inputs"));
    }
    let width = sampler.sources() + 2;
    let cost = width * (sampler.model.instances.len() + if sampler.inner.is_some() { INNER_COST } else { 1 });
    let count = question.draws.unwrap_or((WORK / cost).clamp(FEWEST_DRAWS, tally::DRAWS));
    budget.afford(8.0 * count as f64 * width as f64)?;
    let (seed, mut values) = (settings.seed.unwrap_or(0), Vec::new());
    parallel::in_parallel(
        0..count as u64,
        settings,
        budget,
        |numbers| sampler.run(seed, numbers),
        |own| {
            values.extend(own);
            Ok(true)
        },
    )?;
    let rows = values.chunks(width);
    let mean = rows.clone().map(|row| row[0] + row[1]).sum::<f64>() / (2 * count) as f64;
    let spread = |row: &[f64]| ((row[0] - mean).powi(2) + (row[1] - mean).powi(2)) / 2.0;
    let sd = (rows.clone().map(spread).sum::<f64>() / count as f64).sqrt();
    let problem = match () {
        _ if !values.iter().all(|x| x.is_finite()) => Some("has no finite value in some draws"),
        _ if rows.clone().all(|row| row[..2] == [values[0]; 2]) => Some("was the same in every draw"),
        _ => None,
    };
    if let Some(problem) = problem {
        return Ok(Outcome::Failed(Finding::unknown(Guarantee::Estimate, METHOD, vec![format!("`{of}` {problem}.")])));
    }
    let share = |at: usize| Share {
        name: sampler.drawn.get(at).map_or("(the rest)".into(), |&cell| sampler.model.name(cell)),
        alone: ratio(rows.clone().map(|row| [(row[1] - mean) * (row[2 + at] - row[0]), spread(row)])),
        total: ratio(rows.clone().map(|row| [(row[2 + at] - row[0]).powi(2) / 2.0, spread(row)])),
    };
    let mut shares: Vec<Share> = (0..sampler.sources()).map(share).collect();
    shares.sort_by(|a, b| b.total.value.total_cmp(&a.total.value));
    shares.truncate(inquirer.studied.top.unwrap_or(usize::MAX));
    let [mean, sd, count] = [mean, sd, count as f64].map(phrase::number);
    inquirer.notes.push(format!(
        "{of} has a mean of about {mean} and a standard deviation of about {sd}, in {count} pairs of draws."
    ));
    if sampler.sources() > sampler.drawn.len() {
        inquirer.notes.push("`(the rest)` is all the chance that is no named draw, such as that of events.".into());
    }
    if sampler.model.scores.values().any(|&score| sampler.model.is_unknown(score)) {
        inquirer
            .notes
            .push("What correlated draws have in common counts for the one that `correlate` names first.".into());
    }
    inquirer.guarantee = Guarantee::Estimate;
    Ok(Outcome::Rows(Rows::Shares(shares), METHOD.into()))
}
