//! What a proxel holds besides its ages, and what each event does to that.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::delay::{Delay, Parameters};
use super::rule::{Grid, Rule};
use super::{NONE, Setting};
use crate::base::error::{Error, Result};
use crate::expr::Bits;
use crate::model::Instance;
use crate::simulate::marking::{Emission, Jump, Marking, Markings, Pace};

/// An enabled event whose age matters, with the law that its delay had when the clock started.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Clock {
    pub event: u32,
    pub law: u32,
}

pub struct Stage {
    pub marking: Marking,
    pub clocks: Vec<Clock>,
    /// The position of the clock that can run longest.
    pub axis: Option<usize>,
    /// The other enabled events.
    pub rates: Vec<(u32, f64)>,
    /// Voices that must wait for a step of their own, because `now` events spoke at one instant.
    pub backlog: Vec<u32>,
    /// For each clock, each rate, and no event: its edge, or `NONE` if it was never taken.
    edges: Vec<u32>,
}

pub struct Edge {
    /// The timed event, or `NONE`.
    pub event: u32,
    /// The distribution of the step's token, or `NONE` if there is no token.
    pub voice: u32,
    pub to: u32,
    /// For each clock of that stage, the one that it goes on from, or `NONE` if it starts.
    pub carried: SmallVec<[u32; 4]>,
}

impl Edge {
    /// Whether a path has a row for it.
    pub fn is_notable(&self) -> bool {
        self.event != NONE || self.voice != NONE
    }
}

pub struct Law {
    pub delay: Delay,
    is_first: bool,
    /// An age that is hardly ever passed.
    reach: f64,
    /// By age. One that was never needed is NaN.
    hazards: Vec<f64>,
}

/// Everything is numbered as it is found, and keeps its number.
pub struct Stages<'a> {
    pub setting: Setting<'a>,
    pub grid: Grid,
    pub markings: Markings<'a>,
    pub list: Vec<Stage>,
    pub edges: Vec<Edge>,
    pub laws: Vec<Law>,
    /// Whether clocks that can fall due together were given a step each.
    pub splits_ties: bool,
    /// The probability of each token, for each voice in turn.
    voices: Vec<f64>,
    numbers: FxHashMap<(Marking, Vec<Clock>, Vec<u32>), u32>,
    law_numbers: FxHashMap<(Parameters, bool), u32>,
    voice_numbers: FxHashMap<(u32, Vec<Bits>), u32>,
    /// The size of the laws' tables and of the stages' lists.
    held: usize,
}

impl<'a> Stages<'a> {
    pub fn new(setting: Setting<'a>, grid: Grid) -> Stages<'a> {
        Stages {
            setting,
            grid,
            markings: setting.net.markings(&setting.question.model, setting.budget),
            list: Vec::new(),
            edges: Vec::new(),
            laws: Vec::new(),
            splits_ties: false,
            voices: Vec::new(),
            numbers: FxHashMap::default(),
            law_numbers: FxHashMap::default(),
            voice_numbers: FxHashMap::default(),
            held: 0,
        }
    }

    pub fn bytes(&self) -> f64 {
        let lists = 300 * (self.list.len() + self.laws.len()) + 48 * self.edges.len() + 16 * self.voices.len();
        self.markings.bytes() + (lists + self.held) as f64
    }

    /// The stages at time 0, with their weights.
    pub fn starts(&mut self) -> Result<Vec<(u32, f64)>> {
        let mut starts = Vec::new();
        for (jump, weight) in self.markings.starts()? {
            let backlog = self.voices_of(&jump).collect();
            starts.push((self.enter(&jump, None, backlog)?.0, weight));
        }
        Ok(starts)
    }

    /// The edge for a stage's clock, rate or no event, counted in that order.
    pub fn edge(&mut self, stage: u32, choice: usize) -> Result<u32> {
        let from = &self.list[stage as usize];
        if from.edges[choice] != NONE {
            return Ok(from.edges[choice]);
        }
        let event = from.clocks.iter().map(|clock| clock.event).chain(from.rates.iter().map(|rate| rate.0)).nth(choice);
        let (marking, mut backlog, mut clocks) = (from.marking, from.backlog.clone(), from.clocks.clone());
        let then = self.grid.time(self.grid.steps(self.markings.time(marking)).round() as u64 + 1);
        let jump = self.markings.fire(marking, event, then)?;
        backlog.extend(self.voices_of(&jump));
        let voice = if backlog.is_empty() { NONE } else { backlog.remove(0) };
        let is_stopped = |clock: &&mut Clock| event == Some(clock.event) || jump.interrupted.contains(&clock.event);
        clocks.iter_mut().filter(is_stopped).for_each(|clock| clock.event = NONE);
        let (to, carried) = self.enter(&jump, Some(&clocks), backlog)?;
        self.edges.push(Edge { event: event.unwrap_or(NONE), voice, to, carried });
        self.list[stage as usize].edges[choice] = self.edges.len() as u32 - 1;
        Ok(self.edges.len() as u32 - 1)
    }

    /// The marking that an edge leads to.
    pub fn marking_after(&self, edge: u32) -> Marking {
        self.list[self.edges[edge as usize].to as usize].marking
    }

    /// The probability that an edge with a voice gives this token.
    #[inline]
    pub fn chance(&self, edge: u32, token: u32) -> f64 {
        self.voices[self.edges[edge as usize].voice as usize + token as usize]
    }

    pub fn hazard(&mut self, law: u32, age: u32) -> f64 {
        let (law, at) = (&mut self.laws[law as usize], age as usize);
        if law.hazards.len() <= at {
            self.held += 8 * (at + 1 - law.hazards.len());
            law.hazards.resize(at + 1, f64::NAN);
        }
        if law.hazards[at].is_nan() {
            law.hazards[at] = self.grid.hazard(&law.delay, law.is_first, age);
        }
        law.hazards[at]
    }

    /// The stage after a jump, and where its clocks come from. At time 0 none are `running`.
    fn enter(
        &mut self,
        jump: &Jump,
        running: Option<&[Clock]>,
        backlog: Vec<u32>,
    ) -> Result<(u32, SmallVec<[u32; 4]>)> {
        let (mut clocks, mut rates, mut carried) = (Vec::new(), Vec::new(), SmallVec::new());
        let (is_first, running) = (running.is_none() && self.grid.rule == Rule::Loose, running.unwrap_or_default());
        for (event, pace) in self.markings.enabled(jump.to)? {
            match (pace, running.iter().position(|clock| clock.event == event)) {
                (Pace::Rate(rate), _) => rates.push((event, rate)),
                (Pace::Delay(_), Some(at)) => {
                    clocks.push(running[at]);
                    carried.push(if self.laws[running[at].law as usize].delay.is_exponential() {
                        NONE
                    } else {
                        at as u32
                    });
                }
                (Pace::Delay(delay), None) => {
                    clocks.push(Clock { event, law: self.law(jump.to, event, delay, is_first)? });
                    carried.push(NONE);
                }
            }
        }
        let stage = self.numbers.entry((jump.to, clocks, backlog)).or_insert_with_key(|(marking, clocks, backlog)| {
            let edges = vec![NONE; clocks.len() + rates.len() + 1];
            self.held += 24 * edges.len();
            let reach = |at: &usize| self.laws[clocks[*at].law as usize].reach;
            let axis = (0..clocks.len()).max_by(|a, b| reach(a).total_cmp(&reach(b)));
            self.list.push(Stage {
                marking: *marking,
                axis,
                clocks: clocks.clone(),
                rates,
                backlog: backlog.clone(),
                edges,
            });
            self.list.len() as u32 - 1
        });
        Ok((*stage, carried))
    }

    fn law(&mut self, marking: Marking, event: u32, delay: Instance, is_first: bool) -> Result<u32> {
        let (model, values) = (&self.setting.question.model, self.markings.visit(marking, None)?.values());
        let invalid = || {
            Error::new(format!(
                "the delay of `{}` has no valid distribution",
                model.dynamics.events[event as usize].name
            ))
            .with_hint(
                "check its parameters in every state; a discrete delay has at most a million values, none negative",
            )
            .or_in(&model.site(delay).place)
        };
        let key = (Parameters::of(model, delay, values, &mut Vec::new()).ok_or_else(invalid)?, is_first);
        if let Some(&number) = self.law_numbers.get(&key) {
            return Ok(number);
        }
        let delay = Delay::new(model, delay, values, &key.0).ok_or_else(invalid)?;
        let reach = if delay.is_exponential() { 0.0 } else { delay.outlasted_by(1e-9) };
        self.laws.push(Law { delay, reach, is_first, hazards: Vec::new() });
        self.law_numbers.insert(key, self.laws.len() as u32 - 1);
        Ok(self.laws.len() as u32 - 1)
    }

    /// Without a log, nobody listens.
    fn voices_of(&mut self, jump: &Jump) -> impl Iterator<Item = u32> + use<> {
        let heard = jump.emissions.iter().filter(|_| self.setting.question.timing.log.is_some());
        heard.map(|emission| self.voice(emission)).collect::<Vec<u32>>().into_iter()
    }

    fn voice(&mut self, (event, chances): &Emission) -> u32 {
        let (tokens, events) = (self.setting.tokens, &self.setting.question.model.dynamics.events);
        *self.voice_numbers.entry((*event, chances.iter().map(|&x| Bits::new(x)).collect())).or_insert_with(|| {
            let start = self.voices.len();
            self.voices.resize(start + tokens.len(), 0.0);
            for ((token, _), &chance) in events[*event as usize].emissions.iter().zip(chances) {
                tokens.binary_search(token).into_iter().for_each(|at| self.voices[start + at] = chance);
            }
            start as u32
        })
    }
}
