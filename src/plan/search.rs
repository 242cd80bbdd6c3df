//! Fills an e-graph with the ways to answer a question, and extracts the best.

use std::sync::Arc;

use egg::{CostFunction, EGraph, Extractor, Id, Language};

use super::method::{self, Cost, Method};
use super::{
    Combination, Offer, Part, Plan, Planned, WHOLE, censor, evidence, finite, forecast, product, prune, slice, twin,
};
use crate::answer::Guarantee;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::Question;

#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// No engine can answer the question until this rule has been applied.
    Required,
    /// The language promises its effect, so it applies even with `--no-rewrite`.
    Promised,
    Optional,
}

type Rule = fn(&Question) -> Result<Option<Offer>>;

/// What one rule makes is offered only to those after it, so the search ends.
const RULES: [(Rule, Need); 9] = [
    (twin::offer, Need::Required),
    (finite::offer, Need::Optional),
    (prune::offer, Need::Promised),
    (slice::offer, Need::Optional),
    (product::offer, Need::Optional),
    (censor::offer, Need::Required),
    (evidence::offer, Need::Required),
    (forecast::offer, Need::Optional),
    (method::offer, Need::Promised),
];

/// What it costs to run one more engine, and how much more it costs to draw twice than once.
const PART_WORK: f64 = 1e4;
const RELAY: f64 = 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Op {
    /// A question, with no way to answer it. It names the class of those ways.
    Ask(Part),
    Run(Method, Part),
    FirstProved,
    /// With the number of its text.
    Rewritten(usize),
    /// The checks follow the plan that they guard.
    Require,
    /// With the number of its combination.
    Product(Part, usize),
    Then(Part),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Term {
    op: Op,
    children: Vec<Id>,
}

impl Language for Term {
    type Discriminant = Op;

    fn discriminant(&self) -> Op {
        self.op
    }

    fn matches(&self, other: &Term) -> bool {
        self.op == other.op && self.children.len() == other.children.len()
    }

    fn children(&self) -> &[Id] {
        &self.children
    }

    fn children_mut(&mut self) -> &mut [Id] {
        &mut self.children
    }
}

struct Search<'a> {
    whole: &'a Question,
    parts: Vec<Option<Question>>,
    texts: Vec<Arc<str>>,
    combinations: Vec<Arc<Combination>>,
    graph: EGraph<Term, ()>,
    /// How often a required rule has been applied.
    required: usize,
    settings: &'a Settings,
    budget: &'a Budget,
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Planned> {
    let (texts, combinations, graph) = Default::default();
    let mut search =
        Search { whole: question, parts: vec![None], texts, combinations, graph, required: 0, settings, budget };
    let root = search.saturate(WHOLE, 0)?;
    crate::rewrite::rebuild(&mut search.graph);
    let mut used = vec![false; search.parts.len()];
    let plan = search.build(&Extractor::new(&search.graph, Estimator(&search)), root, &mut used);
    let parts = search.parts.into_iter().zip(used).map(|(part, is_used)| part.filter(|_| is_used)).collect();
    Ok(Planned { plan, parts })
}

impl Search<'_> {
    fn question(&self, part: Part) -> &Question {
        self.parts[part].as_ref().unwrap_or(self.whole)
    }

    fn term(&mut self, op: Op, children: Vec<Id>) -> Id {
        self.graph.add(Term { op, children })
    }

    fn part(&mut self, question: Question) -> Result<Part> {
        // Each part has a copy of the model's cells.
        self.budget.afford(20.0 * (self.parts.len() * question.model.values.len()) as f64)?;
        self.parts.push(Some(question));
        Ok(self.parts.len() - 1)
    }

    fn ask(&mut self, question: Question, first_rule: usize) -> Result<Id> {
        let part = self.part(question)?;
        self.saturate(part, first_rule)
    }

    /// The class of the ways to answer a part, by the rules from this one on.
    fn saturate(&mut self, part: Part, first_rule: usize) -> Result<Id> {
        let (mut ways, required, mut is_reduced) = (Vec::new(), self.required, false);
        // The rules see what instances read, and not what a routine does.
        let is_optimising = self.settings.rewrite && !self.question(part).model.is_evaluated();
        for (number, &(rule, need)) in RULES.iter().enumerate().skip(first_rule) {
            self.budget.check()?;
            let applies = match number + 1 == RULES.len() {
                // A rule that a part of the question cannot do without, the engines cannot either.
                true => self.required == required,
                // The later rules do better on the reduced question than on this one.
                false => !is_reduced && (is_optimising || need != Need::Optional),
            };
            let Some(offer) = (if applies { rule(self.question(part))? } else { None }) else { continue };
            is_reduced = matches!(offer, Offer::Rewritten(..) | Offer::Require { .. });
            ways.push(self.take(part, offer, number + 1)?);
            self.required += usize::from(need == Need::Required);
        }
        let class = self.term(Op::Ask(part), Vec::new());
        ways.into_iter().for_each(|way| _ = self.graph.union(class, way));
        Ok(class)
    }

    fn first_proved(&mut self, ways: Vec<Id>) -> Id {
        if let [only] = ways[..] { only } else { self.term(Op::FirstProved, ways) }
    }

    fn take(&mut self, part: Part, offer: Offer, next_rule: usize) -> Result<Id> {
        let all = |search: &mut Search, questions: Vec<Question>| -> Result<Vec<Id>> {
            questions.into_iter().map(|question| search.ask(question, next_rule)).collect()
        };
        let (op, children) = match offer {
            Offer::Engines(methods) => {
                let runs = methods.iter().map(|&method| self.term(Op::Run(method, part), Vec::new())).collect();
                return Ok(self.first_proved(runs));
            }
            Offer::Rewritten(text, question) => {
                self.texts.push(text.into());
                (Op::Rewritten(self.texts.len() - 1), all(self, vec![question])?)
            }
            Offer::Require { checks, then } => {
                let mut children = all(self, vec![then])?;
                for check in checks {
                    let ways = all(self, check)?;
                    children.push(self.first_proved(ways));
                }
                (Op::Require, children)
            }
            Offer::Product(combination, questions) => {
                self.combinations.push(Arc::new(combination));
                (Op::Product(part, self.combinations.len() - 1), all(self, questions)?)
            }
            Offer::Then(first, next) => (Op::Then(self.part(*next)?), all(self, vec![first])?),
        };
        Ok(self.term(op, children))
    }

    fn build(&self, extractor: &Extractor<Estimator, Term, ()>, class: Id, used: &mut [bool]) -> Plan {
        let Term { op, children } = extractor.find_best_node(class);
        if let Op::Run(_, part) | Op::Product(part, _) | Op::Then(part) = *op {
            used[part] = true;
        }
        let mut children: Vec<Plan> = children.iter().map(|&child| self.build(extractor, child, used)).collect();
        let mut first = || Box::new(children.remove(0));
        match *op {
            Op::Ask(_) => unreachable!("every question has a way that costs less"),
            Op::Run(method, part) => Plan::Run(method, part),
            Op::FirstProved => Plan::FirstProved(children),
            Op::Rewritten(text) => Plan::Rewritten(self.texts[text].clone(), first()),
            Op::Require => Plan::Require { then: first(), checks: children },
            Op::Product(part, combination) => Plan::Product(part, self.combinations[combination].clone(), children),
            Op::Then(part) => Plan::Then(first(), part),
        }
    }
}

struct Estimator<'a>(&'a Search<'a>);

impl CostFunction<Term> for Estimator<'_> {
    type Cost = Cost;

    fn cost<C: FnMut(Id) -> Cost>(&mut self, term: &Term, mut costs: C) -> Cost {
        let children: Vec<Cost> = term.children.iter().map(|&child| costs(child)).collect();
        match term.op {
            Op::Ask(_) => Cost { guarantee: Guarantee::Approximate, work: f64::INFINITY },
            // With no rule to weigh it against, a method need not be costed.
            Op::Run(..) if self.0.parts.len() == 1 => Cost { guarantee: Guarantee::Exact, work: 0.0 },
            Op::Run(method, part) => method.cost(self.0.question(part)),
            // The whole would have to do all that a check does, and a rewritten question is never the harder.
            Op::FirstProved | Op::Rewritten(_) | Op::Require => Cost { work: 0.5 * children[0].work, ..children[0] },
            Op::Product(..) => Cost {
                guarantee: children.iter().fold(Guarantee::Exact, |weakest, child| weakest.max(child.guarantee)),
                work: children.iter().map(|child| child.work + PART_WORK).sum(),
            },
            Op::Then(part) => {
                let next = Method::Sampling.cost(self.0.question(part));
                Cost { work: RELAY * (children[0].work + next.work), ..next }
            }
        }
    }
}
