//! The mean of totals at given times: the integral of their gains under the chain's law.

use super::super::passage::Ending;
use super::super::paths::Task;
use super::super::reward::Total;
use super::Chain;
use super::answer::{LEAST, NEGLIGIBLE};
use crate::answer::Finding;
use crate::base::error::Result;
use crate::simulate::marking::{Marking, Pace, Spread};

/// Each panel of time has this many steps of the Clenshaw-Curtis rule. It is halved unless the rule of half as many
/// agrees to this share of the integral, which leaves an error of about the square of that.
const STEPS: usize = 16;
const AGREEMENT: f64 = 1e-8;
const MOST_PANELS: usize = 4000;

/// The weight of a point of the Clenshaw-Curtis rule on [0, 1].
fn weight(point: usize, steps: usize) -> f64 {
    let term = |j: usize| {
        let wave = (std::f64::consts::TAU * (j * point) as f64 / steps as f64).cos();
        (if 2 * j == steps { 1.0 } else { 2.0 }) * wave / (4 * j * j - 1) as f64
    };
    let share = if point.is_multiple_of(steps) { 0.5 } else { 1.0 };
    share * (1.0 - (1..=steps / 2).map(term).sum::<f64>()) / steps as f64
}

fn points([from, to]: [f64; 2]) -> impl Iterator<Item = f64> {
    let share = |point: usize| (std::f64::consts::FRAC_PI_2 * point as f64 / STEPS as f64).sin().powi(2);
    (0..=STEPS).map(move |point| (from + (to - from) * share(point)).min(to))
}

impl Chain<'_> {
    /// The rate of each gain of a total in a marking. There are none if the total may leave its domain.
    pub(super) fn gains(&mut self, total: &Total, marking: Marking) -> Result<Option<Vec<f64>>> {
        let (world, has_floor) =
            (self.markings.visit(marking, None)?, self.model.domain(total.cell).hull().0.is_finite());
        let gains: Vec<f64> = total.gains.iter().map(|gain| world.evaluate(gain.1)).collect();
        Ok(gains.iter().all(|&gain| gain.is_finite() && (gain >= 0.0 || !has_floor)).then_some(gains))
    }

    /// There is no answer if the chain is too large.
    pub fn totals_at_times(&mut self, task: Task, totals: &[Total]) -> Result<Option<Finding>> {
        let (order, ending) = (task.order(), Ending::new(task.system, task.question));
        let times: Vec<f64> = order.iter().map(|&at| task.times()[at]).collect();
        let Some(mut means) = self.integrals(totals, &times, NEGLIGIBLE)? else { return Ok(None) };
        let is_tiny = |mean: &f64| *mean != 0.0 && mean.abs() < 1e15 * NEGLIGIBLE;
        let negligible = if means.iter().flatten().any(is_tiny) { LEAST } else { NEGLIGIBLE };
        if negligible == LEAST {
            let Some(deeper) = self.integrals(totals, &times, LEAST)? else { return Ok(None) };
            means = deeper;
        }
        let take = |chain: &mut Self, (spread, tape): &mut (Spread, Vec<f64>), at: usize, law: &[f64]| {
            for (marking, &share) in (0..).zip(law).filter(|pair| *pair.1 > 0.0) {
                task.budget.tick(marking as usize)?;
                chain.read(&ending, tape, marking, times[at], totals.iter().zip(means[at].iter().copied()))?;
                spread.add_values(order[at], ending.items(tape), share)?;
            }
            Ok(())
        };
        let spread = self.transient(&times, negligible, || (Spread::new(task.question), Vec::new()), take)?;
        let Some((mut spread, _)) = spread else { return Ok(None) };
        let (guarantee, method) = self.transient_method();
        spread.normalise().then(|| spread.answer(guarantee, method)).transpose()
    }

    /// Fills an ending's tape in a marking, where each total has gained so much.
    pub(super) fn read<'t>(
        &mut self,
        ending: &Ending,
        tape: &mut Vec<f64>,
        marking: Marking,
        time: f64,
        gained: impl Iterator<Item = (&'t Total, f64)> + Clone,
    ) -> Result<()> {
        let (clock, values) = (self.model.dynamics.clock, &*self.markings.visit(marking, None)?.values());
        ending.run(tape, |cell| match gained.clone().find(|own| own.0.cell == cell) {
            _ if clock == Some(cell) => time,
            own => values[cell as usize] + own.map_or(0.0, |own| own.1),
        });
        Ok(())
    }

    /// By time, and then by total: its mean gain so far.
    fn integrals(&mut self, totals: &[Total], times: &[f64], negligible: f64) -> Result<Option<Vec<Vec<f64>>>> {
        let (mut waiting, mut done) = (self.panels(times)?, Vec::<(f64, Vec<f64>)>::new());
        let [fine, coarse] = [1, 2].map(|stride| -> Vec<f64> {
            (0..=STEPS).map(|at| if at % stride == 0 { weight(at / stride, STEPS / stride) } else { 0.0 }).collect()
        });
        // By time and total: the size of the integral, from the first panels.
        let mut sizes = vec![vec![0.0; totals.len()]; times.len()];
        for round in 0.. {
            if waiting.is_empty() {
                break;
            }
            let asked: Vec<f64> = waiting.iter().copied().flat_map(points).collect();
            let is_hopeless = round > 60 || waiting.len() > MOST_PANELS + times.len();
            let gains = if is_hopeless { None } else { self.mean_gains(totals, &asked, negligible)? };
            let Some(gains) = gains else { return Ok(None) };
            let panels = std::mem::take(&mut waiting);
            for (&[from, to], gains) in panels.iter().zip(gains.chunks(STEPS + 1)) {
                let sum = |weights: &[f64], total: usize, side: usize| -> f64 {
                    (to - from)
                        * gains.iter().zip(weights).map(|(gain, weight)| gain[total][side] * weight).sum::<f64>()
                };
                let next = times.partition_point(|&time| time < to);
                for own in sizes[next..].iter_mut().filter(|_| round == 0) {
                    own.iter_mut().enumerate().for_each(|(total, size)| *size += sum(&fine, total, 1));
                }
                let gap = |total: usize| (sum(&fine, total, 0) - sum(&coarse, total, 0)).abs();
                // What a panel adds is measured against the whole, so a start from 0 need not be resolved.
                let is_close = |total: usize| gap(total) <= AGREEMENT * sizes[next][total] + negligible * (to - from);
                if (0..totals.len()).all(is_close) {
                    done.push((to, (0..totals.len()).map(|total| sum(&fine, total, 0)).collect()));
                } else {
                    waiting.extend([[from, 0.5 * (from + to)], [0.5 * (from + to), to]]);
                }
            }
        }
        let so_far =
            |time: f64, total: usize| done.iter().filter(|own| own.0 <= time).fold(0.0, |sum, own| sum + own.1[total]);
        Ok(Some(times.iter().map(|&time| (0..totals.len()).map(|total| so_far(time, total)).collect()).collect()))
    }

    /// They double from the time that it takes to leave the start, and end at each of the times.
    fn panels(&mut self, times: &[f64]) -> Result<Vec<[f64; 2]>> {
        let mut fastest = 0.0f64;
        for (start, _) in self.starts.clone() {
            let rates = self.markings.enabled(start)?.into_iter();
            fastest = fastest.max(rates.map(|own| if let Pace::Rate(rate) = own.1 { rate } else { 0.0 }).sum());
        }
        let (mut from, mut panels) = (0.0, Vec::new());
        for &time in times {
            while from < time {
                let to = (2.0 * from).max(1.0 / fastest).min(time);
                panels.push([std::mem::replace(&mut from, to), to]);
            }
        }
        Ok(panels)
    }

    /// By time, and then by total: the mean of its rate of growth, and of that rate's size.
    fn mean_gains(&mut self, totals: &[Total], times: &[f64], negligible: f64) -> Result<Option<Vec<Vec<[f64; 2]>>>> {
        let take = |chain: &mut Self, (rates, means): &mut (Vec<f64>, Vec<Vec<[f64; 2]>>), _, law: &[f64]| {
            for marking in rates.len() / totals.len()..law.len() {
                chain.budget.tick(marking)?;
                for total in totals {
                    rates.push(chain.gains(total, marking as Marking)?.map_or(f64::NAN, |gains| gains.iter().sum()));
                }
            }
            let (mut mean, whole) = (vec![[0.0; 2]; totals.len()], law.iter().sum::<f64>());
            for (share, own) in law.iter().zip(rates.chunks(totals.len())).filter(|pair| *pair.0 > 0.0) {
                for (mean, rate) in mean.iter_mut().zip(own) {
                    *mean = [mean[0] + share * rate, mean[1] + share * rate.abs()];
                }
            }
            means.push(mean.into_iter().map(|mean| mean.map(|x| x / whole)).collect());
            Ok(())
        };
        let means = self.transient(times, negligible, Default::default, take)?.map(|taken| taken.1);
        Ok(means.filter(|means| means.iter().flatten().all(|mean| mean[1].is_finite())))
    }
}
