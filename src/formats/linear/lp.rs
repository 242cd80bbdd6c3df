//! LP files, in CPLEX's format, which Gurobi, HiGHS, GLPK and PuLP also write.

use std::cmp::Ordering;

use super::tokens::{self, Placed, Section, Token};
use super::{CUT_SHORT, Draft, NOT_LINEAR, Reading, bound, fault, quoted};
use crate::model::linear::{Linear, Row};

const OBJECTIVE: &str = "the objective is a sum such as `3 x - y + 10`, and `Subject To` follows it";
const ROW: &str = "a row is written as in `limit: 3 x - y <= 10`, with a number on the right";
const BOUND: &str = "a bound is written as in `0 <= x <= 4`, `x >= -inf` or `x free`";

struct Reader<'a> {
    draft: Draft<'a>,
    tokens: Vec<Placed<'a>>,
    at: usize,
}

/// Moves the ends of a quantity, which compares with `x` in this way.
fn confine(order: Ordering, x: f64, lo: &mut f64, hi: &mut f64) {
    *lo = if order.is_ge() { bound(x) } else { *lo };
    *hi = if order.is_le() { bound(x) } else { *hi };
}

pub fn read(text: &str) -> Reading<Linear> {
    let mut reader = Reader { draft: Draft::default(), tokens: tokens::split(text)?, at: 0 };
    let (mut current, mut has_objective) = (Section::Rows, false);
    loop {
        match (reader.peek(), current) {
            (Token::Nothing, _) => return fault(reader.line(), "the file ends without End", CUT_SHORT),
            (Token::Section(Section::End), _) => return Ok(reader.draft.finish()),
            (Token::Section(section @ (Section::Minimize | Section::Maximize)), _) => {
                if std::mem::replace(&mut has_objective, true) {
                    return fault(reader.line(), "this is a second objective", "keep one");
                }
                reader.objective(section)?;
            }
            (Token::Section(section), _) => (current, reader.at) = (section, reader.at + 1),
            (_, Section::Rows) => reader.row()?,
            (_, Section::Bounds) => reader.bound()?,
            (_, Section::Other) => return fault(reader.line(), "this section cannot be read", NOT_LINEAR),
            _ => {
                let at = reader.name("this section lists names")?;
                let column = &mut reader.draft.linear.columns[at];
                column.is_whole |= current != Section::Semi;
                column.may_be_zero |= current == Section::Semi;
                if current == Section::Binary {
                    (column.lo, column.hi) = (column.lo.max(0.0), column.hi.min(1.0));
                }
            }
        }
    }
}

impl<'a> Reader<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens.get(self.at).map_or(Token::Nothing, |placed| placed.0)
    }

    fn line(&self) -> usize {
        self.tokens.get(self.at).or(self.tokens.last()).map_or(1, |placed| placed.2)
    }

    fn unexpected<T>(&self, wanted: &str, hint: &'static str) -> Reading<T> {
        match self.tokens.get(self.at) {
            Some(&(_, text, line)) => fault(line, format!("expected {wanted}, and found {}", quoted(text)), hint),
            None => fault(self.line(), format!("the file ends where {wanted} should be"), CUT_SHORT),
        }
    }

    /// Takes the next token, if it is of a kind.
    fn take<T>(&mut self, kind: impl Fn(Token<'a>) -> Option<T>) -> Option<T> {
        kind(self.peek()).inspect(|_| self.at += 1)
    }

    fn label(&mut self) -> Option<&'a str> {
        self.take(|token| if let Token::Label(name) = token { Some(name) } else { None })
    }

    fn comparison(&mut self) -> Option<Ordering> {
        self.take(|token| if let Token::Compare(order) = token { Some(order) } else { None })
    }

    fn unsigned(&mut self) -> Option<f64> {
        self.take(|token| if let Token::Number(x) = token { Some(x) } else { None })
    }

    fn sign(&mut self) -> Option<f64> {
        let signs = std::iter::from_fn(|| self.take(|token| if let Token::Sign(x) = token { Some(x) } else { None }));
        signs.reduce(|a, b| a * b)
    }

    fn name(&mut self, hint: &'static str) -> Reading<usize> {
        let Token::Name(name) = self.peek() else { return self.unexpected("a name", hint) };
        self.at += 1;
        Ok(self.draft.column(name))
    }

    /// A comparison and a number.
    fn right_side(&mut self, hint: &'static str) -> Reading<(Ordering, f64)> {
        let Some(order) = self.comparison() else { return self.unexpected("`<=`, `>=` or `=`", hint) };
        let sign = self.sign().unwrap_or(1.0);
        self.unsigned().map_or_else(|| self.unexpected("a number", hint), |x| Ok((order, sign * x)))
    }

    /// A number and a comparison, if they come next, as the right side that would say the same.
    fn left_side(&mut self) -> Option<(Ordering, f64)> {
        let (start, sign) = (self.at, self.sign().unwrap_or(1.0));
        let side = self.unsigned().and_then(|x| Some((self.comparison()?.reverse(), sign * x)));
        self.at = if side.is_some() { self.at } else { start };
        side
    }

    /// The terms, with each column once, and the constant.
    fn sum(&mut self, hint: &'static str) -> Reading<(Vec<(usize, f64)>, f64)> {
        let (mut terms, mut constant) = (Vec::new(), 0.0);
        let mut sign = self.sign().or(matches!(self.peek(), Token::Name(_) | Token::Number(_)).then_some(1.0));
        while let Some(by) = sign {
            let line = self.line();
            match (self.unsigned(), self.peek()) {
                (Some(f64::INFINITY), _) => return fault(line, "a coefficient is infinite", hint),
                (Some(x), next) if !matches!(next, Token::Name(_)) => constant += by * x,
                (x, _) => terms.push((self.name(hint)?, by * x.unwrap_or(1.0))),
            }
            sign = self.sign();
        }
        terms.sort_by_key(|term| term.0);
        terms.dedup_by(|next, kept| (next.0 == kept.0).then(|| kept.1 += next.1).is_some());
        Ok((terms, constant))
    }

    fn objective(&mut self, sense: Section) -> Reading<()> {
        self.at += 1;
        self.label();
        let (terms, constant) = self.sum(OBJECTIVE)?;
        if !matches!(self.peek(), Token::Section(_)) {
            return self.unexpected("`+`, `-` or a section", OBJECTIVE);
        }
        let linear = &mut self.draft.linear;
        terms.into_iter().for_each(|(column, cost)| linear.columns[column].cost = cost);
        (linear.constant, linear.is_maximum) = (constant, sense == Section::Maximize);
        Ok(())
    }

    fn row(&mut self) -> Reading<()> {
        let number = self.draft.linear.rows.len() + 1;
        let name = self.label().map_or_else(|| format!("row {number}").into(), Into::into);
        let (left, (terms, constant)) = (self.left_side(), self.sum(ROW)?);
        let has_right = left.is_none() || matches!(self.peek(), Token::Compare(_));
        let right = has_right.then(|| self.right_side(ROW)).transpose()?;
        // What follows on the line could only be more of the right side, unless it is a new row with a name.
        let is_beside = self.tokens.get(self.at).is_some_and(|next| next.2 == self.tokens[self.at - 1].2);
        if is_beside && !matches!(self.peek(), Token::Label(_)) {
            return self.unexpected("the end of the row", ROW);
        } else if left.zip(right).is_some_and(|(left, right)| left.0.is_eq() || left.0 != right.0.reverse()) {
            return fault(self.tokens[self.at - 1].2, "these two comparisons make no range", "write `1 <= x + y <= 4`");
        }
        let mut row = Row { name, terms, lo: f64::NEG_INFINITY, hi: f64::INFINITY };
        left.into_iter().chain(right).for_each(|(order, x)| confine(order, x - constant, &mut row.lo, &mut row.hi));
        self.draft.linear.rows.push(row);
        Ok(())
    }

    fn bound(&mut self) -> Reading<()> {
        let (left, at) = (self.left_side(), self.name(BOUND)?);
        let free = |token| matches!(token, Token::Name(word) if word.eq_ignore_ascii_case("free")).then_some(());
        let sides = if left.is_none() && self.take(free).is_some() {
            [Some((Ordering::Greater, f64::NEG_INFINITY)), Some((Ordering::Less, f64::INFINITY))]
        } else {
            let has_right = left.is_none() || matches!(self.peek(), Token::Compare(_));
            [left, has_right.then(|| self.right_side(BOUND)).transpose()?]
        };
        let column = &mut self.draft.linear.columns[at];
        sides.into_iter().flatten().for_each(|(order, x)| confine(order, x, &mut column.lo, &mut column.hi));
        Ok(())
    }
}
