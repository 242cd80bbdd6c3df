//! The grammar of expressions. It never backtracks over a subexpression, so time is linear in the text.

use chumsky::input::Emitter;
use chumsky::prelude::*;

use super::ast::{Argument, Binder, Comparison, Expr, ExprKind, Ident, Operator};
use super::fault::{Fault, Tokens, Wanted};
use super::layout::MOST_BRACKETS;
use super::token::{Mark, Token, span_of};
use crate::base::error::Error;
use crate::base::source::Span;

pub type Extra = extra::Err<Fault>;
pub type Rule<'s, T> = Boxed<'s, 's, Tokens<'s>, T, Extra>;

/// Leaves room for a few operators inside each of the deepest brackets allowed.
const MOST_DEPTH: u32 = 6 * MOST_BRACKETS as u32;

/// The levels of the grammar that statements use.
pub struct Grammar<'s> {
    pub expr: Rule<'s, Expr>,
    /// An expression with no comparison outside brackets.
    pub domain: Rule<'s, Expr>,
    /// A name, an element or a slice.
    pub target: Rule<'s, Expr>,
    pub binders: Rule<'s, Vec<Binder>>,
}

pub fn mark<'s>(mark: Mark) -> impl Parser<'s, Tokens<'s>, (), Extra> + Clone {
    just(Token::Mark(mark)).ignored()
}

pub fn ident<'s>() -> impl Parser<'s, Tokens<'s>, Ident, Extra> + Clone {
    let table = select! { Token::Word(table) if table.ends_with('.') => table };
    let column = table.then(select! { Token::Quoted(name) => name }).map(|(table, name)| [table, name].concat().into());
    column
        .or(select! { Token::Word(name) => name.into(), Token::Quoted(name) => name.into() })
        .map_with(|name, e| Ident { name, span: span_of(e.span()) })
        .labelled(Wanted::Name)
}

fn node(kind: ExprKind, span: Span) -> Expr {
    let mut depth = 0;
    kind.parts(|part| depth = depth.max(part.depth));
    Expr { kind, span, depth: depth + 1 }
}

/// Cuts off a tree that nests too deep without brackets, as `- - - x` can.
fn limited(expr: Expr, faults: &mut Emitter<Fault>) -> Expr {
    if expr.depth <= MOST_DEPTH {
        return expr;
    }
    let error = Error::at(expr.span, "this expression is nested past the limit of 1,000 levels");
    faults.emit(error.with_hint("name the inner parts with equations of their own").into());
    node(ExprKind::Number(0.0), expr.span)
}

/// `first` alone, or joined to the operands after it.
fn joined<O>(first: Expr, rest: Vec<(O, Expr)>, kind: fn(Box<Expr>, Vec<(O, Expr)>) -> ExprKind) -> Expr {
    let Some(span) = rest.last().map(|(_, last)| first.span.to(last.span)) else { return first };
    node(kind(Box::new(first), rest), span)
}

fn chain<'s>(operand: Rule<'s, Expr>, operator: impl Parser<'s, Tokens<'s>, Operator, Extra> + 's) -> Rule<'s, Expr> {
    let rest = operator.then(operand.clone()).repeated().collect();
    operand.then(rest).map(|(first, rest)| joined(first, rest, ExprKind::Chain)).boxed()
}

fn each(body: Expr, binders: Vec<Binder>) -> Expr {
    let Some(last) = binders.last() else { return body };
    let span = body.span.to(last.filter.as_ref().unwrap_or(&last.over).span);
    node(ExprKind::Each(Box::new(body), binders), span)
}

fn listed<'s, T: 's>(item: impl Parser<'s, Tokens<'s>, T, Extra> + 's, open: Mark, close: Mark) -> Rule<'s, Vec<T>> {
    item.separated_by(mark(Mark::Comma)).allow_trailing().collect().delimited_by(mark(open), mark(close)).boxed()
}

pub fn grammar<'s>() -> Grammar<'s> {
    let mut levels = None;
    let expr = recursive(|expr| {
        let grammar = levels_over(expr.boxed());
        levels.insert(grammar).expr.clone()
    });
    let levels = levels.expect("`recursive` calls its closure");
    // The inner levels hold `expr` weakly, so each keeps it alive.
    let keep = expr.clone();
    Grammar { expr: expr.boxed(), target: levels.target.map(move |target| (target, &keep).0).boxed(), ..levels }
}

fn levels_over<'s>(expr: Rule<'s, Expr>) -> Grammar<'s> {
    use Mark::*;
    let variables = ident().then(mark(Comma).ignore_then(ident()).repeated().collect::<Vec<_>>()).boxed();
    let bracketed = variables.clone().delimited_by(mark(OpenRound), mark(CloseRound));
    let binders = mark(For)
        .ignore_then(variables.or(bracketed).labelled(Wanted::Name))
        .then_ignore(mark(In))
        .then(expr.clone())
        .then(mark(If).ignore_then(expr.clone()).or_not())
        .map(|(((variable, others), over), filter)| Binder { variable, others, over, filter })
        .repeated()
        .collect::<Vec<_>>()
        .boxed();
    let indices = expr.clone().separated_by(mark(Comma)).at_least(1).collect::<Vec<_>>();
    let indices = indices.delimited_by(mark(OpenSquare), mark(CloseSquare)).boxed();
    let indexed = |base: Rule<'s, Expr>| {
        let subscripts =
            indices.clone().map_with(|indices, e| (indices, span_of(e.span()))).repeated().collect::<Vec<_>>();
        // `A[i][j]` is `A[i, j]`.
        base.then(subscripts).map(|(base, subscripts)| match subscripts.last() {
            None => base,
            Some((_, end)) => {
                let span = base.span.to(*end);
                node(ExprKind::Index(Box::new(base), subscripts.into_iter().flat_map(|s| s.0).collect()), span)
            }
        })
    };
    let target = indexed(ident().map(|name| node(ExprKind::Name(name.name), name.span)).boxed()).boxed();
    let postfix = indexed(atom(&expr, &binders));

    let signed = recursive(|signed| {
        let power = postfix.then(mark(Caret).ignore_then(signed.clone()).or_not()).map(|(base, exponent)| {
            joined(base, exponent.map(|e| (Operator::Pow, e)).into_iter().collect(), ExprKind::Chain)
        });
        let negated = mark(Minus).ignore_then(signed.clone());
        let negated = negated.map_with(|operand, e| node(ExprKind::Negate(Box::new(operand)), span_of(e.span())));
        choice((power, negated, mark(Plus).ignore_then(signed)))
            .labelled(Wanted::Value)
            .validate(|expr, _, faults| limited(expr, faults))
    });
    let product =
        chain(signed.boxed(), select! { Token::Mark(Star) => Operator::Mul, Token::Mark(Slash) => Operator::Div });
    let sum = chain(product, select! { Token::Mark(Plus) => Operator::Add, Token::Mark(Minus) => Operator::Sub });
    let domain = sum.clone().then(mark(Dots).ignore_then(sum).or_not()).map(|(lo, hi)| match hi {
        None => lo,
        Some(hi) => {
            let span = lo.span.to(hi.span);
            node(ExprKind::Range(Box::new(lo), Box::new(hi)), span)
        }
    });
    let domain = domain.boxed();
    let comparison = select! {
        Token::Mark(Same | Equal) => Comparison::Eq,
        Token::Mark(Differs) => Comparison::Ne,
        Token::Mark(Less) => Comparison::Lt,
        Token::Mark(AtMost) => Comparison::Le,
        Token::Mark(Greater) => Comparison::Gt,
        Token::Mark(AtLeast) => Comparison::Ge,
        Token::Mark(In) => Comparison::In,
    };
    let compared = domain.clone().then(comparison.then(domain.clone()).repeated().collect());
    let compared = compared.map(|(first, rest)| joined(first, rest, ExprKind::Compare));
    let condition = recursive(|condition| {
        let not = mark(Not).ignore_then(condition);
        let not = not.map_with(|operand, e| node(ExprKind::Not(Box::new(operand)), span_of(e.span())));
        compared.or(not.validate(|expr, _, faults| limited(expr, faults)))
    });
    let conjunction = chain(condition.boxed(), mark(And).to(Operator::And));
    Grammar { expr: chain(conjunction, mark(Or).to(Operator::Or)), domain, target, binders }
}

/// An expression inside brackets, where `at` cannot be a query's clause.
fn timed<'s>(expr: &Rule<'s, Expr>) -> Rule<'s, Expr> {
    let time = select! { Token::Word("at") => () }.ignore_then(expr.clone());
    let timed = expr.clone().then(time.repeated().collect::<Vec<_>>()).validate(|(value, mut times), e, faults| {
        if times.len() > 1 {
            let error = Error::at(span_of(e.span()), "each `at` needs brackets of its own");
            faults.emit(error.with_hint("write `(x at 3) - (x at 1)`").into());
        }
        match times.pop() {
            Some(time) => node(ExprKind::At(Box::new(value), Box::new(time)), span_of(e.span())),
            None => value,
        }
    });
    timed.boxed()
}

fn atom<'s>(expr: &Rule<'s, Expr>, binders: &Rule<'s, Vec<Binder>>) -> Rule<'s, Expr> {
    use Mark::*;
    let literal = select! {
        Token::Number(x) => ExprKind::Number(x),
        Token::Text(text) => ExprKind::Text(text.into()),
        Token::Mark(True) => ExprKind::Bool(true),
        Token::Mark(False) => ExprKind::Bool(false),
    };
    let timed = timed(expr);
    let generated = timed.clone().then(binders.clone()).map(|(body, binders)| each(body, binders)).boxed();
    let argument = ident().then_ignore(mark(Colon)).or_not().then(generated.clone());
    let arguments = listed(argument.map(|(name, value)| Argument { name, value }), OpenRound, CloseRound);
    let named = ident().then(arguments.or_not()).map(|(name, arguments)| match arguments {
        Some(arguments) => ExprKind::Call(name, arguments),
        None => ExprKind::Name(name.name),
    });
    let round = timed.separated_by(mark(Comma)).at_least(1).collect::<Vec<_>>();
    let round = round.delimited_by(mark(OpenRound), mark(CloseRound));
    let round = round.map(|mut items| if items.len() == 1 { items[0].take() } else { ExprKind::Tuple(items) });
    let square = listed(generated, OpenSquare, CloseSquare).map(|mut items| match items.as_slice() {
        [Expr { kind: ExprKind::Each(..), .. }] => items[0].take(),
        _ => ExprKind::Array(items),
    });
    let entry = expr.clone().then(mark(Colon).ignore_then(expr.clone()).or_not());
    let curly = listed(entry, OpenCurly, CloseCurly).validate(|entries, _, faults| {
        if entries.iter().all(|(_, weight)| weight.is_none()) {
            return ExprKind::Set(entries.into_iter().map(|(key, _)| key).collect());
        }
        if let Some((key, _)) = entries.iter().find(|(_, weight)| weight.is_none()) {
            faults.emit(Error::at(key.span, "this value has no weight").with_hint("write `{a: 0.2, b: 0.8}`").into());
        }
        ExprKind::Table(entries.into_iter().filter_map(|(key, weight)| Some((key, weight?))).collect())
    });
    let arm = mark(If).ignore_then(expr.clone()).then_ignore(mark(Then)).then(expr.clone()).then_ignore(mark(Else));
    // The last `else` cannot start with `if`: that is another arm, and trying both would backtrack.
    let last = mark(If).not().ignore_then(expr.clone());
    let pieces = arm.repeated().at_least(1).collect().then(last).map(|(arms, last)| ExprKind::If(arms, Box::new(last)));
    choice((named, literal, round, square, curly, pieces.boxed()))
        .map_with(|kind, e| node(kind, span_of(e.span())))
        .boxed()
}
