//! When each event is next due, in a tournament tree.

/// A time, and a rank that decides between equal times.
type Due = (f64, u32);

pub struct Agenda {
    due: Vec<Due>,
    /// The winner of each match. The root is at 1, and the events are the last half.
    winners: Vec<u32>,
    /// Times that are no more floats apart than this are equal.
    tie: u64,
}

impl Agenda {
    /// Times that differ by the share `instant` are equal.
    pub fn new(events: usize, instant: f64) -> Agenda {
        let size = events.next_power_of_two();
        let mut winners: Vec<u32> = (0..2 * size).map(|at| at.saturating_sub(size) as u32).collect();
        (1..size).rev().for_each(|at| winners[at] = winners[2 * at]);
        Agenda { due: vec![(f64::INFINITY, 0); size], winners, tie: (2.0 * instant / f64::EPSILON) as u64 }
    }

    pub fn clear(&mut self) {
        self.due.fill((f64::INFINITY, 0));
    }

    #[inline]
    pub fn due(&self, event: usize) -> f64 {
        self.due[event].0
    }

    #[inline]
    pub fn set(&mut self, event: usize, time: f64, rank: u32) {
        if time == f64::INFINITY && self.due(event) == time {
            return;
        }
        self.due[event] = (time, rank);
        let mut at = (self.due.len() + event) / 2;
        while at > 0 {
            let [left, right] = [self.winners[2 * at], self.winners[2 * at + 1]];
            self.winners[at] = if self.is_before(right, left) { right } else { left };
            at /= 2;
        }
    }

    #[inline]
    fn is_before(&self, event: u32, other: u32) -> bool {
        let ((time, rank), (other_time, other_rank)) = (self.due[event as usize], self.due[other as usize]);
        let is_tie = rank != other_rank && time.to_bits().abs_diff(other_time.to_bits()) <= self.tie;
        if is_tie { rank < other_rank } else { time < other_time }
    }

    /// The first event, and its time, which is infinite if none is due.
    #[inline]
    pub fn first(&self) -> (usize, f64) {
        let event = self.winners[1] as usize;
        (event, self.due(event))
    }
}
