//! Seeded random models for the tests of equations, goals and optima.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Answer, Guarantee, Session, Status, Value};

pub struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub fn new(seed: u64) -> Dice {
        Dice(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// With both ends included.
    pub fn whole(&mut self, lo: i64, hi: i64) -> i64 {
        lo + (self.0.next_u64() % (hi - lo + 1) as u64) as i64
    }

    /// A number with two decimals.
    pub fn real(&mut self, lo: i64, hi: i64) -> f64 {
        self.whole(100 * lo, 100 * hi) as f64 / 100.0
    }

    pub fn pick<'a>(&mut self, items: &[&'a str]) -> &'a str {
        items[self.whole(0, items.len() as i64 - 1) as usize]
    }

    /// A piecewise-linear expression, with jumps.
    pub fn pieces(&mut self, names: &[&str], depth: usize) -> String {
        if depth == 0 {
            return format!("({} * {} + {})", self.whole(-3, 3), self.pick(names), self.whole(-6, 6));
        }
        let [a, b, c] = [depth - 1, 0, depth - 1].map(|depth| self.pieces(names, depth));
        match self.whole(0, 8) {
            0 => format!("max({a}, {c})"),
            1 => format!("min({a}, {c})"),
            2 => format!("abs({a})"),
            3 => format!("{}({a} / {})", self.pick(&["floor", "ceil", "round"]), self.whole(2, 5)),
            4 => format!("mod({b}, {})", self.whole(2, 7)),
            5 => format!("({a} - {c})"),
            6 => format!("({b} > 0 {} {a} <= 2) * {c}", self.pick(&["and", "or"])),
            _ => format!("(if {b} {} 0 then {a} else {c})", self.pick(&["<", "<=", ">", ">=", "==", "!="])),
        }
    }

    /// An expression in `x` with curves, poles, gaps and jumps.
    pub fn curve(&mut self, depth: usize) -> String {
        if depth == 0 {
            return format!("({} * x + {})", self.real(-2, 2), self.real(-3, 3));
        }
        let [a, b, c] = [depth - 1, self.whole(0, depth as i64 - 1) as usize, 0].map(|depth| self.curve(depth));
        match self.whole(0, 9) {
            0..=3 => format!("({a} {} {b})", self.pick(&["+", "-", "*", "/"])),
            4..=6 => format!("{}({a})", self.pick(&["sqrt", "log", "abs", "atan", "floor", "abs"])),
            7 => format!("({}({c}) * {a})", self.pick(&["sin", "cos", "exp", "tanh"])),
            8 => format!("{}({a}, {b})", self.pick(&["min", "max"])),
            _ => format!("(if {c} {} 0 then {a} else {b})", self.pick(&["<", ">="])),
        }
    }
}

pub fn session(model: &str) -> Session {
    let mut session = Session::new();
    session.run(model).unwrap();
    session
}

pub fn ask(model: &str, query: &str) -> Answer {
    session(model).query(query).unwrap()
}

/// Every cell as a number. A boolean is 0 or 1, and null is NaN.
pub fn numbers(answer: &Answer) -> Vec<Vec<f64>> {
    let number = |cell: &Value| match cell {
        Value::Bool(truth) => f64::from(*truth),
        cell => cell.as_number().unwrap_or(f64::NAN),
    };
    answer.rows().map(|row| row.iter().map(number).collect()).collect()
}

pub fn is_proved(answer: &Answer) -> bool {
    answer.status() != Status::Unknown && answer.guarantee() == Guarantee::Exact
}

/// The rows of an answer that must be proved, without the plan of an optimum that asks for none.
#[track_caller]
pub fn proved(model: &str, query: &str) -> Vec<Vec<f64>> {
    let answer = ask(model, query);
    assert!(is_proved(&answer), "{model}\n{query}\n{answer}");
    let is_bare = query.contains("imize ") && !query.contains(" via ") && !query.contains(" show ");
    numbers(&answer).into_iter().map(|row| if is_bare { row[..1].to_vec() } else { row }).collect()
}

pub fn near(a: f64, b: f64, tolerance: f64) -> bool {
    a == b || (a - b).abs() <= tolerance * b.abs().max(1.0)
}

#[track_caller]
pub fn assert_near(got: &[f64], wanted: &[f64], tolerance: f64) {
    let agrees = got.len() == wanted.len() && got.iter().zip(wanted).all(|(&a, &b)| near(a, b, tolerance));
    assert!(agrees, "{got:?} is not {wanted:?}");
}
