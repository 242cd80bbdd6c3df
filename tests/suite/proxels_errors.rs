//! The intervals of extrapolated answers hold the truth, where steps could hide what decides it.

use crate::common::{self, last};
use crate::dynamics_common::{column, covers, near};
use suppose::{Answer, Guarantee, Status, Value};

/// The interval holds the truth, whichever method gave it.
#[track_caller]
fn holds(script: &str, want: f64) -> Answer {
    let answer = last(script);
    if answer.guarantee() == Guarantee::Estimate {
        covers(&answer, &[want]);
    } else {
        let [lo, hi] = ["lo", "hi"].map(|end| column(&answer, end)[0]);
        assert!(lo <= want && want <= hi && hi - lo < 0.02 * want.max(1.0), "{script}\nwant {want}\n{answer}");
    }
    answer
}

fn race(first: &str, second: &str, time: f64) -> String {
    format!(
        "state winner in 0..2 = 0
        event one when winner == 0 after {first} do winner := 1
        event two when winner == 0 after {second} do winner := 2
        prob winner == 2 at {time} seed 5"
    )
}

#[test]
fn a_close_race_is_resolved_or_sampled() {
    for lead in [0.5, 0.1, 0.02, 0.013, 0.000_123] {
        let late = format!("uniform({}, 5)", 2.0 - lead);
        holds(&race("fixed(2)", &late, 3.0), lead / (3.0 + lead));
        holds(&race("uniform(1, 2)", &late, 3.0), lead * lead / 2.0 / (3.0 + lead));
    }
    let answer = holds(&race("fixed(2)", "uniform(1.95, 5)", 3.0), 0.05 / 3.05);
    assert_eq!(answer.guarantee(), Guarantee::Approximate);
    holds(&race("{1: 1, 3: 1}", "fixed(0.999)", 2.0), 1.0);
    holds(&race("normal(1.002, 0.001)", "normal(1, 0.001)", 2.0), 0.921_350_396_474_857_4);
}

#[test]
fn a_time_just_before_a_jump_does_not_see_it() {
    holds(&race("exponential(rate: 1)", "fixed(1)", 0.987_654_3), 0.0);
    holds(&race("exponential(rate: 1)", "fixed(1)", 1.012_345_6), (-1f64).exp());
}

#[test]
fn a_delay_of_zero_takes_no_time() {
    let script = "state stage in 0..2 = 0
        event first when stage == 0 after fixed(1) do stage := 1
        event second when stage == 1 after bernoulli(0.25) do stage := 2
        prob stage == 2 at 1 seed 2";
    holds(script, 0.75);
    let answer = last(&script.replace("seed 2", "using proxels"));
    assert!(answer.notes().join(" ").contains("not known"), "{answer}");
    assert_eq!(answer.rows().next().unwrap()[2..], [Value::Null, Value::Null]);
}

#[test]
fn a_pulse_is_not_stepped_over() {
    let root_pi = std::f64::consts::PI.sqrt();
    for (timing, dose) in [
        ("when 0.41 < time < 0.4103 rate 2000", 0.6),
        ("when 0.25 <= time < 0.5 rate 2", 0.5),
        ("when mod(time, 0.37) > 0.3699 rate 1000", 0.2),
        ("rate 5000 * exp(-((time - 0.43) / 0.0001)^2)", 0.5 * root_pi),
    ] {
        let script = format!(
            "state struck, worn in bool = false; event strike {timing} do struck := true
            event wear when not worn after uniform(0, 2) do worn := true
            prob struck and worn at 1 seed 4"
        );
        holds(&script, -f64::exp_m1(-dose) / 2.0);
    }
}

#[test]
fn pruning_does_not_cut_a_tail_that_matters() {
    let model = "state k in 0..inf = 0; event hit rate 1 do k := k + 1\n";
    holds(&format!("{model}mean 8^k at 1 using proxels"), 7f64.exp());
    let rare = "state lost, worn in bool = false; event lose rate 1e-20 do lost := true
        event wear when not worn after uniform(0, 4) do worn := true
        prob worn at 1 given lost";
    assert_eq!(holds(rare, 0.25).guarantee(), Guarantee::Approximate);
}

fn with_log(log: &str, script: &str) -> Answer {
    let folder = common::folder(&[("log.csv", log.as_bytes())]);
    common::session_in(folder.path()).run(script).unwrap().remove(0)
}

#[test]
fn the_grid_alone_proves_nothing() {
    let script = "event call when time >= 8.2 rate 3 emit ring; loglik given trace \"log.csv\" until 9 step 0.5";
    assert_ne!(with_log("time,token\n8.3,ring", script).status(), Status::None);
}

#[test]
fn a_log_out_of_order_is_impossible_whatever_the_clock_does() {
    let script = "state lit in bool = false; state armed in bool = false
        event arm when 2 < time < 2.001 rate 5 do armed := true
        event light when armed and not lit rate 1 + sin(time) do lit := true emit on
        event dim when lit rate 1 do lit := false emit off
        loglik given trace \"log.csv\" until 6 step 0.5";
    for (rows, is_impossible) in [("1,on", true), ("3,on\n4,on", true), ("3,on\n4,off\n5,on", false)] {
        let answer = with_log(&format!("time,token\n{rows}"), script);
        assert_eq!(answer.status() == Status::None, is_impossible, "{answer}");
    }
}

#[test]
fn a_cause_that_the_log_turns_against_can_come_back() {
    // A hundred tokens favour one coin by 4^100, and the next hundred undo that.
    let rows: String = (0..200).map(|at| format!("{at}.5,{}\n", if at < 100 { "head" } else { "tail" })).collect();
    let script = "bias ~ {0.2: 1, 0.8: 3}; event toss rate 1 emit {head: bias, tail: 1 - bias}
        prob bias == 0.8 given trace \"log.csv\" until 200 step 0.5";
    near(&column(&with_log(&format!("time,token\n{rows}"), script), "value"), &[0.75], 1e-9);
}
