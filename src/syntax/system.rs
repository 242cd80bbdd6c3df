//! The grammar of system expressions.

use std::sync::Arc;

use chumsky::prelude::*;

use super::ast::*;
use super::expression::{Grammar, Rule, ident, mark};
use super::statement::{commas, word};
use super::token::{Mark, span_of};
use crate::base::error::Error;
use crate::base::source::{Place, Source};

/// Deeper trees could overflow the stack when they are dropped.
const MOST_OPERATORS: usize = 100;

enum Operator {
    Extract(Vec<Expr>),
    Given(Vec<Expr>),
    Flat,
}

pub fn system<'s>(grammar: &Grammar<'s>, source: &'s Arc<Source>, body: Rule<'s, Vec<Statement>>) -> Rule<'s, System> {
    use Mark::*;
    let block = body.delimited_by(mark(OpenBlock), mark(CloseBlock)).validate(|statements, _, faults| {
        use DeclarationKind::*;
        let mut declarations = Vec::new();
        for statement in statements {
            let span = match statement {
                Statement::Ask(query) => query.place.span,
                Statement::Declare(inner)
                    if matches!(
                        inner.kind,
                        Function(_) | Import(_) | Data { .. } | System(..) | Set(_) | Unknown(_)
                    ) =>
                {
                    inner.place.span
                }
                Statement::Declare(inner) => {
                    declarations.push(inner);
                    continue;
                }
            };
            faults.emit(
                Error::at(span, "this cannot stand inside a system").with_hint("move it to the top level").into(),
            );
        }
        SystemKind::Block(declarations)
    });
    let arguments = grammar.expr.clone().separated_by(mark(Comma)).collect::<Vec<_>>();
    let named = ident().then(arguments.delimited_by(mark(OpenRound), mark(CloseRound)).or_not());
    let named = named.map(|(name, arguments)| SystemKind::Named(name, arguments.unwrap_or_default()));
    let variables = commas(grammar.target.clone()).then_ignore(mark(In)).boxed();
    let operator = choice((
        word("extract").ignore_then(variables.clone()).map(Operator::Extract),
        mark(Given).ignore_then(variables).map(Operator::Given),
        word("flat").map(|()| Operator::Flat),
    ));
    let system = recursive(|system| {
        let nil = word("nil").map(|()| SystemKind::Block(Vec::new()));
        let round = system.delimited_by(mark(OpenRound), mark(CloseRound)).map(|inner: System| inner.kind);
        let operators = operator.repeated().at_most(MOST_OPERATORS).collect::<Vec<_>>();
        let term = operators.then(choice((nil, named, block, round))).map_with(|(operators, kind), e| {
            let span = span_of(e.span());
            let placed = |kind| System { kind, place: Place::new(source, span) };
            operators.into_iter().rev().fold(placed(kind), |inner, operator| {
                placed(match operator {
                    Operator::Extract(variables) => SystemKind::Extract(variables, Box::new(inner)),
                    Operator::Given(variables) => SystemKind::Given(variables, Box::new(inner)),
                    Operator::Flat => SystemKind::Flat(Box::new(inner)),
                })
            })
        });
        term.separated_by(mark(Bar)).at_least(1).collect::<Vec<_>>().map_with(|mut terms, e| match terms.len() {
            1 => terms.remove(0),
            _ => System { kind: SystemKind::Compose(terms), place: Place::new(source, span_of(e.span())) },
        })
    });
    system.boxed()
}
