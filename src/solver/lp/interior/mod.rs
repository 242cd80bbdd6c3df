//! An interior-point method, which finds the face of optima of a large programme in a few dozen factorisations. It only
//! proposes: `exact` goes on from there to a vertex, and the judge checks that.

mod path;

use super::solver::{Line, Lp, Solved};
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;

/// A point in the face of optima, and its multipliers. There is none if the method does not suit, or does not converge,
/// as it does not on a programme that has no optimum.
pub fn solve(lp: &Lp, budget: &Budget) -> Result<Option<Solved>, Stop> {
    let mut heights = vec![0usize; lp.costs.len()];
    lp.rows.iter().flat_map(|row| &row.terms).for_each(|term| heights[term.0] += 1);
    // A long column fills the normal equations, and a long row does not.
    let by_columns: usize = heights.iter().map(|height| height * height).sum();
    let by_rows: usize = lp.rows.iter().map(|row| row.terms.len().pow(2)).sum();
    if by_columns > 4 * by_rows { solve_dual(lp, budget) } else { solve_balanced(lp, budget) }
}

/// The dual has a column for each row and each bound, and an equation for each column.
fn solve_dual(lp: &Lp, budget: &Budget) -> Result<Option<Solved>, Stop> {
    let rows = lp.costs.iter().map(|cost| Line { terms: Vec::new(), limit: -cost, is_equation: true });
    let (mut dual, mut ends) = (Lp { rows: rows.collect(), ..Lp::default() }, Vec::new());
    for (at, row) in lp.rows.iter().enumerate() {
        row.terms.iter().for_each(|&(column, by)| dual.rows[column].terms.push((at, by)));
        dual.costs.push(row.limit);
        dual.bounds.push(if row.is_equation { Interval::ALL } else { Interval::POSITIVE });
    }
    for (column, bounds) in lp.bounds.iter().enumerate() {
        for (sign, end) in [(-1.0, bounds.lo), (1.0, bounds.hi)].into_iter().filter(|end| end.1.is_finite()) {
            dual.rows[column].terms.push((dual.costs.len(), sign));
            dual.costs.push(sign * end);
            dual.bounds.push(Interval::POSITIVE);
            ends.push((column, end));
        }
    }
    let Some(Solved { point: mut multipliers, multipliers: point, .. }) = solve_balanced(&dual, budget)? else {
        return Ok(None);
    };
    let mut point: Vec<f64> = point.iter().zip(&lp.bounds).map(|(x, bounds)| bounds.clamp(-x)).collect();
    let tight = ends.into_iter().zip(multipliers.split_off(lp.rows.len())).filter(|own| own.1 > 0.0);
    tight.for_each(|((column, end), _)| point[column] = end);
    Ok(Some(Solved { point, multipliers, basis: None }))
}

fn solve_balanced(lp: &Lp, budget: &Budget) -> Result<Option<Solved>, Stop> {
    let (lp, [columns, rows]) = balanced(lp);
    let Some(mut solved) = path::solve(&lp, budget)? else { return Ok(None) };
    let values = solved.point.iter_mut().zip(columns).chain(solved.multipliers.iter_mut().zip(rows));
    values.for_each(|(x, unit)| *x *= unit);
    Ok(Some(solved))
}

/// The programme with its coefficients near 1, by rounds of geometric means, and the units of its columns and rows.
/// The start depends on them, and does better where they owe nothing to the bounds.
fn balanced(lp: &Lp) -> (Lp, [Vec<f64>; 2]) {
    let (mut columns, mut rows) = (vec![1.0; lp.costs.len()], vec![1.0; lp.rows.len()]);
    let widen = |ends: [f64; 2], x: f64| [ends[0].min(x), ends[1].max(x)];
    let mean = |ends: [f64; 2]| Some((ends[0] * ends[1]).sqrt()).filter(|mean| mean.is_normal()).unwrap_or(1.0);
    for _ in 0..4 {
        let mut spans = vec![[f64::INFINITY, 0.0]; columns.len()];
        for (row, size) in lp.rows.iter().zip(&mut rows) {
            *size = mean(row.terms.iter().map(|&(at, by)| by.abs() * columns[at]).fold([f64::INFINITY, 0.0], widen));
            row.terms.iter().for_each(|&(at, by)| spans[at] = widen(spans[at], by.abs() / *size));
        }
        // A power of two leaves a point that is at a bound exactly there.
        columns = spans.into_iter().map(|span| (-mean(span).log2().round()).exp2()).collect();
    }
    let mut own = lp.clone();
    for (row, size) in own.rows.iter_mut().zip(&rows) {
        row.terms.iter_mut().for_each(|(at, by)| *by *= columns[*at] / size);
        row.limit /= size;
    }
    own.costs.iter_mut().zip(&columns).for_each(|(cost, unit)| *cost *= unit);
    own.bounds.iter_mut().zip(&columns).for_each(|(ends, unit)| (ends.lo, ends.hi) = (ends.lo / unit, ends.hi / unit));
    // Slacks and multipliers should both be about 1.
    let typical = |values: &mut dyn Iterator<Item = f64>| {
        let (sum, count) =
            values.filter(|x| x.is_normal()).fold((0.0, 0.0), |own, x| (own.0 + x.abs().log2(), own.1 + 1.0));
        (sum / f64::max(count, 1.0)).round().exp2()
    };
    let ends = own.bounds.iter().flat_map(|ends| [ends.lo, ends.hi]);
    let [length, price] =
        [typical(&mut own.rows.iter().map(|row| row.limit).chain(ends)), typical(&mut own.costs.iter().copied())];
    own.rows.iter_mut().for_each(|row| row.limit /= length);
    own.bounds.iter_mut().for_each(|ends| (ends.lo, ends.hi) = (ends.lo / length, ends.hi / length));
    own.costs.iter_mut().for_each(|cost| *cost /= price);
    (own, [columns.iter().map(|unit| unit * length).collect(), rows.iter().map(|size| price / size).collect()])
}
