//! Random formulas, translated and evaluated, against IronCalc's own calculation of the same workbook.

use ironcalc_base::cell::CellValue;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Guarantee, Status, Value};

use crate::workbooks_common::{Opened, place};

/// Three inputs, and a table with a rising key, a number and a text.
const CONSTANTS: &str =
    "A1 1\nA2 2\nA3 -1\nD1 -2\nD2 0\nD3 1.5\nD4 3\nE1 7\nE2 -4\nE3 0\nE4 2.5\nF1 low\nF2 mid\nF3 high\nF4 mid";
const FORMULAS: usize = 8;

/// In these, `n` is a number, `c` a condition, `t` a text, `v` a cell of any type, and `r` the formulas so far.
/// Unlike Excel, IronCalc misses an error value after the argument that settles an `AND` or an `OR`.
const NUMBERS: [&str; 44] = [
    "(n+n)",
    "(n-n)",
    "(n*n)",
    "(n/n)",
    "(-n)",
    "(n^2)",
    "ABS(n)",
    "SQRT(n)",
    "IF(c,n,n)",
    "IF(c,n,NA())",
    "MIN(n,n)",
    "MAX(n,n,0)",
    "IFERROR(n,n)",
    "IFNA(n,n)",
    "ROUND(n,0)",
    "ROUNDUP(n,1)",
    "ROUNDDOWN(n,0)",
    "INT(n)",
    "MOD(n,2)",
    "FLOOR.MATH(n,2)",
    "CEILING.MATH(n)",
    "SIGN(n)",
    "SUM(r)",
    "MAX(r)",
    "MIN(r)",
    "AVERAGE(r)",
    "COUNT(r)",
    "COUNTIF(r,\">0\")",
    "SUMIF(D1:D4,\">\"&A1,E1:E4)",
    "SUMIF(F1:F4,t,E1:E4)",
    "SUMPRODUCT(A1:A3,E1:E3)",
    "VLOOKUP(n,D1:E4,2)",
    "VLOOKUP(n,D1:E4,2,FALSE)",
    "MATCH(n,A1:A3,0)",
    "MATCH(t,F1:F4,0)",
    "INDEX(E1:E4,MATCH(n,D1:D4))",
    "SUM(CHOOSE(1+MOD(INT(n),2),n,n))",
    "XLOOKUP(n,D1:D4,E1:E4,9,-1)",
    "MEDIAN(A1:A3)",
    "IF(ISNUMBER(v),n,n)",
    "(v+n)",
    "IFS(c,n,c,n)",
    "LEN(t)",
    "SUM(A1:A3,n)",
];
const CONDITIONS: [&str; 11] = [
    "(n<n)",
    "(n>=n)",
    "(n=n)",
    "(n<>n)",
    "AND(c,A2<1)",
    "OR(c,A3>A1)",
    "NOT(c)",
    "ISERROR(n)",
    "ISNA(v)",
    "(v=\"\")",
    "(t=\"MID\")",
];
const TEXTS: [&str; 4] = ["IF(c,t,t)", "VLOOKUP(n,D1:F4,3)", "\"mid\"", "IF(c,\"mi\",\"hig\")&\"d\""];
const CELLS: [&str; 6] = ["n", "n", "n", "IF(c,n,\"\")", "c", "t"];

struct Writer {
    stream: Xoshiro256PlusPlus,
    row: usize,
}

impl Writer {
    fn below(&mut self, count: usize) -> usize {
        self.stream.next_u64() as usize % count
    }

    fn fill(&mut self, forms: &[&str], depth: usize) -> String {
        let (form, mut text, mut is_quoted) = (forms[self.below(forms.len())], String::new(), false);
        for c in form.chars() {
            is_quoted ^= c == '"';
            text += &match c {
                _ if is_quoted => c.to_string(),
                'n' if depth == 0 || self.below(3) == 0 => self.fill(&["A1", "A1", "A2", "A3", "1", "0.5", "(v*1)"], 0),
                'n' => self.fill(&NUMBERS, depth - 1),
                'c' => self.fill(&CONDITIONS[..if depth == 0 { 4 } else { CONDITIONS.len() }], depth.saturating_sub(1)),
                't' if depth == 0 => "\"low\"".into(),
                't' => self.fill(&TEXTS, depth - 1),
                'v' if self.row > 1 => format!("B{}", 1 + self.below(self.row - 1)),
                'r' if self.row > 1 => format!("B1:B{}", self.row - 1),
                'v' => "A1".into(),
                'r' => "A1:A3".into(),
                _ => c.to_string(),
            };
        }
        text
    }
}

fn oracle(lines: &str, inputs: [f64; 3]) -> Vec<Value> {
    let mut model = ironcalc_base::Model::new_empty("", "en", "UTC", "en").unwrap();
    let changed = (1..).zip(inputs).map(|(row, x)| format!("\nA{row} {x}")).collect::<String>();
    for (cell, content) in lines.lines().chain(changed.lines()).filter_map(|line| line.split_once(' ')) {
        let (row, column) = place(cell);
        model.set_user_input(0, row as i32 + 1, i32::from(column) + 1, content.into()).unwrap();
    }
    model.evaluate();
    let value = |row| match model.get_cell_value_by_index(0, row as i32, 2).unwrap() {
        CellValue::Number(x) => Value::Number(x),
        CellValue::Boolean(truth) => Value::Bool(truth),
        CellValue::String(text) if !text.starts_with('#') => text.as_str().into(),
        _ => Value::Null,
    };
    (1..=FORMULAS).map(value).collect()
}

fn agrees(own: &Value, expected: &Value) -> bool {
    own == expected
        || own.as_number().zip(expected.as_number()).is_some_and(|(a, b)| (a - b).abs() <= 1e-9 * b.abs().max(1.0))
}

#[test]
fn translations_agree_with_another_evaluator() {
    let seeds = std::env::var("SUPPOSE_WORKBOOKS").map_or(25, |count| count.parse().unwrap());
    let (mut faults, mut translated) = (Vec::new(), 0);
    for seed in 0..seeds {
        let mut writer = Writer { stream: SeedableRng::seed_from_u64(seed), row: 0 };
        let formulas: Vec<String> = (1..=FORMULAS).map(|row| (writer.row = row, writer.fill(&CELLS, 2)).1).collect();
        let lines =
            (1..).zip(&formulas).fold(CONSTANTS.to_owned(), |lines, (row, own)| format!("{lines}\nB{row} ={own}"));
        let mut opened = Opened::new(&lines);
        opened.session.run("input a = 0, b = 0, c = 0").unwrap();
        for _ in 0..4 {
            let inputs @ [a, b, c] = [(); 3].map(|()| (writer.below(17) as f64 - 6.0) / 2.0);
            let expected = oracle(&lines, inputs);
            let evaluated = opened.ask(&format!("solve B1:B8 with A1 = {a}, A2 = {b}, A3 = {c}"));
            let equations = opened.ask(&format!("solve B1:B8 with a = {a}, b = {b}, c = {c}, A1 = a, A2 = b, A3 = c"));
            translated += u64::from(equations.guarantee() == Guarantee::Exact);
            // A cell of a model has one type, so in equations text among numbers is null.
            let is_lost = |own: &Value, expected: &Value| {
                *own == Value::Null && matches!(expected, Value::Text(text) if text.is_empty())
            };
            for (answer, is_translated) in [(&evaluated, false), (&equations, true)] {
                let row = answer.rows().next().unwrap_or_else(|| panic!("{lines}\n{inputs:?}\n{answer}"));
                let is_wrong = |&at: &usize| {
                    !(agrees(&row[at], &expected[at]) || (is_translated && is_lost(&row[at], &expected[at])))
                };
                faults.extend((0..FORMULAS).find(is_wrong).map(|at| {
                    format!(
                        "{seed} {inputs:?} {is_translated}: {} is {}, not {}, after {:?}",
                        formulas[at],
                        row[at],
                        expected[at],
                        &expected[..at]
                    )
                }));
            }
            // A value that a cell takes is never proved out of reach.
            let at = writer.below(FORMULAS);
            if let Value::Number(x) = expected[at] {
                let near = format!("abs(B{} - {x:?}) <= 1e-6", at + 1);
                let goal = opened.ask(&format!("goal {near} via A1 in [-3, 5] with A2 = {b}, A3 = {c}"));
                faults.extend(
                    (goal.status() == Status::None).then(|| format!("{seed} {inputs:?}: {}\n{goal}", formulas[at])),
                );
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(translated > 3 * seeds, "only {translated} were translated");
}

#[test]
fn translated_functions_agree_with_another_evaluator() {
    let calls = [
        "PMT(A1/10,12,A2*100,A3,0)",
        "PMT(A1/10,12,A2*100,A3,1)",
        "PV(A1/10,9,A2,A3,1)",
        "FV(A1/10,9,A2,A3)",
        "IPMT(A1/10,3,12,A2*100,A3,1)",
        "PPMT(A1/10,1,12,A2*100,A3,1)",
        "PPMT(A1/10,5,12,A2*100)",
        "NPER(A1/10,-90,A2*100)",
        "CUMIPMT(A1/10,12,A2*100,2,7,0)",
        "CUMIPMT(A1/10,12,A2*100,1,7,1)",
        "CUMPRINC(A1/10,12,A2*100,3,12,1)",
        "NPV(A1/10,A2:A3,E1:F4)",
        "XNPV(A1/10,A2:A3,G1:G2)",
        "EFFECT(A1,12)",
        "SLN(A1,A2,A3)",
        "NORM.S.DIST(A1,TRUE)",
        "NORM.DIST(A1,A3,A2,FALSE)",
        "NORM.INV(A1/4,A3,A2)",
        "LOGNORM.INV(A1/4,A3,A2)",
        "STDEV(A1:A3)",
        "VAR.P(A1:A3,4)",
        "SUMSQ(A1:A3)",
        "SUMXMY2(A1:A3,E1:E3)",
        "LARGE(A1:A3,2)",
        "PRODUCT(A1:A3)",
        "MROUND(A2*7,A1)",
        "CEILING(A3*7,A1)",
        "FLOOR(A3*7,A1)",
        "QUOTIENT(A3*7,A1)",
        "EVEN(A3)",
        "LOG(A1,A2+1)",
        "SUM(MMULT(TRANSPOSE(A1:A3),D1:E3))",
    ];
    for calls in calls.chunks(FORMULAS) {
        let lines = (1..)
            .zip(calls)
            .fold(format!("{CONSTANTS}\nG1 45000\nG2 45400"), |lines, (row, own)| format!("{lines}\nB{row} ={own}"));
        let mut opened = Opened::new(&lines);
        for (b, c) in [(2.5, -1.25), (0.75, 3.0)] {
            let answer = opened.ask(&format!("sweep A1 in [0.25, 1.5]: solve B1:B8 with A2 = {b}, A3 = {c}"));
            assert_eq!(answer.guarantee(), Guarantee::Exact, "{answer}");
            for row in answer.rows() {
                let expected = oracle(&lines, [row[0].as_number().unwrap(), b, c]);
                (0..FORMULAS)
                    .for_each(|at| assert!(agrees(&row[1 + at], &expected[at]), "{}: {row:?} {expected:?}", calls[at]));
            }
        }
    }
}
