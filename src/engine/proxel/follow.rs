//! Follows a log to its end, or says why that cannot be done.
//!
//! A walk may die of its pruning or of its step, and neither is the model's fault. So the log is then
//! checked in continuous time, and one that the model can produce is tried again more leniently.

use super::forward::{Halt, LEAST_SHARE, Walk};
use super::report::{self, METHOD, Outcome, unknown};
use super::rule::{Grid, Rule};
use super::timeline::Timeline;
use super::zones::{self, Verdict};
use super::{PRUNE, Setting, step};
use crate::answer::Finding;
use crate::base::error::Result;
use crate::base::phrase;
use crate::model::Record;

/// After a step less likely than this, what was pruned before it may matter.
const SURPRISE: f64 = 1e-8;

/// Whether to suspect that the log turns against a cause by degrees, and then back to it, with no surprise in any
/// step. Drawn values are such causes. With rates alone, keeping every proxel costs little.
fn may_recover(walk: &Walk) -> bool {
    walk.table.stages.laws.is_empty() || walk.table.stages.setting.net.forward().is_random()
}

/// How a log is cut into steps.
#[derive(Clone, Copy)]
pub struct Cut {
    grid: Grid,
    /// The fewest steps from one entry to the next.
    spacing: u64,
}

/// What earlier runs chose.
#[derive(Default)]
pub struct Choices {
    /// A sweep keeps its step, so that its rows can be compared.
    step: Option<f64>,
    /// A search keeps its rule too.
    cut: Option<Cut>,
}

pub struct Follower<'a> {
    pub setting: Setting<'a>,
    pub record: &'a Record,
    /// The earliest time that a replay will need, if there will be one.
    pub replay_from: Option<f64>,
}

impl<'a> Follower<'a> {
    /// The finished walk with the notes on it.
    pub fn follow(&self, rule: Rule, choices: &mut Choices) -> Result<Outcome<(Walk<'a>, Vec<String>)>> {
        let (setting, Record { entries, until, .. }) = (self.setting, self.record);
        let question = setting.question;
        let step = match question.timing.step.or(choices.step) {
            Some(step) => step,
            None => step::for_log(setting, entries, *until, setting.times())?,
        };
        choices.step = (question.is_repeated || !question.sweeps.is_empty()).then_some(step);
        let prune = question.timing.prune.unwrap_or(PRUNE);
        let mut cut = choices.cut.unwrap_or(Cut { grid: Grid { step, rule }, spacing: 1 });
        let (mut walk, mut halt) = self.walk(cut, prune, f64::INFINITY)?;
        if walk.step == 0 && walk.frame.tiles.is_empty() {
            return Ok(Err(report::no_start(setting).into()));
        }
        let mut is_possible = false;
        if let Some(Halt::Dead) = halt {
            match zones::verdict(setting, entries, *until)? {
                Verdict::Impossible { entry, due } => return Ok(Err(self.impossible(entry, due).into())),
                Verdict::Blocked(entry) => {
                    let note =
                        format!("The model cannot produce this log. No path gets past {}.", self.describe(entry));
                    return Ok(Err(self.none(vec![note]).into()));
                }
                verdict => is_possible = matches!(verdict, Verdict::Possible),
            }
        }
        let is_free = question.timing.step.is_none();
        let may_loosen = choices.cut.is_none() && rule != Rule::Hazard && (is_possible || is_free);
        let most_halvings = if is_free && question.sweeps.is_empty() { 4 } else { 0 };
        // The work of this pass, had it gone to the end, sets how much the other tries may take.
        let whole = 1e6 + walk.work * walk.timeline.steps as f64 / (walk.step + 1) as f64;
        let mut spare = 8.0 * whole;
        self.prune_less(cut, &mut walk, &mut halt, &mut spare)?;
        for halvings in (0..=most_halvings).filter(|_| may_loosen) {
            if !matches!(halt, Some(Halt::Dead)) {
                break;
            }
            let spacing = 1 << halvings;
            let looser = Cut { grid: Grid { step: step / spacing as f64, rule: Rule::Loose }, spacing };
            match self.walk(looser, prune, if halvings == 0 { f64::INFINITY } else { 20.0 * whole })? {
                (_, Some(Halt::Tired)) => break,
                outcome => (cut, (walk, halt)) = (looser, outcome),
            }
            self.prune_less(cut, &mut walk, &mut halt, &mut spare)?;
        }
        Ok(match halt {
            None => {
                choices.cut = question.is_repeated.then_some(cut);
                let notes = self.notes(&walk, cut);
                Ok((walk, notes))
            }
            Some(Halt::Dead) => Err(self.lost(&walk, is_possible).into()),
            Some(halt) => Err(report::halted(setting, cut.grid, walk.step, halt).into()),
        })
    }

    fn walk(&self, Cut { grid, spacing }: Cut, prune: f64, most_work: f64) -> Result<(Walk<'a>, Option<Halt>)> {
        let end = self.setting.times().iter().copied().fold(0.0, f64::max);
        let timeline = Timeline::new(grid, &self.record.entries, spacing, self.record.until, end)?;
        let mut walk = Walk::new(self.setting, grid, timeline, prune)?;
        walk.replay_from = self.replay_from.map(|time| grid.steps(time) as u64);
        walk.most_work = most_work;
        let halt = walk.run_to(walk.timeline.steps)?;
        Ok((walk, halt))
    }

    /// Where pruning may be to blame for a death or a surprise, and the query has no `prune`, tries with less.
    fn prune_less(&self, cut: Cut, walk: &mut Walk<'a>, halt: &mut Option<Halt>, spare: &mut f64) -> Result<()> {
        for prune in [1e-45, LEAST_SHARE].into_iter().filter(|_| self.setting.question.timing.prune.is_none()) {
            let is_doubtful = match halt {
                Some(halt) => matches!(halt, Halt::Dead),
                None => walk.surprise < SURPRISE * walk.prune / PRUNE || may_recover(walk),
            };
            if !is_doubtful || walk.dropped == 0.0 {
                break;
            }
            let outcome = match self.walk(cut, prune, *spare) {
                // The fault is in a state that was too unlikely to count.
                Err(error) if error.stop().is_none() && halt.is_none() => break,
                outcome => outcome?,
            };
            *spare -= outcome.0.work;
            match outcome {
                (_, Some(Halt::Crowded(_) | Halt::Tired)) => break,
                outcome => (*walk, *halt) = outcome,
            }
        }
        Ok(())
    }

    fn notes(&self, walk: &Walk, Cut { grid, spacing }: Cut) -> Vec<String> {
        let (timing, timeline, step) = (&self.setting.question.timing, &walk.timeline, grid.text());
        let mut notes = vec![match timing.step {
            Some(_) => format!("The step is {step}, and the error is in proportion to it."),
            None => {
                format!("The step is {step}, chosen from the delays and the log; the error is in proportion to it.")
            }
        }];
        if grid.rule == Rule::Loose {
            notes.push("The steps alone would make this log impossible, so a delay may be off by a step.".into());
        }
        notes.extend(self.record.notes.iter().cloned());
        if timeline.moved > 0 {
            let moved =
                if timeline.moved == 1 { "1 entry was".into() } else { format!("{} entries were", timeline.moved) };
            let place = if spacing == 1 { "the next free step".into() } else { format!("{spacing} steps after it") };
            notes.push(format!("{moved} too close to the one before, and moved to {place}."));
        }
        let end = phrase::number(grid.time(timeline.covered));
        if timing.until.is_none() {
            notes.push(format!("With no `until`, the log is taken to end with its last entry, at {end}."));
        } else if grid.steps(self.record.until) != timeline.covered as f64 {
            notes.push(format!("The log is taken to be complete up to {end}, where its last step ends."));
        }
        notes.extend(report::pruned(walk.dropped));
        notes
    }

    /// An entry, or the end of the log, for a note.
    fn describe(&self, entry: usize) -> String {
        let Some(entry) = self.record.entries.get(entry) else {
            return format!("the end of the log at time {}", phrase::digits(self.record.until, 12));
        };
        let path = self.setting.question.timing.log.as_ref().map_or("", |log| &log.path);
        let written = entry.written.as_ref().map_or(String::new(), |text| format!("{text}, "));
        let (token, time) = (&self.setting.tokens[entry.token as usize], phrase::digits(entry.time, 12));
        format!("`{token}` at time {time} ({written}line {} of \"{path}\")", entry.line)
    }

    fn impossible(&self, entry: usize, due: Option<f64>) -> Finding {
        let mut notes = vec![format!("The model cannot produce this log. It first fails at {}.", self.describe(entry))];
        notes.extend(due.map(|due| format!("Before that, another token is due by time {}.", phrase::number(due))));
        self.none(notes)
    }

    fn none(&self, notes: Vec<String>) -> Finding {
        Finding::none(METHOD, notes)
    }

    /// The answer for a walk that died, where no proof in continuous time was found.
    fn lost(&self, walk: &Walk, is_possible: bool) -> Finding {
        let (grid, entry) = (walk.table.stages.grid, self.describe(walk.timeline.next_entry(walk.step)));
        let reason = match (walk.dropped > 0.0, is_possible) {
            (true, false) => "It may be impossible, or it may need a shorter `step` or a smaller `prune`.",
            (true, _) if walk.prune > LEAST_SHARE => {
                "Pruning may have dropped its cause; try a smaller `prune`, or a shorter `step`."
            }
            (true, _) => "It may be possible, but too unlikely to compute; check the delays.",
            (false, true) => "The model may produce it in continuous time; try a shorter `step`.",
            (false, false) => "It may be impossible, or it may need a shorter `step`.",
        };
        let note = format!("With a step of {}, no path gets past {entry}.", grid.text());
        unknown(vec![note, reason.into()])
    }
}
