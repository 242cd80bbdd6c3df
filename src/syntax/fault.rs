//! The parser's error: cheap to make while alternatives are tried, and put into words only at the end.

use chumsky::DefaultExpected;
use chumsky::input::MappedInput;
use chumsky::label::LabelError;
use chumsky::span::SimpleSpan;
use chumsky::util::MaybeRef;

use super::layout::{DECLARING, PREFIXES};
use super::token::{Mark, Spanned, Token, span_of};
use crate::base::Verb;
use crate::base::error::Error;
use crate::base::phrase::did_you_mean;
use crate::base::source::Span;

pub type Tokens<'s> = MappedInput<'s, Token<'s>, SimpleSpan, &'s [Spanned<'s>]>;

/// What the grammar wanted, besides particular marks.
#[derive(Clone, Copy)]
pub enum Wanted {
    Value = 56,
    Name,
    Path,
    Timing,
    Direction,
}

pub struct Fault {
    span: SimpleSpan,
    /// One bit for each `Mark` and each `Wanted`.
    wanted: u64,
    /// A fault that the grammar put into words itself.
    worded: Option<Error>,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault { span: (0..0).into(), wanted: 0, worded: Some(error) }
    }
}

impl<'s> chumsky::error::Error<'s, Tokens<'s>> for Fault {
    fn merge(self, other: Fault) -> Fault {
        Fault { span: self.span, wanted: self.wanted | other.wanted, worded: self.worded.or(other.worded) }
    }
}

impl<'s> LabelError<'s, Tokens<'s>, DefaultExpected<'s, Token<'s>>> for Fault {
    fn expected_found<E: IntoIterator<Item = DefaultExpected<'s, Token<'s>>>>(
        expected: E,
        _: Option<MaybeRef<'s, Token<'s>>>,
        span: SimpleSpan,
    ) -> Fault {
        let bit = |expected| match expected {
            DefaultExpected::Token(token) => match *token {
                Token::Mark(mark) => 1 << mark as u64,
                _ => 0,
            },
            _ => 0,
        };
        Fault { span, wanted: expected.into_iter().map(bit).fold(0, |a, b| a | b), worded: None }
    }
}

impl<'s> LabelError<'s, Tokens<'s>, Wanted> for Fault {
    fn expected_found<E: IntoIterator<Item = Wanted>>(
        wanted: E,
        _: Option<MaybeRef<'s, Token<'s>>>,
        span: SimpleSpan,
    ) -> Fault {
        Fault { span, wanted: wanted.into_iter().fold(0, |bits, wanted| bits | 1 << wanted as u64), worded: None }
    }

    fn label_with(&mut self, wanted: Wanted) {
        self.wanted = 1 << wanted as u64;
    }
}

impl Fault {
    pub fn explain(self, tokens: &[Spanned], text: &str) -> Error {
        use Mark::*;
        if let Some(error) = self.worded {
            return error;
        }
        let at_end = self.span.start >= self.span.end;
        let at = if at_end { tokens.len() } else { tokens.partition_point(|(_, span)| span.start < self.span.start) };
        let found = tokens.get(at).map(|(token, _)| *token).filter(|token| !matches!(token, Token::Mark(End)));
        let (span, seen) = match found {
            Some(_) => (span_of(tokens[at].1), format!("`{}`", &text[tokens[at].1.into_range()])),
            None => {
                (tokens[..at].last().map_or(Span::default(), |last| span_of(last.1)), "the end of the statement".into())
            }
        };
        let starts = |(token, _): &Spanned| matches!(token, Token::Mark(End | OpenBlock | CloseBlock));
        let statement = &tokens[tokens[..at].iter().rposition(starts).map_or(0, |end| end + 1)..at];
        let before: Vec<Token> = statement.iter().map(|(token, _)| *token).collect();
        let after = tokens[at..].iter().map(|(token, _)| *token).take_while(|token| *token != Token::Mark(End));
        let advice = super::hints::hint(&before, &after.take(3).collect::<Vec<_>>());
        if let [(Token::Word(word), first)] = statement {
            let keywords = DECLARING.into_iter().chain(Verb::WORDS.map(|(word, _)| word)).chain(PREFIXES);
            if let (Some(hint), Some(_)) = (did_you_mean(word, keywords), found) {
                return Error::at(span_of(*first), format!("no statement starts with `{word}`"))
                    .with_hint(if *word == "let" { advice.map_or(hint, String::from) } else { hint });
            }
        }
        let wants = |mark: Mark| self.wanted & 1 << mark as u64 != 0;
        let needs = |wanted: Wanted| self.wanted & 1 << wanted as u64 != 0;
        let is_value =
            matches!(found, Some(Token::Number(_) | Token::Word(_) | Token::Quoted(_) | Token::Mark(OpenRound)));
        let after_number = matches!(statement.last(), Some((Token::Number(_), _)));
        let (what, hint) = if found == Some(Token::Mark(Prime)) && (needs(Wanted::Value) || needs(Wanted::Path)) {
            return Error::at(span, "text goes in double quotes").with_hint("write \"text\"");
        } else if found == Some(Token::Mark(Prime)) {
            return Error::at(span, "a `'` goes only after the state on the left of a flow")
                .with_hint("name the derivative: `x' = v`, and then `v = ..`, or `v' = ..` if v is a state too");
        } else if needs(Wanted::Timing) {
            ("`rate`, `after` or `now`", "write `event NAME when COND rate R do x := x + 1`")
        } else if needs(Wanted::Direction) {
            ("`increasing` or `decreasing`", "write `unknown f(x in [0, 1]) in [LOWER, UPPER] increasing grid 11`")
        } else if wants(Becomes) {
            ("`:=`", "an event assigns with `x := x + 1`")
        } else if is_value && after_number && !matches!(found, Some(Token::Number(_))) && !needs(Wanted::Name) {
            ("an operator", "a product needs its `*`, as in `2 * x`")
        } else if needs(Wanted::Path) {
            ("a file's path", "a path goes in double quotes")
        } else if needs(Wanted::Value) && !wants(End) {
            ("a value", "a value is a number, a name, a call or an expression in brackets")
        } else if needs(Wanted::Name) {
            ("a name", "a reserved word or other text can be a name in backticks")
        } else if wants(Then) {
            ("`then`", "a piece is written `if c then a else b`")
        } else if wants(Else) {
            ("`else`", "every `if` needs an `else`: `if c then a else b`")
        } else if wants(Equation) {
            (
                "`=` or `~`",
                "write an equation `a = b`, a draw `x ~ DIST`, `relation COND`, or a query such as `solve x`",
            )
        } else if wants(OpenBlock) {
            ("`{`", "a loop is written `for i in 1..N { ... }`")
        } else if let Some(closer) = [CloseRound, CloseSquare, CloseCurly].into_iter().find(|&mark| wants(mark)) {
            let message = format!("expected an operator, `,` or `{}`, and found {seen}", closer.text());
            return Error::at(span, message).with_hint(advice.unwrap_or("check for a missing operator or comma"));
        } else if wants(End)
            && matches!(statement, [(Token::Opener("sample"), _), ..])
            && found == Some(Token::Mark(Comma))
        {
            ("`of` before the list", "write `sample 10 of a, b`")
        } else if wants(End) {
            (
                "the end of the statement",
                "check for a missing operator or comma; `;` or a new line starts another statement",
            )
        } else if wants(Equal) {
            ("`=`", "give it a value, as in `x = 1`")
        } else if wants(In) {
            ("`in`", "a loop is written `for i in 1..N`")
        } else if wants(OpenRound) {
            ("`(`", "a function is written `fn f(x) = ...`")
        } else if matches!(before[..], [Token::Opener("plot" | "explain" | "sweep"), ..]) {
            (if wants(Colon) { "`:`" } else { "a query" }, "`:help` in the REPL lists the queries")
        } else {
            ("a declaration or a query", "`:help` in the REPL lists them")
        };
        Error::at(span, format!("expected {what}, and found {seen}")).with_hint(advice.unwrap_or(hint))
    }
}
