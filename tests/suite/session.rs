//! The library as a host uses it.

use crate::common;
use std::time::Duration;

use crate::common::{cells, folder, session_in};
use suppose::{Session, Status};

#[test]
fn set_reaches_plans_that_were_made_before_it() {
    let mut session = Session::new();
    session.run("input g[1..2] = 1; input k = 2; y = k * (g[1] + g[2])").unwrap();
    let queries = ["solve y", "solve y, base(y) with k = k + 1", "goal y = 12 via k", "solve y with g[1] = 0"];
    let mut fresh = String::from("input g[1..2] = 1; input k = 2; y = k * (g[1] + g[2])");
    for (name, value) in [("g[1]", 3.0), ("k", 5.0), ("g[ 1 ]", 2.0), ("g[1]", -4.0), ("y", 12.0), ("k", 1.0)] {
        session.set(name, value).unwrap();
        fresh += &format!("\nset {name} = {value}");
        for query in queries {
            assert_eq!(
                cells(&session.query(query).unwrap()),
                cells(&common::last(&format!("{fresh}\n{query}"))),
                "{fresh}\n{query}"
            );
        }
    }
}

#[test]
fn a_value_that_was_set_outlives_later_declarations() {
    let mut session = Session::new();
    session.run("input k = 2").unwrap();
    session.set("k", 7.0).unwrap();
    assert_eq!(cells(&session.run("y = k + 1; solve y").unwrap()[0]), "8");
}

#[test]
fn a_script_that_fails_changes_nothing() {
    let mut session = Session::new();
    session.run("input k in [0, 5] = 2; y = k").unwrap();
    assert!(session.run("set k = 3; z = 1; solve z; w = nothing").is_err());
    assert!(session.set("k", 9.0).is_err() && session.set("k", f64::NAN).is_err() && session.set("kk", 1.0).is_err());
    assert_eq!(session.query("solve").unwrap().columns(), ["y"]);
    assert_eq!(session.query("solve y").unwrap().number("y"), Some(2.0));
}

#[test]
fn an_error_has_its_place_and_a_hint() {
    let error = Session::new().run("input interest = 1\ncost = 2 * intrest").unwrap_err();
    assert_eq!((error.place(), error.hint()), (Some(("script", 2, 12)), Some("did you mean `interest`?")));
}

#[test]
fn files_stay_inside_the_root() {
    let outer = folder(&[
        ("secret.sup", b"input a = 1"),
        ("root/lib/b.sup", b"import \"../c.sup\""),
        ("root/c.sup", b"input c = 3"),
    ]);
    let (root, secret) = (outer.path().join("root"), outer.path().join("secret.sup"));
    assert!(Session::new().run(&format!("import \"{}\"", secret.display())).is_err());
    let mut session = session_in(&root);
    assert_eq!(cells(&session.run("import \"lib/b.sup\"; import \"c.sup\"; solve c").unwrap()[0]), "3");
    #[cfg(unix)]
    std::os::unix::fs::symlink(outer.path(), root.join("up")).unwrap();
    let absolute = format!("import \"{}\"", secret.display());
    for script in [
        "import \"../secret.sup\"",
        &absolute,
        "import \"up/secret.sup\"",
        "solve c into \"no/../../x.csv\"",
        "solve c into \"up/x.csv\"",
    ] {
        assert!(session.run(script).is_err(), "{script}");
    }
    assert!(!outer.path().join("x.csv").exists());
}

#[test]
fn a_session_can_move_to_another_thread() {
    let mut session = Session::new();
    session.run("x = 2 + 2; solve x").unwrap();
    assert_eq!(std::thread::spawn(move || session.query("solve x").unwrap()).join().unwrap().number("x"), Some(4.0));
}

#[test]
fn a_clone_is_a_scenario_of_its_own() {
    let mut base = Session::new();
    base.run("input k = 2; y = 3 * k").unwrap();
    base.set("k", 4.0).unwrap();
    let mut scenario = base.clone();
    assert_eq!(cells(&scenario.run("z = y + 1; solve z").unwrap()[0]), "13");
    scenario.set("k", 5.0).unwrap();
    assert_eq!([&mut base, &mut scenario].map(|one| cells(&one.query("solve").unwrap())), ["12", "15 16"]);
}

#[test]
fn columns_from_memory_replace_earlier_ones() {
    let folder = folder(&[("t.csv", b"a,b\n1,10\n2,20\n")]);
    let mut session = session_in(folder.path());
    session.run("data \"t.csv\"; total = sum(a) + sum(b); last = a[2]").unwrap();
    session.set("a[1]", 100.0).unwrap();
    session.set_data([("a", [3.0, 4.0, 5.0])], None).unwrap();
    assert!(session.set_data([("a", [1.0])], None).is_err() && session.set_data([("a", ["x", "y"])], None).is_err());
    assert_eq!(cells(&session.query("solve total, last").unwrap()), "42 4");
}

#[test]
fn a_stream_continues_one_sample() {
    for model in [
        "x ~ normal(0, 1)",
        "x ~ uniform(1..99); y ~ normal(x, 1)",
        "state x in 0..9 = 0; event up when x < 9 rate 1 do x := x + 1",
    ] {
        let (mut session, when) = (Session::new(), if model.contains("state") { "at 4" } else { "" });
        session.run(model).unwrap();
        let batches: Vec<_> =
            session.stream(&format!("sample 5 of x {when} seed 2")).unwrap().take(4).map(Result::unwrap).collect();
        let whole = session.query(&format!("sample 20 of x {when} seed 2")).unwrap();
        assert!(batches.iter().flat_map(|batch| batch.rows()).eq(whole.rows()), "{model}");
    }
}

#[test]
fn limits_and_another_thread_stop_a_query_and_no_later_one() {
    let mut session = Session::new();
    session.run("x ~ normal(0, 1)").unwrap();
    let (canceller, mut limited) = (session.canceller(), session.clone());
    let worker = std::thread::spawn(move || (session.query("mean x draws 1e13").unwrap().status(), session));
    while !worker.is_finished() {
        std::thread::sleep(Duration::from_millis(10));
        canceller.cancel();
    }
    let (status, mut session) = worker.join().unwrap();
    assert_eq!((status, session.query("mean x").unwrap().status()), (Status::Unknown, Status::Ok));
    limited.set_timeout(Some(Duration::from_millis(20)));
    limited.set_memory(1_000_000);
    assert!(limited.query("mean x draws 1e13").unwrap().notes()[0].contains("time limit"));
    assert!(limited.query("sample 1e7").unwrap().notes()[0].contains("memory"));
}
