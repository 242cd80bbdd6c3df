//! Exact answers of random models where floats or first guesses would mislead.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use suppose::{Guarantee, Status};

use crate::common::{folder, last, session_in};

fn exact(script: &str) -> f64 {
    let answer = last(script);
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Exact), "{script}\n{answer}");
    let at = answer.columns().iter().position(|column| column == "value").unwrap();
    answer.rows().next().unwrap()[at].as_number().unwrap()
}

fn check(script: &str, truth: f64) {
    let value = exact(script);
    assert!((value - truth).abs() <= 1e-9 * truth.abs(), "{script}\ngave {value}, not {truth}");
}

fn runner() -> TestRunner {
    let config = Config { cases: 24, failure_persistence: None, ..Config::default() };
    TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha))
}

fn halves(n: i64, k: i64) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product::<f64>() / 2f64.powi(n as i32)
}

#[test]
fn sums_of_prices_agree_with_whole_cents() {
    let cases = (3i64..60, -999i64..0, 1i64..999, prop_oneof![Just(0i64), Just(100_000_000)], 0.0..1.0);
    let test = |(n, low, high, base, share): (i64, i64, i64, i64, f64)| {
        let (k, money) = ((share * n as f64) as i64, |cents: i64| format!("{cents}e-2"));
        let total = money(n * base + k * high + (n - k) * low);
        let model = format!("for i in 1..{n} {{ x[i] ~ uniform({{{}, {}}}) }}", money(base + low), money(base + high));
        check(&format!("{model}; prob sum(x) == {total}"), halves(n, k));
        check(&format!("{model}; prob abs(sum(x) - {total}) <= 0"), halves(n, k));
        check(&format!("{model}; prob sum(x) < {total}"), (0..k).map(|own| halves(n, own)).sum());
        Ok(())
    };
    runner().run(&cases, test).unwrap();
}

#[test]
fn sums_of_thirds_and_of_irrationals_meet_their_totals() {
    check("for i in 1..90 { x[i] ~ uniform({1/3, 2/3}) }; prob max(sum(x), 0) == 45", halves(90, 45));
    check("for i in 1..90 { x[i] ~ uniform({pi, 2 * pi}) }; prob sum(x) == 135 * pi", halves(90, 45));
}

#[test]
fn a_count_that_was_rounded_keeps_its_last_value() {
    check("k ~ binomial(0.7 / 0.1, 0.5); prob k == 7", 1.0 / 128.0);
}

#[test]
fn a_remainder_of_chances_may_be_zero() {
    check("k ~ {1: 0.9, 2: 0.1, 3: 1 - 0.9 - 0.1}; mean k", 1.1);
    assert_eq!(last("k ~ {1: 0.7, 2: 0.3, 3: 1 - 0.7 - 0.3}; mean k given k == 3").status(), Status::None);
}

#[test]
fn a_common_factor_of_any_size_cancels() {
    let test = |(power, rate): (i32, f64)| {
        let truth = 1.0 / (1.0 + (-rate).exp());
        let weight = format!("exp({power} - {rate} * k)");
        for evidence in [format!("weight {weight}"), format!("w = {weight}; weight w")] {
            check(&format!("k ~ uniform(0..1); {evidence}; prob k == 0"), truth);
        }
        check(&format!("k ~ uniform(0..1); weight 2^{power} * exp(-{rate})^k; prob k == 0"), truth);
        let chance = format!("exp(-{} - {rate} * k)", power.abs());
        check(&format!("k ~ uniform(0..1); b ~ bernoulli({chance}); prob k == 0 given b"), truth);
        Ok(())
    };
    runner().run(&(prop_oneof![-5000..5000, -750..-700, 700..720], 0.1..9.0), test).unwrap();
}

#[test]
fn tiny_chances_survive_their_complements() {
    for power in [3, 7, 12, 16, 17, 40, 400] {
        let (model, q) = ("k ~ uniform(1..2)", format!("0.1^{power}"));
        let [one, two] = [1.0, 2.0].map(|k: f64| -(5.0 * (-k * 0.1f64.powi(power.min(40))).ln_1p()).exp_m1());
        let any = format!("1 - (1 - k * {q})^5");
        check(&format!("{model}; b ~ bernoulli({any}); prob k == 1 given b"), one / (one + two));
        check(&format!("{model}; p = {any}; b ~ bernoulli(p); prob k == 1 given b"), one / (one + two));
        check(&format!("{model}; up ~ bernoulli(1 - k * {q}); prob k == 1 given not up"), 1.0 / 3.0);
    }
    let causes = "for i in 1..14 { c[i] ~ bernoulli(0.5) }";
    check(&format!("{causes}; b ~ bernoulli(noisy_or(c, [1e-19 for i in 1..14], 0)); prob b"), 7e-19);
    check("p = 0.9999999999999999; b ~ bernoulli(p); k ~ uniform(1..2); prob k == 1 given not b", 0.5);
}

#[test]
fn a_mean_takes_values_that_overflow() {
    check("k ~ binomial(1500, 0.01); mean 10^k", 1.09f64.powi(1500));
    assert!(suppose::Session::new().run("k ~ binomial(2000, 0.01); mean 100^k / 1e300").is_err());
}

#[test]
fn a_point_mass_outweighs_a_density() {
    let model = "claim ~ bernoulli(0.2); paid ~ if claim then normal(1, 0.5) else fixed(0)";
    check(&format!("{model}; prob claim given paid = 0"), 0.0);
    check(&format!("{model}; loglik given paid = 0"), 0.8f64.ln());
    check(&format!("{model}; prob claim given paid = 60"), 1.0);
    let density = -2.0 - (0.5 * std::f64::consts::TAU.sqrt()).ln();
    check(&format!("{model}; loglik given paid = 0, claim"), 0.2f64.ln() + density);

    let files = folder(&[("paid.csv", b"paid\n0\n1.5\n0\n")]);
    let model = "data \"paid.csv\"
        for t in 1..3 { claim[t] ~ bernoulli(0.2); paid[t] ~ if claim[t] then normal(1, 0.5) else fixed(0) }";
    let ask = |query: &str| session_in(files.path()).run(&format!("{model}\n{query}")).unwrap().pop().unwrap();
    assert_eq!(ask("mean sum(claim)").rows().next().unwrap()[1].as_number(), Some(1.0));
    assert_eq!(ask("mean sum(claim) given claim[1]").status(), Status::Unknown);
}

#[test]
fn every_root_can_meet_the_evidence() {
    let model = "k ~ uniform(1..4); var r in [-5, 5] = 1; (r - 1)^2 = k";
    check(&format!("{model}; mean k given r < -0.5"), 3.5);
    check(&format!("{model}; relation r < 1; mean (r - 1)^2"), 2.5);
    check(&format!("{model}; low = r < 1; mean k given low"), 2.5);
    let open = last("k ~ uniform(1..4); var r; r^2 = k; prob r > 1.5");
    let ends: Vec<_> = open.rows().next().unwrap()[1..].iter().map(|cell| cell.as_number()).collect();
    assert_eq!(ends, [None, Some(0.0), Some(0.5)]);
}

#[test]
fn densities_hold_at_large_parameters() {
    // At its mean, each is a normal density but for terms of order 1 / n.
    let peak = |variance: f64| -(std::f64::consts::TAU * variance).ln() / 2.0;
    check("x ~ poisson(4e13); loglik given x = 4e13", peak(4e13));
    check("x ~ binomial(1e13, 0.25); loglik given x = 2.5e12", peak(1e13 * 3.0 / 16.0));
    check("x ~ gamma(shape: 1e12, scale: 3); loglik given x = 3e12", peak(9e12));
    check("x ~ beta(5e11, 5e11); loglik given x = 0.5", peak(0.25e-12));
    check("x ~ binomial(1e14, 2e-14); loglik given x = 0", -2.0);
    check("x ~ binomial(20000, 0.3); mean (x - 6000)^2", 4200.0);
}

#[test]
fn network_files_may_hold_comments_and_prose() {
    let uai = "c a pair\nMARKOV\n1 # one variable\n3\n1\n1 0\nc its weights\n3\n1 1 2\n";
    let bif = "A variable for the \"door\n\nvariable door { type discrete [2] { open, shut }; }\n\
        probability tables follow.\nprobability (door) { table 0.125, 0.875; }\nThe end";
    let damaged = bif.replace("probability (", "probabilty (");
    let files = folder(&[("a.uai", uai.as_bytes()), ("b.bif", bif.as_bytes()), ("c.bif", damaged.as_bytes())]);
    let value = |script: &str| {
        let answer = session_in(files.path()).run(script).map(|mut answers| answers.pop().unwrap());
        answer.ok().and_then(|answer| answer.rows().next().unwrap()[1].as_number())
    };
    assert_eq!(value("import \"a.uai\"; mean x[0]"), Some(1.25));
    assert_eq!(value("import \"b.bif\"; prob door == open"), Some(0.125));
    assert_eq!(value("import \"c.bif\"; prob door == open"), None);
}
