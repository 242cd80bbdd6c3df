//! `adopt`, which stands for a `set` of the values that its query found.

use std::sync::Arc;

use super::Session;
use crate::answer::Answer;
use crate::base::Value;
use crate::base::error::Result;
use crate::base::source::Source;
use crate::model::{Cell, Question};
use crate::syntax::{self, ast::ExprKind, ast::Query};

impl Session {
    pub(super) fn answer_and_adopt(&mut self, query: &Arc<Query>) -> Result<Answer> {
        let answer = self.answer(query)?;
        if let Some(statement) = &answer.adopted {
            self.atomically(|session| {
                session.execute(&Source::inline("adopt", statement), None, &mut |_| Ok(()))?;
                session.check()
            })?;
        }
        Ok(answer)
    }
}

/// The `set` that gives the instruments these values.
pub fn statement(question: &Question, setting: &[f64]) -> String {
    let model = &question.model;
    let change = |(&cell, &x): (&Cell, &f64)| {
        let name = model.family_of(cell).map_or_else(|| address(model.name(cell)), |family| name(&family.name));
        let index: Vec<String> = model.key_of(cell).iter().map(literal).collect();
        let index = if index.is_empty() { String::new() } else { format!("[{}]", index.join(", ")) };
        format!("{name}{index} = {}", literal(&model.present(x, model.kind(cell))))
    };
    format!("set {}", question.instruments.iter().zip(setting).map(change).collect::<Vec<_>>().join(", "))
}

/// A workbook's cell, with its sheet in quotes.
fn address(name: String) -> String {
    name.rsplit_once('!').map(|(sheet, cell)| format!("'{}'!{cell}", sheet.replace('\'', "''"))).unwrap_or(name)
}

fn name(text: &str) -> String {
    let parsed = syntax::parse_expression(&Source::inline("name", text));
    let is_bare = parsed.is_ok_and(|expr| matches!(&expr.kind, ExprKind::Name(own) if **own == *text));
    if is_bare { text.to_owned() } else { format!("`{text}`") }
}

fn literal(value: &Value) -> String {
    match value {
        Value::Number(x) => format!("{x:?}"),
        Value::Text(label) if label.contains(['"', '“', '”']) => name(label),
        Value::Text(label) => format!("\"{label}\""),
        other => other.to_string(),
    }
}
