//! Delays with no log, against closed forms.

use crate::common;
use crate::common::last;
use suppose::{Guarantee, Session, Status};

#[track_caller]
fn assert_value(script: &str, want: f64, tolerance: f64) {
    let answer = last(script);
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Approximate), "{answer}");
    assert!((answer.number("value").unwrap() - want).abs() <= tolerance, "{script}\nwant {want}\n{answer}");
}

const LAWS: [(&str, f64, f64); 18] = [
    ("uniform(1, 3)", 1.5, 0.25),
    ("uniform(-1, 3)", 1.5, 0.5),
    ("triangular(0, 1, 4)", 0.5, 0.0625),
    ("triangular(0, 1, 4)", 2.5, 0.8125),
    ("normal(10, 2)", 12.0, 0.8413447005897575),
    ("lognormal(0, 0.5)", 1.0, 0.5),
    ("beta(2, 3)", 0.5, 0.6875),
    ("beta(1, 0.5)", 0.75, 0.5),
    ("weibull(scale: 2, shape: 2)", 2.0, 0.6321205588285577),
    ("gamma(shape: 2, scale: 1.5)", 1.5, 0.26424111765711533),
    ("gamma(shape: 2, scale: 1.5)", 6.0, 0.9084218055563291),
    ("fixed(2)", 2.0, 1.0),
    ("fixed(2)", 1.5, 0.0),
    ("{1: 1, 2.5: 3}", 2.0, 0.25),
    ("uniform(1..4)", 3.0, 0.75),
    ("bernoulli(0.3)", 0.5, 0.7),
    ("binomial(3, 0.5)", 1.5, 0.5),
    ("poisson(2)", 2.0, 0.6766764161830635),
];

#[test]
fn one_delay_has_its_own_distribution() {
    for (law, time, want) in LAWS {
        let script = format!("state done in bool = false\nevent e when not done after {law} do done := true\n");
        assert_value(&format!("{script}prob done at {time} step 0.25"), want, 1e-11);
        assert_value(&format!("{script}prob done at {time} using proxels"), want, 2e-5);
    }
}

#[test]
fn a_far_tail_keeps_its_digits() {
    // S(t) = (1 + t) exp(-t), far below the least float.
    let folder = common::folder(&[("quiet.csv", b"time,token")]);
    let script = "event e after gamma(shape: 2, scale: 1) emit x\nloglik given trace \"quiet.csv\" until 900 step 1";
    let answer = common::session_in(folder.path()).run(script).unwrap().remove(0);
    assert!((answer.number("value").unwrap() - (901f64.ln() - 900.0)).abs() < 1e-9, "{answer}");
}

#[test]
fn the_estimated_error_covers_the_true_one() {
    // Each renewal is two stages of a Poisson process, so the mean count is t/2 - 1/4 + exp(-2t)/4.
    let model = "state n in 0..inf = 0\nevent renew after gamma(shape: 2, scale: 1) do n := n + 1\n";
    for time in [0.7, 3.0, std::f64::consts::PI] {
        let (answer, want) = (last(&format!("{model}mean n at {time}")), time / 2.0 - 0.25 + (-2.0 * time).exp() / 4.0);
        let [lo, hi] = ["lo", "hi"].map(|end| answer.number(end).unwrap());
        assert!(lo <= want && want <= hi && hi - lo < 4e-5, "want {want}\n{answer}");
    }
}

#[test]
fn a_distant_time_takes_one_long_step() {
    let model = "state up in bool = true
        event fail when up after weibull(scale: 10, shape: 2) do up := false
        event repair when not up after uniform(1, 3) do up := true\n";
    let life = 5.0 * std::f64::consts::PI.sqrt();
    assert_value(&format!("{model}prob up at 10_000_000"), life / (life + 2.0), 2e-5);
}

#[test]
fn a_delay_keeps_the_law_that_it_started_with() {
    let model = "state slow in bool = false; state done in bool = false
        event change when not slow after fixed(1) do slow := true
        event finish when not done after uniform(0, if slow then 40 else 4) do done := true\n";
    assert_value(&format!("{model}prob done at 3"), 0.75, 2e-5);
}

#[test]
fn a_clock_restarts_if_it_is_disabled_for_no_time() {
    let model = "state armed in bool = true; state fired in bool = false
        event kick when not fired rate 0.5 do armed := false
        event rearm when not armed now do armed := true
        event timeout when armed and not fired after fixed(2) do fired := true\n";
    assert_value(&format!("{model}prob fired at 3"), (-1f64).exp() * 1.5, 2e-5);
}

#[test]
fn events_that_fall_due_together_all_fire() {
    let model = "state n in 0..inf = 0; state on in bool = true; event flip rate 1 do on := not on
        event check after fixed(1) do n := n + 1; event renew after fixed(2) do n := n + 10\n";
    assert_value(&format!("{model}mean n at 4"), 24.0, 1e-9);
}

#[test]
fn events_may_read_the_clock() {
    let model = "state n in 0..inf = 0\nevent call when time < 2 rate time do n := n + 1\n";
    assert_value(&format!("{model}mean n at 3 using proxels"), 2.0, 1e-4);
}

#[test]
fn draws_and_conditions_are_taken_in() {
    let model = "weak ~ bernoulli(0.25); state up in bool = true
        event fail when up after uniform(0, if weak then 2 else 10) do up := false\n";
    assert_value(&format!("{model}prob up at 1"), 0.8, 2e-5);
    assert_value(&format!("{model}prob up at 1 given weak"), 0.5, 2e-5);
    assert_value(&format!("{model}prob weak at 1 given not up"), 0.625, 2e-5);
    assert_eq!(last(&format!("{model}prob up at 1 given weak, not weak")).status(), Status::None);
}

#[test]
fn leaving_a_domain_counts_only_once_it_can_happen() {
    let model = "state n in 0..2 = 0\nevent tick after fixed(1) do n := n + 1\n";
    assert_value(&format!("{model}mean n at 2.75 step 0.25"), 2.0, 0.0);
    let error = Session::new().run(&format!("{model}mean n at 3 step 0.25")).unwrap_err();
    assert!(error.message().contains("`tick`"), "{error}");
}

#[test]
fn a_plan_follows_its_inputs() {
    let mut session = Session::new();
    session.run("input b = 4; state up in bool = true; event fail when up after uniform(0, b) do up := false").unwrap();
    for b in [4.0, 8.0, 2.5] {
        session.set("b", b).unwrap();
        assert!((session.query("prob up at 1").unwrap().number("value").unwrap() - (1.0 - 1.0 / b)).abs() < 2e-5);
    }
}

#[test]
fn too_many_proxels_is_unknown_with_advice() {
    let script = "state up[1..8] in bool = true
        for i in 1..8 { event flip[i] after weibull(scale: i, shape: 2) do up[i] := not up[i] }
        prob sum(up[i] for i in 1..8) == 4 at 50 step 0.1";
    let ran = common::run(common::folder(&[]).path(), &["run", "--memory", "10MB"], script);
    assert!(ran.code == Some(3) && ran.out.contains("too many proxels") && ran.out.contains("`step`"), "{}", ran.out);
}
