//! What it costs a host to set an input and ask again, beside asking for the first time.

use divan::Bencher;
use suppose::Session;

/// The model of Page, Gensel and Boudis.
const SMALL: &str = "
    input E1 = 1; input E2 = 2
    A = B * E2
    B = if C > 4 then A - 1 else C + 2
    C = if E1 >= 1 then D - 1 else 0
    D = if log(E1) <= 3 then 2*C - 2 else 0";

const ENERGY: &str = include_str!("../examples/energy.sup");

/// 40,000 equations, half of them in simultaneous pairs, and all downstream of the input.
const PAIRS: &str = "
    input E2 = 2
    wealth[0] = 0
    for t in 1..10_000 {
      income[t] = spending[t] + 10 * E2
      spending[t] = 0.5 * income[t] + 0.4 * wealth[t-1]
      tax[t] = 0.2 * income[t]
      wealth[t] = wealth[t-1] + income[t] - tax[t] - spending[t]
    }
    A = income[10_000]";

const SIZES: [&str; 3] = ["small", "energy", "pairs"];

fn model(size: &str) -> String {
    match size {
        "small" => SMALL.into(),
        // 150,000 equations, all downstream of the input.
        "energy" => ENERGY.replace("sectors = 100", "sectors = 2000").replace("tax", "E2") + "A = final",
        _ => PAIRS.into(),
    }
}

fn main() {
    divan::main();
}

/// Reading the model, planning and running.
#[divan::bench(args = SIZES, sample_count = 20)]
fn first(size: &str) -> Option<f64> {
    let mut session = Session::new();
    session.run(&model(size)).unwrap();
    session.query("solve A").unwrap().number("A")
}

#[divan::bench(args = SIZES)]
fn again(bencher: Bencher, size: &str) {
    let (mut session, mut turn) = (Session::new(), 0.0);
    session.run(&model(size)).unwrap();
    session.set("E2", 3.0).and_then(|()| session.query("solve A")).unwrap();
    bencher.bench_local(|| {
        turn += 1e-3;
        session.set("E2", 2.0 + turn).unwrap();
        session.query("solve A").unwrap().number("A").unwrap()
    });
}
