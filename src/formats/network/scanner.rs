//! The words, numbers and marks of a network file.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::base::error::{Error, Result};

/// The most weights that one file's tables may hold.
const MOST_WEIGHTS: f64 = 1e8;

pub struct Scanner<'a> {
    name: &'a str,
    text: &'a str,
    at: usize,
    /// Where the last token began.
    pub start: usize,
    /// Whether `#`, or the word `c` makes a comment of the rest of the line.
    pub has_line_comments: bool,
    weights: f64,
    tables: FxHashMap<Vec<u64>, Arc<[f64]>>,
}

fn is_mark(byte: u8) -> bool {
    matches!(byte, b'{' | b'}' | b'(' | b')' | b'[' | b']' | b',' | b';' | b'|')
}

impl<'a> Scanner<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Scanner<'a> {
        Scanner { name, text, at: 0, start: 0, has_line_comments: false, weights: 0.0, tables: FxHashMap::default() }
    }

    /// An error at the last token.
    pub fn fault(&self, message: impl std::fmt::Display) -> Error {
        let before = &self.text[..self.start.min(self.text.trim_end().len())];
        let line = 1 + before.matches('\n').count().max(before.matches('\r').count());
        Error::new(format!("\"{}\", line {line}: {message}", self.name))
            .with_hint("the file is damaged, or is not in the format that its name says; mend it or export it again")
    }

    pub fn unexpected(&self, wanted: &str, found: &str) -> Error {
        match found {
            "" => self.fault(format!("the file ends where {wanted} should be")),
            _ => self.fault(format!("expected {wanted}, and found `{}`", found.chars().take(40).collect::<String>())),
        }
    }

    fn line_end(&self) -> usize {
        self.text[self.at..].find(['\n', '\r']).map_or(self.text.len(), |length| self.at + length)
    }

    #[inline]
    fn skip_blanks(&mut self) {
        let bytes = self.text.as_bytes();
        loop {
            let until =
                |end: &str| self.text[self.at + 2..].find(end).map_or(bytes.len(), |at| self.at + 2 + at + end.len());
            self.at = match bytes[self.at..] {
                [byte, ..] if byte <= b' ' => self.at + 1,
                [0xc2, 0xa0, ..] => self.at + 2,
                [b'/', b'/', ..] => until(if self.text[self.at..].contains('\n') { "\n" } else { "\r" }),
                [b'/', b'*', ..] => until("*/"),
                [b'#', ..] if self.has_line_comments => self.line_end(),
                [b'c' | b'C', ref next @ ..]
                    if self.has_line_comments && next.first().is_none_or(|&next| next <= b' ') =>
                {
                    self.line_end()
                }
                _ => return,
            }
        }
    }

    /// A mark, a quoted string with its quotes, or a word. It is empty at the end of the file.
    #[inline]
    pub fn token(&mut self) -> &'a str {
        self.skip_blanks();
        let rest = &self.text.as_bytes()[self.at..];
        let ends = |&byte: &u8| byte <= b' ' || is_mark(byte) || byte == b'"';
        let length = match rest {
            [b'"', inside @ ..] => inside.iter().position(|&byte| byte == b'"').map_or(rest.len(), |at| at + 2),
            [byte, ..] if is_mark(*byte) => 1,
            _ => rest.iter().position(ends).unwrap_or(rest.len()),
        };
        // A no-break space ends a word too.
        let is_space = |at: &usize| rest[0] != b'"' && rest[*at..].starts_with(&[0xc2, 0xa0]);
        let length = if rest[..length].is_ascii() { length } else { (0..length).find(is_space).unwrap_or(length) };
        (self.start, self.at) = (self.at, self.at + length);
        &self.text[self.start..self.at]
    }

    /// The text after the last token.
    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// Skips from the last token to the end of its line.
    pub fn skip_line(&mut self) {
        self.back();
        self.at = self.line_end();
    }

    /// The text from an earlier token's start to the end of the last one.
    pub fn since(&self, start: usize) -> &'a str {
        &self.text[start..self.at]
    }

    /// Puts the last token back.
    pub fn back(&mut self) {
        self.at = self.start;
    }

    pub fn expect(&mut self, wanted: &str) -> Result<()> {
        match self.token() {
            found if found.eq_ignore_ascii_case(wanted) => Ok(()),
            found => Err(self.unexpected(&format!("`{wanted}`"), found)),
        }
    }

    pub fn whole(&mut self, what: &str) -> Result<usize> {
        let token = self.token();
        token.parse::<u32>().map(|n| n as usize).map_err(|_| self.unexpected(what, token))
    }

    #[inline]
    pub fn weight(&self, token: &str) -> Result<f64> {
        match token {
            "0" | "0.0" => Ok(0.0),
            _ => token
                .parse()
                .ok()
                .filter(|weight| (0.0..f64::INFINITY).contains(weight))
                .ok_or_else(|| self.unexpected("a number from 0", token)),
        }
    }

    /// The length of a table over variables of these sizes, if the file's limit leaves room for it.
    pub fn length(&mut self, sizes: impl Iterator<Item = usize>) -> Result<usize> {
        let length: f64 = sizes.map(|size| size as f64).product();
        self.weights += length;
        match self.weights <= MOST_WEIGHTS {
            true => Ok(length as usize),
            false => Err(self.fault("the tables are past the limit of 100 million elements")),
        }
    }

    /// Small tables that are equal are stored once.
    pub fn table(&mut self, weights: Vec<f64>) -> Arc<[f64]> {
        if weights.len() > 64 {
            return weights.into();
        }
        self.tables
            .entry(weights.iter().map(|weight| weight.to_bits()).collect())
            .or_insert_with(|| weights.into())
            .clone()
    }
}
