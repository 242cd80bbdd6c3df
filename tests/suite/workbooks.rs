//! Workbooks: what their formulas mean, what each kind of query makes of them, and bad files.

use std::io::{Cursor, Read, Write};

use suppose::{Answer, Guarantee, Status};

use crate::common::{self, run};
use crate::workbooks_common::{Opened, book};

const SHOP: &str = "Plan!A1 Price
    Plan!B1 3
    Plan!A2 Cups
    Plan!B2 =900-150*B1
    Plan!A3 Unit cost
    Plan!B3 1.2
    Plan!A4 Profit
    Plan!B4 =(price-B3)*B2-400
    Plan!B5 =IF(B4>=0,\"gain\",\"loss\")
    Plan!B6 =B4/(B1-3)
    Plan!B7 =GAMMALN(B1)
    Plan!B8 =MYMACRO(B1)
    Plan!B9 =IF(Z1=\"\",IF(B1>5,B8,1),Z1)
    price: =Plan!$B$1";

fn column(answer: &Answer, at: usize) -> Vec<String> {
    answer.rows().map(|row| row[at].to_string()).collect()
}

fn near(answer: &Answer, column: &str, expected: f64, tolerance: f64) {
    assert!(answer.number(column).is_some_and(|x| (x - expected).abs() <= tolerance), "not {expected}: {answer}");
}

/// The file with a text replaced in each of its parts.
fn edited(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let (mut archive, mut out) =
        (zip::ZipArchive::new(Cursor::new(bytes)).unwrap(), zip::ZipWriter::new(Cursor::new(Vec::new())));
    for at in 0..archive.len() {
        let (mut part, mut text) = (archive.by_index(at).unwrap(), String::new());
        part.read_to_string(&mut text).unwrap();
        out.start_file(part.name().unwrap(), zip::write::SimpleFileOptions::default()).unwrap();
        out.write_all(text.replace(old, new).as_bytes()).unwrap();
    }
    out.finish().unwrap().into_inner()
}

#[test]
fn goals_optima_and_bounds_are_proved() {
    let mut shop = Opened::new(SHOP);
    let roots = shop.ask("goal all Plan!B4 = 350 via Plan!B1 in [0, 6]");
    assert_eq!(
        (column(&roots, 0), roots.guarantee()),
        (vec!["2.72822".to_owned(), "4.47178".into()], Guarantee::Exact)
    );
    let beyond = shop.ask("goal B4 = 500 via price in [0, 6]");
    assert!(beyond.status() == Status::None && beyond.to_string().contains("Plan!B4, Profit"), "{beyond}");
    assert_eq!(shop.cells("maximize B4 via B1 in [0, 6] show B5"), "464 3.6 gain");
    assert_eq!(shop.cells("bounds B4 with B1 in [0, 6]"), "Plan!B4 -1480 464");
    near(&shop.ask("prob B4 > 410 with B3 ~ normal(1.2, 0.1) seed 1"), "value", 0.5, 0.02);
    near(&shop.ask("prob B5 == \"gain\" with B1 ~ {1: 0.25, 4: 0.75}"), "value", 0.75, 1e-12);
}

#[test]
fn an_error_value_stops_only_what_reads_it() {
    let mut shop = Opened::new(SHOP);
    let swept = shop.ask("sweep B1 in 2..4: solve B6, B4");
    assert_eq!(
        (column(&swept, 1), column(&swept, 2)),
        (vec!["-80".to_owned(), "-".into(), "440".into()], vec!["80".to_owned(), "410".into(), "440".into()])
    );
    assert_eq!(shop.ask("solve B6").notes(), ["Plan!B6: the value is #DIV/0!, in `=B4/(B1-3)`."]);
    assert_eq!(shop.cells("goal B2 = 450 via B1 show B6"), "3 3 3 -");
    assert_eq!(shop.ask("goal B6 = 0 via B1 in [2, 4]").status(), Status::None);
    assert_eq!(shop.cells("sweep B1 in [4]: solve base(B6), B6"), "4 - 440");
}

#[test]
fn changes_set_formulas_and_blanks_aside() {
    let mut shop = Opened::new(SHOP);
    assert_eq!(shop.cells("solve B4, B4 - base(B4), B5 with B1 = 1"), "-550 -960 loss");
    assert_eq!(shop.cells("goal B4 = 500 via B1 with B2 = 450"), "3.2 3.2 3.2");
    assert_eq!(
        [shop.cells("solve B9"), shop.cells("solve B9 with Z1 = 0"), shop.cells("solve B9 with Z1 = \"x\"")],
        ["1", "0", "x"]
    );
    assert_eq!(shop.cells("set B1 = 4; solve B2 with B2 = 2 * B2"), "600");
    assert_eq!(shop.cells("input tax = 0.5; net = (1 - tax) * Plan!B4; solve net, sum(B1:B3)"), "220 305.2");
    for price in [1.0, 2.0, 5.0] {
        shop.session.set("Plan!B1", price).unwrap();
        near(&shop.session.query("solve B2").unwrap(), "Plan!B2", 900.0 - 150.0 * price, 0.0);
    }
    assert!(shop.session.set("Plans!B1", 1.0).is_err() && shop.error("Plan!B3 ~ normal(1, 1)").contains("already in"));
    let ran = run(shop.folder.path(), &["run", "book.xlsx", "--set", "price=1", "-e", "solve B2"], "");
    assert!(ran.out.contains("Plan!B2, Cups = 750"), "{}{}", ran.out, ran.err);
}

#[test]
fn a_function_with_no_equation_is_evaluated_and_proves_nothing() {
    let mut shop = Opened::new(SHOP);
    let found = shop.ask("goal B7 = log(24) via B1 in [2, 9]");
    near(&found, "Plan!B1", 5.0, 1e-7);
    assert!(found.guarantee() == Guarantee::Numeric && found.notes().concat().contains("GAMMALN"));
    assert_eq!(shop.ask("goal B7 = -1 via B1 in {2, 3}").status(), Status::Unknown);
    near(&shop.ask("minimize B7 via B1 in [1, 3]"), "Plan!B1", 1.461632, 1e-4);
    assert_eq!(column(&shop.ask("sweep B1 in 3..5: solve exp(B7)"), 1), ["2", "6", "24"]);
    near(&shop.ask("mean exp(B7) with B1 ~ uniform(3..4) draws 2000 seed 1"), "value", 4.0, 0.25);
    assert_eq!(shop.ask("bounds B7 with B1 in [1, 2]").status(), Status::Unknown);
}

#[test]
fn an_unknown_function_is_an_error_only_where_it_is_needed() {
    let mut shop = Opened::new(SHOP);
    assert!(shop.error("solve B9 with B1 = 6").starts_with("Plan!B8: the function MYMACRO"));
    assert_eq!(shop.cells("solve B9 with B1 = 6, B8 = 7"), "7");
    let all = shop.ask("solve");
    assert_eq!((common::cells(&all).as_str(), all.notes().len()), ("450 410 gain - 0.693147 - 1", 1));
    let ran = run(shop.folder.path(), &["check", "book.xlsx"], "");
    assert!(ran.code == Some(1) && ran.out.contains("the function MYMACRO: Plan!B8"), "{}", ran.out);
}

#[test]
fn formulas_mean_what_they_do_in_excel() {
    let cases = [
        ("=-3^2", "9"),
        ("=2^2^3", "64"),
        ("=\"4\"*\"50%\"", "2"),
        ("=Z9&\"a\"&1/4", "a0.25"),
        ("=\"a\"=\"A\"", "true"),
        ("=\"1\">9", "true"),
        ("=1.1-1-0.1=0", "true"),
        ("=ROUND(1.005,2)", "1.01"),
        ("=SUM(C:C)", "6"),
        ("=C1:C3*2", "2"),
        ("=SUMPRODUCT((C1:C3>1)*C1:C3)", "5"),
        ("=SUM(C1:C3 C2:D2)", "2"),
        ("=twice", "12"),
        ("=INDIRECT(\"C\"&3)", "3"),
        ("=SUM(OFFSET(C1,1,0,2))", "5"),
        ("=YEAR(EDATE(DATE(2023,12,31),2))", "2024"),
        ("=SLOPE(C1:C3,E1:E3)", "0.1"),
        ("=SUM(C1:INDEX(C1:C3,2))", "3"),
        ("=AND(FALSE,1/0)", "-"),
        ("=SUM(G:G)", "10"),
        ("='My pay'!A1", "8"),
        ("=LET(x,C2,x*x)", "4"),
    ];
    let sheet = "C1 1\nC2 2\nC3 3\nE1:E3 {=C1:C3*10}\nG1 #=SEQUENCE(4)\nMy_pay!A1 8\ntwice: =2*SUM(S!$C$1:$C$3)";
    for (formula, expected) in cases {
        assert_eq!(Opened::new(&format!("A1 {formula}\n{sheet}")).cells("solve S!A1"), expected, "{formula}");
    }
    let dates = book("A1 =DATE(2024,3,1)\nA2 =MONTH(A1+31)");
    assert_eq!(Opened::of(&edited(&dates, "<workbookPr ", "<workbookPr date1904=\"1\" ")).cells("solve"), "43890 4");
    let filled = edited(&book("A1 1\nA2 =A1*2+$A$1\nA3 =0+0"), "<f>0+0</f>", "<f t=\"shared\" si=\"0\"/>");
    assert_eq!(Opened::of(&edited(&filled, "<f>", "<f t=\"shared\" si=\"0\">")).cells("solve"), "3 7");
}

#[test]
fn columns_of_tables_are_found_by_any_name() {
    let mut written = rust_xlsxwriter::Workbook::new();
    let columns = ["Units", "Bob's [net], #"].map(|name| rust_xlsxwriter::TableColumn::new().set_header(name));
    let sheet = written.add_worksheet().write_row_matrix(1, 0, [[1, 10], [2, 20]]).unwrap();
    sheet.add_table(0, 0, 2, 1, &rust_xlsxwriter::Table::new().set_name("Sales").set_columns(&columns)).unwrap();
    sheet.write_formula(2, 3, "=Sales[[#This Row],[Units]]*SUM(Sales[Bob''s '[net'], '#])").unwrap();
    assert_eq!(Opened::of(&written.save_to_buffer().unwrap()).cells("goal D3 = 100 via B2"), "30 30 30");
}

#[test]
fn weights_and_rates_are_not_read_as_references() {
    assert!(common::last("input P1 = 1, P2 = 3; q ~ {Q1:P1, Q2:P2}; prob q!=Q1").number("value") == Some(0.75));
    near(&common::last("state x = 0, y = 0; x' = 1; y' = 2; solve y at 1"), "y", 2.0, 1e-9);
}

#[test]
fn text_inputs_and_names_of_constants_can_vary() {
    let mut opened = Opened::new("A1 base\nA2 =vat*IF(A1=\"high\",30,IF(A1=\"low\",10,20))\nvat: =0.5");
    assert_eq!(opened.cells("solve A2 with A1 = \"high\", vat = 2"), "60");
    assert_eq!(column(&opened.ask("sweep A1 in [\"low\", \"base\"]: solve A2"), 1), ["5", "10"]);
    assert_eq!(opened.cells("maximize A2 via A1 in {\"low\", \"high\"}"), "15 high");
    assert_eq!(opened.cells("goal A2 = 5 via vat"), "0.25 0.25 0.25");
}

#[test]
fn circles_are_simultaneous_equations() {
    let mut loan = Opened::new(
        "A1 1000\nA2 0.1\nA3 =A2*AVERAGE(A1,A4)\nA4 =A1+A3-300\nA5 =TEXT(A4,\"0.0\")\nB1 =3*B2-4\nB2 =B1\nC1 =C1+1",
    );
    let closing = loan.ask("solve A4");
    near(&closing, "S!A4", 750.0 / 0.95, 1e-9);
    assert_eq!(closing.guarantee(), Guarantee::Exact);
    near(&loan.ask("goal A4 = 800 via A2 in [0, 1]"), "S!A2", 1.0 / 9.0, 1e-12);
    assert_eq!(loan.cells("solve"), "2 - 2 89.4737 789.474 789.5");
}

#[test]
fn rand_is_a_draw() {
    let mut opened =
        Opened::new("A1 =NORM.INV(RAND(),10,2)\nA2 =RANDBETWEEN(1,4)\nA3 =A1-A1+RAND()-RAND()\nA4 =FACT(A2)");
    near(&opened.ask("prob A1 > 12 seed 1"), "value", 0.158655, 0.01);
    near(&opened.ask("mean A3^2 seed 1"), "value", 1.0 / 6.0, 0.01);
    near(&opened.ask("mean A4 - A2 draws 2000 seed 1"), "value", 5.75, 1.0);
    assert!(opened.error("solve A2").contains("random") && opened.ask("solve").notes().concat().contains("one draw"));
}

#[test]
fn stored_values_are_checked_and_stale_ones_are_named() {
    let bytes = book("A1 2\nA2 Total\nB2 =A1*3 -> 7\nB3 =A1+1 -> 3\nB4 =1+1 -> 5\nB5 =B4+A1 -> 7");
    let mut opened = Opened::of(&edited(&bytes, "<f>1+1</f>", "<f t=\"dataTable\" ref=\"B4\" r1=\"A1\"/>"));
    assert_eq!(
        opened.ask("solve B2").notes(),
        ["S!B2, Total: `=A1*3` gives 6, which differs from the file's stored value, 7."]
    );
    assert!(opened.ask("solve B3, B5").notes().is_empty());
    let stale = opened.ask("goal B5 = 100 via A1 in [0, 9]");
    assert!(stale.status() == Status::Unknown && stale.notes().concat().contains("data table"), "{stale}");
    let ran = run(opened.folder.path(), &["check", "book.xlsx"], "");
    assert!(ran.code == Some(1) && ran.out.contains("`=A1*3` gives 6"), "{}", ran.out);
    let mut linked = Opened::new("A1 =[1]Rates!B2*2 -> 8\nA2 =A1+1");
    assert!(linked.cells("solve A2") == "9" && linked.ask("solve A2").notes().concat().contains("link"));
}

#[test]
fn a_saved_solver_model_runs() {
    let mut mix = Opened::new(
        "B1 =3*A1+2*A2\nB2 =2*A1+A2\nC2 9\nS!solver_adj: =S!$A$1:$A$2\nS!solver_opt: =S!$B$1\nS!solver_typ: =1\nS!solver_neg: =1
        S!solver_num: =3\nS!solver_lhs1: =S!$B$2\nS!solver_rel1: =1\nS!solver_rhs1: =S!$C$2\nS!solver_lhs2: =S!$A$2\nS!solver_rel2: =1
        S!solver_rhs2: =4\nS!solver_lhs3: =S!$A$1\nS!solver_rel3: =4\nS!solver_lhs4: =S!$A$1\nS!solver_rel4: =5",
    );
    assert_eq!([mix.cells("solver"), mix.cells("solver \"S\" with C2 = 10 show B2")], ["15 3 3", "17 3 4 10"]);
    assert_eq!(column(&mix.ask("sweep C2 in [2, 4]: solver"), 1), ["4", "8"]);
    assert!(
        mix.error("solver \"T\"").contains("no Solver model") && Opened::new(SHOP).error("solver").contains("no saved")
    );
    assert_eq!(common::cells(&common::last("solver = 2; solve solver")), "2");
}

#[test]
fn sensitivity_and_why_reach_every_input_cell() {
    let mut shop = Opened::new(SHOP);
    let slopes = shop.ask("sensitivity solve B4 + B1");
    assert_eq!(
        (column(&slopes, 0), column(&slopes, 1)),
        (vec!["Plan!B1".to_owned(), "Plan!B3".into()], vec!["181".to_owned(), "-450".into()])
    );
    near(&shop.ask("sensitivity solve B7"), "slope", 0.922784, 1e-4);
    assert_eq!(column(&shop.ask("why solve B4 with B1 = 4, B2 = 450"), 1), ["240", "210"]);
}

#[test]
fn long_chains_and_whole_columns_are_cheap() {
    let chain: String = (2..=3000).map(|row| format!("A{row} =A{}+1\n", row - 1)).collect();
    let mut opened = Opened::new(&format!("B1 =A3000+COUNTIF(A:A,\">0\")+SUM(C:XFD)\nA1 1\n{chain}"));
    assert_eq!(opened.cells("solve B1"), "6000");
    assert!(opened.ask("explain goal A3000 = 0 via A1").to_string().contains("2 templates"));
}

#[test]
fn answers_go_into_a_workbook_as_values() {
    let mut shop = Opened::new(SHOP);
    shop.ask("sweep B1 in 1..2: solve B2 as cups, \"=1+1\" as note into \"out.xlsx\"");
    assert_eq!(
        Opened::of(&std::fs::read(shop.folder.path().join("out.xlsx")).unwrap()).cells("solve A1:C1, B3:C3"),
        "Plan!B1 cups note 600 =1+1"
    );
    assert!(shop.error("solve B2 into \"book.xlsx\"").contains("will not be overwritten"));
}

#[test]
fn bad_files_are_refused() {
    let (good, deep) = (book(SHOP), format!("A1 ={}1{}", "(".repeat(300), ")".repeat(300)));
    // The directory at the end of the file says that each part is 2 GB.
    let mut bomb = good.clone();
    (0..good.len() - 28).filter(|&at| good[at..].starts_with(b"PK\x01\x02")).for_each(|at| bomb[at + 27] = 0x7f);
    let cases = [
        (vec![0xd0, 0xcf, 0x11, 0xe0, 0, 0], "encrypted"),
        (good[..good.len() / 2].to_vec(), "damaged"),
        (edited(&good, "</sheetData>", ""), "damaged"),
        (edited(&good, "r=\"B1\"", "r=\"B0\""), "damaged"),
        (bomb, "limit of 1 GB"),
        (book(&deep), "S!A1 is nested past the limit"),
    ];
    for (bytes, expected) in cases {
        let folder = common::folder(&[("book.xlsm", &bytes)]);
        let error = common::session_in(folder.path()).run("import \"book.xlsm\"").unwrap_err();
        assert!(error.message().contains(expected), "{}", error.message());
    }
    let folder = common::folder(&[("book.xlsx", &good), ("inner/x", b"")]);
    assert!(common::session_in(&folder.path().join("inner")).run("import \"../book.xlsx\"").is_err());
    assert_eq!(Opened::new(&format!("A1 =1{}", "+1".repeat(3000))).cells("solve A1"), "3001");
}
