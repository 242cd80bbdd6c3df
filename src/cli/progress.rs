//! A line on a terminal that shows that a long query is still running.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::base::{budget, phrase};

/// Quicker queries show nothing.
const DELAY: Duration = Duration::from_millis(700);

#[derive(Default)]
struct State {
    since: Option<Instant>,
    shown: bool,
    query: Arc<budget::Progress>,
}

#[derive(Default)]
pub struct Progress(Option<Arc<Mutex<State>>>);

/// The best value and the bound, as far as there are any.
fn standing([best, bound]: [f64; 2]) -> String {
    let known = [("best", best), ("bound", bound)].into_iter().filter(|own| own.1.is_finite());
    known.map(|(word, x)| format!("{word} {}, ", phrase::number(x))).collect()
}

impl Progress {
    /// Does nothing unless standard error is a terminal.
    pub fn new() -> Progress {
        if !io::stderr().is_terminal() || std::env::var("TERM").as_deref() == Ok("dumb") {
            return Progress(None);
        }
        let state = Arc::<Mutex<State>>::default();
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            for frame in ['⠋', '⠙', '⠸', '⠴', '⠦', '⠇'].iter().cycle() {
                std::thread::sleep(Duration::from_millis(120));
                let Some(state) = shared.upgrade() else { return };
                let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
                if let Some(elapsed) = state.since.map(|since| since.elapsed()).filter(|elapsed| *elapsed > DELAY) {
                    let bar = match usize::from(state.query.percent.load(Ordering::Relaxed)) {
                        percent @ 1..100 => format!("{:░<20} {percent}% ", "█".repeat(percent / 5)),
                        _ => state.query.standing().map(standing).unwrap_or_default(),
                    };
                    let _ = write!(
                        io::stderr(),
                        "\r\x1b[2K{frame} {bar}running for {:.0} s; Ctrl-C cancels ",
                        elapsed.as_secs_f64()
                    );
                    state.shown = true;
                }
            }
        });
        Progress(Some(state))
    }

    /// Shows a bar for queries that say how far they are.
    pub fn follow(&self, query: &Arc<budget::Progress>) {
        if let Some(state) = &self.0 {
            state.lock().unwrap_or_else(PoisonError::into_inner).query = query.clone();
        }
    }

    /// Wipes the line, and starts the clock again or stops it. Returns whether it was running.
    pub fn set(&self, running: bool) -> bool {
        let Some(state) = &self.0 else { return false };
        let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::take(&mut state.shown) {
            let _ = write!(io::stderr(), "\r\x1b[2K");
        }
        std::mem::replace(&mut state.since, running.then(Instant::now)).is_some()
    }
}
