//! The search over boxes, against planted solutions, closed forms, samples and brute force.

use std::f64::consts::{PI, SQRT_2};

use crate::equations_common::{Dice, ask, assert_near, is_proved, near, numbers, proved, session};
use suppose::Status;

const PLANE: &str = "input x in [-3, 3] = 1; input y in [-3, 3] = 0.5";

/// A formula in `x` and `y` with curves, poles, gaps and jumps.
fn surface(dice: &mut Dice) -> String {
    let [a, b] = [2, 1].map(|depth| dice.curve(depth));
    let other = format!("(y + {} * x)", dice.real(-1, 1));
    format!("{a} {} {}", dice.pick(&["+", "-", "*"]), b.replace("* x", &format!("* {other}")))
}

/// The values of `f` and `g` at a point of the plane, if the model is defined there.
fn values_at(model: &mut suppose::Session, [x, y]: [f64; 2]) -> Option<Vec<f64>> {
    model.set("x", x).unwrap();
    model.set("y", y).unwrap();
    numbers(&model.query("solve f, g").ok()?).pop().filter(|row| row.iter().all(|value| value.abs() < 1e6))
}

#[track_caller]
fn assert_roots(model: &str, wanted: &[&[f64]], tolerance: f64) {
    let found = proved(model, "solve all");
    let agrees = |row: &[f64], root: &[f64]| {
        row.iter().zip(root).all(|(a, b)| (a - b).abs() <= tolerance * if *b == 0.0 { 1.0 } else { b.abs() })
    };
    let is_found = |root: &&[f64]| found.iter().any(|row| agrees(row, root));
    assert!(found.len() == wanted.len() && wanted.iter().all(is_found), "{model} gave {found:?}");
}

#[test]
fn every_root_of_a_mixed_product_system_is_found() {
    let mut dice = Dice::new(1);
    for _ in 0..20 {
        // Each equation is a product in one of three independent combinations of the unknowns.
        let [p, q, r] = [(); 3].map(|_| dice.real(-4, 4) / 10.0);
        let forms = [format!("x + {p}*y"), format!("y + {q}*z"), format!("z + {r}*x")];
        let roots =
            [(); 3].map(|_| (0..dice.whole(1, 3)).map(|k| 2.0 * k as f64 - dice.real(0, 1)).collect::<Vec<_>>());
        let equation = |at: usize| {
            let factors: Vec<String> = roots[at].iter().map(|root| format!("({} - {root})", forms[at])).collect();
            format!("{} = 0", factors.join(" * "))
        };
        let model = format!("var x, y, z in [-50, 50]; {}", [0, 1, 2].map(equation).join("; "));
        let mut found = proved(&model, "solve all x, y, z");
        for row in &found {
            let combinations = [row[0] + p * row[1], row[1] + q * row[2], row[2] + r * row[0]];
            let is_planted = |(roots, &u): (&Vec<f64>, &f64)| roots.iter().any(|&root| near(u, root, 1e-12));
            assert!(roots.iter().zip(&combinations).all(is_planted), "{model} gave {row:?}");
        }
        found.dedup_by(|a, b| a.iter().zip(b).all(|(a, b)| near(*a, *b, 1e-6)));
        assert_eq!(found.len(), roots.iter().map(Vec::len).product::<usize>(), "{model}");
    }
}

#[test]
fn roots_on_edges_at_jumps_and_on_any_scale() {
    let (golden, third) = ((1.0 + 5f64.sqrt()) / 2.0, 0.75f64.sqrt());
    let cases: [(&str, &[&[f64]]); 11] = [
        ("var x, y; x^3 - 3*x*y^2 = 1; 3*x^2*y = y^3", &[&[1.0, 0.0], &[-0.5, third], &[-0.5, -third]]),
        (
            "var x, y in [0, 5]; x*(3 - x - 2*y) = 0; y*(2 - x - y) = 0",
            &[&[0.0, 0.0], &[3.0, 0.0], &[0.0, 2.0], &[1.0, 1.0]],
        ),
        ("var x in [0, pi]; sin(x) = 0", &[&[0.0], &[PI]]),
        ("var x, y; sqrt(x) + y^2 = 0; x + y = 0", &[&[0.0, 0.0]]),
        (
            "var x, y; x*y = 1e-40; x - y = 1e-20",
            &[&[golden * 1e-20, 1e-20 / golden], &[-1e-20 / golden, -golden * 1e-20]],
        ),
        ("var x, y; x*y = 1e40; x - y = 1e20", &[&[golden * 1e20, 1e20 / golden], &[-1e20 / golden, -golden * 1e20]]),
        ("var x; x^0.01 + x^0.02 = 0.75", &[&[0.5f64.powi(100)]]),
        ("var x, y; abs(x) + abs(y) = 1; x^2 + y^2 = 1", &[&[1.0, 0.0], &[-1.0, 0.0], &[0.0, 1.0], &[0.0, -1.0]]),
        ("var x, y; x^2 + y^2 = 25; x*y = 12; x + y = 7", &[&[3.0, 4.0], &[4.0, 3.0]]),
        ("var n in 0..100; var x; n*x = 10; x^2 = 6.25", &[&[4.0, 2.5]]),
        ("var x, y; 1/(x - 1) - 2/(x - 1)^2 = y; y^3 + y = 0", &[&[3.0, 0.0]]),
    ];
    for (model, roots) in cases {
        assert_roots(model, roots, 1e-12);
    }
}

#[test]
fn a_multiple_root_is_one_row_and_a_near_miss_is_none() {
    assert_roots("var x, y; x^2 + y^2 = 1; x + y = sqrt(2)", &[&[SQRT_2 / 2.0; 2]], 1e-6);
    assert_roots("var x; x^3 - 3*x^2 + 3*x - 1 = 0", &[&[1.0]], 1e-12);
    assert_roots("var x; x^2 - 2.000001*x + 1.000001 = 0", &[&[1.0], &[1.000001]], 1e-8);
    assert_roots("var x, y; x^2 + y^2 = 2; x + y = 2.000000001", &[], 0.0);
    assert_roots("var x; floor(x) + x = 5.5", &[], 0.0);
}

#[test]
fn what_floats_cannot_decide_is_unknown() {
    for model in ["var x; 1/x + 0.1 = 0.1", "var x, y; log(x) = y; y + x = -800"] {
        assert_eq!(ask(model, "solve all").status(), Status::Unknown, "{model}");
    }
}

#[test]
fn ranges_in_several_instruments_have_their_ends() {
    let rows = proved("input x = 0; input y = 0", "goal all x^2 >= 4, y^3 = 8 via x, y");
    assert_near(
        &rows.concat(),
        &[-2.0, -f64::INFINITY, -2.0, 2.0, 2.0, 2.0, 2.0, 2.0, f64::INFINITY, 2.0, 2.0, 2.0],
        1e-12,
    );
}

#[test]
fn a_planted_solution_is_never_lost() {
    let (mut dice, mut complete) = (Dice::new(2), 0);
    for _ in 0..60 {
        let model = format!("{PLANE}; f = {} + x / 3; g = {} - y / 7", surface(&mut dice), dice.curve(1));
        let point = [(); 2].map(|_| dice.real(-3, 2) + PI / 1000.0);
        let Some(wanted) = values_at(&mut session(&model), point) else { continue };
        let mut session = session(&model);
        session.set_timeout(Some(std::time::Duration::from_millis(500)));
        let answer = session.query(&format!("goal all f = {}, g = {} via x, y", wanted[0], wanted[1])).unwrap();
        let is_planted = |row: &Vec<f64>| near(row[0], point[0], 1e-6) && near(row[3], point[1], 1e-6);
        assert!(!is_proved(&answer) || numbers(&answer).iter().any(is_planted), "{model} at {point:?}\n{answer}");
        complete += usize::from(is_proved(&answer));
    }
    assert!(complete > 20, "{complete}");
}

#[test]
fn no_sample_beats_a_proved_minimum() {
    let (mut dice, mut proofs) = (Dice::new(3), 0);
    for _ in 0..60 {
        let model = format!("{PLANE}; f = {}; g = {}", surface(&mut dice), dice.curve(1));
        let mut session = session(&model);
        let samples = (0..60).filter_map(|_| values_at(&mut session, [(); 2].map(|_| dice.real(-3, 2) + PI / 1000.0)));
        let samples: Vec<Vec<f64>> = samples.collect();
        let Some(cap) = samples.first().map(|row| row[1] + 0.001) else { continue };
        let least = samples.iter().filter(|row| row[1] <= cap).fold(f64::INFINITY, |least, row| least.min(row[0]));
        session.set_timeout(Some(std::time::Duration::from_millis(200)));
        let answer = session.query(&format!("minimize f via x, y given g <= {cap}")).unwrap();
        let is_unbounded = answer.notes().iter().any(|note| note.contains("bound"));
        assert!(answer.status() != Status::None || is_unbounded, "{model} below {cap}\n{answer}");
        if let Some(value) = answer.number("value").filter(|_| is_proved(&answer)) {
            assert!(value <= least + 1e-8 * least.abs().max(1.0), "{model} below {cap} reaches {least}\n{answer}");
            proofs += 1;
        }
    }
    assert!(proofs > 20, "{proofs}");
}

#[test]
fn known_optima_are_proved() {
    let cases = [
        (
            "input x[1..4] in [1, 5] = 1",
            "minimize x[1]*x[4]*(x[1] + x[2] + x[3]) + x[3] via x given prod(x) >= 25, sum(x[i]^2 for i in 1..4) = 40",
            17.014017289156,
        ),
        (
            "input r in [0, inf] = 1; input h in [0, inf] = 1",
            "minimize 2*pi*r*(r + h) via r, h given pi*r^2*h = 2*pi",
            6.0 * PI,
        ),
        (
            "input p[1..4] in [0, 1] = 0.1",
            "maximize sum(-p[i]*log(p[i]) for i in 1..4) via p given sum(p) = 1",
            4f64.ln(),
        ),
        ("input x = 2; input y = 0", "minimize (if x + y > 5 then 10 else 0) + (x - 4)^2 + (y - 4)^2 via x, y", 4.5),
        ("input x in [-3, 3] = 2; input y in [-3, 3] = 0", "minimize x^2 - 2*x*y + y^2 + 1 via x, y", 1.0),
        ("input x in [0, inf] = 3", "maximize x * exp(-x) via x", (-1f64).exp()),
        ("input x in [0.1, 1] = 0.5", "minimize 1 / (x - 0.1) via x", 1.0 / 0.9),
        (
            "input y in [-3, 3] = 0.5",
            "minimize exp(-y) via y given (2*y + 0.75) * 3 - sqrt(2) <= -6.288828264870854",
            ((8.538828264870854 - SQRT_2) / 6.0).exp(),
        ),
        // Convex and coupled, and then separable and not convex.
        (
            "input p[1..20] in [0, 100] = 1",
            "maximize sum(log(1 + p[i]) for i in 1..20) via p given sum(p) <= 40",
            20.0 * 3f64.ln(),
        ),
        ("input x[1..20] in [-3, 3] = 2", "minimize sum(x[i]^4 - 2*x[i]^2 for i in 1..20) via x", -20.0),
    ];
    for (model, query, wanted) in cases {
        assert_near(&proved(model, query)[0][..1], &[wanted], 1e-8);
    }
}

#[test]
fn an_objective_without_a_bound_is_none() {
    let model = "input x = 2; input y in [1, 2] = 1";
    for query in ["maximize x^2 - x via x", "minimize log(x) via x", "minimize y^2 / (x - 1) + sin(y) via x, y"] {
        assert_eq!(ask(model, query).status(), Status::None, "{query}");
    }
}

#[test]
fn whole_number_optima_match_brute_force() {
    let mut dice = Dice::new(4);
    for _ in 0..30 {
        let [p, q, r, cap] = [(-9, 9), (-9, 9), (2, 9), (20, 300)].map(|(lo, hi)| dice.whole(lo, hi));
        let pairs = (0..=40).flat_map(|a| (-20..=20).map(move |b| (a, b))).filter(|(a, b)| a * b + b * b <= cap);
        let least = pairs.map(|(a, b): (i64, i64)| p * a * b + q * b * b + (a * a).rem_euclid(r) - a).min().unwrap();
        let query = format!("minimize {p}*a*b + {q}*b^2 + mod(a^2, {r}) - a via a, b given a*b + b^2 <= {cap}");
        assert_eq!(proved("input a in 0..40 = 0; input b in -20..20 = 0", &query)[0][0], least as f64, "{query}");
    }
}

#[test]
fn bounds_through_a_recurrence_are_tight() {
    let model = "input r = 0.1; input k = 100; x[0] = 10
        for t in 1..30 { x[t] = x[t-1] + r * x[t-1] * (1 - x[t-1] / k) - 0.3 }";
    let end = |r: f64, k: f64| (0..30).fold(10.0, |x, _| x + r * x * (1.0 - x / k) - 0.3);
    let row = &proved(model, "bounds x[30] with r in [0.1, 0.5], k in [80, 120]")[0];
    assert_near(&row[1..], &[end(0.1, 80.0), end(0.5, 120.0)], 1e-8);
}

#[test]
fn a_long_recurrence_is_bounded_by_the_tight_form_of_its_step() {
    let model = "input k = 0.1; input n = 5; x[0] = 100
        for t in 1..200 { x[t] = x[t-1] - x[t-1] / n + k * sqrt(x[t-1]) }";
    let end = |k: f64, n: f64| (0..200).fold(100.0, |x: f64, _| x - x / n + k * x.sqrt());
    let row = &proved(model, "bounds x[200] with k in [0.1, 2], n in [2, 50]")[0];
    assert_near(&row[1..], &[end(0.1, 2.0), end(2.0, 50.0)], 1e-8);
}

#[test]
fn a_saturating_term_is_bounded_out_to_infinity() {
    let row = &proved("input k = 1; input x = 1", "bounds k * x / (3 + x) with x in [0, inf], k in [1, 2]")[0];
    assert_near(&row[1..], &[0.0, 2.0], 1e-8);
}
