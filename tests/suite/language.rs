//! What declarations and expressions mean, against values worked out by hand or by a plain loop.

use crate::common::{cells, last};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use suppose::{Session, Value};

fn shows(script: &str) -> String {
    cells(&last(script))
}

#[test]
fn operators_bind_as_in_mathematics() {
    assert_eq!(shows("solve -2^2, 2^3^2, 2^-1, 7 - 2 - 1, 8 / 2 / 2, 5% * 1_000, true + true"), "-4 512 0.5 4 2 50 2");
    assert_eq!(
        shows("solve 1 < 2 < 2, not 1 > 2 and false, 3 in 1..5, 2.5 in 1..5, 2.5 in [1, 5]"),
        "false false true false true"
    );
}

#[test]
fn declarations_come_in_any_order() {
    assert_eq!(
        shows("z = y[n]; for i in 1..n { y[i] = k * i }; input k = m + 1; const n = m * 2; const m = 2; solve z"),
        "12"
    );
}

#[test]
fn pasted_text_is_read() {
    assert_eq!(shows("\u{feff}λ\u{a0}= 6 × 2 − 1\r\nok = λ ≥ 11 and “a” ≠ “b”\r\nsolve λ, ok\r\n"), "11 true");
}

#[test]
fn a_statement_goes_on_over_lines() {
    assert_eq!(
        shows("input a = 1 +\n 2\nb = if a > 2\n then (a\n * 2)\n else 0\nsolve b\n with a = 4\n show a"),
        "8 4"
    );
}

#[test]
fn kinds_follow_the_right_side() {
    let script =
        "input x = 2; big = x > 1; same = big; tag = if same then \"yes\" else \"no\"; solve same, tag, tag == yes";
    assert_eq!(shows(script), "true yes true");
    assert_eq!(shows("for t in 1..999 { on[t] = on[t+1] }; on[1000] = true; solve on[1]"), "true");
}

#[test]
fn labels_index_order_and_compare() {
    let script = "const Size = {small, big}; input cost[Size] = [2, 5]; input pick in Size = big
                  solve cost[pick], cost[small], pick > small, [10, 20][pick], sum(cost[s] for s in Size)";
    assert_eq!(shows(script), "5 2 true 20 7");
}

#[test]
fn a_variable_index_past_a_row_is_undefined() {
    let script = "const A = [[1, 2], [3, 4]]; input j = 3; solve A[1, j - 1], A[1, j]";
    assert_eq!(last(script).rows().next().unwrap(), [Value::Number(2.0), Value::Null]);
}

#[test]
fn columns_are_named_as_typed() {
    let answer = last("input x[1..2, 1..2] = 1; solve x[2], x[1, i] * i for i in 1..2, x[1, 1..2] as y, 1+1");
    assert_eq!(answer.columns(), ["x[2, 1]", "x[2, 2]", "x[1, 1] * 1", "x[1, 2] * 2", "y[1, 1]", "y[1, 2]", "1+1"]);
}

#[test]
fn with_follows_other_inputs_and_set_does_not() {
    let model = "input a = 1; input b = 2; y = a + b\n";
    assert_eq!(shows(&format!("{model}solve y with b = 10 * a, a = a + 1")), "22");
    assert_eq!(shows(&format!("{model}set b = 10 * a; set a = 2; solve y")), "12");
    assert_eq!(shows(&format!("{model}set y = a * b; solve y, base(y) with y = y + 5")), "7 2");
}

#[test]
fn an_input_that_sizes_a_sum_may_still_change() {
    let mut session = Session::new();
    session.run("input n = 3; total = sum(k for k in 1..n)").unwrap();
    assert_eq!(cells(&session.query("solve total, base(total) with n = 10").unwrap()), "55 6");
    let swept = session.query("sweep n in {2, 4}: solve total").unwrap();
    assert_eq!(swept.rows().map(|row| row[1].to_string()).collect::<Vec<_>>(), ["3", "10"]);
    session.set("n", 5.0).unwrap();
    assert_eq!(cells(&session.query("solve total").unwrap()), "15");
}

#[test]
fn a_private_copy_shares_inputs_and_nothing_else() {
    let script = "input k = 2; var y in [0, inf]; system Root(c) { const two = 2; y^two = c * k }
                  use Root(8) as a; use Root(50) as b; solve a.y, b.y with k = 8";
    assert_eq!(shows(&format!("{script}, y = 0")), "8 20");
}

#[test]
fn the_prelude_agrees_with_closed_forms() {
    let cases = [
        ("pmt(1%, 12, 1000)", 88.84878867834168),
        ("pv(1%, 12, pmt(1%, 12, 1000))", 1000.0),
        ("fv(10%, 2, 100)", 210.0),
        ("npv(10%, [-100, 110, 121])", 100.0),
        ("brackets(250, [0, 100, 200], [0, 10%, 50%])", 35.0),
        ("interpolate(3, [0, 2, 6], [0, 10, 30])", 15.0),
        ("clamp(7, 0, 5) + lerp(2, 4, 0.25) + sigmoid(logit(0.3)) + sign(-2)", 6.8),
        ("average([1, 2, 6]) + dot([1, 2], [3, 4])", 14.0),
        ("choose(52, 5) + factorial(10)", 6227760.0),
        (
            "alldifferent([1, 2, 3]) + 2 * alldifferent([1, 2, 1]) + 4 * xor(true, false) + 8 * implies(true, false)",
            5.0,
        ),
        ("noisy_or([true, false], [0.5, 0.9], 0.2)", 0.6),
        ("erlang_b(2, 2)", 0.4),
        ("erlang_c(1, 2)", 1.0 / 3.0),
        ("queue_wait(3, 4, 1)", 0.75),
        ("series([0.9, 0.8]) + parallel([0.9, 0.8]) + k_of_n(2, 3, 0.9)", 0.72 + 0.98 + 0.972),
        ("availability(99, 1) * survival(2, 2, 3)", 0.99 / std::f64::consts::E),
    ];
    for (call, expected) in cases {
        let found = last(&format!("solve {call} as x")).number("x").unwrap();
        assert!((found - expected).abs() <= 1e-12 * expected.abs(), "{call} is {found}");
    }
}

#[test]
fn a_script_hides_the_prelude_without_changing_it() {
    assert_eq!(shows("fn clamp(x) = 0; pi = 3; solve clamp(1), pi, interpolate(1, [0, 2], [0, 10])"), "0 3 5");
}

#[test]
fn the_deepest_nesting_allowed_fits_a_small_stack() {
    let script = format!("solve {}1{} as x", "-(1 + ".repeat(999), ")".repeat(999));
    assert_eq!(last(&script).number("x"), Some(-2.0));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// A loop is lowered once and replayed. Its guards and its checks for elements that meet must make
    /// that the same as doing each turn by hand.
    #[test]
    fn a_loop_is_its_turns(n in 3..12i64, a in 1..5i64, b in 0..5i64, cut in 0..12i64, period in 1..6i64) {
        let script = format!(
            "const c = [k * k for k in 1..{n}]
             for i in 0..{n} - 1 {{ x[i] = i + 1 }}
             for i in 0..{n} - 1 {{
               y[i] = x[mod({a} * i + {b}, {n})] * x[i] + x[0] + c[i + 1] +
                 (if i > {cut} and x[i - 1] > 2 then sum(x[j] for j in 0..mod(i, {period})) else -i)
             }}
             solve y"
        );
        let turn = |i: i64| {
            let rest = if i > cut && i > 2 { (0..=i % period).map(|j| j + 1).sum() } else { -i };
            Value::Number((((a * i + b) % n + 1) * (i + 1) + 1 + (i + 1) * (i + 1) + rest) as f64)
        };
        let answer = last(&script);
        prop_assert_eq!(answer.rows().next().unwrap(), (0..n).map(turn).collect::<Vec<_>>());
    }
}

/// A range moves by strides and a set of the same numbers does not.
#[test]
fn a_loop_over_a_range_is_the_loop_over_its_members() {
    let members: Vec<String> = (2..=12).map(|t| t.to_string()).collect();
    for body in [
        "x[t] = x[t-1] + t",
        "x[t] = x[1] * t + c[14 - t] - c[t]",
        "x[t] = c[2 * t] * c[t + 6] + if t < 7 then x[t-1] else c[3]",
        "x[t] = c[t]; for k in 1..6 { z[t, k] = x[t] * c[k + t] + c[2 * k] }",
        "var x[t] in 0..99; x[t] = mod(c[t] + x[t-1], 7)",
    ] {
        let solved = |over: &str| {
            cells(&last(&format!("input c = [i * i for i in 1..30]; x[1] = 2; for t in {over} {{ {body} }}; solve")))
        };
        assert_eq!(solved("2..12"), solved(&format!("{{{}}}", members.join(", "))), "{body}");
    }
}
