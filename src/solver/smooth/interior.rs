//! A primal-dual interior-point method with a filter line search, after Wächter and Biegler.

use super::state::State;
use crate::base::budget::Stop;
use crate::numeric::dense::{add_to, dot};

/// How many operations one descent may take, if that gives it the fewest steps.
const WORK: f64 = 1e10;
const FEWEST_STEPS: usize = 100;
/// After this many tiny steps in a row, the rows are taken to be out of reach from here.
const MOST_CREEPING: usize = 15;
/// How many steps may follow the last barrier, to meet the conditions.
const MOST_LINGERING: usize = 5;
const DAMPING: f64 = 1e-4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// The conditions were checked, and the Hessian is positive semidefinite along the rows.
    Optimum,
    Saddle,
    Stalled,
    Diverged,
}

/// A finite end of a variable.
struct End {
    variable: usize,
    limit: f64,
    /// 1 for a lower end, and -1 for an upper one.
    sign: f64,
    /// A slope, in units of the barrier, that keeps a variable with one end from drifting away.
    damping: f64,
    multiplier: f64,
}

impl End {
    fn gap(&self, x: &[f64]) -> f64 {
        (self.sign * (x[self.variable] - self.limit)).max(0.5 * f64::EPSILON * self.limit.abs()).max(1e-300)
    }
}

/// The pairs of infeasibility and merit that a step must improve on, with the units that they are in.
#[derive(Default)]
struct Filter {
    pairs: Vec<(f64, f64)>,
    row_sizes: Vec<f64>,
    unit: f64,
    most_miss: f64,
}

impl Filter {
    fn miss(&self, rows: &[f64]) -> f64 {
        rows.iter().zip(&self.row_sizes).map(|(row, size)| row.abs() / size).sum()
    }
}

struct Interior<'s, 'a> {
    state: &'s mut State<'a>,
    ends: Vec<End>,
    barrier: f64,
    filter: Filter,
    /// The last shift that made the Hessian positive definite, and whether this step needed one that matters.
    shift: f64,
    is_shifted: bool,
}

/// Descends from the state's point, and leaves it at the end. It stops early once the objective is below `enough`.
pub fn descend(state: &mut State, enough: f64) -> Result<Ending, Stop> {
    let mut this = Interior::new(state)?;
    let (count, limit) = (this.state.sizes.len(), this.state.work + WORK);
    let far = 1e20 * this.state.sizes.iter().fold(1.0, |most: f64, size| most.max(*size));
    let (mut creeping, mut lingering) = (0, 0);
    for turn in 0..10 * FEWEST_STEPS + 5 * count {
        if this.state.at.objective < enough && this.state.miss() < enough {
            return Ok(Ending::Optimum);
        }
        if this.state.point.x.iter().any(|x| x.abs() > far) || this.state.unit > 1e200 {
            return Ok(Ending::Diverged);
        }
        lingering += usize::from(this.lower_barrier());
        let is_done = lingering > MOST_LINGERING || (lingering > 1 && this.state.meets_kkt());
        if (turn >= FEWEST_STEPS && this.state.work > limit) || !this.factor()? || is_done {
            break;
        }
        let Some(share) = this.step()? else { break };
        creeping = if share < 1e-3 { creeping + 1 } else { 0 };
        if creeping >= MOST_CREEPING * if this.state.miss() > 1e-6 { 1 } else { 4 } {
            break;
        }
    }
    this.finish()
}

impl<'s, 'a> Interior<'s, 'a> {
    fn new(state: &'s mut State<'a>) -> Result<Interior<'s, 'a>, Stop> {
        let mut ends = Vec::new();
        for (variable, &[lo, hi]) in state.ends.iter().enumerate() {
            let damping = if (hi - lo).is_finite() { 0.0 } else { DAMPING / state.sizes[variable] };
            for (limit, sign) in [(lo, 1.0), (hi, -1.0)].into_iter().filter(|end| end.0.is_finite()) {
                ends.push(End { variable, limit, sign, damping, multiplier: 0.0 });
            }
        }
        let count = state.sizes.len();
        let effect = state.at.gradient.iter().zip(&state.sizes).map(|(slope, size)| slope.abs() * size).sum::<f64>();
        let barrier = 0.1 * (effect.max(state.scale) / count as f64).max(1e-4 * state.unit);
        for end in &mut ends {
            end.multiplier = barrier / end.gap(&state.point.x);
        }
        let mut this = Interior { state, ends, barrier, filter: Filter::default(), shift: 0.0, is_shifted: false };
        this.estimate_multipliers()?;
        Ok(this)
    }

    /// By least squares. Without them the first Hessian would have none of the rows' curvature.
    fn estimate_multipliers(&mut self) -> Result<(), Stop> {
        let (slopes, state) = (self.barrier_slopes(&self.state.slopes), &mut *self.state);
        if state.row_sizes.is_empty() {
            return Ok(());
        }
        let mut diagonal: Vec<f64> = state.sizes.iter().map(|size| 10.0 * self.barrier / (size * size)).collect();
        self.ends.iter().for_each(|end| diagonal[end.variable] += end.multiplier / end.gap(&state.point.x));
        state.at.hessian.fill(0.0);
        if state.factor(&diagonal, self.barrier)? {
            let step = state.newton(&slopes, &vec![0.0; state.row_sizes.len()]);
            state.point.multipliers.copy_from_slice(&step[slopes.len()..]);
        }
        state.measure();
        Ok(())
    }

    /// Some slopes, plus those of the barrier.
    fn barrier_slopes(&self, slopes: &[f64]) -> Vec<f64> {
        let mut slopes = slopes.to_vec();
        for end in &self.ends {
            slopes[end.variable] += end.sign * self.barrier * (end.damping - 1.0 / end.gap(&self.state.point.x));
        }
        slopes
    }

    /// The objective plus the barrier, where the programme was last evaluated.
    fn merit(&self, x: &[f64]) -> f64 {
        let term = |end: &End| end.damping * end.gap(x) - end.gap(x).ln();
        self.state.at.objective + self.barrier * self.ends.iter().map(term).sum::<f64>()
    }

    /// Whether the point is near enough to the optimum for this barrier.
    fn is_centred(&self) -> bool {
        let (state, allowed) = (&*self.state, 10.0 * self.barrier);
        let mut slopes = state.slopes.clone();
        for end in &self.ends {
            let rounding = 4.0 * f64::EPSILON * end.limit.abs() * end.multiplier;
            if end.gap(&state.point.x) * end.multiplier > allowed + rounding {
                return false;
            }
            slopes[end.variable] += end.sign * (self.barrier * end.damping - end.multiplier);
        }
        let is_level = |j: usize| (slopes[j].abs() - 1e-13 * state.slope_terms[j]) * state.sizes[j] <= allowed;
        state.miss() <= (allowed / state.unit).clamp(1e-12, 0.1) && (0..slopes.len()).all(is_level)
    }

    /// Returns whether the barrier has done its work.
    fn lower_barrier(&mut self) -> bool {
        let last = 1e-9 * self.state.scale / (self.ends.len() + 10) as f64;
        let before = self.barrier;
        while self.is_centred() {
            if self.barrier <= last {
                return true;
            }
            let share = (self.barrier / self.state.unit).sqrt().clamp(1e-3, 0.2);
            self.barrier = (share * self.barrier).max(0.5 * last);
        }
        let state = &*self.state;
        let has_moved = |(old, new): (&f64, &f64)| !(0.01..100.0).contains(&(old / new));
        let sizes = self.filter.row_sizes.iter().zip(&state.row_sizes);
        if self.barrier < before || sizes.chain([(&self.filter.unit, &state.unit)]).any(has_moved) {
            // A variable that has good reason to go far is let go.
            for end in &mut self.ends {
                if end.sign * state.slopes[end.variable] < -0.5 * self.barrier * end.damping {
                    end.damping = end.damping.min(DAMPING / state.sizes[end.variable]);
                }
            }
            self.filter = Filter { row_sizes: state.row_sizes.clone(), unit: state.unit, ..Filter::default() };
            self.filter.most_miss = 1e4 * self.filter.miss(&state.at.rows).max(1.0);
        }
        false
    }

    /// Factors Newton's equations, with the Hessian shifted until a step leads downhill. Returns whether one does.
    fn factor(&mut self) -> Result<bool, Stop> {
        let state = &mut *self.state;
        let mut plain = vec![0.0; state.sizes.len()];
        self.ends.iter().for_each(|end| plain[end.variable] += end.multiplier / end.gap(&state.point.x));
        let (mut shift, mut diagonal) = (0.0, plain.clone());
        while !state.factor(&diagonal, self.barrier)? {
            shift = match (shift, self.shift) {
                (0.0, 0.0) => 1e-6,
                (0.0, last) => (last / 4.0).max(1e-16),
                _ => 8.0 * shift,
            };
            if shift > 1e20 {
                return Ok(false);
            }
            for (j, size) in state.sizes.iter().enumerate() {
                diagonal[j] = plain[j] + shift * state.unit / (size * size);
            }
        }
        if shift > 0.0 {
            self.shift = shift;
        }
        self.is_shifted = shift > 0.0;
        Ok(true)
    }

    /// The share of a step that stays inside the ends.
    fn longest(&self, step: &[f64]) -> f64 {
        let most = |end: &End| self.reach() * end.gap(&self.state.point.x) / (-end.sign * step[end.variable]);
        self.ends.iter().filter(|end| end.sign * step[end.variable] < 0.0).map(most).fold(1.0, f64::min)
    }

    /// How much of its way to an end a step may go.
    fn reach(&self) -> f64 {
        1.0 - (self.barrier / self.state.unit).clamp(1e-8, 0.01)
    }

    fn moved(&self, step: &[f64], share: f64) -> Vec<f64> {
        let places = self.state.point.x.iter().zip(step).zip(&self.state.ends);
        places.map(|((x, change), &[lo, hi])| (x + share * change).max(lo.next_up()).min(hi.next_down())).collect()
    }

    /// Takes a step that the filter accepts, and gives its share of Newton's.
    fn step(&mut self) -> Result<Option<f64>, Stop> {
        let (slopes, rows) = (self.barrier_slopes(&self.state.slopes), self.state.at.rows.clone());
        let step = self.state.newton(&slopes, &rows);
        let (miss, merit) = (self.filter.miss(&rows), self.merit(&self.state.point.x));
        let descent = dot(&self.barrier_slopes(&self.state.at.gradient), &step[..slopes.len()]);
        let (unit, longest) = (self.filter.unit, self.longest(&step));
        let rounding = 1e-14 * (merit.abs() + self.state.scale + self.state.unit);
        let to_beat = (miss * (1.0 - 1e-5), merit - 1e-8 * miss * unit);
        let mut share = longest;
        while share > 1e-12 * longest && descent.is_finite() {
            self.state.budget.check()?;
            // Near the rows, a step that promises a gain must bring it.
            let must_gain = miss < 1e-4 && descent < 0.0 && share * (-descent / unit).powf(2.3) > miss.powf(1.1);
            let (mut trial, mut length, mut target) = (step.clone(), share, rows.clone());
            for _ in 0..4 {
                let x = self.moved(&trial, length);
                if !self.state.at.evaluate(&x) {
                    break;
                }
                let (new_miss, new_merit) = (self.filter.miss(&self.state.at.rows), self.merit(&x) - rounding);
                let beats = |pair: &(f64, f64)| new_miss < pair.0 || new_merit <= pair.1;
                let gains = if must_gain { new_merit <= merit + 1e-4 * share * descent } else { beats(&to_beat) };
                if gains && new_miss < self.filter.most_miss && self.filter.pairs.iter().all(beats) {
                    self.filter.pairs.extend((!must_gain && miss > 1e-10).then_some(to_beat));
                    return Ok(self.accept(x, &trial, length).then_some(length));
                }
                if share < longest || new_miss <= miss {
                    break;
                }
                // The second-order correction bends a full step back onto curved rows.
                target.iter_mut().zip(&self.state.at.rows).for_each(|(own, row)| *own = length * *own + row);
                trial = self.state.newton(&slopes, &target);
                length = self.longest(&trial);
            }
            share *= 0.5;
        }
        self.state.at.evaluate(&self.state.point.x);
        Ok(None)
    }

    /// Moves to the point that was last evaluated. Returns whether its slopes are finite.
    fn accept(&mut self, x: Vec<f64>, step: &[f64], share: f64) -> bool {
        let (barrier, reach, point) = (self.barrier, self.reach(), &mut self.state.point);
        let change =
            |end: &End| (barrier - end.multiplier * end.sign * step[end.variable]) / end.gap(&point.x) - end.multiplier;
        let most = |end: &End| reach * end.multiplier / (-change(end)).max(1e-300);
        let own_share = self.ends.iter().map(most).fold(1.0, f64::min);
        for end in &mut self.ends {
            let central = barrier / end.gap(&x);
            end.multiplier = (end.multiplier + own_share * change(end)).max(1e-10 * central).min(1e10 * central);
        }
        add_to(&mut point.multipliers, share, &step[x.len()..]);
        point.x = x;
        self.state.measure()
    }

    fn finish(self) -> Result<Ending, Stop> {
        let Interior { state, ends, barrier, .. } = self;
        if state.miss() > 1e-6 {
            return Ok(Ending::Stalled);
        }
        let (inside, ceiling) = (state.point.clone(), state.at.objective + 1e-7 * state.scale);
        let mut diagonal = vec![0.0; inside.x.len()];
        ends.iter().for_each(|end| diagonal[end.variable] += end.multiplier / end.gap(&inside.x));
        // A shift that only rounding called for is no sign of a saddle.
        let eased = diagonal.iter().zip(&state.sizes).map(|(own, size)| own + 1e-7 * state.unit / (size * size));
        let is_saddle = self.is_shifted && !state.factor(&eased.collect::<Vec<_>>(), barrier)?;
        let found = if is_saddle { Ending::Saddle } else { Ending::Optimum };
        // Without the barrier, a step would close the gaps of the ends that bind, and leave the others.
        state.factor(&diagonal, barrier)?;
        let step = state.newton(&state.slopes.clone(), &state.at.rows.clone());
        for (barrier, widest) in [(0.0, 1e-2), (barrier, 1e-7)] {
            let mut held = vec![None; inside.x.len()];
            for end in &ends {
                let (gap, j) = (end.gap(&inside.x), end.variable);
                if -end.sign * step[j] > 0.4 * gap && gap < widest * state.sizes[j] {
                    let is_pole = state.at.programme.variables[j].pole == Some(end.limit);
                    held[j] = Some(if is_pole { inside.x[j] } else { end.limit });
                }
            }
            if state.polish(held, barrier)? && state.at.objective <= ceiling {
                return Ok(found);
            }
            state.move_to(inside.clone());
        }
        Ok(if state.meets_kkt() { found } else { Ending::Stalled })
    }
}
