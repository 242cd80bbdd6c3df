//! Optima and nearest solutions: branch and bound on each independent part, and the parts put together.

use super::best::{NEGLIGIBLE, PROMISE};
use super::bound::{self, Outcome};
use super::prune::Search;
use super::space::Space;
use super::{Optimum, Problem, Solutions, Verdict, separate};
use crate::interval::Interval;

fn by_parts(space: &Space, problem: &Problem) -> Outcome {
    let Some(parts) = separate::parts(space) else { return bound::least(space, problem) };
    let mut whole = Outcome {
        verdict: Verdict::Proved,
        bound: 0.0,
        best: Some((0.0, vec![0.0; space.variables.len()])),
        attained: true,
        blur: 0.0,
        open: space.domain.clone(),
        exhausted: false,
        spent: 0.0,
        stop: None,
    };
    let (mut verdicts, mut is_feasible, mut size) = (Vec::new(), true, 0.0);
    for (done, part) in parts.iter().enumerate() {
        let effort = (problem.effort - whole.spent).max(0.1 * problem.effort) / ((parts.len() - done) as f64).sqrt();
        let outcome = bound::least(&part.space, &Problem { effort, ..*problem });
        if outcome.verdict == Verdict::Infeasible {
            return outcome;
        }
        verdicts.push(outcome.verdict);
        is_feasible &= outcome.best.is_some() || outcome.verdict == Verdict::Unbounded;
        whole.bound = (Interval::new(whole.bound, f64::INFINITY) + Interval::new(outcome.bound, f64::INFINITY)).lo;
        whole.best = whole.best.zip(outcome.best).map(|((sum, mut point), (value, values))| {
            part.places.iter().zip(values).for_each(|(&at, x)| point[at] = x);
            size += value.abs();
            (sum + value, point)
        });
        part.places.iter().zip(outcome.open).for_each(|(&at, range)| whole.open[at] = range);
        (whole.attained, whole.exhausted) = (whole.attained && outcome.attained, whole.exhausted || outcome.exhausted);
        (whole.blur, whole.stop) = (whole.blur.max(outcome.blur), whole.stop.or(outcome.stop));
        whole.spent += outcome.spent;
    }
    // Where the parts cancel, their gaps may be small for each and large for the sum.
    let is_tight =
        |value: f64| size <= 2.0 * value.abs() || value - whole.bound <= PROMISE * value.abs() + NEGLIGIBLE * size;
    whole.verdict = match &whole.best {
        _ if is_feasible && verdicts.contains(&Verdict::Unbounded) => Verdict::Unbounded,
        Some(best) if !verdicts.contains(&Verdict::Open) && is_tight(best.0) => Verdict::Proved,
        _ => Verdict::Open,
    };
    whole
}

pub fn least(space: &Space, problem: &Problem) -> Optimum {
    let Outcome { verdict, bound, best, attained, blur, stop, .. } = by_parts(space, problem);
    let best = best.map(|(value, point)| (value, space.solution(&point, Vec::new(), blur)));
    Optimum { verdict, bound, best, attained, stop }
}

pub fn nearest(space: &Space, problem: &Problem) -> Solutions {
    let Outcome { verdict, best, blur, open, exhausted, stop, .. } = by_parts(space, problem);
    let solution = |(_, point): (f64, Vec<f64>)| {
        let extents = if blur > 0.0 { Vec::new() } else { Search::new(space, problem).loose(&point) };
        space.solution(&point, extents, blur)
    };
    let undecided = (verdict == Verdict::Open).then(|| space.named(&open)).into_iter().collect();
    Solutions { found: best.map(solution).into_iter().collect(), undecided, exhausted, stop }
}
