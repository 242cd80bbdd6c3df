//! The statements of a model that is being typed.
//!
//! Declarations come in any order, so one that uses a name not yet declared is kept waiting, outside
//! the model, and joins it as soon as it can. The model itself is always sound.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::lower::{Mark, Program};
use crate::session::Session;
use crate::syntax::ast::{Declaration, DeclarationKind};

/// How many steps `:undo` can go back.
const MOST_STEPS: usize = 200;

#[derive(Clone)]
pub struct Entry {
    pub declaration: Arc<Declaration>,
    /// The file that it was loaded from.
    pub file: Option<PathBuf>,
    /// Why it is not in the model yet.
    pub waiting: Option<Error>,
    /// The program before it, once it is in the model.
    before: Option<Mark>,
}

impl Entry {
    pub fn new(declaration: Arc<Declaration>, file: Option<PathBuf>) -> Entry {
        Entry { declaration, file, waiting: None, before: None }
    }

    pub fn is(&self, other: &Entry) -> bool {
        Arc::ptr_eq(&self.declaration, &other.declaration)
    }
}

pub struct Workbench {
    pub session: Session,
    pub entries: Vec<Entry>,
    earlier: Vec<(Vec<Entry>, Program)>,
}

impl Workbench {
    pub fn new(session: Session) -> Workbench {
        Workbench { session, entries: Vec::new(), earlier: Vec::new() }
    }

    /// Makes these the statements. New ones that are wrong are left out, and their errors returned.
    /// If an old one would become wrong, nothing changes. With `reread`, every file is read again.
    pub fn change(&mut self, entries: Vec<Entry>, reread: bool) -> Result<Vec<Error>> {
        let old = (self.entries.clone(), self.session.program.clone());
        let refused = self.settle(entries, &old.0, reread);
        let is_same = self.entries.len() == old.0.len() && self.entries.iter().zip(&old.0).all(|(a, b)| a.is(b));
        if refused.is_err() {
            self.restore(old);
        } else if reread || !is_same {
            self.earlier.drain(..self.earlier.len().saturating_sub(MOST_STEPS));
            self.earlier.push(old);
        }
        refused
    }

    /// Returns the statements that it went back from, if there was a step to undo.
    pub fn undo(&mut self) -> Option<Vec<Entry>> {
        let (later, earlier) = (self.entries.clone(), self.earlier.pop()?);
        self.restore(earlier);
        Some(later)
    }

    fn restore(&mut self, (entries, program): (Vec<Entry>, Program)) {
        (self.entries, self.session.program) = (entries, program);
        self.session.forget();
    }

    fn settle(&mut self, mut entries: Vec<Entry>, old: &[Entry], mut reread: bool) -> Result<Vec<Error>> {
        entries.iter_mut().for_each(|entry| entry.waiting = None);
        let mut refused = Vec::new();
        while let Err((failed, error)) = self.build(&mut entries, std::mem::take(&mut reread)) {
            let was = |entry: &Entry| old.iter().find(|own| own.is(entry));
            let is_new = |entry: &Entry| entry.waiting.is_none() && was(entry).is_none_or(|own| own.waiting.is_some());
            let holder =
                entries.iter().position(|entry| entry.waiting.is_none() && error.is_in(&entry.declaration.place));
            // A fault in an old statement, a function's body or an imported file is blamed on the newest statement.
            let waits = error.missing().is_some();
            let blamed =
                failed.or(holder.filter(|&at| waits || is_new(&entries[at]))).or(entries.iter().rposition(is_new));
            let Some(at) = blamed.filter(|_| error.stop().is_none()) else { return Err(error) };
            let is_set = matches!(entries[at].declaration.kind, DeclarationKind::Set(_));
            match was(&entries[at]) {
                Some(own) if own.waiting.is_none() && !waits => return Err(error),
                None if !waits || is_set => {
                    entries.remove(at);
                    refused.push(error);
                }
                _ => entries[at].waiting = Some(error),
            }
        }
        Ok(refused)
    }

    /// Builds the model of the entries that are not waiting. An error comes with its entry, if that is known.
    fn build(&mut self, entries: &mut [Entry], reread: bool) -> Result<(), (Option<usize>, Error)> {
        // What is in the program already stays, so that its files are not read again.
        let present: Vec<&Entry> = self.entries.iter().filter(|entry| entry.before.is_some()).collect();
        let wanted: Vec<usize> = (0..entries.len()).filter(|&at| entries[at].waiting.is_none()).collect();
        let kept = present.iter().zip(&wanted).take_while(|&(old, &at)| !reread && old.is(&entries[at])).count();
        entries.iter_mut().for_each(|entry| entry.before = None);
        present.iter().zip(&wanted[..kept]).for_each(|(old, &at)| entries[at].before = old.before);
        if let Some(mark) = present.get(kept).and_then(|entry| entry.before) {
            self.session.program.rewind(mark);
        }
        self.session.forget();
        let added = wanted[kept..].iter().try_for_each(|&at| {
            let (entry, mark) = (&mut entries[at], self.session.program.mark());
            self.session.declare(&entry.declaration, entry.file.as_ref()).map_err(|error| (Some(at), error))?;
            entry.before = Some(mark);
            Ok(())
        });
        self.entries = entries.to_vec();
        added?;
        self.session
            .model(&crate::base::budget::Budget::start(&self.session.limits))
            .map(drop)
            .map_err(|error| (None, error))
    }
}
