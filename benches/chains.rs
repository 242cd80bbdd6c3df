//! Smooths and decodes a hidden Markov chain of four states and a million steps, and reports the peak memory.
//!
//! `cargo bench --bench chains [STEPS]`

mod common;

use std::time::Instant;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::Session;

const MODEL: &str = r#"
data "readings.csv"
const moves = [[90, 6, 3, 1], [5, 85, 5, 5], [2, 8, 80, 10], [10, 1, 9, 80]]
const shows = [[7, 1, 1, 1], [1, 7, 1, 1], [1, 1, 7, 1], [1, 1, 1, 7]]
s[1] ~ uniform(1..4)
for t in 2..len(y) { s[t] ~ categorical(moves[s[t-1]]) }
for t in 1..len(y) { y[t] ~ categorical(shows[s[t]]) }
"#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let steps: usize = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1_000_000);
    let (mut random, mut state, folder) = (Xoshiro256PlusPlus::seed_from_u64(1), 0, tempfile::tempdir()?);
    let mut readings = String::from("y\n");
    for _ in 0..steps {
        let mut blur = |x: u32, odds: u32| if random.next_u32() % odds == 0 { random.next_u32() % 4 } else { x };
        state = blur(state, 6);
        readings += &format!("{}\n", blur(state, 3) + 1);
    }
    std::fs::write(folder.path().join("readings.csv"), readings)?;
    let middle = steps.div_ceil(2);
    let ends = format!("marginal s[1], s[{middle}], s[{steps}]");
    for query in ["loglik", &ends, "argmax show s[1]", "argmax s", "mean s"] {
        let (mut session, start) = (Session::new(), Instant::now());
        session.set_root(folder.path());
        session.run(MODEL)?;
        let answer = session.query(query)?;
        let (seconds, cells) = (start.elapsed().as_secs_f64(), answer.rows().len() * answer.columns().len());
        println!("{query:42} {seconds:6.2} s {cells:8} cells   peak so far {}", common::peak());
    }
    Ok(())
}
