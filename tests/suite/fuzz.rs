//! Damaged scripts, tables, networks and logs give an answer or a placed error, and never a panic or a NaN.
//!
//! `PROPTEST_CASES=100000 cargo test --test fuzz` searches for longer.

use crate::common;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const SCRIPTS: [&str; 11] = [
    "const N = 3 ; input g [ 1 .. N ] in [ 0 , 9 ] = [ 1 , 2 , 3 ] ; y [ 0 ] = 0 ; for t in 1 .. N { y [ t ] = y [ t - 1 ] + g [ t ] } ; plot solve y with g [ 2 ] = g [ 2 ] + 1",
    "input a = 1 ; fn f ( x ) = if x > 0 then log ( x ) else - x ; y = f ( a ) ^ 2 ; goal all y = 1 via a in [ - 3 , 3 ] show base ( y ) ; bounds y with a in [ 1 , 2 ]",
    "var s in { lo , hi } ; s ~ { lo : 0.2 , hi : 0.8 } ; y ~ bernoulli ( if s == lo then 0.1 else 0.5 ) ; marginal ( s , y ) ; plot sample 3 given y seed 1 ; argmax top 2",
    "system S ( a ) { y ~ uniform ( 1 .. a ) ; g ~ binomial ( y , 0.5 ) ; potential g given y } ; use S ( 2 ) as t ; mean g from extract g in S ( 3 ) | { relation g > 0 } ; equivalent S ( 2 ) , flat S ( 2 )",
    "data \"t.csv\" by k ; for t in \"a\" .. \"b\" { y [ t ] = g [ t ] * 2 } ; set g [ \"a\" ] = 3 ; plot sweep g [ \"b\" ] in linspace ( 0 , 1 , 3 ) : solve sum ( y ) as s",
    "const A = [ [ 1 , 2 ] , [ 3 , 4 ] ] ; input a in 1 .. 2 = 1 ; var g [ 1 .. 2 ] in bool ; g ~ categorical ( A [ a ] ) ; prob any ( g ) with a = 2 ; assert max ( A [ a , t ] for t in 1 .. 2 ) > 0",
    "input r = 2 ; state n in 0 .. 3 = 0 ; event up when n < 3 rate r do n := n + 1 ; event down when n > 0 rate 3 * n do n := n - 1 emit z ; marginal n at steady ; mean n at { 1 , 2 } ; sample 1 of trace until 2 seed 1",
    "state x in [ 0 , 9 ] = 1 ; state b in bool = true ; x ' = if b then 1 else - x ; event off when b and x >= 2 now do b := false ; solve x at 3 ; plot solve x at 0 .. 4",
    "state n in 0 .. 1 = 1 ; event e when n == 1 after uniform ( 1 , 3 ) do n := 0 emit z ; event g when n == 0 rate 1 do n := 1 ; prob n == 1 at 2 step 0.5 ; argmax given trace \"l.csv\" until 6 step 0.5",
    "input a = 1 ; unknown f ( x in [ 0 , 2 ] ) in [ x , x + 1 ] increasing grid 3 ; y = f ( a ) ; bounds y ; summary y draws 50 seed 1",
    "input a in [ 0 , 3 ] = 1 ; x ~ normal ( a , 1 ) ; y ~ poisson ( 2 ) ; goal mean ( x + y ) = 4 via a draws 50 seed 1 ; fit a given x = 2",
];

const ODD: [&str; 12] = ["inf", "0", "-", "0.5", "1e300", "true", "\"\"", "`é`", "\n", "'", "[ ]", "{ }"];

const TABLE: &str = "Title\n\nk,g,note\na,\"1,234.5\",x\nb,-2%,NA\n";

const LOG: &str = "time,token\n1.6,z\n4.7,z\n";

const BIF: &str =
    "network n { } variable a { type discrete [ 2 ] { yes , no } ; } variable b { type discrete [ 2 ] { yes , no } ; }
probability ( a ) { table 0.2 , 0.8 ; } probability ( b | a ) { ( yes ) 0.9 , 0.1 ; ( no ) 0.5 , 0.5 ; }";

const UAI: &str = "MARKOV 2 2 3 2 1 0 2 0 1 2 0.2 0.8 6 1 2 3 4 5 6";

const EVID: &str = "1 1 2";

const NETWORKS: [(&str, &str, &str); 3] = [
    ("n.bif", BIF, "import \"n.bif\"; marginal; argmax"),
    ("n.uai", UAI, "import \"n.uai\"; marginal; argmax"),
    ("n.evid", EVID, "import \"n.uai\"; import \"n.evid\"; sample 2 seed 1"),
];

fn config() -> ProptestConfig {
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { ProptestConfig::default().cases } else { 600 };
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    }
}

/// The undamaged files, and then one in place of its namesake.
fn folder(file: (&str, &[u8])) -> tempfile::TempDir {
    let files = [("t.csv", TABLE), ("l.csv", LOG), ("n.bif", BIF), ("n.uai", UAI), ("n.evid", EVID)];
    common::folder(&[&files.map(|(name, text)| (name, text.as_bytes()))[..], &[file]].concat())
}

fn survives(file: (&str, &[u8]), script: &str) -> Result<(), TestCaseError> {
    let folder = folder(file);
    let mut session = common::session_in(folder.path());
    session.set_timeout(Some(Duration::from_millis(300)));
    match session.run(script) {
        Ok(answers) => {
            for answer in answers {
                let is_nan = answer.rows().flatten().any(|cell| cell.as_number().is_some_and(f64::is_nan));
                prop_assert!(!is_nan && !answer.to_string().contains("NaN"), "{script}\n{answer}");
                prop_assert!(answer.rows().all(|row| row.len() == answer.columns().len()), "{script}");
            }
        }
        Err(error) => {
            let is_panic = error.message().contains("a fault of its own");
            prop_assert!(error.place().is_some() && error.hint().is_some() && !is_panic, "{script}\n{}", error.report())
        }
    }
    Ok(())
}

#[test]
fn the_undamaged_scripts_run() {
    let folder = folder(("t.csv", TABLE.as_bytes()));
    for script in SCRIPTS.into_iter().chain(NETWORKS.map(|network| network.2)) {
        assert!(!common::session_in(folder.path()).run(script).unwrap().is_empty());
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn damaged_scripts(script in select(&SCRIPTS[..]), edits in prop::collection::vec((0..5, any::<Index>(), any::<Index>()), 1..3)) {
        let everything: Vec<&str> = SCRIPTS.iter().flat_map(|script| script.split(' ')).collect();
        let mut words: Vec<&str> = script.split(' ').collect();
        for (how, at, with) in edits {
            let at = at.index(words.len());
            // Putting a value for a value gets past the parser, to the checks behind it.
            let values: Vec<usize> = (0..words.len()).filter(|&at| words[at].len() == 1 && words[at].starts_with(char::is_alphanumeric)).collect();
            match how {
                0 => drop(words.remove(at)),
                1 => words.insert(at, *with.get(&everything)),
                2 => words[at] = *with.get(&everything),
                3 => words[values[at % values.len()]] = *with.get(&ODD),
                _ => words[values[at % values.len()]] = words[*with.get(&values)],
            }
        }
        survives(("t.csv", TABLE.as_bytes()), &words.join(" "))?;
    }

    #[test]
    fn damaged_tables(is_book: bool, edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), select(&b",;\"\n\r\t .-1\0"[..])]), 1..5)) {
        let mut table = if is_book { common::workbook(&[("S", &[&["k", "g"], &["a", "1"]])]) } else { TABLE.into() };
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut table) = byte);
        survives(("t.csv", &table), "data \"t.csv\" by k; solve g")?;
        survives(("t.csv", &table), "const A = matrix(\"t.csv\"); solve sum(A)")?;
    }

    #[test]
    fn damaged_networks((name, text, script) in select(&NETWORKS[..]), edits in prop::collection::vec((0..3, any::<Index>(), any::<Index>()), 1..3)) {
        let odd = ["0", "-1", "nan", "inf", "1e999", "4294967296", "99999999999999999999", "\"", "/*", "default", "é"];
        let everything: Vec<&str> = text.split(' ').chain(odd).collect();
        let mut words: Vec<&str> = text.split(' ').collect();
        for (how, at, with) in edits {
            let at = at.index(words.len());
            match how {
                0 => drop(words.remove(at)),
                1 => words.insert(at, *with.get(&everything)),
                _ => words[at] = *with.get(&everything),
            }
        }
        survives((name, words.join(" ").as_bytes()), script)?;
    }

    #[test]
    fn damaged_logs(edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), select(&b",;:\"\n .-e19z"[..])]), 1..4)) {
        let mut log = Vec::from(LOG);
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut log) = byte);
        survives(("l.csv", &log), "event e after uniform(1, 4) emit z; loglik given trace \"l.csv\" step 0.5")?;
    }
}
