//! Text to syntax trees: `token` reads words, `layout` finds where statements end, and the chumsky
//! grammars in `expression` and `statement` build the trees of `ast`.

pub mod ast;
mod dynamics;
mod expression;
mod fault;
mod hints;
pub mod layout;
mod misread;
mod query;
mod reference;
mod statement;
mod system;
mod token;

use std::sync::Arc;

use chumsky::Parser;
use chumsky::input::Input;

use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::Source;
use ast::{Expr, Statement};
use fault::Fault;

/// How many syntax errors one report shows.
const MOST_ERRORS: usize = 5;
/// A shorter script is parsed in a small part of a second.
const LONG_SCRIPT: usize = 1 << 18;
/// About what the tokens and the trees take.
const BYTES_PER_CHARACTER: f64 = 40.0;

/// Parses a script. The error lists the first few statements that are wrong.
pub fn parse(source: &Arc<Source>) -> Result<Vec<Statement>> {
    let tokens = tokens(source)?;
    let end = source.text.len();
    let input = tokens.as_slice().split_token_span((end..end).into());
    let parsed = statement::script(source).parse(input).into_result();
    parsed.map_err(|faults| report(faults, &tokens, source))
}

/// `parse`, for a script that may be so long that the limits matter.
pub fn parse_within(source: &Arc<Source>, budget: &Budget) -> Result<Vec<Statement>> {
    if source.text.len() < LONG_SCRIPT {
        return parse(source);
    }
    budget.afford(BYTES_PER_CHARACTER * source.text.len() as f64)?;
    let source = source.clone();
    budget.wait_for(move |_| parse(&source))
}

/// Parses text that holds one expression.
pub fn parse_expression(source: &Arc<Source>) -> Result<Expr> {
    let tokens = words(source).map_err(|error| error.within(source))?;
    let end = source.text.len();
    let input = tokens.as_slice().split_token_span((end..end).into());
    let parsed = expression::grammar().expr.parse(input).into_result();
    parsed.map_err(|faults| report(faults, &tokens, source))
}

/// Whether the text stops in the middle of a statement, so that a prompt should ask for more.
#[cfg(feature = "cli")]
pub fn is_unfinished(text: &str) -> bool {
    token::read(text)
        .is_ok_and(|tokens| layout::is_unfinished(&tokens, text.trim_end_matches([' ', '\t']).ends_with('\n')))
}

/// The text of each token, without any backticks.
#[cfg(feature = "cli")]
pub fn spellings(text: &str) -> Vec<&str> {
    token::read(text).unwrap_or_default().iter().map(|(_, span)| text[span.into_range()].trim_matches('`')).collect()
}

/// The reserved words.
#[cfg(feature = "cli")]
pub fn reserved() -> impl Iterator<Item = &'static str> {
    token::Mark::ALL[..token::RESERVED].iter().map(|mark| mark.text())
}

fn tokens(source: &Arc<Source>) -> Result<Vec<token::Spanned<'_>>> {
    words(source).and_then(|tokens| layout::arrange(&tokens)).map_err(|error| error.within(source))
}

fn words(source: &Source) -> Result<Vec<token::Spanned<'_>>> {
    let tokens = token::read(&source.text)?;
    misread::check(&source.text, &tokens).map(|()| tokens)
}

fn report(faults: Vec<Fault>, tokens: &[token::Spanned], source: &Arc<Source>) -> Error {
    let explain = |fault: Fault| fault.explain(tokens, &source.text).within(source);
    let mut errors: Vec<Error> = faults.into_iter().take(MOST_ERRORS).map(explain).collect();
    errors.remove(0).with_others(errors)
}
