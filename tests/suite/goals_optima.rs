//! `minimize`, `maximize` and `bounds`, against brute force, sampling and closed forms.

use crate::equations_common::{Dice, ask, assert_near, is_proved, near, numbers, proved};
use suppose::{Guarantee, Status};

#[test]
fn knapsacks_agree_with_dynamic_programming() {
    for seed in 0..10 {
        let mut dice = Dice::new(seed);
        let [weights, worths] = [(); 2].map(|()| (0..25).map(|_| dice.whole(5, 60) as usize).collect::<Vec<_>>());
        let mut best = [0; 301];
        for (&weight, &worth) in weights.iter().zip(&worths) {
            (weight..=300).rev().for_each(|room| best[room] = best[room].max(best[room - weight] + worth));
        }
        let model = format!("const w = {weights:?}; const v = {worths:?}; input take[1..25] in bool = false");
        let query =
            "maximize sum(v[i] * take[i] for i in 1..25) via take given sum(w[i] * take[i] for i in 1..25) <= 300";
        assert_eq!(proved(&model, query)[0][0], best[300] as f64);
    }
}

#[test]
fn pieces_over_whole_numbers_agree_with_brute_force() {
    for seed in 0..80 {
        let mut dice = Dice::new(seed);
        let (f, condition) = (dice.pieces(&["a", "b"], 2), format!("{} < 3", dice.pieces(&["a", "b"], 1)));
        let model = "input a in -5..5 = 0; input b in {-4, -1, 0, 2, 7} = 0";
        let table =
            numbers(&ask(model, &format!("sweep a in -5..5: sweep b in {{-4, -1, 0, 2, 7}}: solve {f}, {condition}")));
        let wanted = table.iter().filter(|row| row[3] == 1.0).map(|row| row[2]).reduce(f64::min);
        let found = proved(model, &format!("minimize {f} via a, b given {condition}"));
        assert_eq!(found.first().map(|row| row[0]), wanted, "{f} given {condition}");
    }
}

/// A sample can miss an extreme that is taken at one point, so the bounds are checked from inside only,
/// and the optimum by its own point.
#[test]
fn pieces_over_reals_are_never_beaten_by_a_sample() {
    let (cases, mut proofs) = (80, 0);
    for seed in 0..cases {
        let mut dice = Dice::new(seed);
        let f = dice.pieces(&["a", "b"], 2);
        let model = format!("input a in [-5, 5] = 0; input b in [-5, 5] = 0; y = {f}");
        let table = numbers(&ask(&model, "sweep a in linspace(-5, 5, 21): sweep b in linspace(-5, 5, 31): solve y"));
        let bounds = numbers(&ask(&model, "bounds y with a in [-5, 5], b in [-5, 5]")).concat();
        assert!(table.iter().all(|row| bounds[1] - 1e-9 <= row[2] && row[2] <= bounds[2] + 1e-9), "{f}: {bounds:?}");
        let best = ask(&model, "maximize y via a, b");
        if let (true, [value, a, b]) = (is_proved(&best), &numbers(&best).concat()[..]) {
            let again = ask(&model, &format!("solve y with a = {a:e}, b = {b:e}")).number("y").unwrap();
            assert!(near(again, *value, 1e-13) && near(again, bounds[2], 1e-7), "{f}: {best}");
            proofs += 1;
        }
    }
    assert!(proofs >= cases * 9 / 10, "only {proofs} were proved");
}

#[test]
fn a_linear_programme_has_the_same_optimum_in_any_units() {
    for (x, y, money) in [(1.0, 1.0, 1.0), (1e-9, 1e9, 1e-12), (1e12, 1e-7, 1e14)] {
        let model = format!("input p in [0, inf] = 0; input q in [0, inf] = 0; x = p / {x:e}; y = q / {y:e}");
        let query = format!("maximize {money:e} * (4 * x + 3 * y) via p, q given 2 * x + y <= 10, x + 3 * y <= 15");
        let row = &proved(&model, &query)[0];
        assert_near(&[row[0] / money, row[1] / x, row[2] / y], &[24.0, 3.0, 4.0], 1e-12);
    }
}

#[test]
fn conditions_and_whole_numbers_need_no_upper_bounds() {
    let model = "input a in [0, inf] = 0; input n in 0..inf = 0; cost = (if a > 0 then 100 + 3 * a else 0) + 90 * n";
    assert_eq!(proved(model, "minimize cost via a, n given a + 25 * n >= 50")[0], [180.0, 0.0, 2.0]);
    assert_eq!(proved(model, "minimize cost via a, n given a + 25 * n >= 510")[0], [1630.0, 510.0, 0.0]);
    assert_eq!(ask(model, "maximize cost via a, n given a <= 3").status(), Status::None);
}

#[test]
fn an_optimum_at_an_open_end_says_so() {
    let answer = ask("input x in [0, 9] = 5; y = if x > 2 then x else 7", "minimize y via x");
    assert!(near(answer.number("value").unwrap(), 2.0, 1e-8) && answer.number("x").unwrap() > 2.0);
    assert!(answer.notes().concat().contains("never reaches"), "{answer}");
}

#[test]
fn a_report_that_is_not_linear_leaves_the_programme_linear() {
    let model = "input a in [1, 4] = 1; input b in [1, 4] = 1; profit = 3 * a + b; share = a / (a + b)";
    let answer = ask(model, "maximize profit via a, b given a + b <= 5 show share");
    assert_eq!((answer.method(), numbers(&answer).concat()), ("linear programme", vec![13.0, 4.0, 1.0, 0.8]));
}

#[test]
fn smooth_bounds_enclose_every_sample_tightly() {
    for (f, lo, hi) in [
        ("x * exp(-x)", 0.0, (-1f64).exp()),
        ("x^3 - 3 * x", -2.0, 52.0),
        ("sin(x) + cos(x)", -(2f64.sqrt()), 2f64.sqrt()),
    ] {
        assert_near(&proved("input x = 0", &format!("bounds {f} with x in [0, 4]"))[0][1..], &[lo, hi], 1e-7);
    }
}

/// Spending in proportion to the weights maximises a weighted sum of logs.
#[test]
fn a_large_smooth_optimum_matches_its_closed_form() {
    let model =
        "const N = 250; input c[1..N] in [1e-6, inf] = 1; left[0] = 1000; for t in 1..N { left[t] = left[t-1] - c[t] }";
    let answer = ask(model, "maximize sum(t * log(c[t]) for t in 1..N) via c given left[N] >= 0");
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Exact));
    let wanted: Vec<f64> = (1..=250).map(|t| 1000.0 * f64::from(t) / (125.0 * 251.0)).collect();
    assert_near(&numbers(&answer)[0][1..], &wanted, 1e-4);
    assert!(near(answer.number("value").unwrap(), (1..).zip(&wanted).map(|(t, c)| f64::from(t) * c.ln()).sum(), 1e-8));
}

#[test]
fn gradients_pass_through_simultaneous_blocks() {
    let model =
        "input tax in [0, 50] = 1; var p = 5; q = 100 - p^2 / 10; q = 8 * (p - tax) + exp(-q); revenue = tax * q";
    let [local, global] =
        ["using newton", ""].map(|using| ask(model, &format!("maximize revenue via tax given p >= 0 {using}")));
    assert_near(&numbers(&local)[0], &numbers(&global)[0], 1e-4);
    assert!(near(local.number("value").unwrap(), global.number("value").unwrap(), 1e-8));
}

#[test]
fn a_direction_that_costs_nothing_is_not_unbounded() {
    let model = "input x = 0; input y = 0; input z = 0";
    assert_eq!(proved(model, "minimize x + z via x, y, z given x + z >= 1, y <= x + 2 * z")[0][0], 1.0);
    let bounds = ask(model, "bounds x - y with x in real, y in real given 1 <= x - y <= 3");
    assert_eq!((bounds.number("lo"), bounds.number("hi")), (Some(1.0), Some(3.0)));
    assert_eq!(proved(model, "minimize x + z via x, y, z given x + y >= 1, y <= x + 2 * z")[0][0], 0.5);
    assert_eq!(ask(model, "minimize x + z via x, y, z given x + y >= 1, y <= x + 3 * z").status(), Status::None);
}

#[test]
fn coefficients_below_the_simplex_methods_tolerance_prove_nothing_false() {
    let (model, meeting) = ("input x = 0; input y = 0; input z = 0", 1.0 / (1.0 - (1.0 - 1e-12)));
    let cases = [
        ("maximize x via x, y given x - y <= 1, y <= (1 - 1e-12) * x, x >= 0", meeting),
        ("minimize x via x, y given x - y >= 1, y >= (1 - 1e-12) * x, x >= 0", meeting),
        ("maximize y + 1e-12 * x via x, y, z given y <= 1, x - z <= 1, 0 <= z <= 1e12", 2.0),
        ("maximize y + 1e-12 * x via x, y, z given y <= 1, x - z <= 1, z >= 0", f64::INFINITY),
    ];
    for (query, truth) in cases {
        let answer = ask(model, query);
        match (answer.status(), answer.guarantee()) {
            (Status::None, _) => assert!(truth.is_infinite(), "{query}\n{answer}"),
            (Status::Ok, Guarantee::Exact) => {
                assert!((answer.number("value").unwrap() / truth - 1.0).abs() < 1e-3, "{query}\n{answer}")
            }
            _ => {}
        }
    }
    let discounted = "input x[1..300] = 0; for t in 1..300 { relation x[t] <= 2 }";
    let best = proved(discounted, "maximize sum(0.9^t * x[t] for t in 1..300) via x")[0][0];
    assert!(near(best, 18.0, 1e-8));
    // Interest is below the discount, so it is best to spend everything at once.
    let saver = "input c[1..400] in [0, inf] = 0; k[0] = 10
        for t in 1..400 { k[t] = 1.02 * k[t-1] + 1 - c[t]; relation k[t] >= 0 }";
    assert!(near(proved(saver, "maximize sum(0.9^t * c[t] for t in 1..400) via c")[0][0], 18.18, 1e-8));
}
