//! The grammar of declarations and queries. After a bad statement it goes on with the next.

use std::sync::Arc;

use chumsky::prelude::*;

use super::ast::*;
use super::expression::{Extra, Grammar, Rule, grammar, ident, mark};
use super::fault::{Tokens, Wanted};
use super::layout::{LATER_CLAUSES, LATER_STATEMENTS, is_clause};
use super::token::{Mark, Token, span_of};
use crate::error::Error;
use crate::source::{Place, Source};

fn opener<'s>(word: &'s str) -> impl Parser<'s, Tokens<'s>, (), Extra> + Clone {
    just(Token::Opener(word)).ignored()
}

fn word<'s>(word: &'s str) -> impl Parser<'s, Tokens<'s>, (), Extra> + Clone {
    just(Token::Word(word)).ignored()
}

fn commas<'s, T: 's>(item: impl Parser<'s, Tokens<'s>, T, Extra> + 's) -> Rule<'s, Vec<T>> {
    item.separated_by(mark(Mark::Comma)).at_least(1).collect().boxed()
}

fn text<'s>() -> impl Parser<'s, Tokens<'s>, Ident, Extra> + Clone {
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
        let simple = declaration(&grammar, source).map_with(move |kind, e| declared(kind, span_of(e.span())));
        let repeated =
            repetition(&grammar, statements.boxed()).map_with(move |kind, e| declared(kind, span_of(e.span())));
        let asked = query(&grammar, source).map(|query| Some(Statement::Ask(Box::new(query))));
        let later = select! { Token::Opener(word) if LATER_STATEMENTS.contains(&word) => word }
            .validate(|word, e, faults| faults.emit(Error::unavailable(span_of(e.span()), &format!("`{word}`")).into()))
            .then(remainder().or_not())
            .map(|_| None);
        let statement = choice((simple, asked, later)).then_ignore(ends).or(repeated);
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
                    if matches!(inner.kind, Const(..) | Function(_) | Import(_) | Data { .. }) =>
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

fn changes<'s>(grammar: &Grammar<'s>) -> Rule<'s, Vec<Change>> {
    let how =
        choice((mark(Mark::Equal).to(How::Equal), mark(Mark::In).to(How::Within), mark(Mark::Tilde).to(How::Drawn)));
    let change = grammar.target.clone().then(how).then(grammar.expr.clone()).then(grammar.binders.clone());
    commas(change.map(|(((target, how), value), binders)| Change { target, how, value, binders }))
}

fn declaration<'s>(grammar: &Grammar<'s>, source: &'s Arc<Source>) -> Rule<'s, DeclarationKind> {
    use DeclarationKind as Kind;
    let expr = || grammar.expr.clone();
    let value = || mark(Mark::Equal).ignore_then(expr());
    let variables = commas(grammar.target.clone())
        .then(mark(Mark::In).ignore_then(grammar.domain.clone()).or_not())
        .then(value().or_not())
        .map(|((targets, domain), value)| Variables { targets, domain, value });
    let variables = commas(variables);
    let parameters = ident().separated_by(mark(Mark::Comma)).collect();
    let function = ident().then(parameters.delimited_by(mark(Mark::OpenRound), mark(Mark::CloseRound))).then(value());
    let function = function.map_with(|((name, parameters), body), e| {
        Kind::Function(Arc::new(Function { name, parameters, body, place: Place::new(source, span_of(e.span())) }))
    });
    let path = || text().labelled(Wanted::Path);
    let normalised = mark(Mark::Given).then(remainder()).validate(|_, e, faults| {
        faults.emit(Error::unavailable(span_of(e.span()), "normalising a weight with `given`").into());
    });
    let weight = || expr().then_ignore(normalised.clone().or_not());
    let sign = mark(Mark::Equation).to(true).or(mark(Mark::Tilde).to(false));
    choice((
        opener("const").ignore_then(ident()).then(value()).map(|(name, value)| Kind::Const(name, value)).boxed(),
        opener("input").ignore_then(variables.clone()).map(Kind::Input).boxed(),
        opener("var").ignore_then(variables).map(Kind::Var).boxed(),
        opener("relation").ignore_then(commas(expr())).map(Kind::Relation).boxed(),
        opener("potential").ignore_then(weight()).map(Kind::Potential).boxed(),
        opener("weight").ignore_then(weight()).map(Kind::Weight).boxed(),
        opener("fn").ignore_then(function).boxed(),
        opener("set").ignore_then(changes(grammar)).map(Kind::Set).boxed(),
        opener("import").ignore_then(path()).map(Kind::Import).boxed(),
        (opener("data").ignore_then(path()).then(word("by").ignore_then(ident().or(text())).or_not()))
            .map(|(path, by)| Kind::Data { path, by })
            .boxed(),
        (expr().then(sign).then(expr()))
            .map(|((left, equal), right)| if equal { Kind::Equation(left, right) } else { Kind::Draw(left, right) })
            .boxed(),
    ))
    .boxed()
}

fn clause<'s>(grammar: &Grammar<'s>, items: &Rule<'s, Vec<Item>>) -> Rule<'s, Option<(Ident, Clause)>> {
    let expr = || grammar.expr.clone();
    let keyword = select! { Token::Word(word) => word, Token::Mark(mark) => mark.text() };
    let keyword = keyword.map_with(|word, e| Ident { name: word.into(), span: span_of(e.span()) }).rewind();
    let known = choice((
        mark(Mark::With).ignore_then(changes(grammar)).map(Clause::With).boxed(),
        mark(Mark::Given).ignore_then(items.clone()).map(Clause::Given).boxed(),
        mark(Mark::Via).ignore_then(items.clone()).map(Clause::Via).boxed(),
        word("show").ignore_then(items.clone()).map(Clause::Show).boxed(),
        word("top").ignore_then(expr()).map(Clause::Top).boxed(),
        word("draws").ignore_then(expr()).map(Clause::Draws).boxed(),
        word("seed").ignore_then(expr()).map(Clause::Seed).boxed(),
        word("skip").ignore_then(expr()).map(Clause::Skip).boxed(),
    ));
    let later = select! { Token::Word(word) if LATER_CLAUSES.contains(&word) => word }
        .validate(|word, e, faults| faults.emit(Error::unavailable(span_of(e.span()), &format!("`{word}`")).into()))
        .then(remainder().or_not());
    keyword.then(known).map(Some).or(later.map(|_| None)).boxed()
}

fn query<'s>(grammar: &Grammar<'s>, source: &'s Arc<Source>) -> Rule<'s, Query> {
    use Mark::*;
    let alias = || word("as").ignore_then(ident().or(text())).or_not();
    let item = grammar.expr.clone().then(alias()).then(grammar.binders.clone()).then(alias());
    let items = commas(item.map(|(((expr, early), binders), late)| Item { expr, binders, alias: early.or(late) }));
    // Where the list may be left out, a clause's word followed by a value starts the clause.
    let starts_value = any().filter(|token| match token {
        Token::Word(word) => *word != "as",
        Token::Mark(mark) => matches!(mark, OpenRound | OpenCurly | Not | If),
        _ => true,
    });
    let no_clause = select! { Token::Word(word) if is_clause(word) => () }.then(starts_value).not().boxed();
    let optional = no_clause.clone().ignore_then(items.clone()).or_not().map(Option::unwrap_or_default).boxed();
    let all = || word("all").or_not().map(|all| all.is_some());
    let verb = |verb: Verb| one_of([Token::Opener(verb.word()), Token::Word(verb.word())]).to(verb);
    let count = no_clause.then(word("of").not()).ignore_then(grammar.expr.clone()).or_not();
    let of = word("of").ignore_then(items.clone()).or_not().map(Option::unwrap_or_default);
    let head = choice((
        verb(Verb::Solve)
            .then(all())
            .then(optional.clone())
            .map(|((verb, all), items)| (verb, all, None, items))
            .boxed(),
        verb(Verb::Goal).then(all()).then(items.clone()).map(|((verb, all), items)| (verb, all, None, items)).boxed(),
        verb(Verb::Sample).then(count).then(of).map(|((verb, count), items)| (verb, false, count, items)).boxed(),
        verb(Verb::Loglik).map(|verb| (verb, false, None, Vec::new())).boxed(),
        (verb(Verb::Argmax).or(verb(Verb::Marginal)).then(optional))
            .or(choice([Verb::Prob, Verb::Mean, Verb::Assert].map(verb)).then(items.clone()))
            .map(|(verb, items)| (verb, false, None, items))
            .boxed(),
    ));
    let opens = select! { Token::Opener(_) => () }.rewind();
    let explain = opens.ignore_then(opener("explain").or_not());
    let clauses = clause(grammar, &items).repeated().collect::<Vec<_>>();
    let query = explain.then(head).then(clauses).map_with(|((explain, (verb, all, count, items)), clauses), e| {
        let (clauses, place) = (clauses.into_iter().flatten().collect(), Place::new(source, span_of(e.span())));
        Query { explain: explain.is_some(), verb, all, count, items, clauses, place }
    });
    query.boxed()
}
