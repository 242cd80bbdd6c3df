//! What the whole log says of the past: smoothed probabilities, and paths drawn from the posterior.

use super::NONE;
use super::report::Shares;
use super::table::Frame;
use super::walk::Walk;
use crate::engine::marking::Marking;
use crate::error::Result;
use crate::random::{self, Stream};

/// The steps of a path in which something happened, each with its edge.
pub type Path = Vec<(u64, u32)>;

/// The probability of each marking after each of these numbers of steps, given the whole log.
pub fn smooth(walk: &mut Walk, wanted: impl Iterator<Item = u64>) -> Result<Shares> {
    let mut found: Shares = wanted.map(|step| (step, Vec::new())).collect();
    if let Some(last) = found.get_mut(&walk.step) {
        *last = walk.table.by_marking(walk.frame.iter());
    }
    let first = found.keys().next().copied().unwrap_or(walk.step);
    // For each proxel, the probability of the rest of the log, up to a factor.
    let mut rest = Frame { proxels: walk.frame.proxels.clone(), masses: vec![1.0; walk.frame.proxels.len()] };
    let mut by_proxel: Vec<f64> = Vec::new();
    walk.replay(&mut rest, |walk, steps, frame, rest| {
        let (seen, mut step) = (walk.timeline.seen(steps.start).0, steps.end);
        by_proxel.resize(walk.table.len(), 0.0);
        while step > steps.start.max(first) {
            step -= 1;
            walk.table.stages.setting.budget.tick(step as usize)?;
            rest.iter().for_each(|(proxel, mass)| by_proxel[proxel as usize] = mass);
            let (mut masses, mut total) = (Vec::with_capacity(frame.proxels.len()), 0.0);
            for (proxel, share) in frame.iter() {
                let mut mass = 0.0;
                walk.table
                    .each_move(proxel, seen, |step, probability| mass += probability * by_proxel[step.to as usize]);
                masses.push(mass);
                total += share * mass;
            }
            rest.proxels.iter().for_each(|&proxel| by_proxel[proxel as usize] = 0.0);
            let scale = 1.0 / total;
            masses.iter_mut().for_each(|mass| *mass *= scale);
            let after = std::mem::replace(rest, Frame { proxels: frame.proxels.clone(), masses });
            let is_settled = step > steps.start && rest.is_settled(&after, step - steps.start);
            let earliest = if is_settled { steps.start } else { step };
            for (_, shares) in found.range_mut(earliest..=step) {
                *shares =
                    walk.table.by_marking(frame.iter().zip(&rest.masses).map(|(own, rest)| (own.0, own.1 * rest)));
            }
            step = earliest;
        }
        Ok(())
    })?;
    Ok(found)
}

/// One path, and its marking after each of the wanted numbers of steps.
pub struct Draw {
    stream: Stream,
    pub path: Path,
    pub markings: Vec<Marking>,
}

/// Draws paths from the last step backward. If no steps are `wanted`, their events are kept.
pub fn sample(walk: &mut Walk, streams: impl Iterator<Item = Stream>, wanted: &[u64]) -> Result<Vec<Draw>> {
    let budget = walk.table.stages.setting.budget;
    let (mut draws, mut present, mut events) = (Vec::new(), Frame::default(), 0);
    let running: Vec<f64> = running_totals(walk.frame.masses.iter().copied()).collect();
    for mut stream in streams {
        budget.tick(draws.len())?;
        let proxel = walk.frame.proxels[pick(&running, &mut stream)];
        present.proxels.push(proxel);
        draws.push(Draw { stream, path: Vec::new(), markings: vec![walk.table.stage(proxel).marking; wanted.len()] });
    }
    let mut order: Vec<usize> = (0..wanted.len()).filter(|&at| wanted[at] < walk.step).collect();
    order.sort_by_key(|&at| wanted[at]);
    // By proxel: where the moves into it start and end in `sources`, if a draw is there.
    let (mut spans, mut sources, mut running) = (Vec::<[u32; 2]>::new(), Vec::new(), Vec::new());
    walk.replay(&mut present, |walk, steps, frame, present| {
        let (table, seen) = (&walk.table, walk.timeline.seen(steps.start).0);
        spans.resize(table.len(), [NONE; 2]);
        for step in steps.rev() {
            budget.check()?;
            present.proxels.iter().for_each(|&proxel| spans[proxel as usize] = [0; 2]);
            for (from, mass) in frame.iter() {
                table.each_move(from, seen, |step, probability| {
                    if spans[step.to as usize][0] != NONE {
                        sources.push((step.to, from, step.edge, mass * probability));
                    }
                });
            }
            // Keys, unlike numbers, do not depend on the other draws.
            sources.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| table.key(a.1).cmp(table.key(b.1))));
            for into in sources.chunk_by(|a, b| a.0 == b.0) {
                spans[into[0].0 as usize] = [running.len(), running.len() + into.len()].map(|at| at as u32);
                running.extend(running_totals(into.iter().map(|source| source.3)));
            }
            let before = present.proxels.clone();
            for (draw, proxel) in draws.iter_mut().zip(&mut present.proxels) {
                // A proxel on the very edge of pruning may be missing from the replay. Its draw then stays put.
                let [start, end] = spans[*proxel as usize].map(|at| at as usize);
                if start < end {
                    let (_, from, edge, _) = sources[start + pick(&running[start..end], &mut draw.stream)];
                    if wanted.is_empty() && table.stages.edges[edge as usize].is_notable() {
                        draw.path.push((step, edge));
                        events += 1;
                    }
                    *proxel = from;
                }
            }
            while let Some(at) = order.pop_if(|at| wanted[*at] == step) {
                let markings = present.proxels.iter().map(|&proxel| table.stage(proxel).marking);
                draws.iter_mut().zip(markings).for_each(|(draw, marking)| draw.markings[at] = marking);
            }
            before.iter().for_each(|&proxel| spans[proxel as usize] = [NONE; 2]);
            sources.clear();
            running.clear();
            budget.afford(200.0 * events as f64)?;
        }
        Ok(())
    })?;
    draws.iter_mut().for_each(|draw| draw.path.reverse());
    Ok(draws)
}

fn running_totals(weights: impl Iterator<Item = f64>) -> impl Iterator<Item = f64> {
    weights.scan(0.0, |total, weight| {
        *total += weight;
        Some(*total)
    })
}

/// A position, by the running totals of the weights.
fn pick(running: &[f64], stream: &mut Stream) -> usize {
    let [rest @ .., total] = running else { return 0 };
    if rest.is_empty() {
        return 0;
    }
    let target = total * random::uniform(stream);
    rest.partition_point(|&sum| sum <= target)
}
