//! Linear-Gaussian models, against dense covariance matrices and closed forms.

use std::f64::consts::TAU;

use crate::common::last;
use crate::equations_common::Dice;
use suppose::{Answer, Guarantee, Session, Status};

/// The cell in a row, by its column's place.
fn number(answer: &Answer, row: usize, column: usize) -> f64 {
    answer.rows().nth(row).and_then(|row| row[column].as_number()).unwrap_or_else(|| panic!("{answer}"))
}

#[track_caller]
fn assert_exact(answer: &Answer, row: usize, first: usize, wanted: &[f64]) {
    let is_near = |(at, x): (usize, &f64)| (number(answer, row, first + at) - x).abs() <= 1e-8 * x.abs().max(1e-3);
    assert!(answer.guarantee() == Guarantee::Exact && wanted.iter().enumerate().all(is_near), "{wanted:?}\n{answer}");
}

/// A joint normal law, which grows by a variable at a time and is conditioned by Kalman's update.
#[derive(Default)]
struct Dense {
    means: Vec<f64>,
    covariances: Vec<Vec<f64>>,
    loglik: f64,
}

impl Dense {
    /// The mean and the variance of a sum, and its covariance with each variable.
    fn of(&self, sum: &[(usize, f64)]) -> (f64, f64, Vec<f64>) {
        let shared: Vec<f64> =
            self.covariances.iter().map(|row| sum.iter().map(|&(at, by)| by * row[at]).sum()).collect();
        let total = |values: &[f64]| sum.iter().map(|&(at, by)| by * values[at]).sum();
        (total(&self.means), total(&shared), shared)
    }

    fn add(&mut self, constant: f64, sum: &[(usize, f64)], sd: f64) {
        let (mean, variance, mut shared) = self.of(sum);
        self.covariances.iter_mut().zip(&shared).for_each(|(row, &x)| row.push(x));
        shared.push(variance + sd * sd);
        self.means.push(mean + constant);
        self.covariances.push(shared);
    }

    fn observe(&mut self, sum: &[(usize, f64)], value: f64) {
        let (mean, variance, shared) = self.of(sum);
        self.loglik -= ((value - mean).powi(2) / variance + (TAU * variance).ln()) / 2.0;
        for (at, row) in self.covariances.iter_mut().enumerate() {
            self.means[at] += shared[at] / variance * (value - mean);
            row.iter_mut().zip(&shared).for_each(|(x, other)| *x -= shared[at] * other / variance);
        }
    }
}

/// Some multiples of the first variables, and their text.
fn random_sum(dice: &mut Dice, among: usize, count: usize) -> (Vec<(usize, f64)>, String) {
    let term = |_| (dice.whole(0, among as i64 - 1) as usize, dice.real(-1, 1));
    let sum: Vec<(usize, f64)> = (0..if among == 0 { 0 } else { count }).map(term).collect();
    let text = sum.iter().map(|(at, by)| format!(" + {by} * x[{at}]")).collect();
    (sum, text)
}

#[test]
fn random_models_agree_with_dense_algebra() {
    for seed in 0..30 {
        let (mut dice, mut dense, mut script) = (Dice::new(seed), Dense::default(), String::new());
        let size = 4 + 2 * seed as usize;
        for at in 0..size {
            let (constant, (sum, text)) = (dice.real(-5, 5), random_sum(&mut dice, at, 1 + at % 3));
            let sd = if at % 4 == 3 { 0.0 } else { 0.5 + dice.real(0, 2) };
            script += &match sd {
                0.0 => format!("x[{at}] = {constant}{text}\n"),
                _ => format!("x[{at}] ~ normal({constant}{text}, {sd})\n"),
            };
            dense.add(constant, &sum, sd);
        }
        for turn in 0..1 + size / 6 {
            let (value, (mut sum, text)) = (dice.real(-5, 5), random_sum(&mut dice, size, [0, 2, 30][turn % 3]));
            // A draw of its own keeps each equation from repeating the others.
            sum.push((4 * turn, 2.5));
            script += &format!("relation 2.5 * x[{}]{text} == {value}\n", 4 * turn);
            dense.observe(&sum, value);
        }
        let (sum, text) = random_sum(&mut dice, size, 5);
        let answers = Session::new().run(&format!("{script}summary x, 0{text}; loglik; argmax")).unwrap();
        for (row, sum) in (0..size).map(|at| vec![(at, 1.0)]).chain([sum]).enumerate() {
            let (mean, variance, _) = dense.of(&sum);
            assert_exact(&answers[0], row, 1, &[mean]);
            assert!((number(&answers[0], row, 2).powi(2) - variance).abs() < 1e-9, "{script}{}", answers[0]);
        }
        assert_exact(&answers[1], 0, 0, &[dense.loglik]);
        assert_exact(&answers[2], 0, 0, &dense.means);
    }
}

const PAIR: &str = "a ~ normal(1, 3); b ~ normal(2, 4); total = a + b; relation total == 8\n";

#[test]
fn a_condition_on_one_sum_is_exact_and_the_rest_is_drawn() {
    // Here a is normal about 2.8, with an sd of 2.4.
    let answer = last(&format!(
        "{PAIR}high = a > 5.2; prob high, abs(a - 2.8) < 2.4, 0.4 < a < 5.2, a < b - 2.4, total == 8, a > 26.8"
    ));
    for (row, wanted) in [0.158655253931457, 0.682689492137086, 0.682689492137086, 0.5, 1.0].into_iter().enumerate() {
        assert_exact(&answer, row, 1, &[wanted]);
    }
    assert!((number(&answer, 5, 1) / 7.619853024160526e-24 - 1.0).abs() < 1e-9, "{answer}");
    let answer = last(&format!("{PAIR}area = a * b; mean area, a seed 1"));
    assert!(answer.guarantee() == Guarantee::Estimate && (number(&answer, 0, 1) - 8.8).abs() < 0.5, "{answer}");
    assert!((number(&answer, 1, 1) - 2.8).abs() < 1e-12, "{answer}");
    let drawn = last(&format!("{PAIR}sample 20 of a, b seed 1"));
    assert!((0..20).all(|row| (number(&drawn, row, 0) + number(&drawn, row, 1) - 8.0).abs() < 1e-12), "{drawn}");
    let met = last(&format!("input m = 0; {}goal prob(a > 0) = 50% via m", PAIR.replace("(1,", "(m,")));
    assert!((number(&met, 0, 0) + 3.375).abs() < 1e-8, "{met}");
}

#[test]
fn repeated_evidence_changes_nothing_and_a_contradiction_is_none() {
    assert_exact(&last(&format!("{PAIR}summary a given 0.1 * a + 0.1 * b == 0.8")), 0, 1, &[2.8, 2.4]);
    assert_exact(&last(&format!("{PAIR}summary a given a + b + 1000000.1 == 1000008.1")), 0, 1, &[2.8, 2.4]);
    assert_eq!(last(&format!("{PAIR}summary a given a + b == 8.001")).status(), Status::None);
}

#[test]
fn scales_far_apart_lose_no_digits() {
    let vague =
        "a ~ normal(0, 1e12); b ~ normal(a, 1e-6); c ~ normal(0, 1); y ~ normal(b - a + c, 1); relation y == 2\n";
    let answer = last(&format!("{vague}summary c, 1e6 * (b - a), a, b, c, c, c, c, c"));
    assert_exact(&answer, 0, 1, &[1.0, 0.5f64.sqrt()]);
    assert_exact(&answer, 1, 2, &[1.0]);
    let swamped = "small ~ normal(889, 9e-9); large ~ normal(0, 8e8); other ~ normal(0, 4e9)
        summary small given 8199 * large + 0.00078 * other - small == 7.3e9";
    assert!((number(&last(swamped), 0, 2) / 9e-9 - 1.0).abs() < 1e-8, "{}", last(swamped));
    assert_exact(
        &last("a ~ normal(0, 1); b ~ normal(0, 1); summary b given a == 0.3, a + 3 * b == 0.1 + 0.2"),
        0,
        1,
        &[0.0; 2],
    );
    let line = "a ~ normal(0, 1e30); b ~ normal(0, 1e30)
        for t in -1..1 { y[t] ~ normal(a + b * (1e9 + t), 1); relation y[t] == 3 * t + 5 }; summary b, a + 1e9 * b";
    assert_exact(&last(line), 0, 1, &[3.0, 0.5f64.sqrt()]);
    assert_exact(&last(line), 1, 1, &[5.0, 3f64.powf(-0.5)]);
}

#[test]
fn an_answer_that_rounding_decides_is_not_exact() {
    for gap in ["1.000000001", "1.0000000000001", "1.00000000000001"] {
        let answer = last(&format!("{PAIR}summary b given a + {gap} * b == 9"));
        assert!(answer.guarantee() != Guarantee::Exact && answer.status() != Status::None, "{answer}");
    }
}

#[test]
fn a_long_chain_may_have_its_total_known() {
    let script = "for t in 1..2000 { e[t] ~ normal(0, 2) }; x[0] = 0; for t in 1..2000 { x[t] = x[t-1] + e[t] }
        summary x[1000] given sum(e) == 50";
    assert_exact(&last(script), 0, 1, &[25.0, 2000f64.sqrt()]);
}

#[test]
fn simultaneous_equations_pass_their_shocks_on() {
    let market = "u ~ normal(0, 3); v ~ normal(0, 4); var p, q; q = 100 - 2 * p + u; 3 * p = q - v\n";
    assert_exact(&last(&format!("{market}summary p")), 0, 1, &[20.0, 1.0]);
}

#[test]
fn an_input_may_choose_the_law_and_a_system_may_hide_its_noise() {
    let meter = "input fine = true; x ~ normal(0, 1); y ~ if fine then normal(x, 1) else normal(2 * x, 2)\n";
    assert_exact(&last(&format!("{meter}summary x given y == 2")), 0, 1, &[1.0, 0.5f64.sqrt()]);
    assert_exact(&last(&format!("{meter}summary x given y == 2 with fine = false")), 0, 1, &[0.5, 0.5f64.sqrt()]);
    let hidden = "x ~ normal(0, 1); use extract x, y in { e ~ normal(0, 1); y = x + e }; summary x given y == 2";
    assert_exact(&last(hidden), 0, 1, &[1.0, 0.5f64.sqrt()]);
}

#[test]
fn a_fit_integrates_group_effects_out() {
    let answer = last(
        "const seen = [[1, 3], [6, 8], [10, 12]]; input m = 0; input between in [0, inf] = 1; input within in [0, inf] = 1
        for g in 1..3 { effect[g] ~ normal(m, between) }
        for g in 1..3 for i in 1..2 { y[g, i] ~ normal(effect[g], within); relation y[g, i] == seen[g, i] }
        fit m, between, within",
    );
    let wanted = [20.0 / 3.0, (122f64 / 9.0 - 1.0).sqrt(), 2f64.sqrt()];
    assert!(wanted.iter().zip(1..).all(|(x, at)| (number(&answer, 0, at) - x).abs() < 1e-5), "{answer}");
}
