//! `solve`, against planted solutions and against every regime tried in turn.

use crate::equations_common::{Dice, ask, assert_near, near, numbers, proved, session};
use suppose::{Guarantee, Status};

/// Equations that `x[i] = values[i]` solves, each as its two sides.
fn linear_system(dice: &mut Dice, values: &[f64]) -> Vec<(String, f64)> {
    let equation = |own: usize| {
        let (mut terms, mut sum, unit) = (Vec::new(), 0.0, 10f64.powi(dice.whole(-9, 9) as i32));
        for (at, value) in values.iter().enumerate() {
            let weight = if at == own { 30.0 } else { dice.real(-3, 3) * f64::from(dice.whole(0, 3) == 0) };
            terms.extend((weight != 0.0).then(|| format!("{:e} * x[{}]", unit * weight / value.abs(), at + 1)));
            sum += unit * weight * value.signum();
        }
        (terms.join(" + "), sum)
    };
    (0..values.len()).map(equation).collect()
}

#[test]
fn linear_systems_are_solved_whatever_their_units_order_and_redundancy() {
    for seed in 0..60 {
        let mut dice = Dice::new(seed);
        let values: Vec<f64> =
            (0..dice.whole(2, 9)).map(|_| dice.real(1, 9) * 10f64.powi(dice.whole(-9, 9) as i32)).collect();
        let mut equations = linear_system(&mut dice, &values);
        let double = (format!("2 * ({})", equations[0].0), 2.0 * equations[0].1);
        equations.insert(dice.whole(1, values.len() as i64) as usize, double);
        let model = |first: f64| {
            let line = |(at, (left, right)): (usize, &(String, f64))| {
                format!("{left} = {:e}\n", right * if at == 0 { first } else { 1.0 })
            };
            format!("var x[1..{}]\n{}", values.len(), equations.iter().enumerate().rev().map(line).collect::<String>())
        };
        let ratios: Vec<f64> =
            proved(&model(1.0), "solve x")[0].iter().zip(&values).map(|(x, value)| x / value).collect();
        assert_near(&ratios, &vec![1.0; values.len()], 1e-12);
        assert!(proved(&model(1.000001), "solve x").is_empty());
    }
}

#[test]
fn conditions_in_a_loop_give_every_regime_that_holds() {
    for seed in 0..60 {
        let mut dice = Dice::new(seed);
        let [xs, ys] = [(); 2].map(|()| [(); 2].map(|()| [dice.real(-2, 2) + 0.001, dice.real(-9, 9)]));
        let [over, under] = [(); 2].map(|()| dice.real(-5, 5) + 0.0003);
        let side = |[slope, shift]: [f64; 2], name: &str| format!("{slope} * {name} + {shift}");
        let model = format!(
            "x = if y > {over} then {} else {}\ny = if x < {under} then {} else {}",
            side(xs[0], "y"),
            side(xs[1], "y"),
            side(ys[0], "x"),
            side(ys[1], "x")
        );
        let mut wanted = Vec::new();
        for (i, j) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let x = (xs[i][0] * ys[j][1] + xs[i][1]) / (1.0 - xs[i][0] * ys[j][0]);
            let y = ys[j][0] * x + ys[j][1];
            wanted.extend(((y > over) == (i == 0) && (x < under) == (j == 0)).then_some([x, y]));
        }
        wanted.sort_by(|a, b| a[0].total_cmp(&b[0]));
        assert_near(&proved(&model, "solve all x, y").concat(), &wanted.concat(), 1e-9);
        let one = ask(&model, "solve x, y");
        assert_eq!(one.status(), if wanted.is_empty() { Status::None } else { Status::Ok }, "{model}");
        assert_eq!(one.guarantee() == Guarantee::Exact, wanted.len() < 2, "{model}");
    }
}

#[test]
fn a_chain_of_blocks_branches_at_each_one() {
    let model = "var x[1..6]; x[0] = 0.5; for t in 1..6 { x[t]^2 - 2 = x[t-1] }";
    let last: Vec<f64> = proved(model, "solve all x[6]").concat();
    let mut wanted: Vec<f64> =
        (0..64).map(|k| 2.0 * ((0.25f64.acos() + std::f64::consts::TAU * k as f64) / 64.0).cos()).collect();
    wanted.sort_by(f64::total_cmp);
    assert_near(&last, &wanted, 1e-9);
}

#[test]
fn a_relation_picks_the_root_that_newton_misses() {
    assert_near(&proved("var x = 5; x^2 + x = 6; relation x < 0", "solve x")[0], &[-3.0], 1e-12);
    assert!(proved("var x = 5; x^2 + x = 6; relation abs(x) < 1", "solve x").is_empty());
}

#[test]
fn a_conflict_names_only_its_own_equations() {
    let answer = ask("var x, y; x^2 + y^2 = 1; x + y = 3; other = 7 * x; relation y < 100", "solve");
    let note = answer.notes().concat();
    assert_eq!(answer.status(), Status::None);
    assert!(
        note.contains("x + y = 3") && note.contains("y^2 = 1") && !note.contains("other") && !note.contains("100"),
        "{note}"
    );
}

#[test]
fn a_run_from_the_last_solution_agrees_with_a_fresh_one() {
    let (model, query) = (include_str!("../../examples/macro.sup"), "solve output, debt[12] using newton");
    let (mut warm, mut script, mut dice) = (session(model), model.to_owned(), Dice::new(1));
    for _ in 0..25 {
        warm.query(query).unwrap();
        for _ in 0..dice.whole(0, 2) {
            let (name, value) = (format!("shock[{}]", dice.whole(1, 12)), dice.real(-80, 40));
            warm.set(&name, value).unwrap();
            script += &format!("set {name} = {value}\n");
        }
        assert_near(&numbers(&warm.query(query).unwrap())[0], &numbers(&ask(&script, query))[0], 1e-12);
    }
}

#[test]
fn many_runs_of_a_long_model_agree_with_fresh_ones_to_the_bit() {
    let model = "input a = 1; input b = 2; x[0] = 1
        for t in 1..300 { x[t] = if x[t-1] > b then x[t-1] / 2 + mod(t, 3) else sqrt(a) + 1.1 * x[t-1] }";
    let (mut warm, mut now) = (session(model), [1.0, 2.0]);
    for (input, value) in
        [(0, 2.0), (0, 3.0), (0, 4.0), (0, 5.0), (0, 6.0), (1, 7.0), (0, 7.0), (0, 8.0), (0, 9.0), (0, -1.0), (0, 3.0)]
    {
        warm.set(["a", "b"][input], value).unwrap();
        now[input] = value;
        let fresh = ask(model, &format!("solve x with a = {}, b = {}", now[0], now[1]));
        assert_eq!(numbers(&warm.query("solve x").unwrap()), numbers(&fresh));
    }
}

#[test]
fn a_run_after_one_with_no_solution_starts_afresh() {
    let mut session = session("input a = 4; input b = 1; y = sqrt(a); z = y + b");
    for (name, value, wanted) in [("b", 2.0, Some(4.0)), ("a", -1.0, None), ("b", 5.0, None), ("a", 9.0, Some(8.0))] {
        session.set(name, value).unwrap();
        assert_eq!(session.query("solve z").unwrap().number("z"), wanted);
    }
}

#[test]
fn a_redundant_equation_holds_through_a_long_nonlinear_run() {
    let model = "input g = 20; held[0] = 0; issued[0] = 0
        for t in 1..300 {
          y[t] = c[t] + g; tax[t] = 0.1 * y[t]^1.1
          c[t] = 0.6 * (y[t] - tax[t]) + 0.3 * held[t-1]
          held[t] = issued[t]
          held[t] = held[t-1] + y[t] - tax[t] - c[t]
          issued[t] = issued[t-1] + g - tax[t]
        }";
    assert!(near(ask(model, "solve y[300]").number("y[300]").unwrap(), 200f64.powf(1.0 / 1.1), 1e-9));
    assert!(near(ask(model, "goal y[300] = 150 via g").number("g").unwrap(), 0.1 * 150f64.powf(1.1), 1e-8));
}
