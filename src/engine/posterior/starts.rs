//! Where the chains start: near the modes that are found from points far apart.

use crate::base::error::Result;
use crate::numeric::dense;
use crate::numeric::frame::Target;
use crate::numeric::peaks::{self, Peak};
use crate::numeric::random::{Stream, uniform};
use crate::simulate::density::Density;

/// How many points each start may try before one has a density.
const TRIES: usize = 60;

fn scattered(size: usize, reach: f64, stream: &mut Stream) -> Vec<f64> {
    (0..size).map(|_| reach * (2.0 * uniform(stream) - 1.0)).collect()
}

/// There are none if no point with a density is found.
pub fn modes(density: &Density, stream: &mut Stream) -> Result<Vec<Peak>> {
    let mut evaluator = density.evaluator();
    let target = &mut |x: &[f64], gradient: &mut [f64]| evaluator.log_density(x, gradient);
    let priors: Vec<Vec<f64>> = (0..16).map(|_| density.draw(stream)).collect();
    let (size, mut starts) = (priors[0].len(), Vec::new());
    let mut gradient = vec![0.0; size];
    for start in 0..if size <= 50 { 24 } else { 8 } {
        for turn in 0..TRIES {
            // A draw from a vague law may overflow the rest of the model, so some starts are near 0.
            let point = match (start % 4, turn % 3) {
                (0, 0) | (_, 2) => scattered(size, 2.0 * 0.3f64.powi(turn as i32 / 3), stream),
                _ => density.draw(stream),
            };
            if target(&point, &mut gradient)?.is_finite() {
                starts.push(point);
                break;
            }
        }
    }
    let spread = |axis: usize| {
        let mut values: Vec<f64> = priors.iter().map(|point| point[axis]).collect();
        values.sort_by(f64::total_cmp);
        Some(values[11] - values[4]).filter(|spread| spread.is_normal()).unwrap_or(1.0)
    };
    peaks::peaks(target, starts, &(0..size).map(spread).collect::<Vec<f64>>())
}

/// A point about the origin, further out than a standard normal draw if the density allows.
pub fn near_origin(target: &mut Target, size: usize, stream: &mut Stream) -> Result<Vec<f64>> {
    let (mut point, mut gradient) = (scattered(size, 3.0, stream), vec![0.0; size]);
    let least = target(&vec![0.0; size], &mut gradient)? - 10.0 - 5.0 * size as f64;
    for _ in 0..TRIES {
        if target(&point, &mut gradient)? > least {
            break;
        }
        point = dense::scaled(&point, -0.7);
    }
    Ok(point)
}
