//! Mixtures of peaks with independent coordinates, fitted to weighted points by expectation and maximisation.
//!
//! They are proposals for importance sampling against a standard normal. Noise in a mean costs exponentially, so
//! whatever the points do not show clearly stays as it is in that law.

use std::f64::consts::TAU;

use super::random::{Stream, pick, uniform};

const ROUNDS: usize = 5;
const MOST_PEAKS: usize = 48;
/// How many new peaks a fit tries, each at a point that the others do not explain.
const SEEDS: usize = 8;
/// Weights are flattened until they are worth this many points, or half of those that there are.
const FEWEST_EFFECTIVE: f64 = 40.0;
/// A narrower coordinate is logistic, since a normal one would leave the weights with no variance. The second is the
/// scale of a logistic law whose standard deviation is 1.
const NARROW: f64 = 0.9;
const LOGISTIC: f64 = 0.551_328_895_421_792;

#[derive(Clone, Debug)]
pub struct Peak {
    pub share: f64,
    mean: Vec<f64>,
    sd: Vec<f64>,
    /// The sum of the logs of `sd`.
    log_volume: f64,
}

pub struct Point {
    pub place: Vec<f64>,
    pub log_weight: f64,
}

/// The weighted sums of one peak's points.
#[derive(Clone)]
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

    /// Moves it away from the standard normal by a factor.
    pub fn stretch(&mut self, factor: f64) {
        self.mean.iter_mut().for_each(|mean| *mean *= factor);
        self.sd
            .iter_mut()
            .filter(|sd| **sd > 1.0)
            .for_each(|sd| *sd = (1.0 + (*sd * *sd - 1.0) * factor * factor).sqrt());
        self.log_volume = self.sd.iter().map(|sd| sd.ln()).sum();
    }

    /// Whether a multiple of a point lies well out on this peak's side.
    pub fn hides(&self, place: &[f64], factor: f64) -> bool {
        let along = |other: &[f64]| self.mean.iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
        factor * along(place) >= 0.5 * along(&self.mean)
    }

    /// The log of its density, but for the constant that all share.
    pub fn log_density(&self, place: &[f64]) -> f64 {
        let term = |((x, mean), &sd): ((&f64, &f64), &f64)| {
            let offset = (x - mean).abs() / sd;
            match sd < NARROW {
                true => offset / LOGISTIC + 2.0 * ((-offset / LOGISTIC).exp().ln_1p()) + (LOGISTIC / TAU.sqrt()).ln(),
                false => offset * offset / 2.0,
            }
        };
        -place.iter().zip(&self.mean).zip(&self.sd).map(term).sum::<f64>() - self.log_volume
    }

    /// Turns a draw of the standard normal into one of this peak.
    pub fn draw(&self, place: &mut [f64], stream: &mut Stream) {
        for ((x, mean), &sd) in place.iter_mut().zip(&self.mean).zip(&self.sd) {
            *x = mean + sd * if sd < NARROW { LOGISTIC * (1.0 / uniform(stream) - 1.0).ln() } else { *x };
        }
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

    fn absorb(&mut self, other: &Sums) {
        (self.weight, self.squared_weight) = (self.weight + other.weight, self.squared_weight + other.squared_weight);
        let theirs = other.first.iter().chain(&other.second);
        self.first.iter_mut().chain(&mut self.second).zip(theirs).for_each(|(own, other)| *own += other);
    }

    /// The variance of each coordinate of the mean.
    fn noise(&self) -> f64 {
        self.squared_weight / self.weight.powi(2)
    }

    fn is_sound(&self) -> bool {
        self.squared_weight > 1e-200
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
        let mut sorted: Vec<f64> = self.means().collect();
        let middle = *sorted.select_nth_unstable_by(self.first.len() / 2, f64::total_cmp).1;
        // A few points cannot show that the coordinates move together.
        let middle = if self.noise() < 0.05 { middle } else { 0.0 };
        let (noise, is_clear) = (self.noise(), |mean: f64| (mean - middle).abs() > self.reach() * self.noise().sqrt());
        let faint = self.means().filter(|&mean| !is_clear(mean));
        let count = faint.clone().count() as f64;
        let average = faint.clone().sum::<f64>() / count;
        let centre = average * (1.0 - noise / (count * average * average)).max(0.0);
        let kept = (1.0 - noise * count / faint.map(|mean| (mean - centre).powi(2)).sum::<f64>()).max(0.0);
        let mean = self.means().map(|own| if is_clear(own) { own } else { centre + kept * (own - centre) });
        let sd = self.means().zip(&self.second).map(|(mean, second)| {
            let (sd, doubt) = ((second / self.weight - mean * mean).max(0.0).sqrt(), self.reach() * noise.sqrt());
            let [least, most] = [sd * (1.0 - doubt / 3.0) - doubt / 3.0, sd * (1.0 + doubt / 2.5)];
            if doubt > 1.0 {
                1.0
            } else if most < 0.85 {
                most.max(0.25)
            } else {
                least.max(1.0)
            }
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

pub fn normalised(mut peaks: Vec<Peak>) -> Vec<Peak> {
    let total: f64 = peaks.iter().map(|peak| peak.share).sum();
    peaks.iter_mut().for_each(|peak| peak.share /= total);
    peaks
}

/// Fits some peaks and new ones to points, of which there is one at least. The shares add up to 1.
///
/// Each half of the points is shared out by what the other half gives, so that no peak thrives on noise. One peak is
/// fitted to them all, which covers a ring, or more causes than there are peaks.
pub fn fit(peaks: Vec<Peak>, points: &[Point], stream: &mut Stream) -> Vec<Peak> {
    let (width, wanted) = (points[0].place.len(), FEWEST_EFFECTIVE.min(points.len() as f64 / 2.0));
    let flattened = (0..40).map(|turn| effective(points, 0.8f64.powi(turn))).find(|own| own.0 >= wanted);
    let weights = flattened.map_or(vec![1.0; points.len()], |own| own.1);
    let mut pooled = [(); 2].map(|()| Sums::new(width));
    points.iter().zip(&weights).enumerate().for_each(|(at, (point, &weight))| pooled[at % 2].add(&point.place, weight));
    let mut pairs: Vec<[Peak; 2]> =
        seeded(peaks, points, &weights, stream).into_iter().map(|own| [own.clone(), own]).collect();
    let whole = joined(&pooled).peak();
    pairs.push(
        pooled.each_ref().map(|half| Peak { share: 0.5, ..if half.is_sound() { half.peak() } else { whole.clone() } }),
    );
    let mut all = sums(&pairs, points, &weights);
    for _ in 1..ROUNDS {
        for (pair, halves) in pairs.iter_mut().zip(&all) {
            for (peak, half) in pair.iter_mut().zip(halves) {
                if half.is_sound() && half.noise() < 0.4 {
                    *peak = half.peak();
                }
                peak.share = halves[0].weight + halves[1].weight;
            }
        }
        all = sums(&pairs, points, &weights);
    }
    let mut all: Vec<Sums> = all.iter().map(joined).filter(Sums::is_sound).collect();
    all.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    let mut kept: Vec<Sums> = Vec::new();
    for own in all {
        match kept.iter_mut().find(|other| other.is_like(&own)) {
            Some(other) => other.absorb(&own),
            None => kept.push(own),
        }
    }
    kept.retain(|own| own.weight > 1e-3 * whole.share);
    let whole = (kept.len() > 1).then(|| Peak { share: whole.share / 4.0, ..whole });
    normalised(kept.iter().take(MOST_PEAKS).map(Sums::peak).chain(whole).collect())
}

fn joined([first, second]: &[Sums; 2]) -> Sums {
    let mut both = first.clone();
    both.absorb(second);
    both
}

/// Adds peaks at points that the others do not explain.
fn seeded(mut peaks: Vec<Peak>, points: &[Point], weights: &[f64], stream: &mut Stream) -> Vec<Peak> {
    let squares = |point: &Point| point.place.iter().map(|x| x * x).sum::<f64>();
    let mut misfits: Vec<f64> = points.iter().map(squares).collect();
    for turn in 0..peaks.len() + SEEDS {
        if turn == peaks.len() {
            let typical = points[0].place.len() as f64;
            let chances = weights.iter().zip(&misfits).map(|(weight, own)| weight * (own - typical).max(0.1).powi(2));
            let total = chances.clone().sum();
            let at = pick(chances.enumerate().map(|(at, chance)| (at as f64, chance)), total, stream);
            let mut alone = Sums::new(typical as usize);
            alone.add(&points[at as usize].place, 1.0);
            peaks.push(Peak { share: 0.5 / SEEDS as f64, ..alone.peak() });
        }
        misfits
            .iter_mut()
            .zip(points)
            .for_each(|(own, point)| *own = own.min(-2.0 * peaks[turn].log_density(&point.place)));
    }
    peaks
}

/// Shares each point among the peaks of the other half.
fn sums(pairs: &[[Peak; 2]], points: &[Point], weights: &[f64]) -> Vec<[Sums; 2]> {
    let mut all = vec![[(); 2].map(|()| Sums::new(points[0].place.len())); pairs.len()];
    let mut claims = vec![0.0; pairs.len()];
    for (at, (point, weight)) in points.iter().zip(weights).enumerate() {
        let peaks = pairs.iter().map(|pair| &pair[1 - at % 2]);
        claims.iter_mut().zip(peaks).for_each(|(own, peak)| *own = peak.share.ln() + peak.log_density(&point.place));
        let top = claims.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        claims.iter_mut().for_each(|claim| *claim = (*claim - top).exp());
        let total: f64 = claims.iter().sum();
        for (sums, claim) in all.iter_mut().zip(&claims).filter(|pair| *pair.1 > 1e-3) {
            sums[at % 2].add(&point.place, weight * claim / total);
        }
    }
    all
}
