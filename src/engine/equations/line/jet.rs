//! An enclosure with its slope, which gives the mean-value form and the interval Newton step.

use super::bound::{Bound, Signs};
use crate::expr::{Binary, Number, Smooth, Special, Unary};
use crate::interval::{Enclosure, Interval};
use crate::judge::tolerance::CANCELLATION;

#[derive(Clone, Copy, Debug)]
pub struct Jet {
    value: Enclosure,
    /// The value at the centre of the stretch.
    pub centre: Interval,
    pub slope: Interval,
    /// Whether it is a straight line, so that a slope which rounding cannot tell from 0 is 0.
    straight: bool,
}

impl Jet {
    pub fn instrument(range: Interval, centre: f64) -> Jet {
        Jet { value: Enclosure::varying(range), centre: Interval::point(centre), slope: Interval::ONE, straight: true }
    }

    /// The offsets from the centre at which it may be 0, if it is monotone.
    pub fn newton(&self) -> Option<Interval> {
        let is_monotone = self.value.continuous && !self.slope.contains(0.0) && self.centre.is_bounded();
        is_monotone.then(|| -self.centre / self.slope).filter(|offsets| !offsets.is_empty())
    }

    /// Whether the enclosure is mostly rounding, so that a shorter stretch would not narrow it.
    pub fn is_blurred(&self) -> bool {
        self.value.continuous && self.range().is_bounded() && self.range().width() <= 3.0 * self.centre.width()
    }

    fn tightened(mut self, offsets: Interval) -> Jet {
        let range = self.range().meet(self.centre + self.slope * offsets);
        if !range.is_empty() {
            self.value = self.value.narrowed(range);
        }
        self
    }
}

impl Bound for Jet {
    /// The stretch less its centre.
    type Stretch = Interval;

    #[inline]
    fn within(value: Enclosure) -> Jet {
        let flat = value.is_fixed() && value.continuous;
        Jet { value, centre: value.range, slope: if flat { Interval::ZERO } else { Interval::ALL }, straight: flat }
    }

    #[inline]
    fn enclosure(&self) -> Enclosure {
        self.value
    }

    fn enclosure_mut(&mut self) -> &mut Enclosure {
        &mut self.value
    }

    #[inline]
    fn is_flat(&self) -> bool {
        self.slope == Interval::ZERO && self.value.continuous && self.value.is_fixed()
    }

    fn smooth_unary(op: Unary, a: &Jet, _: Interval) -> Jet {
        let value = Enclosure::unary(op, a.value);
        let centre = Interval::unary(op, a.centre);
        if !value.continuous || centre.is_empty() {
            return Jet::within(value);
        }
        let slope = Interval::slope(op, a.range(), value.range).times(a.slope);
        Jet { value, centre, slope, straight: a.straight && op == Unary::Neg }
    }

    #[inline]
    fn smooth_binary(op: Binary, a: &Jet, b: &Jet, offsets: Interval) -> Jet {
        let value = Enclosure::binary(op, a.value, b.value);
        let (x, y) = (a.range(), b.range());
        let (first_flat, second_flat) = (a.slope == Interval::ZERO, b.slope == Interval::ZERO);
        let centre = Interval::binary(op, a.centre, b.centre);
        if !value.continuous || centre.is_empty() {
            return Jet::within(value);
        }
        let (slope, straight) = match op {
            Binary::Add => (a.slope + b.slope, true),
            Binary::Sub => (a.slope - b.slope, true),
            Binary::Mul => (a.slope.times(y) + b.slope.times(x), first_flat || second_flat),
            Binary::Div => ((a.slope - b.slope.times(value.range)) / y, second_flat),
            _ if second_flat => (y.times(x.power(y - Interval::ONE)).times(a.slope), false),
            _ => {
                let (first, second) = Interval::slopes(op, x, y, value.range);
                (first.times(a.slope) + second.times(b.slope), false)
            }
        };
        let straight = straight && a.straight && b.straight;
        // In a long recurrence a slope can grow vague, which is not the same as cancelling.
        let cancels =
            slope.contains(0.0) && slope.width() <= CANCELLATION * a.slope.mignitude().max(b.slope.mignitude());
        if slope == Interval::ZERO || (straight && cancels) {
            // The sum keeps the width of the centre, which is all the rounding that there is.
            let level = if centre.contains(0.0) { 0.0 } else { centre.mid() };
            let mut value = if value.is_fixed() { value } else { Enclosure::constant(level) };
            value.range = value.range.hull(centre);
            return Jet::within(value);
        }
        let jet = Jet { value, centre, slope: if slope.is_empty() { Interval::ALL } else { slope }, straight };
        if first_flat || second_flat { jet } else { jet.tightened(offsets) }
    }

    fn special(op: Special, operands: [&Jet; 3]) -> Jet {
        let value = Enclosure::special(op, operands.map(|own| own.value));
        let centre = Interval::special(op, operands.map(|own| own.centre));
        if !value.continuous || value.is_fixed() || centre.is_empty() {
            return Jet::within(value);
        }
        let slopes = Interval::special_slopes(op, operands.map(Jet::range), value.range);
        let slope = slopes.iter().zip(operands).fold(Interval::ZERO, |sum, (by, own)| sum + by.times(own.slope));
        Jet { value, centre, slope, straight: false }
    }

    fn crossing(op: Binary, a: &Jet, b: &Jet) -> Jet {
        let value = Enclosure::binary(op, a.value, b.value);
        Jet { value, centre: Interval::binary(op, a.centre, b.centre), slope: a.slope.hull(b.slope), straight: false }
    }

    fn signs(&self, tolerance: f64, offsets: Interval) -> Signs {
        let fuzz = Interval::new(-tolerance, tolerance);
        let signs = Signs::of(self.range() + fuzz);
        let blurred = Jet { centre: self.centre + fuzz, ..*self };
        match signs.zero.then(|| blurred.newton()).flatten() {
            Some(roots) if roots.meet(offsets).is_empty() => Signs::of(self.centre),
            _ => signs,
        }
    }

    fn steps(&self, op: Unary, _: Interval) -> Interval {
        // Floats snap to a step from one side. Blurring the other too puts the step in the middle of the doubt.
        let Interval { lo, hi } = self.range();
        let blur = |x: f64| if x.abs() < 1e14 { 8.0 * f64::EPSILON * x.abs() } else { 0.0 };
        let snaps_down = op == Unary::Ceil || (op == Unary::Round && hi < 0.0);
        Interval::unary(
            op,
            if snaps_down { Interval::new(lo, hi + blur(hi)) } else { Interval::new(lo - blur(lo), hi) },
        )
    }
}
