//! Builds expressions in which equal nodes are stored once.

use rustc_hash::FxHashMap;

use super::{Binary, Bits, Expr, Id, Node, Table, Unary};

#[derive(Debug, Default)]
pub struct Builder {
    nodes: Vec<Node>,
    tables: Vec<Table>,
    known: FxHashMap<Node, Id>,
}

impl Builder {
    pub fn add(&mut self, node: Node) -> Id {
        *self.known.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() as Id - 1
        })
    }

    pub fn num(&mut self, x: f64) -> Id {
        self.add(Node::Num(Bits::new(x)))
    }

    pub fn slot(&mut self, slot: usize) -> Id {
        self.add(Node::Slot(slot as u32))
    }

    pub fn unary(&mut self, op: Unary, a: Id) -> Id {
        self.add(Node::Unary(op, a))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.add(Node::Binary(op, a, b))
    }

    /// The table's number, for [`Node::Lookup`].
    pub fn table(&mut self, table: &Table) -> u32 {
        self.tables.iter().position(|known| known == table).unwrap_or_else(|| {
            self.tables.push(table.clone());
            self.tables.len() - 1
        }) as u32
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn tables(&self) -> &[Table] {
        &self.tables
    }

    /// Copies an expression in, with `slot` giving the node for each slot. Returns its roots.
    pub fn inline(&mut self, expr: &Expr, mut slot: impl FnMut(&mut Builder, usize) -> Id) -> Vec<Id> {
        let mut ids: Vec<Id> = Vec::with_capacity(expr.nodes.len());
        for node in &expr.nodes {
            ids.push(match node.map(|operand| ids[operand as usize]) {
                Node::Slot(number) => slot(self, number as usize),
                Node::Lookup(table, index) => {
                    let table = self.table(&expr.tables[table as usize]);
                    self.add(Node::Lookup(table, index))
                }
                node => self.add(node),
            });
        }
        expr.roots.iter().map(|&root| ids[root as usize]).collect()
    }

    /// The expression with these roots, without the nodes that they do not use.
    pub fn finish(&self, roots: &[Id]) -> Expr {
        self.finish_with(roots, |_| None)
    }

    /// Like `finish`, but `leaf` may give a number or a slot to stand in for a node and all below it.
    pub fn finish_with(&self, roots: &[Id], leaf: impl FnMut(Id) -> Option<Node>) -> Expr {
        extract(&self.nodes, &self.tables, roots, leaf)
    }
}

/// Copies what the roots reach, depth first, so that the result's order depends only on its shape.
pub fn extract(nodes: &[Node], tables: &[Table], roots: &[Id], mut leaf: impl FnMut(Id) -> Option<Node>) -> Expr {
    let mut expr = Expr::default();
    // A map, so that taking many small parts of a large arena stays linear.
    let mut ids: FxHashMap<Id, Id> = FxHashMap::with_capacity_and_hasher(nodes.len().min(64), Default::default());
    let mut stack: Vec<(Id, bool)> = roots.iter().rev().map(|&root| (root, false)).collect();
    while let Some((id, opened)) = stack.pop() {
        if ids.contains_key(&id) {
            continue;
        }
        let node = nodes[id as usize];
        let node = match if opened { Some(node.map(|operand| ids[&operand])) } else { leaf(id) } {
            Some(Node::Lookup(table, index)) => {
                let table = &tables[table as usize];
                let number = expr.tables.iter().position(|known| known == table).unwrap_or(expr.tables.len());
                if number == expr.tables.len() {
                    expr.tables.push(table.clone());
                }
                Node::Lookup(number as u32, index)
            }
            Some(node) => node,
            None => {
                stack.push((id, true));
                stack.extend(node.operands().rev().map(|operand| (operand, false)));
                continue;
            }
        };
        ids.insert(id, expr.nodes.len() as Id);
        expr.nodes.push(node);
    }
    expr.roots = roots.iter().map(|root| ids[root]).collect();
    expr
}
