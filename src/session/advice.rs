//! Notes for queries that are sound, and are seldom what was meant.

use crate::answer::Status;
use crate::base::Verb;
use crate::model::Model;
use crate::syntax::ast::{Clause, Comparison, ExprKind, Item, Query};

/// The name on the left of `name = ..`, unless that is written with `==`.
fn assigned<'q>(item: &'q Item, query: &Query) -> Option<&'q str> {
    let ExprKind::Compare(left, rest) = &item.expr.kind else { return None };
    let is_single = || !query.place.source.slice(item.expr.span).contains("==");
    left.as_name().filter(|_| matches!(rest[..], [(Comparison::Eq, _)]) && is_single()).map(|name| &**name)
}

pub fn advice(query: &Query, model: &Model, status: Status) -> Option<String> {
    if status == Status::None {
        let given = query.clauses.iter().flat_map(|(_, clause)| match clause {
            Clause::Given(items) => &items[..],
            _ => &[],
        });
        let name = given.filter_map(|item| assigned(item, query)).find(|name| model.is_input(name))?;
        return Some(format!("`given` does not change the input {name}; `with {name} = ..` does."));
    }
    let name = query.items.iter().filter(|_| query.verb == Verb::Solve).find_map(|item| assigned(item, query))?;
    Some(match model.is_input(name) {
        true => format!("This only says whether `{name} = ..` holds. To change {name}, write `with {name} = ..`."),
        false => format!("This only says whether `{name} = ..` holds. To make it hold, ask `goal {name} = .. via ..`."),
    })
}
