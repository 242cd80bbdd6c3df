//! `bounds` through unknown functions and flows, against closed forms and against draws.

use std::f64::consts::E;

use crate::common::last;
use suppose::{Answer, Guarantee, Status};

const BOX: &str = "unknown f(x in [0, 1]) in [0, 1] increasing";

fn ranges(answer: &Answer) -> Vec<[f64; 2]> {
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Exact), "{answer}");
    answer.rows().map(|row| [2, 1].map(|back| row[row.len() - back].as_number().unwrap())).collect()
}

/// Each row must hold its range, and overshoot it by no more than the language allows.
#[track_caller]
fn check(script: &str, wanted: &[[f64; 2]]) {
    let answer = last(script);
    let found = ranges(&answer);
    assert_eq!(found.len(), wanted.len());
    for (found, wanted) in found.iter().zip(wanted) {
        for (side, sign) in [(0, -1.0), (1, 1.0)] {
            let excess = sign * (found[side] - wanted[side]);
            assert!((-1e-9..=1e-3 * wanted[side].abs() + 1e-5).contains(&excess), "{wanted:?} against\n{answer}");
        }
    }
}

#[test]
fn calls_at_known_points_share_one_function() {
    check(&format!("{BOX}; bounds f(0.6) - f(0.5), f(0.3) - f(0.1 + 0.2)"), &[[0.0, 1.0], [0.0, 0.0]]);
    check(&format!("{BOX} grid 5; bounds f(0.6) - f(0.5), f(0) - 2 * f(0.1) + f(0.2)"), &[[0.0, 0.4], [0.0, 0.0]]);
    check("unknown f(x in [0, 1]) in [x * (1 - x), 1] increasing; bounds f(0.1), f(1)", &[[0.09, 1.0], [0.25, 1.0]]);
    check(&format!("{BOX} grid 3; bounds f(0.25) given f(0.5) = 0.2"), &[[0.1, 0.2]]);
}

#[test]
fn calls_at_unknown_points_keep_to_the_caps_and_the_grid() {
    let market =
        "unknown d(p in [0, 10]) in [80 - 6 * p, 100 - 6 * p] decreasing grid 6; input k = 14; var p; d(p) = k * p";
    check(&format!("{market}; bounds p, p * d(p)"), &[[4.0, 5.0], [224.0, 350.0]]);
    check(&format!("{market}; bounds p with k in [4, 34]"), &[[2.0, 10.0]]);
    check(&format!("{BOX} grid 5; var a in [0, 0.9]; bounds f(a + 0.1) - f(a)"), &[[0.0, 0.4]]);
    check(&format!("{BOX}; var a in [0, 0.9]; bounds f(a + 0.1) - f(a)"), &[[0.0, 1.0]]);
    check("unknown f(x in [0, 1]) in [x * (1 - x), 1] increasing; var a in [0.7, 1]; bounds f(a)", &[[0.25, 1.0]]);
    check("unknown f(x in [0, 8]) in [x / 2, x] increasing grid 3; bounds f(f(4) + 1)", &[[1.5, 5.0]]);
    check(
        "input k = 1; unknown f(x in [0, 2]) in [k * x, k * x + 1] increasing grid 3; bounds f(1) - k with k in [1, 2]",
        &[[0.0, 1.0]],
    );
    check(&format!("{BOX} grid 3; var a in [-1, 1]; bounds if a > 0 then f(sqrt(a)) else a"), &[[-1.0, 1.0]]);
}

#[test]
fn a_long_recurrence_is_bounded_step_by_step() {
    let model = "unknown f(x in [0, 4]) in [0.4 * x, 0.5 * x] increasing grid 5; x[0] = 0
                 for t in 1..12 { x[t] = x[t - 1] + 1 - f(x[t - 1]) }";
    check(&format!("{model}; bounds x[12]"), &[[2.0 * (1.0 - 0.5f64.powi(12)), 2.5 * (1.0 - 0.6f64.powi(12))]]);
}

#[test]
fn one_state_follows_the_caps() {
    let level = |inflow: f64, start: f64, k: f64, t: f64| inflow / k + (start - inflow / k) * (-k * t).exp();
    for grid in ["", "grid 4"] {
        let tank = format!(
            "unknown f(x in [0, 6]) in [x / 2, x] increasing {grid}; input q = 1; input h = 0; state s = h; s' = q - f(s)"
        );
        check(&format!("{tank}; bounds s at {{3, 1}}"), &[3.0, 1.0].map(|t| [1.0, 0.5].map(|k| level(1.0, 0.0, k, t))));
        let wanted = [level(1.0, 0.0, 1.0, 2.0), level(2.0, 1.0, 0.5, 2.0)];
        check(&format!("{tank}; bounds s at 2 with q in [1, 2], h ~ uniform(0, 1)"), &[wanted]);
    }
}

#[test]
fn interval_inputs_go_through_flows_without_functions() {
    let decay = "input k = 1; state x = 1; x' = -k * x";
    check(
        &format!("{decay}; bounds x, k * x at 1 with k in [0.5, 2]"),
        &[[E.powi(-2), E.powf(-0.5)], [2.0 / E / E, 1.0 / E]],
    );
    check(&format!("{decay}; bounds x at 1 with k in {{1, 3}}"), &[[E.powi(-3), 1.0 / E]]);
    check(&format!("{decay}; bounds k at 1 with k in [0, 3] given x >= exp(-2), k >= 1"), &[[1.0, 2.0]]);
    assert_eq!(last(&format!("{decay}; bounds x at 1 with k in [1, 2] given x > 0.5")).status(), Status::None);
    let looped = "input k = 1; var a, b; a = b / 2 + x; b = a; state x = 1; x' = -k * a";
    check(&format!("{looped}; bounds x at 0.5 with k in [1, 2]"), &[[E.powi(-2), 1.0 / E]]);
    let pulse = "input k = 1; state x = 0; x' = (if time < 1 then k else 0) - x";
    check(&format!("{pulse}; bounds x at 2 with k in [1, 2]"), &[[1.0, 2.0].map(|k| k * (E - 1.0) / E / E)]);
}

#[test]
fn a_set_that_turns_is_not_wrapped_in_boxes() {
    let spring = "input w = 1; input a = 1; state x = a; state v = 0; x' = v; v' = -w^2 * x";
    check(&format!("{spring}; bounds x at 20 with a in [1, 2]"), &[[1.0, 2.0].map(|a| a * 20f64.cos())]);
    check(&format!("{spring}; bounds x at 3 with w in [0.9, 1.1]"), &[[-1.0, 2.7f64.cos()]]);
}

#[test]
fn every_draw_lies_within_the_bounds() {
    let drain = "unknown f(x in [0, 4]) in [0.8 * sqrt(x), 1.2 * sqrt(x)] increasing grid 9";
    let models = [
        format!("{drain}; state a in [0, 4] = 0; state b in [0, 4] = 0; a' = 1 - f(a); b' = f(a) - f(b)"),
        format!("{drain}; state a in [0, 4] = 2; state b = 0; a' = if a > 1 then -f(a) else -a / 9; b' = a - b"),
        format!("{drain}; var b in [0, 4]; state a in [0, 4] = 3; f(b) = a - b; a' = -b"),
        "k ~ uniform(0.95, 1); state a = 2; state b = 1; a' = k * a - a * b; b' = a * b - b".into(),
        "k ~ uniform(0, 0.2); state a = 1 + k; state b = 0; a' = b; b' = -sin(a) - k * abs(b) + cos(time)".into(),
    ];
    for model in models {
        let bounds = ranges(&last(&format!("{model}; bounds a, b at 2")));
        assert!(bounds.iter().all(|range| range[1] - range[0] < 1.5), "{model}");
        for row in last(&format!("{model}; sample 40 of a, b at 2 seed 1")).rows() {
            let is_inside = |at: usize| (bounds[at][0]..=bounds[at][1]).contains(&row[at].as_number().unwrap());
            assert!(is_inside(0) && is_inside(1), "{row:?} is outside {bounds:?} in {model}");
        }
    }
}
