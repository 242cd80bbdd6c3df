//! Reads the log of `given trace`, against the tokens that the model's events emit.

use std::sync::Arc;

use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::formats::{self, Files};
use crate::model::{Question, Record};

pub fn read_log(mut question: Question, files: &Files, budget: &Budget) -> Result<Question> {
    if let Some(log) = &mut question.timing.log {
        let (files, source, path) = (files.clone(), log.place.source.clone(), log.path.clone());
        let file = budget.wait_for(move |_| files.read(&source.folder, &path));
        let file = file.map_err(|error| error.or_in(&log.place))?;
        budget.afford(file.bytes_to_read())?;
        log.file = Some(Arc::new(file));
    }
    parse(&mut question, budget).map(|()| question)
}

pub(super) fn parse(question: &mut Question, budget: &Budget) -> Result<()> {
    let Some(log) = &mut question.timing.log else { return Ok(()) };
    let Some(file) = &log.file else { return Ok(()) };
    let (own, tokens) = (file.clone(), question.model.dynamics.tokens());
    let (unit, origin) = (log.unit.clone(), log.origin.clone());
    let read = budget.wait_for(move |_| formats::log::read_log(&own, &tokens, unit.as_deref(), origin.as_deref()));
    let (mut entries, mut notes) = read.map_err(|error| error.or_in(&log.place))?;
    if let Some(until) = question.timing.until {
        let late = entries.split_off(entries.partition_point(|entry| entry.time < until));
        if !late.is_empty() {
            let rows = phrase::count(late.len(), "row");
            notes.push(format!("Left out {rows} from time {} on.", phrase::number(until)));
        }
    } else if entries.is_empty() {
        return Err(Error::new(format!("\"{}\" has no entries, so its length is not known", file.name))
            .with_hint("say how long it stayed quiet, with `until`")
            .or_in(&log.place));
    }
    log.record = Some(Arc::new(Record { entries, until: question.timing.until.unwrap_or(0.0), notes }));
    Ok(())
}
