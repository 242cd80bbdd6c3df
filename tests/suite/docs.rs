//! Every script in the docs runs and prints what the docs say, and every shipped script has a snapshot.

use crate::common;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let all = std::fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut found: Vec<PathBuf> = all.filter(|path| path.extension().is_some_and(|own| own == extension)).collect();
    found.sort();
    assert!(!found.is_empty());
    found
}

/// A `sup` block is a script, and a `text` block straight after it is its output. A block tagged with
/// a file's name is that file.
#[test]
fn the_examples_in_the_docs_are_true() {
    let mut scripts = 0;
    for page in [files("docs", "md"), files(".", "md")].concat() {
        let (text, folder) = (std::fs::read_to_string(&page).unwrap(), common::folder(&[]));
        let pieces: Vec<&str> = text.split("```").collect();
        for at in (1..pieces.len()).step_by(2) {
            let (tag, body) = pieces[at].split_once('\n').unwrap();
            if let Some(name) = tag.strip_prefix("csv ") {
                std::fs::write(folder.path().join(name), body).unwrap();
            }
            if tag != "sup" {
                continue;
            }
            let uses_repository = body.contains("\"examples/");
            let ran = common::run(if uses_repository { root() } else { folder.path() }, &["run"], body);
            assert!(matches!(ran.code, Some(0 | 3)), "{}:\n{body}\n{}", page.display(), ran.err);
            let shown = pieces.get(at + 2).and_then(|next| next.strip_prefix("text\n"));
            if let Some(shown) = shown.filter(|_| pieces[at + 1].trim().is_empty()) {
                assert!(ran.out.trim_end() == shown.trim_end(), "{}:\n{body}\nprints\n{}", page.display(), ran.out);
            }
            scripts += 1;
        }
    }
    assert!(scripts > 5);
}

#[test]
fn the_shipped_scripts_give_their_answers() {
    for script in files("queries", "sup") {
        let ran = common::run(root(), &["run", script.to_str().unwrap()], "");
        assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""), "{}", script.display());
        let out = if ran.out.contains("Hamiltonian") { without_numbers(&ran.out) } else { ran.out };
        insta::assert_snapshot!(script.file_stem().unwrap().to_str().unwrap(), out);
    }
}

/// The draws of chains depend on how the processor rounds. Such a script asserts its own values.
fn without_numbers(text: &str) -> String {
    let word = |word| if str::trim_end_matches(word, ['.', ',']).parse::<f64>().is_ok() { "#" } else { word };
    text.lines().map(|line| line.split_whitespace().map(word).collect::<Vec<_>>().join(" ") + "\n").collect()
}

#[test]
fn the_example_models_check() {
    for model in files("examples", "sup") {
        assert_eq!(common::run(root(), &["check", model.to_str().unwrap()], "").err, "");
    }
}
