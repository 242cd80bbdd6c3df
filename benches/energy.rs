//! How a goal's time grows with the model, and what asking again costs: `cargo bench --bench energy`.

use std::time::Instant;

use suppose::{Guarantee, Session};

const ENERGY: &str = include_str!("../examples/energy.sup");
const PAGE: &str = include_str!("../examples/page.sup");

fn energy(sectors: usize) -> String {
    ENERGY.replace("const sectors = 100", &format!("const sectors = {sectors}"))
}

/// The least of a few times, in seconds.
fn best_of(runs: usize, mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..runs).map(time).fold(f64::INFINITY, f64::min)
}

/// A new session that has answered a query, with proof.
fn asked(model: &str, query: &str) -> Session {
    let mut session = Session::new();
    session.run(model).unwrap();
    assert_eq!(session.query(query).unwrap().guarantee(), Guarantee::Exact);
    session
}

/// The process's peak memory, where the system tells it.
fn peak() -> Option<String> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes: f64 =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?.parse().ok()?;
    Some(format!("{:.0} MB", kilobytes / 1e3))
}

fn again(name: &str, model: &str, query: &str, input: &str, times: usize) {
    let first = best_of(3, || drop(asked(model, query)));
    let mut session = asked(model, query);
    let later = best_of(5, || {
        for turn in 0..times {
            session.set(input, 2.0 + (turn % 10) as f64 / 8.0).unwrap();
            std::hint::black_box(session.query(query).unwrap());
        }
    }) / times as f64;
    println!(
        "{name}, `{query}`: first {:.1} µs, after `set {input}` {:.2} µs, {:.0}x",
        1e6 * first,
        1e6 * later,
        first / later
    );
}

fn main() {
    let [small, large] = [200, 2000].map(|sectors| {
        let seconds = best_of(3, || drop(asked(&energy(sectors), "goal final = first via tax")));
        println!("goal on {} equations: {seconds:.3} s", 75 * sectors);
        seconds
    });
    println!(
        "ten times the size takes {:.1} times as long; peak memory {}",
        large / small,
        peak().unwrap_or("unknown".into())
    );
    again("model M", PAGE, "solve A", "E2", 20_000);
    again("model M", PAGE, "goal A = 15 via E2", "E1", 20_000);
    again("15,000 equations", &energy(200), "solve final", "tax", 20);
}
