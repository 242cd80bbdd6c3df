//! Logs as people keep them, and logs that a model cannot produce.

use crate::common;
use crate::common::{folder, session_in, workbook};
use suppose::{Answer, Status};

const SHOP: &str = "state waiting in 0..2 = 0
    event arrive when waiting < 2 rate 0.4 do waiting := waiting + 1
    event serve when waiting > 0 after weibull(scale: 2, shape: 2) do waiting := waiting - 1 emit {tea: 0.7, café: 0.3}\n";

fn ask(log: &[u8], script: &str) -> Answer {
    session_in(folder(&[("log", log)]).path()).run(script).unwrap().pop().unwrap()
}

fn notes(answer: &Answer) -> String {
    answer.notes().join(" ")
}

#[test]
fn every_way_of_writing_a_log_gives_the_same_answer() {
    let loglik = |log: &[u8], clauses: &str| {
        ask(log, &format!("{SHOP}loglik given trace \"log\" {clauses} until 12 step 0.25")).number("value").unwrap()
    };
    let want = loglik(b"time,token\n2.5,tea\n4.25,caf\xc3\xa9\n9,tea\n", "");
    let texts = [
        ("2.5,tea\n4.25,café\n9,tea", ""),
        ("\u{feff}Receipts\r\n\r\nwhen ; what\r\n 9 ; tea\r\n2,5;tea\r\n\r\n4,25;café\r\n", ""),
        ("till\titem\tTime (min)\tprice\n1\ttea\t2.5\t3\n2\tcafé\t4.25\t4\n1\ttea\t9\t3\n", ""),
        ("2.5,tea,3.10\n4.25,café,4\n9,tea,3.10\n12,tea,3.10\n", ""),
        (",minute,sold\n0,2.5,tea\n1,4.25,café\n2,9,tea\n", ""),
        ("draw,time,event,token\n1,0.1,arrive,\n1,2.5,serve,tea\n1,4.25,serve,café\n1,9,serve,tea\n", ""),
        ("# till 4\n102.5,tea\n104.25,café\n# break\n109,tea\n99,tea\n", "since \"100\""),
        ("7,08:02:30,tea\n8,8:04:15,café\n9,08:09,tea\n", "in minutes since \"08:00\""),
        ("time,token\n1:02:30 PM,tea\n1:04:15 PM,café\n1:09 PM,tea\n", "in min since \"13:00\""),
        (
            "2024-02-29T23:57:30,tea\n2024-02-29 23:59:15,café\n2024-03-01T00:04,tea\n",
            "in minutes since \"2024-02-29T23:55\"",
        ),
        (
            "2024-03-31T01:30+01:00,tea\n2024-03-31T04:15+02:00,café\n2024-03-31T07:00Z,tea\n",
            "in hours since \"2024-03-30T22:00Z\"",
        ),
        (
            "date,time,item\n03/12/2024,12:00,tea\n03/14/2024,06:00,café\n03/19/2024,0:00,tea\n",
            "in days since \"2024-03-10\"",
        ),
    ];
    for (log, clauses) in texts {
        assert_eq!(loglik(log.as_bytes(), clauses), want, "{log}");
    }
    let wide: Vec<u8> = texts[1].0.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let book = workbook(&[("Log", &[&["time", "token"], &["2.5", "tea"], &["4.25", "café"], &["9", "tea"]])]);
    for log in [&wide[..], &book, b"2.5,tea\n4.25,caf\xe9\n9,tea\n"] {
        assert_eq!(loglik(log, ""), want);
    }
}

#[test]
fn tokens_may_be_numbers() {
    let script = "event call rate 1 emit {1: 0.25, 2: 0.75}\nloglik given trace \"log\" until 3 step 1";
    let want = 2.0 * (1.0 - (-1f64).exp()).ln() - 1.0 + (0.25f64 * 0.75).ln();
    assert!((ask(b"1,2\n2,1.0\n", script).number("value").unwrap() - want).abs() < 1e-12);
}

#[test]
fn an_impossible_log_names_its_first_impossible_entry() {
    let none = |model: &str, log: &str, step: &str| {
        let answer = ask(log.as_bytes(), &format!("{model}\nloglik given trace \"log\" until 16 {step}"));
        assert_eq!(answer.status(), Status::None, "{answer}");
        notes(&answer)
    };
    let job = "event job after uniform(4, 6) emit done";
    for step in ["", "step 1"] {
        assert!(none(job, "time,token\n13,done\n5,done\n7.25,done\n", step).contains("time 7.25 (line 4 "));
        assert!(none(job, "5,done\n12.5,done\n", step).contains("by time 11."));
        assert!(none(job, "5,done\n", step).contains("the end of the log"));
        let door = "state open in bool = false
            event a when not open rate 1 do open := true emit opened; event b when open rate 1 do open := false emit shut";
        assert!(none(door, "1,opened\n2,shut\n3,shut\n", step).contains("`shut` at time 3 (line 3 "));
        assert!(none("event call when time < 8 rate 1 emit ping", "2,ping\n9,ping\n", step).contains("line 2 "));
    }
}

#[test]
fn neither_the_step_nor_pruning_makes_a_log_impossible() {
    let cases = [
        ("event job after uniform(4, 6) emit done", "5.1,done\n9.2,done\n15.1,done\n"),
        ("event beat after fixed(3.7) emit done", "3.7,done\n7.4,done\n11.1,done\n14.8,done\n"),
        ("event beat after fixed(5) emit done; event call rate 0.2 emit ping", "5,done\n5.01,ping\n10,done\n15,done\n"),
        (
            "state odd in bool = false; event turn rate 1e-20 do odd := true; event say when odd rate 1 emit done",
            "9,done",
        ),
    ];
    for ((model, log), step) in cases.iter().flat_map(|case| ["", "step 1"].map(|step| (case, step))) {
        let answer = ask(log.as_bytes(), &format!("{model}\nargmax given trace \"log\" until 16 {step}"));
        assert_eq!(answer.status(), Status::Ok, "{model} {step}\n{answer}");
    }
    // Each sale needs an arrival before it, so equal times need room between them.
    let script = format!("{}loglik given trace \"log\" until 16", SHOP.replace("< 2", "< 1"));
    assert_eq!(ask(b"4,tea\n4,tea\n", &script).status(), Status::Ok);
    assert_eq!(ask(b"4,tea\n4,tea\n", &format!("{script} step 1")).status(), Status::Unknown);
}

#[test]
fn tokens_of_one_instant_take_a_step_each() {
    let model = "state paid in bool = true
        event sell rate 0.5 do paid := false emit sale; event pay when not paid now do paid := true emit receipt\n";
    let answer = ask(b"2.5,sale\n2.5,receipt\n", &format!("{model}loglik given trace \"log\" until 6 step 1"));
    assert!((answer.number("value").unwrap() - ((1.0 - (-0.5f64).exp()).ln() - 2.5)).abs() < 1e-12, "{answer}");
    let answer = ask(b"2.5,sale\n4.5,receipt\n", &format!("{model}loglik given trace \"log\" until 6 step 1"));
    assert_eq!(answer.status(), Status::None);
}

#[test]
fn a_log_tells_of_a_hidden_draw() {
    let script = "busy ~ bernoulli(0.2); event call rate if busy then 2 else 0.5 emit ping\n";
    let like = |rate: f64| (1.0 - (-rate).exp()).powi(2) * (-rate).exp();
    let want = 0.2 * like(2.0) / (0.2 * like(2.0) + 0.8 * like(0.5));
    let answer =
        |query: &str| ask(b"0.5,ping\n2.5,ping\n", &format!("{script}{query} given trace \"log\" until 3 step 1"));
    assert!((answer("prob busy").number("value").unwrap() - want).abs() < 1e-12);
    assert!((answer("argmax busy at 1").number("prob").unwrap() - (1.0 - want)).abs() < 1e-12);
    assert!((answer("summary busy at 1").number("sd").unwrap() - (want * (1.0 - want)).sqrt()).abs() < 1e-12);
}

#[test]
fn a_quiet_stretch_of_a_billion_steps_is_quick() {
    let model = "state on in bool = false; event flip rate 1 do on := not on; event call rate 1e-6 emit ping\n";
    let given = "given trace \"log\" until 1e7 step 0.01";
    let answer = ask(b"5e6,ping\n", &format!("{model}loglik {given}"));
    let share = (1.0 - (-0.01f64 - 1e-8).exp()) * 1e-6 / (1.0 + 1e-6);
    assert!((answer.number("value").unwrap() - (share.ln() + (1e9 - 1.0) * (-share).ln_1p())).abs() < 1e-5, "{answer}");
    let answer = ask(b"5e6,ping\n", &format!("{model}prob on at 1e6 {given}"));
    assert!((answer.number("value").unwrap() - 0.5).abs() < 1e-9, "{answer}");
}

/// With little memory, the frames are worked out again from many checkpoints, and dead proxels are cleared.
#[test]
fn checkpoints_change_no_answer() {
    let rows: String = (1..60).map(|at| format!("{},tea\n", 5 * at + at * at % 4)).collect();
    let given = "given trace \"log\" until 300 step 0.25";
    let script = format!(
        "{SHOP}state worn in bool = false; event wear when not worn after weibull(scale: 400, shape: 3) do worn := true
        mean waiting, worn at {{3, 150, 299}} {given}\nsample 3 of trace {given} seed 1\nargmax top 2 {given}"
    );
    let folder = folder(&[("log", rows.as_bytes())]);
    let [roomy, tight] = ["1GB", "3MB"].map(|memory| common::run(folder.path(), &["run", "--memory", memory], &script));
    assert_eq!((tight.code, &tight.out), (Some(0), &roomy.out));
}

#[test]
fn the_rows_of_a_sweep_share_one_step() {
    let script =
        "input r = 1; event call rate r emit ping\nsweep r in {0.1, 0.3, 30}: loglik given trace \"log\" until 10";
    let answer = ask(b"1,ping\n4,ping\n8,ping\n", script);
    let values: Vec<f64> = answer.rows().map(|row| row[1].as_number().unwrap()).collect();
    assert!((values[1] - values[0] - (3.0 * 3f64.ln() - 2.0)).abs() < 0.02, "{answer}");
    assert_eq!(notes(&answer).matches("The step is").count(), 1, "{answer}");
}
