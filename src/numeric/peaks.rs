//! Finds the modes of a log density from many starts, and how wide each is.

use std::collections::VecDeque;

use super::dense::{self, Matrix, add_to, dot};
use super::frame::{Frame, Target};
use crate::base::error::Result;

/// In more dimensions, a Hessian costs too much to take for each mode, or even for the chains.
const MOST_DENSE: usize = 100;
const MOST_WHITENED: usize = 600;
/// How many of the climbs that end apart are followed up.
const MOST_POLISHED: usize = 12;
/// A mode is left out if the log of its mass is this far below the best.
const NEGLIGIBLE: f64 = 14.0;

pub struct Peak {
    /// Its origin is the peak.
    pub frame: Frame,
    pub height: f64,
    /// Whether it is a smooth top, so that the frame is that of its Hessian.
    pub is_round: bool,
}

impl Peak {
    /// The log of its mass by Laplace's method, up to a constant.
    pub fn log_mass(&self) -> f64 {
        self.height + self.frame.log_volume
    }
}

/// Climbs from the frame's origin by L-BFGS, and moves the origin to the end. Gives the height.
fn climb(target: &mut Target, frame: &mut Frame) -> Result<f64> {
    const MEMORY: usize = 10;
    let mut u = vec![0.0; frame.origin.len()];
    let (mut view, mut gradient, mut next_gradient) = (frame.view(target), u.clone(), u.clone());
    let (mut height, mut slow) = (view(&u, &mut gradient)?, 0);
    let mut pairs: VecDeque<(Vec<f64>, Vec<f64>)> = VecDeque::new();
    'climb: for _ in 0..300 {
        let direction = direction(&gradient, &pairs);
        let (promise, mut length) = (dot(&direction, &gradient), 1.0);
        let (next, next_height) = loop {
            if !(length * promise > 1e-9 && length > 1e-30) {
                break 'climb;
            }
            let next = dense::plus(&u, length, &direction);
            match view(&next, &mut next_gradient)? {
                own if own >= height + 1e-4 * length * promise => break (next, own),
                _ => length *= 0.25,
            }
        };
        let (step, change) = (dense::plus(&next, -1.0, &u), dense::plus(&gradient, -1.0, &next_gradient));
        if dot(&step, &change) > 0.0 {
            pairs.push_front((step, change));
            pairs.truncate(MEMORY);
        } else {
            // The slope steepens, so the next step may be longer.
            pairs = [(
                dense::scaled(&next_gradient, 3.0 * (dot(&step, &step) / dot(&next_gradient, &next_gradient)).sqrt()),
                next_gradient.clone(),
            )]
            .into();
        }
        slow = if next_height - height < 1e-3 { slow + 1 } else { 0 };
        (u, height) = (next, next_height);
        std::mem::swap(&mut gradient, &mut next_gradient);
        if slow == 4 {
            break;
        }
    }
    drop(view);
    frame.point(&u, &mut gradient);
    frame.origin = gradient;
    Ok(height)
}

/// The two loops of L-BFGS, on steps and the changes of gradient over them, the newest first.
fn direction(gradient: &[f64], pairs: &VecDeque<(Vec<f64>, Vec<f64>)>) -> Vec<f64> {
    let Some((step, change)) = pairs.front() else {
        return dense::scaled(gradient, dense::largest(gradient).max(1.0).recip());
    };
    let (mut direction, mut shares) = (gradient.to_vec(), Vec::new());
    for (step, change) in pairs {
        let share = dot(step, &direction) / dot(step, change);
        add_to(&mut direction, -share, change);
        shares.push(share);
    }
    direction = dense::scaled(&direction, dot(step, change) / dot(change, change));
    for ((step, change), share) in pairs.iter().zip(shares).rev() {
        let by = share - dot(change, &direction) / dot(step, change);
        add_to(&mut direction, by, step);
    }
    direction
}

/// For each coordinate, about how far it must move alone for the log density to change by a half.
pub fn widths(target: &mut Target, at: &[f64]) -> Result<Vec<f64>> {
    let (mut x, mut gradient) = (at.to_vec(), at.to_vec());
    let (height, mut widths) = (target(at, &mut gradient)?, Vec::new());
    for axis in 0..at.len() {
        let mut width = widths.last().copied().unwrap_or(1.0);
        for _ in 0..20 {
            let mut changes = [1.0, -1.0];
            for change in &mut changes {
                x[axis] = at[axis] + *change * width;
                *change = (target(&x, &mut gradient)? - height).abs();
            }
            let change = if (changes[0] + changes[1]).is_finite() {
                (changes[0] + changes[1]) / 2.0
            } else {
                changes[0].min(changes[1])
            };
            let factor = if change.is_finite() { (0.5 / change).sqrt().clamp(0.05, 30.0) } else { 0.2 };
            width *= factor;
            if (0.5..2.0).contains(&factor) {
                break;
            }
        }
        x[axis] = at[axis];
        widths.push(width);
    }
    Ok(widths)
}

/// Minus the Hessian at the frame's origin, in its coordinates, if the density is defined around there.
fn curvature(target: &mut Target, frame: &Frame) -> Result<Option<Matrix>> {
    const STEP: f64 = 0.01;
    let (size, mut rows, mut view) = (frame.origin.len(), Vec::new(), frame.view(target));
    for axis in 0..size {
        let (mut ahead, mut behind) = (vec![0.0; size], vec![0.0; size]);
        let height = view(&dense::axis(size, axis, STEP), &mut ahead)?;
        if !(height + view(&dense::axis(size, axis, -STEP), &mut behind)?).is_finite() {
            return Ok(None);
        }
        rows.push(dense::scaled(&dense::plus(&behind, -1.0, &ahead), 0.5 / STEP));
    }
    Ok(Some(rows))
}

/// The Cholesky factor of a curvature, with the first of some shares added to its diagonal that gives it one.
fn factor(rows: &Matrix, ridges: &[f64]) -> Option<Matrix> {
    let entry = |i: usize, j: usize, ridge: f64| {
        if i == j { rows[i][i] * (1.0 + ridge) } else { (rows[i][j] + rows[j][i]) / 2.0 }
    };
    ridges.iter().find_map(|&ridge| dense::cholesky(rows.len(), |i, j| entry(i, j, ridge)))
}

/// Whitens the frame by the Hessian at its origin. Gives whether that was near the identity already.
fn measure(target: &mut Target, frame: &mut Frame) -> Result<Option<bool>> {
    // A ridge lets a direction that is all but flat be stretched, and measured again.
    let Some(factor) = curvature(target, frame)?.and_then(|rows| factor(&rows, &[0.0, 1e-8, 1e-4])) else {
        return Ok(None);
    };
    frame.whiten(&factor);
    Ok(Some(factor.iter().enumerate().all(|(i, row)| (0.7..1.4).contains(&row[i]))))
}

/// Whitens a frame by the mean Hessian over some points, if the steps that this saves pay for it. `cost` is that of
/// a gradient, in additions.
pub fn fit_curvature(target: &mut Target, frame: &mut Frame, points: &[Vec<f64>], cost: usize) -> Result<()> {
    let size = frame.origin.len();
    if size > MOST_WHITENED || points.is_empty() {
        return Ok(());
    }
    let mut mean = vec![vec![0.0; size]; size];
    for point in points {
        let rows = curvature(target, &frame.clone().moved_to(point.clone()))?.unwrap_or_default();
        mean.iter_mut().zip(rows).for_each(|(mean, row)| add_to(mean, 1.0 / points.len() as f64, &row));
    }
    // A coordinate whose mean curvature is no guide keeps its scale.
    for axis in 0..size {
        if mean[axis][axis] < 0.01 {
            mean.iter_mut().for_each(|row| row[axis] = 0.0);
            mean[axis] = dense::axis(size, axis, 1.0);
        }
    }
    let roots: Vec<f64> = (0..size).map(|axis| mean[axis][axis].sqrt()).collect();
    for (row, own) in mean.iter_mut().zip(&roots) {
        row.iter_mut().zip(&roots).for_each(|(entry, other)| *entry /= own * other);
    }
    frame.shrink(&roots);
    let Some(factor) = factor(&mean, &[0.0, 1e-6, 1e-4, 1e-2, 0.1]) else { return Ok(()) };
    let mut whitened = frame.clone();
    whitened.whiten(&factor);
    // A path's steps go as the ratio of the widest direction to the narrowest.
    let narrowest = mean.iter().map(|row| dot(row, row)).fold(1.0, f64::max).powf(-0.25);
    if whitened.reach() / narrowest * cost as f64 > 2.0 * (cost + whitened.cost()) as f64 {
        *frame = whitened;
    }
    Ok(())
}

/// Climbs on, in coordinates that fit ever better.
fn polish(target: &mut Target, peak: &mut Peak) -> Result<()> {
    let mut is_whitened = false;
    for _ in 0..6 {
        if !is_whitened {
            peak.frame = Frame::new(peak.frame.origin.clone(), widths(target, &peak.frame.origin)?);
        }
        let is_settled = measure(target, &mut peak.frame)?;
        let before = std::mem::replace(&mut peak.height, climb(target, &mut peak.frame)?);
        is_whitened = is_settled.is_some() && peak.height - before < 10.0;
        if peak.height - before < 0.01 && is_settled != Some(false) {
            peak.is_round = is_settled.is_some();
            break;
        }
    }
    if !peak.is_round {
        peak.frame = Frame::new(peak.frame.origin.clone(), widths(target, &peak.frame.origin)?);
    }
    Ok(())
}

/// Whether no valley lies between this point and one of some others.
fn is_joined(target: &mut Target, peak: &Peak, others: &[Peak]) -> Result<bool> {
    let (from, mut gradient) = (&peak.frame.origin, peak.frame.origin.clone());
    'others: for other in others {
        let way = dense::plus(&other.frame.origin, -1.0, from);
        for share in [0.5, 0.13, 0.77] {
            if target(&dense::plus(from, share, &way), &mut gradient)? < peak.height.min(other.height) - 1.0 {
                continue 'others;
            }
        }
        return Ok(true);
    }
    Ok(false)
}

/// Where a climb from a start ends. `scales` are rough sizes of a step.
pub fn end_of_climb(target: &mut Target, start: Vec<f64>, scales: &[f64]) -> Result<Peak> {
    let mut frame = Frame::new(start, scales.to_vec());
    Ok(Peak { height: climb(target, &mut frame)?, frame, is_round: false })
}

/// The modes that matter among those that some climbs were bound for, the best first.
pub fn distinct(target: &mut Target, mut ends: Vec<Peak>) -> Result<Vec<Peak>> {
    ends.sort_by(|a, b| b.height.total_cmp(&a.height));
    let (mut peaks, mut polished, mut best) = (Vec::new(), 0, f64::NEG_INFINITY);
    let size = ends.first().map_or(0, |end| end.frame.origin.len());
    let depth = NEGLIGIBLE + 2.0 * size as f64;
    for mut end in ends {
        let is_polished = size <= MOST_DENSE && polished < MOST_POLISHED;
        if (!is_polished && (end.height < best - depth || peaks.len() > MOST_POLISHED))
            || is_joined(target, &end, &peaks)?
        {
            continue;
        } else if is_polished {
            polish(target, &mut end)?;
            polished += 1;
        }
        // A climb that has stalled on a slope must not hide the top.
        let higher = peaks.partition_point(|peak: &Peak| peak.height >= end.height);
        if !is_joined(target, &end, &peaks[..higher])? {
            best = best.max(end.height);
            for lower in peaks.split_off(higher) {
                let is_apart = !is_joined(target, &lower, std::slice::from_ref(&end))?;
                peaks.extend(is_apart.then_some(lower));
            }
            peaks.insert(higher, end);
        }
    }
    let mass = peaks.first().filter(|best| best.is_round).map(Peak::log_mass);
    peaks.retain(|peak| match mass {
        Some(mass) if peak.is_round => peak.log_mass() > mass - NEGLIGIBLE,
        _ => peak.height > best - depth,
    });
    Ok(peaks)
}
