//! Draws of unknown functions, against closed forms and against rejection sampling.

use crate::common::{folder, last, run};
use suppose::{Answer, Guarantee, Session, Status};

const BOX: &str = "unknown f(x in [0, 1]) in [0, 1] increasing";

fn column(answer: &Answer, name: &str) -> Vec<f64> {
    let at = answer.columns().iter().position(|column| column == name).unwrap();
    answer.rows().map(|row| row[at].as_number().unwrap()).collect()
}

/// Checks each row of a `mean` or a `prob` to about four standard errors.
#[track_caller]
fn check_means(script: &str, wanted: &[f64]) {
    let answer = last(script);
    let [values, los, his] = ["value", "lo", "hi"].map(|name| column(&answer, name));
    assert_eq!(values.len(), wanted.len(), "{answer}");
    for (at, wanted) in wanted.iter().enumerate() {
        assert!((values[at] - wanted).abs() <= his[at] - los[at] + 1e-7, "{wanted} is not in\n{answer}");
    }
}

#[test]
fn wavy_envelopes_agree_with_rejection_sampling() {
    let envelopes = |x: f64| (1.0 - x + 0.3 * (9.0 * x).sin(), 1.8 - x + 0.2 * (7.0 * x).cos());
    let drawn = last(
        "unknown f(x in [0, 1]) in [1 - x + 0.3 * sin(9 * x), 1.8 - x + 0.2 * cos(7 * x)] decreasing grid 6
         sample 4000 of f(0.2) as a, f(0.7) as b, f(0.4) - f(0.8) as c seed 1",
    );
    assert_eq!(drawn.guarantee(), Guarantee::Exact);
    let mut state = 1u64;
    let mut uniform = || {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 11) as f64 / (1u64 << 53) as f64
    };
    let loose = || std::array::from_fn(|at| envelopes(at as f64 / 5.0)).map(|(lo, hi)| lo + (hi - lo) * uniform());
    let kept: Vec<[f64; 6]> =
        std::iter::repeat_with(loose).filter(|y| y.is_sorted_by(|a, b| a >= b)).take(4000).collect();
    for (at, name) in ["a", "b", "c"].into_iter().enumerate() {
        let (mut own, mut other): (_, Vec<f64>) =
            (column(&drawn, name), kept.iter().map(|y| [y[1], (y[3] + y[4]) / 2.0, y[2] - y[4]][at]).collect());
        own.sort_by(f64::total_cmp);
        other.sort_by(f64::total_cmp);
        let gap = |(rank, x): (usize, &f64)| other.partition_point(|y| y < x).abs_diff(rank);
        // Kolmogorov and Smirnov's bound, at one in 10,000.
        assert!(own.iter().enumerate().map(gap).max().unwrap() < 200, "{name}");
    }
}

#[test]
fn a_box_gives_order_statistics() {
    check_means(
        &format!("{BOX} grid 5; mean f(0), f(0.625), f(1)^2 draws 4000 seed 1"),
        &[1.0 / 6.0, 7.0 / 12.0, 5.0 / 7.0],
    );
    check_means(&format!("{BOX} grid 1000; mean f(0), f(1) draws 300 seed 1"), &[1.0 / 1001.0, 1000.0 / 1001.0]);
}

#[test]
fn a_point_list_has_the_points_that_are_evaluated() {
    check_means(&format!("{BOX}; y = f(0.5); mean f(0.1), f(0.3), f(0.1 + 0.2) draws 4000 seed 1"), &[0.25, 0.5, 0.5]);
    check_means(&format!("{BOX}; y = f(0.5); mean f(0.1) with y = 0 draws 4000 seed 1"), &[0.5]);
    let random = format!("{BOX}; a ~ uniform(0, 1)");
    check_means(&format!("{random}; mean f(a), f(0.25) draws 2000 seed 1"), &[7.0 / 12.0, 5.0 / 12.0]);
    assert_eq!(last(&format!("{random}; sample of f(a), f(0.25)")).guarantee(), Guarantee::Exact);
    assert_eq!(last(&format!("{BOX}; sample of f(f(0.5))")).guarantee(), Guarantee::Approximate);
    // The lower envelope's peak of 1/4 caps every point to its right.
    check_means("unknown f(x in [0, 1]) in [x * (1 - x), 1] increasing; mean f(1) draws 4000 seed 1", &[0.625]);
}

#[test]
fn functions_nest_and_stand_beside_draws_and_evidence() {
    let lines = format!("{BOX} grid 2; unknown g(x in [0, 1]) in [0, 1] decreasing grid 2; input top = 1");
    check_means(&format!("{lines}; mean g(f(0)), f(0) * g(0) draws 4000 seed 1"), &[5.0 / 9.0, 2.0 / 9.0]);
    check_means(&format!("{lines}; mean f(0) given f(1) < 0.5 draws 4000 seed 1"), &[1.0 / 6.0]);
    check_means(&format!("{lines}; hit ~ bernoulli(f(1)); mean f(1) given hit draws 4000 seed 1"), &[0.75]);
    check_means(&format!("{BOX} grid 3; mean f(0), f(1) given f(0.5) = 0.2 draws 4000 seed 1"), &[0.1, 0.6]);
    check_means(&format!("{lines}; a ~ uniform(-1, 1); mean if a > 0 then f(a) else 0 draws 4000 seed 1"), &[0.25]);
    let scaled = "input top = 1; unknown f(x in [0, 1]) in [0, top] increasing grid 3";
    check_means(&format!("{scaled}; mean f(1) with top ~ uniform(1, 3) draws 1000 seed 1"), &[1.5]);
}

#[test]
fn simultaneous_equations_are_solved_on_each_drawn_function() {
    let answer = last(
        "unknown demand(p in [0, 10]) in [80 - 6 * p, 100 - 6 * p] decreasing grid 6
         var price; demand(price) = 14 * price
         sample 200 of price, demand(4) as a, demand(6) as b seed 1",
    );
    let [prices, a, b] = ["price", "a", "b"].map(|name| column(&answer, name));
    assert!((0..200).all(|at| (a[at] + (b[at] - a[at]) * (prices[at] - 4.0) / 2.0 - 14.0 * prices[at]).abs() < 1e-9));
}

#[test]
fn flows_and_events_follow_each_drawn_function() {
    let line = "unknown f(x in [0, 2]) in [0.5 * x, 1.5 * x] increasing grid 2";
    let answer =
        last(&format!("{line}; state s = 1; s' = -f(s); sample 50 of s - exp(-time * f(1)) as miss at {{1, 3}}"));
    assert!(column(&answer, "miss").iter().all(|miss| miss.abs() < 1e-7));
    let death = "state alive in bool = true; event die when alive rate f(1) do alive := false";
    check_means(&format!("{line}; {death}; prob alive at 1 draws 3000 seed 1"), &[(-0.5f64).exp() - (-1.5f64).exp()]);
}

#[test]
fn draws_depend_only_on_the_seed_and_their_numbers() {
    let script = format!("{BOX} grid 9; sample 100 of f(0.3) seed 5");
    let with =
        |threads| run(folder(&[]).path(), &["run", "--format", "csv", "--threads", threads, "-e", &script], "").out;
    assert_eq!(with("1"), with("3"));
    assert_eq!(column(&last(&format!("{script} skip 60")), "f(0.3)")[..40], column(&last(&script), "f(0.3)")[60..]);
}

#[test]
fn a_plan_follows_its_inputs() {
    let mut session = Session::new();
    session.run("input top = 1; input a = 0; unknown f(x in [0, 1]) in [0, top] increasing grid 3").unwrap();
    let mean = |session: &mut Session| session.query("mean f(a) draws 2000 seed 1").unwrap().number("value").unwrap();
    let first = mean(&mut session);
    session.set("top", 2.0).unwrap();
    assert!((mean(&mut session) - 2.0 * first).abs() < 1e-12);
    session.set("a", 1.0).unwrap();
    assert!((mean(&mut session) - 1.5).abs() < 0.04);
    let goal = session.query("goal mean(f(1)) = 3 via top in [1, 9] draws 2000 seed 1").unwrap();
    assert!((goal.number("top").unwrap() - 4.0).abs() < 0.1, "{goal}");
}

#[test]
fn what_no_function_touches_can_still_be_solved() {
    let answer = last(&format!("{BOX}; input a = 2; b = 3 * a; c = f(0.5) + b; solve b"));
    assert_eq!((answer.status(), answer.number("b")), (Status::Ok, Some(6.0)));
}
