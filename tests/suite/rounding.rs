//! Models on which floats mislead: snapped values, holes, jumps, strict inequalities and multiple roots. The random
//! ones are judged by whole-number arithmetic, or by the roots that were planted in them.

use suppose::{Session, Status};

use crate::equations_common::{Dice, ask, assert_near, is_proved, near, numbers, proved};

#[track_caller]
fn refuted(model: &str, query: &str) {
    let answer = ask(model, query);
    assert_eq!(answer.status(), Status::None, "{model}\n{query}\n{answer}");
}

#[track_caller]
fn unmet(model: &str, query: &str) {
    let answer = ask(model, query);
    assert!(answer.status() != Status::Ok && answer.rows().len() == 0, "{model}\n{query}\n{answer}");
}

#[test]
fn a_value_outside_its_domain_is_not_moved_into_it() {
    let savings = "input paid in [0, 20] = 5; pot[0] = 0; for t in 1..180 { pot[t] = 1.2 * pot[t-1] + paid }";
    refuted(savings, "goal pot[180] = 1.8e16 via paid");
    assert_near(
        &proved(savings, "goal pot[180] = 1.7e16 via paid")[0][..1],
        &[1.7e16 * 0.2 / (1.2f64.powi(180) - 1.0)],
        1e-9,
    );
    refuted("input k in 0..50 = 1", "goal 3^k = 3486784402 via k");
}

#[test]
fn a_large_whole_target_is_met_or_missed_by_one() {
    let mut dice = Dice::new(1);
    for _ in 0..25 {
        let (n, k) = (dice.whole(1000, 900_000), dice.whole(2, 999));
        let (formula, target) =
            [(format!("{k} * n"), k * n), (format!("n^2 + {k}"), n * n + k)][dice.whole(0, 1) as usize].clone();
        let model = format!("input n in 0..1000000 = 1; y = {formula}");
        assert_eq!(proved(&model, &format!("goal y = {target} via n"))[0][0], n as f64);
        refuted(&model, &format!("goal y = {} via n", target + 1));
    }
}

#[test]
fn a_jump_is_no_root() {
    refuted("input x in [-2, 2] = 0", "goal all mod(7 * x, 1) = 1 via x");
    let grant = "grant = if pay < 30000 then 2000 else 0; pay = 28000 + grant";
    refuted(grant, "solve pay");
    refuted(grant, "minimize pay");
    assert_eq!(proved("input x in [0, 3] = 0", "maximize floor(x^2 + 9) via x given x < 2")[0][0], 12.0);
    assert_eq!(proved("input x in [0, 3] = 0", "maximize floor(x^2 + 9) via x given x^2 <= 2")[0][0], 11.0);
}

#[test]
fn a_hole_is_no_root_and_no_optimum() {
    let pension = "input growth in [0, 0.08] = 0.01; worth = 50 * (1 - ((1 + growth) / 1.04)^30) / (0.04 - growth)";
    unmet(pension, "goal worth = 4000 via growth");
    let most = 50.0 * (1.0 - (1.08f64 / 1.04).powi(30)) / -0.04;
    assert_near(&numbers(&ask(pension, "maximize worth via growth"))[0], &[most, 0.08], 1e-8);
    assert_near(
        &numbers(&ask("input x in [0, 1] = 0", "maximize (49*x^2 - 1) / (7*x - 1) via x"))[0],
        &[8.0, 1.0],
        1e-8,
    );
    assert_eq!(proved("input x in [-9, 9] = 5", "goal all (3*x - 2) * log(3*x - 2) = 0 via x").len(), 1);
}

#[test]
fn an_annuity_is_bounded_through_a_rate_of_zero() {
    let answer = ask("input r = 0.01", "bounds fv(r, 120, 50), pv(r, 120, 50) with r in [0, 0.02]");
    let rows = numbers(&answer);
    assert_eq!(answer.status(), Status::Ok);
    assert_near(&rows[0][1..], &[6000.0, 2500.0 * (1.02f64.powi(120) - 1.0)], 1e-5);
    assert_near(&rows[1][1..], &[2500.0 * (1.0 - 1.02f64.powi(-120)), 6000.0], 1e-5);
}

#[test]
fn cancelled_digits_are_worked_out_again() {
    assert_near(
        &proved("input r = 1e-14; pay = pmt(r, 100, 5000)", "solve pay, pmt(r, 10, 5000)")[0],
        &[50.0, 500.0],
        1e-11,
    );
    let tenths =
        "sum[0] = 0; for t in 1..1000 { sum[t] = sum[t-1] + 0.1 }; whole = floor(sum[1000]); is_due = sum[1000] >= 100";
    assert_eq!(proved(tenths, "solve whole, is_due")[0], [100.0, 1.0]);
    assert_eq!(proved("input a = 0.3; input b = 0.1; root = sqrt(a - b - 0.2)", "solve root")[0], [0.0]);
}

#[test]
fn a_margin_in_cents_breaks_even_on_the_very_unit() {
    for margin in ["input m = 2500.02 - 2500", "const m = 2500.02 - 2500", "input p = 2500.02; m = p - 2500"] {
        let shop = format!("{margin}; input sold in 0..900 = 0");
        assert_eq!(proved(&shop, "goal m * sold >= 3 via sold")[0], [150.0, 150.0, 900.0]);
        assert_eq!(proved(&shop, "minimize sold via sold given m * sold^2 >= 50")[0][0], 50.0);
    }
    assert_eq!(proved("input n in 0..900 = 0", "goal (2500.02 - 2500) * n >= 3 via n")[0][0], 150.0);
    let few = "input price = 19.99; input cost = 19.89; input n in 0..30 = 0; gain = (price - cost) * n - 2";
    assert_eq!(proved(few, "goal all floor(gain) = 0 via n")[0], [20.0, 20.0, 29.0]);
}

#[test]
fn a_rounded_end_includes_its_true_value() {
    assert_near(&proved("input x = 3", "goal sin(x) = 0 via x in [2, pi]")[0][..1], &[std::f64::consts::PI], 1e-15);
    assert_near(&proved("input x = 1", "goal x^2 - 3 = 0 via x in [0, sqrt(3)]")[0][..1], &[3f64.sqrt()], 1e-15);
}

#[test]
fn a_contradiction_is_not_solved_at_infinity() {
    refuted("var u, v; u = min(3 - u, v - u); v = abs(v + 0.3)", "solve u, v");
    let two = "var u, v; u = if u < 0 then u + v + 2 else 3 * v - u; v = abs(3 * v - 4)";
    assert_eq!(proved(two, "solve all u, v"), [[1.5, 1.0], [3.0, 2.0]]);
}

#[test]
fn long_recurrences_keep_their_digits() {
    let lake = "input fed in [1, 9] = 2; depth[0] = 1; for t in 1..150 { lost[t] = depth[t-1] / 5; depth[t] = depth[t-1] - lost[t] + fed }";
    assert_near(&proved(lake, "goal depth[150] >= 21 via fed")[0], &[4.2, 4.2, 9.0], 1e-12);
    let daily = "input r = 0.00002; owed[0] = 500; for t in 1..20000 { owed[t] = max(0, owed[t-1] * (1 + r) + 2) }";
    let r = proved(daily, "goal owed[20000] = 70000 via r")[0][0];
    let grown = (20000.0 * r.ln_1p()).exp();
    assert!(near(500.0 * grown + 2.0 * (grown - 1.0) / r, 70000.0, 1e-9));
}

#[test]
fn notes_say_only_what_is_so() {
    let level = ask("input x in [0, 9] = 0", "minimize ceil(x^2) via x given x > 2");
    assert!(level.number("value") == Some(5.0) && level.notes().is_empty(), "{level}");
    let short = ask("input x in [0, 0.7] = 0; y = x^2 - 0.49", "goal y > 0 via x");
    assert!(short.status() == Status::None && !short.notes().join(" ").contains("jumps"), "{short}");
}

#[test]
fn a_wave_is_not_minimised_where_floats_cannot_follow_it() {
    let answer = ask("var u = 0; var v = 0; relation 3 * u == 7 * v", "minimize sin(u / 7) * cos(v / 3)");
    assert_near(&numbers(&answer)[0][..1], &[-0.5], 1e-6);
}

#[test]
fn a_lone_root_is_not_taken_for_the_fringe_of_a_range() {
    let model = "input x in [0, 1] = 1; y = (x - 0.001) * (0.00101 - x) * (x - 0.002) * (x - 0.0025)^2";
    let ends: Vec<f64> = proved(model, "goal all y >= 0 via x").iter().flat_map(|row| row[1..].to_vec()).collect();
    assert_near(&ends, &[0.0, 0.001, 0.00101, 0.002, 0.0025, 0.0025], 1e-15);
}

/// The polynomial with these roots, in tenths, multiplied out.
fn expanded(roots: &[i64]) -> String {
    let mut terms = vec![1];
    for root in roots {
        terms = (0..=terms.len())
            .map(|at| terms.get(at).unwrap_or(&0) - if at > 0 { root * terms[at - 1] } else { 0 })
            .collect();
    }
    let term = |(at, term): (usize, &i64)| format!("{term}e-{at} * x^{}", roots.len() - at);
    terms.iter().enumerate().map(term).collect::<Vec<_>>().join(" + ")
}

#[test]
fn multiple_roots_and_holes_are_found_once_and_strict_inequalities_leave_them_out() {
    let (mut dice, mut proofs) = (Dice::new(2), 0);
    for _ in 0..30 {
        let (a, b, order) = (dice.whole(-30, -1), dice.whole(1, 30), dice.whole(1, 3) as usize);
        let (roots, has_hole) = ([vec![a; order], vec![b; 2]].concat(), dice.whole(0, 2) == 0);
        let divisor = if has_hole { format!("(x - {b}e-1)^2") } else { "1".into() };
        let mut session = Session::new();
        session.run(&format!("input x in [-4, 4] = 0; y = ({}) / {divisor}", expanded(&roots))).unwrap();
        let [a, b] = [a, b].map(|root| root as f64 / 10.0);
        let zeros = if has_hole { vec![[a, a]] } else { vec![[a, a], [b, b]] };
        let below = if order % 2 == 1 { vec![[-4.0, a]] } else { vec![] };
        let above = [&[[-4.0, a], [a, b], [b, 4.0]][order % 2..]].concat();
        for (op, ranges) in [("=", zeros), ("<", below), (">", above)] {
            let answer = session.query(&format!("goal all y {op} 0 via x")).unwrap();
            let rows = numbers(&answer);
            let is_inside = |x: f64| {
                ranges.iter().any(|[lo, hi]| if op == "=" { near(x, *lo, 1e-9) } else { *lo <= x && x <= *hi })
            };
            assert!(rows.iter().all(|row| is_inside(row[0])), "{roots:?} {has_hole}\n{answer}");
            if is_proved(&answer) {
                let ends: Vec<f64> = rows.iter().flat_map(|row| row[1..].to_vec()).collect();
                assert_near(&ends, &ranges.concat(), 1e-9);
                proofs += 1;
            }
        }
    }
    assert!(proofs >= 55, "{proofs}");
}

#[test]
fn an_item_at_a_jump_is_read_from_the_true_solution() {
    let run = |script: &str| numbers(&Session::new().run(script).unwrap()[0]);
    assert_eq!(run("x[0] = 0; for t in 1..100 { x[t] = x[t-1] + 0.1 }; solve floor(x[100])"), [[10.0]]);
    assert_eq!(run("var y; y^2 = 4; solve ceil(abs(y))"), [[2.0]]);
}

#[test]
fn underflow_proves_nothing() {
    for script in [
        "input t = 1000; R = exp(-t); H = -log(R); solve H",
        "input t = 1000; R = exp(-t); relation R > 0; solve R",
        "input p[1..400] = 0.1; H = log(prod(p)); solve H",
    ] {
        assert_ne!(Session::new().run(script).unwrap()[0].status(), suppose::Status::None, "{script}");
    }
}

#[test]
fn a_simple_root_is_listed_once_and_a_pole_parts_a_range() {
    let run = |script: &str| Session::new().run(script).unwrap().remove(0);
    assert_eq!(run("input x in [-6, 2] = -2.5; goal all tan(2.3 * x + 0) = 1 via x").rows().len(), 6);
    let top = "(((-750000000 * x - 10500000000) * x - 54750000000) * x - 126000000000) * x - 108000000000";
    let answer = run(&format!("input x in [-5, inf] = -4; y = ({top}) / ((x - 3)^2 * (x + 3)); goal all y <= 0 via x"));
    assert!(!is_proved(&answer) || answer.rows().len() == 3, "{answer}");
}

#[test]
fn an_answer_that_rounding_has_decided_is_not_exact() {
    let logistic = |rate: f64, steps: usize| {
        let model = format!("x[0] = 0.2; for t in 1..{steps} {{ x[t] = {rate} * x[t-1] * (1 - x[t-1]) }}");
        ask(&model, &format!("solve x[{steps}]"))
    };
    for steps in [600, 4000, 12_000] {
        assert!(!is_proved(&logistic(3.9, steps)), "chaos over {steps} steps");
        let settled = logistic(2.5, steps);
        assert!(is_proved(&settled) && near(numbers(&settled)[0][0], 0.6, 1e-14), "{settled}");
    }
    let generator = "x[0] = 1; for t in 1..10000 { x[t] = mod(16807 * x[t-1], 2147483647) }";
    assert_eq!(proved(generator, "solve x[10000]")[0][0], 1043618065.0);
    let survival = "input hours = 2000; alive = exp(-hours)";
    assert!(!is_proved(&ask(&format!("{survival}; some = if alive > 0 then 1 else 0"), "solve some")));
    assert_eq!(proved(&format!("{survival}; most = if alive > 0.5 then 1 else 0"), "solve most")[0][0], 0.0);
    assert_eq!(proved("input years = 1", "goal 1.1^years = 1.331 via years show floor(years)")[0][3], 3.0);
}

#[test]
fn the_float_beside_a_pole_is_no_optimum() {
    assert_ne!(ask("input x in [3, 9] = 3", "maximize ((x - 3)^-0.5)^4 via x").status(), Status::Ok);
    assert_ne!(ask("input x in [-2, -1] = -1", "maximize (x / (x + 1.3))^4 via x").status(), Status::Ok);
}

#[test]
fn a_refutation_names_the_definition_that_is_undefined() {
    let answer = ask("input a = 1; x = 2 * a; y = log(a)", "goal x = -2 via a");
    assert!(answer.status() == Status::None && answer.notes()[0].contains("y = log(a)"), "{answer}");
}

#[test]
fn a_long_sum_of_decimals_does_not_drift_across_a_condition() {
    for steps in [3000, 20_000] {
        let model = format!("x[0] = 0; for t in 1..{steps} {{ x[t] = x[t-1] + 0.1 }}; total = x[{steps}]");
        let tenth = steps / 10;
        assert_eq!(proved(&model, "solve floor(total), ceil(total)")[0], [f64::from(tenth); 2]);
        assert_eq!(proved(&format!("{model}; met = if total == {tenth} then 1 else 0"), "solve met")[0], [1.0]);
    }
}

#[test]
fn drift_past_the_edge_of_a_function_proves_nothing() {
    let model = "x[0] = 10000; for t in 1..30000 { x[t] = x[t-1] - 1 / 3 }";
    assert_ne!(ask(&format!("{model}; y = sqrt(x[30000])"), "solve y").status(), Status::None);
    assert_eq!(ask(&format!("{model}; y = sqrt(x[30000] - 0.001)"), "solve y").status(), Status::None);
}

#[test]
fn a_plateau_is_not_lost_to_the_rounding_of_its_constants() {
    let (mut dice, mut answered) = (Dice::new(2), 0);
    for _ in 0..20 {
        let (a, b) = (dice.whole(110, 400), dice.whole(110, 400));
        let [a, b, level] = [a, b, a - b + 100].map(|cents| cents as f64 / 100.0);
        let model = format!("input x in [0.5, 1] = 1; y = {a} - x + (x - {b} + ceil(x))");
        let answer = ask(&model, &format!("goal all y == {level} via x"));
        if answer.status() != Status::Unknown {
            assert_eq!(numbers(&answer), [[1.0, 0.5, 1.0]], "{model}");
            answered += 1;
        }
    }
    assert!(answered > 0);
}
