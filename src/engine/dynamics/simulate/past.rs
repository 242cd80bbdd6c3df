//! Keeps the past of each `delay` as pieces of quartics, and plays them back.
//!
//! A step of the integrator ends where a piece does, so jumps and kinks come back at their exact times.

use std::collections::VecDeque;

use super::super::system::Halt;
use super::Simulator;
use crate::base::error::{Error, Result};
use crate::base::phrase;

/// How often the piece of one step may be halved.
const MOST_HALVINGS: u32 = 10;

#[derive(Clone, Copy)]
struct Piece {
    start: f64,
    end: f64,
    /// By power of the share of the piece.
    terms: [f64; 5],
}

#[derive(Default)]
pub struct Past {
    length: f64,
    /// When the piece that is being played ends.
    until: f64,
    waiting: VecDeque<Piece>,
    peak: f64,
}

impl Piece {
    /// Through five evenly spaced values. Those of a constant give it exactly.
    fn through(start: f64, end: f64, mut value: impl FnMut(f64) -> f64) -> Piece {
        let first = value(start);
        let [a, b, c, d] = [0.25, 0.5, 0.75, 1.0].map(|share| value((start + share * (end - start)).min(end)) - first);
        let terms = [
            first,
            16.0 * a - 12.0 * b + 16.0 * c / 3.0 - d,
            (-208.0 * a + 228.0 * b - 112.0 * c + 22.0 * d) / 3.0,
            96.0 * a - 128.0 * b + 224.0 * c / 3.0 - 16.0 * d,
            (-128.0 * a + 192.0 * b - 128.0 * c + 32.0 * d) / 3.0,
        ];
        Piece { start, end, terms }
    }

    fn at(&self, time: f64) -> f64 {
        let share = (time - self.start) / (self.end - self.start);
        self.terms.iter().rev().fold(0.0, |sum, term| sum * share + term)
    }

    /// Times near which a fit is at its worst.
    fn probes(&self) -> [f64; 2] {
        [0.1, 0.9].map(|share| self.start + share * (self.end - self.start))
    }
}

impl Past {
    /// Adds a stretch of time, to a relative error.
    fn record(&mut self, [start, end]: [f64; 2], value: &mut impl FnMut(f64) -> f64, error: f64, halvings: u32) {
        let piece = Piece::through(start, end, &mut *value);
        let size = piece.at(start).abs().max(piece.at(end).abs());
        self.peak = self.peak.max(size);
        let (tolerance, middle) = (error * size.max(1e-3 * self.peak), 0.5 * (start + end));
        let is_rough = piece.probes().into_iter().any(|time| (piece.at(time) - value(time)).abs() > tolerance);
        if is_rough && halvings < MOST_HALVINGS && start < middle && middle < end {
            self.record([start, middle], value, error, halvings + 1);
            return self.record([middle, end], value, error, halvings + 1);
        }
        // Otherwise the end of every step would come back for ever.
        if let Some(last) = self.waiting.back_mut() {
            let both =
                Piece::through(last.start, end, |time| if time < start { last.at(time) } else { piece.at(time) });
            let follows = |own: &Piece| {
                let mut times = own.probes().into_iter().chain([start]);
                times.all(|time| (both.at(time) - own.at(time)).abs() <= 0.1 * tolerance)
            };
            if follows(last) && follows(&piece) {
                *last = both;
                return;
            }
        }
        self.waiting.push_back(piece);
    }
}

impl Simulator<'_> {
    /// Before time 0, each value is what it is at the start.
    pub(super) fn start_pasts(&mut self) -> Result<()> {
        self.pasts.clear();
        for (at, &(event, node)) in self.point.circuit.lags.iter().enumerate() {
            let event = &self.point.model.dynamics.events[event];
            let length = event.lag.map_or(f64::NAN, |lag| self.point.world.evaluate(lag.by));
            if !(length > 0.0 && length.is_finite()) {
                return Err(Error::new(format!("the length of this `delay` is {}", phrase::number(length)))
                    .with_hint("it must be finite and above 0")
                    .or_in(&event.place));
            }
            self.pasts.push(Past { length, ..Past::default() });
            let terms = [self.point.values[node as usize], 0.0, 0.0, 0.0, 0.0];
            self.play(at, Piece { start: -length, end: 0.0, terms })?;
        }
        Ok(())
    }

    /// When the first of the pieces that are being played ends.
    pub(super) fn next_piece(&self) -> f64 {
        self.pasts.iter().fold(f64::INFINITY, |first, past| first.min(past.until))
    }

    /// Records the step that has just been taken.
    pub(super) fn record_pasts(&mut self) {
        let (circuit, error) = (self.point.circuit, 10.0 * self.integrator.relative);
        for (past, &(_, node)) in self.pasts.iter_mut().zip(&circuit.lags).filter(|_| self.time > self.stretch.start) {
            let mut value = |time: f64| {
                self.stretch.visit(&mut self.point, &circuit.for_lags, time);
                self.point.values[node as usize]
            };
            past.record([self.stretch.start, self.time], &mut value, error, 0);
        }
    }

    /// Goes on to the pieces that are due.
    pub(super) fn play_pasts(&mut self) -> Result<(), Halt> {
        let latest = self.time * (1.0 + self.point.circuit.instant());
        for at in 0..self.pasts.len() {
            while self.pasts[at].until <= latest {
                let Some(piece) = self.pasts[at].waiting.pop_front() else {
                    let note = format!("By time {}, a `delay` is too short to follow.", phrase::number(self.time));
                    return Err(Halt::Stuck(vec![note]));
                };
                self.catch_up()?;
                self.play(at, piece)?;
            }
        }
        Ok(())
    }

    fn play(&mut self, at: usize, piece: Piece) -> Result<()> {
        let (circuit, past) = (self.point.circuit, &mut self.pasts[at]);
        let number = circuit.lags[at].0;
        past.until = piece.end + past.length;
        let values = [piece.start + past.length, 1.0 / (piece.end - piece.start)].into_iter().chain(piece.terms);
        for (&(cell, _), x) in self.point.model.dynamics.events[number].assignments.iter().zip(values) {
            self.point.world.values()[cell as usize] = x;
        }
        if circuit.flowing.solves {
            self.point.settle()?;
        }
        self.point.refresh(&circuit.events[number].cone, 0);
        self.notice(&circuit.events[number].cone);
        self.is_moved = true;
        Ok(())
    }
}
