//! Whether chains can be believed, and if not, which variable shows it.

use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::phrase;
use crate::expr::LawFunction;
use crate::model::{Cell, End, Law, Model};
use crate::numeric::chains::Mixing;
use crate::simulate::density::Sources;

/// The greatest R-hat and the fewest effective draws of a variable that the query reads, and of any other.
const LIMITS: [(f64, f64); 2] = [(1.02, 400.0), (1.05, 100.0)];
/// While there is another attempt to make, a variable that is read must be worth this many draws.
const WANTED: f64 = 700.0;
/// The share of the transitions that may diverge.
const DIVERGENT: f64 = 5e-4;

/// A median that its own law gives a smaller tail is worth a warning.
const SURPRISING: f64 = 1e-5;

pub const RUGGED: &str =
    "The density has many modes, and few starts reached the best. A better one may have been missed.";

pub struct Check<'a> {
    pub model: &'a Model,
    /// The query reads the first `asked` of them.
    pub cells: &'a [Cell],
    pub asked: usize,
    /// Draw after draw, and chain after chain.
    pub values: &'a [f64],
    pub chains: usize,
    /// Whether the chains started at different modes.
    pub has_modes: bool,
    pub divergences: usize,
    pub transitions: usize,
    pub is_last: bool,
}

pub enum Verdict {
    Mixed { effective: f64, notes: Vec<String> },
    Unmixed(Vec<String>),
}

impl Check<'_> {
    fn column(&self, at: usize) -> Vec<f64> {
        self.values.iter().skip(at).step_by(self.cells.len()).copied().collect()
    }

    fn name(&self, at: usize) -> String {
        format!("`{}`", self.model.name(self.cells[at]))
    }

    /// Modes may differ in what the query does not read, as those of `s = abs(raw)` do. Each chain must still settle.
    fn mixing(&self, at: usize) -> Mixing {
        let column = self.column(at);
        if at < self.asked || !self.has_modes {
            return Mixing::new(&column, self.chains);
        }
        let each = column.chunks(column.len() / self.chains).map(|chain| Mixing::new(chain, 1));
        let [r_hats, effective] = each.fold([0.0; 2], |sums, own| [sums[0] + own.r_hat, sums[1] + own.effective]);
        Mixing { r_hat: r_hats / self.chains as f64, effective }
    }

    pub fn verdict(&self, budget: &Budget) -> Result<Verdict> {
        let mut all = Vec::new();
        for at in 0..self.cells.len() {
            budget.check()?;
            all.push(self.mixing(at));
        }
        let limits = |at: usize| LIMITS[usize::from(at >= self.asked)];
        let worst = |badness: &dyn Fn(usize) -> f64| {
            (0..all.len()).max_by(|&a, &b| badness(a).total_cmp(&badness(b))).unwrap_or(0)
        };
        let apart = worst(&|at| (all[at].r_hat - 1.0) / (limits(at).0 - 1.0));
        let slowest = worst(&|at| limits(at).1 / all[at].effective);
        let count = self.values.len() / self.cells.len();
        let effective = all[..self.asked].iter().fold(count as f64, |least, own| least.min(own.effective));
        let mut reasons = Vec::new();
        if all[apart].r_hat > limits(apart).0 {
            reasons.push(self.disagreement(apart, all[apart].r_hat));
        } else if all[slowest].effective < limits(slowest).1 || (effective < WANTED && !self.is_last) {
            let (name, worth) = (self.name(slowest), all[slowest].effective.round());
            reasons.push(format!(
                "The chains move so slowly in {name} that {count} draws are worth only {worth}. \
                 Raise `draws`, or give it a narrower law if the evidence says little of it."
            ));
        }
        let diverged = format!("{} of {} paths diverged", self.divergences, self.transitions);
        if self.divergences as f64 > DIVERGENT * self.transitions as f64 {
            reasons.push(format!(
                "{diverged}, so the chains may miss a narrow part of the posterior. They move slowest in {}. \
                 Look for a jump in the density, or for a scale that can come near 0.",
                self.name(worst(&|at| -all[at].effective))
            ));
        }
        if !reasons.is_empty() {
            return Ok(Verdict::Unmixed(reasons));
        }
        let (chains, worth) = (self.chains, phrase::digits(effective, 2));
        let mut notes = vec![format!("The {chains} chains agree, and their {count} draws are worth at least {worth}.")];
        notes.extend((self.divergences > 0).then(|| format!("{diverged}, which is too few to matter much.")));
        Ok(Verdict::Mixed { effective, notes })
    }

    /// A note on the first draw that the evidence has pulled far outside its law.
    pub fn surprise(&self, sources: &Sources) -> Option<String> {
        let (model, mut tape) = (self.model, Vec::new());
        sources.draws().find_map(|(cell, draw)| {
            let (template, cells) = (model.template(draw), model.cells(draw));
            let Some(Law::Named(law, nodes)) = &template.law else { return None };
            cells[1..].iter().all(|&parameter| !model.is_unknown(parameter)).then_some(())?;
            template.expr.run(&mut tape, |slot| model.value(cells[slot]));
            let parameters = [0, 1, 2].map(|at| nodes.get(at).map_or(0.0, |&id| tape[id as usize]));
            let at = self.cells.iter().position(|&own| own == cell)?;
            let middle = median(&mut self.column(at));
            let is_far = |tail| law.at(tail, middle, parameters) < SURPRISING;
            let is_open = |end: End| matches!(end, End::Number(end) if end.is_infinite());
            let mut tails = [LawFunction::Cdf, LawFunction::Survival].into_iter().zip(law.support());
            tails.any(|(tail, end)| is_open(end) && is_far(tail)).then(|| {
                let (name, middle, law) = (self.name(at), phrase::digits(middle, 3), model.describe(draw));
                format!(
                    "The evidence puts {name} near {middle}, far outside {law}. Check that the law suits its units."
                )
            })
        })
    }

    fn disagreement(&self, at: usize, r_hat: f64) -> String {
        let mut column = self.column(at);
        let length = column.len() / self.chains;
        let mut medians: Vec<f64> = column.chunks_mut(length).map(median).collect();
        medians.sort_by(f64::total_cmp);
        let [lo, hi] = [medians[0], medians[self.chains - 1]].map(|x| phrase::digits(x, 3));
        format!(
            "The chains disagree about {}: their medians run from {lo} to {hi}, and R-hat is {}. \
             If the posterior has several modes, pick one with a domain or an order such as `relation a < b`. \
             If the evidence cannot tell some variables apart, give them narrower laws.",
            self.name(at),
            phrase::digits(r_hat, 3)
        )
    }
}

fn median(values: &mut [f64]) -> f64 {
    *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1
}
