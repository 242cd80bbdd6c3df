//! Fits a proposal's peaks to where a rare outcome lies, by the cross-entropy method.
//!
//! The scores are first spread out until the outcome is common, and are then drawn in by steps, with the peaks following.
//! That takes only whether a draw counts, so it serves any model, and any number of separate causes.

use super::proposal::Proposal;
use super::{Fate, Run};
use crate::base::error::Result;
use crate::base::parallel;
use crate::expr::{Binary, Expr, Id, Node, Unary};
use crate::model::{Cell, Instance, Model};
use crate::numeric::mixture::{self, Peak, Point};
use crate::numeric::random;

/// How many draws each step takes, and how many steps there may be.
const DRAWS: u64 = 1200;
const MOST_STEPS: u64 = 24;
/// The spread that a search starts with, and the one that it tries next.
pub const SPREADS: [f64; 2] = [4.0, 10.0];
/// Scores that are spread out stop here, at a chance of 1e-19, which keeps most models in the range of floats.
const FURTHEST: f64 = 9.0;
/// A step is taken again if its draws are worth fewer than this.
const ENOUGH: f64 = 25.0;
const MOST_CAUSES: usize = 256;

/// How much a draw that is kept matters, from the values of the items and of the cells.
pub type Importance<'a> = &'a (dyn Fn(&[f64], &[f64]) -> f64 + Sync);

impl Run<'_> {
    /// The draws of a proposal that matter, in units of the spread.
    pub(super) fn points(&self, proposal: &Proposal, spread: f64, seed: u64, of: Importance) -> Result<Vec<Point>> {
        self.budget.afford(8.0 * DRAWS as f64 * proposal.width() as f64)?;
        let mut all = Vec::new();
        let work = |numbers: std::ops::Range<u64>| {
            let (mut world, mut values, mut points) = (self.world(), Vec::new(), Vec::new());
            for number in numbers {
                let (stream, mut place) = (&mut random::stream(seed, number), vec![0.0; proposal.width()]);
                let log_ratio = proposal.draw(stream, &mut place).0;
                let far = if spread > 1.0 { FURTHEST } else { f64::INFINITY };
                world.set_scores(&self.plan.stages, place.iter().map(|z| (spread * z).clamp(-far, far)));
                values.clear();
                if let Fate::Kept(own) = self.draw_far(number, &mut world, stream, &mut values)?
                    && own.is_finite()
                {
                    let log_weight = own + log_ratio + of(&values, world.values()).ln();
                    points.extend(log_weight.is_finite().then_some(Point { place, log_weight }));
                }
            }
            Ok(points)
        };
        parallel::in_runs_of(240, 0..DRAWS, self.settings, self.budget, work, |points| {
            all.extend(points);
            Ok(true)
        })?;
        Ok(all)
    }

    /// There are no peaks if no draw mattered. Their shares add up to the mean importance.
    pub(super) fn tune(&self, mut spread: f64, mut peaks: Vec<Peak>, seed: u64, of: Importance) -> Result<Vec<Peak>> {
        let (base, stream) = (&self.plan.proposal, &mut random::stream(!seed, 0));
        let (mut last, mut repeats, mut settled, mut mass) = (None::<f64>, 0, 0, 0.0);
        for step in 0..MOST_STEPS {
            let proposal = base.with(if spread == 1.0 { 0.2 } else { 0.0 }, &peaks, 0.75);
            let points = self.points(&proposal, spread, seed.wrapping_add((step + 1) << 40), of)?;
            let next = match last {
                _ if !points.is_empty() => {
                    peaks = mixture::fit(peaks, &points, stream);
                    let is_enough = mixture::effective(&points, 1.0).0 >= ENOUGH;
                    repeats = if is_enough || repeats == 2 { 0 } else { repeats + 1 };
                    last = Some(spread);
                    if spread == 1.0 {
                        mass = points.iter().map(|point| point.log_weight.exp()).sum::<f64>() / DRAWS as f64;
                        settled += if is_enough { 3 } else { 1 };
                    }
                    if repeats > 0 { spread } else { (spread / 1.45).max(1.0) }
                }
                Some(last) => (last * spread).sqrt(),
                // Many conditions at once are met where all the scores lean one way, or where each is at an end.
                None if step == 0 && spread > 1.0 => {
                    peaks = [-1.2, 1.2].map(|lean| Peak::at(vec![lean; base.width()], 1.0)).into();
                    spread = SPREADS[1];
                    spread
                }
                None => return Ok(Vec::new()),
            };
            if settled >= 6 {
                break;
            }
            // An edge stays where it is, so in the new units it lies further out.
            let means = peaks.iter_mut().flat_map(|peak| &mut peak.mean);
            means.for_each(|mean| *mean *= (spread / next).powf(0.8));
            spread = next;
        }
        peaks.iter_mut().for_each(|peak| peak.share *= mass.max(1e-300));
        Ok(if settled > 0 { peaks } else { Vec::new() })
    }
}

/// One way in which an item takes its rare value: a part of some formula that then has a truth.
pub struct Cause {
    expr: Expr,
    cells: Vec<Cell>,
    truth: bool,
}

impl Cause {
    pub fn holds(&self, values: &[f64]) -> bool {
        self.expr.eval(&mut Vec::new(), |slot| values[self.cells[slot] as usize]) == f64::from(self.truth)
    }
}

/// The alternatives of a condition, through its definitions. Each is sought alone, since one that is easy to meet with
/// spread scores would hide one that needs many things at once.
pub fn causes(model: &Model, formula: Instance, truth: bool) -> Vec<Cause> {
    let (givers, mut causes) = (model.givers(), Vec::new());
    let mut waiting: Vec<(Instance, Id, bool)> = vec![(formula, model.template(formula).expr.roots[0], truth)];
    for turn in 0.. {
        let Some((instance, id, truth)) = waiting.pop() else { break };
        let (expr, cells) = (&model.template(instance).expr, model.cells(instance));
        let definition = |slot: u32| {
            let giver = model.instances[givers[cells[slot as usize] as usize]? as usize];
            let roots = &model.template(giver).expr.roots;
            (!model.template(giver).is_random()).then(|| (giver, roots[1], truth))
        };
        match expr.node(id) {
            Node::Slot(slot)
                if turn < MOST_CAUSES
                    && let Some(own) = definition(slot) =>
            {
                waiting.push(own)
            }
            Node::Unary(Unary::Not, a) => waiting.push((instance, a, !truth)),
            Node::Binary(op, a, b) if turn < MOST_CAUSES && op == if truth { Binary::Or } else { Binary::And } => {
                waiting.extend([(instance, a, truth), (instance, b, truth)])
            }
            _ => causes.push(Cause { expr: expr.part(&[id]), cells: cells.to_vec(), truth }),
        }
    }
    causes
}
