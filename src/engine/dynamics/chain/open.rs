//! The steady state of a chain, which is cut where its tail no longer matters if it has no end.

use super::super::paths::Task;
use super::super::system::Halt;
use super::{Chain, Law};
use crate::answer::{Finding, Guarantee, Status};
use crate::base::Verb;
use crate::model::Measure;
use crate::simulate::marking::Marking;

/// The sizes at which an unbounded chain is cut. Even the first is far out, in case the drift turns there.
const CUTS: [usize; 6] = [20_000, 50_000, 125_000, 320_000, 800_000, 2_000_000];
/// The most probability that may lie past a cut. An answer may be out by this share, a thousand times an exact one's.
const MOST_BEYOND: f64 = 1e-9;
const SLACK: f64 = 1e3;
pub const CUT_CHAIN: &str = "cut chain";
/// The probability that iteration may leave in doubt at first.
const DOUBT: f64 = 1e-22;
/// A chain that gathers at a cut so many jumps from its start is unstable. At the second figure, it may be.
const FAR: usize = 300_000;
const NEAR: usize = 100;
/// A marginal of a cut chain leaves out the markings with less than this.
const SHOWN: f64 = 1e-20;

pub enum Steady {
    Found(Finding),
    /// With a note for the case that other methods fail too, if the chain looks unstable.
    TooLarge(Option<String>),
}

impl Chain<'_> {
    pub fn steady(&mut self, task: Task) -> Result<Steady, Halt> {
        let mut suspicion = None;
        for size in CUTS.into_iter().filter(|_| self.room().is_infinite()).collect::<Vec<_>>() {
            self.explore(size)?;
            let depth = self.depth();
            if self.is_complete() || self.markings.len() <= size || self.starts.len() > size / 4 {
                break;
            } else if depth < 20 {
                continue;
            }
            let Some(law) = self.law(DOUBT)? else { break };
            // Past the cut, the shares are taken to fall no slower than a power of the depth.
            let beyond = law.rim * depth as f64 + law.escaped;
            if beyond < MOST_BEYOND {
                if let Some(answer) = self.cut_answer(task, law, beyond)? {
                    return Ok(Steady::Found(answer));
                }
            } else if beyond > 0.1 && depth >= NEAR {
                let note = format!(
                    "The model is unstable: its states grow without limit. They reach {}, and are not drawn back.",
                    self.describe(self.likeliest_outer(&law))?
                );
                if depth >= FAR {
                    return Ok(Steady::Found(Finding::unknown(Guarantee::Numeric, CUT_CHAIN, vec![note])));
                }
                suspicion = Some(note);
                // Only a chain that is much like a line can be cut far enough out to be sure.
                if depth * CUTS[CUTS.len() - 1] < FAR * size {
                    return Ok(Steady::TooLarge(suspicion));
                }
            } else if size >= CUTS[3] && beyond > 1e-4 {
                break;
            }
        }
        if !self.list()? {
            return Ok(Steady::TooLarge(suspicion));
        }
        let question = task.question;
        let shows_tails =
            matches!(question.verb, Verb::Marginal | Verb::Summary) || question.measures.contains(&Measure::Sd);
        for doubt in [DOUBT, 0.0].into_iter().skip(usize::from(shows_tails)) {
            let Some(law) = self.law(doubt)? else { break };
            let answer = self.at_steady(task, &law)?;
            if answer.status != Status::Unknown || law.guarantee == Guarantee::Exact || doubt == 0.0 {
                return Ok(Steady::Found(answer));
            }
        }
        Ok(Steady::TooLarge(None))
    }

    /// There is none if what lies past the cut could change it.
    fn cut_answer(&mut self, task: Task, mut law: Law, beyond: f64) -> Result<Option<Finding>, Halt> {
        let least = (law.missed + beyond).max(SHOWN);
        if task.question.verb == Verb::Marginal && task.system.net.conditions().is_empty() {
            law.support.retain(|entry| law.shares[entry.0 as usize] >= least);
        }
        (law.guarantee, law.missed) = (Guarantee::Numeric, law.missed + beyond / SLACK);
        let mut answer = self.at_steady(task, &law)?;
        answer.notes.push(format!("This leaves out far states, whose probability is below about {least:.0e}."));
        Ok((answer.status == Status::Ok).then_some(answer))
    }

    /// How many jumps it takes to reach the last marking that has been left.
    fn depth(&self) -> usize {
        let (mut depth, mut level_end, mut next_end) = (0, self.starts.len(), 0);
        for from in 0..self.ends.len() {
            if from >= level_end {
                (depth, level_end) = (depth + 1, next_end);
            }
            next_end = self.edges(from).iter().fold(next_end, |end, edge| end.max(edge.to as usize + 1));
        }
        depth
    }

    fn likeliest_outer(&self, law: &Law) -> Marking {
        let outer = self.ends.len() / 2..self.ends.len();
        outer.max_by(|&a, &b| law.shares[a].total_cmp(&law.shares[b])).unwrap_or(0) as Marking
    }
}
