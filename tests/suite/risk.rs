//! Laws as functions, statistics in `solve`, correlations and random sums, against closed forms.

use std::f64::consts::PI;

use suppose::{Answer, Guarantee, Session};

use crate::common::last;

fn numbers(answer: &Answer) -> Vec<f64> {
    answer.rows().next().unwrap().iter().map(|cell| cell.as_number().unwrap_or(f64::NAN)).collect()
}

fn assert_close(script: &str, wanted: &[f64], tolerance: f64) {
    let answer = last(script);
    let is_close = |(got, wanted): (&f64, &f64)| (got - wanted).abs() <= tolerance * wanted.abs();
    let got = numbers(&answer);
    assert!(got.len() == wanted.len() && got.iter().zip(wanted).all(is_close), "{wanted:?}\n{answer}");
}

const CONTINUOUS: [&str; 13] = [
    "normal(3, 2)",
    "lognormal(p10: 2, p90: 9)",
    "uniform(-1, 4)",
    "beta(0.4, 3)",
    "beta(20000, 50000)",
    "triangular(1, 2, 6)",
    "pert(1, 1, 6)",
    "exponential(rate: 3)",
    "weibull(scale: 2, shape: 0.6)",
    "gamma(shape: 0.2, scale: 5)",
    "gamma(shape: 3e6, scale: 1)",
    "cauchy(1, 2)",
    "student(3.5, 1, 2)",
];

#[test]
fn tails_match_closed_forms_far_out() {
    assert_close(
        "solve cdf(cauchy(0, 1), -1e12), cdf(student(2, 0, 1), 1)",
        &[1e-12 / PI, 0.5 + 0.5 / 3f64.sqrt()],
        1e-12,
    );
    assert_close("solve 1 - cdf(gamma(shape: 2, scale: 1), 100)", &[101.0 * (-100f64).exp()], 1e-12);
    assert_close("solve cdf(beta(3, 1), 1e-30), cdf(exponential(mean: 1), 1e-20)", &[1e-90, 1e-20], 1e-12);
    assert_close("solve cdf(negative_binomial(mean: 3, size: 1), 4.5)", &[1.0 - 0.75f64.powi(5)], 1e-12);
    assert_close("solve quantile(binomial(2, 0.5), [0.25, 0.26, 0.75, 1])", &[0.0, 1.0, 1.0, 2.0], 0.0);
    assert_close("solve quantile({5: 3, 1: 2, 3: 5}, [0.2, 0.7, 0.71])", &[1.0, 3.0, 5.0], 0.0);
    assert!(numbers(&last("solve quantile(normal(0, 1), 1), cdf(pert(3, 1, 5), 2)")).iter().all(|x| x.is_nan()));
}

#[test]
fn a_quantile_inverts_the_cdf_whose_slope_is_the_density() {
    for law in CONTINUOUS {
        let shares = [1e-6, 0.3, 0.5, 0.999];
        assert_close(&format!("solve cdf({law}, quantile({law}, {shares:?}))"), &shares, 1e-8);
        let [x, step] = numbers(&last(&format!("solve quantile({law}, [0.3, 0.30001])")))[..] else { panic!() };
        let density = last(&format!("x ~ {law}; loglik given x = {}", (x + step) / 2.0)).number("value").unwrap().exp();
        assert!((density * (step - x) / 1e-5 - 1.0).abs() < 1e-5, "{law}");
    }
}

#[test]
fn draws_follow_the_cdf() {
    for law in CONTINUOUS.into_iter().chain(["negative_binomial(mean: 4000, size: 2)"]) {
        let share = last(&format!("x ~ {law}; prob x <= quantile({law}, 0.3) draws 2000 seed 1")).number("value");
        assert!((share.unwrap() - 0.3).abs() < 0.045, "{law}");
    }
}

#[test]
fn goals_on_a_law_are_proved() {
    let model = "input m in [0.01, 100] = 1";
    let answer = last(&format!("{model}; goal all cdf(poisson(m), 0) = 5% via m"));
    assert!(answer.guarantee() == Guarantee::Exact && (numbers(&answer)[0] - 20f64.ln()).abs() < 1e-10, "{answer}");
    let answer = last(&format!("{model}; goal cdf(beta(m, 1), 0.5) = 0.125 via m"));
    assert!((numbers(&answer)[0] - 3.0).abs() < 1e-9, "{answer}");
}

#[test]
fn statistics_stand_in_solve() {
    let dice = "a ~ uniform(1..6); b ~ uniform(1..6)";
    let wanted = [0.5f64.sqrt(), 9.0, 1.0 / 6.0, -1.0];
    assert_close(
        &format!("{dice}; solve corr(a, a + b), quantile(a + b, 80%), prob(a == b), corr(1e9 * a, -a)"),
        &wanted,
        1e-6,
    );
    assert!(Session::new().run(&format!("{dice}; solve mean(a), b")).is_err());
}

#[test]
fn correlations_hold_between_ranks_and_keep_each_law() {
    let model = "input rho = 0.6; a ~ pert(0, 1, 9); b ~ lognormal(0, 1); n ~ poisson(3); correlate a, b, n = rho";
    let ranks = "corr(cdf(pert(0, 1, 9), a), cdf(lognormal(0, 1), b))";
    let query = format!("solve {ranks}, mean(a), sd(n) draws 3000 seed 1");
    assert_close(&format!("{model}; {query}"), &[0.6, 13.0 / 6.0, 3f64.sqrt()], 0.07);
    assert_close(
        &format!("{model}; solve corr(a, log(b)) with a ~ normal(5, 2), rho = 1 draws 100 seed 1"),
        &[1.0],
        1e-9,
    );
    for wrong in ["a, b, n = -0.6", "a, b = 2", "a = 0.5", "a, rho = 0.5", "a, b = 0.1; correlate b, a = 0.2"] {
        let script = model.replace("a, b, n = rho", wrong);
        assert!(Session::new().run(&script).is_err(), "{wrong}");
    }
    assert_close("correlate = 2; y = correlate * 3; solve y", &[6.0], 0.0);
}

#[test]
fn each_term_of_a_sum_is_a_fresh_draw() {
    assert_close("k = sum(bernoulli(0.5) for i in 1..4); solve prob(k == 2)", &[0.375], 1e-12);
    let model = "n ~ poisson(4); loss = sum(bernoulli(0.5) * uniform(0, 3) for i in 1..n)
        worth = sum(uniform({1, 3}) / 2^i for i in 1..n)";
    let wanted = [3.0, 6f64.sqrt(), 2.0 * (1.0 - (-2f64).exp())];
    assert_close(&format!("{model}; solve mean(loss), sd(loss), mean(worth) draws 3000 seed 1"), &wanted, 0.06);
}

#[test]
fn one_draw_is_integrated_through_jumps_and_narrow_peaks() {
    let model = "u ~ uniform(0, 1); x ~ exponential(mean: 1)";
    let of_u = "prob((u - 0.3)^2 < 1e-12), mean(floor(7 * u)), quantile(abs(u - 0.5), 0.9), sd(1 / u^0.25)";
    assert_close(&format!("{model}; solve {of_u}"), &[2e-6, 3.0, 0.45, 2f64.sqrt() / 3.0], 1e-5);
    assert_close(&format!("{model}; solve prob(x > 100), quantile(x, 0.5)"), &[(-100f64).exp(), 2f64.ln()], 1e-6);
    assert_close(&format!("{model}; y ~ normal(x, 1e-4); solve mean(x), sd(x) given y = 40"), &[40.0, 1e-4], 1e-6);
    assert_eq!(last(&format!("{model}; mean x")).guarantee(), Guarantee::Numeric);
}

#[test]
fn a_density_too_small_for_its_log_proves_nothing() {
    let answer = last("x ~ uniform(0..1); y ~ normal(x, 1e-170); prob x == 1 given y = 5");
    assert_ne!(answer.status(), suppose::Status::None);
}
