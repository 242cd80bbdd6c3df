//! The pages of `:help`. In `help.txt` a page starts with `== NAME ALIASES..`, and its example is indented.

use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::lower::prelude;

const TEXT: &str = include_str!("help.txt");

fn pages() -> impl Iterator<Item = (&'static str, &'static str)> {
    TEXT.split("\n== ").skip(1).filter_map(|page| page.split_once('\n'))
}

pub fn topics() -> impl Iterator<Item = &'static str> {
    pages().flat_map(|(names, _)| names.split(' ')).chain(prelude::names())
}

/// A prelude function's comment and its heading.
fn function(name: &str) -> Option<String> {
    let lines: Vec<&str> = prelude::TEXT.lines().collect();
    let at = lines.iter().position(|line| {
        line.strip_prefix("fn ").and_then(|rest| rest.split_once('(')).is_some_and(|own| own.0 == name)
    })?;
    let comment = lines[..at]
        .iter()
        .rev()
        .map_while(|line| line.strip_prefix("# "))
        .fold(String::new(), |rest, line| format!("\n{line}{rest}"));
    Some(format!("{}{comment}", lines[at]["fn ".len()..].split(" =").next()?))
}

pub fn page(topic: &str) -> Result<String> {
    let topic = topic.trim_start_matches(':');
    if topic.is_empty() {
        let names: Vec<&str> = pages().filter_map(|(names, _)| names.split(' ').next()).collect();
        let index = crate::output::wrapped(&format!("Topics: {}.", names.join(", ")), 80);
        return Ok(format!("{}\n{}", TEXT.split("\n== ").next().unwrap_or_default(), index.trim_end()));
    }
    match pages().find(|(names, _)| names.split(' ').any(|name| name == topic)) {
        Some((names, text)) if names.starts_with("prelude") => {
            let all = crate::output::wrapped(&prelude::names().collect::<Vec<_>>().join(", "), 80);
            Ok(format!("{}\n{}", text, all.trim_end()))
        }
        Some((_, text)) => Ok(text.trim_end().to_owned()),
        None if crate::lower::built_in().any(|name| name == topic) => {
            let mentions =
                |text: &str| text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == topic);
            let mut likely = ["expressions", "sweep", "random", "data", "solve"].into_iter().flat_map(page);
            Ok(likely.find(|text| mentions(text)).unwrap_or_default())
        }
        None => function(topic).ok_or_else(|| {
            Error::new(format!("there is no help on `{topic}`"))
                .with_hint(phrase::did_you_mean(topic, topics()).unwrap_or("`:help` lists the topics".into()))
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Session, Status};

    #[test]
    fn every_example_runs() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("sales.csv"), "year,price,units\n2023,2.5,100\n2024,3,90\n").unwrap();
        std::fs::write(folder.path().join("lanes.csv"), "plant,market,cost\nHull,York,2\nLeeds,Bath,4\n").unwrap();
        std::fs::write(folder.path().join("cafe.xlsx"), include_bytes!("../../../examples/cafe.xlsx")).unwrap();
        for page in TEXT.split("\n== ") {
            let example: Vec<&str> = page.lines().filter_map(|line| line.strip_prefix("    ")).collect();
            let mut session = Session::new();
            session.set_root(folder.path());
            let answers = session.run(&example.join("\n")).unwrap();
            assert!(answers.iter().all(|answer| answer.status() != Status::Unknown), "{page}");
            assert!(example.is_empty() || !answers.is_empty(), "this example asks nothing: {page}");
        }
    }

    #[test]
    fn every_keyword_and_prelude_function_has_a_page() {
        use crate::syntax::layout::{CLAUSES, DECLARING, PREFIXES};
        let verbs = crate::base::Verb::WORDS.map(|verb| verb.0);
        let functions = prelude::names().chain(crate::lower::built_in());
        for word in DECLARING.into_iter().chain(PREFIXES).chain(CLAUSES).chain(verbs).chain(functions) {
            assert!(page(word).is_ok_and(|page| page.contains('\n')), "{word}");
        }
    }
}
