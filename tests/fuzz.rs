//! Damaged scripts and tables give an answer or a placed error, and never a panic or a NaN.
//!
//! `PROPTEST_CASES=100000 cargo test --test fuzz` searches for longer.

mod common;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const SCRIPTS: [&str; 6] = [
    "const N = 3 ; input g [ 1 .. N ] in [ 0 , 9 ] = [ 1 , 2 , 3 ] ; y [ 0 ] = 0 ; for t in 1 .. N { y [ t ] = y [ t - 1 ] + g [ t ] } ; plot solve y with g [ 2 ] = g [ 2 ] + 1",
    "input a = 1 ; fn f ( x ) = if x > 0 then log ( x ) else - x ; y = f ( a ) ^ 2 ; goal all y = 1 via a in [ - 3 , 3 ] show base ( y ) ; bounds y with a in [ 1 , 2 ]",
    "var s in { lo , hi } ; s ~ { lo : 0.2 , hi : 0.8 } ; y ~ bernoulli ( if s == lo then 0.1 else 0.5 ) ; marginal ( s , y ) ; plot sample 3 given y seed 1 ; argmax top 2",
    "system S ( a ) { y ~ uniform ( 1 .. a ) ; g ~ binomial ( y , 0.5 ) ; potential g given y } ; use S ( 2 ) as t ; mean g from extract g in S ( 3 ) | { relation g > 0 } ; equivalent S ( 2 ) , flat S ( 2 )",
    "data \"t.csv\" by k ; for t in \"a\" .. \"b\" { y [ t ] = g [ t ] * 2 } ; set g [ \"a\" ] = 3 ; plot sweep g [ \"b\" ] in linspace ( 0 , 1 , 3 ) : solve sum ( y ) as s",
    "const A = [ [ 1 , 2 ] , [ 3 , 4 ] ] ; input a in 1 .. 2 = 1 ; var g [ 1 .. 2 ] in bool ; g ~ categorical ( A [ a ] ) ; prob any ( g ) with a = 2 ; assert max ( A [ a , t ] for t in 1 .. 2 ) > 0",
];

const ODD: [&str; 12] = ["inf", "0", "-", "0.5", "1e300", "true", "\"\"", "`é`", "\n", "'", "[ ]", "{ }"];

const TABLE: &str = "Title\n\nk,g,note\na,\"1,234.5\",x\nb,-2%,NA\n";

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

fn survives(table: &[u8], script: &str) -> Result<(), TestCaseError> {
    let folder = common::folder(&[("t.csv", table)]);
    match common::session_in(folder.path()).run(script) {
        Ok(answers) => {
            for answer in answers {
                let is_nan = answer.rows().flatten().any(|cell| cell.as_number().is_some_and(f64::is_nan));
                prop_assert!(!is_nan && !answer.to_string().contains("NaN"), "{script}\n{answer}");
                prop_assert!(answer.rows().all(|row| row.len() == answer.columns().len()), "{script}");
            }
        }
        Err(error) => prop_assert!(error.place().is_some() && error.hint().is_some(), "{script}\n{}", error.report()),
    }
    Ok(())
}

#[test]
fn the_undamaged_scripts_run() {
    let folder = common::folder(&[("t.csv", TABLE.as_bytes())]);
    for script in SCRIPTS {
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
                1 => words.insert(at, with.get(&everything)),
                2 => words[at] = with.get(&everything),
                3 => words[values[at % values.len()]] = with.get(&ODD),
                _ => words[values[at % values.len()]] = words[*with.get(&values)],
            }
        }
        survives(TABLE.as_bytes(), &words.join(" "))?;
    }

    #[test]
    fn damaged_tables(is_book: bool, edits in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), select(&b",;\"\n\r\t .-1\0"[..])]), 1..5)) {
        let mut table = if is_book { common::workbook(&[("S", &[&["k", "g"], &["a", "1"]])]) } else { TABLE.into() };
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut table) = byte);
        survives(&table, "data \"t.csv\" by k; solve g")?;
        survives(&table, "const A = matrix(\"t.csv\"); solve sum(A)")?;
    }
}
