//! The kinds of result. Values are the model's own numbers, and NaN is one that is undefined or not known.

use smallvec::SmallVec;

use crate::base::source::Name;
use crate::expr::Bits;
use crate::numeric::moments::Estimate;

/// A list runs through the times of `at SET`, and at each through the query's items.
#[derive(Clone, Debug)]
pub enum Data {
    Nothing,
    /// Of `solve`, `goal`, `minimize`, `maximize` or `fit`. With `at SET`, there is one for each time.
    Solutions(Vec<Solution>),
    /// Of `sample`.
    Draws(Draws),
    /// Of `argmax`: the values of the items, best first.
    Likeliest(Vec<(Vec<f64>, Rank)>),
    /// Of `sample N of trace`, or of `argmax` given a log.
    Paths(Vec<Path>),
    /// Of `prob`, `mean` or `marginal`.
    Estimates(Vec<Figure>),
    Summaries(Vec<Summary>),
    /// Each item's lower and upper end.
    Bounds(Vec<[f64; 2]>),
    Loglik(f64),
    Count(f64),
    Equivalent(bool),
}

impl Data {
    /// Adds the result of the same question at the next of its times, which is number `time`.
    pub fn extend_in_time(&mut self, time: usize, next: Data) {
        match (self, next) {
            (_, Data::Nothing) => {}
            (Data::Draws(own), Data::Draws(next)) => {
                own.is_by_time = true;
                own.count += next.count;
                own.blocks.extend(next.blocks);
            }
            (Data::Estimates(own), Data::Estimates(next)) => {
                own.extend(next.into_iter().map(|next| Figure { time: time as u32, ..next }))
            }
            (Data::Summaries(own), Data::Summaries(next)) => own.extend(next),
            (own, Data::Draws(first)) => *own = Data::Draws(Draws { is_by_time: true, ..first }),
            (own, first) => *own = first,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// What `minimize`, `maximize` or `fit` has reached.
    pub objective: Option<f64>,
    /// By instrument.
    pub settings: Vec<Setting>,
    /// The list of `solve`, and then the items of `show`. A fit's standard errors follow.
    pub items: Vec<f64>,
}

impl Solution {
    pub fn of_items(items: Vec<f64>) -> Solution {
        Solution { objective: None, settings: Vec::new(), items }
    }

    /// Every value but the objective, in the order by which solutions are sorted.
    pub fn numbers(&self) -> impl Iterator<Item = f64> {
        let settings = self.settings.iter().flat_map(|own| [own.value, own.ends[0], own.ends[1]]);
        settings.chain(self.items.iter().copied())
    }
}

/// An instrument's value, and the range around it that also meets a goal.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub value: f64,
    pub ends: [f64; 2],
}

impl Setting {
    pub fn point(value: f64) -> Setting {
        Setting { value, ends: [value; 2] }
    }
}

/// The values of the list and of `show` in each draw, at each time.
#[derive(Clone, Debug, Default)]
pub struct Draws {
    /// Continuous states whose lower and upper envelopes follow the items of each draw.
    pub envelopes: Vec<String>,
    /// Whether all the draws of one time come together, and not all the times of one draw.
    pub(super) is_by_time: bool,
    /// How many draws there are, times the number of times.
    pub(super) count: usize,
    /// Each is freed once its rows are made, so that a long sample is never held twice.
    blocks: Vec<Vec<f64>>,
}

impl Draws {
    /// How many values fill a block.
    const BLOCK: usize = 4096;

    /// Adds the values of one draw at one time.
    pub fn push(&mut self, values: &[f64]) {
        self.count += 1;
        match self.blocks.last_mut() {
            Some(block) if block.len() < Draws::BLOCK => block.extend_from_slice(values),
            _ => self.blocks.push(values.to_vec()),
        }
    }

    pub fn into_values(self) -> impl Iterator<Item = f64> {
        self.blocks.into_iter().flatten()
    }
}

/// How likely an assignment or a path is.
#[derive(Clone, Copy, Debug)]
pub struct Rank {
    pub log_weight: f64,
    pub prob: f64,
}

#[derive(Clone, Debug)]
pub struct Path {
    /// Its place among the draws or in the ranking, from 1.
    pub number: u64,
    /// A path that was drawn has none.
    pub rank: Option<Rank>,
    pub firings: Vec<Firing>,
}

/// One step of a path.
#[derive(Clone, Debug)]
pub struct Firing {
    pub time: f64,
    pub event: Option<Name>,
    pub token: Option<Name>,
    /// The items of `show` just after it.
    pub shown: Vec<f64>,
}

/// The value of each part of an item.
pub type State = SmallVec<[Bits; 2]>;

/// A statistic of an item, or the probability of one of its states.
#[derive(Clone, Debug)]
pub struct Figure {
    /// Places among the question's times, and in its list.
    pub time: u32,
    pub item: u32,
    /// It is empty, except in a marginal.
    pub state: State,
    /// Where it depends on a free choice, it has ends and no value.
    pub estimate: Estimate,
}

impl Figure {
    pub fn new(time: usize, item: usize, estimate: Estimate) -> Figure {
        Figure { time: time as u32, item: item as u32, state: State::new(), estimate }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub mean: f64,
    pub sd: f64,
    /// At 5%, 50% and 95%.
    pub quantiles: [f64; 3],
}

/// From the figures of `Measure::SUMMARY`.
impl From<[f64; 5]> for Summary {
    fn from([mean, sd, quantiles @ ..]: [f64; 5]) -> Summary {
        Summary { mean, sd, quantiles }
    }
}

/// What `plot fit` draws of one observed family.
#[derive(Clone, Debug)]
pub struct Curve {
    pub name: String,
    pub x_name: String,
    /// The rows' labels, where those are the x axis.
    pub labels: Option<Vec<String>>,
    /// Each has its x, the datum, the fitted value, and the ends of a 90% range for a datum. Any but x may be NaN.
    pub points: Vec<[f64; 5]>,
}
