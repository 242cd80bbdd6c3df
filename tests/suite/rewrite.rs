//! `--no-rewrite` gives the same answers.

use crate::common;
use crate::equations_common::{Dice, near};
use serde_json::Value;

/// Questions to several engines, on formulas that repeat their variables as the rules want.
fn script(dice: &mut Dice) -> String {
    let [a, b, c] = [1, 1, 0].map(|depth| dice.curve(depth));
    let formula = match dice.whole(0, 5) {
        0 => format!("{c} * {a} - {c} * {b}"),
        1 => format!("{a} - {a} / {}", dice.whole(2, 5)),
        2 => format!("{c} * (1 - {c}) + x^2"),
        3 => format!("{c} / ({c} + 2) + x"),
        4 => format!("(if {a} < {c} then {a} else {c}) - x / 3"),
        _ => format!("exp(log({c})) + {a} / {a} + x"),
    };
    let [target, p, q] = [(); 3].map(|_| dice.real(-2, 2));
    format!(
        "input x in [-3, 3] = 0.37
        system Loop {{ var u, v in [-9, 9]; u = {p} * u + v * (v - 1); u * v + u = {q} + v }}
        system Spins {{ var s[1..5] in 0..2; potential {p} * sum(s[i] * s[i+1] - {q} * s[i] for i in 1..4) }}
        goal all {formula} = {target} via x
        goal {formula} >= {target} via x
        bounds {formula} with x in [0.11, 1.37]
        solve all u, v from Loop
        marginal s[2] from Spins\n"
    )
}

fn answers(script: &str, flags: &[&str]) -> Vec<Value> {
    let arguments = [&["run", "--format", "json", "--timeout", "0.3"], flags].concat();
    let ran = common::run(common::folder(&[]).path(), &arguments, script);
    assert!(matches!(ran.code, Some(0 | 3)), "{script}{}", ran.err);
    ran.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn agree(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| agree(a, b)),
        (Value::Object(a), Value::Object(b)) => a.iter().all(|(column, cell)| agree(cell, &b[column])),
        _ => a == b || a.as_f64().zip(b.as_f64()).is_some_and(|(a, b)| near(a, b, 1e-7)),
    }
}

#[test]
fn proved_answers_do_not_depend_on_the_rewriter() {
    let (mut dice, mut compared) = (Dice::new(1), 0);
    for _ in 0..40 {
        let script = script(&mut dice);
        for (with, without) in answers(&script, &[]).iter().zip(&answers(&script, &["--no-rewrite"])) {
            // A tighter form may prove what the written one leaves open.
            if [with, without].iter().all(|answer| answer["status"] != "unknown" && answer["guarantee"] == "exact") {
                assert!(agree(&with["rows"], &without["rows"]), "{script}{with}\n{without}");
                compared += 1;
            }
        }
    }
    assert!(compared > 150, "{compared}");
}
