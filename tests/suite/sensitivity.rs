//! `sensitivity` and `why`, against closed forms, and against the plain queries that they stand for.

use crate::common;
use crate::equations_common::{Dice, ask, assert_near, session};
use suppose::{Answer, Guarantee, Status};

/// The numbers in the row with this name.
fn row(answer: &Answer, name: &str) -> Vec<f64> {
    let row = answer.rows().find(|row| row[0].to_string() == name).unwrap_or_else(|| panic!("no {name} in {answer}"));
    row[1..].iter().map(|cell| cell.as_number().unwrap_or(f64::NAN)).collect()
}

fn says(answer: &Answer, words: &str) -> bool {
    answer.notes().iter().any(|note| note.contains(words))
}

#[test]
fn adjoint_slopes_agree_with_solving_again() {
    let model = "input a = 0.6; input b = 0.2; input spend[1..6] = 100; input idle = 1
                 y[0] = 400; other = 2 * idle
                 for t in 1..6 { y[t] = c[t] + spend[t]; c[t] = a * y[t]^0.98 + b * y[t-1] }";
    for (query, column) in [
        ("solve y[4]", "y[4]"),
        ("goal y[4] = 420 via spend[2]", "spend[2]"),
        ("goal y[4] = 1.05 * base(y[4]) via spend[3]", "spend[3]"),
        ("minimize (y[4] - 500)^2 + spend[4]^2 via spend[4]", "value"),
    ] {
        let answer = ask(model, &format!("sensitivity {query}"));
        assert!(!answer.method().starts_with("differences") && answer.rows().all(|row| row[0].to_string() != "idle"));
        for (name, x) in [("a", 0.6), ("b", 0.2), ("spend[1]", 100.0)] {
            let at = |by: f64| ask(&format!("{model}\nset {name} = {}", x * by), query).number(column).unwrap();
            let wanted = [(at(1.0001) - at(0.9999)) / (0.0002 * x), at(0.9), at(1.1)];
            assert_near(&row(&answer, name), &wanted, 1e-5);
        }
    }
}

#[test]
fn shadow_prices_are_the_gains_from_loosening() {
    for seed in 0..12 {
        let mut dice = Dice::new(seed);
        let mut sum = || (1..=4).map(|at| format!("{} * x[{at}]", dice.real(1, 9))).collect::<Vec<_>>().join(" + ");
        let (rows, objective) = ([(); 3].map(|()| sum()), sum());
        let (verb, sense, sign) = if seed % 2 == 0 { ("maximize", "<=", 1.0) } else { ("minimize", ">=", -1.0) };
        let curve = if seed % 4 < 2 { String::new() } else { format!("- {sign} * sum(x^2)") };
        let model = |loose: usize| {
            let limit = |at: usize| 20.0 + if at == loose { sign * 1e-4 } else { 0.0 };
            let rows: Vec<String> = (0..3).map(|at| format!("{} {sense} {}", rows[at], limit(at))).collect();
            format!("var x[1..4] in [0, 3]; relation {}", rows.join(", "))
        };
        let query = format!("{verb} {objective} {curve}");
        let (answer, value) = (ask(&model(3), &format!("sensitivity {query}")), ask(&model(3), &query).number("value"));
        for (at, text) in rows.iter().enumerate() {
            let gain = sign * (ask(&model(at), &query).number("value").unwrap() - value.unwrap()) / 1e-4;
            let name = format!("{text} {sense} 20");
            let is_listed = answer.rows().any(|row| row[0].to_string() == name);
            assert_near(&[if is_listed { row(&answer, &name)[0] } else { 0.0 }], &[gain], 1e-4);
        }
    }
}

#[test]
fn kinks_jumps_and_degenerate_optima_are_said() {
    let answer = ask("input pay = 50_000; input rate = 40%", "sensitivity solve rate * max(0, pay - 50_000)");
    assert_near(&row(&answer, "pay"), &[0.4, 0.0, 2000.0], 1e-9);
    assert!(says(&answer, "`pay` is at a kink") && !says(&answer, "`rate`"), "{answer}");
    let answer = ask("input pay = 100", "sensitivity solve if pay > 100 then 0 else 7");
    assert!(row(&answer, "pay")[0].is_nan() && says(&answer, "above, the slope is infinite"), "{answer}");
    let model = "input need = 6; var a in [0, 6]; var b in [0, inf]; relation a + b >= need";
    let answer = ask(model, "sensitivity minimize 2 * a + 3 * b");
    assert_near(&[row(&answer, "need")[0], row(&answer, "a + b >= need")[0]], &[3.0, 2.0], 1e-6);
    assert!(says(&answer, "degenerate"), "{answer}");
}

#[test]
fn sizes_and_domains_are_moved_by_building_again() {
    let answer = ask("input n = 10; input cap = 4; var z in [0, cap]", "sensitivity maximize z * sum(i for i in 1..n)");
    assert_near(&[row(&answer, "n"), row(&answer, "cap")].concat(), &[42.0, 180.0, 264.0, 55.0, 198.0, 242.0], 1e-7);
}

#[test]
fn other_engines_give_slopes_by_differences() {
    let answer =
        ask("input p = 0.1; input q = 0.2; a ~ bernoulli(p); b ~ bernoulli(q)", "sensitivity prob a given a or b");
    assert_near(&[row(&answer, "p")[0], row(&answer, "q")[0]], &[0.2 / 0.0784, -0.09 / 0.0784], 1e-9);
    let answer = ask("input k = 0.3; state x = 5; x' = -k * x", "sensitivity solve x at 2");
    assert_near(&row(&answer, "k")[..1], &[-10.0 * (-0.6f64).exp()], 1e-6);
    let model = "input m = 1000; x ~ normal(m, 6); y ~ normal(0, 8)";
    let answer = ask(model, "sensitivity prob x + y > 1000 draws 4000 seed 1");
    assert_near(&[row(&answer, "m")[0] / 0.0399], &[1.0], 0.15);
}

#[test]
fn a_study_follows_a_set_and_leaves_the_model_alone() {
    let mut session = session("input a = 2; input b = 3; y = a * b");
    assert_eq!(row(&session.query("sensitivity solve y").unwrap(), "a")[0], 3.0);
    session.set("b", 5.0).unwrap();
    assert_eq!(row(&session.query("sensitivity solve y").unwrap(), "a")[0], 5.0);
    assert_eq!(row(&session.query("why solve y with a = 3").unwrap(), "a"), [5.0]);
    assert_eq!(session.query("solve y").unwrap().number("y"), Some(10.0));
}

#[test]
fn shares_of_the_variance_hold_their_closed_forms() {
    // The variance is 4 from a, 1 from the noise in b, and 4 from c and d together.
    let model = "a ~ normal(0, 2); b ~ normal(a, 1); c ~ normal(0, 1); d ~ normal(0, 1); e ~ normal(0, 1)";
    let answer = ask(model, "sensitivity summary b + 2 * c * d draws 3000 seed 1");
    assert_eq!(answer.rows().len(), 4);
    for (name, alone, total) in [("a", 4.0, 4.0), ("b", 1.0, 1.0), ("c", 0.0, 4.0)] {
        let row = row(&answer, name);
        let holds = |at: usize, truth: f64| (row[at] - truth / 9.0).abs() < 2.0 * (row[3 + 2 * at] - row[at]);
        assert!(holds(0, alone) && holds(1, total) && row[5] - row[4] < 0.2, "{answer}");
    }
}

#[test]
fn effects_are_the_means_over_every_order() {
    let model = "input a = 1; input b = 2; input n = 3; c = a + 1; y = a * b * c + sum(b for i in 1..n)";
    for changes in [["a = 2", "b = b * 3", "n = 3"], ["a = 2", "c = 7", "n = 5"]] {
        let value = |made: &[usize]| {
            let with: String = made.iter().map(|&at| format!(" with {}", changes[at])).collect();
            ask(model, &format!("solve y{with}")).number("y").unwrap()
        };
        let mut wanted = [0.0; 3];
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            (0..3).for_each(|at| wanted[order[at]] += (value(&order[..=at]) - value(&order[..at])) / 6.0);
        }
        let answer = ask(model, &format!("why solve y with {}", changes.join(", ")));
        assert_eq!(answer.guarantee(), Guarantee::Exact);
        assert_near(&changes.map(|change| row(&answer, &change[..1])[0]), &wanted, 1e-12);
    }
}

#[test]
fn many_changes_are_sampled_and_still_add_up() {
    let answer = ask("input x[1..15] = 1", "why solve sum(x)^3 with x = 2 draws 60 seed 1");
    let rows: Vec<Vec<f64>> = (1..=15).map(|at| row(&answer, &format!("x[{at}]"))).collect();
    assert_eq!(answer.guarantee(), Guarantee::Estimate);
    assert_near(&[rows.iter().map(|row| row[0]).sum()], &[27_000.0 - 3375.0], 1e-12);
    assert!(rows.iter().all(|row| (row[0] - 1575.0).abs() < row[2] - row[1]), "{answer}");
}

#[test]
fn a_subset_with_no_answer_is_named() {
    let answer = ask("input a = 1; input b = 2; y = sqrt(b - a)", "why solve y with a = 3, b = 7");
    assert!(answer.status() == Status::Unknown && says(&answer, "only `a`"), "{answer}");
}

#[test]
fn a_workbooks_typed_numbers_are_its_inputs() {
    let rows: &[&[&str]] =
        &[&["Price", "5"], &["Units", "20"], &["Idle", "7"], &["Sales", "=B1*B2"], &["Net", "=B4-B1"]];
    let folder = common::folder(&[("plan.xlsx", &common::workbook(&[("Plan", rows)]))]);
    let mut session = common::session_in(folder.path());
    session.run("import \"plan.xlsx\"").unwrap();
    let answer = session.query("sensitivity solve Plan!B5 with Plan!B2 = 30").unwrap();
    assert_near(
        &[&row(&answer, "Plan!B1")[..3], &row(&answer, "Plan!B2")[..3]].concat(),
        &[29.0, 130.5, 159.5, 5.0, 130.0, 160.0],
        1e-12,
    );
    assert_eq!((answer.rows().len(), answer.value("caption").unwrap().to_string()), (2, "Units".into()));
    let answer = session.query("why solve Plan!B5 with Plan!B1 = 6, Plan!B2 = 30").unwrap();
    assert_near(&[row(&answer, "Plan!B1")[0], row(&answer, "Plan!B2")[0]], &[24.0, 55.0], 1e-12);
}
