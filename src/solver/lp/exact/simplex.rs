//! The primal simplex method with bounds, in fractions. From the float solver's basis it seldom has to pivot.
//!
//! The variables are the columns, and then the sum of each row's terms. A strict row is kept from its limit by a
//! multiple of an infinitesimal, as in Dutertre and de Moura's solver, so an optimum shows whether it is attained.

use dashu_ratio::RBig;

use super::lu::{Candidate, Factors, Sparse};
use super::{Halt, Meter, power_of_ten};
use crate::interval::Interval;
use crate::judge::certificate::{Problem, Row, Scalar, Sign, enclose, nearest};

/// After this many pivots that move nothing, Bland's rule takes over, since it cannot cycle.
const MOST_STALLS: usize = 20;
const MOST_EXCHANGES: usize = 24;
/// A float is taken to be at a bound, or a reduced cost to be 0, within this share of its terms. A wrong guess only
/// costs pivots.
const TIGHT: f64 = 1e-11;
/// How far, relative to its size, a strict row is kept from its limit where there is room.
const MARGIN: f64 = 1e-6;

/// A number plus a multiple of the infinitesimal.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Value(RBig, RBig);

impl Value {
    fn add(&mut self, times: &RBig, step: &Value) {
        self.0 += times * &step.0;
        self.1 += times * &step.1;
    }
}

pub enum Ending {
    /// With multipliers that should show it.
    Infeasible(Vec<RBig>),
    Optimal(Vec<RBig>),
    /// The objective is as low as was asked for, or the work is spent.
    Early,
    /// With a ray.
    Unbounded(Vec<RBig>),
}

struct Variable<'a> {
    /// By row. The sum of a row has none here, and -1 in its row.
    entries: Vec<(usize, &'a Scalar)>,
    cost: Option<&'a Scalar>,
    ends: [Option<Value>; 2],
    value: Value,
    is_basic: bool,
}

impl Variable<'_> {
    fn new(ends: [Option<Value>; 2]) -> Self {
        Variable { entries: Vec::new(), cost: None, ends, value: Value::default(), is_basic: false }
    }

    /// The end that it has passed.
    fn broken_end(&self) -> Option<usize> {
        let [lo, hi] = &self.ends;
        let is_low = lo.as_ref().is_some_and(|lo| self.value < *lo);
        if is_low { Some(0) } else { hi.as_ref().filter(|&hi| self.value > *hi).map(|_| 1) }
    }

    fn may_move(&self, is_up: bool) -> bool {
        self.ends[usize::from(is_up)].as_ref() != Some(&self.value)
    }
}

pub struct Simplex<'a> {
    problem: Problem<'a>,
    variables: Vec<Variable<'a>>,
    basis: Vec<usize>,
}

/// The size of a row near a point, in which its margin is measured.
fn size(row: &Row, point: &[f64]) -> f64 {
    let size = row.gap.size_at(point);
    if row.gap.constant.is_zero() { row.gap.floats().map(|term| term.1.abs()).fold(size, f64::max) } else { size }
}

impl<'a> Simplex<'a> {
    /// Every variable starts at its end that is nearest to the point.
    pub fn new(problem: Problem<'a>, point: &[f64]) -> Simplex<'a> {
        let plain = |x: &Scalar| x.is_finite().then(|| Value(x.exact().clone(), RBig::ZERO));
        let mut variables = Vec::with_capacity(point.len() + problem.rows.len());
        for (ends, x) in problem.ends.iter().zip(point) {
            let nearer = usize::from((ends[1].float() - x).abs() < (ends[0].float() - x).abs());
            let value = plain(&ends[nearer]).unwrap_or_default();
            variables.push(Variable { value, ..Variable::new(ends.each_ref().map(plain)) });
        }
        problem.objective.terms.iter().for_each(|(column, by)| variables[*column as usize].cost = Some(by));
        for (at, row) in problem.rows.iter().enumerate() {
            row.gap.terms.iter().for_each(|(column, by)| variables[*column as usize].entries.push((at, by)));
            let margin = if row.sign == Sign::Negative { -power_of_ten(size(row, point)) } else { RBig::ZERO };
            let value = Value(-row.gap.constant.exact(), margin);
            let ends = [(row.sign == Sign::Zero).then(|| value.clone()), Some(value.clone())];
            variables.push(Variable { value, ..Variable::new(ends) });
        }
        Simplex { problem, variables, basis: Vec::new() }
    }

    fn width(&self) -> usize {
        self.problem.ends.len()
    }

    fn column(&self, variable: usize) -> Sparse {
        match variable.checked_sub(self.width()) {
            Some(row) => vec![(row, RBig::NEG_ONE)],
            None => self.variables[variable].entries.iter().map(|(row, by)| (*row, by.exact().clone())).collect(),
        }
    }

    /// The basis of a vertex has the variables that are between their bounds, and then those that cost nothing to move.
    fn rank(&self, variable: usize, point: &[f64], multipliers: &[f64]) -> Option<u8> {
        if let Some(at) = variable.checked_sub(self.width()) {
            let Row { gap, sign } = self.problem.rows[at];
            let is_slack = *sign != Sign::Zero && gap.at(point) < -TIGHT * gap.size_at(point);
            return Some(if multipliers[at] != 0.0 { 3 } else { u8::from(!is_slack) });
        }
        let (x, ends, own) = (point[variable], &self.problem.ends[variable], &self.variables[variable]);
        if own.ends[0].is_some() && own.ends[0] == own.ends[1] {
            return None;
        } else if ends.iter().all(|end| (end.float() - x).abs() > 4.0 * f64::EPSILON * x.abs().max(1e-290)) {
            return Some(0);
        }
        let terms = own.entries.iter().map(|(row, by)| by.float() * multipliers[*row]);
        let terms = terms.chain(own.cost.map(Scalar::float));
        (terms.clone().sum::<f64>().abs() <= TIGHT * terms.map(f64::abs).sum::<f64>()).then_some(2)
    }

    fn factor(&mut self, ranked: Vec<(usize, u8)>, meter: &mut Meter) -> Result<Factors, Halt> {
        let candidate = |(variable, rank)| Candidate { variable, rank, entries: self.column(variable) };
        let (factors, basis) =
            Factors::new(self.problem.rows.len(), ranked.into_iter().map(candidate).collect(), meter)?;
        self.basis = basis;
        Ok(factors)
    }

    /// Takes up the basis of a proposal, and works out the values of its variables.
    fn start(&mut self, point: &[f64], multipliers: Option<&[f64]>, meter: &mut Meter) -> Result<Factors, Halt> {
        let rank = |variable: usize| match multipliers {
            Some(multipliers) => self.rank(variable, point, multipliers),
            None => (variable >= self.width()).then_some(0),
        };
        let ranked = (0..self.variables.len()).filter_map(|variable| Some((variable, rank(variable)?))).collect();
        let factors = self.factor(ranked, meter)?;
        self.basis.iter().for_each(|&variable| self.variables[variable].is_basic = true);
        let mut rest = vec![Value::default(); self.basis.len()];
        for (at, variable) in self.variables.iter().enumerate() {
            if !variable.is_basic && variable.value != Value::default() {
                self.column(at).into_iter().for_each(|(row, by)| rest[row].add(&-by, &variable.value));
            }
        }
        let (plain, small) = rest.into_iter().map(|value| (value.0, value.1)).unzip();
        let values = factors.solve(plain, meter)?.into_iter().zip(factors.solve(small, meter)?);
        for (&variable, (plain, small)) in self.basis.iter().zip(values) {
            self.variables[variable].value = Value(plain, small);
        }
        Ok(factors)
    }

    /// Lowers the sum by which variables pass their bounds to 0, and then the objective, if need be only to `enough`.
    pub fn run(
        &mut self,
        point: &[f64],
        multipliers: Option<&[f64]>,
        enough: Option<&RBig>,
        meter: &mut Meter,
    ) -> Result<Ending, Halt> {
        let (mut factors, mut stalls) = (self.start(point, multipliers, meter)?, 0);
        loop {
            let basics = self.basis.iter().map(|&variable| &self.variables[variable]);
            let is_feasible = basics.clone().all(|variable| variable.broken_end().is_none());
            if is_feasible && enough.is_some_and(|most| self.problem.objective.exactly_at(&self.edge()) <= *most) {
                return Ok(Ending::Early);
            }
            let cost = |variable: &Variable| match variable.broken_end() {
                Some(end) => RBig::from(2 * end as i8 - 1),
                None => variable.cost.filter(|_| is_feasible).map_or(RBig::ZERO, |cost| cost.exact().clone()),
            };
            let prices = factors.prices(basics.map(cost).collect(), meter)?;
            let Some((entering, is_up)) = self.entering(&prices, is_feasible, stalls > MOST_STALLS, meter)? else {
                let multipliers = prices.into_iter().map(|price| -price).collect();
                return Ok(if is_feasible { Ending::Optimal(multipliers) } else { Ending::Infeasible(multipliers) });
            };
            let mut column = vec![RBig::ZERO; self.basis.len()];
            self.column(entering).into_iter().for_each(|(row, by)| column[row] = by);
            let solved = factors.solve(column, meter)?;
            let way = if is_up { RBig::ONE } else { RBig::NEG_ONE };
            let moved = self.basis.iter().zip(&solved).filter(|pair| !pair.1.is_zero());
            let rates: Sparse = moved.map(|(&at, by)| (at, -(by * &way))).chain([(entering, way.clone())]).collect();
            let Some((step, leaving)) = rates.iter().filter_map(|(at, rate)| Some((self.room(*at, rate)?, *at))).min()
            else {
                let mut ray = vec![RBig::ZERO; self.variables.len()];
                rates.into_iter().for_each(|(variable, rate)| ray[variable] = rate);
                ray.truncate(self.width());
                return Ok(Ending::Unbounded(ray));
            };
            stalls = if step == Value::default() { stalls + 1 } else { 0 };
            for (variable, rate) in &rates {
                self.variables[*variable].value.add(rate, &step);
                meter.spend(&self.variables[*variable].value.0)?;
                meter.spend(rate)?;
            }
            if let Some(place) = self.basis.iter().position(|&variable| variable == leaving) {
                (self.variables[leaving].is_basic, self.variables[entering].is_basic) = (false, true);
                self.basis[place] = entering;
                factors.exchange(place, solved);
            }
            if factors.exchange_count() > MOST_EXCHANGES {
                factors = self.factor(self.basis.iter().map(|&variable| (variable, 0)).collect(), meter)?;
            }
        }
    }

    /// A variable whose move lowers the cost, and whether it goes up. Intervals settle most signs.
    fn entering(
        &self,
        prices: &[RBig],
        has_costs: bool,
        takes_first: bool,
        meter: &mut Meter,
    ) -> Result<Option<(usize, bool)>, Halt> {
        let rough: Vec<Interval> = prices.iter().map(enclose).collect();
        let mut best: Option<(f64, usize, bool)> = None;
        for (at, variable) in self.variables.iter().enumerate() {
            if variable.is_basic || !(variable.may_move(true) || variable.may_move(false)) {
                continue;
            }
            meter.count(1 + variable.entries.len() / 8)?;
            let (own, row) = (variable.cost.filter(|_| has_costs), at.checked_sub(self.width()));
            let start = row.map_or(own.map_or(Interval::ZERO, Scalar::enclosure), |row| rough[row]);
            let cost = variable.entries.iter().fold(start, |cost, (row, by)| cost - rough[*row] * by.enclosure());
            let is_up = if cost.contains(0.0) {
                if best.is_some() {
                    continue;
                }
                let mut cost = row.map(|row| &prices[row]).or(own.map(Scalar::exact)).cloned().unwrap_or_default();
                for (row, by) in variable.entries.iter().filter(|entry| !prices[entry.0].is_zero()) {
                    cost -= &prices[*row] * by.exact();
                    meter.spend(&cost)?;
                }
                if cost.is_zero() {
                    continue;
                }
                cost < RBig::ZERO
            } else {
                cost.hi < 0.0
            };
            if variable.may_move(is_up) && best.is_none_or(|(gain, ..)| cost.mignitude() > gain) {
                best = Some((cost.mignitude(), at, is_up));
                if takes_first {
                    break;
                }
            }
        }
        Ok(best.map(|(_, at, is_up)| (at, is_up)))
    }

    /// How long a variable that changes at this rate takes to meet an end. One that has passed an end stops there.
    fn room(&self, variable: usize, rate: &RBig) -> Option<Value> {
        let (variable, ahead) = (&self.variables[variable], usize::from(*rate > RBig::ZERO));
        let end = match variable.broken_end() {
            Some(end) if end == ahead => return None,
            broken => variable.ends[broken.unwrap_or(ahead)].as_ref()?,
        };
        Some(Value((&end.0 - &variable.value.0) / rate, (&end.1 - &variable.value.1) / rate))
    }

    /// The point where the infinitesimal is 0.
    pub fn edge(&self) -> Vec<RBig> {
        self.variables[..self.width()].iter().map(|variable| variable.value.0.clone()).collect()
    }

    /// The point where it is a small number that keeps every bound.
    pub fn inside(&self) -> Vec<RBig> {
        let mut most = MARGIN;
        for Variable { ends, value, .. } in &self.variables {
            for end in ends.iter().flatten().filter(|end| end.1 != value.1) {
                let meeting = (&end.0 - &value.0) / (&value.1 - &end.1);
                if meeting > RBig::ZERO {
                    most = most.min(nearest(&meeting) / 2.0);
                }
            }
        }
        let small = power_of_ten(most);
        self.variables[..self.width()].iter().map(|variable| &variable.value.0 + &small * &variable.value.1).collect()
    }
}
