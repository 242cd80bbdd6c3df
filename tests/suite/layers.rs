//! The folders of `src` are layers. This reads the source, so it needs only the standard library.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Each may import only from those before it.
const LAYERS: [&str; 21] = [
    "base", "numeric", "expr", "interval", "rewrite", "model", "judge", "answer", "syntax", "formats", "lower",
    "solver", "mcse", "simulate", "engine", "plan", "runtime", "output", "session", "cli", "python",
];

/// These see a model only as data, so they import nothing from `FRONT_END`.
const BACK_END: [&str; 6] = ["solver", "mcse", "simulate", "engine", "plan", "runtime"];
const FRONT_END: [&str; 3] = ["syntax", "formats", "lower"];

/// The Rust files under a folder, by their paths from `root`.
fn files(root: &Path, folder: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root.join(folder)).unwrap() {
        let path = format!("{folder}{}", entry.unwrap().file_name().to_str().unwrap());
        if root.join(&path).is_dir() {
            found.extend(files(root, &format!("{path}/")));
        } else if path.ends_with(".rs") {
            found.push(path);
        }
    }
    found
}

/// The text without comment lines and inline test modules. It relies on rustfmt's layout.
fn code(text: &str) -> String {
    let (mut kept, mut lines, mut previous) = (String::new(), text.lines(), "");
    while let Some(line) = lines.next() {
        if previous == "#[cfg(test)]" && line.contains("mod ") && line.ends_with('{') {
            lines.find(|line| *line == "}");
        } else if !line.trim_start().starts_with("//") {
            kept.extend([line, "\n"]);
        }
        previous = line;
    }
    kept
}

/// Words, `::`, and single marks.
fn tokens(mut code: &str) -> Vec<&str> {
    let mut found = Vec::new();
    while let Some(first) = code.chars().next() {
        let length = match code.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(code.len()) {
            0 if code.starts_with("::") => 2,
            0 => first.len_utf8(),
            length => length,
        };
        found.extend(Some(&code[..length]).filter(|_| !first.is_whitespace()));
        code = &code[length..];
    }
    found
}

/// Reads a path or a group of paths that goes on from `path`. Returns the tokens after it.
fn follow<'a, 'b>(mut path: Vec<&'a str>, mut rest: &'b [&'a str], found: &mut Vec<Vec<&'a str>>) -> &'b [&'a str] {
    loop {
        match rest[0] {
            "{" => {
                while rest[0] != "}" && rest[1] != "}" {
                    rest = follow(path.clone(), &rest[1..], found);
                }
                return &rest[if rest[0] == "}" { 1 } else { 2 }..];
            }
            "crate" => path.clear(),
            "super" => _ = path.pop(),
            "self" => {}
            name => path.push(name),
        }
        if rest[1] != "::" {
            found.push(path);
            return &rest[if rest[1] == "as" { 3 } else { 1 }..];
        }
        rest = &rest[2..];
    }
}

/// Each path in a module's code that starts with `crate` or `super`, from the crate's root.
fn imports<'a>(module: &[&'a str], code: &'a str) -> Vec<Vec<&'a str>> {
    let (tokens, mut found) = (tokens(code), Vec::new());
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        rest = match rest {
            ["crate" | "super", "::", ..] => follow(module.to_vec(), rest, &mut found),
            _ => &rest[1..],
        };
    }
    found
}

fn is_allowed(module: &[&str], import: &[&str], engines: &BTreeSet<&str>) -> bool {
    let row = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    match (module, import) {
        (["engine", own, ..], ["engine", other, ..]) => own == other || !engines.contains(other),
        ([own, ..], [other, ..]) if BACK_END.contains(own) && FRONT_END.contains(other) => false,
        // What is in no layer is a public name of the root, which only the ways in may use.
        ([own, ..], [other, ..]) => row(other).or(row("session")) <= row(own),
        _ => false,
    }
}

#[test]
fn imports_follow_the_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = files(&root, "");
    let is_test = |file: &str| file.ends_with("/tests.rs") || file.ends_with("/testing.rs");
    files.retain(|file| file != "lib.rs" && file != "main.rs" && !is_test(file));
    let modules: Vec<Vec<&str>> =
        files.iter().map(|file| file.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect()).collect();
    let folders: BTreeSet<&str> = modules.iter().map(|module| module[0]).collect();
    assert_eq!(folders, LAYERS.into(), "each folder of `src` needs a place in LAYERS");
    let engines = modules.iter().filter(|module| module[0] == "engine").filter_map(|module| module.get(1));
    let engines: BTreeSet<&str> = engines.copied().collect();

    let mut broken = BTreeSet::new();
    for (file, module) in files.iter().zip(&modules) {
        let code = code(&fs::read_to_string(root.join(file)).unwrap());
        for import in imports(module, &code).iter().filter(|import| !is_allowed(module, import, &engines)) {
            broken.insert((file.as_str(), import[..import.len().min(2)].join("::")));
        }
    }
    assert!(broken.is_empty(), "these imports break the layers: {broken:#?}");
}

/// Where code takes a note or an error apart by its words.
fn reads_words(tokens: &[&str]) -> bool {
    const READERS: [&str; 8] =
        ["contains", "starts_with", "ends_with", "strip_prefix", "strip_suffix", "replace", "find", "split"];
    (0..tokens.len()).any(|at| match tokens[at..] {
        ["note" | "hint" | "message", ".", method, ..] | ["message", "(", ")", ".", method, ..] => {
            READERS.contains(&method)
        }
        _ => false,
    })
}

/// An answer's rows are private, but its public methods would let any layer read them back.
#[test]
fn only_output_reads_rows_and_nothing_reads_words() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in files(&root, "").iter().filter(|file| !file.ends_with("/tests.rs")) {
        let code = code(&fs::read_to_string(root.join(file)).unwrap());
        let (tokens, is_in) = (tokens(&code), |places: &[&str]| places.iter().any(|place| file.starts_with(place)));
        assert!(!reads_words(&tokens), "{file} reads words; give the note a `Topic`, or the error a `Cause`");
        if tokens.contains(&"Answer") && !is_in(&["answer/", "output/", "python.rs", "lib.rs"]) {
            let may_hold = is_in(&["runtime/mod.rs", "runtime/sweep.rs", "session/", "cli/"]);
            assert!(may_hold, "{file} holds an `Answer`; use a `Finding`");
            let code = code.replace(".rows().len()", "");
            assert!(!code.contains(".rows()") && !code.contains(".table()"), "{file} reads the rows of an answer");
        }
    }
    assert!(reads_words(&tokens("e.message().replace(a, b)")) && reads_words(&tokens("|note| note.contains(x)")));
    assert!(!reads_words(&tokens("notes.contains(note)")));
}

#[test]
fn paths_are_resolved_from_the_root() {
    let text = "use super::super::{a::{self, B as C,}, d::*};
// crate::comment
#[cfg(test)]
mod tests {
    use crate::hidden;
}
pub(crate) fn f() { crate::e::g(super::H) }";
    let found: Vec<String> = imports(&["x", "y", "z"], &code(text)).iter().map(|path| path.join("::")).collect();
    assert_eq!(found, ["x::a", "x::a::B", "x::d::*", "e::g", "x::y::H"]);
}

#[test]
fn each_rule_refuses_an_import() {
    let allows = |module: &[&str], import: &[&str]| is_allowed(module, import, &["factor", "proxel"].into());
    assert!(allows(&["plan"], &["model"]) && !allows(&["model"], &["plan"]));
    assert!(allows(&["output"], &["syntax"]) && !allows(&["runtime"], &["syntax"]));
    assert!(allows(&["cli"], &["Session"]) && !allows(&["plan"], &["Session"]));
    assert!(allows(&["engine", "factor"], &["engine", "Engine"]));
    assert!(!allows(&["engine", "factor"], &["engine", "proxel"]));
}
