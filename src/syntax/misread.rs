//! Text that is valid arithmetic, but was surely meant as something else: dates, and thousands with commas.

use super::token::{Mark, Spanned, Token};
use crate::base::error::{Error, Result};
use crate::base::source::Span;

pub fn check(text: &str, tokens: &[Spanned]) -> Result<()> {
    let script = Script { text, tokens };
    // For each open bracket: whether it starts a list of values, and what its commas look like.
    let mut open: Vec<(bool, Commas)> = Vec::new();
    for (at, (token, _)) in tokens.iter().enumerate() {
        match token {
            Token::Mark(Mark::Minus | Mark::Slash) if at > 0 => script.refuse_date(at - 1)?,
            Token::Mark(Mark::OpenRound) => open.push((false, Commas::default())),
            Token::Mark(Mark::OpenSquare | Mark::OpenCurly) => open.push((!script.is_index(at), Commas::default())),
            Token::Mark(Mark::Comma) if at > 0 => {
                if let Some((_, commas)) = open.last_mut() {
                    commas.add(&script, at)?;
                }
            }
            Token::Mark(Mark::CloseRound | Mark::CloseSquare | Mark::CloseCurly) => {
                if let Some(comma) = open.pop().filter(|list| list.0).and_then(|list| list.1.separator()) {
                    return Err(script.thousands(comma));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

struct Script<'a> {
    text: &'a str,
    tokens: &'a [Spanned<'a>],
}

fn is_padded(digits: &str) -> bool {
    digits.len() > 1 && digits.starts_with('0')
}

impl Script<'_> {
    fn span(&self, first: usize, last: usize) -> std::ops::Range<usize> {
        self.tokens[first].1.start..self.tokens[last].1.end
    }

    /// The token, if there is one and no space comes before it.
    fn joined(&self, at: usize) -> Option<Token<'_>> {
        let (token, span) = self.tokens.get(at)?;
        (self.tokens[at.checked_sub(1)?].1.end == span.start).then_some(*token)
    }

    fn number(&self, at: usize) -> Option<&str> {
        matches!(self.tokens.get(at)?.0, Token::Number(_)).then(|| &self.text[self.span(at, at)])
    }

    fn digits(&self, at: usize) -> Option<&str> {
        self.number(at).filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()))
    }

    fn is_index(&self, bracket: usize) -> bool {
        self.joined(bracket).is_some()
            && matches!(self.tokens[bracket - 1].0, Token::Word(_) | Token::Quoted(_) | Token::Mark(Mark::CloseSquare))
    }

    /// Three whole numbers from here, with one mark and no space between them.
    fn triple(&self, at: usize) -> Option<[&str; 3]> {
        let is_tight = self.joined(at + 1)? == self.joined(at + 3)?;
        self.joined(at + 2).and(self.joined(at + 4)).filter(|_| is_tight)?;
        Some([self.digits(at)?, self.digits(at + 2)?, self.digits(at + 4)?])
    }

    fn refuse_date(&self, at: usize) -> Result<()> {
        use Mark::*;
        let Some(parts @ [a, b, c]) = self.triple(at) else { return Ok(()) };
        let within = |text: &str, most: u32| text.len() <= 2 && text.parse().is_ok_and(|n| (1..=most).contains(&n));
        let is_day = |month, day| within(month, 12) && within(day, 31);
        // No one pads a number with zeros in arithmetic. Without that, it takes a likely year that stands alone.
        let has_zeros = parts.into_iter().any(is_padded);
        let is_operator = |token| matches!(token, Token::Mark(Plus | Minus | Star | Slash | Caret));
        let is_alone = !self.joined(at + 5).is_some_and(is_operator)
            && !self.joined(at).is_some_and(|_| is_operator(self.tokens[at - 1].0));
        let is_year = |text: &str| match has_zeros {
            true => matches!(text.len(), 2 | 4),
            false => is_alone && text.parse().is_ok_and(|year| (1900..2100).contains(&year)),
        };
        if !(is_year(a) && is_day(b, c) || is_year(c) && (is_day(a, b) || is_day(b, a))) {
            return Ok(());
        }
        let span = self.span(at, at + 4);
        let text = &self.text[span.clone()];
        Err(Error::at(Span::new(span), format!("`{text}` looks like a date, and would be taken as arithmetic"))
            .with_hint(format!(
                "count days from a start, or name a table's row as \"{text}\"; for arithmetic, put spaces around the signs"
            )))
    }

    fn thousands(&self, comma: usize) -> Error {
        let span = self.span(comma - 1, comma + 1);
        let text = &self.text[span.clone()];
        Error::at(Span::new(span), format!("`{text}` looks like one number, and would be taken as two")).with_hint(
            format!("write `{}` for one number, or `{}` for two", text.replace(',', "_"), text.replace(',', ", ")),
        )
    }
}

/// The commas directly inside one pair of brackets.
#[derive(Default)]
struct Commas {
    has_spaced: bool,
    /// Whether one has no space after it, and cannot be part of a number.
    has_tight: bool,
    /// Those that could be part of a number.
    grouping: Vec<usize>,
    /// Whether one of those has fewer than three digits before it.
    has_short_group: bool,
}

impl Commas {
    fn add(&mut self, script: &Script, at: usize) -> Result<()> {
        if script.joined(at + 1).is_none() {
            self.has_spaced = true;
            return Ok(());
        }
        let before = script.digits(at - 1).filter(|digits| digits.len() <= 3 && !digits.starts_with('0'));
        let after = script.number(at + 1).filter(|text| text.split('.').next().is_some_and(|whole| whole.len() == 3));
        match before.zip(after).filter(|(_, after)| script.joined(at).is_some() && !after.contains(['e', 'E', '%'])) {
            Some((_, after)) if is_padded(after) => return Err(script.thousands(at)),
            Some((before, _)) => {
                self.grouping.push(at);
                self.has_short_group |= before.len() < 3;
            }
            None => self.has_tight |= script.joined(at + 1) != Some(Token::Mark(Mark::Newline)),
        }
        Ok(())
    }

    /// `[1,100]` has two members. In `[900, 1,200]` a space follows each comma that parts two.
    fn separator(&self) -> Option<usize> {
        let is_likely = self.has_short_group || self.grouping.windows(2).any(|pair| pair[1] > pair[0] + 2);
        self.grouping.first().copied().filter(|_| self.has_spaced && !self.has_tight && is_likely)
    }
}
