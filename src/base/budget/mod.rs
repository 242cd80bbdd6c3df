//! The limits on one query: time, memory and cancellation. Every long loop checks them.

mod memory;
mod outside;

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::base::phrase;

/// The limits that a session puts on each of its queries.
#[derive(Clone, Debug)]
pub struct Limits {
    pub time: Option<Duration>,
    /// In bytes.
    pub memory: f64,
    pub cancelled: Arc<AtomicBool>,
    pub progress: Arc<Progress>,
}

/// How far the running query is.
#[derive(Debug, Default)]
pub struct Progress {
    /// The percentage that is done, or 0 if it cannot tell.
    pub percent: AtomicU8,
    standing: Mutex<Option<[f64; 2]>>,
}

impl Progress {
    /// The best value of a search for an optimum, and its bound.
    pub fn standing(&self) -> std::sync::MutexGuard<'_, Option<[f64; 2]>> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { time: None, memory: memory::default_limit(), cancelled: Arc::default(), progress: Arc::default() }
    }
}

/// Why a query gave up. It becomes an `unknown` answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Time(Duration),
    Memory { needed: f64, allowed: f64 },
    Cancelled,
}

impl Stop {
    pub fn note(self) -> String {
        match self {
            Stop::Time(limit) => {
                format!("The time limit of {} s ran out; raise it with --timeout.", phrase::number(limit.as_secs_f64()))
            }
            Stop::Memory { needed, allowed } => format!(
                "This needs about {} of memory, and the limit is {}; raise it with --memory, or make the model smaller.",
                phrase::bytes(needed),
                phrase::bytes(allowed)
            ),
            Stop::Cancelled => "The query was cancelled.".into(),
        }
    }
}

/// The limits of a query that is running.
#[derive(Clone, Debug)]
pub struct Budget {
    limits: Limits,
    started: Instant,
}

impl Budget {
    pub fn start(limits: &Limits) -> Budget {
        limits.progress.percent.store(0, Ordering::Relaxed);
        *limits.progress.standing() = None;
        Budget { limits: limits.clone(), started: Instant::now() }
    }

    /// The budget of a query that has run for this long already.
    #[cfg(feature = "cli")]
    pub fn after(self, seconds: f64) -> Budget {
        Budget { started: self.started.checked_sub(Duration::from_secs_f64(seconds)).unwrap_or(self.started), ..self }
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn check(&self) -> Result<(), Stop> {
        if self.limits.cancelled.load(Ordering::Relaxed) {
            return Err(Stop::Cancelled);
        }
        match self.limits.time {
            Some(limit) if self.elapsed() > limit => Err(Stop::Time(limit)),
            _ => Ok(()),
        }
    }

    /// `check`, for a loop whose turns are too short to read the clock in each.
    #[inline]
    pub fn tick(&self, turn: usize) -> Result<(), Stop> {
        if turn % 1024 == 1023 { self.check() } else { Ok(()) }
    }

    /// Says what share of the work is done.
    pub fn report(&self, share: f64) {
        self.limits.progress.percent.store((100.0 * share) as u8, Ordering::Relaxed);
    }

    /// Says what the best value of a search is, and its bound.
    pub fn report_standing(&self, standing: [f64; 2]) {
        *self.limits.progress.standing() = Some(standing);
    }

    /// A few seconds after a limit, in which to check what was found before it.
    pub fn grace(&self) -> Budget {
        let limits = Limits { time: Some(Duration::from_secs(5)), cancelled: Arc::default(), ..self.limits.clone() };
        Budget { limits, started: Instant::now() }
    }

    /// Asks before a large allocation is made.
    pub fn afford(&self, bytes: f64) -> Result<(), Stop> {
        let allowed = self.limits.memory;
        if bytes > allowed { Err(Stop::Memory { needed: bytes, allowed }) } else { Ok(()) }
    }
}
