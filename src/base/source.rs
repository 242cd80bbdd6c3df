//! Script text, and places in it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

/// An identifier or a label.
pub type Name = Arc<str>;

/// One script, or one entry at the prompt.
#[derive(Debug)]
pub struct Source {
    pub name: String,
    pub text: String,
    /// The folder that the script's paths are relative to.
    pub folder: PathBuf,
    /// The offset at which each line starts.
    lines: OnceLock<Vec<usize>>,
}

impl Source {
    pub fn new(name: &str, text: &str, folder: PathBuf) -> Arc<Source> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text).replace("\r\n", "\n").replace('\r', "\n");
        Arc::new(Source { name: name.to_owned(), text, folder, lines: OnceLock::new() })
    }

    pub fn inline(name: &str, text: &str) -> Arc<Source> {
        Source::new(name, text, PathBuf::new())
    }

    pub fn slice(&self, span: Span) -> &str {
        &self.text[span.range()]
    }

    /// The line and column of a byte offset, both from 1.
    pub fn position(&self, offset: usize) -> (usize, usize) {
        let breaks = || self.text.match_indices('\n').map(|(at, _)| at + 1);
        let starts = self.lines.get_or_init(|| [0].into_iter().chain(breaks()).collect());
        let line = starts.partition_point(|&start| start <= offset);
        (line, self.text[starts[line - 1]..offset].chars().count() + 1)
    }
}

/// A range of bytes in some source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn new(range: Range<usize>) -> Span {
        Span { start: range.start as u32, end: range.end as u32 }
    }

    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn to(self, last: Span) -> Span {
        Span { start: self.start, end: last.end }
    }
}

/// A span together with its source.
#[derive(Clone, Debug)]
pub struct Place {
    pub source: Arc<Source>,
    pub span: Span,
}

impl Place {
    pub fn new(source: &Arc<Source>, span: Span) -> Place {
        Place { source: source.clone(), span }
    }

    pub fn text(&self) -> &str {
        self.source.slice(self.span)
    }

    /// The text on one line, cut to a length that fits in a note.
    pub fn excerpt(&self) -> String {
        const LONGEST: usize = 70;
        let text = one_line(self.text());
        match text.char_indices().nth(LONGEST) {
            Some((cut, _)) => format!("{}...", &text[..cut]),
            None => text,
        }
    }

    /// The file's name, without its folders, and the line. One line typed at a prompt has its name only.
    pub fn locator(&self) -> String {
        let file = self.source.name.rsplit(['/', '\\']).next().unwrap_or_default();
        if !file.contains('.') && !self.source.text.trim_end().contains('\n') {
            return file.to_owned();
        }
        format!("{file}:{}", self.source.position(self.span.start as usize).0)
    }
}

/// Joins the lines of a piece of script, without their comments.
pub fn one_line(text: &str) -> String {
    if !text.contains('\n') {
        return text.to_owned();
    }
    let code = |line: &str| {
        let mut quoted = false;
        let comment = line.find(|c| {
            quoted ^= matches!(c, '"' | '`' | '“' | '”');
            c == '#' && !quoted
        });
        line[..comment.unwrap_or(line.len())].trim().to_owned()
    };
    text.lines().map(code).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
}

/// A file that has been read.
#[derive(Clone, Debug)]
pub struct File {
    /// The path for messages.
    pub name: String,
    /// The same for every path that leads to the file.
    pub identity: PathBuf,
    pub bytes: Vec<u8>,
    /// What follows the `#` in `book.xlsx#Sales`.
    pub sheet: Option<String>,
}
