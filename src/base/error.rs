//! Errors are data: a message, a place and a hint. They are rendered here and nowhere else.

use std::fmt;
use std::sync::Arc;

use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, NamedSource};

use crate::base::Verb;
use crate::base::budget::Stop;
use crate::base::phrase::printable;
use crate::base::source::{Name, Place, Source, Span};

/// A result whose error is a fault in a script.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A fault in a script or in a file that it reads.
///
/// `Display` gives one line. [`Error::report`] adds the source excerpt and the hint.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone, Default)]
struct Details {
    message: String,
    hint: Option<String>,
    span: Option<Span>,
    source: Option<Arc<Source>>,
    /// The name whose declaration would mend this.
    missing: Option<Name>,
    /// Further faults that the parser found after recovering.
    others: Vec<Error>,
    /// Set when this is no fault but a query giving up, which its answer reports as `unknown`.
    stop: Option<Stop>,
    cause: Option<Cause>,
}

/// What kind of fault it is, where a caller can say more about it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    /// The message refuses this verb, whose word starts at this byte of it.
    Refused(Verb, usize),
    /// A value must be known, and depends on an unknown.
    NotKnown,
    /// An array has no element at this index.
    NoElement(f64),
    /// A name is near one that is declared, and the hint says which.
    Misspelt,
    /// A name or a file is not there, and the hint has nothing better to offer than the usual remedy.
    Absent,
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Error {
        Error(Box::new(Details { message: stop.note(), stop: Some(stop), ..Details::default() }))
    }
}

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Error {
        Error(Box::new(Details { message: message.into(), ..Details::default() }))
    }

    pub(crate) fn at(span: Span, message: impl Into<String>) -> Error {
        Error::new(message).or_at(span)
    }

    /// An error whose message has a verb, in backticks, between two texts.
    pub(crate) fn refusing(before: &str, verb: Verb, after: &str) -> Error {
        Error::new(format!("{before}`{}`{after}", verb.word())).caused_by(Cause::Refused(verb, before.len() + 1))
    }

    /// The same refusal in the name of another verb.
    pub(crate) fn refusing_instead(mut self, other: Verb) -> Error {
        if let Some(Cause::Refused(verb, at)) = &mut self.0.cause {
            self.0.message.replace_range(*at..*at + verb.word().len(), other.word());
            *verb = other;
        }
        self
    }

    pub(crate) fn caused_by(mut self, cause: impl Into<Option<Cause>>) -> Error {
        self.0.cause = cause.into();
        self
    }

    pub(crate) fn cause(&self) -> Option<Cause> {
        self.0.cause
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Error {
        self.0.hint = Some(hint.into());
        self
    }

    /// The cause goes with the old message.
    pub(crate) fn reworded(mut self, message: String) -> Error {
        (self.0.message, self.0.cause) = (message, None);
        self
    }

    pub(crate) fn for_want_of(mut self, name: &Name) -> Error {
        self.0.missing = Some(name.clone());
        self
    }

    pub(crate) fn with_others(mut self, others: Vec<Error>) -> Error {
        self.0.others = others;
        self
    }

    /// Gives the error a span, unless it has one.
    pub(crate) fn or_at(mut self, span: Span) -> Error {
        self.0.span.get_or_insert(span);
        self
    }

    /// Says which source the span is in, unless that is known.
    pub(crate) fn within(mut self, source: &Arc<Source>) -> Error {
        self.0.source.get_or_insert_with(|| source.clone());
        self
    }

    pub(crate) fn or_in(self, place: &Place) -> Error {
        self.or_at(place.span).within(&place.source)
    }

    /// Moves the error to a span of the source that the caller is reading.
    pub(crate) fn moved_to(mut self, span: Span) -> Error {
        (self.0.span, self.0.source) = (Some(span), None);
        self
    }

    pub(crate) fn missing(&self) -> Option<&Name> {
        self.0.missing.as_ref()
    }

    /// Whether the error points into this piece of script.
    #[cfg(feature = "cli")]
    pub(crate) fn is_in(&self, place: &Place) -> bool {
        self.0.source.as_ref().is_some_and(|source| Arc::ptr_eq(source, &place.source))
            && self.0.span.is_some_and(|span| place.span.range().contains(&(span.start as usize)))
    }

    pub(crate) fn stop(&self) -> Option<Stop> {
        self.0.stop
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// What to try.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    /// The script's name, and the line and column there, both counted from 1.
    pub fn place(&self) -> Option<(&str, usize, usize)> {
        let (source, span) = (self.0.source.as_ref()?, self.0.span?);
        let (line, column) = source.position(span.start as usize);
        Some((&source.name, line, column))
    }

    /// The whole diagnostic as plain text, with an excerpt of the script.
    pub fn report(&self) -> String {
        self.render(false)
    }

    pub(crate) fn render(&self, colour: bool) -> String {
        let theme = if colour { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
        let handler = GraphicalReportHandler::new_themed(theme).with_wrap_lines(false).with_context_lines(0);
        let mut text = String::new();
        for error in std::iter::once(self).chain(&self.0.others) {
            if handler.render_report(&mut text, &Report::new(error)).is_err() {
                text += &format!("{error}\n");
            }
        }
        text
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((file, line, column)) = self.place() {
            write!(f, "{file}:{line}:{column}: ")?;
        }
        f.write_str(&printable(&self.0.message))
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n{}", self.report())
    }
}

impl std::error::Error for Error {}

/// An error in the shape that miette draws.
#[derive(Debug)]
struct Report {
    message: String,
    hint: Option<String>,
    excerpt: Option<(Lines, Span)>,
}

/// A script whose excerpts are whole lines.
#[derive(Debug)]
struct Lines(NamedSource<String>);

impl miette::SourceCode for Lines {
    fn read_span<'a>(
        &'a self,
        span: &miette::SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn miette::SpanContents<'a> + 'a>, miette::MietteError> {
        let text = self.0.inner();
        let start = text[..span.offset()].rfind('\n').map_or(0, |at| at + 1);
        let end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        let (line, column) = (text[..start].matches('\n').count(), text[start..span.offset()].chars().count());
        let (name, bytes) = (self.0.name().to_owned(), &text.as_bytes()[start..end]);
        Ok(Box::new(miette::MietteSpanContents::new_named(name, bytes, (start..end).into(), line, column, 1)))
    }
}

impl Report {
    /// A line longer than this is named but not shown.
    const LONGEST_LINE: usize = 400;

    fn new(error: &Error) -> Report {
        let hint = error.hint().map(|hint| printable(hint).into_owned());
        let bare = Report { message: error.to_string(), hint, excerpt: None };
        let (Some(source), Some(span)) = (&error.0.source, error.0.span) else { return bare };
        let (text, start) = (&source.text, span.start as usize);
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        if line_end - line_start > Self::LONGEST_LINE {
            return bare;
        }
        // Blanks stand in for control codes byte for byte, so that the span still fits.
        let shown = |c: char| c == '\n' || c == '\t' || !c.is_control();
        let mut safe = String::with_capacity(line_end);
        for c in text[..line_end].chars() {
            if shown(c) { safe.push(c) } else { safe += &" ".repeat(c.len_utf8()) }
        }
        let span = Span::new(start..line_end.min(span.end as usize));
        let excerpt = Some((Lines(NamedSource::new(printable(&source.name), safe)), span));
        Report { message: printable(error.message()).into_owned(), excerpt, ..bare }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Report {}

impl miette::Diagnostic for Report {
    fn help(&self) -> Option<Box<dyn fmt::Display + '_>> {
        self.hint.as_ref().map(|hint| Box::new(hint) as _)
    }

    fn source_code(&self) -> Option<&dyn miette::SourceCode> {
        self.excerpt.as_ref().map(|(source, _)| source as _)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let (_, span) = self.excerpt.as_ref()?;
        Some(Box::new(std::iter::once(LabeledSpan::underline(span.range()))))
    }
}
