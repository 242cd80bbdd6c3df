//! `at first`, rewards, and what events may do, against dense linear algebra, closed forms and the simulator.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Guarantee, Session, Status};

use crate::common::last;
use crate::dynamics_common::{self, column, near};

#[track_caller]
fn exactly(script: &str, wanted: &[f64]) {
    let answer = last(script);
    assert_eq!(answer.guarantee(), Guarantee::Exact, "{script}");
    near(&column(&answer, "value"), wanted, 1e-9);
}

#[track_caller]
fn covers(script: &str, wanted: &[f64]) {
    let answer = last(script);
    dynamics_common::covers(&answer, wanted);
}

#[track_caller]
fn fails(script: &str, words: &str) {
    let error = Session::new().run(script).unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

/// Solves `-Q x = b` among the first states, by Gaussian elimination.
fn solved(rates: &[Vec<f64>], b: &[f64]) -> Vec<f64> {
    let size = b.len();
    let entry = |i: usize, j: usize| if i == j { rates[i].iter().sum() } else { 0.0 } - rates[i][j];
    let mut rows: Vec<Vec<f64>> = (0..size).map(|i| (0..size).map(|j| entry(i, j)).chain([b[i]]).collect()).collect();
    for at in 0..size {
        let pivot = rows[at].clone();
        for (_, row) in rows.iter_mut().enumerate().filter(|pair| pair.0 != at) {
            let factor = row[at] / pivot[at];
            row.iter_mut().zip(&pivot).for_each(|(x, own)| *x -= factor * own);
        }
    }
    (0..size).map(|at| rows[at][size] / rows[at][at]).collect()
}

#[test]
fn random_chains_agree_with_dense_linear_algebra() {
    for seed in 0..12 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let size = random.random_range(1..6);
        let (good, mut script) = (size, format!("state s in 0..{} = 0\nstate cost = 2\n", size + 1));
        let flows: Vec<f64> = (0..size).map(|_| f64::from(random.random_range(-3..9))).collect();
        script += &format!("const flow = {:?}\ncost' = flow[s + 1]\n", [&flows[..], &[0.0, 0.0]].concat());
        let (mut rates, mut fees) = (vec![vec![0.0; size + 2]; size], vec![vec![0.0; size + 2]; size]);
        for (i, j) in (0..size).flat_map(|i| (0..size + 2).map(move |j| (i, j))) {
            if j == i + 1 || (i + 1 == size && j > size) || random.random_bool(0.4) {
                let (rate, fee) = (f64::from(random.random_range(1..40)) / 8.0, random.random_range(-4..9));
                (rates[i][j], fees[i][j]) = (rate, f64::from(fee));
                script += &format!("event e{i}_{j} when s == {i} rate {rate} do s := {j}, cost := cost + {fee}\n");
            }
        }
        // What is gained on the paths that each state's weight counts.
        let gains = |weights: &[f64]| -> Vec<f64> {
            let fees = |i: usize| (0..size + 2).map(|j| rates[i][j] * fees[i][j] * weights[j]).sum::<f64>();
            (0..size).map(|i| flows[i] * weights[i] + fees(i)).collect()
        };
        let (times, cost) = (solved(&rates, &vec![1.0; size]), 2.0 + solved(&rates, &gains(&vec![1.0; size + 2]))[0]);
        let chances = solved(&rates, &rates.iter().map(|row| row[good]).collect::<Vec<_>>());
        let either = format!("{script}mean time, cost, s == {good} at first s >= {good}");
        exactly(&either, &[times[0], cost, chances[0]]);
        covers(&format!("{either} using forward draws 300 seed 1"), &[times[0], cost, chances[0]]);
        exactly(&format!("{script}mean cost at 1000"), &[cost]);
        let weighted =
            [&chances, &gains(&[&chances[..], &[1.0, 0.0]].concat())].map(|b| solved(&rates, b)[0] / chances[0]);
        let one = format!("{script}mean time, cost - 2 at first s == {good} given time < inf");
        exactly(&one, &weighted);
        covers(&format!("{one} using forward draws 600 seed 1"), &weighted);
        let sd = (2.0 * solved(&rates, &times)[0] - times[0] * times[0]).sqrt();
        near(&column(&last(&format!("{script}summary time at first s >= {good}")), "sd"), &[sd], 1e-9);
    }
}

const ENDS: &str = "state s in {trial, adopted, dropped} = trial
event adopt when s == trial rate 1 do s := adopted
event drop when s == trial rate 3 do s := dropped\n";

#[test]
fn deadlines_and_quantiles_follow_the_closed_form() {
    let by = |time: f64| 0.25 * (1.0 - (-4.0 * time).exp());
    let query = "prob time <= 0, time < 0.5, time > 0.5 and time < 1, time == inf at first s == adopted";
    exactly(&format!("{ENDS}{query}"), &[0.0, by(0.5), by(1.0) - by(0.5), 0.75]);
    exactly(&format!("{ENDS}prob time > 30 at first s != trial"), &[(-120f64).exp()]);
    exactly(&format!("{ENDS}prob time < 1e-60 at first s != trial"), &[4e-60]);
    exactly(&format!("{ENDS}prob s == adopted at first s != trial given time > 9"), &[0.25]);
    exactly(&format!("{ENDS}mean time at first s == trial"), &[0.0]);
    exactly(&format!("{ENDS}mean time at first s == adopted"), &[f64::INFINITY]);
    let summary = last(&format!("{ENDS}summary time at first s == adopted"));
    near(&["p5", "p50"].map(|name| column(&summary, name)[0]), &[-(0.8f64).ln() / 4.0, f64::INFINITY], 1e-9);
    for method in ["", " using forward seed 1"] {
        fails(&format!("{ENDS}marginal s at first s == adopted{method}"), "may never hold");
    }
}

#[test]
fn the_planner_keeps_what_the_condition_and_the_evidence_read() {
    let model = format!("{ENDS}state lit in bool = false\nevent light rate 2 do lit := true\n");
    exactly(&format!("{model}prob lit at first s != trial"), &[1.0 / 3.0]);
    exactly(&format!("{model}mean time at first s != trial given not lit"), &[1.0 / 6.0]);
    exactly("state n in 0..inf = 0\nevent tick rate 2 do n := n + 1\nmean time, n at first n == 7", &[3.5, 7.0]);
    exactly(
        "r ~ {1: 1, 4: 1}\nstate on in bool = false\nevent go rate r do on := true\nmean time * r, time at first on",
        &[1.0, 0.625],
    );
}

#[test]
fn an_unbounded_walk_follows_the_gamblers_ruin() {
    let walk = |up: f64| {
        format!(
            "state n in 0..inf = 3\nevent win rate {up} do n := n + 1\nevent lose when n > 0 rate 1 do n := n - 1\n"
        )
    };
    exactly(&format!("{}mean time at first n == 0", walk(0.98)), &[150.0]);
    let far = (0.9f64.powi(-3) - 1.0) / (0.9f64.powi(-1200) - 1.0);
    exactly(&format!("{}prob n > 0 at first n == 0 or n == 1200", walk(0.9)), &[far]);
    let ruin = last(&format!("{}prob time < inf at first n == 0", walk(2.0)));
    assert_eq!(ruin.guarantee(), Guarantee::Numeric);
    near(&column(&ruin, "value"), &[0.125], 1e-9);
}

#[test]
fn rewards_follow_the_closed_form() {
    let model = "state up in bool = true\nstate hours = 0\nstate stops in 0..inf = 0\nhours' = up
        event fail when up rate 1 do up := false, stops := stops + 1\nevent mend when not up rate 3 do up := true\n";
    let hours = |time: f64| 0.75 * time + (1.0 - (-4.0 * time).exp()) / 16.0;
    let wanted = [hours(0.3), hours(0.3) / 0.3, hours(1e5), hours(1e5) / 1e5];
    exactly(&format!("{model}mean hours, stops / time at {{0.3, 1e5}}"), &wanted);
    exactly(&format!("{model}mean hours / time, (5 + 2 * stops) / (2 * time) + up at steady"), &[0.75, 1.5]);
    // The mean of a square is no reward.
    assert_eq!(last(&format!("{model}mean hours^2 at 1 draws 50 seed 1")).guarantee(), Guarantee::Estimate);
}

#[test]
fn a_flow_is_located_and_a_level_that_it_tends_to_is_not_met() {
    let time = |condition: &str| last(&format!("state x = 100\nx' = -0.1 * (x - 20)\nsolve time at first {condition}"));
    near(&column(&time("x < 60"), "time"), &[10.0 * 2f64.ln()], 1e-9);
    near(&column(&time("x > 200"), "time"), &[f64::INFINITY], 0.0);
    assert_eq!(time("x <= 20").status(), Status::Unknown);
    let reset = last("state x = 0\nx' = 2\nevent empty when x >= 3 now do x := 0\nsolve at first x >= 3");
    near(&[column(&reset, "time")[0], column(&reset, "x")[0]], &[1.5, 3.0], 1e-12);
    near(&column(&last("input first = 2\nstate x = 0\nx' = 1\nsolve x at first"), "x"), &[2.0], 1e-12);
}

#[test]
fn an_event_draws_afresh() {
    let claims = "state total = 0\nevent claim rate 2 do total := total + exponential(mean: 3)\n";
    covers(&format!("{claims}mean time, total at first total > 6 draws 1000 seed 1"), &[1.5, 9.0]);
    let coin = "state s in {a, b} = a\nevent toss after fixed(1) do s := {a: 3, b: 1}\n";
    covers(&format!("{coin}mean time at first s == b draws 1000 seed 1"), &[4.0]);
    covers(&format!("{coin}prob s == b at 2.5 seed 1"), &[0.25]);
}

#[test]
fn a_state_picks_the_target_and_assignments_repeat() {
    let model = "state n in 0..9 = 0\nstate q[1..3] = 0
        event push after fixed(1) do n := n + 1, q[n + 1] := time
        event double after fixed(2.5) do q[i] := 2 * q[i] for i in 1..3 if i < n\n";
    let answer = last(&format!("{model}solve q at 3"));
    near(&["q[1]", "q[2]", "q[3]"].map(|name| column(&answer, name)[0]), &[2.0, 2.0, 3.0], 0.0);
    fails(&format!("{model}solve q at 4"), "undefined");
    fails("state q[1..2] = 0\nevent e rate 1 do q[1] := i for i in 1..2\nmean q at 1", "assigned twice");
}

#[test]
fn a_delay_follows_the_method_of_steps() {
    let solve = |script: &str, name: &str| column(&last(script), name);
    near(&solve("state x = 1\nx' = -delay(x, 1)\nsolve x at {0.5, 2, 3}", "x"), &[0.5, -0.5, -1.0 / 6.0], 1e-9);
    let wave = "state x[1..2] = 0\nfor i in 1..2 { x[i]' = i * cos(time)\ny[i] = delay(x[i]^2, i / 4) }\nsolve y at 7";
    near(&solve(wave, "y[2]"), &[4.0 * 6.5f64.sin().powi(2)], 1e-7);
    let steps = "state n in 0..inf = 0\nevent tick after fixed(1) do n := n + 1\n";
    near(&solve(&format!("{steps}solve time at first delay(n, 0.25) == 3"), "time"), &[3.25], 1e-12);
    let decay = "state on in bool = true\nevent stop when on rate 1 do on := false\n";
    covers(&format!("{decay}prob delay(on, 2) at 3 draws 500 seed 1"), &[(-1f64).exp()]);
    fails("state x = 1\nx' = -delay(x, x)\nsolve at 1", "constant or an input");
    fails("state x = 1\nx' = -delay(x, -1)\nsolve at 1", "length of this `delay`");
}
