//! What the tests of continuous time share.

use suppose::{Answer, Guarantee, Status, Value};

pub fn column(answer: &Answer, name: &str) -> Vec<f64> {
    assert_eq!(answer.status(), Status::Ok, "{answer}");
    let at = answer.columns().iter().position(|column| column == name).unwrap();
    let number =
        |cell: &Value| if let Value::Bool(truth) = cell { f64::from(*truth) } else { cell.as_number().unwrap() };
    answer.rows().map(|row| number(&row[at])).collect()
}

#[track_caller]
pub fn near(got: &[f64], want: &[f64], tolerance: f64) {
    let is_near = |(got, want): (&f64, &f64)| got == want || (got - want).abs() <= tolerance * want.abs() + 1e-300;
    assert!(got.len() == want.len() && got.iter().zip(want).all(is_near), "{got:?} is not {want:?}");
}

/// Each row's interval, widened to four standard errors, holds its true value.
#[track_caller]
pub fn covers(answer: &Answer, want: &[f64]) {
    let [value, lo, hi] = ["value", "lo", "hi"].map(|name| column(answer, name));
    assert_eq!((answer.guarantee(), value.len()), (Guarantee::Estimate, want.len()), "{answer}");
    for (at, want) in want.iter().enumerate() {
        assert!((value[at] - want).abs() <= hi[at] - lo[at] + 1e-12, "{answer}\nwanted {want}");
    }
}

#[track_caller]
pub fn gives_up(answer: &Answer, reason: &str) {
    assert!(answer.status() == Status::Unknown && answer.notes().join(" ").contains(reason), "{answer}");
}
