//! What each verb asks of the network.

mod argmax;
mod draws;
mod equivalent;

mod solve;
mod statistics;

pub use equivalent::equivalent;

use super::compile::{Compiler, Options};
use super::problem::{Problem, Reader};
use crate::answer::{Data, Finding, Guarantee};
use crate::base::{Verb, phrase};
use crate::model::Question;
use crate::solver::infer::network::{Lists, Var};
use crate::solver::infer::table::Weight;
use crate::solver::infer::{Demand, Halt, Job, Op, Outcome, Solver, innovation};

/// A question made ready for inference.
pub struct Task<'a> {
    pub question: &'a Question,
    pub problem: Problem<'a>,
    pub job: Job<'a>,
    ops: Vec<Op>,
    /// The scopes whose marginals are wanted.
    targets: Lists,
    items: Vec<statistics::Item>,
    /// Why an item has no table.
    untabulated: Option<String>,
}

impl<'a> Task<'a> {
    pub fn new(question: &'a Question, options: Options<'a>, job: Job<'a>) -> Outcome<Task<'a>> {
        let mut compiler = Compiler::new(&question.model, question.verb, options, job)?;
        let (mut items, mut untabulated, mut chosen) = (Vec::new(), None, Vec::new());
        match question.verb {
            Verb::Argmax => chosen = argmax::chosen(question, &mut compiler)?,
            Verb::Count => chosen = counted(&mut compiler)?,
            Verb::Prob | Verb::Mean | Verb::Marginal | Verb::Summary => {
                match statistics::items(question, &mut compiler) {
                    Err(Halt::Wide(reason)) => untabulated = Some(reason),
                    found => items = found?,
                }
            }
            _ => {}
        }
        let mut marked = compiler.settle();
        if question.verb == Verb::Count {
            compiler.level(0);
            marked.fill(!compiler.hidden.is_empty());
            chosen.iter().for_each(|&var| marked[var as usize] = false);
        }
        let mut problem = Problem::new(compiler, marked)?;
        if question.verb != Verb::Solve {
            problem.project()?;
        }
        let ops = match question.verb {
            Verb::Argmax => argmax::ops(question, &problem, &chosen)?,
            _ => vec![Op::Sum; problem.network.sizes.len()],
        };
        let targets = statistics::targets(&problem, &items);
        Ok(Task { question, problem, job, ops, targets, items, untabulated })
    }

    pub fn demand(&self) -> Demand {
        match self.question.verb {
            Verb::Sample => Demand { tolerance: innovation::PRINTING, ..Demand::FIRST_CHOICE },
            Verb::Loglik | Verb::Count => Demand::TOTAL,
            _ => Demand::FIRST_CHOICE,
        }
    }

    pub fn using(&self) -> Option<&'a str> {
        self.question.using.as_ref().map(|using| &*using.0)
    }

    /// The exact method, if there is one within reach.
    pub fn solver(&self) -> Outcome<Solver<'_>> {
        self.solver_for(Demand { chains: self.question.top.is_none_or(|count| count == 1), ..self.demand() })
    }

    /// The same, with the tree spelt out even for a chain.
    pub fn tree_solver(&self) -> Outcome<Solver<'_>> {
        self.solver_for(self.demand())
    }

    fn solver_for(&self, demand: Demand) -> Outcome<Solver<'_>> {
        self.problem.tabulated()?;
        match &self.untabulated {
            Some(reason) => Err(Halt::Wide(reason.clone())),
            None => Solver::new(self.problem.random(), &self.ops, &self.targets, demand, &self.job),
        }
    }

    pub fn run(mut self) -> Outcome<Finding> {
        self.problem.check_risks()?;

        let exact = match self.question.verb {
            Verb::Solve => solve::run(&mut self),
            Verb::Argmax => argmax::run(&mut self),
            Verb::Count => self.total(),
            _ if self.using().is_some() => draws::run(&mut self, None),
            Verb::Sample => draws::run(&mut self, None),
            Verb::Loglik => self.total(),
            _ => statistics::run(&self),
        };
        let can_estimate = !matches!(self.question.verb, Verb::Solve | Verb::Argmax | Verb::Count | Verb::Sample);
        let mut answer = match exact {
            Err(Halt::Wide(reason)) if can_estimate && self.using().is_none() => draws::run(&mut self, Some(reason))?,
            answer => answer?,
        };
        answer.notes.extend(self.problem.flat_note().filter(|_| self.question.verb != Verb::Count));
        answer.notes.append(&mut self.problem.compiler.notes);
        if !self.problem.compiler.is_proved {
            answer.guarantee = answer.guarantee.max(Guarantee::Numeric);
            answer.notes.push("The simultaneous equations may have other solutions than those found.".into());
        }
        Ok(answer)
    }

    fn total(&self) -> Outcome<Finding> {
        let solver = self.solver()?;
        let (total, mut notes) = (solver.total(&self.job)?, Vec::from_iter(solver.innovations.note()));
        let data = match total.over(Weight::ONE) {
            _ if self.question.verb == Verb::Loglik => Data::Loglik(total.ln()),
            count if count.is_infinite() => {
                let digits = phrase::digits(total.ln() / std::f64::consts::LN_10, 12);
                notes.push(format!("The count is too large for a number: it is 10^{digits}."));
                Data::Count(count)
            }
            count => Data::Count(count),
        };
        Ok(Finding { notes, ..Finding::ok(Guarantee::Exact, solver.method.name(), data) })
    }

    /// Reads these items, and then the statements that have no table.
    fn reader(&mut self, formulas: &[crate::model::Instance]) -> Outcome<Reader> {
        let compiler = &mut self.problem.compiler;
        let late: Vec<_> = compiler.late.iter().map(|late| late.node).collect();
        Reader::new(compiler, formulas, &late)
    }
}

/// The variables that tell solutions apart, if some are private and do not.
fn counted(compiler: &mut Compiler) -> Outcome<Vec<Var>> {
    let model = compiler.model;
    let shown: Vec<_> = model.named().filter(|&cell| model.is_unknown(cell)).collect();
    for &cell in &shown {
        if compiler.var(cell).is_none() {
            compiler.node_of(cell)?;
        }
    }
    if compiler.hidden.is_empty() { Ok(Vec::new()) } else { compiler.vars_for(shown) }
}
