//! The log-likelihood around one point, read along lines. Each step is sized by its effect on the
//! likelihood, so nothing here depends on the inputs' units.

use crate::base::error::Result;
use crate::numeric::dense::{plus, scaled};

/// The fall that a step aims for, as a share of the height: far above rounding, and still quadratic.
const FALL: f64 = 1e-8;
/// A height near 0 is a sum of larger terms, so it is taken to be at least this.
const LEAST_HEIGHT: f64 = 1e3;
/// A gain below this share of that fall is not worth another round.
const NEGLIGIBLE: f64 = 1e-4;
/// Twice the step makes four times the fall on a parabola. These ratios count as that.
const QUADRATIC: std::ops::Range<f64> = 3.7..4.4;

/// The log-likelihood at a point. There is none where the inputs are not valid.
pub type Height<'a> = &'a mut dyn FnMut(&[f64]) -> Result<Option<f64>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    /// A parabola, which may open upward.
    Curved,
    /// It has no curvature, as along a ridge.
    Flat,
    /// It has a kink or a jump.
    Rough,
    /// The valid inputs end too soon on one side for any curvature to show.
    Blocked,
}

/// The likelihood along a line, in units of `step`.
#[derive(Clone)]
pub struct Section {
    pub step: Vec<f64>,
    pub shape: Shape,
    /// The fall over a step forward and a step back, together.
    pub fall: f64,
    pub slope: f64,
    /// The second derivative, with its sign turned.
    pub curvature: f64,
}

pub struct Surface<'a> {
    read: Height<'a>,
    bounds: &'a [(f64, f64)],
    pub point: Vec<f64>,
    pub height: f64,
    /// The highest point that has been read.
    pub best: (f64, Vec<f64>),
    /// Whether only a clear gain counts. Far along a ridge, rounding makes small ones.
    pub is_wary: bool,
}

pub fn wanted_fall(height: f64) -> f64 {
    FALL * height.abs().max(LEAST_HEIGHT)
}

impl<'a> Surface<'a> {
    pub fn new(read: Height<'a>, bounds: &'a [(f64, f64)], point: Vec<f64>, height: f64) -> Surface<'a> {
        Surface { read, bounds, best: (height, point.clone()), point, height, is_wary: false }
    }

    pub fn wanted_fall(&self) -> f64 {
        wanted_fall(self.height)
    }

    pub fn negligible(&self) -> f64 {
        NEGLIGIBLE * self.wanted_fall()
    }

    pub fn has_gained(&self) -> bool {
        self.best.0 - self.height > self.negligible()
    }

    pub fn move_to_best(&mut self) {
        (self.height, self.point) = self.best.clone();
    }

    /// How many times a step can be taken within the bounds.
    pub fn room(&self, step: &[f64]) -> f64 {
        let room = |((&x, &(lo, hi)), &by): ((&f64, &(f64, f64)), &f64)| match by {
            0.0 => f64::INFINITY,
            _ => (if by > 0.0 { hi } else { lo } - x) / by,
        };
        self.point.iter().zip(self.bounds).zip(step).map(room).fold(f64::INFINITY, f64::min)
    }

    /// The gain from a multiple of a step. There is none beyond the bounds.
    pub fn rise(&mut self, step: &[f64], times: f64) -> Result<Option<f64>> {
        if times.abs() > self.room(&scaled(step, times.signum())) {
            return Ok(None);
        }
        let mut point = plus(&self.point, times, step);
        for ((x, &(lo, hi)), by) in point.iter_mut().zip(self.bounds).zip(step) {
            // A step that was cut to the room ends on the bound itself.
            let rounding = 4.0 * f64::EPSILON * (times * by).abs();
            *x = [lo, hi].into_iter().find(|end| (*x - end).abs() <= rounding).unwrap_or(x.clamp(lo, hi));
        }
        if point.iter().any(|x| !x.is_finite()) {
            return Ok(None);
        }
        let Some(height) = (self.read)(&point)? else { return Ok(None) };
        if height > self.best.0 && (!self.is_wary || height > self.height + self.wanted_fall()) {
            self.best = (height, point);
        }
        Ok(Some(height - self.height))
    }

    /// The fall over a multiple of a step and its opposite, and half of the difference between them.
    pub fn both_ways(&mut self, step: &[f64], times: f64) -> Result<Option<(f64, f64)>> {
        let Some(ahead) = self.rise(step, times)? else { return Ok(None) };
        Ok(self.rise(step, -times)?.map(|behind| (-ahead - behind, (ahead - behind) / 2.0)))
    }

    /// Measures the likelihood along a line, within `longest` times the step.
    pub fn section(&mut self, step: &[f64], longest: f64) -> Result<Section> {
        let wanted = self.wanted_fall();
        let usual = self.section_with(step, longest, wanted)?;
        // A ridge that bends sharply is quadratic only over a shorter step, and noise needs a longer one.
        let others: &[f64] = match usual.shape {
            Shape::Flat if usual.fall.abs() > wanted / 100.0 => &[1e-3],
            Shape::Rough => &[1e3],
            _ => &[],
        };
        for share in others {
            let other = self.section_with(step, longest, share * wanted)?;
            if other.shape == Shape::Curved {
                return Ok(other);
            }
        }
        // Before a jump, it may be level.
        let is_level = |read: Option<(f64, f64)>| read.is_some_and(|read| read == (0.0, 0.0));
        if usual.shape == Shape::Rough && is_level(self.both_ways(&usual.step, 0.5)?) {
            return Ok(Section { shape: Shape::Flat, fall: 0.0, ..usual });
        }
        Ok(usual)
    }

    fn section_with(&mut self, step: &[f64], longest: f64, wanted: f64) -> Result<Section> {
        let room = self.room(step).min(self.room(&scaled(step, -1.0))) / 2.0;
        let most = room.min(longest);
        // The longest multiple that falls too little, and the shortest that falls too much or is not valid.
        let (mut short, mut long) = (0.0, f64::INFINITY);
        let (mut times, mut kept, mut is_blocked) = (most.min(1.0), None, room < longest);
        for _ in 0..if most > 0.0 { 24 } else { 0 } {
            let read = self.both_ways(step, times)?;
            let size = read.map_or(f64::INFINITY, |(fall, _)| fall.abs());
            // At a jump no step has the wanted fall, and the one just over it is kept.
            if read.is_some() && (size > wanted / 4.0 || long.is_infinite() || is_blocked) {
                kept = read.map(|read| (times, read));
            }
            if size <= wanted / 4.0 {
                short = times;
            } else if size >= 4.0 * wanted {
                (long, is_blocked) = (times, read.is_none());
            } else {
                break;
            }
            let next = (times * (wanted / size).sqrt().clamp(1e-3, 1e3)).min(most);
            if short == most || long < 1.1 * short {
                break;
            }
            let is_inside = 1.05 * short < next && 1.05 * next < long;
            times = if is_inside || short == 0.0 || long.is_infinite() { next } else { (short * long).sqrt() };
        }
        let (mut times, mut near) = kept.unwrap_or((0.0, (0.0, 0.0)));
        let is_faint = near.0.abs() < self.negligible();
        let mut far = if is_faint { None } else { self.both_ways(step, 2.0 * times)? };
        if far.is_none() && !is_faint {
            (far, times) = (Some(near), times / 2.0);
            near = self.both_ways(step, times)?.unwrap_or_default();
        }
        let (fall, lean) = near;
        let (far_fall, far_lean) = far.unwrap_or_default();
        let shape = match far_fall / fall {
            _ if is_faint && is_blocked => Shape::Blocked,
            _ if is_faint || fall == 0.0 => Shape::Flat,
            ratio if QUADRATIC.contains(&ratio) && self.is_quadratic(step, times, fall)? => Shape::Curved,
            ratio if ratio >= QUADRATIC.end => Shape::Flat,
            _ => Shape::Rough,
        };
        // Richardson's extrapolation takes out the third and fourth derivatives.
        let (slope, curvature) = match shape {
            Shape::Curved => ((8.0 * lean - far_lean) / 6.0, (16.0 * fall - far_fall) / 12.0),
            _ => (lean, fall),
        };
        Ok(Section { step: scaled(step, times), shape, fall, slope, curvature })
    }

    /// A jump or a pole can give one ratio by chance, but hardly a second.
    fn is_quadratic(&mut self, step: &[f64], times: f64, fall: f64) -> Result<bool> {
        Ok(self.both_ways(step, times / 2.0)?.is_some_and(|(half, _)| QUADRATIC.contains(&(fall / half))))
    }

    /// Looks for a gain along a step: shorter until there is one, or else longer while it grows.
    pub fn search(&mut self, step: &[f64]) -> Result<()> {
        let room = self.room(step);
        let mut times = room.min(1.0);
        let mut gain = self.rise(step, times)?.unwrap_or(f64::NEG_INFINITY);
        let factor = if gain > 0.0 { 2.0 } else { 0.4 };
        for _ in 0..40 {
            times = (factor * times).min(room);
            let next = self.rise(step, times)?.unwrap_or(f64::NEG_INFINITY);
            if gain > -self.negligible() && next <= gain + self.negligible() {
                break;
            }
            gain = next;
        }
        Ok(())
    }

    /// Walks out along a step, twice as far each time, until the likelihood falls by the wanted amount or
    /// the valid inputs end. Returns whether it fell.
    pub fn walk(&mut self, step: &[f64], doublings: i32) -> Result<bool> {
        let (room, mut valid, mut highest) = (self.room(step), 0.0, 0.0f64);
        for power in 0..doublings {
            let mut times = 2f64.powi(power).min(room);
            if times == valid {
                break;
            }
            match self.rise(step, times)? {
                Some(rise) if rise < highest - self.wanted_fall() => return Ok(true),
                Some(rise) => (valid, highest) = (times, highest.max(rise)),
                None => {
                    for _ in 0..50 {
                        let middle = (valid + times) / 2.0;
                        match self.rise(step, middle)? {
                            Some(rise) if rise < highest - self.wanted_fall() => return Ok(true),
                            Some(_) => valid = middle,
                            None => times = middle,
                        }
                    }
                    break;
                }
            }
        }
        Ok(false)
    }
}
