//! Small convex quadratic programmes, by the dual active-set method of Goldfarb and Idnani.

use super::dense::{add_to, dot, times};

/// A step that has cost this much is taken as it stands.
const MOST_WORK: usize = 10_000_000;

/// `normal · step + value` is at most 0, or is 0.
pub struct Limit {
    pub normal: Vec<f64>,
    pub value: f64,
    pub is_equation: bool,
}

/// The inverse Hessian within the active limits, and the map from a gradient to their multipliers.
struct Operators {
    reduced: Vec<Vec<f64>>,
    weights: Vec<Vec<f64>>,
}

impl Operators {
    fn activate(&mut self, normal: &[f64]) {
        let direction = times(&self.reduced, normal);
        let curvature = dot(&direction, normal);
        for row in self.reduced.iter_mut().chain(&mut self.weights) {
            let share = dot(row, normal) / curvature;
            add_to(row, -share, &direction);
        }
        self.weights.push(direction.iter().map(|x| x / curvature).collect());
    }
}

pub struct Step {
    pub step: Vec<f64>,
    /// By limit.
    pub multipliers: Vec<f64>,
    pub work: usize,
}

/// Minimises a quadratic with this inverse Hessian and gradient. A limit that conflicts with those met
/// before it is passed over.
pub fn minimize(inverse: &[Vec<f64>], gradient: &[f64], limits: &[Limit]) -> Step {
    let mut step: Vec<f64> = times(inverse, gradient).iter().map(|x| -x).collect();
    let (mut multipliers, mut closed) = (vec![0.0; limits.len()], vec![false; limits.len()]);
    let fresh = || Operators { reduced: inverse.to_vec(), weights: Vec::new() };
    let (mut operators, mut active, mut passes) = (fresh(), Vec::<usize>::new(), 1);
    let cost = 20 + gradient.len() * (gradient.len() + limits.len() / 3) / 16;
    for _ in 0..3 * gradient.len() + 20 {
        if passes * cost > MOST_WORK {
            break;
        }
        let excess = |at: usize| dot(&limits[at].normal, &step) + limits[at].value;
        let urgency = |at: usize| if limits[at].is_equation { f64::INFINITY } else { excess(at) };
        let open = (0..limits.len()).filter(|&at| !closed[at]).map(|at| (at, urgency(at)));
        let Some((next, _)) = open.filter(|pair| pair.1 > 0.0).max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        let (normal, sign) = (&limits[next].normal, 1f64.copysign(excess(next)));
        let (mut left, full) = (excess(next).abs(), dot(&times(inverse, normal), normal));
        closed[next] = true;
        loop {
            passes += 3;
            let (direction, shifts) = (times(&operators.reduced, normal), times(&operators.weights, normal));
            let curvature = Some(dot(&direction, normal)).filter(|&curvature| curvature > 1e-12 * full);
            let blocking = (0..active.len()).filter(|&at| !limits[active[at]].is_equation && sign * shifts[at] > 1e-12);
            let blocking = blocking.map(|at| (at, multipliers[active[at]] / (sign * shifts[at])));
            let needed = curvature.map_or(f64::INFINITY, |curvature| left / curvature);
            let blocking = blocking.filter(|pair| pair.1 < needed).min_by(|a, b| a.1.total_cmp(&b.1));
            let length = blocking.map_or(needed, |pair| pair.1);
            if !length.is_finite() {
                break;
            }
            if let Some(curvature) = curvature {
                add_to(&mut step, -sign * length, &direction);
                left -= length * curvature;
            }
            active.iter().zip(&shifts).for_each(|(&at, shift)| multipliers[at] -= sign * length * shift);
            multipliers[next] += sign * length;
            let Some((at, _)) = blocking else {
                operators.activate(normal);
                active.push(next);
                break;
            };
            let dropped = active.remove(at);
            (multipliers[dropped], closed[dropped], operators) = (0.0, false, fresh());
            active.iter().for_each(|&at| operators.activate(&limits[at].normal));
            passes += 2 * active.len();
        }
    }
    Step { step, multipliers, work: passes * cost }
}
