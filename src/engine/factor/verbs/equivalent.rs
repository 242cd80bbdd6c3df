//! `equivalent`: whether two systems have the same compressed form, up to a factor (section 3.1 of the paper).

use crate::answer::{Data, Finding, Guarantee};
use crate::base::phrase;
use crate::engine::factor::compile::{self, Compiler, Options, compress};
use crate::engine::factor::problem::Problem;
use crate::expr::same;
use crate::model::{Cell, Model, Question};
use crate::solver::infer::free::{Free, is_possible};
use crate::solver::infer::network::{Lists, NONE, Network, Scope, Var, union};
use crate::solver::infer::table::{Table, Weight};
use crate::solver::infer::{Demand, Halt, Job, Op, Outcome, Solver, marginalise};

/// How far the logs of two weights' ratios may differ.
const TOLERANCE: f64 = 1e-9;

/// A system's network, whose first variables are those that it shows.
struct Side {
    network: Network,
    free: Free,
}

/// The unknowns that a system shows. Auxiliary ones are in no family.
fn shown(compiler: &Compiler) -> Scope {
    let model = compiler.model;
    let mut cells = union(model.members().map(|instance| model.cells(instance)));
    cells.retain(|cell| model.is_unknown(*cell) && model.family_of(*cell).is_some() && !compiler.hidden.contains(cell));
    cells
}

pub fn equivalent(question: &Question, options: Options, job: Job) -> Outcome<Finding> {
    let models: [&Model; 2] = [&question.model, question.other.as_deref().unwrap_or(&question.model)];
    let mut compilers = [
        Compiler::new(models[0], question.verb, options, job)?,
        Compiler::new(models[1], question.verb, options, job)?,
    ];
    let verdict = |difference: Option<String>| {
        let data = Data::Equivalent(difference.is_none());
        Ok(Finding { notes: difference.into_iter().collect(), ..Finding::ok(Guarantee::Exact, "compression", data) })
    };
    let mut cells = [shown(&compilers[0]), shown(&compilers[1])];
    for (own, word) in ["first", "second"].into_iter().enumerate() {
        let alone = cells[own].iter().filter(|cell| cells[1 - own].binary_search(cell).is_err());
        let names: Vec<String> = alone.map(|&cell| format!("`{}`", models[own].name(cell))).collect();
        if !names.is_empty() {
            return verdict(Some(format!("Only the {word} system has {}.", phrase::list(names))));
        }
    }
    let cells: Vec<Cell> = std::mem::take(&mut cells[0]).to_vec();
    let mut vars = [compilers[0].vars_for(cells.iter().copied())?, compilers[1].vars_for(cells.iter().copied())?];
    for at in (0..cells.len()).filter(|&at| models[0].domain(cells[at]).size().is_none()) {
        // A real variable takes the values that either system gives it.
        let mut values: Vec<f64> = (0..2).flat_map(|side| compilers[side].values(vars[side][at]).to_vec()).collect();
        values.sort_by(f64::total_cmp);
        values.dedup_by(|a, b| same(*a, *b));
        for (compiler, vars) in compilers.iter_mut().zip(&mut vars) {
            let place =
                |&x: &f64| values.partition_point(|&value| value < x && !same(value, x)).min(values.len() - 1) as u32;
            let places = compiler.values(vars[at]).iter().map(place).collect();
            vars[at] = compiler.name_as(&[vars[at]], (values.clone(), places));
        }
    }
    let mut sides = Vec::new();
    for (mut compiler, vars) in compilers.into_iter().zip(&vars) {
        let marked = compiler.settle();
        let all: Vec<Var> = vars.iter().copied().chain(compiler.network.open()).collect();
        let (mut network, vars) = compiler.network.part(0..compiler.network.factors.len(), &all);
        network.constant = compiler.network.constant;
        let free = Free::new(&network, vars.iter().map(|&var| marked[var as usize]).collect());
        match Problem::new(compiler, marked) {
            Err(Halt::Impossible) => {}
            problem => {
                problem.and_then(|mut own| own.tabulated().and(own.project()).and_then(|()| own.check_risks()))?
            }
        }
        sides.push(Side { network, free });
    }
    let (first, second, own) = (&sides[0], &sides[1], (0..cells.len() as Var).collect::<Vec<Var>>());
    let possible = [is_possible(&first.network, &job)?, is_possible(&second.network, &job)?];
    if possible != [true; 2] {
        return verdict((possible[0] != possible[1]).then(|| "Only one of the systems has a solution.".into()));
    }
    let is_random = !own.iter().any(|&var| first.free.has(var) || second.free.has(var));
    let is_relational =
        sides.iter().all(|side| side.free.causes(&side.network, &own).iter().all(|&var| side.network.size(var) == 1));
    let [cases, weights] = if is_random || is_relational {
        let over = |side: &Side| match is_random {
            true => compile::marginal(&side.network, &side.free, &own, &job),
            false => marginalise(&side.network, own.len(), Demand::ONLY_CHOICE.most_work, &job).map(|rest| rest.flat()),
        };
        factored(&over(first)?, &over(second)?, own.len(), &job)?
    } else {
        let [a, b] =
            [compress(&first.network, &first.free, &own, &job)?, compress(&second.network, &second.free, &own, &job)?];
        let ratios = a.sets.values().zip(b.sets.values()).map(|(a, b)| a.ln() - b.ln());
        let spread = ratios.clone().fold(f64::NEG_INFINITY, f64::max) - ratios.fold(f64::INFINITY, f64::min);
        [a.sets.keys().eq(b.sets.keys()), spread <= TOLERANCE]
    };
    verdict(match (cases, weights) {
        (false, _) => Some("They allow different cases, or leave different choices open.".into()),
        (true, false) => Some("They allow the same cases, with weights that are not proportional.".into()),
        (true, true) => None,
    })
}

/// Whether two products of tables over the first `count` variables have the same zeros, and whether they
/// are proportional. Neither is spelt out, so they may have many variables.
fn factored(first: &Network, second: &Network, count: usize, job: &Job) -> Outcome<[bool; 2]> {
    let vars: Vec<Var> = (0..count as Var).collect();
    let (mut highest, mut scale) = (0.0, 0.0);
    for (own, other) in [(first, second), (second, first)] {
        let mut ratio = Network::new(own.sizes[..count].to_vec());
        ratio.absorb(own, &vars, NONE);
        ratio.constant = Weight::ONE;
        for factor in other.strict() {
            let (mut outside, (view, scope)) = (ratio.flat(), other.operand(factor));
            job.budget.afford(8.0 * view.len() as f64)?;
            outside.add(Table::allowing((0..view.len()).map(|at| !view.allows(at))), scope, NONE);
            if is_possible(&outside, job)? {
                return Ok([false, false]);
            }
        }
        for (factor, scope) in other.scopes.iter().enumerate() {
            job.budget.afford(16.0 * other.cells(scope))?;
            ratio.add(compile::reciprocal(other.table(factor).logs().into_iter()), scope, NONE);
        }
        let none = Lists::default();
        let most = Solver::new(&ratio, &vec![Op::Max; count], &none, Demand::ONLY_CHOICE, job)?.best(1, job)?[0].1;
        (highest, scale) = (highest + most, most.abs());
    }
    Ok([true, highest <= TOLERANCE + 1e-13 * scale])
}
