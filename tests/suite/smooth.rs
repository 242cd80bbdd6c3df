//! Smooth programmes against closed forms, and the rules of convexity against models that only seem convex.

use crate::equations_common::{Dice, ask, assert_near, is_proved, numbers, proved};
use suppose::{Guarantee, Status};

#[test]
fn a_savings_plan_is_proved_at_any_scale() {
    for wealth in [1e-3, 1.0, 2.5e6, 1e12] {
        let model = format!(
            "var c[1..80] in [0, inf]; w[0] = {wealth}
             for t in 1..80 {{ w[t] = 1.04 * w[t-1] - c[t]; relation w[t] >= 0 }}"
        );
        let first = 1.04 * wealth * (1.0 - 0.9) / (1.0 - 0.9f64.powi(80));
        let row = &proved(&model, "maximize sum(0.9^t * log(c[t]) for t in 1..80) show c[1], c[80], w[80]")[0];
        assert_near(&[row[1] / first, row[2] / first / (0.9 * 1.04f64).powi(79), row[3]], &[1.0, 1.0, 0.0], 1e-9);
    }
}

#[test]
fn a_concave_law_of_motion_is_proved_from_a_start_that_ruins_it() {
    let model = "var c[1..150] in [0.01, 10] = 9; k[0] = 0.2
                 for t in 1..150 { k[t] = k[t-1]^0.3 - c[t]; relation k[t] >= 0.001 }";
    // With no capital left over, a share of 0.3 times 0.95 of the output is saved.
    let row = &proved(model, "maximize sum(0.95^t * log(c[t]) for t in 1..150) show c[1]")[0];
    assert_near(&row[1..], &[(1.0 - 0.285) * 0.2f64.powf(0.3)], 1e-9);
}

#[test]
fn projections_onto_a_simplex_agree_with_sorting() {
    for seed in 0..10 {
        let mut dice = Dice::new(seed);
        let target: Vec<f64> = (0..30).map(|_| dice.real(-1, 1)).collect();
        let mut sorted = target.clone();
        sorted.sort_by(|a, b| b.total_cmp(a));
        let level = (1..=30).map(|k| (sorted[..k].iter().sum::<f64>() - 1.0) / k as f64).fold(f64::MIN, f64::max);
        let model = format!("const a = {target:?}; var w[1..30] in [0, 1]; relation sum(w) == 1");
        let row = &proved(&model, "minimize sum((w - a)^2) show w")[0];
        assert_near(&row[1..], &target.iter().map(|a| (a - level).max(0.0)).collect::<Vec<_>>(), 1e-9);
    }
}

#[test]
fn convex_forms_are_recognised() {
    let model = "var x[1..50] in [0, 10]; relation sum(x) == 50";
    for (objective, least) in [
        ("sum(x * log(x))", 0.0),
        ("sqrt(sum(x^2))", 50f64.sqrt()),
        ("log(sum(exp(x)))", 1.0 + 50f64.ln()),
        ("sum(1 / x)", 50.0),
        ("sum(abs(x - 3)^2) + max(x)", 201.0),
        ("sum(x[i] * x[j] * (if i == j then 2 else 1) for i in 1..50 for j in 1..50)", 2550.0),
        ("sum(x[i] * x[j] for i in 1..50 for j in 1..50)", 2500.0),
        ("-sum(x[i]^0.3 * x[51 - i]^0.7 for i in 1..50)", -50.0),
    ] {
        let answer = ask(model, &format!("minimize {objective}"));
        assert_eq!((answer.guarantee(), answer.method()), (Guarantee::Exact, "convex programme"), "{objective}");
        assert_near(&numbers(&answer)[0][..1], &[least], 1e-8);
    }
}

/// Each starts beside a local optimum that is not the least. The padding keeps the search over boxes away.
#[test]
fn a_local_optimum_is_not_called_global() {
    for (declared, objective, least) in [
        ("x in [-3, 3] = 1; var y = 0", "(x^2 - 1)^2 + 0.3 * x + y^2", -0.3),
        ("x in [-1, 0.9] = 0.89; var y in [-1, 0.9] = 0.89", "x^2 + y^2 - 50 * x * y", -48.0),
        ("x in [-2, 2] = 1; var y = 0", "x^-2 + (x + 0.01)^2 + y^2", 1.99),
        ("x in [-3, 3] = 1; var y = 0", "x^3 - 3 * x + y^2", -18.0),
        ("x in [-3, 3] = 2; var y = 0", "sqrt((x^2 - 4)^2 + 1) + 0.1 * x + y^2", 0.81),
        ("x in [-3, 3] = 1; var y in [0, 0.1]; relation x^2 + y^2 >= 1", "(x + 0.1)^2", 0.82),
    ] {
        let model = format!("var {declared}; var pad[1..210]");
        let answer = ask(&model, &format!("minimize {objective} + sum(pad^2) show x"));
        assert_eq!(answer.status(), Status::Ok, "{objective}");
        assert!(!is_proved(&answer) || numbers(&answer)[0][0] <= least + 1e-9, "{objective}: {answer}");
    }
}

#[test]
fn a_saddle_is_left_and_an_asymptote_is_no_optimum() {
    let answer = ask("var x[1..210] in [-1, 1] = 0", "maximize sum(x^2) show x[1]");
    assert_near(&numbers(&answer)[0][..1], &[210.0], 1e-9);
    let answer = ask("var x[1..210] in [1, inf]", "maximize sum(log(x)) show x[1]");
    assert_eq!(answer.status(), Status::Unknown, "{answer}");
}

#[test]
fn convex_conditions_in_conflict_are_named() {
    let answer =
        ask("var x[1..50]\nrelation sum(x^2) <= 1\nrelation x[1] <= 7\nrelation sum(x) >= 8", "minimize sum(exp(x))");
    let note = &answer.notes()[0];
    assert_eq!(answer.status(), Status::None);
    assert!(note.contains("<= 1") && note.contains(">= 8") && !note.contains("<= 7"), "{note}");
    assert_eq!(ask("var x[1..50]; relation sum(x^2) <= 1, sum(x) >= 7", "minimize sum(exp(x))").status(), Status::Ok);
}
