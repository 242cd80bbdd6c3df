//! The grammar of scripts and declarations. After a bad statement it goes on with the next.

use std::sync::Arc;

use chumsky::prelude::*;

use super::ast::*;
use super::dynamics::{event, unknown};
use super::expression::{Extra, Grammar, Rule, grammar, ident, mark};
use super::fault::{Tokens, Wanted};
use super::query::query;
use super::system::system;
use super::token::{Mark, Token, span_of};
use crate::base::error::Error;
use crate::base::source::{Place, Source};

pub fn opener<'s>(word: &'s str) -> impl Parser<'s, Tokens<'s>, (), Extra> + Clone {
    just(Token::Opener(word)).ignored()
}

pub fn word<'s>(word: &'s str) -> impl Parser<'s, Tokens<'s>, (), Extra> + Clone {
    just(Token::Word(word)).ignored()
}

pub fn commas<'s, T: 's>(item: impl Parser<'s, Tokens<'s>, T, Extra> + 's) -> Rule<'s, Vec<T>> {
    item.separated_by(mark(Mark::Comma)).at_least(1).collect().boxed()
}

pub fn text<'s>() -> impl Parser<'s, Tokens<'s>, Ident, Extra> + Clone {
    select! { Token::Text(text) => text }.map_with(|text, e| Ident { name: text.into(), span: span_of(e.span()) })
}

/// What is left of a statement, with any block in it.
fn remainder<'s>() -> Rule<'s, ()> {
    use Mark::*;
    let block = recursive(|block| {
        let inner = none_of([OpenBlock, CloseBlock].map(Token::Mark)).ignored().or(block);
        inner.repeated().delimited_by(mark(OpenBlock), mark(CloseBlock))
    });
    none_of([End, OpenBlock, CloseBlock].map(Token::Mark)).ignored().or(block).repeated().at_least(1).boxed()
}

pub fn script<'s>(source: &'s Arc<Source>) -> Rule<'s, Vec<Statement>> {
    let grammar = grammar();
    let statements = recursive(|statements| {
        let ends = choice((mark(Mark::End), mark(Mark::CloseBlock).rewind(), end()));
        let declared =
            |kind, span| Some(Statement::Declare(Arc::new(Declaration { kind, place: Place::new(source, span) })));
        let system = system(&grammar, source, statements.clone().boxed());
        let simple = declaration(&grammar, source, &system).map_with(move |kind, e| declared(kind, span_of(e.span())));
        let repeated =
            repetition(&grammar, statements.boxed()).map_with(move |kind, e| declared(kind, span_of(e.span())));
        let asked = query(&grammar, source, &system).map(|query| Some(Statement::Ask(Box::new(query))));
        let statement = simple.or(asked).then_ignore(ends).or(repeated);
        let statement = statement.recover_with(via_parser(remainder().map(|()| None)));
        let blank = mark(Mark::End).repeated();
        let all = blank.clone().ignore_then(statement.then_ignore(blank).repeated().collect::<Vec<_>>());
        all.map(|all| all.into_iter().flatten().collect())
    });
    // The grammar's inner levels live only as long as its top one.
    statements.map(move |statements| (statements, &grammar.expr).0).boxed()
}

fn repetition<'s>(grammar: &Grammar<'s>, body: Rule<'s, Vec<Statement>>) -> Rule<'s, DeclarationKind> {
    let body = body.delimited_by(mark(Mark::OpenBlock), mark(Mark::CloseBlock));
    let head = mark(Mark::For).rewind().ignore_then(grammar.binders.clone());
    let repeated = head.then(body).validate(|(binders, body), _, faults| {
        use DeclarationKind::*;
        let mut declarations = Vec::new();
        for statement in body {
            let (span, what, hint) = match statement {
                Statement::Ask(query) => {
                    (query.place.span, "a query", "ask after the loop, as in `solve x[i] for i in 1..N`")
                }
                Statement::Declare(inner)
                    if matches!(
                        inner.kind,
                        Const(..) | Function(_) | Import(_) | Data { .. } | System(..) | Use(..) | Unknown(_)
                    ) =>
                {
                    (inner.place.span, "this declaration", "move it out of the loop")
                }
                Statement::Declare(inner) => {
                    declarations.push(inner);
                    continue;
                }
            };
            faults.emit(Error::at(span, format!("{what} cannot stand inside a loop")).with_hint(hint).into());
        }
        For(binders, declarations)
    });
    repeated.boxed()
}

fn table<'s>() -> Rule<'s, DeclarationKind> {
    let place = select! { Token::Number(x) if x.fract() == 0.0 => KeyColumn::At(x as usize) };
    let key = ident().or(text()).map(KeyColumn::Named).or(place.labelled(Wanted::Name));
    let by = word("by").ignore_then(commas(key)).or_not();
    let name = word("as").ignore_then(ident()).or_not();
    (opener("data").ignore_then(text().labelled(Wanted::Path)).then(by).then(name))
        .map(|((path, by), name)| DeclarationKind::Data { path, by: by.unwrap_or_default(), name })
        .boxed()
}

pub fn changes<'s>(grammar: &Grammar<'s>) -> Rule<'s, Vec<Change>> {
    let how =
        choice((mark(Mark::Equal).to(How::Equal), mark(Mark::In).to(How::Within), mark(Mark::Tilde).to(How::Drawn)));
    let change = grammar.target.clone().then(how).then(grammar.expr.clone()).then(grammar.binders.clone());
    commas(change.map(|(((target, how), value), binders)| Change { target, how, value, binders }))
}

fn declaration<'s>(
    grammar: &Grammar<'s>,
    source: &'s Arc<Source>,
    system: &Rule<'s, System>,
) -> Rule<'s, DeclarationKind> {
    use DeclarationKind as Kind;
    let expr = || grammar.expr.clone();
    let value = || mark(Mark::Equal).ignore_then(expr());
    let variables = commas(grammar.target.clone())
        .then(mark(Mark::In).ignore_then(grammar.domain.clone()).or_not())
        .then(value().or_not())
        .map(|((targets, domain), value)| Variables { targets, domain, value });
    let variables = commas(variables);
    let parameters = ident().separated_by(mark(Mark::Comma)).collect::<Vec<_>>();
    let parameters = parameters.delimited_by(mark(Mark::OpenRound), mark(Mark::CloseRound)).boxed();
    let function = ident().then(parameters.clone()).then(value());
    let function = function.map_with(|((name, parameters), body), e| {
        Kind::Function(Arc::new(Function { name, parameters, body, place: Place::new(source, span_of(e.span())) }))
    });
    let path = || text().labelled(Wanted::Path);
    let weight = || expr().then(mark(Mark::Given).ignore_then(commas(grammar.target.clone())).or_not());
    let named_system = ident().then(parameters.or_not()).then_ignore(mark(Mark::Equal).or_not()).then(system.clone());
    let equation = mark(Mark::Equation).to(Kind::Equation as fn(Expr, Expr) -> Kind);
    let flow = mark(Mark::Prime).then(mark(Mark::Equation)).to(Kind::Flow as fn(Expr, Expr) -> Kind);
    let sign = choice((equation, flow, mark(Mark::Tilde).to(Kind::Draw as fn(Expr, Expr) -> Kind)));
    choice((
        opener("const").ignore_then(ident()).then(value()).map(|(name, value)| Kind::Const(name, value)).boxed(),
        opener("input").ignore_then(variables.clone()).map(Kind::Input).boxed(),
        opener("state").ignore_then(variables.clone()).map(Kind::State).boxed(),
        event(grammar),
        unknown(grammar),
        opener("var").ignore_then(variables).map(Kind::Var).boxed(),
        opener("relation").ignore_then(commas(expr())).map(Kind::Relation).boxed(),
        opener("potential").ignore_then(weight()).map(|(value, given)| Kind::Potential(value, given)).boxed(),
        opener("weight").ignore_then(weight()).map(|(value, given)| Kind::Weight(value, given)).boxed(),
        (opener("correlate").ignore_then(commas(grammar.target.clone())).then(value()))
            .map(|(targets, value)| Kind::Correlate(targets, value))
            .boxed(),
        opener("fn").ignore_then(function).boxed(),
        opener("set").ignore_then(changes(grammar)).map(Kind::Set).boxed(),
        (opener("system").ignore_then(named_system))
            .map(|((name, parameters), system)| Kind::System(name, parameters.unwrap_or_default(), system))
            .boxed(),
        (opener("use").ignore_then(system.clone()).then(word("as").ignore_then(ident()).or_not()))
            .map(|(system, name)| Kind::Use(system, name))
            .boxed(),
        opener("import").ignore_then(path()).map(Kind::Import).boxed(),
        table(),
        (expr().then(sign).then(expr())).map(|((left, kind), right)| kind(left, right)).boxed(),
    ))
    .boxed()
}
