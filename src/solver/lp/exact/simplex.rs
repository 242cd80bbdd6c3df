//! The primal simplex method with bounds, which turns a proposal into a certificate. It seldom has to pivot.
//!
//! The variables are the columns, and then the sum of each row's terms. A strict row is kept from its limit by a
//! multiple of an infinitesimal, as in Dutertre and de Moura's solver, so an optimum shows whether it is attained.

use dashu_ratio::RBig;

use super::field::Field;
use super::lu::{Candidate, Factors, Sparse};
use super::{Halt, Meter, power_of_ten};
use crate::judge::certificate::{Problem, Row, Scalar, Sign, nearest};

/// After this many pivots that move nothing, Bland's rule takes over, since it cannot cycle.
const MOST_STALLS: usize = 20;
const MOST_EXCHANGES: usize = 24;
/// A float is taken to be at a bound, or a reduced cost to be 0, within this share of its terms. A wrong guess only
/// costs pivots.
const TIGHT: f64 = 1e-11;
/// Floats give the sign of a reduced cost that is this share of its terms.
const CLEAR: f64 = 1e-13;
/// In 32 digits, a reduced cost that is this share of its terms is rounding.
const NOISE: f64 = 1e-21;
/// How far, relative to its size, a strict row is kept from its limit where there is room.
const MARGIN: f64 = 1e-6;

/// A number plus a multiple of the infinitesimal.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Value<N>(N, N);

impl<N: Field> Value<N> {
    fn add(&mut self, times: &N, step: &Value<N>) {
        self.0 = self.0.plus(&times.times(&step.0));
        if !step.1.is_zero() {
            self.1 = self.1.plus(&times.times(&step.1));
        }
    }

    fn is_zero(&self) -> bool {
        self.0.is_zero() && self.1.is_zero()
    }
}

pub enum Ending<N> {
    /// With multipliers that should show it.
    Infeasible(Vec<N>),
    Optimal(Vec<N>),
    /// The objective is as low as was asked for, or the work is spent.
    Early,
    /// With a ray.
    Unbounded(Vec<N>),
}

/// What comes of moving a variable.
enum Move<N> {
    Stalled,
    Made,
    /// Nothing stops it. These are the rates of the variables.
    Endless(Sparse<N>),
}

#[derive(Default)]
struct Variable<'a, N> {
    /// By row. The sum of a row has none here, and -1 in its row.
    entries: Vec<(usize, &'a Scalar)>,
    cost: N,
    ends: [Option<Value<N>>; 2],
    value: Value<N>,
    is_basic: bool,
}

impl<N: Field> Variable<'_, N> {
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

pub struct Simplex<'a, N> {
    problem: Problem<'a>,
    variables: Vec<Variable<'a, N>>,
    basis: Vec<usize>,
}

/// The size of a row near a point, in which its margin is measured.
fn size(row: &Row, point: &[f64]) -> f64 {
    let size = row.gap.size_at(point);
    if row.gap.constant.is_zero() { row.gap.floats().map(|term| term.1.abs()).fold(size, f64::max) } else { size }
}

impl<'a, N: Field> Simplex<'a, N> {
    /// Every variable starts at its end that is nearest to the point.
    pub fn new(problem: Problem<'a>, point: &[f64]) -> Simplex<'a, N> {
        let plain = |x: &Scalar| x.is_finite().then(|| Value(N::of(x), N::default()));
        let mut variables = Vec::with_capacity(point.len() + problem.rows.len());
        for (ends, x) in problem.ends.iter().zip(point) {
            let nearer = usize::from((ends[1].float() - x).abs() < (ends[0].float() - x).abs());
            let ends = ends.each_ref().map(plain);
            variables.push(Variable { value: ends[nearer].clone().unwrap_or_default(), ends, ..Variable::default() });
        }
        problem.objective.terms.iter().for_each(|(column, by)| variables[*column as usize].cost = N::of(by));
        for (at, row) in problem.rows.iter().enumerate() {
            row.gap.terms.iter().for_each(|(column, by)| variables[*column as usize].entries.push((at, by)));
            let margin = (row.sign == Sign::Negative).then(|| N::of(&power_of_ten(size(row, point)).into()).negated());
            let value = Value(N::of(&row.gap.constant).negated(), margin.unwrap_or_default());
            let ends = [(row.sign == Sign::Zero).then(|| value.clone()), Some(value.clone())];
            variables.push(Variable { value, ends, ..Variable::default() });
        }
        Simplex { problem, variables, basis: Vec::new() }
    }

    fn width(&self) -> usize {
        self.problem.ends.len()
    }

    fn column(&self, variable: usize) -> Sparse<N> {
        match variable.checked_sub(self.width()) {
            Some(row) => vec![(row, N::of_float(-1.0))],
            None => self.variables[variable].entries.iter().map(|(row, by)| (*row, N::of(by))).collect(),
        }
    }

    /// The basis of a vertex has the variables that are between their bounds, and then those that cost nothing to move.
    fn rank(&self, variable: usize, point: &[f64], multipliers: &[f64]) -> Option<u8> {
        if let Some(at) = variable.checked_sub(self.width()) {
            let Row { gap, sign } = self.problem.rows[at];
            let is_slack = || *sign != Sign::Zero && gap.at(point) < -TIGHT * gap.size_at(point);
            return (multipliers[at] == 0.0).then(|| u8::from(!is_slack()));
        }
        let (x, ends, own) = (point[variable], &self.problem.ends[variable], &self.variables[variable]);
        if own.ends[0].is_some() && own.ends[0] == own.ends[1] {
            return None;
        } else if ends.iter().all(|end| (end.float() - x).abs() > 4.0 * f64::EPSILON * x.abs().max(1e-290)) {
            return Some(0);
        }
        let terms = own.entries.iter().map(|(row, by)| by.float() * multipliers[*row]).chain([own.cost.float()]);
        (terms.clone().sum::<f64>().abs() <= TIGHT * terms.map(f64::abs).sum::<f64>()).then_some(2)
    }

    fn factor(&mut self, ranked: &[(usize, u8)], meter: &mut Meter) -> Result<Factors<N>, Halt> {
        let candidate = |&(variable, rank): &(usize, u8)| Candidate { variable, rank, entries: self.column(variable) };
        let shape = [self.problem.rows.len(), self.width()];
        let (factors, basis) = Factors::new(shape, ranked.iter().map(candidate).collect(), meter)?;
        self.basis.iter().for_each(|&variable| self.variables[variable].is_basic = false);
        basis.iter().for_each(|&variable| self.variables[variable].is_basic = true);
        self.basis = basis;
        Ok(factors)
    }

    /// Takes up the basis of a proposal, and works out the values of its variables.
    fn start(&mut self, point: &[f64], multipliers: Option<&[f64]>, meter: &mut Meter) -> Result<Factors<N>, Halt> {
        let rank = |variable: usize| Some((variable, self.rank(variable, point, multipliers?)?));
        let ranked: Vec<(usize, u8)> = (0..self.variables.len()).filter_map(rank).collect();
        let mut factors = self.factor(&ranked, meter)?;
        // A point inside a face of optima has more variables between their bounds than a basis holds.
        let is_spare =
            |&(variable, rank): &(usize, u8)| !N::IS_EXACT && rank == 0 && !self.variables[variable].is_basic;
        let spare: Vec<usize> = ranked.into_iter().filter(is_spare).map(|own| own.0).collect();
        for &variable in &spare {
            let sum = |row: usize| self.problem.rows[row].gap.floats().map(|(at, by)| by * point[at]).sum();
            self.variables[variable].value.0 =
                N::of_float(variable.checked_sub(point.len()).map_or_else(|| point[variable], sum));
        }
        self.work_out(&factors, meter)?;
        for &variable in &spare {
            let Variable { ends, value, .. } = &self.variables[variable];
            let [lo, hi] = ends
                .each_ref()
                .map(|end| end.as_ref().map_or(f64::INFINITY, |end| end.0.minus(&value.0).float().abs()));
            if let Move::Endless(_) = self.advance(variable, hi < lo, &mut factors, meter)?
                && let Move::Endless(_) = self.advance(variable, hi >= lo, &mut factors, meter)?
            {
                // The optima hold a whole line, and the plainest point of it is taken.
                self.variables[variable].value = Value::default();
                self.work_out(&factors, meter)?;
            }
        }
        Ok(factors)
    }

    /// Gives the variables of the basis the values that the others leave them.
    fn work_out(&mut self, factors: &Factors<N>, meter: &mut Meter) -> Result<(), Halt> {
        let mut rest = vec![Value::<N>::default(); self.basis.len()];
        for (at, variable) in self.variables.iter().enumerate() {
            if !variable.is_basic && !variable.value.is_zero() {
                self.column(at).into_iter().for_each(|(row, by)| rest[row].add(&by.negated(), &variable.value));
            }
        }
        let (plain, small) = rest.into_iter().map(|value| (value.0, value.1)).unzip();
        let values = factors.solve(plain, meter)?.into_iter().zip(factors.solve(small, meter)?);
        for (&variable, (plain, small)) in self.basis.iter().zip(values) {
            self.variables[variable].value = Value(plain, small);
        }
        Ok(())
    }

    /// Lowers the sum by which variables pass their bounds to 0, and then the objective, if need be until the point is
    /// good enough.
    pub fn run(
        &mut self,
        point: &[f64],
        multipliers: Option<&[f64]>,
        is_enough: impl Fn(&Self) -> bool,
        meter: &mut Meter,
    ) -> Result<Ending<N>, Halt> {
        let (mut factors, mut stalls, width) = (self.start(point, multipliers, meter)?, 0, self.width());
        // A degenerate vertex has many bases, and few of them have optimal prices. So a row that only fills the basis
        // keeps the proposed multiplier as a cost, for as long as it stays there and at its limit.
        let mut filling = Vec::new();
        for (variable, &multiplier) in (width..).zip(multipliers.filter(|_| !N::IS_EXACT).unwrap_or_default()) {
            let own = &mut self.variables[variable];
            if own.is_basic && (multiplier > 0.0 || own.ends[0].is_some()) {
                own.cost = N::of_float(multiplier);
                filling.push(variable);
            }
        }
        loop {
            let is_feasible = self.basis.iter().all(|&variable| self.variables[variable].broken_end().is_none());
            if is_feasible && is_enough(self) {
                return Ok(Ending::Early);
            }
            filling.retain(|&variable| {
                let own = &mut self.variables[variable];
                let stays = own.is_basic && !(is_feasible && own.may_move(true));
                own.cost = if stays { own.cost.clone() } else { N::default() };
                stays
            });
            let cost = |&variable: &usize| match &self.variables[variable] {
                own if is_feasible => own.cost.clone(),
                own => own.broken_end().map_or(N::default(), |end| N::of_float([-1.0, 1.0][end])),
            };
            let prices = factors.prices(self.basis.iter().map(cost).collect(), meter)?;
            let Some((entering, is_up)) = self.entering(&prices, is_feasible, stalls > MOST_STALLS, meter)? else {
                let multipliers = prices.iter().map(N::negated).collect();
                return Ok(if is_feasible { Ending::Optimal(multipliers) } else { Ending::Infeasible(multipliers) });
            };
            match self.advance(entering, is_up, &mut factors, meter)? {
                Move::Stalled => stalls += 1,
                Move::Made => stalls = 0,
                Move::Endless(rates) => {
                    let mut ray = vec![N::default(); self.variables.len()];
                    rates.into_iter().for_each(|(variable, rate)| ray[variable] = rate);
                    ray.truncate(width);
                    return Ok(Ending::Unbounded(ray));
                }
            }
        }
    }

    /// Moves a variable that is not in the basis, until it or one that is meets an end.
    fn advance(
        &mut self,
        entering: usize,
        is_up: bool,
        factors: &mut Factors<N>,
        meter: &mut Meter,
    ) -> Result<Move<N>, Halt> {
        let mut column = vec![N::default(); self.basis.len()];
        self.column(entering).into_iter().for_each(|(row, by)| column[row] = by);
        let solved = factors.solve(column, meter)?;
        let moved = self.basis.iter().zip(&solved).filter(|pair| !pair.1.is_zero());
        let mut rates: Sparse<N> = moved.map(|(&at, by)| (at, if is_up { by.negated() } else { by.clone() })).collect();
        rates.push((entering, N::of_float(if is_up { 1.0 } else { -1.0 })));
        let Some((step, leaving)) = rates.iter().filter_map(|(at, rate)| Some((self.room(*at, rate)?, *at))).min()
        else {
            return Ok(Move::Endless(rates));
        };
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
            *factors = self.factor(&self.basis.iter().map(|&variable| (variable, 0)).collect::<Vec<_>>(), meter)?;
        }
        Ok(if step.is_zero() { Move::Stalled } else { Move::Made })
    }

    /// A variable whose move lowers the cost, and whether it goes up. Floats settle most signs.
    fn entering(
        &self,
        prices: &[N],
        has_costs: bool,
        takes_first: bool,
        meter: &mut Meter,
    ) -> Result<Option<(usize, bool)>, Halt> {
        let (rough, zero): (Vec<f64>, _) = (prices.iter().map(N::float).collect(), N::default());
        let mut best: Option<(f64, usize, bool)> = None;
        for (at, variable) in self.variables.iter().enumerate() {
            if variable.is_basic || !(variable.may_move(true) || variable.may_move(false)) {
                continue;
            }
            meter.count(1 + variable.entries.len() / 8)?;
            let own = if has_costs { &variable.cost } else { &zero };
            let own = at.checked_sub(self.width()).map_or(own, |row| &prices[row]);
            let terms = variable.entries.iter().map(|(row, by)| -rough[*row] * by.float()).chain([own.float()]);
            let (cost, size) = terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()));
            let (gain, is_up) = if cost.abs() > CLEAR * size {
                (cost.abs(), cost < 0.0)
            } else if best.is_some() {
                continue;
            } else {
                let mut cost = own.clone();
                for (row, by) in variable.entries.iter().filter(|entry| !prices[entry.0].is_zero()) {
                    cost = cost.minus(&prices[*row].times(&N::of(by)));
                    meter.spend(&cost)?;
                }
                if cost.is_zero() || (!N::IS_EXACT && cost.float().abs() < NOISE * size) {
                    continue;
                }
                (0.0, cost < zero)
            };
            if variable.may_move(is_up) && best.is_none_or(|best| gain > best.0) {
                best = Some((gain, at, is_up));
                if takes_first {
                    break;
                }
            }
        }
        Ok(best.map(|(_, at, is_up)| (at, is_up)))
    }

    /// How long a variable that changes at this rate takes to meet an end. One that has passed an end stops there.
    fn room(&self, variable: usize, rate: &N) -> Option<Value<N>> {
        let (variable, ahead) = (&self.variables[variable], usize::from(*rate > N::default()));
        let end = match variable.broken_end() {
            Some(end) if end == ahead => return None,
            broken => variable.ends[broken.unwrap_or(ahead)].as_ref()?,
        };
        Some(Value(end.0.minus(&variable.value.0).over(rate), end.1.minus(&variable.value.1).over(rate)))
    }

    /// The point where the infinitesimal is 0.
    pub fn edge(&self) -> Vec<N> {
        self.variables[..self.width()].iter().map(|variable| variable.value.0.clone()).collect()
    }
}

impl Simplex<'_, RBig> {
    /// The point where the infinitesimal is a small number that keeps every bound.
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
