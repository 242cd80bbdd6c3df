//! Mixtures of normal laws with independent coordinates, fitted to weighted points by expectation and maximisation.
//!
//! They are proposals for importance sampling against a standard normal. Noise in a mean costs exponentially, so
//! whatever the points do not show clearly stays as it is in that law.

use super::random::{Stream, pick};

const ROUNDS: usize = 5;
const MOST_PEAKS: usize = 32;
/// How many new peaks a fit tries, each at a point that the others do not explain.
const SEEDS: usize = 8;
/// Weights are flattened until they are worth this many points, or half of those that there are.
const FEWEST_EFFECTIVE: f64 = 40.0;

#[derive(Clone, Debug)]
pub struct Peak {
    pub share: f64,
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    /// The sum of the logs of `sd`.
    log_volume: f64,
}

pub struct Point {
    pub place: Vec<f64>,
    pub log_weight: f64,
}

/// The weighted sums of one peak's points.
struct Sums {
    weight: f64,
    squared_weight: f64,
    first: Vec<f64>,
    second: Vec<f64>,
}

impl Peak {
    pub fn at(mean: Vec<f64>, share: f64) -> Peak {
        Peak { share, sd: vec![1.0; mean.len()], mean, log_volume: 0.0 }
    }

    /// The log of its density, but for the constant that all share.
    pub fn log_density(&self, place: &[f64]) -> f64 {
        let terms = place.iter().zip(&self.mean).zip(&self.sd).map(|((x, mean), sd)| ((x - mean) / sd).powi(2));
        -terms.sum::<f64>() / 2.0 - self.log_volume
    }
}

impl Sums {
    fn new(width: usize) -> Sums {
        Sums { weight: 0.0, squared_weight: 0.0, first: vec![0.0; width], second: vec![0.0; width] }
    }

    fn add(&mut self, place: &[f64], weight: f64) {
        (self.weight, self.squared_weight) = (self.weight + weight, self.squared_weight + weight * weight);
        for ((first, second), x) in self.first.iter_mut().zip(&mut self.second).zip(place) {
            (*first, *second) = (*first + weight * x, *second + weight * x * x);
        }
    }

    fn absorb(&mut self, other: Sums) {
        (self.weight, self.squared_weight) = (self.weight + other.weight, self.squared_weight + other.squared_weight);
        let theirs = other.first.iter().chain(&other.second);
        self.first.iter_mut().chain(&mut self.second).zip(theirs).for_each(|(own, other)| *own += other);
    }

    /// The variance of each coordinate of the mean.
    fn noise(&self) -> f64 {
        self.squared_weight / self.weight.powi(2)
    }

    fn means(&self) -> impl Iterator<Item = f64> + Clone {
        self.first.iter().map(|sum| sum / self.weight)
    }

    /// How many standard errors noise reaches among so many coordinates.
    fn reach(&self) -> f64 {
        (2.0 * (self.first.len() as f64).ln()).sqrt() + 0.5
    }

    /// Whether the means differ by little more than noise.
    fn is_like(&self, other: &Sums) -> bool {
        let (noise, gaps) = (self.noise() + other.noise(), self.means().zip(other.means()).map(|(a, b)| a - b));
        gaps.clone().map(|gap| gap * gap).sum::<f64>() < 1.0 + 1.2 * noise * self.first.len() as f64
            && gaps.fold(0.0, |most, gap| gap.abs().max(most)) < 1.0 + self.reach() * noise.sqrt()
    }

    /// The coordinates that do not stand out are shrunk to their average, and that to 0, as James and Stein do.
    fn peak(&self) -> Peak {
        let (noise, is_clear) = (self.noise(), |mean: f64| mean.abs() > self.reach() * self.noise().sqrt());
        let faint = self.means().filter(|&mean| !is_clear(mean));
        let count = faint.clone().count() as f64;
        let average = faint.clone().sum::<f64>() / count;
        let centre = average * (1.0 - noise / (count * average * average)).max(0.0);
        let kept = (1.0 - noise * count / faint.map(|mean| (mean - centre).powi(2)).sum::<f64>()).max(0.0);
        let mean = self.means().map(|own| if is_clear(own) { own } else { centre + kept * (own - centre) });
        let sd = self.means().zip(&self.second).map(|(mean, second)| {
            // A tail falls more slowly than a normal law of its spread, so a narrow one is widened.
            let (sd, doubt) = ((second / self.weight - mean * mean).max(0.0).sqrt(), self.reach() * noise.sqrt());
            (1.2 * sd + doubt).clamp(0.5, 1.0).max(sd - doubt)
        });
        let sd: Vec<f64> = sd.collect();
        Peak { share: self.weight, mean: mean.collect(), log_volume: sd.iter().map(|sd| sd.ln()).sum(), sd }
    }
}

/// How many unweighted points these are worth, if their weights are raised to a power, and those weights.
pub fn effective(points: &[Point], power: f64) -> (f64, Vec<f64>) {
    let top = points.iter().fold(f64::NEG_INFINITY, |top, point| point.log_weight.max(top));
    let weights: Vec<f64> = points.iter().map(|point| (power * (point.log_weight - top)).exp()).collect();
    let (total, squares) = (weights.iter().sum::<f64>(), weights.iter().map(|weight| weight * weight).sum::<f64>());
    (if squares > 0.0 { total * total / squares } else { 0.0 }, weights)
}

/// Fits some peaks and new ones to points, of which there is one at least. The shares add up to 1.
pub fn fit(mut peaks: Vec<Peak>, points: &[Point], stream: &mut Stream) -> Vec<Peak> {
    let (width, wanted) = (points[0].place.len(), FEWEST_EFFECTIVE.min(points.len() as f64 / 2.0));
    let flattened = (0..40).map(|turn| effective(points, 0.7f64.powi(turn))).find(|own| own.0 >= wanted);
    let weights = flattened.map_or(vec![1.0; points.len()], |own| own.1);
    let alone = |place: &[f64]| {
        let mut sums = Sums::new(width);
        sums.add(place, 1.0);
        sums.peak()
    };
    // How much better a peak of its own would explain each point.
    let mut gains: Vec<f64> = points.iter().map(|point| alone(&point.place).log_density(&point.place)).collect();
    let own = gains.clone();
    gains.fill(f64::INFINITY);
    let explain = |peak: &Peak, gains: &mut [f64]| {
        for ((gain, own), point) in gains.iter_mut().zip(&own).zip(points) {
            *gain = gain.min(own - peak.log_density(&point.place));
        }
    };
    peaks.iter().for_each(|peak| explain(peak, &mut gains));
    for _ in 0..SEEDS {
        let chances = weights.iter().zip(&gains).map(|(weight, gain)| weight * gain.clamp(1e-3, 1e3).powi(2));
        let total = chances.clone().sum();
        let at = pick(chances.enumerate().map(|(at, chance)| (at as f64, chance)), total, stream);
        let peak = alone(&points[at as usize].place);
        explain(&peak, &mut gains);
        peaks.push(Peak { share: 1.0 / SEEDS as f64, ..peak });
    }
    for round in 0..ROUNDS {
        let mut all = sums(&peaks, points, &weights);
        all.retain(|own| own.weight > 0.0 && own.noise().is_finite());
        all.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let mut kept: Vec<Sums> = Vec::new();
        for own in all {
            match kept.iter_mut().find(|other| round > 1 && other.is_like(&own)) {
                Some(other) => other.absorb(own),
                None => kept.push(own),
            }
        }
        peaks = kept.iter().take(MOST_PEAKS + SEEDS * usize::from(round < 2)).map(Sums::peak).collect();
    }
    let total: f64 = peaks.iter().map(|peak| peak.share).sum();
    peaks.iter_mut().for_each(|peak| peak.share /= total);
    peaks
}

/// Shares each point among the peaks.
fn sums(peaks: &[Peak], points: &[Point], weights: &[f64]) -> Vec<Sums> {
    let mut all: Vec<Sums> = peaks.iter().map(|peak| Sums::new(peak.mean.len())).collect();
    let mut claims = vec![0.0; peaks.len()];
    for (point, weight) in points.iter().zip(weights) {
        claims.iter_mut().zip(peaks).for_each(|(own, peak)| *own = peak.share.ln() + peak.log_density(&point.place));
        let top = claims.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        claims.iter_mut().for_each(|claim| *claim = (*claim - top).exp());
        let total: f64 = claims.iter().sum();
        for (sums, claim) in all.iter_mut().zip(&claims).filter(|pair| *pair.1 > 1e-3) {
            sums.add(&point.place, weight * claim / total);
        }
    }
    all
}
