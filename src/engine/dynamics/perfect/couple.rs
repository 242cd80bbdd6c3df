//! Coupling from the past, for a run of draws in lanes.
//!
//! Each step is an event and then a flow, so the result is the state at an arbitrary instant; the paper's
//! Algorithm 1 ends on an event. After each step of the integrator, the envelopes move out by its estimated error.

use std::array::from_fn;
use std::sync::Arc;

use super::super::system::Halt;
use super::history::{Arrival, History};
use super::jump::Scratch;
use super::rules::Rules;
use crate::base::simd::{each, vectorised};
use crate::expr::wide::{self, LANES, Lanes, Wide};
use crate::expr::{Id, Node, Number};
use crate::interval::Interval;
use crate::numeric::ode::Integrator;
use crate::numeric::random::{self, Stream, uniform};

/// The most steps of the integrator from one event to the next.
const MOST_STEPS: usize = 100_000;

/// How far back a pass starts, in events.
#[derive(Clone, Copy, Debug, Default)]
pub struct Horizon {
    pub events: usize,
    /// Flows are followed for this many of them at most.
    pub flowing: usize,
}

/// Where the events come from.
#[derive(Clone, Copy)]
pub enum Method<'a> {
    /// From uniformisation. If the discrete states go first, flows wait until those have met.
    Envelopes {
        discrete_first: bool,
    },
    Backward(&'a History),
}

/// One draw.
pub struct Job {
    pub key: u64,
    /// It starts as [`Rules::everything`], with the parameters filled in, and ends as the draw.
    pub ends: Vec<f64>,
    /// From [`Rules::bounds`].
    pub bounds: Arc<Vec<f64>>,
    /// Where to start. In the end, it is how much of the last pass was needed.
    pub horizon: Horizon,
    pub is_coupled: bool,
}

struct Lane {
    job: usize,
    /// How many events of this pass are still to come.
    left: usize,
    /// How many were to come when the discrete states met, when the flows began, and when all had met.
    met: Option<usize>,
    woke: Option<usize>,
    closed: Option<usize>,
    /// How far apart the last two passes left the envelopes.
    gaps: [f64; 2],
    /// The share of `within` below which the integrator lets the gap be. It falls where envelopes met and parted.
    fineness: f64,
    /// The integrator's turn at its last event.
    since: usize,
    /// The markings' past, from time 0 backward.
    present: u32,
    past: Vec<Arrival>,
    stream: Stream,
}

pub struct Coupler<'a> {
    rules: &'a Rules<'a>,
    method: Method<'a>,
    everything: Vec<f64>,
    scratch: Scratch,
    integrator: Integrator<LANES>,
    until: Lanes,
    /// The share of the gap that one step may err by.
    slack: Lanes,
    fineness: Lanes,
    /// By flowing end: how far outside its domain the last step looked.
    strays: Vec<Lanes>,
    /// The field's nodes, those of them that flow, and those that only events change.
    values: Vec<Wide>,
    moving: Vec<Id>,
    resting: Vec<Id>,
    /// The flowing ends that the field reads, each with its node and its domain.
    flowing: Vec<(usize, Id, Interval)>,
    /// The places in a box that the field reads at rest, each with its node.
    held: Vec<(usize, Id)>,
}

impl<'a> Coupler<'a> {
    pub fn new(rules: &'a Rules<'a>, method: Method<'a>) -> Coupler<'a> {
        let (everything, field, mut values) = (rules.everything(), &rules.field, Vec::new());
        let component = |place: usize| rules.flowing.binary_search(&place).ok();
        field.run(&mut values, |_| Wide::constant(0.0));
        let flows = field.depends(|slot| component(slot).is_some());
        let (mut moving, mut resting, mut held, mut flowing) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (id, &node) in (0..).zip(&field.nodes) {
            match node {
                Node::Slot(slot) => match component(slot as usize) {
                    Some(at) => flowing.push((at, id, rules.scales[slot as usize / 2].range)),
                    None => held.push((slot as usize, id)),
                },
                _ if flows[id as usize] => moving.push(id),
                Node::Num(_) => {}
                _ => resting.push(id),
            }
        }
        let (integrator, scratch) = (Integrator::new(rules.flowing.len(), 1e-13, 1.0), Scratch::default());
        let (until, slack, strays) = ([0.0; LANES], [0.0; LANES], vec![[0.0; LANES]; rules.flowing.len()]);
        Coupler {
            rules,
            method,
            everything,
            scratch,
            integrator,
            until,
            slack,
            fineness: [1.0; LANES],
            strays,
            values,
            moving,
            resting,
            flowing,
            held,
        }
    }

    /// Doubles each job's horizon until it couples. One that would pass `most` events is left uncoupled, and so
    /// are all if the integrator takes more steps than four times that.
    pub fn couple(&mut self, jobs: &mut [Job], most: usize) -> Result<(), Halt> {
        let (mut lanes, mut waiting): ([Option<Lane>; LANES], _) = (from_fn(|_| None), 0..jobs.len());
        (0..LANES).for_each(|at| self.integrator.restart(at, 0.0));
        self.until = [0.0; LANES];
        for turn in 0..4 * (most + 100_000) * jobs.len().div_ceil(LANES) {
            for (at, slot) in lanes.iter_mut().enumerate() {
                while self.integrator.time()[at] >= self.until[at] {
                    let Some(lane) = slot else {
                        let Some(job) = waiting.next() else { break };
                        *slot = Some(self.open(job, &mut jobs[job])?);
                        continue;
                    };
                    let job = &mut jobs[lane.job];
                    lane.since = turn;
                    if !self.proceed(at, lane, job)? && !self.go_back(lane, job, most)? {
                        *slot = None;
                    }
                }
            }
            if lanes.iter().all(Option::is_none) {
                break;
            } else if turn % 16 == 0 {
                self.rules.task.budget.check()?;
            }
            if lanes.iter().flatten().any(|lane| turn - lane.since > MOST_STEPS) {
                let note = "The envelopes could not be followed: a flow changes too fast, or switches back and forth.";
                return Err(Halt::Stuck(vec![note.into()]));
            }
            vectorised(
                #[inline(always)]
                || self.flow(),
            )?;
        }
        Ok(())
    }

    fn open(&mut self, number: usize, job: &mut Job) -> Result<Lane, Halt> {
        let mut stream = random::stream(job.key, u64::MAX);
        let present = if let Method::Backward(history) = self.method { history.present(&mut stream) } else { 0 };
        let mut lane = Lane {
            job: number,
            left: 0,
            met: None,
            woke: None,
            closed: None,
            gaps: [f64::INFINITY; 2],
            fineness: 1.0,
            since: 0,
            present,
            past: Vec::new(),
            stream,
        };
        self.begin(&mut lane, job)?;
        Ok(lane)
    }

    fn begin(&mut self, lane: &mut Lane, job: &mut Job) -> Result<(), Halt> {
        let states = 2 * self.rules.scales.len();
        job.ends[..states].copy_from_slice(&self.everything[..states]);
        (lane.left, lane.met, lane.woke, lane.closed) = (job.horizon.events, None, None, None);
        if let Method::Backward(history) = self.method {
            self.rules.task.budget.afford((32 * LANES * lane.left * self.rules.task.settings.threads) as f64)?;
            let mut marking = lane.past.last().map_or(lane.present, |arrival| arrival.from);
            for back in lane.past.len()..lane.left {
                lane.past.push(history.arrival(marking, &mut lane.stream, || idle(back)));
                marking = lane.past[back].from;
            }
            history.write(marking, &mut job.ends);
        }
        Ok(())
    }

    /// At time 0: gives whether another pass has begun, from twice as far back.
    fn go_back(&mut self, lane: &mut Lane, job: &mut Job, most: usize) -> Result<bool, Halt> {
        let Horizon { events, flowing } = job.horizon;
        job.is_coupled = self.have_met(&job.ends, false);
        if job.is_coupled {
            let (met, closed) = (lane.met.unwrap_or(0), lane.closed.unwrap_or(0));
            let flowing = lane.woke.unwrap_or(closed).saturating_sub(closed);
            let goes_first = matches!(self.method, Method::Envelopes { discrete_first: true });
            job.horizon =
                Horizon { events: if goes_first { events - met + flowing } else { events - closed }, flowing };
            return Ok(false);
        }
        let states = job.ends.as_chunks::<2>().0.iter().zip(&self.rules.scales);
        let gap = states.map(|([lo, hi], scale)| (hi - lo) / scale.range.width()).filter(|gap| gap.is_finite()).sum();
        // Two doublings have brought them no closer.
        let is_hopeless = 16 * events >= most.max(1 << 20) && gap >= 0.9999 * lane.gaps[0];
        lane.gaps = [lane.gaps[1], gap];
        if 2 * events > most || is_hopeless {
            return Ok(false);
        }
        // An event fell inside the gap that the integrator had left, and would fall there again.
        if lane.closed.is_some() {
            lane.fineness = (lane.fineness / 16.0).max(1e-6);
        }
        job.horizon = Horizon { events: 2 * events, flowing: 2 * flowing };
        self.begin(lane, job)?;
        Ok(true)
    }

    #[inline]
    fn have_met(&self, ends: &[f64], only_discrete: bool) -> bool {
        let mut states = ends.as_chunks::<2>().0.iter().zip(&self.rules.within);
        states.all(|([lo, hi], &within)| hi - lo <= within || (only_discrete && within > 0.0))
    }

    /// Takes a lane through events until it has a flow to follow. Gives false when the pass is over.
    #[inline]
    fn proceed(&mut self, at: usize, lane: &mut Lane, job: &mut Job) -> Result<bool, Halt> {
        let (rules, ends) = (self.rules, &mut job.ends[..]);
        if lane.woke.is_some() {
            rules.flowing.iter().zip(self.integrator.state()).for_each(|(&place, state)| ends[place] = state[at]);
        }
        while lane.left > 0 {
            rules.task.budget.tick(lane.left)?;
            if lane.met.is_none() && self.have_met(ends, true) {
                lane.met = Some(lane.left);
            }
            let is_waiting = matches!(self.method, Method::Envelopes { discrete_first: true })
                && (lane.met.is_none() || lane.left > job.horizon.flowing);
            if lane.woke.is_none() && !is_waiting {
                rules.flowing.iter().for_each(|&place| ends[place] = self.everything[place]);
                (lane.woke, self.slack[at]) = (Some(lane.left), (0.5 / (lane.left as f64).sqrt()).min(1.0 / 256.0));
                self.integrator.restart(at, 0.0);
                (self.until[at], self.fineness[at]) = (0.0, lane.fineness);
            }
            if lane.closed.is_none() && !is_waiting && self.have_met(ends, false) {
                lane.closed = Some(lane.left);
            }
            lane.left -= 1;
            let flows = !is_waiting && !rules.flowing.is_empty();
            let stay = match (self.method, job.bounds.last()) {
                (Method::Backward(history), _) => {
                    let Arrival { event, stay, .. } = lane.past[lane.left];
                    event.map_or(Ok(()), |event| rules.assign(event as usize, ends, &mut self.scratch))?;
                    history.write(lane.left.checked_sub(1).map_or(lane.present, |next| lane.past[next].from), ends);
                    stay
                }
                (_, None | Some(0.0)) => idle(lane.left),
                (_, Some(&total)) => {
                    let mut stream = random::stream(job.key, lane.left as u64);
                    let mark = total * uniform(&mut stream);
                    let event = job.bounds.partition_point(|&sum| sum < mark);
                    ends[ends.len() - 1] = mark - if event == 0 { 0.0 } else { job.bounds[event - 1] };
                    if is_waiting {
                        // The flows are not being followed, so their states may be anything.
                        rules.flowing.iter().for_each(|&place| ends[place] = self.everything[place]);
                    }
                    rules.apply(event, ends, &mut self.scratch)?;
                    if flows { -uniform(&mut stream).ln() / total } else { 0.0 }
                }
            };
            if flows {
                rules
                    .flowing
                    .iter()
                    .zip(self.integrator.state_mut())
                    .for_each(|(&place, state)| state[at] = ends[place]);
                self.held.iter().for_each(|&(place, id)| self.values[id as usize].0[at] = ends[place]);
                self.integrator.set_time(at, 0.0);
                self.until[at] = stay;
                return Ok(true);
            }
        }
        if lane.woke.is_none() {
            rules.flowing.iter().for_each(|&place| ends[place] = self.everything[place]);
        }
        Ok(false)
    }

    /// One step of the integrator, in every lane that has a flow to follow.
    #[inline(always)]
    fn flow(&mut self) -> Result<(), Halt> {
        let Coupler { rules, integrator, values, moving, flowing, strays, .. } = self;
        strays.fill([0.0; LANES]);
        for (pair, &place) in rules.flowing.iter().enumerate().step_by(2) {
            let (within, state) = (rules.within[place / 2], &integrator.state()[pair..]);
            let absolute: Lanes =
                each(|lane| self.slack[lane] * (self.fineness[lane] * within).max(state[1][lane] - state[0][lane]));
            (integrator.absolute[pair], integrator.absolute[pair + 1]) = (absolute, absolute);
        }
        wide::rerun(&rules.field, values, &self.resting);
        let mut field = |_: &Lanes, state: &[Lanes], slopes: &mut [Lanes]| {
            for &(at, id, range) in flowing.iter() {
                let inside: Lanes = each(|lane| range.clamp(state[at][lane]));
                strays[at] = each(|lane| strays[at][lane] + (state[at][lane] - inside[lane]).abs());
                values[id as usize].0 = inside;
            }
            wide::rerun(&rules.field, values, moving);
            for (at, &root) in rules.field.roots.iter().enumerate() {
                slopes[at] = values[root as usize].0;
            }
        };
        let moved = integrator.step(&mut field, &self.until, rules.task.budget)?;
        for (pair, &place) in rules.flowing.iter().enumerate().step_by(2) {
            let (range, state) = (rules.scales[place / 2].range, &integrator.state()[pair..]);
            // The field has a kink at the edge of a domain, where the integrator underrates its error.
            let error = |at: usize| -> Lanes {
                let (own, allowed) = (&integrator.error()[at], &integrator.absolute[at]);
                each(|lane| own[lane] + strays[at][lane].min(8.0 * allowed[lane]))
            };
            let (a, b, below, above) = (state[0], state[1], error(pair), error(pair + 1));
            let lo: Lanes =
                each(|lane| if moved[lane] { (a[lane] - below[lane]).min(b[lane] - above[lane]) } else { a[lane] });
            let hi: Lanes =
                each(|lane| if moved[lane] { (a[lane] + below[lane]).max(b[lane] + above[lane]) } else { b[lane] });
            // Every state in the box has come to an end of the domain, and is still heading out.
            let (slope, margin) = (&integrator.slope()[pair..], 1e-7 * range.magnitude());
            let rises = |lane: usize| {
                moved[lane] & (lo[lane] > range.hi + margin) & (slope[0][lane] * self.until[lane] > margin)
            };
            let falls = |lane: usize| {
                moved[lane] & (hi[lane] < range.lo - margin) & (slope[1][lane] * self.until[lane] < -margin)
            };
            if (0..LANES).fold(false, |any, lane| any | rises(lane) | falls(lane)) {
                let cell = rules.task.question.model.dynamics.states[place / 2].cell;
                return Err(rules.task.system.overflow(cell, (0..LANES).any(rises)).into());
            }
            let state = &mut integrator.state_mut()[pair..];
            (state[0], state[1]) = (each(|lane| range.clamp(lo[lane])), each(|lane| range.clamp(hi[lane])));
        }
        match (0..LANES).find_map(|lane| integrator.fault(lane)) {
            Some(_) => Err(Halt::Stuck(vec![
                "The envelopes could not be followed: a flow is undefined or has no bound somewhere in the states' domains. Narrow those.".into(),
            ])),
            None => Ok(()),
        }
    }
}

/// Where there are no events, the length of the stretch that stands for one, this far back.
fn idle(back: usize) -> f64 {
    2f64.powi(back.min(50) as i32)
}
