//! Input that could be read in a wrong way is read in the right one, or refused.

use crate::common::{cells, folder, last, session_in};
use suppose::Session;

#[test]
fn dates_and_thousands_are_refused_and_arithmetic_is_not() {
    let dates = ["1999-12-31", "2024-7-4", "2024/07/04", "31/12/1999", "7/4/2024", "04-07-24", "1 + 2024-07-04"];
    let thousands = ["sum([3,000])", "max(7, 12,050)", "sum([750, 1,250])", "sum([120,500, 250,750.5])"];
    for (texts, word) in [(&dates[..], "date"), (&thousands, "one number")] {
        for text in texts {
            let error = Session::new().run(&format!("solve {text}")).expect_err(text);
            assert!(error.message().contains(word), "{text}");
        }
    }
    let sums = "2024 - 7 - 4, 12/3/2, 1000-10-5, 2*2000-10-5, 2000/10/40, sum([1,100]), sum([1,100,7, 8]), max(1,200)";
    assert_eq!(cells(&last(&format!("solve {sums}"))), "2013 2 985 3985 5 101 116 200");
}

/// The likelihood of a log, which depends on each of its times, or else the error.
fn loglik(log: &str, clauses: &str) -> Result<f64, String> {
    let script = format!(
        "event ring after weibull(scale: 20, shape: 2) emit call
        loglik given trace \"log\" {clauses} until 60 step 0.5"
    );
    let answers = session_in(folder(&[("log", log.as_bytes())]).path()).run(&script);
    answers.map(|answers| answers[0].number("value").unwrap()).map_err(|error| error.message().into())
}

const DATED: &str = "in hours since \"2024-05-17 06:00\"";
const UNDATED: &str = "in hours since \"06:00\"";

#[test]
fn a_log_is_read_by_its_times_whatever_stands_beside_them() {
    let wanted = loglik("9.5,call\n12,call\n45,call\n", "");
    let logs = [
        ("row,what,stamp\n1,call,9.5\n2,call,12\n3,call,45\n", ""),
        ("ticket,what,hours\n7,call,9.5\n8,call,12\n11,call,45\n", ""),
        ("callerId,arrival,what\n7,9.5,call\n3,12,call\n11,45,call\n", ""),
        ("time   token\n9.5    call\n12     call\n# night\n45     call\n", ""),
        ("2024-05-17 15:30 call\n2024-05-17 6:00 PM call\n2024-05-19 03:00 call\n", DATED),
        ("date time token\n2024-05-17 15:30 call\n2024-05-17 18:00 call\n2024-05-19 03:00 call\n", DATED),
        ("date,time,token\n5/17/24,15:30,call\n5/17/24,18:00,call\n5/19/24,3:00,call\n", DATED),
        ("17-May-24 15:30,call\n17-May-24 18:00,call\n19-May-24 03:00,call\n", DATED),
        ("year,month,day,time,token\n2024,5,17,15:30,call\n2024,5,17,18:00,call\n2024,5,19,3:00,call\n", DATED),
        ("day,time,token\n1,15:30,call\n1,18:00,call\n3,03:00,call\n", UNDATED),
        ("1715959800,call\n1715968800,call\n1716087600,call\n", DATED),
        ("ts,token\n1715959800000,call\n1715968800000,call\n1716087600000,call\n", "in hours since \"1715925600\""),
    ];
    for (log, clauses) in logs {
        assert_eq!(loglik(log, clauses), wanted, "{log}");
    }
}

#[test]
fn a_log_whose_times_are_in_doubt_is_refused() {
    let logs = [
        ("1,call,9.5\n2,call,12\n", "", "could both be"),
        ("id,token\n1,call\n2,call\n", "", "does not have a column of times"),
        ("day,hour,token\n1,15,call\n2,3,call\n", "", "could both be"),
        ("day,time,token\n1,15,call\n1,18,call\n2,3,call\n", "", "a part of the time"),
        ("date,hour,token\n2024-05-17,15,call\n2024-05-19,3,call\n", DATED, "a part of the time"),
        ("Fri,15:30,call\nSat,18:00,call\n", UNDATED, "a part of the time"),
        ("24-05-17,15:30,call\n24-05-19,18:00,call\n", UNDATED, "a part of the time"),
        ("day,time,token\n31,15:30,call\n1,18:00,call\n", UNDATED, "a part of the time"),
        ("1,15:30,call\n1,18:00,call\n2,07:00,call\n", UNDATED, "a part of the time"),
        ("1715959800,call\n", UNDATED, "Unix time"),
    ];
    for (log, clauses, words) in logs {
        assert!(loglik(log, clauses).is_err_and(|message| message.contains(words)), "{log}");
    }
}
