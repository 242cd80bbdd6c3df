//! The steady state, against closed forms, dense linear algebra, and one method against another.

use crate::common::last;
use crate::dynamics_common::{column, covers, gives_up, near};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Guarantee, Session};

/// A model on two counters in 0..3, and the rates between its 16 states.
fn random_chain(seed: u64) -> (String, [[f64; 16]; 16]) {
    let (mut dice, mut rates) = (Xoshiro256PlusPlus::seed_from_u64(seed), [[0.0; 16]; 16]);
    let mut text = String::from("state a in 0..3 = 0; state b in 0..3 = 0\n");
    let mut moves = vec![(1, 0), (-1, 0), (0, 1), (0, -1)];
    moves.extend((0..3).map(|_| (dice.random_range(-2..3), dice.random_range(-2..3))));
    for (number, (da, db)) in moves.into_iter().enumerate() {
        let (base, by_a, by_b): (i32, i32, i32) =
            (dice.random_range(4..9), dice.random_range(-1..2), dice.random_range(0..2));
        text += &format!(
            "event e{number} when 0 <= a + {da} <= 3 and 0 <= b + {db} <= 3 rate {base} + {by_a} * a + {by_b} * b do a := a + {da}, b := b + {db}\n"
        );
        for (a, b) in (0..16).map(|state| (state / 4, state % 4)) {
            if (0..4).contains(&(a + da)) && (0..4).contains(&(b + db)) {
                rates[(4 * a + b) as usize][(4 * (a + da) + b + db) as usize] += f64::from(base + by_a * a + by_b * b);
            }
        }
    }
    (text, rates)
}

/// The law after many small steps, in each of which a vector `source` is added and all decays at `decay`.
fn relaxed(rates: &[[f64; 16]; 16], source: [f64; 16], decay: f64) -> [f64; 16] {
    (0..6000).fold([1.0 / 16.0; 16], |law, _| {
        std::array::from_fn(|to| {
            let inflow: f64 = (0..16).map(|from| law[from] * rates[from][to] - law[to] * rates[to][from]).sum();
            law[to] + (inflow + source[to] - decay * law[to]) / 110.0
        })
    })
}

#[test]
fn random_chains_agree_with_relaxation_by_every_method() {
    for seed in 0..4 {
        let (model, rates) = random_chain(seed);
        let law = relaxed(&rates, [0.0; 16], 0.0);
        let exact = last(&format!("{model}marginal (a, b) at steady"));
        assert_eq!(exact.guarantee(), Guarantee::Exact);
        near(&column(&exact, "value"), &law, 1e-10);
        near(&column(&last(&format!("{model}marginal (a, b) at 30")), "value"), &law, 1e-10);
        let mean = |law: [f64; 16], of: fn(usize) -> usize| (0..16).map(|at| law[at] * of(at) as f64).sum::<f64>();
        let want = [mean(law, |at| at / 4), mean(law, |at| at / 4 * (at % 4))];
        covers(&last(&format!("{model}mean a, a * b at steady using envelopes draws 600 seed 1")), &want);
        // The chain is not reversible. The mean of x in each state solves a linear equation.
        let moments = relaxed(&rates, std::array::from_fn(|at| 8.0 * law[at] * (at / 4) as f64), 8.0);
        let driven = last(&format!(
            "{model}state x in [0, 3] = 0; x' = 8 * (a - x); mean x * b, x * a at steady within 0.01 draws 600 seed 1"
        ));
        assert!(driven.method().contains("backward"));
        covers(&driven, &[mean(moments, |at| at % 4), mean(moments, |at| at / 4)]);
    }
}

#[test]
fn tiny_probabilities_and_huge_ratios_stay_exact() {
    let queue = "state n in 0..2000 = 0; event s when n > 0 rate 1 do n := n - 1";
    let reversible =
        last(&format!("{queue}; event a when n < 2000 rate 2 do n := n + 1; prob n == 2000, n == 1900 at steady"));
    near(&column(&reversible, "value"), &[0.5, 0.5f64.powi(101)], 1e-12);
    let resets = "state n in 0..2000 = 0; event a when n < 2000 rate 1 do n := n + 1; event reset rate 1 do n := 0";
    let answer = last(&format!("{resets}; prob n == 0, n == 100 at steady"));
    assert_eq!(answer.method(), "sparse elimination");
    near(&column(&answer, "value"), &[0.5, 0.5f64.powi(101)], 1e-12);
    let mixed = "fast ~ bernoulli(0.25); state up in bool = true
        event f when up rate 1 do up := false; event r when not up rate if fast then 9 else 1 do up := true
        prob up at steady";
    near(&column(&last(mixed), "value"), &[0.6], 1e-12);
}

const SWITCH: &str = "state g in bool = false; state x in [0, 1] = 0; x' = g - x
    event on when not g rate 2 do g := true; event off when g rate 3 do g := false\n";

#[test]
fn a_switch_gives_a_beta_law_by_every_method() {
    // An event that reads x, and changes nothing, keeps the discrete part from being run backward.
    let methods = [("", "", "backward"), ("event idle rate x\n", "", "first"), ("", "using envelopes", "past")];
    for (more, using, method) in methods {
        let answer = last(&format!(
            "{SWITCH}{more}mean x, x^2, x * g, x <= 0.25 at steady within 1e-3 {using} draws 1000 seed 1"
        ));
        assert!(answer.method().ends_with(method), "{answer}");
        covers(&answer, &[0.4, 0.2, 0.2, 0.261_718_75]);
    }
    covers(&last(&format!("{SWITCH}mean x, x^2 at steady using forward until 100 draws 3000 seed 1")), &[0.4, 0.2]);
    covers(&last(&format!("{SWITCH}mean x at steady within 1e-3 given g draws 1000 seed 1")), &[0.5]);
    near(&column(&last(&format!("{SWITCH}mean x, x * g at steady using asymptote")), "value"), &[0.4, 0.4], 1e-9);
    assert_eq!(last(&format!("{SWITCH}ratio = 1 / x; prob g at steady")).guarantee(), Guarantee::Exact);
}

#[test]
fn the_envelopes_hold_the_draw_and_widen_the_interval() {
    let [coarse, fine] =
        [0.2, 1e-7].map(|within| last(&format!("{SWITCH}sample 64 of x at steady within {within} seed 1")));
    let [lo, hi, x] = [column(&coarse, "x.lo"), column(&coarse, "x.hi"), column(&fine, "x")];
    assert!((0..64).all(|at| lo[at] <= x[at] + 1e-7 && x[at] <= hi[at] + 1e-7 && hi[at] - lo[at] <= 0.2));
    let width = |within: f64| {
        let answer = last(&format!("{SWITCH}prob x < 0.4 at steady within {within} draws 500 seed 1"));
        column(&answer, "hi")[0] - column(&answer, "lo")[0]
    };
    assert!(width(0.5) > width(1e-3) + 0.02);
}

#[test]
fn how_a_jump_is_spelt_does_not_decide_whether_it_couples() {
    // The moments E[x; N = n] solve four linear equations.
    let model = |jump: &str| {
        format!(
            "state N in 0..3 = 0; state x in [0, 100] = 0; x' = N * (1 - x / 100) - x
            event join rate 3 - N do N := N + 1; event leave rate N do N := N - 1, x := {jump}\n"
        )
    };
    let moments = (0..200).fold([0.0; 5], |m: [f64; 5], _| {
        std::array::from_fn(|n| {
            let (law, k) = ([0.125, 0.375, 0.375, 0.125, 0.0][n], n as f64);
            let joined = if (1..4).contains(&n) { (4.0 - k) * m[n - 1] } else { 0.0 };
            (k * law + joined + k * m.get(n + 1).unwrap_or(&0.0)) / (4.0 + k / 100.0)
        })
    });
    for jump in ["x - x / N", "(N * x - x) / N", "if N > 1 then x - x / N else 0"] {
        for using in ["", "using envelopes"] {
            let query = format!("mean x, N == 0 at steady within 0.01 {using} draws 500 seed 1");
            covers(&last(&(model(jump) + &query)), &[moments.iter().sum(), 0.125]);
        }
    }
}

#[test]
fn envelopes_take_parameters_now_events_and_buffers() {
    let random = SWITCH.replace("rate 2", "rate a").replace("rate 3", "after exponential(mean: 1)");
    covers(
        &last(&format!("a ~ uniform(1, 3); {random}mean x at steady within 0.01 draws 500 seed 1")),
        &[1.0 - 2f64.ln() / 2.0],
    );
    let shop = "state m in {idle, busy, broken} = idle; state q in 0..3 = 0
        event arrive when q < 3 rate 1 do q := q + 1
        event take when m == idle and q > 0 now do m := busy, q := q - 1
        event done when m == busy rate 2 do m := idle
        event fail when m == busy rate 0.5 do m := broken
        event fix when m == broken rate 1 do m := idle
        marginal m at steady";
    covers(&last(&format!("{shop} using envelopes draws 600 seed 1")), &column(&last(shop), "value"));
    // With equal rates, a buffer is empty, full or between with chances in the ratio 1 : 1 : 2 * rate.
    let buffer = "state up in bool = false; state b in [0, 1] = 0
        b' = if up then (if b < 1 then 1 else 0) else (if b > 0 then -1 else 0)
        event u when not up rate 1 do up := true; event d when up rate 1 do up := false
        mean b, b < 0.002";
    for when in ["at steady within 1e-3", "at 12"] {
        covers(&last(&format!("{buffer} {when} draws 400 seed 1")), &[0.5, 0.251]);
    }
}

#[test]
fn a_model_without_chance_comes_to_rest() {
    let epidemic = "state S = 999; state I = 1; S' = -0.3 * S * I / 1000; I' = 0.3 * S * I / 1000 - 0.1 * I";
    let answer = last(&format!("{epidemic}; solve 999 * exp(-3 * (1 - S / 1000)) / S as check, I at steady"));
    near(&[column(&answer, "check"), column(&answer, "I")].concat(), &[1.0, 0.0], 1e-7);
    near(&column(&last("state x = 0; x' = 1e-12 * (5 - x); solve x at steady"), "x"), &[5.0], 1e-8);
    gives_up(&last("state x = 0; x' = 1; solve x at steady"), "still moving");
}

#[test]
fn failure_gives_its_reason_and_long_runs_an_estimate() {
    let ends = "state s in 0..2 = 1; event l when s == 1 rate 1 do s := 0; event r when s == 1 rate 1 do s := 2";
    let queue = "state n in 0..inf = 0; event a rate 0.5 do n := n + 1; event s when n > 0 rate 1 do n := n - 1";
    let repair = "state up in bool = true; event f when up rate 0.1 do up := false; event r when not up after uniform(1, 3) do up := true";
    let cases = [
        (format!("{ends}; mean s at steady using envelopes"), "did not meet"),
        (format!("{queue}; mean n at steady using envelopes"), "`n` is unbounded"),
        (format!("{repair}; prob up at steady using envelopes"), "not exponential"),
        (
            "state x in [0, 1] = 1; x' = 1 - x; event e rate 1 / x do x := 0.5; mean x at steady using envelopes"
                .into(),
            "has no bound",
        ),
        (
            "state n in 0..1 = 0; event e rate 1 + sin(time) do n := 1 - n; mean n at steady using envelopes".into(),
            "reads `time`",
        ),
    ];
    for (script, reason) in cases {
        let answer = last(&format!("{script} seed 1"));
        gives_up(&answer, reason);
        gives_up(&answer, "using forward");
    }
    covers(&last(&format!("{queue}; mean n, n == 0 at steady using forward draws 1000 seed 1")), &[1.0, 0.5]);
    covers(&last(&format!("{repair}; marginal up at steady using forward draws 1000 seed 1")), &[1.0 / 6.0, 5.0 / 6.0]);
    let growing = "state x = 0; x' = 1; mean x at steady using forward seed 1";
    gives_up(&last(growing), "still drifting");
}

#[test]
fn a_second_run_follows_its_inputs() {
    let mut session = Session::new();
    session.run(&format!("input k = 2; {}", SWITCH.replace("rate 2", "rate k"))).unwrap();
    for using in ["", "using envelopes"] {
        for k in [2.0, 9.0] {
            session.set("k", k).unwrap();
            covers(
                &session.query(&format!("mean x at steady within 0.01 {using} draws 300 seed 1")).unwrap(),
                &[k / (k + 3.0)],
            );
        }
    }
}

#[test]
fn a_counter_that_the_query_does_not_read_is_left_out() {
    let answer = last(
        "state n in 0..5 = 0; state lost in 0..inf = 0
        event up when n < 5 rate 1 do n := n + 1; event down when n > 0 rate 2 do n := n - 1
        event drop when n == 5 rate 1 do lost := lost + 1
        prob n == 5 at steady",
    );
    assert_eq!(answer.guarantee(), Guarantee::Exact);
    near(&column(&answer, "value"), &[1.0 / 63.0], 1e-12);
}

#[test]
fn a_state_that_toggles_couples() {
    let model = "state on in bool = false; state x in [0, 1] = 0; x' = on - x; event flip rate 1 do on := not on";
    // With equal rates, x is uniform.
    let answer = last(&format!("{model}; mean x^2 at steady draws 2000 seed 1 using envelopes"));
    assert!((answer.number("value").unwrap() - 1.0 / 3.0).abs() < 0.025, "{answer}");
}

#[test]
fn an_event_inside_the_integrators_allowance_does_not_keep_envelopes_apart() {
    let gene = include_str!("../../examples/gene.sup");
    let answer = last(&format!("{gene}mean rna - protein at steady within 1e-4 draws 10_000 seed 1"));
    // The protein's flow has a mean of 0, and this is four standard errors.
    assert!(column(&answer, "value")[0].abs() < 0.0065);
}
