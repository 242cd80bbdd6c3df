//! The limits hold outside the engines too: in reading, building and writing.

use crate::common::{folder, run};

#[cfg(target_os = "linux")]
#[test]
fn the_default_memory_limit_follows_the_process() {
    for (count, query) in [(8_000_000, "solve y[3]"), (80_000_000, "")] {
        let script = format!("for k in 1..{count} {{ y[k] = 2 * k }}; {query}");
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", "ulimit -v 1500000; exec \"$0\" run -e \"$1\"", env!("CARGO_BIN_EXE_suppose"), &script]);
        let output = shell.output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.code() == Some(3) && text.contains("the limit is 768"), "{output:?}");
    }
}

#[test]
fn a_file_or_a_script_past_a_limit_ends_the_run_as_unknown() {
    let (table, script) = ("y\n".to_owned() + &"1.5\n".repeat(100_000), "relation 1 < 2\n".repeat(200_000));
    let folder = folder(&[("long.csv", table.as_bytes()), ("long.sup", script.as_bytes())]);
    for [file, flag, limit] in
        [["long.csv", "--memory", "1MB"], ["long.sup", "--memory", "1MB"], ["long.sup", "--timeout", "1e-6"]]
    {
        let ran = run(folder.path(), &["run", file, flag, limit, "-e", "solve 1"], "");
        assert!(ran.code == Some(3) && ran.out.contains(flag), "{}{}", ran.out, ran.err);
    }
}

#[test]
fn an_answer_past_a_limit_is_not_half_written() {
    let script = format!("x ~ normal(0, 1); sample 20000 of x as {} seed 1", "long".repeat(200));
    let folder = folder(&[]);
    let flags = ["run", "--format", "json", "--memory", "4MB", "--timeout", "600"];
    for into in ["", " into \"all.json\""] {
        let ran = run(folder.path(), &flags, &format!("{script}{into}"));
        assert!(ran.code == Some(3) && ran.out.contains("not written") && ran.out.len() < 2000, "{}", ran.err);
    }
    assert!(!folder.path().join("all.json").exists());
}
