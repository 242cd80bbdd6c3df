//! A table gives the same numbers however it was saved, or an error that says why not.

use crate::common;
use crate::common::{cells, folder, session_in, workbook};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use suppose::Answer;

fn ask(content: &[u8], script: &str) -> suppose::Result<Answer> {
    let folder = folder(&[("t.csv", content), ("t.xlsx", content)]);
    session_in(folder.path()).run(script).map(|mut answers| answers.remove(0))
}

#[test]
fn every_way_of_saving_gives_the_same_table() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let rows: &[&[&str]] = &[
        &["", "Report"],
        &[],
        &["", "year", "größe", "rate"],
        &["", "2021", "1234.5", "0.05"],
        &["", "2022", "-2", "12.5%"],
    ];
    let saved: Vec<Vec<u8>> = vec![
        "year,größe,rate\n2021,1234.5,0.05\n2022,-2,0.125\n".into(),
        "\u{feff}year,größe,rate\r\n2021,\"$1,234.50\",5%\r\n2022,($2.00),12.5%".into(),
        b"year;gr\xf6\xdfe;rate\r2021;1.234,50 \x80;5 %\r2022;-2,00 \x80;12,5 %\r".into(),
        "sep=;\nyear;größe;rate\n2021;1 234,5;0,05\n2022;−2;0,125\n".into(),
        "Sales, by year\nin euros\n\n year , größe , rate ,\n2021, \"1,234.5\" , .05,\n,,\nyear,größe,rate\n2022,-2,1.25e-1,\n\n".into(),
        ",year,größe,rate\n0,2021,1234.5,0.05\n1,2022,-2,0.125\n".into(),
        utf16("\u{feff}year\tgröße\trate\r\n2021\t1234.5\t0.05\r\n2022\t-2\t0.125\r\n", u16::to_le_bytes),
        utf16("year|größe|rate\n2021|1'234.5|0.05\n2022|-2|0.125\n", u16::to_be_bytes),
        "# made by hand, in March\n# two years\nyear,größe,rate\n2021,1234.5,0.05\n2022,-2,0.125\n".into(),
        "year größe   rate\n2021 1234.5  0.05\n2022     -2 0.125\n".into(),
        "year;größe;rate\n2021;1234,5;0,05\n2022;-2;0,125\nTotal:;1.232,50;\n".into(),
        workbook(&[("Empty", &[]), ("Data", rows)]),
    ];
    for content in saved {
        let answer = ask(&content, "data \"t.csv\" by year; solve größe, rate");
        assert_eq!(cells(&answer.unwrap()), "1234.5 -2 0.05 0.125", "{}", String::from_utf8_lossy(&content));
    }
}

#[test]
fn what_could_be_misread_is_refused() {
    let cases = [
        ("a;b\n1.234;5\n", "ambiguous"),
        ("a\tb\n1,234\t5\n", "ambiguous"),
        ("a;b\n1,5;1\n2.5;1\n", "decimal mark"),
        ("a,b\n1,234,5\n", "does not name"),
        ("1,5\n2,25\n", "names of the columns"),
        ("a,b\n$1,1\n€2,1\n", "currency"),
        ("a b\n1 200\n3 400\n", "one number, or several"),
        ("a,a\n1,2\n", "both named"),
        ("a,b\n1,2\nSource: us\n", "row 3"),
        ("a,b\n1,\"2\n3,4\n", "never closed"),
    ];
    for (content, cause) in cases {
        let error = ask(content.as_bytes(), "data \"t.csv\"; solve a").unwrap_err();
        assert!(error.message().contains(cause), "{content}: {error}");
    }
}

#[test]
fn a_row_label_finds_its_row_in_every_table() {
    let files = folder(&[
        ("a.csv", b"q,x\nQ1,1\nQ2,2\nQ3,3\n"),
        ("b.csv", b"q,y,region\nQ0,5,west\nQ2,20,east\nQ3,30,west\nQ1,10,west\n"),
    ]);
    let script = "data \"a.csv\" by q; data \"b.csv\" by q
                  for t in \"Q2\"..\"Q3\" { z[t] = y[t] + x[t-1] + 100 * (region[t] == west) }
                  solve z";
    let answer = session_in(files.path()).run(script).unwrap().remove(0);
    assert_eq!((answer.columns().join(" "), cells(&answer)), ("z[Q2] z[Q3]".into(), "21 132".into()));
}

#[test]
fn an_empty_cell_is_no_zero() {
    assert_eq!(cells(&ask(b"a\n1\n\"\"\n\n3\n", "data \"t.csv\"; solve a[3], len(a)").unwrap()), "3 3");
    let table = b"a,b\n1,NA\n2,\n3,4\n";
    assert!(ask(table, "data \"t.csv\"; solve sum(b)").unwrap_err().message().contains("`b[1]` has no value"));
    assert_eq!(
        cells(&ask(table, "data \"t.csv\"; for t in 1..2 { b[t] = a[t] }; solve sum(b), len(b)").unwrap()),
        "7 3"
    );
}

#[test]
fn only_a_total_that_adds_up_is_left_out() {
    let sum = |table: &[u8]| cells(&ask(table, "data \"t.csv\" by k; solve sum(a)").unwrap());
    assert_eq!(sum(b"k,a\nx,1\ny,2\nGrand total,3\n"), "3");
    assert_eq!(sum(b"k,a\nx,1\ny,2\ntotal,7\n"), "10");
    assert_eq!(sum(b"k,a\nx,1\ny,2\nz,3\n"), "6");
}

#[test]
fn a_matrix_and_a_named_sheet_are_read() {
    assert_eq!(cells(&ask(b"1,5;2\n3;4\n", "const A = matrix(\"t.csv\"); solve A[1, 1], sum(A[2])").unwrap()), "1.5 7");
    let saved =
        ask(b"# from numpy\n1.0e+00 2.5e+02\n3.0e+00 4.0e+00\n", "const A = matrix(\"t.csv\"); solve A").unwrap();
    assert_eq!((&saved.columns()[1][..], cells(&saved)), ("A[1, 2]", "1 250 3 4".into()));
    let book = workbook(&[("One", &[&["a"], &["1"]]), ("Two", &[&["a"], &["2.345"]])]);
    assert_eq!(cells(&ask(&book, "data \"t.xlsx#Two\"; solve a").unwrap()), "2.345");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn numbers_survive_any_convention_or_are_called_ambiguous(
        units in prop::collection::vec(-99_999_999..99_999_999i64, 1..5),
        decimals in 0..5usize,
        (delimiter, point, group) in prop::sample::select(vec![
            (",", ".", ""), (",", ".", ","), (";", ",", ""), (";", ",", "."), (";", ",", " "), (";", ".", "'"),
            ("\t", ".", ""), ("\t", ".", ","), ("\t", ",", ""),
        ]),
    ) {
        let values: Vec<f64> = units.iter().map(|&n| format!("{}e-{decimals}", n >> (n & 15)).parse().unwrap()).collect();
        let row = |x: &f64| {
            let text = format!("{:.decimals$}", x.abs());
            let (whole, rest) = text.split_at(text.find('.').unwrap_or(text.len()));
            let groups: Vec<&str> = whole.as_bytes().rchunks(3).rev().map(|digits| str::from_utf8(digits).unwrap()).collect();
            format!("7{delimiter}\"{}{}{}\"\n", if *x < 0.0 { "-" } else { "" }, groups.join(group), rest.replace('.', point))
        };
        let content = format!("k{delimiter}a\n{}", values.iter().map(row).collect::<String>());
        match ask(content.as_bytes(), "data \"t.csv\"; solve a") {
            Ok(answer) => {
                let read: Vec<f64> = answer.rows().next().unwrap().iter().map(|cell| cell.as_number().unwrap()).collect();
                prop_assert_eq!(read, values, "{}", content);
            }
            Err(error) => prop_assert!(error.message().contains("ambiguous"), "{content}: {error}"),
        }
    }
}

#[test]
fn a_column_may_size_the_loop_that_draws_it_and_its_gaps_are_left_out() {
    let folder = common::folder(&[("m.csv", b"load\n0.1\nNA\n4.9\n")]);
    let loops = "for t in 1..T { on[t] ~ bernoulli(0.4); load[t] ~ normal(5 * on[t], 1) }";
    for script in [format!("const T = len(load); {loops}"), format!("{loops}; const T = N; const N = len(load)")] {
        let answer =
            common::session_in(folder.path()).run(&format!("data \"m.csv\"; {script}; argmax")).unwrap().remove(0);
        assert!(common::cells(&answer).starts_with("false false true -"), "{answer}");
    }
}

#[test]
fn a_blank_row_in_a_matrix_gets_a_note() {
    let answer = ask(b"1,2\n\n3,4\n", "const A = matrix(\"t.csv\"); solve A[2, 1] as x").unwrap();
    assert_eq!(answer.number("x"), Some(3.0));
    assert_eq!(answer.notes(), ["Left out of \"t.csv\", as blank: row 2."]);
}
