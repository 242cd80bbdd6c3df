//! The standard library, which is written in Suppose and embedded in the program.

use std::sync::{Arc, LazyLock};

use crate::base::source::Source;
use crate::syntax::ast::{DeclarationKind, Function, Statement};

const NAME: &str = "<prelude>";

pub const TEXT: &str = concat!(
    include_str!("../../prelude/maths.sup"),
    include_str!("../../prelude/finance.sup"),
    include_str!("../../prelude/dates.sup"),
    include_str!("../../prelude/logic.sup"),
    include_str!("../../prelude/queues.sup"),
    include_str!("../../prelude/reliability.sup"),
);

// Parsed on first use, so a script that needs neither pays nothing.
static FUNCTIONS: LazyLock<Vec<Arc<Function>>> = LazyLock::new(|| read(TEXT));
static LAWS: LazyLock<Vec<Arc<Function>>> = LazyLock::new(|| read(include_str!("../../prelude/laws.sup")));

fn read(text: &str) -> Vec<Arc<Function>> {
    let statements = crate::syntax::parse(&Source::inline(NAME, text)).expect("the prelude parses");
    let function = |statement| match statement {
        Statement::Declare(declaration) => match &declaration.kind {
            DeclarationKind::Function(function) => Some(function.clone()),
            _ => None,
        },
        Statement::Ask(_) => None,
    };
    statements.into_iter().filter_map(function).collect()
}

/// A function whose name ends in `_` is a helper, which only the prelude may call.
pub fn function(name: &str, from_prelude: bool) -> Option<Arc<Function>> {
    let is_named = |function: &&Arc<Function>| *function.name.name == *name;
    match name.ends_with('_') {
        true if from_prelude => FUNCTIONS.iter().find(is_named).or_else(|| LAWS.iter().find(is_named)).cloned(),
        true => None,
        false => FUNCTIONS.iter().find(is_named).cloned(),
    }
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.iter().map(|function| &*function.name.name).filter(|name| !name.ends_with('_'))
}

/// The formula of a built-in distribution.
pub fn law(key: &str) -> Arc<Function> {
    LAWS.iter().find(|function| *function.name.name == *key).expect("each law is in the prelude").clone()
}

pub fn holds(function: &Function) -> bool {
    function.place.source.name == NAME
}
