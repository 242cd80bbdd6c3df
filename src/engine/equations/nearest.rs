//! Methods for a goal with any number of instruments. Each gives no answer if the model does not suit it.

use super::forward::Space;
use super::optimum::{self, Verdict};
use super::programme::{Draft, Linearized};
use super::scope::{Aim, Anchor, Best, Scope};
use super::{branch, local, report};
use crate::answer::{Finding, Solution, Status, Topic};
use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::judge::certificate::{Scalar, nearest};
use crate::mcse::schedule::Schedule;
use crate::mcse::search;
use crate::mcse::simulate::Simulator;
use crate::mcse::system::System;
use crate::model::{Domain, Question};
use crate::solver::boxes::Wanted;
use crate::solver::lp::{Affine, Outcome, Programme, Sign};

/// The instruments' ranges are sought if their number times the model's cost is below this.
const RANGE_WORK: usize = 300_000;
/// How many times the tangents of the distance are refined.
const MOST_ROUNDS: usize = 25;

/// How far rounding may put a projection from the true one, in scaled distance.
const PROJECTION: f64 = 1e-12;

type Found = Result<Option<Finding>, Stop>;

/// Whether the system is square, and a chain of small blocks that may each have several solutions.
pub fn is_chain(system: System, swapped: &Schedule, effort: f64) -> bool {
    let (steps, is_square) = (swapped.all(), swapped.free.is_empty() && swapped.choices().next().is_none());
    let forks = steps.iter().filter(|&&step| swapped.may_branch(step)).count();
    is_square && forks > 0 && (forks > 1 || steps.len() > 100) && branch::suits(system, swapped, &steps, effort)
}

pub struct Seeker<'s, 'a> {
    space: &'s mut Space<'a>,
    scope: &'s Scope,
    question: &'s Question,
    anchor: Anchor,
    linear: Option<Linearized>,
}

impl<'s, 'a> Seeker<'s, 'a> {
    pub fn new(space: &'s mut Space<'a>, scope: &'s Scope, question: &'s Question) -> Seeker<'s, 'a> {
        Seeker { anchor: Anchor::new(space.simulator.system, question), space, scope, question, linear: None }
    }

    /// A solution, with its distance.
    fn ranked(&self, values: &[f64], ends: impl Fn(usize, f64) -> [f64; 2]) -> (f64, Solution) {
        (
            Aim::Near(&self.anchor).value(self.space.simulator.system, values),
            report::setting(self.question, values, ends),
        )
    }

    /// As many solutions as the query wants, nearest first, or all in order.
    fn chosen(&self, mut ranked: Vec<(f64, Solution)>) -> Vec<Solution> {
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut chosen: Vec<_> = ranked.into_iter().take(report::wanted(self.question)).map(|own| own.1).collect();
        if self.question.all {
            report::sort(&mut chosen);
        }
        chosen
    }

    /// Lists every solution of a square system that is a chain of small blocks.
    pub fn by_blocks(&mut self, swapped: Option<&Schedule>, effort: f64) -> Found {
        let system = self.space.simulator.system;
        let Some(swapped) = swapped.filter(|swapped| is_chain(system, swapped, effort)) else { return Ok(None) };
        let mut ranked = Vec::new();
        let is_complete =
            branch::explore(&mut Simulator::new(system, swapped), &swapped.all(), effort, &mut |values| {
                ranked.push(self.ranked(values, |_, x| [x, x]));
                true
            })?;
        if is_complete && ranked.is_empty() {
            let note = self.space.boxes(&|cell| self.scope.has(cell), &[], effort).blame(&self.scope.rows)?;
            return Ok(Some(Finding::none(branch::METHOD, vec![note])));
        }
        Ok(is_complete.then(|| report::ok(true, branch::METHOD, self.chosen(ranked))))
    }

    /// On a linear model the solutions are a polyhedron, and the nearest is a projection.
    pub fn by_projection(&mut self) -> Found {
        let (question, scope, budget) = (self.question, self.scope, self.space.simulator.system.budget);
        let draft = Draft { wanted: &question.instruments, ..self.space.draft(scope) };
        self.linear = draft.linearize(&scope.rows)?;
        let Some(linear) = self.linear.as_ref().filter(|linear| linear.programme.is_convex()) else { return Ok(None) };
        if linear.programme.is_infeasible(budget)? {
            return Ok(Some(Finding::none(linear.method(), vec![draft.blame()?])));
        }
        let found = local::minimize(self.space, scope, Aim::Near(&self.anchor), &[])?;
        let Some(values) = found.best.values().filter(|_| found.is_projection) else { return Ok(None) };
        let is_proved = self.is_nearest(linear, values)?;
        let is_ranged = linear.is_whole && question.instruments.len() * scope.cost <= RANGE_WORK;
        let (mut ends, mut notes) = (vec![[f64::NAN; 2]; question.instruments.len()], Vec::new());
        for (&cell, ends) in question.instruments.iter().zip(&mut ends).filter(|_| is_ranged) {
            let (x, mut open) = (values[cell as usize], Vec::new());
            for (end, sign) in ends.iter_mut().zip([1.0, -1.0]) {
                let (objective, value) =
                    (linear.forms[&cell].clone() * sign, |own: &Simulator| sign * own.values[cell as usize]);
                let extreme = optimum::by_programme(self.space, scope, linear, &objective, Default::default(), &value)?;
                *end = match extreme.verdict {
                    Verdict::Unbounded => -sign * f64::INFINITY,
                    Verdict::Proved if extreme.attained && (sign * extreme.bound - x).abs() <= 1e-12 * x.abs() => x,
                    Verdict::Proved => sign * extreme.bound,
                    _ => f64::NAN,
                };
                open.extend((!extreme.attained).then_some(*end));
            }
            notes.extend(report::open_ends(&question.model.name(cell), &open));
        }
        let solution = report::setting(question, values, |at, _| ends[at]);
        let answer = Finding { notes, ..report::ok(is_proved, "projection", vec![solution]) };
        Ok(((linear.is_whole && is_proved) || !question.all).then_some(answer))
    }

    /// Whether a point is the nearest solution. The squared distance lies above its tangent there, so it is if the
    /// tangent's least value over the solutions about as near is the point's own.
    fn is_nearest(&self, linear: &Linearized, values: &[f64]) -> Result<bool, Stop> {
        let (anchor, system) = (&self.anchor, self.space.simulator.system);
        let square = Aim::Near(anchor).value(system, values);
        if square == 0.0 {
            return Ok(true);
        }
        let (mut programme, mut tangent) = (linear.programme.clone(), Affine::constant(0.0));
        // Without a box, the rounding in the tangent's slope could make it fall for ever.
        let reach = Affine::from(Scalar::binary(2.0 * square.sqrt() + PROJECTION));
        for (at, cell) in anchor.cells.iter().enumerate() {
            let offset = scaled_offset(anchor, at, linear.forms[cell].clone());
            programme.require(offset.clone() - reach.clone(), Sign::AtMostZero);
            programme.require(-offset.clone() - reach.clone(), Sign::AtMostZero);
            tangent = tangent + tangent_of_square(&offset, anchor.offset(system, at, values[*cell as usize]));
        }
        let outcome =
            programme.minimize(&tangent, system.budget, &mut |point| Ok(Some(nearest(&tangent.exactly_at(point)))))?;
        let room = optimum::GAP * square + PROJECTION * square.sqrt();
        Ok(matches!(outcome, Outcome::Least { value, .. } if (value - square).abs() <= room))
    }

    pub fn by_boxes(&mut self, effort: f64) -> Found {
        let (question, scope, system) = (self.question, self.scope, self.space.simulator.system);
        let wanted = if question.all || report::wanted(question) > 1 { Wanted::All } else { Wanted::Nearest };
        let is_open = &|cell| scope.has(cell);
        let boxes = self.space.boxes(is_open, &question.instruments, effort);
        let solutions = boxes.solve(&scope.rows, wanted)?;
        if solutions.found.is_empty() && solutions.is_complete() {
            return Ok(Some(Finding::none(search::METHOD, vec![boxes.blame(&scope.rows)?])));
        }
        let (mut ranked, mut open) = (Vec::new(), vec![Vec::new(); question.instruments.len()]);
        for solution in &solutions.found {
            ranked.push(self.ranked(&self.space.values_at(scope, solution), |at, _| {
                let cell = question.instruments[at];
                let is_mentioned = solution.values.iter().any(|value| value.0 == cell);
                if is_mentioned { solution.ends(cell) } else { system.model.domain(cell).hull().into() }
            }));
            for extent in &solution.extents {
                let Some(at) = question.instruments.iter().position(|&cell| cell == extent.cell) else { continue };
                let ends = extent.ends.into_iter().zip(extent.open);
                open[at].extend(ends.filter(|&(end, is_open)| is_open && end.is_finite()).map(|end| end.0));
            }
        }
        let mut answer = report::ok(solutions.is_complete(), search::METHOD, self.chosen(ranked));
        if !solutions.is_complete() && (question.all || answer.solutions().is_empty()) {
            answer.status = Status::Unknown;
        }
        let names = question.instruments.iter().map(|&cell| system.model.name(cell));
        answer.notes.extend(names.zip(&open).filter_map(|(name, ends)| report::open_ends(&name, ends)));
        if solutions.is_complete() || answer.status == Status::Unknown {
            answer.notes.extend(search::doubts(system, &solutions));
            answer.topics.extend(search::undecided(system, &solutions).map(|note| (Topic::Undecided, note)));
        }
        Ok(Some(answer))
    }

    /// Outer approximation: the squared distance lies above its tangents, so a mixed-integer programme
    /// bounds it from below. Tangents are added where each solution falls, until the two meet.
    pub fn by_programme(&mut self) -> Found {
        let Some(linear) = &self.linear else { return Ok(None) };
        let (question, scope, anchor, system) = (self.question, self.scope, &self.anchor, self.space.simulator.system);
        let (mut programme, aim) = (linear.programme.clone(), Aim::Near(anchor));
        let squares: Vec<Square> =
            (0..anchor.cells.len()).map(|at| Square::new(self, linear, &mut programme, at)).collect();
        let objective = squares.iter().fold(Affine::constant(0.0), |sum, square| sum + square.value.clone());
        let (mut best, mut is_proved, mut last, mut level) = (Best::default(), false, f64::NEG_INFINITY, 0);
        for _ in 0..MOST_ROUNDS {
            let mut reached = None;
            self.space.reset(scope);
            let outcome = programme.minimize(&objective, system.budget, &mut |point| {
                let holds = linear.settle(scope, &mut self.space.simulator, point)?;
                reached = holds.then(|| self.space.simulator.values.clone()).or(reached.take());
                Ok(holds.then(|| nearest(&objective.exactly_at(point))))
            })?;
            let is_solved = matches!(outcome, Outcome::Least { .. });
            let (bound, reached) = match (outcome, reached) {
                (Outcome::Infeasible, _) if best.0.is_none() => {
                    return Ok(Some(Finding::none(linear.method(), vec![self.space.draft(scope).blame()?])));
                }
                (Outcome::Bounded(bound) | Outcome::Least { value: bound, .. }, Some(reached)) => (bound, reached),
                _ => break,
            };
            best.offer(aim.value(system, &reached), &reached);
            // A point below the bound owes its distance to the tolerance of its check.
            if let Some((value, values)) = local::polish(self.space, scope, aim, &reached)?.0
                && bound - value <= optimum::GAP * value
            {
                best.offer(value, &values);
            }
            is_proved = is_solved && best.value() - bound <= optimum::GAP * best.value();
            // Equally near solutions can hold the bound level for a while.
            level = if bound <= last { level + 1 } else { 0 };
            if is_proved || !is_solved || level == 5 {
                break;
            }
            last = bound;
            for values in [Some(&reached[..]), best.values()].into_iter().flatten() {
                for (at, square) in squares.iter().enumerate() {
                    square.touch(&mut programme, anchor.offset(system, at, values[anchor.cells[at] as usize]));
                }
            }
        }
        let Some(values) = best.values() else { return Ok(None) };
        let solution = report::setting(question, values, |_, _| [f64::NAN; 2]);
        let is_final = is_proved && report::wanted(question) == 1 && !question.all;
        let mut answer = report::ok(is_final, linear.method(), vec![solution]);
        if question.all {
            (answer.status, answer.notes) = (Status::Unknown, vec![report::INCOMPLETE.into()]);
        }
        Ok(Some(answer))
    }

    pub fn by_descent(&mut self) -> Found {
        let found = local::minimize(self.space, self.scope, Aim::Near(&self.anchor), &[])?;
        let is_proved = found.is_exhaustive && report::wanted(self.question) == 1 && !self.question.all;
        Ok(match found.best.values() {
            None if found.is_exhaustive => {
                Some(Finding::none(found.method, vec!["No choice of values meets the goal.".into()]))
            }
            None => None,
            Some(values) => {
                let solution = report::setting(self.question, values, |_, _| [f64::NAN; 2]);
                Some(report::ok(is_proved, found.method, vec![solution]))
            }
        })
    }
}

fn scaled_offset(anchor: &Anchor, at: usize, value: Affine) -> Affine {
    (value - Affine::constant(anchor.centres[at])).divided(&Scalar::read(anchor.scale(at)))
}

fn tangent_of_square(offset: &Affine, at: f64) -> Affine {
    let at = Scalar::binary(at);
    offset.clone().times(&(&at + &at)) - Affine::from(&at * &at)
}

/// A column that is at least the square of one instrument's scaled offset.
struct Square {
    offset: Affine,
    value: Affine,
}

impl Square {
    fn new(seeker: &Seeker, linear: &Linearized, programme: &mut Programme, at: usize) -> Square {
        let (anchor, system) = (&seeker.anchor, seeker.space.simulator.system);
        let (form, centre) = (linear.forms[&anchor.cells[at]].clone(), anchor.centres[at]);
        let domain = system.model.domain(anchor.cells[at]);
        let scaled = |value: Affine| scaled_offset(anchor, at, value);
        let offset = match domain {
            Domain::Labels(_) => Affine::constant(1.0) - programme.equal(form, Affine::constant(centre)),
            _ => scaled(form),
        };
        // On two values a square is a straight line, which leaves the programme much tighter.
        let [a, b] = match domain {
            Domain::Labels(_) => [0.0, 1.0].map(Scalar::binary),
            _ if domain.size() == Some(2) => {
                [0, 1].map(|place| scaled(Affine::constant(domain.at(place))).constant.clone())
            }
            _ => {
                let square = Square { offset, value: programme.column(Interval::POSITIVE, Interval::POSITIVE, false) };
                [0.03, 0.3, 1.0, 3.0]
                    .into_iter()
                    .flat_map(|size| [size, -size])
                    .for_each(|at| square.touch(programme, at));
                return square;
            }
        };
        Square { value: offset.clone().times(&(&a + &b)) - Affine::from(&a * &b), offset }
    }

    /// Adds the tangent at this offset.
    fn touch(&self, programme: &mut Programme, at: f64) {
        programme.require(tangent_of_square(&self.offset, at) - self.value.clone(), Sign::AtMostZero);
    }
}
