use std::collections::BTreeMap;

use super::*;
use crate::numeric::random::{stream, uniform};

fn draws(caps: &Caps, method: Method, count: u64) -> Vec<Vec<f64>> {
    let (budget, mut scratch) = (Budget::start(&Default::default()), Vec::new());
    let sampler = Sampler::new(caps, true, method, &budget).unwrap();
    let one = |number| {
        let mut values = vec![f64::NAN; caps.lo.len()];
        sampler.draw(&mut values, &mut scratch, &mut stream(1, number), &budget).unwrap();
        assert!(values.is_sorted() && (0..values.len()).all(|at| (caps.lo[at]..=caps.hi[at]).contains(&values[at])));
        values
    };
    (0..count).map(one).collect()
}

/// Caps on a coarse scale, so that many tie and some touch.
fn random_caps(seed: u64, points: usize) -> Caps {
    let stream = &mut stream(seed, 0);
    let mut sorted = || {
        let mut caps: Vec<f64> = (0..points).map(|_| (8.0 * uniform(stream)).floor()).collect();
        caps.sort_by(f64::total_cmp);
        caps
    };
    let (a, b) = (sorted(), sorted());
    let pairs = || a.iter().zip(&b);
    Caps { lo: pairs().map(|(a, b)| a.min(*b)).collect(), hi: pairs().map(|(a, b)| a.max(*b)).collect() }
}

/// Kolmogorov and Smirnov's statistic for two samples of one size, scaled so that 2.5 is one in 100,000.
fn distance(mut a: Vec<f64>, mut b: Vec<f64>) -> f64 {
    a.sort_by(f64::total_cmp);
    b.sort_by(f64::total_cmp);
    let gap = |x: &f64| a.partition_point(|y| y <= x).abs_diff(b.partition_point(|y| y <= x));
    a.iter().chain(&b).map(gap).max().unwrap() as f64 / (2.0 * a.len() as f64).sqrt()
}

#[test]
fn the_uniform_sampler_agrees_with_rejection() {
    for seed in 0..20 {
        let (caps, stream) = (random_caps(seed, 2 + seed as usize % 6), &mut stream(seed, 1));
        let loose = || caps.lo.iter().zip(&caps.hi).map(|(lo, hi)| lo + (hi - lo) * uniform(stream)).collect();
        let kept: Vec<Vec<f64>> =
            std::iter::repeat_with(loose).filter(|y: &Vec<f64>| y.is_sorted()).take(3000).collect();
        let own = draws(&caps, Method::Uniform, 3000);
        // Gaps between neighbours test the joint law.
        for (at, lag) in (0..caps.lo.len()).flat_map(|at| [(at, 0.0), (at, 1.0)]) {
            let measure = |all: &[Vec<f64>]| all.iter().map(|y| y[at] - lag * y[at.max(1) - 1]).collect();
            assert!(distance(measure(&own), measure(&kept)) < 2.5, "point {at} of {caps:?}");
        }
    }
}

#[test]
fn a_thousand_points_keep_their_law_where_volumes_underflow() {
    // Caps that cut the box into many bands, and bind with negligible chance.
    let share = |at: usize| at as f64 / 1000.0;
    let lo = (0..1000).map(|at| (share(at) - 0.2).max(0.0)).collect();
    let hi = (0..1000).map(|at| (share(at) + 0.2).min(1.0)).collect();
    let all = draws(&Caps { lo, hi }, Method::Uniform, 1000);
    for at in [0, 250, 500, 999] {
        let mean = (at + 1) as f64 / 1001.0;
        let sd = (mean * (1.0 - mean) / 1002.0).sqrt();
        let moment = |power| all.iter().map(|y| ((y[at] - mean) / sd).powi(power)).sum::<f64>() / 1000.0;
        assert!(moment(1).abs() < 0.13 && (moment(2) - 1.0).abs() < 0.3, "point {at}");
    }
}

#[test]
fn one_vertex_is_any_rising_path_of_marks_with_equal_chance() {
    let caps = Caps { lo: vec![0.0, 1.0, 1.0, 3.0], hi: vec![2.0, 2.0, 4.0, 5.0] };
    let marks: [&[u8]; 4] = [&[0, 1, 2], &[1, 2], &[1, 2, 3, 4], &[3, 4, 5]];
    let mut paths = vec![Vec::new()];
    for line in marks {
        paths = paths.iter().flat_map(|path| line.iter().map(|&mark| [&path[..], &[mark]].concat())).collect();
        paths.retain(|path| path.is_sorted());
    }
    let mut counts: BTreeMap<Vec<u8>, f64> = BTreeMap::new();
    for values in draws(&caps, Method::Vertices(1), 500 * paths.len() as u64) {
        *counts.entry(values.iter().map(|y| y.round() as u8).collect()).or_default() += 1.0;
    }
    assert!(counts.keys().eq(&paths));
    assert!(counts.values().all(|count| (count - 500.0).abs() < 100.0), "{counts:?}");
}

#[test]
fn every_method_keeps_within_the_caps() {
    for (seed, method) in (0..60).zip([Method::Uniform, Method::Vertices(5), Method::Midpoint].into_iter().cycle()) {
        assert_eq!(draws(&random_caps(seed, 1 + seed as usize), method, 50).len(), 50);
    }
}
