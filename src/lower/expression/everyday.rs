//! The parts of the prelude's everyday functions that the language cannot express.

use smallvec::smallvec;

use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, Node};
use crate::lower::repeat::Sketch;
use crate::model::{Domain, Kind, Role, TemplateKind};
use crate::numeric::bracket::Bracket;
use crate::syntax::ast::Argument;

/// More known values than this are sorted once, and again when one changes, rather than by a network.
const MOST_IN_NETWORK: usize = 512;

impl Lowerer<'_> {
    /// A call of one of these parts, which only the prelude can make.
    pub(super) fn everyday(&mut self, word: &str, arguments: &[Argument]) -> Result<Val> {
        let values = arguments.iter().map(|argument| self.lower(&argument.value, None)).collect::<Result<Vec<_>>>()?;
        match word {
            "days_of" | "days_of_text" => self.days(&values[0], word == "days_of"),
            "cumulative" => self.row(&values[0], &values[0]).and_then(|_| self.cumulative(&values[0])),
            "middle" => self.numbers(&values[0]).and_then(|ids| self.median(ids)),
            "internal_rate" => self.numbers(&values[0]).and_then(|ids| self.internal_rate(ids)),
            _ => self.last_not_above(&values[0], &values[1], &values[2]),
        }
    }

    fn numbers(&mut self, list: &Val) -> Result<Vec<Id>> {
        let items = self.items(list)?;
        if items.is_empty() {
            return Err(Error::new("this list is empty").with_hint("give at least one value"));
        }
        items.iter().map(|item| self.as_number(item).map(|number| number.0)).collect()
    }

    /// `lookup`
    fn last_not_above(&mut self, x: &Val, keys: &Val, values: &Val) -> Result<Val> {
        let (x, mut found) = (self.as_number(x)?.0, Val::Scalar(self.num(f64::NAN), Kind::Pending));
        for (key, value) in self.numbers(keys)?.into_iter().zip(self.items(values)?) {
            let is_reached = self.binary(Binary::Le, key, x);
            found = self.choose(is_reached, &value, &found)?;
        }
        Ok(found)
    }

    fn median(&mut self, mut ids: Vec<Id>) -> Result<Val> {
        if ids.len() > MOST_IN_NETWORK && ids.iter().all(|&id| self.level(id) < Level::Unknown) {
            let valued = ids.iter().map(|&id| Ok((self.fixed(id, "a value of this list")?, id)));
            let mut valued = valued.collect::<Result<Vec<_>>>()?;
            valued.sort_by(|a, b| a.0.total_cmp(&b.0));
            ids = valued.into_iter().map(|pair| pair.1).collect();
        } else {
            self.sort(&mut ids)?;
        }
        let mut median = ids[ids.len() / 2];
        if ids.len().is_multiple_of(2) {
            let (sum, two) = (self.binary(Binary::Add, ids[ids.len() / 2 - 1], median), self.num(2.0));
            median = self.binary(Binary::Div, sum, two);
        }
        Ok(Val::Scalar(median, Kind::Number))
    }

    /// Batcher's odd-even merge sort, whose comparisons do not depend on the values.
    fn sort(&mut self, ids: &mut [Id]) -> Result<()> {
        let count = ids.len();
        for run in (0..).map(|power| 1usize << power).take_while(|&run| run < count) {
            for gap in (0..=run.ilog2()).map(|power| run >> power) {
                let lows = (gap % run..count).step_by(2 * gap).flat_map(|start| start..start + gap);
                for low in lows.filter(|low| low + gap < count && low / (2 * run) == (low + gap) / (2 * run)) {
                    self.step()?;
                    let (a, b) = (ids[low], ids[low + gap]);
                    (ids[low], ids[low + gap]) = (self.binary(Binary::Min, a, b), self.binary(Binary::Max, a, b));
                }
            }
        }
        Ok(())
    }

    /// `irr`. The rate is an unknown with an equation of its own, so it gets the proofs that any other does.
    fn internal_rate(&mut self, flows: Vec<Id>) -> Result<Val> {
        let only = only_rate(&flows.iter().map(|&id| self.facts[id as usize].value).collect::<Vec<_>>());
        let is_constant = flows.iter().all(|&id| self.level(id) == Level::Constant);
        let rate = match (only, self.rates.get(&flows)) {
            (_, Some(&known)) => known,
            (Some(only), _) if is_constant => self.num(only),
            _ if self.context.phase == Phase::Inferring => {
                let cell = self.model.placeholder(false);
                self.node_of(cell)
            }
            _ if let Some(site) = self.model.auxiliary_site() => self.rate_unknown(&flows, only, site)?,
            _ => {
                flows.iter().try_for_each(|&id| self.current(id, "a flow").map(drop))?;
                self.num(only.ok_or_else(|| {
                    Error::new("these flows change sign more than once, so they may have several rates")
                        .with_hint("define the rate by an equation, as in `r = irr(flows)`, and ask `solve all r`")
                })?)
            }
        };
        self.rates.insert(flows, rate);
        Ok(Val::Scalar(rate, Kind::Number))
    }

    fn rate_unknown(&mut self, flows: &[Id], guess: Option<f64>, site: u32) -> Result<Id> {
        let above = self.model.add_domain(Domain::Real { lo: -1.0, hi: f64::INFINITY });
        let cell = self.model.add_cell(Role::Unknown, guess.filter(|rate| !rate.is_nan()).unwrap_or(0.1), above);
        self.model.titles.insert(cell, "irr(..)".into());
        let (rate, [zero, one, undefined]) = (self.node_of(cell), [0.0, 1.0, f64::NAN].map(|x| self.num(x)));
        let growth = self.binary(Binary::Add, one, rate);
        let (mut worth, mut least, mut most) = (flows[0], flows[0], flows[0]);
        for (period, &flow) in flows.iter().enumerate().skip(1) {
            let period = self.num(period as f64);
            let grown = self.binary(Binary::Pow, growth, period);
            let discounted = self.binary(Binary::Div, flow, grown);
            worth = self.binary(Binary::Add, worth, discounted);
            (least, most) = (self.binary(Binary::Min, least, flow), self.binary(Binary::Max, most, flow));
        }
        // Flows of one sign have no rate. The call is then undefined, but its equation must still hold.
        let (pays, earns) = (self.binary(Binary::Lt, least, zero), self.binary(Binary::Lt, zero, most));
        let is_mixed = self.binary(Binary::And, pays, earns);
        let residual = self.add(Node::If(is_mixed, worth, rate));
        let equation = (TemplateKind::Equation { defines: false }, smallvec![residual, zero]);
        let instance = self.instances(Sketch::of(vec![equation]), site)[0];
        if self.model.statistics.iter().any(|statistic| self.model.cells(instance).contains(&statistic.result)) {
            return Err(Error::new("`irr` cannot take statistics").with_hint("ask for `mean(irr(flows))`"));
        }
        self.model.auxiliary.unknowns.push((cell, instance));
        self.reusable = false;
        Ok(self.add(Node::If(is_mixed, rate, undefined)))
    }
}

/// By Descartes' rule of signs, flows that change sign once have one rate. It is NaN if they never do.
fn only_rate(flows: &[f64]) -> Option<f64> {
    let signs: Vec<f64> = flows.iter().filter(|&&flow| flow != 0.0).map(|flow| flow.signum()).collect();
    match signs.windows(2).filter(|pair| pair[0] != pair[1]).count() {
        _ if flows.iter().any(|flow| !flow.is_finite()) => return None,
        0 => return Some(f64::NAN),
        1 => {}
        _ => return None,
    }
    // It is positive above the rate. Leading zeros would only let it underflow.
    let flows = &flows[flows.iter().position(|&flow| flow != 0.0)?..];
    let worth = |growth: f64| (growth, signs[0] * flows.iter().rev().fold(0.0, |later, flow| flow + later / growth));
    let above = (0..1000).map(|power| worth(2f64.powi(power))).find(|point| point.1 > 0.0)?;
    let below = (0..1000).map(|power| worth(0.5f64.powi(power))).find(|point| point.1 <= 0.0)?;
    let mut bracket = Bracket::new(below, above);
    while bracket.hull().0.next_up() < bracket.hull().1 {
        let (growth, value) = worth(bracket.middle());
        bracket.narrow(growth, value);
    }
    Some(bracket.best().x - 1.0)
}
