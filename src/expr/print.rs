//! Writes an expression back in the language, for plans and notes.

use super::{Binary, Expr, Id, Node, Unary};
use crate::base::phrase;

/// Below this depth, or past this length, the text is cut to `..`.
const DEEPEST: usize = 12;
const LONGEST: usize = 120;

impl Binary {
    /// The sign, and how tightly it binds. A call has no precedence.
    fn notation(self) -> (&'static str, Option<u8>) {
        match self {
            Binary::Or => (" or ", Some(1)),
            Binary::And => (" and ", Some(2)),
            Binary::Eq => (" == ", Some(4)),
            Binary::Ne => (" != ", Some(4)),
            Binary::Lt => (" < ", Some(4)),
            Binary::Le => (" <= ", Some(4)),
            Binary::Add => (" + ", Some(5)),
            Binary::Sub => (" - ", Some(5)),
            Binary::Mul => (" * ", Some(6)),
            Binary::Div => (" / ", Some(6)),
            Binary::Pow => ("^", Some(8)),
            Binary::Mod => ("mod", None),
            Binary::Min => ("min", None),
            Binary::Max => ("max", None),
        }
    }
}

impl Expr {
    /// The text of a node, with `name` naming the slots.
    pub fn text(&self, id: Id, name: &dyn Fn(usize) -> String) -> String {
        let text = self.text_at(id, name, 0, 0);
        text.char_indices().nth(LONGEST).map_or(text.clone(), |(cut, _)| format!("{}..", &text[..cut]))
    }

    fn text_at(&self, id: Id, name: &dyn Fn(usize) -> String, least: u8, depth: usize) -> String {
        if depth > DEEPEST {
            return "..".into();
        }
        let part = |id, least| self.text_at(id, name, least, depth + 1);
        let (text, binds) = match self.node(id) {
            Node::Num(x) => (phrase::number(x.get()), if x.get() < 0.0 { 7 } else { 9 }),
            Node::Slot(slot) => (name(slot as usize), 9),
            Node::Unary(Unary::Neg, a) => (format!("-{}", part(a, 8)), 7),
            Node::Unary(Unary::Not, a) => (format!("not {}", part(a, 3)), 3),
            Node::Unary(op, a) => {
                let function = Unary::NAMED.iter().find(|named| named.1 == op).map_or("loggamma", |named| named.0);
                (format!("{function}({})", part(a, 0)), 9)
            }
            Node::Binary(op, a, b) => match op.notation() {
                (function, None) => (format!("{function}({}, {})", part(a, 0), part(b, 0)), 9),
                (sign, Some(binds)) => {
                    let left = binds + u8::from(op == Binary::Pow || op.is_comparison());
                    (format!("{}{sign}{}", part(a, left), part(b, binds + 1)), binds)
                }
            },
            Node::If(c, a, b) => (format!("if {} then {} else {}", part(c, 1), part(a, 1), part(b, 0)), 0),
            Node::Special(op, ids) => (op.text(ids.map(|id| part(id, 0))), 9),
            Node::Lookup(_, index) => (format!("table[{}]", part(index, 0)), 9),
        };
        if binds < least { format!("({text})") } else { text }
    }
}
