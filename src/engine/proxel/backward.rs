//! What the whole log says of the past: smoothed probabilities, and paths drawn from the posterior.

use super::NONE;
use super::forward::Walk;
use super::report::Shares;
use super::tile::{Frame, LANES, Lanes, each_lane, sum};
use super::timeline::Seen;
use crate::base::error::Result;
use crate::numeric::random::{self, Stream};
use crate::simulate::marking::Marking;

/// The steps of a path in which something happened, each with its edge.
pub type Path = Vec<(u64, u32)>;

/// The probability of each marking after each of these numbers of steps, given the whole log.
pub fn smooth(walk: &mut Walk, wanted: impl Iterator<Item = u64>) -> Result<Shares> {
    let mut found: Shares = wanted.map(|step| (step, Vec::new())).collect();
    if let Some(last) = found.get_mut(&walk.step) {
        *last = walk.table.by_marking(walk.frame.proxels());
    }
    let first = found.keys().next().copied().unwrap_or(walk.step);
    // For each proxel that is alive, the probability of the rest of the log, up to a factor.
    let (mut tiles, mut rest) = (walk.frame.tiles.clone(), vec![[1.0; LANES]; walk.frame.tiles.len()]);
    let mut by_tile: Vec<Lanes> = Vec::new();
    walk.replay(&mut tiles, |walk, steps, frame, tiles| {
        let (seen, mut step) = (walk.timeline.seen(steps.start).0, steps.end);
        by_tile.resize(walk.table.len() / LANES, [0.0; LANES]);
        while step > steps.start.max(first) {
            step -= 1;
            walk.table.stages.setting.budget.check()?;
            let after = Frame { tiles: std::mem::take(tiles), masses: std::mem::take(&mut rest) };
            let before = step_back(walk, frame, seen, &after, &mut by_tile);
            let is_settled = step > steps.start && before.is_settled(&after, walk.drift / (step - steps.start) as f64);
            let earliest = if is_settled { steps.start } else { step };
            for (_, shares) in found.range_mut(earliest..=step) {
                let both = frame.iter().zip(&before.masses);
                let both = both.map(|((tile, own), rest)| (tile, sum(each_lane(|lane| own[lane] * rest[lane]))));
                *shares = walk.table.by_marking(both);
            }
            (step, *tiles, rest) = (earliest, before.tiles, before.masses);
        }
        Ok(())
    })?;
    Ok(found)
}

/// The probability of the rest of the log from a frame's proxels, given that from those one step later.
/// `by_tile` is all 0 before and after.
fn step_back(walk: &Walk, frame: &Frame, seen: Seen, after: &Frame, by_tile: &mut [Lanes]) -> Frame {
    after.iter().for_each(|(tile, rest)| by_tile[tile as usize / LANES] = *rest);
    let (mut masses, mut total) = (Vec::with_capacity(frame.tiles.len()), 0.0);
    for (tile, shares) in frame.iter() {
        let mut rest = [0.0; LANES];
        walk.table.each_move(tile, seen, |step, chance| {
            let later = step.pull(by_tile);
            rest = each_lane(|lane| rest[lane] + step.probability[lane] * chance * later[lane]);
        });
        total += sum(each_lane(|lane| shares[lane] * rest[lane]));
        masses.push(each_lane(|lane| if shares[lane] > 0.0 { rest[lane] } else { 0.0 }));
    }
    after.tiles.iter().for_each(|&tile| by_tile[tile as usize / LANES] = [0.0; LANES]);
    let scale = 1.0 / total;
    masses.as_flattened_mut().iter_mut().for_each(|mass| *mass *= scale);
    Frame { tiles: frame.tiles.clone(), masses }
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
    let (mut draws, mut present, mut events) = (Vec::new(), Vec::new(), 0);
    let ends: Vec<(u32, f64)> = walk.frame.proxels().collect();
    let running: Vec<f64> = running_totals(ends.iter().map(|end| end.1)).collect();
    for mut stream in streams {
        budget.tick(draws.len())?;
        let proxel = ends[pick(&running, &mut stream)].0;
        present.push(proxel);
        draws.push(Draw { stream, path: Vec::new(), markings: vec![walk.table.stage(proxel).marking; wanted.len()] });
    }
    let mut order: Vec<usize> = (0..wanted.len()).filter(|&at| wanted[at] < walk.step).collect();
    order.sort_by_key(|&at| wanted[at]);
    // By proxel: where the moves into it start and end in `sources`, if a draw is there.
    let (mut spans, mut sources, mut running) = (Vec::<[u32; 2]>::new(), Vec::new(), Vec::new());
    let mut is_wanted: Vec<bool> = Vec::new();
    walk.replay(&mut present, |walk, steps, frame, present| {
        let (table, seen) = (&walk.table, walk.timeline.seen(steps.start).0);
        spans.resize(table.len(), [NONE; 2]);
        is_wanted.resize(table.len() / LANES, false);
        for step in steps.rev() {
            budget.check()?;
            present.iter().for_each(|&proxel| spans[proxel as usize] = [0; 2]);
            present.iter().for_each(|&proxel| is_wanted[proxel as usize / LANES] = true);
            for (tile, masses) in frame.iter() {
                table.each_move(tile, seen, |step, chance| {
                    if is_wanted[step.first as usize / LANES] || is_wanted[step.last as usize / LANES] {
                        let source = |lane: usize| {
                            let weight = masses[lane] * step.probability[lane] * chance;
                            (step.target(lane), tile + lane as u32, step.edge, weight)
                        };
                        sources
                            .extend((0..LANES).map(source).filter(|it| it.3 > 0.0 && spans[it.0 as usize][0] != NONE));
                    }
                });
            }
            // Keys, unlike numbers, do not depend on the other draws.
            sources.sort_by_cached_key(|source| (source.0, table.key(source.1)));
            for into in sources.chunk_by(|a, b| a.0 == b.0) {
                spans[into[0].0 as usize] = [running.len(), running.len() + into.len()].map(|at| at as u32);
                running.extend(running_totals(into.iter().map(|source| source.3)));
            }
            let before = present.clone();
            for (draw, proxel) in draws.iter_mut().zip(present.iter_mut()) {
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
                let markings = present.iter().map(|&proxel| table.stage(proxel).marking);
                draws.iter_mut().zip(markings).for_each(|(draw, marking)| draw.markings[at] = marking);
            }
            for proxel in before {
                (spans[proxel as usize], is_wanted[proxel as usize / LANES]) = ([NONE; 2], false);
            }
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
