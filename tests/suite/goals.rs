//! `goal`, against dense sampling, brute force and closed forms.

use crate::common;
use crate::common::last;
use crate::equations_common::{Dice, ask, assert_near, is_proved, near, numbers, proved, session};
use suppose::Status;

/// Whether a row's range holds `x`, give or take `slack`.
fn holds(row: &[f64], x: f64, slack: f64) -> bool {
    row[1] - slack <= x && x <= row[2] + slack
}

#[test]
fn proved_ranges_and_roots_agree_with_dense_sampling() {
    let (cases, mut proofs) = (100, 0);
    for seed in 0..cases {
        let mut dice = Dice::new(seed);
        let (f, level, start) = (dice.curve(3), dice.real(-2, 2), dice.real(-5, 5));
        let model = format!("input x = {start}");
        let mut session = session(&model);
        let samples =
            numbers(&session.query(&format!("sweep x in linspace(-4.99871, 4.99903, 400): solve {f}")).unwrap());
        let domain = if seed % 3 == 0 { "" } else { " in [-5, 5]" };
        let domain = if f.contains("sin") || f.contains("cos") || f.contains("floor") { " in [-5, 5]" } else { domain };
        let [below, roots, nearest] = [("all", "<="), ("all", "="), ("", "=")].map(|(all, op)| {
            session.query(&format!("goal {all} {f} {op} {level} via x{domain} show {f} as y")).unwrap()
        });
        if ![&below, &roots, &nearest].into_iter().all(is_proved) {
            continue;
        }
        proofs += 1;
        let (ranges, roots, nearest) = (numbers(&below), numbers(&roots), numbers(&nearest));
        for &[x, y] in samples.iter().filter_map(|row| row.as_array::<2>()).filter(|row| !near(row[1], level, 1e-9)) {
            assert_eq!(ranges.iter().any(|row| holds(row, x, 0.0)), y <= level, "{f} <= {level} at {x}\n{below}");
            assert!(!roots.iter().any(|row| holds(row, x, 0.0)), "{f} = {level} at {x}");
        }
        assert!(roots.iter().all(|row| near(row[3], level, 1e-6)), "{f} = {level}: {roots:?}");
        // An end of a range at which the function is at the level is a root.
        for end in ranges.iter().flat_map(|row| [row[1], row[2]]).filter(|end| end.abs() < 5.0) {
            let y = session.query(&format!("solve {f} as y with x = {end:e}")).unwrap().number("y");
            let is_root = y.is_some_and(|y| near(y, level, 1e-14));
            assert!(!is_root || roots.iter().any(|row| holds(row, end, 1e-7)), "{f} = {level} at {end}: {roots:?}");
        }
        let distance = |rows: &[Vec<f64>]| rows.iter().map(|row| (row[0] - start).abs()).fold(f64::INFINITY, f64::min);
        assert!(near(distance(&nearest), distance(&roots), 1e-9), "{f} = {level} from {start}");
    }
    assert!(proofs >= cases * 9 / 10, "only {proofs} were proved");
}

#[test]
fn a_polynomial_gives_its_roots_once_each_even_if_they_are_double() {
    for seed in 0..60 {
        let mut dice = Dice::new(seed);
        let mut roots: Vec<f64> = (0..dice.whole(1, 5)).map(|_| dice.whole(-8, 8) as f64 / 2.0).collect();
        let mut coefficients = vec![1.0];
        for root in &roots {
            let lower = [0.0].into_iter().chain(coefficients.iter().map(|c| -c * root));
            coefficients = coefficients.iter().chain([&0.0]).zip(lower).map(|(a, b)| a + b).collect();
        }
        let terms: Vec<String> =
            coefficients.iter().rev().enumerate().map(|(power, c)| format!("{c} * x^{power}")).collect();
        roots.sort_by(f64::total_cmp);
        if roots.windows(3).all(|three| three[0] != three[2]) {
            roots.dedup();
            let found = proved("input x = 0.1", &format!("goal all {} = 0 via x", terms.join(" + ")));
            assert_near(&found.iter().map(|row| row[0]).collect::<Vec<_>>(), &roots, 1e-7);
        }
    }
}

#[test]
fn whole_instruments_agree_with_brute_force() {
    for seed in 0..60 {
        let mut dice = Dice::new(seed);
        let (f, level) = (dice.pieces(&["n"], 2), dice.whole(-9, 9));
        let (model, condition) = ("input n in -60..60 = 7", format!("{f} {} {level}", dice.pick(&["==", "<", ">="])));
        let table = numbers(&ask(model, &format!("sweep n in -60..60: solve {condition}")));
        let ranges = proved(model, &format!("goal all {condition} via n"));
        assert!(
            table.iter().all(|row| ranges.iter().any(|range| holds(range, row[0], 0.0)) == (row[1] == 1.0)),
            "{condition}"
        );
        assert!(ranges.windows(2).all(|pair| pair[0][2] + 1.0 < pair[1][1]), "{condition}: {ranges:?}");
    }
}

#[test]
fn the_nearest_of_several_whole_instruments_agrees_with_brute_force() {
    for seed in 0..30 {
        let mut dice = Dice::new(seed);
        // Idle instruments make the search over boxes too wide, so that the programme must answer.
        let model = "input a in -6..6 = 2; input b in -6..6 = -3; input idle[1..12] in bool = false";
        let condition = format!("{} == {}", dice.pieces(&["a", "b"], 2), dice.whole(-6, 6));
        let table = numbers(&ask(model, &format!("sweep a in -6..6: sweep b in -6..6: solve {condition}")));
        let distance = |a: f64, b: f64| ((a - 2.0) / 2.0).powi(2) + ((b + 3.0) / 3.0).powi(2);
        let wanted = table.iter().filter(|row| row[2] == 1.0).map(|row| distance(row[0], row[1])).reduce(f64::min);
        for instruments in ["a, b", "a, b, idle"] {
            let found = proved(model, &format!("goal {condition} via {instruments}"));
            let found = found.first().map(|row| distance(row[0], row[3]));
            assert_near(found.as_slice(), wanted.as_slice(), 1e-12);
        }
    }
}

#[test]
fn an_underdetermined_linear_goal_is_a_projection() {
    let model = "const N = 400; input x[1..N] = 2; total = sum(i * x[i] for i in 1..N)";
    let (row, squares) = (&proved(model, "goal total = 0 via x")[0], (1..=400).map(|i| f64::from(i * i)).sum::<f64>());
    let wanted: Vec<f64> = (1..=400).map(|i| 2.0 - f64::from(i) * 400.0 * 401.0 / squares).collect();
    assert_near(&row.iter().copied().step_by(3).collect::<Vec<_>>(), &wanted, 1e-12);
    let row = &proved("input a in [0, 6] = 1; input b in [0, 8] = 1", "goal a + b = 13 via a, b")[0];
    assert_near(row, &[6.0, 5.0, 6.0, 7.0, 7.0, 8.0], 1e-12);
}

#[test]
fn a_large_nonlinear_goal_moves_along_the_gradient() {
    let answer = ask("input x[1..300] = 1; size = sum(x[i]^2 for i in 1..300)", "goal size = 1200 via x");
    assert_near(&numbers(&answer)[0].iter().copied().step_by(3).collect::<Vec<_>>(), &[2.0; 300], 1e-10);
}

#[test]
fn a_goal_through_a_loop_with_a_condition_has_its_range() {
    let model = "input aid = 0; income = spent + aid; spent = 20 + 0.5 * (income - tax)
        tax = if income > 100 then 0.4 * (income - 100) else 0";
    assert_near(&proved(model, "goal income = 200 via aid")[0], &[100.0; 3], 1e-12);
    assert_near(&proved(model, "goal all 80 <= income <= 200 via aid").concat(), &[20.0, 20.0, 100.0], 1e-12);
}

#[test]
fn ranges_through_piecewise_loops_agree_with_sampling() {
    let mut proofs = 0;
    for seed in 0..30 {
        let mut dice = Dice::new(seed);
        let [a, b, c, level] = [(); 4].map(|()| dice.real(-4, 4));
        // The jump leaves the loop with no solution in some places, and with two in others.
        let model = format!(
            "input x in [-5, 5] = 0; u = x^2 / 4 + 0.5 * abs(v - {a}) - 2
            v = x + (if u > {b} then 0.6 * max(u, {c}) else -0.3 * u)"
        );
        let answer = ask(&model, &format!("goal all v <= {level} via x"));
        let ranges = numbers(&answer);
        proofs += usize::from(is_proved(&answer));
        for x in (0..25).map(|at| -4.9871 + 0.41 * f64::from(at)).filter(|_| is_proved(&answer)) {
            let is_met = proved(&model, &format!("solve all v with x = {x}")).iter().any(|row| row[0] <= level);
            assert_eq!(ranges.iter().any(|row| holds(row, x, 0.0)), is_met, "{model}\nat {x}\n{answer}");
        }
    }
    assert!(proofs >= 20, "only {proofs} were proved");
}

#[test]
fn hundreds_of_loops_with_conditions_are_passed_with_proof() {
    let model = "input rate in [0, 0.9] = 0.3
        for i in 1..200 {
          y[i] = 40 + i / 4 + 0.6 * (y[i] - tax[i])
          tax[i] = 0.1 * y[i] + rate * max(y[i] - 150, 0)
        }
        total = sum(tax)";
    let total = ask(model, "solve total with rate = 0.61").number("total").unwrap();
    assert_near(&proved(model, &format!("goal all total = {total} via rate")).concat(), &[0.61; 3], 1e-10);
    assert!(proved(model, "goal total = 100 via rate").is_empty());
}

#[test]
fn a_loop_that_sits_on_its_threshold_does_not_hide_a_range() {
    let model = "input rate in [0, 0.3] = 0.1; y = 69 + 0.6 * (y - tax); cost = tax + 100 * rate
        tax = if y > 150 then 15 + 3 * rate * (y - 150) else 0.1 * y";
    assert_near(&proved(model, "goal cost <= 35 via rate")[0], &[0.1, 0.0, 0.2], 1e-9);
}

#[test]
fn a_goal_out_of_reach_says_what_blocks_it() {
    let model =
        "input pay in [0, inf] = 9; input ads = 1; input a in [0, 3] = 1; cost = pay + if pay > 0 then 70 else 0";
    for (query, words) in [
        ("goal cost = 30 via pay", "cost jumps from 0 to 70 at pay = 0"),
        ("goal cost = 30 via ads", "ads has no effect on cost"),
        ("goal 5 - (ads - 2)^2 = 6 via ads", "is 5, at ads = 2"),
        ("goal 4 + exp(-ads) = 4 via ads", "only approaches 4 as ads rises"),
        ("goal 2 * a - pay = 7 via a, pay", "can be is 6, at a = 3 and pay = 0"),
    ] {
        let answer = ask(model, query);
        assert!(answer.status() == Status::None && answer.notes().concat().contains(words), "{query}\n{answer}");
    }
}

#[test]
fn thousands_of_conditions_are_passed_with_proof() {
    let model = include_str!("../../examples/energy.sup");
    let total = ask(model, "solve final with tax = 123.4").number("final").unwrap();
    assert_near(&proved(model, &format!("goal all final = {total} via tax")).concat(), &[123.4; 3], 1e-11);
}

#[test]
fn the_rewriter_changes_no_answer() {
    let mut dice = Dice::new(7);
    let queries = (0..40).map(|_| format!("goal all {} = {} via x in [-5, 5]\n", dice.curve(2), dice.real(-2, 2)));
    let (script, folder) = (format!("input x = 1\n{}", queries.collect::<String>()), common::folder(&[]));
    let [with, without] = [&["run"][..], &["run", "--no-rewrite"]].map(|arguments| {
        let out = common::run(folder.path(), arguments, &script).out;
        let is_result = |line: &&str| line.starts_with("The goal") || line.starts_with("There is");
        out.lines().filter(is_result).map(String::from).collect::<Vec<_>>()
    });
    assert_eq!((with.len(), with), (40, without));
}

#[test]
fn an_asymptote_or_a_hole_is_no_root() {
    let model = "input x in [0, inf] = 3; input z = 1";
    for target in ["exp(-x) = 0 via x", "x / (1 + x) = 1 via x", "exp(-x) + exp(-z^2) = 0 via x, z"] {
        assert_eq!(last(&format!("{model}; goal {target}")).status(), Status::None, "{target}");
    }
    assert_eq!(last(&format!("{model}; goal all (x^2 - 1) / (x - 1) = 2 via x")).rows().len(), 0);
    assert_ne!(last("var x = 1; exp(x) = 0; solve using newton").status(), Status::Ok);
}

#[test]
fn an_input_that_does_not_follow_a_change_is_named() {
    let answer = last("input a = 2; input b = 3 * a; solve a + b as y with a = 5");
    assert_eq!(answer.number("y"), Some(11.0));
    assert!(answer.notes()[0].starts_with("The input b does not follow a."), "{answer}");
}

#[test]
fn close_solutions_are_printed_apart() {
    let text = last("input x = 0; goal all (x - 1000.0001) * (x - 1000.0002) = 0 via x").to_string();
    assert!(text.contains("1000.0001\n1000.0002\n"), "{text}");
}
