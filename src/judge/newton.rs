//! The step of Newton's method in many digits, for any number of equations and unknowns.

use super::ball::{Wide, narrow, wide};

/// A row of which less than this is left after elimination repeats the others, as far as finite differences show.
const DEPENDENT: f64 = 1e-42;

/// A function's slopes and its value at a point.
pub struct Tangent {
    pub slopes: Vec<Wide>,
    pub value: Wide,
    pub radius: f64,
}

fn dot(a: &[Wide], b: &[Wide]) -> Wide {
    a.iter().zip(b).fold(wide(0.0), |sum, (a, b)| sum + a * b)
}

pub fn length(vector: &[Wide]) -> f64 {
    vector.iter().fold(0.0, |most, x| narrow(x).abs().max(most))
}

/// The shortest step that brings every tangent to 0, by Gram-Schmidt with pivoting. If the tangents that repeat others
/// agree with it, it comes with the number of those that do not. `last` is the length of the step before.
pub fn shortest_step(tangents: Vec<Tangent>, unknowns: usize, last: f64) -> (Vec<Wide>, Option<usize>) {
    let mut rows: Vec<(f64, Tangent)> = tangents.into_iter().map(|row| (length(&row.slopes), row)).collect();
    let (mut step, count) = (vec![wide(0.0); unknowns], rows.len());
    loop {
        let shares = rows.iter().map(|(size, row)| length(&row.slopes) / size).enumerate();
        let Some((at, _)) = shares.filter(|share| share.1 > DEPENDENT).max_by(|a, b| a.1.total_cmp(&b.1)) else {
            break;
        };
        let pivot = rows.swap_remove(at).1;
        let square = dot(&pivot.slopes, &pivot.slopes);
        let share = &pivot.value / &square;
        step.iter_mut().zip(&pivot.slopes).for_each(|(step, slope)| *step -= &share * slope);
        for (_, row) in &mut rows {
            let weight = dot(&row.slopes, &pivot.slopes) / &square;
            row.slopes.iter_mut().zip(&pivot.slopes).for_each(|(own, slope)| *own -= &weight * slope);
            row.value -= &weight * &pivot.value;
            row.radius += narrow(&weight).abs() * pivot.radius;
        }
    }
    // What curvature leaves is far smaller than the steps.
    let bend = 1e-6 * length(&step).max(last);
    let agree = rows.iter().all(|(size, row)| narrow(&row.value).abs() <= row.radius + bend * size);
    (step, agree.then_some(count - rows.len()))
}
