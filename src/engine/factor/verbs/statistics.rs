//! Exact `prob`, `mean`, `marginal` and `summary`. Where an item depends on a free choice, each value of
//! the random variables leaves it a set of values, which gives Dempster's lower and upper probabilities.

use std::cmp::Ordering;

use smallvec::{SmallVec, smallvec};

use super::Task;
use crate::answer::{Data, Figure, Finding, Guarantee, Status, Summary, measured};
use crate::base::Verb;
use crate::base::error::Error;
use crate::engine::factor::compile::{Compiler, Term};
use crate::engine::factor::problem::Problem;
use crate::expr::extended::Extended;
use crate::expr::{Binary, Bits, Number, same};
use crate::model::{Kind, Measure, Output, Question};
use crate::numeric::moments::Estimate;
use crate::solver::infer::network::{Lists, Scope, union};
use crate::solver::infer::table::offsets;
use crate::solver::infer::{Demand, Halt, Marginals, Method, Op, Outcome, Solver};

/// A marginal with more states leaves out those that cannot occur.
const MOST_LISTED: usize = 1000;
/// A probability below this borders on those that a float cannot hold.
const NEAR_UNDERFLOW: f64 = 1e-290;

/// An item as the summands of a mean with their coefficients, or else as its parts.
pub struct Item {
    terms: SmallVec<[(Term, f64); 1]>,
    is_sum: bool,
    /// For a mean of one term that overflows in some cases, its values.
    large: Option<Box<[Extended]>>,
}

impl Item {
    /// The terms in groups, each of which needs one marginal.
    fn groups(&self) -> std::slice::Chunks<'_, (Term, f64)> {
        self.terms.chunks(if self.is_sum { 1 } else { self.terms.len() })
    }
}

fn scope_of(terms: &[(Term, f64)]) -> Scope {
    if let [only] = terms { only.0.scope.clone() } else { union(terms.iter().map(|term| &term.0.scope[..])) }
}

pub fn items(question: &Question, compiler: &mut Compiler) -> Outcome<Vec<Item>> {
    let mut free = compiler.unrandom();
    compiler.network.unmark_functions(&mut free);
    let has_free = free.contains(&true);
    compiler.job.budget.afford(400.0 * question.outputs.len() as f64)?;
    let item = |(at, output): (usize, &Output)| {
        compiler.job.budget.tick(at)?;
        if question.outputs.len() <= 2 {
            compiler.reopen_sums();
        }
        let is_mean = question.verb == Verb::Mean && question.measures.get(at).is_none_or(|own| *own == Measure::Mean);
        if !is_mean || has_free {
            match output.parts.iter().map(|part| Ok((compiler.term_of(part.0)?, 1.0))).collect() {
                Err(Halt::Wide(_)) if is_mean => {}
                terms => return Ok(Item { terms: terms?, is_sum: false, large: None }),
            }
        }
        let terms = compiler.summands(output.formula())?;
        if terms.iter().any(|term| term.0.values.iter().any(|x| !x.is_finite())) {
            let node = compiler.formula(output.formula())?;
            if compiler.leaves_range(node) {
                let (scope, large) = compiler.precisely(node)?.ok_or_else(|| out_of_range(&output.name))?;
                let term = Term { scope, values: large.iter().map(|x| x.float()).collect() };
                return Ok(Item { terms: smallvec![(term, 1.0)], is_sum: true, large: Some(large.into()) });
            }
        }
        Ok(Item { terms: terms.into(), is_sum: true, large: None })
    };
    question.outputs.iter().enumerate().map(item).collect()
}

pub fn targets(problem: &Problem, items: &[Item]) -> Lists {
    let mut targets = Lists::default();
    for scope in items.iter().flat_map(Item::groups).map(|terms| problem.open(&scope_of(terms))) {
        match scope.iter().any(|&var| problem.free.has(var)) {
            true => targets.push(&problem.free.causes(&problem.network, &scope)),
            false => targets.push(&scope),
        }
    }
    targets
}

pub fn run(task: &Task) -> Outcome<Finding> {
    let (question, job) = (task.question, &task.job);
    let mut result = Finding::new(Status::Ok, Guarantee::Exact, "junction tree");
    let (mut estimates, mut summaries) = (Vec::new(), Vec::new());
    let mut tell = |solver: Solver, first: usize, items: &[Item], targets: &Lists| -> Outcome<()> {
        let marginals = solver.marginals(job)?;
        result.method = solver.method.name().into();
        result.notes = solver.innovations.note().into_iter().collect();
        drop(solver);
        if first == 0 {
            (estimates, summaries) = Default::default();
        }
        let mut laws = Laws { task, marginals, targets, next: 0 };
        for (at, item) in (first..).zip(items) {
            job.budget.tick(at)?;
            job.budget.afford(170.0 * (estimates.len() + summaries.len()) as f64)?;
            match question.verb {
                Verb::Summary => summaries.push(laws.summary(item, &question.outputs[at])?),
                _ => laws.estimate(item, at, &mut estimates)?,
            }
        }
        Ok(())
    };
    let whole = task.solver();
    let work = match &whole {
        Err(Halt::Wide(_)) if task.problem.tabulated().is_ok() => task.demand().most_work,
        Ok(solver) if matches!(&solver.method, Method::Eliminate { cutset, .. } if !cutset.is_empty()) => {
            solver.method.work(&solver.core)
        }
        _ => 0.0,
    };
    // An item by itself may need far less of the network, and no way down if it is eliminated last.
    let mut done = 0;
    for item in task.items.chunks(1).take_while(|_| work > 0.0 && task.items.len() < 2000) {
        let demand = Demand { most_work: work / task.items.len() as f64, lists: task.items.len() > 1, ..task.demand() };
        let own = targets(&task.problem, item);
        let network = task.problem.random().bearing_on(own.items());
        let mut ops = vec![Op::Sum; network.sizes.len()];
        own.items().iter().filter(|_| own.len() == 1).for_each(|&var| ops[var as usize] = Op::Max);
        match Solver::new(&network, &ops, &own, demand, job) {
            Err(Halt::Wide(_)) => break,
            solver => tell(solver?, done, item, &own)?,
        }
        done += 1;
    }
    if done == 0 || done < task.items.len() {
        tell(whole?, 0, &task.items, &task.targets)?;
    }
    if estimates.iter().any(|own| own.estimate.lo < own.estimate.hi) {
        result.notes.push("Where `value` is missing, it depends on a free choice, and lies from `lo` to `hi`.".into());
    }
    result.data = if question.verb == Verb::Summary { Data::Summaries(summaries) } else { Data::Estimates(estimates) };
    Ok(result)
}

/// A state of some terms, with its lower and upper probability.
struct State {
    values: SmallVec<[f64; 2]>,
    chances: [f64; 2],
}

/// The distribution of some terms.
struct Law {
    states: Vec<State>,
    /// The means of the least and the greatest value that the first term may take.
    means: [f64; 2],
}

/// Reads the marginals in the order of their targets.
struct Laws<'a> {
    task: &'a Task<'a>,
    marginals: Marginals<'a>,
    targets: &'a Lists,
    next: usize,
}

impl Laws<'_> {
    /// The states are in the order of the cells, and those that are equal are not merged yet.
    fn next(&mut self, terms: &[(Term, f64)], output: &Output, lists: bool) -> Outcome<Law> {
        let (problem, scope) = (&self.task.problem, scope_of(terms));
        let (causes, shares, network) = (self.targets.at(self.next), self.marginals.at(self.next), &problem.network);
        self.next += 1;
        let size = |var| problem.compiler.values(var).len();
        let stride = |own: &[u32], var| {
            own.iter().position(|&v| v == var).map_or(0, |at| own[at + 1..].iter().map(|&v| size(v)).product())
        };
        let cells: f64 = scope.iter().map(|&var| size(var) as f64).product();
        if cells > 2e7 {
            return Err(Halt::Wide(format!("`{}` has too many states to be tabulated.", output.name)));
        }
        self.task.job.budget.afford(if lists { 300.0 } else { 16.0 } * cells)?;
        let spread = |term: &Term| offsets(scope.iter().map(|&var| (size(var), stride(&term.scope, var))));
        let spreads: Vec<Vec<usize>> =
            if terms.len() > 1 { terms.iter().map(|term| spread(&term.0)).collect() } else { vec![] };
        let value = |term: usize, cell: usize| terms[term].0.values[spreads.get(term).map_or(cell, |own| own[cell])];
        let state =
            |cell| State { values: (0..terms.len()).map(|term| value(term, cell)).collect(), chances: [0.0; 2] };
        let mut law = Law { states: (0..if lists { cells as usize } else { 0 }).map(state).collect(), means: [0.0; 2] };
        // One value of the random variables, with the cells that it leaves open.
        let mut add = |share: f64, cells: &mut [usize]| {
            if cells.iter().any(|&cell| (0..terms.len()).any(|term| value(term, cell).is_nan())) {
                return Err(Error::new(format!("`{}` is undefined with positive probability", output.name))
                    .with_hint("guard it with `if`, or rule those cases out with `given`"));
            }
            let order = |&a: &usize, &b: &usize| {
                let pairs = (0..terms.len()).map(|term| (value(term, a), value(term, b)));
                pairs.filter(|&(a, b)| !same(a, b)).map(|(a, b)| a.total_cmp(&b)).next().unwrap_or(Ordering::Equal)
            };
            cells.sort_by(|a, b| {
                (0..terms.len()).fold(Ordering::Equal, |o, term| o.then(value(term, *a).total_cmp(&value(term, *b))))
            });
            let (Some(least), Some(most)) = (cells.first(), cells.last()) else { return Ok(()) };
            law.means = [law.means[0] + share * value(0, *least), law.means[1] + share * value(0, *most)];
            for alike in cells.chunk_by(|a, b| order(a, b).is_eq()).filter(|_| lists) {
                let chances = &mut law.states[alike[0]].chances;
                *chances = [chances[0] + if alike.len() == cells.len() { share } else { 0.0 }, chances[1] + share];
            }
            Ok(())
        };
        let choices: Scope = scope.iter().copied().filter(|&var| problem.free.has(var)).collect();
        let originals = (network.cells(&scope) < cells).then(|| problem.narrowing.offsets(&scope, network));
        let original = |cell: usize| originals.as_ref().map_or(cell, |own| own[cell]);
        let cases = shares.iter().enumerate().filter(|case| *case.1 > 0.0);
        if choices.is_empty() {
            cases.into_iter().try_for_each(|(case, &share)| add(share, &mut [original(case)]))?;
            return Ok(law);
        }
        let possible = problem.free.possible(network, causes, &choices, &self.task.job)?;
        let (starts, steps) = (network.spread(&scope, causes), network.spread(&scope, &choices));
        for (case, &share) in cases {
            let open = steps.iter().zip(&possible[case * steps.len()..]).filter(|choice| *choice.1);
            add(share, &mut open.map(|choice| original(starts[case] + choice.0)).collect::<Vec<usize>>())?;
        }
        Ok(law)
    }

    /// The distinct states, in the order of their domains.
    fn states(&mut self, item: &Item, output: &Output) -> Outcome<Vec<State>> {
        let (mut states, model) = (self.next(&item.terms, output, true)?.states, &self.task.question.model);
        let is_bare = |part: &(_, Kind)| self.task.problem.compiler.bare(part.0).is_some();
        let is_listed =
            states.len() <= MOST_LISTED && output.parts.iter().all(|part| is_bare(part) || part.1 == Kind::Bool);
        states.retain(|state| state.chances[1] > 0.0 || (is_listed && !state.values.iter().any(|x| x.is_nan())));
        if self.task.question.verb == Verb::Marginal && matches!(&output.parts[..], [only] if is_bare(only)) {
            return Ok(states);
        }
        let rank = |kind: Kind, x: f64| match kind {
            Kind::Label(domain) => model.domain_at(domain).position(x).map_or(x, |at| at as f64),
            _ => x + 0.0,
        };
        states.sort_by(|a, b| {
            let pairs = output.parts.iter().zip(a.values.iter().zip(&b.values));
            pairs.fold(Ordering::Equal, |order, (part, (&a, &b))| {
                order.then(rank(part.1, a).total_cmp(&rank(part.1, b)))
            })
        });
        states.dedup_by(|later, kept| {
            let is_same = later.values.iter().zip(&kept.values).all(|(&a, &b)| same(a, b));
            kept.chances = [0, 1].map(|end| kept.chances[end] + if is_same { later.chances[end] } else { 0.0 });
            is_same
        });
        Ok(states)
    }

    /// The mean of a term with these values, some of which overflow a float.
    fn large_mean(&mut self, terms: &[(Term, f64)], values: &[Extended], output: &Output) -> Outcome<f64> {
        let (mut mean, mut edge) = (0.0, 0.0);
        for (state, &x) in self.next(terms, output, true)?.states.iter().zip(values) {
            let [lower, share] = state.chances;
            let part =
                if share > 0.0 { Extended::binary(Binary::Mul, Extended::constant(share), x).float() } else { 0.0 };
            mean += if lower == share { part } else { f64::NAN };
            edge += if share < NEAR_UNDERFLOW { part.abs() } else { 0.0 };
        }
        // If the rarest cases that have a probability still matter, so may those whose probabilities underflow.
        if mean.is_infinite() || edge <= f64::EPSILON * mean.abs() {
            Ok(mean)
        } else {
            Err(out_of_range(&output.name).into())
        }
    }

    fn estimate(&mut self, item: &Item, at: usize, estimates: &mut Vec<Figure>) -> Outcome<()> {
        let question = self.task.question;
        let (output, measure) = (&question.outputs[at], question.measures.get(at).copied());
        let ends = |[lo, hi]: [f64; 2]| {
            let is_one = lo == hi || (hi - lo).abs() <= 1e-13 * lo.abs().min(hi.abs());
            if is_one { Estimate::around(hi, 0.0) } else { Estimate { value: f64::NAN, lo, hi } }
        };
        let chances = |chances: [f64; 2]| ends(chances.map(|chance| chance.min(1.0)));
        let estimate = match (question.verb, measure) {
            (Verb::Marginal, _) => {
                for State { values, chances: own } in self.states(item, output)? {
                    let state = values.into_iter().map(Bits::new).collect();
                    estimates.push(Figure { state, ..Figure::new(0, at, chances(own)) });
                }
                return Ok(());
            }
            (_, Some(measure @ (Measure::Sd | Measure::Quantile(_)))) => {
                Estimate::around(measured(&self.law(item, output)?, measure), 0.0)
            }
            _ if let Some(large) = &item.large => Estimate::around(self.large_mean(&item.terms, large, output)?, 0.0),
            _ => {
                let mut total = [0.0; 2];
                for terms in item.groups() {
                    let ([lo, hi], share) = (self.next(terms, output, false)?.means, terms[0].1);
                    if item.is_sum && lo != hi {
                        return Err(Halt::Wide(format!(
                            "`{}` depends on too many free choices to be bounded.",
                            output.name
                        )));
                    }
                    total = [total[0] + share * lo, total[1] + share * hi];
                }
                if output.kind() == Kind::Bool { chances(total) } else { ends(total) }
            }
        };
        estimates.push(Figure::new(0, at, estimate));
        Ok(())
    }

    fn summary(&mut self, item: &Item, output: &Output) -> Outcome<Summary> {
        let law = self.law(item, output)?;
        Ok(Measure::SUMMARY.map(|measure| measured(&law, measure)).into())
    }

    /// An item's values in order, with their probabilities.
    fn law(&mut self, item: &Item, output: &Output) -> Outcome<Vec<(f64, f64)>> {
        let mut states = self.states(item, output)?;
        states.retain(|state| state.chances[1] > 0.0);
        if states.iter().any(|state| state.chances[0] != state.chances[1]) {
            return Err(free_choice(&output.name).into());
        }
        Ok(states.iter().map(|state| (state.values[0], state.chances[1])).collect())
    }
}

fn out_of_range(name: &str) -> Error {
    Error::new(format!("the mean of `{name}` rests on values or probabilities beyond the range of numbers"))
        .with_hint("ask about its logarithm, or rule the extreme cases out with `given`")
}

pub fn free_choice(name: &str) -> Error {
    Error::new(format!("`{name}` depends on a free choice, so it has no distribution"))
        .with_hint("`prob`, `mean` and `marginal` give its lower and upper values; or draw the free variables with `~`")
}
