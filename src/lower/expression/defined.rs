//! The condition under which an expression is defined, as an expression that always is.

use std::collections::BTreeMap;

use super::Lowerer;
use crate::expr::{Binary, Id, Node, Unary};

impl Lowerer<'_> {
    /// It is `None` if no comparison tells that exactly, as for `tan`.
    pub(super) fn is_defined(&mut self, root: Id) -> Option<Id> {
        let (never, always) = (self.num(0.0), self.num(1.0));
        let (mut tests, mut waiting) = (BTreeMap::new(), vec![root]);
        while let Some(id) = waiting.pop() {
            if tests.insert(id, always).is_none() {
                waiting.extend(self.nodes.nodes()[id as usize].operands());
            }
        }
        // Unlike `and`, an `if` does not read its second part where the first fails.
        let both = |this: &mut Self, first: Id, second: Id| match (first == always, second == always) {
            (true, _) => second,
            (_, true) => first,
            _ => this.add(Node::If(first, second, never)),
        };
        for id in tests.keys().copied().collect::<Vec<Id>>() {
            let test = match self.nodes.nodes()[id as usize] {
                Node::If(condition, a, b) => {
                    let (a, b) = (tests[&a], tests[&b]);
                    let taken = if a == b { a } else { self.add(Node::If(condition, a, b)) };
                    both(self, tests[&condition], taken)
                }
                node => {
                    let own = self.takes_operands(node)?;
                    node.operands().fold(own, |later, operand| both(self, tests[&operand], later))
                }
            };
            tests.insert(id, test);
        }
        Some(tests[&root])
    }

    /// Whether an operator is defined at its operands. Comparisons with 0 allow for no rounding.
    fn takes_operands(&mut self, node: Node) -> Option<Id> {
        let (zero, always) = (self.num(0.0), self.num(1.0));
        Some(match node {
            _ if !node.is_partial(self.nodes.nodes()) => always,
            Node::Num(_) => zero,
            Node::Unary(Unary::Sqrt, a) => self.binary(Binary::Le, zero, a),
            Node::Unary(Unary::Log | Unary::Log10 | Unary::LogGamma, a) => self.binary(Binary::Lt, zero, a),
            Node::Binary(Binary::Div | Binary::Mod, _, b) => self.binary(Binary::Ne, b, zero),
            Node::Binary(Binary::Pow, a, b) => {
                let floor = self.unary(Unary::Floor, b);
                let fraction = self.binary(Binary::Sub, b, floor);
                let (is_whole, is_natural) =
                    (self.binary(Binary::Eq, fraction, zero), self.binary(Binary::Le, zero, b));
                let (is_positive, is_negative) = (self.binary(Binary::Lt, zero, a), self.binary(Binary::Lt, a, zero));
                let otherwise = self.add(Node::If(is_negative, is_whole, is_natural));
                self.binary(Binary::Or, is_positive, otherwise)
            }
            _ => return None,
        })
    }
}
