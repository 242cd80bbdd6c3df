//! Limits on work that has no checks of its own: parsers, decoders and writers.

use std::io::{self, Write};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::Budget;
use crate::base::error::{Error, Result};

const POLL: Duration = Duration::from_millis(50);
/// As much as a main thread has.
const STACK: usize = 8 << 20;

impl Budget {
    /// Waits for work on another thread. At a limit the work is left to end by itself, so it must change nothing.
    pub fn wait_for<T: Send + 'static>(&self, work: impl FnOnce(&Budget) -> Result<T> + Send + 'static) -> Result<T> {
        let ((sender, receiver), own) = (channel(), self.clone());
        let thread = std::thread::Builder::new().stack_size(STACK).spawn(move || drop(sender.send(work(&own))));
        let thread = thread.map_err(|error| Error::new(format!("cannot start a thread: {error}")))?;
        loop {
            match receiver.recv_timeout(POLL) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) => self.check()?,
                Err(RecvTimeoutError::Disconnected) => {
                    std::panic::resume_unwind(thread.join().expect_err("only a panic sends nothing"))
                }
            }
        }
    }

    /// Gathers what `write` writes, unless a limit comes first.
    pub fn gather(&self, write: impl FnOnce(&mut Gathered) -> io::Result<()>) -> Result<Vec<u8>> {
        let mut gathered = Gathered { budget: self, bytes: Vec::new(), checked: 0 };
        match write(&mut gathered) {
            Ok(()) => Ok(gathered.bytes),
            Err(error) => {
                self.check()?;
                self.afford(gathered.bytes.len() as f64)?;
                Err(Error::new(format!("cannot write the answer: {error}")))
            }
        }
    }
}

pub struct Gathered<'a> {
    budget: &'a Budget,
    bytes: Vec<u8>,
    /// How many there were at the last check. A small answer is never checked, so it can tell of a limit.
    checked: usize,
}

impl Write for Gathered<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.bytes.len() > self.checked + (1 << 22) {
            self.budget.check().and(self.budget.afford(self.bytes.len() as f64)).map_err(|_| io::ErrorKind::Other)?;
            self.checked = self.bytes.len();
        }
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
