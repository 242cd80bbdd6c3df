//! Decodes a generated day of receipts, and longer logs: `cargo bench --bench proxels`.

mod common;

use std::time::Instant;

use suppose::{Session, Status};

/// Cars interrupt the service of walkers, so two ages run at once in most states.
const RESTAURANT: &str = "
    state cars, walkers in 0..2 = 0
    event car when cars < 2 rate 0.1 do cars := cars + 1
    event walker when walkers < 2 after weibull(scale: 10, shape: 1.5) do walkers := walkers + 1
    event car_pays when cars > 0 after uniform(0, 4) do cars := cars - 1 emit {drink: 0.7, meal: 0.3}
    event walker_pays when walkers > 0 and cars == 0 after weibull(scale: 3, shape: 1.5)
      do walkers := walkers - 1 emit {drink: 0.4, meal: 0.6}";

fn main() {
    let (folder, mut session) = (tempfile::tempdir().unwrap(), Session::new());
    session.set_root(folder.path());
    session.run(RESTAURANT).unwrap();
    for minutes in [1440, 4 * 1440] {
        session.query(&format!("sample 1 of trace until {minutes} seed 1 into \"{minutes}.csv\"")).unwrap();
        let every_minute = format!("prob walkers == 2 at 0..{minutes}");
        for query in ["loglik", "argmax", "argmax top 10", &every_minute, "sample 100 of trace seed 1"] {
            let start = Instant::now();
            let answer = session.query(&format!("{query} given trace \"{minutes}.csv\" until {minutes} step 0.25"));
            let (seconds, peak) = (start.elapsed().as_secs_f64(), common::peak());
            assert_eq!(answer.unwrap().status(), Status::Ok);
            println!("{minutes} minutes at step 0.25, `{query}`: {seconds:.2} s, peak so far {peak}");
        }
    }
}
