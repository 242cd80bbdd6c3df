//! Follows one case on floats: one value of each parameter, with each function at one of its caps.
//! What such cases reach shows how tight an enclosure is.

use super::band::range_of;
use super::frame::Frame;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::interval::Interval;
use crate::numeric::ode::{Fault, Integrator};

/// How many times in all a path is looked at.
const LOOKS: f64 = 32.0;
/// How many nodes may be evaluated for one path.
const MOST_WORK: usize = 3_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub point: Vec<f64>,
    /// A bit for each function: whether it is its upper cap.
    pub sides: u64,
}

/// The point of a box that is nearest to the wanted one, as far as one parameter at a time can tell.
pub fn nearest(frame: &mut Frame, ranges: &[Interval], wanted: &[f64]) -> Result<Option<Vec<Interval>>> {
    let (cells, mut ranges) = (&frame.program.parameters, ranges.to_vec());
    for (at, &cell) in cells.iter().enumerate() {
        if !frame.settle(&ranges, None)? {
            return Ok(None);
        }
        let (room, x) = (frame.range(cell), frame.range(cell).clamp(wanted[at]));
        let above = frame.members(cell, Interval::new(x, room.hi));
        ranges[at] = Interval::point(if above.is_empty() { frame.members(cell, room).hi } else { above.lo });
    }
    Ok(Some(ranges))
}

/// Each item at each time, or NaN where the case is no solution. If it gets to the end, it raises the
/// states' `sizes` to the greatest that they had.
pub fn fly(frame: &mut Frame, point: &[Interval], sides: u64, times: &[f64], sizes: &mut [f64]) -> Result<Vec<f64>> {
    let (program, budget) = (frame.program, frame.budget);
    let (model, count) = (&program.model, program.outputs.len());
    let mut values = vec![f64::NAN; times.len() * count];
    let strayed = |frame: &mut Frame, values: Vec<f64>| match frame.stray {
        Some((call, x)) => Err(model.monotones[call.function].outside(x).or_in(&model.site(call.argument).place)),
        None => Ok(values),
    };
    frame.stray = None;
    if !frame.settle(point, Some(sides))? {
        return strayed(frame, values);
    }
    let domains: Vec<Interval> = program.states.iter().map(|&cell| range_of(model, cell)).collect();
    let mut flow = Integrator::<1>::new(domains.len(), 1e-7, 1e-30);
    flow.restart(0, 0.0);
    for (at, start) in program.starts.iter().enumerate() {
        flow.state_mut()[at] = [number(frame.range(start.cell))];
    }
    let mut inside = Vec::new();
    let mut put = |frame: &mut Frame, time: f64, state: &[[f64; 1]]| {
        inside.clear();
        let clamped = |(&[x], domain): (&[f64; 1], &Interval)| if x.is_nan() { x } else { domain.clamp(x) };
        inside.extend(state.iter().zip(&domains).map(clamped).map(Interval::point));
        frame.set_states(Interval::point(time), &inside);
    };
    let (horizon, limit, mut scales) = (times[times.len() - 1], frame.work + MOST_WORK, sizes.to_vec());
    for (&time, row) in times.iter().zip(values.chunks_mut(count.max(1))) {
        loop {
            let now = flow.time()[0];
            for at in 0..domains.len() {
                let [x] = flow.state()[at];
                scales[at] = scales[at].max(x.abs());
                flow.absolute[at] = [1e-14 * if scales[at] > 0.0 { scales[at] } else { 1e-3 }];
                if (x - domains[at].clamp(x)).abs() > 1e-6 * scales[at].max(1e-3) {
                    return Err(leaves(frame, at, now));
                }
            }
            if now >= time {
                break;
            }
            let mut field = |time: &[f64; 1], state: &[[f64; 1]], slopes: &mut [[f64; 1]]| {
                put(frame, time[0], state);
                for (slope, goal) in slopes.iter_mut().zip(&program.rates) {
                    *slope =
                        [if frame.work > limit { f64::NAN } else { frame.evaluate(goal).map_or(f64::NAN, number) }];
                }
            };
            flow.advance(&mut field, &[time.min(now + horizon / LOOKS)], budget)?;
            budget.check()?;
            match flow.fault(0) {
                Some(Fault::Undefined(_)) if frame.work <= limit => return strayed(frame, values),
                Some(_) => return Ok(values),
                None => frame.stray = None,
            }
        }
        for (value, goal) in row.iter_mut().zip(&program.outputs) {
            put(frame, time, flow.state());
            *value = number(frame.evaluate(goal)?);
        }
        strayed(frame, Vec::new())?;
    }
    sizes.copy_from_slice(&scales);
    Ok(values)
}

/// The number that a narrow range stands for.
fn number(range: Interval) -> f64 {
    let is_narrow = range.is_bounded() && range.width() <= 1e-6 * (1.0 + range.magnitude());
    if is_narrow && !range.is_empty() { range.mid() } else { f64::NAN }
}

fn leaves(frame: &Frame, state: usize, time: f64) -> Error {
    let (model, cell) = (&frame.program.model, frame.program.states[state]);
    let (name, domain) = (model.name(cell), model.domain_text(model.domain_id(cell)));
    let state = &model.dynamics.states[state];
    Error::new(format!("`{name}` can leave its domain {domain} by time {}", phrase::digits(time, 3)))
        .with_hint("widen the domain, or stop the flow at its end with `if`")
        .or_in(&model.site(state.flow.filter(|_| time > 0.0).unwrap_or(state.initial)).place)
}
