//! Encloses flows by differential inequalities, after Müller and Walter.
//!
//! Each face of a box moves at the most outward rate that its state can have on that face. Over a step it
//! moves in a straight line, at a rate that is proved for a strip round the face, so that no solution can
//! cross it. Nothing is assumed of smoothness. The box is tight if no state holds another back.

use super::SIGNS;
use super::band::range_of;
use super::frame::Frame;
use crate::base::budget::Stop;
use crate::interval::Interval;

/// A face that is this many times further out than its state has been seen to go is given up.
const FAR: f64 = 1e4;

/// How finely to step.
#[derive(Clone, Copy)]
pub struct Pace<'a> {
    /// In order, and none negative.
    pub times: &'a [f64],
    /// How large each state gets.
    pub scales: &'a [f64],
    /// How many steps to take, where nothing moves quickly.
    pub steps: f64,
    /// The frame's work at which to give up.
    pub limit: usize,
}

impl Pace<'_> {
    pub fn horizon(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    /// The longest step for a state of this size that moves at this rate.
    pub fn step(&self, state: usize, size: f64, rate: f64) -> f64 {
        self.horizon().min(2.0 * (self.scales[state] + size.abs()) / rate.abs()) / self.steps
    }
}

/// A lower face is negated, so that for both, greater is further out.
#[derive(Clone, Copy)]
struct Face {
    place: f64,
    /// The domain.
    room: Interval,
    /// The last rate, and how much it had changed.
    rate: f64,
    drift: f64,
    strip: Interval,
    next: f64,
}

fn turned(range: Interval, side: usize) -> Interval {
    if side == 0 { -range } else { range }
}

/// The box at each time that was reached, from a frame that is settled. Where it is empty, no solution lasts.
pub fn enclose(frame: &mut Frame, pace: Pace) -> Result<Vec<Vec<Interval>>, Stop> {
    let (program, mut faces, mut boxes) = (frame.program, Vec::new(), Vec::new());
    let nothing = |mut boxes: Vec<_>| {
        boxes.resize(pace.times.len(), vec![Interval::EMPTY; program.states.len()]);
        Ok(boxes)
    };
    for (&cell, start) in program.states.iter().zip(&program.starts) {
        let domain = range_of(&program.model, cell);
        let start = frame.range(start.cell).meet(domain);
        if start.is_empty() {
            return nothing(boxes);
        }
        faces.extend([0, 1].map(|side| {
            let (place, room) = (turned(start, side).hi, turned(domain, side));
            Face { place, room, rate: 0.0, drift: 0.0, strip: start, next: place }
        }));
    }
    let (mut now, mut step, mut failures, mut turn, mut tube) = (0.0, f64::INFINITY, 0, 0, Vec::new());
    for &time in pace.times {
        while now < time {
            turn += 1;
            if turn % 32 == 0 {
                frame.budget.check()?;
            }
            if frame.work > pace.limit {
                return Ok(boxes);
            }
            let moving = faces.iter().enumerate().filter(|(_, face)| face.place < face.room.hi || face.rate < 0.0);
            let paced = moving.map(|(at, face)| pace.step(at / 2, face.place, face.rate));
            let shortest = 1e-13 * pace.horizon();
            step = paced.fold(step.min(pace.horizon() / pace.steps), f64::min).max(shortest);
            let then = time.min(now + step);
            let (span, length) = (Interval::new(now, then), Interval::point(then) - Interval::point(now));
            lay_strips(&mut faces, length.hi, pace.scales, &mut tube);
            frame.set_states(span, &tube);
            let mut holds = true;
            for (at, face) in faces.iter_mut().enumerate().filter(|pair| pair.1.place < f64::INFINITY) {
                let (cell, goal, side) = (program.states[at / 2], &program.rates[at / 2], at % 2);
                frame.set(cell, turned(face.strip.meet(face.room), side));
                let rates = frame.evaluate(goal)?;
                frame.set(cell, tube[at / 2]);
                if rates.is_empty() && frame.evaluate(goal)?.is_empty() {
                    return nothing(boxes);
                }
                let rate = if rates.is_empty() { 0.0 } else { SIGNS[side] * [rates.lo, rates.hi][side] };
                // A face need not chase solutions that run off to infinity.
                let rate = if face.place < -FAR * pace.scales[at / 2] { rate.max(0.0) } else { rate };
                let reach = (Interval::point(face.place) + length * Interval::point(rate)).hi;
                let escapes = reach >= face.strip.hi && face.strip.hi < face.room.hi;
                // A face that could go further in than its strip lets it is worth one more try.
                holds &= !escapes && (failures > 0 || reach >= face.strip.lo);
                face.next = face.room.clamp(reach.max(face.strip.lo));
                if escapes && step <= shortest {
                    (face.place, face.rate, face.drift) = (face.room.hi, 0.0, 0.0);
                } else if rate.is_finite() {
                    (face.rate, face.drift) = (rate, (rate - face.rate).abs());
                }
            }
            failures = if holds { 0 } else { failures + 1 };
            if holds {
                for (at, face) in faces.iter_mut().enumerate().filter(|pair| pair.1.place < f64::INFINITY) {
                    let is_lost = face.next > FAR * pace.scales[at / 2];
                    face.place = if is_lost { face.room.hi } else { face.next };
                    face.rate = if is_lost { 0.0 } else { face.rate };
                }
                (now, step) = (then, 1.25 * step);
            } else if failures >= 3 {
                step /= 2.0;
            }
        }
        boxes.push(faces.chunks(2).map(|pair| Interval::new(-pair[0].place, pair[1].place)).collect());
    }
    Ok(boxes)
}

/// Guesses where each face will go in a step, and gives the box that they all stay within if that is right.
fn lay_strips(faces: &mut [Face], step: f64, scales: &[f64], tube: &mut Vec<Interval>) {
    tube.clear();
    for (pair, scale) in faces.chunks_mut(2).zip(scales) {
        for face in &mut *pair {
            let (place, travel) = (face.place.min(f64::MAX), step * face.rate);
            let (pad, doubt) = (0.02 * travel.abs() + 1e-15 * (scale + place.abs()), step * face.drift);
            // Room on the inner side only raises the rate, and a face that lacks it just lags.
            let inner = place + travel.min(0.0) - pad - 0.25 * doubt;
            face.strip = Interval::new(inner, face.place + travel.max(0.0) + pad + 1.5 * doubt);
        }
        tube.push(Interval::new(-pair[0].strip.hi, pair[1].strip.hi).meet(pair[1].room));
    }
}
