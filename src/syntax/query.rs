//! The grammar of queries.

use std::sync::Arc;

use chumsky::prelude::*;

use super::ast::*;
use super::expression::{Grammar, Rule, ident, mark};
use super::fault::Wanted;
use super::layout::is_clause;
use super::statement::{changes, commas, text, word};
use super::token::{Mark, Token, span_of};
use crate::base::source::{Place, Source};
use crate::base::{Inquiry, Verb};

enum Prefix {
    Explain,
    Plot,
    Inquiry(Inquiry),
    Adopt,
    Sweep(Expr, Expr),
}

/// A token that cannot go on with an expression, so that the word before it is a keyword.
fn starts_value<'s>() -> Rule<'s, ()> {
    use Mark::*;
    let starts = |token: &Token| match token {
        Token::Word(word) => *word != "as",
        Token::Mark(mark) => matches!(mark, OpenRound | OpenCurly | OpenBlock | Not | If),
        _ => true,
    };
    any().filter(starts).ignored().rewind().boxed()
}

fn clause<'s>(grammar: &Grammar<'s>, item: &Rule<'s, Item>, system: &Rule<'s, System>) -> Rule<'s, (Ident, Clause)> {
    let items = commas(item.clone());
    let evidence = word("weight").then(starts_value()).or_not().then(item.clone());
    let evidence = commas(evidence.map(|(weight, item)| Item { is_weight: weight.is_some(), ..item }));
    let unit = mark(Mark::In).ignore_then(ident()).or_not();
    let trace = word("trace").ignore_then(text()).then(unit).then(word("since").ignore_then(text()).or_not());
    let trace = trace.map(|((path, unit), origin)| Clause::Trace { path, unit, origin }).boxed();
    let steady =
        word("steady").ignore_then(word("within").ignore_then(grammar.expr.clone()).or_not()).map(Clause::Steady);
    // `first` may be a name, and then a clause or the end follows it.
    let next_clause = select! { Token::Word(word) if is_clause(word) => () }.then(starts_value());
    let first = word("first").then(starts_value()).then(next_clause.not()).ignore_then(grammar.expr.clone());
    let first = first.map(Clause::First).boxed();
    let argument = grammar.expr.clone().delimited_by(mark(Mark::OpenRound), mark(Mark::CloseRound));
    let expr = || grammar.expr.clone();
    let keyword = select! { Token::Word(word) => word, Token::Mark(mark) => mark.text() };
    let keyword = keyword.map_with(|word, e| Ident { name: word.into(), span: span_of(e.span()) }).rewind();
    let known = choice((
        mark(Mark::With).ignore_then(changes(grammar)).map(Clause::With).boxed(),
        mark(Mark::Given).ignore_then(trace.or(evidence.map(Clause::Given))).boxed(),
        mark(Mark::Via).ignore_then(items.clone()).map(Clause::Via).boxed(),
        word("show").ignore_then(items.clone()).map(Clause::Show).boxed(),
        word("by").ignore_then(commas(ident().or(text()).boxed())).map(Clause::By).boxed(),
        word("top").ignore_then(expr()).map(Clause::Top).boxed(),
        word("draws").ignore_then(expr()).map(Clause::Draws).boxed(),
        word("seed").ignore_then(expr()).map(Clause::Seed).boxed(),
        word("skip").ignore_then(expr()).map(Clause::Skip).boxed(),
        word("from").ignore_then(system.clone()).map(Clause::From).boxed(),
        word("using")
            .ignore_then(ident())
            .then(argument.or_not())
            .map(|(name, argument)| Clause::Using(name, argument))
            .boxed(),
        word("at").ignore_then(steady.or(first).or(expr().map(Clause::At))).boxed(),
        word("until").ignore_then(expr()).map(Clause::Until).boxed(),
        word("step").ignore_then(expr()).map(Clause::Step).boxed(),
        word("prune").ignore_then(expr()).map(Clause::Prune).boxed(),
        word("within").ignore_then(expr()).map(Clause::Within).boxed(),
        word("into").ignore_then(text().labelled(Wanted::Path)).map(Clause::Into).boxed(),
    ));
    keyword.then(known).boxed()
}

pub fn query<'s>(grammar: &Grammar<'s>, source: &'s Arc<Source>, system: &Rule<'s, System>) -> Rule<'s, Query> {
    use Mark::*;
    let alias = || word("as").ignore_then(ident().or(text())).or_not();
    let item = grammar.expr.clone().then(alias()).then(grammar.binders.clone()).then(alias());
    let item =
        item.map(|(((expr, early), binders), late)| Item { expr, binders, alias: early.or(late), is_weight: false });
    let item = item.boxed();
    let items = commas(item.clone());
    // Where the list may be left out, a clause's word followed by a value starts the clause.
    let no_clause = select! { Token::Word(word) if is_clause(word) => () }.then(starts_value()).ignored();
    let no_clause = no_clause.or(word("from").then(mark(Given)).ignored()).not().boxed();
    let optional = no_clause.clone().ignore_then(items.clone()).or_not().map(Option::unwrap_or_default).boxed();
    let all = || word("all").or_not().map(|all| all.is_some());
    let keyword = |word: &'s str| one_of([Token::Opener(word), Token::Word(word)]);
    let verb = |verb: Verb| keyword(verb.word()).to(verb);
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
        verb(Verb::Loglik).or(verb(Verb::Count)).map(|verb| (verb, false, None, Vec::new())).boxed(),
        (choice([Verb::Argmax, Verb::Marginal, Verb::Summary].map(verb)).then(optional))
            .or(choice(
                [Verb::Prob, Verb::Mean, Verb::Assert, Verb::Minimize, Verb::Maximize, Verb::Bounds, Verb::Fit]
                    .map(verb),
            )
            .then(items.clone()))
            .map(|(verb, items)| (verb, false, None, items))
            .boxed(),
    ));
    let pair = system.clone().then_ignore(mark(Comma)).then(system.clone());
    let pair = verb(Verb::Equivalent).then(pair).map(|(verb, (a, b))| ((verb, false, None, Vec::new()), vec![a, b]));
    let solver = keyword("solver").ignore_then(text().or_not()).map_with(|sheet, e| {
        let clause = (Ident { name: "solver".into(), span: span_of(e.span()) }, Clause::Solver(sheet));
        (((Verb::Minimize, false, None, Vec::new()), Vec::new()), Some(clause))
    });
    let head = head.map(|head| (head, Vec::new())).or(pair).map(|head| (head, None)).or(solver).boxed();
    let sweep = grammar.target.clone().then_ignore(mark(In)).then(grammar.expr.clone()).then_ignore(mark(Colon));
    let prefix = choice((
        keyword("explain").map(|_| Prefix::Explain),
        keyword("plot").map(|_| Prefix::Plot),
        keyword("adopt").map(|_| Prefix::Adopt),
        keyword("sweep").ignore_then(sweep).map(|(target, set)| Prefix::Sweep(target, set)),
    ));
    let inquiry = choice([Inquiry::Sensitivity, Inquiry::Why].map(|own| keyword(own.word()).to(own)));
    let opens = select! { Token::Opener(_) => () }.rewind();
    let prefixes = opens.ignore_then(prefix.repeated().collect::<Vec<_>>()).then(inquiry.or_not());
    let prefixes = prefixes.map(|(mut prefixes, inquiry)| {
        prefixes.extend(inquiry.map(Prefix::Inquiry));
        prefixes
    });
    let prefixes = prefixes.boxed();
    let clauses = clause(grammar, &item, system).repeated().collect::<Vec<_>>();
    let query = prefixes.then(head).then(clauses).map_with(|((prefixes, ((head, systems), solver)), clauses), e| {
        let (clauses, place) = (solver.into_iter().chain(clauses).collect(), Place::new(source, span_of(e.span())));
        let (verb, all, count, items) = head;
        let mut query = Query {
            explain: false,
            plot: false,
            inquiry: None,
            adopt: false,
            sweeps: Vec::new(),
            verb,
            all,
            count,
            items,
            systems,
            clauses,
            place,
        };
        for prefix in prefixes {
            match prefix {
                Prefix::Explain => query.explain = true,
                Prefix::Plot => query.plot = true,
                Prefix::Inquiry(inquiry) => query.inquiry = Some(inquiry),
                Prefix::Adopt => query.adopt = true,
                Prefix::Sweep(target, set) => query.sweeps.push((target, set)),
            }
        }
        query
    });
    query.boxed()
}
