//! Tables with what people add to them: totals, comments, blank rows and accounting formats.

use crate::common::{cells, folder, session_in, workbook};
use suppose::Answer;

fn ask(content: &[u8], script: &str) -> suppose::Result<Answer> {
    let folder = folder(&[("t.csv", content), ("t.xlsm", content)]);
    session_in(folder.path()).run(script).map(|mut answers| answers.remove(0))
}

#[test]
fn a_column_is_read_and_a_note_names_what_is_left_out() {
    let cases = [
        ("k,a\nx,\" $ (1,200.00)\"\ny, $ -  \nz,\"$ 5.50-\"\n", "-1200 0 -5.5", ""),
        ("k,a\nx,(3)\ny,-\nz,-\nw,-\nv,4\n", "-3 0 0 0 4", ""),
        ("a\n1,5\n2\n-1.234,25\n", "1.5 2 -1234.25", ""),
        ("k,a,note\nx,1\ny,2,see 2\nz,3,2024\nw,4,and more\n", "1 2 3 4", ""),
        ("a,b,b\n1,2,3\n", "1", ""),
        ("a,b\n1,\"two\nlines\"\n2,x\n", "1 2", ""),
        ("k,a\nx,1\ny,2,check this\n", "1 2", "no name for them: cells in row 3"),
        ("a\n1\n2,check this\n3\n", "1 2 3", "no name for them: cells in row 3"),
        ("a\n1\n\n3\n", "1 3", "blank: row 3"),
        ("k,a\nx,1\n,\n\ny,2\n,\n", "1 2", "blank: rows 3 and 4"),
        ("k,a\nx,1\nk,a\ny,2\n", "1 2", "the header again: row 3"),
        ("k,a\nx,1\ny,2\n\nSource: us\n", "1 2", "a footnote: row 5"),
        ("k,a\nx,1\ny,2\n,3\n", "1 2", "a total: row 4"),
        ("k,a\nTotal,3\nx,1\ny,2\n", "1 2", "a total: \"Total\" (row 2)"),
        ("k,a\nx,1\ny,2\nNorth total,3\nz,4\nSouth total,4\nGrand total,7\n", "1 2 4", "\"South total\" (row 6)"),
        ("g,k,a\nN,x,1\nN,y,2\nN,Subtotal,3\nS,x,5\nS,Subtotal,5\n", "1 2 5", "\"Subtotal\" (row 4)"),
        ("k,a\nx,1\ny,2\nSubtotal,3\nz,5\nw,-5\nSubtotal,0\n", "1 2 5 -5", "(row 7)"),
        ("k,a,\nx,1,see 2\ny,2,2024\n", "1 2", "cells in rows 2 and 3"),
        ("Report\n2024\n\na,b\n1,2\n3,4\n5,6\n", "1 3 5", ""),
        ("k,a\nShell,5\nTotal Energies,5\nBP,7\n", "5 5 7", ""),
        ("k,a\nx,1\ny,2\nTotal,7\n", "1 2 7", "is not the sum"),
    ];
    for (content, expected, note) in cases {
        let answer = ask(content.as_bytes(), "data \"t.csv\"; solve a").unwrap();
        let notes = answer.notes().join(" ");
        assert_eq!(cells(&answer), expected, "{content}");
        assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{content}: {notes}");
    }
}

#[test]
fn what_is_ambiguous_says_why_when_it_is_used() {
    let cases = [
        ("b,a\n1,5\n2,-\n", "zero or no value"),
        ("b,a\n1,5\n2,6\n3,7x\n", "row 4"),
        ("b,a\n1,$1\n2,2 EUR\n", "currency"),
    ];
    for (content, cause) in cases {
        assert_eq!(cells(&ask(content.as_bytes(), "data \"t.csv\"; solve b[1]").unwrap()), "1");
        let error = ask(content.as_bytes(), "data \"t.csv\"; solve sum(a)").unwrap_err();
        assert!(error.message().contains(cause), "{content}: {error}");
    }
    assert!(ask(b"a\n1,5\n2,5\nabc\n", "data \"t.csv\"; solve a").unwrap_err().message().contains("row 4"));
    assert!(ask(b"a\n1,234\n2,500\n", "data \"t.csv\"; solve a").unwrap_err().message().contains("ambiguous"));
}

#[test]
fn part_numbers_are_labels_in_a_key_and_in_a_join() {
    let files = folder(&[
        ("parts.csv", b"sku,price\n1001,1\n1002,2\n1003-B,4\nNA,8\n"),
        ("t.csv", b"part\n1002\n1003-B\n1002\n"),
    ]);
    assert_eq!(cells(&ask(b"k,a\n10,1\n12E3,2\n", "data \"t.csv\" by k; solve a[\"12E3\"]").unwrap()), "2");
    let script = "data \"parts.csv\" by sku; data \"t.csv\"; solve sum(price[part[i]] for i in 1..3), price[\"NA\"]";
    assert_eq!(cells(&session_in(files.path()).run(script).unwrap()[0]), "8 8");
}

#[test]
fn a_formula_with_no_stored_value_keeps_its_row() {
    let rows: &[&[&str]] = &[&["a", "b"], &["1", "5"], &["=A2+1", "6"], &["=A3+1", "7"], &["Total", "=SUM(B2:B4)"]];
    let book = workbook(&[("Other", &[&["z"], &["1"]]), ("Data", rows)]);
    assert_eq!(cells(&ask(&book, "data \"t.xlsm#Data\"; solve b").unwrap()), "5 6 7");
    let error = ask(&book, "data \"t.xlsm#Data\"; solve a").unwrap_err();
    assert!(error.message().contains("row 3, column `a`: the formula has no stored value"), "{error}");
}
