//! Statistics of a law that is known exactly.

use crate::model::Measure;
use crate::numeric::quantiles;

/// A measure of a known law: its values in increasing order, with their probabilities.
pub fn measured(law: &[(f64, f64)], measure: Measure) -> f64 {
    let expect = |f: &dyn Fn(f64) -> f64| law.iter().map(|&(x, share)| f(x) * share).sum::<f64>();
    match measure {
        Measure::Prob => expect(&|x| f64::from(x != 0.0)).clamp(0.0, 1.0),
        Measure::Mean => expect(&|x| x),
        Measure::Sd if law.len() == 1 => 0.0,
        Measure::Sd => {
            let mean = expect(&|x| x);
            // Squares of very large or very small gaps would leave the range of floats.
            let widest = law.iter().fold(0.0, |most, point| (point.0 - mean).abs().max(most));
            let unit = if widest.is_normal() && !(1e-100..1e100).contains(&widest) { widest } else { 1.0 };
            // An extrapolated law may have shares just below 0.
            unit * expect(&|x| ((x - mean) / unit).powi(2)).abs().sqrt()
        }
        Measure::Quantile(share) => quantiles::quantile(law, share),
    }
}
