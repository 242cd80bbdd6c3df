//! The rules that match a pattern. Both sides of each are defined at the same points, given its condition.

use std::sync::LazyLock;

use egg::{ENodeOrVar, FromOp, Id, Pattern, PatternAst, Searcher, Subst, Var};

use super::graph::{Facts, Graph, Op, Term};
use crate::expr::{Binary, Bits, Unary};

/// A test of the classes that stand for `?a` and `?b`.
type Condition = fn(&Facts, &Facts) -> bool;

const ALWAYS: Condition = |_, _| true;
const B_DEFINED: Condition = |_, b| b.value.defined;
const A_NOT_NEGATIVE: Condition = |a, _| a.value.range.lo >= 0.0;
const A_POSITIVE: Condition = |a, _| a.value.range.lo > 0.0;
const A_BELOW_B: Condition = |a, b| b.value.defined && a.value.range.hi <= b.value.range.lo;
const A_ABOVE_B: Condition = |a, b| b.value.defined && a.value.range.lo >= b.value.range.hi;

const TABLE: &[(&str, &str, Condition)] = &[
    // Pieces that the ranges decide.
    ("(if 1 ?a ?b)", "?a", ALWAYS),
    ("(if 0 ?a ?b)", "?b", ALWAYS),
    ("(if ?b ?a ?a)", "?a", B_DEFINED),
    ("(abs ?a)", "?a", A_NOT_NEGATIVE),
    ("(abs ?a)", "(neg ?a)", |a, _| a.value.range.hi <= 0.0),
    ("(min ?a ?b)", "?a", A_BELOW_B),
    ("(min ?b ?a)", "?a", A_BELOW_B),
    ("(max ?a ?b)", "?a", A_ABOVE_B),
    ("(max ?b ?a)", "?a", A_ABOVE_B),
    // Pieces that join: a kink can be enclosed by its slopes, and a jump cannot.
    ("(if (<= ?a ?b) ?a ?b)", "(min ?a ?b)", ALWAYS),
    ("(if (< ?a ?b) ?a ?b)", "(min ?a ?b)", ALWAYS),
    ("(if (<= ?a ?b) ?b ?a)", "(max ?a ?b)", ALWAYS),
    ("(if (< ?a ?b) ?b ?a)", "(max ?a ?b)", ALWAYS),
    ("(if (< ?a 0) (neg ?a) ?a)", "(abs ?a)", ALWAYS),
    ("(if (<= 0 ?a) ?a (neg ?a))", "(abs ?a)", ALWAYS),
    ("(if (< ?c ?a) (- ?a ?c) 0)", "(max (- ?a ?c) 0)", ALWAYS),
    ("(if (< ?c ?a) (* ?b (- ?a ?c)) 0)", "(* ?b (max (- ?a ?c) 0))", |_, b| {
        b.value.defined && b.value.range.is_bounded()
    }),
    // What both pieces share.
    ("(if ?c (+ ?a ?b) (+ ?a ?d))", "(+ ?a (if ?c ?b ?d))", ALWAYS),
    ("(if ?c (- ?a ?b) ?a)", "(- ?a (if ?c ?b 0))", ALWAYS),
    ("(if ?c (+ ?a ?b) ?a)", "(+ ?a (if ?c ?b 0))", ALWAYS),
    ("(if ?c (* ?b ?a) (* ?d ?a))", "(* (if ?c ?b ?d) ?a)", ALWAYS),
    ("(if ?c (* ?a ?b) (* ?a ?d))", "(* ?a (if ?c ?b ?d))", ALWAYS),
    ("(- ?a (min ?a ?b))", "(max (- ?a ?b) 0)", ALWAYS),
    ("(- (max ?a ?b) ?a)", "(max (- ?b ?a) 0)", ALWAYS),
    // Inverses.
    ("(log (exp ?a))", "?a", ALWAYS),
    ("(exp (log ?a))", "?a", A_POSITIVE),
    ("(sqrt (^ ?a 2))", "(abs ?a)", ALWAYS),
    ("(^ (sqrt ?a) 2)", "?a", A_NOT_NEGATIVE),
    // Two functions of one operand.
    ("(* (exp ?a) (exp ?b))", "(exp (+ ?a ?b))", ALWAYS),
    ("(/ (exp ?a) (exp ?b))", "(exp (- ?a ?b))", ALWAYS),
    ("(* (^ ?a ?b) (^ ?a ?c))", "(^ ?a (+ ?b ?c))", A_POSITIVE),
    ("(/ (^ ?a ?b) ?a)", "(^ ?a (- ?b 1))", A_POSITIVE),
    ("(* (sin ?a) (cos ?a))", "(/ (sin (* 2 ?a)) 2)", ALWAYS),
    ("(* (cos ?a) (sin ?a))", "(/ (sin (* 2 ?a)) 2)", ALWAYS),
    ("(+ (^ (sin ?b) 2) (^ (cos ?b) 2))", "1", B_DEFINED),
    ("(+ (^ (cos ?b) 2) (^ (sin ?b) 2))", "1", B_DEFINED),
];

pub struct Rule {
    pub from: Pattern<Term>,
    pub to: PatternAst<Term>,
    /// The operator at the top of `from`.
    top: Option<Op>,
    condition: Condition,
}

pub static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| {
    let read = |&(from, to, condition): &(&str, &str, Condition)| {
        let from: Pattern<Term> = from.parse().expect("the table's patterns are well formed");
        let top = if let Some(ENodeOrVar::ENode(term)) = from.ast.last() { Some(term.op) } else { None };
        Rule { from, to: to.parse().expect("the table's patterns are well formed"), top, condition }
    };
    TABLE.iter().map(read).collect()
});

impl Rule {
    /// The ways in which the rule applies to a class.
    pub fn matches(&self, graph: &Graph, class: Id) -> Vec<Subst> {
        static TESTED: LazyLock<[Option<Var>; 2]> = LazyLock::new(|| ["?a", "?b"].map(|name| name.parse().ok()));
        let found = self.from.search_eclass_with_limit(&graph.classes, class, 4);
        let mut substs = found.map_or(Vec::new(), |found| found.substs);
        substs.retain(|subst| {
            let [a, b] = TESTED.map(|var| graph.facts(var.and_then(|var| subst.get(var).copied()).unwrap_or(class)));
            (self.condition)(a, b)
        });
        substs
    }
}

/// The rules that apply to these classes.
pub fn search(graph: &Graph, classes: &[Id]) -> Vec<(Id, &'static Rule, Subst)> {
    let mut found = Vec::new();
    for &class in classes {
        let facts = graph.facts(class);
        // The patterns on arithmetic all name a class twice, or gain only if two classes share a slot.
        let arithmetic = matches!(facts.best.op, Op::Binary(Binary::Add | Binary::Sub | Binary::Mul | Binary::Div));
        if facts.is_known() || arithmetic && !facts.repeats() {
            continue;
        }
        for rule in RULES.iter().filter(|rule| graph.classes[class].iter().any(|term| Some(term.op) == rule.top)) {
            found.extend(rule.matches(graph, class).into_iter().map(|subst| (class, rule, subst)));
        }
    }
    found
}

impl FromOp for Term {
    type Error = String;

    fn from_op(name: &str, operands: Vec<Id>) -> Result<Term, String> {
        let op = match name {
            "if" => Op::If,
            "neg" => Op::Unary(Unary::Neg),
            "+" => Op::Binary(Binary::Add),
            "-" => Op::Binary(Binary::Sub),
            "*" => Op::Binary(Binary::Mul),
            "/" => Op::Binary(Binary::Div),
            "^" => Op::Binary(Binary::Pow),
            "<" => Op::Binary(Binary::Lt),
            "<=" => Op::Binary(Binary::Le),
            "min" => Op::Binary(Binary::Min),
            "max" => Op::Binary(Binary::Max),
            _ => match Unary::NAMED.iter().find(|named| named.0 == name) {
                Some(named) => Op::Unary(named.1),
                None => Op::Num(Bits::new(name.parse().map_err(|_| format!("unknown operator {name}"))?)),
            },
        };
        Ok(Term::new(op, &operands))
    }
}
