//! `x at t`, against closed forms.

use crate::common::last;
use suppose::{Answer, Guarantee, Session, Status};

const DECAY: &str = "input k = 0.3; state x = 10; x' = -k * x; half = x / 2\n";

fn decay(time: f64) -> f64 {
    10.0 * (-0.3 * time).exp()
}

#[track_caller]
fn assert_row(answer: &Answer, row: usize, first: usize, wanted: &[f64], allowed: f64) {
    let cells = &answer.rows().nth(row).unwrap_or_else(|| panic!("{answer}"))[first..];
    let is_near = wanted.iter().zip(cells).all(|(x, cell)| (cell.as_number().unwrap() - x).abs() <= allowed);
    assert!(answer.status() == Status::Ok && is_near, "wanted {wanted:?}\n{answer}");
}

#[test]
fn a_query_combines_several_times() {
    let answer = last(&format!("{DECAY}solve (x at 3) - (x at 1), log(half at 2), sum(x at t for t in 0..2)"));
    assert_row(
        &answer,
        0,
        0,
        &[decay(3.0) - decay(1.0), (decay(2.0) / 2.0).ln(), 10.0 + decay(1.0) + decay(2.0)],
        1e-9,
    );
    assert_eq!(answer.guarantee(), Guarantee::Numeric);
    assert_row(&last(&format!("{DECAY}const t = [2, 0.5]; solve (x at t)")), 0, 0, &[decay(2.0), decay(0.5)], 1e-9);
    assert_row(&last(&format!("{DECAY}at = 2; solve (x at at)")), 0, 0, &[decay(2.0)], 1e-9);
}

#[test]
fn a_reading_goes_with_the_clause_and_with_other_readings() {
    let model = format!("{DECAY}share = x / (x at 1)\n");
    assert_row(&last(&format!("{model}solve share at 3")), 0, 0, &[decay(2.0) / 10.0], 1e-9);
    assert_row(&last(&format!("{model}solve (share at 3)")), 0, 0, &[decay(2.0) / 10.0], 1e-9);
}

#[test]
fn readings_follow_inputs_goals_and_events() {
    let mut session = Session::new();
    session.run(&format!("{DECAY}input end = 1; late = (x at end)")).unwrap();
    session.query("solve late").unwrap();
    session.set("end", 4.0).unwrap();
    assert_row(&session.query("solve late").unwrap(), 0, 0, &[decay(4.0)], 1e-9);
    assert_row(&session.query("goal late = 5 via k in [0, 2]").unwrap(), 0, 0, &[2f64.ln() / 4.0], 1e-7);
    assert_row(&session.query("solve late - base(late) with k = 0").unwrap(), 0, 0, &[10.0 - decay(4.0)], 1e-9);
    let dosed = format!("{DECAY}event dose after fixed(2) do x := x + 1; solve (x at 3) - (x at 1)");
    assert_row(&last(&dosed), 0, 0, &[decay(3.0) + decay(1.0) / 10.0 - decay(1.0)], 1e-9);
}

#[test]
fn one_random_path_gives_every_reading() {
    let counter = "state n in 0..inf = 0; event arrive rate 2 do n := n + 1\n";
    assert_row(&last(&format!("{counter}summary (n at 3) - (n at 1) seed 1")), 0, 1, &[4.0, 2.0], 0.1);
    let answer = last(&format!("{counter}mean n at {{1, 3}} given (n at 1) == 0 seed 1"));
    assert_row(&answer, 0, 0, &[1.0], 0.0);
    assert_row(&answer, 1, 2, &[4.0], 0.3);
}

#[test]
fn a_reading_is_evidence_on_a_draw() {
    let model = "v ~ normal(0, 1); state x = 0; x' = v; seen ~ normal(x at 2, 2); relation seen == 4\n";
    assert_row(&last(&format!("{model}summary x at 3 draws 2000 seed 1")), 0, 1, &[3.0, 4.5f64.sqrt()], 0.3);
}

#[test]
fn a_time_that_cannot_be_meant_is_an_error() {
    for (query, words) in [
        ("solve (x at -1)", "from 0"),
        ("solve (x at 3 > 5)", "is a condition"),
        ("solve (x at 3 - x at 1)", "brackets of its own"),
        ("solve (x at time)", "must not change"),
        ("solve (x at 1) - x", "must say when"),
        ("state y = 0; y' = (x at 1); solve y at 2", "cannot depend"),
    ] {
        let error = Session::new().run(&format!("{DECAY}{query}")).unwrap_err();
        assert!(error.message().contains(words), "{query}: {error}");
    }
}

/// Half of the prior's paths become infinite before the last reading. The data are those of k = 0.1.
#[test]
fn a_prior_may_hold_paths_that_run_away() {
    let model = "k ~ normal(0.3, 0.3); state x = 1; x' = k * x^2
        for i in 1..3 { y[i] ~ normal(x at i, 0.1); relation y[i] == 1 / (1 - i / 10) }\n";
    assert_row(&last(&format!("{model}mean k draws 400 seed 1")), 0, 1, &[0.097], 0.006);
}
