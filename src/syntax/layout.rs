//! Decides what the grammar cannot see: which newlines end a statement, which words open one, which
//! braces hold a block, and which `=` is the equation's.

use super::token::{Mark, Spanned, Token, span_of};
use crate::base::Verb;
use crate::base::error::{Error, Result};

pub const MOST_BRACKETS: usize = 1000;

pub const DECLARING: [&str; 16] = [
    "const",
    "input",
    "var",
    "relation",
    "potential",
    "weight",
    "correlate",
    "fn",
    "set",
    "import",
    "data",
    "system",
    "use",
    "state",
    "event",
    "unknown",
];
pub const PREFIXES: [&str; 6] = ["explain", "plot", "sweep", "adopt", "sensitivity", "why"];
pub const CLAUSES: [&str; 14] =
    ["show", "by", "top", "draws", "seed", "skip", "from", "using", "into", "at", "until", "step", "prune", "within"];
/// The words inside an event or an unknown function.
pub const INNER_WORDS: [&str; 9] = ["when", "rate", "after", "now", "do", "emit", "increasing", "decreasing", "grid"];

pub fn is_clause(word: &str) -> bool {
    CLAUSES.contains(&word)
}

fn is_verb(word: &str) -> bool {
    PREFIXES.contains(&word) || word == "solver" || Verb::WORDS.iter().any(|(verb, _)| *verb == word)
}

/// Whether the keyword at the head of `tokens` is being used as a name.
fn is_name(tokens: &[Spanned]) -> bool {
    use Mark::*;
    match tokens {
        [_, (Token::Mark(Equal | Tilde | Prime | Star | Slash | Caret), _), ..] => true,
        [(Token::Word("correlate"), _), (Token::Mark(_), _), ..] => true,
        [(_, word), (Token::Mark(OpenSquare), bracket), ..] => word.end == bracket.start,
        _ => false,
    }
}

/// Whether a statement cannot end after this token.
fn wants_more(token: Token) -> bool {
    use Mark::*;
    let closes = |mark| matches!(mark, True | False | Prime | CloseRound | CloseSquare | CloseCurly | CloseBlock);
    matches!(token, Token::Mark(mark) if !closes(mark) && !matches!(mark, End | Newline | OpenBlock))
}

/// What is known of the statement being read.
#[derive(Default)]
struct Current {
    begun: bool,
    query: bool,
    has_inner_words: bool,
    /// A `for` or `system` whose block has not opened yet.
    heads_block: bool,
    /// Inside a system expression, where braces hold a block.
    in_system: bool,
    /// An equation whose `=` has not come yet.
    wants_equal: bool,
    open_ifs: usize,
}

impl Current {
    fn goes_on_at(&self, line: &[Spanned]) -> bool {
        use Mark::*;
        match line.first().map(|(token, _)| token) {
            Some(Token::Mark(Then | Else | And | Or | Bar | With | Given | Via)) => true,
            Some(Token::Mark(OpenCurly)) => self.heads_block,
            Some(Token::Word(word)) => {
                ((self.query && (is_clause(word) || *word == "since"))
                    || (self.has_inner_words && INNER_WORDS.contains(word)))
                    && !is_name(line)
            }
            _ => false,
        }
    }

    /// Starts a statement at the head of `tokens`, and returns its first token.
    fn begin<'s>(&mut self, tokens: &[Spanned<'s>]) -> Token<'s> {
        self.begun = true;
        match tokens[0].0 {
            Token::Word(word) if (is_verb(word) || DECLARING.contains(&word)) && !is_name(tokens) => {
                (self.query, self.heads_block) = (!DECLARING.contains(&word), word == "system");
                self.has_inner_words = matches!(word, "event" | "unknown");
                self.in_system = matches!(word, "system" | "use" | "equivalent");
                Token::Opener(word)
            }
            token => {
                self.heads_block = token == Token::Mark(Mark::For);
                self.wants_equal = !self.heads_block;
                token
            }
        }
    }
}

pub(super) fn arrange<'s>(tokens: &[Spanned<'s>]) -> Result<Vec<Spanned<'s>>> {
    use Mark::*;
    let mut out: Vec<Spanned> = Vec::with_capacity(tokens.len());
    let mut open: Vec<(Mark, chumsky::span::SimpleSpan)> = Vec::new();
    let mut current = Current::default();
    // For each open block, the statement that goes on after it.
    let mut outer: Vec<Current> = Vec::new();
    // The depths of the open brackets that belong to an expression inside a system expression.
    let mut in_expression: Vec<usize> = Vec::new();
    let mut skip_to = 0;
    for (at, &(mut token, span)) in tokens.iter().enumerate() {
        if at < skip_to {
            continue;
        }
        let bracketed = open.last().is_some_and(|(mark, _)| *mark != OpenBlock);
        let dangling = out.last().is_some_and(|(last, _)| wants_more(*last));
        if token == Token::Mark(Newline) {
            skip_to = at + tokens[at..].iter().take_while(|(next, _)| *next == token).count();
            if bracketed || dangling || (current.begun && current.goes_on_at(&tokens[skip_to..])) {
                continue;
            }
            token = Token::Mark(End);
        }
        if !current.begun && !matches!(token, Token::Mark(End | CloseCurly)) {
            token = current.begin(&tokens[at..]);
        }
        let last = out.last().map(|(last, _)| *last);
        let wants_system =
            dangling || matches!(last, Some(Token::Opener(_) | Token::Word("from" | "flat" | "equivalent")));
        match token {
            _ if bracketed || !current.query => {}
            Token::Word("from") if !dangling => current.in_system = true,
            Token::Word("equivalent") if matches!(last, Some(Token::Opener(_) | Token::Mark(Colon))) => {
                current.in_system = true
            }
            Token::Word(word) if is_clause(word) && !wants_system => current.in_system = false,
            Token::Mark(With | Given | Via) if !wants_system => current.in_system = false,
            _ => {}
        }
        let in_system = current.in_system && in_expression.is_empty();
        if let Token::Mark(mark) = &mut token {
            match *mark {
                End if !bracketed => current = Current::default(),
                If if !bracketed => current.open_ifs += 1,
                Else if !bracketed => current.open_ifs = current.open_ifs.saturating_sub(1),
                Equal if !bracketed && current.wants_equal && current.open_ifs == 0 => {
                    (*mark, current.wants_equal) = (Equation, false);
                }
                OpenCurly if in_system || (!bracketed && current.heads_block && !dangling) => {
                    let statement = std::mem::take(&mut current);
                    outer.push(if in_system {
                        Current { heads_block: false, ..statement }
                    } else {
                        Current::default()
                    });
                    *mark = OpenBlock;
                    open.push((OpenBlock, span));
                }
                OpenRound | OpenSquare | OpenCurly => {
                    if in_system && (*mark != OpenRound || !wants_system) {
                        in_expression.push(open.len());
                    }
                    open.push((*mark, span));
                }
                CloseRound | CloseSquare | CloseCurly => {
                    *mark = close(open.pop(), *mark, span)?;
                    in_expression.pop_if(|depth| *depth == open.len());
                    if *mark == CloseBlock {
                        current = outer.pop().unwrap_or_default();
                    }
                }
                _ => {}
            }
        }
        if open.len() > MOST_BRACKETS {
            return Err(Error::at(span_of(span), "brackets are nested past the limit of 1,000 levels")
                .with_hint("name the inner parts with equations of their own"));
        }
        out.push((token, span));
    }
    open.pop().map_or(Ok(out), |(mark, span)| Err(unclosed(mark, span)))
}

fn closer(opener: Mark) -> Mark {
    match opener {
        Mark::OpenRound => Mark::CloseRound,
        Mark::OpenSquare => Mark::CloseSquare,
        Mark::OpenCurly => Mark::CloseCurly,
        _ => Mark::CloseBlock,
    }
}

fn unclosed(opener: Mark, span: chumsky::span::SimpleSpan) -> Error {
    Error::at(span_of(span), format!("this `{}` is never closed", opener.text()))
        .with_hint(format!("add the matching `{}`", closer(opener).text()))
}

fn close(
    opener: Option<(Mark, chumsky::span::SimpleSpan)>,
    found: Mark,
    span: chumsky::span::SimpleSpan,
) -> Result<Mark> {
    match opener {
        Some((mark, _)) if closer(mark).text() == found.text() => Ok(closer(mark)),
        Some((mark, at)) if mark != Mark::OpenBlock => Err(unclosed(mark, at)),
        _ => Err(Error::at(span_of(span), format!("this `{}` closes nothing", found.text()))
            .with_hint("remove it, or add the bracket that it should close")),
    }
}

/// Whether a bracket or an `if` is still open, a `goal` has no `via` yet, or the last line ends in an
/// operator. After an empty line, only an open bracket counts.
#[cfg(feature = "cli")]
pub(super) fn is_unfinished(tokens: &[Spanned], after_empty_line: bool) -> bool {
    use Mark::*;
    let count = |tokens: &[Spanned], marks: &[Mark]| {
        tokens.iter().filter(|(token, _)| matches!(token, Token::Mark(mark) if marks.contains(mark))).count()
    };
    if count(tokens, &[OpenRound, OpenSquare, OpenCurly]) > count(tokens, &[CloseRound, CloseSquare, CloseCurly]) {
        return true;
    }
    let Some(arranged) = arrange(tokens).ok().filter(|_| !after_empty_line) else { return false };
    let mut statements = arranged.rsplit(|(token, _)| matches!(token, Token::Mark(End | OpenBlock | CloseBlock)));
    let last = statements.next().unwrap_or_default();
    count(last, &[Then]) > count(last, &[Else])
        || (count(last, &[For]) == 0 && count(last, &[If]) > count(last, &[Then]))
        || (last.len() > 1 && last[0].0 == Token::Opener("goal") && count(last, &[Via]) == 0)
        || last.last().is_some_and(|(token, _)| wants_more(*token))
}
