//! Continuous and countable draws, against closed forms and against the exact engine.

use crate::common::{last, run};
use suppose::{Answer, Guarantee, Status};

fn column(answer: &Answer, name: &str) -> Vec<f64> {
    let at = answer.columns().iter().position(|column| column == name).unwrap();
    answer.rows().map(|row| row[at].as_number().unwrap()).collect()
}

/// Whether each interval, widened to about four standard errors, holds its truth.
fn covers(answer: &Answer, truths: &[f64]) -> bool {
    let [value, lo, hi] = ["value", "lo", "hi"].map(|name| column(answer, name));
    value.len() == truths.len() && (0..value.len()).all(|at| (value[at] - truths[at]).abs() <= hi[at] - lo[at])
}

#[test]
fn each_law_has_its_first_two_moments() {
    let laws = [
        ("uniform(2, 6)", 4.0, 16.0 / 12.0),
        ("normal(-1, 3)", -1.0, 9.0),
        ("lognormal(0, 0.5)", 0.125f64.exp(), 0.25f64.exp_m1() * 0.25f64.exp()),
        ("beta(2, 3)", 0.4, 0.04),
        ("triangular(0, 1, 5)", 2.0, 21.0 / 18.0),
        ("exponential(rate: 4)", 0.25, 0.0625),
        ("exponential(mean: 4)", 4.0, 16.0),
        ("weibull(scale: 2, shape: 2)", std::f64::consts::PI.sqrt(), 4.0 - std::f64::consts::PI),
        ("gamma(shape: 3, scale: 2)", 6.0, 12.0),
        ("poisson(3)", 3.0, 3.0),
        ("poisson(400)", 400.0, 400.0),
        ("binomial(50, 0.3)", 15.0, 10.5),
        ("uniform(1..6)", 3.5, 35.0 / 12.0),
        ("{0: 1, 10: 3}", 7.5, 18.75),
        ("categorical([1, 1, 2])", 2.25, 0.6875),
    ];
    for (law, mean, variance) in laws {
        let answer = last(&format!("x ~ {law}; mean x, (x - {mean})^2 using forward seed 1"));
        assert!(covers(&answer, &[mean, variance]), "{law}\n{answer}");
    }
}

#[test]
fn evidence_agrees_with_the_exact_engine() {
    let model =
        "var c in 1..3; weight c; a ~ bernoulli(c / 4); b ~ binomial(3, if a then 0.8 else 0.3); y ~ normal(b, 1)\n";
    for evidence in ["b >= 1, y = 2", "y = 0.5, weight 1 + a"] {
        let query = format!("{model} marginal c, (a, b > 1) given {evidence}");
        let sampled = last(&format!("{query} using forward seed 2"));
        assert!(
            sampled.guarantee() == Guarantee::Estimate && covers(&sampled, &column(&last(&query), "value")),
            "{sampled}"
        );
    }
}

#[test]
fn an_observed_real_gives_the_conjugate_posterior_and_its_likelihood() {
    let model = "level ~ normal(0, 1); reading ~ normal(level, 1)\n";
    let answer = last(&format!("{model} mean level, (level - 1)^2 given reading = 2 using forward seed 1"));
    assert!(covers(&answer, &[1.0, 0.5]) && answer.notes()[0].contains("effective sample size"), "{answer}");
    let density = -1.0 - (4.0 * std::f64::consts::PI).ln() / 2.0;
    assert!(
        (last(&format!("{model} loglik given reading = 2 using forward seed 1")).number("value").unwrap() - density)
            .abs()
            < 0.05
    );
    let picked = last(&format!("{model} sample 4000 of level given reading = 2 using forward seed 1"));
    assert!(
        picked.guarantee() == Guarantee::Estimate
            && (column(&picked, "level").iter().sum::<f64>() / 4000.0 - 1.0).abs() < 0.07
    );
}

#[test]
fn draws_feed_simultaneous_equations_which_feed_draws() {
    let model = "shock ~ normal(0, 2); var p, q; q = 20 + shock - p; q = 3 * p; sold ~ poisson(q)\n";
    assert!(covers(&last(&format!("{model} mean p, sold, (p - 5)^2 seed 3")), &[5.0, 15.0, 0.25]));
}

#[test]
fn too_few_effective_draws_are_unknown() {
    for evidence in ["x > 6", "y = 40", "x * x + y * y = 1"] {
        let answer =
            last(&format!("x ~ normal(0, 1); y ~ normal(x, 0.1); mean x given {evidence} using forward seed 1"));
        assert_eq!((answer.status(), answer.rows().len()), (Status::Unknown, 0), "{answer}");
    }
}

#[test]
fn undefinedness_is_an_error_unless_the_evidence_rules_it_out() {
    let model = "x ~ normal(0, 1); y = sqrt(x)\n";
    assert!(suppose::Session::new().run(&format!("{model} mean y")).unwrap_err().message().contains("undefined"));
    assert!(covers(&last(&format!("{model} mean y^2 given x > 0 seed 1")), &[std::f64::consts::FRAC_2_PI.sqrt()]));
}

#[test]
fn a_draw_that_the_query_does_not_need_leaves_it_exact() {
    let answer = last("a ~ bernoulli(0.3); x ~ normal(a, 1); y = 2 * x; prob a");
    assert_eq!((answer.guarantee(), answer.number("value")), (Guarantee::Exact, Some(0.3)));
}

#[test]
fn threads_and_skip_change_no_draw() {
    let rows = |threads, query: &str| {
        let script = format!("x ~ gamma(shape: 2, scale: 1); {query} given x > 1 seed 5");
        run(".".as_ref(), &["run", "--format", "csv", "--threads", threads, "-e", &script], "").out
    };
    let (all, rest) = (rows("1", "sample 500 of x"), rows("3", "sample 100 of x skip 400"));
    assert!(all.lines().skip(401).eq(rest.lines().skip(1)) && rest.lines().count() > 100);
    assert_eq!(rows("1", "summary x"), rows("4", "summary x"));
}

#[test]
fn a_mean_that_rests_on_outliers_says_so() {
    let warns = |query: String| {
        let answer = last(&format!("a ~ normal(0, 1); b ~ normal(0, 1); e ~ exponential(rate: 1); {query}"));
        answer.notes().iter().any(|note| note.contains("A few extreme draws"))
    };
    for seed in 1..=10 {
        // The ratio of two normals has no mean.
        for query in ["mean a / b", "summary a / b", "mean a / b given e = 1"] {
            assert!(warns(format!("{query} seed {seed}")), "{query}, seed {seed}");
        }
        for query in ["mean a, e, exp(a / 2), 1", "mean e draws 20", "prob a > 3.1", "mean a > 3.1", "sample of a / b"]
        {
            assert!(!warns(format!("{query} seed {seed}")), "{query}, seed {seed}");
        }
    }
}
