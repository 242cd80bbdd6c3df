//! What the rewriter gains and costs: the program on generated models, with and without `--no-rewrite`.

use std::io::Write;
use std::process::Command;
use std::time::Instant;

const TEMPLATES: usize = 300;

fn cases() -> Vec<(&'static str, String)> {
    let cubics = "var x[1..8] in [-1e8, 1e8]
        for i in 1..8 { 2.5*x[i]^3 - 10.5*x[i]^2 + 11.8*x[i] + sum(x) = i }
        solve all x";
    let rates = "input r in [-1, inf] = 0.1
        input s in [-1, inf] = 0.1
        goal all 210/(1 + r) - 135/(1 + r)^2 = 80 + s, s/(1 + s) = r/(2 + r) via r, s";
    let decay = "input k = 0.1; input n = 5; x[0] = 100
        for t in 1..200 { x[t] = x[t-1] - x[t-1]/n + k*sqrt(x[t-1]) }
        bounds x[200] with k in [0.1, 2], n in [2, 50]";
    let saturating = decay.replace("sqrt(x[t-1])", "x[t-1]/(1 + x[t-1])");
    let saturation = "input x = 1; bounds x/(1 + x) with x in [0, inf]";
    let implicit = "input g = 20; Y[0] = 100
        for t in 1..100000 { Y[t] = 0.6*Y[t] + 0.2*Y[t-1] + g }
        solve Y[100000]";
    let spins = "var s[1..22] in 0..1
        potential -0.5 * sum(s[i]*s[i+1] for i in 1..21)
        marginal s[1]";
    // Each equation is a template of its own, with its unknown on both sides.
    let template = |i: usize| format!("y{i} = y{i}/{} + log(1 + y{}^2) * (y{i} + {i})/1000\n", i + 2, i - 1);
    let templates = format!("y0 = 1\n{}solve y{TEMPLATES}", (1..=TEMPLATES).map(template).collect::<String>());
    vec![
        ("every root of 8 cubics", cubics.into()),
        ("two rates, with poles", rates.into()),
        ("bounds of a recurrence", decay.into()),
        ("the same, saturating", saturating),
        ("bounds to infinity", saturation.into()),
        ("100,000 implicit steps", implicit.into()),
        ("a scaled sum of potentials", spins.into()),
        ("300 templates", templates),
    ]
}

/// The best of three times, and what the answer claims.
fn measure(script: &str, flags: &[&str]) -> String {
    let mut file = tempfile::Builder::new().suffix(".sup").tempfile().unwrap();
    file.write_all(script.as_bytes()).unwrap();
    let run = || {
        let (mut command, start) = (Command::new(env!("CARGO_BIN_EXE_suppose")), Instant::now());
        command.args(["run", "--format", "json", "--threads", "1", "--timeout", "5"]).args(flags).arg(file.path());
        let output = command.output().unwrap();
        (start.elapsed(), serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap())
    };
    let (time, answer) = (0..3).map(|_| run()).min_by_key(|run| run.0).unwrap();
    let claim = answer[if answer["status"] == "ok" { "guarantee" } else { "status" }].as_str().unwrap();
    let is_loose = claim == "exact" && answer["notes"].to_string().contains("may not be tight");
    format!("{:9.1} ms {:8}", time.as_secs_f64() * 1e3, if is_loose { "loose" } else { claim })
}

fn main() {
    println!("{:28}{:>12}{:>21}", "", "rewritten", "--no-rewrite");
    for (name, script) in cases() {
        println!("{name:28}{}{}", measure(&script, &[]), measure(&script, &["--no-rewrite"]));
    }
}
