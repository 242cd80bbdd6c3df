//! The grammar of events and of unknown functions.

use chumsky::prelude::*;

use super::ast::*;
use super::expression::{Grammar, Rule, ident, mark};
use super::fault::Wanted;
use super::statement::{commas, opener, word};
use super::token::Mark;

pub fn event<'s>(grammar: &Grammar<'s>) -> Rule<'s, DeclarationKind> {
    let after = |keyword| word(keyword).ignore_then(grammar.expr.clone());
    let timing =
        choice((after("rate").map(Timing::Rate), after("after").map(Timing::After), word("now").map(|()| Timing::Now)));
    let assignment = grammar.target.clone().then_ignore(mark(Mark::Becomes)).then(grammar.expr.clone());
    let assignment = assignment
        .then(grammar.binders.clone())
        .map(|((target, value), binders)| Assignment { target, value, binders })
        .boxed();
    let head = opener("event").ignore_then(grammar.target.clone()).then(after("when").or_not()).boxed();
    let effects = word("do").ignore_then(commas(assignment)).or_not().then(after("emit").or_not()).boxed();
    let event = head.then(timing.labelled(Wanted::Timing)).then(effects).map(
        |(((name, guard), timing), (assignments, emit))| {
            DeclarationKind::Event(Box::new(Event {
                name,
                guard,
                timing,
                assignments: assignments.unwrap_or_default(),
                emit,
            }))
        },
    );
    event.boxed()
}

pub fn unknown<'s>(grammar: &Grammar<'s>) -> Rule<'s, DeclarationKind> {
    let within = || mark(Mark::In).ignore_then(grammar.domain.clone());
    let parameter = ident().then(within()).delimited_by(mark(Mark::OpenRound), mark(Mark::CloseRound));
    let direction = word("increasing").to(true).or(word("decreasing").to(false)).labelled(Wanted::Direction);
    let head = opener("unknown").ignore_then(ident()).then(parameter).then(within()).boxed();
    let grid = word("grid").ignore_then(grammar.expr.clone()).or_not();
    let unknown =
        head.then(direction).then(grid).map(|((((name, (parameter, over)), envelopes), increasing), grid)| {
            DeclarationKind::Unknown(Box::new(UnknownFunction { name, parameter, over, envelopes, increasing, grid }))
        });
    unknown.boxed()
}
