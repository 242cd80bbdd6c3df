//! Follows paths until the condition holds, or until it is clear that nothing later can matter.

use super::super::paths::Task;
use super::super::simulate::{Simulator, Stopped};
use super::super::system::Halt;
use super::Ending;
use super::trap::Trap;
use crate::answer::{Data, Finding, Guarantee, Status};
use crate::base::error::Result;
use crate::base::phrase;
use crate::model::Instance;
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::Fate;
use crate::simulate::gather::{Batch, gather};

const METHOD: &str = "forward simulation";
/// The most events of one path, and the most events and steps of one with flows.
const MOST_EVENTS: usize = 20_000_000;
const MOST_TURNS: usize = 500_000;
/// A trap is looked for only after this many events and steps, unless no event is due.
const BETWEEN_LOOKS: usize = 64;
/// Flows that have not met the condition by this time, with no event due, never will.
const FOR_EVER: f64 = 1e60;

struct Follower<'a> {
    task: Task<'a>,
    ending: Ending<'a>,
    trap: Trap<'a>,
    /// The nodes of the times that the query compares `time` with.
    deadlines: Vec<u32>,
}

impl<'a> Follower<'a> {
    fn new(task: Task<'a>, condition: Instance) -> Follower<'a> {
        let ending = Ending::new(task.system, task.question);
        let deadlines = ending.deadlines().into_iter().map(|pair| pair.1).collect();
        Follower { task, ending, trap: Trap::new(task.system, &task.question.model, condition), deadlines }
    }

    /// Makes one draw, and adds its values to the list. It comes with its time, which is infinite if it was given up.
    fn draw(&self, simulator: &mut Simulator, stream: &mut Stream, values: &mut Vec<f64>) -> Result<(Fate, f64), Halt> {
        let fate = simulator.start(stream)?;
        let Fate::Kept(log_weight) = fate else { return Ok((fate, 0.0)) };
        let mut tape = Vec::new();
        self.ending.run_never(&mut tape, simulator.world().values());
        let (weight, time) = if self.arrives(simulator, &tape)? {
            let weight = simulator.observe(&[], &mut [])?;
            let cells = &*simulator.world().values();
            self.ending.run(&mut tape, |cell| cells[cell as usize]);
            (weight, simulator.time())
        } else {
            (self.ending.weight_of_never(&tape)?, f64::INFINITY)
        };
        values.extend(self.ending.items(&tape));
        Ok((self.task.system.fate(log_weight, weight), time))
    }

    /// Gives false if the path ends as the tape `never` says.
    fn arrives(&self, simulator: &mut Simulator, never: &[f64]) -> Result<bool, Halt> {
        let most = if self.task.circuit.flows.is_empty() { MOST_EVENTS } else { MOST_TURNS };
        let (mut end, mut looked) = (1.0f64, most);
        simulator.allowance = most;
        loop {
            let deadlines = self.deadlines.iter().map(|&id| never[id as usize] * (1.0 + 1e-9) + f64::MIN_POSITIVE);
            let deadline = deadlines.filter(|&deadline| deadline > simulator.time()).fold(f64::INFINITY, f64::min);
            let stopped = simulator.run_to_first(end.min(deadline))?;
            let (time, is_waiting, left) = (simulator.time(), simulator.is_waiting(), simulator.allowance);
            if stopped == Stopped::Met {
                return Ok(true);
            } else if !is_waiting && (self.task.circuit.is_still() || time >= FOR_EVER) {
                return Ok(false);
            }
            let is_due = !is_waiting || looked - left >= BETWEEN_LOOKS || stopped == Stopped::Spent;
            let values = &*simulator.world().values();
            let is_settled = (is_due || time >= deadline) && self.ending.is_settled(time, never, values);
            if is_settled || (is_due && self.trap.holds(time, values)) {
                return Ok(false);
            } else if stopped == Stopped::Spent || time > 1e300 {
                return Err(Halt::Stuck(vec![
                    format!("A path has not met the condition by time {}, and may never.", phrase::digits(time, 3)),
                    "Set a deadline, as in `prob time < 100` or `given time < 100`.".into(),
                ]));
            }
            looked = if is_due { left } else { looked };
            if time >= end {
                end *= if end < 1e12 { 4.0 } else { 256.0 };
            }
        }
    }
}

impl Task<'_> {
    pub fn first_of_draws(&self, condition: Instance) -> Result<Finding> {
        let (Task { question, settings, budget, .. }, follower) = (*self, Follower::new(*self, condition));
        let mut answer = gather(question, (METHOD, self.system.is_weighted()), settings, budget, |seed, numbers| {
            let mut simulator = self.simulator();
            let draw = |_, stream: &mut _, values: &mut _| {
                follower.draw(&mut simulator, stream, values).map(|draw| draw.0).or_else(Halt::into_fate)
            };
            let batch = Batch::fill(question, (seed, numbers), self.tries(), budget, draw)?;
            Ok(Batch { may_branch: !simulator.world().is_unique(), ..batch })
        })?;
        if let Data::Summaries(summaries) = &mut answer.data {
            // The spread about an infinite mean.
            summaries.iter_mut().filter(|own| own.mean.is_infinite()).for_each(|own| own.sd = f64::INFINITY);
        }
        Ok(answer)
    }

    /// For a model without chance.
    pub fn first_of_path(&self, condition: Instance) -> Result<Finding, Halt> {
        let (follower, mut simulator, mut values) =
            (Follower::new(*self, condition), self.simulator().finely(), Vec::new());
        let (fate, time) = follower.draw(&mut simulator, &mut random::stream(0, 0), &mut values)?;
        let is_exact = self.circuit.is_still() && simulator.world().is_unique();
        let method = if self.circuit.flows.is_empty() { METHOD } else { "integration" };
        let mut answer = self.certain(fate, &values, Guarantee::exact_if(is_exact), method)?;
        if self.circuit.flows.is_empty() || answer.status != Status::Ok || time == f64::INFINITY {
            return Ok(answer);
        }
        // A level that the flow only tends to, or touches, is crossed by the integrator's error. A coarser path shows that.
        let gap = match follower.draw(&mut self.simulator().coarsely(), &mut random::stream(0, 0), &mut Vec::new()) {
            Ok((_, other)) => (other - time).abs(),
            Err(Halt::Error(error)) if error.stop().is_some() => return Err(error.into()),
            Err(_) => f64::INFINITY,
        };
        if gap > 1e-3 * time {
            return Err(Halt::Stuck(vec![format!(
                "The condition seems to hold at time {}, but small errors decide that: the path may only tend to it, or touch it.",
                phrase::digits(time, 3)
            )]));
        } else if gap > 1e-5 * time && !self.question.is_repeated {
            answer.guarantee = Guarantee::Approximate;
            answer
                .notes
                .push("The time may have only five or six right digits: it is very sensitive to small errors.".into());
            answer.forget_intervals();
        }
        Ok(answer)
    }
}
