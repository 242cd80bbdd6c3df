//! Flows and events at given times, against closed forms.

use std::f64::consts::{E, PI};

use crate::common::{folder, last, run, session_in};
use crate::dynamics_common::{column, covers, gives_up, near};
use suppose::{Guarantee, Session, Status, Value};

fn solved(script: &str) -> Vec<f64> {
    let answer = last(script);
    answer.columns().iter().filter(|name| *name != "time").flat_map(|name| column(&answer, name)).collect()
}

#[test]
fn flows_keep_their_relative_accuracy() {
    let logistic = |time: f64| 100.0 / (1.0 + 99.0 * (-time / 2.0).exp());
    near(
        &solved("state n = 1; n' = n * (1 - n / 100) / 2; solve n at {10, 0, 5}"),
        &[10.0, 0.0, 5.0].map(logistic),
        1e-9,
    );
    near(&solved("state x = 1; x' = -x; solve x at 50"), &[(-50f64).exp()], 1e-8);
    near(
        &solved("state big = 1e9; state small = 1e-9; big' = big; small' = -3 * small; solve at 1"),
        &[1e9 * E, 1e-9 / E.powi(3)],
        1e-8,
    );
    near(&solved("state x = 0; state v = 1; x' = v; v' = -x; solve at 100"), &[100f64.sin(), 100f64.cos()], 1e-8);
    near(&solved("state x = 0; x' = exp(-4 * (time - 70)^2); solve x at 100"), &[PI.sqrt() / 2.0], 1e-8);
    near(&solved("state level in [0, 4] = 4; level' = -sqrt(level); solve level + 1 at {2, 10}"), &[2.0, 1.0], 1e-8);
    gives_up(&last("state x = 1; x' = x^2; solve x at 2"), "past time 1,");
}

#[test]
fn a_stiff_family_follows_its_slowest_mode() {
    let rod = "const N = 20
        for i in 1..N-1 { state u[i] = sin(pi * i / N) }
        for i in 1..N-1 { around[i] = (if i > 1 then u[i-1] else 0) + (if i < N-1 then u[i+1] else 0) }
        for i in 1..N-1 { u[i]' = 1e4 * (around[i] - 2 * cos(pi / N) * u[i]) - u[i] }
        solve u[10] at 2";
    near(&solved(rod), &[(-2f64).exp()], 1e-7);
}

#[test]
fn simultaneous_equations_hold_along_the_way() {
    // With x = y + y^3 and x' = -y, the time to reach y is -log(y) + 1.5 * (1 - y^2).
    let script = "state x = 2; state seen = 0; var y = 1; y + y^3 = x; x' = -y
        event low when y < 0.5 and seen == 0 now do seen := time
        solve seen at 3";
    near(&solved(script), &[2f64.ln() + 1.125], 1e-8);
}

#[test]
fn switches_are_located() {
    let thermostat = "state T = 18; state on in bool = true; state stopped = 0; state n = 0
        T' = (if on then 3 else 1) - T / 10
        event stop when on and T >= 22 now do on := false, stopped := time, n := n + 1
        event start when not on and T <= 18 now do on := true
        solve stopped, n at 80";
    near(&solved(thermostat), &[19.0 * 10.0 * 1.5f64.ln(), 10.0], 1e-9);
    let ball = "state h in [0, 5] = 5; state v = 0; state n = 0; h' = v; v' = -10
        event bounce when h <= 0 and v < 0 now do v := -v / 2, n := n + 1
        solve h, n at 2.25";
    near(&solved(ball), &[0.3125, 2.0], 1e-9);
    let equal = "state x = 0; state t = 0; x' = 1 + x; event hit when x == 1 and t == 0 now do t := time; solve t at 3";
    near(&solved(equal), &[2f64.ln()], 1e-9);
    near(&solved("state x = 0; x' = if mod(time, 24) < 8 then 1 else 0; solve x at 245"), &[85.0], 1e-10);
    near(&solved("state x = 0; x' = floor(time) + ceil(time) + round(time); solve x at 3"), &[13.5], 1e-10);
    near(&solved("state x = 0; x' = sin(time) > 0.9999; solve x at 100"), &[32.0 * 0.9999f64.acos()], 1e-8);
}

#[test]
fn a_state_slides_along_a_switch_and_leaves_it() {
    near(
        &solved("state T = 15; state used = 0; T' = if T < 20 then 5 else -1; used' = T < 20; solve at 7"),
        &[20.0, 2.0],
        1e-9,
    );
    near(&solved("state x = 0; x' = if x < 1 then 2 - time / 2 else -1; solve x at {3, 5}"), &[1.0, 0.75], 1e-8);
    let pair = "state a = 0; state b = 0; a' = (a < 1) * 3 - a + b / 2; b' = (b < time / 10) - b; solve at 5";
    near(&solved(pair), &[1.0, 0.5], 1e-8);
}

#[test]
fn timers_restart_when_disabled_and_end_on_the_instant() {
    let ticks = last("state n = 0; event tick after fixed(0.1) do n := n + 1; solve n at {0.95, 1}");
    assert_eq!((column(&ticks, "n"), ticks.guarantee()), (vec![9.0, 10.0], Guarantee::Exact));
    let watchdog = |period: f64| {
        format!(
            "state calm in bool = true; state barks = 0
            event poke after fixed({period}) do calm := false
            event soothe when not calm now do calm := true
            event bark when calm after fixed(1) do barks := barks + 1
            solve barks at 9.5"
        )
    };
    assert_eq!([0.9, 2.5].map(|period| solved(&watchdog(period))[0]), [0.0, 8.0]);
}

#[test]
fn rates_that_flow_are_thinned_exactly() {
    covers(
        &last("state n = 0; event e rate time^2 do n := n + 1; mean n, n == 0 at {1, 2} draws 2000 seed 1"),
        &[1.0 / 3.0, (-1.0f64 / 3.0).exp(), 8.0 / 3.0, (-8.0f64 / 3.0).exp()],
    );
    let hazard = "state x = 1; state up in bool = true; x' = x; event die when up and x > 2 rate x do up := false";
    covers(&last(&format!("{hazard}; prob up at 1 draws 1500 seed 1")), &[(2.0 - E).exp()]);
    let spike =
        "state n = 0; event e rate 100 * exp(-1e4 * (time - 70)^2) do n := n + 1; mean n at 100 draws 500 seed 1";
    covers(&last(spike), &[PI.sqrt()]);
}

#[test]
fn delays_match_renewal_theory() {
    let renewals = "state n = 0; event e after uniform(0, 1) do n := n + 1; mean n at 1 draws 4000 seed 1";
    covers(&last(renewals), &[E - 1.0]);
    let race = "state won in 0..2 = 0
        event a when won == 0 after weibull(scale: 1, shape: 2) do won := 1
        event b when won == 0 after weibull(scale: 2, shape: 2) do won := 2
        prob won == 1 at 50 draws 4000 seed 1";
    covers(&last(race), &[0.8]);
    covers(
        &last("state t = 0; event e when t == 0 after normal(0, 1) do t := time; mean t at 9 draws 4000 seed 1"),
        &[(2.0 / PI).sqrt()],
    );
}

#[test]
fn random_parameters_run_in_lanes_as_they_do_alone() {
    let model = "r ~ uniform(0, 1); x0 ~ normal(3, 1); state x = x0; x' = -r * x + cos(time)";
    let [lanes, alone] =
        ["", "given x < 1e9"].map(|clause| last(&format!("{model}; sample 40 of x at 2 {clause} seed 1")));
    near(&column(&lanes, "x"), &column(&alone, "x"), 1e-7);
    covers(
        &last("r ~ uniform(0, 1); state x = 1; x' = -r * x; mean x at 1 given r < 0.5 draws 2000 seed 1"),
        &[2.0 - 2.0 / E.sqrt()],
    );
    let error =
        Session::new().run("r ~ uniform(0, 1); state x in [0, 1] = 0; x' = r; mean x at 1.1 seed 1").unwrap_err();
    assert!(error.message().contains("above its domain"));
}

#[test]
fn chains_are_exact_at_any_time() {
    let servers =
        "state n in 0..inf = 0; event a rate 300 do n := n + 1; event d after exponential(rate: n) do n := n - 1";
    let answer = last(&format!("{servers}; mean n at {{1, 0.1}}"));
    assert_eq!(answer.guarantee(), Guarantee::Exact);
    near(&column(&answer, "value"), &[1.0, 0.1f64].map(|time| 300.0 * (1.0 - (-time).exp())), 1e-11);
    near(
        &column(&last("state n = 0; event e rate 1 do n := n + 1; prob n == 20 at 1"), "value"),
        &[1.0 / E / 2.432_902_008_176_64e18],
        1e-11,
    );
    let stiff =
        "state k in 0..2 = 0; event f when k < 2 rate 1e-4 do k := k + 1; event r when k == 1 rate 100 do k := 0";
    let slowest = 1e-8 / (100.0002 - 1e-10);
    near(&column(&last(&format!("{stiff}; prob k < 2 at 1e10")), "value"), &[(-1e10f64 * slowest).exp()], 1e-9);
    assert_eq!(last(&format!("{stiff}; mean k at 1 given k > 2")).status(), Status::None);
}

#[test]
fn a_condition_holds_at_each_time_apart() {
    let query = "state n = 0; event e rate 1 do n := n + 1; mean n at {1, 2} given n > 0";
    let want = [1.0, 2f64].map(|time| time / (1.0 - (-time).exp()));
    near(&column(&last(query), "value"), &want, 1e-12);
    covers(&last(&format!("{query} using forward draws 2000 seed 1")), &want);
}

#[test]
fn a_plan_follows_its_inputs_and_its_draws_move_little() {
    let mut session = Session::new();
    session.run("input r = 1; state t = 0; event e when t == 0 rate r do t := time; event other rate 3").unwrap();
    let query = "sample 5 of t at 100 seed 1";
    let slow = column(&session.query(query).unwrap(), "t");
    session.set("r", 2.0).unwrap();
    near(&column(&session.query(query).unwrap(), "t"), &slow.iter().map(|t| t / 2.0).collect::<Vec<_>>(), 1e-12);
}

#[test]
fn a_trace_is_a_log_that_can_be_read_back() {
    let folder = folder(&[]);
    let mut session = session_in(folder.path());
    session
        .run(
            "state busy in bool = false
        event come when not busy rate 1 do busy := true
        event go when busy after uniform(1, 2) do busy := false emit {small: 3, large: 1}",
        )
        .unwrap();
    let trace = session.query("sample 1 of trace until 4000 seed 1").unwrap();
    let count = |token: &str| trace.rows().filter(|row| row[3] == Value::Text(token.into())).count() as f64;
    near(&[count("small"), count("large")], &[1200.0, 400.0], 0.15);
    session.run("sample 1 of trace until 20 seed 1 into \"log.csv\"").unwrap();
    assert!(
        session.query("loglik given trace \"log.csv\" until 20 step 0.1").unwrap().number("value").unwrap().is_finite()
    );
}

#[test]
fn threads_and_skip_change_no_draw() {
    let (gene, folder) = (include_str!("../../examples/gene.sup"), folder(&[]));
    for when in ["at 3", "at steady within 0.01", "at steady using forward until 50"] {
        let rows = |threads: &str, draws: &str| {
            let script = format!("{gene}\nsample {draws} {when} seed 1");
            let out = run(folder.path(), &["run", "--format", "csv", "--threads", threads], &script).out;
            out.lines().skip(1).map(String::from).collect::<Vec<_>>()
        };
        let all = rows("1", "50 of protein");
        assert_eq!((all.len(), &all), (50, &rows("3", "50 of protein")));
        assert_eq!(all[45..], rows("2", "5 of protein skip 45"));
    }
}

#[test]
fn a_short_pulse_of_the_clock_is_not_stepped_over() {
    near(&solved("state x = 0; x' = exp(-((time - 70) / 0.01)^2); solve x at 100"), &[PI.sqrt() / 100.0], 1e-7);
}

#[test]
fn a_chaotic_path_loses_its_guarantee() {
    let model = "state x = 1; state y = 1; state z = 1; x' = 10 * (y - x); y' = x * (28 - z) - y; z' = x * y - 8/3 * z";
    let guarantees = [2, 60].map(|time| last(&format!("{model}; solve x at {time}")).guarantee());
    assert_eq!(guarantees, [Guarantee::Numeric, Guarantee::Approximate]);
}

#[test]
fn time_may_be_sought_and_a_path_set_beside_its_baseline() {
    let model = "input T = 1; input k = 1; state x = 1; x' = -k * x";
    near(&column(&last(&format!("{model}; goal x = 0.2 via T in [0, 100] at T")), "T"), &[5f64.ln()], 1e-7);
    near(&solved(&format!("{model}; solve x / base(x) with k = 2 at {{1, 2}}")), &[1.0 / E, E.powi(-2)], 1e-7);
}
