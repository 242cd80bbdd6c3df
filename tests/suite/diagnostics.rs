//! Every diagnostic has a snapshot. The cases are in `diagnostics/`, separated by empty lines.

use crate::common;
use crate::workbooks_common::book;
use std::path::{Path, PathBuf};

use crate::common::{folder, run, workbook};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<PathBuf> =
        entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// A line `#: NAME TEXT` makes a file for its case, with `\n` for a line break.
#[test]
fn faults_in_scripts() {
    for path in files_under(&root().join("tests/suite/diagnostics")) {
        let mut reports = String::new();
        for case in std::fs::read_to_string(&path).unwrap().split("\n\n") {
            let files = case
                .lines()
                .filter_map(|line| line.strip_prefix("#: "))
                .map(|line| line.split_once(' ').unwrap_or((line, "")));
            let files: Vec<(&str, String)> = files.map(|(name, text)| (name, text.replace("\\n", "\n"))).collect();
            let folder = folder(&files.iter().map(|(name, text)| (*name, text.as_bytes())).collect::<Vec<_>>());
            reports += &common::session_in(folder.path()).run(case).expect_err(case).report();
        }
        insta::assert_snapshot!(path.file_stem().unwrap().to_str().unwrap(), reports);
    }
}

#[test]
fn faults_that_take_a_large_or_binary_input() {
    let book = workbook(&[("One", &[&["a"], &["1"]]), ("Two", &[&["a"], &["2"]])]);
    let unsaved = workbook(&[("One", &[&["a"], &["=1+1"]])]);
    let chain: Vec<(String, String)> =
        (0..102).map(|at| (format!("{at}.sup"), format!("import \"{}.sup\"", at + 1))).collect();
    let wide = "1,".repeat(10_000) + &"\n1".repeat(10_001);
    let mut files: Vec<(&str, &[u8])> = chain.iter().map(|(name, text)| (&name[..], text.as_bytes())).collect();
    files.extend([
        ("b.xlsx", &book[..]),
        ("unsaved.xlsx", &unsaved[..]),
        ("cut.xlsx", &book[..99]),
        ("old.xls", b"\xd0\xcf\x11\xe0"),
        ("mixed.csv", b"caf\xc3\xa9,th\xc3\xa9\n1,\xe9\n"),
        ("wide.csv", wide.as_bytes()),
        ("x.gz", b"\x1f\x8bno"),
        ("x.bin", b"ab\0\0cd\x01\x02\x03"),
    ]);
    let folder = folder(&files);
    std::fs::File::create(folder.path().join("huge.csv")).unwrap().set_len(2 << 30).unwrap();
    let reversed: String =
        (0..500).map(|at| at * 7 % 500).map(|at| format!("x{at} ~ uniform(0..x{} + 1)\n", at + 1)).collect();
    let scripts = [
        format!("solve {}1{}", "(".repeat(1001), ")".repeat(1001)),
        format!("solve {}1", "- ".repeat(7000)),
        reversed + "x500 ~ fixed(0)",
        "import \"0.sup\"".into(),
        "const A = matrix(\"wide.csv\")".into(),
        "data \"unsaved.xlsx\"; solve a".into(),
    ];
    let tables = ["b.xlsx", "b.xlsx#Three", "cut.xlsx", "old.xls", "x.gz", "x.bin", "mixed.csv", "huge.csv", "."]
        .map(|name| format!("data \"{name}\""));
    let report = |script: &String| common::session_in(folder.path()).run(script).expect_err(script).report();
    insta::assert_snapshot!(scripts.iter().chain(&tables).map(report).collect::<String>());
}

#[test]
fn faults_in_workbooks() {
    let plain = "Plan!A1 2\nPlan!A2 =MYMACRO(A1)\nOther!A1 3\nfirst: =OFFSET(Plan!$A$1,0,0,2,1)";
    let model = |sheet: &str| format!("\n{sheet}!solver_adj: ={sheet}!$A$1");
    let books = [plain.into(), plain.to_owned() + &model("Plan") + &model("Other")].map(|text: String| book(&text));
    let folder = folder(&[
        ("a.xlsx", &books[0]),
        ("b.xlsx", &books[1]),
        ("cut.xlsx", &books[0][..99]),
        ("locked.xlsx", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    ]);
    let cases = [
        ("cut", "solve"),
        ("locked", "solve"),
        ("a", "import \"b.xlsx\""),
        ("a", "solve first"),
        ("a", "solve Plan!A2"),
        ("a", "solve Plan!frist"),
        ("a", "solve A1"),
        ("a", "Plan!A1 = 3; solve Plan!A1"),
        ("a", "solver"),
        ("b", "solver"),
        ("b", "solver \"Third\""),
        ("b", "solver \"Plan\""),
    ];
    let scripts = cases.map(|(file, rest)| format!("import \"{file}.xlsx\"; {rest}"));
    let report = |script: &str| common::session_in(folder.path()).run(script).expect_err(script).report();
    insta::assert_snapshot!(scripts.iter().map(|script| &script[..]).chain(["solver"]).map(report).collect::<String>());
}

#[test]
fn faults_in_using_the_library_and_the_program() {
    let mut session = suppose::Session::new();
    let errors = [
        session.run("import \"a.sup\"").map(drop),
        common::session_in(Path::new("no such folder")).run("import \"a.sup\"").map(drop),
        session.query("x = 1").map(drop),
        session.set("x", f64::NAN),
        session.stream("solve 1").map(drop),
        session.set_data([("a", vec![1.0]), ("b", vec![])], None),
        session.set_data([("a", [1.0])], Some("b")),
        session.set_data([("a", [1.0, 1.0])], Some("a")),
        session.set_data([("a", [f64::NAN])], Some("a")),
        session.set_data([("a", [suppose::Value::from(1.0), "two".into()])], None),
    ];
    let mut reports: String = errors.map(|error| error.unwrap_err().report()).concat();
    let folder = folder(&[("model.sup", b"input price = 1\nsolve price\n")]);
    for arguments in [
        &["run", "modle.sup"][..],
        &["run", "solve 1"],
        &["run", "model.sup", "--set", "prize=2"],
        &["run", "model.sup", "--set", "price=two"],
    ] {
        let ran = run(folder.path(), arguments, "");
        assert_eq!((ran.code, &ran.out[..]), (Some(1), ""));
        reports += &ran.err;
    }
    insta::assert_snapshot!(reports);
}

/// Messages that need a broken device, gigabytes of input, a certain build, or a fault in the program itself.
const OUT_OF_REACH: [&str; 12] = [
    "Suppose failed on this query, through a fault of its own",
    "this script is past the limit of 4 GB of text",
    "the systems spread out past the limit of 10 million statements",
    "cannot read standard input: ",
    "cannot start a thread: ",
    "cannot write the answer: ",
    "the terminal cannot be read: ",
    "the model is not built",
    "the workbook could not be calculated",
    "this build of Suppose has no HiGHS",
    "the values of a total follow from its terms",
    "only numbers and conditions have partial totals",
];

/// The longest fixed part of each message that the source spells out where it makes an error.
fn messages(source: &str) -> Vec<String> {
    let starts = source.match_indices("Error::new(").chain(source.match_indices("Error::at("));
    let message = |(at, call): (usize, &str)| {
        let (before, rest) = source[at + call.len()..].split_once('"')?;
        if before.contains(';') || before.matches(')').count() > before.matches('(').count() {
            return None;
        }
        let literal = rest.chars().take(400).collect::<String>().replace("\\\"", "\u{1}");
        let literal = literal.split('"').next()?.replace('\u{1}', "\"");
        literal
            .split('{')
            .map(|piece| piece.split_once('}').map_or(piece, |split| split.1))
            .max_by_key(|piece| piece.len())
            .map(String::from)
    };
    starts.filter_map(message).collect()
}

#[test]
fn every_message_is_in_a_snapshot() {
    let read = |path: &PathBuf| std::fs::read_to_string(path).unwrap();
    let snapshots: String = files_under(&root().join("tests/suite/snapshots")).iter().map(read).collect();
    let all: Vec<String> = files_under(&root().join("src")).iter().flat_map(|path| messages(&read(path))).collect();
    let missing: Vec<&String> =
        all.iter().filter(|text| !snapshots.contains(*text) && !OUT_OF_REACH.contains(&text.as_str())).collect();
    assert!(all.len() > 100 && missing.is_empty(), "{missing:#?}");
}
