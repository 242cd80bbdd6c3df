//! A model with one continuous draw is integrated over that draw's normal score, by adaptive Clenshaw-Curtis panels.
//!
//! Each panel is also enclosed, so no jump and no narrow peak can hide between its nodes.

use crate::answer::tally::measure_of;
use crate::answer::{Data, Figure, Finding, Guarantee, measured};
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::Expr;
use crate::interval::{Enclosure, Interval};
use crate::model::{Measure, Question};
use crate::numeric::moments::Estimate;

const METHOD: &str = "integration";
/// The scores run this far each way, to a chance of 1e-290. Past the second, what is undefined has overflowed.
const REACH: i32 = 36;
const OVERFLOW: f64 = 7.0;
/// The relative error that is aimed at, and the one that is still taken.
const AIM: f64 = 1e-9;
const ENOUGH: f64 = 1e-6;
/// A probability below this may be only the rounding of a comparison at the end of a law.
const ROUNDING: f64 = 1e-14;
const MOST_PANELS: usize = 4000;
const MOST_ROUNDS: usize = 60;

/// On [-1, 1]: the nodes, their weights, and those of the rule on every other node.
const NODES: [f64; 9] = {
    let (outer, middle, inner) = (0.923_879_532_511_286_7, std::f64::consts::FRAC_1_SQRT_2, 0.382_683_432_365_089_8);
    [-1.0, -outer, -middle, -inner, 0.0, inner, middle, outer, 1.0]
};
const FINE: [f64; 9] = {
    let (outer, inner) = (0.146_218_649_216_018_15, 0.361_717_858_720_489_8);
    [1.0 / 63.0, outer, 88.0 / 315.0, inner, 124.0 / 315.0, inner, 88.0 / 315.0, outer, 1.0 / 63.0]
};
const COARSE: [f64; 9] = [1.0 / 15.0, 0.0, 8.0 / 15.0, 0.0, 0.8, 0.0, 8.0 / 15.0, 0.0, 1.0 / 15.0];

struct Panel {
    scores: Interval,
    /// By root, of which the first is the log of the density.
    values: Vec<[f64; 9]>,
    enclosures: Vec<Enclosure>,
    /// Whether it is far out, and has no value at some node.
    is_lost: bool,
}

struct Integral<'a> {
    /// Its roots are the log weight, the items, and what else must be defined.
    expr: &'a Expr,
    items: usize,
    panels: Vec<Panel>,
    budget: &'a Budget,
}

/// There is no answer where the model is undefined, too rough, or moved by the furthest tails.
pub fn answer(expr: &Expr, question: &Question, budget: &Budget) -> Result<Option<Finding>> {
    let items = if question.verb == Verb::Loglik { 0 } else { question.outputs.len() };
    let measures = |item: usize| match question.verb {
        Verb::Summary => Measure::SUMMARY.to_vec(),
        _ => vec![measure_of(question, item)],
    };
    budget.afford(100.0 * (MOST_PANELS * (items + 1)) as f64)?;
    let mut integral = Integral { expr, items, panels: Vec::new(), budget };
    let panel = |at: i32| integral.panel(Interval::new(2.0 * f64::from(at), 2.0 * f64::from(at + 1)));
    let Some(panels) = (-REACH / 2..REACH / 2).map(panel).collect() else { return Ok(None) };
    integral.panels = panels;
    // The integrals that must converge: of the weight, and of an item's first or second power.
    let power = |measure: Measure| match measure {
        Measure::Quantile(_) => 0,
        Measure::Sd => 2,
        _ => 1,
    };
    let powers = (0..items).flat_map(|item| measures(item).into_iter().map(move |own| (item + 1, power(own))));
    let moments: Vec<(usize, i32)> = [(0, 0)].into_iter().chain(powers.filter(|own| own.1 > 0)).collect();
    let Some(error) = integral.converge(&moments)? else { return Ok(None) };
    let mut figures = Vec::new();
    for (item, measure) in (0..items).flat_map(|item| measures(item).into_iter().map(move |own| (item, own))) {
        let Some(value) = integral.measure(item + 1, measure)? else { return Ok(None) };
        let size: f64 = integral.law(item + 1).iter().map(|(x, share)| x.abs() * share).sum();
        let size = if power(measure) == 1 { size } else { value.abs() };
        let value = if value.abs() < AIM * 1e-3 * size { 0.0 } else { value };
        let own = Estimate::around(value, error.max(AIM) * size);
        let is_share = measure == Measure::Prob;
        figures.push(Figure::new(0, item, if is_share { own.widened(0.0, [0.0, 1.0]) } else { own }));
    }
    let data = match question.verb {
        Verb::Loglik => {
            let unit = integral.unit();
            let total: f64 = integral.panels.iter().flat_map(|panel| panel.weights(unit, &FINE)).sum();
            Data::Loglik(unit + total.ln() - std::f64::consts::TAU.ln() / 2.0)
        }
        Verb::Summary => Data::Summaries(
            figures.chunks(5).map(|own| std::array::from_fn::<_, 5, _>(|at| own[at].estimate.value).into()).collect(),
        ),
        _ => Data::Estimates(figures),
    };
    Ok(Some(Finding::ok(Guarantee::Numeric, METHOD, data)))
}

impl Panel {
    fn weights(&self, unit: f64, rule: &[f64; 9]) -> [f64; 9] {
        std::array::from_fn(|at| rule[at] * self.scores.width() / 2.0 * (self.values[0][at] - unit).exp())
    }

    fn sampled(&self, root: usize) -> Interval {
        self.values[root].iter().fold(Interval::EMPTY, |hull, &x| hull.hull(Interval::point(x)))
    }

    /// The integral of the size of a root's distance from a centre, to a power, and the error in that integral.
    fn moment(&self, (root, power): (usize, i32), centre: f64, unit: f64, typical: f64) -> [f64; 2] {
        let terms = |rule| {
            let weighty = self.weights(unit, rule).into_iter().zip(self.values[root]).filter(|own| own.0 > 0.0);
            weighty.map(move |(weight, x)| weight * (x - centre).powi(power))
        };
        let size = terms(&FINE).map(f64::abs).sum();
        let (weight, own) = (self.enclosures[0], self.enclosures[root]);
        let top = weight.range.hi - self.scores.mignitude().powi(2) / 2.0;
        let most = self.scores.width() * (top - unit).exp();
        if most == 0.0 || self.is_lost {
            return [size, 0.0];
        }
        let is_shown = weight.continuous && top < self.sampled(0).hi + 1.0;
        let reach = (own.range - Interval::point(centre)).magnitude().powi(power);
        let room = self.sampled(root).width() + 0.1 * (self.sampled(root).magnitude() + typical);
        let is_seen = own.continuous && own.range.within(self.sampled(root) + Interval::new(-room, room));
        match is_shown && (power == 0 || is_seen) {
            true => [size, (terms(&FINE).sum::<f64>() - terms(&COARSE).sum::<f64>()).abs()],
            false => [size, if reach == 0.0 { 0.0 } else { most * reach }],
        }
    }
}

impl Integral<'_> {
    /// There is none if the model is undefined at a score that may be drawn.
    fn panel(&self, scores: Interval) -> Option<Panel> {
        let (expr, mut tape, mut is_lost) = (self.expr, Vec::new(), false);
        let mut values = vec![[0.0; 9]; self.items + 1];
        for (at, node) in NODES.into_iter().enumerate() {
            let z = scores.mid() + node * scores.width() / 2.0;
            let log_weight = expr.eval(&mut tape, |_| z);
            let is_finite = log_weight.is_finite() && expr.roots.iter().all(|&root| tape[root as usize].is_finite());
            is_lost |= !is_finite && log_weight != f64::NEG_INFINITY;
            values.iter_mut().enumerate().for_each(|(root, own)| own[at] = expr.root(&tape, root));
            values[0][at] = if is_finite { log_weight - z * z / 2.0 } else { f64::NEG_INFINITY };
        }
        let mut tape = Vec::new();
        expr.run(&mut tape, |_| Enclosure::varying(scores));
        let enclosures = (0..=self.items).map(|root| expr.root(&tape, root)).collect();
        (!is_lost || scores.magnitude() > OVERFLOW).then_some(Panel { scores, values, enclosures, is_lost })
    }

    /// The log of the greatest density.
    fn unit(&self) -> f64 {
        self.panels.iter().flat_map(|panel| panel.values[0]).fold(f64::MIN, f64::max)
    }

    /// Halves the panels that are chosen. Gives whether any was, unless one is undefined.
    fn split(&mut self, chosen: &[bool]) -> Result<Option<bool>> {
        let (old, mut is_changed) = (std::mem::take(&mut self.panels), false);
        let room = MOST_PANELS > old.len();
        for (panel, &is_chosen) in old.into_iter().zip(chosen) {
            let (Interval { lo, hi }, middle) = (panel.scores, panel.scores.mid());
            if !is_chosen || !room || hi - lo < 1e-15 * hi.abs().max(1.0) {
                self.panels.push(panel);
                continue;
            }
            self.budget.check()?;
            let halves = self.panel(Interval::new(lo, middle)).zip(self.panel(Interval::new(middle, hi)));
            let Some((left, right)) = halves else { return Ok(None) };
            self.panels.extend([left, right]);
            is_changed = true;
        }
        Ok(Some(is_changed))
    }

    /// Gives the greatest relative error of these moments, if it is small enough.
    fn converge(&mut self, moments: &[(usize, i32)]) -> Result<Option<f64>> {
        for round in 0..=MOST_ROUNDS {
            let (unit, count) = (self.unit(), self.panels.len());
            let total: f64 = self.panels.iter().flat_map(|panel| panel.weights(unit, &FINE)).sum();
            let (mut chosen, mut worst, mut is_cut) = (vec![false; count], 0.0f64, false);
            for &(root, power) in moments {
                let nodes = || self.nodes(root, unit).map(|(x, weight)| (x, weight / total));
                let centre = if power == 2 { nodes().map(|(x, share)| x * share).sum() } else { 0.0 };
                let typical = if power == 0 { 0.0 } else { nodes().map(|(x, share)| x.abs() * share).sum() };
                let parts = self.panels.iter().map(|panel| panel.moment((root, power), centre, unit, typical));
                let parts: Vec<[f64; 2]> = parts.collect();
                let [size, error] = [0, 1].map(|at| parts.iter().map(|part| part[at]).sum::<f64>());
                // The worst panels go first, since one of them may be what makes the rest count.
                let largest = parts.iter().fold(0.0, |most, part| part[1].max(most));
                let least = (AIM * size / count as f64).max(largest * 1e-4);
                if error > AIM * size || error.is_nan() {
                    chosen.iter_mut().zip(&parts).for_each(|(own, part)| *own |= part[1] >= least || part[1].is_nan());
                }
                let is_rounding = size == 0.0 && error <= ROUNDING * total;
                worst = worst.max(if is_rounding { 0.0 } else { (error / size).min(f64::MAX) });
                let is_edge =
                    |at: usize| at == 0 || at + 1 == count || (at - 1..=at + 1).any(|at| self.panels[at].is_lost);
                let edges: Vec<usize> = (0..count).filter(|&at| is_edge(at) && parts[at][0] > AIM * size).collect();
                edges.iter().for_each(|&at| chosen[at] |= self.panels[at].scores.width() > 0.3);
                is_cut |= !edges.is_empty() || !size.is_finite();
            }
            match if round < MOST_ROUNDS { self.split(&chosen)? } else { Some(false) } {
                Some(true) => {}
                Some(false) if worst <= ENOUGH && !is_cut && total > 0.0 => return Ok(Some(worst)),
                _ => break,
            }
        }
        Ok(None)
    }

    fn nodes(&self, root: usize, unit: f64) -> impl Iterator<Item = (f64, f64)> {
        let nodes = self.panels.iter().flat_map(move |own| own.values[root].into_iter().zip(own.weights(unit, &FINE)));
        nodes.filter(|node| node.1 > 0.0)
    }

    /// A root's values at the nodes, in order, with their shares.
    fn law(&self, root: usize) -> Vec<(f64, f64)> {
        let mut law: Vec<(f64, f64)> = self.nodes(root, self.unit()).collect();
        let total: f64 = law.iter().map(|node| node.1).sum();
        law.iter_mut().for_each(|node| node.1 /= total);
        law.sort_by(|a, b| a.0.total_cmp(&b.0));
        law
    }

    /// A quantile halves the panels that may hold its value, until they weigh next to nothing.
    fn measure(&mut self, root: usize, measure: Measure) -> Result<Option<f64>> {
        let Measure::Quantile(share) = measure else { return Ok(Some(measured(&self.law(root), measure))) };
        for _ in 0..MOST_ROUNDS {
            let (unit, mut law) = (self.unit(), self.law(root));
            // An upper tail keeps its digits when it is summed from its own end.
            let value = match share > 0.999 {
                true => {
                    law.reverse();
                    measured(&law, Measure::Quantile(1.0 - share))
                }
                false => measured(&law, measure),
            };
            let weight = |panel: &Panel| panel.weights(unit, &FINE).iter().sum::<f64>();
            let allowed = AIM * share.min(1.0 - share) * self.panels.iter().map(weight).sum::<f64>();
            let holds = |panel: &Panel| {
                let range = panel.enclosures[root].range;
                range.contains(value) && range.width() > AIM * value.abs() && weight(panel) > allowed
            };
            let chosen: Vec<bool> = self.panels.iter().map(holds).collect();
            if !chosen.contains(&true) {
                return Ok((allowed > 0.0).then_some(value));
            } else if self.split(&chosen)? != Some(true) {
                break;
            }
        }
        Ok(None)
    }
}
