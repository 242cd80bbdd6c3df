//! MPS and LP files, in and out.

use std::io::Write;

use crate::common::{folder, session_in};
use crate::equations_common::{Dice, assert_near, is_proved, numbers};
use suppose::{Answer, Status};

fn imported(name: &str, content: &[u8], query: &str) -> Answer {
    let folder = folder(&[(name, content)]);
    let answers = session_in(folder.path()).run(&format!("import \"{name}\"\n{query}"));
    answers.unwrap_or_else(|error| panic!("{}", error.report())).remove(0)
}

/// The least and the greatest value of each of some columns.
fn ranges(name: &str, text: &str, columns: &str) -> Vec<[f64; 2]> {
    numbers(&imported(name, text.as_bytes(), &format!("bounds {columns}"))).iter().map(|row| [row[1], row[2]]).collect()
}

const INF: f64 = f64::INFINITY;

#[test]
fn every_type_of_bound_is_read() {
    let entries = |names: &str| names.split(' ').map(|name| format!(" {name} cost 1\n")).collect::<String>();
    let text = format!(
        "NAME\nROWS\n N cost\nCOLUMNS\n{} m 'MARKER' 'INTORG'\n{} m 'MARKER' 'INTEND'\nBOUNDS\n UP b up 4\n LO b lo -2
 FX b fx 1.5D0\n FR b fr\n MI b mi\n UP b mi 7\n PL b pl\n BV b bv\n LI b li 2.5\n UI b ui 8.5\n UP b neg -3
 SC b sc 9\n LO b sc 5\n UP b far 1e30\n LO b int 2\nENDATA",
        entries("up lo fx fr mi pl bv li ui neg sc far"),
        entries("bare int"),
    );
    let ends = [[0.0, 4.0], [-2.0, INF], [1.5, 1.5], [-INF, INF], [-INF, 7.0], [0.0, INF], [0.0, 1.0], [3.0, INF]];
    assert_eq!(ranges("b.mps", &text, "up, lo, fx, fr, mi, pl, bv, li"), ends);
    let ends = [[0.0, 8.0], [-INF, -3.0], [0.0, 9.0], [0.0, INF], [0.0, 1.0], [2.0, INF]];
    assert_eq!(ranges("b.mps", &text, "ui, neg, sc, far, bare, int"), ends);
    assert_eq!(ranges("b.mps", &text, "sc given sc >= 1"), [[5.0, 9.0]]);
}

#[test]
fn ranges_widen_each_type_of_row() {
    let text = "NAME\nROWS\n N cost\n L r1\n G r2\n E r3\n E r4\n N spare\nCOLUMNS\n a r1 1 spare 1\n b r2 1\n c r3 1
 d r4 1\nRHS\n r1 0.3 r2 5\n r3 5 r4 5\nRANGES\n set r1 -0.1 r2 -2\n set r3 2 r4 -2\nENDATA\n";
    assert_eq!(ranges("r.mps", text, "a, b, c, d"), [[0.2, 0.3], [5.0, 7.0], [5.0, 7.0], [3.0, 5.0]]);
}

#[test]
fn fixed_columns_may_hold_spaces_and_be_packed() {
    let line = |kind: &str, [a, b, x]: [&str; 3]| format!(" {kind:2} {a:8}  {b:8}  {x:>12}\r\n");
    let text = [
        "* A comment\r\nNAME          A PLAN\r\nOBJSENSE\r\n    MAX\r\nROWS\r\n N  NET GAIN\r\n L  OVEN 1\r\nCOLUMNS\r\n".into(),
        line("", ["RYE 2", "NET GAIN", "3."]) + &line("", ["RYE 2", "OVEN 1", ".5"]),
        "RHS\r\n".to_owned() + &line("", ["", "OVEN 1", "4"]) + &line("", ["", "NET GAIN", "-10"]) + "ENDATA\r\n",
    ];
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(text.concat().as_bytes()).unwrap();
    let packed = packed.finish().unwrap();
    let answer = imported("plan.MPS.gz", &packed, "maximize objective");
    assert_eq!((answer.columns().join("|"), numbers(&answer)), ("value|RYE 2".into(), vec![vec![34.0, 8.0]]));
    assert_eq!(numbers(&imported("p.mps.gz", &packed, "maximize objective given `RYE 2` <= 1"))[0][0], 13.0);
    assert!(imported("p.mps.gz", &packed, "minimize objective").notes()[0].contains("`maximize objective`"));
}

#[test]
fn an_lp_file_is_read_in_its_many_spellings() {
    let text = "\\* a plan\n of two lines *\\\nMAXIMIZE\n gain: 3x + 2 y[1,2]\n - 1e0 z + 10 + x \\ twice\nSubject To
 c.1 : x + y[1,2] =< 4.5\n -2 <= z - x <= 8\n bin: 2 b + s >= 3\nBounds\n z free\n -inf <= w <= -1\n 1.5 >= x
 2 <= s <= 6\nGenerals\n y[1,2]\nBinaries b\nSemi-Continuous\n s\nEnd\n";
    assert_eq!(numbers(&imported("a.lp", text.as_bytes(), "maximize objective show z"))[0], [22.5, -0.5]);
    assert_eq!(ranges("a.lp", text, "w, b, s, `y[1,2]`"), [[-INF, -1.0], [0.0, 1.0], [2.0, 6.0], [0.0, 4.0]]);
}

#[test]
fn bounds_that_cross_leave_no_solution() {
    let answer = imported("a.lp", b"Minimize\n x\nBounds\n 0.2 <= x <= 0.8\nGeneral\n x\nEnd", "minimize objective");
    assert!(answer.status() == Status::None && answer.notes()[0].contains("bounds of x"), "{answer}");
}

/// Writes a query's programme in both formats, and solves what is read back.
fn round_trips(model: &str, query: &str) -> [Answer; 3] {
    let (folder, verb) = (folder(&[]), query.split(' ').next().unwrap());
    let script = format!("{model}\nexplain {query} into \"a.mps\"\nexplain {query} into \"a.lp\"\n{query}");
    let run = |script: &str| {
        let answers = session_in(folder.path()).run(script);
        answers.unwrap_or_else(|error| panic!("{model}\n{}", error.report())).pop().unwrap()
    };
    [script, format!("import \"a.mps\"; {verb} objective"), format!("import \"a.lp\"; {verb} objective")]
        .map(|own| run(&own))
}

#[test]
fn what_is_written_reads_back_to_the_same_optimum() {
    let mut solved = 0;
    for seed in 0..40 {
        let mut dice = Dice::new(seed);
        let [cost, limit] = [2, 1].map(|depth| dice.pieces(&["a", "b"], depth));
        let model = format!("var a, b in -4..5; relation {limit} <= 3");
        let [own, back @ ..] = round_trips(&model, &format!("{} {cost}", dice.pick(&["minimize", "maximize"])));
        for back in back {
            assert!(is_proved(&back) && back.status() == own.status(), "{model}\n{own}\n{back}");
            numbers(&own).iter().zip(numbers(&back)).for_each(|(own, back)| assert_near(&back[..1], &own[..1], 1e-9));
        }
        solved += own.rows().len();
    }
    assert!(solved > 25, "{solved}");
}

#[test]
fn names_that_a_reader_would_misread_are_written_as_others() {
    let model = "var inflow, `End`, objective, `a b`, a_b, `2x:\\\\` in [1, 2]; var x[1..2, 1..2] in [0, inf]
        relation x >= inflow";
    let query = "minimize max(x) + inflow + `End` + objective + `a b` - a_b + `2x:\\\\` + 1.5";
    for answer in &round_trips(model, query)[1..] {
        assert_eq!((numbers(answer)[0][0], answer.method()), (5.5, "linear programme"));
        assert!(["_inflow", "_End", "x(2,1)", "a_b"].iter().all(|name| answer.columns().contains(&name.to_string())));
    }
}
