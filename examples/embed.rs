//! Suppose as an engine: prices a loan for several budgets, and plans the query only once.
//!
//! Run it with `cargo run --example embed`.

use suppose::{Session, Status};

const MODEL: &str = "
    input budget = 1500
    input rate = 5%
    input principal = 200_000
    payment = pmt(rate / 12, 360, principal)
";

fn main() -> suppose::Result<()> {
    let mut session = Session::new();
    session.run(MODEL)?;
    for budget in [500.0, 1000.0, 1500.0] {
        session.set("budget", budget)?;
        let answer = session.query("goal payment = budget via rate in [0.001, 1]")?;
        match (answer.status(), answer.number("rate")) {
            (Status::Ok, Some(rate)) => println!("{budget} a month covers a rate of {:.2}%", 100.0 * rate),
            _ => println!("{budget} a month covers no rate. {}", answer.notes().join(" ")),
        }
    }
    Ok(())
}
