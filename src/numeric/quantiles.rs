//! Quantiles of weighted values, in bounded memory.

/// Values are kept as they come. Past `room`, they are thinned to evenly spaced quantiles.
#[derive(Clone, Debug)]
pub struct Quantiles {
    /// Values with their weights.
    points: Vec<(f64, f64)>,
    room: usize,
    sorted: usize,
    thinnings: u32,
}

impl Quantiles {
    pub fn new(room: usize) -> Quantiles {
        Quantiles { points: Vec::new(), room, sorted: 0, thinnings: 0 }
    }

    #[inline]
    pub fn add(&mut self, x: f64, weight: f64) {
        self.points.push((x, weight));
        if self.points.len() >= self.room {
            self.thin();
        }
    }

    pub fn scale(&mut self, factor: f64) {
        self.points.iter_mut().for_each(|point| point.1 *= factor);
    }

    fn sort(&mut self) -> f64 {
        if self.sorted < self.points.len() {
            self.points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
            self.sorted = self.points.len();
        }
        self.points.iter().map(|point| point.1).sum()
    }

    fn thin(&mut self) {
        let share = self.sort() / (self.room / 2) as f64;
        // The offset moves each time, so that the errors of many thinnings cancel.
        let mut next = share * (0.5 + 0.618_033_988_749_895 * f64::from(self.thinnings)).fract();
        self.points.retain_mut(|point| {
            next -= point.1;
            let taken = (-next / share).ceil().max(0.0);
            (point.1, next) = (taken * share, next + taken * share);
            taken > 0.0
        });
        (self.sorted, self.thinnings) = (self.points.len(), self.thinnings + 1);
    }

    pub fn at(&mut self, share: f64) -> f64 {
        self.sort();
        quantile(&self.points, share)
    }
}

/// The least of some weighted values, which are in order, that has this share of the weight at or below it.
pub fn quantile(points: &[(f64, f64)], share: f64) -> f64 {
    let mut left = points.iter().map(|point| point.1).sum::<f64>() * share * (1.0 - 1e-12);
    let reached = points.iter().find(|point| {
        left -= point.1;
        left <= 0.0 && share < 1.0
    });
    reached.or(points.last()).map_or(f64::NAN, |point| point.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::{stream, uniform};

    #[test]
    fn thinning_keeps_the_quantiles() {
        let (mut thinned, mut whole, mut stream) = (Quantiles::new(2048), Quantiles::new(usize::MAX), stream(1, 0));
        for _ in 0..200_000 {
            let x = uniform(&mut stream);
            thinned.add(x, 1.0 + x);
            whole.add(x, 1.0 + x);
        }
        assert!([0.05, 0.5, 0.95].iter().all(|&share| (thinned.at(share) - whole.at(share)).abs() < 0.004));
    }
}
