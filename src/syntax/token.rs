//! Characters to tokens. Text pasted from documents is accepted as it comes.

use chumsky::span::SimpleSpan;

use crate::base::error::{Error, Result};
use crate::base::source::Span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'s> {
    Number(f64),
    Text(&'s str),
    /// A name, which may be a keyword that is not reserved.
    Word(&'s str),
    /// A name in backticks, which is never a keyword.
    Quoted(&'s str),
    Mark(Mark),
    /// A word that `layout` found to be the keyword that starts a statement.
    Opener(&'s str),
}

macro_rules! marks {
    ($($mark:ident $text:literal)*) => {
        /// Punctuation and reserved words.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Mark { $($mark),* }

        impl Mark {
            pub const ALL: &[Mark] = &[$(Mark::$mark),*];

            pub fn text(self) -> &'static str {
                match self { $(Mark::$mark => $text),* }
            }
        }
    };
}

marks! {
    If "if" Then "then" Else "else" And "and" Or "or" Not "not" In "in" For "for" True "true" False "false"
    With "with" Given "given" Via "via"
    Plus "+" Minus "-" Star "*" Slash "/" Caret "^" Tilde "~" Prime "'" Bar "|" Comma "," Colon ":" Dots ".." Becomes ":="
    Equal "=" Same "==" Differs "!=" Less "<" AtMost "<=" Greater ">" AtLeast ">="
    OpenRound "(" CloseRound ")" OpenSquare "[" CloseSquare "]" OpenCurly "{" CloseCurly "}"
    Newline "\n" End ";"
    // `layout` makes these from `=`, `{` and `}`.
    Equation "=" OpenBlock "{" CloseBlock "}"
}

/// The reserved words come first among the marks.
pub const RESERVED: usize = Mark::Via as usize + 1;

pub type Spanned<'s> = (Token<'s>, SimpleSpan);

pub fn span_of(span: SimpleSpan) -> Span {
    Span::new(span.into_range())
}

pub fn read(text: &str) -> Result<Vec<Spanned<'_>>> {
    if u32::try_from(text.len()).is_err() {
        return Err(Error::new("this script is past the limit of 4 GB of text"));
    }
    let (mut tokens, mut at, mut open) = (Vec::with_capacity(text.len() / 4), 0, Vec::new());
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        if first == '#' {
            at += rest.find('\n').unwrap_or(rest.len());
        } else if first != '\n' && (first.is_whitespace() || matches!(first, '\u{200b}' | '\u{feff}')) {
            at += first.len_utf8();
        } else if let Some(length) = super::reference::length(rest, open.last() == Some(&'{')) {
            tokens.push((Token::Quoted(&rest[..length]), (at..at + length).into()));
            at += length;
        } else {
            match first {
                '(' | '[' | '{' => open.push(first),
                ')' | ']' | '}' => drop(open.pop()),
                _ => {}
            }
            let (token, length) = next(rest, first)
                .map_err(|(length, what, hint)| Error::at(Span::new(at..at + length), what).with_hint(hint))?;
            tokens.push((token, (at..at + length).into()));
            at += length;
        }
    }
    Ok(tokens)
}

/// A token and its length, or the length of the bad text, what is wrong and a hint.
type Read<'s> = Result<(Token<'s>, usize), (usize, String, &'static str)>;

fn next(rest: &str, first: char) -> Read<'_> {
    let digit_at = |at: usize| rest.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    match first {
        '0'..='9' => number(rest),
        '.' if digit_at(1) => number(rest),
        '"' | '“' | '”' | '„' => quoted(rest, first, &['"', '”', '“']).map(|(text, n)| (Token::Text(text), n)),
        '`' => quoted(rest, first, &['`']).map(|(name, n)| (Token::Quoted(name), n)),
        _ if first == '_' || unicode_ident::is_xid_start(first) => {
            // A dot between two words is part of the name, as in `left.failed`. The second may be in backticks.
            let goes_on = |&(at, c): &(usize, char)| {
                unicode_ident::is_xid_continue(c)
                    || (c == '.' && rest[at + 1..].starts_with(|next| next == '`' || unicode_ident::is_xid_start(next)))
            };
            let word = &rest[..rest.char_indices().find(|at| !goes_on(at)).map_or(rest.len(), |at| at.0)];
            let reserved = Mark::ALL[..RESERVED].iter().find(|mark| mark.text() == word);
            Ok((reserved.map_or(Token::Word(word), |&mark| Token::Mark(mark)), word.len()))
        }
        _ => mark(rest, first),
    }
}

fn quoted<'s>(rest: &'s str, open: char, closers: &[char]) -> Result<(&'s str, usize), (usize, String, &'static str)> {
    let body = &rest[open.len_utf8()..];
    match body.char_indices().find(|(_, c)| *c == '\n' || closers.contains(c)) {
        Some((end, close)) if close != '\n' => Ok((&body[..end], open.len_utf8() + end + close.len_utf8())),
        _ => Err((open.len_utf8(), format!("this {open} is never closed"), "close it on the same line")),
    }
}

fn number(rest: &str) -> Read<'_> {
    let bytes = rest.as_bytes();
    let is = |at: usize, set: &[u8]| bytes.get(at).is_some_and(|b| set.contains(b));
    let digit = |at: usize| bytes.get(at).is_some_and(u8::is_ascii_digit);
    let digits = |mut at: usize| {
        while digit(at) || (is(at, b"_") && digit(at + 1)) {
            at += 1;
        }
        at
    };
    let mut end = digits(0);
    if is(end, b".") && !is(end + 1, b".") {
        end = digits(end + 1);
    }
    let mantissa = end;
    if is(end, b"eE") && (digit(end + 1) || (is(end + 1, b"+-") && digit(end + 2))) {
        end = digits(end + 2);
    }
    let (percent, mut text) = (is(end, b"%"), rest[..end].replace('_', ""));
    // Moving the decimal point keeps 0.1% the same number as 0.001.
    let shifted = percent && end == mantissa;
    if shifted {
        text += "e-2";
    }
    let value = text.parse().unwrap_or(f64::INFINITY) / if percent && !shifted { 100.0 } else { 1.0 };
    end += usize::from(percent);
    if value.is_infinite() {
        return Err((end, "this number is too large".into(), "numbers go up to 1.8e308; `inf` is infinity"));
    }
    if value == 0.0 && rest[..mantissa].contains(|c| ('1'..='9').contains(&c)) {
        return Err((end, "this number is too small".into(), "numbers go down to 5e-324"));
    }
    Ok((Token::Number(value), end))
}

fn mark(rest: &str, first: char) -> Read<'_> {
    let foreign =
        |length: usize, hint| Err((length, format!("`{}` is not part of the language", &rest[..length]), hint));
    let mark = match (first, rest.as_bytes().get(1)) {
        ('*', Some(b'*')) => return foreign(2, "a power is written `x^2`"),
        ('&', next) => return foreign(1 + usize::from(next == Some(&b'&')), "write `and`"),
        ('|', Some(b'|')) => return foreign(2, "write `or`"),
        ('/', Some(b'/')) => return foreign(2, "a comment starts with `#`"),
        ('<', Some(b'>')) => return foreign(2, "write `!=`"),
        ('.', Some(b'.')) if rest.starts_with("...") => return foreign(3, "a range has two dots, as in `1..10`"),
        ('.', Some(b'.')) => return Ok((Token::Mark(Mark::Dots), 2)),
        (':', Some(b'=')) => return Ok((Token::Mark(Mark::Becomes), 2)),
        ('=', Some(b'=')) => return Ok((Token::Mark(Mark::Same), 2)),
        ('!', Some(b'=')) => return Ok((Token::Mark(Mark::Differs), 2)),
        ('<', Some(b'=')) => return Ok((Token::Mark(Mark::AtMost), 2)),
        ('>', Some(b'=')) => return Ok((Token::Mark(Mark::AtLeast), 2)),
        ('?', _) => return foreign(1, "a piece is written `if c then a else b`"),
        ('$' | '€' | '£' | '¥', _) => {
            return foreign(first.len_utf8(), "numbers have no units; a comment can give them");
        }
        ('²' | '³', _) => return foreign(first.len_utf8(), "a power is written `x^2`"),
        ('!', _) => return foreign(1, "write `not c`, or `factorial(n)`"),
        ('%', _) => return foreign(1, "a remainder is `mod(a, b)`; a percentage is `5%`, with no space"),
        ('×' | '⋅' | '∗', _) => Mark::Star,
        ('÷', _) => Mark::Slash,
        ('−' | '–', _) => Mark::Minus,
        ('≤', _) => Mark::AtMost,
        ('≥', _) => Mark::AtLeast,
        ('≠', _) => Mark::Differs,
        ('’' | '‘' | '′', _) => Mark::Prime,
        _ => match Mark::ALL[RESERVED..].iter().find(|mark| mark.text().as_bytes() == &rest.as_bytes()[..1]) {
            Some(&mark) => mark,
            None => {
                return foreign(
                    first.len_utf8(),
                    "a name with unusual characters goes in backticks, and text in double quotes",
                );
            }
        },
    };
    Ok((Token::Mark(mark), first.len_utf8()))
}
