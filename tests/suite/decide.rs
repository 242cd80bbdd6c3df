//! Goals, optima and fits over the answers of other engines, against closed forms.

use crate::common::{folder, last, session_in};
use suppose::{Answer, Guarantee, Session, Status, Value};

#[track_caller]
fn assert_near(answer: &Answer, wanted: &[(&str, f64)], tolerance: f64) {
    let is_near = |&(name, x): &(&str, f64)| {
        answer.number(name).is_some_and(|got| (got - x).abs() <= tolerance * x.abs().max(1.0))
    };
    assert!(
        answer.status() == Status::Ok && wanted.iter().all(is_near),
        "{wanted:?}\n{answer}\n{:?}",
        answer.rows().next()
    );
}

const COINS: &str = "input p in [0, 1] = 0.1; a ~ bernoulli(p); b ~ bernoulli(p)\n";

#[test]
fn a_goal_on_an_exact_statistic_finds_roots_and_ranges() {
    let ask = |query: &str| last(&format!("{COINS}{query}"));
    assert_near(&ask("goal prob(a != b) = 0.32 via p"), &[("p", 0.2), ("p.lo", 0.2), ("p.hi", 0.2)], 1e-12);
    assert_near(&ask("goal prob(a != b) >= 0.32 via p"), &[("p", 0.2), ("p.lo", 0.2), ("p.hi", 0.8)], 1e-12);
    assert_near(&ask("goal prob(a != b) = 0.4999 via p"), &[("p", 0.5 - 0.00005f64.sqrt())], 1e-10);
    assert_near(&ask("goal sd(a + b) = 0.6 via p"), &[("p", 0.5 - 0.07f64.sqrt())], 1e-10);
    assert_near(&ask("goal quantile(a + b, 0.75) = 1 via p"), &[("p.lo", 1.0 - 0.75f64.sqrt()), ("p.hi", 0.5)], 1e-9);
    assert_eq!(ask("goal all prob(a != b) = 0.32 via p").rows().len(), 2);
    let missed = ask("goal prob(a != b) = 0.6 via p");
    assert!(missed.status() == Status::Unknown && missed.notes()[0].contains("p = 0.5"), "{missed}");
    assert_eq!(ask("goal mean(if p > 0.5 then 3 else a) = 2 via p").status(), Status::Unknown);
}

#[test]
fn only_trying_every_setting_is_exact() {
    let model = "input spares in 0..30 = 0; cost = 40 * spares; working ~ binomial(2 + spares, 0.5)\n";
    // 1 + n ways to have fewer than 2 of n.
    let answer = last(&format!("{model} minimize cost via spares given prob(working < 2) <= 0.1%"));
    assert_near(&answer, &[("spares", 12.0), ("value", 480.0)], 0.0);
    assert_eq!(answer.guarantee(), Guarantee::Exact);
    assert_near(
        &last(&format!("{model} goal prob(working < 2) <= 0.1% via spares")),
        &[("spares", 12.0), ("spares.hi", 30.0)],
        0.0,
    );
    assert_eq!(last(&format!("{model} goal prob(working < 2) <= 0.1% via spares in 0..5")).status(), Status::None);
    assert_eq!(last(&format!("{COINS} maximize prob(a != b) via p")).guarantee(), Guarantee::Numeric);
}

#[test]
fn an_instrument_may_size_a_plain_model() {
    let answer = last("input n = 3; saved = sum(100 * 1.1^t for t in 1..n); goal saved >= 1200 via n in 1..20");
    assert_near(&answer, &[("n", 8.0), ("n.hi", 20.0)], 0.0);
}

#[test]
fn several_instruments_reach_the_known_optimum() {
    let model = "input p in [0, 1] = 0.9; input q in [0, 1] = 0.3; a ~ bernoulli(p); b ~ bernoulli(q)\n";
    let ask = |query: &str| last(&format!("{model}{query}"));
    assert_near(&ask("minimize p + 4 * q via p, q given prob(a and b) >= 0.16"), &[("p", 0.8), ("q", 0.2)], 1e-6);
    assert_near(&ask("minimize p + 4 * q via p, q given prob(a and b) >= 0.5"), &[("p", 1.0), ("q", 0.5)], 1e-6);
    assert_near(&ask("goal prob(a and b) = 0.12, mean(a + b) = 0.8 via p, q"), &[("p", 0.6), ("q", 0.2)], 1e-8);
    let mixed = "input n in 1..6 = 1; input p in [0, 1] = 0.5; k ~ binomial(n, p); minimize n + 10 * p via n, p given mean(k) >= 1";
    assert_near(&last(mixed), &[("n", 3.0), ("p", 1.0 / 3.0)], 1e-6);
    let whole = "input m in 0..200 = 0; input n in 0..200 = 0; a ~ bernoulli(0.5); minimize mean((m - 70 - a)^2) + (n - 133)^2 + m / 10 via m, n";
    assert_near(&last(whole), &[("m", 70.0), ("n", 133.0)], 0.0);
}

#[test]
fn a_goal_reaches_through_a_flow_and_a_steady_state() {
    assert_near(&last("input k = 1; state x = 8; x' = -k * x; goal x = 1 via k at 3"), &[("k", 2f64.ln())], 1e-6);
    let machine = "input mend = 1; state up in bool = true; event fails when up rate 1 do up := false; event mended when not up rate mend do up := true\n";
    assert_near(&last(&format!("{machine} goal prob(up) = 0.95 via mend at steady")), &[("mend", 19.0)], 1e-9);
    assert_near(
        &last(&format!("{machine} maximize 100 * prob(up) - mend via mend in [0.1, 50] at steady")),
        &[("mend", 9.0)],
        1e-5,
    );
}

#[test]
fn confidence_intervals_cover_the_truth_at_about_their_rate() {
    let mut session = Session::new();
    session.run("input c = 0; input d = 1; x ~ normal(0, 1); y ~ normal(x, 1); z ~ exponential(mean: 1)").unwrap();
    let cases = [
        ("mean z", "", 1.0),
        ("prob z > 3", "", (-3f64).exp()),
        ("mean x given y = 1 using forward", "", 0.5),
        ("goal prob(z > c) = 0.2 via c", "c.", 5f64.ln()),
        ("goal quantile(c + z, 0.5) = 0 via c", "c.", -2f64.ln()),
        ("goal sd(d * x) = 2 via d", "d.", 2.0),
    ];
    for (query, prefix, truth) in cases {
        let covers = |seed: &u32| {
            let answer = session.query(&format!("{query} draws 250 seed {seed}")).unwrap();
            let [lo, hi] = ["lo", "hi"].map(|end| answer.number(&format!("{prefix}{end}")).unwrap());
            answer.guarantee() == Guarantee::Estimate && lo <= truth && truth <= hi
        };
        let covered = (0..200).filter(covers).count();
        assert!((180..=198).contains(&covered), "{query}: {covered} of 200");
    }
}

#[test]
fn estimates_take_several_instruments_and_chance_constraints() {
    let model = "input m = 1; input s in [0.1, 10] = 1; x ~ normal(m, s)\n";
    let answer = last(&format!("{model} goal mean(x) = 5, prob(x > 7) = 0.158655 via m, s draws 10000 seed 1"));
    assert_near(&answer, &[("m", 5.0), ("s", 2.0)], 0.04);
    assert!(answer.number("s.lo") < Some(2.0) && Some(2.0) < answer.number("s.hi"), "{answer}");
    assert_near(&last(&format!("{model} minimize m via m given prob(x < 0) <= 5% seed 1")), &[("m", 1.644854)], 0.04);
}

#[test]
fn assertions_take_statistics() {
    let ask = |query: &str| Session::new().run(&format!("{COINS} x ~ normal(0, 1); {query}"));
    assert!(ask("assert prob(a) < 0.2").unwrap().is_empty());
    assert!(ask("assert prob(a) > 0.2").unwrap_err().hint().unwrap().contains("prob(a) = 0.1"));
    assert_eq!(ask("assert mean(x) > 0 draws 10000 seed 1").unwrap()[0].status(), Status::Unknown);
}

const HEIGHTS: &[u8] = b"t,y\n1,2\n2,4\n3,4\n4,4\n5,5\n6,5\n7,7\n8,9\n";

fn fitted(script: &str) -> Answer {
    session_in(folder(&[("h.csv", HEIGHTS)]).path()).run(&format!("data \"h.csv\"\n{script}")).unwrap().pop().unwrap()
}

#[test]
fn a_fit_gives_the_textbook_estimates_and_errors() {
    let answer = fitted("input mu = 0; input sigma = 1; for i in 1..8 { y[i] ~ normal(mu, sigma) }; fit mu, sigma");
    assert_near(&answer, &[("mu", 5.0), ("sigma", 2.0), ("mu.se", 0.5f64.sqrt()), ("sigma.se", 0.5)], 1e-6);
    let line = fitted("input a = 0; input b = 0; for i in 1..8 { y[i] ~ normal(a + b * (2000 + t[i]), 1) }; fit a, b");
    assert_near(&line, &[("b", 34.0 / 42.0)], 1e-5);
}

#[test]
fn a_parameter_that_the_data_leave_open_is_named() {
    let answer = fitted(
        "input a = 1; input b = 1; input c = 1; input s = 1; for i in 1..8 { y[i] ~ normal(a * b, s) }; fit a, b, c, s",
    );
    assert!(
        (answer.number("s.se").unwrap() - 0.5).abs() < 1e-4 && answer.notes()[0].contains("a, b and c not identified"),
        "{answer}"
    );
}

#[test]
fn em_and_direct_maximisation_agree_on_a_hidden_chain_with_gaps() {
    let chain = "s[1] ~ uniform(1..2); for t in 2..150 { s[t] ~ categorical(A[s[t-1]]) }\n";
    let truth = "const A = [[0.9, 0.1], [0.2, 0.8]]; for t in 1..150 { y[t] ~ normal(3 * s[t], 1) }\n";
    let cell = |(at, cell): (usize, &Value)| if at % 10 == 3 { "NA\n".into() } else { format!("{cell}\n") };
    let table: String =
        last(&format!("{truth}{chain} sample 1 of y seed 1")).rows().flatten().enumerate().map(cell).collect();
    let folder = folder(&[("y.csv", format!("y\n{table}").as_bytes())]);
    let [em, direct] = ["sigma", "sigma + 0"].map(|sd| {
        let inputs = "data \"y.csv\"; input A[1..2, 1..2] = [[0.6, 0.4], [0.4, 0.6]]; input mu[1..2] = [2, 7]; input sigma = 2\n";
        let script = format!("{inputs}{chain} for t in 1..150 {{ y[t] ~ normal(mu[s[t]], {sd}) }}; fit A, mu, sigma");
        session_in(folder.path()).run(&script).unwrap().pop().unwrap()
    });
    let wanted: Vec<(&str, f64)> = em.columns().iter().map(|name| (&name[..], em.number(name).unwrap())).collect();
    assert!(em.method().starts_with("EM") && direct.method().starts_with("direct"));
    assert_near(&direct, &wanted, 1e-4);
    assert_near(&em, &[("A[1, 1]", 0.9), ("mu[2]", 6.0), ("sigma", 1.0)], 0.15);
    assert_near(&em, &[("A[2, 1]", 1.0 - em.number("A[2, 2]").unwrap())], 1e-12);
}

#[test]
fn conditions_on_statistics_may_be_combined() {
    let ask = |query: &str| last(&format!("{COINS}{query}"));
    assert_near(&ask("goal prob(a) <= 0.01 or prob(a) >= 0.15 via p"), &[("p", 0.15), ("p.hi", 1.0)], 1e-10);
    let ends = [("p.lo", 0.1f64.sqrt()), ("p.hi", 0.2f64.sqrt())];
    assert_near(&ask("goal 0.1 <= prob(a and b) <= 0.2 via p"), &ends, 1e-10);
    assert_eq!(ask("goal all prob(a and not b) = 0.249999 via p").rows().len(), 2);
}
