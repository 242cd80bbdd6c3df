//! The cost of one draw by each method, on one thread: `cargo bench --bench squirrel`.

mod common;

use suppose::{Session, Status};

const SQUIRREL: &str = include_str!("../examples/squirrel.sup");
const GENE: &str = include_str!("../examples/gene.sup");
const TANDEM: &str = include_str!("../examples/tandem.sup");
const GROWTH: &str = "r ~ uniform(0.3, 0.7); state n in [0, 100] = 1; n' = r * n * (1 - n / 100)";

/// Prints the best of three times, each with a new session, over the number of draws.
fn measure(name: &str, model: &str, query: &str, draws: usize) {
    let best = common::best_of(3, || {
        let mut session = Session::new();
        session.set_threads(1);
        session.run(model).unwrap();
        assert_eq!(session.query(&format!("{query} draws {draws} seed 1")).unwrap().status(), Status::Ok);
    });
    println!("{name:44} {draws:7} draws {best:8.3} s {:10.1} us each", 1e6 * best / draws as f64);
}

fn main() {
    let steady = "mean x at steady within 0.01";
    for peers in [100, 1000, 10_000] {
        let model = SQUIRREL.replace("Nmax = 1000", &format!("Nmax = {peers}"));
        measure(&format!("Squirrel, {peers} peers, backward"), &model, steady, 5_000_000 / peers);
        measure(
            &format!("Squirrel, {peers} peers, envelopes"),
            &model,
            &format!("{steady} using envelopes"),
            500_000 / peers,
        );
    }
    measure("gene with feedback, envelopes", GENE, "mean protein at steady within 1e-4", 10_000);
    measure("gene with feedback, thinning to time 10", GENE, "mean protein at 10", 10_000);
    measure("tandem queue, envelopes", TANDEM, "mean jobs at steady using envelopes", 10_000);
    measure("tandem queue, simulated to time 100", TANDEM, "mean jobs at 100 using forward", 10_000);
    measure("growth at a random rate, to time 10", GROWTH, "mean n at 10", 100_000);
}
