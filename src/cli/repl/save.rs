//! Writes the prompt's statements as a script that rebuilds the same model.

use std::path::{Component, Path, PathBuf};

use super::workbench::{Entry, Workbench};
use crate::base::error::{Error, Result};
use crate::syntax::ast::{Ident, Statement};

const HEADER: &str = "# Saved by Suppose.\n";

pub fn save(bench: &Workbench, path: &str, force: bool) -> Result<()> {
    // Only a script that `:save` wrote, and that has gained no query, has nothing to lose.
    let is_ours = |text: &String| {
        let parsed = crate::syntax::parse(&crate::base::source::Source::inline(path, text));
        text.starts_with(HEADER)
            && parsed.is_ok_and(|all| all.iter().all(|statement| matches!(statement, Statement::Declare(_))))
    };
    let is_empty = std::fs::metadata(path).map_or(true, |about| about.len() == 0 || !about.is_file());
    if !force && !is_empty && !std::fs::read_to_string(path).is_ok_and(|text| is_ours(&text)) {
        return Err(Error::new(format!("\"{path}\" holds other work, which saving would replace"))
            .with_hint(format!("pick another name, or write `:save! {path}`")));
    }
    let folder = real(Path::new(path).parent().unwrap_or(Path::new("")));
    let mut script = HEADER.to_owned();
    script.extend(bench.session.program.override_texts().map(|text| format!("# It was run with --set {text}\n")));
    for entry in &bench.entries {
        let text = text_of(entry, &folder);
        match entry.waiting {
            Some(_) => script.extend(text.lines().map(|line| format!("# waits: {line}\n"))),
            None => script += &(text + "\n"),
        }
    }
    bench.session.files.write(Path::new(""), path, script.as_bytes(), bench.session.program.files())
}

/// The statement with the comments above and beside it, and with its paths leading from `folder`.
fn text_of(entry: &Entry, folder: &Path) -> String {
    let (place, source) = (&entry.declaration.place, &entry.declaration.place.source);
    let mut paths = entry.declaration.paths();
    paths.sort_by_key(|path| std::cmp::Reverse(path.span.start));
    let (mut text, start) = (place.text().to_owned(), place.span.start);
    for Ident { name, span } in paths.into_iter().filter(|path| Path::new(&*path.name).is_relative()) {
        let full = source.folder.join(&*name);
        let full = real(full.parent().unwrap_or(Path::new(""))).join(full.file_name().unwrap_or_default());
        text.replace_range(
            (span.start - start) as usize..(span.end - start) as usize,
            &format!("\"{}\"", relative(&full, folder)),
        );
    }
    let (before, after) = (&source.text[..start as usize], &source.text[place.span.end as usize..]);
    let beside = after.lines().next().filter(|rest| rest.trim_start().starts_with('#')).unwrap_or_default();
    let above = before.trim_end_matches([' ', '\t']).strip_suffix('\n').unwrap_or_default().rsplit('\n');
    let above = above.take_while(|line| line.trim_start().starts_with('#') && *line != HEADER.trim_end());
    above.fold(text + beside, |text, comment| format!("{comment}\n{text}"))
}

fn real(folder: &Path) -> PathBuf {
    Path::new(".").join(folder).canonicalize().unwrap_or(folder.to_owned())
}

/// The way from a folder to a file, both absolute.
fn relative(file: &Path, folder: &Path) -> String {
    let shared = file.components().zip(folder.components()).take_while(|(a, b)| a == b).count();
    if shared == 0 {
        return file.to_string_lossy().into_owned();
    }
    let parts = folder.components().skip(shared).map(|_| Component::ParentDir).chain(file.components().skip(shared));
    parts.map(|part| part.as_os_str().to_string_lossy()).collect::<Vec<_>>().join("/")
}
