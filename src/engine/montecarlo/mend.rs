//! Draws plainly, and then again by importance sampling for the items that need it.

use super::Run;
use super::unseen::{Unseen, estimate};
use crate::answer::{Data, Finding, Status, Topic};
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::model::{Kind, Question};
use crate::numeric::mixture::Peak;
use crate::numeric::moments::Estimate;

/// The shares of the draws that go to the tails, and to any peaks.
const TILTED: f64 = 0.1;
const PEAKED: f64 = 0.6;
/// A rare event whose margin is above this share of it gets `LONGER` times the draws.
const SHARP: f64 = 0.15;
const LONGER: usize = 10;
/// Above this share, a few heavy weights decide the margin, and heavier ones may be yet to come.
const TRUSTED: f64 = 0.3;

/// The margin of a rare event, as a share of it.
fn vagueness(answer: &Finding, own: &Unseen) -> Option<f64> {
    let (common, mean) = (own.common?, answer.estimates().get(own.item)?.estimate);
    // Beside a value that is not 0, an event may be too rare for a float to show.
    let is_lost = common != 0.0 && mean.value == common;
    Some(if is_lost { 0.0 } else { ((mean.hi - mean.lo) / 2.0 / (mean.value - common).abs()).min(f64::MAX) })
}

impl Run<'_> {
    /// Likelihoods may favour any rare outcome, so they always get tails, and `peaks` if some do. Other draws are plain,
    /// and are made again if they miss something.
    pub(super) fn answer(&self, mut peaks: Vec<Peak>) -> Result<Finding> {
        let (question, is_weighted) = (self.question, self.plan.forward.is_weighted());
        let proposal = |peaks: &[Peak]| self.plan.proposal.with(TILTED, peaks, PEAKED);
        let first = (is_weighted && !self.plan.stages.is_empty()).then(|| proposal(&peaks));
        let (mut answer, mut kept) = self.pass(first.as_ref())?;
        if !self.may_tune() || question.verb == Verb::Sample {
            return Ok(answer);
        }
        let seeks_events = question.using.is_none();
        if answer.status != Status::Ok && !is_weighted && seeks_events && kept < self.count() / 100.0 {
            peaks = self.search(self.seed, &|_, _| 1.0)?;
            let again = (!peaks.is_empty()).then(|| self.pass(Some(&proposal(&peaks)))).transpose()?;
            if let Some(again) = again.filter(|again| again.0.status == Status::Ok) {
                (answer, kept) = again;
                answer.notes.push("The evidence is rare, so it was drawn more often, and weighted down.".into());
            }
        }
        if answer.status != Status::Ok {
            return Ok(answer);
        }
        let is_plain = !is_weighted && peaks.is_empty();
        let mut items = if seeks_events { self.rare_events(&answer, kept)? } else { Vec::new() };
        peaks.extend(self.event_peaks(&mut items)?);
        if is_plain {
            let (moved, more) = self.moved_means(&answer, kept, &items)?;
            items.extend(moved);
            peaks.extend(more);
        }
        if !items.is_empty() {
            let mut again = self.pass(Some(&proposal(&peaks)))?.0;
            let is_vague = |own: &Unseen| vagueness(&again, own).is_some_and(|share| share > SHARP);
            let is_free = question.draws.is_none() && !question.is_repeated && question.supplied.cells.is_empty();
            if is_free && items.iter().any(is_vague) {
                let longer = Question { draws: Some(LONGER * self.count() as usize), ..question.clone() };
                again = Run { question: &longer, ..*self }.pass(Some(&proposal(&peaks)))?.0;
            }
            self.mend(&mut answer, &again, &items, kept);
        }
        Ok(answer)
    }

    /// Takes some items from the answer that importance sampling gave.
    fn mend(&self, answer: &mut Finding, again: &Finding, items: &[Unseen], kept: f64) {
        let name = |own: &Unseen| format!("`{}`", self.question.outputs[own.item].name);
        let is_ok = again.status == Status::Ok;
        let is_trusted = |own: &Unseen| is_ok && vagueness(again, own).is_none_or(|share| share < TRUSTED);
        if items.iter().all(is_trusted) {
            answer.withdraw(Topic::Outliers);
            again.notes_on(Topic::Outliers).for_each(|note| answer.note_on(Topic::Outliers, note.clone()));
        }
        for (wanted, rest) in [
            (true, "so they were drawn more often, and weighted down."),
            (false, "and could not be drawn often enough, so the value is rough. Raise `draws`."),
        ] {
            let names: Vec<String> = items.iter().filter(|own| is_trusted(own) == wanted).map(name).collect();
            let note = format!("Rare outcomes matter to {}, {rest}", phrase::list(&names));
            answer.notes.extend((!names.is_empty()).then_some(note));
        }
        for own in items.iter().filter(|_| is_ok) {
            let is_deep = own.deep.abs() > estimate(again, own.item, kept)[1].min(own.all.abs() / 10.0);
            if is_deep {
                let note = "depends on tails beyond the reach of any draw, and may not exist.";
                answer.notes.push(format!("The mean of {} {note}", name(own)));
            }
            match (&mut answer.data, &again.data) {
                (Data::Summaries(all), Data::Summaries(new)) => {
                    (all[own.item].mean, all[own.item].sd) = (new[own.item].mean, new[own.item].sd)
                }
                (Data::Estimates(all), Data::Estimates(new)) => {
                    let (plain, tuned) = (all[own.item].estimate, new[own.item].estimate);
                    let is_share = self.question.outputs[own.item].kind() == Kind::Bool;
                    let range = if is_share { [0.0, 1.0] } else { [f64::NEG_INFINITY, f64::INFINITY] };
                    all[own.item].estimate = match () {
                        // Uneven weights are skewed, and the more so the fewer of them count.
                        _ if is_trusted(own) && !is_deep => {
                            let share = vagueness(again, own).unwrap_or(0.0);
                            tuned.widened((tuned.hi - tuned.lo) / 2.0 * (1.0 + 2.0 * share), range)
                        }
                        _ if is_share => Estimate { lo: plain.lo.min(tuned.lo), hi: plain.hi.max(tuned.hi), ..tuned },
                        _ => tuned.widened(f64::INFINITY, range),
                    };
                }
                _ => {}
            }
        }
    }
}
