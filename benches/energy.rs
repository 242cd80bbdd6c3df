//! How a goal's time grows with the model: `cargo bench --bench energy`.

mod common;

use common::best_of;
use suppose::{Guarantee, Session};

const ENERGY: &str = include_str!("../examples/energy.sup");

fn energy(sectors: usize) -> String {
    ENERGY.replace("const sectors = 100", &format!("const sectors = {sectors}"))
}

fn prove(model: &str, query: &str) {
    let mut session = Session::new();
    session.run(model).unwrap();
    assert_eq!(session.query(query).unwrap().guarantee(), Guarantee::Exact);
}

fn main() {
    let [small, large] = [200, 2000].map(|sectors| {
        let seconds = best_of(3, || prove(&energy(sectors), "goal final = first via tax"));
        println!("goal on {} equations: {seconds:.3} s", 75 * sectors);
        seconds
    });
    println!("ten times the size takes {:.1} times as long; peak memory {}", large / small, common::peak());
}
