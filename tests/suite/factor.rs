//! Finite models too large for brute force, against closed forms and against each other's methods.

use crate::common::{cells, folder, last, run};
use serde_json::Value;
use suppose::{Guarantee, Session, Status};

#[track_caller]
fn assert_near(got: f64, wanted: f64) {
    assert!((got - wanted).abs() <= 1e-9 * wanted.abs(), "{got} is not {wanted}");
}

fn value(script: &str) -> f64 {
    let answer = last(script);
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Exact), "{answer}");
    answer.number("value").unwrap()
}

/// The answers of the program, with some flags.
fn answers(script: &str, flags: &[&str]) -> Vec<Value> {
    let ran = run(folder(&[]).path(), &[&["run", "--format", "json"], flags].concat(), script);
    assert_eq!(ran.err, "");
    ran.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn column(answer: &Value, name: &str) -> Vec<f64> {
    answer["rows"].as_array().unwrap().iter().map(|row| row[name].as_f64().unwrap()).collect()
}

/// A spin glass on a square grid.
fn grid(side: usize, coupling: f64) -> String {
    format!(
        "const n = {side}; var s[1..n, 1..n] in {{-1, 1}}
        for i in 1..n {{ for j in 1..n-1 {{
          potential {coupling} * (sin(7*i + 3*j*j) * s[i, j] * s[i, j+1] + cos(5*i*i + j) * s[j, i] * s[j+1, i])
        }} }}
        for i in 1..n {{ for j in 1..n {{ potential 0.4 * sin(i*j + i) * s[i, j] }} }}\n"
    )
}

#[test]
fn a_case_far_less_likely_than_a_float_can_hold_is_still_there() {
    let chain = "const T = 3000; s[1] ~ bernoulli(0.5); for t in 2..T { s[t] ~ fixed(s[t-1]) }
        for t in 1..T { weight if s[t] == (t <= T/2) then 0.9 else 0.01 }\n";
    assert_near(value(&format!("{chain}prob s[1]")), 0.5);
    assert_near(value(&format!("{chain}loglik")), 1500.0 * 0.009f64.ln());
    assert_near(value("var a, b in 0..1; potential 5000 * a - 5000 * b + log(3) * a; prob a == 1 given a == b"), 0.25);
    assert_near(value("var a, b in 0..2; potential -1e6 * (a - b)^2; loglik"), 4e6 + 2f64.ln());
}

#[test]
fn a_chain_of_any_width_matches_the_forward_algorithm() {
    for states in [2, 3, 4, 7, 33, 70] {
        let moves = |a: usize, b: usize| if a.abs_diff(b) > 5 { 0.0 } else { 1.0 + ((3 * a + 5 * b) % 7) as f64 };
        let (mut sums, mut best) = (vec![1.0; states], vec![1.0; states]);
        for _ in 0..30 {
            sums = (0..states).map(|b| (0..states).map(|a| sums[a] * moves(a, b)).sum()).collect();
            best = (0..states).map(|b| (0..states).map(|a| best[a] * moves(a, b)).fold(0.0, f64::max)).collect();
        }
        let model = format!(
            "var x[0..30] in 0..{states} - 1
            for t in 1..30 {{ weight if abs(x[t] - x[t-1]) > 5 then 0 else 1 + mod(3*x[t-1] + 5*x[t], 7) }}\n"
        );
        let total: f64 = sums.iter().sum();
        assert_near(value(&format!("{model}prob x[30] == 1, x[0] == 1")), sums[1] / total);
        assert_near(
            value(&format!("{model}prob x[0] == 1, x[30] == 1")),
            value(&format!("{model}loglik given x[0] == 1")).exp() / total,
        );
        assert_near(
            last(&format!("{model}argmax")).number("prob").unwrap(),
            best.iter().copied().fold(0.0, f64::max) / total,
        );
    }
}

/// `top 2` and a joint marginal take the general tree, and the other queries pass along the chain.
#[test]
fn a_long_chain_gives_what_its_tree_gives() {
    let sizes = ["2", "3", "4", "9", "40", "2 + mod(floor(t / 7), 5)"];
    let extras = ["", "given x[40] == 1", "given x[3] != 1, x[99] != 2", "given weight exp(-400 * x[50])"];
    for (size, extra) in sizes.iter().flat_map(|size| extras.map(|extra| (size, extra))) {
        let model = format!(
            "for t in 1..100 {{ var x[t] in 1..{size}; potential 3 * sin(t * x[t]); potential cos(t + x[t]) }}
            for t in 2..60 {{ weight 1.1 + sin(3 * x[t-1] + x[t]^2) }}
            for t in 62..100 {{ weight max(0, 0.9 + sin(x[t] + 2 * x[t-1]^2)) }}\n"
        );
        let ask = |query: &str| last(&format!("{model}{query} {extra}"));
        let (best, two) = (ask("argmax"), ask("argmax top 2"));
        assert_eq!(best.rows().next().unwrap()[..100], two.rows().next().unwrap()[..100], "{size} {extra}");
        assert_near(best.number("log_weight").unwrap(), two.number("log_weight").unwrap());
        assert_near(best.number("prob").unwrap().ln(), two.number("prob").unwrap().ln());
        for list in ["x", "x[30]", "x[70], x[2], x[70]"] {
            let (chain, tree) = (ask(&format!("mean {list}")), ask(&format!("mean {list}, x[8] * x[9]")));
            for (own, other) in chain.rows().zip(tree.rows()) {
                assert_near(own[1].as_number().unwrap(), other[1].as_number().unwrap());
            }
        }
    }
}

#[test]
fn decoding_a_wide_chain_matches_viterbi() {
    let (moves, shows) = (|a: f64, b: f64| 2.0 * (a * b + a).sin(), |t: f64, a: f64| 3.0 * (t * a * a).cos());
    let mut best = vec![0.0; 170];
    for t in 1..=80 {
        let reach = |b: f64| (0..170).map(|a| best[a] + moves(a as f64, b)).fold(f64::MIN, f64::max);
        best = (0..170).map(|b| reach(f64::from(b)) + shows(f64::from(t), f64::from(b))).collect();
    }
    let model = "var x[0..80] in 0..169
        for t in 1..80 { weight exp(2 * sin(x[t-1] * x[t] + x[t-1])); weight exp(3 * cos(t * x[t]^2)) }";
    for query in ["argmax", "argmax top 2"] {
        let got = last(&format!("{model}; {query}")).number("log_weight").unwrap();
        assert_near(got, best.iter().copied().fold(0.0, f64::max));
    }
}

#[test]
fn long_sums_and_products_become_chains() {
    let coins = "for i in 1..2000 { x[i] ~ bernoulli(0.001) }\n";
    let fewer = 0.999f64.powi(2000) + 2.0 * 0.999f64.powi(1999);
    assert_near(value(&format!("{coins}prob sum(x) >= 2")), 1.0 - fewer);
    assert_near(value(&format!("{coins}prob x[7] given sum(x) == 5")), 5.0 / 2000.0);
    assert_near(
        value(&format!("{coins}mean sum(sqrt(i) * x[i] for i in 1..2000)")),
        (1..=2000).map(|i| f64::from(i).sqrt() / 1e3).sum(),
    );
    assert_near(last("for i in 1..60 { d[i] ~ uniform(1..6) }; summary sum(d)").number("sd").unwrap(), 175f64.sqrt());
    let silent: f64 = (1..=50).map(|i| 1.0 - 0.1 * f64::from(i) / 100.0).product();
    let causes =
        "for i in 1..50 { c[i] ~ bernoulli(0.1) }; e ~ bernoulli(noisy_or(c, [i / 100 for i in 1..50], 0.2))\n";
    assert_near(value(&format!("{causes}prob e")), 1.0 - 0.8 * silent);
    assert_near(value(&format!("{causes}prob c[50] given not e")), 0.05 / 0.95);
}

#[test]
fn a_sum_with_too_many_values_is_estimated() {
    let model = "for i in 1..40 { x[i] ~ bernoulli(0.5) }; c = sum(sqrt(i) * (2 * x[i] - 1) for i in 1..40)\n";
    for (query, wanted) in [("prob c > 0", 0.5), ("prob c > 0 given c^2 > 100", 0.5)] {
        let answer = &answers(&format!("{model}{query} seed 1"), &["--memory", "20MB"])[0];
        assert_eq!(answer["guarantee"], "estimate");
        assert!((column(answer, "value")[0] - wanted).abs() < 0.03);
    }
}

#[test]
fn a_cutset_and_threads_change_no_answer() {
    let script =
        grid(15, 0.8) + "loglik; marginal s[3, 4], (s[1, 1], s[1, 2]), s[8, 8], s; sample 300 of s[8, 8] seed 1";
    let (roomy, tight) = (answers(&script, &[]), answers(&script, &["--memory", "8MB"]));
    assert_eq!((&roomy[1]["method"], &tight[1]["method"]), (&"junction tree".into(), &"cutset conditioning".into()));
    for at in 0..2 {
        column(&tight[at], "value").into_iter().zip(column(&roomy[at], "value")).for_each(|(a, b)| assert_near(a, b));
    }
    let mean = column(&tight[2], "s[8, 8]").iter().sum::<f64>() / 300.0;
    assert!((mean - (2.0 * column(&roomy[1], "value")[7] - 1.0)).abs() < 0.25);
    let dense =
        "var x[1..11] in 1..4; for i in 1..11 { for j in 1..i-1 { potential sin(i * x[i] + j * x[j]) } }; loglik";
    let [one, three] = ["1", "3"].map(|threads| column(&answers(dense, &["--threads", threads])[0], "value"));
    assert_eq!(one, three);
}

#[test]
fn one_item_needs_little_memory_and_only_its_own_part() {
    let script = grid(14, 0.8) + "prob s[1, 1] == 1";
    let (roomy, tight) = (&answers(&script, &[])[0], &answers(&script, &["--memory", "2MB"])[0]);
    assert_near(column(tight, "value")[0], column(roomy, "value")[0]);
    assert_near(value(&(grid(50, 1.0) + "coin ~ bernoulli(0.3); prob coin")), 0.3);
}

#[test]
fn branch_and_bound_agrees_with_elimination_and_goes_further() {
    let found = answers(&(grid(9, 1.0) + "argmax show s[1, 1] top 3; argmax show s[1, 1] top 3 using search"), &[]);
    column(&found[1], "log_weight")
        .into_iter()
        .zip(column(&found[0], "log_weight"))
        .for_each(|(a, b)| assert_near(a, b));
    let smooth = "const n = 40; var s[1..n, 1..n] in {-1, 1}
        potential -sum(s[i, j] * s[i, j+1] + s[j, i] * s[j+1, i] for i in 1..n for j in 1..n-1) - sum(s) / 2
        potential 4 * s[20, 20]\nargmax show s[20, 20]";
    let answer = last(smooth);
    assert_eq!(
        (answer.guarantee(), answer.method(), &cells(&answer)[..]),
        (Guarantee::Exact, "branch and bound", "1 3916 -")
    );
}

#[test]
fn estimates_cover_the_exact_values() {
    let model = grid(5, 0.5) + "up = s[1, 1] > 0 or s[5, 5] > 0; relation s[2, 2] + s[2, 3] + s[3, 3] != 1\n";
    let wanted = value(&format!("{model}prob up"));
    for method in ["gibbs", "importance"] {
        let covers = |seed: &u64| {
            let answer = last(&format!("{model}prob up using {method} draws 1000 seed {seed}"));
            let [lo, hi] = ["lo", "hi"].map(|end| answer.number(end).unwrap());
            assert!(answer.guarantee() == Guarantee::Estimate && hi - lo < 0.15);
            (lo..=hi).contains(&wanted)
        };
        assert!((0..20).filter(covers).count() >= 17, "{method}");
    }
    let answer = last(&(grid(50, 3.0) + "loglik seed 1 draws 200"));
    assert!(answer.status() == Status::Unknown && answer.notes()[0].contains("would need"), "{answer}");
}

#[test]
fn skip_continues_a_stream() {
    for method in ["", "using gibbs"] {
        let rows = |clauses: &str| {
            answers(&format!("{}sample {clauses} seed 4 {method}", grid(3, 0.5)), &[])[0]["rows"].clone()
        };
        assert_eq!(rows("40").as_array().unwrap()[21..], rows("19 skip 21").as_array().unwrap()[..]);
    }
}

#[test]
fn search_counts_and_solves_where_tables_would_not_fit() {
    let queens = |n: usize| {
        format!(
            "const n = {n}; var q[1..n] in 1..n
            for i in 1..n {{ for j in i+1..n {{ relation q[i] != q[j] and abs(q[i] - q[j]) != j - i }} }}\n"
        )
    };
    assert_eq!(value(&(queens(10) + "count")), 724.0);
    let answer = last(&(queens(24) + "solve"));
    let q: Vec<f64> = answer.rows().next().unwrap().iter().map(|x| x.as_number().unwrap()).collect();
    assert!((0..24).all(|i| (0..i).all(|j| q[i] != q[j] && (q[i] - q[j]).abs() != (i - j) as f64)));
    assert_eq!(
        value("var x[1..70] in bool; for i in 2..70 { relation not (x[i] and x[i-1]) }; count"),
        498_454_011_879_264.0
    );
    assert_near(value("for i in 1..7 { p[i] ~ uniform(1..7) }; relation alldifferent(p); prob p[1] < p[2]"), 0.5);
}

#[test]
fn a_conflict_is_minimal() {
    let answer = last(
        "var a, b, c, d in 1..3; relation a < b; relation d != a; relation b < c; relation d > 1; solve given c < 3",
    );
    let notes = answer.notes().concat();
    assert_eq!(answer.status(), Status::None);
    assert!(
        ["a < b", "b < c", "c < 3"].iter().all(|text| notes.contains(text)) && !notes.contains("relation d"),
        "{notes}"
    );
}

#[test]
fn evidence_may_rule_out_what_is_undefined() {
    assert_near(value("x ~ uniform(0..2); y = 1 / x; mean y given x > 0"), 0.75);
    assert_near(value("x ~ uniform(0..2); z ~ fixed(x); weight 1 / x; prob x == 1 given z + x > 0"), 2.0 / 3.0);
    assert_eq!(value("var x in -2..2; y = sqrt(x); count"), 3.0);
}

#[test]
fn draws_feed_simultaneous_equations_and_a_plan_runs_again() {
    let mut session = Session::new();
    session
        .run("input tax = 1; input p = 0.5; a ~ {90: 1 - p, 110: p}; var price; a - 2 * price = 3 * (price - tax)")
        .unwrap();
    for (tax, p) in [(1.0, 0.5), (2.0, 0.0), (0.5, 0.25), (3.0, 1.0)] {
        session.set("tax", tax).and(session.set("p", p)).unwrap();
        assert_near(session.query("mean price").unwrap().number("value").unwrap(), (90.0 + 20.0 * p + 3.0 * tax) / 5.0);
    }
}

#[test]
fn long_systems_are_compared_without_being_spelt_out() {
    let systems = "var x[0..200] in 0..2
        system Chain { for t in 1..200 { potential x[t] * x[t-1] } }
        system Halves(k) { for t in 1..200 { potential x[t] * x[t-1] / 2; weight 3 * exp(-k * x[t] * x[t-1]) } }\n";
    let verdict = |k: &str| cells(&last(&format!("{systems}equivalent Chain, Halves({k})")));
    assert_eq!([verdict("0.5"), verdict("0.5000001")], ["true", "false"]);
}
