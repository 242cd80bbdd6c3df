//! Answers a posterior by weighting forward draws where enough of them count, and otherwise by chains.

use crate::answer::{Data, Finding, Guarantee, Status, Step, Topic};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::engine::posterior::{self, Posterior};
use crate::engine::{Engine, montecarlo};
use crate::model::Question;
use crate::numeric::random;
use crate::numeric::weights::Weights;
use crate::plan::halves;
use crate::simulate::forward::{Fate, Forward};

/// How many forward draws show whether weighting has a chance, and how many they must be worth.
const TRIAL: u64 = 100;
const PROMISING: f64 = 4.0;
/// With no more pieces of evidence, weighting costs so little that it is always tried.
const FEW_CONDITIONS: usize = 10;

struct Either {
    weighting: Box<dyn Engine>,
    /// Or why the model does not suit them.
    chains: Result<Posterior>,
    /// Whether chains gave the last answer.
    was_chains: Option<bool>,
    /// A fault of the model that the trial met.
    fault: Option<Error>,
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let chains = || Posterior::new(question, halves(question), settings, budget);
    if posterior::is_asked(question) {
        return Ok(Box::new(chains()?));
    }
    let weighting = montecarlo::plan(question, settings, budget)?;
    Ok(Box::new(Either { weighting, chains: chains(), was_chains: None, fault: None }))
}

impl Either {
    /// Whether a few forward draws show that weighting would be a waste.
    fn is_hopeless(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<bool> {
        let (model, mut weights) = (&question.model, Weights::default());
        let forward = Forward::new(model, &[], settings, budget)?;
        let mut world = forward.world(model, budget);
        self.fault = None;
        for number in (0..TRIAL).filter(|_| forward.is_weighted()) {
            budget.check()?;
            match world.draw(&mut random::stream(0, number)) {
                Ok(Fate::Kept(log_weight)) if log_weight.is_finite() => weights.add(log_weight),
                Err(error) if error.stop().is_some() => return Err(error),
                Err(error) => self.fault = Some(error),
                Ok(_) => {}
            }
        }
        let is_costly =
            self.fault.is_some() || !model.routines.is_empty() || model.conditions().count() > FEW_CONDITIONS;
        Ok(forward.is_weighted() && is_costly && weights.effective() < PROMISING)
    }

    fn by_chains(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let mut answer = match &mut self.chains {
            Ok(chains) => chains.run(question, settings, budget)?,
            Err(error) => Finding::unknown(Guarantee::Estimate, "forward sampling", vec![posterior::refusal(error)]),
        };
        if let Some((_, line, _)) = self.fault.as_ref().and_then(Error::place) {
            answer
                .notes
                .push(format!("Line {line} is undefined for some draws of the prior, which count as impossible."));
        }
        Ok(answer)
    }

    fn choose(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<(Finding, bool)> {
        let is_hopeless = self.chains.is_ok() && self.is_hopeless(question, settings, budget)?;
        let early = is_hopeless.then(|| self.by_chains(question, settings, budget)).transpose()?;
        let early = match early {
            Some(answer) if answer.status == Status::Ok => return Ok((answer, true)),
            early => early,
        };
        let mut weighted = match (self.weighting.run(question, settings, budget), &early) {
            (Err(error), Some(early)) if error.stop().is_some() => return Ok((early.clone(), true)),
            // A flow may run away in some draws of the prior, which the evidence rules out.
            (Err(error), None) if error.stop().is_none() && !question.model.routines.is_empty() => {
                self.fault = Some(error.clone());
                let chains = self.by_chains(question, settings, budget)?;
                return if chains.status == Status::Ok { Ok((chains, true)) } else { Err(error) };
            }
            (weighted, _) => weighted?,
        };
        let is_ok = weighted.status == Status::Ok;
        if is_ok && weighted.notes_on(Topic::FewEffective).next().is_none() {
            return Ok((weighted, false));
        }
        let mut chains = early.map_or_else(|| self.by_chains(question, settings, budget), Ok)?;
        let stands = if chains.status == Status::Ok { !contradicts(&weighted, &chains) } else { !is_ok && is_hopeless };
        if stands {
            return Ok((chains, true));
        } else if !is_ok {
            weighted.notes.append(&mut chains.notes);
        }
        Ok((weighted, false))
    }
}

/// Weighted draws cover the prior, so they may have met a mode that the chains have not.
fn contradicts(weighted: &Finding, chains: &Finding) -> bool {
    if let (Data::Summaries(weighted), Data::Summaries(chains)) = (&weighted.data, &chains.data) {
        return weighted.iter().zip(chains).any(|(a, b)| (a.mean - b.mean).abs() > 0.75 * a.sd.max(b.sd));
    }
    let pairs = weighted.estimates().iter().zip(chains.estimates()).filter(|(a, b)| a.state == b.state);
    pairs.map(|(a, b)| (a.estimate, b.estimate)).any(|(a, b)| (a.value - b.value).abs() > (a.hi - a.lo) + (b.hi - b.lo))
}

impl Engine for Either {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let mut steps = self.weighting.steps(question);
        if let Ok(chains) = &self.chains {
            steps.push(Step::new("else", "if the evidence leaves too few draws, use Hamiltonian Monte Carlo".into()));
            steps.extend(chains.steps(question).into_iter().map(Step::indented));
        }
        steps
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let mut notes = Vec::new();
        let settings = &Settings { seed: Some(settings.seed(question, &mut notes)), ..settings.clone() };
        // A search keeps to one method while that answers.
        let kept = match self.was_chains.filter(|_| question.is_repeated) {
            Some(true) => Some(self.by_chains(question, settings, budget)?),
            Some(false) => Some(self.weighting.run(question, settings, budget)?).filter(|own| own.status == Status::Ok),
            None => None,
        };
        let mut answer = match kept {
            Some(answer) => answer,
            None => {
                let (answer, is_chains) = self.choose(question, settings, budget)?;
                self.was_chains = Some(is_chains);
                answer
            }
        };
        answer.notes.extend(notes.into_iter().filter(|_| answer.guarantee != Guarantee::Numeric));
        Ok(answer)
    }
}
