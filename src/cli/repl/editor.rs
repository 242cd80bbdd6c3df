//! Completion, highlighting and continuation lines.

use std::borrow::Cow;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result, hint::Hinter};

use super::commands::COMMANDS;
use super::help;
use crate::base::Verb;
use crate::base::source::Name;
use crate::lower::{built_in, prelude};
use crate::syntax::layout::{CLAUSES, DECLARING, INNER_WORDS, PREFIXES};
use crate::syntax::{is_unfinished, reserved};

pub struct Assistant {
    colour: bool,
    names: Vec<Name>,
    functions: Vec<Name>,
    labels: Vec<Name>,
}

fn openers() -> impl Iterator<Item = &'static str> {
    DECLARING.into_iter().chain(PREFIXES).chain(["solver"]).chain(Verb::WORDS.map(|verb| verb.0))
}

fn is_word_part(c: char) -> bool {
    unicode_ident::is_xid_continue(c)
}

fn is_plain(name: &str) -> bool {
    let is_word =
        |word: &str| word.starts_with(|c| c == '_' || unicode_ident::is_xid_start(c)) && word.chars().all(is_word_part);
    name.contains('!') || name.split('.').all(is_word) && !reserved().any(|word| word == name)
}

impl Assistant {
    pub fn new(colour: bool) -> Assistant {
        Assistant { colour, names: Vec::new(), functions: Vec::new(), labels: Vec::new() }
    }

    pub fn learn(&mut self, [names, functions, labels]: [Vec<Name>; 3]) {
        (self.names, self.functions, self.labels) = (names, functions, labels);
    }

    /// Where a reference to a workbook starts, if `text` ends in one that has got as far as a quote or a `!`.
    fn reference_in(&self, text: &str) -> Option<usize> {
        let is_start = |&at: &usize| {
            let typed = &text[at..];
            typed.contains(['\'', '!']) && self.names.iter().any(|name| name.contains('!') && name.starts_with(typed))
        };
        text.char_indices().rev().take(100).map(|own| own.0).filter(is_start).last()
    }

    /// Where the word at the end of `text` starts, and the ways to finish it. `None` asks for a path.
    fn candidates(&self, text: &str) -> Option<(usize, Vec<String>)> {
        let line_start = text.rfind('\n').map_or(0, |at| at + 1);
        let line = &text[line_start..];
        let open =
            |quote: char| line.rfind(quote).filter(|_| line.matches(quote).count() % 2 == 1).map(|at| line_start + at);
        let word = text.trim_end_matches(is_word_part);
        // A dot goes on with a name, unless it is one of the two in a range.
        let word = word
            .strip_suffix('.')
            .filter(|before| before.ends_with(is_word_part))
            .map_or(word, |before| before.trim_end_matches(is_word_part));
        let quoted =
            |name: &Name, quote: char| if is_plain(name) { name.to_string() } else { format!("{quote}{name}{quote}") };
        let (start, all): (usize, Vec<String>) = match (line.trim_start().split_once(' '), open('"'), open('`')) {
            (Some((":load" | ":save" | ":save!", _)), ..) => return None,
            (Some((":help", _)), ..) => (word.len(), help::topics().map(String::from).collect()),
            (None, ..) if line.trim_start().starts_with(':') => {
                (text.len() - line.trim_start().len(), COMMANDS.map(String::from).into())
            }
            (_, Some(at), _)
                if ["import", "data", "into", "trace", "matrix("]
                    .iter()
                    .any(|word| text[..at].trim_end().ends_with(word)) =>
            {
                return None;
            }
            (_, Some(at), _) => (at, self.labels.iter().map(|label| format!("\"{label}\"")).collect()),
            (_, _, None) if let Some(at) = self.reference_in(text) => {
                (at, self.names.iter().map(Name::to_string).collect())
            }
            (_, _, Some(at)) => (at, self.names.iter().map(|name| format!("`{name}`")).collect()),
            _ => {
                let keywords = openers()
                    .chain(CLAUSES)
                    .chain(INNER_WORDS)
                    .chain(reserved())
                    .chain(["bool", "real", "pi", "inf", "steady", "first", "within", "trace"])
                    .map(String::from);
                let own = self.functions.iter().map(|name| &**name);
                let functions = own
                    .chain(built_in().chain(prelude::names()).map(|name| -> &str { name }))
                    .map(|name| format!("{name}("));
                let names = self
                    .names
                    .iter()
                    .map(|name| quoted(name, '`'))
                    .chain(self.labels.iter().map(|label| quoted(label, '"')));
                let general = keywords.chain(functions).filter(|_| word.len() < text.len());
                (word.len(), names.chain(general).collect())
            }
        };
        let typed = &text[start..];
        let fits = |full: &String| {
            (full.starts_with(typed) || full.trim_start_matches(['`', '"', '\'']).starts_with(typed))
                && !full.contains(char::is_control)
        };
        let mut found: Vec<String> = all.into_iter().filter(fits).collect();
        found.sort_unstable();
        found.dedup();
        Some((start, found))
    }
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, line: &str, at: usize, _: &Context) -> Result<(usize, Vec<Pair>)> {
        match self.candidates(&line[..at]) {
            Some((start, found)) => {
                Ok((start, found.into_iter().map(|text| Pair { display: text.clone(), replacement: text }).collect()))
            }
            None => FilenameCompleter::new().complete_path(line, at),
        }
    }
}

/// The text with colours: keywords, numbers, strings and comments.
fn coloured(text: &str) -> String {
    let (mut out, mut rest, mut at_start) = (String::new(), text, true);
    while let Some(first) = rest.chars().next() {
        let end_of_line = rest.find('\n').unwrap_or(rest.len());
        let word = &rest[..rest.find(|c| !is_word_part(c)).unwrap_or(rest.len())];
        let is_name = rest[word.len()..].trim_start_matches(' ').starts_with(['=', '~', '*', '/', '^'])
            || rest[word.len()..].starts_with('[');
        let is_keyword = reserved().any(|known| known == word)
            || (!is_name && (CLAUSES.contains(&word) || (at_start && openers().any(|known| known == word))));
        let (length, colour) = match first {
            '#' => (end_of_line, "2"),
            '"' | '`' => (
                rest[1..end_of_line].find(first).map_or(end_of_line, |at| at + 2),
                if first == '"' { "32" } else { "" },
            ),
            '0'..='9' => (word.len(), "36"),
            _ if word.is_empty() => (first.len_utf8(), ""),
            _ => (word.len(), if is_keyword { "1;35" } else { "" }),
        };
        let piece = &rest[..length];
        out += &if colour.is_empty() { piece.to_owned() } else { format!("\x1b[{colour}m{piece}\x1b[0m") };
        at_start = matches!(first, '\n' | ';' | '{' | ':')
            || (at_start && (first.is_whitespace() || PREFIXES.contains(&word)));
        rest = &rest[length..];
    }
    out
}

impl Highlighter for Assistant {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        if self.colour && !line.starts_with(':') { coloured(line).into() } else { line.into() }
    }

    fn highlight_char(&self, line: &str, _: usize, kind: CmdKind) -> bool {
        // Redrawing a long entry at each key would make typing slow.
        self.colour && kind != CmdKind::MoveCursor && line.len() < 2000
    }
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        let goes_on = !context.input().trim_start().starts_with(':') && is_unfinished(context.input());
        Ok(if goes_on { ValidationResult::Incomplete } else { ValidationResult::Valid(None) })
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Helper for Assistant {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keywords_labels_and_paths_are_completed() {
        let mut assistant = Assistant::new(false);
        let names = |names: &[&str]| names.iter().map(|&name| Name::from(name)).collect();
        assistant.learn([names(&["price", "unit cost", "left.failed"]), names(&["tax"]), names(&["cloudy", "2040Q1"])]);
        let finish = |text: &str| {
            assistant.candidates(text).map(|(start, found)| format!("{}{}", &text[..start], found.join("|")))
        };
        assert_eq!(finish("solve pric").unwrap(), "solve price");
        assert_eq!(finish("margi").unwrap(), "marginal");
        assert_eq!(finish("prob sky == clo").unwrap(), "prob sky == cloudy");
        assert_eq!(finish("solve unit").unwrap(), "solve `unit cost`");
        assert_eq!(finish("prob left.f").unwrap(), "prob left.failed");
        assert_eq!(finish("solve x[\"20").unwrap(), "solve x[\"2040Q1\"");
        assert_eq!(finish(":rel").unwrap(), ":reload");
        assert_eq!((finish("data \"sa"), finish(":load mo")), (None, None));
    }

    #[test]
    fn a_keyword_that_is_a_name_is_not_coloured() {
        assert_eq!(coloured("weight = 2"), "weight = \x1b[36m2\x1b[0m");
        assert_eq!(coloured("solve x # why"), "\x1b[1;35msolve\x1b[0m x \x1b[2m# why\x1b[0m");
    }
}
