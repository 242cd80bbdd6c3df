//! What an engine returns: a result as data, with its status, its guarantee and its notes.

use super::{Data, Figure, Guarantee, Solution, Status};

/// What a note is about, where other code must know.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Topic {
    /// A search left some regions undecided.
    Undecided,
    /// An end of a range of solutions was not found.
    Unended,
    /// A few extreme draws decide a mean or a spread.
    Outliers,
    /// Weights leave so few draws that another method may do better.
    FewEffective,
}

/// The result of one question. Only [`Answer::new`](super::Answer::new) turns it into rows.
#[derive(Clone, Debug)]
pub struct Finding {
    pub status: Status,
    pub guarantee: Guarantee,
    pub method: String,
    pub data: Data,
    pub notes: Vec<String>,
    /// Those of the notes that have a topic.
    pub topics: Vec<(Topic, String)>,
    /// Whether the intervals come from the error of a time step, and not from draws.
    pub is_extrapolated: bool,
}

impl Finding {
    pub fn new(status: Status, guarantee: Guarantee, method: &str) -> Finding {
        let (method, data) = (method.to_owned(), Data::Nothing);
        Finding { status, guarantee, method, data, notes: Vec::new(), topics: Vec::new(), is_extrapolated: false }
    }

    pub fn ok(guarantee: Guarantee, method: &str, data: Data) -> Finding {
        Finding { data, ..Finding::new(Status::Ok, guarantee, method) }
    }

    /// A proof that there is no answer.
    pub fn none(method: &str, notes: Vec<String>) -> Finding {
        Finding { notes, ..Finding::new(Status::None, Guarantee::Exact, method) }
    }

    pub fn unknown(guarantee: Guarantee, method: &str, notes: Vec<String>) -> Finding {
        Finding { notes, ..Finding::new(Status::Unknown, guarantee, method) }
    }

    pub fn note_on(&mut self, topic: Topic, note: String) {
        self.notes.push(note.clone());
        self.topics.push((topic, note));
    }

    pub fn notes_on(&self, topic: Topic) -> impl Iterator<Item = &String> {
        self.topics.iter().filter(move |own| own.0 == topic).map(|own| &own.1)
    }

    /// Takes back the notes on a topic.
    pub fn withdraw(&mut self, topic: Topic) {
        for (_, note) in self.topics.extract_if(.., |own| own.0 == topic) {
            self.notes.retain(|own| *own != note);
        }
    }

    /// Adds those of another finding's notes that are new.
    pub fn adopt_notes(&mut self, other: &Finding) {
        for note in &other.notes {
            if !self.notes.contains(note) {
                self.notes.push(note.clone());
                self.topics.extend(other.topics.iter().filter(|own| own.1 == *note).cloned());
            }
        }
    }

    /// There are none in data of another kind. The same holds for the methods that follow.
    pub fn solutions(&self) -> &[Solution] {
        if let Data::Solutions(solutions) = &self.data { solutions } else { &[] }
    }

    pub fn solutions_mut(&mut self) -> &mut [Solution] {
        if let Data::Solutions(solutions) = &mut self.data { solutions } else { &mut [] }
    }

    pub fn truncate_solutions(&mut self, count: usize) {
        if let Data::Solutions(solutions) = &mut self.data {
            solutions.truncate(count);
        }
    }

    pub fn estimates(&self) -> &[Figure] {
        if let Data::Estimates(estimates) = &self.data { estimates } else { &[] }
    }

    pub fn estimates_mut(&mut self) -> &mut [Figure] {
        if let Data::Estimates(estimates) = &mut self.data { estimates } else { &mut [] }
    }

    pub fn loglik(&self) -> Option<f64> {
        if let Data::Loglik(loglik) = self.data { Some(loglik) } else { None }
    }

    /// For a result whose error is not known.
    pub fn forget_intervals(&mut self) {
        for Figure { estimate, .. } in self.estimates_mut() {
            (estimate.lo, estimate.hi) = (f64::NAN, f64::NAN);
        }
    }

    /// Whether the estimates come from draws. Those of an approximate law have intervals too.
    pub fn is_drawn(&self) -> bool {
        let has_interval = || self.estimates().iter().any(|own| own.estimate.lo < own.estimate.hi);
        self.guarantee == Guarantee::Estimate
            || (self.guarantee == Guarantee::Approximate && !self.is_extrapolated && has_interval())
    }
}
