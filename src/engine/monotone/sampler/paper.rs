//! The two samplers in Kumar, "Fair-coverage Monte Carlo generation of monotonic functions within
//! envelopes": his MONTE-CARLO(k), and the midpoint method of Gazi, Seider and Ungar. Neither is uniform.

use crate::base::budget::{Budget, Stop};
use crate::engine::monotone::caps::Caps;
use crate::numeric::random::{Stream, uniform};

/// The vertices of the solution space. Each is a rising path, through one mark on every coordinate line.
///
/// The marks on a line are the caps of all the lines that lie within its own.
#[derive(Debug)]
pub struct Marks {
    /// Every cap, in order.
    heights: Vec<f64>,
    lines: Vec<Line>,
}

#[derive(Debug)]
struct Line {
    /// The position of its lowest mark among the heights.
    first: usize,
    /// By mark: of the paths that go on from it or a higher one, the share that go on from it.
    shares: Vec<f64>,
}

impl Marks {
    pub fn new(caps: &Caps, budget: &Budget) -> Result<Marks, Stop> {
        let mut heights = [&caps.lo[..], &caps.hi[..]].concat();
        heights.sort_by(f64::total_cmp);
        heights.dedup();
        let rank = |cap: &f64| heights.partition_point(|height| height < cap);
        let spans: Vec<(usize, usize)> = caps.lo.iter().map(rank).zip(caps.hi.iter().map(rank)).collect();
        budget.afford(spans.iter().map(|(first, last)| 8.0 * (last - first + 8) as f64).sum())?;
        // By height: the log of the number of paths on from the next line's marks that are no lower.
        let (mut onward, mut lines) = (vec![0.0f64; heights.len()], Vec::new());
        let mut next_first = 0;
        for &(first, last) in spans.iter().rev() {
            budget.check()?;
            let (lowest, mut total, mut shares) = (onward[next_first], f64::NEG_INFINITY, vec![0.0; last - first + 1]);
            for mark in (first..=last).rev() {
                let paths = if mark < next_first { lowest } else { onward[mark] };
                total = total.max(paths) + (-(total - paths).abs()).exp().ln_1p();
                (shares[mark - first], onward[mark]) = ((paths - total).exp(), total);
            }
            lines.push(Line { first, shares });
            next_first = first;
        }
        lines.reverse();
        Ok(Marks { heights, lines })
    }

    /// A combination of `count` vertices, each picked fairly, with uniform weights that are then normalised.
    pub fn blend(
        &self,
        count: usize,
        caps: &Caps,
        values: &mut [f64],
        stream: &mut Stream,
        budget: &Budget,
    ) -> Result<(), Stop> {
        values.fill(0.0);
        let (mut total, between_checks) = (0.0, 20_000 / values.len() + 1);
        for turn in 1..=count {
            if turn % between_checks == 0 {
                budget.check()?;
            }
            let (weight, mut mark) = (uniform(stream), 0);
            for (line, value) in self.lines.iter().zip(&mut *values) {
                mark = mark.max(line.first);
                while uniform(stream) > line.shares[mark - line.first] {
                    mark += 1;
                }
                *value += weight * self.heights[mark];
            }
            total += weight;
        }
        for (at, value) in values.iter_mut().enumerate() {
            *value = (*value / total).clamp(caps.lo[at], caps.hi[at]);
        }
        Ok(())
    }
}

/// The first value, the last, and then the middle of each gap, each uniform in the room that is left to it.
pub fn midpoint(caps: &Caps, values: &mut [f64], stream: &mut Stream) {
    let mut between = |at: usize, floor: f64, ceiling: f64| {
        let (lo, hi) = (caps.lo[at].max(floor), caps.hi[at].min(ceiling));
        (lo + (hi - lo) * uniform(stream)).min(hi)
    };
    let last = values.len() - 1;
    values[0] = between(0, f64::NEG_INFINITY, f64::INFINITY);
    if last > 0 {
        values[last] = between(last, values[0], f64::INFINITY);
    }
    let mut gaps = vec![(0, last)];
    while let Some((left, right)) = gaps.pop() {
        if right - left > 1 {
            let middle = (left + right) / 2;
            values[middle] = between(middle, values[left], values[right]);
            gaps.extend([(middle, right), (left, middle)]);
        }
    }
}
