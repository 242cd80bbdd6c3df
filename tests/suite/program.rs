//! The command line: formats, flags, exit codes, and the files that `into` writes.

use std::process::Stdio;

use crate::common::{folder, program, run};
use serde_json::{Value, json};

const MODEL: &[u8] = b"const N = 2\ninput g[1..N] = 1\ninput tag in {a, b} = a\ntotal = sum(g)\n";

#[test]
fn json_has_one_object_a_line() {
    let ran = run(
        folder(&[("m.sup", MODEL)]).path(),
        &["run", "m.sup", "--format", "json", "-e", "solve total, tag, total > 1, 1/3, -inf, log(-1)"],
        "",
    );
    let answer: Value = serde_json::from_str(&ran.out).unwrap();
    let row = json!({"total": 2.0, "tag": "a", "total > 1": true, "1/3": 1.0 / 3.0, "-inf": "-inf", "log(-1)": null});
    assert_eq!((&answer["status"], &answer["rows"], ran.out.lines().count()), (&json!("ok"), &json!([row]), 1));
}

#[test]
fn set_overrides_constants_inputs_and_elements() {
    let arguments = [
        "run",
        "m.sup",
        "--format",
        "csv",
        "--set",
        "N=3",
        "--set",
        "g=2",
        "--set",
        "g[1]=10",
        "--set",
        "tag=b",
        "-e",
        "solve total, tag",
    ];
    assert_eq!(run(folder(&[("m.sup", MODEL)]).path(), &arguments, "").out, "total,tag\n14,b\n");
}

#[test]
fn the_exit_status_tells_what_happened() {
    let folder = folder(&[("m.sup", MODEL), ("bad.sup", b"x = 1\nsolve y\n")]);
    let code = |arguments: &[&str], input| run(folder.path(), arguments, input).code.unwrap();
    assert_eq!(code(&[], "input x = 1; goal x^2 = -1 via x"), 0);
    assert_eq!(code(&["run"], "x = 1; assert x == 2"), 1);
    assert_eq!(code(&["run", "--format", "xml"], ""), 2);
    assert_eq!(code(&["run", "--memory", "1MB"], "var x[1..1_000_000] in bool; count"), 3);
    assert_eq!(code(&["run", "--timeout", "0.01"], "input a = 1; sweep a in 1..3000: sweep a in 1..3000: solve a"), 3);
    assert_eq!((code(&["check", "m.sup"], ""), code(&["check", "m.sup", "bad.sup"], "")), (0, 1));
}

#[test]
fn an_error_stops_a_script_after_the_answers_before_it() {
    let ran = run(folder(&[]).path(), &["run", "--format", "csv"], "x = 1\nsolve x\nsolve y\nsolve 2 * x\n");
    assert_eq!(ran.out, "x\n1\n");
    assert!(ran.err.contains("stdin:3") && !ran.err.contains('\x1b'));
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let folder = folder(&[]);
    for format in ["json", "csv"] {
        let mut command = program(folder.path(), &["run", "--format", format, "-e", "input x[1..100000] = 1; solve x"]);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    }
}

#[test]
fn text_stays_text_in_every_format() {
    let folder = folder(&[]);
    let script = "`<b>\"&\\` ~ {\"=1+1\": 1, \"<script>\": 1, \"\x1b[2J\u{9b}\": 1}
                  marginal; plot marginal; marginal into \"m.csv\"; marginal into \"m.json\"
                  plot marginal into \"m.svg\"; explain marginal into \"m.dot\"; solve `\x1b[2J`";
    let ran = run(folder.path(), &["run"], script);
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let (csv, svg, dot) = (read("m.csv"), read("m.svg"), read("m.dot"));
    for text in [&ran.out, &ran.err, &csv, &svg, &dot, &read("m.json")] {
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text}");
    }
    assert!(csv.contains(",'=1+1,") && svg.contains("&lt;script&gt;") && !svg.contains("<b>"));
    assert!(dot.contains(r#"<b>\"&amp;\\"#), "{dot}");
}

#[test]
fn into_spares_what_the_script_reads_and_what_it_cannot_replace() {
    let folder = folder(&[("t.csv", b"a\n1\n"), ("old.csv", b"kept\n")]);
    let ran = run(folder.path(), &["run"], "data \"t.csv\"; solve a into \"./t.csv\"");
    assert!(ran.code == Some(1) && ran.err.contains("will not be overwritten"));
    assert_eq!(
        run(folder.path(), &["run"], "solve 1 into \"later.csv\"; solve nothing into \"old.csv\"").code,
        Some(1)
    );
    assert_eq!(run(folder.path(), &["run"], "solve 2 into \"t.csv\"; data \"t.csv\"; solve a").code, Some(1));
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!([read("t.csv"), read("old.csv"), read("later.csv")], ["a\n1\n", "kept\n", "1\n1\n"]);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 3);
}

#[test]
fn a_gzip_that_expands_without_end_is_refused() {
    use std::io::Write;
    let mut member = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    member.write_all(&vec![b' '; 8 << 20]).unwrap();
    let ran =
        run(folder(&[("n.bif.gz", &member.finish().unwrap().repeat(1000))]).path(), &["run"], "import \"n.bif.gz\"");
    assert!(ran.code == Some(1) && ran.err.contains("limit of 1 GB"), "{}", ran.err);
}

#[test]
fn charts_suit_long_tails_many_states_and_changes_in_time() {
    let script = "system Wide { n ~ binomial(200, 0.4) }; plot marginal n from Wide
        system Tail { c ~ lognormal(0, 1.5) }; plot sample 1000 from Tail seed 1
        system Walk { x[0] ~ fixed(0); for t in 1..9 { x[t] ~ normal(x[t-1], 1) } }; plot sample 2 from Walk seed 1
        system Grid { for i in 1..2 { for t in 1..4 { u[i, t] = i * t } } }; solve from Grid; plot solve from Grid
        input k = 1; system Tank { state h = 1; h' = -k * h }; plot solve h from Tank at linspace(0, 2, 9) with k = 2
        system Coin { heads ~ bernoulli(k / 4) }; plot prob heads from Coin with k = 2";
    let ran = run(folder(&[]).path(), &["run"], script);
    assert_eq!(ran.err, "");
    insta::assert_snapshot!(ran.out);
}

#[test]
fn a_query_that_is_seldom_meant_gets_advice() {
    let ran =
        run(folder(&[]).path(), &["run"], "input x = 1; y = 2 * x; solve y = 6; solve y given x = 3; solve y == 6");
    assert!(ran.out.contains("`goal y = .. via ..`") && ran.out.contains("`with x = ..` does"), "{}", ran.out);
    assert_eq!(ran.out.matches("This only says").count(), 1);
}

#[test]
fn limits_hold_while_the_model_is_built() {
    let nested: String =
        (1..40).map(|at| format!("system A{at} {{ use A{0} as l; use A{0} as r }}\n", at - 1)).collect();
    for script in
        [nested + "system A0 { x = 1 }; use A39; solve", "input a = 1; sweep a in linspace(0, 1, 5e7): solve a".into()]
    {
        let ran = run(folder(&[]).path(), &["run", "--timeout", "0.1", "--memory", "100MB"], &script);
        assert_eq!(ran.code, Some(3), "{}", ran.err);
    }
}

#[test]
fn answers_are_laid_out_for_people() {
    let script = "input r = 3%; y[0] = 100
        for t in 1..80 { y[t] = y[t-1] * (1 + r * (1 - y[t-1] / 400)); gain[t] = y[t] - y[t-1] }
        solve y[80], r; solve; goal y[80] = 350 via r in [0, 1] show gain[80]; sweep r in {1%, 10%}: solve y[1..12]
        plot solve y with r = 8%
        plot sweep r in linspace(0, 0.2, 9): solve y[80]
        plot bounds y[10], y[20], y[40] with r in [0.01, 0.05]
        system Dice { a ~ uniform(1..6); b ~ uniform(1..6) }
        plot marginal a + b from Dice
        plot sample 2000 of a * b + a / 7 from Dice seed 1
        system Walk { x[0] ~ fixed(0); for t in 1..30 { x[t] ~ {x[t-1] + 1: 0.6, x[t-1] - 1: 0.4} } }
        plot sample 500 from Walk seed 1
        system Pump { var s[1..24] in {on, off}; for t in 1..24 { s[t] ~ if mod(t, 8) < 5 then {on: 2, off: 1} else {on: 1, off: 2} } }
        plot argmax from Pump";
    let ran = run(folder(&[]).path(), &["run"], script);
    assert_eq!(ran.err, "");
    insta::assert_snapshot!(ran.out);
}

#[test]
fn flags_may_stand_on_both_sides_of_the_command() {
    let (folder, script) = (crate::common::folder(&[]), "input a = 0; input b = 0; solve a, b");
    let flags = ["--format", "csv", "--set", "a=1", "--set", "b=1", "run", "--set", "b=2"];
    assert_eq!(crate::common::run(folder.path(), &flags, script).out, "a,b\n1,2\n");
}
