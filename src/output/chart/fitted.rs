//! The chart of `plot fit`: the data as points, and the fitted curve with its band.

use super::{Chart, ChartKind, Lines, Series};
use crate::answer::Curve;
use crate::base::phrase::printable;

pub fn chart(curve: &Curve) -> Chart {
    // Each point comes again without its datum, so that no line joins one datum to the next.
    let twice = |&[x, y, fitted, lo, hi]: &[f64; 5]| [y, f64::NAN].map(|y| [x, y, fitted, lo, hi]);
    let points: Vec<[f64; 5]> = curve.points.iter().flat_map(twice).collect();
    let [xs, data, fitted, lo, hi] = [0, 1, 2, 3, 4].map(|at| points.iter().map(|point| point[at]).collect::<Vec<_>>());
    let band = lo.iter().any(|end| !end.is_nan()).then_some([lo, hi]);
    let series = vec![
        Series { name: "fitted".into(), ys: fitted, band },
        Series { name: printable(&curve.name).into(), ys: data, band: None },
    ];
    let ticks = curve.labels.as_ref().map(|labels| labels.iter().map(|label| printable(label).into()).collect());
    let lines = Lines { x_name: printable(&curve.x_name).into(), xs, ticks, series };
    Chart { title: String::new(), kind: ChartKind::Lines(lines) }
}
