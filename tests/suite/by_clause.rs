//! Answers as tables, and how their names and numbers are printed.

use crate::common::{folder, last, run};

const LANES: &[u8] = b"plant,market,cost\nHull,\"Ely, N [2]\",2\nLeeds,York,1\nLeeds,Bath,4\nHull,York,3\n";
const PLANTS: &[u8] = b"plant,supply\nLeeds,30\nHull,25\nDerby,5\n";

/// The last answer as CSV, with ` | ` between its lines.
fn table(script: &str) -> String {
    let files = folder(&[("lanes.csv", LANES), ("plants.csv", PLANTS)]);
    let ran = run(files.path(), &["--format", "csv", "run"], script);
    assert_eq!(ran.code, Some(0), "{}", ran.err);
    ran.out.trim_end().replace('\n', " | ")
}

#[test]
fn each_verb_gives_a_row_for_each_index() {
    let model = "input k = 1; for t in 0..2 { a[t] = k * t }; for t in 1..3 { b[t] = 10 * t }; total = sum(a)";
    let coins = "for t in 1..2 { x[t] ~ bernoulli(t / 2) }";
    let cases = [
        (model, "solve by t", "t,a,b,total | 0,0,,3 | 1,1,10,3 | 2,2,20,3 | 3,,30,3"),
        (model, "solve a, a[2] by t", "t,a,a[2] | 0,0,2 | 1,1,2 | 2,2,2"),
        (model, "solve b[2..3], a[1] by t", "t,b,a[1] | 2,20,1 | 3,30,1"),
        (model, "solve a[t] - a[t-1] as rise for t in 1..2 by year", "year,rise | 1,1 | 2,1"),
        (model, "sweep k in 1..2: solve a[1..2] by t", "k,t,a | 1,1,1 | 1,2,2 | 2,1,2 | 2,2,4"),
        (model, "goal total = 6 via k show a[1..2] by t", "t,k,k.lo,k.hi,a | 1,2,2,2,2 | 2,2,2,2,4"),
        (model, "bounds a[1..2] with k in [1, 2] by t", "t,a.lo,a.hi | 1,1,2 | 2,2,4"),
        (coins, "prob x by t", "t,x,x.lo,x.hi | 1,0.5,0.5,0.5 | 2,1,1,1"),
        (coins, "sample 2 of x[2..2] by t seed 1", "t,x,draw | 2,true,1 | 2,true,2"),
        ("input m = [[1, 2], [3, 4]]", "solve m by i", "i,\"m[.., 1]\",\"m[.., 2]\" | 1,1,2 | 2,3,4"),
        ("var z[1..2] in 0..1; sum(z) = 1", "solve all z by i", "i,z,solution | 1,0,1 | 2,1,1 | 1,1,2 | 2,0,2"),
    ];
    for (model, query, expected) in cases {
        assert_eq!(table(&format!("{model}\n{query}")), expected, "{query}");
    }
    let marginal = table("for t in 1..2 { x[t] ~ bernoulli(t / 4) }; marginal x by t");
    assert!(marginal.starts_with("t,state,x,x.lo,x.hi | 1,false,0.75,0.75,0.75 | 1,true,0.25,"), "{marginal}");
}

#[test]
fn labels_find_their_index_columns() {
    let model = "data \"lanes.csv\" by plant, market; data \"plants.csv\" by plant";
    let lines = |query: &str| {
        let mut lines: Vec<String> = table(&format!("{model}; {query}")).split(" | ").map(str::to_owned).collect();
        lines[1..].sort();
        lines.join(" | ")
    };
    assert_eq!(
        lines("solve cost, supply by plant, market"),
        "plant,market,cost,supply | Derby,,,5 | Hull,\"Ely, N [2]\",2,25 | Hull,York,3,25 | Leeds,Bath,4,30 | Leeds,York,1,30"
    );
    assert!(lines("solve cost by market, plant").contains("market,plant,cost | \"Ely, N [2]\",Hull,2 | Bath,Leeds,4"));
    assert_eq!(lines("solve 2 * supply as twice by plant"), "plant,twice | Derby,10 | Hull,50 | Leeds,60");
}

#[test]
fn text_keeps_names_cents_and_columns() {
    let files = folder(&[("plants.csv", PLANTS), ("orders.csv", b"item\nHull\nDerby\nHull\n")]);
    let script = "data \"plants.csv\" by plant; data \"orders.csv\"; solve supply[item[i]] for i in 1..3";
    let nested = run(files.path(), &["run"], script).out;
    assert!(nested.lines().any(|line| line.split_whitespace().eq(["item[3]", "25"])), "{nested}");
    assert!(last("solve 99999.99 as due").to_string().starts_with("due = 99999.99\n"));
    for name in ["value", "lo", "name"] {
        let answer = last(&format!("input {name} = 1; x ~ bernoulli({name} / 10); sweep {name} in 2..3: prob x"));
        assert_eq!((answer.number(&format!("swept {name}")), answer.number("value")), (Some(2.0), Some(0.2)));
        assert!(answer.to_string().lines().nth(1).unwrap().split_whitespace().eq(["2", "x", "0.2"]), "{answer}");
    }
}

#[test]
fn a_chart_has_a_bar_for_each_label() {
    let files = folder(&[("plants.csv", PLANTS)]);
    let chart =
        run(files.path(), &["run"], "data \"plants.csv\" by plant; plot solve supply with supply[\"Hull\"] = 40").out;
    let shows = |label: &str, value: &str| {
        chart
            .lines()
            .any(|line| line.trim_start().starts_with(label) && line.split_whitespace().any(|word| word == value))
    };
    assert!(shows("Hull", "40") && shows("base(Hull)", "25") && shows("Derby", "5"), "{chart}");
}
