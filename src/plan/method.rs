//! The engines that suit a question, and what each is likely to give and to cost.

use super::Offer;
use crate::answer::Guarantee;
use crate::base::Verb;
use crate::base::error::Result;
use crate::engine::{factor, gaussian, monotone, posterior, proxel};
use crate::model::{Law, Model, Question};
use crate::simulate::marking::is_memoryless;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Method {
    Fit,
    /// A search over instruments, which asks inner questions at each setting.
    Search,
    /// Follows the path for each `x at t`, and asks an inner question of the rest.
    Readings,
    Monotone,
    /// Learns continuous draws from a log.
    Rates,
    Proxels,
    Dynamics,
    /// Sampling under evidence, which may need chains.
    Posterior,
    Gaussian,
    Sampling,
    Factors,
    Equations,
    /// One run forward, through formulas of a workbook that have no equations.
    Evaluation,
}

/// A chain with more states is not counted on to be solved exactly.
const MOST_STATES: f64 = 1e5;
/// About how many values an unbounded state is found to take.
const OPEN_STATE: f64 = 100.0;
const DRAWS: f64 = crate::answer::tally::DRAWS as f64;

/// A stronger guarantee comes first, and then less work.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Cost {
    pub guarantee: Guarantee,
    pub work: f64,
}

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    Ok(Some(Offer::Engines(Method::suiting(question))))
}

impl Method {
    /// The engines that suit a question, in the order in which they are tried.
    fn suiting(question: &Question) -> &'static [Method] {
        let (model, verb) = (&question.model, question.verb);
        let seeks = matches!(verb, Verb::Goal | Verb::Minimize | Verb::Maximize);
        let is_forward = question.using.as_ref().is_some_and(|using| &*using.0 == "forward");
        match () {
            _ if verb == Verb::Fit => &[Method::Fit],
            _ if !model.statistics.is_empty() => &[Method::Search],
            _ if seeks && (model.dynamics.clock.is_some() || question.remake.is_some() || model.is_evaluated()) => {
                &[Method::Search]
            }
            _ if !model.dynamics.readings.is_empty() => &[Method::Readings],
            _ if monotone::suits(question) => &[Method::Monotone],
            _ if question.timing.log.is_some() && verb.is_random() && has_hidden_density(model) => &[Method::Rates],
            _ if proxel::suits(question) => &[Method::Proxels],
            _ if model.dynamics.clock.is_some() => &[Method::Dynamics],
            _ if verb.is_random() && posterior::is_asked(question) => &[Method::Posterior],
            _ if gaussian::suits(question).is_some() => &[Method::Gaussian],
            _ if model.is_evaluated() && !verb.is_random() => &[Method::Evaluation],
            _ if verb.is_random()
                && (is_forward || model.is_evaluated() || model.needs_sampling() || !model.routines.is_empty()) =>
            {
                if posterior::suits(question) {
                    &[Method::Posterior]
                } else {
                    &[Method::Sampling]
                }
            }
            _ if verb.is_random() => &[Method::Factors],
            _ if factor::suits_choices(question) => &[Method::Factors, Method::Equations],
            _ => &[Method::Equations],
        }
    }

    pub fn of(question: &Question) -> Method {
        Method::suiting(question)[0]
    }

    pub fn is_sampling(self) -> bool {
        matches!(self, Method::Sampling | Method::Posterior)
    }

    /// Whether `using` may name this for a model without time.
    pub fn knows(self, word: &str) -> bool {
        matches!(
            (self, word),
            (Method::Factors, "gibbs" | "importance" | "search")
                | (Method::Sampling, "forward")
                | (Method::Posterior, "nuts")
                | (Method::Equations, "newton" | "highs" | "microlp")
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            Method::Fit => "maximum likelihood",
            Method::Search => "a search over the instruments",
            Method::Readings => "reading a path",
            Method::Monotone => "monotone functions",
            Method::Rates => "learning from a log",
            Method::Proxels => "proxels",
            Method::Dynamics => "flows and events",
            Method::Posterior => "sampling the posterior",
            Method::Gaussian => "a linear-Gaussian model",
            Method::Sampling => "forward sampling",
            Method::Factors => "a factor graph",
            Method::Equations => "equations",
            Method::Evaluation => "evaluation",
        }
    }

    /// The work grows faster than the size, so that a model costs more whole than in parts.
    pub fn cost(self, question: &Question) -> Cost {
        let model = &question.model;
        let size = size(model).powi(2);
        let (guarantee, work) = match self {
            Method::Equations | Method::Factors => (Guarantee::Exact, size),
            Method::Gaussian => (gaussian::suits(question).unwrap_or(Guarantee::Exact), size),
            Method::Dynamics if let Some(states) = chain_states(question) => (Guarantee::Exact, size * states),
            // Each piece of evidence wastes most of the draws.
            Method::Sampling | Method::Posterior => {
                (Guarantee::Estimate, size * DRAWS * 4f64.powi(model.conditions().take(100).count() as i32))
            }
            _ => (Guarantee::Estimate, size * DRAWS),
        };
        Cost { guarantee, work }
    }
}

fn has_hidden_density(model: &Model) -> bool {
    let is_observed = model.observed();
    let dense = model.members().filter(|&draw| model.template(draw).law.as_ref().is_some_and(Law::has_density));
    dense.map(|draw| model.cells(draw)[0]).any(|cell| model.is_unknown(cell) && !is_observed[cell as usize])
}

fn size(model: &Model) -> f64 {
    let unknowns = (0..model.roles.len() as u32).filter(|&cell| model.is_unknown(cell)).count();
    (1 + unknowns + model.instances.len() + model.parts.len() + model.dynamics.events.len()) as f64
}

/// About how many states the model has, if it is a Markov chain that can be listed.
fn chain_states(question: &Question) -> Option<f64> {
    let (model, dynamics) = (&question.model, &question.model.dynamics);
    let is_chain = dynamics.events.iter().all(|event| is_memoryless(model, event) && event.is_plain())
        && dynamics.states.iter().all(|state| state.flow.is_none())
        && question.using.is_none()
        && !model.needs_sampling();
    let sizes =
        dynamics.states.iter().map(|state| model.domain(state.cell).size().map_or(OPEN_STATE, |size| size as f64));
    // One state's values are seldom all reached, and are listed only as they are.
    is_chain.then(|| sizes.product()).filter(|&states| states <= MOST_STATES || dynamics.states.len() == 1)
}
