//! Questions from scripts, for the unit tests of later layers.

use crate::Session;
use crate::base::budget::Budget;
use crate::base::source::Source;
use crate::model::{Cell, Model, Question};
use crate::syntax::ast::Statement;

/// The question of a script's first query.
pub fn question(script: &str) -> Question {
    let mut session = Session::new();
    for statement in session.parse(&Source::inline("test", script)).unwrap() {
        match statement {
            Statement::Declare(declaration) => session.declare(&declaration, None).unwrap(),
            Statement::Ask(query) => return session.question(&query.into(), &Budget::start(&session.limits)).unwrap(),
        }
    }
    panic!("no query in {script}")
}

/// The names of the unknowns among some cells, sorted, with spaces between.
pub fn unknowns(model: &Model, cells: impl IntoIterator<Item = Cell>) -> String {
    let mut names: Vec<String> =
        cells.into_iter().filter(|&cell| model.is_unknown(cell)).map(|cell| model.name(cell)).collect();
    names.sort();
    names.join(" ")
}
