//! Estimates whose intervals must hold the truth, though the draws that matter are rare.

use suppose::{Answer, Status};

use crate::common::{folder, last, session_in};

fn interval(answer: &Answer) -> [f64; 3] {
    assert_eq!(answer.status(), Status::Ok, "{answer}");
    let row = answer.rows().next().unwrap();
    [1, 2, 3].map(|at| row[at].as_number().unwrap())
}

/// The truth is within about four standard errors, and those are small beside it.
fn assert_near(answer: &Answer, truth: f64) {
    let [value, lo, hi] = interval(answer);
    assert!((value - truth).abs() <= hi - lo && hi - lo < truth.abs(), "not {truth}\n{answer}");
}

/// The intervals of 20 seeds miss at most 4 times, which true 95% intervals fail once in 400.
fn assert_covers(script: &str, truth: f64) {
    let misses = (1..=20).filter(|seed| {
        let [_, lo, hi] = interval(&last(&format!("{script} draws 2000 seed {seed}")));
        assert!(hi - lo < 4.0 * truth.abs(), "{script}: from {lo} to {hi}");
        !(lo..=hi).contains(&truth)
    });
    assert!(misses.count() <= 4, "{script}");
}

#[test]
fn a_rare_cause_is_found_whatever_its_law() {
    let causes = [
        "leak ~ bernoulli(2e-5)",
        "k ~ {0: 99998, 1: 2}; leak = k == 1",
        "k ~ categorical([49999, 2, 49999]); leak = k == 2",
        "k ~ poisson(2e-5); leak = k > 0",
        "k ~ binomial(20, 1e-6); leak = k > 0",
        "u ~ uniform(0, 1); leak = u < 2e-5",
        "life ~ exponential(rate: 2e-5); leak = life < 1",
        "z ~ normal(0, 1); leak = z > 4.10748",
    ];
    // The reading has a variance of 2 about 6 or 0.
    let odds = 2e-5 * 9f64.exp();
    for cause in causes {
        let script = format!("{cause}; level ~ normal(6 * leak, 0.2); read ~ normal(level, 1.4)");
        assert_near(&last(&format!("{script}; prob leak given read = 6 seed 1")), odds / (1.0 + odds));
    }
    let script = "leak ~ bernoulli(2e-5); level ~ normal(6 * leak, 0.2); read ~ normal(level, 1.4)";
    assert_covers(&format!("{script}; prob leak given read = 6"), odds / (1.0 + odds));
}

#[test]
fn a_mean_counts_the_losses_that_plain_draws_miss() {
    assert_covers("cost ~ normal(50, 5); fire ~ bernoulli(1e-6); mean cost + 2e8 * fire", 250.0);
    assert_covers("u ~ uniform(0, 1); mean if u > 1 - 1e-6 then 1e9 else 0", 1000.0);
    assert_covers("x ~ lognormal(0, 2.5); mean x", 3.125f64.exp());
}

#[test]
fn tilted_draws_leave_each_law_as_it_is() {
    let laws = [
        ("poisson(0.005)", 0.005),
        ("poisson(7)", 7.0),
        ("poisson(300)", 300.0),
        ("binomial(40, 0.9)", 36.0),
        ("gamma(shape: 0.5, scale: 4)", 2.0),
        ("beta(1, 3)", 0.25),
        ("triangular(0, 1, 5)", 2.0),
        ("lognormal(0, 1)", 0.5f64.exp()),
        ("uniform(1..500)", 250.5),
        ("{1: 995, 100: 5}", 1.495),
    ];
    for (law, mean) in laws {
        assert_near(&last(&format!("x ~ {law}; mean x given weight 2 using forward seed 3")), mean);
    }
}

#[test]
fn a_mean_that_does_not_exist_has_no_finite_interval() {
    let [_, lo, hi] = interval(&last("u ~ uniform(0, 1); mean 1 / u^2 seed 1"));
    assert_eq!([lo, hi], [f64::NEG_INFINITY, f64::INFINITY]);
}

#[test]
fn a_fault_in_a_far_tail_is_no_error() {
    assert_near(&last("x ~ normal(6, 1); mean sqrt(x)^2 given weight 2 seed 1"), 6.0);
}

#[test]
fn intervals_do_not_depend_on_units() {
    let plain = interval(&last("x ~ normal(3, 1); mean x draws 500 seed 1"));
    for unit in [1e-200, 1e200] {
        let scaled = interval(&last(&format!("x ~ normal(3, 1); mean {unit:e} * x draws 500 seed 1")));
        assert!(plain.iter().zip(scaled).all(|(plain, scaled)| (scaled / unit - plain).abs() < 1e-9), "{scaled:?}");
    }
}

#[test]
fn sampled_weights_do_not_underflow() {
    assert_near(&last("x ~ uniform(0, 1); weight x * exp(-2000); mean x seed 1"), 2.0 / 3.0);
    assert_eq!(interval(&last("x ~ gamma(shape: 0.002, scale: 1); prob x > 0 seed 1"))[0], 1.0);
}

#[test]
fn a_sampled_point_mass_outweighs_a_density() {
    let model = "u ~ uniform(0, 1); claim ~ bernoulli(u); paid ~ if claim then normal(0, 1) else fixed(0)";
    assert_near(&last(&format!("{model}; mean u given paid = 0 seed 1")), 1.0 / 3.0);
    assert_near(&last(&format!("{model}; mean u given paid = 0.5 seed 1")), 2.0 / 3.0);
}

#[test]
fn evidence_checks_the_equations_and_does_not_replace_one() {
    let model = "u ~ uniform(0, 1); var a, b; a + b = 10 * u; a - b = 0";
    assert_near(&last(&format!("{model}; mean u given floor(a) == 3 seed 1")), 0.7);
    assert_near(&last(&format!("relation floor(a) == 3; {model}; mean u seed 1")), 0.7);
}

#[test]
fn a_second_root_can_keep_a_draw() {
    let model = "u ~ uniform(0, 1); var r in [-2, 2]; r^2 = u";
    assert_near(&last(&format!("{model}; mean u given r < -0.5 draws 300 seed 1")), 0.625);
    assert_eq!(last(&format!("{model}; read ~ normal(r, 1); mean u given read = -1")).status(), Status::Unknown);
}

#[test]
fn sampled_sums_of_decimals_do_not_drift() {
    let model = "total[0] = 0; for i in 1..60 { x[i] ~ uniform({0.1, -0.7, 0.6}); total[i] = total[i-1] + x[i] }";
    let truth = interval(&last(&format!("{model}; prob total[60] == 0")))[0];
    for method in ["forward", "importance"] {
        assert_near(&last(&format!("{model}; prob total[60] == 0 using {method} seed 1")), truth);
    }
}

#[test]
fn rows_that_do_not_sum_to_one_weigh_a_sampled_network() {
    let files = folder(&[("net.uai", b"BAYES 2 3 2 2 1 0 2 0 1 3 1 1 1 6 1 2 0 0 0.5 0.5")]);
    let mut answers = session_in(files.path()).run("import \"net.uai\"; mean x[0] using forward seed 1").unwrap();
    assert_near(&answers.pop().unwrap(), 0.5);
}

#[test]
fn a_biased_sampler_of_functions_states_no_interval() {
    let answer = last("unknown f(x in [0, 1]) in [0, 1] increasing grid 5; mean f(0) using midpoint draws 100 seed 1");
    assert!(answer.rows().next().unwrap()[2..].iter().all(|end| end.as_number().is_none()), "{answer}");
}

#[test]
fn a_poor_proposal_gives_no_interval_far_from_the_truth() {
    let model = "const chance = [0.4, 0.1, 0.2, 0.1, 0.5, 0.002, 0.3, 0.5, 0.5, 0.3, 0.4, 0.002, 0.3]
        const loss = [3, 4, 3, 5, 2, 5, 1, 1, 3, 1, 3, 3, 2]
        for i in 1..13 { down[i] ~ bernoulli(chance[i]) }
        for i in 1..6 { potential 0.7 * (down[i] != down[i + 7]) }
        relation sum(loss * down) == 16";
    let mut session = suppose::Session::new();
    session.run(model).unwrap();
    let truth = session.query("prob down[10]").unwrap().number("value").unwrap();
    session.set_memory(150_000);
    let mut answered = 0;
    for seed in 1..=8 {
        let answer = session.query(&format!("prob down[10] using importance seed {seed}")).unwrap();
        if let [Some(value), Some(lo), Some(hi)] = ["value", "lo", "hi"].map(|column| answer.number(column)) {
            assert!((value - truth).abs() < 1.5 * (hi - lo), "{truth}: {answer}");
            answered += 1;
        }
    }
    assert!(answered > 0);
}

#[test]
fn a_rare_event_counts_each_of_its_causes() {
    let lives = "for i in 1..3 { life[i] ~ exponential(mean: 1) }";
    let (long, short) = (313.0 * (-24f64).exp(), (-(-0.002f64).exp_m1()).powi(3));
    assert_near(&last(&format!("{lives}; prob sum(life) > 24 or max(life) < 0.002 draws 3000 seed 1")), long + short);
    assert_near(&last(&format!("{lives}; mean sum(life) - 24 given sum(life) > 24 draws 1000 seed 1")), 339.0 / 313.0);
    let pair = "a ~ bernoulli(1e-5); b ~ bernoulli(1e-4); size ~ uniform(0, 2e9)";
    assert_near(&last(&format!("{pair}; mean if a and b then size else 0 draws 2000 seed 1")), 1.0);
}
