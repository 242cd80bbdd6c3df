//! Weights that a float cannot hold.

/// A positive number, as a float near 1 and a power of 2^256.
#[derive(Clone, Copy)]
pub struct Scaled(f64, i64);

impl Scaled {
    pub const ONE: Scaled = Scaled(1.0, 0);
    const STEP: f64 = 1.157_920_892_373_162e77;

    pub fn times(self, factor: f64) -> Scaled {
        let (own, other) = (self.reduced(), Scaled(factor, 0).reduced());
        Scaled(own.0 * other.0, own.1 + other.1).reduced()
    }

    fn reduced(self) -> Scaled {
        let Scaled(mut near, mut power) = self;
        while near > 0.0 && near.is_finite() && !(1.0 / Scaled::STEP..Scaled::STEP).contains(&near) {
            (near, power) =
                if near > 1.0 { (near / Scaled::STEP, power + 1) } else { (near * Scaled::STEP, power - 1) };
        }
        Scaled(near, power)
    }

    pub fn over(self, other: Scaled) -> f64 {
        let half = Scaled::STEP.sqrt().powi((self.1 - other.1).clamp(-7, 7) as i32);
        self.0 / other.0 * half * half
    }

    pub fn plus(self, other: Scaled) -> Scaled {
        let (large, small) = if self.over(other) >= 1.0 { (self, other) } else { (other, self) };
        large.times(1.0 + small.over(large))
    }

    /// The sum of weights times rates. If every rate has underflowed to 0, each counts as the least float.
    pub fn dot(terms: impl Iterator<Item = (Scaled, f64)> + Clone) -> Option<Scaled> {
        let power = terms.clone().filter(|term| term.1 > 0.0).map(|term| term.0.1).max();
        let Some(power) = power else {
            return Some(Scaled::largest(terms.map(|term| term.0))?.times(f64::MIN_POSITIVE));
        };
        let near = |(weight, rate): (Scaled, f64)| match power - weight.1 {
            0 => weight.0 * rate,
            1 => weight.0 * rate / Scaled::STEP,
            2 => weight.0 * rate / Scaled::STEP / Scaled::STEP,
            _ => 0.0,
        };
        // What that leaves out is below a rate times 1e-154.
        match terms.clone().map(near).sum::<f64>() {
            sum if (1e-100..f64::INFINITY).contains(&sum) => Some(Scaled(sum, power).reduced()),
            _ => terms.filter(|term| term.1 > 0.0).map(|(weight, rate)| weight.times(rate)).reduce(Scaled::plus),
        }
    }

    /// Whether no factor on the way to it was out of a float's range.
    pub fn is_sound(self) -> bool {
        self.0.is_normal()
    }

    pub fn largest(all: impl Iterator<Item = Scaled>) -> Option<Scaled> {
        all.reduce(|a, b| if b.over(a) > 1.0 { b } else { a })
    }

    /// The same shares, with this total. There are none unless all are sound.
    pub fn with_total(all: Vec<Scaled>, total: f64) -> Option<Vec<Scaled>> {
        let sum = all.iter().copied().reduce(Scaled::plus).filter(|_| all.iter().all(|x| x.is_sound()))?;
        Some(all.into_iter().map(|x| Scaled(x.0 / sum.0, x.1 - sum.1).times(total)).collect())
    }
}
