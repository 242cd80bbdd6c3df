//! The words, numbers and marks of an LP file.

use std::cmp::Ordering;

use super::{NOT_LINEAR, Reading, fault, quoted};

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Minimize,
    Maximize,
    Rows,
    Bounds,
    Whole,
    Binary,
    Semi,
    /// Special ordered sets, and the like.
    Other,
    End,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Token<'a> {
    Section(Section),
    Name(&'a str),
    /// A name and its colon.
    Label(&'a str),
    Number(f64),
    Sign(f64),
    Compare(Ordering),
    Nothing,
}

/// A token, with its text and its line.
pub type Placed<'a> = (Token<'a>, &'a str, usize);

const KEYWORDS: [(Section, &[&str]); 9] = [
    (Section::Minimize, &["minimize", "minimise", "minimum", "min"]),
    (Section::Maximize, &["maximize", "maximise", "maximum", "max"]),
    (Section::Rows, &["subject to", "such that", "lazy constraints", "s.t.", "st.", "st"]),
    (Section::Bounds, &["bounds", "bound"]),
    (Section::Other, &["general constraints", "user cuts", "sos"]),
    (Section::Whole, &["generals", "general", "gen", "integers", "integer"]),
    (Section::Binary, &["binaries", "binary", "bin"]),
    (Section::Semi, &["semi-continuous", "semis", "semi"]),
    (Section::End, &["end"]),
];

/// Whether some reader could take a name for a keyword.
pub fn is_keyword(name: &str) -> bool {
    let words = KEYWORDS.iter().flat_map(|own| own.1).flat_map(|words| words.split(' '));
    words.chain(["free", "int", "sos1", "sos2"]).any(|word| word.eq_ignore_ascii_case(name))
}

/// The section that a line starts, and the length of its keyword. What reads as a label or a term starts none.
fn heading(line: &str) -> Option<(Section, usize)> {
    let words = KEYWORDS.iter().flat_map(|&(section, words)| words.iter().map(move |word| (section, *word)));
    let mut starting =
        words.filter(|(_, word)| line.get(..word.len()).is_some_and(|own| own.eq_ignore_ascii_case(word)));
    let (section, word) =
        starting.find(|(_, word)| line[word.len()..].chars().next().is_none_or(char::is_whitespace))?;
    let rest = line[word.len()..].trim_start();
    let is_signed =
        rest.starts_with(['+', '-']) && !matches!(section, Section::Minimize | Section::Maximize | Section::Rows);
    let is_name = rest.starts_with([':', '<', '>', '=']) || rest.eq_ignore_ascii_case("free") || is_signed;
    (!is_name).then_some((section, word.len()))
}

fn number_length(text: &str) -> usize {
    let digits = |from: usize| from + text[from..].bytes().take_while(u8::is_ascii_digit).count();
    let whole = digits(0);
    let end = if text[whole..].starts_with('.') { digits(whole + 1) } else { whole };
    match text.as_bytes()[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(end + 2),
        _ => end,
    }
}

/// Square brackets may hold an index, as in Gurobi's `x[1,2]`.
fn name_length(text: &str) -> usize {
    let mut depth = 0;
    let ends = |c: char| {
        depth += i32::from(c == '[') - i32::from(c == ']');
        c.is_whitespace() || depth < 0 || (depth == 0 && "+-*^:<>=".contains(c))
    };
    text.find(ends).unwrap_or(text.len())
}

/// The first token of some text, and its length.
fn token(text: &str, line: usize) -> Reading<(Token<'_>, usize)> {
    Ok(match text.as_bytes() {
        [b'-', b'>', ..] | [b'<', b'-', b'>', ..] => return fault(line, "an indicator cannot be read", NOT_LINEAR),
        [b'[' | b']' | b'^' | b'*', ..] => return fault(line, "a product or a power cannot be read", NOT_LINEAR),
        [b'<', b'=', ..] | [b'=', b'<', ..] => (Token::Compare(Ordering::Less), 2),
        [b'>', b'=', ..] | [b'=', b'>', ..] => (Token::Compare(Ordering::Greater), 2),
        [b'=', b'=', ..] => (Token::Compare(Ordering::Equal), 2),
        [b'<', ..] => (Token::Compare(Ordering::Less), 1),
        [b'>', ..] => (Token::Compare(Ordering::Greater), 1),
        [b'=', ..] => (Token::Compare(Ordering::Equal), 1),
        [b'+', ..] => (Token::Sign(1.0), 1),
        [b'-', ..] => (Token::Sign(-1.0), 1),
        [b':', ..] => return fault(line, "this colon follows no name", "a row starts as in `limit: x + y <= 4`"),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let (length, word) = (number_length(text), &text[..name_length(text)]);
            match text[..length].parse() {
                _ if text[word.len()..].starts_with(':') => (Token::Label(word), word.len() + 1),
                // `1,5 x` and `1.5.2 x` are not a number and a name.
                Ok(x) if !text[length..].starts_with([',', '.']) => (Token::Number(x), length),
                _ => return fault(line, format!("{} is no number", quoted(word)), "write one such as 1.5 or 2e6"),
            }
        }
        _ => {
            let (name, rest) = text.split_at(name_length(text));
            match rest.trim_start().strip_prefix(':') {
                Some(rest) => (Token::Label(name), text.len() - rest.len()),
                None if ["inf", "infinity"].iter().any(|word| word.eq_ignore_ascii_case(name)) => {
                    (Token::Number(f64::INFINITY), name.len())
                }
                None => (Token::Name(name), name.len()),
            }
        }
    })
}

/// All the tokens up to the word `End`.
pub fn split(text: &str) -> Reading<Vec<Placed<'_>>> {
    let (mut tokens, mut in_comment) = (Vec::<Placed>::new(), false);
    for (number, line) in (1..).zip(text.lines()) {
        // `\* .. *\` may run over lines.
        let line = if in_comment { line.split_once("*\\").map(|parts| parts.1) } else { Some(line) };
        let Some(line) = line else { continue };
        let (code, comment) = line.split_once('\\').unwrap_or((line, ""));
        let after = &text[line.as_ptr().addr() - text.as_ptr().addr()..];
        in_comment =
            comment.starts_with('*') && !comment.starts_with("**") && !comment.contains("*\\") && after.contains("*\\");
        let mut rest = code.trim();
        let is_term = matches!(tokens.last(), Some((Token::Sign(_) | Token::Compare(_), ..)));
        if let Some((section, length)) = heading(rest).filter(|_| !is_term) {
            tokens.push((Token::Section(section), &rest[..length], number));
            if section == Section::End {
                break;
            }
            rest = rest[length..].trim_start();
        }
        while !rest.is_empty() {
            if tokens.is_empty() {
                let hint =
                    "an LP file is read in CPLEX's format, which starts with Minimize or Maximize; MPS is read too";
                return fault(number, format!("{} starts no section", quoted(rest)), hint);
            }
            let (token, length) = token(rest, number)?;
            tokens.push((token, &rest[..length], number));
            rest = rest[length..].trim_start();
        }
    }
    Ok(tokens)
}
