//! Every rule and form against the float evaluator, at random points.

use egg::{ENodeOrVar, PatternAst};
use rustc_hash::FxHashMap;

use super::graph::{Op, Term};
use super::*;
use crate::expr::{Builder, Id, Unary};
use crate::interval::Enclosure;
use crate::interval::testing::{Random, clear_value, text};

fn near(a: f64, b: f64) -> bool {
    a.is_nan() && b.is_nan() || (a - b).abs() <= 1e-9 * (1.0 + a.abs())
}

/// Checks that two expressions agree at a point. Returns whether both are clearly defined there.
fn agree(first: &Expr, second: &Expr, point: &[f64]) -> bool {
    let (Some(a), Some(b)) = (clear_value(first, point), clear_value(second, point)) else { return false };
    assert!(near(a, b), "{} is {a} but {} is {b} at {point:?}", text(first), text(second));
    !a.is_nan()
}

/// Three slots about a point, of which the last is known.
fn slots_about(random: &mut Random, point: [f64; 3]) -> [Slot; 3] {
    let mut range = |x: f64| if random.below(2) == 0 { Interval::ALL } else { random.range_about(x) };
    std::array::from_fn(|slot| Slot { varies: slot < 2, range: range(point[slot]) })
}

/// Mostly arithmetic, with nodes used again and again, as the ring rules want.
fn tangle(random: &mut Random, builder: &mut Builder) -> Id {
    use Binary::*;
    let mut pool = vec![builder.slot(0), builder.slot(0), builder.slot(1), builder.slot(2), random.term(builder, 3, 2)];
    for _ in 0..2 + random.below(6) {
        let (a, b, number) = (pool[pool.len() - 1 - random.below(3)], random.pick(&pool), builder.num(random.number()));
        let exponent = builder.num(random.pick(&[2.0, 3.0, -1.0, -2.0]));
        let other = random.pick(&[b, b, number]);
        let (op, (a, b)) = (random.pick(&[Add, Sub, Mul, Div]), random.pick(&[(a, other), (other, a)]));
        pool.push(if random.below(6) == 0 { builder.binary(Pow, a, exponent) } else { builder.binary(op, a, b) });
    }
    pool[pool.len() - 1]
}

/// A pattern as an expression, in which `?a` to `?d` are what `filling` gives.
fn instance(
    pattern: &PatternAst<Term>,
    builder: &mut Builder,
    mut filling: impl FnMut(&mut Builder, String) -> Id,
) -> Id {
    let mut ids: Vec<Id> = Vec::new();
    for item in pattern {
        ids.push(match item {
            ENodeOrVar::Var(name) => filling(builder, name.to_string()),
            ENodeOrVar::ENode(term) => builder.add(term.node(|operand| ids[usize::from(operand)])),
        });
    }
    ids[ids.len() - 1]
}

/// An expression in prefix form, in which `?x`, `?y` and `?z` are the slots.
fn written(roots: &[&str]) -> Expr {
    let mut builder = Builder::default();
    let slot = |builder: &mut Builder, name: String| builder.slot(usize::from(name.as_bytes()[1] - b'x'));
    let roots: Vec<Id> = roots.iter().map(|root| instance(&root.parse().unwrap(), &mut builder, slot)).collect();
    builder.finish(&roots)
}

const FREE: [Slot; 3] =
    [Slot { varies: true, range: Interval::ALL }, Slot { varies: true, range: Interval::ALL }, Slot::KNOWN];

#[test]
fn each_pattern_keeps_values_and_domains() {
    let mut random = Random::new(1);
    for rule in rules::RULES.iter() {
        let mut checked = 0;
        let tested = rule.from.ast.iter().find_map(|item| match item {
            ENodeOrVar::ENode(Term { op: Op::If, operands }) => Some(rule.from.ast[operands[0]].clone()),
            _ => None,
        });
        for _ in 0..1000 {
            let (mut builder, mut fillings) = (Builder::default(), FxHashMap::default());
            let mut filling = |builder: &mut Builder, name: String| {
                let is_condition = matches!(&tested, Some(ENodeOrVar::Var(var)) if var.to_string() == name);
                let depth = random.below(3);
                let fresh =
                    || if is_condition { random.condition(builder, 3, 2) } else { random.term(builder, 3, depth) };
                *fillings.entry(name).or_insert_with(fresh)
            };
            let from = instance(&rule.from.ast, &mut builder, &mut filling);
            let from = builder.finish(&[from]);
            let point = [(); 3].map(|_| random.number());
            let mut graph = Graph::new(&from, &slots_about(&mut random, point), Purpose::Enclose);
            for subst in rule.matches(&graph, graph.roots[0]) {
                let to = graph.classes.add_instantiation(&rule.to, &subst);
                checked += usize::from(agree(&from, &graph.extract(&[to]), &point));
            }
        }
        assert!(checked > 20, "{:?} applied {checked} times", rule.from.ast);
    }
}

#[test]
fn each_collected_form_keeps_values_and_domains() {
    let (mut random, mut checked) = (Random::new(2), 0);
    for _ in 0..30_000 {
        let mut builder = Builder::default();
        let root = tangle(&mut random, &mut builder);
        let (expr, point) = (builder.finish(&[root]), [(); 3].map(|_| random.number()));
        let mut graph = Graph::new(&expr, &slots_about(&mut random, point), Purpose::Enclose);
        let root = graph.roots[0];
        for form in collect::forms(&mut graph, root) {
            checked += usize::from(agree(&expr, &graph.extract(&[form]), &point));
        }
    }
    assert!(checked > 10_000);
}

#[test]
fn the_float_and_tight_forms_and_the_pieces_are_the_same_function() {
    let (mut random, mut changed) = (Random::new(3), 0);
    for turn in 0..20_000 {
        let mut builder = Builder::default();
        let root = if turn % 2 == 0 { tangle(&mut random, &mut builder) } else { random.term(&mut builder, 3, 4) };
        let (expr, point) = (builder.finish(&[root]), [(); 3].map(|_| random.number()));
        let mut rewriter = Rewriter::new(&expr, &slots_about(&mut random, point), true);
        let [original, folded] = [&expr, &rewriter.float()].map(|form| form.eval(&mut Vec::new(), |slot| point[slot]));
        assert!(original == folded || original.is_nan() && folded.is_nan(), "{} at {point:?}", text(&expr));
        agree(&expr, &pieces(&expr, |slot| slot < 2), &point);
        changed += usize::from(agree(&expr, &rewriter.tight(), &point) && rewriter.tight() != expr);
    }
    assert!(changed > 2000);
}

#[test]
fn a_recurrence_that_is_rewritten_by_trees_is_the_same_function() {
    let (mut random, mut changed) = (Random::new(9), 0);
    for _ in 0..6000 {
        let (mut step, mut builder) = (Builder::default(), Builder::default());
        let root = tangle(&mut random, &mut step);
        let (step, mut last) = (step.finish(&[root]), builder.slot(0));
        for _ in 0..3 {
            last = builder.inline(&step, |builder, slot| if slot == 0 { last } else { builder.slot(slot) })[0];
        }
        let (expr, point) = (builder.finish(&[last]), [(); 3].map(|_| random.number()));
        let tight = super::tight_by_trees(&expr, &slots_about(&mut random, point));
        changed += usize::from(agree(&expr, &tight, &point) && tight != expr);
    }
    assert!(changed > 300);
}

#[test]
fn tight_forms_give_the_true_range() {
    let cases = [
        ("(- ?x (/ ?x 4))", (0.0, 1.0), (0.0, 0.75)),
        ("(* ?x (- 1 ?x))", (0.0, 1.0), (0.0, 0.25)),
        ("(/ ?x (+ 1 ?x))", (0.0, f64::INFINITY), (0.0, 1.0)),
        ("(- ?x (min ?x 3))", (0.0, 5.0), (0.0, 2.0)),
        ("(- (^ (+ ?x 1) 2) (* ?x ?x))", (-1.0, 1.0), (-1.0, 3.0)),
    ];
    for (case, from, to) in cases {
        let range = Interval::new(from.0, from.1);
        let tight = Rewriter::new(&written(&[case]), &[Slot { varies: true, range }], true).tight();
        assert_eq!(tight.eval(&mut Vec::new(), |_| range), Interval::new(to.0, to.1), "{case} as {}", text(&tight));
    }
}

#[test]
fn nothing_cancels_that_may_be_undefined() {
    for case in ["(+ (/ ?x ?x) ?x)", "(+ (exp (log ?x)) ?x)", "(+ (* 0 (log ?x)) ?x)", "(- (log ?x) (log ?x))"] {
        let tight = Rewriter::new(&written(&[case]), &FREE, true).tight();
        assert!(tight.eval(&mut Vec::new(), |_| 0.0_f64).is_nan(), "{case} as {}", text(&tight));
    }
}

#[test]
fn degrees() {
    let degree = |case, optional| Rewriter::new(&written(&[case]), &FREE, optional).degree();
    assert_eq!(degree("(exp ?z)", true), Degree::Constant);
    assert_eq!(degree("(if (< ?z 1) (* ?x (exp ?z)) (/ ?y ?z))", true), Degree::Linear);
    assert_eq!(degree("(if (< ?x 1) (abs ?y) 2)", true), Degree::PiecewiseLinear);
    assert_eq!(degree("(* ?x ?y)", true), Degree::Nonlinear);
    let cancelling = "(- (* ?x (+ ?y 1)) (* ?y ?x))";
    assert_eq!([true, false].map(|optional| degree(cancelling, optional)), [Degree::Linear, Degree::Nonlinear]);
}

#[test]
fn a_closed_form_gives_the_one_solution_or_nothing() {
    let (mut random, mut solved) = (Random::new(4), 0);
    for turn in 0..40_000 {
        let mut builder = Builder::default();
        let left = if turn % 4 == 0 { tangle(&mut random, &mut builder) } else { random.term(&mut builder, 3, 3) };
        let right = builder.slot(3);
        let [x, y, z] = [(); 3].map(|_| random.number());
        let side = builder.finish(&[left]);
        let slots = [&slots_about(&mut random, [x, y, z])[..], &[Slot::KNOWN]].concat();
        let Some(form) = Rewriter::new(&builder.finish(&[left, right]), &slots, true).closed_form(0) else { continue };
        assert!(form.slots().all(|slot| slot != 0));
        let case = format!("{} gives {} at {:?}", text(&side), text(&form), [x, y, z]);
        // Where x is a solution, no other may be given.
        let reached = side.eval(&mut Vec::new(), |slot| Interval::point([x, y, z][slot]));
        let known = [Interval::EMPTY, Interval::point(y), Interval::point(z), reached];
        let found = form.eval(&mut Vec::new(), |slot| Enclosure::varying(known[slot]));
        if clear_value(&side, &[x, y, z]).is_some() && found.defined {
            assert!(near(found.range.clamp(x), x), "{case}: {found:?}");
            solved += 1;
        }
        // What is given must be a solution.
        let wanted = random.number();
        let found = clear_value(&form, &[0.0, y, z, wanted]).filter(|&found| slots[0].range.contains(found));
        if let Some(found) = found {
            let about = Interval::point(found) * Interval::new(1.0 - 1e-10, 1.0 + 1e-10);
            let got = side.eval(&mut Vec::new(), |slot| [about, Interval::point(y), Interval::point(z)][slot]);
            assert!(near(got.clamp(wanted), wanted), "{case}: {found} for {wanted}");
        }
    }
    assert!(solved > 3000);
}

#[test]
fn a_slot_on_both_sides_is_collected() {
    let equation = written(&["?x", "(+ (* ?z ?x) ?y)"]);
    let form = Rewriter::new(&equation, &FREE, true).closed_form(0).unwrap();
    assert_eq!(form.eval(&mut Vec::new(), |slot| [0.0, 3.0, 0.75][slot]), 12.0);
    assert!(form.eval(&mut Vec::new(), |slot| [0.0_f64, 3.0, 1.0][slot]).is_nan());
    assert!(Rewriter::new(&equation, &FREE, false).closed_form(0).is_none());
}

#[test]
fn the_parts_of_a_split_make_up_the_whole() {
    let (mut random, mut divided) = (Random::new(5), 0);
    for _ in 0..30_000 {
        let (join, op) =
            random.pick(&[(Join::Sum, Binary::Add), (Join::Product, Binary::Mul), (Join::All, Binary::And)]);
        let mut builder = Builder::default();
        let mut root =
            if join == Join::All { random.condition(&mut builder, 4, 4) } else { random.term(&mut builder, 4, 3) };
        if random.below(4) == 0 {
            let (condition, neutral) =
                (random.condition(&mut builder, 4, 1), builder.num(f64::from(join != Join::Sum)));
            root = builder.add(random.pick(&[Node::If(condition, root, neutral), Node::If(condition, neutral, root)]));
        } else if join == Join::Product && random.below(3) == 0 {
            root = builder.unary(Unary::Exp, root);
        }
        let whole = builder.finish(&[root]);
        let parts = split(&whole, join, |slot| slot < 3, random.below(4) > 0);
        let roots: Vec<Id> =
            parts.iter().map(|part| builder.inline(part, |builder, slot| builder.slot(slot))[0]).collect();
        let joined = roots.into_iter().reduce(|a, b| builder.binary(op, a, b)).unwrap();
        let point = [(); 4].map(|_| random.number());
        divided += usize::from(agree(&whole, &builder.finish(&[joined]), &point) && parts.len() > 1);
    }
    assert!(divided > 2000);
}

#[test]
fn a_scaled_sum_splits_into_its_terms() {
    let potential = written(&["(* (neg 2) (+ (+ (* ?x ?y) (* ?y ?z)) (* ?y ?x)))"]);
    let parts = split(&potential, Join::Sum, |_| true, true);
    assert_eq!(parts.iter().map(|part| part.slots().count()).collect::<Vec<_>>(), [2, 2]);
    assert_eq!(split(&potential, Join::Sum, |_| true, false).len(), 1);
}
