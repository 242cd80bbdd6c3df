//! Ties, boundaries, far tails and slow modes, against whole-number arithmetic and closed forms.

use crate::common::last;
use crate::dynamics_common::{column, gives_up, near};
use suppose::{Guarantee, Value};

fn value(script: &str) -> Vec<f64> {
    column(&last(script), "value")
}

#[test]
fn decimal_delays_that_end_together_fire_in_the_order_declared() {
    for (hundredths, count) in [1, 7, 10, 35, 110].into_iter().flat_map(|h| [3, 6, 29, 1000].map(|count| (h, count))) {
        let (period, wait) = (f64::from(hundredths) / 100.0, f64::from(hundredths * count) / 100.0);
        let beat = format!("event beat after fixed({period}) do beats := beats + 1");
        let look = format!("event look when noted < 0 after fixed({wait}) do noted := beats");
        for (events, want) in [([&beat, &look], count), ([&look, &beat], count - 1)] {
            let [first, second] = events;
            let answer = last(&format!("state beats = 0; state noted = -1; {first}; {second}; solve at {wait}"));
            assert_eq!([column(&answer, "noted"), column(&answer, "beats")], [[f64::from(want)], [f64::from(count)]]);
        }
    }
}

#[test]
fn a_tie_is_fair_where_there_is_chance() {
    let answer = last(
        "state laps in 0..7 = 0; state won in 0..2 = 0; state idle in bool = true; event stir rate 1 do idle := false
        event lap when laps < 6 after fixed(0.1) do laps := laps + 1
        event runner when laps == 6 and won == 0 after fixed(0.1) do won := 1
        event bell when won == 0 after fixed(0.7) do won := 2
        prob won == 1 at 1 using forward draws 1000 seed 3",
    );
    crate::dynamics_common::covers(&answer, &[0.5]);
}

#[test]
fn long_sums_of_decimals_do_not_drift() {
    let model = "state n = 0; event beat after fixed(0.1) do n := n + 1\n";
    assert_eq!(column(&last(&format!("{model}solve n at {{49_999.99999999, 50_000}}")), "n"), [499_999.0, 500_000.0]);
    let saving = "state cash = 0; state days = 0
        event save when cash < 100 after fixed(1) do cash := cash + 0.1, days := days + 1
        solve days at 2000";
    assert_eq!(column(&last(saving), "days"), [1000.0]);
    let stock = "state level = 0
        event fill when level < 3 rate 1 do level := level + 0.1
        event draw when level > 0 rate 1 do level := level - 0.1
        prob level == 0 at steady";
    near(&value(stock), &[1.0 / 31.0], 1e-12);
}

#[test]
fn a_flow_stops_where_its_root_runs_out() {
    for (outflow, power) in [("sqrt(h)", 0.5), ("h^0.5", 0.5), ("h^0.25", 0.25), ("h^0.75", 0.75)] {
        for start in [1e-6, 0.3, 4.0, 2e6f64] {
            let dry = start.powf(1.0 - power) / (3.0 * (1.0 - power));
            let times = [dry / 2.0, 1.01 * dry, 50.0 * dry];
            let script = format!("state h = {start}; h' = if h > 0 then -3 * {outflow} else 0; solve h at {times:?}");
            let levels = column(&last(&script), "h");
            near(&levels[..1], &[start * 0.5f64.powf(1.0 / (1.0 - power))], 1e-8);
            assert!(levels[1..].iter().all(|level| level.abs() <= 1e-12 * start), "{script}: {levels:?}");
        }
    }
}

#[test]
fn an_event_may_stop_a_flow_where_its_root_runs_out() {
    let script = "state h = 9; state dry = 0; h' = if dry > 0 then 0 else -sqrt(h)
        event empty when h <= 0 and dry == 0 now do dry := time
        solve dry at 8";
    near(&column(&last(script), "dry"), &[6.0], 1e-6);
    // A switch that is at rest elsewhere is no excuse for a flow that is undefined.
    let script = "state y = 1; y' = if y > 0 then -1 else 0; state h = 9; h' = -1 - sqrt(h); solve h at 8";
    assert!(suppose::Session::new().run(script).unwrap_err().message().contains("undefined"));
}

#[test]
fn a_level_reached_at_the_time_asked_about_counts() {
    let script = "state laps = 0; state x = 0; x' = 1; event lap when x >= 0.1 now do laps := laps + 1, x := 0
        solve laps at {0.3, 0.999999, 1, 2.7, 50}";
    assert_eq!(column(&last(script), "laps"), [3.0, 9.0, 10.0, 27.0, 500.0]);
}

#[test]
fn two_tanks_come_level() {
    let answer = last(
        "state a = 5; state b = 1
        q = if a > b then sqrt(a - b) else 0
        a' = -q; b' = q
        solve a, b at {1, 7}",
    );
    near(&column(&answer, "a"), &[3.5, 3.0], 1e-8);
    near(&column(&answer, "b"), &[2.5, 3.0], 1e-8);
}

#[test]
fn a_state_that_stops_at_a_level_is_at_that_level() {
    for start in [0.1, 0.7, 1.3, 1e6 / 7.0] {
        let script = format!("state x = {start}; x' = if x > 0 then -0.3 - x else 0; solve x at 40");
        assert_eq!(column(&last(&script), "x"), [0.0]);
    }
}

#[test]
fn a_slow_drift_is_not_hidden_by_a_fast_decay() {
    for rate in [1e-9, 1e-12, 1e-14, 1e-16] {
        let script = format!("state x = 1; state y = 1; x' = 2 - x; y' = {rate:e} * (3 - y); solve y at steady");
        near(&column(&last(&script), "y"), &[3.0], 1e-8);
    }
}

const COUNT: &str = "state k in 0..inf = 0; event hit rate 2 do k := k + 1\n";

#[test]
fn a_mean_may_rest_on_a_far_tail() {
    for (base, time) in [(1.5, 1.0), (3.0, 20.0), (7.0, 4.0), (12.0, 3.0), (50.0, 0.25f64)] {
        near(&value(&format!("{COUNT}mean {base}^k at {time}")), &[(2.0 * time * (base - 1.0)).exp()], 1e-10);
    }
    let sd = column(&last(&format!("{COUNT}summary 3^k at 4")), "sd");
    near(&sd, &[(64f64.exp() - 32f64.exp()).sqrt()], 1e-10);
    gives_up(&last(&format!("{COUNT}mean exp(k) at 200")), "too large");
}

#[test]
fn a_tiny_probability_is_not_taken_for_zero() {
    let mass = |k: i32| (1..=k).fold((-2f64).exp(), |mass, n| mass * 2.0 / f64::from(n));
    near(&value(&format!("{COUNT}prob k == 60 at 1")), &[mass(60)], 1e-10);
    let tail: f64 = (100..150).map(mass).sum();
    near(&value(&format!("{COUNT}prob k == 100 at 1 given k >= 100")), &[mass(100) / tail], 1e-10);
    let parts = "state failed in 0..12 = 0; event fail rate (12 - failed) * 1e-7 do failed := failed + 1\n";
    near(&value(&format!("{parts}marginal failed at 1"))[12..], &[(-(-1e-7f64).exp_m1()).powi(12)], 1e-10);
}

#[test]
fn a_steady_condition_may_be_too_rare_for_a_float() {
    let queue = "state n in 0..900 = 0
        event come when n < 900 rate 1 do n := n + 1; event go when n > 0 rate 10 do n := n - 1\n";
    near(&value(&format!("{queue}prob n == 900 at steady given n >= 899")), &[1.0 / 11.0], 1e-12);
    gives_up(&last(&format!("{queue}mean 10^n at steady")), "too small");
}

#[test]
fn evidence_on_the_start_may_be_too_small_for_a_float() {
    let script = "pace ~ uniform(1..2); weight 1e-200 * pace; weight 1e-200
        state done in bool = false; event end when not done rate pace do done := true
        prob pace == 2 at 1";
    near(&value(script), &[2.0 / 3.0], 1e-12);
}

#[test]
fn an_asymptote_states_no_interval() {
    let answer = last(
        "state on in bool = false; state x in [0, 1] = 0; x' = on - x; event flip rate 1 do on := not on
        mean x^2 at steady using asymptote",
    );
    assert_eq!(answer.guarantee(), Guarantee::Approximate);
    assert_eq!(answer.rows().next().unwrap()[2..], [Value::Null, Value::Null]);
}
