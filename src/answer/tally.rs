//! Turns draws into the results of `sample`, `prob`, `mean`, `marginal` and `summary`.

use rustc_hash::FxHashMap;

use crate::answer::{Data, Draws, Figure, Finding, Guarantee, State, Topic};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Verb, phrase};
use crate::expr::Bits;
use crate::judge::tolerance::DIGITS;
use crate::model::{Instance, Kind, Measure, Output, Question};
use crate::numeric::moments::{Estimate, Moments, Z};
use crate::numeric::quantiles::Quantiles;

/// The most states that an estimated marginal may have.
const MOST_STATES: usize = 100_000;

/// What is kept of one output at one time.
#[derive(Clone, Default)]
struct Column {
    moments: Moments,
    quantiles: Option<Quantiles>,
    /// The weight of each state, and the sum of its squares.
    states: FxHashMap<State, [f64; 2]>,
}

pub struct Tally<'a> {
    question: &'a Question,
    /// How many times the question is about.
    times: usize,
    columns: Vec<Column>,
    draws: Draws,
    /// By column and, in a marginal, by state: the figure that each chain gave.
    figures: FxHashMap<(usize, State), Moments>,
    /// A 0 for each chain, with its weight. So it is the figures of a state that no chain has met.
    chains: Moments,
    /// The log of the weight that counts as 1.
    unit: f64,
}

fn items(question: &Question) -> impl Iterator<Item = &Output> {
    question.outputs.iter().chain(&question.shown)
}

/// What `prob` or `mean` gives for an item.
pub fn measure_of(question: &Question, item: usize) -> Measure {
    let is_share = question.verb == Verb::Prob || question.outputs[item].kind() == Kind::Bool;
    question.measures.get(item).copied().unwrap_or(if is_share { Measure::Prob } else { Measure::Mean })
}

impl<'a> Tally<'a> {
    /// The formulas that make up one draw at one time.
    pub fn formulas(question: &Question) -> Vec<Instance> {
        items(question).flat_map(|output| output.parts.iter().map(|part| part.0)).collect()
    }

    pub fn new(question: &'a Question, budget: &Budget) -> Result<Tally<'a>> {
        let times = question.timing.each().map_or(1, <[f64]>::len);
        let (draws, count) = (numbers(question), times * items(question).count());
        let draws = (draws.end - draws.start) as f64;
        let room = ((1 << 23) / count.max(1)).clamp(1 << 12, 1 << 18);
        let keeps_values = question.verb == Verb::Summary || question.measures.iter().any(Measure::is_quantile);
        budget.afford(match question.verb {
            Verb::Sample => draws * (32.0 * count as f64 + 64.0),
            _ => count as f64 * (200.0 + if keeps_values { 32.0 * draws.min(room as f64) } else { 0.0 }),
        })?;
        let column = Column { quantiles: keeps_values.then(|| Quantiles::new(room)), ..Column::default() };
        let columns = vec![column; if question.verb == Verb::Sample { 0 } else { count }];
        let (draws, figures, chains) = Default::default();
        Ok(Tally { question, times, columns, draws, figures, chains, unit: f64::NEG_INFINITY })
    }

    /// Adds one draw: the values of [`Tally::formulas`], for each time in the question's order.
    /// A sample's draws have no weights.
    pub fn add(&mut self, mut values: &[f64], log_weight: f64) -> Result<()> {
        let question = self.question;
        if question.verb == Verb::Sample {
            let width = question.outputs.len() + question.shown.len();
            (0..self.times).for_each(|time| self.draws.push(&values[time * width..][..width]));
            return Ok(());
        }
        if log_weight > self.unit + 30.0 {
            self.rescale(log_weight);
        }
        let weight = if log_weight == self.unit { 1.0 } else { (log_weight - self.unit).exp() };
        for (column, output) in self.columns.iter_mut().zip(question.outputs.iter().cycle()) {
            let own;
            (own, values) = values.split_at(output.parts.len());
            if own.iter().any(|x| x.is_nan()) {
                return Err(undefined(output));
            } else if question.verb == Verb::Marginal {
                column.count(output, own, weight)?;
            } else {
                column.moments.add(own[0], weight);
                column.quantiles.iter_mut().for_each(|quantiles| quantiles.add(own[0], weight));
            }
        }
        Ok(())
    }

    /// Adds draws that stand one after another, but for those of no weight.
    pub fn add_all(&mut self, values: &[f64], log_weights: &[f64]) -> Result<()> {
        let width = values.len() / log_weights.len().max(1);
        let mut weighty = log_weights.iter().enumerate().filter(|draw| *draw.1 > f64::NEG_INFINITY);
        weighty.try_for_each(|(at, &log_weight)| self.add(&values[at * width..][..width], log_weight))
    }

    /// Adds draws of a statistic that depend on each other, and not on other chains. Each interval is then at least
    /// as wide as the spread of the chains' own figures makes it, which is the method of batch means.
    pub fn add_chain(&mut self, values: &[f64], log_weights: &[f64], budget: &Budget) -> Result<()> {
        let (question, mut own) = (self.question, Tally::new(self.question, budget)?);
        self.add_all(values, log_weights)?;
        own.add_all(values, log_weights)?;
        if own.unit == f64::NEG_INFINITY {
            return Ok(());
        }
        let mut figures = FxHashMap::default();
        for (at, column) in own.columns.iter_mut().enumerate() {
            if question.verb == Verb::Marginal {
                let total = column.moments.total();
                figures.extend(column.states.drain().map(|(state, sums)| ((at, state), sums[0] / total)));
            } else {
                let measure = measure_of(question, at % question.outputs.len());
                figures.insert((at, State::new()), column.measure(measure).value);
            }
        }
        for key in figures.keys() {
            self.figures.entry(key.clone()).or_insert_with(|| self.chains.clone());
        }
        let weight = log_weights.iter().map(|log_weight| (log_weight - self.unit).exp()).sum();
        for (key, moments) in &mut self.figures {
            moments.add(figures.get(key).copied().unwrap_or(0.0), weight);
        }
        self.chains.add(0.0, weight);
        Ok(())
    }

    /// How many chains of equal weight those so far are worth.
    pub fn effective_chains(&self) -> f64 {
        self.chains.effective()
    }

    /// Adds a sample's draws, each picked by weight from a pool of draws. A log weight of `unit` counts as 1.
    pub fn resample(&mut self, pool: &[f64], log_weights: &[f64], unit: f64, seed: u64, budget: &Budget) -> Result<()> {
        let (mut total, width) = (0.0, pool.len() / log_weights.len());
        let running: Vec<f64> = log_weights
            .iter()
            .map(|log_weight| {
                total += (log_weight - unit).exp();
                total
            })
            .collect();
        numbers(self.question).try_for_each(|number| {
            budget.tick(number as usize)?;
            let target = total * crate::numeric::random::uniform(&mut crate::numeric::random::stream(!seed, number));
            let at = running.partition_point(|&sum| sum <= target).min(running.len() - 1);
            self.add(&pool[at * width..][..width], 0.0)
        })
    }

    fn rescale(&mut self, unit: f64) {
        let factor = (std::mem::replace(&mut self.unit, unit) - unit).exp();
        self.figures.values_mut().chain([&mut self.chains]).for_each(|moments| moments.scale(factor));
        for column in &mut self.columns {
            column.moments.scale(factor);
            column.quantiles.iter_mut().for_each(|quantiles| quantiles.scale(factor));
            column.states.values_mut().for_each(|sums| *sums = [sums[0] * factor, sums[1] * factor * factor]);
        }
    }

    /// An `estimate`, or for `sample` an `exact` answer, which the engine may then weaken.
    pub fn answer(mut self, method: &str) -> Finding {
        let (question, caution) = (self.question, self.caution());
        let guarantee = if question.verb == Verb::Sample { Guarantee::Exact } else { Guarantee::Estimate };
        let data = match question.verb {
            Verb::Sample => Data::Draws(self.draws),
            Verb::Summary => {
                let figures =
                    |column: &mut Column| Measure::SUMMARY.map(|measure| column.measure(measure).value).into();
                Data::Summaries(self.columns.iter_mut().map(figures).collect())
            }
            _ => Data::Estimates(self.estimates()),
        };
        let mut finding = Finding::ok(guarantee, method, data);
        caution.into_iter().for_each(|note| finding.note_on(Topic::Outliers, note));
        finding
    }

    fn estimates(&mut self) -> Vec<Figure> {
        let (question, mut estimates) = (self.question, Vec::new());
        for (at, column) in self.columns.iter_mut().enumerate() {
            let (time, item) = (at / question.outputs.len(), at % question.outputs.len());
            let figure = |state: State, measure: Measure, estimate: Estimate| {
                let chains = self.figures.get(&(at, state.clone()));
                let estimate = chains.map_or(estimate, |figures| between_chains(estimate, measure, figures));
                Figure { state, ..Figure::new(time, item, estimate) }
            };
            if question.verb == Verb::Marginal {
                let states = column.marginal(question, &question.outputs[item]).into_iter();
                estimates.extend(states.map(|(state, share)| figure(state, Measure::Prob, share)));
            } else {
                let measure = measure_of(question, item);
                estimates.push(figure(State::new(), measure, column.measure(measure)));
            }
        }
        estimates
    }

    /// A note on the items whose mean or spread a few draws decide.
    fn caution(&self) -> Option<String> {
        let outputs = &self.question.outputs;
        // A spread that is only rounding has its outliers too.
        let has_outliers = |Column { moments, .. }: &Column| {
            moments.rests_on_outliers() && moments.sd().value >= DIGITS * moments.mean().value.abs()
        };
        let is_doubtful = |item: &usize| {
            matches!(measure_of(self.question, *item), Measure::Mean | Measure::Sd)
                && self.columns.iter().skip(*item).step_by(outputs.len()).any(has_outliers)
        };
        let names: Vec<String> =
            (0..outputs.len()).filter(is_doubtful).map(|item| format!("`{}`", outputs[item].name)).collect();
        (!names.is_empty()).then(|| {
            format!(
                "A few extreme draws make up most of the spread of {}, so a mean or sd may be far out, or not exist. \
                 Raise `draws`, or go by the quantiles of `summary`.",
                phrase::list(names)
            )
        })
    }
}

fn between_chains(estimate: Estimate, measure: Measure, figures: &Moments) -> Estimate {
    let range = match measure {
        Measure::Prob => [0.0, 1.0],
        Measure::Sd => [0.0, f64::INFINITY],
        Measure::Mean | Measure::Quantile(_) => [f64::NEG_INFINITY, f64::INFINITY],
    };
    let mean = figures.mean();
    estimate.widened(mean.hi - mean.value, range)
}

impl Column {
    fn count(&mut self, output: &Output, state: &[f64], weight: f64) -> Result<()> {
        self.moments.add(0.0, weight);
        let sums = self.states.entry(state.iter().map(|&x| Bits::new(x)).collect()).or_default();
        *sums = [sums[0] + weight, sums[1] + weight * weight];
        let is_real =
            || output.parts.iter().any(|part| part.1 == Kind::Number) && state.iter().any(|x| x.fract() != 0.0);
        if self.states.len() > MOST_STATES || (self.states.len() > 500 && is_real()) {
            return Err(Error::new(format!("`{}` takes too many values for a marginal", output.name))
                .with_hint("ask `summary`, or the marginal of a rounded value such as `floor(x / 10)`"));
        }
        Ok(())
    }

    fn measure(&mut self, measure: Measure) -> Estimate {
        match (measure, &mut self.quantiles) {
            (Measure::Prob, _) => self.moments.share(),
            (Measure::Sd, _) => self.moments.sd(),
            (Measure::Quantile(share), Some(quantiles)) => {
                let margin = Z * (share * (1.0 - share) / self.moments.effective()).sqrt();
                let lo = if share > margin { quantiles.at(share - margin) } else { f64::NEG_INFINITY };
                let hi = if share + margin < 1.0 { quantiles.at(share + margin) } else { f64::INFINITY };
                Estimate { value: quantiles.at(share), lo, hi }
            }
            _ => self.moments.mean(),
        }
    }

    /// The states in their domains' order. Those of a small domain are listed even if they never came up.
    fn marginal(&mut self, question: &Question, output: &Output) -> Vec<(State, Estimate)> {
        let model = &question.model;
        if let Some(domain) =
            output.cell(model).map(|cell| model.domain(cell)).filter(|domain| domain.size() <= Some(100))
        {
            domain.values().for_each(|x| _ = self.states.entry([Bits::new(x)].into_iter().collect()).or_default());
        }
        let (total, effective) = (self.moments.total(), self.moments.effective());
        let share = |[weight, squares]: [f64; 2]| {
            let share = weight / total;
            // The sum of (weight * (indicator - share))² over the draws, with the weights summing to 1.
            let variance = squares / (total * total) * (1.0 - 2.0 * share) + share * share / effective;
            Estimate::share_with(share, variance, effective)
        };
        let mut states: Vec<(State, Estimate)> =
            self.states.iter().map(|(state, sums)| (state.clone(), share(*sums))).collect();
        states.sort_by(|a, b| model.order_of(output, &a.0, &b.0));
        states
    }
}

/// Makes an estimate the result of a `loglik`, and gives the note on its error.
pub fn set_loglik(answer: &mut Finding, loglik: Estimate) -> String {
    answer.data = Data::Loglik(loglik.value);
    format!("The 95% confidence interval is ± {}.", phrase::digits(loglik.hi - loglik.value, 2))
}

fn undefined(output: &Output) -> Error {
    Error::new(format!("`{}` is undefined in some draws", output.name))
        .with_hint("guard it with `if`, or rule those cases out with `given`")
}

/// How many draws a statistic takes, unless `draws` says.
pub const DRAWS: usize = 10_000;

/// The numbers of the draws that a question asks for.
pub fn numbers(question: &Question) -> std::ops::Range<u64> {
    let count = match question.verb {
        Verb::Sample => question.count.unwrap_or(1),
        _ => question.draws.unwrap_or(DRAWS),
    };
    question.skip..question.skip + count as u64
}
