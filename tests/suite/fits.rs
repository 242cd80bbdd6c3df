//! Fits and local optima at any scale, against closed forms.

use crate::common::{folder, last, session_in};
use crate::equations_common::Dice;
use suppose::{Answer, Session, Status};

/// Fits some inputs, each given with its start, to points (x, y).
fn fit(points: &[(f64, f64)], inputs: &[&str], law: &str) -> Answer {
    let rows: String = points.iter().map(|(x, y)| format!("{x:e},{y:e}\n")).collect();
    let names: Vec<&str> = inputs.iter().filter_map(|input| input.split(' ').next()).collect();
    let script = format!(
        "data \"d.csv\"; input {}; for t in 1..{} {{ y[t] ~ {law} }}; fit {}",
        inputs.join("; input "),
        points.len(),
        names.join(", ")
    );
    session_in(folder(&[("d.csv", format!("x,y\n{rows}").as_bytes())]).path()).run(&script).unwrap().pop().unwrap()
}

fn notes(answer: &Answer) -> String {
    answer.notes().join(" ")
}

#[track_caller]
fn assert_within(answer: &Answer, name: &str, wanted: f64, allowed: f64) {
    let is_near = answer.number(name).is_some_and(|got| (got - wanted).abs() <= allowed);
    assert!(answer.status() == Status::Ok && is_near, "{name} should be {wanted}\n{answer}");
}

fn noisy(curve: impl Fn(f64, f64) -> (f64, f64)) -> Vec<(f64, f64)> {
    let noise = [0.4, -1.1, 0.7, 0.2, -0.6, 1.3, -0.9, 0.1];
    (0..).zip(noise).map(|(at, noise)| curve(f64::from(at), noise)).collect()
}

#[test]
fn a_line_is_that_of_least_squares_in_any_units() {
    let mut dice = Dice::new(1);
    for (origin, unit) in [(0.0, 1e4), (2015.0, 1.0), (2015.0, 3e7), (1e6, 1e-7), (0.0, 1e10), (-50.0, 1e-3)] {
        let (level, slope) = (dice.real(-20, 20), dice.real(-3, 3));
        let point = |at: f64| (origin + at, unit * (level + slope * at + dice.real(-1, 1)));
        let points: Vec<(f64, f64)> = (0..7).map(f64::from).map(point).collect();
        let (x, y) = (origin + 3.0, points.iter().map(|point| point.1).sum::<f64>() / 7.0);
        let b = points.iter().map(|point| (point.0 - x) * point.1).sum::<f64>() / 28.0;
        let sd = (points.iter().map(|point| (point.1 - y - b * (point.0 - x)).powi(2)).sum::<f64>() / 7.0).sqrt();
        let answer = fit(&points, &["a = 0", "b = 0", "s = 1"], "normal(a + b * x[t], s)");
        let errors = [sd * (1.0 / 7.0 + x * x / 28.0).sqrt(), sd / 28f64.sqrt(), sd / 14f64.sqrt()];
        assert!(answer.notes().is_empty(), "{answer}");
        for ((name, wanted), error) in [("a", y - b * x), ("b", b), ("s", sd)].iter().zip(errors) {
            assert_within(&answer, name, *wanted, 1e-6 * error);
            assert_within(&answer, &format!("{name}.se"), error, 1e-3 * error);
        }
    }
}

#[test]
fn a_curve_in_millions_is_found_from_a_start_of_ones() {
    let points = noisy(|at, noise| (100.0 * at, 4e6 * (-0.3 * at).exp() + 100.0 * noise));
    let answer = fit(&points, &["a = 1", "k = 1", "s = 1"], "normal(a * exp(-k * x[t]), s)");
    assert_within(&answer, "k", 0.003, 1e-6);
    assert_within(&answer, "a", 4e6, 300.0);
}

#[test]
fn only_inputs_that_undo_each_other_are_not_identified() {
    let points = noisy(|at, noise| (2010.0 + at, 5.0 + 2.0 * at + noise));
    let ask = |mean: &str| notes(&fit(&points, &["a = 1", "b = 1", "c = 1", "s = 1"], &format!("normal({mean}, s)")));
    assert!(ask("a + b * x[t] + c").contains("leave a and c not"));
    assert!(ask("a + b / c * x[t]").contains("leave b and c not"));
    assert!(ask("a + b * x[t] + c * (x[t] - 2010)").contains("leave a, b and c not"));
    assert!(!ask("a + b * x[t] + c * x[t]^2").contains("not identified"));
}

#[test]
fn a_likelihood_with_no_peak_is_not_called_converged() {
    let split = noisy(|at, _| (at, f64::from(at > 3.0)));
    assert_eq!(fit(&split, &["a = 0", "b = 0"], "binomial(1, sigmoid(a + b * x[t]))").status(), Status::Unknown);
    assert_eq!(fit(&noisy(|at, _| (at, 0.0)), &["a = 1"], "poisson(exp(a))").status(), Status::Unknown);
    assert_eq!(fit(&noisy(|at, _| (at, 3.0)), &["a = 1", "s = 1"], "normal(a, s)").status(), Status::Unknown);
}

#[test]
fn a_peak_at_the_end_of_the_valid_inputs_is_reached() {
    let answer = fit(&noisy(|at, noise| (at, 1e5 * noise)), &["a = -1e7", "b = 1e7"], "uniform(a, b)");
    assert_within(&answer, "a", -1.1e5, 1e-3);
    assert_within(&answer, "b", 1.3e5, 1e-3);
    assert!(notes(&answer).contains("a and b, at the edge"), "{answer}");
}

#[test]
fn inputs_at_a_saddle_or_outside_the_valid_ones_still_start_a_fit() {
    let points = noisy(|at, noise| (at, 50.0 * (1.0 - (-0.4 * at).exp()) + 1e-4 * noise));
    assert_within(&fit(&points, &["a = 0", "k = 0", "s = 0"], "normal(a * (1 - exp(-k * x[t])), s)"), "k", 0.4, 1e-4);
}

#[test]
fn a_bound_holds_an_input_and_the_rest_are_fitted() {
    let answer =
        fit(&noisy(|at, _| (at, 10.0 - at)), &["a = 0", "b in [0, 5] = 1", "v = 1"], "normal(a + b * x[t], sqrt(v))");
    assert_within(&answer, "a", 6.5, 1e-9);
    assert_within(&answer, "v", 5.25, 1e-9);
    assert!(answer.number("b") == Some(0.0) && answer.number("b.se").is_none(), "{answer}");
}

#[test]
fn counts_and_censored_lives_have_their_closed_forms() {
    let answer = fit(&noisy(|at, _| (at + 1.0, 1000.0 * at)), &["a = -5"], "poisson(exp(a) * x[t])");
    assert_within(&answer, "a", (28_000f64 / 36.0).ln(), 1e-9);
    assert_within(&answer, "a.se", 28_000f64.powf(-0.5), 1e-7);
    let answer = last(
        "const hours = [12, 30, 90, 90, 55]; const failed = [1, 1, 0, 0, 1]; input m = 1
        for i in 1..5 { life[i] ~ exponential(mean: m) }
        for i in 1..5 { relation if failed[i] == 1 then life[i] == hours[i] else life[i] > hours[i] }
        fit m show 1 / m as rate",
    );
    assert_within(&answer, "rate", 3.0 / 277.0, 1e-9);
    assert_within(&answer, "m.se", 277.0 / 3f64.powf(1.5), 1e-3);
}

/// The errors come from the flow's sensitivities, so they test those against the formula's own slopes.
#[test]
fn a_flow_fits_as_its_formula_does() {
    let points = noisy(|at, noise| (at, 8.0 * (-0.1 * at.min(3.4) - 0.5 * (at - 3.4).max(0.0)).exp() + 0.05 * noise));
    let rows: String = points.iter().map(|(x, y)| format!("{x},{y}\n")).collect();
    let ask = |model: &str| {
        let script =
            format!("data \"d.csv\"; input a = 5; input k = 0.3; input w = 3.5; input s = 1; {model}; fit a, k, w, s");
        session_in(folder(&[("d.csv", format!("t,y\n{rows}").as_bytes())]).path()).run(&script).unwrap().pop().unwrap()
    };
    let formula = ask("for i in 1..8 { y[i] ~ normal(a * exp(-0.1 * min(t[i], w) - k * max(t[i] - w, 0)), s) }");
    let flow =
        ask("state x = a; x' = -x * (if time < w then 0.1 else k); for i in 1..8 { y[i] ~ normal(x at t[i], s) }");
    for name in ["a", "k", "w", "s", "a.se", "k.se", "w.se"] {
        assert_within(&flow, name, formula.number(name).unwrap(), 1e-5);
    }
}

#[test]
fn adopt_sets_what_was_found_and_nothing_else() {
    let mut session = session_in(std::path::Path::new("."));
    session.run("input price[1..2] = 10; input `unit cost` = 1; adopt = 3; margin = price[2] - `unit cost`").unwrap();
    session.run("adopt goal margin = 14 via price[2]").unwrap();
    session.query("adopt minimize (`unit cost` - adopt)^2 via `unit cost`").unwrap();
    let missed = session.query("adopt goal margin = 100 via price[2] in [0, 20]").unwrap();
    assert!(notes(&missed).contains("Nothing was adopted"), "{missed}");
    session.query("explain adopt goal margin = 0 via price[2]").unwrap();
    assert_within(&session.query("solve margin").unwrap(), "margin", 12.0, 1e-6);
    assert!(session.run("adopt goal margin = 1 via price[2]; solve missing").is_err());
    assert_within(&session.query("solve margin").unwrap(), "margin", 12.0, 1e-6);
    assert!(Session::new().run("x = 1; adopt solve x").is_err());
}

/// Sixty variables are too many for a proof, so the local method answers.
#[test]
fn a_local_optimum_is_stationary_however_steep_the_start() {
    let answer = last("var x[1..60] = 40; minimize sum(exp(x[i]) - i * x[i] for i in 1..60) using newton");
    let least: f64 = (1..=60).map(f64::from).map(|i| i - i * i.ln()).sum();
    assert_within(&answer, "value", least, 1e-6);
    let answer = last("var x, y = 5; minimize max(x^2 + y^2, (x - 2)^2 + y^2) using newton");
    assert_within(&answer, "value", 1.0, 1e-6);
}

/// With full depreciation and log utility, the share of output that is saved is known in closed form.
#[test]
fn a_saving_plan_does_not_stop_at_a_cliff() {
    let answer = last(
        "var c[1..40] in [0.001, 50] = 0.5; k[0] = 2
        for t in 1..40 { k[t] = 2 * k[t-1]^0.5 - c[t]; relation k[t] >= 0.01 }
        maximize sum(0.95^t * log(c[t]) for t in 1..40) using newton show c[1]",
    );
    assert_within(&answer, "c[1]", (1.0 - 0.95 * 0.5) * 2.0 * 2f64.sqrt(), 1e-3);
}

#[test]
fn an_optimum_of_a_statistic_does_not_depend_on_the_start() {
    let answer = last(
        "input a = 30; input b = 1; coin ~ bernoulli(0.25)
        minimize mean(exp(a) - 3 * a + (b - 4e4 * coin)^2 / 1e8) via a, b",
    );
    assert_within(&answer, "a", 3f64.ln(), 1e-4);
    assert_within(&answer, "b", 1e4, 1.0);
}

#[test]
fn a_search_on_a_statistic_does_not_stop_at_a_saddle_a_ridge_or_a_horizon() {
    let ask = |query: &str| last(&format!("input a = 0; input b = 0; coin ~ bernoulli(0.5)\n{query}"));
    assert_within(&ask("minimize mean(coin + a^2 + (b^2 - 1)^2) via a, b"), "value", 0.5, 1e-9);
    let ridge = ask("minimize mean(abs(900 + 200 * coin - a) + 3 * abs(a - b) + b / 10) via a, b");
    assert!(ridge.status() == Status::Unknown || (ridge.number("value").unwrap() - 190.0).abs() < 0.1, "{ridge}");
    assert_within(&ask("minimize mean((a - 1e-9 * (1 + coin))^2) via a"), "a", 1.5e-9, 1e-13);
    assert_eq!(ask("goal mean(2 + coin / (a - 7)) = 2 via a").status(), Status::Unknown);
    assert_eq!(ask("z ~ normal(0, 1); minimize mean(z - a - b) via a, b draws 100 seed 1").status(), Status::Unknown);
}
