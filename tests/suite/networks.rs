//! One small network, in each way that other programs write it.

use std::io::Write;

use crate::common::{folder, session_in};

const DECLARED: &str = "network n { }\nvariable a { type discrete [ 2 ] { <5, 12+ }; }\nvariable b { type discrete [ 3 ] { x/y, 0-3_days, true }; }\n\
    variable c { type discrete [ 2 ] { on, off }; }\nprobability ( a ) { table 0.25, 0.75; }\nprobability ( b ) { table 0.5, 0.25, 0.25; }\n";

const UAI: &str = "BAYES\r\n3\r\n2\t3\t2\r\n3\r\n1 0\r\n1 1\r\n3 0 1 2\r\n2 .25 .75\r\n3 .5 .25 .25\r\n12 .1 .9 .2 .8 .3 .7 .4 .6 .4 .6 .4 .6";

fn number(files: &[(&str, &[u8])], script: &str) -> f64 {
    session_in(folder(files).path()).run(script).unwrap()[0].number("value").unwrap()
}

#[test]
fn every_dialect_gives_the_same_network() {
    let rows = "probability ( c | a, b ) { (12+, true) 0.4, 0.6; (<5, x/y) 0.1, 0.9; (<5, 0-3_days) 0.2, 0.8; (<5, true) 0.3 0.7; default 0.4, 0.6; }";
    let table = "/* old */ probability ( \"c\" \"a\" \"b\" ) { // slowest\n property \"at = (1; 2)\" ; table .1 .2 .3 .4 .4 .4 .9 .8 .7 .6 .6 .6 ; }";
    let spaced = format!("{DECLARED}{rows}").replace("x/y", "very (x, y]");
    for text in [format!("{DECLARED}{rows}"), format!("\u{feff}{DECLARED}{table}").replace('\n', "\r\n"), spaced] {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(text.as_bytes()).unwrap();
        for (name, bytes) in [("n.BIF", text.as_bytes()), ("n.bif.gz", &packed.finish().unwrap())] {
            let found = number(
                &[(name, bytes)],
                &format!("import \"{name}\"; prob a == \"<5\" given c == on, b == \"0-3_days\""),
            );
            assert!((found - 1.0 / 7.0).abs() < 1e-12, "{text}");
        }
    }
    for evidence in ["2 2 0 1 1", "1\n2 2 0 1 1\n"] {
        let files = [("n.uai", UAI.as_bytes()), ("n.evid", evidence.as_bytes())];
        assert!((number(&files, "import \"n.uai\"; import \"n.evid\"; prob x[0] == 0") - 1.0 / 7.0).abs() < 1e-12);
    }
}

#[test]
fn a_file_that_is_cut_short_is_an_error_with_its_line() {
    let bif = format!("{DECLARED}probability ( c | a ) {{ (<5) 1, 0; (12+) 0, 1; }}");
    for (name, text) in [("n.bif", &bif[..]), ("n.uai", &UAI[..UAI.len() - 2])] {
        for end in 0..text.len() {
            let error = session_in(folder(&[(name, &text.as_bytes()[..end])]).path())
                .run(&format!("import \"{name}\""))
                .unwrap_err();
            assert!(error.message().contains(", line "), "{error}");
        }
    }
}
