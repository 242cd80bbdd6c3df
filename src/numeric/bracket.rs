//! Closes in on a change of sign by the Illinois method, with a bisection whenever three steps have not halved
//! the bracket. The caller evaluates the function, and says when to stop.

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub x: f64,
    pub value: f64,
}

pub struct Bracket {
    /// Where the value is not positive, and where it is.
    ends: [Sample; 2],
    /// An end that stays has its value halved, which draws the secant across the root.
    weights: [f64; 2],
    last_moved: Option<usize>,
    /// Before each of the last three steps, with the earliest first.
    widths: [f64; 3],
}

impl Bracket {
    /// From two points with their values, of which one is positive.
    pub fn new(a: (f64, f64), b: (f64, f64)) -> Bracket {
        let ends = if a.1 > b.1 { [b, a] } else { [a, b] }.map(|(x, value)| Sample { x, value });
        Bracket { ends, weights: [1.0; 2], last_moved: None, widths: [f64::INFINITY; 3] }
    }

    /// The end with the positive value is the second.
    pub fn ends(&self) -> [Sample; 2] {
        self.ends
    }

    /// The end whose value is nearest to 0.
    pub fn best(&self) -> Sample {
        self.ends[usize::from(self.ends[1].value < -self.ends[0].value)]
    }

    pub fn width(&self) -> f64 {
        (self.ends[1].x - self.ends[0].x).abs()
    }

    pub fn middle(&self) -> f64 {
        self.ends[0].x / 2.0 + self.ends[1].x / 2.0
    }

    /// The least and the greatest end.
    pub fn hull(&self) -> (f64, f64) {
        (self.ends[0].x.min(self.ends[1].x), self.ends[0].x.max(self.ends[1].x))
    }

    /// Where to look next. It may be an end, if the root is within rounding of that.
    pub fn proposal(&self) -> f64 {
        let sizes = [0, 1].map(|side| self.ends[side].value.abs() * self.weights[side]);
        // Measured from the nearer end, a root close to it keeps its digits.
        let (near, total) = (usize::from(sizes[1] < sizes[0]), sizes[0] + sizes[1]);
        let secant = self.ends[near].x + (self.ends[1 - near].x - self.ends[near].x) * (sizes[near] / total);
        let is_slow = self.width() > self.widths[0] / 2.0;
        if is_slow || !secant.is_finite() || !total.is_finite() { self.middle() } else { secant }
    }

    /// Takes in the value at a point between the ends.
    pub fn narrow(&mut self, x: f64, value: f64) {
        let side = usize::from(value > 0.0);
        if self.last_moved.replace(side) == Some(side) {
            self.weights[1 - side] /= 2.0;
        }
        self.widths = [self.widths[1], self.widths[2], self.width()];
        (self.ends[side], self.weights[side]) = (Sample { x, value }, 1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks that the root is found to 14 digits, and gives the evaluations that it took.
    fn steps(f: impl Fn(f64) -> f64, a: f64, b: f64, root: f64) -> usize {
        let mut bracket = Bracket::new((a, f(a)), (b, f(b)));
        let is_found = |_: &usize| {
            let (lo, hi) = bracket.hull();
            let x = bracket.proposal().max(lo.next_up()).min(hi.next_down());
            bracket.narrow(x, f(x));
            (x - root).abs() <= 1e-14 * root.abs()
        };
        (1..250).find(is_found).expect("the root is found")
    }

    #[test]
    fn a_smooth_root_takes_few_steps() {
        assert!(steps(|x| x * x - 2.0, 0.0, 2.0, 2f64.sqrt()) <= 10);
        assert!(steps(|x| 3.0 - x.exp(), 4.0, 0.0, 3f64.ln()) <= 16);
        assert_eq!(steps(|x| x - 1e-200, 1.0, 0.0, 1e-200), 1);
    }

    #[test]
    fn bisection_rescues_jumps_flat_roots_and_infinite_ends() {
        steps(|x| if x < 0.3 { -1e-30 } else { 1e30 }, 0.0, 1.0, 0.3);
        steps(|x| (x - 0.3).powi(9), 0.0, 1.0, 0.3);
        assert!(steps(|x| 1.0 / x - 3.0, 0.0, 1.0, 1.0 / 3.0) <= 14);
    }
}
